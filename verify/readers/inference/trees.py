"""Flatten nested data into records, independently of the program that wrote them.

A leaf is named by the observable and the field among the keys on its path. An object that holds
measurements is a record, and inherits the leaves of enclosing objects that hold none. Siblings that
would give the same leaf name are separate records, distinguished by their keys.
"""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from fktheory.errors import InputError

from ..cells import ABSENT, is_number
from ..columns import to_text
from ..limits import MAX_COLUMNS, MAX_OBJECTS, MAX_RECORD_CELLS, require_count, require_depth
from .errors import require_plausible_error
from .name_resolver import NameCategory, NameResolver
from .raw_table import is_fktheory_output

# Each value is a scalar, a list of scalars, or an array.
Leaves = dict[str, Any]
_NESTED = (Mapping, list, tuple, np.ndarray)
_COUNTS, _SERIES = ("samples", "bins", "n"), ("data", "series", "timeseries", "history")
# The names of arrays of horizontal and of vertical bonds.
PLANES = [
    re.compile(rf"(?i)(bonds?_?)?({directions})(_?bonds?)?")
    for directions in ("h|x|horizontal|right", "v|y|vertical|up")
]


def get_shape(value: Any) -> tuple[int, ...]:
    """Return the shape of an array `value`, (length,) for a list, and () for a scalar."""
    return (len(value),) if isinstance(value, list | tuple) else getattr(value, "shape", ())


def _from_rows(rows: Sequence[Any], names: Sequence[Any]) -> Leaves:
    """Return the columns of `rows`, keyed by `names`."""
    if not all(get_shape(row) == (len(names),) for row in rows):
        cause = f"expected {len(names)} values in every row, one for each column name"
        raise InputError(cause, code="length-mismatch")
    return dict(zip(map(to_text, names), map(list, zip(*rows, strict=True)), strict=False))


def _has_nested_values(values: Iterable[Any]) -> bool:
    return any(issubclass(kind, _NESTED) for kind in set(map(type, values)))


def _from_records(items: list[dict[Any, Any]]) -> Leaves:
    """Return the columns of the records `items`, with ABSENT for each missing key."""
    names = dict.fromkeys(chain.from_iterable(items))
    require_count(len(names), MAX_COLUMNS, "different keys")
    require_count(len(names) * len(items), MAX_RECORD_CELLS, "cells in a list of records")
    return {name: [item.get(name, ABSENT) for item in items] for name in names}


def _normalize_list(items: list[Any], resolver: NameResolver) -> Any:
    """Return flat records or rows as columns, nested numbers as an array, and else a tuple."""
    if not _has_nested_values(items):
        return items
    kinds = set(map(type, items))
    if kinds == {dict} and not _has_nested_values(chain.from_iterable(map(dict.values, items))):
        return _from_records(items)
    if kinds <= {list, tuple, np.ndarray}:
        first = list(items[0][:100])
        is_header = all(isinstance(cell, str) and not is_number(cell) for cell in first)
        if is_header and resolver.has_data_columns(first):
            return _from_rows(items[1:], items[0])
        with suppress(ValueError, TypeError, OverflowError):
            array = np.array(items)
            return array.astype(float) if array.dtype.kind in "OU" else array
        if len(first) in (2, 3) and any(resolver.is_label(to_text(row[:1])) for row in items[:99]):
            return _from_rows(items, ["observable", "result", "error"][: len(first)])
    return tuple(items)


def _get_numeric_keys(item: Any) -> tuple[str, ...]:
    """Return the keys of `item` if it is a flat dictionary with only numeric keys; else ()."""
    if not isinstance(item, dict) or _has_nested_values(item.values()):
        return ()
    keys = tuple(map(to_text, item))
    return keys if all(is_number(key) and "," not in key for key in keys) else ()


def _is_range_index(keys: Iterable[Any]) -> bool:
    """Return whether `keys` are "0", "1", "2", … in order."""
    return all(key == str(n) for n, key in enumerate(keys))


