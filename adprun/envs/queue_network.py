"""A network of queues with several classes of job. Source: Dai and Gluzman (2020)."""

import bisect
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np

from adprun.core.arrays import Ints
from adprun.core.errors import InputError
from adprun.core.settings import Count, Natural, NonNegative, Positive
from adprun.models.declarations import rule
from adprun.models.events import EventModel

SIZES = 1e6 * 6.0 ** np.arange(-6, 4)  # of the easier models, in ways to hold the jobs


class QueueNetwork(EventModel):
    """Poisson arrivals and exponential services, with preemption and idling allowed.

    The state is the number of jobs in each class, and then the station whose clock rings next. A
    station's choice matters only when its clock rings, so drawing that first changes no optimum,
    and keeps the actions to one station's classes. A job that meets a full buffer is lost, and so
    is one that arrives when the network holds `most_jobs`.
    """

    sense = "min"
    criteria = ("average", "discounted")
    criterion = "average"

    arrival: list[NonNegative]
    service: list[Positive]
    station: list[Natural]
    route: list[int]
    holding_cost: NonNegative | list[NonNegative]
    buffer: Count | list[Count] | None
    most_jobs: Count | None = None

    def check(self) -> None:
        self.classes = classes = len(self.arrival)
        for name in ("service", "station", "route", "holding_cost", "buffer"):
            if isinstance(value := getattr(self, name), list) and len(value) != classes:
                raise InputError(f"env.{name} has {len(value)} items for {classes} classes.")
        if not all(-1 <= onward < classes for onward in self.route):
            raise InputError(f"env.route must hold classes from 0 to {classes - 1}, or -1.")
        self.costs = np.zeros(classes) + self.holding_cost
        self.room = np.zeros(classes, int) + (self.buffer or 2**62)
        self.total_room = self.most_jobs or 2**62
        self.fastest = np.zeros(max(self.station) + 1)  # each station's clock rate
        np.maximum.at(self.fastest, self.station, self.service)
        self.sources = np.flatnonzero(self.arrival)
        self.clock_rate = self.clock_rate or sum(self.arrival) + self.fastest.sum()

    def start(self) -> dict[tuple[int, ...], float]:
        shares = self.fastest / self.fastest.sum()
        return {(*[0] * self.classes, station): share for station, share in enumerate(shares)}

    def coordinate_names(self) -> list[str]:
        return [*(f"class {k}" for k in range(self.classes)), "station"]

    def actions(self) -> list[Any]:
        return [*range(self.classes), "idle"]

    def allowed(self, state: Ints, served: int) -> bool:
        return served == self.classes or (self.station[served] == state[-1] and state[served] > 0)

    def events(self) -> range:
        """An arrival to each source; then for each next station, an idle and a useful ring."""
        return range(len(self.sources) + 2 * len(self.fastest))

    def rate(self, state: Ints, served: int, event: int) -> float:
        if event < len(self.sources):
            return self.arrival[self.sources[event]]
        following, completes = divmod(event - len(self.sources), 2)
        busy = self.service[served] / self.fastest[state[-1]] if served < self.classes else 0.0
        return self.fastest[following] * (busy if completes else 1 - busy)

    def reward_rate(self, state: Ints, served: int) -> float:
        total = 0.0
        for k in range(self.classes):
            total += self.costs[k] * state[k]
        return total

    def transition(self, state: Ints, served: int, event: int) -> float:
        joins = self.sources[event] if event < len(self.sources) else -1
        if joins < 0:
            state[-1], completes = divmod(event - len(self.sources), 2)
            if completes:
                state[served] -= 1
                joins = self.route[served]
        elif self.total_room < 2**62 and state[:-1].sum() >= self.total_room:
            joins = -1
        if joins >= 0 and state[joins] < self.room[joins]:
            state[joins] += 1
        return 0.0

    def relaxations(self) -> Iterator[Self]:
        """Ever higher caps on the jobs. They discard jobs, and idling can imitate any schedule."""
        if self.buffer is not None or self.most_jobs is not None:
            return
        caps = range(1, 10**7)
        for size in SIZES:
            over = bisect.bisect(caps, size, key=lambda cap: math.comb(cap + self.classes, cap))
            if over:
                yield replace(self, most_jobs=caps[over - 1])
                caps = caps[over:]

    @rule
    def last_buffer(self, state: Ints) -> int:
        """Priority to the highest class: on a re-entrant line, last buffer first served."""
        for k in range(self.classes - 1, -1, -1):
            if self.allowed(state, k):
                return k
        return self.classes

    @rule
    def first_buffer(self, state: Ints) -> int:
        """Priority to the lowest class."""
        served = 0
        while not self.allowed(state, served):
            served += 1
        return served

    @rule
    def c_mu(self, state: Ints) -> int:
        """Priority to the greatest holding cost times service rate."""
        served = self.classes
        best = -1.0
        for k in range(self.classes):
            if self.allowed(state, k) and self.costs[k] * self.service[k] >= best:
                served = k
                best = self.costs[k] * self.service[k]
        return served

    @rule
    def max_pressure(self, state: Ints) -> int:
        """The greatest service rate times the fall in queue length along the route, if any."""
        served = self.classes
        best = 0.0
        for k in range(self.classes):
            onward = state[self.route[k]] if self.route[k] >= 0 else 0
            if self.allowed(state, k) and self.service[k] * (state[k] - onward) > best:
                served = k
                best = self.service[k] * (state[k] - onward)
        return served
