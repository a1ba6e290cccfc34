"""Wrapping against the number of occupied sites or bonds, as a Newman-Ziff run gives it.

R(p) = Σ_n Binomial(n; N, p) R(n). In one run an increasing event holds from its onset on, so
Cov(R(n), R(m)) = (min(R(n), R(m)) − R(n) R(m))/runs. For any other event that is an upper bound.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fktheory.errors import InputError, format_parameter
from fktheory.homology import Event

from ..array_types import Floats, Integers
from .datasets import Dataset, Estimates
from .events import find_linear_combination
from .parameters import SimulationParameters

# The half-width of the binomial sum, in standard deviations.
_BINOMIAL_SIGMAS = 9
# Across a gap of r transition widths, a cubic errs by at most this times rise · (r² + r⁴).
_GAP_ERROR = 0.015
# A value is unusable if its interpolation error exceeds both this and its statistical error.
_MAX_INTERPOLATION_ERROR = 0.005

type _Binomial = tuple[Integers, Floats]


class EnumeratedCounts(NamedTuple):
    """counts[row][event] of the totals[row] configurations that have occupied[row]."""

    occupied: Sequence[int]
    counts: Sequence[Sequence[int]]
    totals: Sequence[int]


class OccupationCurve(NamedTuple):
    """values[row, event] at occupied[row] of the `elements` sites or bonds, over all `runs`.

    `occupied` increases, and may have gaps. Onsets are stored as their cumulative distribution.
    """

    events: Sequence[Event]
    occupied: Integers
    values: Floats
    elements: int
    runs: int
    # The unit of a value's last printed digit.
    resolution: float = 0.0
    # Set if every configuration was counted.
    enumeration: EnumeratedCounts | None = None


class CurveDataset(NamedTuple):
    """A curve, which covers every p. The p of `point` is the stated critical one, if any."""

    point: SimulationParameters
    curve: OccupationCurve


class ProbabilityProfile(NamedTuple):
    """The probability of one event at several p, with its covariance.

    For a non-monotone event, the errors are conservative and the correlations approximate.
    """

    p: Floats
    values: Floats
    covariance: Floats
    # Where the data fix the value. Elsewhere the error is mostly that of missing rows.
    covered: NDArray[np.bool_]

    @property
    def errors(self) -> Floats:
        return np.sqrt(np.diag(self.covariance))


def get_monotonicity(event: Event) -> int:
    """Return 1 for an increasing event, −1 for a decreasing one, and 0 otherwise."""
    return event.cross - event.trivial


def _compute_binomial_weights(elements: int, p: float) -> _Binomial:
    """Return the occupied numbers of non-negligible probability at `p`, and their weights."""
    from scipy import stats

    half_width = _BINOMIAL_SIGMAS * (np.sqrt(elements * p * (1 - p)) + 2)
    low, high = int(elements * p - half_width), int(elements * p + half_width)
    numbers = np.arange(max(0, low), min(elements, high) + 1)
    weights = stats.binom.pmf(numbers, elements, p)
    return numbers, weights / weights.sum()


def _estimate_transition_width(occupied: Integers, values: Floats) -> float:
    """Return the standard deviation of `occupied`, weighted by the increments of `values`."""
    increments, midpoints = abs(np.diff(values)) + 1e-300, (occupied[1:] + occupied[:-1]) / 2
    centered = midpoints - np.average(midpoints, weights=increments)
    return max(1.0, float(np.average(centered**2, weights=increments)) ** 0.5)


def _iter_averages(
    occupied: Integers, heights: Floats, binomials: Sequence[_Binomial], event: Event, width: float
) -> Iterator[Floats]:
    """Yield the mean of R(n) under each of `binomials`, and a bound on its interpolation error."""
    from scipy.interpolate import PchipInterpolator

    spline, gaps = PchipInterpolator(occupied, heights), (np.diff(occupied) / width) ** 2
    gap_bounds = abs(np.diff(heights)) * np.minimum(0.5, _GAP_ERROR * (gaps + gaps**2))
    first, last = heights[0], heights[-1]
    # The bounds of the value before the first row and after the last.
    monotone_bounds = {1: ((0, first), (last, 1)), -1: ((first, 1), (0, last))}
    extrapolation_bounds = monotone_bounds.get(get_monotonicity(event), ((0, 1), (0, 1)))
    for numbers, weights in binomials:
        values = spline(numbers.clip(occupied[0], occupied[-1]))
        above = np.searchsorted(occupied, numbers).clip(1, len(occupied) - 1)
        listed = (occupied[above] == numbers) | (occupied[above - 1] == numbers)
        bounds = np.where(listed, 0.0, gap_bounds[above - 1])
        sides = numbers < occupied[0], numbers > occupied[-1]
        for side, (low, high) in zip(sides, extrapolation_bounds, strict=True):
            values[side], bounds[side] = (high + low) / 2, (high - low) / 2
        yield (values, bounds) @ weights


def _compute_onset_covariance(
    occupied: Integers, values: Floats, binomials: Sequence[_Binomial]
) -> Floats:
    """Return one run's covariance between the p, if the event holds where R(n) > uniform u."""
    order = np.argsort(-values, kind="stable")
    probabilities = -np.diff(values[order], prepend=1.0, append=0.0)
    occurs, cumulative = probabilities > 0, []
    for numbers, weights in binomials:
        position = np.interp(numbers, occupied, np.arange(len(occupied)))
        below = np.minimum(position.astype(int), len(occupied) - 2)
        rows = np.bincount(below, weights * (below + 1 - position), len(occupied))
        rows += np.bincount(below + 1, weights * (position - below), len(occupied))
        cumulative.append(np.concatenate([[0.0], np.cumsum(rows[order])])[occurs])
    centered = np.array(cumulative) - (cumulative @ probabilities[occurs])[:, np.newaxis]
    return np.asarray((centered * probabilities[occurs]) @ centered.T)


