"""Replicas of scans and raw series, from tests/oracles/plain_series.c.

python -m tests.studies.series_pools    makes them all, under runs/, and resumes
"""

import ctypes
import math
import subprocess
import tempfile
import zlib
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from .pools import POOL_DIRECTORY

ISING, CUBIC, POTTS = 2 / math.log(1 + 2**0.5), 4.511523, 1 / math.log(1 + 3**0.5)
WARM_UP, BINS = 200, 20


class SeriesPool(NamedTuple):
    """Each replica is a run of `samples` at each size and T. Q = 0 is XY, and Q = 1 percolation."""

    Q: int
    dimension: int
    critical_point: float
    sizes: tuple[int, ...]
    scan: tuple[float, ...]
    samples: int
    replicas: int = 100


def build_scan(first, last, count):
    return tuple(np.linspace(first, last, count).round(5).tolist())


SERIES_POOLS = {
    "XY": SeriesPool(0, 2, 0.8929, (8, 16, 32), build_scan(0.8, 1.2, 9), 1500, 60),
    "Potts 10": SeriesPool(10, 2, 0.70123, (8, 12, 16, 24), build_scan(0.685, 0.72, 8), 4000, 60),
    "Ising": SeriesPool(2, 2, ISING, (8, 16, 32), build_scan(2.1, 2.5, 9), 2000),
    "site": SeriesPool(1, 2, 0.59274605, (16, 32, 64), build_scan(0.55, 0.63, 9), 800),
    "cubic Ising": SeriesPool(2, 3, CUBIC, (4, 6, 8, 12), build_scan(4.3, 4.78, 7), 1500),
    "Potts 3": SeriesPool(3, 2, POTTS, (8, 16, 32), build_scan(0.97, 1.042, 7), 3000),
    "Potts 4": SeriesPool(4, 2, 0.910239, (8, 12, 16, 24), build_scan(0.87, 0.96, 10), 6000, 80),
    "Ising, coarse": SeriesPool(2, 2, ISING, (8, 16, 32), build_scan(1.7, 2.9, 7), 1000),
    "Ising series": SeriesPool(2, 2, ISING, (8, 16, 32), (2.29,), 6000),
    "Ising, long series": SeriesPool(2, 2, ISING, (8, 16, 32, 64), (2.27,), 100_000, 3),
}


@cache
def load_library():
    source = Path(__file__).parents[1] / "oracles" / "plain_series.c"
    with tempfile.TemporaryDirectory() as directory:
        path = f"{directory}/plain_series.so"
        subprocess.run(
            ["gcc", "-O3", "-march=native", "-shared", "-fPIC", source, "-o", path, "-lm"],
            check=True,
        )
        return ctypes.CDLL(path)


def simulate_run(pool, L, T, seed):
    """Return [sample, column] of one run, after its warm-up."""
    out = np.empty((WARM_UP + pool.samples, 3 if pool.Q == 1 else 2), np.float32)
    tail = len(out), ctypes.c_uint64(seed), ctypes.c_void_p(out.ctypes.data)
    if pool.Q < 2:
        function = load_library().sample_sites if pool.Q else load_library().sample_xy
        function(L, ctypes.c_double(T), *tail)
        return out[WARM_UP:]
    p = -math.expm1(-(2 if pool.Q == 2 else 1) / T)
    load_library().sample_potts(L, pool.dimension, pool.Q, ctypes.c_double(p), *tail)
    out[:, 0] = pool.dimension - 2 * out[:, 0] if pool.Q == 2 else -out[:, 0]
    return out[WARM_UP:]


def load_replica(name, replica):
    """Return [size, T, sample, column]."""
    pool, path = SERIES_POOLS[name], POOL_DIRECTORY / "series" / f"{name}-{replica}.npy"
    if not path.exists():
        rng = np.random.default_rng([zlib.crc32(name.encode()), replica])
        runs = [
            [simulate_run(pool, L, T, int(rng.integers(2**63))) for T in pool.scan]
            for L in pool.sizes
        ]
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, runs)
    return np.load(path).astype(float)


def compute_observables(pool, L, T, run):
    """Return {name: [leave-one-bin-out values]}."""
    N, (a, b, *spans) = L**pool.dimension, run.T
    bins = np.reshape([a, a**2, b, b**2, b**4, *spans], (-1, BINS, len(a) // BINS)).mean(axis=2)
    e, e2, m, m2, m4, *spans = (bins.sum(axis=1, keepdims=True) - bins) / (BINS - 1)
    if pool.Q == 1:
        return {"largest_cluster": e, "mean_cluster_size": m, "span_v": spans[0]}
    return {
        "magnetization": m,
        "m2": m2,
        "m4": m4,
        "specific_heat": N * (e2 - e**2) / T**2,
        "susceptibility": N * (m2 - m**2) / T,
        "binder": 1 - m4 / (3 * m2**2),
    }


def build_scan_frame(name, replica, observables, offset=0.0):
    """Return one row for each size and T, with `observables` and their jackknife errors.

    The spins' m is replaced by `offset` + (1 − `offset`) m.
    """
    pool, rows = SERIES_POOLS[name], []
    for L, runs in zip(pool.sizes, load_replica(name, replica), strict=True):
        for T, run in zip(pool.scan, runs, strict=True):
            rows.append(row := {"L": L, "p" if pool.Q == 1 else "T": T})
            run[:, 1] += offset * (1 - run[:, 1])
            values = compute_observables(pool, L, T, run)
            for key in observables:
                row[key], row[f"{key}_err"] = (
                    values[key].mean(),
                    values[key].std() * (BINS - 1) ** 0.5,
                )
    return pd.DataFrame(rows)


if __name__ == "__main__":
    for name, pool in SERIES_POOLS.items():
        for replica in range(pool.replicas):
            load_replica(name, replica)
        print(name, flush=True)
