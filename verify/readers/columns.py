"""Dictionary-encoded columns: each distinct cell is stored, and parsed, only once."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fktheory.errors import quote_value

from .cells import is_missing, to_float
from .limits import MAX_DISTINCT_CELLS, require_count

Rows = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]

# Up to this length, sorting costs less than loading pandas for its hash tables.
_MAX_SORTED_LENGTH = 200_000


class TableColumn:
    """A column whose row n is `cells[codes[n]]`. Every element of `cells` occurs in some row."""

    def __init__(self, name: str, codes: Rows, cells: Sequence[str]) -> None:
        self.name, self._coded = name, (codes, cells)

    @property
    def codes(self) -> Rows:
        """Each row's index into `cells`."""
        return self._coded[0]

    @property
    def cells(self) -> Sequence[str]:
        """The distinct cells."""
        return self._coded[1]

    @property
    def varies(self) -> bool:
        """Whether the rows have more than one distinct cell."""
        return len(self.cells) > 1

    @property
    def distinct_count(self) -> int:
        return len(self.cells)

    def get_cell(self, row: int) -> str:
        return self.cells[int(self.codes[row])]

    def to_floats(self, max_rows: int | None = None) -> NDArray[Any]:
        """Return the values of the first `max_rows` rows, with NaN for non-numeric cells."""
        return np.array(list(map(to_float, self.cells)))[self.codes[:max_rows]]

    def mask_missing(self) -> Mask:
        """Return a mask of the rows that are empty or NaN."""
        return self.mask_where(is_missing)

    def mask_where(self, predicate: Callable[[str], bool]) -> Mask:
        """Return a mask of the rows whose cell satisfies `predicate`."""
        matches = np.array(list(map(predicate, self.cells)), bool)
        return matches[self.codes] if matches.any() else np.zeros(len(self.codes), bool)

    def list_distinct(self, max_count: int = 1000) -> list[str]:
        """Return the first `max_count` distinct cells, excluding missing ones."""
        return [cell for cell in self.cells[:max_count] if not is_missing(cell)]

    def take(self, rows: Rows) -> TableColumn:
        """Return the column with only the rows at the indices `rows`."""
        if not self.varies:
            return make_constant_column(self.name, self.cells[0], len(rows))
        codes, used = factorize(self.codes[rows])
        return TableColumn(self.name, codes, [self.cells[code] for code in used])


class NumberColumn(TableColumn):
    """A numeric column, dictionary-encoded only on demand, since all its values may differ."""

    def __init__(self, name: str, values: NDArray[Any]) -> None:
        self.name, self.values = name, values.view(np.uint8) if values.dtype == bool else values

    @cached_property
    def _coded(self) -> tuple[Rows, Sequence[str]]:  # type: ignore[override]
        codes, distinct = factorize(self.values)
        require_count(len(distinct), MAX_DISTINCT_CELLS, f"values of {quote_value(self.name)}")
        return codes, list(map(str, distinct))

    @cached_property
    def varies(self) -> bool:
        first = self.values[0]
        if len(self.values) > 1 and first < self.values[-1]:
            return True
        return not (np.isnan(self.values) if np.isnan(first) else self.values == first).all()

    @property
    def distinct_count(self) -> int:
        return len(factorize(self.values)[1])

    def get_cell(self, row: int) -> str:
        return str(self.values[row])

    def to_floats(self, max_rows: int | None = None) -> NDArray[Any]:
        return self.values[:max_rows].astype(float, copy=False)

    def mask_missing(self) -> Mask:
        is_float = self.values.dtype.kind == "f"
        return np.isnan(self.values) if is_float else np.zeros(len(self.values), bool)

    def list_distinct(self, max_count: int = 1000) -> list[str]:
        return [str(value) for value in np.unique(self.values[:max_count]) if value == value]

    def take(self, rows: Rows) -> TableColumn:
        return NumberColumn(self.name, self.values[rows])


def make_constant_column(name: str, cell: str, length: int) -> TableColumn:
    return TableColumn(name, np.broadcast_to(np.int8(0), length), [cell])


def encode_cells(cells: Iterable[str], code_by_cell: dict[str, int]) -> Rows:
    """Return the code of each of `cells`, adding new cells to `code_by_cell`."""
    codes = (code_by_cell.setdefault(cell, len(code_by_cell)) for cell in cells)
    return np.fromiter(codes, np.int32).astype(choose_code_dtype(len(code_by_cell)))


def choose_code_dtype(count: int) -> np.dtype[Any]:
    """Return the smallest signed integer type that holds `count`."""
    return np.min_scalar_type(-count - 1)


def to_text(value: Any) -> str:
    """Return `value` as the text of a cell. A sequence gives its first 100 items, with commas."""
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, list | tuple | np.ndarray):
        parts = value.ravel()[:100] if isinstance(value, np.ndarray) else value[:100]
        return ",".join("…" if isinstance(part, list | dict) else to_text(part) for part in parts)
    return "" if value is None else str(value)


def make_column(name: str, values: Sequence[Any] | NDArray[Any]) -> TableColumn:
    """Return a column of Python or numpy `values`. Masked entries are missing."""
    if isinstance(values, np.ma.MaskedArray):
        values = values.tolist() if values.mask.any() else values.data
    if isinstance(values, np.ndarray):
        if values.dtype.kind in "biuf" and values.ndim == 1:
            return NumberColumn(name, np.asarray(values, values.dtype.newbyteorder("=")))
        values = values.tolist()
    types = set(map(type, values))
    if (types <= {int, bool} or types == {float}) and (array := np.array(values)).dtype != object:
        return NumberColumn(name, array)
    known: dict[str, int] = {}
    codes = encode_cells(values if types == {str} else map(to_text, values), known)
    return TableColumn(name, codes, list(known))


def factorize(values: NDArray[Any]) -> tuple[Rows, NDArray[Any]]:
    """Return a code for each of `values`, and the distinct values, in order of first appearance."""
    if len(values) > _MAX_SORTED_LENGTH and values.dtype not in (np.float16, np.longdouble):
        import pandas as pd

        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        return codes.astype(choose_code_dtype(len(distinct))), distinct
    distinct, first_indices, codes = np.unique(values, return_index=True, return_inverse=True)
    order = np.argsort(first_indices)
    return np.argsort(order).astype(choose_code_dtype(len(order)))[codes], distinct[order]


def factorize_rows(codes: Sequence[Rows], length: int) -> tuple[Rows, Rows]:
    """Return a code for each row's combination of `codes`, and the first row with each code."""
    combined: Rows = np.zeros(length, np.int8)
    count = 1
    for column in codes:
        if (code_count := int(column.max()) + 1) > 1:
            if count * code_count > 2**62:
                combined, distinct = factorize(combined)
                count = len(distinct)
            count *= code_count
            combined = combined.astype(choose_code_dtype(count)) * code_count + column
    if count == 1:
        return combined, np.zeros(1, np.int64)
    combined, distinct = factorize(combined)
    # Codes are in order of first appearance, so each first occurs where it becomes the maximum.
    maxima = np.maximum.accumulate(combined)
    return combined, maxima.searchsorted(np.arange(len(distinct), dtype=maxima.dtype))


def group_rows(codes: Rows, rows: Rows) -> list[Rows]:
    """Split `rows` into groups of equal `codes`, preserving the order within each group."""
    if codes.min() == codes.max():
        return [rows]
    order = np.argsort(codes, kind="stable")
    return np.split(rows[order], np.flatnonzero(np.diff(codes[order])) + 1)
