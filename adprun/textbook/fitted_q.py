"""Fitted Q-iteration (Ernst, Geurts and Wehenkel, 2005), linear in the model's features.

With Q(x, a) = features(x) . weights[a], each round gathers a batch of steps (x, a, r, y) from the
present policy, some of them at random. It then repeats a least-squares fit of Q(x, a) to

    r + discount * max over b of Q(y, b).

Under a horizon each stage has its own weights, and one pass from the last stage back is enough.
Under average reward the targets are centred, as in relative value iteration. Nothing is guaranteed:
with a linear fit the iteration can even diverge (Gordon, 1995).
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import adprun

# The penalty on a change of the weights, which keeps those that the batch says nothing about.
RIDGE = 1e-6

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]


def scores(states: Floats, stages: Ints, features: Floats, weights: Floats) -> Floats:
    if len(weights) == 1:
        return features @ weights[0].T
    return np.einsum("sf,saf->sa", features, weights[stages])


class Steps(NamedTuple):
    """A row for each step."""

    stages: Ints
    features: Floats
    actions: Ints
    rewards: Floats
    next_features: Floats
    next_allowed: NDArray[np.bool_]  # none where the path has ended


class FittedQ(adprun.Algorithm):
    """Alternate between gathering a `batch` of steps, and making so many `sweeps` of fits to it."""

    batch: int = 50_000
    sweeps: int = 30
    exploration: float = 0.3
    paths: int = 250

    def check(self) -> None:
        if not (0 <= self.exploration <= 1 and self.batch > 0 and self.sweeps > 0):
            raise adprun.InputError(
                "algo.exploration lies between 0 and 1; algo.batch and algo.sweeps are above 0."
            )

    def solve(self, model: adprun.Model, seed: int, monitor: adprun.Monitor) -> adprun.Solution:
        paths = model.sampler(seed, self.paths)
        rng = np.random.default_rng(seed)
        count = paths.features(paths.states).shape[1]
        weights = np.zeros((model.criterion.horizon or 1, paths.actions, count))
        exploration = 1.0  # until there is something to be greedy for
        while not monitor.is_spent:
            gathered: list[Steps] = []
            while len(gathered) * self.paths < self.batch and not monitor.is_spent:
                gathered.append(one_step(paths, weights, exploration, rng))
            batch = Steps(*map(np.concatenate, zip(*gathered, strict=True)))
            with np.errstate(over="ignore", invalid="ignore"):
                for stage in reversed(range(len(weights))):
                    steps = Steps(*(column[batch.stages == stage] for column in batch))
                    self.fit(weights, stage, steps, model)
            if not np.abs(weights).max() < 1e100:
                return adprun.Solution(policy=None, stop="diverged")
            exploration = self.exploration
            monitor.tick(policy=adprun.ScorePolicy(scores, weights=weights))
        return adprun.Solution(policy=adprun.ScorePolicy(scores, weights=weights), stop="budget")

    def fit(self, weights: Floats, stage: int, steps: Steps, model: adprun.Model) -> None:
        """Bring one stage's weights up to date, from the steps that were taken at that stage."""
        criterion = model.criterion
        next_weights = weights[min(stage + 1, len(weights) - 1)]
        regressions = {}
        for action in np.unique(steps.actions):
            rows = np.flatnonzero(steps.actions == action)
            features = steps.features[rows]
            gram = features.T @ features
            inverse = np.linalg.inv(gram + RIDGE * np.diag(1 + gram.diagonal()))
            regressions[action] = rows, features, inverse

        goes_on = steps.next_allowed.any(axis=1)
        for _ in range(1 if criterion.horizon else self.sweeps):
            next_q = np.where(steps.next_allowed, steps.next_features @ next_weights.T, -np.inf)
            later = np.where(goes_on, next_q.max(axis=1), 0.0)
            targets = steps.rewards + criterion.discount * later
            if criterion.kind == "average":
                targets -= targets.mean()
            for action, (rows, features, inverse) in regressions.items():
                misfits = targets[rows] - features @ weights[stage, action]
                weights[stage, action] += inverse @ (misfits @ features)


def one_step(paths: Any, weights: Floats, exploration: float, rng: np.random.Generator) -> Steps:
    """Take a step on every path: at random for a share `exploration` of them, and else greedily."""
    states = paths.states
    stages = paths.stages
    features = paths.features(states, stages)
    q = scores(states, stages, features, weights)
    merits = np.where(rng.random((len(q), 1)) < exploration, rng.random(q.shape), q)
    actions = np.where(paths.allowed, merits, -np.inf).argmax(axis=1)
    rewards, next_states, _ = paths.step(actions)
    return Steps(
        stages=stages,
        features=features,
        actions=actions,
        rewards=rewards,
        next_features=paths.features(next_states, stages + 1),
        next_allowed=paths.allowed_in(next_states, stages + 1),
    )
