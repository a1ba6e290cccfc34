"""The scans of one model over p, and the curves of an observable with their covariance."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from fktheory.boundaries import adapt_to_boundary
from fktheory.errors import InputError, Notice, format_argument, format_parameter
from fktheory.homology import CROSS, TRIVIAL, Event, parse_observable

from ..array_types import Floats
from ..data import curves as occupation
from ..data.curves import CurveDataset, ProbabilityProfile, convolve_curve, get_monotonicity
from ..data.datasets import Batches, Dataset, split_datasets
from ..data.grouping import get_size
from ..data.observables import Observable, to_observable
from ..data.parameters import SimulationParameters
from ..data.sample_statistics import SampleStatistics, compute_statistics
from ..data.scans import ParameterScan, compute_normal_density, group_scans, select_even_indices
from ..references.corrections import compute_thermal_exponent
from ..statistics.batching import compute_batch_covariance
from .constraints import is_planar_potts
from .curves import ScalingCurve
from .estimates import DatasetGroup, describe_exclusion, estimate_observable, linearize_events
from .quantity_scans import QuantityScans

# More points of a probability that share their samples would make the covariance singular.
_SHARED_POINTS, _DIAGONAL_JITTER = 13, 2e-3
# A measured d/dp is used if there are at least this many effective hits and misses.
_MIN_SLOPE_HITS = 50
_DEFAULT_EVENTS = {
    "torus": ("R_h", "R_v", "R_e", "R_b", CROSS, TRIVIAL),
    "cylinder": ("span_v", "R_h"),
    "open": ("span_h", "span_v", "span_e", "span_b"),
}
_SHARING_CAUSES = {
    "convolved": "as those of a Newman-Ziff or reweighted run do",
    "coupled": "as if the same random numbers served every p",
}


class LocateOptions(NamedTuple):
    event: Event | None = None
    # A number, "known" or "free".
    nu: float | str = "free"
    universal: bool = True
    critical_value: float | None = None
    # Whether the user selects an observable, so that no other gets an exponent.
    is_exclusive: bool = False


class ScanData:
    """The `members` of one model, whose critical point comes from `quantity` or else a probability.

    `observable` is the one to fit: that quantity, a monotonic probability, or None. Each of
    `companions` gets an exponent at its critical point.
    """

    def __init__(
        self,
        members: DatasetGroup,
        options: LocateOptions,
        quantity: Observable | None = None,
        companions: Sequence[Observable] = (),
    ) -> None:
        self.options, self.quantity, self.companions = options, quantity, companions
        self.point = next((m.point for m in members if m.point.temperature), members[0].point)
        self._datasets = [member for member in members if isinstance(member, Dataset)]
        probabilities, others = split_datasets(self._datasets)
        curves = [member for member in members if isinstance(member, CurveDataset)]
        self.quantities = QuantityScans(others)
        self.scans, self.notices = ([], []) if quantity else _collect_scans(probabilities, curves)
        self.observable = quantity or _select_probability(self.point, self.scans, options.event)

    @property
    def known_y(self) -> float | None:
        """The 1/ν that the option `nu` fixes, or None if it is "free"."""
        if (nu := self.options.nu) != "known":
            return 1 / nu if isinstance(nu, float) else None
        if not is_planar_potts(self.point):
            condition = f"{format_parameter('Q')} is at most 4, in two dimensions"
            requirement = f"must be a number or 'free' unless {condition}"
            raise InputError.from_parameter("nu", nu, requirement, code="conflicting-parameters")
        return compute_thermal_exponent(self.point)

    def build_curves(self, observable: Observable) -> tuple[list[ScalingCurve], list[Notice]]:
        """Return independent curves of `observable` by rising size, and notices about them."""
        if any(dataset.point.bond_probability is None for dataset in self._datasets):
            option, cause = format_argument("columns", {"NAME": "p"}), "the data have no p"
            remedy = f"Give a column 'p' or 'T', or use {option}."
            raise InputError(cause, code="missing-parameter", parameter="p", details=[remedy])
        if not isinstance(observable.primaries[0], Event):
            return self.quantities.build_curves(observable)
        curves, notices = list[ScalingCurve](), list[Notice]()
        for scan in self.scans:
            size = get_size(scan.datasets[0].point)
            if scan.curve and observable.event:
                if profile := convolve_curve(scan.curve, observable.event, scan.p):
                    curves.append(_build_convolved_curve(size, profile))
                continue
            rows = []
            for p, dataset, statistics in zip(scan.p, scan.datasets, scan.statistics, strict=True):
                if not (estimate := estimate_observable(statistics, observable, dataset.point)):
                    continue
                if (warning := statistics.reliability_warning) and 0 < estimate[0] < 1:
                    notices.append(describe_exclusion(dataset.point, warning))
                elif curve := _build_slope_curve(dataset, statistics, observable, (p, *estimate)):
                    curves.append(curve)
                else:
                    rows.append((p, *estimate))
            if rows:
                profile = scan.build_profile(*np.transpose(rows))
                curves.append(_build_probit_curve(size, profile, scan.sharing != "independent"))
        return sorted(curves, key=lambda curve: curve.size), notices


def _collect_scans(
    datasets: Sequence[Dataset], curves: Sequence[CurveDataset]
) -> tuple[list[ParameterScan], list[Notice]]:
    """Return the scans of the probabilities `datasets` and of occupation `curves`, and notices."""
    scans, notices = group_scans(datasets), []
    for sharing, cause in _SHARING_CAUSES.items():
        if sizes := sorted(get_size(s.datasets[0].point) for s in scans if s.sharing == sharing):
            message = (
                f"At L = {', '.join(f'{size:g}' for size in sizes)}, the points seem to share "
                f"their samples, {cause}. The errors allow for that."
            )
            notices.append(Notice("shared-samples", message))
    for member in curves:
        if scan := _convolve_scan(member):
            scans.append(scan)
        else:
            notices.append(describe_exclusion(member.point, "the curve has too few rows"))
    return scans, notices


def _convolve_scan(dataset: CurveDataset) -> ParameterScan | None:
    """Return the occupation curve `dataset` at those p across its transition that it covers."""
    p = occupation.select_transition_points(dataset.curve, _SHARED_POINTS)
    profiles = [convolve_curve(dataset.curve, event, p) for event in dataset.curve.events]
    p = p[np.all([profile.covered for profile in profiles if profile], axis=0)]
    datasets = [occupation.evaluate_curve(dataset, probability) for probability in p]
    statistics = list(map(compute_statistics, datasets))
    return ParameterScan(datasets, statistics, p, "convolved", dataset.curve) if datasets else None


def _select_probability(
    point: SimulationParameters, scans: Sequence[ParameterScan], requested: Event | None
) -> Observable | None:
    """Return `requested`, or the monotonic probability of most `scans`; defaults break ties."""
    if requested:
        return to_observable(adapt_to_boundary(requested, point.boundary))
    statistics = [scan.statistics[0] for scan in scans]
    events = [parse_observable(name) for name in _DEFAULT_EVENTS[point.boundary]]
    if point.boundary == "torus":
        events += [event for item in statistics for event in item.events if get_monotonicity(event)]
    counts = {
        observable: sum(bool(linearize_events(item, observable, point)) for item in statistics)
        for observable in map(to_observable, events)
    }
    best = max(counts, key=counts.__getitem__)
    return best if counts[best] else None


def _build_slope_curve(
    dataset: Dataset, statistics: SampleStatistics, observable: Observable, row: Sequence[float]
) -> ScalingCurve | None:
    """Return the probit curve of one `row` p, value and error, with its d/dp if measured."""
    (point, data), (p, value, error) = dataset, row
    has_enough_hits = min(value, 1 - value) ** 2 > _MIN_SLOPE_HITS * error**2 > 0
    if not (isinstance(data, Batches) and data.scores and has_enough_hits):
        return None
    total = sum(map(np.sum, data.sizes))
    slopes = np.concatenate(data.scores).sum(axis=0) / total

    def compute_gradient(shift: float) -> Floats:
        """Return the observable's gradient, with the values moved by `shift` times the slopes."""
        shifted = statistics._replace(values=statistics.values + shift * slopes)
        linearization = linearize_events(shifted, observable, point)
        assert linearization is not None
        return linearization[1]

    step, first = 1e-6 / max(1.0, abs(slopes).max()), compute_gradient(0)
    second = (compute_gradient(step) - compute_gradient(-step)) / (2 * step)
    # The scores are centered on their sample mean, whose noise therefore cancels.
    centered = first - first @ statistics.values
    # The slowest column sets the length of the batches. The first is the most frequent event.
    columns = [
        np.column_stack([sums[:, statistics.values.argmax()], sums @ first, scores @ centered])
        + np.outer(sums @ second, [0, 0, 1])
        for sums, scores in zip(data.sums, data.scores, strict=True)
    ]
    covariance = compute_batch_covariance(columns, data.sizes, True).covariance[1:, 1:]
    slope, measured_errors = first @ slopes, np.sqrt(np.diag(covariance))
    rho = np.clip(covariance[0, 1] / measured_errors.prod(), -0.9, 0.9)
    density = compute_normal_density(z := special.ndtri(value))
    scale, errors = p * (1 - p) / density, (error, measured_errors[1])
    jacobian = np.array([[1 / density, 0], [scale * slope * z / density, scale]])
    covariance = jacobian @ (np.outer(errors, errors) * [[1, rho], [rho, 1]]) @ jacobian.T
    curve = ScalingCurve.from_rows(get_size(point), np.array([[p], [value], [error]]))
    t, rows = np.full(2, special.logit(p)), np.array([z, scale * slope])
    return ScalingCurve(curve.size, t, np.arange(2.0), rows, covariance, curve.profile, True)


