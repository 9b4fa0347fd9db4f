"""The stored jobs of a sweep, and ways to pick from them."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from adprun.core.arrays import Floats
from adprun.policies.storage import RESULT_FILE
from adprun.reports.files import read_json

TRACE_FILE = "trace.csv"


@dataclass(frozen=True, eq=False)
class Job:
    folder: Path
    names: dict[str, Any]  # env, algo and seed, which are known even if the job failed
    swept: dict[str, str]  # as they were typed
    reason: str = ""  # why it failed

    @cached_property
    def result(self) -> dict[str, Any]:
        path = self.folder / RESULT_FILE
        return read_json(path) if path.is_file() else dict(self.names)

    @cached_property
    def trace(self) -> pd.DataFrame:
        return pd.read_csv(self.folder / TRACE_FILE)

    def get(self, key: str) -> Any:
        """A key of the result such as "seconds.solve", or a setting such as "env.buffer"."""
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
        )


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
        """NaN stands for what is missing."""
        return np.array([job.get(key) for job in self], float)

    def checkpoints(self, key: str) -> Floats:
        """(jobs, checkpoints): a column of the traces at the scored rows that all jobs reached.

        The last column is each job's own end.
        """
        scored = [
            job.trace.reindex(columns=["iteration", "value", "gap", "samples", "seconds"])
            for job in self
        ]
        scored = [trace[trace["value"].notna()] for trace in scored]
        count = min(map(len, scored))
        rows = [*range(count - 1), -1] if count else []
        return np.array([trace[key].to_numpy(float)[rows] for trace in scored])
