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

# At an effort of 1: the inner events of all the paths, and the most work that they may be.
POINTS = 16e6
WORK = 1e8
# The sums are skewed, and with fewer paths than this their intervals miss too often.
FEWEST_PATHS = 200
# The inner events at each stage. More tighten the bound; fewer leave room for more paths.
FEWEST_INNER = 16
MOST_INNER = 256
# With no horizon, a discount is refused if all the paths would need more steps than this.
MOST_STEPS = 2e7
# A thread takes about so much work at a time. More would delay the progress bar and Ctrl-C.
WORK_A_CALL = 1e6
# Foresight may reach levels that the fit did not. There is room for this many times the fit's most.
SPARE_ROOM = 4


class Design(NamedTuple):
    """How much to simulate. Under a horizon every path has the same length."""

    lengths: Ints
    discounted_stages: int
    inner_events: int

    @classmethod
    def of(cls, values: ContinuationValues, effort: float, paths: int | None, root: Stream) -> Self:
        """Return the design that the effort affords, with so many paths if the user has said."""
        horizon = values.model.criterion.horizon
        discount = values.model.criterion.discount
        points = effort * min(POINTS, WORK / values.cost)
        tail = 0 if horizon else 1 / (1 - discount)  # the mean number of undiscounted stages
        if tail * FEWEST_PATHS > MOST_STEPS:
            raise TooLargeError(f"a discount of {discount:g} would need paths that are too long")
        affordable_stages = points / FEWEST_PATHS / FEWEST_INNER
        stages = horizon or int(np.clip(affordable_stages - tail, 0, 2 * tail))
        inner = MOST_INNER
        while inner > FEWEST_INNER and inner * FEWEST_PATHS * (stages + tail) > points:
            inner //= 2
        paths = paths or max(FEWEST_PATHS, int(points / inner / (stages + tail)))
        lengths = np.full(paths, stages)
        if not horizon:
            lengths += np.random.default_rng(root).geometric(1 - discount, paths)
        return cls(lengths=lengths, discounted_stages=stages, inner_events=inner)

    def first(self, paths: int) -> Self:
        """Return the design of just the first so many paths."""
        return self._replace(lengths=self.lengths[:paths])


class Sums(NamedTuple):
    """The two sums on each path, maximised."""

    policy: Floats  # G
    foresight: Floats  # U


class Followed(NamedTuple):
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
        return cls(
            listed=listed,
            place=np.full(room, -1),
            numbers=np.empty(room, np.int64),
            levels=np.empty((2, room, width), np.int64),
            best=np.empty((2, room)),
            worths=np.empty(room),
            nature=scratch(1, dtype=np.uint64),
        )


def penalised_sums(
    values: ContinuationValues,
    policy: StepPolicy,
    design: Design,
    root: Stream,
    progress: Progress,
    foresees: bool = True,
) -> Sums:
    """Return G and U on the paths that `root` always gives. Unless it `foresees`, U is G."""
    model = values.model
    paths = len(design.lengths)
    walks = walk(model, policy, paths, int(design.lengths.max()), root)
    followed = Followed(walks.actions, walks.rewards)
    sums = Sums(policy=np.zeros(paths), foresight=np.zeros(paths))
    loop = model.simulator.filled(_sum_paths)
    size = math.ceil(WORK_A_CALL / (values.cost * design.inner_events * design.lengths.mean()))

    def take(first: int) -> bool:
        for_thread = values.data(), InnerEvents.of(model, design.inner_events), _Work.of(model)
        last = min(first + size, paths)
        return loop(
            model.simulator.data, *for_thread, design, root, followed, foresees, sums, first, last
        )

    firsts = range(0, paths, size)
    calls = 4 * thread_count()  # between reports of progress
    for done in range(0, len(firsts), calls):
        if not all(in_parallel(take, firsts[done : done + calls])):
            raise too_many_levels(model)
        progress(min((done + calls) * size, paths), paths)
    rounding = 1e-9 * (largest(sums.policy) + largest(walks.rewards))
    if (sums.policy > sums.foresight + rounding).any():
        raise AssertionError("On some path the policy beats perfect foresight.")
    start = values.at_start()
    return Sums(policy=sums.policy + start, foresight=sums.foresight + start)


