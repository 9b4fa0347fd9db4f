"""Gymnasium environments that publish their transition table, such as FrozenLake and Taxi."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any
from unittest import mock

import numpy as np

from adprun.compiling.streams import generator
from adprun.core.errors import InputError, note
from adprun.core.settings import Natural
from adprun.models.plain import PlainEnvironment

END = "terminated"
_OUTSIDE_THE_TABLE = {  # settings of Gymnasium's wrappers and displays
    "max_episode_steps": " To end after that many steps, set env.criterion=finite and env.horizon.",
    "render_mode": "",
    "disable_env_checker": "",
}


class Gym(PlainEnvironment):
    """A transition flagged as terminating ends the episode, whatever state it names."""

    default_discount = 0.99

    id: str
    kwargs: dict[str, Any] | None
    seed: Natural | None = None  # of a random map; by default the run's, or 0 from Python

    def take_seed(self, seed: int) -> bool:
        self.seed = seed if self.seed is None else self.seed
        return True

    def states(self) -> list[int]:
        return sorted(map(int, self._game.P))

    def start(self) -> dict[int, float]:
        return dict(enumerate(np.asarray(self._game.initial_state_distrib, float).tolist()))

    def ended(self, state: int | str) -> bool:
        return state == END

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
        for key in sorted(_OUTSIDE_THE_TABLE.keys() & (self.kwargs or {})):
            note(f"env.kwargs.{key} plays no part in the table.{_OUTSIDE_THE_TABLE[key]}")
        try:
            with _seeded(gymnasium.utils.seeding, self.seed or 0):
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


@contextmanager
def _seeded(seeding: Any, game_seed: int) -> Iterator[None]:
    """Seed all that a game may draw from while it is being made, such as its map."""
    make_generator = seeding.np_random
    seeds = generator(game_seed, "gym")

    def np_random(seed: int | None = None) -> Any:
        return make_generator(int(seeds.integers(2**63)) if seed is None else seed)

    before = random.getstate(), np.random.get_state()
    random.seed(game_seed)
    np.random.seed(game_seed % 2**32)
    try:
        with mock.patch.object(seeding, "np_random", np_random):
            yield
    finally:
        random.setstate(before[0])
        np.random.set_state(before[1])
