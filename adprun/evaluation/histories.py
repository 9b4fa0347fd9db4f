"""A policy's paths as the columns of a table, with a row for each step."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial, singledispatch
from itertools import islice
from typing import Any

import numpy as np

from adprun.core.errors import InputError, PlacedError
from adprun.models.choices import Choices, as_plain, position_in
from adprun.models.events.interpreted import blamed_on
from adprun.models.events.laws import EventLaw
from adprun.models.events.statement import Statement
from adprun.models.model import Model
from adprun.simulation.paths import walk
from adprun.simulation.sampling import score_stream
from adprun.tables.space import matching


@singledispatch
def path_columns(policy: Any, model: Model, paths: int, steps: int, seed: int) -> dict[str, Any]:
    """They are the first paths of a score with this seed."""
    walks = walk(model, policy, paths, steps, score_stream(seed))
    path, step = np.nonzero(walks.actions >= 0)
    states, is_last = walks.states[path, step], np.diff(path, append=-1) != 0
    following = np.where(is_last[:, None], walks.ends[path], np.roll(states, -1, axis=0))
    rewards, labels = model.signed(walks.rewards[path, step]), model.simulator.action_labels
    columns = {
        "path": path,
        "step": step,
        "state": model.labels_of(states),
        "action": [labels[action] for action in walks.actions[path, step].tolist()],
        "reward": rewards / model.clock
        if model.clock and model.criterion.kind == "average"
        else rewards,
        "next_state": model.labels_of(following),
    }
    if walks.final.any() and steps == model.criterion.horizon:
        columns["terminal_reward"] = model.signed(walks.final[path] * is_last)
    if model.clock:
        columns["time"] = step / model.clock
    return columns


def replayed_columns(
    statement: Statement, act: Callable[[Any, int], Any], start: Any, events: Iterable[Any]
) -> dict[str, Any]:
    """One path in plain Python, with the events given. `act` takes a state and a stage."""
    law, labels, horizon = statement.law, statement.labels, statement.criterion.horizon
    position = partial(position_in, labels) if isinstance(labels, Choices) else matching(labels)
    rows, state = [], start
    for step, given in enumerate(islice(events, horizon or None)):
        stage = step if horizon else 0
        if (label := act(state, stage)) is None:
            break
        action, event = position(label), _as_event(law, given, step)
        assert action is not None
        with blamed_on(statement, state, stage, action, event):
            if statement.varies and not statement.call("chance", state, action, event, stage=stage):
                raise PlacedError(f"the event at step {step} has no chance there")
            following, reward = statement.moved(state, action, event, stage)
        rows.append((0, step, state, label, reward, following))
        state = following
    names = "path", "step", "state", "action", "reward", "next_state"
    columns = {name: [row[k] for row in rows] for k, name in enumerate(names)}
    if "terminal_reward" in statement.methods and len(rows) == horizon:
        paid = float(statement.call("terminal_reward", state))
        columns["terminal_reward"] = [0.0] * (horizon - 1) + [paid]
    return columns


def _as_event(law: EventLaw, given: Any, step: int) -> Any:
    """A recorded number need not be one that the law could draw."""
    if law.labels is not None and as_plain(given) in law.labels:
        return law.labels.index(as_plain(given))
    with suppress(TypeError, ValueError):
        values = np.array(given, float, ndmin=1)
        fits = values.shape == (law.components,) and np.isfinite(values).all()
        if law.labels is None and fits and (values.astype(law.kind) == values).all():
            return values.astype(law.kind) if law.is_vector else values.astype(law.kind).item()
    raise InputError(f"events[{step}] is {given!r}, which is not like those of events().")
