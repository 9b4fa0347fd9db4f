"""How much to simulate for a score: until it is precise, or a budget of work is spent.

A short probe finds what a step costs, and whether a control variate repays its own cost. A first
sample then shows the spread, and a larger one replaces it if that is needed and can be afforded.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from adprun.compiling.streams import stream
from adprun.models.model import Model
from adprun.numerics.statistics import mean_interval
from adprun.policies.batched import BatchPolicy
from adprun.policies.stepping import StepPolicy
from adprun.simulation.paths import Probe, plan_for, probe
from adprun.simulation.sampling import PILOT_PATHS, Sample, Sampling, sample_steps

# The interval should be within this share of the value. Halving it takes four times the work.
PRECISION = 1e-3
# The shares of the budget for the probe, and for the first sample. Both are lost if it then grows.
PROBE_SHARE = 0.05
FIRST_SHARE = 0.2
# Where each step looks ahead, an average's path may be as short as the second of these, if
# eval.max_steps is no more than the first. It grows in proportion beyond that.
USUAL_STEPS = 20_000
FEWEST_STEPS = 400
# An average has this many paths if the policy decides in batches, since each call has its cost.
BATCH_PATHS = 200
# A sample never has more paths, for the sake of memory.
MOST_PATHS = 2_000_000
# A sample is made this much larger than seems needed, so that it seldom has to grow twice.
MARGIN = 1.3


class Budget(NamedTuple):
    """What a score's sample may cost, and what the user has fixed."""

    work: float  # within which the sample may grow
    slow_work: float  # the least that it is, where each step looks ahead
    max_steps: int  # as the user has it
    keeps_paths: bool  # whether the user has said how many


def sample_within(model: Model, policy: StepPolicy, request: Sampling, allowed: Budget) -> Sample:
    """Return a sample that is precise, or as large as the budget allows.

    The request's sizes are those that suit a quick policy. They shrink for one that is dear.
    """
    budget = allowed.work
    full_length = request.max_steps
    is_dear = policy.is_slow or model.simulator.is_dear
    if is_dear or request.control is not None:
        slow_budget = max(budget, allowed.slow_work)
        plan = plan_for(model.criterion, allowed.max_steps)
        root = stream(request.seed, "probe")
        costs = probe(model, policy, plan, PROBE_SHARE * slow_budget, root, request.control)
        if not costs.control_pays:
            request = replace(request, control=None)
        if is_dear or costs.control_pays:
            budget = slow_budget
            request = _afforded(model, policy, request, costs, FIRST_SHARE * budget, allowed)
    while True:
        sample = sample_steps(model, policy, request)
        if allowed.keeps_paths or sample.unresolved or not sample.work:
            return sample
        budget -= sample.work
        wanted = MARGIN * _growth_needed(sample)
        growth = min(wanted, budget / sample.work, MOST_PATHS / request.paths)
        if growth < MARGIN:
            return sample
        request = _grown(model, request, growth, full_length)


def _afforded(
    model: Model, policy: StepPolicy, request: Sampling, costs: Probe, work: float, allowed: Budget
) -> Sampling:
    """Return the request with as few paths as cost this much work.

    An average's may be shorter too, but still in proportion to eval.max_steps.
    """
    steps = work / (costs.plain_cost if request.control is None else costs.step_cost)
    if model.criterion.kind == "average":
        together = BATCH_PATHS if isinstance(policy, BatchPolicy) else PILOT_PATHS
        length = max(FEWEST_STEPS, steps / together) * max(1, allowed.max_steps / USUAL_STEPS)
        paths = request.paths if allowed.keeps_paths else together
        return replace(
            request, paths=paths, max_steps=min(request.max_steps, int(length)), warm_up=0.2
        )
    paths = max(PILOT_PATHS, min(request.paths, int(steps / costs.length)))
    return request if allowed.keeps_paths else replace(request, paths=paths)


def _growth_needed(sample: Sample) -> float:
    """Return by what factor the sample is too small; 0 if it is precise, or more would not help."""
    mean, error = mean_interval(sample.returns)
    wanted = PRECISION * abs(mean)
    if error + sample.allowance <= wanted or error <= sample.allowance / 4:
        return 0.0
    room = max(wanted - sample.allowance, wanted / 2)
    return max(1.0, (error / room) ** 2) if room else math.inf


def _grown(model: Model, request: Sampling, growth: float, full_length: int) -> Sampling:
    """Return a request so many times larger. An average's paths first get their full length."""
    longer: float = 1
    if model.criterion.kind == "average":
        longer = min(growth, max(1, full_length / request.max_steps))
    return replace(
        request,
        paths=int(request.paths * growth / longer),
        max_steps=int(request.max_steps * longer),
        stretch=max(1, round(request.stretch / longer)),
    )
