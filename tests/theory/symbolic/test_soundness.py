"""`evalf` against the certified values, where sympy by itself would give wrong digits."""

import pickle

import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from sympy import I, Rational

import fktheory as fk
from fktheory import symbolic as S
from tests.conftest import raises_input_error
from tests.theory.symbolic.test_functions import is_close

x, y = sympy.Symbol("x", real=True), sympy.Symbol("y", positive=True)
QUARTER = Rational(1, 4)


def to_sympy_float(certified):
    return sympy.Float(str(certified), 30)


def test_a_tiny_derivative():
    slope = S.probability("Z", Q=2, tau=x + I * y).diff(x)
    assert str(slope.subs({x: QUARTER, y: 12}).evalf()) == "-4.22109050607324e-35"
    assert str(slope.evalf(subs={x: 0.25, y: 12.0})) == "-4.22109050607324e-35"
    assert slope.subs({x: 0, y: 12}).evalf() == 0


def test_a_tiny_imaginary_part():
    near = sympy.im(S.theta3(QUARTER + 15 * I)).evalf(20)
    assert f"{near:.14e}" == "4.84027113751905e-21"
    far = S.theta3(QUARTER + 10**6 * I).evalf().as_real_imag()[1]
    assert is_close(far, sympy.sqrt(2) * sympy.exp(-sympy.pi * 10**6), 14)


def test_canceling_differences_keep_digits():
    cross = S.probability("cross", Q="pi", tau="400i", form="closed")
    assert str(cross.evalf()) == "3.19811619368709e-146"
    assert is_close(sympy.expand(1 / cross), 1 / cross.evalf(20), 15)
    assert str((x * cross + y).evalf()) == "3.19811619368709e-146*x + y"
    assert cross > 0
    others = 1 - S.probability("1,0", 2, "400i")
    assert is_close(others, to_sympy_float(fk.probability("R_v", 2, "400i", digits=25)) * 3 / 2, 20)


@pytest.mark.parametrize("form", ["sum", "closed"])
def test_a_derivative_on_a_long_torus(form):
    actual = S.probability("1,0", 2, I * y, form=form).diff(y).subs(y, 200)
    assert is_close(
        actual, to_sympy_float(fk.derivative("1,0", 2, "200i", wrt="tau_im", digits=25)), 20
    )


def test_second_derivatives_of_Z():
    step, Z = Rational(1, 10**15), S.probability("Z", 3, x + I * y)
    actual = Z.diff(x, y).subs({x: QUARTER, y: 1})
    up, down = (Z.diff(x).subs({x: QUARTER, y: 1 + sign * step}) for sign in (1, -1))
    assert is_close(actual, (up - down) / (2 * step), 20)


def test_ball_containing_zero_prints_no_digit():
    actual = S.probability("trivial", 3, I * y).diff(y).subs(y, 1).evalf()
    assert str(actual).startswith("0.e-")
    assert actual < 1e-100


def test_floats_limit_printed_digits():
    slope = S.probability("1,0", 2, I * y, form="closed").diff(y)
    for height in (1.2345678912345, 21.2345678912345):
        actual = slope.xreplace({y: sympy.Float(height)}).evalf(30)
        expected = slope.evalf(30, subs={y: height})
        digits = len(str(actual).partition("e")[0].lstrip("0."))
        assert 3 < digits < 17
        assert is_close(actual, expected, digits - 2)
    with raises_input_error(code="inexact-floats"):
        slope.xreplace({y: sympy.Float(200.123456789123)}).evalf()


@pytest.mark.parametrize("form", ["sum", "closed"])
@pytest.mark.parametrize("Q", [3.99999999, 1.234e-9, 4 - Rational(1, 10**60)])
def test_a_Q_near_an_end_is_not_rounded(Q, form):
    slope = S.probability("1,0", tau=I, form=form).diff(S.Q)
    expected = to_sympy_float(fk.derivative("1,0", Q, "i", wrt="Q", digits=25))
    for actual in (slope.subs(S.Q, Q), slope.subs({S.Q: Q}), slope.subs([(S.Q, Q)])):
        assert is_close(actual.evalf(20), expected, 19)


@pytest.mark.parametrize(
    "function",
    [sympy.atanh, sympy.erfinv, sympy.loggamma, sympy.acos, lambda p: sympy.cot(sympy.pi * p)],
)
def test_any_function_of_a_probability_near_unity(function):
    near_unity = S.probability("R_h", 2, "70i")
    expected = function(sympy.Float(str(fk.probability("R_h", 2, "70i", digits=80)), 80))
    assert is_close(function(near_unity).evalf(20), expected.evalf(80), 19)
    assert is_close((x * function(near_unity)).evalf(20) / x, expected.evalf(80), 19)


def test_Q_near_integer_is_not_rounded():
    step = sympy.exp(-3000)
    rise = S.probability("cross", 2 + step, I) - S.probability("cross", 2, I)
    assert is_close(
        rise / step, to_sympy_float(fk.derivative("cross", 2, "i", wrt="Q", digits=25)), 20
    )


