import random
from collections import Counter, defaultdict
from fractions import Fraction
from itertools import product

import numpy as np
import pytest
import sympy

from fktheory import verify
from fktheory.homology import parse_observable
from fktheory.verify import Lattice
from fktheory.verify.models.catalog import CATALOG
from fktheory.verify.models.geometry import has_planar_placement
from fktheory.verify.models.model import parse_model
from fktheory.verify.models.unit_cell import UnitCell
from fktheory.verify.references.lattices import build_exact_reference
from fktheory.verify.transfer_matrix import cost_model
from fktheory.verify.transfer_matrix.polynomials import count_by_occupation
from tests.conftest import raises_input_error
from tests.oracles.plain_lattice import search_homology

from .cells import MARTINI, SQUARE_WITH_DIAGONALS, make_random_cell

Q, v = sympy.symbols("Q v")


def count_by_brute_force(cell, width, height, twist, model):
    """{subgroup: {(clusters, bonds) or (sites,): configurations}}"""
    edges, counts = [], defaultdict(Counter)
    for (tail, head, dx, dy), x, y in product(cell.bonds, range(width), range(height)):
        laps, row = divmod(y + dy, height)
        turns, column = divmod(x + dx - laps * twist, width)
        edges.append(((tail, x, y), (head, column, row), turns, laps))
    elements = sorted({end for edge in edges for end in edge[:2]}) if model == "site" else edges
    for configuration in product((0, 1), repeat=len(elements)):
        if model == "site":
            occupied = dict(zip(elements, configuration, strict=True))
            name, _, _ = search_homology(
                edges, [occupied[a] and occupied[b] for a, b, _, _ in edges]
            )
            counts[name][sum(configuration),] += 1
        else:
            name, _, clusters = search_homology(edges, configuration)
            counts[name][clusters, sum(configuration)] += 1
    return counts


def make_random_torus(seed, model):
    rng = random.Random(seed)
    while True:
        sites, width, height = rng.randint(1, 4), rng.randint(1, 4), rng.randint(1, 3)
        bonds = sites + rng.randint(1, 4)
        if 5 <= width * height * (sites if model == "site" else bonds) <= 10:
            cell = make_random_cell(rng, sites, bonds, rng.choice([1, 1, 2, 5]))
            return cell, width, height, rng.randint(-3, 3)


@pytest.mark.parametrize("model", ["fk", "site"])
@pytest.mark.parametrize("seed", range(20))
def test_random_cells_match_brute_force(seed, model, monkeypatch):
    cell, *shape = make_random_torus(seed, model)
    lattice, expected = Lattice(*shape, kind=cell), count_by_brute_force(cell, *shape, model)
    actual = verify.polynomials(lattice, model=model)
    assert {name: poly.as_dict() for name, poly in actual.items()} == expected
    if seed % 2:
        monkeypatch.setattr(
            "fktheory.verify.transfer_matrix.weights.is_cheap_to_count", lambda spec: False
        )
    for Q_value in map(Fraction, ["1"] if model == "site" else ["1/2", "1", "5/2", "3"]):
        weights = {
            name: sum(n * Q_value ** key[0] * Fraction(2, 3) ** key[-1] for key, n in terms.items())
            for name, terms in expected.items()
        }
        result = verify.exact(lattice, Q_value, p="2/5", model=model, digits=18)
        for name, weight in weights.items():
            probability = weight / sum(weights.values())
            assert float(result.probability(name)) == pytest.approx(float(probability), rel=1e-15)


def test_large_windings_use_second_code_byte():
    cell = UnitCell([(0, 1, 0, 0), (0, 1, 1, 0), (0, 1, 0, 1), (0, 1, 31, 7), (1, 1, -5, 40)])
    actual = verify.polynomials(Lattice(2, 1, kind=cell))
    assert {name: poly.as_dict() for name, poly in actual.items()} == count_by_brute_force(
        cell, 2, 1, 0, "fk"
    )


def test_winding_overflow_is_rejected():
    cell = UnitCell([(0, 0, 1, 0), (0, 0, 0, 1), (0, 0, 900, 1), (0, 0, 1, 900)])
    with raises_input_error(code="limit-exceeded"):
        verify.polynomials(Lattice(1, kind=cell))


