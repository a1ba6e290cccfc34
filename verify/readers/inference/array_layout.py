"""Infer an array's content and axis order, and normalize it to (n, planes, height, width)."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fktheory.errors import InputError, Notice, format_parameter

from ...models.unit_cell import UnitCell
from ..columns import make_column
from ..limits import MAX_COLUMNS, require_count
from ..options import ReadOptions
from ..schema import TableSchema
from .raw_table import RawTable, make_array_table

Array = NDArray[Any]
# (height, width), if specified.
_Size = tuple[int, int] | None
_CONTENT_PATTERNS = {"bonds": "bond", "spins": "spin", "sites": "site|occup"}
# More consecutive arrays than this are concatenated as one run.
_MAX_SEPARATE_ARRAYS = 16


def lookup_array_content(name: str) -> str | None:
    """Return "bonds", "spins" or "sites" if the array name `name` implies one."""
    patterns = _CONTENT_PATTERNS.items()
    return next((content for content, pattern in patterns if re.match(pattern, name.lower())), None)


def _sample_distinct_values(array: Array) -> Array:
    """Return the distinct values among the first 10⁵ or so elements of `array`."""
    return np.unique(array[: max(1, 10**5 * len(array) // array.size)])


def _convert_to_array(table: RawTable) -> RawTable:
    """Return `table` as an array of configurations, unless its columns have names."""
    if len(table.columns) < 2 or any(column.name.strip("0123456789") for column in table.columns):
        return table
    converted = make_array_table([np.transpose([column.to_floats() for column in table.columns])])
    metadata = [entry._replace(next_row_line=1) for entry in table.metadata]
    return replace(converted, metadata=metadata, settings=table.settings)


def resolve_matrix(table: RawTable, options: ReadOptions) -> RawTable:
    """Return a numeric matrix as columns or as configurations, according to `options` and shape."""
    if not table.arrays:
        return _convert_to_array(table) if options.array else table
    matrix, *others = table.arrays
    is_explicit = options.array or lookup_array_content(table.array_name)
    if others or is_explicit or matrix.ndim != 2 or not matrix.size:
        return table
    # Rows of at least 9 cells with at most 4 integer values are flattened configurations.
    values, width = _sample_distinct_values(matrix), matrix.shape[1]
    is_flat = 9 <= width != len(matrix) and len(values) <= 4 and not (values % 1).any()
    if is_flat and not options.columns:
        return table
    require_count(width, MAX_COLUMNS, "columns")
    columns = [make_column("", vector) for vector in matrix.T]
    return replace(table, columns=columns, arrays=(), unit="row")


def _merge_arrays(arrays: Sequence[Array]) -> list[Array]:
    """Stack or concatenate consecutively saved `arrays` that are pieces of one run."""
    shapes, first = {array.shape for array in arrays}, arrays[0]
    is_single = first.ndim == 2 or (first.ndim == 3 and len(first) <= 6)
    if len(arrays) > 1 and len(shapes) == 1 and is_single:
        is_stack = first.ndim == 2 and len(first) > 2 * first.shape[1] > 8
        return list(arrays) if is_stack else [np.stack(arrays)]
    if len(arrays) > _MAX_SEPARATE_ARRAYS and len({shape[1:] for shape in shapes}) == 1:
        return [np.concatenate(arrays)]
    return list(arrays)


def _infer_content(array: Array, cell: UnitCell) -> str:
    """Return "bonds" or "spins", from the shape of `array` and whether it is binary."""
    if array.ndim == 2 or not np.isin(values := _sample_distinct_values(array), (0, 1)).all():
        has_planes = array.ndim == 4 and array.shape[1] == len(cell.bonds)
        return "bonds" if has_planes and values.min() >= 0 else "spins"
    if array.ndim == 3:
        return "bonds" if len(array) <= max(3, len(cell.bonds)) else "spins"
    return "spins" if array.shape[-3] == cell.sites != len(cell.bonds) else "bonds"


def _unflatten_matrix(array: Array, planes: int, size: _Size) -> tuple[Array, list[Notice]]:
    """Reshape a matrix that is one configuration, a vertical stack of them, or one per row."""
    rows, length = array.shape
    if size and planes == 1 and length == size[1] and not rows % size[0]:
        return array.reshape(-1, *size), []
    height, width = size or 2 * [math.isqrt(length // planes)]
    if length != planes * height * width or (not size and rows == length):
        if planes == 1 and not size and rows > 4 * length:
            cause = f"each row has {length} values: specify {format_parameter('size')}"
            raise InputError(cause, code="missing-parameter", parameter="size")
        return array, []
    cell_clause = ", after the index within the cell" if planes > 1 else ""
    message = f"Each row is one configuration, with x running fastest{cell_clause}."
    array = np.moveaxis(array.reshape(rows, height, width, planes), -1, 1)
    return array, [Notice("array-layout", message)]


def _reorder_axes(array: Array, planes: int, size: _Size) -> tuple[Array, list[Notice]]:
    """Return `array` with samples first: MATLAB and Julia put them last, and images the planes."""
    if array.ndim == 2 or (shape := array.shape)[-2:] == size:
        return array, []
    messages = []
    starts_with_size = shape[:2] == size if size else shape[0] == shape[1] < shape[-1] / 4
    if starts_with_size and shape[-1] != planes:
        messages.append("The last axis counts the configurations.")
        array = np.moveaxis(array, -1, 0)
    if planes > 1 and array.shape[-1] == planes != array.shape[-3]:
        messages.append("The axis after the height and width counts the bonds or sites of a cell.")
        array = np.moveaxis(array, -1, -3)
    return array, [Notice("array-layout", message) for message in messages]


def _validate_array(array: Array) -> Array:
    """Return `array` as a plain array. Raise unless it is numeric, unmasked and has 2+ axes."""
    if array.ndim < 2 or not array.size or array.dtype.kind not in "biuf":
        cause = f"an array of {array.dtype} with shape {array.shape} holds no configuration"
        raise InputError(cause, code="invalid-array", value=array.shape)
    if np.ma.is_masked(array):
        raise InputError("configurations must have no masked entries", code="invalid-array")
    return np.asarray(array)


def attach_arrays(schema: TableSchema, table: RawTable) -> TableSchema:
    """Return `schema` with the normalized arrays of `table`, and their content in its options."""
    parameters = schema.merge_parameters(0).values
    inputs = list(map(_validate_array, _merge_arrays(table.arrays)))
    cell = schema.resolve_unit_cell()
    content = schema.options.array or lookup_array_content(table.array_name)
    content = content or ("sites" if parameters.get("model") == "site" else None)
    if not (content or schema.options.guess):
        cause = f"unknown array content: set {format_parameter('array')} to bonds, spins or sites"
        raise InputError(cause, code="missing-parameter", parameter="array")
    content = content or _infer_content(inputs[0], cell)
    width = parameters.get("width")
    size = None if width is None else (parameters.get("height", width), width)
    planes, arrays = len(cell.bonds) if content == "bonds" else cell.sites, []
    for array in inputs:
        if array.ndim == 2 and content != "bonds":
            array, notices = _unflatten_matrix(array, planes, size)
            schema = schema.with_notes(*notices)
        array, notices = _reorder_axes(array, planes, size)
        schema = schema.with_notes(*notices)
        arrays.append(array)
    # Rows index the first axis, unless reshaping changed it. Line 0 then denotes the whole array.
    if len(arrays) > 1 or len(arrays[0]) != len(table.lines) or arrays[0].ndim == 2:
        if any(field.column.varies for field in schema.fields if field.role.kind != "ignore"):
            cause = "a varying parameter does not have one value per configuration of the array"
            raise InputError(cause, code="length-mismatch")
        schema = replace(schema.take_rows(np.arange(len(schema)) == 0), lines=np.zeros(1, np.int32))
    return replace(schema, arrays=arrays, options=replace(schema.options, array=content))
