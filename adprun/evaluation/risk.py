"""How bad a single path can get: quantiles of its total, and the mean of the worst twentieth.

`simulation.totals` gives the totals. Windows of one path are not independent, so every error comes
from how the paths differ.

A quantile's interval is Woodruff's (1952): an interval for the share of totals below it, read back
through their distribution. The worst twentieth is a conditional value at risk. With q the 5%
quantile, it is the mean of q - max(0, q - total) / 0.05 (Rockafellar and Uryasev, 2000), and has
the error of any mean. Whatever the paths are known to have missed is charged to it in full.
"""

import math
from typing import Any

import numpy as np

from adprun.core.arrays import Floats, largest
from adprun.core.environment import Capability
from adprun.core.errors import TooLargeError
from adprun.evaluation.score import Evaluation, Score
from adprun.exact.valuation import is_small
from adprun.models.model import Model
from adprun.numerics.statistics import mean_interval, skew_allowance
from adprun.policies.mixture import Mixture
from adprun.policies.policy import Policy
from adprun.policies.stepping import StepPolicy
from adprun.simulation.limits import UNSEEN
from adprun.simulation.paths import step_cost
from adprun.simulation.sampling import CLEAR, SELDOM_MET
from adprun.simulation.totals import (
    FEWEST_PATHS,
    Extent,
    Totals,
    simulated_totals,
    steps_needed,
    table_totals,
)

WORST = 0.05
QUANTILES = {"p5": 0.05, "p50": 0.5, "p95": 0.95}
# The plot of the distribution goes through the quantiles at these shares.
SHARES = np.arange(1, 200, 2) / 200
# Unless the user says, a window has this many steps; or in continuous time, so many ticks.
# Where a step costs this many times a small model's, the score's paths are short, and so is it.
WINDOW_STEPS = 100
COSTLY_STEP = 20
SHORT_WINDOW_STEPS = 20
# Paths that are simulated for risk alone give this many totals, if that takes no more than this
# work. Four times as many would halve the errors.
TOTALS = 2_000
WORK = 2e6
# Where steps are dear, as in a fleet, the score's own sample is smaller too.
DEAR_WORK = 2e5
# Under average reward such a path has this many windows. Its warm-up first has this many steps, and
# grows by this factor until the windows have the long-run mean.
WINDOWS = 4
WARM_UP_STEPS = 200
STRETCH = 4
# A discounted path that has to stop at more than this weight says too little.
MOST_LEFT_OUT = 0.05
OTHER_SEEDS = 2**64  # beyond any that a user gives


def window_of(model: Model, protocol: Evaluation) -> float:
    """Return the length of a window under average reward, and else 0."""
    if model.criterion.kind != "average":
        return 0
    if model.clock:
        return protocol.window or float(f"{WINDOW_STEPS / model.clock:.1g}")
    is_compiled = model.offers(Capability.OWN_STEP) and not model.is_plain
    is_costly = is_compiled and step_cost(model) >= COSTLY_STEP
    return math.ceil(protocol.window or (SHORT_WINDOW_STEPS if is_costly else WINDOW_STEPS))


def risk_of(
    model: Model, policy: Policy, score: Score, protocol: Evaluation, seed: int
) -> dict[str, Any] | None:
    """Return the risk of a policy whose score has a value, in the model's own sense."""
    try:
        return _risk(model, policy, score, protocol, seed)
    except TooLargeError as error:
        return _unresolved(str(error).rstrip("."))


def _risk(
    model: Model, policy: Policy, score: Score, protocol: Evaluation, seed: int
) -> dict[str, Any] | None:
    window = window_of(model, protocol)
    extent = Extent(protocol.paths or TOTALS, protocol.max_steps, seed, window)
    own = score._plain if score._plain is not None and _are_true_totals(model) else None
    if own is not None and own.size >= FEWEST_PATHS:
        return _summary(model, Totals(own), score, window)
    if not (model.offers(Capability.SIMULATOR) and isinstance(policy, StepPolicy | Mixture)):
        return None
    if window:
        return _in_windows(model, policy, score, extent, bool(protocol.paths))
    if own is not None and isinstance(policy, StepPolicy) and policy.is_slow and not protocol.paths:
        # Its paths are dear, so the score's own are only made up to enough, on another stream.
        others = extent._replace(paths=FEWEST_PATHS - len(own), seed=seed + OTHER_SEEDS)
        found = simulated_totals(model, policy, others)
        found = found._replace(totals=np.vstack([own, found.totals]))
    else:
        found = _totals(model, policy, score, extent, bool(protocol.paths))
    if found.is_cut or found.left_out > MOST_LEFT_OUT:
        return _unresolved("some paths hit eval.max_steps")
    return _summary(model, found, score, window)


def _are_true_totals(model: Model) -> bool:
    """Return whether a score's plain returns are what single paths really come to."""
    if model.clock:
        return False
    if not model.offers(Capability.OWN_STEP):
        return model.offers(Capability.ASSET)
    return model.unmerged_params() is None


