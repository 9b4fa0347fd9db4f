"""What a policy is worth if the chances were only counted, and the true ones are unknown.

A *draw* is a model that the counts leave plausible. Each pair's chances are drawn from the
Dirichlet law with its counts. Logged rewards go with their observations, so this is also their
Bayesian bootstrap (Rubin, 1981). Draws are of two kinds, and the range covers both:

    spread   one more count is spread evenly over the states, for outcomes that were never seen
    plain    only what was seen can happen

The first kind guards against short logs. The second guards against the first, which pulls a large
table's rows toward states that they could never reach. To keep the rows sparse, the spread count
goes to a few random states, by stick-breaking (Sethuraman, 1994).

The policy is valued on each draw, and each is solved. A policy that was chosen on the same counts
looks better than it is (Smith and Winkler, 2006). That *optimism* is estimated by letting the draws
play the part of the counts: it is the mean of a draw's optimum, less its policy's value on the
counted model. The pessimistic end of the range is moved out by it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import sparse, special

from adprun.compiling.streams import generator
from adprun.core.arrays import Array, Floats, Ints, group_argmax, group_sum, offsets, owners
from adprun.core.environment import Forms
from adprun.core.errors import InputError
from adprun.core.monitor import Monitor, Progress
from adprun.exact.proved import Task
from adprun.exact.solving import optimal_values
from adprun.exact.valuation import DIRECT_STATES, policy_values
from adprun.models.model import Model
from adprun.tables.build import Outcomes, evened
from adprun.tables.mdp import Mdp, PairOutcomes, Table
from adprun.tables.space import StateSpace

# There are this many draws of each kind, as far as they have no more outcomes in all than this.
MOST_DRAWS = 400
FEWEST_DRAWS = 16
OUTCOMES = 1_000_000
# With fewer draws than this their own quantiles are too narrow, and a normal law's are used too.
ENOUGH_DRAWS = 200
# The spread count goes to this many states. The last gets an eighth of it, on average.
SPREAD_STATES = 4
# Each draw is solved to this share of the value, which is far within the range.
TOLERANCE = 1e-4
# A decision with fewer observations than this is pointed out.
FEW = 20
# The result lists at most this many decisions, the least observed first.
MOST_LISTED = 100_000


class _Findings(NamedTuple):
    """What some draws show, maximised. All but the last have an entry for each draw."""

    values: Floats  # of the policy
    optima: Floats
    trusted: Floats  # the value on the counted model of the draw's best policy
    choices: Ints  # (draws, states): that policy's first decisions

    def range(self) -> tuple[float, float]:
        """Return the ends of the 95% range of the policy's value."""
        optimism = max(0.0, float(np.mean(self.optima - self.trusted)))
        return -_upper(-self.values, 0.975) - optimism, _upper(self.values, 0.975)

    def greatest_gap(self) -> float:
        """Return the gap that 95% of the draws keep within; NaN if the optimum may be zero."""
        if np.quantile(self.optima, 0.025) <= 0 <= np.quantile(self.optima, 0.975):
            return np.nan
        return _upper((self.optima - self.values).clip(0) / np.abs(self.optima), 0.95)


def _upper(sample: Floats, share: float) -> float:
    """Return a number that one more draw stays below with this chance."""
    quantile = float(np.quantile(sample, share))
    if len(sample) >= ENOUGH_DRAWS:
        return quantile
    reach = special.stdtrit(len(sample) - 1, share) * math.sqrt(1 + 1 / len(sample))
    return max(quantile, float(sample.mean() + reach * sample.std(ddof=1)))


def doubt_from_counts(
    model: Model,
    branches: Sequence[tuple[float, Array]],
    value: float,
    seed: int,
    progress: Progress,
) -> dict[str, Any]:
    """Return a score's `data`, for a listed policy whose maximised value is known."""
    outcomes = model.outcomes()
    assert outcomes.seen is not None
    data: dict[str, Any] = dict.fromkeys(["value_low", "value_high", "gap_high"])
    data["observations"] = int(outcomes.seen.sum())
    shares = None
    try:
        spread, plain = _findings(model, branches, value, generator(seed, "counts"), progress)
    except InputError:  # such as a total that some draw makes unbounded
        data["unresolved"] = "some models that the counts allow have no finite value"
    else:
        ends = model.signed(np.array([*spread.range(), *plain.range(), value]))
        data |= {"value_low": float(ends.min()), "value_high": float(ends.max())}
        gap = np.max([spread.greatest_gap(), plain.greatest_gap()])
        if np.isfinite(gap) and not model.limits:  # the draws are solved without the limits
            data["gap_high"] = float(gap)
        shares = None if model.limits else spread.choices
    return data | _decisions(model, branches, shares) | {"untried": _untried(model.space)}


