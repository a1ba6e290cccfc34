"""Limits, series and symbolic classes, each against certified values."""

import pytest
import sympy
from sympy import I, Rational, oo

import fktheory as fk
from fktheory import symbolic as S
from fktheory.symbolic import arguments
from tests.conftest import raises_input_error
from tests.theory.symbolic.test_functions import POINT, is_close
from tests.theory.symbolic.test_soundness import to_sympy_float, x, y


def test_limits_with_hidden_cancellation():
    def compute_slope(name, Q, wrt):
        return to_sympy_float(fk.derivative(name, Q, "i", wrt=wrt, digits=25))

    rising, cross = (S.probability(name, 2, I * y) for name in ("R_h", "cross"))
    quotient = (rising - rising.subs(y, 1)) / (y - 1)
    assert is_close(sympy.limit(quotient, y, 1), compute_slope("R_h", 2, "tau_im"), 20)
    assert is_close(
        sympy.limit(sympy.exp(quotient), y, 1), sympy.exp(compute_slope("R_h", 2, "tau_im")), 20
    )
    # Only modular invariance makes this slope vanish at y = 1.
    assert is_close(sympy.limit(cross.diff(y) / (y - 1), y, 1), cross.diff(y, 2).subs(y, 1), 20)
    excess = (S.probability("Z", tau=I) - 1) / (S.Q - 1)
    assert is_close(sympy.limit(excess, S.Q, 1), compute_slope("Z", 1, "Q"), 20)
    assert [sympy.limit(rising / (y - 1), y, 1, side) for side in "+-"] == [oo, -oo]
    with raises_input_error(code="cancellation"):
        sympy.series(1 / quotient, y, 1, 1)


def test_limits_on_a_long_torus():
    def build_p(name, Q=2, form="sum"):
        return S.probability(name, Q, I * y, form=form)

    assert [sympy.limit(build_p(name, form="closed"), y, oo) for name in ("1,0", "cross")] == [1, 0]
    assert sympy.limit(build_p("cross", 1) * sympy.exp(5 * sympy.pi * y / 24), y, oo) == 1
    assert sympy.limit(sympy.log(build_p("trivial")) / y, y, oo) == -sympy.pi / 4
    assert sympy.limit(build_p("0,1"), y, 0) == 1
    with pytest.raises(sympy.PoleError, match="asymptotic_series"):
        sympy.series(build_p("cross"), y, oo)
    assert [sympy.limit(build_p("cross") * base**y, y, oo) for base in (2, 3)] == [0, oo]
    decay = sympy.limit(sympy.log(build_p("cross", "5/2")) / y, y, oo)
    assert is_close(decay, -2 * sympy.pi * S.leading_exponent("cross", "5/2"), 30)


@pytest.mark.parametrize(
    ("name", "Q", "form"),
    [
        ("cross", 2, "closed"),
        ("1,0", 3, "closed"),
        ("Z", "5/2", "sum"),
        ("R_v", 4, "sum"),
        ("1,1", 1, "closed"),
        ("1,0:2", 3, "sum"),
        ("0,1:2", 2, "sum"),
    ],
)
def test_asymptotic_series_has_stated_error_order(name, Q, form):
    series = S.asymptotic_series(S.probability(name, Q, x + I * y, form=form), y, up_to=1)
    assert not series.has(S.PlaneSum, S.Z_c, S.abs_eta)
    expected = sympy.Float(str(fk.probability(name, Q, "1/5+40i", digits=130)), 130)
    # exp(−2π·40) is 7e-110.
    assert is_close(series.subs({x: Rational(1, 5), y: 40}).evalf(130), expected, 107)


def test_asymptotic_series_of_logarithm_and_symbolic_Q():
    Z = S.probability("Z", 2, I * y)
    assert S.asymptotic_series(sympy.log(Z), y, "1/8") == sympy.pi * y / 12 + sympy.exp(
        -sympy.pi * y / 4
    )
    with raises_input_error(code="unsupported"):
        S.asymptotic_series(S.probability("cross", tau=I * y), y)


@pytest.mark.parametrize("expr", [S.eta(1 + I / y), sympy.exp(S.ClassSum(y, 0).rewrite(sympy.Sum))])
def test_unknown_expansion_on_a_long_torus_is_refused(expr):
    with raises_input_error(code="unsupported"):
        S.asymptotic_series(expr, y)


