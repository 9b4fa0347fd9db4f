"""The value function of a model with a world, and its greedy policy.

With level l, world x, and n the level that action a leads to, the *continuation value* C is what
the future is worth once the action is taken and before the world moves:

    V_t(l, x) = max over allowed a of  reward_t(l, a, x) + C_t(n, x).

C_t is a network of the world alone, with an output for each listed level. A level that is not
listed has the output of the nearest that is; with a grid, the levels are its places, and the
outputs are interpolated between them. So V is defined everywhere, and a decision needs no sample of
the future. An output whose targets all had one sign keeps it, or an option that is nearly worthless
would be thrown away.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.random import Generator

from adprun.compiling.intrinsics import stack_vector, window
from adprun.compiling.loops import Code, compiled, outlined
from adprun.compiling.streams import Stream, bits_of, random_bits, rewind
from adprun.core.arrays import Array, Floats, Ints, scratch
from adprun.core.environment import Capability
from adprun.core.errors import must_fit
from adprun.core.threads import in_parallel
from adprun.models.beliefs import believed_params, named_arrays
from adprun.models.mesh import CORNERS, Mesh, first_place, write_corners
from adprun.models.model import Model
from adprun.models.simulator import (
    LEVEL_WIDTH,
    WHOLE_WIDTH,
    CompiledSimulator,
    Options,
    copy,
    decide,
    draw,
    end_penalty,
    evolve,
    final_reward,
    is_allowed,
)
from adprun.numerics.network import (
    FIRST_UNITS,
    SECOND_UNITS,
    Network,
    output_from,
    restored_network,
    write_layers,
)
from adprun.numerics.statistics import sobol_points
from adprun.policies.policy import ValueFunction, acting
from adprun.policies.stepping import StepPolicy
from adprun.tables.index import index_states
from adprun.worlds.inputs import FINAL, Inputs, plain_inputs, write_inputs

# A thread takes about so much work at a time. Less shares it out more evenly, with more overhead.
WORK_A_CALL = 5e5
# The size of an output that has been held to its sign. It is not 0, so that it still breaks a tie.
TINY = 1e-200


class Continuation(NamedTuple):
    """What compiled loops are given, with work space for one thread."""

    networks: Network
    layers_of: Ints
    signs: Floats
    mesh: Mesh
    inputs: Inputs
    actions: int
    discount: float
    horizon: int
    readings: Floats
    outputs: Floats


class InnerEvents(NamedTuple):
    """The points of a Sobol net, which stand for the next event; and work space for one thread."""

    points: Array
    rng: Stream
    shift: Stream
    script: Stream
    event: Array

    @classmethod
    def of(cls, model: Model, count: int) -> Self:
        event = model.simulator.blank_event()
        return cls(
            points=bits_of(sobol_points(count, len(event))),
            rng=scratch(1, dtype=np.uint64),
            shift=scratch(len(event), dtype=np.uint64),
            script=scratch(1, 2 + len(event), dtype=np.uint64),
            event=event,
        )


@dataclass(frozen=True, eq=False)
class ContinuationValues(ValueFunction):
    """V, by the networks for C. Stage t has last layer t, and hidden layers `layers_of[t]`."""

    model: Model
    mesh: Mesh  # whose places are the levels
    inputs: Inputs
    networks: Network
    layers_of: Ints
    signs: Floats  # (stages, levels) 1, -1, or 0 for either

    @property
    def cost(self) -> float:
        """The work of valuing all the levels in a new world."""
        return cost_of_a_world(self.model, len(self.levels), self.inputs.reading_count(self.model))

    def data(self) -> Continuation:
        """Return it as compiled loops are given it, with fresh work space."""
        model = self.model
        return Continuation(
            networks=self.networks,
            layers_of=self.layers_of,
            signs=self.signs,
            mesh=self.mesh,
            inputs=self.inputs,
            actions=model.simulator.actions,
            discount=float(model.criterion.discount),
            horizon=model.criterion.horizon,
            readings=scratch(self.inputs.reading_count(model)),
            outputs=scratch(len(self.levels)),
        )

    def at(self, states: Array, time: int = 0) -> Floats:
        out = np.zeros((len(states), 1))
        rows = np.array(states, np.int64, order="C")
        self._write(rows, time, self.levels[:0], out)
        return out[:, 0]

    def at_every_level(self, states: Array, time: int) -> Floats:
        """Return V for each state's world, in a row, and each listed level, in a column."""
        out = np.zeros((len(states), len(self.levels)))
        rows = np.array(states, np.int64, order="C")
        self._write(rows, time, self.levels, out)
        return out

    def ahead(self, states: Array, time: int, levels: Ints, count: int, rng: Generator) -> Floats:
        """Return discount E[V_{t+1}] by so many inner events, for each state's world and level."""
        out = np.zeros((len(states), len(levels)))
        size = math.ceil(min(WORK_A_CALL / count / self.cost, len(states) / 2))
        firsts = range(0, len(states), size)

        def take(share: tuple[int, np.uint64]) -> None:
            first, seed = share
            inner = InnerEvents.of(self.model, count)
            inner.rng[0] = seed
            rows = slice(first, first + size)
            self._write(states[rows], time, levels, out[rows], inner)

        seeds = rng.integers(2**64, size=len(firsts), dtype=np.uint64)
        in_parallel(take, list(zip(firsts, seeds, strict=True)))
        return out

    def _write(
        self, states: Array, time: int, levels: Ints, out: Floats, inner: InnerEvents | None = None
    ) -> None:
        """Write V of the levels in each state's world; given inner events, its mean a step on."""
        simulator = self.model.simulator
        is_ahead = inner is not None
        inner = inner or InnerEvents.of(self.model, 1)
        loop = simulator.filled(_write_each)
        loop(self.data(), simulator.params, states, time, levels, inner, is_ahead, out)

    def greedy(self) -> "ContinuationPolicy":
        return ContinuationPolicy(self, self.model.simulator)

    @cached_property
    def levels(self) -> Ints:
        """The level of each output, as the simulator writes it."""
        return levels_of(self.model, self.mesh)


