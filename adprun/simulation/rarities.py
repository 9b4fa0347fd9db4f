"""What events too rare for the paths could be worth, found by making them happen.

In a state that the paths have met, one step is taken twice: once as usual, and once *forced* to an
unlikely outcome. Such a pair of *branches* then goes on with common random numbers. Write D for the
difference in their returns, and w for the outcome's true chance over its chance when forced
(importance sampling; Hammersley and Handscomb, 1964). Summed over the steps of a path, w D has the
mean that such outcomes add to its return, and w D**2 the variance.

A forced outcome is *grave* if meeting it once would be a large part of all the paths' spread. The
paths then cannot have met it often enough to say what it is worth, and their error must allow for
it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.streams import Stream, draws_between, generator, stream
from adprun.core.arrays import Array, Bools, Floats, Ints
from adprun.models.model import Model
from adprun.models.simulator import Forcing, by_tails
from adprun.policies.policy import ValueFunction
from adprun.policies.stepping import StepPolicy
from adprun.simulation.origins import Origins
from adprun.simulation.paths import Plan, Returns, Walks, simulate_returns

# A forced outcome is an ordinary one if both its weight and its chance are above this.
UNLIKELY = 0.04
# Following the branches may take this share of the paths' own steps. More finds rarer events.
SHARE = 0.02
# Small samples get at least this many steps for it, and this many pairs of branches.
FEWEST_STEPS = 50_000
FEWEST_PAIRS = 50
# This many steps are recorded, to branch from; they come from at most this many paths.
FEWEST_RECORDS = 1_000
MOST_RECORDS = 10_000
RECORDED_PATHS = 1_000
# Where an action is a long vector there are fewer records, with about this many numbers in all.
RECORDED_NUMBERS = 200_000
# Under average reward branches are followed for this many steps. Later effects are not seen.
FOLLOWED_STEPS = 200
# A close look draws rounds of branches until their worth has this relative error, or for this many.
PRECISE = 0.18
MOST_ROUNDS = 24
# The allowance for a sampled worth is that worth, and this many times its 95% error.
SURE = 2.0


def usual_totals(totals: Floats) -> Floats:
    """Return all but the hundredth that lie furthest out.

    The few paths that did meet a rare event would hide how grave it is.
    """
    nearest = np.argsort(np.abs(totals - np.median(totals)))
    return totals[nearest[: len(totals) - len(totals) // 100]]


def usual_spread(totals: Floats) -> float:
    return float(usual_totals(totals).std())


class Visits:
    """Random times at which to record the paths, more often where a step counts for more.

    Attributes:
        walks: The blank records, for `simulate_returns` to fill.
    """

    def __init__(self, model: Model, plan: Plan, paths: int, seed: int) -> None:
        recorded_paths = min(paths, RECORDED_PATHS)
        records = int(np.clip(paths * plan.steps / 200, FEWEST_RECORDS, MOST_RECORDS))
        if members := model.simulator.members:
            records = max(FEWEST_PAIRS, min(records, RECORDED_NUMBERS // members))
            recorded_paths = min(recorded_paths, records)

        stride = 1 + plan.steps // 100_000
        times = np.arange(0, plan.steps, stride)
        # Paths that end do so at no known time, so each tenfold span of time gets a like share.
        chances = plan.discount**times / (10.0 + times if model.criterion.kind == "total" else 1.0)
        chances /= chances.sum()
        shape = recorded_paths, math.ceil(records / recorded_paths)
        places = np.sort(generator(seed, "visits").choice(len(times), shape, p=chances))
        self.walks = Walks.at(model, times[places])
        self._stand_for = stride / chances[places]

    def met(self) -> tuple[Array, Ints, Floats]:
        """Return the recorded states and their times, in a random order, each with a weight.

        A weighted sum over them is an unbiased estimate of the sum over one path's steps.
        """
        walks = self.walks
        live = walks.actions >= 0
        order = np.random.default_rng(0).permutation(int(live.sum()))
        shares = self._stand_for[live] / live.size
        return walks.states[live][order], walks.times[live][order], shares[order]


class Forced(NamedTuple):
    """Some forced outcomes that were followed, with an item for each."""

    weights: Floats  # how often a path meets it
    differences: Floats  # that it makes to the return
    rarity: Floats  # the least chance of any part of it
    lasts: bool = False  # whether one changes an average for good
    foreseen: Floats | float = 0.0  # the part of its difference that a value function expects

    @classmethod
    def none(cls) -> "Forced":
        return cls(weights=np.zeros(0), differences=np.zeros(0), rarity=np.zeros(0))

    @classmethod
    def pooled(cls, rounds: list["Forced"]) -> "Forced":
        """Return independent rounds as one, whose sums are the means of theirs."""
        return cls(
            weights=np.concatenate([each.weights for each in rounds]) / len(rounds),
            differences=np.concatenate([each.differences for each in rounds]),
            rarity=np.concatenate([each.rarity for each in rounds]),
            lasts=any(each.lasts for each in rounds),
            foreseen=np.concatenate([each.foreseen + 0 * each.weights for each in rounds]),
        )

    def worth(self, among: Bools) -> tuple[float, float]:
        """Return what some of them add to a path's return, and the 95% error of that."""
        terms = (self.weights * self.differences)[among]
        return float(terms.sum()), 1.96 * float(np.sqrt(np.sum(terms**2)))

    def grave(self, totals: Floats) -> Bools:
        """Return which are grave beside the paths with these returns.

        One path that is out by D moves the mean of n by D / n. That is a tenth of the mean's
        standard error once D is sqrt(n) / 10 times the spread.
        """
        limit = usual_spread(totals) * max(1, np.sqrt(len(totals)) / 10) + 1e-9 * abs(totals.mean())
        return np.abs(self.differences) > limit

    def allowance(self, among: Bools, paths: int) -> float:
        """Return how far some of them may put out the mean of so many paths.

        Paths that never meet them are out by their worth. Paths that do are out by the spread that
        they add. The lesser of the two holds.
        """
        worth, error = self.worth(among)
        variance = float(np.sum((self.weights * self.differences * self.differences)[among]))
        return min(abs(worth) + SURE * error, 2 * (variance / paths) ** 0.5)


