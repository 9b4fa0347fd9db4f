"""Collapsing each end component into one state, and carrying a policy back."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from adprun.algos.exact.task import Task
from adprun.core.arrays import Bools, Floats, Ints, group_argmax, offsets
from adprun.tables.bounded import Bounded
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

    def task(self, task: Task) -> Task:
        """The same task, with the start law on the nodes."""
        if task.start is None:
            return task
        return replace(task, start=np.bincount(self.node, task.start, self.mdp.states))

    def spread(self, found: Bounded) -> Bounded:
        """The nodes' values, for each original state."""
        errors = np.broadcast_to(found.errors, found.values.shape)
        return Bounded(found.values[self.node], errors[self.node], found.settled)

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


def collapse(
    mdp: Mdp,
    component: Ints,
    inside: Bools,
    stay: Floats | float = 0.0,
    doubt: Floats | float = 0.0,
) -> Quotient:
    """`stay` is the reward for remaining in each component, known to within `doubt`."""
    count, alone = component.max() + 1, component < 0
    node = np.where(alone, count + np.cumsum(alone) - 1, component)
    nodes, kept = node.max() + 1, np.flatnonzero(~inside)
    owner = np.concatenate([node[mdp.owner[kept]], np.arange(count)])
    order = np.argsort(owner, kind="stable")
    merge = sparse.eye_array(nodes, format="csr")[node]
    rows = sparse.vstack([mdp.transitions[kept] @ merge, sparse.csr_array((count, nodes))], "csr")
    reward = np.concatenate([mdp.reward[kept], np.broadcast_to(stay, count)])
    doubts = np.concatenate([mdp.doubts[kept], np.broadcast_to(doubt, count)])
    collapsed = Mdp(offsets(np.bincount(owner)), rows[order], reward[order], doubts[order])
    return Quotient(mdp, inside, collapsed, node, np.append(kept, np.full(count, STAY))[order])
