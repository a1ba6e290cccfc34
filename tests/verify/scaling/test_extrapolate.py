import pickle

import numpy as np
import pandas as pd
import pytest

from fktheory import probability, verify
from fktheory.parameters import parse_tau
from fktheory.verify import Lattice
from fktheory.verify.scaling.effective_coupling import compute_probability_at_coupling
from fktheory.verify.scaling.limits import (
    NoLimitError,
    SizeData,
    fit_akaike_average,
    fit_single_model,
    fit_successive_differences,
)
from fktheory.verify.scaling.size_forms import FormPrior, fit_asymptotic_form
from tests.conftest import raises_input_error
from tests.reference_values import CASES, FIELD, MERTENS_MOORE

SIZES = 8.0 * 2 ** np.arange(6)
ERRORS = np.full(6, 1e-5)


def fit_bayesian_average(data):
    return fit_asymptotic_form(data, FormPrior())


def draw_two_corrections(rng, sizes, leading):
    """Corrections of either sign, of which the second is as large as the first at L = 4."""
    exponents = np.array([leading, leading + rng.uniform(0.5, 1.5)])
    return (sizes[:, np.newaxis] / 4) ** -exponents @ rng.uniform(-0.05, 0.05, 2)


def measure_coverage(fit, trials):
    """The fraction of 2σ intervals that hold the truth, a refusal counting as a miss."""
    covered = 0
    for trial in range(trials):
        rng = np.random.default_rng([5, trial])
        sizes = 8.0 * 2 ** np.arange(rng.integers(5, 8))
        errors = 10 ** rng.uniform(-5, -3) * (sizes / 8) ** rng.uniform(0, 0.5)
        values = (
            0.5 + draw_two_corrections(rng, sizes, rng.uniform(0.6, 2.5)) + rng.normal(0, errors)
        )
        try:
            limit = fit(SizeData(sizes, values, errors))
        except NoLimitError:
            continue
        covered += abs(limit.value - 0.5) < 2 * limit.error
    return covered / trials


@pytest.mark.parametrize("fit", [fit_bayesian_average, fit_akaike_average])
def test_interval_covers_true_limit(fit):
    assert measure_coverage(fit, 150) >= 0.9


def test_site_percolation_limit_is_more_precise_than_akaike():
    actual = verify.extrapolate(FIELD / "site_sizes.csv", ["R_b", "R_1"])
    wide = verify.extrapolate(FIELD / "site_sizes.csv", ["R_b", "R_1"], method="akaike")
    for name in ("R_b", "R_1"):
        value, error = actual.limit(name)
        assert abs(value - float(MERTENS_MOORE[name])) < 2 * error < 1.5 * wide.limit(name)[1]
    assert str(pickle.loads(pickle.dumps(actual))) == str(actual)


@pytest.mark.parametrize(
    "terms",
    [{0.8: -0.07, 1.6: -0.17, 3: -0.4}, {0.8: 0.01, 3: -0.12}, {4 / 3: -0.05, 2: 0.09, 4: -1.5}],
)
def test_precise_series_of_several_terms_are_not_refused(terms):
    sizes = np.array([4.0, 6, 8, 12, 16, 24, 32, 64])
    values = 0.5 + sum(size * sizes**-exponent for exponent, size in terms.items())
    limit = fit_bayesian_average(SizeData(sizes, values, np.full(8, 1e-6)))
    assert abs(limit.value - 0.5) < 3 * limit.error < 2e-3


@pytest.mark.parametrize(
    "fit", [fit_successive_differences, fit_single_model, fit_akaike_average, fit_bayesian_average]
)
def test_a_pure_power_is_recovered(fit):
    limit = fit(SizeData(SIZES, 0.7 - 0.2 * SIZES**-0.8, ERRORS))
    assert abs(limit.value - 0.7) < limit.error < 3e-4
    assert limit.exponent == pytest.approx(0.8, abs=0.01)


def test_a_fixed_exponent_is_weighted_least_squares():
    values = 0.7 - 0.2 / SIZES + np.random.default_rng(1).normal(0, ERRORS)
    line, covariance = np.polyfit(1 / SIZES, values, 1, w=1 / ERRORS, cov="unscaled")
    limit = fit_single_model(SizeData(SIZES, values, ERRORS), 1.0)
    assert limit[:2] == pytest.approx((line[1], covariance[1, 1] ** 0.5))
    assert limit.dof == 4


def test_second_term_and_log_model_recover_limit():
    values = 0.7 - 0.2 * SIZES**-0.8 + 0.5 * SIZES**-1.8
    with raises_input_error(code="misfit"):
        fit_single_model(SizeData(SIZES, values, ERRORS), 0.8)
    assert fit_single_model(
        SizeData(SIZES, values, ERRORS), 0.8, second_term=True
    ).value == pytest.approx(0.7, abs=1e-6)
    limit = fit_single_model(SizeData(SIZES, 0.85 - 0.3 / np.log(SIZES / 0.3), ERRORS), "log")
    assert abs(limit.value - 0.85) < 2 * limit.error < 0.01


