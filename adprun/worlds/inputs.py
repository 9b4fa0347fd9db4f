"""What a network is shown of a world, chosen by trying the model on sampled worlds.

The numbers that it is shown are its *readings*. They are, in this order:

- the *plain* coordinates of the world, as they are;
- the *alike* ones, sorted from the greatest to the least. Coordinates are alike if swapping them
  changes no reward, as with the prices under an option on the best of several assets. If there are
  many, it gets only the greatest few, the least few, and their mean. They are shown as plain ones
  too, unless they also have the same law;
- the rewards of a few *probes*, each a level and an action, or 0 where that is not allowed;
- the model's own features, at the level where it starts.

A poor choice makes a poorer fit, and never a false bound.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy  # which imports its slower parts when they are first used
from scipy import linalg

from adprun.compiling.intrinsics import real_window, stack_vector
from adprun.compiling.loops import compiled
from adprun.core.arrays import Array, Floats, Ints
from adprun.models.mesh import HAS_GRID, as_real
from adprun.models.model import Model
from adprun.models.simulator import (
    HAS_FEATURES,
    LEVEL_WIDTH,
    WHOLE_WIDTH,
    WORLD_SIZE,
    copy,
    decide,
    final_reward,
    is_allowed,
    own_features,
)
from adprun.worlds.model import world_of

# Of more alike coordinates than twice this, this many are shown from each end. More readings make
# every value dearer.
AT_EACH_END = 8
MOST_RANKED = 2 * AT_EACH_END
# This many probes are tried, and at most this many of them kept.
TRIED_PROBES = 64
MOST_PROBES = 3
# A probe is kept only if the other readings leave this share of its spread unexplained.
NEW = 0.02
# Probes and swaps are tried in this many worlds. More would notice rarer differences.
TRIED_WORLDS = 256
# This many groups of alike coordinates are looked for, and the largest is used.
TRIED_GROUPS = 3
# Coordinates have different laws if a moment of theirs differs by this many standard errors.
SURE = 6.0

FINAL = -1  # a probe's action that stands for the terminal reward


class Inputs(NamedTuple):
    """Which readings a network gets. A stored policy has an array for each field."""

    plain: Ints
    alike: Ints
    probes: Ints  # a row for each: the level, and then the action
    featured: Ints  # a row for the level at which the features are read, if they are

    def reading_count(self, model: Model) -> int:
        ranked = min(len(self.alike), MOST_RANKED + 1)
        featured = len(self.featured) * model.simulator.feature_count
        return len(self.plain) + ranked + len(self.probes) + featured

    def readings(self, model: Model, states: Array, times: Ints) -> Floats:
        """Return a row of readings for the world of each state."""
        simulator = model.simulator
        out = np.zeros((len(states), self.reading_count(model)))
        loop = simulator.filled(_read_all)
        loop(self, simulator.params, np.ascontiguousarray(states), np.array(times, np.int64), out)
        return out


def plain_inputs(model: Model) -> Inputs:
    """Return the world's coordinates and nothing else, for which the model is asked nothing."""
    world = world_of(model)
    return Inputs(
        plain=np.arange(world.size),
        alike=np.zeros(0, np.int64),
        probes=np.zeros((0, world.first + 1), np.int64),
        featured=np.zeros((0, world.first), np.int64),
    )


