"""A user's own policy, as a function, a mapping, a sequence of actions or a table of rows."""

import json
from collections.abc import Callable, Mapping, Sequence
from functools import singledispatch
from itertools import repeat
from typing import Any

import numpy as np

from adprun.compiling.loops import Code
from adprun.core.arrays import Array, Floats, owners
from adprun.core.environment import Capability
from adprun.core.errors import InfeasibleError, InputError, note, require_memory
from adprun.core.settings import Natural, checked
from adprun.models.faults import first_line, users_line
from adprun.models.model import Model
from adprun.models.naming import matched
from adprun.models.purity import ASKED_AGAIN, require_steady
from adprun.policies.coded import FunctionPolicy, policy_signature
from adprun.policies.policy import Policy
from adprun.policies.stepping import TablePolicy
from adprun.tables.build import RESCALED_SLACK
from adprun.tables.space import action_labels, matching, plain_name, state_labels

TABULATED_STATES = 200_000  # beyond this, a simulator asks only for the states that it meets

_ABSENT = object()


@singledispatch
def given_policy(model: Model, given: Any, name: str = "") -> Policy:
    """Return a user's function, mapping, sequence or DataFrame as a policy for the model.

    `name` is where a function can be imported from again, which lets the policy be stored.
    """
    if not model.offers(Capability.SIMULATOR):
        raise InputError("The model has no simulator, so its policy must be a Solution.")
    if hasattr(given, "columns"):
        return _from_rows(given, model)
    if callable(given):
        return _from_function(given, model, name)
    if hasattr(given, "items"):
        return _from_entries({0: list(given.items())}, model)
    if isinstance(given, Sequence | np.ndarray) and not isinstance(given, str):
        return _from_sequence(given, model)
    raise InputError(
        "A policy is a Solution, a function of the state, a mapping from states to actions, a "
        f"sequence of actions or a DataFrame; not {type(given).__name__}."
    )


def _is_tabulated(model: Model) -> bool:
    if not model.offers(Capability.OWN_STEP):
        return True
    return not model.forms.restricted and model.fits(TABULATED_STATES)


