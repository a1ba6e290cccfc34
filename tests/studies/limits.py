"""`extrapolate` on quantities that have no finite limit, and on those that have one.

python -m tests.studies.limits [FIRST LAST]

Runs 0 to 49 served to choose the priors. docs/calibration.md gives runs 50 to 99.

The first twelve rows are plain programs at the critical point, with 1,000 sweeps or 500 samples at
sizes up to 64, and errors from 20 bins. The last four are curves with noise. "Results" counts the
limits and the scaling dimensions; the other runs were refused. Pulls are the mean and the width.
"Halved" has half the true errors.

    Data                          Results  Pulls        Median error  Halved: results  pulls
    Ising: m                      0, 49    +0.03, 0.57  0.038         0, 48            +0.05, 0.79
    Ising: χ                      0, 49    +0.03, 0.61  0.17          0, 47            +0.02, 0.95
    Ising: C                      0, 49    +1.04, 0.30  0.23          0, 49            +0.93, 0.37
    Ising: e                      46, 0    −0.38, 0.57  0.033         40, 0            −0.45, 0.77
    Q = 3: m                      0, 49    +0.07, 0.58  0.054         0, 48            +0.06, 0.69
    Q = 3: χ                      0, 47    +0.33, 0.74  0.25          0, 44            +0.36, 1.05
    Q = 3: C                      0, 50    +0.16, 0.54  0.33          0, 48            +0.20, 0.82
    Cubic Ising: m                0, 50    +0.22, 0.46  0.11          0, 49            +0.25, 0.62
    Cubic Ising: χ                0, 50    +0.62, 0.49  0.15          0, 50            +0.66, 0.78
    Cubic Ising: C                0, 49    +0.62, 0.32  0.3           0, 49            +0.54, 0.41
    Site, torus: largest cluster  0, 50    −0.07, 0.38  0.023         0, 47            −0.16, 0.49
    Site, open: largest cluster   0, 49    −0.58, 0.50  0.057         0, 44            −0.73, 0.73
    T_c(L) ± 0.003                50, 0    0.00, 0.22   0.046         48, 0            +0.02, 0.39
    T_c(L) ± 0.0003               50, 0    −0.03, 0.23  0.011         50, 0            +0.05, 0.40
    p_c(L) ± 0.001                50, 0    −0.05, 0.30  0.017         50, 0            −0.13, 0.54
    1/ln²L ± 0.0003               50, 0    +0.22, 0.40  0.02          49, 0            +0.46, 0.78
"""

import math
import sys
import zlib
from functools import cache

import numpy as np
import pandas as pd

from fktheory import InputError, verify
from fktheory.output.formats import render_markdown
from fktheory.output.table import Table
from tests.oracles.plain_moments import list_bonds, sample_largest_cluster, sample_spins

from . import pools

RUNS, SAMPLES, BINS, WARM_UP = 100, 1000, 20, 100
SIZES, ISING_T_C = (8, 12, 16, 24, 32, 48), 2 / math.log(1 + math.sqrt(2))
# {name: (dimension, whether periodic, Q, the critical T or p, sizes, {quantity: exponent})}
MODELS = {
    "Ising": (
        2,
        True,
        2,
        ISING_T_C,
        (8, 16, 32, 64),
        {"m": -1 / 8, "chi": 7 / 4, "C": 0, "e": None},
    ),
    "Q = 3": (
        2,
        True,
        3,
        1 / math.log(1 + 3**0.5),
        SIZES,
        {"m": -2 / 15, "chi": 26 / 15, "C": 0.4},
    ),
    "Cubic Ising": (
        3,
        True,
        2,
        4.511523,
        (4, 6, 8, 12, 16),
        {"m": -0.5181, "chi": 1.9637, "C": 0.1748},
    ),
    "Site, torus": (2, True, 1, pools.SQUARE_SITE, (8, 16, 32, 64), {"largest": -5 / 48}),
    "Site, open": (2, False, 1, pools.SQUARE_SITE, (8, 16, 32, 64), {"largest": -5 / 48}),
}


