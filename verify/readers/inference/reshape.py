"""Reshape transposed and pivoted tables to one row per measurement."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fktheory.errors import InputError, Notice, format_parameter

from ..cells import ABSENT
from ..columns import NumberColumn, TableColumn, encode_cells, make_column, make_constant_column
from ..schema import Kinds, Role
from .errors import require_each_order
from .name_resolver import NameResolver, find_column_indices, parse_role
from .raw_table import RawTable

_SIZE = re.compile(r"(?:^|[\s_,.(\[]+)L[\s_=]*(\d{1,6})(?![\d.])[)\]]?")
_MAX_TRANSPOSED_ROWS = 200
# For each group, its columns by the names that they have in the stacked table.
ColumnGroups = list[dict[str, TableColumn]]


def _interleave_columns(name: str, columns: Sequence[TableColumn]) -> TableColumn:
    """Return one column with row 0 of all `columns`, then row 1 of all, and so on."""
    if all(isinstance(column, NumberColumn) for column in columns):
        return NumberColumn(name, np.stack([c.to_floats() for c in columns], axis=1).ravel())
    code_by_cell: dict[str, int] = {}
    codes = [encode_cells(column.cells, code_by_cell)[column.codes] for column in columns]
    return TableColumn(name, np.stack(codes, axis=1).ravel(), list(code_by_cell))


def _stack_groups(table: RawTable, groups: ColumnGroups, resolver: NameResolver) -> RawTable:
    """Return `table` with one row per row and column group, omitting the blank ones."""
    is_blank = np.ones((len(table.lines), len(groups)), bool)
    for n, group in enumerate(groups):
        for name in (name for name in group if resolver.get_category(name) != "parameter"):
            is_blank[:, n] &= group[name].mask_missing()
    if not len(indices := np.flatnonzero(~is_blank)):
        return table
    rows = indices // len(groups)
    grouped_ids = {id(column) for group in groups for column in group.values()}
    shared = (column for column in table.columns if id(column) not in grouped_ids)
    columns = [column.take(rows) for column in shared if column.name or column.varies]
    for name in groups[0]:
        columns.append(_interleave_columns(name.strip(), [g[name] for g in groups]).take(indices))
    message = f"The {len(groups)} groups of columns are stacked into one table."
    notes = [*table.notes, Notice("reshaped", message)]
    settings = [column.take(rows) for column in table.settings]
    return replace(table, columns=columns, lines=table.lines[rows], settings=settings, notes=notes)


def _transpose_table(table: RawTable, names: list[str], columns: list[TableColumn]) -> RawTable:
    """Return `table` with the rows of `columns` as new columns called `names`."""
    rows = ([column.get_cell(n) for column in columns] for n in range(len(names)))
    return replace(
        table,
        columns=list(map(make_column, names, rows)),
        lines=table.lines[:1].repeat(len(columns)),
        settings=[column.take(np.zeros(len(columns), np.int32)) for column in table.settings],
        notes=[*table.notes, Notice("reshaped", "The rows are taken as columns.")],
    )


def _is_transposed_header(keys: list[str], resolver: NameResolver) -> bool:
    """Return whether `keys`, the cells of one column, are the header of a data table."""
    roles = filter(None, map(resolver.get_role, filter(resolver.get_category, keys)))
    # Q, tau and beta are often measured, in which case they are labels of a long table.
    is_keyed = any(r.kind in ("size", "p", "T") or (r.owner and r.kind == "error") for r in roles)
    return is_keyed and resolver.has_data_columns(keys) and len(set(keys)) == len(keys)


def _undo_transposition(table: RawTable, resolver: NameResolver) -> RawTable:
    """Transpose `table` if its first column holds column names: "L", "R_h", "R_h_err"."""
    first, *others = sorted(table.columns, key=lambda c: resolver.get_category(c.name) != "label")
    may_be_header = resolver.get_category(first.name) in (None, "label")
    if not others or len(table.lines) > _MAX_TRANSPOSED_ROWS or not may_be_header:
        return table
    keys = [first.get_cell(row).strip() for row in range(len(table.lines))]
    is_plain = len(others) == 1 or not any(resolver.get_category(column.name) for column in others)
    if not (is_plain and _is_transposed_header(keys, resolver)):
        return table
    table = _transpose_table(table, keys, others)
    if len(others) > 1:
        # The original column names may be the values of a parameter.
        table.columns.insert(0, make_column("key", [column.name for column in others]))
    return table


def _merge_synonym_columns(table: RawTable, resolver: NameResolver) -> RawTable:
    """Merge columns that have the same role, if no record has a value in both."""
    columns: list[TableColumn] = []
    index_by_role: dict[Role, int] = {}
    for column in table.columns:
        has_gaps = not isinstance(column, NumberColumn) and ABSENT in column.cells
        role = has_gaps and resolver.get_category(column.name) and resolver.get_role(column.name)
        if role and (index := index_by_role.setdefault(role, len(columns))) < len(columns):
            pair = [columns[index], column]
            is_absent = pair[0].mask_where(ABSENT.__eq__)
            if (is_absent | column.mask_where(ABSENT.__eq__)).all():
                rows = 2 * np.arange(len(is_absent)) + is_absent
                columns[index] = _interleave_columns(pair[0].name, pair).take(rows)
                continue
        columns.append(column)
    return replace(table, columns=columns)


def _group_by_size(table: RawTable, resolver: NameResolver) -> ColumnGroups:
    """Return one column group per size, for a header such as "p, R_h_L16, err, R_h_L32, err"."""
    groups: dict[str, dict[str, TableColumn]] = {}
    size = None
    for column in table.columns:
        if match := _SIZE.search(column.name):
            size = match[1]
        elif resolver.get_kind(column.name) not in ("error", "std"):
            size = None
        if size and resolver.explicit_roles.get(column.name, Role("")).owner:
            return []
        if size:
            name = _SIZE.sub(" ", column.name).strip(" _") or "value"
            group = groups.setdefault(size, {})
            group.setdefault("L", make_constant_column("L", size, len(table.lines)))
            group[name + " " * sum(key.strip() == name for key in group)] = column
    return list(groups.values())


def _group_by_repeated_header(table: RawTable) -> ColumnGroups:
    """Return one column group per repetition of the same names in the header."""
    named = [column for column in table.columns if column.name.strip()]
    names, width = [column.name for column in named], len({column.name for column in named})
    if width < 2 or names != names[:width] * (len(names) // width):
        return []
    return [dict(zip(names[:width], named[n:], strict=False)) for n in range(0, len(names), width)]


def _group_rest_columns(table: RawTable, resolver: NameResolver) -> ColumnGroups:
    """Return one group per column that "rest" matches, including its error column."""
    assignments = resolver.explicit_roles.items()
    explicit_roles = {
        n: r for key, r in assignments for n in find_column_indices(key, table.columns)
    }
    groups, follows_value = ColumnGroups(), False
    for n, column in enumerate(table.columns):
        role = explicit_roles.get(n) or resolver.get_role(column.name)
        if role is None or (n not in explicit_roles and role.kind == "value"):
            groups.append({"rest": column})
            follows_value = True
        elif follows_value := follows_value and role.kind in Kinds.ERROR:
            groups[-1][role.kind] = column
        elif n in explicit_roles:
            # Stacking changes the positions, so the role is stored by name.
            column.name = column.name or str(n + 1)
            table.explicit_roles[column.name] = role
    return groups


def unpivot_rest_columns(table: RawTable, resolver: NameResolver) -> RawTable:
    """Apply --column rest=ROLE with --each: each matching column gets one value of --each."""
    each, transposed = resolver.options.each, None
    count = len(next(iter(each.values())))
    if not any(column.name for column in table.columns) and len(table.lines) <= count * 2 + 20:
        transposed = _transpose_table(table, [""] * len(table.lines), table.columns)
    group_count = len(groups := _group_rest_columns(table, resolver))
    if group_count != count and transposed:
        table, groups = transposed, _group_rest_columns(transposed, resolver)
    if len(groups) != count or any(group.keys() != groups[0].keys() for group in groups):
        cause = f"{format_parameter('each')} has {count} values for {group_count} columns of 'rest'"
        remedy = "give one value per column; all of them must have an error column, or none"
        raise InputError(cause, code="length-mismatch", parameter="each", details=[remedy])
    require_each_order([group["rest"].name for group in groups], resolver.options)
    for name, values in each.items():
        table.explicit_roles[name] = parse_role(name)
        for group, value in zip(groups, values, strict=True):
            group[name] = make_constant_column(name, value, len(table.lines))
    for key, role in resolver.explicit_roles.items():
        if key == "rest" or key.isdecimal():
            table.explicit_roles[key] = role
    return _stack_groups(table, groups, resolver)


def reshape_table(table: RawTable, resolver: NameResolver) -> RawTable:
    """Undo the pivots that the names imply, unless --column refers to columns by position."""
    if resolver.by_position or not table.columns:
        return table
    table = _merge_synonym_columns(_undo_transposition(table, resolver), resolver)
    groups = _group_by_size(table, resolver) or _group_by_repeated_header(table)
    if len(groups) < 2 or any(group.keys() != groups[0].keys() for group in groups):
        return table
    return _stack_groups(table, groups, resolver)
