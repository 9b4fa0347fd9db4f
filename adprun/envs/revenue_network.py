"""Selling an airline's seats over a network of legs. Source: Topaloglu (2009)."""

import itertools
import math
from functools import cached_property
from pathlib import Path

import numpy as np

from adprun.compiling.streams import generator
from adprun.core.arrays import Bools, Floats, Ints
from adprun.core.environment import Size
from adprun.core.errors import InputError
from adprun.core.settings import Count, Natural, Positive
from adprun.models.declarations import Part, Parts, rule
from adprun.models.events import EventModel
from adprun.numerics.linear_programs import minimise
from adprun.readers.airline import HUB, Airline, legs_of, read_airline
from adprun.readers.source import Source

MOST_MEGABYTES = 200


class RevenueNetwork(EventModel):
    """At most one request comes in each period. Accepting it earns its fare and takes its seats.

    The state is the seats left on each leg, and then the product that is being asked for; the
    number of products stands for none. The network is read from `path`, or else generated.
    """

    criteria = ("finite",)
    criterion = "finite"
    default_horizon = 200

    path: str | None
    spokes: Count
    tightness: Positive
    fare_ratio: Positive
    instance: Natural

    def check(self) -> None:
        if self.path is None:
            network = self._generated()
        else:
            network = read_airline(Source(Path(self.path).expanduser(), MOST_MEGABYTES))
        self.seats, self.legs, self.fares, chances = network
        if self.horizon not in (None, len(chances)):
            raise InputError(
                f"env.horizon is {self.horizon}, but the file has {len(chances)} periods."
            )
        self.horizon = len(chances)
        chances = np.vstack([chances, 0 * self.fares])
        self.requests = np.column_stack([chances, np.maximum(0, 1 - chances.sum(axis=1))])

    def start(self) -> dict[tuple[int, ...], float]:
        return {(*self.seats, product): chance for product, chance in enumerate(self.requests[0])}

    def coordinate_names(self) -> list[str]:
        return [*(f"leg {leg}" for leg in range(len(self.seats))), "request"]

    def actions(self) -> list[str]:
        return ["reject", "accept"]

    def allowed(self, state: Ints, accept: int) -> bool:
        if not accept or state[-1] == len(self.fares):
            return not accept
        first, second = self.legs[state[-1]]
        return state[first] > 0 and (second < 0 or state[second] > 0)

    def events(self, stage: int) -> Floats:
        """The next period's request."""
        return self.requests[stage + 1]

    def transition(self, state: Ints, accept: int, request: int) -> float:
        product = state[-1]
        state[-1] = request
        if not accept:
            return 0.0
        for leg in self.legs[product]:
            if leg >= 0:
                state[leg] -= 1
        return self.fares[product]

    def size(self) -> Size:
        states = math.prod(int(seats) + 1 for seats in self.seats) * self.requests.shape[1]
        return Size(states, 2 * states, 2 * states * self.requests.shape[1])

    def parts(self) -> Parts:
        """The legs. Two that share a request must agree on it, and each gets half of its fare."""
        legs = [*self.legs.tolist(), [-1, -1]]
        fares = self.fares.tolist()

        def part(leg: int) -> Part:
            def actions(seats: int, shared: int) -> list[bool]:
                return [False, True] if seats > 0 or leg not in legs[shared] else [False]

            def outcomes(seats: int, accept: bool, shared: int) -> list[tuple[float, int, float]]:
                if accept and leg in legs[shared]:
                    return [(1.0, seats - 1, fares[shared] / (1 + (legs[shared][1] >= 0)))]
                return [(1.0, seats, 0.0)]

            def uses(seats: int, accept: bool, shared: int) -> dict[str, float]:
                first, second = legs[shared]
                return {"agreement": accept * (second >= 0) * ((leg == first) - (leg == second))}

            return Part(
                coordinates=leg,
                actions=actions,
                outcomes=outcomes,
                uses=uses,
                action_of=lambda action: action == "accept",
            )

        parts = [part(leg) for leg in range(len(self.seats))]
        return Parts(
            parts, exactly={"agreement": 0}, shared=-1, shared_law=self.requests.__getitem__
        )

    @rule
    def bid_price(self, state: Ints) -> bool:
        """Accept a fare that covers its seats' prices in the deterministic linear program."""
        return self.allowed(state, 1) and self.worthwhile[state[-1]]

    @rule
    def first_come(self, state: Ints) -> bool:
        return self.allowed(state, 1)

    @cached_property
    def worthwhile(self) -> Bools:
        """The dual program: the least price of all seats, plus the fares' excess over theirs."""
        uses = _incidence(self.legs, len(self.seats))
        demand = self.requests[:, :-1].sum(axis=0)
        size = len(self.seats) + len(self.fares)
        rows = np.vstack([np.hstack([uses, np.eye(len(uses))]), np.eye(size)])
        lower = np.append(self.fares, np.zeros(size))
        prices = minimise(np.append(self.seats, demand), rows, lower, "HIGHS").point
        return self.fares * (1 + 1e-9) >= uses @ prices[: len(self.seats)]

    def _generated(self) -> Airline:
        """Return a random network. Fares follow distances, and cheap requests come early."""
        rng = generator(self.instance, "airline")
        places = range(self.spokes + 1)
        sites = np.vstack([[50, 50], rng.uniform(0, 100, (self.spokes, 2))])
        flights = [(s, HUB) for s in places[1:]] + [(HUB, s) for s in places[1:]]
        trips = list(itertools.permutations(places, 2))
        legs = np.repeat([legs_of(trip, flights) for trip in trips], 2, axis=0)
        low = np.ceil([np.linalg.norm(sites[a] - sites[b]) for a, b in trips])
        time = np.linspace(0, 1, self.horizon or self.default_horizon)[:, None, None]
        early = np.concatenate([1 - time, np.maximum(0, 1.5 * time - 0.5)], axis=2)
        chances = (rng.uniform(0.1, 1, (len(trips), 1)) * early).reshape(len(time), -1)
        chances /= chances.sum(axis=1, keepdims=True)
        demand = chances.sum(axis=0) @ _incidence(legs, len(flights))
        seats = np.maximum(1, np.round(demand / self.tightness)).astype(int)
        return Airline(seats, legs, np.outer(low, [1, self.fare_ratio]).ravel(), chances)


def _incidence(legs: Ints, count: int) -> Floats:
    """Return 1 where a product takes a seat on a leg: (products, legs)."""
    return (legs[:, :, None] == np.arange(count)).sum(axis=1).astype(float)
