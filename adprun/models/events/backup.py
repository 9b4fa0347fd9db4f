"""An event model's Bellman operators, from a record of its transitions or by working them out."""

from functools import cached_property
from typing import Any

import numpy as np

from adprun.compiling.linking import specialise
from adprun.compiling.loops import CHECKED, compiled, constant
from adprun.compiling.stack import stack_vector
from adprun.compiling.threads import in_parallel
from adprun.core.arrays import EPSILON, Array, Floats, Ints
from adprun.models.events.cells import Cells, Listing, cell_of
from adprun.models.events.patterns import fetch_successors, record, recorded_worth
from adprun.models.reached import Reached
from adprun.models.reaching import WIDTH, load
from adprun.models.simulator import outcome
from adprun.tables.backup import (
    ALL,
    FOLLOW,
    MAXIMISE,
    MIX,
    Choice,
    Rounding,
    Span,
    Sweep,
    equal_shares,
    widest,
)

MOST_SWEEPS_BETWEEN = 40
SHARES_PER_THREAD = 32  # since pairs differ in their work, by more than is known beforehand
OUTCOME_COST = 10  # in multiply-adds, if it must be worked out
AHEAD = 16  # pairs, whose successors are fetched from memory meanwhile
_RECORDED = constant()


class EventBackup:
    def __init__(self, reached: Reached, room: float) -> None:
        """`room` is the bytes that a record may take. Layers are swept once, and need none."""
        space, tally = reached.space, reached.search.tally[0]
        self._cells, self._room = Cells(reached), room if space.layers is None else 0
        self.work, terms = int(tally["outcomes"]), 3 * self._cells.listing.outcomes + 6
        self.rounding = Rounding(
            terms, terms * EPSILON * tally["cancelled"], tally["largest_reward"]
        )
        self.sweeps_between = min(MOST_SWEEPS_BETWEEN, 3 * space.pairs // len(space) + 3)

    def optimal(self, discount: float, action_indices: Ints) -> Sweep:
        return self._sweep(
            discount, Choice.maximising(self._cells.listing.first_pair, action_indices)
        )

    def following(self, discount: float, rule: Array) -> Sweep:
        return self._sweep(discount, Choice.following(self._cells.listing.first_pair, rule))

    @cached_property
    def _kernel(self) -> tuple[Any, Any, int]:
        """The loop, what it reads the transitions from, and the cost of each."""
        if stored := record(self._cells, self._room):
            return specialise(_sweep, {_RECORDED: True}), stored, 1
        # The search has run every transition with its indices checked.
        loop = specialise(_sweep, {**self._cells.code, _RECORDED: False, CHECKED: False})
        return loop, self._cells.listing, OUTCOME_COST

    def _sweep(self, discount: float, choice: Choice) -> Sweep:
        first_pair, blank = choice.first_pair, self._cells.blank()
        work = self.work * (len(first_pair) / first_pair[-1] if choice.mode == FOLLOW else 1)

        def sweep(values: Floats, out: Floats, shift: float, states: slice = ALL) -> Span:
            (loop, source, cost), spread = self._kernel, self._cells.spread(values, blank)
            arguments = source, choice, discount, shift, values, spread, out
            shares = equal_shares(first_pair, cost * work, states, SHARES_PER_THREAD)
            return widest(in_parallel(lambda share: loop(*arguments, *share), shares))

        return sweep


@compiled
def _worked_out(
    listing: Listing, position: int, pair: int, discount: float, values: Floats
) -> float:
    state, action = stack_vector(WIDTH, listing.first_pair), int(np.int64(listing.ids[pair]))
    time = load(listing.positions.states, position, state)
    if action == listing.ended:
        return float(discount * values[cell_of(listing, state, time)])
    successor, worth, total = stack_vector(WIDTH, listing.first_pair), 0.0, 0.0
    for number in range(listing.outcomes):
        chance, reward = outcome(listing.params, state, time, action, number, successor)
        if chance > 0:
            worth += chance * (
                reward + discount * values[np.uint64(cell_of(listing, successor, time + 1))]
            )
            total += chance
    return worth / total


@compiled
def _sweep(
    source: Any,
    choice: Choice,
    discount: float,
    shift: float,
    values: Floats,
    spread: Floats,
    out: Floats,
    first: int,
    last: int,
) -> Span:
    low, high, one, final_pair = np.inf, -np.inf, np.uint64(1), choice.first_pair[last] - 1
    for position in range(np.uint64(first), np.uint64(last)):
        begins, ends = choice.first_pair[position], choice.first_pair[position + one]
        if choice.mode == FOLLOW:
            begins += choice.action_indices[position]
            ends, soon = begins + 1, min(position + np.uint64(AHEAD), np.uint64(last - 1))
            if _RECORDED:
                fetch_successors(
                    source, choice.first_pair[soon] + choice.action_indices[soon], spread
                )
        after, best = 0.0 if choice.mode == MIX else -np.inf, np.uint64(begins)
        for pair in range(np.uint64(begins), np.uint64(ends)):
            if choice.mode == MIX and choice.chances[pair] == 0:
                continue
            if _RECORDED:
                if choice.mode != FOLLOW:
                    fetch_successors(source, min(int(np.int64(pair)) + AHEAD, final_pair), spread)
                worth = recorded_worth(source, position, pair, discount, spread)
            else:
                worth = _worked_out(source, position, pair, discount, spread)
            if choice.mode == MIX:
                after += choice.chances[pair] * worth
            else:
                after, best = max(worth, after), np.uint64(pair) if worth > after else best
        if choice.mode == MAXIMISE:
            choice.action_indices[position] = np.int64(best) - begins
        low, high = min(low, after - values[position]), max(high, after - values[position])
        out[position] = after - shift
    return low, high
