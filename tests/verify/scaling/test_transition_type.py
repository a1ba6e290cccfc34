"""Scans that show no continuous transition, or whose errors mislead."""

import math

import numpy as np
import pandas as pd
import pytest

from fktheory import verify
from tests.reference_values import DATA, FIELD

from .test_locate import NEAR, generate_ideal_scan

DEFAULTS, T_C = FIELD / "defaults", 2 / math.log(1 + math.sqrt(2))
BINDER = {"columns": {"binder": "quantity"}}
SCANS, QUANTITY = DATA / "scans", {"columns": {"U": "quantity"}}


@pytest.mark.parametrize(
    ("name", "options", "transition", "code"),
    [
        ("xy_binder", BINDER, "undecided", "one-sided-crossing"),
        ("q10_binder", BINDER, "first-order", "first-order"),
        ("seam_wraps", {"Q": 1, "lattice": "square", "model": "site"}, "undecided", "no-crossing"),
        ("seam_wraps", {"Q": 1}, "undecided", "no-crossing"),
    ],
)
def test_scan_without_isolated_crossing_has_no_result(name, options, transition, code):
    actual = verify.locate(DEFAULTS / f"{name}.csv", **options)
    assert (actual.transition, actual.reason.code) == (transition, code)
    assert actual.to_frame()[["p_c", "nu"]].isna().all(axis=None)


@pytest.mark.parametrize(
    ("name", "options", "expected", "max_error"),
    [
        ("binder_overshoot", {"Q": 3, "columns": {"U": "quantity"}}, 0.99497, 4e-3),
        ("binder_half_errors", BINDER, T_C, 0.02),
        ("shared_numbers", {"Q": 1}, 0.5, 1e-3),
        ("wrap_T0.02", {"Q": 2}, T_C / 100, 2e-5),
    ],
)
def test_error_covers_critical_point(name, options, expected, max_error):
    actual = verify.locate(DEFAULTS / f"{name}.csv", **options)
    value, error = (actual.T_c, actual.T_c_error) if actual.T_c else (actual.value, actual.error)
    assert abs(value - expected) < 3 * error < 3 * max_error
    assert actual.transition == "continuous"


def test_order_parameter_with_drifting_crossing_gets_collapse():
    actual = verify.locate(SCANS / "largest_cluster.csv", **QUANTITY)
    assert [row["exponent"] for row in actual.exponents] == ["scaling_dimension"]
    assert abs(actual.value - 0.592746) < 3 * actual.error < 0.05


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [("largest_cluster", {"min_size": 32}, 0.592746), ("magnetization", {"Q": 2}, T_C)],
)
def test_error_of_two_sizes_covers_drift_of_order_parameter(name, options, expected):
    actual = verify.locate(SCANS / f"{name}.csv", **options, **QUANTITY)
    value, error = (actual.T_c, actual.T_c_error) if actual.T_c else (actual.value, actual.error)
    assert abs(value - expected) < 2 * error < 0.2 * expected
    assert "possible-drift" in [warning.code for warning in actual.warnings]


def test_two_sizes_of_cumulant_give_critical_point():
    frame = pd.read_csv(FIELD / "quantities" / "binder_scan.csv").query("L > 8")
    named = verify.locate(frame)
    unnamed = verify.locate(
        frame.rename(columns={"binder": "U", "binder_err": "error"}), **QUANTITY
    )
    assert abs(named.T_c - T_C) < 2 * named.T_c_error < 0.03
    assert unnamed.T_c == pytest.approx(named.T_c)
    assert named.T_c_error < unnamed.T_c_error < 4 * named.T_c_error


def test_error_of_coarse_scan_covers_interpolation():
    actual = verify.locate(SCANS / "coarse_binder.csv", **QUANTITY)
    assert abs(actual.T_c - T_C) < 2.5 * actual.T_c_error < 0.05


def test_wide_scan_with_uncertain_linear_term_gives_critical_point():
    # A plain Ising run, of 2,000 Swendsen-Wang sweeps at each point.
    values = [6652, 6604, 6511, 6189, 5522, 4396, 3370, 2782, 2153, 6663, 6655, 6603, 6308, 4564]
    values += [2919, 1407, 950, 375, 6666, 6663, 6651, 6413, 2673, 600, 753, 653, 160]
    errors = [2, 9, 19, 47, 77, 111, 183, 192, 191, 0.4, 1, 11, 38, 114, 170, 241, 222, 378]
    errors += [0.1, 0.3, 1, 26, 219, 316, 247, 206, 315]
    frame = pd.DataFrame({"L": np.repeat([8, 16, 32], 9), "T": [*np.linspace(1.63, 3.23, 9)] * 3})
    actual = verify.locate(
        frame.assign(binder=np.divide(values, 1e4), error=np.divide(errors, 1e4))
    )
    assert abs(actual.T_c - T_C) < 2 * actual.T_c_error < 0.1


def test_temperature_scan_without_Q_has_no_p(cli):
    path = DEFAULTS / "ising3d_binder.csv"
    actual = cli("locate --column binder=quantity --format json", path).json
    assert abs(actual["T_c"] - 4.5115) < 2 * actual["T_c_error"]
    rows = actual["rows"] + actual["fits"]
    assert {actual["p_c"], actual["p_c_error"], *(row["value"] for row in rows)} == {None}


def test_first_order_Q_has_no_nu():
    frame = generate_ideal_scan([16, 32, 64], NEAR, 1e-3)
    actual = verify.locate(frame, Q=5, universal=False)
    assert (actual.transition, actual.nu, round(actual.value, 2)) == ("first-order", None, 0.6)


def test_known_critical_point_of_named_lattice_rejects_fit():
    frame, options = pd.read_csv(FIELD / "site_scan.csv"), {"Q": 1, "lattice": "square"}
    assert verify.locate(frame, model="site", **options).reason is None
    assert verify.locate(frame, model="bond", **options).reason.code == "known-point-mismatch"


def test_warnings_reach_json(cli):
    path = DEFAULTS / "shared_numbers.csv"
    expected = verify.locate(path, Q=1).warnings
    assert {"shared-samples", "single-size"} <= {warning.code for warning in expected}
    assert cli("locate --Q 1 --format json", path).json["warnings"] == expected


@pytest.mark.parametrize("name", ["aspect_line", "ising3d_one_size"])
def test_universal_value_of_square_torus_is_not_used_for_other_shapes(cli, name):
    cli("locate --Q 2", DEFAULTS / f"{name}.csv").assert_refused()


def test_lowercase_temperature_gives_same_result():
    frame = pd.read_csv(DEFAULTS / "lower_t.csv")
    expected = verify.locate(frame.rename(columns={"t": "T"}), **BINDER)
    assert verify.locate(frame, **BINDER).T_c == expected.T_c


def test_each_file_gets_its_size(cli):
    columns = "--column 1=T --column 3=quantity --column 4=error --column rest=ignore"
    paths = sorted((DEFAULTS / "each_with_rest").iterdir())
    actual = cli("locate --each L=6,10,14 --format json", columns, *paths).json
    assert abs(actual["T_c"] - T_C) < 3 * actual["T_c_error"] < 0.1
