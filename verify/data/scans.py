"""Scans over p, and whether their points share their samples.

Such points scatter far less about a smooth curve than their errors imply. Each kind of sharing has
a covariance model, and the one of highest posterior probability is selected.
"""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ..array_types import Floats
from ..statistics.weighted_means import compute_weighted_means
from .curves import OccupationCurve, ProbabilityProfile, get_monotonicity
from .datasets import Batches, Counts, Dataset, Estimates
from .grouping import group_by_key
from .parameters import SimulationParameters
from .sample_statistics import SampleStatistics, compute_statistics

# "coupled": the same random numbers at every p. "convolved": a Newman-Ziff run, or reweighting.
type SampleSharing = Literal["independent", "coupled", "convolved"]
_SHARINGS: tuple[SampleSharing, ...] = ("independent", "coupled", "convolved")
# The prior log odds of each kind of sharing. To miss one understates the error.
_SHARING_LOG_ODDS = -0.3
# All scans of a study get one sharing model, unless a scan rejects it by these log odds.
_DECISIVE_LOG_ODDS = 8.0
_MIN_POINTS, _MAX_POINTS, _MIN_HITS = 3, 41, 5
_MIN_BINS, _MAX_BINS, _BIN_SAMPLES = 12, 200, 200
# The prior scales of the coefficients of probit(R), as a power series in its own linear part.
_PRIOR_SCALES = np.array([3.0, 3.0, *(0.15 * 0.35 ** np.arange(8))])
# The fraction of each variance that is left uncorrelated, to allow for model error.
_NUGGET = 2e-3
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(24)


def _count_elements(point: SimulationParameters) -> float:
    """Return the number of sites or bonds, or an estimate: the covariance is insensitive to it."""
    if point.lattice is None:
        return 2000.0
    return point.model.element_count if point.model else 2.0 * point.lattice.cells


def compute_normal_density(z: Floats) -> Floats:
    """Return dR/dz for R = Φ(z)."""
    return np.asarray(np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))


def _compute_onset_covariance(z: Floats, smoothing: float) -> Floats:
    """Return one sample's covariance for normal onsets, less the `smoothing` variance fraction."""
    if not smoothing:
        values = special.ndtr(z)
        return np.asarray(np.minimum.outer(values, values) - np.outer(values, values))
    # Sheppard's integral for the bivariate normal distribution.
    top = np.arcsin(1 - smoothing)
    angles = (top * (_NODES + 1) / 2)[:, np.newaxis, np.newaxis]
    form = np.add.outer(z**2, z**2) - 2 * np.outer(z, z) * np.sin(angles)
    terms = np.exp(-form / (2 * np.cos(angles) ** 2))
    return np.asarray(np.tensordot(_NODE_WEIGHTS, terms, 1) * top / (4 * np.pi))


class ParameterScan(NamedTuple):
    """Datasets that differ only in p, in order of increasing p."""

    datasets: Sequence[Dataset]
    statistics: Sequence[SampleStatistics]
    p: Floats
    sharing: SampleSharing = "independent"
    # The occupation curve that the datasets were convolved from, if any.
    curve: OccupationCurve | None = None

    def build_profile(self, p: Floats, values: Floats, errors: Floats) -> ProbabilityProfile:
        """Return the profile of a monotonic probability with `values` at `p`.

        Repeats of one p are averaged. Points with few hits or misses are not `covered`, and are
        left uncorrelated. A dense scan is thinned if it shares its samples, and otherwise binned.
        """
        p, values, errors = compute_weighted_means(p, values, errors)
        variances = errors**2
        if self.sharing == "independent":
            p, values, variances = _bin_neighbors(p, values, variances)
            return ProbabilityProfile(p, values, np.diag(variances), _has_hits(values, variances))
        covered = _has_hits(values, variances)
        subsets = np.flatnonzero(covered), np.flatnonzero(~covered)
        thinned = [subset[select_even_indices(len(subset), _MAX_POINTS)] for subset in subsets]
        rows = np.sort(np.concatenate(thinned))
        p, values, variances, covered = p[rows], values[rows], variances[rows], covered[rows]
        covariance = np.diag(variances)
        if covered.sum() > 1:
            central = p[covered], values[covered], variances[covered]
            covariance[np.ix_(covered, covered)] = _build_covariance(self, *central)
        return ProbabilityProfile(p, values, covariance, covered)


def _has_hits(values: Floats, variances: Floats) -> NDArray[np.bool_]:
    """Return whether each of `values` is far enough from 0 and 1, given its `variances`."""
    return np.asarray(np.minimum(values, 1 - values).clip(0) ** 2 > _MIN_HITS * variances)


