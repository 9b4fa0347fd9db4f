"""The one contract between a model and every compiled loop.

A *state* is a vector of integers, which may be the bits of real numbers (see `layout`). An *action*
is a number, its *id*, which means the same in every state. *Time* counts the steps from 0, and is
an argument: it is never part of the state. `params` holds the model's numbers, and only its own
functions look inside. Rewards are maximised.

    has_ended(params, state, time)                       whether the path stops here
    feasible(params, state, time, out) -> count          writes the ids that methods choose from
    is_candidate(params, state, time, action)            whether an id is one of those
    is_allowed(params, state, time, action)              whether a rule may take it even so
    draw(params, time, rng, event)                       a step's event, whatever is done with it
    move(params, state, time, action, event, out)        the reward; the next state goes to `out`
    step(params, state, time, action, rng, out)          draw, and then move
    outcome(params, state, time, action, k, out)         the k-th chance and reward, if known
    weigh(params, state, time, action, out)              their cumulative chances, if those vary
    final_reward(params, state)                          paid at a finite horizon
    end_penalty(params, state, time)                     negative in a dead end, and else 0

Where a model has a world (see `worlds`), a move is these two in turn:

    decide(params, state, time, action, out)             the reward; the next level goes to `out`
    evolve(params, state, time, event, out)              the state in the next world goes to `out`

A loop calls these names, and `specialise` fills them from `CompiledSimulator.code`. Event models,
tables and hand-written steps each build a `CompiledSimulator`.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.intrinsics import real_window, stack_vector
from adprun.compiling.linking import specialise
from adprun.compiling.loops import CHECKED, Code, compiled, constant, placeholder
from adprun.compiling.sharing import Late
from adprun.compiling.streams import Stream, seeds_giving, split, stream, uniform
from adprun.core.arrays import Array, Bools, Floats, Ints, scratch
from adprun.models.grids import Grid
from adprun.models.layout import Layout
from adprun.models.mesh import HAS_GRID, as_real, mesh_code
from adprun.models.worlds import World
from adprun.tables.space import Spelt

# With more actions than this, no method may weigh them all.
LISTED_ACTIONS = 4_000_000
# A forced draw is pushed to between 1e-2 and 1e-16 from an end. Doubles come no nearer to 1.
TAIL_DECADES = 2, 16
# On average `wander` walks this many steps, and holds each action for this many. Longer walks reach
# further corners, and cost more.
WALK_STEPS = 200
# Beyond this work for a step, fixed counts of steps shrink in proportion.
DEAR_STEP = 10
HELD_STEPS = 100

# The model's own functions, which the wrappers below call and multiply by the sign.
_SIGN = constant()
_STEP = constant()
_MOVE = constant()
_DECIDE = constant()
_OUTCOME = constant()
_FINAL_REWARD = constant()
_MEAN_REWARD = constant()
_MARGINALS = constant()
_EXPLORE = constant()
_DRAW_START = constant()

HAS_FEATURES = constant()
IS_FLEET = constant()  # whether an action is a vector, with an item for each member
# The lengths of a state's level, of its world, and of both. All are 0 without a world.
LEVEL_WIDTH = constant()
WORLD_SIZE = constant()
WHOLE_WIDTH = constant()


class Forcing(NamedTuple):
    """How to make a rare outcome happen in each of some steps, for importance sampling.

    Each step is taken with its seed. The weights then make a mean over them unbiased.
    """

    seeds: Stream
    weights: Floats  # the true chance of what then happens, over its chance when forced
    rarity: Floats  # the least chance of any part of it
    altered: Any = None  # `params` to take the steps with, if not the model's own


def by_draws(draws: Floats, chances: Floats, choices: Ints) -> Forcing:
    """Return the forcing of steps that take one draw, each to a choice picked evenly."""
    seeds = seeds_giving(draws, np.zeros(len(draws), np.int64))
    return Forcing(seeds, weights=chances * choices, rarity=chances)


def by_tails(counts: Ints, rng: np.random.Generator) -> Forcing:
    """Return the forcing of steps of which nothing is known but how many draws they take.

    One draw of each is put at a distance from 0 or 1 whose logarithm is uniform.
    """
    distance = 10.0 ** -rng.uniform(*TAIL_DECADES, len(counts))
    draws = np.where(rng.random(len(counts)) < 0.5, distance, 1 - distance)
    weights = counts * 2 * distance * np.log(10) * np.ptp(TAIL_DECADES)
    positions = (rng.random(len(counts)) * counts).astype(np.int64)
    return Forcing(seeds_giving(draws, positions), weights=weights, rarity=distance)


class SimulatorData(NamedTuple):
    """What compiled loops are given of a simulator."""

    params: Any
    starts: Array
    start_cumulative: Floats
    horizon: int


class Options(NamedTuple):
    """Work space for some of a state's actions, and a chance for each."""

    ids: Ints
    chances: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class CompiledSimulator:
    """A model's functions, with the signatures above. Loops see their rewards times `sign`."""

    params: Any
    starts: Ints  # a row for each
    start_weights: Floats
    horizon: int  # or 0
    sign: float
    action_labels: Sequence[Any]  # the user's own, by id
    most_feasible: int  # in any one state

    has_ended: Callable[..., bool]
    feasible: Callable[..., int]
    is_candidate: Callable[..., bool]
    step: Callable[..., float]
    own_code: Code = field(default_factory=dict)  # fills the placeholders of its own functions
    # Called before its code is used, if a user's methods have yet to be compiled and audited.
    vouch: Callable[[], None] | None = None

    # The work of the user's own code, in the steps of a small model: for one move, and for
    # weighing all the events of a step.
    move_work: float = 0.0
    weighing_work: float = 0.0

    is_allowed: Callable[..., bool] | None = None  # if not only the candidates are
    final_reward: Callable[..., float] | None = None
    end_penalty: Callable[..., float] | None = None  # if there may be dead ends
    # Without these, an event is the seed of the random numbers that `step` takes.
    draw: Callable[..., None] | None = None
    move: Callable[..., float] | None = None
    example_event: Array = field(default_factory=lambda: np.zeros(1, np.uint64))
    outcome: Callable[..., tuple[float, float]] | None = None
    outcomes: int = 0  # how many each action has
    weigh: Callable[..., None] | None = None  # if a step has to weigh them all to draw one
    lists_quickly: bool = False  # whether look-ahead can afford them all
    # The same model with few enough outcomes to weigh for every action; perhaps with stored ones.
    coarsened: Callable[[Mapping[str, Array] | None], "CompiledSimulator"] | None = None
    is_coarse: bool = False  # whether its outcomes only stand for the true ones

    # A fleet's action is not a number; see `fleets.stepping`.
    members: int = 0
    draw_start: Callable[..., None] | None = None  # if `starts` cannot list them all
    cost: float | None = None  # of a step, if `step_cost` cannot tell it

    grid: Grid | None = None
    world: World | None = None  # or the time
    decide: Callable[..., float] | None = None
    evolve: Callable[..., None] | None = None

    # What describes a state to the methods that keep no table.
    coordinates: Callable[..., None] | None = None  # if they are not the state itself
    features: Callable[..., None] | None = None
    feature_count: int = 0
    shows_stage: bool = False  # whether users' feature functions get it after the coordinates

    # Short cuts; see `Simulator`.
    explore: Callable[..., None] | None = None
    mean_reward: Callable[..., float] | None = None
    marginals: Callable[..., float] | None = None
    reward_bound: float | None = None
    may_end: bool = True

    # Rare events: made to happen at given states, times and actions; or left out of `params`.
    force: Callable[[Array, Ints, Ints, np.random.Generator], Forcing] | None = None
    without: Callable[[float], Any] | None = None

    stored_params: Sequence[str] | None = None  # what a policy keeps of them; see `beliefs`
    handwritten: Any = None  # the user's `Simulator`, if this adapts one

    @cached_property
    def data(self) -> SimulatorData:
        cumulative = np.cumsum(self.start_weights)
        return SimulatorData(self.params, self.starts, cumulative / cumulative[-1], self.horizon)

    @property
    def code(self) -> Code:
        if self.vouch:
            self.vouch()
        width, size, _ = self.world or (0, 0, False)
        return {
            **self.own_code,
            **self._mesh_code,
            has_ended: self.has_ended,
            feasible: self.feasible,
            is_candidate: self.is_candidate,
            is_allowed: self.is_allowed or self.is_candidate,
            draw: self.draw or _draw_seed,
            evolve: self.evolve,
            weigh: self.weigh,
            end_penalty: self.end_penalty or _no_penalty,
            write_coordinates: self.coordinates or _state_itself,
            own_features: self.features,
            explore: wander if self.explore is None else _explore_uniformly,
            _SIGN: self.sign,
            _STEP: self.step,
            _MOVE: self.move or _move_by_seed,
            _OUTCOME: self.outcome,
            _FINAL_REWARD: self.final_reward or _no_final_reward,
            _MEAN_REWARD: self.mean_reward or self.step,
            _MARGINALS: self.marginals,
            _EXPLORE: self.explore,
            _DECIDE: self.decide,
            HAS_FEATURES: self.features is not None,
            IS_FLEET: self.members > 0,
            _DRAW_START: self.draw_start,
            LEVEL_WIDTH: width,
            WORLD_SIZE: size,
            WHOLE_WIDTH: width + size,
        }

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.world.first if self.world else self.width, self.grid, self.world)

    @cached_property
    def _mesh_code(self) -> Code:
        return mesh_code(self.layout)

    def altered(self, change: Mapping[str, Any]) -> "CompiledSimulator":
        """Return the same with other values for some fields of `params`, rare events and all."""
        force = self.force
        without = self.without

        def forced(*place: Any) -> Forcing:
            assert force is not None
            forcing = force(*place)
            return forcing._replace(altered=forcing.altered and forcing.altered._replace(**change))

        return replace(
            self,
            params=self.params._replace(**change),
            force=force and forced,
            without=without and (lambda rarity: without(rarity)._replace(**change)),
            reward_bound=None,
        )

    @property
    def is_dear(self) -> bool:
        """Whether a step costs so much that the usual numbers of steps would be too many."""
        return self.cost is not None or self.move_work + self.weighing_work > DEAR_STEP

    def afforded(self, count: int, fewest: int) -> int:
        """Return a count of steps or paths that suits a usual model; fewer, if steps are dear."""
        excess = max(1.0, (self.move_work + self.weighing_work) / DEAR_STEP)
        return min(count, max(fewest, int(count / excess)))

    @property
    def shares_loops(self) -> bool:
        """Whether loops may call its functions through pointers; see `compiling.sharing`."""
        return any(isinstance(each, Late) for each in self.own_code.values())

    @property
    def actions(self) -> int:
        return len(self.action_labels)

    @property
    def lists_actions(self) -> bool:
        """Whether `feasible` gives them all. If not, it gives a few, enough for walking about."""
        return self.actions <= LISTED_ACTIONS and not self.members

    @cached_property
    def action_names(self) -> Sequence[str]:
        return (
            list(map(str, self.action_labels)) if self.lists_actions else Spelt(self.action_labels)
        )

    @property
    def width(self) -> int:
        """The length of a state."""
        return int(self.starts.shape[1])

    @property
    def likeliest_start(self) -> int:
        """The row of the likeliest starting state; the first, if several tie."""
        return int(np.round(self.start_weights, 12).argmax())

    def shown(self, state: Any) -> str:
        return self.layout.shown(state)

    def blank(self, count: int) -> Array:
        """Return room for so many states."""
        return scratch(count, self.width, dtype=self.starts.dtype)

    def blank_event(self) -> Array:
        return scratch(len(self.example_event), dtype=self.example_event.dtype)

    def blank_options(self) -> Options:
        return Options(scratch(self.most_feasible, dtype=np.int64), scratch(self.most_feasible))

    @cached_property
    def filled(self) -> Callable[[Any], Any]:
        """A function that specialises a loop which needs no other code, and keeps it."""
        return functools.cache(lambda loop: specialise(loop, self.code))

    @cached_property
    def checked(self) -> Callable[[Any], Any]:
        """The same, for a loop in which the model's own functions check their indices."""
        return functools.cache(lambda loop: specialise(loop, {**self.code, CHECKED: True}))

    def explored(self, count: int, rng: Stream, code: Code | None = None) -> "Explored":
        """Return so many states from all over the state space."""
        states = self.blank(count + 1)
        found = Explored(states[:-1], np.zeros(count, np.int64), np.zeros(count, bool))
        loop = specialise(_explore_many, {**self.code, **(code or {})})
        loop(self.data, rng, states[-1], self.blank_options(), found)
        return found

    def wandered(self, count: int, rng: Stream) -> "Explored":
        """Return the same, but only states that the start leads to."""
        return self.explored(count, rng, {explore: wander})

    @cached_property
    def is_seen_to_end(self) -> bool:
        return bool(self.wandered(self.afforded(5_000, 20), stream(0, "ends")).ended.any())


