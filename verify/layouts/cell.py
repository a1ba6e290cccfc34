"""The layout of a torus of any cell: see `kernels.cell_layout`."""

from functools import cached_property, partial

import numpy as np

from ..kernels import cell_labeling, cell_updates
from ..kernels.bits import Words, as_words, get_bits, make_mask, make_prefix_mask
from ..kernels.cell_layout import SEAM_BOND, CellGraph, CellWorkspace
from ..kernels.rng import SweepRule
from ..kernels.union_find import V_STRIDE, allocate_forest
from ..models.lattice import Lattice, Vector, count_torus_bonds
from ..models.unit_cell import Bond
from .arrays import translate_cells
from .base import Flags, Indices, LatticeLayout, Sweeper
from .memory import get_configuration_shape

# In a larger cell, a word holds too few copies of each bond for the bypass test to save time.
_MAX_BYPASS_BONDS = 32


def _orient_bond(bond: Bond) -> Bond:
    """Return `bond` or its reverse, whichever has the later site as its tail."""
    return bond.reverse if (bond.dy, bond.dx, bond.head) > (0, 0, bond.tail) else bond


def _repeat_mask(cell_mask: Flags, words: int) -> Words:
    """Return `words` words that repeat `cell_mask` in every cell."""
    return np.resize(as_words(np.tile(cell_mask, 64)), words)