def _normalize_mapping(value: Mapping[Any, Any], resolver: NameResolver) -> Any:
    """Return `value` with tables in the JSON layouts of pandas and others converted to columns."""
    header = next(filter(value.__contains__, ("columns", "names", "header")), "")
    if len(get_shape(value.get(header))) == 1 and get_shape(value.get("data")):
        rest = {key: item for key, item in value.items() if key not in (header, "data")}
        return rest | _from_rows(value["data"], value[header])
    if value and _is_range_index(value):
        return normalize_node(list(value.values()), resolver)
    mapping = dict(value)
    mapping.pop("schema", None)
    keyed = {name: keys for name, item in mapping.items() if (keys := _get_numeric_keys(item))}
    if len(set(keyed.values())) == 1 and resolver.has_data_columns(list(map(to_text, keyed))):
        mapping |= {name: list(mapping[name].values()) for name in keyed}
        if not _is_range_index(keys := min(keyed.values())):
            mapping["key"] = list(keys)
    return mapping


def _normalize_array(array: Any, resolver: NameResolver) -> Any:
    """Return `array` as a dictionary if structured, a scalar if of size 1, a vector if 1 × n."""
    if array.dtype.names:
        return {name: array[name] for name in array.dtype.names}
    if array.size == 1 and not np.ma.is_masked(array):
        is_numeric = array.dtype.kind not in "OUS"
        return array.ravel()[0] if is_numeric else normalize_node(array.item(), resolver)
    if array.dtype == object:
        return normalize_node(array.tolist(), resolver)
    return array.ravel() if array.size in array.shape and array.ndim == 2 else array


def normalize_node(value: Any, resolver: NameResolver) -> Any:
    """Return `value` in one of three forms: a dictionary, a tuple of branches, or a leaf."""
    if isinstance(value, str | bytes) and value[:2] in ('{"', b'{"'):
        # Formats with no dictionaries often hold the parameters as JSON.
        with suppress(ValueError, RecursionError):
            value = json.loads(value)
    if hasattr(value, "iloc") and value.ndim == 2:
        value = dict(value.items())
    elif hasattr(value, "__array__") and not isinstance(value, str | float):
        return _normalize_array(np.asanyarray(value), resolver)
    if isinstance(value, list | tuple):
        return _normalize_list(value if isinstance(value, list) else list(value), resolver)
    return _normalize_mapping(value, resolver) if isinstance(value, Mapping) else value


@dataclass
class TreeRecord:
    leaves: Leaves
    inherited: Leaves = field(default_factory=dict)
    # The keys that distinguish it from its siblings.
    title: str = ""


class _KeyPath(NamedTuple):
    """The keys above a node: that of the observable, those of fields, and the last other key."""

    measured: str = ""
    fields: str = ""
    other: str = ""
    depth: int = 0
    # An enclosing object has a column of length 2, so a list of length 2 is no (value, error) pair.
    has_two_rows: bool = False

    @property
    def name(self) -> str:
        return f"{self.measured} {self.fields}".strip()

    def extend_within_result(self, key: str, category: NameCategory | None) -> tuple[_KeyPath, str]:
        """Return this path plus `key`, and its leaf's name. Below an observable, tau is tau_int."""
        if category == "field" and not self.other:
            path = self._replace(fields=f"{self.fields} {key}".strip())
            return path, path.name
        if key[-1:].isdigit() and not self.other:
            return self, self.name
        belongs_to_result = category != "parameter" or key == "tau"
        return self._replace(other=key), f"{key} of {self.measured}" if belongs_to_result else key


class _TreeBranch(NamedTuple):
    key: str
    records: list[TreeRecord]
    # The key names an observable or a field, and so is already part of the leaves' names.
    is_named: bool

    @property
    def is_single(self) -> bool:
        """Whether it may be merged into its parent's record. A numbered key may not."""
        is_numbered = not self.is_named and any(map(str.isdigit, self.key))
        return len(self.records) == 1 and not self.records[0].title and not is_numbered

    def propagate_leaves(self, inherited: Leaves, column: str, is_alone: bool) -> None:
        """Pass `inherited` to the records, splitting per-record lists; `column` gets the key."""
        key, count = self.key, len(self.records)
        for index, record in enumerate(self.records):
            for name, value in inherited.items():
                is_per_record = count > 1 and get_shape(value) == (count,)
                record.inherited.setdefault(name, value[index] if is_per_record else value)
            if not self.is_named and is_number(key):
                record.leaves[column if column not in record.leaves else f"outer {column}"] = key
            elif not self.is_named and (not is_alone or any(map(str.isdigit, key))):
                record.title = f"{key}, {record.title}".strip(", ")


