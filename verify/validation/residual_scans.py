"""The residuals of one moment along T or p on one lattice, with their noise and joint tests.

Noise is measured as a *level*: a standard error over the standard deviation of one configuration.
It comes from stated errors, or else from the scatter along the scan. docs/verdicts.md has the
model, and docs/calibration.md the study of the constants.
"""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ..array_types import Floats
from ..data.datasets import ColumnOrigin
from ..data.observables import MEAN_CLUSTER_SIZE, RESPONSES, Observable, get_coupling
from ..data.parameters import SimulationParameters
from ..models.model import Model
from ..statistics.moderated_errors import MIN_ERROR_DOF, compute_normal_scores, moderate_errors
from .goodness_of_fit import TestOutcome, TestResult, combine_bonferroni, compute_detectable_sigmas

# These have no natural scale, so a bias is a fraction of the value.
RELATIVE_OBSERVABLES = *RESPONSES, MEAN_CLUSTER_SIZE
# The numbers of samples that are assumed of data without errors: at least, typically, and for the
# smallest smooth deviation that random numbers shared between rows could not explain.
MIN_SWEEPS, _MIN_INDEPENDENT, _TYPICAL_SAMPLES, _SHARED_SAMPLES = 200, 50, 2000, 3000
_MIN_SCATTER_ROWS, _MIN_CURVED_ROWS, _MIN_WINDOW, _FIT_LEVEL = 4, 12, 3, 1e-3
# In cautious tests: the factor on the scatter, and the A of the variance factor 1 + A·2·tau_int/n.
_SCATTER_MARGIN, _UNSEEN_BINS = 3.0, 100
_ASSUMED_DOF, _OPTIMISTIC_DOF_FACTOR = 30.0, 3
# A run with few excitations understates its variance by at most the inverse of this.
_MIN_RATIO = 1 / 25
# A row whose distance from its bound is below this many standard deviations is frozen.
_FROZEN_DISTANCE = 0.1
_FLOAT_NOISE, _REFERENCE_MARGIN = 1e-9, 1.3
# From the bias that just fails, to that which fails nine times in ten.
_POWER_MARGIN = 1.3
# A gross deviation has this absolute size, or is this many times as far from a bound as expected.
_OUTLIER_DEVIATION, _OUTLIER_RATIO, _OUTLIER_SIGMAS = 0.1, 10, 4


