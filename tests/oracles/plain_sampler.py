"""The textbook Swendsen-Wang sampler on the square lattice, with real bugs on request."""

import numba
import numpy as np
import pandas as pd

BUGS = (
    "none",
    "bond probability",
    "dropped seam bond",
    "spanning",
    "biased colour",
    "spin clusters",
)


@numba.njit
def _find_root(parent, offset, site):
    u = v = 0
    while parent[site] != site:
        u, v, site = u + offset[site, 0], v + offset[site, 1], parent[site]
    return site, u, v


@numba.njit
def _label_clusters(bonds, L, seams):
    """(parents, offsets, rank, u, v). Without `seams`, the torus is cut open."""
    parent, offset = np.arange(L * L), np.zeros((L * L, 2), np.int64)
    rank = first_u = first_v = 0
    for bond in range(2 * L * L):
        up, site = divmod(bond, L * L)
        y, x = divmod(site, L)
        du, dv = (x + 1 - up) // L, (y + up) // L
        if not bonds[bond] or (du + dv and not seams):
            continue
        root1, u1, v1 = _find_root(parent, offset, site)
        root2, u2, v2 = _find_root(parent, offset, (y + up) % L * L + (x + 1 - up) % L)
        u, v = u1 + du - u2, v1 + dv - v2
        if root1 != root2:
            parent[root2], offset[root2, 0], offset[root2, 1] = root1, u, v
        elif (u or v) and rank == 0:
            rank, first_u, first_v = 1, u, v
        elif first_u * v != first_v * u:
            rank = 2
    return parent, offset, rank, first_u, first_v


@numba.njit
def _detect_spanning(bonds, L):
    parent, offset, _, _, _ = _label_clusters(bonds, L, False)
    across = up = False
    for i in range(L):
        for j in range(L):
            across |= (
                _find_root(parent, offset, i * L)[0] == _find_root(parent, offset, j * L + L - 1)[0]
            )
            up |= _find_root(parent, offset, i)[0] == _find_root(parent, offset, L * L - L + j)[0]
    return int(across) + int(up), int(across), int(up)


@numba.njit
def _run_sweeps(Q, L, sweeps, bug, seed, p):
    np.random.seed(seed)
    p = p or Q**0.5 / (1 + Q**0.5)
    p = 1 - (1 - p) ** 0.5 if bug == 1 else p
    spins, history = np.zeros(L * L, np.int64), np.zeros((sweeps, L * L), np.int8)
    equal, records = np.zeros(2 * L * L, np.bool_), np.zeros((sweeps, 3), np.int64)
    bonds, colors = equal.copy(), spins.copy()
    for sweep in range(sweeps):
        for bond in range(2 * L * L):
            up, site = divmod(bond, L * L)
            y, x = divmod(site, L)
            equal[bond] = spins[site] == spins[(y + up) % L * L + (x + 1 - up) % L]
            bonds[bond] = (
                equal[bond] and np.random.random() < p and not (bug == 2 and bond == L - 1)
            )
        parent, offset, rank, u, v = _label_clusters(bonds, L, True)
        if bug == 3:
            rank, u, v = _detect_spanning(bonds, L)
        if bug == 5:
            _, _, rank, u, v = _label_clusters(equal, L, True)
        records[sweep, 0], records[sweep, 1], records[sweep, 2] = rank, u, v
        for site in range(L * L):
            # Two random bits modulo 3 favour colour 0.
            colors[site] = np.random.randint(0, 4) % Q if bug == 4 else np.random.randint(0, Q)
        for site in range(L * L):
            spins[site] = history[sweep, site] = colors[_find_root(parent, offset, site)[0]]
    return records, history


def sample_winding_series(Q, L, sweeps, bug="none", seed=1, warmup=300, p=0.0):
    """A frame of rank and winding, one row per sweep. p = 0 stands for the critical one."""
    records, _ = _run_sweeps(Q, L, warmup + sweeps, BUGS.index(bug), seed, p)
    return pd.DataFrame(records[warmup:], columns=["rank", "wx", "wy"])


def sample_spins(Q, L, sweeps, bug="none", seed=1, warmup=300, p=0.0):
    return _run_sweeps(Q, L, warmup + sweeps, BUGS.index(bug), seed, p)[1][warmup:].reshape(
        -1, L, L
    )
