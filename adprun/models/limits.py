"""Limits on what a policy may do on average, such as a service level.

A *quantity* is summed or averaged as the reward is. A limit holds its expectation, or the ratio of
two such, to a level. Either way it is linear in the expectations:

    E[q] <= level          has the *excess*  E[q] - level;
    E[q] / E[p] <= level   has the excess  E[q] - level E[p].

A limit from below has the opposite sign. Each is met where its excess is at most 0.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from adprun.core.arrays import Floats
from adprun.core.environment import Environment
from adprun.core.errors import InfeasibleError, InputError, note
from adprun.core.settings import checked

Method = TypeVar("Method", bound=Callable[..., Any])


class UnmetError(InfeasibleError):
    """No policy that was found meets the limits."""


def limit(
    *,
    at_least: float | str | None = None,
    at_most: float | str | None = None,
    per: str | None = None,
) -> Callable[[Method], Method]:
    """Mark a method as a quantity whose expectation every policy must keep within a limit.

    It takes the state before the move, the action, and perhaps the event; or in a plain class,
    perhaps the next state. It is summed or averaged as the reward is. In continuous time, one that
    takes no event is a rate. Two of these decorators on one method give a range.

    Args:
        at_least: A number, or the name of a setting that holds one.
        at_most: The same; give one of the two.
        per: The name of another such method. The limit is on the ratio of the two expectations.

    Examples:
        >>> class Driver(adprun.PlainEnvironment):
        ...     criterion = "average"
        ...     def start(self): return 0
        ...     def actions(self, state): return ["slow", "fast"]
        ...     def outcomes(self, state, action): return [(1, 0, 3 if action == "fast" else 1)]
        ...     @adprun.limit(at_most=0.25)
        ...     def speeding(self, state, action): return action == "fast"
        >>> round(adprun.solve(Driver()).estimate, 6)
        1.5
    """
    if callable(at_least) or (at_least is None) == (at_most is None):
        raise InputError("adprun.limit takes either at_least= or at_most=; stack two for a range.")

    def mark(method: Any) -> Any:
        terms = (-1, at_least, per) if at_most is None else (1, at_most, per)
        method.limit_terms = (terms, *getattr(method, "limit_terms", ()))
        return method

    return mark


class Limit(NamedTuple):
    name: str
    side: int  # 1 for at most, and -1 for at least
    level: float
    per: str | None = None

    def __str__(self) -> str:
        ratio = f" per {self.per}" if self.per else ""
        return f"{self.name}{ratio} at {'most' if self.side > 0 else 'least'} {self.level:g}"


class LimitSet(tuple[Limit, ...]):
    """Methods here take the expectations of the `quantities`, along a last axis.

    A range is two limits with one name.
    """

    @property
    def quantities(self) -> list[str]:
        return list(dict.fromkeys(name for each in self for name in (each.name, each.per) if name))

    @property
    def weights(self) -> Floats:
        """The matrix for which the excesses are expectations @ weights - offsets."""
        names = self.quantities
        weights = np.zeros((len(self.quantities), len(self)))
        for column, each in zip(weights.T, self, strict=True):
            column[names.index(each.name)] = each.side
            if each.per:
                column[names.index(each.per)] -= each.side * each.level
        return weights

    @property
    def offsets(self) -> Floats:
        return np.array([0.0 if each.per else each.side * each.level for each in self])

    def own_part(self, numbers: Floats) -> Floats:
        """Return those for its quantities, from numbers for all of a model's along a last axis."""
        return numbers[..., : len(self.quantities)]

    def excesses(self, expectations: Floats) -> Floats:
        return expectations @ self.weights - self.offsets

    def sizes(self, expectations: Floats) -> Floats:
        """Return for each limit the size of the terms in its excess, to measure that against."""
        return np.abs(expectations) @ np.abs(self.weights) + np.abs(self.offsets)

    def by_name(self, prices: Floats) -> dict[str, float]:
        """Return the price of each name. Only one end of a range can bind, so the other's is 0."""
        named = dict.fromkeys((each.name for each in self), 0.0)
        for each, price in zip(self, prices.tolist(), strict=True):
            named[each.name] += price
        return named

    def parts(self, expectations: Floats) -> tuple[Floats, Floats]:
        """Return for each limit the expectation of its quantity, and what that is divided by."""
        known = dict(zip(self.quantities, expectations.tolist(), strict=True))
        pairs = [(known[each.name], known[each.per] if each.per else 1.0) for each in self]
        return np.array(pairs)[:, 0], np.array(pairs)[:, 1]


def declared_limits(env: Environment) -> LimitSet:
    """Return the limits of marked methods, in the order written; or those of a table's settings."""
    members = [named for kind in type(env).__mro__ for named in vars(kind).items()]
    marked = {name for name, member in members if hasattr(member, "limit_terms")}
    limits = []
    for name in dict.fromkeys(name for name, _ in members if name in marked):
        method = getattr(type(env), name)
        stacked = [_described(env, name, *terms) for terms in getattr(method, "limit_terms", ())]
        if len({each.per for each in stacked}) > 1:
            raise InputError(f"The limits on {type(env).__name__}.{name} must have the same per=.")
        if not stacked and method is not None:
            note(
                f"{type(env).__name__}.{name} overrides a method that has a limit, but is not "
                f"marked, so the model has no limit on {name}. Repeat @adprun.limit to keep it."
            )
        limits += stacked
    return LimitSet([*limits, *getattr(env, "column_limits", tuple)()])


def _described(env: Environment, name: str, side: int, level: Any, per: str | None) -> Limit:
    where = f"The limit on {type(env).__name__}.{name}"
    if per is not None and not (isinstance(per, str) and inspect.ismethod(getattr(env, per, None))):
        raise InputError(f"{where} is per {per!r}, which must be the name of a method.")
    if isinstance(level, str) and not hasattr(env, level):
        raise InputError(f"{where} names {level!r}, which is not a setting.")
    level = getattr(env, level) if isinstance(level, str) else level
    return Limit(name, side, checked(where, level, float), per)


def limits_in(
    at_most: Mapping[str, Any] | None, at_least: Mapping[str, Any] | None
) -> Sequence[Limit]:
    """Return the limits that a table's settings put on its further columns."""
    return [
        Limit(str(name), side, checked(f"The limit on {name}", level, float))
        for side, given in ((1, at_most), (-1, at_least))
        for name, level in (given or {}).items()
    ]
