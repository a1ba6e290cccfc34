"""The residuals of several datasets as one vector, with its covariance and nuisance terms."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ..array_types import Floats
from ..data.events import are_disjoint, build_membership
from ..data.sample_statistics import SampleStatistics
from ..statistics.bounded import BoundedNuisanceModel
from .prediction import Prediction

# The variance, in hits, from which the normal approximation holds in the tails; and for a fit.
_NORMAL_HITS, _FIT_HITS = 100, 5
_BATCHES_PER_DIMENSION = 5
_MAX_ROWS = 12
# The indices of some rows of a dataset, or None for all.
type _Rows = Sequence[int] | None


class ResidualCovariance(NamedTuple):
    """The covariance of some `rows` of one dataset; diagonal unless `has_correlations`."""

    rows: list[int]
    covariance: Floats
    has_correlations: bool
    degrees_of_freedom: float

    def as_normal(self, level: float) -> ResidualCovariance:
        """Return it inflated so that χ² reaches the p-value `level` where Hotelling's T² does."""
        if np.isinf(self.degrees_of_freedom) or not self.rows:
            return self
        size = len(self.rows) if self.has_correlations else 1
        quantile = special.betaincinv((self.degrees_of_freedom - size + 1) / 2, size / 2, level)
        factor = self.degrees_of_freedom * (1 - quantile) / quantile / special.chdtri(size, level)
        return self._replace(covariance=factor * self.covariance, degrees_of_freedom=np.inf)


def _select_well_sampled(
    covariance: Floats, trials: Floats, hits: float, max_count: int
) -> list[int]:
    """Return the pivots of a Cholesky decomposition whose variance is at least that of `hits`."""
    residual, selected = covariance.copy(), list[int]()
    while len(selected) < max_count:
        best = int(np.argmax(np.diag(residual) * trials))
        if residual[best, best] * trials[best] < hits or residual[best, best] < 1e-12:
            break
        selected.append(best)
        residual -= np.outer(residual[best], residual[best]) / residual[best, best]
    return selected


def compute_residual_variances(stats: SampleStatistics, prediction: Prediction) -> Floats:
    """Return the variance of the difference between each probability and its reference."""
    spread = prediction.expected * (1 - prediction.expected)
    variances = stats.errors**2
    if stats.correlations == "multinomial":
        variances = np.maximum(spread / stats.effective_size, variances * bool(prediction.terms))
    return np.asarray(variances + spread / prediction.reference.effective_size)


def compute_test_covariance(
    stats: SampleStatistics, prediction: Prediction, candidates: _Rows = None
) -> ResidualCovariance:
    """Return the covariance of the rows, among `candidates`, whose tails are nearly normal."""
    return _compute_covariance(stats, prediction, prediction.covariance, _NORMAL_HITS, candidates)


def compute_fit_covariance(
    stats: SampleStatistics, prediction: Prediction, candidates: _Rows = None
) -> ResidualCovariance:
    """Return a covariance for fitting and ranking, where `prediction` may be far from the data."""
    covariance = prediction.covariance
    if are_disjoint(stats.events):
        probabilities = (0.9 * stats.values + 0.1 * prediction.expected).clip(0, 1)
        covariance = np.diag(probabilities) - np.outer(probabilities, probabilities)
    elif stats.correlations == "multinomial":
        stats = stats._replace(correlations="unknown")
    return _compute_covariance(stats, prediction, covariance, _FIT_HITS, candidates)


def _compute_covariance(
    stats: SampleStatistics, prediction: Prediction, null: Floats, hits: float, candidates: _Rows
) -> ResidualCovariance:
    """Select the rows with enough `hits`. `null` is the covariance of one sample."""
    reference = prediction.reference
    trials = np.minimum(stats.effective_size, reference.effective_size)
    if candidates is not None:
        trials = trials * np.isin(np.arange(len(trials)), candidates)
    max_rows = int(min(_MAX_ROWS, stats.degrees_of_freedom / _BATCHES_PER_DIMENSION))
    simulated = np.isfinite(reference.effective_size)
    # A simulation's covariance does not apply to fractions of a subset of the outcomes.
    is_partial = stats.conditional and not build_membership(stats.events).matrix.any(0).all()
    if stats.correlations == "unknown" or max_rows < 2 or (is_partial and simulated):
        order = np.argsort(-np.diag(null) * trials, kind="stable")[:_MAX_ROWS]
        rows = [n for n in order.tolist() if null[n, n] * trials[n] >= hits]
        variances = compute_residual_variances(stats, prediction)
        if hits == _FIT_HITS:
            variances = np.maximum(variances, stats.errors**2)
        return ResidualCovariance(rows, np.diag(variances[rows]), False, stats.degrees_of_freedom)
    rows = _select_well_sampled(null, trials, hits, max_rows)
    block = np.ix_(rows, rows)
    if stats.covariance is not None:
        # Regularize, so that a direction with no observed variance is not taken as exact.
        covariance = stats.covariance[block] + 1e-3 * null[block] / stats.effective_size.max()
    else:
        covariance = null[block] / stats.effective_size[0]
        # The true probabilities may differ from the expected ones, and so have more variance.
        if prediction.terms:
            covariance += np.diag((stats.errors[rows] ** 2 - np.diag(covariance)).clip(min=0))
    if simulated and rows:
        covariance += reference.compute_covariance([stats.events[n] for n in rows])
    return ResidualCovariance(rows, covariance, True, stats.degrees_of_freedom)


class StackedResiduals:
    """The selected rows of several datasets. A hypothesis gives one prediction for each."""

    def __init__(self, stats: Sequence[SampleStatistics], noises: list[ResidualCovariance]) -> None:
        self._stats, self.noises = stats, noises
        ends = np.cumsum([0, *(len(noise.rows) for noise in noises)]).tolist()
        self.slices, self.size = list(map(slice, ends, ends[1:])), ends[-1]
        self.rounding = self.gather([e.rounding + np.zeros(len(e.values)) for e in stats])
        self.covariance = linalg.block_diag(*(noise.covariance for noise in noises))

    def gather(self, arrays: Sequence[Floats]) -> Floats:
        """Concatenate the selected rows of `arrays`, which has one array for each dataset."""
        return np.concatenate([a[noise.rows] for a, noise in zip(arrays, self.noises, strict=True)])

    def compute_residuals(self, predictions: Sequence[Prediction]) -> Floats:
        pairs = zip(self._stats, predictions, strict=True)
        return self.gather([stats.values - p.expected for stats, p in pairs])

    def build_noise_model(
        self, predictions: Sequence[Prediction], inflation: float = 1.0
    ) -> BoundedNuisanceModel:
        """Return the covariance times `inflation`, with the nuisance terms and the rounding."""
        space = tuple(dict.fromkeys(e for prediction in predictions for e in prediction.events))
        nuisances: dict[Hashable, Floats] = {}
        for prediction, noise, rows in zip(predictions, self.noises, self.slices, strict=True):
            for name, effect in prediction.compute_nuisance_effects(space).items():
                stacked = nuisances.setdefault(name, np.zeros((self.size, effect.shape[1])))
                stacked[rows] = effect[noise.rows]
        # A ball that encloses the box of rounding errors.
        rounded = np.diag(self.rounding) * np.sqrt(np.count_nonzero(self.rounding))
        return BoundedNuisanceModel(inflation * self.covariance, [*nuisances.values(), rounded])
