import csv
import math
import pickle
import time
from decimal import Decimal
from pathlib import Path

import mpmath
import pytest

from fktheory.verify import Lattice, exact
from fktheory.verify.models.lattice import parse_size
from fktheory.verify.transfer_matrix import moments
from tests.conftest import raises_input_error
from tests.oracles import plain_enumeration as plain

with open(Path(__file__).parents[2] / "data" / "moments.csv") as file:
    REFERENCE_ROWS = list(csv.DictReader(file))


def get_values(result):
    frame = result.to_frame()
    return dict(zip(frame["observable"], map(float, frame["value"]), strict=True))


def test_exact_matches_the_reference_table():
    assert len(REFERENCE_ROWS) == 51
    for row in REFERENCE_ROWS:
        lattice = Lattice(*parse_size(row["size"]), kind=row["lattice"], boundary=row["boundary"])
        options = {name: row[name] for name in ("Q", "T", "p", "model") if row[name]}
        expected = Decimal(row["value"])
        actual = Decimal(str(exact(lattice, digits=25, **options).probability(row["observable"])))
        assert abs(actual - expected) <= Decimal(1).scaleb(expected.as_tuple().exponent), row


@pytest.mark.parametrize(
    ("kind", "shape", "boundary", "Q"),
    [
        ("square", (1, 1, 0), "torus", 3),
        ("square", (5, 1, 0), "torus", 2),
        ("square", (2, 5, 0), "torus", 2),
        ("square", (4, 3, 1), "torus", 2),
        ("square", (3, 3, 0), "torus", 3),
        ("square", (3, 4, 2), "open", 2),
        ("square", (2, 3, 0), "cylinder", 4),
        ("triangular", (3, 4, 0), "torus", 2),
        ("triangular", (4, 2, 1), "cylinder", 3),
        ("honeycomb", (2, 3, 0), "torus", 2),
        ("honeycomb", (2, 2, 0), "open", 3),
        ("cubic", (2, 2, 0), "torus", 3),
    ],
)
def test_spin_moments_match_plain_enumeration(kind, shape, boundary, Q):
    expected = plain.compute_spin_observables(*plain.list_pairs(kind, shape, boundary), Q, 1.7)
    result = exact(Lattice(*shape, kind=kind, boundary=boundary), Q, T="1.7", moments=True)
    assert get_values(result) == pytest.approx(expected, rel=1e-11, abs=1e-14)


@pytest.mark.parametrize(
    ("kind", "shape", "boundary", "model"),
    [
        ("square", (1, 1, 0), "open", "bond"),
        ("square", (1, 1, 0), "open", "site"),
        ("square", (3, 1, 0), "torus", "site"),
        ("square", (3, 3, 1), "torus", "site"),
        ("square", (2, 2, 0), "torus", "bond"),
        ("triangular", (3, 2, 0), "open", "bond"),
        ("honeycomb", (2, 2, 0), "open", "bond"),
        ("honeycomb", (2, 2, 0), "cylinder", "site"),
        ("cubic", (2, 2, 0), "open", "site"),
    ],
)
def test_cluster_sizes_match_plain_enumeration(kind, shape, boundary, model):
    pairs = plain.list_pairs(kind, shape, boundary)
    expected = plain.compute_cluster_observables(*pairs, model == "site", 0.55)
    lattice = Lattice(*shape, kind=kind, boundary=boundary)
    result = exact(lattice, 1, p="0.55", model=model, moments=True)
    assert get_values(result) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("lattice", "options"),
    [
        (Lattice(6), {}),
        (Lattice(5, 4), {"T": "0.02"}),
        (Lattice(4, 5), {"K": "1e-9", "convention": "potts"}),
        # These counts exceed 64 bits.
        (Lattice(2, 45), {"p": "0.1"}),
    ],
)
def test_kaufman_form_and_counts_agree_in_60_digits(lattice, options, monkeypatch):
    def compute():
        result = exact(lattice, 2, digits=60, **options)
        return [str(result.probability(name)) for name in ("energy", "specific_heat")]

    expected = compute()
    monkeypatch.setattr(moments, "is_kaufman_observable", lambda *_: False)
    assert compute() == expected


