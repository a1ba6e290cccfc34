"""Spin moments and cluster sizes from a list of all configurations, by their definitions."""

from itertools import product

import numpy as np

from .plain_lattice import list_edges
from .plain_sides import CutLattice


def list_pairs(kind, shape, boundary):
    """Return the number of sites, and the two site indices of each bond."""
    if kind == "cubic":
        size = shape[0]
        sites, edges = list(product(range(size), repeat=3)), []
        for site, axis in product(sites, range(3)):
            if boundary == "torus" or site[axis] + 1 < size:
                edges.append((site, tuple((x + (n == axis)) % size for n, x in enumerate(site))))
    elif boundary == "torus":
        edges = list_edges(kind, *shape)
        sites = sorted({site for edge in edges for site in edge[:2]})
    else:
        lattice = CutLattice(kind, *shape, boundary)
        sites, edges = lattice.sites, lattice.bonds.values()
    return len(sites), [(sites.index(edge[0]), sites.index(edge[1])) for edge in edges]


def enumerate_spins(N, pairs, Q, T):
    """Return each state's probability, energy per site and order parameter."""
    spins = np.array(list(product(range(Q), repeat=N)))
    equal = sum(spins[:, a] == spins[:, b] for a, b in pairs)
    energies = len(pairs) - 2 * equal if Q == 2 else -equal
    squares = sum((spins == q).mean(axis=1) ** 2 for q in range(Q))
    weights = np.exp((energies.min() - energies) / T)
    return weights / weights.sum(), energies / N, np.sqrt(abs(Q * squares - 1).round(14) / (Q - 1))


def compute_spin_observables(N, pairs, Q, T):
    weights, e, m = enumerate_spins(N, pairs, Q, T)
    energy, m1, m2, m4 = (weights @ x for x in (e, m, m**2, m**4))
    return {
        "energy": energy,
        "specific_heat": N * weights @ (e - energy) ** 2 / T**2,
        "magnetization": m1,
        "m2": m2,
        "m4": m4,
        "susceptibility": N * weights @ (m - m1) ** 2 / T,
        "binder": 1 - m4 / (3 * m2**2),
    }


def compute_cluster_observables(N, pairs, by_sites, p):
    totals = np.zeros(4)
    for occupied in product((0, 1), repeat=N if by_sites else len(pairs)):
        cluster = {site: frozenset([site]) for site in range(N) if not by_sites or occupied[site]}
        for n, (a, b) in enumerate(pairs):
            if occupied[a] and occupied[b] if by_sites else occupied[n]:
                merged = cluster[a] | cluster[b]
                cluster |= dict.fromkeys(merged, merged)
        sizes = np.array([len(sites) for sites in set(cluster.values())])
        weight = p ** sum(occupied) * (1 - p) ** (len(occupied) - sum(occupied))
        totals += weight * np.array([sizes.max(initial=0), sizes @ sizes, sizes.sum(), len(sizes)])
    return {
        "largest_cluster": totals[0] / N,
        "mean_cluster_size": totals[1] / totals[2],
        "cluster_density": totals[3] / N,
    }
