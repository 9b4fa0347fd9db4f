"""Handing a command line to Hydra, and turning its complaints into short messages."""

import difflib
import logging
import os
import re
import sys
from collections.abc import Sequence
from typing import Any

import hydra
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException, MissingConfigException
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from adprun.core.errors import InputError
from adprun.runs.locations import CONF, own_conf, register_resolvers

register_resolvers()  # on import, because a launcher's workers need them too


_OF_EVERY_CLASS = r"^env\.(max_gigabytes|clock_rate|seed)="  # settings that a YAML file may omit


class _PastHydra(BaseException):
    """Carries a run's error out. Hydra prints a line of its own for any ordinary exception."""


def launch(arguments: Sequence[str]) -> None:
    _refuse_shadowed_files()
    sweeping = any(argument in ("-m", "--multirun") for argument in arguments)
    rest = [argument for argument in arguments if argument not in ("-m", "--multirun")]
    rest = [re.sub(_OF_EVERY_CLASS, r"++\g<0>", argument) for argument in rest]
    _register_classes(rest)
    sys.argv = ["adprun", *["--multirun"] * sweeping, *rest]  # Hydra rejects -m among overrides
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors reach us, not Hydra's own printer
    logging.getLogger("hydra").setLevel(logging.CRITICAL)
    try:
        try:
            hydra.main(version_base="1.3", config_path=str(CONF), config_name="config")(task)()
        except _PastHydra as carrier:
            raise carrier.args[0] from None
        except ValueError as error:  # Hydra's own, for a choice such as env=null
            if not str(error).startswith("Config group override"):
                raise
            raise InputError("env, algo and eval each take a name; see adprun list.") from None
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        raise InputError(_explained(error)) from None


def task(config: Any) -> str:
    from adprun.runs.job import run_job

    try:
        return run_job(config)
    except Exception as error:
        raise _PastHydra(error) from None


def _register_classes(arguments: Sequence[str]) -> None:
    """Give each `env=module.Class` the configuration that a YAML file would."""
    names = [name for each in arguments if each.startswith("env=") for name in each[4:].split(",")]
    for name in names:
        if (
            "." in name
            and not name.endswith(".yaml")
            and not (own_conf() / f"env/{name}.yaml").is_file()
        ):
            from adprun.runs.catalogue import class_configuration

            node = {"defaults": [{"override /algo": "auto"}], "env": class_configuration(name)}
            ConfigStore.instance().store(name, node, group="env", package="_global_")


def _refuse_shadowed_files() -> None:
    """Hydra would silently use ours."""
    for path in own_conf().glob("*/*.yaml"):
        built_in = CONF / path.relative_to(own_conf())
        if built_in.is_file() and built_in.read_bytes() != path.read_bytes():
            raise InputError(f"{path} has the name of a built-in file; give it another.")


def _explained(error: Exception) -> str:
    text = str(error).strip()
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        if group == "hydra/launcher" and name.startswith(("joblib", "submitit")):
            package = f"hydra-{name.split('_')[0]}-launcher"
            return f"{group}={name} needs an optional package: pip install {package}."
        close = difflib.get_close_matches(name, error.options, 1)
        hint = f" Did you mean {close[0]}?" if close else ""
        return f"There is no {group}={name}.{hint} Choose from {', '.join(error.options)}."
    if found := re.match(r"Could not override '(.*?)'", text):
        return f"There is no setting {found[1]} here. Add --help to see the settings."
    if found := re.match(r"Ambiguous value for argument '(.*)'", text):
        return f"{found[1]} has several values: add -m to sweep them, or [brackets] for a list."
    lines = [line.strip() for line in text.splitlines() if line.strip() and "https://" not in line]
    override = getattr(error, "override", None)
    if override:
        return f"Cannot read {override!r}: settings are key=value, with quotes around unusual text."
    return " ".join(lines[:4] if isinstance(error, YAMLError) else lines[:2])
