"""Following a policy on the simulator.

Path k takes the model's draws from one substream and the policy's from another. So policies that
are given the same stream meet the same events, whatever the number of threads.

Any value function V gives a *control variate* (Henderson and Glynn, 2002). A step's *control term*
is

    reward + discount V(next state) - Q(state, action),

where Q is the mean of the first two terms, or an independent sample with that mean. So the term has
mean 0, and a return less its control terms has the policy's true mean, however poor V is. Such a
return is called *narrowed*: the better V, the less of the variance is left. An average also drops
V(last state) - V(first counted state), whose mean is 0 once the start is forgotten.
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
from adprun.core.samples import meter
from adprun.core.threads import in_parallel, thread_count
from adprun.models.model import Model
from adprun.models.simulator import (
    IS_FLEET,
    Options,
    SimulatorData,
    copy,
    end_penalty,
    final_reward,
    has_ended,
    step,
)
from adprun.policies.batched import BatchPolicy
from adprun.policies.foresight import Foresight, foresight, state_worth, unbiased_worth, work_done
from adprun.policies.policy import ValueFunction, choose, expected_worth, held_worth
from adprun.policies.stepping import StepPolicy
from adprun.simulation.lockstep import actions_along, paths_at_once
from adprun.simulation.origins import FROM_THE_START, Origins, take_up

# A compiled call takes about this many steps. More would delay the progress bar and Ctrl-C.
STEPS_PER_CALL = 500_000
# Where each step looks ahead, it is taken to be this many times slower.
SLOWER = 50
# Such paths are shared among this many runners, whatever the number of threads. What a runner
# remembers saves work, and work must come out the same on every machine.
SLOW_RUNNERS = 4
# A probe of what steps cost has this many paths, and begins with this many steps on each.
PROBE_PATHS = 16
FIRST_PROBE = 50
# An average's path is cut into this many blocks, to see whether it has settled. With more, each
# block is noisier.
BLOCKS = 20

# At most this many of a path's windows are kept.
MOST_WINDOWS = 200

_CONTROLLED = constant()  # whether the loop has code for a control variate


class Plan(NamedTuple):
    """A path's return is the sum of discount**t times the reward, over skip <= t < steps."""

    steps: int
    discount: float = 1.0
    skip: int = 0
    final_weight: float = 0.0  # of what the last state is paid at a finite horizon
    window: int = 0  # if not 0, the sums over each run of so many counted steps are kept too


class Returns(NamedTuple):
    """What each path came to. All but `work` have a row for each."""

    totals: Floats  # under average reward, the mean of the counted steps
    unfinished: Bools  # whether it was stopped before the process ended
    largest_rewards: Floats  # in size
    steps: Ints
    control_terms: Floats  # summed as the rewards are; 0 without a control variate
    blocks: Floats  # (paths, BLOCKS) sums of rewards, the warm-up's too; or no rows
    control_blocks: Floats  # the same of the control terms
    marks: Floats  # (paths, windows) the total so far, at the end of each window
    work: Floats  # of following the policy, and of finding the control terms

    @classmethod
    def blank(cls, paths: int, in_blocks: bool = False, windows: int = 0) -> "Returns":
        blocks = paths if in_blocks else 0, BLOCKS
        return cls(
            totals=np.zeros(paths),
            unfinished=np.zeros(paths, bool),
            largest_rewards=np.zeros(paths),
            steps=np.zeros(paths, int),
            control_terms=np.zeros(paths),
            blocks=np.zeros(blocks),
            control_blocks=np.zeros(blocks),
            marks=np.zeros((paths, windows)),
            work=np.zeros(2),
        )

    @property
    def plain(self) -> Floats:
        """The totals as one column; or under average reward, a column for each window."""
        return np.diff(self.marks, prepend=0.0) if len(self.blocks) else self.totals[:, None]

    @property
    def narrowed(self) -> Floats:
        """The totals less their control terms."""
        return self.totals - self.control_terms

    def less_control(self) -> "Returns":
        """Return the same with the control terms taken off the totals and the blocks."""
        return self._replace(totals=self.narrowed, blocks=self.blocks - self.control_blocks)


class Probe(NamedTuple):
    """What following a policy costs, and whether a control variate repays its own cost."""

    step_cost: float  # with the control variate
    plain_cost: float  # without it
    length: float  # of a usual path
    control_pays: bool


