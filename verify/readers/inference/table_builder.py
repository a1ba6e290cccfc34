"""Distinguish the rows of one text table from titles, and accumulate them into columns.

In a long table, pandas' C parser handles the lines that are regular rows.
"""

import io
import re
from collections.abc import Sequence
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fktheory.errors import InputError

from ..cells import is_missing, is_number, to_float
from ..columns import NumberColumn, Rows, TableColumn, choose_code_dtype, encode_cells
from ..formats.lines import join_split_labels, trim_empty_cells
from ..limits import MAX_DISTINCT_CELLS
from .headers import Header
from .name_resolver import NameResolver

_CLASS_HALVES = re.compile(r"\s*[+-]?\d{1,4},\s*[+-]?\d{1,4}(:\d+)?\s*")
_ROW_START, _NUMBER_START = r'[ "+.({\[-]*[a-zA-Z\d]', r'[ "+.({\[-]*\d'
# The number of rows from which each column's storage type, number or text, is inferred.
_TYPE_INFERENCE_ROWS = 2000
# Probabilities and errors of one table differ by less than this factor from row to row.
_MAX_MAGNITUDE_RATIO = 30
# The distinct cells and each row's code; or None and each row's numeric value.
_ColumnChunk = tuple[list[str] | None, NDArray[Any]]
_INTEGER, _RECENT = re.compile(r" *-?(0|[1-9]\d{0,15})"), 1000
_GROUPED = re.compile(r" *[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d+)? *")
_DECIMAL_COMMA = re.compile(r"(?m)^[+-]?(0,\d{2,}|\d+,(\d{2}|\d{4,}))$")


def _compress_dtype(numbers: NDArray[Any]) -> NDArray[Any]:
    """Return `numbers` as int32 if that is lossless: allocation dominates the cost of a table."""
    is_int = numbers.dtype.kind == "i"
    is_integral = is_int or (np.isfinite(numbers).all() and not (numbers % 1).any())
    is_small = is_integral and -(2**31) < numbers.min(initial=0) <= numbers.max(initial=0) < 2**31
    return numbers.astype(np.int32) if is_small else numbers


class _ColumnBuilder:
    """Accumulates a column: as codes or, once `code_by_cell` is None, as numbers."""

    def __init__(self) -> None:
        self.code_by_cell: dict[str, int] | None = {}
        self._chunks: list[NDArray[Any]] = []
        self._are_integers, self._is_opaque = True, False

    @property
    def is_text(self) -> bool:
        """Whether cells must be kept as text. Canonical integers can be parsed without loss."""
        recent = islice(reversed(self.code_by_cell or {}), _RECENT)
        self._are_integers &= all(map(_INTEGER.fullmatch, recent))
        return self.code_by_cell is not None and not self._are_integers

    def add(self, cells: Sequence[str] | None, codes: Any = slice(None)) -> None:
        """Append the rows `cells[codes]`; or, if `cells` is None, the numbers in `codes`."""
        if cells is None:
            self._chunks.append(codes)
        elif self.code_by_cell is None:
            self._chunks.append(self._parse_numbers(cells)[codes])
        else:
            self._chunks.append(encode_cells(cells, self.code_by_cell)[codes])
            if len(self.code_by_cell) > MAX_DISTINCT_CELLS:
                # Text that differs in every row, such as timestamps, is never used, so not parsed.
                self._is_opaque = not any(map(is_number, islice(self.code_by_cell, _RECENT)))
                self.convert_to_numbers()

    def _parse_numbers(self, cells: Sequence[str]) -> NDArray[Any]:
        if self._is_opaque:
            return np.full(len(cells), np.nan, np.float32)
        return _compress_dtype(np.array(list(map(to_float, cells))))

    def convert_to_numbers(self) -> None:
        numbers = self._parse_numbers(list(self.code_by_cell or ()))
        self._chunks, self.code_by_cell = [numbers[part] for part in self._chunks], None

    def build_column(self, name: str, order: Rows | slice) -> TableColumn:
        """Return the column `name`, with its rows in `order`, and release the chunks."""
        dtype = None if self.code_by_cell is None else choose_code_dtype(len(self.code_by_cell))
        joined, self._chunks = np.concatenate(self._chunks, dtype=dtype)[order], []
        if self.code_by_cell is None:
            return NumberColumn(name, joined)
        return TableColumn(name, joined, list(self.code_by_cell))


