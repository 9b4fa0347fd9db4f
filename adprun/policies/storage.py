"""Policies as NumPy archives of plain arrays. Nothing is ever pickled or unpickled."""

import functools
import importlib
import pkgutil
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from adprun.core.errors import InputError, must_fit
from adprun.models.model import Model
from adprun.policies.carried import carried_table
from adprun.policies.policy import Policy
from adprun.policies.stepping import TablePolicy

FORMAT = 1
POLICY_FILE = "policy.npz"
RESULT_FILE = "result.json"


def policy_arrays(policy: Policy, model: Model) -> dict[str, Any]:
    """Return what policy.npz holds: the policy's own arrays, and what tells how to read them."""
    arrays = policy.arrays()
    staged = "layers" in arrays or len(arrays.get("rules", ())) > 1
    horizon = model.criterion.horizon if staged else 0
    return {"format": FORMAT, "kind": policy.kind, "horizon": horizon, **arrays}


def finished_run(path: str) -> Path:
    """Return the folder of a run that left a policy, given that folder or one of its two files."""
    folder = Path(path).expanduser()
    folder = folder.parent if folder.name in (POLICY_FILE, RESULT_FILE) else folder
    if not (folder / RESULT_FILE).is_file():
        raise InputError(f"{path} is not a finished run: it has no {RESULT_FILE}.")
    if not (folder / POLICY_FILE).is_file():
        raise InputError(f"The run in {path} left no policy.")
    return folder


def read_policy(path: Path, model: Model) -> Policy:
    with _stored_arrays(path) as arrays:
        return _restore(arrays, model)


def read_table(path: Path) -> TablePolicy | None:
    """Return a stored table that names its states and actions, and so needs no model; or None."""
    with _stored_arrays(path) as arrays:
        named = arrays["kind"] == TablePolicy.kind and arrays.keys() & {"names", "action_names"}
        return TablePolicy.restore(arrays, None) if named else None


@contextmanager
def _stored_arrays(path: Path) -> Iterator[dict[str, Any]]:
    """Yield an archive's arrays. Any failure to read or restore them is reported as damage."""
    try:
        with np.load(path, allow_pickle=False) as archive:
            if archive["format"] > FORMAT:
                raise InputError(
                    f"The policy has format {archive['format']}; upgrade adprun to read it."
                )
            yield dict(archive)
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        raise InputError(f"{path} is damaged, or is not a policy that adprun wrote.") from None


def carried_over(policy: Policy, model: Model) -> Policy:
    """Return the policy for another model of its kind, with every check that a stored one gets."""
    arrays: dict[str, Any] = policy_arrays(policy, model) | {"horizon": 0}
    if "rules" in arrays:
        stages = len(arrays["layers"]) - 2 if "layers" in arrays else len(arrays["rules"])
        must_fit(stages in (1, model.criterion.horizon), "it was made for another horizon")
    return _restore({key: np.asarray(value) for key, value in arrays.items()}, model)


@functools.cache
def policy_kinds() -> dict[str, type[Policy]]:
    """Return each kind of policy by its stored name.

    A kind registers itself when its class is defined, so this package's modules are imported first.
    A family's are imported with the family.
    """
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        importlib.import_module(f"{__package__}.{module.name}")
    return Policy.kinds


def _restore(arrays: dict[str, Any], model: Model) -> Policy:
    kind = policy_kinds()[str(arrays["kind"])]
    must_fit(model.offers(kind.needs), f"it needs {kind.needs.value}")
    must_fit(model.has_discrete_states or not kind.needs_whole_states, "it needs whole states")
    horizon = int(arrays["horizon"])
    must_fit(horizon in (0, model.criterion.horizon), f"it was made for a horizon of {horizon}")
    policy = kind.restore(arrays, model)
    return carried_table(policy, model) if isinstance(policy, TablePolicy) else policy
