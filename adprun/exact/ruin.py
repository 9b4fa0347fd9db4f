"""A model without the actions that may lead to a reward of minus infinity."""

from dataclasses import dataclass, replace

import numpy as np

from adprun.core.arrays import Array, Bools, Ints, group_max
from adprun.core.errors import InputError
from adprun.exact.components import surviving_pairs
from adprun.models.endings import DEAD_END
from adprun.models.model import Model
from adprun.tables.mdp import Table


@dataclass(frozen=True, eq=False)
class Spared:
    """Its states are those of the original. The doomed ones, where ruin is certain, end at once."""

    original: Model
    model: Model
    origin: Ints  # the original of each pair
    doomed: Bools

    def lift(self, decisions: Array) -> Array:
        """The same choices among the original's actions."""
        space = self.original.space
        if decisions.dtype.kind != "f":
            return self.origin[self.model.space.first_pair[:-1] + decisions] - space.first_pair[:-1]
        return np.bincount(self.origin, decisions, space.pairs)


def spared(model: Model) -> Spared:
    table, space = model.table, model.space
    safe = table.mdp.reward > -np.inf
    safe = surviving_pairs(table.mdp, safe) if model.criterion.discount else safe
    doomed = ~group_max(safe, space.first_pair)
    refuse_doomed_start(model, doomed)
    safe[space.first_pair[:-1][doomed]] = True
    origin = np.flatnonzero(safe)
    mdp = table.mdp.keeping(origin).stopped_at(doomed, staying=True)
    actions = space.pair_actions()
    ended = doomed if space.terminal is None else doomed | space.terminal
    kept = replace(
        space,
        first_pair=mdp.first_pair,
        action_ids=actions[origin],
        terminal=ended,
        dead_ends=None,
        pace=None,
    )
    return Spared(model, model.with_table(Table(kept, mdp)), origin, doomed)


def refuse_doomed_start(model: Model, doomed: Bools) -> None:
    """Raise an error if the process may start where no policy can avoid ruin."""
    ruin, dead_ends = "that", model.space.dead_ends
    if dead_ends is not None:
        (example,) = model.space.state_names([int(dead_ends.argmax())])
        ruin = f"{DEAD_END}, such as state {example}"
    refuse_start(model, doomed, f"is {model.signed(-np.inf):g}: no policy is sure to avoid {ruin}")


def refuse_start(model: Model, states: Bools, problem: str, advice: str = "") -> None:
    """Only a start whose own value is not finite is a reason to refuse a model."""
    starts = model.space.start > 0
    if (states & starts).any():
        (name,) = model.space.state_names([int((states & starts).argmax())])
        kind = {"finite": "finite-horizon"}.get(model.criterion.kind, model.criterion.kind)
        others = " Start elsewhere (env.start, for a table)." * bool((starts & ~states).any())
        raise InputError(
            f"The {kind} {'reward' if model.sign > 0 else 'cost'} from state {name!r} {problem}."
            f"{advice}{others}"
        )