class Explored(NamedTuple):
    states: Array
    times: Ints
    ended: Bools


@placeholder
def weigh(params: Any, state: Ints, time: int, action: int, out: Floats) -> None:
    """Write the chance of each outcome or an earlier one. It is 1 from the last possible one on."""
    raise NotImplementedError


@placeholder
def has_ended(params: Any, state: Ints, time: int) -> bool:
    """Return whether the path stops here. Loops stop at a finite horizon by themselves."""
    raise NotImplementedError


@placeholder
def end_penalty(params: Any, state: Ints, time: int) -> float:
    """Return what a learner charges a path that has ended here. A score takes any as infinite."""
    raise NotImplementedError


@placeholder
def feasible(params: Any, state: Ints, time: int, out: Ints) -> int:
    """Write the ids in the order of a listed state's pairs, until `out` is full. Return how many.

    There are none if the path has ended.
    """
    raise NotImplementedError


@placeholder
def is_candidate(params: Any, state: Ints, time: int, action: int) -> bool:
    """Return whether `feasible` would give an id. It may be any, on a path that has not ended."""
    raise NotImplementedError


@placeholder
def is_allowed(params: Any, state: Ints, time: int, action: int) -> bool:
    """Return whether the action may be taken, even if the model calls it unpromising."""
    raise NotImplementedError


