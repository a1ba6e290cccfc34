import csv
import io
import subprocess
import sys

import pytest
import sympy
from flint import acb, arb

import fktheory as fk
from fktheory import symbolic
from fktheory.cli import table as table_command
from fktheory.cli.main import COMMANDS
from tests.conftest import raises_input_error
from tests.reference_values import CONTINUUM


def test_table_gives_decimal_strings(cli):
    rows = cli("table --Q 2 --tau 1/2+i --digits 50 --format json").rows
    assert [row["observable"] for row in rows] == ["trivial", "cross", "1,0", "0,1", "1,1", "1,-1"]
    assert all(row["value"] == CONTINUUM["2 1/2+1*i critical"][row["observable"]] for row in rows)
    assert (rows[0]["Q"], rows[0]["tau"]) == ("2", "1/2+i")


def test_values_may_start_with_a_minus(cli):
    (row,) = csv.DictReader(
        io.StringIO(cli("table --Q 1 --tau -1/4+i --observable -1,1 --format csv").out)
    )
    assert (row["tau"], row["observable"], row["value"][:6]) == ("-1/4+i", "1,-1", "0.0522")


@pytest.mark.parametrize(
    ("suffix", "expected"),
    [
        ("tex", r"$8.16 \times 10^{-341095}$ \\"),
        ("md", "| 8.16e-341095 |"),
        ("txt", "  8.16e-341095\n"),
    ],
)
def test_output_suffix_selects_format(cli, tmp_path, suffix, expected):
    path = tmp_path / f"table.{suffix}"
    result = cli("table --Q 2 --tau 1e6i --observable trivial --digits 3 --output", path)
    assert (result.status, result.out, result.err) == (0, "", "")
    assert expected in path.read_text()


def test_processes_give_the_same_table(cli):
    command = "table --Q 1:4:1/2 --tau i:2i:i/2 --branch tricritical --format json"
    assert len(cli(command).rows) == 7 * 3 * 6
    assert cli(command, "--workers 2").rows == cli(command).rows


def test_table_supports_derivative_and_all_but(cli):
    assert (
        cli("table --Q 1 --tau i --observable Z --derivative Q --digits 9 --format json").rows[0][
            "value"
        ]
        == "0.883576308"
    )
    assert len(cli("table --Q 1 --tau i --all-but 0.001 --format json").rows) == 6


def test_formula_cancels_common_factors(cli):
    def get_row(options):
        return cli("formula --observable R_e --format json", options).rows[0]

    assert get_row("--Q 1")["expression"] == "(-Z_c(8/3, tau) + Z_c(6, tau))/2"
    assert get_row("--Q 1")["latex"].count(r"\frac") == 2
    expected = "(-Z_c(3, tau) + Z_c(12, tau))/(-Z_c(3/4, tau) + Z_c(12, tau))"
    assert get_row("--Q 2")["expression"] == expected
    assert "}{2}" not in cli("formula --Q 2 --observable R_h --format latex").out


@pytest.mark.parametrize("branch", ["critical", "tricritical"])
@pytest.mark.parametrize("Q", ["1", "3", "4"])
def test_canceled_formula_keeps_its_value(cli, Q, branch):
    command = f"formula --Q {Q} --branch {branch} --observable R_h --observable Z --format json"
    for row in cli(command, "--tau 1/4+i").rows:
        actual = sympy.sympify(row["expression"], locals=vars(symbolic)).evalf(12)
        expected = fk.probability(row["observable"], Q, "1/4+i", branch=branch)
        assert complex(actual) == pytest.approx(float(expected), rel=1e-10)


def test_formula_prints_closed_forms_and_sums(cli):
    (row,) = cli("formula --Q 2 --observable 1,0 --format json").rows
    assert "theta3(pi/4" in row["expression"]
    assert r"\theta_{3}" in cli("formula --Q 2 --observable 1,0 --format latex").out
    assert "gcd(m, n)" in cli("formula --Q 5/2 --observable Z").out


@pytest.mark.parametrize(
    ("command", "code", "parameter", "value"),
    [
        ("table --Q 5 --tau i", "invalid-value", "Q", "5"),
        ("table --Q 0 --tau i", "invalid-value", "Q", "0"),
        ("table --Q nan --tau i", "invalid-value", "Q", "nan"),
        ("table --Q 9**9**9 --tau i", "limit-exceeded", "Q", "9**9**9"),
        ("table --Q 1 --tau -i", "invalid-value", "tau", "-i"),
        ("table --Q 1 --tau 0.5", "invalid-value", "tau", "0.5"),
        ("table --Q 1 --tau i --observable 2,4", "invalid-value", "observable", (2, 4)),
        ("table --Q 1 --tau i --observable 0,0", "invalid-value", "observable", (0, 0)),
        ("table --Q 1 --tau i --digits 1e9", "invalid-value", "digits", "1e9"),
        ("table --Q 1 --tau i --digits 3 --digits 4", "repeated-parameter", "digits", "4"),
        ("table --Q 1 --tau i --workers 0", "invalid-value", "workers", "0"),
        (
            "table --Q 1 --tau i --output /no/such.csv",
            "unwritable-output",
            "output",
            "/no/such.csv",
        ),
        ("table --Q 1 --tau i --all-but .1 --workers 2", "conflicting-parameters", "workers", 2),
        ("table --Q 1", "invalid-usage", None, None),
        ("check --matrix 1,2,3,4", "invalid-value", "matrices", "1,2,3,4"),
        ("formula --Q 5", "invalid-value", "Q", "5"),
        ("sample --Q 5 --size 8 --sweeps 10", "invalid-value", "Q", "5"),
        ("sample --Q 2 --size 8 --sweeps 10 --p 2", "invalid-value", "p", "2"),
        ("exact --Q 2 --size 2 --digits 5 --digits 6", "repeated-parameter", "digits", "6"),
        ("validate file --alpha x", "invalid-usage", "alpha", None),
        ("locate file --T 2", "unknown-name", None, "--T"),
    ],
)
def test_invalid_argument_is_identified(cli, command, code, parameter, value):
    cli(command).assert_refused(code=code, parameter=parameter, value=value)


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("tabel", "table"),
        ("table --q 2 --tau i", "--Q"),
        ("table -Q 2 --tau i", "--Q"),
        ("table --Q 2 --tau i --digit=3", "--digits"),
        ("table --Q 2 --tau i --observable Rh", "R_h"),
        ("table --Q 2 --tau i --format tex", "latex"),
        ("table --Q 2 --tau i --branch tri", "tricritical"),
        ("sample --Q 2 --L 8 --sweeps 10", "--size"),
    ],
)
def test_misspelled_name_gets_a_suggestion(cli, command, expected):
    cli(command).assert_refused(f"did you mean {expected}?")


