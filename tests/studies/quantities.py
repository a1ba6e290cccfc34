"""The pulls of `locate` on quantities that are no wrapping probabilities (docs/calibration.md).

python -m tests.studies.quantities [SETS]

The priors were chosen on copy 0 of the plain runs, in the rows that are not marked as held out.

Mean and width of the pulls in 50 sets. Cumulants have 2,000 Swendsen-Wang sweeps (4,000 at Q = 3)
at L = 8, 16 and 32, and spanning has 2,000 samples, unless stated. The pools were shortened: to
60,000 runs of spanning, and to 50 independent sets in the narrow Ising scan, 20 in the wide one
and 10 in the last two rows. "Ratio" is the median error over version 0.3.0's, in 30 sets.

    Data                                       Critical point  ν            Error    None  Ratio
    Ising, narrow: 6 T, 2.22 to 2.32           0.00, 0.92      −0.41, 0.95  0.0096   2     1.01
    Ising, wide: 9 T, 1.63 to 3.23             +0.46, 0.50     +0.01, 0.31  0.024    0     1.43
    Ising, narrow, with --critical-value       +0.05, 1.00     −0.57, 1.10  0.0037   0     1.01
    Ising, narrow, with its errors halved      +0.08, 1.21     −0.69, 1.17  0.009    5     1.03
    Cubic sites, L = 8 to 24, narrow           +0.33, 0.74     +0.59, 0.48  0.0011   0     1.00
    Cubic, wide: 13 p from 0.2 to 0.44         +0.32, 0.71     +0.18, 0.37  0.002    0     1.58
    Cubic, narrow, span_h with --no-universal  +0.40, 0.77     +0.93, 0.34  0.00086  0     1.00
    Cubic, narrow, with --Q 1                  +0.25, 0.85     +0.61, 0.45  0.001    0     1.00
    Held out: cubic, L = 6 to 16, 10⁴ samples  +0.05, 0.72     +0.50, 0.52  0.0014   1     1.01
    Held out: cubic, convolved at 41 p         +0.44, 0.91     +0.23, 0.86  0.0012   0     1.03
    Held out: cubic Ising, 9 T, L = 4 to 12    +0.36, 0.81     +0.28, 0.72  0.019    0     1.24
    Held out: Q = 3, 7 T, 0.97 to 1.03         −0.35, 0.80     −0.06, 0.63  0.0023   0     1.03

The two coarse scans pay for their interpolation error, without which Ising scans in steps of 0.2
have pulls of +0.98, 0.89.
"""

import sys
from itertools import product

import numpy as np
import pandas as pd

from fktheory import InputError, verify
from fktheory.output.formats import render_markdown
from fktheory.output.table import Table
from tests.verify.scaling.onset_pools import OnsetPool

from .graph_pools import SCANS, SPINS, THRESHOLDS, load_spanning_histograms, load_spin_batches

# At the critical point of the square Ising torus: Salas and Sokal (cond-mat/9904038).
BINDER = 1 - 1.1679229 / 3
CUBIC = THRESHOLDS["cubic", "site"]
COPY = 1


def estimate_binder(batches):
    """Return 1 − ⟨m⁴⟩/(3⟨m²⟩²) of `batches`, and its jackknife error."""
    leave_one_out = (batches.sum(axis=0) - batches) / (len(batches) - 1)
    value, jackknife_values = (
        1 - moments[..., 1] / (3 * moments[..., 0] ** 2)
        for moments in (batches.mean(0), leave_one_out)
    )
    return value, jackknife_values.std() * (len(batches) - 1) ** 0.5


def make_binder_generator(name, scan, batches, understated=1.0):
    """Return a function from a seed to a scan, of disjoint batches while the pool lasts."""

    def draw(seed):
        rows, rng = [], np.random.default_rng(seed)
        for L, T in product(SPINS[name][4], SCANS[name, scan]):
            pool = load_spin_batches(name, L, T, COPY)
            selected = pool[seed * batches : (seed + 1) * batches]
            selected = selected if len(selected) == batches else rng.choice(pool, batches)
            rows.append((L, round(T, 6), *np.divide(estimate_binder(selected), (1, understated))))
        return pd.DataFrame(rows, columns=["L", "T", "U", "error"])

    return draw


def make_spanning_generator(sizes, p, samples, layout="independent"):
    def draw(seed):
        frames, rng = [], np.random.default_rng(seed)
        for L in sizes:
            pool = OnsetPool(
                L, {"R_h": load_spanning_histograms("cubic", "site", L, copy=COPY)["span_h"]}
            )
            if layout == "convolved":
                frames.append(pool.draw_with_errors(p, samples, rng))
                continue
            frame = pool.draw_independent(p, samples, rng).drop(columns="samples")
            if layout == "counts":
                frames.append(frame.rename(columns={"R_h": "span_h"}).assign(samples=samples))
                continue
            frame["R_h"] /= samples
            frames.append(frame.assign(error=np.sqrt(frame.R_h * (1 - frame.R_h) / samples)))
        return pd.concat(frames).rename(columns={"R_h": "U"})

    return draw


