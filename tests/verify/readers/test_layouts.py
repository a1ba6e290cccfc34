import io
import json
import pickle
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

from fktheory import verify
from fktheory.verify import Lattice
from fktheory.verify.readers import limits
from fktheory.verify.readers.cells import read_number
from fktheory.verify.readers.inference.settings import parse_settings
from fktheory.verify.readers.options import parse_read_options
from fktheory.verify.readers.sources import iter_alternative_results
from tests.oracles.plain_sampler import sample_spins, sample_winding_series
from tests.reference_values import CASES

POINT = "--Q 1 --tau i --format json"
ESTIMATES = "observable,value,error\nR_h,0.5211,0.0003\nR_b,0.3515,0.0004\n"


@pytest.fixture
def read(cli, tmp_path):
    def run_validate(content, options=POINT, name="data.txt"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return cli("validate", tmp_path / name, options)

    return run_validate


def extract_estimates(finished):
    return {
        row["observable"]: (round(row["value"], 9), round(row["error"], 9)) for row in finished.rows
    }


@pytest.mark.parametrize(
    ("text", "value", "error"),
    [
        ("1.0D-3", 0.001, None),
        ("5.68-304", 5.68e-304, None),
        ("0.5211(3)", 0.5211, 0.0003),
        ("5.211(12)e-1", 0.5211, 0.0012),
        ("0,5211 ± 0,0003", 0.5211, 0.0003),
        ("(5.2 +/- 0.3)e-2", 0.052, 0.003),
        ("52.11%", 0.5211, None),
        ("−1×10^-3", -0.001, None),
    ],
)
def test_number_notations_are_parsed(text, value, error):
    assert read_number(text)[:2] == (value, error)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        *((ESTIMATES.encode(encoding), "") for encoding in ("utf-8-sig", "utf-16", "utf-32")),
        (ESTIMATES.replace("\n", "\r"), ""),
        (ESTIMATES.replace(",", "\t").replace(".", ",").upper(), ""),
        ("sep=;\n" + ESTIMATES.replace(",", ";").replace(".", ","), ""),
        ("Results, März,,\n,,\n" + ESTIMATES.replace("\n", ",,\n\n"), ""),
        (
            '"Observable","Mean","Std. Err"\n"Rh","0,5211","3e-4"\n"R b","0,3515","4e-4"',
            "--column 3=error",
        ),
        ("Run finished\nR_h = 0.5211 +- 0.0003\nR_b: 0.3515 ± 0.0004\n".encode("cp1252"), ""),
        ("R_h 0.5211(3)\nR_b 0.3515(4)\n", ""),
        ("Q=1 seed=5 R_h=0.5211 +- 0.0003, R_b=0.3515(4)\n", ""),
        ("# bin size = 8, warm-up sweeps = 10, p = 1-exp(-K)\n" + ESTIMATES, "--p 0.5"),
        ("# p = 1 - exp(-2K), samples = 1 million, branch = master\n" + ESTIMATES, ""),
        ("[12:00:01] Q = 1\n[12:00:05] R_h = 0.5211(3)\n<R_b> = 0.3515(4)\n", ""),
        ("# Columns: R_h_mean R_h_sem <R_b> err\n0.5211 0.0003 0.3515 0.0004\n", ""),
        ("# 1: R_h\n# 2: R_b\n0.5211(3) 0.3515(4) 7\n", "--column 1=R_h --column 2=R_b"),
        ("h,R_h,R_b\n0,0.5211(3),0.3515(4)\n", ""),
        ('{"mean": {"R_h": 0.5211, "R_b": 0.3515}, "error": {"R_h": 3e-4, "R_b": 4e-4}}', ""),
        (pd.read_csv(io.StringIO(ESTIMATES)).to_json(), ""),
        ("# R_h dR_h R_b R_b_err\n5.211D-1 3D-4 .3515 4.0-004\n", ""),
        ("R_h      R_b\n0.5211 +- 0.0003  0.3515 +- 0.0004\n", ""),
        ("| observable | value |\n|---|---|\n| R_h | 0.5211(3) |\n| R_b | 0.3515(4) |\n", ""),
        (
            "7 0.5211 0.0003 0.3515 0.0004\n",
            "--column 2=R_h --column 3=error --column 4=R_b --column 5=error",
        ),
        (
            "what,x,dx\nwrap,0.5211,0.0003\nR_b,0.3515,0.0004\nE,1,1\n",
            "--column what=observable --column x=value --column dx=error "
            "--label wrap=R_h --label E=ignore",
        ),
        (
            '{"Q": 1, "R_h": {"value": 0.5211, "error": 0.0003}, "R_b": "0.3515(4)"}'.replace(
                '"0.3515(4)"', '{"mean": 0.3515, "err": 4e-4}'
            ),
            "",
        ),
        (
            '{"observable": "R_h", "value": "0.5211(3)"}\n'
            '{"observable": "R_b", "value": "0.3515(4)"}',
            "",
        ),
        (
            '{"params": {"q": 1}, "observable": ["R_h", "R_b"], '
            '"value": [0.5211, 0.3515], "error": [3e-4, 4e-4]}',
            "",
        ),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_estimate_layouts_are_equivalent(read, content, options):
    finished = read(content, f"{POINT} {options}")
    assert extract_estimates(finished) == {"R_h": (0.5211, 0.0003), "R_b": (0.3515, 0.0004)}
    assert finished.status == 0


@pytest.mark.parametrize(
    "content",
    [
        "class,count\ntrivial,3100\ncross,3090\n1,0,1700\n0,1,1690\nother,420\n",
        'class,count\nnone,"3,100"\nZxZ,"3,090"\n{1,0},"1,700"\n"(0, -1)","1,690"\nrest,420\n',
        "class;count\ntrivial;3100\ncross;3090\n1,0;1700\nTotal;10000\n",
        'class,count\ntrivial,3100\ncross,3090\n"1,0",800\n"-1,0",900\nother,2110\n',
        "wrap_x wrap_y cross count\n0 0 0 3100\n1 1 1 3090\n1 0 0 1700\n0 1 0 1690\n1 1 0 420\n",
        "n_trivial n_cross P(1,0) p01 other\n3100 3090 1700 1690 420\n",
        "trivial = 3100\ncross = 3090\n1,0 = 1700\n0,1 = 1690\nsamples = 10000\n",
        "rank wx wy n\n0 0 0 3100\n2 1 1 3090\n1 -1 0 1700\n1 0 1 1690\n1 1 1 210\n1 1 -1 210\n",
        '{"counts": {"trivial": 3100, "cross": 3090, "1,0": 1700, "0,1": 1690, "other": 420}}',
        '# samples = 1e4\nobservable,value\ntrivial,0.3100\ncross,0.3090\n"1,0",0.1700\n',
    ],
)
def test_count_layouts_are_equivalent(read, content):
    finished = read(content)
    assert [extract_estimates(finished)[name][0] for name in ("trivial", "cross", "1,0")] == [
        0.31,
        0.309,
        0.17,
    ]
    assert finished.status == 0


def test_workbook_sheet_is_selected(cli, tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["My run"],
        ["Q", 1],
        [],
        ["observable", "value", "error"],
        ["R_h", 0.5211, 0.0003],
    ):
        book.active.append(row)
    book.save(tmp_path / "one.xlsx")
    assert extract_estimates(cli("validate --tau i --format json", tmp_path / "one.xlsx")) == {
        "R_h": (0.5211, 0.0003)
    }
    book.create_sheet("notes").append(["text"])
    book.save(tmp_path / "one.xlsx")
    assert cli("validate --tau i", tmp_path / "one.xlsx").status == 0
    book.copy_worksheet(book.active)
    book.save(tmp_path / "two.xlsx")
    cli("validate --tau i", tmp_path / "two.xlsx").assert_refused(parameter="sheet")
    assert cli("validate --tau i --sheet Sheet", tmp_path / "two.xlsx").status == 0


def test_thousands_separators_preserve_sweep_order(read):
    rows = sample_winding_series(1, 4, 3000).to_csv(sep=";", index_label="sweep")
    grouped = re.sub(r"(?m)^(\d)(\d{3});", r"\1.\2;", rows)
    assert read(grouped).rows == read(rows).rows


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("# Q = 2 + 2 cos(2 pi/5) for this run", {"Q": "2 + 2 cos(2 pi/5)"}),
        ("# p = 1 - exp(-2K) = 0.585786, L = 4", {"p": "0.585786", "size": "4"}),
        ("# tau = exp(i * pi / 3); Q: 3.", {"tau": "exp(i * pi / 3)", "Q": "3"}),
        ("# tau = 0.5 + 1.0 * I Q = 2 - Ising", {"tau": "0.5 + 1.0 * I", "Q": "2"}),
        ("# Potts model (L=4, Q=2)", {"size": "4", "Q": "2"}),
        ("# Lattice: 4 x 3 square, periodic", {"size": "4 x 3", "lattice": "square"}),
        ("# 8x4 triangular lattice, 1000 sweeps", {"size": "8x4"}),
        ("# L=4/Q=2 size = 4 x 4", {"size": "4 x 4", "Q": "2"}),
        ("# bin size = 8, sweeps = 100, time: 12:30", {}),
        *((f"# {name} = 2.5", {"T": "2.5"}) for name in ("kT/J", "k_B T / J", "T / J", "kB*T")),
        *((f"# {name} = 0.4", {"K": "0.4"}) for name in ("J/kT", "1/T", "1 / T", "J/k_B T")),
        *((f"# {name} = 0.4", {"K": "0.4"}) for name in ("J/(kB*T)", "beta*J", "beta = 1/T")),
        ("# K = J/(k_B T) = 0.44, L=8", {"K": "0.44", "size": "8"}),
        ("# reduced temperature t = kT/J = 2.5", {"T": "2.5"}),
        ("# Onsager: kTc/J = 2.269, Tc / J = 2.269, critical kT/J = 2.269", {}),
        ("# sweeps/T: 1000, 1-p = 0.4, Tc - T = 0.1, 1/L = 0.125, 2*J = 2, E(T) = -1.4", {}),
        ("# N = L*L = 256, N = L x L = 256", {}),
        ("# L x L = 16 x 16", {"size": "16 x 16"}),
        ("# Lx/Ly = 2", {"aspect": "2"}),
        ("# seed=1/T=2.3/L=16", {"T": "2.3", "size": "16"}),
        ("# method=wolff/T=2.3", {"T": "2.3"}),
        ("# Ising / T = 2.3 / L = 16", {"T": "2.3", "size": "16"}),
        ("# sweeps/T 1000, kTc/J 2.269", {}),
        ("# Run 1 - T = 2.3", {"T": "2.3"}),
    ],
)
def test_setting_names_and_values_are_not_truncated(line, expected):
    assert {
        setting.name: setting.text for setting in parse_settings(line) if setting.name
    } == expected


