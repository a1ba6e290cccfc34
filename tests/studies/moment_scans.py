"""Temperature scans of tests/oracles/plain_moments.c, and the tables that a user makes of them."""

import subprocess
import zlib
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from . import pools

BIN_COUNT = 20
GRIDS = {
    "wide": (1.0, 1.3, 1.6, 1.9, 2.1, 2.3, 2.5, 2.8, 3.1, 3.5),
    "narrow": (2.1, 2.2, 2.3, 2.4, 2.5),
    "fine": tuple(round(1.6 + 0.1 * n, 1) for n in range(16)),
    "cold": (0.5, 0.75, 1.0, 1.3, 1.6, 1.9, 2.3, 2.8),
    "potts": (0.7, 0.8, 0.9, 1.0, 1.1, 1.2, 1.4),
}
SIZES = 4, 6, 8, 12, 16, 32


class Scan(NamedTuple):
    """`start` is "cold" or "hot" at each T, or "heated" or "cooled" from one T to the next."""

    size: int = 8
    sweeps: int = 10_000
    algorithm: str = "random"
    start: str = "cold"
    grid: str = "wide"
    bug: str = "none"
    warm_up: int = 1000
    index: int = 0

    @property
    def Q(self):
        return 3 if self.grid == "potts" else 2

    @property
    def temperatures(self):
        return GRIDS[self.grid][:: -1 if self.start == "cooled" else 1]


def load_bins(scan, bin_count=BIN_COUNT):
    """Return means[T, bin, column] of `scan`, which is simulated unless it is stored."""
    path = pools.POOL_DIRECTORY / "moments" / f"{'-'.join(map(str, (*scan, bin_count)))}.npy"
    if not path.exists():
        start = scan.start if scan.start in ("cold", "hot") else "annealed"
        arguments = scan.bug, scan.algorithm, start, scan.Q, scan.size, scan.sweeps, scan.warm_up
        arguments += bin_count, zlib.crc32(path.stem.encode()), *scan.temperatures
        program = pools.compile_program("plain_moments")
        output = subprocess.check_output([program, *map(str, arguments)])
        path.parent.mkdir(exist_ok=True)
        np.save(path, np.frombuffer(output).reshape(-1, bin_count, 7))
    return np.load(path)


def list_correct_scans(indices):
    """Return a correct scan of each size for each of `indices`, with random settings."""
    scans = []
    for index, size in product(indices, SIZES):
        rng = np.random.default_rng([index, size])
        sweeps = rng.choice([500, 1000, 3000, 10_000, 10_000, 50_000][: 6 if size < 8 else 5])
        algorithm = rng.choice(["random", "sequential", "wolff"])
        start = rng.choice(["cold", "heated", "cooled", "hot"][: 4 if size <= 8 else 3])
        grid = rng.choice(["wide", "narrow", "fine", "potts"], p=[0.4, 0.25, 0.25, 0.1])
        warm_up = max(int(sweeps) // 10, 500 if start == "hot" else 200)
        fields = map(str, (algorithm, start, grid))
        scans.append(Scan(size, int(sweeps), *fields, "none", warm_up, index))
    return scans


@np.errstate(invalid="ignore")
def _compute_columns(means, scan):
    e, e2, m, m2, m4 = np.moveaxis(means, -1, 0)[:5]
    T, N = np.array(scan.temperatures)[:, np.newaxis], scan.size**2
    responses = {"Cv": N * (e2 - e * e) / T**2, "chi": N * (m2 - m * m) / T}
    return {"E": e, "M": m, **responses, "U4": 1 - m4 / (3 * m2**2)}


def build_table(scan, error_bins=None):
    """Return the columns T, E, M, Cv, chi and U4, with jackknife errors from `error_bins` bins."""
    bins, count = load_bins(scan), error_bins or BIN_COUNT
    bins = bins.reshape(len(bins), count, -1, bins.shape[-1]).mean(axis=2)
    mean = bins.mean(axis=1, keepdims=True)
    replicas = _compute_columns((count * mean - bins) / (count - 1), scan)
    table = {"T": scan.temperatures}
    for name, values in _compute_columns(mean, scan).items():
        table[name] = values[:, 0].round(6)
        if error_bins:
            table[f"{name}_err"] = (replicas[name].std(axis=1) * (count - 1) ** 0.5).round(6)
    return pd.DataFrame(table).dropna(axis=1)


def list_faulty_scans(bug, indices):
    """Return a scan of 10,000 sweeps at L = 8 for each of `indices`, with `bug` in the program."""
    scans = []
    for index in indices:
        grid, start = (
            ("wide", "fine", "narrow")[index // 2 % 3],
            ("cold", "cooled")[index // 12 % 2],
        )
        scan = Scan(8, 10_000, "random", start, grid, bug, 1000, index)
        if bug == "no-warm-up":
            scan = scan._replace(start="hot", grid="cold" if index // 2 % 2 else "wide", warm_up=0)
        elif bug == "stuck":
            scan = scan._replace(start="hot", grid="cold", warm_up=200)
        elif bug == "all-at-once":
            scan = scan._replace(start=("hot", "cooled")[index // 12 % 2])
        elif bug == "halved" and index // 2 % 2:
            scan = scan._replace(algorithm="wolff")
        scans.append(scan)
    # Only some hot starts end in stripes.
    return [s for s in scans if bug != "stuck" or load_bins(s)[:3, :, 2].mean(axis=1).min() < 0.9]
