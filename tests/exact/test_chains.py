from fractions import Fraction
from itertools import accumulate
from operator import mul

import numpy as np
import pytest
from hypothesis import given
from scipy import sparse

from adprun.exact.chains import average_values, ending_values, long_run_law, total_values
from adprun.exact.proved import Goal
from adprun.tables.mdp import Chain
from tests.helpers import limit_matrix, plain_values, small_models

GOAL = Goal(1e-6)


@given(small_models())
def test_every_criterion_agrees_with_dense_algebra(arrays):
    matrix = arrays[0].mean(axis=0) if arrays[1][0, 0] > 0 else arrays[0][0]
    reward = arrays[1][:, 0]
    chain, start = Chain(sparse.csr_array(matrix), reward), np.full(len(reward), 1 / len(reward))
    found = {
        "discounted": ending_values(chain, 0.9, GOAL),
        "average": average_values(chain, GOAL),
        "total": total_values(chain, GOAL),
    }
    for criterion, bounded in found.items():
        expected = plain_values(matrix, reward, criterion)
        assert bounded.error < 1e-9
        np.testing.assert_allclose(bounded.values, expected, atol=1e-9)
    np.testing.assert_allclose(
        long_run_law(chain.transitions, start), start @ limit_matrix(matrix), atol=1e-9
    )


@pytest.mark.parametrize("barrier", [40, 200, 201, 360])
def test_two_wells_that_a_linear_solve_cannot_weigh(barrier):
    """The chain drifts away from the barrier on both sides, and crosses once in 1e100 steps."""
    size = 402
    up = np.where(np.arange(size - 1) < barrier, 0.125, 0.5)
    down = 0.625 - up
    moves = sparse.diags_array([down, up], offsets=[-1, 1])
    matrix = sparse.csr_array(moves + sparse.diags_array(1 - moves.sum(axis=1)))
    odds = list(
        accumulate(
            (Fraction(u) / Fraction(d) for u, d in zip(up, down, strict=True)), mul, initial=1
        )
    )
    gain = float(sum(state * weight for state, weight in enumerate(odds)) / sum(odds))
    found = average_values(Chain(matrix, np.arange(size, dtype=float)), GOAL)
    assert abs(found.values[0] - gain) <= found.error < 1e-6
