"""The teacher: a good policy, and what it believes that each action is worth."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from adprun.algos.auto import Auto, approximate
from adprun.algos.learning import prepare_to_learn, raced_for_start, tuned_rules, unraced_start
from adprun.algos.value_network import ValueRounds, direct_fit
from adprun.compiling.loops import compiled
from adprun.core.arrays import Array, Bools, Floats, Ints, offsets, owners
from adprun.core.deadline import Deadline
from adprun.core.environment import Capability
from adprun.core.errors import InputError, TooLargeError, note
from adprun.core.monitor import Monitor
from adprun.core.samples import SamplesSpentError, meter
from adprun.exact.limits import paying
from adprun.exact.proved import Task
from adprun.exact.solving import optimal_values
from adprun.exact.valuation import TOLERANCE
from adprun.models.model import Model
from adprun.policies.mixture import Mixture
from adprun.policies.policy import Policy, Valuation, ValueFunction
from adprun.policies.rows import action_values
from adprun.policies.simple import Vocabulary, write_allowed
from adprun.policies.stepping import StepPolicy, TablePolicy
from adprun.policies.storage import POLICY_FILE, finished_run, read_policy
from adprun.simulation.asking import actions_in
from adprun.simulation.race import Entrant
from adprun.tables.index import locate_all

# From the simulator's states and their times, to a Q-value for each action: NaN if it is not
# allowed, or if nothing is known of the state.
Worths = Callable[[Array, Ints], Floats]
# About the most samples that a value network takes, at an effort of 1.
NETWORK_SAMPLES = 1e8


class Teacher(NamedTuple):
    policy: Policy
    worths: Worths
    values: ValueFunction | None = None  # for a control variate
    exact_value: float | None = None  # maximised, if the states are listed
    prices: Floats | None = None  # of the limits, if they are known

    @property
    def walker(self) -> StepPolicy:
        """The policy whose visits stand for the teacher's."""
        policy: Any = self.policy
        return policy.likeliest if isinstance(policy, Mixture) else policy


def teacher_for(
    model: Model, folder: str | None, max_states: int, effort: float, seed: int, monitor: Monitor
) -> Teacher:
    """Return the stored run if one is named; else the exact solution, or else a value network."""
    auto = Auto(max_states=max_states, effort=effort, tolerance=TOLERANCE, max_iterations=10**6)
    stored = None if folder is None else read_policy(finished_run(folder) / POLICY_FILE, model)
    if stored is not None and not isinstance(stored, StepPolicy | Mixture):
        raise InputError(f"The policy in {folder} cannot teach a rule.")
    values = None
    with monitor.aside() as aside:
        if model.forms.discretisation is None and auto.is_exact_on(model):
            return _listed_teacher(model, stored, auto, aside)
        if stored is None and auto.is_exact_on(model):
            solution = auto.solve(model, seed, aside)
            stored = solution.policy
            values = solution._value_function
    policy: Any = stored
    if model.limits:
        policy = policy or approximate(model, effort, seed, monitor, Deadline(None)).policy
        note("No Q-values are known under the limits, so the rule can only imitate its teacher.")
        return Teacher(policy, partial(_closeness, model, policy))
    if hasattr(policy, "action_worths"):
        return Teacher(policy, partial(policy.action_worths, model), policy.value_function())
    if values is None:
        policy, values = _learned(model, policy, effort, seed, monitor)
    if values is None:
        return Teacher(policy, partial(_closeness, model, policy))
    greedy: Any = values.greedy()
    return Teacher(policy, partial(greedy.action_worths, model), greedy.value_function())


def _learned(
    model: Model, given: StepPolicy | None, effort: float, seed: int, monitor: Monitor
) -> tuple[Policy | None, ValueFunction | None]:
    """Return the given policy, or else a learned one; and fitted values, if the samples allow."""
    if found := direct_fit(model, effort, seed, monitor, Deadline(None)):
        return given or found.policy, found._value_function
    effort = meter().afforded(effort, NETWORK_SAMPLES)
    prepare_to_learn(model, effort)
    start = Entrant("teacher", given) if given else None
    if start is None:
        entrants = tuned_rules(model, seed, effort, monitor)
        placings = raced_for_start(model, entrants, seed, effort)
        start = placings[0].entrant if placings else unraced_start(entrants)
    rounds = ValueRounds(model, start, effort, seed, monitor)
    try:
        rounds.advance()
        winner = None if given else rounds.winner()
    except SamplesSpentError:
        winner = None
    values = rounds.best.policy.value_function() if rounds.best else None
    return (winner.entrant if winner else start).policy, values


