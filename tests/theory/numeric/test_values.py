from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from fractions import Fraction
from math import gcd

import mpmath
import pytest
from flint import acb, arb, ctx
from hypothesis import given
from hypothesis import strategies as st

import fktheory as fk
from fktheory.numeric import planes
from fktheory.numeric.tails import bound_line_tail, bound_plane_tail, iter_ellipse_rows
from fktheory.precision import working_precision
from tests.conftest import raises_input_error
from tests.oracles.plain_sums import compute_plain_values
from tests.reference_values import CONTINUUM, MERTENS_MOORE

STATES = st.fractions(Fraction(1, 1000), 4, max_denominator=1000) | st.integers(1, 4).map(Fraction)
SHIFTS = st.fractions(-3, 3, max_denominator=50)
HEIGHTS = st.fractions(Fraction(1, 6), 6, max_denominator=50)
ANY_HEIGHT = st.builds(lambda y, power: y * Fraction(10) ** power, HEIGHTS, st.integers(-9, 9))
BRANCHES = st.sampled_from(["critical", "tricritical"])
NAMES = st.sampled_from(
    [
        "trivial",
        "cross",
        "winding",
        "1,0",
        "0,1",
        "1,-1",
        "5,3",
        "R_h",
        "R_v",
        "R_b",
        "Z",
        "1,0:2",
        "0,1:3",
    ]
)


@pytest.mark.parametrize("key", CONTINUUM)
def test_reference_values_to_fifty_digits(key):
    Q, tau, branch = key.split()
    table = fk.table(Q, tau, list(CONTINUUM[key]), digits=50, branch=branch)
    for name, value in zip(table.observable, table.value, strict=True):
        assert Decimal(str(value)) == Decimal(CONTINUUM[key][name])


@pytest.mark.parametrize("name", MERTENS_MOORE)
def test_mertens_and_moore(name):
    assert str(fk.probability(name, Q=1, tau="i", digits=21)) == MERTENS_MOORE[name]


@given(NAMES, STATES, SHIFTS, ANY_HEIGHT, BRANCHES, st.integers(1, 120))
def test_a_ball_is_narrow_and_contains_a_finer_value(name, Q, x, y, branch, digits):
    coarse, fine = (
        fk.enclosure(name, Q, f"{x}+({y})*i", digits=n, branch=branch)
        for n in (digits, 3 * digits + 30)
    )
    assert coarse.contains(fine.mid())
    assert coarse.rel_accuracy_bits() > 3.32 * digits


@given(STATES, SHIFTS, HEIGHTS, BRANCHES)
def test_values_match_plain_sums(Q, x, y, branch):
    with mpmath.workdps(70):
        plain = compute_plain_values(
            Q, x, y, [(1, 0), (0, 1), (1, 1), (2, -1)], branch != "critical", (1, 2)
        )
        actual = fk.table(Q, f"{x}+({y})*i", list(plain), digits=30, branch=branch).value
        assert (
            max(
                abs(value / expected - 1)
                for value, expected in zip(actual, plain.values(), strict=True)
            )
            < 1e-29
        )


@given(STATES, SHIFTS, HEIGHTS, BRANCHES)
def test_subgroup_probabilities_are_normalized(Q, x, y, branch):
    row_limit = 6 / float(y) ** 0.5
    rows = ((b, round(b * x)) for b in range(1, int(row_limit) + 2))
    cycles = [
        (1, 0),
        *((a, b) for b, middle in rows for a in range(middle - 14, middle + 15) if gcd(a, b) == 1),
    ]
    values = fk.table(
        Q, f"{x}+({y})*i", ["trivial", "cross", *cycles], digits=20, branch=branch
    ).value
    with mpmath.workdps(30):
        assert abs(mpmath.fsum(values) - 1) < 1e-18


@pytest.mark.parametrize("Q", [1, 3, "5/2", "1e-40"])
@pytest.mark.parametrize("tau", ["i", "1/2+i", "1/3+60i", "1/7+sqrt(3000)*i"])
def test_theta_functions_agree_with_the_sum_over_points(Q, tau, monkeypatch):
    monkeypatch.setattr(planes, "_DUPLICATE_BITS", 10**9)
    by_thetas = fk.enclosure("R_b", Q, tau, digits=700)
    monkeypatch.setattr(planes, "_MAX_DIRECT_ROWS", 10**9)
    monkeypatch.setattr(planes, "_LONG_TORUS", 10**9)
    assert fk.enclosure("R_b", Q, tau, digits=700).overlaps(by_thetas)


@pytest.mark.parametrize("tau", ["1e9i", "1e-9i", "0.1234567+1e-9i", "1e9+1e-9i", "exp(i*pi/3)"])
def test_percolation_has_unit_partition_function_on_any_torus(tau):
    assert str(fk.probability("Z", 1, tau, digits=60)) == "1." + "0" * 59


def test_twenty_thousand_digits_match_the_ising_partition_function():
    with working_precision(70_000):
        # |θ₂| + |θ₃| + |θ₄| over 2|η|, at τ = i.
        expected = (1 + 2 ** arb(0.75)) / arb(2).sqrt()
        assert fk.enclosure("Z", 2, "i", digits=20_000).contains(expected)


def test_tiny_Q_follows_its_leading_power():
    small, smaller = (
        fk.probability("winding", Q, "0.3+0.8i", digits=30) for Q in ("1e-200", "1e-400")
    )
    assert small / smaller == pytest.approx(1e100, rel=1e-14)


