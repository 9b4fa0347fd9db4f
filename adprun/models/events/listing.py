"""Listing an event model's states, a little at a time, so that too many are found out early."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from adprun.compiling.intrinsics import stack_like
from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled
from adprun.compiling.sharing import Hint
from adprun.core.arrays import Ints
from adprun.core.errors import TooLargeError, spell_count
from adprun.core.machine import spare_memory
from adprun.core.monitor import Forecast, Progress
from adprun.models.events.statement import Statement
from adprun.models.events.stepping import Events
from adprun.models.faults import TOO_FAST, FaultError, shown_state
from adprun.models.hooks import require_room
from adprun.models.model import LISTED_STATES
from adprun.models.search import (
    LARGEST_COORDINATE,
    WIDTH,
    Reached,
    Search,
    reaches_more_than,
    scatters_beyond,
)
from adprun.models.simulator import CompiledSimulator, copy, is_candidate, outcome

# The memory for the list and for a solver's vectors.
BYTES_PER_STATE = 110
BYTES_PER_COORDINATE = 8
# What merely saves time may take as much again as those, and this much more.
MOST_SPARE_BYTES = 500e6
# At this many states, it looks for a coordinate that grows without end. Small models are spared
# that.
RUNAWAY_CHECK = 20_000
# A finite horizon may need far fewer states than the model has. Up to this many, all are listed
# anyway, since one list for all the stages is smaller than a list for each.
STATES_BEYOND_HORIZON = 100_000
# With more outcomes than this in a state, or in all the states, a model is listed only for an exact
# method that the user has asked for. A higher max_states raises the second in proportion.
MOST_OUTCOMES_A_STATE = 500_000_000
MOST_OUTCOMES = 3e9
# Beyond this many states, random walks are tried before counting on. They cost a loop to compile.
LARGE_SEARCH = 100_000
# Once a search has this many outcomes to try, and a step has this many, a few draws are tried
# first. They cost a loop to compile.
LONG_SEARCH = 5e7
MANY_OUTCOMES = 32
# For forecasts: a rough pace, and the passes that an exact solution takes to list, record and
# sweep.
OUTCOMES_A_SECOND = 1e8
LEAST_PASSES = 3


class Lister:
    """A search of the model's states that minds the memory, the horizon and the progress."""

    def __init__(
        self, statement: Statement, simulator: CompiledSimulator, progress: Progress
    ) -> None:
        self._statement = statement
        self._simulator = simulator
        self._progress = progress
        self.search = self._new_search(layered=statement.depends_on_stage)
        # Under a horizon, while the stages are not told apart:
        self._depth = 0  # of the states that are being followed
        self._layer_end = len(self.search.found)  # where the next depth begins
        self._needed = 0  # states within the horizon
        self._bytes_per_state = BYTES_PER_STATE + BYTES_PER_COORDINATE * statement.width
        self._walked_up_to = 0  # the most states that `_walks_exceed` has been asked about
        self._drawn_up_to = 0  # and `_draws_exceed`
        self._escape: str | None = None  # how the state escapes, or "" if no way was found

    def exceeds(self, states: int) -> bool:
        """Return whether there are more states than this, or outcomes that would take as long."""
        affordable = MOST_OUTCOMES * max(1, states / LISTED_STATES)
        try:
            while not self.search.is_complete and len(self.search.found) <= states:
                if self.search.work > affordable:
                    return True
                if self._walks_exceed(states) or self._draws_exceed(states):
                    return True
                self._advance(may_give_up=True)
        except TooLargeError:
            return True
        return len(self.search.found) > states

    def _walks_exceed(self, states: int) -> bool:
        """Return whether random walks show that there are far more states than this.

        That spares counting to millions. It is tried once for each size, if the search is large,
        far from that size, and still spreading fast.
        """
        search = self.search
        found = len(search.found)
        is_worth_trying = LARGE_SEARCH < found < states / 4 and found > 2 * search.done
        if not is_worth_trying or self._simulator.is_dear or states <= self._walked_up_to:
            return False
        self._walked_up_to = states
        with suppress(FaultError):  # the search itself will meet it, and know what it means
            return scatters_beyond(self._simulator, states, search.layered)
        return False

    def _draws_exceed(self, states: int) -> bool:
        """Return whether a draw for each action, in place of all its outcomes, finds more states.

        That proves a model too large at a fraction of the cost. It is tried once for each size,
        when the search has become long.
        """
        search = self.search
        counts_alike = search.layered or not self._statement.criterion.horizon
        is_long = search.work > LONG_SEARCH and self._simulator.outcomes >= MANY_OUTCOMES
        if not (counts_alike and is_long) or states <= self._drawn_up_to:
            return False
        self._drawn_up_to = states
        with suppress(FaultError):  # the search itself will meet it, and know what it means
            return reaches_more_than(self._simulator, states, (1,), search.layered)
        return False

    @cached_property
    def reached(self) -> Reached:
        """All the states, however long that takes."""
        each = self._simulator.most_feasible * self._simulator.outcomes
        if each > MOST_OUTCOMES_A_STATE:
            hours = 1_000 * each / OUTCOMES_A_SECOND / 3_600
            forecast = Forecast(0)
            forecast.warning = (
                f"a state has up to {spell_count(each)} outcomes, so a sweep may take {hours:,.0f} "
                "hour(s) for every thousand states. algo=auto can learn a policy instead."
            )
            self._progress(0, forecast)
        while not self.search.is_complete:
            self._advance()
        return Reached(self.search, self._simulator)

    @property
    def room(self) -> float:
        """The bytes that are left for anything that merely saves time."""
        allowed = min(self._statement.env.max_gigabytes * 1e9, spare_memory())
        return min(allowed, MOST_SPARE_BYTES + 2 * self._size) - self._size

    @property
    def _size(self) -> int:
        return len(self.search.found) * self._bytes_per_state

    def _new_search(self, layered: bool) -> Search:
        has_clock = self._simulator.params.clock < np.inf
        search = Search(self._simulator, layered, are_chances=has_clock)
        if also := self._statement.also_listed:
            search.also_from(np.array(also)[:, : self._statement.width + layered])
        return search

    def _advance(self, may_give_up: bool = False) -> None:
        """Follow some more states, and report the progress."""
        search = self.search
        horizon = self._statement.criterion.horizon
        waiting = len(search.found) - search.done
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
            self.search = self._new_search(layered=True)
        done = self.search.done
        found = len(self.search.found)
        is_growing = found - done > waiting  # so it may yet prove too large
        self._progress(done, None if may_give_up and is_growing else Forecast(LEAST_PASSES * found))

    def _advanced_without_stages(self, horizon: int) -> bool:
        """Advance; but return False if states beyond the horizon's reach cost too much, or fail."""
        search = self.search
        if search.done == self._layer_end:
            self._depth += 1
            self._layer_end = len(search.found)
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
        """Refuse to go on if the states outgrow the memory, or are seen to have no end."""
        found = len(self.search.found)
        env = self._statement.env
        has_horizon = self._statement.criterion.horizon > 0
        if self._escape is None and found > RUNAWAY_CHECK and not has_horizon:
            self._escape = self._runaway(int(env.max_gigabytes * 1e9 / self._bytes_per_state))
        if self._escape:
            raise TooLargeError(self._escape)
        require_room(env, self._size, f"{found:,} states")

    def _runaway(self, limit: int) -> str:
        """Return how the newest state grows through more states than this, or no text.

        Each action and event is repeated from there, for as long as the state grows.
        """
        simulator = self._simulator
        state = self.search.found.states[-1].astype(np.int64)
        run = specialise(_run_away, {**simulator.code, WIDTH: Hint(len(state))})
        end = state.copy()
        action, number = run(simulator.params, simulator.outcomes, state, end, limit)
        if action < 0:
            return ""
        law = self._statement.law
        event = law.listed.values[law.rows(0, action)][number]
        place = self._statement.place(state, 0, action, event if len(event) > 1 else event[0])
        return (
            f"The state escapes to infinity, or further than env.max_gigabytes allows: from "
            f"{place}, repeated, it grows to {shown_state(end)}. To list the states, cap it."
        )


@compiled
def _run_away(params: Events, outcomes: int, first: Ints, end: Ints, limit: int) -> tuple[int, int]:
    """Return an action and an outcome that lead through more than `limit` states, or -1 twice."""
    state = stack_like(WIDTH, first)
    successor = stack_like(WIDTH, first)
    budget = 2 * limit
    for action in range(params.actions):
        for number in range(outcomes):
            copy(first, state)
            steps = 0
            while budget > 0 and is_candidate(params, state, 0, action):
                if outcome(params, state, 0, action, number, successor)[0] == 0:
                    break
                if not _norm(successor) > _norm(state):
                    break
                copy(successor, state)
                steps += 1
                budget -= 1
                if steps > limit or _norm(state) > len(state) * LARGEST_COORDINATE:
                    copy(state, end)
                    return action, number
    return -1, -1


@compiled
def _norm(state: Ints) -> int:
    total = 0
    for coordinate in state:
        total += abs(coordinate)
    return total
