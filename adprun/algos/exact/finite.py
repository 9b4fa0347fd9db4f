"""A finite horizon: backward induction, or the problem unrolled over its stages."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from adprun.algos.exact.task import Task
from adprun.algos.exact.transient import solve_transient
from adprun.core.arrays import EPSILON, Floats, Ints, offsets
from adprun.core.errors import require_memory
from adprun.models.model import BYTES_PER_TRANSITION, Model
from adprun.models.ruin import refuse_start
from adprun.tables.bounded import Answer, Bounded
from adprun.tables.mdp import Mdp
from adprun.tables.stages import careful_backup, induct, sweeping


def solve_finite(model: Model, task: Task) -> Answer:
    if task.method in ("auto", "value_iteration") or model.is_ruinous:
        return _backward_induction(model, task)
    mdp, stages = model.table.mdp, model.rule_count
    work = f"Solving {model.criterion.horizon:,} stages of {mdp.states:,} states"
    require_memory(2 * BYTES_PER_TRANSITION * stages * mdp.transitions.nnz, work)
    start = np.pad(model.space.start, (0, (stages - 1) * mdp.states))
    found, rules = solve_transient(
        _unrolled(model), replace(task, start=start), model.criterion.discount
    )
    errors = np.broadcast_to(found.errors, found.values.shape).reshape(stages, -1)
    found = Bounded(found.values.reshape(stages, -1), errors, found.settled)
    return Answer(found, rules.reshape(stages, -1))


def _backward_induction(model: Model, task: Task) -> Answer:
    space, discount, rules = model.space, model.criterion.discount, _blank_rules(model)
    rule = np.zeros(len(space), np.int32)

    def quick(stage: int, states: slice, later: Floats, errors: Any) -> tuple[Floats, Any]:
        found = step(stage, states, later, errors)
        rules[stage % len(rules), states] = rule[states]
        return found

    def careful(stage: int, states: slice, later: Floats, errors: Any) -> tuple[Floats, Any]:
        values, errors, best = careful_backup(model.table.mdp, discount, states, later, errors)
        rules[stage % len(rules), states] = best
        return values, errors

    if not model.is_ruinous:
        sweep = model.backup.optimal(discount, rule)
        step = sweeping(space, lambda stage: sweep, model.backup.rounding)
        found = induct(space, model.criterion, quick, model.kept_stages, task)
        if task.is_met(found) or not model.can_tabulate():
            return Answer(found, rules)
    found = induct(space, model.criterion, careful, model.kept_stages, task)
    problem = f"is {model.signed(-np.inf):g}: no policy is sure to avoid that"
    refuse_start(model, np.isinf(found.values[0]), problem)
    return Answer(found, rules)


def _blank_rules(model: Model) -> Ints:
    """In the smallest integers that will do, if there are too many to keep their values."""
    shape, actions = (model.rule_count, len(model.space)), np.diff(model.space.first_pair).max()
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
    reward, doubt = np.tile(mdp.reward, (stages, 1)), np.tile(mdp.doubts, (stages, 1))
    reward[-1] = mdp.action_values(final, model.criterion.discount)
    doubt[-1] += (mdp.terms + 3) * EPSILON * (mdp.transitions @ np.abs(final))
    first_pair = offsets(np.tile(np.diff(mdp.first_pair), stages))
    return Mdp(first_pair, sparse.csr_array(transitions), reward.ravel(), doubt.ravel())
