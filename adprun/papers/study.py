"""What the papers' modules share."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from adprun.core.arrays import Floats
from adprun.core.environment import Environment
from adprun.models.model import Model
from adprun.policies.storage import POLICY_FILE, read_policy
from adprun.reports.jobs import Job, Jobs
from adprun.reports.page import Chart, Grid, Panel, Series
from adprun.runs.catalogue import build, target
from adprun.runs.run import model_of

Runs = dict[str, Jobs]  # by preset


@dataclass
class Study:
    blocks: list[Chart | Grid] = field(default_factory=list)
    measured: dict[str, Any] = field(default_factory=dict)

    def figure(self, name: str, caption: str, *panels: Panel) -> None:
        self.blocks.append(Chart(name, _captioned(name, caption), panels))

    def table(self, name: str, caption: str, columns: list[str], rows: list[Any]) -> None:
        self.blocks.append(Grid(_captioned(name, caption), columns, rows, name))


def _captioned(name: str, caption: str) -> str:
    numbered = name.startswith(("figure_", "table_"))
    return f"{name.replace('_', ' ').capitalize()}. {caption}" if numbered else caption


def stored_model(job: Job) -> Any:
    settings = job.get("settings")["env"]
    return model_of(build(target(settings, Environment), settings))


def stored_policy(job: Job, model: Model) -> Any:
    return read_policy(job.folder / POLICY_FILE, model)


def traced(jobs: Jobs, column: str) -> Floats:
    """(jobs, rows): one column of traces that all have the same rows."""
    return np.array([job.trace[column] for job in jobs], float)


def horizontal_line(label: str, x: Any, y: float) -> Series:
    """A horizontal reference line across x."""
    return Series(label, [np.min(x), np.max(x)], [y, y], style="reference")
