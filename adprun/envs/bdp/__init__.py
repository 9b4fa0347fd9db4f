"""Pricing a pool of resources whose customers come and go as birth-death processes.

Source: Forootani, Tipaldi, Ghaniee Zarch, Liuzza and Glielmo (2020), section 5.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from adprun.compiling.loops import compiled
from adprun.compiling.streams import Stream, uniform
from adprun.core.arrays import Array, Floats, Ints, Sparse, offsets
from adprun.core.environment import Environment, Size
from adprun.core.errors import InputError
from adprun.core.settings import Count, NonNegative, Probability
from adprun.envs.bdp.backup import PricingBackup
from adprun.envs.bdp.simplex import neighbours, slab_order
from adprun.features.terms import Factor, FeatureSet, polynomial
from adprun.models.model import Model
from adprun.models.parts import Part, Parts
from adprun.models.rules import rule
from adprun.models.simulator import DerivedSimulator, Simulator
from adprun.policies.occupancy import OccupancyPolicy
from adprun.policies.policy import Policy
from adprun.tables.mdp import Mdp
from adprun.tables.space import StateSpace
from adprun.tables.table import LARGEST_REWARD, Table


class Rates(NamedTuple):
    resources: int
    prices: Floats
    birth: Floats
    death: Floats


class BirthDeathPricing(Environment):
    """The state counts the resources held at each price, and earns what they pay.

    Action 0 rejects; action i offers price i, which adds a customer with chance birth[i]. A class
    that is not empty loses one customer with chance death[i], unless it has just gained one.
    """

    criteria = ("discounted", "average", "finite")
    default_discount = 0.996
    default_features = "affine"
    position_name = "resources in use"
    slow_rules = ("switch_once",)

    resources: Count
    prices: list[NonNegative]
    birth: list[Probability]
    death: list[Probability]

    def check(self) -> None:
        if not len(self.prices) == len(self.birth) == len(self.death):
            raise InputError(
                "env.prices, env.birth and env.death must have the same length, not "
                f"{len(self.prices)}, {len(self.birth)} and {len(self.death)}."
            )
        for number, (birth, death) in enumerate(zip(self.birth, self.death, strict=True), 1):
            if birth + death > 1 + 1e-12:
                raise InputError(
                    f"env.birth + env.death must be at most 1, but is {birth:g} + {death:g} "
                    f"for price {number}."
                )

    @property
    def action_names(self) -> list[str]:
        return ["reject", *(f"c{number + 1}" for number in range(len(self.prices)))]

    def size(self) -> Size:
        classes, resources = len(self.prices), self.resources
        states = math.comb(resources + classes, classes)
        pairs = states + classes * math.comb(resources - 1 + classes, classes)
        by_busy_classes = (
            math.comb(classes, busy) * math.comb(resources, busy) * 2**busy
            for busy in range(classes + 1)
        )
        return Size(states, pairs, sum(by_busy_classes) * (1 + 2 * classes))

    def space(self) -> StateSpace:
        if self.resources * max(self.prices) > LARGEST_REWARD:
            raise InputError("env.prices are so large that exact values would overflow.")
        held = slab_order(len(self.prices), self.resources)
        counts = np.where(held.sum(axis=1) < self.resources, len(self.action_names), 1)
        return StateSpace(held, offsets(counts), np.eye(1, len(held))[0], self.action_names)

    def backup(self, space: StateSpace) -> PricingBackup:
        return PricingBackup(space, *self._rates())

    def table(self) -> Table:
        space = self.space()
        held, open_states = space.coordinates, np.flatnonzero(np.diff(space.first_pair) > 1)
        down, up = neighbours(held, self.resources)
        stay = sparse.eye_array(len(held), format="csr")
        leave = [stay + rate * (stay[to] - stay) for rate, to in zip(self.death, down, strict=True)]
        blocks, rows = [_product(leave)], [space.first_pair[:-1]]
        for offered, rate in enumerate(self.birth):
            own = (leave[offered] + rate * (stay[up[offered]] - stay))[open_states].maximum(0)
            blocks.append(_product([own, *leave[:offered], *leave[offered + 1 :]]))
            rows.append(space.first_pair[open_states] + offered + 1)
        transitions = sparse.vstack(blocks, format="csr")[np.argsort(np.concatenate(rows))]
        transitions.sort_indices()
        reward = np.repeat(held @ np.array(self.prices), np.diff(space.first_pair))
        return Table(space, Mdp(space.first_pair, transitions, reward))

    def simulator(self) -> Simulator:
        return DerivedSimulator(
            step=_step,
            action_count=_action_count,
            action_names=self.action_names,
            starts=[[0] * len(self.prices)],
            params=self._rates(),
            explore=_explore,
            mean_reward=_mean_reward,
            marginals=_marginals,
            reward_bound=self.resources * max(self.prices),
            may_end=False,
        )

    def feature_sets(self) -> dict[str, FeatureSet]:
        """A class loses customers only while it has some, so its first few count for most."""
        classes = range(len(self.prices))
        first_few = [(Factor(j, cap=cap),) for cap in (1, 2, 4, 8) for j in classes]
        return {"piecewise": [*polynomial(len(classes), 2), *first_few]}

    def baselines(self, model: Model, parameter: float | None) -> dict[str, Callable[[], Policy]]:
        offers = np.eye(len(self.action_names))[1:]
        cycle = [i for i in (1, 2, 0, *range(3, len(offers))) if i < len(offers)]
        lifetimes = 1 / np.maximum(self.death, 1e-12)
        return {
            "random": partial(OccupancyPolicy, offers.sum(axis=0)[None, None]),
            **{
                f"always_c{i + 1}": partial(OccupancyPolicy, o[None, None])
                for i, o in enumerate(offers)
            },
            "cycle": partial(OccupancyPolicy, offers[cycle, None]),
            "occupancy": lambda: OccupancyPolicy(offers[None, self._occupancy_rule()]),
            "inverse_death": partial(OccupancyPolicy, (lifetimes @ offers)[None, None]),
        }

    @rule(
        first=lambda env: range(1, len(env.prices) + 1),
        second=lambda env: range(1, len(env.prices) + 1),
        level=lambda env: range(env.resources + 1),
    )
    def switch_once(self, held: Ints, first: int, second: int, level: int) -> int:
        """Fill up to a level at one price, and from then on offer another."""
        if held.sum() == self.resources:
            return 0
        return first if held[second - 1] == 0 and held[first - 1] < level else second

    def parts(self) -> Parts:
        """The classes, joined by the one offer a step and by the resources."""

        def part(j: int) -> Part:
            def outcomes(held: int, offered: bool) -> list[tuple[float, int, float]]:
                up = self.birth[j] * offered
                down = self.death[j] * (held > 0)
                income = self.prices[j] * held
                return [
                    (up, held + 1, income),
                    (down, held - 1, income),
                    (max(0, 1 - up - down), held, income),
                ]

            return Part(
                coordinates=j,
                actions=lambda held: [False, True][: 1 + (held < self.resources)],
                outcomes=outcomes,
                uses=lambda held, offered: {"offers": offered, "resources": held + offered},
                action_of=lambda name: name == f"c{j + 1}",
            )

        limits = {"offers": 1, "resources": self.resources}
        return Parts([part(j) for j in range(len(self.prices))], at_most=limits, independent=True)

    def positions(self, coordinates: Array) -> Array:
        return coordinates.sum(axis=1)

    def _occupancy_rule(self) -> Ints:
        """The first price up to half full, the second up to 70%, then the third."""
        used = np.arange(self.resources)
        price = (2 * used > self.resources).astype(int) + (used > -(-7 * self.resources // 10))
        return np.minimum(price, len(self.prices) - 1)

    def _rates(self) -> Rates:
        return Rates(self.resources, *map(np.array, (self.prices, self.birth, self.death)))


def _product(matrices: list[Sparse]) -> Sparse:
    return reduce(lambda left, right: left @ right, matrices)


@compiled
def _action_count(rates: Rates, state: Ints) -> int:
    used = 0
    for j in range(len(state)):
        used += state[j]
    return len(state) + 1 if used < rates.resources else 1


@compiled
def _mean_reward(rates: Rates, state: Ints, action: int, rng: Any, out: Ints) -> float:
    income = 0.0
    for j in range(len(state)):
        income += rates.prices[j] * state[j]
    return income


@compiled
def _step(rates: Rates, state: Ints, action: int, rng: Stream, out: Ints) -> float:
    """One draw a class: the lowest are arrivals and the highest departures, under any action."""
    income = 0.0
    for j in range(len(state)):
        draw, held = uniform(rng), state[j]
        arrives = (j + 1 == action) & (draw < rates.birth[j])
        leaves = (held > 0) & (draw >= 1 - rates.death[j])
        out[j], income = held + arrives - leaves, income + rates.prices[j] * held
    return income


@compiled
def _marginals(rates: Rates, state: Ints, action: int, outcomes: Ints, chances: Floats) -> float:
    for j in range(len(state)):
        up = rates.birth[j] if j + 1 == action else 0.0
        down = rates.death[j] if state[j] > 0 else 0.0
        outcomes[j, 0], outcomes[j, 1], outcomes[j, 2] = state[j] - 1, state[j], state[j] + 1
        chances[j, 0], chances[j, 1], chances[j, 2] = down, 1 - up - down, up
    return _mean_reward(rates, state, action, None, state)


@compiled
def _explore(rates: Rates, rng: Stream, out: Ints) -> None:
    """Stars and bars: m distinct places among N + m, kept sorted, leave the gaps h."""
    for drawn in range(len(out)):
        place, rank = int(uniform(rng) * (rates.resources + len(out) - drawn)), 0
        while rank < drawn and out[rank] <= place:
            place, rank = place + 1, rank + 1
        for j in range(drawn, rank, -1):
            out[j] = out[j - 1]
        out[rank] = place
    for j in range(len(out) - 1, 0, -1):
        out[j] -= out[j - 1] + 1
