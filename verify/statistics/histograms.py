"""Multi-histogram reweighting (Ferrenberg and Swendsen), with errors from batches.

A sample's weight depends only on its energy, so the equations are solved on histograms. Each bin
has the mean energy of its samples, which is exact if it holds only one level.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from fktheory.errors import InputError

from ..array_types import Floats

_BIN_COUNTS, _MAX_ITERATIONS, _TOLERANCE = (512, 2048), 200, 1e-10
# A tail of the energy's distribution is sampled if it holds this many independent samples.
_MIN_TAIL_SAMPLES, _MAX_TAIL_FRACTION = 15, 0.09
# The largest fraction of the weights beyond that tail, and of their squares, which give the error.
_MAX_TAIL_WEIGHTS = np.array([0.1, 0.5])


def _normalize_weights(log_weights: Floats, counts: Floats) -> Floats:
    """Return weights[bin, state] of one sample, which sum to 1 over `counts` samples per bin."""
    weights = np.exp(log_weights - log_weights.max(axis=0))
    return np.asarray(weights / (counts @ weights))


class EnergyHistogram:
    """The total `energies` of a run at `coupling` = 1/T, in `batch_count` consecutive batches."""

    def __init__(self, energies: Floats, coupling: float, tau_int: float, batch_count: int) -> None:
        self.coupling, self.sample_count, low = coupling, len(energies), energies.min()
        scale = np.clip(len(energies) / 10, *_BIN_COUNTS) / (energies.max() - low or 1.0)
        bins = ((energies - low) * scale).astype(np.intp)
        is_used = (counts := np.bincount(bins)) > 0
        self.counts = counts[is_used].astype(float)
        self.energies = np.bincount(bins, energies)[is_used] / self.counts
        self.batch_sizes = np.diff(np.linspace(0, len(energies), batch_count + 1).astype(int))
        self._cells = (is_used.cumsum() - 1)[bins]
        self._cells += np.repeat(np.arange(batch_count) * len(self.counts), self.batch_sizes)
        # The variance of batch sums misses the correlations between the batches.
        missed_fraction = min(0.5, (tau_int - 0.5) / self.batch_sizes.mean())
        self._variance_factor = batch_count / (batch_count - 1) / (1 - missed_fraction)
        tail = min(_MIN_TAIL_SAMPLES * 2 * tau_int / len(energies), _MAX_TAIL_FRACTION)
        indices = np.searchsorted(self.counts.cumsum() / len(energies), [tail, 1 - tail])
        self.energy_range: Floats = self.energies[indices]

    def tabulate(self, values: Floats | None = None) -> Floats:
        """Return the sums [batch, bin] of each sample's value, or else the counts."""
        sums = np.bincount(self._cells, values, len(self.batch_sizes) * len(self.counts))
        return sums.reshape(-1, len(self.counts)).astype(float, copy=False)

    def compute_deviations(self, sums: Floats) -> Floats:
        """Return deviations whose squares add up to the variance of the total of `sums`."""
        expected = np.multiply.outer(self.batch_sizes / self.sample_count, sums.sum(axis=0))
        return np.asarray((sums - expected) * self._variance_factor**0.5)

    def find_coupling_limit(self, direction: int) -> float:
        """Return how far this run determines means and errors, if 1/T moves in `direction` ±1."""
        low, high = self.energy_range
        # The lowest level may be the ground state, below which nothing is missing.
        is_tail = self.energies < low if direction > 0 else self.energies >= high
        tail_counts = self.counts * is_tail
        shift, step = 0.0, direction * self.coupling / 2
        for _ in range(24):
            step /= 2
            logs = np.outer(self.energies, [-1, -2]) * (shift + step)
            if (tail_counts @ _normalize_weights(logs, self.counts) <= _MAX_TAIL_WEIGHTS).all():
                shift += step
        return self.coupling + shift


class MultiHistogram:
    """The joint estimator of overlapping `runs`, which are in order of their coupling."""

    def __init__(self, runs: Sequence[EnergyHistogram]) -> None:
        self.runs, self._counts = runs, np.concatenate([run.counts for run in runs])
        energies = np.concatenate([run.energies for run in runs])
        self._energies = energies - energies.mean()
        self._splits = np.cumsum([len(run.counts) for run in runs])[:-1]
        self._sample_counts = np.array([run.sample_count for run in runs])
        couplings = np.array([run.coupling for run in runs])
        # Thermodynamic integration gives the initial free energies.
        means = np.array([run.counts @ run.energies for run in runs]) / self._sample_counts
        steps = np.diff(couplings) * ((means[1:] + means[:-1]) / 2 - energies.mean())
        free_energies = np.cumulative_sum(steps, include_initial=True)
        for _ in range(_MAX_ITERATIONS):
            logs = free_energies - np.outer(self._energies, couplings)
            self._log_density = np.logaddexp.reduce(logs + np.log(self._sample_counts), axis=1)
            self._weights = np.exp(logs - self._log_density[:, np.newaxis])
            totals = self._counts @ self._weights
            overlap = (self._weights.T * self._counts) @ self._weights * self._sample_counts
            jacobian = np.eye(len(runs)) - overlap / totals[:, np.newaxis]
            # Only differences are determined, so the first free energy stays 0.
            self._inverse_jacobian = np.pad(np.linalg.inv(jacobian[1:, 1:]), (1, 0))
            if abs(np.log(totals)).max() < _TOLERANCE:
                return
            step = self._inverse_jacobian @ np.log(totals)
            free_energies -= step / max(1.0, *abs(step))
        raise InputError("the multi-histogram equations do not converge", code="no-convergence")

    def reweight(
        self, couplings: Floats, variables: Iterable[Iterable[Floats]]
    ) -> tuple[Floats, Floats]:
        """Return the means [coupling, variable], and their deviations [batch, coupling, variable].

        Each of `variables` has the samples of each run. The deviations are those of a linearized
        jackknife, and include the error of the free energies.
        """
        logs = -np.outer(self._energies, couplings) - self._log_density[:, np.newaxis]
        weights = _normalize_weights(logs, self._counts)
        targets, norms, shifts = np.split(weights, self._splits), [], []
        for n, run_weights in enumerate(np.split(self._weights, self._splits)):
            norms.append((counts := self.runs[n].tabulate()) @ targets[n])
            shifts.append(counts @ run_weights @ self._inverse_jacobian.T)
        means, deviations = [], []
        for samples in variables:
            bin_sums, batch_sums = [], []
            for run, values, target in zip(self.runs, samples, targets, strict=True):
                bin_sums.append((table := run.tabulate(values)).sum(axis=0))
                batch_sums.append(table @ target)
            means.append(mean := (totals := np.concatenate(bin_sums)) @ weights)
            residuals = weights * (totals[:, np.newaxis] - np.outer(self._counts, mean))
            gradient = (self._weights * self._sample_counts).T @ residuals
            centered = [
                run.compute_deviations(batch_sums[n] - norms[n] * mean + shifts[n] @ gradient)
                for n, run in enumerate(self.runs)
            ]
            deviations.append(np.concatenate(centered))
        return np.stack(means, axis=-1), np.stack(deviations, axis=-1)
