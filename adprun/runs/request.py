"""What a run is asked to do, what it is made from, and the names by which it is known again."""

import ast
import functools
import hashlib
import json
import platform
import sys
import sysconfig
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any, Self

from omegaconf import DictConfig, OmegaConf

from adprun.core.environment import Environment
from adprun.core.errors import InputError
from adprun.core.settings import allow_imports_from, imported
from adprun.policies.storage import POLICY_FILE, RESULT_FILE
from adprun.reports.publish import safe_name
from adprun.runs.catalogue import read_yaml, target

_LIBRARIES = ("adprun", "numpy", "scipy", "numba", "cvxpy", "highspy")
_TABULAR = "adprun.envs.tabular.Tabular"  # the one model for which `rewards` names a file

_LATER_DEFAULTS: dict[str, dict[str, Any]] = {
    "algo": {"parameters": None, "tighten": True},
    "env": {"columns": None, "terminal_reward": None, "header": None, "rewards": None},
    "eval": {"bound": "auto", "bound_effort": 1, "window": None, "vary": None},
}


@functools.cache
def versions() -> dict[str, str]:
    """Return the versions that a result depends on.

    A checkout changes between version numbers, so its source has a digest too.
    """
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    source = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]
    libraries = {name: metadata.version(name) for name in _LIBRARIES}
    return {"python": platform.python_version(), **libraries, "adprun_source": source}


def is_outdated(result: Mapping[str, Any]) -> bool:
    stored = result.get("versions", {})
    return any(stored.get(key) != versions()[key] for key in ("adprun", "adprun_source"))


def named_files(settings: Mapping[str, Any]) -> list[Path]:
    """Return the files that a group's settings name, and its modules in the working directory."""

    def file(key: str) -> Path:
        return Path(str(settings.get(key))).expanduser()

    def module(name: Any) -> Path:
        return Path(*str(name).split(".")[:-1] or ["_"]).with_suffix(".py")

    defining = [] if _is_ours(kind := str(settings.get("_target_"))) else [module(kind)]
    candidates = [
        file("path"),
        file("path") / POLICY_FILE,
        file("teacher") / POLICY_FILE,
        module(settings.get("features")),
        *defining,
    ]
    candidates += [file("policy"), module(file("policy").name), file("terminal_reward")]
    candidates += [file("rewards")] if kind == _TABULAR else []
    return [each.resolve() for each in candidates if each.is_file()]


def other_modules(settings: Mapping[str, Any]) -> list[Path]:
    """Return the modules of a group's functions, class and bases, wherever they come from."""
    modules = set()
    for key in ("_target_", "features", "policy"):
        if "." in (name := str(settings.get(key))) and not _is_ours(name):
            with suppress(InputError):  # the job itself will say why
                found = imported(name, key) if not Path(name).is_file() else None
                modules |= {each.__module__ for each in getattr(found, "__mro__", [])}
                modules |= {name.rpartition(".")[0], getattr(found, "__module__", "")}
    theirs = [m for m in modules if m in sys.modules and not _is_ours(m)]
    files = (getattr(sys.modules[name], "__file__", None) for name in sorted(theirs))
    named = named_files(settings)
    return [path for file in files if file and (path := Path(file).resolve()) not in named]


def imported_modules(settings: Mapping[str, Any]) -> list[Path]:
    """Return the user's further modules: those that the named ones import, at any depth."""
    named = [
        path for path in other_modules(settings) + named_files(settings) if path.suffix == ".py"
    ]
    found = list(named)
    for path in found:  # grows as modules are found
        for each in _imports(path, path.stat().st_mtime_ns):
            found += [each] * (each not in found)
    return sorted(found[len(named) :])


