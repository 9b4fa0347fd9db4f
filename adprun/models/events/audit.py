"""Holding an event model's compiled methods to their own Python, in states where a run has been.

A *probe* is a state, an action and an event. Compiled code answers all the probes at once, with
what every method gives. Python is then asked the same, one probe at a time, until its time is up.
"""

import math
import warnings
from collections.abc import Callable
from functools import cached_property
from time import process_time
from typing import Any, NamedTuple, Self

import numpy as np

from adprun.compiling.guards import GuardError, read_only
from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled, constant
from adprun.core.arrays import Array, Floats, Ints
from adprun.core.errors import InputError
from adprun.models.events.interpreted import blamed_on
from adprun.models.events.statement import Statement
from adprun.models.events.stepping import (
    AMOUNT_RATE,
    ENDED,
    FEATURES,
    FINAL,
    HAS_QUANTITIES,
    PROMISING,
    REWARD_RATE,
    VARYING,
    WEIGHT,
    Events,
    amount_at,
    is_open,
    transition,
)
from adprun.models.layout import Layout
from adprun.models.purity import agree, spread_over
from adprun.models.simulator import CompiledSimulator

# A model with no more transitions than this has them all compared. A larger one has this many.
MOST_PROBES = 12_000
# Python's part stops after this many seconds of processor time.
MOST_SECONDS = 0.4
# At most this many actions are tried, in looking for one that is allowed.
MOST_TRIED = 20_000

# The columns of `Probes.numbers`. The last says that the row has been answered without an error.
_PROMISING, _WEIGHT, _FLOW, _REWARD, _FINAL, _ENDED, _DONE = range(7)
_DESCRIBED = constant()  # whether the model has features


class Probes(NamedTuple):
    """Each row asks about one state, action and event, and has room for the compiled answers."""

    states: Array
    times: Ints
    asked: Ints  # an action, which need not be allowed
    events: Array
    taken: Ints  # the first allowed one from there on, going round; or -1
    numbers: Floats
    successors: Array
    features: Floats
    amounts: Floats  # of the limits' quantities
    cursor: Ints  # the row that is being answered


class _Sizes(NamedTuple):
    """The usual size of each kind of answer, beside which a difference may be mere rounding."""

    reward: float
    weight: float
    features: float
    amounts: Floats

    @classmethod
    def of(cls, probes: Probes) -> Self:
        return cls(
            reward=_usual_size(probes.numbers[:, [_REWARD, _FLOW, _FINAL]]),
            weight=_usual_size(probes.numbers[:, _WEIGHT]),
            features=_usual_size(probes.features),
            amounts=np.array([_usual_size(column) for column in probes.amounts.T]),
        )


def _usual_size(numbers: Floats) -> float:
    sizes = np.abs(numbers[np.isfinite(numbers) & (numbers != 0)])
    return float(np.median(sizes)) if len(sizes) else 0.0


def _are_same_level(layout: Layout, plain: Any, compiled: Any) -> bool:
    """Return whether two states agree: whole coordinates exactly, and real ones up to rounding."""
    if layout.grid is None:
        return bool(plain[: layout.width] == compiled[: layout.width])
    coordinates = zip(layout.label(plain), layout.label(compiled), layout.grid.points, strict=True)
    return all(
        one == other if axis is None else agree(one, other, axis[-1] - axis[0])
        for one, other, axis in coordinates
    )


class MistranslatedError(InputError):
    """Our rewriting of a method has changed its meaning."""


class _MismatchError(InputError):
    """A method and its compiled form differ. The message says how, and `line` where."""

    line = ""


