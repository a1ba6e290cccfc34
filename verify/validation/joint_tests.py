"""Joint tests of the probabilities of a group: within a dataset, over sizes, and along a scan."""

import math
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from fktheory.homology import Event

from ..array_types import Floats
from ..data.curves import get_monotonicity
from ..data.grouping import group_by_key
from ..data.observables import Observable
from ..data.scans import select_even_indices
from ..references.corrections import compute_linear_size, compute_thermal_exponent
from ..references.residuals import ResidualCovariance, StackedResiduals, compute_test_covariance
from ..references.values import TiltedReference
from .comparison import Comparison
from .goodness_of_fit import TestOutcome

_MIN_POINTS, _MAX_SCAN_EVENTS = 3, 8
# In a scan, the expected hits and misses: of one count, of one value with an error, and in all.
_COUNTED_HITS, _STATED_HITS, _TOTAL_HITS = 2, 10, 200
# The rate at which points that share their samples are misclassified as independent.
_INDEPENDENCE_LEVEL = 1e-5
_SHAPES = "level", "slope", "bend"
_MAX_COMPARISONS, _MAX_OBSERVABLES = 48, 16
_TILT_STEP = 1e-4

type _Noises = dict[Comparison, ResidualCovariance]


class _ResidualCurve(NamedTuple):
    """The residuals of one event along a scan, with the variances that no two points share."""

    p: Floats
    expected: Floats
    residuals: Floats
    sigmas: Floats
    independent_variances: Floats
    rounding: Floats


def _build_residual_curve(
    comparisons: Sequence[Comparison], event: Event, level: float
) -> _ResidualCurve | None:
    """Return the residuals of `event` against p, valid down to `level`; None if too few hits."""
    rows, hits = [], 0.0
    for comparison in comparisons:
        stats, prediction = comparison.stats, comparison.prediction
        if event not in stats.events:
            continue
        n = stats.events.index(event)
        expected, trials = prediction.expected[n], stats.effective_size[n]
        spread = expected * (1 - expected)
        min_hits = _COUNTED_HITS if stats.correlations == "multinomial" else _STATED_HITS
        if spread * min(trials, prediction.reference.effective_size) < min_hits:
            continue
        # An estimated error is inflated to hold down to `level`.
        widening = special.stdtrit(min(stats.degrees_of_freedom, 1e9), level) / special.ndtri(level)
        rounding = np.broadcast_to(stats.rounding, len(stats.values))[n]
        reference_variance = spread / prediction.reference.effective_size
        sigma = np.sqrt(spread / trials * widening**2 + reference_variance)
        residual, nugget = stats.values[n] - expected, reference_variance + rounding**2 / 3
        p = comparison.point.bond_probability
        rows.append((p, expected, residual, sigma, nugget, rounding))
        hits += spread * trials
    if len({row[0] for row in rows}) < _MIN_POINTS or hits < _TOTAL_HITS:
        return None
    return _ResidualCurve(*np.array(sorted(rows)).T)


def _is_independent(curve: _ResidualCurve) -> bool:
    """Return whether the second differences of `curve` are too large for shared samples.

    With the same random numbers at every p, the residuals are a Brownian bridge in the probability.
    Reweighting makes them smoother still.
    """
    steps, spreads = abs(np.diff(curve.expected)), curve.expected * (1 - curve.expected)
    shared = (steps[:-1] + steps[1:]) * (curve.sigmas**2 / spreads)[1:-1]
    shared += np.convolve(curve.independent_variances, [1, 4, 1], "valid")
    independent = np.convolve(curve.sigmas**2, [1, 4, 1], "valid")
    roughness, dof = np.diff(curve.residuals, 2) ** 2, len(shared) / 2
    too_rough = special.chdtrc(dof, dof * np.mean(roughness / (shared + 1e-300)))
    too_smooth = special.chdtr(dof, dof * np.mean(roughness / independent))
    return bool(too_rough < _INDEPENDENCE_LEVEL and too_smooth > 0.01)


def _iter_z_scores(curve: _ResidualCurve, independent: bool) -> Iterator[float]:
    """Yield the z-score of each of the `_SHAPES` of distortion."""
    powers = np.vander((curve.p - curve.p.mean()) / curve.p.std(), len(_SHAPES), increasing=True)
    sensitivity = curve.expected * (1 - curve.expected) / curve.sigmas
    for weights in np.linalg.qr(powers * sensitivity[:, np.newaxis])[0].T:
        # Sharing samples never makes two points anticorrelated.
        worst = np.hypot(weights.clip(min=0).sum(), weights.clip(max=0).sum())
        projection = abs(weights @ (curve.residuals / curve.sigmas))
        excess = max(0.0, projection - abs(weights) @ (curve.rounding / curve.sigmas))
        yield excess / (1.0 if independent else worst)