@dataclass(frozen=True, eq=False)
class ResidualScan:
    """Arrays over the rows of one `observable`, in order of p. A missing number is NaN.

    If `is_cautious`, the noise is the most that a correct program could have, and not its estimate.
    """

    observable: Observable
    # What the column holds under its convention; and its name, unless it is derived from another.
    definition: Observable
    origin: ColumnOrigin | None
    points: Sequence[SimulationParameters]
    values: Floats
    errors: Floats
    error_dofs: Floats
    rounding: Floats
    samples: Floats
    # 2·tau_int of the slowest usual algorithm; 1 if the samples are independent.
    slowness: Floats
    is_reliable: NDArray[np.bool_]
    # bounds[row] are the lowest and highest possible value.
    bounds: Floats
    expected: Floats
    reference_errors: Floats
    # The standard deviation in one configuration.
    spreads: Floats
    # Under some conventions, any value from this fraction of `expected` up to `expected` is right.
    lowest_fraction: Floats
    # Whether the errors are our own, from batches or a series.
    is_measured: bool
    is_cautious: bool = False

    @cached_property
    def models(self) -> list[Model]:
        return [model for point in self.points if (model := point.model)]

    @cached_property
    def couplings(self) -> Floats:
        return np.array(list(map(get_coupling, self.points)))

    @property
    def site_count(self) -> float:
        return float(self.models[0].lattice.sites)

    def select(self, rows: Any) -> Self:
        """Return the scan of `rows`, which are indices or a mask."""
        arrays = {name: getattr(self, name) for name in self.__dataclass_fields__}
        arrays = {name: x[rows] for name, x in arrays.items() if isinstance(x, np.ndarray)}
        points = [self.points[n] for n in np.arange(len(self.points))[rows]]
        return replace(self, points=points, **arrays)

    def convert(self, factor: Floats | float, offset: Floats | float = 0.0) -> Self:
        """Return the scan of data that hold `factor` times the observable, plus `offset`."""
        errors, rounding = self.errors / np.abs(factor), self.rounding / np.abs(factor)
        values = (self.values - offset) / factor
        return replace(self, values=values, errors=errors, rounding=rounding)

    @cached_property
    def cautious(self) -> Self:
        return replace(self, is_cautious=True)

    @cached_property
    def documented(self) -> Self:
        """The same values, taken as the observable by its documented definition."""
        if self.definition == self.observable:
            return self
        bounds = np.array(list(map(self.observable.get_bounds, self.points)))
        fractions = np.ones(len(bounds))
        return replace(self, definition=self.observable, bounds=bounds, lowest_fraction=fractions)

    @cached_property
    def allowed(self) -> Floats:
        """The right values that are nearest to the data."""
        clipped = self.values.clip(self.lowest_fraction * self.expected, self.expected)
        return np.where(self.lowest_fraction < 1, clipped, self.expected)

    @cached_property
    def residuals(self) -> Floats:
        """The deviations from the `allowed` values, beyond rounding."""
        deviations, tolerances = self.values - self.allowed, self.rounding + _FLOAT_NOISE
        return np.asarray(deviations - deviations.clip(-tolerances, tolerances))

    @cached_property
    def distances(self) -> Floats:
        """The signed distances of the `allowed` values from their nearer bound."""
        above, below = self.allowed - self.bounds[:, 0], self.bounds[:, 1] - self.allowed
        distances = np.minimum(above, below).clip(self.reference_errors + 1e-100, 1e100)
        return np.where(above < below, distances, -distances)

    @cached_property
    def ratios(self) -> Floats:
        """The distances of the data from that bound, over `distances`."""
        return np.maximum(1 + self.residuals / self.distances, _MIN_RATIO)

    @cached_property
    def _noise_units(self) -> Floats:
        """`spreads`, for residuals that are linear in the square root of the distance.

        Near a bound, a value counts rare excitations, and its variance is proportional to them.
        """
        return np.asarray(self.spreads * (1 + np.sqrt(self.ratios)) / 2 + 1e-100)

    @cached_property
    def _is_exact_row(self) -> NDArray[np.bool_]:
        return np.asarray(self.is_reliable & (self.lowest_fraction == 1))

    @cached_property
    def _max_levels(self) -> Floats:
        """The largest plausible error of each row, in units of one sample's spread."""
        minimum = MIN_SWEEPS if self.slowness.max() > 1 else _MIN_INDEPENDENT
        return np.sqrt(self.slowness / np.fmin(self.samples / 2, minimum))

    def _estimate_from_errors(self) -> tuple[Floats, Floats]:
        """Return the levels and degrees of freedom that the stated errors give; NaN if none do."""
        stated = self.errors / (self.spreads * np.sqrt(self.ratios) + 1e-100)
        levels, pooled_dof = moderate_errors(stated)
        if (known := levels[levels > 0]).size:
            typical = float(np.median(known**2))
            if known.size >= _MIN_SCATTER_ROWS:
                # A transient inflates its own error, far beyond those of the other rows.
                plausible = 2 * np.quantile(known, 0.25) * np.sqrt(self.slowness)
                levels = levels.clip(max=np.maximum(plausible, self.is_cautious * self._max_levels))
            # A row with no excitation has no error, however many its neighbors have.
            levels = np.where(stated > 0, levels, np.sqrt(typical * self.slowness))
            if self.is_cautious and self.slowness.max() > 1:
                slow = self.slowness / np.where(self.samples > 0, self.samples, 1 / typical)
                levels = np.sqrt(levels**2 + slow * np.minimum(_UNSEEN_BINS * levels**2, 2))
        unstated = pooled_dof * (1 if self.is_cautious else _OPTIMISTIC_DOF_FACTOR)
        stated_dofs = self.error_dofs * pooled_dof / MIN_ERROR_DOF
        return levels, np.where(np.isfinite(stated_dofs), stated_dofs, unstated)

    def _estimate_from_scatter(self) -> tuple[Floats, float]:
        """Return the levels and degrees of freedom that the differences between rows give."""
        rows = self._is_exact_row & (abs(self.distances) > _FROZEN_DISTANCE * self.spreads)
        count, root, limits = int(rows.sum()), np.sqrt(self.slowness), self._max_levels
        stated = root / np.sqrt(self.samples)
        if count < _MIN_SCATTER_ROWS:
            scatter, dof = np.where(stated > 0, stated, root / _TYPICAL_SAMPLES**0.5), _ASSUMED_DOF
            margin = np.where(stated > 0, 2 * stated, limits)
        else:
            scaled = (self.residuals / self._noise_units).clip(-2 * limits, 2 * limits)[rows]
            # Second differences need more rows, but a smooth bias adds less to them.
            kernel = np.array([1, -1] if count < _MIN_CURVED_ROWS else [1, -2, 1] / np.sqrt(3))
            flat, local = (np.convolve(x, kernel, "valid") for x in (scaled, scaled / root[rows]))
            # The noise peaks at the critical point under local updates, but not for clusters.
            peaked = root * np.sqrt(np.mean(local**2) / 2)
            scatter, dof = np.maximum(peaked, np.median(abs(flat))), count + 3.0
            smooth = np.where(stated > 0, 1.5 * stated, root / _SHARED_SAMPLES**0.5)
            margin = np.maximum(_SCATTER_MARGIN * scatter, smooth)
        if self.is_cautious:
            return np.minimum(margin, limits), _ASSUMED_DOF
        if self.slowness.max() == 1 and (stated > 0).all():
            return stated, math.inf
        return np.fmin(np.fmax(scatter, stated / root), np.fmin(stated, limits)), dof

    @cached_property
    def noise(self) -> tuple[Floats, Floats]:
        """The standard deviations of the `residuals`, and their degrees of freedom."""
        if (self.errors > 0).any():
            levels, dofs = self._estimate_from_errors()
            if np.isnan(self.errors).any():
                levels = np.where(np.isnan(self.errors), self._estimate_from_scatter()[0], levels)
        else:
            levels, dof = self._estimate_from_scatter()
            dofs = np.full(len(levels), dof)
        # A reference that missed rare excitations understates its own error too.
        margins = _REFERENCE_MARGIN * self.ratios.clip(1, 2)
        sigmas = np.hypot(levels * self._noise_units, margins * self.reference_errors)
        return sigmas + 1e-100, dofs

    @cached_property
    def z_scores(self) -> Floats:
        return np.asarray(self.residuals / self.noise[0])

    @cached_property
    def scores(self) -> Floats:
        """The normal deviates that have the p-values of `z_scores`."""
        return compute_normal_scores(self.z_scores, self.noise[1])

    @cached_property
    def _correlation(self) -> float:
        """A bound on the correlation between rows, which are smooth if they share samples."""
        steps = np.diff(self.z_scores[self._is_exact_row])
        return float(np.clip(1 - np.mean(steps**2), 0, 1))

    def test_level(self) -> Iterator[TestOutcome]:
        """Test the mean score in the whole scan, and in overlapping halves, quarters and so on."""
        sums = np.cumsum([0, *self.scores[self._is_exact_row]])
        count, z_scores = len(sums) - 1, list[float]()
        for width in (w for n in range(4) if (w := count >> n) >= _MIN_WINDOW):
            starts = np.linspace(0, count - width, 2 * (count // width) - 1).astype(int)
            sigma = math.sqrt(width * (1 + (width - 1) * self._correlation))
            z_scores += ((sums[starts + width] - sums[starts]) / sigma).tolist()
        if z_scores:
            p_value = combine_bonferroni(2 * special.ndtr(-np.abs(z_scores)))
            yield p_value, f"{self.observable} is off by {max(z_scores, key=abs):+.1f}σ"

    def test_dispersion(self) -> Iterator[TestOutcome]:
        """Test the sum of the squared scores, which small errors inflate."""
        scores = self.scores[self._is_exact_row]
        if (count := len(scores)) >= _MIN_WINDOW:
            chi2, multiplicity = scores @ scores, 1 + (count - 1) * self._correlation**2
            p_value = float(special.chdtrc(count / multiplicity, chi2 / multiplicity))
            yield p_value, f"{self.observable}: chi² = {chi2:.4g} in {count} rows"

    @cached_property
    def p_value(self) -> float:
        """The Bonferroni p-value of the single rows, the level and the dispersion."""
        single = combine_bonferroni(2 * special.ndtr(-abs(self.scores[self.is_reliable])))
        joint = [p for p, _ in (*self.test_level(), *self.test_dispersion())]
        return combine_bonferroni([single, *joint])

    @cached_property
    def deviance(self) -> float:
        """−2 ln of the likelihood under Student's t, to rank hypotheses."""
        dofs = np.minimum(self.noise[1], _ASSUMED_DOF)
        terms = (dofs + 1) * np.log1p(self.z_scores**2 / dofs) + 2 * np.log(self.noise[0])
        return float(terms[self.is_reliable].sum())

    @property
    def units(self) -> Floats:
        """The unit of a bias in each row."""
        is_relative = self.observable in RELATIVE_OBSERVABLES
        return abs(self.expected) if is_relative else np.ones(len(self.values))

    def compute_detectable_bias(self, level: float) -> float:
        """Return the bias, in `units`, that fails at `level` nine times in ten, with either sign.

        It must also fail if it falls with the spread in the quieter rows, which may be frozen.
        """
        if not self.is_reliable.any():
            return math.inf
        sigmas, is_relative = self.noise[0], self.observable in RELATIVE_OBSERVABLES
        typical = np.median(self.spreads[self.is_reliable]) + 1e-100
        pattern = self.units * (self.spreads / typical).clip(is_relative, 1)
        # Data that fail are moved onto the reference, so that they do not reveal every bias.
        values = self.values if self.p_value >= level else self.allowed
        low, high = float(np.min(sigmas / (pattern + 1e-100))) / 4, 2.0
        while high > 1.15 * max(low, 1e-9):
            bias = math.sqrt(max(low, 1e-9) * high)
            shifts = (x * shape for x in (-bias, bias) for shape in (pattern, self.units))
            biased = (replace(self, values=values + shift) for shift in shifts)
            low, high = (low, bias) if all(s.p_value < level for s in biased) else (bias, high)
        return _POWER_MARGIN * high


class StudentErrors:
    """The interface of `BinomialErrors` for one moment, which is row `row` of `scan`."""

    is_impossible = False

    def __init__(self, scan: ResidualScan, row: int) -> None:
        self._scan, self._rows = scan, [row]
        self.independent, self.is_testable = [0], bool(scan.is_reliable[row])
        self.sigmas = scan.noise[0][self._rows]
        self.p_values = 2 * special.ndtr(-abs(scan.scores[self._rows]))

    def compute_z_scores(self, excess: bool = False) -> Floats:
        scan = self._scan
        z_scores = scan.z_scores if excess else (scan.values - scan.allowed) / scan.noise[0]
        return np.where(self.is_testable, z_scores[self._rows], np.nan)

    def test_values(self, alpha_weight: float) -> list[TestResult]:
        detail = f"{self._scan.z_scores[self._rows].item():+.1f}σ"
        return [TestResult(self._scan.observable.name, self.p_values.item(), alpha_weight, detail)]

    def compute_detectable_bias(self, level: float) -> Floats:
        scan, rows = self._scan, self._rows
        noise = compute_detectable_sigmas(level, scan.noise[1][rows].item()) * self.sigmas
        # A bias can use the allowance for rounding, and be rounded back by as much again.
        margin = 2 * scan.rounding[rows] + abs(scan.expected * (1 - scan.lowest_fraction))[rows]
        return np.where(self.is_testable, noise + margin, np.nan)

    def is_gross_outlier(self) -> bool:
        scan, (row,) = self._scan, self._rows
        is_large = abs(scan.residuals[row]) > _OUTLIER_DEVIATION * max(1.0, 5 * scan.units[row] - 4)
        # Unreliable errors excuse nothing, so only the number of samples does.
        noise = scan.spreads[row] / math.sqrt(np.nan_to_num(scan.samples[row], nan=1))
        z = scan.z_scores[row] if self.is_testable else scan.residuals[row] / (noise + 1e-100)
        return bool((is_large or scan.ratios[row] > _OUTLIER_RATIO) and abs(z) > _OUTLIER_SIGMAS)


# The scans of several columns or lattices.
type Scans = Sequence[ResidualScan]


def are_consistent(scans: Collection[ResidualScan], is_cautious: bool = False) -> bool:
    """Return whether `scans` pass together, with estimated or with cautious noise."""
    return all((s.cautious if is_cautious else s).p_value * len(scans) >= _FIT_LEVEL for s in scans)


def find_worst_row(scans: Iterable[ResidualScan]) -> tuple[ResidualScan, int]:
    """Return the scan and the index of the reliable row with the largest absolute score."""
    scores = {scan: abs(scan.scores) * scan.is_reliable for scan in scans}
    worst = max(scores, key=lambda scan: scores[scan].max())
    return worst, int(scores[worst].argmax())
