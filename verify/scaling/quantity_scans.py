"""The curves of observables that are not probabilities, from means or from raw series."""

from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np
from scipy import special

from fktheory.errors import InputError, Notice, format_parameter

from ..array_types import Floats
from ..data.datasets import Dataset, Estimates, list_available_observables
from ..data.grouping import get_size, group_by_key
from ..data.observables import BINDER, M2, M4, SPECIFIC_HEAT, Observable
from ..data.reweighting import ReweightedGrid, Reweighting, is_reweightable
from ..data.sample_statistics import compute_statistics
from ..data.scans import select_even_indices
from ..statistics.weighted_means import compute_weighted_means
from .curves import ScalingCurve, estimate_scatter
from .driver import ScalingFit
from .estimates import describe_exclusion, estimate_observable
from .populations import convert_series

# The maximum number of points of a quantity at one size, if independent and if correlated.
_MAX_POINTS, _MAX_CORRELATED_POINTS = 240, 100
# The points of a quantity share their samples if their scatter is below this, at this p-value.
_MAX_SHARED_SCATTER, _SHARING_P_VALUE = 0.6, 0.01
# Their correlation decays over this distance in t·L, which is a few widths of a transition.
_CORRELATION_LENGTH = 10.0
# The reweighted points for each run and at most, and the fraction of variance added to each.
_POINTS_PER_RUN, _MAX_REWEIGHTED_POINTS, _NUGGET = 3, 27, 0.03
# A critical specific heat never falls with L. If a dimension is missing, it falls as about L^-0.7.
_MIN_HEAT_GROWTH = -0.3
# Errors from the scatter need this many points, whose residuals are less correlated than this.
_MIN_SCATTER_POINTS, _MAX_RESIDUAL_CORRELATION = 7, 0.15
# Cumulants, probabilities and order parameters saturate at these values. This power of the distance
# from there has a nearly constant variance, and less curvature.
_SATURATIONS, _SATURATION_POWER = (0.0, 2 / 3, 1.0), 0.25


def list_quantities(datasets: Sequence[Dataset]) -> list[Observable]:
    """Return the observables that `datasets` give, with the cumulant if they have its moments."""
    observables = [o for dataset in datasets for o in list_available_observables(dataset)]
    return list(dict.fromkeys([*observables, *([BINDER] if {M2, M4} <= {*observables} else [])]))


def _compute_cumulant(second: Floats, fourth: Floats) -> Floats:
    """Return rows p, Binder cumulant and error, from such rows of m² and m⁴ of the same samples."""
    p, *indices = np.intersect1d(second[0], fourth[0], return_indices=True)
    (_, m2, m2_errors), (_, m4, m4_errors) = second[:, indices[0]], fourth[:, indices[1]]
    ratios, a, b = m4 / m2**2, 2 * m2_errors / m2, m4_errors / m4
    # The correlation of m² and m⁴ falls from 0.98 in the ordered phase to √3/2 for a normal m.
    correlations = 0.98 - 0.057 * (ratios.clip(1, 3) - 1)
    errors = ratios / 3 * np.sqrt(a**2 + b**2 - 2 * correlations * a * b)
    return np.array([p, 1 - ratios / 3, errors])


def _build_kernel(count: int, bandwidth: float) -> Floats:
    """Return normal weights [point, neighbor] over the indices of `count` points."""
    return np.asarray(np.exp(-((np.subtract.outer(*2 * [np.arange(count)]) / bandwidth) ** 2) / 2))


def _estimate_errors(rows: Floats, saturation: float | None) -> tuple[Floats, Floats]:
    """Return `rows` with errors from their scatter about local cubics, and the scaled residuals.

    The cubics fit the values or, given a `saturation`, a power of their distance from it.
    """
    p, values, relative = compute_weighted_means(rows[0], rows[1], np.ones(rows.shape[1]))
    z, derivatives = values, 1.0
    if saturation is not None:
        z = abs(values - saturation) ** _SATURATION_POWER
        derivatives = _SATURATION_POWER * z / abs(values - saturation)
    t, roots = special.logit(p), np.sqrt(_build_kernel(len(p), 2.0))
    designs = (np.subtract.outer(t, t) / np.diff(t).mean())[..., np.newaxis] ** np.arange(4)
    smoother = np.linalg.pinv(designs * roots[..., np.newaxis])[:, 0] * roots
    contrasts = np.eye(len(p)) - smoother
    norms = np.linalg.norm(contrasts * relative, axis=1)
    residuals, weights = contrasts @ z / norms, _build_kernel(len(p), max(3, len(p) / 8))
    # The factor allows for the few degrees of freedom of each local variance.
    scatter = 1.1 * np.sqrt(weights @ residuals**2 / weights.sum(axis=1)) + 1e-300
    return np.array([p, values, scatter * relative / derivatives]), residuals / scatter


