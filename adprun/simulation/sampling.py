"""Simulating a step policy for a score, and finding out when the paths cannot support one."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.streams import SCORE_KEY, Stream, generator, scripts
from adprun.core.arrays import Array, Bools, Floats, largest
from adprun.core.environment import Capability
from adprun.core.monitor import Progress, unwatched
from adprun.models.endings import DEAD_END
from adprun.models.model import Model
from adprun.numerics.statistics import mean_interval, skew_allowance
from adprun.policies.policy import ValueFunction
from adprun.policies.stepping import StepPolicy
from adprun.simulation.paths import (
    BLOCKS,
    Plan,
    Returns,
    block_edges,
    early_end,
    plan_for,
    simulate_returns,
)
from adprun.simulation.rarities import Turns, Twins, Visits, usual_spread, usual_totals

CYCLE_STEPS = 50  # allowed for where a path without chance ends part of the way round a cycle
DRIFT = 1.75  # times its 95% error, which chance exceeds once in 1,500 samples
FAR = 8  # blocks apart
STILL_SPREADING = 2.0  # the most that far blocks' mean square difference may be, of neighbours'

CLEAR = 2.0  # times a 95% error: chance exceeds this once in 10,000 samples
NEGLIGIBLE_WEIGHT = 1e-6  # of a discounted tail whose rewards have no known bound
NEGLIGIBLE_TAIL = 1e-4  # of the value
PILOT_PATHS, STRETCH = 32, 4
MATTERS = 0.25  # of the paths' own error
LEFT_OUT = 1e-3  # the greatest chance of an event that is added, and not simulated
UNSEEN_GRAVE = 30  # times likelier than any that was tried, a grave one may be in a continuous law
SELDOM_MET = 10  # times, over all the paths
STARK, WIDER = 5, 1.25  # times the spread of the usual returns, and their range
STRESS_DRAWS = 1 << 17

RARE_EVENT = "every path gave the same return, but rarer events change it; raise eval.paths"


class Settling(NamedTuple):
    unresolved: str = ""
    allowance: float = 0.0  # for the part of a cycle


def settling(model: Model, plan: Plan, returns: Returns) -> Settling:
    """Two signs of a remembered start: the mean drifts, or a path wanders ever further."""
    edges, size = block_edges(plan.steps), float(returns.largest_rewards.max())
    first, counted = int(np.searchsorted(edges, plan.skip)), plan.steps - plan.skip
    if plan.steps < BLOCKS:
        return Settling("eval.max_steps is too small for an average")
    means, middle = returns.blocks / np.diff(edges), (first + BLOCKS) // 2
    is_constant = np.ptp(returns.totals) <= 1e-12 * largest(returns.totals)
    ends = min(CYCLE_STEPS / counted, 0.01) * size if is_constant else 0.0
    ends = max(ends, _wobble(means[:, first:]) / (BLOCKS - first))
    late = means[:, middle:].mean(axis=1)
    for begins, stops in ((first, middle), (first - 1, first + 1)):
        early = means[:, begins:stops].mean(axis=1)
        drift, error = mean_interval(late - early)
        cycle = 2 * ends * (BLOCKS - first) / (stops - begins)
        if abs(drift) > DRIFT * error + cycle + 1e-12 * size:
            before, after = (model.signed(part.mean()) for part in (early, late))
            return Settling(
                f"the average is still drifting, from {before:.4g} to {after:.4g} along the paths"
            )
    if _is_spreading(means[:, first:], 1e-12 * size + CYCLE_STEPS * size / counted / BLOCKS):
        return Settling("the paths are still spreading, so they have not forgotten their start")
    return Settling(allowance=ends)


def _wobble(means: Floats) -> float:
    """How far a cycle moves a block's mean: jagged, unlike drift, and shared, unlike noise."""
    bends = np.diff(means, 2) / 2
    noise = bends.std(axis=0) / np.sqrt(len(bends))
    return max(0.0, float(np.median(np.abs(bends.mean(axis=0)) - 5 * noise))) * 2


def _is_spreading(means: Floats, slight: float) -> bool:
    """By a variogram, which levels off beyond the time that a path takes to forget."""
    centred, lag = means - means.mean(axis=0), min(FAR, means.shape[1] - 2)
    near, far = (np.mean((centred[:, k:] - centred[:, :-k]) ** 2) for k in (1, lag))
    return bool(far > STILL_SPREADING * near + slight**2)