def _from_function(function: Any, model: Model, name: str = "") -> Policy:
    signature = policy_signature(function, model)
    if not _is_tabulated(model):
        return FunctionPolicy(model, signature, name)
    choose, space = signature.called_with("state", "stage"), model.space
    policy = tabulated(model, choose, signature.takes("stage"))
    deciding = np.flatnonzero(np.diff(space.first_pair) > 1)[:: 1 + len(space) // ASKED_AGAIN]
    stages = np.zeros(len(space), int) if space.layers is None else owners(space.layers)
    questions = zip(state_labels(space, deciding), stages[deciding].tolist(), strict=True)
    require_steady(choose, list(questions), first_line(function))
    return policy


def tabulated(model: Model, choose: Callable[[Any, int], Any], staged: bool) -> TablePolicy:
    """Ask for each listed state's action, or for a mapping from actions to their chances."""
    space, rows = model.space, model.decision_stages if staged else 1
    require_memory(16 * rows * space.pairs, "A table of this policy")
    rules, first = np.zeros((rows, space.pairs)), space.first_pair.tolist()
    ids, action_id = space.pair_actions().tolist(), matching(action_labels(space))
    stages = owners(space.layers).tolist() if space.layers is not None else None
    omitted: dict[tuple[int, int], _OmittedError] = {}  # by row and position
    for position, state in enumerate(state_labels(space, range(len(space)))):
        pairs = slice(first[position], first[position + 1])
        feasible = ids[pairs]
        ended = space.terminal is not None and space.terminal[position]
        for row, rule in enumerate(rules):
            stage = stages[position] if stages else row
            try:
                chosen = _ABSENT if ended else _asked(choose, state, stage)
            except _OmittedError as error:
                chosen = _ABSENT
                omitted |= {(row, position): error} if len(feasible) > 1 else {}
            rule[pairs] = _chances(chosen, feasible, action_id, state)
    if omitted:
        _require_unvisited(model, rules, omitted)
    policy = TablePolicy(rules, space)
    return policy.most_likely() if np.isin(rules, (0, 1)).all() else policy


def _require_unvisited(model: Model, rules: Floats, omitted: Mapping[tuple[int, int], Any]) -> None:
    """A policy needs no action where it never goes from the start."""
    visited = TablePolicy(rules, model.space).visited(model)
    met = [(row, position) for row, position in omitted if visited[row, position]]
    starts = [(row, position) for row, position in met if not row and model.space.start[position]]
    if starts:
        raise InputError(f"{omitted[starts[0]]} The process may start there; see env.start.")
    if met:
        raise InputError(str(omitted[min(met)]))
    note(
        f"The policy has no action for {len({k for _, k in omitted}):,} state(s) that it never "
        "visits from the start. The first feasible action stands in there."
    )


def _asked(choose: Any, state: Any, stage: int) -> Any:
    try:
        return choose(state, stage)
    except InputError:
        raise
    except Exception as error:
        cause = f"{error} ({type(error).__name__})"
        raise InputError(
            f"The policy fails in state {state!r}: {cause}. See {users_line(error)}."
        ) from error


def _chances(chosen: Any, feasible: list[int], action_id: Any, state: Any) -> list[float]:
    if chosen is _ABSENT:
        return [1.0, *[0.0] * (len(feasible) - 1)]
    chances = [0.0] * len(feasible)
    for action, chance in chosen.items() if isinstance(chosen, Mapping) else [(chosen, 1.0)]:
        if action_id(action) in feasible:
            chances[feasible.index(action_id(action))] += chance
        elif chance:
            raise InfeasibleError(
                f"In state {state!r}, the policy takes action {action!r}, which is not feasible."
            )
    if not (min(chances) >= 0 and abs(sum(chances) - 1) <= RESCALED_SLACK):
        raise InputError(
            f"In state {state!r}, the policy's chances sum to {sum(chances):.6g}, not 1."
        )
    return [chance / sum(chances) for chance in chances]


class _OmittedError(InputError):
    """A mapping or a table has no entry for a state."""


def _from_entries(entries: Mapping[int, Sequence[tuple[Any, Any]]], model: Model) -> Policy:
    """The states and their actions at each stage; or under one key, at every stage."""
    finders = {stage: matching([state for state, _ in own]) for stage, own in entries.items()}
    staged = set(entries) != {0}
    if staged and model.criterion.kind != "finite":
        raise InputError("The policy has stages, so it needs a finite horizon.")

    def look_up(state: Any, stage: int = 0) -> Any:
        stage = stage if staged else 0
        if stage not in finders or (found := finders[stage](state)) is None:
            raise _OmittedError(
                f"The policy has no action for state {state!r}{f' at stage {stage}' * staged}."
            )
        return entries[stage][found][1]

    if _is_tabulated(model):
        return tabulated(model, look_up, staged)
    return EntriesPolicy(model, look_up if staged else lambda state: look_up(state), entries)


class EntriesPolicy(FunctionPolicy):
    """Some states' actions, on a model that is not listed whole."""

    kind = "entries"

    def __init__(self, model: Model, look_up: Any, entries: Mapping[int, Any]) -> None:
        super().__init__(model, policy_signature(look_up, model))
        self._entries = entries

    def compiled_form(self) -> tuple[Code, Any]:
        raise NotImplementedError("a mapping is looked up in Python")

    def arrays(self) -> dict[str, Any]:
        named = {
            stage: [list(map(plain_name, entry)) for entry in own]
            for stage, own in self._entries.items()
        }
        return {"entries": np.frombuffer(json.dumps(named).encode(), np.uint8)}

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], model: Model) -> Policy:
        stored = json.loads(arrays["entries"].tobytes())
        return _from_entries({int(stage): own for stage, own in stored.items()}, model)


