"""A network as a value function, and the policy that looks one step ahead to it.

`numerics.network` has the network, and `algos.value_network` trains it. Its *readings* of a state
are the coordinates, the stage and the model's own features.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from adprun.compiling.loops import Code, compiled
from adprun.core.arrays import Array, Floats, Ints, scratch
from adprun.core.environment import Capability
from adprun.core.errors import must_fit
from adprun.features.readings import reader, reading_code, reading_count, write_readings
from adprun.models.beliefs import believed_params, named_arrays
from adprun.models.model import Model
from adprun.models.simulator import CompiledSimulator, Options, is_allowed
from adprun.numerics.network import Network, output, restored_network
from adprun.policies.foresight import action_worth, foresight, outlook, work_done
from adprun.policies.greedy import ALL_TRIED, best_action, search_for
from adprun.policies.policy import ValueFunction, remembering, state_value
from adprun.policies.stepping import StepPolicy


class _Values(NamedTuple):
    """`NetworkValues` as compiled loops are given them."""

    network: Network
    offsets: Floats
    dimensions: int
    is_blank: bool
    readings: Floats  # work space


@dataclass(frozen=True, eq=False)
class NetworkValues(ValueFunction):
    """V(x, t) = offsets[t] + the network's output for the readings. With no horizon, t is 0."""

    model: Model
    network: Network
    offsets: Floats

    @classmethod
    def zero(cls, model: Model) -> Self:
        """Return the values that are 0 everywhere, whose greedy policy is the myopic one."""
        offsets = np.zeros(model.criterion.horizon or 1)
        return cls(model, Network.zero(reading_count(model)), offsets)

    @property
    def cost(self) -> float:
        return (1.0 + reading_count(self.model) / 12) if self.network.last.any() else 0.1

    def at(self, states: Array, time: int = 0) -> Floats:
        readings = reader(self.model)(states, np.full(len(states), time))
        return self.offsets[time if len(self.offsets) > 1 else 0] + self.network.at(readings)

    def greedy(self) -> StepPolicy:
        policy = LookAheadPolicy(self, outlook(self.model))
        return policy if self.model.offers(Capability.OWN_STEP) else policy.tabulate(self.model)

    def program(self) -> tuple[Code, Any]:
        data = _Values(
            network=self.network,
            offsets=self.offsets,
            dimensions=self.model.dimensions,
            is_blank=not self.network.last.any(),
            readings=scratch(reading_count(self.model)),
        )
        return {**reading_code(self.model), state_value: _value}, data


@compiled
def _value(values: _Values, params: Any, state: Ints, time: int) -> float:
    offset = values.offsets[time if len(values.offsets) > 1 else 0]
    if values.is_blank:
        return offset
    write_readings(params, state, time, values.dimensions, values.readings)
    return offset + output(values.network, values.readings)


@dataclass(frozen=True, eq=False)
class LookAheadPolicy(StepPolicy):
    """It takes the action with the most reward plus discounted value of the next state.

    It keeps the simulator that it looks ahead with, `believed`, so changed rates do not change it.
    """

    kind = "value_network"
    deterministic = is_slow = True
    all_tried: ClassVar[int] = ALL_TRIED

    values: NetworkValues
    believed: CompiledSimulator

    @property
    def period(self) -> int:
        return len(self.values.offsets)

    def value_function(self) -> ValueFunction | None:
        return self.values

    def program(self, model: Model) -> tuple[Code, Any]:
        code, ahead = foresight(self.values, self.believed)
        search_code, search = search_for(model, self.all_tried)
        recalling, data = remembering(_greedy, (ahead, search), model)
        return {**code, **search_code, **recalling}, data

    def action_worths(self, model: Model, states: Array, times: Ints) -> Floats:
        """Return Q as a decision sees it, by state and action; NaN where that is not allowed."""
        code, ahead = foresight(self.values, self.believed)
        out = np.full((len(states), model.simulator.actions), np.nan)
        model.loop(_write_action_worths, code)(ahead, model.simulator.params, states, times, out)
        return out

    def work_done(self, data: Any) -> float:
        ahead, _ = data[0]
        return work_done(ahead, self.values)

    def arrays(self) -> dict[str, Any]:
        beliefs = named_arrays(self.believed.params, self.believed)
        return {**self.values.network._asdict(), "offsets": self.values.offsets, **beliefs}

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], model: Model) -> Self:
        must_fit(model.offers(Capability.OWN_STEP), "it needs a compiled simulator")
        simulator = outlook(model, arrays)
        network = restored_network(arrays, reading_count(model))
        offsets = arrays["offsets"].astype(float)
        stages = model.criterion.horizon or 1
        must_fit(offsets.shape == (stages,), "it was made for another horizon")
        must_fit(np.isfinite(offsets).all(), "its network is damaged")
        believed = replace(simulator, params=believed_params(arrays, simulator))
        return cls(NetworkValues(model, network, offsets), believed)


@compiled
def _greedy(policy: Any, params: Any, state: Ints, time: int, work: Options) -> int:
    ahead, search = policy
    return best_action(ahead, search, params, state, time)


@compiled
def _write_action_worths(ahead: Any, params: Any, states: Array, times: Ints, out: Floats) -> None:
    for row in range(len(states)):
        for action in range(out.shape[1]):
            if is_allowed(params, states[row], times[row], action):
                out[row, action] = action_worth(ahead, states[row], times[row], action)
