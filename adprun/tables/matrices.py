"""Tables from transition matrices, dense or sparse."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from scipy import sparse

from adprun.core.arrays import Array, Ints, Sparse, owners
from adprun.core.environment import Sense
from adprun.core.errors import InputError
from adprun.tables.build import COLUMNS, Outcomes, adopted, build_staged_table, build_table
from adprun.tables.mdp import PairRows, Table
from adprun.tables.space import Spelt

Order = Literal["action_first", "state_first", "action_last"]
Layout = Literal["action_first", "state_first", "action_last", "ass", "sas"]
_SPELLINGS: dict[Layout | None, Order] = {
    **dict.fromkeys(("action_first", "ass"), "action_first"),
    **dict.fromkeys(("state_first", "sas"), "state_first"),
    "action_last": "action_last",
}
_STATE_AXES: dict[Order, tuple[int, int]] = {
    "action_first": (1, 2),
    "state_first": (0, 2),
    "action_last": (0, 1),
}
_NOT_COUNTING = "s_indices and a_indices must be whole numbers that count states and actions."


def matrix_table(transitions: Any, rewards: Any, layout: Layout | None, sense: Sense) -> Table:
    """As `matrix_outcomes` reads P and R."""
    rows, by_outcome, labels = _pair_rows(transitions, rewards, layout)
    table = adopted(rows, labels) if by_outcome is None else None
    return table or build_table(_outcomes(rows, by_outcome, labels, sense))


def matrix_outcomes(
    transitions: Any,
    rewards: Any,
    layout: Layout | None = None,
    action_names: Sequence[str] | None = None,
    sense: Sense = "max",
) -> Outcomes:
    """A transition list from P and R.

    P is a list with a matrix for each action, an array with axes in any `Order`, or one
    sparse matrix with a row for each state and action. R is shaped
    (state), (state, action), (action, state) or like P. A row of zeros in P marks an action as
    infeasible, and so does any chance of an infinite reward.
    """
    rows, by_outcome, labels = _pair_rows(transitions, rewards, layout)
    return _outcomes(rows, by_outcome, action_names or labels, sense)


def _pair_rows(
    transitions: Any, rewards: Any, layout: Layout | None
) -> tuple[PairRows, Sparse | None, Sequence[Any]]:
    """Also R, if it has a reward for each transition, and the actions' labels."""
    labels: Sequence[Any] = list(transitions) if isinstance(transitions, Mapping) else ()
    if labels:
        transitions, rewards = _by_name(transitions, rewards)
    matrix, actions, order = _flatten(transitions, _SPELLINGS.get(layout))
    labels = labels or range(actions)
    states, row = matrix.shape[1], np.arange(matrix.shape[0], dtype=np.int32)
    action, state = divmod(row, states) if order == "action_first" else divmod(row, actions)[::-1]
    if sparse.issparse(rewards) and rewards.shape != matrix.shape:
        rewards = rewards.toarray()
    if _holds_matrices(rewards) or _numbers(rewards, "R").ndim == 3:
        like = _flatten(rewards, order)[0]
        if like.shape != matrix.shape:
            raise InputError("R has a reward for each transition, so it must be shaped like P.")
        return PairRows(matrix, state, action, np.zeros(len(row))), like, labels
    reward = _by_pair(_numbers(rewards, "R"), states, actions)
    reward = (reward.T if order == "action_first" else reward).ravel()
    return PairRows(matrix, state, action, reward), None, labels


def _by_name(transitions: Mapping[Any, Any], rewards: Any) -> tuple[list[Any], Any]:
    """P and R in the order of P's keys, which are the actions."""
    if any(isinstance(matrix, Mapping) for matrix in transitions.values()):
        raise InputError(
            "As a dict, P must map each action to a matrix. For a dict by state, write an "
            "adprun.PlainEnvironment whose outcomes() looks in it."
        )
    if isinstance(rewards, Mapping) or hasattr(rewards, "columns"):
        if set(rewards.keys()) != set(transitions):
            raise InputError(f"P has the actions {list(transitions)}, but R has {list(rewards)}.")
        rewards = [rewards[action] for action in transitions]
        if not _holds_matrices(rewards) and all(np.ndim(by_action) < 2 for by_action in rewards):
            states = np.shape(next(iter(transitions.values())))[:1]
            by_action = [np.full(states, each) if np.ndim(each) == 0 else each for each in rewards]
            rewards = _numbers(by_action, "R").T
    return list(transitions.values()), rewards


