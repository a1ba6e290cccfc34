"""Users' configuration arrays: bonds (d, height, width) and sites (s, height, width)."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fktheory.boundaries import Boundary
from fktheory.errors import InputError, make_conflict_error

from ..array_types import Integers
from ..models.catalog import Kind, format_cell_title, resolve_cell
from ..models.cuts import build_bond_mask
from ..models.lattice import Lattice
from ..models.model import Model

_BONDS_PER_BATCH = 2**23
_SEED = 20011121


def to_stack(values: ArrayLike, name: str, kind: Kind) -> NDArray[Any]:
    """Return a view of `values` with shape (n, planes, height, width), without a copy.

    `name` is the parameter's name in errors. If it is "bonds", the planes are the bonds of a cell
    of `kind`, and else its sites. The axis of a single plane is optional.
    """
    cell = resolve_cell(kind)
    try:
        array = np.asanyarray(values)
    except ValueError:
        raise InputError(f"{name} must be a rectangular array", code="invalid-value") from None
    planes = len(cell.bonds) if name == "bonds" else cell.sites
    shape = array.shape
    if planes == 1 and array.ndim in (2, 3):
        array = array[..., np.newaxis, :, :]
    if array.ndim not in (3, 4) or array.shape[-3] != planes or array.size == 0:
        axes = "height, width" if planes == 1 else f"{planes}, height, width"
        requirement = f"must have shape ({axes}) or (n, {axes}), got {shape}"
        cause = f"{name} of the {format_cell_title(cell)} lattice {requirement}"
        raise InputError(cause, code="invalid-value", value=shape)
    if array.dtype.kind not in "biuf":
        cause = f"{name} must be boolean or numeric, got dtype {array.dtype}"
        raise InputError(cause, code="invalid-value", value=array.dtype)
    return array[np.newaxis] if array.ndim == 3 else array


def iter_batches(stack: NDArray[Any], lattice: Lattice) -> Iterator[NDArray[Any]]:
    """Yield consecutive slices of `stack`, each of a bounded number of bonds."""
    size = max(1, _BONDS_PER_BATCH // (max(64, lattice.cells) * len(lattice.cell.bonds)))
    return (np.asarray(stack[start : start + size]) for start in range(0, len(stack), size))


def translate_cells(lattice: Lattice, cells: Integers, dx: int, dy: int) -> Integers:
    """Return the indices of `cells` translated by (`dx`, `dy`) on the torus."""
    y, x = np.divmod(cells, lattice.width)
    wraps, rows = np.divmod(y + dy, lattice.height)
    return np.asarray(rows * lattice.width + (x + dx - wraps * lattice.twist) % lattice.width)


def gather_bond_ends(sites: NDArray[Any], lattice: Lattice) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the values of `sites` (n, s, height, width) at each bond's tail and head.

    Both have the shape of bond arrays, so `tails == heads` marks the bonds between equal spins.
    That includes the bonds that a cut drops.
    """
    bonds, flat = lattice.cell.bonds, sites.reshape(*sites.shape[:2], -1)
    tails = sites[:, [bond.tail for bond in bonds]]
    cells = np.arange(lattice.cells)
    heads = [flat[:, head][:, translate_cells(lattice, cells, dx, dy)] for _, head, dx, dy in bonds]
    return tails, np.stack(heads, axis=1).reshape(tails.shape)


def find_occupied_bonds(sites: NDArray[Any], lattice: Lattice) -> NDArray[np.bool_]:
    """Return the bonds whose two ends are occupied in `sites` (n, s, height, width)."""
    return np.asarray(np.logical_and(*gather_bond_ends(sites, lattice)) & build_bond_mask(lattice))


def draw_bonds(spins: Iterable[NDArray[Any]], model: Model) -> Iterator[NDArray[np.bool_]]:
    """Yield FK bonds for each batch of `spins` (n, s, height, width), from a fixed seed."""
    rng, p = np.random.default_rng(_SEED), float(model.p or model.p_text or model.compute_p())
    for batch in spins:
        tails, heads = gather_bond_ends(batch, model.lattice)
        yield (tails == heads) & (rng.random(tails.shape) < p)


def convert_offset_twist(height: int, twist: int, boundary: Boundary = "torus") -> int:
    """Convert the `twist` of an array with odd rows offset by half a site to cell coordinates."""
    if height % 2 and boundary == "torus":
        raise make_conflict_error("rows", "offset", f"a torus of odd height, {height}")
    return twist - (height + 1) // 2


def from_offset_rows(sites: NDArray[Any]) -> NDArray[Any]:
    """Shift each row of a triangular array with offset rows into cell coordinates."""
    y, x = np.indices(sites.shape[-2:])
    return sites[..., y, (x + y // 2) % sites.shape[-1]]
