"""Q-learning (Watkins, 1989), with a table of one value for each stage, state and action.

After a step from state x by action a, with reward r, to state y:

    error = r - gain + discount * max over b of Q(y, b) - Q(x, a)
    Q(x, a) += rate * error

The gain is 0, except under average reward, where it follows the errors too (Wan, Naik and Sutton,
2021). The rate falls with the updates of that entry. With a discount or a horizon, Q then converges
to the optimal values if every action keeps being tried (Watkins and Dayan, 1992).
"""

import numpy as np
from numpy.typing import NDArray

import adprun

# An entry's rate has halved after this many updates. More keeps it noisy for longer.
HALVING = 1_000
# The gain moves this much more slowly than the table.
GAIN_PACE = 0.1
# A policy copies the table, so one is offered the less often, the more entries that has.
ENTRIES_A_STEP = 10_000

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]


def scores(states: Floats, stages: Ints, index: Ints, q: Floats) -> Floats:
    return q[stages, index]


class QLearning(adprun.Algorithm):
    """Learn the optimal values, while acting at random for a share `exploration` of the steps."""

    needs = {adprun.Capability.LISTED_SIMULATOR: ("discounted", "average", "finite", "total")}

    step_size: float = 0.2
    exploration: float = 0.2
    paths: int = 64

    def check(self) -> None:
        if not (0 < self.step_size <= 1 and 0 <= self.exploration <= 1):
            raise adprun.InputError("algo.step_size and algo.exploration lie between 0 and 1.")

    def solve(self, model: adprun.Model, seed: int, monitor: adprun.Monitor) -> adprun.Solution:
        criterion = model.criterion
        paths = model.sampler(seed, self.paths)
        rng = np.random.default_rng(seed)
        q = np.zeros((criterion.horizon or 1, paths.state_count, paths.actions))
        updates = np.zeros(q.size)
        gain = 0.0
        steps = 0
        while not monitor.is_spent:
            stages = paths.stages
            here = paths.index(paths.states)
            explores = rng.random((self.paths, 1)) < self.exploration
            merits = np.where(explores, rng.random((self.paths, paths.actions)), q[stages, here])
            actions = np.where(paths.allowed, merits, -np.inf).argmax(axis=1)
            rewards, next_states, ended = paths.step(actions)

            next_stages = np.minimum(stages + 1, len(q) - 1)
            next_q = q[next_stages, paths.index(next_states)]
            best = np.where(paths.allowed_in(next_states, stages + 1), next_q, -np.inf).max(axis=1)
            later = np.where(ended, 0.0, best)
            errors = rewards - gain + criterion.discount * later - q[stages, here, actions]

            # Paths that have met the same entry move it once, by the mean of their errors.
            met = np.ravel_multi_index((stages, here, actions), q.shape)
            entries, owners, counts = np.unique(met, return_inverse=True, return_counts=True)
            rates = self.step_size / (1 + updates[entries] / HALVING)
            changes = rates * np.bincount(owners, errors) / counts
            q.flat[entries] += changes
            updates[entries] += 1
            if criterion.kind == "average":
                gain += GAIN_PACE * changes.mean()

            steps += 1
            if steps % (1 + q.size // ENTRIES_A_STEP) == 0:
                monitor.tick(policy=adprun.ScorePolicy(scores, q=q))
        return adprun.Solution(policy=adprun.ScorePolicy(scores, q=q), stop="budget")
