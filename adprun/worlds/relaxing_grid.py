"""The information relaxation where the level has real coordinates (see `information`).

The policy's sum G is taken along its true levels, so its mean is the true value. Foresight cannot
range over all real levels, so it is given the grid model: the next level goes to a corner c with
the weight w_c, by a coin that it does not foresee. Backward along a path of the world,

    W_t(l) = max over a of  reward + discount sum of w_c (E^[V_{t+1}(c)] + W_{t+1}(c)) - V_t(l),

and U = V_0 + W_0. The mean of U bounds the grid model's optimum, and not the true one. The same
recursion with the greedy action in place of the best gives a sum whose mean lies below that
optimum; and on every second point, it shows what the points cost.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from adprun.compiling.intrinsics import stack_vector
from adprun.compiling.loops import compiled
from adprun.compiling.streams import Stream, branch
from adprun.core.arrays import Floats, Ints, scratch
from adprun.core.errors import require_memory
from adprun.core.monitor import Progress
from adprun.core.threads import in_parallel, thread_count
from adprun.models.mesh import CORNERS, Mesh, corners_of, first_place, write_corners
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
from adprun.worlds.continuation import Continuation, ContinuationValues, InnerEvents, write_worths
from adprun.worlds.information import WORK_A_CALL, Design, Followed

# The columns of a path's sums: the policy's; foresight's and the greedy one's on the grid; and
# foresight's on every second point.
POLICY, FORESIGHT, GREEDY, COARSE = range(4)


class _Coarse(NamedTuple):
    mesh: Mesh
    places: Ints  # the place of each of its own on the whole grid


class _Work(NamedTuple):
    """For one thread. A stage's worths are of the policy's level, and then of each place."""

    levels: Ints
    states: Ints  # at each stage, with its world
    here: Floats  # V_t
    continuing: Floats  # C_t, of the places alone
    ahead: Floats  # discount E^[V_{t+1}]
    rests: Floats  # W, for even and odd stages, of foresight and of the greedy policy
    nature: Stream

    @classmethod
    def of(cls, values: ContinuationValues, stages: int, foresees: bool) -> Self:
        levels = values.levels[np.arange(-1, len(values.levels) if foresees else 0)]
        require_memory(24 * thread_count() * stages * len(levels), "The sums of foresight")
        return cls(
            levels=levels,
            states=np.zeros((stages, values.model.simulator.width), np.int64),
            here=np.zeros((stages, len(levels))),
            continuing=np.zeros((stages, len(levels) - 1)),
            ahead=np.zeros((stages, len(levels))),
            rests=np.zeros((2, 2, len(levels))),
            nature=scratch(1, dtype=np.uint64),
        )


def sums_on_grid(
    values: ContinuationValues,
    policy: StepPolicy,
    design: Design,
    root: Stream,
    progress: Progress,
    foresees: bool,
) -> Floats:
    """Return the four sums of each path, maximised. Unless it `foresees`, only G is found."""
    model = values.model
    layout = model.simulator.layout
    paths = len(design.lengths)
    stages = int(design.lengths.max())
    walks = walk(model, policy, paths, stages, root)
    followed = Followed(walks.actions, walks.rewards)

    mesh = Mesh.of(model.forms.grid.thinned(2), values.mesh.wholes)
    places, weights = corners_of(values.mesh, layout, layout.vectors(mesh.coordinates(layout)))
    coarse = _Coarse(mesh, places[np.arange(mesh.size), weights.argmax(axis=1)])

    sums = np.zeros((paths, 4))
    loop = model.simulator.filled(_sum_paths)
    a_world = values.cost if foresees else values.cost / math.sqrt(len(values.levels))
    size = math.ceil(WORK_A_CALL / (a_world * design.inner_events * design.lengths.mean()))

    def take(first: int) -> None:
        work = _Work.of(values, stages, foresees)
        for_thread = values.data(), InnerEvents.of(model, design.inner_events), work
        last = min(first + size, paths)
        loop(model.simulator.data, *for_thread, design, root, followed, coarse, sums, first, last)

    firsts = range(0, paths, size)
    calls = 4 * thread_count()  # between reports of progress
    for done in range(0, len(firsts), calls):
        in_parallel(take, firsts[done : done + calls])
        progress(min((done + calls) * size, paths), paths)
    return sums


@compiled
def _sum_paths(
    data: SimulatorData,
    values: Continuation,
    inner: InnerEvents,
    work: _Work,
    design: Design,
    root: Stream,
    followed: Followed,
    coarse: _Coarse,
    sums: Floats,
    first: int,
    last: int,
) -> None:
    """Go forward along each path for G, keeping what the other sums need, and then backward."""
    params = data.params
    state = stack_vector(WHOLE_WIDTH, data.starts)
    later = stack_vector(WHOLE_WIDTH, data.starts)
    foresees = len(work.levels) > 1
    for path in range(first, last):
        branch(work.nature, root, 2 * path)
        branch(inner.rng, root, -1 - path)
        begin(data, work.nature, state)
        copy(state[:LEVEL_WIDTH], work.levels[0])
        total = 0.0
        weight = 1.0
        for time in range(design.lengths[path]):
            action = followed.actions[path, time]
            if action < 0 and time and not foresees:
                break
            copy(work.levels[0], state)
            copy(state, work.states[time])
            write_worths(values, params, state, time, work.levels, inner, False, work.here[time])
            copy(values.outputs[: len(work.levels) - 1], work.continuing[time])
            if action >= 0:
                decide(params, state, time, action, work.levels[0])
            write_worths(values, params, state, time, work.levels, inner, True, work.ahead[time])
            if action >= 0:
                residual = followed.rewards[path, time] + work.ahead[time, 0] - work.here[time, 0]
                total += weight * residual
            weight *= values.discount if time < design.discounted_stages else 1.0
            draw(params, time, work.nature, inner.event)
            evolve(params, state, time, inner.event, later)
            copy(later, state)
        sums[path, POLICY] = work.here[0, 0] + total

        for is_coarse in range(2 * foresees):
            mesh = coarse.mesh if is_coarse else values.mesh
            places = coarse.places if is_coarse else coarse.places[:0]
            best, greedy = _backward(values, params, work, design, path, mesh, places)
            sums[path, COARSE if is_coarse else FORESIGHT] = best
            if not is_coarse:
                sums[path, GREEDY] = greedy


@compiled
def _backward(
    values: Continuation,
    params: Any,
    work: _Work,
    design: Design,
    path: int,
    mesh: Mesh,
    places: Ints,
) -> tuple[float, float]:
    """Return U and the greedy policy's sum on a mesh, which is the whole if it has no `places`."""
    state = stack_vector(WHOLE_WIDTH, work.states)
    following = stack_vector(LEVEL_WIDTH, work.states)
    nodes = stack_vector(CORNERS, work.states)
    weights = stack_vector(CORNERS, work.here)
    size = len(mesh.wholes.states) * mesh.nodes
    length = design.lengths[path]
    for place in range(len(work.levels) - 1):
        work.rests[length % 2, 0, place] = work.rests[length % 2, 1, place] = 0.0

    for time in range(length - 1, -1, -1):
        rests = work.rests[time % 2]
        later = work.rests[1 - time % 2]
        discount = values.discount if time < design.discounted_stages else 1.0
        copy(work.states[time], state)
        for number in range(size):
            place = places[number] if len(places) else number
            copy(work.levels[1 + place], state)
            best = greedy = most_believed = -np.inf
            goes_on = False
            for action in range(values.actions):
                if not is_allowed(params, state, time, action):
                    continue
                goes_on = True
                foreseen = kept_to = believed = decide(params, state, time, action, following)
                write_corners(mesh, following, False, nodes, weights)
                first = first_place(mesh, following, True)
                if first < 0:  # its whole coordinates are not listed, so nothing bounds it
                    best = np.inf
                    continue
                for corner in range(CORNERS):
                    to = places[first + nodes[corner]] if len(places) else first + nodes[corner]
                    if weights[corner]:
                        ahead = work.ahead[time, 1 + to]
                        foreseen += weights[corner] * (ahead + discount * later[0, to])
                        kept_to += weights[corner] * (ahead + discount * later[1, to])
                        believed += weights[corner] * work.continuing[time, to]
                best = max(best, foreseen)
                if believed > most_believed:
                    most_believed = believed
                    greedy = kept_to
            if not goes_on and end_penalty(params, state, time) == 0:
                best = greedy = work.here[time, 1 + place]
            rests[0, place] = best - work.here[time, 1 + place]
            rests[1, place] = greedy - work.here[time, 1 + place]

    write_corners(mesh, work.states[0], False, nodes, weights)
    first = first_place(mesh, work.states[0], False)
    best = greedy = 0.0
    for corner in range(CORNERS):
        place = places[first + nodes[corner]] if len(places) else first + nodes[corner]
        if weights[corner]:
            best += weights[corner] * (work.here[0, 1 + place] + work.rests[0, 0, place])
            greedy += weights[corner] * (work.here[0, 1 + place] + work.rests[0, 1, place])
    return best, greedy