def _find_bypasses(ends: Indices, per_cell: int) -> Indices:
    """Return `CellGraph.bypasses`. `ends` holds each bond's sites, relative to its cell's first."""
    count = len(ends)
    bonds = [(index, a, b) for index, (a, b) in enumerate(ends.tolist()) if a != b]
    darts = [*bonds, *((index, b, a) for index, a, b in bonds)]

    def find_earlier_bonds(site: int, index: int) -> dict[int, int]:
        """Map a site's neighbours to how far before this place the bonds to them lie."""
        leaving = (
            (bond, (site - a) // per_cell, b - a)
            for bond, a, b in darts
            if (site - a) % per_cell == 0
        )
        offsets = ((site + step, count * cell + bond - index) for bond, cell, step in leaving)
        return {neighbor: distance for neighbor, distance in offsets if distance < 0}

    rows = []
    for index, tail, head in bonds if count <= _MAX_BYPASS_BONDS else ():
        first, last = find_earlier_bonds(tail, index), find_earlier_bonds(head, index)
        # A path of two bonds is preferred, and is padded by repeating its second bond.
        paths = [(first[a], last[a], last[a]) for a in first if a in last]
        for a in first:
            paths += [
                (first[a], bond, last[b])
                for b, bond in find_earlier_bonds(a, index).items()
                if b in last
            ]
        rows += [(index, *path) for path in paths[:1]]
    return np.array(rows, np.int64).reshape(-1, 4)


class CellLayout(LatticeLayout):
    label_configurations = staticmethod(cell_labeling.label_configurations)
    run_cluster_sweeps = staticmethod(cell_updates.run_cluster_sweeps)

    def __init__(self, lattice: Lattice) -> None:
        super().__init__(lattice)
        self._twist = lattice.twist % lattice.width
        oriented = np.array(list(map(_orient_bond, lattice.cell.bonds)))
        order = np.argsort(oriented[:, 0], kind="stable")
        self._bonds, self._bond_indices = oriented[order], np.argsort(order)

    @cached_property
    def graph(self) -> CellGraph:
        lattice, words = self.lattice, self.shape[1]
        per_cell, count = lattice.cell.sites, len(self._bonds)
        cell, index = np.divmod(np.arange(count + 63), count)
        tail, head, dx, dy = self._bonds[index].T
        owners = per_cell * cell + tail
        always_seam = (abs(dx) >= lattice.width) | (abs(dy) >= lattice.height)
        others = np.where(always_seam, owners, per_cell * (cell + dy * lattice.width + dx) + head)
        seam = np.concatenate([self._list_seam_bonds(index) for index in range(count)])
        all_bonds = make_prefix_mask(count_torus_bonds(lattice), words)
        present = all_bonds & ~self._make_dropped_mask()[0]
        seam = seam[get_bits(present, seam[:, SEAM_BOND])]
        inner = present & ~make_mask(seam[:, SEAM_BOND], words)
        masks = present, inner, _repeat_mask(np.diff(self._bonds[:, 0], prepend=-1) > 0, words)
        ends, indices = np.stack([owners, others], axis=1)[:count], np.arange(count)
        return CellGraph(
            *(lattice.sites, words, per_cell, count, owners, others, *masks, seam),
            sides=self._build_side_sites(0),
            cell_starts=_repeat_mask(indices == 0, words + count // 64 + 2),
            bypasses=_find_bypasses(ends, per_cell),
            site_slots=_repeat_mask(indices < per_cell, words) & all_bonds,
            end_slots=ends // per_cell * count + ends % per_cell - indices[:, np.newaxis],
        )

    def _list_seam_bonds(self, index: int) -> Indices:
        """Return the rows of `CellGraph.seam` for bond `index` of the cell, which has dy ≤ 0."""
        width, height, per_cell = self.lattice.width, self.lattice.height, self.lattice.cell.sites
        tail, head, dx, dy = self._bonds[index].tolist()
        low = min(-dy, height)
        edge = np.arange(min(-dx, width)) if dx < 0 else np.arange(max(width - dx, 0), width)
        sides = width * np.arange(low, height)[:, np.newaxis] + edge
        cells = np.concatenate([np.arange(low * width), sides.ravel()])
        v, y = np.divmod(cells // width + dy, height)
        u, x = np.divmod(cells % width + dx - v * self._twist, width)
        ends = per_cell * cells + tail, per_cell * (y * width + x) + head
        return np.stack([len(self._bonds) * cells + index, *ends, u + V_STRIDE * v], axis=1)

    def allocate_workspace(self, with_sizes: bool = False) -> CellWorkspace:
        cells = self.graph
        margin = -8 * (min(0, int(cells.others.min())) // 8)
        blocks = (cells.sites + cells.owners.max()) // 64 + 1
        padding = max(abs(cells.end_slots).max(), abs(cells.bypasses).max(initial=0)) // 64 + 2
        return CellWorkspace(
            bonds=np.zeros_like(cells.present),
            proposed=np.zeros_like(cells.present),
            sites=np.zeros(margin // 64 + 1 + blocks + 1, np.uint64)[margin // 64 + 1 :],
            scratch=np.zeros(cells.words + 2 * padding, np.uint64)[padding:],
            forest=allocate_forest(cells.sites, len(cells.seam), cells.sides.size, with_sizes),
            colors=np.zeros(margin + 64 * blocks, np.uint8)[margin:],
            rng_state=np.zeros(4, np.uint64),
        )

    def make_percolation_sampler(
        self, workspace: CellWorkspace, rule: SweepRule
    ) -> tuple[Sweeper, int]:
        return partial(cell_updates.sample_percolation, self.graph, workspace, rule), 1

    def make_uniform_bonds(self, is_open: bool) -> Words:
        return self.graph.present[np.newaxis] * np.uint64(is_open)

    def copy_bonds(self, workspace: CellWorkspace) -> Words:
        return workspace.bonds[np.newaxis].copy()

    def copy_sites(self, workspace: CellWorkspace) -> Words:
        _, words = get_configuration_shape(self.lattice, "site")
        return workspace.sites[np.newaxis, :words].copy()

    def get_bond_bits(self, bond: int, cells: Indices) -> Indices:
        listed = self.lattice.cell.bonds[bond]
        if _orient_bond(listed) != listed:
            cells = translate_cells(self.lattice, cells, listed.dx, listed.dy)
        return len(self._bonds) * cells + int(self._bond_indices[bond])

    def get_site_bits(self, site: int | Indices, cells: Indices) -> Indices:
        return self.lattice.cell.sites * cells + site

    def to_displacement(self, u: int, v: int) -> Vector:
        return u * self.lattice.width + v * self._twist, v * self.lattice.height
