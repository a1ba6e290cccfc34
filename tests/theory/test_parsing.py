import cmath
from decimal import Decimal
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

from fktheory.exact_numbers import Gaussian, format_gaussian
from fktheory.homology import NAMED_EVENTS, Cycle, S, T, parse_matrix, parse_observable
from fktheory.parameters import parse_p, parse_Q, parse_tau, parse_value_list
from fktheory.parsing import parse_number
from fktheory.precision import parse_count
from tests.conftest import raises_input_error


@pytest.mark.parametrize(
    ("value", "re", "im"),
    [
        ("5/2", "5/2", 0),
        ("0.1", "1/10", 0),
        ("1e-6", "1/1000000", 0),
        ("2i", 0, 2),
        ("0.3+0.8j", "3/10", "4/5"),
        ("1/2+5i/6", "1/2", "5/6"),
        (" −1/2 + I ", "-1/2", 1),
        ("-2**2", -4, 0),
        ("2^-1+sqrt(-9/4)", "1/2", "3/2"),
        ("(1+i)^2", 0, 2),
        (0.1, "1/10", 0),
        (np.float32(0.1), "1/10", 0),
        (np.int64(3), 3, 0),
        (0.3 + 0.8j, "3/10", "4/5"),
        (Fraction(1, 3), "1/3", 0),
        (Decimal("2.50"), "5/2", 0),
        (mpmath.mpc(0.5, 2), "1/2", 2),
        (sympy.Rational(1, 3) + 2 * sympy.I, "1/3", 2),
        (sympy.Float(0.1), "1/10", 0),
        (np.array(0.1), "1/10", 0),
        ("4*cos(0)", 4, 0),
    ],
)
def test_rational_forms_are_exact(value, re, im):
    assert parse_number(value, "x").gaussian == (Fraction(re), Fraction(im))


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ("1/2+sqrt(3)/2*i", cmath.exp(1j * cmath.pi / 3)),
        ("exp(i*pi/3)", cmath.exp(1j * cmath.pi / 3)),
        ("(3+sqrt(5))/2", (3 + 5**0.5) / 2),
        ("4cos(pi/5)^2", (3 + 5**0.5) / 2),
        (sympy.exp(sympy.I * sympy.pi / 3), cmath.exp(1j * cmath.pi / 3)),
        (sympy.N(sympy.sqrt(2), 5000), 2**0.5),
        (sympy.I * sympy.tan(1), 1j * cmath.tan(1)),
        (sympy.GoldenRatio + 1, (3 + 5**0.5) / 2),
    ],
    ids=lambda value: type(value).__name__,
)
def test_irrational_forms_are_parsed(value, expected):
    assert complex(parse_number(value, "x")) == pytest.approx(expected, rel=1e-15)


@pytest.mark.parametrize(
    "value",
    [
        *("", "nan", "inf", "1/0", "0^-1", "log(0)", "1 2", "1/2i", "2+", "(1", "1e99999999999"),
        *("9**9**9", "2^0.5^-99", "exp(exp(99))", "(" * 5000, "1" * 200_000),
        *(
            "__import__('os')",
            float("nan"),
            float("inf"),
            mpmath.inf,
            True,
            None,
            sympy.Symbol("x"),
        ),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_numbers_are_refused(value):
    with raises_input_error(parameter="x"):
        parse_number(value, "x")


@given(st.fractions(), st.fractions())
def test_formatted_gaussian_round_trips(re, im):
    assert parse_number(format_gaussian(Gaussian(re, im)), "x").gaussian == (re, im)


@pytest.mark.parametrize(
    ("parse", "value"),
    [
        *((parse_Q, Q) for Q in (0, -1, "4+1e-500", "2+i", "sqrt(2)^4", "sqrt(17)")),
        *((parse_tau, tau) for tau in ("-i", 0.5, "exp(i*pi)", "1e13i", "1e-13i", "1e13+i")),
        *((parse_p, p) for p in ("-0.1", "1.01")),
    ],
)
def test_out_of_range_parameters_are_rejected(parse, value):
    with raises_input_error(parameter=parse.__name__.removeprefix("parse_")):
        parse(value)


def test_ranges_include_both_ends():
    assert [tau.text for tau in parse_value_list("i:2i:i/2", parse_tau, "tau")] == [
        "i",
        "1.5i",
        "2i",
    ]
    assert [Q.text for Q in parse_value_list("4:3:-0.4", parse_Q, "Q")] == ["4", "3.6", "3.2"]
    for bad in ("1:2:0", "1:2:-1", "1:2", "1:4:1e-9", "1:5:1"):
        with raises_input_error(parameter="Q"):
            parse_value_list(bad, parse_Q, "Q")


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("{-1, 0}", "1,0"),
        ("(0,-1)", "0,1"),
        ((-2, 3), "2,-3"),
        ("r_B", "R_b"),
        ("{1,0}:2", "1,0:2"),
    ],
)
def test_observables_get_their_canonical_name(text, name):
    assert parse_observable(text).name == name


