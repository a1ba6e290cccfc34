"""Render a Table as LaTeX that fits the text width of the article class."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import groupby, takewhile, zip_longest
from operator import truediv
from typing import NamedTuple

from .latex_math import escape_latex, typeset_formula, typeset_observable, typeset_text
from .table import NAME_COLUMNS, Latex, Row, Table, format_cell, list_columns

PACKAGES = "amsmath,array,booktabs,longtable"
# Lengths are in points, at the 10 pt of the article class.
_LINE_WIDTH = 338.0
# A wider column may be wrapped, to no less than this width.
_MIN_WRAPPED_WIDTH = 90.0
_MAX_TABULAR_LINES = 35
# A row cannot break across pages, so a longer cell continues in the next row.
_MAX_CELL_LENGTH = 500
# These columns identify a row, and are repeated in each part of a split table.
_KEY_COLUMNS = (
    *("Q", "tau", "branch", "lattice", "L", "p", "T", "K"),
    *("observable", "derivative", "relation"),
)

_RAGGED = r"\raggedright\arraybackslash\lineskip=3pt"
_LONG_NUMBER = re.compile(r"\$-?(?:[\d.]{18}|[\d.]+ \\times)")
_NUMERIC = re.compile(r"[<>]? ?[-+]?[\d.]+(\([\d.]+\))?(e[-+]?\d+)?")


class _FontSize(NamedTuple):
    """A font size command, its scale relative to 10 pt, and its column padding in points."""

    command: str
    scale: float
    gap: int


_FONT_SIZES = (
    _FontSize("", 1.0, 6),
    _FontSize(r"\small", 0.93, 4),
    _FontSize(r"\footnotesize", 0.86, 3),
)
# Used only if it avoids splitting the table.
_MIN_FONT_SIZE = _FontSize(r"\scriptsize", 0.8, 2)


class _LatexColumn(NamedTuple):
    name: str
    # The first cell is the heading.
    cells: list[str]
    width: float


def _typeset_cell(column: str, text: str) -> str:
    if isinstance(text, Latex):
        return rf"$\displaystyle {text}$"
    if column == "observable":
        return f"${latex}$" if (latex := typeset_observable(text)) else typeset_text(text)
    if column in NAME_COLUMNS:
        return escape_latex(text)
    if text == "Infinity":
        return r"$\infty$"
    if re.fullmatch(r"\([^()]{12,}\)|\([^()]*\*[^()]*\)", text):
        # Polynomials have parentheses only to keep a spreadsheet from running them.
        text = text[1:-1]
    is_formula = _NUMERIC.fullmatch(text) or column in ("Q", "tau", "p") or "**" in text
    latex = typeset_formula(text) if is_formula else None
    return typeset_text(text) if latex is None else f"${latex}$"


def _estimate_width(latex: str) -> float:
    """Return an upper estimate of the typeset width of `latex`, in points."""
    formulas = "$".join(latex.split("$")[1::2])
    operator_count = len(re.findall(r"[+=<>-]|\\(?:times|pm|cdot)", formulas))
    text = re.sub(r"\\mathrm|\\displaystyle|[${}^_]", "", latex)
    text = re.sub(r"\\[a-zA-Z]+ ?|\\.?", "n", text)
    narrow_count = len(re.findall(r"[ .,:;'`iljft()]", text))
    wide_count = len(re.findall(r"[A-Zmw@+=%]", text))
    medium_count = len(re.findall(r"[bdhnpu]", text))
    text_width = 5.0 * len(text) - 1.4 * narrow_count + 3 * wide_count + 0.7 * medium_count
    return text_width + 7 * operator_count + 1


def _iter_columns(rows: Sequence[Row]) -> Iterator[_LatexColumn]:
    """Yield each nonempty column of `rows`, typeset and with its estimated width."""
    for name in list_columns(rows):
        heading = name if typeset_formula(name) or " " in name else name.replace("_", " ")
        body = (_typeset_cell(name, format_cell(row.get(name))) for row in rows)
        cells = [typeset_text(heading), *body]
        if any(cells[1:]):
            yield _LatexColumn(name, cells, max(map(_estimate_width, cells)))


def _allocate_widths(
    columns: Sequence[_LatexColumn], size: _FontSize, wrap: bool
) -> list[float] | None:
    """Return the width of each of `columns` at font `size`, or None if they do not fit."""
    remaining_width = (_LINE_WIDTH - 2 * size.gap * (len(columns) - 1)) / size.scale
    widths = [column.width for column in columns]
    for allocated_count, index in enumerate(sorted(range(len(widths)), key=widths.__getitem__)):
        equal_width = remaining_width / (len(widths) - allocated_count)
        if wrap and widths[index] > max(equal_width, _MIN_WRAPPED_WIDTH):
            widths[index] = max(equal_width, _MIN_WRAPPED_WIDTH)
        remaining_width -= widths[index]
    return widths if remaining_width > -1e-6 else None


def _insert_breakpoints(cell: str) -> str:
    """Return `cell` with line breaks allowed inside long numbers and words."""
    long_run = r"(?<![\\a-zA-Z])(?:\d{24,}|[a-zA-Z0-9/.:]{24,})"
    cell = re.sub(long_run, lambda run: r"\allowbreak{}".join(re.findall(".{1,5}", run[0])), cell)
    return cell.replace(r"\_", r"\_\allowbreak{}")


def _split_long_cell(cell: str) -> list[str]:
    """Split a very long number or polynomial into cells for consecutive rows."""
    if len(cell) <= _MAX_CELL_LENGTH or not re.fullmatch(r"\$[^$\\()]*(\\times[^$]*)?\$", cell):
        return [cell]
    chunk_pattern = (
        rf".{{{_MAX_CELL_LENGTH}}}[^{{}}]*?(?:(?<![{{^])(?=[-+])|(?<=\d{{30}})(?=\d{{30}}))|.+"
    )
    return [f"${part}$" for part in re.findall(chunk_pattern, cell[1:-1])]


def _render_tabular(columns: Sequence[_LatexColumn], widths: list[float], size: _FontSize) -> str:
    command, scale, gap = size
    wrapped = [width < column.width for column, width in zip(columns, widths, strict=True)]
    column_specs = (
        rf">{{{_RAGGED}}}p{{{width * scale / _LINE_WIDTH * 0.98:.3f}\linewidth}}" if wrap else "l"
        for width, wrap in zip(widths, wrapped, strict=True)
    )
    rows, line_count = [], 0.0
    for cells in zip(*(column.cells for column in columns), strict=True):
        is_tall = any(cell.startswith(r"$\displaystyle") for cell in cells)
        fill_ratios = map(truediv, map(_estimate_width, cells), widths)
        line_count += math.ceil(max(fill_ratios) - 1e-9) * (2.5 if is_tall else 1)
        parts = [
            list(map(_insert_breakpoints, _split_long_cell(cell))) if wrap else [cell]
            for cell, wrap in zip(cells, wrapped, strict=True)
        ]
        rows += [" & ".join(row) + r" \\" for row in zip_longest(*parts, fillvalue="")]
        rows[-1] += r" \addlinespace" if is_tall else ""
    environment = "longtable" if line_count > _MAX_TABULAR_LINES else "tabular"
    begin = rf"\begin{{{environment}}}{{@{{}}{''.join(column_specs)}@{{}}}}"
    body = [begin, r"\toprule", rows[0], r"\midrule"]
    body += [r"\endhead"] if environment == "longtable" else []
    body += [*rows[1:], r"\bottomrule", rf"\end{{{environment}}}"]
    setting = rf"{command}\setlength{{\tabcolsep}}{{{gap}pt}}" if command else ""
    # A longtable is centered by default. No page break may follow the heading.
    if environment == "longtable":
        return "\n".join(["{" + setting, *body, "}"])
    return "\n".join([r"\nopagebreak\medskip{\centering" + setting, *body, r"\par}\medskip"])


def _choose_layout(columns: Sequence[_LatexColumn]) -> tuple[list[float], _FontSize] | None:
    """Return the column widths and largest font that fit, wrapping cells if needed; or None."""
    # Several columns of digits read better in several tables than broken.
    long_number_columns = sum(any(map(_LONG_NUMBER.match, column.cells)) for column in columns)
    for wrap in (False, True) if long_number_columns < 2 else (False,):
        for size in _FONT_SIZES[wrap:]:
            if (widths := _allocate_widths(columns, size, wrap)) is not None:
                return widths, size
    return None


def _render_tabulars(rows: Sequence[Row]) -> Iterator[str]:
    """Yield one tabular, or several with repeated key columns if `rows` is too wide."""
    remaining = list(_iter_columns(rows))
    min_font_widths = _allocate_widths(remaining, _MIN_FONT_SIZE, wrap=False)
    if min_font_widths and not _choose_layout(remaining):
        yield _render_tabular(remaining, min_font_widths, _MIN_FONT_SIZE)
        return
    keys = list(takewhile(lambda column: column.name in _KEY_COLUMNS, remaining[:-1]))
    keys = keys or remaining[:-1][:1]
    while keys and not all(_choose_layout([*keys, column]) for column in remaining[len(keys) :]):
        keys.pop()
    remaining = remaining[len(keys) :]
    while remaining:
        columns = [*keys, remaining.pop(0)]
        while remaining and _choose_layout([*columns, remaining[0]]):
            columns.append(remaining.pop(0))
        layout = _choose_layout(columns)
        assert layout, "one column always fits"
        yield _render_tabular(columns, *layout)


def _render_paragraphs(lines: Sequence[str]) -> Iterator[str]:
    for is_item, group in groupby(lines, lambda line: line.lstrip().startswith("- ")):
        if is_item:
            texts = (typeset_text(line.lstrip()[2:]) for line in group)
            items = (rf"\item {_insert_breakpoints(text)}" for text in texts)
            yield "\n".join([r"\begin{itemize}\raggedright", *items, r"\end{itemize}"])
            continue
        for line in filter(str.strip, group):
            is_latex = isinstance(line, Latex)
            text = _typeset_cell("", line) if is_latex else typeset_text(line.strip())
            yield rf"{{\raggedright\noindent {_insert_breakpoints(text)}\par}}"


def _render_blocks(table: Table) -> Iterator[str]:
    """Yield the LaTeX of each paragraph and tabular of `table`, and then of its appendices."""
    for text in _render_paragraphs(table.heading):
        yield rf"{text}\nopagebreak" if table.display_rows else text
    yield from _render_tabulars(table.display_rows)
    yield from _render_paragraphs(table.notes)
    for appendix in table.appendices:
        yield r"\medskip"
        yield from _render_blocks(appendix)


def render_latex(table: Table) -> str:
    r"""Return a fragment to \\input, whose first line names the required packages."""
    body = "\n\n".join(_render_blocks(table))
    markers = {"amsmath": r"\displaystyle", "array": r"\arraybackslash", "longtable": "{longtable}"}
    packages = [name for name in PACKAGES.split(",") if markers.get(name, "") in body]
    return f"% Needs \\usepackage{{{','.join(packages)}}}\n{body}\n"


def render_latex_document(table: Table) -> str:
    preamble = [r"\documentclass{article}", rf"\usepackage{{{PACKAGES}}}", r"\begin{document}"]
    return "\n\n".join(["\n".join(preamble), *_render_blocks(table), "\\end{document}\n"])
