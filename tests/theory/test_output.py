import csv
import io
import json
import pickle
from decimal import Decimal
from types import SimpleNamespace

import mpmath
import pytest
import sympy
from flint import arb, fmpq
from hypothesis import given
from hypothesis import strategies as st

import fktheory as fk
from fktheory.output import progress
from fktheory.output.decimals import format_decimal, format_upper_bound, format_with_error
from fktheory.output.formats import RENDERERS, render_html
from fktheory.output.table import Table
from fktheory.precision import working_precision

SPECIAL_TEXTS = ["=1+1", "<script>", r"\input{x}", "@x", "\x1b[2J", "a|b"]


@given(st.fractions().filter(bool), st.integers(-400, 400), st.integers(1, 25))
def test_decimals_are_rounded_and_have_their_digits(fraction, exponent, digits):
    with working_precision(300):
        ball = arb(fmpq(fraction.numerator, fraction.denominator)) * arb(10) ** exponent
    text = Decimal(format_decimal(ball, digits))
    with mpmath.workdps(80):
        true = mpmath.mpf(fraction.numerator) / fraction.denominator * mpmath.mpf(10) ** exponent
        unit = mpmath.mpf(10) ** text.as_tuple().exponent
        assert len(text.as_tuple().digits) == digits
        assert abs(mpmath.mpf(str(text)) - true) <= 0.5001 * unit
        assert abs(true) <= mpmath.mpf(format_upper_bound(ball)) <= 1.11 * abs(true)


def test_rounding_carries_into_next_digit():
    assert format_decimal(arb(0.99996), 4) == "1.000"
    assert format_with_error(0.5, 0.000996) == "0.5000(10)"


def test_certified_numbers_keep_their_digits_everywhere():
    value = fk.probability("1,0", Q=1, tau="i", digits=40)
    text = "0.1694154353213468893826079691987544500015"
    assert isinstance(value, mpmath.mpf)
    assert str(value) == f"{value}" == str(pickle.loads(pickle.dumps(value))) == text
    assert (f"{value:.3e}", f"{value:.60f}") == ("1.694e-1", text)
    assert pickle.loads(pickle.dumps(value)) == value
    assert text in fk.table(1, "i", "1,0", digits=40).to_csv()
    with mpmath.workdps(50):
        assert abs(value - mpmath.mpf(text)) < 1e-40


def test_user_text_is_escaped_in_every_format():
    table = Table(
        [{"label": text, "tau": "-1/2+i", "x": -1.5} for text in SPECIAL_TEXTS],
        SPECIAL_TEXTS,
        SPECIAL_TEXTS,
    )
    rows = list(csv.DictReader(io.StringIO(RENDERERS["csv"](table))))
    assert [rows[0]["label"], rows[3]["label"], rows[0]["tau"], rows[0]["x"]] == [
        "'=1+1",
        "'@x",
        "-1/2+i",
        "-1.5",
    ]
    assert [row["label"] for row in json.loads(RENDERERS["json"](table))["rows"]] == SPECIAL_TEXTS
    assert r"\input" not in RENDERERS["latex"](table)
    assert "<script>" not in RENDERERS["markdown"](table) + render_html(table)
    assert r"a\|b" in RENDERERS["markdown"](table)


@pytest.mark.parametrize("write", [*RENDERERS.values(), render_html])
def test_control_characters_are_escaped_in_every_format(write):
    text = "a\x1b[2J\x00\r\x7f\x9b\u202e\ud800b"
    output = write(Table([{text: text, "Q": text, "observable": text}], [text], [text]))
    assert output.replace("\n", "").isprintable()


def test_frames_have_numeric_parameters():
    rows = [{"Q": "5/2", "tau": "exp(i*pi/3)", "p": "0.25"}, {"Q": "2", "tau": None, "p": None}]
    frame = Table(rows).to_frame()
    assert list(frame) == ["Q", "tau", "p", "Q_float", "p_float", "tau_re", "tau_im"]
    assert list(frame.iloc[0, 3:]) == pytest.approx([2.5, 0.25, 0.5, 0.75**0.5])
    assert list(frame.Q[frame.Q_float == 2]) == ["2"]
    assert frame.tau_im.isna().tolist() == [False, True]


def test_results_pickle():
    ball = fk.enclosure("trivial", 2, "1e6i", digits=40)
    copy = pickle.loads(pickle.dumps(ball))
    assert copy.contains(ball)
    assert copy.rel_accuracy_bits() >= ball.rel_accuracy_bits() - 1
    for result in (fk.check(2, "i"), fk.table(2, "i"), fk.most_probable(2, "i"), Table([{"a": 1}])):
        assert str(pickle.loads(pickle.dumps(result))) == str(result)


@pytest.mark.parametrize("number", [float("nan"), float("inf")])
def test_json_has_null_for_what_is_not_finite(number):
    assert json.loads(RENDERERS["json"](Table([{"x": number}])))["rows"] == [{"x": None}]


def test_sympy_takes_all_the_certified_digits():
    value = fk.probability("1,0", Q=1, tau="i", digits=30)
    for number in (sympy.N(value, 30), sympy.sympify(value), sympy.Float(value)):
        assert str(number) == str(value) == "0.169415435321346889382607969199"
    assert value.sqrt() == mpmath.sqrt(value)
    assert value + mpmath.pi > 3


def test_progress_announces_duration_and_interpolates_steps(monkeypatch, capsys):
    clock = SimpleNamespace(now=0.0)

    def simulate_step(digits):
        clock.now += digits**2 * 1e-8

    fake_time = SimpleNamespace(monotonic=lambda: clock.now, perf_counter=lambda: clock.now)
    monkeypatch.setattr(progress, "time", fake_time)
    with progress.Progress("table") as bar:
        bar.plan_steps(2, simulate_step, 120_000)
        assert capsys.readouterr().err == "table: this will take about 5 minutes\n"
        simulate_step(60_000)
        assert bar._estimate_fraction() == pytest.approx(1 / 8, rel=0.01)
        simulate_step(10**6)
        assert 0.45 < bar._estimate_fraction() < 0.5
    with progress.Progress("table") as bar:
        bar.plan_steps(500, simulate_step, 15)
        simulate_step(20_000)
        bar.advance()
        assert capsys.readouterr().err == "table: this will take about 33 minutes\n"
