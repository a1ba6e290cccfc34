"""The expected values of one dataset under a hypothesis, with their systematic uncertainty."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fktheory.homology import Event
from fktheory.parameters import parse_Q, parse_tau

from ..array_types import Floats
from ..data.events import build_membership
from ..data.observables import Observable, list_events, to_observable
from ..data.parameters import SimulationParameters
from ..data.sample_statistics import SampleStatistics
from .corrections import NuisanceTerm, build_finite_size_terms
from .values import ContinuumReference, Reference


@dataclass(frozen=True, eq=False)
class Prediction:
    """The values of `reference`, up to nuisance `terms`; if `conditional`, divided by their sum.

    Either all `observables` are probabilities or none is. Covariances and terms need the former.
    """

    observables: Sequence[Observable]
    conditional: bool
    reference: Reference
    terms: Sequence[NuisanceTerm] = ()

    @classmethod
    def from_reference(
        cls, stats: SampleStatistics, reference: Reference, terms: Sequence[NuisanceTerm] = ()
    ) -> Prediction:
        return cls(stats.observables, stats.conditional, reference, terms)

    @classmethod
    def from_continuum(
        cls, stats: SampleStatistics, point: SimulationParameters, size: float | None = None
    ) -> Prediction:
        """Return the continuum values, with the corrections at `size` or the size of `point`."""
        reference = ContinuumReference(point)
        return cls.from_reference(stats, reference, build_finite_size_terms(point, size))

    def with_terms(self, *terms: NuisanceTerm, reference: Reference | None = None) -> Prediction:
        """Return the prediction with further `terms`, and optionally another `reference`."""
        return replace(self, reference=reference or self.reference, terms=(*self.terms, *terms))

    def with_events(self, events: Sequence[Event]) -> Prediction:
        """Return the prediction of `events`, in place of the observables."""
        return replace(self, observables=list(map(to_observable, events)))

    @cached_property
    def events(self) -> list[Event]:
        return list_events(self.observables)

    @cached_property
    def expected(self) -> Floats:
        """The expected value of each observable, normalized to a sum of 1 if `conditional`."""
        if not self.events:
            return self.reference.predict_moments(self.observables)[0]
        expected = self.reference.predict(self.events)
        return expected / (expected.sum() or 1.0) if self.conditional else expected

    def _compute_covariance_root(self, space: Sequence[Event]) -> tuple[Floats, Floats]:
        """Return R[event, outcome of `space`], with RRᵀ one sample's covariance; and P[outcome]."""
        row_of = {event: row for row, event in enumerate(space)}
        matrix = build_membership(space).matrix[[row_of[event] for event in self.events]]
        probabilities = self.reference.predict_outcomes(space)
        counted = matrix.sum(axis=0) if self.conditional else np.ones(len(probabilities))
        total = counted @ probabilities or 1.0
        centered = matrix - np.outer(matrix @ probabilities / total, counted)
        return centered * np.sqrt(probabilities) / max(total, 1e-30), probabilities

    @cached_property
    def covariance(self) -> Floats:
        """The covariance of the events' indicators in one counted sample."""
        root, probabilities = self._compute_covariance_root(self.events)
        counted = build_membership(self.events).matrix.sum(axis=0) @ probabilities
        return np.asarray(root @ root.T * (counted if self.conditional else 1.0))

    def compute_correlations(self, rows: Sequence[int]) -> Floats:
        """Return the correlation matrix of the events `rows`, if counted in the same samples."""
        covariance = self.covariance[np.ix_(rows, rows)]
        spreads = np.sqrt(np.diag(covariance)).clip(min=1e-150)
        return np.asarray(covariance / np.outer(spreads, spreads))

    def compute_nuisance_effects(self, space: Sequence[Event]) -> dict[Hashable, Floats]:
        """Return each term's matrix[event, amplitude]. Datasets of one `space` share amplitudes."""
        if not self.terms:
            return {}
        root, outcomes = self._compute_covariance_root(space)
        tilt = np.zeros(len(outcomes))
        tilt[:2] = -np.sqrt(outcomes[1]), np.sqrt(outcomes[0])
        tilt /= np.linalg.norm(tilt) or 1.0
        along = (root @ tilt)[:, np.newaxis]
        even = root - along * tilt
        patterns = {"any": root, "dual": even, "coupling": even, "tilt": along}
        if (drift := self.reference.compute_coupling_slopes(space)) is not None:
            scaled = np.divide(drift, outcomes**0.5, out=np.zeros_like(drift), where=outcomes > 0)
            patterns["coupling"] = root @ scaled[:, np.newaxis] / (np.linalg.norm(scaled) or 1.0)
        return {name: bound * patterns[pattern] for name, bound, pattern in self.terms}

    @cached_property
    def allowance(self) -> Floats:
        """The largest change that the terms can make to each observable."""
        effects = self.compute_nuisance_effects(self.events).values()
        return sum((np.linalg.norm(x, axis=1) for x in effects), np.zeros(len(self.observables)))


def predict_continuum(
    statistics: SampleStatistics,
    point: SimulationParameters,
    Q: float | None = None,
    tau: complex | None = None,
) -> Prediction:
    """Return the prediction for `statistics` at another `Q` or `tau`, with that Q's corrections."""
    if Q is not None:
        point = point._replace(Q=parse_Q(float(Q)))
    if tau is not None:
        point = point._replace(tau=parse_tau(complex(tau)))
    return Prediction.from_continuum(statistics, point)
