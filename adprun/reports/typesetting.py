"""A page's tables as LaTeX, which needs only booktabs. Users' text is kept as text."""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence

from adprun.reports.page import BEST, TIED, Chart, Grid, Page

# About this many characters of small type fit across a page, and this many lines down it.
LINE_CHARACTERS = 85
PAGE_LINES = 40
# The space between two columns, in characters.
GUTTER = 3

_SIGNS = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r'\texttt{"}',
    "`": r"\`{}",
    "±": r"$\pm$",
    "ß": r"\ss{}",
    "ø": r"\o{}",
    "Ø": r"\O{}",
    "æ": r"\ae{}",
    "ł": r"\l{}",
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))
_GREEK = re.compile(r"GREEK SMALL LETTER (?!OMICRON)([A-Z]+)")
_NUMBER = re.compile(r"-?\d[\d.e+-]*%?( (±|to) \S+)?|n/a|")
_MARKED = {BEST: r"\textbf{%s}", TIED: r"\underline{%s}"}

Row = Sequence[tuple[str, str]]  # each cell's text and mark


def escaped(text: str) -> str:
    """Return text that plain LaTeX prints as it is. A letter that it lacks shows its code point."""
    letters = map(_letter, unicodedata.normalize("NFC", " ".join(text.split())))
    return re.sub(r"-(?=-)", "-{}", "".join(letters))


def _letter(letter: str) -> str:
    if letter in _SIGNS:
        return _SIGNS[letter]
    if letter.isascii() and letter.isprintable():
        return letter
    base, *accents = list(unicodedata.normalize("NFD", letter))
    if base.isascii() and base.isalpha() and len(accents) == 1 and accents[0] in _ACCENTS:
        return f"\\{_ACCENTS[accents[0]]}{{{base}}}"
    if greek := _GREEK.fullmatch(unicodedata.name(letter, "")):
        return f"$\\{greek[1].lower().replace('lamda', 'lambda')}$"
    return f"(U+{ord(letter):04X})"


def latex_tables(grids: Sequence[Grid], label: str) -> str:
    """Return a float for each grid, or several for one that is longer than a page."""
    floats: list[str] = []
    for grid in grids:
        titles, *rows = grid.on_page
        widths = _widths([titles, *rows])
        columns = "".join(_column(rows, k, width) for k, width in enumerate(widths))
        for number, some in enumerate(_pages(rows, widths)):
            caption = grid.caption if number == 0 else "The same, continued"
            lines = [
                r"\begin{table}[htbp]",
                r"\centering\footnotesize",
                rf"\caption{{{escaped(caption)}}}" + rf"\label{{tab:{label}}}" * (not floats),
                rf"\begin{{tabular}}{{@{{}}{columns}@{{}}}}",
                r"\toprule",
                _line(titles),
                r"\midrule",
                *map(_line, some),
                r"\bottomrule",
                r"\end{tabular}",
                r"\end{table}",
            ]
            floats.append("\n".join(lines) + "\n")
    # LaTeX can hold only so many floats in waiting.
    return ("\\clearpage\n" if len(floats) > 4 else "\n").join(floats)


def _widths(rows: Sequence[Row]) -> list[int | None]:
    """Return the characters to which each column is wrapped, or None for one that need not be."""
    longest = [max(len(text) for text, _ in column) for column in zip(*rows, strict=True)]
    room = LINE_CHARACTERS - GUTTER * (len(longest) - 1)
    most = max(longest)
    while most > 12 and sum(min(length, most) for length in longest) > room:
        most -= 1
    return [most if length > most else None for length in longest]


def _column(rows: Sequence[Row], k: int, width: int | None) -> str:
    if width:
        return rf"p{{{width / LINE_CHARACTERS:.2f}\linewidth}}"
    return "r" if k and all(_NUMBER.fullmatch(row[k][0]) for row in rows) else "l"


def _pages(rows: Sequence[Row], widths: list[int | None]) -> Iterator[list[Row]]:
    page: list[Row] = []
    used = 0
    for row in rows:
        cells = zip(row, widths, strict=True)
        lines = max(1 + len(text) // width if width else 1 for (text, _), width in cells)
        if page and used + lines > PAGE_LINES:
            yield page
            page = []
            used = 0
        page.append(row)
        used += lines
    yield page


def _line(row: Row) -> str:
    """Return a row. Its first cell is in braces, or a bracket there would be read as an option."""
    cells = []
    for text, mark in row:
        is_negative = text.startswith("-") and _NUMBER.fullmatch(text)
        body = "$-$" + escaped(text[1:]) if is_negative else escaped(text)
        cells.append(_MARKED.get(mark, "%s") % body)
    return " & ".join([f"{{{cells[0]}}}", *cells[1:]]) + r" \\"


def document(page: Page, tables: Sequence[str], figures: Mapping[str, Chart]) -> str:
    """Return a whole document that includes the files of these names."""
    lines = [
        r"\documentclass{article}",
        r"\usepackage[margin=0.75in]{geometry}",
        r"\usepackage{booktabs,graphicx}",
        r"\begin{document}",
        rf"\section*{{{escaped(page.title)}}}",
        *(escaped(text) + "\n" for text in (page.lead, *page.notes)),
    ]
    parts = [rf"\input{{{name}.tex}}" for name in tables]
    for name, chart in figures.items():
        fitted = r"[width=\linewidth,height=0.9\textheight,keepaspectratio]" * (
            len(chart.panels) > 3
        )
        image = rf"\includegraphics{fitted}{{{name}.pdf}}"
        caption = rf"\caption{{{escaped(chart.caption)}}}"
        parts.append(rf"\begin{{figure}}[htbp]\centering{image}{caption}\end{{figure}}")
    for number, part in enumerate(parts, 1):
        lines += [part, *[r"\clearpage"] * (number % 4 == 0)]
    return "\n".join([*lines, r"\end{document}"]) + "\n"
