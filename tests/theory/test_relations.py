import math
from decimal import Decimal
from unittest.mock import Mock

import flint
import pytest
from flint import arb, arb_series

import fktheory as fk
from fktheory import homology
from fktheory.homology import NAMED_EVENTS, Cycle
from fktheory.numeric import jets, lines, most_probable, planes, reduction, sectors
from fktheory.numeric.couplings import Couplings
from fktheory.output.certificate import compare_balls
from fktheory.output.table import Table
from fktheory.parameters import ContinuumPoint
from fktheory.relations import cases, closed_forms, equations, unreduced
from fktheory.relations.cases import CheckCase
from fktheory.relations.unreduced import UnreducedSums

TAU = "3/10+4i/5"


def find_failed_relations(Q, tau=TAU, **options):
    frame = fk.check(Q, tau, **options).to_frame()
    return set(frame.relation[frame.status == "failed"])


@pytest.mark.parametrize("branch", [None, "tricritical"])
def test_the_standard_set_passes(branch):
    certificate = fk.check(branch=branch, matrices=["2,1,5,3", ((1, 0), (-7, 1))])
    assert certificate.passed
    assert 0 < Decimal(certificate.bound) < Decimal("1e-50")
    assert {"T", "S", "duality", "matrix(1,0,-7,1)"} < set(certificate.to_frame().relation)


@pytest.mark.parametrize("matrices", [(2, 1, 5, 3), [[2, 1], [5, 3]], "2,1,5,3", [(2, 1, 5, 3)]])
def test_single_matrix_is_accepted(matrices):
    assert "matrix(2,1,5,3)" in set(
        fk.check(2, "i", "cross", matrices=matrices).to_frame().relation
    )


def test_a_thousand_digits():
    certificate = fk.check([1, 2, 3, 4, "5/2"], TAU, digits=1000)
    assert certificate.passed
    assert Decimal(certificate.bound) < Decimal("1e-1000")


def test_the_duality_is_not_claimed_without_an_independent_Z():
    certificate = fk.check("5/2", TAU)
    assert "duality" not in set(certificate.to_frame().relation)
    assert certificate.unchecked[0].code == "duality-unchecked"


@pytest.mark.parametrize(("Q", "tau"), [(2, "300i"), ("1e-30", TAU), (1, "0.31234+1e-6i")])
def test_check_passes_despite_cancellation(Q, tau):
    assert fk.check(Q, tau, digits=20).passed


def test_a_wide_ball_is_undecided(cli):
    def get_status(left, original):
        return compare_balls(arb(left), arb(original), 10)[0]

    assert get_status("1e-900 +/- 1e-905", "1e-900") == "undecided"
    assert get_status("1e-900", "2e-900") == "failed"
    assert get_status("1e-900 +/- 1e-912", "1e-900") == "passed"
    result = cli("check --Q 2 --tau 1e6i --format json")
    assert result.status == 3
    assert not any(row["passed"] for row in result.rows if row["relation"] in "TS")


def test_a_wrong_sign_of_b_is_caught(monkeypatch, cli):
    original = UnreducedSums._compute_class_s
    monkeypatch.setattr(
        UnreducedSums, "_compute_class_s", lambda self, c: original(self, Cycle(c.a, -c.b))
    )
    assert {"T", "eq-19", "evaluator"} <= find_failed_relations(1)
    assert "T" in find_failed_relations("5/2")
    assert cli("check --Q 2").status == 1


def test_a_wrong_g_is_caught(monkeypatch):
    original = Couplings.from_Q
    monkeypatch.setattr(
        Couplings,
        "from_Q",
        lambda *arguments: original(*arguments)._replace(kappa=original(*arguments).kappa + 1e-40),
    )
    assert {"partition-function", "duality", "coupling", "eq-20"} <= find_failed_relations(2)
    assert "coupling" in find_failed_relations("5/2")


def test_a_dropped_factor_Q_is_caught(monkeypatch):
    monkeypatch.setattr(UnreducedSums, "cross", property(lambda self: self.trivial))
    assert {"duality", "normalisation"} <= find_failed_relations(3)
    assert "normalisation" in find_failed_relations("5/2")


def test_a_missing_outer_shell_is_caught(monkeypatch):
    original = unreduced.iter_ellipse_rows

    def truncate_rows(s, x, y, cutoff):
        return original(s, x, y, math.pi * s * (math.sqrt(cutoff / (math.pi * s)) - 1) ** 2)

    monkeypatch.setattr(unreduced, "iter_ellipse_rows", truncate_rows)
    assert {"S", "partition-function", "duality"} <= find_failed_relations(3)
    assert "S" in find_failed_relations("5/2")


