"""Holding an event model's compiled methods to their own Python, in states where a run has been."""

import math
import time
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.guards import GuardError
from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled, constant
from adprun.compiling.semantics import read_only
from adprun.core.arrays import Array, Floats, Ints
from adprun.core.errors import InputError
from adprun.models.events.interpreted import blamed_on
from adprun.models.events.statement import Statement
from adprun.models.events.stepping import (
    ALLOWED,
    FINAL,
    PROMISING,
    REWARD_RATE,
    STAGED,
    VARYING,
    VECTOR,
    WEIGHT,
    Events,
    features_of,
    own_width,
    stage_of,
    transition,
)
from adprun.models.probing import agree, spread_over
from adprun.models.simulator import CompiledSimulator

MOST_PROBES = 12_000  # a model with no more transitions than this has them all compared
MOST_SECONDS = 0.4
_PROMISING, _WEIGHT, _FLOW, _REWARD, _FINAL, _DONE = range(6)
_DESCRIBED = constant()


class Probes(NamedTuple):
    """Each row asks about one state, action and event, and has room for the compiled answers."""

    states: Array
    asked: Ints  # an action, which need not be allowed
    events: Array
    taken: Ints  # the first allowed one from there on, going round; or -1
    numbers: Floats
    successors: Array
    features: Floats
    cursor: Ints  # the row that is being answered


class Audit:
    def __init__(self, statement: Statement, simulator: CompiledSimulator) -> None:
        self._statement, self._simulator = statement, simulator

    def compile(self) -> None:
        """Every method, without running any."""
        self._loop(self._simulator.data.params, self._probes(self._simulator.data.starts, 0))

    def check(self, states: Array, count: int = MOST_PROBES) -> None:
        """States may leave out the stage. Raises an error that names a method's disagreement."""
        probes = self._answered(self._probes(states, count))
        deadline = time.process_time() + MOST_SECONDS
        sizes = np.abs(np.nan_to_num(probes.numbers[:, _REWARD], posinf=0.0, neginf=0.0))
        scale = float(np.median(sizes)) if len(sizes) else 0.0
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            # Where compiled code raises an error, a run that goes there fails by itself.
            for row in np.flatnonzero(probes.numbers[:, _DONE]).tolist():
                self._compare(probes, row, scale)
                if time.process_time() > deadline:
                    break

    def weights(self, states: Array, actions: Ints) -> Floats:
        """A row of the events' chances or rates for each state and action, where those vary."""
        law, count = self._statement.law, self._statement.law.most_events
        probes = self._probes(states[:1], len(states) * count, every=False)
        probes.states[:], probes.asked[:] = states.repeat(count, axis=0), actions.repeat(count)
        stages = probes.states[:, -1].clip(0, len(law.stages) - 1)
        numbers = np.arange(len(stages)) % count
        probes.events[:] = law.any_events(stages, np.random.default_rng(0), numbers)
        exists = numbers < np.array([len(stage[0].values) for stage in law.stages])[stages]
        weights = self._answered(probes).numbers[:, _WEIGHT].clip(0) * exists
        return weights.reshape(len(states), count)

    def objection(self, state: Ints, action: int, event: Any) -> str:
        """What a guard says of this step, if anything."""
        probes = self._probes(state[None], 1)
        probes.asked[:] = max(action, 0)
        probes.events[:] = probes.events if event is None else event
        try:
            self._loop(self._simulator.data.params, probes)
        except GuardError as error:
            return str(error)
        except Exception:
            return ""
        return ""

    @cached_property
    def _loop(self) -> Callable[..., None]:
        simulator = self._simulator
        described = simulator.source.feature_count > 0
        return specialise(_answer_all, {**simulator.code, _DESCRIBED: described})

    def _probes(self, states: Array, count: int, every: bool = True) -> Probes:
        """So many at random; or with `every`, one for each transition if there are no more."""
        law, simulator, rng = self._statement.law, self._simulator, np.random.default_rng(0)
        shape = len(states), simulator.actions, law.most_events
        if every and 0 < math.prod(shape) <= count:
            rows, asked, number = np.unravel_index(rng.permutation(math.prod(shape)), shape)
        else:
            rows, number = spread_over(states, count, rng), None
            asked = rng.integers(simulator.actions, size=count)
        vectors = np.zeros((len(rows), simulator.width), np.int64)
        vectors[:, -1] = rng.integers(self._statement.criterion.horizon + 1, size=len(rows))
        vectors[:, : states.shape[1]] = states[rows]
        stages = vectors[:, -1].clip(0, len(law.stages) - 1)
        return Probes(
            vectors,
            np.ascontiguousarray(asked, np.int64),
            law.any_events(stages, rng, number),
            np.full(len(rows), -1),
            np.zeros((len(rows), _DONE + 1)),
            vectors.copy(),
            np.zeros((len(rows), simulator.source.feature_count)),
            np.zeros(1, np.int64),
        )

    def _answered(self, probes: Probes) -> Probes:
        while probes.cursor[0] < len(probes.states):
            try:
                self._loop(self._simulator.data.params, probes)
            except Exception:
                probes.cursor[0] += 1
        return probes

    def _compare(self, probes: Probes, row: int, scale: float) -> None:
        statement, numbers = self._statement, probes.numbers[row].tolist()
        vector, asked, taken = probes.states[row].tolist(), probes.asked[row], probes.taken[row]
        state, stage = vector[: statement.width], vector[-1] * (len(vector) > statement.width)
        event = probes.events[row] if statement.law.is_vector else probes.events[row, 0].item()

        def expect(name: str, compiled: Any, *arguments: Any) -> None:
            if name in statement.methods:
                with blamed_on(statement, state, stage, *arguments):
                    plain = statement.call(name, state, *arguments, stage=stage)
                plain = bool(plain) if isinstance(compiled, bool) else plain
                if not agree(plain, compiled, scale * ("reward" in name)):
                    raise self._mismatch(name, plain, compiled, state, stage, *arguments)

        if 0 < statement.criterion.horizon <= stage:
            return expect("terminal_reward", numbers[_FINAL])
        expect("features", probes.features[row])
        if asked != taken:
            expect("allowed", False, int(asked))
        if (action := int(taken)) < 0:
            return None
        expect("allowed", True, action)
        expect("promising", bool(numbers[_PROMISING]), action)
        expect("reward_rate", numbers[_FLOW], action)
        expect("rate" if statement.is_timed else "chance", numbers[_WEIGHT], action, event)
        if numbers[_WEIGHT] > 0:
            with blamed_on(statement, state, stage, action, event):
                plain = statement.moved(state, action, event, stage, wary=False)
            moved = tuple(probes.successors[row, : statement.width].tolist()), numbers[_REWARD]
            if plain[0] != moved[0] or not agree(plain[1], moved[1], scale):
                said = (f"the state {each[0]} and {each[1]:.9g}" for each in (plain, moved))
                raise self._mismatch("transition", *said, state, stage, action, event)
        return None

    def _mismatch(self, name: str, *found: Any) -> InputError:
        plain, compiled, *place = found
        return InputError(
            f"In {self._statement.place(*place)}, {name} gives {plain} in Python, but {compiled} "
            "once it is compiled. The usual causes are a sum of NumPy's truth values (True + True "
            "is True; use int()), arrays of small integers, and a memory or dice of its own. "
            f"See {self._statement.line_of(name)}."
        )