@placeholder
def draw(params: Any, time: int, rng: Stream, event: Array) -> None:
    """Write one step's event. It can then move several states, which so meet the same chance."""


@placeholder
def evolve(params: Any, state: Ints, time: int, event: Array, out: Ints) -> None:
    """Write the state in the next world. Its level stays as it is."""


@placeholder
def write_coordinates(params: Any, state: Ints, out: Floats) -> None:
    """Write the user's numbers for a state. A table's simulator knows a state only by its row."""


@placeholder
def own_features(params: Any, state: Ints, time: int, out: Floats) -> None:
    """Write the model's own features."""


@placeholder
def explore(data: SimulatorData, rng: Stream, out: Ints, spare: Ints, options: Options) -> int:
    """Draw a state from all over the state space, and return its time."""
    raise NotImplementedError


@compiled
def step(params: Any, state: Ints, time: int, action: int, rng: Stream, out: Ints) -> float:
    return _SIGN * _STEP(params, state, time, action, rng, out)


@compiled
def move(params: Any, state: Ints, time: int, action: int, event: Array, out: Ints) -> float:
    return _SIGN * _MOVE(params, state, time, action, event, out)


@compiled
def decide(params: Any, state: Ints, time: int, action: int, out: Ints) -> float:
    return _SIGN * _DECIDE(params, state, time, action, out)


