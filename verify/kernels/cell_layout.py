"""The kernels' data structures for a torus of any cell.

Sites and bonds are numbered cell by cell, in row-major order. Each bond is owned by the later of
its two ends, and a site's bonds are contiguous in one bit string. Away from the seams, the ends of
a bond are translation invariant, so a table for one cell serves all cells.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .bits import Words
from .intrinsics import with_pointer_fields
from .sides import SideSites
from .union_find import Forest

# The columns of `CellGraph.seam`: a bond's index, its two sites, and its winding.
SEAM_BOND, SEAM_SITE, SEAM_OTHER, SEAM_WINDING = range(4)


@with_pointer_fields
class CellGraph(NamedTuple):
    """The read-only graph of a torus."""

    sites: int
    words: int  # of a configuration
    cell_sites: int
    cell_bonds: int
    # The two sites of each bond of a cell and of the next 63, relative to that cell's first site.
    owners: NDArray[np.int64]
    others: NDArray[np.int64]
    present: Words  # every bond that no cut drops
    inner: Words  # the bonds that cross no seam
    owner_starts: Words  # the first bond of each site
    seam: NDArray[np.int64]
    sides: SideSites
    cell_starts: Words  # the first bond of each cell, with padding after the last cell
    # Rows of a bond's index in the cell, and the offsets of three earlier bonds that join its ends.
    bypasses: NDArray[np.int64]
    # Site i of a cell has a slot at the bit of that cell's bond i. `end_slots` holds the offsets
    # from each bond of a cell to the slots of its two sites.
    site_slots: Words
    end_slots: NDArray[np.int64]


@with_pointer_fields
class CellWorkspace(NamedTuple):
    """A configuration, its clusters, the RNG state, and scratch space."""

    bonds: Words
    proposed: Words
    sites: Words  # the occupied sites, with the same margins as `colors`
    scratch: Words  # a bit for each bond, with zero margins
    forest: Forest  # its labels are the sites
    colors: NDArray[np.uint8]  # of each site, with margins for out-of-range reads by seam bonds
    rng_state: Words
