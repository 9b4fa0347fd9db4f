"""A stored run's solution, brought back for Python."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from adprun.core.environment import Environment
from adprun.core.errors import InputError, Note
from adprun.core.settings import checked
from adprun.models.model import Model
from adprun.policies.policy import Policy
from adprun.policies.solution import Solution
from adprun.policies.stepping import TablePolicy
from adprun.policies.storage import POLICY_FILE, RESULT_FILE, finished_run, read_policy, read_table
from adprun.reports.files import read_json
from adprun.runs.api import model_for
from adprun.runs.catalogue import build, target
from adprun.runs.request import home_of, seen_from
from adprun.runs.run import explaining
from adprun.tables.labels import is_same_space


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
    return Solution(policy=policy, _model=model, **kept)


def _restored(folder: Path, result: Mapping[str, Any]) -> tuple[Model | None, Policy]:
    table = read_table(folder / POLICY_FILE)
    try:
        model = _model(folder, result)
        with explaining(model), warnings.catch_warnings(action="ignore", category=Note):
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
