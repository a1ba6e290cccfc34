"""The pulls of `locate` and the coverage of `extrapolate`, as docs/calibration.md gives them.

python -m tests.studies.scaling [locate|potts|extrapolate] [SETS]

Data are drawn from long plain runs, which are made once and stored under runs/.
"""

import math
import sys
from functools import cache

import numpy as np
import pandas as pd
from flint import arb

import fktheory as fk
from fktheory import InputError, verify
from fktheory.homology import parse_observable
from fktheory.numeric.couplings import Couplings
from fktheory.numeric.sectors import Sectors
from fktheory.output.formats import render_markdown
from fktheory.output.table import Table
from fktheory.parameters import parse_tau
from fktheory.precision import working_precision
from tests.oracles.plain_percolation import THRESHOLD
from tests.verify.scaling.onset_pools import OnsetPool, sample_onset_histograms

from . import pools

POOL_RUNS, SAMPLES = 1_000_000, 2000
SIZES = {1: (16,), 3: (8, 16, 32), 5: (8, 12, 16, 24, 32)}
# {name: (how it is drawn, the offsets from the rounded p_c, samples)}
KINDS = {
    "Independent, 11 p": ("independent", np.linspace(-0.025, 0.025, 11), SAMPLES),
    "Coarse: 7 p, 100 samples": ("independent", np.linspace(-0.26, 0.22, 7), 100),
    "Same random numbers, 11 p": ("coupled", np.linspace(-0.05, 0.05, 11), SAMPLES),
    "Newman-Ziff, convolved at 21 p": ("convolved", np.linspace(-0.05, 0.05, 21), SAMPLES),
    "Newman-Ziff, R(n)": ("occupied", None, SAMPLES),
}


@cache
def load_onset_pool(L, model):
    if not (path := pools.POOL_DIRECTORY / f"onsets-{model}-{L}.npz").exists():
        pools.POOL_DIRECTORY.mkdir(parents=True, exist_ok=True)
        np.savez(path, **sample_onset_histograms(L, model, POOL_RUNS, seed=L))
    return OnsetPool(L, dict(np.load(path)))


def locate_replica(kind, sizes, model, rng):
    sampling, offsets, samples = KINDS[kind]
    if sampling == "occupied":
        frames = [load_onset_pool(L, model).draw_occupation_table(samples, rng) for L in sizes]
        return verify.locate(pd.concat(frames), Q=1, lattice="square", model=model)
    p = (round(THRESHOLD[model], 2) + offsets).round(4)
    frames = [
        getattr(load_onset_pool(L, model), f"draw_{sampling}")(p, samples, rng) for L in sizes
    ]
    return verify.locate(pd.concat(frames), Q=1)


def format_rms(pulls):
    """Format the root mean square of `pulls`, which includes their bias."""
    pulls = np.array(pulls, float)
    return "" if np.isnan(pulls).all() else f"{np.sqrt(np.nanmean(pulls**2)):.2f}"


def compute_nu_pull(result, nu):
    return result.nu_error and (result.nu - nu) / result.nu_error


def iter_locate_rows(sets, kinds=KINDS):
    for kind in kinds:
        row = {"Data": kind}
        for count, sizes in SIZES.items():
            pulls = []
            for seed in range(sets):
                model = ("site", "bond")[seed % 2]
                result = locate_replica(kind, sizes, model, np.random.default_rng([count, seed]))
                pulls.append(
                    (
                        (result.value - THRESHOLD[model]) / result.error,
                        compute_nu_pull(result, 4 / 3),
                    )
                )
            row[f"p_c, {count}"], row[f"ν, {count}"] = map(format_rms, zip(*pulls, strict=True))
        del row["ν, 1"]
        yield row


def iter_potts_rows(sets):
    lattices = [verify.Lattice(L) for L in SIZES[3]]
    for Q, nu in ((2, 1), (3, 5 / 6)):
        known, pulls = (2 if Q == 2 else 1) / math.log(1 + math.sqrt(Q)), []
        for seed in range(sets):
            T = (known * np.array([0.988, 1.008])).round(3)
            result = verify.locate(verify.scan(lattices, Q, 20_000, T=T, chains=1, rng=seed))
            pulls.append(((result.T_c - known) / result.T_c_error, compute_nu_pull(result, nu)))
        yield {"Q": Q} | dict(
            zip(("T_c", "ν"), map(format_rms, zip(*pulls, strict=True)), strict=True)
        )


