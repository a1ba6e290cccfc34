"""The hypotheses under which a scaling form is fitted, and the average of their fits."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ..statistics.priors import NonlinearFit, summarize_mixture

# The indices of the parameters that every form has. A form may append its own.
T_C, LOG_SCALE, Y, LEVEL = range(4)


class ScalingHypothesis(NamedTuple):
    """Factors on the corrections, the transition's width and the errors; `exponent` selects ω."""

    strength: float = 1.0
    exponent: float = 1.0
    width: float = 1.0
    error_scale: float = 1.0


class HypothesisFit(NamedTuple):
    hypothesis: ScalingHypothesis
    fit: NonlinearFit
    log_posterior: float

    @property
    def has_small_scatter(self) -> bool:
        """Whether χ² is so low that larger errors would get a negligible weight."""
        return self.fit.chi2 < self.fit.degrees_of_freedom - 3


class ModelAverage:
    """The fits of all hypotheses, weighted by their posterior probabilities."""

    def __init__(self, fits: Sequence[HypothesisFit]) -> None:
        self.hypotheses = [item.hypothesis for item in fits]
        self.weights = special.softmax([item.log_posterior for item in fits])
        self.parameters = np.array([item.fit.parameters for item in fits])
        self._errors = np.array([item.fit.errors for item in fits])
        self.hypothesis, self.best, _ = fits[self.weights.argmax()]

    def estimate_parameter(self, index: int) -> tuple[float, float]:
        """Return the posterior median of parameter `index` and its error, which is 0 if fixed."""
        values, errors = self.parameters[:, index], self._errors[:, index]
        is_fixed = not errors.any()
        return (values[0], 0.0) if is_fixed else summarize_mixture(self.weights, values, errors, 1)

    @property
    def diagnostics(self) -> tuple[float, float, int, ScalingHypothesis]:
        """The fields of a `ScalingFit` that are those of the most probable hypothesis."""
        dof = round(self.best.degrees_of_freedom)
        return self.best.errors[LOG_SCALE], self.best.chi2, dof, self.hypothesis