def test_settings_apply_to_following_block(read):
    blocks = "# tau = i\n# Q = 1\nobservable value\nR_h 0.5211(3)\n"
    blocks += "# Q = 2\nobservable value\nR_h 0.6272(3)\n"
    finished = read(blocks, "--format json")
    assert ([row["Q"] for row in finished.rows], finished.status) == (["1", "2"], 0)


def test_strided_series_encodings_are_equivalent():
    chains = [
        sample_winding_series(2, 4, n, seed=n).assign(chain=n, sweep=10 * np.arange(n))
        for n in (6000, 2500)
    ]
    windings = pd.concat(chains).sort_values("sweep")
    across, up = (
        (windings["rank"] == 2) | (windings["rank"] == 1) & (windings[w] != 0) for w in ("wx", "wy")
    )
    flags = windings[["chain", "sweep"]].assign(wrap_x=across, wrap_y=up.astype(int))
    labels = windings[["chain", "sweep"]].assign(
        observable=windings["rank"].map({0: "trivial", 1: "winding", 2: "cross"})
    )
    results = [
        verify.validate(frame, Q=2, lattice=Lattice(4)) for frame in (windings, flags, labels)
    ]
    assert [result.verdict for result in results] == ["consistent"] * 3
    first = [result.to_frame().iloc[0] for result in results]
    assert {(row.observable, row.value) for row in first} == {
        ("trivial", (windings["rank"] == 0).mean())
    }
    assert 6 < first[0].tau_int < 14
    assert set(results[1].to_frame().observable) == {"trivial", "1,0", "0,1", "R_b"}


