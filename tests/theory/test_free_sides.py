"""Certificates, formulas and commands for parallelograms and cylinders."""

import mpmath
import pytest
import sympy

import fktheory as fk
from fktheory.numeric import cylinders, parallelograms
from fktheory.numeric.couplings import Couplings
from fktheory.verify import figures
from fktheory.verify.figures.style import create_figure


def find_failed_relations(boundary):
    frame = fk.check(boundary=boundary, digits=15).to_frame()
    return set(frame.relation[frame.status == "failed"])


@pytest.mark.parametrize(
    ("boundary", "relations"),
    [("open", {"turning", "square"}), ("cylinder", {"channels", "eta-form", "no-spanning"})],
)
def test_standard_and_random_points_pass(cli, boundary, relations):
    result = cli(f"check --boundary {boundary} --format json")
    assert (result.status, result.json["unchecked"]) == (0, [])
    assert relations < {row["relation"] for row in result.rows}
    assert {row["boundary"] for row in result.rows} == {boundary}
    assert fk.check(boundary=boundary, random=6, digits=20).passed


@pytest.mark.parametrize(
    ("boundary", "tau"), [("open", "40+9i"), ("cylinder", "100i"), ("cylinder", "i/60")]
)
def test_check_passes_despite_cancellation(boundary, tau):
    assert fk.check(1, tau, boundary=boundary, digits=10).passed


@pytest.mark.parametrize("boundary", ["open", "cylinder"])
def test_extreme_aspect_ratio_is_undecided(boundary):
    certificate = fk.check(1, "1e9i", boundary=boundary)
    assert certificate.status == "undecided"
    assert certificate.unchecked[0].code == "undecided-equations"


@pytest.mark.parametrize(
    ("boundary", "owner", "name", "relation"),
    [
        ("open", parallelograms, "_solve_cross_ratio", "turning"),
        ("open", parallelograms, "_sum_power_series", "square"),
        ("cylinder", cylinders.ClosedChannel, "_sum_pole_pair", "channels"),
        ("cylinder", cylinders.ClosedChannel, "compute_span_weight", "eta-form"),
        ("cylinder", cylinders.ClosedChannel, "compute_wrap_weight", "duality"),
        ("cylinder", cylinders.OpenChannel, "_compute_dimension", "partition-function"),
        ("cylinder", cylinders.OpenChannel, "compute_cross_weight", "channels"),
    ],
)
def test_planted_mistakes_fail(monkeypatch, boundary, owner, name, relation):
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: original(*arguments) * (1 + 1e-9))
    assert relation in find_failed_relations(boundary)


def test_a_wrong_coupling_fails(monkeypatch):
    original = Couplings.from_Q

    def perturb_couplings(Q, branch):
        states, e0, kappa = original(Q, branch)
        return Couplings(states, e0 + 2e-9, kappa - 1e-9)

    monkeypatch.setattr(Couplings, "from_Q", perturb_couplings)
    assert {"coupling", "eta-form", "partition-function"} <= find_failed_relations("cylinder")


@pytest.mark.parametrize(
    ("boundary", "given", "name", "arguments"),
    [
        *(("open", "", f"span_{end}", ("-0.4+2.5j",)) for end in "hveb"),
        ("open", "", "span_b", ("900j",)),
        ("cylinder", "", "span_v", ("2.5", "0.3+1.5j")),
        ("cylinder", "", "R_h", ("4", "0.05j")),
        ("cylinder", "", "1,0:2", ("1", "3j")),
        ("cylinder", "--Q 1", "R_h", ("0.2j",)),
    ],
)
def test_exported_python_agrees(cli, boundary, given, name, arguments):
    program = {}
    exec(
        cli(f"formula --boundary {boundary} --observable {name} {given} --format python").out,
        program,
    )
    function = program["probability_" + name.replace(",", "_").replace(":", "_")]
    Q, tau = ("1", *arguments)[-2:]
    with mpmath.workdps(25):
        expected = fk.probability(name, Q, tau, digits=30, boundary=boundary)
        assert abs(function(*arguments) / expected - 1) < 1e-24


def test_printed_formulas_are_self_contained(cli):
    (row,) = cli("formula --boundary cylinder --Q 2 --tau i --observable 1,0:j --format json").rows
    cut = sympy.sympify(row["expression"]).subs("j", 1).subs(sympy.oo, 6).doit()
    assert float(cut) == pytest.approx(0.355072081473608888)
    (row,) = cli("formula --observable span_b --format json").rows
    assert row["where"].startswith("F(x)/F(1 - x) = Abs(tau)")
    assert float(sympy.sympify(row["expression"]).subs("x", 0.5)) == pytest.approx(0.3221204552833)
    assert "Hold" not in cli("formula --boundary cylinder --format mathematica").out


@pytest.mark.parametrize(
    ("line", "code", "parameter"),
    [
        ("table --Q 1,2 --tau i --boundary open", "unsupported", "Q"),
        (
            "table --Q 1 --tau i --observable span_h --observable R_h",
            "conflicting-parameters",
            "observable",
        ),
        (
            "table --Q 1 --tau i --boundary cylinder --derivative Q",
            "conflicting-parameters",
            "boundary",
        ),
        ("table --Q 1 --tau i --observable span_h --derivative Q", "unsupported", "observable"),
        ("table --Q 1 --tau i --boundary open --all-but 0.1", "conflicting-parameters", "boundary"),
        ("check --boundary open --Q 2", "unsupported", "Q"),
        ("check --boundary open --digits 1001", "invalid-value", "digits"),
        ("check --boundary cylinder --matrix 1,1,0,1", "conflicting-parameters", "boundary"),
        ("check --boundary cylinder --branch tricritical", "unsupported", "branch"),
        ("formula --boundary open --Q 3", "unsupported", "Q"),
        ("formula --boundary cylinder --observable a,b", "conflicting-parameters", "observable"),
        ("formula --boundary cylinder --weight", "conflicting-parameters", "weight"),
    ],
)
def test_unsupported_options_exit_with_error(cli, line, code, parameter):
    cli(line).assert_refused(code=code, parameter=parameter)


def test_open_rectangle_figure_plots_spanning():
    ax = figures.against_aspect_ratio(1, boundary="open", ax=create_figure().subplots())
    across, along, *_ = (line.get_ydata() for line in ax.lines)
    assert across == pytest.approx(along[::-1])
    assert across[90] == pytest.approx(0.175646893800655)
    assert "open" in ax.get_title()
