"""Quantities from users' files, and fits that the consistency checks reject."""

import math

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from fktheory import verify
from fktheory.verify import figures
from tests.conftest import raises_input_error
from tests.reference_values import FIELD
from tests.studies.quantities import BINDER

from .notices import list_notice_codes
from .test_locate import NEAR, generate_ideal_scan

T_C = 2 / math.log(1 + math.sqrt(2))
SCAN, PEAKS, WOLFF, LONG = (
    FIELD / "quantities" / f"{name}.csv"
    for name in ("binder_scan", "tc_by_size", "wolff_wrap", "long_bonds")
)
AS_QUANTITY = {"columns": {"binder": "quantity"}}


def test_binder_scan_gives_critical_temperature(cli):
    actual = cli("locate --Q 2 --no-universal --column binder=quantity --format json", SCAN).json
    assert abs(actual["T_c"] - T_C) < 2 * actual["T_c_error"] < 0.015
    assert abs(actual["nu"] - 1) < 2 * actual["nu_error"] < 0.3
    assert abs(actual["fits"][0]["R_c"] - BINDER) < 2 * actual["fits"][0]["R_c_error"]
    bare = verify.locate(SCAN, **AS_QUANTITY)
    assert (abs(bare.T_c - T_C) < 2 * bare.T_c_error, "p_c =" in str(bare)) == (True, False)


def test_critical_value_reduces_error(cli):
    free, known = (verify.locate(SCAN, critical_value=v, **AS_QUANTITY) for v in (None, BINDER))
    assert abs(known.T_c - T_C) < 2 * known.T_c_error < 2 * free.T_c_error
    single_size = verify.locate(SCAN, critical_value=BINDER, min_size=32, **AS_QUANTITY)
    assert abs(single_size.T_c - T_C) < 2 * single_size.T_c_error
    assert "single-size" in list_notice_codes(single_size)
    command = "locate --column binder=quantity"
    cli(command, "--min-size 32", SCAN).assert_refused("--critical-value", code="no-crossing")
    cli(command, "--no-universal --critical-value 0.6", SCAN).assert_refused(
        code="conflicting-parameters"
    )
    actual = verify.locate(
        generate_ideal_scan([16, 32], NEAR, 1e-3, value=0.26), critical_value=0.26
    )
    assert abs(actual.value - 0.6) < 3 * actual.error


def test_result_is_invariant_under_quantity_unit():
    frame = pd.read_csv(SCAN)
    other = frame.assign(binder=(3 - 3 * frame.binder) * 1e4, binder_err=3e4 * frame.binder_err)
    first, second = (verify.locate(table, **AS_QUANTITY) for table in (frame, other))
    assert (first.T_c, first.T_c_error) == pytest.approx((second.T_c, second.T_c_error), rel=1e-2)


@pytest.mark.parametrize("unit", [1e-3, 0.03, 1e3])
def test_result_is_invariant_under_temperature_unit(unit):
    frame = pd.read_csv(SCAN)
    other = frame.assign(T=(unit * frame["T"]).round(9))
    first, second = (verify.locate(table, **AS_QUANTITY) for table in (frame, other))
    expected = unit * first.T_c, unit * first.T_c_error, first.nu
    assert (second.T_c, second.T_c_error, second.nu) == pytest.approx(expected, rel=1e-4)
    with_Q = verify.locate(other, Q=1.5, **AS_QUANTITY)
    assert (second.value, "p_c =" in str(with_Q)) == (None, False)
    assert with_Q.value == pytest.approx(-math.expm1(-1 / second.T_c))
    x = figures.crossing(other, ax=Figure().subplots(), **AS_QUANTITY).get_xlim()
    assert x[0] < second.T_c < x[1] < 1.2 * x[0]


def test_out_of_range_temperature_is_rejected():
    frame = pd.read_csv(SCAN)
    with raises_input_error(parameter="T"):
        verify.locate(frame.assign(T=frame["T"] * 1e-6), **AS_QUANTITY)


