"""Pricing a pool of resources whose customers come and go as birth-death processes.

Source: Forootani, Tipaldi, Ghaniee Zarch, Liuzza and Glielmo (2020), section 5.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from adprun.core.arrays import Array, Ints, offsets
from adprun.core.environment import Forms, Size
from adprun.core.errors import InputError
from adprun.core.monitor import Progress, unwatched
from adprun.core.settings import Count, NonNegative, Probability
from adprun.envs.bdp.backup import PricingBackup
from adprun.envs.bdp.kernels import KERNELS, slab_order, table_of_marginals
from adprun.features import Factor, FeatureSet, polynomial
from adprun.models.declarations import Part, Parts, rule
from adprun.models.events import EventModel
from adprun.models.events.forms import event_forms
from adprun.models.events.statement import Statement
from adprun.models.model import Model
from adprun.models.restarting import listed_law, restart_of
from adprun.policies.occupancy import OccupancyPolicy
from adprun.policies.policy import Policy
from adprun.tables.mdp import LARGEST_REWARD
from adprun.tables.space import StateSpace

ARRIVAL, NEITHER, DEPARTURE = range(3)


class BirthDeathPricing(EventModel):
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

    def start(self) -> list[int]:
        return [0] * len(self.prices)

    def actions(self) -> list[str]:
        return ["reject", *(f"c{number + 1}" for number in range(len(self.prices)))]

    def allowed(self, held: Ints, offer: int) -> bool:
        in_use = sum(held)
        return offer == 0 or in_use < self.resources

    def events(self) -> list[list[float]]:
        rates = zip(self.birth, self.death, strict=True)
        return [[birth, max(0.0, 1 - birth - death), death] for birth, death in rates]

    def change(self, held: int, is_offered: bool, event: int) -> int:
        """Return the change in the customers of one class."""
        return int(is_offered & (event == ARRIVAL)) - int((held > 0) & (event == DEPARTURE))

    def transition(self, held: Ints, offer: int, events: Ints) -> float:
        income = 0.0
        for j in range(len(events)):
            income += self.prices[j] * held[j]
            held[j] += self.change(held[j], offer == j + 1, events[j])
        return income

    def build_forms(self, progress: Progress = unwatched) -> Forms:
        """Add the short cuts of independent classes, unless a subclass changes the model."""
        stated = type(self).transition, type(self).change, type(self).allowed, type(self).events
        if any(method.__module__ != __name__ for method in stated):
            return super().build_forms(progress)
        statement = Statement(self)
        statement.law = replace(statement.law, rarest_first=False)  # arrivals take the lowest draws
        bound = self.resources * max(self.prices)
        forms = event_forms(statement, None, progress, KERNELS | {"reward_bound": bound})
        rates = [np.array(each) for each in (self.prices, self.birth, self.death)]
        return forms._replace(
            space=self._space,
            backup=lambda space: PricingBackup(space, self.resources, *rates),
            table=lambda: table_of_marginals(self._space(), cast(Any, forms.simulator)().params),
            exceeds=None,
        )

    def size(self) -> Size:
        classes = len(self.prices)
        resources = self.resources
        states = math.comb(resources + classes, classes)
        pairs = states + classes * math.comb(resources - 1 + classes, classes)
        by_busy_classes = (
            math.comb(classes, busy) * math.comb(resources, busy) * 2**busy
            for busy in range(classes + 1)
        )
        return Size(states, pairs, sum(by_busy_classes) * (1 + 2 * classes))

    def _space(self) -> StateSpace:
        if self.resources * max(self.prices) > LARGEST_REWARD:
            raise InputError("env.prices are so large that exact values would overflow.")
        held = slab_order(len(self.prices), self.resources)
        counts = np.where(held.sum(axis=1) < self.resources, len(self.actions()), 1)
        space = StateSpace(held, offsets(counts), np.eye(1, len(held))[0], self.actions())
        start = restart_of(self).start
        return space if start is None else replace(space, start=listed_law(space, start, "start"))

    def feature_sets(self) -> dict[str, FeatureSet]:
        """Return piecewise features. A class loses customers only while it has some."""
        classes = range(len(self.prices))
        first_few = [(Factor(j, cap=cap),) for cap in (1, 2, 4, 8) for j in classes]
        return {"piecewise": [*polynomial(len(classes), 2), *first_few]}

    def baselines(self, model: Model, parameter: float | None) -> dict[str, Callable[[], Policy]]:
        offers = np.eye(len(self.actions()))[1:]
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
                income = self.prices[j] * held
                law = self.events()[j]
                order = (ARRIVAL, DEPARTURE, NEITHER)  # in which stored policies number the states
                return [(law[e], held + self.change(held, offered, e), income) for e in order]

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
        """Return each occupancy's price: the first to half full, the second to 70%, the third."""
        used = np.arange(self.resources)
        price = (2 * used > self.resources).astype(int) + (used > -(-7 * self.resources // 10))
        return np.minimum(price, len(self.prices) - 1)
