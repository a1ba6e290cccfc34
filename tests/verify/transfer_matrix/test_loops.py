"""The loop model's transfer matrix."""

import numpy as np
import pytest

from fktheory.homology import Cycle
from fktheory.verify import Lattice
from fktheory.verify.models.model import parse_model
from fktheory.verify.transfer_matrix.loop_values import LoopSums, compute_loop_probabilities
from fktheory.verify.transfer_matrix.values import LoopValues
from tests.conftest import raises_input_error
from tests.oracles.plain_lattice import enumerate_loop_model

# Q, branch, width, height, twist, trivial+cross, {1,0}: from a plain complex transfer matrix.
REFERENCE = [
    (4, "critical", 2, 2, 0, 0.8695652173913, 0.0434782608696),
    (4, "critical", 3, 3, 0, 0.8744723802533, 0.0418425399156),
    (4, "critical", 4, 4, 0, 0.8738613187372, 0.0420434747107),
    (4, "critical", 5, 5, 0, 0.8724653250974, 0.0425012536095),
    (4, "critical", 6, 6, 0, 0.8713757030632, 0.0428584782221),
    (4, "critical", 7, 7, 0, 0.8706125860785, 0.0431089178533),
    (4, "critical", 8, 8, 0, 0.8700769854470, 0.0432848590697),
    (4, "critical", 9, 9, 0, 0.8696920397191, 0.0434114023719),
    (4, "critical", 10, 10, 0, 0.8694079897777, 0.0435048277020),
    (1, "critical", 3, 3, 0, 0.6484375000000, 0.1171875000000),
    (2, "critical", 6, 6, 0, 0.7006028589215, 0.0995446007810),
    (3, "critical", 6, 6, 0, 0.7680849463035, 0.0772020147584),
    (4, "critical", 5, 4, 1, 0.8589214847374, 0.0165072129037),
    (4, "critical", 5, 4, -1, 0.8180691887563, 0.0166457120486),
    (2, "tricritical", 4, 4, 0, 0.9566137609133, 0.0144619124464),
    (1, "tricritical", 4, 6, 0, 0.9536276991649, 0.0419635029003),
]


def make_loop_model(Q, width, height, twist=0, branch="critical"):
    return parse_model(
        Lattice(width, height, twist=twist, kind="triangular"), Q, None, "loop", branch
    )


@pytest.mark.parametrize(("Q", "branch", "width", "height", "twist", "ends", "along"), REFERENCE)
def test_reference_values(Q, branch, width, height, twist, ends, along):
    values = LoopValues(make_loop_model(Q, width, height, twist, branch))
    assert float(values.probability("trivial+cross")) == pytest.approx(ends, abs=2e-13)
    assert float(values.probability("1,0")) == pytest.approx(along, abs=2e-13)


@pytest.mark.parametrize(
    ("Q", "width", "height", "twist", "branch"),
    [
        (4, 4, 3, 1, "critical"),
        (2.5, 4, 3, -2, "tricritical"),
        (3, 2, 5, 7, "critical"),
        (1.5, 6, 2, 0, "critical"),
        (2, 6, 2, -2, "tricritical"),
        (2, 7, 1, 2, "critical"),
        (1, 1, 1, 0, "critical"),
    ],
)
def test_every_class_against_the_enumeration_of_spins(Q, width, height, twist, branch):
    expected = enumerate_loop_model(width, height, twist, Q, branch == "tricritical")
    sums = LoopSums(make_loop_model(Q, width, height, twist, branch))
    actual = {"trivial+cross": sums.trivial_or_cross} | {
        str(c): value for c, value in sums.classes.items()
    }
    assert actual == pytest.approx(expected, abs=1e-14)


@pytest.mark.parametrize("periods", [((3, 1), (1, 3)), ((0, 6), (6, 0)), ((2, 2), (-4, 5))])
def test_classes_follow_the_periods(periods):
    (x1, y1), (x2, y2) = periods
    given, sheared = (
        compute_loop_probabilities(
            parse_model(Lattice.from_periods(*pair, kind="triangular"), 2, None, "loop")
        )
        for pair in (periods, ((x1, y1), (x1 + x2, y1 + y2)))
    )
    assert sheared[Cycle(1, 1)] == pytest.approx(given[Cycle(0, 1)], abs=1e-14)
    assert sheared[Cycle(1, 0)] == pytest.approx(given[Cycle(1, 0)], abs=1e-14)


@pytest.mark.parametrize("Q", ["1", "7/3", "4-1e-20"])
def test_rounding_is_below_the_stated_accuracy(Q):
    # Three classes are equal by the torus's symmetry, and the transfer matrix has none of it.
    actual = compute_loop_probabilities(make_loop_model(Q, 8, 8))
    assert np.ptp([actual[Cycle(*cycle)] for cycle in ((1, 0), (0, 1), (1, 1))]) < 1e-14
    assert sum(actual.values()) == pytest.approx(1, abs=1e-14)


def test_long_tori_do_not_overflow_in_either_orientation():
    tall, wide = (LoopValues(make_loop_model(1, *size)) for size in ((4, 100), (100, 4)))
    assert 0.9999 < tall.probability("1,0") == wide.probability("0,1") < 1


def test_only_digits_within_the_accuracy_are_printed():
    values = LoopValues(make_loop_model(4, 8, 8), digits=6)
    assert [str(values.probability(name)) for name in ("trivial+cross", "9,1")] == [
        "0.870077",
        "0.0000000000000",
    ]
    with raises_input_error(parameter="digits"):
        LoopValues(make_loop_model(4, 3, 3), digits=14)


@pytest.mark.parametrize("name", ["trivial", "R_h", "Z", "1,0:2", "span_h"])
def test_unsupported_observable_is_rejected(name):
    with raises_input_error(name):
        LoopValues(make_loop_model(2, 3, 3)).probability(name)


@pytest.mark.parametrize("size", [(12, 12), (11, 90), (3, 101), (30000, 30000)])
def test_oversized_lattice_is_rejected(size):
    with raises_input_error(code="limit-exceeded"):
        LoopSums(make_loop_model(2, *size))