NARROW, WIDE = np.linspace(0.29, 0.33, 9).round(4), np.linspace(0.2, 0.44, 13).round(4)
ISING, CUBIC_ISING, POTTS = (SPINS[name][3] for name in ("Ising", "cubic Ising", "Potts 3"))
# {name: (a function from the seed to a data set, the critical point, ν, options)}
CASES = {
    "Ising Binder, narrow: 6 T from 2.22 to 2.32": (
        make_binder_generator("Ising", "narrow", 20),
        ISING,
        1,
        {},
    ),
    "Ising Binder, wide: 9 T from 1.63 to 3.23": (
        make_binder_generator("Ising", "wide", 20),
        ISING,
        1,
        {},
    ),
    "Ising Binder, narrow, with `--critical-value`": (
        make_binder_generator("Ising", "narrow", 20),
        ISING,
        1,
        {"critical_value": BINDER},
    ),
    "Ising Binder, narrow, with its errors halved": (
        make_binder_generator("Ising", "narrow", 20, understated=2),
        ISING,
        1,
        {},
    ),
    "Cubic site spanning, L = 8 to 24, narrow: 9 p from 0.29 to 0.33": (
        make_spanning_generator((8, 12, 16, 24), NARROW, 2000),
        CUBIC,
        0.8762,
        {},
    ),
    "Cubic, wide: 13 p from 0.2 to 0.44": (
        make_spanning_generator((8, 12, 16, 24), WIDE, 2000),
        CUBIC,
        0.8762,
        {},
    ),
    "Cubic, narrow, as counts of `span_h` with `--no-universal`": (
        make_spanning_generator((8, 12, 16, 24), NARROW, 2000, "counts"),
        CUBIC,
        0.8762,
        {"columns": {}, "universal": False},
    ),
    "Cubic, narrow, with `--Q 1`, which wrongly assumes two dimensions": (
        make_spanning_generator((8, 12, 16, 24), NARROW, 2000, "counts"),
        CUBIC,
        0.8762,
        {"columns": {}, "Q": 1},
    ),
    "Held out: cubic, narrow, L = 6, 8, 12, 16 and 10⁴ samples": (
        make_spanning_generator((6, 8, 12, 16), NARROW, 10_000),
        CUBIC,
        0.8762,
        {},
    ),
    "Held out: cubic spanning convolved at 41 p, L = 8, 16, 24": (
        make_spanning_generator(
            (8, 16, 24), np.linspace(0.28, 0.34, 41).round(5), 5000, "convolved"
        ),
        CUBIC,
        0.8762,
        {},
    ),
    "Held out: cubic Ising Binder, 9 T from 4 to 5.2, L = 4 to 12": (
        make_binder_generator("cubic Ising", "wide", 20),
        CUBIC_ISING,
        0.63,
        {},
    ),
    "Held out: Potts Binder at Q = 3, 7 T from 0.97 to 1.03": (
        make_binder_generator("Potts 3", "narrow", 40),
        POTTS,
        5 / 6,
        {},
    ),
}


def compute_pulls(case, sets):
    """Return [replica]: the pulls of the critical point and of ν, and the error. NaN if refused."""
    draw, truth, nu, options = CASES[case]
    pulls = np.full((sets, 3), np.nan)
    for seed in range(sets):
        try:
            result = verify.locate(draw(seed), **{"columns": {"U": "quantity"}} | options)
            value, error = (
                (result.T_c, result.T_c_error) if result.T_c else (result.value, result.error)
            )
        except InputError:
            continue
        pulls[seed] = (
            (value - truth) / error,
            result.nu_error and (result.nu - nu) / result.nu_error,
            error,
        )
    return pulls


def format_pulls(pulls):
    return f"{np.nanmean(pulls):+.2f}, {np.nanstd(pulls):.2f}"


def iter_rows(sets, cases=CASES):
    for case in cases:
        point, nu, errors = compute_pulls(case, sets).T
        yield {
            "Data": case,
            "Critical point": format_pulls(point),
            "ν": format_pulls(nu),
            "Median error": f"{np.nanmedian(errors):.2g}",
            "No answer": int(np.isnan(point).sum()),
        }


if __name__ == "__main__":
    print(render_markdown(Table(list(iter_rows(int(sys.argv[1]) if sys.argv[1:] else 100)))))