@functools.cache
def _imports(path: Path, modified: int) -> list[Path]:
    """Return the user's modules that a file imports.

    They are read from its source, so that an import within a method counts before it has run.
    """
    try:
        nodes = list(ast.walk(ast.parse(path.read_bytes())))
    except (OSError, SyntaxError, ValueError):  # the job itself will say why
        return []
    homes = [home for home in (Path.cwd(), *map(Path, sys.path)) if not _is_installed(home)]
    found = []
    for node in nodes:
        if isinstance(node, ast.Import):
            found += [_files(alias.name, homes) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            roots = list(path.parents[node.level - 1 : node.level]) if node.level else homes
            found += [_files(f"{node.module or ''}.{alias.name}", roots) for alias in node.names]
    return [file for files in found for file in files]


def _files(name: str, homes: list[Path]) -> list[Path]:
    """Return the files of a dotted name: its packages' and its module's."""
    parts = [] if _is_ours(name) else name.strip(".").split(".")
    stems = [home.joinpath(*parts[:k]) for home in homes for k in range(1, len(parts) + 1)]
    files = [file for stem in stems for file in (Path(f"{stem}.py"), stem / "__init__.py")]
    return [file.resolve() for file in files if file.is_file()]


def _is_installed(home: Path) -> bool:
    libraries = {"site-packages", "dist-packages"} & set(home.parts)
    return bool(libraries) or home.is_relative_to(sysconfig.get_path("stdlib"))


def _is_ours(name: str) -> bool:
    return name.partition(".")[0] in ("adprun", "abc", "typing")


def digests(files: list[Path]) -> list[str]:
    return [_file_digest(file, file.stat().st_mtime_ns) for file in files]


@functools.cache
def _file_digest(path: Path, modified: int) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:  # the job itself will say why
        return ""


@dataclass(frozen=True)
class Request:
    """A run's settings, with the names by which they were chosen."""

    env: str
    algo: str
    settings: dict[str, Any]  # env, algo, eval, seed and max_samples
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
        """Return a name that differs whenever a setting, an input file or a user's module does."""
        return self._name(digests(self._modules(other_modules) + self._modules(imported_modules)))

    def folder_in(self, root: Path) -> Path:
        """Return where a sweep keeps this job.

        Format 1 at first left out modules beyond the working directory, and then those that the
        model imports. Such a job still counts if it is newer than they are.
        """
        named = self._modules(other_modules)
        further = self._modules(imported_modules)
        for known, unknown in (([], named + further), (named, further)):
            old = root / self._name(digests(known)) / RESULT_FILE
            if old.is_file() and all(m.stat().st_mtime < old.stat().st_mtime for m in unknown):
                return old.parent
        return root / self.folder_name()

    def sources(self) -> dict[str, str]:
        """Return for the environment and for the algorithm a digest of the user's files."""
        finders = named_files, other_modules, imported_modules
        return {
            group: _digest([digests(find(self.settings[group])) for find in finders])[:6]
            for group in ("env", "algo")
        }

    def model_name(self) -> str:
        """Return a name that jobs share if they have the same optimum."""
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
    """Return a group's settings, with the files and modules that it had in that directory."""
    if home == Path.cwd():
        return settings
    allow_imports_from(home)
    named = {key: settings.get(key) for key in ("path", "policy", "terminal_reward")}
    if str(settings.get("_target_")).startswith("adprun."):
        named["teacher"] = settings.get("teacher")
    if settings.get("_target_") == _TABULAR:
        named["rewards"] = settings.get("rewards")
    files = {key: home / name for key, name in named.items() if isinstance(name, str)}
    return settings | {key: str(file) for key, file in files.items() if file.exists()}


def _as_first_released(settings: dict[str, Any]) -> dict[str, Any]:
    """Return the settings less the later ones at their defaults, so that old sweeps resume."""

    def kept(group: str, chosen: Any) -> Any:
        if not isinstance(chosen, dict):
            return chosen
        later = _LATER_DEFAULTS.get(group, {})
        return {key: value for key, value in chosen.items() if (key, value) not in later.items()}

    return {
        group: kept(group, chosen)
        for group, chosen in settings.items()
        if (group, chosen) != ("max_samples", None)
    }


def _resolved(value: Any) -> Any:
    if OmegaConf.is_config(value):
        return OmegaConf.to_container(value, resolve=True, throw_on_missing=True)
    return value


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()[:16]


def home_of(folder: Path) -> Path:
    """Return the working directory of a stored run, if it says."""
    with suppress(InputError, LookupError, TypeError):
        return Path(read_yaml(folder / ".hydra" / "hydra.yaml")["hydra"]["runtime"]["cwd"])
    return Path.cwd()
