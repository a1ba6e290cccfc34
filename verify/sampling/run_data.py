"""The chains of one model, and the estimates that they give."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple, TypeGuard

import numpy as np

from fktheory.boundaries import DEFAULT_EVENTS, adapt_to_boundary
from fktheory.errors import InputError, Notice, format_argument, make_conflict_error
from fktheory.homology import LATTICE_OBSERVABLES, Cycle, Event, ObservableLike, Observables
from fktheory.parsing import parse_number
from fktheory.pickling import pickle_as

from ..array_types import Floats
from ..data.datasets import Batches, Data, Estimates
from ..data.events import add_unobserved_events
from ..data.observables import (
    ENERGY,
    MAGNETIZATION,
    Observable,
    list_moment_observables,
    parse_requested,
    require_defined,
)
from ..models.geometry import has_planar_placement
from ..models.model import Model
from ..models.temperature import Convention
from ..models.unit_cell import require_planar
from ..statistics.binned_series import BinnedSeries
from .bins import Outcome, OutcomeBins, sort_outcomes
from .chain import ChainState
from .moments import MomentEstimator

RUN_TOO_SHORT = "run-too-short"
# Minimum lengths in units of tau_int: of each chain, each replica, all chains, and the warm-up.
_MIN_TAUS_PER_CHAIN, _MIN_TAUS_PER_REPLICA, _MIN_TOTAL_TAUS, _MIN_WARMUP_TAUS = 25, 8, 200, 8
# `Model.decay_sweeps` is an overestimate: tau_int is at least this fraction of it.
_TAU_PER_DECAY = 0.2
# A derivative's error comes from the variance of the bond count among the hits or the misses. With
# fewer independent samples of either, it can be underestimated severalfold.
_MIN_HITS_FOR_SLOPE = 20


@pickle_as("Estimate")
class Estimate(NamedTuple):
    """A statistical estimate of a probability and of its derivative in p, or of another observable.

    Attributes
    ----------
    value, error : float
        The error is one σ. An event that was never seen has the value 0, and a 68% bound as its
        error. Observables that are not probabilities have no `upper_bound` or derivative.
    tau_int : float or None
        The integrated autocorrelation time in sweeps, which is 1/2 for independent samples. It is
        None if the observable never changed, and for the energy of a run without moments.
    upper_bound : float or None
        The 95% bound for an event that was never seen.
    d_dp, d_dp_error : float or None
        None unless the event, and its complement, occurred at least 20 independent times.
    """

    value: float
    error: float
    tau_int: float | None
    upper_bound: float | None
    d_dp: float | None
    d_dp_error: float | None


def _is_measurable(observable: Event, model: str) -> bool:
    """Return whether a run of the model named `model` can estimate `observable`."""
    return observable.is_probability and (model != "loop" or observable.trivial == observable.cross)


def require_measurable(observable: Event | Observable, model: Model) -> None:
    """Raise an InputError unless sampling `model` can estimate `observable`."""
    if isinstance(observable, Observable):
        if observable == ENERGY:
            model.estimate_energy_from_bonds(0)
        else:
            require_defined(observable, model)
        return
    reject = partial(InputError.from_parameter, "observable", observable.name, code="unsupported")
    if not observable.is_probability:
        raise reject("must be a probability or a mean to be sampled")
    cell, boundary = model.lattice.cell, model.lattice.boundary
    require_planar(cell, f"observable {observable}")
    adapt_to_boundary(observable, boundary)
    if observable.clusters and boundary != "torus" and not has_planar_placement(cell):
        raise reject("cannot be a cluster count on a cylinder whose bonds may cross")
    if not _is_measurable(observable, model.name):
        raise reject("must be trivial+cross or a class in the loop model")


class RunData:
    """The chains of a `Run`, and their estimators. It is not public."""

    def __init__(self, model: Model, chains: Sequence[ChainState]) -> None:
        self.model, self.chains = model, tuple(chains)

    def with_convention(self, convention: Convention) -> RunData:
        """Return the same run, with its energy in `convention`."""
        if convention == self.model.energy_convention:
            return self
        if self.model.temperature:
            other = f"the run's {self.model.temperature}"
            raise make_conflict_error("convention", convention, other)
        return RunData(replace(self.model, convention=convention), self.chains)

    @cached_property
    def sweeps(self) -> int:
        """The number of measured sweeps in all chains, excluding the warm-up."""
        return sum(chain.sample_count for chain in self.chains)

    @property
    def warmup_done(self) -> int:
        return sum(min(chain.total_warmup, chain.sweep_count) for chain in self.chains)

    @property
    def seeds(self) -> tuple[int, ...]:
        return tuple(dict.fromkeys(chain.seed for chain in self.chains))

    @cached_property
    def outcomes(self) -> list[Outcome]:
        return sort_outcomes({outcome for chain in self.chains for outcome in chain.bins.outcomes})

    @cached_property
    def groups(self) -> list[ChainState]:
        """The independent series that have samples: chains, or groups of a chain's replicas."""
        return [group for chain in self.chains for group in chain.split_groups()]

    @cached_property
    def _bins(self) -> list[OutcomeBins]:
        """The bins of each of `groups`, with a common size and outcomes."""
        if not self.sweeps:
            raise InputError("the run has no measured sweeps yet", code="insufficient-data")
        size = max(group.bins.size for group in self.groups)
        return [group.bins.rebin(size, self.outcomes) for group in self.groups]

    @cached_property
    def binned_series(self) -> BinnedSeries:
        Q, weights = self.model.float_Q, np.ones(len(self.outcomes))
        if self.model.name == "loop":
            # With no winding wall, the spins have weight 2n where the Potts model has 1 + Q.
            unwound = [not isinstance(subgroup, Cycle) for subgroup, _ in self.outcomes]
            weights[unwound] = (1 + Q) / (2 * math.sqrt(Q))
        counts, size = [bins.counts for bins in self._bins], self._bins[0].size
        return BinnedSeries(counts, size, weights, self.model.has_independent_sweeps, Q < 1)

    @property
    def has_moments(self) -> bool:
        return all(chain.moments for chain in self.chains)

    @cached_property
    def moments(self) -> MomentEstimator:
        """The estimator of the moments. Raises InputError if the run recorded none."""
        if not self.has_moments:
            option = format_argument("moments", True)
            cause = f"the run has only probabilities and the energy: sample anew with {option}"
            raise InputError(cause, code="missing-parameter", parameter="moments")
        return MomentEstimator(self.model, self.groups, self.binned_series)

    def _is_from_moments(self, observable: Event | Observable) -> TypeGuard[Observable]:
        """Return whether `moments` estimates `observable`. The bonds give the energy too."""
        if observable == ENERGY:
            return self.has_moments and ENERGY.is_defined(self.model)
        require_measurable(observable, self.model)
        return isinstance(observable, Observable)

    def get_indicator(self, observable: Event | Observable) -> Floats:
        """Return 1 for each of `outcomes` that belongs to the event `observable`, and else 0."""
        if isinstance(observable, Observable):
            raise InputError.from_parameter("observables", observable.name, "must be probabilities")
        require_measurable(observable, self.model)
        event = adapt_to_boundary(observable, self.model.lattice.boundary)
        return np.array([event.contains(*outcome) for outcome in self.outcomes], float)

    def resolve_observables(self, requested: Observables = None) -> tuple[Event | Observable, ...]:
        """Return the `requested` observables, parsed; by default the standard and seen ones."""
        seen = [Event.from_subgroup(s) for s, _ in self.outcomes if isinstance(s, Cycle)]
        standard = [e for e in LATTICE_OBSERVABLES if _is_measurable(e, self.model.name)]
        default = DEFAULT_EVENTS.get(self.model.lattice.boundary) or dict.fromkeys(standard + seen)
        moments = list_moment_observables(self.model) if self.has_moments else ()
        if self.model.lattice.dimension == 3:
            return parse_requested(requested, moments or (ENERGY,))
        return parse_requested(requested, (*default, *moments))

    @property
    def _default_events(self) -> list[Event]:
        return [event for event in self.resolve_observables() if isinstance(event, Event)]

    @property
    def _min_tau(self) -> float:
        """A prior lower bound on tau_int, which a short run would underestimate."""
        guess = _TAU_PER_DECAY * self.model.decay_sweeps if self.model.p is None else 0.0
        return max(0.5, guess)

    def estimate(self, observable: ObservableLike | Observable) -> Estimate:
        (requested,) = parse_requested([observable])
        if self._is_from_moments(requested):
            (value,), covariance = self.moments.estimate([requested])
            tau_int = self.moments.estimate_tau_int(requested)
            return Estimate(float(value), math.sqrt(covariance.item()), tau_int, None, None, None)
        if requested == ENERGY:
            return self.energy
        indicator = self.get_indicator(requested)
        mean = self.binned_series.estimate_probability(indicator, self._min_tau)
        minority_count = min(mean.value, 1 - mean.value) * self.sweeps
        hits = minority_count / (2 * mean.tau_int) if mean.tau_int else 0
        if hits >= _MIN_HITS_FOR_SLOPE and self._scores:
            return Estimate(*mean, *self._estimate_derivative(indicator))
        return Estimate(*mean, None, None)

    @cached_property
    def _energies(self) -> list[Floats]:
        """For each chain, the mean energy per site of each full bin."""
        full = zip(self._bins, self.binned_series.full_bins, strict=True)
        means = (bins.open_bonds[:count].sum(axis=1) / bins.size for bins, count in full)
        return [self.model.estimate_energy_from_bonds(chain) for chain in means]

    @cached_property
    def energy(self) -> Estimate:
        """The energy per site. The bins hold no squares, so it has no `tau_int` or derivative."""
        value = self.model.estimate_energy_from_bonds(self._mean_open)
        if self.model.has_independent_sweeps:
            # At Q = 1 all spins are equal.
            value, error = self.model.compute_energy_per_site(self.model.lattice.bonds), 0.0
        else:
            error = max(self.binned_series.estimate_error(self._energies), self._min_energy_error)
        return Estimate(float(value), error, None, None, None, None)

    @property
    def _min_energy_error(self) -> float:
        """The binomial error of the bond count: a lower bound for a nearly constant series."""
        closed = 1 - float(self.model.compute_p())
        # Below Q = 1 the number of bonds varies less than a binomial one.
        variance = 1 + closed * self._mean_open * self.sweeps * (self.model.float_Q >= 1)
        at_0, at_1 = (self.model.estimate_energy_from_bonds(bonds) for bonds in (0, 1))
        return float((at_0 - at_1) * math.sqrt(variance) / self.sweeps)

    def get_series(self, observable: ObservableLike) -> list[Floats]:
        """Return the means of the full bins of each chain that has samples."""
        (requested,) = parse_requested([observable])
        if self._is_from_moments(requested):
            return self.moments.get_series(requested)
        if requested == ENERGY:
            return self._energies
        indicator = self.get_indicator(requested)
        return [
            self.binned_series.compute_probability(indicator) + deviation
            for deviation in self.binned_series.compute_deviations(indicator)
        ]

    def estimate_covariance(self, observables: Sequence[Event | Observable]) -> Floats:
        """Return the covariance of the estimates of `observables`."""
        if moments := list(filter(self._is_from_moments, observables)):
            if len(moments) < len(observables):
                names = [observable.name for observable in observables]
                requirement = "must not mix probabilities with other observables"
                raise InputError.from_parameter("observables", names, requirement)
            return self.moments.estimate(moments)[1]
        return self.binned_series.estimate_covariance(list(map(self.get_indicator, observables)))

    @cached_property
    def _mean_open(self) -> float:
        """The mean number of open bonds or occupied sites in a sweep."""
        return float(sum(bins.open_bonds.sum(dtype=float) for bins in self._bins) / self.sweeps)

    @cached_property
    def max_error(self) -> float:
        """The largest standard error among the default probabilities."""
        events = map(self.get_indicator, self._default_events)
        return max(
            self.binned_series.estimate_probability(indicator, self._min_tau).error
            for indicator in events
        )

    @cached_property
    def _scores(self) -> list[Floats]:
        """For each chain, [bin, outcome] sums of d ln(weight)/dp. Empty where p cannot vary."""
        p = float(parse_number(self.model.p_text or 0, "p"))
        if not 0 < p < 1:
            return []
        mean = self._mean_open
        return [(bins.open_bonds - mean * bins.counts) / (p * (1 - p)) for bins in self._bins]

    def _estimate_derivative(self, indicator: Floats) -> tuple[float, float]:
        """Estimate dP/dp = Cov(event, open bonds or occupied sites)/(p(1 − p)), with its error."""
        series = self.binned_series
        centered = indicator - series.compute_probability(indicator)
        products = [scores @ centered for scores in self._scores]
        full = zip(products, series.full_bins, strict=True)
        error = series.estimate_error([chain[:count] / series.bin_size for chain, count in full])
        return float(sum(chain.sum() for chain in products)) / self.sweeps, error

    @cached_property
    def warnings(self) -> tuple[Notice, ...]:
        if not self.sweeps:
            return (Notice("no-samples", "no sweep has been measured yet"),)
        if self.model.has_independent_sweeps:
            return ()
        tau = max(self.binned_series.max_tau_int, self._min_tau)
        if self.has_moments:
            for observable in (ENERGY, MAGNETIZATION):
                tau = max(tau, self.moments.estimate_tau_int(observable) or 0)
        replicas = [chain.replicas for chain in self.chains if chain.sample_count]
        taus = sum(max(_MIN_TAUS_PER_CHAIN, _MIN_TAUS_PER_REPLICA * n) for n in replicas)
        needed = math.ceil(tau * max(_MIN_TOTAL_TAUS, taus))
        notices = []
        if self.sweeps < needed:
            text = (
                f"the run is too short for its autocorrelation time of {tau:.3g} sweeps or more, "
                f"so the errors may be too small: use at least {needed:,} sweeps"
            )
            notices.append(Notice(RUN_TOO_SHORT, text))
        # Every replica adds the same bias, which decays exponentially with the warm-up.
        min_warmup = tau * (_MIN_WARMUP_TAUS + math.log(max(replicas)))
        if (warmup := min(chain.warmup for chain in self.chains)) < min_warmup:
            text = (
                f"the warm-up of {warmup:,} sweeps is too short for an autocorrelation time of "
                f"{tau:.3g} sweeps, so the estimates may be biased"
            )
            notices.append(Notice("warmup-too-short", text))
        return tuple(notices)

    def list_measurements(self) -> list[Data]:
        """Return the data of the probabilities and of the moments, if the run has them."""
        if not self.has_moments:
            return [self._to_event_data()]
        data = [self._to_event_data()] if self._default_events else []
        streams = frozenset(chain[:2] for chain in self.chains)
        return [*data, self.moments.to_batches()._replace(streams=streams)]

    def _to_event_data(self) -> Data:
        """Return the outcomes as batches, or for the loop model as estimates."""
        if self.model.name == "loop":
            observables = self._default_events
            estimates = np.array([self.estimate(event)[:2] for event in observables])
            return Estimates.from_events(observables, *estimates.T)
        counts = self.binned_series.counts
        seen = dict.fromkeys(Event.from_subgroup(subgroup) for subgroup, _ in self.outcomes)
        boundary = self.model.lattice.boundary
        subgroups = DEFAULT_EVENTS.get(boundary) or add_unobserved_events(list(seen))
        indicators = np.array(list(map(self.get_indicator, subgroups))).T
        return Batches(
            subgroups,
            [chain @ indicators for chain in counts],
            [chain.sum(axis=1).astype(float) for chain in counts],
            stride=1.0,
            streams=frozenset(chain[:2] for chain in self.chains),
            scores=[scores @ indicators for scores in self._scores],
        )