@cache
def load_bins(name, L):
    """Return means [run, bin, moment] of the order parameter, the energy and their squares."""
    dimension, periodic, Q, critical, *_ = MODELS[name]
    seed = zlib.crc32(f"{name} {L}".encode())
    if not (path := pools.POOL_DIRECTORY / f"moment-bins-{seed}.npy").exists():
        bonds, rng = list_bonds(L, dimension, periodic), np.random.default_rng(seed)
        if Q == 1:
            x = y = sample_largest_cluster(bonds, critical, RUNS * SAMPLES // 2, rng)
        else:
            y, x = sample_spins(bonds, Q, critical, WARM_UP + RUNS * SAMPLES, rng)[:, WARM_UP:]
        pools.POOL_DIRECTORY.mkdir(parents=True, exist_ok=True)
        np.save(path, np.stack([x, x * x, y, y * y], -1).reshape(RUNS, BINS, -1, 4).mean(axis=2))
    return np.load(path)


def measure_quantity(name, quantity, run):
    """Return a table of `quantity` against L, with jackknife errors."""
    dimension, periodic, _, T, sizes, _ = MODELS[name]
    rows = []
    for L in sizes:
        bins = load_bins(name, L)[run].reshape(-1, 4)
        x, x2, y, y2 = np.vstack([bins.mean(0), (bins.sum(0) - bins) / (len(bins) - 1)]).T
        responses = {
            "chi": L**dimension * (x2 - x * x) / T,
            "C": L**dimension * (y2 - y * y) / T**2,
        }
        value, *replicas = (responses | {"e": y}).get(quantity, x)
        rows.append((L, value, np.std(replicas) * (len(bins) - 1) ** 0.5))
    frame = pd.DataFrame(rows, columns=["L", "y", "error"])
    return frame if periodic else frame.assign(boundary="open")


def draw_sequence(function, sizes, error, run):
    """Return a table of `function` of L, with normal noise."""
    values = np.random.default_rng(run).normal(function(np.array(sizes, float)), error)
    return pd.DataFrame({"L": sizes, "y": values, "error": error})


def compute_peak_temperature(L):
    """Return about the T of the peak in the Ising specific heat (Ferdinand and Fisher)."""
    return ISING_T_C * (1 + 0.3603 / L - 0.05 / L**2)


# {name: (a function from the run to a table, the limit, the exponent)}
CASES = {
    f"{name}: {quantity}": (
        lambda run, key=(name, quantity): measure_quantity(*key, run),
        -math.sqrt(2) if exponent is None else None,
        exponent,
    )
    for name, model in MODELS.items()
    for quantity, exponent in model[-1].items()
} | {
    name: (lambda run, arguments=arguments: draw_sequence(*arguments, run), limit, None)
    for name, limit, *arguments in [
        ("T_c(L) ± 0.003", ISING_T_C, compute_peak_temperature, (8, 16, 32, 64), 3e-3),
        ("T_c(L) ± 0.0003", ISING_T_C, compute_peak_temperature, SIZES, 3e-4),
        ("p_c(L) ± 0.001", 0.5927, lambda L: 0.5927 - 0.3 * L**-0.75, (8, 16, 32, 64, 128), 1e-3),
        (
            "1/ln²L ± 0.0003",
            0.8929,
            lambda L: 0.8929 + 1.9 / np.log(4 * L) ** 2,
            (8, 16, 32, 64, 128),
            3e-4,
        ),
    ]
}


def extrapolate_table(frame):
    """Return the row of `extrapolate` for the column y, or an empty one if it is refused."""
    try:
        return verify.extrapolate(frame, columns={"y": "quantity"}).to_frame().iloc[0].dropna()
    except InputError:
        return {}


def iter_rows(runs, cases=CASES, error_factors=(1, 0.5)):
    for case in cases:
        draw, limit, exponent = CASES[case]
        keys = ("value", "error") if limit else ("scaling_dimension", "scaling_dimension_error")
        row = {"Data": case}
        for factor in error_factors:
            frames = (frame.assign(error=frame.error * factor) for frame in map(draw, runs))
            results = list(map(extrapolate_table, frames))
            values, errors = np.reshape([r[list(keys)] for r in results if keys[0] in r], (-1, 2)).T
            pulls = ((values - (limit or exponent)) / errors).astype(float)
            counts = [sum(key in r for r in results) for key in ("value", "scaling_dimension")]
            suffix = "" if factor == 1 else ", halved"
            row[f"Limits, exponents{suffix}"] = "{}, {}".format(*counts)
            row[f"Pulls{suffix}"] = f"{pulls.mean():+.2f}, {pulls.std():.2f}"
            row.setdefault("Median error", f"{np.median(errors):.2g}")
        yield row


if __name__ == "__main__":
    runs = range(*map(int, sys.argv[1:] or (RUNS // 2, RUNS)))
    print(render_markdown(Table(list(iter_rows(runs)))))