@compiled
def outcome(
    params: Any, state: Ints, time: int, action: int, number: int, out: Ints
) -> tuple[float, float]:
    """Return one outcome's chance and reward. If it can happen, its state goes to `out`."""
    chance, reward = _OUTCOME(params, state, time, action, number, out)
    return chance, _SIGN * reward


@compiled
def final_reward(params: Any, state: Ints) -> float:
    return _SIGN * _FINAL_REWARD(params, state)


@compiled
def mean_reward(
    params: Any, state: Ints, time: int, action: int, rng: Stream, spare: Ints
) -> float:
    """Return the expected reward, or an unbiased sample of it."""
    return _SIGN * _MEAN_REWARD(params, state, time, action, rng, spare)


@compiled
def marginals(params: Any, state: Ints, action: int, outcomes: Array, chances: Floats) -> float:
    return _SIGN * _MARGINALS(params, state, action, outcomes, chances)


@compiled
def _draw_seed(params: Any, time: int, rng: Stream, event: Stream) -> None:
    split(rng, event)


@compiled
def _move_by_seed(
    params: Any, state: Ints, time: int, action: int, seed: Stream, out: Ints
) -> float:
    rng = stack_vector(1, seed)
    rng[0] = seed[0]
    return _STEP(params, state, time, action, rng, out)


