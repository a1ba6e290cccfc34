"""Render a Table as text, JSON, CSV, Markdown, LaTeX or HTML."""

import csv
import io
import json
import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from .escaping import escape_csv, escape_html, escape_markdown, escape_terminal
from .table import Latex, Table, build_text_grid, list_columns

_LINE_WIDTH = 80
# These hold numbers that our own parser accepted, such as -1/2+i, and must read back unchanged.
_PARAMETER_COLUMNS = ("Q", "tau", "p")


def _wrap_paragraphs(lines: Sequence[str]) -> str:
    wrapper = textwrap.TextWrapper(_LINE_WIDTH, break_long_words=False, break_on_hyphens=False)
    paragraphs = []
    for line in lines:
        wrapper.subsequent_indent = "  " if line.startswith(("- ", "  ")) else ""
        paragraphs.append(wrapper.fill(escape_terminal(line)))
    return "\n".join(paragraphs)


def render_text(table: Table) -> str:
    grid = build_text_grid(table.display_rows, escape_terminal)
    widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
    if grid:
        grid.insert(1, ["-" * min(width, _LINE_WIDTH // 2) for width in widths])
    body = "\n".join("  ".join(map(str.ljust, cells, widths)).rstrip() for cells in grid)
    blocks = [_wrap_paragraphs(table.heading), body, _wrap_paragraphs(table.notes)]
    blocks += [render_text(appendix).rstrip("\n") for appendix in table.appendices]
    return "\n\n".join(filter(None, blocks)) + "\n"


def _to_json_value(value: Any) -> Any:
    """Return `value` with NaN and infinities replaced by None, recursively."""
    if isinstance(value, Mapping):
        return {key: _to_json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_to_json_value, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def render_json(table: Table) -> str:
    return json.dumps(_to_json_value({**table.metadata, "rows": list(table.rows)}), indent=1) + "\n"


def _format_csv_cell(column: str, value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        return escape_terminal(value) if column in _PARAMETER_COLUMNS else escape_csv(value)
    return _to_json_value(value)


def render_csv(table: Table) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    columns = list_columns(table.rows)
    writer.writerow(map(escape_csv, columns))
    writer.writerows([_format_csv_cell(key, row.get(key)) for key in columns] for row in table.rows)
    return text.getvalue()


def _format_markdown_text(text: str) -> str:
    if isinstance(text, Latex):
        # A dollar sign after a space does not end math mode.
        return "$" + text.replace("|", r"\vert ").strip() + "$"
    return escape_markdown(text)


def render_markdown(table: Table) -> str:
    grid = build_text_grid(table.display_rows, _format_markdown_text)
    if grid:
        grid.insert(1, ["---"] * len(grid[0]))
    body = "\n".join("| " + " | ".join(cells) + " |" for cells in grid)
    blocks = [*map(escape_markdown, table.heading), body, *map(_format_markdown_text, table.notes)]
    blocks += [render_markdown(appendix).rstrip("\n") for appendix in table.appendices]
    return "\n\n".join(filter(None, blocks)) + "\n"


def _render_latex(table: Table) -> str:
    # Compiling its patterns would add a tenth to the time of a short command.
    from .latex import render_latex

    return render_latex(table)


def render_html(table: Table) -> str:
    """Return `table` as an HTML fragment, for Jupyter and for reports."""
    parts = [f"<p>{escape_html(line)}</p>" for line in table.heading]
    if grid := build_text_grid(table.display_rows, escape_html):
        header = "".join(f"<th>{cell}</th>" for cell in grid[0])
        rows = ("".join(f"<td>{cell}</td>" for cell in cells) for cells in grid[1:])
        body = "".join(f"<tr>{row}</tr>\n" for row in rows)
        parts.append(f"<table><thead><tr>{header}</tr></thead><tbody>\n{body}</tbody></table>")
    parts += [f"<p>{escape_html(line)}</p>" for line in table.notes]
    return "\n".join([*parts, *map(render_html, table.appendices)])


RENDERERS: dict[str, Callable[[Table], str]] = {
    "text": render_text,
    "json": render_json,
    "csv": render_csv,
    "markdown": render_markdown,
    "latex": _render_latex,
}
