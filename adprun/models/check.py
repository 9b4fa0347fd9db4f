"""Checks a user's hand-written step against itself, its Python, and the rest of their model.

In some states, each action's step is taken many times. The sample must repeat under the same draws,
begin as the step does in plain Python, and agree with whatever else the model claims: its listed
outcomes, its `mean_reward` and its `marginals`. The tests are strict enough that a correct step
practically never fails one.
"""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numba.core.errors import NumbaError

from adprun.compiling.guards import FRACTION, GuardError
from adprun.compiling.loops import CHECKED, compiled
from adprun.compiling.streams import Stream, stream
from adprun.core.arrays import Array, Floats, Ints, largest
from adprun.core.environment import Capability
from adprun.core.errors import InputError
from adprun.models.faults import first_line, shown_state
from adprun.models.handwritten import action_count
from adprun.models.model import Model
from adprun.models.purity import agree
from adprun.models.simulator import marginals, mean_reward, step
from adprun.numerics.statistics import binomial_tail
from adprun.tables.mdp import Table
from adprun.tables.space import StateSpace

# The steps taken with each state and action. More would show smaller faults, and take longer.
DRAWS = 2_000
# A mean that looks wrong is refuted only by this many.
LONG_DRAWS = 1_000_000
# This many are taken again in plain Python.
DRAWS_IN_PYTHON = 10
# The chance that one test of frequencies fails on a correct step.
FALSE_ALARM = 1e-12
# A mean, or a covariance, is wrong if it is out by this many standard errors.
STANDARD_ERRORS = 8

# Beyond this many states, only an excerpt of the table is built to compare with.
COMPARED_STATES = 2_000
# This many listed states are tried, and as many again of this many that are explored.
STATES_TRIED = 100
EXPLORED = 2_000


class StepSample(NamedTuple):
    """What a step did, again and again, with one state and action."""

    where: str
    state: Ints
    action: int
    successors: Array
    rewards: Floats
    claimed: Floats  # by `mean_reward`


@contextmanager
def blaming(where: str) -> Iterator[None]:
    try:
        yield
    except NumbaError as error:
        raise InputError(f"numba cannot compile the simulator:\n{error}") from None
    except (IndexError, ArithmeticError, GuardError) as error:
        raise InputError(f"The simulator fails in {where}: {error}.") from None


def run_step(
    model: Model, state: Ints, action: int, draws: int
) -> tuple[int, Array, Floats, Floats]:
    """Return a state's count of actions, and sampled successors, rewards and claimed means."""
    simulator = model.simulator
    successors = simulator.blank(draws + 1)
    rewards = np.zeros(draws)
    claimed = np.zeros(draws)
    loop = simulator.checked(_draw)
    rng = stream(0, "check")
    count = loop(simulator.params, state.copy(), action, rng, successors, rewards, claimed)
    return count, successors[:-1], rewards, claimed


def checked_sample(model: Model, state: Ints, action: int) -> StepSample:
    """Return a sample of one step, once it has passed every check that needs no table."""
    where = f"state {shown_state(state)}, action {model.simulator.action_names[action]!r}"
    with blaming(where):
        sample = StepSample(where, state, action, *run_step(model, state, action, DRAWS)[1:])
        again = run_step(model, state, action, DRAWS)
    if not np.isfinite(sample.rewards).all():
        raise InputError(f"In {where}, the step's reward is not finite.")
    if not all(map(np.array_equal, again[1:3], (sample.successors, sample.rewards))):
        raise InputError(
            f"In {where}, the same draws gave another step. Take all randomness from "
            "adprun.uniform(rng), and change nothing but `out`."
        )
    _check_against_python(model, sample)
    if model.simulator.handwritten.mean_reward:
        check_mean(model, sample, sample.claimed, "mean_reward")
    if model.simulator.handwritten.marginals:
        _check_marginals(model, sample)
    return sample


class WholeNumbers(np.ndarray[Any, Any]):
    """A state that refuses fractions. What is computed from it is an ordinary array."""

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array if array is self else array.view(np.ndarray)

    def __setitem__(self, where: Any, value: Any) -> None:
        is_whole = isinstance(value, int | np.integer)
        if not is_whole and self.dtype.kind == "i" and np.any(np.asarray(value) % 1):
            raise InputError(FRACTION.format(value))
        super().__setitem__(where, value)