def test_understated_errors_are_not_taken_for_a_sharp_transition():
    # A plain Ising run, with its errors halved. Alone, nu = 0.41 and T_c = 2.2835(10) fit it best.
    values = [6283, 6159, 6165, 6137, 6051, 6021, 6338, 6333, 6205, 5968, 5839, 5829]
    values += [6475, 6400, 6232, 6118, 5715, 5245]
    errors = [22, 18, 24, 28, 30, 25, 16, 15, 25, 23, 33, 32, 8, 14, 24, 24, 37, 53]
    frame = pd.DataFrame(
        {"L": np.repeat([8, 16, 32], 6), "T": [2.22, 2.24, 2.26, 2.28, 2.3, 2.32] * 3}
    )
    frame = frame.assign(binder=np.divide(values, 1e4), error=np.divide(errors, 1e4))
    actual = verify.locate(frame, **AS_QUANTITY)
    assert abs(actual.T_c - T_C) < 3 * actual.T_c_error


def test_sizes_that_do_not_cross_are_undecided(cli, tmp_path):
    frame = pd.read_csv(SCAN)
    frame.assign(binder=frame.binder * frame.L**-0.25).to_csv(
        path := tmp_path / "m.csv", index=False
    )
    finished = cli("locate --column binder=quantity --format json", path)
    assert (finished.status, finished.json["T_c"], finished.rows[0]["value"]) == (3, None, None)
    actual = verify.locate(path, **AS_QUANTITY)
    assert (str(actual).split(":")[0], actual.reason.code) == ("UNDECIDED", "no-crossing")
    with raises_input_error(code="undecided"):
        _ = actual.T_c


def test_saturated_values_may_have_zero_error():
    frame = pd.read_csv(SCAN)
    frozen = pd.DataFrame({"L": [8, 16, 32], "T": 0.5, "binder": 0.66667, "binder_err": 0.0})
    first, second = (verify.locate(f, **AS_QUANTITY) for f in (frame, pd.concat([frozen, frame])))
    assert second.T_c == pytest.approx(first.T_c, abs=0.1 * first.T_c_error)


def test_catalog_observable_beside_probabilities_is_used_only_on_request():
    frame = pd.read_csv(PEAKS).rename(columns={"Tc": "energy", "err": "energy_err"})
    with_probability = verify.extrapolate(frame.assign(R_h=0.5 + 0.1 / frame.L, R_h_err=1e-4))
    assert with_probability.to_frame().observable.tolist() == ["R_h"]
    assert verify.extrapolate(frame).to_frame().observable.tolist() == ["energy"]
    expected = verify.extrapolate(PEAKS, columns={"Tc": "quantity"}).limit("Tc")
    assert verify.extrapolate(frame, "energy").limit("energy") == pytest.approx(expected, rel=1e-4)


def test_quantities_are_analyzed_separately():
    frame = pd.read_csv(SCAN)
    frame = frame.assign(g=1.5 * frame.binder, g_err=1.5 * frame.binder_err)
    both = {"binder": "quantity", "g": "quantity"}
    assert verify.locate(frame, columns=both).to_frame().observable.tolist() == ["binder", "g"]
    assert verify.locate(frame, "g", columns=both).to_frame().observable.tolist() == ["g"]


def test_wolff_cluster_wrapping_falls_back_to_free_form(cli):
    actual = cli("locate --Q 2 --column 3=R_e --format json", WOLFF).json
    assert abs(actual["K_c"] - 1 / T_C) < 2 * actual["K_c_error"]
    assert [row["method"] for row in actual["rows"]] == ["free-form"]


def test_long_bonds_inflate_single_size_error():
    actual = verify.locate(LONG, Q=1, tau="i")
    assert abs(actual.value - 0.16471) < 2 * actual.error < 1e-3
    assert "long-bonds" in list_notice_codes(actual)


def test_rejected_fit_gives_no_result():
    frame = generate_ideal_scan([16, 32, 64, 128], NEAR, 1e-3)
    frame.loc[frame.L == 32, "R_h"] += 0.1
    assert verify.locate(frame, Q=1).reason


