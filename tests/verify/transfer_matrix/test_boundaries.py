import random
from fractions import Fraction

import pytest
import sympy

from fktheory.verify import (
    Lattice,
    UnitCell,
    critical_polynomial,
    exact,
    lattice_duality,
    polynomials,
)
from fktheory.verify.transfer_matrix import weights
from tests.conftest import raises_input_error
from tests.oracles.plain_lattice import DIRECTIONS, generate_cell
from tests.oracles.plain_sides import CutLattice

KAGOME = [(0, 1, 0, 0), (0, 2, 0, 0), (1, 2, 0, 0), (1, 0, 1, 0), (2, 0, 0, 1), (2, 1, -1, 1)]
NAMES = {"open": ("span_h", "span_v", "span_e", "span_b"), "cylinder": ("span_v", "R_h")}
# A cell, and the shapes for its bonds and for its sites.
CASES = [
    (DIRECTIONS["square"], (2, 3, 0), (3, 3, 0)),
    (DIRECTIONS["square"], (1, 1, 0), (1, 4, 0)),
    (DIRECTIONS["square"], (4, 1, 0), (3, 3, 4)),
    (DIRECTIONS["triangular"], (2, 2, 0), (3, 3, 0)),
    (DIRECTIONS["triangular"], (2, 2, -1), (3, 3, -2)),
    (DIRECTIONS["honeycomb"], (2, 2, 0), (2, 2, 1)),
    (KAGOME, (1, 2, 0), (3, 1, 0)),
    (KAGOME, (2, 1, 0), (1, 3, 0)),
    *((generate_cell(random.Random(seed), 2, 1), (2, 2, 0), (2, 2, 0)) for seed in range(4)),
    *((generate_cell(random.Random(seed), 1, 1), (2, 2, 1), (3, 3, 0)) for seed in range(2)),
]


def is_close(value, expected):
    return abs(Fraction(str(value)) - expected) <= abs(expected) * Fraction(1, 10**14)


@pytest.mark.parametrize("boundary", NAMES)
@pytest.mark.parametrize("model", ["fk", "site"])
@pytest.mark.parametrize(("cell", "for_bonds", "for_sites"), CASES)
def test_exact_agrees_with_brute_force(cell, for_bonds, for_sites, model, boundary, monkeypatch):
    shape, Q = (for_sites, 1) if model == "site" else (for_bonds, Fraction(5, 2))
    lattice = Lattice(*shape, kind=UnitCell(cell), boundary=boundary)
    oracle = CutLattice(cell, *shape, boundary)
    assert lattice.bonds == len(oracle.bonds)
    expected = oracle.compute_probabilities(model == "site", Q, Fraction(2, 5))
    for is_counted in (True, False):
        monkeypatch.setattr(weights, "should_use_counts", lambda *_, route=is_counted: route)
        values = exact(lattice, Q, p="2/5", model=model)
        for name in (*NAMES[boundary], "Z"):
            assert is_close(values.probability(name), expected[name]), name


@pytest.mark.parametrize(("L", "across", "both"), [(2, 7, 5), (3, 197, 123), (4, 22193, 12563)])
def test_counts_of_spanning_site_configurations(L, across, both):
    sums = polynomials(Lattice(L, boundary="open"), model="site")
    counts = {name: poly.eval(1) for name, poly in sums.items()}
    either = 2 * across - both
    assert counts == dict(
        zip((*NAMES["open"], "Z"), (across, across, either, both, 2 ** (L * L)), strict=True)
    )


@pytest.mark.parametrize("L", [1, 2, 4, 7])
def test_self_dual_rectangle_spanning_probability_is_half(L):
    assert is_close(
        exact(Lattice(L + 1, L), 1, boundary="open").probability("span_h"), Fraction(1, 2)
    )


def test_exact_command_gives_ising_spanning_probabilities(cli):
    options = "--observable span_h --observable energy"
    row, _ = cli(f"exact --Q 2 --p 1/2 --size 3 {options} --format json").rows
    assert row["boundary"] == "open"
    assert is_close(row["value"], Fraction(487, 1299))
    rows = cli("exact --Q 2 --p 1/2 --size 3x2 --boundary cylinder --format json").rows
    assert [row["observable"] for row in rows] == ["span_v", "R_h"]
    assert is_close(rows[0]["value"], Fraction(253, 351))
    assert "boundary" not in cli("exact --Q 2 --size 2 --format json").rows[0]


def test_triangular_site_spanning_probability_is_half():
    values = exact(Lattice(10, kind="triangular", boundary="open"), model="site")
    assert is_close(values.probability("span_h"), Fraction(1, 2))


def test_polynomials_on_the_command_line(cli):
    rows = cli("exact --size 2x1 --boundary open --polynomials --format json").rows
    Q, v = sympy.symbols("Q v")
    actual = {row["observable"]: sympy.sympify(row["value"], {"Q": Q}) for row in rows}
    assert (actual["span_h"], actual["Z"]) == (Q * v, Q * v + Q**2)


@pytest.mark.parametrize(
    ("call", "attributes"),
    [
        (lambda: exact(Lattice(2, boundary="open"), 1).probability("R_h"), {"text": "R_h"}),
        (lambda: exact(Lattice(2, boundary="cylinder"), 1).probability("cross"), {"text": "cross"}),
        (lambda: exact(Lattice(2), 1).probability("span_h"), {"text": "span_h"}),
        (lambda: exact(Lattice(2, boundary="open"), 1, boundary="cylinder"), {"value": "cylinder"}),
        (lambda: exact(Lattice(20, boundary="open"), 2), {"code": "limit-exceeded"}),
        (lambda: critical_polynomial(Lattice(2, boundary="open")), {"value": "open"}),
        (lambda: lattice_duality(Lattice(2, boundary="cylinder")), {"value": "cylinder"}),
        (lambda: Lattice.from_periods((2, 1), (-1, 2), boundary="open"), {"parameter": "periods"}),
        (lambda: Lattice(2, 2**21, boundary="open"), {"value": 2**21}),
        (lambda: Lattice(2, boundary="opne"), {"text": "opne"}),
    ],
)
def test_invalid_boundary_requests_are_rejected(call, attributes):
    with raises_input_error(**attributes):
        call()
