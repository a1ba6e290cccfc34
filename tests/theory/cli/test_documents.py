"""LaTeX, workbooks, pages and exported programs."""

import re
import shutil
import subprocess
import sys
from decimal import Decimal

import openpyxl
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from sympy.parsing.mathematica import parse_mathematica

import fktheory as fk
from fktheory import symbolic
from fktheory.output import documents
from fktheory.output.latex import render_latex, render_latex_document
from fktheory.output.latex_math import typeset_formula, typeset_text
from fktheory.output.table import Table
from tests.theory.test_output import SPECIAL_TEXTS

needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("exp(i*pi/3)", r"{e^{i\pi/3}}"),
        ("1/2+sqrt(3)/2*i", r"1/2+\sqrt{3}/2\cdoti"),
        ("4*cos(pi/7)^2", r"4\cos^{2}(\pi/7)"),
        ("2^(1+i)^3", "2^{(1+i)^{3}}"),
        ("1/2e-3", r"1/(2\times10^{-3})"),
        ("2*3^(1/2)", r"2\cdot3^{1/2}"),
        ("-9*Q**10*v + v**2", "-9Q^{10}v+v^{2}"),
        ("0.52(3)e-07", r"0.52(3)\times10^{-7}"),
        ("tau_int", r"\tau_{\mathrm{int}}"),
        ("χ²", r"\chi^{2}"),
    ],
)
def test_formula_is_typeset_in_math_mode(text, latex):
    assert typeset_formula(text).replace(" ", "") == latex


def test_hyphenated_name_is_not_typeset_as_subtraction():
    assert typeset_text("other-Q: it fits") == "other-Q: it fits"


def test_split_certificate_repeats_relation_column(cli):
    output = cli("check --Q 2 --tau 0.123456789+1.23456789i --branch tricritical --format latex")
    assert output.out.count(r"\toprule") == output.out.count("& relation &") > 0


def test_a_table_has_rules_headings_and_its_packages(cli):
    output = cli("table --Q 2 --tau i --observable R_h --observable 1,-1 --format latex").out
    assert output.startswith("% Needs \\usepackage{booktabs}\n")
    assert all(part in output for part in (r"\toprule", r"$\tau$", "$R_h$", r"$\{1,-1\}$"))
    assert re.search(r"^[^%]*PASSED.*10\^\{-50\}", cli("check --Q 2 --format latex").out, re.M)


@given(st.text(r"\{}$%#&_^~()*-+=<'`,. 1aQeτ²₀é中", max_size=30))
def test_typeset_text_is_balanced_and_uses_allowed_commands(text):
    latex = typeset_text(text)
    assert latex.isascii()
    assert set(re.findall(r"\\([a-zA-Z]+)", latex)) <= {
        *("backslash", "sim", "tau", "cdot", "times", "mathrm", "le", "kern", "pm")
    }
    unescaped = re.sub(r"\\.", "", latex)
    assert unescaped.count("$") % 2 == 0
    assert unescaped.count("{") == unescaped.count("}")
    assert not set(unescaped) & set("%#&~")


@needs_latex
def test_latex_compiles_and_fits_the_page(cli, tmp_path):
    commands = [
        "table --Q (3+sqrt(5))/2,2 --tau exp(i*pi/3) --digits 50",
        "table --Q 1:4:1/20 --tau 1/2+i --wide",
        "table --Q 2 --tau 1e4i --digits 4000 --observable cross",
        "check --Q 2 --tau 0.3+0.8i",
        "formula",
        "formula --Q 3 --observable a,b:j --observable R_b",
        "exact --size 3 --polynomials",
    ]
    special_texts = [
        *SPECIAL_TEXTS,
        "é中 100% a_b^c^d ~ {",
        "x" * 200,
        "1^2^3 e²³ ₀ exp(1)^2 1e5^2",
    ]
    parts = [cli(command, "--format latex").out for command in commands]
    parts.append(
        render_latex(
            Table([{text: text, "Q": text} for text in special_texts], special_texts, special_texts)
        )
    )
    start, end = render_latex_document(Table([])).split(r"\end")
    (tmp_path / "all.tex").write_text("\n".join([start, *parts, rf"\end{end}"]))
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "all.tex"]
    process = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace")
    assert process.returncode == 0, process.stdout[-1000:]
    assert "Overfull" not in process.stdout


@needs_latex
def test_pdf_output_has_pdf_signature(cli, tmp_path):
    assert cli("table --Q 2 --tau i --output", tmp_path / "t.pdf").status == 0
    assert (tmp_path / "t.pdf").read_bytes().startswith(b"%PDF")


def test_unsupported_output_is_rejected_before_writing(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda name: None)
    for arguments, code, parameter in [
        (["--output", tmp_path / "t.pdf"], "missing-dependency", "format"),
        (["--output", tmp_path / "t.docx"], "unsupported", "output"),
        (["--format csv --output", tmp_path / "t.xlsx"], "conflicting-parameters", "format"),
        (["--format xlsx"], "missing-parameter", "output"),
        (["--format csv --standalone"], "conflicting-parameters", "format"),
    ]:
        cli("table --Q 2 --tau i", *arguments).assert_refused(code=code, parameter=parameter)
    assert list(tmp_path.iterdir()) == []


