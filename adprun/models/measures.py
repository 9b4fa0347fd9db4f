"""Quantities that a score reports beside the value, such as spill or callers lost.

A measure is the expectation of a *quantity*, or the ratio of two. A limit is a measure with a level
(see `limits`), and both are counted by the same code. A model numbers its quantities in one list,
with the limits' first.
"""

import inspect
import typing
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from adprun.core.environment import Environment
from adprun.core.errors import InputError
from adprun.models.limits import LimitSet, Method, declared_limits


@typing.overload
def measure(method: Method, /) -> Method: ...
@typing.overload
def measure(*, per: str | None = None) -> Callable[[Method], Method]: ...
def measure(method: Any = None, /, *, per: str | None = None) -> Any:
    """Mark a method as a quantity to report for every policy that is scored.

    It is written as a limit's is, and is summed or averaged as the reward is. In a model with a
    world, a third argument gets the world unless it is named `event`.

    Args:
        method: The method, when the decorator has no brackets.
        per: The name of another such method. The ratio of the two expectations is reported.

    Examples:
        >>> class Driver(adprun.PlainEnvironment):
        ...     discount = 0.5
        ...     def start(self): return 0
        ...     def actions(self, state): return ["slow", "fast"]
        ...     def outcomes(self, state, action): return [(1, 0, 3 if action == "fast" else 1)]
        ...     @adprun.measure
        ...     def fuel(self, state, action): return 4 if action == "fast" else 1
        >>> round(adprun.evaluate(Driver(), {0: "fast"}).measures["fuel"]["value"], 6)
        8.0
    """
    if not (method is None or callable(method)):
        raise InputError("adprun.measure takes only per=. The method's name is the measure's.")

    def mark(method: Any) -> Any:
        method.measure_terms = (per,)
        return method

    return mark if method is None else mark(method)


class Measure(NamedTuple):
    name: str
    per: str | None = None


def marked_measures(env: Environment) -> list[Measure]:
    """Return those of the methods that `measure` has marked, in the order written."""
    kind = type(env)
    members = (named for base in kind.__mro__ for named in vars(base).items())
    measures = []
    for name in dict.fromkeys(name for name, each in members if hasattr(each, "measure_terms")):
        if getattr(kind, name) is None:  # a subclass has switched it off
            continue
        (per,) = _terms(kind, name)
        is_method = isinstance(per, str) and inspect.ismethod(getattr(env, per, None))
        if per is not None and not is_method:
            raise InputError(
                f"The measure {kind.__name__}.{name} is per {per!r}, which must be the name of a "
                "method."
            )
        measures.append(Measure(name, per))
    return measures


def _terms(kind: type, name: str) -> tuple[str | None]:
    """Return the nearest mark on a method, so that one which overrides it is measured too."""
    methods = (vars(base).get(name) for base in kind.__mro__)
    return next(method.measure_terms for method in methods if hasattr(method, "measure_terms"))  # type: ignore[union-attr]


def with_limits(limits: LimitSet, others: Iterable[Measure]) -> list[Measure]:
    """Return a measure for each limit, and then the others. Each name comes once."""
    by_name = {limit.name: Measure(limit.name, limit.per) for limit in limits}
    for each in others:
        by_name.setdefault(each.name, each)
    return list(by_name.values())


def quantities_of(measures: Iterable[Measure]) -> list[str]:
    return list(dict.fromkeys(name for each in measures for name in each if name))


def declared_quantities(env: Environment) -> list[str]:
    """Return the names of the methods that its limits and measures are about."""
    return quantities_of(with_limits(declared_limits(env), marked_measures(env)))
