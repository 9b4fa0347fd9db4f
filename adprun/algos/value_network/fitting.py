"""Fitting a value network, one generation at a time.

The value function is V(x, t) = offset[t] + network(x, t). With d_k the Bellman residual at step k
of a path, the network's target at that step is its present output plus the lambda-return's
correction

    d_k + (discount * lambda) d_{k+1} + (discount * lambda)**2 d_{k+2} + ...,

summed for as long as the path takes greedy actions (Watkins, 1989). The residuals are first centred
on their stage's mean, and the offsets take up that mean. So the network has only the differences
between states to learn, which are all that a decision depends on.
"""

from collections import deque

import numpy as np

from adprun.algos.value_network.experience import SHARDS, Behaviour, Paths, Steps
from adprun.compiling.streams import generator, stream
from adprun.core.arrays import Bools, Floats
from adprun.core.environment import Capability
from adprun.models.model import Model
from adprun.numerics.network import BATCH, Trainer
from adprun.policies.stepping import StepPolicy
from adprun.policies.values import NetworkValues

# A generation takes up to this many paths this many steps further. A small budget gets fewer paths,
# so as still to pay for FEWEST_GENERATIONS: the policy improves only from one to the next.
MOST_PATHS = 128
FEWEST_PATHS = 8
STEPS = 16
FEWEST_GENERATIONS = 600
# The pilot shows where to put the network's knots. A longer one finds wider ranges.
PILOT_PATHS = 8
PILOT_STEPS = 128
# Lambda starts here, and stays within the range. More gives targets with less bias but more noise.
FIRST_TRACE = 0.8
TRACE_RANGE = 0.5, 0.95
# The constant in the rule for lambda; see `_adapted_trace`. More gives shorter traces.
SHORTENING = 1.25
# The chance of exploring at a step, as a round begins. More finds better actions, but cuts traces.
EXPLORING = 0.05
# The chance of going back to the start at a step, so that the states near it are not forgotten.
RESTARTING = 2e-4
# The network learns from the targets of this many generations. Older ones would mislead it.
KEPT_GENERATIONS = 4
# Steps of Adam in a generation of the most paths, and their rate as a round begins. More of either
# follows the targets sooner, and their noise too.
UPDATES = 64
RATE = 3e-3
# How far the offsets move in a generation, toward where the mean residual would be 0.
SHIFTING = 0.1
# A stage's mean residual counts the mean over all stages as this many samples, which steadies it.
POOLED = 8
# This many recent readings are kept, to move the knots by.
KNOT_ROWS = 4_096


