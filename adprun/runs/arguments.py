"""A command line as people type it, put as Hydra needs it, or else what they likely meant."""

import difflib
import os
import re
import shlex
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, NoReturn, Self

from hydra._internal.utils import get_args_parser
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from adprun.core.errors import InputError
from adprun.runs.locations import CONF, EXPERIMENTS

COMMANDS = ("list", "paper", "report", "rerun")
_FILE_SETTINGS = (".path", ".policy", ".terminal_reward")
_FOLDER_SETTINGS = ("hydra.run.dir", "hydra.sweep.dir")
_OF_EVERY_CLASS = r"^env\.(max_gigabytes|clock_rate|seed)="  # settings that a YAML file may omit
_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".npz", ".gz")


class Arguments(NamedTuple):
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
        return cls(overrides, [word for word in typed if word not in options.overrides], None)


def quoted(path: Path) -> str:
    """As the value of an override, with nothing in it interpolated."""
    return _in_quotes(path.as_posix().replace("${", "\\${"))


def likely_command(words: Iterable[str]) -> str:
    return f"Did you mean: {shlex.join(['adprun', *words])}"


def _in_quotes(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _for_hydra(word: str, sweeping: bool) -> str:
    """A path gets the quotes that Hydra's grammar wants, unless it has them."""
    key, _, value = word.partition("=")
    kind, exists = _kind_of(word), os.path.exists(value)  # noqa: PTH110 (a long list is no error)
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
