import mpmath
import numpy as np
import pytest
import sympy
from sympy import I, Rational, pi

import fktheory as fk
from fktheory import symbolic
from fktheory.symbolic import eta, tau, theta1, theta2, theta3, theta4
from fktheory.symbolic.functions import BallFunction

THETAS = {1: theta1, 2: theta2, 3: theta3, 4: theta4}
POINT, Z = Rational(3, 10) + 4 * I / 5, Rational(1, 3) + I / 7
FUNCTIONS = [eta(tau), *(theta(Z, tau) for theta in THETAS.values()), theta2(tau)]


def is_close(first, second, digits):
    first, second = (sympy.N(value, digits + 10) for value in (first, second))
    return abs(sympy.N(first - second, 5)) <= abs(sympy.N(second, 5)) * sympy.Float(10) ** -digits


@pytest.mark.parametrize("index", THETAS)
@pytest.mark.parametrize("order", [0, 1, 3])
def test_thetas_agree_with_mpmath(index, order):
    with mpmath.workdps(120):
        expected = mpmath.jtheta(
            index, Z._to_mpmath(400), mpmath.expjpi(POINT._to_mpmath(400)), order
        )
        assert is_close(THETAS[index](Z, POINT, order), sympy.sympify(expected), 100)


def test_eta_agrees_with_its_product():
    with mpmath.workdps(80):
        point = POINT._to_mpmath(300)
        expected = mpmath.expjpi(point / 12) * mpmath.qp(mpmath.expjpi(2 * point))
        assert is_close(eta(POINT), sympy.sympify(expected), 60)


def test_thetas_near_unit_nome_and_at_large_real_part():
    assert is_close(theta4(I / 100), 10 * theta2(100 * I), 40)
    assert is_close(theta2(POINT + 3), sympy.exp(3 * I * pi / 4) * theta2(POINT), 40)


@pytest.mark.parametrize("function", FUNCTIONS, ids=str)
def test_symbolic_rules_hold_numerically(function):
    step = Rational(1, 10**20)
    difference = (function.subs(tau, POINT + step) - function.subs(tau, POINT - step)) / (2 * step)
    assert is_close(function.diff(tau).subs(tau, POINT), difference, 30)
    value = function.subs(tau, POINT).evalf(40)
    assert is_close(sympy.conjugate(function).subs(tau, POINT), value.conjugate(), 35)
    assert sympy.lambdify(tau, function)(np.array([0.3 + 0.8j]))[0] == pytest.approx(complex(value))
    with mpmath.workdps(40):
        assert is_close(sympy.lambdify(tau, function, "mpmath")(POINT._to_mpmath(140)), value, 35)


@pytest.mark.parametrize(
    "image", [tau + 3, -1 / tau, (2 * tau + 1) / (5 * tau + 3), (5 - 4 * tau) / (1 - tau) + 1]
)
@pytest.mark.parametrize(
    "function",
    [*FUNCTIONS, theta1(Z, tau, 2), abs(eta(tau)), symbolic.Z_c(Rational(3, 4), tau)],
    ids=str,
)
def test_the_modular_rules(function, image):
    transformed = function.subs(tau, image)
    expanded = sympy.expand_func(transformed)
    assert all(tau in part.args for part in expanded.atoms(BallFunction))
    assert is_close(expanded.subs(tau, POINT), transformed.subs(tau, POINT), 30)


def test_the_modular_rules_reduce_a_number():
    assert sympy.expand_func(theta4(I / 100)) == 10 * theta2(100 * I)


@pytest.mark.parametrize("index", THETAS)
@pytest.mark.parametrize("order", [0, 1, 2, 3])
@pytest.mark.parametrize(
    ("z", "point"), [(Z, Rational(1, 4) + 60 * I), (I / 3, 1 + I), (Rational(1, 3), I - 1)]
)
def test_theta_real_and_imaginary_parts_match_series(index, order, z, point):
    actual = THETAS[index](z, point, order).evalf(20)
    half, signed = Rational(int(index < 3), 2), index in (1, 4)
    terms = (
        (-1) ** (abs(n) * signed)
        * (2 * I * (n + half)) ** order
        * sympy.exp(I * (n + half) * (pi * point * (n + half) + 2 * z))
        for n in range(-9, 9)
    )
    expected = sympy.expand(sum(term.evalf(200) for term in terms) * (-I if index == 1 else 1))
    for part, other in zip(actual.as_real_imag(), expected.as_real_imag(), strict=True):
        assert is_close(part, other, 19) if part else abs(other) < 1e-80 * abs(expected)


@pytest.mark.parametrize("index", THETAS)
def test_the_shift_by_half_a_period(index):
    shifted = THETAS[index](pi / 2, POINT, 1) + THETAS[index](pi / 2, POINT)
    unevaluated = [THETAS[index](pi / 2, POINT, n, evaluate=False) for n in (0, 1)]
    assert abs(complex(shifted.evalf() - sum(part.evalf() for part in unevaluated))) < 1e-14


def test_latex():
    assert sympy.latex(eta(tau) ** 2) == r"\eta^{2}\left(\tau\right)"
    assert sympy.latex(theta3(tau)) == r"\theta_{3}\left(\tau\right)"
    assert r"\sum" in symbolic.probability("R_h")._repr_latex_()


def test_lower_half_plane_and_code_strings_raise():
    with pytest.raises(fk.InputError):
        eta(-I).evalf()
    with pytest.raises(fk.InputError):
        symbolic.probability("cross", Q="__import__('os')")
    with pytest.raises(fk.InputError):
        theta3("print(1)")
