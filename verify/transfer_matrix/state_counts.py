"""All configurations of a small lattice, counted once for every T or p.

Clusters are enumerated. Spins are added layer by layer, to a table[frontier spins, occupations,
equal bonds]. On a torus, the spins that close it are fixed, once for each orbit of their symmetry
group.
"""

import math
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from itertools import permutations, product
from typing import Any, NamedTuple

import numpy as np

from fktheory.output.progress import Progress

from ..array_types import Integers
from ..models.lattice import Lattice, list_uncut_bonds
from ..models.model import Model

# The unit of cost is one addition to a table, which takes one or two nanoseconds.
QUICK_COUNTS_COST, MAX_COUNTS_COST = 1e9, 9e10
_CONFIGURATION_COST, _CONFIGURATIONS_PER_CALL = 20, 2**22
# A count is recovered from its low 64 bits and a double, which suffices up to this many bits.
_MAX_COUNT_BITS = 100
_MAX_TABLE_SIZE = 2**26
# The further cost of each row of a spin table.
_ROW_COST = 16


class StateCounts(NamedTuple):
    """multiplicities[n] configurations have levels[n], and the counts[n] of `models.moments`.

    The level is the number of bonds between equal spins, or of occupied sites or open bonds.
    """

    levels: Integers
    counts: Integers
    multiplicities: Any


def estimate_counts_cost(model: Model) -> float:
    """Return the cost of `count_states` for `model`; infinite if it is impossible."""
    if model.has_independent_sweeps:
        is_small = max(model.element_count, model.lattice.sites) < 64
        return _CONFIGURATION_COST * 2.0**model.element_count if is_small else math.inf
    has_spins = model.name == "fk" and model.Q.rational in (2, 3, 4)
    plan = _plan_spin_counts(model.lattice, int(model.float_Q)) if has_spins else None
    return plan.cost if plan else math.inf


def count_states(model: Model, progress: bool = False) -> StateCounts:
    """Return the counts of the spin states or percolation configurations of `model`."""
    if (Q := int(model.float_Q)) == 1:
        return _count_clusters(model.lattice, model.name == "site", progress)
    return _count_spin_states(model.lattice, Q, progress)


@lru_cache(maxsize=32)
def _count_clusters(lattice: Lattice, by_sites: bool, progress: bool) -> StateCounts:
    """Return the histogram of cluster statistics over all bond sets, or site sets if `by_sites`."""
    from ..kernels.state_counting import enumerate_clusters

    bonds, N = list_uncut_bonds(lattice), lattice.sites
    masks, ends = 1 << np.arange(N), np.array([1 << b.tail | 1 << b.head for b in bonds], np.int64)
    if by_sites:
        elements = np.array([(mask, np.bitwise_or.reduce(ends[ends & mask > 0])) for mask in masks])
    else:
        elements = np.column_stack([0 * ends, ends])
    stack = np.zeros((len(elements) + 1, N + 3), np.int64)
    # With no open bond, every site is a cluster.
    stack[0] = 0 if by_sites else (*masks, 1, N, N)
    counts = np.zeros((len(stack), N + 1, N * N + 1, N + 1), np.uint32)
    counts[0, *stack[0, N:]], total = 1, 2 ** len(elements)
    with Progress("counting clusters", progress) as bar:
        for start in range(1, total, _CONFIGURATIONS_PER_CALL):
            stop = min(start + _CONFIGURATIONS_PER_CALL, total)
            enumerate_clusters(elements, stack, start, stop, counts)
            bar.fraction = stop / total
    levels, *columns = cells = np.nonzero(counts)
    return StateCounts(levels, np.transpose(columns), counts[cells].astype(object))


class _SpinStep(NamedTuple):
    """The addition of `site`, and the `frontier` and table `shape` that result."""

    site: int
    frontier: list[int]
    shape: tuple[int, ...]


class _SpinPlan(NamedTuple):
    """`adjacency` counts the bonds between two sites. `symmetries` permute the `fixed` sites."""

    cost: float
    adjacency: Integers
    fixed: list[int]
    symmetries: list[list[int]]
    steps: list[_SpinStep]


@lru_cache(maxsize=32)
def _plan_spin_counts(lattice: Lattice, Q: int) -> _SpinPlan | None:
    """Return the cheaper of the plans by rows and by columns; None if `lattice` is too large."""
    if lattice.sites * math.log2(Q) > _MAX_COUNT_BITS:
        return None
    bonds = np.array(list_uncut_bonds(lattice), int).reshape(-1, 4)
    adjacency = np.zeros((lattice.sites, lattice.sites), np.int64)
    np.add.at(adjacency, (bonds[:, 0], bonds[:, 1]), 1)
    rows = np.arange(lattice.sites).reshape(lattice.height, lattice.width, -1)
    plans = (_make_plan(adjacency + adjacency.T, x, Q) for x in (rows, rows.swapaxes(0, 1)))
    return min(plans, key=lambda plan: plan.cost)