def test_cluster_counts_sum_to_class_on_long_torus():
    counts = fk.table(3, "40i", [f"1,0:{j}" for j in range(1, 60)], digits=25).value
    with mpmath.workdps(30):
        assert abs(mpmath.fsum(counts) - fk.probability("1,0", 3, "40i", digits=25)) < 1e-23


@given(st.floats(0.02, 3), st.floats(-2, 2), st.floats(0.3, 4), st.floats(1, 25))
def test_tail_bounds_cover_omitted_terms(s, x, y, cutoff):
    included = {
        (m, n)
        for m, n_min, n_max in iter_ellipse_rows(s, x, y, cutoff)
        for n in range(n_min, n_max + 1)
    }
    exponents = {
        (m, n): 3.141592653589793 * s * ((n - m * x) ** 2 + (m * y) ** 2)
        for m in range(1, 90)
        for n in range(round(m * x) - 30, round(m * x) + 31)
    }
    omitted = [exponent for point, exponent in exponents.items() if point not in included]
    assert min(omitted) > cutoff
    assert bound_plane_tail(arb(s), arb(y), cutoff) > 2 * sum(
        2.718281828459045**-e for e in omitted
    )
    line = sum(mpmath.exp(-mpmath.pi * s * k * k) for k in range(3, 60))
    assert bound_line_tail(arb(s), 3) > float(line) * (1 - 1e-12)


def test_global_precision_is_restored_across_threads():
    def format_value(digits):
        return str(fk.probability("R_h", 1, "i", digits=digits))

    before = mpmath.mp.prec, ctx.prec, ctx.cap
    digit_counts = [21, 400, 30, 900] * 10
    with ThreadPoolExecutor(4) as pool:
        actual = list(pool.map(format_value, digit_counts))
    fk.probability("1,0:2", 2, "9i")
    assert actual == list(map(format_value, digit_counts))
    assert actual[0] == MERTENS_MOORE["R_h"]
    assert (mpmath.mp.prec, ctx.prec, ctx.cap) == before


@pytest.mark.parametrize(
    ("Q", "tau", "plain_Q", "plain_tau"),
    [
        ("1e70*(sqrt(1+4e-70)-1)", "i", 2, "i"),
        ("sqrt(1+1e-40)-1", "i", "5e-41", "i"),
        ("4*cos(0)", "(1e70+pi)-1e70-pi+i", 4, "i"),
        (2, "1e11*pi+1e-11*i", 2, "314159265358.97932384626433832795028841971693993751+1e-11i"),
        (2, "pi+1e-12i", 2, "3.1415926535897932384626433832795028841971+1e-12i"),
    ],
)
def test_expressions_that_cancel(Q, tau, plain_Q, plain_tau):
    for digits in (1, 12):
        actual = fk.table(Q, tau, "cross", digits=digits).value
        assert actual.equals(fk.table(plain_Q, plain_tau, "cross", digits=digits).value)


@pytest.mark.parametrize("branch", ["critical", "tricritical"])
@pytest.mark.parametrize("Q", [3, "5/2", "1e-40"])
@pytest.mark.parametrize("tau", ["-0.3+0.8i", "exp(i*pi/3)", "1/2+i", "2/7+30i", "1/3+60i"])
def test_duplication_agrees_with_the_plain_sums(Q, tau, branch, monkeypatch):
    digits, chains = 3200 if (Q, tau) == (3, "1/2+i") else 1000, []
    original = planes.sum_half_plane
    monkeypatch.setattr(planes, "sum_half_plane", lambda *s: chains.append(s) or original(*s))
    duplicated = fk.enclosure("R_b", Q, tau, digits=digits, branch=branch)
    assert chains or (tau == "1/2+i" and Q != 3) or (branch == "tricritical" and Q == 3)
    monkeypatch.setattr(planes, "_DUPLICATE_BITS", 10**9)
    assert fk.enclosure("R_b", Q, tau, digits=digits, branch=branch).overlaps(duplicated)


def test_forty_thousand_digits_on_a_generic_torus():
    assert str(fk.probability("Z", 1, "0.3+0.8i", digits=40_000)) == "1." + "0" * 39_999


def test_longest_class_at_maximum_skew():
    a, b, x, y = 10**12, 10**12 - 1, 10**12, Fraction(1, 10**12)
    actual = fk.probability((a, b), 2, "1e12+1e-12i")
    with mpmath.workdps(100):
        # One term of eq. (13), over the leading term of Z: κ = 3/4, e₀ = 1/2, Im τ = 1e12 reduced.
        s = Fraction(3, 4) * ((a - b * x) ** 2 + (b * y) ** 2) / y
        exponent = -mpmath.pi * (mpmath.mpf(s.numerator) / s.denominator - mpmath.mpf(10**12) / 12)
        assert abs(actual / (2 * mpmath.exp(exponent) * mpmath.sqrt("0.75e-12")) - 1) < 1e-14


def test_argument_radius_propagates():
    with working_precision(200):
        Q, tau = arb("2.5 +/- 1e-20"), acb("0.3 +/- 1e-25", "0.8")
    actual = fk.enclosure("cross", Q, tau, digits=10)
    for end in ("2.5-1e-20", "2.5+1e-20"):
        assert actual.contains(fk.enclosure("cross", end, "0.3+0.8i", digits=40))
    assert fk.probability("cross", arb(2), "i", digits=40) == fk.probability(
        "cross", 2, "i", digits=40
    )
    for point in ((Q, "i"), (2, tau), (arb("2 +/- 1"), "1e6i")):
        with raises_input_error(code="insufficient-precision", value=30):
            fk.probability("cross", *point, digits=30)
