"""From an event model's methods to its compiled simulator, or to the reason why there is none.

`stepping` calls every method in one way: with the model's `settings` in the place of `self`, the
state, the action's id, the event as the law numbers it, and the stage. Each of the user's methods
is wrapped, in a few small functions that numba inlines, to get what it asks for from those.
"""

import inspect
import math
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba import types

from adprun.compiling.intrinsics import stack_vector
from adprun.compiling.loops import CHECKED, MEMBERS, Code, compiled
from adprun.compiling.methods import bind, with_field
from adprun.compiling.rewriting import rewritten
from adprun.compiling.sequences import STATE_WIDTH, settle
from adprun.compiling.sharing import STATE, Hint, Late
from adprun.compiling.syntax import definition_of
from adprun.core.arrays import Array, Floats, Ints
from adprun.core.environment import is_built_in, sign_of
from adprun.core.errors import InputError
from adprun.models.beliefs import leaf_names
from adprun.models.choices import Choices, decoder
from adprun.models.clock import Clock
from adprun.models.events.costs import compiled_work
from adprun.models.events.laws import EventLaw
from adprun.models.events.statement import Statement
from adprun.models.events.stepping import (
    ALIKE,
    ALLOWED,
    AMOUNT,
    AMOUNT_RATE,
    BY_ACTION,
    COMPONENTS,
    ENDED,
    EVOLVE,
    FEATURES,
    FINAL,
    GUARDED,
    HAS_QUANTITIES,
    HAS_WORLD,
    IS_SMOOTH,
    KEEPS_TIME,
    LENGTH,
    MASKS,
    PAYS_IN_WORLD,
    PROMISING,
    REWARD_RATE,
    SHORT,
    SMOOTH,
    STOPS,
    TIMED,
    TRANSITION,
    VARYING,
    VECTOR,
    WEIGHT,
    Events,
    allows,
    allows_nothing,
    charge_dead_end,
    decide_in_world,
    draw_and_move,
    draw_event,
    evolve_by,
    list_promising,
    move_by,
    one_outcome,
    outcome_in_time,
    pay_at_horizon,
    promises,
    step_by_weights,
    step_in_time,
    weigh_outcomes,
    write_own_features,
)
from adprun.models.faults import UNKNOWN_LINE, users_line
from adprun.models.layout import deciding, moving, on_whole_state
from adprun.models.simulator import LISTED_ACTIONS, CompiledSimulator, copy
from adprun.models.worlds import evolving

FEW_ACTIONS = 64  # that `feasible` gives, where they are too many to list
ENDLESS_STEPS = 100  # that a dead end is charged for, where neither horizon nor discount says
MOST_LOOKED_AHEAD = 4_096  # events; with more, look-ahead samples them
# What a stored policy keeps of `Events`, after the model's own numbers. The first releases
# numbered them in this order, with three more that are no longer read; so only add at the end.
_STORED = (
    *("", "", "model.law_stride", ""),
    *(f"model.listed.{name}" for name in ("first", "values", "chances")),
    *(f"model.drawn.{name}" for name in ("first", "values", "cumulative", "guide")),
    *("model.clock", "model.lump", "model.flow"),
)
_MENDS = {
    "super": "Call the base class by name, as in Base.transition(self, state, action, event).",
    "scipy": "Of SciPy, only the pmf, cdf and sf of poisson, binom, nbinom and geom compile. Work "
    "out anything else beforehand, and store it on self as an array.",
}
_GENERAL_MEND = (
    "Keep to numbers, tuples, NumPy arrays, loops and the math module, and give each variable one "
    "type. Work out anything else beforehand, and store it on self as an array."
)


