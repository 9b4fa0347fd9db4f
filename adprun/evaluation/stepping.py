"""Scores for policies that take one action a step."""

import numpy as np

from adprun.compiling.streams import stream
from adprun.core.arrays import Floats
from adprun.core.monitor import Monitor
from adprun.evaluation.score import Score
from adprun.models.model import Model
from adprun.numerics.statistics import mean_interval
from adprun.policies.rollouts import plan_for, simulate
from adprun.policies.stepping import StepPolicy
from adprun.policies.valuation import policy_values

PATHS = 2_000


def exact_score(model: Model, policy: StepPolicy, guess: Floats | None, monitor: Monitor) -> Score:
    """The value is None if the policy may collect rewards for ever under the total criterion."""
    found = policy_values(model, policy.tabulate(model), guess, monitor)
    values = model.space.zero_at_ends(found.values)
    value = model.start_value(np.atleast_2d(values)[0])
    return Score(
        evaluation="exact",
        value=model.signed(value) if np.isfinite(value) else None,
        value_error=float(found.error) if np.isfinite(value) else None,
        values=model.signed(values),
        bias=None if found.bias is None else model.signed(found.bias),
    )


def simulated_score(
    model: Model, policy: StepPolicy, paths: int, max_steps: int, seed: int, monitor: Monitor
) -> Score:
    """Under discounting, the error includes the most that the unsimulated tail could be worth."""
    kind, plan = model.criterion.kind, plan_for(model.criterion, max_steps)
    returns = simulate(model, policy, plan, paths, stream(seed, "evaluation"), monitor.progress)
    mean, error = mean_interval(returns.totals)
    cut = (
        returns.unfinished.sum()
        if plan.steps == max_steps and kind in ("total", "discounted")
        else 0
    )
    if kind == "discounted" and returns.unfinished.any():
        bound = model.simulator.source.reward_bound or returns.largest_rewards.max()
        error += float(plan.discount**plan.steps * bound / (1 - plan.discount))
    return Score(
        evaluation="monte_carlo",
        value=model.signed(mean),
        value_error=error,
        paths=paths,
        cut_paths=int(cut),
    )
