import pickle
from collections import Counter
from decimal import Decimal
from fractions import Fraction

import pytest
import sympy

from fktheory import verify
from fktheory.verify import Lattice
from fktheory.verify.transfer_matrix import cost_model, duality, transfer
from tests.conftest import raises_input_error
from tests.oracles.plain_lattice import enumerate_bonds
from tests.reference_values import LATTICES, parse_lattice_key

KINDS = ("square", "triangular", "honeycomb")
SMALL = [
    *(("square", *shape) for shape in [(1, 1, 0), (1, 5, 2), (7, 1, 3), (2, 3, -1), (3, 2, 4)]),
    *(
        (kind, *shape)
        for kind in KINDS[1:]
        for shape in [(1, 1, 0), (2, 2, 1), (4, 1, -2), (1, 3, 0)]
    ),
]


@pytest.mark.parametrize("key", LATTICES)
def test_reference_lattices_to_twenty_five_digits(key):
    frame = verify.exact(*parse_lattice_key(key), digits=25).to_frame()
    actual = {
        name: Decimal(value) for name, value in zip(frame.observable, frame.value, strict=True)
    }
    assert actual == {name: Decimal(value) for name, value in LATTICES[key].items()}


@pytest.mark.parametrize(("kind", "width", "height", "twist"), SMALL)
def test_polynomials_match_brute_force(kind, width, height, twist):
    expected = {}
    for (name, _), terms in enumerate_bonds(kind, width, height, twist).items():
        expected.setdefault(name, Counter()).update(terms)
    actual = verify.polynomials(Lattice(width, height, twist, kind=kind))
    assert {name: poly.as_dict() for name, poly in actual.items()} == expected


def test_sector_counts_of_twisted_2x2_torus():
    actual = verify.polynomials(Lattice.from_periods((2, 0), (1, 2)))
    split = {"trivial": 75, "cross": 75, "1,0": 57, "0,1": 24, "1,1": 24, "1,2": 1}
    assert {name: poly(1, 1) for name, poly in actual.items()} == split


def test_classes_refer_to_the_periods_as_given():
    actual = verify.polynomials(Lattice.from_periods((1, 2), (3, 2)))
    # (2, 0) is second − first, and (1, 2) is first.
    assert (actual["1,1"](1, 1), actual["1,0"](1, 1)) == (57, 24)


@pytest.mark.parametrize("key", [key for key in LATTICES if key.split()[-1] in ("1/2", "3")])
def test_the_numerical_transfer_matrix_matches_enumeration(key, monkeypatch):
    monkeypatch.setattr(
        "fktheory.verify.transfer_matrix.weights.is_cheap_to_count", lambda spec: False
    )
    actual = verify.exact(*parse_lattice_key(key), digits=20)
    for name, value in LATTICES[key].items():
        assert abs(Decimal(str(actual.probability(name))) / Decimal(value) - 1) < Decimal("1e-19")


def test_five_by_six_is_the_transpose_of_six_by_five_and_self_dual():
    tall, wide = (verify.exact(Lattice(*shape), 3, digits=18) for shape in ((5, 6), (6, 5)))
    assert str(tall.probability("1,0")) == str(wide.probability("0,1"))
    cross, trivial = (Decimal(str(tall.probability(end))) for end in ("cross", "trivial"))
    assert abs(cross / trivial - 3) < Decimal("1e-16")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("Q", ["1e-20", "4", "sqrt(17)", "100"])
def test_duality_ratio_equals_Q_at_critical_point(kind, Q):
    actual = verify.exact(Lattice(2, 2, 1, kind=kind), Q, digits=30)
    ratio = actual.probability("cross") / actual.probability("trivial")
    assert float(ratio) == pytest.approx(float(sympy.sympify(Q)), rel=1e-14)


def test_noncritical_values_match_brute_force():
    Q, v = Fraction(7), Fraction(1, 3)
    weights = Counter()
    for (name, _), terms in enumerate_bonds("square", 3, 2, 1).items():
        weights[name] += sum(n * Q**k * v**b for (k, b), n in terms.items())
    actual = verify.exact(Lattice(3, 2, 1), 7, p="1/4")
    assert float(actual.probability("Z")) == pytest.approx(float(weights.total()), rel=1e-14)
    assert float(actual.probability("R_e")) == pytest.approx(
        float(1 - weights["trivial"] / weights.total()), rel=1e-14
    )
    assert [verify.exact(Lattice(3), 2, p=p).probability("cross") for p in (0, 1)] == [0, 1]


