"""Observables at other temperatures, from raw series of the energy and other variables."""

from collections.abc import Sequence
from itertools import pairwise
from statistics import fmean
from typing import NamedTuple

import numpy as np

from fktheory.errors import InputError, format_argument, format_parameter

from ..array_types import Floats
from ..models.temperature import ENERGY_GAPS, parse_temperature
from ..statistics.histograms import EnergyHistogram, MultiHistogram
from . import observables as catalog
from .datasets import Batches, Dataset, list_available_observables
from .observables import ENERGY, M2, Moment, Observable, Primary, get_site_count, linearize
from .parameters import SimulationParameters
from .sample_statistics import SampleStatistics, compute_statistics

_BATCH_TAUS, _MIN_BATCHES, _MAX_BATCHES = 10, 10, 400
_MIN_LEVELS, _MAX_CORRELATION = 10, 0.3
# Reweighting to a run's own T must reproduce its mean energy within this many errors.
_MAX_Z_SCORE = 6.0
# The energy's unit is verified if a factor in it is within this of 1, by two errors.
_MAX_FACTOR_DEVIATION = 0.35


class ReweightedGrid(NamedTuple):
    """values[point, observable], and their jackknife deviations[batch, point, observable]."""

    points: list[SimulationParameters]
    observables: Sequence[Observable]
    values: Floats
    deviations: Floats

    @property
    def errors(self) -> Floats:
        return np.asarray(np.linalg.norm(self.deviations, axis=0))


class _Run(NamedTuple):
    """A raw series. The first observable of its `statistics` is the energy."""

    point: SimulationParameters
    data: Batches
    statistics: SampleStatistics
    histogram: EnergyHistogram


def is_reweightable(dataset: Dataset) -> bool:
    """Return whether `dataset` is a raw series of the energy, at a stated size and T or K."""
    point, data = dataset
    is_raw = isinstance(data, Batches) and data.is_series and data.counted
    return bool(is_raw and ENERGY in data.observables and point.lattice and point.temperature)


def _concatenate_samples(data: Batches, primary: Primary = ENERGY.primaries[0]) -> Floats:
    """Return the samples of `primary` from all chains of `data`, as one array."""
    return np.concatenate(data.list_samples(primary))


def _prepare_run(dataset: Dataset) -> _Run:
    """Return the histogram of `dataset`, in batches that suit its slowest observable."""
    point, data = dataset
    assert isinstance(data, Batches)
    # With no column of m, those of m² and m⁴ supply its moments.
    if catalog.MAGNETIZATION not in data.observables:
        powers: dict[Primary, Primary] = {Moment(o.name): o.primaries[0] for o in (M2, catalog.M4)}
        data = data._replace(primaries=[powers.get(p, p) for p in data.primaries])
    observables = list(dict.fromkeys([ENERGY, *list_available_observables(Dataset(point, data))]))
    statistics = compute_statistics(Dataset(point, data), observables)
    taus = np.fmax(np.asarray(statistics.tau_int, float) / (data.stride or 1), 0.5)
    energies = get_site_count(point) * _concatenate_samples(data)
    counts = statistics.degrees_of_freedom + 1, len(energies) / (_BATCH_TAUS * taus.max())
    batch_count = max(_MIN_BATCHES, int(min(*counts, _MAX_BATCHES)))
    histogram = EnergyHistogram(energies, catalog.get_coupling(point), taus[0], batch_count)
    return _Run(point, data, statistics, histogram)


def _replace_coupling(point: SimulationParameters, coupling: float) -> SimulationParameters:
    """Return `point` at T = 1/`coupling`, stated as T or as K like its own."""
    assert point.temperature is not None
    name, _, convention, *_ = point.temperature
    value = coupling if name == "K" else 1 / coupling
    temperature = parse_temperature(name, f"{value:.15g}", convention)
    return point._replace(p=temperature.to_p(), temperature=temperature)