def _to_chunk(series: Any, column: _ColumnBuilder) -> _ColumnChunk | None:
    """Return a pandas `series` as a chunk of `column`, or None if needed digits were lost."""
    kind = series.dtype.kind
    if column.code_by_cell is None and kind in "iuf":
        return None, _compress_dtype(series.to_numpy()) if kind == "i" else series.to_numpy()
    if column.code_by_cell is not None and kind in "fb":
        # pandas has lost the original digits, which the line-by-line parser keeps.
        return None
    if kind == "i" and (low := int(series.min())) > int(series.max()) - len(series):
        is_present = np.bincount(values := series.to_numpy() - low).astype(bool)
        cells = [str(low + n) for n in np.flatnonzero(is_present).tolist()]
        return cells, (np.cumsum(is_present) - 1).astype(choose_code_dtype(len(cells)))[values]
    coded = series.astype("category").cat
    return list(map(str, coded.categories.tolist())), coded.codes.to_numpy()


def _parse_rows(
    rows: bytes, count: int, separator: str, columns: Sequence[_ColumnBuilder]
) -> list[_ColumnChunk] | None:
    """Parse `count` lines into a chunk for each of `columns`; None if the shape differs."""
    import pandas as pd

    # Once it has freed a block this large, glibc reuses pandas' buffers with no page faults.
    np.empty(31 * 2**20, np.uint8)
    try:
        frame = pd.read_csv(
            io.BytesIO(rows),
            sep=r"\s+" if separator == " " else separator,
            header=None,
            dtype={n: "category" for n, column in enumerate(columns) if column.is_text},
            na_filter=False,
            skipinitialspace=separator != "\t",
            low_memory=False,
        )
    except ValueError, OverflowError:
        return None
    if frame.shape != (count, len(columns)):
        return None
    parts = [_to_chunk(frame[n], column) for n, column in enumerate(columns)]
    return [part for part in parts if part] if all(parts) else None


def _strip_thousands_commas(columns: list[TableColumn]) -> list[TableColumn]:
    """Return `columns` with "1,400" as "1400", if they have decimal points and no decimal comma."""
    sample = "\n".join(cell.strip() for column in columns for cell in column.list_distinct(100))
    has_points = re.search(r"\d\.\d", sample) and not _DECIMAL_COMMA.search(sample)
    for n, column in enumerate(columns if has_points else ()):
        if type(column) is TableColumn and "," in "".join(column.cells):
            cells = [c.replace(",", "") if _GROUPED.fullmatch(c) else c for c in column.cells]
            columns[n] = TableColumn(column.name, column.codes, cells)
    return columns


