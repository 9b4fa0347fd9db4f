"""Solving the relaxed problem again at every step (LP-update; Gast, Gaujal and Yan, 2024).

Where members can be counted by state, a small linear program finds the expected numbers y(t, x, a)
that earn most over the next few steps, with the members' values paid at the end:

    sum over a of y(0, x, a) = the count of x;  y(t + 1) follows from y(t);  y(t) keeps the links.

The members then want y(0), rounded by largest remainders, and give way as in `policy` if they must.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from adprun.core.arrays import Array, Floats, Ints, Sparse, owners
from adprun.core.errors import must_fit
from adprun.fleets.policy import (
    CALL_COST,
    SILENT,
    WANTED,
    Asker,
    FleetPolicy,
    ScoredPolicy,
    Scores,
    restored_scores,
)
from adprun.fleets.statement import roster_of
from adprun.fleets.stepping import Roster
from adprun.models.model import Model
from adprun.policies.stepping import StepPolicy

# The program looks this many steps ahead, or as many as keep it within this many unknowns. Each
# unknown slows every decision.
LOOKED_AHEAD = 20
MOST_UNKNOWNS = 1_200
# With fewer steps than this it would add little to the values, and is not tried.
FEWEST_AHEAD = 5
# Nor is it with fewer members than this in a state, on average: rounding would undo its plan.
FEWEST_A_STATE = 2
# Nor under a longer horizon, since each stage has a program of its own.
LONGEST_HORIZON = 300


def can_be_counted(roster: Roster) -> bool:
    """Return whether the fleet has many members in few states, as this policy needs."""
    is_small = _steps_ahead(roster) >= FEWEST_AHEAD and roster.criterion.horizon <= LONGEST_HORIZON
    return is_small and len(roster) >= FEWEST_A_STATE * len(roster.arrays.cell)


def _unknowns_a_step(roster: Roster) -> int:
    return len(roster.arrays.cell) * roster.most_actions


def _steps_ahead(roster: Roster) -> int:
    return min(LOOKED_AHEAD, MOST_UNKNOWNS // _unknowns_a_step(roster))


class ResolvingPolicy(FleetPolicy):
    """It plans with the model in which it is used, and so heeds any change in that.

    Args:
        model: The fleet's.
        table: The scores to act by if a program fails.
        values: What each row is worth at the end: once, or for each stage and the horizon.
    """

    kind = "resolving"
    is_slow = True

    def __init__(self, model: Model, table: Scores, values: Floats) -> None:
        super().__init__(model)
        self._table = table
        self._values = values

    @property
    def table(self) -> Scores:
        return self._table

    @cached_property
    def call_cost(self) -> float:
        unknowns = _steps_ahead(self.roster) * _unknowns_a_step(self.roster)
        return 20 * CALL_COST + 20 * unknowns + len(self.roster)

    def asker(self) -> Asker:
        roster = self.roster
        programs: dict[int, _Program] = {}  # by stage

        def ask(rows: Ints, time: int) -> tuple[int, Ints]:
            stage = time if roster.criterion.horizon else 0
            if stage not in programs:
                programs[stage] = _Program(roster, stage, self._values)
            counts = np.bincount(rows, minlength=len(roster.arrays.cell))
            wanted = programs[stage].first_step(counts)
            pairs = np.zeros(len(rows), np.int64)
            if wanted is None:
                return SILENT, pairs
            pairs[np.argsort(rows, kind="stable")] = wanted
            return WANTED, pairs

        return ask

    def arrays(self) -> dict[str, Any]:
        return ScoredPolicy(self.model, self._table).arrays() | {"values": self._values}

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], model: Model) -> StepPolicy:
        roster = roster_of(model)
        table = restored_scores(arrays, roster)
        values = arrays["values"].astype(float)
        shape = roster.criterion.horizon + 1, len(roster.arrays.cell)
        has_same_rows = values.shape == shape and not table.shift.any()
        must_fit(has_same_rows, "its members were alike otherwise")
        return cls(model, table, values).for_model()


class _Program:
    """One stage's linear program, in which only the counts change from one step to the next.

    HiGHS is called directly, since cvxpy would take a hundred times as long at each step.
    """

    def __init__(self, roster: Roster, stage: int, values: Floats) -> None:
        import highspy

        horizon = roster.criterion.horizon
        steps = min(_steps_ahead(roster), horizon - stage if horizon else LOOKED_AHEAD)
        listed = [roster.pairs_at(stage + step) for step in range(steps)]
        last_values = values[stage + steps if horizon else 0]
        costs, matrix, lower, upper = linear_program(roster, listed, last_values)

        solver: Any = highspy.Highs()  # type: ignore[no-untyped-call]
        for option, value in {"output_flag": False, "presolve": "off", "solver": "simplex"}.items():
            solver.setOptionValue(option, value)
        solver.addVars(len(costs), np.zeros(len(costs)), np.full(len(costs), np.inf))
        solver.changeColsCost(len(costs), np.arange(len(costs)), costs)
        solver.addRows(
            len(lower), lower, upper, matrix.nnz, matrix.indptr, matrix.indices, matrix.data
        )
        self._solver = solver
        self._optimal = highspy.HighsModelStatus.kOptimal
        self._pairs, self._first = listed[0]
        self._owner = owners(self._first)
        self._solved(roster.start_counts)
        self._basis = solver.getBasis()  # from which every later solution starts

    def first_step(self, counts: Ints) -> Ints | None:
        """Return a pair for each member, in the order of their rows; None if the program fails."""
        self._solver.clearSolver()  # so that the answer depends on the state alone
        if self._basis.valid:
            self._solver.setBasis(self._basis)
        if not self._solved(counts.astype(float)):
            return None
        shares = np.array(self._solver.getSolution().col_value[: len(self._pairs)]).clip(0)
        whole = np.floor(shares + 1e-6).astype(np.int64)
        # Each row's members that are left over go to its pairs with the largest remainders.
        left = counts - np.add.reduceat(whole, self._first[:-1])
        order = np.lexsort((whole - shares, self._owner))
        rank = np.arange(len(order)) - self._first[self._owner]
        whole[order] += rank < left[self._owner]
        return self._pairs.repeat(whole) if whole.sum() == counts.sum() else None

    def _solved(self, counts: Floats) -> bool:
        """Solve for these counts, and return whether an optimum was found."""
        for row, count in enumerate(counts.tolist()):
            self._solver.changeRowBounds(row, count, count)
        self._solver.run()
        return bool(self._solver.getModelStatus() == self._optimal)


def linear_program(
    roster: Roster, listed: list[tuple[Ints, Ints]], last_values: Floats
) -> tuple[Floats, Sparse, Floats, Floats]:
    """Return the costs to minimise, and the constraints' matrix with its lower and upper sides.

    Args:
        roster: The fleet's.
        listed: `Roster.pairs_at` for each step. There is an unknown for each pair at each step.
        last_values: What each row is worth after the last step.

    The first constraints, one for each row, are for the caller to set to the rows' counts.
    """
    gains = _gains(roster, listed, last_values)
    return -gains / (np.abs(gains).max() or 1), *_constraints(roster, listed)


def _gains(roster: Roster, listed: list[tuple[Ints, Ints]], last_values: Floats) -> Floats:
    """Return what each unknown earns, given each step's pairs and the rows' worth at the end."""
    discount = roster.criterion.discount
    rewards = [discount**step * roster.reward[pairs] for step, (pairs, _) in enumerate(listed)]
    last_pairs, _ = listed[-1]
    rewards[-1] += discount ** len(listed) * (roster.moves[last_pairs] @ last_values)
    return np.concatenate(rewards)


def _constraints(roster: Roster, listed: list[tuple[Ints, Ints]]) -> tuple[Sparse, Floats, Floats]:
    """Return the matrix, and its lower and upper sides: each step's flows, and then its links."""
    links = roster.links
    steps = len(listed)
    blocks: list[list[Any]] = [[None] * steps for _ in range(2 * steps)]
    for step, (pairs, first) in enumerate(listed):
        blocks[step][step] = sparse.csr_array((np.ones(len(pairs)), np.arange(len(pairs)), first))
        if step + 1 < steps:
            blocks[step + 1][step] = -roster.moves[pairs].T
        blocks[steps + step][step] = sparse.csr_array((roster.arrays.uses[pairs] / links.units).T)
    flows = np.zeros(steps * len(roster.arrays.cell))
    lowest = np.where(links.equalities, links.limits, -np.inf)
    lower = np.append(flows, np.tile(lowest / links.units, steps))
    upper = np.append(flows, np.tile(links.limits / links.units, steps))
    return sparse.block_array(blocks, format="csr"), lower, upper
