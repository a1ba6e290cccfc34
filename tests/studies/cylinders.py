"""The cylinder's span_v from our own lattices, against the formula. It takes about five minutes.

python -m tests.studies.cylinders
"""

import math

import numpy as np

from fktheory.homology import CROSS, SPANNING_EVENTS, Event
from fktheory.numeric.arrays import compute_outcome_probabilities
from fktheory.verify import Lattice, sample
from fktheory.verify.models.model import parse_model
from fktheory.verify.sampling.run import get_run_data
from fktheory.verify.transfer_matrix.weights import compute_sector_weights

EVENTS = {"span_v": SPANNING_EVENTS["span_v"], "span_v and R_h": Event.from_subgroup(CROSS)}


def list_correction_powers(Q, count):
    """The first corrections: 1/L from the ends' position, L^(2 − 2/κ), and their products."""
    free_ends = 2 / (1 - math.acos(math.sqrt(Q) / 2) / math.pi) - 2
    every = {round(m + n * free_ends, 9) for m in range(count) for n in range(count)}
    return np.array(sorted(every)[:count])


def compute_probability(weights, event):
    return float(
        sum(w for subgroup, w in weights.items() if event.contains(subgroup))
        / sum(weights.values())
    )


def compute_exact_weights(Q, L):
    return compute_sector_weights(parse_model(Lattice(L, boundary="cylinder"), Q), 15)


def fit_limit(Q, sizes, values, errors, terms):
    """The limit, its error and χ², from a fit of so many powers of the size."""
    design = (
        np.array(sizes, float)[:, np.newaxis] ** -list_correction_powers(Q, terms) / np.c_[errors]
    )
    solver, scaled = np.linalg.pinv(design), np.divide(values, errors)
    fitted = solver @ scaled
    return fitted[0], np.linalg.norm(solver[0]), np.sum((design @ fitted - scaled) ** 2)


def evaluate_formula(Q, event):
    return compute_probability(compute_outcome_probabilities(Q, 1j, "cylinder"), event)


def report_exact_limits(Q, sizes=range(7, 12)):
    weights = [compute_exact_weights(Q, L) for L in sizes]
    for name, event in EVENTS.items():
        values = [compute_probability(item, event) for item in weights]
        limits = (fit_limit(Q, sizes[-n:], values[-n:], np.ones(n), n)[0] for n in (3, 4, 5))
        summary = ", ".join(f"{item:.5f}" for item in limits)
        print(f"Q = {Q}, {name}: {evaluate_formula(Q, event):.5f}; from 3 to 5 sizes {summary}")


def report_sampled_limits(Q, sizes=(16, 24, 32, 48, 64, 96, 128)):
    lattices = (Lattice(L, boundary="cylinder") for L in sizes)
    runs = [
        get_run_data(sample(lattice, Q, 2 * 10**8 // lattice.width, rng=1, workers=1))
        for lattice in lattices
    ]
    for name, event in EVENTS.items():
        members = ([event.contains(*outcome) for outcome in run.outcomes] for run in runs)
        means = [
            run.binned_series.estimate_probability(np.array(m, float))[:2]
            for run, m in zip(runs, members, strict=True)
        ]
        value, error, chi2 = fit_limit(Q, sizes, *np.transpose(means), 3)
        summary = f"{value:.4f} ± {error:.4f}, chi² = {chi2:.1f} for {len(sizes) - 3}"
        print(f"Q = {Q}, {name}: {evaluate_formula(Q, event):.5f}; from samples {summary}")


if __name__ == "__main__":
    report_exact_limits(0.5)
    report_sampled_limits(2)