def _build_probit_curve(size: float, profile: ProbabilityProfile, is_shared: bool) -> ScalingCurve:
    """Return the probits of the unsaturated points of `profile`, thinned if `is_shared`."""
    p, values, covariance, covered = profile
    usable = (p > 0) & (p < 1) & (values > 0) & (values < 1) & (profile.errors > 1e-15)
    # A value below its error, as in the far tail of a convolution, is only an upper bound.
    usable &= covered if is_shared else np.minimum(values, 1 - values) > 0.9 * profile.errors
    indices = np.flatnonzero(usable)
    indices = indices[select_even_indices(len(indices), _SHARED_POINTS)] if is_shared else indices
    density = compute_normal_density(z := special.ndtri(values[indices]))
    covariance = covariance[np.ix_(indices, indices)] / np.outer(density, density)
    t = special.logit(p[indices])
    return ScalingCurve(size, t, np.zeros(len(z)), z, covariance, profile, True)


def _build_convolved_curve(size: float, profile: ProbabilityProfile) -> ScalingCurve:
    """Return the probit curve of the convolution `profile`, which has its exact covariance."""
    covariance = profile.covariance + np.diag(_DIAGONAL_JITTER * profile.errors**2)
    covered = np.minimum(profile.values, 1 - profile.values) > 2 * profile.errors
    profile = profile._replace(covariance=covariance, covered=covered)
    return _build_probit_curve(size, profile, is_shared=True)
