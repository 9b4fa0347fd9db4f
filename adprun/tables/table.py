"""A model written out in full, and the one place where such models are validated."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from adprun.core.arrays import EPSILON, Array, Floats, Ints, offsets
from adprun.core.errors import InputError, note
from adprun.tables.mdp import Mdp, cancellation
from adprun.tables.space import StateSpace

COLUMNS = ("state", "action", "successor", "probability", "reward")
SILENT_SLACK = 1e-6
RESCALED_SLACK = 0.015
FAIR = 4 * EPSILON  # a mean this much smaller than its terms is zero
LARGEST_REWARD = 1e100  # far enough from overflow for any sum or square that is taken later


@dataclass(frozen=True, eq=False)
class Table:
    space: StateSpace
    mdp: Mdp
    outcome_reward: Floats | None = None  # for each transition, where it depends on the successor

    def negated(self) -> "Table":
        outcomes = None if self.outcome_reward is None else -self.outcome_reward
        space = (
            self.space if self.space.final is None else replace(self.space, final=-self.space.final)
        )
        return Table(space, self.mdp.with_reward(-self.mdp.reward), outcomes)

    def starting_from(self, start: Floats) -> "Table":
        return replace(self, space=replace(self.space, start=start))

    def paying(self, final: Floats | None) -> "Table":
        """With a reward at the horizon for each state; among layers, for each identity."""
        if final is None:
            return self
        if np.isnan(final).any():
            raise InputError("A terminal reward must be a number, not NaN.")
        numbers = self.space.identities
        return replace(
            self, space=replace(self.space, final=final if numbers is None else final[numbers])
        )


class Numerals(Sequence[str]):
    """The names "0", "1", ... without storing them."""

    def __init__(self, count: int) -> None:
        self._numbers = range(count)

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, position: Any) -> Any:
        return str(self._numbers[position])


class Picked(Sequence[Any]):
    """Some items of a sequence, repeats allowed, without storing them."""

    def __init__(self, items: Sequence[Any], positions: Ints) -> None:
        self._items, self._positions = items, positions

    def __len__(self) -> int:
        return len(self._positions)

    def __getitem__(self, position: Any) -> Any:
        return self._items[self._positions[position]]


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
    state_labels: Sequence[Any] | None = None  # the user's own objects, if not the names
    action_labels: Sequence[Any] | None = None

    def blame(self, entry: int) -> str:
        state, action = self.state_names[self.state[entry]], self.action_names[self.action[entry]]
        where = f" ({self.origin(int(entry))})" if self.origin else ""
        return f"state {state!r}, action {action!r}{where}"

    def picked(self, entries: Ints) -> "Outcomes":
        columns: Any = {name: getattr(self, name)[entries] for name in COLUMNS}
        origin = self.origin
        return replace(self, **columns, origin=(lambda k: origin(entries[k])) if origin else None)


def build_table(outcomes: Outcomes) -> Table:
    """Validate a transition list and put it in sparse form.

    Repeated successors add up. A state without entries is terminal, and the process starts in
    any other state with equal chance. An action that may earn an infinite reward is worth that.
    """
    _check_entries(outcomes)
    states = len(outcomes.state_names)
    terminal = np.bincount(outcomes.state, minlength=states) == 0
    ends = np.flatnonzero(terminal)
    pair, first_pair, action_ids = _number_pairs(outcomes, ends)
    probability = _normalised(outcomes, pair)
    reward, doubt = expected_reward(outcomes.reward, probability, pair, len(action_ids))

    def spread(weights: Floats, at_ends: float) -> sparse.csr_array:
        rows = np.concatenate([pair, first_pair[ends]], dtype=np.int32)
        columns = np.concatenate([outcomes.successor, ends], dtype=np.int32)
        data = np.concatenate([weights, np.full(len(ends), at_ends)])
        return sparse.csr_array((data, (rows, columns)), shape=(len(action_ids), states))

    transitions = spread(probability, 1.0)
    outcome_reward = None
    if (outcomes.reward != reward[pair]).any():
        possible = transitions.data > 0
        earned = spread(probability * np.where(probability > 0, outcomes.reward, 0.0), 0.0).data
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
        state_labels=outcomes.state_labels,
        action_labels=None if outcomes.action_labels is None else [*outcomes.action_labels, None],
    )
    return Table(space, Mdp(first_pair, transitions, reward, doubt), outcome_reward)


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
        "reward": (np.abs(outcomes.reward) <= LARGEST_REWARD) | np.isinf(outcomes.reward),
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


def expected_reward(
    reward: Floats, probability: Floats, pair: Ints, pairs: int
) -> tuple[Floats, Floats | float]:
    """Each pair's mean reward, and its doubt.

    The mean is exact for a constant reward, and exactly zero for a fair bet. Under total reward,
    rounding dust on a cycle would otherwise pass for an unbounded gain.
    """
    possible, sample = probability > 0, np.zeros(pairs)
    sample[pair[possible]] = reward[possible]
    varies = np.bincount(pair[possible & (reward != sample[pair])], minlength=pairs) > 0
    if not varies.any():
        return sample, 0.0
    earned = probability * np.where(possible, reward, 0.0)
    mean, size = np.bincount(pair, earned, pairs), np.bincount(pair, np.abs(earned), pairs)
    doubt = cancellation(mean, size, np.bincount(pair, minlength=pairs) + 5)
    mean[np.abs(mean) < FAIR * size] = 0.0
    return np.where(varies, mean, sample), doubt if doubt.any() else 0.0


def build_staged_table(outcomes: Outcomes, stage: Ints, horizon: int, starts: Ints) -> Table:
    """The table in layers, from a transition list that gives each entry's stage.

    The `starts` are listed at stage 0 even if they have no entries. The process starts in any
    state that has some there, with equal chance.
    """
    count = len(outcomes.state_names)
    here = stage.astype(np.int64) * count + outcomes.state
    there = here - outcomes.state + count + outcomes.successor
    keys = np.unique(np.concatenate([here, there, starts]))
    stages, identities = np.divmod(keys, count)
    places = np.arange(count)[:, None] if outcomes.coordinates is None else outcomes.coordinates
    labels, origin = outcomes.state_labels, outcomes.origin
    layered = replace(
        outcomes,
        state=np.searchsorted(keys, here),
        successor=np.searchsorted(keys, there),
        state_names=Picked(outcomes.state_names, identities),
        state_labels=None if labels is None else Picked(labels, identities),
        coordinates=np.column_stack([places[identities], stages]),
        origin=origin or (lambda entry: f"stage {stage[entry]}"),
    )
    table = build_table(layered)
    first = table.space.start * (stages == 0)
    if not first.any():
        raise InputError("The model has no transitions at stage 0.")
    layers = offsets(np.bincount(stages, minlength=horizon + 1))
    space = replace(table.space, start=first / first.sum(), layers=layers, identities=identities)
    return replace(table, space=space)
