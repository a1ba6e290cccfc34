"""Resolution of the `kind` argument to cells: a single cell, or a list, directory or file."""

import os
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from numbers import Number
from pathlib import Path
from typing import Any, NamedTuple

from fktheory.errors import InputError, Notice

from ..models import cell_files, unit_cell
from ..models.bond_lists import make_natural_sort_key
from ..models.catalog import lookup_cell, resolve_cell
from ..models.cell_files import RawCellEntry
from ..models.unit_cell import UnitCell
from .search import SearchSettings


class CellEntry(NamedTuple):
    """A cell and its name, which may be empty; or None and the `error`."""

    name: str
    cell: UnitCell | None
    error: InputError | None = None
    warnings: tuple[Notice, ...] = ()


def _build_entry(
    raw_entry: RawCellEntry, default_name: str, settings: SearchSettings, path: Path | None = None
) -> CellEntry:
    """Return the validated `raw_entry`. Messages name the `path`, if given, or else the entry."""
    name = raw_entry.name or default_name
    try:
        with unit_cell.prefix_file_errors(path) if path else nullcontext():
            cell = unit_cell.build_cell(raw_entry, settings.model, settings.points)
    except InputError as error:
        return CellEntry(name, None, error)
    return CellEntry(name, cell, None, unit_cell.describe_degenerate_bonds(cell, path or name))


def _resolve_entry(kind: Any, name: str | None, settings: SearchSettings) -> CellEntry:
    """Return the single cell that `kind` denotes: a name, key, file, FILE:NAME or `UnitCell`."""
    may_name_entry = isinstance(kind, str) and not _is_path(kind)
    parts = cell_files.split_file_and_name(kind) if may_name_entry else None
    file, selected = parts or (kind, None)
    try:
        if not (parts or _is_path(kind)):
            return CellEntry(name or "", unit_cell.require_planar(resolve_cell(kind), "threshold"))
        with unit_cell.prefix_file_errors(file):
            raw_entry = cell_files.read_cell_entry(Path(file), selected)
    except InputError as error:
        return CellEntry(name or selected or str(kind), None, error)
    return _build_entry(raw_entry._replace(name=name or selected), "", settings, Path(file))


def _read_path_entries(path: Path, settings: SearchSettings, is_named: bool) -> list[CellEntry]:
    """Return the entries of a file or directory. With `is_named`, names default to the stem."""
    # In a tiling name such as 3.4.6.4, the last number is not a suffix.
    stem = path.stem if path.suffix[1:2].isalpha() else path.name
    try:
        with unit_cell.prefix_file_errors(path):
            if path.is_dir():
                entries = []
                files = [child for child in path.iterdir() if child.name[0] != "."]
                for file in sorted(files, key=lambda child: make_natural_sort_key(child.name)):
                    skip = [CellEntry(file.name, None, InputError(f"{file} is not a file"))]
                    entries += _read_path_entries(file, settings, True) if file.is_file() else skip
                return entries
            raw_entries = cell_files.read_cell_entries(path)
    except InputError as error:
        return [CellEntry(stem, None, error)]
    source = path if len(raw_entries) == 1 else None
    return [_build_entry(raw, stem if is_named else "", settings, source) for raw in raw_entries]


def _is_path(kind: object) -> bool:
    """Return whether `kind` is a path object, or an existing path that is no lattice name."""
    is_file = isinstance(kind, str) and os.path.exists(kind) and not lookup_cell(kind)
    return is_file or isinstance(kind, os.PathLike)


def _collect_item_entries(
    item: Any, name: str | None, number: int, settings: SearchSettings
) -> list[CellEntry]:
    """Return the cells of `item`, entry `number` of a list, with the optional `name`."""
    if isinstance(item, list | tuple) and len(item) == 2 and isinstance(item[0], str):
        name, item = item
    if _is_path(item) and name is None:
        return _read_path_entries(Path(item), settings, is_named=True)
    if isinstance(item, str | os.PathLike | UnitCell):
        return [_resolve_entry(item, name, settings)]
    bonds = item.tolist() if hasattr(item, "tolist") else item
    return [_build_entry(cell_files.parse_cell_entry(bonds, name), f"entry {number}", settings)]


def _list_items(kind: object) -> list[tuple[str | None, Any]]:
    """Return the name, if any, and the value of each item of the collection `kind`."""
    if cell_files.is_cell_record(kind):
        return [(None, kind)]
    if isinstance(kind, Mapping):
        return [(str(name), value) for name, value in kind.items()]
    if not isinstance(kind, Iterable):
        raise InputError.from_parameter("kind", kind, "must be a name, file, UnitCell or list")
    items = list(kind)
    if items and all(
        isinstance(item, list | tuple) and len(item) == 4 and isinstance(item[3], Number)
        for item in items
    ):
        raise InputError.from_parameter("kind", items, "must list cells: wrap bonds in UnitCell")
    return [(None, item) for item in items]


def collect_entries(kind: Any, settings: SearchSettings) -> tuple[list[CellEntry], bool]:
    """Return the entries of `kind`, and whether it is a catalog, whose entries fail separately."""
    if _is_path(kind):
        entries = _read_path_entries(Path(kind), settings, is_named=False)
        is_catalog = len(entries) != 1 or Path(kind).is_dir()
    elif isinstance(kind, str | UnitCell):
        entries, is_catalog = [_resolve_entry(kind, None, settings)], False
    else:
        entries, is_catalog = [], True
        for number, (name, item) in enumerate(_list_items(kind), 1):
            entries += _collect_item_entries(item, name, number, settings)
    if not entries:
        raise InputError.from_parameter("kind", kind, "must contain at least one cell")
    return entries, is_catalog
