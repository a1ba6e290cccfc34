"""What must not pass on an excuse, and what must not be condemned for slow dynamics."""

import numpy as np
import pandas as pd
import pytest

import fktheory as fk
from fktheory import verify
from fktheory.verify import Lattice
from fktheory.verify.statistics.autocorrelation import analyze_autocorrelation
from tests.oracles.markov import generate_markov_series
from tests.oracles.plain_lattice import compute_probabilities, enumerate_sites
from tests.oracles.plain_sampler import sample_spins
from tests.reference_values import CONTINUUM

from .test_verdicts import PERCOLATION, get_failed_tests, get_outcome

CLASSES = "trivial", "cross", "1,0", "0,1", "1,1", "1,-1"
SITES = {"Q": 1, "model": "site", "lattice": Lattice(3)}
ISING = np.array([float(CONTINUUM["2 0+1*i critical"][name]) for name in CLASSES])


def make_estimates(error=0.001, **shifts):
    return {name: f"{PERCOLATION[name] + shift:.7f} +- {error}" for name, shift in shifts.items()}


@pytest.mark.parametrize(
    ("data", "relation"),
    [
        (make_estimates(R_h=0, R_v=0, R_b=0, R_e=-0.02), "R_h + R_v - R_e - R_b"),
        (make_estimates(R_b=-0.025, cross=0.03), "cross - R_b"),
        (make_estimates(trivial=0.02, R_e=0.01), "trivial + R_e is 1.03"),
    ],
)
def test_sum_rules_get_no_allowance(data, relation):
    result = verify.validate(data, Q=1, size=6)
    assert (get_outcome(result), get_failed_tests(result)) == (
        ("inconsistent", ["impossible"]),
        {"relations"},
    )
    assert all(word in result.diagnoses[0]["message"] for word in relation.split())


def test_observables_may_come_from_separate_runs():
    names, rng = ("R_h", "R_v", "R_e", "R_b"), np.random.default_rng(1)
    p_values = []
    for _ in range(100):
        data = {name: rng.binomial(10**4, PERCOLATION[name]) for name in names} | {"samples": 10**4}
        tests = verify.validate(data, Q=1, size=32)._build_table().metadata["tests"]
        p_values += [test["p_value"] for test in tests if test["test"] == "relations"]
    assert len(p_values) == 100
    assert sum(p < 0.05 for p in p_values) <= 5 + 3 * 2.2


@pytest.mark.parametrize(("size", "verdict"), [(5, "inconclusive"), (8, "consistent")])
def test_large_allowance_is_inconclusive(size, verdict):
    assert verify.validate(make_estimates(R_h=0), Q=1, size=size).verdict == verdict


def test_imprecise_size_does_not_reduce_power():
    frame = pd.DataFrame({"L": [4, 32], "R_h": [0.5, 0.5211], "error": [0.02, 0.001]})
    for twist in (0, 1):
        result = verify.validate(frame, Q=1, twist=twist)
        assert (result.verdict, result.detectable_bias < 0.02) == ("consistent", True)


def make_scan(rng, steepness, shared):
    """R_h of 3 x 3 sites at 40 p, drawn about its enumeration, with the slope changed."""
    counts, p_values = enumerate_sites("square", 3, 3, 0), np.linspace(0.4, 0.6, 40).round(4)
    tables = (compute_probabilities(counts, None, 0.5 + steepness * (p - 0.5)) for p in p_values)
    values = np.array([float(1 - item["trivial"] - item["0,1"]) for item in tables])
    draws = rng.random((1 if shared else 40, 2000))
    hits = (draws < values[:, np.newaxis]).sum(axis=1)
    return pd.DataFrame({"p": p_values, "observable": "R_h", "count": hits, "samples": 2000})


def test_scan_test_detects_wrong_slope():
    result = verify.validate(make_scan(np.random.default_rng(1), 0.9, False), **SITES)
    assert (result.verdict, get_failed_tests(result)) == ("inconsistent", {"scan"})


@pytest.mark.parametrize("shared", [False, True])
def test_the_points_of_a_scan_may_share_their_samples(shared):
    for seed in range(6):
        data = make_scan(np.random.default_rng(seed), 1, shared)
        assert verify.validate(data, alpha=0.01, **SITES).verdict == "consistent"


def test_tau_int_includes_slow_tail():
    """A share a of the variance decays in tau steps, and the rest at once."""
    a, tau, rng = 0.02, 200, np.random.default_rng(1)
    slow = 2.0 * generate_markov_series(rng, [0.5, 0.5], 10**6, tau) - 1
    analysis = analyze_autocorrelation(
        [a**0.5 * slow + (1 - a) ** 0.5 * rng.normal(size=len(slow))]
    )
    sigma = np.sqrt(4 * analysis.window / analysis.length)
    assert abs(analysis.tau_int / (a * tau + (1 - a) / 2) - 1) < 4 * sigma


def make_ising_counts(probabilities, samples=20_000):
    return dict(
        zip(
            CLASSES,
            (samples * probabilities / probabilities.sum()).round().astype(int),
            strict=True,
        )
    )


