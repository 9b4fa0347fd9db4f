"""Learning the slopes of concave value functions. Source: Nascimento and Powell (2007)."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, ClassVar

import numpy as np

from adprun.algos import Algorithm
from adprun.assets.policy import SlopePolicy
from adprun.assets.recursion import after_losses, grid_law, transition_matrix
from adprun.assets.slope_updates import (
    Law,
    SlopeLearner,
    expected,
    learn_along,
    replace_pair,
    sampled,
    smooth_pair,
    smooth_row,
    variation,
)
from adprun.assets.statement import Asset, AssetModel, Paths
from adprun.compiling.linking import specialise
from adprun.compiling.loops import Code
from adprun.compiling.streams import generator, stream
from adprun.core.environment import Capability
from adprun.core.errors import InputError, require_memory
from adprun.core.monitor import Advance, Monitor, Snapshot
from adprun.core.settings import Count, Positive
from adprun.models.model import Model
from adprun.policies.solution import Solution

# Paths are drawn this many at a time. More would take more memory, and fewer more calls.
PATHS_PER_BLOCK = 4096


def _fed_with_paths(learn: Callable[[Paths, int, int], None], asset: Asset, seed: int) -> Advance:
    """Return what runs a range of iterations, each on a path of its own.

    Paths come in numbered blocks, so that iteration k gets the same one however the work is cut.
    """

    @lru_cache(maxsize=1)
    def block(number: int) -> Paths:
        return asset.draw(generator(seed, "training", number), PATHS_PER_BLOCK)

    def advance(first: int, last: int) -> None:
        for number in range(first // PATHS_PER_BLOCK, max(last - 1, 0) // PATHS_PER_BLOCK + 1):
            start = number * PATHS_PER_BLOCK
            learn(block(number), max(first - start, 0), min(last - start, PATHS_PER_BLOCK))

    return advance


class _Slopes(Algorithm):
    """The settings and the driver that the SPAR family shares."""

    needs = {Capability.ASSET: ("finite",)}
    variation: ClassVar[Code]

    iterations: Count
    monotone: bool

    def solve(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        assert isinstance(model, AssetModel)
        asset = model.asset
        if self.monotone and asset.node_names is not None:
            raise InputError("algo.monotone needs nodes that are ordered by a price.")
        policy = SlopePolicy(asset.blank_slopes(asset.nodes), asset.step)
        learn = partial(
            specialise(learn_along, self.variation),
            self._learner(model, policy, seed),
            self._law(model),
        )

        def observe(done: int) -> Snapshot:
            metrics = {"mean_first_slope": float(policy.slopes[0].mean())}
            return Snapshot(done, metrics, lambda: policy)

        advance = _fed_with_paths(learn, asset, seed)
        _, stop = monitor.drive(self.iterations, advance, observe, model.criterion.horizon)
        return Solution(policy=None if stop == "diverged" else policy, stop=stop)

    def _learner(self, model: AssetModel, policy: SlopePolicy, seed: int) -> SlopeLearner:
        asset = model.asset
        return SlopeLearner(
            policy.program(),
            visits=np.zeros((asset.stages, asset.nodes, asset.capacity + 1), np.uint32),
            limit=asset.max_purchase,
            discount=model.criterion.discount,
            harmonic=getattr(self, "harmonic", 1.0),
            monotone=self.monotone,
            rng=stream(seed, "exploration"),
        )

    def _law(self, model: AssetModel) -> Any:
        """Return the market's law, or a stand-in for a method that needs none."""
        return 0


class Spar(_Slopes):
    """SPAR-MultiPeriod: trade greedily, and smooth the two slopes around the level that is held.

    The step is harmonic / (harmonic + N - 1) on the N-th visit, and the Level projection restores
    concavity. The decisions that an optimal policy can reach are learned with probability one
    (Theorem 2), provided the true values are concave. No law of the prices is needed.
    """

    variation = variation(smooth_pair, sampled, explores=False)

    harmonic: Positive


class BatchSpar(Spar):
    """Smooth every slope at the sampled price, with N counted for each price."""

    variation = variation(smooth_row, sampled, explores=False)


class UniformSpar(Spar):
    """SPAR with purchases drawn uniformly: pure exploration."""

    variation = variation(smooth_pair, sampled, explores=True)


class RtdpSpar(_Slopes):
    """Real-time dynamic programming: SPAR with expected slopes and a step of 1."""

    needs = {Capability.ASSET_LAW: ("finite",)}
    variation = variation(replace_pair, expected, explores=False)

    def _law(self, model: AssetModel) -> Law:
        asset = model.asset
        require_memory(10 * asset.stages * asset.nodes**2, f"The law of {asset.nodes:,} nodes")
        law = grid_law(model, asset.step)
        if len(law.start) != asset.nodes:
            raise InputError(f"The asset has {asset.nodes} nodes, but its law {len(law.start)}.")
        transitions = np.empty((asset.stages - 1, asset.nodes, asset.nodes))
        for stage in range(asset.stages - 1):
            transitions[stage] = transition_matrix(law, stage)
        possible = transitions > 1e-12
        return Law(
            transitions,
            possible.argmax(axis=2),
            asset.nodes - possible[:, :, ::-1].argmax(axis=2),
            np.asarray(law.buy, float),
            np.asarray(law.sell, float),
            np.asarray(law.demand, np.int64),
            np.asarray(law.loss, float),
            after_losses(law, np.asarray(law.closing, float)),
        )
