"""Simulating a step policy for a score, and finding out when the paths cannot support one.

The mean of n independent returns has Student's 95% interval. That covers only the chance in what
was simulated. So a `Sample` also has an *allowance*, which is the most that the rest could add:

    value  is within  Student's half-width + allowance  of the sample's mean.

Where no allowance can be found, the sample is *unresolved*, and says why. These are the ways in
which paths can mislead, and what is done about each:

    a discounted path is cut short          allow for its tail, by a bound on the rewards
    a path under total reward is cut        unresolved
    an average remembers its start          make the paths longer (`settling`), or else unresolved
    all paths agree, and so show no error   try draws from far in the tails; unresolved if they tell
    an event is too rare to be met          force it to happen (`rarities`), and allow for its worth
    compiled code is not what was written   compare it with Python in the states that were met

Returns are *narrowed* if a control variate has been taken off them (see `paths`). That is done only
where it lessens their variance.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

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
from adprun.simulation.paths import Plan, Returns, early_end, plan_for, simulate_returns
from adprun.simulation.rarities import Branches, Forced, Visits, usual_spread, usual_totals
from adprun.simulation.settling import settling

# Chance exceeds this many times a 95% error once in 10,000 samples.
CLEAR = 2.0

# A discounted tail whose rewards have no known bound may be cut once its weight is below the first
# of these, if it also seems to add less than the second, as a share of the value.
NEGLIGIBLE_WEIGHT = 1e-6
NEGLIGIBLE_TAIL = 1e-4

# An average that has not settled is tried on paths this many times longer, first on only a few.
# A larger factor reaches a slow process sooner, and overshoots a quicker one.
STRETCH = 4
PILOT_PATHS = 32

# Rare events are worth a second sample if they add this share of the paths' own error.
MATTERS = 0.25
# That sample leaves out events up to this chance, and adds their worth. More would change the paths
# too much for the worth of one event at a time to be right.
LEFT_OUT = 1e-3
# In a continuous law, a grave event may be this many times likelier than any that was forced.
UNSEEN_GRAVE = 30
# An event that all the paths together meet fewer times than this is too rare for their spread.
SELDOM_MET = 10
# An outcome is *extreme* if it changes a return by this many times the usual returns' standard
# deviation, and this many times their range. With less, chance alone would often do as much.
EXTREME_SPREADS = 5
EXTREME_RANGES = 1.25

# Paths that all agree are tried again, this many of them, on a script of this many unusual draws.
STRESSED_PATHS = 200
STRESS_DRAWS = 1 << 17

RARE_EVENT = "every path gave the same return, but rarer events change it; raise eval.paths"


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """What to simulate. The same seed gives every policy the same random numbers."""

    paths: int
    max_steps: int
    seed: int
    progress: Progress = unwatched
    warm_up: float = 0.5  # the share of each path that an average leaves out
    window: int = 0  # over which an average's plain rewards are summed too
    stretch: int = 1  # how many times longer its paths may be made, to forget their start
    rough: bool = False  # whether to spare the checks that cost time
    control: ValueFunction | None = None  # whose control variate is to be taken off
    # A control variate that the caller will take off itself. Each of its expectations is a mean
    # over so many *inner events*, which are drawn for that purpose and which no path follows.
    penalty: ValueFunction | None = None
    inner_events: int = 0
    # Whether paths that all agree, though rarer events would not, are a sample all the same. The
    # caller then allows for those events, by the sample's `largest_reward`.
    allows_for_unseen: bool = False


@dataclass(frozen=True, eq=False)
class Sample:
    """A policy's maximised return on each path, and what else is known of those paths."""

    returns: Floats
    allowance: float = 0.0  # the most that what was not simulated could add
    cut_paths: int = 0  # that were stopped by eval.max_steps
    unresolved: str = ""  # why the mean says nothing about the value, if it does not
    rare: float = 0.0  # the part of the allowance that is for rare events
    confined: bool = False  # whether the paths kept to a few states, and met each of them often
    recorded: bool = False  # whether the paths are data, and so the same for every seed
    work: float = 0.0  # that its paths cost, in the steps of a small model
    request: Sampling | None = None  # for the same paths again
    plan: Plan | None = None  # their length, and how their rewards were summed
    largest_reward: float = 0.0  # in size, of any step that was taken
    plain: Floats | None = None  # see `Returns.plain`; these meet rare events as they come
    early_end: str = ""  # a state that allows nothing, in which some path ended

    @property
    def is_constant(self) -> bool:
        return bool(np.ptp(self.returns) <= 1e-12 * largest(self.returns))

    def allowing_for_rare(self, allowance: float) -> "Sample":
        return replace(self, allowance=self.allowance + allowance, rare=allowance)


