"""Swendsen-Wang sweeps of 256 replicas of a grid at once. Bit n of every slice is replica n.

No union-find is needed. A sweep shrinks the clusters, draws a color for every site, floods the few
clusters that remain, and replays the moves in reverse, which colors the original clusters.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fktheory.jit import compile_helper, compile_kernel

from .bits import BYTE_LOW_BITS, ZERO, Pointer, Words
from .grid_layout import GridGraph, GridWorkspace
from .intrinsics import as_pointer, offset_pointer, with_pointer_fields
from .moments import EQUAL_BONDS, record_colors
from .percolation import LaneBuffers, label_slices
from .records import OPEN_BONDS, RANK, RECORD_SIZE, Records
from .rng import HALF, SweepRule, sample_bernoulli_words
from .shrinking import replay_moves, shrink_bonds
from .vectors import SLICE_BITS, as_slices, get_lane, make_slice

# The columns of `ReplicaGraph.neighbors`.
_LEFT, _RIGHT, _BELOW, _ABOVE = range(4)
_MAX_BYTE, _EVEN_BYTES = 255, 0x00FF00FF00FF00FF


@with_pointer_fields
class ReplicaGraph(NamedTuple):
    """The read-only tables that connect a lattice's bonds to its grid."""

    width: int
    has_halves: bool  # whether each site of the lattice covers two of the grid
    neighbors: NDArray[np.int32]  # [grid site, direction]
    ends: NDArray[np.int32]  # [bond of the lattice] = its two grid sites
    sources: NDArray[np.int32]  # for each bond of the grid, its slice in `ReplicaWorkspace.bonds`


@with_pointer_fields
class ReplicaWorkspace(NamedTuple):
    """The parameters and the state of the replicas, and scratch space. Slices are aligned."""

    graph: ReplicaGraph
    Q: int
    rule: SweepRule
    batch: LaneBuffers  # its slices are the bonds of the grid
    rng_state: Words  # four streams of SFC64, one in each word of a slice
    bonds: Words  # the bonds of the lattice, then a slice that is closed and one that is open
    colors: Words  # the planes of the low and the high bit, and a scratch plane
    log: Words
    counts: NDArray[np.int64]  # for each replica, one for each plane of `colors`


@compile_helper
def _count_lanes(slices: Pointer, count: int, totals: Pointer, stride: int) -> None:
    """Set totals[n·`stride`] to the number of `slices` that have bit n set, for `count` < 2¹⁶."""
    for bit in range(8):
        # Each byte of a slice is a counter. They are added to 16-bit counters before they overflow.
        even = odd = make_slice(ZERO)
        for start in range(0, count, _MAX_BYTE):
            sums = make_slice(ZERO)
            for k in range(start, min(count, start + _MAX_BYTE)):
                sums += (slices[k] >> bit) & BYTE_LOW_BITS
            even, odd = even + (sums & _EVEN_BYTES), odd + ((sums >> 8) & _EVEN_BYTES)
        for first in range(0, SLICE_BITS, 16):
            totals[(first + bit) * stride] = get_lane(even, first >> 6) >> (first & 63) & 0xFFFF
            totals[(first + bit + 8) * stride] = get_lane(odd, first >> 6) >> (first & 63) & 0xFFFF


@compile_helper
def _flood_clusters(
    left: Pointer, down: Pointer, low: Pointer, neighbors: Pointer, width: int, sites: int
) -> None:
    """Give each cluster the color of one of its sites. `low` points to the three color planes.

    Each replica floods one cluster at a time, and starts its next after a pass without change.
    """
    high, pending = offset_pointer(low, sites), offset_pointer(low, 2 * sites)
    for site in range(sites):
        right, above = neighbors[4 * site + _RIGHT], neighbors[4 * site + _ABOVE]
        pending[site] = left[site] | left[right] | down[site] | down[above]
    changed = low_color = high_color = make_slice(ZERO)
    unfinished, direction = ~changed, 0
    while unfinished:
        idle, direction = ~changed, direction + 1
        changed = unfinished = make_slice(ZERO)
        is_leftward, is_downward = direction >> 1 & 1, direction & 1
        for row in range(0, sites, width):
            site = (sites - width - row if is_downward else row) + is_leftward * (width - 1)
            behind = neighbors[4 * site + _LEFT + is_leftward]
            inflow = left[behind if is_leftward else site] & ~pending[behind]
            for _ in range(width):
                ahead = neighbors[4 * site + _RIGHT - is_leftward]
                below, above = neighbors[4 * site + _BELOW], neighbors[4 * site + _ABOVE]
                bond, uncolored = left[site if is_leftward else ahead], pending[site]
                vertical = (down[site] & ~pending[below]) | (down[above] & ~pending[above])
                reached = uncolored & (inflow | (vertical | (bond & ~pending[ahead])))
                seeds, idle = uncolored & idle, idle & ~uncolored
                low_change, high_change = low[site] ^ low_color, high[site] ^ high_color
                low[site] ^= low_change & reached
                high[site] ^= high_change & reached
                low_color ^= low_change & seeds
                high_color ^= high_change & seeds
                pending[site] = uncolored = uncolored & ~(reached | seeds)
                changed, unfinished = changed | reached | seeds, unfinished | uncolored
                inflow, site = bond & ~uncolored, site + 1 - 2 * is_leftward


