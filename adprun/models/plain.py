"""Models written in plain Python, as lists of actions and outcomes."""

import numbers
from array import array
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any, ClassVar

import numpy as np

from adprun.core.arrays import Array
from adprun.core.environment import Environment
from adprun.core.errors import InputError, TooLargeError
from adprun.tables.table import Outcomes, Table, build_table


class PlainEnvironment(Environment):
    """Override `start`, `actions` and `outcomes`; the table is found by exploring from the start.

    States and actions are any hashable values. States that are numbers, or tuples of numbers,
    also get polynomial features.
    """

    max_outcomes: ClassVar[float] = 2_000_000

    def start(self) -> Any:
        """The first state, a list of equally likely ones, or a mapping from states to chances."""
        raise InputError(f"{type(self).__name__} must define start().")

    def actions(self, state: Any) -> Iterable[Hashable]:
        """The feasible actions. A state with none is terminal."""
        raise InputError(f"{type(self).__name__} must define actions(state).")

    def outcomes(self, state: Any, action: Any) -> Iterable[tuple[float, Hashable, float]]:
        """(probability, next state, reward) for each thing that can happen."""
        raise InputError(f"{type(self).__name__} must define outcomes(state, action).")

    def states(self) -> Iterable[Hashable]:
        """States to include even if the start cannot reach them."""
        return ()

    def table(self) -> Table:
        start = self._start_law()
        states, outcomes = self._explore(list(dict.fromkeys([*self.states(), *start])))
        law = np.array([start.get(state, 0.0) for state in states])
        return build_table(outcomes).starting_from(law / law.sum())

    def _start_law(self) -> dict[Hashable, float]:
        start = self.start()
        if isinstance(start, list | range):
            start = dict.fromkeys(start, 1 / max(1, len(set(start))))
        law = dict(start) if isinstance(start, Mapping) else {start: 1.0}
        if not (abs(sum(law.values()) - 1) <= 1e-6 and min(law.values()) >= 0):
            raise InputError(f"The chances from start() sum to {sum(law.values()):.6g}, not 1.")
        return law

    def _explore(self, states: list[Hashable]) -> tuple[list[Hashable], Outcomes]:
        number = {state: position for position, state in enumerate(states)}
        kinds: dict[Hashable, int] = {}
        rows = array("d")
        for position, state in enumerate(states):  # grows as states are found
            for action, chance, successor, reward in self._entries(state):
                if number.setdefault(successor, len(states)) == len(states):
                    states.append(successor)
                kind = kinds.setdefault(action, len(kinds))
                rows.extend((position, kind, number[successor], chance, reward))
            if len(rows) > 5 * self.max_outcomes:
                raise TooLargeError(
                    f"The model has more than {self.max_outcomes:,.0f} outcomes, the most that "
                    "are listed from plain Python. Simulation methods need only a compiled step."
                )
        return _ordered(states, list(kinds), np.frombuffer(rows).reshape(-1, 5))

    def _entries(self, state: Hashable) -> Iterator[tuple[Hashable, float, Hashable, float]]:
        where = f"state {state!r}"
        try:
            actions = list(self.actions(state))
            if len(set(actions)) < len(actions):
                raise ValueError("an action is listed twice")
            for action in actions:
                where = f"state {state!r}, action {action!r}"
                listed = [(float(p), to, float(r)) for p, to, r in self.outcomes(state, action)]
                if not (possible := [entry for entry in listed if entry[0] != 0]):
                    raise ValueError("the action has no possible outcome")
                hash(tuple(possible))
                yield from ((action, *entry) for entry in possible)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"The model fails in {where}: {error} ({type(error).__name__}). Outcomes are "
                "(probability, next state, reward), with states that can be dictionary keys."
            ) from error


def _ordered(states: list[Any], actions: list[Any], rows: Array) -> tuple[list[Any], Outcomes]:
    """Sort numeric states, so that their order is the natural one for plots and features."""
    coordinates = _coordinates(states)
    order = np.arange(len(states)) if coordinates is None else np.lexsort(coordinates.T[::-1])
    place, states = np.argsort(order), [states[position] for position in order]
    state, action, successor = rows[:, :3].astype(np.int32).T
    outcomes = Outcomes(
        place[state],
        action,
        place[successor],
        probability=rows[:, 3],
        reward=rows[:, 4],
        state_names=[str(state) for state in states],
        action_names=[str(action) for action in actions],
        coordinates=None if coordinates is None else coordinates[order],
    )
    return states, outcomes


def _coordinates(states: list[Any]) -> Array | None:
    rows = [state if isinstance(state, tuple) else (state,) for state in states]
    numeric = all(isinstance(number, numbers.Real) for row in rows for number in row)
    return np.array(rows, float) if numeric and len(set(map(len, rows))) == 1 else None