@compiled
def _no_final_reward(params: Any, state: Ints) -> float:
    return 0.0


@compiled
def _no_penalty(params: Any, state: Ints, time: int) -> float:
    return 0.0


@compiled
def _state_itself(params: Any, state: Ints, out: Floats) -> None:
    for j in range(len(state)):
        out[j] = as_real(state[j]) if HAS_GRID else state[j]
    if WORLD_SIZE:
        copy(real_window(state, LEVEL_WIDTH, WORLD_SIZE), out[LEVEL_WIDTH:])


@compiled
def copy(source: Array, target: Array) -> None:
    for j in range(len(source)):
        target[j] = source[j]


@compiled
def first_feasible(params: Any, state: Ints, time: int, options: Options) -> int:
    feasible(params, state, time, options.ids[:1])
    return int(options.ids[0])


@compiled
def begin(data: SimulatorData, rng: Stream, out: Ints) -> None:
    """Draw a state from the start law."""
    if IS_FLEET:
        _DRAW_START(data.params, rng, out)
        return
    copy(data.starts[inverse_cdf(data.start_cumulative, uniform(rng))], out)


@compiled
def inverse_cdf(cumulative: Floats, number: float) -> int:
    """Return the first place whose cumulative chance is above the number, or else the last."""
    low = 0
    high = len(cumulative) - 1
    while low < high:
        middle = (low + high) // 2
        if number < cumulative[middle]:
            high = middle
        else:
            low = middle + 1
    return low


@compiled
def _explore_uniformly(
    data: SimulatorData, rng: Stream, out: Ints, spare: Ints, options: Options
) -> int:
    _EXPLORE(data.params, rng, out)
    return 0


@compiled
def wander(data: SimulatorData, rng: Stream, out: Ints, spare: Ints, options: Options) -> int:
    """Write the end of a walk that holds each random action a while, and return its time.

    A new action at every step would go nowhere; held ones reach the corners where policies live.
    """
    begin(data, rng, out)
    choice = uniform(rng)
    time = 0
    while uniform(rng) > 1 / WALK_STEPS and not 0 < data.horizon <= time:
        count = feasible(data.params, out, time, options.ids)
        if count == 0:
            break
        if uniform(rng) < 1 / HELD_STEPS:
            choice = uniform(rng)
        step(data.params, out, time, options.ids[int(choice * count)], rng, spare)
        copy(spare, out)
        time += 1
    return time


@compiled
def _explore_many(
    data: SimulatorData, rng: Stream, spare: Ints, options: Options, out: Explored
) -> None:
    for row in range(len(out.states)):
        out.times[row] = explore(data, rng, out.states[row], spare, options)
        out.ended[row] = has_ended(data.params, out.states[row], out.times[row])
