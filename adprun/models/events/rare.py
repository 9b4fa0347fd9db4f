"""An event model's cut tails, and its rare events: made likely to see their worth, or left out.

A tail's chance is negligible, but what happens out there may not be. So a *probe* takes a step with
the last value kept, and with values ever further beyond it, and follows each for a while. Those
values are the *rungs* of a *ladder*. The differences in reward, weighed by their chances, sum to
the tail's *weight*. This is measured in sampled states, and not proved. A limit's quantity is
summed along the same steps, and has a weight of its own.
"""

import functools
import math
import random
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.streams import draws_from
from adprun.core.arrays import EPSILON, Array, Floats, Ints
from adprun.core.environment import TailWeights
from adprun.core.errors import InputError
from adprun.models.events.laws import MOST_VALUES, Component, EventLaw
from adprun.models.events.statement import Statement
from adprun.models.events.stepping import Events
from adprun.models.simulator import CompiledSimulator, Forcing, by_draws

# This many probes in all, and at least this many for each group. More would find rarer states.
PROBES = 24
FEWEST_PROBES = 3
# The components are split into at most this many groups, whose tails are tried together.
GROUPS = 8
# A probe takes this many steps, to see costs that come late, such as that of a backlog.
FOLLOWED_STEPS = 3
# It looks among this many actions for one that is allowed.
TRIED_ACTIONS = 50
# Each rung lies this many times further out than the last. Closer rungs take longer.
RUNG = 1.5
# The last lies this many times as far out as the values that were kept are many, or a few thousand.
FURTHEST = 4
# A tail that weighs more than this share of a usual reward is cut further out.
HARMLESS = 1e-10
# The allowance for a tail is this many times the greatest weight that was seen.
SURE = 2.0

# When events are forced, this many components on average have all their values made equally likely.
# More would meet rare pairs of values, and make the weights noisier.
FLATTENED = 2
# At most this many events are weighed for that, where their chances depend on the state.
MOST_WEIGHED = 200_000


class _Rung(NamedTuple):
    distance: int
    worth: float  # of the values since the last rung


class _Tails(NamedTuple):
    """What the probes have shown of the reward, or of one quantity, in one group of components."""

    column: int  # 0 for the reward, and then the quantities in turn
    components: list[int]
    ladders: list[list[_Rung]]  # one for each probe and side
    usual: float  # the size of a usual step's term


def cut_tails(
    statement: Statement, sample: Callable[[], tuple[Array, Ints | None]], at_once: bool
) -> TailWeights | None:
    """Settle where the laws' tails are cut, and return what weighs the rest; None if none is cut.

    `sample` gives some states and their times. If it is done `at_once`, a heavy tail is cut further
    out, and a sum without a mean is refused. Our own models need neither.
    """
    if not any(part.sides for stage in statement.law.stages for part in stage):
        return None
    near = functools.cache(lambda: list(_tails(statement, *sample())))
    if at_once:
        if _deepen_cuts(statement, near()):
            near.cache_clear()
        _summed(statement, near())

    def weights(states: Array | None, times: Ints | None) -> Floats:
        nearby = _summed(statement, near())
        if states is None:
            return nearby
        return np.maximum(nearby, _summed(statement, _tails(statement, states, times)))

    return weights


def most_exposed(
    statement: Statement, actions: Mapping[tuple[int, Any], Iterable[int]]
) -> tuple[int, Any] | None:
    """Return the stage and state in which an event far beyond a cut gains or loses most.

    `actions` holds those allowed at every listed stage and state. One step of each is far cheaper
    than their probes. It is None if some step is not defined, or leads to a state not listed: there
    is then no telling.
    """
    listed = {state for _, state in actions}
    far_events = functools.cache(functools.partial(_far_events, statement.law))
    exposure = dict.fromkeys(actions, -1.0)
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            for (stage, state), allowed in actions.items():
                for action, event in product(allowed, far_events(stage)):
                    following, reward = statement.moved(state, action, event, stage, wary=False)
                    if following not in listed or not math.isfinite(reward):
                        return None
                    exposure[stage, state] = max(exposure[stage, state], abs(reward))
    except Exception:
        return None
    return max(exposure, key=exposure.__getitem__)


