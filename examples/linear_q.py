import numpy as np

import adprun


def scores(states, stages, features, weights):  # a row for each state, a column for each action
    return features @ weights


class LinearQ(adprun.Algorithm):
    step_size: float = 0.5
    exploration: float = 0.3

    def solve(self, model, seed, monitor):
        paths = model.sampler(seed, paths=500)
        rng = np.random.default_rng(seed)
        count = paths.features(paths.states).shape[1]
        weights, gram = np.zeros((count, paths.actions)), np.eye(count)
        discount = 0.99 if model.criterion.kind == "average" else model.criterion.discount
        while not monitor.is_spent:
            features, stages = paths.features(paths.states), paths.stages
            q = features @ weights
            merits = np.where(rng.random((500, 1)) < self.exploration, rng.random(q.shape), q)
            actions = np.where(paths.allowed, merits, -np.inf).argmax(axis=1)
            rewards, next_states, ended = paths.step(actions)

            allowed = paths.allowed_in(next_states, stages + 1)
            next_q = np.where(allowed, paths.features(next_states) @ weights, -np.inf)
            targets = rewards + discount * np.where(ended, 0, next_q.max(axis=1))
            errors = np.eye(paths.actions)[actions] * (targets[:, None] - q)
            gram = 0.5 * gram + features.T @ features + np.eye(count)  # frees the steps from units
            weights += self.step_size * np.linalg.solve(gram, features.T @ errors)
            monitor.tick(policy=adprun.ScorePolicy(scores, weights=weights))
        return adprun.Solution(policy=adprun.ScorePolicy(scores, weights=weights), stop="budget")
