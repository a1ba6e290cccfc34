"""Least squares with Gaussian priors, its evidence, and averages over hypotheses.

    data = design_matrix·β + terms·a + noise

The noise is normal and independent, and each amplitude a is standard normal, so a term is scaled
by the size that it is expected to have. The amplitudes are integrated out, and β is fitted.
Callers state only their terms. Arrays may have leading axes, which run over hypotheses.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import lapack

from ..array_types import Floats

_MAX_ITERATIONS, _MAX_STEP_HALVINGS, _TOLERANCE = 30, 8, 1e-3
# The step of a finite difference, as a multiple of a column of the covariance.
_STEP = 1e-5


def _sum_log_diagonal(triangle: Floats) -> Floats:
    return np.asarray(np.log(abs(np.diagonal(triangle, axis1=-2, axis2=-1))).sum(axis=-1))


class MarginalCovariance:
    """The covariance of data with noise of `errors` and normal terms[..., datum, term]."""

    def __init__(self, terms: Floats, errors: Floats | float = 1.0) -> None:
        self.errors, count = errors, terms.shape[-2]
        noise = np.broadcast_to(errors * np.eye(count), (*terms.shape[:-1], count))
        # QR gives the Cholesky factor of a covariance that itself spans too many decades.
        self._factor = np.linalg.qr(np.concatenate([terms, noise], axis=-1).mT, "r")

    @cached_property
    def whitener(self) -> Floats:
        """The matrix that makes such data independent, with unit variance."""
        return np.asarray(np.linalg.inv(self._factor).mT)

    @property
    def log_determinant(self) -> Floats:
        return 2 * _sum_log_diagonal(self._factor)


class LinearFit:
    """The fit of design_matrix[datum, parameter]·β, with flat priors.

    >>> covariance = MarginalCovariance(np.ones((2, 1)))
    >>> fit = LinearFit(np.array([1.0, 3.0]), np.ones((2, 1)), covariance)
    >>> fit.values.round(3), (fit.errors**2).round(3)
    (array([2.]), array([1.5]))
    """

    def __init__(self, data: Floats, design_matrix: Floats, covariance: MarginalCovariance) -> None:
        self._covariance = covariance
        design, target = covariance.whitener @ design_matrix, covariance.whitener @ data
        basis, triangle = np.linalg.qr(design)
        inverse, explained = np.linalg.inv(triangle), np.matvec(basis.mT, target)
        self._basis, self._residuals = basis, target - np.matvec(basis, explained)
        self.values: Floats = np.matvec(inverse, explained)
        self.errors: Floats = np.linalg.norm(inverse, axis=-1)
        # The minimum χ² including the priors, and the log posterior volume around it.
        self.penalized_chi2: Floats = (self._residuals**2).sum(axis=-1)
        self.log_volume: Floats = -covariance.log_determinant / 2 - _sum_log_diagonal(triangle)

    @property
    def log_evidence(self) -> Floats:
        """The log marginal likelihood, up to a constant that does not depend on the terms."""
        return self.log_volume - self.penalized_chi2 / 2

    @property
    def chi2(self) -> Floats:
        """The sum of squared residuals in units of the noise, without the priors' penalty."""
        residuals = np.matvec(self._covariance.whitener.mT, self._residuals)
        return np.asarray(((self._covariance.errors * residuals) ** 2).sum(axis=-1))

    @property
    def degrees_of_freedom(self) -> Floats:
        """The number of data, less the effective number of parameters."""
        noise = self._covariance.whitener * self._covariance.errors
        return np.asarray((noise**2).sum((-2, -1)) - ((self._basis.mT @ noise) ** 2).sum((-2, -1)))


class NonlinearFit(NamedTuple):
    """`parameters` are β and then the amplitudes. `errors` are those of β."""

    parameters: Floats
    errors: Floats
    chi2: float
    degrees_of_freedom: float
    log_evidence: float


