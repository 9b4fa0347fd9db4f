"""Following a policy on the simulator.

Path k takes the model's draws from one substream and the policy's from another, so policies that
are given the same stream meet the same luck, whatever the number of threads.

Any value function V gives a *control variate* (Henderson and Glynn, 2002). A step's *luck* is

    reward + discount V(next state) - Q(state, action),

where Q is the mean of the first two terms, or an independent sample with that mean. So luck has
mean 0, and a return less its luck has the policy's true mean, however poor V is. The better V, the
less of the return's variance is left. An average also drops V(last state) - V(first counted state),
whose mean is 0 once the start is forgotten.
"""

import math
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.loops import Code, compiled, constant
from adprun.compiling.streams import Stream, branch
from adprun.core.arrays import Array, Bools, Floats, Ints, scratch
from adprun.core.environment import Capability, Criterion
from adprun.core.monitor import Progress, unwatched
from adprun.core.threads import in_parallel, thread_count
from adprun.models.model import Model
from adprun.models.simulator import (
    IS_FLEET,
    Options,
    SimulatorData,
    begin,
    copy,
    end_penalty,
    final_reward,
    has_ended,
    step,
)
from adprun.policies.foresight import Foresight, foresight, state_worth, unbiased_worth, work_done
from adprun.policies.policy import ValueFunction, choose, expected_worth, held_worth
from adprun.policies.stepping import StepPolicy

STEPS_PER_CALL = 500_000
SLOW_RUNNERS, SLOWER = 4, 50  # where each step looks ahead
PROBE_PATHS, FIRST_PROBE = 16, 50  # paths, and steps
BLOCKS = 20  # into which a path is cut, to see whether an average has settled

_CONTROLLED = constant()


class Plan(NamedTuple):
    """A path's return is the sum of discount**t times the reward, over skip <= t < steps."""

    steps: int
    discount: float = 1.0
    skip: int = 0
    final_weight: float = 0.0  # of what the last state is paid at a finite horizon


class Returns(NamedTuple):
    totals: Floats
    unfinished: Bools
    largest_rewards: Floats
    steps: Ints
    luck: Floats  # the control variate, summed as the rewards are; or 0
    blocks: Floats  # (paths, BLOCKS) sums of rewards, the warm-up's too; or no rows
    lucky_blocks: Floats  # the same of luck
    work: Floats  # in the steps of `step_cost`: of following the policy, and of finding the luck

    @property
    def narrowed(self) -> Floats:
        return self.totals - self.luck

    @classmethod
    def blank(cls, paths: int, in_blocks: bool = False) -> "Returns":
        own: Any = [np.zeros(paths, kind) for kind in (float, bool, float, int, float)]
        return cls._make([*own, *np.zeros((2, paths * in_blocks, BLOCKS)), np.zeros(2)])

    def less_luck(self) -> "Returns":
        return self._replace(totals=self.narrowed, blocks=self.blocks - self.lucky_blocks)


class Probe(NamedTuple):
    """What following a policy costs, and whether a control variate repays its own cost."""

    step_cost: float  # with the control variate
    plain_cost: float
    length: float  # of a usual path
    control_pays: bool


class Walks(NamedTuple):
    """(paths, records) of the first paths, at rising times. The action is -1 once one has ended."""

    times: Ints
    states: Array
    actions: Ints
    rewards: Floats
    ends: Array  # the last state of each path
    final: Floats  # what it would be paid at a finite horizon
    pairs: Ints  # a fleet's action, with one for each member

    @classmethod
    def at(cls, model: Model, times: Ints) -> "Walks":
        paths, width = len(times), model.simulator.width
        return cls(
            np.array(times, np.int64, order="C"),
            np.zeros((*times.shape, width), np.int64),
            np.full(times.shape, -1),
            np.zeros(times.shape),
            np.zeros((paths, width), np.int64),
            np.zeros(paths),
            np.zeros((*times.shape, model.simulator.members), np.int64),
        )


class Origins(NamedTuple):
    """Where and when each path is taken up, and for how long. With no rows, all are whole."""

    states: Array
    times: Ints
    span: int
    seeds: Stream  # if any, of the model's draws; they are left where the paths end


_FROM_THE_START = Origins(
    np.zeros((0, 1), np.int64), np.zeros(0, np.int64), 0, np.zeros(0, np.uint64)
)


