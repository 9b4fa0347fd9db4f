"""The one sparse form that solvers work on: a row for each feasible state-action pair."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from adprun.core.arrays import Array, Floats, Ints, Sparse, group_argmax, owners


@dataclass(frozen=True, eq=False)
class Chain:
    """A Markov chain with a reward in each state: a decision process under one policy."""

    transitions: Sparse
    reward: Floats


@dataclass(frozen=True, eq=False)
class Mdp:
    """State s owns rows first_pair[s]:first_pair[s + 1]. An empty row ends the process."""

    first_pair: Ints
    transitions: Sparse
    reward: Floats

    @property
    def states(self) -> int:
        return len(self.first_pair) - 1

    @cached_property
    def owner(self) -> Ints:
        return owners(self.first_pair)

    @cached_property
    def terms(self) -> int:
        """The most successors of any pair, which sets the rounding error of a backup."""
        return int(np.diff(self.transitions.indptr).max())

    def action_values(self, values: Floats, discount: float = 1.0) -> Floats:
        return self.reward + discount * (self.transitions @ values)

    def greedy(self, values: Floats, discount: float = 1.0) -> Ints:
        return group_argmax(self.action_values(values, discount), self.first_pair)

    def chain(self, rule: Array) -> Chain:
        """Follow a rule: an action index for each state, or a probability for each pair."""
        if rule.dtype.kind != "f":
            rows = self.first_pair[:-1] + rule
            return Chain(self.transitions[rows], self.reward[rows])
        mix = sparse.csr_array((rule, np.arange(len(rule)), self.first_pair), copy=True)
        mix.eliminate_zeros()
        return Chain(mix @ self.transitions, mix @ self.reward)

    def with_reward(self, reward: Floats) -> "Mdp":
        return Mdp(self.first_pair, self.transitions, reward)


def only_choice(chain: Chain) -> Mdp:
    """The chain as a decision process with one action a state."""
    return Mdp(np.arange(len(chain.reward) + 1), chain.transitions, chain.reward)
