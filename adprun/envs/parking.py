"""Where to park on the way to a destination. Source: He, Fu and Marcus, section IV."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from adprun.core.arrays import Array, Ints
from adprun.core.environment import Size
from adprun.core.errors import InputError
from adprun.core.settings import Count, NonNegative, Probability
from adprun.features import Factor, FeatureSet
from adprun.features.choice import choose_features
from adprun.models.model import Model
from adprun.models.plain import PlainEnvironment
from adprun.policies.linear import PolicyFamily
from adprun.policies.policy import Policy
from adprun.policies.stepping import TablePolicy
from adprun.tables.space import StateSpace


class Place(NamedTuple):
    space: int
    free: bool

    def __str__(self) -> str:
        if self.space > 0:
            return f"{self.space} {'free' if self.free else 'taken'}"
        return "garage" if self.space == 0 else "parked"


GARAGE = Place(0, True)
PARKED = Place(-1, False)


class Parking(PlainEnvironment):
    """Spaces are passed from the furthest to number 1, each free by chance; then comes a garage.

    Parking at space s costs costs[s - 1] if that list is given, else cost_scale * s**cost_power.
    """

    sense = "min"
    criteria = ("total", "discounted", "finite")
    default_discount = 0.99
    position_name = "spaces from the destination"

    spaces: Count
    p_free: Probability
    garage_cost: NonNegative
    cost_scale: NonNegative
    cost_power: NonNegative
    costs: list[NonNegative] | None

    def check(self) -> None:
        if self.costs is not None and len(self.costs) != self.spaces:
            raise InputError(f"env.costs has {len(self.costs)} items for {self.spaces} spaces.")

    def size(self) -> Size:
        return Size(2 * self.spaces + 2, 3 * self.spaces + 2, 10 * self.spaces)

    def states(self) -> list[Place]:
        return [GARAGE, *(Place(s + 1, free) for s in range(self.spaces) for free in (False, True))]

    def start(self) -> dict[Place, float]:
        return self._arriving_at(self.spaces)

    def ended(self, state: Place) -> bool:
        return state == PARKED

    def actions(self, state: Place) -> list[str]:
        return ["park"] * state.free + ["drive"] * (state.space > 0)

    def outcomes(self, state: Place, action: str) -> Iterator[tuple[float, Place, float]]:
        if action == "park":
            yield 1.0, PARKED, self._cost(state.space)
        else:
            yield from ((p, place, 0.0) for place, p in self._arriving_at(state.space - 1).items())

    def feature_sets(self) -> dict[str, FeatureSet]:
        return {"distance": [(), (Factor(0),)]}

    def policy_family(self, model: Model) -> PolicyFamily:
        """Take free space s with chance 1 / (1 + exp(s - theta)); start half way along."""
        weights = np.array([[self.spaces / 2, -1.0], [0.0, 0.0]])
        free = np.array([[True, False], [False, False]])
        features = choose_features(model, "distance")
        pace = max(3.0, 20 * (self.spaces / 200) ** 1.5)
        return PolicyFamily(features, weights, free, "hard threshold", pace, recovery=0)

    def baselines(self, model: Model, parameter: float | None) -> dict[str, Callable[[], Policy]]:
        theta = self.spaces / 2 if parameter is None else parameter

        def sigmoid(theta: float) -> TablePolicy:
            return self.policy_family(model).policy(np.array([theta])).tabulate(model)

        return {
            "threshold": lambda: sigmoid(math.floor(theta) + 0.5).most_likely(),
            "sigmoid": lambda: sigmoid(theta),
            "garage": lambda: sigmoid(0).most_likely(),
        }

    def positions(self, coordinates: Array) -> Array:
        return coordinates[:, 0]

    def summarise(self, space: StateSpace, action_indices: Ints) -> dict[str, Any]:
        parks = action_indices[np.diff(space.first_pair) == 2] == 0
        return {"threshold": int(parks.sum())} if parks[: parks.sum()].all() else {}

    def _arriving_at(self, space: int) -> dict[Place, float]:
        if space == 0:
            return {GARAGE: 1.0}
        return {Place(space, True): self.p_free, Place(space, False): 1 - self.p_free}

    def _cost(self, space: int) -> float:
        if space == 0:
            return self.garage_cost
        return self.costs[space - 1] if self.costs else self.cost_scale * space**self.cost_power