def _far_events(law: EventLaw, stage: int) -> list[Any]:
    """Return for each cut tail the likeliest event, with that one component far beyond the cut."""
    parts = law.stages[min(stage, len(law.stages) - 1)]
    events = []
    for number, part in enumerate(parts):
        for side in part.sides:
            event: Array = _likeliest(parts).astype(law.kind)
            event[number] = part.end(side) + side * FURTHEST * len(part.values)
            events.append(event if law.is_vector else event.item())
    return events


def _likeliest(parts: list[Component]) -> Array:
    return np.array([part.values[part.chances.argmax()] for part in parts])


def _deepen_cuts(statement: Statement, found: Iterable[_Tails]) -> bool:
    """Keep more values of each law whose tail matters, if that would do. Return whether any did."""
    is_total = statement.criterion.kind == "total"  # whose steps are too many to count
    distances: dict[tuple[int, ...], int] = {}
    for _, components, ladders, usual in found:
        heavy = [ladder for ladder in ladders if is_total or _weight(ladder) > HARMLESS * usual]
        needed = [_far_enough(ladder, EPSILON * usual) for ladder in heavy]
        distances[tuple(components)] = max(distances.get(tuple(components), 0), 0, *needed)
    for group, distance in distances.items():
        if distance:
            statement.law = statement.law.deepened(group, distance)
    return any(distances.values())


def _summed(statement: Statement, found: Iterable[_Tails]) -> Floats:
    """Return the most that the cut tails could add to a step.

    The first number is for the reward, and the others are for the limits' quantities.
    """
    weights = np.zeros(1 + len(statement.quantities))
    for tails in found:
        weights[tails.column] += SURE * max(map(_weight, tails.ladders), default=0.0)
    for name, weight in zip(["transition", *statement.quantities], weights, strict=True):
        if not np.isfinite(weight):
            terms = "rewards" if name == "transition" else f"amounts of {name}"
            raise InputError(
                f"The {terms} grow as fast as the tail of the events' law shrinks, so they may "
                f"have no mean. Cap the event in {name}. See {statement.line_of(name)}."
            )
    return weights


def _weight(ladder: list[_Rung]) -> float:
    """Return a tail's weight. What lies beyond the last rung is taken to shrink as that one did."""
    before, last = ([0.0, 0.0] + [rung.worth for rung in ladder])[-2:]
    total = sum(rung.worth for rung in ladder)
    if last <= 1e-6 * total or not before:
        return total
    return total + last * last / (before - last) if last < 0.98 * before else np.inf


def _far_enough(ladder: list[_Rung], negligible: float) -> int:
    """Return the distance beyond which the weight is negligible.

    If there is none, it is the last rung's where that takes in nearly all the weight, and else 0.
    """
    beyond = np.cumsum([rung.worth for rung in ladder][::-1])[::-1].tolist()
    distances = [0, *(rung.distance for rung in ladder)]
    for distance, weight in zip(distances, beyond, strict=False):
        if weight <= negligible:
            return distance
    last_will_help = len(beyond) > 1 and beyond[-1] < 1e-3 * beyond[0]
    return distances[-1] if last_will_help else 0