def test_bonds_are_not_reread_as_a_stack_of_spins_for_each_sample():
    bonds = np.random.default_rng(1).random((300, 2, 3, 4)) < 0.5
    assert list(iter_alternative_results(bonds, parse_read_options({"Q": 2}))) == []


@pytest.mark.parametrize("selection", ["", "--where Q=2"])
@pytest.mark.parametrize("suffix", ["json", "npy"])
def test_failing_files_get_a_verdict_with_each_and_where(cli, tmp_path, suffix, selection):
    paths = [tmp_path / f"{name}.{suffix}" for name in ("first", "second")]
    for seed, path in enumerate(paths):
        if suffix == "json":
            path.write_text('{"tau": "i", "R_h": 0.9, "R_h_err": 0.001}')
        else:
            np.save(path, np.random.default_rng(seed).random((500, 2, 3, 4)) < 0.9)
    assert cli(f"validate --each Q=1,2 {selection}", *paths).status == 1


def test_bond_and_spin_arrays_are_validated(cli, tmp_path):
    np.save(tmp_path / "bonds.npy", np.random.default_rng(1).random((5000, 2, 3, 4)) < 0.5)
    assert cli("validate --Q 1 --twist 1", tmp_path / "bonds.npy").status == 0
    assert cli("validate --Q 2", tmp_path / "bonds.npy").status == 1
    cli("validate --Q 1 --size 3x4", tmp_path / "bonds.npy").assert_refused(
        code="conflicting-parameters"
    )
    np.savez(tmp_path / "spins.npz", spins=sample_spins(3, 4, 8000) + 1, Q=3)
    assert cli("validate", tmp_path / "spins.npz").status == 0
    assert verify.validate(2 * sample_spins(2, 4, 8000) - 1, Q=2).verdict == "consistent"
    assert (
        verify.validate(sample_spins(2, 4, 8000, "bond probability"), Q=2).diagnoses[0]["code"]
        == "off-critical"
    )