def _listed_teacher(model: Model, stored: Any, auto: Auto, monitor: Monitor) -> Teacher:
    """Return a teacher with exact Q-values. Under limits, they count each limit's price."""
    is_usable = isinstance(stored, TablePolicy) or (stored and not model.forms.restricted)
    if is_usable and not model.limits:
        found = stored.exact_value(model, None, monitor)
        return Teacher(stored, _listed_worths(model, model, found), exact_value=found.value)

    solution = auto.solve(model, 0, monitor)
    assert solution.policy is not None and solution.estimate is not None
    priced = model
    prices = None
    if model.limits:
        prices = np.array([solution.parameters["prices"][limit.name] for limit in model.limits])
        excesses = model.limits.own_part(model.amounts(model.space)) @ model.limits.weights
        priced = paying(model, model.table.mdp.reward - excesses @ prices, final=True)
        best, _ = optimal_values(priced, Task(TOLERANCE, model.space.start))
        found = Valuation(np.nan, np.nan, best.values, best.bias)
    else:
        found = solution._valuation() or solution.policy.exact_value(model, None, monitor)
    teacher = Teacher(
        policy=solution.policy,
        worths=_listed_worths(model, priced, found),
        exact_value=model.signed(solution.estimate),
        prices=prices,
    )
    return teacher._replace(policy=stored) if stored else teacher


def _listed_worths(model: Model, priced: Model, found: Valuation) -> Worths:
    """Return the look-up of the Q-values that follow from some listed values."""
    space = model.space
    ids = space.pair_actions()
    vocabulary = Vocabulary.of(model)
    has_rows = model.criterion.horizon and space.layers is None

    @lru_cache(maxsize=max(1, 50_000_000 // space.pairs))
    def at_stage(stage: int) -> Floats:
        if (worth := action_values(priced, found, stage)) is None:
            raise TooLargeError("The values of all the stages do not fit in memory.")
        return np.nan_to_num(worth, nan=-np.inf, neginf=-np.inf)

    def worths(states: Array, times: Ints) -> Floats:
        positions = positions_of(model, states, times)
        out = np.full((len(states), len(vocabulary.labels) + 1), np.nan)
        phases = times * bool(has_rows)
        for phase in np.unique(phases):
            rows = np.flatnonzero((phases == phase) & (positions >= 0))
            first = offsets(np.diff(space.first_pair)[positions[rows]])
            row = owners(first)
            pairs = space.first_pair[positions[rows]][row] + np.arange(first[-1]) - first[row]
            out[rows[row], ids[pairs]] = at_stage(int(phase))[pairs]
        out = out[:, :-1]  # without an end's idle action
        if model.forms.restricted:
            return _with_unpromising(out, allowed_in(model, states, times), vocabulary)
        return out

    return worths


def positions_of(model: Model, states: Array, times: Ints) -> Ints:
    """Return where some of the simulator's states are in the list, or -1."""
    if not model.offers(Capability.OWN_STEP):
        return states[:, 0]
    is_layered = model.space.layers is not None
    return locate_all(
        model.index, np.column_stack([states, times]) if is_layered else states, strict=False
    )


def _with_unpromising(worths: Floats, allowed: Bools, vocabulary: Vocabulary) -> Floats:
    """Return the Q-values with a guess for each allowed action that the list leaves out.

    From the nearest listed action, it falls with the distance as the listed ones usually do.
    """
    numbers = vocabulary.grid.numbers
    listed = np.flatnonzero(np.isfinite(worths).any(axis=0))
    if not len(listed):
        return worths
    steps = np.abs(np.diff(worths[:, listed]))
    slope = np.median(steps[np.isfinite(steps)]) if np.isfinite(steps).any() else 1.0
    least = np.full(worths.shape, np.inf)
    guesses = np.full(worths.shape, np.nan)
    for action in listed:
        apart = np.abs(numbers - numbers[action]).sum(axis=1)
        is_nearer = np.isfinite(worths[:, [action]]) & (apart < least)
        least = np.where(is_nearer, apart, least)
        guesses = np.where(is_nearer, worths[:, [action]] - slope * apart, guesses)
    return np.where(allowed & np.isnan(worths), guesses, worths)


def _closeness(model: Model, policy: StepPolicy, states: Array, times: Ints) -> Floats:
    """Return in the place of Q-values how near each action is to the teacher's."""
    grid = Vocabulary.of(model).grid
    apart = np.abs(grid.numbers - grid.numbers[actions_in(model, policy, states, times)][:, None])
    distances = np.where(grid.is_word, apart.clip(max=1), apart).sum(axis=2)
    return np.where(allowed_in(model, states, times), -distances, np.nan)


def allowed_in(model: Model, states: Array, times: Ints) -> Bools:
    """Return for each of the states of a model with its own simulator which actions it allows."""
    simulator = model.simulator
    allowed = np.zeros((len(states), simulator.actions), bool)
    simulator.filled(_write_all_allowed)(simulator.params, states, times, allowed)
    return allowed


@compiled
def _write_all_allowed(params: Any, states: Array, times: Ints, out: Bools) -> None:
    for row in range(len(states)):
        write_allowed(params, states[row], times[row], out.shape[1], out[row])
