"""A model's whole declaration as arrays."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from adprun.core.arrays import Bools, Floats, Ints, largest
from adprun.core.criterion import Criterion
from adprun.core.errors import InputError
from adprun.decomposition.tables import PartTable, Setting, tabulate_part
from adprun.models.clock import Clock
from adprun.models.model import Model
from adprun.models.parts import Part, Parts


@dataclass(frozen=True, eq=False)
class Split:
    criterion: Criterion  # for a step
    tables: list[PartTable]
    links: list[str]
    limits: Floats
    equalities: Bools
    laws: Floats  # (laws, shared events), from stage 0; the last holds from then on
    shared: int | None  # its position in a state
    independent: bool
    within_horizon: bool  # whether a part lacks the states that the horizon leaves no time for
    merged: tuple[int, ...] = ()  # the declared parts that its first table is made of

    @property
    def work(self) -> int:
        return sum(table.work for table in self.tables)


def split_of(model: Model, within_horizon: bool = True) -> Split:
    declared = cast(Any, model.env).parts()
    if not (
        isinstance(declared, Parts)
        and declared.parts
        and all(isinstance(p, Part) for p in declared.parts)
    ):
        raise InputError("parts() must return an adprun.Parts, with a list of adprun.Part.")
    if model.criterion.kind == "total":
        raise InputError("Parts need a finite horizon, a discount or average reward.")
    starts, weights = _starts(model)
    used = [j for part in declared.parts for j in np.atleast_1d(part.coordinates)]
    if not all(-starts.shape[1] <= j < starts.shape[1] for j in [*used, declared.shared or 0]):
        raise InputError(f"A part's coordinates must be positions in a state of {starts.shape[1]}.")
    shared = None if declared.shared is None else declared.shared % starts.shape[1]
    laws = _laws(declared, model.criterion, starts, weights)
    limits = {**declared.at_most, **declared.exactly}
    clock = Clock.ticking_at(model.clock, model.stated) if model.clock else None
    setting = Setting(
        list(limits),
        laws,
        starts,
        weights,
        model.simulator.action_labels,
        model.criterion.horizon,
        (within_horizon and model.criterion.horizon) or np.inf,
        model.sign,
        clock,
    )
    tables = [tabulate_part(part, number, setting) for number, part in enumerate(declared.parts)]
    tables = [replace(t, coordinates=[j % starts.shape[1] for j in t.coordinates]) for t in tables]
    equalities = np.array([name in declared.exactly for name in limits], bool)
    return Split(
        model.criterion,
        tables,
        list(limits),
        np.array(list(limits.values()), float),
        equalities,
        laws,
        shared,
        declared.independent,
        within_horizon,
    )


def _starts(model: Model) -> tuple[Ints, Floats]:
    simulator = model.simulator
    return model.places(simulator.starts), simulator.start_weights


def _laws(declared: Parts, criterion: Criterion, starts: Ints, weights: Floats) -> Floats:
    """At stage 0 the shared event is the start's own."""
    if declared.shared is None or declared.shared_law is None:
        if (declared.shared, declared.shared_law) != (None, None):
            raise InputError("Parts need both shared and shared_law, or neither.")
        return np.ones((1, 1))
    later = np.array([declared.shared_law(t) for t in range(1, max(2, criterion.horizon))], float)
    events, others = starts[:, declared.shared], np.delete(starts, declared.shared, axis=1)
    if (
        later.min() < 0
        or largest(later.sum(axis=1) - 1) > 1e-6
        or not 0 <= events.min() <= events.max() < later.shape[1]
    ):
        raise InputError(
            "shared_law must give a chance for each shared event, and they must sum to 1."
        )
    joint = np.zeros((len(starts), later.shape[1]))
    np.add.at(joint, (np.unique(others, axis=0, return_inverse=True)[1].ravel(), events), weights)
    if not np.allclose(joint, np.outer(joint.sum(axis=1), joint.sum(axis=0))):
        raise InputError(
            "At the start, the shared event must be independent of the other coordinates."
        )
    return np.vstack([joint.sum(axis=0), later / later.sum(axis=1, keepdims=True)])
