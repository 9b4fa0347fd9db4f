"""What a run is asked to do, and the names by which its work is recognised again."""

import hashlib
import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from omegaconf import DictConfig, OmegaConf

from adprun.core.environment import Environment
from adprun.core.errors import InputError
from adprun.core.settings import allow_imports_from
from adprun.policies.storage import RESULT_FILE
from adprun.reports.publish import safe_name
from adprun.runs.catalogue import read_yaml, target
from adprun.runs.provenance import digests, imported_modules, named_files, other_modules, versions

_LATER_DEFAULTS: dict[str, dict[str, Any]] = {
    "algo": {"parameters": None, "tighten": True},
    "env": {"columns": None, "terminal_reward": None},
    "eval": {"bound": "auto", "bound_effort": 1},
}


@dataclass(frozen=True)
class Request:
    env: str
    algo: str
    settings: dict[str, Any]  # env, algo, eval and seed
    report: Any = True
    keep: Any = "everything"

    @classmethod
    def of(cls, config: DictConfig, hydra: Any) -> Self:
        keys = [str(key) for key in config if key != "hydra"]
        settings = {key: _resolved(config[key]) for key in keys}
        for group in ("env", "algo", "eval"):
            if not isinstance(settings.get(group), dict):
                raise InputError(f"The {group} configuration must hold settings, as key: value.")
        output = settings.pop("report"), settings.pop("keep", cls.keep)
        return cls(hydra.runtime.choices.env, hydra.runtime.choices.algo, settings, *output)

    @property
    def names(self) -> dict[str, Any]:
        return {"env": self.env, "algo": self.algo, "seed": self.settings["seed"]}

    def folder_name(self) -> str:
        """It differs whenever a setting, an input file or a user's module does."""
        return self._name(digests(self._modules(other_modules) + self._modules(imported_modules)))

    def folder_in(self, root: Path) -> Path:
        """Where a sweep keeps this job.

        Format 1 at first left out modules beyond the working directory, and then those that the
        model imports. Such a job still counts if it is newer than they are.
        """
        named, further = self._modules(other_modules), self._modules(imported_modules)
        for known, unknown in (([], named + further), (named, further)):
            old = root / self._name(digests(known)) / RESULT_FILE
            if old.is_file() and all(m.stat().st_mtime < old.stat().st_mtime for m in unknown):
                return old.parent
        return root / self.folder_name()

    def model_name(self) -> str:
        env = target(self.settings["env"], Environment)._behind_optimum(self.settings["env"])
        inputs = digests(named_files(env) + other_modules(env) + imported_modules(env))
        return _digest([env, inputs, self.settings["eval"].get("max_states"), versions()])

    def _name(self, further: list[str]) -> str:
        inputs = [digests(named_files(self.settings[group])) for group in ("env", "algo")]
        label = safe_name("{env}-{algo}-seed{seed}".format(**self.names))
        settings = _as_first_released(self.settings)
        return f"{label}-{_digest([self.names, settings, inputs, *further])}"

    def _modules(self, find: Callable[[Any], list[Path]]) -> list[Path]:
        return find(self.settings["env"]) + find(self.settings["algo"])


def seen_from(home: Path, settings: dict[str, Any]) -> dict[str, Any]:
    """A group's settings, with the files and modules that it had when run in that directory."""
    if home == Path.cwd():
        return settings
    allow_imports_from(home)
    named = {key: settings.get(key) for key in ("path", "policy", "terminal_reward")}
    files = {key: home / name for key, name in named.items() if isinstance(name, str)}
    return settings | {key: str(file) for key, file in files.items() if file.exists()}


def _as_first_released(settings: dict[str, Any]) -> dict[str, Any]:
    """Without the settings that came later and are at their defaults, so that old sweeps resume."""

    def kept(group: str, own: Any) -> Any:
        if not isinstance(own, dict):
            return own
        later = _LATER_DEFAULTS.get(group, {})
        return {key: value for key, value in own.items() if (key, value) not in later.items()}

    return {group: kept(group, own) for group, own in settings.items()}


def _resolved(value: Any) -> Any:
    if OmegaConf.is_config(value):
        return OmegaConf.to_container(value, resolve=True, throw_on_missing=True)
    return value


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()[:16]


def home_of(folder: Path) -> Path:
    """The working directory of a stored run, if it says."""
    with suppress(InputError, LookupError, TypeError):
        return Path(read_yaml(folder / ".hydra" / "hydra.yaml")["hydra"]["runtime"]["cwd"])
    return Path.cwd()