def convolve_curve(curve: OccupationCurve, event: Event, p: ArrayLike) -> ProbabilityProfile | None:
    """Return the probability at each `p`, or None if the events of `curve` do not determine it."""
    if (combination := find_linear_combination(curve.events, event)) is None:
        return None
    event_curve = np.clip(curve.values @ combination[0] + combination[1], 0.0, 1.0)
    if len(event_curve) < 2:
        cause = "a curve needs at least 2 occupied numbers, got 1"
        raise InputError(cause, code="insufficient-data")
    p_values = np.atleast_1d(np.asarray(p, float))
    binomials = [_compute_binomial_weights(curve.elements, probability) for probability in p_values]
    ends = binomials[p_values.argmin()][0][0], binomials[p_values.argmax()][0][-1]
    first, last = np.searchsorted(curve.occupied, ends)
    # Only these rows have weight; on a large lattice they are a small fraction.
    rows = slice(max(0, first - 3), last + 3)
    occupied, window = curve.occupied[rows], event_curve[rows]
    width = _estimate_transition_width(curve.occupied, event_curve)
    values, bounds = np.array(list(_iter_averages(occupied, window, binomials, event, width))).T
    noise = _compute_onset_covariance(occupied, window, binomials) / curve.runs
    # An event that was never observed still has an error of about 1/runs.
    variance_floor = np.maximum(curve.runs**-2.0 - np.diag(noise), 0.0)
    noise += np.diag(variance_floor + curve.resolution**2 / 12)
    covered = bounds <= np.maximum(_MAX_INTERPOLATION_ERROR, np.sqrt(np.diag(noise)))
    # The interpolation errors at different p have an unknown correlation, taken as 1/2.
    missing = (np.outer(bounds, bounds) + np.diag(bounds**2)) / 2
    return ProbabilityProfile(p_values, values.clip(0.0, 1.0), noise + missing, covered)


def select_transition_points(curve: OccupationCurve, count: int, tail: float = 0.03) -> Floats:
    """Return `count` evenly spaced p across the transition, omitting a `tail` at each end."""
    monotone = [n for n, event in enumerate(curve.events) if get_monotonicity(event)]
    heights = curve.values[:, monotone[:1] or slice(None)]
    # Noise must not count as change, as it would in a sum of the steps' sizes.
    before, after = np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1]
    change = (before - after).sum(axis=1)
    low, high = curve.occupied[[0, -1]]
    if np.ptp(change):
        progress = (change - change[0]) / np.ptp(change)
        low, high = np.interp([tail, 1 - tail], progress, curve.occupied)
    return np.linspace(float(low), float(high), count) / curve.elements


def evaluate_curve(curves: CurveDataset, p: float | None = None) -> Dataset:
    """Return the curve's estimates at `p`, by default that of its point, which is unchanged."""
    point, curve = curves
    if (probability := point.bond_probability if p is None else p) is None:
        options = f"{format_parameter('p')} or {format_parameter('lattice')}"
        cause = f"a curve covers every p: give the critical one with {options}"
        raise InputError(cause, code="missing-parameter", parameter="p")
    profiles = [x for event in curve.events if (x := convolve_curve(curve, event, probability))]
    if not all(profile.covered[0] for profile in profiles):
        occupied = f"{probability * curve.elements:,.0f} occupied of {curve.elements:,}"
        cause = f"the curve has too few rows around {occupied} for a value at p = {probability:.6g}"
        raise InputError(cause, code="insufficient-data")
    values, errors = np.array([(x.values[0], x.errors[0]) for x in profiles]).T
    return Dataset(point, Estimates.from_events(curve.events, values, errors))
