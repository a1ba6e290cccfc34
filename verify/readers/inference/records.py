"""Convert data frames and the records of nested data to raw tables."""

import math
import re
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from itertools import chain, starmap
from typing import Any

import numpy as np

from fktheory.errors import InputError, format_parameter, quote_value

from ..cells import ABSENT, join_distinct
from ..columns import TableColumn, factorize, make_column, make_constant_column, to_text
from ..limits import MAX_COLUMNS, MAX_ROWS, require_count
from .errors import require_each_order
from .name_resolver import NameResolver
from .raw_table import MetadataLine, RawTable, make_array_table
from .trees import PLANES, Leaves, TreeFlattener, TreeRecord, get_shape, normalize_node

_NUMBERED = re.compile(
    r"(?i)(arr|config\w*?|snapshot|sample|step|sweep|spins?|bonds?|sites?)_?(\d{1,9})"
)
# Up to this many numbered arrays may belong to different runs, and are not stacked.
_MAX_UNSTACKED_ARRAYS = 16


def _convert_series(name: object, series: Any) -> TableColumn:
    name = " ".join(map(str, name)) if isinstance(name, tuple) else str(name)
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf":
        return make_column(name, series.to_numpy())
    try:
        codes, distinct = series.factorize()
    except TypeError, NotImplementedError:
        return make_column(name, series.tolist())
    # pandas gives every kind of missing value the code -1.
    cells, (codes, used) = [*map(to_text, distinct), ""], factorize(codes)
    return TableColumn(name, codes, [cells[code] for code in used])


def _iter_index_columns(index: Any, is_labeled: bool) -> Iterator[TableColumn]:
    """Yield a column for each level of `index` that is named or is more than a row number."""
    default_name = "observable" if is_labeled else "key"
    for level, name in enumerate(index.names):
        if name is not None or is_labeled or index.dtype.kind not in "iu":
            values = index.get_level_values(level).to_series()
            yield _convert_series(default_name if name is None else name, values)


def _convert_frame(frame: Any, resolver: NameResolver) -> list[RawTable]:
    """Return the tables of `frame`, a DataFrame or a Series."""
    index = frame.index
    is_labeled = any(isinstance(key, str) and resolver.is_label(key) for key in index[:100])
    if frame.ndim == 1:
        default_name = "result" if is_labeled else "observable"
        frame = frame.to_frame(default_name if frame.name is None else frame.name)
    if is_labeled and frame.shape[1] == 1 and not resolver.get_category(str(frame.columns[0])):
        frame = frame.set_axis(["result"], axis=1)
    if not is_labeled and set(map(resolver.get_category, map(str, index[:2]))) == {"field"}:
        # As `describe` or `agg` returns it: one row of means, and one of errors.
        return extract_tree_tables(frame.to_dict(), resolver)
    require_count(len(frame), MAX_ROWS, "rows")
    require_count(frame.shape[1], MAX_COLUMNS, "columns")
    columns = [*starmap(_convert_series, frame.items()), *_iter_index_columns(index, is_labeled)]
    lines, attributes = np.arange(len(frame), dtype=np.int32), frame.attrs.items()
    settings = [make_constant_column(str(k), to_text(v), len(frame)) for k, v in attributes]
    return [RawTable(columns, lines, "row", settings=settings)] if len(frame) else []


def _format_leaf(name: str, value: Any, resolver: NameResolver) -> str:
    """Return the leaf `value` as one cell. A list is kept only as a size or another parameter."""
    if not (shape := get_shape(value)):
        return to_text(value)
    if resolver.get_kind(name) == "size" and shape == (2,):
        return "x".join(map(to_text, value))
    return f"[{to_text(value)}]" if resolver.get_category(name) == "parameter" else "…"


def _flatten_grid(leaves: Leaves, shape: tuple[int, ...]) -> Leaves:
    """Return `leaves` with arrays such as R[size, p] raveled, and their axes broadcast to match."""
    flat = dict(leaves)
    for name, value in leaves.items():
        if (leaf_shape := get_shape(value)) == shape:
            flat[name] = np.asanyarray(value).ravel()
        elif len(leaf_shape) == 1 and shape.count(leaf_shape[0]) > 1:
            cause = f"{quote_value(name)} could run along either axis of values of shape {shape}"
            remedy = "store it with that shape too, as numpy.meshgrid returns it"
            raise InputError(cause, code="ambiguous-input", value=name, details=[remedy])
        elif len(leaf_shape) == 1 and leaf_shape[0] in shape:
            axis_shape = [-1 if length == leaf_shape[0] else 1 for length in shape]
            flat[name] = np.broadcast_to(np.reshape(value, axis_shape), shape).ravel()
    shapes = list(map(get_shape, leaves.values()))
    unlabeled_axes = [n for n, length in enumerate(shape) if (length,) not in shapes]
    return flat | {f"axis {n + 1}": np.indices(shape, np.int32)[n].ravel() for n in unlabeled_axes}