def fit_nonlinear(
    linearize: Callable[[Floats], tuple[Floats, Floats]],
    prior_means: Floats,
    prior_widths: Floats,
    guess: Floats,
    marginalize: bool = False,
) -> NonlinearFit:
    """Fit a nonlinear model from `guess`, by Gauss-Newton steps and Laplace's approximation.

    `linearize(parameters)` returns the whitened residuals and the model's Jacobian. β has normal
    priors of `prior_means` and `prior_widths`. No step changes any β by more than 1. If
    `marginalize`, β moves from the joint mode to that of its marginal posterior, to first order.
    """
    count = len(prior_means)
    origin = np.pad(prior_means, (0, len(guess) - count))
    scales = np.pad(prior_widths, (0, len(guess) - count), constant_values=1.0)

    def compute_cost(parameters: Floats, residuals: Floats) -> float:
        """Return χ² of `residuals`, plus the prior's penalty on `parameters`."""
        return float(residuals @ residuals + np.sum(((parameters - origin) / scales) ** 2))

    parameters, (residuals, jacobian) = guess, linearize(guess)
    # In units of its prior width, each parameter adds one row of the identity to the data.
    size, row_count = len(guess), len(residuals)
    system = np.eye(row_count + size, size + 1, -row_count)
    for _ in range(_MAX_ITERATIONS):
        system[:row_count, :size] = jacobian * scales
        system[:, size] = np.append(residuals, (origin - parameters) / scales)
        factor = lapack.dgeqrf(system)[0][:size]
        triangle, explained = factor[:, :size], factor[:, size]
        current_cost = compute_cost(parameters, residuals)
        if not np.isfinite(current_cost):
            raise np.linalg.LinAlgError("the residuals are not finite")
        if explained @ explained < _TOLERANCE:
            break
        step = scales * lapack.dtrtrs(triangle, explained)[0]
        step /= max(1.0, *abs(step[:count]))
        for step_fraction in 0.5 ** np.arange(_MAX_STEP_HALVINGS):
            trial = linearize(trial_parameters := parameters + step_fraction * step)
            if compute_cost(trial_parameters, trial[0]) < current_cost:
                parameters, (residuals, jacobian) = trial_parameters, trial
                break
        else:
            break
    root = scales[:, np.newaxis] * np.linalg.inv(np.triu(triangle))
    errors = np.linalg.norm(root, axis=1)
    log_volume = float(np.log(scales).sum() - _sum_log_diagonal(triangle))
    log_evidence = log_volume - compute_cost(parameters, residuals) / 2
    if marginalize:
        # The shift is the covariance times the gradient of the log posterior volume.
        columns, weights = root[:count] @ root.T, jacobian @ root @ root.T / _STEP
        changes = [jacobian - linearize(parameters + _STEP * column)[1] for column in columns]
        shifts = np.tensordot(changes, weights).clip(-errors[:count], errors[:count])
        parameters = parameters + np.linalg.solve(columns[:, :count], shifts) @ columns
    dof = row_count - size + float(np.sum((errors / scales) ** 2))
    return NonlinearFit(parameters, errors[:count], float(residuals @ residuals), dof, log_evidence)


def summarize_mixture(
    weights: Floats, values: Floats, errors: Floats, sigmas: float
) -> tuple[float, float]:
    """Return the median of a normal mixture, and the error that covers its tails at `sigmas` σ."""
    from scipy.optimize import brentq

    def compute_cdf_excess(x: float, level: float) -> float:
        """Return the mixture's distribution function at `x`, less the probability `level`."""
        return float(weights @ special.ndtr((x - values) / errors) - level)

    bracket = (values - 9 * errors).min(), (values + 9 * errors).max()
    low, median, high = (
        float(brentq(compute_cdf_excess, *bracket, args=(level,), xtol=1e-18, maxiter=500))
        for level in special.ndtr([-sigmas, 0, sigmas])
    )
    return median, max(high - median, median - low) / sigmas
