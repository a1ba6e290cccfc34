import contextlib
import io
import random
from itertools import product

import numpy as np
import perconet
import pytest

from fktheory import verify
from fktheory.verify import Lattice, UnitCell
from fktheory.verify.layouts.classification import iter_subgroups
from fktheory.verify.layouts.factory import get_layout
from fktheory.verify.models.lattice import classify_displacement
from tests.conftest import raises_input_error
from tests.oracles.plain_lattice import (
    DIRECTIONS,
    find_occupied_edges,
    format_class,
    generate_cell,
    list_edges,
    search_homology,
)

SHAPES = [
    *(
        (1, 1, 0),
        (1, 7, 0),
        (2, 2, 1),
        (2, 40, -1),
        (7, 1, 3),
        (130, 1, -47),
        (5, 4, 13),
        (32, 2, 0),
    ),
    *((63, 3, -5), (64, 4, 0), (64, 2, 63), (65, 3, 64), (130, 3, -129), (12, 12, -7)),
]


def draw_bonds(rng, count, kind, width, height):
    """Draw bonds near the threshold, where classes vary most, or dense enough to wrap long rows."""
    probabilities = rng.choice(
        [0.3, 0.45, 0.55, 0.7, 0.995], (count, 2 if kind == "square" else 3, 1, 1)
    )
    return rng.random((*probabilities.shape[:2], height, width)) < probabilities


def test_all_3x3_configurations_match_oracle():
    configurations = list(product((0, 1), repeat=18))
    all_edges = list_edges("square", 3, 3, 0)
    expected = [search_homology(all_edges, bonds)[0] for bonds in configurations]
    assert verify.classify(np.reshape(configurations, (-1, 2, 3, 3))) == expected


def assert_matches_oracle(cell, shape, bonds):
    all_edges, lattice = list_edges(cell, *shape), Lattice(*shape, kind=UnitCell(cell))
    expected = [search_homology(all_edges, array.ravel().tolist())[:2] for array in bonds]
    assert [(str(s), count) for s, count in iter_subgroups(iter([bonds]), lattice)] == expected
    layout = get_layout(lattice)
    assert np.array_equal(layout.unpack(layout.pack(bonds[:1])[0]), bonds[0])
    sites = np.random.default_rng(2).random((8, lattice.cell.sites, shape[1], shape[0])) < 0.75
    expected = [
        search_homology(all_edges, find_occupied_edges(all_edges, array.tolist()))[0]
        for array in sites
    ]
    assert verify.classify(sites, shape[2], kind=lattice.cell, model="site") == expected


@pytest.mark.parametrize("kind", DIRECTIONS)
@pytest.mark.parametrize("shape", SHAPES)
def test_classes_and_cluster_counts_match_oracle(kind, shape):
    bonds = draw_bonds(np.random.default_rng(1), 100, kind, *shape[:2])
    assert_matches_oracle(DIRECTIONS[kind], shape, bonds)


@pytest.mark.parametrize("seed", range(40))
def test_classes_on_random_cells_match_oracle(seed):
    rng = random.Random(seed)
    sites = rng.choice([1, 2, 3, 7, 70])
    cell = generate_cell(rng, sites, rng.randint(0, sites + 2), max_shift=rng.choice([1, 3]))
    width, height = (rng.randint(1, 3 if sites == 70 else 9) for _ in range(2))
    numbers = np.random.default_rng(seed)
    bonds = numbers.random((40, len(cell), height, width)) < numbers.random((40, 1, 1, 1))
    assert_matches_oracle(cell, (width, height, rng.randint(-9, 9)), bonds)


def test_disjoint_clusters_with_independent_windings_are_cross():
    overpass = [(0, 0, 1, 0), (1, 1, 0, 1), (0, 1, 0, 0)]
    bonds = np.array([1, 1, 0]).reshape(1, 3, 1, 1)
    assert list(iter_subgroups(iter([bonds]), Lattice(1, kind=UnitCell(overpass)))) == [
        ("cross", 2)
    ]


def test_offset_rows_match_explicit_neighbor_list():
    width, height, twist, all_edges = 5, 4, 1, []
    for y, x in product(range(height), range(width)):
        for dx, dy in ((1, 0), (y % 2, 1), (y % 2 - 1, 1)):
            v = (y + dy) // height
            u, column = divmod(x + dx - v * twist, width)
            all_edges.append(((0, x, y), (0, column, (y + dy) % height), u, v))
    sites = np.random.default_rng(3).random((200, height, width)) < 0.5
    expected = [
        search_homology(all_edges, find_occupied_edges(all_edges, [array]))[0] for array in sites
    ]
    options = {"kind": "triangular", "model": "site"}
    assert verify.classify(sites, twist, rows="offset", **options) == expected
    assert verify.classify(sites, twist, **options) != expected
    with raises_input_error(code="conflicting-parameters", parameter="rows"):
        verify.classify(sites[0, :3], rows="offset", **options)