@pytest.mark.parametrize("suffix", ["json", "csv"])
@pytest.mark.parametrize(
    "model",
    [
        "--Q 3 --size 4x3 --twist 1",
        "--Q 1 --Q 5/2 --periods 3,1,-1,3 --lattice honeycomb --p 0.6",
        "--Q 4 --size 16 --lattice triangular --model loop",
    ],
)
def test_sample_output_round_trips(cli, tmp_path, model, suffix):
    path = tmp_path / f"result.{suffix}"
    cli(f"sample {model} --sweeps 40000 --seed 1 --run", tmp_path / "run", "--output", path)
    assert cli("validate", path).status == cli("validate", tmp_path / "run").status == 0


@pytest.mark.parametrize("separator", ",;\t")
def test_empty_trailing_columns_are_ignored(tmp_path, separator):
    text = "L,R_h,error,note,author,date\n16,0.52,0.01,,,\n32,0.53,0.01,,,\n"
    (path := tmp_path / "a.csv").write_text(text.replace(",", separator))
    assert verify.read(path).value.tolist() == [0.52, 0.53]


def test_extrapolate_output_round_trips(cli, tmp_path):
    cli(
        "sample --Q 2 --size 4 --size 6 --size 8 --size 12 --sweeps 4e4 --seed 1 --output",
        tmp_path / "a.csv",
    )
    cli("extrapolate", tmp_path / "a.csv", "--output", tmp_path / "b.csv")
    assert cli("validate", tmp_path / "b.csv").status == 0


