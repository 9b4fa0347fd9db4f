"""Two parts as one, which keeps the links between them exactly and so tightens the bound."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from adprun.core.arrays import Floats
from adprun.decomposition.split import Split
from adprun.decomposition.tables import PartArrays, PartTable, Row, packed
from adprun.models.exploring import Frontier


def merged(split: Split, first: int, second: int, most_pairs: int) -> Split | None:
    """With two parts as one, which keeps the links by itself; or None if that cannot be done.

    The two must be sure of their first states, depend on neither a shared event nor the stage, and
    move independently, which the declaration has to say.
    """
    one, other = split.tables[first], split.tables[second]
    rest = [table for k, table in enumerate(split.tables) if k not in (first, second)]
    simple = all(len(t.choice) == len(t.states) and t.arrays.start.max() == 1 for t in (one, other))
    if split.shared is not None or not (simple and split.independent):
        return None
    # What the others must use leaves this much. An equality is left to its price.
    room = split.limits - sum((table.arrays.uses.min(axis=0) for table in rest), 0 * split.limits)
    room = np.where(split.equalities, np.inf, room + 1e-9 * np.abs(room))
    frontier = Frontier([(int(one.arrays.start.argmax()), int(other.arrays.start.argmax()))])
    states, cells = frontier.states, []
    for _, state, _ in frontier:
        cells.append(list(_joint_rows(one, other, state, room, frontier)))
        if not cells[-1] or len(states) * len(cells[-1]) > most_pairs:
            return None
    width, (a, b) = other.choice.shape[1], np.transpose(states)
    arrays, choice = packed(cells, one.choice.shape[1] * width, len(split.links))
    common = (
        one.arrays.event,
        one.arrays.mass,
        np.eye(1, len(states))[0],
        one.arrays.final[a] + other.arrays.final[b],
    )
    both = PartTable(
        one.coordinates + other.coordinates,
        np.hstack([one.states[a], other.states[b]]),
        PartArrays._make([*arrays, *common]),
        one.group,
        choice,
        one.action_of * width + other.action_of,
    )
    return replace(split, tables=[both, *rest], merged=(first, second))


def _joint_rows(
    one: PartTable, other: PartTable, state: tuple[int, int], room: Floats, frontier: Frontier
) -> Iterator[tuple[int, Row]]:
    left, right = one.arrays, other.arrays
    for action, (i, j) in enumerate(product(one.choice[state[0]], other.choice[state[1]])):
        if min(i, j) >= 0 and (left.uses[i] + right.uses[j] <= room).all():
            moves = []
            lefts = range(*left.first_outcome[i : i + 2])
            for k, m in product(lefts, range(*right.first_outcome[j : j + 2])):
                successor = frontier.number((int(left.successor[k]), int(right.successor[m])))
                moves.append((successor, left.chance[k] * right.chance[m]))
            reward, uses = left.reward[i] + right.reward[j], left.uses[i] + right.uses[j]
            yield action, (reward, tuple(uses), tuple(moves))
