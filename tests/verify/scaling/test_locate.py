import math
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import signal, special

from fktheory import verify
from fktheory.homology import NAMED_EVENTS
from fktheory.parameters import parse_p
from fktheory.verify import Lattice, figures
from fktheory.verify.data.datasets import Batches, Dataset
from fktheory.verify.data.parameters import SimulationParameters
from fktheory.verify.readers.options import parse_read_options
from fktheory.verify.readers.sources import read_source
from fktheory.verify.scaling.methods import DUALITY_RATIO
from fktheory.verify.scaling.scan_data import LocateOptions, ScanData
from tests.conftest import raises_input_error
from tests.oracles import plain_percolation as plain
from tests.reference_values import FIELD, MERTENS_MOORE

from .notices import list_notice_codes
from .onset_pools import get_pool

SITE, R_H = plain.THRESHOLD["site"], float(MERTENS_MOORE["R_h"])


def generate_ideal_scan(sizes, p, error, seed=1, nu=4 / 3, value=R_H, correction=lambda L: 0):
    """A scaling function that is not the fit's own form, with p_c = 0.6 and normal noise."""
    L, probabilities = (grid.ravel() for grid in np.meshgrid(sizes, p))
    heights = special.expit(special.logit(value) + 3 * (probabilities - 0.6) * L ** (1 / nu))
    heights += correction(L) + np.random.default_rng(seed).normal(0, error, len(L))
    return pd.DataFrame({"L": L, "p": probabilities, "R_h": heights, "error": error})


NEAR = np.linspace(0.58, 0.62, 9).round(3)


def test_independent_scan_gives_threshold_and_nu(cli):
    actual = cli("locate --Q 1 --format json", FIELD / "site_scan.csv").json
    assert abs(actual["p_c"] - SITE) < 2 * actual["p_c_error"] <= 8e-5
    assert abs(actual["nu"] - 4 / 3) < 1.2 * actual["nu_error"] < 0.02
    assert [row["method"] for row in actual["rows"]] == ["universal"]
    assert [row["L"] for row in actual["crossings"]] == [8, 16, 32, 64]
    assumed, free = actual["fits"]
    assert (assumed["R_c_error"], assumed["value"]) == (None, actual["p_c"])
    assert abs(free["R_c"] - R_H) < 2 * free["R_c_error"] < 0.004


def test_convolved_run_error_accounts_for_shared_samples(cli):
    finished = cli("locate --Q 1 --format json", FIELD / "convolved_curve.csv")
    for error in (finished.json["p_c_error"], finished.rows[0]["error"]):
        assert 0.0008 < error < 0.001
    assert abs(finished.json["p_c"] - 0.5) < 3 * finished.json["p_c_error"]
    assert finished.json["nu"] is None
    assert "shared-samples" in list_notice_codes(verify.locate(FIELD / "convolved_curve.csv", Q=1))


def test_steep_scan_error_is_near_binomial_bound():
    actual = verify.locate(FIELD / "steep_scan.csv", Q=1)
    assert abs(actual.value - SITE) < actual.error
    # No estimate from 100 samples can beat the binomial error over the slope, which is 29.
    assert 0.05 / 29 / 2**0.5 < actual.error < 0.002


@pytest.mark.parametrize(
    ("hits", "low", "high"),
    [
        ([0, 0, 100, 100], 0.55, 0.6),
        ([0, 0, 70, 100], 0.585, 0.6),
        ([0, 30, 100, 100], 0.55, 0.565),
    ],
)
def test_a_scan_that_jumps_is_bracketed(hits, low, high):
    scan = {"L": 512, "p": [0.5, 0.55, 0.6, 0.65], "samples": 100, "R_h": hits}
    actual = verify.locate(pd.DataFrame(scan), Q=1)
    assert low < actual.value < high
    assert 0.2 < actual.error / (high - low) < 0.5
    assert "coarse-scan" in list_notice_codes(actual)


def test_a_coarse_precise_scan_allows_for_its_curvature():
    p, rng = [0.3, 0.44, 0.58, 0.72], np.random.default_rng(1)
    frame, fine = get_pool(8).draw_independent(p, 10**9, rng), np.linspace(0.49, 0.51, 201)
    (row,) = verify.locate(frame, Q=1).to_frame().to_dict("records")
    assert (
        abs(row["value"] - np.interp(R_H, get_pool(8).compute_probability(fine), fine))
        < 2 * row["error"]
        < 0.006
    )


