"""`locate` on the largest population, and on energies in a wrong unit (docs/calibration.md).

python -m tests.studies.conventions [SETS]

The thresholds were chosen on the first 10 replicas of each pool, and this study starts at 50.
"""

import sys
from collections import Counter
from functools import partial

import numpy as np
import pandas as pd

from fktheory import InputError, verify
from fktheory.output.formats import render_markdown
from fktheory.output.table import Table

from .series_pools import SERIES_POOLS, build_scan_frame, load_replica

FIRST_REPLICA = 50
CODES = "largest-population", "possible-population", "unverified-energy-unit"
BETA_OVER_NU = {"Ising": 1 / 8, "Ising series": 1 / 8, "Potts 3": 2 / 15, "cubic Ising": 0.51815}


def build_means(name, replica, columns, shifted="", max_T=np.inf):
    """Return a scan of `columns`, of which `shifted` is that of (1 + (Q − 1) m)/Q."""
    frame = build_scan_frame(name, replica, columns.split())
    if shifted:
        other = build_scan_frame(name, replica, [shifted], 1 / SERIES_POOLS[name].Q)
        frame = frame.assign(**other)
    return frame[frame["T"] <= max_T]


def build_series(name, replica, factor=1.0, offset=0.0, indices=(0,)):
    """Return raw series at the T of `indices`, with `factor` on E and m tending to `offset`."""
    pool, frames = SERIES_POOLS[name], []
    for L, runs in zip(pool.sizes, load_replica(name, replica), strict=True):
        for index in indices:
            energy, m = runs[index].T
            columns = {"E": factor * energy, "M": offset + (1 - offset) * m}
            frames.append(pd.DataFrame({"L": L, "T": pool.scan[index], **columns}))
    return pd.concat(frames)


def iter_cases():
    """Yield a description, the pool, the function that builds its data, and whether Q is given."""
    both, m = "binder magnetization", "magnetization"
    for name, max_T in ("Ising", 2.3), ("Potts 3", 1.01), ("cubic Ising", None):
        for has_Q in (True, False):
            yield "Means of max n_q", name, partial(build_means, columns=both, shifted=m), has_Q
        yield "The same, no cumulant", name, partial(build_means, columns=m, shifted=m), True
        if max_T:
            yield "Narrow scan of m", name, partial(build_means, columns=both, max_T=max_T), False
            yield "The same, no cumulant", name, partial(build_means, columns=m, max_T=max_T), True
            cumulant = partial(build_means, columns="binder", shifted="binder")
            yield "Cumulant of max n_q", name, cumulant, True
    yield "Series of max n_q", "Ising series", partial(build_series, offset=0.5), True
    for factor in (1, 0.5, 2):
        build = partial(build_series, factor=factor)
        yield f"{factor} E at one T", "Ising series", build, False
        yield f"{factor} E at two T", "Ising", partial(build, indices=[3, 4]), False


def summarize_case(description, name, build, has_Q, sets):
    """Return the mean, width, largest pull and median error, and counts of notices and refusals."""
    pool, estimates, counts = SERIES_POOLS[name], {"T_c": [], "β/ν": []}, Counter()
    options = {"dimension": pool.dimension} | ({"Q": pool.Q} if has_Q else {})
    for replica in range(FIRST_REPLICA, FIRST_REPLICA + sets):
        try:
            result = verify.locate(build(name, replica), **options)
        except InputError as error:
            counts[f"refused: {error.code}"] += 1
            continue
        if result.reason:
            counts[f"undecided: {result.reason.code}"] += 1
            continue
        counts.update(warning.code for warning in result.warnings if warning.code in CODES)
        estimates["T_c"].append((result.T_c - pool.critical_point, result.T_c_error))
        rows = (row for row in result.exponents if row["exponent"] == "beta/nu")
        estimates["β/ν"] += [(row["value"] - BETA_OVER_NU[name], row["error"]) for row in rows]
    row = {"Data": description, "Pool": name, "Q": has_Q}
    for key in filter(estimates.get, estimates):
        deviations, errors = np.transpose(estimates[key])
        pulls = deviations / errors
        row[key] = f"{pulls.mean():+.2f}, {pulls.std():.2f}, {abs(pulls).max():.1f}"
        row[key] += f", {np.median(errors):.2g}"
    return row | {"Counts": ", ".join(f"{count} {code}" for code, count in counts.items())}


if __name__ == "__main__":
    sets = int(sys.argv[1]) if sys.argv[1:] else 30
    print(render_markdown(Table([summarize_case(*case, sets) for case in iter_cases()])))
