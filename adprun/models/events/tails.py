"""What the cut tails of an event's laws are worth.

A tail's chance is negligible, but what happens out there may not be. So a step is taken with the
last value kept and with values ever further beyond it, and followed for a while. The differences in
reward, weighed by their chances, sum to the tail's *weight*. This is measured in sampled states,
and not proved.
"""

import random
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from adprun.core.arrays import EPSILON, Array, Floats, Ints
from adprun.core.errors import InputError
from adprun.models.events.laws import MOST_VALUES, Component
from adprun.models.events.statement import Statement

PROBES, FEWEST_PROBES = 24, 3  # in all, and for each group of components
GROUPS = 8  # of components, whose tails are tried together
FOLLOWED_STEPS = 3
RUNG = 1.5  # how much further each value that is tried lies than the last
FURTHEST = 4  # times the values that were kept, or a few thousand
HARMLESS = 1e-10  # of a usual reward; a heavier tail is cut further out
SURE = 2.0  # times the greatest weight that was seen


class _Rung(NamedTuple):
    distance: int
    worth: float  # of the values since the last rung


def deepen_cuts(statement: Statement, states: Array, times: Ints | None) -> None:
    """Keep more values of each law whose tail matters in these states, if that would do."""
    is_total = statement.criterion.kind == "total"  # whose steps are too many to count
    for group, ladders, usual in list(_ladders(statement, states, times)):
        heavy = [own for own in ladders if is_total or _weight(own) > HARMLESS * usual]
        needed = [_far_enough(own, EPSILON * usual) for own in heavy]
        if distance := max(needed, default=0):
            statement.law = statement.law.deepened(group, distance)


def tail_weight(statement: Statement, states: Array, times: Ints | None) -> float:
    """The most that the cut tails could add to a step's worth, going by these states."""
    found = _ladders(statement, states, times)
    weight = SURE * sum(max(map(_weight, ladders), default=0.0) for _, ladders, _ in found)
    if not np.isfinite(weight):
        raise InputError(
            "The rewards grow as fast as the tail of the events' law shrinks, so they may have no "
            f"mean. Cap the event in transition. See {statement.line_of('transition')}."
        )
    return weight


def _weight(ladder: list[_Rung]) -> float:
    """What lies beyond the last rung is taken to shrink as that one did."""
    before, last = ([0.0, 0.0] + [rung.worth for rung in ladder])[-2:]
    total = sum(rung.worth for rung in ladder)
    if last <= 1e-6 * total or not before:
        return total
    return total + last * last / (before - last) if last < 0.98 * before else np.inf


def _far_enough(ladder: list[_Rung], negligible: float) -> int:
    left = np.cumsum([rung.worth for rung in ladder][::-1])[::-1].tolist()
    distances = [0, *(rung.distance for rung in ladder)]
    last_will_help = len(left) > 1 and left[-1] < 1e-3 * left[0]
    enough = (distance for distance, own in zip(distances, left, strict=False) if own <= negligible)
    return next(enough, distances[-1] * last_will_help)


def _ladders(
    statement: Statement, states: Array, times: Ints | None
) -> Iterator[tuple[list[int], list[list[_Rung]], float]]:
    """For each group of components: a ladder for each probe and side, and a usual reward's size."""
    law, rng = statement.law, random.Random(0)
    cut = [k for k in range(law.components) if any(stage[k].sides for stage in law.stages)]
    groups = [cut[k::GROUPS] for k in range(min(len(cut), GROUPS))]
    for group in groups if len(states) else ():
        ladders, sizes = [], [0.0]
        for _ in range(max(FEWEST_PROBES, PROBES // len(groups))):
            row = rng.randrange(len(states))
            stage = rng.randrange(statement.criterion.horizon or 1) if times is None else times[row]
            probe = _Probe(statement, tuple(states[row].tolist()), int(stage), rng)
            if (usual := probe.worth(probe.usual)) is not None:
                sizes.append(abs(usual) / FOLLOWED_STEPS)
                ladders += [probe.ladder(group, side) for side in (-1, 1)]
        yield group, ladders, float(np.mean(sizes))


class _Probe:
    def __init__(
        self, statement: Statement, state: tuple[int, ...], stage: int, rng: random.Random
    ) -> None:
        self._statement, self._state, self._stage = statement, state, stage
        count, stages = len(statement.labels), statement.law.stages
        self._actions = rng.sample(range(count), min(count, 50))
        self._parts: list[Component] = stages[min(self._stage, len(stages) - 1)]
        self.usual = np.array([part.values[part.chances.argmax()] for part in self._parts])

    def ladder(self, group: list[int], side: int) -> list[_Rung]:
        """It ends where the chances underflow, or where the model is not defined."""
        parts = {k: self._parts[k] for k in group if side in self._parts[k].sides}
        if not parts:
            return []
        furthest = min(MOST_VALUES, FURTHEST * max(500, *(len(p.values) for p in parts.values())))
        steps = np.arange(int(np.log(furthest) / np.log(RUNG)) + 1)
        distances = np.unique(np.append(0, np.ceil(RUNG**steps))).astype(int)
        chances = np.sum([part.beyond(side, distances) for part in parts.values()], axis=0)
        event, worths = self.usual.copy(), list[float]()
        for distance in distances[chances > 1e-290]:
            event[list(parts)] = [part.end(side) + side * distance for part in parts.values()]
            if (worth := self.worth(event)) is None:
                break
            worths.append(worth)
        return _rungs(distances, chances, np.array(worths))

    def worth(self, event: Array) -> float | None:
        """Of a step with this event and a few usual ones after it; None if there is no such."""
        statement, state, total = self._statement, self._state, None
        horizon = statement.criterion.horizon
        stop = min(self._stage + FOLLOWED_STEPS, horizon or np.inf)
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                for stage in range(self._stage, int(stop)):
                    action = next(
                        (a for a in self._actions if statement.allows(state, a, stage)), -1
                    )
                    if action < 0:
                        break
                    own: Any = (self.usual if total is not None else event).astype(
                        statement.law.kind
                    )
                    own = own if statement.law.is_vector else own.item()
                    state, reward = statement.moved(state, action, own, stage, wary=False)
                    total = (total or 0.0) + reward
                    if stage + 1 == horizon and "terminal_reward" in statement.methods:
                        total += float(statement.call("terminal_reward", state))
        except Exception:
            return None
        return total if total is not None and np.isfinite(total) else None


def _rungs(distances: Any, chances: Floats, worths: Floats) -> list[_Rung]:
    """Each value between two rungs is taken to weigh as much as the heavier of them."""
    each = np.abs(worths - worths[:1]) * chances[: len(worths)]
    between = np.maximum(each[:-1], each[1:]) * np.diff(distances[: len(worths)])
    return list(map(_Rung, distances[1:].tolist(), between.tolist()))
