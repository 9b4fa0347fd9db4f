"""Least squares under a finite horizon, where each stage has weights of its own."""

import numpy as np

from adprun.compiling.streams import Stream
from adprun.core.arrays import Array, Floats, group_max, offsets
from adprun.features.listed import ListedFeatures
from adprun.features.terms import Features, dense
from adprun.models.model import Model
from adprun.policies.rollouts import walk
from adprun.policies.stepping import StepPolicy

RIDGE = 1e-6  # on the scaled features' change from one stage to the next


def visited_states(model: Model, policy: StepPolicy, paths: int, rng: Stream) -> list[Array]:
    """For each stage, the states of those paths that have not ended."""
    walks = walk(model, policy, paths, model.criterion.horizon, rng)
    return [walks.states[taken >= 0, stage] for stage, taken in enumerate(walks.actions.T)]


def stage_weights(model: Model, features: Features, visited: list[Array]) -> Floats:
    """From the last stage back, fit each one's values to the best look-ahead at the next.

    What a stage's states leave open keeps the weight that it has at the next.
    """
    weights = np.zeros((len(visited) + 1, features.count))
    for stage in reversed(range(len(visited))):
        weights[stage] = later = weights[stage + 1]
        if len(states := visited[stage]):
            here = dense(features.at(states, stage))
            misfit = _backed_up(model, features, states, stage, later) - here @ later
            weights[stage] += _least_change(here, misfit)
    return weights


def _backed_up(
    model: Model, features: Features, states: Array, stage: int, later: Floats
) -> Floats:
    if isinstance(features, ListedFeatures):  # a table's look-ahead knows no terminal reward
        values = features.stage_values(stage + 1, later)
        features, later = ListedFeatures(model, values[:, None]), np.ones(1)
    owner, reward, expected = features.ahead(states, stage)
    worth = reward + model.criterion.discount * (expected @ later)
    return group_max(worth, offsets(np.bincount(owner)))


def _least_change(here: Floats, misfit: Floats) -> Floats:
    sizes = np.abs(here).max(axis=0)
    sizes[sizes == 0] = 1.0
    scaled = here / sizes
    return (
        np.linalg.solve(scaled.T @ scaled + RIDGE * np.eye(len(sizes)), scaled.T @ misfit) / sizes
    )
