"""From the setting `algo.features` to features of a model: a matrix, or computed on the fly."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from adprun.compiling.loops import Code, compiled
from adprun.core.arrays import Array, Bools, Floats, Ints, offsets, owners
from adprun.core.environment import Capability
from adprun.core.errors import InputError, either, require_memory
from adprun.core.settings import imported
from adprun.features import (
    DEGREES,
    Features,
    FeatureSet,
    LookAhead,
    dense,
    evaluate_terms,
    polynomial,
    write_features,
)
from adprun.features.products import ProductFeatures, compiled_features, feature_matrix
from adprun.models.model import LISTED_STATES, Model
from adprun.models.simulator import copy
from adprun.models.table_simulator import finished_states
from adprun.tables.index import StateIndex, locate, locate_all

# By default a model with at most this many states gets a feature for each, which loses nothing.
ONE_HOT_STATES = 64


@dataclass(frozen=True, eq=False)
class ListedFeatures:
    """Features as a matrix over the listed states. Looking ahead uses the model's table."""

    model: Model
    matrix: Any  # (states, features); dense or sparse

    @property
    def count(self) -> int:
        return int(self.matrix.shape[1])

    def at(self, states: Array, time: int = 0) -> Any:
        return self.matrix[locate_all(self.model.index, states, time)]

    def ahead(self, states: Array, time: int = 0) -> LookAhead:
        mdp = self.model.table.mdp
        positions = locate_all(self.model.index, states, time)
        first = offsets(np.diff(mdp.first_pair)[positions])
        owner = owners(first)
        pairs = mdp.first_pair[positions][owner] + np.arange(len(owner)) - first[owner]
        return LookAhead(owner, mdp.reward[pairs], mdp.transitions[pairs] @ self.matrix)

    def stage_values(self, stage: int, weights: Floats) -> Floats:
        """Return a stage's fitted values, with the terminal reward where a path has ended."""
        space = self.model.space
        criterion = self.model.criterion
        final = np.zeros(len(space)) if space.final is None else space.final
        if stage == criterion.horizon:
            return final
        waiting = criterion.discount ** (criterion.horizon - stage) * final
        return np.where(self._finished, waiting, self.matrix @ weights)

    @cached_property
    def _finished(self) -> Bools:
        return finished_states(self.model.table.mdp)

    def program(self) -> tuple[Code, Any]:
        return {write_features: _write_features}, (self.model.index, self._rows)

    @cached_property
    def _rows(self) -> Floats:
        states, count = self.matrix.shape
        require_memory(8 * states * count, f"{count:,} features for each of {states:,} states")
        return dense(self.matrix)


@compiled
def _write_features(
    features: tuple[StateIndex, Floats], state: Ints, time: int, out: Floats
) -> None:
    index, rows = features
    copy(rows[locate(index, state, time)], out)


def feature_name(model: Model, setting: str | None) -> str:
    """Return the name of the features to use: the setting, or else the model's default."""
    if chosen := setting or model.env.default_features:
        return chosen
    if model.forms.features or _simulator_has_features(model):
        return "own"
    return "one_hot" if model.fits(ONE_HOT_STATES) else "quadratic"


def choose_features(model: Model, setting: str | None, seed: int = 0) -> Features:
    name = feature_name(model, setting)
    if name == "one_hot":
        return listed_features(
            model, name, lambda states: sparse.eye_array(len(states), format="csr")
        )
    if name == "own" and _simulator_has_features(model):
        return ProductFeatures.of([], model, seed)
    if "." in name and model.offers(Capability.OWN_STEP) and _is_to_be_compiled(model, name):
        return replace(ProductFeatures.of([], model, seed), function=name)
    chosen = named_set(model, name)
    if callable(chosen):
        return listed_features(model, name, chosen)
    if _computed_on_the_fly(model):
        return ProductFeatures.of(chosen, model, seed)
    return listed_features(model, name, lambda coordinates: evaluate_terms(chosen, coordinates))


def _is_to_be_compiled(model: Model, name: str) -> bool:
    """Return whether a user's function is to run in the loops, and not once on all the states."""
    if _has_table(model):
        return False
    try:
        compiled_features(name, model.simulator)
    except InputError:
        # It needs a table, so the states are counted even if the job would rather not.
        if model.offers(Capability.TABLE) and model.fits(LISTED_STATES):
            return False
        raise
    return True


def _computed_on_the_fly(model: Model) -> bool:
    """Return whether to do without a matrix. A table, being exact, is preferred to sampling."""
    if not model.offers(Capability.OWN_STEP):
        return False
    exact = bool(model.simulator.marginals or model.simulator.lists_quickly)
    return exact or not _has_table(model)


def _has_table(model: Model) -> bool:
    return model.offers(Capability.TABLE) and model.may_list()


def _simulator_has_features(model: Model) -> bool:
    return model.offers(Capability.OWN_STEP) and model.simulator.features is not None


def named_set(model: Model, name: str) -> FeatureSet:
    """Return the terms or the function that a name stands for."""
    declared: dict[str, FeatureSet] = {"own": model.forms.features} if model.forms.features else {}
    declared |= model.env.feature_sets()
    if name in declared:
        return declared[name]
    if name in DEGREES:
        states = (
            model.simulator.blank(1) if _computed_on_the_fly(model) else model.space.coordinates
        )
        return polynomial(states.shape[1], DEGREES[name])
    if "." in name:
        return imported(name, "algo.features")
    options = either([*dict.fromkeys([*DEGREES, "one_hot", *declared]), "module.function"])
    raise InputError(f"algo.features must be {options}, not {name!r}.")


def listed_features(model: Model, name: str, function: Any) -> ListedFeatures:
    if not model.offers(Capability.TABLE):
        raise InputError(f"algo.features={name} needs a model with a transition table.")
    live = ~finished_states(model.table.mdp)
    matrix = feature_matrix(name, function, model.space.coordinates.astype(float))
    if matrix.ndim != 2 or matrix.shape[0] != len(live) or not np.isfinite(matrix.sum()):
        raise InputError(
            f"algo.features={name} must give a row of finite numbers for each of the "
            f"{len(live):,} states; it gave shape {matrix.shape}."
        )
    return ListedFeatures(model, sparse.diags_array(live.astype(float), format="csr") @ matrix)