def plan_for(criterion: Criterion, max_steps: int, negligible: float = 1e-9) -> Plan:
    if criterion.kind == "finite":
        return Plan(criterion.horizon, criterion.discount, 0, criterion.discount**criterion.horizon)
    if criterion.kind == "discounted":
        needed = math.log(negligible) / math.log(max(criterion.discount, 1e-300))
        return Plan(min(max_steps, math.ceil(needed)), criterion.discount)
    return Plan(max_steps, skip=max_steps // 2 if criterion.kind == "average" else 0)


def block_edges(steps: int) -> Ints:
    return steps * np.arange(BLOCKS + 1) // BLOCKS


def simulate_returns(
    model: Model,
    policy: StepPolicy,
    plan: Plan,
    paths: int,
    root: Stream,
    progress: Progress = unwatched,
    script: Stream | None = None,
    walks: Walks | None = None,
    origins: Origins = _FROM_THE_START,
    altered: Any = None,
    control: ValueFunction | None = None,
) -> Returns:
    """With a script, the model takes its draws from there.

    The steps are taken with `altered` for the model's `params`, which the policy goes on believing.
    """
    averaged = model.criterion.kind == "average" and not len(origins.times)
    returns = Returns.blank(paths, averaged)
    records = Walks.at(model, np.zeros((0, 0), np.int64)) if walks is None else walks
    is_slow = control is not None or policy.is_slow
    # What a slow policy remembers saves work, so its paths are shared out alike on any machine.
    count = SLOW_RUNNERS if is_slow else thread_count()
    runners = [
        _Runner(model, policy, altered, script, control) for _ in range(max(1, min(count, paths)))
    ]
    steps = STEPS_PER_CALL // SLOWER if is_slow else STEPS_PER_CALL
    steps = int(
        steps / (model.simulator.cost or 1) * (SLOWER if model.simulator.cost and is_slow else 1)
    )
    size = max(1, min(steps // (origins.span or plan.steps), math.ceil(paths / count)))
    follow = model.loop(_follow, runners[0].code)

    def take(share: tuple[_Runner, int, int]) -> None:
        runner, first, last = share
        follow(*runner.data, plan, root, origins, returns, records, first, last)

    for first in range(0, paths, size * count):
        cuts = [min(paths, first + k * size) for k in range(count + 1)]
        in_parallel(take, list(zip(runners, cuts, cuts[1:], strict=False)))
        progress(cuts[-1], paths)
    if averaged:
        returns.totals[:] /= plan.steps - plan.skip
        returns.luck[:] /= plan.steps - plan.skip
    returns.work[:] = np.sum([runner.work_done() for runner in runners], axis=0)
    returns.work[0] += returns.steps.sum() * step_cost(model)
    return returns


def walk(model: Model, policy: StepPolicy, paths: int, steps: int, root: Stream) -> Walks:
    walks = Walks.at(model, np.tile(np.arange(steps), (paths, 1)))
    plan = Plan(steps, final_weight=float(steps == model.criterion.horizon))
    simulate_returns(model, policy, plan, paths, root, walks=walks)
    return walks


def early_end(model: Model, ends: Array) -> str:
    """Return the name of a state that allows nothing, among those where paths stopped early.

    A table's paths also stop where every action stays put and earns nothing, which does not count.
    """
    if model.offers(Capability.OWN_STEP):
        return model.simulator.shown(ends[0]) if len(ends) else ""
    states = ends[model.space.early_ends()[ends[:, 0]], 0]
    return model.space.state_names(states[:1])[0] if len(states) else ""


def probe(
    model: Model,
    policy: StepPolicy,
    plan: Plan,
    work: float,
    root: Stream,
    control: ValueFunction | None = None,
) -> Probe:
    """From ever longer paths, until they have cost a fair part of `work`.

    A policy that looks ahead gets cheaper as it meets states again, so short paths would mislead.
    """
    steps, is_average = FIRST_PROBE, model.criterion.kind == "average"
    while True:
        steps = min(steps, plan.steps)
        own = plan if steps == plan.steps else Plan(steps, plan.discount, is_average * steps // 2)
        found = simulate_returns(model, policy, own, PROBE_PATHS, root, control=control)
        endings = np.count_nonzero(~found.unfinished)
        is_enough = 4 * found.work.sum() > work and (endings or model.criterion.kind != "total")
        if steps == plan.steps or endings == PROBE_PATHS or is_enough:
            break
        steps *= 4
    taken, (plain, both) = max(1, found.steps.sum()), np.cumsum(found.work)
    length = min(plan.steps, taken / endings) if endings else plan.steps
    with np.errstate(invalid="ignore"):
        pays = bool(found.narrowed.var() * both < found.totals.var() * plain)
    return Probe(max(1, both / taken), max(1, plain / taken), max(1, length), pays)


def step_cost(model: Model) -> float:
    """Roughly what a step costs beside a small model's. Budgets count this and never seconds."""
    simulator = model.simulator
    usual = (simulator.width + simulator.shows_stage) / 15 + simulator.most_feasible / 300
    return simulator.cost or max(1.0, usual)


def explored_states(model: Model, count: int, rng: Stream) -> Array:
    """States from all over the state space."""
    return model.simulator.explored(count, rng).states


@singledispatch
def control_program(model: Model, values: ValueFunction | None) -> tuple[Code, Any]:
    """Return the code for `expected_worth` and `held_worth`, and its data for one thread."""
    if values is None:
        return {}, None
    code, ahead = foresight(values)
    return {**code, expected_worth: unbiased_worth, held_worth: state_worth}, ahead


class _Runner:
    """What fills the loop, and its data, with work space for one thread."""

    def __init__(
        self,
        model: Model,
        policy: StepPolicy,
        altered: Any,
        script: Stream | None,
        control: ValueFunction | None,
    ) -> None:
        simulator, self._policy = model.simulator, policy
        code, self._data = policy.program(model)
        # With its own values at hand, a policy has one loop whether or not they are used.
        carried = policy.value_function()
        self._values = control if carried is None or type(control) is type(carried) else carried
        own, self._ahead = control_program(model, self._values)
        self.code = {**simulator.code, **own, **code, _CONTROLLED: self._ahead is not None}
        nature = scratch(1, dtype=np.uint64) if script is None else script.copy()
        streams = nature, scratch(1, dtype=np.uint64), scratch(1, dtype=np.uint64)
        self.data = (
            simulator.data,
            simulator.params if altered is None else altered,
            self._data,
            (self._ahead, control is not None),
            (simulator.blank(2), simulator.blank_options(), *streams),
        )

    def work_done(self) -> tuple[float, float]:
        is_counted = isinstance(self._ahead, Foresight)
        narrowing = work_done(self._ahead, self._values) if is_counted and self._values else 0.0
        return self._policy.work_done(self._data), narrowing


@compiled
def _follow(
    simulator: SimulatorData,
    altered: Any,
    policy: Any,
    control: tuple[Any, bool],
    work: tuple[Array, Options, Stream, Stream, Stream],
    plan: Plan,
    root: Stream,
    origins: Origins,
    returns: Returns,
    walks: Walks,
    first: int,
    last: int,
) -> None:
    (states, options, nature, choices, inner), (ahead, is_controlled) = work, control
    state, successor = states[0], states[1]
    for path in range(first, last):
        branch(nature, root, 2 * path)
        branch(choices, root, 2 * path + 1)
        branch(inner, root, -1 - path)
        begins, ends = 0, plan.steps
        if len(origins.times):
            copy(origins.states[path], state)
            begins, ends = origins.times[path], min(ends, origins.times[path] + origins.span)
        else:
            begin(simulator, nature, state)
        if len(origins.seeds):
            nature.flat[0] = origins.seeds[path]
        total, lucky, weight, largest = 0.0, 0.0, plan.discount ** float(begins), 0.0
        time, record, block, summed, summed_luck = begins, 0, 0, 0.0, 0.0
        due = _due(walks, path, record)
        edge = plan.steps // BLOCKS if len(returns.blocks) else ends
        while time < ends and not has_ended(simulator.params, state, time):
            action = choose(policy, simulator.params, state, time, choices, options)
            reward = step(altered, state, time, action, nature, successor)
            luck = 0.0
            if _CONTROLLED and is_controlled:
                luck = reward - expected_worth(ahead, state, time, action, inner)
                if len(returns.blocks):
                    luck += held_worth(ahead, state, time)
                else:
                    luck += plan.discount * held_worth(ahead, successor, time + 1)
                lucky += weight * luck if time >= plan.skip else 0.0
            while time == due:
                copy(state, walks.states[path, record])
                walks.rewards[path, record] = reward
                if IS_FLEET:
                    walks.actions[path, record] = 0
                    copy(action.ids, walks.pairs[path, record])
                else:
                    walks.actions[path, record] = action
                record += 1
                due = _due(walks, path, record)
            while time == edge:
                returns.blocks[path, block], returns.lucky_blocks[path, block] = summed, summed_luck
                summed, summed_luck, block = 0.0, 0.0, block + 1
                edge = plan.steps * (block + 1) // BLOCKS
            total += weight * reward if time >= plan.skip else 0.0
            summed, summed_luck = summed + reward, summed_luck + luck
            weight *= plan.discount
            largest = max(largest, abs(reward))
            state, successor, time = successor, state, time + 1
        final = final_reward(simulator.params, state) if plan.final_weight else 0.0
        total += plan.final_weight * final
        if path < len(walks.ends):
            copy(state, walks.ends[path])
            walks.final[path] = final
        if len(returns.blocks):
            returns.blocks[path, block], returns.lucky_blocks[path, block] = summed, summed_luck
        if len(origins.seeds):
            origins.seeds[path] = nature.flat[0]
        returns.totals[path], returns.largest_rewards[path] = total, largest
        returns.steps[path], returns.luck[path] = time - begins, lucky
        returns.unfinished[path] = not has_ended(simulator.params, state, time)
        if not returns.unfinished[path] and end_penalty(simulator.params, state, time) < 0:
            returns.totals[path] = -np.inf


@compiled
def _due(walks: Walks, path: int, record: int) -> int:
    """The time of a path's next record, or -1."""
    is_wanted = path < len(walks.times) and record < walks.times.shape[1]
    return int(walks.times[path, record]) if is_wanted else -1
