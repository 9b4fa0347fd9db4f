"""A policy's paths as the columns of a table, with a row for each step."""

from collections.abc import Mapping
from functools import singledispatch
from typing import Any

import numpy as np

from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled, constant
from adprun.compiling.streams import Stream, branch, generator, uniform
from adprun.core.arrays import Array, Bools, Ints
from adprun.models.events import EventModel
from adprun.models.events.statement import Statement
from adprun.models.events.stepping import Events, weighed_row
from adprun.models.model import Model
from adprun.models.simulator import SimulatorData, begin, copy, draw
from adprun.policies.mixture import Mixture
from adprun.simulation.paths import Walks, walk
from adprun.simulation.sampling import score_stream

_IS_WEIGHED = constant()  # whether the chances of the events depend on the state


@singledispatch
def path_columns(policy: Any, model: Model, paths: int, steps: int, seed: int) -> dict[str, Any]:
    """Return the columns for some paths, which are the first of a score with this seed."""
    walks = walk(model, policy, paths, steps, score_stream(seed))
    path, step = np.nonzero(walks.actions >= 0)
    states = walks.states[path, step]
    is_last = np.diff(path, append=-1) != 0
    following = np.where(is_last[:, None], walks.ends[path], np.roll(states, -1, axis=0))
    # Under average reward a clock's step gives a rate, and a row shows an amount.
    ticks = model.clock if model.clock and model.criterion.kind == "average" else 1
    rewards = model.signed(walks.rewards[path, step]) / ticks
    columns = {
        "path": path,
        "step": step,
        "state": model.labels_of(states),
        **model.further_columns(states),
        "action": model.actions_of(walks.actions[path, step], walks.pairs[path, step]),
        **_event_column(model, walks, score_stream(seed)),
        "reward": rewards,
        "next_state": model.labels_of(following),
    }
    is_paid = walks.final.any() or callable(getattr(model.env, "terminal_reward", None))
    if is_paid and steps == model.criterion.horizon:
        columns["terminal_reward"] = model.signed(walks.final[path] * is_last)
    if model.clock and not model.duration:
        columns["time"] = step / model.clock
    for number, name in enumerate(model.quantities if model.can_count else ()):
        counting = model.counting(number, by_outcome=True)
        amounts = walk(counting, policy, paths, steps, score_stream(seed)).rewards[path, step]
        columns[measure_title(name, columns)] = counting.signed(amounts) / ticks
    return columns


def measure_title(name: str, columns: Mapping[str, Any]) -> str:
    """Return the title of a quantity's column, which must not take another column's place."""
    return f"measure.{name}" if name in columns else name


@path_columns.register
def _mixed_columns(
    policy: Mixture, model: Model, paths: int, steps: int, seed: int
) -> dict[str, Any]:
    """Return for each path the rows that it has under the table which its coin picks."""
    sides = policy.tossed(generator(seed, "coin").random(paths))
    by_side = [path_columns(table, model, paths, steps, seed) for table in policy.tables]
    rows = sorted(
        (path, row, side)
        for side, columns in enumerate(by_side)
        for row, path in enumerate(columns["path"])
        if sides[path] == side
    )
    return {name: [by_side[side][name][row] for _, row, side in rows] for name in by_side[0]}


def _event_column(model: Model, walks: Walks, root: Stream) -> dict[str, list[Any]]:
    """Return the event of each step that was taken, if the model is stepped by its events.

    Walks do not record them, but each path's stream gives them again. An idle tick has None.
    """
    simulator = model.simulator
    if not (isinstance(model.env, EventModel) and isinstance(simulator.params, Events)):
        return {}
    statement = Statement(model.env)
    law = statement.law
    events: Array = np.zeros((*walks.actions.shape, law.components), law.kind)
    is_idle = np.zeros(walks.actions.shape, bool)
    redraw = specialise(_redraw, {**simulator.code, _IS_WEIGHED: statement.varies})
    redraw(simulator.data, walks, root, root.copy(), simulator.blank(1)[0], events, is_idle)
    column = [
        None if is_idle[path, step] else law.shown(events[path, step], step)
        for path, step in zip(*np.nonzero(walks.actions >= 0), strict=True)
    ]
    return {"event": column}


@compiled
def _redraw(
    simulator: SimulatorData,
    walks: Walks,
    root: Stream,
    rng: Stream,
    start: Ints,
    events: Array,
    is_idle: Bools,
) -> None:
    """Draw the events of the walks again, as the path loop drew them."""
    params = simulator.params
    for path in range(len(events)):
        branch(rng, root, 2 * path)
        begin(simulator, rng, start)
        for time in range(events.shape[1]):
            action = walks.actions[path, time]
            if action < 0:
                break
            if _IS_WEIGHED:
                row = weighed_row(params, walks.states[path, time], time, action, rng)
                is_idle[path, time] = row < 0
                if params.duration:  # no tick falls at time 0, and the wait takes a draw
                    is_idle[path, time] |= time == 0
                    uniform(rng)
                copy(params.listed.values[row], events[path, time])
            else:
                draw(params, time, rng, events[path, time])