def test_square_critical_polynomial_vanishes_on_self_dual_curve():
    Q, v = sympy.symbols("Q v")
    assert verify.critical_polynomial(Lattice(4)).as_expr().subs(Q, v**2).expand() == 0


@pytest.mark.parametrize("kind", KINDS)
def test_duality_check_detects_corrupted_count(kind, monkeypatch, cli):
    command = f"exact --duality --lattice {kind} --size 4x3 --twist 1"
    assert cli(command).status == 0
    counts = dict(
        duality.count_by_sector(duality.parse_sum_spec(Lattice(4, 3, 1, kind=kind), "fk"))
    )
    powers = next(iter(counts["cross"]))
    counts["cross"] = counts["cross"] | {powers: counts["cross"][powers] + 1}
    monkeypatch.setattr(duality, "count_by_sector", lambda spec: counts)
    assert cli(command).status == 1


def test_exact_command_prints_probabilities(cli):
    rows = cli("exact --Q 1 --periods 2,0,1,2 --digits 8 --format json").rows
    assert {row["observable"]: row["value"] for row in rows}["1,2"] == "0.0039062500"
    assert "critical" in cli("exact --size 2 --polynomials").out


def test_extreme_weights_are_refused_not_underflowed():
    with raises_input_error(code="limit-exceeded"):
        verify.exact(Lattice(3, 12), "1e-30")


def test_cancellation_in_Q_preserves_digits():
    plain, cancelling = (
        verify.exact(Lattice(2, 16), Q, digits=20) for Q in (2, "1e70*(sqrt(1+4e-70)-1)")
    )
    assert str(plain.probability("cross")) == str(cancelling.probability("cross"))


def test_a_result_pickles():
    actual = verify.exact(Lattice(3, 2, 1), 2, T="2.5", digits=30)
    assert str(pickle.loads(pickle.dumps(actual))) == str(actual)


def test_temperature_is_equivalent_to_p(cli):
    by_p = verify.exact(Lattice(3), 2, p="1-exp(-1)").probability("cross")
    assert verify.exact(Lattice(3), 2, T=2).probability("cross") == by_p
    assert verify.exact(Lattice(3), 2, K=1, convention="potts").probability("cross") == by_p
    row = cli("exact --Q 2 --size 3 --K 1/2 --observable cross --format json").rows[0]
    assert (row["value"], row["convention"]) == (str(by_p), "ising")


@pytest.mark.parametrize("command", ["--Q 2 --size 6", "--size 4x5 --polynomials"])
def test_insufficient_memory_is_rejected_before_enumeration(command, monkeypatch, cli):
    monkeypatch.setattr(cost_model, "get_memory_limit", lambda: 1e8)
    monkeypatch.setattr(transfer, "apply_step", None)
    cli("exact", command).assert_refused(code="insufficient-memory")


def test_memory_limit_aborts_running_enumeration(monkeypatch):
    monkeypatch.setattr(transfer, "get_memory_limit", lambda: 1e5)
    with raises_input_error(code="insufficient-memory"):
        verify.exact(Lattice(4, 9), 2).probability("cross")


@pytest.mark.parametrize(
    ("command", "attributes"),
    [
        ("--size 3", {"text": "--Q"}),
        ("--Q 2 --size 9", {"code": "limit-exceeded"}),
        ("--model site --size 12", {"code": "limit-exceeded"}),
        ("--model site --Q 2 --size 3", {"code": "conflicting-parameters", "parameter": "Q"}),
        ("--Q 3 --lattice kagome --size 2", {"code": "missing-parameter", "parameter": "p"}),
        ("--duality --lattice kagome --size 2", {"code": "no-exact-duality"}),
        ("--duality --lattice kagome --size 1", {"code": "no-exact-duality"}),
        ("--duality --model site --size 3", {"code": "no-exact-duality"}),
        ("--polynomials --size 2 --T 1", {"parameter": "T"}),
    ],
)
def test_invalid_arguments_are_rejected(command, attributes, cli):
    cli("exact", command).assert_refused(**attributes)
