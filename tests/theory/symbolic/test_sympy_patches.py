"""Every way to a number through sympy or mpmath gives the right one, or raises."""

import random
import subprocess
import sys

import mpmath
import numpy as np
import pytest
import sympy
from sympy import I, Rational, Sum, oo

import fktheory as fk
from fktheory import symbolic
from fktheory.symbolic import evaluation, operators
from fktheory.symbolic import probability as P
from tests.conftest import raises_input_error

x, y = sympy.Symbol("x"), sympy.Symbol("y", positive=True)
a, b, j = sympy.symbols("a b j", integer=True)


def test_values_that_are_substituted_within_evalf():
    assert f"{(1 / (1 - x)).evalf(subs={x: P('1,0', 2, '900i')}):.4e}" == "3.2178e+306"
    assert f"{sympy.log(x).n(subs={x: P('R_h', 2, '200i')}):.2e}" == "-6.04e-69"


def test_like_terms_and_integer_parts():
    assert f"{(x * P('R_h', 2, '200i') - x).evalf() / x:.2e}" == "-6.04e-69"
    near_unity = P("1,0", 2, "900i")
    assert (sympy.floor(near_unity), sympy.ceiling(near_unity), sympy.floor(-near_unity)) == (
        0,
        1,
        -1,
    )
    with mpmath.workdps(150):
        expected = int(1 / (1 - fk.probability("1,0", 2, "150i")))
    assert sympy.floor(1 / (1 - P("1,0", 2, "150i"))) == expected


def test_the_options_of_evalf():
    tiny, zero = P("cross", 2, "200i"), P("R_h", 2, "i") - P("R_v", 2, "i", form="closed")
    assert (tiny.evalf(chop=True), zero.evalf(chop=True), tiny.evalf(chop=1e-99) > 0) == (
        0,
        0,
        True,
    )
    with pytest.raises(sympy.PrecisionExhausted):
        zero.evalf(strict=True)


def test_saturating_function_keeps_its_tail():
    value = fk.probability("R_h", 1, "i", digits=30)
    with mpmath.workdps(30):
        tails = {
            1 - sympy.tanh(900 * x): 2 * mpmath.exp(-1800 * value),
            1 - sympy.erf(50 * x): mpmath.erfc(50 * value),
        }
    for tail, expected in tails.items():
        actual = sympy.lambdify(y, tail.subs(x, P("R_h", 1, I * y)), "mpmath")(1)
        assert abs(actual / expected - 1) < 1e-14


def test_determinant_evaluates_in_balls():
    matrix = sympy.Matrix([[1, P("R_h", 2, "200i")], [1, 1]])
    assert f"{sympy.Determinant(matrix).evalf():.2e}" == "6.04e-69"


def test_nsolve():
    assert str(sympy.nsolve(P("R_v", 1, I * y) - Rational(1, 10**20), y, 70)) == "70.3618174924251"
    # mpmath stops far short of this one, and sees a root wherever the function is small.
    assert str(sympy.nsolve(P("R_v", 1, I * y) - 1e-60, y, 70)) == "211.085452477275"
    with raises_input_error(code="not-converged"):
        sympy.nsolve(P("R_v", 1, I * y), y, 70)
    targets = {name: fk.probability(name, "7/4", "1.3i", digits=30) for name in ("R_h", "R_v")}
    system = [
        P(name, symbolic.Q, I * y) - sympy.Float(str(value)) for name, value in targets.items()
    ]
    assert list(sympy.nsolve(system, [symbolic.Q, y], [2, 1.2])) == pytest.approx(
        [1.75, 1.3], 1e-15
    )


def test_lambdify_with_any_module_and_shape():
    near_unity, rest = P("R_h", 2, I * y), 6.04202207832407e-69
    assert sympy.lambdify(y, 1 - near_unity)(np.array([[200]])) == pytest.approx(rest, 1e-14, 0)
    assert sympy.lambdify(y, near_unity < 1, "math")(200)
    several = [sympy.log(near_unity), sympy.Matrix([y, (1 - near_unity) * x])]
    log, column = sympy.lambdify([(x, y)], several, "mpmath", cse=True)((3, 200))
    assert [-log, column[1] / 3] == pytest.approx([rest, rest], 1e-14, 0)
    height = sympy.Function("height")(x)
    function = sympy.lambdify(
        x, 1 - near_unity.subs(y, height), [{"height": lambda t: 2 * t}, "numpy"]
    )
    assert function(100) == pytest.approx(rest, 1e-14, 0)


def test_lambdify_with_floats_in_the_expression():
    closed, factor = P("R_v", 3, I * y, form="closed"), 0.123456789012345
    expected = factor * float(fk.probability("R_v", 3, "200i"))
    assert sympy.lambdify(y, factor * closed)(200) == pytest.approx(expected, 1e-14, 0)
    assert sympy.nsolve(factor * closed - expected, y, 199) == pytest.approx(200, 1e-14)
    for rounded in (closed.evalf(), (factor * closed).expand()):
        with raises_input_error(code="inexact-floats"):
            sympy.lambdify(y, rounded)(200)
    with raises_input_error(code="inexact-floats"):
        sympy.nsolve(closed.evalf() - 1e-14, y, 38)
    ratio = float(fk.probability("R_h", 1, "i/2") / fk.probability("R_v", 1, "i/2"))
    balance = sympy.Eq(P("R_h", 1, I * y), ratio * P("R_v", 1, I * y))
    assert sympy.nsolve(balance, y, 0.6) == pytest.approx(0.5, 1e-14)


