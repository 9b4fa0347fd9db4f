"""What a network is shown of a world, chosen by trying the model on sampled worlds.

Its readings are, in this order:

- the *plain* coordinates, as they are;
- the *alike* ones, which the rewards cannot tell apart, from the greatest to the least. Of many it
  gets a few from each end, and the mean. They are also plain unless they move alike too;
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

AT_EACH_END = 8
MOST_RANKED = 2 * AT_EACH_END
MOST_PROBES, TRIED_PROBES = 3, 64
TRIED_WORLDS, TRIED_GROUPS = 256, 3
NEW = 0.02  # the least share of a probe's spread that the other readings must leave unexplained
SURE = 6.0  # standard errors
FINAL = -1  # a probe's action that stands for the terminal reward


class Sight(NamedTuple):
    plain: Ints
    alike: Ints
    probes: Ints  # a row for each: the level, and then the action
    featured: Ints  # a row for the level at which the features are read, if they are

    def reading_count(self, model: Model) -> int:
        ranked = min(len(self.alike), MOST_RANKED + 1)
        featured = len(self.featured) * model.simulator.feature_count
        return len(self.plain) + ranked + len(self.probes) + featured

    def readings(self, model: Model, states: Array, times: Ints) -> Floats:
        out, simulator = np.zeros((len(states), self.reading_count(model))), model.simulator
        loop = simulator.filled(_read_all)
        loop(self, simulator.params, np.ascontiguousarray(states), np.array(times, np.int64), out)
        return out


def plain_sight(model: Model) -> Sight:
    """It asks the model nothing."""
    world, none = model.simulator.world, np.zeros(0, np.int64)
    assert world is not None
    return Sight(
        np.arange(world.size), none, none.reshape(0, world.first + 1), none.reshape(0, world.first)
    )


def chosen_sight(model: Model, levels: Ints, states: Array, times: Ints) -> Sight:
    """For a sample of states with their times, in a random order."""
    simulator, sight, rng = model.simulator, plain_sight(model), np.random.default_rng(0)
    assert simulator.world is not None
    actions = np.arange(FINAL if model.criterion.horizon else 0, simulator.actions)
    pairs = rng.permutation(len(levels) * len(actions))[:TRIED_PROBES]
    probes = np.column_stack([levels[pairs // len(actions)], actions[pairs % len(actions)]])
    some, loop = slice(TRIED_WORLDS), simulator.filled(_try_all)

    def outcomes(own: Array) -> Floats:
        out = np.zeros((len(own), len(probes), 1 + levels.shape[1]))
        loop(simulator.params, probes, np.ascontiguousarray(own), times[some], out)
        return out

    alike = _alike(states[some], simulator.world.first, outcomes)
    if len(alike) and _move_alike(simulator.world.numbers(states), alike):
        sight = sight._replace(plain=np.setdiff1d(sight.plain, alike))
    start = simulator.starts[[simulator.likeliest_start], : simulator.world.first]
    sight = sight._replace(alike=alike, featured=start[: simulator.feature_count].copy())
    known = sight.readings(model, states[some], times[some])
    return sight._replace(probes=probes[_telling(outcomes(states[some])[..., 0], known)])


def _alike(states: Array, first: int, outcomes: Callable[[Array], Floats]) -> Ints:
    """The largest group of coordinates that matter, and whose order changes nothing."""
    usual, left, largest = outcomes(states), list(range(first, states.shape[1])), list[int]()

    def is_usual(columns: list[int], replaced: Array) -> bool:
        other = states.copy()
        other[:, columns] = replaced
        return np.allclose(outcomes(other), usual, 1e-9, 1e-9 * np.abs(usual).mean())

    for _ in range(TRIED_GROUPS):
        group = [j for j in left if is_usual([left[0], j], states[:, [j, left[0]]])]
        if len(group) > max(1, len(largest)) and not is_usual(group, states[::-1, group]):
            largest = group
        left = [j for j in left if j not in group]
    return np.array(largest, np.int64) - first


def _move_alike(worlds: Floats, group: Ints) -> bool:
    """By the ranks' means, spreads and correlations, with each other and with the rest."""
    others = scipy.stats.rankdata(np.delete(worlds, group, axis=1), axis=0) / len(worlds) - 0.5
    ranks = (
        scipy.stats.rankdata(worlds[:, group]).reshape(len(worlds), -1) / worlds[:, group].size
        - 0.5
    )
    products = 12 * ranks.T @ np.column_stack([ranks, others]) / len(worlds)
    within, without = np.hsplit(products, [len(group)])
    pairs = within[np.triu_indices(len(group), 1)]
    moments = [12**0.5 * ranks.mean(axis=0), np.diag(within), pairs, *without.T]
    return all(np.abs(own - own.mean()).max() <= SURE / len(worlds) ** 0.5 for own in moments)


