"""The scaling form of any observable, whose range and shape are unknown.

    value = level + A·(w + Σ c_k w² T_k(w) + small corrections),    w = x/√(1 + x²),
    x = u + (terms in u δ) + Σ L^(−ω) (b + d u + …),    u = δ L^(1/ν)/width,    δ = t − t_c.

Polynomials in w saturate on both sides, as a cumulant or a probability does, so a wide and coarse
scan needs few terms. The level, t_c, ν and A are free, and the rest have normal priors, tuned with
tests/studies/quantities.py. A window is a fraction of the points, nearest first.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from operator import attrgetter
from typing import Any, ClassVar, override

import numpy as np
from numpy.polynomial import chebyshev

from ..array_types import Floats
from .curves import InitialGuess, ScalingCurve
from .driver import FitConstraints, Linearization, ScalingFit, ScalingForm
from .hypotheses import LEVEL, LOG_SCALE, T_C, HypothesisFit, ModelAverage, ScalingHypothesis, Y
from .size_order import guess_crossing

# The typical width of a transition in δ L^(1/ν).
TYPICAL_WIDTH = 3.0
# The prior widths of c₀, c₁, …; and of the terms u δ and u δ² of a nonlinear scaling field.
_SERIES_WIDTHS, _FIELD_WIDTHS = 2.2 * 0.66 ** np.arange(9), np.array([0.3, 0.15])
# The prior widths of the corrections to x, as 1, u, u w and u w²; and to the value, as each w^k.
_X_WIDTHS, _VALUE_WIDTHS = np.array([0.15, 0.25, 0.1, 0.05]), np.array([0.1, 0.06, 0.06, 0.06])
# A nonzero scaling dimension acts as this (strength, ω), and is reported from these odds on.
_DRIFT, _DRIFT_ODDS = (10.0, 0.1), 5.0
# {(strength, ω): prior probability} of the corrections. Weaker or faster ones are excluded: a few
# sizes would favor them by chance, and bias a three-dimensional result.
_CORRECTION_PRIORS = {
    (strength, exponent): exponent_prior * strength_prior
    for exponent, exponent_prior in ((0.9, 0.85), (0.4, 0.15))
    for strength, strength_prior in ((1.0, 0.8), (3.0, 0.17), (10.0, 0.03))
} | {_DRIFT: 0.01}
# An error scale is excluded from the average if its log posterior is this far below the best.
_MAX_LOG_DEFICIT = 2.5
# The widest window ends at this x or δ, but holds this many points of each size on either side.
_MAX_X, _MAX_DELTA, _MIN_NEIGHBORS = 1.7, 0.35, 3
# Where an observable saturates, its errors rest on a few rare events. So each error is at least
# this fraction of the error at the crossing.
_MIN_RELATIVE_ERROR = 0.4
# A step of the scan that exceeds the transition's width adds this fraction of itself to the error
# of t_c, but at most this multiple of that error: precise data fix the form from the small sizes.
_INTERPOLATION_FRACTION, _MAX_INTERPOLATION_RATIO = 0.08, 1.5


def _build_basis() -> Floats:
    """Return [Chebyshev coefficient, term] of w, each w² T_k(w), and the corrections w^k."""
    w_squared = chebyshev.poly2cheb([0, 0, 1])
    terms = [np.array([0.0, 1.0])]
    terms += [chebyshev.chebmul(w_squared, row) for row in np.diag(_SERIES_WIDTHS)]
    terms += [chebyshev.poly2cheb(row) for row in np.diag(_VALUE_WIDTHS)]
    return np.transpose([np.pad(term, (0, len(_SERIES_WIDTHS) + 2 - len(term))) for term in terms])


_BASIS = _build_basis()
_BASIS_DERIVATIVES = chebyshev.chebder(_BASIS)
# The number of terms that remain at infinite size.
_LIMIT_TERMS = 1 + len(_SERIES_WIDTHS)
_get_log_posterior = attrgetter("log_posterior")


def compute_mean_size(curves: Sequence[ScalingCurve]) -> float:
    """Return the geometric mean of the sizes of `curves`."""
    return math.exp(np.log([curve.size for curve in curves]).mean())


def add_interpolation_error(
    fit: ScalingFit, largest: ScalingCurve, sites_per_length: float
) -> ScalingFit:
    """Return `fit` with larger errors if the `largest` size does not resolve the transition."""
    step = float(np.interp(fit.t[0], (largest.t[1:] + largest.t[:-1]) / 2, np.diff(largest.t)))
    # A coarse scan also leaves 1/ν uncertain, so take the upper end of its error bar.
    width = TYPICAL_WIDTH / (largest.size * sites_per_length) ** sum(fit.y)
    error = _INTERPOLATION_FRACTION * step * min(1.0, step / width) ** 2
    return fit.inflate_errors(math.hypot(1, min(error / fit.t[1], _MAX_INTERPOLATION_RATIO)))


class FreeForm(ScalingForm):
    """Fits one curve of values for each size, in units of the transition's width and height."""

    windows = (1.0, 0.75, 0.55, 0.4)
    # On a wide scan the higher terms imitate the linear one, whose error exceeds the slope's.
    min_dof, max_slope_error = 3, 0.8
    # The factors on the typical width that are tried.
    width_factors: ClassVar[Sequence[float]] = (0.25, 0.5, 1.0, 2.0, 4.0)
    default_correction: ClassVar[tuple[float, float]] = 1.0, 0.9
    correction_priors: ClassVar[Mapping[tuple[float, float], float]] = _CORRECTION_PRIORS
    # Whether a hypothesis's strength applies to the corrections of the value, besides those of x.
    scales_value_corrections = False
    prior_widths = np.array([10.0, 5.0, 1.0, 10.0])
    amplitude_count = _BASIS.shape[1] - 1 + len(_FIELD_WIDTHS) + 2 * len(_X_WIDTHS)

    def __post_init__(self) -> None:
        _, _, slope, y = self.center
        self._mean_size = compute_mean_size(self.curves)
        self._width = TYPICAL_WIDTH / (self._mean_size * self.constraints.sites_per_length) ** y
        self._height = slope * self._mean_size**y * self._width
        self.prior_means = np.array([0.0, 0.0, y, 0.0])
        super().__post_init__()

    @override
    @classmethod
    def guess_center(
        cls, curves: Sequence[ScalingCurve], constraints: FitConstraints
    ) -> InitialGuess | None:
        """Find where the sizes change their order, and refine that by a fit of one hypothesis."""
        if (guess := guess_crossing(curves, constraints.value)) is None:
            return None

        def move_guess(t: float, y: float) -> InitialGuess:
            """Return the guess at `t` and `y`, with the same slope at the mean size."""
            slope = guess.slope * compute_mean_size(curves) ** (guess.y - y)
            return InitialGuess(guess.level, t, slope, y)

        form = cls(curves, constraints, move_guess(guess.t, constraints.y or guess.y), 1.0)
        return move_guess(*form.refine_center())

    def refine_center(self) -> tuple[float, float]:
        """Return the t_c and 1/ν of a fit of one hypothesis, clipped to a plausible range."""
        hypothesis = ScalingHypothesis(*self.default_correction)
        parameters = self.fit_hypothesis(hypothesis, 0).fit.parameters
        t = np.clip(self.center.t + parameters[T_C] * self._width, self.t.min(), self.t.max())
        return float(t), self.constraints.y or float(np.clip(parameters[Y], 0.5, 2.5))

    def transform_scale(self, parameter: float) -> tuple[float, float]:
        """Return the linear coefficient for the `parameter` LOG_SCALE, and its derivative."""
        return math.exp(parameter), math.exp(parameter)

    @override
    def select_window(self) -> list[ScalingCurve]:
        center, distances, selected = self.center, [], []
        for curve in self.curves:
            growth = (curve.size * self.constraints.sites_per_length) ** center.y
            scale = max(growth / TYPICAL_WIDTH / _MAX_X, 1 / _MAX_DELTA)
            distances.append(abs(curve.t - center.t) * scale)
        pooled = np.concatenate(distances)
        limit = np.quantile(pooled[pooled <= max(1.0, pooled.min())], self.window)
        neighbor_count = _MIN_NEIGHBORS if self.window == 1 else 1
        for curve, distance in zip(self.curves, distances, strict=True):
            rank = abs(np.arange(len(curve.t)) - np.sum(curve.t < center.t) + 0.5)
            rows = curve.select_rows(np.flatnonzero((distance <= limit) | (rank < neighbor_count)))
            variances = np.diag(rows.covariance)
            floor = _MIN_RELATIVE_ERROR**2 * np.interp(center.t, rows.t, variances)
            covariance = rows.covariance + np.diag(np.maximum(floor - variances, 0))
            z = (rows.z - center.level) / self._height
            selected.append(rows._replace(z=z, covariance=covariance / self._height**2))
        return selected

    @override
    def build_linearization(self, hypothesis: ScalingHypothesis) -> Linearization:
        strength, leading, width, _ = hypothesis
        log_sizes = np.log(self.sizes / self._mean_size)
        decays = np.power.outer(self.inverse_sizes, [leading, max(2, leading + 1)]).T
        x_widths = strength * decays[:, np.newaxis] * _X_WIDTHS[:, np.newaxis]
        x_widths[:, 0] /= width
        value_scales = decays[:1].T * (strength if self.scales_value_corrections else 1.0)
        term_scales = np.where(np.arange(_BASIS.shape[1]) < _LIMIT_TERMS, width, value_scales)
        offsets, field_end = self.t - self.center.t, _BASIS.shape[1] + 5
        ones = np.ones(len(offsets))

        def linearize(parameters: Floats) -> tuple[Floats, Floats]:
            scale, d_scale = self.transform_scale(parameters[LOG_SCALE])
            amplitudes = np.append(scale, parameters[4 : field_end - 2])
            linear, quadratic = parameters[field_end - 2 : field_end] * _FIELD_WIDTHS
            inner = parameters[field_end:].reshape(2, -1, 1)
            b = (x_widths * inner).sum(axis=0)
            delta = offsets - parameters[T_C] * self._width
            growth = np.exp(parameters[Y] * log_sizes) / (width * self._width)
            u = delta * growth
            w = u / np.hypot(1, u)
            factor = 1 + delta * (linear + quadratic * delta) + b[1]
            x = b[0] + u * (factor + w * (b[2] + w * b[3]))
            dx_du = factor + w * (b[2] * (2 - w * w) + b[3] * w * (3 - 2 * w * w))
            dx_dt = dx_du * growth + u * (linear + 2 * quadratic * delta)
            # powers[row, k] is the Chebyshev polynomial T_k at x/√(1 + x²).
            powers = np.cos(np.arctan2(1, x)[:, np.newaxis] * np.arange(len(_BASIS)))
            basis = powers @ _BASIS * term_scales
            f = basis @ amplitudes
            df_dx = powers[:, :-1] @ _BASIS_DERIVATIVES * term_scales @ amplitudes
            df_dx /= np.hypot(1, x) ** 3
            df_du = df_dx * u
            rows: tuple[Any, ...] = (
                [-df_dx * dx_dt * self._width, basis[:, 0] * d_scale],
                [df_du * dx_du * log_sizes, ones],
                basis.T[1:],
                [df_du * delta * _FIELD_WIDTHS[0], df_du * delta**2 * _FIELD_WIDTHS[1]],
                *(x_widths * [df_dx, df_du, df_du * w, df_du * w * w]),
            )
            return self.z - parameters[LEVEL] - f, np.concatenate(rows).T

        return linearize

    def _select_widths(self, error_scale_priors: Mapping[float, float]) -> list[HypothesisFit]:
        """Return the best width's fit for each probable error scale, at default corrections."""
        best_fits, guesses = [], dict[float, Floats]()
        for error_scale, prior in error_scale_priors.items():
            fits = []
            for width in self.width_factors:
                hypothesis = ScalingHypothesis(*self.default_correction, width, error_scale)
                log_prior = math.log(prior) - math.log(width) ** 2
                fits.append(self.fit_hypothesis(hypothesis, log_prior, guesses.get(width)))
                guesses[width] = fits[-1].fit.parameters
            best_fits.append(best := max(fits, key=_get_log_posterior))
            minimum = max(map(_get_log_posterior, best_fits)) - _MAX_LOG_DEFICIT
            if best.log_posterior < minimum or best.has_small_scatter:
                break
        return [item for item in best_fits if item.log_posterior > minimum]

    @override
    def iter_fits(self, error_scale_priors: Mapping[float, float]) -> Iterator[HypothesisFit]:
        # One size cannot measure the corrections, so it gets the default ones.
        priors = self.correction_priors if np.ptp(self.sizes) else {self.default_correction: 1.0}
        limit_end = len(self.prior_means) + len(_SERIES_WIDTHS)
        for default, fit, log_posterior in self._select_widths(error_scale_priors):
            for (strength, exponent), prior in priors.items():
                hypothesis = default._replace(strength=strength, exponent=exponent)
                log_prior = log_posterior - fit.log_evidence + math.log(prior)
                yield self.fit_hypothesis(hypothesis, log_prior, fit.parameters[:limit_end])

    @override
    def summarize(self, average: ModelAverage) -> ScalingFit:
        t, y, level = map(average.estimate_parameter, (T_C, Y, LEVEL))
        t = self.center.t + t[0] * self._width, t[1] * self._width
        level = self.center.level + level[0] * self._height, level[1] * abs(self._height)
        parameters, width = average.best.parameters, average.hypothesis.width
        grid = self.build_grid(t[0], y[0])
        x = grid / (self._mean_size ** y[0] * width * self._width)
        amplitudes = parameters[len(self.prior_means) :][: len(_SERIES_WIDTHS)]
        scale = self.transform_scale(parameters[LOG_SCALE])[0]
        series = _BASIS[:, :_LIMIT_TERMS] @ [scale, *amplitudes]
        f = chebyshev.chebval(x / np.hypot(1, x), series) * width
        curve = np.array([grid, level[0] + self._height * f])
        drift = average.weights @ [hypothesis[:2] == _DRIFT for hypothesis in average.hypotheses]
        has_drift = bool(drift > _DRIFT_ODDS * (1 - drift))
        return ScalingFit(t, y, level, curve, *average.diagnostics, has_drift)
