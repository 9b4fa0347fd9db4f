"""The sampler and `to_gym`, against the shelf written by hand for Gymnasium."""

import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import adprun
from examples.shelf import Shelf

PATHS = 1_000
STEPS = 100_000  # that are timed for each contestant; twenty times as many for the sampler
ORDER = 4  # every day, which is below the mean demand, so that it is always allowed


def by_hand() -> Any:
    """Return the shelf as its author would write it for Gymnasium, with nothing to spare."""
    import gymnasium

    class ShelfEnv(gymnasium.Env):
        observation_space = gymnasium.spaces.Box(0, 60, (2,), np.float32)
        action_space = gymnasium.spaces.Discrete(8)

        def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
            super().reset(seed=seed)
            self.stock = self.coming = self.steps = 0
            return np.zeros(2, np.float32), {}

        def step(self, action: Any) -> Any:
            order = min(int(action), 60 - self.stock - self.coming)
            demand = int(self.np_random.poisson(5))
            left = max(self.stock - demand, 0)
            cost = left + 4.0 * max(demand - self.stock, 0)
            self.stock = left + self.coming
            self.coming = order
            self.steps += 1
            observation = np.array([self.stock, self.coming], np.float32)
            return observation, -cost, False, self.steps >= 1_000, {}

    return ShelfEnv()


def against_gymnasium(repeats: int) -> Iterator[list[str]]:
    """The contestants take turns. Their mean rewards are shown, since they must agree."""
    import gymnasium

    yield ["work", "adprun (µs a step)", "by hand", "ratio", "mean rewards"]
    sampler = adprun.Model(Shelf()).sampler(seed=0, paths=PATHS)
    vector = gymnasium.vector.SyncVectorEnv([by_hand] * PATHS)
    vector.reset(seed=0)
    orders = np.full(PATHS, ORDER)

    def sampled() -> float:
        return float(sampler.step(orders)[0].mean())

    def vectored() -> float:
        return float(vector.step(orders)[1].mean())

    ours = sampled, 20 * STEPS // PATHS
    yield _row(
        "1,000 paths, against SyncVectorEnv", ours, (vectored, STEPS // PATHS), PATHS, repeats
    )
    single = (_stepper(adprun.to_gym(Shelf())), STEPS), (_stepper(by_hand()), STEPS)
    yield _row("one step of to_gym", *single, 1, repeats)


def _stepper(game: Any) -> Callable[[], float]:
    game.reset(seed=0)

    def step() -> float:
        _, reward, _, is_cut, _ = game.step(ORDER)
        if is_cut:
            game.reset()
        return reward

    return step


Contestant = tuple[Callable[[], float], int]  # what takes a step, and how often it is called


def _row(work: str, ours: Contestant, theirs: Contestant, paths: int, repeats: int) -> list[str]:
    times: list[list[float]] = [[], []]
    rewards = [0.0, 0.0]
    for _ in range(repeats):
        for side, (step, calls) in enumerate((ours, theirs)):
            step()
            began = time.perf_counter()
            rewards[side] = sum(step() for _ in range(calls)) / calls
            times[side].append(1e6 * (time.perf_counter() - began) / calls / paths)
    mine, others = map(statistics.median, times)
    shown = " and ".join(f"{reward:.2f}" for reward in rewards)
    return [work, f"{mine:.3g}", f"{others:.3g}", f"{mine / others:.3g}", shown]
