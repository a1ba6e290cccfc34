import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fktheory as fk
from fktheory import verify
from fktheory.homology import parse_observables
from fktheory.parameters import parse_Q
from fktheory.verify import Lattice
from fktheory.verify.models.model import Model
from fktheory.verify.references.lattices import ExactReference
from fktheory.verify.references.values import TiltedReference
from tests.oracles.markov import generate_markov_series
from tests.oracles.plain_sampler import sample_spins, sample_winding_series
from tests.reference_values import CONTINUUM, get_lattice_values
from tests.studies.calibration import KINDS, count_false_alarms

SMALL = {"Q": 3, "lattice": Lattice(4)}
VALUES = get_lattice_values("square 4 4 0 3")
TWISTED = get_lattice_values("square 4 3 1 1")
PERCOLATION = {name: float(value) for name, value in CONTINUUM["1 0+1*i critical"].items()}


def get_outcome(result):
    return result.verdict, [diagnosis["code"] for diagnosis in result.diagnoses]


def sample_counts(values, samples=10**6, seed=1):
    return dict(
        zip(
            values,
            np.random.default_rng(seed).multinomial(samples, list(values.values())),
            strict=True,
        )
    )


def sample_series(length, tau_int=2, seed=1):
    return np.array(list(VALUES))[
        generate_markov_series(np.random.default_rng(seed), list(VALUES.values()), length, tau_int)
    ]


def get_failed_tests(result):
    return {
        test["test"] for test in result._build_table().metadata["tests"] if test["p_value"] < 1e-5
    }


@pytest.mark.parametrize("kind", KINDS)
def test_false_alarms_are_no_more_than_alpha(kind):
    alarms, _ = count_false_alarms(kind, 60, seed=0)[0.05]
    assert alarms <= stats.binom.isf(0.001, 60, 0.05)


@pytest.mark.parametrize(
    ("bug", "sweeps", "codes"),
    [
        ("bond probability", 3000, ["off-critical"]),
        ("spin clusters", 3000, ["off-critical"]),
        ("dropped seam bond", 30_000, None),
        ("spanning", 10_000, None),
        ("biased colour", 100_000, None),
    ],
)
def test_real_bugs_are_caught(bug, sweeps, codes):
    assert get_outcome(verify.validate(sample_winding_series(3, 4, sweeps), **SMALL)) == (
        "consistent",
        [],
    )
    verdict, actual = get_outcome(
        verify.validate(sample_winding_series(3, 4, sweeps, bug), **SMALL)
    )
    assert verdict == "inconsistent"
    assert codes in (None, actual)


def test_factor_of_two_in_coupling_is_diagnosed():
    result = verify.validate(
        sample_winding_series(2, 4, 50_000, "bond probability"), Q=2, lattice=Lattice(4)
    )
    assert "That is what 1 - exp(-K) taken for 1 - exp(-2K) gives" in result.diagnoses[0]["message"]


def test_repeated_chains_and_blocks_are_detected():
    chain = sample_winding_series(3, 4, 1500)
    twice = pd.concat([chain.assign(chain=1), chain.assign(chain=2)])
    assert get_outcome(verify.validate(twice, **SMALL)) == ("inconsistent", ["repeated-data"])
    labels = sample_series(20_000)
    labels[15_000:16_000] = labels[3000:4000]
    assert get_outcome(verify.validate(pd.Series(labels), **SMALL)) == (
        "inconsistent",
        ["repeated-data"],
    )
    batches = pd.DataFrame([sample_counts(VALUES, 10_000, seed % 6) for seed in range(12)])
    assert get_outcome(verify.validate(batches, **SMALL)) == ("inconsistent", ["repeated-data"])


def test_unequilibrated_start_is_detected():
    labels = sample_series(20_000)
    labels[:1500] = "cross"
    assert get_outcome(verify.validate(pd.Series(labels), **SMALL)) == (
        "inconsistent",
        ["not-equilibrated"],
    )


@pytest.mark.parametrize(
    ("length", "verdict"), [(1, "inconclusive"), (500, "inconclusive"), (9000, "inconsistent")]
)
def test_constant_series_verdict_depends_on_length(length, verdict):
    assert verify.validate(pd.Series(["cross"] * length), **SMALL).verdict == verdict


def test_single_impossible_sample_is_inconsistent():
    result = verify.validate(sample_counts(VALUES) | {"7,1": 1}, **SMALL)
    assert (result.verdict, result.p_value) == ("inconsistent", 0)


