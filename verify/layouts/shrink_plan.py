"""Assign percolation samples on the grid to the 256 lanes of `kernels.percolation`."""

import numpy as np

from ..array_types import Integers
from ..kernels.bits import Words
from ..kernels.grid_layout import GridGraph
from ..kernels.percolation import LaneBuffers
from ..kernels.shrinking import LEAF_SIZE, SEGMENT_SIZE, ShrinkPlan
from ..kernels.vectors import SLICE_BITS, SLICE_WORDS
from .faces import DIRECTIONS, LaneGrid, list_face_segments, list_leaves
from .memory import choose_band_rows

_CACHE_LINE_WORDS = 8
# The pass counts for lanes up to _SMALL_LANE sites and above. More cost more than they save.
_SMALL_LANE, _PASSES = 1024, (6, 8)

_NO_SEGMENTS, _NO_LEAVES = np.zeros((0, SEGMENT_SIZE), np.int32), np.zeros((0, LEAF_SIZE), np.int32)
NO_SHRINKING = ShrinkPlan(0, 0, 0, 0, _NO_SEGMENTS, _NO_LEAVES, np.zeros((0, 4), int))


def plan_shrinking(grid: GridGraph, dropped: Integers) -> ShrinkPlan:
    """Plan the batches of `grid`. `dropped` holds the bit indices of the bonds that cuts remove."""
    width, height = grid.width, grid.height
    if not (rows := choose_band_rows(width, height)):
        return NO_SHRINKING
    size, is_unsplit = width * rows, rows == height
    blocks = -(-size // SLICE_BITS)
    fixed, side_masks = np.zeros((2, SLICE_BITS * blocks), np.bool_), np.zeros(size, np.uint8)
    # All lanes apply the same moves, so the cuts of every band are fixed in each.
    plane, site = np.divmod(dropped, 64 * (grid.end - grid.first))
    fixed[plane, site % size] = True
    side_sites = (grid.sides.indices - 64 * grid.first) % size
    side_masks[side_sites] = grid.sides.side_masks if is_unsplit else 1
    if not is_unsplit:
        fixed[1, :width] = True
        side_masks.reshape(rows, width)[[-1, (height - 1) % rows]] = 1
    lane = LaneGrid(width, rows, grid.twist, fixed.shape[1], fixed.ravel(), side_masks, is_unsplit)
    segments = [list_face_segments(lane, *direction) for direction in DIRECTIONS]
    leaves = [list_leaves(lane, *direction) for direction in DIRECTIONS]
    ends = np.cumsum([(0, 0), *zip(map(len, segments), map(len, leaves), strict=True)], axis=0)
    passes = np.resize(np.hstack([ends[:-1], ends[1:]]), (_PASSES[size > _SMALL_LANE], 4))
    # A stride of an odd number of cache lines spreads the samples over the cache's sets.
    lane_words = _CACHE_LINE_WORDS * (-(-blocks // 2) | 1) if is_unsplit else size // 64
    bands = -(-height // rows)
    samples = SLICE_BITS // bands if any(map(len, segments)) else 0
    moves = np.vstack(segments), np.ascontiguousarray(np.vstack(leaves)), passes
    return ShrinkPlan(samples, bands, lane_words, blocks, *moves)


def allocate_aligned(words: int) -> Words:
    """Return `words` zeros that start at a cache line."""
    padded = np.zeros(words + _CACHE_LINE_WORDS, np.uint64)
    return padded[-padded.ctypes.data // 8 % _CACHE_LINE_WORDS :][:words]


def allocate_lane_buffers(plan: ShrinkPlan, width: int) -> LaneBuffers:
    """Return the scratch arrays for running `plan` on a grid of `width` columns."""
    bond_words = 2 * SLICE_WORDS * SLICE_BITS * plan.blocks
    sliced = allocate_aligned(bond_words + SLICE_WORDS * width * bool(plan.samples))
    sliced[bond_words:] = 2**64 - 1
    # `label_sparse` reads one row past the last lane.
    lane_count, scratch = SLICE_BITS + _CACHE_LINE_WORDS, allocate_aligned(SLICE_WORDS * SLICE_BITS)
    left, down = allocate_aligned(2 * lane_count * plan.lane_words).reshape(2, -1)
    return LaneBuffers(plan, plan.bands * plan.lane_words, left, down, sliced, scratch)
