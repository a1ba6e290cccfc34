"""Cells that are striped, anisotropic or large."""

import random
from contextlib import suppress
from itertools import product
from pathlib import Path

import pytest
from scipy.optimize import brentq

from fktheory import InputError
from fktheory.output.result import to_table
from fktheory.verify import UnitCell
from fktheory.verify.thresholds import extrapolation, tori
from fktheory.verify.thresholds.api import threshold
from tests.conftest import raises_input_error
from tests.oracles import kac_ward
from tests.verify.transfer_matrix.cells import SQUARE_WITH_DIAGONALS, make_supercell

CELLS = Path(__file__).parents[2] / "data" / "field" / "cells"
# From sampling alone, with an error of 2.3e-5.
STRIPES = 0.419432
pytestmark = pytest.mark.filterwarnings("ignore:.*repeats bond")


def make_random_planar_cell(rng):
    """A grid with some bonds missing, and one diagonal or none in each square."""
    width, height = rng.randint(2, 4), rng.randint(2, 4)
    coordinates = list(product(range(width), range(height)))
    while True:
        steps = [
            (x, y, *step)
            for x, y in coordinates
            for step in ((1, 0), (0, 1))
            if rng.random() < 0.85
        ]
        steps += [
            rng.choice([(x, y, 1, 1), (x, y, 0, 0), ((x + 1) % width, y, -1, 1)])
            for x, y in coordinates
        ]
        bonds = [
            (
                x * height + y,
                (x + a) % width * height + (y + b) % height,
                (x + a) // width,
                (y + b) // height,
            )
            for x, y, a, b in steps
            if a or b
        ]
        with suppress(InputError):
            return UnitCell(bonds), kac_ward.compute_critical_p(
                bonds, [(x / width, y / height) for x, y in coordinates]
            )


@pytest.mark.parametrize("seed", range(12))
def test_planar_ising_threshold_matches_kac_ward(seed):
    cell, exact = make_random_planar_cell(random.Random(seed))
    actual = threshold(cell, 2)
    assert actual.value == pytest.approx(exact, abs=1e-12)
    assert actual.error < 1e-13


def test_first_width_is_exact_only_for_planar_ising():
    actual = threshold(CELLS / "square5x5-one-diagonal.cell", 2, max_width=1)
    assert abs(actual.value - 0.57806693166477) < 1e-14 + 2 * actual.error < 1e-13
    assert "any width is exact" in " ".join(str(actual).split())
    assert list(threshold("kagome", 2).widths) == [1]
    assert threshold(SQUARE_WITH_DIAGONALS, 2, max_width=1).error > 0.1


def test_two_width_error_floor_is_small_for_large_cell():
    actual = threshold(CELLS / "square5x5-one-diagonal.cell", max_width=2)
    assert abs(actual.widths[2] - actual.widths[1]) < actual.error < 3e-5


def test_drift_floor_covers_long_cell(monkeypatch):
    actual = threshold(CELLS / "stripes16.cell", max_width=6)
    assert abs(actual.value - STRIPES) < 2 * actual.error < 4e-3
    monkeypatch.setattr(extrapolation, "_estimate_drift", lambda *_: 0.0)
    planted = threshold(CELLS / "stripes16.cell", max_width=6)
    assert abs(planted.value - STRIPES) > 3 * planted.error


def test_error_covers_crossover_of_short_stripes(tmp_path):
    for width in (11, 10, 9):
        actual = threshold(CELLS / "sst.cell", model="site", max_width=width, run=tmp_path)
        # From the cylinder of width 13, with an error of 6e-8.
        assert abs(actual.value - 0.56463539) < 2 * actual.error < 4e-6


def test_long_supercell_gets_no_drift_floor():
    long, short = (
        threshold(kind, max_width=4) for kind in (make_supercell("kagome", 1, 6), "kagome")
    )
    assert long.error < 3 * short.error


@pytest.mark.parametrize("effort", [{"target_error": 2e-4}, {"time_limit": 1}])
def test_auto_samples_a_long_cell(effort):
    actual = threshold(CELLS / "stripes16.cell", **effort)
    assert abs(actual.value - STRIPES) < 3 * actual.error < 3e-3


def make_parallel_bond_stripes(rows, copies):
    """A square lattice with parallel horizontal bonds in half of its rows."""
    bonds = [(y, (y + 1) % rows, 0, (y + 1) // rows) for y in range(rows)]
    bonds += [(y, y, 1, 0) for y in range(rows) for _ in range(copies if 2 * y < rows else 1)]
    return UnitCell(bonds)


# The truths are sampled, to 1e-4.
@pytest.mark.parametrize(("rows", "copies", "truth"), [(16, 6, 0.29985), (30, 3, 0.38462)])
@pytest.mark.parametrize("width", [3, 4, 5])
def test_error_covers_nonmonotonic_roots(rows, copies, truth, width):
    actual = threshold(make_parallel_bond_stripes(rows, copies), method="strip", max_width=width)
    assert abs(actual.value - truth) < 2 * actual.error < 0.02


@pytest.mark.parametrize(
    ("limit", "effort", "why"),
    [
        ("_MAX_STRETCHED_SITES", {"target_error": 1e-3}, "too anisotropic"),
        ("_LARGE_SITES", {"time_limit": 1e-9}, "time limit expired"),
    ],
)
def test_failed_sampling_falls_back_to_cylinders(limit, effort, why, monkeypatch):
    monkeypatch.setattr(tori, limit, 1)
    with pytest.warns(UserWarning, match=why):
        actual = threshold(make_parallel_bond_stripes(16, 6), **effort)
    assert actual.method == "strip"
    assert [notice.code for notice in to_table(actual).metadata["warnings"]] == ["sampling-failed"]


def test_short_time_limit_still_samples_large_cell():
    actual = threshold(make_supercell("square", 7, 7), model="site", time_limit=0.01)
    assert (actual.method, actual.error < 0.01) == ("sample", True)


def test_sampling_stretches_anisotropic_torus(monkeypatch):
    actual = threshold(CELLS / "selfdual-stripes.cell", method="sample", target_error=5e-4)
    assert abs(actual.value - brentq(lambda p: (1 - p) ** 3 - p, 0, 1)) < 3 * actual.error
    monkeypatch.setattr(tori, "_DOMINANCE", 1e9)
    monkeypatch.setattr(tori, "_COMMON_CLASS", 2)
    with raises_input_error(code="insufficient-data"):
        threshold(CELLS / "selfdual-stripes.cell", method="sample", target_error=5e-4)
