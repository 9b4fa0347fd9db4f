"""Sparse linear systems, solved without making anything dense.

Chains that mix slowly usually factorise with little fill, and chains that factorise badly usually
mix fast enough for a Krylov method. Callers prove their own bounds from the residual.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from adprun.core.arrays import EPSILON, Floats, Sparse, largest, owners

FACTORISE_AT_ONCE = 2e8  # estimated operations
FACTORISE_IF_NEEDED = 1e12


class Solver:
    """A `dominant` diagonal needs no pivoting, which would mix the rounding of unrelated rows."""

    def __init__(self, matrix: Sparse, dominant: bool = False) -> None:
        self._matrix, self._dominant = sparse.csr_array(matrix), dominant
        self._work = elimination_work(self._matrix)
        self._factorise = self._work <= FACTORISE_AT_ONCE

    def solve(self, target: Floats, guess: Floats | None = None) -> Floats:
        """The solution, refined until its residual is at the level of rounding."""
        answer = np.zeros(len(target)) if guess is None else guess
        residual = target - self._matrix @ answer
        for attempt in range(6):
            if largest(residual) <= 2 * EPSILON * (largest(answer) + largest(target)):
                break
            better = answer + self.estimate(residual)
            left = target - self._matrix @ better
            if attempt > 0 and not largest(left) < largest(residual) / 2:
                break
            answer, residual = better, left
        return answer

    def estimate(self, residual: Floats) -> Floats:
        """A solution without refinement."""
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
    """Solves x = b + discount * transitions @ x."""
    return Solver(sparse.eye_array(transitions.shape[0], format="csr") - discount * transitions)


def elimination_work(matrix: Sparse) -> float:
    """The cost of eliminating within the envelope, after reverse Cuthill-McKee ordering."""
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