def test_slow_mode_allows_only_tilt():
    tilted = ISING * [1.2, 0.9, 1, 1, 1, 1]
    assert (
        get_outcome(verify.validate(make_ising_counts(tilted), Q=2, size=32))[0] == "inconclusive"
    )
    assert (
        verify.validate(make_ising_counts(tilted), Q=2, size=32, tau_int=3).verdict
        == "inconsistent"
    )
    lopsided = ISING * [1, 1, 1.4, 0.6, 1, 1]
    assert verify.validate(make_ising_counts(lopsided), Q=2, size=32).verdict == "inconsistent"


def test_deviating_totals_report_required_tau_int():
    far = make_ising_counts(ISING * [3.5, 0.12, 0.7, 0.7, 0.3, 0.3], 10**5)
    (diagnosis, *_) = verify.validate(far, Q=2, size=16).diagnoses
    assert diagnosis["code"] == "off-critical"
    assert diagnosis["message"].startswith("Autocorrelation would explain these totals only with")


def test_constant_batches_are_inconsistent():
    batches = pd.DataFrame({"trivial": [500] * 20, "cross": 0, "1,0": 0, "0,1": 0})
    assert get_outcome(verify.validate(batches, Q=2, size=16)) == ("inconsistent", ["off-critical"])


def test_constant_spins_pass_only_at_low_temperature():
    ordered = np.ones((2000, 4, 4), np.int8)
    assert verify.validate(ordered, Q=2, T=0.8).verdict == "consistent"
    stuck = np.repeat(sample_spins(2, 8, 1), 100, axis=0)
    assert get_outcome(verify.validate(stuck, Q=2)) == ("inconsistent", ["repeated-data"])


def test_fitted_Q_requires_noninteger_stated_Q():
    data = {name: f"{float(fk.probability(name, 2.27, 'i')):.5f}(10)" for name in CLASSES[:3]}
    assert "other-Q" not in get_outcome(verify.validate(data, Q=2, tau="i"))[1]
    assert "Q = 2.270" in verify.validate(data, Q="7/2", tau="i").diagnoses[0]["message"]


def test_a_biased_wolff_run_is_not_another_Q():
    """Measured at L = 8 after a fixed number of flips, by plain_models.c. cross/trivial is 2.57."""
    counts = make_ising_counts(
        np.array([0.1879, 0.48277, 0.1502, 0.15027, 0.01439, 0.01439]), 10**6
    )
    assert "other-Q" not in get_outcome(verify.validate(counts, Q=2, size=8, tau_int=0.5))[1]


def test_single_sign_spin_clusters_are_diagnosed():
    values = {n: float(fk.probability(n, 1, "i", branch="tricritical")) for n in CLASSES}
    result = verify.validate(make_ising_counts(np.array([*values.values()])), Q=2, size=32)
    assert get_outcome(result) == ("inconsistent", ["spin-clusters"])


def test_naive_errors_rank_above_off_critical():
    assert get_outcome(verify.validate({"cross": "0.440(2)"}, Q=2, tau="i", size=128)) == (
        "inconclusive",
        ["errors-too-small", "off-critical"],
    )


def test_missed_spirals_are_diagnosed_from_R_values():
    spirals = PERCOLATION["R_b"] - PERCOLATION["cross"]
    data = make_estimates(0.002, R_h=-spirals, R_e=-spirals, R_b=-spirals)
    assert get_outcome(verify.validate(data, Q=1, size=64))[1][0] == "missed-spirals"


def test_correlated_fluctuation_is_consistent():
    """Six values are up to 2.5σ off, as one run that wrapped a little too often would be."""
    exact = compute_probabilities(enumerate_sites("square", 3, 3, 0), None, 0.5)
    moved = compute_probabilities(enumerate_sites("square", 3, 3, 0), None, 0.5015)
    members = {"R_e": ["trivial"], "R_h": ["trivial", "0,1"]}
    members |= {"R_v": ["trivial", "1,0"], "R_b": ["trivial", "1,0", "0,1"]}
    values = {name: 1 - sum(moved[item] for item in out) for name, out in members.items()}
    values |= {name: moved[name] for name in ("trivial", "cross")}
    error = abs(moved["trivial"] - exact["trivial"]) / 2.5
    samples = exact["trivial"] * (1 - exact["trivial"]) / error**2
    data = {n: f"{x:.8f} +- {(x * (1 - x) / samples) ** 0.5:.8f}" for n, x in values.items()}
    assert verify.validate(data, p=0.5, **SITES).verdict == "consistent"


@pytest.mark.parametrize(("length", "verdict"), [(2000, "inconclusive"), (10**5, "inconsistent")])
def test_slow_excursion_is_drift_only_in_long_series(length, verdict):
    outcomes = np.random.default_rng(1).choice(CLASSES, length, p=ISING / ISING.sum())
    outcomes[: length // 12] = "cross"
    assert verify.validate(pd.Series(outcomes), Q=2, size=24).verdict == verdict
