"""Sparse linear systems, solved without making anything dense.

`Solver` works in floating point. Chains that mix slowly usually factorise with little fill, and
chains that factorise badly usually mix fast enough for a Krylov method. Callers prove their own
bounds from the residual.

`Elimination` solves a chain's equations in decimal arithmetic of any length. They are

    (exit_i + sum_j rate_ij) x_i - sum_j rate_ij x_j = b_i.

Eliminating a state reroutes its traffic, which only adds and multiplies positive numbers
(Grassmann, Taksar and Heyman, 1985). So a chain that takes 1e100 steps to leave loses no digits.
"""

import heapq
from decimal import Decimal
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from adprun.core.arrays import EPSILON, Array, Floats, Sparse, largest, owners

# A matrix that factorises in this many operations is factorised at once.
FACTORISE_AT_ONCE = 2e8
# Up to this many it is factorised if the Krylov method fails. Beyond, the factors are incomplete.
FACTORISE_IF_NEEDED = 1e12


class Solver:
    """Solves one sparse system for many right-hand sides.

    A `dominant` diagonal needs no pivoting, which would mix the rounding of unrelated rows.
    """

    def __init__(self, matrix: Sparse, dominant: bool = False) -> None:
        self._matrix = sparse.csr_array(matrix)
        self._dominant = dominant
        self._work = elimination_work(self._matrix)
        self._factorise = self._work <= FACTORISE_AT_ONCE

    def solve(self, target: Floats, guess: Floats | None = None) -> Floats:
        """Return the solution, refined until its residual is at the level of rounding."""
        answer = np.zeros(len(target)) if guess is None else guess
        residual = target - self._matrix @ answer
        for attempt in range(6):
            if largest(residual) <= 2 * EPSILON * (largest(answer) + largest(target)):
                break
            better = answer + self.estimate(residual)
            left = target - self._matrix @ better
            if attempt > 0 and not largest(left) < largest(residual) / 2:
                break
            answer = better
            residual = left
        return answer

    def estimate(self, residual: Floats) -> Floats:
        """Return a solution without refinement."""
        size = largest(residual)
        if not self._factorise:
            with np.errstate(all="ignore"):
                step, _ = linalg.bicgstab(self._matrix, residual / size, rtol=1e-9, maxiter=300)
            if largest(self._matrix @ step - residual / size) <= 1e-3:
                return size * step
            self._factorise = True
        if self._factors is None:
            return np.zeros_like(residual)
        if self._work <= FACTORISE_IF_NEEDED:
            return self._factors.solve(residual)
        guide = linalg.LinearOperator(self._matrix.shape, self._factors.solve)
        return size * linalg.gmres(self._matrix, residual / size, M=guide, rtol=1e-9, maxiter=50)[0]

    @cached_property
    def _factors(self) -> Any:
        matrix = self._matrix.tocsc()
        try:
            if self._work <= FACTORISE_IF_NEEDED:
                return linalg.splu(matrix, diag_pivot_thresh=0.0 if self._dominant else None)
            return linalg.spilu(matrix, drop_tol=1e-3, fill_factor=5)
        except RuntimeError:  # singular to rounding; the caller's bound will show it
            return None


def resolvent(transitions: Sparse, discount: float = 1.0) -> Solver:
    """Return the solver of x = b + discount * transitions @ x."""
    return Solver(sparse.eye_array(transitions.shape[0], format="csr") - discount * transitions)


def elimination_work(matrix: Sparse) -> float:
    """Return the cost of eliminating within the envelope, after reverse Cuthill-McKee ordering."""
    size = matrix.shape[0]
    if size**3 / 3 <= FACTORISE_AT_ONCE:
        return size**3 / 3
    if matrix.nnz > 2_000_000:
        return np.inf
    links = sparse.csr_array(abs(matrix) + abs(matrix.T) + sparse.eye_array(size))
    # A sparse factorisation leaves the few hubs to the end, where they cost little.
    ordinary = np.diff(links.indptr) <= 10 * np.sqrt(size)
    if size - ordinary.sum() > 100:
        return size**3 / 3
    links = links[ordinary][:, ordinary]
    place = np.argsort(csgraph.reverse_cuthill_mckee(links, symmetric_mode=True))
    reach = place[owners(links.indptr)] - place[links.indices]
    return float(np.sum(np.maximum.reduceat(reach, links.indptr[:-1]).astype(float) ** 2))


class TooMuchWorkError(Exception):
    """The elimination fills in too many entries."""


class _Step(NamedTuple):
    state: int
    total: Decimal  # of its rates and its exit
    onward: dict[int, Decimal]  # its rates to the states that remain
    shares: list[tuple[int, Decimal]]  # each remaining state's rate into it, over the total


class Elimination:
    """Factorises once, cheapest state first. It takes over `rates`, which has no diagonal."""

    def __init__(self, rates: list[dict[int, Decimal]], exits: list[Decimal], budget: int) -> None:
        self._rates = rates
        self._exits = exits
        self._sources: list[set[int]] = [set() for _ in rates]
        for state, row in enumerate(rates):
            for successor in row:
                self._sources[successor].add(state)
        self._steps: list[_Step] = []
        queue = sorted((self._cost(state), state) for state in range(len(rates)))
        while queue:
            expected, state = heapq.heappop(queue)
            if (cost := self._cost(state)) > expected:
                heapq.heappush(queue, (cost, state))
            elif (budget := budget - cost) < 0:
                raise TooMuchWorkError
            else:
                self._steps.append(self._eliminate(state))

    def solve(self, target: Array) -> Array:
        answer = target.tolist()
        for step in self._steps:
            for source, share in step.shares:
                answer[source] += share * answer[step.state]
        for state, total, onward, _ in reversed(self._steps):
            ahead = sum(rate * answer[successor] for successor, rate in onward.items())
            answer[state] = (answer[state] + ahead) / total
        return np.array(answer, object)

    def _cost(self, state: int) -> int:
        return len(self._rates[state]) * len(self._sources[state])

    def _eliminate(self, state: int) -> _Step:
        onward = self._rates[state]
        sources = self._sources[state]
        total = sum(onward.values(), self._exits[state])
        shares = [(source, self._rates[source].pop(state) / total) for source in sorted(sources)]
        for source, share in shares:
            row = self._rates[source]
            self._exits[source] += share * self._exits[state]
            for successor, rate in onward.items():
                row[successor] = row.get(successor, 0) + share * rate
            row.pop(source, None)  # coming back is the same as not having left
        for successor in onward:
            self._sources[successor] |= sources
            self._sources[successor] -= {state, successor}
        return _Step(state, total, onward, shares)
