"""Policies that are code: a model's own rules, and a user's functions.

Simulation runs them compiled where that can be done, and checks them against plain Python in some
of the states that it met. Where the compiled form fails in a state, the loop calls back into
Python, which has the answer or the better account of the error. Anything but simulation calls them
as plain Python, which spares a compilation for each one.
"""

import copy
import json
from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
from numba import types
from numba.np.unsafe.ndarray import to_fixed_tuple

from adprun.compiling.guards import read_only
from adprun.compiling.intrinsics import Callback, call_back
from adprun.compiling.linking import COMPILE_ERRORS, specialise
from adprun.compiling.loops import CHECKED, MEMBERS, Code, compiled, constant
from adprun.compiling.methods import bind
from adprun.compiling.sharing import STATE, Late
from adprun.core.arrays import Array, Floats, Ints
from adprun.core.environment import Capability
from adprun.core.errors import InfeasibleError, InputError, must_fit, note
from adprun.core.settings import imported
from adprun.models.arguments import Signature, signature_of
from adprun.models.choices import Choices, encoder, position_in
from adprun.models.declarations import Rule, declared_rules, stored_parameters
from adprun.models.faults import (
    BAD_CHOICE,
    POLICY_RAISED,
    WAITING,
    fail,
    first_line,
    users_line,
)
from adprun.models.layout import level_reader, on_whole_state
from adprun.models.model import Model
from adprun.models.purity import require_steady, spread_over
from adprun.models.simulator import Options, is_allowed
from adprun.models.worlds import world_reader
from adprun.policies.policy import Decider, Policy, UnstorableError, acting, remembering
from adprun.policies.stepping import StepPolicy, TablePolicy
from adprun.tables.space import as_vector, matching

# Up to this many states, a table is quicker to fill by Python than to compile for.
CALLED_STATES = 100_000
# The compiled form is compared with Python in this many states. More would find rarer differences.
AUDITED_STATES = 2_000

_FAILED = -(2**62)  # in place of an action, where the code raised an error

_CHOOSE = constant()  # from the policy's data, a state and the stage to an action's position
_FUNCTION = constant()  # the user's own
_LABEL = constant()  # from a simulator's state to the user's
_LEVEL = constant()  # and to an array of its real numbers
_WIDTH = constant()  # the length of that, if it is a tuple
_WORLD = constant()  # from a simulator's state to the user's world
_POSITION = constant()  # from what the function returns to an action's position


class _Arguments(NamedTuple):
    """What a compiled rule is given besides the state and the stage."""

    settings: Any = 0  # its `self`
    values: tuple[Any, ...] = ()  # of its parameters


