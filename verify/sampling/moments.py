"""Estimates of functions of a run's moments, by the delta method."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..array_types import Floats
from ..data.datasets import Batches
from ..data.observables import Observable, linearize, list_moment_observables, list_primaries
from ..data.parameters import SimulationParameters
from ..models.model import Model
from ..models.moments import estimate_excitation
from ..statistics.autocorrelation import analyze_autocorrelation
from ..statistics.binned_series import BinnedSeries, build_covariance, convolve_chains, merge_bins
from .chain import ChainState
from .moment_bins import list_moments

# The r.m.s. lifetime of a flipped spin is at most this many sweeps, times Q.
_LIFETIME_PER_STATE = 1.5
# The rounding error of an observable, relative to the sum of its linearization's terms.
_ROUNDING = 2.0**-51


class MomentEstimator:
    """The moments of `chains` of `model`, whose outcomes are `series`."""

    def __init__(self, model: Model, chains: Sequence[ChainState], series: BinnedSeries) -> None:
        self._model, self._series, self._count = model, series, series.steps
        self._point = SimulationParameters.from_model(model)
        self.observables, self.primaries = list_moment_observables(model), list_moments(model)
        parts = [(chain, *chain.moments.to_convention(model)) for chain in chains if chain.moments]
        first = parts[0][1]
        total = sum(c.sample_count * (origin - first) + s.sum(axis=0) for c, origin, s, _ in parts)
        self.means: Floats = first + total / self._count
        self._sizes = [counts.sum(axis=1).astype(float) for counts in series.counts]
        # The sums of each bin, and the mean products, of the deviations from `means`.
        self._sums, self._covariance = [], np.zeros((len(first), len(first)))
        for (chain, origin, sums, products), sizes in zip(parts, self._sizes, strict=True):
            shift = origin - self.means
            merged = merge_bins(sums, series.bin_size // chain.bins.size)
            self._sums.append(merged + np.outer(sizes, shift))
            cross = np.outer(shift, sums.sum(axis=0) + chain.sample_count * shift / 2)
            self._covariance += (products + cross + cross.T) / self._count

    def _linearize(self, observables: Sequence[Observable]) -> tuple[Floats, Floats]:
        """Return the values of `observables`, and their Jacobian in all `primaries`."""
        values, jacobian = linearize(observables, self.primaries, self.means, self._point)
        low, high = np.transpose([observable.get_bounds(self._point) for observable in observables])
        return values.clip(low, high), jacobian

    def _project(self, gradient: Floats) -> list[Floats]:
        """Return, for each chain, the mean deviation along `gradient` of each full bin."""
        full = zip(self._sums, self._series.full_bins, strict=True)
        return [sums[:count] @ gradient / self._series.bin_size for sums, count in full]

    @cached_property
    def _excitation(self) -> Floats:
        """The change of the moments by one excitation, which a frozen run may never have seen."""
        means = {v: x for (v, n), x in zip(self.primaries, self.means, strict=True) if n == 1}
        steps = estimate_excitation(self._model, means)
        return np.array([(means[v] + steps[v]) ** n - means[v] ** n for v, n in self.primaries])

    @cached_property
    def _window(self) -> int:
        """The widest autocorrelation window of any moment, in bins."""
        chains = map(self._project, np.eye(len(self.means)))
        return max(analyze_autocorrelation(chain, 0, False).window for chain in chains)

    def compute_sample_covariance(self, observables: Sequence[Observable]) -> Floats:
        """Return the covariance of the linearized `observables` in one configuration."""
        jacobian = self._linearize(observables)[1]
        excitation = jacobian @ self._excitation
        pseudo_sample = np.outer(excitation, excitation) / self._count
        return np.asarray(jacobian @ self._covariance @ jacobian.T + pseudo_sample)

    def _estimate_bin_covariance(self, jacobian: Floats) -> Floats:
        """Return the covariance of the means along the rows of `jacobian`, by the Γ method."""
        deviations = list(map(self._project, jacobian))
        errors = np.array([self._series.estimate_error(d, self._window) for d in deviations])
        smoothed = np.array([convolve_chains(chains, self._window) for chains in deviations])
        return build_covariance(smoothed, errors)

    def estimate(self, observables: Sequence[Observable]) -> tuple[Floats, Floats]:
        """Return the values of `observables`, and their covariance with autocorrelation."""
        values, jacobian = self._linearize(observables)
        if self._series.independent:
            covariance = self.compute_sample_covariance(observables) / max(1, self._count - 1)
        else:
            lifetime = _LIFETIME_PER_STATE * self._model.float_Q
            step = jacobian @ self._excitation * lifetime / self._count
            covariance = self._estimate_bin_covariance(jacobian) + np.outer(step, step)
        return values, covariance + np.diag((_ROUNDING * abs(jacobian) @ abs(self.means)) ** 2)

    def estimate_tau_int(self, observable: Observable) -> float | None:
        """Return the autocorrelation time of `observable` in sweeps, or None if it is constant."""
        jacobian = self._linearize([observable])[1]
        if not (variance := (jacobian @ self._covariance @ jacobian.T).item()) > 0:
            return None
        if self._series.independent:
            return 0.5
        return max(0.5, self._estimate_bin_covariance(jacobian).item() * self._count / variance / 2)

    def get_series(self, observable: Observable) -> list[Floats]:
        """Return the linearized `observable` in each full bin of each chain."""
        (value,), (gradient,) = self._linearize([observable])
        return [value + deviations for deviations in self._project(gradient)]

    def to_batches(self) -> Batches:
        """Return the bins as batches of the primaries of `observables`."""
        pairs = zip(self._sums, self._sizes, strict=True)
        sums = [deviations + np.outer(sizes, self.means) for deviations, sizes in pairs]
        batches = Batches(self.primaries, sums, self._sizes, stride=1.0)
        return batches.select_primaries(list_primaries(self.observables))
