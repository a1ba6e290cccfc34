"""The continuum Binder cumulant: its table, and its error against finer grids and our sampler.

python -m tests.studies.binder table      the table of docs/results.md
python -m tests.studies.binder grids      about two minutes
python -m tests.studies.binder sampler    about a minute
python -m tests.studies.binder locate     about two minutes, with the pool of series_pools

`locate` has 100 scans of 9 T from 2.1 to 2.5, with 2,000 sweeps at L = 8, 16 and 32:

    Fit                                     Pulls of T_c  Median error
    --Q 2, which takes the universal value  +0.05, 0.96   0.0038
    Crossings alone                         +0.21, 0.95   0.0095
    --Q 2 at L = 32 alone                   +0.03, 0.65   0.0061
    --Q 2 at L = 8 alone                    +0.13, 0.14   0.070
"""

import math
import sys
from collections import defaultdict
from contextlib import suppress

import numpy as np
from flint import acb

import fktheory as fk
from fktheory import verify
from fktheory.homology import ModularMatrix
from fktheory.numeric.binder import extrapolate_binder
from fktheory.output.decimals import format_with_error
from fktheory.output.result import to_table
from fktheory.precision import working_precision

from .series_pools import ISING, build_scan_frame

# They include the most elongated and most skewed cells that the grids have.
TORI = (
    *(0.25 + 1.05j, 0.5 + 1.4j, 1.39j, 0.13 + 1.41j, 0.5 + 2.1j, 0.5 + 2.8j, 0.31 + 3.3j),
    *(0.5 + 4j, 4.2j, 0.2 + 5.6j, 0.5 + 8.4j, 0.4 + 11.2j, 0.5 + 16j),
)
# Width, height and twist, in units of the size.
SHAPES = {"2i": (1, 2, 0), "(1+i)/3": (3, 1, 1)}


def print_table():
    for ratio in ("1", "3/2", "2", "3", "4", "8", "16"):
        rows = fk.table(2, [f"{ratio}*i", f"1/2+{ratio}*i"], "binder", digits=8)
        print(f"| {ratio} | {rows['value'][0]} | {rows['value'][1]} |", flush=True)


def compare_grids():
    """Print the error at the default and coarse resolutions, and the distance from finer grids."""
    for tau in TORI:
        default = min(20, math.isqrt(1200 // math.ceil(tau.imag / 1.4 - 1e-9)))
        with working_precision(192):
            fine, *results = (
                extrapolate_binder(acb(tau), ModularMatrix(1, 0, 0, 1), resolution)
                for resolution in (round(1.2 * default), None, 8, 6)
            )
        print(
            tau, *(f"{error:.1e} {(value - fine.value) / error:+.2f}" for value, error in results)
        )


def extrapolate_sampled_binder(tau, sizes, sweeps, seed=2001):
    """Return the limit of the sampled cumulant at `sizes` and its error, from a fit in L^(−7/4)."""
    estimates = []
    for size in sizes:
        lattice = verify.Lattice(*(size * side for side in SHAPES[tau]))
        run = verify.sample(lattice, 2, sweeps, rng=seed + size, moments=True)
        estimates.append(run.estimate("binder")[:2])
    values, errors = np.transpose(estimates)
    fit, covariance = np.polyfit(np.power(sizes, -1.75), values, 1, w=1 / errors, cov="unscaled")
    return fit[1], covariance[1, 1] ** 0.5


def compare_sampler():
    for tau in SHAPES:
        value, error = extrapolate_sampled_binder(tau, (8, 12, 16, 24), 10**6)
        expected = fk.binder_cumulant(tau).value
        print(tau, expected, format_with_error(value, error), f"{(value - expected) / error:+.1f}σ")


def compare_methods(pool="Ising", count=100):
    """Print the pulls and errors of `locate` on plain scans: by default, and by crossings alone."""
    estimates = defaultdict(list)
    for replica in range(int(count)):
        frame = build_scan_frame(pool, replica, ["binder"])
        result = verify.locate(frame, "binder", Q=2)
        if not result.reason:
            estimates["default"].append((result.T_c, result.T_c_error))
        for fit in to_table(result).metadata["fits"]:
            estimates[fit["method"]].append((fit["T"], fit["T_error"]))
        for size in (8, 32):
            with suppress(fk.InputError):
                result = verify.locate(frame[size == frame.L], "binder", Q=2)
                estimates[f"L = {size}"].append((result.T_c, result.T_c_error))
    for name, pairs in estimates.items():
        values, errors = np.transpose(pairs)
        pulls = (values - ISING) / errors
        print(
            f"{name}: {len(pulls)} pulls, {pulls.mean():+.2f}, {pulls.std():.2f}", np.median(errors)
        )


if __name__ == "__main__":
    studies = {"table": print_table, "grids": compare_grids, "sampler": compare_sampler}
    (studies | {"locate": compare_methods})[sys.argv[1]](*sys.argv[2:])
