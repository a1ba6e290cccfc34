"""Bind a model to its kernel: probability cutoffs, workspace and initial configuration."""

import math
from functools import lru_cache, partial
from typing import Any, cast

import numpy as np
from flint import arb
from numpy.typing import NDArray

from fktheory.homology import TRIVIAL, Cycle
from fktheory.precision import working_precision

from ..kernels.bits import Word, Words
from ..kernels.cluster_update import run_loop_sweeps
from ..kernels.records import OPEN_BONDS, RECORD_SIZE, Records
from ..kernels.replica_update import run_labeled_sweeps, run_replica_sweeps
from ..kernels.rng import SweepRule
from ..kernels.sweeny_update import BondSearch, run_sweeny_sweeps
from ..layouts.arrays import gather_bond_ends
from ..layouts.base import Sweeper
from ..layouts.factory import get_layout
from ..layouts.grid import GridLayout
from ..layouts.replicas import allocate_replica_workspace
from ..models.cuts import build_bond_mask
from ..models.lattice import Lattice
from ..models.model import Model
from ..models.moments import get_count_width
from .bins import Outcome, OutcomeBins
from .replicas import REPLICAS

_BITS = 256
_BONDS_PER_CALL = 2**23
_MAX_SWEEPS_PER_CALL = 2**15


def to_uint64_cutoff(probability: arb) -> Word:
    """Return probability·2^64, rounded to the nearest word."""
    nearest = int((probability * 2**64 + arb(0.5)).mid().floor().fmpz())
    return np.uint64(min(max(nearest, 0), 2**64 - 1))


@lru_cache(maxsize=512)
def _compute_rule(model: Model) -> SweepRule:
    """Return the cutoffs of `model`. The loop model colors its domains as clusters at Q = n."""
    with working_precision(_BITS):
        Q = model.Q.to_ball().real
        if model.name == "loop":
            Q = Q.sqrt()
            root = (2 - Q).nonnegative_part().sqrt()
            p = 1 - (2 - root if model.branch == "critical" else 2 + root).rsqrt()
        else:
            p = model.compute_p()
        # The colors 0 to 3 have these weights, which sum to Q.
        w0, w1, w2, w3 = ((Q - k).max(0).min(1) for k in range(4))
        cutoff, high, low, low_if_high = map(
            to_uint64_cutoff, (p, (w2 + w3) / Q, w1 / (w0 + w1), w3 / (1 + w3))
        )
    inactive_color = 0 if model.float_Q.is_integer() else math.floor(model.float_Q)
    return SweepRule(cutoff, model.name == "site", (high, low, low_if_high), inactive_color)


