"""Simple rules that look only at the time and at how full the system is."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from adprun.compiling.loops import Code, compiled
from adprun.core.arrays import Array, Floats, Ints
from adprun.core.errors import must_fit
from adprun.models.model import Model
from adprun.models.simulator import Options, feasible, first_feasible, is_candidate
from adprun.policies.policy import acting, normalised, phase_of, weighing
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
        return cls(np.eye(1, actions, action)[None])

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


@dataclass(frozen=True, eq=False)
class ConstantPolicy(StepPolicy):
    """One action wherever it is feasible, and else the first. The actions need not be listed."""

    kind = "constant"
    deterministic = True

    action: int

    def program(self, model: Model) -> tuple[Code, Any]:
        return acting(_act), np.array([[self.action]])

    def arrays(self) -> dict[str, Any]:
        return {"action": self.action}

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], model: Model) -> Self:
        action = int(arrays["action"])
        must_fit(0 <= action < model.simulator.actions, "it has another number of actions")
        return cls(action)


@compiled
def _occupancy(state: Ints, occupancies: int) -> int:
    """Return the sum of the state's coordinates, held within 0 and the table's last."""
    total = 0
    for j in range(len(state) if occupancies > 1 else 0):
        total += state[j]
    return max(0, min(total, occupancies - 1))


@compiled
def _act(actions: Ints, params: Any, state: Ints, time: int, work: Options) -> int:
    action = actions[phase_of(time, len(actions)), _occupancy(state, actions.shape[1])]
    if is_candidate(params, state, time, action):
        return int(action)
    return first_feasible(params, state, time, work)


@compiled
def _weigh(odds: Floats, params: Any, state: Ints, time: int, out: Options) -> int:
    row = odds[phase_of(time, len(odds)), _occupancy(state, odds.shape[1])]
    count = feasible(params, state, time, out.ids)
    for k in range(count):
        out.chances[k] = row[out.ids[k]]
    return normalised(params, state, time, count, out)