@dataclass(frozen=True)
class Sampling:
    """What to simulate. The same seed gives every policy the same luck."""

    paths: int
    max_steps: int
    seed: int
    progress: Progress = unwatched
    warm_up: float = 0.5  # the share of each path that an average leaves out
    stretch: int = 1  # how many times longer its paths may be made, to forget their start
    rough: bool = False  # whether to spare the checks that cost time
    control: ValueFunction | None = None  # whose control variate is to be taken off
    # One that the caller will take off itself, with so many inner events at each step.
    penalty: ValueFunction | None = None
    inner_events: int = 0
    # Whether paths that all agree, though rarer events would not, are a sample all the same. The
    # caller then allows for those events, by the sample's `largest_reward`.
    allows_for_unseen: bool = False


@dataclass(frozen=True, eq=False)
class Sample:
    """A policy's maximised return on each path."""

    returns: Floats
    allowance: float = 0.0  # the most that what was not simulated could add
    cut_paths: int = 0
    unresolved: str = ""  # why the mean says nothing about the value, if it does not
    rare: float = 0.0  # the part of the allowance that is for rare events
    confined: bool = False  # whether the paths kept to a few states, and met each of them often
    recorded: bool = False  # whether the paths are data, and so the same for every seed
    work: float = 0.0  # that its paths cost
    request: Sampling | None = None  # for the same paths again
    plan: Plan | None = None
    largest_reward: float = 0.0  # in size, of any step that was taken
    early_end: str = ""  # a state that allows nothing, in which some path ended

    @property
    def is_constant(self) -> bool:
        return bool(np.ptp(self.returns) <= 1e-12 * largest(self.returns))


def ruin_in_words(model: Model) -> str:
    """Return what a policy does whose return is not finite."""
    if model.forms.has_dead_ends:
        return f"reaches {DEAD_END}, or earns an infinite reward"
    return "earns an infinite reward"


def score_stream(seed: int) -> Stream:
    """The one that `stream` refuses to make."""
    return np.random.SeedSequence([seed, SCORE_KEY]).generate_state(1, np.uint64).astype(np.uint64)


def sample_steps(model: Model, policy: StepPolicy, request: Sampling) -> Sample:
    paths = _Paths(model, policy, request)
    sample = paths.sample()
    states, times, _ = paths.visits.met()
    if model.forms.audit and len(states) and not request.rough:
        model.forms.audit(states, times if model.criterion.horizon else None)
    if not policy.is_sound_in(states, times):
        sample = paths.sample()
    largest_reward = float(paths.returns.largest_rewards.max())
    is_suspect = not (sample.unresolved or paths.is_narrowed) and sample.is_constant
    if is_suspect and model.offers(Capability.OWN_STEP):
        arguments = model, policy, paths.plan, min(request.paths, 200), paths.root
        stressed = simulate_returns(*arguments, script=_stress())
        tolerance = 2 * sample.allowance + 1e-9 * largest(sample.returns)
        if not largest(stressed.totals - sample.returns[0]) <= tolerance:
            if not (request.allows_for_unseen and np.isfinite(stressed.totals).all()):
                return replace(sample, unresolved=RARE_EVENT)
            largest_reward = max(largest_reward, float(stressed.largest_rewards.max()))
    sample = replace(sample, largest_reward=largest_reward)
    if sample.unresolved or request.rough:
        return replace(sample, plan=paths.plan, request=paths.repeated())
    is_cyclic = policy.period > 1 and not model.criterion.horizon
    can_be_listed = model.offers(Capability.OWN_STEP) and model.lists_actions
    can_be_listed = can_be_listed and model.has_discrete_states
    confined = can_be_listed and not is_cyclic and _is_confined(states)
    sample = _with_rare_events(sample, paths)
    allowance, work = sample.allowance + model.tail_error(), paths.returns.work.sum()
    return replace(
        sample,
        allowance=allowance,
        confined=confined,
        work=work,
        plan=paths.plan,
        request=paths.repeated(),
        largest_reward=largest_reward,
        early_end=paths.early_end(),
    )


def _is_confined(states: Array) -> bool:
    """Few that were met just once means few that were missed (Good, 1953)."""
    some = np.ascontiguousarray(states[:2_000])
    counts = np.unique(some.view(f"V{some.strides[0]}"), return_counts=True)[1]
    return len(some) > 0 and counts.min() > 1