def _outcomes(
    rows: PairRows, by_outcome: Sparse | None, labels: Sequence[Any], sense: Sense
) -> Outcomes:
    matrix = rows.transitions
    row, successor = owners(matrix.indptr), matrix.indices
    reward = rows.reward[row] if by_outcome is None else by_outcome[row, successor]
    names = Spelt(range(matrix.shape[1])), [str(label) for label in labels]
    outcomes = Outcomes(rows.state[row], rows.action[row], successor, matrix.data, reward, *names)
    return _feasible(replace(outcomes, action_labels=labels), sense)


def pair_table(transitions: Any, rewards: Any, state: Any, action: Any, sense: Sense) -> Table:
    """From a row of P and an entry of R for each state-action pair, as QuantEcon holds them."""
    matrix = transitions if sparse.issparse(transitions) else _numbers(transitions, "P")
    reward = _numbers(rewards, "R").ravel()
    state, action = _counting(state, "s_indices"), _counting(action, "a_indices")
    if matrix.ndim != 2 or not matrix.shape[0] == len(reward) == len(state) == len(action) > 0:
        raise InputError("P needs a row, and R, s_indices and a_indices an entry, for each pair.")
    if state.max() >= matrix.shape[1]:
        raise InputError(_NOT_COUNTING)
    labels = np.unique(action) if action.max() > len(action) else np.bincount(action).nonzero()[0]
    action = action if labels[-1] < len(labels) else np.searchsorted(labels, action)
    rows = PairRows(sparse.csr_array(matrix, dtype=float), state, action, reward)
    table = adopted(rows, labels.tolist())
    return table or build_table(_outcomes(rows, None, labels.tolist(), sense))


def _counting(indices: Any, name: str) -> Ints:
    whole = isinstance(indices, np.ndarray) and indices.dtype.kind == "i"
    numbers = (indices if whole else _numbers(indices, name)).ravel()
    if numbers.min(initial=0) < 0 or not (whole or (numbers % 1 == 0).all()):
        raise InputError(_NOT_COUNTING)
    return numbers.astype(np.int64, copy=False)


def unpacked_program(program: Any, criterion: Any) -> tuple[Any, Any, dict[str, Any]]:
    """P, R and the settings of a QuantEcon DiscreteDP."""
    if not all(hasattr(program, name) for name in ("Q", "R", "beta", "s_indices", "a_indices")):
        raise InputError(
            f"from_arrays needs P and R, or a DiscreteDP; not {type(program).__name__} alone."
        )
    settings = {"discount": program.beta} if criterion in (None, "discounted", "finite") else {}
    if program.s_indices is None:
        return program.Q, program.R, settings | {"layout": "state_first"}
    pairs = {"s_indices": program.s_indices, "a_indices": program.a_indices}
    return program.Q, program.R, settings | pairs


def _feasible(outcomes: Outcomes, sense: Sense) -> Outcomes:
    """Without the actions that may earn an infinite reward. A state with no other is ruined."""
    state, possible = outcomes.state, outcomes.probability != 0
    outcomes = replace(outcomes, state_labels=range(len(outcomes.state_names)))
    if possible.all() and not np.isinf(outcomes.reward).any():
        return outcomes
    pair = state * np.int64(len(outcomes.action_names)) + outcomes.action
    kept = possible & ~np.isin(pair, pair[possible & np.isinf(outcomes.reward)])
    stuck = np.flatnonzero(possible & ~np.isin(state, state[kept]))
    stuck = stuck[np.unique(state[stuck], return_index=True)[1]]
    ruin = np.full(len(stuck), -np.inf if sense == "max" else np.inf)
    loops = state[stuck], outcomes.action[stuck], state[stuck], np.ones(len(stuck)), ruin
    columns: Any = {
        name: np.concatenate([getattr(outcomes, name)[kept], loop])
        for name, loop in zip(COLUMNS, loops, strict=True)
    }
    return replace(outcomes, **columns)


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
    joined: Any = {
        name: np.concatenate([getattr(part, name) for part in parts]) for name in COLUMNS
    }
    outcomes = replace(max(parts, key=lambda part: len(part.action_names)), **joined)
    stage = np.repeat(np.arange(len(parts)), [len(part.state) for part in parts])
    return build_staged_table(outcomes, stage, len(parts), np.arange(len(outcomes.state_names)))


