"""Cells for the tests of the transfer matrix."""

import random
from contextlib import suppress
from itertools import product

from fktheory import InputError
from fktheory.verify.models.catalog import resolve_cell
from fktheory.verify.models.unit_cell import UnitCell

SQUARE_WITH_DIAGONALS = UnitCell([(0, 0, 1, 0), (0, 0, 0, 1), (0, 0, 1, 1), (0, 0, 1, -1)])
# The honeycomb lattice with every second site made a triangle. It is solved for every Q.
MARTINI = UnitCell(
    [(0, 1, 0, 0), (1, 2, 0, 0), (2, 0, 0, 0), (0, 3, 0, 0), (1, 3, 1, 0), (2, 3, 0, 1)]
)


def make_random_cell(rng: random.Random, site_count, bond_count, max_shift):
    """Return a connected cell, which may have self-loops, parallel bonds and crossings."""
    while True:
        ends = [(rng.randrange(site_count), rng.randrange(site_count)) for _ in range(bond_count)]
        shifts = [
            (rng.randint(-max_shift, max_shift), rng.randint(-max_shift, max_shift)) for _ in ends
        ]
        with suppress(InputError):
            return UnitCell([(*pair, *shift) for pair, shift in zip(ends, shifts, strict=True)])


def make_supercell(kind, width, height):
    """The same lattice, with width × height cells taken as one."""
    return UnitCell(
        (
            f"{i}_{x}_{y}",
            f"{j}_{(x + dx) % width}_{(y + dy) % height}",
            (x + dx) // width,
            (y + dy) // height,
        )
        for x, y in product(range(width), range(height))
        for i, j, dx, dy in resolve_cell(kind).bonds
    )
