"""Charts as images. Colours are Okabe and Ito's, and dashes or markers repeat the difference."""

import io
import math
import textwrap
import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from matplotlib import rc_context, rcParams, ticker
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from adprun.reports.page import Chart, Panel, Series, classes_in
from adprun.reports.scales import STEPS, fit_to_gaps, give_enough_ticks, label_plainly

COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#999999", "#B8A800")
DASHES = ("-", "--", "-.", ":")
MARKERS = "os^Dv<>PX"
HATCHES = ("", "//", "..", "xx")
PANEL_HEIGHT = 3.4  # in inches on a screen, unless its rows or its legend need more
# For print, in inches: a journal's column, both columns, and the most that a figure should be high.
COLUMN_WIDTH = 3.3
PAGE_WIDTH = 6.9
PAGE_HEIGHT = 8.0
PRINTED_HEIGHT = 0.58  # of a panel, as a share of its height on a screen
STACKED = 3  # up to this many panels stand in one column
STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.axisbelow": True,
    "grid.color": "#E5E5E5",
    "legend.frameon": False,
    "text.parse_math": False,  # a state may be called $x_$
}
PRINTED: Any = {
    "font.size": 7,
    "axes.titlesize": 8,
    "lines.linewidth": 1.0,
    "lines.markersize": 4,
    "pdf.fonttype": 42,  # text stays text, which can be searched and edited
    "svg.fonttype": "none",
    "svg.hashsalt": "adprun",  # so that the same chart gives the same file
}


def draw(chart: Chart, kind: str = "png") -> bytes:
    """Return the chart as a `png` for the screen, or as a `pdf` or `svg` for print."""
    is_printed = kind != "png"
    rows, columns, size = _layout(chart, is_printed)
    palette = list(chart.palette) or classes_in(chart.panels)
    shared = _shared_labels(chart)
    # A name in a script that the font lacks is drawn as boxes; that needs no warning.
    with (
        rc_context(STYLE | (PRINTED if is_printed else {})),
        warnings.catch_warnings(action="ignore"),
    ):
        figure = Figure(size, dpi=100, layout="constrained")
        entries: dict[str, Any] = {}
        for position, panel in enumerate(chart.panels, 1):
            axes = figure.add_subplot(rows, columns, position)
            named = _draw_panel(axes, panel, palette or shared, is_printed)
            if shared:
                entries = named | entries
            elif named:
                _legend_beside(axes, named, is_printed)
        if shared:
            _legend_below(figure, {label: entries[label] for label in shared}, chart)
        _share_colour_scales(figure)
        image = io.BytesIO()
        if is_printed:
            undated = {"CreationDate" if kind == "pdf" else "Date": None}
            figure.savefig(image, format=kind, metadata=undated)
        else:
            canvas = cast(Any, FigureCanvasAgg(figure))
            canvas.print_png(image)  # `savefig` would draw everything twice
    return image.getvalue()


def _layout(chart: Chart, is_printed: bool) -> tuple[int, int, tuple[float, float]]:
    """Return the rows and the columns of panels, and the figure's size in inches."""
    count = len(chart.panels)
    height = PANEL_HEIGHT if _shared_labels(chart) else max(map(_height, chart.panels))
    columns = min(2, count)
    width = 7.5 if columns == 1 else 11.5
    if is_printed:
        height *= PRINTED_HEIGHT
        if count <= STACKED and count * height <= PAGE_HEIGHT:
            columns = 1
        elif count > 4 and all(panel.kind == "lines" for panel in chart.panels):
            columns = 3
        width = COLUMN_WIDTH if columns == 1 else PAGE_WIDTH
        height += 0.0 if _shared_labels(chart) else 0.1 * max(map(_legend_length, chart.panels))
    rows = math.ceil(count / columns)
    return rows, columns, (width, height * rows)


def _labels(panel: Panel) -> list[str]:
    return [series.label for series in panel.series if series.label and panel.kind != "map"]


def _legend_length(panel: Panel) -> int:
    return len(_labels(panel))


def _shared_labels(chart: Chart) -> list[str]:
    """Return the labels of one legend for all the panels; or none, if they show unlike things."""
    by_panel = list(map(_labels, chart.panels))
    labels = list(dict.fromkeys(label for each in by_panel for label in each))
    kinds = {panel.kind for panel in chart.panels}
    are_alike = len(labels) == max(map(len, by_panel)) or set(labels) <= set(chart.palette)
    return labels if are_alike and kinds in ({"lines"}, {"shares"}) else []


