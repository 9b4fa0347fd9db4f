"""Which argument of a user's function gets what.

Every method, rule, limit and policy function is read here, by the same three rules.

1. An argument named `stage`, `world` or `time` gets that thing, wherever it stands.
2. The *usual* things, such as the state and the action, go to the other arguments by position.
3. Arguments that are left over keep their defaults.

One reading comes before the first rule. In `outcomes(self, stage, action)` the user calls the state
a stage, as of a project or a disease, and no other argument could hold the state. Such an argument
keeps its place.
"""

import functools
import inspect
import weakref
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from inspect import Parameter
from typing import Any, Self

from adprun.core.environment import Environment
from adprun.core.errors import InputError, note

_POSITIONAL = Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD
_MOST_USUAL = 3  # things that any function gets by position, which `*arguments` may stand for

# For each method: its code, its defaults and its parameters. A fleet asks about thousands alike.
_known_methods: weakref.WeakKeyDictionary[Any, tuple[Any, Any, list[Parameter]]]
_known_methods = weakref.WeakKeyDictionary()


def has_world(env: Environment) -> bool:
    """Return whether the model has real numbers that no action moves."""
    return all(inspect.ismethod(getattr(env, name, None)) for name in ("world", "evolve"))


def keeps_time(env: Environment) -> bool:
    """Return whether the model has rates and a horizon, which is then a length of time."""
    has_rates = "rate" in getattr(env, "_hooks", ()) and callable(getattr(env, "rate", None))
    return has_rates and env.criterion == "finite"


@dataclass(frozen=True)
class Signature:
    """A user's function, and the thing that each of its arguments gets.

    A *thing* is a word such as "state", "event" or "stage". Callers hand over all that they have,
    in an order of their own, and the function gets those that it takes. The time is handed over as
    the "world", since no model has both.
    """

    function: Any
    parameters: Sequence[Parameter]
    things: Mapping[str, str]  # by the name of the argument

    def takes(self, thing: str) -> bool:
        return thing in self.things.values()

    def name_of(self, thing: str) -> str:
        """Return the user's name for a thing that the function takes."""
        return next(name for name, given in self.things.items() if given == thing)

    @property
    def left_over(self) -> list[Parameter]:
        named = (parameter for parameter in self.parameters if parameter.default is not ...)
        return [parameter for parameter in named if parameter.name not in self.things]

    def also_giving(self, things: Mapping[str, str]) -> Self:
        """Return the same with things for some left-over arguments, such as a rule's parameters."""
        return replace(self, things={**self.things, **things})

    def called_with(self, *order: str) -> Callable[..., Any]:
        """Return a function of these things, in this order, that calls the user's.

        It is plain Python that numba can compile as well, so both run the very same call.
        """
        return _adapter(len(order), self._call(order))(self.function)

    def unbound(self, *order: str, function: Any = None) -> Callable[..., Any]:
        """Return the same for a method, with `self` as a first argument, as compiled code needs.

        A `function` with the same arguments, such as a rewritten one, may stand in for it.
        """
        arguments = ("a0", *self._call(("self", *order)))
        return _adapter(1 + len(order), arguments)(function or self.function.__func__)

    def _call(self, order: Sequence[str]) -> tuple[str, ...]:
        """Return each argument of the call as text, in which thing k of the order is `ak`."""
        arguments: list[str] = []
        for place, parameter in enumerate(self.parameters):
            if parameter.name in self.things:
                value = f"a{order.index(self.things[parameter.name])}"
                is_in_place = parameter.kind in _POSITIONAL and place == len(arguments)
                arguments.append(value if is_in_place else f"{parameter.name}={value}")
        return tuple(arguments)


@functools.cache
def _adapter(count: int, arguments: tuple[str, ...]) -> Callable[[Any], Callable[..., Any]]:
    """Return what wraps a function so that it is called with these arguments.

    The wrapper is made from text, because numba cannot spread a mapping of keywords over a call.
    """
    names = tuple(f"a{k}" for k in range(count))
    if names == arguments:
        return lambda function: function
    text = f"lambda function: lambda {', '.join(names)}: function({', '.join(arguments)})"
    return eval(compile(text, __file__, "eval"), {"__name__": __name__})