def test_sympy_series_matches_certified_values():
    series = sympy.series(S.probability("cross", tau=I), S.Q, 4, 1, dir="-").removeO()
    expected = to_sympy_float(fk.probability("cross", "4-1e-20", "i", digits=30))
    assert is_close(series.subs(S.Q, 4 - Rational(1, 10**20)), expected, 19)
    assert not is_close(series.subs(S.Q, 4), expected, 13)
    series = sympy.series(S.probability("cross", 2, I * y), y, 2, 2).removeO()
    assert is_close(
        series.diff(y), to_sympy_float(fk.derivative("cross", 2, "2i", wrt="tau_im")), 14
    )


@pytest.mark.parametrize(
    ("name", "about", "near", "branch"),
    [
        ("R_h", 4, "4-1e-12", "tricritical"),
        ("Z", 0, "1e-12", "tricritical"),
        ("trivial", 0, "1e-12", "critical"),
        ("1,0:2", 3, "3+1e-6", "critical"),
    ],
)
def test_series_in_Q_has_third_order_error(name, about, near, branch):
    series = S.series_in_Q(name, about, POINT, branch=branch)
    expected = to_sympy_float(fk.probability(name, near, POINT, digits=30, branch=branch))
    assert is_close(series.subs(S.Q, arguments.to_expression(near, "Q")), expected, 16)


@pytest.mark.parametrize("form", ["sum", "closed"])
def test_limit_at_Q_zero(form):
    def limit(expression):
        return sympy.limit(expression, S.Q, 0)

    assert limit(S.probability("trivial", tau=I, form=form)) == 1
    assert limit(S.probability("cross", tau=I, form=form)) == 0
    amplitude = limit(S.probability("1,0", tau=I, form=form) / sympy.sqrt(S.Q))
    assert is_close(
        amplitude, to_sympy_float(fk.probability("1,0", "1e-60", "i", digits=30)) * 10**30, 25
    )


@pytest.mark.parametrize(("branch", "Q"), [("critical", 2), ("critical", 4), ("tricritical", 3)])
def test_the_spectrum_at_a_symbolic_Q(branch, Q):
    actual = {}
    for h, h_bar, count in S.spectrum(up_to=2, branch=branch).subs(S.Q, Q):
        if h + h_bar <= 2:
            actual[h, h_bar] = actual.get((h, h_bar), 0) + count
    expected = {(h, h_bar): n for h, h_bar, n in S.spectrum(Q=Q, up_to=2, branch=branch)}
    assert {key: count for key, count in actual.items() if count} == expected
    assert S.q_expansion("cross", up_to=1).has(S.Q)


@pytest.mark.parametrize("Q", ["4*cos(pi/7)^2", "(3+sqrt(5))/2", "4*cos(pi*(1-1/sqrt(2)))^2"])
def test_each_level_is_listed_once(Q):
    levels = S.spectrum(Q=Q, up_to=8 if "7" in Q else 3)
    assert len({(round(float(h), 9), round(float(k), 9)) for h, k, _ in levels}) == len(levels)
    assert min(abs(float(count)) for *_, count in levels) > 1e-9


def test_Q_near_beraha_number_is_not_rounded():
    assert not S.leading_exponent("cross", "4*cos(pi/7)^2+1e-700").is_Rational
    assert S.leading_exponent("cross", "4*cos(pi/7)^2") == Rational(15, 112)


@pytest.mark.parametrize("form", ["sum", "closed"])
def test_symbolic_classes(form):
    a, b, j = sympy.symbols("a b j", integer=True)
    general = S.probability((a, b), 3, POINT, form=form)
    assert general == S.probability("a,b", 3, POINT, form=form)
    for name, actual in (
        ("2,-1", general),
        ("2,-1:2", S.probability("a,b:j", 3, POINT, form=form)),
    ):
        expected = to_sympy_float(fk.probability(name, 3, POINT, digits=25))
        assert is_close(actual.subs({a: 2, b: -1, j: 2}), expected, 20)
    for cycle in ((1, 0), (3, 2)):
        exponent = S.leading_exponent((a, b), 2).subs({a: cycle[0], b: cycle[1]})
        assert exponent == S.leading_exponent(cycle, 2)


@pytest.mark.parametrize("generator", "TS")
@pytest.mark.parametrize(("name", "Q"), [("a,b", 1), ("R_h", 3), ("Z", S.Q), ("1,1:2", "5/2")])
def test_the_closed_forms_are_modular(generator, name, Q):
    identity = S.modular_identity(generator, name, Q)
    assert identity.transformed != identity.original
    assert identity.residual == 0
