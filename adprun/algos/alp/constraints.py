"""The constraints level + v >= T v on v = features . weights, and three ways to meet them.

There is one constraint for each state and action. The program may hold `all` of them; or `generate`
them, by adding the most violated until none is left; or `sample` some states, which proves nothing.
"""

from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse

from adprun.compiling.streams import generator, stream
from adprun.core.arrays import EPSILON, Array, Floats, Ints
from adprun.core.errors import require_memory
from adprun.core.monitor import Monitor
from adprun.core.samples import meter
from adprun.features import Features, dense
from adprun.models.model import Model
from adprun.numerics.linear_programs import ProgramError, minimise
from adprun.simulation.baselines import random_policy
from adprun.simulation.paths import explored_states, walk

Way = Literal["auto", "all", "generate", "sample"]

# Up to this many constraints go in at once. Beyond that, several small programs are quicker.
ALL_AT_ONCE_PAIRS = 20_000
# Each round of generation adds this many states. More make fewer programs, but larger ones.
ADDED_PER_ROUND = 200
# The sampled states may take this share of max_samples. The rest is for walks and trials.
SAMPLED_SHARE = 0.4
# A point this far along an unbounded direction, in units of the rewards, stands for that direction.
FAR = 1e12
# Backing up |v| times this, and dividing again, gives the greatest mean of |v| over successors:
# the rewards are lost to rounding, and a power of two scales exactly.
DROWNS_REWARDS = 2.0**60

_INFEASIBLE = (
    "The linear program is infeasible: no weights bound the values. Add a constant feature."
)
_UNBOUNDED = {
    True: "The linear program is unbounded: some weighted state never reaches the reference state.",
    False: "The linear program is unbounded: sample more constraints (raise algo.samples).",
}


class Point(NamedTuple):
    """A solution of the program."""

    weights: Floats
    level: float  # the gain that the constraints allow; 0 under discounting
    objective: float
    busiest: int = 0  # the state on which the dual of the first phase spends most time


