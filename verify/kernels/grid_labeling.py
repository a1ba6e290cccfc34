"""Label the clusters of the grid: by union-find on horizontal runs, and then across the seams."""

import numpy as np

from fktheory.jit import compile_helper, compile_inline, compile_kernel

from .bits import LOW_BIT, TOP_INDEX, ZERO, Pointer, Words, flood_bits, get_bit, read_word
from .grid_layout import GridGraph, GridWorkspace
from .intrinsics import count_ones, count_trailing_zeros
from .records import OPEN_BONDS, RANK, Record, Records
from .sides import compute_crossings
from .union_find import BOND_SIZE, V_STRIDE, close_seams, find_root, union_sets


@compile_helper
def _find_runs(grid: GridGraph, workspace: GridWorkspace) -> int:
    """Mark the start of each run, make each run a singleton set, and return the run count."""
    starts, parents, runs = workspace.starts, workspace.forest.parents, 0
    for k in range(grid.first, grid.end):
        starts[k] = ~workspace.left[k] | grid.row_starts[k]
        workspace.runs_before[k] = runs
        runs += count_ones(starts[k])
    workspace.runs_before[grid.end] = runs
    for run in range(runs):
        parents[run] = run
    return runs


@compile_helper
def _link_rows(grid: GridGraph, workspace: GridWorkspace) -> None:
    """Join runs across every vertical bond that does not cross the seam."""
    starts, parents = workspace.starts, workspace.forest.parents
    # The last run that started before this word, in this row and in the row below.
    upper_run, lower_run, carry = -1, -1, ZERO
    for k in range(grid.first, grid.end):
        upper, lower = starts[k], read_word(starts, k, -grid.width)
        bonds = workspace.down[k] & grid.above_seam[k]
        linked_earlier = flood_bits((bonds << LOW_BIT) | carry, ~upper)
        carry = (bonds | linked_earlier) >> TOP_INDEX

        # A run's first bond needs no union: the run is new, and copies its neighbor's label.
        pending = bonds & ~linked_earlier
        while pending:
            prefix = pending ^ (pending - LOW_BIT)
            below = lower_run + count_ones(lower & prefix)
            parents[upper_run + count_ones(upper & prefix)] = parents[below]
            pending &= pending - LOW_BIT

        # Of its later bonds, those that repeat a pair of runs are skipped.
        pending = bonds & linked_earlier & ~flood_bits(bonds << LOW_BIT, ~(upper | lower))
        while pending:
            prefix = pending ^ (pending - LOW_BIT)
            below = lower_run + count_ones(lower & prefix)
            union_sets(parents, below, upper_run + count_ones(upper & prefix))
            pending &= pending - LOW_BIT

        upper_run += count_ones(upper)
        lower_run += count_ones(lower)


@compile_inline
def get_run_index(starts: Pointer, runs_before: Pointer, bit: int) -> int:
    """Return the index of the run that contains the site at `bit`."""
    k = bit >> 6
    run: int = runs_before[k] + count_ones(starts[k] << np.uint64(63 - (bit & 63))) - 1
    return run


@compile_inline
def find_site_root(workspace: GridWorkspace, bit: int) -> int:
    """Return the root run of the cluster of the site at index `bit`, from `workspace`."""
    # The forest is deepest at the top row, so two more parent links are followed unconditionally.
    parents = workspace.forest.parents
    run = get_run_index(workspace.starts, workspace.runs_before, bit)
    return find_root(parents, parents[parents[run]])


@compile_inline
def collect_seam_bonds(
    grid: GridGraph, workspace: GridWorkspace, left: Pointer, down: Pointer
) -> int:
    """List (root, root, winding) of the open seam bonds in `workspace`, and return their count."""
    bonds, origin, index = workspace.forest.seam_bonds, 64 * grid.first, 0
    for y in range(grid.height):
        bit = origin + y * grid.width
        bonds[index], bonds[index + 1], bonds[index + 2] = bit, bit + grid.width - 1, -1
        index += BOND_SIZE * (get_bit(left, bit) != ZERO)
    top_row = origin + (grid.height - 1) * grid.width
    for k in range(grid.first, grid.first + (grid.width + 63) // 64):
        pending = down[k] & ~grid.above_seam[k]
        while pending:
            bit = 64 * k + count_trailing_zeros(pending)
            x = bit - origin + grid.twist
            wraps = np.int64(x >= grid.width)
            below = top_row + x - wraps * grid.width
            bonds[index], bonds[index + 1], bonds[index + 2] = bit, below, wraps - V_STRIDE
            index, pending = index + BOND_SIZE, pending & (pending - LOW_BIT)
    for bond in range(0, index, BOND_SIZE):
        bonds[bond] = find_site_root(workspace, bonds[bond])
        bonds[bond + 1] = find_site_root(workspace, bonds[bond + 1])
    return index // BOND_SIZE


@compile_inline
def label_clusters(grid: GridGraph, workspace: GridWorkspace, record: Record) -> int:
    """Label `workspace`, write its homology to `record`, and return the run count."""
    runs = _find_runs(grid, workspace)
    _link_rows(grid, workspace)
    left, down, forest, sides = workspace.left, workspace.down, workspace.forest, grid.sides
    close_seams(forest, runs, collect_seam_bonds(grid, workspace, left, down), record)
    for n in range(sides.size):
        forest.side_roots[n] = find_site_root(workspace, sides.indices[n])
    record[RANK] |= compute_crossings(sides.size, forest.side_roots, sides.side_masks, forest.marks)
    open_bonds = 0
    for k in range(grid.first, grid.end):
        open_bonds += count_ones(left[k] & grid.free_left[k]) + count_ones(down[k])
    record[OPEN_BONDS] = open_bonds
    return runs


@compile_kernel
def label_configurations(
    grid: GridGraph, workspace: GridWorkspace, configurations: Words, records: Records
) -> None:
    """Label configurations[n] = (left, down), without margins. The last stays in `workspace`."""
    for n in range(len(configurations)):
        for k in range(grid.first, grid.end):
            workspace.left[k] = configurations[n, 0, k - grid.first]
            workspace.down[k] = configurations[n, 1, k - grid.first]
        label_clusters(grid, workspace, records[n])
