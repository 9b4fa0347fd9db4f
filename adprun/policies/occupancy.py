"""Simple rules that look only at the time and at how full the system is."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from adprun.compiling.loops import Code, compiled
from adprun.core.arrays import Array, Floats, Ints
from adprun.core.errors import must_fit
from adprun.models.model import Model
from adprun.models.simulator import allowed, feasible_action
from adprun.policies.acting import acting, weighing
from adprun.policies.stepping import StepPolicy


@dataclass(frozen=True, eq=False)
class OccupancyPolicy(StepPolicy):
    """Odds for each action by phase and by the sum of the state's coordinates.

    The last sum stands for all higher ones. If no feasible action has odds, the first is taken.
    """

    kind = "level"  # its name in stored policies
    odds: Floats  # (period, occupancies, actions)

    @classmethod
    def always(cls, action: int, actions: int) -> Self:
        return cls(np.eye(actions)[None, None, action])

    @property
    def period(self) -> int:
        return len(self.odds)

    @property
    def deterministic(self) -> bool:
        return bool((np.count_nonzero(self.odds, axis=2) <= 1).all())

    def program(self, model: Model) -> tuple[Code, Any]:
        if self.deterministic:
            return acting(_act), self.odds.argmax(axis=2)
        return weighing(_weigh), np.ascontiguousarray(self.odds, float)

    def arrays(self) -> dict[str, Any]:
        return {"odds": self.odds}

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], model: Model) -> Self:
        odds = arrays["odds"]
        must_fit(odds.ndim == 3 and odds.size and (odds >= 0).all(), "its table is damaged")
        must_fit(odds.shape[2] == model.simulator.actions, "it has another number of actions")
        return cls(odds)


@compiled
def _occupancy(state: Ints, occupancies: int) -> int:
    total = 0
    for j in range(len(state) if occupancies > 1 else 0):
        total += state[j]
    return max(0, min(total, occupancies - 1))


@compiled
def _act(actions: Ints, params: Any, state: Ints, count: int, phase: int) -> int:
    action = actions[phase, _occupancy(state, actions.shape[1])]
    feasible = action < count and allowed(params, state, action)
    return int(action if feasible else feasible_action(params, state, 0))


@compiled
def _weigh(odds: Floats, params: Any, state: Ints, count: int, phase: int, out: Floats) -> None:
    occupancy, total = _occupancy(state, odds.shape[1]), 0.0
    for action in range(count):
        out[action] = odds[phase, occupancy, action] if allowed(params, state, action) else 0.0
        total += out[action]
    if total == 0:
        out[feasible_action(params, state, 0)] = total = 1.0
    for action in range(count):
        out[action] /= total
