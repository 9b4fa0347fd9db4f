"""What the ways of stating a model as a class share: its methods, its start and its room."""

import difflib
import inspect
from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Any, ClassVar

from adprun.compiling.cache import names_in
from adprun.core.environment import Environment, is_built_in
from adprun.core.errors import InputError, TooLargeError, note, require_memory
from adprun.core.settings import Positive

LIKENESS = 0.75  # of a method's name to a hook's, at which it is taken for a misspelling
_MARKS = {"rule_parameters", "limit_terms", "measure_terms"}


class ExploredEnvironment(Environment):
    """A model whose states are found by exploring from the start."""

    _hooks: ClassVar[tuple[str, ...]]  # the methods that a subclass may define

    max_gigabytes: Positive = 4.0  # of memory for listing the states

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in set(self.setting_names()) - {"size", "positions"}:
            if callable(getattr(Environment, name, None)):
                raise InputError(f"{name} is a method of every environment; rename the setting.")
        for name, meant in _misspellings(self).items():
            note(f"{type(self).__name__}.{name} plays no part in the model. Did you mean {meant}?")
        if hook(self, "terminal_reward") and self.criterion != "finite":
            note(f"terminal_reward plays no part under env.criterion={self.criterion}.")


def hook(env: ExploredEnvironment, name: str) -> Any:
    """Return the model's method of this name, or None."""
    method = getattr(env, name, None)
    return method if callable(method) else None


def required(env: ExploredEnvironment, name: str, arguments: str = "") -> Any:
    """Return the model's method of this name, or raise an error that shows how to define it."""
    if (method := hook(env, name)) is None:
        close = [written for written, meant in _misspellings(env).items() if meant == name]
        hint = f" Is {close[0]} a misspelling of it?" if close else ""
        raise InputError(f"{type(env).__name__} must define {name}({arguments}).{hint}")
    return method


def is_marked(method: Any) -> bool:
    """Return whether one of our decorators has made a method a rule or a quantity."""
    return any(hasattr(method, mark) for mark in _MARKS)


def callers_of(env: Environment, name: str) -> list[str]:
    """Return the names of the user's other methods that mention a method."""
    return [
        other
        for kind in type(env).__mro__
        if not is_built_in(kind)
        for other, member in vars(kind).items()
        if other != name and inspect.isfunction(member) and name in names_in(member.__code__)[1]
    ]


def require_room(env: ExploredEnvironment, size: float, found: str) -> None:
    """Refuse to go on listing once that takes this many bytes."""
    if size > env.max_gigabytes * 1e9:
        raise TooLargeError(
            f"Listing the model found {found} and no end, which is all that "
            f"env.max_gigabytes={env.max_gigabytes:g} allows."
        )
    require_memory(int(size), f"Listing {found}")


def _misspellings(env: ExploredEnvironment) -> dict[str, str]:
    """Return each unused method whose name is near that of one the model lacks, with that name.

    A helper that another method calls is no misspelling, whatever its name.
    """
    methods = {
        name: member
        for kind in type(env).__mro__
        if not is_built_in(kind)
        for name, member in vars(kind).items()
        if inspect.isfunction(member)
    }
    called = {name for method in methods.values() for name in names_in(method.__code__)[1]}
    called |= {per for method in methods.values() for per in _denominators(method)}
    absent = [name for name in env._hooks if name not in methods]
    unused = methods.keys() - called - set(env._hooks) - set(dir(ExploredEnvironment))
    unused = {name for name in unused if not is_marked(methods[name])}
    close = {name: difflib.get_close_matches(name, absent, 1, LIKENESS) for name in sorted(unused)}
    return {name: hooks[0] for name, hooks in close.items() if hooks and name[0] != "_"}


def _denominators(method: Any) -> list[Any]:
    """Return what `per=` has named in a method's marks."""
    limits = getattr(method, "limit_terms", ())
    return [*getattr(method, "measure_terms", ()), *(terms[-1] for terms in limits)]


def start_law(start: Any) -> dict[Hashable, float]:
    """Return each first state's chance, from a state, equally likely states, or a mapping."""
    if isinstance(start, list | range):
        start = {state: count / len(start) for state, count in Counter(start).items()}
    law = dict(start) if isinstance(start, Mapping) else {start: 1.0}
    if not (abs(sum(law.values()) - 1) <= 1e-6 and min(law.values()) >= 0):
        raise InputError(f"The chances from start() sum to {sum(law.values()):.6g}, not 1.")
    return law
