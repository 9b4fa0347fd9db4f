"""What events too rare for the paths could be worth, found by making them happen.

In states that the paths have met, one step is forced to take an unlikely turn, and its twin is
not. Both go on with the same luck, and the difference D in their returns is weighed by the ratio w
of the turn's true chance to its forced one (importance sampling; Hammersley and Handscomb, 1964).
Summed over a path, w D has the mean that such turns add, and w D**2 the variance. A turn is *grave*
if meeting it once would be a large part of all the paths' spread, so that they cannot have met it
often enough to say.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.streams import Stream, draws_between, generator, stream
from adprun.core.arrays import Array, Bools, Floats, Ints
from adprun.models.model import Model
from adprun.models.simulator import Forcing, by_tails
from adprun.policies.policy import ValueFunction
from adprun.policies.stepping import StepPolicy
from adprun.simulation.paths import Origins, Plan, Returns, Walks, simulate_returns

UNLIKELY = 0.04  # a forced turn with a greater weight or rarity is an ordinary one
SHARE = 0.02  # of the paths' own steps, which following the twins may take
FEWEST_STEPS, FEWEST_TWINS = 50_000, 50
RECORDS = 1_000, 10_000  # the fewest and the most
RECORDED_PATHS, RECORDED_NUMBERS = 1_000, 200_000
FOLLOWED_STEPS = 200  # under average reward
MOST_ROUNDS, PRECISE = 24, 0.18  # of a close look; and the relative error that is enough
SURE = 2.0  # times the 95% error of what the twins show


def usual_totals(totals: Floats) -> Floats:
    """Without the few paths that did meet a rare event, which would hide how grave it is."""
    nearest = np.argsort(np.abs(totals - np.median(totals)))
    return totals[nearest[: len(totals) - len(totals) // 100]]


def usual_spread(totals: Floats) -> float:
    return float(usual_totals(totals).std())


class Visits:
    """Times at which to record the paths, more often where a step counts for more."""

    def __init__(self, model: Model, plan: Plan, paths: int, seed: int) -> None:
        rng, recorded = generator(seed, "visits"), min(paths, RECORDED_PATHS)
        count = int(np.clip(paths * plan.steps / 200, *RECORDS))
        if members := model.simulator.members:
            count = max(FEWEST_TWINS, min(count, RECORDED_NUMBERS // members))
            recorded = min(recorded, count)
        stride = 1 + plan.steps // 100_000
        grid = np.arange(0, plan.steps, stride)
        # Paths that end do so at no known time.
        chances = plan.discount**grid / (10.0 + grid if model.criterion.kind == "total" else 1.0)
        chances /= chances.sum()
        places = np.sort(rng.choice(len(grid), (recorded, -(-count // recorded)), p=chances))
        self.walks = Walks.at(model, grid[places])
        self._stand_for = stride / chances[places]

    def met(self) -> tuple[Array, Ints, Floats]:
        """States, times, and how many of a path's steps each stands for, in a random order."""
        walks, live = self.walks, self.walks.actions >= 0
        order = np.random.default_rng(0).permutation(int(live.sum()))
        shares = self._stand_for[live] / live.size
        return walks.states[live][order], walks.times[live][order], shares[order]


