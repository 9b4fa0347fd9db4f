"""The overrides that repeat a stored run."""

from collections.abc import Sequence
from pathlib import Path

from hydra.core.config_store import ConfigStore

from adprun.core.errors import InputError
from adprun.policies.storage import RESULT_FILE, finished_run
from adprun.reports.files import read_json
from adprun.runs.catalogue import files, read_yaml
from adprun.runs.request import home_of, seen_from


def repeating(folder: Path, changes: Sequence[str]) -> list[str]:
    """Return the overrides that repeat a run.

    Its settings win over today's defaults. A change such as algo=exact replaces a whole group.
    """
    folder = finished_run(str(folder))
    store = ConfigStore.instance()
    result = read_json(folder / RESULT_FILE)
    settings = read_yaml(folder / ".hydra" / "config.yaml")
    for change in changes:
        settings.pop(change.partition("=")[0], None)
    choices = []
    for group in [group for group in ("env", "algo") if group in settings]:
        if not isinstance(name := result.get(group), str):
            raise InputError(f"{folder / RESULT_FILE} is not a result that adprun wrote.")
        settings[group] = seen_from(home_of(folder), settings[group])
        if name not in files(group) and "." not in name:  # its YAML file is elsewhere
            store.store(name, {}, group=group)
        choices.append(f"{group}={name}")
    store.store("run", settings, group="stored", package="_global_")
    return [*choices, "+stored=run", *changes]
