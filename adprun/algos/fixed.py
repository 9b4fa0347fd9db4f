"""A policy that is given, and not learned."""

from pathlib import Path
from typing import Any

from adprun.algos import DEMANDING, Algorithm
from adprun.core.environment import KINDS, Capability
from adprun.core.errors import InputError
from adprun.core.monitor import Monitor
from adprun.core.settings import imported
from adprun.models.declarations import Rule, declared_rules
from adprun.models.model import Model
from adprun.policies.given import given_policy
from adprun.policies.policy import Policy
from adprun.policies.solution import Solution
from adprun.readers.policies import read_action_list, read_policy_table
from adprun.simulation.baselines import baseline, baselines, rule_policy, users_policy

_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".gz")


class Fixed(Algorithm):
    """One of the model's named rules, by default its first; or a file; or module.function."""

    needs = {Capability.SIMULATOR: KINDS}
    handles = DEMANDING
    weighs_actions = False
    handles_ruin = True

    policy: str | None
    parameter: float | None
    parameters: dict[str, Any] | None = None

    def solve(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        rules = declared_rules(model.env)
        name = self.policy or next(iter(baselines(model)))
        if name in rules:
            given = self._given_parameters(rules[name])
            policy, parameters = rule_policy(model, rules[name], given, seed)
            parameters = {"rule": name, **parameters}
            return Solution(policy=policy, stop="converged", parameters=parameters)
        if self.parameters:
            raise InputError(f"algo.policy={name} takes no algo.parameters.")
        return Solution(policy=self._named_policy(model, name), stop="converged")

    def _given_parameters(self, rule: Rule) -> dict[str, Any]:
        """Return those that the user has set. `algo.parameter` stands for the rule's first."""
        given = {}
        if self.parameter is not None and rule.grids:
            given[next(iter(rule.grids))] = self.parameter
        return given | (self.parameters or {})

    def _named_policy(self, model: Model, name: str) -> Policy:
        """Return the policy in a file, an importable function, or else one of the baselines."""
        if name.lower().endswith(_TABLES):
            return given_policy(model, read_policy_table(Path(name).expanduser()))
        if name.lower().endswith(".policy") and Path(name).expanduser().is_file():
            return given_policy(model, read_action_list(Path(name).expanduser()))
        if "." in name and name not in baselines(model):
            return users_policy(imported(name, "algo.policy"), model, name)
        return baseline(model, name, self.parameter)
