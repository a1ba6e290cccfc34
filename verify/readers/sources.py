"""The entry point for every kind of source: a path, a run, a frame, a dictionary or an array."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, Literal, Unpack

import numpy as np
from numpy.typing import NDArray

from fktheory.errors import InputError, Notice, format_argument, format_parameter

from ..data.curves import CurveDataset
from ..data.datasets import Dataset
from ..models.catalog import resolve_cell
from ..models.lattice import Lattice
from ..models.unit_cell import UnitCell
from ..sampling.directories import load_points
from ..sampling.run import Run, get_run_data
from ..sampling.run_data import RunData
from .builders import iter_measurements
from .builders.configurations import iter_stacks
from .builders.points import resolve_parameters
from .builders.probability import AmbiguousValueError
from .cells import escape_controls
from .formats import open_content
from .formats.files import TreeContent
from .inference.array_layout import lookup_array_content
from .inference.errors import require_each_order
from .inference.name_resolver import NameResolver, find_name_indices
from .inference.pipeline import infer_schemas
from .inference.row_selection import EmptySelectionError, is_selected
from .inference.table_detection import detect_tables
from .options import ReadKeywords, ReadOptions, parse_read_options
from .parameter_sources import MergedParameters, ParameterSource
from .result import ReadResult, merge_results
from .schema import IGNORED, TableSchema
from .templates import TextTemplate
from .totals import convert_totals

# Batches (n, bonds or sites of a cell, height, width), their lattice and their model.
Configurations = tuple[Iterator[NDArray[Any]], Lattice, Literal["fk", "site"]]
# One file, run or in-memory object of a source.
_Part = Path | Run | TreeContent
# The triangular lattice as a square one with its other diagonal.
_OTHER_DIAGONAL = "0 0 1 0\n0 0 0 1\n0 0 1 1"
# Fewer independent configurations are less than 100 autocorrelation times.
_MIN_STACK_LENGTH = 50


@contextmanager
def _prefix_errors_with_path(path: Path | None) -> Iterator[None]:
    """Raise errors in the block as `InputError`, with `path` first and controls escaped."""
    prefix = "" if path is None else f"{path}: "
    try:
        try:
            yield
        except OSError as error:
            raise InputError(str(error.strerror or error), code="unreadable-file") from None
        except MemoryError:
            raise InputError("not enough memory to read the data", code="out-of-memory") from None
    except InputError as error:
        error.cause = escape_controls(prefix + error.cause)
        error.args, error.details = (error.cause,), tuple(map(escape_controls, error.details))
        raise


def _is_single_table(items: Sequence[Any], resolver: NameResolver) -> bool:
    """Return whether `items` are labels, numbers, rows or configurations, and not sources."""
    if isinstance(first := items[0], str):
        return resolver.is_label(first) and not os.path.exists(first)
    if isinstance(first, Mapping):
        is_flat = all(isinstance(value, str) or not np.iterable(value) for value in first.values())
        return is_flat and all(isinstance(item, Mapping) for item in items)
    if isinstance(first, np.ndarray):
        return first.ndim == 2 and len(items) > 1 and not resolver.by_position
    if isinstance(first, list | tuple) and first:
        return _is_single_table(first, resolver) and not isinstance(first[0], Mapping)
    return isinstance(first, int | float | np.number | np.bool_)


def _iter_parts(source: Any, resolver: NameResolver) -> Iterator[_Part]:
    """Yield each file, run or in-memory object of `source`."""
    if isinstance(source, Run):
        yield source
    elif isinstance(source, str | os.PathLike):
        is_stored = (path := Path(source)).is_dir() or path.suffix == ".fkrun"
        yield from map(Run, load_points(path)) if is_stored else [path]
    elif hasattr(source, "iloc") or isinstance(source, Mapping):
        yield TreeContent(source)
    elif hasattr(source, "to_pandas") and hasattr(source, "columns"):
        yield TreeContent(source.to_pandas())
    elif hasattr(source, "__array__"):
        yield TreeContent(np.asanyarray(source))
    elif not (isinstance(source, list | tuple) and source):
        kinds = "a path, a run, a DataFrame, a dictionary or an array, or a list of those"
        raise InputError.from_parameter("source", source, f"must be {kinds}")
    elif _is_single_table(source, resolver):
        yield TreeContent(list(source))
    else:
        yield from (part for item in source for part in _iter_parts(item, resolver))


def _build_result(schema: TableSchema) -> ReadResult:
    with schema.attach_preview_to_errors():
        items = [*schema.describe_roles(), *schema.notes, *iter_measurements(schema)]
    named = [(f.name or f.option_name, f) for f in schema.fields if f.role.kind != "title"]
    reported = [(name, field) for name, field in named if field.position or field.rule]
    datasets = [item for item in items if isinstance(item, Dataset)]
    built = {observable.name for dataset in datasets for observable in dataset.observables}
    return ReadResult(
        datasets,
        [Notice(item.code, escape_controls(item)) for item in items if isinstance(item, Notice)],
        [item for item in items if isinstance(item, CurveDataset)],
        [*(name for name, field in named if field.role == IGNORED), *schema.unused],
        [(name, str(field.role), field.rule or "unknown name") for name, field in reported],
        [schema.to_explicit_options()],
        [*schema.untested, *(o.name for name, o in schema.origins.items() if name not in built)],
    )


def _read_run(run: Run, options: ReadOptions) -> ReadResult:
    for name in (name for name in ("each", "line", "name") if getattr(options, name)):
        cause = f"{format_parameter(name)} does not apply to a run, which stores its parameters"
        raise InputError(cause, code="unsupported", parameter=name)
    model = get_run_data(run).model
    columns = {name: str(value) for name, value in model.to_columns().items() if value is not None}
    run_fields = {"model": model.name, "size": columns.get("width", ""), **columns}
    for name, allowed_values in options.where.items():
        indices = find_name_indices("size" if name in ("L", "l") else name, list(run_fields))
        if not indices:
            requirement = f"must name a parameter of the run ({', '.join(run_fields)})"
            raise InputError.from_parameter("where", name, requirement, code="unknown-name")
        if not is_selected(allowed_values, list(run_fields.values())[indices[0]]):
            cause = f"no run has {name} = {' or '.join(allowed_values)}"
            raise EmptySelectionError(cause, code="empty-selection", parameter="where")
    columns |= {"model": model.name, "boundary": model.lattice.boundary}
    if model.convention and "convention" not in options.parameters:
        columns["convention"] = model.convention
    if model.name != "loop" and model.p is None:
        columns["p"] = "critical"
    sources = [ParameterSource(*column, "the run", is_literal=True) for column in columns.items()]
    sources += ParameterSource.list_from_options(options)
    point, _ = resolve_parameters(MergedParameters(sources))
    # The energy must be in the convention of `point`.
    run_data = RunData(point.model or model, get_run_data(run).chains)
    datasets = [Dataset(point, data) for data in run_data.list_measurements()]
    notice = Notice("native-run", "The data are fktheory's own runs.")
    return ReadResult(datasets, [notice], options=[options])


def _infer_part_schemas(part: Path | TreeContent, options: ReadOptions) -> list[TableSchema]:
    """Return the schemas of `part`, with any parameters that --name finds in its path."""
    if options.name is not None:
        template = TextTemplate(options.name.removeprefix("./"))
        depth = 1 + str(template).count("/")
        name = "/".join(part.absolute().parts[-depth:]) if isinstance(part, Path) else None
        if name is None or (values := template.match(name)) is None:
            cause = f"the file's name does not match {format_argument('name', str(template))}"
            raise InputError(cause, code="invalid-value", parameter="name", value=options.name)
        from_name = dict(zip(template.names, values, strict=True))
        options = replace(options, file_parameters={**options.file_parameters, **from_name})
    with open_content(part) if isinstance(part, Path) else nullcontext(part) as content:
        return infer_schemas(content, options)


def _assign_each_to_files(parts: Sequence[_Part], options: ReadOptions) -> list[ReadOptions]:
    """Return each part's options, with its values of --each unless those apply within a part."""
    counts = set(map(len, options.each.values()))
    is_by_column = options.columns.get("rest", "ignore") != "ignore"
    if counts != {len(parts)} or len(parts) == 1 or is_by_column:
        return [options] * len(parts)
    require_each_order([str(part) if isinstance(part, Path) else "" for part in parts], options)
    by_part = ({name: cells[n] for name, cells in options.each.items()} for n in range(len(parts)))
    return [replace(options, each={}, file_parameters=parameters) for parameters in by_part]


