"""The text of `adprun list`, made from the declared capabilities."""

from collections.abc import Iterator
from pathlib import Path

from adprun.algos import Algorithm
from adprun.core.environment import Environment
from adprun.runs.catalogue import classes, environments, files, read_yaml
from adprun.runs.locations import EXPERIMENTS
from adprun.runs.terminal import aligned


def default_algorithm(env: str) -> str:
    entries = read_yaml(files("env")[env]).get("defaults", [])
    named = [
        entry["override /algo"]
        for entry in entries
        if isinstance(entry, dict) and "override /algo" in entry
    ]
    return str(named[0]) if named else "exact"


def listing() -> str:
    envs, algos = classes(Environment), classes(Algorithm)
    sections = {
        "Environments (env=), with their default algorithms": {
            name: f"{_headline(files('env')[name])} [{default_algorithm(name)}]" for name in envs
        },
        "Algorithms (algo=)": {name: _headline(files("algo")[name]) for name in algos},
        "Presets (experiment=)": _described(EXPERIMENTS / "experiment"),
        "Papers (adprun paper NAME)": _described(EXPERIMENTS / "paper"),
    }
    parts = [f"{heading}\n{aligned(entries.items())}\n" for heading, entries in sections.items()]
    return "\n".join([*parts, *_fit_table(environments(), algos)])


def _described(folder: Path) -> dict[str, str]:
    return {path.stem: _headline(path) for path in sorted(folder.glob("*.yaml"))}


def _headline(path: Path) -> str:
    """The comment at the top of a YAML file."""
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
