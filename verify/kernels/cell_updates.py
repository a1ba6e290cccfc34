"""Sweeps of a lattice of any cell: the cluster update, and bond and site percolation."""

import numpy as np

from fktheory.jit import compile_inline, compile_kernel

from .bits import ALL_ONES, LOW_BIT, ZERO, Word, get_bit, read_word
from .cell_labeling import advance_origin, get_bond_mask, label_clusters
from .cell_layout import SEAM_BOND, SEAM_OTHER, SEAM_SITE, CellGraph, CellWorkspace
from .coloring import color_clusters
from .intrinsics import count_ones, deposit_bits
from .moments import EQUAL_BONDS, count_clusters, record_colors
from .records import OPEN_BONDS, RANK, RECORD_SIZE, Record, Records
from .rng import SweepRule, draw_plane, load_state, sample_bernoulli_mask, store_state
from .sides import compute_bridge_crossings

_NO_COLOR = -1
# For block sizes 1, 2 and 4, the mask of the upper off-diagonal blocks of an 8 × 8 bit matrix.
_ABOVE_DIAGONAL = (0x00AA00AA00AA00AA, 0x0000CCCC0000CCCC, 0x00000000F0F0F0F0)
# The wordwise method costs one pass over all words for each bond of the cell.
_MAX_WORDWISE_BONDS = 128


@compile_inline
def _merge_bonds(old: Word, proposed: Word, equal: Word, inactive: Word) -> Word:
    """Return `old` where `inactive` is set, and elsewhere the `proposed` bonds that are `equal`."""
    return (old & inactive) | (proposed & equal & ~inactive)


@compile_inline
def _accept_proposals(cells: CellGraph, workspace: CellWorkspace, inactive_color: int) -> int:
    """Open the proposed bonds between equal colors, and return the count of all such bonds.

    Sites of `inactive_color` keep their bonds.
    """
    bonds, proposed, colors = workspace.bonds, workspace.proposed, workspace.colors
    owners, others, inner = cells.owners, cells.others, cells.inner
    origin = bond_index = equal_count = 0
    for k in range(cells.words):
        # Testing all 64 bonds is faster than iterating over set bits. Seam bonds read the margins.
        equal = inactive = ZERO
        for bit in range(64):
            tail, head = origin + owners[bond_index + bit], origin + others[bond_index + bit]
            equal |= np.uint64(colors[tail] == colors[head]) << np.uint64(bit)
        if inactive_color != _NO_COLOR:
            for bit in range(64):
                color = colors[origin + owners[bond_index + bit]]
                inactive |= np.uint64(color == inactive_color) << np.uint64(bit)
        bonds[k] = _merge_bonds(bonds[k], proposed[k], equal, inactive | ~inner[k])
        equal_count += count_ones(equal & inner[k])
        origin, bond_index = advance_origin(cells, origin, bond_index)
    for n in range(len(cells.seam)):
        k, shift = cells.seam[n, SEAM_BOND] >> 6, np.uint64(cells.seam[n, SEAM_BOND] & 63)
        color = colors[cells.seam[n, SEAM_SITE]]
        equal = np.uint64(color == colors[cells.seam[n, SEAM_OTHER]]) << shift
        active = np.uint64(color != inactive_color) << shift
        bonds[k] = _merge_bonds(bonds[k], proposed[k], equal, ~active)
        equal_count += count_ones(equal)
    return equal_count


@compile_inline
def _count_colors(cells: CellGraph, workspace: CellWorkspace, record: Record) -> None:
    """Write the counts of the sites of each color to `record`."""
    colors, low, high, both = workspace.colors, 0, 0, 0
    for site in range(cells.sites):
        color = colors[site]
        low, high, both = low + (color & 1), high + (color >> 1), both + (color == 3)
    record_colors(record, cells.sites, low, high, both)


@compile_kernel
def run_cluster_sweeps(
    cells: CellGraph, workspace: CellWorkspace, rule: SweepRule, records: Records
) -> None:
    """Run one sweep for each row of `records`, as `cluster_update` does on the grid."""
    parents, rng_state = workspace.forest.parents, workspace.rng_state
    for sweep in range(len(records)):
        draw_plane(rng_state, rule.cutoff, cells.present, workspace.proposed, 0, cells.words)
        color_clusters(workspace.colors, parents, cells.sites, rng_state, rule.color_cutoffs)
        equal = _accept_proposals(cells, workspace, rule.inactive_color or _NO_COLOR)
        if records.shape[1] > RECORD_SIZE:
            records[sweep, EQUAL_BONDS] = equal
            _count_colors(cells, workspace, records[sweep])
        label_clusters(cells, workspace, records[sweep])


