"""Steps of unequal length (a semi-Markov model) as steps of one length with the same optimum.

A long step becomes a short one that mostly stays put and earns less (Schweitzer, 1971). A step's
reward is earned at its start, and what follows it is discounted for its whole duration.
"""

import math
import warnings
from dataclasses import replace

import numpy as np
from scipy import sparse

from adprun.core.arrays import Floats, owners
from adprun.core.criterion import Criterion
from adprun.tables.mdp import Mdp
from adprun.tables.outcomes import Outcomes, build_table
from adprun.tables.table import Table


def evened(outcomes: Outcomes, duration: Floats, criterion: Criterion) -> tuple[Table, float]:
    """The table, and how many of its steps make a unit of time."""
    table, averaged = build_table(outcomes), criterion.kind == "average"
    mdp, live = table.mdp, ~np.asarray(table.space.terminal)[table.mdp.owner]
    with warnings.catch_warnings(action="ignore"):  # the same notes again
        lengths = build_table(
            replace(outcomes, reward=duration if averaged else criterion.discount**duration)
        )
    mean, moves = lengths.mdp.reward, mdp.transitions.copy()
    pair = owners(moves.indptr)
    if averaged:
        clock = 1 / mean[live].min()
        pace, scale = np.divide(1, clock * mean, np.zeros(len(mean)), where=live), clock
        moves.data *= pace[pair]
        staying = 1 - pace
    else:
        discount = max(mean[live].max(), np.finfo(float).tiny)
        clock, scale = -math.log(criterion.discount) * discount / (1 - discount), 1.0
        pace = live * (1 - discount) / (1 - mean)
        factors = mean[pair] if lengths.outcome_reward is None else lengths.outcome_reward
        moves.data *= (pace / discount)[pair] * factors
        staying = np.where(live, (1 - pace) / discount, 1.0)
    loops = np.arange(len(pace)), mdp.owner
    moves = moves + sparse.csr_array((staying.clip(0), loops), moves.shape)
    moves.eliminate_zeros()
    steps = Mdp(mdp.first_pair, moves, scale * pace * mdp.reward, scale * pace * mdp.doubt)
    return Table(replace(table.space, pace=np.where(live, pace, 1.0)), steps), clock
