"""Marginal tests of one dataset's probabilities against a prediction, and their power."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ..array_types import Floats
from ..data.sample_statistics import SampleStatistics, select_independent_observables
from ..references.prediction import Prediction
from ..references.residuals import compute_residual_variances

_POWER = 0.9
# The alpha weight of the probabilities that are linear combinations of others.
_DEPENDENT_WEIGHT = 0.05
_MIN_NORMAL_HITS = 30
# A series that is too short counts as at least this many trials, and is an outlier below this p.
_MIN_EFFECTIVE_SIZE, _OUTLIER_P = 10, 0.01
_GROSS_SIGMAS, _OUTLIER_PROBABILITY = 3, 0.25

# A p-value, and a description of what was found.
type TestOutcome = tuple[float, str]


class TestResult(NamedTuple):
    """One test of a weighted Bonferroni procedure, whose `alpha_weight`s sum to at most 1."""

    name: str
    p_value: float
    alpha_weight: float
    detail: str = ""


def combine_bonferroni(p_values: Floats | Sequence[float]) -> float:
    """Return the Bonferroni-adjusted minimum of `p_values`, valid for any correlations."""
    return min(1.0, len(p_values) * float(np.min(p_values))) if len(p_values) else 1.0


def compute_detectable_sigmas(level: float, dof: float = np.inf) -> float:
    """Return the shift, in σ, that a two-sided test at `level` detects with 90% power."""
    return float(special.ndtri(_POWER) - special.stdtrit(min(dof, 1e9), level / 2))


def compute_masked_bias(allowance: Floats | float, residual: Floats | float) -> Floats:
    """Return the bias that `allowance` can mask, with a correction of the opposite sign."""
    return np.asarray(allowance + np.minimum(np.abs(residual), allowance))


def _compute_binomial_p(values: Floats, trials: Floats, expected: Floats) -> Floats:
    """Return twice the smaller binomial tail, continued to non-integer counts."""
    hits = np.clip(values, 0, 1) * trials
    misses = np.maximum(trials - hits, 0)
    upper = np.where(hits > 1e-9, special.betainc(hits.clip(1e-9), misses + 1, expected), 1)
    lower = np.where(misses > 1e-9, special.betaincc(hits + 1, misses.clip(1e-9), expected), 1)
    return np.asarray(np.minimum(1.0, 2 * np.minimum(upper, lower)))


def _compute_two_sample_p(
    values: Floats, trials: Floats, expected: Floats, other_trials: float
) -> Floats:
    """Return the likelihood-ratio p-value of two binomial samples, with continuity correction."""
    step = 0.5 / np.maximum(np.minimum(trials, other_trials), 1e-9)
    corrected = np.clip(expected, np.clip(values, 0, 1) - step, np.clip(values, 0, 1) + step)
    pooled = (corrected * trials + expected * other_trials) / (trials + other_trials)
    values = np.array([corrected, expected])
    first, second = special.rel_entr(values, pooled) + special.rel_entr(1 - values, 1 - pooled)
    deviance = 2 * (trials * first + other_trials * second)
    return np.asarray(special.chdtrc(1, deviance.clip(0)))


def compute_marginal_p(
    stats: SampleStatistics, expected: Floats, reference_size: float = np.inf
) -> Floats:
    """Return the two-sided p-value of each probability against `expected`."""
    values = np.clip(expected, stats.values - stats.rounding, stats.values + stats.rounding)
    if np.isinf(reference_size):
        p = _compute_binomial_p(values, stats.effective_size, expected)
    else:
        p = _compute_two_sample_p(values, stats.effective_size, expected, reference_size)
    sigma = np.sqrt(stats.errors**2 + expected * (1 - expected) / reference_size)
    z_scores = abs(values - expected) / np.maximum(sigma, 1e-150)
    if stats.correlations == "unknown":
        # A stated error may be a normal one, such as that of a fit. Take the larger p-value.
        p = np.maximum(p, 2 * special.ndtr(-z_scores))
    if np.isfinite(stats.degrees_of_freedom):
        # The errors are estimates themselves. Where p underflows, use the z-score.
        scores = np.where(p > 1e-300, -special.ndtri(p / 2), np.maximum(37, z_scores))
        p = 2 * special.stdtr(stats.degrees_of_freedom, -scores)
    is_certain = np.isinf(reference_size) and stats.correlations != "unknown"
    impossible = is_certain & (expected == 0) & (values > 0)
    return np.where(impossible, 0.0, np.where(stats.effective_size > 0, p, 1.0))


def _find_nearest_allowed(stats: SampleStatistics, prediction: Prediction) -> Floats:
    """Return the probabilities within the allowance of `prediction` that are nearest the data."""
    expected, allowance = prediction.expected, prediction.allowance
    return np.asarray(stats.values.clip(expected - allowance, expected + allowance).clip(0, 1))


def compute_allowed_p(stats: SampleStatistics, prediction: Prediction) -> Floats:
    """Return each probability's p-value against the nearest value that `prediction` allows."""
    allowed = _find_nearest_allowed(stats, prediction)
    return compute_marginal_p(stats, allowed, prediction.reference.effective_size)


