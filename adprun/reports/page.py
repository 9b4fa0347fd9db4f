"""A report as data. It is stored as report.json, and everything is drawn from that."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

Scale = Literal["linear", "log", "symlog"]
OTHER_ACTIONS = "other actions"

# Every chart that a run may draw, so that its folder knows which files are the run's.
CHART_NAMES = {"comparison", "race", "convergence", "policy", "visited", "path"}


@dataclass(frozen=True)
class Series:
    label: str
    x: Any
    y: Any
    low: Any = None  # a band, or an error bar, runs from `low` to `high`
    high: Any = None
    style: Literal["line", "reference", "points", "marked", "trace"] = "line"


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


@dataclass(frozen=True)
class Grid:
    """A table."""

    caption: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]
    name: str = ""  # of its CSV file, if it is to have one
    shown: Sequence[str] = ()  # the columns on the page, if they are not all those of the file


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
