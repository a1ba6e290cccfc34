import mpmath
import pytest
import sympy
from sympy import I, Rational

import fktheory as fk
from fktheory import symbolic
from fktheory.homology import S
from fktheory.symbolic import arguments, eta, tau, theta2, theta3, theta4
from fktheory.symbolic.indices import m, n
from fktheory.symbolic.modular import compare_summands
from fktheory.symbolic.planes import PlaneSum
from tests.conftest import raises_input_error
from tests.theory.symbolic.test_functions import POINT, is_close

NAMES = ["trivial", "cross", "1,0", "0,1", "1,-1", "1,0:2", "winding", "R_b", "Z"]


@pytest.mark.parametrize("form", ["sum", "closed"])
@pytest.mark.parametrize("modulus", ["3/10+4i/5", "-7/3+i/5"])
@pytest.mark.parametrize("Q", [1, 2, 3, 4, "5/2"])
def test_expressions_agree_with_the_certified_values(Q, modulus, form):
    table = fk.table(Q, modulus, NAMES, digits=60)
    for name, value in zip(NAMES, table.value, strict=True):
        actual = symbolic.probability(name, Q, modulus, form=form).evalf(50)
        assert is_close(actual, sympy.Float(str(value), 60), 49)


def test_symbols_can_be_substituted_later():
    general = symbolic.probability("R_h", g=symbolic.g, e0=symbolic.e0)
    filled = general.subs(
        {symbolic.Q: 1, symbolic.g: Rational(8, 3), symbolic.e0: Rational(2, 3), tau: I}
    )
    assert str(filled.evalf(21)) == "0.521058289248821787848"
    function = sympy.lambdify((symbolic.Q, tau), symbolic.probability("R_h"))
    assert function(1, 1j) == pytest.approx(0.521058289248822, rel=1e-13)


def test_rewritten_sum_matches_certified_value():
    weight = symbolic.weight("Z", "5/2", POINT).rewrite(sympy.Sum)
    cut = weight.replace(
        sympy.Sum,
        lambda term, *_: sum(term.subs({m: i, n: j}) for i in range(-4, 5) for j in range(-4, 5)),
    )
    assert is_close(cut, sympy.Float(str(fk.probability("Z", "5/2", POINT))), 12)


@pytest.mark.parametrize("name", ["R_h", "Z", "1,0:2"])
def test_derivatives_of_expressions(name):
    x, y = sympy.symbols("x y", positive=True)
    general = symbolic.probability(name, tau=x + I * y)
    for symbol, wrt in ((x, "tau_re"), (y, "tau_im"), (symbolic.Q, "Q")):
        actual = general.diff(symbol).subs({x: Rational(3, 10), y: Rational(4, 5), symbolic.Q: 3})
        assert is_close(
            actual, sympy.Float(str(fk.derivative(name, 3, POINT, wrt=wrt, digits=25))), 20
        )


@pytest.mark.parametrize("Q", [1, 2, 3, 4, "5/2", "(3+sqrt(5))/2"])
def test_Z_c_suffices_at_integer_Q_only(Q):
    assert symbolic.weight("Z", Q, form="closed").has(PlaneSum) == isinstance(Q, str)


@pytest.mark.parametrize(("a", "b"), [(1, 0), (1, 1), (2, -1)])
def test_the_derived_forms_are_equations_19_and_20(a, b):
    length = abs(a - b * POINT)
    t = I * sympy.im(POINT) / length**2
    first = (theta3(t / 6) - theta3(3 * t / 2) - 2 * theta2(3 * t / 2)) / (
        2 * length * abs(eta(POINT)) ** 2
    )
    spin_sum = abs(theta2(POINT)) + abs(theta3(POINT)) + abs(theta4(POINT))
    second = (theta2(t / 3) - theta3(t / 3) + theta4(t / 3)) / (length * abs(eta(POINT)) * spin_sum)
    for Q, printed in ((1, first), (2, second)):
        assert is_close(symbolic.probability((a, b), Q, POINT, form="closed"), printed, 40)


@pytest.mark.parametrize("generator", "TS")
def test_the_summand_is_modular(generator):
    identity = symbolic.modular_identity(generator)
    assert identity.transformed != identity.original
    assert (identity.residual, identity.gcd_residual) == (0, 0)


def test_a_wrong_relabelling_leaves_a_residual():
    assert compare_summands(S, (n, m)).residual != 0
    assert compare_summands(S, (2 * n, -m)).gcd_residual != 0


