"""Spanning probabilities of parallelograms and cylinders."""

import math

import mpmath
import numpy as np
import pytest
from flint import acb, arb

import fktheory as fk
from fktheory import symbolic
from fktheory.homology import CROSS, HORIZONTAL, TRIVIAL, VERTICAL, parse_observable
from fktheory.numeric import cylinders
from fktheory.numeric.arrays import compute_outcome_probabilities
from fktheory.numeric.couplings import Couplings
from fktheory.parameters import parse_Q
from fktheory.precision import working_precision
from tests.conftest import raises_input_error

# From a plain mpmath program, which took hyp2f1 and hyp3f2 as they stand, and the open channel.
REFERENCE = [
    ("open", "1", "i", "span_h", "0.500000000000000000000000000000"),
    ("open", "1", "i", "span_b", "0.322120455283302801460724455719"),
    ("open", "1", "i/2", "span_h", "0.175646893800655239129358500947"),
    ("open", "1", "i/2", "span_b", "0.167434864665598645149039400747"),
    ("open", "1", "3i", "span_h", "0.938361903295111986874238041588"),
    ("open", "1", "3i", "span_b", "0.0612822068528893687543974264515"),
    ("open", "1", "exp(i*pi/3)/2", "span_h", "0.151189845958366498328904810252"),
    ("open", "1", "exp(i*pi/3)/2", "span_b", "0.145947020211109557060372657588"),
    ("cylinder", "1/2", "i", "span_v", "0.752029351755666470576495572330"),
    ("cylinder", "1/2", "i", "R_h", "0.331784009959670879531635279694"),
    ("cylinder", "1/2", "i", "1,0:1", "0.330052186363520739898676220981"),
    ("cylinder", "1/2", "2i", "span_v", "0.447773821253996409950130824809"),
    ("cylinder", "1/2", "2i", "R_h", "0.602734970960336224180697056670"),
    ("cylinder", "1/2", "2i", "1,0:1", "0.564567780677943738522805189021"),
    ("cylinder", "1", "i", "span_v", "0.636454001887998122420545640971"),
    ("cylinder", "1", "i", "R_h", "0.363545998112001877579454359029"),
    ("cylinder", "1", "i", "1,0:1", "0.361591025956668038270639422743"),
    ("cylinder", "1", "2i", "span_v", "0.330792366676510801648056506630"),
    ("cylinder", "1", "2i", "R_h", "0.669207633323489198351943493370"),
    ("cylinder", "1", "2i", "1,0:1", "0.613625647594341245597085052946"),
    ("cylinder", "2", "i", "span_v", "0.430088241218749252102814233220"),
    ("cylinder", "2", "i", "R_h", "0.356405747094417375264556562582"),
    ("cylinder", "2", "i", "1,0:1", "0.355072081473608888161943474064"),
    ("cylinder", "2", "2i", "span_v", "0.195990276089633281103345797463"),
    ("cylinder", "2", "2i", "R_h", "0.706014909007463795087792574270"),
    ("cylinder", "2", "2i", "1,0:1", "0.642451780096562527714071051042"),
    ("cylinder", "3", "i", "span_v", "0.220563779510559727507000990794"),
    ("cylinder", "3", "i", "R_h", "0.307034466137048168448320909970"),
    ("cylinder", "3", "i", "1,0:1", "0.306430801808828225271709297266"),
    ("cylinder", "3", "2i", "span_v", "0.0959322593685121028274249545259"),
    ("cylinder", "3", "2i", "R_h", "0.697106415007895271937536641586"),
    ("cylinder", "3", "2i", "1,0:1", "0.643307567658057825212400964533"),
]


def is_close(ball, expected, digits):
    with working_precision(4 * digits + 200):
        return abs(ball / arb(expected) - 1) < arb(10) ** -digits


@pytest.mark.parametrize(("boundary", "Q", "tau", "name", "value"), REFERENCE)
def test_reference_values(boundary, Q, tau, name, value):
    assert str(fk.probability(name, Q, tau, digits=30, boundary=boundary)) == value
    assert fk.probability_array(name, Q, tau, boundary=boundary) == pytest.approx(
        float(value), 1e-13
    )


def test_span_b_of_square_matches_closed_form():
    with working_precision(7000):
        expected = 0.25 + arb(3).sqrt() / (4 * arb.pi()) * (arb(27) / 16).log()
    assert is_close(fk.enclosure("span_b", 1, "i", digits=2000), expected, 1999)


@pytest.mark.parametrize("tau", ["exp(i*pi/3)", "3/5+4i/5", "-exp(-1e-11*i)"])
def test_span_h_of_rhombus_is_half(tau):
    assert is_close(fk.enclosure("span_h", 1, tau, digits=300), 0.5, 299)


