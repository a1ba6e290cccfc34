"""The continuum Binder cumulant and `excess_clusters`, in `table` and `check`.

The published values are quoted without the papers at hand.
"""

import json
import pickle
import re

import pytest
from flint import acb, arb
from openpyxl import load_workbook

import fktheory as fk
from fktheory.homology import ModularMatrix
from fktheory.numeric import binder, spin_correlators
from fktheory.precision import working_precision
from tests.conftest import raises_input_error
from tests.oracles.plain_correlators import sum_plain_moments

IDENTITY = ModularMatrix(1, 0, 0, 1)
# ⟨m⁴⟩/⟨m²⟩² from a separate program, which summed the correlators term by term to about 1e-9.
RATIOS = {"i": 1.167930998, "exp(i*pi/3)": 1.164516799, "2i": 1.235063831}


@pytest.fixture
def coarse_grids(monkeypatch):
    monkeypatch.setattr(binder, "_MAX_RESOLUTION", 11)


@pytest.mark.parametrize(
    ("tau", "resolution", "elongation"), [(0.3 + 1.1j, 4, 1), (-0.4 + 2.5j, 3, 2), (4j, 2, 3)]
)
def test_grid_moments_equal_plain_sums(tau, resolution, elongation):
    with working_precision(192):
        actual = spin_correlators.sum_grid_moments(acb(tau), IDENTITY, resolution, elongation)
    expected = sum_plain_moments(tau, resolution, resolution * elongation)
    assert actual == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("tau", RATIOS)
def test_cumulant_agrees_with_separate_program(tau):
    value, error = fk.binder_cumulant(tau)
    assert 3 * (1 - value) == pytest.approx(RATIOS[tau], abs=4e-9)
    assert error < 1e-9


def test_cumulant_agrees_with_published_values():
    # Salas and Sokal's Monte-Carlo integral, and Kamieniarz and Blöte's transfer matrix.
    square, hexagonal = (fk.binder_cumulant(tau).value for tau in ("i", "exp(i*pi/3)"))
    assert 3 * (1 - square) == pytest.approx(1.1679229, abs=2 * 47e-7)
    assert 1 / (3 * (1 - hexagonal)) == pytest.approx(0.85872528, abs=3e-8)


@pytest.mark.parametrize("tau", [0.5 + 1.4j, 0.2 + 1.5j, 0.5 + 2.8j])
def test_error_covers_difference_from_finer_grids(tau):
    with working_precision(192):
        *coarse, fine = (binder.extrapolate_binder(acb(tau), IDENTITY, n) for n in (6, 8, 10, 14))
    assert all(abs(value - fine.value) < error for value, error in coarse)


@pytest.mark.parametrize("digits", [1, 3, 5, 7])
def test_error_includes_rounding_and_supports_last_digit(digits):
    value, error = fk.binder_cumulant("-1/(i+3)", digits=digits)
    assert value == round(1 - RATIOS["i"] / 3, digits)
    assert abs(value - (1 - RATIOS["i"] / 3)) <= error < 10**-digits


def test_longest_torus_approaches_cylinder_limit():
    # On a cylinder the cumulant falls as 1/length, with Burkhardt and Derrida's amplitude.
    assert 16 * fk.binder_cumulant("i/16", digits=5).value == pytest.approx(2.46044, abs=1e-3)


def test_radius_of_tau_limits_digits(coarse_grids):
    value, error = fk.binder_cumulant(acb(0, arb("2 +/- 1e-4")))
    assert value == 0.588
    assert error > 1e-4
    with raises_input_error(code="insufficient-precision"):
        fk.binder_cumulant(acb(0, arb("2 +/- 0.5")))


def test_no_format_prints_unsupported_digits(cli, coarse_grids, tmp_path):
    command = "table --Q 2 --tau i --observable binder --observable R_h --digits 30"
    row, probability_row = cli(command, "--format json").rows
    assert "error" not in probability_row
    assert len(probability_row["value"]) == 32
    assert 1e-10 < row["error"] < 10.0 ** (2 - len(row["value"]))
    for option in (
        "--format text",
        "--format csv",
        "--format latex",
        "--format markdown",
        "--wide",
    ):
        assert re.findall(r"0\.61\d+", cli(command, option).out) == [row["value"]]
    cli(command, "--output", tmp_path / "table.xlsx")
    assert load_workbook(tmp_path / "table.xlsx")["rows"]["D2"].value == float(row["value"])
    frame = fk.table(2, "i", ["binder", "R_h"], digits=30, wide=True)
    assert (str(frame["binder"][0]), frame["binder_error"][0]) == (row["value"], row["error"])
    assert len(frame) == 1
    assert row["value"] + "," in frame.to_csv()


