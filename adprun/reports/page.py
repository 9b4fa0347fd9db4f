"""A report as data. It is stored as report.json, and everything is drawn from that."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

from adprun.core.wording import brief

Scale = Literal["linear", "log", "symlog"]
OTHER_ACTIONS = "other actions"
# The marks of a table's cells: the best in its column, and those that cannot be told from it.
BEST = "best"
TIED = "tied"

# Every chart that a run may draw, so that its folder knows which files are the run's.
CHART_NAMES = {"comparison", "race", "convergence", "policy", "visited", "path"}
CHART_NAMES |= {"risk", "sensitivity", "frontier"}


@dataclass(frozen=True)
class Series:
    label: str
    x: Any
    y: Any
    low: Any = None  # a band, or an error bar, runs from `low` to `high`
    high: Any = None
    style: Literal["line", "reference", "points", "marked", "steps", "trace"] = "line"


@dataclass(frozen=True)
class Panel:
    """One pair of axes. What its series mean depends on its kind.

    - lines: y against x.
    - shares: stacked bands, with x the edges of the bins.
    - dots: values x for the rows named in y; a "reference" series is a vertical line.
    - map: one series, with x the edges of the columns, `low` those of the rows, and y the cells.
    """

    x_label: str
    y_label: str
    series: Sequence[Series]
    kind: Literal["lines", "shares", "dots", "map"] = "lines"
    title: str = ""
    x_scale: Scale = "linear"
    y_scale: Scale = "linear"
    x_ticks: Sequence[str] = ()  # names for x = 0, 1, ...
    y_range: Sequence[float] = ()
    classes: Sequence[str] = ()  # what a map's cells 0, 1, ... stand for, if they are not amounts


def classes_in(panels: Sequence[Panel]) -> list[str]:
    """Return the labels of the panels' bands and of their maps' classes, each once."""
    bands = [series.label for panel in panels if panel.kind == "shares" for series in panel.series]
    return list(dict.fromkeys([*bands, *(name for panel in panels for name in panel.classes)]))


@dataclass(frozen=True)
class Chart:
    name: str  # of its PNG file
    caption: str
    panels: Sequence[Panel]
    palette: Sequence[str] = ()  # labels that keep one colour, here and in charts with the same
    band: str = ""  # what its bands are, for the legend


@dataclass(frozen=True)
class Grid:
    """A table."""

    caption: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]
    name: str = ""  # of its CSV file, if it is to have one
    shown: Sequence[str] = ()  # the columns on the page, if they are not all those of the file
    marks: Sequence[Sequence[str]] = ()  # BEST, TIED or nothing for each cell, if any has one
    typeset_as: str = ""  # the name of its LaTeX file, if that is not its own

    @property
    def on_page(self) -> list[list[tuple[str, str]]]:
        """The text and the mark of each cell that is shown, with the titles as the first row."""
        shown = [self.columns.index(name) for name in self.shown] or range(len(self.columns))
        marks = self.marks or [[""] * len(self.columns)] * len(self.rows)
        body = zip(self.rows, marks, strict=True)
        cells = [[(brief(row[k], 6), marked[k]) for k in shown] for row, marked in body]
        return [[(self.columns[k], "") for k in shown], *cells]


@dataclass(frozen=True)
class Page:
    title: str
    lead: str
    notes: Sequence[str] = ()
    blocks: Sequence[Chart | Grid] = field(default_factory=list)

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> Self:
        def panel(fields: dict[str, Any]) -> Panel:
            return replace(Panel(**fields), series=[Series(**each) for each in fields["series"]])

        blocks = [
            Chart(**block | {"panels": list(map(panel, block["panels"]))})
            if "panels" in block
            else Grid(**block)
            for block in stored["blocks"]
        ]
        return cls(stored["title"], stored["lead"], stored["notes"], blocks)
