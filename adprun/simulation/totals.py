"""What single paths really come to, which is what risk is about.

A mean allows three short cuts that would make a path look safer than it is. Each is undone here.

    A control variate narrows the returns.      Only plain returns are used.
    A table merges outcomes with one successor. Its unmerged outcomes are drawn.
    A clock's ticks have their mean length.     Each wait is drawn, and rates are paid for it.

Totals are maximised, with a row for each path. Under average reward there is a column for each
*window* of the path after its warm-up; otherwise there is one column.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from adprun.compiling.streams import generator
from adprun.core.arrays import Array, Bools, Floats, Ints, group_sum, owners
from adprun.models.clock import Clock, enough_ticks
from adprun.models.model import Model
from adprun.models.table_simulator import finished_states
from adprun.numerics.chains import steps_to
from adprun.policies.stepping import StepPolicy
from adprun.simulation.asking import actions_in
from adprun.simulation.paths import Plan, Walks, plan_for, simulate_returns
from adprun.simulation.sampling import score_stream

# A discounted path stops at this weight. The rest of it is allowed for in the errors.
NEGLIGIBLE = 1e-3
# Where each step is recorded, the records hold at most about this many numbers.
MOST_NUMBERS = 8_000_000
# With fewer paths, the 5% quantile would have no interval.
FEWEST_PATHS = 100


class Extent(NamedTuple):
    """How much to simulate. The last two are for average reward, in the model's unit of time."""

    paths: int
    max_steps: int
    seed: int
    window: float = 0.0
    warm_up: float = 0.0
    windows: int = 1  # on each path

    @property
    def edges(self) -> Floats:
        """The times at which the windows begin and end."""
        return self.warm_up + self.window * np.arange(self.windows + 1)


class Totals(NamedTuple):
    totals: Floats
    left_out: float = 0.0  # the weight of a discounted path's rest
    is_cut: bool = False  # whether a path that should have ended was stopped


class _Steps(NamedTuple):
    """Some paths step by step, with the axes (paths, steps). An ended path earns nothing."""

    rewards: Floats
    is_unfinished: bool
    rates: Floats | None = None  # in continuous time: the reward rates
    durations: Floats | None = None  # of a table's steps, if they differ


def steps_needed(model: Model, extent: Extent) -> int:
    """Return how many steps a path needs; or if it is to end by itself, the most that it gets."""
    criterion = model.criterion
    clock = model.clock or 1
    if criterion.kind != "average" and not model.duration:
        return plan_for(criterion, extent.max_steps, NEGLIGIBLE).steps
    ticks = clock * (model.duration or extent.edges[-1])
    return enough_ticks(ticks) if model.clock else math.ceil(ticks)


def simulated_totals(model: Model, policy: StepPolicy, extent: Extent) -> Totals:
    """Return the totals of a model that has a simulator of its own."""
    if model.clock:
        return _recorded_totals(model, policy, extent)
    plan = plan_for(model.criterion, extent.max_steps, NEGLIGIBLE)
    if model.criterion.kind == "average":
        plan = Plan(int(extent.edges[-1]), skip=int(extent.warm_up), window=int(extent.window))
    root = score_stream(extent.seed)
    altered = model.unmerged_params()
    found = simulate_returns(model, policy, plan, extent.paths, root, altered=altered)
    return _judged(model, found.plain, plan.steps, bool(found.unfinished.any()))


def table_totals(model: Model, branches: Sequence[tuple[float, Array]], extent: Extent) -> Totals:
    """Return the totals of a listed policy, whose rules each path picks by the `branches`.

    The paths step together in NumPy, since compiling would take longer than a small model's run.
    """
    rng = generator(extent.seed, "risk")
    steps = steps_needed(model, extent)
    walker = _TableWalker(model, branches, rng)
    length = walker.follow(FEWEST_PATHS, steps).rewards.shape[1] if _may_be_long(model) else steps
    found = walker.follow(_affordable(extent.paths, 4 * length), steps)
    return _judged(model, _summed(model, found, extent, rng), steps, found.is_unfinished)


def _may_be_long(model: Model) -> bool:
    """Return whether only trying can tell the length of a path."""
    return model.criterion.kind == "total" and not model.duration