def simulator_of(
    statement: Statement, kernels: Mapping[str, Any], clock: Clock
) -> CompiledSimulator:
    """Return the simulator. `kernels` are fields of it that a built-in model has tuned by hand."""
    law = statement.law
    horizon = statement.criterion.horizon
    actions = len(statement.labels)
    methods = [getattr(method, "__func__", method) for method in statement.methods.values()]
    tuned = [kernel.py_func for kernel in kernels.values() if callable(kernel)]
    binding = bind(statement.env, methods + tuned)
    if law.label_table is not None:
        binding = binding._replace(data=with_field(binding.data, "_events", law.label_table))
    if law.mixing is not None:
        binding = binding._replace(data=with_field(binding.data, "_mixing", law.mixing))
    code = _code(statement)
    if not (kernels or is_built_in(type(statement.env))):  # only users' models are edited
        code = {**code, **_late(code, statement, type(binding.data))}
    weights = np.array(list(statement.start.values()))
    simulator = CompiledSimulator(
        params=Events(
            own=binding.data,
            actions=actions,
            horizon=horizon,
            law_stride=int(law.is_staged),
            listed=law.listed,
            drawn=law.drawn,
            clock=float(clock.rate),
            lump=float(clock.lump),
            flow=float(clock.flow),
            dead_end_worth=_dead_end_worth(statement),
            duration=statement.duration,
            decay=-math.log(statement.stated.discount) if statement.duration else 0.0,
        ),
        starts=np.array(list(statement.start), np.int64),
        start_weights=weights / weights.sum(),
        horizon=horizon,
        sign=sign_of(statement.env),
        action_labels=statement.labels,
        most_feasible=actions if actions <= LISTED_ACTIONS else FEW_ACTIONS,
        has_ended=allows_nothing,
        feasible=list_promising,
        is_candidate=promises,
        is_allowed=allows,
        step=step_by_weights if statement.varies else draw_and_move,
        weigh=weigh_outcomes if statement.varies else None,
        final_reward=pay_at_horizon,
        end_penalty=charge_dead_end if statement.has_dead_ends else None,
        features=write_own_features if "features" in statement.methods else None,
        feature_count=_feature_count(statement),
        shows_stage=horizon > 0,
        grid=statement.grid,
        world=statement.layout.world,
        move_work=compiled_work(statement.move_lines),
        weighing_work=statement.varies * law.most_events * compiled_work(statement.weight_lines),
        stored_params=[*leaf_names(binding.data, "model.own"), *_STORED],
        own_code={MEMBERS: binding.members, **code},
    )
    if not statement.varies:
        event: Array = np.zeros(law.components, law.kind)
        simulator = replace(simulator, draw=draw_event, move=move_by, example_event=event)
    if statement.world:
        simulator = replace(simulator, decide=decide_in_world, evolve=evolve_by)
    if law.can_be_listed and simulator.lists_actions:
        outcomes = law.most_events + statement.is_timed  # a tick may also change nothing
        is_quick = outcomes <= MOST_LOOKED_AHEAD
        simulator = replace(
            simulator, outcome=one_outcome, outcomes=outcomes, lists_quickly=is_quick
        )
    if statement.duration:
        simulator = replace(
            simulator,
            step=step_in_time,
            outcome=outcome_in_time,
            weigh=None,
            is_coarse=True,  # its outcomes leave out the wait
            example_event=np.zeros(2, np.uint64),  # a step takes two draws
        )
    return replace(simulator, **kernels)


def _dead_end_worth(statement: Statement) -> float:
    """Return a finite stand-in for minus infinity, which is worse than any path that was seen.

    Learners fit values, so they need a number. It only guides them: a score charges the infinity.
    """
    criterion = statement.criterion
    steps = 1 / (1 - criterion.discount) if criterion.kind == "discounted" else ENDLESS_STEPS
    return -2.0 * (criterion.horizon or steps) * (statement.largest_reward or 1.0)


def _feature_count(statement: Statement) -> int:
    if "features" not in statement.methods:
        return 0
    features = np.asarray(statement.call("features", next(iter(statement.start))))
    if features.ndim != 1 or not features.size:
        raise InputError(f"features(state) must return a sequence of numbers, not {features}.")
    return len(features)


def _compiled_method(statement: Statement, name: str) -> Any:
    """Return a method as `stepping` calls it: with `self`, the usual things' ids, and the stage."""
    signature = statement.signatures[name]
    law = statement.law
    world = statement.world
    if not inspect.ismethod(signature.function):
        raise InputError(f"{name} must be an ordinary method, with self as its first argument.")
    is_users_transition = name == "transition" and not is_built_in(type(statement.env))
    plain = signature.function.__func__
    if is_users_transition and statement.moves_first_argument:
        plain = rewritten(plain, in_place=True)
    others = [thing for thing in ("action", "event") if signature.takes(thing)]
    if name in statement.quantities:
        others = ["action", "event"]

    layout = statement.layout
    if layout.is_whole:
        function = signature.unbound("state", *others, "stage", function=plain)
    elif world and name == "evolve":
        function = evolving(signature.unbound("world", "event", "stage"), world)
    else:
        transiting = deciding if world else moving
        wrap = transiting if name == "transition" else on_whole_state
        function = wrap(
            signature.unbound("state", "world", *others, "stage", function=plain), layout
        )

    if "action" in others and isinstance(statement.labels, Choices):
        has_event_place = name == "transition" or "event" in others
        function = _with_action(function, has_event_place, decoder(statement.labels))
    if signature.takes("event") and law.labels is not None:
        function = _with_event(function, law)
    if signature.takes("event") and law.mixing is not None:
        function = _with_mixed_event(function, law.components)
    return _settling(function) if is_users_transition and layout.is_whole else function


