"""Estimates of the time and memory of a transfer-matrix sum, and the limits on both."""

import math
from typing import NamedTuple

from fktheory.errors import InputError
from fktheory.memory import get_memory_limit

from ..models.geometry import has_planar_placement
from ..models.lattice import Lattice
from ..models.model import Model
from .schedule import build_schedule

# The counts of a sum: {(clusters, open bonds or occupied sites): configurations}
type Polynomial = dict[tuple[int, int], int]

# The largest n for which every binomial coefficient fits in a 64-bit count.
MAX_COUNTED_ELEMENTS = 67
MAX_SITES, MAX_ELEMENTS = 400, 1000
DOUBLE_DOUBLE_BYTES = 16
# The unit of cost is one visited state; a core visits about 10⁷ per second. Propagating this many
# bytes of weights costs one more unit.
_BYTES_PER_COST = 400
_CHEAP_COST, _QUICK_COST, _MAX_COST = 1e7, 5e7, 1.5e9
_MAX_COUNTS_BYTES = 4e9
# Bytes per state in the widest step, excluding its input and output weights.
_STATE_BYTES = 80
# On a planar graph, the estimates are accurate to within this factor.
_UNCERTAINTY = 3
# On more sites, a complete search for their order takes too long to only be rejected.
_MAX_SCHEDULED_SITES = 100


class SumSpec(NamedTuple):
    """A sum over the configurations of the sites or of the bonds of a torus."""

    lattice: Lattice
    by_sites: bool
    counts_clusters: bool

    @property
    def element_count(self) -> int:
        return self.lattice.sites if self.by_sites else self.lattice.bonds

    @property
    def counts_bytes(self) -> int:
        """The maximum size in bytes of the count table of one state."""
        return 8 * (self.element_count + 1) * (1 + self.lattice.sites * self.counts_clusters)


def make_sum_spec(model: Model, counts_clusters: bool) -> SumSpec:
    """Return the sum for `model`, which is no loop model. Site sums never count clusters."""
    return SumSpec(model.lattice, model.name == "site", counts_clusters and model.name != "site")


def make_numerical_spec(model: Model) -> SumSpec:
    """Return the sum for `model` at its own Q, which needs no cluster count at Q = 1."""
    return make_sum_spec(model, counts_clusters=model.Q.rational != 1)


def _estimate_state_counts(spec: SumSpec, max_cost: float = math.inf) -> tuple[float, ...]:
    """Return the state count after each step; infinite if that is far beyond `max_cost`."""
    if spec.lattice.sites > MAX_SITES or spec.element_count > MAX_ELEMENTS:
        return (math.inf,)
    if spec.lattice.sites > _MAX_SCHEDULED_SITES and math.isfinite(max_cost):
        return build_schedule(spec.lattice, spec.by_sites, max_cost).states
    return build_schedule(spec.lattice, spec.by_sites).states or (1.0,)


def _estimate_cost(states: float, weight_bytes: int) -> float:
    """Return the cost, in visited states, of `states` that carry `weight_bytes` each."""
    return states * (1 + weight_bytes / _BYTES_PER_COST)


def _estimate_bytes(states: float, weight_bytes: int) -> float:
    return states * (_STATE_BYTES + 2 * weight_bytes)


def _estimate_worst_case_cost(spec: SumSpec, weight_bytes: int) -> float:
    """Return an upper estimate of the cost: on a nonplanar graph, state counts are squared."""
    states = _estimate_state_counts(spec, _QUICK_COST)
    if math.isfinite(states[0]) and not has_planar_placement(spec.lattice.cell):
        states = tuple(min(2.0**n, (4 * count) ** 2) for n, count in enumerate(states, 1))
    return _estimate_cost(sum(states), weight_bytes)


def is_cheap_to_count(spec: SumSpec, max_cost: float = _CHEAP_COST) -> bool:
    """Return whether counting `spec` costs at most `max_cost`, by default about a second."""
    is_small = spec.element_count <= MAX_COUNTED_ELEMENTS
    return is_small and _estimate_worst_case_cost(spec, spec.counts_bytes) <= max_cost


def has_polynomials(model: Model) -> bool:
    """Return whether the counts of `model` for every Q and p take at most about a second."""
    return model.name != "loop" and is_cheap_to_count(make_sum_spec(model, counts_clusters=True))


def is_within_time_budget(model: Model, budget_fraction: float = 1.0) -> bool:
    """Return whether exact values of `model` take at most `budget_fraction` of a few seconds."""
    if model.name == "loop":
        return False
    cost = _estimate_worst_case_cost(make_numerical_spec(model), DOUBLE_DOUBLE_BYTES)
    return cost <= budget_fraction * _QUICK_COST


def has_occupied_counts(model: Model) -> bool:
    """Return whether the counts of `model` by occupation number take at most a few seconds."""
    spec = make_sum_spec(model, counts_clusters=False)
    return model.name != "loop" and is_cheap_to_count(spec, _QUICK_COST)


def can_count(spec: SumSpec) -> bool:
    """Return whether the integer counts of `spec` fit in 64 bits and in the memory limit."""
    if spec.element_count > MAX_COUNTED_ELEMENTS:
        return False
    states = max(_estimate_state_counts(spec))
    return _estimate_bytes(states, spec.counts_bytes) <= _MAX_COUNTS_BYTES


def require_countable(spec: SumSpec) -> None:
    if not can_count(spec):
        cause = f"the {spec.lattice} is beyond the limit for polynomials: about 5x5 square for "
        cause += f"bonds and 7x7 for sites, and at most {MAX_COUNTED_ELEMENTS} of either"
        raise InputError(cause, code="limit-exceeded")
    states = max(_estimate_state_counts(spec))
    require_resources(spec, 0, states, spec.counts_bytes, get_memory_limit())


def require_transfer_feasible(spec: SumSpec) -> None:
    states = _estimate_state_counts(spec)
    visited_bound = _UNCERTAINTY * sum(states)
    require_resources(spec, visited_bound, max(states), DOUBLE_DOUBLE_BYTES, get_memory_limit())


def require_resources(
    spec: SumSpec, visited_states: float, states: float, weight_bytes: int, max_bytes: float
) -> None:
    """Raise if `visited_states` exceed the cost limit, or `states` do not fit in `max_bytes`."""
    if _estimate_cost(visited_states, weight_bytes) > _UNCERTAINTY * _MAX_COST:
        bonds, sites = ("7x7", "8x8") if spec.lattice.boundary == "torus" else ("11x11", "13x13")
        cause = f"the {spec.lattice} is beyond the limit for exact values: use sample instead"
        limit = f"The limit is about {bonds} square for bonds and {sites} for sites. "
        limit += "It is higher for narrow lattices, and lower for nonplanar ones."
        raise InputError(cause, code="limit-exceeded", details=[limit])
    if (needed := _estimate_bytes(states, weight_bytes)) > 0.8 * max_bytes:
        cause = f"exact values of the {spec.lattice} need {needed / 2**30:.1f} GiB of memory or "
        cause += f"more, and this machine has {max_bytes / 2**30:.1f} GiB; use sample instead"
        raise InputError(cause, code="insufficient-memory")
