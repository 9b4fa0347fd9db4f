"""Policies that are code: a model's own rules, and a user's functions.

Simulation runs them compiled where that can be done. Anything else calls them as plain Python,
which spares a compilation for each one.
"""

import copy
import json
from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from adprun.compiling.callbacks import Callback, call_back
from adprun.compiling.linking import COMPILE_ERRORS, specialise
from adprun.compiling.loops import CHECKED, MEMBERS, Code, compiled, constant
from adprun.compiling.methods import bind
from adprun.core.arrays import Array, Floats, Ints
from adprun.core.environment import Capability
from adprun.core.errors import InputError, must_fit
from adprun.core.settings import imported
from adprun.models.faults import BAD_CHOICE, POLICY_RAISED, WAITING, fail, shown_state, users_line
from adprun.models.model import Model
from adprun.models.rules import Rule, checked_parameters, declared_rules
from adprun.models.simulator import is_permitted
from adprun.policies.acting import acting, remembering
from adprun.policies.policy import Decider, Policy
from adprun.policies.stepping import StepPolicy, TablePolicy
from adprun.tables.labels import as_vector, matching

CALLED_STATES = 100_000  # up to here, a table is quicker to fill by Python than to compile for
_FAILED = -(2**62)
_CHOOSE, _STAGED, _WIDTH, _LABEL, _FUNCTION = (constant() for _ in range(5))


class CodedPolicy(StepPolicy):
    """For a model with its own simulator. It is refused where it takes an infeasible action."""

    deterministic = True
    roams = True

    def __init__(self, model: Model, staged: bool) -> None:
        self._model, self._staged, self._in_python = model, staged, False
        self._callback = Callback(self._guarded, model.simulator.own_width)

    @abstractmethod
    def action(self, state: list[int], stage: int) -> int:
        """The action's position, in plain Python."""

    @abstractmethod
    def compiled_form(self) -> tuple[Code, Any]:
        """What fills `_CHOOSE(data, state, stage)`, and its data."""

    @property
    def reads_stage(self) -> bool:
        return self._staged and self._model.simulator.source.staged

    @property
    def period(self) -> int:
        return self._model.criterion.horizon if self._staged and not self.reads_stage else 1

    def program(self, model: Model) -> tuple[Code, Any]:
        staged = {_STAGED: model.simulator.source.staged}
        if not self._in_python and self._compiled is not None:
            return {**self._compiled[0], **staged, **acting(_checked_choice)}, self._compiled[1]
        code, data = remembering(_checked_choice, self._callback.address, model.simulator.width)
        return {**code, **staged, _CHOOSE: _by_python}, data

    def listed(self, model: Model, also_from: Array | None = None) -> tuple[Model, TablePolicy]:
        few = model.forms.restricted or len(model.space) <= CALLED_STATES
        return StepPolicy.listed(self._as_python() if few else self, model, also_from)

    def decider(self, model: Model) -> Decider:
        return StepPolicy.decider(self._as_python(), model)

    def _as_python(self) -> Self:
        twin = copy.copy(self)
        twin._in_python = True
        return twin

    @cached_property
    def _compiled(self) -> tuple[Code, Any] | None:
        simulator = self._model.simulator
        try:
            code, data = self.compiled_form()
            specialise(_try_choosing, {**simulator.code, **code})(data, simulator.blank(1)[0], 0)
        except (*COMPILE_ERRORS, InputError):
            return None
        return code, data

    def _guarded(self, state: list[int], stage: int) -> int:
        """An error cannot pass through compiled code, so it waits for the fault that follows."""
        try:
            return max(_FAILED + 1, min(-_FAILED, self.action(state, stage)))
        except (InputError, KeyboardInterrupt) as error:
            WAITING.append(error)
        except Exception as error:
            where, cause = shown_state(np.array(state)), f"{error} ({type(error).__name__})"
            WAITING.append(
                InputError(f"The policy fails in state {where}: {cause}. See {users_line(error)}.")
            )
        return _FAILED


