"""The coverage of `extrapolate` on sampled probabilities whose Q is not stated.

python -m tests.studies.unstated_q

The tables give only the width and the height, so a rhombus passes for a square. Each observable is
extrapolated from a table of its own, and from one with all the others. Runs are stored under runs/.
An entry is the RMS pull, the fraction of results within 2σ, the refusals, and the median error.

    Q    Alone                  Together
    1    0.36, 100%, 0, 0.0028  0.38, 100%, 0, 0.0027
    2    0.52, 100%, 0, 0.0047  0.53, 100%, 0, 0.0039
    3    0.63, 98%, 1, 0.016    0.89, 95%, 1, 0.0056
    3.6  0.28, 100%, 1, 0.025   0.28, 100%, 1, 0.025
    4    0.83, 100%, 0, 0.026   0.83, 100%, 0, 0.026
"""

import numpy as np
import pandas as pd

import fktheory as fk
from fktheory import InputError, verify
from fktheory.output.formats import render_markdown
from fktheory.output.table import Table

from . import pools

SIZES, SWEEPS = (4, 6, 8, 12, 16, 24, 32), (20_000, 300_000)
SIZE_RANGES = (4, 16), (8, 32)
EVENTS = {"torus": ("trivial", "cross", "1,0", "1,1", "R_h"), "cylinder": ("span_v", "R_h")}
# (lattice, height/width, boundary)
SHAPES = (
    ("square", 1, "torus"),
    ("square", 2, "torus"),
    ("honeycomb", 1, "torus"),
    ("triangular", 1, "torus"),
    ("square", 0.5, "cylinder"),
)


def load_estimates(Q, kind, aspect, boundary, sweeps):
    """Return a table of estimates at each size, with their continuum values as `limit`."""
    path = pools.POOL_DIRECTORY / f"estimates-{Q}-{kind}-{aspect}-{boundary}-{sweeps}.csv"
    if not path.exists():
        rows = []
        for L in SIZES:
            lattice = verify.Lattice(L, int(aspect * L), kind=kind, boundary=boundary)
            run = verify.sample(lattice, Q, sweeps, rng=sweeps + L, workers=1)
            for event in EVENTS[boundary]:
                limit = float(fk.probability(event, Q, str(lattice.tau), boundary=boundary))
                rows.append((L, lattice.height, event, *run.estimate(event)[:2], limit))
        columns = "width", "height", "observable", "value", "error", "limit"
        pools.POOL_DIRECTORY.mkdir(parents=True, exist_ok=True)
        pd.DataFrame(rows, columns=columns).to_csv(path, index=False)
    return pd.read_csv(path)


def iter_results(Q, is_alone):
    """Yield the pull and the error of each limit, or NaN for a refusal."""
    for kind, aspect, boundary in SHAPES:
        for sweeps in SWEEPS:
            estimates = load_estimates(Q, kind, aspect, boundary, sweeps)
            for size_range in SIZE_RANGES:
                frame = estimates[estimates.width.between(*size_range)]
                for event, rows in frame.groupby("observable"):
                    data = (rows if is_alone else frame).drop(columns="limit")
                    try:
                        result = verify.extrapolate(data, event, boundary=boundary)
                        value, error = result.limit(event)
                    except InputError:
                        value = error = np.nan
                    yield (value - rows.limit.iloc[0]) / error, error


def iter_rows():
    for Q in (1, 2, 3, 3.6, 4):
        row = {"Q": Q}
        for name, is_alone in (("Alone", True), ("Together", False)):
            pulls, errors = np.transpose(list(iter_results(Q, is_alone)))
            rms, coverage = np.nanmean(pulls**2) ** 0.5, np.mean(abs(pulls[errors > 0]) < 2)
            refusal_count, median_error = np.isnan(pulls).sum(), np.nanmedian(errors)
            row[name] = f"{rms:.2f}, {coverage:.0%}, {refusal_count}, {median_error:.2g}"
        yield row


if __name__ == "__main__":
    print(render_markdown(Table(list(iter_rows()))))