def levels_of(model: Model, mesh: Mesh) -> Ints:
    layout = model.simulator.layout
    return layout.vectors(mesh.coordinates(layout))


def cost_of_a_world(model: Model, levels: float, readings: int) -> float:
    """Return the work of drawing a world and valuing so many levels there."""
    simulator = model.simulator
    drawing = 0.1 * (len(simulator.example_event) + simulator.width)
    corners = 1 + len(simulator.grid.reals) if simulator.grid else 1
    return 1 + readings / 10 + drawing + levels * (0.05 + 0.025 * corners * simulator.actions)


@dataclass(frozen=True, eq=False)
class ContinuationPolicy(StepPolicy):
    """It takes the allowed action with the most reward plus continuation value.

    It keeps the numbers that it works out rewards with, so changed prices do not change it.
    """

    kind = "continuation"
    needs = Capability.WORLD
    deterministic = True

    values: ContinuationValues
    believed: CompiledSimulator

    @property
    def period(self) -> int:
        return len(self.values.layers_of)

    def program(self, model: Model) -> tuple[Code, Any]:
        return acting(_greedy), (self.values.data(), self.believed.params)

    def action_worths(self, model: Model, states: Array, times: Ints) -> Floats:
        """Return reward plus continuation value, by state and action; NaN if it is not allowed."""
        simulator = model.simulator
        out = np.full((len(states), simulator.actions), np.nan)
        loop = simulator.filled(_write_action_worths)
        loop(self.values.data(), simulator.params, self.believed.params, states, times, out)
        return out

    def arrays(self) -> dict[str, Any]:
        values = self.values
        believed = _without_laws(self.believed)
        layout = values.model.simulator.layout
        return {
            **(values.mesh.arrays(layout) if layout.grid else {"levels": values.levels}),
            "layers_of": values.layers_of,
            "signs": values.signs,
            **values.inputs._asdict(),
            **values.networks._asdict(),
            **named_arrays(believed.params, believed),
        }

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], model: Model) -> Self:
        def whole(name: str) -> Ints:
            return np.array(arrays[name], np.int64, order="C")

        layout = model.simulator.layout
        must_fit(("points" in arrays) == bool(layout.grid), "its states had other coordinates")
        mesh = Mesh.restore(arrays, layout) if layout.grid else None
        levels = levels_of(model, mesh) if mesh else whole("levels")
        layers_of = whole("layers_of")
        inputs = Inputs._make(map(whole, Inputs._fields))
        _require_fit(inputs, levels, model)
        must_fit(layers_of.shape == (model.criterion.horizon or 1,), "it had another horizon")
        must_fit(layers_of.min() >= 0, "its network is damaged")
        stacked = int(layers_of.max()) + 1, len(layers_of)
        networks = restored_network(arrays, inputs.reading_count(model), len(levels), stacked)
        signs = np.sign(np.array(arrays["signs"], float, order="C"))
        must_fit(signs.shape == networks.last_bias.shape, "its network is damaged")
        simulator = model.simulator
        believed = replace(simulator, params=believed_params(arrays, _without_laws(simulator)))
        mesh = mesh or Mesh.of(None, index_states(levels))
        return cls(ContinuationValues(model, mesh, inputs, networks, layers_of, signs), believed)