@compiled
def _sum_paths(
    data: SimulatorData,
    values: Continuation,
    inner: InnerEvents,
    work: _Work,
    design: Design,
    root: Stream,
    followed: Followed,
    foresees: bool,
    sums: Sums,
    first: int,
    last: int,
) -> bool:
    """Write the sums of some paths. Return False if a stage has too many levels.

    It goes forward over the stages, keeping the best sum of residuals that reaches each level.
    """
    params = data.params
    worths = work.worths
    state = stack_vector(WHOLE_WIDTH, data.starts)
    later = stack_vector(WHOLE_WIDTH, data.starts)
    for path in range(first, last):
        branch(work.nature, root, 2 * path)
        branch(inner.rng, root, -1 - path)
        begin(data, work.nature, state)
        copy(state[:LEVEL_WIDTH], work.levels[0, 0])
        work.best[0, 0] = 0.0
        count = 1  # of this stage's levels
        place = 0  # of the policy's level among them, or -1 once its path has ended
        weight = 1.0
        policy_sum = 0.0
        best_ended = -np.inf
        for time in range(design.lengths[path]):
            now = time % 2
            then = 1 - now
            levels = work.levels[now, :count]
            write_worths(values, params, state, time, levels, inner, False, worths)
            action = followed.actions[path, time] if place >= 0 else -1
            if action >= 0:
                policy_sum += weight * (followed.rewards[path, time] - worths[place])
            taken = place, action, foresees
            count, place, ended = _expand(values, params, state, time, count, weight, taken, work)
            best_ended = max(best_ended, ended)
            if count <= 0:
                break

            levels = work.levels[then, :count]
            write_worths(values, params, state, time, levels, inner, True, worths)
            for k in range(count):
                work.best[then, k] += weight * worths[k]
            policy_sum += weight * worths[place] if place >= 0 else 0.0
            weight *= values.discount if time < design.discounted_stages else 1.0
            draw(params, time, work.nature, inner.event)
            evolve(params, state, time, inner.event, later)
            copy(later, state)
        if count < 0:
            return False
        for k in range(count):
            best_ended = max(best_ended, work.best[design.lengths[path] % 2, k])
        sums.policy[path] = policy_sum
        sums.foresight[path] = best_ended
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
    """Take each action from each of this stage's levels, and list every level that results.

    `taken` has the policy's place and action, and whether other actions are to be taken too. It
    returns the number of next levels, or -1 if they are too many; the policy's place among them;
    and the best sum of the paths that end at this stage.
    """
    policy_place, policy_action, foresees = taken
    following = stack_vector(LEVEL_WIDTH, state)
    now = time % 2
    then = 1 - now
    found = 0
    next_policy_place = -1
    best_ended = -np.inf
    for k in range(count):
        copy(work.levels[now, k], state)
        goes_on = False
        for action in range(values.actions):
            is_wanted = foresees or action == policy_action
            if not (is_wanted and is_allowed(params, state, time, action)):
                continue
            goes_on = True
            reward = decide(params, state, time, action, following)
            number = add_state(work.listed.found, work.listed.used, following, 0)
            if number < 0:
                return -1, -1, best_ended
            if work.place[number] < 0:
                work.place[number] = found
                work.numbers[found] = number
                work.best[then, found] = -np.inf
                copy(following, work.levels[then, found])
                found += 1
            place = work.place[number]
            total = work.best[now, k] + weight * (reward - work.worths[k])
            work.best[then, place] = max(work.best[then, place], total)
            if k == policy_place and action == policy_action:
                next_policy_place = place
        if not goes_on and end_penalty(params, state, time) == 0:
            best_ended = max(best_ended, work.best[now, k])
    for k in range(found):
        work.place[work.numbers[k]] = -1
    return found, next_policy_place, best_ended
