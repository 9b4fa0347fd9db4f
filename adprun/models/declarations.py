"""What any model may add to its statement: rules with parameters, and its parts."""

import inspect
import typing
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from adprun.core.environment import Capability, Environment
from adprun.core.errors import InputError, either
from adprun.core.settings import checked
from adprun.models.hooks import has_world, takes_stage
from adprun.models.worlds import world_place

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
    name: str
    method: Any  # bound to its environment
    grids: dict[str, list[Any]]  # for each parameter, in the order of the arguments
    defaults: dict[str, Any]
    staged: bool
    world_place: int | None = None
    scores: str = (
        ""  # of a fleet's rule for one member: whether it scores its "states" or "actions"
    )


def declared_rules(env: Environment) -> dict[str, Rule]:
    """A class's own first, in the order in which they are written."""
    names = dict.fromkeys(name for kind in type(env).__mro__ for name in vars(kind))
    marked = [name for name in names if hasattr(getattr(type(env), name), "rule_parameters")]
    rules = {name: _described(env, name) for name in marked}
    return {name: rule for name, rule in rules.items() if all(rule.grids.values())}


def _described(env: Environment, name: str) -> Rule:
    method, where = getattr(env, name), f"The rule {type(env).__name__}.{name}"
    first, *arguments = inspect.signature(method).parameters.values()
    scores, taken = "", 0
    if first.name == "member" and Capability.FLEET in env.capabilities():
        taken = 2 if "action" in [each.name for each in arguments[1:2]] else 1
        scores, arguments = ("states", "actions")[taken - 1], arguments[taken:]
    place = world_place(method) if has_world(env) else None
    arguments = [each for k, each in enumerate(arguments) if k != place]
    usual = len(arguments) + ("stage" not in [a.name for a in arguments[-1:]])
    arguments, given = arguments[: usual - 1], method.rule_parameters
    defaults = {a.name: a.default for a in arguments if a.default is not a.empty}
    if stray := given.keys() - {argument.name for argument in arguments}:
        raise InputError(f"{where} has no argument {min(stray)}.")
    if unset := [a.name for a in arguments if a.name not in given and a.name not in defaults]:
        raise InputError(f"{where} needs values to try: @adprun.rule({unset[0]}=range(...)).")
    grids = {a.name: given.get(a.name, [a.default]) for a in arguments}
    grids = {key: np.asarray(grid(env) if callable(grid) else grid) for key, grid in grids.items()}
    if any(grid.ndim != 1 or grid.dtype.kind not in "biuf" for grid in grids.values()):
        raise InputError(f"{where} needs a sequence of numbers for each parameter.")
    listed = {key: grid.tolist() for key, grid in grids.items()}
    return Rule(
        name, method, listed, defaults, takes_stage(env, method, usual + taken), place, scores
    )


def checked_parameters(rule: Rule, given: Mapping[str, Any]) -> dict[str, Any]:
    """The given values, each of the type that its grid has, and the method's own defaults."""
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
