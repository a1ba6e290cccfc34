"""The sampler against `exact`, and its errors against the scatter of independent repeats.

python -m tests.studies.replicas exact|other|errors [SWEEPS or REPEATS]

exact: 10⁸ sweeps of replicas for each grid, boundary and Q, which take 25 s each.
other: 2·10⁶ sweeps of the other kernels: a general cell, the cubic lattice and percolation.
errors: the shortest runs that use replicas, against long runs of one replica.
"""

import sys
from itertools import product

import numpy as np

from fktheory import verify
from fktheory.verify import Lattice
from fktheory.verify.models.model import parse_model
from fktheory.verify.sampling.api import execute_points
from fktheory.verify.sampling.job import SamplingConfig
from fktheory.verify.sampling.replicas import get_min_samples

SHAPES = {"square": (4, 4), "triangular": (3, 4), "honeycomb": (3, 3)}
BOUNDARIES = {"torus": 1, "cylinder": 0, "open": 0}
GRID_CASES = [
    (Lattice(*SHAPES[kind], BOUNDARIES[boundary], kind=kind, boundary=boundary), {"Q": Q})
    for kind, boundary, Q in product(SHAPES, BOUNDARIES, (2, 3, 4))
]
OTHER_CASES = [
    (Lattice(2, 2, 1, kind="kagome"), {"Q": 3, "p": 0.65}),
    (Lattice(2, 2, kind="kagome", boundary="open"), {"Q": 2}),
    (Lattice(2, 2, kind="4.8.8", boundary="cylinder"), {"Q": 4, "p": 0.8}),
    (Lattice(2, kind="cubic"), {"Q": 3, "p": 0.4}),
    (Lattice(3, kind="cubic", boundary="open"), {"Q": 2, "T": 4}),
    (Lattice(2, kind="cubic"), {"model": "site", "p": 0.3}),
    (Lattice(3, 3, 1), {"Q": 1}),
    (Lattice(4, boundary="open"), {"model": "site"}),
    (Lattice(4, kind="triangular", boundary="cylinder"), {"model": "site"}),
    (Lattice(2, 3, kind="honeycomb"), {"Q": 1}),
    (Lattice(2, kind="kagome"), {"model": "site"}),
]
OBSERVABLES = ("cross", "1,0", "energy", "specific_heat", "magnetization", "binder")
# A probability with fewer expected hits or misses has no normal z-score.
_MIN_HITS = 30


def compute_z_scores(lattice, options, sweeps, seed):
    """Return the z-score of each probability and moment of a run, against its exact value."""
    run = verify.sample(lattice, sweeps=sweeps, moments=True, seed=seed, workers=1, **options)
    assert not run.warnings
    frame = verify.exact(lattice, moments=True, **options).to_frame()
    expected = dict(zip(frame["observable"], map(float, frame["value"]), strict=True))
    if lattice.dimension == 2:
        exact = verify.exact(lattice, **options)
        for name in {*exact.to_frame()["observable"], *run.to_frame()["observable"]} - {*expected}:
            probability = float(exact.probability(name))
            if name != "Z" and min(probability, 1 - probability) * sweeps > _MIN_HITS:
                expected[name] = probability
    estimates = {name: run.estimate(name) for name in sorted(expected)}
    return {name: (x.value - expected[name]) / x.error for name, x in estimates.items()}


def compare_with_exact(cases, sweeps):
    scores = []
    for seed, (lattice, options) in enumerate(cases):
        z = compute_z_scores(lattice, options, sweeps, seed)
        worst = max(z, key=lambda name: abs(z[name]))
        print(f"{lattice}, {options}: {len(z)} values, worst {z[worst]:+.2f} ({worst})", flush=True)
        scores += z.values()
    rms, largest = np.sqrt(np.mean(np.square(scores))), np.abs(scores).max()
    print(f"{len(scores)} values: RMS z = {rms:.2f}, largest |z| = {largest:.2f}")


def sample_estimates(model, sweeps, chains, replicas, seeds):
    """Return array[value, error or tau_int; observable; seed]."""
    configs = (SamplingConfig(sweeps, None, n, chains, None, True, True, replicas) for n in seeds)
    runs = (execute_points([(model, config)], workers=1)[0] for config in configs)
    return np.transpose([[run.estimate(name)[:3] for name in OBSERVABLES] for run in runs])


def compare_errors(model, chains, repeats, long_sweeps):
    """Return, by observable: the scatter over the error, the bias in errors, and the tau ratio."""
    sweeps = chains * get_min_samples(model)
    values, errors, taus = sample_estimates(model, sweeps, chains, 256, range(1, repeats + 1))
    expected, _, expected_taus = sample_estimates(model, long_sweeps, 8, 1, [0])[..., 0]
    error = np.sqrt(np.mean(errors**2, axis=1))
    bias = (values.mean(axis=1) - expected) / error
    return values.std(axis=1, ddof=1) / error, bias, taus.mean(axis=1) / expected_taus


def print_errors(repeats):
    print(*OBSERVABLES)
    for Q, size, chains, count in (
        (2, 8, 1, 4 * repeats),
        (4, 8, 1, 2 * repeats),
        (3, 8, 8, repeats),
    ):
        ratios = compare_errors(parse_model(Lattice(size), Q), chains, count, 8 * 10**6)
        print(f"Q = {Q}, L = {size}, {chains} chains, {count} repeats")
        for name, row in zip(("scatter/error", "bias/error", "tau ratio"), ratios, strict=True):
            print(f"  {name}: {row.round(2)}", flush=True)


if __name__ == "__main__":
    mode, *counts = sys.argv[1:]
    count = int(float(counts[0])) if counts else {"exact": 10**8, "other": 2 * 10**6}.get(mode, 100)
    if mode == "errors":
        print_errors(count)
    else:
        compare_with_exact(GRID_CASES if mode == "exact" else OTHER_CASES, count)
