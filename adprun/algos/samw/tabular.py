"""What the tabular actor-critics share: the listed simulator, the stopping rule and the driver."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from adprun.algos import Algorithm
from adprun.compiling.loops import compiled
from adprun.compiling.streams import Stream, stream
from adprun.core.arrays import Array, Floats, Ints, largest
from adprun.core.environment import Capability
from adprun.core.errors import require_memory
from adprun.core.monitor import Advance, Monitor, Snapshot
from adprun.core.samples import meter
from adprun.core.settings import Count, Exponent, NonNegative
from adprun.models.model import Model
from adprun.models.simulator import copy, feasible, step
from adprun.models.table_simulator import IS_TABLE
from adprun.policies.solution import Solution
from adprun.policies.stepping import TablePolicy
from adprun.simulation.baselines import random_policy
from adprun.simulation.paths import Plan, simulate_returns
from adprun.tables.index import StateIndex, locate

# The paper's stopping rule compares the policy with this many earlier ones.
LAGS = 50


class ListedSimulator(NamedTuple):
    """A simulator that can be started in any listed state."""

    params: Any
    states: Array
    times: Ints
    positions: StateIndex
    first_pair: Ints
    discount: float
    staged: bool  # whether there is a table for each stage
    final: Floats  # each state's value after the last
    state: Ints
    successor: Ints
    ids: Ints  # of the actions of that state
    rng: Stream


class ActorTables(NamedTuple):
    """The randomised policy, and what its stopping rule needs."""

    chances: Floats  # (stages, pairs)
    history: Floats  # the last LAGS of those
    tolerance: float
    transitions: Ints


def listing_of(model: Model, seed: int) -> ListedSimulator:
    state, successor = model.simulator.blank(2)
    return ListedSimulator(
        params=model.simulator.params,
        states=model.states,
        times=model.space.stages(),
        positions=model.index,
        first_pair=model.space.first_pair,
        discount=model.criterion.discount,
        staged=model.criterion.kind == "finite" and model.space.layers is None,
        final=model.space.at_horizon(model.criterion.discount),
        state=state,
        successor=successor,
        ids=model.simulator.blank_options().ids,
        rng=stream(seed, "training"),
    )


def return_scale(model: Model) -> float:
    """Return the power of ten that brings returns within 1, as the paper's Assumption 1 asks."""
    criterion = model.criterion
    bound = model.simulator.reward_bound
    if bound is None:
        paths = meter().for_pilot(model.simulator.afforded(200, 4), 200)
        trial = simulate_returns(model, random_policy(model), Plan(200), paths, stream(0, "scale"))
        bound = float(trial.largest_rewards.max())
    bound *= criterion.horizon or 1 / (1 - criterion.discount)
    bound += largest(model.space.at_horizon(1.0))
    return 10.0 ** math.ceil(math.log10(bound) - 1e-9) if bound > 0 else 1.0


def resting_values(model: Model) -> Floats:
    """Return what each state is worth at each stage if it only waits for the horizon."""
    discount = model.criterion.discount
    final = model.space.at_horizon(model.criterion.discount)
    if model.space.layers is not None:
        return final[None]
    return final * discount ** np.arange(model.decision_stages, 0, -1)[:, None]


class TabularActorCritic(Algorithm):
    """The settings and the driver of a method that keeps a chance for each state and action."""

    needs = {Capability.LISTED_SIMULATOR: ("finite", "discounted")}

    max_iterations: Count
    sweeps: Count
    critic_decay: Exponent
    actor_decay: Exponent
    actor_gain: NonNegative
    tolerance: NonNegative

    def _learner(
        self, model: Model, listing: ListedSimulator, actor: ActorTables
    ) -> tuple[Advance, Callable[[], Floats]]:
        """Return the compiled iterations, and what reads the critic's values at the first stage."""
        raise NotImplementedError

    def _samples_a_sweep(self, model: Model) -> int:
        """Return the most transitions that one sweep of the critic takes at each stage."""
        return model.space.pairs

    def solve(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        space = model.space
        stages = model.decision_stages
        work = f"Tables for {stages:,} stage(s) of {space.pairs:,} state-action pairs"
        require_memory(8 * (LAGS + 10) * stages * space.pairs, work)
        counts = np.diff(space.first_pair)
        chances = np.tile(np.repeat(1 / counts, counts), (stages, 1))
        actor = ActorTables(
            chances, np.tile(chances, (LAGS, 1, 1)), self.tolerance, np.zeros(1, np.int64)
        )
        advance, critic = self._learner(model, listing_of(model, seed), actor)

        def observe(done: int) -> Snapshot:
            metrics = {"estimate": model.signed(model.start_value(critic()))}
            return Snapshot(int(actor.transitions[0]), metrics, lambda: TablePolicy(chances, space))

        done, stop = monitor.drive(
            self.max_iterations,
            advance,
            observe,
            most_samples=self.sweeps * stages * self._samples_a_sweep(model),
            simulated=lambda: int(actor.transitions[0]),
        )
        if stop == "diverged":
            return Solution(policy=None, stop=stop)
        policy = TablePolicy(chances, space)
        return Solution(
            policy=policy,
            stop=stop,
            estimate=observe(done).metrics["estimate"],
            parameters={"iterations": done, "transitions": int(actor.transitions[0])},
            companions={"most likely action": policy.most_likely()},
        )


@compiled
def enter(listing: ListedSimulator, position: int) -> int:
    """Put the simulator in a listed state, and count its actions."""
    copy(listing.states[position], listing.state)
    return feasible(listing.params, listing.state, listing.times[position], listing.ids)


@compiled
def take(listing: ListedSimulator, position: int, action_index: int) -> tuple[float, int]:
    """Step from the state that was entered. Return the reward and the next state's position."""
    time = listing.times[position]
    action = listing.ids[action_index]
    reward = step(listing.params, listing.state, time, action, listing.rng, listing.successor)
    if IS_TABLE:
        return reward, int(listing.successor[0])
    return reward, locate(listing.positions, listing.successor, time + 1)


@compiled
def has_settled(actor: ActorTables, first_pair: Ints, iteration: int) -> bool:
    """Return whether no state's chances have moved beyond the tolerance in LAGS iterations.

    That is the paper's stopping rule. The present chances are also added to the history.
    """
    settled = iteration >= LAGS and actor.tolerance > 0
    for age in range(LAGS):  # the oldest first, which is the likeliest to differ
        if settled:
            settled = _is_near(actor, first_pair, actor.history[(iteration + age) % LAGS])
    for stage in range(len(actor.chances)):
        copy(actor.chances[stage], actor.history[iteration % LAGS, stage])
    return settled


@compiled
def _is_near(actor: ActorTables, first_pair: Ints, earlier: Floats) -> bool:
    for state in range(len(first_pair) - 1):
        moved = 0.0
        for stage in range(len(earlier)):
            for pair in range(first_pair[state], first_pair[state + 1]):
                moved += (actor.chances[stage, pair] - earlier[stage, pair]) ** 2
        if moved > actor.tolerance**2:
            return False
    return True
