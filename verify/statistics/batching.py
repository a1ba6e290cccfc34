"""The covariance of means, from sums over batches that may still be correlated."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..array_types import Floats
from .autocorrelation import compute_autocovariance, sum_autocovariance

# In autocorrelation times: the length of a merged batch, and the minimum length of a series.
_BATCH_TAUS, MIN_LENGTH_IN_TAUS = 10, 100
_MAX_BATCHES = 400
# The autocovariance of this many bins fits an FFT of length 2048.
_MAX_BINS = 1350
# A long series is processed in pieces that fit the processor's cache.
_CHUNK_SAMPLES = 1 << 14
# Data with a slow tail are cut into no fewer batches than this, which are then corrected for it.
_MIN_LONG_BATCHES = 20
_RUNNING_BATCHES, _RUNNING_LOG_ODDS = 100, 6


class BatchCovariance(NamedTuple):
    """The covariance of the means, unreliable if `is_too_short`. `tau_int` is in batches."""

    covariance: Floats
    degrees_of_freedom: int
    tau_int: float
    is_too_short: bool


def _merge_batches(sums: Floats, sizes: Floats, length: float) -> tuple[Floats, Floats]:
    """Return `sums` and `sizes` added over groups of about `length` consecutive batches."""
    count = max(2, int(len(sizes) / length))
    starts = np.linspace(0, len(sizes), count, endpoint=False).astype(int)
    return np.add.reduceat(sums, starts), np.add.reduceat(sizes, starts)


def bin_series(columns: Sequence[Sequence[Floats]]) -> tuple[list[Floats], list[Floats], Floats]:
    """Return the sums and sizes of short bins of columns[column][chain], and a sample's covariance.

    Bins keep the variance of the mean, and make its analysis independent of the series' length.
    """
    count, origin = sum(map(len, columns[0])), np.array([column[0][0] for column in columns])
    width, products = -(-count // _MAX_BINS), np.zeros((len(columns), len(columns)))
    step, sums, sizes = width * -(-_CHUNK_SAMPLES // width), [], []
    for chain in zip(*columns, strict=True):
        parts, length = [], len(chain[0])
        for start in range(0, length, step):
            chunk = np.array([values[start : start + step] for values in chain])
            parts.append(np.add.reduceat(chunk, np.arange(0, chunk.shape[1], width), axis=1))
            chunk -= origin[:, np.newaxis]
            products += chunk @ chunk.T
        sums.append(np.hstack(parts).T)
        sizes.append(np.minimum(width, length - np.arange(0.0, length, width)))
    shift = np.concatenate(sums).sum(axis=0) / count - origin
    return sums, sizes, (products - count * np.outer(shift, shift)) / (count - 1)


def compute_batch_covariance(
    sums: Sequence[Floats],
    sizes: Sequence[Floats],
    consecutive: bool,
    tau_columns: NDArray[np.bool_] | None = None,
) -> BatchCovariance:
    """Return the covariance of the column means of sums[chain][batch, column], of any range.

    Batches are merged to the autocorrelation time of the slowest of `tau_columns`, by default of
    all. Unless `consecutive`, they are taken as independent until a lag-one test rejects that.
    """
    all_sums, all_sizes = np.concatenate(sums), np.concatenate(sizes)
    count, values = len(all_sizes), all_sums.sum(axis=0) / all_sizes.sum()
    columns = slice(None) if tau_columns is None else tau_columns
    centered = [(x - np.outer(n, values))[:, columns] for x, n in zip(sums, sizes, strict=True)]
    # Rounding leaves an offset in a constant column.
    means = np.concatenate(centered).mean(axis=0)
    gammas = compute_autocovariance([chain - means for chain in centered])
    analyses = [sum_autocovariance(*pair, count) for pair in zip(gammas, means, strict=True)]
    tau = max(analysis.tau_int for analysis in analyses)
    mean_lag = max(tau - 0.5, *(analysis.mean_lag for analysis in analyses))
    lag1_correlations = [gamma[1] / gamma[0] for gamma in gammas if len(gamma) > 1 and gamma[0] > 0]
    lag1_z_score = max(lag1_correlations, default=0.0) * np.sqrt(count)
    correlated = consecutive or lag1_z_score > 3.3

    min_length = max(_BATCH_TAUS * tau, min(_BATCH_TAUS * mean_lag, count / _MIN_LONG_BATCHES))
    length = max(min_length if correlated else 1.0, count / _MAX_BATCHES)
    merged_sums, merged_sizes = _merge_batches(all_sums, all_sizes, length)
    deviations = (merged_sums - np.outer(merged_sizes, values)) / np.sqrt(merged_sizes)[:, None]
    degrees_of_freedom = len(merged_sizes) - 1
    covariance = deviations.T @ deviations / degrees_of_freedom / all_sizes.sum()
    if correlated:
        # Correct the bias of batches of finite length, assuming that ρ decays exponentially.
        covariance /= 1 + mean_lag / length * np.expm1(-length / max(mean_lag, 1e-9))
    elif lag1_z_score > 2:
        # A marginally significant correlation inflates the errors.
        covariance *= 2 * tau
    is_too_short = correlated and count < MIN_LENGTH_IN_TAUS * tau
    return BatchCovariance(covariance, degrees_of_freedom, tau, is_too_short)


def is_running_average(means: Floats) -> bool:
    """Return whether means[batch, column] are far likelier running averages than independent."""
    column = means[:_RUNNING_BATCHES, means.var(axis=0).argmax()]
    steps = np.arange(1, len(column) + 1)
    increments = np.diff(steps * column, prepend=0)
    if min(column.var(), increments.var()) < 1e-28:
        return False
    log_odds = (len(column) - 1) / 2 * np.log(column.var() / increments.var()) + np.log(steps).sum()
    return bool(log_odds > _RUNNING_LOG_ODDS)