@pytest.mark.parametrize(
    "options", ["", "--exponent 1", "--method akaike", "--method power --exponent 1 --second-term"]
)
def test_pseudo_critical_temperatures_extrapolate_to_T_c(cli, options):
    (row,) = cli("extrapolate --column Tc=quantity --format json", options, PEAKS).rows
    assert row["observable"] == "Tc"
    assert abs(row["value"] - T_C) < 2 * row["error"] < (3e-3 if "exponent" in options else 0.012)


@pytest.mark.parametrize("unit", [1e-6, -1e5])
def test_a_limit_scales_with_its_quantity(unit):
    frame, columns = pd.read_csv(PEAKS), {"Tc": "quantity"}
    scaled = frame.assign(Tc=frame.Tc * unit, err=frame.err * abs(unit))
    (value, error), other = (
        verify.extrapolate(f, columns=columns).limit("Tc") for f in (frame, scaled)
    )
    assert abs(other[0] / unit - value) < 0.1 * error
    assert other[1] == pytest.approx(error * abs(unit), rel=0.1)
    with raises_input_error(code="no-limit"):
        verify.extrapolate(frame.assign(Tc=np.log(frame.L)), columns=columns).limit("Tc")


def test_quantity_is_drawn_in_all_figures():
    name = r"$\bad{"
    frame = pd.read_csv(SCAN).rename(columns={"binder": name, "binder_err": "error"})
    for draw in (figures.crossing, figures.collapse):
        ax = draw(frame, columns={name: "quantity"}, ax=Figure().subplots())
        ax.figure.draw_without_rendering()
        assert ("T_c$ = 2.2" in ax.get_title(), len(ax.containers)) == (True, 3)
    ax = figures.deviation(
        PEAKS, columns={"Tc": "quantity"}, critical_value=T_C, ax=Figure().subplots()
    )
    assert ax.containers[0][0].get_ydata() == pytest.approx(pd.read_csv(PEAKS).Tc - T_C)
    ax = figures.deviation(PEAKS, columns={"Tc": "quantity"}, log=True, ax=Figure().subplots())
    assert "ω = 1.0" in ax.get_legend().get_texts()[0].get_text()


def generate_synthetic_scan(form):
    L, T = (grid.ravel() for grid in np.meshgrid([8, 16, 32], np.linspace(0.7, 2.4, 69)))
    values = form(L, T) + np.random.default_rng(1).normal(0, 0.002, len(L))
    return pd.DataFrame({"L": L, "T": T.round(3), "binder": values, "error": 0.002})


def test_critical_value_does_not_create_crossing():
    magnetization = generate_synthetic_scan(
        lambda L, T: L**-0.125 * (0.9 - 0.3 * np.tanh((T - 1.5) * L / 12))
    )
    frame = magnetization[abs(magnetization["T"] - 1.55) < 0.11]
    assert verify.locate(frame, critical_value=0.6, **AS_QUANTITY).reason.code == "no-crossing"


def test_second_crossing_warns():
    single = generate_synthetic_scan(lambda L, T: np.tanh((2 - T) * L / 8))
    double = generate_synthetic_scan(lambda L, T: np.tanh((2 - T) * (T - 1) * L / 8))
    warned = [
        "multiple-crossings" in list_notice_codes(verify.locate(frame, **AS_QUANTITY))
        for frame in (single, double)
    ]
    assert warned == [False, True]


def test_the_advice_on_a_scan_names_its_variable(cli):
    cli("extrapolate --column binder=quantity", SCAN).assert_refused("--where T=VALUE")


@pytest.mark.parametrize("analysis", [verify.extrapolate, verify.fit])
def test_a_very_cold_scan_is_not_pooled(analysis):
    rows = [
        (L, T, R + 0.1 / L, 1e-3) for L in (8, 16, 32, 64) for T, R in ((0.02, 0.6), (0.021, 0.5))
    ]
    with raises_input_error("where={'T'", code="ambiguous-input"):
        analysis(pd.DataFrame(rows, columns=["L", "T", "R_h", "error"]))
