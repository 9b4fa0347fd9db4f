"""Handing a command line to Hydra."""

import logging
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import hydra
from hydra._internal.hydra import Hydra
from hydra.core.config_store import ConfigStore
from hydra.core.utils import JobReturn, JobStatus
from hydra.errors import ConfigCompositionException
from hydra.types import RunMode
from omegaconf import OmegaConf

from adprun.core.errors import InputError
from adprun.runs.arguments import (
    CONF,
    Arguments,
    axes_of,
    explained,
    get_args_parser,
    is_complaint,
    own_conf,
    register_resolvers,
)

register_resolvers()  # on import, because a launcher's workers need them too


def launch(typed: Sequence[str], stored_run: Path | None = None, only_check: bool = False) -> None:
    """Run a command line. With a stored run, what was typed changes that run's settings."""
    _refuse_shadowed_files()
    overrides, flags, pointed_at = Arguments.of(typed)
    if folder := stored_run or pointed_at:
        from adprun.runs.repeating import repeating

        overrides = repeating(folder, overrides)
    if only_check:
        if {"-m", "--multirun"} & set(flags):
            raise InputError("adprun check takes the settings of one run; leave out -m.")
        overrides.append("hydra.run.dir=.")  # or Hydra would make a folder
    _register_classes(overrides)
    sys.argv = ["adprun", *overrides, *flags]  # Hydra rejects a flag among the overrides
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors reach us, not Hydra's own printer
    logging.getLogger("hydra").setLevel(logging.CRITICAL)
    try:
        if "hydra/sweeper=basic" in overrides:
            axes_of([each for each in overrides if "glob(" not in each], None)
        with (
            mock.patch.object(JobReturn, "return_value", _QUIET_RETURN),
            mock.patch.object(Hydra, "compose_config", _composed),
            mock.patch.object(Hydra, "get_help", _help),
            mock.patch.object(sys.modules["hydra.main"], "get_args_parser", get_args_parser),
            mock.patch("hydra._internal.utils.get_args_parser", get_args_parser),  # to complete
        ):
            main = hydra.main(version_base="1.3", config_path=str(CONF), config_name="config")
            main(checking_task if only_check else task)()
    except Exception as error:
        if isinstance(error, InputError) or not is_complaint(error):
            raise
        raise InputError(explained(error, typed)) from None


def task(config: Any) -> float | None:
    from adprun.runs.job import run_job

    return run_job(config)


def checking_task(config: Any) -> None:
    from adprun.runs.check import check_job

    check_job(config)


def _returned(job: JobReturn) -> Any:
    """Return a job's value as Hydra does, without the line that it prints before an error."""
    if job.status == JobStatus.FAILED:
        raise job._return_value
    return job._return_value


_QUIET_RETURN = JobReturn.return_value.getter(_returned)  # type: ignore[attr-defined]


_compose_config = Hydra.compose_config


def _composed(
    self: Hydra, config_name: str | None, overrides: list[str], run_mode: RunMode, **options: Any
) -> Any:
    """Compose as Hydra does, but leave a sweep's settings for its jobs to check.

    Hydra first composes a sweep without what it sweeps, and so with the default algorithm and
    environment. Those need not have a setting that each of the jobs has.
    """
    kept = list(overrides)
    while True:
        try:
            config = _compose_config(self, config_name, kept, run_mode, **options)
            break
        except ConfigCompositionException as error:
            found = re.match(r"Could not override '((env|algo|eval)\..*?)'", str(error))
            fewer = [each for each in kept if not (found and each.startswith(f"{found[1]}="))]
            if run_mode != RunMode.MULTIRUN or fewer == kept:
                raise
            kept = fewer
    if kept != overrides:
        left_out = set(overrides) - set(kept)
        given = left_out | set(config.hydra.overrides.task)
        config.hydra.overrides.task = [each for each in overrides if each in given]
    return config


_get_help = Hydra.get_help


def _help(self: Hydra, help_cfg: Any, cfg: Any, *others: Any, **options: Any) -> str:
    """Return Hydra's help, with our account of the settings in place of its bare one."""
    text: str = _get_help(self, help_cfg, cfg, *others, **options)
    if "env" not in cfg or "hydra" in cfg:  # it is the help on Hydra's own flags
        return text
    from adprun.runs.helping import described

    settings: Any = OmegaConf.to_container(cfg)
    return text.replace(OmegaConf.to_yaml(cfg), described(settings))


def _register_classes(arguments: Sequence[str]) -> None:
    """Give each `env=module.Class` and `algo=module.Class` the configuration of a YAML file."""
    for group, _, names in (each.partition("=") for each in arguments):
        for name in names.split(",") if group in ("env", "algo") else ():
            has_file = name.endswith(".yaml") or (own_conf() / group / f"{name}.yaml").is_file()
            if "." in name and not has_file:
                from adprun.runs.catalogue import class_configuration

                node: dict[str, Any] = {group: class_configuration(name, group)}
                if group == "env":
                    node["defaults"] = [{"override /algo": "auto"}]
                ConfigStore.instance().store(name, node, group=group, package="_global_")


def _refuse_shadowed_files() -> None:
    """Refuse a user's file with the name of one of ours, which Hydra would silently prefer."""
    for path in own_conf().glob("*/*.yaml"):
        built_in = CONF / path.relative_to(own_conf())
        if built_in.is_file() and built_in.read_bytes() != path.read_bytes():
            raise InputError(f"{path} has the name of a built-in file; give it another.")
