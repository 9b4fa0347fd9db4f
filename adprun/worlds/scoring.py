"""Scoring a policy on a model with a world: one value function narrows the score, and bounds it.

Along each path `information` gives two sums. G has the policy's value as its mean, and varies far
less than the plain return. U is what perfect foresight makes of the same sum, and its mean is a
bound. The plain returns are simulated as well, on the same paths. They get every check that any
score does, and G replaces them only if its mean agrees with theirs.

With a grid, U bounds only the grid model's optimum. So it gives an estimate, and no gap.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from adprun.bounds import Bound
from adprun.core.arrays import Floats, largest
from adprun.core.errors import InputError, TooLargeError, note
from adprun.core.monitor import Monitor
from adprun.evaluation.gaps import tightest
from adprun.evaluation.grids import MOST_STEPS, GridEstimate, walked, with_grid, with_outside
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
from adprun.worlds.relaxing_grid import COARSE, FORESIGHT, GREEDY, POLICY, sums_on_grid
from adprun.worlds.surprises import unseen_gain

METHOD = "information relaxation"
# The user is told of an allowance for rare events that is above this share of the bound.
NOTICEABLE = 1e-3
# A baseline gets one in this many of the paths, since it needs less precision.
BASELINE_DIVISOR = 5


class WorldScorer(Scorer):
    """A policy that brings no values has them fitted here. It never sees them."""

    _values: ContinuationValues | None = None
    _on_grid: tuple[Bound, GridEstimate, Score] | None = None  # the last is the greedy policy's
    _obstacle = "the policy's paths have no finite sum"  # why there is no bound, if there is none

    def __init__(self, *arguments: Any, **named: Any) -> None:
        super().__init__(*arguments, **named)
        if "none" not in (self.protocol.method, self.protocol.bound):
            require_room_for_paths(self.model)  # before the algorithm runs

    def score(self, solution: Solution, monitor: Monitor | None = None) -> Score:
        self._values = self._values_for(solution)
        return super().score(replace(solution, _value_function=None), monitor)

    def simulated(self, policy: Policy, effort: Effort, monitor: Monitor) -> Score:
        """Return the value by G if that is wanted and sound, and else by the plain returns."""
        assert isinstance(policy, StepPolicy)
        narrows = self.protocol.variance_reduction
        bounds = effort.is_main and self.wants_bound
        if self._values and effort.divisor == 1 and (narrows or bounds):
            try:
                sample = self._penalised(self._values, policy, effort.is_main, monitor)
            except TooLargeError as error:
                self._obstacle = str(error)
                sample = None
            if sample and narrows:
                return self.summed_up(policy, sample)
        return super().simulated(policy, effort, monitor)

    def on_grid(self, score: Score, policy: Policy) -> Score:
        if self._on_grid is None or self._values is None or score.value is None:
            return score
        bound, estimate, greedy = self._on_grid
        walks, _ = walked(self.model, self._values.greedy(), MOST_STEPS)
        estimate = with_outside(estimate, self.model, walks, error=0.0)
        score = replace(
            score, bound=bound.value, bound_error=bound.error, bound_method=bound.method
        )
        is_greedy = isinstance(policy, ContinuationPolicy) and policy.values is self._values
        return with_grid(score, estimate, self.model.sign, score if is_greedy else greedy)

    def why_no_bound(self) -> str:
        return f"The information relaxation gives no bound: {self._obstacle}."

    def bound_outlook(self) -> str:
        if self.model.forms.grid:
            return f"estimated, by a statistical bound for the model on its grid ({METHOD})"
        return f"statistical: at most so much, by a bound ({METHOD})"

    def _values_for(self, solution: Solution) -> ContinuationValues | None:
        """Return the solution's own values; or else fitted ones, if a bound is wanted."""
        values = solution._value_function
        if isinstance(values, ContinuationValues) and values.model is self.model:
            return values
        if not self.wants_bound or self.method == "none":
            return None
        monitor = Monitor(self.progress("values"))
        try:
            return fitted_backward(self.model, self.protocol.bound_effort, self.seed, monitor)
        except InputError as error:  # the policy can still be scored
            self._obstacle = str(error).rstrip(".")
            return None

    def _penalised(
        self, values: ContinuationValues, policy: StepPolicy, is_main: bool, monitor: Monitor
    ) -> Sample | None:
        """Return the sample of G, if it is sound and helps. The main score also sets the bound."""
        protocol = self.protocol
        root = score_stream(self.seed)
        design = Design.of(values, protocol.bound_effort, protocol.paths, root)
        if not is_main:
            design = design.first(max(FEWEST_PATHS, len(design.lengths) // BASELINE_DIVISOR))
        request = Sampling(
            paths=len(design.lengths),
            max_steps=protocol.max_steps,
            seed=self.seed,
            penalty=values,
            inner_events=design.inner_events,
        )
        plain = sample_steps(self.model, policy, request)
        if plain.unresolved:
            self._obstacle = plain.unresolved
            return None

        foresees = is_main and self.wants_bound
        arguments = values, policy, design, root, monitor.progress, foresees
        on_grid = sums_on_grid(*arguments) if self.model.forms.grid else None
        sums = (
            penalised_sums(*arguments) if on_grid is None else Sums(*on_grid.T[[POLICY, FORESIGHT]])
        )
        if foresees:
            is_greedy = isinstance(policy, ContinuationPolicy) and policy.values is values
            greedy = plain if is_greedy else sample_steps(self.model, values.greedy(), request)
            bound = self._bound(sums.foresight, greedy, unseen_gain(values, design, self.seed))
            if on_grid is None:
                self.bound = tightest([self.bound, bound], self.model.sign)
            elif bound:
                witness = self.summed_up(values.greedy(), greedy)
                self._on_grid = *_grid_estimate(bound, on_grid, self.model.sign), witness
        if not (_agree(plain, sums) and sums.policy.var() < plain.returns.var()):
            return None
        allowance = plain.allowance + skew_allowance(sums.policy)
        return replace(plain, returns=sums.policy, allowance=allowance)

    def _bound(self, sums: Floats, greedy: Sample, unseen: float) -> Bound | None:
        """Return the mean of the sums U, plus what rare events could add to it.

        What those are worth to the policy that is scored says nothing, since it may ignore them. So
        they are weighed for the greedy policy, and for every level at once (`unseen`).
        """
        if greedy.unresolved or not np.isfinite(sums).all():
            self._obstacle = greedy.unresolved or "some path of the world has no finite sum"
            return None
        mean, error = mean_interval(sums)
        error += skew_allowance(sums) + ROUNDED * abs(mean)
        rare = max(greedy.allowance, unseen + self.model.tail_error())
        bound = Bound(value=self.model.signed(mean + rare), method=METHOD, error=error)
        if bound.objection:
            self._obstacle = "its error is not a finite number"
            return None
        if rare > error + NOTICEABLE * abs(mean):
            note("The bound includes what rare events could add. They were forced, and weighed.")
        return bound


def _grid_estimate(bound: Bound, sums: Floats, sign: float) -> tuple[Bound, GridEstimate]:
    """Return the bound under its true name, and the middle of the range of the grid's optimum."""
    high = sign * bound.value + bound.error
    with np.errstate(invalid="ignore"):  # a sum may be infinite, and then the error is unknown
        greedy, greedy_error = mean_interval(sums[:, GREEDY])
        change, change_error = mean_interval(sums[:, FORESIGHT] - sums[:, COARSE])
    low = greedy - greedy_error if np.isfinite(greedy) else np.nan
    errors = {"points": 2 * abs(change) + change_error, "fit": (high - low) / 2}
    estimate = GridEstimate(value=sign * float(np.nanmean([low, high])), errors=errors, sizes={})
    return replace(bound, method=f"{METHOD}, for the model on its grid"), estimate


def _agree(plain: Sample, sums: Sums) -> bool:
    """Return whether G has the plain returns' mean.

    It must, unless the values grow as fast as the discount falls.
    """
    if not np.isfinite(sums.policy).all():
        return False
    control_terms = plain.returns - sums.policy
    mean, error = mean_interval(control_terms)
    room = CLEAR * (error + skew_allowance(control_terms)) + plain.allowance
    return abs(mean) <= room + ROUNDED * largest(sums.policy)
