"""From a list of outcomes to a table: the one place where such lists are validated.

Taking over a sparse matrix that already has a row for each state-action pair.

Nothing is sorted entry by entry, and a clean matrix is not even copied. Whatever needs a note,
an error or a second thought is left to `build_table`, which gives the same table more slowly.

Steps of unequal length (a semi-Markov model) as steps of one length with the same optimum.

A long step becomes a short one that mostly stays put and earns less (Schweitzer, 1971). A step's
reward is earned at its start, and what follows it is discounted for its whole duration.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled
from adprun.core.arrays import (
    EPSILON,
    Array,
    Floats,
    Ints,
    Sparse,
    group_sum,
    largest,
    offsets,
    owners,
)
from adprun.core.environment import Criterion
from adprun.core.errors import InputError, note
from adprun.core.threads import in_parallel
from adprun.tables.backup import equal_shares
from adprun.tables.mdp import (
    LARGEST_REWARD,
    SILENT_SLACK,
    Labels,
    Mdp,
    PairOutcomes,
    PairRows,
    Table,
    cancellation,
    table_of,
)
from adprun.tables.space import Picked, Spelt

COLUMNS = ("state", "action", "successor", "probability", "reward")
RESCALED_SLACK = 0.015
FAIR = 4 * EPSILON  # a mean this much smaller than its terms is zero

SUMS_TO_ONE = 4 * EPSILON  # `Mdp.terms` allows for this much
MANY_ENTRIES = 20_000  # from here on, one compiled pass checks a matrix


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
    seen: Floats | None = None  # if the chances were counted, the observations of each entry's pair

    def blame(self, entry: int) -> str:
        state, action = self.state_names[self.state[entry]], self.action_names[self.action[entry]]
        where = f" ({self.origin(int(entry))})" if self.origin else ""
        return f"state {state!r}, action {action!r}{where}"

    def picked(self, entries: Ints) -> "Outcomes":
        columns: Any = {name: getattr(self, name)[entries] for name in COLUMNS}
        columns["seen"] = None if self.seen is None else self.seen[entries]
        origin = self.origin
        return replace(self, **columns, origin=(lambda k: origin(entries[k])) if origin else None)


def build_table(outcomes: Outcomes) -> Table:
    """Validate a transition list and put it in sparse form.

    Repeated successors add up. A state without entries is terminal, and the process starts in
    any other state with equal chance. An action that may earn an infinite reward is worth that.
    """
    _check_entries(outcomes)
    outcomes, first = _by_pair(outcomes)
    probability, shape = _normalised(outcomes, first), (len(first) - 1, len(outcomes.state_names))
    reward, reward_error = expected_reward(outcomes.reward, probability, first)

    def spread(weights: Floats) -> Sparse:
        places = outcomes.successor.astype(np.int32), first.astype(np.int32)
        matrix = sparse.csr_array((weights, *places), shape)
        matrix.sum_duplicates()
        return matrix

    earned = None
    if (outcomes.reward != np.repeat(reward, np.diff(first))).any():
        earned = spread(probability * np.where(probability > 0, outcomes.reward, 0.0)).data
    may_keep_outcomes = earned is not None or outcomes.seen is not None
    transitions = spread(probability.copy() if may_keep_outcomes else probability)  # it is reused
    if earned is not None:
        earned = np.divide(earned, transitions.data, out=earned, where=transitions.data > 0)
        earned = earned[transitions.data > 0]
    transitions.eliminate_zeros()
    rows = PairRows(transitions, outcomes.state[first[:-1]], outcomes.action[first[:-1]], reward)
    names = outcomes.state_names, outcomes.action_names
    labels = Labels(*names, outcomes.state_labels, outcomes.action_labels, outcomes.coordinates)
    table = table_of(rows, labels, reward_error, earned)
    merges_rewards = earned is not None and transitions.nnz < np.count_nonzero(probability)
    if merges_rewards or outcomes.seen is not None:
        return replace(
            table, unmerged=_unmerged(outcomes, first, probability).with_ends(table.space)
        )
    return table


def _unmerged(
    outcomes: Outcomes, first: Ints, chance: Floats, duration: Floats | None = None
) -> PairOutcomes:
    """Those that can happen, of entries in order of their pairs."""
    kept = chance > 0
    return PairOutcomes(
        first=offsets(kept)[first],
        successor=outcomes.successor[kept],
        chance=chance[kept],
        reward=outcomes.reward[kept],
        duration=None if duration is None else duration[kept],
        seen=None if outcomes.seen is None else outcomes.seen[first[:-1]],
    )


def _by_pair(outcomes: Outcomes) -> tuple[Outcomes, Ints]:
    """The entries in order of their pairs, and where each pair's begin.

    A state's actions keep the order in which they were first listed.
    """
    state, action = outcomes.state, outcomes.action
    changes = (state[1:] != state[:-1]) | (action[1:] != action[:-1])
    first = np.concatenate([[0], np.flatnonzero(changes) + 1, [len(state)]])
    width = np.int64(len(outcomes.action_names))
    keys = state[first[:-1]] * width + action[first[:-1]]  # sorting runs, not entries, is quicker
    pairs, seen_at, run_pair = np.unique(keys, return_index=True, return_inverse=True)
    run_pair = np.argsort(np.lexsort((seen_at, pairs // width)))[run_pair]
    if (np.diff(run_pair) > 0).all():
        return outcomes, first
    pair = np.repeat(run_pair.astype(np.int32), np.diff(first))
    return outcomes.picked(np.argsort(pair, kind="stable")), offsets(np.bincount(pair))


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


def _normalised(outcomes: Outcomes, first: Ints) -> Floats:
    total = np.add.reduceat(outcomes.probability, first[:-1])
    slack = np.abs(total - 1) - 1e-12  # a sum typed as 0.985 is within 0.015
    if (slack > RESCALED_SLACK).any():
        pair = int((slack > RESCALED_SLACK).argmax())
        raise InputError(
            f"The probabilities of {outcomes.blame(first[pair])} sum to {total[pair]:.6g}; "
            "they must sum to 1."
        )
    if count := np.count_nonzero(slack > SILENT_SLACK):
        pair = int(slack.argmax())
        note(
            f"Rescaled the probabilities of {count:,} state-action pair(s) to sum to 1. "
            f"The furthest off was {outcomes.blame(first[pair])}, at {total[pair]:.6g}."
        )
    totals = np.repeat(total, np.diff(first))
    return np.divide(outcomes.probability, totals, out=totals)


@np.errstate(invalid="ignore")  # a pair may have both infinities
def expected_reward(
    reward: Floats, probability: Floats, first: Ints
) -> tuple[Floats, Floats | float]:
    """The mean reward of each pair's run of entries, and its rounding.

    The mean is exact for a constant reward, and exactly zero for a fair bet. Under total reward,
    rounding dust on a cycle would otherwise pass for an unbounded gain.
    """
    if not probability.all():
        possible = probability > 0
        return expected_reward(reward[possible], probability[possible], offsets(possible)[first])
    least = np.minimum.reduceat(reward, first[:-1])
    if not (varies := least != np.maximum.reduceat(reward, first[:-1])).any():
        return least, 0.0
    earned = probability * reward
    mean = np.add.reduceat(earned, first[:-1])
    size = np.add.reduceat(np.abs(earned, out=earned), first[:-1])
    reward_error = cancellation(mean, size, np.diff(first) + 5)
    mean[np.abs(mean) < FAIR * size] = 0.0
    return np.where(varies, mean, least), reward_error if reward_error.any() else 0.0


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


def adopted(rows: PairRows, actions: Sequence[object]) -> Table | None:
    """None unless the rows are plainly sound. `actions` are their labels."""
    if (order := _feasible_in_order(rows)) is None:
        return None
    matrix = _stochastic(rows.transitions if isinstance(order, slice) else rows.transitions[order])
    rows = PairRows(matrix, rows.state[order], rows.action[order], rows.reward[order])
    if matrix is None or not largest(rows.reward) <= LARGEST_REWARD:
        return None
    states = range(matrix.shape[1])
    return table_of(rows, Labels(Spelt(states), list(map(str, actions)), states, actions))


def _feasible_in_order(rows: PairRows) -> Ints | slice | None:
    """By state. None if a pair comes twice or out of turn, or a state has only ruinous ones."""
    listed = rows.transitions.indptr[1:] > rows.transitions.indptr[:-1]
    feasible = listed & ~np.isinf(rows.reward)
    if feasible.all() and _are_in_order(rows.state, rows.action):
        return slice(None)
    if ((np.bincount(rows.state, listed) > 0) != (np.bincount(rows.state, feasible) > 0)).any():
        return None
    picked = np.flatnonzero(feasible)
    picked = picked[np.argsort(rows.state[picked], kind="stable")]
    is_sound = len(picked) and _are_in_order(rows.state[picked], rows.action[picked])
    return picked if is_sound else None


def _are_in_order(state: Ints, action: Ints) -> bool:
    same = state[1:] == state[:-1]
    return bool(((state[1:] > state[:-1]) | (same & (action[1:] > action[:-1]))).all())


def _stochastic(matrix: Sparse) -> Sparse | None:
    """With rows that sum to 1, and no zero or repeat. None if they are not near enough."""
    indices = map(np.ascontiguousarray, sparse.safely_cast_index_arrays(matrix))
    matrix = sparse.csr_array((np.ascontiguousarray(matrix.data), *indices), matrix.shape)
    slack, least, is_canonical = _surveyed(matrix)
    if not (least >= 0 and slack <= SILENT_SLACK):
        return None
    if slack > SUMS_TO_ONE:
        totals = np.repeat(group_sum(matrix.data, matrix.indptr), np.diff(matrix.indptr))
        matrix.data = np.divide(matrix.data, totals, out=totals)
    if least == 0 or not is_canonical:
        matrix = matrix.copy()  # the user's own arrays stay as they are
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    return matrix


def _surveyed(matrix: Sparse) -> tuple[float, float, bool]:
    """How far from 1 a row's sum can be, the least entry, and whether each row's columns rise."""
    if matrix.nnz < MANY_ENTRIES:
        slack = np.abs(group_sum(matrix.data, matrix.indptr) - 1).max()
        return slack, matrix.data.min(), matrix.has_canonical_format
    survey = partial(specialise(_survey), matrix.indptr, matrix.indices, matrix.data)
    found = in_parallel(lambda share: survey(*share), equal_shares(matrix.indptr, matrix.nnz))
    slacks, least, rising = zip(*found, strict=True)
    return max(slacks), min(least), all(rising)


@compiled
def _survey(
    bounds: Ints, columns: Ints, chances: Floats, first: int, last: int
) -> tuple[float, float, bool]:
    slack, least, rising = 0.0, np.inf, True
    for row in range(np.uint64(first), np.uint64(last)):
        k, total, previous = np.uint64(bounds[row]), 0.0, -1
        while k < np.uint64(bounds[row + np.uint64(1)]):
            total, least = total + chances[k], chances[k] if chances[k] < least else least
            rising, previous = rising & (columns[k] > previous), columns[k]
            k += np.uint64(1)
        slack = np.inf if np.isnan(total) else max(slack, abs(total - 1))
    return slack, least, rising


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
    steps = Mdp(mdp.first_pair, moves, scale * pace * mdp.reward, scale * pace * mdp.reward_error)
    in_order, first = _by_pair(outcomes)
    lasting = _by_pair(replace(outcomes, reward=duration))[0].reward
    chance = in_order.probability / group_sum(in_order.probability, first)[owners(first)]
    unmerged = _unmerged(in_order, first, chance, lasting).with_ends(table.space)
    space = replace(table.space, pace=np.where(live, pace, 1.0))
    return Table(space, steps, unmerged=unmerged), clock
