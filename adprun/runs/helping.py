"""The settings as `--help` shows them: each with its comment, and with the default that holds."""

import inspect
import json
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from adprun.core.environment import Environment
from adprun.core.errors import InputError
from adprun.core.settings import Settings
from adprun.runs.arguments import CONF
from adprun.runs.catalogue import build, defaults, files, target

# A line of YAML or of a class that sets something, and ends in a comment.
_COMMENTED = re.compile(r"^\s*(\w+)\s*[:=].*?\s#\s*(?!type:|noqa)(.+)$", re.MULTILINE)
# For the settings that every environment has, where its own file says nothing.
_USUAL = {
    "criterion": "discounted, average, finite or total",
    "discount": "for each step, or each unit of time",
    "horizon": "the number of decisions, under env.criterion=finite",
    "sense": "max for rewards, or min for costs",
    "max_gigabytes": "the most memory for listing the states",
    "clock_rate": "in continuous time, at least the greatest total rate",
}
# Comments line up, unless a value is longer than this.
WIDEST = 36


def described(config: Mapping[str, Any]) -> str:
    """Return the settings as YAML with comments."""
    rows = list(_rows(config))
    width = max(len(text) for text, _ in rows if len(text) <= WIDEST)
    return "".join(f"{text:{width}}  # {note}\n" if note else f"{text}\n" for text, note in rows)


def _rows(config: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    general = dict(_COMMENTED.findall((CONF / "config.yaml").read_text(encoding="utf-8")))
    real = _real_defaults(config)
    for name, value in config.items():
        if not isinstance(value, dict):
            yield f"{name}: {_spelt(value)}", general.get(name, "")
            continue
        yield f"{name}:", ""
        comments = _comments(name, value)
        for key, given in value.items():
            shown = real.get(f"{name}.{key}") if given is None else given
            yield f"  {key}: {_spelt(shown)}", comments.get(key, "")


def _spelt(value: Any) -> str:
    return value if isinstance(value, str) and value else json.dumps(value, default=str)


def _comments(group: str, settings: Mapping[str, Any]) -> dict[str, str]:
    """Return each setting's comment: from the files that name the class, or from its source."""
    name = settings.get("_target_")
    texts: list[str] = []
    if name and not name.startswith("adprun."):
        with suppress(InputError, OSError, TypeError):
            own = [
                each for each in target(settings, Settings).__mro__ if issubclass(each, Settings)
            ]
            theirs = [each for each in own if not each.__module__.startswith("adprun.")]
            texts += map(inspect.getsource, reversed(theirs))
    for choice, path in files(group).items():
        with suppress(InputError):
            if defaults(group, choice).get("_target_") == name:
                text = path.read_text(encoding="utf-8")
                bases = [each for stem, each in files(group).items() if f"- {stem}\n" in text]
                texts += [*(each.read_text(encoding="utf-8") for each in bases), text]
    usual = _USUAL if group == "env" else {}
    return usual | dict(_COMMENTED.findall("\n".join(texts)))


def _real_defaults(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return what the environment makes of the settings that are left null for it to decide."""
    with suppress(Exception), warnings.catch_warnings(action="ignore"):  # a run would say why
        env = build(target(config["env"], Environment), config["env"])
        criterion = env.objective()
        has_family = "theta" in config["algo"]  # a model's policy family comes before its features
        return {
            "env.criterion": criterion.kind,
            "env.discount": criterion.discount if criterion.kind != "average" else None,
            "env.horizon": criterion.horizon or None,
            "algo.features": None if has_family else env.default_features,
        }
    return {}