def score_stream(seed: int) -> Stream:
    """Return the score's random stream, which `streams.stream` refuses to make for anyone else."""
    return np.random.SeedSequence([seed, SCORE_KEY]).generate_state(1, np.uint64).astype(np.uint64)


def sample_steps(model: Model, policy: StepPolicy, request: Sampling) -> Sample:
    """Simulate the policy on the score's stream, and make every check that the module lists."""
    paths = _Paths(model, policy, request)
    sample = paths.sample()
    states, times, _ = paths.visits.met()
    if model.forms.audit and len(states) and not request.rough:
        model.forms.audit(states, times if model.criterion.horizon else None)
    if not policy.is_sound_in(states, times):  # it now runs as plain Python
        sample = paths.sample()

    sample = replace(sample, largest_reward=float(paths.returns.largest_rewards.max()))
    is_suspect = not (sample.unresolved or paths.is_narrowed) and sample.is_constant
    if is_suspect and model.offers(Capability.OWN_STEP):
        sample = _stressed(sample, paths)
    if sample.unresolved or request.rough:
        return replace(sample, plan=paths.plan, request=paths.repeated())

    largest_reward = sample.largest_reward
    plain = paths.returns.plain
    sample = _with_rare_events(sample, paths)
    return replace(
        sample,
        allowance=sample.allowance + model.tail_error(),  # for laws whose tails were cut off
        confined=_could_be_listed(model, policy) and _is_confined(states),
        work=paths.returns.work.sum(),
        plan=paths.plan,
        request=paths.repeated(),
        largest_reward=largest_reward,
        plain=plain,
        early_end=paths.early_end(),
    )


def ruin_in_words(model: Model) -> str:
    """Return what a policy does whose return is not finite."""
    if model.forms.has_dead_ends:
        return f"reaches {DEAD_END}, or earns an infinite reward"
    return "earns an infinite reward"


