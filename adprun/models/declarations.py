"""What any model may add to its statement: rules with parameters, and its parts."""

import inspect
import json
import typing
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import partial, singledispatch
from numbers import Real
from typing import Any, NamedTuple, TypeVar

import numpy as np

from adprun.core.environment import Environment
from adprun.core.errors import InputError, either
from adprun.core.settings import checked
from adprun.models.arguments import Signature, signature_of

Method = TypeVar("Method", bound=Callable[..., Any])


@typing.overload
def rule(method: Method, /) -> Method: ...
@typing.overload
def rule(**parameters: Any) -> Callable[[Method], Method]: ...
def rule(method: Any = None, /, **parameters: Any) -> Any:
    """Mark a method `(self, state, ...)` that returns an action as a rule.

    A rule is a baseline in every report, and `algo=tune` searches its parameters.

    Args:
        method: The method, when the decorator has no brackets.
        **parameters: For each of its arguments, the values worth trying: a sequence of numbers, or
            a function from the environment to one.

    Examples:
        >>> class Store(adprun.EventModel):
        ...     @adprun.rule(level=range(40))
        ...     def base_stock(self, state, level):
        ...         return max(0, level - state[0])
    """

    def mark(method: Any) -> Any:
        method.rule_parameters = parameters
        return method

    return mark if method is None else mark(method)


class Rule(NamedTuple):
    """A method that `rule` has marked, with the values worth trying for each of its parameters."""

    name: str
    signature: Signature  # of a method that is bound to its environment
    grids: dict[str, list[Any]]  # for each parameter, in the order of the arguments
    defaults: dict[str, Any]

    @property
    def method(self) -> Any:
        return self.signature.function

    @property
    def staged(self) -> bool:
        return self.signature.takes("stage")

    @property
    def tuned(self) -> list[str]:
        """Return the things that `signature` knows its parameters as."""
        return list(map(_parameter, self.grids))

    def called_with(self, parameters: Mapping[str, Any], *order: str) -> Callable[..., Any]:
        """Return the rule at these parameters, as a function of the things in this order."""
        values = [parameters[name] for name in self.grids]
        return partial(self.signature.called_with(*self.tuned, *order), *values)


def _parameter(name: str) -> str:
    return f"parameter {name}"


def declared_rules(env: Environment) -> dict[str, Rule]:
    """Return the model's rules by name, in the order written, a subclass's first."""
    rules = {name: _described(env, name) for name in _rule_names(env)}
    return {name: rule for name, rule in rules.items() if all(rule.grids.values())}


def faults_of_rules(env: Environment) -> list[InputError]:
    """Return what is wrong with how each of the model's rules is declared."""
    faults = []
    for name in _rule_names(env):
        try:
            _described(env, name)
        except InputError as error:
            faults.append(error)
    return faults


def _rule_names(env: Environment) -> list[str]:
    names = dict.fromkeys(name for kind in type(env).__mro__ for name in vars(kind))
    return [name for name in names if hasattr(getattr(type(env), name), "rule_parameters")]


def _described(env: Environment, name: str) -> Rule:
    """Return one marked method as a rule, or raise an error that says what it lacks."""
    method = getattr(env, name)
    where = f"The rule {type(env).__name__}.{name}"
    given = method.rule_parameters
    signature = signature_of(
        method, usual_things(env, method), env, title=where, tuned=given.keys()
    )
    # An argument whose default is no number is not tuned. Nor is a stage that plays no part.
    arguments = [
        each
        for each in signature.left_over
        if each.name in given
        or each.default is each.empty
        or (isinstance(each.default, Real | np.bool_) and not _is_idle_stage(each, signature))
    ]
    defaults = {a.name: a.default for a in arguments if a.default is not a.empty}
    if stray := given.keys() - {argument.name for argument in arguments}:
        raise InputError(f"{where} has no argument {min(stray)}.")
    if unset := [a.name for a in arguments if a.name not in given and a.name not in defaults]:
        raise InputError(f"{where} needs values to try: @adprun.rule({unset[0]}=range(...)).")
    grids = {}
    for argument in arguments:
        values = given.get(argument.name, [argument.default])
        grid = np.asarray(values(env) if callable(values) else values)
        if grid.ndim != 1 or grid.dtype.kind not in "biuf":
            raise InputError(f"{where} needs a sequence of numbers for each parameter.")
        grids[argument.name] = grid.tolist()
    signature = signature.also_giving({key: _parameter(key) for key in grids})
    return Rule(name=name, signature=signature, grids=grids, defaults=defaults)