class _Paths:
    """It keeps the plan, the returns and the visits of its latest sample."""

    def __init__(self, model: Model, policy: StepPolicy, request: Sampling) -> None:
        self.model, self.policy, self.request = model, policy, request
        self.root, self.control = score_stream(request.seed), request.control
        self.is_narrowed = False  # whether the control variate was taken off

    def sample(self, altered: Any = None) -> Sample:
        model, request = self.model, self.request
        if model.criterion.kind == "average":
            return self._average()
        plan = plan_for(model.criterion, request.max_steps)
        sample = self._simulate(plan, request.paths, altered)
        check = {"discounted": _with_tail, "total": _with_cuts}.get(model.criterion.kind)
        if sample.unresolved or check is None:
            return sample
        return check(sample, model, self.plan, self.returns, request.max_steps)

    def repeated(self) -> Sampling:
        """Return the request for plain returns on the latest paths, at the length they came to."""
        request = replace(self.request, control=None, penalty=None)
        if self.model.criterion.kind != "average":
            return request
        stretched = self.plan.steps // request.max_steps
        return replace(request, max_steps=self.plan.steps, stretch=request.stretch // stretched)

    def early_end(self) -> str:
        ends = self.visits.walks.ends
        stopped = ~self.returns.unfinished & (self.returns.steps < self.plan.steps)
        return early_end(self.model, ends[stopped[: len(ends)]])

    def _average(self) -> Sample:
        """Longer and longer, until the start is forgotten. A few paths try each length first."""
        request, steps = self.request, self.request.max_steps
        while True:
            plan, is_first = (
                Plan(steps, skip=int(request.warm_up * steps)),
                steps == request.max_steps,
            )
            counts = {max(request.paths, PILOT_PATHS)} | (set() if is_first else {PILOT_PATHS})
            for count in sorted(counts):
                if (sample := self._simulate(plan, count)).unresolved:
                    return sample
                unresolved, allowance = settling(self.model, plan, self.returns)
                if unresolved:
                    break
            else:
                return self._settled(plan, allowance)
            if (steps := steps * STRETCH) > request.max_steps * request.stretch:
                advice = "the policy may be unstable, or eval.max_steps too small"
                unresolved = f"after {plan.steps:,} steps {unresolved}; {advice}"
                return Sample(sample.returns[: request.paths], unresolved=unresolved)

    def _settled(self, plan: Plan, allowance: float) -> Sample:
        """The control variate is sharper, so it may see a start that the rewards have forgotten."""
        returns, count = self.returns, self.request.paths
        if self.is_narrowed:
            narrowed = settling(self.model, plan, returns.less_luck())
            luck, error = mean_interval(returns.luck)
            is_sound = bool(returns.unfinished.all()) and abs(luck) <= CLEAR * error
            self.is_narrowed = is_sound and not narrowed.unresolved
            if self.is_narrowed:
                returns, allowance = returns.less_luck(), narrowed.allowance
        return Sample(returns.totals[:count], allowance + skew_allowance(returns.totals[:count]))

    def _simulate(self, plan: Plan, count: int, altered: Any = None) -> Sample:
        model, request = self.model, self.request
        self.plan, self.visits = plan, Visits(model, plan, count, request.seed)
        arguments = model, self.policy, plan, count, self.root, request.progress
        self.returns = found = simulate_returns(
            *arguments, walks=self.visits.walks, altered=altered, control=self.control
        )
        if not np.isfinite(found.totals).all():
            return Sample(found.totals, unresolved=f"on some paths it {ruin_in_words(model)}")
        with np.errstate(invalid="ignore"):  # values that are not finite narrow nothing
            self.is_narrowed = bool(found.narrowed.var() < found.totals.var())
        return Sample(found.narrowed if self.is_narrowed else found.totals)


def _with_rare_events(sample: Sample, paths: _Paths) -> Sample:
    """Allow for grave events. If they can be left out of the paths, add their worth instead."""
    model, averaged = paths.model, paths.model.criterion.kind == "average"
    request = paths.request
    if paths.is_narrowed and paths.control and paths.control.weighs_every_outcome:
        request = replace(request, penalty=paths.control, inner_events=10**18)
    control = paths.control if paths.is_narrowed and not request.penalty else None
    twins = Twins(
        model, paths.policy, paths.plan, paths.returns, request.seed, request.penalty, control
    )
    turns, starts, added = twins.turns(paths.visits), twins.rare_starts(), 0.0
    steps = paths.plan.steps if averaged else 1
    are_stark = partial(_are_stark_and_unmet, paths.returns, steps)
    if np.isfinite(turns.differences).all() and not turns.lasts and are_stark(turns).any():
        turns = twins.closely(paths.visits, are_stark)  # those that weigh most may not have shown
    if not np.isfinite([*turns.differences, *starts.differences]).all():
        return replace(sample, unresolved=f"after a rare event it {ruin_in_words(model)}")
    if turns.lasts:
        return replace(
            sample, unresolved="an event too rare for the paths changes the average for good"
        )
    if request.penalty:
        allowance = _beside_penalty(turns, paths.returns, steps, request.inner_events)
        allowance = allowance / steps + starts.allowance(
            starts.grave(sample.returns), len(sample.returns)
        )
        return replace(sample, allowance=sample.allowance + allowance, rare=allowance)
    count, without = len(sample.returns), model.simulator.without
    grave = turns.grave(paths.returns.totals * steps)
    usual_error = 2 * usual_spread(paths.returns.totals) / count**0.5
    matters = turns.allowance(grave, count) > MATTERS * usual_error
    if paths.is_narrowed:  # what is slight beside the rewards' spread may not be beside this one
        grave |= turns.rarity * paths.returns.steps.sum() < SELDOM_MET
    rarest = turns.rarity[grave & (turns.rarity <= LEFT_OUT)].max(initial=0.0)
    if matters and without and rarest and not averaged:
        paths.control = None  # it would still expect the events that are left out
        rarest = min(UNSEEN_GRAVE * rarest, LEFT_OUT)
        if (sample := paths.sample(altered := without(rarest))).unresolved:
            return sample
        forced = twins.closely(paths.visits, lambda own: own.weights > 0, altered, rarest)
        worth, added = forced.worth(forced.weights > 0)
        sample = replace(sample, returns=sample.returns + worth)
        grave = turns.grave(sample.returns) & (turns.rarity > rarest)
    allowance = turns.allowance(grave, count) / steps + added
    allowance += starts.allowance(starts.grave(sample.returns), count)
    return replace(sample, allowance=sample.allowance + allowance, rare=allowance)


def _are_stark_and_unmet(returns: Returns, steps: int, turns: Turns) -> Bools:
    """Two twins can differ by chance as much as any two paths do."""
    usual = usual_totals(returns.totals)
    is_stark = np.abs(turns.differences) > steps * max(STARK * usual.std(), WIDER * np.ptp(usual))
    return is_stark & (turns.rarity * returns.steps.sum() < SELDOM_MET)


def _beside_penalty(turns: Turns, returns: Returns, steps: int, inner_events: int) -> float:
    """The inner events allow for what the values foresee, of all but the very rarest turns."""
    met, count = turns.rarity * returns.steps.sum(), len(returns.totals)
    unforeseen = turns._replace(differences=turns.differences - turns.foreseen)
    allowance = turns.allowance(met * inner_events < SELDOM_MET, count * inner_events)
    return allowance + unforeseen.allowance(_are_stark_and_unmet(returns, steps, unforeseen), count)


def _with_tail(sample: Sample, model: Model, plan: Plan, returns: Returns, limit: int) -> Sample:
    if not returns.unfinished.any():
        return sample
    weight, seen = plan.discount**plan.steps, float(returns.largest_rewards.max())
    bound = model.simulator.reward_bound
    cut = int(returns.unfinished.sum()) * (plan.steps == limit)
    known = bound is not None and seen <= bound * (1 + 1e-9)
    tail = weight * max(seen, bound or 0.0) / (1 - plan.discount)
    sample = replace(sample, allowance=tail, cut_paths=cut)
    if known:
        return sample
    if weight > NEGLIGIBLE_WEIGHT:
        unresolved = f"{cut:,} paths hit eval.max_steps, and the later rewards have no known bound"
        return replace(sample, unresolved=unresolved)
    if (
        tail > NEGLIGIBLE_TAIL * np.abs(sample.returns).mean()
        and tail > mean_interval(sample.returns)[1]
    ):
        return replace(
            sample, unresolved="the rewards grow about as fast as the discount shrinks them"
        )
    return sample


def _with_cuts(sample: Sample, model: Model, plan: Plan, returns: Returns, limit: int) -> Sample:
    cut = int(returns.unfinished.sum())
    unresolved = f"{cut:,} of {len(sample.returns):,} paths hit eval.max_steps before they ended"
    return replace(sample, cut_paths=cut, unresolved=unresolved if cut else "")


def _stress() -> Stream:
    """A script in which one draw in four lies far out in a tail."""
    rng = generator(0, "stress")
    draws, rare = rng.random(STRESS_DRAWS), 10.0 ** rng.uniform(-18, -2, STRESS_DRAWS)
    tails = np.where(rng.random(STRESS_DRAWS) < 0.5, rare, 1 - rare)
    draws = np.where(rng.random(STRESS_DRAWS) < 0.25, tails, draws)
    return scripts(draws[None], np.zeros(1, np.uint64))[0]
