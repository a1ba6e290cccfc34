import math
from itertools import product

import numpy as np
import pytest

from fktheory.verify import Lattice, exact, load, sample
from fktheory.verify.layouts.moments import measure_configurations
from fktheory.verify.models.model import parse_model
from fktheory.verify.transfer_matrix import weights
from tests.conftest import raises_input_error
from tests.oracles.plain_lattice import list_edges
from tests.oracles.plain_sides import CutLattice


def enumerate_spin_states(kind, shape, boundary, Q):
    """All spin arrays, and for each the number of equal pairs and of all pairs."""
    if boundary == "torus":
        pairs = list_edges(kind, *shape)
    else:
        pairs = list(CutLattice(kind, *shape, boundary).bonds.values())
    form = 1 + (kind == "honeycomb"), shape[1], shape[0]
    spins = np.array(list(product(range(Q), repeat=math.prod(form)))).reshape(-1, *form)
    equal = sum(spins[:, a[0], a[2], a[1]] == spins[:, b[0], b[2], b[1]] for a, b, *_ in pairs)
    return spins, equal, len(pairs)


@pytest.mark.parametrize("boundary", ["torus", "cylinder", "open"])
@pytest.mark.parametrize(("Q", "convention"), [(2, "ising"), (2, "potts"), (3, "potts")])
@pytest.mark.parametrize(
    ("kind", "shape"), [("square", (3, 3, 0)), ("triangular", (3, 2, 1)), ("honeycomb", (2, 2, 0))]
)
def test_energy_matches_spin_enumeration(kind, shape, Q, convention, boundary, monkeypatch):
    spins, equal, pairs = enumerate_spin_states(kind, shape, boundary, Q)
    state_energies = pairs - 2 * equal if convention == "ising" else -equal
    expected = np.average(state_energies, weights=np.exp(-state_energies / 1.7)) / spins[0].size
    lattice, options = Lattice(*shape, kind=kind, boundary=boundary), {"convention": convention}
    actual = exact(lattice, Q, T=1.7, **options).probability("energy")
    assert float(actual) == pytest.approx(expected, rel=1e-12)
    # `exact` counts the spin states of so small a lattice. These are the sums over bonds.
    for is_counted in (True, False):
        monkeypatch.setattr(weights, "should_use_counts", lambda *_, route=is_counted: route)
        actual = weights.compute_exact_energy(parse_model(lattice, Q, T=1.7, **options))
        assert float(actual) == pytest.approx(expected, rel=1e-12)
    value, error, *_ = sample(lattice, Q, 20_000, T=1.7, rng=1, chains=2, **options).estimate(
        "energy"
    )
    assert abs(value - expected) < 4 * error < 0.1
    model = parse_model(lattice, Q, T=1.7, **options)
    assert measure_configurations(spins, model, "spins")["energy"] == pytest.approx(
        state_energies / spins[0].size
    )


@pytest.mark.parametrize(("T", "expected"), [(2, -1.7553802887774), (2.5, -1.3791164822594)])
def test_ising_energy_4x4_matches_reference(cli, T, expected):
    (row,) = cli(f"exact --Q 2 --size 4 --T {T} --observable energy --format json").rows
    assert float(row["value"]) == pytest.approx(expected, abs=1e-13)


def compute_kaufman_energy(L, K):
    """−d ln Z/dK per site, from Kaufman's four products for the L × L torus."""
    import mpmath as mp

    def log_Z(K):
        c = mp.cosh(2 * K) * mp.coth(2 * K)
        gamma = [mp.acosh(c - mp.cospi(mp.mpf(k) / L)) for k in range(1, 2 * L)]
        gamma.insert(0, 2 * K + mp.log(mp.tanh(K)))
        terms = product((mp.cosh, mp.sinh), (gamma[::2], gamma[1::2]))
        total = sum(mp.fprod(2 * f(L * g / 2) for g in some) for f, some in terms)
        return mp.log(total) + L * L / 2 * mp.log(2 * mp.sinh(2 * K))

    with mp.workdps(40):
        return float(-mp.diff(log_Z, K) / L**2)


def test_energy_matches_kaufman():
    critical = math.log(1 + math.sqrt(2)) / 2
    actual = exact(Lattice(5), 2).probability("energy")
    assert float(actual) == pytest.approx(compute_kaufman_energy(5, critical), rel=1e-12)
    value, error, *_ = sample(Lattice(32), 2, 200_000, rng=1).estimate("energy")
    assert abs(value - compute_kaufman_energy(32, critical)) < 4 * error < 0.004


def test_energy_pulls_are_standard_normal():
    expected = float(exact(Lattice(4), 3).probability("energy"))
    runs = (sample(Lattice(4), 3, 5000, rng=seed, chains=2, workers=1) for seed in range(60))
    pulls = [
        (value - expected) / error for value, error, *_ in (r.estimate("energy") for r in runs)
    ]
    assert abs(np.mean(pulls)) < 0.45
    assert 0.7 < np.std(pulls) < 1.3


@pytest.mark.filterwarnings("ignore::fktheory.errors.StatisticsWarning")
def test_stored_bonds_give_the_energy_on_average():
    run = sample(Lattice(3, boundary="open"), 2, 100, chains=100, warmup=40, rng=1, workers=1)
    open_bonds = run.bonds().sum(axis=(1, 2, 3))
    state_energies = parse_model(run.lattice, 2).estimate_energy_from_bonds(open_bonds)
    assert state_energies.mean() == pytest.approx(run.estimate("energy").value)


def test_stored_run_preserves_convention(cli, tmp_path):
    def read_energy_row(command):
        (row,) = cli(f"{command} --observable energy --format json").rows
        return row["convention"], row["value"]

    potts = read_energy_row(
        f"sample --Q 2 --size 4 --sweeps 4000 --convention potts --run {tmp_path}"
    )
    assert read_energy_row(f"status {tmp_path}") == potts
    assert potts[0] == "potts"
    ising = read_energy_row(f"status {tmp_path} --convention ising")
    assert ising == ("ising", pytest.approx(2 + 2 * potts[1]))
    series = np.concatenate(list(load(tmp_path).series("energy").values()))
    assert series.mean() == pytest.approx(potts[1])
    assert "energy" not in cli(f"status {tmp_path}").out


@pytest.mark.filterwarnings("ignore::fktheory.errors.StatisticsWarning")
@pytest.mark.parametrize(("p", "sweeps"), [("1e-7", 4000), ("0.9999999", 4000), ("0.6", 1)])
def test_constant_energy_series_has_nonzero_error(p, sweeps):
    value, error, *_ = sample(Lattice(3), 2, sweeps, p=p, rng=1).estimate("energy")
    assert abs(value - exact(Lattice(3), 2, p=p).probability("energy")) < 4 * error


def test_energy_at_extreme_p():
    assert exact(Lattice(3), 2, p=0).probability("energy") == 0
    assert exact(Lattice(3), 4, p=0).probability("energy") == -0.5
    assert exact(Lattice(3), 3, p=1).probability("energy") == -2
    assert sample(Lattice(3), 1, 10).estimate("energy")[:2] == (-2, 0)
    with raises_input_error(parameter="p", value=0):
        sample(Lattice(3), 2, 4000, p=0).estimate("energy")
    with raises_input_error(parameter="model", value="site"):
        exact(Lattice(3), model="site").probability("energy")
