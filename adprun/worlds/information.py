"""The information relaxation (Rogers, 2002; Haugh and Kogan, 2004; Brown, Smith and Sun, 2010).

Take any value function V. At level l, an action with next level n has the *residual*

    d_t = reward + discount E^[V_{t+1}(n, next world)] - V_t(l, world),

where E^ is a mean over fresh inner events. For any policy that does not see the future, the mean of

    G = E[V_0] + sum over t of discount**t d_t

is its value. So no policy beats the mean of U, the greatest such sum along a path of the world that
is known in advance. That holds for any V and any number of inner events; the better they are, the
less U exceeds the best policy's G, and the less either varies.

With no horizon, a path goes on after some stages with a chance of `discount` at each, and its
weights stop falling there (Brown and Haugh, 2017). So no tail is cut off.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from adprun.compiling.intrinsics import stack_vector
from adprun.compiling.loops import compiled
from adprun.compiling.streams import Stream, branch
from adprun.core.arrays import Floats, Ints, largest, scratch
from adprun.core.errors import TooLargeError
from adprun.core.monitor import Progress
from adprun.core.threads import in_parallel, thread_count
from adprun.models.model import Model
from adprun.models.simulator import (
    LEVEL_WIDTH,
    WHOLE_WIDTH,
    SimulatorData,
    begin,
    copy,
    decide,
    draw,
    end_penalty,
    evolve,
    is_allowed,
)
from adprun.policies.stepping import StepPolicy
from adprun.simulation.paths import walk
from adprun.tables.index import add_state
from adprun.worlds.continuation import Continuation, ContinuationValues, InnerEvents, write_worths
from adprun.worlds.paths import LevelList, most_levels, too_many_levels

POINTS, WORK = 16e6, 1e8  # at an effort of 1: inner events in all, and the most that they cost
FEWEST_PATHS = 200  # the sums are skewed, and with fewer the intervals miss too often
FEWEST_INNER, MOST_INNER = 16, 256
MOST_STEPS = 2e7  # of all the paths, with no horizon
WORK_A_CALL = 1e6
SPARE_ROOM = 4  # times the most levels that a fit may have


class Design(NamedTuple):
    """How much to simulate. Under a horizon every path has the same length."""

    lengths: Ints
    discounted_stages: int
    inner_events: int

    @classmethod
    def of(cls, values: ContinuationValues, effort: float, paths: int | None, root: Stream) -> Self:
        model = values.model
        horizon, discount = model.criterion.horizon, model.criterion.discount
        points, tail = (
            effort * min(POINTS, WORK / values.cost),
            0 if horizon else 1 / (1 - discount),
        )
        if tail * FEWEST_PATHS > MOST_STEPS:
            raise TooLargeError(f"a discount of {discount:g} would need paths that are too long")
        affordable = points / FEWEST_PATHS / FEWEST_INNER
        stages = horizon or int(np.clip(affordable - tail, 0, 2 * tail))
        inner = MOST_INNER
        while inner > FEWEST_INNER and inner * FEWEST_PATHS * (stages + tail) > points:
            inner //= 2
        lengths = np.full(paths or max(FEWEST_PATHS, int(points / inner / (stages + tail))), stages)
        if not horizon:
            lengths += np.random.default_rng(root).geometric(1 - discount, len(lengths))
        return cls(lengths, stages, inner)

    def first(self, paths: int) -> Self:
        return self._replace(lengths=self.lengths[:paths])


class Sums(NamedTuple):
    """On each path, maximised."""

    policy: Floats  # G
    foresight: Floats  # U


class _Followed(NamedTuple):
    """What a policy did on each path, found before any inner event is drawn."""

    actions: Ints
    rewards: Floats


class _Work(NamedTuple):
    """For one thread. Row 0 of each pair of rows is for even stages, and row 1 for odd ones."""

    listed: LevelList
    place: Ints  # of each listed level among the next stage's, or -1
    numbers: Ints  # in the list, of a stage's levels
    levels: Ints
    best: Floats  # the greatest sum that reaches each
    worths: Floats
    nature: Stream

    @classmethod
    def of(cls, model: Model) -> Self:
        listed = LevelList.with_room(model, SPARE_ROOM * most_levels(model))
        room, width = listed.found.states.shape
        whole = np.full(room, -1), np.empty(room, np.int64), np.empty((2, room, width), np.int64)
        nature = scratch(1, dtype=np.uint64)
        return cls(listed, *whole, np.empty((2, room)), np.empty(room), nature)


def penalised_sums(
    values: ContinuationValues,
    policy: StepPolicy,
    design: Design,
    root: Stream,
    progress: Progress,
    foresees: bool = True,
) -> Sums:
    """On the paths that `root` gives any simulation. Unless it `foresees`, U is merely G."""
    model, (lengths, _, inner_events) = values.model, design
    walks = walk(model, policy, len(lengths), int(lengths.max()), root)
    followed, sums = _Followed(walks.actions, walks.rewards), Sums(*np.zeros((2, len(lengths))))
    loop = model.simulator.filled(_sum_paths)
    size = math.ceil(WORK_A_CALL / (values.cost * inner_events * lengths.mean()))

    def take(first: int) -> bool:
        own = values.data(), InnerEvents.of(model, inner_events), _Work.of(model)
        paths = first, min(first + size, len(lengths))
        return loop(model.simulator.data, *own, design, root, followed, foresees, sums, *paths)

    firsts, stride = range(0, len(lengths), size), 4 * thread_count()
    for begins in range(0, len(firsts), stride):
        if not all(in_parallel(take, firsts[begins : begins + stride])):
            raise too_many_levels(model)
        progress(min((begins + stride) * size, len(lengths)), len(lengths))
    rounding = 1e-9 * (largest(sums.policy) + largest(walks.rewards))
    if (sums.policy > sums.foresight + rounding).any():
        raise AssertionError("On some path the policy beats perfect foresight.")
    return Sums._make(np.add(sums, values.at_start()))


@compiled
def _sum_paths(
    data: SimulatorData,
    values: Continuation,
    inner: InnerEvents,
    work: _Work,
    design: Design,
    root: Stream,
    followed: _Followed,
    foresees: bool,
    sums: Sums,
    first: int,
    last: int,
) -> bool:
    """Forward over the stages, keeping the best sum to each level. False if those are too many."""
    params, worths = data.params, work.worths
    state, later = stack_vector(WHOLE_WIDTH, data.starts), stack_vector(WHOLE_WIDTH, data.starts)
    for path in range(first, last):
        branch(work.nature, root, 2 * path)
        branch(inner.rng, root, -1 - path)
        begin(data, work.nature, state)
        copy(state[:LEVEL_WIDTH], work.levels[0, 0])
        count, own, weight, ended, total = 1, 0, 1.0, -np.inf, 0.0
        work.best[0, 0] = 0.0
        for time in range(design.lengths[path]):
            now, then = time % 2, 1 - time % 2
            write_worths(
                values, params, state, time, work.levels[now, :count], inner, False, worths
            )
            action = followed.actions[path, time] if own >= 0 else -1
            if action >= 0:
                total += weight * (followed.rewards[path, time] - worths[own])
            taken = own, action, foresees
            count, own, best = _expand(values, params, state, time, count, weight, taken, work)
            ended = max(ended, best)
            if count <= 0:
                break
            write_worths(
                values, params, state, time, work.levels[then, :count], inner, True, worths
            )
            for k in range(count):
                work.best[then, k] += weight * worths[k]
            total += weight * worths[own] if own >= 0 else 0.0
            weight *= values.discount if time < design.discounted_stages else 1.0
            draw(params, time, work.nature, inner.event)
            evolve(params, state, time, inner.event, later)
            copy(later, state)
        if count < 0:
            return False
        for k in range(count):
            ended = max(ended, work.best[design.lengths[path] % 2, k])
        sums.policy[path], sums.foresight[path] = total, ended
    return True


@compiled
def _expand(
    values: Continuation,
    params: Any,
    state: Ints,
    time: int,
    count: int,
    weight: float,
    taken: tuple[int, int, bool],
    work: _Work,
) -> tuple[int, int, float]:
    """Take each action from each level, and list every level that results, whether new or not.

    Returns their number, or -1; the place of the policy's own; and the best sum that ends here.
    """
    (own, own_action, foresees), following = taken, stack_vector(LEVEL_WIDTH, state)
    now, then, found, own_next, ended = time % 2, 1 - time % 2, 0, -1, -np.inf
    for k in range(count):
        copy(work.levels[now, k], state)
        goes_on = False
        for action in range(values.actions):
            if not ((foresees or action == own_action) and is_allowed(params, state, time, action)):
                continue
            reward, goes_on = decide(params, state, time, action, following), True
            number = add_state(work.listed.found, work.listed.used, following, 0)
            if number < 0:
                return -1, -1, ended
            if work.place[number] < 0:
                work.place[number], work.numbers[found], work.best[then, found] = (
                    found,
                    number,
                    -np.inf,
                )
                copy(following, work.levels[then, found])
                found += 1
            place, total = (
                work.place[number],
                work.best[now, k] + weight * (reward - work.worths[k]),
            )
            work.best[then, place] = max(work.best[then, place], total)
            own_next = place if k == own and action == own_action else own_next
        if not goes_on and end_penalty(params, state, time) == 0:
            ended = max(ended, work.best[now, k])
    for k in range(found):
        work.place[work.numbers[k]] = -1
    return found, own_next, ended