def _estimate_shared_fraction(curves: Sequence[ScalingCurve]) -> float:
    """Return the fraction of the variance that neighboring points share, from their scatter."""
    scatter, count = estimate_scatter(curves)
    # The stencils overlap, so about half of them are independent.
    p_value = special.chdtr(count / 2, count / 2 * scatter**2)
    # Independent points can be smooth by chance, so more than their scatter stays independent.
    is_shared = scatter < _MAX_SHARED_SCATTER and p_value < _SHARING_P_VALUE
    return 1 - (1.3 * scatter) ** 2 - 1e-6 if is_shared else 0.0


def _reduce_curve(curve: ScalingCurve, shared_fraction: float) -> ScalingCurve:
    """Return `curve` with a bounded number of points, which share that fraction of variance."""
    p, values, errors = curve.profile.p, curve.z, curve.profile.errors
    if not shared_fraction:
        bins = np.array_split(np.arange(len(p)), min(len(p), _MAX_POINTS))
        rows = [(p[n].mean(), values[n].mean(), np.linalg.norm(errors[n]) / len(n)) for n in bins]
        return ScalingCurve.from_rows(curve.size, np.transpose(rows))
    indices = select_even_indices(len(p), _MAX_CORRELATED_POINTS)
    distances = abs(np.subtract.outer(curve.t[indices], curve.t[indices])) * curve.size
    correlation = shared_fraction * np.exp(-distances / _CORRELATION_LENGTH)
    np.fill_diagonal(correlation, 1.0)
    covariance = np.outer(errors[indices], errors[indices]) * correlation
    return ScalingCurve.from_values(curve.size, p[indices], values[indices], covariance)