def _legend_beside(axes: Axes, entries: dict[str, Any], is_printed: bool) -> None:
    names = [_short(label) for label in entries]
    if is_printed:  # a column has no room at the side
        axes.legend(entries.values(), names, loc="upper center", bbox_to_anchor=(0.5, -0.3))
    else:
        axes.legend(entries.values(), names, loc="upper left", bbox_to_anchor=(1, 1))


def _legend_below(figure: Figure, entries: dict[str, Any], chart: Chart) -> None:
    """Add the one legend, with as many columns as fit, and make the figure taller to hold it."""
    width, height = figure.get_size_inches()
    letter = rcParams["font.size"] / 72  # in inches
    names = [_short(label, 40) for label in entries]
    longest = max(len(line) for name in names for line in name.splitlines())
    columns = int(np.clip(width / (letter * (0.58 * longest + 4)), 1, len(names)))
    bands = (series.low for panel in chart.panels for series in panel.series)
    has_bands = chart.band and any(np.isfinite(_floats(low)).any() for low in bands)
    title = f"Bands: {chart.band}" if has_bands else None
    figure.legend(entries.values(), names, loc="outside lower center", ncols=columns, title=title)
    lines = math.ceil(sum(1 + name.count("\n") for name in names) / columns) + bool(title)
    figure.set_size_inches(width, height + 1.6 * letter * lines)


def _share_colour_scales(figure: Figure) -> None:
    """Make a colour mean the same in every map of one quantity."""
    meshes = defaultdict(list)
    for mesh in (mesh for axes in figure.axes for mesh in axes.collections if mesh.colorbar):
        meshes[mesh.get_label()].append(mesh)
    for alike in meshes.values():
        limits = np.array([mesh.get_clim() for mesh in alike])
        for mesh in alike:
            mesh.set_clim(limits.min(), limits.max())


def _height(panel: Panel) -> float:
    if panel.kind != "dots":
        return max(PANEL_HEIGHT, 0.2 * len(panel.series) + 1)
    return 1.2 + 0.25 * max(3, sum(len(series.x) for series in panel.series))


def _short(label: str, width: int = 32) -> str:
    return "\n".join(textwrap.wrap(label, width, max_lines=2, placeholder="...")) or label


def _draw_panel(axes: Axes, panel: Panel, palette: list[str], is_printed: bool) -> dict[str, Any]:
    """Draw a panel, and return what a legend should show for each of its labels."""
    drawers = {"lines": _lines, "shares": _shares, "map": _map, "dots": _dots}
    handles = drawers[panel.kind](axes, panel, palette)
    title = _short(panel.title, 36 if is_printed else 60)
    axes.set(xlabel=panel.x_label, ylabel=panel.y_label, title=title)
    along = "x" if panel.kind == "dots" else "y"  # the axis of the bands
    for name, scale in (("x", panel.x_scale), ("y", panel.y_scale)):
        if scale == "log":
            getattr(axes, f"set_{name}scale")(scale)
            axes.autoscale_view()
            label_plainly(getattr(axes, f"{name}axis"))
        elif scale == "symlog":
            means = [_floats(getattr(series, name)) for series in panel.series]
            banded = [series for series in panel.series if series.low is not None and name == along]
            ends = [_floats(end) for series in banded for end in (series.low, series.high)]
            fit_to_gaps(axes, name, np.concatenate(means), np.concatenate([[], *ends]))
    if panel.x_ticks:
        names = [_short(name, 14) for name in panel.x_ticks]
        crowded = sum(map(len, names)) > 36
        axes.set_xticks(range(len(names)), names, rotation=90 * crowded)
    elif panel.kind == "lines" and panel.x_scale == "linear" and np.ptp(axes.get_xlim()) > 1:
        axes.xaxis.set_major_locator(
            ticker.MaxNLocator(5 if is_printed else 7, steps=STEPS, integer=True)
        )
    elif panel.kind in ("lines", "dots"):
        give_enough_ticks(axes.xaxis)
    if panel.y_range:
        axes.set_ylim(*panel.y_range)
    if panel.kind == "lines":
        give_enough_ticks(axes.yaxis)
    labelled = zip(panel.series, handles, strict=False)
    return {series.label: handle for series, handle in labelled if series.label}


def _floats(values: Any) -> Any:
    return np.array(values, float)