def _in_windows(
    model: Model, policy: Policy, score: Score, extent: Extent, keeps_paths: bool
) -> dict[str, Any]:
    """Return the risk over a window, after a warm-up that is long enough to forget the start."""
    steps = WARM_UP_STEPS
    extent = extent._replace(windows=WINDOWS, paths=extent.paths // (1 if keeps_paths else WINDOWS))
    while True:
        extent = extent._replace(warm_up=steps / (model.clock or 1))
        found = _totals(model, policy, score, extent, keeps_paths)
        is_settled = not _missed(model, found.totals, score, extent.window)
        steps *= STRETCH
        if is_settled or np.ptp(found.totals) == 0:
            return _summary(model, found, score, extent.window)
        if steps > extent.max_steps:
            return _unresolved("the paths do not reach their long-run mean within eval.max_steps")


def _totals(model: Model, policy: Any, score: Score, extent: Extent, keeps_paths: bool) -> Totals:
    """Return fresh totals: by the model's table where that is at hand, and else by its steps."""
    valued = score._valuation
    if valued and valued.model is model and _has_outcomes_at_hand(model):
        return table_totals(model, valued.table.branches, extent)
    if not model.offers(Capability.OWN_STEP) or isinstance(policy, Mixture):
        table = policy if isinstance(policy, Mixture) else policy.tabulate(model)
        return table_totals(model, table.branches, extent)
    if not keeps_paths:
        steps = steps_needed(model, extent)
        steps = min(steps, WARM_UP_STEPS) if model.criterion.kind == "total" else steps
        work = DEAR_WORK if model.simulator.is_dear else WORK
        affordable = 0 if policy.is_slow else int(work / step_cost(model) / steps)
        # The windows of one path are not independent, so twice as many totals are wanted.
        fewest_totals = 2 * FEWEST_PATHS if extent.windows > 1 else FEWEST_PATHS
        fewest = math.ceil(fewest_totals / extent.windows)
        extent = extent._replace(paths=min(extent.paths, max(fewest, affordable)))
    return simulated_totals(model, policy, extent)


def _has_outcomes_at_hand(model: Model) -> bool:
    if model.is_plain or not model.offers(Capability.MATRIX_FREE):
        return True
    return not model.clock and is_small(model) and model.table.unmerged is not None


def _missed(model: Model, totals: Floats, score: Score, window: float) -> float:
    """Return by how much the totals' mean exceeds the known one, or 0 if chance explains that."""
    assert score.value is not None and score.value_error is not None
    means = totals.mean(axis=1)
    mean, error = mean_interval(means)
    excess = mean - (window or 1) * model.sign * score.value
    room = CLEAR * (error + (window or 1) * score.value_error) + skew_allowance(means)
    return excess if abs(excess) > room + 1e-9 * largest(totals) else 0.0


def _summary(model: Model, found: Totals, score: Score, window: float) -> dict[str, Any]:
    totals = found.totals
    if not np.isfinite(totals).all():
        return _unresolved("some path has no finite total")
    if totals.size < FEWEST_PATHS or len(totals) < 2:
        return _unresolved(f"it needs at least {FEWEST_PATHS} paths; raise eval.paths")
    # A path's rest is taken to be no larger than the largest whole path, or than the mean.
    rest = found.left_out / (1 - found.left_out) * largest(totals)
    if found.left_out:
        rest = max(rest, found.left_out * abs(score.value or 0))
    elif score.cut_paths:
        rest = score.shared_error or 0.0

    risk: dict[str, Any] = {}
    own = model.signed(totals)
    for name, share in QUANTILES.items():
        value, error = _quantile(own, share)
        risk |= {name: value, f"{name}_error": error + rest}

    edge = float(np.quantile(totals, WORST, method="inverted_cdf"))
    terms = (edge - (edge - totals).clip(0) / WORST).mean(axis=1)
    worst, error = mean_interval(terms)
    missed = max(0.0, _missed(model, totals, score, window) - rest)
    unseen = max(missed, (window or 1) * score._rare)
    if np.count_nonzero(totals < edge) < SELDOM_MET:  # too few to show how far the tail goes
        unseen += UNSEEN * totals.std() / totals.size
    error += skew_allowance(terms) + rest + unseen / WORST
    return risk | {
        "worst_5": model.signed(worst),
        "worst_5_error": float(error),
        "window": window or None,
        "totals": totals.size,
        "quantiles": np.quantile(own, SHARES, method="inverted_cdf").tolist(),
    }


def _quantile(totals: Floats, share: float) -> tuple[float, float]:
    """Return a quantile and its 95% error, from totals with a row for each independent path."""
    value = float(np.quantile(totals, share, method="inverted_cdf"))
    by_paths = mean_interval((totals <= value).mean(axis=1))[1] if totals.shape[1] > 1 else 0.0
    if_independent = 1.96 * math.sqrt(share * (1 - share) / totals.size) + 0.5 / totals.size
    margin = max(by_paths, if_independent)
    ends = np.quantile(
        totals, np.clip([share - margin, share + margin], 0, 1), method="inverted_cdf"
    )
    return value, largest(ends - value)


def _unresolved(reason: str) -> dict[str, Any]:
    return dict.fromkeys([*QUANTILES, "worst_5"]) | {"unresolved": reason}
