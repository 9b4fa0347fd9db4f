"""Whether a policy ends in a state that allows nothing, in a model that has not said it may."""

import numpy as np

from adprun.core.environment import Capability
from adprun.policies.policy import Valuation
from adprun.policies.stepping import TablePolicy
from adprun.simulation.paths import early_end, walk
from adprun.simulation.sampling import score_stream

MOST_OUTCOMES = 20_000_000  # beyond this, building a table costs more than the answer is worth
WALKS, WALK_STEPS = 100, 1_000  # that are taken instead


def listed_end(found: Valuation) -> str:
    """Return the name of such a state that a listed policy can reach, or an empty string."""
    model, policy = found.model, found.table
    if model is None or not isinstance(policy, TablePolicy):
        return ""
    ends = model.space.early_ends()
    if not ends.any():
        return ""
    if model.offers(Capability.MATRIX_FREE) and model.backup.work > MOST_OUTCOMES:
        steps = model.criterion.horizon or WALK_STEPS
        walks = walk(model, policy, WALKS, steps, score_stream(0))
        return early_end(model, walks.ends[walks.actions[:, -1] < 0])
    reached = np.flatnonzero(policy.visited(model).any(axis=0) & ends)
    return model.space.state_names(reached[:1])[0] if len(reached) else ""