def classify_with_perconet(bonds, twist):
    _, height, width = bonds.shape
    # perconet takes no bond from a site to itself, so each bond gets a site in its middle.
    network = perconet.PeriodicNetwork(3 * width * height + 1, max_degree=4, verbose=False, dim=2)
    pairs = zip(list_edges("square", width, height, twist), bonds.ravel(), strict=True)
    for middle, (((_, x, y), (_, next_x, next_y), u, v), is_open) in enumerate(
        pairs, width * height
    ):
        if is_open:
            assert network.add_edge(y * width + x, middle, [0, 0])
            assert network.add_edge(middle, next_y * width + next_x, [u, v])
    with contextlib.redirect_stdout(io.StringIO()):
        loops, rank = perconet.LoopFinder(network, verbose=False).get_independent_loops()
    return ("trivial", None, "cross")[rank] or format_class(*map(int, loops[0]))


@pytest.mark.parametrize(("width", "height", "twist"), SHAPES)
def test_classes_agree_with_perconet(width, height, twist):
    bonds = draw_bonds(np.random.default_rng(2), 25, "square", width, height)
    assert verify.classify(bonds, twist) == [
        classify_with_perconet(array, twist) for array in bonds
    ]


@pytest.mark.parametrize("width", [63, 64, 65, 130])
def test_spiral_has_class_3_minus_1(width):
    """A staircase that climbs one row for each `width` steps to the right, on three rows."""
    bonds = np.zeros((2, 3 * 2, width), bool)
    for step in range(3):
        start = -step % width
        bonds[0, 2 * step] = np.arange(width) != (start - 1) % width
        bonds[1, 2 * step : 2 * step + 2, (start - 1) % width] = True
    assert verify.classify(bonds, twist=-3) == classify_with_perconet(bonds, -3) == "3,-1"


def test_contractible_cluster_on_seams_is_trivial():
    bonds = np.zeros((2, 5, 5), bool)
    bonds[0, [0, 4], 4] = bonds[1, 4, [0, 4]] = True
    assert verify.classify(bonds) == "trivial"


@pytest.mark.parametrize(
    "periods", [((2, 1), (-1, 2)), ((0, 3), (4, 1)), ((-5, 2), (3, -7)), ((3, 0), (1, -2))]
)
def test_any_two_periods_reduce_to_the_same_torus(periods):
    lattice = Lattice.from_periods(*periods)
    for x, y in periods:
        wraps, remainder = divmod(y, lattice.height)
        assert (remainder, (x - wraps * lattice.twist) % lattice.width) == (0, 0)
    (x1, y1), (x2, y2) = periods
    assert lattice.cells == abs(x1 * y2 - x2 * y1)
    assert classify_displacement(lattice, 3 * x1 - 2 * x2, 3 * y1 - 2 * y2) == (3, 2)


@pytest.mark.parametrize(
    "bonds",
    [
        np.zeros((3, 4, 4)),
        np.zeros((4, 4)),
        np.zeros((2, 0, 4)),
        np.full((2, 2, 2), 2),
        np.full((2, 2, 2), np.nan),
        "text",
    ],
)
def test_invalid_arrays_are_rejected(bonds):
    with raises_input_error(code="invalid-value"):
        verify.classify(bonds)


def test_classify_command_reads_bonds_and_twist(cli, tmp_path):
    bonds = np.zeros((2, 2, 2, 3), np.uint8)
    bonds[1, 1, :, 0] = bonds[1, 0, 0, 0] = 1
    bonds[1, 1, 0, 0], bonds[1, 1, 0, 1], bonds[1, 0, 1, 0] = 0, 1, 1
    np.savez(tmp_path / "b.npz", bonds=bonds, twist=3)
    rows = cli("classify --format json", tmp_path / "b.npz").rows
    assert [(row["index"], row["observable"]) for row in rows] == [(0, "trivial"), (1, "1,1")]
    cli("classify --twist 1", tmp_path / "b.npz").assert_refused(
        code="conflicting-parameters", parameter="twist"
    )


def test_classify_command_reads_sites_and_cell_files(cli, tmp_path):
    (cell := tmp_path / "my.cell").write_text("a b 0 0\nb a 1 0\na a 0 1")
    sites = np.random.default_rng(4).random((20, 2, 4, 3)) < 0.7
    np.save(tmp_path / "s.npy", sites)
    all_edges = list_edges([(0, 1, 0, 0), (1, 0, 1, 0), (0, 0, 0, 1)], 3, 4, 1)
    expected = [
        search_homology(all_edges, find_occupied_edges(all_edges, array))[:2] for array in sites
    ]
    command = "classify --format json --twist 1", tmp_path / "s.npy", "--lattice", cell
    for option in ("--model site", "--array sites"):
        rows = cli(*command, option).rows
        assert [(row["observable"], row["clusters"]) for row in rows] == expected
    cli(*command, "--model site --array bonds").assert_refused(
        code="conflicting-parameters", parameter="array"
    )
