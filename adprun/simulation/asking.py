"""Asking a policy about many chosen states at once, such as the places of a grid.

Each is taken up as a path of one step, so the loop that scores the policy serves for this too.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from adprun.compiling.streams import stream
from adprun.core.arrays import Array, Floats, Ints, group_argmax, owners
from adprun.models.model import Model
from adprun.policies.gridded import CornerPolicy, GridPolicy
from adprun.policies.policy import Valuation
from adprun.policies.rows import MOST_ROWS, Batch, components_of, policy_rows
from adprun.policies.stepping import StepPolicy, TablePolicy
from adprun.simulation.origins import Origins
from adprun.simulation.paths import Plan, Walks, simulate_returns

# policy.csv is written if looking ahead from all its rows takes no more outcomes than this.
MOST_OUTCOMES = 5e7
# Where time is continuous, it has rows for this many times.
TIMES = 48


def actions_in(model: Model, policy: StepPolicy, states: Array, times: Ints) -> Ints:
    """Return the policy's action in each state, or -1 if none is allowed."""
    walks = Walks.at(model, times[:, None])
    origins = Origins(np.ascontiguousarray(states), np.array(times, np.int64), span=1)
    plan = Plan(int(times.max()) + 1)
    root = stream(0, "map")
    simulate_returns(model, policy, plan, len(states), root, walks=walks, origins=origins)
    return walks.actions[:, 0]


def table_at_places(policy: StepPolicy, listed: Model) -> TablePolicy:
    """Return a true model's policy as a table on its finite model.

    Where that has left the policy's action out, the nearest in number takes its place.
    """
    model, finite = listed.origin
    space = listed.space
    live = np.flatnonzero(~np.asarray(space.terminal))
    rules = []
    for phase in range(policy.period if space.layers is None else 1):
        stages = space.stages(phase)[live]
        chosen = np.zeros(len(space), np.int64)
        chosen[live] = actions_in(model, policy, finite.vectors(space.places[live], stages), stages)
        distances = np.abs(space.pair_actions() - chosen[owners(space.first_pair)])
        rules.append(group_argmax(-1.0 * distances, space.first_pair))
    return TablePolicy(np.array(rules), space)


def at_moments(model: Model, levels: Floats, moments: Array) -> tuple[Ints, Ints]:
    """Return the simulator's states and times, for some levels each at its stage or its time."""
    layout = model.simulator.layout
    if model.duration:
        return layout.vectors(np.column_stack([levels, moments])), np.zeros(len(levels), np.int64)
    return layout.vectors(levels), moments.astype(np.int64)


@policy_rows.register
def _greedy_rows(
    policy: GridPolicy, model: Model, found: Valuation | None, as_text: bool
) -> Iterator[Batch] | None:
    """Return a row for each place at each stage, with the grid's own value."""
    values = policy.values
    levels = values.mesh.coordinates(model.simulator.layout)
    moments: Any = np.arange(model.criterion.horizon or 1)
    if model.duration:
        moments = model.duration * np.arange(TIMES) / TIMES
    rows = len(levels) * len(moments)
    outcomes = rows * model.simulator.actions * policy.believed.outcomes
    if as_text and (rows > MOST_ROWS or outcomes > MOST_OUTCOMES):
        return None

    def batch(moment: Any) -> Batch:
        states, times = at_moments(model, levels, np.full(len(levels), moment))
        actions = actions_in(model, policy, states, times)
        live = actions >= 0
        worth = model.signed(values.in_rows(states[live], times[live], extends=False))
        is_relative = model.criterion.kind == "average"
        named = {"grid_bias": worth / (model.clock or 1)} if is_relative else {"grid_value": worth}
        moments = np.full(len(levels), moment)[live]
        return _batch(model, moments, states[live], actions[live], named, as_text)

    return map(batch, moments)


@policy_rows.register
def _corner_rows(
    policy: CornerPolicy, model: Model, found: Valuation | None, as_text: bool
) -> Iterator[Batch] | None:
    """Return a row for each thing that its table may do at a place."""
    rows, places, actions, chances = policy.entries
    if as_text and len(rows) > MOST_ROWS:
        return None
    moments = rows / policy.table.rows_a_time if model.duration else rows
    levels = policy.table.mesh.coordinates(model.simulator.layout)[places]
    states, _ = at_moments(model, levels, moments)
    return iter([_batch(model, moments, states, actions, {"probability": chances}, as_text)])


def _batch(
    model: Model,
    moments: Array,
    states: Ints,
    actions: Ints,
    more: dict[str, Floats],
    as_text: bool,
) -> Batch:
    simulator = model.simulator
    labels: Any = model.labels_of(states)
    if as_text:
        labels = [str(label[0] if len(label) == 1 else label) for label in labels]
    batch: Batch = {}
    if model.stated.kind == "finite" or moments.any():
        batch["time" if model.duration else "stage"] = moments.tolist()
    batch["state"] = labels
    named = {"action": simulator.action_names if as_text else simulator.action_labels}
    for name, values in components_of(simulator.action_labels).items():
        named[f"action.{name}"] = values
    batch |= {name: [values[k] for k in actions.tolist()] for name, values in named.items()}
    return batch | {name: column.tolist() for name, column in more.items()}
