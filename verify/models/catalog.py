"""The eleven Archimedean lattices, and resolution of a name, key or file to a unit cell."""

import hashlib
import os
import re
from functools import lru_cache
from typing import NamedTuple

from fktheory.errors import InputError, format_suggestion, quote_value

from .bond_lists import is_systre_key
from .cell_files import split_file_and_name
from .geometry import is_isomorphic
from .unit_cell import CubicCell, UnitCell

type Kind = str | os.PathLike[str] | UnitCell


class CatalogEntry(NamedTuple):
    """A named lattice. `polygons` is its vertex configuration."""

    polygons: str
    cell: UnitCell
    aliases: tuple[str, ...]


def _make_entry(polygons: str, bonds: str, *aliases: str) -> CatalogEntry:
    """Return the entry with the vertex `polygons` and the comma-separated `bonds` "i j dx dy"."""
    return CatalogEntry(polygons, UnitCell(bond.split() for bond in bonds.split(",")), aliases)


# The cells of the hexagonal lattices are rhombi of 60°. Seeds and stored runs depend on the order
# of the bonds, so it must never change.
CATALOG = {
    "square": _make_entry("4.4.4.4", "0 0 1 0, 0 0 0 1"),
    "triangular": _make_entry("3.3.3.3.3.3", "0 0 1 0, 0 0 0 1, 0 0 -1 1", "triangle"),
    "honeycomb": _make_entry("6.6.6", "1 0 1 0, 1 0 0 1, 0 1 0 0", "hexagonal"),
    "kagome": _make_entry(
        "3.6.3.6", "0 1 0 0, 0 2 0 0, 1 2 0 0, 1 0 1 0, 2 0 0 1, 2 1 -1 1", "trihexagonal"
    ),
    "3.12.12": _make_entry(
        "3.12.12",
        "0 1 0 0, 0 2 0 0, 0 3 0 0, 1 2 0 0, 3 4 0 0, 3 5 0 0, 4 5 0 0, 4 1 1 0, 5 2 0 1",
        "star",
        "three-twelve",
        "truncated-hexagonal",
    ),
    "4.8.8": _make_entry(
        "4.8.8",
        "0 1 0 0, 0 3 0 0, 1 2 0 0, 2 3 0 0, 0 2 1 0, 1 3 0 1",
        "square-octagon",
        "four-eight",
        "truncated-square",
    ),
    "4.6.12": _make_entry(
        "4.6.12",
        "0 1 0 0, 0 11 0 0, 1 2 0 0, 2 3 0 0, 3 4 0 0, 4 5 0 0, 5 6 0 0, 6 7 0 0, 7 8 0 0, 8 9 0 0,"
        "9 10 0 0, 10 11 0 0, 0 5 1 0, 11 6 1 0, 1 8 0 1, 2 7 0 1, 3 10 -1 1, 4 9 -1 1",
        "cross",
        "truncated-trihexagonal",
    ),
    "3.4.6.4": _make_entry(
        "3.4.6.4",
        "0 1 0 0, 0 5 0 0, 1 2 0 0, 2 3 0 0, 3 4 0 0, 4 5 0 0, 0 2 1 0, 5 3 1 0, 0 4 0 1, 1 3 0 1,"
        "1 5 -1 1, 2 4 -1 1",
        "ruby",
        "rhombitrihexagonal",
    ),
    "3.3.3.3.6": _make_entry(
        "3.3.3.3.6",
        "0 1 0 0, 0 5 0 0, 1 2 0 0, 2 3 0 0, 3 4 0 0, 4 5 0 0, 0 2 1 0, 0 3 1 0, 5 3 1 0, 0 4 0 1,"
        "1 3 0 1, 1 4 0 1, 1 5 -1 1, 2 4 -1 1, 2 5 -1 1",
        "maple-leaf",
        "snub-hexagonal",
    ),
    "3.3.4.3.4": _make_entry(
        "3.3.4.3.4",
        "0 1 0 0, 0 3 0 0, 1 2 0 0, 2 3 0 0, 0 1 1 0, 0 2 1 0, 3 2 1 0, 0 3 0 1, 1 2 0 1, 1 3 0 1",
        "snub-square",
        "shastry-sutherland",
    ),
    "3.3.3.4.4": _make_entry(
        "3.3.3.4.4",
        "0 1 0 0, 0 0 1 0, 1 1 1 0, 1 0 0 1, 1 0 -1 1",
        "trellis",
        "frieze",
        "elongated-triangular",
    ),
}
_NAME_BY_KEY = {entry.cell.key: name for name, entry in CATALOG.items()} | {"cubic": "cubic"}
_CELL_BY_ALIAS = {
    spelling: entry.cell
    for name, entry in CATALOG.items()
    for spelling in (name, entry.polygons, *entry.aliases)
} | dict.fromkeys(("cubic", "simple-cubic"), CubicCell())
_TO_ASCII = str.maketrans({"é": "e", "²": "^2", "³": "^3", "⁴": "^4", "⁶": "^6"})


def _normalize_name(text: str) -> str:
    """Return `text` in lowercase, with a vertex configuration such as (3, 12²) as 3.12.12."""
    text = text.strip().strip("()").lower().translate(_TO_ASCII)
    if not re.fullmatch(r"[0-9^.,_\- ]+", text):
        return re.sub(r"[\s_]+", "-", text.removesuffix(" lattice"))
    powers = re.findall(r"(\d+)(?:\^(\d))?", text)
    return ".".join(sides for sides, exponent in powers for _ in range(int(exponent or 1)))


@lru_cache(maxsize=32)
def lookup_cell(text: str) -> UnitCell | None:
    """Return the cell whose name, alias or Systre key is `text`, or None. No file is opened."""
    return _CELL_BY_ALIAS.get(_normalize_name(text)) or (
        UnitCell(text) if is_systre_key(text) else None
    )


def resolve_cell(kind: object) -> UnitCell:
    """Return the cell for a name, Systre key, file or `UnitCell`. A name shadows a file."""
    if isinstance(kind, UnitCell):
        return kind
    if isinstance(kind, str) and (cell := lookup_cell(kind)):
        return cell
    if isinstance(kind, os.PathLike) or (isinstance(kind, str) and os.path.exists(kind)):
        return UnitCell.read(kind)
    if isinstance(kind, str) and (parts := split_file_and_name(kind)):
        return UnitCell.read(*parts)
    cause = f"the lattice must be one of {', '.join(CATALOG)}, cubic, or a file of bonds, "
    cause += f"got {quote_value(kind)}{format_suggestion(kind, _CELL_BY_ALIAS)}"
    raise InputError(cause, code="unknown-name", parameter="kind", value=kind)


def serialize_cell(cell: UnitCell) -> str:
    """Return the catalog name of `cell`, or else its key. `lookup_cell` is the inverse."""
    return _NAME_BY_KEY.get(cell.key) or cell.key


@lru_cache(maxsize=32)
def identify_lattice(cell: UnitCell) -> str | None:
    """Return the name of the catalog lattice that is isomorphic to `cell`, or None."""
    isomorphic_names = (name for name, entry in CATALOG.items() if is_isomorphic(cell, entry.cell))
    return _NAME_BY_KEY.get(cell.key) or next(isomorphic_names, None)


def format_cell_title(cell: UnitCell) -> str:
    """Return a short display name for `cell`, with a hash if it is not in the catalog."""
    digest = hashlib.sha256(cell.key.encode()).hexdigest()[:6]
    return _NAME_BY_KEY.get(cell.key) or f"{identify_lattice(cell) or 'custom'} (cell {digest})"
