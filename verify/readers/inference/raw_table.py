"""A table or array as detected in a source, before any column has a role."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fktheory.errors import Notice, quote_value

from ..cells import ABSENT, join_distinct
from ..columns import Rows, TableColumn, make_column
from ..schema import Role


class MetadataLine(NamedTuple):
    """Text outside the data rows: a comment, a title, a line of settings, or a branch's key."""

    line: int
    text: str
    # The line number of the next row of any table, or 0 after the last row.
    next_row_line: int = 0
    is_comment: bool = False


@dataclass
class RawTable:
    """`lines` holds the increasing location of each row; `unit` names a location in messages."""

    columns: list[TableColumn]
    lines: Rows
    unit: str = "line"
    header_line: int = 0
    # Values that the source specifies outside the rows.
    settings: list[TableColumn] = field(default_factory=list)
    metadata: Sequence[MetadataLine] = ()
    blank_lines: Sequence[int] = ()
    notes: list[Notice] = field(default_factory=list)
    decimal_commas: bool = False
    # The roles of the columns and settings that a template or --each created.
    explicit_roles: dict[str, Role] = field(default_factory=dict)
    # More than one if they were saved consecutively.
    arrays: Sequence[Any] = ()
    array_name: str = ""


def make_array_table(arrays: Sequence[Any]) -> RawTable:
    """Return a table with no columns and one row for each configuration of `arrays[0]`."""
    return RawTable([], np.arange(1, len(arrays[0]) + 1), "configuration", arrays=arrays)


def tabulate_records(rows: Sequence[tuple[int, dict[str, str]]], unit: str) -> RawTable:
    """Return the table of `rows`, each a line number with the cells by column name."""
    names = dict.fromkeys(name for _, row in rows for name in row)
    columns = [make_column(name, [row.get(name, ABSENT) for _, row in rows]) for name in names]
    return RawTable(columns, np.array([line_number for line_number, _ in rows], np.int32), unit)


def attach_to_rows(metadata: Sequence[MetadataLine], table_lines: list[Rows]) -> list[MetadataLine]:
    """Return `metadata` sorted by line, with `next_row_line` set from the rows of all tables."""
    entries = sorted(metadata, key=lambda entry: entry.line)
    starts = np.array([entry.line for entry in entries], np.int32)
    candidates = [lines.take(lines.searchsorted(starts), mode="clip") for lines in table_lines]
    row_lines = np.unique(candidates)
    next_lines = np.append(row_lines, 0)[row_lines.searchsorted(starts)].tolist()
    return [entry._replace(next_row_line=n) for entry, n in zip(entries, next_lines, strict=True)]


def format_line_list(lines: Sequence[tuple[int, str]]) -> str:
    """Return a short listing of (line number, text) pairs, for a message."""
    return join_distinct(f"{line} ({quote_value(text, 40)})" for line, text in lines)


def is_fktheory_output(names: Collection[str]) -> bool:
    """Return whether `names` are the columns of a table that fktheory wrote."""
    signatures = {"d_dp"}, {"refused", "goodness"}, {"expected", "z"}
    return any(signature.issubset(names) for signature in signatures)
