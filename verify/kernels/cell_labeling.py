"""Label the clusters of a torus of any cell: first without the seam bonds, then with them."""

from fktheory.jit import compile_inline, compile_kernel

from .bits import LOW_BIT, TOP_INDEX, ZERO, Word, Words, flood_bits, get_bit, read_word
from .cell_layout import SEAM_BOND, SEAM_OTHER, SEAM_SITE, SEAM_WINDING, CellGraph, CellWorkspace
from .intrinsics import count_ones, count_trailing_zeros
from .records import OPEN_BONDS, RANK, Record, Records
from .sides import compute_crossings
from .union_find import BOND_SIZE, close_seams, find_root, union_sets


@compile_inline
def advance_origin(cells: CellGraph, origin: int, bond_index: int) -> tuple[int, int]:
    """Advance by 64 bonds. Return the cell's first site and the bond's index in that cell."""
    cells_per_word, remainder = divmod(64, cells.cell_bonds)
    cell_count = cells_per_word + (bond_index + remainder >= cells.cell_bonds)
    return origin + cell_count * cells.cell_sites, bond_index + 64 - cell_count * cells.cell_bonds


@compile_inline
def get_bond_mask(cells: CellGraph, k: int, bond_index: int) -> Word:
    """Return the mask of the bits of word `k` that hold bond `bond_index` of their cell."""
    return read_word(cells.cell_starts, k, cells.cell_bonds - bond_index)


@compile_inline
def _select_links(cells: CellGraph, workspace: CellWorkspace) -> None:
    """Propose each open non-seam bond, unless an open bypass already joins its ends."""
    open_bonds, links = workspace.scratch, workspace.proposed
    for k in range(cells.words):
        open_bonds[k] = links[k] = workspace.bonds[k] & cells.inner[k]
    for n in range(len(cells.bypasses)):
        bond_index, a, b = cells.bypasses[n, 0], cells.bypasses[n, 1], cells.bypasses[n, 2]
        c = cells.bypasses[n, 3]
        for k in range(cells.words):
            is_open = read_word(open_bonds, k, a) & read_word(open_bonds, k, b)
            is_open &= read_word(open_bonds, k, c)
            links[k] &= ~(is_open & get_bond_mask(cells, k, bond_index))


@compile_inline
def _link_sites(cells: CellGraph, workspace: CellWorkspace) -> None:
    """Join the ends of every proposed bond."""
    owners, others, parents = cells.owners, cells.others, workspace.forest.parents
    for site in range(cells.sites):
        parents[site] = site
    carry, origin, bond_index = ZERO, 0, 0
    for k in range(cells.words):
        links = workspace.proposed[k]
        linked_earlier = flood_bits((links << LOW_BIT) | carry, ~cells.owner_starts[k])
        carry = (links | linked_earlier) >> TOP_INDEX

        # A site's first bond needs no union: the site is new, and copies its neighbor's label.
        pending = links & ~linked_earlier
        while pending:
            bond = bond_index + count_trailing_zeros(pending)
            parents[origin + owners[bond]] = parents[origin + others[bond]]
            pending &= pending - LOW_BIT

        pending = links & linked_earlier
        while pending:
            bond = bond_index + count_trailing_zeros(pending)
            union_sets(parents, origin + others[bond], origin + owners[bond])
            pending &= pending - LOW_BIT
        origin, bond_index = advance_origin(cells, origin, bond_index)


@compile_inline
def _collect_seam_bonds(cells: CellGraph, workspace: CellWorkspace) -> int:
    """List (root, root, winding) of the open seam bonds in `workspace`, and return their count."""
    rows, parents, end = workspace.forest.seam_bonds, workspace.forest.parents, 0
    for n in range(len(cells.seam)):
        rows[end] = n
        end += BOND_SIZE * (get_bit(workspace.bonds, cells.seam[n, SEAM_BOND]) != ZERO)
    for row in range(0, end, BOND_SIZE):
        n = rows[row]
        rows[row] = find_root(parents, cells.seam[n, SEAM_SITE])
        rows[row + 1] = find_root(parents, cells.seam[n, SEAM_OTHER])
        rows[row + 2] = cells.seam[n, SEAM_WINDING]
    return end // BOND_SIZE


@compile_inline
def label_clusters(cells: CellGraph, workspace: CellWorkspace, record: Record) -> None:
    """Label the clusters of `workspace.bonds`, and write their homology to `record`."""
    forest, sides = workspace.forest, cells.sides
    _select_links(cells, workspace)
    _link_sites(cells, workspace)
    close_seams(forest, cells.sites, _collect_seam_bonds(cells, workspace), record)
    for n in range(sides.size):
        forest.side_roots[n] = find_root(forest.parents, sides.indices[n])
    record[RANK] |= compute_crossings(sides.size, forest.side_roots, sides.side_masks, forest.marks)
    open_bonds = 0
    for k in range(cells.words):
        open_bonds += count_ones(workspace.bonds[k])
    record[OPEN_BONDS] = open_bonds


@compile_kernel
def label_configurations(
    cells: CellGraph, workspace: CellWorkspace, configurations: Words, records: Records
) -> None:
    """Label each configurations[n, 0] into records[n]. The last stays in `workspace`."""
    for n in range(len(configurations)):
        for k in range(cells.words):
            workspace.bonds[k] = configurations[n, 0, k] & cells.present[k]
        label_clusters(cells, workspace, records[n])