class BinomialErrors:
    """The marginal tests of probabilities, as counts at their effective sample sizes.

    By observable, `sigmas` are the standard deviations of the residuals, and `p_values` two-sided.
    `independent` are the indices of linearly independent observables. The p-values count only if
    `is_testable`, and `is_impossible` is set if an outcome of probability zero was observed.
    """

    is_testable = True

    def __init__(self, stats: SampleStatistics, prediction: Prediction) -> None:
        self._stats, self._prediction = stats, prediction
        self._allowed = _find_nearest_allowed(stats, prediction)
        self.sigmas = np.sqrt(compute_residual_variances(stats, prediction))
        self.p_values = compute_allowed_p(stats, prediction)
        self.independent = select_independent_observables(stats)
        self.is_impossible = bool(((self._allowed == 0) & (self.p_values == 0)).any())

    def compute_z_scores(self, excess: bool = False) -> Floats:
        """Return the residuals in σ; with `excess`, only their part beyond any allowance."""
        stats, expected = self._stats, self._allowed if excess else self._prediction.expected
        residuals = stats.values - expected
        normal = residuals / np.where(self.sigmas > 0, self.sigmas, np.nan)
        # With few hits expected, z is the normal score of the exact p-value.
        is_rare = expected * (1 - expected) * stats.effective_size < _MIN_NORMAL_HITS
        p_values = compute_marginal_p(stats, expected, self._prediction.reference.effective_size)
        exact = np.sign(residuals) * -special.ndtri(p_values / 2) + 0.0
        use_exact = is_rare & (stats.correlations != "unknown") & np.isfinite(exact)
        return np.where(stats.effective_size > 0, np.where(use_exact, exact, normal), np.nan)

    def test_values(self, alpha_weight: float) -> list[TestResult]:
        """Return the tests of the single values, whose weights sum to at most `alpha_weight`."""
        p_value = combine_bonferroni(self.p_values[self.independent])
        detail = f"{len(self.independent)} independent, one by one"
        tests = [TestResult("observables", p_value, alpha_weight - _DEPENDENT_WEIGHT, detail)]
        if len(dependent := np.delete(self.p_values, self.independent)):
            p_value, detail = combine_bonferroni(dependent), f"{len(dependent)} implied by the rest"
            tests.append(TestResult("dependent", p_value, _DEPENDENT_WEIGHT, detail))
        return tests

    def compute_detectable_bias(self, level: float) -> Floats:
        """Return the bias that each test at `level` detects with 90% power; NaN if untested."""
        stats, prediction = self._stats, self._prediction
        trials = np.minimum(stats.effective_size, prediction.reference.effective_size)
        # A rare event needs about −ln(level) further hits, however small its σ.
        rare_limit = -np.log(level) / np.where(trials > 0, trials, np.nan)
        noise = compute_detectable_sigmas(level, stats.degrees_of_freedom) * self.sigmas
        margin = compute_masked_bias(prediction.allowance, stats.values - prediction.expected)
        return np.asarray(np.minimum(np.maximum(noise, rare_limit) + margin + stats.rounding, 1.0))

    def is_gross_outlier(self) -> bool:
        """Return whether values with unreliable errors are far off regardless of those."""
        stats = self._stats
        trials = np.maximum(stats.effective_size, min(stats.samples or 0, _MIN_EFFECTIVE_SIZE))
        approximate = stats._replace(effective_size=trials, degrees_of_freedom=np.inf)
        if combine_bonferroni(compute_allowed_p(approximate, self._prediction)) < _OUTLIER_P:
            return True
        # A large deviation is excused only by the number of samples, not by their correlation.
        noise = _GROSS_SIGMAS * np.sqrt(self._allowed * (1 - self._allowed) / (stats.samples or 1))
        return bool((abs(stats.values - self._allowed) > noise + _OUTLIER_PROBABILITY).any())
