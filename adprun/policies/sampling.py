"""Simulating a step policy for a score, and finding out when the paths cannot support one."""

from dataclasses import replace

import numpy as np

from adprun.compiling.streams import Stream, generator, scripts, stream
from adprun.core.arrays import largest
from adprun.core.environment import Capability
from adprun.models.model import Model
from adprun.numerics.statistics import mean_interval
from adprun.policies.acting import Actor
from adprun.policies.policy import Sample, Sampling
from adprun.policies.rollouts import Plan, Returns, plan_for, simulate_returns

CLEAR = 2.0  # times a 95% error: chance exceeds this once in 10,000 samples
NEGLIGIBLE_WEIGHT = 1e-6  # of a discounted tail whose rewards have no known bound
NEGLIGIBLE_TAIL = 1e-4  # of the value
CYCLE_STEPS = 50  # allowed for where a path without chance ends part of the way round a cycle
STRESS_DRAWS = 1 << 17

RARE_EVENT = "every path gave the same return, but rarer events change it; raise eval.paths"


def sample_steps(model: Model, policy: Actor, request: Sampling) -> Sample:
    plan, root = plan_for(model.criterion, request.max_steps), stream(request.seed, "evaluation")
    if model.criterion.kind == "average":
        plan = plan._replace(skip=int(request.warm_up * plan.steps))
    returns = simulate_returns(model, policy, plan, request.paths, root, request.progress)
    sample = Sample(returns.totals)
    if not np.isfinite(returns.totals).all():
        return replace(sample, doubt="some paths earned an infinite reward")
    check = {"discounted": _with_tail, "total": _with_cuts, "average": _with_drift}
    if model.criterion.kind in check:
        sample = check[model.criterion.kind](sample, model, plan, returns, request.max_steps)
    if sample.is_constant and not sample.doubt and model.offers(Capability.OWN_STEP):
        stressed = simulate_returns(
            model, policy, plan, min(request.paths, 200), root, script=_stress()
        )
        tolerance = 2 * sample.allowance + 1e-9 * largest(sample.returns)
        if not largest(stressed.totals - sample.returns[0]) <= tolerance:
            return replace(sample, doubt=RARE_EVENT)
    return sample


def _with_tail(sample: Sample, model: Model, plan: Plan, returns: Returns, limit: int) -> Sample:
    if not returns.unfinished.any():
        return sample
    weight, seen = plan.discount**plan.steps, float(returns.largest_rewards.max())
    bound = model.simulator.source.reward_bound
    cut = int(returns.unfinished.sum()) * (plan.steps == limit)
    known = bound is not None and seen <= bound * (1 + 1e-9)
    tail = weight * max(seen, bound or 0.0) / (1 - plan.discount)
    sample = replace(sample, allowance=tail, cut_paths=cut)
    if known:
        return sample
    if weight > NEGLIGIBLE_WEIGHT:
        doubt = f"{cut:,} paths hit eval.max_steps, and the later rewards have no known bound"
        return replace(sample, doubt=doubt)
    if (
        tail > NEGLIGIBLE_TAIL * np.abs(sample.returns).mean()
        and tail > mean_interval(sample.returns)[1]
    ):
        return replace(sample, doubt="the rewards grow about as fast as the discount shrinks them")
    return sample


def _with_cuts(sample: Sample, model: Model, plan: Plan, returns: Returns, limit: int) -> Sample:
    cut = int(returns.unfinished.sum())
    doubt = f"{cut:,} of {len(sample.returns):,} paths hit eval.max_steps before they ended"
    return replace(sample, cut_paths=cut, doubt=doubt if cut else "")


def _with_drift(sample: Sample, model: Model, plan: Plan, returns: Returns, limit: int) -> Sample:
    """Compare the two halves of each path's counted steps."""
    counted, late_steps = plan.steps - plan.skip, plan.steps - (plan.skip + plan.steps) // 2
    if counted < 2:
        return replace(sample, doubt="eval.max_steps is too small for an average")
    late = returns.late / late_steps
    early = (returns.totals * counted - returns.late) / (counted - late_steps)
    drift, error = mean_interval(late - early)
    size = float(returns.largest_rewards.max())
    ends = min(CYCLE_STEPS / counted, 0.01) * size if sample.is_constant else 0.0
    if abs(drift) <= CLEAR * error + 4 * ends + 1e-12 * size:
        return replace(sample, allowance=ends)
    before, after = (model.signed(part.mean()) for part in (early, late))
    return replace(
        sample,
        doubt=f"the average is still drifting, from {before:.4g} to {after:.4g} along "
        "the paths; the policy may be unstable, or eval.max_steps too small",
    )


def _stress() -> Stream:
    """A script in which one draw in four lies far out in a tail."""
    rng = generator(0, "stress")
    draws, rare = rng.random(STRESS_DRAWS), 10.0 ** rng.uniform(-18, -2, STRESS_DRAWS)
    tails = np.where(rng.random(STRESS_DRAWS) < 0.5, rare, 1 - rare)
    draws = np.where(rng.random(STRESS_DRAWS) < 0.25, tails, draws)
    return scripts(draws[None], np.zeros(1, np.uint64))[0]
