"""Long, thin and anisotropic cells, and large ones, drawn from fixed seeds."""

import random
from contextlib import suppress

from fktheory import InputError
from fktheory.verify.models.catalog import resolve_cell
from fktheory.verify.models.unit_cell import UnitCell
from tests.verify.transfer_matrix.cells import make_supercell


def make_stripes(rows):
    """A cell of two columns or one. Between two rows lie squares, triangles or hexagons."""
    columns, bonds = 1 + ("h" in rows), []
    for y, kind in enumerate(rows):
        laps, above = divmod(y + 1, len(rows))
        for x in range(columns):
            steps = [(y, 1, 0), *[(above, 0, laps)] * (kind != "h" or x == y % 2)]
            steps += [(above, 1, laps)] * (kind == "t")
            for row, dx, dy in steps:
                shift, column = divmod(x + dx, columns)
                bonds.append((y * columns + x, row * columns + column, shift, dy))
    return UnitCell(bonds)


def make_random_stripes(rng, max_rows):
    """Two to four bands, as in the k-uniform tilings."""
    kinds = rng.choice(["st", "st", "st", "sh", "th", "sth"])
    bands = rng.choice([2, 2, 3, 4])
    length = rng.randint(bands + 1, max(bands + 1, max_rows // (1 + ("h" in kinds))))
    ends = [0, *sorted(rng.sample(range(1, length), bands - 1)), length]
    return make_stripes(
        "".join(kinds[n % len(kinds)] * (ends[n + 1] - ends[n]) for n in range(bands))
    )


def make_anisotropic_cell(rng):
    """An unsolved lattice with bonds of two strengths: some are tripled, and some made paths."""
    base = rng.choice(
        [
            "kagome",
            "3.3.3.4.4",
            "4.8.8",
            make_stripes("sst"),
            make_stripes("stt"),
            make_stripes("ssst"),
        ]
    )
    bonds, sites = [], resolve_cell(base).sites
    for i, j, dx, dy in resolve_cell(base).bonds:
        if (change := rng.random()) < 0.35:
            bonds += [(i, j, dx, dy)] * rng.choice([2, 3, 4])
        elif change < 0.65:
            bonds += [(i, sites, 0, 0), (sites, j, dx, dy)]
            sites += 1
        else:
            bonds.append((i, j, dx, dy))
    return UnitCell(bonds)


def make_diluted_cell(rng, width, height):
    """A planar cell: a piece of the triangular lattice, less some bonds."""
    while True:
        bonds, retention = (
            make_supercell("triangular", width, height).bonds,
            rng.uniform(0.65, 0.95),
        )
        with suppress(InputError):
            cell = UnitCell([bond for bond in bonds if rng.random() < retention])
            ends = [end for bond in cell.bonds for end in bond[:2]]
            if len(cell.bonds) < len(bonds) and min(map(ends.count, ends)) > 2:
                return cell


def generate_striped_cases(count=64):
    """(cell, model): three in four are stripes of up to 8, 16 or 32 rows."""
    rng, cases = random.Random(1), {}
    while len(cases) < count:
        if (kind := len(cases) // 2 % 4) == 3:
            cases[make_anisotropic_cell(rng), "fk"] = None
        else:
            cases[make_random_stripes(rng, 8 << kind), rng.choice(["fk", "site"])] = None
    return list(cases)


def generate_large_cases(count=40):
    rng = random.Random(2)
    shapes = [(2, 3), (3, 3), (3, 4), (4, 4), (4, 5)]
    return [
        (make_diluted_cell(rng, *shapes[n // 2 % 5]), rng.choice(["fk", "site"]))
        for n in range(count)
    ]


def generate_catalog(count=200):
    """{name: cell} of 2 to 30 sites, of all these kinds."""
    rng, cells = random.Random(3), {}
    while len(cells) < count:
        shape = rng.randint(2, 5), rng.randint(2, 6)
        cell = rng.choice(
            [
                make_random_stripes(rng, 30),
                make_random_stripes(rng, 12),
                make_diluted_cell(rng, *shape),
                make_anisotropic_cell(rng),
            ]
        )
        if 2 <= cell.sites <= 30 and cell not in cells.values():
            cells[f"net {len(cells) + 1}"] = cell
    return cells