def count_states(characters, up_to):
    """Σ N χ χ̄, from {weight: its states at each level} and the pairs that occur."""
    levels, pairs = characters
    counts = {}
    for left, right, count in pairs:
        for i, first in enumerate(levels[left]):
            for j, second in enumerate(levels[right]):
                key = Rational(left) + i, Rational(right) + j
                if first * second and sum(key) <= up_to:
                    counts[key] = counts.get(key, 0) + count * first * second
    return counts


# Virasoro characters at c = 1/2 and c = 4/5.
ISING = (
    {"0": (1, 0, 1, 1, 2), "1/2": (1, 1, 1, 1, 2), "1/16": (1, 1, 1, 2, 2)},
    [(h, h, 1) for h in ("0", "1/2", "1/16")],
)
THREE_STATES = (
    {
        "0": (1, 0, 1, 1),
        "3": (1,),
        "2/5": (1, 1, 1),
        "7/5": (1, 1),
        "1/15": (1, 1, 2),
        "2/3": (1, 1),
    },
    [
        *((h, k, 1) for block in (("0", "3"), ("2/5", "7/5")) for h in block for k in block),
        ("1/15", "1/15", 2),
        ("2/3", "2/3", 2),
    ],
)


@pytest.mark.parametrize(("Q", "characters", "up_to"), [(2, ISING, 4), (3, THREE_STATES, 3)])
def test_known_spectra(Q, characters, up_to):
    actual = {(h, h_bar): count for h, h_bar, count in symbolic.spectrum(Q=Q, up_to=up_to)}
    assert actual == count_states(characters, up_to)


def test_percolation():
    assert symbolic.q_expansion(Q=1, up_to=6) == 1
    assert symbolic.leading_exponent("trivial", 1) == Rational(5, 48)


@pytest.mark.parametrize("name", ["Z", "cross", "1,0", "R_v"])
def test_expansions_converge_to_their_sector(name):
    point = Rational(1, 5) + 2 * I
    q, q_bar = sympy.symbols("q qbar", positive=True)
    series = symbolic.q_expansion(name, Q="5/2", up_to=3)
    logs = {q: 2 * sympy.pi * I * point, q_bar: -2 * sympy.pi * I * point.conjugate()}
    value = series.replace(
        lambda e: e.is_Pow and e.base in logs, lambda e: sympy.exp(logs[e.base] * e.exp)
    )
    assert is_close(value, symbolic.weight(name, "5/2", point), 14)


@pytest.mark.parametrize("name", ["trivial", "R_b", "1,0", "0,1", "1,2", "1,0:2", "1,1:2", "Z"])
def test_leading_exponents_give_the_decay(name):
    exponent = -fk.enclosure(name, "5/2", "1e9i").log() / (2e9 * 3.141592653589793)
    assert float(symbolic.leading_exponent(name, "5/2")) == pytest.approx(float(exponent), abs=1e-7)


def test_other_classes_have_no_expansion():
    with raises_input_error(code="unsupported", parameter="observable", value="0,1"):
        symbolic.spectrum("0,1", Q=2)


@pytest.mark.parametrize(
    ("name", "Q", "modulus", "form"),
    [
        ("1,0", 1, "600i", "closed"),
        ("cross", 2, "1000i", "closed"),
        ("7,5", 2, "-7/3+i/5", "closed"),
        ("R_v", 2, "1000i", "sum"),
        ("cross", "1e-100", "i", "sum"),
        ("cross", "1e-400", "i", "sum"),
        ("Z", "4-1e-60", "i", "sum"),
    ],
)
def test_cancellation_gives_no_wrong_digit(name, Q, modulus, form):
    expected = sympy.Float(str(fk.probability(name, Q, modulus, digits=30)), 30)
    assert is_close(symbolic.probability(name, Q, modulus, form=form).evalf(20), expected, 19)
    later = symbolic.probability(name, Q, form=form).subs(tau, arguments.to_modulus(modulus))
    assert is_close(later.evalf(20), expected, 19)


def test_excessive_cancellation_raises():
    with raises_input_error(code="cancellation"):
        symbolic.probability("1,0", 2, "1e6i", form="closed").evalf()


def test_expressions_still_simplify():
    trivial, cross, either = (symbolic.probability(name) for name in ("trivial", "cross", "R_e"))
    assert sympy.simplify(cross / trivial) == symbolic.Q
    assert sympy.simplify(either + trivial) == 1


def test_lambdify_keeps_mpmaths_precision_for_plain_integers():
    y = sympy.Symbol("y", positive=True)
    function = sympy.lambdify(y, symbolic.probability("1,0", 1, I * y, form="closed"), "mpmath")
    with mpmath.workdps(40):
        assert abs(function(2) - fk.probability("1,0", 1, "2i", digits=40)) < 1e-37
