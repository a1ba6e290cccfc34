"""Verdicts on correct Ising series with single-spin updates, from plain_bugs.c.

python -m tests.studies.slow_dynamics

The series are disjoint pieces of one long run. The constants were chosen on other runs and on the
first half of that at L = 16, which the table leaves out.

Half of the series update random sites, and half row by row.

    L   Sweeps          Consistent  Inconclusive  Inconsistent
    16  2,000           641         359           0
    16  10⁴             991         9             0
    16  10⁵             100         0             0
    24  2,000           396         604           0
    24  10⁴             356         44            0
    24  10⁵             40          0             0
    16  10⁵, as totals  87          13            0
    24  10⁵, as totals  25          15            0
"""

from collections import Counter

import numpy as np
import pandas as pd

from fktheory import verify

from .pools import NAMES, load_series

P_C = 0.5857864376
UPDATES = "metropolis", "typewriter"
# {size: (the first and last sweep that are used, lengths of the series)}
RUNS = {
    16: (5 * 10**6, 10**7, (2000, 10_000, 100_000)),
    24: (0, 2 * 10**6, (2000, 10_000, 100_000)),
}
MAX_SERIES = 500


def count_verdicts(size, length, as_totals):
    counts, (first, last, _) = Counter(), RUNS[size]
    for update in UPDATES:
        pieces = load_series("square", update, "none", size, 2, P_C, last)[first:].reshape(
            -1, length
        )
        for piece in pieces[:: max(1, len(pieces) // MAX_SERIES)][:MAX_SERIES]:
            if as_totals:
                data = dict(zip(NAMES, np.bincount(piece, minlength=len(NAMES)), strict=True))
            else:
                data = pd.Series(pd.Categorical.from_codes(piece, NAMES))
            counts[verify.validate(data, Q=2, tau="i", size=size).verdict] += 1
    return counts


if __name__ == "__main__":
    for size, (*_, lengths) in RUNS.items():
        for length in lengths:
            cells = []
            for as_totals in (False, True)[: 1 + (length == lengths[-1])]:
                tally = count_verdicts(size, length, as_totals)
                cells += [tally["consistent"], tally["inconclusive"], tally["inconsistent"]]
            print(f"| {size} | {length:,} |", *(f"{n} |" for n in cells), flush=True)
