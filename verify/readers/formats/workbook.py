"""Excel's .xlsx. openpyxl gives the values, and the sheet's XML what read-only mode omits."""

import posixpath
import zipfile
from collections.abc import Iterator
from itertools import repeat
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from fktheory.errors import InputError, Notice

from .. import limits
from ..columns import to_text
from .files import TextContent, list_zip_members, wrap_decode_errors

_BOOK = "xl/workbook.xml"


def _get_local_tag(element: ElementTree.Element) -> str:
    return element.tag.rpartition("}")[2]


class Worksheet:
    """A sheet: as tab-separated `text`, and as the non-empty cells of each of its `rows`."""

    def __init__(self, worksheet: Any, xml: Any, is_uncalculated: bool) -> None:
        self.name, self.is_hidden = worksheet.title, worksheet.sheet_state != "visible"
        self._cells: dict[int, dict[int, str]] = {}
        # The reason why the sheet cannot be read, if any.
        self.error_message: str | None = None
        self._has_hidden = False
        stored, last_column, merged = self._scan(xml, is_uncalculated)
        # The stored size may be too small, or be inflated by one styled cell.
        worksheet.reset_dimensions()
        previous = None
        for number, row in enumerate(worksheet.iter_rows(max_col=last_column, values_only=True), 1):
            # openpyxl yields the same tuple for every row that is not stored.
            if row is previous:
                continue
            previous = row
            stored -= len(row) - row.count(None)
            texts = {n: to_text(cell) for n, cell in enumerate(row, 1) if cell is not None}
            if texts := {n: " ".join(text.split()) for n, text in texts.items() if text.strip()}:
                self._cells[number] = texts
        if stored > 0 and not self.error_message:
            self.error_message = "its cells are stored out of order: save it again"
        self._fill_merged(merged)
        self.rows = [list(row.values()) for row in self._cells.values()]
        notice = Notice("hidden-cells", "Its hidden rows and columns are read too.")
        self.text = TextContent(self._iter_chunks, [notice] if self._has_hidden else [], "row")

    def _has_value(self, cell: ElementTree.Element, reference: str, is_uncalculated: bool) -> bool:
        """Return whether `cell` stores a value. A formula without one sets `error_message`."""
        parts = {_get_local_tag(part): part.text for part in cell}
        # XlsxWriter stores 0 for every result, and asks for a calculation on loading.
        is_empty = not parts.get("v") and cell.get("t") != "str"
        if "f" in parts and (is_empty or (is_uncalculated and parts.get("v") == "0")):
            self.error_message = self.error_message or (
                f"cell {reference} is a formula with no stored value: "
                "open the workbook in a spreadsheet program, and save it"
            )
        return bool(parts.get("v")) or ("is" in parts and any(cell.itertext()))

    def _scan(self, xml: Any, is_uncalculated: bool) -> tuple[int, int, list[str]]:
        """Return the number of stored values, the last used column and the merged ranges."""
        from openpyxl.utils import column_index_from_string

        value_count, last_column, column, rows, merged = 0, 1, 0, 0, []
        for _, element in ElementTree.iterparse(xml):
            tag = _get_local_tag(element)
            if tag == "c":
                reference = element.get("r", "")
                letters = reference.rstrip("0123456789")
                column = column_index_from_string(letters) if reference else column + 1
                if self._has_value(element, reference, is_uncalculated):
                    value_count, last_column = value_count + 1, max(last_column, column)
            elif tag in ("row", "col"):
                self._has_hidden |= element.get("hidden") in ("1", "true")
                column, rows = 0, rows + 1
                limits.require_count(int(float(element.get("r", 0))), 2**20, "rows in a sheet")
                element.clear()
            elif tag == "mergeCell":
                merged.append(element.get("ref", ""))
        limits.require_count(rows * last_column, limits.MAX_SHEET_CELLS, "cells in a sheet")
        return value_count, last_column, merged

    def _fill_merged(self, merged: list[str]) -> None:
        """Copy each vertically merged cell to all of its rows."""
        from openpyxl.utils import range_boundaries

        filled = 0
        for left, top, _, bottom in map(range_boundaries, merged):
            if text := self._cells.get(top, {}).get(left):
                filled += bottom - top
                limits.require_count(filled, limits.MAX_MERGED_CELLS, "merged cells")
                for row in range(top + 1, bottom + 1):
                    if row in self._cells:
                        self._cells[row][left] = text

    def _iter_chunks(self) -> Iterator[bytes]:
        """Yield the sheet as tab-separated lines, with each run of empty columns reduced to one."""
        used = {column for row in self._cells.values() for column in row}
        columns = sorted(used | {n + 1 for n in used})
        index_by_column = {column: n for n, column in enumerate(columns)}
        lines = [""] * max(self._cells, default=0)
        for number, row in self._cells.items():
            # A trailing separator shows that a short row ends in empty cells.
            cells = (row.get(column, "") for column in columns[: index_by_column[max(row)] + 2])
            lines[number - 1] = "\t".join(cells).replace('"', "'")
        yield ("\n".join(lines) + "\n").encode(errors="replace")


def _parse_sheets(path: Path) -> list[Worksheet]:
    import openpyxl

    with path.open("rb") as file, zipfile.ZipFile(path) as archive:
        book = ElementTree.fromstring(archive.read(_BOOK))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        targets = {link.get("Id"): posixpath.join("/xl", link.get("Target", "")) for link in links}
        parts = {
            sheet.get("name"): next(targets[v] for k, v in sheet.items() if k.endswith("}id"))
            for sheet in book.iterfind(".//{*}sheet")
        }
        is_uncalculated = book.find("{*}calcPr[@fullCalcOnLoad='1']") is not None
        loaded = openpyxl.load_workbook(file, read_only=True, data_only=True)
        if len(loaded.sheetnames) < len(parts):
            raise InputError("the workbook is damaged: a sheet is missing", code="corrupt-file")
        xml = (archive.open(posixpath.normpath(parts[s.title])[1:]) for s in loaded.worksheets)
        return list(map(Worksheet, loaded.worksheets, xml, repeat(is_uncalculated)))


def try_load(start: bytes, path: Path) -> list[Worksheet] | None:
    if _BOOK not in (sizes := list_zip_members(start, path)):
        return None
    limits.require_size(sum(sizes.values()), limits.MAX_DOCUMENT_BYTES, "a decompressed workbook")
    with wrap_decode_errors("workbook"):
        sheets = [sheet for sheet in _parse_sheets(path) if sheet.rows or sheet.error_message]
    if not sheets:
        raise InputError("the workbook is empty", code="insufficient-data")
    return sheets
