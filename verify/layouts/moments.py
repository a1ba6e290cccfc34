"""The variables of given configurations of spins, sites or bonds."""

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ..array_types import Floats, Integers
from ..models.cuts import build_bond_mask
from ..models.model import Model
from ..models.moments import compute_variables
from .arrays import find_occupied_bonds, gather_bond_ends


def _count_spins(spins: NDArray[Any], model: Model) -> Integers:
    """Return the counts of `models.moments` for each configuration of `spins`."""
    is_equal = np.equal(*gather_bond_ends(spins, model.lattice)) & build_bond_mask(model.lattice)
    squares = sum(np.count_nonzero(spins == s, axis=(1, 2, 3)) ** 2 for s in np.unique(spins))
    return np.column_stack([np.count_nonzero(is_equal, axis=(1, 2, 3)), squares])


def _count_clusters(occupied: NDArray[Any], bonds: NDArray[Any], model: Model) -> Integers:
    """Return the counts of `models.moments` for the `occupied` sites and open `bonds`."""
    from ..kernels.moments import LARGEST_SIZE, measure_clusters

    forest = np.arange(occupied[0].size, dtype=np.uint32)
    ends = np.stack(gather_bond_ends(forest.reshape(occupied[:1].shape), model.lattice))
    records = np.empty((count := len(bonds), LARGEST_SIZE + 3), np.int64)
    sizes = np.ascontiguousarray(occupied.reshape(count, -1), np.uint32)
    measure_clusters(ends.reshape(2, -1), bonds.reshape(count, -1), sizes, forest, records)
    return records[:, LARGEST_SIZE:]


def measure_configurations(
    batch: NDArray[Any], model: Model, content: Literal["spins", "sites", "bonds"]
) -> dict[str, Floats]:
    """Return each variable of each configuration of `batch` (n, planes, height, width).

    Spins give the energy and the magnetization. The sites or bonds of a percolation `model` give
    the cluster sizes.
    """
    lattice = model.lattice
    if content == "spins":
        return compute_variables(model, _count_spins(batch, model))
    if content == "sites":
        occupied, bonds = batch != 0, find_occupied_bonds(batch, lattice)
    else:
        occupied = np.ones((len(batch), lattice.cell.sites, *batch.shape[2:]), np.bool_)
        bonds = (batch != 0) & build_bond_mask(lattice)
    return compute_variables(model, _count_clusters(occupied, bonds, model))