@pytest.mark.parametrize("length", [200, 10**6, 10**12])
def test_long_rectangles_match_leading_term(length):
    # x = 16 exp(−π r), and the next terms are smaller by x^(2/3).
    with working_precision(400):
        third = arb(1) / 3
        x = 16 * (-arb.pi() * length).exp()
        expected = 3 * (2 * third).gamma() / third.gamma() ** 2 * x**third
    assert is_close(fk.enclosure("span_v", 1, f"{length}i", digits=50), expected, 49)
    assert is_close(fk.enclosure("span_b", 1, f"i/{length}", digits=50), expected, 49)


@pytest.mark.parametrize("tau", ["0.9+0.003j", "-0.99999+0.000001j", "0.1+0.02j", "-0.3+0.7j"])
def test_sheared_shapes_against_mpmath(tau):
    with mpmath.workdps(450):
        side, third = mpmath.mpmathify(tau), mpmath.mpf(1) / 3
        alpha = mpmath.arg(side) / mpmath.pi
        # Invert Cardy's formula at our value, and see that the shape is the one that was asked for.
        span = mpmath.mpf(fk.probability("span_h", 1, tau, digits=40))
        scale = 3 * mpmath.gamma(2 * third) / mpmath.gamma(third) ** 2
    with mpmath.workdps(60):
        x = (span / scale) ** 3
        for _ in range(90):
            x = (span / scale / mpmath.hyp2f1(third, 2 * third, 4 * third, x)) ** 3
    with mpmath.workdps(60 - int(mpmath.log10(x))):
        ratio = mpmath.hyp2f1(alpha, 1 - alpha, 1, x) / mpmath.hyp2f1(alpha, 1 - alpha, 1, 1 - x)
        assert abs(ratio / abs(side) - 1) < 1e-38


@pytest.mark.parametrize("tau", ["1e12+1e-12i", "-1e-12+1e-12i", "1/2+1e-12i", "1e12+1e12i"])
def test_enclosures_nest_at_tau_limits(tau):
    coarse, fine = (fk.enclosure("span_b", 1, tau, digits=digits) for digits in (1, 120))
    assert coarse.contains(fine)


@pytest.mark.parametrize("length", ["1e-12", "0.03", "1", "7", "1000", "1e12"])
def test_cylinder_percolation_matches_eta_form(length):
    with working_precision(1200):
        eta = [acb(0, arb(length) * k).modular_eta().real for k in (6, 1.5, 2, 3)]
        expected = arb(1.5).sqrt() * eta[0] * eta[1] / (eta[2] * eta[3])
    assert is_close(
        fk.enclosure("span_v", 1, f"{length}i", digits=200, boundary="cylinder"), expected, 199
    )


# Poles of the closed channel meet at Q = 2, 3 and 2 + √2, and nearly meet beside them.
@pytest.mark.parametrize(
    "Q", ["1e-9", "1/2", "2", "2+1e-25", "2+1e-90", "3", "2+sqrt(2)", "4-1e-9", "4"]
)
@pytest.mark.parametrize("length", [0.25, 9])
def test_the_two_channels_overlap_at_every_precision(Q, length):
    for name in ("span_v", "cross", "R_h", "1,0:1", "1,0:4"):
        balls = []
        for bits in (40, 700):
            with working_precision(bits):
                parameters = Couplings.from_Q(parse_Q(Q), "critical"), arb(length)
                for channel in (cylinders.OpenChannel, cylinders.ClosedChannel):
                    balls.append(channel(*parameters).evaluate(parse_observable(name)))
        assert all(ball.overlaps(other) for ball in balls for other in balls)
        assert min(ball.rel_accuracy_bits() for ball in balls[2:]) > 150


@pytest.mark.parametrize("Q", [0.5, 2, 3])
def test_spanning_decays_with_spin_dimension(Q):
    g = 4 - 4 * math.acos(math.sqrt(Q) / 2) / math.pi
    near, far = (fk.probability("span_v", Q, r * 1j, boundary="cylinder") for r in (1000, 1001))
    assert float(mpmath.log(near / far)) == pytest.approx(2 * math.pi * (g - 2) * (6 - g) / (8 * g))


@pytest.mark.parametrize("tau", ["0.7i", "3+30i"])
def test_cluster_counts_sum_to_R_h(tau):
    names = ["R_h", *(f"1,0:{j}" for j in range(1, 45))]
    total, *counts = fk.table("5/2", tau, names, digits=20, boundary="cylinder")["value"]
    assert abs(sum(counts) / total - 1) < 1e-14


