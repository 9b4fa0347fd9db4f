"""Fitting a value network, one generation at a time."""

from collections import deque

import numpy as np

from adprun.algos.value_network.experience import SHARDS, Manner, Paths, Steps
from adprun.compiling.streams import generator, stream
from adprun.core.arrays import Bools, Floats
from adprun.core.environment import Capability
from adprun.models.model import Model
from adprun.numerics.network import BATCH, Trainer
from adprun.policies.stepping import StepPolicy
from adprun.policies.values import NetworkValues

MOST_PATHS, FEWEST_PATHS, STEPS = 128, 8, 16  # of a generation
FEWEST_GENERATIONS = 600  # that the whole budget should pay for, by making them smaller
PILOT_PATHS, PILOT_STEPS = 8, 128
TRACES = 0.5, 0.95  # the least and the greatest lambda
SHORTENING = 1.25
EXPLORING, RESTARTING = 0.05, 2e-4
KEPT_GENERATIONS = 4  # whose targets the network learns from; older ones would mislead it
UPDATES, RATE = 64, 3e-3  # of the network, in a generation of the most paths
SHIFTING = 0.1  # how far the offsets move toward where the mean residual would be 0
POOLED = 8  # a stage's mean counts the mean over all stages as so many of its own samples
KNOT_ROWS = 4_096


