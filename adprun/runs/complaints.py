"""Hydra's complaints as short messages, with the likely mend."""

import difflib
import re
import traceback
from collections.abc import Iterator, Sequence
from typing import Any

import hydra
from hydra.errors import HydraException, MissingConfigException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from adprun.runs.arguments import likely_command
from adprun.runs.locations import CONF

_GROUPS = ("env", "algo", "eval", "experiment")
_PLUGINS = {"launcher": ("joblib", "submitit"), "sweeper": ("optuna",)}


def is_complaint(error: Exception) -> bool:
    """Some mistakes in a YAML file come out of Hydra's loader as any error at all."""
    frames = traceback.extract_tb(error.__traceback__)
    loading = any(frame.filename.endswith("config_loader_impl.py") for frame in frames)
    return loading or isinstance(error, HydraException | OmegaConfBaseException | YAMLError)


def explained(error: Exception, typed: Sequence[str]) -> str:
    text = str(error).strip()
    if isinstance(error, MissingConfigException) and error.options:
        return _no_such_choice(str(error.missing_cfg_file), list(error.options), typed)
    if found := re.match(r"Could not override '(.*?)'", text):
        return f"There is no setting {found[1]} here. {_likely_setting(found[1], typed)}"
    if found := re.match(r"Ambiguous value for argument '(.*)'", text):
        return f"{found[1]} has several values: add -m to sweep them, or [brackets] for a list."
    if text.startswith("Config group override"):
        return "env, algo and eval each take a name; see adprun list."
    if override := getattr(error, "override", None):
        return f"Cannot read {override!r}: settings are key=value, with quotes around unusual text."
    lines = [line.strip() for line in text.splitlines() if line.strip() and "https://" not in line]
    if isinstance(error, HydraException | OmegaConfBaseException):
        return " ".join(lines[:2])
    return f"A configuration file cannot be read: {' '.join(lines[:4])}"


def _no_such_choice(file: str, options: list[str], typed: Sequence[str]) -> str:
    group, _, name = file.rpartition("/")
    kind, plugin = group.removeprefix("hydra/"), name.split("_")[0]
    if plugin in _PLUGINS.get(kind, ()):
        return f"{group}={name} needs an optional package: pip install hydra-{plugin}-{kind}."
    message = f"There is no {group}={name}. Choose from {', '.join(options)}."
    if not (close := difflib.get_close_matches(name, options, 1)):
        return message
    mended = [w.replace(name, close[0]) if w.startswith(f"{group}=") else w for w in typed]
    return f"{message} {likely_command(mended)}"


def _likely_setting(key: str, typed: Sequence[str]) -> str:
    known = [*_GROUPS, *_settings_under(typed)]
    longer = [name for name in known if name.rpartition(".")[2] == key.rpartition(".")[2]]
    longer = longer or [group for group in _GROUPS if key.startswith(group) and "." not in key]
    if not (close := longer or difflib.get_close_matches(key, known, 1, 0.75)):
        return "Add --help to see the settings."
    return likely_command(re.sub(rf"^{re.escape(key)}=", f"{close[0]}=", word) for word in typed)


def _settings_under(typed: Sequence[str]) -> list[str]:
    """Those of the environment and the algorithm that were chosen, the first of a sweep's."""
    choices = [word.split(",")[0] for word in typed if word.partition("=")[0] in _GROUPS]
    try:
        with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
            config = hydra.compose("config", choices, return_hydra_config=True)
    except HydraException:
        return []
    keys = list(_keys(OmegaConf.to_container(config)))
    return sorted(keys, key=lambda key: key.startswith("hydra."))


def _keys(node: Any, prefix: str = "") -> Iterator[str]:
    for key, value in node.items():
        yield from (
            _keys(value, f"{prefix}{key}.") if isinstance(value, dict) else [f"{prefix}{key}"]
        )
