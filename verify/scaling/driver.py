"""The driver that fits a scaling form, passed as an argument, to the curves of all sizes.

A form states its model, priors and hypotheses. The driver whitens the data, fits each hypothesis,
averages the fits by their posterior probability, and narrows the window until χ² is acceptable.
Rows within a curve may be correlated in any way. Different curves are independent.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import linalg, special

from ..array_types import Floats
from ..statistics.priors import fit_nonlinear
from .curves import InitialGuess, ScalingCurve, count_sizes
from .hypotheses import LEVEL, HypothesisFit, ModelAverage, ScalingHypothesis, Y

# The priors of corrections are stated at this number of sites across.
REFERENCE_SIZE = 4.0
# A fit with a lower p-value is repeated in a narrower window.
MIN_P_VALUE = 0.003
# t_c may lie outside the scan by this fraction of its range, or by this many of its own errors;
# or, given a measured slope, by this distance in z.
_MARGIN, _SIGMAS, _MAX_SLOPE_EXTRAPOLATION = 0.25, 3, 1.0
# {factor on the stated errors: prior probability}. Without these, a fit would explain the scatter
# of correlated samples, whose errors are often understated, by a sharp transition.
_ERROR_SCALE_PRIORS = {1.0: 0.7, 1.5: 0.1, 2.2: 0.13, 3.3: 0.05, 4.8: 0.02}

# Maps the parameters, followed by the amplitudes, to the residuals and the model's Jacobian.
type Linearization = Callable[[Floats], tuple[Floats, Floats]]


class FitConstraints(NamedTuple):
    """What a fit takes as known. `value`, at the critical point, and `y` = 1/ν are free if None.

    `exponents` are the leading ω of the probit form's offset and of its other corrections, and
    `corrections` their prior widths by the power of x.
    """

    value: float | None = None
    y: float | None = None
    sites_per_length: float = 1.0
    exponents: tuple[float, float] = (0.0, 0.0)
    corrections: tuple[float, ...] = ()
    # For the power form: the fit whose t_c and ν are its priors, and whether it has a regular part.
    critical_fit: ScalingFit | None = None
    has_background: bool = False


class ScalingFit(NamedTuple):
    """A fitted scaling form. Each pair is a value and its error, which is 0 if it was assumed."""

    t: tuple[float, float]
    y: tuple[float, float]
    # The value at the critical point.
    level: tuple[float, float]
    # Rows of (t − t_c) L^y and the scaling function, over the fitted range.
    curve: Floats
    # The relative error of the slope in t. If it is large, the other errors are unreliable.
    slope_error: float
    chi2: float
    dof: int
    # The most probable hypothesis.
    hypothesis: ScalingHypothesis
    # Whether the data favor a value at t_c that keeps changing with the size.
    has_drift: bool = False
    # The x of a value ∝ L^x, and any term that is subtracted from each size before scaling.
    dimension: tuple[float, float] = (0.0, 0.0)
    background: tuple[float, ...] = ()

    @property
    def p(self) -> tuple[float, float]:
        """The critical p and its error."""
        p = float(special.expit(self.t[0]))
        return p, p * (1 - p) * self.t[1]

    @property
    def goodness(self) -> float | None:
        """The p-value of χ², or None if there is no degree of freedom."""
        return float(special.chdtrc(self.dof, self.chi2)) if self.dof > 0 else None

    def widen_errors(self, other: ScalingFit) -> ScalingFit:
        """Return the fit with errors that also cover `other`, a fit of the same data."""
        pairs = (self.t, other.t), (self.y, other.y), (self.dimension, other.dimension)
        t, y, x = (
            (value, error and max(error, other_error, abs(other_value - value)))
            for (value, error), (other_value, other_error) in pairs
        )
        return self._replace(t=t, y=y, dimension=x)

    def inflate_errors(self, factor: float) -> ScalingFit:
        """Return the fit with its errors multiplied by `factor`."""
        estimates = self.t, self.y, self.level, self.dimension
        t, y, level, x = ((value, error * factor) for value, error in estimates)
        slope_error = self.slope_error * factor
        return self._replace(t=t, y=y, level=level, dimension=x, slope_error=slope_error)


@dataclass(eq=False)
class ScalingForm(ABC):
    """A model of the rows of `curves` that lie within `window` of `center`.

    Its parameters have normal priors of `prior_means` and `prior_widths`, so wide that they only
    regularize the equations. They are followed by `amplitude_count` standard normal amplitudes.
    """

    curves: Sequence[ScalingCurve]
    constraints: FitConstraints
    center: InitialGuess
    window: float
    prior_widths: Floats = field(init=False)
    prior_means: Floats = field(init=False)
    amplitude_count: int = field(init=False)
    # From the widest to the narrowest, in the form's own units.
    windows: ClassVar[Sequence[float]]
    # A narrowed window must keep this many degrees of freedom.
    min_dof: ClassVar[int] = 0
    # A fit is rejected above this `slope_error`.
    max_slope_error: ClassVar[float] = 0.4
    # See `fit_nonlinear`.
    marginalize: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not (curves := self.select_window()):
            raise np.linalg.LinAlgError("the window holds no data")
        self.t, self.order, self.z = np.hstack([(c.t, c.order, c.z) for c in curves])
        self.sizes = np.concatenate([np.full(len(curve.z), curve.size) for curve in curves])
        self.inverse_sizes = REFERENCE_SIZE / (self.sizes * self.constraints.sites_per_length)
        factors = [np.linalg.cholesky(curve.covariance) for curve in curves]
        self.whitener = linalg.block_diag(*map(np.linalg.inv, factors))

    @classmethod
    @abstractmethod
    def guess_center(
        cls, curves: Sequence[ScalingCurve], constraints: FitConstraints
    ) -> InitialGuess | None:
        """Return the center of the first window, or None if `curves` show no crossing."""

    def update_center(self, fit: ScalingFit) -> InitialGuess:
        """Return the center of the next window, given the rejected `fit` in this one."""
        return self.center

    @abstractmethod
    def select_window(self) -> list[ScalingCurve]:
        """Return the rows of `curves` to fit, in the units of the model."""

    @abstractmethod
    def build_linearization(self, hypothesis: ScalingHypothesis) -> Linearization:
        """Return the model under `hypothesis`, with neither residuals nor Jacobian whitened."""

    @abstractmethod
    def iter_fits(self, error_scale_priors: Mapping[float, float]) -> Iterator[HypothesisFit]:
        """Yield the result of `fit_hypothesis` for each hypothesis that enters the average."""

    @abstractmethod
    def summarize(self, average: ModelAverage) -> ScalingFit:
        """Return `average` in the units of the data."""

    def build_grid(self, t_c: float, y: float) -> Floats:
        """Return evenly spaced values of (t − `t_c`) L^`y` over the range of the rows."""
        x = (self.t - t_c) * self.sizes**y
        return np.linspace(x.min(), x.max(), 200)

    def fit_hypothesis(
        self, hypothesis: ScalingHypothesis, log_prior: float, guess: Floats | None = None
    ) -> HypothesisFit:
        """Fit one `hypothesis` from `guess`, which is padded with amplitudes of zero."""
        count, linearize = len(self.prior_means), self.build_linearization(hypothesis)
        guess = self.prior_means if guess is None else guess
        parameters = np.pad(guess, (0, count + self.amplitude_count - len(guess)))
        is_free = np.ones(len(parameters), bool)
        is_free[[Y, LEVEL]] = self.constraints.y is None, self.constraints.value is None
        whitener = self.whitener / hypothesis.error_scale

        def linearize_free(free_parameters: Floats) -> tuple[Floats, Floats]:
            """Return the whitened residuals and Jacobian at `free_parameters`."""
            parameters[is_free] = free_parameters
            residuals, jacobian = linearize(parameters)
            return whitener @ residuals, whitener @ jacobian[:, is_free]

        priors = self.prior_means[is_free[:count]], self.prior_widths[is_free[:count]]
        fit = fit_nonlinear(linearize_free, *priors, parameters[is_free], self.marginalize)
        errors = np.zeros(count)
        parameters[is_free], errors[is_free[:count]] = fit.parameters, fit.errors
        log_evidence = fit.log_evidence - len(self.t) * math.log(hypothesis.error_scale)
        fit = fit._replace(parameters=parameters, errors=errors, log_evidence=log_evidence)
        return HypothesisFit(hypothesis, fit, log_evidence + log_prior)


def _fit_window(form: ScalingForm) -> ScalingFit:
    """Return the average over the hypotheses of `form`, with χ² in units of the scaled errors."""
    average = ModelAverage(list(form.iter_fits(_ERROR_SCALE_PRIORS)))
    # If scaled errors leave χ²/dof far from 1, understated errors did not cause the misfit.
    best, is_scaled = average.best, average.hypothesis.error_scale > 1
    if is_scaled and not 1 / 3 < best.chi2 / best.degrees_of_freedom < 3:
        average = ModelAverage(list(form.iter_fits({1.0: 1.0})))
    return form.summarize(average)


def _fit_widest_window(
    form_type: type[ScalingForm], curves: Sequence[ScalingCurve], constraints: FitConstraints
) -> ScalingFit | None:
    """Return the first acceptable fit or, failing that, the widest one with inflated errors."""
    widest = None
    with suppress(np.linalg.LinAlgError):
        if (center := form_type.guess_center(curves, constraints)) is None:
            return None
        for window in form_type.windows:
            fit = _fit_window(form := form_type(curves, constraints, center, window))
            if fit.goodness is None or fit.goodness >= MIN_P_VALUE:
                # A fit with very few degrees of freedom passes whatever the data are.
                if widest is None or fit.dof >= max(form.min_dof, widest.dof / 4):
                    return fit
                break
            widest, center = widest or fit, form.update_center(fit)
    return widest.inflate_errors(math.sqrt(widest.chi2 / widest.dof)) if widest else None


def _is_within_scan(fit: ScalingFit, curves: Sequence[ScalingCurve]) -> bool:
    """Return whether the critical point of `fit` lies in the range that `curves` determine."""
    (p, error), scanned_p = fit.p, np.concatenate([curve.profile.p for curve in curves])
    margin = max(_MARGIN * np.ptp(scanned_p), _SIGMAS * error)
    is_inside = scanned_p.min() - margin <= p <= scanned_p.max() + margin
    if is_inside and error < min(p, 1 - p) / _SIGMAS:
        return True
    level = special.ndtri(fit.level[0])
    return any(
        max(abs(z - level), abs(slope) * fit.t[1]) < _MAX_SLOPE_EXTRAPOLATION
        for z, slope in (curve.z for curve in curves if curve.order.any())
    )


def fit_scaling_form(
    form_type: type[ScalingForm], curves: Sequence[ScalingCurve], constraints: FitConstraints
) -> ScalingFit | None:
    """Fit `form_type` to `curves`. Return None unless they determine t_c within their range."""
    if count_sizes(curves) == 1:
        # With one size, ν only rescales x.
        constraints = constraints._replace(y=constraints.y or 1.0)
    fit = _fit_widest_window(form_type, curves, constraints)
    if not fit or fit.slope_error > form_type.max_slope_error or not _is_within_scan(fit, curves):
        return None
    return fit._replace(chi2=fit.chi2 * fit.hypothesis.error_scale**2)
