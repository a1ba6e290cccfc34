from fractions import Fraction

import mpmath
import numpy as np
import pytest

import fktheory as fk
from tests.conftest import raises_input_error
from tests.oracles.plain_sums import compute_plain_values


@pytest.mark.parametrize("wrt", ["Q", "tau_re", "tau_im"])
@pytest.mark.parametrize(
    "point", [("5/2", "3/10", "4/5"), ("1/10", "-7/3", "1/5"), ("3", "1/3", "5")]
)
def test_derivatives_match_differences_of_plain_sums(wrt, point):
    step, (Q, x, y) = Fraction(1, 10**25), map(Fraction, point)
    direction = [wrt == name for name in ("Q", "tau_re", "tau_im")]
    with mpmath.workdps(110):
        up, down = (
            compute_plain_values(
                *(
                    center + sign * step * is_varied
                    for center, is_varied in zip((Q, x, y), direction, strict=True)
                ),
                [(1, 0), (1, -1)],
                counts=[2],
            )
            for sign in (1, -1)
        )
        for name in up:
            actual = fk.derivative(name, Q, f"{x}+({y})*i", wrt=wrt, digits=30)
            assert abs(actual * 2 / (up[name] - down[name]) / 10**25 - 1) < 1e-29


def test_the_derivative_of_the_ising_partition_function():
    def compute_ising_Z(y):
        nome = mpmath.exp(-mpmath.pi * y)
        thetas = [mpmath.jtheta(n, 0, nome) for n in (2, 3, 4)]
        return sum(thetas) / 2 / mpmath.cbrt(mpmath.fprod(thetas) / 2)

    with mpmath.workdps(40):
        assert (
            abs(
                fk.derivative("Z", 2, "i/2", wrt="tau_im", digits=30)
                - mpmath.diff(compute_ising_Z, 0.5)
            )
            < 1e-28
        )


def test_derivative_near_unit_probability_is_accurate():
    # 1 − P({1,0}) is 3·trivial, which falls as exp(−2π Im τ/8).
    expected = 3 * mpmath.pi / 4 * mpmath.mpf("8.157170494375398e-341095")
    assert abs(fk.derivative("1,0", 2, "1e6i", wrt="tau_im") / expected - 1) < 1e-13


def test_tiny_derivative_is_nonzero():
    up, down = (
        fk.probability("cross", 2, f"{x}+100i", digits=330) for x in ("1/4+1e-20", "1/4-1e-20")
    )
    with mpmath.workdps(330):
        expected = (up - down) / mpmath.mpf("2e-20")
    assert abs(fk.derivative("cross", 2, "1/4+100i", wrt="tau_re") / expected - 1) < 1e-14


def test_derivatives_that_vanish_or_diverge():
    assert fk.derivative("trivial", 3, "i", wrt="tau_im") == 0
    with raises_input_error(code="invalid-value", parameter="Q", value="4"):
        fk.derivative("cross", 4, "i", wrt="Q")


def test_excess_cluster_number():
    assert str(fk.excess_clusters("i", digits=9)) == "0.883576308"


@pytest.mark.parametrize(("Q", "tau"), [(1, "1/4+i"), ("0.3", "-7/3+i/50"), (4, "100i")])
@pytest.mark.parametrize("all_but", ["0.1", "1e-30"])
def test_most_probable_returns_shortest_prefix(Q, tau, all_but):
    values = list(fk.most_probable(Q, tau, all_but=all_but, digits=45).value)
    assert values == sorted(values, reverse=True)
    with mpmath.workdps(50):
        assert 1 - mpmath.fsum(values) < mpmath.mpf(all_but) < 1 - mpmath.fsum(values[:-1])


@pytest.mark.parametrize("branch", ["critical", "tricritical"])
@pytest.mark.parametrize(
    "name", ["trivial", "cross", "winding", "1,0", "0,1", "3,-2", "R_h", "R_v", "R_b", "Z"]
)
def test_arrays_have_twelve_digits(name, branch):
    rng = np.random.default_rng(1)
    states = np.concatenate([10 ** rng.uniform(-2, 0.6, 120), rng.integers(1, 5, 30), [0.01] * 10])
    moduli = rng.uniform(-3, 3, 160) + 1j * 10 ** rng.uniform(-7, 3.7, 160)
    exact = [
        (Fraction(Q), f"{Fraction(t.real)}+{Fraction(t.imag)}*i")
        for Q, t in zip(states, moduli, strict=True)
    ]
    expected = np.array(
        [float(fk.enclosure(name, *point, digits=18, branch=branch)) for point in exact]
    )
    usable = (expected > 1e-250) & (expected < 1e300)
    assert usable.sum() > 20
    actual = fk.probability_array(name, states, moduli, branch=branch)
    np.testing.assert_allclose(actual[usable], expected[usable], rtol=1e-12)


def test_arrays_broadcast_and_fall_back_to_balls():
    actual = fk.probability_array("1,0:2", [[3], [1e-9]], ["3i", "i"])
    assert actual.shape == (2, 2)
    assert actual[0, 0] == pytest.approx(0.15743069311226538, rel=1e-14)
    assert fk.probability_array("cross", [], 1j).shape == (0,)


@pytest.mark.parametrize(
    ("Q", "tau"), [([1, 5], 1j), (np.nan, 1j), (1, [1j, -1j]), (1, np.inf), ([1, 2], [1j] * 3)]
)
def test_invalid_arrays_raise(Q, tau):
    with pytest.raises(fk.InputError):
        fk.probability_array("cross", Q, tau)


@pytest.mark.parametrize(
    ("name", "Q", "tau", "wrt"),
    [
        ("R_h", 2, "1e6i", "tau_re"),
        ("1,0:2", 2, "1/2+sqrt(7)*i", "tau_re"),
        ("R_b", 3, "i", "tau_im"),
        ("1,1", 3, "i", "tau_im"),
        ("cross", "5/2", "exp(i*pi/3)", "tau_im"),
        ("1,0", "pi", "(5+i)/13", "tau_re"),
        ("Z", 1, "0.3+0.8i", "tau_im"),
    ],
)
def test_symmetry_gives_an_exact_zero(name, Q, tau, wrt):
    assert str(fk.derivative(name, Q, tau, wrt=wrt)) == "0"


@pytest.mark.parametrize(
    ("name", "Q", "tau", "wrt"),
    [
        ("cross", "2", "{}+2i", "tau_re"),
        ("cross", "2", "exp(i*pi/3)+{}*i", "tau_im"),
        ("Z", "1+{}", "0.3+0.8i", "tau_im"),
    ],
)
def test_next_to_a_symmetric_point_a_derivative_is_linear(name, Q, tau, wrt):
    near, nearer = (
        fk.derivative(name, Q.format(step), tau.format(step), wrt=wrt)
        for step in ("1e-20", "1e-200")
    )
    assert near / nearer == pytest.approx(1e180, rel=1e-14)


def test_unresolved_derivative_raises():
    with raises_input_error(code="insufficient-precision"):
        fk.derivative("cross", 2, "1/4+1e6i", wrt="tau_re")