def _require_fit(inputs: Inputs, levels: Ints, model: Model) -> None:
    """Refuse stored inputs and levels that are not about this model's coordinates and actions."""
    plain = plain_inputs(model)
    shapes = [array.shape[1:] for array in (*inputs, levels)]
    has_shapes = shapes == [array.shape[1:] for array in (*plain, plain.featured)]
    sees_world = np.array_equal(np.union1d(inputs.plain, inputs.alike), plain.plain)
    fits = has_shapes and sees_world and len(inputs.featured) < 2 and len(levels)
    must_fit(fits, "its states or its world had other coordinates")
    actions = inputs.probes[:, -1]
    must_fit(
        ((actions >= FINAL) & (actions < model.simulator.actions)).all(), "it had other actions"
    )


def _without_laws(simulator: CompiledSimulator) -> CompiledSimulator:
    """Return the simulator with only the settings to be stored, since a decision draws nothing."""
    names = [name for name in simulator.stored_params or () if name.startswith("model.own")]
    return replace(simulator, stored_params=names)


@compiled
def _network_of(values: Continuation, time: int) -> Network:
    """Return one stage's network."""
    first_knot, knots, first, first_bias, second, second_bias, last, last_bias = values.networks
    stage = time if values.horizon else 0
    row = values.layers_of[stage]
    hidden = first[row], first_bias[row], second[row], second_bias[row]
    return Network(first_knot, knots, *hidden, last[stage], last_bias[stage])


@compiled
def _look(values: Continuation, params: Any, state: Ints, time: int, two: Array) -> None:
    """Write the network's second layer for the world. The level in `state` is overwritten."""
    write_inputs(values.inputs, params, state, time, values.readings)
    write_layers(_network_of(values, time), values.readings, stack_vector(FIRST_UNITS, two), two)


@compiled
def _output(values: Continuation, time: int, two: Array, number: int) -> float:
    """Return C for the level with this number, from the second layer. It keeps its sign."""
    found = output_from(_network_of(values, time), two, number)
    sign = values.signs[time if values.horizon else 0, np.uint64(number)]
    return sign * max(sign * found, TINY) if sign else found


@compiled
def _worth(
    values: Continuation,
    believed: Any,
    state: Ints,
    time: int,
    action: int,
    two: Array,
    are_known: bool,
) -> float:
    """Return an action's reward plus C. The other arguments are as for `_best`."""
    following = stack_vector(LEVEL_WIDTH, state)
    nodes = stack_vector(CORNERS, state)
    weights = stack_vector(CORNERS, values.outputs)
    worth = decide(believed, state, time, action, following)
    write_corners(values.mesh, following, False, nodes, weights)
    first = first_place(values.mesh, following, False)
    for corner in range(CORNERS):
        number = first + nodes[corner]
        if are_known:
            worth += weights[corner] * values.outputs[np.uint64(number)]
        else:
            worth += weights[corner] * _output(values, time, two, number)
    return worth


