"""Users' infinite sums and integrals give the right digits, or raise."""

import math

import mpmath
import numpy as np
import pytest
import sympy
from sympy import I, Integral, Piecewise, Rational, Sum, exp, oo

import fktheory as fk
from fktheory.symbolic import ClassSum, PlaneSum, quadrature, theta3
from fktheory.symbolic import probability as P
from tests.conftest import raises_input_error

y, (b, j) = sympy.Symbol("y", positive=True), sympy.symbols("b j", integer=True)
CROSS = P("cross", 1, I * y)
NARROW_PEAK = Integral(CROSS * (1 + 100 * exp(-(((y - 7) * 50) ** 2))), (y, 1, 100))


def integrate_cross(edges, transform=lambda height, value: value):
    """Integrate `transform` of the float64 probability by Gauss-Legendre rules between `edges`."""
    nodes, weights = np.polynomial.legendre.leggauss(30)
    half_widths = np.diff(edges)[:, np.newaxis] / 2
    heights = np.array(edges)[:-1, np.newaxis] + half_widths * (1 + nodes)
    values = fk.probability_array("cross", 1, 1j * heights)
    return (half_widths * weights * transform(heights, values)).sum()


@pytest.mark.parametrize(
    ("form", "limits", "edges"),
    [("sum", (0, 1.0), np.geomspace(1e-3, 1, 12)), ("closed", (1, oo), np.geomspace(1, 100, 12))],
)
def test_smooth_integrals_match_gauss_legendre(form, limits, edges):
    actual = Integral(P("cross", 1, I * y, form=form), (y, *limits)).evalf()
    assert float(actual) == pytest.approx(integrate_cross(edges), 1e-13)


def test_reversed_limits_and_singular_endpoint():
    actual = Integral(CROSS * y / sympy.sqrt(2 - y), (y, 2, 0)).evalf()
    nodes, weights = np.polynomial.legendre.leggauss(200)
    # y = 2 − u² removes the singularity.
    heights = 2 - (1 + nodes) ** 2 / 2
    expected = weights @ (heights * fk.probability_array("cross", 1, 1j * heights)) * math.sqrt(2)
    assert float(actual) == pytest.approx(-expected, 1e-12)


def test_integral_includes_narrow_peak():
    peak = integrate_cross(
        np.linspace(6.8, 7.2, 9), lambda h, value: 100 * value * np.exp(-(((h - 7) * 50) ** 2))
    )
    expected = integrate_cross(np.geomspace(1, 100, 12)) + peak
    assert float(NARROW_PEAK.evalf()) == pytest.approx(expected, 1e-13)
    assert str(NARROW_PEAK.evalf(8)) == "0.69756404"


def test_narrow_peak_is_missed_without_enclosures(monkeypatch):
    monkeypatch.setattr(
        quadrature, "compute_hidden_errors", lambda ray, samples: [0] * len(samples)
    )
    integral = Integral(CROSS + 10**4 * exp(-(((y - 7) * 10**4) ** 2)), (y, 1, 99))
    assert float(integral.evalf(6)) < 1


@pytest.mark.parametrize(
    ("peak", "area"),
    [
        (10**4 * exp(-(((y - 7) * 10**4) ** 2)), math.sqrt(math.pi)),
        (exp(-((y - 10**7) ** 2)), math.sqrt(math.pi)),
        (10**7 / sympy.cosh(10**7 * (y - 700)), math.pi),
        (10**4 * exp(-sympy.expand(((y - 70) * 10**4) ** 2)), math.sqrt(math.pi)),
        (10**30 * exp(-(10**30) * (y - 1)), 1),
        (sympy.tanh(1000 * (y - 7)) - sympy.tanh(1000 * (y - 7) - 5), 0.01),
        (sympy.erf(1000 * (y - 7)) - sympy.erf(1000 * (y - 7) - 5), 0.01),
        (Piecewise((50, (y > 7) & (y < Rational(701, 100))), (0, True)), 0.5),
    ],
    ids=["narrow", "distant", "sech", "expanded", "at-limit", "tanh", "erf", "Piecewise"],
)
def test_integral_includes_masked_peak(peak, area):
    expected = integrate_cross(np.geomspace(1, 100, 12)) + area
    assert float(Integral(CROSS + peak, (y, 1, oo)).evalf(6)) == pytest.approx(expected, 1e-6)


def test_integral_includes_peak_in_function_of_probability():
    actual = Integral(1 + exp(-((1000 * (CROSS - Rational(1, 10))) ** 2)), (y, 1, 10)).evalf()
    peak = integrate_cross(
        np.linspace(3, 4, 100), lambda height, value: np.exp(-((1000 * (value - 0.1)) ** 2))
    )
    assert float(actual) == pytest.approx(9 + peak, 1e-13)


