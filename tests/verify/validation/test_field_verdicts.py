"""The files of tests/data/field/verdicts, and the report that they get."""

import sys

import pytest

from tests.reference_values import FIELD

DIRECTORY = FIELD / "verdicts"
PERCOLATION, ISING = "--Q 1 --tau i", "--Q 2 --tau i"
SITES, SPINS = "--Q 1 --lattice square --model site", "--Q 2 --lattice square"
NNN = f"--Q 1 --model site --lattice {DIRECTORY / 'nnn.cell'} --p 0.40725395"
STATUS = {"consistent": 0, "inconsistent": 1, "inconclusive": 3}


@pytest.mark.parametrize(
    ("file", "options", "verdict", "codes", "fragment"),
    [
        ("set_aside.csv", ISING, "inconclusive", ["too-short"], "trivial is 0.785"),
        ("identity.csv", PERCOLATION, "inconsistent", ["mislabelled", "impossible"], "R_b"),
        ("no_spirals_pass.csv", PERCOLATION, "inconclusive", ["missed-spirals"], "{1,1}"),
        ("weak_pass.csv", PERCOLATION, "inconclusive", ["finite-size"], "--lattice"),
        ("span_dense_scan.csv", SITES, "inconsistent", ["spanning"], "--boundary open"),
        ("torus_dense.csv", SITES, "consistent", [], ""),
        ("metropolis_series.csv", ISING, "inconclusive", ["too-short"], "single-spin"),
        ("metropolis_series_short.csv", ISING, "inconclusive", ["too-short", "off-critical"], ""),
        (
            "metropolis_counts.csv",
            ISING,
            "inconclusive",
            ["errors-too-small", "off-critical"],
            "tau_int",
        ),
        ("helical_sizes.csv", "--Q 1 --twist 1", "consistent", [], ""),
        ("helical_as_i.csv", PERCOLATION, "inconsistent", ["other-tau"], "helical"),
        ("helical_as_i.csv", PERCOLATION, "inconsistent", ["other-tau"], "--twist 1"),
        ("helical_as_i.csv", "--Q 1 --twist 1", "consistent", [], ""),
        ("not_periodic.csv", PERCOLATION, "inconsistent", ["not-periodic"], "in y"),
        ("doubled_grid.csv", PERCOLATION, "inconsistent", ["missed-spirals"], ""),
        (
            "sign_error.csv",
            f"{NNN} --reference-sweeps 5000",
            "inconsistent",
            ["unexplained"],
            "false wraps",
        ),
        (
            "diagonal_seam.csv",
            PERCOLATION,
            "inconsistent",
            ["unexplained"],
            "two directions differ",
        ),
        ("wrong_p_series.csv", SPINS, "inconsistent", ["off-critical"], "exp(-K) taken for"),
        ("spin_clusters.csv", ISING, "inconsistent", ["spin-clusters"], ""),
        (
            "errors_small.csv",
            "--Q 1 --model site --lattice triangular",
            "inconsistent",
            ["errors-too-small"],
            "3 times",
        ),
        (
            "lost_wraps.csv",
            "--Q 1 --lattice square --size 8",
            "inconsistent",
            ["unexplained"],
            "R_h is low",
        ),
        ("all_at_once.npz", SPINS, "inconsistent", ["repeated-data"], "never moves"),
        ("frozen.npz", SPINS, "inconsistent", ["repeated-data"], "never moves"),
        ("extent_rule.csv", "--Q 1 --lattice square", "inconsistent", ["unexplained"], "every row"),
    ],
)
def test_each_file_gets_its_verdict(cli, file, options, verdict, codes, fragment):
    finished = cli("validate", DIRECTORY / file, options, "--format json")
    result = finished.json
    assert (result["verdict"], finished.status) == (verdict, STATUS[verdict])
    assert [diagnosis["code"] for diagnosis in result["diagnoses"]] == codes
    assert not codes or fragment in result["diagnoses"][0]["message"]
    if file == "span_dense_scan.csv":
        (scan,) = (test for test in result["tests"] if test["test"] == "scan")
        assert ("slope" in scan["detail"], scan["p_value"] < 1e-9) == (True, True)


def test_excluded_datasets_are_reported(cli):
    headline = cli("validate", DIRECTORY / "set_aside.csv", ISING).out.partition("\n- ")[0]
    assert "L = 64" in headline
    (excluded,) = cli("validate", DIRECTORY / "set_aside.csv", ISING, "--format json").json[
        "set_aside"
    ]
    assert (excluded["width"], "too few" in excluded["reason"]) == (64, True)


def test_with_a_fixed_twist_the_largest_size_sets_the_bias(cli):
    def get_bias(*options):
        arguments = DIRECTORY / "helical_sizes.csv", "--Q 1 --twist 1 --format json", *options
        return cli("validate", *arguments).json["detectable_bias"]

    assert get_bias() <= get_bias("--where L=16") < 0.1


@pytest.fixture
def terminal(cli, monkeypatch):
    def run(*parts):
        monkeypatch.setattr(type(sys.stdout), "isatty", lambda _: True)
        return cli("validate", *parts).out

    return run


@pytest.mark.parametrize(
    ("file", "options"),
    [("identity.csv", PERCOLATION), ("diagonal_seam.csv", PERCOLATION), ("torus_dense.csv", SITES)],
)
def test_terminal_summary_fits_screen(terminal, file, options):
    lines = terminal(DIRECTORY / file, options, "--reference-sweeps 2000").splitlines()
    assert (len(lines) < 24, max(map(len, lines)) <= 80) == (True, True)
    assert any(line.startswith("L = ") for line in lines)
    assert "How the input was understood:" in lines


def test_pipes_files_and_details_get_full_report(cli, terminal, tmp_path):
    arguments = DIRECTORY / "identity.csv", PERCOLATION
    piped = cli("validate", *arguments).out
    assert "for the values against each other, by the sum rules" in " ".join(piped.split())
    assert terminal(*arguments, "--details") == piped != terminal(*arguments)
    terminal(*arguments, "--output", tmp_path / "verdict.txt")
    assert (tmp_path / "verdict.txt").read_text() == piped


def test_headline_states_reason(cli):
    weak = cli("validate", DIRECTORY / "weak_pass.csv", PERCOLATION).out
    assert weak.startswith("INCONCLUSIVE: the lattice is too small to tell\n")
    passed = " ".join(cli("validate --Q 1", FIELD / "site_sizes.csv").out.split())
    assert "σ from the infinite-size value" in passed.partition("together")[0]