def _tails(statement: Statement, states: Array, times: Ints | None) -> Iterator[_Tails]:
    """Yield what probes in some of these states show, for each group and each column."""
    law = statement.law
    rng = random.Random(0)
    cut = [k for k in range(law.components) if any(stage[k].sides for stage in law.stages)]
    groups = [cut[k::GROUPS] for k in range(min(len(cut), GROUPS))]
    for group in groups if len(states) else ():
        probes = _probes(statement, states, times, max(FEWEST_PROBES, PROBES // len(groups)), rng)
        for column in range(1 + len(statement.quantities)):
            ladders = []
            sizes = [0.0]
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                for probe in probes:
                    if (usual := probe.worth(probe.usual, column)) is not None:
                        sizes.append(abs(usual) / FOLLOWED_STEPS)
                        ladders += [probe.ladder(group, side, column) for side in (-1, 1)]
            yield _Tails(column, group, ladders, float(np.mean(sizes)))


def _probes(
    statement: Statement, states: Array, times: Ints | None, count: int, rng: random.Random
) -> list["_Probe"]:
    """Return one for each state and action if those are few; else so many, that take turns."""
    actions = rng.sample(range(len(statement.labels)), min(len(statement.labels), TRIED_ACTIONS))
    if len(states) * len(actions) <= count:
        rows = np.arange(len(states)).repeat(len(actions)).tolist()
    else:
        rows = [rng.randrange(len(states)) for _ in range(count)]
    probes = []
    for number, row in enumerate(rows):
        stage = rng.randrange(statement.criterion.horizon or 1) if times is None else times[row]
        turn = number % len(actions)
        preferred = actions[turn:] + actions[:turn]
        probes.append(_Probe(statement, tuple(states[row].tolist()), int(stage), preferred))
    return probes


class _Probe:
    """A few steps from one state, each with the first of some actions that is allowed."""

    def __init__(
        self, statement: Statement, state: tuple[int, ...], stage: int, actions: list[int]
    ) -> None:
        self._statement = statement
        self._state = state
        self._stage = stage
        self._actions = actions
        stages = statement.law.stages
        self._parts: list[Component] = stages[min(self._stage, len(stages) - 1)]
        self.usual = _likeliest(self._parts)
        # Most far events lead to the same few states, such as an empty shelf.
        self._chosen: dict[tuple[tuple[int, ...], int], int | None] = {}
        self._rests: dict[tuple[tuple[int, ...], int], float] = {}

    def ladder(self, group: list[int], side: int, column: int) -> list[_Rung]:
        """Return the rungs on one side, until the chances underflow or the model fails."""
        parts = {k: self._parts[k] for k in group if side in self._parts[k].sides}
        if not parts:
            return []
        furthest = min(MOST_VALUES, FURTHEST * max(500, *(len(p.values) for p in parts.values())))
        steps = np.arange(int(np.log(furthest) / np.log(RUNG)) + 1)
        distances = np.unique(np.append(0, np.ceil(RUNG**steps))).astype(int)
        chances = np.sum([part.beyond(side, distances) for part in parts.values()], axis=0)
        event = self.usual.copy()
        worths = list[float]()
        for distance in distances[chances > 1e-290]:
            event[list(parts)] = [part.end(side) + side * distance for part in parts.values()]
            if (worth := self.worth(event, column)) is None:
                break
            worths.append(worth)
        return _rungs(distances, chances, np.array(worths))

    def worth(self, event: Array, column: int) -> float | None:
        """Return that of a step with this event and a few usual ones; None if there is no such."""
        try:
            following, term = self._step(self._state, self._stage, event, column)
            if (following, column) not in self._rests:
                self._rests[following, column] = self._rest(following, column)
        except Exception:
            return None
        total = term + self._rests[following, column]
        return total if math.isfinite(total) else None

    def _rest(self, state: tuple[int, ...], column: int) -> float:
        """Return the worth of the usual steps that follow the first."""
        total = 0.0
        stop = min(self._stage + FOLLOWED_STEPS, self._statement.criterion.horizon or math.inf)
        for stage in range(self._stage + 1, int(stop)):
            if self._action(state, stage) is None:
                break
            state, term = self._step(state, stage, self.usual, column)
            total += term
        return total

    def _action(self, state: tuple[int, ...], stage: int) -> int | None:
        if (state, stage) not in self._chosen:
            allowed = (a for a in self._actions if self._statement.allows(state, a, stage))
            self._chosen[state, stage] = next(allowed, None)
        return self._chosen[state, stage]

    def _step(
        self, state: tuple[int, ...], stage: int, event: Array, column: int
    ) -> tuple[tuple[int, ...], float]:
        """Return the next state, and the step's reward or quantity. It is NaN at an end."""
        statement = self._statement
        action = self._action(state, stage)
        if action is None:
            return state, math.nan
        drawn: Any = event.astype(statement.law.kind)
        drawn = drawn if statement.law.is_vector else drawn.item()
        following, term = statement.moved(state, action, drawn, stage, wary=False)
        if column:
            name = statement.quantities[column - 1]
            term = float(statement.call(name, state, action, drawn, stage))
        elif stage + 1 == statement.criterion.horizon and "terminal_reward" in statement.methods:
            term += statement.terminal_reward(following)
        return following, term


def _rungs(distances: Any, chances: Floats, worths: Floats) -> list[_Rung]:
    """Return the rungs. Each value between two is taken to weigh as much as the heavier of them."""
    each = np.abs(worths - worths[:1]) * chances[: len(worths)]
    between = np.maximum(each[:-1], each[1:]) * np.diff(distances[: len(worths)])
    return list(map(_Rung, distances[1:].tolist(), between.tolist()))


def with_rare_events(
    simulator: CompiledSimulator, law: EventLaw, weigh: Callable[[Array, Ints, Ints], Floats] | None
) -> CompiledSimulator:
    """Return the simulator with its ways to force rare events, and to leave them out.

    `weigh` gives a row of chances or rates for each state and action, if the law varies.
    """
    params = simulator.params

    def force(states: Array, times: Ints, actions: Ints, rng: np.random.Generator) -> Forcing:
        if weigh is None:
            return _flattened(params, law, times * params.law_stride, rng)
        return _one_by_one(weigh, simulator, states, times, actions, rng)

    def without(rarity: float) -> Events:
        return _reweighed(params, law, lambda part: part.chances * (_rarities(part) > rarity))[0]

    return replace(simulator, force=force, without=None if weigh else without)


def _rarities(part: Component) -> Floats:
    """Return each value's chance. A continuous law's tiny cell is as rare as the tail it begins."""
    if not part.is_continuous:
        return part.chances
    return np.minimum(np.cumsum(part.chances), np.cumsum(part.chances[::-1])[::-1])


def _reweighed(
    params: Events, law: EventLaw, change: Callable[[Component], Floats]
) -> tuple[Events, Any]:
    """Return `params` that draw by changed chances; and the true chances and the new, as drawn."""

    def changed(part: Component) -> Floats:
        new = change(part) if change(part).any() else part.chances
        return new / new.sum()

    true = [part.chances for part in law.in_drawing_order]
    new = list(map(changed, law.in_drawing_order))
    return params._replace(drawn=law.drawn_with(new)), map(np.concatenate, (true, new))


def _flattened(params: Events, law: EventLaw, stages: Ints, rng: np.random.Generator) -> Forcing:
    """Return the forcing of a fixed law, by mixing each component's law with an even one."""
    share = min(0.9, FLATTENED / law.components)
    altered, (true, new) = _reweighed(
        params, law, lambda part: (1 - share) * part.chances + share / len(part.chances)
    )
    seeds = rng.integers(2**64, size=len(stages), dtype=np.uint64)
    weights = np.ones(len(seeds))
    rarity = np.ones(len(seeds))
    drawn = altered.drawn
    # Adding each component's number to its cumulative chances makes one rising sequence.
    rising = drawn.cumulative + np.repeat(np.arange(len(drawn.first) - 1), np.diff(drawn.first))
    rare = np.concatenate(list(map(_rarities, law.in_drawing_order)))
    for component, draws in enumerate(draws_from(seeds, law.components).T):
        rows = np.searchsorted(rising, stages * law.components + component + draws, "right")
        weights = weights * true[rows] / new[rows]
        rarity = np.minimum(rarity, rare[rows])
    return Forcing(seeds, weights, rarity, altered)


def _one_by_one(
    weigh: Callable[[Array, Ints, Ints], Floats],
    simulator: CompiledSimulator,
    states: Array,
    times: Ints,
    actions: Ints,
    rng: np.random.Generator,
) -> Forcing:
    """Return the forcing of a law that varies, by picking evenly among each step's possible events.

    If there are many events, only the first rows are weighed, and they stand for all.
    """
    count = min(len(states), max(100, MOST_WEIGHED // simulator.outcomes))
    chances = weigh(states[:count], times[:count], actions[:count]) / simulator.params.clock
    picked = np.arange(count), (rng.random(chances.shape) * (chances > 0)).argmax(axis=1)
    draws = chances.cumsum(axis=1)[picked] - chances[picked] / 2
    choices = (chances > 0).sum(axis=1) * len(states) / count
    columns = draws, chances[picked], choices
    return by_draws(*(np.pad(column, (0, len(states) - count)) for column in columns))
