"""Bellman operators, and their form for a sparse table."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from adprun.compiling.linking import specialise
from adprun.compiling.loops import vectorised
from adprun.core.arrays import EPSILON, Array, Floats, Ints, largest
from adprun.core.threads import in_parallel, thread_count
from adprun.tables.mdp import Mdp, only_choice

Span: TypeAlias = tuple[float, float]


MAXIMISE, FOLLOW, MIX = range(3)
ALL = slice(None)
WORK_PER_THREAD = 250_000  # multiply-adds below which waking a thread costs more than it saves


@dataclass(frozen=True)
class Rounding:
    """What one backup can lose."""

    terms: int  # an upper bound on the rounded operations behind one backed-up value
    reward_error: float = 0.0  # the most that rewards which cancel add
    largest_reward: float = 0.0  # or 0 if all of a state's actions earn the same

    def among(self, *vectors: Floats) -> float:
        """The error among values of these sizes."""
        return (self.terms + 3) * EPSILON * sum(map(largest, vectors)) + self.reward_error

    def mixing(self, actions: int) -> "Rounding":
        """For a policy that draws among this many actions."""
        reward_error = (
            self.reward_error + (actions > 1) * (actions + 2) * EPSILON * self.largest_reward
        )
        return Rounding(actions * (self.terms + 1), reward_error)

    def repeated(self, times: int) -> "Rounding":
        return Rounding(times * self.terms, times * self.reward_error)


class Sweep(Protocol):
    def __call__(self, values: Floats, out: Floats, shift: float, states: slice = ALL) -> Span:
        """Write T v - shift for these states, and return the range of T v - v over them.

        Only a model that lists each stage's states apart is asked for fewer than all.
        """


class Backup(Protocol):
    """The Bellman operators of a model whose states are listed. It need not hold a matrix."""

    rounding: Rounding
    work: int  # the outcomes that one optimal backup goes through
    sweeps_between: int  # of a policy, that are worth making between optimal backups

    def optimal(self, discount: float, action_indices: Ints) -> Sweep:
        """The maximising operator. Each sweep leaves its choices in `action_indices` (int32)."""

    def following(self, discount: float, decisions: Array) -> Sweep:
        """The operator of a policy: an action index for each state, or a chance for each pair."""


class Choice(NamedTuple):
    """What a sweep without a matrix does with a state's actions."""

    mode: int
    first_pair: Ints
    action_indices: Ints  # written under MAXIMISE, and read under FOLLOW
    chances: Floats  # of each pair, under MIX

    @classmethod
    def maximising(cls, first_pair: Ints, action_indices: Ints) -> "Choice":
        return cls(MAXIMISE, first_pair, action_indices, np.empty(0))

    @classmethod
    def following(cls, first_pair: Ints, decisions: Array) -> "Choice":
        if decisions.dtype.kind == "f":
            return cls(MIX, first_pair, np.empty(0, np.int32), decisions)
        return cls(FOLLOW, first_pair, decisions.astype(np.int32, copy=False), np.empty(0))


def widest(spans: list[Span]) -> Span:
    return min(low for low, _ in spans), max(high for _, high in spans)


def equal_shares(
    cumulative_work: Array, work: float, states: slice = ALL, each: int = 1
) -> list[tuple[int, int]]:
    """Consecutive ranges of about equal work, `each` for every thread that is worth waking."""
    first, last, _ = states.indices(len(cumulative_work) - 1)
    low, high = int(cumulative_work[first]), int(cumulative_work[last])
    worth = float(work) * (high - low) / max(1, int(cumulative_work[-1])) // WORK_PER_THREAD
    targets = np.linspace(low, high, max(1, min(each * thread_count(), int(worth))) + 1)[1:-1]
    cuts = np.searchsorted(cumulative_work, targets.astype(cumulative_work.dtype))
    return list(pairwise([first, *cuts.clip(first, last).tolist(), last]))


class Rows(NamedTuple):
    """An Mdp for compiled code. Unsigned indices spare numba its test for negative ones."""

    first_pair: Ints
    first_outcome: Ints
    successor: Ints
    probability: Floats
    reward: Floats

    @classmethod
    def of(cls, mdp: Mdp) -> "Rows":
        matrix = mdp.transitions
        indices = (mdp.first_pair, matrix.indptr, matrix.indices)
        first_pair, first, successor = (np.asarray(i, np.int32).view(np.uint32) for i in indices)
        return cls(first_pair, first, successor, matrix.data, mdp.reward)


class TableBackup:
    sweeps_between = 0  # a table has quicker ways

    def __init__(self, mdp: Mdp) -> None:
        self.mdp, self.work = mdp, int(mdp.transitions.nnz)
        self.rounding = Rounding(mdp.terms, float(np.max(mdp.reward_error)), largest(mdp.reward))

    def optimal(self, discount: float, action_indices: Ints) -> Sweep:
        rows, kernel = Rows.of(self.mdp), specialise(sweep_rows)
        work = rows.first_outcome[rows.first_pair]
        everywhere = equal_shares(work, len(rows.successor))

        def sweep(values: Floats, out: Floats, shift: float, states: slice = ALL) -> Span:
            shares = everywhere if states is ALL else equal_shares(work, work[-1], states)
            arguments = (rows, discount, shift, values, out, action_indices)
            return widest(in_parallel(lambda share: kernel(*arguments, *share), shares))

        return sweep

    def following(self, discount: float, decisions: Array) -> Sweep:
        chain = TableBackup(only_choice(self.mdp.chain(decisions)))
        return chain.optimal(discount, np.empty(self.mdp.states, np.int32))


@vectorised
def row_product(first: int, last: int, successor: Ints, chances: Array, values: Array) -> float:
    """A while loop, because LLVM unrolls a counted one to a length that short rows never reach."""
    k = np.uint64(first)
    total = chances.dtype.type(0)
    while k != last:
        total += chances[k] * values[successor[k]]
        k += np.uint64(1)
    return total


@vectorised
def sweep_rows(
    rows: Rows,
    discount: float,
    shift: float,
    values: Floats,
    out: Floats,
    action_indices: Ints,
    first: int,
    last: int,
) -> Span:
    """`out` may be `values` itself, which makes it a Gauss-Seidel sweep."""
    first_pair, bounds, one = rows.first_pair, rows.first_outcome, np.uint64(1)
    low, high = np.inf, -np.inf
    for state in range(np.uint64(first), np.uint64(last)):
        pair = choice = np.uint64(first_pair[state])
        best = -np.inf
        while pair != first_pair[state + one]:
            ahead = row_product(
                bounds[pair], bounds[pair + one], rows.successor, rows.probability, values
            )
            worth = rows.reward[pair] + discount * ahead
            choice = pair if worth > best else choice
            best = worth if worth > best else best
            pair += one
        action_indices[state] = choice - first_pair[state]
        change = best - values[state]
        low, high = change if change < low else low, change if change > high else high
        out[state] = best - shift
    return low, high
