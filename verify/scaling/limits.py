"""Infinite-size limits by least squares, which use no continuum value.

Every model is linear once its exponents are fixed, so exponents run over a grid. Models and
smallest sizes are averaged with the weight exp(−(χ² + 2·parameters + 3·sizes left out)/2).
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from fktheory.errors import InputError

from ..array_types import Floats
from ..statistics.priors import LinearFit, MarginalCovariance, summarize_mixture
from ..statistics.weighted_means import compute_weighted_mean

# The leading correction exponent is assumed to lie in this range, unless it is given.
EXPONENT_BOUNDS = (0.4, 3.5)
_GRID_POINTS, _REFINEMENTS, _RESOLVED_POINTS = 32, 4, 6
_SECOND_GAPS = (0.5, 1.0, 2.0)
# ln(L/L₀) at the smallest size.
_LOG_OFFSETS = (0.5, 30.0)
_SLOW_EXPONENTS = np.linspace(-1.0, 0.25, 21) + 1e-3
_CUT_PENALTY = 3
_MIN_P_VALUE = 1e-4
_BOOTSTRAP_SAMPLES = 4000
# The logarithm of a value that is fewer errors from 0 than this is too far from normal.
MIN_POWER_Z_SCORE = 3.0

# A fixed ω, its range, or logarithms instead of powers.
Exponent = float | tuple[float, float] | Literal["log"]
# Errors are "known", or "stated" with no word of their precision, or "unknown": then they are a
# lower bound, and the scatter determines their scale.
type ErrorKind = Literal["known", "stated", "unknown"]


class NoLimitError(InputError):
    """The data determine no limit. `code` and the message give the reason."""


class SizeData(NamedTuple):
    """Values against the size. The prior suppresses corrections far below `min_scale`."""

    sizes: Floats
    values: Floats
    errors: Floats
    error_kind: ErrorKind = "known"
    has_free_sides: bool = False
    min_scale: float = 0.0

    @property
    def is_single_signed(self) -> bool:
        """Whether all values are significantly on one side of 0, as a power law requires."""
        return bool(np.all(np.sign(self.values[0]) * self.values > MIN_POWER_Z_SCORE * self.errors))

    def require_sizes(self, min_count: int) -> None:
        if len(self.sizes) < min_count:
            cause = f"this fit needs at least {min_count} sizes, got {len(self.sizes)}"
            raise NoLimitError(cause, code="insufficient-data")


class InfiniteSizeLimit(NamedTuple):
    """An infinite-size limit. `chi2` and `dof` are those of the best single model."""

    value: float
    error: float
    exponent: float | None
    chi2: float
    dof: int
    smallest_size: float

    @property
    def goodness(self) -> float | None:
        """The p-value of χ², or None if there is no degree of freedom."""
        return float(special.chdtrc(self.dof, self.chi2)) if self.dof else None

    def require_good_fit(self) -> InfiniteSizeLimit:
        """Return `self`; raise NoLimitError if its p-value is too low or its error too large."""
        if self.goodness is not None and self.goodness < _MIN_P_VALUE:
            statistic = f"chi² = {self.chi2:.3g} on {self.dof} degrees of freedom"
            raise NoLimitError(f"the model does not fit ({statistic})", code="misfit")
        if not self.error < 0.5:
            raise NoLimitError("the error far exceeds the values' range", code="insufficient-data")
        return self


class _GridFit(NamedTuple):
    """The fits of one form on a grid of exponents. `exponents` are ω, or None for logarithms."""

    values: Floats
    errors: Floats
    chi2: Floats
    # That of the best exponent.
    aic: float
    exponents: Floats | None
    dof: int
    smallest_size: float


def _fit_grid(
    data: SizeData, grid: Floats, is_log: bool = False, term_count: int = 1, cut: int = 0
) -> _GridFit:
    """Fit a limit and `term_count` terms to `data`, without the first `cut` sizes.

    The terms are L^(−ω) for each ω of `grid`, and a faster power. If `is_log` they are 1/ℓ and
    ln ℓ/ℓ², as a marginal coupling gives, for each ℓ = ln(L/L₀) of `grid` at the smallest size.
    """
    sizes, values, errors = (array[cut:] for array in data[:3])
    if is_log:
        logs, exponents = np.log(sizes / data.sizes[0]) + grid[:, np.newaxis], None
        terms = [1 / logs, np.log(logs) / logs**2]
    else:
        exponents = np.repeat(grid, len(_SECOND_GAPS) if term_count > 1 else 1)
        powers = np.array([exponents, exponents + np.resize(_SECOND_GAPS, len(exponents))])
        terms = list((sizes / sizes[0]) ** -powers[..., np.newaxis])
    design = np.stack([np.ones_like(terms[0]), *terms[:term_count]], axis=-1)
    fit = LinearFit(values - values[-1], design, MarginalCovariance(design[0, :, :0], errors))
    estimates = values[-1] + fit.values[:, 0], fit.errors[:, 0], fit.penalized_chi2
    parameter_count = 1 + term_count + (len(grid) > 1)
    aic = fit.penalized_chi2.min() + 2 * parameter_count + _CUT_PENALTY * cut
    return _GridFit(*estimates, aic, exponents, len(sizes) - parameter_count, float(sizes[0]))


def _average_fits(fits: Sequence[_GridFit]) -> InfiniteSizeLimit:
    """Return the median of the mixture of `fits`, and an error that covers its tails to 2σ.

    Each has the Akaike weight of its best model, divided among its exponents by likelihood.
    """
    best = min(fits, key=lambda fit: (fit.aic, -fit.dof))
    log_weights = [special.log_softmax(-fit.chi2 / 2) - fit.aic / 2 for fit in fits]
    values, errors = np.hstack([(fit.values, fit.errors) for fit in fits])
    median, error = summarize_mixture(special.softmax(np.hstack(log_weights)), values, errors, 2.0)
    exponent = None if best.exponents is None else float(best.exponents[best.chi2.argmin()])
    chi2 = float(best.chi2.min())
    return InfiniteSizeLimit(median, error, exponent, chi2, best.dof, best.smallest_size)


def _fit_form(data: SizeData, exponent: Exponent, term_count: int) -> list[_GridFit]:
    """Return a fit for each cut that leaves dof ≥ 0. For precise `data`, the grid is refined."""
    is_log, is_fixed = exponent == "log", isinstance(exponent, float)
    data.require_sizes(parameter_count := 1 + term_count + (not is_fixed))
    bounds = _LOG_OFFSETS if exponent == "log" else exponent
    grid = np.geomspace(*bounds, _GRID_POINTS) if isinstance(bounds, tuple) else np.array([bounds])
    for _ in range(0 if is_fixed else _REFINEMENTS):
        chi2 = _fit_grid(data, grid, is_log, term_count).chi2
        if np.sum(chi2 < chi2.min() + 4) >= _RESOLVED_POINTS:
            break
        best_index = int(chi2.argmin()) * len(grid) // len(chi2)
        neighbors = grid[max(0, best_index - 1) : best_index + 2]
        grid = np.union1d(grid, np.linspace(neighbors[0], neighbors[-1], 12))
    cuts = range(len(data.sizes) - parameter_count + 1)
    return [_fit_grid(data, grid, is_log, term_count, cut) for cut in cuts]


def _require_convergence(data: SizeData, fits: Sequence[_GridFit]) -> None:
    """Raise NoLimitError if a divergent or very slow power has a lower AIC than all `fits`."""
    drift, (_, values, errors) = _fit_grid(data, _SLOW_EXPONENTS), data[:3]
    constant_chi2 = np.sum(((values - compute_weighted_mean(values, errors)[0]) / errors) ** 2)
    if constant_chi2 > drift.chi2.min() + 25 and drift.aic < min(fit.aic for fit in fits) - 1:
        raise NoLimitError("the values do not converge with the size", code="no-convergence")


def fit_single_model(
    data: SizeData, exponent: Exponent = EXPONENT_BOUNDS, second_term: bool = False
) -> InfiniteSizeLimit:
    """Fit limit + a·L^(−ω) to all sizes, with a further, faster term if `second_term`.

    `exponent` is ω, or its range, or "log" for a/ln(L/L₀).
    """
    fits = _fit_form(data, exponent, 1 + second_term)[:1]
    if isinstance(exponent, tuple):
        _require_convergence(data, fits)
    return _average_fits(fits).require_good_fit()


def fit_akaike_average(data: SizeData, exponent: Exponent = EXPONENT_BOUNDS) -> InfiniteSizeLimit:
    """Return the Akaike average of `fit_single_model` over its term count and smallest size."""
    fits = _fit_form(data, exponent, 2) + _fit_form(data, exponent, 1)
    if isinstance(exponent, tuple):
        _require_convergence(data, fits)
    # A fit with dof = 0 cannot be rejected, so the p-value is that of the best with dof > 0.
    tested = _average_fits([fit for fit in fits if fit.dof])
    averaged = _average_fits(fits)
    return tested._replace(value=averaged.value, error=averaged.error).require_good_fit()


def _regress_differences(sizes: Floats, values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the limit and the exponent that eq. (21) gives for each row of `values`."""
    steps = np.diff(values, axis=-1)
    logs, ratio = np.log(sizes[:-1]), sizes[1] / sizes[0]
    slope, intercept = np.polyfit(logs, np.log(abs(steps)).T, 1, w=weights)
    amplitude = np.sign(values[..., -1] - values[..., 0]) * np.exp(intercept) / (1 - ratio**slope)
    return values[..., -1] + amplitude * sizes[-1] ** slope, -slope


