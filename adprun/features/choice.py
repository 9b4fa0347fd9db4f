"""From the setting `algo.features` to features of a model."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from adprun.core.environment import Capability
from adprun.core.errors import InputError, either
from adprun.core.settings import imported
from adprun.features.listed import ListedFeatures
from adprun.features.products import ProductFeatures
from adprun.features.terms import DEGREES, Features, FeatureSet, evaluate_terms, polynomial
from adprun.models.model import LISTED_STATES, Model
from adprun.models.table_simulator import finished_states

ONE_HOT_STATES = 64  # by default a model this small gets a feature for each state


def feature_name(model: Model, setting: str | None) -> str:
    if chosen := setting or model.env.default_features:
        return chosen
    if model.forms.features or _simulator_has_features(model):
        return "own"
    return "one_hot" if model.fits(ONE_HOT_STATES) else "quadratic"


def choose_features(model: Model, setting: str | None, seed: int = 0) -> Features:
    name = feature_name(model, setting)
    if name == "one_hot":
        return _listed(model, name, lambda states: sparse.eye_array(len(states), format="csr"))
    if name == "own" and _simulator_has_features(model):
        return ProductFeatures.of([], model, seed)
    if "." in name and model.offers(Capability.OWN_STEP) and not _has_table(model):
        return replace(ProductFeatures.of([], model, seed), function=name)
    chosen = _named_set(model, name)
    if callable(chosen):
        return _listed(model, name, chosen)
    if _computed_on_the_fly(model):
        return ProductFeatures.of(chosen, model, seed)
    return _listed(model, name, lambda coordinates: evaluate_terms(chosen, coordinates))


def _computed_on_the_fly(model: Model) -> bool:
    """A table is preferred to sampled look-ahead, because it is exact."""
    if not model.offers(Capability.OWN_STEP):
        return False
    exact = bool(model.simulator.marginals or model.simulator.lists_quickly)
    return exact or not _has_table(model)


def _has_table(model: Model) -> bool:
    return model.offers(Capability.TABLE) and model.fits(LISTED_STATES)


def _simulator_has_features(model: Model) -> bool:
    return model.offers(Capability.OWN_STEP) and model.simulator.features is not None


def _named_set(model: Model, name: str) -> FeatureSet:
    own = {
        **({"own": model.forms.features} if model.forms.features else {}),
        **model.env.feature_sets(),
    }
    if name in own:
        return own[name]
    if name in DEGREES:
        example = (
            model.simulator.blank(1) if _computed_on_the_fly(model) else model.space.coordinates
        )
        return polynomial(example.shape[1], DEGREES[name])
    if "." in name:
        return imported(name, "algo.features")
    options = either([*dict.fromkeys([*DEGREES, "one_hot", *own]), "module.function"])
    raise InputError(f"algo.features must be {options}, not {name!r}.")


def _listed(model: Model, name: str, function: Any) -> ListedFeatures:
    if not model.offers(Capability.TABLE):
        raise InputError(f"algo.features={name} needs a model with a transition table.")
    live = ~finished_states(model.table.mdp)
    matrix = function(model.space.coordinates.astype(float))
    matrix = matrix if sparse.issparse(matrix) else np.asarray(matrix, float)
    if matrix.ndim != 2 or matrix.shape[0] != len(live) or not np.isfinite(matrix.sum()):
        raise InputError(
            f"algo.features={name} must give a row of finite numbers for each of the "
            f"{len(live):,} states; it gave shape {matrix.shape}."
        )
    return ListedFeatures(model, sparse.diags_array(live.astype(float), format="csr") @ matrix)
