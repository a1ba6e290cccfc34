"""Sweeps of the grid that color clusters: Swendsen-Wang, Chayes-Machta, and the loop model's.

Each cluster takes each of floor(Q) active colors with probability 1/Q, and is otherwise inactive.
Bonds between sites of one active color are resampled; inactive clusters keep theirs. At integer Q
no cluster is inactive, and at Q = 1 no color is drawn.
"""

from fktheory.jit import compile_helper, compile_kernel

from .bits import ALL_ONES, ZERO, Pointer, Word
from .coloring import color_clusters, write_color_plane
from .grid_labeling import label_clusters
from .grid_layout import GridGraph, GridWorkspace, get_neighbor_bits, wrap_plane
from .moments import count_grid_spins
from .records import RECORD_SIZE, Records
from .rng import HALF, ColorCutoffs, SweepRule, sample_bernoulli_words


@compile_helper
def _color_runs(grid: GridGraph, workspace: GridWorkspace, cutoffs: ColorCutoffs) -> None:
    """Draw a color for each cluster of `workspace`, which must be labeled."""
    parents, runs = workspace.forest.parents, workspace.runs_before[grid.end]
    color_clusters(workspace.colors, parents, runs, workspace.rng_state, cutoffs)


@compile_helper
def _propose_all_bonds(grid: GridGraph, workspace: GridWorkspace) -> None:
    """Mark every free bond of `grid` in `workspace` as a candidate for opening."""
    for k in range(grid.first, grid.end):
        workspace.new_left[k], workspace.new_down[k] = grid.free_left[k], grid.free_down[k]


@compile_helper
def _clear_unequal_bonds(grid: GridGraph, workspace: GridWorkspace, plane: Pointer) -> None:
    """Clear each proposed bond whose two ends differ in the wrapped `plane`."""
    for k in range(grid.first, grid.end):
        on_left, below = get_neighbor_bits(grid, plane, k)
        workspace.new_left[k] &= ~(plane[k] ^ on_left)
        workspace.new_down[k] &= ~(plane[k] ^ below)


@compile_helper
def _sample_proposals(grid: GridGraph, workspace: GridWorkspace, cutoff: Word) -> None:
    """Keep each proposed bond independently with probability `cutoff`/2^64."""
    sample_bernoulli_words(workspace.rng_state, workspace.new_left, grid.first, grid.end, cutoff)
    sample_bernoulli_words(workspace.rng_state, workspace.new_down, grid.first, grid.end, cutoff)


@compile_helper
def _accept_proposals(grid: GridGraph, workspace: GridWorkspace, inactive_color: int) -> None:
    """Accept the proposed bonds, except on sites of `inactive_color`, where 0 means none."""
    left, down, forced = workspace.left, workspace.down, grid.forced_left
    new_left, new_down = workspace.new_left, workspace.new_down
    if inactive_color == 0:
        for k in range(grid.first, grid.end):
            left[k], down[k] = new_left[k] | forced[k], new_down[k]
        return
    # The inactive color is the highest in use, so its set bits identify it.
    any_low = ZERO if inactive_color & 1 else ALL_ONES
    any_high = ZERO if inactive_color & 2 else ALL_ONES
    for k in range(grid.first, grid.end):
        inactive = (workspace.low_plane[k] | any_low) & (workspace.high_plane[k] | any_high)
        left[k] = (left[k] & inactive) | (new_left[k] & ~inactive) | forced[k]
        down[k] = (down[k] & inactive) | (new_down[k] & ~inactive)


@compile_kernel
def run_cluster_sweeps(
    grid: GridGraph, workspace: GridWorkspace, rule: SweepRule, records: Records
) -> None:
    """Run one sweep for each row of `records`. Unless Q = 1, `workspace` must be labeled."""
    planes = 2 if rule.color_cutoffs[0] else 1 if rule.color_cutoffs[1] else 0
    for sweep in range(len(records)):
        _propose_all_bonds(grid, workspace)
        if planes:
            _color_runs(grid, workspace, rule.color_cutoffs)
        for bit in range(planes):
            plane = workspace.high_plane if bit else workspace.low_plane
            write_color_plane(grid, workspace, bit, plane)
            _clear_unequal_bonds(grid, workspace, plane)
        if records.shape[1] > RECORD_SIZE:
            count_grid_spins(grid, workspace, records[sweep])
        _sample_proposals(grid, workspace, rule.cutoff)
        _accept_proposals(grid, workspace, rule.inactive_color)
        label_clusters(grid, workspace, records[sweep])


@compile_helper
def _open_inactive_bonds(grid: GridGraph, workspace: GridWorkspace) -> None:
    """Open every bond that has an end in the low plane."""
    inactive = workspace.low_plane
    for k in range(grid.first, grid.end):
        on_left, below = get_neighbor_bits(grid, inactive, k)
        workspace.new_left[k] |= (inactive[k] | on_left) & grid.free_left[k]
        workspace.new_down[k] |= (inactive[k] | below) & grid.free_down[k]


@compile_kernel
def run_loop_sweeps(
    grid: GridGraph, workspace: GridWorkspace, rule: SweepRule, records: Records
) -> None:
    """Run one sweep for each row of `records`, which receives the homology of the spin domains.

    The honeycomb O(n) loop model is the domain walls of ±1 spins on the triangular lattice, with
    the weight n^domains · x^(wall length). The spins are the high plane of `workspace`, whose
    domains must be labeled. `rule` gives the inactive domains the color 1.
    """
    spins, colors = workspace.high_plane, workspace.low_plane
    wrap_plane(grid, spins)
    for sweep in range(len(records)):
        _color_runs(grid, workspace, rule.color_cutoffs)
        write_color_plane(grid, workspace, 0, colors)
        _propose_all_bonds(grid, workspace)
        _clear_unequal_bonds(grid, workspace, spins)
        _sample_proposals(grid, workspace, rule.cutoff)
        _open_inactive_bonds(grid, workspace)
        _accept_proposals(grid, workspace, 0)
        label_clusters(grid, workspace, records[sweep])

        # Each cluster flips with probability 1/2.
        _color_runs(grid, workspace, (ZERO, HALF, ZERO))
        write_color_plane(grid, workspace, 0, colors)
        for k in range(grid.first, grid.end):
            spins[k] ^= colors[k]
        wrap_plane(grid, spins)

        _propose_all_bonds(grid, workspace)
        _clear_unequal_bonds(grid, workspace, spins)
        _accept_proposals(grid, workspace, 0)
        label_clusters(grid, workspace, records[sweep])
