"""From an event model's methods to its compiled simulator, or to the reason why there is none."""

import inspect
import re
from pathlib import Path
from typing import Any

import numpy as np

from adprun.compiling.loops import CHECKED, MEMBERS, Code, compiled
from adprun.compiling.methods import bind
from adprun.core.arrays import Ints
from adprun.core.environment import is_built_in
from adprun.core.errors import InputError
from adprun.models.clock import Clock
from adprun.models.events.statement import ARGUMENTS, Statement
from adprun.models.events.stepping import (
    ALLOWED,
    COPIED,
    FEATURES,
    FINAL,
    MASKS,
    PROMISING,
    REWARD_RATE,
    STAGED,
    TIMED,
    TRANSITION,
    VARYING,
    VECTOR,
    WEIGHT,
    Events,
    count_actions,
    count_outcomes,
    one_outcome,
    pay_at_horizon,
    permitted,
    step_by_weights,
    step_independently,
    worth_trying,
    write_own_features,
)
from adprun.models.faults import UNKNOWN_LINE, users_line
from adprun.models.simulator import (
    DerivedSimulator,
)

MOST_LOOKED_AHEAD = 4_096  # events; with more, look-ahead samples them
_MENDS = {
    "super": "Call the base class by name, as in Base.transition(self, state, action, event).",
    "scipy": "Work out SciPy's numbers beforehand, and store them on self as an array.",
}
_GENERAL_MEND = (
    "Keep to numbers, tuples, NumPy arrays, loops and the math module, and give each variable one "
    "type. Work out anything else beforehand, and store it on self as an array."
)


def simulator_of(statement: Statement, clock: Clock) -> DerivedSimulator:
    law, staged = statement.law, statement.criterion.kind == "finite"
    bound = bind(statement.env, [getattr(m, "__func__", m) for m in statement.methods.values()])
    outcomes = min(law.most_events, 2**62) + statement.is_timed
    shape = len(statement.labels), statement.criterion.horizon, int(len(law.stages) > 1), outcomes
    starts = [[*state, *[0] * staged] for state in statement.start]
    masks = bool(statement.methods.keys() & {"allowed", "promising"})
    return DerivedSimulator(
        step=step_by_weights if statement.varies else step_independently,
        action_count=count_actions,
        action_names=[str(label) for label in statement.labels],
        starts=starts,
        start_weights=list(statement.start.values()),
        params=Events(bound.data, *shape, law.listed, law.drawn, *map(float, clock)),
        allowed=worth_trying,
        permitted=permitted,
        final_reward=pay_at_horizon,
        outcome_count=count_outcomes,
        outcome=one_outcome if law.can_be_listed else None,
        lists_quickly=outcomes <= MOST_LOOKED_AHEAD,
        features=write_own_features if "features" in statement.methods else None,
        feature_count=_feature_count(statement),
        staged=staged,
        action_labels=statement.labels,
        code={MEMBERS: bound.members, MASKS: masks, STAGED: staged, **_code(statement)},
    )


def _feature_count(statement: Statement) -> int:
    if "features" not in statement.methods:
        return 0
    features = np.asarray(statement.call("features", next(iter(statement.start))))
    if features.ndim != 1 or not features.size:
        raise InputError(f"features(state) must return a sequence of numbers, not {features}.")
    return len(features)


def _code(statement: Statement) -> Code:
    def filled(name: str, default: Any = None) -> Any:
        if name not in statement.methods:
            return default
        method = statement.methods[name]
        if not inspect.ismethod(method):
            raise InputError(f"{name} must be an ordinary method, with self as its first argument.")
        function = method.__func__
        return function if name in statement.staged else _ignoring_stage(function, ARGUMENTS[name])

    components, is_users = statement.law.components, not is_built_in(type(statement.env))
    return {
        ALLOWED: filled("allowed", _always),
        PROMISING: filled("promising", _always),
        TRANSITION: filled("transition"),
        WEIGHT: filled("rate", filled("chance", _weightless)),
        REWARD_RATE: filled("reward_rate", _no_reward_rate),
        FINAL: filled("terminal_reward", _no_final_reward),
        FEATURES: filled("features"),
        VARYING: statement.varies,
        TIMED: statement.is_timed,
        VECTOR: max(64, 1 << components.bit_length()) if statement.law.is_vector else 0,
        COPIED: is_users and statement.law.is_vector,
        CHECKED: is_users,
    }


def _ignoring_stage(method: Any, arguments: int) -> Any:
    return {
        1: lambda own, state, stage: method(own, state),
        2: lambda own, state, action, stage: method(own, state, action),
        3: lambda own, state, action, event, stage: method(own, state, action, event),
    }[arguments]


@compiled
def _always(own: Any, state: Ints, action: int, stage: int) -> bool:
    return True


@compiled
def _weightless(own: Any, state: Ints, action: int, event: Any, stage: int) -> float:
    return 0.0


@compiled
def _no_reward_rate(own: Any, state: Ints, action: int, stage: int) -> float:
    return 0.0


@compiled
def _no_final_reward(own: Any, state: Ints, stage: int) -> float:
    return 0.0


def why_not_compiled(error: Exception, statement: Statement) -> str:
    """The user's line, the cause and the mend."""
    owner, functions = statement.env, [method.__func__ for method in statement.methods.values()]
    line, text = users_line(error), re.sub(r"\x1b\[\d*m", "", str(error))
    if line == UNKNOWN_LINE:
        code = functions[0].__code__
        line = f"{Path(code.co_filename).name}, line {code.co_firstlineno} or after"
    mends = [mend for word, mend in _MENDS.items() if word in line or word in text]
    for name, value in bind(owner, functions).unusable.items():
        if f"'{name}'" in text:
            kind = type(value).__name__
            mends.insert(0, f"self.{name} is a {kind}; store numbers or a rectangular array.")
    causes = [
        each.strip() for each in text.splitlines() if each.strip() and "Failed in" not in each
    ]
    cause = re.sub(r" of type Self_.*", "", causes[0])[:160].rstrip(".: ")
    return f"{line} cannot be compiled ({cause}). {[*mends, _GENERAL_MEND][0]}"
