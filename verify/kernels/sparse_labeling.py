"""Label a sparse configuration of the grid, such as a shrunk one.

The records equal those of `grid_labeling.label_clusters`. Isolated sites get no label, and vertical
bonds are listed before they are joined, so that empty words cause no branch misprediction.
"""

from fktheory.jit import compile_inline

from .bits import LOW_BIT, TOP_INDEX, Pointer, read_word
from .grid_labeling import collect_seam_bonds, get_run_index
from .grid_layout import CHUNK_WORDS, GridGraph, GridWorkspace
from .intrinsics import count_ones, count_trailing_zeros
from .records import CLUSTERS, RANK, WINDING_U, WINDING_V, Record
from .sides import compute_crossings
from .union_find import ROOT_UNROLL, close_seams, find_root, union_sets


@compile_inline
def _mark_runs(grid: GridGraph, workspace: GridWorkspace, left: Pointer, down: Pointer) -> None:
    """Mark the start of each run that has a bond, or that a seam's bond may reach."""
    for k in range(grid.first, grid.end):
        others = down[k] | read_word(down, k, grid.width) | read_word(left, k, 1)
        others |= grid.seam_ends[k]
        workspace.starts[k] = (~left[k] & others) | (grid.row_starts[k] & (left[k] | others))


@compile_inline
def _link_rows(grid: GridGraph, workspace: GridWorkspace, down: Pointer) -> int:
    """Index the runs, join them across the non-seam bonds, and return the run count."""
    starts, runs_before, links = workspace.starts, workspace.runs_before, workspace.links
    parents, runs, previous = workspace.forest.parents, 0, -1
    for first in range(grid.first, grid.end, CHUNK_WORDS):
        count, first_run = 0, runs
        for k in range(first, min(first + CHUNK_WORDS, grid.end)):
            runs_before[k] = runs
            runs += count_ones(starts[k])
            bonds = down[k] & grid.above_seam[k]
            index, count = count, count + count_ones(bonds)
            # Two entries are written unconditionally. Invalid ones are overwritten later.
            while True:
                links[index] = 64 * k + count_trailing_zeros(bonds | LOW_BIT << TOP_INDEX)
                bonds &= bonds - LOW_BIT
                links[index + 1] = 64 * k + count_trailing_zeros(bonds | LOW_BIT << TOP_INDEX)
                bonds, index = bonds & (bonds - LOW_BIT), index + 2
                if not bonds:
                    break
        for run in range(first_run, runs):
            parents[run] = run
        for n in range(count):
            upper = get_run_index(starts, runs_before, links[n])
            lower = get_run_index(starts, runs_before, links[n] - grid.width)
            if upper == previous:
                union_sets(parents, lower, upper)
            else:
                parents[upper] = parents[lower]
            previous = upper
    return runs


@compile_inline
def _find_crossings(grid: GridGraph, workspace: GridWorkspace, left: Pointer) -> int:
    """Return the crossing mask of the clusters of the side sites that have a bond."""
    sides, starts = grid.sides, workspace.starts
    roots, masks, count = workspace.forest.side_roots, workspace.side_masks, 0
    for n in range(len(sides.words)):
        k, first, on_sides = sides.words[n, 0], sides.words[n, 1], sides.word_masks[n]
        pending = on_sides & (starts[k] | left[k])
        index, count = count, count + count_ones(pending)
        # ROOT_UNROLL entries are written unconditionally. Invalid ones are overwritten or unread.
        while True:
            for _ in range(ROOT_UNROLL):
                roots[index] = first + count_ones(on_sides & ~pending & (pending - LOW_BIT))
                pending, index = pending & (pending - LOW_BIT), index + 1
            if not pending:
                break
    for n in range(count):
        run = get_run_index(starts, workspace.runs_before, sides.indices[roots[n]])
        masks[n], roots[n] = sides.side_masks[roots[n]], find_root(workspace.forest.parents, run)
    return compute_crossings(count, roots, masks, workspace.forest.marks)


@compile_inline
def label_sparse(
    grid: GridGraph, workspace: GridWorkspace, left: Pointer, down: Pointer, record: Record
) -> None:
    """Write the homology of `left` and `down` to `record`. It reads up to a row past their end."""
    _mark_runs(grid, workspace, left, down)
    runs = _link_rows(grid, workspace, down)
    count = collect_seam_bonds(grid, workspace, left, down) if grid.has_seams else 0
    if count:
        close_seams(workspace.forest, runs, count, record)
    else:
        record[RANK] = record[WINDING_U] = record[WINDING_V] = record[CLUSTERS] = 0
    if grid.sides.size:
        record[RANK] |= _find_crossings(grid, workspace, left)