def _check_against_python(model: Model, sample: StepSample) -> None:
    """Take the first draws again as plain Python. A user who has compiled the step means that."""
    source = model.simulator.handwritten
    plain = getattr(source.step, "py_func", source.step)
    claim = source.mean_reward or plain
    rng = stream(0, "check")
    for draw in range(DRAWS_IN_PYTHON):
        out, spare = np.zeros((2, len(sample.state)), np.int64).view(WholeNumbers)
        try:
            reward = plain(source.params, sample.state.copy(), sample.action, rng, out)
            # A claimed mean has taken its draws from the same stream.
            claim(source.params, sample.state.copy(), sample.action, rng, spare)
        except InputError as error:
            raise InputError(f"In {sample.where}, {error}.") from None
        except Exception:  # some compiled code cannot run as Python
            return
        moved = sample.successors[draw]
        paid = model.signed(sample.rewards[draw])
        is_alike = np.array_equal(out, moved) and agree(reward, paid, largest(sample.rewards))
        if plain is source.step and not is_alike:
            raise InputError(
                f"In {sample.where}, the step gives the state {shown_state(out)} and {reward:.9g} "
                f"in Python, but {shown_state(moved)} and {paid:.9g} once it is compiled. "
                f"See {first_line(plain)}."
            )


def check_mean(model: Model, sample: StepSample, claimed: Floats, source: str) -> None:
    """Hold a claimed mean reward to the step's.

    A short sample can miss a rare event, so only a long one refutes a claim.
    """
    spread = sample.rewards.std() + claimed.std()
    distance = abs(sample.rewards.mean() - claimed.mean())
    rounding = 1e-9 * largest(claimed)
    if distance <= STANDARD_ERRORS * spread / np.sqrt(DRAWS) + rounding:
        return
    _, _, rewards, _ = run_step(model, sample.state, sample.action, LONG_DRAWS)
    error = rewards.std() / np.sqrt(len(rewards)) + claimed.std() / np.sqrt(len(claimed))
    if abs(rewards.mean() - claimed.mean()) > STANDARD_ERRORS * error + rounding:
        raise InputError(
            f"In {sample.where}, the step's mean reward is {model.signed(rewards.mean()):.6g}, "
            f"but {source} gives {model.signed(claimed.mean()):.6g}."
        )


def _check_marginals(model: Model, sample: StepSample) -> None:
    """Hold each coordinate's claimed law to the step's, and see that no two move together."""
    values = np.zeros((len(sample.state), 3), np.int64)
    chances = np.zeros(values.shape)
    with blaming(sample.where):
        arguments = model.simulator.params, sample.state, sample.action, values, chances
        reward = model.simulator.checked(marginals)(*arguments)
    if chances.min() < -1e-12 or largest(chances.sum(axis=1) - 1) > 1e-9:
        raise InputError(f"In {sample.where}, the chances from marginals do not sum to 1.")
    check_mean(model, sample, np.array([reward]), "marginals")
    for j, drawn in enumerate(sample.successors.T):
        distinct = np.union1d(values[j], drawn)
        claimed = (distinct[:, None] == values[j]) @ chances[j]
        seen = (drawn[:, None] == distinct).sum(axis=0)
        names = [f"{value} in coordinate {j}" for value in distinct]
        check_frequencies(sample, seen, claimed, names, "marginals")
    centred = sample.successors - sample.successors.mean(axis=0)
    for one, other in itertools.combinations(range(len(values)), 2):
        both = centred[:, one] * centred[:, other]
        spread = max(both.std(), centred[:, one].std() * centred[:, other].std())
        if abs(both.mean()) > STANDARD_ERRORS * spread / np.sqrt(DRAWS):
            raise InputError(
                f"In {sample.where}, coordinates {one} and {other} move together, "
                "so marginals cannot describe the step."
            )


def check_frequencies(
    sample: StepSample, seen: Ints, chances: Floats, names: list[str], source: str
) -> None:
    tails = binomial_tail(seen, DRAWS, chances)
    if tails[worst := tails.argmin()] < FALSE_ALARM:
        raise InputError(
            f"In {sample.where}, the step reached {names[worst]} with frequency "
            f"{seen[worst] / DRAWS:.3f}, but {source} gives {chances[worst]:.3f}."
        )


@compiled
def _draw(
    params: Any,
    state: Ints,
    action: int,
    rng: Stream,
    successors: Array,
    rewards: Floats,
    claimed: Floats,
) -> int:
    for draw in range(len(rewards)):
        rewards[draw] = step(params, state, 0, action, rng, successors[draw])
        claimed[draw] = mean_reward(params, state, 0, action, rng, successors[-1])
    return action_count(params, state)


