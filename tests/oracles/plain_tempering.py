"""Replica exchange for the Ising model on a square torus, with H = -sum s s'."""

import numba
import numpy as np


@numba.njit
def _sweep(spins, T):
    L = len(spins)
    for _ in range(L * L):
        y, x = np.random.randint(L), np.random.randint(L)
        field = spins[y - 1, x] + spins[(y + 1) % L, x] + spins[y, x - 1] + spins[y, (x + 1) % L]
        if np.random.random() < np.exp(-2 * spins[y, x] * field / T):
            spins[y, x] = -spins[y, x]


@numba.njit
def _compute_energy(spins):
    L, total = len(spins), 0
    for y in range(L):
        for x in range(L):
            total -= spins[y, x] * (spins[y - 1, x] + spins[y, x - 1])
    return total


@numba.njit
def run_replica_exchange(L, temperatures, stored, swaps_per_spin, seed, between=10, warmup=100):
    """spins[temperature, time], stored before each round of swaps, `between` sweeps apart.

    The planted bug, `swaps_per_spin`, decides a swap by the energy per spin and not the total.
    """
    np.random.seed(seed)
    replicas = np.ones((len(temperatures), L, L), np.int8)
    history = np.zeros((len(temperatures), warmup + stored, L, L), np.int8)
    for time in range(warmup + stored):
        for n, T in enumerate(temperatures):
            for _ in range(between):
                _sweep(replicas[n], T)
        history[:, time] = replicas
        for n in range(time % 2, len(temperatures) - 1, 2):
            gain = (_compute_energy(replicas[n]) - _compute_energy(replicas[n + 1])) / L ** (
                2 * swaps_per_spin
            )
            if np.random.random() < np.exp(gain * (1 / temperatures[n] - 1 / temperatures[n + 1])):
                replicas[n], replicas[n + 1] = replicas[n + 1].copy(), replicas[n].copy()
    return history[:, warmup:]
