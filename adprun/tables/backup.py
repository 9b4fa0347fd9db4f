"""Bellman operators, and their form for a sparse table."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from adprun.compiling.linking import specialise, vectorised
from adprun.compiling.threads import in_parallel, thread_count
from adprun.core.arrays import Array, Floats, Ints
from adprun.tables.mdp import Mdp, only_choice

Span: TypeAlias = tuple[float, float]

# sweep(v, out, shift) writes T v - shift to `out` and returns the range of T v - v.
Sweep: TypeAlias = Callable[[Floats, Floats, float], Span]

WORK_PER_THREAD = 250_000  # multiply-adds below which waking a thread costs more than it saves


class Backup(Protocol):
    """The Bellman operators of a model whose states are listed. It need not hold a matrix."""

    terms: int  # an upper bound on the rounded operations behind one backed-up value

    def optimal(self, discount: float, action_indices: Ints) -> Sweep:
        """The maximising operator. Each sweep leaves its choices in `action_indices` (int32)."""

    def following(self, discount: float, rule: Array) -> Sweep:
        """The operator of a rule: an action index for each state, or a chance for each pair."""


def widest(spans: list[Span]) -> Span:
    return min(low for low, _ in spans), max(high for _, high in spans)


def equal_shares(cumulative_work: Array, work: float) -> list[tuple[int, int]]:
    """Consecutive ranges of about equal work, one for each thread that is worth waking."""
    shares = max(1, min(thread_count(), int(work // WORK_PER_THREAD)))
    targets = np.linspace(0, cumulative_work[-1], shares + 1)[1:-1]
    cuts = [0, *np.searchsorted(cumulative_work, targets).tolist(), len(cumulative_work) - 1]
    return list(pairwise(cuts))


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
    def __init__(self, mdp: Mdp) -> None:
        self.mdp = mdp
        self.terms = mdp.terms

    def optimal(self, discount: float, action_indices: Ints) -> Sweep:
        rows, kernel = Rows.of(self.mdp), specialise(_sweep)
        shares = equal_shares(rows.first_outcome[rows.first_pair], len(rows.successor))

        def sweep(values: Floats, out: Floats, shift: float) -> Span:
            arguments = (rows, discount, shift, values, out, action_indices)
            return widest(in_parallel(lambda share: kernel(*arguments, *share), shares))

        return sweep

    def following(self, discount: float, rule: Array) -> Sweep:
        chain = TableBackup(only_choice(self.mdp.chain(rule)))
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
def _sweep(
    rows: Rows,
    discount: float,
    shift: float,
    values: Floats,
    out: Floats,
    action_indices: Ints,
    first: int,
    last: int,
) -> Span:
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
