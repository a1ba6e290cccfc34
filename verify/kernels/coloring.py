"""Assign one of up to four colors to each cluster, and write the colors as bit planes."""

import numpy as np

from fktheory.jit import compile_helper

from .bits import ALL_ONES, BYTE_LOW_BITS, TOP_INDEX, ZERO, Pointer, flood_bits
from .grid_layout import GridGraph, GridWorkspace, wrap_plane
from .intrinsics import as_word_pointer, deposit_bits
from .rng import ColorCutoffs, load_state, sample_bernoulli_mask, store_state
from .vectors import gather_bit


@compile_helper
def draw_colors(colors: Pointer, count: int, rng_state: Pointer, cutoffs: ColorCutoffs) -> None:
    """Draw `count` independent colors, in blocks of 64."""
    words, state = as_word_pointer(colors), load_state(rng_state)
    for block in range((count + 63) >> 6):
        high, state = sample_bernoulli_mask(state, ALL_ONES, cutoffs[0])
        low, state = sample_bernoulli_mask(state, ~high, cutoffs[1])
        low_if_high, state = sample_bernoulli_mask(state, high, cutoffs[2])
        for i in range(8):
            low_bits = ((low | low_if_high) >> np.uint64(i)) & BYTE_LOW_BITS
            high_bits = (high >> np.uint64(i)) & BYTE_LOW_BITS
            words[8 * block + i] = low_bits + high_bits + high_bits
    store_state(rng_state, state)


@compile_helper
def color_clusters(
    colors: Pointer, parents: Pointer, labels: int, rng_state: Pointer, cutoffs: ColorCutoffs
) -> None:
    """Draw a color for each label, then copy each parent's color to its children in index order."""
    draw_colors(colors, labels, rng_state, cutoffs)
    for label in range(labels):
        colors[label] = colors[parents[label]]


@compile_helper
def write_color_plane(grid: GridGraph, workspace: GridWorkspace, bit: int, plane: Pointer) -> None:
    """Write bit `bit` of each site's color to `plane`."""
    colors, starts, carry = workspace.colors, workspace.starts, ZERO
    for k in range(grid.first, grid.end):
        at_starts = deposit_bits(gather_bit(colors, workspace.runs_before[k], bit), starts[k])
        plane[k] = at_starts | flood_bits(at_starts + at_starts + carry, ~starts[k])
        carry = plane[k] >> TOP_INDEX
    wrap_plane(grid, plane)