def _get_row_shapes(leaves: Leaves, resolver: NameResolver) -> dict[str, tuple[int, ...]]:
    """Return the shapes of those `leaves` that determine a record's rows."""
    shapes = {name: get_shape(value) for name, value in leaves.items()}
    if not (measured := resolver.select_items(shapes, "measured", "label")):
        return resolver.select_items(shapes, "field", "other", "parameter", None)
    # If the label is a scalar, the shapes of the other leaves determine the rows.
    has_scalar_label = resolver.select_items(shapes, "label") and not any(measured.values())
    return resolver.select_items(shapes, "field", "other") if has_scalar_label else measured


def _split_record(record: TreeRecord, resolver: NameResolver) -> tuple[int, Leaves, Leaves]:
    """Return the row count, the columns (possibly scalar) and the settings of `record`."""
    measured = _get_row_shapes(record.leaves, resolver)
    if len(shapes := set(measured.values()) - {()}) > 1:
        lists = join_distinct(quote_value(name) for name, shape in measured.items() if shape)
        raise InputError(f"the lists {lists} differ in length", code="length-mismatch")
    shape, leaves = min(shapes, default=()), record.inherited | record.leaves
    require_count(length := math.prod(shape), MAX_ROWS, "rows")
    leaves = _flatten_grid(leaves, shape) if len(shape) > 1 else leaves
    columns = {k: v for k, v in leaves.items() if shape and get_shape(v) == (length,)}
    settings = {k: _format_leaf(k, v, resolver) for k, v in leaves.items() if k not in columns}
    column_names = measured if shape else record.leaves
    columns |= {name: settings.pop(name) for name in column_names if name in settings}
    return length, columns, settings


def _concatenate_parts(name: str, parts: Sequence[tuple[int, Any]]) -> TableColumn:
    """Return one column from `parts`, each a row count with a list or with a cell to repeat."""
    lengths, values = zip(*parts, strict=True)
    if not any(map(get_shape, values)):
        column = make_column(name, values)
        return TableColumn(name, np.repeat(column.codes, lengths), column.cells)
    if len(parts) == 1:
        return make_column(name, values[0])
    if all(type(value) is np.ndarray and value.dtype.kind in "biuf" for value in values):
        return make_column(name, np.concatenate(values))
    lists = (value if get_shape(value) else [value] * length for length, value in parts)
    return make_column(name, list(chain.from_iterable(lists)))


def _tabulate_by_kind(records: Sequence[TreeRecord], resolver: NameResolver) -> Iterator[RawTable]:
    """Yield one table for each kind of record. A series and its totals are different kinds."""
    groups: dict[object, list[tuple[str, int, Leaves, Leaves]]] = {}
    for record in records:
        length, columns, settings = _split_record(record, resolver)
        categories = frozenset(map(resolver.get_category, columns)) & {"label", "measured"}
        has_errors = any(resolver.get_kind(name) in ("error", "std") for name in columns)
        is_list = any(map(get_shape, columns.values())) and "label" not in categories
        if length:
            key = categories, has_errors, is_list and frozenset(columns)
            groups.setdefault(key, []).append((record.title, length, columns, settings))
    for parts in groups.values():
        titles, lengths, *leaf_sets = zip(*parts, strict=True)
        joined = []
        for leaves in leaf_sets:
            names, sized = dict.fromkeys(chain(*leaves)), list(zip(lengths, leaves, strict=True))
            require_count(len(names), MAX_COLUMNS, "different keys")
            cells = ([(length, row.get(name, ABSENT)) for length, row in sized] for name in names)
            joined.append(list(map(_concatenate_parts, names, cells)))
        starts = np.cumsum([1, *lengths]).tolist()
        metadata = [MetadataLine(0, title, n) for n, title in zip(starts, titles, strict=False)]
        metadata = metadata if any(titles) or max(lengths) > 1 else []
        lines = np.arange(1, starts[-1], dtype=np.int32)
        yield RawTable(joined[0], lines, "record", settings=joined[1], metadata=metadata)


def _stack_numbered_arrays(arrays: Leaves) -> tuple[str, Any] | None:
    """Return the stem and the stack of config_1, config_2, …, if each is one configuration."""
    matches = filter(None, map(_NUMBERED.fullmatch, arrays))
    names = sorted((int(match[2]), match[1], match[0]) for match in matches)
    shapes, stems = {array.shape for array in arrays.values()}, {stem for _, stem, _ in names}
    is_numbered = len(arrays) == len(names) > _MAX_UNSTACKED_ARRAYS
    if is_numbered and len(shapes) == len(stems) == 1 and math.prod(min(shapes)[:-2]) <= 3:
        return min(stems), np.stack([arrays[name] for _, _, name in names])
    return None


def _select_array(arrays: Leaves, resolver: NameResolver) -> tuple[str, Any, Leaves]:
    """Return the name and array of the configurations, and the leaves that it was made from."""
    if (requested := resolver.options.sheet) in arrays:
        return requested, arrays[requested], {requested: None}
    if requested is None and (stack := _stack_numbered_arrays(arrays)):
        return *stack, arrays
    candidates = {k: v for k, v in arrays.items() if v.ndim > 2 or resolver.get_category(k)}
    candidates = candidates or arrays
    if requested is None and len(candidates) == 1:
        return *next(iter(candidates.items())), candidates
    planes = [candidates[name] for plane in PLANES for name in candidates if plane.fullmatch(name)]
    if len(planes) == len(candidates) == 2 and planes[0].shape == planes[1].shape:
        return "bonds", np.stack(planes, axis=-3), candidates
    listing = join_distinct(map(quote_value, arrays))
    cause = f"select an array with {format_parameter('sheet')}: {listing}"
    raise InputError(cause, code="ambiguous-input", parameter="sheet", value=requested)