@singledispatch
def usual_things(env: Environment, method: Any) -> tuple[str, ...]:
    """Return what a rule takes by position, before its parameters."""
    return ("state",)


def _is_idle_stage(argument: inspect.Parameter, signature: Signature) -> bool:
    return argument.name == "stage" and argument is signature.left_over[-1]


def stored_parameters(rule: Rule, text: str) -> dict[str, Any]:
    """Return a stored rule's parameters, without a `stage` that the rule does not tune."""
    stored = json.loads(text)
    if "stage" not in rule.grids:
        stored.pop("stage", None)
    return checked_parameters(rule, stored)


def checked_parameters(rule: Rule, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the given values, each of its grid's type, and the method's defaults."""
    if stray := given.keys() - rule.grids.keys():
        known = either(list(rule.grids)) or "none"
        raise InputError(f"The rule {rule.name} has no parameter {min(stray)}; it has {known}.")
    values = {**rule.defaults, **given}
    kinds = {name: type(rule.grids[name][0]) for name in values}
    return {n: checked(f"algo.parameters.{n}", value, kinds[n]) for n, value in values.items()}


@dataclass(frozen=True, eq=False, kw_only=True)
class Part:
    """A small process that moves by itself, given its own action.

    `actions`, `outcomes` and `uses` may also take `shared` and `stage`, by those names.

    Args:
        coordinates: Where its state is in the model's: one position, or several for a tuple.
        actions: From its state to its feasible actions, which are any hashable values.
        outcomes: From its state and action to each (probability, next state, reward). The parts'
            rewards add up to the model's. In continuous time the first item is a rate.
        uses: From its state and action to what that takes of each link, as a mapping by name.
        action_of: From the label of the model's action to its own.
        terminal_reward: Its share of the model's, from its state.
        reward_rate: Its share of the model's, from its state and action.

    Examples:
        >>> lamp = adprun.Part(
        ...     coordinates=0,
        ...     actions=lambda lit: [False, True],
        ...     outcomes=lambda lit, fed: [(1.0, int(fed), float(lit))],
        ...     uses=lambda lit, fed: {"power": fed},
        ...     action_of=lambda chosen: chosen == 0,
        ... )
    """

    coordinates: int | Sequence[int]
    actions: Callable[..., Iterable[Hashable]]
    outcomes: Callable[..., Iterable[tuple[float, Any, float]]]
    uses: Callable[..., Mapping[str, float]]
    action_of: Callable[[Any], Hashable]
    terminal_reward: Callable[[Any], float] | None = None
    reward_rate: Callable[[Any, Any], float] | None = None


@dataclass(frozen=True, eq=False)
class Parts:
    """A model's parts, and the links that every feasible action keeps. `parts()` returns one.

    Args:
        parts: Each `Part`.
        at_most: For each link, a limit on the sum of what the parts use.
        exactly: The same, for links whose sum is fixed.
        shared: The position in the state of an event that all parts see before they act.
        shared_law: From the stage to the chances that this event, drawn afresh, is 0, 1, ...
        independent: Whether the parts move independently. The bound does not need that, but small
            parts can then be merged, which tightens it.

    Examples:
        >>> def parts(self):
        ...     return adprun.Parts([self.lamp(k) for k in range(9)], at_most={"power": 1})
    """

    parts: Sequence[Part]
    _: KW_ONLY
    at_most: Mapping[str, float] = field(default_factory=dict)
    exactly: Mapping[str, float] = field(default_factory=dict)
    shared: int | None = None
    shared_law: Callable[[int], Any] | None = None
    independent: bool = False
