"""Gymnasium environments that publish their transition table, such as FrozenLake and Taxi."""

from functools import cached_property
from typing import Any

import numpy as np

from adprun.core.errors import InputError
from adprun.models.plain import PlainEnvironment

END = "terminated"


class Gym(PlainEnvironment):
    """A transition flagged as terminating ends the episode, whatever state it names."""

    default_discount = 0.99

    id: str
    kwargs: dict[str, Any] | None

    def states(self) -> list[int]:
        return sorted(map(int, self._game.P))

    def start(self) -> dict[int, float]:
        return dict(enumerate(np.asarray(self._game.initial_state_distrib, float).tolist()))

    def actions(self, state: int | str) -> list[int]:
        return [] if state == END else sorted(map(int, self._game.P[state]))

    def outcomes(self, state: int, action: int) -> list[tuple[float, int | str, float]]:
        entries = self._game.P[state][action]
        return [(p, END if ends else int(to), reward) for p, to, reward, ends in entries]

    @cached_property
    def _game(self) -> Any:
        try:
            import gymnasium
        except ImportError:
            raise InputError("env=gym needs Gymnasium: pip install gymnasium.") from None
        try:
            game = gymnasium.make(self.id, **(self.kwargs or {})).unwrapped
        except Exception as error:
            raise InputError(f"Gymnasium cannot make env.id={self.id}: {error}") from None
        if not (hasattr(game, "P") and hasattr(game, "initial_state_distrib")):
            raise InputError(
                f"env.id={self.id} is not tabular: it publishes no transition table P."
            )
        if getattr(game, "fickle_passenger", False):
            raise InputError("A fickle passenger acts outside the table P, so it cannot be solved.")
        return game
