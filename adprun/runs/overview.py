"""The text of `adprun list`, made from the declared capabilities."""

import textwrap
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from adprun.algos import Algorithm
from adprun.core.environment import Environment
from adprun.runs.arguments import EXPERIMENTS
from adprun.runs.catalogue import classes, environments, files, read_yaml
from adprun.runs.terminal import aligned


def default_algorithm(env: str) -> str:
    entries = read_yaml(files("env")[env]).get("defaults", [])
    named = [
        entry["override /algo"]
        for entry in entries
        if isinstance(entry, dict) and "override /algo" in entry
    ]
    return str(named[0]) if named else "exact"


def listing(topic: str | None = None) -> str:
    """Return the text for a topic, or without one an overview that fits a screen."""
    if topic == "fits":
        return "\n".join(_fit_table(environments(), classes(Algorithm)))
    if topic:
        heading, entries = _TOPICS[topic]
        return f"{heading}\n{aligned(entries().items())}"
    parts = [
        f"Algorithms (algo=)\n{_wrapped(classes(Algorithm))}",
        f"Papers (adprun paper NAME): {', '.join(_papers())}",
    ]
    return "\n".join(
        [listing("envs"), *parts, f"For more: adprun list {' | '.join([*_TOPICS, 'fits'])}"]
    )


def _wrapped(names: Iterable[str]) -> str:
    return textwrap.fill(", ".join(names), 100, initial_indent="  ", subsequent_indent="  ")


def _environments() -> dict[str, str]:
    paths = files("env")
    return {n: f"{_headline(paths[n])} [{default_algorithm(n)}]" for n in classes(Environment)}


def _algorithms() -> dict[str, str]:
    plain = {name: _headline(files("algo")[name]) for name in classes(Algorithm)}
    return plain | {f"printed/{n}": _headline(path) for n, path in files("algo/printed").items()}


def _papers() -> dict[str, str]:
    return _described(EXPERIMENTS / "paper")


_TOPICS: dict[str, tuple[str, Callable[[], dict[str, str]]]] = {
    "envs": ("Environments (env=), with their default algorithms", _environments),
    "algos": ("Algorithms (algo=)", _algorithms),
    "presets": ("Presets (experiment=)", lambda: _described(EXPERIMENTS / "experiment")),
    "papers": ("Papers (adprun paper NAME)", _papers),
}


def _described(folder: Path) -> dict[str, str]:
    return {path.stem: _headline(path) for path in sorted(folder.glob("*.yaml"))}


def _headline(path: Path) -> str:
    """Return the comment at the top of a YAML file."""
    top = path.read_text(encoding="utf-8").splitlines()[:2]
    return next(
        (line[1:].strip() for line in top if line[:1] == "#" and "@package" not in line), ""
    )


def _fit_table(envs: dict[str, Environment], algos: dict[str, type[Algorithm]]) -> Iterator[str]:
    def cell(algo: type[Algorithm], env: str) -> str:
        criteria = algo.criteria_on(envs[env])
        if envs[env].criterion in criteria:
            return "yes"
        return "".join(kind[0] for kind in criteria) or "-"

    rows = [["", *envs]]
    rows += [
        [name + "*" * bool(a.caveat), *(cell(a, env) for env in envs)] for name, a in algos.items()
    ]
    yield "What fits (yes: as it stands; d, a, f, t: with the env.criterion of that initial)"
    yield aligned(rows)
    yield from (f"  * {name}: {algo.caveat}" for name, algo in algos.items() if algo.caveat)
