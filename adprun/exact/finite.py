"""A finite horizon: backward induction, which is exact but for rounding; or the stages unrolled."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from adprun.core.arrays import EPSILON, Floats, Ints, group_argmax, group_max, offsets
from adprun.core.environment import Criterion
from adprun.core.errors import InputError, require_memory
from adprun.exact.proved import Answer, Goal, ProvedValues, Task
from adprun.exact.ruin import refuse_doomed_start
from adprun.exact.transient import solve_transient
from adprun.models.model import BYTES_PER_TRANSITION, Model
from adprun.tables.backup import ALL, Rounding, Sweep
from adprun.tables.mdp import Mdp
from adprun.tables.space import StateSpace

# step(stage, states, later values, their errors) gives those states' values and errors.
Step: TypeAlias = Callable[[int, slice, Floats, Any], tuple[Floats, Any]]


def induct(
    space: StateSpace, criterion: Criterion, step: Step, kept: int, goal: Goal
) -> ProvedValues:
    """The values at the first `kept` stages, a row for each; or in one row if there are layers."""
    values, errors = space.at_horizon(criterion.discount), 0.0
    goal.monitor.due = goal.monitor.ticks + criterion.horizon
    if space.layers is not None:
        found = _through_layers(space, values, step, goal)
        return replace(found, errors=criterion.growth * found.errors)
    rows, row_errors = np.empty((kept, len(space))), []
    for stage in reversed(range(criterion.horizon)):
        values, errors = step(stage, ALL, values, errors)
        goal.monitor.tick(error=float(np.max(errors)))
        if stage < kept:
            rows[stage] = values
            row_errors.append(np.atleast_1d(errors))
    return ProvedValues(rows, criterion.growth * np.array(row_errors[::-1]))


def _through_layers(space: StateSpace, values: Floats, step: Step, goal: Goal) -> ProvedValues:
    assert space.layers is not None and space.terminal is not None
    errors = len(space.layers) * EPSILON * np.where(np.isinf(values), 0.0, np.abs(values))
    for stage, (first, last) in reversed(list(enumerate(pairwise(space.layers[:-1].tolist())))):
        if first < last:
            states, live = slice(first, last), ~space.terminal[first:last]
            found, error = step(stage, states, values, errors)
            np.copyto(values[states], found, where=live)
            np.copyto(errors[states], error, where=live)
            goal.monitor.tick(error=float(np.max(error)))
    return ProvedValues(values[None], errors[None])


def sweeping(space: StateSpace, sweep_at: Callable[[int], Sweep], rounding: Rounding) -> Step:
    """A quick step, with one error for all states."""
    buffers = np.empty((2, len(space)))

    def step(stage: int, states: slice, later: Floats, errors: Any) -> tuple[Floats, float]:
        out = buffers[stage % 2]
        sweep_at(stage)(later, out, 0.0, states)
        if space.layers is not None:
            near = slice(states.start, space.layers[stage + 2])
            later, errors = later[near], errors[near].max()
        return out[states], errors + rounding.among(later, out[states])

    return step


def careful_backup(
    mdp: Mdp, discount: float, states: slice, later: Floats, errors: Any
) -> tuple[Floats, Floats, Ints]:
    """These states' values, an error for each, and the best policy. Values may be minus infinity.

    An error counts only through the actions that could be best, so a huge value that no good
    policy comes near does no harm.
    """
    mdp, later = mdp.of_states(states), later if discount else np.zeros(len(later))
    worth, moves = mdp.action_values(later, discount), mdp.transitions
    noise = mdp.blur * (np.abs(mdp.reward) + moves @ np.abs(later))
    noise += mdp.reward_error + discount * (moves @ np.broadcast_to(errors, later.shape))
    noise[np.isinf(worth)] = 0.0
    decisions = group_argmax(worth, mdp.first_pair)
    values = worth[mdp.first_pair[:-1] + decisions]
    with np.errstate(invalid="ignore"):
        errors = group_max(worth - values[mdp.owner] + noise, mdp.first_pair)
    return values, np.where(np.isinf(values), 0.0, errors), decisions


def solve_finite(model: Model, task: Task) -> Answer:
    if task.method in ("auto", "value_iteration") or model.is_ruinous:
        return _backward_induction(model, task)
    if model.criterion.discount > 1:
        raise InputError("With a discount above 1, use algo=exact or algo=value_iteration.")
    mdp, stages = model.table.mdp, model.decision_stages
    work = f"Solving {model.criterion.horizon:,} stages of {mdp.states:,} states"
    require_memory(2 * BYTES_PER_TRANSITION * stages * mdp.transitions.nnz, work)
    start = np.pad(model.space.start, (0, (stages - 1) * mdp.states))
    found, decision_rows = solve_transient(
        _unrolled(model), replace(task, start=start), model.criterion.discount
    )
    errors = np.broadcast_to(found.errors, found.values.shape).reshape(stages, -1)
    found = ProvedValues(found.values.reshape(stages, -1), errors, found.settled)
    return Answer(found, decision_rows.reshape(stages, -1))


def _backward_induction(model: Model, task: Task) -> Answer:
    space, discount, decision_rows = model.space, model.criterion.discount, _blank_decisions(model)
    decisions = np.zeros(len(space), np.int32)

    def quick(stage: int, states: slice, later: Floats, errors: Any) -> tuple[Floats, Any]:
        found = step(stage, states, later, errors)
        decision_rows[stage % len(decision_rows), states] = decisions[states]
        return found

    def careful(stage: int, states: slice, later: Floats, errors: Any) -> tuple[Floats, Any]:
        values, errors, best = careful_backup(model.table.mdp, discount, states, later, errors)
        decision_rows[stage % len(decision_rows), states] = best
        return values, errors

    if not model.is_ruinous:
        sweep = model.backup.optimal(discount, decisions)
        step = sweeping(space, lambda stage: sweep, model.backup.rounding)
        found = induct(space, model.criterion, quick, model.kept_stages, task)
        if task.is_met(found) or not model.can_tabulate():
            return Answer(found, decision_rows)
    found = induct(space, model.criterion, careful, model.kept_stages, task)
    refuse_doomed_start(model, np.isinf(found.values[0]))
    return Answer(found, decision_rows)


def _blank_decisions(model: Model) -> Ints:
    """In the smallest integers that will do, if there are too many to keep their values."""
    shape, actions = (
        (model.decision_stages, len(model.space)),
        np.diff(model.space.first_pair).max(),
    )
    kind = np.dtype(np.int32) if model.kept_stages > 1 else np.min_scalar_type(-actions)
    work = f"A policy for {shape[0]:,} stages of {shape[1]:,} states"
    require_memory(2 * kind.itemsize * shape[0] * shape[1], work)
    return np.zeros(shape, kind)


def _unrolled(model: Model) -> Mdp:
    """A copy of the states for each stage, unless they are in layers already. The last ones end."""
    mdp, space, stages = model.table.mdp, model.space, model.criterion.horizon
    final = space.at_horizon(model.criterion.discount)
    if space.layers is not None:
        assert space.terminal is not None
        ended = mdp.stopped_at(space.terminal)
        return ended.with_reward(ended.reward + final[mdp.owner])
    transitions = sparse.kron(sparse.eye_array(stages, k=1), mdp.transitions, "csr")
    transitions.eliminate_zeros()
    reward, reward_error = np.tile(mdp.reward, (stages, 1)), np.tile(mdp.reward_errors, (stages, 1))
    reward[-1] = mdp.action_values(final, model.criterion.discount)
    reward_error[-1] += (mdp.terms + 3) * EPSILON * (mdp.transitions @ np.abs(final))
    first_pair = offsets(np.tile(np.diff(mdp.first_pair), stages))
    return Mdp(first_pair, sparse.csr_array(transitions), reward.ravel(), reward_error.ravel())