def test_run_and_frame_give_same_verdict():
    run = verify.sample(Lattice(4), 2, 40_000, rng=1)
    assert verify.validate(run).verdict == verify.validate(run.to_frame()).verdict == "consistent"
    assert verify.validate(pd.read_csv(CASES / "paper_q2.csv")).verdict == "consistent"


@pytest.mark.parametrize(
    ("content", "options", "code", "parameter", "excerpt"),
    [
        (b"", "", "insufficient-data", None, ""),
        ("observable,value\n", "", "no-data", None, ""),
        (bytes(range(256)) * 4, "", "unsupported", None, "binary"),
        (pickle.dumps([1]), "", "unsupported", None, "pickle"),
        (b"PK\x03\x04 cut short", "", "corrupt-file", None, ""),
        (b"\x93NUMPY\x01\x00\x76\x00{'descr'", "", "corrupt-file", None, ""),
        (ESTIMATES[:-9], "", "malformed-row", None, "line 3"),
        ('observable,count\n"1,', "", "corrupt-file", None, "line 2"),
        ('{"rows": [{"observable"', "", "corrupt-file", None, ""),
        ('{"a":' * 100_000, "", "limit-exceeded", None, ""),
        ("x" * 1_100_000, "", "limit-exceeded", None, ""),
        (ESTIMATES + "R_v,nan,0.1\n", "", "missing-value", None, "line 4: column 'value'"),
        (ESTIMATES + "R_h,0.5,0.1\n", "", "duplicate-rows", None, "line 4"),
        (ESTIMATES + "R_v,0.5,0\n", "", "invalid-value", None, "line 4"),
        (ESTIMATES + "R_v,52.1,0.1\n", "", "invalid-value", None, "52.1"),
        (ESTIMATES + "horizontal,0.5,0.1\n", "", "unknown-name", "labels", "--label"),
        (ESTIMATES + '"2,4",0.5,0.1\n', "", "invalid-value", "observable", "2,4"),
        ("# Q = 2\n" + ESTIMATES, "", "conflicting-parameters", "Q", "line 1"),
        ("# Q = 1\n# Q = 2\n" + ESTIMATES, "", "conflicting-parameters", "Q", "line 2"),
        (ESTIMATES, "--lattice square --size 4x8", "conflicting-parameters", "tau", ""),
        ("observable,value,std\nR_h,0.5,0.1\n", "", "ambiguous-input", None, "--column std=error"),
        ("1 2 3\n4 5 6\n", "", "no-measurements", None, "--column"),
        (
            "T,R_h\n2.0,0.60\n2.1,0.57\n2.2,0.54\n2.3,0.51\n2.4,0.48\n",
            "",
            "missing-error",
            None,
            "",
        ),
        (
            "class,count\ntrivial,309\ncross,310\nwinding,381\n",
            "--samples 10000",
            "conflicting-parameters",
            "samples",
            "1,000",
        ),
        (
            "class,number\ntrivial,309\ncross,310\nwinding,381\n",
            "",
            "ambiguous-input",
            "columns",
            "--column 2=count",
        ),
        ("# samples = 2000\nbatch R_h\n1 531\n2 512\n", "", "ambiguous-input", "samples", ""),
        ("# size: 4 3\n" + ESTIMATES, "", "invalid-value", "size", "line 1"),
        ("# tau = i +0.5\n" + ESTIMATES, "", "conflicting-parameters", "tau", ""),
        (";Q;3\n" + ESTIMATES.replace(",", ";"), "", "conflicting-parameters", "Q", ""),
        ("R_h = 0.5211 +- 0.0003\nR_v = NaN +- NaN\n", "", "missing-value", None, "line 2"),
        ("R_h = 0.5211 +- 1e200\n", "", "invalid-value", None, "line 1"),
        ("L,R_h\n8,0.5(1)\n#DIV/0!,0.5(1)\n", "", "invalid-value", "size", "line 3"),
        ('observable,count\n"cross\nmore",5\n', "", "corrupt-file", None, "line 2"),
        ("observable,count\nR_h,521\nR_b,352\n", "", "missing-parameter", "samples", ""),
        ("observable;count\ntrivial;1.000\ncross;990\n", "", "ambiguous-input", None, "'1.000'"),
        ("wx,wy\n0,0\n1,0\n", "", "missing-column", None, "rank"),
        ("T,beta,R_h\n1,0.4,0.5(1)\n2,0.5,0.6(1)\n", "", "conflicting-parameters", "K", ""),
        (ESTIMATES, "--column 9=value", "unknown-name", "columns", "'9'"),
    ],
    ids=lambda value: ascii(value)[:25],
)
def test_invalid_content_is_rejected_with_cause(read, content, options, code, parameter, excerpt):
    read(content, f"{POINT} {options}").assert_refused(excerpt, code=code, parameter=parameter)


