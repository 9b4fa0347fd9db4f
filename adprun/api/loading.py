"""Loading stored runs and sweeps."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from adprun.api.models import at_work, model_for
from adprun.api.solving import extensible
from adprun.core.environment import Environment
from adprun.core.errors import InputError, Note, note
from adprun.core.settings import checked
from adprun.models.model import Model
from adprun.policies.policy import Policy
from adprun.policies.solution import Solution
from adprun.policies.stepping import TablePolicy
from adprun.policies.storage import (
    POLICY_FILE,
    RESULT_FILE,
    finished_run,
    read_policy,
    read_table,
)
from adprun.reports.files import read_json
from adprun.runs.catalogue import build, target
from adprun.runs.request import home_of, seen_from
from adprun.tables.space import is_same_space


def load(folder: str | os.PathLike[str], /) -> Solution:
    """The Solution of a finished run, whose `act` takes the same decisions as it did then.

    The run's environment is built again, so a class of your own must still be importable. A policy
    that is a table can act without it, on the names of the states and actions.

    Args:
        folder: The one that the run printed.

    Examples:
        After `adprun env=queue algo=exact hydra.run.dir=outputs/queue`:

        >>> adprun.load("outputs/queue").stop
        'converged'
    """
    path = finished_run(checked("The folder", folder, str))
    result = read_json(path / RESULT_FILE)
    try:
        model, policy = _restored(path, result)
        kept = {name: result[name] for name in ("stop", "estimate", "estimate_error", "parameters")}
    except (KeyError, TypeError):
        raise InputError(f"{path / RESULT_FILE} is not a result that adprun wrote.") from None
    return extensible(Solution(policy=policy, _model=model, **kept), model)


def load_sweep(*folders: str | os.PathLike[str]) -> Any:
    """The jobs of one sweep or several, as two DataFrames: `summary` and `traces`.

    `summary` has a row for each job, with the columns of summary.csv. `traces` has a row for each
    row of each job's trace. In both, jobs with the same `model` and `method` differ only in their
    seed. Whatever differs between the sweeps is treated as swept, with a warning.

    Args:
        *folders: Those that the sweeps printed.

    Examples:
        After `adprun -m env=queue algo=exact seed=0,1 hydra.sweep.dir=outputs/queues`:

        >>> adprun.load_sweep("outputs/queues").summary.seed.tolist()
        [0, 1]
    """
    from adprun.reports.jobs import merged
    from adprun.runs.summaries import Sweep, stored_jobs

    if not folders:
        raise InputError("load_sweep needs the folder of at least one sweep.")
    paths = [Path(checked("A sweep's folder", folder, str)).expanduser() for folder in folders]
    jobs, notes = merged(list(map(stored_jobs, paths)))
    for text in notes:
        note(text)
    return Sweep(jobs)


def _restored(folder: Path, result: Mapping[str, Any]) -> tuple[Model | None, Policy]:
    """Return a stored run's model and policy. A table does without a model that has changed."""
    table = read_table(folder / POLICY_FILE)
    try:
        model = _model(folder, result)
        with at_work(model), warnings.catch_warnings(action="ignore", category=Note):
            policy = read_policy(folder / POLICY_FILE, model)
    except InputError:
        if table is None:
            raise
        return None, table
    same = table and isinstance(policy, TablePolicy) and is_same_space(table.space, policy.space)
    return (None, table) if table and not same else (model, policy)


def _model(folder: Path, result: Mapping[str, Any]) -> Model:
    settings = seen_from(home_of(folder), result["settings"]["env"])
    with warnings.catch_warnings(action="ignore", category=Note):  # the run has given them
        env = build(target(settings, Environment), settings)
        env.take_seed(result["seed"])
        return model_for(env)
