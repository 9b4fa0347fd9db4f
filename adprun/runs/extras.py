"""The files of a run that come after its result: the trace, policy.csv, the plots and the page.

None of them can take the result away. A failure is a warning, and leaves a mark in the folder, by
which `adprun report` knows to make them again from what was stored.
"""

import csv
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from adprun.core.errors import InputError
from adprun.core.monitor import Monitor
from adprun.core.progress import say
from adprun.evaluation import Evaluation, Optimum, scorer_class
from adprun.models.model import Model
from adprun.policies.policy import Policy, Valuation
from adprun.policies.rows import policy_rows
from adprun.policies.solution import Solution
from adprun.policies.storage import RESULT_FILE
from adprun.reports.files import TRACE_FILE, read_json, write_csv
from adprun.reports.follow_ups import SENSITIVITY_FILE, sensitivity_table
from adprun.reports.images import Images, images_of
from adprun.reports.page import Chart, Grid
from adprun.reports.policy_charts import policy_charts
from adprun.reports.publish import UNFINISHED, publish, redraw
from adprun.reports.run_page import run_page
from adprun.runs.catalogue import build, read_yaml
from adprun.runs.run import explaining
from adprun.runs.terminal import shown_path

Trace = Sequence[Mapping[str, Any]]


class Shown(NamedTuple):
    """A policy, and what its table and its plots are made from."""

    policy: Policy
    model: Model
    valuation: Valuation | None
    optimum: Optimum | None


class Attempts:
    """Does optional work on a folder, and turns each failure into a warning."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.have_failed = False

    @contextmanager
    def to(self, task: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.have_failed = True
            self.warn(task, error)

    def warn(self, task: str, error: Exception) -> None:
        with suppress(OSError):  # the full disk may hold the terminal's log too
            say(
                f"warning: Could not {task}: {cause_of(error)}. The result is stored, and "
                f"`adprun report {shown_path(self._folder)}` can finish the job.",
                problem=True,
            )


def cause_of(error: Exception) -> str:
    """Return an error as a clause."""
    if isinstance(error, InputError):
        return str(error).rstrip(".")
    is_system = isinstance(error, OSError) and error.strerror
    return str(getattr(error, "strerror", "")) if is_system else f"{error} ({type(error).__name__})"


def write_extras(
    folder: Path,
    result: Mapping[str, Any],
    trace: Trace,
    shown: Callable[[], Shown | None],
    draw: bool,
    images: Images = images_of,
) -> bool:
    """Write them all, as far as that can be done. Return whether it could."""
    attempts = Attempts(folder)
    charts: Sequence[Chart | Grid] = []
    subject = None
    if trace or not (folder / TRACE_FILE).exists():
        with attempts.to(f"write {TRACE_FILE}"):
            _write_trace(folder / TRACE_FILE, trace)
    if result.get("sensitivity"):
        with attempts.to(f"write {SENSITIVITY_FILE}"):
            write_csv(folder / SENSITIVITY_FILE, *sensitivity_table(result["sensitivity"]))
    with attempts.to("take up the policy"):
        subject = shown()
    if subject:
        with attempts.to("write policy.csv"), explaining(subject.model):
            _write_rows(folder / "policy.csv", subject)
        with attempts.to("plot the policy"), explaining(subject.model):
            charts = policy_charts(
                subject.model, subject.policy, subject.valuation, subject.optimum, result["seed"]
            )
    with attempts.to("write the report"):
        publish(folder, run_page(result, trace, charts), draw=False)
        if not attempts.have_failed:  # all that is left can be drawn from report.json
            (folder / UNFINISHED).unlink(missing_ok=True)
        if draw:
            redraw(folder, images)
    return not attempts.have_failed


def finish_run(folder: Path, load: Callable[[Path], Solution]) -> None:
    """Make a stored run's optional files again. `load` gives its policy and its model."""
    result = read_json(folder / RESULT_FILE)

    def shown() -> Shown | None:
        keep = read_yaml(folder / ".hydra" / "config.yaml").get("keep", "everything")
        if keep != "everything" or result["stop"] == "diverged":
            return None
        return _restored(load(folder), result)

    if not write_extras(folder, result, _read_trace(folder / TRACE_FILE), shown, draw=True):
        raise InputError(f"Some files of {folder} are still missing.")


def _restored(solution: Solution, result: Mapping[str, Any]) -> Shown:
    policy = solution._usable_policy()
    model = solution._model
    if model is None:
        raise InputError("its model cannot be built again")
    protocol = build(Evaluation, result["settings"]["eval"])
    with explaining(model):
        scorer = scorer_class(model)(model, protocol, result["seed"])
        is_valued = result["evaluation"] == "exact" and scorer.method == "exact"
        valuation = policy.exact_value(model, None, Monitor()) if is_valued else None
        return Shown(policy, model, valuation, scorer.optimum)


def _write_trace(path: Path, trace: Trace) -> None:
    keys = (key for row in trace for key in row)
    columns = list(dict.fromkeys(["iteration", "samples", "seconds", *keys]))
    write_csv(path, columns, ([row.get(key) for key in columns] for row in trace))


def _read_trace(path: Path) -> Trace:
    """Return the rows, or none if the file was never written."""

    def number(cell: str) -> Any:
        for kind in (int, float):
            with suppress(ValueError):
                return kind(cell)
        return cell

    with suppress(FileNotFoundError), path.open(newline="", encoding="utf-8") as file:
        return [
            {k: number(cell) for k, cell in row.items() if cell} for row in csv.DictReader(file)
        ]
    return []


def _write_rows(path: Path, shown: Shown) -> None:
    if batches := policy_rows(shown.policy, shown.model, shown.valuation, True):
        first = next(batches)
        rows = (
            row for batch in chain([first], batches) for row in zip(*batch.values(), strict=True)
        )
        write_csv(path, list(first), rows)
