"""The best policy that meets some limits, by column generation (Dantzig and Wolfe, 1960).

For any prices p >= 0, no policy that meets the limits earns more than the optimum of the reward
less p . excess (Altman, 1999). Solving that gives a bound and a policy. A tiny linear program finds
the best mixture of the policies so far, and its dual variables are the next prices. When that earns
the bound, its policies become one, whose chances go as their weighted occupation measures.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy  # which imports its slower parts when they are first used

from adprun.core.arrays import Array, Floats, group_sum, largest, owners
from adprun.core.environment import Forms
from adprun.core.errors import InputError
from adprun.core.monitor import Monitor
from adprun.exact.chains import long_run_law
from adprun.exact.proved import ROUNDED, Task
from adprun.exact.solving import optimal_values
from adprun.exact.valuation import policy_values
from adprun.models.limits import UnmetError
from adprun.models.model import Model
from adprun.numerics.chains import recurrent_classes, steps_to
from adprun.numerics.linear_systems import resolvent
from adprun.tables.backup import TableBackup
from adprun.tables.mdp import Table
from adprun.tables.space import StateSpace

ACCURACY = 1e-10  # of each solve
PROGRAM_TOLERANCES = 1e-10, 1e-7  # for the mixture: the one to try first, and the solver's own
SLACK = 1e-8  # of a quantity: an excess within this is rounding
MOST_ROUNDS = 300
RAISING = 4.0
DEAREST = 1e12


class Expectations(NamedTuple):
    """Of each quantity under a policy, with proved errors."""

    values: Floats
    errors: Floats


class Column(NamedTuple):
    rules: Array
    value: float
    expectations: Expectations


class Constrained(NamedTuple):
    """The optimum lies between `value` and `bound`."""

    mixed: Column  # the one policy that is made of the mixture
    pure: Column | None  # the best that was found which meets the limits with no coin
    mixture: list[tuple[float, Array]]  # the chance and the rules of each policy in it
    value: float
    bound: float
    prices: Floats


def paying(model: Model, reward: Floats, final: bool) -> Model:
    """The listed model with another reward for each pair, and perhaps without its terminal one."""
    space = model.space if final else replace(model.space, final=None)
    # A reward of minus infinity rules an action out, whatever is being counted.
    reward = np.where(np.isneginf(model.table.mdp.reward), -np.inf, reward)
    table = Table(space, replace(model.table.mdp, reward=reward, reward_error=0.0))
    sweeps = None if np.isneginf(reward).any() else lambda _: TableBackup(table.mdp)
    forms = Forms(
        table=lambda: table, backup=sweeps, clock=model.forms.clock, criterion=model.forms.criterion
    )
    return Model(model.env, _forms=forms)


def expectations(model: Model, amounts: Floats, rules: Array) -> Expectations:
    found = [_value(paying(model, quantity, final=False), rules) for quantity in amounts.T]
    return Expectations(*np.array(found).T)


def mixed_expectations(
    model: Model, amounts: Floats, branches: Sequence[tuple[float, Array]]
) -> Expectations:
    """Return those of a policy that picks its rules at the start, each with its chance."""
    found = [chance * np.array(expectations(model, amounts, rules)) for chance, rules in branches]
    return Expectations(*sum(found, np.zeros(found[0].shape)))


def is_met(model: Model, found: Expectations, margin: Floats | float = 0.0) -> Array:
    """Return whether each limit is met, but for rounding, if its excess may be up to `margin`."""
    limits = model.limits
    rounding = found.errors @ np.abs(limits.weights) + SLACK * limits.sizes(found.values)
    return limits.excesses(found.values) <= rounding + margin


def _value(model: Model, rules: Array) -> tuple[float, float]:
    return policy_values(model, rules, tolerance=ACCURACY).at(model.space.start)


def solve_limited(model: Model, task: Task) -> Constrained:
    """Raises an error, with the best levels, if the limits cannot be met."""
    search = _Search(model, task)
    for _ in range(MOST_ROUNDS):
        if search.advance():
            return search.result()
    if search.excess > 0:
        raise UnmetError(f"No policy was found that meets the limits in {MOST_ROUNDS} rounds.")
    return search.result()


class _Search:
    def __init__(self, model: Model, task: Task) -> None:
        self._model, self._limits, self._task = model, model.limits, task
        self._reward = model.table.mdp.reward
        self._amounts = model.limits.own_part(model.amounts(model.space))
        self._excess = self._amounts @ self._limits.weights
        finite = np.abs(self._reward[np.isfinite(self._reward)]).mean() or 1.0
        self._units = np.array([np.abs(excess).mean() or 1.0 for excess in self._excess.T])
        self._ceiling = self._first_ceiling = finite  # on prices times units
        self._columns: list[Column] = []
        self._prices: Floats = np.zeros(len(self._limits))
        self._best_prices = self._prices
        self._bound, self.excess = np.inf, np.inf

    def advance(self) -> bool:
        """Solve at the latest prices. Returns whether the search is over."""
        prices = self._prices
        rules, most = self._solved(self._reward - self._excess @ prices, final=True)
        if (bound := most + prices @ self._limits.offsets) < self._bound:
            self._bound, self._best_prices = bound, prices
        column = self._column(rules)
        if not np.isfinite([most, column.value, *column.expectations.values]).all():
            raise InputError(
                "The limits cannot be priced, since the best policy at some prices never ends, or "
                "has no finite value. Make sure that every policy ends, or use a discount."
            )
        is_new = not any(np.array_equal(rules, known.rules) for known in self._columns)
        self._columns += [column] * is_new
        penalised = self._mix()
        self._task.monitor.tick(candidate=self._model.signed(column.value))
        target = max(
            self._task.tolerance * min(1.0, abs(penalised)) / 100, ROUNDED * abs(penalised)
        )
        if is_new and self._bound - penalised > target:
            return False
        if self.excess == 0:
            return True
        self._refuse_if_unmet()
        self._ceiling *= RAISING
        self._mix()
        return False

    def result(self) -> Constrained:
        used = [
            (w, column) for w, column in zip(self._weights, self._columns, strict=True) if w > 1e-12
        ]
        mixed = used[0][1] if len(used) == 1 else self._column(_as_one(self._model, used))
        feasible = [
            column for column in self._columns if is_met(self._model, column.expectations).all()
        ]
        pure = max(feasible, key=lambda column: column.value, default=None)
        value = float(sum(weight * column.value for weight, column in used))
        total = sum(weight for weight, _ in used)
        return Constrained(
            mixed=mixed,
            pure=pure,
            mixture=[(float(weight / total), column.rules) for weight, column in used],
            value=min(value, self._bound),
            bound=self._bound,
            prices=self._best_prices,
        )

    def _solved(self, reward: Floats, final: bool) -> tuple[Array, float]:
        """The best policy for a reward, and the most that it can be worth."""
        aside = replace(self._task, tolerance=ACCURACY, monitor=Monitor())
        found, rules = optimal_values(paying(self._model, reward, final), aside)
        return np.atleast_2d(rules).astype(np.int32), sum(found.at(self._model.space.start))

    def _column(self, rules: Array) -> Column:
        value = _value(paying(self._model, self._reward, final=True), rules)[0]
        return Column(rules, value, expectations(self._model, self._amounts, rules))

    def _mix(self) -> float:
        """The most that a mixture earns, if it may buy off any excess at the ceiling."""
        columns, count = self._columns, len(self._limits)
        excesses = np.array(
            [self._limits.excesses(column.expectations.values) for column in columns]
        )
        met = np.array([is_met(self._model, column.expectations) for column in columns])
        excesses = np.where(met, excesses.clip(max=0), excesses) / self._units
        values = np.array([column.value for column in columns])
        scale = np.ptp(values) or self._first_ceiling
        found = _least_mixture(
            np.append(values.max() - values, np.full(count, self._ceiling)) / scale, excesses
        )
        self._weights, bought = np.split(found.x, [len(columns)])
        self.excess = float(bought.sum()) * (bought.sum() > 1e-12 * largest(excesses))
        self._prices = (-found.ineqlin.marginals).clip(0) * scale / self._units
        return float(values.max() - scale * found.fun)

    def _refuse_if_unmet(self) -> None:
        """It is proved if every policy's excesses have a positive sum at the prices."""
        shares = self._prices / (self._prices @ self._units)
        least = (
            -self._solved(-self._excess @ shares, final=False)[1] - shares @ self._limits.offsets
        )
        if not (least > 0 or self._ceiling > DEAREST * self._first_ceiling):
            return
        alone = [self._best_level(number) for number in range(len(self._limits))]
        for limit, level in zip(self._limits, alone, strict=True):
            if limit.side * (level - limit.level) > 0:
                raise UnmetError(
                    f"No policy has {limit}. The best that can be reached is {level:.6g}."
                )
        if len(alone) == 1:  # so a policy meets it, but none that the prices could pick
            worth = "reward" if self._model.sign > 0 else "cost"
            rules = self._solved(-self._excess[:, 0], final=False)[0]
            if np.isfinite(value := self._model.signed(self._column(rules).value)):
                raise UnmetError(
                    f"A policy with {self._limits[0]} has a {worth} of {value:.6g}, which is too "
                    "far from the others' for the limit to be priced."
                )
            raise UnmetError(
                f"Every policy that has {self._limits[0]} has an infinite {worth}. The best level "
                f"at a finite {worth} is {self._nearest_levels()[0]:.6g}."
            )
        said = [
            f"{limit} (alone it can reach {best:.6g}, and beside the others {level:.6g})"
            for limit, best, level in zip(self._limits, alone, self._nearest_levels(), strict=True)
        ]
        at_all = "" if least > 0 else " at a finite value"
        raise UnmetError(f"No policy meets the limits together{at_all}: {'; '.join(said)}.")

    def _nearest_levels(self) -> Floats:
        """Return the levels that the latest mixture reaches."""
        nearest = self._weights @ np.array([column.expectations.values for column in self._columns])
        return np.divide(*self._limits.parts(nearest))

    def _best_level(self, number: int) -> float:
        """With the other limits set aside. For a ratio this is Dinkelbach's method (1967)."""
        limit, best = self._limits[number], np.nan
        for _ in range(20 if limit.per else 1):
            alone = type(self._limits)([*self._limits[:number], limit, *self._limits[number + 1 :]])
            rules = self._solved(-self._amounts @ alone.weights[:, number], final=False)[0]
            amount, divisor = (
                part[number] for part in alone.parts(self._column(rules).expectations.values)
            )
            if not divisor > 0 or limit.side * (amount / divisor - best) >= -ROUNDED * abs(best):
                break
            best = amount / divisor
            limit = limit._replace(level=best)
        return float(best)