@compiled
def _answer_all(model: Events, probes: Probes) -> None:
    for row in range(probes.cursor[0], len(probes.states)):
        probes.cursor[0], state, numbers = row, probes.states[row], probes.numbers[row]
        if STAGED and stage_of(state) >= model.horizon:
            numbers[_FINAL] = float(FINAL(model.own, read_only(state[: own_width(state)]), 0))
        else:
            _answer(model, probes, row)
        numbers[_DONE] = 1.0
    probes.cursor[0] = len(probes.states)


@compiled
def _answer(model: Events, probes: Probes, row: int) -> None:
    state, numbers, action = probes.states[row], probes.numbers[row], -1
    own, seen, stage = model.own, read_only(state[: own_width(state)]), stage_of(state)
    if _DESCRIBED:
        features_of(model, state, probes.features[row])
    for step in range(model.actions):
        if ALLOWED(own, seen, (probes.asked[row] + step) % model.actions, stage):
            action = probes.taken[row] = (probes.asked[row] + step) % model.actions
            break
    if action < 0:
        return
    numbers[_PROMISING] = bool(PROMISING(own, seen, action, stage))
    numbers[_FLOW] = 1.0 * REWARD_RATE(own, seen, action, 0)
    numbers[_WEIGHT] = 1.0
    if VARYING:
        numbers[_WEIGHT] = float(WEIGHT(own, seen, action, probes.events[row, 0], stage))
    if not numbers[_WEIGHT] > 0:
        return
    out = probes.successors[row]
    if VECTOR:
        numbers[_REWARD] = 1.0 * transition(model, state, action, probes.events[row], out)
    else:
        numbers[_REWARD] = 1.0 * transition(model, state, action, probes.events[row, 0], out)
