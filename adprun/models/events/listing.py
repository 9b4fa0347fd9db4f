"""Finding an event model's states when they are first needed, and no more of them than that."""

from functools import cached_property

import numpy as np

from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled
from adprun.compiling.stack import stack_vector
from adprun.core.arrays import Ints
from adprun.core.errors import TooLargeError
from adprun.core.machine import spare_memory
from adprun.core.monitor import Progress
from adprun.models.events.statement import Statement
from adprun.models.events.stepping import Events
from adprun.models.faults import TOO_FAST, FaultError, shown_state
from adprun.models.hooks import require_room
from adprun.models.reached import Reached
from adprun.models.reaching import LARGEST_COORDINATE, WIDTH, Search
from adprun.models.simulator import CompiledSimulator, copy, is_candidate, outcome

BYTES_PER_STATE, BYTES_PER_COORDINATE = 110, 8  # the list, and a solver's vectors
MOST_SPARE_BYTES = 500e6  # beyond as much again as those
RUNAWAY_CHECK = 20_000  # states, at which to look for a coordinate that grows without end
# A finite horizon may need far fewer states than the model has. Up to here all are listed anyway.
STATES_BEYOND_HORIZON = 100_000


class Lister:
    def __init__(
        self, statement: Statement, simulator: CompiledSimulator, progress: Progress
    ) -> None:
        self._statement, self._simulator, self._progress = statement, simulator, progress
        has_clock = simulator.params.clock < np.inf
        self.search = Search(simulator, statement.depends_on_stage, are_chances=has_clock)
        self._depth, self._layer_end, self._needed = 0, len(self.search.found), 0
        self._bytes_per_state = BYTES_PER_STATE + BYTES_PER_COORDINATE * statement.width
        self._escape: str | None = None  # how the state escapes, or "" if no way was found

    def exceeds(self, states: int) -> bool:
        try:
            while not self.search.is_complete and len(self.search.found) <= states:
                self._advance()
        except TooLargeError:
            return True
        return len(self.search.found) > states

    @cached_property
    def reached(self) -> Reached:
        while not self.search.is_complete:
            self._advance()
        return Reached(self.search)

    @property
    def room(self) -> float:
        """The bytes that are left for anything that merely saves time."""
        allowed = min(self._statement.env.max_gigabytes * 1e9, spare_memory())
        return min(allowed, MOST_SPARE_BYTES + 2 * self._size) - self._size

    @property
    def _size(self) -> int:
        return len(self.search.found) * self._bytes_per_state

    def _advance(self) -> None:
        search, horizon = self.search, self._statement.criterion.horizon
        if not horizon or search.layered:
            self._require_room()
            try:
                search.advance()
            except FaultError as fault:
                if fault.kind != TOO_FAST or getattr(self._statement.env, "clock_rate", None):
                    raise
                # Had the states been few enough to list, the clock would be fast enough for all.
                raise TooLargeError(
                    "The model's rates have no ceiling; to list it, cap them."
                ) from None
        elif not self._advanced_without_stages(horizon):
            self.search = Search(self._simulator, layered=True)
        self._progress(len(self.search.found), None)

    def _advanced_without_stages(self, horizon: int) -> bool:
        """False if listing every state costs more, or fails, where the horizon does not go."""
        search = self.search
        if search.done == self._layer_end:
            self._depth, self._layer_end = self._depth + 1, len(search.found)
        if self._depth < horizon:
            self._require_room()
            search.advance(self._layer_end)
            self._needed = len(search.found)
            return True
        try:
            search.advance()
        except FaultError:
            return False
        affordable = max(STATES_BEYOND_HORIZON, 2 * self._needed)
        return search.is_complete or len(search.found) <= affordable

    def _require_room(self) -> None:
        found, statement = self.search.found, self._statement
        if self._escape is None and len(found) > RUNAWAY_CHECK and not statement.criterion.horizon:
            self._escape = self._runaway(
                int(statement.env.max_gigabytes * 1e9 / self._bytes_per_state)
            )
        if self._escape:
            raise TooLargeError(self._escape)
        require_room(statement.env, self._size, f"{len(found):,} states")

    def _runaway(self, limit: int) -> str:
        """Repeat each action and event from the newest state for as long as the state grows."""
        simulator, state = self._simulator, self.search.found.states[-1].astype(np.int64)
        run = specialise(_run_away, {**simulator.code, WIDTH: len(state)})
        end = state.copy()
        action, number = run(simulator.params, simulator.outcomes, state, end, limit)
        if action < 0:
            return ""
        event = self._statement.law.listed.values[number]
        place = self._statement.place(state, 0, action, event if len(event) > 1 else event[0])
        return (
            f"The state escapes to infinity, or further than env.max_gigabytes allows: from "
            f"{place}, repeated, it grows to {shown_state(end)}. To list the states, cap it."
        )


@compiled
def _run_away(params: Events, outcomes: int, first: Ints, end: Ints, limit: int) -> tuple[int, int]:
    """An action and an outcome that lead through more than `limit` states, or -1 twice."""
    state, successor = stack_vector(WIDTH, first), stack_vector(WIDTH, first)
    budget = 2 * limit
    for action in range(params.actions):
        for number in range(outcomes):
            copy(first, state)
            steps = 0
            while budget > 0 and is_candidate(params, state, 0, action):
                if outcome(params, state, 0, action, number, successor)[0] == 0:
                    break
                if not _size(successor) > _size(state):
                    break
                copy(successor, state)
                steps, budget = steps + 1, budget - 1
                if steps > limit or _size(state) > WIDTH * LARGEST_COORDINATE:
                    copy(state, end)
                    return action, number
    return -1, -1


@compiled
def _size(state: Ints) -> int:
    total = 0
    for coordinate in state:
        total += abs(coordinate)
    return total