class ShiftEstimate(NamedTuple):
    """An estimated shift along one direction, its σ, and its finite-size allowance."""

    value: float
    sigma: float
    allowance: float

    def to_outcome(self, label: str) -> TestOutcome:
        """Return the two-sided test of the part of `value` beyond the allowance."""
        z = max(0.0, abs(self.value) - self.allowance) / self.sigma
        suffix = " beyond the allowance" if self.allowance > self.sigma / 100 else ""
        return float(2 * special.ndtr(-z)), f"{label}: {z:.1f}σ{suffix}"


class _JointModel:
    """The stacked residuals of `noises`. Those of one of the `blocks` may have any correlation."""

    def __init__(self, noises: _Noises, blocks: Sequence[Hashable]) -> None:
        self.comparisons, self._blocks = list(noises), blocks
        self.stack = StackedResiduals([c.stats for c in noises], list(noises.values()))
        predictions = [comparison.prediction for comparison in noises]
        self.model = self.stack.build_noise_model(predictions)
        self.residuals = self.stack.compute_residuals(predictions)

    def estimate_shift(self, directions: Sequence[Floats]) -> ShiftEstimate | None:
        """Return the generalized least-squares shift along `directions`; None if they vanish."""
        stack, spreads = self.stack, dict.fromkeys(self._blocks, 0.0)
        if not (abs(direction := stack.gather(directions)) > 1e-12).any():
            return None
        weights = self.model.compute_shift_weights(direction)
        for noise, rows, block in zip(stack.noises, stack.slices, self._blocks, strict=True):
            if noise.has_correlations:
                spreads[block] += float(np.sqrt(weights[rows] @ noise.covariance @ weights[rows]))
            else:
                spreads[block] += float(abs(weights[rows]) @ np.sqrt(np.diag(noise.covariance)))
        sigma, allowance = math.hypot(*spreads.values()), self.model.compute_allowance(weights)
        return ShiftEstimate(float(weights @ self.residuals), sigma, allowance)


def test_dataset(comparison: Comparison) -> Iterator[TestOutcome]:
    """Test by Pearson's χ², or Hotelling's T² if the covariance is measured, if either applies."""
    noise = compute_test_covariance(comparison.stats, comparison.prediction)
    size, dof = len(noise.rows), noise.degrees_of_freedom
    if not noise.has_correlations or size < 2:
        return
    joint = _JointModel({comparison: noise}, blocks=[comparison])
    chi2 = joint.model.minimize_chi2(joint.residuals)
    detail = f"chi² = {chi2:.4g} in {size} dimensions"
    if np.isinf(dof):
        yield float(special.chdtrc(size, chi2)), detail
    else:
        ratio = chi2 * (dof - size + 1) / (size * dof)
        yield float(special.fdtrc(size, dof - size + 1, ratio)), detail


def _compute_tilt_direction(comparison: Comparison) -> Floats:
    """Return the derivative of the expected values in the tilt of `cross` against `trivial`."""
    prediction = comparison.prediction
    # Without its slopes, so that the noise of a reference run does not choose the direction.
    tilted = TiltedReference(prediction.reference, _TILT_STEP, by_slopes=False)
    return (prediction.with_terms(reference=tilted).expected - prediction.expected) / _TILT_STEP