class ChainUpdate:
    """A Monte-Carlo update, with a workspace that holds one chain's configuration.

    This class runs Swendsen-Wang or Chayes-Machta sweeps, and its subclasses the others.
    """

    # The approximate cost of a sweep per bond, relative to Swendsen-Wang's.
    cost = 1.0
    # The number of sweeps that a kernel runs at once.
    batch_size = 1
    has_homology = True

    def __init__(self, model: Model, moments: bool = False) -> None:
        self.model, self.rule, self.layout = model, _compute_rule(model), get_layout(model.lattice)
        self.record_size = RECORD_SIZE + (get_count_width(model) if moments else 0)
        self.workspace = self.layout.allocate_workspace(moments and model.has_independent_sweeps)
        self.graph, self._rng_state = self.layout.graph, self.workspace.rng_state
        self._run_sweeps: Sweeper = partial(
            self.layout.run_cluster_sweeps, self.graph, self.workspace, self.rule
        )

    @property
    def sweeps_per_call(self) -> int:
        """The sweeps per kernel call, chosen so that it returns many times a second."""
        sweeps = int(_BONDS_PER_CALL / (max(128, self.model.lattice.bonds) * self.cost))
        return -(-min(max(1, sweeps), _MAX_SWEEPS_PER_CALL) // self.batch_size) * self.batch_size

    def make_initial_configuration(self, ordered: bool) -> Words:
        """Return a configuration with all bonds open if `ordered`, and else all closed."""
        return self.layout.make_uniform_bonds(ordered)

    def load_configuration(self, configuration: Words) -> None:
        """Make `configuration` the workspace's state, from which the next sweep starts."""
        bonds = np.require(configuration[np.newaxis], requirements=("C", "W"))
        records = np.empty((1, RECORD_SIZE), np.int64)
        self.layout.label_configurations(self.graph, self.workspace, bonds, records)

    def copy_configuration(self) -> Words:
        return self.layout.copy_bonds(self.workspace)

    def sweep(self, rng_state: Words, records: Records) -> None:
        """Run one sweep for each row of `records`, fill that row, and advance `rng_state`."""
        self._rng_state[:] = rng_state
        self._run_sweeps(records)
        rng_state[:] = self._rng_state

    def add_outcomes(self, bins: OutcomeBins, records: Records) -> OutcomeBins:
        """Return `bins` extended by the sweeps in `records`."""
        if not self.has_homology:
            zeros = np.zeros(len(records), np.int64)
            return bins.add_sweeps([(TRIVIAL, 0)], zeros, zeros)
        if not self.rule.by_sites:
            self.layout.add_bridges(records)
        unique, inverse = self.layout.decode_outcomes(records)
        # In the loop model, two winding domains correspond to one cluster of the Potts model.
        per_cluster = 2 if self.model.name == "loop" else 1
        outcomes: list[Outcome] = [
            (subgroup, clusters // per_cluster if isinstance(subgroup, Cycle) else 0)
            for subgroup, clusters in unique
        ]
        return bins.add_sweeps(outcomes, inverse, records[:, OPEN_BONDS])


class ReplicaUpdate(ChainUpdate):
    """Swendsen-Wang on all replicas at once. The configuration has one slice for each bond."""

    cost, batch_size = 0.5, REPLICAS

    def __init__(self, model: Model, moments: bool, homology: bool) -> None:
        super().__init__(model, moments)
        layout, Q = cast(GridLayout, self.layout), round(model.float_Q)
        self.state = allocate_replica_workspace(layout, Q, self.rule)
        self.has_homology, self._rng_state = homology, self.state.rng_state
        self._bonds = self.state.bonds.reshape(-1, REPLICAS // 64)[: model.lattice.bonds]
        labeled = partial(run_labeled_sweeps, self.graph, self.workspace)
        self._run_sweeps = partial(labeled if homology else run_replica_sweeps, self.state)

    def make_initial_configuration(self, ordered: bool) -> Words:
        """Start the even replicas with all bonds open, and the odd ones with all closed."""
        return np.full_like(self._bonds, 0x5555555555555555)

    def load_configuration(self, configuration: Words) -> None:
        self._bonds[:] = configuration

    def copy_configuration(self) -> Words:
        return self._bonds.copy()

    def sweep(self, rng_state: Words, records: Records) -> None:
        """Fill `records`, replica by replica. A last sweep that fills too few rows is undone."""
        remainder = len(records) % REPLICAS
        super().sweep(rng_state, records[: len(records) - remainder])
        if remainder:
            bonds = self.copy_configuration()
            last = np.empty((REPLICAS, self.record_size), np.int64)
            self._run_sweeps(last)
            records[-remainder:] = last[:remainder]
            self.load_configuration(bonds)


class PercolationUpdate(ChainUpdate):
    """Independent samples. The configuration is the last one's open bonds or occupied sites."""

    def __init__(self, model: Model, moments: bool) -> None:
        super().__init__(model, moments)
        sampler = self.layout.make_percolation_sampler(self.workspace, self.rule)
        self._run_sweeps, self.batch_size = sampler
        # A shrunk batch is so fast that binning after each would cost 7%.
        self.cost = 1 / 16 if self.batch_size > 1 else 1

    def load_configuration(self, configuration: Words) -> None:
        pass

    def copy_configuration(self) -> Words:
        copy = self.layout.copy_sites if self.rule.by_sites else self.layout.copy_bonds
        return copy(self.workspace)


class SweenyUpdate(ChainUpdate):
    cost = 100

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        sites, bonds = model.lattice.sites, model.lattice.bonds
        scratch = (np.empty(shape, np.int32) for shape in (2 * bonds, sites, (2, sites + 1)))
        self._search = BondSearch(sites, *_build_adjacency_lists(model.lattice), *scratch)
        with working_precision(_BITS):
            p, Q = model.compute_p(), model.Q.to_ball().real
            self._cutoffs = self.rule.cutoff, to_uint64_cutoff(p / (p + Q * (1 - p)))

    def sweep(self, rng_state: Words, records: Records) -> None:
        steps = np.empty((1 + len(records), *self.layout.shape), np.uint64)
        steps[0] = self.copy_configuration()
        run_sweeny_sweeps(self._search, rng_state, self._cutoffs, steps)
        self.layout.label_configurations(self.graph, self.workspace, steps[1:], records)


@lru_cache(maxsize=2)
def _build_adjacency_lists(lattice: Lattice) -> tuple[NDArray[Any], ...]:
    """Return the fields of `BondSearch` from `ends` to `bits`."""
    numbers = np.arange(lattice.sites, dtype=np.int32).reshape(1, lattice.height, lattice.width, -1)
    ends = np.stack(gather_bond_ends(np.moveaxis(numbers, -1, 1), lattice), axis=-1)
    is_present = build_bond_mask(lattice)
    ends = ends[0, is_present].ravel()
    links = np.empty_like(ends)
    links[np.argsort(ends, kind="stable")] = np.arange(len(ends))
    degrees = np.bincount(ends, minlength=lattice.sites)
    first_links = np.concatenate([[0], degrees.cumsum()]).astype(np.int32)
    bits = np.concatenate(list(get_layout(lattice).iter_bond_bits()))[is_present.ravel()]
    return ends.reshape(-1, 2), links.reshape(-1, 2), first_links, bits


class LoopUpdate(ChainUpdate):
    """The O(n) model. The configuration is the bonds between equal spins, then the spins."""

    cost = 4

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._sites = slice(self.graph.first, self.graph.end)
        self._run_sweeps = partial(run_loop_sweeps, self.graph, self.workspace, self.rule)

    def make_initial_configuration(self, ordered: bool) -> Words:
        """Start every chain with equal spins everywhere, and so with no loop."""
        bonds = super().make_initial_configuration(True)
        return np.vstack([bonds, np.zeros_like(bonds[0])])

    def load_configuration(self, configuration: Words) -> None:
        super().load_configuration(configuration[:2])
        self.workspace.high_plane[self._sites] = configuration[2]

    def copy_configuration(self) -> Words:
        # The last word has bits past the last site, which are scratch.
        spins = self.workspace.high_plane[self._sites] & self.graph.free_down[self._sites]
        return np.vstack([super().copy_configuration(), spins])


def create_update(
    model: Model, moments: bool = False, replicas: int = 1, homology: bool = True
) -> ChainUpdate:
    """Return the update of `model`. With `moments`, its records end with the counts for them."""
    if replicas > 1:
        return ReplicaUpdate(model, moments, homology)
    if model.name == "loop":
        return LoopUpdate(model)
    if model.has_independent_sweeps:
        return PercolationUpdate(model, moments)
    return SweenyUpdate(model) if model.float_Q < 1 else ChainUpdate(model, moments)