class Branches:
    """Forces outcomes in the states of some paths, and follows them beside the usual ones.

    Args:
        model: What the paths followed.
        policy: The one that they followed.
        plan: Theirs.
        returns: What they came to.
        seed: Fixes the branches.
        values: If given, each outcome also gets the part of its difference that these foresee.
        control: If given, the branches are narrowed. Two that never meet again differ much by
            chance.
    """

    def __init__(
        self,
        model: Model,
        policy: StepPolicy,
        plan: Plan,
        returns: Returns,
        seed: int,
        values: ValueFunction | None = None,
        control: ValueFunction | None = None,
    ):
        self._model = model
        self._policy = policy
        self._returns = returns
        self._values = values
        self._control = control
        self._rng = generator(seed, "twins")
        self._root = stream(seed, "twins")
        self._is_averaged = model.criterion.kind == "average"
        # An average's branches count every step, and may run on beyond the paths' own end.
        self._plan = plan._replace(skip=0, steps=2 * plan.steps) if self._is_averaged else plan
        steps = int(returns.steps.sum())
        self._budget = max(SHARE * steps, min(FEWEST_STEPS, steps / 4))

    def forced(
        self,
        visits: Visits,
        altered: Any = None,
        rarest: float | None = None,
        is_close: bool = False,
    ) -> Forced:
        """Force an outcome in each visited state, and return those that are unlikely.

        Args:
            visits: The states.
            altered: The `params` of the usual branch, if the paths left the rarest events out.
            rarest: The greatest chance of an event that was left out. Just those are then returned.
            is_close: Whether to follow more branches, and for longer.
        """
        states, times, shares = visits.met()
        if not len(states):
            return Forced.none()

        seeds = self._rng.integers(2**64, size=len(states), dtype=np.uint64)
        seeds_after = seeds.copy()
        usual = self._step(states, times, seeds_after, altered)
        draws = draws_between(seeds, seeds_after)
        forcing = self._forcing(states, times, usual.actions[:, 0], draws)
        forced = self._step(states, times, forcing.seeds.copy(), forcing.altered)
        if rarest is None:
            is_wanted = np.minimum(forcing.weights, forcing.rarity) < UNLIKELY
        else:
            is_wanted = forcing.rarity <= rarest
        weights = shares * forcing.weights * is_wanted
        with np.errstate(invalid="ignore"):
            at_once = (forced.rewards - usual.rewards)[:, 0] * self._plan.discount**times

        # Only branches that have parted need be followed, and only a sample of those can be.
        has_parted = (weights > 0) & (forced.ends != usual.ends).any(axis=1)
        span = self._span(negligible=1e-5 if is_close else 1e-2)
        chances = self._chances(has_parted, at_once, span, effort=10 if is_close else 1)
        kept = (weights > 0) & (self._rng.random(len(states)) < chances)
        followed = kept & has_parted
        ends = forced.ends[followed], usual.ends[followed]
        later = np.zeros(len(states))
        later[followed] = self._difference(*ends, times[followed] + 1, span)
        lasts = self._is_averaged and self._lasts(*ends, later[followed], forcing.rarity[followed])
        foreseen = np.zeros(len(states))
        foreseen[followed] = self._foreseen(*ends, times[followed] + 1)
        return Forced(
            weights=(weights / chances)[kept],
            differences=(at_once + later)[kept],
            rarity=forcing.rarity[kept],
            lasts=lasts,
            foreseen=foreseen[kept],
        )

    def closely(
        self,
        visits: Visits,
        among: Callable[[Forced], Bools],
        altered: Any = None,
        rarest: float | None = None,
    ) -> Forced:
        """Return rounds of `forced` as one, enough to make the worth of some of them precise.

        A few heavy terms would understate their own error, so more are drawn until none is heavy.
        """
        rounds = []
        while True:
            rounds.append(self.forced(visits, altered, rarest, is_close=True))
            pooled = Forced.pooled(rounds)
            worth, error = pooled.worth(among(pooled))
            if error <= PRECISE * abs(worth) or len(rounds) == MOST_ROUNDS:
                return pooled

    def rare_starts(self) -> Forced:
        """Return the same for the starting states that are unlikely. An average forgets those."""
        simulator = self._model.simulator
        totals = self._returns.totals
        chances = simulator.start_weights
        rare = np.flatnonzero((chances > 0) & (chances < UNLIKELY / len(chances)))
        if not len(rare) or self._is_averaged:
            return Forced.none()
        picked = np.resize(self._rng.permutation(rare), max(FEWEST_PAIRS, len(totals) // 20))
        times = np.zeros(len(picked), np.int64)
        found = self._follow(Origins(simulator.starts[picked], times, self._plan.steps))
        return Forced(
            weights=chances[picked] * len(rare) / len(picked),
            differences=found.totals - totals.mean(),
            rarity=np.ones(len(picked)),
        )

    def _forcing(self, states: Array, times: Ints, actions: Ints, draws: Ints) -> Forcing:
        """Return how to force each step: by the model's known law, or else by its raw draws."""
        force = self._model.simulator.force
        return force(states, times, actions, self._rng) if force else by_tails(draws, self._rng)

    def _span(self, negligible: float) -> int:
        """Return for how many steps branches are followed."""
        plan = self._plan
        if self._model.criterion.kind == "discounted":
            return int(min(plan.steps, 1 + np.log(negligible) / np.log(max(plan.discount, 1e-9))))
        return FOLLOWED_STEPS if self._is_averaged else int(self._returns.steps.max()) + 1

    def _chances(self, has_parted: Bools, at_once: Floats, span: int, effort: int) -> Floats:
        """Return each pair's chance of being kept.

        Half of the budget goes to those whose rewards differ widely at once, and half to the rest.
        """
        length = min(span, 1 + float(self._returns.steps.mean()))
        affordable = effort * max(FEWEST_PAIRS, self._budget / (2 * length))
        spread = self._returns.totals.std()
        if self._is_averaged:  # from a mean's spread to a sum's
            spread *= float(self._returns.steps.max())
        differs_widely = has_parted & ~(np.abs(at_once) <= spread)
        groups = differs_widely, has_parted & ~differs_widely
        shares = [min(1.0, affordable / 2 / max(1, group.sum())) for group in groups]
        return np.select([differs_widely, has_parted], shares, 1.0)

    def _foreseen(self, forced: Array, usual: Array, times: Ints) -> Floats:
        """Return the discounted difference in V between each pair of states, or 0 with no V."""
        gains = np.zeros(len(times))
        if values := self._values:
            for time in np.unique(times).tolist():
                rows = times == time
                gains[rows] = values.at(forced[rows], time) - values.at(usual[rows], time)
        return gains * self._plan.discount**times

    def _lasts(self, forced: Array, usual: Array, later: Floats, rarity: Floats) -> bool:
        """Return whether an outcome that the paths seldom meet changes the average for good.

        The pair that has drawn furthest apart is followed far longer, to see if it still differs.
        """
        steps = self._plan.steps // 8 + 1
        distances = np.abs(later) * (rarity * steps < 1)
        if not distances.any():
            return False
        ends = []
        for states in (forced, usual):
            walks = Walks.of_ends(self._model, 1)
            origins = Origins(states[[distances.argmax()]], np.zeros(1, np.int64), steps)
            self._follow(origins, walks=walks)
            ends.append(walks.ends)
        apart = self._difference(ends[0], ends[1], np.array([steps]), steps)[0] / steps
        totals = self._returns.totals
        # Paths without chance may only be at different places in one cycle.
        is_cyclic = np.ptp(totals) < 1e-9 * abs(apart)
        cycle = 0.01 * self._returns.largest_rewards.max() if is_cyclic else 0.0
        return bool(abs(apart) > 20 * totals.std() + cycle + 1e-9 * abs(totals.mean()))

    def _step(self, states: Array, times: Ints, seeds: Stream, altered: Any) -> Walks:
        """Take one step from each state, with the model's draws from its seed."""
        walks = Walks.at(self._model, times[:, None])
        self._follow(Origins(states, times, span=1, seeds=seeds), walks=walks, altered=altered)
        return walks

    def _difference(self, forced: Array, usual: Array, times: Ints, span: int) -> Floats:
        """Return how much more is earned from each forced state than from its usual one."""
        with np.errstate(invalid="ignore"):
            after_forced = self._follow(Origins(forced, times, span), control=self._control)
            after_usual = self._follow(Origins(usual, times, span), control=self._control)
            return after_forced.narrowed - after_usual.narrowed

    def _follow(self, origins: Origins, **options: Any) -> Returns:
        paths = len(origins.states)
        if not paths:
            return Returns.blank(0)
        return simulate_returns(
            self._model, self._policy, self._plan, paths, self._root, origins=origins, **options
        )
