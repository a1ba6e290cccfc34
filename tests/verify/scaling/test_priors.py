"""The one fit with Gaussian priors, against the textbook's dense formulas."""

import numpy as np
import pytest
from scipy import optimize, stats

from fktheory.verify.statistics.priors import (
    LinearFit,
    MarginalCovariance,
    fit_nonlinear,
    summarize_mixture,
)


@pytest.mark.parametrize(("count", "terms"), [(9, 3), (5, 12)])
def test_linear_fit_matches_dense_formulas(count, terms):
    rng = np.random.default_rng(count)
    data, design_matrix, errors = (
        rng.normal(size=count),
        rng.normal(size=(count, 2)),
        rng.random(count),
    )
    shapes, widths = rng.normal(size=(count, terms)), np.full(2, 1e4)
    fit = LinearFit(data, design_matrix, MarginalCovariance(shapes, errors))
    full_design, priors = (
        np.hstack([design_matrix, shapes]),
        np.concatenate([widths, np.ones(terms)]),
    )
    design = full_design / errors[:, None]
    covariance = np.linalg.inv(design.T @ design + np.diag(priors**-2))
    best = covariance @ design.T @ (data / errors)
    assert fit.values == pytest.approx(best[:2])
    assert fit.errors**2 == pytest.approx(np.diag(covariance)[:2])
    assert fit.chi2 == pytest.approx(np.sum(((data - full_design @ best) / errors) ** 2))
    assert fit.degrees_of_freedom == pytest.approx(count - np.trace(design @ covariance @ design.T))
    marginal = stats.multivariate_normal(
        cov=stats.Covariance.from_cholesky(
            np.linalg.cholesky(np.diag(errors**2) + (full_design * priors**2) @ full_design.T)
        )
    )
    constant = np.log(widths).sum() + count * np.log(2 * np.pi) / 2
    assert fit.log_evidence - constant == pytest.approx(marginal.logpdf(data))


def test_hypotheses_run_along_leading_axes():
    shapes = np.random.default_rng(1).normal(size=(2, 3, 5, 4))
    data, ones = np.arange(5.0), np.ones((5, 1))
    batched, single = (
        LinearFit(data, ones, MarginalCovariance(terms, 0.1)) for terms in (shapes, shapes[1, 2])
    )
    for name in ("values", "errors", "log_evidence", "chi2", "degrees_of_freedom"):
        assert getattr(batched, name)[1, 2] == pytest.approx(getattr(single, name))


def test_terms_far_above_the_noise_lose_no_digits():
    sizes = np.arange(1.0, 9)
    terms = 10 * sizes[:, None] ** -np.array([4.0, 6, 8])
    fit = LinearFit(terms @ [1, -2, 0.5], np.ones((8, 1)), MarginalCovariance(terms, 1e-15))
    assert abs(fit.values[0]) < 3 * fit.errors[0] < 1e-14


def test_nonlinear_fit_matches_scipy():
    x = np.linspace(0, 2, 30)
    data = np.exp(-1.3 * x) + np.random.default_rng(1).normal(0, 0.01, 30)

    def linearize(parameters):
        curve = np.exp(-parameters[0] * x)
        columns = np.transpose([-x * curve, 0.02 * x**2])
        return (data - curve - parameters[1] * columns[:, 1]) / 0.01, columns / 0.01

    actual = fit_nonlinear(linearize, np.array([3.0]), np.array([5.0]), np.array([3.0, 0.0]))
    expected = optimize.least_squares(lambda a: [*linearize(a)[0], (a[0] - 3) / 5, a[1]], [1, 0])
    assert actual.parameters == pytest.approx(expected.x, abs=2e-3)
    assert actual.errors[0] ** 2 == pytest.approx(
        np.linalg.inv(expected.jac.T @ expected.jac)[0, 0], 1e-2
    )
    assert 28 < actual.degrees_of_freedom < 28.3


def test_marginalized_fit_moves_to_mode_of_marginal_posterior():
    x, noise = np.linspace(0, 2, 12), np.random.default_rng(1).normal(0, 0.1, 12)
    data = 3 * x * np.exp(-x) + noise

    def linearize(parameters):
        term = 10 * x * np.exp(-parameters[0] * x)
        columns = np.transpose([-x * parameters[1] * term, term])
        return (data - parameters[1] * term) / 0.1, columns / 0.1

    def compute_cost(rate):
        term = 10 * x * np.exp(-rate * x)
        covariance = 0.01 * np.eye(12) + np.outer(term, term)
        return (rate - 1) ** 2 / 50 - stats.multivariate_normal(cov=covariance).logpdf(data)

    expected = optimize.minimize_scalar(compute_cost, (0.9, 1.1)).x
    joint, actual = (
        fit_nonlinear(linearize, np.ones(1), np.array([5.0]), np.array([1, 0.3]), m).parameters[0]
        for m in (False, True)
    )
    assert abs(actual - expected) < 0.3 * abs(joint - expected)


def test_mixture_error_matches_tail_quantile():
    weights, values, spreads = np.array([0.9, 0.1]), np.zeros(2), np.array([1e-3, 1.0])
    tail = stats.norm.isf(stats.norm.sf(2) / 0.1)
    assert summarize_mixture(weights, values, spreads, 2) == pytest.approx((0, tail / 2), abs=1e-9)