def _affordable(paths: int, numbers_a_path: int) -> int:
    return min(paths, max(FEWEST_PATHS, MOST_NUMBERS // max(1, numbers_a_path)))


def _judged(model: Model, totals: Floats, steps: int, is_unfinished: bool) -> Totals:
    """Return the totals with what stopping the paths has left out."""
    criterion = model.criterion
    if criterion.kind == "discounted":
        return Totals(totals, left_out=is_unfinished * criterion.discount**steps)
    return Totals(totals, is_cut=is_unfinished and criterion.kind == "total")


class _Lottery:
    """Draws one item from each of some groups of consecutive items, by their chances."""

    def __init__(self, chances: Floats, first: Ints) -> None:
        self._first = first
        # Group k's items cut up the interval from k to k + 1, so one search serves all groups.
        self._edges = np.cumsum(chances / group_sum(chances, first)[owners(first)])

    def draw(self, groups: Ints, rng: Generator) -> Ints:
        drawn = np.searchsorted(self._edges, groups + rng.random(len(groups)), "right")
        return np.minimum(np.maximum(drawn, self._first[groups]), self._first[groups + 1] - 1)


class _TableWalker:
    """Follows a listed policy through a table's unmerged outcomes."""

    def __init__(self, model: Model, branches: Sequence[tuple[float, Array]], rng: Generator):
        self._model = model
        self._rng = rng
        self._outcomes = model.outcomes()
        self._nature = _Lottery(self._outcomes.chance, self._outcomes.first)
        self._branch_chances = np.array([chance for chance, _ in branches])
        self._rules = np.array([rules for _, rules in branches])
        self._coins = None
        if self._rules.dtype.kind == "f":  # only a lone table tosses a coin at each step
            first_pair = model.space.first_pair
            self._coins = [_Lottery(chances, first_pair) for chances in self._rules[0]]
        rates = model.forms.pair_rates
        self._rates = None if rates is None else model.sign * rates(model.space)

    def follow(self, paths: int, steps: int) -> _Steps:
        """Return so many paths of at most so many steps."""
        space = self._model.space
        outcomes = self._outcomes
        rng = self._rng
        states = rng.choice(len(space), paths, p=space.start / space.start.sum())
        sides = rng.choice(len(self._rules), paths, p=self._branch_chances)
        is_over = self._idle_states()
        drawn = []
        for step in range(steps):
            drawn.append(self._nature.draw(self._pairs(states, sides, step), rng))
            states = outcomes.successor[drawn[-1]]
            if is_over[states].all():
                break
        met = np.column_stack(drawn)
        rewards = outcomes.reward[met]
        if self._model.criterion.horizon and space.final is not None:
            criterion = self._model.criterion
            waits = criterion.horizon - len(drawn) + 1
            rewards[:, -1] += criterion.discount**waits * space.final[states]
        return _Steps(
            rewards,
            is_unfinished=not is_over[states].all(),
            rates=None if self._rates is None else self._rates[owners(outcomes.first)[met]],
            durations=None if outcomes.duration is None else outcomes.duration[met],
        )

    def _pairs(self, states: Ints, sides: Ints, step: int) -> Ints:
        phase = step % self._rules.shape[1]
        if self._coins:
            return self._coins[phase].draw(states, self._rng)
        return self._model.space.first_pair[states] + self._rules[sides, phase, states]

    def _idle_states(self) -> Bools:
        """Return the states from which the policy never earns or pays anything again."""
        mdp = self._model.table.mdp
        if self._model.criterion.kind != "total":
            return finished_states(mdp) & self._is_unpaid(np.ones(len(mdp.reward), bool))
        is_taken = np.zeros(len(mdp.reward), bool)
        for rule in self._rules.reshape(-1, self._rules.shape[-1]):
            is_taken[np.flatnonzero(rule) if self._coins else mdp.first_pair[:-1] + rule] = True
        moves = mdp.chain(1.0 * is_taken).transitions
        return np.isinf(steps_to(moves, ~self._is_unpaid(is_taken)))

    def _is_unpaid(self, pairs: Bools) -> Bools:
        """Return the states in which no outcome of any of these pairs has a reward."""
        pays = group_sum(1.0 * (self._outcomes.reward != 0), self._outcomes.first) * pairs
        return group_sum(pays, self._model.space.first_pair) == 0


def _recorded_totals(model: Model, policy: StepPolicy, extent: Extent) -> Totals:
    """Return the totals in continuous time, from a record of each tick."""
    steps = steps_needed(model, extent)
    root = score_stream(extent.seed)
    if _may_be_long(model):
        pilot = simulate_returns(model, policy, Plan(steps), FEWEST_PATHS, root)
        steps = min(steps, 3 * int(pilot.steps.max()) + 10)
    paths = _affordable(extent.paths, steps * (model.simulator.width + 6))
    walks = Walks.at(model, np.tile(np.arange(steps), (paths, 1)))
    found = simulate_returns(model, policy, Plan(steps), paths, root, walks=walks)
    is_unfinished = bool(found.unfinished.any())
    if model.duration:
        return _judged(model, _until_horizon(model, policy, walks), steps, is_unfinished)
    recorded = _Steps(walks.rewards, is_unfinished, _rates(model, walks.states, walks.actions))
    totals = _summed(model, recorded, extent, generator(extent.seed, "risk"))
    return _judged(model, totals, steps, is_unfinished)


def _rates(model: Model, states: Array, actions: Ints) -> Floats:
    """Return the maximised reward rate in each state, which is 0 where no action is taken."""
    rates = np.zeros(actions.shape)
    if model.forms.state_rates:
        is_live = actions >= 0
        rates[is_live] = model.sign * model.forms.state_rates(states[is_live], actions[is_live])
    return rates


def _until_horizon(model: Model, policy: StepPolicy, walks: Walks) -> Floats:
    """Return the totals where the horizon is a length of time, which the state keeps.

    A tick has paid its reward rate for the mean wait. Here it pays for the wait that led to it.
    """
    assert model.clock is not None
    layout = model.simulator.layout
    last = layout.numbers(walks.ends)
    last[:, -1] = np.minimum(last[:, -1], np.nextafter(model.duration, 0))
    ends = layout.vectors(last)
    last_actions = actions_in(model, policy, ends, np.zeros(len(ends), np.int64))

    times = layout.numbers(walks.states.reshape(-1, ends.shape[1]))[:, -1]
    times = np.maximum.accumulate(times.reshape(walks.actions.shape), axis=1)
    discount = model.stated.discount
    rates = _rates(model, walks.states, walks.actions)[:, 1:] * discount ** times[:, 1:]
    corrections = rates * (np.diff(times) - 1 / model.clock)
    last_rates = _rates(model, ends, last_actions) * discount**model.duration
    rest = last_rates * (model.duration - times[:, -1])
    return (walks.rewards.sum(axis=1) + corrections.sum(axis=1) + rest)[:, None]


def _summed(model: Model, steps: _Steps, extent: Extent, rng: Generator) -> Floats:
    """Return the totals of recorded steps, each of which takes its own time."""
    rewards = steps.rewards
    rates = np.zeros(rewards.shape) if steps.rates is None else steps.rates
    is_timed = model.clock and steps.durations is None  # by a clock, whose waits are exponential
    waits = np.ones(rewards.shape) if steps.durations is None else steps.durations
    if is_timed:
        clock = Clock.ticking_at(model.clock or 1, model.stated)
        waits = rng.exponential(1 / clock.rate, rewards.shape)
        rewards = (rewards - clock.flow * rates) / clock.lump
    times = np.cumsum(np.pad(waits, [(0, 0), (1, 0)]), axis=1)
    paid_at = times[:, 1:] if is_timed else times[:, :-1]

    if model.criterion.kind == "average":
        earned = [
            (rewards * (paid_at < edge) + rates * (edge - times[:, :-1]).clip(0, waits)).sum(axis=1)
            for edge in extent.edges
        ]
        return np.diff(np.column_stack(earned))
    discount = model.stated.discount
    if is_timed and discount < 1:
        waits = np.diff(discount**times) / math.log(discount)
    flowing = rates * waits if is_timed else 0.0
    return (rewards * discount**paid_at + flowing).sum(axis=1, keepdims=True)
