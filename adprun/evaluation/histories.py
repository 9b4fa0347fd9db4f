"""A policy's paths as the columns of a table, with a row for each step."""

from functools import singledispatch
from typing import Any

import numpy as np

from adprun.models.model import Model
from adprun.simulation.paths import walk
from adprun.simulation.sampling import score_stream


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
