"""Values with proved errors, and what a solver is asked for."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from adprun.core.arrays import EPSILON, Array, Bools, Floats, Ints
from adprun.core.errors import note
from adprun.core.monitor import Monitor

ROUNDED = 1e-10  # an error this much smaller than its value is not worth any more work

Method = Literal["auto", "value_iteration", "policy_iteration", "lp"]


@dataclass(frozen=True, eq=False)
class ProvedValues:
    """Values, each within its error of the truth, rounding included. Infinite ones have none."""

    values: Floats
    errors: Floats | float
    settled: bool = True  # False if the iterations ran out
    bias: Floats | None = None  # relative values, where `values` are gains

    @property
    def error(self) -> float:
        return float(np.max(self.errors))

    def at(self, law: Floats) -> tuple[float, float]:
        """The mean value under a law, at the first stage if there are several, and its error."""
        states = slice(None) if law.all() else np.flatnonzero(law)
        errors = np.broadcast_to(self.errors, self.values.shape)
        values, errors = (np.atleast_2d(each)[0, states] for each in (self.values, errors))
        with np.errstate(invalid="ignore"):  # both infinities may be present
            mean = float(np.sum(law[states] * values))
        if not np.isfinite(mean):
            return mean, 0.0
        summing = (np.log2(len(values)) + 2) * EPSILON * (len(values) > 1) * np.abs(values)
        return mean, float(law[states] @ (errors + summing))

    def tightened(self, other: "ProvedValues") -> "ProvedValues":
        """For each state, the better of two proofs about the same values."""
        better = other.errors < np.broadcast_to(self.errors, self.values.shape)
        errors = np.where(better, other.errors, self.errors)
        return replace(self, values=np.where(better, other.values, self.values), errors=errors)


@dataclass(frozen=True, eq=False)
class Goal:
    tolerance: float
    start: Floats | None = None  # the law of the first state
    max_iterations: int = 10_000
    monitor: Monitor = field(default_factory=Monitor)

    def target(self, values: Floats) -> Any:
        """The tolerance, in units of the start's value if that is below 1.

        So small units of reward lose no digits. Without a start, each value is its own unit.
        """
        unit = values if self.start is None else ProvedValues(values, 0.0).at(self.start)[0]
        return self.tolerance * np.fmin(1.0, np.abs(unit)) if self.tolerance < np.inf else np.inf

    def missed(self, found: ProvedValues) -> Bools:
        """Whether each value's error is worth lowering."""
        enough = np.maximum(self.target(found.values), ROUNDED * np.abs(found.values))
        return np.isfinite(found.values) & ~(found.errors <= enough)

    def is_met(self, found: ProvedValues) -> bool:
        return not self.missed(found).any()


class Answer(NamedTuple):
    """The errors hold for the optimal values and for those of the policy."""

    found: ProvedValues
    action_indices: Ints


class Bracket(NamedTuple):
    """The policy earns at least values - below, and no policy more than values + above."""

    values: Array
    below: Array
    above: Array
    action_indices: Ints
    stable: bool

    def answer(self) -> Answer:
        values, below, above = (np.asarray(part, float) for part in self[:3])
        proved = np.isfinite(values + below + above)
        values = np.nan_to_num(values) + np.where(proved, above, 0.0) / 2
        values -= np.where(proved, below, 0.0) / 2
        slack = 2 * EPSILON * (np.abs(values) + np.abs(below) + np.abs(above))
        errors = np.where(proved, (below + above) / 2 + slack, np.inf)
        return Answer(ProvedValues(values, errors, self.stable), self.action_indices)


@dataclass(frozen=True, eq=False)
class Task(Goal):
    method: Method = "auto"
    solver: str = "HIGHS"

    @property
    def accelerated(self) -> bool:
        """Whether policy iteration may depart from the textbook, to save time."""
        return self.method == "auto"

    def aside(self) -> "Task":
        """For a side problem, such as a proof, that stays out of the trace and the budget."""
        return replace(self, method="auto", monitor=Monitor(), max_iterations=10_000)

    def handed_over(self) -> "Task":
        """For the policy iteration that finishes what sweeps could not."""
        if self.method == "value_iteration":
            note("Value iteration stalled short of the tolerance, so policy iteration finished.")
        return self.aside()
