"""Reduce counts, estimates and batches to one form: values, errors and their correlations."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from fktheory.homology import Event

from ..array_types import Floats
from ..statistics import batching
from .datasets import Batches, Counts, Dataset, Estimates
from .events import build_membership
from .observables import Moment, Observable, linearize, list_events, list_primaries
from .parameters import SimulationParameters

# With fewer batches, binomial errors are preferred to measured ones where they should hold.
_FEW_BATCHES = 30
_MAX_RESOLUTION = 1e-3
# With fewer effective hits than this, an event's variance cannot be measured.
_RARE_HITS = 50
# Hits that come in bursts have heavier tails than independent ones of the same variance.
_BURSTINESS = 1.5
# A constant series of at least the first length has the second as its effective sample size.
_STUCK_STEPS, _STUCK_SAMPLE_SIZE = 1000, 50


class SampleStatistics(NamedTuple):
    """The `values` and `errors` of `observables`.

    With `correlations` "multinomial", the covariance follows from the probabilities. With
    "measured" it is `covariance`, on `degrees_of_freedom`. With "unknown" it could be any.
    """

    observables: Sequence[Observable]
    values: Floats
    errors: Floats
    # The number of Bernoulli trials that would give each error. NaN if it is no probability.
    effective_size: Floats
    correlations: Literal["multinomial", "measured", "unknown"]
    description: str
    covariance: Floats | None = None
    degrees_of_freedom: float = np.inf
    # The largest change that printing can have made to each value.
    rounding: Floats | float = 0.0
    conditional: bool = False
    # The errors assume independent samples, which the user has not stated.
    presumed_independent: bool = False
    tau_int: Floats | None = None
    length_warning: str | None = None
    equilibration_warning: str | None = None
    # The number of samples in all, and in one row of the input, where they are known.
    samples: float | None = None
    samples_per_row: float | None = None

    @property
    def events(self) -> list[Event]:
        """The events of the observables that are probabilities."""
        return list_events(self.observables)

    @property
    def reliability_warning(self) -> str | None:
        """The reason why the errors are unreliable, if they are."""
        return self.equilibration_warning or self.length_warning

    def inflate_variance(self, factor: Floats | float) -> SampleStatistics:
        """Return the statistics with `factor` times the variance, in all or of each value."""
        root = np.sqrt(factor)
        covariance = None if self.covariance is None else np.outer(root, root) * self.covariance
        errors, size = self.errors * root, self.effective_size / factor
        return self._replace(errors=errors, effective_size=size, covariance=covariance)


def compute_statistics(
    dataset: Dataset, observables: Sequence[Observable] | None = None, independent: bool = False
) -> SampleStatistics:
    """Return the statistics of `observables`, by default all that `dataset` gives.

    `independent` states that the usual algorithm for the model gives independent samples.
    """
    point, data = dataset
    if isinstance(data, Batches):
        requested = observables or data.observables
        if not all(observable.is_probability for observable in requested):
            return _from_moments(data, requested, point)
        data = data.select_primaries(list_events(observables)) if observables else data
        return _check_equilibration(data, _from_event_batches(data, independent))
    data = data.select(observables) if observables else data
    return _from_counts(data) if isinstance(data, Counts) else _from_estimates(data)


def _compute_binomial_errors(values: Floats, trials: Floats) -> Floats:
    """Return the errors of frequencies `values` in `trials`; each is at least 1/`trials`."""
    return np.sqrt(np.maximum(values * (1 - values), 1 / trials) / trials)


def _from_counts(counts: Counts) -> SampleStatistics:
    values, trials = counts.hits / counts.trials, counts.trials / (2 * (counts.tau_int or 0.5))
    stated = f"with tau_int = {counts.tau_int:g}" if counts.tau_int else "taken as independent"
    return SampleStatistics(
        counts.observables,
        values,
        _compute_binomial_errors(values, trials),
        trials,
        "multinomial" if np.ptp(trials) == 0 else "unknown",
        f"counts of {counts.trials.max():,.0f} samples, {stated}",
        conditional=counts.conditional,
        presumed_independent=counts.tau_int is None,
        samples=float(counts.trials.max()),
    )


def _from_estimates(estimates: Estimates) -> SampleStatistics:
    # One weight for each replica: weights from each value's own error would favor low values.
    variances = (estimates.errors**2).mean(axis=1)
    weights = 1 / variances if (variances > 0).all() else np.ones(len(variances))
    weights /= weights.sum()
    values, errors = weights @ estimates.values, np.sqrt(weights**2 @ estimates.errors**2)
    # An event that was never seen counts as 1/error trials, and with an error of zero as none.
    spread = np.maximum(values * (1 - values), errors)
    trials = np.divide(spread, errors**2, out=np.zeros_like(errors), where=errors**2 > 0)
    # Trailing zeros may be omitted, so the finest resolution shows how many digits were printed.
    printed = min(estimates.resolution.min(), _MAX_RESOLUTION)
    replicas = f", averaged over {len(weights)} chains" if len(weights) > 1 else ""
    return SampleStatistics(
        estimates.observables,
        values,
        errors,
        np.where([o.is_probability for o in estimates.observables], trials, np.nan),
        "unknown",
        f"estimates with errors{replicas}",
        degrees_of_freedom=(estimates.bins - 1) * len(weights) if estimates.bins else np.inf,
        rounding=np.minimum(weights @ estimates.resolution, np.fmax(errors, printed)) / 2,
        presumed_independent=estimates.binomial,
        samples=float(np.median(trials)) if estimates.binomial else estimates.samples,
    )


def _describe_batches(batches: Batches) -> str:
    total, count = sum(sizes.sum() for sizes in batches.sizes), sum(map(len, batches.sizes))
    text = f"a series of {total:,.0f} samples" if batches.stride else f"{count} batches"
    return f"{text} in {len(batches.sizes)} chains" if len(batches.sizes) > 1 else text


def _from_moments(
    batches: Batches, observables: Sequence[Observable], point: SimulationParameters
) -> SampleStatistics:
    """Return the statistics of any functions of the batches' means, by the delta method.

    Each batch is projected on the gradients, so the errors include the autocorrelation.
    """
    # A column that has an observable's name holds that observable, not its primaries.
    stored = {p[0]: Observable(p[0], (p,)) for p in batches.primaries if p == Moment(p[0])}
    functions = [stored.get(observable.name, observable) for observable in observables]
    primaries, sample_covariance, tau_int = list_primaries(functions), None, None
    if batches.is_series:
        columns = list(map(batches.list_samples, primaries))
        sums, counts, sample_covariance = batching.bin_series(columns)
    else:
        sums, counts = list(batches.select_primaries(primaries).sums), list(batches.sizes)
    count, warning = float(np.concatenate(counts).sum()), None
    means = np.concatenate(sums).sum(axis=0) / count
    values, jacobian = linearize(functions, primaries, means, point)
    projected = [chain @ jacobian.T for chain in sums]
    if sample_covariance is not None:
        sample_covariance = jacobian @ sample_covariance @ jacobian.T
    if batches.tau_int and sample_covariance is not None:
        covariance, dof = sample_covariance * 2 * batches.tau_int / count, count - 1
    else:
        measured = batching.compute_batch_covariance(projected, counts, batches.stride is not None)
        covariance, dof = measured.covariance, measured.degrees_of_freedom
        if measured.is_too_short:
            warning = f"{count:,.0f} values are too few for their autocorrelation time"
    errors, sizes = np.sqrt(np.diag(covariance).clip(0)), np.full(len(values), np.nan)
    if sample_covariance is not None:
        variances = np.where((diagonal := np.diag(sample_covariance)) > 0, diagonal, np.nan)
        tau_int = (batches.stride or 1) * np.maximum(count * errors**2 / (2 * variances), 0.5)
    fields = observables, values, errors, sizes
    stats = SampleStatistics(*fields, "measured", _describe_batches(batches), covariance, dof)
    return stats._replace(tau_int=tau_int, length_warning=warning, samples=count)


def _check_equilibration(batches: Batches, stats: SampleStatistics) -> SampleStatistics:
    """Return `stats`, with a warning if the longest chain looks like running averages."""
    sums, sizes = max(zip(batches.sums, batches.sizes, strict=True), key=lambda pair: len(pair[1]))
    if batches.stride is not None or not batching.is_running_average(sums / sizes[:, np.newaxis]):
        return stats
    return stats._replace(
        equilibration_warning="the batches converge like running averages, or start out of "
        "equilibrium: give each batch separately, after the warm-up"
    )


def _pool_batches(batches: Batches) -> SampleStatistics:
    """Return the statistics of the total counts, as if all samples were independent."""
    hits, sizes = np.concatenate(batches.sums).sum(axis=0), np.concatenate(batches.sizes)
    events, trials = list_events(batches.observables), np.full(len(hits), sizes.sum())
    pooled = _from_counts(Counts(events, hits, trials, batches.conditional, 0.5))
    pooled = pooled._replace(description=_describe_batches(batches))
    if not batches.counted:
        return pooled._replace(samples=None)
    return pooled._replace(samples_per_row=1.0 if batches.stride else float(sizes.mean()))


def _mark_stuck(pooled: SampleStatistics) -> SampleStatistics:
    """Return the statistics of a constant series, whose autocorrelation time is unknown."""
    total = pooled.effective_size[0]
    reason = f"the outcome never changes in {total:,.0f} samples, so it has no autocorrelation time"
    return pooled.inflate_variance(max(1.0, total / _STUCK_SAMPLE_SIZE))._replace(
        description=f"{pooled.description}, all identical",
        length_warning=reason if total < _STUCK_STEPS else None,
    )


def _from_event_batches(batches: Batches, independent: bool) -> SampleStatistics:
    """Return binomial statistics, at the effective sample sizes that the batches' scatter gives."""
    pooled, count = _pool_batches(batches), sum(map(len, batches.sizes))
    values, total, is_series = pooled.values, pooled.effective_size[0], batches.stride is not None
    if (is_series or batches.counted) and np.isin(values, (0, 1)).all():
        return pooled if independent else _mark_stuck(pooled)
    spread = values * (1 - values)
    # Only frequent events give an estimate of the autocorrelation.
    frequent = spread >= min(0.02, spread.max())
    measured = batching.compute_batch_covariance(batches.sums, batches.sizes, is_series, frequent)
    # The variance inflation of each event: 2·tau_int.
    factors = np.diag(measured.covariance) * total / np.where(spread > 0, spread, np.inf)
    if not factors.any():
        return pooled._replace(length_warning="all batches are identical")
    slowest = float(factors[frequent].max())
    if batches.counted:
        if independent and not is_series and count < _FEW_BATCHES and slowest < 1 + 4 / count**0.5:
            return pooled._replace(description=f"{count} batches with binomial scatter")
        slowest = max(slowest, 1.0)
    conservative = np.maximum(factors, slowest)
    rare = (spread * total < _RARE_HITS * conservative) | (factors == 0)
    trials = total / np.where(rare, conservative * (_BURSTINESS if slowest > 1.3 else 1.0), factors)
    tau_in_samples = measured.tau_int * total / count
    length_warning = (
        f"{total:,.0f} samples are too few for an autocorrelation time of {tau_in_samples:.3g} "
        f"or more: at least {batching.MIN_LENGTH_IN_TAUS * tau_in_samples:,.0f} are needed"
    )
    taus = np.where(spread > 0, np.maximum(factors / 2, 0.5), np.nan)
    return pooled._replace(
        errors=_compute_binomial_errors(values, trials),
        effective_size=trials,
        correlations="measured",
        covariance=measured.covariance,
        degrees_of_freedom=measured.degrees_of_freedom,
        tau_int=taus * batches.stride if batches.stride else None,
        length_warning=length_warning if measured.is_too_short else None,
    )


def select_independent_observables(stats: SampleStatistics) -> list[int]:
    """Return the indices of linearly independent probabilities, in order of increasing error."""
    matrix = build_membership(stats.events).matrix
    if stats.conditional:
        matrix = matrix[:, matrix.any(axis=0)]
    # Gram-Schmidt, from the row of ones: the probabilities of all outcomes sum to 1.
    basis, selected = np.ones((1, matrix.shape[1])) / np.sqrt(matrix.shape[1]), []
    for row in np.argsort(stats.errors, kind="stable").tolist():
        residual = matrix[row] - basis.T @ (basis @ matrix[row])
        if (norm := np.linalg.norm(residual)) > 1e-6 and stats.effective_size[row] > 0:
            basis = np.vstack([basis, residual / norm])
            selected.append(row)
    return selected
