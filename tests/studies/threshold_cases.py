"""The cylinders on which the error of `threshold` is calibrated, and those on which it is tried."""

from fktheory.verify.models.catalog import CATALOG, resolve_cell
from fktheory.verify.models.unit_cell import UnitCell
from tests.verify.transfer_matrix.cells import make_supercell

from .threshold_store import ThresholdCase
from .threshold_stripes import generate_large_cases, generate_striped_cases

UNSOLVED = [name for name in CATALOG if name not in ("square", "triangular", "honeycomb")]
UNSOLVED_SITES = [name for name in CATALOG if name not in ("triangular", "kagome", "3.12.12")]
# These are published to 1e-11 or better.
CALIBRATION = [*map(ThresholdCase, UNSOLVED), ThresholdCase("square", "site")]
DIAGONAL, UPRIGHT, KNIGHT = ((1, 1), (0, 1)), ((0, 1), (1, 0)), ((2, 1), (1, 1))


def add_bonds(kind, *extra_bonds):
    return UnitCell([*resolve_cell(kind).bonds, *extra_bonds])


def remove_bonds(cell, *indices):
    return UnitCell([bond for n, bond in enumerate(cell.bonds) if n not in indices])


# Planar, and with little symmetry.
LOW_SYMMETRY = [
    add_bonds("4.8.8", (0, 2, 0, 0)),
    add_bonds("3.3.3.4.4", (0, 1, 0, 0)),
    remove_bonds(resolve_cell("3.3.4.3.4"), 1, 5),
    remove_bonds(resolve_cell("3.3.3.3.6"), 0, 7, 10),
    remove_bonds(make_supercell("triangular", 2, 2), 0, 4, 5, 11),
    remove_bonds(make_supercell("square", 3, 2), 0, 7),
]
CROSSING = [
    add_bonds("square", (0, 0, 1, 1), (0, 0, 1, -1)),
    add_bonds("square", (0, 0, 2, 0)),
    add_bonds("4.8.8", (0, 2, 0, 0), (1, 3, 0, 0)),
    UnitCell("0 1 0 0\n0 0 1 0\n0 0 0 1\n1 1 1 0\n1 1 0 1"),
    UnitCell("0 1 0 0\n0 0 1 0\n1 1 0 1"),
]

HELD_OUT = {
    "Other directions": [
        *(case._replace(basis=DIAGONAL) for case in CALIBRATION),
        *(ThresholdCase(name, basis=KNIGHT) for name in ("kagome", "4.8.8", "3.12.12")),
        ThresholdCase("3.3.3.4.4", basis=((-1, 2), (0, 1))),
        ThresholdCase("square", "site", basis=KNIGHT),
    ],
    "Other site thresholds": [
        ThresholdCase(name, "site", basis=basis)
        for name in UNSOLVED_SITES[1:]
        for basis in (None, DIAGONAL)
    ],
    "Other Q": [
        ThresholdCase(name, Q=Q) for name in UNSOLVED for Q in ("1/100", "1/2", "3/2", "3", "4")
    ],
    "Cells of low symmetry": [
        ThresholdCase(cell, *model)
        for cell in LOW_SYMMETRY
        for model in (("fk",), ("fk", "3"), ("site",))
    ],
    "Cells with crossing bonds": [
        ThresholdCase(cell, *model)
        for cell in CROSSING
        for model in (("fk",), ("fk", "2"), ("site",))
    ],
}

# The floors for long and for large cells were chosen on every second one of these.
STRIPED, LARGE = (
    [ThresholdCase(*arguments) for arguments in family()]
    for family in (generate_striped_cases, generate_large_cases)
)
HARD = {
    "Striped and anisotropic, tuned": STRIPED[::2],
    "Striped and anisotropic, held out": STRIPED[1::2],
    "Large planar cells, tuned": LARGE[::2],
    "Large planar cells, held out": LARGE[1::2],
}