class CodedPolicy(StepPolicy):
    """Code, on a model with its own simulator. An infeasible action is refused when taken."""

    deterministic = True
    roams = True

    def __init__(self, model: Model, staged: bool) -> None:
        self._model = model
        self._staged = staged
        self._in_python = False
        self._callback = Callback(self._guarded, model.simulator.width)

    @abstractmethod
    def action(self, state: list[int], stage: int) -> int:
        """Return the action's position, by plain Python."""

    @abstractmethod
    def compiled_form(self) -> tuple[Code, Any]:
        """Return the code that fills `_CHOOSE(data, state, stage)`, and its data."""

    @property
    @abstractmethod
    def line(self) -> str:
        """Where the user has written it."""

    @property
    def period(self) -> int:
        return self._model.criterion.horizon if self._staged else 1

    def program(self, model: Model) -> tuple[Code, Any]:
        address = self._callback.address
        actions = model.simulator.actions
        if not self._in_python and self._compiled is not None:
            code, data = self._compiled
            return {**code, **acting(_checked_choice)}, (data, address, actions)
        code, data = remembering(_checked_choice, (0, address, actions), model)
        return {**code, _CHOOSE: _no_answer}, data

    def is_sound_in(self, states: Array, times: Ints) -> bool:
        rows = spread_over(states, min(AUDITED_STATES, 4 * len(states)), np.random.default_rng(0))
        states = np.ascontiguousarray(states[rows], np.int64)
        stages = times[rows] % self.period
        questions = list(zip(states.tolist(), stages.tolist(), strict=True))
        if self._in_python or self._compiled is None:
            require_steady(self._quietly, questions, self.line)
            return True
        answers = self._chosen(*self._compiled, states, stages.astype(np.int64)).tolist()
        pairs = zip(questions, answers, strict=True)
        if all(answer in (_FAILED, self._quietly(*question)) for question, answer in pairs):
            return True
        note(f"The policy runs as plain Python, since compiled it differs. See {self.line}.")
        self._compiled = None
        return False

    def listed(self, model: Model, also_from: Array | None = None) -> tuple[Model, TablePolicy]:
        has_few_states = model.forms.restricted or len(model.space) <= CALLED_STATES
        policy = self._as_python() if has_few_states else self
        if not model.forms.restricted:
            space = model.space
            times = np.arange(len(space)) if space.times is None else space.times
            has_choice = np.diff(space.first_pair) > 1
            policy.is_sound_in(model.states[has_choice], times[has_choice])
        return StepPolicy.listed(policy, model, also_from)

    def decider(self, model: Model) -> Decider:
        return StepPolicy.decider(self._as_python(), model)

    def try_at_start(self, model: Model) -> None:
        start = model.simulator.starts[model.simulator.likeliest_start].tolist()
        if self._guarded(start, 0) == _FAILED:
            raise WAITING.pop()

    def _as_python(self) -> Self:
        """Return a copy that never compiles."""
        plain = copy.copy(self)
        plain._in_python = True
        return plain

    @cached_property
    def _compiled(self) -> tuple[Code, Any] | None:
        """Its code and data, or None if numba cannot compile it."""
        try:
            code, data = self.compiled_form()
            if isinstance(data, _Arguments) and self._model.simulator.shares_loops:
                code = {**code, _CHOOSE: Late(code[_CHOOSE], _Arguments, 0, (STATE, types.int64))}
            self._chosen(code, data, np.zeros((0, 1), np.int64), np.zeros(0, np.int64))
        except (*COMPILE_ERRORS, InputError):
            return None
        return code, data

    def _chosen(self, code: Code, data: Any, states: Array, stages: Ints) -> Floats:
        """Return what the compiled form chooses in each state."""
        chosen = np.zeros(len(states))
        loop = specialise(_choose_all, {**self._model.simulator.code, **code})
        loop(data, states, stages, chosen)
        return chosen

    def _world_in(self, state: list[int]) -> Any:
        world = self._model.simulator.world
        return world.seen(state) if world else None

    def _existing(self, position: int | None, label: Any, state: list[int]) -> int:
        """Return the position, unless the label has none among the model's actions."""
        if position is None:
            raise InfeasibleError(
                f"In state {self._model.simulator.shown(state)}, the policy takes action "
                f"{label!r}, which the model does not have."
            )
        return position

    def _quietly(self, state: list[int], stage: int) -> int:
        try:
            return self.action(state, stage)
        except Exception:  # following the policy reports it, if the state is met
            return _FAILED

    def _guarded(self, state: list[int], stage: int) -> int:
        """Return the action for compiled code, or `_FAILED`.

        An error cannot pass through compiled code, so it waits for the fault that follows.
        """
        try:
            return max(_FAILED + 1, min(-_FAILED, self.action(state, stage)))
        except (InputError, KeyboardInterrupt) as error:
            WAITING.append(error)
        except Exception as error:
            where = self._model.simulator.shown(state)
            cause = f"{error} ({type(error).__name__})"
            WAITING.append(
                InputError(f"The policy fails in state {where}: {cause}. See {users_line(error)}.")
            )
        return _FAILED


class RulePolicy(CodedPolicy):
    """One of a model's own rules, with its parameters."""

    kind = "rule"

    def __init__(self, model: Model, rule: Rule, parameters: Mapping[str, Any]) -> None:
        super().__init__(model, rule.staged)
        self.rule = rule
        self.parameters = dict(parameters)
        self._choose = rule.called_with(parameters, "state", "world", "stage")

    def with_parameters(self, parameters: Mapping[str, Any]) -> "RulePolicy":
        """Return the rule at other parameters, with the same compiled code."""
        other = RulePolicy(self._model, self.rule, parameters)
        other._compiled = None
        if self._compiled is not None:
            code, data = self._compiled
            other._compiled = code, data._replace(values=other._values)
        return other

    def action(self, state: list[int], stage: int) -> int:
        level = self._model.simulator.layout.seen(state)
        chosen = self._choose(level, self._world_in(state), stage)
        if isinstance(labels := self._model.simulator.action_labels, Choices):
            return self._existing(position_in(labels, chosen), chosen, state)
        if chosen is None or isinstance(chosen, str) or np.ndim(chosen) or chosen % 1:
            raise TypeError(
                f"a rule returns an action's position, not {chosen!r}, unless actions() returns "
                "adprun.Choices(...)"
            )
        return int(chosen)

    def compiled_form(self) -> tuple[Code, Any]:
        rule = self.rule
        bound = bind(rule.method.__self__, [rule.method.__func__])
        members = {**self._model.simulator.code.get(MEMBERS, {}), **bound.members}
        layout = self._model.simulator.layout
        if layout.is_whole:
            function = rule.signature.unbound("state", "stage", *rule.tuned)
        else:
            in_world = rule.signature.unbound("state", "world", "stage", *rule.tuned)
            function = on_whole_state(in_world, layout)
        labels = self._model.simulator.action_labels
        code = {_CHOOSE: _by_rule, _FUNCTION: function, MEMBERS: members, _POSITION: _itself}
        if isinstance(labels, Choices):
            code[_POSITION] = encoder(labels)
        return code, _Arguments(bound.data, self._values)

    @property
    def line(self) -> str:
        return first_line(self.rule.method)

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
        return cls(model, rule, stored_parameters(rule, str(arrays["parameters"])))


