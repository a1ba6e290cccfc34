"""Verdicts on any lattice, on sites, on temperatures and on curves; and advice that leads on."""

import math
import re

import numpy as np
import pandas as pd
import pytest

from fktheory import verify
from fktheory.verify import Lattice
from tests.oracles.plain_lattice import compute_probabilities, enumerate_bonds
from tests.oracles.plain_percolation import compute_occupation_curve, sample_onsets
from tests.oracles.plain_sampler import sample_spins
from tests.reference_values import FIELD, get_lattice_values

from .test_verdicts import get_outcome

POTTS_T = 1 / math.log(1 + math.sqrt(2))
KAGOME = [(0, 1, 0, 0), (0, 2, 0, 0), (1, 2, 0, 0), (1, 0, 1, 0), (2, 0, 0, 1), (2, 1, -1, 1)]


def assert_advice_passes(cli, file, options, option):
    """The first diagnosis names an option, and with that the data pass."""
    failed = cli("validate", file, options, "--format json").json
    assert failed["verdict"] == "inconsistent"
    assert option in failed["diagnoses"][0]["message"]
    assert cli("validate", file, options, option).status == 0


def test_each_size_gets_its_lattice_reference(cli):
    options = "--Q 1 --lattice square --model site --reference-sweeps 100000 --format json"
    result = cli("validate", FIELD / "site_sizes.csv", options).json
    assert result["verdict"] == "consistent"
    assert all("site percolation on the square" in name for name in result["references"])


def test_wrong_coupling_is_fitted_in_scan(cli):
    options = "--Q 2 --lattice square --size 12 --format json"
    result = cli("validate", FIELD / "T_scan_wrong.csv", options).json
    assert (result["verdict"], result["diagnoses"][0]["code"]) == ("inconsistent", "off-critical")
    fitted, stated = map(float, re.findall(r"T = ([\d.]+\d)", result["diagnoses"][0]["message"]))
    assert stated / fitted == pytest.approx(1.035, abs=0.008)


def test_offset_rows_are_diagnosed(cli):
    assert_advice_passes(
        cli, FIELD / "offset_rows.npz", "--Q 2 --lattice triangular", "--rows offset"
    )


def test_other_convention_is_diagnosed(cli, tmp_path):
    value = get_lattice_values("square 4 4 0 2")["cross"]
    (tmp_path / "table.txt").write_text(f"# T = {POTTS_T:.8f}\ncross = {value:.4f}(5)\n")
    np.save(tmp_path / "spins.npy", sample_spins(2, 4, 4000))
    options = "--Q 2 --lattice square --size 4"
    assert_advice_passes(cli, tmp_path / "table.txt", options, "--convention potts")
    assert_advice_passes(
        cli, tmp_path / "spins.npy", f"{options} --T {POTTS_T:.8f}", "--convention potts"
    )


def test_site_model_stated_as_bond_is_diagnosed(cli, tmp_path):
    frame = pd.read_csv(FIELD / "site_sizes.csv").query("L == 4")
    frame.to_csv(tmp_path / "critical.csv", index=False)
    frame.assign(p=0.592746).to_csv(tmp_path / "stated.csv", index=False)
    for name in ("critical.csv", "stated.csv"):
        assert_advice_passes(cli, tmp_path / name, "--Q 1 --lattice square", "--model site")
    assert "site threshold" in str(verify.validate(tmp_path / "stated.csv", Q=1, lattice="square"))


def test_the_duality_is_not_assumed_where_it_holds_only_in_the_limit():
    counts = pd.read_csv(FIELD / "site_sizes.csv").query("L == 4")
    ends = counts.set_index("observable")["count"]
    assert ends["cross"] - ends["trivial"] > 50 * math.sqrt(ends["cross"] + ends["trivial"])
    assert verify.validate(counts, lattice="square", model="site").verdict == "consistent"


def test_custom_cell_is_compared_with_enumeration():
    exact = compute_probabilities(enumerate_bonds(KAGOME, 2, 1, 0), 3, 0.6)
    weights = {name: weight for name, weight in exact.items() if ":" not in name}
    drawn = np.random.default_rng(1).multinomial(10**6, [float(x) for x in weights.values()])
    data, options = dict(zip(weights, drawn, strict=True)), {"Q": 3, "tau_int": 0.5}
    torus = Lattice(2, 1, kind=verify.UnitCell(KAGOME))
    assert get_outcome(verify.validate(data, lattice=torus, p=0.6, **options)) == ("consistent", [])
    wrong = verify.validate(data, lattice=torus, p=0.61, **options).diagnoses[0]
    assert re.search(r"p = 0\.(599|600)", wrong["message"])


def make_curve(size, model="bond"):
    elements = size * size * (2 if model == "bond" else 1)
    values = compute_occupation_curve(sample_onsets(size, 20_000, model)["R_h"], elements)
    return pd.DataFrame({"n": np.arange(elements + 1), "R_h": values})


def validate_curve(frame, size, **options):
    options = {"Q": 1, "size": size, "samples": 20_000, "columns": {"n": "occupied"}} | options
    options["reference_sweeps"] = 50_000
    return verify.validate(frame, **options)


def test_curve_is_tested_across_transition():
    right = make_curve(8)
    assert get_outcome(validate_curve(right, 8, lattice="square")) == ("consistent", [])
    counted_from_zero = right.assign(R_h=right.R_h.shift(-1, fill_value=1.0))
    assert (
        get_outcome(validate_curve(counted_from_zero, 8, lattice="square"))[1][0] == "off-critical"
    )
    # Right at the critical point, and wrong on either side.
    steeper = np.interp(64 + 1.2 * (right.n - 64), right.n, right.R_h)
    assert validate_curve(right.assign(R_h=steeper), 8, lattice="square").verdict == "inconsistent"


def test_each_row_of_small_curve_is_tested():
    right = make_curve(4, "site")
    assert validate_curve(right, 4, lattice="square", model="site").verdict == "consistent"
    # Three sites cannot wrap. The convolution hardly sees them.
    early = right.assign(R_h=right.R_h.where(right.n != 3, 0.001))
    result = validate_curve(early, 4, lattice="square", model="site")
    assert (result.verdict, "the worst has 3 occupied" in str(result)) == ("inconsistent", True)


def test_a_curve_of_an_unnamed_lattice_is_judged_at_its_stated_p():
    frame = make_curve(16, "site")
    assert [validate_curve(frame, 16, p=p).verdict for p in (0.592746, 0.61)] == [
        "consistent",
        "inconsistent",
    ]


def test_a_scan_of_an_unnamed_lattice_leads_to_its_critical_row(cli):
    cli("validate --Q 1 --size 16", FIELD / "p_scan.csv").assert_refused(
        code="ambiguous-input", parameter="where"
    )
    assert cli("validate --Q 1 --size 16 --where p=0.5", FIELD / "p_scan.csv").status == 0
    assert cli("validate --Q 1 --size 16 --lattice square", FIELD / "p_scan.csv").status == 0


def test_html_report_has_source_and_legend(cli, tmp_path):
    cli("validate --Q 1 --report", tmp_path / "page.html", FIELD / "site_sizes.csv")
    page = (tmp_path / "page.html").read_text()
    assert re.search(r"site_sizes.csv. Judged on \d{4}-\d\d-\d\d by fktheory \d", page)
    assert all(f"<dt>{name}</dt>" in page for name in re.findall(r"<th>(?!observ)(.*?)</th>", page))
