"""Whether a policy comes back from states that it seldom meets.

A learned policy may act badly where it has no experience. If a queue then grows for ever, the
average cost is infinite, though a million steps may not show it. So paths are pushed to such states
by *splitting* (Kahn and Harris, 1951): the one that has gone furthest in a coordinate is copied,
and its copies go on. The model reaches every one of those states. Nothing is proved.
"""

from dataclasses import dataclass

import numpy as np

from adprun.compiling.streams import stream
from adprun.core.arrays import Array, Floats
from adprun.models.model import Model
from adprun.numerics.statistics import mean_interval
from adprun.policies.stepping import StepPolicy
from adprun.simulation.origins import Origins
from adprun.simulation.paths import Plan, Walks, simulate_returns, walk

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


def runs_away(model: Model, policy: StepPolicy, steps: float, most_work: float, seed: int) -> bool:
    """Return whether from some far state the reward keeps falling, by more than it usually varies.

    One fall is no evidence: where costs are rare or late, the usual paths may meet none. So each
    further leg must be worse than all before it. It simulates about so many steps, and with too few
    finds nothing. Nor does it once `most_work` is spent: a policy that looks ahead may be far
    dearer in new states than in the usual ones.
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
    follower = _Follower(model, policy, most_work, seed)
    try:
        far = _far_states(follower, met, directions)
        return _keeps_falling(follower, far, leg, usual.rewards)
    except _OutOfWorkError:
        return False


class _OutOfWorkError(Exception):
    """The check has done all the work that it may."""


@dataclass
class _Follower:
    """Follows the policy from given states, for as long as its work lasts."""

    model: Model
    policy: StepPolicy
    work_left: float
    seed: int

    def onward(self, states: Array, steps: int, purpose: str) -> tuple[Array, Floats]:
        """Return where a path of so many steps from each state ends, and its mean reward."""
        if self.work_left <= 0:
            raise _OutOfWorkError
        paths = len(states)
        walks = Walks.of_ends(self.model, paths)
        origins = Origins(states, times=np.zeros(paths, np.int64), span=steps)
        root = stream(self.seed, purpose)
        found = simulate_returns(
            self.model, self.policy, Plan(steps), paths, root, walks=walks, origins=origins
        )
        self.work_left -= found.work.sum()
        return walks.ends, found.totals / steps


def _far_states(follower: _Follower, met: Array, count: int) -> Array:
    """Return a state far from those that were met, for each of the coordinates that vary most."""
    axes = np.argsort(-met.std(axis=0), kind="stable")[:count]
    centre = met.mean(axis=0)[axes]
    searches = np.arange(count)
    far = met[np.abs(met[:, axes] - centre).argmax(axis=0)]
    for level in range(LEVELS):
        ends, _ = follower.onward(far.repeat(COPIES, 0), SPAN, f"far {level}")
        candidates = np.concatenate([far[:, None], ends.reshape(count, COPIES, -1)], axis=1)
        distances = np.abs(candidates[searches, :, axes] - centre[:, None])
        far = candidates[searches, distances.argmax(axis=1)]
    return far


def _keeps_falling(follower: _Follower, far: Array, leg: int, usual_rewards: Floats) -> bool:
    """Return whether from any of the far states each leg earns clearly less than all before it."""
    states, first = follower.onward(far.repeat(PATHS, 0), leg, "first leg")
    worst = np.minimum(first, usual_rewards.mean())
    is_falling = np.ones(len(far), bool)
    last_fall = np.zeros(len(far))
    for purpose in FURTHER_LEGS:
        states, latest = follower.onward(states, leg, purpose)
        falls = (worst - latest).reshape(len(far), PATHS)
        fall, error = np.transpose([mean_interval(row) for row in falls])
        is_falling &= (fall - error > usual_rewards.std()) & (fall > LEVELLING * last_fall)
        if not is_falling.any():
            return False
        worst = np.minimum(worst, latest)
        last_fall = fall
    return True
