"""A fleet's value function: the sum of its members' values when they pay for the links.

    V(state, t) = sum over members m of values[version(t), row of m].

Under a horizon the *version* is the stage. Under discounting it is the block of stages that share
their prices, and under average reward there is one. V is a sum, and the members move independently.
So Q is a sum too, and the control variate can take every expectation exactly.
"""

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
    """What the control variate is given."""

    fleet: FleetArrays
    values: Floats  # (versions, rows)
    worths: Floats  # (versions, rows, actions) of reward + discount E[the values of some version]
    version: Ints  # of the values at each time; the last holds from then on
    worths_version: Ints  # of the worths that look ahead to those
    start: float  # the mean of the first values
    counts_start: bool  # whether the first state's value is a part of the control variate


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
        """The value of each row, in each version."""
        return np.hstack(self.priced.values)

    @property
    def settled_rows(self) -> Floats:
        """All the versions under a horizon; otherwise one, for when the start is forgotten."""
        late = self._version(len(self.priced.block) // 2)
        return self.rows if self.model.criterion.horizon else self.rows[late : late + 1]

    @cached_property
    def worths(self) -> Floats:
        """Each action's worth, looking ahead to each version; under a horizon, from the second."""
        roster = roster_of(self.model)
        require_memory(24 * self.rows.size * roster.most_actions, "The members' scores")
        if self.model.criterion.horizon:
            worths = [action_worths(roster, row, stage) for stage, row in enumerate(self.rows[1:])]
        else:
            worths = [action_worths(roster, row, 0) for row in self.rows]
        return finite_scores(np.array(worths))

    @cached_property
    def table(self) -> Scores:
        """The greedy policy's scores. The prices are in the values; today's use is not charged."""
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
        """Return the policy in which each member draws what it wants as in the relaxed solution.

        The last members give way. This is the ID policy of Hong, Xie, Chen and Wang (2024).
        """
        roster = roster_of(self.model)
        by_stage = enumerate(relaxed_chances(self.priced))
        chances = [roster.by_action(of_pairs, stage, 0.0) for stage, of_pairs in by_stage]
        return ScoredPolicy(self.model, Scores.plain(roster, np.array(chances)), draws=True)

    def program(self) -> tuple[Code, Any] | None:
        if not self.model.offers(Capability.OWN_STEP):
            return None
        roster = roster_of(self.model)
        criterion = self.model.criterion
        version = np.array(list(map(self._version, range(len(self.priced.block) + 1))))
        return _CONTROL, _Worths(
            fleet=roster.arrays,
            values=self.rows,
            worths=self.worths,
            version=version,
            # Under a horizon nothing looks ahead to stage 0, so the worths have one version fewer.
            worths_version=version - 1 if criterion.horizon else version,
            start=float(self.rows[0] @ roster.start_counts),
            counts_start=criterion.kind != "average",
        )

    def _version(self, time: int) -> int:
        block = self.priced.block
        return time if self.model.criterion.horizon else int(block[min(time, len(block) - 1)])


def fleet_control(model: Model, values: ValueFunction | None) -> tuple[Code, Any]:
    """Return the control variate's code and data.

    With no values the data are blank, and never read. They have the same type, so that one compiled
    loop serves a fleet with a control variate and without.
    """
    if program := values and values.program():
        return program
    return _CONTROL, _Worths(
        fleet=roster_of(model).arrays,
        values=np.zeros((0, 0)),
        worths=np.zeros((0, 0, 0)),
        version=np.zeros(0, np.int64),
        worths_version=np.zeros(0, np.int64),
        start=0.0,
        counts_start=False,
    )


@compiled
def _held(values: _Worths, state: Ints, time: int) -> float:
    """Return V(state, time)."""
    of_rows = values.values[values.version[min(time, len(values.version) - 1)]]
    total = 0.0
    for row in state:
        total += of_rows[np.uint64(row)]
    return total


@compiled
def _expected(values: _Worths, state: Ints, time: int, action: Options, rng: Stream) -> float:
    """Return Q(state, action) exactly. The first step's also cancels the chance in the start."""
    worths = values.worths[values.worths_version[min(time + 1, len(values.version) - 1)]]
    total = 0.0
    for member in range(len(state)):
        taken = values.fleet.action[np.uint64(action.ids[member])]
        total += worths[np.uint64(state[member]), np.uint64(taken)]
    if time == 0 and values.counts_start:
        total -= _held(values, state, 0) - values.start
    return total


_CONTROL = {expected_worth: _expected, held_worth: _held}
