"""The simulator of a table: a state is its own number, and a step takes constant time.

Successors are drawn by Walker's alias method. A row of n outcomes is cut into n columns of equal
chance. Each column holds at most two outcomes: its own, with the chance `keep`, and else its
*alias*. One uniform number picks the column and the side. The columns are built as in Vose (1991).
"""

from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled, constant
from adprun.compiling.streams import Stream, uniform
from adprun.core.arrays import Array, Bools, Floats, Ints, largest
from adprun.models.simulator import CompiledSimulator, Forcing, by_draws, copy
from adprun.tables.mdp import Mdp, Table
from adprun.tables.space import action_labels

IS_TABLE = constant()  # true of this simulator alone, whose state is its place in the list
_CONSECUTIVE = constant()  # whether each state's ids rise one by one, as in most tables


class Aliases(NamedTuple):
    """A table as its compiled simulator is given it."""

    first_pair: Ints
    counts: Ints  # 0 where the path has ended
    ids: Ints  # of each pair's action
    origin: Ints  # where each state's pair for id 0 is, or would be
    by_id: Ints  # each state's pairs again, in order of their ids
    reward: Floats
    first_outcome: Ints
    probability: Floats
    keep: Floats  # the chance of taking an outcome instead of its alias
    alias: Ints
    successor: Ints
    outcome_reward: Floats
    final: Floats
    places: Floats


def table_simulator(
    table: Table, horizon: int, counts_more: Bools | None = None
) -> CompiledSimulator:
    """Return the simulator of a table whose rewards are maximised already.

    A path stops where every action stays put and earns nothing, unless some pair there
    `counts_more`, by adding to a quantity.
    """
    mdp = table.mdp
    space = table.space
    matrix = mdp.transitions
    lengths = np.diff(matrix.indptr)
    counts = np.diff(mdp.first_pair)
    keep = matrix.data * np.repeat(lengths, lengths)
    alias = np.arange(matrix.nnz, dtype=np.uint32)
    first_outcome = matrix.indptr.astype(np.uint32)
    specialise(_build_aliases)(first_outcome, keep, alias, np.empty(mdp.terms, np.int64))
    rewards = table.outcome_reward
    rewards = np.repeat(mdp.reward, lengths) if rewards is None else rewards
    live = ~finished_states(mdp)
    if counts_more is not None:
        live |= np.logical_or.reduceat(counts_more, mdp.first_pair[:-1])
    ids = space.pair_actions()
    keys = mdp.owner * len(space.action_names) + ids
    by_id = np.argsort(keys, kind="stable")

    def force(states: Array, times: Ints, actions: Ints, rng: np.random.Generator) -> Forcing:
        """Pick one of each pair's outcomes evenly, by a draw in the middle of its own share."""
        wanted = states[:, 0] * len(space.action_names) + actions
        pairs = by_id[np.searchsorted(keys, wanted, sorter=by_id)]
        places = rng.integers(lengths[pairs])
        outcomes = matrix.indptr[pairs] + places
        draws = (places + keep[outcomes].clip(max=1) / 2) / lengths[pairs]
        return by_draws(draws, matrix.data[outcomes], lengths[pairs])

    params = Aliases(
        first_pair=mdp.first_pair.astype(np.uint32),
        counts=np.where(live, counts, 0).astype(np.int32),
        ids=ids.astype(np.int32),
        origin=(mdp.first_pair[:-1] - ids[mdp.first_pair[:-1]]).astype(np.int32),
        by_id=by_id.astype(np.uint32),
        reward=mdp.reward,
        first_outcome=first_outcome,
        probability=matrix.data,
        keep=keep,
        alias=alias,
        successor=matrix.indices.astype(np.int32),
        outcome_reward=rewards,
        final=np.zeros(mdp.states) if space.final is None else space.final,
        places=np.ascontiguousarray(space.places, float),
    )
    starts = np.flatnonzero(space.start)
    is_consecutive = bool((np.diff(ids) == 1)[np.diff(mdp.owner) == 0].all())
    return CompiledSimulator(
        params=params,
        starts=starts[:, None],
        start_weights=space.start[starts],
        horizon=horizon,
        sign=1.0,
        action_labels=action_labels(space)[: 1 + ids[live[mdp.owner]].max(initial=0)],
        most_feasible=int(counts.max()),
        has_ended=_has_ended,
        feasible=_feasible,
        is_candidate=_has_pair,
        step=_step,
        final_reward=_final_reward,
        outcome=_outcome,
        outcomes=int(lengths.max()),
        coordinates=_coordinates,
        explore=_explore,
        mean_reward=_mean_reward,
        reward_bound=largest(rewards) if np.isfinite(rewards).all() else None,  # dead ends
        force=force,
        own_code={IS_TABLE: True, _CONSECUTIVE: is_consecutive},
    )


