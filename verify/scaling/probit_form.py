"""The scaling form of a probability, with t = ln(p/(1 − p)) and x ∝ (t − t_c) L^(1/ν):

    probit R = z* + x + Σ c_k x^k + (terms in x (t − t_c)) + Σ L^(−ω) (b + d x + e x²).

Only z*, t_c, ν and the scale of x are free. Every other term has a normal prior as wide as real
lattices show, so the error includes its uncertainty. The hypotheses have stronger and slower
corrections. A window is a distance from z*.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import override

import numpy as np
from numpy.polynomial import polynomial
from scipy import special

from ..array_types import Floats
from ..data.scans import compute_normal_density
from .curves import InitialGuess, ScalingCurve
from .driver import FitConstraints, Linearization, ScalingFit, ScalingForm
from .hypotheses import LEVEL, LOG_SCALE, T_C, HypothesisFit, ModelAverage, ScalingHypothesis, Y

# The prior widths of c₂, c₃, …; and of the terms x^k δ^m of a nonlinear scaling field, by (k, m).
_SERIES_WIDTHS = (0.05, 0.025, 0.004, 0.0012, 0.0002, 0.00005)
_FIELD_WIDTHS = {(1, 1): 0.15, (1, 2): 0.08, (2, 1): 0.03}
_FIRST_CORRECTION = 4 + len(_SERIES_WIDTHS) + len(_FIELD_WIDTHS)
# {factor: prior probability} for the amplitude of the corrections, and for their leading exponent.
_STRENGTH_PRIORS = {0.4: 0.42, 1.0: 0.42, 3.0: 0.12, 10.0: 0.03, 40.0: 0.01}
_EXPONENT_PRIORS = {1.0: 0.85, 0.5: 0.15}


class ProbitForm(ScalingForm):
    windows = (3.2, 2.2, 1.4, 0.8)
    prior_widths = np.array([10.0, 5.0, 1.5, 5.0])

    def __post_init__(self) -> None:
        super().__post_init__()
        self._log_sizes = np.log(self.sizes / self.sizes.max())
        self.prior_means, self._sign = self._fit_straight_lines()
        self.amplitude_count = _FIRST_CORRECTION - 4 + 2 * len(self.constraints.corrections)

    @override
    @classmethod
    def guess_center(
        cls, curves: Sequence[ScalingCurve], constraints: FitConstraints
    ) -> InitialGuess:
        return InitialGuess(special.ndtri(constraints.value or 0.5))

    @override
    def update_center(self, fit: ScalingFit) -> InitialGuess:
        return InitialGuess(float(np.clip(special.ndtri(fit.level[0]), -2, 2)))

    @override
    def select_window(self) -> list[ScalingCurve]:
        """Keep the points within `window` of the level, and each size's nearest on either side."""
        offsets = [curve.z[curve.order == 0] - self.center.level for curve in self.curves]
        limits: dict[tuple[float, bool], float] = {}
        for curve, curve_offsets in zip(self.curves, offsets, strict=True):
            for offset in curve_offsets:
                side = curve.size, offset > 0
                limits[side] = max(self.window, min(limits.get(side, math.inf), abs(offset)))
        selected = []
        for curve, curve_offsets in zip(self.curves, offsets, strict=True):
            inside = [abs(offset) <= limits[curve.size, offset > 0] for offset in curve_offsets]
            indices = np.flatnonzero(np.isin(curve.t, curve.t[curve.order == 0][inside]))
            if len(indices):
                selected.append(curve.select_rows(indices))
        return selected

    def _fit_straight_lines(self) -> tuple[Floats, float]:
        """Return initial parameters and the sign of the slope, from lines over a grid of ν."""
        value, known_y = self.constraints.value, self.constraints.y
        weights = np.exp(2 * self._log_sizes) * np.diag(self.whitener) ** 2
        mean_t, is_value, fits = np.average(self.t, weights=weights), self.order == 0, []
        target = self.whitener @ (self.z - is_value * special.ndtri(value or 0.5))
        for y in [known_y] if known_y else np.linspace(0.4, 2.0, 9):
            growth = np.exp(y * self._log_sizes)
            columns = [growth * np.where(is_value, self.t - mean_t, 1), growth * is_value]
            design = self.whitener @ np.transpose(columns if value else [*columns, is_value])
            coefficients = np.linalg.lstsq(design, target)[0]
            fits.append((np.sum((design @ coefficients - target) ** 2), y, *coefficients))
        _, y, slope, shift, *z = min(fits)
        is_near = abs(slope) * self.prior_widths[T_C] > abs(shift)
        if not is_near or np.linalg.matrix_rank(design) < len(coefficients):
            raise np.linalg.LinAlgError("the data do not determine the slope in t")
        level = z[0] if value is None else special.ndtri(value)
        return np.array([mean_t - shift / slope, math.log(abs(slope)), y, level]), np.sign(slope)

    @override
    def build_linearization(self, hypothesis: ScalingHypothesis) -> Linearization:
        # Each term (k, n, factor) is factor[row] · x^k · δ^(n − k). The first is x itself.
        ones = np.ones(len(self.t))
        terms = [(k, k, width * ones) for k, width in enumerate((1.0, *_SERIES_WIDTHS), 1)]
        terms += [(k, k + m, width * ones) for (k, m), width in _FIELD_WIDTHS.items()]
        for power, width in enumerate(self.constraints.corrections):
            leading = self.constraints.exponents[power > 0] * hypothesis.exponent
            for omega in (leading, max(2.0, leading + 1)):
                factor = hypothesis.strength * width * self.inverse_sizes**omega
                terms.append((power, power, factor))
        k, n, factors = (np.transpose(column) for column in zip(*terms, strict=True))
        # A row of order 1 holds the derivative in t.
        order, is_value = self.order[:, np.newaxis], 1 - self.order
        factors, powers = factors * np.where(order, n, 1), np.maximum(n - order, 0)

        def linearize(parameters: Floats) -> tuple[Floats, Floats]:
            delta = (self.t - parameters[T_C])[:, np.newaxis]
            scale = self._sign * np.exp(parameters[LOG_SCALE] + parameters[Y] * self._log_sizes)
            weights = factors * scale[:, np.newaxis] ** k
            amplitudes = np.append(1.0, parameters[4:])
            basis = weights * delta**powers
            d_t = weights * powers * delta ** np.maximum(powers - 1, 0) @ amplitudes
            d_scale = basis @ (k * amplitudes)
            columns = [-d_t, d_scale, d_scale * self._log_sizes, is_value, basis[:, 1:]]
            residuals = self.z - basis @ amplitudes - parameters[LEVEL] * is_value
            return residuals, np.column_stack(columns)

        return linearize

    @override
    def iter_fits(self, error_scale_priors: Mapping[float, float]) -> Iterator[HypothesisFit]:
        # One size cannot measure the corrections, so it gets the default ones.
        exponents = _EXPONENT_PRIORS if np.ptp(self.sizes) else {1.0: 1.0}
        strengths = _STRENGTH_PRIORS if np.ptp(self.sizes) else {1.0: 1.0}
        for error_scale, scale_prior in error_scale_priors.items():
            fits = []
            for exponent, exponent_prior in exponents.items():
                guess = None
                for strength, prior in strengths.items():
                    hypothesis = ScalingHypothesis(strength, exponent, error_scale=error_scale)
                    if guess is not None:
                        guess[_FIRST_CORRECTION:] /= strength
                    log_prior = math.log(scale_prior * exponent_prior * prior)
                    fits.append(self.fit_hypothesis(hypothesis, log_prior, guess))
                    # The next fit starts from the same corrections, in units of its own strength.
                    guess = fits[-1].fit.parameters.copy()
                    guess[_FIRST_CORRECTION:] *= strength
            yield from fits
            if max(fits, key=lambda fit: fit.log_posterior).has_small_scatter:
                break

    @override
    def summarize(self, average: ModelAverage) -> ScalingFit:
        t, y, z = map(average.estimate_parameter, (T_C, Y, LEVEL))
        scale = math.exp(average.weights @ average.parameters[:, LOG_SCALE])
        slope = self._sign * scale / self.sizes.max() ** y[0]
        higher = _SERIES_WIDTHS * average.best.parameters[4 : 4 + len(_SERIES_WIDTHS)]
        x = self.build_grid(t[0], y[0])
        curve = np.array([x, special.ndtr(polynomial.polyval(slope * x, [z[0], 1.0, *higher]))])
        level = float(special.ndtr(z[0])), z[1] * float(compute_normal_density(np.array(z[0])))
        return ScalingFit(t, y, level, curve, *average.diagnostics)