def _least_mixture(costs: Floats, excesses: Floats) -> Any:
    """Return SciPy's solution for the policies' weights, and the excesses that are bought off.

    It always has one, but at its finest tolerance the solver may give up where the costs are wide.
    """
    policies, limits = excesses.shape
    for tolerance in PROGRAM_TOLERANCES:
        found = scipy.optimize.linprog(
            costs,
            A_ub=np.hstack([excesses.T, -np.eye(limits)]),
            b_ub=np.zeros(limits),
            A_eq=[np.append(np.ones(policies), np.zeros(limits))],
            b_eq=[1.0],
            options={
                "primal_feasibility_tolerance": tolerance,
                "dual_feasibility_tolerance": tolerance,
            },
        )
        if found.x is not None:
            return found
    raise InputError(
        "The limits cannot be priced, since the linear program that mixes the policies has failed "
        f"({found.message.rstrip('.')}). The policies' values or levels may differ too widely."
    )


def _as_one(model: Model, mixture: list[tuple[float, Column]]) -> Floats:
    """The chance of each pair. A state that the long run leaves out goes by its passing visits."""
    space, stages = model.space, max(len(column.rules) for _, column in mixture)
    flows, first = np.zeros((3, stages, space.pairs)), space.first_pair[:-1]
    for weight, column in mixture:
        rules = np.broadcast_to(column.rules, (stages, len(space)))
        visits = [*_occupation(model, space, rules), np.ones(rules.shape)]
        for flow, seen in zip(flows, visits, strict=True):
            flow[np.arange(stages)[:, None], first + rules] += weight * seen.clip(0)
    chances = np.zeros((stages, space.pairs))
    for flow in flows[::-1]:
        totals = np.array([group_sum(row, space.first_pair) for row in flow])[
            :, owners(space.first_pair)
        ]
        np.divide(flow, totals, out=chances, where=totals > 0)
    return chances


def _occupation(model: Model, space: StateSpace, rules: Array) -> tuple[Floats, Floats]:
    """How much each state counts at each stage; and how often it is passed on the way to those."""
    criterion, mdp, nothing = model.criterion, model.table.mdp, np.zeros(rules.shape)
    if criterion.horizon and space.layers is None:
        laws = [space.start]
        for rule in rules[:-1]:
            laws.append(laws[-1] @ mdp.chain(rule).transitions)
        return np.array(laws), nothing
    moves = mdp.chain(rules[0]).transitions
    reached = np.isfinite(steps_to(moves.T, space.start > 0))
    if criterion.kind == "discounted":
        return (resolvent(moves.T, criterion.discount).solve(space.start) * reached)[None], nothing
    passing, visits = (recurrent_classes(moves) < 0) & reached, nothing.copy()
    if passing.any():
        visits[0, passing] = resolvent(moves[passing][:, passing].T).solve(space.start[passing])
    if criterion.kind == "average":
        return long_run_law(moves, space.start)[None], visits
    return visits, nothing
