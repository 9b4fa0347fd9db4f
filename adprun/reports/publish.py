"""A stored page as PNG and CSV files and one self-contained HTML file; and for print."""

import base64
import re
from collections.abc import Collection
from contextlib import suppress
from html import escape
from pathlib import Path

from adprun.core.errors import InputError
from adprun.core.files import replacing
from adprun.reports.files import read_json, write_csv, write_json
from adprun.reports.images import Images, images_of
from adprun.reports.page import BEST, TIED, Chart, Grid, Page
from adprun.reports.typesetting import document, latex_tables

PAGE_FILE = "report.json"
DOCUMENT = "report.tex"
FORMATS = "pdf", "svg", "tex"  # that are made on request
UNFINISHED = ".unfinished"  # marks a run whose result is stored, but not yet all of its other files
LONGEST_UNBROKEN = 20  # characters of a cell, so that a value and its error stay on one line
SHORTEST_PROSE = 60  # and of one that must not be squeezed into a narrow column

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 72rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.6rem; margin-bottom: 0 } .lead { font-size: 1.15rem; margin-top: .3rem }
.note { border-left: 4px solid #E69F00; background: #fdf6e7; padding: .4rem .8rem }
figure { margin: 2rem 0; overflow-x: auto } figcaption { font-weight: 600; margin-bottom: .5rem }
img { max-width: 100% } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .25rem 1.2rem .25rem 0;
         border-bottom: 1px solid #ddd } th { border-bottom-color: #1a1a1a }
pre { margin: 0 } .whole { white-space: nowrap } .prose { min-width: 12rem }
"""


def publish(folder: Path, page: Page, draw: bool = True, images: Images = images_of) -> None:
    """Store a page, and draw it unless told not to."""
    write_json(folder / PAGE_FILE, page, indent=None)
    if draw:
        redraw(folder, images)


def withdraw(folder: Path) -> None:
    """Remove a folder's report, and the files that were drawn from it, before a new one comes."""
    names = ["report.html", PAGE_FILE]
    with suppress(InputError):  # there is none, or it is damaged
        blocks = stored_page(folder).blocks
        names.append(DOCUMENT)
        for block in blocks:
            if isinstance(block, Chart):
                names += [f"{safe_name(block.name)}.{kind}" for kind in ("png", "pdf", "svg")]
            else:
                names += [
                    f"{_typeset_name(block)}.tex",
                    *[f"{safe_name(block.name)}.csv"] * bool(block.name),
                ]
    for name in reversed(names):
        (folder / name).unlink(missing_ok=True)


def stored_page(folder: Path) -> Page:
    try:
        return Page.restore(read_json(folder / PAGE_FILE))
    except (KeyError, TypeError):
        raise InputError(f"{folder / PAGE_FILE} is not a report that adprun wrote.") from None


def export(folder: Path, formats: Collection[str]) -> None:
    """Write a stored page for print: its charts as `pdf` or `svg`, and its tables as `tex`.

    With `tex` comes a whole document that includes the tables, and the figures if they are `pdf`.
    """
    from adprun.reports.drawing import draw

    page = stored_page(folder)
    charts = {safe_name(each.name): each for each in page.blocks if isinstance(each, Chart)}
    for kind in sorted(set(formats) - {"tex"}):
        for name, chart in charts.items():
            with replacing(folder / f"{name}.{kind}", "wb") as file:
                file.write(draw(chart, kind))
    if "tex" not in formats:
        return
    tables: dict[str, list[Grid]] = {}
    for block in page.blocks:
        if isinstance(block, Grid):
            tables.setdefault(_typeset_name(block), []).append(block)
    texts = {f"{name}.tex": latex_tables(grids, name) for name, grids in tables.items()}
    texts[DOCUMENT] = document(page, list(tables), charts if "pdf" in formats else {})
    for name, text in texts.items():
        with replacing(folder / name) as file:
            file.write(text)


def _typeset_name(grid: Grid) -> str:
    return safe_name(grid.typeset_as or grid.name or grid.caption.lower())


def redraw(folder: Path, images: Images = images_of) -> None:
    """Write a stored page's images, tables and HTML."""
    page = stored_page(folder)
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(page.title)}</title><style>{_STYLE}</style>",
        f'<h1>{escape(page.title)}</h1><p class="lead">{escape(page.lead)}</p>',
        *(f'<p class="note">{escape(note)}</p>' for note in page.notes),
    ]
    drawn = iter(images([block for block in page.blocks if isinstance(block, Chart)]))
    for block in page.blocks:
        if isinstance(block, Chart):
            body = _image(folder, block, next(drawn))
        else:
            body = _table(folder, block)
        parts.append(f"<figure><figcaption>{escape(block.caption)}</figcaption>{body}</figure>")
    with replacing(folder / "report.html") as file:
        file.write("\n".join(parts) + "\n</html>\n")


def safe_name(name: str) -> str:
    """Return text as one harmless part of a path."""
    return re.sub(r"[^A-Za-z0-9_-]+", "_", name)[:60]


def _image(folder: Path, chart: Chart, image: bytes) -> str:
    with replacing(folder / f"{safe_name(chart.name)}.png", "wb") as file:
        file.write(image)
    source = "data:image/png;base64," + base64.b64encode(image).decode()
    return f'<img alt="{escape(chart.caption)}" src="{source}">'


def _table(folder: Path, grid: Grid) -> str:
    if grid.name:
        write_csv(folder / f"{safe_name(grid.name)}.csv", grid.columns, grid.rows)
    titles, *rows = grid.on_page
    head = "".join(f"<th>{escape(title)}</th>" for title, _ in titles)
    lines = ("".join(_cell(*cell) for cell in row) for row in rows)
    return f"<table><tr>{head}</tr>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"


def _cell(text: str, mark: str) -> str:
    if "\n" in text:  # such as code
        return f"<td><pre>{escape(text)}</pre></td>"
    opening = '<td class="whole">' if len(text) <= LONGEST_UNBROKEN else "<td>"
    opening = '<td class="prose">' if len(text) >= SHORTEST_PROSE else opening
    body = {BEST: "<b>{}</b>", TIED: "<u>{}</u>"}.get(mark, "{}").format(escape(text))
    return f"{opening}{body}</td>"
