"""The best parameters of one of a model's rules."""

from typing import Any

from adprun.algos import DEMANDING, Algorithm
from adprun.core.environment import KINDS, Capability
from adprun.core.errors import InputError, either
from adprun.core.monitor import Monitor
from adprun.core.samples import meter
from adprun.core.settings import Positive
from adprun.models.declarations import declared_rules
from adprun.models.model import Model
from adprun.policies.solution import Solution
from adprun.simulation.baselines import rule_policy
from adprun.simulation.race import FINAL_STEPS, Entrant, raced, require_limits_met


class Tune(Algorithm):
    """Search the values that the rule offers, simulating each candidate on the same paths.

    The score uses other paths, so it does not share the search's luck. Nothing is guaranteed beyond
    a local optimum on the search's own paths. A candidate must meet any limits with room to spare.
    """

    needs = {Capability.RULES: KINDS}
    handles = DEMANDING
    weighs_actions = False
    handles_ruin = True

    policy: str | None
    parameters: dict[str, Any] | None
    effort: Positive

    def solve(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        rules = {name: rule for name, rule in declared_rules(model.env).items() if rule.grids}
        if not rules:
            raise InputError("algo=tune needs a rule with parameters; mark one with @adprun.rule.")
        if self.policy not in (None, *rules):
            raise InputError(
                f"algo.policy must be {either(list(rules))} here, not {self.policy!r}."
            )
        rule = rules[self.policy or next(iter(rules))]._replace(defaults={})
        given = self.parameters or {}
        with meter().sharing(0.5 if model.limits else 1.0):  # the rest is for checking them
            policy, found = rule_policy(model, rule, given, seed, self.effort, monitor)
        if model.limits:
            effort = meter().afforded(self.effort, 4 * FINAL_STEPS)
            placing = raced(model, [Entrant(rule.name, policy)], seed, effort)[0]
            require_limits_met(model, placing, f"No setting of the rule {rule.name}")
        return Solution(policy=policy, stop="converged", parameters={"rule": rule.name, **found})