@pytest.mark.parametrize("kind", ["independent", "coupled", "convolved"])
@pytest.mark.parametrize(("count", "samples"), [(15, 300), (1501, 5)])
def test_pulls_are_of_unit_width(kind, count, samples):
    """The study tests/studies/scaling.py measures them well; this catches a gross mistake."""
    p, pulls = np.linspace(0.4, 0.6, count).round(7), []
    samples = samples if kind == "independent" else 300
    for seed in range(25 if count < 100 else 1):
        frame = getattr(get_pool(12), f"draw_{kind}")(p, samples, np.random.default_rng(seed))
        actual = verify.locate(frame, Q=1)
        pulls.append((actual.value - 0.5) / actual.error)
    assert 0.55 * (len(pulls) > 1) < np.sqrt(np.mean(np.square(pulls))) < 1.45 + 2 * (count > 100)


def test_a_scan_narrower_than_its_noise_is_no_bracket():
    p, pulls = np.linspace(0.4995, 0.5005, 11).round(4), []
    for rng in map(np.random.default_rng, range(12)):
        actual = verify.locate(get_pool(12).draw_convolved(p, 500, rng), Q=1)
        pulls.append((actual.value - 0.5) / actual.error)
    assert max(map(abs, pulls)) < 3.5
    flat = pd.DataFrame({"L": 12, "p": [0.4995, 0.5005], "samples": 100, "R_h": [50, 54]})
    with raises_input_error(code="no-crossing"):
        verify.locate(flat, Q=1)


def test_nu_is_free_known_or_given():
    frame = generate_ideal_scan([16, 32, 64], NEAR, 1e-3, nu=1.0)
    free, known, given = (verify.locate(frame, Q=1, nu=nu) for nu in ("free", "known", 1))
    assert abs(free.nu - 1) < 3 * free.nu_error < 0.05
    assert (known.nu, known.nu_error, given.nu) == (pytest.approx(4 / 3), None, 1)
    assert set(list_notice_codes(known)) - set(list_notice_codes(given)) >= {"strong-corrections"}
    assert "Warning" not in str(given)
    with raises_input_error(parameter="nu", value="-1"):
        verify.locate(frame, Q=1, nu="-1")


def test_crossing_method_needs_no_universal_value(cli, tmp_path):
    generate_ideal_scan([16, 32, 64], NEAR, 1e-3, value=0.4).to_csv(
        path := tmp_path / "a.csv", index=False
    )
    actual = cli("locate --no-universal --format json", path).json
    assert abs(actual["p_c"] - 0.6) < 3 * actual["p_c_error"] < 1e-3
    assert abs(actual["fits"][0]["R_c"] - 0.4) < 3 * actual["fits"][0]["R_c_error"]
    assert [row["method"] for row in actual["rows"]] == ["crossing"]
    cli("locate", path).assert_refused(code="missing-parameter", parameter="Q")
    cli("locate --no-universal --min-size 64", path).assert_refused(code="no-crossing")
    wrongly = verify.locate(path, Q=1)
    assert "critical-value-mismatch" in list_notice_codes(wrongly)
    assert abs(wrongly.value - 0.6) < 3 * wrongly.error


@pytest.mark.parametrize("correction", [lambda L: 0.3 / L, lambda L: -4 / L**2])
def test_strong_corrections_do_not_bias_threshold(correction):
    actual = verify.locate(
        generate_ideal_scan([8, 16, 32, 64, 128], NEAR, 3e-4, correction=correction), Q=1
    )
    assert abs(actual.value - 0.6) < 3 * actual.error < 3e-4


def test_understated_errors_are_inflated():
    frame = generate_ideal_scan([16, 32, 64], NEAR, 2e-3)
    actual, expected = (verify.locate(table, Q=1) for table in (frame.assign(error=4e-4), frame))
    assert "inflated-errors" in list_notice_codes(actual)
    assert actual.error > 0.7 * expected.error


def test_decreasing_observable_matches_complement():
    frame = generate_ideal_scan([16, 32], NEAR, 1e-3, value=float(MERTENS_MOORE["R_e"]))
    rising = verify.locate(frame.rename(columns={"R_h": "R_e"}), Q=1)
    falling = verify.locate(frame.assign(R_h=1 - frame.R_h), Q=1, columns={"R_h": "trivial"})
    assert (falling.value, falling.error) == pytest.approx((rising.value, rising.error), rel=1e-3)
    with raises_input_error(parameter="observable", value="1,0"):
        verify.locate(frame, "1,0", Q=1)


