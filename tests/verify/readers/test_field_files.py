"""Regression tests of the readers on the files of tests/data/field."""

import re
import shlex
from pathlib import PurePath

import pandas as pd
import pytest

from fktheory import verify
from tests.reference_values import FIELD

from .contents import summarize_single

READER_FILES = FIELD / "reading"
P_C = 0.592746
SCAN = "--Q 1 --size 16"
BLOCKS = (
    "--Q 1 --size 32 --column 1=observable --column 2=value --column 3=error "
    "--label 1=R_h --label 2=R_e --label 3=ignore --label 4=ignore"
)


@pytest.mark.parametrize(
    ("file", "options", "status"),
    [
        ("p_scan.csv", f"{SCAN} --where p=0.5", 0),
        ("p_scan_shifted.csv", f"{SCAN} --where p=0.5", 1),
        ("winding_numbers.csv", "--Q 1 --lattice square --size 5", 0),
        ("winding_numbers.csv", "--Q 1 --lattice square --size 5 --samples 1500", 0),
        ("counts_nan.csv", "--Q 1 --lattice square --size 4 --skip-missing", 0),
        ("ranks.dat", "", 0),
        ("merged.xlsx", "--Q 1 --lattice square --size 4x3 --twist 1", 0),
        ("stale_size.xlsx", "--Q 1 --tau i", 1),
        ("site.dat", "--Q 1", 0),
        ("offset_rows.npz", "--Q 2 --lattice triangular --rows offset", 0),
        ("occupied_curve.dat", "--Q 1 --lattice square --column n=occupied", 0),
        ("onsets.txt", "--Q 1 --lattice square --column p_wrap=onset:R_h", 0),
        ("carlo.results.json", "--Q 2 --lattice square", 0),
        ("header_extra_field.txt", "--Q 2 --lattice square", 0),
        ("blocks.dat", BLOCKS, 0),
        ("time_column.csv", "--Q 1 --size 32", 0),
        ("common_exponent.txt", "--Q 1 --tau i", 0),
        ("mathematica.tsv", "--Q 1 --column 1=L --column 2=R_h --column 3=error", 0),
        ("pandas_print.txt", "--Q 1", 0),
        ("superscripts.csv", "--Q 1", 0),
        ("side_note.xlsx", "--Q 1 --tau i", 0),
    ],
)
def test_validate_returns_expected_exit_status(cli, file, options, status):
    assert cli("validate", FIELD / file, options, "--reference-sweeps 100000").status == status


@pytest.mark.parametrize(
    ("file", "options", "code", "parameter", "excerpt"),
    [
        ("p_scan.csv", f"{SCAN} --p critical", "unpoolable-rows", None, "--where p="),
        (
            "p_scan.csv",
            f"{SCAN} --p critical --lattice square",
            "conflicting-parameters",
            "p",
            "--where p=",
        ),
        ("p_scan.csv", f"{SCAN} --p 0.5", "conflicting-parameters", "p", "--where p="),
        ("p_scan_shifted.csv", f"{SCAN} --p critical", "unpoolable-rows", None, "--where p="),
        (
            "T_scan_wrong.csv",
            "--Q 2 --size 12 --column T=ignore",
            "unpoolable-rows",
            None,
            "--where T=",
        ),
        ("formula.xlsx", "--Q 1 --tau i", "invalid-worksheet", None, "cell A4"),
        ("hidden.xlsx", "--Q 1 --tau i", "ambiguous-input", "sheet", "'new'"),
    ],
)
def test_invalid_file_is_rejected(cli, file, options, code, parameter, excerpt):
    cli("validate", FIELD / file, options).assert_refused(excerpt, code=code, parameter=parameter)


@pytest.mark.parametrize(
    ("file", "options", "status"),
    [
        ("hidden.xlsx", "--Q 1 --tau i", 1),
        ("counts_nan.csv", "--Q 1 --lattice square --size 4", 0),
        ("occupied_curve.dat", "--Q 1 --lattice square --reference-sweeps 100000", 0),
    ],
)
def test_suggested_options_give_expected_verdict(cli, file, options, status):
    for _ in range(3):
        finished = cli("validate", FIELD / file, options)
        if finished.status != 2:
            break
        advice = re.findall(r"--skip-missing|--\w+:? '?[\w=:]+", finished.err)
        # If two roles are suggested for one column, use the last.
        advice = {option.partition("=")[0]: option for option in advice}.values()
        options += " " + " ".join(advice).replace("'", "").replace("--sheet:", "--sheet")
    assert finished.status == status


def test_appended_array_is_validated(cli):
    assert cli("validate", FIELD / "appended.npy", "--Q 1 --twist 1").status in (1, 3)


def test_temperature_scan_error_does_not_suggest_pooling(cli, reading):
    finished = cli("validate", FIELD / "T_scan_wrong.csv", "--Q 2 --size 12")
    assert finished.status == 2
    assert "ignore" not in finished.err
    assert len(reading(FIELD / "T_scan_wrong.csv", "--Q 2 --size 12").datasets) == 6