class RulePolicy(CodedPolicy):
    """One of a model's own rules, with its parameters."""

    kind = "rule"

    def __init__(self, model: Model, rule: Rule, parameters: Mapping[str, Any]) -> None:
        super().__init__(model, rule.staged)
        self.rule, self.parameters = rule, dict(parameters)

    def with_parameters(self, parameters: Mapping[str, Any]) -> "RulePolicy":
        """It shares the compiled code."""
        other = RulePolicy(self._model, self.rule, parameters)
        if (form := self._compiled) is not None:
            form = form[0], (form[1][0], other._values)
        vars(other)["_compiled"] = form
        return other

    def action(self, state: list[int], stage: int) -> int:
        chosen: Any = self.rule.method(np.array(state), *self._values, *[stage] * self._staged)
        if chosen is None or np.ndim(chosen) or chosen % 1:
            raise TypeError(f"a rule returns an action's position, not {chosen!r}")
        return int(chosen)

    def compiled_form(self) -> tuple[Code, Any]:
        function = self.rule.method.__func__
        bound = bind(self._model.env, [function])
        members = {**self._model.simulator.code.get(MEMBERS, {}), **bound.members}
        choose = _by_staged_rule if self._staged else _by_rule
        return {_CHOOSE: choose, _FUNCTION: function, MEMBERS: members}, (bound.data, self._values)

    @property
    def _values(self) -> tuple[Any, ...]:
        return tuple(self.parameters[name] for name in self.rule.grids)

    def arrays(self) -> dict[str, Any]:
        return {"rule": self.rule.name, "parameters": json.dumps(self.parameters)}

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], model: Model) -> Policy:
        rule = declared_rules(model.env).get(str(arrays["rule"]))
        must_fit(rule and model.offers(Capability.OWN_STEP), f"it needs the rule {arrays['rule']}")
        assert rule is not None
        return cls(model, rule, checked_parameters(rule, json.loads(str(arrays["parameters"]))))


class FunctionPolicy(CodedPolicy):
    """A user's function from a state's label, and perhaps the stage, to an action's label."""

    kind = "function"

    def __init__(
        self, model: Model, function: Callable[..., Any], staged: bool, name: str = ""
    ) -> None:
        super().__init__(model, staged)
        self._function, self._name = function, name
        self._position = matching(model.action_labels)

    def action(self, state: list[int], stage: int) -> int:
        label = self._function(self._model.label_of(state), *[stage] * self._staged)
        if (position := self._position(label)) is None:
            raise InputError(
                f"In state {shown_state(np.array(state))}, the policy takes action {label!r}, "
                "which the model does not have."
            )
        return position

    def compiled_form(self) -> tuple[Code, Any]:
        labels = [as_vector(label) for label in self._model.action_labels]
        source = self._model.simulator.source
        if any(label is None or len(label) > 1 for label in labels):
            raise NotImplementedError("only numbers can be matched in compiled code")
        example = self._model.label_of(self._model.simulator.data.starts[0].tolist())
        width = len(example) - source.staged if isinstance(example, tuple) else 0
        choose = _by_staged_function if self._staged else _by_function
        code = {_CHOOSE: choose, _FUNCTION: self._function, _WIDTH: width, CHECKED: True}
        code[_LABEL] = _as_tuple if width else _as_number
        return code, np.array(labels).ravel()

    def arrays(self) -> dict[str, Any]:
        return {"function": self._name, "staged": self._staged}

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], model: Model) -> Policy:
        must_fit(model.offers(Capability.OWN_STEP), "it needs a compiled simulator")
        name = str(arrays["function"])
        return cls(model, imported(name, "algo.policy"), bool(arrays["staged"]), name)


@compiled
def _checked_choice(policy: Any, params: Any, state: Ints, count: int, phase: int) -> int:
    own, stage = (state[: len(state) - 1], state[len(state) - 1]) if _STAGED else (state, phase)
    chosen = float(_FAILED)
    try:  # noqa: SIM105 - numba has no `suppress`
        chosen = 1.0 * _CHOOSE(policy, own, stage)  # which may be a truth value
    except Exception:
        pass
    if chosen == _FAILED:
        fail(POLICY_RAISED, state, -1, 0.0, -1)
    action = int(chosen)
    if not (action == chosen and 0 <= action < count and is_permitted(params, state, action)):
        fail(BAD_CHOICE, state, action if action == chosen else -1, chosen, -1)
    return action


@compiled
def _try_choosing(data: Any, state: Ints, times: int) -> float:
    total = 0.0
    for _ in range(times):
        total += 1.0 * _CHOOSE(data, state, 0)
    return total


@compiled
def _by_python(address: int, state: Ints, stage: int) -> int:
    return call_back(address, state, stage)


@compiled
def _by_rule(data: Any, state: Ints, stage: int) -> Any:
    return _FUNCTION(data[0], state, *data[1])


@compiled
def _by_staged_rule(data: Any, state: Ints, stage: int) -> Any:
    return _FUNCTION(data[0], state, *(data[1] + (stage,)))


@compiled
def _by_function(labels: Floats, state: Ints, stage: int) -> int:
    return _position(labels, _FUNCTION(_LABEL(state)))


@compiled
def _by_staged_function(labels: Floats, state: Ints, stage: int) -> int:
    return _position(labels, _FUNCTION(_LABEL(state), stage))


@compiled
def _as_tuple(state: Ints) -> Any:
    return to_fixed_tuple(state, _WIDTH)


@compiled
def _as_number(state: Ints) -> Any:
    return state[0]


@compiled
def _position(labels: Floats, label: Any) -> int:
    for position in range(len(labels)):
        if labels[position] == label:
            return position
    return -1