# {pool: (Q, τ, the terms through which a smooth curve is laid)}
_PERCOLATION = lambda L: [L**-2, np.log(L) * L**-2, L**-4]  # noqa: E731
LATTICES = {
    "square site": (1, "i", _PERCOLATION),
    "triangular site": (1, "exp(i*pi/3)", _PERCOLATION),
    "Q = 2": (2, "i", lambda L: [L ** (-4 / 3), L**-2, L**-4]),
    "Q = 3": (3, "i", lambda L: [L**-0.8, L**-1.6, L**-3]),
    "Q = 4": (4, "i", lambda L: [L**-2, L**-4]),
}
EVENTS = {"trivial": [0], "cross": [1], "1,0": [2], "1,1": [4], "R_h": [1, 2, 4, 5, 6]}
SERIES = (4, 6, 8, 12, 16), (8, 16, 32, 64), (16, 32, 64, 128, 256), (6, 8, 12, 16, 24, 32, 48, 64)


@cache
def compute_four_state_flow(event, L):
    """Return `event` at the effective coupling of the size `L`, as docs/results.md measures it.

    Free amplitudes of 1/ln L and 1/ln² L are too collinear to fit to the pool. They would follow
    its noise, and give a curve that no lattice has.
    """
    g = 4 - 1 / (0.74 + 0.575 * math.log(L))
    with working_precision(96):
        sectors = Sectors(Couplings(arb(4), arb(0), arb(g) / 4), parse_tau("i"))
        return float(sectors.evaluate(parse_observable(event)))


def fit_smooth_model(name, event):
    """Return the limit of `event`, and a function of L fitted to the pool's runs."""
    Q, tau, terms = LATTICES[name]
    sizes, limit = np.array(list(pools.POOLS[name][2]), float), float(fk.probability(event, Q, tau))

    def compute_baseline(sizes):
        return np.array([compute_four_state_flow(event, L) if Q == 4 else limit for L in sizes])

    counts = np.array([pools.load_pool(name, int(size)).sum(axis=0) for size in sizes])
    weights = np.sqrt(counts.sum(axis=1))
    shifts = counts[:, EVENTS[event]].sum(axis=1) / weights**2 - compute_baseline(sizes)
    coefficients = np.linalg.lstsq((terms(sizes) * weights).T, shifts * weights)[0]
    return limit, lambda L: compute_baseline(L) + coefficients @ terms(L)


def iter_extrapolate_rows(sets):
    cases = [(sizes, samples) for sizes in SERIES for samples in (1e5, 1e7, 1e9)]
    unstated = [(name, None) for name in LATTICES]
    for name, Q in (*unstated, ("Q = 3", 3), ("Q = 4", 4)):
        truths = [(event, *fit_smooth_model(name, event)) for event in EVENTS]
        rng = np.random.default_rng(1)
        pulls = {"auto": [], "akaike": []}
        for n in range(sets):
            event, limit, truth = truths[n % len(truths)]
            sizes, samples = cases[n // len(truths) % len(cases)]
            error = math.sqrt(limit * (1 - limit) / samples)
            values = rng.normal(truth(np.array(sizes, float)), error)
            data = {"L": sizes, "observable": event, "value": values, "error": error}
            for method, method_pulls in pulls.items():
                try:
                    limits = verify.extrapolate(pd.DataFrame(data), method=method, Q=Q)
                    method_pulls.append((limits.limit(event)[0] - limit) / limits.limit(event)[1])
                except InputError:
                    method_pulls.append(np.nan)
        row = {"Lattice": f"{name}, stated" if Q else name}
        for method, values in pulls.items():
            coverage = np.sum(np.abs(values) < 2) / np.isfinite(values).sum()
            row[method] = f"{format_rms(values)}, {coverage:.0%}, {np.isnan(values).sum()}"
        yield row


STUDIES = {
    "locate": (iter_locate_rows, 200),
    "potts": (iter_potts_rows, 100),
    "extrapolate": (iter_extrapolate_rows, 240),
}

if __name__ == "__main__":
    for study in sys.argv[1:2] or STUDIES:
        rows, usual = STUDIES[study]
        print(
            render_markdown(Table(list(rows(int(sys.argv[2]) if sys.argv[2:] else usual)))),
            flush=True,
        )
