"""Whether a policy comes back from states that it seldom meets.

A learned policy may act badly where it has no experience. If a queue then grows for ever, the
average cost is infinite, though a million steps may not show it. So paths are pushed to such states
by *splitting* (Kahn and Harris, 1951): the one that has gone furthest in a coordinate is copied,
and its copies go on. The model reaches every one of those states. Nothing is proved.
"""

import numpy as np

from adprun.compiling.streams import Stream, stream
from adprun.core.arrays import Array, Floats
from adprun.models.model import Model
from adprun.numerics.statistics import mean_interval
from adprun.policies.stepping import StepPolicy
from adprun.simulation.paths import Origins, Plan, Walks, simulate_returns, walk

PATHS = 8  # that show what is usual; and from each far state
LEVELS, COPIES, SPAN = 12, 24, 16  # of the splitting; and the steps in each level
MOST_DIRECTIONS = 16
FEWEST_STEPS, MOST_STEPS = 100, 3_000  # of a leg of those paths
FURTHER_LEGS = "second leg", "third leg", "fourth leg"
LEVELLING = 0.5  # a fall that is less than this share of the last shows the reward to level off


def runs_away(model: Model, policy: StepPolicy, steps: float, seed: int) -> bool:
    """Whether from some far state the reward keeps falling, by more than it usually varies.

    One fall is no evidence: where costs are rare or late, the usual paths may meet none. So each
    further leg must be worse than all before it. It simulates about so many steps, and with too few
    finds nothing.
    """
    splitting = LEVELS * COPIES * SPAN
    directions = min(model.simulator.width, MOST_DIRECTIONS, int(steps / 2 / splitting))
    if not directions:
        return False
    leg = int(np.clip(steps / 4 / directions / PATHS, FEWEST_STEPS, MOST_STEPS))
    usual = walk(model, policy, PATHS, leg, stream(seed, "usual"))
    if (usual.actions < 0).any():  # a process that ends has nowhere to run
        return False
    met = usual.states.reshape(-1, model.simulator.width)
    far = _far_states(model, policy, met, directions, seed)
    states, first = _onward(model, policy, far.repeat(PATHS, 0), leg, stream(seed, "first leg"))
    worst = np.minimum(first, usual.rewards.mean())
    is_falling, last_fall = np.ones(directions, bool), np.zeros(directions)
    for purpose in FURTHER_LEGS:
        states, latest = _onward(model, policy, states, leg, stream(seed, purpose))
        fall, error = np.transpose([*map(mean_interval, (worst - latest).reshape(-1, PATHS))])
        is_falling &= (fall - error > usual.rewards.std()) & (fall > LEVELLING * last_fall)
        if not is_falling.any():
            return False
        worst, last_fall = np.minimum(worst, latest), fall
    return True


def _far_states(model: Model, policy: StepPolicy, met: Array, count: int, seed: int) -> Array:
    """One for each of the coordinates that vary most."""
    axes = np.argsort(-met.std(axis=0), kind="stable")[:count]
    centre, own = met.mean(axis=0)[axes], np.arange(count)
    far = met[np.abs(met[:, axes] - centre).argmax(axis=0)]
    for level in range(LEVELS):
        ends, _ = _onward(model, policy, far.repeat(COPIES, 0), SPAN, stream(seed, f"far {level}"))
        ends = np.concatenate([far[:, None], ends.reshape(count, COPIES, -1)], axis=1)
        far = ends[own, np.abs(ends[own, :, axes] - centre[:, None]).argmax(axis=1)]
    return far


def _onward(
    model: Model, policy: StepPolicy, states: Array, steps: int, root: Stream
) -> tuple[Array, Floats]:
    """Where a path from each state ends, and its mean reward."""
    walks = Walks.at(model, np.zeros((len(states), 0), np.int64))
    origins = Origins(states, np.zeros(len(states), np.int64), steps, np.zeros(0, np.uint64))
    arguments = model, policy, Plan(steps), len(states), root
    totals = simulate_returns(*arguments, walks=walks, origins=origins).totals
    return walks.ends, totals / steps