@compiled
def _write_action_worths(
    values: Continuation, params: Any, believed: Any, states: Array, times: Ints, out: Floats
) -> None:
    spare = stack_vector(WHOLE_WIDTH, states)
    two = stack_vector(SECOND_UNITS, values.networks.last)
    for row in range(len(states)):
        time = times[row]
        copy(states[row], spare)
        _look(values, believed, spare, time, two)
        for action in range(values.actions):
            if is_allowed(params, states[row], time, action):
                out[row, action] = _worth(values, believed, states[row], time, action, two, False)


@compiled
def _best(
    values: Continuation,
    params: Any,
    believed: Any,
    state: Ints,
    time: int,
    two: Array,
    are_known: bool,
) -> tuple[float, int]:
    """Return V and the best action, which is -1 if none is allowed.

    `two` is the network's second layer. If the outputs `are_known`, they are in `values.outputs`.
    """
    best = -np.inf
    chosen = -1
    for action in range(values.actions):
        if is_allowed(params, state, time, action):
            worth = _worth(values, believed, state, time, action, two, are_known)
            if chosen < 0 or worth > best:
                best = worth
                chosen = action
    return best, chosen


@compiled
def _greedy(policy: Any, params: Any, state: Ints, time: int, work: Options) -> int:
    values, believed = policy
    spare = stack_vector(WHOLE_WIDTH, state)
    two = stack_vector(SECOND_UNITS, values.networks.last)
    copy(state, spare)
    _look(values, believed, spare, time, two)
    return _best(values, params, believed, state, time, two, False)[1]


@compiled
def _add_worths(
    values: Continuation, params: Any, state: Ints, time: int, levels: Ints, out: Floats
) -> None:
    """Add V of each level in the state's world. One that allows nothing has its true value."""
    two = stack_vector(SECOND_UNITS, values.networks.last)
    is_over = 0 < values.horizon <= time
    # Unless only a few outputs will be needed, it is quicker to find them all first.
    are_few = len(levels) * values.actions * CORNERS < len(values.outputs)
    if not is_over:
        _look(values, params, state, time, two)
        for number in range(0 if are_few else len(values.outputs)):
            values.outputs[number] = _output(values, time, two, number)
    for k in range(len(levels)):
        for j in range(LEVEL_WIDTH):
            state[j] = levels[k, j]
        worth = 0.0
        action = -1
        if not is_over:
            worth, action = _best(values, params, params, state, time, two, not are_few)
        if action < 0:
            worth = final_reward(params, state) if values.horizon else 0.0
            worth *= values.discount ** float(values.horizon - time) if worth else 1.0
            worth += end_penalty(params, state, time)
        out[k] += worth


@outlined
def write_worths(
    values: Continuation,
    params: Any,
    state: Ints,
    time: int,
    levels: Ints,
    inner: InnerEvents,
    is_ahead: bool,
    out: Floats,
) -> None:
    """Write V_t of each level in the state's world; or if `is_ahead`, discount E^[V_{t+1}].

    E^ is the mean over the inner events. Each call shifts their digits afresh, so that every one
    has the event's own law and the mean is unbiased.
    """
    seen = stack_vector(WHOLE_WIDTH, state)
    count, draws = inner.points.shape
    copy(window(state, WHOLE_WIDTH), seen)
    for k in range(draws if is_ahead else 0):
        inner.shift[k] = random_bits(inner.rng)
    for k in range(len(levels)):
        out[k] = 0.0
    for point in range(count if is_ahead else 1):
        if is_ahead:
            rewind(inner.script, np.uint64(0))
            for k in range(draws):
                inner.script[0, 2 + k] = inner.points[point, k] ^ inner.shift[k]
            draw(params, time, inner.script, inner.event)
            evolve(params, state, time, inner.event, seen)
        _add_worths(values, params, seen, time + is_ahead, levels, out)
    for k in range(len(levels) if is_ahead else 0):
        out[k] *= values.discount / count


@compiled
def _write_each(
    values: Continuation,
    params: Any,
    states: Ints,
    time: int,
    levels: Ints,
    inner: InnerEvents,
    is_ahead: bool,
    out: Floats,
) -> None:
    """Call `write_worths` for each state. With no levels given, it is for the state's own level."""
    for row in range(len(states)):
        wanted = levels if len(levels) else states[row : row + 1]
        write_worths(values, params, states[row], time, wanted, inner, is_ahead, out[row])
