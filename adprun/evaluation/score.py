"""How to score, and what a score says."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Literal

import numpy as np

from adprun.core.arrays import Floats
from adprun.core.settings import Count, Natural, Positive, Range, Settings
from adprun.core.wording import as_html, as_lines, score_rows
from adprun.policies.policy import Valuation

Method = Literal["exact", "monte_carlo", "none"]


class Evaluation(Settings):
    """The settings of `eval`. conf/eval says what each is for."""

    group = "eval"

    method: Literal["auto", "exact", "monte_carlo", "none"]
    max_states: Natural
    paths: Annotated[int, Range(2, 1e8)] | None
    max_steps: Count
    variance_reduction: bool
    checkpoints: Natural
    baselines: bool
    bound: Literal["auto", "always", "none"] = "auto"
    bound_effort: Positive = 1.0
    window: Positive | None = None
    vary: dict[str, Any] | None = None


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Score:
    """How good a policy is, in the environment's own sense.

    Errors are half-widths: proved if the score is exact, and else of 95% intervals. Whatever the
    evidence does not support is None.

    Attributes:
        evaluation: `exact`, `monte_carlo` or `none`.
        value: The policy's objective, to within `value_error`.
        optimum: The best possible, to within `optimum_error`.
        bound: A value that no policy can beat, to within `bound_error`, found by `bound_method`.
        gap: The shortfall as a fraction of the absolute optimum, to within `gap_error`.
        gap_at_most: The largest gap that the value, the bound and their errors allow.
        shortfall: The gap in the model's own units, which is at most `shortfall_at_most`.
        grid_optimum: The optimum on a grid, or on cells or steps of time. It proves nothing.
        grid_error: An estimate of how far that is from the true optimum.
        grid: Its `points`, `cells` or `steps`; the share of steps `outside` it; and any `advice`.
        unresolved: Why the value or the gap is missing.
        beats_bound: Whether it beats what no policy can, which shows the model to be misstated.
        values: If exact: each state's value.
        bias: If exact, under average reward: the relative values.
        limits: For each of the model's by name: its `value`, `error`, `limit`, `price` and `met`.
            That is None where the interval holds the limit. Unless all are met there is no gap.
        measures: For each of the model's by name, its `value` and `error`.
        risk: Of a path's total: `p5`, `p50`, `p95`, and `worst_5`, the mean of its worst twentieth.
            Each has an error, such as `p5_error`. It is found when it is first asked for.
        data: If the chances were counted: `value_low` and `value_high`, a 95% range for the value
            under the true chances; `gap_high`; and the `decisions` and the `untried` actions.
        paths: How many were simulated; `cut_paths` of them were stopped early.

    Examples:
        >>> P = [[[0.9, 0.1], [0.0, 1.0]], [[1.0, 0.0], [0.8, 0.2]]]
        >>> env = adprun.from_arrays(P, [[5, 3], [0, -2]], discount=0.9)
        >>> score = adprun.evaluate(env, adprun.solve(env))
        >>> score.evaluation, score.gap
        ('exact', 0.0)
    """

    evaluation: Method
    value: float | None = None
    value_error: float | None = None
    optimum: float | None = None
    optimum_error: float | None = None
    bound: float | None = None
    bound_error: float | None = None
    bound_method: str | None = None
    gap: float | None = None
    gap_error: float | None = None
    gap_at_most: float | None = None
    shortfall: float | None = None
    shortfall_at_most: float | None = None
    grid_optimum: float | None = None
    grid_error: float | None = None
    grid: dict[str, Any] | None = None
    unresolved: str | None = None
    beats_bound: bool = False
    shared_error: float | None = None  # the part of `value_error` that another seed would repeat
    values: Floats | None = None
    bias: Floats | None = None
    limits: dict[str, dict[str, Any]] | None = None
    measures: dict[str, dict[str, Any]] | None = None
    data: dict[str, Any] | None = None
    paths: int | None = None
    cut_paths: int | None = None
    _valuation: Valuation | None = None
    _confined: bool = False  # whether its paths kept to a few states
    _early_end: str = ""  # a state that allows nothing, in which some path ended
    _rare: float = 0.0  # the part of `value_error` that is for rare events
    _returns: Floats | None = None  # on each path, maximised
    _plain: Floats | None = None  # the same with no control variate; see `Returns.plain`
    _request: Any = None  # the `Sampling` for the same paths again
    _find_risk: Callable[[], dict[str, Any] | None] | None = None

    @cached_property
    def risk(self) -> dict[str, Any] | None:
        return self._find_risk() if self._find_risk else None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.floating):
                object.__setattr__(self, name, float(value))

    def __repr__(self) -> str:
        return as_lines("Score", list(score_rows(vars(self))))

    def _repr_html_(self) -> str:
        return as_html("Score", list(score_rows(vars(self))))
