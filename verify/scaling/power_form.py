"""The scaling form of an observable that vanishes or diverges as L^x at the critical point.

    ln |value| = level + x ln L + G + (terms in δ and δ²),

where G is the series of `free_form` with its corrections, and a linear term of either sign. A
value that diverges may also hold a small constant. A specific heat has a regular background,
and x may be 0, so its form is

    value = level + A (L^x − 1)/x + L^x G + (terms in δ and δ²).
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import ClassVar, override

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from ..array_types import Floats
from .curves import InitialGuess, ScalingCurve
from .driver import FitConstraints, Linearization, ScalingFit
from .free_form import TYPICAL_WIDTH, FreeForm, compute_mean_size
from .hypotheses import LEVEL, T_C, ModelAverage, ScalingHypothesis, Y

# The index of x. The amplitudes of δ and δ², and A, are the last three parameters.
_DIMENSION, _REGULAR_WIDTHS = 4, np.array([1.0, 1.0])
# The prior width of a regular constant, over the critical value at the reference size.
_CONSTANT_WIDTH = 0.5
# The grid of the initial search, the degree of its curve, and its error floor in ln |value|.
_GRID_POINTS, _GRID_Y, _DEGREE, _MIN_LOG_ERROR = 25, (0.6, 0.8, 1.0, 1.3, 1.7), 6, 0.02
# A logarithm is taken only of values that are this many errors from zero.
_MIN_SIGMAS = 3.0
# The posterior of t_c is evaluated at this many of its Laplace errors from the mode.
_TAIL_SIGMAS = 4.0


def _convert_to_logs(curves: Sequence[ScalingCurve]) -> list[ScalingCurve]:
    """Return the logarithms of the significant rows of `curves`, in absolute value."""
    indices = (np.flatnonzero(abs(c.z) > _MIN_SIGMAS * c.profile.errors) for c in curves)
    return [
        c._replace(z=np.log(abs(c.z)), covariance=c.covariance / np.outer(c.z, c.z))
        for c in map(ScalingCurve.select_rows, curves, indices)
        if len(c.z)
    ]


def _search_collapse(curves: Sequence[ScalingCurve], known_y: float | None) -> tuple[float, float]:
    """Return the t_c and 1/ν, on a grid, at which the logarithms `curves` collapse best."""
    t, z, variances = np.hstack([(c.t, c.z, np.diag(c.covariance)) for c in curves])
    sizes = np.concatenate([np.full(len(curve.t), curve.size) for curve in curves])
    weights, scores = (variances + _MIN_LOG_ERROR**2) ** -0.5, []
    grid = np.quantile(curves[-1].t, np.linspace(0, 1, _GRID_POINTS))
    for t_c, y in product(grid, [known_y] if known_y else _GRID_Y):
        x = np.arcsinh((t - t_c) * sizes**y)
        columns = [chebyshev.chebvander(x / abs(x).max(), _DEGREE), np.log(sizes)]
        design = np.column_stack(columns) * weights[:, np.newaxis]
        residuals = design @ np.linalg.lstsq(design, z * weights)[0] - z * weights
        scores.append((residuals @ residuals, float(t_c), y))
    return min(scores)[1:]


class PowerForm(FreeForm):
    """Fits curves of one sign. In place of LOG_SCALE it has the linear coefficient itself."""

    amplitude_count = FreeForm.amplitude_count + 3
    # A narrow series would follow the noise of a smooth curve, and so understate the errors.
    width_factors: ClassVar[Sequence[float]] = (1.0, 2.0, 4.0)
    # The factors on the strength and on ω of the constraints.
    default_correction = 1.0, 1.0
    correction_priors = {(1.0, 1.0): 0.8, (3.0, 1.0): 0.12, (1.0, 0.5): 0.08}  # noqa: RUF012
    scales_value_corrections = True
    # The joint mode favors a large 1/ν, at which the sizes overlap less and so constrain G less.
    marginalize = True

    def __post_init__(self) -> None:
        constraints, center, logs = self.constraints, self.center, _convert_to_logs(self.curves)
        if len(logs) < len(self.curves):
            raise np.linalg.LinAlgError("a size has no value that differs from zero")
        log_sizes = np.log([curve.size / compute_mean_size(logs) for curve in logs])
        heights = [np.interp(center.t, curve.t, curve.z) for curve in logs]
        dimension, level = np.polyfit(log_sizes, heights, 1)
        height = 1.0
        if constraints.has_background:
            level, dimension, height = math.exp(level), 0.0, math.exp(level) / 2
        slope = height * constraints.sites_per_length**center.y / TYPICAL_WIDTH
        self.center = center._replace(level=level, slope=slope)
        self._sign = np.sign(self.curves[0].z.sum())
        self.curves = self.curves if constraints.has_background else logs
        super().__post_init__()
        self._log_sizes = np.log(self.sizes / self._mean_size)
        # A constant that is added to a diverging value changes its logarithm by this.
        small = np.exp(dimension * (self._log_sizes + np.log(self.inverse_sizes)) - self.z)
        self._constant_term = small * (_CONSTANT_WIDTH if dimension > 1 else 0.0)
        self.prior_means = np.append(self.prior_means, dimension)
        self.prior_widths = np.array([3.0, 3.0, 0.5, 10.0, 0.7])
        if known := constraints.critical_fit:
            self.prior_widths[[T_C, Y]] = known.t[1] / self._width, known.y[1] or 0.5

    @override
    @classmethod
    def guess_center(
        cls, curves: Sequence[ScalingCurve], constraints: FitConstraints
    ) -> InitialGuess | None:
        """Take `constraints.critical_fit`, or else refine the best collapse on a grid."""
        if known := constraints.critical_fit:
            return InitialGuess(0.0, known.t[0], y=constraints.y or known.y[0])
        logs = _convert_to_logs(curves)
        if len(logs) < len(curves) or sum(len(curve.t) for curve in logs) < 2 * _DEGREE:
            return None
        t, y = _search_collapse(logs, constraints.y)
        t, y = cls(curves, constraints, InitialGuess(0.0, t, y=y), 1.0).refine_center()
        return InitialGuess(0.0, t, y=y)

    @override
    def transform_scale(self, parameter: float) -> tuple[float, float]:
        return parameter, 1.0

    @override
    def build_linearization(self, hypothesis: ScalingHypothesis) -> Linearization:
        strength = hypothesis.strength * self.constraints.corrections[0]
        exponent = hypothesis.exponent * self.constraints.exponents[0]
        scaled = hypothesis._replace(strength=strength, exponent=exponent)
        linearize_series = super().build_linearization(scaled)
        log_sizes, has_background = self._log_sizes, self.constraints.has_background

        def linearize(parameters: Floats) -> tuple[Floats, Floats]:
            residuals, jacobian = linearize_series(np.delete(parameters[:-3], _DIMENSION))
            level, x, amplitude = parameters[[LEVEL, _DIMENSION, -1]]
            series = self.z - residuals - level
            delta = self.t - self.center.t - parameters[T_C] * self._width
            regular = np.transpose([delta, delta**2]) * _REGULAR_WIDTHS
            d_x, d_amplitude = log_sizes, self._constant_term
            singular = series + x * log_sizes + amplitude * d_amplitude
            if has_background:
                growth = np.exp(x * log_sizes)
                d_amplitude = log_sizes * special.exprel(x * log_sizes)
                # The derivative of exprel(u) is ₁F₁(2; 3; u)/2.
                d_power = log_sizes**2 * special.hyp1f1(2, 3, x * log_sizes) / 2
                singular = growth * series + (1 + amplitude) * d_amplitude
                d_x = growth * series * log_sizes + (1 + amplitude) * d_power
                jacobian = jacobian * growth[:, np.newaxis]
                jacobian[:, LEVEL] = 1
            linear, quadratic = parameters[-3:-1] * _REGULAR_WIDTHS
            jacobian[:, T_C] -= (linear + 2 * quadratic * delta) * self._width
            columns = jacobian[:, :_DIMENSION], d_x, jacobian[:, _DIMENSION:], regular, d_amplitude
            model = level + singular + regular @ parameters[-3:-1]
            return self.z - model, np.column_stack(columns)

        return linearize

    @override
    def summarize(self, average: ModelAverage) -> ScalingFit:
        """Return the fit, whose `curve` is value/L^x, after subtracting any `background`."""
        fit, x = super().summarize(average), average.estimate_parameter(_DIMENSION)
        (grid, values), background = fit.curve, ()
        if self.constraints.has_background:
            logs, amplitude = np.unique(self._log_sizes), 1 + average.best.parameters[-1]
            powers = self._height * amplitude * logs * special.exprel(x[0] * logs)
            values, background = values - fit.level[0], tuple(fit.level[0] + powers)
        else:
            values = self._sign * np.exp(values)
        curve = np.array([grid, values / self._mean_size ** x[0]])
        return fit._replace(curve=curve, slope_error=0.0, dimension=x, background=background)


class CollapseForm(PowerForm):
    """The power form with no prior on t_c, whose posterior is then far from normal."""

    # The typical width falls with the guess of 1/ν, which may be far too large.
    width_factors = (1.0, 2.0, 4.0, 8.0)
    # The marginal mode is biased to a small 1/ν here, and so the errors only cover it.
    marginalize = False

    @override
    def summarize(self, average: ModelAverage) -> ScalingFit:
        """Return the fit, with errors that cover the longer tail of the posterior of t_c."""
        guess, error, logs = average.best.parameters.copy(), average.best.errors[T_C], []
        self.prior_widths[T_C] = 1e-3 * error
        for t_c in guess[T_C] + np.array([0, -_TAIL_SIGMAS, _TAIL_SIGMAS]) * error:
            guess[T_C] = self.prior_means[T_C] = t_c
            logs.append(self.fit_hypothesis(average.hypothesis, 0, guess).log_posterior)
        z_score = math.sqrt(max(1.0, 2 * (logs[0] - max(logs[1:]))))
        return super().summarize(average).inflate_errors(max(1.0, _TAIL_SIGMAS / z_score))
