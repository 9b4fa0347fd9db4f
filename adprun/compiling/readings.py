"""All that a user's functions read besides their arguments, noted so that a change can be seen."""

import inspect
import random
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from adprun.compiling.cache import instructions, is_namespace, is_users, names_in
from adprun.core.environment import Environment, snapshot
from adprun.core.errors import source_line

DEPTH = 6  # of containers and objects inside one another


def _is_model_class(value: Any) -> bool:
    return inspect.isclass(value) and issubclass(value, Environment)


class Readings:
    """The attributes of `owner`, globals and closures that the functions reach, at one moment.

    A model or its class may stand among the functions, for all of their methods and attributes.
    """

    def __init__(self, owner: Any, functions: Iterable[Any]) -> None:
        self._owner = owner
        self._roots = list(functions)
        self.functions: list[Any] = []  # those given, and the user's others that they reach
        self._draws: dict[str, Any] = {"rvs": _place_of(np.random), "random": _place_of(random)}
        self._values: dict[tuple[int, str], Any] = {}
        self._seen = {id(owner)}
        self._models: set[int] = set()
        for function in self._roots:
            self._noted(function, "", (), 0)

    def again(self) -> "Readings":
        return Readings(self._owner, self._roots)

    def changed_by(self, later: "Readings") -> str:
        """Return the name of something that has changed, if any. A cache that fills has not."""
        changed = (k for k, was in self._values.items() if _differs(was, later._values.get(k, was)))
        return next(changed, (0, ""))[1]

    def is_outdated(self) -> bool:
        """Return whether anything at all has changed since, if only a None or a dict's length."""
        return self.again()._values != self._values

    def drawn_from_by(self, later: "Readings") -> str:
        """Return the name of a random generator that has moved, if any."""
        moved = (name for name, was in self._draws.items() if later._draws.get(name, was) != was)
        return next(moved, "")

    def line_naming(self, name: str) -> str:
        """Return the first line that uses a dotted name's last part, or else the first function."""
        wanted = {name.rpartition(".")[2], *("random", "rvs") * (name in ("random", "rvs"))}
        codes = [function.__code__ for function in self.functions]
        for code in codes:
            for step in instructions(code):
                if isinstance(step.name, str) and step.name in wanted:
                    return source_line(code.co_filename, step.line)
        return source_line(codes[0].co_filename, codes[0].co_firstlineno)

    def _noted(self, value: Any, name: str, attributes: Sequence[str], depth: int) -> Any:
        if isinstance(value, np.random.Generator | np.random.RandomState | random.Random):
            self._draws[name] = _place_of(value)
            return id(value)
        if function := _function_in(value):
            self._follow(function)
            return function.__code__
        if isinstance(value, int | float | str | None) or depth > DEPTH:
            return value if isinstance(value, int | str | None) else snapshot(value)
        if isinstance(value, dict):
            return {k: self._noted(v, name, attributes, depth + 1) for k, v in value.items()}
        if isinstance(value, list | tuple | deque):
            return [self._noted(item, name, attributes, depth + 1) for item in value]
        if isinstance(value, set):
            return frozenset(value)
        if hasattr(type(value), "iloc"):
            return snapshot([value.to_numpy(), *(axis.to_numpy() for axis in value.axes)])
        if isinstance(value, Environment) or _is_model_class(value):
            self._note_model(value, name, depth + 1)
        if is_namespace(value) or (_is_record(value) and id(value) not in self._seen):
            self._note_attributes(value, name, attributes, depth + 1)
        return snapshot(value)

    def _note_model(self, model: Any, name: str, depth: int) -> None:
        """Note all of another model, such as a fleet's member, since no code names its methods."""
        if id(model) in self._models or model is self._owner:
            return
        self._models.add(id(model))
        if isinstance(model, Environment):
            self._note_attributes(model, name, [key for key in vars(model) if key != "_use"], depth)
            self._note_model(type(model), name, depth)
            return
        names = [key for base in model.__mro__ if is_users(base) for key in vars(base)]
        self._note_attributes(model, name, [key for key in names if key[:2] != "__"], depth)

    def _note_attributes(
        self, owner: Any, name: str, attributes: Sequence[str], depth: int
    ) -> None:
        for attribute in attributes:
            key = id(owner), f"{name}.{attribute}"
            # A property is followed, and not run.
            value = inspect.getattr_static(owner, attribute, self)
            if value is not self and key not in self._values:
                if inspect.ismemberdescriptor(value):
                    value = getattr(owner, attribute, None)
                self._values[key] = None
                self._values[key] = self._noted(value, key[1], attributes, depth)
                if (method := _function_in(value)) and owner is not self._owner:
                    self._note_attributes(owner, name, names_in(method.__code__)[1], depth)

    def _follow(self, function: Any) -> None:
        if id(function) in self._seen or not is_users(function):
            return
        self._seen.add(id(function))
        self.functions.append(function)
        names, attributes = names_in(function.__code__)
        self._note_attributes(self._owner, "self", attributes, 0)
        for name, value in _outer_variables(function, names):
            self._values[id(function), name] = self._noted(value, name, attributes, 0)


def _outer_variables(function: Any, names: list[str]) -> Iterator[tuple[str, Any]]:
    code = function.__code__
    yield from ((n, function.__globals__[n]) for n in names if n in function.__globals__)
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        yield name, _contents(cell)
    arguments = reversed(code.co_varnames[: code.co_argcount])
    yield from zip(arguments, reversed(function.__defaults__ or ()), strict=False)


def _contents(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # it has not been assigned yet
        return None


def _function_in(value: Any) -> Any:
    """Return the plain function behind a method, a property, or one that is compiled or cached."""
    if not (callable(value) or hasattr(type(value), "__get__")) or inspect.isclass(value):
        return None
    inner = (getattr(value, name, None) for name in ("__func__", "fget", "func", "__wrapped__"))
    return next(filter(inspect.isfunction, [value, *inner]), None)


def _is_record(value: Any) -> bool:
    kind = type(value)
    return kind.__name__ == "SimpleNamespace" or (
        is_users(kind) and not inspect.ismodule(value) and not hasattr(value, "__array__")
    )


def _place_of(generator: Any) -> int:
    """Return where a generator is in its sequence."""
    if isinstance(generator, np.random.Generator):
        return hash(repr(snapshot(generator.bit_generator.state)))
    if hasattr(generator, "get_state"):
        state = generator.get_state(legacy=False)
        words = state.pop("state")
        return hash(
            (
                repr(state),
                *(
                    part.tobytes() if isinstance(part, np.ndarray) else part
                    for part in words.values()
                ),
            )
        )
    return 0 if isinstance(generator, random.SystemRandom) else hash(generator.getstate()[:2])


def _differs(was: Any, now: Any) -> bool:
    if isinstance(was, dict) and isinstance(now, dict):
        return any(key not in now or _differs(value, now[key]) for key, value in was.items())
    return was is not None and was != now
