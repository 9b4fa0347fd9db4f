"""The model of an environment with a world: between the simulator's states and the user's."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from adprun.core.arrays import Array, Ints
from adprun.core.environment import Capability
from adprun.core.errors import InputError
from adprun.models.model import Model, whole_numbers
from adprun.models.naming import coordinate_names
from adprun.models.worlds import World


class Situation(NamedTuple):
    """A state and a world, both as the user gives them."""

    state: Any
    world: Any


class WorldModel(Model):
    """The model of an event model with `world()` and `evolve()`. A user's state is the level."""

    claims = frozenset({Capability.WORLD})
    approach = "fit the values backward, on paths of the world"
    has_discrete_states = False

    def names(self) -> tuple[list[str], list[str]]:
        names = coordinate_names(self.env)
        world = world_of(self)
        names_both = len(names) == world.first + world.size
        return names[: world.first], names[world.first :] if names_both else []

    def situation(self, state: Any, world: Any) -> Situation:
        return Situation(state, world)

    def vector_of(self, state: Any) -> Ints:
        situation = state if isinstance(state, Situation) else Situation(state, world=None)
        world = world_of(self)
        level = whole_numbers(situation.state, world.first)
        try:
            return np.array(world.joined(level, situation.world), np.int64)
        except InputError as error:
            raise InputError(f"This model needs world=, and {error}.") from None

    def label_of(self, vector: Sequence[int]) -> Any:
        return tuple(vector[: world_of(self).first])

    def further_columns(self, vectors: Array) -> dict[str, list[Any]]:
        return {"world": list(map(world_of(self).label, vectors))}


def world_of(model: Model) -> World:
    """Return where the world lies in the states of a model that has one."""
    assert model.simulator.world is not None
    return model.simulator.world