@pytest.mark.parametrize(("Q", "nu"), [(2, 1), (3, 5 / 6)])
def test_sampler_scan_gives_critical_temperature(Q, nu):
    known = (2 if Q == 2 else 1) / math.log(1 + math.sqrt(Q))
    T = (known * np.array([0.98, 0.995, 1.01])).round(3)
    actual = verify.locate(verify.scan([Lattice(L) for L in (8, 16, 32)], Q, 40_000, T=T, rng=1))
    assert abs(actual.T_c - known) < 3 * actual.T_c_error < 1.5e-3 * known
    assert abs(actual.nu - nu) < 3 * actual.nu_error < 0.06
    assert (actual.K_c, actual.K_c_error) == pytest.approx(
        (1 / actual.T_c, actual.T_c_error / known**2), 1e-2
    )
    assert str(actual).startswith("T_c = ")
    assert str(pickle.loads(pickle.dumps(actual))) == str(actual)


def test_single_p_with_derivative_gives_threshold():
    runs = verify.scan([Lattice(L) for L in (8, 16, 32)], None, 50_000, model="site", p=0.59, rng=1)
    actual = verify.locate(runs)
    assert abs(actual.value - SITE) < 3 * actual.error < 6e-4
    assert abs(actual.nu - 4 / 3) < 3 * actual.nu_error < 0.1


def test_slope_covariance_matches_repeated_runs():
    runs = [verify.sample(Lattice(4), 1, 2000, p=0.56, rng=seed, chains=1) for seed in range(100)]
    datasets = read_source(runs, parse_read_options({})).datasets
    curves, _ = ScanData(datasets, LocateOptions()).build_curves(DUALITY_RATIO)
    exact = [verify.exact(Lattice(4), 1, p=p).to_frame() for p in ("0.5599", "0.5601")]
    ends = np.array(
        [item.set_index("observable").value[["cross", "trivial"]] for item in exact], float
    )
    z = special.ndtri(ends[:, 0] / ends.sum(axis=1))
    truth = z.mean(), np.diff(z)[0] / 2e-4 * 0.56 * 0.44
    pulls = [
        np.linalg.solve(np.linalg.cholesky(item.covariance), item.z - truth) for item in curves
    ]
    assert abs(np.mean(pulls, axis=0)).max() < 0.4
    assert np.cov(np.transpose(pulls)) == pytest.approx(np.eye(2), abs=0.45)


def test_slope_error_includes_autocorrelation_of_scores():
    # The outcomes are independent, and the scores are an AR(1) process.
    rng, count, size, rho = np.random.default_rng(1), 8000, 100.0, 0.97
    scores = signal.lfilter([1], [1, -rho], rng.normal(size=count))[:, np.newaxis] + 5 * size
    hits = rng.binomial(int(size), 0.5, (count, 1)).astype(float)
    data = Batches([NAMED_EVENTS["R_h"]], [hits], [np.full(count, size)], stride=1, scores=[scores])
    point = SimulationParameters(None, None, Lattice(8), None, parse_p("0.5"))
    scan = ScanData([Dataset(point, data)], LocateOptions())
    (curve,), _ = scan.build_curves(scan.observable)
    # Centering halves the scores at R = 1/2, and dz/dt = p(1 − p)·√(2π)·dR/dp.
    expected = 0.5 / (1 - rho) / count**0.5 / size * 0.25 * math.sqrt(2 * math.pi)
    assert curve.covariance[1, 1] ** 0.5 == pytest.approx(expected, rel=0.3)


def test_unknown_tau_uses_duality():
    lattices = [Lattice(L, kind="3.3.3.4.4") for L in (6, 12)]
    actual = verify.locate(verify.scan(lattices, 1, 20_000, p=["0.41", "0.43"], rng=1))
    assert actual.to_frame().method.tolist() == ["duality"]
    # Scullard and Jacobsen (2020).
    assert abs(actual.value - 0.41964036) < 3 * actual.error < 2e-3


def test_occupation_curves_give_threshold_and_limit(cli, tmp_path):
    rng = np.random.default_rng(1)
    frame = pd.concat([get_pool(L).draw_occupation_table(2000, rng) for L in (6, 8, 12, 16)])
    frame.to_csv(path := tmp_path / "curves.csv", index=False)
    actual = cli("locate --Q 1 --lattice square --format json", path).json
    assert abs(actual["p_c"] - 0.5) < 3 * actual["p_c_error"]
    # The mean onset of the largest size alone has an error of 0.0012.
    assert 0.0006 < actual["p_c_error"] < 0.0013
    assert abs(actual["nu"] - 4 / 3) < 3 * actual["nu_error"] < 0.3
    value, error = verify.extrapolate(path, Q=1, lattice="square").limit("R_h")
    assert abs(value - R_H) < 3 * error < 0.05
    cli("locate --Q 2 --lattice square", path).assert_refused(code="unsupported", parameter="Q")