class Walks(NamedTuple):
    """Records of the first paths, with the axes (paths, records), at times that do not fall."""

    times: Ints
    states: Array
    actions: Ints  # -1 once a path has ended
    rewards: Floats
    ends: Array  # the last state of each path
    final: Floats  # what it would be paid at a finite horizon
    pairs: Ints  # where the simulator's actions are vectors, their items

    @classmethod
    def at(cls, model: Model, times: Ints) -> "Walks":
        """Return blank records, for these times of each path."""
        width = model.simulator.width
        return cls(
            times=np.array(times, np.int64, order="C"),
            states=np.zeros((*times.shape, width), np.int64),
            actions=np.full(times.shape, -1),
            rewards=np.zeros(times.shape),
            ends=np.zeros((len(times), width), np.int64),
            final=np.zeros(len(times)),
            pairs=np.zeros((*times.shape, model.simulator.members), np.int64),
        )

    @classmethod
    def of_ends(cls, model: Model, paths: int) -> "Walks":
        """Return blank records of nothing but where so many paths end."""
        return cls.at(model, np.zeros((paths, 0), np.int64))


def plan_for(criterion: Criterion, max_steps: int, negligible: float = 1e-9) -> Plan:
    """Return the criterion's plan. A discounted path stops once its weight is negligible."""
    discount = criterion.discount
    if criterion.kind == "finite":
        return Plan(criterion.horizon, discount, final_weight=discount**criterion.horizon)
    if criterion.kind == "discounted":
        needed = math.log(negligible) / math.log(max(discount, 1e-300))
        return Plan(min(max_steps, math.ceil(needed)), discount)
    return Plan(max_steps, skip=max_steps // 2 if criterion.kind == "average" else 0)


def block_edges(steps: int) -> Ints:
    """Return the time at which each block of a path begins, and then the path's length."""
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
    origins: Origins = FROM_THE_START,
    altered: Any = None,
    control: ValueFunction | None = None,
) -> Returns:
    """Follow the policy along some paths, and return what each came to.

    Args:
        model: What is simulated.
        policy: What is followed.
        plan: How long a path is, and how its rewards are summed.
        paths: How many there are.
        root: The stream from which each path's own numbers branch.
        progress: Hears how many paths are done.
        script: Numbers that the model is to draw in place of random ones.
        walks: Is filled with records of the first paths.
        origins: Where the paths begin, if not at the model's start.
        altered: The `params` to take the steps with. The policy goes on believing the model's.
        control: The value function of a control variate.
    """
    is_averaged = model.criterion.kind == "average" and not len(origins.times)
    windows = min(MOST_WINDOWS, (plan.steps - plan.skip) // plan.window) if plan.window else 0
    returns = Returns.blank(paths, is_averaged, windows)
    records = Walks.of_ends(model, 0) if walks is None else walks
    is_slow = control is not None or policy.is_slow
    count = SLOW_RUNNERS if is_slow else thread_count()
    if isinstance(policy, BatchPolicy):
        count = 1  # Python's own lock would let only one thread work
    runners = [
        _Runner(model, policy, altered, script, control) for _ in range(max(1, min(count, paths)))
    ]
    affordable = _steps_per_call(model, is_slow) // (origins.span or plan.steps)
    paths_a_call = max(1, min(affordable, math.ceil(paths / count)))
    if isinstance(policy, BatchPolicy):
        paths_a_call = paths_at_once(model, origins.span or plan.steps)
    follow = model.loop(_follow, runners[0].code)

    def take(share: tuple[_Runner, int, int]) -> None:
        runner, first, last = share
        actions = None
        if isinstance(policy, BatchPolicy):

            def report(done: float) -> None:
                progress(first + int(done * (last - first)), paths)

            draws = root, origins, runner.params, runner.nature
            actions = actions_along(model, policy, range(first, last), plan.steps, *draws, report)
            runner.replay(actions)
        follow(*runner.data, plan, root, origins, returns, records, first, last)
        assert actions is None or len(actions) == returns.steps[first:last].sum()

    for first in range(0, paths, paths_a_call * count):
        cuts = [min(paths, first + k * paths_a_call) for k in range(count + 1)]
        in_parallel(take, list(zip(runners, cuts, cuts[1:], strict=False)))
        progress(cuts[-1], paths)
    meter().count(int(returns.steps.sum()))
    if is_averaged:
        returns.totals[:] /= plan.steps - plan.skip
        returns.control_terms[:] /= plan.steps - plan.skip
    returns.work[:] = np.sum([runner.work_done() for runner in runners], axis=0)
    returns.work[0] += returns.steps.sum() * step_cost(model)
    return returns


def _steps_per_call(model: Model, is_slow: bool) -> int:
    if model.simulator.cost:  # which counts the policy's own work too
        return int(STEPS_PER_CALL / model.simulator.cost)
    return model.simulator.afforded(STEPS_PER_CALL // SLOWER if is_slow else STEPS_PER_CALL, 1)


def walk(model: Model, policy: StepPolicy, paths: int, steps: int, root: Stream) -> Walks:
    """Return a record of every step of some paths."""
    walks = Walks.at(model, np.tile(np.arange(steps), (paths, 1)))
    plan = Plan(steps, final_weight=float(steps == model.criterion.horizon))
    simulate_returns(model, policy, plan, paths, root, walks=walks)
    return walks


def early_end(model: Model, ends: Array) -> str:
    """Return the name of a state that allows nothing, among those where paths stopped early.

    A table's paths also stop where every action stays put and earns nothing, which does not count.
    """
    if model.duration:
        ends = ends[model.simulator.layout.numbers(ends)[:, -1] < model.duration]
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
    """Return what following a policy costs, from ever longer paths that use about `work` in all.

    A policy that looks ahead gets cheaper as it meets states again, so short paths would mislead.
    """
    kind = model.criterion.kind
    steps = model.simulator.afforded(FIRST_PROBE, 4)
    while True:
        is_whole = steps >= plan.steps
        shorter = Plan(steps, plan.discount, skip=steps // 2 if kind == "average" else 0)
        tried = plan if is_whole else shorter
        found = simulate_returns(model, policy, tried, PROBE_PATHS, root, control=control)
        endings = np.count_nonzero(~found.unfinished)
        # Under total reward nothing is known of a path's length until one has ended.
        is_enough = 4 * found.work.sum() > work and (endings or kind != "total")
        if is_whole or endings == PROBE_PATHS or is_enough:
            break
        steps *= 4

    taken = max(1, found.steps.sum())
    plain_work, whole_work = np.cumsum(found.work)
    length = min(plan.steps, taken / endings) if endings else plan.steps
    with np.errstate(invalid="ignore"):
        # The work for a given precision goes as the variance times the cost of a path.
        pays = bool(found.narrowed.var() * whole_work < found.totals.var() * plain_work)
    return Probe(
        step_cost=max(1, whole_work / taken),
        plain_cost=max(1, plain_work / taken),
        length=max(1, length),
        control_pays=pays,
    )


def step_cost(model: Model) -> float:
    """Return roughly what a step costs beside a small model's, which is the unit of all work."""
    simulator = model.simulator
    usual = (simulator.width + simulator.shows_stage) / 15 + simulator.most_feasible / 300
    return simulator.cost or max(1.0, usual, simulator.move_work + simulator.weighing_work)


def explored_states(model: Model, count: int, rng: Stream) -> Array:
    """Return states from all over the state space."""
    return model.simulator.explored(count, rng).states


@singledispatch
def control_program(model: Model, values: ValueFunction | None) -> tuple[Code, Any]:
    """Return the code for `expected_worth` and `held_worth`, and its data for one thread."""
    if values is None:
        return {}, None
    code, ahead = foresight(values)
    return {**code, expected_worth: unbiased_worth, held_worth: state_worth}, ahead


class _Work(NamedTuple):
    """Work space for one thread."""

    states: Array  # the present one and the next
    options: Options
    nature: Stream  # for the model's draws
    choices: Stream  # for the policy's
    inner: Stream  # for the control variate's


class _Runner:
    """The code that fills the path loop, and the loop's first arguments for one thread."""

    def __init__(
        self,
        model: Model,
        policy: StepPolicy,
        altered: Any,
        script: Stream | None,
        control: ValueFunction | None,
    ) -> None:
        simulator = model.simulator
        self._policy = policy
        policy_code, self._policy_data = policy.program(model)
        # With its own values at hand, a policy has one loop whether or not they are used.
        carried = policy.value_function()
        self._values = control if carried is None or type(control) is type(carried) else carried
        control_code, self._control_data = control_program(model, self._values)
        self.code = {
            **simulator.code,
            **control_code,
            **policy_code,
            _CONTROLLED: self._control_data is not None,
        }
        work = _Work(
            states=simulator.blank(2),
            options=simulator.blank_options(),
            nature=scratch(1, dtype=np.uint64) if script is None else script.copy(),
            choices=scratch(1, dtype=np.uint64),
            inner=scratch(1, dtype=np.uint64),
        )
        self.params = simulator.params if altered is None else altered  # to take the steps with
        self.nature = work.nature
        self._simulator = simulator.data
        self._control = self._control_data, control is not None
        self._work = work
        self._replayed_work = 0.0  # of the policy's earlier batches

    @property
    def data(self) -> tuple[Any, ...]:
        return self._simulator, self.params, self._policy_data, self._control, self._work

    def replay(self, actions: Array) -> None:
        """Have a policy that decides in batches give these actions next."""
        self._replayed_work += self._policy.work_done(self._policy_data)
        self._policy_data = self._policy_data._replace(actions=actions, calls=np.zeros(1, np.int64))

    def work_done(self) -> tuple[float, float]:
        """Return the work of the policy's decisions, and that of the control variate."""
        narrowing = 0.0
        if self._values and isinstance(self._control_data, Foresight):
            narrowing = work_done(self._control_data, self._values)
        return self._replayed_work + self._policy.work_done(self._policy_data), narrowing


@compiled
def _follow(
    simulator: SimulatorData,
    altered: Any,
    policy: Any,
    control: tuple[Any, bool],
    work: _Work,
    plan: Plan,
    root: Stream,
    origins: Origins,
    returns: Returns,
    walks: Walks,
    first: int,
    last: int,
) -> None:
    """Follow the paths numbered from `first` up to `last`, and fill in their rows.

    Every sampled number of a step policy comes from this loop. It is one function, since a call
    that passed all these records would cost more than a small model's step.
    """
    states, options, nature, choices, inner = work
    ahead, is_controlled = control
    state = states[0]
    successor = states[1]
    for path in range(first, last):
        begins, ends = take_up(simulator, plan.steps, root, origins, path, nature, state)
        branch(choices, root, 2 * path + 1)
        branch(inner, root, -1 - path)

        time = begins
        weight = plan.discount ** float(begins)
        total = control_total = largest = 0.0
        record = 0
        due = _due(walks, path, record)
        block = 0
        block_total = block_control = 0.0
        edge = plan.steps // BLOCKS if len(returns.blocks) else ends
        mark = 0
        marked_at = plan.skip + plan.window if returns.marks.shape[1] else -1
        while time < ends and not has_ended(simulator.params, state, time):
            action = choose(policy, simulator.params, state, time, choices, options)
            reward = step(altered, state, time, action, nature, successor)

            control_term = 0.0
            if _CONTROLLED and is_controlled:
                control_term = reward - expected_worth(ahead, state, time, action, inner)
                if len(returns.blocks):  # an average: V(state) stands for V(next state)
                    control_term += held_worth(ahead, state, time)
                else:
                    control_term += plan.discount * held_worth(ahead, successor, time + 1)
                control_total += weight * control_term if time >= plan.skip else 0.0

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
                returns.blocks[path, block] = block_total
                returns.control_blocks[path, block] = block_control
                block_total = block_control = 0.0
                block += 1
                edge = plan.steps * (block + 1) // BLOCKS

            total += weight * reward if time >= plan.skip else 0.0
            block_total += reward
            block_control += control_term
            weight *= plan.discount
            largest = max(largest, abs(reward))
            state, successor = successor, state
            time += 1
            if time == marked_at:
                returns.marks[path, mark] = total
                mark += 1
                marked_at = time + plan.window if mark < returns.marks.shape[1] else -1

        final = final_reward(simulator.params, state) if plan.final_weight else 0.0
        total += plan.final_weight * final
        if path < len(walks.ends):
            copy(state, walks.ends[path])
            walks.final[path] = final
        if len(returns.blocks):
            returns.blocks[path, block] = block_total
            returns.control_blocks[path, block] = block_control
        for later in range(mark, returns.marks.shape[1]):  # the path has ended before these
            returns.marks[path, later] = total
        if len(origins.seeds):
            origins.seeds[path] = nature.flat[0]
        returns.totals[path] = total
        returns.control_terms[path] = control_total
        returns.largest_rewards[path] = largest
        returns.steps[path] = time - begins
        returns.unfinished[path] = not has_ended(simulator.params, state, time)
        if not returns.unfinished[path] and end_penalty(simulator.params, state, time) < 0:
            returns.totals[path] = -np.inf  # it has reached a dead end


@compiled
def _due(walks: Walks, path: int, record: int) -> int:
    """Return the time of a path's next record, or -1 if none is wanted."""
    is_wanted = path < len(walks.times) and record < walks.times.shape[1]
    return int(walks.times[path, record]) if is_wanted else -1
