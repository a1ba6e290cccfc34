"""Where the curves of values at different sizes change their order, found without a fit."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from ..array_types import Floats
from .curves import InitialGuess, ScalingCurve

# The z-score of each point is clipped to the first. Each side of a crossing must show the second.
_MAX_Z_SCORE, _MIN_Z_SCORE = 5.0, 2.0
# From this z-score on, a single point establishes the order of the sizes.
_SIGNIFICANT_Z_SCORE = 4.0
# At equal distances from an isolated critical point, one gap is at least this times the other.
# It is also at least this fraction of the largest gap.
_MIN_GAP_RATIO, _MIN_GAP_FRACTION = 0.1, 0.02


def _interpolate(curve: ScalingCurve, t: Floats) -> Floats:
    """Return the values and errors of `curve`, interpolated at `t`."""
    from scipy.interpolate import PchipInterpolator

    values = PchipInterpolator(curve.t, curve.z)(t)
    return np.array([values, np.interp(t, curve.t, curve.profile.errors)])


def _compute_gaps(small: ScalingCurve, large: ScalingCurve) -> Floats:
    """Return rows: each t of `large` in the range of `small`, their difference, and its error."""
    inside = (small.t[0] <= large.t) & (large.t <= small.t[-1])
    values, errors = _interpolate(small, t := large.t[inside])
    return np.array([t, large.z[inside] - values, np.hypot(errors, large.profile.errors[inside])])


def _average_z_scores(curves: Sequence[ScalingCurve], value: float | None) -> tuple[Floats, Floats]:
    """Return t and the mean z-score of each size over each smaller, or the largest over `value`."""
    if value is None:
        t, gaps, errors = np.hstack([_compute_gaps(*pair) for pair in combinations(curves, 2)])
    else:
        t, gaps, errors = curves[-1].t, curves[-1].z - value, curves[-1].profile.errors
    unique_t, inverse = np.unique(t, return_inverse=True)
    # The pairs share their data, so their scores are averaged and not added.
    return unique_t, np.bincount(inverse, gaps / errors) / np.bincount(inverse)


def count_crossings(curves: Sequence[ScalingCurve]) -> int:
    """Return how often the significant order of the sizes reverses along `curves`."""
    curves = [curve for curve in curves if len(curve.t) > 1]
    means = _average_z_scores(curves, None)[1] if len(curves) > 1 else np.zeros(0)
    return int(np.count_nonzero(np.diff(np.sign(means[abs(means) > _SIGNIFICANT_Z_SCORE]))))


def is_separated(
    curves: Sequence[ScalingCurve], t: float, min_z_score: float = _SIGNIFICANT_Z_SCORE
) -> bool:
    """Return whether the extreme sizes differ by `min_z_score` at `t`, clipped to their overlap."""
    scanned = [curve for curve in curves if len(curve.t) > 1]
    ends = scanned[0], scanned[-1]
    low, high = max(end.t[0] for end in ends), min(end.t[-1] for end in ends)
    values, errors = np.transpose([_interpolate(end, np.array(t).clip(low, high)) for end in ends])
    return bool(low <= high and np.ptp(values) > min_z_score * np.linalg.norm(errors))


def can_be_critical_line(curves: Sequence[ScalingCurve], t_c: float) -> bool:
    """Return whether the sizes may merge on one side of `t_c`, as below a BKT transition.

    At an isolated critical point, the gap between the extreme sizes opens on both sides. On a
    coarse grid it may have closed again, but then the largest size has saturated.
    """
    small, *_, large = (curve for curve in curves if len(curve.t) > 1)
    t, gaps, errors = _compute_gaps(small, large)
    if len(t) < 2:
        return False
    values, largest = _interpolate(large, t)[0], abs(gaps).argmax()
    (rows,) = np.nonzero((t - t_c) * (t[largest] - t_c) < 0)
    rows = rows[abs(t[rows] - t_c).argsort()]
    reversed_gaps = -np.sign(gaps[largest]) * gaps[rows] - errors[rows]
    mirrored_gaps = abs(np.interp(2 * t_c - t[rows], t, gaps)) + errors[rows]
    is_saturated = len(rows) > 2 and np.ptp(values[rows[1:]]) < reversed_gaps.max()
    minimum = np.maximum(_MIN_GAP_RATIO * mirrored_gaps, _MIN_GAP_FRACTION * abs(gaps[largest]))
    return not (is_saturated or (reversed_gaps > minimum).any())


def _guess_between(
    curves: Sequence[ScalingCurve], value: float | None, t: Floats, means: Floats
) -> InitialGuess | None:
    """Return the crossing at which the z-scores `means` at `t` change sign, if significant."""
    clipped = means.clip(-_MAX_Z_SCORE, _MAX_Z_SCORE)
    contrast = clipped.sum() - 2 * clipped.cumsum()[:-1]
    index = int(abs(contrast).argmax())
    sign = np.sign(contrast[index])
    sides = -sign * clipped[index::-1], sign * clipped[index + 1 :]
    scores = [(side.cumsum() / np.arange(1, len(side) + 1) ** 0.5).max() for side in sides]
    if min(scores) < (_MIN_Z_SCORE if value is None else 0) or sum(scores) < 2 * _MIN_Z_SCORE:
        return None
    before, after = abs(means[index : index + 2]) + 0.5
    crossing = t[index] + (t[index + 1] - t[index]) * before / (before + after)
    slopes, levels = [], []
    for curve in curves:
        step = max(1 / curve.size, t[index + 1] - t[index]) / 2
        ends = (crossing + np.array([-step, 0, step])).clip(curve.t[0], curve.t[-1])
        if np.ptp(ends):
            low, level, high = _interpolate(curve, ends)[0]
            slopes.append((high - low) / np.ptp(ends) / curve.size)
            levels.append(level)
    # Where sizes cross at a critical point, the larger is the steeper.
    if not sign * (slope := float(np.mean(slopes))) > 0:
        return None
    return InitialGuess(float(np.median(levels)) if value is None else value, crossing, slope)


def guess_crossing(curves: Sequence[ScalingCurve], value: float | None) -> InitialGuess | None:
    """Return the steepest point where the sizes change order, or the largest passes `value`."""
    curves = [curve for curve in curves if len(curve.t) > 1]
    if len(curves) < (2 if value is None else 1):
        return None
    t, means = _average_z_scores(curves, value)
    if len(t) < 2:
        return None
    guess = _guess_between(curves, value, t, means)
    # A second crossing, as of curves that overshoot, can dominate the whole range. So each
    # reversal of the order is also tried by itself.
    (ordered,) = np.nonzero(abs(means) > _MIN_Z_SCORE)
    (reversals,) = np.nonzero(np.diff(np.sign(means[ordered])))
    starts, ends = [0, *ordered[reversals[:-1]] + 1], [*ordered[reversals[1:] + 1], len(t)]
    for rows in map(slice, starts, ends):
        if abs(means[rows]).max() > _SIGNIFICANT_Z_SCORE:
            other = _guess_between(curves, value, t[rows], means[rows])
            if other and (guess is None or abs(other.slope) > 2 * abs(guess.slope)):
                guess = other
    return guess
