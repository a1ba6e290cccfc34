"""The kernels' data structures for the square, triangular and honeycomb lattices.

Each is a square grid, stored in row-major order as one bit string without row padding. A margin of
zero words at both ends lets neighboring rows be read without a bounds check. Bit s of `left` joins
site s to its left neighbor, and bit s of `down` to its lower neighbor. In column 0 and row 0 those
bonds cross the seams of the torus.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fktheory.jit import compile_helper, compile_inline

from .bits import Pointer, Word, Words, copy_bits, read_word
from .intrinsics import with_pointer_fields
from .sides import SideSites
from .union_find import Forest

# For `sparse_labeling`: the words per chunk of vertical bonds.
CHUNK_WORDS = 64


@with_pointer_fields
class GridGraph(NamedTuple):
    """The shape of a torus, and which of the grid's bonds belong to the lattice."""

    width: int
    height: int
    twist: int  # 0 ≤ twist < width
    first: int  # the words first to end − 1 hold sites
    end: int
    row_starts: Words
    above_seam: Words  # every site but those of row 0
    free_left: Words
    free_down: Words
    forced_left: Words  # always open: the two halves of a site of the triangular lattice
    primary_sites: Words  # every site except those second halves
    seam_ends: Words  # the sites that bonds from row 0 or column 0 can reach across a seam
    has_seams: bool
    has_halves: bool
    sides: SideSites


@with_pointer_fields
class GridWorkspace(NamedTuple):
    """A configuration, its clusters, the RNG state, and scratch space."""

    left: Words
    down: Words
    new_left: Words
    new_down: Words
    starts: Words  # the first site of each horizontal run of joined sites
    low_plane: Words  # bit 0 of each site's color
    high_plane: Words
    runs_before: NDArray[np.uint32]  # for each word, the runs that start in earlier words
    forest: Forest  # its labels are the runs
    colors: NDArray[np.uint8]  # of each run
    side_masks: NDArray[np.uint8]
    links: NDArray[np.int64]  # the vertical bonds of CHUNK_WORDS words
    rng_state: Words


@compile_helper
def wrap_plane(grid: GridGraph, plane: Pointer) -> None:
    """Copy the top row of `plane`, shifted by the twist, into the margin below row 0."""
    below = 64 * grid.first - grid.width
    top = below + grid.height * grid.width
    copy_bits(plane, top + grid.twist, below, grid.width - grid.twist)
    copy_bits(plane, top, below + grid.width - grid.twist, grid.twist)


@compile_inline
def get_neighbor_bits(grid: GridGraph, plane: Pointer, k: int) -> tuple[Word, Word]:
    """Return the left and the lower neighbors of word `k` in a wrapped `plane`."""
    in_row = read_word(plane, k, -1) & ~grid.row_starts[k]
    across_seam = read_word(plane, k, grid.width - 1) & grid.row_starts[k]
    return in_row | across_seam, read_word(plane, k, -grid.width)