def chosen_inputs(model: Model, levels: Ints, states: Array, times: Ints) -> Inputs:
    """Return the inputs that suit a sample of states, which are in a random order."""
    simulator = model.simulator
    world = world_of(model)
    actions = np.arange(FINAL if model.criterion.horizon else 0, simulator.actions)
    pairs = np.random.default_rng(0).permutation(len(levels) * len(actions))[:TRIED_PROBES]
    probes = np.column_stack([levels[pairs // len(actions)], actions[pairs % len(actions)]])
    tried_states = states[:TRIED_WORLDS]
    tried_times = times[:TRIED_WORLDS]
    loop = simulator.filled(_try_all)

    def outcomes(worlds: Array) -> Floats:
        """Return for each world and each probe its reward, and then the next level."""
        out = np.zeros((len(worlds), len(probes), 1 + levels.shape[1]))
        loop(simulator.params, probes, np.ascontiguousarray(worlds), tried_times, out)
        return out

    inputs = plain_inputs(model)
    alike = _alike(tried_states, world.first, outcomes)
    if len(alike) and _have_one_law(world.numbers(states), alike):
        inputs = inputs._replace(plain=np.setdiff1d(inputs.plain, alike))
    inputs = inputs._replace(alike=alike)
    if simulator.feature_count:
        start = simulator.starts[[simulator.likeliest_start], : world.first]
        inputs = inputs._replace(featured=start.copy())
    known = inputs.readings(model, tried_states, tried_times)
    rewards = outcomes(tried_states)[..., 0]
    return inputs._replace(probes=probes[_most_telling(rewards, known)])


def _alike(states: Array, first: int, outcomes: Callable[[Array], Floats]) -> Ints:
    """Return the largest group of the world's coordinates that matter, but whose order does not.

    The world begins at column `first` of the states.
    """
    usual = outcomes(states)

    def changes_nothing(columns: list[int], replaced: Array) -> bool:
        other = states.copy()
        other[:, columns] = replaced
        return np.allclose(outcomes(other), usual, rtol=1e-9, atol=1e-9 * np.abs(usual).mean())

    left = list(range(first, states.shape[1]))
    largest: list[int] = []
    for _ in range(TRIED_GROUPS):
        group = [j for j in left if changes_nothing([left[0], j], states[:, [j, left[0]]])]
        # Coordinates that play no part can be swapped too, but so can those of other worlds.
        if len(group) > max(1, len(largest)) and not changes_nothing(group, states[::-1, group]):
            largest = group
        left = [j for j in left if j not in group]
    return np.array(largest, np.int64) - first


def _have_one_law(worlds: Floats, group: Ints) -> bool:
    """Return whether a group of coordinates seem exchangeable in a sample of worlds.

    Their ranks must have the same means, spreads, and correlations with each other and the rest.
    """
    count = len(worlds)
    others = scipy.stats.rankdata(np.delete(worlds, group, axis=1), axis=0) / count - 0.5
    pooled = scipy.stats.rankdata(worlds[:, group]).reshape(count, -1)
    ranks = pooled / pooled.size - 0.5  # uniform about 0, with the variance 1 / 12
    products = 12 * ranks.T @ np.column_stack([ranks, others]) / count
    within, without = np.hsplit(products, [len(group)])
    pairs = within[np.triu_indices(len(group), 1)]
    moments = [12**0.5 * ranks.mean(axis=0), np.diag(within), pairs, *without.T]
    return all(np.abs(moment - moment.mean()).max() <= SURE / count**0.5 for moment in moments)


def _most_telling(rewards: Floats, known: Floats) -> Ints:
    """Return the columns of rewards that add most to the known ones.

    They are picked by QR with pivoting (Businger and Golub, 1965), from what a regression leaves.
    """
    rewards = rewards - rewards.mean(axis=0)
    known = known - known.mean(axis=0)
    left = rewards - known @ np.linalg.lstsq(known, rewards, rcond=None)[0]
    triangle, order = linalg.qr(left, mode="r", pivoting=True)
    sizes = np.abs(np.diag(triangle))[:MOST_PROBES]
    return order[: np.count_nonzero(sizes > NEW * np.linalg.norm(rewards, axis=0).max())]


@compiled
def write_inputs(inputs: Inputs, params: Any, state: Ints, time: int, out: Floats) -> None:
    """Write the readings of a state's world. The level in `state` is overwritten."""
    world = real_window(state, LEVEL_WIDTH, WORLD_SIZE)
    count = len(inputs.plain)
    for k in range(count):
        out[k] = world[np.uint64(inputs.plain[k])]

    ranked = len(inputs.alike) if len(inputs.alike) <= MOST_RANKED else AT_EACH_END
    _write_greatest(world, inputs.alike, 1.0, out[count : count + ranked])
    count += ranked
    if ranked < len(inputs.alike):
        _write_greatest(world, inputs.alike, -1.0, out[count : count + ranked])
        count += ranked
        total = 0.0
        for j in inputs.alike:
            total += world[np.uint64(j)]
        out[count] = total / len(inputs.alike)
        count += 1

    following = stack_vector(LEVEL_WIDTH, state)
    for probe in inputs.probes:
        out[count] = _probed(params, probe, state, time, following)
        count += 1
    if HAS_FEATURES:
        for level in inputs.featured:
            copy(level, state)
            own_features(params, state, time, out[count:])


@compiled
def _write_greatest(world: Floats, among: Ints, sign: float, out: Floats) -> None:
    """Write the greatest of sign times some coordinates, in falling order.

    It is an insertion sort with no branch for the processor to guess.
    """
    for k in range(len(out)):
        out[k] = -np.inf
    for j in among:
        number = sign * world[np.uint64(j)]
        for k in range(len(out)):
            greater = max(out[k], number)
            number = min(out[k], number)
            out[k] = greater


@compiled
def _probed(params: Any, probe: Ints, state: Ints, time: int, following: Ints) -> float:
    """Return a probe's reward in the state's world, and write the level that it leads to."""
    for j in range(LEVEL_WIDTH):
        state[j] = following[j] = probe[j]
    action = probe[LEVEL_WIDTH]
    reward = 0.0
    if action == FINAL:
        reward = final_reward(params, state)
    elif is_allowed(params, state, time, action):
        reward = decide(params, state, time, action, following)
    return reward if abs(reward) < np.inf else 0.0


@compiled
def _try_all(params: Any, probes: Ints, states: Array, times: Ints, out: Floats) -> None:
    """Write for each state and probe the reward, and then the next level."""
    state = stack_vector(WHOLE_WIDTH, probes)
    following = stack_vector(LEVEL_WIDTH, probes)
    for row in range(len(states)):
        copy(states[row], state)
        for k in range(len(probes)):
            out[row, k, 0] = _probed(params, probes[k], state, times[row], following)
            for j in range(LEVEL_WIDTH):
                out[row, k, 1 + j] = as_real(following[j]) if HAS_GRID else following[j]


@compiled
def _read_all(inputs: Inputs, params: Any, states: Array, times: Ints, out: Floats) -> None:
    state = stack_vector(WHOLE_WIDTH, states)
    for row in range(len(states)):
        copy(states[row], state)
        write_inputs(inputs, params, state, times[row], out[row])