class QuantityScans:
    """The `datasets` of one model. Raw series of the energy are reweighted, size by size."""

    def __init__(self, datasets: Sequence[Dataset]) -> None:
        self.datasets, self._notices, self.min_m_sample = convert_series(datasets)
        self.build_curves = cache(self._build_curves)

    @cached_property
    def _reweightings(self) -> dict[float, Reweighting]:
        """The reweighting of each size whose series are all long enough."""
        series = group_by_key(filter(is_reweightable, self.datasets), lambda d: get_size(d.point))
        items = {size: Reweighting(series[size]) for size in sorted(series)}
        return {size: item for size, item in items.items() if not item.warning}

    @cached_property
    def _grids(self) -> dict[float, ReweightedGrid]:
        """The reweighted observables of each of those sizes."""
        grids = {}
        for size, reweighting in self._reweightings.items():
            runs, grid = reweighting.couplings, list[float]()
            for low, high in reweighting.intervals:
                count = _POINTS_PER_RUN * len(set(runs[(low <= runs) & (runs <= high)]))
                grid += list(np.linspace(low, high, 4 + min(count, _MAX_REWEIGHTED_POINTS)))
            grids[size] = reweighting.estimate([x for x in grid if 0 < x < np.inf])
        return grids

    def estimate_unit_error(self, fit: ScalingFit) -> float:
        """Return the shift of `fit` under a factor 2 in the energy, or 0 if the data exclude it.

        A factor only rescales the distance from each run's T, and so changes no exponent.
        Raise InputError if it falls with the size, as it does with too low a dimension.
        """
        items, t_c = self._reweightings, fit.t[0]
        if not items or any(item.is_unit_verified for item in items.values()):
            return 0.0
        offsets = (t_c - special.logit(item.central_p) for item in items.values())
        distances = np.array([min(offset, key=abs) for offset in offsets])
        if len(items) == 1:
            return float(abs(distances[0]))
        small, *_, large = (self._build_reweighted_curve(size, SPECIFIC_HEAT) for size in items)
        ratio = np.interp(t_c, large.t, large.z) / np.interp(t_c, small.t, small.z)
        if (growth := np.log(ratio) / np.log(large.size / small.size)) < _MIN_HEAT_GROWTH:
            cause = f"the critical specific heat falls as L^{growth:.2g}, so N is too small"
            remedy = f"Give {format_parameter('dimension')}, and the energy per site."
            raise InputError(cause, code="misfit", parameter="dimension", details=[remedy])
        # Each size shifts by its slope times its distance, and only differences move the crossing.
        slopes = np.array(list(items)) ** fit.y[0]
        return float(max(abs(distances[-1]), abs(np.polyfit(slopes, slopes * distances, 1)[0])))

    def _build_reweighted_curve(self, size: float, observable: Observable) -> ScalingCurve:
        grid, temperature = self._grids[size], self.datasets[0].point.temperature
        couplings = [point.temperature.coupling for point in grid.points if point.temperature]
        p = -np.expm1(-np.array(couplings) / (temperature.unit if temperature else 1.0))
        column = grid.observables.index(observable)
        rows = np.flatnonzero((grid.errors[:, column] > 0) & (p < 1 - 1e-12))
        covariance = grid.deviations[:, rows, column].T @ grid.deviations[:, rows, column]
        covariance += _NUGGET * np.diag(np.diag(covariance))
        return ScalingCurve.from_values(size, p[rows], grid.values[rows, column], covariance)

    def _collect_rows(self, size: float, observable: Observable) -> tuple[Floats, list[Notice]]:
        """Return the rows p, value and error of `observable` at `size`. An error may be NaN."""
        rows, notices = [], []
        for dataset in self._select_datasets(observable):
            if get_size(point := dataset.point) == size:
                statistics = compute_statistics(dataset, [observable])
                estimate = estimate_observable(statistics, observable, point)
                if warning := statistics.reliability_warning:
                    notices.append(describe_exclusion(point, warning))
                # A value with an error of zero has saturated, and does not constrain the fit.
                elif estimate and estimate[1] and 1e-12 < (point.bond_probability or 0) < 1 - 1e-12:
                    rows.append((point.bond_probability, *estimate))
        if observable == BINDER and not self._select_datasets(BINDER):
            (second, notices), (fourth, _) = (self._collect_rows(size, m) for m in (M2, M4))
            return _compute_cumulant(second, fourth), notices
        return np.reshape(np.array(rows, float), (-1, 3)).T, notices

    def _select_datasets(self, observable: Observable) -> list[Dataset]:
        return [d for d in self.datasets if observable in list_available_observables(d)]

    def _fill_errors(self, observable: Observable, scans: dict[float, Floats]) -> list[Notice]:
        """Give errors to those `scans` that lack any, in place. Raise if the scatter cannot."""
        missing = [size for size, rows in scans.items() if np.isnan(rows[2]).any()]
        if not missing:
            return []
        cause = f"{observable} has no errors, and"
        if min(len(set(scans[size][0])) for size in missing) < _MIN_SCATTER_POINTS:
            cause += f" its scatter gives them only from {_MIN_SCATTER_POINTS} points at each size"
            raise InputError(cause, code="missing-errors")
        values = np.hstack([scans[size][1] for size in missing])
        saturations = [None, *(x for x in _SATURATIONS if not values.min() <= x <= values.max())]
        models = [[_estimate_errors(scans[size], x) for size in missing] for x in saturations]
        # The model with the smallest errors has the highest likelihood.
        best = min(models, key=lambda model: sum(np.log(rows[2]).sum() for rows, _ in model))
        scans |= {size: rows for size, (rows, _) in zip(missing, best, strict=True)}
        products = np.hstack([residuals[1:] * residuals[:-1] for _, residuals in best])
        data = [dataset.data for dataset in self._select_datasets(observable)]
        digit = min((d.resolution.min() for d in data if isinstance(d, Estimates)), default=0.0)
        is_rounding = min(np.median(scans[size][2]) for size in missing) < max(digit / 2, 1e-13)
        if is_rounding or np.mean(products) > _MAX_RESIDUAL_CORRELATION:
            cause += " its points are too smooth or too far apart for their scatter to give them"
            raise InputError(cause, code="missing-errors")
        message = "Missing errors are estimated from the scatter, which assumes independent runs."
        return [Notice("errors-from-scatter", message)]

    def _build_curves(self, observable: Observable) -> tuple[list[ScalingCurve], list[Notice]]:
        """Return one curve of `observable` for each size, by rising size, and notices."""
        reweighted, scans, notices = [], {}, [*self._notices]
        for size in sorted({get_size(dataset.point) for dataset in self.datasets}):
            members = [d for d in self._select_datasets(observable) if get_size(d.point) == size]
            grid = self._grids.get(size) if all(map(is_reweightable, members)) else None
            if grid and observable in grid.observables:
                reweighted.append(self._build_reweighted_curve(size, observable))
                continue
            rows, exclusions = self._collect_rows(size, observable)
            notices += exclusions
            if rows.size:
                scans[size] = rows
        notices += (estimated := self._fill_errors(observable, scans))
        curves = [ScalingCurve.from_rows(size, rows) for size, rows in scans.items()]
        if shared_fraction := 0.0 if estimated else _estimate_shared_fraction(curves):
            message = (
                f"The points of {observable} scatter far less than their errors, as those of a "
                "reweighted or Newman-Ziff run do. The fit assumes that they share their samples."
            )
            notices.append(Notice("shared-samples", message))
        if reweighted:
            message = "The series are reweighted in T, taking a sample's weight as exp(-E/T)."
            notices.append(Notice("reweighted", message))
        curves = [*reweighted, *(_reduce_curve(curve, shared_fraction) for curve in curves)]
        return sorted(curves, key=lambda curve: curve.size), notices