def finished_states(mdp: Mdp) -> Bools:
    """Return the states in which every action stays put and earns nothing."""
    first = mdp.transitions.indptr
    stays = (np.diff(first) == 1) & (mdp.transitions.indices[first[:-1]] == mdp.owner)
    return np.logical_and.reduceat(stays & (mdp.reward == 0), mdp.first_pair[:-1])


@compiled
def _build_aliases(first_outcome: Ints, keep: Floats, alias: Ints, stacks: Ints) -> None:
    """Fill up each short column from one that is too tall, which becomes its alias."""
    for pair in range(len(first_outcome) - 1):
        # Two stacks grow toward each other, from both ends of one array.
        small = 0
        large = len(stacks)
        for k in range(first_outcome[pair], first_outcome[pair + 1]):
            if keep[k] < 1:
                stacks[small] = k
                small += 1
            else:
                large -= 1
                stacks[large] = k
        while small > 0 and large < len(stacks):
            short = stacks[small - 1]
            donor = stacks[large]
            alias[short] = donor
            keep[donor] -= 1 - keep[short]
            if keep[donor] < 1:
                stacks[small - 1] = donor
                large += 1
            else:
                small -= 1


@compiled
def _pair(table: Aliases, state: Ints, action: int) -> Any:
    """Return the action's pair, if the state has one."""
    row = np.uint64(state[0])
    if _CONSECUTIVE:
        return np.uint64(table.origin[row] + action)
    low = np.int64(table.first_pair[row])
    high = low + table.counts[row] - 1
    while low < high:
        middle = (low + high) >> 1
        if table.ids[table.by_id[middle]] < action:
            low = middle + 1
        else:
            high = middle
    return np.uint64(table.by_id[low])


@compiled
def _has_ended(table: Aliases, state: Ints, time: int) -> bool:
    return bool(table.counts[np.uint64(state[0])] == 0)


@compiled
def _feasible(table: Aliases, state: Ints, time: int, out: Ints) -> int:
    row = np.uint64(state[0])
    first = table.first_pair[row]
    count = min(table.counts[row], len(out))
    for k in range(np.uint64(count)):
        out[k] = table.ids[first + k]
    return int(count)


@compiled
def _has_pair(table: Aliases, state: Ints, time: int, action: int) -> bool:
    pair = np.int64(_pair(table, state, action))
    row = state[0]
    return bool(
        table.first_pair[row] <= pair < table.first_pair[row + 1] and table.ids[pair] == action
    )


@compiled
def _step(table: Aliases, state: Ints, time: int, action: int, rng: Stream, out: Ints) -> float:
    pair = _pair(table, state, action)
    first = table.first_outcome[pair]
    drawn = uniform(rng) * np.int64(table.first_outcome[pair + np.uint64(1)] - first)
    column = first + np.uint64(int(drawn))
    alias = np.uint64(table.alias[column])
    taken = column if drawn - int(drawn) < table.keep[column] else alias
    out[0] = table.successor[taken]
    return table.outcome_reward[taken]


@compiled
def _outcome(
    table: Aliases, state: Ints, time: int, action: int, number: int, out: Ints
) -> tuple[float, float]:
    pair = np.int64(_pair(table, state, action))
    entry = table.first_outcome[pair] + number
    if entry >= table.first_outcome[pair + 1]:
        return 0.0, 0.0
    out[0] = table.successor[entry]
    return table.probability[entry], table.outcome_reward[entry]


@compiled
def _mean_reward(
    table: Aliases, state: Ints, time: int, action: int, rng: Stream, out: Ints
) -> float:
    return table.reward[_pair(table, state, action)]


@compiled
def _explore(table: Aliases, rng: Stream, out: Ints) -> None:
    out[0] = int(uniform(rng) * len(table.counts))


@compiled
def _coordinates(table: Aliases, state: Ints, out: Floats) -> None:
    copy(table.places[state[0]], out)


@compiled
def _final_reward(table: Aliases, state: Ints) -> float:
    return table.final[state[0]]
