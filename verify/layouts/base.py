"""The interface of the lattice layouts."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fktheory.homology import CROSS, CROSSINGS, TRIVIAL, Subgroup

from ..kernels.bits import Words, as_words, make_mask
from ..kernels.records import RANK, Records, find_unique_homologies
from ..kernels.rng import SweepRule
from ..kernels.sides import SideSites
from ..models import cuts
from ..models.lattice import Lattice, Vector, classify_displacement
from .memory import get_configuration_shape

Flags = NDArray[np.bool_]
Indices = NDArray[np.int64]
Kernel = Callable[..., None]
# Runs one sweep for each row of the records, and fills that row.
Sweeper = Callable[[Records], None]


class LatticeLayout(ABC):
    """A mapping of a lattice to configurations: packed bits of shape (planes, words).

    The kernels take `graph` and a workspace first. The graph is read-only, so chains share it.
    """

    label_configurations: Kernel
    run_cluster_sweeps: Kernel

    def __init__(self, lattice: Lattice) -> None:
        self.lattice = lattice
        self.shape = get_configuration_shape(lattice, "fk")

    @property
    @abstractmethod
    def graph(self) -> Any:
        """The constant arrays that describe the lattice to the kernels."""

    @abstractmethod
    def allocate_workspace(self, with_sizes: bool = False) -> Any:
        """Return new arrays for one worker's kernels. Counting cluster sizes needs `with_sizes`."""

    @abstractmethod
    def make_percolation_sampler(self, workspace: Any, rule: SweepRule) -> tuple[Sweeper, int]:
        """Return a function that draws samples into `workspace`, and its optimal batch size."""

    @abstractmethod
    def make_uniform_bonds(self, is_open: bool) -> Words:
        """Return the configuration with all bonds open, or all closed."""

    @abstractmethod
    def copy_bonds(self, workspace: Any) -> Words:
        """Return a copy of the configuration in `workspace`."""

    @abstractmethod
    def copy_sites(self, workspace: Any) -> Words:
        """Return the occupied sites of the last percolation sample, as one plane."""

    @abstractmethod
    def get_bond_bits(self, bond: int, cells: Indices) -> Indices:
        """Return the bit index, in a flattened configuration, of `bond` in each of `cells`."""

    @abstractmethod
    def get_site_bits(self, site: int | Indices, cells: Indices) -> Indices:
        """Return the bit index, in a plane of sites, of `site` in each of `cells`."""

    @abstractmethod
    def to_displacement(self, u: int, v: int) -> Vector:
        """Convert a record's winding (u, v) to the loop's displacement in cells."""

    def iter_bond_bits(self) -> Iterator[Indices]:
        """For each bond of the cell, yield its bit index in every cell."""
        cells = np.arange(self.lattice.cells)
        return (self.get_bond_bits(bond, cells) for bond in range(len(self.lattice.cell.bonds)))

    def iter_site_bits(self) -> Iterator[Indices]:
        """Yield, for each site of the unit cell, its bit index in every cell."""
        cells = np.arange(self.lattice.cells)
        return (self.get_site_bits(site, cells) for site in range(self.lattice.cell.sites))

    def _list_dropped_bits(self) -> Indices:
        """Return the bit indices of the bonds that free sides remove."""
        dropped = enumerate(cuts.iter_dropped_bonds(self.lattice))
        return np.concatenate([self.get_bond_bits(bond, cells) for bond, cells in dropped])

    def _make_dropped_mask(self) -> Words:
        """Return the configuration of the bonds that the cuts drop."""
        return make_mask(self._list_dropped_bits(), math.prod(self.shape)).reshape(self.shape)

    @cached_property
    def _side_sites(self) -> tuple[Indices, Indices, Indices]:
        """The sites on free sides, their side masks, and their single-site crossing masks."""
        sites, side_masks = cuts.find_boundary_sites(self.lattice)
        bridged = cuts.compute_crossings(side_masks)
        opposite = (bridged & cuts.IN_X > 0) * (cuts.LEFT + cuts.RIGHT) + (
            bridged & cuts.IN_Y > 0
        ) * (cuts.BOTTOM + cuts.TOP)
        return sites, side_masks - opposite, bridged

    def _build_side_sites(self, first_bit: int) -> SideSites:
        """Return the sites on the free sides, with bit indices offset by `first_bit`."""
        sites, side_masks, bridged = self._side_sites
        cells, site = np.divmod(sites, self.lattice.cell.sites)
        indices = first_bit + self.get_site_bits(site, cells)
        bridges, order = np.stack([indices, bridged], axis=1)[bridged > 0], np.argsort(indices)
        indices, flags = indices[order], side_masks[order].astype(np.uint8)
        words, firsts, word = np.unique(indices // 64, return_index=True, return_inverse=True)
        rows = np.stack([words, firsts], axis=1)
        masks = make_mask(64 * word + indices % 64, len(words))
        return SideSites(len(indices), indices, flags, bridges, rows, masks)

    def add_bridges(self, records: Records, occupied: Flags | None = None) -> None:
        """Add to `records` the crossings of the `occupied` sites that lie on opposite sides."""
        sites, _, bridged = self._side_sites
        if bridged.any():
            cells, site = np.divmod(sites, self.lattice.cell.sites)
            y, x = np.divmod(cells, self.lattice.width)
            is_occupied = 1 if occupied is None else occupied[:, site, y, x]
            records[:, RANK] |= np.bitwise_or.reduce(bridged * is_occupied, axis=-1)

    def decode_outcomes(self, records: Records) -> tuple[list[tuple[Subgroup, int]], Indices]:
        """Return the distinct (subgroup, wrapping clusters), and each record's index among them."""
        unique, inverse = find_unique_homologies(records)
        return [(self.to_subgroup(rank, u, v), count) for rank, u, v, count in unique], inverse

    def to_subgroup(self, rank: int, u: int, v: int) -> Subgroup:
        """Return the subgroup of a record's `rank` and winding (`u`, `v`)."""
        if self.lattice.boundary != "torus":
            return CROSSINGS[rank]
        if rank != 1:
            return TRIVIAL if rank == 0 else CROSS
        return classify_displacement(self.lattice, *self.to_displacement(u, v))

    def pack(self, bonds: Flags) -> Words:
        """Pack bond arrays (n, d, height, width) into the words that the kernels take."""
        # A gather is faster than a scatter. Bits that are no bond are masked below.
        sources = np.zeros(64 * self.shape[0] * self.shape[1], np.intp)
        for direction, bits in enumerate(self.iter_bond_bits()):
            sources[bits] = np.arange(direction * len(bits), (direction + 1) * len(bits))
        flat = bonds.reshape(len(bonds), -1).take(sources, axis=1)
        packed: Words = as_words(flat).reshape(-1, *self.shape) | self.make_uniform_bonds(False)
        return packed & self.make_uniform_bonds(True)

    def unpack(self, configuration: Words, model: str = "fk") -> Flags:
        """Unpack `configuration` into an array of bonds or, if `model` is "site", of sites."""
        flat = np.unpackbits(configuration.astype("<u8").view(np.uint8), bitorder="little")
        indices = self.iter_site_bits() if model == "site" else self.iter_bond_bits()
        flags = np.array([flat[bits] for bits in indices], np.bool_)
        return flags.reshape(-1, self.lattice.height, self.lattice.width)
