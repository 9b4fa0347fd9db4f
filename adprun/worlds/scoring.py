"""Scoring a policy on a model with a world: one value function narrows the score, and bounds it."""

from dataclasses import replace
from typing import Any

import numpy as np

from adprun.bounds import Bound
from adprun.core.arrays import Floats, largest
from adprun.core.errors import InputError, TooLargeError, note
from adprun.core.monitor import Monitor
from adprun.evaluation.gaps import tightest
from adprun.evaluation.score import Score
from adprun.evaluation.scorer import Effort, Scorer
from adprun.exact.proved import ROUNDED
from adprun.numerics.statistics import mean_interval, skew_allowance
from adprun.policies.policy import Policy
from adprun.policies.solution import Solution
from adprun.policies.stepping import StepPolicy
from adprun.simulation.sampling import CLEAR, Sample, Sampling, sample_steps, score_stream
from adprun.worlds.backward import fitted_backward, require_room_for_paths
from adprun.worlds.continuation import ContinuationPolicy, ContinuationValues
from adprun.worlds.information import FEWEST_PATHS, Design, Sums, penalised_sums
from adprun.worlds.surprises import unseen_gain

METHOD = "information relaxation"
NOTICEABLE = 1e-3  # of the bound: an allowance for rare events that the user is told of
RULES_SHARE = 5  # one path in this many is taken for a baseline


class WorldScorer(Scorer):
    """A policy that brings no values has them fitted here. It never sees them."""

    _values: ContinuationValues | None = None
    _obstacle = "the policy's paths have no finite sum"

    def __init__(self, *arguments: Any, **named: Any) -> None:
        super().__init__(*arguments, **named)
        if "none" not in (self.protocol.method, self.protocol.bound):
            require_room_for_paths(self.model)  # before the algorithm runs

    def score(self, solution: Solution, monitor: Monitor | None = None) -> Score:
        own = solution._value_function
        self._values = (
            own if isinstance(own, ContinuationValues) and own.model is self.model else None
        )
        if self._values is None and self.wants_bound and self.method != "none":
            fitting, effort = Monitor(self.progress("values")), self.protocol.bound_effort
            try:
                self._values = fitted_backward(self.model, effort, self.seed, fitting)
            except InputError as error:  # the policy can still be scored
                self._obstacle = str(error).rstrip(".")
        return super().score(replace(solution, _value_function=None), monitor)

    def why_no_bound(self) -> str:
        return f"The information relaxation gives no bound: {self._obstacle}."

    def simulated(self, policy: Policy, effort: Effort, monitor: Monitor) -> Score:
        assert isinstance(policy, StepPolicy)
        is_main, narrows = effort.is_main, self.protocol.variance_reduction
        if self._values and effort.divisor == 1 and (narrows or (is_main and self.wants_bound)):
            try:
                sample = self._penalised(self._values, policy, is_main, monitor)
            except TooLargeError as error:
                self._obstacle, sample = str(error), None
            if sample and narrows:
                return self.summed_up(policy, sample)
        return super().simulated(policy, effort, monitor)

    def _penalised(
        self, values: ContinuationValues, policy: StepPolicy, is_main: bool, monitor: Monitor
    ) -> Sample | None:
        """The sample less its control variate, if that is sound and helps. It sets the bound."""
        protocol, root = self.protocol, score_stream(self.seed)
        design = Design.of(values, protocol.bound_effort, protocol.paths, root)
        if not is_main:
            design = design.first(max(FEWEST_PATHS, len(design.lengths) // RULES_SHARE))
        request = Sampling(paths=len(design.lengths), max_steps=protocol.max_steps, seed=self.seed)
        request = replace(request, penalty=values, inner_events=design.inner_events)
        plain = sample_steps(self.model, policy, request)
        if plain.unresolved:
            self._obstacle = plain.unresolved
            return None
        foresees = is_main and self.wants_bound
        sums = penalised_sums(values, policy, design, root, monitor.progress, foresees)
        is_sound = _agree(plain, sums)
        if foresees:
            is_greedy = isinstance(policy, ContinuationPolicy) and policy.values is values
            greedy = plain if is_greedy else sample_steps(self.model, values.greedy(), request)
            bound = self._bound(sums.foresight, greedy, unseen_gain(values, design, self.seed))
            self.bound = tightest([self.bound, bound], self.model.sign)
        if not (is_sound and sums.policy.var() < plain.returns.var()):
            return None
        return replace(
            plain, returns=sums.policy, allowance=plain.allowance + skew_allowance(sums.policy)
        )

    def _bound(self, sums: Floats, greedy: Sample, unseen: float) -> Bound | None:
        """Return the mean of the sums with foresight, plus what rare events could add to it.

        What those are worth to the policy that is scored says nothing, since it may ignore them. So
        they are weighed for the greedy policy, and for every level at once (`unseen`).
        """
        if greedy.unresolved or not np.isfinite(sums).all():
            self._obstacle = greedy.unresolved or "some path of the world has no finite sum"
            return None
        mean, error = mean_interval(sums)
        error += skew_allowance(sums) + ROUNDED * abs(mean)
        rare = max(greedy.allowance, unseen + self.model.tail_error())
        bound = Bound(self.model.signed(mean + rare), METHOD, error)
        if bound.objection:
            self._obstacle = "its error is not a finite number"
            return None
        if rare > error + NOTICEABLE * abs(mean):
            note("The bound includes what rare events could add. They were forced, and weighed.")
        return bound


def _agree(plain: Sample, sums: Sums) -> bool:
    """The control variate has a mean of 0, unless values grow as fast as the discount falls."""
    if not np.isfinite(sums.policy).all():
        return False
    luck, error = mean_interval(plain.returns - sums.policy)
    room = CLEAR * (error + skew_allowance(plain.returns - sums.policy)) + plain.allowance
    return abs(luck) <= room + ROUNDED * largest(sums.policy)
