"""What `events()` returns, as arrays that compiled code can list and draw from.

Events that are words, or tuples whose entries depend on one another, are numbered, and the methods
are handed their labels. A continuous law is a fine table of its quantiles, drawn from by linear
interpolation. A multivariate normal is drawn as independent standard normals z, and the methods
are handed mean + F z, where F F' is the covariance.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from adprun.core.arrays import Array, Floats, Ints, offsets
from adprun.core.errors import InputError, note
from adprun.tables.mdp import SILENT_SLACK

# An endless tail is cut where this much chance is left, which goes to the last value that is kept.
# Less would list more events for every pair. `rare` weighs what is cut off.
TAIL = 1e-12
# One law may have this many values; and the joint events of all stages, this many numbers.
MOST_VALUES = 1_000_000
MOST_LISTED = 4_000_000
# A tail's end is first sought among this many values from the median, in one call to SciPy.
NEARBY = 64

# A continuous law has this many quantiles, evenly spaced in log-odds from one cut to the other.
# More would no longer fit the fast caches.
QUANTILES = 8_193
# That table's mean may differ from the law's by this share of its spread.
MEAN_SLACK = 1e-4
# If it differs by more, this many of its cells are halved, up to this many times.
HALVED_CELLS = 64
REFINEMENTS = 12


class Component(NamedTuple):
    """The law of one number of an event."""

    values: Array
    chances: Floats
    sides: tuple[int, ...] = ()  # on which its tail was cut: -1 below, 1 above
    source: Any = None  # the SciPy law, if so
    is_continuous: bool = False  # then each chance is spread from its value to the next

    def end(self, side: int) -> float:
        return float(self.values.max() if side > 0 else self.values.min())

    def beyond(self, side: int, distances: Ints) -> Floats:
        """Return the chances of the values so far past an end."""
        with np.errstate(all="ignore"):
            return np.asarray(self.source.pmf(self.end(side) + side * distances), float)


class JointEvents(NamedTuple):
    """The joint events. Those of stage t are rows first[t]:first[t + 1]."""

    first: Ints
    values: Array  # (events, components)
    chances: Floats


class Drawn(NamedTuple):
    """For drawing by inversion. Component c of stage t begins at first[t * components + c]."""

    first: Ints
    values: Array
    cumulative: Floats
    guide: Ints  # where to begin the search for a draw in each of n equal parts of [0, 1)


@dataclass(frozen=True, eq=False)
class EventLaw:
    """The independent components of an event, for each stage and action that they depend on."""

    stages: list[list[Component]]  # a single one if the law never changes; see `number`
    is_vector: bool
    rarest_first: bool = True  # in drawing, where that keeps the digits of small chances
    per_stage: int = 1  # one for each action, if the action decides which events can happen
    labels: Sequence[Any] | None = None  # if the values are only the events' numbers
    # With a multivariate normal, the event at a stage is mixing[stage] @ (1, *components).
    mixing: Floats | None = None

    @classmethod
    def of(cls, given: Sequence[Any], fixed: bool, per_stage: int = 1) -> Self:
        """Return the law of each thing that events() gave, `fixed` unless a method weighs it."""
        given = [_by_event(law) if fixed else _possible(law) for law in given]
        if not fixed or all(isinstance(law, Mapping) for law in given):
            events = dict.fromkeys(e for law in given if not isinstance(law, range) for e in law)
            if not all(isinstance(event, Real) for event in events):
                return cls._numbering(given, list(events), fixed, per_stage)
        if not fixed:
            return cls([[_evenly(law)] for law in given], False, per_stage=per_stage)
        if any(map(_is_joint_normal, (part for law in given for part in _parts_of(law)))):
            return cls._mixed(given)
        vectors = {_is_vector(law) for law in given}
        laws = list(map(_parts_of, given))
        made = {
            key: _component(part) for key, part in {id(p): p for ps in laws for p in ps}.items()
        }
        stages = [[made[id(part)] for part in parts] for parts in laws]
        if len(vectors) > 1 or len(set(map(len, stages))) > 1:
            raise InputError("events() must give the same number of laws at every stage.")
        return cls(stages, vectors.pop())

    @classmethod
    def _mixed(cls, given: Sequence[Any]) -> Self:
        """Return the law of events that hold a multivariate normal, alone or among others."""
        from scipy import linalg, stats

        standard = stats.norm()
        independent = []
        mixing = []
        for law in given:
            parts = _parts_of(law)
            means = [part.mean if _is_joint_normal(part) else [0.0] for part in parts]
            factors = [_factor(part.cov) if _is_joint_normal(part) else 1.0 for part in parts]
            mixing.append(np.column_stack([np.concatenate(means), linalg.block_diag(*factors)]))
            by_part = (
                [standard] * part.dim if _is_joint_normal(part) else [part] for part in parts
            )
            independent.append([component for some in by_part for component in some])
        return replace(cls.of(independent, fixed=True), mixing=np.array(mixing))

    @classmethod
    def _numbering(
        cls, given: Sequence[Any], labels: list[Any], fixed: bool, per_stage: int
    ) -> Self:
        """Return the law of events that are not numbers, as a law of their labels' places."""
        number = {label: k for k, label in enumerate(labels)}
        parts = [
            _component({number[event]: chance for event, chance in law.items()})
            if fixed
            else _evenly([number[event] for event in law])
            for law in given
        ]
        return cls([[part] for part in parts], False, per_stage=per_stage, labels=labels)

    @property
    def components(self) -> int:
        return len(self.stages[0])

    @property
    def most_events(self) -> int:
        return max(math.prod(len(part.values) for part in stage) for stage in self.stages)

    @property
    def can_be_listed(self) -> bool:
        count = self.most_events * len(self.stages)
        if self.per_stage > 1:
            count = sum(len(part.values) for (part,) in self.stages)
        return not self.is_continuous and count * self.components <= MOST_LISTED

    @property
    def is_continuous(self) -> bool:
        return any(part.is_continuous for stage in self.stages for part in stage)

    @property
    def has_alike_components(self) -> bool:
        return all(
            np.array_equal(part.values, first.values)
            and np.array_equal(part.chances, first.chances)
            for first, *others in self.stages
            for part in others
        )

    @property
    def is_staged(self) -> bool:
        return len(self.stages) > self.per_stage

    def number(self, stage: Any, action: Any) -> Any:
        """Return the place among `stages` of the law that holds there. It takes arrays too."""
        stage = np.minimum(stage, len(self.stages) // self.per_stage - 1)
        return stage * self.per_stage + np.maximum(action, 0) * (self.per_stage > 1)

    def rows(self, stage: int, action: int) -> slice:
        """Return the rows of `listed` that hold at a stage, under an action."""
        return slice(*self.listed.first[self.number(stage, action) :][:2])

    def value_of(self, event: Any, stage: int = 0) -> Any:
        """Return what the methods get for an event. A vector is a copy, which they may change."""
        if self.mixing is not None:
            return self.mixing[min(stage, len(self.mixing) - 1)] @ np.append(1.0, event)
        if self.labels is None:
            return event.copy() if self.is_vector else event
        return self.labels[event] if self.label_table is None else self.label_table[event].copy()

    def shown(self, components: Array, stage: int) -> Any:
        """Return a drawn event as a table shows it: a label, a number or a tuple of numbers."""
        if self.labels is not None:
            return self.labels[int(components[0])]
        if self.is_vector:
            return tuple(self.value_of(components, stage).tolist())
        return components[0].item()

    @cached_property
    def label_table(self) -> Array | None:
        """A row for each label, if they are vectors of numbers."""
        with suppress(ValueError):
            table = np.array(self.labels)
            if table.ndim == 2 and table.dtype.kind in "biuf":
                return table.astype(np.float64 if table.dtype.kind == "f" else np.int64)
        return None

    @cached_property
    def listed(self) -> JointEvents:
        """Every joint event with its chance; or none, if there are too many."""
        values: list[Array] = [np.zeros((0, self.components))]
        chances = [np.zeros(0)]
        for stage in self.stages if self.can_be_listed else ():
            places = np.indices([len(part.values) for part in stage]).reshape(len(stage), -1)
            picked = [
                (part.values[at], part.chances[at]) for part, at in zip(stage, places, strict=True)
            ]
            values.append(np.column_stack([each for each, _ in picked]))
            chances.append(np.prod([each for _, each in picked], axis=0))
        first = np.cumsum([len(each) for each in chances])
        return JointEvents(
            first, np.vstack(values).astype(self.kind, order="C"), np.concatenate(chances)
        )

    @cached_property
    def drawn(self) -> Drawn:
        return self.drawn_with([part.chances for part in self.in_drawing_order])

    @cached_property
    def in_drawing_order(self) -> list[Component]:
        parts = [part for stage in self.stages for part in stage]
        if not self.rarest_first:
            return parts
        return [part if part.is_continuous else _rarest_first(part) for part in parts]

    def drawn_with(self, chances: list[Floats]) -> Drawn:
        """Return the tables for drawing, with these chances for each of `in_drawing_order`."""
        parts = self.in_drawing_order
        first = offsets(np.array([len(part.values) for part in parts]))
        cumulative = [np.append(np.cumsum(of_part)[:-1], 1.0) for of_part in chances]
        guide = [
            begins + np.searchsorted(reached, np.arange(len(reached)) / len(reached))
            for begins, reached in zip(first, cumulative, strict=False)
        ]
        return Drawn(
            first=first,
            values=np.concatenate([part.values for part in parts]).astype(self.kind),
            cumulative=np.concatenate(cumulative),
            guide=np.concatenate(guide),
        )

    @cached_property
    def kind(self) -> type:
        whole = all((part.values % 1 == 0).all() for stage in self.stages for part in stage)
        return np.int64 if whole else np.float64

    def any_events(self, stages: Ints, rng: np.random.Generator, numbers: Any = None) -> Array:
        """Return an event for each law's number: the joint one so numbered, or any at all."""
        events: Array = np.zeros((len(stages), self.components), self.kind)
        for stage in np.unique(stages):
            rows = np.flatnonzero(stages == stage)
            left = None if numbers is None else numbers[rows]
            for column, part in zip(events.T, self.stages[stage], strict=True):
                if left is None:
                    # Half are likely ones, or a long tail would crowd them out.
                    chances = (part.chances + 1 / len(part.values)) / 2
                    places = rng.choice(len(chances), len(rows), p=chances)
                else:
                    left, places = np.divmod(left, len(part.values))
                column[rows] = part.values[places]
        return events

    def deepened(self, components: Sequence[int], distance: int) -> Self:
        """Return the law with so many more values in each cut tail of these components."""

        def deeper(number: int, part: Component) -> Component:
            if number not in components or not part.sides:
                return part
            ends = (part.end(side) + side * distance * (side in part.sides) for side in (-1, 1))
            return _normalised(_between(part.source, *ends))

        stages = [[deeper(*numbered) for numbered in enumerate(parts)] for parts in self.stages]
        return replace(self, stages=stages)

    def note_cuts(self) -> None:
        if cut := [part for stage in self.stages for part in stage if part.sides]:
            low = min(p.values.min() for p in cut)
            high = max(p.values.max() for p in cut)
            note(f"Events were cut to {low:g} to {high:g}; the rest has a chance below {TAIL:g}.")


def _is_vector(law: Any) -> bool:
    return isinstance(law, list | tuple | np.ndarray) and len(law) > 0 and not np.isscalar(law[0])


def _parts_of(law: Any) -> list[Any]:
    return list(law) if _is_vector(law) else [law]


def _is_joint_normal(law: Any) -> bool:
    return type(law).__name__ == "multivariate_normal_frozen"


def _factor(covariance: Floats) -> Floats:
    """Return an F with F F' equal to the covariance, which may be singular."""
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        variances, directions = np.linalg.eigh(covariance)
        return directions * np.sqrt(variances.clip(0))


def _by_event(law: Any) -> Any:
    """Return a pandas Series of chances as a mapping, and anything else as it is."""
    is_series = hasattr(law, "iloc") and law.ndim == 1
    if is_series and (law.index.nlevels > 1 or law.index.dtype.kind in "biuf"):
        return law.groupby(level=list(range(law.index.nlevels))).sum().to_dict()
    return law


def _possible(law: Any) -> Any:
    """Return the events that a method gives chances to. A list of ranges means its product."""
    is_collection = isinstance(law, Iterable) and not isinstance(law, Mapping | str)
    events: Any = law if isinstance(law, range) else list(law) if is_collection else []
    if events and all(isinstance(part, range) for part in events):
        if math.prod(map(len, events)) > MOST_LISTED:
            raise InputError(f"events() gives over {MOST_LISTED:,} events, and each is weighed.")
        events = list(product(*events))
    elif not isinstance(events, range):
        events = [tuple(e) if isinstance(e, list | np.ndarray) else e for e in events]
    are_chances = all(isinstance(e, float) for e in events) and math.isclose(sum(events), 1)
    if not events or are_chances or any(hasattr(event, "cdf") for event in events[:1]):
        raise InputError(
            "With chance() or rate(), events() must return a range, a list of ranges, or a list of "
            f"the events that can happen; not {law!r:.60}."
        )
    if len(set(events)) < len(events):
        raise InputError("events() gives the same event twice.")
    return events


def _evenly(events: Sequence[Any]) -> Component:
    return Component(np.array(events), np.full(len(events), 1 / len(events)))


def _rarest_first(part: Component) -> Component:
    order = np.argsort(part.chances, kind="stable")
    return Component(part.values[order], part.chances[order])


def _is_continuous(law: Any) -> bool:
    """Return whether a SciPy law is. Its newer classes have a pdf and a pmf, whichever they are."""
    kinds = {kind.__name__ for kind in type(law).__mro__}
    if "Mixture" in kinds and hasattr(law, "components"):
        return all(map(_is_continuous, law.components))
    return "ContinuousDistribution" in kinds or (hasattr(law, "pdf") and not hasattr(law, "pmf"))


def _component(law: Any) -> Component:
    if _is_continuous(law):
        return _from_density(law)
    if hasattr(law, "pmf"):
        part = _from_scipy(law)
    elif isinstance(law, range):
        raise InputError("events() returns a range, so the model needs chance() or rate().")
    else:
        part = _from_chances(law)
    if not (part.chances.min(initial=0) >= 0 and abs(part.chances.sum() - 1) <= SILENT_SLACK):
        raise InputError(
            f"The chances from events() sum to {part.chances.sum():.6g}; "
            "none may be negative, and they must sum to 1."
        )
    return _normalised(part)


def _normalised(part: Component) -> Component:
    possible = part.chances > 0
    chances = part.chances[possible] / part.chances.sum()
    return part._replace(values=part.values[possible], chances=chances)


def _from_chances(law: Any) -> Component:
    law = _by_event(law)
    try:
        chances = np.array(list(law.values()) if isinstance(law, Mapping) else law, float)
        values = np.array(list(law), float) if isinstance(law, Mapping) else np.arange(len(law))
        if chances.ndim == values.ndim == 1:
            return Component(values, chances)
    except (TypeError, ValueError):
        pass
    raise InputError(
        "events() must return a SciPy law such as scipy.stats.poisson(4), a sequence of chances, a "
        f"mapping from events to chances, or a list of those; not {type(law).__name__}."
    )


def _from_density(law: Any) -> Component:
    """Return a continuous law as a table of quantiles, fine enough to keep its mean."""
    if hasattr(law, "dim") or hasattr(law, "cov"):
        raise InputError(
            "The only joint law that events() takes is scipy.stats.multivariate_normal(mean, cov). "
            "For another, give a list of independent laws, and combine them in the model."
        )
    _support(law)
    odds = np.linspace(np.log(TAIL), 0, QUANTILES // 2 + 1)
    tails = np.exp(odds) / (1 + np.exp(odds))
    below, above = (law.ppf, law.isf) if hasattr(law, "ppf") else (law.icdf, law.iccdf)
    values = np.concatenate([below(tails), above(tails[-2::-1])])
    chances = np.concatenate([np.diff(tails), np.diff(tails)[::-1], [2 * TAIL]])
    for _ in range(REFINEMENTS):
        if _keeps_mean(law, values, chances):
            return Component(values, chances, is_continuous=True)
        values, chances = _refined(below, values, chances)
    raise InputError(
        "events() returns a continuous law whose tail is too heavy to simulate, or which has no "
        "mean. Cut it: scipy.stats has truncated laws such as truncpareto, and takes others as in "
        "truncate(make_distribution(scipy.stats.t)(df=1), -50, 50)."
    )


def _keeps_mean(law: Any, values: Floats, chances: Floats) -> bool:
    middles = np.append((values[:-1] + values[1:]) / 2, values[-1])
    mean = chances @ middles
    return bool(abs(mean - law.mean()) <= MEAN_SLACK * (chances @ np.abs(middles - mean)))


def _refined(
    quantile: Callable[[Floats], Floats], values: Floats, chances: Floats
) -> tuple[Floats, Floats]:
    """Return the table with its widest cells halved.

    Where a law has a gap, as a histogram with an empty bin has, a cell spreads its chance across
    it.
    """
    wide = np.sort(np.argsort(np.diff(values) * chances[:-1])[-HALVED_CELLS:])
    halves = chances.copy()
    halves[wide] /= 2
    middles = quantile(TAIL + (np.cumsum(chances) - chances)[wide] + halves[wide])
    middles = np.clip(middles, values[wide], values[wide + 1])
    return np.insert(values, wide + 1, middles), np.insert(halves, wide + 1, halves[wide])


def _support(law: Any) -> tuple[float, float]:
    try:
        low, high = (float(end) for end in law.support())
    except (TypeError, AttributeError):
        raise InputError(
            "events() needs one law of a number with its parameters, such as poisson(4)."
        ) from None
    if np.isnan(low) or np.isnan(high):
        raise InputError("events() returns a SciPy law whose parameters are not valid.")
    return low, high


def _from_scipy(law: Any) -> Component:
    """Return a discrete SciPy law, with any endless tail cut."""
    low, high = _support(law)
    if hasattr(sampled := getattr(law, "dist", law), "xk"):
        return Component(sampled.xk + (low - sampled.xk.min()), np.asarray(sampled.pk, float))
    middle = float(law.median())
    first = low if low > -np.inf else _tail_end(lambda k: law.cdf(k - 1), middle, -1)
    return _between(law, first, high if high < np.inf else _tail_end(_above(law), middle, 1))


def _above(law: Any) -> Any:
    return getattr(law, "sf", None) or law.ccdf  # as SciPy's newer classes call it


def _between(law: Any, first: float, last: float) -> Component:
    """Return a discrete law's values in a range, with each tail moved to the nearest end."""
    if last - first >= MOST_VALUES:
        raise InputError(f"events() returns a law with over {MOST_VALUES:,} values; cut its tail.")
    values = np.arange(first, last + 1)
    low, high = law.support()
    chances = np.array(law.pmf(values), float)
    # Far out, a tail that SciPy finds by subtraction is mere rounding.
    for end, tail in ((0, law.cdf(first - 1)), (-1, _above(law)(last))):
        chances[end] += tail if chances[end] > TAIL**1.5 else 0.0
    return Component(values, chances, (-1,) * bool(first > low) + (1,) * bool(last < high), law)


def _tail_end(beyond: Callable[[Any], Any], middle: float, direction: int) -> float:
    """Return the first value from the middle with a negligible chance beyond it."""
    nearby = middle + direction * np.arange(NEARBY)
    is_negligible = np.asarray(beyond(nearby)) < TAIL
    if is_negligible.any():
        return float(nearby[is_negligible.argmax()])
    # Double the distance until it is far enough, and then bisect.
    near = -1
    far = 1
    while far < MOST_VALUES * 2 and beyond(middle + direction * far) >= TAIL:
        near = far
        far *= 2
    while far - near > 1:
        half = (near + far) // 2
        if beyond(middle + direction * half) >= TAIL:
            near = half
        else:
            far = half
    return middle + direction * far
