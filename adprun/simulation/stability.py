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

# This many paths show what is usual, and this many go on from each far state.
PATHS = 8
# The splitting has this many levels. In each, this many copies take this many steps. More reach
# further.
LEVELS = 12
COPIES = 24
SPAN = 16
# At most this many coordinates are pushed, each in a search of its own.
MOST_DIRECTIONS = 16
# The paths from a far state go in legs, whose length lies in this range. Longer legs tell a slow
# recovery from none.
FEWEST_STEPS = 100
MOST_STEPS = 3_000
FURTHER_LEGS = "second leg", "third leg", "fourth leg"
# A fall that is less than this share of the last shows the reward to level off.
LEVELLING = 0.5


def runs_away(model: Model, policy: StepPolicy, steps: float, seed: int) -> bool:
    """Return whether from some far state the reward keeps falling, by more than it usually varies.

    One fall is no evidence: where costs are rare or late, the usual paths may meet none. So each
    further leg must be worse than all before it. It simulates about so many steps, and with too few
    finds nothing.
    """
    splitting_steps = LEVELS * COPIES * SPAN
    directions = min(model.simulator.width, MOST_DIRECTIONS, int(steps / 2 / splitting_steps))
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
    is_falling = np.ones(directions, bool)
    last_fall = np.zeros(directions)
    for purpose in FURTHER_LEGS:
        states, latest = _onward(model, policy, states, leg, stream(seed, purpose))
        falls = (worst - latest).reshape(directions, PATHS)
        fall, error = np.transpose([mean_interval(row) for row in falls])
        is_falling &= (fall - error > usual.rewards.std()) & (fall > LEVELLING * last_fall)
        if not is_falling.any():
            return False
        worst = np.minimum(worst, latest)
        last_fall = fall
    return True


def _far_states(model: Model, policy: StepPolicy, met: Array, count: int, seed: int) -> Array:
    """Return a state far from those that were met, for each of the coordinates that vary most."""
    axes = np.argsort(-met.std(axis=0), kind="stable")[:count]
    centre = met.mean(axis=0)[axes]
    searches = np.arange(count)
    far = met[np.abs(met[:, axes] - centre).argmax(axis=0)]
    for level in range(LEVELS):
        ends, _ = _onward(model, policy, far.repeat(COPIES, 0), SPAN, stream(seed, f"far {level}"))
        candidates = np.concatenate([far[:, None], ends.reshape(count, COPIES, -1)], axis=1)
        distances = np.abs(candidates[searches, :, axes] - centre[:, None])
        far = candidates[searches, distances.argmax(axis=1)]
    return far


def _onward(
    model: Model, policy: StepPolicy, states: Array, steps: int, root: Stream
) -> tuple[Array, Floats]:
    """Return where a path of so many steps from each state ends, and its mean reward."""
    paths = len(states)
    walks = Walks.of_ends(model, paths)
    origins = Origins(states, times=np.zeros(paths, np.int64), span=steps)
    found = simulate_returns(model, policy, Plan(steps), paths, root, walks=walks, origins=origins)
    return walks.ends, found.totals / steps
