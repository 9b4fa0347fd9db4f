"""What an algorithm returns."""

import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any, cast

import numpy as np

from adprun.core.arrays import Floats
from adprun.core.environment import Capability
from adprun.core.errors import InputError, TooLargeError
from adprun.core.monitor import Monitor, Stop
from adprun.core.progress import Lines
from adprun.core.settings import Natural, checked
from adprun.core.wording import as_html, as_lines, brief, number
from adprun.models.faults import FaultError
from adprun.models.model import LISTED_STATES, Model, Situation
from adprun.models.naming import in_order
from adprun.policies.exporting import export
from adprun.policies.policy import Decider, Drawer, Policy, Valuation, ValueFunction
from adprun.policies.rows import Batch, best_rows, chosen_stages, policy_rows, worths_in_worlds
from adprun.policies.stepping import TablePolicy, UnlistedError


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Solution:
    """A policy and what its author believes. Numbers are in the environment's own sense.

    Attributes:
        policy: The `Policy`, or None if the method diverged.
        stop: `converged`, `budget` or `diverged`.
        estimate: What the method believes the objective to be. `evaluate` gives the truth.
        error: From exact methods: a proved limit on the error of every value.
        estimate_error: The same for `estimate` alone.
        bound: A value that the method has shown no policy to beat, to within `bound_error`.
        values: From exact methods: each state's value, with a row a stage if the horizon is finite.
        bias: The relative values, under average reward.
        parameters: What was learned, by name.
        companions: Related policies, which a run scores beside this one.

    Examples:
        >>> P = [[[0.9, 0.1], [0.0, 1.0]], [[1.0, 0.0], [0.8, 0.2]]]
        >>> env = adprun.from_arrays(P, [[5, 3], [0, -2]], discount=0.9)
        >>> solution = adprun.solve(env)
        >>> solution.act(1), solution.error < 1e-6
        (1, True)
    """

    policy: Policy | None
    stop: Stop
    estimate: float | None = None
    error: float | None = None
    estimate_error: float | None = None
    bound: float | None = None
    bound_error: float = 0.0  # the half-width of a 95% interval, unless it is proved
    bound_method: str = "the algorithm's own"
    values: Floats | None = None
    bias: Floats | None = None
    parameters: dict[str, Any] = field(default_factory=dict)
    companions: dict[str, Policy] = field(default_factory=dict)
    _value_function: ValueFunction | None = None
    _bound_is_declared: bool = False  # see `Bound.is_declared`
    _work: float = 0.0  # of learning; see `Monitor.work`
    _model: Model | None = None  # the one that was solved
    # From a state and a stage that the start does not reach, the optimal policy there.
    _solved_from: Callable[[Any, int], Decider] | None = None

    @property
    def failed(self) -> bool:
        """Whether it diverged, or promised a tolerance and missed it."""
        return self.stop == "diverged" or (self.error is not None and self.stop != "converged")

    def act(
        self, state: Any, stage: int = 0, *, world: Any = None, rng: Any = None, time: Any = None
    ) -> Any:
        """Return the action in a state, both as the user's own labels; None in a terminal state.

        If the start does not reach the state, an exact solution is extended to it.

        Args:
            state: For an event model, a sequence of numbers; or a Series of them by name.
            stage: Under a finite horizon, counted from 0.
            world: For a model that has one, its numbers.
            rng: A NumPy generator, with which a randomised policy draws its action. Without one
                it gives its likeliest.
            time: For a model with rates and a horizon. It may also be given in the stage's place.
        """
        model = self._model
        if model and model.duration:
            time = checked("time", stage if time is None else time, float)
            if not 0 <= time < model.duration:
                raise InputError(
                    f"The time must be from 0 to below the horizon, {model.duration:g}."
                )
            stage = 0
        elif time is not None:
            raise InputError("time= is for a model with rates and a finite horizon.")
        stage = checked("stage", stage, Natural)
        if model and 0 < model.criterion.horizon <= stage:
            raise InputError(f"The stage must be below the horizon, {model.criterion.horizon}.")
        if model and (hasattr(state, "keys") or hasattr(world, "keys")):
            state_names, world_names = model.names()
            state = in_order(state, state_names, "The state")
            world = in_order(world, world_names, "world=")
        if world is not None:
            if model is None:
                raise InputError("The model has no world, so act takes none.")
            state = model.situation(state, world)
        if time is not None:
            state = Situation(state, time)
        try:
            if rng is not None and self._drawer:
                return self._drawer(state, stage, _generator(rng))
            chances = self._chances(state, stage)
        except FaultError as fault:
            raise model.explained(fault) if model else fault from None
        if rng is None or len(chances) < 2:
            return max(chances, key=chances.__getitem__, default=None)
        cumulative = np.cumsum(list(chances.values()))
        drawn = _generator(rng).random() * cumulative[-1]
        return list(chances)[int(np.searchsorted(cumulative, drawn))]

    def to_frame(self, *, world: Any = None, stage: Any = None) -> Any:
        """Return a DataFrame with the columns of policy.csv.

        Args:
            world: For a model that has one: a world, or a list of them. Each gets a row for each
                state, whose `value` is the policy's own belief.
            stage: Under a finite horizon: a stage, or a list of them. By default all.
        """
        import pandas as pd

        policy = self._usable_policy()
        model = self._model
        if model is None:
            raise InputError("This solution has no model; get it from adprun.solve or adprun.load.")
        stages = chosen_stages(model, stage) if stage is not None or world is not None else []
        watched = Lines()
        model.begin_job(watched("listing states"))
        if world is None:
            batches = self._batches(model, watched)
        else:
            batches = [best_rows(worths_in_worlds(policy, model, world, stages), model.sign)]

        columns: dict[str, Any] = {}
        for name, column in chain.from_iterable(batch.items() for batch in batches):
            columns.setdefault(name, []).extend(column)
            watched("rows")(len(columns[name]), None)
        for name in ("action", "runner_up"):
            if None in columns.get(name, ()):  # pandas would turn whole numbers beside it to floats
                columns[name] = pd.Series(columns[name], dtype=object)
        frame = pd.DataFrame(columns)
        if stage is None or "stage" not in frame:
            return frame
        return frame[frame["stage"].isin(stages)].reset_index(drop=True)

    def export(self, path: str | os.PathLike[str], /) -> None:
        """Write the policy as one Python file that needs only NumPy. Large arrays go beside it.

        The file has a function `act(state, stage=0)`. For a policy that looks ahead through the
        model it has `value` instead, and says what else a decision needs.

        Args:
            path: A name that ends in .py. Only an earlier export is overwritten.
        """
        model = self._model
        if model is None:
            raise InputError("Exporting needs the policy's model, which cannot be built again.")
        model.begin_job(Lines()("listing states"))
        try:
            export(self._usable_policy(), model, Path(checked("The path", path, str)).expanduser())
        except FaultError as fault:
            raise model.explained(fault) from None

    def _batches(self, model: Model, watched: Lines) -> Iterable[Batch]:
        """Return the rows of policy.csv, with the user's own labels."""
        policy = self._usable_policy()
        found = self._valuation()
        if found is None and model.fits(LISTED_STATES):
            with suppress(TooLargeError):
                found = policy.exact_value(model, None, Monitor(watched("scoring")))
        batches = policy_rows(policy, model, found, as_text=False)
        if batches is None and not model.has_discrete_states:
            way = (
                "give world=, or call act" if model.offers(Capability.WORLD) else "call act instead"
            )
            raise InputError(f"The policy depends on real numbers, so it has no table; {way}.")
        if batches is None:
            raise InputError("The model has too many states for a table; call act(state) instead.")
        return batches

    def _valuation(self) -> Valuation | None:
        """Return an exact method's own values, if they are laid out as a score's are."""
        model = self._model
        if model is None or self.values is None or not isinstance(self.policy, TablePolicy):
            return None
        if model.space.layers is not None:
            return None
        bias = None if self.bias is None else model.signed(self.bias) * (model.clock or 1)
        values = model.signed(self.values)
        return Valuation(np.nan, np.nan, values=values, bias=bias, model=model, table=self.policy)

    def __repr__(self) -> str:
        return as_lines("Solution", self._rows())

    def _repr_html_(self) -> str:
        return as_html("Solution", self._rows())

    def _rows(self) -> list[tuple[str, str]]:
        rows = [("policy", self.policy.kind if self.policy else "none"), ("stop", str(self.stop))]
        if self.estimate is not None:
            error = self.error if self.estimate_error is None else self.estimate_error
            standing = "the algorithm's own belief" if error is None else f"proved to {error:.1e}"
            rows.append(("estimate", f"{number(self.estimate, error)} ({standing})"))
        return rows + [
            (name, brief(np.asarray(value, object).tolist(), 5))
            for name, value in self.parameters.items()
        ]

    def _chances(self, state: Any, stage: int) -> dict[Any, float]:
        """Return each action's chance, from the first table that lists the state, or a new one."""
        for decide in self._deciders[:-1]:
            with suppress(UnlistedError):
                return decide(state, stage)
        try:
            return self._deciders[-1](state, stage)
        except UnlistedError:
            if self._solved_from is None:
                raise
        self._deciders.append(self._solved_from(state, stage))
        return self._deciders[-1](state, stage)

    def _usable_policy(self) -> Policy:
        if self.policy is None:
            raise InputError("The run diverged, so there is no policy.")
        return self.policy

    @cached_property
    def _drawer(self) -> Drawer | None:
        return self._usable_policy().drawer(self._model) if self._model else None

    @cached_property
    def _deciders(self) -> list[Decider]:
        if self._model is None and not isinstance(self.policy, TablePolicy):
            raise InputError("This solution has no model; get it from adprun.solve or adprun.load.")
        return [self._usable_policy().decider(cast(Model, self._model))]


def _generator(rng: Any) -> Any:
    if not callable(getattr(rng, "random", None)):
        raise InputError(
            f"rng must be a generator such as numpy.random.default_rng(0), not {rng!r}."
        )
    return rng
