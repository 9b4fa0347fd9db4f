"""What counts as the same answer. A model has no memory, and no dice of its own."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from adprun.compiling.readings import Readings
from adprun.core.arrays import Array, Ints
from adprun.core.errors import InputError

# Python and compiled code agree if they are this close, as a share. Single precision is rounded at
# different places in the two.
TOLERANCE = 1e-6
# Each coordinate's distinct values are sought among this many numbers.
LOOKED_AT = 200_000
# This many states are asked about again, unless a generator has been seen to move. More would find
# rarer changes of mind.
ASKED_AGAIN = 200


def spread_over(states: Array, count: int, rng: np.random.Generator) -> Ints:
    """Return so many rows: first each coordinate's extremes, then each of its values, then any."""
    if not count:
        return np.zeros(0, np.int64)
    some = rng.permutation(len(states))[: max(count, LOOKED_AT // states.shape[1])]
    extremes = rng.permutation(np.append(states.argmin(axis=0), states.argmax(axis=0)))
    values = np.concatenate([np.unique(c, return_index=True)[1] for c in states[some].T])
    special = np.append(np.tile(extremes, 4)[: count // 4], some[rng.permutation(values)])
    return np.append(special[: count * 3 // 4], np.resize(some, count))[:count]


def agree(plain: Any, compiled: Any, scale: float = 0.0) -> bool:
    """Return whether Python's answer and the compiled one differ by no more than rounding.

    `scale` is the usual size of such numbers, since one may be what is left of a difference.
    """
    if isinstance(compiled, np.ndarray):
        alike = np.shape(plain) == compiled.shape
        pairs = zip(np.asarray(plain, float).tolist(), compiled.tolist(), strict=False)
        return alike and all(agree(one, other, scale) for one, other in pairs)
    if plain == compiled or (plain != plain and compiled != compiled):
        return True
    room = TOLERANCE * min(abs(plain), abs(compiled)) + 1e-9 * scale
    return bool(abs(plain - compiled) <= room)


def require_repeatable(
    before: Readings,
    questions: Sequence[Any],
    ask: Callable[[Any], Iterable[Any]],
    may_change: bool,
    count: int = ASKED_AGAIN,
) -> None:
    """Ask some of the questions that have been asked since `before` twice more, in two orders.

    Caches are full by now, so a generator that still moves is drawn from at each call. Unless the
    model `may_change` what it reads, such as a count that makes no difference, that is refused too.
    """
    between = before.again()
    if not may_change and (name := before.changed_by(between)):
        raise InputError(
            f"The model changes {name} as it runs, so its steps depend on the order in which they "
            f"are tried. Keep what must be remembered in the state. See {before.line_naming(name)}."
        )
    has_drawn = bool(before.drawn_from_by(between))
    stride = 1 if has_drawn else math.ceil(len(questions) / count)
    chosen = questions[:: -max(1, stride)]
    answers = [list(ask(question)) for question in chosen]
    differing = [
        question
        for question, first in zip(reversed(chosen), reversed(answers), strict=True)
        if not _agree(list(ask(question)), first)
    ]
    if not (has_drawn or differing):
        return
    after = between.again()
    if generator := between.drawn_from_by(after):
        raise InputError(
            "The model draws random numbers of its own, which no table can list and `seed` does "
            "not fix. List the outcomes with their chances; in an event model, put the randomness "
            f"in events(). See {after.line_naming(generator)}."
        )
    if differing:
        name = between.changed_by(after)
        cause = f"it changes {name}" if name else "it has a memory, or draws random numbers"
        raise InputError(
            f"Asked twice about state {differing[0][0]}, the model gave two answers: {cause}. "
            "A step may depend on its arguments and on constants alone. "
            f"See {after.line_naming(name or 'random')}."
        )


def _agree(one: list[Any], other: list[Any]) -> bool:
    return one == other or repr(one) == repr(other)  # NaN has a complaint of its own


def require_steady(choose: Callable[..., Any], questions: Sequence[Any], line: str) -> None:
    """Refuse a policy that gives two answers to one question.

    Its answers are kept, so one that draws them at random would be scored by its first draws.
    """
    chosen = questions[:: max(1, len(questions) // ASKED_AGAIN)]
    first = [str(choose(*question)) for question in chosen]
    for _ in range(max(1, ASKED_AGAIN // max(1, len(chosen)))):
        for question, answer in zip(reversed(chosen), reversed(first), strict=True):
            if str(choose(*question)) != answer:
                raise InputError(
                    f"Asked twice about state {question[0]}, the policy gave two answers. To "
                    f"randomise, return a mapping from actions to their chances. See {line}."
                )
