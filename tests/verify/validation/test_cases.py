import pytest

from fktheory import verify
from fktheory.precision import working_precision
from fktheory.verify.readers.cells import read_number
from fktheory.verify.references import lattices as references
from tests.reference_values import CASES, get_lattice_values, parse_lattice_key

TWISTED = "--lattice square --size 4x3 --twist 1"
STATUS = {"consistent": 0, "inconsistent": 1, "inconclusive": 3}


@pytest.mark.parametrize(
    ("file", "options", "verdict", "code", "fragment"),
    [
        ("counts.csv", f"--Q 3 {TWISTED}", "consistent", None, "exact"),
        ("counts.csv", f"--Q 2 {TWISTED}", "inconsistent", "other-Q", "Q = 3"),
        ("counts_mirrored.csv", f"--Q 3 {TWISTED}", "inconsistent", "mirrored", "sign"),
        ("counts_mirrored.csv", f"--Q 3 {TWISTED} --winding vector", "consistent", None, "exact"),
        (
            "thirty_sites.csv",
            "--Q 1 --lattice square --size 6x5 --twist 3",
            "consistent",
            None,
            "exact",
        ),
        ("thirty_sites.csv", "--Q 1 --size 6x5 --twist 3", "consistent", None, "allowance"),
        ("paper_q2.csv", "", "consistent", None, "continuum"),
        ("sizes_fortran.dat", "", "consistent", None, "continuum"),
        ("spreadsheet.csv", "--Q 2 --tau 2i", "consistent", None, "continuum"),
        ("mislabelled.csv", "--Q 1 --tau i", "inconsistent", "mislabelled", "R_h"),
        ("no_hits.csv", "--Q 4 --tau 1/2+i", "consistent", None, "continuum"),
        ("series_sticky.csv", "--Q 4 --lattice square --size 4", "consistent", None, "exact"),
        ("series_short.csv", "--Q 4 --lattice square --size 4", "inconclusive", "too-short", "60"),
    ],
)
def test_case_files_get_expected_verdict(cli, file, options, verdict, code, fragment):
    finished = cli("validate", CASES / file, options, "--format json")
    result = finished.json
    assert (result["verdict"], finished.status) == (verdict, STATUS[verdict])
    assert [diagnosis["code"] for diagnosis in result["diagnoses"]] == [code] * bool(code)
    assert fragment in (result["diagnoses"][0]["message"] if code else result["references"][0])
    assert {"observable", "value", "error", "expected", "z"} <= set(result["rows"][0])
    assert cli("validate", CASES / file, options).out.startswith(verdict.upper())


def test_reference_ignores_global_flint_precision():
    key = "square 4 3 1 3"
    lattice, Q = parse_lattice_key(key)
    references._compute_exact_table.cache_clear()
    with working_precision(5):
        result = verify.validate(CASES / "counts.csv", Q=Q, lattice=lattice)
    assert result.verdict == "consistent"
    expected = result.to_frame().set_index("observable").expected["cross"]
    assert expected == pytest.approx(get_lattice_values(key)["cross"], rel=1e-14)


def test_value_without_error_is_rejected(cli):
    cli("validate --Q 1 --tau i", CASES / "no_errors.csv").assert_refused(
        "line 2", code="missing-error"
    )


def test_bar_notation_is_95_percent_half_width():
    assert read_number(".67907|21").error == pytest.approx(0.00021 / 1.96, rel=1e-4)


def test_correlated_series_reports_tau_int(cli):
    rows = cli(
        "validate --Q 4 --lattice square --size 4 --format json", CASES / "series_sticky.csv"
    ).rows
    assert 35 < next(row["tau_int"] for row in rows if row["observable"] == "cross") < 65