def test_all_digits_of_two_spins_are_right():
    result = exact(Lattice(2, 1, boundary="open"), 2, T="0.7", digits=50)
    with mpmath.workdps(60):
        K = 1 / mpmath.mpf("0.7")
        m = 1 / (1 + mpmath.exp(-2 * K))
        expected = {"specific_heat": (K / mpmath.cosh(K)) ** 2 / 2}
        for name, value in (expected | {"susceptibility": 2 * K * m * (1 - m)}).items():
            assert abs(result.probability(name) / value - 1) < 1e-49


def test_cluster_size_of_two_sites_has_all_digits():
    result = exact(Lattice(2, 1, boundary="open"), model="site", p="1/3", digits=40)
    assert str(result.probability("mean_cluster_size")) == "1." + "3" * 39


def test_limits_of_zero_and_infinite_temperature():
    frozen, free = (get_values(exact(Lattice(3), 2, p=p, moments=True)) for p in (1, 0))
    assert list(frozen.values()) == pytest.approx([-2, 0, 1, 1, 1, 0, 2 / 3], abs=1e-14)
    assert (free["energy"], free["specific_heat"], free["susceptibility"]) == (0, 0, 0)
    assert free["m2"] == pytest.approx(1 / 9)
    with raises_input_error(parameter="p"):
        exact(Lattice(3), model="site", p=0).probability("mean_cluster_size")


def test_large_ising_torus_lists_its_energy_and_specific_heat():
    result = pickle.loads(pickle.dumps(exact(Lattice(512), 2)))
    values = get_values(result)
    assert list(values) == ["energy", "specific_heat"]
    # The correction is that of Ferdinand and Fisher.
    assert values["energy"] == pytest.approx(-math.sqrt(2) - 0.62244 / 512, abs=1e-7)
    for name in ("binder", "cross"):
        with raises_input_error(code="limit-exceeded"):
            result.probability(name)


def test_command_and_function_scan_sizes_and_temperatures(cli):
    output = cli("exact --Q 3 --size 2,3 --T 1:2:0.5 --moments --format json").json
    rows = [row for row in output["rows"] if row["observable"] == "binder"]
    points = [(size, T) for size in (2, 3) for T in (1, 1.5, 2)]
    assert [(row["width"], float(row["T"])) for row in rows] == points
    assert "T" not in output
    results = exact([Lattice(2), Lattice(3)], 3, T="1:2:0.5")
    for row, result, (size, T) in zip(rows, results, points, strict=True):
        pairs = plain.list_pairs("square", (size, size, 0), "torus")
        expected = pytest.approx(plain.compute_spin_observables(*pairs, 3, T)["binder"])
        assert float(row["value"]) == expected
        assert float(result.probability("binder")) == expected


def test_cubic_lattice_lists_moments_by_default(cli):
    assert "susceptibility" in cli("exact --Q 2 --lattice cubic --size 2 --T 4").out
    assert list(get_values(exact(Lattice(2, kind="cubic"), 5, T=1))) == ["energy"]


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ("--Q 2 --size 9,11 --observable binder", "limit-exceeded"),
        ("--Q 2 --size 7,64", "limit-exceeded"),
        ("--Q 3 --size 1000 --moments", "limit-exceeded"),
        ("--Q 2 --size 64 --twist 1 --observable specific_heat", "limit-exceeded"),
        ("--Q 2 --lattice cubic --size 4", "limit-exceeded"),
        ("--model site --size 6 --moments", "limit-exceeded"),
        ("--Q 5 --size 3 --observable binder", "unsupported"),
        ("--Q 2 --size 3 --observable largest_cluster", "unsupported"),
        ("--Q 1.5 --size 3 --moments", "conflicting-parameters"),
        ("--polynomials --size 3 --moments", "conflicting-parameters"),
    ],
)
def test_unavailable_moments_are_refused_quickly(cli, options, code):
    start = time.process_time()
    cli(f"exact {options}").assert_refused(code=code)
    assert time.process_time() - start < 2