def signature_of(
    function: Any,
    usual: Sequence[str],
    env: Environment,
    *,
    title: str = "",
    optional: str = "",
    sees_world: bool = True,
    tuned: Collection[str] | None = None,
) -> Signature:
    """Return what each argument gets, or raise an error that says what the function must take.

    Args:
        function: A bound method, or any other callable.
        usual: The things that it must take, in their usual order.
        env: The model, which says whether there are stages and a world.
        title: What messages call the function, if it is not one of the model's methods.
        optional: A further thing, which goes to the next argument if that has no default. A limit's
            event or next state goes there even so, with a warning.
        sees_world: Whether it may take the world, if there is one.
        tuned: For a rule, the arguments that are its parameters, whatever their names. A rule may
            have arguments left over that have no default.
    """
    title = title or f"{type(env).__name__}.{getattr(function, '__name__', 'method')}"
    parameters = _parameters_of(function)
    reserved = {*(tuned or ()), *getattr(function, "keywords", ())}  # a partial has fixed those
    free = [parameter for parameter in parameters if parameter.name not in reserved]
    waiting = [parameter for parameter in free if parameter.kind in _POSITIONAL]
    due = list(usual)
    things: dict[str, str] = {}

    names = ["world", "stage"] if sees_world and has_world(env) else ["stage"]
    if keeps_time(env):
        names = ["time"] * sees_world
    for name in names:
        named = next((parameter for parameter in free if parameter.name == name), None)
        if named is None:
            continue
        is_offered = name == "world" or env.criterion == "finite"
        if _keeps_its_place(named, waiting, due, optional):
            thing = due[waiting.index(named)]
            if is_offered and (thing != usual[0] or name == "world" or optional == "stage"):
                note(f"{title} gets the {thing} in its argument `{name}`, and not the {name}.")
            continue
        waiting = [parameter for parameter in waiting if parameter is not named]
        due = [thing for thing in due if thing != name]
        if is_offered or _is_required(named):
            things[name] = "world" if name == "time" else name

    things |= {parameter.name: thing for parameter, thing in zip(waiting, due, strict=False)}
    if optional and optional not in things.values() and len(waiting) > len(due):
        is_time = optional == "stage" and keeps_time(env)
        if not (is_time and ("world" in things.values() or waiting[len(due)].name == "stage")):
            things |= _optional_place(waiting[len(due)], "world" if is_time else optional, title)
    signature = Signature(function, parameters, things)

    _refuse_other_clock(signature, env, title, tuned)
    is_unfilled = tuned is None and any(map(_is_required, signature.left_over))
    if len(waiting) < len(due) or is_unfilled:
        wanted = ", ".join(["self"] * inspect.ismethod(function) + list(usual))
        additions = [f"the {optional}"] * (optional not in ("", "stage"))
        additions.append("time" if keeps_time(env) else "stage")
        raise InputError(f"{title} must take ({wanted}), and may add {' and '.join(additions)}.")
    if signature.takes("stage") and env.criterion != "finite":
        raise InputError(
            f"{title} takes a stage, so it needs env.criterion=finite and env.horizon."
        )
    return signature


def _refuse_other_clock(
    signature: Signature, env: Environment, title: str, tuned: Collection[str] | None
) -> None:
    """Refuse an argument that waits for the time in a model without one, or for a stage in one."""
    waiting = {each.name for each in signature.left_over if _is_required(each)} - set(tuned or ())
    if keeps_time(env) and "stage" in waiting:
        raise InputError(f"{title} takes a stage, but rates have none; name the argument `time`.")
    if not keeps_time(env) and "time" in waiting and tuned is None:
        raise InputError(
            f"{title} takes a time, so it needs rate(), env.criterion=finite and env.horizon."
        )


def _keeps_its_place(
    named: Parameter, positional: list[Parameter], usual: list[str], optional: str
) -> bool:
    """Return whether an argument named `stage` or `world` is the user's word for a usual thing.

    The other arguments' names decide, if they fit one reading better. Otherwise it keeps its place
    unless that would leave some argument with no value.
    """
    if named not in positional[: len(usual)]:
        return False
    place = positional.index(named)
    if usual[place] == named.name or (named.name == "world" and place > 0):
        return False
    reserved = "stage", "world", named.name
    others = [parameter for parameter in positional if parameter.name not in reserved]
    remaining = [thing for thing in usual if thing != named.name]
    if len(others) < len(remaining):
        return True
    by_position = _matching_names(positional, usual)
    by_name = _matching_names(others, remaining)
    if by_position != by_name:
        return by_position > by_name
    return sum(map(_is_required, others)) < len(usual) + (optional == "stage")


def _matching_names(parameters: list[Parameter], things: list[str]) -> int:
    pairs = zip(parameters, things, strict=False)
    return sum(parameter.name == thing for parameter, thing in pairs)


def _optional_place(parameter: Parameter, thing: str, title: str) -> dict[str, str]:
    """Return {the argument: the thing} if the optional thing goes there, and else nothing."""
    if _is_required(parameter):
        return {parameter.name: thing}
    if thing not in ("event", "next state"):
        return {}
    if parameter.default is not ... and parameter.name != thing.replace(" ", "_"):
        note(
            f"{title} gets the {thing} in its argument `{parameter.name}`, in place of the default "
            f"{parameter.default!r}. To keep the default, write `*, {parameter.name}=...`."
        )
    return {parameter.name: thing}


def _is_required(parameter: Parameter) -> bool:
    return parameter.default is Parameter.empty


def _parameters_of(function: Any) -> list[Parameter]:
    plain = function.__func__ if inspect.ismethod(function) else None
    if not inspect.isfunction(plain):
        return _read_parameters(function)
    code, defaults, parameters = _known_methods.get(plain, (None, None, []))
    if code is not plain.__code__ or defaults is not plain.__defaults__:  # a reload changes both
        parameters = _read_parameters(function)
        _known_methods[plain] = plain.__code__, plain.__defaults__, parameters
    return parameters


def _read_parameters(function: Any) -> list[Parameter]:
    """Return them without stars. `*arguments` stands for a few that may be given or left out."""
    unnamed = [
        Parameter(f"_{k}", Parameter.POSITIONAL_ONLY, default=...) for k in range(_MOST_USUAL)
    ]
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # some built-in functions have no signature
        return unnamed
    positional = [parameter for parameter in parameters if parameter.kind in _POSITIONAL]
    keywords = [each for each in parameters if each.kind == Parameter.KEYWORD_ONLY]
    has_star = any(parameter.kind == Parameter.VAR_POSITIONAL for parameter in parameters)
    return positional + unnamed * has_star + keywords
