"""A fleet's value function: the sum of its members' values when they pay for the links."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.loops import Code, compiled
from adprun.compiling.streams import Stream
from adprun.core.arrays import Array, Floats, Ints
from adprun.core.environment import Capability
from adprun.core.errors import require_memory
from adprun.fleets.policy import ScoredPolicy, Scores, finite_scores
from adprun.fleets.prices import action_worths, relaxed_chances
from adprun.fleets.statement import roster_of
from adprun.fleets.stepping import FleetArrays
from adprun.models.model import Model
from adprun.models.simulator import Options
from adprun.parts.prices import Priced
from adprun.policies.policy import (
    ValueFunction,
    expected_worth,
    held_worth,
)
from adprun.policies.stepping import StepPolicy


class _Worths(NamedTuple):
    """For the control variate. At time t, row version[t] holds; and the last from then on."""

    fleet: FleetArrays
    values: Floats
    worths: Floats  # (versions, rows, actions), which look ahead to the next time's values
    version: Ints
    start: float  # the mean of the first values, or NaN under average reward


@dataclass(frozen=True, eq=False)
class FleetValues(ValueFunction):
    """The sum of the members' values when they pay the prices."""

    model: Model
    priced: Priced

    weighs_every_outcome = True

    def at(self, states: Array, time: int = 0) -> Floats:
        return self.rows[self._version(time)][states].sum(axis=1)

    @cached_property
    def rows(self) -> Floats:
        return np.hstack(self.priced.values)

    @property
    def settled_rows(self) -> Floats:
        """Under a horizon, all. Otherwise the one that holds once the start is forgotten."""
        late = self._version(len(self.priced.block) // 2)
        return self.rows if self.model.criterion.horizon else self.rows[late : late + 1]

    @cached_property
    def worths(self) -> Floats:
        """Of each action, looking ahead to each row of values; under a horizon, from the second."""
        roster, horizon = roster_of(self.model), self.model.criterion.horizon
        require_memory(24 * self.rows.size * roster.most_actions, "The members' scores")
        later = enumerate(self.rows[1:]) if horizon else ((0, row) for row in self.rows)
        return finite_scores(np.array([action_worths(roster, row, stage) for stage, row in later]))

    @cached_property
    def table(self) -> Scores:
        """The prices are inside the values, and are not charged on today's use."""
        table = Scores.plain(roster_of(self.model), self.worths)
        table = table._replace(prices=np.ascontiguousarray(self.priced.prices[:, 0]))
        if self.model.criterion.kind != "discounted":
            return table
        following = np.concatenate([self.worths[1:], self.worths[-1:]])
        bounds = np.ascontiguousarray(self.rows.T)
        return table._replace(scores=following, bounds=bounds, offsets=self.priced.offsets)

    def greedy(self) -> StepPolicy:
        return ScoredPolicy(self.model, self.table).for_model()

    def drawing(self) -> ScoredPolicy:
        """Each member draws what it wants as in the relaxed solution, and the last give way.

        This is the ID policy of Hong, Xie, Chen and Wang (2024).
        """
        roster, chances = roster_of(self.model), relaxed_chances(self.priced)
        rows = [roster.by_action(own, stage, 0.0) for stage, own in enumerate(chances)]
        return ScoredPolicy(self.model, Scores.plain(roster, np.array(rows)), draws=True)

    def program(self) -> tuple[Code, Any] | None:
        if not self.model.offers(Capability.OWN_STEP):
            return None
        roster, criterion = roster_of(self.model), self.model.criterion
        version = np.array(list(map(self._version, range(len(self.priced.block) + 1))))
        start = np.nan if criterion.kind == "average" else self.rows[0] @ roster.start_counts
        data = _Worths(roster.arrays, self.rows, self.worths, version, float(start))
        return _CONTROL, data

    def _version(self, time: int) -> int:
        block = self.priced.block
        return time if self.model.criterion.horizon else int(block[min(time, len(block) - 1)])


def fleet_control(model: Model, values: ValueFunction | None) -> tuple[Code, Any]:
    """With no values it has the same type, and is never called."""
    if program := values and values.program():
        return program
    blank = np.zeros((0, 0)), np.zeros((0, 0, 0)), np.zeros(0, np.int64), 0.0
    return _CONTROL, _Worths(roster_of(model).arrays, *blank)


@compiled
def _held(values: _Worths, state: Ints, time: int) -> float:
    own, total = values.values[values.version[min(time, len(values.version) - 1)]], 0.0
    for row in state:
        total += own[np.uint64(row)]
    return total


@compiled
def _expected(values: _Worths, state: Ints, time: int, action: Options, rng: Stream) -> float:
    """Exactly. The first step's is less the luck of the start."""
    later = values.version[min(time + 1, len(values.version) - 1)]
    worths, total = values.worths[later - (len(values.values) > len(values.worths))], 0.0
    for member in range(len(state)):
        own = values.fleet.action[np.uint64(action.ids[member])]
        total += worths[np.uint64(state[member]), np.uint64(own)]
    if time == 0 and values.start == values.start:
        total -= _held(values, state, 0) - values.start
    return total


_CONTROL = {expected_worth: _expected, held_worth: _held}
