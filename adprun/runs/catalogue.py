"""The environments and algorithms, read from their YAML files; and which of them fit together."""

import copy
import dataclasses
import functools
import json
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from hydra.utils import get_class
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from adprun import families  # noqa: F401 - they widen what some methods fit
from adprun.algos import Algorithm
from adprun.core.environment import Capability, Environment
from adprun.core.errors import InputError, either
from adprun.core.settings import Settings, allow_imports_from
from adprun.runs.arguments import CONF, own_conf

Built = TypeVar("Built", bound=Settings)

_BASES: dict[str, type[Settings]] = {"env": Environment, "algo": Algorithm}  # may be module.Class


def files(group: str) -> dict[str, Path]:
    """Return a group's YAML files by name.

    As in Hydra, a built-in file wins over a user's of the same name.
    """
    found = [*(own_conf() / group).glob("*.yaml"), *(CONF / group).glob("*.yaml")]
    return dict(sorted({path.stem: path for path in found}.items()))


def read_yaml(path: Path) -> dict[str, Any]:
    try:
        contents = copy.deepcopy(_parsed(path, path.read_bytes()))
    except (OSError, ValueError, YAMLError, OmegaConfBaseException) as error:
        raise InputError(f"Cannot read {path}: {' '.join(str(error).split())}") from None
    if not isinstance(contents, dict) or not isinstance(contents.get("defaults", []), list):
        raise InputError(f"{path} must hold settings, as key: value; and any defaults as a list.")
    return contents


@functools.lru_cache(maxsize=256)
def _parsed(path: Path, as_it_stands: bytes) -> Any:
    """Return a file's contents, parsed once. Parsing takes longer than solving many a model."""
    return OmegaConf.to_container(OmegaConf.load(path))


def defaults(group: str, name: str) -> dict[str, Any]:
    """Return a named configuration's settings, without Hydra's global state."""
    printed = {f"printed/{stem}": path for stem, path in files(f"{group}/printed").items()}
    if name in printed:
        settings = read_yaml(printed[name])
        return defaults(group, printed[name].stem) | {
            k: settings[k] for k in settings if k != "defaults"
        }
    if name not in (known := files(group)):
        if group in _BASES and "." in name:
            return class_defaults(name, group)
        raise InputError(f"There is no {group}={name}; choose {either(list(known))}.")
    contents = read_yaml(known[name])
    bases = [
        base for base in contents.pop("defaults", []) if isinstance(base, str) and base in known
    ]
    inherited = {key: value for base in bases for key, value in defaults(group, base).items()}
    settings = contents.get(group, contents)
    if not isinstance(settings, dict):
        raise InputError(f"In {known[name]}, {group} must hold settings, as key: value.")
    return inherited | settings


def target(settings: Mapping[str, Any], base: type[Built]) -> type[Built]:
    """Return the class that the settings' `_target_` names, which must be a subclass of `base`."""
    if "_target_" not in settings:
        raise InputError(f"The {base.group} configuration needs a _target_, the name of its class.")
    allow_imports_from(Path.cwd())  # for a user's own module
    try:
        found = get_class(settings["_target_"])
    except Exception as error:
        cause = error.__cause__ or error
        raise InputError(
            f"Cannot load {base.group}._target_={settings['_target_']}: {cause}"
        ) from None
    if not issubclass(found, base):
        raise InputError(f"{settings['_target_']} must be a subclass of adprun.{base.__name__}.")
    return found


def build(kind: type[Built], settings: Mapping[str, Any]) -> Built:
    """Return an instance with these settings, or raise an error that names the one at fault."""
    given = {key: value for key, value in settings.items() if key != "_target_"}
    known = kind.setting_names()
    if unknown := [key for key in given if key not in known]:
        raise InputError(
            f"There is no setting {kind.group}.{unknown[0]}; there are {', '.join(known)}."
        )
    if missing := [key for key in kind.setting_names(required=True) if key not in given]:
        raise InputError(f"{kind.group}.{missing[0]} must be given.")
    return kind(**given)


def class_defaults(name: str, group: str) -> dict[str, Any]:
    """Return the configuration of `group=module.Class`: each setting with the class's default."""
    kind: Any = target({"_target_": name}, _BASES[group])
    settings = {"_target_": name}
    for setting in dataclasses.fields(kind):
        if callable(setting.default_factory):
            settings[setting.name] = setting.default_factory()
        elif setting.default is not dataclasses.MISSING:
            settings[setting.name] = setting.default
    return settings


def class_configuration(name: str, group: str) -> dict[str, Any]:
    """Return a class's defaults for Hydra. One that Hydra cannot hold stays with the class."""
    required = target({"_target_": name}, _BASES[group]).setting_names(required=True)
    settings: dict[str, Any] = dict.fromkeys(required, "???")
    for key, value in class_defaults(name, group).items():
        listed = value.tolist() if hasattr(value, "tolist") else value
        with suppress(TypeError, ValueError):
            if (kept := json.loads(json.dumps(listed))) == listed or isinstance(listed, tuple):
                settings[key] = kept
    return settings


def classes(base: type[Built]) -> dict[str, type[Built]]:
    """Return the classes that load, by name. A broken file is reported when it is asked for."""
    found = {}
    for name in files(base.group):
        try:
            found[name] = target(defaults(base.group, name), base)
        except InputError:
            continue
    return found


def environments() -> dict[str, Environment]:
    """Return each environment that can be built from its default settings, by name."""
    found = {}
    for name, kind in classes(Environment).items():
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            found[name] = build(kind, defaults("env", name))
    return found


def fitting(env: Environment, unlisted: bool = False) -> list[str]:
    """Return the algorithms that fit as it stands; with `unlisted`, those that list no states."""
    offered = env.capabilities()
    if unlisted:
        offered &= {Capability.SIMULATOR} if Capability.OWN_STEP in offered else set()
    return [
        name
        for name, kind in classes(Algorithm).items()
        if any(need in offered and env.criterion in kinds for need, kinds in kind.needs.items())
        and not kind.unhandled(env)
    ]


def check_fit(env: Environment, algo: Algorithm, env_name: str, algo_name: str) -> None:
    """Refuse an algorithm that does not fit the environment, and say why and what does."""
    criteria = algo.criteria_on(env)
    if env.criterion in criteria:
        return
    if unhandled := algo.unhandled(env):
        reason = f"it cannot deal with {either(unhandled)}"
    elif criteria:
        needs_horizon = criteria[0] == "finite" and env.default_horizon is None
        setting = f"env.criterion={criteria[0]}" + " env.horizon=N" * needs_horizon
        reason = f"it needs the {either(criteria)} criterion, not {env.criterion}. Set {setting}"
    elif wanted := [
        k for need, kinds in algo.needs.items() if need in env.capabilities() for k in kinds
    ]:
        reason = f"it needs the {either(wanted)} criterion, which this environment does not have"
    else:
        reason = f"it needs {either([need.value for need in algo.needs])}"
    raise InputError(
        f"algo={algo_name} does not fit env={env_name}: {reason}. "
        f"What fits as it stands: {', '.join(fitting(env))}."
    )
