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
from adprun.readers.policies import read_policy_table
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
        rules, name = declared_rules(model.env), self.policy or next(iter(baselines(model)))
        if name in rules:
            policy, parameters = rule_policy(model, rules[name], self._given(rules[name]), seed)
            return Solution(
                policy=policy, stop="converged", parameters={"rule": name, **parameters}
            )
        if self.parameters:
            raise InputError(f"algo.policy={name} takes no algo.parameters.")
        return Solution(policy=self._named(model, name), stop="converged")

    def _given(self, rule: Rule) -> dict[str, Any]:
        first = (
            {} if self.parameter is None else dict(zip(rule.grids, [self.parameter], strict=False))
        )
        return first | (self.parameters or {})

    def _named(self, model: Model, name: str) -> Policy:
        if name.lower().endswith(_TABLES):
            return given_policy(model, read_policy_table(Path(name).expanduser()))
        if "." in name and name not in baselines(model):
            return users_policy(imported(name, "algo.policy"), model, name)
        return baseline(model, name, self.parameter)
