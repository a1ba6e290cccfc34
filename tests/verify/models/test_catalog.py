import math
import random
from itertools import product

import numpy as np
import pytest

from fktheory.verify import Lattice, UnitCell
from fktheory.verify.models.catalog import CATALOG, identify_lattice, resolve_cell
from fktheory.verify.models.geometry import compute_geometry, find_period_symmetries
from fktheory.verify.models.lattice import (
    classify_displacement,
    find_torus_symmetries,
    measure_length,
)
from fktheory.verify.models.model import parse_model
from tests.conftest import raises_input_error
from tests.oracles.plain_lattice import (
    compute_probabilities,
    enumerate_bonds,
    enumerate_sites,
    format_class,
    list_edges,
)

POLYGONS = {"square": "4.4.4.4", "triangular": "3.3.3.3.3.3", "honeycomb": "6.6.6"}
POLYGONS |= {"kagome": "3.6.3.6"}


def list_vertex_polygons(cell):
    """Return the face sizes around each site, by tracing the faces of the placement."""
    geometry = compute_geometry(cell)
    darts = [*cell.bonds, *(bond.reverse for bond in cell.bonds)]

    def compute_angle(dart):
        step = geometry.positions[dart.head] + dart[2:] - geometry.positions[dart.tail]
        return math.atan2(*(step @ geometry.basis)[::-1])

    incident = [
        sorted((d for d in darts if d.tail == site), key=compute_angle)
        for site in range(cell.sites)
    ]

    def count_sides(first):
        face = [first]
        while True:
            darts_at_site = incident[face[-1].head]
            if (next_dart := darts_at_site[darts_at_site.index(face[-1].reverse) - 1]) == first:
                return len(face) if not np.sum(face, axis=0)[2:].any() else math.inf
            face.append(next_dart)

    return [[count_sides(dart) for dart in darts_at_site] for darts_at_site in incident]


def has_polygons(cell, polygons):
    expected = list(map(int, polygons.split(".")))
    orders = [
        direction[n:] + direction[:n]
        for direction in (expected, expected[::-1])
        for n in range(len(expected))
    ]
    return all(actual in orders for actual in list_vertex_polygons(cell))


@pytest.mark.parametrize("name", CATALOG)
def test_catalog_cells_have_their_vertex_configuration(name):
    polygons, cell = POLYGONS.get(name, name), resolve_cell(name)
    assert has_polygons(cell, polygons)
    assert resolve_cell(polygons) == cell
    i, j, dx, dy = cell.bonds[-1]
    assert not has_polygons(UnitCell([*cell.bonds, (i, j, dx + 3, dy + 2)]), polygons)


def test_vertex_configuration_depends_on_polygon_order():
    assert not has_polygons(resolve_cell("3.3.4.3.4"), "3.3.3.4.4")


def make_relabeled_supercell(name, seed):
    """A supercell, with its sites renamed and moved to other cells, and its bonds shuffled."""
    rng = random.Random(seed)
    shape = rng.randint(1, 3), rng.randint(1, 3), rng.randint(-5, 5)
    bonds = list_edges(resolve_cell(name).bonds, *shape)
    offsets = {
        edge[end]: np.array(rng.choices(range(-2, 3), k=2)) for edge in bonds for end in (0, 1)
    }
    label = {site: f"s{rng.random()}" for site in offsets}
    rows = [(label[i], label[j], *((u, v) + offsets[i] - offsets[j])) for i, j, u, v in bonds]
    return UnitCell(rng.sample(rows, len(rows))), Lattice(*shape, kind=name)


@pytest.mark.parametrize(("name", "seed"), list(product(CATALOG, range(3))))
def test_relabeled_supercell_is_identified(name, seed):
    cell, reference = make_relabeled_supercell(name, seed)
    relabeled = Lattice(1, kind=cell)
    assert (identify_lattice(cell), relabeled.tau) == (name, reference.tau)
    assert sorted(find_torus_symmetries(relabeled)) == sorted(find_torus_symmetries(reference))
    lengths = (
        measure_length(torus, torus.periods[1]) / compute_geometry(torus.cell).spacing
        for torus in (relabeled, reference)
    )
    assert next(lengths) == pytest.approx(next(lengths))
    assert parse_model(relabeled, name="site").p_text == parse_model(reference, name="site").p_text


