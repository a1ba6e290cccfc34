"""The pulls of reweighted values against Kaufman's, and series errors beside pyerrors'.

python -m tests.studies.series
"""

import numpy as np

from fktheory.verify import Lattice
from fktheory.verify.data.observables import ENERGY, SPECIFIC_HEAT
from fktheory.verify.data.reweighting import Reweighting
from fktheory.verify.data.warm_up import discard_warm_up
from tests.benchmarks.series import L, analyze_series, analyze_with_pyerrors, generate_dataset
from tests.oracles.kaufman import compute_energy_and_specific_heat
from tests.oracles.plain_moments import list_bonds, sample_spins

RUNS, SWEEPS, SIZE = 100, 4000, 8


def simulate_dataset(T, size, sweeps, rng):
    point, data = template = generate_dataset(T, sweeps)
    data = data._replace(sums=[sample_spins(list_bonds(size), 2, T, sweeps, rng).T])
    return template._replace(point=point._replace(lattice=Lattice(size)), data=data)


def compute_pulls(temperatures, rng):
    """Return [coupling, observable] at the ends and the middle of the overlap, in order of 1/T."""
    datasets = [simulate_dataset(T, SIZE, SWEEPS, rng) for T in temperatures]
    reweighting = Reweighting(discard_warm_up(datasets)[0])
    couplings = np.linspace(*reweighting.intervals[0], 3)
    grid = reweighting.estimate(couplings, [ENERGY, SPECIFIC_HEAT])
    expected = [compute_energy_and_specific_heat(SIZE, 1 / coupling) for coupling in couplings]
    return (grid.values - expected) / grid.errors


def compute_error_ratios(rng):
    dataset = simulate_dataset(2.27, L, 10_000, rng)
    actual, expected = analyze_series(dataset), analyze_with_pyerrors(dataset)
    return [actual[name][1] / expected[name][1] for name in expected]


if __name__ == "__main__":
    rng = np.random.default_rng(2)
    for temperatures in ([2.3], [1.9, 2.5, 3.6]):
        pulls = np.array([compute_pulls(temperatures, rng) for _ in range(RUNS)])
        print(temperatures, "means", pulls.mean(0).T.round(2), "widths", pulls.std(0).T.round(2))
    ratios = np.array([compute_error_ratios(rng) for _ in range(20)])
    print(f"Errors over pyerrors': mean {ratios.mean():.3f}, width {ratios.std():.3f}")