def _lines(axes: Axes, panel: Panel, palette: list[str]) -> list[Any]:
    handles = []
    drawn = 0
    references = 0
    look: dict[str, Any]
    axes.grid(True)
    for series in panel.series:
        if series.style == "trace":  # which only guides the eye from point to point
            look = {"color": "#666666", "linewidth": 0.8}
        elif series.style == "reference":
            look = {"color": "black", "linewidth": 1, "linestyle": DASHES[(1 + references) % 4]}
            references += 1
        else:
            number = palette.index(series.label) if series.label in palette else drawn
            look = _look(series, number)
            drawn += 1
        handles += axes.plot(_floats(series.x), _floats(series.y), **look)
        if series.low is not None:
            band = map(_floats, (series.x, series.low, series.high))
            if len(series.x) == 1:
                axes.vlines(*band, color=look["color"], alpha=0.18, linewidth=4)
            else:
                axes.fill_between(*band, color=look["color"], alpha=0.18, linewidth=0)
    return handles


def _look(series: Series, number: int) -> dict[str, Any]:
    dash = DASHES[(number + number // len(COLOURS)) % len(DASHES)]
    marked = series.style != "line" or len(series.x) == 1
    size = 7 if len(series.x) == 1 else 4 if len(series.x) < 40 or series.style == "steps" else 2.5
    steps = {"drawstyle": "steps-post", "markevery": (number % 5 / 40, 0.15)}
    return {
        **(steps if series.style == "steps" else {}),
        "color": COLOURS[number % len(COLOURS)],
        "linestyle": "none" if series.style == "points" else dash,
        "marker": MARKERS[number % len(MARKERS)] if marked else "",
        "markersize": size * rcParams["lines.markersize"] / 6,
    }


def _shares(axes: Axes, panel: Panel, palette: list[str]) -> list[Any]:
    handles = []
    below = np.zeros(len(panel.series[0].y))
    for series in panel.series:
        number = palette.index(series.label)
        colour = COLOURS[number % len(COLOURS)]
        hatch = HATCHES[number // len(COLOURS) % len(HATCHES)]
        above = below + _floats(series.y)
        handles.append(
            axes.stairs(above, series.x, baseline=below, fill=True, facecolor=colour, hatch=hatch)
        )
        below = above
    axes.margins(0)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))
    return handles


def _dots(axes: Axes, panel: Panel, palette: list[str]) -> list[Any]:
    handles: list[Any] = []
    names: list[str] = []
    axes.grid(True)
    for number, series in enumerate(panel.series):
        if series.style == "reference":
            dash = ":" if series.label.startswith("bound") else "--"
            handles.append(axes.axvline(series.x[0], color="black", linewidth=1, linestyle=dash))
            continue
        x = _floats(series.x)
        rows = range(len(names), len(names) + len(series.x))
        bars = None if series.low is None else [x - _floats(series.low), _floats(series.high) - x]
        for k, name in enumerate(series.y):
            place = _place_in(palette, name, number)
            look: Any = {
                "fmt": MARKERS[place % len(MARKERS)],
                "color": COLOURS[place % len(COLOURS)],
            }
            bar = None if bars is None else [[bars[0][k]], [bars[1][k]]]
            dot = axes.errorbar(x[k], rows[k], xerr=bar, capsize=3, **look)
            handles += [dot] * (k == 0)
        names += series.y
    axes.set_yticks(range(len(names)), [_short(name, 40) for name in names])
    axes.set_ylim(len(names) - 0.5, -0.5)
    return handles


def _place_in(palette: list[str], name: str, default: int) -> int:
    """Return a method's place in the palette. One of a grid's settings has that of its method."""
    known = [label for label in palette if f"{name} ".startswith(f"{label} ")]
    return palette.index(max(known, key=len)) if known else default


def _class_colours(classes: Sequence[str], palette: list[str]) -> list[str]:
    """Return a colour for each class.

    A map has no hatching, so a class beyond the colours takes one that is free.
    """
    kept = {name: colour for name, colour in zip(palette, COLOURS, strict=False) if name in classes}
    spare = (colour for colour in COLOURS if colour not in kept.values())
    return [kept.get(name) or next(spare) for name in classes]


def _map(axes: Axes, panel: Panel, palette: list[str]) -> list[Any]:
    (series,) = panel.series
    grid = series.x, series.low, _floats(series.y)
    if count := len(panel.classes):
        colours = _class_colours(panel.classes, palette)
        axes.pcolormesh(*grid, cmap=ListedColormap(colours), vmin=-0.5, vmax=count - 0.5)
        patches = [Patch(color=colour) for colour in colours]
        names = map(_short, panel.classes)
        axes.legend(
            patches, list(names), title=series.label, loc="upper left", bbox_to_anchor=(1, 1)
        )
    else:
        mesh = axes.pcolormesh(*grid, cmap="viridis", label=series.label)
        ticks = ticker.MaxNLocator(5, steps=STEPS)
        axes.figure.colorbar(mesh, ax=axes, label=series.label, ticks=ticks)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(ticker.MaxNLocator(6, integer=True, steps=STEPS))
    return []
