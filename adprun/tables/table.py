"""A model written out in full, and the one place where such models are validated."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from adprun.core.arrays import Array, Floats, Ints, offsets
from adprun.core.errors import InputError, note
from adprun.tables.mdp import Mdp
from adprun.tables.space import StateSpace

SILENT_SLACK = 1e-6
RESCALED_SLACK = 0.015
LARGEST_REWARD = 1e100  # far enough from overflow for any sum or square that is taken later


@dataclass(frozen=True, eq=False)
class Table:
    space: StateSpace
    mdp: Mdp
    outcome_reward: Floats | None = None  # for each transition, where it depends on the successor

    def negated(self) -> "Table":
        outcomes = None if self.outcome_reward is None else -self.outcome_reward
        return Table(self.space, self.mdp.with_reward(-self.mdp.reward), outcomes)

    def starting_from(self, start: Floats) -> "Table":
        return replace(self, space=replace(self.space, start=start))


class Numerals(Sequence[str]):
    """The names "0", "1", ... without storing them."""

    def __init__(self, count: int) -> None:
        self._numbers = range(count)

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, position: Any) -> Any:
        return str(self._numbers[position])


@dataclass(frozen=True, eq=False)
class Outcomes:
    """A transition list: an entry for each outcome, in any order, repeats allowed."""

    state: Ints
    action: Ints
    successor: Ints
    probability: Floats
    reward: Floats
    state_names: Sequence[str]
    action_names: Sequence[str]
    coordinates: Array | None = None
    origin: Callable[[int], str] | None = None  # where an entry came from, such as "line 7"

    def blame(self, entry: int) -> str:
        state, action = self.state_names[self.state[entry]], self.action_names[self.action[entry]]
        where = f" ({self.origin(int(entry))})" if self.origin else ""
        return f"state {state!r}, action {action!r}{where}"


def build_table(outcomes: Outcomes) -> Table:
    """Validate a transition list and put it in sparse form.

    Repeated successors add up. A state without entries is terminal, and the process starts in
    any other state with equal chance.
    """
    _check_entries(outcomes)
    states = len(outcomes.state_names)
    terminal = np.bincount(outcomes.state, minlength=states) == 0
    ends = np.flatnonzero(terminal)
    pair, first_pair, action_ids = _number_pairs(outcomes, ends)
    probability = _normalised(outcomes, pair)
    reward = _expected_reward(outcomes.reward, probability, pair, len(action_ids))

    def spread(weights: Floats, at_ends: float) -> sparse.csr_array:
        rows = np.concatenate([pair, first_pair[ends]], dtype=np.int32)
        columns = np.concatenate([outcomes.successor, ends], dtype=np.int32)
        data = np.concatenate([weights, np.full(len(ends), at_ends)])
        return sparse.csr_array((data, (rows, columns)), shape=(len(action_ids), states))

    transitions = spread(probability, 1.0)
    outcome_reward = None
    if (outcomes.reward != reward[pair]).any():
        possible = transitions.data > 0
        earned = spread(probability * outcomes.reward, 0.0).data
        outcome_reward = earned[possible] / transitions.data[possible]
    transitions.eliminate_zeros()
    space = StateSpace(
        np.arange(states)[:, None] if outcomes.coordinates is None else outcomes.coordinates,
        first_pair,
        start=~terminal / (states - len(ends)),
        action_names=[*outcomes.action_names, ""],
        action_ids=action_ids,
        names=outcomes.state_names,
        terminal=terminal,
    )
    return Table(space, Mdp(first_pair, transitions, reward), outcome_reward)


def _number_pairs(outcomes: Outcomes, ends: Ints) -> tuple[Ints, Ints, Ints]:
    """Each entry's pair, each state's first pair and each pair's action.

    A state's actions keep the order in which they were first listed.
    """
    width = len(outcomes.action_names) + 1  # the last action is that of terminal states
    keys = np.concatenate(
        [outcomes.state * np.int64(width) + outcomes.action, (ends + 1) * width - 1]
    )
    changes = np.diff(keys, prepend=-1) != 0  # sorting runs, not entries, is far quicker
    pairs, seen_at, run_pair = np.unique(keys[changes], return_index=True, return_inverse=True)
    order = np.lexsort((seen_at, pairs // width))
    pair = np.argsort(order)[run_pair][np.cumsum(changes[: len(outcomes.state)]) - 1]
    return pair, offsets(np.bincount(pairs // width)), pairs[order] % width


def _check_entries(outcomes: Outcomes) -> None:
    if len(outcomes.state) == 0:
        raise InputError("The model has no transitions.")
    usable = {
        "probability": np.isfinite(outcomes.probability) & (outcomes.probability >= 0),
        "reward": np.abs(outcomes.reward) <= LARGEST_REWARD,
    }
    for name, fine in usable.items():
        if not fine.all():
            entry = int(fine.argmin())
            value = getattr(outcomes, name)[entry]
            raise InputError(f"In {outcomes.blame(entry)}, {value:g} cannot be a {name}.")


def _normalised(outcomes: Outcomes, pair: Ints) -> Floats:
    total = np.bincount(pair, outcomes.probability)[pair]
    slack = np.abs(total - 1) - 1e-12  # a sum typed as 0.985 is within 0.015
    if (slack > RESCALED_SLACK).any():
        entry = int((slack > RESCALED_SLACK).argmax())
        raise InputError(
            f"The probabilities of {outcomes.blame(entry)} sum to {total[entry]:.6g}; "
            "they must sum to 1."
        )
    if (slack > SILENT_SLACK).any():
        entry, count = int(slack.argmax()), len(np.unique(pair[slack > SILENT_SLACK]))
        note(
            f"Rescaled the probabilities of {count:,} state-action pair(s) to sum to 1. "
            f"The furthest off was {outcomes.blame(entry)}, at {total[entry]:.6g}."
        )
    return outcomes.probability / total


def _expected_reward(reward: Floats, probability: Floats, pair: Ints, pairs: int) -> Floats:
    """Means that are exact for a constant reward, and exactly zero for a fair bet.

    Under total reward, rounding dust on a cycle would otherwise pass for an unbounded gain.
    """
    anchor = np.zeros(pairs)
    anchor[pair[probability > 0]] = reward[probability > 0]
    mean = anchor + np.bincount(pair, probability * (reward - anchor[pair]), pairs)
    mean[np.abs(mean) <= 1e-15 * np.bincount(pair, probability * np.abs(reward), pairs)] = 0.0
    return mean
