"""End components, in which actions can keep the process for ever; and each as a single state."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled
from adprun.core.arrays import Bools, Floats, Ints, Sparse, group_argmax, offsets, owners
from adprun.exact.proved import ProvedValues, Task
from adprun.numerics.chains import steps_to
from adprun.tables.mdp import Mdp

STAY = -1


def links(mdp: Mdp, allowed: Bools) -> Sparse:
    """The moves between states that the allowed pairs can make."""
    return mdp.chain(allowed.astype(float)).transitions


def head_for(mdp: Mdp, allowed: Bools, targets: Bools) -> tuple[Ints, Bools]:
    """Action indices that approach the targets by allowed pairs, and the states that can get there.

    Of the pairs that might come a step closer, the one nearest on average is taken: a policy that
    arrives only in theory would make its linear system singular in practice.
    """
    distance = steps_to(links(mdp, allowed), targets)
    able = np.isfinite(distance)
    distance[~able] = mdp.states
    matrix = mdp.transitions
    pair = owners(matrix.indptr)
    closer = np.zeros(len(allowed), bool)
    closer[pair[distance[matrix.indices] < distance[mdp.owner[pair]]]] = True
    merit = np.where(closer & allowed, -(matrix @ distance), -np.inf)
    return group_argmax(merit, mdp.first_pair), able


def made_to_end(mdp: Mdp, action_indices: Ints, ending: Ints) -> Ints:
    """The policy, with the actions of one that ends wherever it could never end itself."""
    chain = mdp.chain(action_indices).transitions
    ends = np.isfinite(steps_to(chain, np.diff(chain.indptr) == 0))
    return np.where(ends, action_indices, ending)


def surviving_pairs(mdp: Mdp, allowed: Bools) -> Bools:
    """The allowed pairs after which some policy can keep to allowed pairs for certain."""
    surviving = allowed.copy()
    _drop_into_dead_ends(mdp, mdp.transitions.tocsc(), surviving, allowed)
    return surviving


def end_components(mdp: Mdp, allowed: Bools) -> tuple[Ints, Bools]:
    """The maximal sets of states in which the allowed pairs can circulate for ever.

    Returns each state's component (-1 for none) and the pairs that stay within theirs.
    Source: de Alfaro (1997).
    """
    matrix = mdp.transitions
    pair, incoming = owners(matrix.indptr), matrix.tocsc()
    source = mdp.owner[pair]
    moves = np.bincount(pair[matrix.indices != source], minlength=len(allowed)) > 0
    inside = allowed & (np.diff(matrix.indptr) > 0)
    while True:
        _drop_into_dead_ends(mdp, incoming, inside, inside & moves)
        count, component = csgraph.connected_components(links(mdp, inside), connection="strong")
        leaving = pair[inside[pair] & (component[source] != component[matrix.indices])]
        if len(leaving) == 0:
            break
        inside[leaving] = False
    alive = np.bincount(component[mdp.owner[inside]], minlength=count) > 0
    return np.where(alive, np.cumsum(alive) - 1, -1)[component], inside


def _drop_into_dead_ends(mdp: Mdp, incoming: Sparse, kept: Bools, ways_out: Bools) -> None:
    exits = np.bincount(mdp.owner[ways_out], minlength=mdp.states)
    first, pairs = incoming.indptr.astype(np.int64), incoming.indices.astype(np.int64)
    specialise(_cut_dead_ends)(first, pairs, mdp.owner, kept, exits, np.empty_like(exits))


@compiled
def _cut_dead_ends(
    first: Ints, incoming: Ints, owner: Ints, inside: Bools, exits: Ints, stack: Ints
) -> None:
    """Drop the pairs that lead into a state with no way out, and so on back.

    Without this, a chain of n states would need n searches for strong components.
    """
    height = 0
    for state in range(len(exits)):
        stack[height] = state
        height += exits[state] == 0
    while height > 0:
        height -= 1
        state = stack[height]
        for pair in incoming[first[state] : first[state + 1]]:
            if inside[pair] and owner[pair] != state:
                inside[pair] = False
                exits[owner[pair]] -= 1
                if exits[owner[pair]] == 0:
                    stack[height] = owner[pair]
                    height += 1


@dataclass(frozen=True, eq=False)
class Quotient:
    """Component c is node c. It keeps its members' ways out, and gains a pair that ends."""

    original: Mdp
    inside: Bools
    mdp: Mdp
    node: Ints  # of each original state
    origin: Ints  # the original of each pair, or STAY

    def stays(self, action_indices: Ints) -> Bools:
        """For each original state, whether this policy remains in its component for ever."""
        return self._chosen(action_indices) == STAY

    def task(self, task: Task) -> Task:
        """The same task, with the start law on the nodes."""
        if task.start is None:
            return task
        return replace(task, start=np.bincount(self.node, task.start, self.mdp.states))

    def spread(self, found: ProvedValues) -> ProvedValues:
        """The nodes' values, for each original state."""
        errors = np.broadcast_to(found.errors, found.values.shape)
        return ProvedValues(found.values[self.node], errors[self.node], found.settled)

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
    reward_error: Floats | float = 0.0,
) -> Quotient:
    """`stay` is the reward for remaining in each component, known to within `reward_error`."""
    count, alone = component.max() + 1, component < 0
    node = np.where(alone, count + np.cumsum(alone) - 1, component)
    nodes, kept = node.max() + 1, np.flatnonzero(~inside)
    owner = np.concatenate([node[mdp.owner[kept]], np.arange(count)])
    order = np.argsort(owner, kind="stable")
    merge = sparse.eye_array(nodes, format="csr")[node]
    rows = sparse.vstack([mdp.transitions[kept] @ merge, sparse.csr_array((count, nodes))], "csr")
    reward = np.concatenate([mdp.reward[kept], np.broadcast_to(stay, count)])
    reward_errors = np.concatenate([mdp.reward_errors[kept], np.broadcast_to(reward_error, count)])
    collapsed = Mdp(offsets(np.bincount(owner)), rows[order], reward[order], reward_errors[order])
    return Quotient(mdp, inside, collapsed, node, np.append(kept, np.full(count, STAY))[order])