def test_swapped_axes_are_diagnosed():
    swap = {"1,0": "0,1", "0,1": "1,0"}
    wide = verify.exact(Lattice(5, 3), 1)
    data = {
        swap.get(name, name): f"{float(wide.probability(name)):.5f}(20)"
        for name in ("1,0", "0,1", "cross")
    }
    assert get_outcome(verify.validate(data, Q=1, lattice=Lattice(5, 3))) == (
        "inconsistent",
        ["axes-swapped"],
    )
    data = {"R_h": "0.3442(4)", "R_v": "0.8251(4)"}
    assert get_outcome(verify.validate(data, Q=2, tau="2i")) == ("inconsistent", ["axes-swapped"])


@pytest.mark.parametrize("tau", ["exp(i*pi/3)", "2i"])
def test_unstated_tau_is_diagnosed(tau):
    names = "trivial", "1,0", "0,1", "1,1"
    data = {name: f"{float(fk.probability(name, 1, tau)):.4f}(5)" for name in names}
    result = verify.validate(data, Q=1, size=128)
    assert get_outcome(result) == ("inconsistent", ["other-tau"])
    assert f"fit tau = {tau}," in result.diagnoses[0]["message"]
    assert verify.validate(data, Q=1, size=128, tau=tau).verdict == "consistent"


def test_R_b_labeled_as_cross_is_diagnosed():
    merged = {name: PERCOLATION[name] for name in ("trivial", "1,0", "0,1")} | {
        "cross": PERCOLATION["R_b"]
    }
    result = verify.validate(sample_counts(merged), Q=1, tau="i")
    assert "'cross' is really R_b" in result.diagnoses[0]["message"]
    assert "duality" in get_failed_tests(result)


def test_another_Q_gets_its_best_fit():
    data = {
        name: f"{float(fk.probability(name, 2.5, 'i')):.5f}(10)"
        for name in ("trivial", "cross", "1,0")
    }
    assert "Q = 2.500" in verify.validate(data, Q=2, tau="i").diagnoses[0]["message"]


def test_near_critical_p_is_fitted_on_large_lattice():
    frame = sample_winding_series(2, 8, 60_000, p=0.575)
    result = verify.validate(frame, Q=2, lattice=Lattice(8))
    assert get_outcome(result) == ("inconsistent", ["off-critical"])
    fitted = float(re.search(r"about p = ([\d.]+),", result.diagnoses[0]["message"])[1])
    # d(cross)/dp is about 4 and its error 0.003, so one σ of p is below 0.001.
    assert fitted == pytest.approx(0.575, abs=0.004)


@pytest.mark.parametrize("lattice", [Lattice(3, 6), Lattice(4, kind="triangular")], ids=str)
@pytest.mark.parametrize("by_slopes", [True, False])
def test_the_tilt_matches_exact_values_at_another_p(lattice, by_slopes):
    names = "trivial", "cross", "1,0", "0,1", "R_b"
    shifted = verify.exact(lattice, 2, p=0.55 if lattice.kind == "square" else 0.45)
    expected = np.array([float(shifted.probability(name)) for name in names])
    x = np.log(expected[1] / expected[0] / 2) / 2
    tilted = TiltedReference(ExactReference(Model(lattice, parse_Q(2))), x, by_slopes)
    actual = tilted.predict(parse_observables(names))
    assert abs(x) > 0.3
    assert (abs(actual - expected) < 0.04 * x**2 * np.sqrt(expected * (1 - expected))).all()


def test_spins_at_another_temperature_are_not_another_Q():
    result = verify.validate(sample_spins(2, 8, 30_000, p=0.57), Q=2)
    assert get_outcome(result) == ("inconsistent", ["off-critical"])
    assert "too hot" in result.diagnoses[0]["message"]
    result = verify.validate(sample_spins(2, 4, 8000), Q=3)
    assert result.diagnoses[0]["message"] == "The spins take 2 values, not Q = 3."


def test_single_value_lists_all_fitting_causes():
    data = {"R_h": f"{float(CONTINUUM['3 0+1*i critical']['R_h']):.4f}(10)"}
    assert get_outcome(verify.validate(data, Q=2, tau="i"))[1][:2] == ["other-Q", "off-critical"]
    # A slow chain's fluctuation can look like a small shift of p.
    data = {"cross": f"{VALUES['cross'] + 0.0016:.5f}(20)"}
    codes = get_outcome(verify.validate(data, **SMALL))[1]
    assert {"off-critical", "errors-too-small"} <= set(codes)


def test_naive_errors_are_diagnosed():
    def make_naive_estimate(seed):
        mean = np.mean(sample_series(40_000, 40, seed) == "cross")
        return {"chain": seed, "cross": mean, "error": np.sqrt(mean * (1 - mean) / 40_000)}

    chains = pd.DataFrame(map(make_naive_estimate, range(8)))
    assert get_outcome(verify.validate(chains, **SMALL)) == ("inconsistent", ["errors-too-small"])