@pytest.mark.parametrize(
    "values", [0.5 + 0.01 * np.log(SIZES), 0.5 + 1e-4 * SIZES, 0.5 + 0.01 * (-1) ** np.arange(6)]
)
@pytest.mark.parametrize(
    "fit", [fit_successive_differences, fit_single_model, fit_akaike_average, fit_bayesian_average]
)
def test_data_with_no_limit_are_refused(fit, values):
    with pytest.raises(NoLimitError):
        fit(SizeData(SIZES, values, ERRORS))


def test_logarithms_at_four_states_are_not_refused():
    sizes = np.array([4, 8, 16, 32, 64])
    values = 0.85 - 0.25 / np.log(4 * sizes) - 0.1 / np.log(4 * sizes) ** 2 - 0.1 / sizes**2
    frame = pd.DataFrame({"L": sizes, "cross": values, "error": 1e-3})
    value, error = verify.extrapolate(frame, Q=4).limit("cross")
    assert abs(value - 0.85) < 2 * error < 0.06


def sample_estimates(Q, events, aspect=1, **options):
    """Return estimates from L = 4 to 24, in a table that states neither Q nor the shape."""
    rows = []
    for L in (4, 6, 8, 12, 16, 24):
        run = verify.sample(Lattice(L, aspect * L, **options), Q, 50_000, rng=L, workers=1)
        rows += [(L, event, *run.estimate(event)[:2]) for event in events]
    return pd.DataFrame(rows, columns=["L", "observable", "value", "error"])


@pytest.mark.parametrize("method", ["auto", "akaike"])
def test_error_covers_four_state_limit_if_Q_is_not_stated(method):
    # 1/(4 − g) = 0.74 + 0.575 ln L, as docs/results.md measures it on the square lattice.
    couplings = 4 - 1 / (0.74 + 0.575 * np.log(SIZES[:4]))
    values = [compute_probability_at_coupling(g, parse_tau("i")) for g in couplings]
    frame = pd.DataFrame({"L": SIZES[:4], "trivial+cross": values, "error": 5e-4})
    value, error = verify.extrapolate(frame, method=method).limit("trivial+cross")
    assert abs(value - 0.85034335) < 2 * error < 0.1


@pytest.mark.parametrize(
    ("events", "options", "tau"),
    [
        (["1,1"], {"kind": "honeycomb"}, "exp(i*pi/3)"),
        (["1,0", "cross", "trivial"], {"aspect": 2}, "2i"),
        (["span_v"], {"boundary": "cylinder"}, "i"),
    ],
)
def test_error_covers_four_state_limit_on_other_shapes(events, options, tau):
    boundary = options.get("boundary", "torus")
    result = verify.extrapolate(sample_estimates(4, events, **options), boundary=boundary)
    value, error = result.limit(events[0])
    assert abs(value - float(probability(events[0], 4, tau, boundary=boundary))) < 2 * error


@pytest.mark.parametrize(
    ("event", "limit"), [("R_h", 0.521), ("1,1", 0.021), ("cross", 0.453), ("span_h", 0.5)]
)
def test_error_is_narrow_if_the_values_exclude_four_states(event, limit):
    frame = pd.DataFrame({"L": SIZES, event: limit + 0.1 * SIZES**-1.5, "error": 1e-4})
    assert verify.extrapolate(frame).limit(event)[1] < 3e-4


def test_error_is_narrow_if_Q_or_the_duality_excludes_four_states():
    # At Q = 3, trivial approaches its limit through values that Q = 4 has too.
    sizes = np.array([4, 6, 8, 12, 16])
    trivial = 0.1863 - 0.06 * sizes**-0.8
    frame = pd.DataFrame({"L": sizes, "trivial": trivial, "trivial_err": 2e-4})
    with_cross = frame.assign(cross=3 * trivial, cross_err=2e-4)
    errors = [
        verify.extrapolate(data, Q=Q).limit("trivial")[1]
        for data, Q in ((frame, None), (frame, 3), (with_cross, None))
    ]
    assert errors[0] > 2 * max(errors[1:])


def test_error_covers_terms_that_cancel():
    # The class 1,1 at Q = 3, from 10⁷ sweeps, has a flat maximum 0.0016 above its limit.
    values = 0.008660 + np.array([0.00110, 0.00166, 0.00154, 0.00126, 0.00102])
    frame = pd.DataFrame({"L": [4, 6, 8, 12, 16], "1,1": values, "error": 3e-4})
    value, error = verify.extrapolate(frame).limit("1,1")
    # These values have almost no noise, so the bias alone must leave a margin below two errors.
    assert abs(value - 0.008660) < 1.4 * error


