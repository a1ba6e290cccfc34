"""The sizes of a lattice's configurations and workspaces."""

from fktheory.errors import InputError
from fktheory.memory import get_memory_limit

from ..models.lattice import Lattice, count_torus_bonds

# The lattices that `grid` embeds, and the number of grid columns that a cell covers.
GRID_COLUMNS = {"square": 1, "triangular": 2, "honeycomb": 2}
# The kernels store site indices and windings in 32 bits.
_INT32_LIMIT = 2**31

# Per site, at the worst p; per bond; and per bond of the seams.
_SITE_BYTES, _BOND_BYTES, _SEAM_BYTES = 6, 0.7, 140
# A configuration is held twice while a task replaces it, and twice more while it is saved.
_COPIES, _BIN_BYTES = 4, 500_000
# Percolation on the grid stores each lane's two planes twice: 8 MB at the default lane size.
_LANES, _DEFAULT_LANE_SITES, _LANE_BYTES = 256, 2**16, 128
# The slices of all replicas of a grid site: two thirds of them are the log of the moves.
_REPLICA_SITE_BYTES = 800
# The unshrunk edge of a band costs as much as _EDGE_ROWS rows. Bands of fewer than _MIN_BAND_ROWS
# rows are slower than no shrinking.
_EDGE_ROWS, _MIN_BAND_ROWS = 40, 16
# From _LARGE_SITES sites on there are at least _MIN_BANDS bands, so lanes take 5 bytes a site.
_LARGE_SITES, _MIN_BANDS = 10**6, 25


def _count_stored_sites(lattice: Lattice) -> int:
    return GRID_COLUMNS.get(lattice.kind, lattice.cell.sites) * lattice.cells


def get_configuration_shape(lattice: Lattice, model: str, replicas: int = 1) -> tuple[int, int]:
    """Return the shape (planes, words) of a configuration. With `replicas`, a plane is a bond."""
    if replicas > 1:
        return lattice.bonds, replicas // 64
    if model == "fk" and lattice.kind not in GRID_COLUMNS:
        return 1, -(-count_torus_bonds(lattice) // 64)
    return {"site": 1, "fk": 2, "loop": 3}[model], -(-_count_stored_sites(lattice) // 64)


def choose_band_rows(width: int, height: int) -> int:
    """Return the number of grid rows in a lane of `kernels.percolation`, or 0 if no band fits."""
    if width * height <= _DEFAULT_LANE_SITES:
        return height

    def estimate_cost(rows: int) -> float:
        """Return the relative cost of one sample, if it is split into bands of `rows` rows."""
        edges = (rows < height) + (height % rows > 0)
        return (rows + _EDGE_ROWS * edges) / (_LANES // -(-height // rows))

    min_rows = max(_MIN_BAND_ROWS, -(-height // _LANES))
    max_rows = max(_DEFAULT_LANE_SITES // width, height // 64, min(64, height // 16))
    max_rows = min(max_rows, height // _MIN_BANDS if width * height >= _LARGE_SITES else height)
    # A band must start at a word boundary.
    candidates = (rows for rows in range(min_rows, max_rows + 1) if rows * width % 64 == 0)
    return min(candidates, key=estimate_cost, default=0)


def estimate_chain_bytes(lattice: Lattice, model: str, replicas: int) -> float:
    planes, words = get_configuration_shape(lattice, model, replicas)
    return _COPIES * 8 * planes * words + _BIN_BYTES


def compute_max_workers(
    lattice: Lattice, reserved_bytes: float = 0, with_sizes: bool = False, replicas: int = 1
) -> int:
    """Return how many workspaces fit in memory beside `reserved_bytes`. Raise if none does.

    `with_sizes` adds the memory for counting cluster sizes.
    """
    width, height, bonds = lattice.width, lattice.height, lattice.cell.bonds
    seam = sum(min(lattice.cells, abs(dx) * height + abs(dy) * width) for *_, dx, dy in bonds)
    workspace = _BOND_BYTES * count_torus_bonds(lattice) + _SEAM_BYTES * seam
    workspace += (_SITE_BYTES + 4 * with_sizes) * _count_stored_sites(lattice)
    workspace += _REPLICA_SITE_BYTES * _count_stored_sites(lattice) * (replicas > 1)
    if columns := GRID_COLUMNS.get(lattice.kind):
        # Shrunk samples use almost none of the label memory, which offsets that of the lanes.
        lanes = _LANE_BYTES * columns * width * choose_band_rows(columns * width, height)
        workspace += max(0, lanes - 2 * _count_stored_sites(lattice))
    limit = get_memory_limit()
    if reserved_bytes + workspace > 0.9 * limit:
        cause = (
            f"the {lattice} needs about {(reserved_bytes + workspace) / 2**30:.1f} GiB of memory, "
            f"but the limit of this machine or job is {limit / 2**30:.1f} GiB"
        )
        raise InputError(cause, code="limit-exceeded", value=lattice)
    # No path winds more often than all the seam bonds together.
    windings = sum(abs(dx) * height + 2 * abs(dy) * width for *_, dx, dy in bonds)
    if max(lattice.sites, windings) >= _INT32_LIMIT:
        cause = f"the {lattice} exceeds the limit of 2³¹ sites or seam crossings"
        raise InputError(cause, code="limit-exceeded", value=lattice)
    return int(min(2**20, (0.9 * limit - reserved_bytes) / workspace))
