"""Settings that are checked against their annotations, once, when they are given."""

import copy
import dataclasses
import importlib
import inspect
import math
import numbers
import os
import sys
import types
import typing
from functools import partial
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, dataclass_transform

import numpy as np

from adprun.core.errors import InputError


@dataclasses.dataclass(frozen=True)
class Range:
    """The numbers that a setting may take."""

    low: float
    high: float = math.inf
    exclusive: bool = False

    def holds(self, value: float) -> bool:
        return self.low < value < self.high if self.exclusive else self.low <= value <= self.high

    def __str__(self) -> str:
        if self.high == math.inf:
            return f"{'above' if self.exclusive else 'at least'} {self.low:g}"
        return f"{'strictly ' if self.exclusive else ''}between {self.low:g} and {self.high:g}"


Count = Annotated[int, Range(1)]
Natural = Annotated[int, Range(0)]
Positive = Annotated[float, Range(0, exclusive=True)]
NonNegative = Annotated[float, Range(0)]
Probability = Annotated[float, Range(0, 1)]
Exponent = Probability  # of a step size
Fraction = Annotated[float, Range(0, 1, exclusive=True)]


@dataclass_transform(kw_only_default=True)
class Settings:
    """A subclass is a keyword-only dataclass whose fields are checked and converted."""

    group: ClassVar[str] = "settings"

    def __init_subclass__(cls) -> None:
        annotations = dict(inspect.get_annotations(cls))
        inherited = getattr(cls, "__dataclass_fields__", {})
        for name in cls.setting_names() if inherited else ():
            if (
                name in vars(cls)
                and name not in annotations
                and not hasattr(vars(cls)[name], "__get__")
            ):
                annotations[name] = inherited[name].type  # a new default for an inherited setting
        for name, hint in annotations.items():
            default = vars(cls).get(name)
            if isinstance(default, list | dict | np.ndarray) and "ClassVar" not in str(hint):
                setattr(
                    cls, name, dataclasses.field(default_factory=partial(copy.deepcopy, default))
                )
        cls.__annotations__ = annotations
        dataclasses.dataclass(cls, kw_only=True, eq=False)

    def __post_init__(self) -> None:
        hints = typing.get_type_hints(type(self), include_extras=True)
        for name in self.setting_names():
            setattr(self, name, checked(f"{self.group}.{name}", getattr(self, name), hints[name]))
        given = {name: getattr(self, name) for name in self.setting_names()}
        self.check()
        changed = {name: value for name, value in given.items() if getattr(self, name) is not value}
        if changed:
            self._checked = {name: (value, getattr(self, name)) for name, value in changed.items()}

    def changed_by_check(self) -> dict[str, Any]:
        """Return the settings that still hold what `check` assigned, as they were given."""
        assigned = vars(self).get("_checked", {}).items()
        return {name: given for name, (given, made) in assigned if getattr(self, name) is made}

    @classmethod
    def setting_names(cls, required: bool = False) -> list[str]:
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        unset = [f for f in fields if f.default is f.default_factory]  # both are MISSING
        return [field.name for field in (unset if required else fields)]

    def check(self) -> None:
        """Raise InputError if the settings do not make sense together."""


def checked(name: str, value: Any, hint: Any) -> Any:
    """Return the value as the annotated type, or raise an error that names the setting."""
    try:
        return _convert(value, hint)
    except (TypeError, OverflowError):
        shown = "null" if value is None else repr(value)
        raise InputError(f"{name} must be {_describe(hint)}, not {shown}.") from None


def _convert(value: Any, hint: Any) -> Any:
    """Return the value as the annotated type, or raise TypeError."""
    origin = typing.get_origin(hint)
    arguments = typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        for option in arguments:
            try:
                return _convert(value, option)
            except TypeError:
                continue
        raise TypeError
    if origin is Annotated:
        value = _convert(value, arguments[0])
        _expect(not isinstance(arguments[1], Range) or arguments[1].holds(value))
    elif origin is Literal:
        _expect(value in arguments and not isinstance(value, bool))
    elif origin is list:
        _expect(isinstance(value, list | tuple | np.ndarray) and len(value) > 0)
        return [_convert(item, arguments[0]) for item in value]
    elif isinstance(value, list) and (origin or hint) in (tuple, np.ndarray):
        return tuple(value) if (origin or hint) is tuple else np.array(value)  # from a command line
    elif origin is dict:
        _expect(isinstance(value, dict))
    return _convert_scalar(value, hint)


def _convert_scalar(value: Any, hint: Any) -> Any:
    if hint in (int, float):
        _expect(isinstance(value, numbers.Real) and not isinstance(value, bool))
        _expect(math.isfinite(value) and (hint is float or (value % 1 == 0 and abs(value) < 2**63)))
        return hint(value)
    if hint is str:  # the command line turns a name like 7 into a number
        _expect(isinstance(value, str | numbers.Real | os.PathLike))
        return str(value)
    if hint in (bool, type(None)):
        _expect(isinstance(value, hint))
    return value


def _expect(condition: bool) -> None:
    if not condition:
        raise TypeError


def _describe(hint: Any) -> str:
    origin = typing.get_origin(hint)
    arguments = typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return ", or ".join(map(_describe, arguments))
    if origin is Annotated:
        return f"{_describe(arguments[0])} {arguments[1]}"
    if origin is Literal:
        return "one of " + ", ".join(map(str, arguments))
    if origin is list:
        return f"a list in which each item is {_describe(arguments[0])}"
    words = {int: "a whole number", float: "a number", str: "text", bool: "true or false"}
    return {**words, dict: "a mapping", type(None): "null"}.get(origin or hint, str(hint))


def imported(name: str, setting: str) -> Any:
    """Return what a setting names as module.attribute.

    The module may be in the working directory.
    """
    module, _, attribute = name.rpartition(".")
    allow_imports_from(Path.cwd())
    try:
        return getattr(importlib.import_module(module), attribute)
    except Exception as error:
        raise InputError(f"{setting}={name} could not be imported: {error}.") from None


def allow_imports_from(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