def test_skipped_count_is_not_added_to_other(reading):
    assert set(summarize_single(reading(FIELD / "counts_nan.csv", "--skip-missing"))) == {
        "trivial",
        "cross",
        "1,0",
    }


def run_command(cli, command, files, options):
    """Run `command` on the glob `files`, preserving the spaces in quoted templates."""
    arguments = [PurePath(w) if " " in w else w for w in shlex.split(f"{options} --format json")]
    return cli(command, *sorted(READER_FILES.glob(files)), *arguments)


@pytest.mark.parametrize(
    ("file", "options", "p_c"),
    [
        ("wrapping_name.dat", "--size 20 --column 2=R_h", 0.5),
        ("few_trials.csv", "", P_C),
        ("few_trials.csv", "--tau-int 0.5", P_C),
        (
            "blocks_no_size.dat",
            "--column 1=p --column 2=R_h --column 3=error --each L=8,16,32",
            P_C,
        ),
        (
            "rows_per_size.csv",
            "--samples 1500 --column 1=p --column rest=R_h --each L=8,16,32",
            P_C,
        ),
        ("by_name/*", "--name run_L{L}.dat", P_C),
        ("p_prefix.csv", "--size 16 --column label=p{p}", P_C),
    ],
)
def test_locate_finds_critical_point_of_scan(cli, file, options, p_c):
    actual = run_command(cli, "locate", file, f"--Q 1 {options}").json
    assert abs(actual["p_c"] - p_c) < 3 * actual["p_c_error"] < 0.015
    first = run_command(cli, "read", file, f"--Q 1 {options}").json
    assert (
        run_command(cli, "read", file, shlex.join(["--no-guess", *first["options"]])).rows
        == first["rows"]
    )


def test_per_trial_rows_match_aggregated_counts():
    trials = pd.read_csv(READER_FILES / "few_trials.csv")
    sums = trials.groupby(["L", "p"])["wrap_x"].agg(R_h_count="sum", samples="size")
    actual, expected = (
        verify.locate(source, Q=1) for source in (READER_FILES / "few_trials.csv", sums)
    )
    assert (actual.value, actual.error) == pytest.approx((expected.value, expected.error), rel=1e-6)


@pytest.mark.parametrize(
    ("file", "options"),
    [
        ("pairs.json", "--tau i"),
        ("exact_counts.csv", "--lattice square --model site --size 3"),
        (
            "wordy_log.txt",
            "--tau i --line 'wrap {observable} -> estimate {value} (uncertainty {error}) {}' "
            "--label horizontally=R_h --label both=R_b",
        ),
    ],
)
def test_correct_file_is_consistent(cli, file, options):
    assert run_command(cli, "validate", file, f"--Q 1 {options}").json["verdict"] == "consistent"


@pytest.mark.parametrize(
    ("file", "options", "code", "parameter", "excerpt"),
    [
        ("named_like_a_clock.csv", "--size 16", "unpoolable-rows", None, "--where p_s="),
        ("half_written.h5", "--size 32", "unwritten-data", None, "/wrap_x"),
        ("blocks_no_size.dat", "--size 8,16,32", "invalid-value", "size", "--each L=8,16,32"),
        ("wordy_log.txt", "--tau i", "no-measurements", None, "--line '{observable}"),
        ("p_prefix.csv", "--size 16", "unpoolable-rows", None, "--column 'label=p{p}'"),
        ("rows_per_size.csv", "", "no-measurements", None, "--column rest=ROLE --each"),
        (
            "means_only.json",
            "--size 32",
            "no-measurements",
            None,
            "--column winds_x=OBSERVABLE --column winds_y=OBSERVABLE",
        ),
    ],
)
def test_ambiguous_file_error_suggests_option(cli, file, options, code, parameter, excerpt):
    if file.endswith(".h5"):
        pytest.importorskip("h5py")
    run_command(cli, "validate", file, f"--Q 1 {options}").assert_refused(
        excerpt, code=code, parameter=parameter
    )


@pytest.mark.parametrize("file", ["crossing_name.dat", "span_one_size.csv", "span_three_sizes.csv"])
def test_ambiguous_spanning_name_suggests_column_option(cli, file):
    finished = cli("read", FIELD / "open" / file)
    finished.assert_refused(code="ambiguous-input", parameter="columns")
    option = re.search(r"--column \w+=span_h", finished.err)[0]
    rows = cli("read --format json", FIELD / "open" / file, option).rows
    assert {(row["observable"], row["boundary"]) for row in rows} == {("span_h", "open")}


def test_sparse_bond_matrix_is_an_input_error(cli):
    assert run_command(cli, "validate", "sparse.mat", "--Q 1 --lattice square --size 4").status == 2


@pytest.mark.parametrize(("row", "column"), [(3, "R_h"), (5, "R_e"), (4, "samples"), (0, "R_h")])
def test_enumeration_with_altered_count_is_inconsistent(row, column):
    table = pd.read_csv(READER_FILES / "exact_counts.csv")
    table.loc[row, column] += 1
    assert verify.validate(table, lattice="square", model="site", size=3).verdict == "inconsistent"
