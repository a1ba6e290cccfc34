"""The pulls of the critical point and the exponents of `locate` (docs/calibration.md).

python -m tests.studies.exponents [SETS [CASE...]]

The priors were chosen on the first 50 replicas of each pool; the others are held out. For open
sites they were chosen on the first 100, so this study starts after those.

For 7 T from 1.7 to 2.9, the interpolation error makes the error of T_c 1.4 times as large, and with
halved errors 1.7 times. The pulls are then +0.64, 0.56 and +0.64, 0.84.

From m alone, 50 held-out scans give T_c with pulls of +0.03, 0.65 at Q = 2, +0.08, 0.74 at Q = 3
and +0.10, 0.73 at Q = 4, whose first 30 replicas were used for tuning. The largest pull is 2.3.

Ising series of 10⁵ sweeps at one T and L = 8 to 64 give, with `--Q 2`, errors of 4e-4 in T_c, 0.026
in ν and 0.017 in γ/ν.
For Ising series of 6,000 sweeps, the pulls of β/ν have a width of only 0.44. With halved errors,
the Ising scans give T_c with pulls of +0.07, 0.93, and without errors +0.07, 0.82.

The largest cluster of open sites, given as a `quantity`, has pulls of −0.04, 0.90 in 100 held-out
scans of three sizes, and at most 2.1 with two sizes. Those of the Ising |m| at two sizes with
halved errors are at most 2.4. A cumulant given that way has pulls of width 0.3 with two sizes.
"""

import sys
from collections import defaultdict

import numpy as np
import pandas as pd

from fktheory import InputError, verify
from fktheory.output.formats import render_markdown
from fktheory.output.table import Table

from .series_pools import SERIES_POOLS, build_scan_frame, load_replica

SPINS = "binder magnetization susceptibility specific_heat"
CLUSTERS, OPEN = "largest_cluster mean_cluster_size", {"Q": 1, "boundary": "open"}
# {case: (pool, columns or None for raw series, ν, options)}
CASES = {
    "Ising": ("Ising", SPINS, 1, {"Q": 2, "universal": False}),
    "Cubic Ising": ("cubic Ising", SPINS, 0.62997, {"Q": 2, "dimension": 3}),
    "Q = 3": ("Potts 3", SPINS, 5 / 6, {"Q": 3}),
    "Open sites": ("site", CLUSTERS, 4 / 3, OPEN),
    "Ising series": ("Ising series", None, 1, {"Q": 2}),
    "Ising, χ alone": ("Ising", "susceptibility", 1, {"Q": 2}),
    "Ising, m alone": ("Ising", "magnetization", 1, {"Q": 2}),
    "Q = 3, m alone": ("Potts 3", "magnetization", 5 / 6, {"Q": 3}),
    "Q = 4, m alone": ("Potts 4", "magnetization", 2 / 3, {"Q": 4}),
    "Ising, C alone": ("Ising", "specific_heat", 1, {"Q": 2}),
    "Ising, m² and m⁴": ("Ising", "m2 m4", 1, {"Q": 2, "universal": False}),
    "Ising, no errors": ("Ising", "binder", 1, {}),
    "Ising, halved errors": ("Ising", "binder", 1, {}),
    "XY": ("XY", "binder", np.nan, {}),
    "Q = 10": ("Potts 10", "binder", np.nan, {}),
}


def build_series_frame(name, replica):
    """Return the raw series of every size and T, with one row for each sample."""
    pool = SERIES_POOLS[name]
    return pd.concat(
        pd.DataFrame({"L": L, "T": T, "energy": run[:, 0], "magnetization": run[:, 1]})
        for L, runs in zip(pool.sizes, load_replica(name, replica), strict=True)
        for T, run in zip(pool.scan, runs, strict=True)
    )


def locate_replica(case, replica):
    name, columns, _, options = CASES[case]
    if columns is None:
        return verify.locate(build_series_frame(name, replica), **options)
    frame = build_scan_frame(name, replica, columns.split())
    if case.endswith("no errors"):
        del frame["binder_err"]
    if case.endswith("halved errors"):
        frame["binder_err"] /= 2
    return verify.locate(frame, **options)


def iter_pulls(case, replica):
    """Yield the name, pull and error of each number that `locate` gives for `replica`."""
    try:
        result = locate_replica(case, replica)
        value, error = result.T_c or result.value, result.T_c_error or result.error
    except InputError:
        return
    name, _, nu, _ = CASES[case]
    yield "Critical point", (value - SERIES_POOLS[name].critical_point) / error, error
    if result.nu:
        yield "ν", (result.nu - nu) / result.nu_error, result.nu_error
    for row in result.exponents:
        yield row["exponent"], (row["value"] - row["exact"]) / row["error"], row["error"]


def summarize_case(case, replicas):
    """Return the mean and width of the pulls, the median error, and the number of answers."""
    results, row = defaultdict(list), {"Data": case}
    for replica in replicas:
        for name, *numbers in iter_pulls(case, replica):
            results[name].append(numbers)
    for name, numbers in results.items():
        pulls, errors = np.transpose(numbers)
        row[name] = f"{pulls.mean():+.2f}, {pulls.std():.2f}, {np.median(errors):.2g}, {len(pulls)}"
    return row


if __name__ == "__main__":
    sets = int(sys.argv[1]) if sys.argv[1:] else 100
    counts = {
        case: min(sets, SERIES_POOLS[CASES[case][0]].replicas) for case in sys.argv[2:] or CASES
    }
    starts = {case: 100 * (case == "Open sites") for case in counts}
    rows = [summarize_case(c, range(starts[c], starts[c] + n)) for c, n in counts.items()]
    print(render_markdown(Table(rows)))
