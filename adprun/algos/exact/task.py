"""What the solvers of all criteria are asked."""

from dataclasses import dataclass, replace
from typing import Literal

from adprun.core.errors import note
from adprun.core.monitor import Monitor
from adprun.tables.bounded import Goal

Method = Literal["auto", "value_iteration", "policy_iteration", "lp"]


@dataclass(frozen=True, eq=False)
class Task(Goal):
    method: Method = "auto"
    solver: str = "HIGHS"

    @property
    def hurry(self) -> bool:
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