def _read_parts(parts: Sequence[_Part], options: ReadOptions) -> ReadResult:
    """Read and merge `parts`. It is an error only if --where excludes the rows of all of them."""
    results, no_rows_error = list[ReadResult](), None
    for part, part_options in zip(parts, _assign_each_to_files(parts, options), strict=True):
        try:
            with _prefix_errors_with_path(part if isinstance(part, Path) else None):
                if isinstance(part, Run):
                    results.append(_read_run(part, options))
                else:
                    results += map(_build_result, _infer_part_schemas(part, part_options))
        except EmptySelectionError as error:
            no_rows_error = no_rows_error or error
    result = merge_results(results)
    if not (result.datasets or result.curves):
        raise no_rows_error or InputError("there are no data", code="insufficient-data")
    return convert_totals(result)


def read_source(source: Any, options: ReadOptions) -> ReadResult:
    """Return the measurements of `source`, or of a list of sources."""
    parts = list(_iter_parts(source, NameResolver(options)))
    try:
        return _read_parts(parts, options)
    except AmbiguousValueError:
        if len(parts) > 1:
            # In a scan with one file for each p, every p is exact.
            scan = _read_parts(parts, replace(options, is_scan=True))
            points = [dataset.point for dataset in scan.datasets]
            p_values = {point.bond_probability for point in points}
            if len(p_values) > len({point.key[0] for point in points}):
                return scan
        raise


