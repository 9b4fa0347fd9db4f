"""Models written in plain Python, as lists of actions and outcomes."""

import math
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numba.core.errors import NumbaError

from adprun.compiling.readings import Readings
from adprun.core.arrays import Floats
from adprun.core.environment import Forms, is_built_in, maximising
from adprun.core.errors import InputError, TooLargeError
from adprun.core.monitor import Progress, unwatched
from adprun.models.arguments import Signature, signature_of
from adprun.models.endings import ending_of
from adprun.models.exploring import Entry, Explorer, size_watcher
from adprun.models.faults import FaultError, users_line
from adprun.models.handwritten import adapted
from adprun.models.hooks import (
    ExploredEnvironment,
    hook,
    required,
    start_law,
)
from adprun.models.limits import declared_limits
from adprun.models.measures import declared_quantities
from adprun.models.purity import require_repeatable
from adprun.models.restarting import restart_of
from adprun.models.search import reaches_more_than
from adprun.tables.mdp import Table
from adprun.tables.space import StateSpace, labelled_pairs, state_labels


class PlainEnvironment(ExploredEnvironment):
    """A model as three methods. Its table is found by exploring from the start.

    - `start()` gives the first state, a list of equally likely ones, or a mapping to chances.
    - `actions(state)` gives the feasible actions. A state with none is terminal.
    - `outcomes(state, action)` gives (probability, next state, reward) for all that can happen.

    `ended(state)` may say where the process is meant to end. Any other state with no action is then
    a dead end, which no policy may risk.

    Under a finite horizon the methods may take `stage` as well, and `terminal_reward(state)` is
    paid at the end. States and actions are any hashable values. States that are numbers, or tuples
    of numbers, also get polynomial features.

    Attributes:
        max_gigabytes: The memory that listing the states may take.

    Examples:
        >>> class Door(adprun.PlainEnvironment):
        ...     def start(self): return "shut"
        ...     def actions(self, state): return ["push"] if state == "shut" else []
        ...     def outcomes(self, state, action): return [(0.25, "open", -1), (0.75, "shut", -1)]
        >>> round(adprun.solve(Door(criterion="total")).estimate, 6)
        -4.0
    """

    _is_explored = True
    _hooks = (
        "start",
        "actions",
        "outcomes",
        "states",
        "ended",
        "terminal_reward",
        "simulator",
        "parts",
        "relaxations",
    )
    max_outcomes: ClassVar[float] = math.inf  # a further limit, beside `max_gigabytes`

    def states(self) -> Iterable[Hashable]:
        """States to include even if the start cannot reach them."""
        return ()

    def build_forms(self, progress: Progress = unwatched) -> Forms:
        ending = ending_of(self, "actions")
        listed = Forms(
            table=maximising(self, lambda: explorer_of(self, progress).table()),
            marks_ends=ending is not None or is_built_in(type(self)),
            has_dead_ends=ending is not None and ending.has_dead_ends,
        )
        simulator = hook(self, "simulator")
        if names := declared_quantities(self):
            listed = listed._replace(
                amounts=partial(_amounts, self, names),
                outcome_amounts=partial(_outcome_amounts, self, names),
            )
        if declared_limits(self):  # a compiled step cannot count their quantities
            return listed
        # A compiled step has a start of its own, and cannot tell a dead end from an end.
        if simulator is None or restart_of(self).start is not None or listed.has_dead_ends:
            return listed
        if _steps_by_stage(self) or (self.criterion == "finite" and hook(self, "terminal_reward")):
            raise InputError(
                "A compiled step knows no stage or terminal reward; state the model as an "
                "adprun.EventModel."
            )
        return listed._replace(
            simulator=simulator,
            exceeds=self._exceeds,
            excerpt=maximising(self, lambda: explorer_of(self, progress).excerpt()),
        )

    def table(self) -> Table:
        return explorer_of(self).table()

    def _exceeds(self, states: int) -> bool:
        with suppress(NumbaError, IndexError, ArithmeticError, FaultError):  # the checker explains
            return reaches_more_than(adapted(hook(self, "simulator")(), 1.0, 0), states)
        return False


def _signatures(env: PlainEnvironment) -> tuple[Signature, Signature]:
    """Return those of `actions` and `outcomes`."""
    actions = required(env, "actions", "state")
    outcomes = required(env, "outcomes", "state, action")
    return (
        signature_of(actions, ("state",), env, sees_world=False),
        signature_of(outcomes, ("state", "action"), env, sees_world=False),
    )


def _quantity(env: PlainEnvironment, name: str) -> Signature:
    method = getattr(env, name)
    return signature_of(method, ("state", "action"), env, optional="next state", sees_world=False)


def _steps_by_stage(env: PlainEnvironment) -> bool:
    return any(signature.takes("stage") for signature in _signatures(env))


def _terminal_reward(env: PlainEnvironment) -> Callable[[Any], float] | None:
    if env.criterion != "finite" or not (method := hook(env, "terminal_reward")):
        return None
    paid = signature_of(method, ("state",), env, sees_world=False).called_with("state", "stage")
    horizon = env.objective().horizon
    return lambda state: paid(state, horizon)


