"""Free boundaries: the bonds that cutting a torus removes, and the resulting boundary sites.

Row y of the cut lattice begins at x = ceil(twist·y/height), so that its cells fill the
parallelogram of the periods. Cells and sites retain their indices on the torus.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ..array_types import Integers
from .unit_cell import UnitCell

# Bit flags of the four sides.
LEFT, RIGHT, BOTTOM, TOP = 1, 2, 4, 8
# Bit flags of the two crossing directions.
IN_X, IN_Y = 1, 2


def compute_crossings(sides: Any) -> Any:
    """Return the crossing flags of a cluster that touches `sides`, an integer or an array."""
    return IN_X * (~sides & (LEFT + RIGHT) == 0) + IN_Y * (~sides & (BOTTOM + TOP) == 0)


class LatticeShape(Protocol):
    """The attributes of `Lattice` that this module reads. `Lattice` imports this module."""

    @property
    def cell(self) -> UnitCell: ...
    @property
    def width(self) -> int: ...
    @property
    def height(self) -> int: ...
    @property
    def twist(self) -> int: ...
    @property
    def boundary(self) -> str: ...


class BoundaryIndices(NamedTuple):
    """Indices of cells or sites, and the side flags of each."""

    indices: Integers
    sides: Integers


def compute_row_starts(lattice: LatticeShape, y: Integers) -> Integers:
    """Return the x at which each row in `y` enters the parallelogram."""
    return -(-lattice.twist * y // lattice.height)


def find_cut_cells(lattice: LatticeShape, dx: int, dy: int) -> BoundaryIndices:
    """Return the cells whose bond with shift (`dx`, `dy`) is cut, and the sides it crosses."""
    if lattice.boundary == "torus":
        return BoundaryIndices(np.zeros(0, np.int64), np.zeros(0, np.int64))
    width, height, y = lattice.width, lattice.height, np.arange(lattice.height)
    starts = compute_row_starts(lattice, y)
    # The shift in the column index, which counts from the left side of each row.
    steps = dx + starts - compute_row_starts(lattice, y + dy)
    steps *= lattice.boundary == "open"
    vertical_sides = BOTTOM * (y + dy < 0) + TOP * (y + dy >= height)
    counts = np.where(vertical_sides, width, np.minimum(abs(steps), width))
    rows = np.repeat(y, counts)
    from_edge = np.arange(len(rows)) - np.repeat(counts.cumsum() - counts, counts)
    columns = np.where(steps[rows] > 0, width - 1 - from_edge, from_edge)
    target_columns = columns + steps[rows]
    sides = vertical_sides[rows] + LEFT * (target_columns < 0) + RIGHT * (target_columns >= width)
    return BoundaryIndices(rows * width + (starts[rows] + columns) % width, sides)


def iter_dropped_bonds(lattice: LatticeShape) -> Iterator[Integers]:
    """Yield, for each bond of the unit cell, the indices of the cells where it is cut."""
    return (find_cut_cells(lattice, dx, dy).indices for *_, dx, dy in lattice.cell.bonds)


def build_bond_mask(lattice: LatticeShape) -> NDArray[np.bool_]:
    """Return a mask of shape (bonds per cell, height, width) that is true for uncut bonds."""
    mask = np.ones((len(lattice.cell.bonds), lattice.width * lattice.height), np.bool_)
    for flags, cells in zip(mask, iter_dropped_bonds(lattice), strict=True):
        flags[cells] = False
    return mask.reshape(-1, lattice.height, lattice.width)


def find_boundary_sites(lattice: LatticeShape) -> BoundaryIndices:
    """Return the sorted endpoints of the cut bonds, and the side flags of each."""
    darts = {dart for bond in lattice.cell.bonds for dart in (bond, bond.reverse)}
    cuts = [(tail, find_cut_cells(lattice, dx, dy)) for tail, _, dx, dy in darts]
    endpoints = np.concatenate([lattice.cell.sites * cut.indices + tail for tail, cut in cuts])
    sites, inverse = np.unique(endpoints, return_inverse=True)
    sides = np.zeros_like(sites)
    np.bitwise_or.at(sides, inverse, np.concatenate([cut.sides for _, cut in cuts]))
    return BoundaryIndices(sites, sides)
