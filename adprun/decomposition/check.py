"""Checks that a model's parts say what the model does, on sampled states and actions."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import special

from adprun.compiling.loops import compiled
from adprun.compiling.streams import generator, stream
from adprun.core.arrays import Array, Floats, Ints, owners
from adprun.core.environment import Capability
from adprun.core.errors import InputError
from adprun.decomposition.recursion import first_cell
from adprun.decomposition.split import Split, joint_actions
from adprun.models.faults import shown_state
from adprun.models.model import Model
from adprun.models.simulator import action_count, action_id, allowed, final_reward, outcome
from adprun.models.trials import FALSE_ALARM, run_step
from adprun.tables.index import index_states, locate_all

STATES_TRIED = 60
ACTIONS_TRIED = 3  # of each state, for their outcomes; all are tried for the links
WALK_DRAWS = 10_000  # where the outcomes cannot be listed


class _Step(NamedTuple):
    """Where a step leads; `weights` are chances, or None for equally likely samples."""

    where: str
    successors: Ints
    rewards: Floats
    weights: Floats | None


def check_parts(model: Model, split: Split) -> None:
    indexes, rng = [index_states(table.states) for table in split.tables], generator(0, "parts")
    horizon, labels = model.criterion.horizon, joint_actions(model)
    for vector, stage in _sampled_states(model):
        place = model.places(vector[None])
        where = f"In state {shown_state(place[0])}" + f", stage {stage}" * bool(horizon)
        states = [int(own[0]) for own in _located(split, indexes, place, where)]
        ids, final = _feasible(model, vector)
        actions = np.flatnonzero(ids >= 0)
        if horizon and (stage == horizon or not model.simulator.source.staged):
            due = sum(t.arrays.final[s] for t, s in zip(split.tables, states, strict=True))
            _agree(where, "terminal reward", model, final, due)
        if horizon and stage == horizon:
            continue
        if not len(actions):
            raise InputError(f"{where}, the model ends, which its parts cannot describe.")
        event = 0 if split.shared is None else place[0, split.shared]
        pairs = _pairs(split, states, event, stage, ids[actions])
        _check_links(split, pairs, where, [labels[own] for own in ids[actions]])
        for k in rng.permutation(len(actions))[:ACTIONS_TRIED]:
            step = _step(model, vector, actions[k], f"{where}, action {labels[ids[actions[k]]]!r}")
            _compare(model, split, indexes, pairs[:, k], stage, step)


def _sampled_states(model: Model) -> Iterator[tuple[Ints, int]]:
    """From all over, and for a finite horizon with their stages."""
    simulator, horizon = model.simulator, model.criterion.horizon
    found = simulator.explored(40 * STATES_TRIED, stream(0, "parts"))[0]
    found = np.unique(np.vstack([simulator.data.starts[:STATES_TRIED], found]), axis=0)
    own = model.offers(Capability.OWN_STEP)
    layers = None if own else model.space.layers
    stages = found[:, -1] if simulator.source.staged else 0 * found[:, 0]
    stages = stages if layers is None else owners(layers)[found[:, 0]]
    rng, ended = generator(0, "sampled parts"), stages == (horizon or -1)
    for kept in (~ended, ended):
        for k in rng.permutation(np.flatnonzero(kept))[:STATES_TRIED]:
            yield found[k], int(stages[k])


def _feasible(model: Model, vector: Ints) -> tuple[Ints, float]:
    """The id of each of the simulator's actions, or -1 if infeasible; and the terminal reward."""
    ids = np.full(model.simulator.actions, -1)
    return ids, model.simulator.checked(_describe)(model.simulator.data.params, vector, ids)


def _located(split: Split, indexes: list[Any], places: Ints, where: str) -> Iterator[Ints]:
    """For each part, its own state in each of these."""
    for table, index in zip(split.tables, indexes, strict=True):
        own = np.ascontiguousarray(places[:, table.coordinates], np.int64)
        if (states := locate_all(index, own, strict=False)).min() < 0:
            raise InputError(
                f"{where}, the model is or comes to {shown_state(own[states.argmin()])} at "
                f"coordinates {table.coordinates}, which their part never reaches."
            )
        yield states


def _pairs(split: Split, states: list[int], event: int, stage: int, ids: Ints) -> Ints:
    """(parts, actions): each part's pair, or -1 if it has none."""
    pairs = []
    for table, state in zip(split.tables, states, strict=True):
        first = cast(Any, first_cell).py_func(table.arrays, stage)
        choice = table.choice[first + table.group[event] * len(table.states) + state]
        pairs.append(np.append(choice, -1)[table.action_of[ids]])
    return np.array(pairs)