@compile_kernel
def run_replica_sweeps(workspace: ReplicaWorkspace, records: Records) -> None:
    """Run one sweep for each 256 rows of `records`, and fill only their columns of moments.

    The last sweep's initial bonds stay in `workspace.batch`, with their homology.
    """
    graph, plan, rule = workspace.graph, workspace.batch.plan, workspace.rule
    rng_state, log = as_slices(workspace.rng_state), as_slices(workspace.log)
    bonds, shrunk = as_slices(workspace.bonds), as_slices(workspace.batch.sliced)
    sites, bond_count, ones = len(graph.neighbors), len(graph.ends), ~make_slice(ZERO)
    low, counts, ends = as_slices(workspace.colors), workspace.counts, as_pointer(graph.ends)
    high, both = offset_pointer(low, sites), offset_pointer(low, 2 * sites)
    down, Q = offset_pointer(shrunk, SLICE_BITS * plan.blocks), workspace.Q
    for first in range(0, len(records), SLICE_BITS):
        for k in range(2 * SLICE_BITS * plan.blocks):
            shrunk[k] = bonds[graph.sources[k]]
        log_size = shrink_bonds(shrunk, plan, log)

        for site in range(sites):
            high[site] = ones
        sample_bernoulli_words(rng_state, high, 0, sites, rule.color_cutoffs[0])
        for site in range(sites):
            low[site] = ~high[site] if Q == 3 else ones
        sample_bernoulli_words(rng_state, low, 0, sites, HALF)
        _flood_clusters(shrunk, down, low, as_pointer(graph.neighbors), graph.width, sites)
        for plane in range(1 + (Q > 2)):
            replay_moves(offset_pointer(low, plane * sites), plan, log, log_size)

        for bond in range(bond_count):
            tail, head = ends[2 * bond], ends[2 * bond + 1]
            bonds[bond] = ~((low[tail] ^ low[head]) | (high[tail] ^ high[head]))
        if records.shape[1] > RECORD_SIZE:
            column = offset_pointer(as_pointer(records), first * records.shape[1] + EQUAL_BONDS)
            _count_lanes(bonds, bond_count, column, records.shape[1])
            for site in range(sites * (Q == 4)):
                both[site] = low[site] & high[site]
            for plane in range(Q - 1):
                totals = offset_pointer(counts, plane)
                _count_lanes(offset_pointer(low, plane * sites), sites, totals, 3)
            for n in range(3 * SLICE_BITS * graph.has_halves):
                counts[n] >>= 1
            for n in range(SLICE_BITS):
                bit_counts = counts[3 * n], counts[3 * n + 1], counts[3 * n + 2]
                record_colors(records[first + n], sites >> graph.has_halves, *bit_counts)
        sample_bernoulli_words(rng_state, bonds, 0, bond_count, rule.cutoff)


@compile_kernel
def run_labeled_sweeps(
    grid: GridGraph, labels: GridWorkspace, workspace: ReplicaWorkspace, records: Records
) -> None:
    """Run `run_replica_sweeps`, and record each sweep's initial homology and open bonds too."""
    for first in range(0, len(records), SLICE_BITS):
        rows = records[first : first + SLICE_BITS]
        column = offset_pointer(as_pointer(rows), OPEN_BONDS)
        _count_lanes(as_slices(workspace.bonds), len(workspace.graph.ends), column, rows.shape[1])
        run_replica_sweeps(workspace, rows)
        for n in range(SLICE_BITS):
            rows[n, RANK] = 0
        label_slices(grid, labels, workspace.batch, rows)
