"""A command line put as Hydra needs it, and Hydra's complaints as short messages with a mend."""

import argparse
import difflib
import math
import os
import re
import shlex
import sys
import traceback
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, NoReturn, Self
from unittest import mock

import hydra
from hydra._internal.utils import get_args_parser as hydras_parser
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from adprun.core.errors import InputError

_PACKAGE = Path(__file__).resolve().parent.parent
ROOT = _PACKAGE if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent  # installed, or a checkout
CONF = ROOT / "conf"
EXPERIMENTS = ROOT / "experiments"

COMMANDS = ("check", "export", "list", "paper", "report", "rerun")
_FILE_SETTINGS = (".path", ".policy", "algo.teacher", ".terminal_reward")
_FOLDER_SETTINGS = ("hydra.run.dir", "hydra.sweep.dir")
_OF_EVERY_CLASS = r"^env\.(max_gigabytes|clock_rate|seed)="  # settings that a YAML file may omit
_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".npz", ".gz")

_GROUPS = ("env", "algo", "eval", "experiment")
_PLUGINS = {"launcher": ("joblib", "submitit"), "sweeper": ("optuna",)}


def get_args_parser() -> argparse.ArgumentParser:
    """Return Hydra's parser of flags.

    Python 3.14 checks each flag's help as it is added, and refuses one of Hydra 1.3's for being an
    object and not text. So the check is put off while the parser is built.
    """
    with mock.patch.object(argparse.ArgumentParser, "_check_help", create=True):
        return hydras_parser()


def own_conf() -> Path:
    """Return the user's conf/ in the working directory, or else ours again."""
    return Path("conf").resolve() if Path("conf").is_dir() else CONF


def register_resolvers() -> None:
    register = OmegaConf.register_new_resolver
    register("adprun_root", ROOT.as_posix, replace=True)
    register("adprun_own_conf", lambda: own_conf().as_posix(), replace=True)
    register("adprun_uid", lambda: uuid.uuid4().hex[:6], use_cache=True, replace=True)


class Arguments(NamedTuple):
    """A command line, sorted into what Hydra takes."""

    overrides: list[str]
    flags: list[str]  # Hydra's own, with their values
    stored_run: Path | None  # whose .hydra folder the flags point at

    @classmethod
    def of(cls, typed: Sequence[str]) -> Self:
        options, unknown = get_args_parser().parse_known_intermixed_args(typed)
        if stray := [*unknown, *(w for w in options.overrides if "=" not in w and w[:1] != "~")]:
            _refuse(typed, stray[0])
        overrides = [_for_hydra(word, options.multirun) for word in options.overrides]
        home = Path(options.config_dir or options.config_path or ".").absolute()
        if (home / "overrides.yaml").is_file() and (home / "config.yaml").is_file():
            return cls(overrides, ["--multirun"] * options.multirun, home.parent)
        flags = [word for word in typed if word not in options.overrides]
        if options.multirun and (options.cfg or options.info or options.help):
            print("warning: These are the settings of the sweep's first job.", file=sys.stderr)
            overrides = list(map(_at_first_value, overrides))
            flags = [flag for flag in flags if flag not in ("-m", "--multirun")]
        return cls(overrides, flags, None)


def _at_first_value(word: str) -> str:
    """Return an override with only the first of the values that it sweeps."""
    with suppress(HydraException):  # Hydra will say what is wrong
        override = OverridesParser.create().parse_override(word)
        if override.is_sweep_override():
            if "glob(" in word:
                raise InputError(f"{word}: name one choice, to see its settings.")
            return f"{override.get_key_element()}={_values(override)[0]}"
    return word


def refuse_repeated_mappings(overrides: Sequence[str]) -> None:
    """Refuse a mapping that is given twice.

    Hydra would merge them, and a sweep would keep only the last. Either may not be what was meant.
    """
    keys = [word.partition("=")[0].lstrip("+") for word in overrides]
    for key, word in zip(keys, overrides, strict=True):
        if keys.count(key) > 1 and word.partition("=")[2].startswith("{"):
            raise InputError(
                f"{key} is given {keys.count(key)} times. Give it once, as one mapping."
            )


def quoted(path: Path) -> str:
    """Return a path as the value of an override, with nothing in it interpolated."""
    return _in_quotes(path.as_posix().replace("${", "\\${"))


def likely_command(words: Iterable[str]) -> str:
    return f"Did you mean: {shlex.join(['adprun', *words])}"