def test_total_counts_of_a_correlated_chain_raise_no_alarm():
    shifted = {name: round(10**6 * value) for name, value in VALUES.items()}
    shifted["cross"], shifted["trivial"] = shifted["cross"] + 2000, shifted["trivial"] - 2000
    verdict, codes = get_outcome(verify.validate(shifted, **SMALL))
    assert (verdict, codes[0]) == ("inconclusive", "errors-too-small")
    assert verify.validate(shifted, tau_int=0.5, **SMALL).verdict == "inconsistent"
    assert verify.validate(shifted, tau_int=2, **SMALL).verdict == "consistent"


def test_the_joint_test_sees_what_no_single_observable_does():
    sigma = {name: (10**6 * p * (1 - p)) ** 0.5 for name, p in TWISTED.items()}
    signs = dict(
        zip(
            ["cross", "trivial", "0,1", "1,0", "1,1", "1,-1", "1,2"],
            [1, 0, -1, 1, -1, 1, -1],
            strict=True,
        )
    )
    data = {
        name: round(10**6 * p + 3 * signs.get(name, 0) * sigma[name]) for name, p in TWISTED.items()
    }
    assert get_failed_tests(verify.validate(data, Q=1, lattice=Lattice(4, 3, 1))) == {"joint"}


def test_a_broken_symmetry_is_no_finite_size_effect():
    data = {"1,0": "0.105(1)", "0,1": "0.095(1)"}
    options = {"Q": 4, "size": 32, "against": "continuum", "bins": 1000}
    assert get_outcome(verify.validate(data, **options)) == ("consistent", [])
    result = verify.validate(data, lattice="square", **options)
    assert (result.verdict, "symmetry" in get_failed_tests(result)) == ("inconsistent", True)


def test_observables_that_follow_from_others_count_once():
    def make_data(**shifts):
        return {name: f"{PERCOLATION[name] + shift:.7f} +- 0.001" for name, shift in shifts.items()}

    three = verify.validate(make_data(R_h=0.003, R_v=0, R_b=0.002), Q=1, tau="i")
    four = verify.validate(make_data(R_h=0.003, R_v=0, R_b=0.002, R_e=0.001), Q=1, tau="i")
    assert three.p_value == four.p_value == pytest.approx(3 * 2 * stats.norm.sf(3) / 0.95, rel=0.1)
    assert get_failed_tests(
        verify.validate(make_data(R_h=0, R_v=0, R_b=0, R_e=0.006), Q=1, tau="i")
    ) == {"dependent"}


def test_rare_classes_get_exact_p_values():
    expected = float(CONTINUUM["4 1/2+1*i critical"]["1,-1"])
    row = verify.validate({"1,-1": 2, "samples": 1000}, Q=4, tau="1/2+i").to_frame().iloc[0]
    assert row.p_value == pytest.approx(2 * stats.binom.sf(1, 1000, expected))


@pytest.mark.parametrize(
    ("size", "value", "expected"),
    [
        (16, "0.5250", ("consistent", [])),
        (16, "0.5600", ("inconsistent", ["off-critical"])),
        (128, "0.5250", ("inconsistent", ["off-critical"])),
        (3, "0.5600", ("inconclusive", ["finite-size"])),
    ],
)
def test_single_size_gets_finite_size_allowance(size, value, expected):
    verdict, codes = get_outcome(verify.validate({"R_h": f"{value}(1)"}, Q=1, size=size))
    assert (verdict, codes[:1]) == expected


@pytest.mark.parametrize(("offset", "verdict"), [(0, "consistent"), (0.002, "inconsistent")])
def test_several_sizes_are_tested_together(offset, verdict):
    sizes = np.array([8, 16, 32, 64, 128])
    frame = pd.DataFrame(
        {"L": sizes, "R_h": PERCOLATION["R_h"] + offset - 0.3 / sizes**2, "error": 2e-5}
    )
    assert verify.validate(frame, Q=1, tau="i").verdict == verdict


def test_a_lattice_out_of_exact_reach_gets_a_simulation_with_its_errors():
    options = {"Q": 3, "lattice": Lattice(8)}
    result = verify.validate(sample_winding_series(3, 8, 20_000), **options)
    assert (result.verdict, "simulation" in result.references[0]) == ("consistent", True)
    assert get_outcome(verify.validate(sample_winding_series(2, 8, 20_000), **options)) == (
        "inconsistent",
        ["other-Q"],
    )
    precise = verify.sample(Lattice(8), 1, 4_000_000, rng=1)
    short = verify.validate(precise, reference_sweeps=5000)
    assert (short.verdict, short.detectable_bias > 0.02) == ("consistent", True)


