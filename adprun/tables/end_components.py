"""Where a model's actions can lead, and keep the process, whatever their probabilities."""

import numpy as np
from scipy.sparse import csgraph

from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled
from adprun.core.arrays import Bools, Ints, Sparse, group_argmax, owners
from adprun.numerics.graphs import steps_to
from adprun.tables.mdp import Mdp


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
    """The rule, with the actions of one that ends wherever it could never end itself."""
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
