"""The default of `extrapolate`: a Bayesian choice among forms, each a posterior on a grid.

    convergent   limit + s·(a₀ g^ω + a₁ g^(ω + δ) + a₂ g^(ω + 2δ) + r),    g = smallest size / L
    logarithmic  the same, with g = ln(smallest size/L₀)/ln(L/L₀)
    power law    ln |value| = c + x ln L + such corrections
    drift        background + A (L^x − 1)/x + such corrections, which is A ln L at x = 0

The a and the remainder r are normal. ω, δ, the scale s and a factor on the errors run over grids,
weighted by marginal likelihood. So a slow term that the data do not show is no likelier than a fast
one of equal size, whereas with free amplitudes it would dominate the error.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ..array_types import Floats
from ..statistics.priors import LinearFit, MarginalCovariance, summarize_mixture
from .limits import EXPONENT_BOUNDS, Exponent, InfiniteSizeLimit, NoLimitError, SizeData

_GRID_POINTS, _REFINEMENTS, _MAX_GRID_WEIGHT = 24, 4, 0.2
# The prior of ln ω is normal, about the exponents of two-dimensional lattice models.
PRIOR_EXPONENT, _LOG_EXPONENT_SIGMA = 1.4, 0.5
# (δ, the scale of a₁ and a₂ over that of a₀, the same of the remainder, prior probability)
_SERIES_PRIORS = (
    (1.0, 0.1, 0.1, 0.15),
    (0.6, 1.0, 0.3, 0.15),
    (1.0, 1.0, 0.3, 0.2),
    (2.0, 1.0, 0.3, 0.15),
    (1.0, 0.3, 1.5, 0.25),
    (1.0, 5.0, 3.0, 0.1),
)
# The remainder is independent between sizes. Its exponent exceeds ω by this.
_REMAINDER_GAP = 4.0
# s runs from the smallest error up to 1, the largest correction that a probability can have.
_SCALE_COUNT = 24
# ln(1/L₀), which is 1.3 for the square lattice; and the size of the term in 1/L² beside logarithms.
_LOG_UNITS, _ANALYTIC_SCALE = np.linspace(0.25, 4.0, 16), 0.3
# Factors by which stated errors may be too small, and their prior probabilities.
_ERROR_FACTORS = (1.0, 0.8), (1.5, 0.1), (2.2, 0.07), (3.3, 0.03)
# The ω of the corrections to a power law, equally likely.
_POWER_CORRECTIONS = (0.6, 0.8, 1.0, 1.3, 1.75, 2.0)
# Such corrections are at least about this over L: on a torus, and with free sides.
_MIN_CORRECTIONS = (0.2, 1.2)
# The x of a drift. Half of the prior probability is that of the logarithm.
_DRIFT_STEP = 0.1
_DRIFT_EXPONENTS = _DRIFT_STEP * np.arange(-3, 12)
# The prior of |d ln value/d ln L| is log-uniform between about these. The percolating cluster has
# 0.10, whereas a pseudo-critical point moves by a few percent.
_MIN_SLOPE, _MAX_SLOPE = 0.06, 4.0
# The average has heavy tails, so the error is calibrated at this many σ.
_SIGMAS = 1.5
# The same where convergence as 1/ln L is plausible, so that the error covers it from 2% on.
_LOGARITHMIC_SIGMAS = 2.0
# Beside powers, a quantity's logarithm has smaller corrections, so that it cannot imitate them.
_LOG_DAMPING = 0.1
# A limit requires the first posterior probability that it exists, and a scaling dimension less than
# the second.
_LIMIT_PROBABILITY, _NO_LIMIT_PROBABILITY = 0.95, 0.5
# Falling values count as a power law unless a drift is likelier by this much.
_MAX_DRIFT_LOG_ODDS = 3.0


class Posterior(NamedTuple):
    """A mixture of fits. `values` are limits or, for a power law or drift, scaling dimensions."""

    log_weights: Floats
    values: Floats
    errors: Floats
    # ω, or NaN for logarithms.
    exponents: Floats
    # With the errors times `error_factors`.
    chi2: Floats
    dof: Floats
    error_factors: Floats

    @property
    def log_evidence(self) -> float:
        return float(special.logsumexp(self.log_weights))

    def add_log_prior(self, log_prior: Floats | float) -> Posterior:
        return self._replace(log_weights=self.log_weights + log_prior)


def merge_posteriors(posteriors: Sequence[Posterior]) -> Posterior:
    """Return the union of `posteriors`, as flat arrays."""
    return Posterior(*(np.concatenate(arrays, None) for arrays in zip(*posteriors, strict=True)))


def _build_terms(variable: Floats, exponents: Floats, sizes: Floats) -> Floats:
    """Return terms[exponent, series, size, term], as powers of variable[exponent or 0, size]."""
    gaps, ratios, remainder_scales, _ = np.array(_SERIES_PRIORS).T[:, :, np.newaxis, np.newaxis]
    g, leading = variable[:, np.newaxis, :, np.newaxis], exponents.reshape(-1, 1, 1, 1)
    powers = np.where(np.arange(3), ratios, 1.0) * g ** (leading + gaps * np.arange(3))
    remainder = remainder_scales * (sizes[0] / sizes) ** (leading + _REMAINDER_GAP)
    return np.concatenate([powers, remainder * np.eye(len(sizes))], axis=-1)


def _build_power_terms(sizes: Floats, exponents: Floats) -> Floats:
    """Return the correction terms in powers of 1/`sizes`, for each leading one of `exponents`."""
    return _build_terms(sizes[0] / sizes[np.newaxis], exponents, sizes)


def _list_error_factors(data: SizeData) -> Floats:
    """Return two rows: the factors on the errors of `data`, and their prior probabilities."""
    if data.error_kind != "unknown":
        return np.transpose(_ERROR_FACTORS if data.error_kind == "stated" else [(1.0, 1.0)])
    factors = np.geomspace(1, max(1.0, np.ptp(data.values) / data.errors.max() / 10), _SCALE_COUNT)
    return np.array([factors, np.full(_SCALE_COUNT, 1 / _SCALE_COUNT)])


def _compute_posterior(
    data: SizeData, terms: Floats, exponents: Floats, slope_column: Floats | None = None
) -> Posterior:
    """Fit a constant, any `slope_column` and the corrections `terms`, which have `exponents`.

    The arrays are [exponent, series, scale, error factor]. The values are those of the constant or,
    with a `slope_column`, of its coefficient.
    """
    scales = np.geomspace(min(data.errors.min(), 0.1), 1.0, _SCALE_COUNT)
    covariance = MarginalCovariance(scales[:, None, None] * terms[:, :, None], data.errors)
    columns = [np.ones(len(data.sizes)), *([] if slope_column is None else [slope_column])]
    design = np.stack(np.broadcast_arrays(*columns), axis=-1)
    fit = LinearFit(data.values - data.values[-1], design, covariance)
    # A factor on the errors and on the scale multiplies the whole covariance, so it needs no refit.
    factors, factor_priors = _list_error_factors(data)
    is_allowed = (scaled := np.outer(scales, factors)) <= np.maximum(1.0001, scales[0] * factors)
    priors = 1 / (1 + (data.min_scale / scaled) ** 4)
    priors *= factor_priors / (priors * is_allowed).sum(axis=0)
    log_priors = np.log(np.multiply.outer(np.array(_SERIES_PRIORS)[:, -1], priors))
    log_weights = fit.log_volume[..., None] - fit.penalized_chi2[..., None] / (2 * factors**2)
    log_weights += np.where(is_allowed, log_priors, -np.inf)
    log_weights -= (len(data.sizes) - len(columns)) * np.log(factors)
    values = fit.values[..., -1:] + (data.values[-1] if slope_column is None else 0.0)
    estimates = values, fit.errors[..., -1:] * factors, exponents.reshape(-1, 1, 1, 1)
    goodness = fit.chi2[..., None] / factors**2, fit.degrees_of_freedom[..., None], factors
    return Posterior(*np.broadcast_arrays(log_weights, *estimates, *goodness))


def fit_convergent_form(
    data: SizeData, exponent: float | tuple[float, float], prior_exponent: float
) -> Posterior:
    """Fit a limit and powers. `exponent` is ω, or its range around `prior_exponent`."""
    if not isinstance(exponent, tuple):
        grid = np.array([exponent])
        return _compute_posterior(data, _build_power_terms(data.sizes, grid), grid)
    edges = np.geomspace(*exponent, _GRID_POINTS + 1)
    for _ in range(_REFINEMENTS):
        grid = np.sqrt(edges[1:] * edges[:-1])
        prior = np.exp(-((np.log(grid / prior_exponent) / _LOG_EXPONENT_SIGMA) ** 2) / 2)
        prior *= np.diff(np.log(edges))
        posterior = _compute_posterior(data, _build_power_terms(data.sizes, grid), grid)
        posterior = posterior.add_log_prior(np.log(prior / prior.sum()).reshape(-1, 1, 1, 1))
        marginal_weights = special.softmax(posterior.log_weights).sum(axis=(1, 2, 3))
        if marginal_weights.max() < _MAX_GRID_WEIGHT:
            break
        best_index = int(marginal_weights.argmax())
        neighbors = edges[max(0, best_index - 1) : best_index + 3]
        products = np.outer(neighbors, neighbors)[np.triu_indices(len(neighbors), 1)]
        edges = np.union1d(edges, np.sqrt(products))
        edges = edges[np.diff(np.log(edges), prepend=-np.inf) > 1e-9]
    return posterior


def fit_logarithmic_form(data: SizeData, powers: Sequence[float], damping: float = 1) -> Posterior:
    """Fit a limit, a series in 1/ln(L/L₀) that starts at one of `powers`, and a term in 1/L².

    `damping` multiplies all terms but the first.
    """
    sizes, logs = data.sizes, np.log(data.sizes) + _LOG_UNITS[:, np.newaxis]
    terms = _build_terms(logs[:, :1] / logs, np.resize(powers, len(logs)), sizes)
    analytic = np.broadcast_to((sizes[0] / sizes)[:, np.newaxis] ** 2, terms[..., :1].shape)
    terms = np.concatenate([terms, _ANALYTIC_SCALE * analytic], axis=-1)
    terms[..., 1:] *= damping
    posterior = _compute_posterior(data, terms, np.full(len(logs), np.nan))
    return posterior.add_log_prior(-math.log(len(logs)))


def _add_slope_prior(posterior: Posterior, unit: float) -> Posterior:
    """Return `posterior` with the prior of its values, which in `unit` are d ln value/d ln L."""
    slopes = np.hypot(posterior.values, posterior.errors) / unit
    density = slopes**3 / (slopes**4 + _MIN_SLOPE**4) / (2 * math.log(_MAX_SLOPE / _MIN_SLOPE))
    return posterior.add_log_prior(np.log(math.sqrt(2 * math.pi) * density / unit))


def _get_magnitude(data: SizeData) -> float:
    """Return the width of the flat prior of a limit or background, to which evidences refer."""
    return float(np.hypot(data.values, data.errors).mean())


def fit_power_law_form(data: SizeData, exponent: float | None = None) -> Posterior:
    """Fit A·L^x with corrections to single-signed `data`. `exponent` fixes their ω."""
    logs = data._replace(values=np.log(abs(data.values)), errors=data.errors / abs(data.values))
    logs = logs._replace(min_scale=_MIN_CORRECTIONS[data.has_free_sides] / data.sizes[0])
    grid = np.array([exponent] if exponent else _POWER_CORRECTIONS)
    terms = _build_power_terms(data.sizes, grid)
    posterior = _add_slope_prior(_compute_posterior(logs, terms, grid, np.log(data.sizes)), 1.0)
    return posterior.add_log_prior(math.log(_get_magnitude(data) / len(grid)) - logs.values.sum())


def fit_drift_form(data: SizeData) -> Posterior:
    """Fit a background, a power L^x or logarithm, and corrections to it in 1/L."""
    logs, x = np.log(data.sizes) - np.log(data.sizes).mean(), _DRIFT_EXPONENTS.reshape(-1, 1, 1, 1)
    # The corrections decay relative to the drift if it grows.
    exponents = 1 - _DRIFT_EXPONENTS.clip(0, 0.5)
    terms, drift = _build_power_terms(data.sizes, exponents), logs * special.exprel(x * logs)
    posterior = _compute_posterior(data, terms, exponents, drift)
    priors = np.where(x == 0, 0.5, 0.5 / (x.size - 1))
    posterior = _add_slope_prior(posterior, _get_magnitude(data)).add_log_prior(np.log(priors))
    values, errors, _ = np.broadcast_arrays(x, _DRIFT_STEP / 2, posterior.values)
    return posterior._replace(values=values, errors=errors)


class FormPrior(NamedTuple):
    """`exponent` is a fixed ω, its range around `modal_exponent`, or "log" for logarithms alone.

    The last four fields weight the forms. With no `power_law`, no scaling dimension is given.
    """

    exponent: Exponent = EXPONENT_BOUNDS
    modal_exponent: float = PRIOR_EXPONENT
    is_probability: bool = True
    # At L = 4, real lattices have terms of at least this times √(P(1 − P)).
    min_scale: float = 0.02
    convergent: float = 1.0
    logarithmic: float = 0.0
    power_law: float = 0.0
    drift: float = 0.003


class ScalingDimension(InfiniteSizeLimit):
    """A fit of values that vanish or diverge as L^x. Here `value` is x, and `exponent` is ω."""


def _summarize_posterior(
    posterior: Posterior, data: SizeData, sigmas: float = _SIGMAS
) -> InfiniteSizeLimit:
    """Return the posterior median with its error. Raise NoLimitError if the fit is bad."""
    weights = special.softmax(posterior.log_weights)
    weights, used = weights[weights > 1e-9], Posterior(*(a[weights > 1e-9] for a in posterior))
    value, error = summarize_mixture(weights, used.values, used.errors, sigmas)
    # NaN sorts last, so the median is NaN if logarithms have most of the weight.
    order = np.argsort(used.exponents)
    median = float(used.exponents[order[np.searchsorted(weights[order].cumsum(), 0.5)]])
    goodness = float(weights @ used.chi2), max(1, round(float(weights @ used.dof)))
    exponent, smallest = None if math.isnan(median) else median, float(data.sizes[0])
    fit = InfiniteSizeLimit(value, error, exponent, *goodness, smallest).require_good_fit()
    if data.error_kind == "unknown":
        return fit._replace(chi2=0.0, dof=0)
    return fit._replace(chi2=float(weights @ (used.chi2 * used.error_factors**2)))


def fit_scaling_dimension(data: SizeData) -> ScalingDimension:
    """Return the x of single-signed `data` that are known to follow L^x with corrections."""
    return ScalingDimension(*_summarize_posterior(fit_power_law_form(data), data))


def _fit_finite_forms(data: SizeData, prior: FormPrior) -> tuple[Posterior, float]:
    """Return the posterior of the forms that have a limit, and the σ that its error covers."""
    if prior.exponent == "log":
        return fit_logarithmic_form(data, [1.0]), _SIGMAS
    convergent = fit_convergent_form(data, prior.exponent, prior.modal_exponent)
    if not (prior.logarithmic and isinstance(prior.exponent, tuple)):
        return convergent, _SIGMAS
    powers, damping = ([1.0], 1.0) if prior.is_probability else ([1.0, 2.0], _LOG_DAMPING)
    logarithmic = fit_logarithmic_form(data, powers, damping)
    forms = convergent, logarithmic.add_log_prior(math.log(prior.logarithmic))
    return merge_posteriors(forms), _LOGARITHMIC_SIGMAS


def _fit_without_limit(
    data: SizeData, drift: Posterior, power_law: Posterior | None
) -> ScalingDimension:
    """Return the scaling dimension of `data`; raise NoLimitError if they only drift."""
    if power_law is not None:
        # A drift overtakes its background only if the values grow.
        if abs(data.values[-1]) > abs(data.values[0]):
            fit = _summarize_posterior(merge_posteriors([drift, power_law]), data)
            if fit.value > -2 * fit.error:
                return ScalingDimension(*fit)
        elif power_law.log_evidence > drift.log_evidence - _MAX_DRIFT_LOG_ODDS:
            return ScalingDimension(*_summarize_posterior(power_law, data))
    raise NoLimitError("the values do not converge at these sizes", code="no-convergence")


def fit_asymptotic_form(data: SizeData, prior: FormPrior) -> InfiniteSizeLimit:
    """Return the limit of `data` or else a `ScalingDimension`; raise NoLimitError for neither.

    Corrections are at most 1.
    """
    fixed = prior.exponent if isinstance(prior.exponent, float) else None
    data.require_sizes(3 if fixed or not prior.convergent else 4)
    if prior.is_probability:
        binomial_sigma = math.sqrt(max(0.0, data.values[-1] * (1 - data.values[-1])))
        decay = (4 / data.sizes[0]) ** prior.modal_exponent
        data = data._replace(min_scale=prior.min_scale * binomial_sigma * decay)
    drift, power_law = fit_drift_form(data).add_log_prior(math.log(prior.drift)), None
    log_evidence = drift.log_evidence
    if prior.power_law and data.is_single_signed:
        power_law = fit_power_law_form(data, fixed).add_log_prior(math.log(prior.power_law))
        log_evidence = np.logaddexp(log_evidence, power_law.log_evidence)
    if prior.convergent:
        finite, sigmas = _fit_finite_forms(data, prior)
        probability = special.expit(math.log(prior.convergent) + finite.log_evidence - log_evidence)
        if probability > _LIMIT_PROBABILITY:
            return _summarize_posterior(finite, data, sigmas)
        if probability > _NO_LIMIT_PROBABILITY:
            cause = "these sizes cannot distinguish convergence from a power of L or a drift"
            raise NoLimitError(f"{cause} as ln L", code="no-convergence")
    return _fit_without_limit(data, drift, power_law)
