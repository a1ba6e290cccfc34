"""False alarms and power of `validate`, on data from the plain programs of `pools`.

python -m tests.studies.real_lattices [alarms] [power] [causes]

False-alarm rates in 300 correct data sets of one to seven sizes, as counts, batches or estimates.
Discs go up to L = 32. Above L = 8 the runs hold 10⁵ to 10⁶ samples, so large sets overlap. The last
column counts the sets with L ≥ 8 and 10⁴ effective samples.

    Model              At alpha = 0.05  0.01   0.001  Inconclusive
    square site        0.000            0.000  0.000  0 of 121
    triangular site    0.000            0.000  0.000  0 of 121
    overlapping discs  0.000            0.000  0.000  0 of 121
    Q = 2              0.003            0.000  0.000  0 of 107
    Q = 3              0.000            0.000  0.000  8 of 87
    Q = 4              0.000            0.000  0.000  13 of 32

The inconclusive sets at Q = 3 have L = 8 alone. At Q = 4, two sets of four short batches are
refused until tau_int is given. `power` has 40 trials for each list of sizes: 64; 8, 32, 64; and 8,
12, 16, 32, 64. At Q = 4, 50,000 sweeps at L = 64 are about 500 independent samples.

In `causes`, Ising runs that are measured after a fixed number of Wolff flips are `unexplained` at L
= 8 and 16. So is a poor generator at L = 8 with 4e6 sweeps; at L = 16 with 2e6 it passes.
"""

import sys
from collections import Counter

import numpy as np
import pandas as pd
from scipy import stats

import fktheory as fk
from fktheory import verify

from .pools import BATCH, NAMES, POOLS, load_pool

CORRECT = {
    "square site": {"Q": 1, "tau": "i"},
    "triangular site": {"Q": 1, "tau": "exp(i*pi/3)"},
    "discs": {"Q": 1, "tau": "i"},
    **{f"Q = {Q}": {"Q": Q, "tau": "i"} for Q in (2, 3, 4)},
}
ALPHAS = 0.05, 0.01, 0.001
ALARM_TRIALS, POWER_TRIALS, POWER_SAMPLES = 300, 40, 50_000
SIZES = (64,), (8, 32, 64), (8, 12, 16, 32, 64)
# {case: (pool, the stated Q, the right diagnosis)}
CASES = {
    "site percolation at p_c + 7e-4": ("shifted p", 1, "off-critical"),
    "Q = 2 stated as 3": ("Q = 2", 3, "other-Q"),
    "Q = 3 stated as 2": ("Q = 3", 2, "other-Q"),
    "Q = 4 stated as 3": ("Q = 4", 3, "other-Q"),
    "Q = 3 stated as 4": ("Q = 3", 4, "other-Q"),
    "spanning": ("spanning", 1, "spanning"),
    "a fixed number of bonds": ("fixed number", 1, "fixed-number"),
    "correct Q = 4": ("Q = 4", 4, None),
}
_R_QUANTITIES = {
    "R_h": [0, 1, 1, 0, 1, 1, 1],
    "R_e": [0, 1, 1, 1, 1, 1, 1],
    "R_b": [0, 1, 0, 0, 1, 1, 1],
}


def is_independent(name):
    return POOLS[name][0] not in ("potts", "wolff", "generator")


