"""What the solvers of all criteria are asked, and what they answer."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from adprun.core.arrays import Ints
from adprun.core.monitor import Monitor
from adprun.tables.fixed_point import Bounded, Goal

Method = Literal["auto", "value_iteration", "policy_iteration", "lp"]


@dataclass(frozen=True)
class Task(Goal):
    method: Method
    solver: str

    def aside(self) -> "Task":
        """For a side problem, such as a proof, that stays out of the trace and the budget."""
        return replace(self, method="auto", monitor=Monitor(), max_iterations=10_000)


class Answer(NamedTuple):
    """The bound holds for the optimal values and for those of the policy."""

    found: Bounded
    action_indices: Ints