def _telling(rewards: Floats, known: Floats) -> Ints:
    """The columns that add most to the known ones, by pivoted QR (Businger and Golub, 1965)."""
    rewards, known = rewards - rewards.mean(axis=0), known - known.mean(axis=0)
    left = rewards - known @ np.linalg.lstsq(known, rewards, rcond=None)[0]
    triangle, order = linalg.qr(left, mode="r", pivoting=True)
    sizes = np.abs(np.diag(triangle))[:MOST_PROBES]
    return order[: np.count_nonzero(sizes > NEW * np.linalg.norm(rewards, axis=0).max())]


@compiled
def write_sight(sight: Sight, params: Any, state: Ints, time: int, out: Floats) -> None:
    """The level in `state` is overwritten."""
    world, count = real_window(state, LEVEL_WIDTH, WORLD_SIZE), len(sight.plain)
    for k in range(count):
        out[k] = world[np.uint64(sight.plain[k])]
    ranked = len(sight.alike) if len(sight.alike) <= MOST_RANKED else AT_EACH_END
    _write_greatest(world, sight.alike, 1.0, out[count : count + ranked])
    count += ranked
    if ranked < len(sight.alike):
        _write_greatest(world, sight.alike, -1.0, out[count : count + ranked])
        total = 0.0
        for j in sight.alike:
            total += world[np.uint64(j)]
        out[count + ranked], count = total / len(sight.alike), count + ranked + 1
    following = stack_vector(LEVEL_WIDTH, state)
    for probe in sight.probes:
        out[count], count = _probed(params, probe, state, time, following), count + 1
    if HAS_FEATURES:
        for level in sight.featured:
            copy(level, state)
            own_features(params, state, time, out[count:])


@compiled
def _write_greatest(world: Floats, among: Ints, sign: float, out: Floats) -> None:
    """Of sign times the coordinates, the greatest first. It has no branch to guess."""
    for k in range(len(out)):
        out[k] = -np.inf
    for j in among:
        number = sign * world[np.uint64(j)]
        for k in range(len(out)):
            out[k], number = max(out[k], number), min(out[k], number)


@compiled
def _probed(params: Any, probe: Ints, state: Ints, time: int, following: Ints) -> float:
    for j in range(LEVEL_WIDTH):
        state[j] = following[j] = probe[j]
    action, reward = probe[LEVEL_WIDTH], 0.0
    if action == FINAL:
        reward = final_reward(params, state)
    elif is_allowed(params, state, time, action):
        reward = decide(params, state, time, action, following)
    return reward if abs(reward) < np.inf else 0.0


@compiled
def _try_all(params: Any, probes: Ints, states: Array, times: Ints, out: Floats) -> None:
    """For each state and probe: the reward, and the next level."""
    state, following = stack_vector(WHOLE_WIDTH, probes), stack_vector(LEVEL_WIDTH, probes)
    for row in range(len(states)):
        copy(states[row], state)
        for k in range(len(probes)):
            out[row, k, 0] = _probed(params, probes[k], state, times[row], following)
            copy(following, out[row, k, 1:])


@compiled
def _read_all(sight: Sight, params: Any, states: Array, times: Ints, out: Floats) -> None:
    state = stack_vector(WHOLE_WIDTH, states)
    for row in range(len(states)):
        copy(states[row], state)
        write_sight(sight, params, state, times[row], out[row])