def _list_array_schemas(source: Any, options: ReadOptions) -> list[TableSchema]:
    """Return the schemas of the configurations in the first part of `source` that has any."""
    parts = list(_iter_parts(source, NameResolver(options)))
    for part, part_options in zip(parts, _assign_each_to_files(parts, options), strict=True):
        with suppress(EmptySelectionError):
            schemas = [] if isinstance(part, Run) else _infer_part_schemas(part, part_options)
            if with_arrays := [schema for schema in schemas if schema.arrays]:
                return with_arrays
    return []


def iter_alternative_results(source: Any, options: ReadOptions) -> Iterator[tuple[str, ReadResult]]:
    """Yield (option, result) for each other plausible interpretation of configuration arrays."""
    if not (schemas := _list_array_schemas(source, options)):
        return
    array_kinds = (kind for kind in ("spins", "bonds") if kind != schemas[0].options.array)
    alternatives = {f"--array {kind}": replace(options, array=kind) for kind in array_kinds}
    if schemas[0].resolve_unit_cell() == resolve_cell("triangular"):
        key = UnitCell(_OTHER_DIAGONAL).key
        mirrored = replace(options, rows=None, parameters={**options.parameters, "lattice": key})
        option, rows = ("no --rows", None) if options.rows else ("--rows offset", "offset")
        layouts = {option: replace(options, rows=rows), f"--lattice '{key}'": mirrored}
        alternatives = layouts | alternatives
    for option, alternative in alternatives.items():
        with suppress(InputError):
            # Bonds that are read as spins become one stack for each sample, which cannot pass.
            schemas = _list_array_schemas(source, alternative)
            if any(len(next(iter_stacks(schema)).array) >= _MIN_STACK_LENGTH for schema in schemas):
                yield option, read_source(source, alternative)


def load_configurations(path: Path, **options: Unpack[ReadKeywords]) -> Configurations:
    """Return the raw configurations in `path`, for the commands that classify or draw them."""
    # Only the shape matters here: p may be anything, and Q need not be given.
    read_options = replace(parse_read_options(options), is_scan=True)
    with _prefix_errors_with_path(path), open_content(path) as content:
        tables = detect_tables(content, NameResolver(read_options))
        named_kinds = filter(None, (lookup_array_content(table.array_name) for table in tables))
        if (array_kind := read_options.array or next(named_kinds, "bonds")) == "spins":
            cause = "the array holds spins, whose homology depends on the bonds drawn"
            raise InputError(cause, code="unsupported", parameter="array", value="spins")
        schemas = infer_schemas(content, replace(read_options, array=array_kind))
        stacks = [stack for schema in schemas if schema.arrays for stack in iter_stacks(schema)]
        if not stacks:
            raise InputError("the file holds no array of configurations", code="insufficient-data")
        if len({stack.lattice for stack in stacks}) > 1:
            raise InputError("the file holds arrays of different lattices", code="unsupported")
    batches = chain.from_iterable(stack.iter_batches() for stack in stacks)
    return batches, stacks[0].lattice, "site" if array_kind == "sites" else "fk"
