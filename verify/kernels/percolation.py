"""Percolation on the grid: draw a batch of samples, shrink them in parallel, and label them.

A batch has 256 lanes. A lane holds one sample or, on a large lattice, one band of its rows.
"""

from typing import NamedTuple

from fktheory.jit import compile_helper, compile_inline, compile_kernel

from .bits import Pointer, Words
from .grid_labeling import label_clusters
from .grid_layout import GridGraph, GridWorkspace, get_neighbor_bits, wrap_plane
from .intrinsics import offset_pointer, with_pointer_fields
from .moments import count_clusters, count_run_sites
from .records import OPEN_BONDS, RANK, RECORD_SIZE, Records
from .rng import SweepRule, draw_plane
from .shrinking import ShrinkPlan, shrink_bonds
from .sides import compute_bridge_crossings
from .sparse_labeling import label_sparse
from .transposition import transpose_bits
from .vectors import SLICE_BITS, SLICE_WORDS, as_slices

# Pointers to the left and the down bonds of a first sample, and the stride in words to the next.
type _Planes = tuple[Pointer, Pointer, int]


@with_pointer_fields
class LaneBuffers(NamedTuple):
    """The buffers of one batch of samples."""

    plan: ShrinkPlan
    stride: int  # the words of one sample in each of the next two
    left: Words  # with the lanes in sequence
    down: Words
    sliced: Words  # a slice for each left bond and each down bond, and then some always open
    scratch: Words


@compile_inline
def _open_occupied_bonds(grid: GridGraph, sites: Pointer, left: Pointer, down: Pointer) -> None:
    """Set `left` and `down` to the bonds of `grid` whose two ends are occupied in `sites`."""
    second_halves = grid.forced_left
    for k in range(grid.first, grid.end * grid.has_halves):
        sites[k] |= get_neighbor_bits(grid, sites, k)[0] & second_halves[k]
    wrap_plane(grid, sites)
    for k in range(grid.first, grid.end):
        on_left, below = get_neighbor_bits(grid, sites, k)
        left[k] = sites[k] & on_left & (grid.free_left[k] | second_halves[k])
        down[k] = sites[k] & below & grid.free_down[k]


@compile_helper
def _draw_samples(
    grid: GridGraph, workspace: GridWorkspace, rule: SweepRule, planes: _Planes, records: Records
) -> None:
    """Draw one sample for each row of `records` into `planes`, and its sites into the low plane."""
    rng_state, sites, words = workspace.rng_state, workspace.low_plane, (grid.first, grid.end)
    for n in range(len(records)):
        left = offset_pointer(planes[0], n * planes[2])
        down = offset_pointer(planes[1], n * planes[2])
        if rule.by_sites:
            count = draw_plane(rng_state, rule.cutoff, grid.primary_sites, sites, *words)
            _open_occupied_bonds(grid, sites, left, down)
            records[n, OPEN_BONDS] = count
            records[n, RANK] = compute_bridge_crossings(grid.sides, sites)
        else:
            count = draw_plane(rng_state, rule.cutoff, grid.free_left, left, *words)
            count += draw_plane(rng_state, rule.cutoff, grid.free_down, down, *words)
            for k in range(grid.first, grid.end * grid.has_halves):
                left[k] |= grid.forced_left[k]
            records[n, OPEN_BONDS], records[n, RANK] = count, 0


@compile_helper
def _transpose_lanes(batch: LaneBuffers, to_slices: bool) -> None:
    """Transpose the lanes of `batch` into its slices if `to_slices`, and else the reverse."""
    for plane in range(2):
        plan, lanes = batch.plan, batch.down if plane else batch.left
        for n in range(plan.blocks):
            # A lane's last block may overlap the next lane, so lanes are written in reverse.
            block = n if to_slices else plan.blocks - 1 - n
            first_word = SLICE_WORDS * SLICE_BITS * (plane * plan.blocks + block)
            slices = offset_pointer(batch.sliced, first_word)
            rows = offset_pointer(lanes, SLICE_WORDS * block)
            if to_slices:
                transpose_bits(rows, plan.lane_words, slices, SLICE_WORDS, batch.scratch)
            else:
                transpose_bits(slices, SLICE_WORDS, rows, plan.lane_words, batch.scratch)


@compile_helper
def label_slices(
    grid: GridGraph, workspace: GridWorkspace, batch: LaneBuffers, records: Records
) -> None:
    """Write the homology of the samples in `batch.sliced` to `records`, keeping RANK's set bits."""
    _transpose_lanes(batch, False)
    for n in range(len(records)):
        first, bridged = n * batch.stride - grid.first, records[n, RANK]
        left, down = offset_pointer(batch.left, first), offset_pointer(batch.down, first)
        label_sparse(grid, workspace, left, down, records[n])
        records[n, RANK] |= bridged


@compile_kernel
def sample_unshrunk(
    grid: GridGraph, workspace: GridWorkspace, rule: SweepRule, records: Records
) -> None:
    """Draw the samples of `sample_shrunk` singly. Cluster sizes are counted for wide `records`."""
    planes = workspace.left, workspace.down, 0 * grid.width
    occupied = workspace.low_plane if rule.by_sites else grid.primary_sites
    for n in range(len(records)):
        _draw_samples(grid, workspace, rule, planes, records[n : n + 1])
        count, bridged = records[n, OPEN_BONDS], records[n, RANK]
        runs = label_clusters(grid, workspace, records[n])
        records[n, OPEN_BONDS], records[n, RANK] = count, records[n, RANK] | bridged
        if records.shape[1] > RECORD_SIZE:
            count_run_sites(grid, workspace, occupied)
            count_clusters(workspace.forest.parents, workspace.forest.sizes, runs, records[n])


@compile_kernel
def sample_shrunk(
    grid: GridGraph, workspace: GridWorkspace, batch: LaneBuffers, rule: SweepRule, records: Records
) -> None:
    """Draw one sample for each row of `records`. The last stays in `workspace`, unshrunk."""
    left, down = offset_pointer(batch.left, -grid.first), offset_pointer(batch.down, -grid.first)
    for done in range(0, len(records), batch.plan.samples):
        chunk = records[done : done + batch.plan.samples]
        _draw_samples(grid, workspace, rule, (left, down, batch.stride), chunk)
        last = (len(chunk) - 1) * batch.stride
        for k in range(grid.first, grid.end):
            workspace.left[k], workspace.down[k] = left[last + k], down[last + k]
        _transpose_lanes(batch, True)
        shrink_bonds(as_slices(batch.sliced), batch.plan, None)
        label_slices(grid, workspace, batch, chunk)
