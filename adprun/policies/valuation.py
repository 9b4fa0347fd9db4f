"""The exact value of a policy on a model whose states are listed, with a proved error."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import sparse

from adprun.core.arrays import Floats
from adprun.core.environment import Capability
from adprun.core.errors import require_memory
from adprun.core.monitor import Monitor
from adprun.models.model import Model
from adprun.policies.stepping import TablePolicy
from adprun.tables.backup import Span, Sweep
from adprun.tables.chains import average_values, discounted_values, total_values
from adprun.tables.fixed_point import (
    Bounded,
    Goal,
    iterate_average,
    iterate_discounted,
    iterate_stages,
)
from adprun.tables.mdp import Chain

DIRECT_STATES = 1_000  # up to here a linear solve is quicker than iterating, and exact to rounding
SWEEPS_BEFORE_SOLVING = 10_000
TOLERANCE = 1e-6


def policy_values(
    model: Model, policy: TablePolicy, guess: Floats | None = None, monitor: Monitor | None = None
) -> Bounded:
    """Each state's value at time 0, or at every stage of a finite horizon.

    A guess (of the bias, under average reward) saves time and cannot affect the bound.
    """
    monitor, kind = monitor or Monitor(), model.criterion.kind
    if kind == "finite":
        return _by_stages(model, policy, monitor)
    tabled = model.offers(Capability.TABLE)
    iterative = kind == "discounted" or (kind == "average" and model.offers(Capability.MATRIX_FREE))
    if iterative and not (tabled and model.fits(DIRECT_STATES)):
        goal = Goal(TOLERANCE, SWEEPS_BEFORE_SOLVING * (1 if tabled else 100), monitor)
        found = _by_sweeps(model, policy, guess, goal)
        if found.settled or not tabled:
            return found
    return _by_solving(model, policy)


def _terms(model: Model, policy: TablePolicy) -> int:
    """A randomised rule mixes the successors of all its actions."""
    mixed = 1 if policy.deterministic else int(np.diff(model.space.first_pair).max())
    return mixed * (model.backup.terms + 1)


def _by_stages(model: Model, policy: TablePolicy, monitor: Monitor) -> Bounded:
    horizon, states = model.criterion.horizon, len(model.space)
    require_memory(24 * horizon * states, f"Values for {horizon:,} stages of {states:,} states")

    @lru_cache(maxsize=4)  # a short cycle is built once; a rule a stage is not kept
    def sweep(phase: int) -> Sweep:
        return model.backup.following(model.criterion.discount, policy.rules[phase])

    sweeps = (sweep(stage % policy.period) for stage in reversed(range(horizon)))
    return iterate_stages(sweeps, _terms(model, policy), (horizon, states), monitor)


def _by_sweeps(model: Model, policy: TablePolicy, guess: Floats | None, goal: Goal) -> Bounded:
    phases = [model.backup.following(model.criterion.discount, rule) for rule in policy.rules]
    sweep, period = _composed(phases), policy.period
    terms = period * _terms(model, policy)
    start = np.zeros(len(model.space)) if guess is None else guess
    if model.criterion.kind == "discounted":
        return iterate_discounted(sweep, terms, model.criterion.discount**period, start, goal)
    found = iterate_average(sweep, terms, start, goal)
    return replace(found, values=found.values / period, error=found.error / period)


def _composed(sweeps: list[Sweep]) -> Sweep:
    """The operator of one whole period."""
    if len(sweeps) == 1:
        return sweeps[0]

    def sweep(values: Floats, out: Floats, shift: float) -> Span:
        later = values
        for phase in reversed(sweeps):
            phase(later, out, 0.0)
            later = out.copy()
        out -= shift
        return (later - values).min(), (later - values).max()

    return sweep


def _by_solving(model: Model, policy: TablePolicy) -> Bounded:
    chains = [model.table.mdp.chain(rule) for rule in policy.rules]
    chain, states = _with_phases(chains), len(model.space)
    if model.criterion.kind == "discounted":
        found = discounted_values(chain, model.criterion.discount)
    else:
        found = average_values(chain) if model.criterion.kind == "average" else total_values(chain)
    bias = None if found.bias is None else found.bias[:states]
    return replace(found, values=found.values[:states], bias=bias)


def _with_phases(chains: list[Chain]) -> Chain:
    """One chain whose state is a phase and a state."""
    period = len(chains)
    if period == 1:
        return chains[0]
    blocks = [
        [chain.transitions if to == (phase + 1) % period else None for to in range(period)]
        for phase, chain in enumerate(chains)
    ]
    rewards = np.concatenate([chain.reward for chain in chains])
    return Chain(sparse.block_array(blocks, format="csr"), rewards)
