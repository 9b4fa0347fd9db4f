"""Least-squares policy iteration on state values."""

import math
from functools import cached_property
from typing import Literal

import numpy as np

from adprun.algos import Algorithm
from adprun.algos.td.learner import (
    ANYWHERE,
    WANDERED,
    Schedule,
    TdLearner,
    fitted_features,
    gram_matrix,
    weight_metrics,
)
from adprun.algos.td.updates import new_fit
from adprun.compiling.streams import Stream, stream
from adprun.core.arrays import Array, Floats, group_max, offsets
from adprun.core.environment import Capability
from adprun.core.monitor import Monitor, Snapshot
from adprun.core.samples import SamplesSpentError, meter
from adprun.core.settings import Count, Probability
from adprun.features import Features, dense
from adprun.features.choice import ListedFeatures
from adprun.models.model import Model
from adprun.policies.linear import LinearValues
from adprun.policies.solution import Solution
from adprun.policies.stepping import StepPolicy
from adprun.simulation.baselines import random_policy
from adprun.simulation.paths import plan_for, walk
from adprun.simulation.race import Entrant, Placing, Race, ranked

# The penalty on a scaled weight's change from one stage to the next. More fits a stage less well.
RIDGE = 1e-6
# The compiled walk returns after this many steps, so that Ctrl-C is heard.
STEPS_PER_CALL = 50_000
# A look-ahead counts as at most this many samples, or many actions would leave too few paths.
MOST_ACTIONS = 4
# A trial's path has at most this many steps.
LONGEST_TRIAL = 100_000
# Under average reward it has this many. More would rank the policies more surely.
AVERAGED_TRIAL = 5_000
# Under max_samples an iteration keeps at least so many samples and trial paths, and there are fewer
# iterations instead.
FEWEST_SAMPLES = 2_000
FEWEST_PATHS = 4


def visited_states(model: Model, policy: StepPolicy, paths: int, rng: Stream) -> list[Array]:
    """Return, for each stage, the states of the policy's paths that have not ended."""
    walks = walk(model, policy, paths, model.criterion.horizon, rng)
    return [walks.states[taken >= 0, stage] for stage, taken in enumerate(walks.actions.T)]


def stage_weights(model: Model, features: Features, visited: list[Array]) -> Floats:
    """Return each stage's weights, fitted from the last back to the best look-ahead at the next.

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
    """Return each state's best look-ahead, given the weights of the next stage."""
    if isinstance(features, ListedFeatures):  # a table's look-ahead knows no terminal reward
        values = features.stage_values(stage + 1, later)
        features = ListedFeatures(model, values[:, None])
        later = np.ones(1)
    owner, reward, expected = features.ahead(states, stage)
    worth = reward + model.criterion.discount * (expected @ later)
    return group_max(worth, offsets(np.bincount(owner)))