class Constraints:
    """The program's constraints, over `states`, which are all the states or a sample.

    The *pool* is those states whose constraints the program holds so far.
    """

    def __init__(
        self,
        model: Model,
        features: Features,
        way: Way,
        samples: int,
        solver: str,
        seed: int,
        monitor: Monitor,
    ) -> None:
        self.model = model
        self.features = features
        self._solver = solver
        self._monitor = monitor
        self.way = _chosen_way(model, features) if way == "auto" else way
        self.listed = self.way != "sample"
        self.states = model.states if self.listed else _sampled_states(model, samples, seed)
        starts = model.simulator.starts[model.simulator.likeliest_start]
        self.reference = int((self.states == starts).all(axis=1).argmax())
        self._pool = np.zeros(len(self.states), bool)
        self._rows: list[tuple[Any, Floats, Ints]] = []
        shuffled = generator(seed, "constraints").permutation(len(self.states))
        self._add(shuffled[: samples if self.way == "generate" else None])

    @cached_property
    def matrix(self) -> Any:
        """The features of `states`."""
        if not sparse.issparse(self.features.at(self.states[:1])):
            size = 16 * len(self.states) * self.features.count
            require_memory(size, f"Features for {len(self.states):,} states")
        return self.features.at(self.states)

    @cached_property
    def _in_play(self) -> Floats:
        """1 for each weight that the program sets.

        Under average reward a constant shift of v changes nothing. If the features sum to one, as
        indicators do, that direction is pinned, or a solver's rounding could ride it for ever.
        """
        in_play = np.ones(self.features.count)
        if self.model.criterion.kind == "average" and np.allclose(self.matrix @ in_play, 1):
            in_play[dense(self.matrix[[self.reference]]).argmax()] = 0
        return in_play

    @property
    def count(self) -> int:
        return sum(len(reward) for _, reward, _ in self._rows)

    def minimise(self, cost: Floats | None, level: float = 0.0, exempt: int = -1) -> Point:
        """Return the point with the least cost . weights at this level.

        Without a cost, the level itself is minimised. The constraints of state `exempt` are left
        out. States are added to the pool until the point violates no constraint.
        """
        while True:
            try:
                point = self._solve_pool(cost, level, exempt)
            except ProgramError as error:
                open_ended = error.status == "unbounded" and not self._pool.all()
                if open_ended and self._add(self._most_violated(self._ray(cost, exempt), exempt)):
                    continue
                reasons = {"unbounded": _UNBOUNDED[self.listed], "infeasible": _INFEASIBLE}
                raise ProgramError(reasons.get(error.status, str(error)), error.status) from None
            self._monitor.tick(objective=self.model.signed(point.objective), constraints=self.count)
            if self._pool.all() or not self._add(self._most_violated(point, exempt)):
                return point

    def excess(self, weights: Floats) -> float:
        """Return the greatest T v - v over `states`, with rounding if those are all the states."""
        if not self.listed:
            return max(float(np.max(reward - rows @ weights)) for rows, reward, _ in self._rows)
        values = self.matrix @ weights
        after = self._backed_up(values)
        nearby = self._backed_up(DROWNS_REWARDS * np.abs(values)) / DROWNS_REWARDS
        sizes = np.abs(values) + np.abs(after) + np.abs(nearby)
        rounding = self.model.backup.rounding
        noise = (rounding.terms + 3) * EPSILON * sizes + rounding.reward_error
        return float(np.max(after - values + noise))

    def _backed_up(self, values: Floats) -> Floats:
        after = np.empty_like(values)
        action_indices = np.empty(len(values), np.int32)
        self.model.backup.optimal(self.model.criterion.discount, action_indices)(values, after, 0.0)
        return after

    def _most_violated(self, point: Point, exempt: int) -> Ints:
        """Return the positions of the states outside the pool that the point violates most."""
        values = self.matrix @ point.weights
        after = self._backed_up(values)
        violation = after - values - point.level - 1e-12 * (np.abs(values) + np.abs(after))
        violated = np.flatnonzero((violation > 0) & ~self._pool)
        violated = violated[violated != exempt]
        return violated[np.argsort(-violation[violated], kind="stable")[:ADDED_PER_ROUND]]

    def _add(self, positions: Ints) -> int:
        """Put these states in the pool, and return how many were new."""
        positions = np.sort(positions[~self._pool[positions]])
        if not len(positions):
            return 0
        pairs = len(positions) * self.model.simulator.most_feasible
        size = 200 * pairs * min(self.features.count, 100)
        require_memory(size, f"The constraints of {len(positions):,} states")
        owner, reward, expected = self.features.ahead(self.states[positions])
        here = self.features.at(self.states[positions])[owner]
        rows = _difference(here, self.model.criterion.discount * expected)
        self._rows.append((rows, reward, positions[owner]))
        self._pool[positions] = True
        return len(positions)

    def _program(self, cost: Floats | None, exempt: int) -> tuple[Floats, Any, Floats, Ints]:
        """Return the objective, and each constraint's row, reward and state.

        Without a cost, the level is a last variable.
        """
        blocks, rewards, owners = zip(*self._rows, strict=True)
        kept = np.concatenate(owners) != exempt
        rows = sparse.vstack(blocks, "csr")[kept] @ sparse.diags_array(self._in_play)
        if cost is None:
            rows = sparse.hstack([rows, sparse.csr_array(np.ones((rows.shape[0], 1)))])
        objective = np.eye(1, rows.shape[1])[0, ::-1] if cost is None else cost * self._in_play
        return objective, rows, np.concatenate(rewards)[kept], np.concatenate(owners)[kept]

    def _point(self, found: Floats, level: float, objective: float, busiest: int = 0) -> Point:
        weights, found_level = np.split(found, [self.features.count])
        return Point(weights * self._in_play, level + float(found_level.sum()), objective, busiest)

    def _solve_pool(self, cost: Floats | None, level: float, exempt: int) -> Point:
        objective, rows, reward, owners = self._program(cost, exempt)
        found, prices = minimise(objective, rows, reward - level, self._solver)
        busiest = int(np.bincount(owners, prices).argmax())
        return self._point(found, level, float(objective @ found), busiest)

    def _ray(self, cost: Floats | None, exempt: int) -> Point:
        """Return a point so far along an unbounded direction that rewards no longer matter."""
        objective, rows, reward, _ = self._program(cost, exempt)
        limited = sparse.vstack([rows, sparse.csr_array(objective[None])])
        direction = minimise(objective, limited, np.append(0 * reward, -1.0), self._solver).point
        return self._point(direction * FAR * (1 + np.abs(reward).max()), 0.0, -np.inf)


def _difference(here: Any, ahead: Any) -> Any:
    """Return here - ahead, with zero where they agree to rounding, which scaling would magnify."""
    here = sparse.csr_array(here)
    ahead = sparse.csr_array(ahead)
    rows = here - ahead
    return sparse.csr_array(rows.multiply(abs(rows) > 64 * EPSILON * abs(here)))


def _chosen_way(model: Model, features: Features) -> Way:
    if not model.may_list():
        return "sample"
    few = model.space.pairs <= ALL_AT_ONCE_PAIRS or features.count > len(model.space) / 10
    return "all" if few else "generate"


def _sampled_states(model: Model, samples: int, seed: int) -> Array:
    """Return explored states, and some near the start, where uniform draws almost never land."""
    samples = int(min(samples, max(1, SAMPLED_SHARE * meter().left)))
    meter().count(samples)
    paths = walk(model, random_policy(model), 1 + samples // 1000, 100, stream(seed, "near start"))
    explored = explored_states(model, samples, stream(seed, "constraints"))
    starts = model.simulator.starts[[model.simulator.likeliest_start]]
    return np.unique(np.vstack([starts, paths.states[paths.actions >= 0], explored]), axis=0)