def _make_plan(adjacency: Integers, layers: Integers, Q: int) -> _SpinPlan:
    """Return the plan that adds the sites in the order of layers[layer, cell, site of the cell]."""
    order, distant = layers.ravel().tolist(), layers[len(layers) // 2 + 1 :].ravel()
    fixed = [site for site in layers[0].ravel().tolist() if adjacency[site, distant].any()]
    symmetries = set()
    for *shift, sign, cell_sign in product(*map(range, layers.shape[1:]), (1, -1), (1, -1)):
        image = np.roll(layers[:, ::sign, ::cell_sign], shift, (1, 2)).ravel()[np.argsort(order)]
        if np.array_equal(adjacency[np.ix_(image, image)], adjacency):
            symmetries.add(tuple(fixed.index(image[site]) for site in fixed))
    pending, frontier = [site for site in order if site not in fixed], list[int]()
    steps, bond_count, cost = list[_SpinStep](), 0, 0.0
    while pending:
        site = pending.pop(0)
        bond_count += int(adjacency[site, fixed + frontier].sum())
        frontier = [other for other in (*frontier, site) if adjacency[other, pending].any()]
        shape = Q ** len(frontier), math.comb(len(steps) + Q, Q - 1), bond_count + 1
        steps.append(_SpinStep(site, frontier, shape))
        size = shape[0] * shape[1] * (shape[2] + _ROW_COST)
        cost += Q * size if size <= _MAX_TABLE_SIZE else math.inf
    orbit_count = 1 + 1.5 * (Q ** len(fixed) - 1) / (len(symmetries) * math.factorial(Q))
    cost *= orbit_count * (1 if Q ** len(steps) < 2**64 else 2)
    return _SpinPlan(cost, adjacency, fixed, list(map(list, symmetries)), steps)


def _iter_orbits(plan: _SpinPlan, Q: int) -> Iterator[tuple[Integers, int]]:
    """Yield one state of the fixed spins from each orbit, with the size of the orbit."""
    seen: set[tuple[int, ...]] = set()
    for spins in product(range(Q), repeat=len(plan.fixed)):
        if spins not in seen:
            group = product(permutations(range(Q)), plan.symmetries)
            orbit = {tuple(colors[spins[n]] for n in image) for colors, image in group}
            seen |= orbit
            yield np.array(spins, np.int64), len(orbit)


def _build_transitions(plan: _SpinPlan, Q: int) -> tuple[list[tuple[Integers, ...]], Integers]:
    """Return each step's (targets, shifts, rows) for `add_spin`, and the last rows' occupations."""
    transitions: list[tuple[Integers, ...]] = []
    frontier, occupations = list[int](), np.zeros((1, Q), np.int64)
    for site, next_frontier, _ in plan.steps:
        # spins[n, color, state] is that of sites[n].
        sites = [site, *frontier]
        spins = np.indices((Q,) * len(sites)).reshape(len(sites), Q, -1)
        next_spins = spins[list(map(sites.index, next_frontier))]
        targets = np.tensordot(Q ** np.arange(len(next_spins))[::-1], next_spins, 1)
        shifts = np.tensordot(plan.adjacency[site, frontier], spins[1:] == spins[0], 1)
        extended = (occupations + np.eye(Q, dtype=np.int64)[:, np.newaxis]).reshape(-1, Q)
        occupations, rows = np.unique(extended, axis=0, return_inverse=True)
        transitions.append((targets, shifts, rows.reshape(Q, -1)))
        frontier = next_frontier
    return transitions, occupations


def _count_free_states(
    plan: _SpinPlan, transitions: list[tuple[Integers, ...]], fixed_spins: Integers, buffers: Any
) -> Any:
    """Return counts[row, equal bonds] of the free sites, in the dtype of the two `buffers`."""
    from ..kernels.state_counting import add_spin

    table = np.ones((1, 1, 1), buffers.dtype)
    for n, (step, (targets, shifts, rows)) in enumerate(zip(plan.steps, transitions, strict=True)):
        field = np.bincount(fixed_spins, plan.adjacency[step.site, plan.fixed], len(rows))
        result = buffers[n % 2, : math.prod(step.shape)].reshape(step.shape)
        result.fill(0)
        add_spin(table, targets, shifts + field.astype(np.int64)[:, np.newaxis], rows, result)
        table = result
    return table[0].copy()


@lru_cache(maxsize=32)
def _count_spin_states(lattice: Lattice, Q: int, progress: bool) -> StateCounts:
    """Return the number of states by (equal bonds, Σ n², max n), for the occupations n."""
    plan, counts = _plan_spin_counts(lattice, Q), Counter[tuple[int, ...]]()
    assert plan is not None
    orbits, fixed_bonds = list(_iter_orbits(plan, Q)), plan.adjacency[plan.fixed][:, plan.fixed]
    loop_ends = plan.adjacency.trace() - fixed_bonds.trace()
    transitions, occupations = _build_transitions(plan, Q)
    buffers = np.empty((2, max(math.prod(step.shape) for step in plan.steps)), np.uint64)
    with Progress("counting spin states", progress) as bar:
        for number, (spins, orbit_size) in enumerate(orbits, 1):
            low_bits = approximate = _count_free_states(plan, transitions, spins, buffers)
            if Q ** len(plan.steps) >= 2**64:
                approximate = _count_free_states(plan, transitions, spins, buffers.view(float))
            rows, equal = cells = np.nonzero(approximate)
            n = occupations[rows] + np.bincount(spins, minlength=Q)
            equal = equal + (fixed_bonds[spins[:, None] == spins].sum() + loop_ends) // 2
            high_bits = np.rint((approximate[cells] - low_bits[cells]) / 2.0**64).astype(int)
            columns = equal, (n * n).sum(axis=1), n.max(axis=1), low_bits[cells], high_bits
            for *key, low, high in zip(*(x.tolist() for x in columns), strict=True):
                counts[tuple(key)] += orbit_size * (low + (high << 64))
            bar.fraction = number / len(orbits)
    assert counts.total() == Q**lattice.sites
    keys = np.array(list(counts))
    return StateCounts(keys[:, 0], keys, np.array(list(counts.values()), object))
