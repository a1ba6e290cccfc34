"""The energy of a named lattice: as a column, and from stored spins."""

from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fktheory import verify
from tests.conftest import raises_input_error
from tests.oracles.plain_tempering import run_replica_exchange
from tests.studies.tempering import SIZE, TEMPERATURES

from .test_verdicts import get_outcome

FIELD = Path(__file__).parents[2] / "data" / "field"
ISING = {"Q": 2, "lattice": "square", "size": 3, "convention": "ising"}


@cache
def count_equal_bonds(Q):
    spins = np.array(list(product(range(Q), repeat=9))).reshape(-1, 3, 3)
    return sum((spins == np.roll(spins, 1, axis)).sum(axis=(1, 2)) for axis in (1, 2))


def compute_potts_energy(Q, T):
    """Per site of the 3 x 3 torus, summed over all spins."""
    return -np.average(count_equal_bonds(Q), weights=np.exp(count_equal_bonds(Q) / T)) / 9


def make_scan(convert=lambda energy: energy, error=0.002):
    temperatures = np.array([1.8, 2.5, 4.0])
    energies = np.array([2 * compute_potts_energy(2, T / 2) + 2 for T in temperatures])
    low, high = convert(energies), convert(energies + error)
    return pd.DataFrame({"T": temperatures, "energy": low, "energy_err": abs(high - low)})


def test_a_correct_ising_energy_passes(cli):
    finished = cli("validate", FIELD / "verdicts" / "energy_small.csv", "--Q 2 --lattice square")
    assert (finished.status, finished.out.split()[0]) == (0, "CONSISTENT")


@pytest.mark.parametrize(
    ("offset", "verdict"), [(0.002, "consistent"), (0.012, "inconclusive"), (0.03, "inconsistent")]
)
def test_potts_energy_is_compared_off_critical(offset, verdict):
    frame = pd.DataFrame(
        {"T": [1.4], "energy": compute_potts_energy(3, 1.4) + offset, "energy_err": 0.002}
    )
    assert verify.validate(frame, Q=3, lattice="square", size=3).verdict == verdict


@pytest.mark.parametrize(
    ("convert", "fragment"),
    [
        (lambda e: 9 * e, "energy*N"),
        (lambda e: e / 2, "per bond"),
        (lambda e: 2 * e, "counted twice"),
        (lambda e: -e, "other sign"),
        (lambda e: e / 2 - 1, "other convention"),
    ],
)
def test_other_units_are_diagnosed(convert, fragment):
    assert verify.validate(make_scan(), **ISING).verdict == "consistent"
    result = verify.validate(make_scan(convert), **ISING)
    assert get_outcome(result) == ("inconsistent", ["mislabelled"])
    assert fragment in result.diagnoses[0]["message"]


def test_wrong_energy_reports_direction():
    result = verify.validate(make_scan(lambda e: e + 0.1), **ISING)
    assert get_outcome(result) == ("inconsistent", ["unexplained"])
    assert "too hot" in result.diagnoses[0]["message"]


def test_imprecise_energy_is_inconclusive():
    assert verify.validate(make_scan(error=0.2), **ISING).verdict == "inconclusive"


@pytest.mark.parametrize(
    ("factor", "error", "verdict"),
    [
        (1, 0.002, "consistent"),
        (1, 0.5, "consistent"),
        (9, 0.002, "inconsistent"),
        (1.1, 0.002, "inconsistent"),
    ],
)
def test_energy_beside_probabilities_is_auxiliary(factor, error, verdict):
    cross = float(verify.exact(verify.Lattice(3), 3, T=1.4).probability("cross"))
    energy = factor * compute_potts_energy(3, 1.4)
    data = {"T": 1.4, "cross": f"{cross:.6f} +- 0.001", "energy": f"{energy:.6f} +- {error}"}
    result = verify.validate(data, Q=3, lattice="square", size=3)
    assert result.verdict == verdict
    assert result.detectable_bias < 0.01


def test_energy_at_temperature_of_other_convention_is_diagnosed():
    frame = pd.DataFrame({"T": [1.4, 2.0], "energy_err": 0.002})
    frame["energy"] = [compute_potts_energy(2, T) for T in frame["T"]]
    assert verify.validate(frame, **ISING | {"convention": "potts"}).verdict == "consistent"
    assert get_outcome(verify.validate(frame, **ISING)) == ("inconsistent", ["off-critical"])


@pytest.mark.parametrize(("offset", "codes"), [(0.0, []), (0.5, ["too-short"])])
def test_short_energy_series_is_set_aside_unless_far_off(offset, codes):
    noise = np.random.default_rng(1).normal(size=3000)
    exact = 2 * compute_potts_energy(2, 1.25) + 2
    series = exact + 0.05 * noise, exact + offset + 0.01 * noise[:10].repeat(30)
    result = verify.validate([pd.DataFrame({"T": 2.5, "energy": x}) for x in series], **ISING)
    assert get_outcome(result) == ("inconclusive" if codes else "consistent", codes)
    assert [row["observable"] for row in result.set_aside] == ["energy"]


def test_an_energy_needs_its_lattice():
    with raises_input_error(code="missing-parameter", parameter="lattice"):
        verify.validate(make_scan(), Q=2, tau="i", convention="ising")


def test_quantity_without_reference_is_refused():
    frame = make_scan().rename(columns={"energy": "helicity", "energy_err": "helicity_err"})
    with raises_input_error(code="no-reference", value="helicity"):
        verify.validate(frame, columns={"helicity": "quantity"}, **ISING)


@pytest.mark.parametrize(("has_bug", "verdict"), [(False, "consistent"), (True, "inconsistent")])
def test_stored_spins_reveal_replica_swap_bug(has_bug, verdict):
    spins = run_replica_exchange(SIZE, TEMPERATURES, 20_000, has_bug, 1, between=5)[2]
    result = verify.validate(spins, Q=2, T=2.3, convention="ising", reference_sweeps=300_000)
    assert result.verdict == verdict
    assert not has_bug or "swap of replicas" in result.diagnoses[0]["message"]


def test_detectable_bias_includes_rounding(cli, tmp_path):
    # The exact value is −1.75538, which is 38 errors off.
    (path := tmp_path / "a.csv").write_text("L,T,energy,energy_err\n4,2.0,-1.755,0.00001\n")
    result = verify.validate(path, Q=2, lattice="square")
    assert (result.verdict, "print more digits" in str(result)) == ("consistent", True)
    assert result.detectable_bias > 3.8e-4
    path.write_text(path.read_text().replace("-1.755", "-1.75500"))
    assert verify.validate(path, Q=2, lattice="square").verdict == "inconsistent"


@pytest.mark.parametrize("text", ["J,T,energy,error\n-1,", "# J = -1\nT,energy,error\n"])
def test_an_antiferromagnet_is_not_judged_as_a_ferromagnet(text, cli, tmp_path):
    (path := tmp_path / "a.csv").write_text(f"{text}2.0,-1.7554,0.001\n")
    cli("validate --Q 2 --lattice square --size 4", path).assert_refused(code="unsupported")
