"""Choose a lattice's layout."""

from functools import lru_cache

from ..models.lattice import Lattice
from .base import LatticeLayout
from .cell import CellLayout
from .grid import GridLayout
from .memory import GRID_COLUMNS


@lru_cache(maxsize=4)
def get_layout(lattice: Lattice) -> LatticeLayout:
    return GridLayout(lattice) if lattice.kind in GRID_COLUMNS else CellLayout(lattice)
