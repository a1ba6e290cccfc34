"""The joint test of sizes, and the ranking of diagnoses."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import fktheory as fk
from fktheory import verify
from fktheory.verify.statistics.bounded import BoundedNuisanceModel
from tests.oracles.markov import generate_markov_series
from tests.reference_values import CONTINUUM, FIELD, get_lattice_values

from .test_verdicts import get_outcome

NAMES = "trivial", "cross", "1,0", "0,1", "1,1", "1,-1"
PERCOLATION = np.array([float(CONTINUUM["1 0+1*i critical"][name]) for name in NAMES])
WRONG = {
    "ising_sizes.csv": 3,
    "potts3_sizes.csv": 2,
    "spanning_sizes.csv": 1,
    "higher_p_sizes.csv": 1,
}


def make_expected_counts(probabilities, samples, **columns):
    """The expected counts themselves, so that no fluctuation plays a part."""
    counts = np.append(probabilities, 1 - probabilities.sum()).clip(min=0) * samples
    return dict(zip([*NAMES, "other"], counts.round().astype(int), strict=True)) | columns


@pytest.mark.parametrize(
    ("file", "options", "verdict", "codes"),
    [
        ("ising_sizes.csv", "--Q 3", "inconsistent", ["other-Q"]),
        ("ising_sizes.csv", "--Q 2", "consistent", []),
        ("potts3_sizes.csv", "--Q 3", "consistent", []),
        ("potts3_sizes.csv", "--Q 2", "inconsistent", ["other-Q"]),
        ("potts3_sizes.csv", "--Q 4", "inconsistent", ["other-Q"]),
        ("spanning_sizes.csv", "--Q 1", "inconsistent", ["spanning"]),
        ("high_p_sizes.csv", "--Q 1", "inconsistent", ["off-critical"]),
        ("higher_p_sizes.csv", "--Q 1", "inconsistent", ["off-critical"]),
        ("site_sizes.csv", "--Q 1", "consistent", []),
        ("never_wraps.csv", "--Q 4 --tau-int 0.5", "inconsistent", ["off-critical"]),
        ("potts4_short.csv", "--Q 4 --size 16", "consistent", []),
        ("fixed_number.csv", "--Q 1", "inconsistent", ["fixed-number"]),
    ],
)
def test_each_field_case_gets_its_verdict(cli, file, options, verdict, codes):
    result = cli("validate", FIELD / file, options, "--format json").json
    assert (result["verdict"], [diagnosis["code"] for diagnosis in result["diagnoses"]]) == (
        verdict,
        codes,
    )
    assert verdict != "consistent" or result["detectable_bias"] < 0.3


@cache
def validate_largest_size(file):
    frame = pd.read_csv(FIELD / file)
    return frame, verify.validate(frame[frame.L.max() == frame.L], Q=WRONG[file])


@settings(max_examples=12)
@given(st.sampled_from(sorted(WRONG)), st.data())
def test_clearly_failing_data_still_fail_with_further_sizes(file, data):
    frame, alone = validate_largest_size(file)
    *smaller, largest = sorted(set(frame.L))
    assert alone.p_value < 1e-5
    more = frame[frame.L.isin([largest, *data.draw(st.sets(st.sampled_from(smaller), min_size=1))])]
    if "batch" in more:
        # The further sizes may be measured far less well.
        more = more[(largest == more.L) | (more.batch < data.draw(st.integers(5, 40)))]
    together = verify.validate(more, Q=WRONG[file])
    assert together.verdict == "inconsistent"
    assert together.p_value <= 2 * more.L.nunique() * alone.p_value


def test_sizes_that_each_pass_can_fail_together():
    shifted = PERCOLATION + np.array([-0.005, 0.005, 0, 0, 0, 0])
    rows = [make_expected_counts(shifted, 50_000, L=size) for size in (64, 96, 128, 192, 256)]
    assert all(verify.validate(row, Q=1) for row in rows)
    assert verify.validate(pd.DataFrame(rows), Q=1).verdict == "inconsistent"


def test_corrections_must_be_smooth_in_the_size():
    def validate_signs(signs):
        values = PERCOLATION[1] + 0.002 * np.array(signs)
        return verify.validate({"L": [20, 22, 24, 26], "cross": values, "error": [2e-5] * 4}, Q=1)

    assert (
        validate_signs([1, 1, 1, 1] / (np.array([20, 22, 24, 26]) / 20) ** 2).verdict
        == "consistent"
    )
    assert validate_signs([1, -1, 1, -1]).verdict == "inconsistent"


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("Q", "file"), [(1, "site_sizes.csv"), (3, "potts3_sizes.csv")])
def test_the_stated_bias_includes_the_allowance(Q, file, sign):
    counts = pd.read_csv(FIELD / file).pivot_table("count", "L", "observable", "sum")
    shares = counts.cross / counts.sum(axis=1)
    data = pd.DataFrame({"cross": shares, "error": 0.004}).reset_index()
    passed = verify.validate(data, Q=Q)
    assert f"A bias of {passed.detectable_bias:.2g}" in str(passed)
    biased = data.assign(cross=data.cross + sign * passed.detectable_bias)
    assert (passed.verdict, bool(verify.validate(biased, Q=Q))) == ("consistent", False)


@pytest.mark.parametrize("Q", [3.5, 3.9, 4])
def test_near_four_states_the_allowance_is_finite(Q):
    value = float(fk.probability("trivial+cross", Q, "i"))
    results = [
        verify.validate({"trivial+cross": f"{value - shift:.4f}(10)"}, Q=Q, size=256)
        for shift in (0.005, 0.1)
    ]
    assert [result.verdict for result in results] == ["consistent", "inconsistent"]


def test_short_run_does_not_change_verdict():
    def make_series(size, length, tau_int):
        probabilities = np.append(PERCOLATION, 1 - PERCOLATION.sum())
        steps = generate_markov_series(np.random.default_rng(size), probabilities, length, tau_int)
        return pd.DataFrame({"observable": np.array([*NAMES, "other"])[steps], "L": size})

    short = make_series(128, 600, 20)
    assert get_outcome(verify.validate(short, Q=1)) == ("inconclusive", ["too-short"])
    both = pd.concat([make_series(64, 20_000, 1), short])
    assert get_outcome(verify.validate(both, Q=1)) == ("consistent", [])
    assert verify.validate(both, Q=2).verdict == "inconsistent"


def test_a_distortion_with_no_pattern_is_not_called_a_fractional_Q():
    values = get_lattice_values("square 4 4 0 2")
    exact = np.array([values[name] for name in NAMES])
    other = verify.exact(verify.Lattice(4), "2.02")
    near = np.array([float(other.probability(name)) for name in NAMES])
    for probabilities in (near, exact * [1, 1.004, 0.99, 0.99, 1.05, 1.05]):
        data = make_expected_counts(probabilities / probabilities.sum(), 10**9)
        result = verify.validate(data, Q=2, lattice=verify.Lattice(4), tau_int=0.5)
        assert get_outcome(result)[1][0] == "unexplained"
        assert "other-Q" not in get_outcome(result)[1]
        assert "generator" in str(result)


def test_spanning_is_diagnosed_for_rectangle_and_ising():
    # Cardy's value for a rectangle twice as wide as high, as Langlands and others tabulate it.
    oblong = verify.validate({"R_h": "0.176(1)", "R_v": "0.824(1)"}, Q=1, size="256x128")
    no_spirals = verify.validate(
        make_expected_counts(np.array([0.5, 0.2, 0.15, 0.15, 0, 0]), 10**4), Q=2, size=64, tau_int=3
    )
    assert get_outcome(oblong)[1][0] == get_outcome(no_spirals)[1][0] == "spanning"


@pytest.mark.parametrize("seed", range(5))
def test_the_bounded_chi2_is_the_constrained_minimum(seed):
    rng = np.random.default_rng(seed)
    terms, root = rng.normal(size=(3, 8, 2)) * [[[0.3]], [[1]], [[3]]], rng.normal(size=(8, 12))
    covariance, residuals = root @ root.T / 12, 4 * rng.normal(size=8)

    def compute_chi2(amplitudes):
        rest = residuals - np.einsum("kij,kj", terms, amplitudes.reshape(3, 2))
        return rest @ np.linalg.solve(covariance, rest)

    within = {"type": "ineq", "fun": lambda a: 1 - (a.reshape(3, 2) ** 2).sum(axis=1)}
    expected = optimize.minimize(compute_chi2, np.zeros(6), constraints=within, method="SLSQP").fun
    actual = BoundedNuisanceModel(covariance, list(terms)).minimize_chi2(residuals)
    assert 0.98 * expected - 0.1 < actual < expected + 1e-3


@pytest.mark.parametrize(("file", "Q"), [("ising_sizes.csv", 3), ("potts3_sizes.csv", 2)])
def test_smallest_size_alone_detects_wrong_Q(file, Q):
    batches = pd.read_csv(FIELD / file).query("L == 8")
    shares = batches.pivot(index="batch", columns="observable", values="count") / 1000
    estimates = shares[["trivial", "cross"]].agg(["mean", "sem"]).T.rename_axis("observable")
    for data in (batches, estimates):
        verdict, codes = get_outcome(verify.validate(data, Q=Q, size=8))
        assert (verdict, "other-Q" in codes) == ("inconsistent", True)
