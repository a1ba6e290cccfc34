"""Embed a lattice in the square grid that the kernels label.

The triangular and honeycomb lattices use a grid twice as wide, sheared so that cell (x, y) covers
columns 2x + y and 2x + y + 1. A honeycomb cell's sites A and B take one column each, and every
second vertical bond is missing. A triangular site takes both, joined by a bond that is always open.
So one labeling kernel serves all three lattices.
"""

from functools import cached_property, partial
from typing import Any

import numpy as np

from ..kernels import cluster_update, grid_labeling
from ..kernels.bits import ALL_ONES, Words, get_bits, make_mask, make_prefix_mask
from ..kernels.grid_layout import CHUNK_WORDS, GridGraph, GridWorkspace
from ..kernels.percolation import sample_shrunk, sample_unshrunk
from ..kernels.records import Records
from ..kernels.rng import SweepRule
from ..kernels.shrinking import ShrinkPlan
from ..kernels.union_find import allocate_forest
from ..models.lattice import Lattice, Vector
from .base import Indices, LatticeLayout, Sweeper
from .memory import GRID_COLUMNS
from .shrink_plan import allocate_lane_buffers, plan_shrinking

# Shrinking has a fixed cost per batch. It breaks even at a quarter of the lanes, but a low limit
# keeps most runs from compiling both kernels.
_MIN_LANE_FRACTION = 1 / 64
_PLANES = "left", "down", "new_left", "new_down", "starts", "low_plane", "high_plane"
_EVEN_BITS = np.uint64(0x5555555555555555)
# For each bond of cell (x, y): whether it is a `down` bond, and its grid site's column offset from
# 2x + y (from x on the square lattice) and row offset.
_BOND_OFFSETS = {
    "square": ((False, 1, 0), (True, 0, 1)),
    "triangular": ((False, 2, 0), (True, 1, 1), (True, 0, 1)),
    "honeycomb": ((False, 2, 0), (True, 1, 1), (False, 1, 0)),
}