def _holds_matrices(value: Any) -> bool:
    """Whether it is sparse, a list with a sparse matrix, or an array whose items are matrices."""
    if isinstance(value, np.ndarray):
        return (
            value.dtype == object and value.ndim == 1 and all(len(np.shape(m)) == 2 for m in value)
        )
    listed = isinstance(value, list | tuple) and any(map(sparse.issparse, value))
    return listed or sparse.issparse(value)


def _numbers(value: Any, name: str) -> Array:
    try:
        return np.asarray(value).astype(float, casting="same_kind", copy=False)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a rectangular array of real numbers.") from None


def _flatten(value: Any, order: Order | None) -> tuple[Any, int, Order]:
    """A matrix with a row for each pair, the number of actions, and the order of P's axes."""
    if sparse.issparse(value):
        actions, extra = divmod(value.shape[0], value.shape[-1])
        if extra or value.ndim != 2:
            raise InputError(
                f"P has shape {value.shape}; it needs a row for each state and action, "
                "or s_indices and a_indices to say which rows it has."
            )
        order = _settle(order, ["action_first", "state_first"], actions)
        return sparse.csr_array(value, dtype=float), actions, order
    by_action = isinstance(value, list | tuple) and order in (None, "action_first")
    if by_action or _holds_matrices(value):
        parts = [m if sparse.issparse(m) else _numbers(m, "P") for m in value]
        if (
            not parts
            or {part.shape for part in parts} != {parts[0].shape[:1] * 2}
            or not parts[0].ndim
        ):
            raise InputError("P must hold one square matrix for each action, all of one size.")
        return (
            sparse.vstack(list(map(sparse.csr_array, parts)), "csr", float),
            len(parts),
            "action_first",
        )
    array = _numbers(value, "P")
    fitting = [
        name
        for name, (a, b) in _STATE_AXES.items()
        if array.ndim == 3 and array.shape[a] == array.shape[b]
    ]
    if not fitting or array.size == 0:
        raise InputError(
            f"P has shape {array.shape}; it must be (actions, states, states), "
            "(states, actions, states) or (states, states, actions)."
        )
    states = array.shape[_STATE_AXES[fitting[0]][0]]
    order = _settle(order, fitting, array.size // states**2)
    array = array.swapaxes(1, 2) if order == "action_last" else array
    return sparse.csr_array(array.reshape(-1, states)), array.size // states**2, order


def _settle(order: Order | None, fitting: list[Order], actions: int) -> Order:
    if order is None and len(fitting) > 1 and actions > 1:
        raise InputError(
            "The shape of P does not tell the order of its axes. Set env.layout=action_first for "
            "(action, state, next state), state_first for (state, action, next state) or "
            "action_last for (state, next state, action)."
        )
    if order not in (None, *fitting):
        raise InputError(f"The shape of P does not fit env.layout={order}.")
    return order or fitting[0]


def _by_pair(rewards: Array, states: int, actions: int) -> Array:
    if rewards.shape in ((states,), (states, 1)):
        return np.broadcast_to(rewards.reshape(states, 1), (states, actions))
    if rewards.shape == (states, actions):
        return rewards
    if rewards.shape == (actions, states):
        return rewards.T
    raise InputError(
        f"R has shape {rewards.shape}, but P has {states} states and {actions} actions; "
        "R must be (states), (states, actions) or shaped like P."
    )