def _least_change(here: Floats, misfit: Floats) -> Floats:
    """Return the change of weights that best explains the misfit, by ridge regression."""
    sizes = np.abs(here).max(axis=0)
    sizes[sizes == 0] = 1.0
    scaled = here / sizes
    gram = scaled.T @ scaled + RIDGE * np.eye(len(sizes))
    return np.linalg.solve(gram, scaled.T @ misfit) / sizes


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
    needs_whole_states = True

    features: str | None
    iterations: Count
    samples: Count
    lengths: list[Count]
    starts: Literal["uniform", "wander"]
    trace: Probability
    trial_paths: Count

    def solve(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        search = _Search(self, model, seed)
        try:
            _, stop = monitor.drive(
                self.iterations,
                search.advance,
                search.observe,
                most_samples=search.usual_samples,
                simulated=lambda: 0,
            )
        except SamplesSpentError:
            if not search.best.is_finite:
                raise
            stop = "budget"
        if stop == "diverged":
            return Solution(policy=None, stop=stop)
        best = search.best
        weights = search.best.entrant.parameters["weights"]
        return Solution(
            policy=best.entrant.policy,
            stop=stop,
            estimate=model.signed(best.value),
            parameters={"weights": model.signed(weights)},
            _value_function=LinearValues(model, search.features, weights),
        )


class _Search:
    """The iterations of LSPI, with the latest policy and the best."""

    def __init__(self, settings: Lspi, model: Model, seed: int) -> None:
        self.settings = settings
        self.model = model
        self.samples = 0
        # Under max_samples, half of an iteration's share is for its fit, and half for its trial.
        half = meter().left / settings.iterations / 2
        self._fitted = int(min(settings.samples, max(half, FEWEST_SAMPLES)))  # in each iteration
        samples = settings.iterations * self._fitted
        self.features = fitted_features(model, settings.features, seed, samples)
        self.training = stream(seed, "training")
        steps = AVERAGED_TRIAL if model.criterion.kind == "average" else LONGEST_TRIAL
        plan = plan_for(model.criterion, steps, negligible=1e-4)
        paths = int(min(settings.trial_paths, max(half / plan.steps, FEWEST_PATHS)))
        self.race = Race(model, seed, "trials", plan, paths)
        self.usual_samples = self._fitted + paths * plan.steps  # of one iteration
        self.weights = np.zeros(self.features.count)  # the latest
        first = Entrant("random", random_policy(model), {"weights": self.weights})
        self.best = self.last = Placing(first, np.array([-np.inf]))

    def advance(self, first: int, last: int) -> None:
        for done in range(first, last):
            self.weights = (
                self._by_stages() if self.model.criterion.horizon else self._stationary(done)
            )
            if not np.isfinite(self.weights).all():
                break
            policy = LinearValues(self.model, self.features, self.weights).greedy()
            self.last = self.race.run(Entrant("lspi", policy, {"weights": self.weights}))
            self.samples += self.last.steps
            self.best = ranked([self.best, self.last])[0]

    def observe(self, done: int) -> Snapshot:
        metrics = {"estimate": self.model.signed(self.best.value)}
        metrics |= weight_metrics(self.model, np.atleast_2d(self.weights)[0])
        return Snapshot(self.samples, metrics, lambda: self.best.entrant.policy)

    def _by_stages(self) -> Floats:
        """Return weights for each stage, fitted on the paths of three policies.

        The random policy's paths keep the fit from closing in on one policy's states.
        """
        model = self.model
        policies = (random_policy(self.model), self.best.entrant.policy, self.last.entrant.policy)
        steps = len(policies) * model.criterion.horizon
        paths = math.ceil(self._fitted / steps / min(model.simulator.most_feasible, MOST_ACTIONS))
        visits = []
        for policy in policies:
            self.training += np.uint64(1)
            visits.append(visited_states(model, policy, paths, self.training))
        self.samples += steps * paths
        return stage_weights(model, self.features, list(map(np.vstack, zip(*visits, strict=True))))

    def _stationary(self, iteration: int) -> Floats:
        """Return the weights that solve C w = y for the latest policy.

        The system is often singular, so this takes the solution whose fitted values are smallest.
        """
        lengths = self.settings.lengths
        whiten = self._whiten
        learner = self._sampled(self.last.entrant.policy, lengths[iteration % len(lengths)])
        fit = learner.fit
        if not (np.isfinite(fit.columns).all() and np.isfinite(fit.vector).all()):
            return np.full(len(fit.vector), np.nan)
        matrix = whiten @ fit.columns.T @ whiten.T
        vector = whiten @ fit.vector
        if self.model.criterion.kind == "average":
            eligibility, change, reward = learner.border()
            matrix = np.block([[matrix, (whiten @ eligibility)[:, None]], [whiten @ change, 1.0]])
            vector = np.append(vector, reward)
        return whiten.T @ np.linalg.lstsq(matrix, vector, 1e-10)[0][: len(whiten)]

    @cached_property
    def _whiten(self) -> Floats:
        return np.linalg.inv(np.linalg.cholesky(gram_matrix(self.model, self.features)))

    def _sampled(self, policy: StepPolicy, length: int) -> TdLearner:
        settings = self.settings
        count = self.features.count
        starts = ANYWHERE if settings.starts == "uniform" else WANDERED
        schedule = Schedule(length, starts, trace=settings.trace)
        fit = new_fit(np.zeros(count), 1, np.eye(count), None)
        learner = TdLearner(self.model, self.features, fit, "none", schedule, self.training)
        learner.follow(policy)
        for first in range(0, self._fitted, STEPS_PER_CALL):
            learner.advance(first, min(self._fitted, first + STEPS_PER_CALL))
        meter().count(learner.transitions)
        self.samples += learner.transitions
        return learner
