"""Checks a user's compiled step against what the rest of their model says."""

from typing import Any

import numpy as np
from numba.core.errors import NumbaError
from scipy import special

from adprun.compiling.linking import CHECKED, compiled, specialise
from adprun.compiling.streams import Stream, stream
from adprun.core.arrays import Array, Floats, Ints
from adprun.core.environment import Capability
from adprun.core.errors import InputError
from adprun.models.model import Model
from adprun.models.simulator import action_count, step

COMPARED_STATES = 100_000
STATES_TRIED = 100
DRAWS = 2_000
FALSE_ALARM = 1e-12  # the chance that one test of a correct step fails


def check_simulator(model: Model) -> None:
    """Raise an error that names the state and action where the step is inconsistent."""
    if not model.offers(Capability.OWN_STEP):
        return
    listed = model.offers(Capability.TABLE) and model.fits(COMPARED_STATES)
    if listed:
        _check_states(model)
    states = model.states if listed else model.simulator.data.starts
    for position in np.unique(np.linspace(0, len(states) - 1, STATES_TRIED).astype(int)):
        state = states[position].astype(np.int64)
        count = _sample(model, state, -1)[0]
        if count > model.simulator.actions:
            raise InputError(f"State {_show(state)} has {count} actions, more than action_names.")
        if listed:
            _check_count(model, position, count)
        for action in range(count):
            _, successors, rewards = _sample(model, state, action)
            if not np.isfinite(rewards).all():
                raise InputError(
                    f"In {_where(model, state, action)}, the step's reward is not finite."
                )
            if listed:
                _compare(model, position, action, successors, rewards)


def _show(state: Array) -> str:
    return str(state[0] if len(state) == 1 else tuple(state.tolist()))


def _where(model: Model, state: Array, action: int) -> str:
    return f"state {_show(state)}, action {model.simulator.source.action_names[action]!r}"


def _check_states(model: Model) -> None:
    starts, states = model.simulator.data.starts, model.states
    if starts.shape[1] != states.shape[1] or (states != model.space.coordinates).any():
        raise InputError("A model with a compiled step needs states that are whole-number tuples.")
    law = np.zeros(len(states))
    for start, weight in zip(starts, model.simulator.start_weights, strict=True):
        law[(states == start).all(axis=1)] += weight
    if not np.allclose(law, model.space.start):
        raise InputError("The simulator's starts differ from the model's start().")


def _check_count(model: Model, position: int, count: int) -> None:
    space = model.space
    terminal = space.terminal is not None and space.terminal[position]
    listed = 0 if terminal else int(space.first_pair[position + 1] - space.first_pair[position])
    if count != listed:
        raise InputError(
            f"In state {_show(model.states[position])}, action_count gives {count} "
            f"but the model lists {listed} actions."
        )


def _sample(model: Model, state: Ints, action: int) -> tuple[int, Array, Floats]:
    simulator, draws = model.simulator, DRAWS if action >= 0 else 0
    successors, rewards = simulator.blank(draws), np.zeros(draws)
    arguments = simulator.data.params, state, action, stream(0, "check"), successors, rewards
    try:
        return specialise(_draw, {**simulator.code, CHECKED: True})(*arguments), successors, rewards
    except NumbaError as error:
        raise InputError(f"numba cannot compile the simulator:\n{error}") from None
    except (IndexError, ArithmeticError) as error:
        where = _where(model, state, action) if action >= 0 else f"state {_show(state)}"
        raise InputError(f"The simulator fails in {where}: {error}.") from None


def _compare(model: Model, position: int, action: int, successors: Array, rewards: Floats) -> None:
    mdp, where = model.table.mdp, _where(model, model.states[position], action)
    pair = mdp.first_pair[position] + action
    row = slice(*mdp.transitions.indptr[pair : pair + 2])
    listed, chances = model.states[mdp.transitions.indices[row]], mdp.transitions.data[row]
    hits = (successors[:, None] == listed).all(axis=2)
    if not hits.any(axis=1).all():
        stray = _show(successors[hits.any(axis=1).argmin()])
        raise InputError(f"In {where}, the step reached {stray}, which outcomes() does not list.")
    seen = hits.sum(axis=0)
    tails = np.minimum(special.bdtr(seen, DRAWS, chances), special.bdtrc(seen - 1, DRAWS, chances))
    if tails.min() < FALSE_ALARM:
        k = tails.argmin()
        raise InputError(
            f"In {where}, the step reached {_show(listed[k])} with frequency "
            f"{seen[k] / DRAWS:.3f}, but outcomes() gives {chances[k]:.3f}."
        )
    by_outcome = model.table.outcome_reward
    due = mdp.reward[pair] if by_outcome is None else hits @ by_outcome[row]
    # The step may return the outcome's own reward, or the pair's expected one.
    if _differs(rewards - due, rewards) and _differs(rewards - mdp.reward[pair], rewards):
        raise InputError(
            f"In {where}, the step's mean reward is {model.signed(rewards.mean()):.6g}, "
            f"but outcomes() gives {model.signed(mdp.reward[pair]):.6g}."
        )


def _differs(excess: Floats, rewards: Floats) -> bool:
    return bool(abs(excess.mean()) > 8 * excess.std() / np.sqrt(DRAWS) + 1e-9 * abs(rewards).max())


@compiled
def _draw(
    params: Any, state: Ints, action: int, rng: Stream, successors: Array, rewards: Floats
) -> int:
    for draw in range(len(rewards)):
        rewards[draw] = step(params, state, action, rng, successors[draw])
    return action_count(params, state)