def _findings(
    model: Model,
    branches: Sequence[tuple[float, Array]],
    value: float,
    rng: Generator,
    tell: Progress,
) -> list[_Findings]:
    """Return what the spread draws show, and the plain ones.

    Small draws are solved many at a time, as one model whose parts never meet.
    """
    outcomes = model.outcomes()
    wanted = int(np.clip(OUTCOMES // len(outcomes.chance), FEWEST_DRAWS, MOST_DRAWS))
    copies = int(np.clip(DIRECT_STATES // 4 // len(model.space), 1, wanted))
    batches = math.ceil(wanted / copies)
    drawer = _Drawer(model, copies, rng)
    counted = drawer.counted()
    tolerance = TOLERANCE * max(1.0, abs(value))
    task = Task(tolerance, counted.space.start)

    def at_start(values: Floats) -> Floats:
        starts = np.flatnonzero(model.space.start)
        return model.space.start[starts] @ np.atleast_2d(values)[0].reshape(-1, copies)[starts]

    def worth(batch: Model, rules: Array, guess: Floats | None = None) -> Floats:
        return at_start(policy_values(batch, rules, guess, Monitor(), tolerance).values)

    found = []
    for number in range(2 * batches):
        batch = drawer.drawn(is_spread=number < batches)
        best, decisions = optimal_values(batch, task)
        decisions = np.atleast_2d(decisions)
        guess = best.values if model.criterion.kind == "discounted" else None
        by_side = [p * worth(batch, drawer.repeated(rules), guess) for p, rules in branches]
        values = np.sum(by_side, axis=0)
        trusted = worth(counted, decisions, guess)
        choices = decisions[0].reshape(-1, copies).T
        found.append(_Findings(values, at_start(best.values), trusted, choices))
        if not np.isfinite(found[-1][:3]).all():
            raise InputError("A draw has no finite value.")
        tell(number + 1, 2 * batches)
    kinds = found[:batches], found[batches:]
    return [_Findings._make(map(np.concatenate, zip(*kind, strict=True))) for kind in kinds]


class _Drawer:
    """Makes models that each hold several draws. State s of copy c is number s * copies + c."""

    def __init__(self, model: Model, copies: int, rng: Generator) -> None:
        self._model = model
        self._copies = copies
        self._rng = rng
        self._space = _interleaved(model.space, copies)
        self._effects = _RewardEffects.of(model.outcomes(), len(model.space))

        # For each pair of the new list: its state, and the pair that it is a copy of.
        self._state = owners(self._space.first_pair)
        places = np.arange(self._space.pairs) - self._space.first_pair[self._state]
        self._origin = model.space.first_pair[self._state // copies] + places

        original = model.outcomes()
        assert original.seen is not None
        self._seen = original.seen[self._origin]
        first = offsets(np.diff(original.first)[self._origin])
        self._pair = owners(first)
        entries = (
            original.first[self._origin][self._pair] + np.arange(first[-1]) - first[self._pair]
        )
        self._outcomes = PairOutcomes(
            first=first,
            successor=original.successor[entries] * copies + self._state[self._pair] % copies,
            chance=original.chance[entries],
            reward=original.reward[entries],
            duration=None if original.duration is None else original.duration[entries],
        )

    def repeated(self, rules: Array) -> Array:
        """Return a policy's rules for every copy."""
        return rules[:, self._origin] if rules.dtype.kind == "f" else rules.repeat(self._copies, 1)

    def counted(self) -> Model:
        return self._as_model(self._outcomes)

    def drawn(self, is_spread: bool) -> Model:
        outcomes = self._outcomes
        counts = outcomes.chance * self._seen.clip(1)[self._pair]
        reward = outcomes.reward
        if self._effects.noise:
            # The bootstrap misses this much of the variance of a mean of few rewards.
            missed = np.where(self._seen > 0, 2 / (self._seen.clip(1) * (self._seen + 1)), 0.0)
            shifts = self._effects.noise * np.sqrt(missed) * self._rng.standard_normal(len(missed))
            reward = reward + shifts[self._pair]
        weights = np.maximum(self._rng.standard_gamma(counts), 1e-12)
        outcomes = outcomes._replace(chance=weights, reward=reward)
        return self._as_model(self._with_spread(outcomes) if is_spread else outcomes)

    def _with_spread(self, outcomes: PairOutcomes) -> PairOutcomes:
        """Return the weighted outcomes, with a few more for each pair that was seen."""
        rng = self._rng
        pairs = np.flatnonzero(self._seen)
        left = rng.standard_exponential(len(pairs))[:, None] * np.ones(SPREAD_STATES)
        left[:, 1:] *= np.cumprod(rng.random((len(pairs), SPREAD_STATES - 1)), axis=1)
        weights = np.maximum(-np.diff(left, append=0.0), 1e-12).ravel()
        pairs = pairs.repeat(SPREAD_STATES)
        targets = self._targets(self._state[pairs] // self._copies)
        effects = self._effects
        added = PairOutcomes(
            first=outcomes.first,
            successor=targets * self._copies + self._state[pairs] % self._copies,
            chance=weights,
            reward=effects.of_pair[self._origin[pairs]] + effects.of_successor[targets],
            duration=None
            if outcomes.duration is None
            else outcomes.duration[outcomes.first[pairs]],
        )
        first = offsets(np.diff(outcomes.first) + SPREAD_STATES * (self._seen > 0))
        is_added = np.zeros(first[-1], bool)
        is_added[first[pairs] + np.arange(len(pairs)) % SPREAD_STATES] = True

        def joined(old: Any, new: Any) -> Any:
            if old is None:
                return None
            both = np.empty(len(is_added), old.dtype)
            both[is_added] = new
            both[~is_added] = old
            return both

        return PairOutcomes(first, *map(joined, outcomes[1:], added[1:]))

    def _targets(self, states: Ints) -> Ints:
        """Draw a successor for each state, evenly among those that make sense.

        With stages it is one of the next stage. Under average reward it is not an end, since any
        chance of one would decide the whole average.
        """
        space = self._model.space
        if space.layers is not None:
            stages = space.stages()[states]
            return self._rng.integers(space.layers[stages + 1], space.layers[stages + 2])
        is_barred = np.asarray(space.terminal) & (self._model.criterion.kind == "average")
        return self._rng.choice(np.flatnonzero(~is_barred), len(states))

    def _as_model(self, outcomes: PairOutcomes) -> Model:
        """Return the model whose outcomes have chances in proportion to these weights."""
        pair = owners(outcomes.first)
        chance = outcomes.chance / group_sum(outcomes.chance, outcomes.first)[pair]
        space = self._space
        clock = None
        if outcomes.duration is None:
            columns = outcomes.successor.astype(np.int32), outcomes.first.astype(np.int32)
            moves = sparse.csr_array((chance.copy(), *columns), (space.pairs, len(space)))
            moves.sum_duplicates()
            reward = group_sum(chance * outcomes.reward, outcomes.first)
            table = Table(space, Mdp(space.first_pair, moves, reward))
        else:
            table, clock = self._evened(outcomes._replace(chance=chance), pair)
        return Model(self._model.env, _forms=Forms(table=lambda: table, clock=lambda: clock))

    def _evened(self, outcomes: PairOutcomes, pair: Ints) -> tuple[Table, float]:
        assert outcomes.duration is not None
        space = self._space
        listed = Outcomes(
            state=self._state[pair],
            action=pair - space.first_pair[self._state[pair]],
            successor=outcomes.successor,
            probability=outcomes.chance,
            reward=outcomes.reward,
            state_names=[""] * len(space),
            action_names=[""] * int(np.diff(space.first_pair).max()),
        )
        live = np.flatnonzero(self._seen[pair])
        table, clock = evened(listed.picked(live), outcomes.duration[live], self._model.stated)
        return table.starting_from(space.start), clock


def _interleaved(space: StateSpace, copies: int) -> StateSpace:
    """Return a list that has each state so many times in a row, so that stages stay together."""

    def repeated(array: Any) -> Any:
        return None if array is None else array.repeat(copies, axis=0)

    numbers = np.tile(np.arange(copies), len(space))
    return replace(
        space,
        coordinates=repeated(space.coordinates),
        first_pair=offsets(repeated(np.diff(space.first_pair))),
        start=repeated(space.start) / copies,
        action_ids=None,
        names=None,
        state_labels=None,
        terminal=repeated(space.terminal),
        final=repeated(space.final),
        layers=None if space.layers is None else space.layers * copies,
        identities=None
        if space.identities is None
        else repeated(space.identities) * copies + numbers,
        pace=None,
    )


class _RewardEffects(NamedTuple):
    """Logged rewards as a part for the pair, a part for the successor, and noise.

    An outcome that was never seen gets the sum of the two parts, such as the cost of a failure.
    """

    of_pair: Floats
    of_successor: Floats
    noise: float  # a standard deviation

    @classmethod
    def of(cls, outcomes: PairOutcomes, states: int, rounds: int = 30) -> "_RewardEffects":
        """Fit the two parts by least squares, each in turn."""
        assert outcomes.seen is not None
        pair = owners(outcomes.first)
        counts = outcomes.chance * outcomes.seen[pair]
        reward = np.where(np.isfinite(outcomes.reward), outcomes.reward, 0.0)
        arrivals = np.bincount(outcomes.successor, counts, states).clip(1)
        of_pair = reward[outcomes.first[:-1]]
        of_successor = np.zeros(states)
        if (reward == of_pair[pair]).all():
            return cls(of_pair, of_successor, 0.0)
        for _ in range(rounds):
            rest = reward - of_successor[outcomes.successor]
            of_pair = group_sum(outcomes.chance * rest, outcomes.first)
            rest = reward - of_pair[pair]
            of_successor = np.bincount(outcomes.successor, counts * rest, states) / arrivals
        residuals = rest - of_successor[outcomes.successor]
        freedom = max(1.0, counts.sum() - np.count_nonzero(outcomes.seen) - states + 1)
        return cls(of_pair, of_successor, math.sqrt(counts @ residuals**2 / freedom))


def _decisions(
    model: Model, branches: Sequence[tuple[float, Array]], choices: Ints | None
) -> dict[str, Any]:
    """Return the policy's decisions, with how often each was seen, and is the best in a draw.

    They are those of its first step, and the likeliest where it tosses a coin.
    """
    space = model.space
    rule = max(branches, key=lambda branch: branch[0])[1][0]
    if rule.dtype.kind == "f":
        rule = group_argmax(rule, space.first_pair)
    pairs = space.first_pair[:-1] + rule
    seen = np.asarray(model.outcomes().seen)[pairs]
    live = np.flatnonzero(~np.asarray(space.terminal))
    states = live[np.argsort(seen[live], kind="stable")][:MOST_LISTED]
    actions = space.pair_actions()[pairs[states]].tolist()
    shares = [None] * len(states) if choices is None else (choices == rule).mean(0)[states].tolist()
    columns = {
        **_places(space, states),
        "action": [space.action_names[action] for action in actions],
        "observations": seen[states].astype(int).tolist(),
        "stays_best": shares,
    }
    return {"few": int(np.count_nonzero(seen[live] < FEW)), "decisions": _records(columns)}


def _untried(space: StateSpace) -> list[dict[str, Any]]:
    """Return each state in which some of the table's actions were never seen, with those."""
    ids = space.pair_actions()
    is_live = ~np.asarray(space.terminal)
    known = set(np.unique(ids[is_live[owners(space.first_pair)]]).tolist())
    states = np.flatnonzero(is_live & (np.diff(space.first_pair) < len(known)))
    states = states[: max(1, MOST_LISTED // len(known))]
    tried = (ids[space.first_pair[state] : space.first_pair[state + 1]] for state in states)
    missing = [[space.action_names[k] for k in sorted(known - set(each))] for each in tried]
    return _records({**_places(space, states), "actions": missing})


def _places(space: StateSpace, states: Ints) -> dict[str, list[Any]]:
    stages = {} if space.layers is None else {"stage": space.stages()[states].tolist()}
    return {"state": space.state_names(states), **stages}


def _records(columns: dict[str, Any]) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