def test_a_fault_in_the_fast_evaluator_is_caught(monkeypatch):
    original = sectors.compute_class_sum
    monkeypatch.setattr(
        sectors, "compute_class_sum", lambda *arguments: original(*arguments) * (1 + arb(10) ** -45)
    )
    assert find_failed_relations("5/2") == {"evaluator"}


@pytest.mark.parametrize("Q", [1, 2, 3, 4])
def test_each_known_partition_function_is_compared(Q, monkeypatch):
    original = closed_forms.PARTITION_FUNCTIONS[Q, "critical"]
    monkeypatch.setitem(
        closed_forms.PARTITION_FUNCTIONS,
        (Q, "critical"),
        lambda tau: original(tau) + arb(10) ** -48,
    )
    assert find_failed_relations(Q) == {"partition-function", "duality"}


def test_the_standard_set_covers_every_code_path(monkeypatch):
    routes = [
        *((planes, f"_sum_by_{name}") for name in ("points", "theta_products", "resummed_rows")),
        *((lines, name) for name in ("sum_count_terms", "_sum_count_dual")),
        (planes, "sum_half_plane"),
        (lines, "compute_shifted_sum"),
        (reduction, "reduce_ball"),
    ]
    for module, name in routes:
        monkeypatch.setattr(module, name, Mock(wraps=getattr(module, name)))
    assert set(fk.check().to_frame().branch) == {"critical", "tricritical"}
    assert [name for module, name in routes if not getattr(module, name).called] == []


def test_wrong_coefficients_on_both_sides_are_caught(monkeypatch):
    original = lines.compute_chebyshev_coefficient
    for module in (lines, unreduced):
        monkeypatch.setattr(
            module, "compute_chebyshev_coefficient", lambda k, j: abs(original(k, j))
        )
    assert find_failed_relations("5/2", observable="0,1:2") == {"cluster-counts"}


@pytest.mark.parametrize(
    ("meanings", "relations"),
    [
        ({"R_h": "R_v", "R_v": "R_h"}, {"complement"}),
        ({"R_b": "cross"}, {"complement", "R-sum"}),
        ({"R_v": "R_h"}, {"complement", "R-sum", "R-rotation"}),
    ],
)
def test_wrong_definitions_are_caught(meanings, relations, monkeypatch):
    for name, other in meanings.items():
        monkeypatch.setitem(
            homology._EVENTS_BY_LOWERCASE_NAME,
            name.lower(),
            NAMED_EVENTS[other]._replace(name=name),
        )
    assert find_failed_relations("5/2", observable="trivial") == relations


def test_the_wrong_branch_is_caught(monkeypatch):
    original = Couplings.from_Q
    monkeypatch.setattr(Couplings, "from_Q", lambda Q, branch: original(Q, "critical"))
    assert find_failed_relations("5/2", branch="tricritical") == {"branch"}


def test_flints_theta_is_compared(monkeypatch):
    original = closed_forms.compute_trivial_weight
    monkeypatch.setattr(
        closed_forms,
        "compute_trivial_weight",
        lambda *arguments: original(*arguments) + arb(10) ** -48,
    )
    assert find_failed_relations("5/2") == {"genus-2-theta"}


def test_wrong_slopes_and_a_missing_class_are_caught(monkeypatch):
    case = CheckCase(ContinuumPoint.parse("5/2", TAU), thorough=True)
    monkeypatch.setattr(cases, "iter_standard_cases", lambda: [case])
    monkeypatch.setattr(
        jets, "make_jet", lambda value, slope=0: arb_series([value, -slope], prec=2)
    )
    original = most_probable.build_most_probable_table
    monkeypatch.setattr(
        equations,
        "build_most_probable_table",
        lambda *arguments: Table(original(*arguments).rows[:-9]),
    )
    assert find_failed_relations(None, tau=None) == {
        *("completeness", "derivative(Q)", "derivative(tau_re)", "derivative(tau_im)")
    }


def test_random_points_are_seeded_and_keep_explicit_values(cli):
    first, again, other = (cli("check --random 3 --format json --seed", seed) for seed in "778")
    assert first == again != other
    assert (first.status, first.json["seed"]) == (0, 7)
    assert len({row["tau"] for row in first.rows}) == 3
    assert sum(row["relation"].startswith("matrix") for row in first.rows) == 3 * 17
    assert set(fk.check(Q=[2, 3], observable="cross", random=4).to_frame().Q) == {"2", "3"}


@pytest.mark.parametrize("kind", ["text", "json", "csv", "markdown", "latex"])
def test_a_certificate_names_its_versions(kind, cli):
    written = " ".join(cli("check --Q 2 --tau i --observable cross --format", kind).out.split())
    assert f"fktheory {fk.__version__}, python-flint {flint.__version__}" in written
