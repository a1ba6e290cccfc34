"""The tables and the workspace of `kernels.replica_update`."""

from functools import lru_cache

import numpy as np

from ..kernels.bits import Words, get_bits
from ..kernels.replica_update import ReplicaGraph, ReplicaWorkspace
from ..kernels.rng import SweepRule
from ..kernels.shrinking import FACES
from ..kernels.vectors import SLICE_BITS, SLICE_WORDS
from ..models.cuts import build_bond_mask
from .arrays import gather_bond_ends
from .base import Flags, LatticeLayout
from .grid import GridLayout
from .shrink_plan import allocate_aligned, allocate_lane_buffers


@lru_cache(maxsize=4)
def _build_replica_graph(layout: GridLayout) -> ReplicaGraph:
    """Return the tables of `layout`, with the uncut bonds in the order of users' bond arrays."""
    lattice, width, is_present = layout.lattice, layout.width, build_bond_mask(layout.lattice)
    sites = np.arange(width * lattice.height).reshape(-1, width)
    left, below = np.roll(sites, 1, axis=1), np.roll(sites, 1, axis=0)
    below[0] = np.roll(below[0], -layout.twist)
    neighbors = left.ravel(), np.argsort(left, None), below.ravel(), np.argsort(below, None)
    site_bits = np.reshape(list(layout.iter_site_bits()), (1, -1, lattice.height, lattice.width))
    ends = np.stack(gather_bond_ends(site_bits, lattice), axis=-1)[0, is_present]
    sources = np.full((2, SLICE_BITS * layout.plan.blocks), len(ends), np.int32)
    sources[0, : sites.size] += get_bits(layout.make_uniform_bonds(False)[0], sites.ravel())
    bits = np.concatenate(list(layout.iter_bond_bits()))[is_present.ravel()]
    sources[np.divmod(bits, 64 * layout.shape[1])] = np.arange(len(ends))
    tables = np.stack(neighbors, axis=1), ends, sources.ravel()
    return ReplicaGraph(width, layout.graph.has_halves, *(x.astype(np.int32) for x in tables))


def allocate_replica_workspace(layout: GridLayout, Q: int, rule: SweepRule) -> ReplicaWorkspace:
    """Return a workspace for `layout`, whose log holds the moves of its plan."""
    graph, plan = _build_replica_graph(layout), layout.plan
    log_size = sum(
        2 * int(plan.segments[first:end, FACES].sum()) + end_leaf - first_leaf
        for first, first_leaf, end, end_leaf in plan.passes.tolist()
    )
    rng_state, bonds, colors, log = (
        allocate_aligned(SLICE_WORDS * slices)
        for slices in (4, len(graph.ends) + 2, 3 * len(graph.neighbors), log_size)
    )
    bonds[-SLICE_WORDS:] = 2**64 - 1
    batch, counts = allocate_lane_buffers(plan, layout.width), np.zeros(3 * SLICE_BITS, np.int64)
    return ReplicaWorkspace(graph, Q, rule, batch, rng_state, bonds, colors, log, counts)


def unpack_replica(layout: LatticeLayout, slices: Words, replica: int = 0) -> Flags:
    """Return the bond array of `replica`, from the `slices` [uncut bond, word] of all."""
    bonds = build_bond_mask(layout.lattice)
    bonds[bonds.copy()] = slices[:, replica // 64] >> replica % 64 & 1
    return bonds