def test_foreign_expressions_are_unchanged():
    assert str((sympy.sqrt(2) + x).evalf(5)) == "x + 1.4142"
    assert (sympy.sqrt(2) * x).subs(x, 0.5).has(sympy.Float)
    assert [str(sympy.acos(z).evalf(5)) for z in (QUARTER, -QUARTER, 2)] == [
        "1.3181",
        "1.8235",
        "1.317*I",
    ]
    assert str((S.eta(I) * x).evalf(5)) == "0.76823*x"
    assert str(sympy.gamma(1 + S.eta(I)).evalf(5)) == "0.92333"


@settings(max_examples=30)
@given(
    st.sampled_from(["trivial", "cross", "1,0", "0,1", "1,-1", "1,0:2", "R_h", "R_v", "R_b", "Z"]),
    st.sampled_from([2, 3, Rational(1, 10), sympy.pi, sympy.sqrt(2), (3 + sympy.sqrt(5)) / 2]),
    st.sampled_from([Rational(1, 4), Rational(-2, 7), sympy.sqrt(2)]),
    st.sampled_from([Rational(1, 7), Rational(4, 5), sympy.sqrt(11), 12, 45, 150]),
    st.sampled_from(["sum", "closed"]),
    st.sampled_from([None, "Q", "tau_re", "tau_im"]),
    st.sampled_from(["critical", "tricritical"]),
)
def test_expressions_their_derivatives_and_parts(name, Q, shift, height, form, wrt, branch):
    general = S.probability(name, S.Q if wrt == "Q" else Q, x + I * y, form=form, branch=branch)
    point, options = shift + I * height, {"digits": 25, "branch": branch}
    if wrt:
        general = general.diff({"Q": S.Q, "tau_re": x, "tau_im": y}[wrt])
        expected = to_sympy_float(fk.derivative(name, Q, point, wrt=wrt, **options))
    else:
        expected = to_sympy_float(fk.probability(name, Q, point, **options))
    number = general.xreplace({x: shift, y: sympy.S(height), S.Q: sympy.S(Q)})
    assert is_close(number.evalf(20), expected, 19)
    large, small = (1 + I * number).evalf(20).as_real_imag()
    assert large == sympy.Float(1, 20)
    assert is_close(small, expected, 19)


@pytest.mark.parametrize("letter", "mnk")
@pytest.mark.parametrize("name", ["R_h", "1,0:2"])
def test_user_symbol_is_not_captured_by_index(name, letter):
    symbol = sympy.Symbol(letter, integer=True)
    expected = to_sympy_float(fk.probability(name, "5/2", "2i", digits=25))
    early = S.probability(name, "5/2", I * symbol).rewrite(sympy.Sum)
    late = S.probability(name, "5/2", I * y).rewrite(sympy.Sum).subs(y, symbol)
    for explicit in (early, late):
        assert all(symbol in part.free_symbols for part in explicit.atoms(sympy.Sum))
        assert is_close(explicit.subs(symbol, 2).evalf(20), expected, 19)


@pytest.mark.parametrize("Q", [4, 2, "5/2"])
@pytest.mark.parametrize("name", ["R_b", "1,1:2", "Z"])
def test_rewritten_sums_evaluate(name, Q):
    general, point = S.probability(name, Q, x + I * y), {x: QUARTER, y: 3}
    for expression in (general, general.diff(x)):
        explicit = expression.rewrite(sympy.Sum)
        assert not explicit.has(S.PlaneSum, S.ClassSum, S.CountSum)
        assert is_close(explicit.subs(point).evalf(20), expression.subs(point), 19)


@pytest.mark.parametrize(
    "expression",
    [
        lambda: S.probability("R_h"),
        lambda: S.probability("Z", 3, x + I * y, form="closed").diff(x),
        lambda: S.probability("a,b:j", 2),
        lambda: S.weight("1,0", 1, form="closed"),
        lambda: S.probability("R_h", 2, I * y).rewrite(sympy.Sum),
    ],
)
def test_srepr_and_pickle_round_trip(expression):
    original, names = expression(), {name: getattr(S, name) for name in S.__all__}
    assert sympy.sympify(sympy.srepr(original), locals=names) == original
    assert pickle.loads(pickle.dumps(original)) == original


def test_truncated_sum_differs_from_infinite_sum():
    explicit = S.ClassSum(Rational(1, 10), 0).rewrite(sympy.Sum)
    truncated = explicit.subs({sympy.oo: 1, -sympy.oo: -1})
    assert is_close(truncated.doit(), 4 * sympy.exp(-sympy.pi / 10), 15)
    assert is_close(sympy.expand(explicit), S.ClassSum(Rational(1, 10), 0), 15)


def test_coprimality_is_exact_for_large_integers():
    b, probability = sympy.Symbol("b", integer=True), S.probability("3,b", 2, I)
    assert not probability.subs(b, 2**53 + 3).has(b)
    with raises_input_error(parameter="observable"):
        probability.subs(b, 2**53 + 1)


@pytest.mark.parametrize("order", [1, 3])
@pytest.mark.parametrize(("s", "j"), [(Rational(1, 50), 1), (Rational(1, 7), 12), (40, 3)])
def test_derivatives_of_count_sums_match_plain_sums(s, j, order):
    def build_term(k):
        coefficient = (-1) ** (k - j) * Rational(2 * k, k + j) * sympy.binomial(k + j, 2 * j)
        return coefficient * k ** (2 * order) * sympy.exp(-sympy.pi * s * k * k).evalf(80)

    assert is_close(S.CountSum(s, j, order).evalf(30), sum(map(build_term, range(j, 80))), 29)
