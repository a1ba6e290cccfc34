"""Detect and discard the warm-up of raw series."""

import math
from collections.abc import Sequence

import numpy as np

from fktheory.errors import InputError, Notice, format_parameter
from fktheory.precision import parse_count

from ..array_types import Floats, Integers
from ..statistics.autocorrelation import analyze_autocorrelation
from .datasets import Batches, Dataset
from .observables import Moment

_MAX_BINS, _WINDOW_RATIO, _MIN_Z_SCORE = 500, 2**0.25, 4.0
# The warm-up ends this factor after the last window that deviates, since a smaller bias remains.
_MARGIN, _DECAY_TIMES = 1.5, 3.0
_MIN_SAMPLES, _MAX_DISCARD = 20, 10**12


def detect_warm_up(values: Floats) -> int:
    """Return the number of leading `values` that are out of equilibrium; 0 if none are evidently.

    The means of windows [n/2, n) are compared with that of the second half of `values`. A window
    counts only if all before it deviate in the same direction, which a rare excursion does not.
    """
    if (half := len(values) // 2) < _MIN_SAMPLES:
        return 0
    width = -(-half // _MAX_BINS)
    tail = values[len(values) - half // width * width :]
    analysis = analyze_autocorrelation([tail.reshape(-1, width).mean(axis=1)])
    mean, variance = tail.mean(), tail.var()
    ends = np.unique((half / _WINDOW_RATIO ** np.arange(4 * half.bit_length())).round().clip(1))
    ends, starts = ends.astype(int), ends.astype(int) // 2
    sums = np.cumulative_sum(values[:half] - mean, include_initial=True)

    def compute_z_scores(totals: Floats, lengths: Integers) -> Floats:
        """Return each block's z-score, from its deviations' `totals` and its `lengths`."""
        variances = np.minimum(variance, analysis.error**2 * len(tail) / lengths)
        errors = np.sqrt(variances + analysis.error**2) + 1e-12 * abs(mean) + 1e-300
        return np.asarray(abs(totals) / lengths / errors)

    totals, lengths = sums[ends] - sums[starts], ends - starts
    is_transient = sums[starts] * totals * lengths >= starts * totals**2 / 2
    is_transient &= compute_z_scores(totals, lengths) > _MIN_Z_SCORE
    # A weak transient shows only in the mean from the start, most clearly after one decay time.
    scores = compute_z_scores(sums[ends], ends)
    decay_end = _DECAY_TIMES * ends[scores.argmax()] if scores.max() > _MIN_Z_SCORE else 0
    return math.ceil(max(decay_end, _MARGIN * ends[is_transient].max(initial=0)))


def _cut_series(dataset: Dataset, discard: int | None) -> tuple[Dataset, Notice | None]:
    """Return `dataset` without its warm-up if it is a series of moments, and a notice of any."""
    point, data = dataset
    if not (isinstance(data, Batches) and data.is_series and not data.streams):
        return dataset, None
    if not all(isinstance(primary, Moment) for primary in data.primaries):
        return dataset, None
    lengths = np.array(list(map(len, data.sums)))
    if discard is None:
        detected = np.array([max(map(detect_warm_up, chain.T)) for chain in data.sums])
        counts, is_drifting = np.minimum(detected, lengths // 2), (detected > lengths // 2).any()
    elif discard > (maximum := max(0, lengths.min() - _MIN_SAMPLES)):
        requirement = f"must be at most {maximum} for {point}"
        raise InputError.from_parameter("discard", discard, requirement)
    else:
        counts, is_drifting = np.full(len(lengths), discard), False
    if not counts.any():
        return dataset, None
    sums, sizes = ([c[n:] for c, n in zip(a, counts, strict=True)] for a in (data.sums, data.sizes))
    names = ", ".join(observable.name for observable in data.observables)
    message = f"{point}: {counts.sum():,} of {lengths.sum():,} samples of {names} are warm-up"
    notice = Notice("warm-up", f"{message}, and are discarded.")
    if is_drifting:
        remedy = f"Run longer, or state the warm-up with {format_parameter('discard')}."
        notice = Notice("not-equilibrated", f"{message}, and the rest may still drift. {remedy}")
    return Dataset(point, data._replace(sums=sums, sizes=sizes)), notice


def discard_warm_up(
    datasets: Sequence[Dataset], discard: int | None = None
) -> tuple[list[Dataset], list[Notice]]:
    """Return `datasets` without the warm-up of each chain of moments, and notices of the cuts.

    The warm-up is `discard` samples or, by default, is detected.
    """
    discard = None if discard is None else parse_count(discard, "discard", 0, _MAX_DISCARD)
    results = [_cut_series(dataset, discard) for dataset in datasets]
    return [dataset for dataset, _ in results], [notice for _, notice in results if notice]
