"""Two calls with the same arguments must agree: a model has no memory, and no dice of its own."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from adprun.compiling.readings import Readings
from adprun.core.errors import InputError

ASKED_AGAIN = 200  # states, unless a generator has been seen to move


def require_unchanged(before: Readings) -> None:
    if name := before.changed():
        raise InputError(
            f"The model changes {name} as it runs, so its steps depend on the order in which they "
            f"are tried. Keep what must be remembered in the state. See {before.line_naming(name)}."
        )


def require_repeatable(
    before: Readings, questions: Sequence[Any], ask: Callable[[Any], Iterable[Any]]
) -> None:
    """Ask some of the questions that have been asked since `before` twice more, in two orders.

    Caches are full by now, so a generator that still moves is drawn from at each call.
    """
    between = before.again()
    stride = 1 if before.drawn_from_by(between) else math.ceil(len(questions) / ASKED_AGAIN)
    chosen = questions[:: -max(1, stride)]
    answers = [list(ask(question)) for question in chosen]
    differing = [
        question
        for question, first in zip(reversed(chosen), reversed(answers), strict=True)
        if not _agree(list(ask(question)), first)
    ]
    after = between.again()
    if generator := between.drawn_from_by(after):
        raise InputError(
            "The model draws random numbers of its own, which no table can list and `seed` does "
            "not fix. List the outcomes with their chances; in an event model, put the randomness "
            f"in events(). See {after.line_naming(generator)}."
        )
    if differing:
        name = between.changed()
        cause = f"it changes {name}" if name else "it has a memory, or draws random numbers"
        raise InputError(
            f"Asked twice about state {differing[0][0]}, the model gave two answers: {cause}. "
            "A step may depend on its arguments and on constants alone. "
            f"See {after.line_naming(name or 'random')}."
        )


def _agree(one: list[Any], other: list[Any]) -> bool:
    return one == other or repr(one) == repr(other)  # NaN has a complaint of its own


def require_steady(choose: Callable[..., Any], questions: Sequence[Any], line: str) -> None:
    """A policy's answers are kept, so one that draws them would be scored by its first draws."""
    chosen = questions[:: max(1, len(questions) // ASKED_AGAIN)]
    first = [str(choose(*question)) for question in chosen]
    for _ in range(max(1, ASKED_AGAIN // max(1, len(chosen)))):
        for question, answer in zip(reversed(chosen), reversed(first), strict=True):
            if str(choose(*question)) != answer:
                raise InputError(
                    f"Asked twice about state {question[0]}, the policy gave two answers. To "
                    f"randomise, return a mapping from actions to their chances. See {line}."
                )