def fit_successive_differences(data: SizeData) -> InfiniteSizeLimit:
    """Regress ln |P(rL) − P(L)| on ln L and sum the remaining differences, as the paper does.

    The error is half the central 68% interval of a seeded parametric bootstrap.
    """
    data.require_sizes(3)
    sizes, values, errors = data[:3]
    if not np.allclose(sizes[1:] / sizes[:-1], sizes[1] / sizes[0], 1e-6):
        raise NoLimitError("the paper's method needs sizes in a constant ratio", code="unsupported")
    steps = np.diff(values)
    scores = steps / np.hypot(errors[1:], errors[:-1])
    if abs(np.sign(steps).sum()) < len(steps) or np.sum(abs(scores) > 2) < 2:
        raise NoLimitError("the differences change sign or are insignificant", code="misfit")
    resampled = np.random.default_rng(0).normal(values, errors, (_BOOTSTRAP_SAMPLES, len(values)))
    (value,), (exponent,) = _regress_differences(sizes, values[np.newaxis], abs(scores))
    limits, exponents = _regress_differences(sizes, resampled, abs(scores))
    if np.mean(exponents <= 0) > 0.05:
        raise NoLimitError("the successive differences do not shrink", code="no-convergence")
    low, high = np.percentile(limits[exponents > 0], (15.87, 84.13))
    fit = _fit_grid(data, np.array([exponent]))
    numbers = np.array([value, (high - low) / 2, exponent, fit.chi2[0]]).tolist()
    return InfiniteSizeLimit._make([*numbers, fit.dof - 1, fit.smallest_size])


def fit_by_method(
    data: SizeData, method: str, exponent: Exponent | None, second_term: bool
) -> InfiniteSizeLimit:
    """Return the limit of `data` by a `method` of `extrapolate` other than "auto"."""
    if data.error_kind == "unknown":
        raise NoLimitError(f"the method {method} requires errors", code="missing-error")
    if method == "paper":
        return fit_successive_differences(data)
    if method == "akaike":
        return fit_akaike_average(data, exponent or EXPONENT_BOUNDS)
    return fit_single_model(data, exponent or EXPONENT_BOUNDS, second_term)
