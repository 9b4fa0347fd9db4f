"""Solving the relaxed problem again at every step (LP-update; Gast, Gaujal and Yan, 2024).

Where members can be counted by state, a small linear program finds the expected numbers y(t, x, a)
that earn most over the next few steps, with the members' values paid at the end:

    sum over a of y(0, x, a) = the count of x;  y(t + 1) follows from y(t);  y(t) keeps the links.

The members then want y(0), rounded by largest remainders, and give way as in `fleets` if they must.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from adprun.core.arrays import Array, Floats, Ints, owners
from adprun.core.errors import must_fit
from adprun.fleets.policy import (
    CALL_COST,
    WANTED,
    FleetPolicy,
    ScoredPolicy,
    Scores,
    restored_scores,
)
from adprun.fleets.statement import roster_of
from adprun.fleets.stepping import Roster
from adprun.models.model import Model
from adprun.policies.stepping import StepPolicy

LOOKED_AHEAD, FEWEST_AHEAD = 20, 5  # steps
MOST_UNKNOWNS = 1_200
FEWEST_A_STATE = 2  # members, on average
LONGEST_HORIZON = 300


def can_be_counted(roster: Roster) -> bool:
    is_small = _steps_ahead(roster) >= FEWEST_AHEAD and roster.criterion.horizon <= LONGEST_HORIZON
    return is_small and len(roster) >= FEWEST_A_STATE * len(roster.arrays.cell)


def _steps_ahead(roster: Roster) -> int:
    return min(LOOKED_AHEAD, MOST_UNKNOWNS // (len(roster.arrays.cell) * roster.most_actions))


class ResolvingPolicy(FleetPolicy):
    """It plans with the model in which it is used, and so heeds any change in that."""

    kind = "resolving"
    is_slow = True

    def __init__(self, model: Model, table: Scores, values: Floats) -> None:
        """`values` has one row, or one for each stage and the horizon. `table` is a last resort."""
        super().__init__(model)
        self._table, self._values = table, values

    @property
    def table(self) -> Scores:
        return self._table

    @cached_property
    def call_cost(self) -> float:
        unknowns = (
            _steps_ahead(self.roster) * len(self.roster.arrays.cell) * self.roster.most_actions
        )
        return 20 * CALL_COST + 20 * unknowns + len(self.roster)

    def asker(self) -> Callable[[Ints, int], tuple[int, Ints]]:
        roster, programs = self.roster, dict[int, _Program]()

        def ask(rows: Ints, time: int) -> tuple[int, Ints]:
            stage = time if roster.criterion.horizon else 0
            if stage not in programs:
                programs[stage] = _Program(roster, stage, self._values)
            counts = np.bincount(rows, minlength=len(roster.arrays.cell))
            wanted, pairs = programs[stage].first_step(counts), np.zeros(len(rows), np.int64)
            if wanted is None:
                return 0, pairs
            pairs[np.argsort(rows, kind="stable")] = wanted
            return WANTED, pairs

        return ask

    def arrays(self) -> dict[str, Any]:
        return ScoredPolicy(self.model, self._table).arrays() | {"values": self._values}

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], model: Model) -> StepPolicy:
        roster = roster_of(model)
        table, values = restored_scores(arrays, roster), arrays["values"].astype(float)
        shape = roster.criterion.horizon + 1, len(roster.arrays.cell)
        must_fit(
            values.shape == shape and not table.shift.any(), "its members were alike otherwise"
        )
        return cls(model, table, values).for_model()


class _Program:
    """HiGHS is called directly, since cvxpy would take a hundred times as long at each step."""

    def __init__(self, roster: Roster, stage: int, values: Floats) -> None:
        import highspy

        horizon, discount, links = roster.criterion.horizon, roster.criterion.discount, roster.links
        steps = min(_steps_ahead(roster), horizon - stage if horizon else LOOKED_AHEAD)
        listed = [roster.pairs_at(stage + step) for step in range(steps)]
        blocks: list[list[Any]] = [[None] * steps for _ in range(2 * steps)]
        for step, (pairs, first) in enumerate(listed):
            blocks[step][step] = sparse.csr_array(
                (np.ones(len(pairs)), np.arange(len(pairs)), first)
            )
            blocks[steps + step][step] = sparse.csr_array(
                (roster.arrays.uses[pairs] / links.units).T
            )
            if step + 1 < steps:
                blocks[step + 1][step] = -roster.moves[pairs].T
        rewards = [discount**step * roster.reward[pairs] for step, (pairs, _) in enumerate(listed)]
        later = values[stage + steps if horizon else 0]
        rewards[-1] += discount**steps * (roster.moves[listed[-1][0]] @ later)
        matrix, gains = sparse.block_array(blocks, format="csr"), np.concatenate(rewards)
        flows, lowest = (
            np.zeros(steps * len(later)),
            np.where(links.equalities, links.limits, -np.inf),
        )
        ends = [
            np.append(flows, np.tile(own / links.units, steps)) for own in (lowest, links.limits)
        ]
        solver: Any = highspy.Highs()  # type: ignore[no-untyped-call]
        self._solver = solver
        for option, value in {"output_flag": False, "presolve": "off", "solver": "simplex"}.items():
            solver.setOptionValue(option, value)
        solver.addVars(len(gains), np.zeros(len(gains)), np.full(len(gains), np.inf))
        costs = -gains / (np.abs(gains).max() or 1)
        solver.changeColsCost(len(gains), np.arange(len(gains)), costs)
        solver.addRows(
            matrix.shape[0], *ends, matrix.nnz, matrix.indptr, matrix.indices, matrix.data
        )
        self._pairs, self._first = listed[0]
        self._owner, self._optimal = owners(self._first), highspy.HighsModelStatus.kOptimal
        self._solved(roster.start_counts)
        self._basis = solver.getBasis()

    def first_step(self, counts: Ints) -> Ints | None:
        """A pair for each member, in order of their rows. None if the program fails."""
        self._solver.clearSolver()  # so that the answer depends on the state alone
        if self._basis.valid:
            self._solver.setBasis(self._basis)
        if not self._solved(counts.astype(float)):
            return None
        shares = np.array(self._solver.getSolution().col_value[: len(self._pairs)]).clip(0)
        whole = np.floor(shares + 1e-6).astype(np.int64)
        left = counts - np.add.reduceat(whole, self._first[:-1])
        order = np.lexsort((whole - shares, self._owner))
        whole[order] += np.arange(len(order)) - self._first[self._owner] < left[self._owner]
        return self._pairs.repeat(whole) if whole.sum() == counts.sum() else None

    def _solved(self, counts: Floats) -> bool:
        for row, count in enumerate(counts.tolist()):
            self._solver.changeRowBounds(row, count, count)
        self._solver.run()
        return bool(self._solver.getModelStatus() == self._optimal)