class Reweighting:
    """Multi-histogram reweighting of `datasets`: equilibrated raw series of one size and model.

    Runs whose energies overlap are combined. `intervals` are the ranges of 1/T that they cover.
    `is_unit_verified` says whether the data show that a sample's weight is exp(−E/T).
    """

    def __init__(self, datasets: Sequence[Dataset]) -> None:
        runs = sorted(map(_prepare_run, datasets), key=lambda run: run.histogram.coupling)
        self.couplings = np.array([run.histogram.coupling for run in runs])
        self.sample_count = sum(run.histogram.sample_count for run in runs)
        available = [run.statistics.observables for run in runs]
        self.observables = [o for o in available[0] if all(o in other for other in available)]
        warnings = [(run.point, run.statistics.reliability_warning) for run in runs]
        self.warning = next((f"{point}: {text}" for point, text in warnings if text), None)
        self._groups: list[list[_Run]] = []
        self.intervals: list[tuple[float, float]] = []
        for previous, run in pairwise([runs[0], *runs]):
            (low, high), group = map(run.histogram.find_coupling_limit, (-1, 1)), [run]
            overlaps = previous.histogram.energy_range[0] <= run.histogram.energy_range[1]
            while self.intervals and (overlaps or low <= self.intervals[-1][1]):
                (start, end), overlaps = self.intervals.pop(), False
                low, high, group = min(low, start), max(high, end), self._groups.pop() + group
            self.intervals.append((low, high))
            self._groups.append(group)
        self._estimators = [MultiHistogram([run.histogram for run in g]) for g in self._groups]
        # The mean p of the runs in each interval.
        self.central_p = [fmean(r.point.bond_probability or 0 for r in g) for g in self._groups]
        self.is_unit_verified = not self.warning and self._verify_unit()

    def _verify_unit(self) -> bool:
        """Return whether the runs confirm the energy's unit. Raise if they contradict it."""
        for group, estimator in zip(self._groups, self._estimators, strict=True):
            if len(group) > 1:
                _require_consistency(group, estimator)
        is_measured = any(map(_verify_fluctuation_relation, self._groups))
        return is_measured or any(_verify_levels(group[0]) for group in self._groups)

    def _find_interval(self, coupling: float) -> int:
        """Return the index of the interval that holds `coupling`; raise InputError if none does."""
        for index, (low, high) in enumerate(self.intervals):
            if low <= coupling <= high:
                return index
        point = self._groups[0][0].point._replace(p=None, temperature=None)
        ranges = ", ".join(f"{1 / high:.5g} to {1 / low:.5g}" for low, high in self.intervals[::-1])
        T = 1 / coupling
        cause = f"T = {T:.7g} is outside the overlap of the series of {point}"
        details = [f"They cover T = {ranges}. Add a run nearer to that T."]
        raise InputError(cause, code="no-overlap", parameter="reweight", value=T, details=details)

    def estimate(
        self, couplings: Sequence[float] | Floats, observables: Sequence[Observable] | None = None
    ) -> ReweightedGrid:
        """Return `observables`, by default all, at each of `couplings` = 1/T."""
        observables, couplings = observables or self.observables, np.asarray(couplings, float)
        indices = np.array(list(map(self._find_interval, couplings)))
        points = [_replace_coupling(self._groups[0][0].point, coupling) for coupling in couplings]
        values, blocks = np.empty((len(couplings), len(observables))), []
        primaries = catalog.list_primaries(observables)
        for index in np.unique(indices):
            group, rows = self._groups[index], np.flatnonzero(indices == index)
            samples = ((_concatenate_samples(run.data, p) for run in group) for p in primaries)
            means, deviations = self._estimators[index].reweight(couplings[rows], samples)
            blocks.append(np.zeros((len(deviations), *values.shape)))
            for n, row in enumerate(rows):
                values[row], jacobian = linearize(observables, primaries, means[n], points[row])
                blocks[-1][:, row] = deviations[:, n] @ jacobian.T
        return ReweightedGrid(points, observables, values, np.concatenate(blocks))


