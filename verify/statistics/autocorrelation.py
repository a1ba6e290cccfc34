"""The Γ method with Wolff's automatic window (hep-lat/0306017), extended to include a slow tail.

Under single-spin or single-bond updates most of ρ(t) is gone after one sweep, and the rest decays
slowly. Wolff's rule takes τ_int for the decay time, and so stops before that tail has been summed.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ..array_types import Floats

# Wolff's S: the assumed ratio of the slowest decay time to tau_int.
_WOLFF_S = 2.0
_SHORT_WINDOWS = 32
# A tail counts if it adds this many σ to tau_int. It is sought up to a twentieth of the data.
_TAIL_SIGMAS, _MIN_WINDOW_COUNT = 2.5, 20


class Autocorrelation(NamedTuple):
    """In units of the series' steps. The variance of the mean is 2·tau_int·variance/length.

    `mean_lag` is Σ t·ρ(t)/tau_int: a batch of b steps misses the fraction mean_lag/b of it.
    """

    variance: float
    tau_int: float
    window: int
    length: int
    mean_lag: float = 0.0

    @property
    def error(self) -> float:
        return float(np.sqrt(2 * self.tau_int * self.variance / self.length))


def compute_autocovariance(deviations: Sequence[Floats]) -> Floats:
    """Return Γ[column, t] of deviations[chain][step, column], up to half the longest chain."""
    lags = max(map(len, deviations)) // 2 + 1
    sums, pairs = np.zeros((deviations[0].shape[1], lags)), np.zeros(lags)
    for length, group in groupby(deviations, len):
        if count := min(lags, length):
            size = 1 << (length + count).bit_length()
            spectra = np.fft.rfft(np.array([chain.T for chain in group]), size)
            sums[:, :count] += np.fft.irfft((spectra * spectra.conj()).sum(0), size)[:, :count]
            pairs[:count] += len(spectra) * (length - np.arange(count))
    return sums / pairs


def analyze_autocorrelation(
    chains: Sequence[Floats], min_window: int = 0, include_tail: bool = True
) -> Autocorrelation:
    """Estimate tau_int = 1/2 + Σ ρ(t) of one quantity, measured on independent `chains`.

    Deviations are taken from the common mean, so chains that disagree lengthen tau_int. A constant
    series has variance 0 and tau_int 1/2.
    """
    length = sum(map(len, chains))
    mean = sum(chain.sum() for chain in chains) / length
    (gamma,) = compute_autocovariance([chain[:, np.newaxis] - mean for chain in chains])
    return sum_autocovariance(gamma, mean, length, min_window, include_tail)


def sum_autocovariance(
    gamma: Floats, mean: float, length: int, min_window: int = 0, include_tail: bool = True
) -> Autocorrelation:
    """Return `analyze_autocorrelation` of `length` steps, given their `gamma` and `mean`."""
    if gamma[0] <= (1e-14 * mean) ** 2:
        return Autocorrelation(0.0, 0.5, 0, length)
    partial_sums = np.cumsum(gamma / gamma[0]) - 0.5
    window = _select_window(partial_sums, length)
    if include_tail:
        window = _extend_window(partial_sums, window, length)
    # A wider window is for finding a slow tail; it must not let noise shrink the error.
    tau_int = max(partial_sums[window], partial_sums[min(min_window, len(gamma) - 1)], 0.5)
    window = min(max(window, min_window), len(gamma) - 1)
    # Subtracting the sample mean biases Γ downwards; this undoes it to first order.
    unbiased = tau_int * (1 + (2 * window + 1) / length) / (1 + 1 / length)
    mean_lag = np.arange(window + 1) @ gamma[: window + 1] / gamma[0] / tau_int
    variance = float(gamma[0] * (1 + 1 / length))
    return Autocorrelation(variance, float(unbiased), window, length, float(max(mean_lag, 0)))


def _extend_window(partial_sums: Floats, window: int, length: int) -> int:
    """Return the doubling of `window` at which tau_int last grew by more than its noise."""
    candidate = 2 * max(window, 1)
    max_window = min(len(partial_sums) - 1, length // _MIN_WINDOW_COUNT)
    while candidate <= max_window:
        tau_int = max(partial_sums[window], 0.5)
        noise = 2 * tau_int * np.sqrt((candidate - window) / length)
        if partial_sums[candidate] - tau_int > _TAIL_SIGMAS * noise:
            window = candidate
        candidate *= 2
    return window


def _select_window(partial_sums: Floats, length: int) -> int:
    """Return the first window at which the truncation error falls below the statistical one."""
    # Most windows are short, so those are tried first.
    for end in (_SHORT_WINDOWS, None):
        tau_int = np.maximum(partial_sums[1:end], 0.5 + 1e-12)
        windows = np.arange(1, len(tau_int) + 1)
        decay = _WOLFF_S / np.log((2 * tau_int + 1) / (2 * tau_int - 1))
        if (is_converged := np.exp(-windows / decay) < decay / np.sqrt(windows * length)).any():
            return int(windows[is_converged.argmax()])
    return len(tau_int)