class Turns(NamedTuple):
    """Those that were followed."""

    weights: Floats  # how often a path meets each
    differences: Floats
    rarity: Floats
    lasts: bool = False  # whether one changes an average for good
    foreseen: Floats | float = 0.0  # the part of each difference that a value function expects

    @classmethod
    def pooled(cls, rounds: list["Turns"]) -> "Turns":
        weights, differences, rarity = (
            np.concatenate(own) for own in [*zip(*rounds, strict=True)][:3]
        )
        foreseen = np.concatenate([own.foreseen + 0 * own.weights for own in rounds])
        lasts = any(own.lasts for own in rounds)
        return cls(weights / len(rounds), differences, rarity, lasts, foreseen)

    def worth(self, among: Bools) -> tuple[float, float]:
        """What some add to a path's return, and the 95% error of that."""
        terms = (self.weights * self.differences)[among]
        return float(terms.sum()), 1.96 * float(np.sqrt(np.sum(terms**2)))

    def grave(self, totals: Floats) -> Bools:
        limit = usual_spread(totals) * max(1, np.sqrt(len(totals)) / 10) + 1e-9 * abs(totals.mean())
        return np.abs(self.differences) > limit

    def allowance(self, among: Bools, paths: int) -> float:
        """Paths that never meet them are out by their worth; others, by the spread they add."""
        worth, error = self.worth(among)
        variance = float(np.sum((self.weights * self.differences * self.differences)[among]))
        return min(abs(worth) + SURE * error, 2 * (variance / paths) ** 0.5)


