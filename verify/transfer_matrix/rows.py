"""Decomposition of a cylinder into equal rows: direction, minimum cut and site order."""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from ..array_types import Integers
from ..models.geometry import Vector, VectorPair, compute_geometry, reduce_basis
from ..models.unit_cell import UnitCell
from .moves import Step, iter_steps
from .ordering import MAX_STATES, Link, build_neighbor_masks, estimate_state_count, find_site_order

# Directions and cuts are compared at the width whose frontier has about this many sites.
_TRIAL_FRONTIER = 8
# Limits on the layout search: sites in all trials, sites per row, and bonds in a flow network.
_MAX_TRIAL_SITES, _MAX_ROW_SITES, _MAX_FLOW_BONDS = 500, 1500, 100_000


class RowLayout(NamedTuple):
    """A cell with x along `around`, and y such that rows end at a minimum vertex cut."""

    sites: int
    bonds: tuple[tuple[int, int, int, int], ...]
    by_sites: bool
    around: Vector
    cut_size: int


class RowSchedule(NamedTuple):
    """The steps that add one row. `cost` is proportional to their total state count."""

    steps: tuple[Step, ...]
    cost: float


@lru_cache(maxsize=32)
def choose_row_layout(
    cell: UnitCell, by_sites: bool, basis: VectorPair | None = None
) -> RowLayout | None:
    """Return the cheapest layout of `cell`, or None if all are too wide. `basis` fixes the axes."""
    bases = [basis] if basis else _list_short_bases(cell)
    axes = [(around, axial) for around, (x, y) in bases for axial in ((x, y), (-x, -y))]
    layouts = [layout for pair in axes for layout in _iter_row_layouts(cell, pair, by_sites)]
    if not (layouts := [layout for layout in layouts if not _is_too_wide(layout, 1)]):
        return None
    min_cut = min(layout.cut_size for layout in layouts)
    width = max(1, round(_TRIAL_FRONTIER / min_cut))
    max_cut, count = min_cut + min_cut // 3, 1 + _MAX_TRIAL_SITES // (width * cell.sites)
    narrow_layouts = [layout for layout in dict.fromkeys(layouts) if layout.cut_size <= max_cut]
    candidates = sorted(narrow_layouts, key=lambda layout: layout.cut_size)[:count]
    return min(candidates, key=lambda layout: schedule_row(layout, width).cost)


def _is_too_wide(layout: RowLayout, width: int) -> bool:
    """Return whether a row of `width` cells of `layout` has too many sites or states."""
    slots = min(layout.cut_size * width, 100)
    states = estimate_state_count(slots, slots, layout.by_sites)
    return layout.sites * width > _MAX_ROW_SITES or states > MAX_STATES


def _list_short_bases(cell: UnitCell) -> list[VectorPair]:
    """Return the four shortest translations, each paired with a translation to the next row."""
    (ax, ay), (bx, by) = a, b = reduce_basis(compute_geometry(cell).form, (1, 0), (0, 1))
    return [(a, b), (b, a), ((ax + bx, ay + by), a), ((ax - bx, ay - by), a)]


def _iter_row_layouts(cell: UnitCell, basis: VectorPair, by_sites: bool) -> Iterator[RowLayout]:
    """Yield a layout of `cell` for each minimum cut, where `basis` is (around, along the axis)."""
    inverse = np.rint(np.linalg.inv(basis)).astype(int)
    tails, heads, *shifts = np.array(cell.bonds).T
    # Each site is assigned to the cell that contains its position, which minimizes windings.
    home_cells = np.floor(compute_geometry(cell).positions @ inverse + 1e-6).astype(int)
    dx, dy = (np.transpose(shifts) @ inverse + home_cells[heads] - home_cells[tails]).T
    if 4 * abs(dy).max() * len(dy) > _MAX_FLOW_BONDS:
        return
    for cut, tops in _iter_minimum_cuts(cell.sites, tails, heads, dy):
        bonds = np.transpose([tails, heads, dx, dy + tops[tails] - tops[heads]]).tolist()
        yield RowLayout(cell.sites, tuple(map(tuple, bonds)), by_sites, basis[0], cut)


def _iter_minimum_cuts(
    sites: int, tails: Integers, heads: Integers, dy: Integers
) -> Iterator[tuple[int, Integers]]:
    """Yield the size of a minimum vertex cut between rows, and each site's last row before it.

    It is a maximum flow along the cylinder of width 1. The lowest and the highest cut are yielded.
    """
    from scipy.sparse import csgraph, csr_array

    max_dy = int(abs(dy).max())
    row_count, infinite_capacity = 4 * max_dy + 2, sites * max_dy + 1
    count = row_count * sites
    # Flow enters site n at node n, and leaves it at node count + n.
    source, sink, ends = 2 * count, 2 * count + 1, range(max_dy * sites)
    edges = {(n, count + n): 1 for n in range(count)}
    edges |= {(source, n): infinite_capacity for n in ends}
    edges |= {(2 * count - 1 - n, sink): infinite_capacity for n in ends}
    for row in range(row_count):
        for a, b in zip(row * sites + tails, (row + dy) * sites + heads, strict=True):
            if 0 <= b < count and a != b:
                edges[count + a, b] = edges[count + b, a] = infinite_capacity
    capacities = np.array(list(edges.values()), np.int32)
    network = csr_array((capacities, np.array(list(edges), np.int32).T), shape=(sink + 1,) * 2)
    max_flow = csgraph.maximum_flow(network, source, sink)
    residual = (network - max_flow.flow) > 0
    for graph, start in ((residual, source), (residual.T, sink)):
        reached = csgraph.breadth_first_order(graph, start, return_predecessors=False)
        below = np.isin(np.arange(count), reached, invert=start == sink).reshape(row_count, sites)
        yield int(max_flow.flow_value), (below * np.arange(row_count)[:, None]).max(axis=0)


@lru_cache(maxsize=128)
def schedule_row(layout: RowLayout, width: int) -> RowSchedule:
    """Return the steps of one row of `width` cells. The cost is infinite if it is too wide."""
    if _is_too_wide(layout, width):
        return RowSchedule((), math.inf)
    # The preceding rows bring the frontier into its periodic slot order.
    max_dy, size = max(abs(bond[3]) for bond in layout.bonds), width * layout.sites
    earlier_rows, height = 2 * max_dy, 3 * max_dy + 1
    links = []
    for y, x, (i, j, dx, dy) in product(range(height), range(width), layout.bonds):
        if 0 <= y + dy < height:
            windings, column = divmod(x + dx, width)
            head = (y + dy) * size + column * layout.sites + j
            links.append(Link(y * size + x * layout.sites + i, head, windings, 0))
    first, neighbors = earlier_rows * size, build_neighbor_masks(height * size, links)
    pending = ((1 << size) - 1) << first
    cost, order = find_site_order(neighbors, (1 << first) - 1, pending, pending, layout.by_sites)
    stacked = [site + y * size for y in range(-earlier_rows, 1) for site in order]
    steps = iter_steps(stacked, links, layout.by_sites, sides={})
    return RowSchedule(tuple(step for step in steps if step.site >= first), cost)
