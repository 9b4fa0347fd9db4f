"""The model of an environment with a world: between the simulator's states and the user's."""

from adprun.core.environment import Capability
from adprun.models.model import Model
from adprun.models.naming import coordinate_names
from adprun.models.worlds import World


class WorldModel(Model):
    """The model of an event model with `world()` and `evolve()`. A user's state is the level."""

    claims = frozenset({Capability.WORLD})
    approach = "fit the values backward, on paths of the world"

    def names(self) -> tuple[list[str], list[str]]:
        names = coordinate_names(self.env)
        world = world_of(self)
        names_both = len(names) == world.first + world.size
        return names[: world.first], names[world.first :] if names_both else []


def world_of(model: Model) -> World:
    """Return where the world lies in the states of a model that has one."""
    assert model.simulator.world is not None
    return model.simulator.world