def find_level_spacing(totals: Floats) -> int:
    """Return the greatest common divisor of the differences of `totals`; 0 unless they are whole.

    A few levels may share a divisor by chance, and so also give 0.
    """
    levels = np.unique(totals - totals.min())
    is_integer = len(levels) >= _MIN_LEVELS and abs(levels - levels.round()).max() < 0.1
    return int(np.gcd.reduce(levels.round().astype(int))) if is_integer else 0


def _verify_fluctuation_relation(runs: Sequence[_Run]) -> bool:
    """Return whether overlapping `runs` show that dE/d(1/T) = −Var E, which fixes the unit of E."""
    hot, cold = runs[0].statistics, runs[-1].statistics
    actual, error = hot.values[0] - cold.values[0], np.hypot(hot.errors[0], cold.errors[0])
    variances = [get_site_count(run.point) * _concatenate_samples(run.data).var() for run in runs]
    expected = np.trapezoid(variances, [run.histogram.coupling for run in runs])
    return bool(abs(actual - expected) + 2 * error < _MAX_FACTOR_DEVIATION * expected)


def _verify_levels(run: _Run) -> bool:
    """Return whether the energy has the sign and the level spacing of the model.

    Raise InputError if either contradicts it.
    """
    (point, data, statistics, _), sites = run, get_site_count(run.point)
    energies, origin = sites * _concatenate_samples(data), Dataset(point, data).get_origin(ENERGY)
    m2 = _concatenate_samples(data, *M2.primaries) if M2 in statistics.observables else 0
    if np.ptp(m2) and np.ptp(energies) and np.corrcoef(energies, m2)[0, 1] > _MAX_CORRELATION:
        raise InputError(f"{point}: the energy rises with m², so change its sign", code="misfit")
    step = find_level_spacing(energies)
    # A step of N·10^-k comes from rounding.
    if not (point.Q and step and np.log10(step / sites).round(9) % 1):
        return False
    bond = ENERGY_GAPS[point.temperature.convention] if point.temperature else 1
    # At Q = 2, a flip changes an even number of bonds, except at a site of odd degree.
    expected, is_torus = 2 * bond if point.Q.rational == 2 else bond, point.boundary == "torus"
    if step > expected or (step < expected and origin.is_usual and is_torus):
        cause = f"{point}: the total energy has steps of {step}, and not of {expected}"
        option = format_argument("columns", {origin.name: "energy/2"})
        remedy = f"Check the dimension. State a factor as in {option}, or none for odd degrees."
        raise InputError(cause, code="misfit", details=[remedy])
    # Without m, only a negative mean shows the sign.
    return step == (expected if is_torus else bond) and bool(np.ptp(m2) or energies.mean() < 0)


def _require_consistency(runs: Sequence[_Run], estimator: MultiHistogram) -> None:
    """Raise InputError unless `runs` can be Boltzmann samples of one density of states."""
    couplings = np.array([run.histogram.coupling for run in runs])
    samples = (_concatenate_samples(run.data) for run in runs)
    means, deviations = estimator.reweight(couplings, [samples])
    for run, mean, error in zip(runs, means[:, 0], np.linalg.norm(deviations, axis=0), strict=True):
        actual, total_error = run.statistics.values[0], np.hypot(run.statistics.errors[0], error[0])
        if abs(mean - actual) > _MAX_Z_SCORE * total_error + 1e-9 * abs(actual):
            cause = f"{run.point}: the mean energy is {actual:.6g}, but all runs imply {mean:.6g}"
            options = ", ".join(map(format_parameter, ("convention", "dimension", "columns")))
            remedy = f"Check that the runs are in equilibrium, and the energy's unit: {options}."
            raise InputError(cause, code="misfit", details=[remedy])
