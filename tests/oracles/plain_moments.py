"""Series of the energy, the order parameter and the largest cluster, on hypercubic lattices."""

import numpy as np
from numba import njit


@njit(cache=True)
def _find_root(parent, site):
    while parent[site] != site:
        parent[site] = parent[parent[site]]
        site = parent[site]
    return site


def list_bonds(L, dimension=2, periodic=True):
    """Return the two sites of each bond."""
    sites = np.arange(L**dimension, dtype=np.int32).reshape((L,) * dimension)
    pairs = [np.stack([sites, np.roll(sites, -1, axis)], -1) for axis in range(dimension)]
    pairs = [p if periodic else np.delete(p, -1, axis) for axis, p in enumerate(pairs)]
    return np.concatenate([p.reshape(-1, 2) for p in pairs])


@njit(cache=True)
def sample_spins(bonds, Q, T, sweeps, rng, is_population=False):
    """Return the energy and m per site after each Swendsen-Wang sweep from an ordered state.

    The energy is −Σ ss' at Q = 2, and otherwise −Σ δ. If `is_population`, max n_q replaces m.
    """
    count, gap = bonds.max() + 1, 2 if Q == 2 else 1
    spins, series, p = np.zeros(count, np.int64), np.empty((2, sweeps)), 1 - np.exp(-gap / T)
    for sweep in range(sweeps):
        parent, equal, fractions = np.arange(count), 0, np.zeros(Q)
        for n in range(len(bonds)):
            if spins[bonds[n, 0]] == spins[bonds[n, 1]] and rng.random() < p:
                a, b = _find_root(parent, bonds[n, 0]), _find_root(parent, bonds[n, 1])
                parent[max(a, b)] = min(a, b)
        for site in range(count):
            spins[site] = int(Q * rng.random()) if parent[site] == site else spins[parent[site]]
            fractions[spins[site]] += 1 / count
        for n in range(len(bonds)):
            equal += spins[bonds[n, 0]] == spins[bonds[n, 1]]
        series[0, sweep] = ((gap - 1) * len(bonds) - gap * equal) / count
        series[1, sweep] = np.sqrt(max(0.0, Q * (fractions**2).sum() - 1) / (Q - 1))
        if is_population:
            series[1, sweep] = fractions.max()
    return series


@njit(cache=True)
def sample_largest_cluster(bonds, p, samples, rng):
    """Return the fraction of all sites in the largest cluster, for each sample of sites."""
    count, series = bonds.max() + 1, np.empty(samples)
    for sample in range(samples):
        parent, sizes = np.arange(count), (rng.random(count) < p).astype(np.int64)
        for n in range(len(bonds)):
            if sizes[bonds[n, 0]] and sizes[bonds[n, 1]]:
                a, b = _find_root(parent, bonds[n, 0]), _find_root(parent, bonds[n, 1])
                if a != b:
                    parent[max(a, b)] = min(a, b)
                    sizes[min(a, b)] += sizes[max(a, b)]
        series[sample] = sizes.max() / count
    return series
