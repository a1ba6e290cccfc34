"""How often `validate` calls correct data inconsistent, and how soon it catches real bugs.

python -m tests.studies.calibration [DATA SETS OF EACH KIND]

Rates in 500 data sets from four small tori. Their error is 0.010 at 0.05, and 0.004 at 0.01.

    Kind                                              Alarms at 0.05  at 0.01  Inconclusive
    Counts of 300 to 10⁸ samples                      0.030           0.010    0.000
    5 to 200 batches, with tau_int up to 8            0.006           0.000    0.036
    Estimates of overlapping observables              0.022           0.008    0.000
    Series of 300 to 5,000 tau_int, tau_int up to 50  0.016           0.002    0.014
    4 to 7 sizes, with two artificial corrections     0.024           0.022    0.062

At Q = 3, the corrections of the last row fall as L^(−4/5) in any direction. Each bug is detected in
at least 19 of 20 runs from this many sweeps on:

    Bug                                                               Sweeps
    1 − e^(−K) for 1 − e^(−2K); two chains on one seed                300
    Spin clusters taken for FK clusters                               1,000
    One seam bond never opened                                        3,000
    Spanning taken for wrapping; two random bits modulo 3 as a color  10,000
"""

import sys

import numpy as np
import pandas as pd

from fktheory import verify
from tests.oracles.markov import generate_markov_series
from tests.oracles.plain_sampler import BUGS, sample_winding_series
from tests.reference_values import CONTINUUM, get_lattice_values, parse_lattice_key

ALPHAS = (0.05, 0.01)
_LATTICES = ("square 4 3 1 1", "square 4 4 0 4", "triangular 3 3 0 2", "honeycomb 4 2 1 3")


def _draw_lattice(rng):
    key = rng.choice(_LATTICES)
    lattice, Q = parse_lattice_key(key)
    values = get_lattice_values(key)
    return list(values), np.array(list(values.values())), {"Q": Q, "lattice": lattice}