def _from_sequence(actions: Any, model: Model) -> Policy:
    """An action for each state in the order of the list; or such a row for each stage."""
    space, horizon = model.space, model.criterion.horizon
    firsts = (
        np.arange(len(space))
        if space.identities is None
        else np.unique(space.identities, return_index=True)[1]
    )
    states = state_labels(space, firsts)
    by_stage = len(actions) == horizon and all(
        isinstance(row, list | np.ndarray) and len(row) == len(states) for row in actions
    )
    if chances := _as_chances(actions, len(states), model, by_stage):
        actions, by_stage = chances, False
    rows = [list(row) for row in actions] if by_stage else [list(actions)]
    if len(rows[0]) > len(states):
        raise InputError(
            f"The policy has {len(rows[0])} actions, but the model {len(states)} states."
        )
    return _from_entries(
        {k: list(zip(states, row, strict=False)) for k, row in enumerate(rows)}, model
    )


def _as_chances(rows: Any, states: int, model: Model, by_stage: bool) -> list[dict[Any, float]]:
    """From a matrix of states by actions. Whole numbers that can be read as actions are those."""
    labels = [label for label in action_labels(model.space) if label is not None]
    try:
        matrix = np.array(rows, float)
    except (TypeError, ValueError):
        return []
    are_actions = by_stage or any(isinstance(label, tuple) for label in labels)
    if matrix.shape != (states, len(labels)) or (are_actions and not (matrix % 1).any()):
        return []
    return [dict(zip(labels, row, strict=True)) for row in matrix.tolist()]


def _from_rows(frame: Any, model: Model) -> Policy:
    """The columns of policy.csv: state and action, and perhaps stage and probability."""
    columns = {str(title).strip().casefold(): frame[title].tolist() for title in frame.columns}
    count, states = len(frame), columns.get("state") or _named_states(frame, model)
    if "action" not in columns:
        return _from_rows(_unfolded(frame, states, columns.get("stage"), model), model)
    rows = zip(
        columns.get("stage", [0] * count),
        states,
        columns["action"],
        columns.get("probability", [None] * count),
        strict=True,
    )
    merged: dict[int, dict[str, tuple[Any, Any]]] = {}
    for stage, state, action, chance in rows:
        own, name = merged.setdefault(checked("stage", stage, Natural), {}), plain_name(state)
        if chance is not None:
            own.setdefault(name, (state, {}))[1][action] = checked("probability", chance, float)
        elif plain_name(own.setdefault(name, (state, action))[1]) != plain_name(action):
            raise InputError(f"The policy gives state {state!r} two actions, and no probabilities.")
    return _from_entries({stage: list(own.values()) for stage, own in merged.items()}, model)


def _named_states(frame: Any, model: Model) -> list[Any]:
    """Return the states in the columns that bear the coordinates' names; or else in the index."""
    names = model.names()[0]
    levels = [name for name in frame.index.names if name is not None]
    titles = [title for title in frame.columns if str(title).strip().casefold() != "action"]
    has_actions = len(titles) < len(frame.columns)
    if has_actions and (found := matched(titles, names, "The policy")):
        columns = [frame[title].tolist() for title in found]
    elif found := matched(levels, names, "The policy's index"):
        columns = [frame.index.get_level_values(level).tolist() for level in found]
    else:
        return frame.index.tolist()
    return list(zip(*columns, strict=True))


def _unfolded(frame: Any, states: list[Any], stages: list[Any] | None, model: Model) -> Any:
    """From a column of chances for each action to a row for each chance."""
    titles = [t for t in frame.columns if str(t).strip().casefold() not in ("state", "stage")]
    spelt = {str(label).casefold(): label for label in model.simulator.action_labels}
    find = matching(model.simulator.action_labels)
    actions = [t if find(t) is not None else spelt.get(str(t).strip().casefold()) for t in titles]
    if not titles or None in actions:
        raise InputError(
            "A policy's table needs the columns state and action, or a column of chances for each "
            f"action; not {list(frame.columns)}."
        )
    rows = [
        (stage, state, action, chance)
        for action, title in zip(actions, titles, strict=True)
        for stage, state, chance in zip(
            stages or repeat(0), states, frame[title].fillna(0), strict=False
        )
    ]
    return type(frame)(rows, columns=["stage", "state", "action", "probability"])
