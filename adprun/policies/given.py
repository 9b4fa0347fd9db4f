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
from adprun.policies.batched import AgentPolicy, is_agent
from adprun.policies.coded import FunctionPolicy, policy_signature
from adprun.policies.policy import Policy
from adprun.policies.stepping import TablePolicy
from adprun.tables.build import RESCALED_SLACK
from adprun.tables.space import action_labels, matching, plain_name, state_labels

# Up to this many states a policy is made a table at once, which finds every fault in it. Beyond
# that, it is asked only about the states that paths meet.
TABULATED_STATES = 200_000

_ABSENT = object()  # in place of an action, where none is needed or given


@singledispatch
def given_policy(model: Model, given: Any, name: str = "") -> Policy:
    """Return a user's function, mapping, sequence or DataFrame as a policy for the model.

    `name` is where a function can be imported from again, which lets the policy be stored.
    """
    if not model.offers(Capability.SIMULATOR):
        raise InputError("The model has no simulator, so its policy must be a Solution.")
    if is_agent(given):
        return AgentPolicy(given, model)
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
    """Return whether a user's policy for this model is made a table at once."""
    if not model.offers(Capability.OWN_STEP):
        return True
    return not model.forms.restricted and model.may_list(TABULATED_STATES)


def _from_function(function: Any, model: Model, name: str = "") -> Policy:
    signature = policy_signature(function, model)
    if not _is_tabulated(model):
        return FunctionPolicy(model, signature, name)
    choose = signature.called_with("state", "stage")
    policy = tabulated(model, choose, signature.takes("stage"))
    # A function that draws at random would be frozen into a table, so some states are asked again.
    space = model.space
    some = np.flatnonzero(np.diff(space.first_pair) > 1)[:: 1 + len(space) // ASKED_AGAIN]
    stages = np.zeros(len(space), int) if space.layers is None else owners(space.layers)
    questions = zip(state_labels(space, some), stages[some].tolist(), strict=True)
    require_steady(choose, list(questions), first_line(function))
    return policy


def tabulated(model: Model, choose: Callable[[Any, int], Any], staged: bool) -> TablePolicy:
    """Return the table of a function that gives an action, or a mapping from actions to chances."""
    space = model.space
    rows = model.decision_stages if staged else 1
    require_memory(16 * rows * space.pairs, "A table of this policy")
    rules = np.zeros((rows, space.pairs))
    first = space.first_pair.tolist()
    ids = space.pair_actions().tolist()
    action_id = matching(action_labels(space))
    stages = owners(space.layers).tolist() if space.layers is not None else None
    omitted: dict[tuple[int, int], _OmittedError] = {}  # by row and position
    for position, state in enumerate(state_labels(space, range(len(space)))):
        pairs = slice(first[position], first[position + 1])
        feasible = ids[pairs]
        has_ended = space.terminal is not None and space.terminal[position]
        for row, rule in enumerate(rules):
            stage = stages[position] if stages else row
            try:
                chosen = _ABSENT if has_ended else _asked(choose, state, stage)
            except _OmittedError as error:
                chosen = _ABSENT
                if len(feasible) > 1:
                    omitted[row, position] = error
            rule[pairs] = _chances(chosen, feasible, action_id, state)
    if omitted:
        _require_unvisited(model, rules, omitted)
    policy = TablePolicy(rules, space)
    return policy.most_likely() if np.isin(rules, (0, 1)).all() else policy


def _require_unvisited(model: Model, rules: Floats, omitted: Mapping[tuple[int, int], Any]) -> None:
    """Refuse a policy that lacks an action where it can go. Anywhere else, that is only noted."""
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
    """Return the function's answer, with any error of its own put in the user's terms."""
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
    """Return the chance of each feasible action, given one action or a mapping to chances."""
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
    """Return a policy from each stage's (state, action) pairs. Stage 0's alone hold always."""
    finders = {stage: matching([state for state, _ in pairs]) for stage, pairs in entries.items()}
    staged = set(entries) != {0}
    if staged and model.criterion.kind != "finite":
        raise InputError("The policy has stages, so it needs a finite horizon.")

    def look_up(state: Any, stage: int = 0) -> Any:
        stage = stage if staged else 0
        if stage not in finders or (found := finders[stage](state)) is None:
            when = f" at stage {stage}" if staged else ""
            raise _OmittedError(f"The policy has no action for state {state!r}{when}.")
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
            stage: [list(map(plain_name, pair)) for pair in pairs]
            for stage, pairs in self._entries.items()
        }
        return {"entries": np.frombuffer(json.dumps(named).encode(), np.uint8)}

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], model: Model) -> Policy:
        stored = json.loads(arrays["entries"].tobytes())
        return _from_entries({int(stage): pairs for stage, pairs in stored.items()}, model)


def _from_sequence(actions: Any, model: Model) -> Policy:
    """Return a policy from an action for each state in the list's order, or such a row a stage."""
    space = model.space
    if space.identities is None:
        positions = np.arange(len(space))
    else:  # a state is listed once for each stage, and its first place counts
        positions = np.unique(space.identities, return_index=True)[1]
    states = state_labels(space, positions)
    by_stage = len(actions) == model.criterion.horizon and all(
        isinstance(row, list | np.ndarray) and len(row) == len(states) for row in actions
    )
    if chances := _as_chances(actions, len(states), model, by_stage):
        rows = [chances]
    else:
        rows = [list(row) for row in actions] if by_stage else [list(actions)]
    if len(rows[0]) > len(states):
        raise InputError(
            f"The policy has {len(rows[0])} actions, but the model {len(states)} states."
        )
    entries = {stage: list(zip(states, row, strict=False)) for stage, row in enumerate(rows)}
    return _from_entries(entries, model)


def _as_chances(rows: Any, states: int, model: Model, by_stage: bool) -> list[dict[Any, float]]:
    """Return each state's chances if the rows are a matrix of states by actions, or else nothing.

    Whole numbers that could also be read as actions are left to be read so.
    """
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
    """Return a policy from a DataFrame of state and action, and perhaps stage and probability."""
    columns = {str(title).strip().casefold(): frame[title].tolist() for title in frame.columns}
    states = columns.get("state") or _named_states(frame, model)
    if "action" not in columns:
        return _from_rows(_unfolded(frame, states, columns.get("stage"), model), model)
    rows = zip(
        columns.get("stage", [0] * len(frame)),
        states,
        columns["action"],
        columns.get("probability", [None] * len(frame)),
        strict=True,
    )
    # For each stage and each state's name: the state, and its action or its actions' chances.
    merged: dict[int, dict[str, tuple[Any, Any]]] = {}
    for stage, state, action, chance in rows:
        at_stage = merged.setdefault(checked("stage", stage, Natural), {})
        _, known = at_stage.setdefault(plain_name(state), (state, action if chance is None else {}))
        if chance is not None:
            known[action] = checked("probability", chance, float)
        elif plain_name(known) != plain_name(action):
            raise InputError(f"The policy gives state {state!r} two actions, and no probabilities.")
    return _from_entries({stage: list(found.values()) for stage, found in merged.items()}, model)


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
    """Return a DataFrame with a row for each chance, from one with a column for each action."""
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
