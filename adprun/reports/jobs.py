"""A sweep's jobs, and which of them may be averaged together.

Jobs are grouped by *model*, which is the environment with any of its settings or the score's that
vary, and then by *method*, which is the algorithm with any of the others. The jobs of one group
differ only in their seed.
"""

import csv
import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from adprun.core.arrays import Floats
from adprun.policies.storage import RESULT_FILE
from adprun.reports.files import TRACE_FILE, read_json

CHECKPOINT_COLUMNS = "iteration", "value", "gap", "samples", "seconds"
# These change what else a run scores, and not its result.
_HARMLESS = "seed", "eval.checkpoints", "eval.baselines"


@dataclass(frozen=True, eq=False)
class Job:
    folder: Path
    names: dict[str, Any]  # env, algo and seed, which are known even if the job failed
    swept: dict[str, str]  # as they were typed
    reason: str = ""  # why it failed
    # For `env` and `algo`, a digest of the user's modules and files; if the sweep recorded them.
    sources: dict[str, str] = field(default_factory=dict)

    @cached_property
    def result(self) -> dict[str, Any]:
        path = self.folder / RESULT_FILE
        return read_json(path) if path.is_file() else dict(self.names)

    @cached_property
    def trace(self) -> pd.DataFrame:
        path = self.folder / TRACE_FILE  # which a full disk may have left unwritten
        return pd.read_csv(path) if path.is_file() else pd.DataFrame()

    @cached_property
    def scored_rows(self) -> Floats:
        """The `CHECKPOINT_COLUMNS` of the trace's rows that have a value. It is far smaller."""
        path = self.folder / TRACE_FILE
        lines = path.read_text(encoding="utf-8").splitlines() if path.is_file() else []
        rows = [row for row in csv.DictReader(lines) if row.get("value")]
        cells = [[row.get(key) or "nan" for key in CHECKPOINT_COLUMNS] for row in rows]
        return np.array(cells, float).reshape(-1, len(CHECKPOINT_COLUMNS))

    @cached_property
    def settings(self) -> dict[str, str]:
        """Each setting that can change its result, as text, under its dotted key."""
        found = dict(_flattened({"max_samples": None} | self.result.get("settings", {})))
        found |= {f"{group}.source": digest for group, digest in self.sources.items()}
        return {key: text for key, text in found.items() if key not in _HARMLESS}

    def get(self, key: str) -> Any:
        """Return a key of the result such as "seconds.solve", or a setting such as "env.buffer"."""
        group, _, rest = key.partition(".")
        found = (
            self.result.get("settings", {})
            if rest and group in ("env", "algo", "eval")
            else self.result
        )
        for part in key.split("."):
            found = found.get(part) if isinstance(found, dict) else None
        return found

    def describe(self, keys: Iterable[str]) -> str:
        return " ".join(
            self.names[key] if key in ("env", "algo") else f"{key.split('.')[-1]}={self.swept[key]}"
            for key in keys
            if key in ("env", "algo") or key in self.swept
        )

    @property
    def model(self) -> str:
        return self.describe(dict.fromkeys(["env", *filter(_is_of_model, self.swept)]))

    @property
    def method(self) -> str:
        keys = [key for key in self.swept if key != "seed" and not _is_of_model(key)]
        return self.describe(dict.fromkeys(["algo", *keys]))

    @property
    def grid_keys(self) -> list[str]:
        """The algorithm's settings that vary, among which the best may be chosen."""
        return [key for key in self.swept if key.startswith("algo.") and key != "algo.source"]

    @property
    def family(self) -> str:
        """Its method, without those settings."""
        others = {key: text for key, text in self.swept.items() if key not in self.grid_keys}
        return replace(self, swept=others).method


class Jobs(list[Job]):
    def where(self, conditions: dict[str, Any]) -> "Jobs":
        return Jobs(job for job in self if all(job.get(k) == v for k, v in conditions.items()))

    def by(self, key: str) -> dict[Any, "Jobs"]:
        groups: dict[Any, Jobs] = {}
        for job in self:
            value = job.get(key)
            groups.setdefault(str(value) if isinstance(value, list) else value, Jobs()).append(job)
        return groups

    def column(self, key: str) -> Floats:
        """Return one key of every job, with NaN for what is missing."""
        return np.array([job.get(key) for job in self], float)

    def checkpoints(self, key: str) -> Floats:
        """Return a column of the traces at the scored rows that all jobs reached.

        Its shape is (jobs, checkpoints), and the last checkpoint is each job's own end.
        """
        column = CHECKPOINT_COLUMNS.index(key)
        count = min(len(job.scored_rows) for job in self)
        rows = [*range(count - 1), -1] if count else []
        return np.array([job.scored_rows[rows, column] for job in self])

    @property
    def swept_keys(self) -> list[str]:
        """Every key that is swept in some job. A job lacks those that its method does not have."""
        return list(dict.fromkeys(key for job in self for key in job.swept))

    @property
    def finished(self) -> "Jobs":
        return Jobs(job for job in self if not job.reason)