class Fitting:
    """A value network, and the paths that it learns from.

    Args:
        model: What is learned.
        guide: The starting policy.
        budget: The work that all the generations may do, which sets their size.
        seed: Fixes the paths and the first weights.

    Attributes:
        values: The latest value function.
        has_choices: Whether any state that the pilot met has two actions. If not, it cannot learn.
    """

    def __init__(self, model: Model, guide: StepPolicy, budget: float, seed: int) -> None:
        self.values = NetworkValues.zero(model)
        self._model = model
        self._rng = generator(seed, "knots")
        self._stream = stream(seed, "fit")
        self._paths = Paths(model, guide, MOST_PATHS, seed)
        # The readings and the targets of each recent generation.
        self._kept: deque[tuple[Floats, Floats]] = deque(maxlen=KEPT_GENERATIONS)
        self._training_work = 0.0
        self._trace = FIRST_TRACE
        self._endings = 0  # on all the paths so far
        self._steps = 0
        self._pilot, self.has_choices = self._piloted()
        if self.has_choices:
            self._trainer = Trainer(self._pilot, self._rng)
            self._seen = self._pilot[:0]
            # A step costs about three times the pilot's, once there is a network to ask.
            step_work = 3 * self._paths.work / len(self._pilot)
            affordable = budget / FEWEST_GENERATIONS / STEPS / step_work // SHARDS * SHARDS
            self._paths.restart(int(np.clip(affordable, FEWEST_PATHS, MOST_PATHS)))

    @property
    def work(self) -> float:
        return self._paths.work + self._training_work

    def generation(self, progress: float, is_guided: bool = False) -> None:
        """Take the paths further while the network trains on earlier steps, and then update V.

        Exploration and the learning rate fall as `progress` goes from 0 to 1.
        """
        model = self._model
        discount = model.criterion.discount
        # With no horizon, paths start again about half as often as the discount forgets.
        restarting = RESTARTING + (0.0 if model.criterion.horizon else (1 - discount) / 2)
        behaviour = Behaviour(
            exploring=EXPLORING * (1 - 0.9 * progress),
            restarting=restarting,
            limits=self._limits(),
            is_guided=is_guided,
        )
        steps = self._paths.advance(self.values, behaviour, STEPS, lambda: self._train(progress))
        taken = steps.times >= 0
        if not taken.any():
            return
        self._endings += int(steps.ends.sum())
        self._steps += int(taken.sum())

        offsets = self.values.offsets
        stages = steps.times.clip(0, len(offsets) - 1)
        outputs = steps.values - offsets[stages]
        corrections, shifts = self._centred(steps, stages)
        trace = self._adapted_trace(outputs, steps.goes_on)
        for k in range(STEPS - 2, -1, -1):
            corrections[:, k] += discount * trace * steps.goes_on[:, k] * corrections[:, k + 1]
        targets = outputs + corrections

        readings = steps.readings[taken]
        self._kept.append((readings, targets[taken]))
        self._seen = np.vstack([readings[:: STEPS - 1], self._seen[:KNOT_ROWS]])
        self.values = NetworkValues(model, self._trainer.network(), offsets + SHIFTING * shifts)

    def move_knots(self) -> None:
        """Move the network's knots to where the policy now goes, with a few where the pilot did."""
        if len(self._seen) and self._model.offers(Capability.OWN_STEP):
            some = self._rng.choice(self._pilot, len(self._seen) // 8)
            self._trainer.move_knots(np.vstack([self._seen, some]))

    def _piloted(self) -> tuple[Floats, bool]:
        """Return the readings along some first paths, and whether any state there has a choice.

        They follow the guide, then the myopic policy with much exploring, and then a random one.
        """
        horizon = self._model.criterion.horizon
        limits = self._limits()
        behaviours = (
            Behaviour(exploring=EXPLORING, restarting=0.0, limits=limits, is_guided=True),
            Behaviour(exploring=0.3, restarting=0.0, limits=limits),
            Behaviour(exploring=1.0, restarting=0.0, limits=limits, is_blind=True),
        )
        length = min(max(PILOT_STEPS, horizon), 8 * PILOT_STEPS)
        pilots = []
        for behaviour in behaviours:
            self._paths.restart(PILOT_PATHS)
            pilots.append(self._paths.advance(self.values, behaviour, length))
        readings = np.vstack([steps.readings[steps.times >= 0] for steps in pilots])
        if horizon:  # the stage's knots must span the horizon, however short the pilot
            readings[:, self._model.dimensions] = np.linspace(0, horizon - 1, len(readings)).round()
        return readings, any(steps.has_choice.any() for steps in pilots)

    def _limits(self) -> Floats:
        """Return the least and the greatest of each coordinate, beyond which a path has run away.

        They are the outermost knots under average reward, where nothing else brings a path back.
        """
        network = self.values.network
        count = self._model.dimensions
        if self._model.criterion.kind != "average" or not network.last.any():
            return np.array([[-np.inf] * count, [np.inf] * count])
        lowest = network.first_knot[:count]
        highest = network.first_knot[1 : count + 1] - 1
        return network.knots[[lowest, highest]]

    def _centred(self, steps: Steps, stages: Floats) -> tuple[Floats, Floats]:
        """Return the residuals less their stage's mean g, and the shifts c that would make g zero.

        With p the share of paths that go on, c = g + discount p c', where c' is the next stage's.
        """
        criterion = self._model.criterion
        taken = steps.times >= 0
        is_finite = np.isfinite(steps.residuals)
        ruin = -100 * (1 + np.abs(steps.residuals[is_finite]).max(initial=0))
        residuals = np.where(is_finite, steps.residuals, ruin)
        if self._is_pinned:
            return residuals, -self.values.offsets  # what they gained before any path ended
        count = criterion.horizon or 1

        def stage_means(amounts: Floats) -> Floats:
            sums = np.bincount(stages[taken], amounts[taken], count)
            sizes = np.bincount(stages[taken], minlength=count)
            return (sums + POOLED * amounts[taken].mean()) / (sizes + POOLED)

        means = stage_means(residuals)
        staying = criterion.discount * (1 - stage_means(steps.ends))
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
        """Return lambda, after moving it a little toward what these paths call for.

        The more slowly V changes along a path, the longer an action's effect takes to show. With
        rho the correlation of V from one step to the next, 1 - lambda = SHORTENING sqrt(1 - rho).
        """
        now = values[:, :-1][goes_on[:, :-1]]
        then = values[:, 1:][goes_on[:, :-1]]
        variance = now.var() + then.var() if len(now) > 1 else 0.0
        if variance > 0:
            decorrelation = np.var(then - now) / variance
            wanted = np.clip(1 - SHORTENING * np.sqrt(decorrelation), *TRACE_RANGE)
            self._trace += 0.05 * (wanted - self._trace)
        return self._trace

    def _train(self, progress: float) -> None:
        """Move the network toward the targets of the recent generations."""
        if not self._kept:
            return
        readings, targets = map(np.concatenate, zip(*self._kept, strict=True))
        updates = round(UPDATES * (self._paths.count / MOST_PATHS) ** 0.5)
        self._trainer.fit(readings, targets, updates, RATE * (1.01 - progress), self._stream)
        update_work = 3 * BATCH * self.values.cost + self._trainer.weight_count / 40
        self._training_work += updates * update_work
