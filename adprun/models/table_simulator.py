"""The simulator of a table: a state is its own number, and a step takes constant time.

Successors are drawn by Walker's alias method, with tables built as in Vose (1991).
"""

from typing import NamedTuple

import numpy as np

from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled
from adprun.compiling.streams import Stream, uniform
from adprun.core.arrays import Array, Bools, Floats, Ints, largest
from adprun.models.forcing import Forcing, by_draws
from adprun.models.simulator import DerivedSimulator, Simulator
from adprun.tables.mdp import Mdp
from adprun.tables.table import Table


class Aliases(NamedTuple):
    first_pair: Ints
    counts: Ints
    first_outcome: Ints
    keep: Floats  # the chance of taking an outcome instead of its alias
    alias: Ints
    successor: Ints
    outcome_reward: Floats
    reward: Floats
    ids: Ints  # of each pair's action
    final: Floats


def table_simulator(table: Table) -> Simulator:
    mdp, matrix = table.mdp, table.mdp.transitions
    lengths = np.diff(matrix.indptr)
    keep = matrix.data * np.repeat(lengths, lengths)
    alias = np.arange(matrix.nnz, dtype=np.uint32)
    first_outcome = matrix.indptr.astype(np.uint32)
    specialise(_build_aliases)(first_outcome, keep, alias, np.empty(mdp.terms, np.int64))
    rewards = table.outcome_reward
    rewards = np.repeat(mdp.reward, lengths) if rewards is None else rewards
    counts = np.diff(mdp.first_pair)
    starts = np.flatnonzero(table.space.start)
    ids, live = table.space.pair_actions(), ~finished_states(mdp)

    def force(states: Array, actions: Ints, rng: np.random.Generator) -> Forcing:
        pairs = mdp.first_pair[states[:, 0]] + actions
        places = rng.integers(lengths[pairs])
        outcomes = matrix.indptr[pairs] + places
        draws = (places + keep[outcomes].clip(max=1) / 2) / lengths[pairs]
        return by_draws(draws, matrix.data[outcomes], lengths[pairs])

    return DerivedSimulator(
        force=force,
        step=_step,
        action_count=_action_count,
        action_names=[str(action_index) for action_index in range(counts.max())],
        starts=starts[:, None],
        start_weights=table.space.start[starts],
        params=Aliases(
            mdp.first_pair.astype(np.uint32),
            np.where(live, counts, 0).astype(np.int32),
            first_outcome,
            keep,
            alias,
            matrix.indices.astype(np.int32),
            rewards,
            mdp.reward,
            ids.astype(np.int32),
            np.zeros(mdp.states) if table.space.final is None else table.space.final,
        ),
        action_id=_action_id,
        action_ids=1 + int(ids[live[mdp.owner]].max(initial=0)),
        final_reward=_final_reward,
        explore=_explore,
        mean_reward=_mean_reward,
        reward_bound=largest(rewards),
    )


def finished_states(mdp: Mdp) -> Bools:
    """States where every action stays put and earns nothing."""
    first = mdp.transitions.indptr
    stays = (np.diff(first) == 1) & (mdp.transitions.indices[first[:-1]] == mdp.owner)
    return np.logical_and.reduceat(stays & (mdp.reward == 0), mdp.first_pair[:-1])


@compiled
def _build_aliases(first_outcome: Ints, keep: Floats, alias: Ints, stacks: Ints) -> None:
    for pair in range(len(first_outcome) - 1):
        small, large = 0, len(stacks)  # two stacks that grow toward each other
        for k in range(first_outcome[pair], first_outcome[pair + 1]):
            if keep[k] < 1:
                stacks[small] = k
                small += 1
            else:
                large -= 1
                stacks[large] = k
        while small > 0 and large < len(stacks):
            short, donor = stacks[small - 1], stacks[large]
            alias[short] = donor
            keep[donor] -= 1 - keep[short]
            if keep[donor] < 1:
                stacks[small - 1] = donor
                large += 1
            else:
                small -= 1


@compiled
def _step(table: Aliases, state: Ints, action: int, rng: Stream, out: Ints) -> float:
    pair = table.first_pair[np.uint64(state[0])] + np.uint64(action)
    first = table.first_outcome[pair]
    draw = uniform(rng) * np.int64(table.first_outcome[pair + np.uint64(1)] - first)
    own = first + np.uint64(int(draw))
    other = np.uint64(table.alias[own])
    outcome = own if draw - int(draw) < table.keep[own] else other
    out[0] = table.successor[outcome]
    return table.outcome_reward[outcome]


@compiled
def _mean_reward(table: Aliases, state: Ints, action: int, rng: Stream, out: Ints) -> float:
    return table.reward[table.first_pair[state[0]] + action]


@compiled
def _action_count(table: Aliases, state: Ints) -> int:
    return table.counts[np.uint64(state[0])]


@compiled
def _explore(table: Aliases, rng: Stream, out: Ints) -> None:
    out[0] = int(uniform(rng) * len(table.counts))


@compiled
def _action_id(table: Aliases, state: Ints, action: int) -> int:
    return table.ids[table.first_pair[np.uint64(state[0])] + np.uint64(action)]


@compiled
def _final_reward(table: Aliases, state: Ints) -> float:
    return table.final[state[0]]
