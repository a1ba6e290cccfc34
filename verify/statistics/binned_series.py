"""Chains of binned counts, and the estimates that they give."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..array_types import Floats, Integers
from .autocorrelation import analyze_autocorrelation

# No hit in n trials bounds the probability by these, over n: at 68.3% and at 95% confidence.
_BOUND_68, _BOUND_95 = -math.log(1 - 0.6827), -math.log(0.05)
# Outcomes rarer than this have too noisy an autocorrelation to represent the chain's.
_MIN_FREQUENCY = 0.02


class ProbabilityEstimate(NamedTuple):
    """A probability with its one-σ error. With no hit, `upper_bound` is its 95% limit."""

    value: float
    error: float
    tau_int: float | None
    upper_bound: float | None = None


def merge_bins[Bins: (Integers, Floats)](bins: Bins, factor: int) -> Bins:
    """Return the sums of each `factor` consecutive `bins`. The last may hold fewer."""
    if factor == 1 or not len(bins):
        return bins
    return np.add.reduceat(bins, np.arange(0, len(bins), factor), axis=0)


def convolve_chains(chains: Sequence[Floats], window: int) -> Floats:
    """Return the moving sums over ±`window` steps of all `chains`, concatenated."""
    return np.concatenate([np.convolve(c, np.ones(2 * window + 1)) for c in chains if len(c)])


def build_covariance(columns: Floats, errors: Floats) -> Floats:
    """Return the covariance with `errors`, correlated like the centered `columns`[series, step]."""
    norms = np.linalg.norm(columns, axis=1, keepdims=True)
    unit = np.divide(columns, norms, out=np.zeros_like(columns), where=norms > 0)
    correlation: Floats = unit @ unit.T
    np.fill_diagonal(correlation, 1.0)
    return correlation * np.outer(errors, errors)


@dataclass(frozen=True, eq=False)
class BinnedSeries:
    """counts[chain][bin, outcome]. A bin holds `bin_size` steps; a chain's last may hold fewer.

    An outcome counts with its `weights` entry, and estimates are ratios to the total weight. An
    event is an `indicator` vector over the outcomes. `include_tail` is for local updates: after
    cluster updates, a slow tail would only be noise.
    """

    counts: Sequence[Integers]
    bin_size: int
    weights: Floats
    independent: bool = False
    include_tail: bool = False

    @cached_property
    def totals(self) -> Integers:
        """The count of each outcome, over all chains and bins."""
        return np.asarray(np.sum([chain.sum(axis=0) for chain in self.counts], axis=0))

    @property
    def steps(self) -> int:
        """The number of samples in all chains."""
        return int(self.totals.sum())

    @cached_property
    def full_bins(self) -> list[int]:
        """The number of complete bins in each chain."""
        return [int(chain.sum()) // self.bin_size for chain in self.counts]

    def compute_probability(self, indicator: Floats) -> float:
        """Return the weighted frequency of the outcomes that the 0/1 `indicator` selects."""
        return float(indicator @ (self.weights * self.totals) / (self.weights @ self.totals))

    def compute_influence(self, indicator: Floats) -> Floats:
        """Return the influence function of the event's estimate, for each outcome."""
        mean_weight = self.weights @ self.totals / self.steps
        centered = indicator - self.compute_probability(indicator)
        return np.asarray(self.weights * centered / mean_weight)

    def compute_deviations(self, indicator: Floats) -> list[Floats]:
        """Return, for each chain, the mean influence of each full bin."""
        per_count = self.compute_influence(indicator) / self.bin_size
        return [c[:full] @ per_count for c, full in zip(self.counts, self.full_bins, strict=True)]

    @cached_property
    def _frequent_indicators(self) -> list[Floats]:
        """An indicator for each outcome that is frequent, but not certain."""
        frequencies = self.weights * self.totals / (self.weights @ self.totals)
        is_frequent = (frequencies > _MIN_FREQUENCY) | (frequencies == frequencies.max())
        outcomes = np.flatnonzero(is_frequent & (frequencies < 1))
        return [(np.arange(len(is_frequent)) == outcome).astype(float) for outcome in outcomes]

    @cached_property
    def window(self) -> int:
        """The widest window, in bins, of a frequent outcome. Rare ones share its slow modes."""
        deviations = map(self.compute_deviations, self._frequent_indicators)
        analyses = (analyze_autocorrelation(chains, 0, self.include_tail) for chains in deviations)
        return max((analysis.window for analysis in analyses), default=0)

    @cached_property
    def max_tau_int(self) -> float:
        """The maximum tau_int of a frequent outcome, in steps."""
        return max(map(self._estimate_tau_int, self._frequent_indicators), default=0.5)

    def estimate_error(self, deviations: Sequence[Floats], min_window: int = 0) -> float:
        """Return the error of a mean over all steps, from the `deviations` of the full bins."""
        window = max(self.window, min_window)
        analysis = analyze_autocorrelation(deviations, window, self.include_tail)
        return analysis.error * math.sqrt(analysis.length * self.bin_size / self.steps)

    def _compute_variance(self, indicator: Floats) -> float:
        """Return the variance of one sample's contribution to the estimate of `indicator`."""
        return float(self.totals @ self.compute_influence(indicator) ** 2 / self.steps)

    def _estimate_tau_int(self, indicator: Floats) -> float:
        if self.independent:
            return 0.5
        error = self.estimate_error(self.compute_deviations(indicator))
        return max(0.5, error**2 * self.steps / (2 * self._compute_variance(indicator)))

    def estimate_probability(
        self, indicator: Floats, expected_tau: float = 0.5
    ) -> ProbabilityEstimate:
        """Return the event's estimate. `expected_tau` bounds tau_int if it is always 0 or 1."""
        hits = int(indicator @ self.totals)
        if hits in (0, self.steps):
            effective_sample_size = max(1.0, self.steps / (2 * max(self.max_tau_int, expected_tau)))
            bound = -math.expm1(-_BOUND_95 / effective_sample_size) if hits == 0 else None
            error = -math.expm1(-_BOUND_68 / effective_sample_size)
            return ProbabilityEstimate(float(hits > 0), error, None, bound)
        tau_int = self._estimate_tau_int(indicator)
        # A few hits understate their own variance; one more makes the interval cover.
        variance = self._compute_variance(indicator) * (1 + 1 / min(hits, self.steps - hits))
        error = math.sqrt(2 * tau_int * variance / self.steps)
        return ProbabilityEstimate(self.compute_probability(indicator), error, tau_int)

    def estimate_covariance(self, events: Sequence[Floats]) -> Floats:
        """Return the covariance of the estimates of `events`, whose diagonal is error².

        Correlations come from sums over the window, so the matrix is never indefinite.
        """
        if self.independent:
            columns = np.array(list(map(self.compute_influence, events))) * np.sqrt(self.totals)
        else:
            deviations = map(self.compute_deviations, events)
            columns = np.array([convolve_chains(chains, self.window) for chains in deviations])
        errors = np.array([self.estimate_probability(indicator).error for indicator in events])
        return build_covariance(columns, errors)
