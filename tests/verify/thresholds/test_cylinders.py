import math
import random

import numpy as np
import pytest

from fktheory import verify
from fktheory.verify import Lattice
from fktheory.verify.models.catalog import resolve_cell
from fktheory.verify.models.unit_cell import UnitCell
from fktheory.verify.thresholds.api import threshold
from fktheory.verify.thresholds.strips import CylinderSeries, ResourceLimits
from fktheory.verify.thresholds.tasks import run_tasks
from fktheory.verify.transfer_matrix.arnoldi import compute_leading_eigenpair
from fktheory.verify.transfer_matrix.rows import choose_row_layout
from tests.verify.transfer_matrix.cells import (
    MARTINI,
    SQUARE_WITH_DIAGONALS,
    make_random_cell,
    make_supercell,
)

# Jacobsen, arXiv:1507.03027.
SQUARE_SITE = {
    2: 0.5651977173836393964,
    3: 0.5888806999178529980,
    4: 0.5914171708531384817,
    8: 0.5926727605746273159,
    12: 0.5927318424282431711,
    14: 0.5927384119896431219,
}
KAGOME = {
    1: 0.5244297175212747935,
    2: 0.5244060578960626342,
    3: 0.5244050922187183914,
    5: 0.5244050026660985340,
}


@pytest.mark.parametrize(
    ("kind", "model", "published"), [("square", "site", SQUARE_SITE), ("kagome", "bond", KAGOME)]
)
def test_published_widths_to_fourteen_digits(kind, model, published):
    actual = threshold(kind, model=model, max_width=max(published)).widths
    assert {width: actual[width] for width in published} == pytest.approx(published, abs=5e-15)


def test_kagome_at_three_states():
    # From a plain C++ program with power iteration.
    actual = threshold("kagome", 3, max_width=3).widths[3]
    assert actual == pytest.approx(0.652350226651141, abs=2e-15)


CURVES = {
    "square": lambda Q, v: v**2 / Q,
    "triangular": lambda Q, v: (v**3 + 3 * v**2) / Q,
    "honeycomb": lambda Q, v: v**3 / (3 * Q * v + Q**2),
}


@pytest.mark.parametrize("kind", CURVES)
def test_solved_lattices_give_their_curves_at_every_width(kind):
    for actual in threshold(kind, ["1e-4", "0.5", "2.5", "4"], max_width=5):
        ratios = [CURVES[kind](float(actual.Q), p / (1 - p)) for p in actual.widths.values()]
        assert ratios == pytest.approx([1] * 5, abs=2e-14 / math.sqrt(float(actual.Q)))


@pytest.mark.parametrize(
    ("kind", "Q", "model", "exact"),
    [
        ("triangular", 1, "site", 0.5),
        ("kagome", 1, "site", 1 - 2 * math.sin(math.pi / 18)),
        ("kagome", 2, "fk", 1 - (3 + 2 * math.sqrt(3)) ** -0.5),
        (MARTINI, 1, "fk", math.sqrt(0.5)),
    ],
)
def test_equal_widths_end_the_search(kind, Q, model, exact):
    actual = threshold(kind, Q, model=model)
    assert abs(actual.value - exact) <= 2 * actual.error < 1e-14
    assert (len(actual.widths), actual.to_frame().widths_agree[0]) == (1 if Q == 2 else 3, True)


def test_nearly_solved_lattice_is_not_marked_solved():
    assert not threshold("kagome", "2.000001", max_width=4).to_frame().widths_agree[0]


def test_matching_lattices_have_complementary_site_thresholds():
    actual = threshold(SQUARE_WITH_DIAGONALS, model="site", max_width=8).widths
    assert [1 - actual[n] for n in (2, 4, 8)] == pytest.approx(
        [SQUARE_SITE[n] for n in (2, 4, 8)], abs=5e-15
    )


def test_roots_are_independent_of_cell_basis():
    homes = [(0, 0), (4, -3), (-2, 5)]
    skewed = [
        (i, j, 3 * x + 7 * y, 2 * x + 5 * y)
        for i, j, dx, dy in resolve_cell("kagome").bonds
        for x, y in [np.add((dx, dy), homes[i]) - homes[j]]
    ]
    assert threshold(UnitCell(skewed), max_width=5).widths[5] == pytest.approx(KAGOME[5], abs=5e-15)
    doubled = threshold(make_supercell("square", 2, 3), model="site", max_width=4).widths
    assert doubled[4] == pytest.approx(SQUARE_SITE[8], abs=5e-15)


@pytest.mark.parametrize(("model", "Q"), [("fk", 1), ("fk", 0.5), ("fk", 3), ("site", 1)])
@pytest.mark.parametrize("seed", range(3))
def test_long_tori_of_random_cells_approach_the_cylinder(seed, model, Q):
    """Below the cylinder's root cross/trivial falls with the length, and above it grows."""
    cell = make_random_cell(random.Random(seed), 2, 4, 1)
    strips = CylinderSeries(choose_row_layout(cell, model == "site", ((1, 0), (0, 1))), Q)
    run_tasks([strips.widen(ResourceLimits(width=1), lambda _: None)], 1, lambda: math.inf)

    def compute_log_growth(p):
        tori = (verify.exact(Lattice(1, n, kind=cell), Q, p=p, model=model) for n in (12, 16))
        short, long = (
            values.probability("cross") / values.probability("trivial") for values in tori
        )
        return math.log(long / short)

    root = strips.widths[0].p
    assert compute_log_growth(root - 0.003) < 0 < compute_log_growth(root + 0.003)


def test_the_leading_eigenvalue_of_a_matrix_that_needs_restarts():
    rng = np.random.default_rng(1)
    matrix = sum(np.diag(rng.uniform(0.9, 1, 60 - abs(k)), k) for k in (-1, 0, 1))
    value, vector = compute_leading_eigenpair(lambda x: matrix @ x, np.ones(60))
    assert value == pytest.approx(np.linalg.eigvals(matrix).real.max(), rel=1e-12)
    assert matrix @ vector == pytest.approx(value * vector, abs=1e-13)