def test_series_remainder_is_nonzero():
    tail = P("1,0", 2, I * y) - Sum(P("1,0:j", 2, I * y), (j, 1, 20))
    assert abs(sympy.lambdify(y, tail, "mpmath")(1) / fk.probability("1,0:21", 2, "i") - 1) < 1e-14


def test_a_root_at_zero():
    shift = sympy.Symbol("shift", real=True)
    assert sympy.nsolve(P("1,1", 1, shift + I) - P("1,-1", 1, shift + I), 0.05) == 0


@pytest.mark.parametrize("values", [(2, 0), (0, 0), (Rational(1, 2), 1)])
def test_symbolic_class_rejects_noncoprime_values(values, cli):
    for expression in (P("a,b", 1, I), symbolic.weight("a,b:2", 1, I)):
        with pytest.raises(fk.InputError):
            expression.subs(dict(zip((a, b), values, strict=True))).evalf()
        with pytest.raises(fk.InputError):
            sympy.lambdify((a, b), expression)(*map(float, values))
    program = {}
    exec(cli("formula --observable a,b --Q 1 --tau i --format python").out, program)
    with pytest.raises(ValueError, match=r"coprime|positive"):
        program["probability_a_b"](*map(float, values))


def test_digits_follow_mpmath():
    with mpmath.workdps(30):
        slope = mpmath.diff(lambda t: fk.probability("R_h", 1, mpmath.mpc(0, t)), 1)
        assert abs(slope - fk.derivative("R_h", 1, "i", wrt="tau_im")) < 1e-29
        assert mpmath.nstr(slope, 15) == "0.348826363102399"
        assert len(str(fk.table(1, "i", "R_h")["value"][0])) == 32
        assert str(fk.probability("R_h", 1, "i", digits=3)) == "0.521"
    with mpmath.workdps(5):
        assert str(fk.probability("R_h", 1, "i")) == "0.521058289248822"


def test_limits_in_tau_and_mathematica():
    assert sympy.limit(P("1,0", 2), symbolic.tau, I * oo) == 1
    with pytest.raises(fk.InputError):
        sympy.limit(P("1,0", 2), symbolic.tau, -I * oo)
    code = sympy.mathematica_code(symbolic.weight("1,1", 2))
    assert ("Re[tau]" in code, "re[" in code, "im[" in code) == (True, False, False)


OUTER = [
    lambda m, u: 1 - u,
    lambda m, u: 1 / (1 - u),
    lambda m, u: m.log(u),
    lambda m, u: m.sqrt(u) - u,
    lambda m, u: m.exp(u) - 1,
    lambda m, u: m.sin(m.pi * u),
    lambda m, u: m.atanh(u),
]
INNER = [lambda u, v: u, lambda u, v: u * v, lambda u, v: (u + v) / 2, lambda u, v: u * (1 - v)]


@pytest.mark.parametrize("seed", range(24))
def test_random_compositions_on_long_tori(seed):
    rng = random.Random(seed)
    outer, inner, form = rng.choice(OUTER), rng.choice(INNER), rng.choice(["sum", "closed"])
    names = rng.sample(["trivial", "cross", "1,0", "R_h", "R_v", "winding"], 2)
    Q, shift, height = (
        rng.choice([1, 2, 3, "5/2", 4]),
        Rational(rng.randrange(4), 7),
        rng.randrange(40, 200),
    )

    def certify(at):
        with mpmath.workdps(400):
            values = (fk.probability(name, Q, shift + I * at) for name in names)
            return outer(mpmath, inner(*values))

    parts = [P(name, Q, shift + I * y, form=form) for name in names]
    composed, symbols = outer(sympy, inner(*parts)), sympy.symbols("u v")
    numbers = dict(zip(symbols, (part.subs(y, height) for part in parts), strict=True))
    with mpmath.workdps(25):
        expected, next_value = certify(height), certify(height + 1)
        routes = {
            "subs": composed.subs(y, float(height)).evalf(25),
            "evalf": outer(sympy, inner(*symbols)).evalf(25, subs=numbers),
            "lambdify": sympy.lambdify(y, composed, "mpmath")(height),
            "Sum": Sum(composed.subs(y, j), (j, height, height + 1)).evalf(25)
            * expected
            / (expected + next_value),
        }
        for route, actual in routes.items():
            assert abs(mpmath.mpmathify(actual) / expected - 1) < 1e-23, route
    if abs(next_value / expected - 1) > 1e-100:
        target = Rational(sympy.Float(expected, 300))
        assert float(sympy.nsolve(composed - target, y, height + 0.25)) == pytest.approx(
            height, 1e-14
        )


def test_foreign_expressions_are_traversed_once(monkeypatch):
    def fail(*_):
        raise AssertionError

    visited, args = [], sympy.Basic.args
    logistic = x
    for _ in range(18):
        logistic = y * logistic * (1 - logistic)
    with monkeypatch.context() as patch:
        patch.setattr(sympy.Basic, "args", property(lambda e: visited.append(1) or args.fget(e)))
        assert not operators.contains_evaluable(logistic)
    # The tree has half a million nodes.
    assert len(visited) < 1000
    monkeypatch.setattr(evaluation, "_refine_enclosure", fail)
    assert logistic.subs({x: 0.5, y: 2}).evalf(3) == sympy.Float(0.5, 3)


def run_program(program):
    process = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    return process.stdout, process.stderr


def test_module_namespace_reads_expressions_back_in_new_process():
    out, _ = run_program(
        """
import sympy
from fktheory import symbolic
print(sympy.sympify("theta3(I) / abs_eta(I)", locals=vars(symbolic)).evalf(6))
"""
    )
    assert out == "1.41421\n"
