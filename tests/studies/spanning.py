"""Verdicts on spanning data of open lattices and cylinders, from plain_bugs.c.

python -m tests.studies.spanning [corrections] [alarms] [power]

The bounds of the allowance were chosen on the open lattices' `corrections`, for bonds and sites.
"""

import sys
from collections import Counter
from itertools import product

import numpy as np
import pandas as pd

import fktheory as fk
from fktheory import verify

from .diagnoses import TAUS, compute_critical_p, to_long_counts
from .pools import load_series

SAMPLES = {8: 400_000, 16: 200_000, 32: 100_000, 64: 20_000}
MEMBERS = {
    "open": {"span_h": (1, 2), "span_v": (1, 3), "span_e": (1, 2, 3), "span_b": (1,)},
    "cylinder": {"R_h": (1, 2), "span_v": (1, 3)},
}
MODELS = [
    *product(TAUS, ("site", "bond"), ["open"], [1]),
    *product(TAUS, ["site"], ["cylinder"], [1]),
]
MODELS += [("square", "cluster", "cylinder", Q) for Q in (2, 3)]
TRIALS, ALPHA = 40, 0.05


def load_outcomes(lattice, update, boundary, Q, size, shift=0.0, samples=None):
    p = round(compute_critical_p(lattice, update, Q) + shift, 9)
    cut = "spanning" if boundary == "open" else boundary
    return load_series(lattice, update, cut, size, Q, p, samples or SAMPLES[size])


def build_rows(piece, boundary, size, batches=1, names=None):
    hits = {
        name: np.isin(piece, MEMBERS[boundary][name]).reshape(batches, -1).sum(axis=1)
        for name in names or MEMBERS[boundary]
    }
    return to_long_counts(hits, size, len(piece) // batches)


def build_options(lattice, update, boundary, Q, named):
    model = {"lattice": lattice, "model": "site" if update == "site" else "fk"}
    return {"Q": Q, "boundary": boundary, **(model if named else {"tau": TAUS[lattice]})}


def measure_corrections(model):
    """The greatest share of the allowance that any observable uses, at each size."""
    lattice, _, boundary, Q = model
    cells = []
    for size in SAMPLES:
        piece = load_outcomes(*model, size)
        result = verify.validate(
            build_rows(piece, boundary, size, 20), **build_options(*model, False)
        )
        rows = result.to_frame()
        exact = [
            fk.probability(name, Q, TAUS[lattice], boundary=boundary) for name in rows.observable
        ]
        used = abs(rows.value - np.array(exact, float)) / rows.allowance
        cells.append(f"{used.max():.2f} of {rows.allowance.max():.3f}, {result.verdict}")
    return f"| {model} | {' | '.join(cells)} |"


def count_false_alarms(model):
    """Of data sets with one to four sizes and observables, and up to a tenth of each pool."""
    boundary, Q, cells = model[2], model[3], []
    for named in (True, False):
        counts = Counter()
        for trial in range(TRIALS):
            rng = np.random.default_rng([4, trial])
            sizes = sorted(rng.choice(list(SAMPLES), rng.integers(1, 5), replace=False).tolist())
            known = list(MEMBERS[boundary])
            names = rng.choice(known, rng.integers(1, len(known) + 1), replace=False).tolist()
            frames = []
            for size in sizes:
                pieces = load_outcomes(*model, size).reshape(
                    TRIALS if trial % 2 else TRIALS // 4, -1
                )
                piece = pieces[trial // (1 if trial % 2 else 4)]
                frames.append(build_rows(piece, boundary, size, 1 if Q == 1 else 20, names))
            data = pd.concat(frames, ignore_index=True)
            options = build_options(*model, named) | {"reference_sweeps": 100_000}
            result = verify.validate(data, alpha=ALPHA, **options)
            counts[result.verdict] += 1
        cells += [counts["consistent"], counts["inconclusive"], counts["inconsistent"]]
    return f"| {model} | {' | '.join(map(str, cells))} |"


def measure_power(lattice):
    """Of four runs of 10⁵ samples at L = 32, with p off by 0.003 either way."""
    model, counts = (lattice, "site", "open", 1), Counter()
    for shift in (0.003, -0.003):
        for piece in load_outcomes(*model, 32, shift, 200_000).reshape(2, -1):
            data = build_rows(piece, "open", 32, names=["span_v"])
            result = verify.validate(data, **build_options(*model, True))
            counts[result.verdict, *(diagnosis["code"] for diagnosis in result.diagnoses[:1])] += 1
    return f"| {lattice} | {dict(counts)} |"


if __name__ == "__main__":
    studies = {
        "corrections": map(measure_corrections, MODELS),
        "alarms": map(count_false_alarms, MODELS),
    }
    studies["power"] = map(measure_power, TAUS)
    for study in sys.argv[1:] or studies:
        for row in studies[study]:
            print(row, flush=True)
