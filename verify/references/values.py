"""The `Reference` interface, the continuum, and references derived from another."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache

import numpy as np
from flint import arb

from fktheory.boundaries import Boundary
from fktheory.errors import InputError, format_parameter
from fktheory.exact_numbers import ExactNumber
from fktheory.homology import CROSS, HORIZONTAL, VERTICAL, Event, Subgroup
from fktheory.numeric.couplings import Couplings
from fktheory.numeric.sectors import Sectors
from fktheory.numeric.values import require_formula
from fktheory.parameters import Branch, parse_Q
from fktheory.precision import certify

from ..array_types import Floats
from ..data.events import build_elementary_events, build_membership
from ..data.observables import Observable
from ..data.parameters import SimulationParameters

_STEP_IN_KAPPA = 2.0**-20


class Reference:
    """A source of expected values, which are worth `effective_size` independent samples."""

    name: str
    kind = "continuum"
    effective_size = math.inf

    @staticmethod
    def supports(observable: Observable) -> bool:
        """Return whether this kind of reference can predict `observable`."""
        return observable.is_probability

    def predict(self, events: Sequence[Event]) -> Floats:
        """Return the probability of each of `events`."""
        raise NotImplementedError

    def predict_moments(self, observables: Sequence[Observable]) -> tuple[Floats, Floats]:
        """Return the values and errors of supported `observables` that are not probabilities."""
        raise NotImplementedError

    def predict_outcomes(self, events: Sequence[Event]) -> Floats:
        """Return the probability of each outcome of `build_membership(events)`."""
        elementary, matrix = build_elementary_events(events)
        return np.maximum(matrix @ self.predict(elementary), 0.0)

    def compute_covariance(self, events: Sequence[Event]) -> Floats:
        """Return the statistical covariance of `predict(events)`."""
        return np.zeros((len(events), len(events)))

    def compute_slopes(self, events: Sequence[Event]) -> Floats | None:
        """Return the derivatives in ln v = ln p/(1 − p), if the reference is of a lattice."""
        return None

    def compute_coupling_slopes(self, events: Sequence[Event]) -> Floats | None:
        """Return the derivative of each outcome in κ at fixed Q, for the continuum torus."""
        return None


@lru_cache(maxsize=512)
def _compute_free_boundary_values(
    events: tuple[Event, ...], Q: ExactNumber, tau: ExactNumber, boundary: Boundary
) -> tuple[float, ...]:
    from fktheory.numeric.arrays import compute_outcome_probabilities, probability_array

    table = compute_outcome_probabilities(float(Q), complex(tau), boundary)

    def compute_probability(event: Event) -> float:
        if not event.clusters:
            return sum(float(p) for subgroup, p in table.items() if event.contains(subgroup))
        name = f"{HORIZONTAL}:{event.clusters}"
        total = float(probability_array(name, float(Q), complex(tau), boundary=boundary))
        # If a cluster also joins the ends, the outcome is `cross`, and exactly one cluster wraps.
        return total - float(table[CROSS]) * (event.clusters == 1 and not event.cross)

    return tuple(map(compute_probability, events))


@lru_cache(maxsize=512)
def _compute_torus_values(
    events: tuple[Event, ...], Q: ExactNumber, tau: ExactNumber, branch: Branch, shift: float = 0.0
) -> tuple[float, ...]:
    """Return the continuum probabilities, with `shift` added to κ."""

    def compute() -> list[arb]:
        couplings = Couplings.from_Q(Q, branch)
        sectors = Sectors(couplings._replace(kappa=couplings.kappa + shift), tau)
        return list(map(sectors.evaluate, events))

    return tuple(map(float, certify(compute, 16)))


class ContinuumReference(Reference):
    """The scaling limit at the Q, τ and boundary of `point`."""

    def __init__(self, point: SimulationParameters, name: str = "the continuum") -> None:
        assert point.Q is not None
        if point.tau is None:
            tau, size = map(format_parameter, ("tau", "size"))
            cause = f"the shape of the lattice is not given: use {tau} or {size}"
            if point.lattice:
                cause = f"no symmetry fixes tau on the {point.lattice}: give {tau}, from `fit`"
            raise InputError(cause, code="missing-parameter", parameter="tau")
        self._Q, self._tau, self._point, self.name = parse_Q(point.Q), point.tau, point, name
        require_formula(point.boundary, point.Q, point.branch)

    def predict(self, events: Sequence[Event]) -> Floats:
        arguments, boundary = (tuple(events), self._Q, self._tau), self._point.boundary
        if boundary != "torus":
            return np.array(_compute_free_boundary_values(*arguments, boundary))
        return np.array(_compute_torus_values(*arguments, self._point.branch))

    def compute_coupling_slopes(self, events: Sequence[Event]) -> Floats | None:
        if self._point.boundary != "torus":
            return None
        elementary, matrix = build_elementary_events(events)
        arguments = tuple(elementary), self._Q, self._tau, self._point.branch
        shifted = _compute_torus_values(*arguments, _STEP_IN_KAPPA)
        return matrix @ (shifted - self.predict(elementary)) / _STEP_IN_KAPPA


class TabulatedReference(Reference):
    """A `table` of the probability of each subgroup, which has no cluster counts."""

    kind = "exact values"

    def __init__(self, table: Mapping[Subgroup, float], name: str = "") -> None:
        self._table, self.name = table, name

    @staticmethod
    def supports(observable: Observable) -> bool:
        return observable.event is not None and not observable.event.clusters

    def predict(self, events: Sequence[Event]) -> Floats:
        sums = (sum(p for s, p in self._table.items() if event.contains(s)) for event in events)
        return np.fromiter(sums, float).clip(max=1.0)


class ReweightedReference(Reference):
    """Another `reference`, with the weights of its outcomes changed by a mistake.

    `reweight` maps some events and the probabilities of their outcomes, as `build_membership`
    lists them, to weights. Classes 1,0 and 0,1 are always separate outcomes.
    """

    def __init__(
        self, reference: Reference, reweight: Callable[[Sequence[Event], Floats], Floats]
    ) -> None:
        self._reference, self._reweight = reference, reweight
        self.name, self.effective_size = reference.name, reference.effective_size

    def predict(self, events: Sequence[Event]) -> Floats:
        space = [*events, Event.from_subgroup(HORIZONTAL), Event.from_subgroup(VERTICAL)]
        weights = self._reweight(space, self._reference.predict_outcomes(space))
        return np.asarray(build_membership(space).matrix[:-2] @ weights / weights.sum()).clip(max=1)


class TiltedReference(Reference):
    """Another `reference` at a nearby p, at which ln √(cross/trivial) is greater by `tilt`.

    Each outcome's weight is multiplied by the exponential of its log slope. With no slopes,
    `cross` gains e^tilt and `trivial` e^(−tilt). At the critical point that is exact to first
    order, since the duality reverses p − p_c, swaps these two and keeps each class.
    """

    def __init__(self, reference: Reference, tilt: float, by_slopes: bool = True) -> None:
        self._reference, self._tilt, self._by_slopes = reference, tilt, by_slopes
        self.name, self.effective_size = reference.name, reference.effective_size

    def predict(self, events: Sequence[Event]) -> Floats:
        outcomes = self._reference.predict_outcomes(events)
        rates = compute_log_slopes(self._reference, events) if self._by_slopes else None
        if rates is None:
            rates = np.array([-1.0, 1.0, *np.zeros(len(outcomes) - 2)])
        exponents = 2 * self._tilt * rates / (rates[1] - rates[0])
        weights = outcomes * np.exp((exponents - exponents[outcomes > 0].max()).clip(max=0))
        return np.asarray(build_membership(events).matrix @ weights / weights.sum()).clip(max=1)

    def compute_covariance(self, events: Sequence[Event]) -> Floats:
        return self._reference.compute_covariance(events)


def compute_log_slopes(reference: Reference, events: Sequence[Event]) -> Floats | None:
    """Return d ln P/d ln v of each outcome, if it is known for `trivial` and `cross`."""
    elementary, matrix = build_elementary_events(events)
    slopes, outcomes = reference.compute_slopes(elementary), reference.predict_outcomes(events)
    if slopes is None or not slopes[1] > 0 > slopes[0] or not outcomes[:2].all():
        return None
    rates = np.divide(matrix @ slopes, outcomes, out=np.zeros_like(outcomes), where=outcomes > 0)
    # The slope of a rare class is noisy, but must lie between those of `trivial` and `cross`.
    return np.asarray(rates.clip(rates[0], rates[1]))
