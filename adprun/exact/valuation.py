"""The exact value of a policy on a model whose states are listed, with a proved error."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from adprun.core.arrays import Array, Floats
from adprun.core.environment import Capability
from adprun.core.monitor import Monitor
from adprun.exact.chains import chain_values
from adprun.exact.finite import careful_backup, induct, sweeping
from adprun.exact.proved import Goal, ProvedValues
from adprun.exact.sweeps import iterate_average, iterate_discounted
from adprun.models.model import Model
from adprun.tables.backup import ALL, Rounding, Span, Sweep
from adprun.tables.mdp import Chain, only_choice

DIRECT_STATES = 1_000  # up to here a linear solve is quicker than iterating, and exact to rounding
SWEEPS_BEFORE_SOLVING = 10_000
FACTORISED_STATES = 10_000  # up to here a chain that mixes slowly is worth building a table for
MOST_SWEEPS = 1_000_000
MOST_SHARPENED = 100_000  # states
TOLERANCE = 1e-6


def policy_values(
    model: Model,
    decision_rows: Array,
    guess: Floats | None = None,
    monitor: Monitor | None = None,
    tolerance: float = TOLERANCE,
) -> ProvedValues:
    """Each state's value at time 0 under a cycle of decisions, or by stage under a finite horizon.

    A guess (of the bias, under average reward) saves time and cannot affect the bound.
    """
    goal = Goal(tolerance, model.space.start, MOST_SWEEPS, monitor or Monitor())
    kind, matrix_free = model.criterion.kind, model.offers(Capability.MATRIX_FREE)
    if kind == "finite":
        return _by_stages(model, decision_rows, goal)
    iterative = kind == "discounted" or (kind == "average" and matrix_free)
    if not iterative or is_small(model) or model.is_ruinous:
        return _by_solving(model, decision_rows, goal)
    prefers_solving = not matrix_free or len(model.space) <= FACTORISED_STATES
    limit = SWEEPS_BEFORE_SOLVING if prefers_solving else MOST_SWEEPS
    found = _by_sweeps(model, decision_rows, guess, replace(goal, max_iterations=limit))
    # A value of 0 never meets a relative goal, and a solve this large is too dear to sharpen it.
    enough = found.error <= tolerance and len(model.space) > MOST_SHARPENED
    if goal.is_met(found) or enough:
        return found
    if model.can_tabulate():
        return _by_solving(model, decision_rows, goal).tightened(found)
    if prefers_solving and not found.settled:  # there is no table after all, so sweep to the end
        return _by_sweeps(model, decision_rows, guess, goal)
    return found


def is_small(model: Model) -> bool:
    return model.offers(Capability.TABLE) and model.fits(DIRECT_STATES)


def _rounding(model: Model, decision_rows: Array) -> Rounding:
    randomised = decision_rows.dtype.kind == "f"
    return model.backup.rounding.mixing(np.diff(model.space.first_pair).max() if randomised else 1)


def _by_stages(model: Model, decision_rows: Array, goal: Goal) -> ProvedValues:
    space, discount = model.space, model.criterion.discount
    # A short cycle is built once; decisions for each stage are not kept.
    sweep = lru_cache(4)(lambda phase: model.backup.following(discount, decision_rows[phase]))
    chain = lru_cache(4)(lambda phase: only_choice(model.table.mdp.chain(decision_rows[phase])))

    def careful(stage: int, states: slice, later: Floats, errors: Any) -> tuple[Floats, Floats]:
        return careful_backup(chain(stage % len(decision_rows)), discount, states, later, errors)[
            :2
        ]

    if not model.is_ruinous:
        quick = sweeping(
            space, lambda stage: sweep(stage % len(decision_rows)), _rounding(model, decision_rows)
        )
        found = induct(space, model.criterion, quick, model.kept_stages, goal)
        if goal.is_met(found) or not model.can_tabulate():
            return found
    return induct(space, model.criterion, careful, model.kept_stages, goal)


def _by_sweeps(
    model: Model, decision_rows: Array, guess: Floats | None, goal: Goal
) -> ProvedValues:
    phases = [
        model.backup.following(model.criterion.discount, decisions) for decisions in decision_rows
    ]
    sweep, period = _composed(phases), len(decision_rows)
    rounding = _rounding(model, decision_rows).repeated(period)
    start = np.zeros(len(model.space)) if guess is None or not np.isfinite(guess).all() else guess
    if model.criterion.kind == "discounted":
        return iterate_discounted(sweep, rounding, model.criterion.discount**period, start, goal)
    found = iterate_average(sweep, rounding, start, goal)
    return replace(found, values=found.values / period, errors=found.error / period)


def _composed(sweeps: list[Sweep]) -> Sweep:
    """The operator of one whole period."""
    if len(sweeps) == 1:
        return sweeps[0]

    def sweep(values: Floats, out: Floats, shift: float, states: slice = ALL) -> Span:
        later = values
        for phase in reversed(sweeps):
            phase(later, out, 0.0)
            later = out.copy()
        out -= shift
        return (later - values).min(), (later - values).max()

    return sweep


def _by_solving(model: Model, decision_rows: Array, goal: Goal) -> ProvedValues:
    chain, states = (
        with_phases([model.table.mdp.chain(decisions) for decisions in decision_rows]),
        len(model.space),
    )
    start = np.pad(model.space.start, (0, len(chain.reward) - states))
    found = chain_values(chain, model.criterion, replace(goal, start=start, monitor=Monitor()))
    errors = np.broadcast_to(found.errors, found.values.shape)[:states]
    bias = None if found.bias is None else found.bias[:states]
    return ProvedValues(found.values[:states], errors, bias=bias)


def with_phases(chains: list[Chain]) -> Chain:
    """One chain whose state is a phase and a state."""
    period = len(chains)
    if period == 1:
        return chains[0]
    blocks = [
        [chain.transitions if to == (phase + 1) % period else None for to in range(period)]
        for phase, chain in enumerate(chains)
    ]
    rewards = np.concatenate([chain.reward for chain in chains])
    reward_errors = np.concatenate([only_choice(chain).reward_errors for chain in chains])
    return Chain(sparse.block_array(blocks, format="csr"), rewards, reward_errors)


def exact_at_ends(model: Model, found: ProvedValues) -> ProvedValues:
    """A terminal state is worth exactly nothing, whatever a bound's midpoint says."""
    terminal = model.space.terminal
    if model.criterion.kind == "finite" or terminal is None:
        return found
    if model.space.dead_ends is not None:
        terminal = terminal & ~model.space.dead_ends
    values, errors = (np.where(terminal, 0.0, each) for each in (found.values, found.errors))
    return replace(found, values=values, errors=errors)


def with_tails(model: Model, found: ProvedValues) -> ProvedValues:
    """With what the cut tails of the model's laws could add to each value."""
    if not model.forms.tails:
        return found
    error = model.tail_error(listed=True)
    return exact_at_ends(model, replace(found, errors=found.errors + error))