def _bin_neighbors(p: Floats, values: Floats, variances: Floats) -> tuple[Floats, Floats, Floats]:
    """Bin adjacent points that are too numerous, or have too few samples for a normal error."""
    changing = (values > 0) & (values < 1)
    if not changing.any():
        selected = select_even_indices(len(p), _MAX_BINS)
        return p[selected], values[selected], variances[selected]
    first, last = np.flatnonzero(changing)[[0, -1]]
    samples = np.median((values * (1 - values) / variances)[changing])
    count = last + 1 - first
    step = max(-(-count // _MAX_BINS), min(math.ceil(_BIN_SAMPLES / samples), count // _MIN_BINS))
    outside = [select_even_indices(n, _MAX_POINTS) for n in (first, len(p) - last - 1)]
    bins = [
        *(np.array([n]) for n in outside[0]),
        *np.array_split(np.arange(first, last + 1), -(-count // step)),
        *(np.array([last + 1 + n]) for n in outside[1]),
    ]
    means = np.array([(p[n].mean(), values[n].mean(), variances[n].mean() / len(n)) for n in bins])
    return means[:, 0], means[:, 1], means[:, 2]


def _build_covariance(scan: ParameterScan, p: Floats, values: Floats, variances: Floats) -> Floats:
    """Return the covariance of `values` under the sharing model of `scan`."""
    elements = _count_elements(scan.datasets[0].point)
    smooth, linear = (_smooth_probit(p, values, variances, degree) for degree in (3, 1))
    slope = np.ptp(linear) / np.ptp(p)
    smoothing = np.clip(p.mean() * (1 - p.mean()) * slope**2 / elements, 0.01, 0.4)
    shape = _compute_onset_covariance(smooth, smoothing if scan.sharing == "convolved" else 0.0)
    binomial = special.ndtr(smooth) * special.ndtr(-smooth)
    # Errors from a sample count are those at fixed p, which exceed those after convolution.
    data = scan.datasets[0].data
    counted = isinstance(data, Counts) or (isinstance(data, Estimates) and data.binomial)
    ratios = variances / (binomial if counted else np.diag(shape))
    # One common scale: a fit would treat the jitter of rounded errors as information.
    scale = np.median(ratios)
    nugget = np.diag(shape) * (np.maximum(ratios - 1.2 * scale, 0.0) + _NUGGET * scale)
    rounding = np.median([_get_rounding(statistics) for statistics in scan.statistics])
    covariance: Floats = scale * shape + np.diag(nugget + rounding**2 / 3)
    return covariance


def _get_rounding(statistics: SampleStatistics) -> float:
    """Return half a unit of the last digit, which for counts is half a sample."""
    counted = statistics.correlations == "multinomial"
    return float(0.5 / statistics.effective_size.max() if counted else np.max(statistics.rounding))


def _smooth_probit(p: Floats, values: Floats, variances: Floats, max_degree: int) -> Floats:
    """Return a polynomial fit of the probits of `values`, at each `p`."""
    z, degree = special.ndtri(values), min(max_degree, max(1, len(p) - 2))
    weights = compute_normal_density(z) / np.sqrt(variances)
    return np.asarray(np.polynomial.Polynomial.fit(p, z, degree, w=weights)(p))


def select_even_indices(count: int, max_count: int) -> list[int]:
    """Return at most `max_count` evenly spaced indices below `count`, including both ends."""
    return sorted(set(map(round, np.linspace(0, count - 1, min(count, max_count)))))


def _compute_log_likelihoods(scan: ParameterScan) -> Floats:
    """Return the log marginal likelihood of `scan` under each covariance model."""
    event = max(scan.statistics[0].events, key=lambda event: abs(get_monotonicity(event)))
    estimates = [
        (p, statistics.values[index], statistics.errors[index])
        for p, statistics in zip(scan.p, scan.statistics, strict=True)
        for index, name in enumerate(statistics.events)
        if name == event
    ]
    p, values, errors = compute_weighted_means(*np.transpose(estimates))
    central = np.flatnonzero(_has_hits(values, errors**2) & (abs(values - 0.5) < 0.495))
    if len(central) < _MIN_POINTS or not get_monotonicity(event):
        return np.zeros(len(_SHARINGS))
    rows = central[select_even_indices(len(central), _MAX_POINTS)]
    p, values, variances = p[rows], values[rows], errors[rows] ** 2
    z, linear = special.ndtri(values), _smooth_probit(p, values, variances, 1)
    density, log_likelihoods = compute_normal_density(z), []
    powers = np.vander(linear - linear.mean(), len(_PRIOR_SCALES), increasing=True) * _PRIOR_SCALES
    for sharing in _SHARINGS:
        covariance = np.diag(variances)
        if sharing != "independent":
            covariance = _build_covariance(scan._replace(sharing=sharing), p, values, variances)
        total = covariance / np.outer(density, density) + powers @ powers.T
        log_likelihoods.append(-(z @ np.linalg.solve(total, z) + np.linalg.slogdet(total)[1]) / 2)
    return np.array(log_likelihoods)


def group_scans(datasets: Sequence[Dataset]) -> list[ParameterScan]:
    """Partition the `datasets` that have a p into scans, which may have a single point."""
    pairs = [(p, d) for d in datasets if (p := d.point.bond_probability) is not None]
    scans = []
    for group in group_by_key(pairs, lambda pair: pair[1].point._replace(p=None).key).values():
        p_values, members = zip(*sorted(group, key=lambda pair: pair[0]), strict=True)
        statistics = list(map(compute_statistics, members))
        scans.append(ParameterScan(members, statistics, np.array(p_values)))
    # Our sampler has an independent random stream for each p.
    is_native = [all(isinstance(x, Batches) and x.streams for _, x in s.datasets) for s in scans]
    logs = {n: _compute_log_likelihoods(s) for n, s in enumerate(scans) if not is_native[n]}
    relative = {n: np.maximum(x - x.max(), -_DECISIVE_LOG_ODDS) for n, x in logs.items()}
    pooled = sum(relative.values(), _SHARING_LOG_ODDS * np.array([0, 1, 1]))
    for n, log_odds in relative.items():
        if len(scans[n].p) > 1:
            best = np.where(log_odds > -_DECISIVE_LOG_ODDS, pooled, -np.inf).argmax()
            scans[n] = scans[n]._replace(sharing=_SHARINGS[best])
    return scans