def _code(statement: Statement) -> Code:
    """Return what fills each placeholder of `stepping`."""

    def filled(name: str, default: Any = None) -> Any:
        return _compiled_method(statement, name) if name in statement.methods else default

    law = statement.law
    is_users = not is_built_in(type(statement.env))
    world = statement.world
    is_whole = statement.layout.is_whole

    amounts: Any = _no_amount
    rates: Any = _no_amount
    for number, name in enumerate(statement.quantities):
        if statement.takes(name, "event") or not statement.is_timed:
            amounts = _or_else(number, filled(name), amounts)
        else:
            rates = _or_else(number, filled(name), rates)
    counts = {len(part.values) for stage in law.stages for part in stage}
    return {
        ALLOWED: filled("allowed", _always),
        PROMISING: filled("promising", _always),
        ENDED: filled("ended") if statement.stops_itself or statement.has_dead_ends else _goes_on,
        STOPS: statement.stops_itself,
        TRANSITION: filled("transition"),
        WEIGHT: filled("rate", filled("chance", _weightless)),
        REWARD_RATE: filled("reward_rate", _no_reward_rate),
        FINAL: filled("terminal_reward", _no_final_reward),
        FEATURES: _writing(filled("features")) if "features" in statement.methods else None,
        EVOLVE: filled("evolve"),
        HAS_WORLD: world is not None,
        KEEPS_TIME: statement.duration > 0,
        PAYS_IN_WORLD: statement.evolves_after(statement.criterion.horizon - 1),
        HAS_QUANTITIES: bool(statement.quantities),
        AMOUNT: amounts,
        AMOUNT_RATE: rates,
        VARYING: statement.varies,
        TIMED: statement.is_timed,
        MASKS: bool(statement.methods.keys() & {"allowed", "promising"}) or statement.stops_itself,
        BY_ACTION: law.per_stage > 1,
        IS_SMOOTH: law.is_continuous,
        SMOOTH: np.array(
            [part.is_continuous for part in law.in_drawing_order if law.is_continuous]
        ),
        STATE_WIDTH: statement.width,
        VECTOR: law.is_vector,
        COMPONENTS: law.components,
        ALIKE: world is not None and law.has_alike_components,
        LENGTH: Hint(statement.width * (statement.width == law.components and is_whole)),
        SHORT: Hint(max(counts) if len(counts) == 1 and max(counts) <= 4 else 0),
        GUARDED: is_users,
        CHECKED: is_users,
    }


def _late(code: Code, statement: Statement, owner: type) -> Code:
    """Return the user's methods as shared loops call them, with the types that `stepping` gives."""
    law = statement.law
    whole = types.int64
    real = types.float64
    number = numba.from_dtype(np.dtype(law.kind))
    event, seen = (number[::1], number[::1].copy(readonly=True)) if law.is_vector else (number,) * 2
    asked = STATE, whole, whole
    others = {
        ALLOWED: asked,
        PROMISING: asked,
        TRANSITION: (whole[::1], whole, STATE if statement.world else event, whole),
        WEIGHT: (STATE, whole, number, whole),
        REWARD_RATE: asked,
        FINAL: (STATE, whole),
        FEATURES: (STATE, whole, real[::1]),
        EVOLVE: (whole[::1], whole, event, whole),
        AMOUNT: (whole, STATE, whole, seen, whole),
        AMOUNT_RATE: (whole, STATE, whole, whole, whole),
        ENDED: (STATE, whole),
    }
    return {
        name: Late(code[name], owner, slot, kinds, is_test=name in (ALLOWED, PROMISING, ENDED))
        for slot, (name, kinds) in enumerate(others.items())
        if inspect.isfunction(code[name])  # ours, for a method that it lacks, are compiled ones
    }


