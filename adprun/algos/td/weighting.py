"""The matrix S by which the residual of the projected equation is weighted."""

from typing import Literal, TypeAlias

import numpy as np

from adprun.compiling.streams import stream
from adprun.core.arrays import Floats
from adprun.core.errors import InputError
from adprun.core.settings import Positive
from adprun.features.terms import Features, dense
from adprun.models.model import Model
from adprun.policies.rollouts import explored_states

Weighting: TypeAlias = (
    Literal["auto", "identity", "gram"] | Positive | list[Positive] | list[list[float]]
)

GRAM_STATES = 5_000


def weighting_matrix(setting: Weighting, model: Model, features: Features) -> Floats:
    """The identity, the features' own scale, or a user's multiple, diagonal or whole matrix."""
    count = features.count
    if setting == "gram":
        return (1 - model.criterion.discount) ** 2 * gram_matrix(model, features)
    if isinstance(setting, str | float):
        return np.eye(count) * (1.0 if isinstance(setting, str) else setting)
    try:
        given = np.array(setting, float)
        matrix = np.diag(given) if given.ndim == 1 else given
        if matrix.shape == (count, count) and np.allclose(matrix, matrix.T):
            np.linalg.cholesky(matrix)
            return matrix
    except (ValueError, np.linalg.LinAlgError):
        pass
    raise InputError(
        f"algo.weighting must be {count} positive numbers, one for each feature, "
        f"or a symmetric positive definite {count} by {count} matrix."
    )


def gram_matrix(model: Model, features: Features) -> Floats:
    """The mean of phi phi' over the state space, nudged to be positive definite."""
    sample = dense(features.at(explored_states(model, GRAM_STATES, stream(0, "gram"))))
    gram = sample.T @ sample / len(sample)
    return gram + np.diag(np.where(np.diag(gram) > 0, 1e-8 * np.diag(gram), 1 / len(sample)))
