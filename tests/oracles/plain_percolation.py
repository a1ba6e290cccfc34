"""Percolation on the square torus by the textbook methods: Newman-Ziff, and fixed p."""

import numba
import numpy as np
import pandas as pd
from scipy import stats

EVENTS = ("R_h", "R_v", "R_e", "cross")
THRESHOLD = {"bond": 0.5, "site": 0.59274605079}


@numba.njit
def _find_root(parent, shift, site):
    x = y = 0
    while parent[site] >= 0:
        x, y, site = x + shift[site, 0], y + shift[site, 1], parent[site]
    return site, x, y


@numba.njit
def _simulate_onsets(L, sites, runs, seed):
    np.random.seed(seed)
    elements = L * L if sites else 2 * L * L
    onsets = np.zeros((runs, 4), np.int64)
    for run in range(runs):
        parent, shift = np.full(L * L, -1), np.zeros((L * L, 2), np.int64)
        occupied, first_x, first_y = np.zeros(L * L, np.bool_), 0, 0
        for added, element in enumerate(np.random.permutation(elements)):
            site = element % (L * L)
            occupied[site] = True
            for direction, (dx, dy) in enumerate(((1, 0), (0, 1), (-1, 0), (0, -1))):
                other = (site // L + dy) % L * L + (site % L + dx) % L
                if not (occupied[other] if sites else direction == element // (L * L)):
                    continue
                root1, x1, y1 = _find_root(parent, shift, site)
                root2, x2, y2 = _find_root(parent, shift, other)
                x, y = x1 + dx - x2, y1 + dy - y2
                if root1 != root2:
                    if parent[root1] > parent[root2]:
                        root1, root2, x, y = root2, root1, -x, -y
                    parent[root1] += parent[root2]
                    parent[root2], shift[root2, 0], shift[root2, 1] = root1, x, y
                elif x or y:
                    if not onsets[run, 2]:
                        first_x, first_y = x, y
                    for event, holds in enumerate(
                        (x != 0, y != 0, True, x * first_y != y * first_x)
                    ):
                        if holds and not onsets[run, event]:
                            onsets[run, event] = added + 1
            if onsets[run, 3]:
                break
    return onsets


def count_elements(L, model):
    return L * L * (1 if model == "site" else 2)


def sample_onsets(L, runs, model="bond", seed=1):
    """For each run, the number of sites or bonds at which each event first holds."""
    return pd.DataFrame(_simulate_onsets(L, model == "site", runs, seed), columns=EVENTS)


def compute_occupation_curve(onset, elements):
    """R(n) for n = 0 … elements."""
    return np.bincount(onset, minlength=elements + 1).cumsum() / len(onset)


def convolve_runs(onset, elements, p):
    """Return [run, p]: the binomial probability that at least `onset` elements are occupied."""
    numbers, inverse = np.unique(onset, return_inverse=True)
    return stats.binom.sf(numbers[:, np.newaxis] - 1, elements, p)[inverse]


def sample_fixed_p(L, p, samples, model="bond", seed=1):
    """Hits of each event. A sample is the first Binomial(N, p) elements of a random order."""
    drawn = np.random.default_rng(seed).binomial(count_elements(L, model), p, samples)
    return sample_onsets(L, samples, model, seed).le(drawn, axis=0).sum()