def test_groups_with_unknown_tau_have_separate_limits():
    frame = pd.DataFrame({"L": SIZES, "R_h": 0.5 - 0.2 / SIZES, "error": ERRORS, "code": "a"})
    both = pd.concat([frame, frame.assign(code="b", R_h=frame.R_h + 0.1)])
    actual = verify.extrapolate(both, lattice="3.3.3.4.4", model="site", columns={"code": "group"})
    assert actual.to_frame().value.tolist() == pytest.approx([0.5, 0.6], abs=1e-4)
    assert "code = b" in str(actual)


def test_extrapolate_command_prints_limits(cli):
    for row in cli("extrapolate --format json", CASES / "sizes_fortran.dat").rows:
        assert abs(row["value"] - float(MERTENS_MOORE[row["observable"]])) < 3 * row["error"] < 5e-4
        assert row["goodness"] > 0.01
    cli("extrapolate --min-size 32", CASES / "sizes_fortran.dat").assert_refused(
        code="insufficient-data"
    )
    cli("extrapolate", CASES / "paper_q2.csv").assert_refused(
        code="missing-parameter", parameter="size"
    )


@pytest.mark.parametrize(
    ("options", "parameter", "value"),
    [
        ({"method": "cubic"}, "method", "cubic"),
        ({"exponent": 20}, "exponent", 20),
        ({"exponent": 1, "method": "log"}, "method", "log"),
        ({"second_term": True}, "method", "auto"),
    ],
)
def test_invalid_options_are_rejected(options, parameter, value):
    with raises_input_error(parameter=parameter, value=value):
        verify.extrapolate(FIELD / "site_sizes.csv", **options)


def test_the_fit_does_not_depend_on_the_theory():
    frame = pd.DataFrame({"L": SIZES, "R_h": 0.123 - 0.2 / SIZES, "error": ERRORS})
    expected = verify.extrapolate(frame).limit("R_h")
    assert verify.extrapolate(frame, Q=2, tau="i").limit("R_h") == pytest.approx(expected, abs=1e-7)


def test_a_stored_scan_is_extrapolated(cli, tmp_path):
    verify.scan([Lattice(L) for L in (4, 6, 8, 12, 16)], 2, 300_000, rng=1, run=tmp_path)
    (row,) = cli("extrapolate --observable trivial+cross --format json", tmp_path).rows
    assert abs(row["value"] - 0.67927284) < 3 * row["error"] < 0.03


def test_effective_coupling_matches_reference_values():
    # Exploratory figures, made for this project with another program.
    frame = pd.DataFrame(
        {"L": [8, 16, 32, 64], "trivial+cross": [0.763, 0.783, 0.794, 0.804], "error": 5e-4}
    )
    actual = verify.effective_coupling(frame, Q=4, tau="i")
    assert actual.inverse.tolist() == pytest.approx([1.89, 2.33, 2.71, 3.16], abs=0.04)
    at_the_limit = verify.effective_coupling(
        {"L": 8, "trivial+cross": "0.85034335(1)"}, Q=4, tau="i"
    )
    assert at_the_limit.g.item() == pytest.approx(4, abs=1e-6)


def extrapolate_cluster_size(name, values):
    frame = pd.DataFrame({"L": [8, 16, 32, 64, 128], name: values})
    frame["error"] = 0.006 * frame[name]
    row = verify.extrapolate(frame, columns={name: "quantity"}).to_frame().iloc[0]
    return row.scaling_dimension, row.scaling_dimension_error


@pytest.mark.parametrize("name", ["S", "mean_cluster_size", "avg_size"])
def test_error_covers_cluster_size_only_if_largest_may_be_omitted(name):
    """The values are of critical site percolation, from a small plain program."""
    value, error = extrapolate_cluster_size(name, [4.771, 15.25, 48.04, 154.0, 486.2])
    assert abs(value - 43 / 24) < error < 0.2
    value, error = extrapolate_cluster_size(name, [32.10, 113.3, 395.2, 1377.0, 4810.0])
    assert abs(value - 43 / 24) < 2 * error < 0.04


@pytest.mark.parametrize(
    ("columns", "omitted"), [({}, "largest_cluster"), ({"P_inf": "quantity"}, "R_h")]
)
def test_omitted_observables_are_named(columns, omitted):
    L = np.array([8, 16, 32, 64])
    data = {"L": L, "R_h": 0.52 - 0.3 / L, "R_h_err": 1e-4, "P_inf": L**-0.104, "P_inf_err": 1e-4}
    text = str(verify.extrapolate(pd.DataFrame(data), columns=columns))
    assert f"Left out: {omitted}. Select" in text
    assert "Left out" not in str(verify.extrapolate(pd.DataFrame(data), "R_h"))