@pytest.mark.parametrize("text", ["2,4", "0,0", "1,0:0", "1", "1,2,3", "R", "1," + "9" * 5000, 3])
def test_bad_observables_are_refused(text):
    with raises_input_error(parameter="observable"):
        parse_observable(text)


def test_generators_relabel_as_in_the_paper():
    assert T.relabel(Cycle(2, 3)) == (5, 3)
    assert S.relabel(Cycle(2, 3)) == (3, -2)
    with raises_input_error(code="invalid-value", parameter="matrices", value="0,1,1,0"):
        parse_matrix("0,1,1,0")


def test_event_intersection_and_complement():
    horizontal_only = NAMED_EVENTS["R_h"].intersect(NAMED_EVENTS["R_v"].to_complement())
    assert horizontal_only[1:] == parse_observable("1,0")[1:]
    assert NAMED_EVENTS["R_h"].intersect(NAMED_EVENTS["R_v"])[1:4] == NAMED_EVENTS["R_b"][1:4]


@pytest.mark.parametrize(
    ("text", "count", "last"),
    [
        ("2:4:0.6666666666666667", 3, "16666666666666667/5000000000000000"),
        ("2:1e-20:-1", 2, "1"),
        ("2:4-1e-1000:1", 2, "3"),
        ("2:4:sqrt(2)^2/2+1e-3000", 3, "4"),
        ("1:pi:(pi-1)/2", 3, "pi"),
        ("1:4:sqrt(2)", 3, "1+2*(sqrt(2))"),
    ],
)
def test_range_never_exceeds_stop(text, count, last):
    actual = parse_value_list(text, parse_Q, "Q")
    assert (len(actual), actual[-1].text) == (count, last)


def test_commas_separate_values_and_are_never_taken_for_a_decimal_point():
    assert [Q.text for Q in parse_value_list(["1,2", "5/2, 3:4:1"], parse_Q, "Q")] == [
        *("1", "2", "5/2", "3", "4")
    ]
    assert [p.text for p in parse_value_list("0.4,0.5", parse_p, "p")] == ["0.4", "0.5"]
    for text, parse, name in [
        *((text, parse_Q, "Q") for text in ("2,5", "0,5", "1,01")),
        *((text, parse_p, "p") for text in ("0,1", "0,4:0,6:0,1")),
        ("0,5+i", parse_tau, "tau"),
    ]:
        with raises_input_error(parameter=name) as caught:
            parse_value_list(text, parse, name)
        assert caught.value.details


@pytest.mark.parametrize(
    "value", ["100,000", "1e5", "100_000", 1e5, np.int32(100_000), np.float32(1e5), np.array(1e5)]
)
def test_count_accepts_separators_and_exponents(value):
    count = parse_count(value, "sweeps", 1, 10**6)
    assert (count, type(count)) == (100_000, int)


@pytest.mark.parametrize(
    "value",
    ["1,5", "0,100", "1,00,000", "2.5", "nan", "inf", "1e999999999", "", np.True_, None, [1], 1j],
)
def test_non_integer_count_is_rejected(value):
    with raises_input_error(code="invalid-value", parameter="sweeps"):
        parse_count(value, "sweeps", 1, 10**6)


def test_comma_separated_observables_are_rejected(cli):
    cli("table --Q 1 --tau i --observable R_h,R_e").assert_refused(
        code="invalid-value", parameter="observable", value="R_h,R_e"
    )


@pytest.mark.parametrize("parse", [parse_Q, parse_p, lambda value: parse_count(value, "n", 1, 9)])
def test_integer_too_long_to_print_is_an_input_error(parse):
    with raises_input_error(code="invalid-value"):
        parse(10**5000)


def test_error_names_parameter_in_terms_of_caller(cli):
    assert cli("table --Q 5 --tau i").error.cause.startswith("--Q ")
    with raises_input_error(parameter="Q", value=5) as caught:
        parse_Q(5)
    assert caught.value.cause.startswith("Q ")


def test_error_for_value_in_file_names_no_option(cli, tmp_path):
    (path := tmp_path / "data.csv").write_text("Q,R_h,error\n-1,0.5,0.01\n")
    result = cli("read --tau i", path)
    result.assert_refused("'-1'")
    assert "--Q" not in result.error.cause
