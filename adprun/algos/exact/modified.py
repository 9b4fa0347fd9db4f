"""Modified policy iteration (Puterman and Shin, 1978) for large models.

Between a table's backups, the residual d = T v - v is pushed through the greedy policy's chain, and
discount P d + (discount P)^2 d + ... is added to the values. That correction is only a guess,
which the next backup judges in full precision; so it is computed in single precision.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from adprun.algos.exact.chosen_rows import ChosenRows, chosen_rows
from adprun.algos.exact.task import Task
from adprun.core.arrays import Floats, Ints, group_max
from adprun.models.model import Model
from adprun.tables.backup import TableBackup
from adprun.tables.bounded import Answer
from adprun.tables.fixed_point import damp, iterate_discounted
from adprun.tables.mdp import Mdp

MOST_BACKUPS = 2_000  # a model that needs more is better served by linear solves
PATIENCE = 12  # backups without a table
MOST_TABULATED_WORK = 15_000_000  # outcomes
SLOW_ROUNDS = 8  # times the usual pushes, since a backup without a table costs more
ENOUGH = 0.05  # pushing stops when the residual has shrunk by this factor


Hasten: TypeAlias = Callable[[Floats, Floats], None]


def modified_policy_iteration(mdp: Mdp, discount: float, task: Task) -> Answer:
    rule, backup = np.zeros(mdp.states, np.int32), TableBackup(mdp)
    sweep, hasten = backup.optimal(discount, rule), _pushing(mdp, discount, rule)
    goal = replace(task, max_iterations=min(task.max_iterations, MOST_BACKUPS))
    start = group_max(mdp.reward, mdp.first_pair)  # T 0, which needs no product
    return Answer(iterate_discounted(sweep, backup.rounding, discount, start, goal, hasten), rule)


def _pushing(mdp: Mdp, discount: float, rule: Ints, rounds: int = 1) -> Hasten:
    chain = chosen_rows(mdp, discount)

    def hasten(values: Floats, out: Floats) -> None:
        residual = out - values
        low, high = residual.min(), residual.max()
        if low == high:
            return
        chain.choose(rule)
        source = ((residual - (low + high) / 2) * (2 / (high - low))).astype(np.float32)
        total, before = source.copy(), np.empty_like(source)
        for pushes in range(1, rounds * chain.pushes + 1):
            total, before = before, total
            chain.push(source, before, total)
            if pushes % 4 == 0 and np.ptp(total - before) < 2 * ENOUGH:
                break
        out += (high - low) / 2 * (_leapt(chain, source, before, total) - source)

    return hasten


def _leapt(chain: ChosenRows, source: Floats, before: Floats, total: Floats) -> Floats:
    """Go on in the direction of the last push, if that takes most of the residual away.

    It does where parts of the chain never meet, and differ by what only the discount wears down.
    """
    after = np.empty_like(total)
    chain.push(source, total, after)
    step = after - total
    slowing = total - before - step
    slowing -= slowing.mean()
    leap = np.sum(step * slowing) / max(np.sum(slowing * slowing), np.finfo(np.float32).tiny)
    return after + leap * step if np.ptp(step - leap * slowing) < np.ptp(step) / 2 else after


def rule_sweeps(model: Model, rule: Ints) -> Hasten | None:
    """For a model without a table: follow the latest greedy rule for some sweeps.

    If many backups pass, the chain mixes slowly, and a table repays its building if it is small.
    """
    backup, discount = model.backup, model.criterion.discount
    if not backup.sweeps_between:
        return None
    sweep, calls = backup.following(discount, rule), itertools.count()
    pushing = functools.cache(lambda: _pushing(model.table.mdp, discount, rule, SLOW_ROUNDS))

    def hasten(spare: Floats, values: Floats) -> None:
        if next(calls) >= PATIENCE and backup.work <= MOST_TABULATED_WORK and model.can_tabulate():
            pushing()(spare, values)
            return
        enough = None
        for _ in range(backup.sweeps_between // 2):
            low, high = sweep(values, spare, 0.0)
            enough = enough or ENOUGH * (high - low)
            if discount == 1:
                damp(values, spare)
            if np.ptp(sweep(spare, values, 0.0)) <= enough:
                break

    return hasten