class GridLayout(LatticeLayout):
    """A lattice's grid, and the index mapping between the two."""

    label_configurations = staticmethod(grid_labeling.label_configurations)
    run_cluster_sweeps = staticmethod(cluster_update.run_cluster_sweeps)

    def __init__(self, lattice: Lattice) -> None:
        super().__init__(lattice)
        self._columns = GRID_COLUMNS[lattice.kind]
        self._shear = self._columns - 1
        self.width = self._columns * lattice.width
        self.twist = (self._columns * lattice.twist + self._shear * lattice.height) % self.width
        margin = self.width // 64 + 2
        # The words of a plane that hold sites.
        self.sites = slice(margin, margin + self.shape[1])

    @cached_property
    def graph(self) -> GridGraph:
        width, height, words = self.width, self.lattice.height, self.shape[1]
        sites = make_prefix_mask(width * height, words)
        row_starts = make_mask(np.arange(0, width * height, width), words)
        free_left = free_down = primary_sites = sites
        forced_left = np.zeros_like(sites)
        if self._shear:
            first_halves = sites & (_EVEN_BITS ^ ~_compute_prefix_parity(row_starts))
            if self.lattice.kind == "honeycomb":
                free_down = first_halves
            else:
                free_left = primary_sites = first_halves
                forced_left = sites & ~first_halves
        no_left, no_down = self._make_dropped_mask()
        free_left, free_down = free_left & ~no_left, free_down & ~no_down
        seam_ends = self._find_seam_ends(free_left | forced_left, free_down)
        above_seam = sites & ~make_prefix_mask(width, words)
        masks = row_starts, above_seam, free_left, free_down, forced_left, primary_sites, seam_ends
        fields: list[Any] = [np.pad(mask, self.sites.start) for mask in masks]
        fields += bool(seam_ends.any()), bool(forced_left.any())
        fields.append(self._build_side_sites(64 * self.sites.start))
        return GridGraph(width, height, self.twist, self.sites.start, self.sites.stop, *fields)

    def _find_seam_ends(self, left: Words, down: Words) -> Words:
        """Return a mask of the far ends of those `left` and `down` bonds that cross a seam."""
        width, size = self.width, self.width * self.lattice.height
        column, row = np.arange(0, size, width), np.arange(width)
        in_x = column[get_bits(left, column)] + width - 1
        in_y = size - width + (row[get_bits(down, row)] + self.twist) % width
        return make_mask(np.concatenate([in_x, in_y]), len(left))

    def allocate_workspace(self, with_sizes: bool = False) -> GridWorkspace:
        """Allocate each array at its worst-case length: untouched pages use no physical memory."""
        grid, words, runs = self.graph, len(self.graph.row_starts), 64 * (self.shape[1] + 2)
        planes: dict[str, Any] = {name: np.zeros(words, np.uint64) for name in _PLANES}
        return GridWorkspace(
            **planes,
            runs_before=np.zeros(words, np.uint32),
            forest=allocate_forest(runs, grid.width + grid.height, grid.sides.size, with_sizes),
            colors=np.zeros(runs, np.uint8),
            side_masks=np.empty_like(grid.sides.side_masks),
            links=np.empty(64 * CHUNK_WORDS + 2, np.int64),
            rng_state=np.zeros(4, np.uint64),
        )

    @cached_property
    def plan(self) -> ShrinkPlan:
        return plan_shrinking(self.graph, self._list_dropped_bits())

    def make_percolation_sampler(
        self, workspace: GridWorkspace, rule: SweepRule
    ) -> tuple[Sweeper, int]:
        unshrunk = partial(sample_unshrunk, self.graph, workspace)
        # Shrinking changes the cluster sizes.
        if workspace.forest.sizes.size or not (plan := self.plan).samples:
            return partial(unshrunk, rule), 1
        batch = allocate_lane_buffers(plan, self.width)
        shrunk = partial(sample_shrunk, self.graph, workspace, batch)

        def sample(records: Records) -> None:
            is_short = len(records) < _MIN_LANE_FRACTION * plan.samples
            (unshrunk if is_short else shrunk)(rule, records)

        return sample, plan.samples

    def make_uniform_bonds(self, is_open: bool) -> Words:
        bonds = np.stack([self.graph.free_left[self.sites], self.graph.free_down[self.sites]])
        bonds *= np.uint64(is_open)
        bonds[0] |= self.graph.forced_left[self.sites]
        return bonds

    def copy_bonds(self, workspace: GridWorkspace) -> Words:
        return np.stack([workspace.left[self.sites], workspace.down[self.sites]])

    def copy_sites(self, workspace: GridWorkspace) -> Words:
        return workspace.low_plane[np.newaxis, self.sites].copy()

    def _get_grid_bits(self, cells: Indices, right: int | Indices, up: int) -> Indices:
        """Return the grid site at the offset (`right`, `up`) from the first site of each cell."""
        y, x = np.divmod(cells, self.lattice.width)
        wraps, rows = np.divmod(y + up, self.lattice.height)
        columns = (self._columns * x + self._shear * y + right - wraps * self.twist) % self.width
        return np.asarray(rows * self.width + columns)

    def get_bond_bits(self, bond: int, cells: Indices) -> Indices:
        is_down, right, up = _BOND_OFFSETS[self.lattice.kind][bond]
        return self._get_grid_bits(cells, right, up) + is_down * 64 * self.shape[1]

    def get_site_bits(self, site: int | Indices, cells: Indices) -> Indices:
        return self._get_grid_bits(cells, site, 0)

    def to_displacement(self, u: int, v: int) -> Vector:
        dy = v * self.lattice.height
        return (u * self.width + v * self.twist - self._shear * dy) // self._columns, dy


def _compute_prefix_parity(bits: Words) -> Words:
    """Return words whose bit s is the parity of the set bits up to and including s."""
    parity = bits.copy()
    for shift in (1, 2, 4, 8, 16, 32):
        parity ^= parity << np.uint64(shift)
    odd_before = np.bitwise_xor.accumulate(parity >> np.uint64(63))[:-1]
    parity[1:] ^= odd_before * ALL_ONES
    return parity