def test_standalone_latex_and_html_are_complete_documents(cli, tmp_path):
    assert cli("table --Q 2 --tau i --standalone").out.startswith(r"\documentclass")
    cli("table --Q 2 --tau i --output", tmp_path / "t.html")
    assert re.match(
        "<!DOCTYPE html>.*<td>0.452848557050938</td>", (tmp_path / "t.html").read_text(), re.S
    )


def test_a_workbook_keeps_numbers_digits_and_text(cli, tmp_path):
    path = tmp_path / "t.xlsx"
    for digits, value in ((15, 0.452848557050938), (16, "0.4528485570509380")):
        cli(f"table --Q 2 --tau i --observable cross --digits {digits} --output", path)
        rows = list(openpyxl.load_workbook(path)["rows"].values)
        assert rows == [("Q", "tau", "observable", "value"), (2, "i", "cross", value)]
        assert openpyxl.load_workbook(path)["rows"].column_dimensions["D"].width > digits + 2
    path.write_bytes(documents.render_workbook(Table([{"a": "=1+1", "b": "8e-400"}], ["\x1b"])))
    book = openpyxl.load_workbook(path)
    assert [(cell.value, cell.data_type) for cell in book["rows"][2]] == [
        ("=1+1", "s"),
        ("8e-400", "s"),
    ]
    assert book["notes"]["A1"].value == r"\x1b"


@pytest.mark.parametrize(
    ("options", "arguments", "point"),
    [
        ("--form sum", "'2.5', '0.3+0.8j'", ("5/2", "0.3+0.8i")),
        ("--form closed", "3, tau=1.5+0.25j", (3, "1.5+0.25i")),
        ("--Q 2", "120j", (2, "120i")),
        ("--Q pi --tau exp(i*pi/3)", "", ("pi", "exp(i*pi/3)")),
    ],
)
def test_the_exported_python_runs_with_mpmath_alone(options, arguments, point, cli, tmp_path):
    names = {"cross": "cross", "1,-1": "1_m1", "1,0:2": "1_0_2", "R_h": "R_h", "Z": "Z"}
    observable_options = (
        f"--observable {name}" for name in names if (name, point[1]) != ("1,-1", "120i")
    )
    assert (
        cli("formula", options, *observable_options, "--output", tmp_path / "exported.py").status
        == 0
    )
    program = (
        "import sys; sys.modules.update(dict.fromkeys(['fktheory', 'sympy', 'flint', 'numpy']))\n"
        "import mpmath, exported; mpmath.mp.dps = 25\n"
        f"for name, function in {names}.items():\n"
        "    if f := getattr(exported, 'probability_' + function, None):\n"
        f"        print(name, f({arguments}))"
    )
    output = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    actual = dict(map(str.split, output.splitlines()))
    assert len(actual) >= 4
    for name, value in actual.items():
        expected = Decimal(str(fk.probability(name, *point, digits=30)))
        assert abs(Decimal(value) / expected - 1) < 1e-23


@pytest.mark.parametrize("Q", ["3", "5/2"])
def test_exported_mathematica_matches_certified_value(Q, cli):
    """Its functions are given their documented definitions, cut off."""
    output = cli(f"formula --Q {Q} --observable R_h --format mathematica").out
    call, _, body = output.splitlines()[-1].partition(" := ")
    assert call == 'probability["R_h"][tau_]'
    known = "Abs ArcTan Cos DedekindEta EllipticTheta Exp GCD Im Re SiegelTheta Sum"
    assert set(re.findall(r"(\w+)\[", body)) <= set(known.split())
    # sympy reads neither lists nor its own gcd as Mathematica does.
    body = body.replace("{", "L[").replace("}", "]").replace("GCD", "G").replace("Sum", "Total")
    body = (
        body.replace("Re[tau]", "(3/10)").replace("Im[tau]", "(4/5)").replace("tau", "(3/10+4*I/5)")
    )
    points = [(i, j) for i in range(-4, 5) for j in range(-4, 5)]

    def evaluate_siegel_theta(form, z):
        (a, b), (c, d) = (row.args for row in form.args)
        exponents = (a * i * i + (b + c) * i * j + d * j * j for i, j in points)
        return sum(sympy.exp(sympy.I * sympy.pi * exponent).evalf() for exponent in exponents)

    def evaluate_sum(term, first, second):
        terms = (
            term.xreplace({first.args[0]: sympy.S(i), second.args[0]: sympy.S(j)})
            for i, j in points
        )
        return sum(summand.replace(sympy.Function("G"), sympy.gcd).evalf() for summand in terms)

    def evaluate_elliptic_theta(index, z, q):
        return sum(
            q ** (n * n) * sympy.cos(n * (2 * z + (index - 3) * sympy.pi)) for n in range(-4, 5)
        )

    actual = parse_mathematica(body)
    definitions = {
        "SiegelTheta": evaluate_siegel_theta,
        "Total": evaluate_sum,
        "EllipticTheta": evaluate_elliptic_theta,
    }
    for name, definition in {**definitions, "DedekindEta": symbolic.eta, "Abs": abs}.items():
        actual = actual.replace(sympy.Function(name), definition)
    assert complex(actual) == pytest.approx(float(fk.probability("R_h", Q, "0.3+0.8i")), rel=1e-12)