def _check_links(split: Split, pairs: Ints, where: str, labels: list[Any]) -> None:
    for part, k in np.argwhere(pairs < 0):
        raise InputError(
            f"{where}, action {labels[k]!r}, part {part} lacks the action that action_of gives."
        )
    used = np.sum([t.arrays.uses[own] for t, own in zip(split.tables, pairs, strict=True)], axis=0)
    excess = np.where(split.equalities, np.abs(used - split.limits), used - split.limits)
    for k, link in np.argwhere(excess > 1e-9 * np.maximum(1, np.abs(split.limits))):
        raise InputError(
            f"{where}, action {labels[k]!r} is feasible, but its parts use {used[k, link]:g} of "
            f"the link {split.links[link]!r}, whose limit is {split.limits[link]:g}."
        )


def _step(model: Model, vector: Ints, action: int, where: str) -> _Step:
    simulator = model.simulator
    if not model.offers(Capability.OWN_STEP):
        chain = model.table.mdp.of_states(slice(vector[0], vector[0] + 1))
        row = chain.transitions[[action]]
        return _Step(
            where,
            model.places(row.indices[:, None]),
            np.full(row.nnz, chain.reward[action]),
            row.data,
        )
    if not (simulator.source.outcome and simulator.data.params.outcomes <= WALK_DRAWS):
        successors, rewards = run_step(model, vector, action, WALK_DRAWS)[1:3]
        return _Step(where, model.places(successors), rewards, None)
    count = simulator.data.params.outcomes
    successors, (weights, rewards) = simulator.blank(count), np.zeros((2, count))
    list_outcomes = simulator.checked(_list_outcomes)
    list_outcomes(simulator.data.params, vector, action, successors, weights, rewards)
    return _Step(
        where, model.places(successors[weights > 0]), rewards[weights > 0], weights[weights > 0]
    )


def _compare(
    model: Model, split: Split, indexes: list[Any], pairs: Ints, stage: int, step: _Step
) -> None:
    rewards = [table.arrays.reward[pair] for table, pair in zip(split.tables, pairs, strict=True)]
    noise = 0.0 if step.weights is not None else 8 * step.rewards.std() / np.sqrt(WALK_DRAWS)
    mean = float(np.average(step.rewards, weights=step.weights))
    _agree(
        step.where, "mean reward", model, mean, sum(rewards), noise + 1e-9 * sum(map(abs, rewards))
    )
    moves = []  # for each part: the state that each successor gives it, and its own law
    reached = _located(split, indexes, step.successors, step.where)
    for states, table, pair in zip(reached, split.tables, pairs, strict=True):
        part, row = table.arrays, slice(*table.arrays.first_outcome[pair : pair + 2])
        moves.append((states, np.bincount(part.successor[row], part.chance[row], len(part.start))))
    for number, own in enumerate(moves):
        _same_law(step, [own], f"part {number}'s next state")
        if split.shared is not None and stage + 1 != model.criterion.horizon:
            event = (
                step.successors[:, split.shared],
                split.laws[min(stage + 1, len(split.laws) - 1)],
            )
            _same_law(step, [own, event], f"part {number}'s next state and shared event")
    for one, other in itertools.combinations(range(len(moves) if split.independent else 0), 2):
        if other - one < 5:
            _same_law(
                step, [moves[one], moves[other]], f"the next states of parts {one} and {other}"
            )


def _same_law(step: _Step, factors: list[tuple[Ints, Floats]], what: str) -> None:
    """Whether the step draws these independently, each from its law."""
    codes, due = np.zeros(len(step.rewards), int), np.ones(1)
    for drawn, law in factors:
        support = np.flatnonzero(
            np.bincount(np.append(np.flatnonzero(law), drawn.clip(0, len(law))))
        )
        codes = codes * len(support) + np.searchsorted(support, drawn.clip(0, len(law)))
        due = np.outer(due, np.append(law, 0)[support]).ravel().clip(0, 1)
    seen: Array = np.bincount(codes, step.weights, len(due))
    if step.weights is None:
        tails = np.minimum(
            special.bdtr(seen, WALK_DRAWS, due), special.bdtrc(seen - 1, WALK_DRAWS, due)
        )
        wrong, seen = tails < FALSE_ALARM, seen / WALK_DRAWS
    else:
        wrong = np.abs(seen - due) > 1e-6
    if wrong.any():
        k = wrong.argmax()
        raise InputError(
            f"{step.where}, a value of {what} has chance {seen[k]:.4g} in the model, "
            f"but {due[k]:.4g} in parts()."
        )


def _agree(
    where: str, what: str, model: Model, own: float, parts: float, room: float = 0.0
) -> None:
    if abs(own - parts) > room + 1e-9 * abs(own):
        raise InputError(
            f"{where}, the model's {what} is {model.signed(own):.6g}, "
            f"but its parts' sum to {model.signed(parts):.6g}."
        )


@compiled
def _describe(params: Any, state: Ints, ids: Ints) -> float:
    for action in range(action_count(params, state)):
        if allowed(params, state, action):
            ids[action] = action_id(params, state, action)
    return final_reward(params, state)


@compiled
def _list_outcomes(
    params: Any, state: Ints, action: int, successors: Array, weights: Floats, rewards: Floats
) -> None:
    for number in range(len(weights)):
        successor = successors[number]
        weights[number], rewards[number] = outcome(params, state, action, number, successor)