Groups: TypeAlias = dict[str, dict[str, Jobs]]  # by model, then by method


def grouped(jobs: Iterable[Job]) -> Groups:
    groups: Groups = {}
    for job in jobs:
        groups.setdefault(job.model, {}).setdefault(job.method, Jobs()).append(job)
    return groups


def merged(sweeps: Sequence[Jobs]) -> tuple[Jobs, list[str]]:
    """Return the jobs of several sweeps as if they were of one, and what the reader must be told.

    Whatever differs between sweeps is treated as swept, so that unlike jobs stay apart. A job that
    several of them hold counts once.
    """
    if len(sweeps) == 1:
        return sweeps[0], version_notes(sweeps[0])
    # Copies, since their `swept` is filled in. Each is kept with the number of its sweep.
    numbered = [
        (replace(job, swept=_named(job) | job.swept), number)
        for number, sweep in enumerate(sweeps)
        for job in sweep
    ]
    jobs = [job for job, _ in numbered]
    origin = {id(job): number for job, number in numbered}
    for group in ("env", "algo"):
        for alike in _split(jobs, lambda job, group=group: job.names[group]):  # type: ignore[misc]
            typed = dict.fromkeys(key for job in alike for key in job.swept)
            _mark(alike, [key for key in typed if _is_of_model(key) == (group == "env")])

    unswept: dict[str, None] = {}
    levels: list[tuple[Callable[[Job], Any], Callable[[str], bool]]] = [
        (lambda job: job.model, _is_of_model),
        (lambda job: job.model, lambda key: key == "max_samples"),
        (lambda job: (job.model, job.method), lambda key: key.startswith("algo.")),
    ]
    for label, is_relevant in levels:
        for alike in _split(jobs, label):
            if len({origin[id(job)] for job in alike}) > 1:
                keys = list(filter(is_relevant, _differing(alike)))
                _mark(alike, keys)
                unswept |= dict.fromkeys(keys)

    kept = _each_once(jobs)
    notes = version_notes(kept)
    if unswept:
        notes.append(
            f"The sweeps differ in {', '.join(unswept)}, though that was not swept. Jobs that "
            "differ so are kept apart."
            + " A source is a digest of your modules and files."
            * ("source" in "".join(unswept))
        )
    if repeats := len(jobs) - len(kept):
        notes.append(f"{repeats} job(s) repeat another's settings and seed, and are left out.")
    return kept, notes


def version_notes(jobs: Jobs) -> list[str]:
    """Return a warning if the results come from more than one version of adprun."""
    versions = [job.get("versions") or {} for job in jobs.finished]
    named = [f"{each.get('adprun')} ({each.get('adprun_source')})" for each in versions]
    if len(distinct := dict.fromkeys(named)) < 2:
        return []
    counts = ", ".join(f"{named.count(name)} from {name}" for name in distinct)
    return [f"The results come from different versions of adprun, and are averaged: {counts}."]


def _is_of_model(key: str) -> bool:
    return key.split(".")[0] in ("env", "eval")


def _named(job: Job) -> dict[str, str]:
    return {key: str(job.names[key]) for key in ("env", "algo", "seed") if key in job.names}


def _flattened(settings: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield the top-level settings and each group's, with 1 and 1.0 written alike."""
    for name, value in settings.items():
        entries = value.items() if isinstance(value, dict) else [("", value)]
        for key, entry in entries:
            plain = int(entry) if isinstance(entry, float) and entry.is_integer() else entry
            text = plain if isinstance(plain, str) else json.dumps(plain, separators=(",", ":"))
            yield f"{name}.{key}".rstrip("."), text


def _split(jobs: list[Job], label: Callable[[Job], Any]) -> list[list[Job]]:
    parts: dict[Any, list[Job]] = {}
    for job in jobs:
        parts.setdefault(label(job), []).append(job)
    return list(parts.values())


def _differing(jobs: list[Job]) -> list[str]:
    """Return the settings that have several values. One that an older job lacks is no value."""
    values: dict[str, set[str]] = {}
    for job in jobs:
        for key, text in job.settings.items() if "settings" in job.result else ():
            values.setdefault(key, set()).add(text)
    return [key for key, texts in values.items() if len(texts) > 1]


def _mark(jobs: list[Job], keys: list[str]) -> None:
    """Have each job show these settings as swept, in one order and one spelling."""
    for job in jobs:
        for key in keys:
            typed = job.swept.pop(key, None)
            text = job.settings.get(key, typed) if "settings" in job.result else typed
            if text is not None:
                job.swept[key] = text


def _each_once(jobs: list[Job]) -> Jobs:
    """Return the first finished job of each model, method and seed; or else the first."""
    kept: dict[tuple[Any, ...], Job] = {}
    for job in jobs:
        key = job.model, job.method, job.names.get("seed")
        if key not in kept or (kept[key].reason and not job.reason):
            kept[key] = job
    return Jobs(kept.values())