def _build_array_table(record: TreeRecord, arrays: Leaves, resolver: NameResolver) -> RawTable:
    """Return the table of the configurations in `arrays`, with the rest of `record` as settings."""
    # Whatever its name, an array of the same shape or type may hold further configurations.
    leaves = record.inherited | record.leaves
    shapes = {array.shape[1:] for array in arrays.values()}
    types = {(array.ndim, array.dtype) for array in arrays.values() if array.ndim > 2}
    unknown = [(k, v) for k, v in resolver.select_items(leaves, None).items() if get_shape(v)[1:]]
    similar = {k: v for k, v in unknown if v.shape[1:] in shapes or (v.ndim, v.dtype) in types}
    name, array, used = _select_array(arrays | similar, resolver)
    table = make_array_table([array])
    table.array_name, table.metadata = name, [MetadataLine(0, f"{record.title} {name}".strip(), 1)]
    table.settings = [
        make_column(key, value)
        if get_shape(value) == (len(array),) and resolver.get_kind(key) != "periods"
        else make_constant_column(key, _format_leaf(key, value, resolver), len(array))
        for key, value in leaves.items()
        if key not in used
    ]
    return table


def _convert_leaf(leaf: Any, resolver: NameResolver) -> list[RawTable]:
    """Return a flat list as a one-column table, and a multidimensional array as an array table."""
    if len(shape := get_shape(leaf)) > 1:
        return [make_array_table([leaf])]
    if not any(shape):
        return []
    require_count(shape[0], MAX_ROWS, "rows")
    is_named = not resolver.by_position and isinstance(leaf[0], str | bytes)
    column = make_column("observable" if is_named else "", leaf)
    return [RawTable([column], np.arange(1, shape[0] + 1, dtype=np.int32), "entry")]


def _split_by_wildcard(node: Leaves, resolver: NameResolver) -> Leaves:
    """Return `node` with one record for each key that a --column NAME such as "run_*" matches."""

    def get_sort_key(key: str) -> list[float]:
        return list(map(float, re.findall(r"\d+(?:\.\d+)?", key)))

    keys = [key for key in node if isinstance(key, str) and get_shape(node[key])]
    patterns = (name for name in resolver.explicit_roles if "*" in name and name not in node)
    matches = {
        pattern: sorted(names, key=get_sort_key)
        for pattern in patterns
        if (names := [key for key in keys if fnmatchcase(key, pattern)])
    }
    if not matches:
        return node
    if len(set(map(len, matches.values()))) > 1:
        cause = f"{join_distinct(map(quote_value, matches))} match different numbers of arrays"
        raise InputError(cause, code="length-mismatch", parameter="columns")
    require_each_order(min(matches.values()), resolver.options)
    groups = zip(*matches.values(), strict=True)
    records = tuple(dict(zip(matches, map(node.get, group), strict=True)) for group in groups)
    matched = set(chain(*matches.values()))
    return {key: value for key, value in node.items() if key not in matched} | {"": records}


def extract_tree_tables(tree: Any, resolver: NameResolver) -> list[RawTable]:
    """Return the tables in `tree`: a frame, an array, or nested dictionaries and lists."""
    if hasattr(tree, "iloc"):
        return _convert_frame(tree, resolver)
    is_matrix = isinstance(tree, np.ndarray) and tree.ndim > 1 and tree.dtype.kind in "biufc"
    node = tree if is_matrix else normalize_node(tree, resolver)
    if isinstance(node, dict):
        node = _split_by_wildcard(node, resolver)
    return (_convert_nested if isinstance(node, dict | tuple) else _convert_leaf)(node, resolver)


def _convert_nested(node: Any, resolver: NameResolver) -> list[RawTable]:
    """Return the tables of configurations and of records in the nested data `node`."""
    records, leaves = (flattener := TreeFlattener(resolver)).walk_node(node)
    if not records:
        resolver = resolver.catalog_resolver
        records, leaves = (flattener := TreeFlattener(resolver, any_array=True)).walk_node(node)
    if leaves and not records:
        # If no name is known, the leaves form one table, to which --column can refer.
        records = [TreeRecord(leaves)]
    array_tables, tabular_records = [], []
    for record in records:
        if arrays := {n: v for n, v in record.leaves.items() if flattener.is_array(n, v)}:
            array_tables.append(_build_array_table(record, arrays, resolver))
        rest = {name: value for name, value in record.leaves.items() if name not in arrays}
        if not arrays or "measured" in map(resolver.get_category, rest):
            tabular_records.append(TreeRecord(rest, record.inherited, record.title))
    return [*array_tables, *_tabulate_by_kind(tabular_records, resolver)]