def test_scan_with_no_lattice_suggests_locate(read):
    read("L,p,R_h\n8,0.4,0.3(1)\n8,0.5,0.5(1)\n").assert_refused("fktheory locate")


def test_rounded_critical_p_requires_option(read):
    content = "# Q = 2, p = 0.586, lattice = square, L = 4\nobservable,value\ncross,0.42(1)\n"
    read(content, "").assert_refused("--p critical or --p 0.586", parameter="p")
    assert [
        read(content, f"--p {p} --format json").rows[0].get("p") for p in ("critical", 0.586)
    ] == [None, "0.586"]


def test_skip_missing_reports_skipped_rows(read):
    finished = read(ESTIMATES + "R_v,NaN,NaN\n", f"{POINT} --skip-missing")
    assert any("1 rows with an empty or NaN value" in note for note in finished.json["understood"])


def test_pickled_arrays_and_oversized_files_are_rejected(cli, read, tmp_path, monkeypatch):
    np.save(tmp_path / "o.npy", np.array([{}], object))
    np.savez(tmp_path / "o.npz", bonds=np.array([[{}]], object))
    for name in ("o.npy", "o.npz"):
        cli("validate --Q 1", tmp_path / name).assert_refused("pickled")
        cli("classify", tmp_path / name).assert_refused("pickled")
    monkeypatch.setattr(limits, "MAX_TEXT_BYTES", 10)
    read(ESTIMATES).assert_refused(code="limit-exceeded", value=len(ESTIMATES))


@pytest.mark.parametrize("form", ["text", "json", "csv", "markdown", "latex"])
def test_labels_are_escaped_in_every_format(read, tmp_path, form):
    content = "observable,value,=1+1,<script>,\\input{x}\nR_h,0.5211(3),=1+1,<script>,\\input{x}\n"
    out = read(content, f"--Q 1 --tau i --format {form} --report {tmp_path}/page.html").out
    page = (tmp_path / "page.html").read_text()
    assert "&lt;script&gt;" in page
    assert "<script" not in page
    assert "data:image/png" in page
    dangerous = {"csv": ",=", "markdown": "<script", "latex": r"\input"}
    assert dangerous[form] not in out if form in dangerous else "<script>" in out
    assert form != "json" or json.loads(out)["verdict"] == "consistent"


def test_lists_and_dictionaries_of_arrays_are_read():
    ranks = sample_winding_series(1, 4, 4000)["rank"].to_numpy()
    labels = np.array(["trivial", "winding", "cross"])[ranks]
    for source in ({"rank": ranks}, labels, labels.tolist()):
        assert verify.validate(source, Q=1, lattice=Lattice(4)).verdict == "consistent"
    flags = {"rank": ranks, "wrap_x": np.ones_like(ranks), "wrap_y": 0 * ranks}
    assert verify.validate(flags, Q=1, lattice=Lattice(4)).verdict == "inconsistent"
