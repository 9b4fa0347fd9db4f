"""What each action is believed to be worth, at chosen worlds and stages.

The worth is the step's reward plus the fitted continuation value (see `continuation`). So it is the
policy's own belief, by which it acts, and has no proved error.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from adprun.core.errors import InputError, require_memory
from adprun.models.model import Model
from adprun.models.naming import in_order, matched
from adprun.policies.rows import Batch
from adprun.worlds.continuation import ContinuationPolicy
from adprun.worlds.model import world_of

BYTES_PER_ROW = 300


def worth_rows(
    policy: ContinuationPolicy, model: Model, given: Any, stages: Sequence[int]
) -> Batch:
    """Return a row for each allowed action, in each listed level, at each world and stage."""
    world = world_of(model)
    worlds = _worlds(given, model)
    levels = policy.values.levels.tolist()
    labels = model.simulator.action_labels
    count = len(worlds) * len(levels) * len(stages) * len(labels)
    require_memory(BYTES_PER_ROW * count, f"A table of {count:,} Q-values")
    states = np.array([world.joined(level, each) for each in worlds for level in levels], np.int64)
    names = model.labels_of(states)
    seen = list(map(world.label, states))

    columns: dict[str, list[Any]] = {key: [] for key in ("state", "world", "action", "q", "stage")}
    for stage in stages:
        worths = policy.action_worths(model, states, np.full(len(states), stage))
        rows, actions = np.nonzero(~np.isnan(worths))
        columns["state"] += [names[row] for row in rows]
        columns["world"] += [seen[row] for row in rows]
        columns["action"] += [labels[action] for action in actions.tolist()]
        columns["q"] += model.signed(worths[rows, actions]).tolist()
        columns["stage"] += [stage] * len(rows)
    return {
        key: column for key, column in columns.items() if key != "stage" or model.criterion.horizon
    }


def _worlds(given: Any, model: Model) -> list[Any]:
    """Return each of the worlds, from one, a sequence of them, or a DataFrame with a row each."""
    size = world_of(model).size
    names = model.names()[1]
    if hasattr(given, "columns"):
        given = given[matched(list(given.columns), names, "world=") or given.columns]
    elif size > 1:
        given = in_order(given, names, "world=")
    try:
        numbers = np.array(given, float, ndmin=1)
    except (TypeError, ValueError):
        numbers = np.zeros(0)
    is_many_bare = size == 1 and numbers.ndim == 1
    if not numbers.size or numbers.ndim > 2 or not (is_many_bare or numbers.shape[-1] == size):
        raise InputError(f"world= must be a world of {size} number(s), or a list of such worlds.")
    return list(numbers.reshape(-1, size))
