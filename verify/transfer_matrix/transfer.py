"""The transfer matrix of a lattice, a bond or site at a time, with counts or numbers as weights."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache, reduce
from operator import or_

import numpy as np
from flint import arb

from fktheory.errors import InputError
from fktheory.homology import CROSS, CROSSINGS, TRIVIAL, Subgroup, get_subgroup_sort_key
from fktheory.memory import get_memory_limit
from fktheory.output.progress import Progress
from fktheory.precision import working_precision

from ..array_types import Floats
from ..kernels.connectivity import TransferRules
from ..kernels.interning import INDEX_MASK, Targets
from ..kernels.packing import CODE_BITS, choose_packing, read_homology
from ..kernels.propagation import propagate_counts, propagate_doubles
from ..models.cuts import compute_crossings
from ..models.lattice import classify_displacement
from .cost_model import DOUBLE_DOUBLE_BYTES, Polynomial, SumSpec, require_resources
from .frontier import StateSet, apply_step
from .moves import Step
from .schedule import build_schedule

_BITS = 256
# Bits for u and v, widened on overflow. With free sides, v holds the side flags and a sign.
_INITIAL_WINDING_BITS = {"torus": (4, 4), "cylinder": (2, 5), "open": (0, 5)}


def _make_initial_states(spec: SumSpec) -> StateSet:
    packing = choose_packing(0, *_INITIAL_WINDING_BITS[spec.lattice.boundary])
    return StateSet.from_blocks([], packing)


def _iter_transitions(
    spec: SumSpec, weight_bytes: int, progress: bool
) -> Iterator[tuple[StateSet, Targets, Step]]:
    """Yield the states and targets of each step, widening the winding fields on overflow."""
    _, steps, estimated_counts, _ = build_schedule(spec.lattice, spec.by_sites)
    boundary = spec.lattice.boundary
    rules = TransferRules(2, spec.counts_clusters, boundary != "torus")
    u_bits, v_bits = _INITIAL_WINDING_BITS[boundary]
    cause = f"the bonds wind too often around the {spec.lattice} for exact values"
    winding_error = InputError(cause, code="limit-exceeded")
    if _bound_winding(steps, spec.lattice.sites) >> CODE_BITS - 1:
        raise winding_error
    source, visited_states, limit = _make_initial_states(spec), 0, get_memory_limit()

    def check_resources() -> None:
        require_resources(spec, visited_states, target.count, weight_bytes, limit)

    with Progress("transfer matrix", progress) as bar:
        for step, estimated_count in zip(steps, estimated_counts, strict=True):
            overflows = -1
            while overflows:
                try:
                    packing = choose_packing(len(step.frontier), u_bits, v_bits)
                    target = StateSet(packing, source.count)
                except OverflowError:
                    raise winding_error from None
                targets, overflows = apply_step(source, 0, step, rules, target, check_resources)
                u_bits, v_bits = u_bits + overflows % 2, v_bits + overflows // 2
            target.close()
            source, visited_states = target, visited_states + target.count
            yield target, targets, step
            bar.fraction += estimated_count / sum(estimated_counts)


def _bound_winding(steps: Sequence[Step], sites: int) -> int:
    """Return a bound on the windings of paths of `sites` links, and on their cross products."""
    links = [link for step in steps for link in step.links]
    u, v = (sum(sorted(abs(link[k]) for link in links)[-sites:]) for k in (2, 3))
    return max(2 * u * v, 2 * u)


def _group_by_subgroup(spec: SumSpec, states: StateSet) -> dict[Subgroup, list[int]]:
    """Return the indices of the final `states` for each subgroup."""
    ((ax, ay), (bx, by)), _, _, isolated_sites = build_schedule(spec.lattice, spec.by_sites)
    isolated_crossings = reduce(or_, map(compute_crossings, isolated_sites), 0)
    homology = np.empty((states.count, 3), np.int64)
    read_homology(states.get_words(0), states.layout, homology)
    subgroup_by_rank: dict[int, Subgroup] = {0: TRIVIAL, 2: CROSS}
    rows = defaultdict(list)
    for row, (rank, u, v) in enumerate(homology.tolist()):
        if spec.lattice.boundary == "torus":
            dx, dy = u * ax + v * bx, u * ay + v * by
            subgroup = subgroup_by_rank.get(rank) or classify_displacement(spec.lattice, dx, dy)
            rows[subgroup].append(row)
        else:
            rows[CROSSINGS[rank | isolated_crossings]].append(row)
    return {subgroup: rows[subgroup] for subgroup in sorted(rows, key=get_subgroup_sort_key)}


def _count_isolated_clusters(spec: SumSpec) -> int:
    """Return the number of sites of `spec` with no uncut bond; 0 if it counts no clusters."""
    return len(build_schedule(spec.lattice, spec.by_sites).isolated_sites) * spec.counts_clusters


@lru_cache(maxsize=32)
def count_configurations(spec: SumSpec) -> dict[Subgroup, Polynomial]:
    """Return the counts of each subgroup, for up to 67 elements. Do not mutate: it is cached."""
    counts = np.zeros((1, 1 + _count_isolated_clusters(spec), 1), np.uint64)
    states = _make_initial_states(spec)
    counts[0, -1] = 1
    for states, targets, step in _iter_transitions(spec, spec.counts_bytes, False):
        clusters = counts.shape[1] + len(step.freed) * spec.counts_clusters
        counts, old = np.zeros((states.count, clusters, counts.shape[2] + 1), np.uint64), counts
        propagate_counts(old, targets, counts)
    groups = _group_by_subgroup(spec, states)
    sums = {subgroup: counts[rows].sum(axis=0) for subgroup, rows in groups.items()}
    return {
        subgroup: {(k, n): int(table[k, n]) for k, n in np.argwhere(table).tolist()}
        for subgroup, table in sums.items()
    }


def _build_factor_table(Q: arb, closed: arb, opened: arb) -> Floats:
    """Return the table [open, completed clusters] of `propagate_doubles`."""
    exact = [weight * Q**k for weight in (closed, opened) for k in range(3)]
    return np.reshape([(float(f), float(f - float(f))) for f in exact], (2, 3, 2))


def compute_numerical_weights(
    spec: SumSpec, Q: arb, opened: arb, closed: arb, max_order: int, progress: bool
) -> list[dict[Subgroup, arb]]:
    """Sum Q^clusters opened^open closed^closed for each subgroup, in pairs of doubles.

    The sums are listed by their derivative in `opened`, up to a `max_order` of 0 or 1. The balls
    bound the rounding error. The caller must give the factors to 40 digits, and rule out underflow.
    """
    with working_precision(_BITS):
        larger = opened.max(closed)
        factors = _build_factor_table(Q, closed / larger, opened / larger)
        factor_slopes = _build_factor_table(Q, arb(0), arb(1))
    weights = [np.array([[float(order == 0), 0.0]]) for order in range(max_order + 1)]
    states, roundings = _make_initial_states(spec), 0
    for states, targets, _ in _iter_transitions(spec, DOUBLE_DOUBLE_BYTES * len(weights), progress):
        for order in reversed(range(len(weights))):
            new = np.zeros((states.count, 2))
            propagate_doubles(weights[order], targets, factors, new)
            if order:
                propagate_doubles(weights[0], targets, factor_slopes, new)
            weights[order] = new
        targets &= INDEX_MASK
        roundings += int(np.bincount(targets.ravel()).max()) + 2
    rows, sums = _group_by_subgroup(spec, states), []
    with working_precision(_BITS):
        error = arb(1, roundings * len(weights) * 2.0**-101)
        for order, final in enumerate(weights):
            scale = Q ** _count_isolated_clusters(spec) * larger ** (spec.element_count - order)
            sums.append({s: sum(map(arb, final[rows[s]].ravel())) * scale * error for s in rows})
    return sums