def test_result_pickles_as_plain_data():
    result = fk.binder_cumulant("i", digits=2)
    assert pickle.loads(pickle.dumps(result)) == result
    assert b"numeric.binder" not in pickle.dumps(result)
    assert json.dumps(result).startswith("[0.61, ")


def test_table_gives_excess_clusters(cli):
    command = "table --Q 1 --tau i --tau 2i --observable excess_clusters --digits 6 --format json"
    # Kleban and Ziff's values.
    assert [row["value"] for row in cli(command).rows] == ["0.883576", "0.991782"]
    assert "error" not in cli(command).rows[0]


@pytest.mark.parametrize(
    ("command", "code", "parameter"),
    [
        ("table --Q 2,3 --tau i --observable binder", "unsupported", "Q"),
        ("table --Q 2 --tau i --observable excess_clusters", "unsupported", "Q"),
        ("table --Q 2 --tau i --observable binder --branch tricritical", "unsupported", "branch"),
        ("table --Q 2 --tau i --observable binder --boundary cylinder", "unsupported", "boundary"),
        ("table --Q 2 --tau 16.01i --observable binder", "limit-exceeded", "tau"),
        ("table --Q 2 --tau 1/2+i/100 --observable binder", "limit-exceeded", "tau"),
        (
            "table --Q 2 --tau i --observable binder --derivative Q",
            "conflicting-parameters",
            "observable",
        ),
        (
            "table --Q 2 --tau i --observable binder --observable span_h",
            "conflicting-parameters",
            "observable",
        ),
        ("check --Q 3 --observable binder", "unsupported", "Q"),
        ("check --tau 17i --observable binder", "limit-exceeded", "tau"),
    ],
)
def test_undefined_request_is_refused(cli, command, code, parameter):
    cli(command).assert_refused(code=code, parameter=parameter)


def check_binder(tau="0.3+0.8i", **options):
    frame = fk.check(tau=tau, observable="binder", **options).to_frame()
    return dict(zip(frame["relation"], frame["status"], strict=True))


def test_check_sums_series_at_unreduced_tau(coarse_grids, monkeypatch):
    moduli, tabulate = set(), spin_correlators.tabulate_theta

    def record_modulus(tau, size):
        moduli.add(complex(round(float(tau.real), 9), round(float(tau.imag), 9)))
        return tabulate(tau, size)

    monkeypatch.setattr(spin_correlators, "tabulate_theta", record_modulus)
    statuses = check_binder("2+0.5i", matrices=(2, 1, 5, 3))
    assert statuses == dict.fromkeys(["T", "S", "matrix(2,1,5,3)", "evaluator"], "passed")
    assert {2 + 0.5j, 3 + 0.5j, complex(round(-8 / 17, 9), round(2 / 17, 9))} < moduli


def test_check_mixes_binder_with_certified_relations(coarse_grids):
    certificate = fk.check(observable=["binder", "cross"], random=1, digits=20)
    assert certificate.passed
    assert {"binder", "cross"} < set(certificate.to_frame()["observable"])
    assert [notice.code for notice in certificate.unchecked] == ["uncertified-value"]


def test_check_is_undecided_where_series_is_too_long(coarse_grids):
    assert check_binder("300+i") == {"T": "passed", "S": "undecided", "evaluator": "passed"}


def test_check_fails_for_wrong_exponent(coarse_grids, monkeypatch):
    monkeypatch.setattr(spin_correlators, "_ETA", 0.2501)
    assert check_binder()["S"] == "failed"


def test_check_fails_for_wrong_sector_weight(coarse_grids, monkeypatch):
    compute = spin_correlators.compute_partition_function
    monkeypatch.setattr(
        spin_correlators,
        "compute_partition_function",
        lambda theta: compute(theta) + 1e-3 * theta[0, len(theta) // 2],
    )
    assert check_binder() == dict.fromkeys(["T", "S", "evaluator"], "failed")