def test_spanning_is_zero_at_Q_4():
    assert str(fk.probability("span_v", 4, "i", boundary="cylinder")) == "0"
    assert not fk.probability_array("span_v", 4, [0.1j, 3j], boundary="cylinder").any()


def test_float_path_has_twelve_digits():
    rng = np.random.default_rng(1)
    size, angle = 10 ** rng.uniform(-3, 3, 150), np.pi / 2 * 10 ** rng.uniform(-3, 0, 150)
    moduli = np.concatenate([size * np.exp(1j * angle), -np.exp(-1j * angle) * size**0.001])
    cases = [(name, "open", np.ones(300), moduli) for name in ("span_h", "span_b")]
    states = rng.choice([1, 2, 3, 2 + 1e-9, 2.003, 3.98, 3.99999, *rng.uniform(0, 4, 7)], 300)
    lengths = 1j * np.concatenate([size, size**0.2])
    cases += [(name, "cylinder", states, lengths) for name in ("span_v", "R_h")]
    for name, boundary, Q, tau in cases:
        exact = [
            float(fk.probability(name, mpmath.mpf(q), mpmath.mpc(t), boundary=boundary))
            for q, t in zip(Q, tau, strict=True)
        ]
        actual = fk.probability_array(name, Q, tau, boundary=boundary)
        np.testing.assert_allclose(actual, exact, rtol=1e-12, atol=1e-262)


def test_cylinder_outcomes_match_simulation():
    # Triangular site percolation by scipy.ndimage, on 96 × 111 sites, in 40,000 configurations.
    sampled = {TRIVIAL: 0.28398, CROSS: 0.27285, HORIZONTAL: 0.08813, VERTICAL: 0.35505}
    for outcome, value in compute_outcome_probabilities(1, 1.0013j, "cylinder").items():
        assert abs(value - sampled[outcome]) < 4 * math.sqrt(value * (1 - value) / 40_000)
    # Floats and balls share one array here.
    mixed = compute_outcome_probabilities([0.1 - 1e-13, 0.1 + 1e-13], 2j, "cylinder")
    assert all(below == pytest.approx(above, abs=1e-11) for below, above in mixed.values())


def test_tables_name_the_boundary_only_where_it_is_not_the_torus():
    assert list(fk.table(1, "i", "span_h")["boundary"]) == ["open"]
    assert list(fk.table(2, "i", boundary="cylinder")["observable"]) == ["span_v", "R_h"]
    assert "boundary" not in fk.table(1, "i", boundary="torus")


@pytest.mark.parametrize(
    ("name", "Q", "options", "code", "parameter"),
    [
        ("span_h", 2, {}, "unsupported", "Q"),
        ("R_h", 1, {"boundary": "open"}, "conflicting-parameters", "observable"),
        ("span_h", 1, {"boundary": "cylinder"}, "conflicting-parameters", "observable"),
        ("Z", 1, {"boundary": "cylinder"}, "conflicting-parameters", "observable"),
        ("span_h", 1, {"boundary": "torus"}, "conflicting-parameters", "observable"),
        ("R_h", 1, {"boundary": "cylinder", "branch": "tricritical"}, "unsupported", "branch"),
        ("R_h", 1, {"boundary": "free"}, "invalid-value", "boundary"),
    ],
)
def test_unsupported_boundary_raises(name, Q, options, code, parameter):
    for function in (fk.probability, fk.enclosure, fk.probability_array):
        with raises_input_error(code=code, parameter=parameter):
            function(name, Q, 1j, **options)
    with raises_input_error(code=code, parameter=parameter):
        fk.table(Q, 1j, name, **options)


def test_digit_limit_and_ball_arguments():
    with raises_input_error(code="limit-exceeded", parameter="digits", value=10_001):
        fk.probability("span_h", 1, "1+i", digits=10_001)
    for boundary in ("open", "cylinder"):
        narrow, wide = (acb(0.25, arb(2, radius)) for radius in (1e-15, 1.5))
        ball = fk.enclosure("span_v", 1, narrow, digits=6, boundary=boundary)
        assert ball.contains(fk.enclosure("span_v", 1, "1/4+2i", digits=30, boundary=boundary))
        with raises_input_error(code="insufficient-precision", parameter="digits"):
            fk.enclosure("span_v", 1, wide, boundary=boundary)


@pytest.mark.parametrize(
    "call",
    [
        lambda: fk.derivative("span_h", 1, "i", wrt="tau_im"),
        lambda: symbolic.probability("span_h", 1),
        lambda: symbolic.weight("span_b", 1),
        lambda: symbolic.modular_identity("S", "span_h"),
    ],
)
def test_torus_functions_reject_spanning_events(call):
    with raises_input_error(code="unsupported", parameter="observable"):
        call()