def _or_else(number: int, method: Any, others: Any) -> Any:
    """Return a function of a quantity's number that calls this method or one of the others."""

    def amount(
        settings: Any, wanted: int, state: Ints, action: int, event: Any, stage: int
    ) -> float:
        if wanted == number:
            return 1.0 * method(settings, state, action, event, stage)
        return others(settings, wanted, state, action, event, stage)

    return amount


def _with_action(method: Any, has_event_place: bool, value_of: Any) -> Any:
    """Return the method as one of an action's id, where it takes the action's value."""
    if not has_event_place:
        return lambda settings, state, action, stage: method(
            settings, state, value_of(action), stage
        )
    return lambda settings, state, action, event, stage: method(
        settings, state, value_of(action), event, stage
    )


def _with_event(method: Any, law: EventLaw) -> Any:
    """Return the method as one of an event's number, where it takes the event's label."""

    def with_vector(settings: Any, state: Ints, action: int, event: int, stage: int) -> Any:
        vector = stack_vector(width, settings._events)
        copy(settings._events[event], vector)
        return method(settings, state, action, vector, stage)

    if law.label_table is not None:
        width = law.label_table.shape[1]
        return with_vector
    label_of = decoder(Choices(law.labels or ()))
    return lambda settings, state, action, event, stage: method(
        settings, state, action, label_of(event), stage
    )


def _with_mixed_event(method: Any, width: int) -> Any:
    """Return the method as one of independent components, where it takes a multivariate normal."""

    def with_mixed(settings: Any, state: Ints, action: int, drawn: Floats, stage: int) -> Any:
        mixing = settings._mixing[min(stage, len(settings._mixing) - 1)]
        event = stack_vector(width, settings._mixing)
        for row in range(width):
            event[row] = mixing[row, 0]
            for column in range(width):
                event[row] += mixing[row, 1 + column] * drawn[column]
        return method(settings, state, action, event, stage)

    return with_mixed


def _writing(features: Any) -> Any:
    """Return a function that writes the features, and gives their number, or -1 if one is NaN."""

    def write(settings: Any, state: Ints, stage: int, out: Floats) -> int:
        values = np.asarray(features(settings, state, stage))
        for k in range(min(len(values), len(out))):
            out[k] = values[k]
            if out[k] != out[k]:
                return -1
        return len(values)

    return write


def _settling(method: Any) -> Any:
    """Return a transition that moves the state in place, even if the user's returns the next."""
    return lambda settings, state, action, event, stage: settle(
        state, method(settings, state, action, event, stage)
    )


@compiled
def _always(settings: Any, state: Ints, action: int, stage: int) -> bool:
    return True


@compiled
def _goes_on(settings: Any, state: Ints, stage: int) -> bool:
    return False


@compiled
def _no_amount(
    settings: Any, wanted: int, state: Ints, action: int, event: Any, stage: int
) -> float:
    return 0.0


@compiled
def _weightless(settings: Any, state: Ints, action: int, event: Any, stage: int) -> float:
    return 0.0


@compiled
def _no_reward_rate(settings: Any, state: Ints, action: int, stage: int) -> float:
    return 0.0


@compiled
def _no_final_reward(settings: Any, state: Ints, stage: int) -> float:
    return 0.0


def why_not_compiled(error: Exception, statement: Statement) -> str:
    """Return the user's line, the cause and the mend, from the text of numba's error."""
    owner = statement.env
    functions = [method.__func__ for method in statement.methods.values()]
    line = users_line(error)
    text = re.sub(r"\x1b\[\d*m", "", str(error))
    if line == UNKNOWN_LINE:
        code = functions[0].__code__
        line = f"{Path(code.co_filename).name}, line {code.co_firstlineno} or after"
    mends = [mend for word, mend in _MENDS.items() if word in line or word in text]
    if any(definition_of(function) is None for function in functions):
        mends.append("More can be compiled if the model is in a file, whose source can be read.")
    for name, value in bind(owner, functions).unusable.items():
        if f"'{name}'" in text:
            kind = type(value).__name__
            mends.insert(0, f"self.{name} is a {kind}; store numbers or a rectangular array.")
    causes = [
        each.strip() for each in text.splitlines() if each.strip() and "Failed in" not in each
    ]
    cause = re.sub(r" of type Self_.*", "", causes[0])[:160].rstrip(".: ")
    return f"{line} cannot be compiled ({cause}). {[*mends, _GENERAL_MEND][0]}"
