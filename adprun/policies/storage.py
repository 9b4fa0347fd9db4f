"""Policies as NumPy archives of plain arrays. Nothing is ever pickled or unpickled."""

import functools
import importlib
import pkgutil
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from adprun.core.errors import InputError, must_fit
from adprun.models.model import Model
from adprun.policies.policy import Policy
from adprun.policies.stepping import TablePolicy

FORMAT = 1
POLICY_FILE = "policy.npz"
RESULT_FILE = "result.json"


def policy_arrays(policy: Policy, model: Model) -> dict[str, Any]:
    staged = isinstance(policy, TablePolicy) and policy.period > 1
    horizon = model.criterion.horizon if staged else 0
    return {"format": FORMAT, "kind": policy.kind, "horizon": horizon, **policy.arrays()}


def read_policy(path: Path, model: Model) -> Policy:
    try:
        with np.load(path, allow_pickle=False) as archive:
            return _restore(dict(archive), model)
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        raise InputError(f"{path} is damaged, or is not a policy that adprun wrote.") from None


def carried_over(policy: Policy, model: Model) -> Policy:
    """The policy for another model of the same shape, with every check that a stored one gets."""
    arrays = policy_arrays(policy, model) | {"horizon": 0}
    if isinstance(policy, TablePolicy):
        must_fit(policy.period in (1, model.criterion.horizon), "it was made for another horizon")
    return _restore({key: np.asarray(value) for key, value in arrays.items()}, model)


@functools.cache
def _kinds() -> dict[str, type[Policy]]:
    """A kind registers itself when its module in this package is imported."""
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        importlib.import_module(f"{__package__}.{module.name}")
    return Policy.kinds


def _restore(arrays: dict[str, Any], model: Model) -> Policy:
    if arrays["format"] > FORMAT:
        raise InputError(f"The policy has format {arrays['format']}; upgrade adprun to read it.")
    kind = _kinds()[str(arrays["kind"])]
    must_fit(model.offers(kind.needs), f"it needs {kind.needs.value}")
    horizon = int(arrays["horizon"])
    must_fit(horizon in (0, model.criterion.horizon), f"it was made for a horizon of {horizon}")
    return kind.restore(arrays, model)
