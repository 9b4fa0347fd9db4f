"""Least-squares policy iteration on state values."""

import math
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from adprun.algos import Algorithm
from adprun.algos.td.learner import (
    ANYWHERE,
    WANDERED,
    Schedule,
    TdLearner,
    fitted_features,
    weight_metrics,
)
from adprun.algos.td.stages import stage_weights, visited_states
from adprun.algos.td.updates import new_fit
from adprun.algos.td.weighting import gram_matrix
from adprun.compiling.streams import stream
from adprun.core.arrays import Floats
from adprun.core.environment import Capability
from adprun.core.monitor import Monitor, Snapshot
from adprun.core.settings import Count, Probability
from adprun.models.model import Model
from adprun.policies.baselines import random_policy
from adprun.policies.linear import greedy_policy
from adprun.policies.rollouts import plan_for, simulate_returns
from adprun.policies.solution import Solution
from adprun.policies.stepping import StepPolicy

STEPS_PER_CALL = 50_000
MOST_ACTIONS = 4  # that a look-ahead is charged for, among the samples
LONGEST_TRIAL, AVERAGED_TRIAL = 100_000, 5_000  # steps of a path


class Lspi(Algorithm):
    """Solve C w = y for the current policy from exploring starts, then act greedily for w.

    Short trajectories fit the whole state space, and long ones the part that the policy visits.
    Neither is better on every model, so iterations take the `lengths` in turn.

    Under average reward the gain g is one more unknown, in C w + g mean(e) = y (Tsitsiklis and Van
    Roy, 1999). Under a finite horizon each stage has its own weights, fitted from the last stage
    back on the states that the policies visit.

    The sequence may oscillate (Bertsekas, 2011), so each policy is tried on common paths of the
    method's own, and the best is returned. `estimate` is its mean on those paths.
    """

    needs = {Capability.SIMULATOR: ("discounted", "average", "finite")}

    features: str | None
    iterations: Count
    samples: Count
    lengths: list[Count]
    starts: Literal["uniform", "wander"]
    trace: Probability
    trial_paths: Count

    def solve(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        search = _Search(self, model, seed)
        _, stop = monitor.drive(self.iterations, search.advance, search.observe)
        if stop == "diverged":
            return Solution(policy=None, stop=stop)
        score, weights, policy = search.best
        parameters = {"weights": model.signed(weights)}
        return Solution(
            policy=policy, stop=stop, estimate=model.signed(score), parameters=parameters
        )


class _Trial(NamedTuple):
    score: float
    weights: Floats
    policy: StepPolicy


class _Search:
    def __init__(self, settings: Lspi, model: Model, seed: int) -> None:
        self.settings, self.model, self.samples = settings, model, 0
        samples = settings.iterations * settings.samples
        self.features = fitted_features(model, settings.features, seed, samples)
        self.training, self.trials = stream(seed, "training"), stream(seed, "trials")
        self.best = self.last = _Trial(-np.inf, np.zeros(self.features.count), random_policy(model))

    def advance(self, first: int, last: int) -> None:
        for done in range(first, last):
            weights = self._by_stages() if self.model.criterion.horizon else self._stationary(done)
            if not np.isfinite(weights).all():
                self.last = self.last._replace(weights=weights)
                break
            self.last = self._tried(weights)
            self.best = max(self.best, self.last, key=lambda trial: trial.score)

    def observe(self, done: int) -> Snapshot:
        metrics = {"estimate": self.model.signed(self.best.score)}
        metrics |= weight_metrics(self.model, np.atleast_2d(self.last.weights)[0])
        return Snapshot(self.samples, metrics, lambda: self.best.policy)

    def _by_stages(self) -> Floats:
        """The random policy's paths keep the fit from closing in on one policy's states."""
        model = self.model
        policies = (random_policy(self.model), self.best.policy, self.last.policy)
        steps = len(policies) * model.criterion.horizon
        paths = math.ceil(
            self.settings.samples / steps / min(model.simulator.most_feasible, MOST_ACTIONS)
        )
        visits = []
        for policy in policies:
            self.training += np.uint64(1)
            visits.append(visited_states(model, policy, paths, self.training))
        self.samples += steps * paths
        return stage_weights(model, self.features, list(map(np.vstack, zip(*visits, strict=True))))

    def _stationary(self, iteration: int) -> Floats:
        """The system is often singular; take the solution whose fitted values are smallest."""
        lengths, whiten = self.settings.lengths, self._whiten
        learner = self._sampled(self.last.policy, lengths[iteration % len(lengths)])
        fit = learner.fit
        if not (np.isfinite(fit.columns).all() and np.isfinite(fit.vector).all()):
            return np.full(len(fit.vector), np.nan)
        matrix, vector = whiten @ fit.columns.T @ whiten.T, whiten @ fit.vector
        if self.model.criterion.kind == "average":
            eligibility, change, reward = learner.border()
            matrix = np.block([[matrix, (whiten @ eligibility)[:, None]], [whiten @ change, 1.0]])
            vector = np.append(vector, reward)
        return whiten.T @ np.linalg.lstsq(matrix, vector, 1e-10)[0][: len(whiten)]

    @cached_property
    def _whiten(self) -> Floats:
        return np.linalg.inv(np.linalg.cholesky(gram_matrix(self.model, self.features)))

    def _sampled(self, policy: StepPolicy, length: int) -> TdLearner:
        settings, count = self.settings, self.features.count
        starts = ANYWHERE if settings.starts == "uniform" else WANDERED
        schedule = Schedule(length, starts, trace=settings.trace)
        fit = new_fit(np.zeros(count), 1, np.eye(count), None)
        learner = TdLearner(self.model, self.features, fit, "none", schedule, self.training)
        learner.follow(policy)
        for first in range(0, settings.samples, STEPS_PER_CALL):
            learner.advance(first, min(settings.samples, first + STEPS_PER_CALL))
        self.samples += learner.transitions
        return learner

    def _tried(self, weights: Floats) -> _Trial:
        policy = greedy_policy(self.model, self.features, weights)
        criterion, paths = self.model.criterion, self.settings.trial_paths
        plan = plan_for(
            criterion, AVERAGED_TRIAL if criterion.kind == "average" else LONGEST_TRIAL, 1e-4
        )
        returns = simulate_returns(self.model, policy, plan, paths, self.trials)
        self.samples += int(returns.steps.sum())
        return _Trial(float(returns.totals.mean()), weights, policy)