class JointTests:
    """Tests of reliable `comparisons`. Estimated errors are inflated to hold to `tail_level`."""

    def __init__(self, comparisons: Sequence[Comparison], tail_level: float) -> None:
        self.comparisons, self.tail_level = comparisons, tail_level

    @cached_property
    def _blocks(self) -> dict[Comparison, Hashable]:
        """The block of each comparison: scan points may share samples, equal points a reference."""
        points = {(c.point.lattice, c.point.p) for c in self.comparisons}
        counts, blocks = Counter(lattice for lattice, _ in points), dict[Comparison, Hashable]()
        for n in select_even_indices(len(self.comparisons), _MAX_COMPARISONS):
            comparison, lattice = self.comparisons[n], self.comparisons[n].point.lattice
            is_simulated = np.isfinite(comparison.prediction.reference.effective_size)
            blocks[comparison] = lattice if counts[lattice] > 1 or is_simulated else comparison
        return blocks

    def _build_model(self, noises: _Noises, independent: bool = False) -> _JointModel | None:
        """Stack `noises`; with `independent`, only that of the middle dataset of each block."""
        blocks = group_by_key((c for c in noises if noises[c].rows), self._blocks.get)
        members = [c for b in blocks.values() for c in ([b[len(b) // 2]] if independent else b)]
        normal = {member: noises[member].as_normal(self.tail_level) for member in members}
        return _JointModel(normal, [self._blocks[c] for c in members]) if members else None

    @cached_property
    def _noises(self) -> _Noises:
        """The test covariance of each comparison."""
        return {c: compute_test_covariance(c.stats, c.prediction) for c in self._blocks}

    @cached_property
    def _noises_by_observable(self) -> dict[Observable, _Noises]:
        """The variances of each observable that is well sampled in several datasets."""
        table: dict[Observable, _Noises] = {}
        for comparison in self._blocks if len(self._blocks) > 1 else ():
            stats, order = comparison.stats, np.argsort(-comparison.errors.sigmas, kind="stable")
            for row in sorted(order[:_MAX_OBSERVABLES].tolist()):
                if (noise := compute_test_covariance(stats, comparison.prediction, [row])).rows:
                    table.setdefault(stats.observables[row], {})[comparison] = noise
        return {observable: noises for observable, noises in table.items() if len(noises) > 1}

    @cached_property
    def shifts(self) -> dict[Observable, ShiftEstimate]:
        """The shift of each observable that is common to all datasets."""
        return {
            observable: shift
            for observable, noises in self._noises_by_observable.items()
            if (joint := self._build_model(noises))
            and (shift := joint.estimate_shift([1 + 0 * c.stats.values for c in joint.comparisons]))
        }

    def test_shifts(self) -> Iterator[TestOutcome]:
        """Yield, for each observable, the test of a shift that all datasets share."""
        return (shift.to_outcome(f"{o} in all data sets") for o, shift in self.shifts.items())

    def test_trends(self) -> Iterator[TestOutcome]:
        """Test the tilt over all datasets: constant for a wrong Q, growing with L for a wrong p."""
        if not (joint := self._build_model(self._noises)) or len(joint.comparisons) < 2:
            return
        tilts = list(map(_compute_tilt_direction, joint.comparisons))
        if shift := joint.estimate_shift(tilts):
            yield shift.to_outcome("fitted as constant in the size")
        sizes = np.array([compute_linear_size(c.point) or 1.0 for c in joint.comparisons])
        growth = (sizes / sizes.max()) ** compute_thermal_exponent(joint.comparisons[0].point)
        if np.ptp(sizes) and (shift := joint.estimate_shift([*map(np.multiply, growth, tilts)])):
            yield shift.to_outcome("fitted as growing with the size")

    def test_balances(self) -> Iterator[TestOutcome]:
        """Test the tilt of each dataset alone, so that other datasets cannot dilute it."""
        for comparison, noise in self._noises.items():
            # With no allowance and no correlations, this would add nothing to the marginal tests.
            if len(noise.rows) > 1 and (comparison.prediction.terms or noise.has_correlations):
                joint = self._build_model({comparison: noise})
                if joint and (shift := joint.estimate_shift([_compute_tilt_direction(comparison)])):
                    is_single = len(self.comparisons) == 1
                    yield shift.to_outcome("deviation" if is_single else str(comparison.point))

    def test_scans(self) -> Iterator[TestOutcome]:
        """Yield the test of each of the `_SHAPES` of each event against p, on each lattice."""
        with_p = (c for c in self.comparisons if c.point.bond_probability is not None)
        usable = (c for c in with_p if not c.prediction.terms)
        scans = group_by_key(usable, lambda c: c.point.lattice)
        for scan in (scan for scan in scans.values() if len(scan) >= _MIN_POINTS):
            middle, level = scan[len(scan) // 2], self.tail_level
            common = np.argsort(-np.diag(middle.prediction.covariance), kind="stable")
            events = [middle.stats.events[n] for n in common[:_MAX_SCAN_EVENTS]]
            curves = {e: curve for e in events if (curve := _build_residual_curve(scan, e, level))}
            monotone = next((curve for e, curve in curves.items() if get_monotonicity(e)), None)
            independent = monotone is not None and _is_independent(monotone)
            location = f" on the {middle.point.lattice}" if len(scans) > 1 else ""
            for event, curve in curves.items():
                for shape, score in zip(_SHAPES, _iter_z_scores(curve, independent), strict=True):
                    detail = f"the {shape} of {event} against p{location} is off by {score:.1f}σ"
                    yield float(2 * special.ndtr(-score)), detail

    def test_sizes(self) -> Iterator[TestOutcome]:
        """Test by χ² that one set of finite-size amplitudes fits all sizes."""
        correlated = {c: noise for c, noise in self._noises.items() if noise.has_correlations}
        subsets = {"all observables": correlated}
        if len(correlated) < len(self._noises):
            subsets |= {o.name: noises for o, noises in self._noises_by_observable.items()}
        for name, noises in subsets.items():
            joint = self._build_model(noises, independent=True)
            if joint and len(joint.comparisons) > 1:
                is_scan = len(joint.comparisons) < sum(bool(x.rows) for x in noises.values())
                label = f"{name}, in one data set of each size" if is_scan else name
                chi2, dof = joint.model.minimize_chi2(joint.residuals), joint.stack.size
                yield special.chdtrc(dof, chi2), f"{label}: chi² = {chi2:.4g} in {dof} dimensions"
