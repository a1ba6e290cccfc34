"""Samples on random cells and on the catalogue's, for bonds and for sites."""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest

import fktheory as fk
from fktheory import verify
from fktheory.verify import Lattice, UnitCell
from fktheory.verify.models.catalog import CATALOG
from tests.conftest import raises_input_error
from tests.oracles.plain_lattice import (
    DIRECTIONS,
    compute_probabilities,
    enumerate_bonds,
    enumerate_sites,
    generate_cell,
)

from .test_estimates import SIGMAS, assert_agrees


def assert_values_and_slopes(run, counts, Q, p):
    assert_agrees(run, compute_probabilities(counts, Q, p))
    above, below = (compute_probabilities(counts, Q, p + step) for step in (1e-6, -1e-6))
    slopes = {name: run.estimate(name)[-2:] for name in above}
    assert any(slope for slope, _ in slopes.values())
    for name, (slope, error) in slopes.items():
        if slope is not None:
            assert abs(slope - (above[name] - below[name]) / 2e-6) < SIGMAS * error < 0.5, name


def make_small_torus(seed):
    """At most 12 bonds. The first is the square lattice of the grid."""
    rng = random.Random(seed)
    sites, extra, width, height = [(1, 1, 2, 2), (2, 1, 3, 1), (3, 2, 1, 2), (2, 3, 2, 1)][seed % 4]
    cell = generate_cell(rng, sites, extra)
    return (
        (cell, (width, height, rng.randint(-3, 3))) if seed else (DIRECTIONS["square"], (2, 3, 1))
    )


@pytest.mark.parametrize("seed", range(9))
def test_bonds_agree_with_a_plain_enumeration(seed):
    cell, shape = make_small_torus(seed)
    counts, lattice = enumerate_bonds(cell, *shape), Lattice(*shape, kind=UnitCell(cell))
    for Q in (0.5, 1, 2.5, 3):
        run = verify.sample(lattice, Q, 60_000, p=0.55, rng=1, chains=2)
        assert_values_and_slopes(run, counts, Q, 0.55)


@pytest.mark.parametrize("seed", range(9))
def test_sites_agree_with_a_plain_enumeration(seed):
    cell = [*DIRECTIONS.values()][seed] if seed < 3 else make_small_torus(seed)[0]
    shape = (4 // UnitCell(cell).sites, 3, seed - 4)
    lattice = Lattice(*shape, kind=UnitCell(cell))
    run = verify.sample(lattice, model="site", sweeps=60_000, p=0.6, rng=2, chains=2)
    assert_values_and_slopes(run, enumerate_sites(cell, *shape), None, 0.6)
    by_sites = verify.classify(run.sites(), shape[2], kind=lattice.cell, model="site")
    assert by_sites == verify.classify(run.bonds(), shape[2], kind=lattice.cell)


def sample_with_continuum_values(kind, model, p=None):
    width = round((10_000 / CATALOG[kind].cell.sites) ** 0.5)
    lattice = Lattice(width, width, width // 4, kind=kind)
    table = fk.table(1, lattice.tau)
    expected = dict(zip(table.observable, map(float, table.value), strict=True))
    return verify.sample(lattice, 1, 6000, p=p, model=model, rng=3, chains=2), expected


@pytest.mark.parametrize("model", ["bond", "site"])
@pytest.mark.parametrize("kind", [name for name in CATALOG if name != "3.3.3.4.4"])
def test_each_lattice_agrees_with_the_continuum_at_its_threshold(kind, model):
    assert_agrees(*sample_with_continuum_values(kind, model))


def test_threshold_error_of_0_002_is_detected():
    with pytest.raises(AssertionError):
        assert_agrees(*sample_with_continuum_values("kagome", "bond", p=0.5264))


@pytest.mark.parametrize("model", ["bond", "site"])
def test_cross_equals_trivial_at_threshold_with_unknown_tau(model):
    run = verify.sample(Lattice(96, 52, kind="3.3.3.4.4"), 1, 6000, model=model, rng=4)
    cross, trivial = run.estimate("cross").value, run.estimate("trivial").value
    assert abs(cross - trivial) < SIGMAS * ((cross + trivial) / run.sweeps) ** 0.5
    assert run.to_frame().tau.isna().all()


def test_temperature_and_coupling_convert_to_p(cli):
    command = "sample --Q 2,3 --size 4 --sweeps 9000 --seed 1 --observable cross --format json"
    rows = cli(command, "--T 2,2.5").rows
    actual = [(row["T"], row["convention"], round(float(row["p"]), 5)) for row in rows]
    assert actual == [
        ("2", "ising", 0.63212),
        ("2.5", "ising", 0.55067),
        ("2", "potts", 0.39347),
        ("2.5", "potts", 0.32968),
    ]
    by_coupling = cli(command, "--K 0.4:0.5:0.1 --convention potts").rows
    assert [row["value"] for row in by_coupling[2:]] == [row["value"] for row in rows[:1:-1]]
    cli(command, "--T 2 --p 0.5").assert_refused(code="invalid-usage", parameter="p")


@pytest.mark.parametrize(
    ("arguments", "code", "parameter"),
    [
        ({"Q": 3}, "missing-parameter", "p"),
        ({"Q": 2, "model": "site"}, "conflicting-parameters", "Q"),
        ({"model": "site", "T": 2}, "conflicting-parameters", "T"),
        ({"Q": 2, "T": -1}, "invalid-value", "T"),
        ({"Q": 2, "T": 1, "K": 1}, "conflicting-parameters", None),
        ({"Q": 5, "p": 0.5}, "invalid-value", "Q"),
        ({"Q": 2, "model": "loop"}, "conflicting-parameters", "lattice"),
        ({}, "missing-parameter", "Q"),
    ],
)
def test_invalid_model_is_rejected(arguments, code, parameter):
    with raises_input_error(code=code, parameter=parameter):
        verify.sample(Lattice(2, kind="kagome"), sweeps=10, **arguments)


@pytest.mark.parametrize(
    ("parameter", "value", "others", "code"),
    [
        ("seed", 1, {"rng": 2}, "conflicting-parameters"),
        ("workers", 1, {"executor": ThreadPoolExecutor()}, "conflicting-parameters"),
        ("time_limit", "soon", {}, "invalid-value"),
        ("target_error", -1, {}, "invalid-value"),
        ("sweeps", None, {}, "missing-parameter"),
    ],
)
def test_invalid_setting_is_rejected(parameter, value, others, code):
    with raises_input_error(code=code, parameter=parameter, value=value):
        verify.sample(Lattice(2), 1, **{"sweeps": 10, parameter: value, **others})
