"""A fleet's policies that need no solving: its rules, a user's function, and the myopic one.

A rule about one member is asked once for each of its states, and the answers become `Scores`. Any
other rule, and a user's function, is called in Python at every step.
"""

import json
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np

from adprun.core.arrays import Array, Floats, Ints
from adprun.core.errors import InputError, must_fit
from adprun.core.settings import imported
from adprun.fleets.policy import (
    CALL_COST,
    EXACT,
    Asker,
    FleetPolicy,
    ScoredPolicy,
    Scores,
    finite_scores,
)
from adprun.fleets.prices import action_worths
from adprun.fleets.statement import roster_of
from adprun.fleets.stepping import Roster
from adprun.models.declarations import Rule, declared_rules, stored_parameters
from adprun.models.faults import first_line, users_line
from adprun.models.model import Model
from adprun.policies.coded import policy_signature
from adprun.policies.stepping import StepPolicy


class AskedPolicy(FleetPolicy):
    """A user's function, or a fleet's rule, from the fleet's state to its action. It is Python."""

    kind = "fleet_function"
    is_slow = True

    def __init__(self, model: Model, choose: Callable[[Any, int], Any], stored: dict[str, Any]):
        super().__init__(model)
        self._choose = choose
        self._stored = stored

    @classmethod
    def of_function(cls, model: Model, function: Any, name: str) -> Self:
        signature = policy_signature(function, model)
        stored = {"function": name, "staged": signature.takes("stage")}
        return cls(model, signature.called_with("state", "stage"), stored)

    @classmethod
    def of_rule(cls, model: Model, rule: Rule, parameters: Mapping[str, Any]) -> Self:
        stored = {"rule": rule.name, "parameters": json.dumps(parameters), "staged": rule.staged}
        return cls(model, rule.called_with(parameters, "state", "stage"), stored)

    @property
    def table(self) -> Scores:
        return Scores.plain(self.roster, np.zeros((1, 0, 0)))

    @property
    def period(self) -> int:
        return super().period if self._stored["staged"] else 1

    @cached_property
    def call_cost(self) -> float:
        return 5 * CALL_COST + 10 * len(self.roster)

    def asker(self) -> Asker:
        roster = self.roster

        def ask(rows: Ints, time: int) -> tuple[int, Ints]:
            stage = time if roster.criterion.horizon else 0
            try:
                action = self._choose(roster.state_of(rows.tolist()), stage)
            except Exception as error:
                cause = f"{error} ({type(error).__name__}). See {users_line(error)}"
                raise InputError(f"The policy fails at step {time}: {cause}.") from error
            return EXACT, roster.pairs_of(action, rows, time)

        return ask

    def arrays(self) -> dict[str, Any]:
        return self._stored

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], model: Model) -> StepPolicy:
        if "rule" not in arrays:
            name = str(arrays["function"])
            return cls.of_function(model, imported(name, "algo.policy"), name).for_model()
        rule = declared_rules(model.env).get(str(arrays["rule"]))
        must_fit(rule, f"it needs the rule {arrays['rule']}")
        assert rule is not None
        return fleet_rule(model, rule, stored_parameters(rule, str(arrays["parameters"])))


def myopic_policy(model: Model) -> StepPolicy:
    """Return the best policy for this step and the next, since a repair pays only a step later."""
    roster = roster_of(model)
    horizon = roster.criterion.horizon
    nothing = np.zeros(len(roster.arrays.cell))
    scores = []
    for stage in range(horizon or 1):
        if stage + 1 == horizon:
            later = roster.arrays.final
        else:
            later = action_worths(roster, nothing, stage + 1).max(axis=1)
        scores.append(action_worths(roster, later, stage))
    return ScoredPolicy(model, Scores.plain(roster, finite_scores(np.array(scores)))).for_model()


def fleet_rule(model: Model, rule: Rule, parameters: Mapping[str, Any]) -> StepPolicy:
    """Return the policy of one of the fleet's rules, at these parameters."""
    if not rule.signature.takes("member"):
        return AskedPolicy.of_rule(model, rule, parameters).for_model()
    roster = roster_of(model)
    score = rule.called_with(parameters, "member", "state", "action", "stage")
    # The rule may read any attribute of a member, so only equal members share their scores.
    asked, block_of = np.unique(roster.members.first_equal, return_inverse=True)
    stages = roster.criterion.horizon if rule.staged or roster.is_staged else 1
    blocks = [
        [_rule_scores(roster, rule, score, member, stage) for member in asked.tolist()]
        for stage in range(stages)
    ]
    first = np.cumsum([0, *map(len, blocks[0])])[block_of]
    scores = finite_scores(np.array([np.vstack(at_stage) for at_stage in blocks]))
    return ScoredPolicy(model, Scores.plain(roster, scores, first - roster.first_rows)).for_model()


def _rule_scores(
    roster: Roster, rule: Rule, score: Callable[..., Any], member: int, stage: int
) -> Floats:
    """Return one member's scores at a stage, as a matrix of its states by its actions."""
    table = roster.table_of(member)
    given = roster.members.given[member]
    arrays = roster.arrays
    out = np.full((len(table.states), roster.most_actions), -np.inf)
    for number, state in enumerate(table.states):
        row = roster.first_rows[member] + number
        cell = arrays.cell[row] + stage * arrays.stride[row]
        pairs = np.arange(*arrays.first_pair[cell : cell + 2])
        if len(pairs) == 1:
            out[number, arrays.action[pairs]] = 0.0
            continue
        try:
            if rule.signature.takes("action"):
                actions = [table.actions[action] for action in arrays.action[pairs]]
                scores = np.array([score(given, state, action, stage) for action in actions], float)
            else:
                scores = _by_priority(roster, pairs, float(score(given, state, None, stage)))
        except Exception as error:
            cause = f"{error} ({type(error).__name__}). See {users_line(error)}"
            raise InputError(f"The rule {rule.name} fails in state {state!r}: {cause}.") from error
        if not np.isfinite(scores).all():
            raise InputError(
                f"In state {state!r}, a rule's number is not finite. See {first_line(rule.method)}."
            )
        out[number, arrays.action[pairs]] = scores
    return out


def _by_priority(roster: Roster, pairs: Ints, priority: float) -> Floats:
    """Return the scores of a state's pairs: the priority for each that uses a link, and else 0.

    Within either group a trifle is taken off for a lesser reward, which breaks the ties.
    """
    rewards = roster.reward[pairs]
    uses = roster.arrays.uses[pairs].any(axis=1)
    best = np.where(uses, rewards[uses].max(initial=-np.inf), rewards[~uses].max(initial=-np.inf))
    trifle = 1e-9 * abs(priority) or 1e-300
    return priority * uses - trifle * (best - rewards) / (np.ptp(rewards) or 1)
