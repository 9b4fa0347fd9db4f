"""Running a user's step many times from one state, and testing what it claims there."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numba.core.errors import NumbaError

from adprun.compiling.guards import FRACTION, GuardError
from adprun.compiling.loops import compiled
from adprun.compiling.streams import Stream, stream
from adprun.core.arrays import Array, Floats, Ints, largest
from adprun.core.errors import InputError
from adprun.models.faults import first_line, shown_state
from adprun.models.handwritten import action_count
from adprun.models.model import Model
from adprun.models.probing import agree
from adprun.models.simulator import marginals, mean_reward, step
from adprun.numerics.statistics import binomial_tail

DRAWS = 2_000
LONG_DRAWS = 1_000_000
DRAWS_IN_PYTHON = 10
FALSE_ALARM = 1e-12  # the chance that one test of a correct step fails


class Trial(NamedTuple):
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
    successors, (rewards, claimed) = model.simulator.blank(draws + 1), np.zeros((2, draws))
    arguments = model.simulator.params, state.copy(), action, stream(0, "check")
    count = model.simulator.checked(_draw)(*arguments, successors, rewards, claimed)
    return count, successors[:-1], rewards, claimed


def checked_trial(model: Model, state: Ints, action: int) -> Trial:
    where = f"state {shown_state(state)}, action {model.simulator.action_names[action]!r}"
    with blaming(where):
        trial = Trial(where, state, action, *run_step(model, state, action, DRAWS)[1:])
        again = run_step(model, state, action, DRAWS)
    if not np.isfinite(trial.rewards).all():
        raise InputError(f"In {where}, the step's reward is not finite.")
    if not all(map(np.array_equal, again[1:3], (trial.successors, trial.rewards))):
        raise InputError(
            f"In {where}, the same draws gave another step. Take all randomness from "
            "adprun.uniform(rng), and change nothing but `out`."
        )
    _check_against_python(model, trial)
    if model.simulator.handwritten.mean_reward:
        check_mean(model, trial, trial.claimed, "mean_reward")
    if model.simulator.handwritten.marginals:
        _check_marginals(model, trial)
    return trial


class WholeNumbers(np.ndarray[Any, Any]):
    """A state that refuses fractions. What is computed from it is an ordinary array."""

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array if array is self else array.view(np.ndarray)

    def __setitem__(self, where: Any, value: Any) -> None:
        is_whole = isinstance(value, int | np.integer)
        if not is_whole and self.dtype.kind == "i" and np.any(np.asarray(value) % 1):
            raise InputError(FRACTION.format(value))
        super().__setitem__(where, value)


def _check_against_python(model: Model, trial: Trial) -> None:
    """The first draws again, as plain Python. Whoever has compiled a step means that version."""
    source, rng = model.simulator.handwritten, stream(0, "check")
    plain = getattr(source.step, "py_func", source.step)
    for draw in range(DRAWS_IN_PYTHON):
        # A claimed mean takes draws from the same stream.
        out, spare = np.zeros((2, len(trial.state)), np.int64).view(WholeNumbers)
        try:
            reward = plain(source.params, trial.state.copy(), trial.action, rng, out)
            (source.mean_reward or plain)(
                source.params, trial.state.copy(), trial.action, rng, spare
            )
        except InputError as error:
            raise InputError(f"In {trial.where}, {error}.") from None
        except Exception:  # some compiled code cannot run as Python
            return
        moved, paid = trial.successors[draw], model.signed(trial.rewards[draw])
        alike = np.array_equal(out, moved) and agree(reward, paid, largest(trial.rewards))
        if plain is source.step and not alike:
            raise InputError(
                f"In {trial.where}, the step gives the state {shown_state(out)} and {reward:.9g} "
                f"in Python, but {shown_state(moved)} and {paid:.9g} once it is compiled. "
                f"See {first_line(plain)}."
            )


def check_mean(model: Model, trial: Trial, claimed: Floats, source: str) -> None:
    """A short sample can miss a rare event, so only a long one refutes a claim."""
    spread = trial.rewards.std() + claimed.std()
    distance = abs(trial.rewards.mean() - claimed.mean())
    if distance <= 8 * spread / np.sqrt(DRAWS) + 1e-9 * largest(claimed):
        return
    rewards = run_step(model, trial.state, trial.action, LONG_DRAWS)[2]
    room = 8 * (rewards.std() / np.sqrt(len(rewards)) + claimed.std() / np.sqrt(len(claimed)))
    if abs(rewards.mean() - claimed.mean()) > room + 1e-9 * largest(claimed):
        raise InputError(
            f"In {trial.where}, the step's mean reward is {model.signed(rewards.mean()):.6g}, "
            f"but {source} gives {model.signed(claimed.mean()):.6g}."
        )


def _check_marginals(model: Model, trial: Trial) -> None:
    values, chances = np.zeros((len(trial.state), 3), np.int64), np.zeros((len(trial.state), 3))
    with blaming(trial.where):
        arguments = model.simulator.params, trial.state, trial.action, values, chances
        reward = model.simulator.checked(marginals)(*arguments)
    if chances.min() < -1e-12 or largest(chances.sum(axis=1) - 1) > 1e-9:
        raise InputError(f"In {trial.where}, the chances from marginals do not sum to 1.")
    check_mean(model, trial, np.array([reward]), "marginals")
    for j, drawn in enumerate(trial.successors.T):
        distinct = np.union1d(values[j], drawn)
        claimed = (distinct[:, None] == values[j]) @ chances[j]
        names = [f"{value} in coordinate {j}" for value in distinct]
        check_frequencies(
            trial, (drawn[:, None] == distinct).sum(axis=0), claimed, names, "marginals"
        )
    centred = trial.successors - trial.successors.mean(axis=0)
    for one, other in itertools.combinations(range(len(values)), 2):
        both = centred[:, one] * centred[:, other]
        spread = max(both.std(), centred[:, one].std() * centred[:, other].std())
        if abs(both.mean()) > 8 * spread / np.sqrt(DRAWS):
            raise InputError(
                f"In {trial.where}, coordinates {one} and {other} move together, "
                "so marginals cannot describe the step."
            )


def check_frequencies(
    trial: Trial, seen: Ints, chances: Floats, names: list[str], source: str
) -> None:
    tails = binomial_tail(seen, DRAWS, chances)
    if tails[worst := tails.argmin()] < FALSE_ALARM:
        raise InputError(
            f"In {trial.where}, the step reached {names[worst]} with frequency "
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