class Audit:
    """Compares a statement with its simulator, which is built only when it is first needed."""

    def __init__(self, statement: Statement, build: Callable[[], CompiledSimulator]) -> None:
        self._statement = statement
        self._build = build

    def compile(self) -> None:
        """Compile every method, without running any."""
        self._loop(self._simulator.params, self._probes(self._simulator.starts, None, 0))

    def check(self, states: Array, times: Ints | None, count: int = MOST_PROBES) -> None:
        """Raise an error that names a method's disagreement in these states, if there is one.

        They are tried at any times, if none are given.
        """
        probes = self._answered(self._probes(states, times, count))
        deadline = process_time() + MOST_SECONDS
        sizes = _Sizes.of(probes)
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            # Where compiled code raises an error, a run that goes there fails by itself.
            for row in np.flatnonzero(probes.numbers[:, _DONE]).tolist():
                try:
                    self._compare(self._statement, probes, row, sizes)
                except _MismatchError as mismatch:
                    raise self._explained(mismatch, probes, row, sizes) from None
                if process_time() > deadline:
                    break

    def _explained(
        self, mismatch: _MismatchError, probes: Probes, row: int, sizes: _Sizes
    ) -> InputError:
        """Return the error. It is ours if the rewritten method gives the compiled answer."""
        try:
            self._compare(self._statement.as_rewritten(), probes, row, sizes)
        except InputError:
            return InputError(
                f"{mismatch} Compiled code is known to differ in a sum of NumPy's truth values "
                "(True + True is True; use int()), in arrays of small integers, and where a model "
                "has a memory or dice of its own. If none of those applies, the fault is adprun's. "
                f"See {mismatch.line}."
            )
        return MistranslatedError(
            f"{mismatch} The fault is adprun's, which has rewritten the method wrongly for the "
            f"compiler. A plain loop in place of a generator avoids that. See {mismatch.line}."
        )

    def weights(self, states: Array, times: Ints, actions: Ints) -> Floats:
        """Return the events' chances or rates for each state and action, where those vary."""
        law = self._statement.law
        count = self._statement.law.most_events
        states, times, actions = (each.repeat(count, axis=0) for each in (states, times, actions))
        stages = law.number(times, actions)
        numbers = np.arange(len(times)) % count
        events = law.any_events(stages, np.random.default_rng(0), numbers)
        answered = self._answered(self._asking(states, times, actions, events))
        exists = numbers < np.array([len(stage[0].values) for stage in law.stages])[stages]
        return (answered.numbers[:, _WEIGHT].clip(0) * exists).reshape(-1, count)

    def objection(self, state: Ints, time: int, action: int, event: Any) -> str:
        """Return what a guard says of this step, or no text."""
        probes = self._probes(state[None], np.array([time]), 1)
        probes.asked[:] = max(action, 0)
        probes.events[:] = probes.events if event is None else event
        try:
            self._loop(self._simulator.params, probes)
        except GuardError as error:
            return str(error)
        except Exception:
            return ""
        return ""

    @cached_property
    def _simulator(self) -> CompiledSimulator:
        return self._build()

    @cached_property
    def _loop(self) -> Callable[..., None]:
        simulator = self._simulator
        described = simulator.feature_count > 0
        return specialise(_answer_all, {**simulator.code, _DESCRIBED: described})

    def _probes(self, states: Array, times: Ints | None, count: int) -> Probes:
        """Return one for each transition, or `count` at random if there are more than that."""
        law = self._statement.law
        simulator = self._simulator
        rng = np.random.default_rng(0)
        shape = len(states), simulator.actions, law.most_events
        if 0 < math.prod(shape) <= count:
            rows, asked, number = np.unravel_index(rng.permutation(math.prod(shape)), shape)
        else:
            rows = spread_over(states, count, rng)
            number = None
            asked = rng.integers(simulator.actions, size=count)
        times = (
            rng.integers(simulator.horizon + 1, size=len(rows)) if times is None else times[rows]
        )
        events = law.any_events(law.number(times, asked), rng, number)
        return self._asking(states[rows], times, asked, events)

    def _answered(self, probes: Probes) -> Probes:
        """Return the probes with the compiled answers, skipping any on which the code fails."""
        while probes.cursor[0] < len(probes.states):
            try:
                self._loop(self._simulator.params, probes)
            except Exception:
                probes.cursor[0] += 1
        return probes

    def _compare(self, statement: Statement, probes: Probes, row: int, sizes: _Sizes) -> None:
        """Ask Python about one probe, and raise a `_MismatchError` where it differs."""
        numbers = probes.numbers[row].tolist()
        scales = {
            **dict.fromkeys(("reward_rate", "terminal_reward"), sizes.reward),
            **dict.fromkeys(("chance", "rate"), sizes.weight),
            **dict(zip(statement.quantities, sizes.amounts.tolist(), strict=True)),
            "features": sizes.features,
        }
        state = probes.states[row].tolist()
        stage = int(probes.times[row])
        asked = probes.asked[row]
        taken = probes.taken[row]
        event = probes.events[row] if statement.law.is_vector else probes.events[row, 0].item()

        def expect(name: str, compiled: Any, action: int = -1, event: Any = None) -> None:
            arguments = action, event
            if name in statement.methods or (name == "allowed" and statement.stops_itself):
                with blamed_on(statement, state, stage, *arguments):
                    if name == "allowed":
                        plain = statement.allows(state, action, stage)
                    else:
                        plain = statement.call(name, state, *arguments, stage=stage)
                name = name if name in statement.methods else "ended"
                plain = bool(plain) if isinstance(compiled, bool) else plain
                if not agree(plain, compiled, scales.get(name, 0.0)):
                    raise self._mismatch(name, plain, compiled, state, stage, *arguments)

        if 0 < statement.criterion.horizon <= stage:
            return expect("terminal_reward", numbers[_FINAL])
        if statement.duration:
            expect("terminal_reward", numbers[_FINAL])
        expect("features", probes.features[row])
        if asked != taken:
            expect("allowed", False, int(asked))
        if (action := int(taken)) < 0:
            return expect("ended", bool(numbers[_ENDED])) if statement.has_dead_ends else None
        expect("allowed", True, action)
        expect("promising", bool(numbers[_PROMISING]), action)
        expect("reward_rate", numbers[_FLOW], action)
        if statement.law.per_stage > 1 and asked != taken:
            return None  # the event is another action's
        expect("rate" if statement.is_timed else "chance", numbers[_WEIGHT], action, event)
        if numbers[_WEIGHT] > 0:
            for name, amount in zip(
                statement.quantities, probes.amounts[row].tolist(), strict=True
            ):
                expect(name, amount, action, event)
            with blamed_on(statement, state, stage, action, event):
                plain = statement.moved(state, action, event, stage, wary=False)
            moved = tuple(probes.successors[row].tolist()), numbers[_REWARD]
            label = statement.layout.label
            world = statement.world
            is_same = _are_same_level(statement.layout, plain[0], moved[0])
            if not (is_same and agree(plain[1], moved[1], sizes.reward)):
                said = (f"the state {label(each[0])} and {each[1]:.9g}" for each in (plain, moved))
                raise self._mismatch("transition", *said, state, stage, action, event)
            if world:
                before, *after = world.numbers([state, plain[0], moved[0]])
                if not all(map(agree, *after, np.abs(before) + np.abs(after[1]).max())):
                    raise self._mismatch("evolve", *after, state, stage, -1, event)
        return None

    def _mismatch(self, name: str, *found: Any) -> InputError:
        plain, compiled, *place = found
        mismatch = _MismatchError(
            f"In {self._statement.place(*place)}, {name} gives {plain} in Python, but {compiled} "
            "once it is compiled."
        )
        mismatch.line = self._statement.line_of(name)
        return mismatch

    def _asking(self, states: Array, times: Ints, actions: Ints, events: Array) -> Probes:
        states, times, actions = (
            np.array(a, np.int64, order="C") for a in (states, times, actions)
        )
        return Probes(
            states,
            times,
            actions,
            events,
            taken=np.full(len(states), -1),
            numbers=np.zeros((len(states), _DONE + 1)),
            successors=states.copy(),
            features=np.zeros((len(states), self._simulator.feature_count)),
            amounts=np.zeros((len(states), len(self._statement.quantities))),
            cursor=np.zeros(1, np.int64),
        )