def _draw_log_uniform(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def draw_counts(rng):
    names, probabilities, options = _draw_lattice(rng)
    hits = rng.multinomial(int(_draw_log_uniform(rng, 300, 1e8)), probabilities)
    return pd.DataFrame({"observable": names, "count": hits}), options | {"tau_int": 0.5}


def draw_batches(rng):
    names, probabilities, options = _draw_lattice(rng)
    count, size = int(_draw_log_uniform(rng, 5, 200)), int(_draw_log_uniform(rng, 200, 2000))
    steps = generate_markov_series(
        rng, probabilities, count * size, _draw_log_uniform(rng, 0.5, 8)
    ).reshape(count, size)
    return pd.DataFrame(
        [np.bincount(batch, minlength=len(names)) for batch in steps], columns=names
    ), options


def draw_estimates(rng):
    """Overlapping observables of one sample, with binomial errors, rounded for print."""
    names, probabilities, options = _draw_lattice(rng)
    samples = int(_draw_log_uniform(rng, 1e3, 1e8))
    share = dict(zip(names, rng.multinomial(samples, probabilities) / samples, strict=True))
    either = 1 - share["trivial"]
    share |= {"R_e": either, "R_h": either - share["0,1"], "R_v": either - share["1,0"]}
    share["R_b"] = either - share["0,1"] - share["1,0"]
    values = np.array(list(share.values()))
    errors = np.sqrt(values * (1 - values) / samples)
    decimals = 2 + int(np.log10(samples) / 2) + 2
    return pd.DataFrame(
        {"observable": list(share), "value": values.round(decimals), "error": errors}
    ), options


def draw_few_bins(rng):
    """One to nine runs, of which each has its own error from five bins and does not say so."""
    names, probabilities, options = _draw_lattice(rng)
    size, count = int(_draw_log_uniform(rng, 1e3, 1e5)), rng.choice([1, 1, 3, 9])
    means = rng.multinomial(size, probabilities, (count, 5))[..., : rng.integers(1, 6)] / size
    values, errors = means.mean(axis=1), means.std(axis=1, ddof=1) / 5**0.5
    table = {"chain": np.arange(count).repeat(values.shape[1])}
    table |= {"observable": names[: values.shape[1]] * count}
    return pd.DataFrame(table | {"value": values.ravel(), "error": errors.ravel()}), options


def draw_series(rng):
    names, probabilities, options = _draw_lattice(rng)
    tau_int = _draw_log_uniform(rng, 0.5, 50)
    lengths = (
        rng.dirichlet([4] * rng.integers(1, 4)) * tau_int * _draw_log_uniform(rng, 300, 5000) + 200
    )
    chains = [
        generate_markov_series(rng, probabilities, int(length), tau_int) for length in lengths
    ]
    frames = (
        pd.DataFrame({"chain": n, "observable": np.array(names)[steps]})
        for n, steps in enumerate(chains)
    )
    return pd.concat(frames), options


def draw_corrections(rng, sizes, leading):
    """Corrections of either sign, of which the second is as large as the first at L = 4."""
    first, second = rng.uniform(-0.05, 0.05, 2)
    return first * (sizes / 4) ** -leading + second * (sizes / 4) ** -(
        leading + rng.uniform(0.5, 1.5)
    )


def draw_several_sizes(rng):
    Q, leading = [(1, 2), (2, 4 / 3), (3, 4 / 5)][rng.integers(3)]
    sizes, error = 8 * 2 ** np.arange(rng.integers(4, 8)), _draw_log_uniform(rng, 1e-5, 1e-3)
    columns = {"L": sizes}
    for name in ("R_h", "R_b"):
        limit = float(CONTINUUM[f"{Q} 0+1*i critical"][name])
        columns[name] = (
            limit + draw_corrections(rng, sizes, leading) + rng.normal(0, error, len(sizes))
        )
        columns[f"{name}_err"] = error
    return pd.DataFrame(columns), {"Q": Q, "tau": "i"}


_GENERATORS = (
    draw_counts,
    draw_batches,
    draw_estimates,
    draw_few_bins,
    draw_series,
    draw_several_sizes,
)
KINDS = {draw.__name__.removeprefix("draw_"): draw for draw in _GENERATORS}


def count_false_alarms(kind, trials, seed):
    """{alpha: (inconsistent, inconclusive)}. The latter is complete for the least alpha only."""
    tallies = {alpha: np.zeros(2, int) for alpha in ALPHAS}
    for trial in range(trials):
        data, options = KINDS[kind](np.random.default_rng([seed, trial]))
        for alpha in sorted(ALPHAS):
            result = verify.validate(data, alpha=alpha, **options)
            tallies[alpha] += [result.verdict == "inconsistent", result.verdict == "inconclusive"]
            if result.p_value > 2 * max(ALPHAS):
                break
    return tallies


def find_detection_sweeps(bug):
    """The least of 300, 1,000, 3,000, … sweeps at which 19 of 20 runs are called inconsistent."""

    def make_data(sweeps, seed):
        if bug != "one seed":
            return sample_winding_series(3, 4, sweeps, bug, seed)
        return pd.concat(
            [sample_winding_series(3, 4, sweeps // 2, seed=seed).assign(chain=n) for n in (1, 2)]
        )

    for sweeps in (factor * 10**power for power in range(2, 7) for factor in (3, 10)):
        results = (
            verify.validate(make_data(sweeps, seed), Q=3, lattice=verify.Lattice(4))
            for seed in range(20)
        )
        if sum(result.verdict == "inconsistent" for result in results) >= 19:
            return sweeps
    return None


if __name__ == "__main__":
    trials = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    print("| Kind | False alarms at 0.05 | at 0.01 | Inconclusive at 0.01 |")
    print("| --- | --- | --- | --- |")
    for kind in KINDS:
        shares = {
            alpha: tally / trials
            for alpha, tally in count_false_alarms(kind, trials, seed=1).items()
        }
        print(f"| {kind} | {shares[0.05][0]:.3f} | {shares[0.01][0]:.3f} | {shares[0.01][1]:.3f} |")
    print("\n| Bug | Sweeps |\n| --- | --- |")
    for bug in (*BUGS[1:], "one seed"):
        print(f"| {bug} | {find_detection_sweeps(bug):,} |")
