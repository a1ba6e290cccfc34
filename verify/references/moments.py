"""The reference for observables that are not probabilities, and its exact sources."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from flint import arb
from scipy import special

from fktheory.errors import InputError
from fktheory.homology import parse_observable
from fktheory.precision import certify

from ..array_types import Floats, Integers
from ..data.observables import ENERGY, ONSET_PREFIX, SPECIFIC_HEAT, Observable, Primary, linearize
from ..data.parameters import SimulationParameters
from ..models.model import Model
from ..sampling.moment_bins import compute_moments, list_moments
from ..transfer_matrix.cost_model import has_occupied_counts
from ..transfer_matrix.moments import compute_energy_moments, is_kaufman_observable
from ..transfer_matrix.polynomials import count_by_occupation
from ..transfer_matrix.state_counts import QUICK_COUNTS_COST, count_states, estimate_counts_cost
from ..transfer_matrix.weights import compute_exact_energy
from .lattices import describe_lattice, has_exact_values
from .values import Reference, TabulatedReference

type MomentCurve = Callable[[Model], MomentReference]

# The relative rounding error of an exact mean. It matters in the variance of a frozen system.
_ROUNDING = 1e-14
_COUPLING_STEP, _FROZEN_COUPLING = 1e-6, 30.0


@dataclass(frozen=True, eq=False)
class MomentReference(Reference):
    """The `means` of `primaries` in `model`, and the `covariance` of these means.

    `sample_covariance` is that of the primaries in one configuration. A simulation has `warnings`.
    """

    model: Model
    primaries: list[Primary]
    means: Floats
    covariance: Floats
    sample_covariance: Floats
    name: str
    kind: str = TabulatedReference.kind
    warnings: Sequence[str] = ()

    @classmethod
    def from_exact(
        cls, model: Model, primaries: list[Primary], means: Floats, sample_covariance: Floats
    ) -> MomentReference:
        name = f"the exact values of {describe_lattice(model)}"
        covariance = np.diag(_ROUNDING * means) ** 2
        return cls(model, primaries, means, covariance, sample_covariance, name)

    def with_model(self, model: Model) -> MomentReference:
        """Return the same means, for observables that take their T and N from `model`."""
        return replace(self, model=model)

    def _linearize(self, observables: Sequence[Observable]) -> tuple[Floats, Floats]:
        """Return the values of `observables`, and their Jacobian in all `primaries`."""
        point = SimulationParameters.from_model(self.model)
        return linearize(observables, self.primaries, self.means, point)

    def predict_moments(self, observables: Sequence[Observable]) -> tuple[Floats, Floats]:
        """Return the expected value of each of `observables`, and its standard error."""
        values, jacobian = self._linearize(observables)
        return values, np.sqrt(np.diag(_transform_covariance(jacobian, self.covariance)))

    def predict_covariances(self, observables: Sequence[Observable]) -> tuple[Floats, Floats]:
        """Return the covariances of `observables`: of the reference, and in one configuration."""
        jacobian = self._linearize(observables)[1]
        covariance = _transform_covariance(jacobian, self.covariance)
        return covariance, _transform_covariance(jacobian, self.sample_covariance)


def _transform_covariance(jacobian: Floats, covariance: Floats) -> Floats:
    """Return J·C·Jᵀ, without the negative variances that rounding can cause."""
    transformed = np.asarray(jacobian @ covariance @ jacobian.T)
    np.fill_diagonal(transformed, abs(np.diag(transformed)))
    return transformed


@lru_cache(maxsize=4096)
def _compute_kaufman_moments(model: Model, convention: str) -> Floats:
    """Return ⟨e⟩, ⟨e²⟩ and the covariance of (e, e²). Equal models may differ in `convention`."""

    def compute() -> list[arb]:
        m = compute_energy_moments(model, range(5))
        return [m[1], m[2], *(m[j + k] - m[j] * m[k] for j in (1, 2) for k in (1, 2))]

    return np.array(list(map(float, certify(compute, 16)))).reshape(3, 2)


def build_kaufman_reference(model: Model) -> MomentReference:
    """Return the first two moments of the energy of `model`, an Ising model on a square torus."""
    moments = _compute_kaufman_moments(model, model.energy_convention)
    return MomentReference.from_exact(model, [*SPECIFIC_HEAT.primaries], moments[0], moments[1:])


def build_energy_reference(model: Model) -> MomentReference:
    """Return the energy of `model` at any Q, with a variance from its derivative in K."""
    shifted = model.with_coupling(min(model.potts_coupling, _FROZEN_COUPLING) + _COUPLING_STEP)
    energy, shifted_energy = map(compute_exact_energy, (model, shifted))
    unit = model.compute_energy_per_site(1) - model.compute_energy_per_site(0)
    variance = np.array([[abs(unit * float(shifted_energy - energy)) / _COUPLING_STEP]])
    means = np.array([float(energy)])
    return MomentReference.from_exact(model, [*ENERGY.primaries], means, variance)


def compute_log_weights(model: Model, levels: Integers) -> Floats:
    """Return the log weight in `model` of a configuration at each of `levels` of `StateCounts`."""
    coupling = min(model.potts_coupling, 1e6)
    p = -math.expm1(-coupling) if model.has_independent_sweeps else 1.0
    return levels * math.log(p or 1e-300) - coupling * (model.element_count - levels)


def average_moments(
    model: Model, counts: Integers, weights: Floats
) -> tuple[list[Primary], Floats, Floats]:
    """Return the moments of `model`, with their means and covariance over the rows of `counts`."""
    values = compute_moments(model, counts)
    deviations = values - (means := values @ weights)[:, np.newaxis]
    return [*list_moments(model)], means, deviations * weights @ deviations.T


def build_counted_reference(model: Model) -> MomentReference:
    """Return all moments of `model`, from the counts of its configurations."""
    levels, counts, multiplicities = count_states(model)
    log_weights = np.log(multiplicities.astype(float)) + compute_log_weights(model, levels)
    weights = special.softmax(log_weights)
    return MomentReference.from_exact(model, *average_moments(model, counts, weights))


def build_onset_reference(model: Model, observable: Observable) -> MomentReference:
    """Return the exact mean and variance of the onset `observable` in the percolation `model`."""
    if not (model.has_independent_sweeps and has_occupied_counts(model)):
        cause = f"the mean of {observable} is known only for percolation on a small lattice"
        remedy = "Give the onset of each run, which can be tested at any size."
        raise InputError(cause, code="no-reference", value=observable.name, details=[remedy])
    event, size = parse_observable(observable.name.removeprefix(ONSET_PREFIX)), model.element_count
    rows = [row for subgroup, row in count_by_occupation(model).items() if event.contains(subgroup)]
    cumulative = [sum(row[n] for row in rows) / math.comb(size, n) for n in range(size + 1)]
    weights, fractions = np.diff(cumulative, prepend=0), np.linspace(0, 1, size + 1)
    mean = weights @ fractions
    variance = np.array([[weights @ (fractions - mean) ** 2]])
    return MomentReference.from_exact(model, [*observable.primaries], np.array([mean]), variance)


def find_exact_curve(model: Model, observables: Sequence[Observable]) -> MomentCurve | None:
    """Return the function that quickly gives exact `observables` of `model` at any T, if any."""
    if all(is_kaufman_observable(observable, model) for observable in observables):
        return build_kaufman_reference
    return build_counted_reference if estimate_counts_cost(model) <= QUICK_COUNTS_COST else None


def find_exact_references(
    model: Model, observables: Sequence[Observable], time_fraction: float
) -> dict[Observable, MomentReference]:
    """Return the exact references of `observables`. A sum over bonds may take `time_fraction`."""
    if build := find_exact_curve(model, observables):
        return dict.fromkeys(observables, build(model))
    if thermal := [o for o in observables if is_kaufman_observable(o, model)]:
        return dict.fromkeys(thermal, build_kaufman_reference(model))
    if not list_moments(model) and has_exact_values(model, time_fraction):
        return dict.fromkeys(observables, build_energy_reference(model))
    return {}
