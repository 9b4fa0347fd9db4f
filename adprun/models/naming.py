"""Matching a user's named columns to a model's coordinates."""

from collections.abc import Mapping, Sequence
from typing import Any

from adprun.core.environment import Environment
from adprun.core.errors import InputError


def coordinate_names(env: Environment) -> list[str]:
    """Return those that the model gives: the state's, and then the world's."""
    return list(map(str, env.coordinate_names())) if callable(env.coordinate_names) else []


def matched(titles: Sequence[Any], names: Sequence[str], subject: str) -> list[Any] | None:
    """Return the title that bears each name, or None if the titles are to be taken in their order.

    They are, unless one of them bears a name that belongs to another place: that is refused. Case,
    and spaces against underscores, make no difference.
    """
    wanted = list(map(_spelling, names))
    given = list(map(_spelling, titles))
    if wanted and len(set(wanted)) == len(wanted) and all(given.count(n) == 1 for n in wanted):
        return [titles[given.index(name)] for name in wanted]
    for place, title in enumerate(given):
        if title in wanted and wanted[place : place + 1] != [title]:
            raise InputError(
                f"{subject} has {list(titles)}, which bear some of the names {list(names)}, but "
                "not each of them once. Name them all, so that they can be matched."
            )
    return None


def in_order(given: Any, names: Sequence[str], subject: str) -> Any:
    """Return a Series or a mapping of numbers as a list, in the order of the names."""
    is_series = hasattr(given, "iloc") and given.ndim == 1
    if not (is_series or isinstance(given, Mapping)):
        return given
    titles = matched(list(given.keys()), names, subject)
    return given if titles is None else [given[title] for title in titles]


def _spelling(title: Any) -> str:
    return " ".join(str(title).replace("_", " ").casefold().split())