class Fitting:
    def __init__(self, model: Model, guide: StepPolicy, budget: float, seed: int) -> None:
        self._model, self._rng, self._stream = model, generator(seed, "knots"), stream(seed, "fit")
        self._paths, self.values = Paths(model, guide, MOST_PATHS, seed), NetworkValues.zero(model)
        self._kept: deque[tuple[Floats, Floats]] = deque(maxlen=KEPT_GENERATIONS)
        self._training, self._trace = 0.0, 0.8
        self._endings = self._steps = 0  # of all the paths so far
        self._pilot, self.has_choices = self._piloted()
        if self.has_choices:
            self._trainer, self._seen = Trainer(self._pilot, self._rng), self._pilot[:0]
            a_step = 3 * self._paths.work / len(self._pilot)  # once there is a network to ask
            affordable = budget / FEWEST_GENERATIONS / STEPS / a_step // SHARDS * SHARDS
            self._paths.restart(int(np.clip(affordable, FEWEST_PATHS, MOST_PATHS)))

    @property
    def work(self) -> float:
        return self._paths.work + self._training

    def generation(self, progress: float, is_guided: bool = False) -> None:
        """Exploration and the learning rate fall as `progress` goes from 0 to 1."""
        model, discount = self._model, self._model.criterion.discount
        restarting = RESTARTING + (1 - discount) / 2 * (not model.criterion.horizon)
        manner = Manner(EXPLORING * (1 - 0.9 * progress), restarting, self._limits(), is_guided)
        steps = self._paths.advance(self.values, manner, STEPS, lambda: self._fit(progress))
        taken, offsets = steps.times >= 0, self.values.offsets
        if not taken.any():
            return
        self._endings += int(steps.ends.sum())
        self._steps += int(taken.sum())
        stages = steps.times.clip(0, len(offsets) - 1)
        residuals, shifts = self._centred(steps, stages)
        trace = self._adapted_trace(steps.values - offsets[stages], steps.goes_on)
        for k in range(STEPS - 2, -1, -1):
            residuals[:, k] += discount * trace * steps.goes_on[:, k] * residuals[:, k + 1]
        targets = steps.values - offsets[stages] + residuals
        self._kept.append((steps.readings[taken], targets[taken]))
        self._seen = np.vstack([self._kept[-1][0][:: STEPS - 1], self._seen[:KNOT_ROWS]])
        self.values = NetworkValues(model, self._trainer.network(), offsets + SHIFTING * shifts)

    def move_knots(self) -> None:
        """To where the policy now goes, with a few left where the pilot went."""
        if len(self._seen) and self._model.offers(Capability.OWN_STEP):
            some = self._rng.choice(self._pilot, len(self._seen) // 8)
            self._trainer.move_knots(np.vstack([self._seen, some]))

    def _piloted(self) -> tuple[Floats, bool]:
        """Readings from the paths of the guide, of the myopic policy and of a random one."""
        criterion, free = self._model.criterion, self._limits()
        pilots = []
        for manner in (
            Manner(EXPLORING, 0.0, free, is_guided=True),
            Manner(0.3, 0.0, free),
            Manner(1.0, 0.0, free, is_blind=True),
        ):
            self._paths.restart(PILOT_PATHS)
            length = min(max(PILOT_STEPS, criterion.horizon), 8 * PILOT_STEPS)
            pilots.append(self._paths.advance(self.values, manner, length))
        readings = np.vstack([steps.readings[steps.times >= 0] for steps in pilots])
        if criterion.horizon:
            stages = np.linspace(0, criterion.horizon - 1, len(readings)).round()
            readings[:, self._model.dimensions] = stages
        return readings, any(steps.has_choice.any() for steps in pilots)

    def _limits(self) -> Floats:
        """Nothing else brings back a path that runs away under average reward."""
        network, count = self.values.network, self._model.dimensions
        if self._model.criterion.kind != "average" or not network.last.any():
            return np.array([[-np.inf] * count, [np.inf] * count])
        return network.knots[[network.first_knot[:count], network.first_knot[1 : count + 1] - 1]]

    def _centred(self, steps: Steps, stages: Floats) -> tuple[Floats, Floats]:
        """The residuals less their stage's mean g; and the shifts c that would make g zero.

        With p the share of paths that go on, c = g + discount p c', where c' is the next stage's.
        """
        criterion, taken = self._model.criterion, steps.times >= 0
        is_finite = np.isfinite(steps.residuals)
        ruin = -100 * (1 + np.abs(steps.residuals[is_finite]).max(initial=0))
        residuals, count = np.where(is_finite, steps.residuals, ruin), criterion.horizon or 1
        if self._is_pinned:
            return residuals, -self.values.offsets  # what they gained before any path ended

        def by_stage(amounts: Floats) -> Floats:
            sums = np.bincount(stages[taken], amounts[taken], count)
            sizes = np.bincount(stages[taken], minlength=count)
            return (sums + POOLED * amounts[taken].mean()) / (sizes + POOLED)

        means, staying = by_stage(residuals), criterion.discount * (1 - by_stage(steps.ends))
        shifts = means.copy()
        if criterion.horizon:
            for stage in range(count - 2, -1, -1):
                shifts[stage] += staying[stage] * shifts[stage + 1]
        elif criterion.kind == "average":
            shifts[:] = 0  # only differences matter
        else:
            shifts /= np.maximum(1 - staying, 1 / taken.size)
        return residuals - means[stages], shifts

    @property
    def _is_pinned(self) -> bool:
        """Whether it is the paths' endings that set the level of V, more than the discount.

        The network then learns that level itself. An offset would chase it, and both would drift.
        """
        criterion = self._model.criterion
        end_often = self._endings > (1 - criterion.discount) * self._steps
        return criterion.kind == "total" or (end_often and not criterion.horizon)

    def _adapted_trace(self, values: Floats, goes_on: Bools) -> float:
        """The more slowly V changes along a path, the longer an action's effect takes to show.

        With rho the correlation of V from one step to the next, 1 - lambda goes as sqrt(1 - rho).
        """
        now, then = values[:, :-1][goes_on[:, :-1]], values[:, 1:][goes_on[:, :-1]]
        if len(now) > 1 and (variance := now.var() + then.var()) > 0:
            wanted = np.clip(1 - SHORTENING * np.sqrt(np.var(then - now) / variance), *TRACES)
            self._trace += 0.05 * (wanted - self._trace)
        return self._trace

    def _fit(self, progress: float) -> None:
        if not self._kept:
            return
        readings, targets = map(np.concatenate, zip(*self._kept, strict=True))
        updates = round(UPDATES * (self._paths.count / MOST_PATHS) ** 0.5)
        self._trainer.fit(readings, targets, updates, RATE * (1.01 - progress), self._stream)
        self._training += updates * (3 * BATCH * self.values.cost + self._trainer.weight_count / 40)