class Twins:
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
        self._control = control  # without one, twins that never meet again differ by much luck
        self._model, self._policy, self._returns, self._values = model, policy, returns, values
        self._rng, self._root = generator(seed, "twins"), stream(seed, "twins")
        self._averaged = model.criterion.kind == "average"
        self._plan = plan._replace(skip=0, steps=2 * plan.steps) if self._averaged else plan
        steps = int(returns.steps.sum())
        self._budget = max(SHARE * steps, min(FEWEST_STEPS, steps / 4))

    def turns(
        self,
        visits: Visits,
        altered: Any = None,
        rarest: float | None = None,
        is_close: bool = False,
    ) -> Turns:
        """Unlikely ones; or all that are as rare as those which `altered` lacks."""
        states, times, shares = visits.met()
        if not len(states):
            return Turns(*np.zeros((3, 0)))
        seeds = self._rng.integers(2**64, size=len(states), dtype=np.uint64)
        left = seeds.copy()
        usual = self._step(states, times, left, altered)
        forcing = self._forcing(states, times, usual.actions[:, 0], draws_between(seeds, left))
        forced = self._step(states, times, forcing.seeds.copy(), forcing.altered)
        weights = shares * forcing.weights
        is_wanted = np.minimum(forcing.weights, forcing.rarity) < UNLIKELY
        weights *= is_wanted if rarest is None else forcing.rarity <= rarest
        with np.errstate(invalid="ignore"):
            at_once = (forced.rewards - usual.rewards)[:, 0] * self._plan.discount**times
        moved = (weights > 0) & (forced.ends != usual.ends).any(axis=1)
        span = self._span(1e-5 if is_close else 1e-2)
        chances = self._chances(moved, at_once, span, 10 if is_close else 1)
        kept = (weights > 0) & (self._rng.random(len(moved)) < chances)
        later, apart = np.zeros(len(kept)), kept & moved
        ends = forced.ends[apart], usual.ends[apart]
        later[apart] = self._difference(*ends, times[apart] + 1, span)
        lasts = self._averaged and self._lasts(*ends, later[apart], forcing.rarity[apart])
        foreseen = np.zeros(len(kept))
        foreseen[apart] = self._foreseen(*ends, times[apart] + 1)
        found = (weights / chances)[kept], (at_once + later)[kept], forcing.rarity[kept]
        return Turns(*found, lasts, foreseen[kept])

    def closely(
        self,
        visits: Visits,
        among: Callable[[Turns], Bools],
        altered: Any = None,
        rarest: float | None = None,
    ) -> Turns:
        """A few heavy terms would understate their own error, so more are drawn until none is."""
        rounds = []
        while True:
            rounds.append(self.turns(visits, altered, rarest, is_close=True))
            pooled = Turns.pooled(rounds)
            worth, error = pooled.worth(among(pooled))
            if error <= PRECISE * abs(worth) or len(rounds) == MOST_ROUNDS:
                return pooled

    def _foreseen(self, forced: Array, usual: Array, times: Ints) -> Floats:
        gains = np.zeros(len(times))
        for time in np.unique(times).tolist() if self._values else ():
            assert self._values is not None
            own = times == time
            gains[own] = self._values.at(forced[own], time) - self._values.at(usual[own], time)
        return gains * self._plan.discount**times

    def rare_starts(self) -> Turns:
        simulator, totals = self._model.simulator, self._returns.totals
        chances = simulator.start_weights
        rare = np.flatnonzero((chances > 0) & (chances < UNLIKELY / len(chances)))
        if not len(rare) or self._averaged:
            return Turns(*np.zeros((3, 0)))
        picked = np.resize(self._rng.permutation(rare), max(FEWEST_TWINS, len(totals) // 20))
        origins = simulator.starts[picked], np.zeros(len(picked), np.int64)
        found = self._follow(*origins, self._plan.steps).totals
        weights = chances[picked] * len(rare) / len(picked)
        return Turns(weights, found - totals.mean(), np.ones(len(picked)))

    def _forcing(self, states: Array, times: Ints, actions: Ints, draws: Ints) -> Forcing:
        force = self._model.simulator.force
        return force(states, times, actions, self._rng) if force else by_tails(draws, self._rng)

    def _span(self, negligible: float) -> int:
        plan, kind = self._plan, self._model.criterion.kind
        if kind == "discounted":
            return int(min(plan.steps, 1 + np.log(negligible) / np.log(max(plan.discount, 1e-9))))
        return FOLLOWED_STEPS if self._averaged else int(self._returns.steps.max()) + 1

    def _chances(self, moved: Bools, at_once: Floats, span: int, effort: int) -> Floats:
        """Of following each pair. Those whose rewards differ widely already get half the budget."""
        length = min(span, 1 + float(self._returns.steps.mean()))
        affordable = effort * max(FEWEST_TWINS, self._budget / (2 * length))
        stark = moved & ~(np.abs(at_once) <= self._returns.totals.std() * self._scale)
        shares = [min(1.0, affordable / 2 / max(1, own.sum())) for own in (stark, moved & ~stark)]
        return np.select([stark, moved], shares, 1.0)

    @property
    def _scale(self) -> float:
        return float(self._returns.steps.max()) if self._averaged else 1.0

    def _lasts(self, forced: Array, usual: Array, later: Floats, rarity: Floats) -> bool:
        """Follow the twins that have drawn furthest apart for far longer."""
        steps, totals = self._plan.steps // 8 + 1, self._returns.totals
        pull = np.abs(later) * (rarity * steps < 1)
        if not pull.any():
            return False
        pair, ends = np.array([forced[pull.argmax()], usual[pull.argmax()]]), []
        for state in pair:
            walks = Walks.at(self._model, np.zeros((1, 0), np.int64))
            self._follow(state[None], np.zeros(1, np.int64), steps, walks=walks)
            ends.append(walks.ends)
        apart = self._difference(ends[0], ends[1], np.array([steps]), steps)[0] / steps
        cycle = 0.01 * self._returns.largest_rewards.max() * (np.ptp(totals) < 1e-9 * abs(apart))
        return bool(abs(apart) > 20 * totals.std() + cycle + 1e-9 * abs(totals.mean()))

    def _step(self, states: Array, times: Ints, seeds: Stream, altered: Any) -> Walks:
        walks = Walks.at(self._model, times[:, None])
        self._follow(states, times, 1, seeds, walks=walks, altered=altered)
        return walks

    def _difference(self, forced: Array, usual: Array, times: Ints, span: int) -> Floats:
        with np.errstate(invalid="ignore"):
            one, other = (
                self._follow(states, times, span, control=self._control).narrowed
                for states in (forced, usual)
            )
            return one - other

    def _follow(
        self, states: Array, times: Ints, span: int, seeds: Stream | None = None, **how: Any
    ) -> Returns:
        if not len(states):
            return Returns.blank(0)
        origins = Origins(states, times, span, np.zeros(0, np.uint64) if seeds is None else seeds)
        arguments = self._model, self._policy, self._plan, len(states), self._root
        return simulate_returns(*arguments, origins=origins, **how)