@compile_inline
def _transpose_8x8(matrix: Word) -> Word:
    for stage in range(3):
        distance = np.uint64(7 << stage)
        changes = (matrix ^ (matrix >> distance)) & np.uint64(_ABOVE_DIAGONAL[stage])
        matrix ^= changes ^ (changes << distance)
    return matrix


@compile_inline
def _draw_sites(cells: CellGraph, workspace: CellWorkspace, cutoff: Word) -> int:
    """Draw the occupied sites, in the bit order of `draw_colors`, and return their count."""
    sites, state, occupied = workspace.sites, load_state(workspace.rng_state), 0
    for k in range((cells.sites + 63) >> 6):
        mask, state = sample_bernoulli_mask(state, ALL_ONES, cutoff)
        in_range = ALL_ONES >> np.uint64(max(0, 64 * (k + 1) - cells.sites))
        sites[k] = _transpose_8x8(mask) & in_range
        occupied += count_ones(sites[k])
    store_state(workspace.rng_state, state)
    return occupied


@compile_inline
def _open_bonds_wordwise(cells: CellGraph, workspace: CellWorkspace) -> None:
    """Deposit the sites in their slots, so that each bond of the cell takes two shifts a word."""
    sites, slot_bits, bonds = workspace.sites, workspace.scratch, workspace.bonds
    slots, site_offset = cells.site_slots, 0
    for k in range(cells.words):
        slot_bits[k], bonds[k] = deposit_bits(read_word(sites, 0, site_offset), slots[k]), ZERO
        site_offset += count_ones(slots[k])
    for bond_index in range(cells.cell_bonds):
        tail, head = cells.end_slots[bond_index, 0], cells.end_slots[bond_index, 1]
        for k in range(cells.words):
            both = read_word(slot_bits, k, tail) & read_word(slot_bits, k, head)
            bonds[k] |= both & get_bond_mask(cells, k, bond_index) & cells.inner[k]


@compile_inline
def _open_bonds_bitwise(cells: CellGraph, workspace: CellWorkspace) -> None:
    """Open the non-seam bonds between occupied sites, one bond at a time."""
    sites, owners, others = workspace.sites, cells.owners, cells.others
    origin = bond_index = 0
    for k in range(cells.words):
        word = ZERO
        for bit in range(64):
            tail, head = origin + owners[bond_index + bit], origin + others[bond_index + bit]
            word |= (get_bit(sites, tail) & get_bit(sites, head)) << np.uint64(bit)
        workspace.bonds[k] = word & cells.inner[k]
        origin, bond_index = advance_origin(cells, origin, bond_index)


@compile_inline
def _open_occupied_bonds(cells: CellGraph, workspace: CellWorkspace) -> None:
    """Open the bonds between occupied sites."""
    if cells.cell_bonds <= _MAX_WORDWISE_BONDS:
        _open_bonds_wordwise(cells, workspace)
    else:
        _open_bonds_bitwise(cells, workspace)
    sites, bonds = workspace.sites, workspace.bonds
    for n in range(len(cells.seam)):
        both = get_bit(sites, cells.seam[n, SEAM_SITE]) & get_bit(sites, cells.seam[n, SEAM_OTHER])
        bonds[cells.seam[n, SEAM_BOND] >> 6] |= both << np.uint64(cells.seam[n, SEAM_BOND] & 63)


@compile_kernel
def sample_percolation(
    cells: CellGraph, workspace: CellWorkspace, rule: SweepRule, records: Records
) -> None:
    """Draw one sample for each row of `records`. The last stays in `workspace`.

    Cluster sizes are counted for wide `records`.
    """
    forest, sites, rng_state = workspace.forest, workspace.sites, workspace.rng_state
    for n in range(len(records)):
        if rule.by_sites:
            occupied = _draw_sites(cells, workspace, rule.cutoff)
            _open_occupied_bonds(cells, workspace)
        else:
            draw_plane(rng_state, rule.cutoff, cells.present, workspace.bonds, 0, cells.words)
        label_clusters(cells, workspace, records[n])
        if rule.by_sites:
            records[n, RANK] |= compute_bridge_crossings(cells.sides, sites)
            records[n, OPEN_BONDS] = occupied
        if records.shape[1] > RECORD_SIZE:
            for site in range(cells.sites):
                forest.sizes[site] = get_bit(sites, site) if rule.by_sites else LOW_BIT
            count_clusters(forest.parents, forest.sizes, cells.sites, records[n])