class FunctionPolicy(CodedPolicy):
    """A user's function from a state's label, and perhaps the stage, to an action's label."""

    kind = "function"

    def __init__(self, model: Model, signature: Signature, name: str = "") -> None:
        super().__init__(model, signature.takes("stage"))
        self.function = signature.function
        self._name = name
        self._choose = signature.called_with("state", "world", "stage")
        labels = model.simulator.action_labels
        self._position = (
            partial(position_in, labels) if isinstance(labels, Choices) else matching(labels)
        )

    @property
    def line(self) -> str:
        return first_line(self.function)

    def action(self, state: list[int], stage: int) -> int:
        label = self._choose(self._model.label_of(state), self._world_in(state), stage)
        return self._existing(self._position(label), label, state)

    def compiled_form(self) -> tuple[Code, Any]:
        simulator = self._model.simulator
        labels = simulator.action_labels
        if not isinstance(labels, Choices):
            numbers = [as_vector(label) or [] for label in labels]
            is_numeric = all(len(each) == 1 for each in numbers)
            labels = Choices([each[0] for each in numbers] if is_numeric else labels)
        example = self._model.label_of(simulator.starts[0].tolist())
        width = len(example) if isinstance(example, tuple) else 0
        code = {
            _CHOOSE: _by_function,
            _FUNCTION: self._choose,
            _WIDTH: width,
            CHECKED: True,
            _LABEL: _as_tuple if width else _as_number,
            _WORLD: world_reader(simulator.world),
            _POSITION: encoder(labels),
        }
        if grid := simulator.grid:  # a tuple cannot be indexed freely if it mixes its kinds
            code[_LEVEL] = level_reader(simulator.layout)
            code[_LABEL] = code[_LEVEL] if grid.wholes else _as_real_tuple
        return code, _Arguments()

    def stored_form(self, model: Model) -> Policy:
        if self._name or self.kind != FunctionPolicy.kind:
            return self
        raise UnstorableError("it is a function with no name to import; use adprun.ScorePolicy")

    def arrays(self) -> dict[str, Any]:
        return {"function": self._name, "staged": self._staged}

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], model: Model) -> Policy:
        must_fit(model.offers(Capability.OWN_STEP), "it needs a compiled simulator")
        name = str(arrays["function"])
        return cls(model, policy_signature(imported(name, "algo.policy"), model), name)


def policy_signature(function: Any, model: Model) -> Signature:
    """Return how to call a user's policy. A second argument with no default gets the stage."""
    sees_world = model.offers(Capability.WORLD) or model.duration > 0
    return signature_of(
        function, ("state",), model.env, title="The policy", optional="stage", sees_world=sees_world
    )


@compiled
def _checked_choice(policy: Any, params: Any, state: Ints, time: int, work: Options) -> int:
    """Return the policy's action, by Python if the compiled form fails. It must be allowed."""
    data, address, actions = policy
    chosen = _compiled_choice(data, state, time)
    if chosen == _FAILED:  # Python has the answer, or the better account of the error
        chosen = float(call_back(address, state, time))
    if chosen == _FAILED:
        fail(POLICY_RAISED, state, time, -1, 0.0, -1)
    action = int(chosen)
    if not (action == chosen and 0 <= action < actions and is_allowed(params, state, time, action)):
        fail(BAD_CHOICE, state, time, action if action == chosen else -1, chosen, -1)
    return action


@compiled
def _compiled_choice(data: Any, state: Ints, stage: int) -> float:
    try:
        return 1.0 * _CHOOSE(data, read_only(state), stage)  # which may be a truth value
    except Exception:
        return float(_FAILED)


@compiled
def _choose_all(data: Any, states: Array, stages: Ints, chosen: Floats) -> None:
    for row in range(len(states)):
        chosen[row] = _compiled_choice(data, states[row], stages[row])


@compiled
def _no_answer(data: Any, state: Ints, stage: int) -> int:
    return _FAILED


@compiled
def _by_rule(data: Any, state: Ints, stage: int) -> Any:
    return _POSITION(_FUNCTION(data.settings, state, stage, *data.values))


@compiled
def _by_function(data: Any, state: Ints, stage: int) -> Any:
    return _POSITION(_FUNCTION(_LABEL(state), _WORLD(state), stage))


@compiled
def _as_tuple(state: Ints) -> Any:
    return to_fixed_tuple(state, _WIDTH)


@compiled
def _as_real_tuple(state: Ints) -> Any:
    return to_fixed_tuple(_LEVEL(state), _WIDTH)


@compiled
def _as_number(state: Ints) -> Any:
    return state[0]


@compiled
def _itself(position: Any) -> Any:
    return position
