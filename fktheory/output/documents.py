"""Render a Table as a complete HTML page, an Excel workbook or a PDF."""

import io
import math
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..errors import InputError
from .escaping import escape_terminal
from .formats import render_html
from .latex import render_latex_document
from .table import NAME_COLUMNS, Table, list_columns

_STYLE = (
    "body{font-family:sans-serif;margin:2em}table{border-collapse:collapse}"
    "th{border-bottom:1px solid;text-align:left}th,td{padding:.15em .7em;overflow-wrap:anywhere}"
)
_MAX_SHEET_ROWS, _MAX_SHEET_COLUMNS, _MAX_CELL_LENGTH = 1_048_575, 16_384, 32_767
_MEASURED_ROWS, _MAX_COLUMN_WIDTH = 1000, 80
# A spreadsheet keeps 15 digits of a number. Longer ones, and names such as 1,0, stay text.
_SHORT_NUMBER = re.compile(
    r"-?(?:0\.0*\d{1,15}|(?=[\d.]{1,16}(?:e|$))\d{1,15}(?:\.\d+)?)(?:e[+-]?[12]?\d?\d)?"
)


def render_html_document(table: Table) -> str:
    head = f'<meta charset="utf-8"><title>fktheory</title><style>{_STYLE}</style>'
    body = f"<body>\n{render_html(table)}\n</body>"
    return f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head>{body}</html>\n'


def _iter_text_lines(table: Table) -> Iterator[str]:
    """Yield the heading and the notes of `table` and of its appendices."""
    yield from (*table.heading, *table.notes)
    for appendix in table.appendices:
        yield from _iter_text_lines(appendix)


def render_workbook(table: Table) -> bytes:
    """Return an .xlsx file with the rows on one sheet, and the headings and notes on another."""
    from openpyxl import Workbook

    columns = list_columns(table.rows)
    if len(table.rows) > _MAX_SHEET_ROWS or len(columns) > _MAX_SHEET_COLUMNS:
        cause = f"{len(table.rows):,} rows of {len(columns):,} columns exceed a sheet: write .csv"
        raise InputError(cause, code="limit-exceeded", parameter="format", value="xlsx")
    workbook = Workbook()
    body = [[row.get(key) for key in columns] for row in table.rows]
    sheets: dict[str, list[list[Any]]] = {"rows": [columns, *body]}
    if lines := [[line] for line in _iter_text_lines(table)]:
        sheets["notes"] = lines
    workbook.remove(workbook.active)
    for name, rows in sheets.items():
        sheet = workbook.create_sheet(name)
        for row, values in enumerate(rows, 1):
            for column, value in enumerate(values, 1):
                is_name = name == "rows" and columns[column - 1] in NAME_COLUMNS
                cell = sheet.cell(row, column, _to_sheet_value(value, is_name))
                if isinstance(cell.value, str):
                    # openpyxl would store text that starts with = as a formula.
                    cell.data_type = "s"
        # In a narrow column, a spreadsheet shows a number rounded.
        for cells in sheet.iter_cols(max_row=min(len(rows), _MEASURED_ROWS)):
            width = min(max(len(str(cell.value or "")) for cell in cells) + 3, _MAX_COLUMN_WIDTH)
            sheet.column_dimensions[cells[0].column_letter].width = width
    file = io.BytesIO()
    workbook.save(file)
    return file.getvalue()


def _to_sheet_value(value: Any, is_name: bool) -> Any:
    """Return `value` as a number if a spreadsheet can hold it without loss, else as text."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, bool):
        return value
    text = escape_terminal(str(value))
    if len(text) > _MAX_CELL_LENGTH:
        cause = f"a cell of {len(text):,} characters exceeds {_MAX_CELL_LENGTH:,}: write .csv"
        raise InputError(cause, code="limit-exceeded", parameter="format", value="xlsx")
    return float(text) if _SHORT_NUMBER.fullmatch(text) and not is_name else text


def require_pdflatex() -> str:
    """Return the path of pdflatex, or raise InputError."""
    if not (program := shutil.which("pdflatex")):
        cause = "a PDF requires pdflatex, which is not installed: write .tex with --standalone"
        raise InputError(cause, code="missing-dependency", parameter="format", value="pdf")
    return program


def render_pdf(table: Table) -> bytes:
    command = [require_pdflatex(), "-no-shell-escape", "-halt-on-error", "-interaction=batchmode"]
    with tempfile.TemporaryDirectory() as directory:
        source = Path(directory, "table.tex")
        command.append(source.name)
        source.write_text(render_latex_document(table))
        # A longtable needs a second pass to align its columns.
        for _ in range(2):
            if subprocess.run(command, cwd=directory, capture_output=True).returncode:
                log = source.with_suffix(".log")
                log_text = log.read_text("latin-1") if log.exists() else ""
                errors = re.findall("^! (.*)", log_text, re.M)
                cause = f"pdflatex failed: {errors[0] if errors else 'it wrote no log'}"
                raise InputError(cause, code="render-failed", parameter="format", value="pdf")
        return source.with_suffix(".pdf").read_bytes()