@pytest.mark.parametrize(
    ("bonds", "tau", "symmetries"),
    [
        ("0 0 1 0, 0 0 0 1, 0 0 1 1, 0 0 1 -1", "i", 8),
        ("0 0 1 0, 0 0 0 1, 0 0 1 0", None, 4),
        ("0 0 1 0, 0 0 0 1, 0 0 2 1", None, 4),
        ("0 0 1 0, 0 0 0 1, 0 1 0 0, 0 2 0 0", "i", 8),
        # Subdividing one direction leaves a square drawing, but not the rotation.
        ("0 1 0 0, 1 0 1 0, 0 0 0 1", None, 4),
        # So does a site that dangles from every second column.
        ("0 1 0 0, 1 0 1 0, 0 0 0 1, 1 1 0 1, 0 2 0 0", None, 4),
        # The dice lattice has the counts of the kagome lattice.
        ("0 1 0 0, 0 1 -1 0, 0 1 0 -1, 0 2 0 0, 0 2 1 0, 0 2 0 1", "1/2+sqrt(3)/2*i", 12),
    ],
)
def test_custom_cell_tau_requires_rotation_symmetry(bonds, tau, symmetries):
    cell = UnitCell(bonds.replace(",", "\n"))
    assert (identify_lattice(cell), Lattice(3, kind=cell).tau) == (None, tau)
    assert len(find_period_symmetries(cell, ((1, 0), (0, 1)))) == symmetries
    with raises_input_error(code="missing-parameter", parameter="p"):
        parse_model(Lattice(3, kind=cell), 1)


def test_snub_hexagonal_lattice_has_no_reflection():
    symmetries = find_period_symmetries(resolve_cell("3.3.3.3.6"), ((1, 0), (0, 1)))
    assert [round(np.linalg.det(m)) for m in symmetries] == [1] * 6


@pytest.mark.parametrize(
    ("name", "shape"), [("kagome", (2, 2, 0)), ("triangular", (7, 1, 2)), ("4.8.8", (2, 1, 1))]
)
def test_counts_are_invariant_under_torus_symmetries(name, shape):
    lattice, counts = Lattice(*shape, kind=name), enumerate_sites(resolve_cell(name).bonds, *shape)
    matrices = find_torus_symmetries(lattice)
    assert len(matrices) > 2
    for ((p, q), (r, s)), (subgroup, clusters) in product(matrices, list(counts)):
        if "," in subgroup:
            a, b = map(int, subgroup.split(","))
            image = format_class(p * a - q * b, r * a - s * b)
            assert counts[image, clusters] == counts[subgroup, clusters]
    assert classify_displacement(lattice, *lattice.periods[1]) == (0, 1)


def compute_duality_violation(model, shape):
    cell, p = model.lattice.cell.bonds, float(model.p_text)
    if model.name == "site":
        actual = compute_probabilities(enumerate_sites(cell, *shape), None, p)
    else:
        actual = compute_probabilities(enumerate_bonds(cell, *shape), model.float_Q, p)
    return abs(actual["cross"] / actual["trivial"] / model.float_Q - 1)


@pytest.mark.parametrize(
    ("name", "Q", "model", "shape"),
    [
        *((name, 2, "fk", (1, 1, 0)) for name in CATALOG if name != "4.6.12"),
        ("kagome", 2, "fk", (2, 1, 1)),
        ("honeycomb", 2.5, "fk", (2, 2, 1)),
        ("triangular", 1, "site", (3, 3, 1)),
        ("kagome", 1, "site", (2, 2, 1)),
        ("3.12.12", 1, "site", (2, 1, 1)),
        ("kagome", 1, "fk", (1, 1, 0)),
        ("square", 1, "site", (3, 3, 0)),
    ],
)
def test_has_exact_duality_matches_enumeration(name, Q, model, shape):
    critical = parse_model(Lattice(*shape, kind=name), Q, name=model)
    assert (compute_duality_violation(critical, shape) < 1e-12) == critical.has_exact_duality
    assert (critical.published is None) == critical.has_exact_duality


def test_ising_point_of_4_6_12_matches_closed_form():
    """Against tanh K in radicals, since a plain enumeration of 18 bonds is slow."""
    root = math.sqrt(3)
    tanh = math.sqrt((5 + 3 * root - math.sqrt(44 + 26 * root)) / 2)
    p = parse_model(Lattice(1, kind="4.6.12"), 2).p_text
    assert float(p) == pytest.approx(2 * tanh / (1 + tanh), abs=1e-14)


@pytest.mark.parametrize("spelling", ["(3, 12²)", "3,12^2", "3-12-12", "Star", "three twelve"])
def test_lattice_aliases_resolve(spelling):
    assert resolve_cell(spelling) == resolve_cell("3.12.12")


def test_lattices_command_lists_catalog(cli):
    rows = {row["lattice"]: row for row in cli("lattices --format json").rows}
    assert len(rows) == 11
    assert (rows["3.3.3.4.4"]["tau"], rows["triangular"]["site_p"]) == (None, "0.5")
    assert max(map(len, cli("lattices").out.splitlines())) <= 80
    assert "Jacobsen 2015" in cli("lattices square").out
    cli("lattices kagom").assert_refused("kagome?", code="unknown-name", value="kagom")
