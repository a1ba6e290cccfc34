"""The fit of any quantity, on synthetic scaling functions that are not of its own form."""

import numpy as np
import pytest
from scipy import special

from fktheory.parameters import parse_p
from fktheory.verify import Lattice
from fktheory.verify.data.datasets import Dataset, Estimates
from fktheory.verify.data.observables import to_observable
from fktheory.verify.data.parameters import SimulationParameters
from fktheory.verify.scaling.analysis import analyze_scans
from fktheory.verify.scaling.driver import FitConstraints
from fktheory.verify.scaling.free_form import FreeForm
from fktheory.verify.scaling.hypotheses import ScalingHypothesis
from fktheory.verify.scaling.probit_form import ProbitForm
from fktheory.verify.scaling.quantity_scans import QuantityScans
from fktheory.verify.scaling.scan_data import LocateOptions, ScanData

NEAR, WIDE = np.linspace(0.38, 0.42, 9), np.linspace(0.21, 0.61, 17)
FORMS = {
    "cumulant": lambda x: 2 / 3 * special.expit(2.4 + 2 * x - 0.4 * np.tanh(x) ** 2),
    "falling": lambda x: 3 - 2 * special.expit(2.4 + 2 * x),
    "unbounded": lambda x: np.logaddexp(0, 2 * x + 0.4),
    "huge": lambda x: -5e7 + 1e6 * np.tanh(x + 0.3),
}


def generate_scan(
    form, p=NEAR, sizes=(8, 16, 32, 64), error=1e-3, seed=1, dimension=0.0, shared=False
):
    """p_c is 0.4, and ν is 1. The error is a fraction of the form's change."""
    rng, datasets = np.random.default_rng(seed), []
    error *= abs(FORMS[form](0.5) - FORMS[form](-0.5))
    for L in sizes:
        noise = rng.normal(size=1 if shared else len(p))
        values = FORMS[form]((p - 0.4) * L) * L**-dimension + error * noise
        for probability, value in zip(p.round(6), values, strict=True):
            point = SimulationParameters(None, None, Lattice(L), None, parse_p(str(probability)))
            arrays = np.reshape([value, error, 0.0], (3, 1, 1))
            datasets.append(Dataset(point, Estimates([to_observable("U")], *arrays)))
    return datasets


def with_data(dataset, **fields):
    return dataset._replace(data=dataset.data._replace(**fields))


def analyze_scan(datasets, nu="free", value=None):
    options = LocateOptions(None, nu, True, value)
    return analyze_scans(ScanData(datasets, options, to_observable("U")))


@pytest.mark.parametrize("p", [NEAR, WIDE], ids=["near", "wide"])
@pytest.mark.parametrize("form", FORMS)
def test_critical_point_and_nu_are_recovered(form, p):
    fit = analyze_scan(generate_scan(form, p)).best.fit
    assert abs(fit.p[0] - 0.4) < 3 * fit.p[1] < 2e-3
    assert abs(fit.y[0] - 1) < 3 * fit.y[1] < 0.25
    assert abs(fit.level[0] - FORMS[form](0.0)) < 3 * fit.level[1]


@pytest.mark.parametrize("form_type", [FreeForm, ProbitForm])
def test_jacobian_matches_finite_differences(form_type):
    curves, _ = QuantityScans(generate_scan("cumulant")).build_curves(to_observable("U"))
    constraints = FitConstraints(exponents=(1.0, 2.0), corrections=(0.1, 0.2, 0.3))
    form = form_type(curves, constraints, form_type.guess_center(curves, constraints), 1.0)
    linearize = form.build_linearization(ScalingHypothesis(3.0, 0.4, 2.0))
    parameters = np.random.default_rng(1).normal(0, 0.3, 4 + form.amplitude_count)
    for column, step in zip(
        linearize(parameters)[1].T, 1e-6 * np.eye(len(parameters)), strict=True
    ):
        below, above = linearize(parameters - step)[0], linearize(parameters + step)[0]
        assert (below - above) / 2e-6 == pytest.approx(column, rel=1e-4, abs=1e-4)


def test_critical_value_reduces_error_unless_rejected():
    datasets, true_value = generate_scan("cumulant"), FORMS["cumulant"](0.0)
    free, constrained, wrong = (
        analyze_scan(datasets, value=value) for value in (None, true_value, 0.56)
    )
    assert (constrained.best.name, constrained.best.fit.p[1] < free.best.fit.p[1]) == (
        "universal",
        True,
    )
    assert abs(constrained.best.fit.p[0] - 0.4) < 3 * constrained.best.fit.p[1]
    assert (wrong.best.name, wrong.best.fit.p) == ("crossing", free.best.fit.p)
    assert wrong.notices[0].code in ("critical-value-mismatch", "critical-value-not-reached")


def test_wrong_nu_is_rejected():
    actual = analyze_scan(generate_scan("cumulant"), nu=0.5)
    assert actual.notices[0].code == "misfit"
    assert abs(actual.best.fit.y[0] - 1) < 3 * actual.best.fit.y[1]


@pytest.mark.parametrize("dimension", [1 / 8, 1 / 4, 1, -7 / 4])
def test_scaling_dimension_of_quantity_is_recovered(dimension):
    sizes = 8, 16, 32, 64, 128
    datasets = generate_scan("unbounded", sizes=sizes, error=1e-4, dimension=dimension)
    best = analyze_scan(datasets).best
    assert best.name == "collapse"
    assert abs(best.fit.p[0] - 0.4) < 3 * best.fit.p[1] < 3e-3
    assert abs(best.fit.dimension[0] + dimension) < 3 * best.fit.dimension[1] < 0.25


def test_outlier_size_gives_no_result():
    datasets = generate_scan("cumulant", WIDE)
    datasets = [
        with_data(q, values=q.data.values - 0.05 * (q.point.lattice.width == 32)) for q in datasets
    ]
    assert analyze_scan(datasets).best is None


def test_understated_errors_are_inflated():
    datasets = generate_scan("cumulant", np.linspace(0.38, 0.42, 15), error=5e-3)
    expected, actual = (
        analyze_scan([with_data(q, errors=q.data.errors / n) for q in datasets]) for n in (1, 4)
    )
    assert abs(actual.best.fit.p[0] - 0.4) < 3 * actual.best.fit.p[1]
    assert actual.best.fit.p[1] > 0.5 * expected.best.fit.p[1]


@pytest.mark.parametrize("seed", range(3))
def test_understated_errors_do_not_shift_result(seed):
    datasets = generate_scan("cumulant", NEAR, (8, 16, 32), 0.02, seed)
    expected, actual = (
        analyze_scan([with_data(q, errors=q.data.errors / n) for q in datasets]) for n in (1, 2)
    )
    assert actual.best.fit.p == pytest.approx(expected.best.fit.p, abs=0.5 * expected.best.fit.p[1])


def test_a_reweighted_curve_does_not_count_as_many_points():
    p = np.linspace(0.38, 0.42, 81)
    shared_result, independent_result = (
        analyze_scan(generate_scan("cumulant", p, error=0.01, shared=s)) for s in (True, False)
    )
    assert [notice.code for notice in shared_result.notices] == ["shared-samples"]
    assert not independent_result.notices
    assert shared_result.best.fit.p[1] > 2 * independent_result.best.fit.p[1]
    assert abs(shared_result.best.fit.p[0] - 0.4) < 3 * shared_result.best.fit.p[1]
