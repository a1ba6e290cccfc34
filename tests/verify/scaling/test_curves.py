import numpy as np
import pytest

from fktheory import verify
from fktheory.homology import NAMED_EVENTS
from fktheory.verify.data.curves import (
    CurveDataset,
    OccupationCurve,
    convolve_curve,
    evaluate_curve,
    select_transition_points,
)
from fktheory.verify.data.scans import group_scans
from fktheory.verify.readers.options import parse_read_options
from fktheory.verify.readers.sources import read_source
from tests.conftest import raises_input_error
from tests.oracles import plain_percolation as plain
from tests.reference_values import FIELD

from .onset_pools import get_pool

R_H, P = NAMED_EVENTS["R_h"], np.array([0.42, 0.48, 0.5, 0.51, 0.6])
RUNS, BONDS = 4000, 128


@pytest.fixture(scope="module")
def runs():
    return plain.sample_onsets(8, RUNS)


@pytest.fixture(scope="module")
def curve(runs):
    heights = np.array(
        [plain.compute_occupation_curve(runs[event], BONDS) for event in plain.EVENTS]
    ).T
    return OccupationCurve(
        [NAMED_EVENTS[e] for e in plain.EVENTS], np.arange(BONDS + 1), heights, BONDS, RUNS
    )


def select_rows(curve, indices):
    return curve._replace(occupied=curve.occupied[indices], values=curve.values[indices])


def read_scans(source, **options):
    return group_scans(read_source(source, parse_read_options({"Q": 1, **options})).datasets)


def test_oracle_matches_exact_counts():
    # Akhunzhanov, Eserkepov and Tarasevich, arXiv:2204.01517: 19571 of the 2¹⁶ configurations wrap.
    hits, exact = plain.sample_fixed_p(4, 0.5, 40_000, "site").R_h, 19571 / 2**16
    assert abs(hits / 40_000 - exact) < 4 * np.sqrt(exact * (1 - exact) / 40_000)


@pytest.mark.parametrize(("name", "event"), [("R_h", "R_h"), ("trivial", "R_e")])
def test_convolution_matches_per_run_mean_and_covariance(runs, curve, name, event):
    per_run = plain.convolve_runs(runs[event], BONDS, P)
    actual = convolve_curve(curve, NAMED_EVENTS[name], P)
    assert actual.values == pytest.approx(abs((name == "trivial") - per_run.mean(axis=0)))
    assert actual.covariance == pytest.approx(np.cov(per_run.T, ddof=0) / RUNS)
    assert actual.covered.all()


def test_class_error_is_conservative(runs, curve):
    per_run = plain.convolve_runs(runs.R_e, BONDS, P) - plain.convolve_runs(runs.R_v, BONDS, P)
    actual, true = convolve_curve(curve, NAMED_EVENTS["R_1"], P), per_run.std(axis=0) / RUNS**0.5
    assert actual.values == pytest.approx(per_run.mean(axis=0))
    assert ((true <= actual.errors) & (actual.errors < 2 * true)).all()
    assert convolve_curve(curve, NAMED_EVENTS["R_1"]._replace(clusters=2), P) is None


@pytest.mark.parametrize(
    "indices",
    [slice(0, None, 2), slice(0, None, 8), slice(0, None, 32), slice(58, 71), slice(70, 99)],
)
@pytest.mark.parametrize("name", ["R_h", "trivial", "R_1"])
def test_error_covers_missing_rows(curve, indices, name):
    complete, partial = (
        convolve_curve(item, NAMED_EVENTS[name], P) for item in (curve, select_rows(curve, indices))
    )
    assert (abs(partial.values - complete.values) < 1.5 * partial.errors).all()


def test_curve_converts_to_dataset_at_covered_p(curve):
    point = read_source(
        {"R_h": "0.5(1)"}, parse_read_options({"Q": 1, "lattice": "square", "size": 8})
    ).datasets[0][0]
    data = evaluate_curve(CurveDataset(point, select_rows(curve, slice(0, None, 3)))).data
    expected = convolve_curve(curve, R_H, 0.5)
    assert data.values[0, 0] == pytest.approx(expected.values[0], abs=0.5 * expected.errors[0])
    assert data.errors[0, 0] == pytest.approx(expected.errors[0], rel=0.05)
    with raises_input_error(code="insufficient-data"):
        evaluate_curve(CurveDataset(point, select_rows(curve, slice(70, None))))
    with raises_input_error(code="missing-parameter", parameter="p"):
        evaluate_curve(CurveDataset(point._replace(name=None), curve))
    ends = convolve_curve(curve, R_H, select_transition_points(curve, 2)).values
    assert 0.02 < ends[0] < 0.1 < 0.9 < ends[1] < 0.98


@pytest.mark.parametrize(
    ("kind", "sharing"),
    [
        ("independent", "independent"),
        ("coupled", "coupled"),
        ("convolved", "convolved"),
        ("with_errors", "convolved"),
    ],
)
def test_shared_samples_are_detected_with_covariance(kind, sharing):
    p, rng = np.linspace(0.45, 0.55, 21).round(3), np.random.default_rng(1)
    frames = [getattr(get_pool(8), f"draw_{kind}")(p, 2000, rng) for _ in range(300)]
    actual = [read_scans(frame)[0] for frame in frames[:20]]
    assert sum(scan.sharing == sharing for scan in actual) >= 19
    values = np.array([frame.R_h / (2000 if frame.R_h.max() > 1 else 1) for frame in frames])
    estimates = ([(s.values[0], s.errors[0]) for s in scan.statistics] for scan in actual)
    profiles = (
        scan.build_profile(p, *np.transpose(e)) for scan, e in zip(actual, estimates, strict=True)
    )
    covariance = np.median([profile.covariance for profile in profiles], axis=0)
    # The mean of all points, and a difference. 300 sets give a variance to 8%.
    for weights in (np.ones(21), np.eye(21)[5] - np.eye(21)[15]):
        assert np.var(values @ weights) == pytest.approx(weights @ covariance @ weights, rel=0.3)


def test_sharing_is_detected_per_size():
    p, rng = np.linspace(0.45, 0.55, 41).round(4), np.random.default_rng(2)
    shared, independent = (
        get_pool(8).draw_convolved(p, 500, rng),
        get_pool(12).draw_independent(p, 500, rng),
    )
    actual = read_scans([shared, independent])
    assert [scan.sharing for scan in actual] == ["convolved", "independent"]


def test_sharing_of_field_files_and_sampler_scans():
    assert [scan.sharing for scan in read_scans(FIELD / "convolved_curve.csv")] == ["convolved"]
    for name in ("site_scan.csv", "steep_scan.csv", "p_scan.csv"):
        assert {scan.sharing for scan in read_scans(FIELD / name, tau="i")} == {"independent"}
    sampled = verify.scan([verify.Lattice(4)], 1, 2000, p="0.49:0.51:0.01", rng=1)
    assert [(len(scan.p), scan.sharing) for scan in read_scans(sampled)] == [(3, "independent")]
