"""Stated errors whose number of bins is unknown, and which are therefore uncertain themselves.

An error from five bins is less than half of the true one in 9% of cases. The errors of neighboring
rows, other chains and other events show that, and a failure must hold under Student's t.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from ..array_types import Floats
from ..data.datasets import Dataset, Estimates
from ..data.grouping import group_by_key
from ..data.sample_statistics import compute_statistics
from ..statistics.moderated_errors import compute_normal_scores, moderate_errors
from .comparison import Comparison

# Errors follow the binomial formula if their ln(trials) agree within this times their number².
_TRIALS_TOLERANCE, _MAX_TRIALS_TOLERANCE = 0.005, 0.1
_MIN_HITS, _MIN_BINS = 20, 5
# Chains count as equally long unless Bartlett's test rejects that at this level. Otherwise their
# noisy weights favor errors that are too small, which costs up to this factor in the variance.
_EQUAL_CHAINS_LEVEL, _WEIGHTED_INFLATION = 0.01, 2


def _has_unknown_bins(comparison: Comparison) -> bool:
    data = comparison.data
    return isinstance(data, Estimates) and not (data.bins or data.binomial)


def _follow_binomial_formula(comparisons: Sequence[Comparison]) -> bool:
    """Return whether the errors imply one number of trials too precisely to come from bins."""
    # Complementary events have equal errors, from bins too.
    trials = {
        error: size
        for stats in (comparison.stats for comparison in comparisons)
        for value, error, size in zip(stats.values, stats.errors, stats.effective_size, strict=True)
        if min(value, 1 - value) * size > _MIN_HITS
    }
    logarithms = np.log([*trials.values()])
    tolerance = min(_TRIALS_TOLERANCE * len(trials) ** 2, _MAX_TRIALS_TOLERANCE)
    if len(trials) == 1:
        logarithms = np.append(logarithms, math.log(float(f"{np.exp(logarithms[0]):.0e}")))
    return not trials or bool(np.ptp(logarithms) < tolerance)


def _moderate_scan(scan: Sequence[Comparison]) -> Iterator[Comparison]:
    """Yield the comparisons of one lattice, in order of p, with moderated errors."""
    sizes = np.array([comparison.stats.effective_size for comparison in scan])
    levels = np.where(sizes > 0, sizes, np.nan) ** -0.5
    moderated, dofs = zip(*map(moderate_errors, levels.T), strict=True)
    factors = np.nan_to_num(np.transpose(moderated) / levels, nan=1.0) ** 2
    for comparison, factor in zip(scan, factors, strict=True):
        yield replace(comparison.inflate_variance(factor), error_dof=max(dofs))


def moderate_stated_errors(comparisons: Sequence[Comparison]) -> list[Comparison]:
    """Return `comparisons` of probabilities, with each error of unknown origin made uncertain."""
    uncertain, moderated = filter(_has_unknown_bins, comparisons), dict[Comparison, Comparison]()
    for scan in group_by_key(uncertain, lambda c: (c.point.lattice, *c.stats.observables)).values():
        if not _follow_binomial_formula(scan):
            scan.sort(key=lambda comparison: comparison.point.bond_probability or 0)
            moderated |= zip(scan, _moderate_scan(scan), strict=True)
    return [moderated.get(comparison, comparison) for comparison in comparisons]


def _pool_chains(comparison: Comparison) -> tuple[Comparison, int]:
    """Return `comparison` with one error for all equally long chains, and their number."""
    if not isinstance(data := comparison.data, Estimates) or (count := len(data.values)) == 1:
        return comparison, 1
    variances = (data.errors**2).mean(axis=1) + 1e-300
    chi2 = (_MIN_BINS - 1) * np.log(variances.mean() / variances).sum()
    if special.chdtrc(count - 1, chi2) < _EQUAL_CHAINS_LEVEL:
        return comparison.inflate_variance(_WEIGHTED_INFLATION), 1
    stated = compute_statistics(Dataset(comparison.point, data)).errors
    factors = ((data.errors**2).mean(axis=0) / count + 1e-300) / (stated**2 + 1e-300)
    stats = comparison.stats._replace(values=data.values.mean(axis=0))
    return replace(comparison, stats=stats.inflate_variance(factors)), count


def _pool_events(comparison: Comparison) -> tuple[Floats, float]:
    """Return the factors that raise each variance to the mean level, and their effective number."""
    sizes, expected = comparison.stats.effective_size, comparison.prediction.expected
    rows = np.flatnonzero(expected * (1 - expected) * sizes > _MIN_HITS)
    factors = np.ones(len(sizes))
    if not (levels := 1 / sizes[rows]).size:
        return factors, 1.0
    factors[rows] = np.maximum(levels.mean() / levels, 1)
    # Variances from the same bins are correlated by the square of the events' correlation.
    shared = levels @ comparison.prediction.compute_correlations(rows.tolist()) ** 2 @ levels
    return factors, float(levels.sum() ** 2 / shared)


def with_uncertain_errors(comparison: Comparison) -> Comparison:
    """Return `comparison` with errors inflated to Student's t, each alone or pooled with all."""
    if math.isinf(comparison.error_dof):
        return comparison
    (pooled, chain_count), options = _pool_chains(comparison), []
    for factors, event_count in (1.0, 1.0), _pool_events(pooled):
        dof = (comparison.error_dof + 1) * chain_count * event_count - 1
        z_scores = np.fmax(abs(pooled.excess_z_scores) / factors**0.5, 2.0)
        options.append(factors * (z_scores / compute_normal_scores(z_scores, dof)) ** 2)
    return pooled.inflate_variance(np.minimum(*options))
