"""Collapsing each end component into one state, and carrying a policy back."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from adprun.core.arrays import Bools, Floats, Ints, group_argmax, offsets
from adprun.tables.end_components import head_for
from adprun.tables.mdp import Mdp

STAY = -1


@dataclass(frozen=True, eq=False)
class Quotient:
    """Component c is node c. It keeps its members' ways out, and gains a pair that ends."""

    original: Mdp
    inside: Bools
    mdp: Mdp
    node: Ints  # of each original state
    origin: Ints  # the original of each pair, or STAY

    def stays(self, action_indices: Ints) -> Bools:
        """For each original state, whether this rule remains in its component for ever."""
        return self._chosen(action_indices) == STAY

    def lift(self, action_indices: Ints, staying: Ints | None = None) -> Ints:
        """Walk within a component to the state that owns its way out, and take it."""
        original, chosen = self.original, self._chosen(action_indices)
        leaves = (chosen != STAY) & (original.owner[chosen] == np.arange(original.states))
        lifted = np.where(leaves, chosen - original.first_pair[:-1], 0)
        if not (leaves | (chosen == STAY)).all():
            lifted = np.where(leaves, lifted, head_for(original, self.inside, leaves)[0])
        staying = group_argmax(self.inside, original.first_pair) if staying is None else staying
        return np.where(chosen == STAY, staying, lifted)

    def _chosen(self, action_indices: Ints) -> Ints:
        return self.origin[self.mdp.first_pair[:-1] + action_indices][self.node]


def collapse(mdp: Mdp, component: Ints, inside: Bools, stay_reward: float | Floats) -> Quotient:
    count, alone = component.max() + 1, component < 0
    node = np.where(alone, count + np.cumsum(alone) - 1, component)
    nodes, kept = node.max() + 1, np.flatnonzero(~inside)
    owner = np.concatenate([node[mdp.owner[kept]], np.arange(count)])
    order = np.argsort(owner, kind="stable")
    merge = sparse.eye_array(nodes, format="csr")[node]
    rows = sparse.vstack([mdp.transitions[kept] @ merge, sparse.csr_array((count, nodes))], "csr")
    reward = np.concatenate([mdp.reward[kept], np.broadcast_to(stay_reward, count)])
    collapsed = Mdp(offsets(np.bincount(owner)), rows[order], reward[order])
    return Quotient(mdp, inside, collapsed, node, np.append(kept, np.full(count, STAY))[order])
