"""Whether a policy ends in a state that allows nothing, in a model that has not said it may."""

import numpy as np

from adprun.core.environment import Capability
from adprun.policies.policy import Valuation
from adprun.policies.stepping import TablePolicy
from adprun.simulation.paths import early_end, walk
from adprun.simulation.sampling import score_stream

# Beyond this many outcomes, building a table costs more than the answer is worth. Some walks are
# taken instead; more and longer ones would find rarer ends.
MOST_OUTCOMES = 20_000_000
WALKS = 100
WALK_STEPS = 1_000


def listed_end(found: Valuation) -> str:
    """Return the name of such a state that a listed policy can reach, or an empty string."""
    model = found.model
    policy = found.table
    if model is None or not isinstance(policy, TablePolicy):
        return ""
    ends = model.space.early_ends()
    if not ends.any():
        return ""
    if model.offers(Capability.MATRIX_FREE) and model.backup.work > MOST_OUTCOMES:
        steps = model.criterion.horizon or WALK_STEPS
        walks = walk(model, policy, WALKS, steps, score_stream(0))
        has_stopped = walks.actions[:, -1] < 0
        return early_end(model, walks.ends[has_stopped])
    reached = np.flatnonzero(policy.visited(model).any(axis=0) & ends)
    return model.space.state_names(reached[:1])[0] if len(reached) else ""
