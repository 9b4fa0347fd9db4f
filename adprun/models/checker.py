"""Checks a user's compiled step against itself, and against what the rest of their model says."""

import numpy as np

from adprun.compiling.loops import CHECKED
from adprun.compiling.streams import stream
from adprun.core.arrays import Array, Ints, largest
from adprun.core.environment import Capability
from adprun.core.errors import InputError
from adprun.models.faults import shown_state
from adprun.models.model import Model
from adprun.models.trials import (
    Trial,
    blaming,
    check_frequencies,
    check_mean,
    checked_trial,
    run_step,
)
from adprun.tables.space import StateSpace
from adprun.tables.table import Table

COMPARED_STATES = 2_000  # beyond this, only an excerpt of the table is built
STATES_TRIED = 100
EXPLORED = 2_000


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
            trial = checked_trial(model, state, action)
            if table:
                _compare(model, table, table.mdp.first_pair[position] + action, trial)
    for state in _explored(model, states if table and positions is None else None):
        for action in range(_count(model, state)):
            checked_trial(model, state, action)


def _reference(model: Model) -> tuple[Table | None, Ints | None]:
    """The table, or an excerpt and the states that it has rows for."""
    if model.offers(Capability.TABLE) and model.fits(COMPARED_STATES):
        return model.table, None
    if model.forms.excerpt:
        table = model.forms.excerpt()
        return table, np.flatnonzero(~table.space.terminal)
    return None, None


def _spread(positions: Ints) -> Ints:
    return positions[np.unique(np.linspace(0, len(positions) - 1, STATES_TRIED).astype(int))]


def _listed_states(model: Model, table: Table) -> Array:
    starts, states = model.simulator.starts, table.space.places
    if starts.shape[1] != states.shape[1] or (states % 1).any():
        raise InputError("A model with a compiled step needs states that are whole-number tuples.")
    law = np.zeros(len(states))
    for start, weight in zip(starts, model.simulator.start_weights, strict=True):
        law[(states == start).all(axis=1)] += weight
    if not np.allclose(law, table.space.start):
        raise InputError("The simulator's starts differ from the model's start().")
    return states.astype(np.int64)


def _explored(model: Model, listed: Array | None) -> Array:
    """Some states that `explore` draws, or the ends of walks if there is no table to go by."""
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


def _compare(model: Model, table: Table, pair: int, trial: Trial) -> None:
    mdp, rewards = table.mdp, trial.rewards
    row = slice(*mdp.transitions.indptr[pair : pair + 2])
    listed = table.space.places[mdp.transitions.indices[row]].astype(np.int64)
    hits = (trial.successors[:, None] == listed).all(axis=2)
    if not hits.any(axis=1).all():
        stray = shown_state(trial.successors[hits.any(axis=1).argmin()])
        raise InputError(
            f"In {trial.where}, the step reached {stray}, which outcomes() does not list."
        )
    names = list(map(shown_state, listed))
    check_frequencies(trial, hits.sum(axis=0), mdp.transitions.data[row], names, "outcomes()")
    # The step may return the outcome's own reward, or the pair's expected one.
    own = table.outcome_reward
    if own is None or largest(rewards - hits @ own[row]) > 1e-9 * largest(rewards):
        check_mean(model, trial, mdp.reward[[pair]], "outcomes()")