@pytest.mark.parametrize(
    "peak",
    [ClassSum(Rational(1, 10**12), y - 2), theta3(sympy.pi * (y - 2) / 2, I / 10**12)],
    ids=["ClassSum", "theta"],
)
def test_integral_includes_peak_beside_end_of_subinterval(peak):
    # The two halves of the range meet 1e-4 from the peak, whose width is 1e-6 and area 2.
    limits = Rational(14999, 10**4), Rational(24999, 10**4)
    assert float(Integral(1 + peak, (y, *limits)).evalf(6)) == pytest.approx(3, 1e-5)


def test_integral_includes_peak_masked_by_constant_term():
    # Each row m adds exp(−πm²) times a Gaussian in Re τ of area 1e-3/|m|, at |m| points a period.
    rows = PlaneSum(10**6, y - 1, Rational(1, 1000), 0, 0, 0, 0)
    expected = 1 + 2e-3 * sum(math.exp(-math.pi * m * m) for m in (1, 2))
    actual = Integral(rows, (y, Rational(6, 10), Rational(16, 10))).evalf(6)
    assert float(actual) == pytest.approx(expected, 1e-5)


def test_integral_includes_distant_peak_of_special_function():
    expected = 10**9 * integrate_cross(np.geomspace(1e-3, 100, 24))
    actual = Integral(exp(-y) + CROSS.subs(y, y / 10**9), (y, 1, oo)).evalf(6)
    assert float(actual) == pytest.approx(expected, 1e-5)


def test_infinite_sums():
    assert str(Sum(P("1,0:j", 2, 300 * I), (j, 1, oo)).evalf()) == "1.00000000000000"
    rest = 1 - Sum(P("1,0:j", 2, 30 * I), (j, 1, oo))
    assert float(rest) == pytest.approx(1.5 * float(fk.probability("R_v", 2, "30i")), 1e-14)
    classes = sum(fk.probability((1, k), 2, "i") for k in range(-7, 8))
    assert float(Sum(P("1,b", 2, I), (b, -oo, oo))) == pytest.approx(float(classes), 1e-14)


def test_zero_terms_do_not_end_sum():
    indicator = sympy.Piecewise((1, sympy.Eq(j % 6, 1)), (0, True))
    expected = sum(fk.probability(f"1,0:{n}", 2, "30i") for n in range(1, 60, 6))
    actual = Sum(indicator * P("1,0:j", 2, 30 * I), (j, 1, oo))
    assert float(actual) == pytest.approx(float(expected), 1e-14)


def test_sum_includes_second_peak():
    both = P("1,0:j", 2, I / 2) / P("1,0", 2, I / 2) + sympy.exp(-((j - 150) ** 2))
    expected = 1 + float(mpmath.jtheta(3, 0, mpmath.exp(-1)))
    assert float(Sum(both, (j, 1, oo))) == pytest.approx(expected, 1e-14)


@pytest.mark.parametrize(
    ("peak", "mass"),
    [
        (exp(-((j - 1500) ** 2)), float(mpmath.jtheta(3, 0, mpmath.exp(-1)))),
        (sympy.KroneckerDelta(j, 700), 1),
    ],
    ids=["Gaussian", "KroneckerDelta"],
)
def test_sum_includes_masked_peak(peak, mass):
    expected = fk.probability_array("cross", 1, 1j * np.arange(1, 100)).sum() + mass
    assert float(Sum(CROSS.subs(y, j) + peak, (j, 1, oo))) == pytest.approx(expected, 1e-13)


@pytest.mark.parametrize(
    ("expression", "code"),
    [
        (Sum(P("R_h", 2, I * j) / j**2, (j, 1, oo)), "not-converged"),
        (Sum(CROSS.subs(y, j) + exp(-((j - 10**6) ** 2)), (j, 1, oo)), "not-converged"),
        (Sum(P("R_h", 2, I) * sympy.KroneckerDelta(j**2, 999 * j), (j, 0, oo)), "not-converged"),
        (Sum(exp(-j) + CROSS.subs(y, j / 10**5), (j, 1, oo)), "not-converged"),
        (Sum(exp(-j) + P("1,0:j", 2, 10**5 * I), (j, 1, oo)), "not-converged"),
        (Sum(exp(-j) * (CROSS.subs(y, 1) + sympy.floor(j / 10**4)), (j, 1, oo)), "not-converged"),
        (Integral(P("R_h", 2, I * y), (y, 1, oo)), "not-converged"),
        (Integral(CROSS * sympy.DiracDelta(y - 7), (y, 1, 9)), "undefined-value"),
        (Integral(Sum(CROSS * exp(-((y - j) ** 2)), (j, 1, 2)), (y, 1, 9)), "unsupported"),
    ],
)
def test_unreliable_expressions_raise(expression, code):
    with raises_input_error(code=code):
        expression.evalf(6)


def test_sum_over_noncoprime_class_raises():
    with pytest.raises(fk.InputError):
        Sum(P("2,b", 2, I), (b, 0, 3)).evalf()