def draw_segment(rng, name, size, samples, batches=40):
    """counts[batch, outcome] of one stretch of a pool, which is a run of the plain program."""
    full = load_pool(name, size)
    length = int(np.clip(samples // BATCH, 4, len(full)))
    batches = min(batches, length)
    length -= length % batches
    if is_independent(name):
        segment = full[rng.choice(len(full), length, replace=False)]
    else:
        segment = full[rng.integers(len(full) - length + 1) :][:length]
    return segment.reshape(batches, -1, len(NAMES)).sum(axis=1)


def as_counts(name, cuts):
    """Totals of independent samples, and else a row for each batch."""
    parts = (
        pd.DataFrame(counts.sum(axis=0, keepdims=True) if is_independent(name) else counts)
        .set_axis(NAMES, axis=1)
        .assign(L=size)
        for size, counts in cuts.items()
    )
    return pd.concat(parts, ignore_index=True)


def as_estimates(cuts):
    rows = []
    for size, counts in cuts.items():
        for observable, members in _R_QUANTITIES.items():
            means = counts @ members / counts.sum(axis=1)
            rows.append((size, observable, means.mean(), max(stats.sem(means), 1e-9), len(means)))
    return pd.DataFrame(rows, columns=["L", "observable", "value", "error", "bins"])


def estimate_inflation(name, size):
    """2·tau_int of `cross`, from the scatter of the pool."""
    crosses = load_pool(name, size)[:, 1] / BATCH
    return (
        1.0
        if is_independent(name)
        else BATCH * crosses.var() / np.prod([crosses.mean(), 1 - crosses.mean()])
    )


def measure_false_alarms(name):
    available, alarms, ample = list(POOLS[name][2]), Counter(), Counter()
    for trial in range(ALARM_TRIALS):
        rng = np.random.default_rng([1, trial])
        among = available if trial % 2 else [size for size in available if size >= 8]
        sizes = sorted(rng.choice(among, rng.integers(1, len(among) + 1), replace=False).tolist())
        samples = int(10 ** rng.uniform(3, 7))
        cuts = {
            size: draw_segment(rng, name, size, samples, rng.integers(20, 60)) for size in sizes
        }
        data = as_estimates(cuts) if rng.random() < 1 / 3 else as_counts(name, cuts)
        try:
            result = verify.validate(data, **CORRECT[name])
        except fk.InputError as error:
            print(f"Refused, trial {trial}: {error}"[:200], file=sys.stderr)
            continue
        for alpha in (alpha for alpha in ALPHAS if result.p_value < 2 * alpha):
            verdict = verify.validate(data, alpha=alpha, **CORRECT[name]).verdict
            alarms[alpha] += verdict == "inconsistent"
        if sizes[0] >= 8 and all(
            c.sum() >= 1e4 * estimate_inflation(name, L) for L, c in cuts.items()
        ):
            ample[result.verdict] += 1
    rates = " | ".join(f"{alarms[alpha] / ALARM_TRIALS:.3f}" for alpha in ALPHAS)
    return f"| {name} | {rates} | {ample['inconclusive']} of {ample.total()} |"


def is_rejected_by_pearson(name, Q, size, counts):
    """Pearson's test against the continuum, with the true autocorrelation and no allowance."""
    probabilities = [float(fk.probability(item, Q, "i")) for item in NAMES[:6]]
    totals = counts.sum(axis=0)[:6]
    square = stats.chisquare(
        totals, np.divide(probabilities, sum(probabilities)) * totals.sum()
    ).statistic
    return stats.chi2.sf(square / estimate_inflation(name, size), 5) < 0.001


def measure_power(case):
    name, Q, code = CASES[case]
    cells, plain = [], 0
    for sizes in SIZES:
        caught = right = 0
        for trial in range(POWER_TRIALS):
            rng = np.random.default_rng([2, len(sizes), trial])
            cuts = {size: draw_segment(rng, name, size, POWER_SAMPLES) for size in sizes}
            result = verify.validate(as_counts(name, cuts), Q=Q, tau="i")
            caught += result.verdict == "inconsistent"
            right += result.verdict == "inconsistent" and result.diagnoses[0]["code"] == code
            plain += is_rejected_by_pearson(name, Q, sizes[-1], cuts[sizes[-1]])
        cells.append(
            f"{caught / POWER_TRIALS:.0%}" + f", {right / max(1, caught):.0%}" * bool(code)
        )
    return f"| {case} | {' | '.join(cells)} | {plain / POWER_TRIALS / len(SIZES):.0%} |"


def list_causes(name):
    """Faults with no pattern of their own, against their lattice."""
    for size in POOLS[name][2]:
        counts = draw_segment(np.random.default_rng(3), name, size, 10**8, 100)
        result = verify.validate(as_counts(name, {size: counts}), Q=2, lattice="square")
        codes = ", ".join(f"`{item['code']}`" for item in result.diagnoses)
        yield f"| {name} | {size} | {counts.sum():,} | {result.verdict} | {codes} |"


if __name__ == "__main__":
    studies = {
        "alarms": map(measure_false_alarms, CORRECT),
        "power": map(measure_power, CASES),
        "causes": (row for name in ("Wolff", "poor generator") for row in list_causes(name)),
    }
    for study in sys.argv[1:] or studies:
        for row in studies[study]:
            print(row, flush=True)