# Akhunzhanov, Eserkepov and Tarasevich, arXiv:2204.01517.
SITE_TOTALS = {3: 175, 4: 19571, 5: 8853301, 6: 16054020781, 7: 116295364128357}
SITES_AT_FOUR = [0, 0, 0, 0, 4, 48, 280, 1008, 2558, 4480, 5088, 3664, 1744, 560, 120, 16, 1]


def sum_horizontal_sectors(size):
    sectors = verify.polynomials(Lattice(size), model="site")
    return sum(poly for name, poly in sectors.items() if name not in ("trivial", "0,1"))


def test_site_polynomials_match_published():
    assert all(sum_horizontal_sectors(size)(1) == SITE_TOTALS[size] for size in range(3, 7))
    assert sum_horizontal_sectors(4).all_coeffs()[::-1] == SITES_AT_FOUR


def test_site_count_7x7_matches_published():
    actual = verify.exact(Lattice(7), model="site", p="1/2", digits=20)
    assert round(Fraction(str(actual.probability("R_h"))) * 2**49) == SITE_TOTALS[7]


@pytest.mark.parametrize(
    ("kind", "model", "size", "root"),
    [
        ("square", "site", 2, "0.541196100146197"),
        ("square", "site", 3, "0.586511455113"),
        ("square", "site", 4, "0.590672112331028"),
        ("kagome", "fk", 1, "0.524429717521275"),
        ("kagome", "fk", 2, "0.524406723188232"),
    ],
)
def test_critical_polynomial_roots_match_published(kind, model, size, root):
    critical = verify.critical_polynomial(Lattice(size, kind=kind), model=model).as_expr()
    (odds,) = (x for x in sympy.Poly(critical.subs(Q, 1)).real_roots() if x > 0)
    assert f"{float(odds.n(30) / (1 + odds.n(30))):.{len(root) - 2}f}" == root


def test_kagome_polynomial_matches_published():
    actual = verify.critical_polynomial(Lattice(1, kind="kagome")).as_expr()
    published = v**6 + 6 * v**5 + 9 * v**4 - 2 * Q * v**3 - 12 * Q * v**2 - 6 * Q**2 * v - Q**3
    assert sympy.expand(actual - Q * published) == 0


@pytest.mark.parametrize(
    ("kind", "model"),
    [("triangular", "site"), ("kagome", "site"), ("3.12.12", "site"), (MARTINI, "fk")],
)
def test_duality_holds_on_other_solved_lattices(kind, model):
    assert verify.lattice_duality(Lattice(3, 2, 1, kind=kind), model=model).passed


@pytest.mark.parametrize("model", ["fk", "site"])
def test_counts_by_occupation_match_brute_force(model):
    actual = count_by_occupation(parse_model(Lattice(3, 2, 1), 1, name=model))
    for name, terms in count_by_brute_force(CATALOG["square"].cell, 3, 2, 1, model).items():
        (counts,) = (counts for subgroup, counts in actual.items() if str(subgroup) == name)
        assert counts == [
            sum(n for k, n in terms.items() if k[-1] == m) for m in range(len(counts))
        ]


@pytest.mark.parametrize("by_counts", [True, False])
def test_float_probabilities_match_exact(by_counts, monkeypatch):
    lattice, Q_values, p_values = Lattice(2, 2, 1, kind="kagome"), [0.5, 3], [0, 0.25, 0.625, 1]
    expected = [
        [float(verify.exact(lattice, q, p=p).probability("cross")) for p in p_values]
        for q in Q_values
    ]
    monkeypatch.setattr(
        "fktheory.verify.transfer_matrix.weights.is_cheap_to_count", lambda spec: by_counts
    )
    models, cross = [parse_model(lattice, q, "1/2") for q in Q_values], [parse_observable("cross")]
    actual = [[build_exact_reference(m, p).predict(cross)[0] for p in p_values] for m in models]
    assert np.array(actual) == pytest.approx(np.array(expected), rel=1e-12)


def test_nonplanar_cell_raises_cost_estimate():
    assert all(has_planar_placement(entry.cell) for entry in CATALOG.values())
    assert not has_planar_placement(SQUARE_WITH_DIAGONALS)
    assert cost_model.is_within_time_budget(parse_model(Lattice(5), 2))
    assert not cost_model.is_within_time_budget(
        parse_model(Lattice(4, kind=SQUARE_WITH_DIAGONALS), 2, "1/4")
    )