@pytest.mark.parametrize(
    ("command", "code", "parameter"),
    [
        ("sample --Q 2 --size 0 --sweeps 10", "invalid-value", "size"),
        ("sample --Q 2 --size 1000000 --sweeps 10", "limit-exceeded", None),
        ("sample --Q 2 --size 32768 --sweeps 1e6 --chains 4096", "limit-exceeded", None),
        ("sample --Q 2 --size 8", "missing-parameter", "sweeps"),
        ("sample --Q 2 --size 8 --sweeps 10 --observable Z", "unsupported", "observable"),
        ("sample --Q 2 --size 8 --target-error nan", "invalid-value", "target_error"),
        ("sample --Q 2 --periods 1,2,2,4 --sweeps 10", "invalid-value", "periods"),
        ("sample --Q 2 --size 8 --sweeps 10 --model loop", "conflicting-parameters", "lattice"),
        (
            "sample --Q 2 --size 8 --sweeps 9 --branch tricritical",
            "conflicting-parameters",
            "branch",
        ),
        ("exact --Q 2 --size 8", "limit-exceeded", None),
        ("exact --Q 2 --size 20000", "limit-exceeded", None),
        ("exact --Q 2 --size 6 --digits 30", "limit-exceeded", "digits"),
        ("exact --size 6 --polynomials", "limit-exceeded", None),
        ("status /no/such/run", "missing-file", None),
        ("validate /no/such/file", "unreadable-file", None),
    ],
)
def test_lattice_commands_reject_invalid_arguments(cli, command, code, parameter):
    cli(command).assert_refused(code=code, parameter=parameter)


def test_plot_rejects_unsupported_suffix(cli):
    cli("plot Q --output figure.gif").assert_refused("figure.gif")


def test_internal_error_exits_with_status_70(cli, monkeypatch):
    monkeypatch.setattr(table_command, "run_command", lambda options: 1 / 0)
    assert cli("table --Q 1 --tau i").status == 70


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example(cli, capsys, command):
    with pytest.raises(SystemExit, match="0"):
        cli(command, "--help")
    assert f"\n  fktheory {command}" in capsys.readouterr().out.partition("Example")[2]


@pytest.mark.parametrize(
    "arguments", [["--help"], ["table", "--Q", "2", "--tau", "i"], ["sample", "--help"]]
)
def test_table_and_help_import_no_numerical_library(arguments):
    command = [sys.executable, "-P", "-X", "importtime", "-m", "fktheory", *arguments]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    loaded = {line.rpartition("|")[2].strip().partition(".")[0] for line in log.splitlines()}
    assert "fktheory" in loaded
    assert not loaded & {"sympy", "numba", "numpy", "pandas", "mpmath", "scipy", "matplotlib"}


def test_wide_tables_hold_the_same_values(cli):
    command = "table --Q 1,2 --tau i --observable R_h --observable 1,-1 --format json"
    long, wide = cli(command).rows, cli(command, "--wide").rows
    assert [list(row) for row in wide] == [["Q", "tau", "R_h", "1,-1"]] * 2
    assert [row[name] for row in wide for name in ("R_h", "1,-1")] == [row["value"] for row in long]
    frame = fk.table([1, 2], "i", ["R_h", "1,-1"], wide=True)
    assert list(frame["1,-1"][frame.Q_float == 2].astype(str)) == [wide[1]["1,-1"]]


def test_markdown_definitions_are_in_math_mode(cli):
    lines = cli("formula --boundary open --format markdown").out.splitlines()
    (shape,) = (line for line in lines if line.startswith(r"$\frac{F"))
    assert shape.endswith(r"= \left\vert {\tau}\right\vert$")


@pytest.mark.parametrize("digits", [100_000, 1_000_000])
@pytest.mark.parametrize("options", ["--boundary open", "--observable excess_clusters"])
def test_digit_limit_is_checked_before_the_time_estimate(cli, options, digits):
    result = cli(f"table --Q 1 --tau 1+i --digits {digits} {options}")
    result.assert_refused(parameter="digits", value=digits)


def test_error_in_the_time_estimate_names_the_requested_digits():
    with raises_input_error(code="insufficient-precision", value=3000):
        fk.table(2, acb(0, arb(1, 1e-20)), digits=3000, progress=True)
