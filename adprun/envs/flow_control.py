"""Flow control at a bottleneck node. Source: Abdulla and Bhatnagar, section V-B."""

import numpy as np
from scipy import linalg

from adprun.core.arrays import Floats
from adprun.core.environment import Environment, Size
from adprun.core.errors import InputError
from adprun.core.settings import Count, Natural, NonNegative, Positive
from adprun.tables.build import build_table
from adprun.tables.matrices import matrix_outcomes
from adprun.tables.mdp import Table


class FlowControl(Environment):
    """A source sees the queue every `period` and picks its sending rate until the next look.

    The reward is 1 / max(|x - target|, 1) for the next length x, times 1 - discount if discounted.
    """

    criteria = ("discounted", "average", "finite")
    default_discount = 0.9
    position_name = "packets in the queue"

    buffer: Count
    target: Natural
    period: Positive
    rates: list[NonNegative]
    uncontrolled_rate: NonNegative
    service_rate: NonNegative

    def check(self) -> None:
        if self.target > self.buffer:
            raise InputError(f"env.target ({self.target}) exceeds env.buffer ({self.buffer}).")

    def size(self) -> Size:
        pairs = (self.buffer + 1) * len(self.rates)
        return Size(self.buffer + 1, pairs, pairs * (self.buffer + 1))

    def table(self) -> Table:
        transitions = np.array([self._over_one_period(rate) for rate in self.rates])
        scale = 1 - self.objective().discount if self.criterion == "discounted" else 1
        reward = scale / np.maximum(np.abs(np.arange(self.buffer + 1) - self.target), 1)
        rewards = np.broadcast_to(reward, transitions.shape)
        return build_table(
            matrix_outcomes(
                transitions, rewards, "action_first", [f"{rate:g}" for rate in self.rates]
            )
        )

    def _over_one_period(self, rate: float) -> Floats:
        size = self.buffer + 1
        generator = (rate + self.uncontrolled_rate) * np.eye(size, k=1)
        generator += self.service_rate * np.eye(size, k=-1)
        matrix = linalg.expm(self.period * (generator - np.diag(generator.sum(axis=1))))
        return np.where(matrix > 1e-20, matrix, 0.0)  # smaller entries are rounding noise