def test_onsets_support_duality_method():
    runs = plain.sample_onsets(8, 1500)[["R_e", "cross"]]
    columns = {name: f"onset:{name}" for name in runs}
    actual = verify.locate(runs, Q=1, lattice="square", size=8, columns=columns)
    assert actual.to_frame().method.tolist() == ["universal", "duality"]
    # By the duality, the mean of the two onsets is half of the bonds.
    min_error = (runs.mean(axis=1) / 128).sem()
    assert abs(actual.value - 0.5) < 3 * actual.error
    assert 0.9 * min_error < actual.error < 1.6 * min_error


@pytest.mark.parametrize(
    ("name", "column"), [("occupied_curve.dat", "n=occupied"), ("onsets.txt", "p_wrap=onset:R_h")]
)
def test_field_occupation_curves_give_threshold(cli, name, column):
    actual = cli("locate --Q 1 --lattice square --format json --column", column, FIELD / name).json
    assert abs(actual["p_c"] - 0.5) < 3 * actual["p_c_error"] < 0.02


def test_groups_are_located_separately(cli, tmp_path):
    plain_scan = generate_ideal_scan([16, 32], NEAR, 1e-3)
    shifted = plain_scan.assign(p=(plain_scan.p + 0.05).round(3), shape="rods")
    far = plain_scan.assign(R_h=plain_scan.R_h / 10, shape="stars")
    frames = [plain_scan.assign(shape="discs"), shifted, far]
    pd.concat(frames).rename(columns={"shape": "body"}).to_csv(
        path := tmp_path / "a.csv", index=False
    )
    actual = cli("locate --Q 1 --column body=group --format json", path).json
    assert [(row["group"], round(row["p_c"], 3)) for row in actual["rows"]] == [
        ("body = discs", 0.6),
        ("body = rods", 0.65),
    ]
    assert actual["p_c"] is None
    result = verify.locate(path, Q=1, columns={"body": "group"})
    assert "no-crossing" in list_notice_codes(result)
    assert "stars" in str(result)
    with raises_input_error(code="ambiguous-input"):
        _ = result.value


def test_a_file_in_temperature_keeps_its_convention():
    frame = generate_ideal_scan([16, 32], NEAR, 1e-3)
    frame = frame.assign(T=-2 / np.log1p(-frame.p)).drop(columns="p")
    actual = verify.locate(frame, Q=1, convention="ising")
    assert abs(actual.T_c + 2 / math.log(0.4)) < 3 * actual.T_c_error < 2e-3
    assert figures.crossing(frame, Q=1, ax=Figure().subplots()).get_xlabel() == "$T$"


@pytest.mark.parametrize(
    ("kind", "Q", "known"),
    [
        ("square", 1, 0.5),
        ("square", 2, 2 - math.sqrt(2)),
        ("triangular", 1, 2 * math.sin(math.pi / 18)),
        ("triangular", 2, 1 - 3**-0.5),
    ],
)
def test_known_critical_points_are_recovered(kind, Q, known):
    probabilities = round(known, 2) + np.linspace(-0.025, 0.025, 6).round(3)
    runs = verify.scan(
        [Lattice(L, kind=kind) for L in (8, 12, 16, 24)], Q, 40_000, p=probabilities.round(3), rng=1
    )
    frame = verify.locate(runs).to_frame()
    assert frame.method.tolist() == ["universal", "duality"]
    assert (abs(frame.value - known) < 3 * frame.error).all()
    assert frame.error.max() < 1.5e-3


def test_linear_table_gives_exact_crossing(cli, tmp_path):
    rows = [
        (L, p, 0.521058 + 0.5 * L**0.75 * (p - 0.5927), 1e-4)
        for L in (16, 32)
        for p in (0.59, 0.592, 0.594, 0.596)
    ]
    frame = pd.DataFrame(rows, columns=["L", "p", "R_h", "error"])
    frame.to_csv(tmp_path / "scan.csv", index=False)
    (row,) = cli("locate --Q 1 --tau i --format json", tmp_path / "scan.csv").rows
    assert row["value"] == pytest.approx(0.5927, abs=1e-6)
    with raises_input_error(code="no-crossing"):
        verify.locate(frame.assign(R_h=frame.R_h + 0.3), Q=1, tau="i")