class TreeFlattener:
    """Finds the records of a tree. With `any_array`, an array of any name counts as data."""

    def __init__(self, resolver: NameResolver, any_array: bool = False) -> None:
        self._resolver, self._any_array, self._node_count = resolver, any_array, 0

    def is_array(self, name: str, value: Any) -> bool:
        """Return whether the leaf `name` with `value` holds configurations."""
        if (axes := len(get_shape(value))) < 2:
            return False
        is_plane = axes > 2 and value.dtype.kind != "f" and any(p.fullmatch(name) for p in PLANES)
        get_category = self._resolver.get_category
        category = get_category(name.rpartition(".")[2]) or get_category(name)
        return is_plane or category == "array" or (self._any_array and category != "measured")

    def _has_data(self, leaves: Leaves) -> bool:
        """Return whether `leaves` include configurations or measurements."""
        resolver, names = self._resolver, []
        for name, value in leaves.items():
            if self.is_array(name, value):
                return True
            cells = value[:1000] if get_shape(value) else [value]
            has_labels = (resolver.is_label(to_text(cell)) for cell in cells)
            if resolver.get_category(name) != "label" or any(has_labels):
                names.append(name)
        return resolver.has_data_columns(names)

    def _extend_path(
        self, path: _KeyPath, key: str, category: NameCategory | None
    ) -> tuple[_KeyPath, str]:
        """Return `path` extended by `key`, and the name of a leaf at that path."""
        if (path := path._replace(depth=path.depth + 1)).measured:
            return path.extend_within_result(key, category)
        resolver, other = self._resolver, path.other
        if other and resolver.get_category(f"{other}.{key}") == "measured":
            category, key = "measured", f"{other}.{key}"
        if category == "measured":
            path = path._replace(measured=key, other="")
            return path, path.name
        is_value_key = resolver.get_kind(key) == "result" or key.lower() in ("name", "type", "kind")
        if is_value_key and resolver.get_category(other) == "parameter":
            return path._replace(other=key), other
        if category == "field":
            return path._replace(fields=f"{path.fields} {key}".strip()), key
        return path._replace(other=key), key

    def _split_pair(self, name: str, value: Any, may_be_pair: bool) -> Leaves:
        """Return the leaves of `value`, splitting a (value, error) pair or a winding vector."""
        if may_be_pair and get_shape(value)[-1:] == (2,) and self._is_bare_observable(name):
            first, second = np.moveaxis(value, -1, 0) if len(get_shape(value)) > 1 else value
            pairs = value.reshape(-1, 2)[:1000] if len(get_shape(value)) > 1 else [value]
            # Counts and flags have no errors.
            if not all(to_text(n).isdecimal() or type(n) is bool for pair in pairs for n in pair):
                for pair in pairs:
                    require_plausible_error(*map(to_text, pair))
                return {name: first, f"{name} error": second}
        is_vector = name.lower() == "winding" and get_shape(value)[-1:] == (2,)
        if is_vector and (vector := np.asarray(value)).dtype.kind == "i":
            return {"wx": vector[..., 0][()], "wy": vector[..., 1][()]}
        return {name: value}

    def _is_bare_observable(self, name: str) -> bool:
        """Return whether `name` is an observable alone, with no word such as error or count."""
        resolver = self._resolver
        return resolver.get_category(name) == "measured" and resolver.get_kind(name) == "result"

    def _has_two_rows(self, values: Leaves) -> bool:
        """Return whether a list of length 2 in `values` is a column. A size [8, 8] is a shape."""
        return any(
            (key == "key" or self._resolver.get_category(key)) and not self._is_bare_observable(key)
            for key, value in values.items()
            if get_shape(value) == (2,) and not isinstance(value, tuple)
            if self._resolver.get_kind(key) != "size" or value[0] != value[1]
        )

    def _qualify_names(self, key: str, leaves: Leaves) -> Leaves:
        """Prefix `key` to the names of `leaves` that are unknown or belong to another result."""
        resolver = self._resolver
        fields = set(map(resolver.get_kind, resolver.select_items(leaves, "field")))
        # With no mean in the object, "sigma" is a parameter, not an error.
        is_result = "result" in fields or ("error" in fields and "sigma" not in leaves)
        is_result |= any(get_shape(leaves.get(name)) for name in _COUNTS)
        plain = {key} if is_result else {key, *filter(resolver.get_category, leaves)}
        return {name if name in plain else f"{key}.{name}": leaf for name, leaf in leaves.items()}

    def walk_node(self, node: Any, path: _KeyPath | None = None) -> tuple[list[TreeRecord], Leaves]:
        """Return the records below `node` or, if there are none, its leaves."""
        path = path or _KeyPath()
        require_depth(path.depth)
        self._node_count += 1
        child_count = len(node) if isinstance(node, tuple) else 0
        require_count(self._node_count + child_count, MAX_OBJECTS, "nested objects")
        if not isinstance(node, tuple):
            return self._walk_object(node, path)
        child_path = path._replace(depth=path.depth + 1, has_two_rows=False)
        items = (normalize_node(item, self._resolver) for item in node)
        branches = (item for item in items if isinstance(item, dict | tuple))
        walked = [self.walk_node(item, child_path) for item in branches]
        all_records = [record for records, _ in walked for record in records]
        # If no name is known, return the first item's leaves, so that an error can list them.
        return all_records, walked[0][1] if walked and not (all_records or path.depth) else {}

    def _categorize_items(
        self, values: Leaves, path: _KeyPath
    ) -> Iterator[tuple[str, NameCategory | None, Any]]:
        """Yield (key, category, value) for each item of `values`, in the context of `path`."""
        resolver = self._resolver
        has_mean = "result" in map(resolver.get_kind, values)
        for key, value in values.items():
            is_counted = resolver.get_kind(key) in _COUNTS
            if path.measured and get_shape(value) and (is_counted or key in _SERIES):
                # Raw samples or bins are used only if their mean is not given.
                yield (key, None, value) if has_mean else ("values", "field", value)
            elif is_counted and isinstance(value, dict | tuple):
                # "runs" or "samples" is a field only if it is a number, not a container.
                yield key, None, value
            else:
                yield key, resolver.get_category(key), value

    def _walk_object(self, node: Any, path: _KeyPath) -> tuple[list[TreeRecord], Leaves]:
        """Return `walk_node` for the dictionary `node` at `path`."""
        values = {to_text(key): normalize_node(item, self._resolver) for key, item in node.items()}
        path = path._replace(has_two_rows=path.has_two_rows or self._has_two_rows(values))
        current, branches = TreeRecord({}), list[_TreeBranch]()
        for key, category, value in self._categorize_items(values, path):
            child_path, name = self._extend_path(path, key, category)
            if any(map(str.isdecimal, key)):
                child_path = child_path._replace(has_two_rows=False)
            if isinstance(value, dict | tuple):
                records, leaves = self.walk_node(value, child_path)
                if records:
                    branches.append(_TreeBranch(key, records, category in ("measured", "field")))
                elif category == "field" or child_path.measured:
                    current.leaves |= leaves
                else:
                    current.inherited |= self._qualify_names(key, leaves)
            elif path.measured and child_path[:3] == (path.measured, path.fields, ""):
                # One of several numbered siblings, as in {"R_h": {"16": 0.52, "32": 0.53}}.
                record = TreeRecord(self._split_pair(name, value, True))
                branches.append(_TreeBranch(key, [record], False))
            else:
                may_be_pair = not (path.has_two_rows or child_path.fields)
                current.leaves |= self._split_pair(name, value, may_be_pair)
        if branches:
            return self._merge_branches(current, branches, path), {}
        has_data = self._has_data(current.leaves)
        return ([current], {}) if has_data else ([], current.inherited | current.leaves)

    def _merge_branches(
        self, current: TreeRecord, branches: list[_TreeBranch], path: _KeyPath
    ) -> list[TreeRecord]:
        """Merge `branches` with disjoint names into one record, or else pass leaves to them."""
        rows = [branch for branch in branches if branch.key == "rows"]
        if rows and is_fktheory_output(rows[0].records[0].leaves):
            # In fktheory's own output, the other branches are derived from this one.
            settings = self._resolver.select_items(current.leaves, "parameter", "field")
            current, branches = TreeRecord({}, current.inherited | settings), rows
        is_measured = self._has_data(current.leaves)
        records = [record for branch in branches for record in branch.records]
        names = list(chain(current.leaves, *(record.leaves for record in records)))
        are_parts = len(set(names)) == len(names) and all(branch.is_single for branch in branches)
        if are_parts and (is_measured or len(branches) > 1 or branches[0].is_named):
            for record in records:
                current.leaves |= record.leaves
                current.inherited |= record.inherited
            return [current]
        select = self._resolver.select_items
        shared = select(current.leaves, "parameter") if is_measured else current.leaves
        # As in {"sizes": {"16": …}}.
        column = [*select(dict.fromkeys((path.other, path.other[:-1])), "parameter"), "key"][0]
        for branch in branches:
            branch.propagate_leaves(current.inherited | shared, column, len(branches) == 1)
        return [current, *records] if is_measured else records
