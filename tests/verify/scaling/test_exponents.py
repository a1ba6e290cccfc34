"""Critical exponents, collapses, raw series, and scans without errors."""

import math

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from fktheory import verify
from fktheory.verify import figures
from fktheory.verify.data.observables import to_observable
from fktheory.verify.scaling.driver import FitConstraints
from fktheory.verify.scaling.hypotheses import ScalingHypothesis
from fktheory.verify.scaling.power_form import PowerForm
from fktheory.verify.scaling.quantity_scans import QuantityScans
from tests.conftest import raises_input_error
from tests.reference_values import DATA, FIELD

from .test_conventions import simulate_run
from .test_free_form import generate_scan

T_C, P_C = 2 / math.log(1 + math.sqrt(2)), 0.592746
SCALING, FULL_SCAN = FIELD / "scaling", FIELD / "moments" / "full_scan.csv"
SITE = {"Q": 1, "lattice": "square", "model": "site"}
ISING = {"gamma/nu": 7 / 4, "beta/nu": 1 / 8, "alpha/nu": 0}
# {case: (source, options, critical point, ν, exponents)}
CASES = {
    "series": (
        sorted((SCALING / "series").iterdir()),
        {"Q": 2, "name": "L{L}_T{T}.dat"},
        *(T_C, 1, ISING),
    ),
    "no errors": (
        sorted((SCALING / "binder_no_errors").iterdir()),
        {"name": "cumulant_L{L}.npz", "columns": {"U": "quantity"}},
        *(T_C, 1, {}),
    ),
    "peaks": (SCALING / "response_peaks.csv", {"Q": 2}, T_C, 1, {"gamma/nu": 7 / 4, "alpha/nu": 0}),
    "all moments": (FULL_SCAN, {"Q": 2}, T_C, 1, ISING),
    "spanning": (
        FIELD / "moments" / "cluster_scan.csv",
        SITE | {"columns": {"P_span": "span_v"}},
        *(P_C, 4 / 3, {"fractal_dimension": 91 / 48}),
    ),
    "largest cluster": (
        FIELD / "moments" / "largest_cluster.csv",
        SITE
        | {"boundary": "open", "columns": {"biggest": "largest_cluster*N", "biggest_sd": "std"}},
        *(P_C, 4 / 3, {"fractal_dimension": 91 / 48}),
    ),
    "own quantity": (
        FIELD / "defaults" / "Pinf_scan.csv",
        {"columns": {"P_inf": "quantity"}},
        *(P_C, 4 / 3, {"scaling_dimension": -5 / 48}),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_critical_point_and_exponents_are_within_errors(case):
    source, options, critical_point, nu, expected = CASES[case]
    actual = verify.locate(source, **options)
    value, error = actual.T_c or actual.value, actual.T_c_error or actual.error
    assert abs(value - critical_point) < 2.5 * error < 0.12 * critical_point
    assert abs(actual.nu - nu) < 2.5 * actual.nu_error < 0.75 * nu
    assert [row["exponent"] for row in actual.exponents] == list(expected)
    for row in actual.exponents:
        assert abs(row["value"] - expected[row["exponent"]]) < 2.5 * row["error"] < 0.7
        exact = pytest.approx(expected[row["exponent"]]) if "Q" in options else None
        assert row["exact"] == exact


def select_columns(*names):
    return pd.read_csv(FULL_SCAN)[["L", "T", *names, *(f"{name}_err" for name in names)]]


def test_fitted_exponent_is_independent_of_exact_value():
    frame = select_columns("Binder", "chi")
    planted = frame.assign(chi=frame.chi * frame.L**-0.3, chi_err=frame.chi_err * frame.L**-0.3)
    (row,) = verify.locate(planted, Q=2).exponents
    assert abs(row["value"] - 1.45) < 2.5 * row["error"] < 0.2


def test_response_that_is_not_per_site_gives_same_exponent():
    frame = select_columns("Binder", "chi")
    total = frame.assign(chi=frame.chi * frame.L**2, chi_err=frame.chi_err * frame.L**2)
    expected, actual = (verify.locate(table).exponents[0]["value"] for table in (frame, total))
    assert actual == pytest.approx(expected, abs=1e-3)


def test_cluster_exponent_allows_for_unstated_free_sides():
    frame = pd.read_csv(DATA / "scans" / "largest_cluster.csv")
    expected, actual = (
        verify.locate(frame, columns={"U": "largest_cluster"}, **options).exponents[0]["error"]
        for options in ({"boundary": "open"}, {})
    )
    assert actual == pytest.approx(expected)


def test_signed_magnetization_has_no_exponent():
    frame = select_columns("Binder", "M")
    actual = verify.locate(frame.assign(M=frame.M * (-1) ** frame.index.to_numpy()), Q=2)
    assert (actual.exponents, "no-exponent" in [w.code for w in actual.warnings]) == ([], True)


def test_cumulant_is_formed_from_moments():
    expected, actual = (verify.locate(select_columns(*c)) for c in (["Binder"], ["M2", "M4"]))
    assert abs(actual.T_c - expected.T_c) < 0.5 * expected.T_c_error
    assert actual.T_c_error == pytest.approx(expected.T_c_error, rel=0.3)


def test_smooth_curve_without_errors_is_refused():
    L, T = (grid.ravel() for grid in np.meshgrid([8, 16, 32], np.linspace(2.2, 2.35, 31)))
    frame = pd.DataFrame({"L": L, "T": T.round(3), "U": np.tanh((2.27 - T) * L)})
    for table in (frame, frame.round(3), frame[:15]):
        with raises_input_error(code="missing-errors"):
            verify.locate(table, columns={"U": "quantity"})


@pytest.mark.parametrize("seed", range(3))
def test_coarse_scan_without_errors_gives_critical_point(seed):
    L, T = (grid.ravel() for grid in np.meshgrid([8, 16, 32], np.linspace(2.1, 2.5, 9)))
    distance = 2 / 3 / (1 + np.exp(2.4 - 0.5 * (T - 2.27) * L))
    noise = 0.04 * distance**0.75 * np.random.default_rng(seed).normal(size=len(L))
    actual = verify.locate(pd.DataFrame({"L": L, "T": T, "binder": 2 / 3 - distance + noise}))
    assert abs(actual.T_c - 2.27) < 3 * actual.T_c_error < 0.05
    assert [warning.code for warning in actual.warnings] == ["errors-from-scatter"]


def test_collapse_draws_each_observable():
    ax = figures.collapse(select_columns("Binder", "chi", "M"), Q=2, ax=Figure().subplots())
    titles = [panel.get_title().split()[0] for panel in ax.figure.axes]
    assert titles == ["$T_c$", r"$\gamma/\nu$", r"$\beta/\nu$"]
    assert ax.figure.axes[1].get_ylabel() == r"$\chi\,L^{-\gamma/\nu}$"
    for panel in ax.figure.axes:
        x, values = np.hstack([bars.lines[0].get_data() for bars in panel.containers]).astype(float)
        expected = np.interp(x, *np.flip(panel.lines[-1].get_data(), axis=1))
        assert values[abs(x) < 1] == pytest.approx(expected[abs(x) < 1], rel=0.1)


@pytest.mark.parametrize("has_background", [False, True])
def test_power_form_jacobian_matches_finite_differences(has_background):
    data = QuantityScans(generate_scan("cumulant", dimension=-1.75))
    curves, _ = data.build_curves(to_observable("U"))
    constraints = FitConstraints(exponents=(1, 1), corrections=(1,), has_background=has_background)
    form = PowerForm(curves, constraints, PowerForm.guess_center(curves, constraints), 1.0)
    linearize = form.build_linearization(ScalingHypothesis())
    parameters = np.random.default_rng(1).normal(0, 0.3, 5 + form.amplitude_count)
    steps = 1e-6 * np.eye(len(parameters))
    expected = [(linearize(parameters - s)[0] - linearize(parameters + s)[0]) / 2e-6 for s in steps]
    assert pytest.approx(np.array(expected), rel=1e-4, abs=1e-4) == linearize(parameters)[1].T


@pytest.mark.parametrize("name", ["potts4_high.csv", "potts4_low.csv"])
def test_collapse_error_covers_skewed_posterior(name):
    """Laplace's approximation puts these scans 6.5 and 3.6 errors from the critical point."""
    actual = verify.locate(DATA / "scans" / name, Q=4)
    assert abs(actual.T_c - 1 / math.log(3)) < 3 * actual.T_c_error < 0.025
    (row,) = actual.exponents
    assert abs(row["value"] - 1 / 8) < 2 * row["error"]


def test_exponent_error_covers_omitted_largest_cluster():
    actual = verify.locate(DATA / "scans" / "finite_clusters.csv", Q=1)
    (row,) = actual.exponents
    assert abs(row["value"] - 43 / 24) < row["error"] < 0.2
    assert abs(actual.value - P_C) < 2 * actual.error < 0.001
    assert "cluster-size" in {warning.code for warning in actual.warnings}


def test_series_of_second_moment_gives_critical_point():
    frames = [
        pd.DataFrame({"L": L, "T": T, "E": run.E, "M2": (2 * run.M - 1) ** 2})
        for L in (4, 8, 16)
        for T in (2.2, 2.35)
        for run in [simulate_run(2, L, T, 2000)]
    ]
    actual = verify.locate(pd.concat(frames), Q=2)
    assert abs(actual.T_c - T_C) < 2.5 * actual.T_c_error < 0.2