def explorer_of(env: PlainEnvironment, progress: Progress = unwatched) -> Explorer:
    """Return what lists a plain class, from its start or from one that it has been given."""
    watch = size_watcher(env, progress)

    def check_size(states: int, outcomes: int) -> None:
        if outcomes > env.max_outcomes:
            raise TooLargeError(f"The model has more than {env.max_outcomes:,.0f} outcomes.")
        watch(states, outcomes)

    actions, outcomes = _signatures(env)
    quantities = [_quantity(env, name) for name in declared_quantities(env)]
    signatures = [outcomes, actions, *quantities]
    feasible = actions.called_with("state", "stage")
    is_meant_to_end = None
    if ending := ending_of(env, "actions"):
        signatures.append(ending.signature)
        ended = partial(_has_ended, ending.signature.called_with("state", "stage"))
        feasible = partial(_unless_ended, ended, feasible) if ending.stops else feasible
        is_meant_to_end = ended if ending.has_dead_ends else None
    is_staged = any(signature.takes("stage") for signature in signatures)

    restart = restart_of(env)
    start = start_law(required(env, "start")())
    also_listed = [state for state, _ in restart.also]
    if restart.start is not None:
        also_listed = [*start, *also_listed]
        start = start_law(restart.start)
    outcomes_at = outcomes.called_with("state", "action", "stage")
    return Explorer(
        entries=partial(_entries, feasible, outcomes_at, is_staged),
        start=start,
        horizon=env.objective().horizon,
        staged=is_staged,
        check_size=check_size,
        readings=Readings(env, [signature.function for signature in signatures]),
        included=[*env.states(), *also_listed],
        final=_terminal_reward(env),
        is_meant_to_end=is_meant_to_end,
    )


def _has_ended(ended: Callable[[Any, int], Any], state: Any, stage: int) -> bool:
    try:
        return bool(ended(state, stage))
    except Exception as error:
        cause = f"{error} ({type(error).__name__}). See {users_line(error)}"
        raise InputError(f"ended fails in state {state!r}: {cause}.") from error


def _unless_ended(ended: Any, actions: Any, state: Any, stage: int) -> Iterable[Hashable]:
    return () if ended(state, stage) else actions(state, stage)


def mean_amounts(env: PlainEnvironment, names: list[str]) -> Callable[[Any, Any, int], list[float]]:
    """Return a function from a state, an action and the stage to each quantity's mean amount."""
    outcomes = _signatures(env)[1].called_with("state", "action", "stage")

    def counter(name: str) -> Callable[[Any, Any, int], float]:
        signature = _quantity(env, name)
        if not signature.takes("next state"):
            return signature.called_with("state", "action", "stage")
        amount = signature.called_with("state", "action", "next state", "stage")

        def mean(state: Any, action: Any, stage: int) -> float:
            listed = outcomes(state, action, stage)
            return sum(p * amount(state, action, to, stage) for p, to, _ in listed if p)

        return mean

    counters = list(map(counter, names))

    def amounts(state: Any, action: Any, stage: int) -> list[float]:
        found = []
        for name, count in zip(names, counters, strict=True):
            try:
                found.append(float(count(state, action, stage)))
                if not math.isfinite(found[-1]):
                    raise ValueError("it is not a finite number")
            except Exception as error:
                cause = f"{error} ({type(error).__name__})"
                raise InputError(
                    f"{name} fails in state {state!r}, action {action!r}: {cause}."
                ) from error
        return found

    return amounts


def _amounts(env: PlainEnvironment, names: list[str], space: StateSpace) -> Floats:
    """Return what each listed pair adds to each of these quantities, on average."""
    means = mean_amounts(env, names)
    amounts = np.zeros((space.pairs, len(names)))
    before = Readings(env, [getattr(env, name) for name in names])
    asked = []
    for pair, state, action, stage in labelled_pairs(space):
        asked.append((state, action, stage))
        amounts[pair] = means(state, action, stage)
    if before.functions:
        require_repeatable(before, asked, lambda question: means(*question), may_change=True)
    return amounts


def _outcome_amounts(env: PlainEnvironment, names: list[str], table: Table) -> Floats:
    """Return what each of the table's transitions adds to each of these quantities."""
    things = "state", "action", "next state", "stage"
    counters = [_quantity(env, name).called_with(*things) for name in names]
    moves = table.mdp.transitions
    labels = state_labels(table.space, range(len(table.space)))
    amounts = np.zeros((moves.nnz, len(names)))
    for pair, state, action, stage in labelled_pairs(table.space):
        for entry in range(*moves.indptr[pair : pair + 2]):
            successor = labels[moves.indices[entry]]
            amounts[entry] = [count(state, action, successor, stage) for count in counters]
    return amounts


def _entries(actions: Any, outcomes: Any, staged: bool, state: Hashable, stage: int) -> list[Entry]:
    """Return every outcome of every action in a state, with any error put in the user's terms."""
    entries: list[Entry] = []
    trying: tuple[Any, ...] = ()
    try:
        feasible = list(actions(state, stage))
        if len(set(feasible)) < len(feasible):
            raise ValueError("an action is listed twice")
        for action in feasible:
            trying = (action,)
            listed = outcomes(state, action, stage)
            possible = [(action, float(p), to, float(r)) for p, to, r in listed if p != 0]
            if not possible:
                raise ValueError("the action has no possible outcome")
            hash(tuple(possible))
            entries += possible
    except InputError:
        raise
    except Exception as error:
        where = "".join(f", action {action!r}" for action in trying) + f", stage {stage}" * staged
        raise InputError(
            f"The model fails in state {state!r}{where}: {error} ({type(error).__name__}). "
            "Outcomes are (probability, next state, reward), with hashable states."
        ) from error
    return entries
