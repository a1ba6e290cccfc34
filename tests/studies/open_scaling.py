"""The pulls of `locate` and `extrapolate` on lattices with free sides, for docs/calibration.md.

python -m tests.studies.open_scaling [SETS]

The priors were chosen on the first three lattices.

Mean and width of the pulls of p_c in 100 sets of `span_h`, drawn from 300,000 runs. A set has 11 p
with 2,000 samples each, or 2,000 curves R(n). All sizes are 8, 16, 32 and 64. `extrapolate` has 10⁵
samples at p_c.

    Lattice          L = 32, named  not named    All sizes    R(n)         extrapolate
    Square site      +0.11, 0.83    −0.01, 0.40  −0.06, 0.82  −0.19, 0.92  +0.49, 0.84
    Square bond      +0.01, 0.93    −0.84, 0.44  −0.27, 0.81  −0.28, 0.79  +0.43, 0.75
    Triangular site  +0.12, 0.92    +0.71, 0.39  −0.09, 0.88  −0.02, 0.92  −0.07, 0.76
"""

import sys

import numpy as np
import pandas as pd

from fktheory import InputError, probability, verify
from fktheory.output.formats import render_markdown
from fktheory.output.table import Table
from tests.verify.scaling.onset_pools import OnsetPool

from .graph_pools import THRESHOLDS, load_spanning_histograms
from .quantities import format_pulls

SAMPLES, OFFSETS = 2000, np.linspace(-0.025, 0.025, 11)
# (lattice, model, boundary, observable, the largest size)
SYSTEMS = [
    ("square", "site", "open", "span_h", 64),
    ("square", "bond", "open", "span_h", 64),
    ("triangular", "site", "open", "span_h", 64),
    ("square", "site", "open", "span_b", 64),
    ("triangular", "bond", "open", "span_v", 32),
    ("honeycomb", "site", "open", "span_h", 32),
    ("kagome", "bond", "open", "span_h", 32),
    ("square", "site", "cylinder", "span_v", 32),
    ("square", "bond", "cylinder", "span_v", 32),
]
# {column: (the sizes, of which those up to the largest are used; whether the lattice is named)}
COLUMNS = {
    "L = 32, named": ((32,), True),
    "L = 32": ((32,), False),
    "All sizes": ((8, 16, 32, 64), False),
}


def load_pool(system, L):
    kind, model, boundary, observable, _ = system
    return OnsetPool(L, {"R_h": load_spanning_histograms(kind, model, L, boundary)[observable]})


def locate_replica(system, sizes, named, rng, curves=False):
    kind, model, boundary, observable, largest = system
    p = (round(THRESHOLDS[kind, model], 2) + OFFSETS).round(4)
    pools = [load_pool(system, L) for L in sizes if largest >= L]
    frames = [
        pool.draw_occupation_table(SAMPLES, rng)
        if curves
        else pool.draw_independent(p, SAMPLES, rng)
        for pool in pools
    ]
    options = {"lattice": kind, "model": model} if named else {}
    data = pd.concat(frames).rename(columns={"R_h": observable})
    return verify.locate(data, Q=1, boundary=boundary, **options)


def compute_limit_pull(system, rng):
    """Return the pull of the limit, from 10⁵ samples at the threshold."""
    kind, model, boundary, observable, _ = system
    p = [THRESHOLDS[kind, model]]
    frames = [
        load_pool(system, L).draw_independent(p, 100_000, rng) for L in COLUMNS["All sizes"][0]
    ]
    data = pd.concat(frames).drop(columns="p").rename(columns={"R_h": observable})
    try:
        value, error = verify.extrapolate(data, Q=1, boundary=boundary).limit(observable)
    except InputError:
        return np.nan
    tau = "i" if kind == "square" else "exp(i*pi/3)"
    return (value - float(probability(observable, 1, tau, boundary=boundary))) / error


def iter_rows(sets, systems=SYSTEMS):
    columns = {name: (*column, False) for name, column in COLUMNS.items()}
    columns["R(n), all sizes"] = (COLUMNS["All sizes"][0], True, True)
    for system in systems:
        row = {"Lattice": "{} {}, {}, `{}`".format(*system)}
        for n, (name, (sizes, named, curves)) in enumerate(columns.items()):
            rngs = (np.random.default_rng([n, seed]) for seed in range(sets))
            results = [locate_replica(system, sizes, named, rng, curves) for rng in rngs]
            row[name] = format_pulls(
                [(result.value - THRESHOLDS[system[:2]]) / result.error for result in results]
            )
        rngs = map(np.random.default_rng, range(sets * (system[-1] == 64)))
        pulls = [compute_limit_pull(system, rng) for rng in rngs]
        yield row | {"`extrapolate`": format_pulls(pulls) if pulls else ""}


if __name__ == "__main__":
    print(render_markdown(Table(list(iter_rows(int(sys.argv[1]) if sys.argv[1:] else 100)))))
