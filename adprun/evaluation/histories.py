"""A policy's paths as the columns of a table, with a row for each step."""

from functools import singledispatch
from typing import Any

import numpy as np

from adprun.compiling.streams import generator
from adprun.models.model import Model
from adprun.policies.mixture import Mixture
from adprun.simulation.paths import walk
from adprun.simulation.sampling import score_stream


@singledispatch
def path_columns(policy: Any, model: Model, paths: int, steps: int, seed: int) -> dict[str, Any]:
    """Return the columns for some paths, which are the first of a score with this seed."""
    walks = walk(model, policy, paths, steps, score_stream(seed))
    path, step = np.nonzero(walks.actions >= 0)
    states = walks.states[path, step]
    is_last = np.diff(path, append=-1) != 0
    following = np.where(is_last[:, None], walks.ends[path], np.roll(states, -1, axis=0))
    rewards = model.signed(walks.rewards[path, step])
    if model.clock and model.criterion.kind == "average":
        rewards = rewards / model.clock  # the simulator gives a rate, and a row shows an amount
    columns = {
        "path": path,
        "step": step,
        "state": model.labels_of(states),
        **model.further_columns(states),
        "action": model.actions_of(walks.actions[path, step], walks.pairs[path, step]),
        "reward": rewards,
        "next_state": model.labels_of(following),
    }
    if walks.final.any() and steps == model.criterion.horizon:
        columns["terminal_reward"] = model.signed(walks.final[path] * is_last)
    if model.clock:
        columns["time"] = step / model.clock
    return columns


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
