"""Tables from transition matrices, dense or sparse."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from scipy import sparse

from adprun.core.arrays import Array
from adprun.core.criterion import Sense
from adprun.core.errors import InputError
from adprun.tables.table import Numerals, Outcomes, Table, build_staged_table

Order = Literal["action_first", "state_first"]
Layout = Literal["action_first", "state_first", "ass", "sas"]
_SPELLINGS: dict[Layout | None, Order] = {
    **dict.fromkeys(("action_first", "ass"), "action_first"),
    **dict.fromkeys(("state_first", "sas"), "state_first"),
}


def matrix_outcomes(
    transitions: Any,
    rewards: Any,
    layout: Layout | None = None,
    action_names: Sequence[str] | None = None,
    sense: Sense = "max",
) -> Outcomes:
    """A transition list from P and R.

    P is a list with a matrix for each action, an array with axes (action, state, state) or
    (state, action, state), or one sparse matrix with those first two axes flattened. R is shaped
    (state), (state, action), (action, state) or like P. A row of zeros in P marks an action as
    infeasible, and so does any chance of an infinite reward.
    """
    entries, actions, layout = _flatten(transitions, _SPELLINGS.get(layout))
    states = entries.shape[1]
    row, successor = entries.coords
    action, state = divmod(row, states) if layout == "action_first" else divmod(row, actions)[::-1]
    if _holds_sparse(rewards) or _numbers(rewards, "R").ndim == 3:
        like = _flatten(rewards, layout)[0]
        if like.shape != entries.shape:
            raise InputError("R has a reward for each transition, so it must be shaped like P.")
        reward = like.tocsr()[row, successor]
    else:
        reward = _by_pair(_numbers(rewards, "R"), states, actions)[state, action]
    possible = entries.data != 0
    forbidden = np.bincount(row[possible & np.isinf(reward)], minlength=states * actions) > 0
    kept = possible & ~forbidden[row]
    names = action_names or [str(number) for number in range(actions)]
    columns = [state[kept], action[kept], successor[kept], entries.data[kept], reward[kept]]
    if forbidden.any():  # a state with nothing but such actions is ruined, not terminal
        stuck = np.flatnonzero(possible & ~np.isin(state, state[kept]))
        stuck = stuck[np.unique(state[stuck], return_index=True)[1]]
        ruin = np.full(len(stuck), -np.inf if sense == "max" else np.inf)
        loops = state[stuck], action[stuck], state[stuck], np.ones(len(stuck)), ruin
        columns = [np.concatenate(parts) for parts in zip(columns, loops, strict=True)]
    state, action, successor, chance, reward = columns
    outcomes = Outcomes(state, action, successor, chance, reward, Numerals(states), names)
    return replace(
        outcomes, state_labels=range(states), action_labels=action_names or range(actions)
    )


def staged_matrix_table(
    transitions: Any, rewards: Any, layout: Layout | None, sense: Sense
) -> Table:
    """From P[t] and R[t] for each stage t."""
    if len(transitions) != len(rewards):
        raise InputError(f"P has {len(transitions)} stages, but R has {len(rewards)}.")
    parts = [
        matrix_outcomes(*each, layout, sense=sense)
        for each in zip(transitions, rewards, strict=True)
    ]
    if len({len(part.state_names) for part in parts}) > 1:
        raise InputError("P must have the same number of states at every stage.")
    columns = ("state", "action", "successor", "probability", "reward")
    joined: Any = {
        name: np.concatenate([getattr(part, name) for part in parts]) for name in columns
    }
    outcomes = replace(max(parts, key=lambda part: len(part.action_names)), **joined)
    stage = np.repeat(np.arange(len(parts)), [len(part.state) for part in parts])
    return build_staged_table(outcomes, stage, len(parts), np.arange(len(outcomes.state_names)))


def _holds_sparse(value: Any) -> bool:
    listed = isinstance(value, list | tuple) and any(map(sparse.issparse, value))
    return listed or sparse.issparse(value)


def _numbers(value: Any, name: str) -> Array:
    try:
        return np.asarray(value).astype(float, casting="same_kind", copy=False)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a rectangular array of real numbers.") from None


def _flatten(value: Any, layout: Layout | None) -> tuple[Any, int, Layout]:
    """A matrix with a row for each pair, the number of actions, and the order of the rows."""
    if sparse.issparse(value):
        actions, extra = divmod(value.shape[0], value.shape[1])
        if extra:
            raise InputError(
                f"P has shape {value.shape}; it needs a row for each state and action."
            )
        return sparse.coo_array(value, dtype=float), actions, _settle(layout, True, True, actions)
    if _holds_sparse(value) or (isinstance(value, list | tuple) and layout != "state_first"):
        parts = [sparse.coo_array(m if sparse.issparse(m) else _numbers(m, "P")) for m in value]
        if {part.shape for part in parts} != {(parts[0].shape[0],) * 2 if parts else ()}:
            raise InputError("P must hold one square matrix for each action, all of one size.")
        return sparse.vstack(parts, format="coo", dtype=float), len(parts), "action_first"
    array = _numbers(value, "P")
    if array.ndim != 3 or array.shape[2] not in array.shape[:2] or array.size == 0:
        raise InputError(
            f"P has shape {array.shape}; it must be (actions, states, states) "
            "or (states, actions, states)."
        )
    first, second, states = array.shape
    actions = first * second // states
    layout = _settle(layout, second == states, first == states, actions)
    return sparse.coo_array(array.reshape(-1, states)), actions, layout


def _settle(layout: Layout | None, actions_lead: bool, states_lead: bool, actions: int) -> Layout:
    if layout is None and actions_lead and states_lead and actions > 1:
        raise InputError(
            "The shape of P does not tell the order of its axes. Set env.layout=action_first for "
            "(action, state, next state) or env.layout=state_first for (state, action, next state)."
        )
    if layout is not None and not (actions_lead if layout == "action_first" else states_lead):
        raise InputError(f"The shape of P does not fit env.layout={layout}.")
    return layout or ("action_first" if actions_lead else "state_first")


def _by_pair(rewards: Array, states: int, actions: int) -> Array:
    if rewards.shape == (states,):
        return np.broadcast_to(rewards[:, None], (states, actions))
    if rewards.shape == (states, actions):
        return rewards
    if rewards.shape == (actions, states):
        return rewards.T
    raise InputError(
        f"R has shape {rewards.shape}, but P has {states} states and {actions} actions; "
        "R must be (states), (states, actions) or shaped like P."
    )
