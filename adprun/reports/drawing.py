"""Charts as PNG files. Colours are Okabe and Ito's, and dashes or markers repeat the difference."""

import io
import math
import textwrap
import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from matplotlib import rc_context, ticker
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from adprun.reports.page import Chart, Panel, Series, classes_in

COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#999999", "#B8A800")
DASHES = ("-", "--", "-.", ":")
MARKERS = "os^Dv<>PX"
HATCHES = ("", "//", "..", "xx")
STEPS = (1, 2, 5, 10)  # between ticks, in any decade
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


def draw(chart: Chart) -> bytes:
    columns = min(2, len(chart.panels))
    rows = math.ceil(len(chart.panels) / columns)
    height = max(map(_height, chart.panels))
    # A name in a script that the font lacks is drawn as boxes; that needs no warning.
    with rc_context(STYLE), warnings.catch_warnings(action="ignore"):
        size = 7.5 if columns == 1 else 11.5, height * rows
        figure = Figure(size, dpi=100, layout="constrained")
        palette = list(chart.palette) or classes_in(chart.panels)
        for position, panel in enumerate(chart.panels, 1):
            _draw_panel(figure.add_subplot(rows, columns, position), panel, palette)
        _share_colour_scales(figure)
        image = io.BytesIO()
        canvas = cast(Any, FigureCanvasAgg(figure))
        canvas.print_png(image)  # `savefig` would draw everything twice
    return image.getvalue()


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
        return max(3.4, 0.2 * len(panel.series) + 1)
    return 1.2 + 0.25 * max(3, sum(len(series.x) for series in panel.series))


def _short(label: str, width: int = 32) -> str:
    return "\n".join(textwrap.wrap(label, width, max_lines=2, placeholder="...")) or label


def _draw_panel(axes: Axes, panel: Panel, palette: list[str]) -> None:
    drawers = {"lines": _lines, "shares": _shares, "map": _map}
    handles = (
        _dots(axes, panel) if panel.kind == "dots" else drawers[panel.kind](axes, panel, palette)
    )
    axes.set(xlabel=panel.x_label, ylabel=panel.y_label, title=_short(panel.title, 60))
    for name, scale in (("x", panel.x_scale), ("y", panel.y_scale)):
        if scale != "linear":
            _set_scale(axes, name, scale)
    if panel.x_ticks:
        names = [_short(name, 14) for name in panel.x_ticks]
        crowded = sum(map(len, names)) > 36
        axes.set_xticks(range(len(names)), names, rotation=90 * crowded)
    elif panel.kind == "lines" and panel.x_scale == "linear" and np.ptp(axes.get_xlim()) > 1:
        axes.xaxis.set_major_locator(ticker.MaxNLocator(7, steps=STEPS, integer=True))
    if panel.y_range:
        axes.set_ylim(*panel.y_range)
    named = [(h, _short(s.label)) for h, s in zip(handles, panel.series, strict=False) if s.label]
    if named:
        axes.legend(*zip(*named, strict=True), loc="upper left", bbox_to_anchor=(1, 1))


def _set_scale(axes: Axes, name: str, scale: str) -> None:
    """Give an axis its scale. symlog suits gaps in percent, which span decades and can be zero."""
    axis = getattr(axes, f"{name}axis")
    options = {"linthresh": 1e-3, "linscale": 0.6} if scale == "symlog" else {}
    getattr(axes, f"set_{name}scale")(scale, **options)
    axes.autoscale_view()
    axis.set_major_formatter(ticker.FuncFormatter(_tick))
    axis.set_minor_formatter(ticker.NullFormatter())
    low, high = axis.get_view_interval()
    if low > 0 and high < 20 * low:  # too narrow for decades to label it
        axis.set_major_locator(ticker.MaxNLocator(5))


def _tick(value: float, position: int) -> str:
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if size <= abs(value) < 1e3 * size:
            return f"{value / size:g}{suffix}"
    return f"{value:g}"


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
            axes.fill_between(*band, color=look["color"], alpha=0.18, linewidth=0)
    return handles


def _look(series: Series, number: int) -> dict[str, Any]:
    dash = DASHES[(number + number // len(COLOURS)) % len(DASHES)]
    marked = series.style != "line" or len(series.x) == 1
    return {
        "color": COLOURS[number % len(COLOURS)],
        "linestyle": "none" if series.style == "points" else dash,
        "marker": MARKERS[number % len(MARKERS)] if marked else "",
        "markersize": 7 if len(series.x) == 1 else 4 if len(series.x) < 40 else 2.5,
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


def _dots(axes: Axes, panel: Panel) -> list[Any]:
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
        look: Any = {"fmt": MARKERS[number], "color": COLOURS[number], "capsize": 3}
        handles.append(axes.errorbar(x, rows, xerr=bars, **look))
        names += series.y
    axes.set_yticks(range(len(names)), [_short(name, 40) for name in names])
    axes.set_ylim(len(names) - 0.5, -0.5)
    return handles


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
