"""Modified policy iteration (Puterman and Shin, 1978) for large models.

Between a table's backups, the residual d = T v - v is pushed through the greedy policy's chain, and
discount P d + (discount P)^2 d + ... is added to the values. That correction is only a guess,
which the next backup judges in full precision; so it is computed in single precision.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from adprun.compiling.intrinsics import prefetch
from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled, vectorised
from adprun.core.arrays import Array, Floats, Ints, group_max, offsets
from adprun.core.threads import in_parallel
from adprun.exact.proved import Answer, Task
from adprun.exact.sweeps import damp, iterate_discounted
from adprun.models.model import Model
from adprun.tables.backup import Rows, TableBackup, equal_shares, row_product
from adprun.tables.mdp import Mdp

MOST_DIAGONALS = 16
STATES_PER_BLOCK = 2_048
AHEAD = 8  # states, whose rows are fetched from memory meanwhile

MOST_BACKUPS = 2_000  # a model that needs more is better served by linear solves
PATIENCE = 12  # backups without a table
MOST_TABULATED_WORK = 15_000_000  # outcomes
SPARSE = 25  # outcomes for each state, up to which thrice as many are tabulated
SLOW_ROUNDS = 8  # times the usual pushes, since a backup without a table costs more
ENOUGH = 0.05  # pushing stops when the residual has shrunk by this factor


Accelerator: TypeAlias = Callable[[Floats, Floats], None]


class ChosenRows(Protocol):
    pushes: int  # how many cost a few times what one backup does

    def choose(self, action_indices: Ints) -> None:
        """Rewrite the rows whose action has changed."""

    def push(self, source: Array, values: Array, out: Array) -> None:
        """out = source + discount P values."""


def chosen_rows(mdp: Mdp, discount: float) -> ChosenRows:
    """Queues and grids move by a few fixed strides, and their diagonals suit SIMD."""
    rows, strides = Rows.of(mdp), np.zeros(MOST_DIAGONALS, np.int64)
    count = specialise(_find_strides)(rows, strides)
    return _Diagonals(rows, discount, strides[:count]) if count else _Compact(mdp, rows, discount)


class _Diagonals:
    pushes = 24

    def __init__(self, rows: Rows, discount: float, strides: Ints) -> None:
        states = len(rows.first_pair) - 1
        self._table, self._held = (rows, discount), np.full(states, -1, np.int32)
        self._bands = strides, np.zeros((len(strides), states), np.float32)
        self._push = specialise(_push_diagonals)

    def choose(self, action_indices: Ints) -> None:
        specialise(_choose_diagonals)(*self._table, action_indices, self._held, *self._bands)

    def push(self, source: Array, values: Array, out: Array) -> None:
        self._push(*self._bands, source, values, out)


class _Copy(NamedTuple):
    """Each state has room for its longest row."""

    held: Ints
    first: Ints
    last: Ints
    successor: Ints
    weight: Array


class _Compact:
    def __init__(self, mdp: Mdp, rows: Rows, discount: float) -> None:
        room = offsets(group_max(np.diff(mdp.transitions.indptr), mdp.first_pair))
        first = room[:-1].astype(np.uint32)
        entries = np.empty(room[-1], np.uint32), np.empty(room[-1], np.float32)
        self._copy = _Copy(np.full(mdp.states, -1, np.int32), first, first.copy(), *entries)
        self._table, self._shares = (rows, discount), equal_shares(room, room[-1])
        self._choose, self._push = specialise(_choose_compact), specialise(_push_compact)
        self.pushes = max(10, 5 * mdp.transitions.nnz // int(room[-1]))

    def choose(self, action_indices: Ints) -> None:
        in_parallel(
            lambda share: self._choose(*self._table, action_indices, self._copy, *share),
            self._shares,
        )

    def push(self, source: Array, values: Array, out: Array) -> None:
        in_parallel(lambda share: self._push(self._copy, source, values, out, *share), self._shares)


@compiled
def _position(strides: Ints, count: int, stride: int) -> int:
    position = 0
    while position < count and strides[position] != stride:
        position += 1
    return position


@compiled
def _find_strides(rows: Rows, strides: Ints) -> int:
    """How many distinct values successor - state takes, or 0 if `strides` cannot hold them."""
    count = 0
    for state in range(len(rows.first_pair) - 1):
        first, last = rows.first_pair[state], rows.first_pair[state + 1]
        for k in range(rows.first_outcome[first], rows.first_outcome[last]):
            if _position(strides, count, rows.successor[k] - state) == count:
                if count == len(strides):
                    return 0
                strides[count], count = rows.successor[k] - state, count + 1
    return count


@compiled
def _choose_diagonals(
    rows: Rows, discount: float, action_indices: Ints, held: Ints, strides: Ints, bands: Array
) -> None:
    for state in range(len(action_indices)):
        if held[state] != action_indices[state]:
            held[state] = action_indices[state]
            pair = rows.first_pair[state] + action_indices[state]
            bands[:, state] = 0
            for k in range(rows.first_outcome[pair], rows.first_outcome[pair + 1]):
                band = _position(strides, len(strides), rows.successor[k] - state)
                bands[band, state] += discount * rows.probability[k]


@vectorised
def _push_diagonals(strides: Ints, bands: Array, source: Array, values: Array, out: Array) -> None:
    for block in range(0, len(out), STATES_PER_BLOCK):
        ahead, sums = source[block:], out[block : block + STATES_PER_BLOCK]
        for i in range(len(sums)):
            sums[i] = ahead[i]
        for band, stride in enumerate(strides):
            first, last = max(block, -stride), min(block + STATES_PER_BLOCK, len(out) - stride)
            sums, weights, near = out[first:last], bands[band, first:], values[first + stride :]
            for i in range(len(sums)):
                sums[i] += weights[i] * near[i]


@compiled
def _choose_compact(
    rows: Rows, discount: float, action_indices: Ints, copy: _Copy, first: int, last: int
) -> None:
    for state in range(first, last):
        soon = min(state + AHEAD, last - 1)
        if copy.held[soon] != action_indices[soon]:
            begins = np.int64(rows.first_outcome[rows.first_pair[soon] + action_indices[soon]])
            for entry in (begins, begins + 8):
                prefetch(rows.probability, entry)
                prefetch(rows.successor, entry)
        if copy.held[state] != action_indices[state]:
            pair = rows.first_pair[state] + action_indices[state]
            place = np.uint64(copy.first[state])
            for k in range(rows.first_outcome[pair], rows.first_outcome[pair + 1]):
                copy.successor[place] = rows.successor[k]
                copy.weight[place] = discount * rows.probability[k]
                place += np.uint64(1)
            copy.held[state], copy.last[state] = action_indices[state], place


@vectorised
def _push_compact(
    copy: _Copy, source: Array, values: Array, out: Array, first: int, last: int
) -> None:
    for state in range(np.uint64(first), np.uint64(last)):
        ahead = row_product(
            copy.first[state], copy.last[state], copy.successor, copy.weight, values
        )
        out[state] = source[state] + ahead


def modified_policy_iteration(mdp: Mdp, discount: float, task: Task) -> Answer:
    decisions, backup = np.zeros(mdp.states, np.int32), TableBackup(mdp)
    sweep, accelerate = backup.optimal(discount, decisions), _pushing(mdp, discount, decisions)
    goal = replace(task, max_iterations=min(task.max_iterations, MOST_BACKUPS))
    start = group_max(mdp.reward, mdp.first_pair)  # T 0, which needs no product
    return Answer(
        iterate_discounted(sweep, backup.rounding, discount, start, goal, accelerate), decisions
    )


def _pushing(mdp: Mdp, discount: float, decisions: Ints, rounds: int = 1) -> Accelerator:
    chain = chosen_rows(mdp, discount)

    def accelerate(values: Floats, out: Floats) -> None:
        residual = out - values
        low, high = residual.min(), residual.max()
        if low == high:
            return
        chain.choose(decisions)
        source = ((residual - (low + high) / 2) * (2 / (high - low))).astype(np.float32)
        total, before = source.copy(), np.empty_like(source)
        for pushes in range(1, rounds * chain.pushes + 1):
            total, before = before, total
            chain.push(source, before, total)
            if pushes % 4 == 0 and np.ptp(total - before) < 2 * ENOUGH:
                break
        out += (high - low) / 2 * (_leapt(chain, source, before, total) - source)

    return accelerate


def _leapt(chain: ChosenRows, source: Floats, before: Floats, total: Floats) -> Floats:
    """Go on in the direction of the last push, if that takes most of the residual away.

    It does where parts of the chain never meet, and differ by what only the discount wears down.
    """
    after = np.empty_like(total)
    chain.push(source, total, after)
    step = after - total
    slowing = total - before - step
    slowing -= slowing.mean()
    leap = np.sum(step * slowing) / max(np.sum(slowing * slowing), np.finfo(np.float32).tiny)
    return after + leap * step if np.ptp(step - leap * slowing) < np.ptp(step) / 2 else after


def policy_sweeps(model: Model, decisions: Ints) -> Accelerator | None:
    """For a model without a table: follow the latest greedy policy for some sweeps.

    If many backups pass, the chain mixes slowly, and a table repays its building if it is small.
    """
    backup, discount = model.backup, model.criterion.discount
    if not backup.sweeps_between:
        return None
    most_work = MOST_TABULATED_WORK * (3 if backup.work <= SPARSE * len(decisions) else 1)
    sweep, calls = backup.following(discount, decisions), itertools.count()
    pushing = functools.cache(lambda: _pushing(model.table.mdp, discount, decisions, SLOW_ROUNDS))

    def accelerate(spare: Floats, values: Floats) -> None:
        if next(calls) >= PATIENCE and backup.work <= most_work and model.can_tabulate():
            pushing()(spare, values)
            return
        enough = None
        for _ in range(backup.sweeps_between // 2):
            low, high = sweep(values, spare, 0.0)
            enough = enough or ENOUGH * (high - low)
            if discount == 1:
                damp(values, spare)
            if np.ptp(sweep(spare, values, 0.0)) <= enough:
                break

    return accelerate