class _Paths:
    """Draws the paths of a request, and keeps the details of the latest.

    Attributes:
        plan: Their length, and how their rewards were summed.
        returns: What each came to, with and without the control variate.
        visits: Some of the states that they met.
        is_narrowed: Whether the control variate was taken off the sample.
    """

    def __init__(self, model: Model, policy: StepPolicy, request: Sampling) -> None:
        self.model = model
        self.policy = policy
        self.request = request
        self.root = score_stream(request.seed)
        self.control = request.control
        self.is_narrowed = False

    def sample(self, altered: Any = None) -> Sample:
        """Return a sample that passes its criterion's check, or is unresolved.

        `altered` are the model's numbers with its rarest events left out.
        """
        model = self.model
        request = self.request
        if model.criterion.kind == "average":
            return self._average()
        plan = plan_for(model.criterion, request.max_steps)
        sample = self._simulate(plan, request.paths, altered)
        if sample.unresolved or model.criterion.kind == "finite":
            return sample
        if model.criterion.kind == "total":
            return _unless_cut(sample, self.returns)
        return _with_tail(sample, model, plan, self.returns, request.max_steps)

    def repeated(self) -> Sampling:
        """Return the request for plain returns on the latest paths, at the length they came to."""
        request = replace(self.request, control=None, penalty=None)
        if self.model.criterion.kind != "average":
            return request
        stretched = self.plan.steps // request.max_steps
        return replace(request, max_steps=self.plan.steps, stretch=request.stretch // stretched)

    def early_end(self) -> str:
        """Return the name of a state that allows nothing, in which a path ended; or no text."""
        ends = self.visits.walks.ends
        has_stopped = ~self.returns.unfinished & (self.returns.steps < self.plan.steps)
        return early_end(self.model, ends[has_stopped[: len(ends)]])

    def _average(self) -> Sample:
        """Return a sample from the shortest paths that have forgotten their start."""
        request = self.request
        full_count = max(request.paths, PILOT_PATHS)
        counts = [full_count]
        steps = request.max_steps
        while True:
            plan = Plan(steps, skip=int(request.warm_up * steps), window=request.window)
            for count in counts:
                sample = self._simulate(plan, count)
                if sample.unresolved:
                    return sample
                settled = settling(self.model, plan, self.returns)
                if settled.unresolved:
                    break
            if not settled.unresolved:
                return self._settled(settled.allowance)
            steps *= STRETCH
            if steps > request.max_steps * request.stretch:
                advice = "the policy may be unstable, or eval.max_steps too small"
                reason = f"after {plan.steps:,} steps {settled.unresolved}; {advice}"
                return Sample(sample.returns[: request.paths], unresolved=reason)
            counts = sorted({PILOT_PATHS, full_count})  # longer paths are dear, so a few go first

    def _settled(self, allowance: float) -> Sample:
        """Return the sample of an average whose plain rewards have settled.

        Narrowed returns are sharper, so they may show a start that the plain ones hide. They are
        used only if they have settled too, and their control terms have a mean of about 0.
        """
        returns = self.returns
        if self.is_narrowed:
            narrowed = settling(self.model, self.plan, returns.less_control())
            mean_term, error = mean_interval(returns.control_terms)
            is_sound = bool(returns.unfinished.all()) and abs(mean_term) <= CLEAR * error
            self.is_narrowed = is_sound and not narrowed.unresolved
            if self.is_narrowed:
                returns = returns.less_control()
                allowance = narrowed.allowance
        totals = returns.totals[: self.request.paths]
        return Sample(totals, allowance=allowance + skew_allowance(totals))

    def _simulate(self, plan: Plan, count: int, altered: Any = None) -> Sample:
        """Follow so many paths, and return the plain or narrowed returns, whichever vary less."""
        self.plan = plan
        self.visits = Visits(self.model, plan, count, self.request.seed)
        self.returns = found = simulate_returns(
            self.model,
            self.policy,
            plan,
            count,
            self.root,
            self.request.progress,
            walks=self.visits.walks,
            altered=altered,
            control=self.control,
        )
        if not np.isfinite(found.totals).all():
            return Sample(found.totals, unresolved=f"on some paths it {ruin_in_words(self.model)}")
        with np.errstate(invalid="ignore"):  # values that are not finite narrow nothing
            self.is_narrowed = bool(found.narrowed.var() < found.totals.var())
        return Sample(found.narrowed if self.is_narrowed else found.totals)


# Paths that were cut short.


def _with_tail(sample: Sample, model: Model, plan: Plan, returns: Returns, limit: int) -> Sample:
    """Allow for the discounted rewards after the paths' last step; `limit` is eval.max_steps.

    They add at most discount**steps * R / (1 - discount), where R bounds a reward's size. If the
    model knows no such bound, the largest reward that was met stands in, so the tail must be
    slight.
    """
    if not returns.unfinished.any():
        return sample
    weight = plan.discount**plan.steps
    largest_met = float(returns.largest_rewards.max())
    bound = model.simulator.reward_bound
    tail = weight * max(largest_met, bound or 0.0) / (1 - plan.discount)
    cut = int(returns.unfinished.sum()) if plan.steps == limit else 0
    sample = replace(sample, allowance=tail, cut_paths=cut)
    if bound is not None and largest_met <= bound * (1 + 1e-9):
        return sample
    if weight > NEGLIGIBLE_WEIGHT:
        reason = f"{cut:,} paths hit eval.max_steps, and the later rewards have no known bound"
        return replace(sample, unresolved=reason)
    _, error = mean_interval(sample.returns)
    if tail > NEGLIGIBLE_TAIL * np.abs(sample.returns).mean() and tail > error:
        reason = "the rewards grow about as fast as the discount shrinks them"
        return replace(sample, unresolved=reason)
    return sample


def _unless_cut(sample: Sample, returns: Returns) -> Sample:
    """Return the sample unresolved if any path has not ended: its rest could be worth anything."""
    cut = int(returns.unfinished.sum())
    reason = f"{cut:,} of {len(sample.returns):,} paths hit eval.max_steps before they ended"
    return replace(sample, cut_paths=cut, unresolved=reason if cut else "")


# Paths that all agree.


def _stressed(sample: Sample, paths: _Paths) -> Sample:
    """Return a constant sample unresolved, if unusual draws would have given another return."""
    count = min(paths.request.paths, paths.model.simulator.afforded(STRESSED_PATHS, 8))
    stressed = simulate_returns(
        paths.model, paths.policy, paths.plan, count, paths.root, script=_unusual_draws()
    )
    tolerance = 2 * sample.allowance + 1e-9 * largest(sample.returns)
    if largest(stressed.totals - sample.returns[0]) <= tolerance:
        return sample
    if not (paths.request.allows_for_unseen and np.isfinite(stressed.totals).all()):
        return replace(sample, unresolved=RARE_EVENT)
    largest_reward = max(sample.largest_reward, float(stressed.largest_rewards.max()))
    return replace(sample, largest_reward=largest_reward)


def _unusual_draws() -> Stream:
    """Return a stream of scripted uniform draws, of which one in four lies very near 0 or 1."""
    rng = generator(0, "stress")
    usual = rng.random(STRESS_DRAWS)
    distances = 10.0 ** rng.uniform(-18, -2, STRESS_DRAWS)
    unusual = np.where(rng.random(STRESS_DRAWS) < 0.5, distances, 1 - distances)
    draws = np.where(rng.random(STRESS_DRAWS) < 0.25, unusual, usual)
    return scripts(draws[None], np.zeros(1, np.uint64))[0]


# Paths that keep to a few states, where the scorer can find the value exactly after all.


def _could_be_listed(model: Model, policy: StepPolicy) -> bool:
    """Return whether the states that the policy reaches could be listed, if they are few."""
    is_cyclic = policy.period > 1 and not model.criterion.horizon
    can_be_explored = model.offers(Capability.OWN_STEP) and model.lists_actions
    return can_be_explored and model.has_discrete_states and not is_cyclic


def _is_confined(states: Array) -> bool:
    """Return whether each of some visited states was met more than once.

    The share that were met just once estimates the chance of a state not yet met (Good, 1953).
    """
    some = np.ascontiguousarray(states[:2_000])
    _, counts = np.unique(some.view(f"V{some.strides[0]}"), return_counts=True)
    return len(some) > 0 and counts.min() > 1


# Events too rare for the paths. Each is *forced* in some of the states that the paths met, and
# followed beside the usual outcome. One is *grave* if a single path that met it would move the mean
# by a fair part of its error.


def _with_rare_events(sample: Sample, paths: _Paths) -> Sample:
    """Return the sample with an allowance for grave events, or unresolved if there can be none."""
    model = paths.model
    control = paths.control if paths.is_narrowed else None
    penalty = paths.request.penalty
    if control and (control.weighs_every_outcome or control.foresees_rare_events):
        penalty = control
    branches = Branches(
        model,
        paths.policy,
        paths.plan,
        paths.returns,
        paths.request.seed,
        values=penalty,
        control=None if penalty else control,
    )
    forced = branches.forced(paths.visits)
    starts = branches.rare_starts()
    are_extreme = partial(_are_extreme_and_unmet, paths)
    if np.isfinite(forced.differences).all() and not forced.lasts and are_extreme(forced).any():
        forced = branches.closely(paths.visits, are_extreme)  # the heaviest may not have shown yet

    if not np.isfinite([*forced.differences, *starts.differences]).all():
        return replace(sample, unresolved=f"after a rare event it {ruin_in_words(model)}")
    if forced.lasts:
        reason = "an event too rare for the paths changes the average for good"
        return replace(sample, unresolved=reason)

    if penalty:
        allowance = _allowance_beside(penalty, forced, paths)
    else:
        sample, allowance = _allowing_for_grave(sample, paths, branches, forced)
        if sample.unresolved:
            return sample
    allowance += starts.allowance(starts.grave(sample.returns), len(sample.returns))
    return sample.allowing_for_rare(allowance)


def _allowing_for_grave(
    sample: Sample, paths: _Paths, branches: Branches, forced: Forced
) -> tuple[Sample, float]:
    """Return a sample, and the allowance that it needs for the grave ones among these events.

    If they matter, and the model can leave them out, it is a new sample without them. Their worth,
    which forcing measures far better than the paths could, is then added to every return.
    """
    model = paths.model
    count = len(sample.returns)
    steps = _steps_in_a_mean(paths)
    grave = forced.grave(paths.returns.totals * steps)
    usual_error = 2 * usual_spread(paths.returns.totals) / count**0.5
    matters = forced.allowance(grave, count) > MATTERS * usual_error
    if paths.is_narrowed:  # what is slight beside the rewards' spread may not be beside this one
        grave |= _times_met(forced, paths) < SELDOM_MET
    rarest = forced.rarity[grave & (forced.rarity <= LEFT_OUT)].max(initial=0.0)
    without = model.simulator.without
    if not (matters and without and rarest) or model.criterion.kind == "average":
        return sample, forced.allowance(grave, count) / steps

    rarest = min(UNSEEN_GRAVE * rarest, LEFT_OUT)
    altered = without(rarest)
    paths.control = None  # it would still expect the events that are left out
    sample = paths.sample(altered)
    if sample.unresolved:
        return sample, 0.0
    left_out = branches.closely(paths.visits, lambda each: each.weights > 0, altered, rarest)
    worth, error = left_out.worth(left_out.weights > 0)
    sample = replace(sample, returns=sample.returns + worth)
    still_grave = forced.grave(sample.returns) & (forced.rarity > rarest)
    return sample, forced.allowance(still_grave, count) + error


def _allowance_beside(values: ValueFunction, forced: Forced, paths: _Paths) -> float:
    """Return the allowance for returns that are narrowed by a mean over many next states.

    That mean already counts what the values foresee of an event, unless even the inner events miss
    it. What the values do not foresee is allowed for as usual.
    """
    count = len(paths.returns.totals)
    allowance = 0.0
    if not values.weighs_every_outcome:
        inner_events = paths.request.inner_events or values.inner_events
        is_missed = _times_met(forced, paths) * inner_events < SELDOM_MET
        allowance = forced.allowance(is_missed, count * inner_events)
    unforeseen = forced._replace(differences=forced.differences - forced.foreseen)
    allowance += unforeseen.allowance(_are_extreme_and_unmet(paths, unforeseen), count)
    return allowance / _steps_in_a_mean(paths)


def _are_extreme_and_unmet(paths: _Paths, forced: Forced) -> Bools:
    """Return which forced events change a return hugely, and are too rare for the paths to meet.

    The bar is high, because two branches can differ by chance as much as any two paths do.
    """
    usual = usual_totals(paths.returns.totals)
    bar = max(EXTREME_SPREADS * usual.std(), EXTREME_RANGES * np.ptp(usual))
    is_extreme = np.abs(forced.differences) > _steps_in_a_mean(paths) * bar
    return is_extreme & (_times_met(forced, paths) < SELDOM_MET)


def _times_met(forced: Forced, paths: _Paths) -> Floats:
    """Return about how often all the paths together meet each event."""
    return forced.rarity * paths.returns.steps.sum()


def _steps_in_a_mean(paths: _Paths) -> int:
    """Return what a sum of rewards is divided by to give a return: 1, unless that is an average."""
    return paths.plan.steps if paths.model.criterion.kind == "average" else 1
