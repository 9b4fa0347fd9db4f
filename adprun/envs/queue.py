"""A queue whose service rate is chosen at a cost. Source: de Farias and Van Roy (2002)."""

from collections.abc import Callable
from functools import partial

import numpy as np

from adprun.core.environment import Environment, Size
from adprun.core.errors import InputError
from adprun.core.settings import Count, NonNegative, Positive, Probability
from adprun.features import Factor, FeatureSet
from adprun.models.model import Model
from adprun.policies.occupancy import OccupancyPolicy
from adprun.policies.policy import Policy
from adprun.tables.build import Outcomes, build_table
from adprun.tables.mdp import Table
from adprun.tables.space import Spelt


class ControlledQueue(Environment):
    """Each step a job arrives, or one is served at the chosen rate q, or nothing happens.

    With x jobs waiting, a step costs holding_cost * x**holding_power + service_cost * q**2.
    """

    sense = "min"
    criteria = ("average", "discounted", "finite")
    default_discount = 0.98
    default_features = "busy_cubic"
    position_name = "jobs in the queue"

    buffer: Count
    arrival: Probability
    service_rates: list[Probability]
    service_cost: NonNegative
    holding_cost: NonNegative
    holding_power: Positive

    def check(self) -> None:
        if self.arrival + max(self.service_rates) > 1 + 1e-12:
            raise InputError(
                "env.arrival plus each of env.service_rates must be at most 1, "
                f"not {self.arrival:g} + {max(self.service_rates):g}."
            )

    def size(self) -> Size:
        pairs = (self.buffer + 1) * len(self.service_rates)
        return Size(self.buffer + 1, pairs, 3 * pairs)

    def table(self) -> Table:
        states = self.buffer + 1
        jobs, action, move = np.indices((states, len(self.service_rates), 3)).reshape(3, -1)
        rate = np.array(self.service_rates)[action]
        down = rate * (jobs > 0)
        up = self.arrival * (jobs < self.buffer)
        outcomes = Outcomes(
            jobs,
            action,
            np.clip(jobs + move - 1, 0, self.buffer),
            probability=np.choose(move, [down, np.round(1 - down - up, 14).clip(0), up]),
            reward=self.holding_cost * jobs**self.holding_power + self.service_cost * rate**2,
            state_names=Spelt(range(states)),
            action_names=[f"{rate:g}" for rate in self.service_rates],
            state_labels=range(states),
            action_labels=self.service_rates,
        )
        return build_table(outcomes).starting_from(np.eye(1, states)[0])

    def feature_sets(self) -> dict[str, FeatureSet]:
        """The paper's [x > 0], x, x^2 and x^3, after a constant that average cost drops."""
        return {"busy_cubic": [(), (Factor(0, cap=1),), *((Factor(0, p),) for p in (1, 2, 3))]}

    def baselines(self, model: Model, parameter: float | None) -> dict[str, Callable[[], Policy]]:
        rates = np.array(self.service_rates)
        action_indices = {"fastest": rates.argmax(), "slowest": rates.argmin()}
        return {
            name: partial(OccupancyPolicy.always, int(s), len(rates))
            for name, s in action_indices.items()
        }
