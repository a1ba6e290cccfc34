"""Residuals that are noise plus nuisance terms of bounded size.

r = noise + Σ_k F_k a_k, where the noise is normal with the covariance C, and each |a_k| ≤ 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..array_types import Floats
from .priors import MarginalCovariance

# The bounds are conservative: a real amplitude is about this fraction of its bound.
_TYPICAL_AMPLITUDE = 1 / 3
_MAX_ITERATIONS, _TOLERANCE = 60, 0.02
# Beyond this ratio of variances a term is effectively free, and rounding errors would dominate.
_MAX_VARIANCE_RATIO = 1e11


@dataclass(frozen=True, eq=False)
class BoundedNuisanceModel:
    covariance: Floats
    nuisances: Sequence[Floats] = ()

    @cached_property
    def _whitener(self) -> Floats:
        """The matrix that makes the noise alone independent, with unit variance."""
        scale = np.sqrt(np.diag(self.covariance))
        variances, axes = np.linalg.eigh(self.covariance / np.outer(scale, scale))
        return np.asarray((axes / np.sqrt(np.maximum(variances, 1e-9))).T / scale)

    @cached_property
    def _whitened_nuisances(self) -> list[Floats]:
        return [self._whitener @ term for term in self.nuisances if term.any()]

    @cached_property
    def _marginal(self) -> tuple[Floats, float]:
        """The whitener and ln det of the covariance, with normal amplitudes of typical size."""
        row_count = len(self.covariance)
        terms = np.hstack([np.zeros((row_count, 1)), *self._whitened_nuisances])
        marginal = MarginalCovariance(terms * _TYPICAL_AMPLITUDE)
        log_determinant = marginal.log_determinant - 2 * np.linalg.slogdet(self._whitener)[1]
        return marginal.whitener @ self._whitener, float(log_determinant)

    def standardize(self, residuals: Floats) -> Floats:
        """Return `residuals` whitened under normal amplitudes of typical size."""
        return self._marginal[0] @ residuals

    def compute_deviance(self, residuals: Floats) -> float:
        """Return −2 ln likelihood under such amplitudes, to rank hypotheses, not to test them."""
        return float(np.sum(self.standardize(residuals) ** 2)) + self._marginal[1]

    def compute_shift_weights(self, direction: Floats) -> Floats:
        """Return the minimum-variance linear estimator of a shift along `direction`."""
        weights = self._marginal[0].T @ self.standardize(direction)
        return np.asarray(weights / (weights @ direction))

    def compute_allowance(self, weights: Floats) -> float:
        """Return the maximum that the nuisance terms can add to `weights` @ residuals."""
        return float(sum(np.linalg.norm(weights @ term) for term in self.nuisances))

    def minimize_chi2(self, residuals: Floats) -> float:
        """Return a lower bound on the minimum χ² of `residuals` over the bounded amplitudes.

        By Lagrange duality that is the maximum over s > 0 of rᵀ(C + Σ s_k F_k F_kᵀ)⁻¹r − Σ 1/s_k.
        Any s gives a lower bound, so stopping early can only make a test more conservative.
        """
        whitened, terms = self._whitener @ residuals, self._whitened_nuisances
        if not terms:
            return float(whitened @ whitened)
        gram_matrices = np.array([term @ term.T for term in terms])
        max_variances = _MAX_VARIANCE_RATIO / np.maximum(np.linalg.trace(gram_matrices), 1e-200)
        variances, lower_bound = np.minimum(1.0, max_variances), 0.0
        for _ in range(_MAX_ITERATIONS):
            covariance = np.eye(len(whitened)) + np.tensordot(variances, gram_matrices, 1)
            dual_vector = np.linalg.solve(covariance, whitened)
            gradient_norms = np.array([np.linalg.norm(dual_vector @ term) for term in terms])
            lower_bound = max(lower_bound, float(whitened @ dual_vector - np.sum(1 / variances)))
            amplitudes = variances * gradient_norms
            gap = np.sum((1 - amplitudes) ** 2 / variances)
            if gap < _TOLERANCE * max(1.0, lower_bound / 20):
                break
            variances = np.minimum(variances / np.clip(amplitudes, 0.03, None), max_variances)
        return lower_bound