class TableBuilder:
    """Accumulates the rows under `header`, in any order; they are sorted by line number."""

    def __init__(self, header: Header, resolver: NameResolver) -> None:
        self.header, self.width, self._resolver = header, len(header.names), resolver
        categories = self._categories = list(map(resolver.get_category, header.names))
        self.label_index = categories.index("label") if "label" in categories else None
        is_counter = resolver.get_kind(header.names[0]) in ("size", "sweep")
        self._starts_with_number = categories[0] in ("measured", "field") or is_counter
        # The columns in which the first row has numbers.
        self._numeric_indices: list[int] | None = None
        self._builders = [_ColumnBuilder() for _ in categories]
        self.lines: list[Rows] = []
        self.has_column_types = False
        # The first row and the latest one.
        self._examples: list[list[str]] = []
        self._buffer: list[tuple[int, list[str]]] = []

    def is_title(self, cells: Sequence[str]) -> bool:
        """Return whether `cells` are a title: words where rows have numbers, or a title's start."""
        resolver, first = self._resolver, cells[0]
        if len(cells) == self.header.title[0] or first == (self.header.title[1] or None):
            return True
        # A pair such as "Run 3" or "L 16" is a title in a table of any width.
        is_pair = len(cells) == 2 and self._starts_with_number and first[:1].isalpha()
        is_name = is_pair and resolver.get_category(first) in ("other", "parameter")
        if is_name and not resolver.is_data_cell(first):
            return True
        if self._numeric_indices is None:
            return self._is_title_above_rows(cells)
        return not resolver.is_data_cell(first) and self._is_title_among_rows(cells)

    def _has_values(self, cells: Sequence[str]) -> bool:
        return any(self._resolver.is_data_cell(cell) or is_missing(cell) for cell in cells)

    def _is_title_above_rows(self, cells: Sequence[str]) -> bool:
        """Return whether `cells`, which precede the first row, are a title and not a row."""
        if not self._has_values(cells):
            return self.width > 1 or self.label_index is None
        # After an empty cell, nothing belongs to the row.
        is_full = len(cells) >= self.width and not "".join(cells[self.width :][:1]).strip()
        leading = cells[: 1 if self._starts_with_number else 2]
        return not is_full and not any(map(self._resolver.is_data_cell, leading))

    def _is_title_among_rows(self, cells: Sequence[str]) -> bool:
        """Return whether `cells`, which follow a row, are a title and not another row."""
        numeric = self._numeric_indices or []
        if len(cells) != self.width and numeric[:1] == [0] and cells[0].strip():
            return not is_missing(cells[0])
        if self.label_index is not None and any(map(self._resolver.is_label, cells[: self.width])):
            return False
        if not numeric:
            return self.width not in (1, len(trim_empty_cells(list(cells))))
        values = [cells[n] for n in numeric if n < len(cells) and cells[n].strip()]
        return not self._has_values(values)

    def is_row_like(self, cells: Sequence[str]) -> bool:
        """Return whether a title's `cells` fit the table, or include numbers similar to a row's."""
        numeric, index = self._numeric_indices or [], self.label_index
        fits = len(cells) == self.width and numeric and all(is_number(cells[n]) for n in numeric)
        if fits and index is None and len(numeric) == self.width:
            return True
        if fits and index is not None and self._resolver.is_label(cells[index]):
            return True
        numbers = list(map(to_float, cells))
        examples = ([to_float(row[n]) for n in numeric] for row in self._examples)
        return any(
            all(map(_is_similar, numbers[start:], example))
            for example in examples
            if len(example) > 1 and any(0 < value < 1 for value in example)
            for start in range(len(numbers) - len(example) + 1)
        )

    def split_remark(self, cells: list[str]) -> tuple[list[str], list[str]]:
        """Split `cells` into a row and a trailing remark. Raise InputError if they do not fit."""
        width, index, categories = self.width, self.label_index, self._categories
        if len(cells) > width:
            cells = join_split_labels(cells)
            cells = cells[: max(width, len(trim_empty_cells(cells)))]
        # A class written without quotes in a CSV file takes two fields.
        if len(cells) > width and self.header.separator == "," and index is not None:
            label = ",".join(cells[index : index + 2])
            if _CLASS_HALVES.fullmatch(label):
                cells = [*cells[:index], label, *cells[index + 2 :]]
        # Unknown words at the end of the header, with nothing below them, are a remark.
        is_first_row, count = self._numeric_indices is None, len(cells)
        if is_first_row and all(categories[:count]) and not any(categories[count:]):
            self.width = width = min(width, len(cells))
            del self._builders[width:]
        if count < width or (count > width and self._resolver.is_data_cell(cells[width])):
            hint = "is the file truncated?" if count < width else "does a cell hold the separator?"
            cause = f"expected {width} fields, got {count}: {hint}"
            raise InputError(cause, code="malformed-row", value=count)
        if any(self._resolver.is_label(cell) and not is_number(cell) for cell in cells[width:]):
            cause = "there are more results beside the table: move them to a separate sheet"
            raise InputError(cause, code="malformed-row")
        return cells[:width], cells[width:]

    def add_row(self, line: int, cells: list[str]) -> None:
        if self._numeric_indices is None:
            numeric = (n for n, cell in enumerate(cells) if is_number(cell))
            self._numeric_indices = [n for n in numeric if n != self.label_index]
        self._examples[1:] = [cells]
        self._buffer.append((line, cells))
        if len(self._buffer) == _TYPE_INFERENCE_ROWS or len(self._buffer) * self.width > 10**6:
            self._flush_buffer()
            if not self.has_column_types:
                self._infer_column_types()

    def _flush_buffer(self) -> None:
        if self._buffer:
            lines, rows = zip(*self._buffer, strict=True)
            self.lines.append(np.array(lines, np.int32))
            for builder, cells in zip(self._builders, zip(*rows, strict=True), strict=True):
                builder.add(cells)
            self._buffer = []

    def _infer_column_types(self) -> None:
        """Store high-cardinality columns as numbers, except those whose digits are significant."""
        self.has_column_types = True
        for category, builder in zip(self._categories, self._builders, strict=False):
            cells = builder.code_by_cell or {}
            is_unused = category in (None, "other", "array")
            is_varied = is_unused and len(cells) > _TYPE_INFERENCE_ROWS / 4
            # A parameter that differs in every row, such as the occupied fraction of a curve.
            is_varied |= len(cells) == _TYPE_INFERENCE_ROWS and category == "parameter"
            # With decimal commas, 1.000 may mean 1000.
            non_numeric = "[^ \\deE+-]" if self.header.separator == ";" else "[^ .\\deE+-]"
            is_plain = is_varied and not re.search(non_numeric, "".join(cells))
            if is_plain and all(map(is_number, cells)):
                builder.convert_to_numbers()

    @cached_property
    def plain_rows_pattern(self) -> re.Pattern[bytes]:
        """The pattern of consecutive lines that are unambiguously rows, and that pandas parses."""
        separator, name = self.header.separator, re.escape(self.header.names[0].strip()) or "\n"
        gap, inner = (r"[ \t]++", r" \t") if separator == " " else (separator, separator)
        repeats = "++" if separator == " " else "*+"
        cell = rf'(?: *+"[^"\n\0]*+"|[^{inner}"#=\n\0\x7f-\xff]{repeats})'
        cells = [cell] * self.width
        for n in (self._numeric_indices or [])[:1]:
            cells[n] = f"(?={_NUMBER_START}){cell}"
        row = rf'(?![ "]*{name})(?={_ROW_START}) *+{gap.join(cells)} *+\n'
        return re.compile(f"(?:{row})++".encode())

    def quote_classes(self, chunk: bytes) -> bytes:
        """Return `chunk` with each class such as 1,0 quoted, so that its comma is no separator."""
        if (label_index := self.label_index) is None or self.header.separator != ",":
            return chunk
        cell = r'[^,"\n#]*+'
        before = f"((?:{cell},){{{label_index}}})"
        after = f"((?:,{cell}){{{self.width - label_index - 1}}})"
        row = re.compile(rf"(?m)^{before} ?(-?\d+,-?\d+){after}$".encode())
        return row.sub(lambda match: b'%b"%b"%b' % match.groups(), chunk)

    def try_add_rows(self, rows: bytes, lines: Rows) -> bool:
        """Add `rows` in bulk and return True, if their distinct cells show that none is a title."""
        parts = _parse_rows(rows, len(lines), self.header.separator, self._builders)
        if parts is None or "" in (parts[-1][0] or ()):
            return False
        name, probes = self.header.names[0].strip(), (self._numeric_indices or [])[:1]
        if not all(re.match(_ROW_START, c) and c.strip() != name for c in parts[0][0] or ()):
            return False
        if not all(re.match(_NUMBER_START, c) for n in probes for c in parts[n][0] or ()):
            return False
        self._flush_buffer()
        self.lines.append(lines)
        for builder, part in zip(self._builders, parts, strict=True):
            builder.add(*part)
        return True

    def build_columns(self) -> tuple[list[TableColumn], Rows]:
        """Return the columns and the line numbers, sorted by line number."""
        self._flush_buffer()
        if not self.lines:
            return [], np.zeros(0, np.int32)
        lines = np.concatenate(self.lines)
        order = np.argsort(lines, kind="stable") if (lines[1:] < lines[:-1]).any() else slice(None)
        named = zip(self.header.names, self._builders, strict=False)
        columns = [builder.build_column(name.strip(), order) for name, builder in named]
        return _strip_thousands_commas(columns), lines[order]


def _is_similar(number: float, example: float) -> bool:
    """Return whether `number` and `example` are both integers, or fractions of like magnitude."""
    if example.is_integer() or number.is_integer():
        return example.is_integer() and number.is_integer()
    return 1 / _MAX_MAGNITUDE_RATIO < number / example < _MAX_MAGNITUDE_RATIO