def check_simulator(model: Model) -> None:
    """Raise an error that names the state and action where the step is inconsistent."""
    if not model.offers(Capability.OWN_STEP) or not model.simulator.handwritten:
        return
    table, positions = _reference(model)
    states = _listed_states(model, table) if table else model.simulator.starts
    for position in _spread(np.arange(len(states)) if positions is None else positions):
        state = states[position].astype(np.int64)
        count = _count(model, state)
        if table:
            _check_count(table.space, position, state, count)
        for action in range(count):
            sample = checked_sample(model, state, action)
            if table:
                _compare(model, table, table.mdp.first_pair[position] + action, sample)
    for state in _explored(model, states if table and positions is None else None):
        for action in range(_count(model, state)):
            checked_sample(model, state, action)


def _reference(model: Model) -> tuple[Table | None, Ints | None]:
    """Return the table to compare with, if any, and the states that an excerpt has rows for."""
    if model.offers(Capability.TABLE) and model.fits(COMPARED_STATES):
        return model.table, None
    if model.forms.excerpt:
        table = model.forms.excerpt()
        return table, np.flatnonzero(~table.space.terminal)
    return None, None


def _spread(positions: Ints) -> Ints:
    return positions[np.unique(np.linspace(0, len(positions) - 1, STATES_TRIED).astype(int))]


def _listed_states(model: Model, table: Table) -> Array:
    """Return the table's states as vectors, once its start is seen to be the simulator's."""
    starts = model.simulator.starts
    states = table.space.places
    if starts.shape[1] != states.shape[1] or (states % 1).any():
        raise InputError("A model with a compiled step needs states that are whole-number tuples.")
    law = np.zeros(len(states))
    for start, weight in zip(starts, model.simulator.start_weights, strict=True):
        law[(states == start).all(axis=1)] += weight
    if not np.allclose(law, table.space.start):
        raise InputError("The simulator's starts differ from the model's start().")
    return states.astype(np.int64)


def _explored(model: Model, listed: Array | None) -> Array:
    """Return some states that `explore` draws, or the ends of walks if there is no table."""
    simulator = model.simulator
    if listed is not None and not simulator.explore:
        return listed[:0]
    with blaming("a state that it explores"):
        states = simulator.explored(EXPLORED, stream(0, "check"), {CHECKED: True}).states
    states = np.unique(states, axis=0)
    if listed is not None:
        for state in states:
            if not (listed == state).all(axis=1).any():
                raise InputError(
                    f"explore drew {shown_state(state)}, which is not a state of the model."
                )
    return states[_spread(np.arange(len(states)))]


def _count(model: Model, state: Ints) -> int:
    with blaming(f"state {shown_state(state)}"):
        count = run_step(model, state, 0, 0)[0]
    if not 0 <= count <= model.simulator.actions:
        raise InputError(f"State {shown_state(state)} has {count} actions, more than action_names.")
    return count


def _check_count(space: StateSpace, position: int, state: Ints, count: int) -> None:
    terminal = space.terminal is not None and space.terminal[position]
    listed = 0 if terminal else int(space.first_pair[position + 1] - space.first_pair[position])
    if count != listed:
        raise InputError(
            f"In state {shown_state(state)}, action_count gives {count} "
            f"but the model lists {listed} actions."
        )


def _compare(model: Model, table: Table, pair: int, sample: StepSample) -> None:
    """Hold a sample to the table's row for the same state and action."""
    mdp = table.mdp
    row = slice(*mdp.transitions.indptr[pair : pair + 2])
    listed = table.space.places[mdp.transitions.indices[row]].astype(np.int64)
    hits = (sample.successors[:, None] == listed).all(axis=2)
    if not hits.any(axis=1).all():
        stray = shown_state(sample.successors[hits.any(axis=1).argmin()])
        raise InputError(
            f"In {sample.where}, the step reached {stray}, which outcomes() does not list."
        )
    names = list(map(shown_state, listed))
    check_frequencies(sample, hits.sum(axis=0), mdp.transitions.data[row], names, "outcomes()")
    # The step may return the outcome's own reward, or the pair's expected one.
    rewards = sample.rewards
    by_outcome = table.outcome_reward
    if by_outcome is None or largest(rewards - hits @ by_outcome[row]) > 1e-9 * largest(rewards):
        check_mean(model, sample, mdp.reward[[pair]], "outcomes()")