@compiled
def _answer_all(model: Events, probes: Probes) -> None:
    for row in range(probes.cursor[0], len(probes.states)):
        probes.cursor[0] = row
        numbers = probes.numbers[row]
        is_over = 0 < model.horizon <= probes.times[row]
        if is_over or model.duration:
            numbers[_FINAL] = float(FINAL(model.own, read_only(probes.states[row]), model.horizon))
        if not is_over:
            _answer(model, probes, row)
        numbers[_DONE] = 1.0
    probes.cursor[0] = len(probes.states)


@compiled
def _answer(model: Events, probes: Probes, row: int) -> None:
    """Write what each method gives for one probe before the horizon."""
    state = probes.states[row]
    numbers = probes.numbers[row]
    action = -1
    settings = model.own
    seen = read_only(state)
    stage = probes.times[row]
    if _DESCRIBED:
        FEATURES(settings, seen, stage, probes.features[row])
    for step in range(min(model.actions, MOST_TRIED)):
        if is_open(settings, seen, (probes.asked[row] + step) % model.actions, stage):
            action = probes.taken[row] = (probes.asked[row] + step) % model.actions
            break
    if action < 0:
        numbers[_ENDED] = bool(ENDED(settings, seen, stage))
        return
    numbers[_PROMISING] = bool(PROMISING(settings, seen, action, stage))
    numbers[_FLOW] = 1.0 * REWARD_RATE(settings, seen, action, stage)
    numbers[_WEIGHT] = 1.0
    if VARYING:
        numbers[_WEIGHT] = float(WEIGHT(settings, seen, action, probes.events[row, 0], stage))
    if not numbers[_WEIGHT] > 0:
        return
    event = probes.events[row]
    out = probes.successors[row]
    if HAS_QUANTITIES:
        for k in range(probes.amounts.shape[1]):
            rate = AMOUNT_RATE(settings, k, seen, action, 0, stage)
            probes.amounts[row, k] = rate + amount_at(model, k, state, stage, action, event)
    numbers[_REWARD] = 1.0 * transition(model, state, stage, action, event, out)
