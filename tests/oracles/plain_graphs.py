"""Textbook simulations on a box of cells in any dimension, with each axis periodic or free."""

import itertools
from typing import NamedTuple

import numba
import numpy as np

# A bond is (site, site, its step in cells along each axis).
CELLS = {
    "square": [(0, 0, 1, 0), (0, 0, 0, 1)],
    "triangular": [(0, 0, 1, 0), (0, 0, 0, 1), (0, 0, -1, 1)],
    "honeycomb": [(0, 1, 0, 0), (1, 0, 1, 0), (1, 0, 0, 1)],
    "kagome": [(0, 1, 0, 0), (0, 2, 0, 0), (1, 2, 0, 0), (1, 0, 1, 0), (2, 0, 0, 1), (2, 1, -1, 1)],
    "cubic": [(0, 0, 1, 0, 0), (0, 0, 0, 1, 0), (0, 0, 0, 0, 1)],
}
EVENTS = ("span_h", "span_v", "span_e", "span_b")


class BoxGraph(NamedTuple):
    """The bits of sides[site] are left, right, bottom and top: those at which it lost a bond."""

    ends: np.ndarray
    sides: np.ndarray


def build_box(kind, shape, periodic=()):
    """Return the graph of `shape` cells. `periodic` lists the periodic axes."""
    per_cell = 1 + max(max(bond[:2]) for bond in CELLS[kind])
    number = np.arange(np.prod(shape) * per_cell).reshape(*shape, per_cell)
    ends, sides = [], np.zeros(number.size, np.int64)
    for cell in itertools.product(*map(range, shape)):
        for i, j, *step in CELLS[kind]:
            wraps, reached = np.divmod(np.add(cell, step), shape)
            a, b = number[(*cell, i)], number[(*reached, j)]
            cut = [axis for axis, wrap in enumerate(wraps) if wrap and axis not in periodic]
            ends += [(a, b)] * (not cut)
            for axis in cut:
                sides[a] |= 1 << (2 * axis + int(wraps[axis] > 0))
                sides[b] |= 1 << (2 * axis + int(wraps[axis] < 0))
    return BoxGraph(np.array(ends), sides)


@numba.njit(inline="always")
def _join(parent, touched, a, b):
    """Join `a` and `b`, and return the side mask of their cluster."""
    while parent[a] != a:
        parent[a] = parent[parent[a]]
        a = parent[a]
    while parent[b] != b:
        parent[b] = parent[parent[b]]
        b = parent[b]
    parent[max(a, b)] = min(a, b)
    touched[min(a, b)] = touched[a] | touched[b]
    return touched[min(a, b)]


@numba.njit
def _simulate_onsets(ends, sides, neighbors, by_sites, required_axes, runs, rng):
    order = np.arange(len(sides) if by_sites else len(ends))
    onsets = np.zeros((runs, 2), np.int64)
    for run in range(runs):
        parent, touched = np.arange(len(sides)), sides.copy()
        occupied, seen = np.zeros(len(sides) + 1, np.bool_), 0
        for added in range(len(order)):
            pick = added + int(rng.random() * (len(order) - added))
            element = order[pick]
            order[pick], order[added] = order[added], element
            if by_sites:
                occupied[element], reached = True, 0
                for n in range(neighbors.shape[1]):
                    if occupied[neighbors[element, n]]:
                        reached = _join(parent, touched, element, neighbors[element, n])
            else:
                reached = _join(parent, touched, ends[element, 0], ends[element, 1])
            for axis in range(2):
                if (reached >> 2 * axis) & 3 == 3 and not onsets[run, axis]:
                    onsets[run, axis], seen = added + 1, seen | 1 << axis
            if seen & required_axes == required_axes:
                break
    return onsets


def sample_onset_histograms(graph, model, runs, seed=1):
    """{event: how many Newman-Ziff runs first span at each number of sites or bonds}"""
    ends, sides = graph
    lists = [[] for _ in sides]
    for a, b in [*ends, *ends[:, ::-1]]:
        lists[a].append(b)
    neighbors = np.array([*itertools.zip_longest(*lists, fillvalue=len(sides))]).T.copy()
    required_axes = int((sides & 1).any()) + 2 * int((sides & 4).any())
    rng = np.random.default_rng(seed)
    h, v = _simulate_onsets(ends, sides, neighbors, model == "site", required_axes, runs, rng).T
    length = 1 + (len(sides) if model == "site" else len(ends))
    onsets = zip(EVENTS, (h, v, np.minimum(h, v), np.maximum(h, v)), strict=True)
    return {event: np.bincount(onset, minlength=length) for event, onset in onsets}


@numba.njit
def _simulate_batches(ends, sides, Q, p, batches, sweeps, rng):
    spins, means = np.zeros(len(sides), np.int64), np.zeros((batches + 1, 3))
    for sweep in range((batches + 1) * sweeps):
        parent, touched, spans = np.arange(len(sides)), sides.copy(), False
        for n in range(len(ends)):
            if spins[ends[n, 0]] == spins[ends[n, 1]] and rng.random() < p:
                spans |= _join(parent, touched, ends[n, 0], ends[n, 1]) & 12 == 12
        counts = np.zeros(Q)
        for site in range(len(sides)):
            spins[site] = int(rng.random() * Q) if parent[site] == site else spins[parent[site]]
            counts[spins[site]] += 1 / len(sides)
        square = (Q * (counts**2).sum() - 1) / (Q - 1)
        for n, value in enumerate((square, square**2, 1.0 * spans)):
            means[sweep // sweeps, n] += value / sweeps
    return means[1:]


def sample_potts_batches(graph, Q, p, batches, sweeps, seed=1):
    """[batch]: the means of m², m⁴ and span_v in Swendsen-Wang sweeps, after one of warm-up."""
    return _simulate_batches(*graph, Q, p, batches, sweeps, np.random.default_rng(seed))