def _in_quotes(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _for_hydra(word: str, sweeping: bool) -> str:
    """Return an override with the quotes that Hydra's grammar wants around a path."""
    key, _, value = word.partition("=")
    kind = _kind_of(word)
    exists = os.path.exists(value)  # noqa: PTH110 (a long list is no error)
    names_path = key in _FOLDER_SETTINGS or key.endswith(_FILE_SETTINGS)
    if names_path and "\\\\" in value and value[0] not in "'\"":  # as in \\server\share
        kind = "unreadable"
    if key in _FOLDER_SETTINGS and kind != "text":
        return f"{key}={_in_quotes(value)}"
    if exists and (kind == "unreadable" or (key.endswith(_FILE_SETTINGS) and kind != "text")):
        return f"{key}={quoted(Path(value))}"
    if key.endswith(_FILE_SETTINGS) and kind == "unreadable":
        return f"{key}={','.join(map(_in_quotes, value.split(',') if sweeping else [value]))}"
    return re.sub(_OF_EVERY_CLASS, r"++\g<0>", word)


def _kind_of(word: str) -> str:
    try:
        value = OverridesParser.create().parse_override(word).value()
    except HydraException:
        return "unreadable"
    return "text" if isinstance(value, str) else "other"


def _refuse(typed: Sequence[str], stray: str) -> NoReturn:
    advice = "Settings are key=value; see adprun --help."
    if (mended := list(_mended(list(typed)))) != list(typed):
        advice = likely_command(mended)
    raise InputError(f"{stray!r} is not a command or a setting. {advice}")


def _mended(words: list[str]) -> Iterator[str]:
    """Yield the words of the command that was probably meant."""
    flags = list(get_args_parser()._option_string_actions)
    while words:
        word = words.pop(0)
        if word in flags or ("=" in word and word[0] != "-"):
            yield word
        elif word.startswith("--") and (close := difflib.get_close_matches(word, flags, 1, 0.8)):
            yield close[0]
        elif word.startswith("--") and "=" not in word and words:
            yield f"{word[2:]}={words.pop(0)}"
        elif word.startswith("--") and "=" in word:
            yield word[2:]
        else:
            yield from _meant_by(word)


def _meant_by(word: str) -> list[str]:
    if word.lower().endswith(_TABLES):
        return ["env=tabular", f"env.path={word}", "env.discount=0.95"]
    if word.endswith(".py"):
        return [f"env={Path(word).stem}.YourClass"]
    if os.path.isdir(word) and (Path(word) / "report.json").is_file():  # noqa: PTH112
        return ["report", word]
    known = {path.stem: ["paper", path.stem] for path in EXPERIMENTS.glob("paper/*.yaml")}
    for path in [*EXPERIMENTS.glob("experiment/*.yaml"), *CONF.glob("algo/*"), *CONF.glob("env/*")]:
        known[path.stem] = [f"{path.parent.name}={path.stem}"]
    if word not in known and (close := difflib.get_close_matches(word, COMMANDS, 1, 0.7)):
        return close
    known |= {"run": [], "sweep": ["-m"], "help": ["--help"], "version": ["--version"]}
    close = difflib.get_close_matches(word, known, 1, 0.7)
    return known[close[0]] if close else [word]


def is_complaint(error: Exception) -> bool:
    """Return whether an error is about the configuration.

    Some mistakes in a YAML file come out of Hydra's loader as any error at all.
    """
    frames = traceback.extract_tb(error.__traceback__)
    loading = any(frame.filename.endswith("config_loader_impl.py") for frame in frames)
    return loading or isinstance(error, HydraException | OmegaConfBaseException | YAMLError)


def explained(error: Exception, typed: Sequence[str]) -> str:
    """Return Hydra's complaint as a short message, with the likely mend."""
    text = str(error).strip()
    if isinstance(error, MissingConfigException) and error.options:
        return _no_such_choice(str(error.missing_cfg_file), list(error.options), typed)
    if found := re.match(r"Could not override '(.*?)'", text):
        refuse_repeated_mappings(
            [word for word in typed if word.lstrip("+").startswith(f"{found[1]}=")]
        )
        job = "".join(getattr(error, "__notes__", ()))
        place = f"in the sweep's job {job}, or in any other" if job else "here"
        return f"There is no setting {found[1]} {place}. {_likely_setting(found[1], typed)}"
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
    kind = group.removeprefix("hydra/")
    plugin = name.split("_")[0]
    if plugin in _PLUGINS.get(kind, ()):
        return f"{group}={name} needs an optional package: pip install hydra-{plugin}-{kind}."
    message = f"There is no {group}={name}. Choose from {', '.join(options)}."
    if not (close := difflib.get_close_matches(name, options, 1)):
        return message
    mended = [w.replace(name, close[0]) if w.startswith(f"{group}=") else w for w in typed]
    return f"{message} {likely_command(mended)}"


def _likely_setting(key: str, typed: Sequence[str]) -> str:
    known = [*_GROUPS, *_settings_under(typed)]
    if key in known:
        return "A sweep's settings must suit all of its jobs; see each one's with --help."
    longer = [name for name in known if name.rpartition(".")[2] == key.rpartition(".")[2]]
    longer = longer or [group for group in _GROUPS if key.startswith(group) and "." not in key]
    if not (close := longer or difflib.get_close_matches(key, known, 1, 0.75)):
        return "Add --help to see the settings."
    return likely_command(re.sub(rf"^{re.escape(key)}=", f"{close[0]}=", word) for word in typed)


def _settings_under(typed: Sequence[str]) -> list[str]:
    """Return the keys of the chosen environment and algorithm; in a sweep, of the first."""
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


MOST_JOBS = 100_000


def axes_of(arguments: Sequence[str], loader: Any) -> dict[str, list[str]]:
    """Return each key's values in a sweep.

    A later argument replaces an earlier one, so the command line beats a preset.
    """
    axes = {}
    for override in OverridesParser.create(config_loader=loader).parse_overrides(list(arguments)):
        axes[override.get_key_element()] = _values(override)
    if math.prod(map(len, axes.values())) > MOST_JOBS:
        raise InputError(f"The grid has more than the limit of {MOST_JOBS:,} jobs; split it up.")
    return axes


def _values(override: Any) -> list[str]:
    if not override.is_sweep_override():
        return [override.get_value_element_as_str()]
    if not override.is_discrete_sweep():
        raise InputError(f"{override.input_line}: a sweep takes lists and ranges, not intervals.")
    if not (values := list(islice(override.sweep_string_iterator(), MOST_JOBS + 1))):
        raise InputError(f"{override.input_line} has no values, so the grid is empty.")
    return values