def test_the_stated_bias_is_detected():
    options, samples = {"Q": 1, "tau": "i"}, 10**5
    bias = verify.validate(
        {"R_h": round(samples * PERCOLATION["R_h"]), "samples": samples}, **options
    ).detectable_bias
    hits = np.random.default_rng(1).binomial(samples, PERCOLATION["R_h"] + bias, 100)
    caught = sum(not verify.validate({"R_h": n, "samples": samples}, **options) for n in hits)
    assert abs(caught - 90) <= 3.3 * 3


def test_assert_consistent_raises_unless_consistent():
    assert verify.assert_consistent({"R_h": "0.521(2)"}, Q=1, tau="i").verdict == "consistent"
    with pytest.raises(AssertionError, match="could hide"):
        verify.assert_consistent({"R_h": "0.521(2)"}, Q=1, tau="i", max_bias=0.001)
    with pytest.raises(AssertionError, match="mislabelled"):
        verify.assert_consistent({"1,0": "0.521(2)"}, Q=1, tau="i")
    with pytest.raises(AssertionError, match="too-short"):
        verify.assert_consistent({"R_h": "0.5(3)"}, Q=1, tau="i")


def test_every_observable_and_every_size_is_judged():
    sizes = np.array([8, 16, 32, 64, 128])
    drifting = PERCOLATION["R_b"] + 0.003 * sizes**0.75
    frame = pd.DataFrame({"L": sizes, "R_h": 0.52106, "dR_h": 1e-4, "R_b": drifting, "dR_b": 1e-4})
    assert get_outcome(verify.validate(frame, Q=1, tau="i")) == ("inconsistent", ["unexplained"])
    wild = {"L": [32, 64, 128], "R_h": [0.9, 0.9, 0.5211], "error": [1e-4] * 3}
    assert verify.validate(wild, Q=1, tau="i").verdict == "inconsistent"


def test_duplicate_batches_and_files_are_detected():
    same = pd.DataFrame([sample_counts(VALUES, 10_000)] * 2)
    assert get_outcome(verify.validate(same, **SMALL)) == ("inconsistent", ["repeated-data"])
    first, second = (pd.Series(sample_series(20_000, seed=seed)) for seed in (1, 2))
    assert get_outcome(verify.validate([first, second], **SMALL)) == ("consistent", [])
    assert get_outcome(verify.validate([first, second, first], **SMALL)) == (
        "inconsistent",
        ["repeated-data"],
    )
    run = verify.sample(Lattice(4), 3, 50_000, rng=1)
    assert get_outcome(verify.validate([run, verify.sample(Lattice(4), 3, 90_000, rng=1)])) == (
        "inconsistent",
        ["repeated-data"],
    )


def test_an_error_of_zero_does_not_pass_for_a_common_event():
    data = {"R_h": "0.5211(3)", "7,5": "0 +- 0"}
    assert verify.validate(data, Q=1, tau="i").verdict == "consistent"
    assert verify.validate(data | {"R_v": "0 +- 0"}, Q=1, tau="i").verdict == "inconclusive"


def test_running_averages_are_not_taken_for_batches():
    batches = pd.DataFrame([sample_counts(VALUES, 10_000, seed) for seed in range(20)])
    assert verify.validate(batches, **SMALL).verdict == "consistent"
    for running in (batches.cumsum(), (batches[["cross"]] / 10_000).expanding().mean()):
        assert get_outcome(verify.validate(running, **SMALL)) == (
            "inconclusive",
            ["not-equilibrated"],
        )


def test_errors_from_few_bins_follow_students_law():
    result = verify.validate(
        {"R_h": f"{PERCOLATION['R_h'] + 0.005} +- 0.001"}, Q=1, tau="i", bins=5
    )
    assert result.p_value == pytest.approx(2 * stats.t.sf(5, 4) / 0.95, rel=0.02)


def test_R_b_labeled_as_cross_is_diagnosed_in_series():
    labels = sample_series(100_000)
    labels[~np.isin(labels, ["trivial", "1,0", "0,1"])] = "cross"
    assert get_outcome(verify.validate(labels, **SMALL)) == ("inconsistent", ["mislabelled"])


def test_batches_shorter_than_the_autocorrelation_time_are_too_few():
    steps = pd.get_dummies(sample_series(6000, tau_int=200)).astype(int)
    batches = steps.groupby(steps.index // 100).sum()
    assert verify.validate(batches, **SMALL).verdict == "inconclusive"


def test_coarse_rounding_is_allowed_for():
    data = {name: f"{VALUES[name]:.4f} +- 5e-6" for name in ("trivial", "cross", "1,0")}
    assert verify.validate(data, **SMALL).verdict == "consistent"


def test_a_missing_size_is_suggested():
    verdict, codes = get_outcome(verify.validate({"R_h": "0.6195(5)"}, Q=2, tau="i"))
    assert (verdict, codes[0]) == ("inconsistent", "finite-size")
