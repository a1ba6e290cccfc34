"""Files as other programs write them."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from openpyxl.styles import Font

from fktheory.verify.readers.cells import read_number
from fktheory.verify.readers.inference.names import lookup_role
from tests.conftest import raises_input_error

from .contents import summarize_by_size, summarize_single

ESTIMATES = {"R_h": (0.52, 0.01), "R_b": (0.35, 0.02)}
SIZES = {16: {"R_h": (0.52, 0.01)}, 32: {"R_h": (0.53, 0.02)}}
FRAME = pd.DataFrame({"L": [16, 32], "R_h": [0.52, 0.53], "R_h_err": [0.01, 0.02]})
COLUMNS = {name: column.to_numpy() for name, column in FRAME.items()}
BY_POSITION = "--column 1=L --column 2=R_h --column 3=error"
BONDS = np.random.default_rng(1).random((40, 2, 3, 4)) < 0.5


def write_to_bytes(write, *arguments, **options):
    file = io.BytesIO()
    write(file, *arguments, **options)
    return file.getvalue()


@pytest.mark.parametrize(
    "text",
    [
        "2.5*^-3",
        "0.0025`16.",
        "np.float64(0.0025)",
        "1/400",
        "$2.5\\times10^{-3}$",
        "2.5×10⁻³",
        "2.5f-3",
    ],
)
def test_number_syntaxes_parse(text):
    assert read_number(text).value == 0.0025


@pytest.mark.parametrize(
    ("names", "role"),
    [
        (
            r"R^(h)|$R^{(h)}_L$|Rʰ|R_h(p)|WrapX|horizontal_wrap_prob|\Pi_{wrap,x}|is_wrapped_x",
            "R_h",
        ),
        ("R_h_sem|dRh|err(R_h)|σ_Rh|WrapX.error|R_h mean error", "error of R_h"),
        ("T|T [J/kB]|Temperature", "T"),
        ("R_h (exact)|wrapping_cluster_size_x|p0", "None"),
    ],
)
def test_names_resolve_to_roles(names, role):
    assert {str(lookup_role(name)) for name in names.split("|")} == {role}


@pytest.mark.parametrize(
    "source",
    [
        "Wrapping probability (horizontal): 0.52 +/- 0.01\nE: -1.4(1)\nR^(b) is 0.35 (0.02)\n",
        "R_h: mean = 0.52, error = 0.01\nR_b: mean=0.35 err=0.02 tau_int=1.2\n",
        "INFO:root:R_h = 0.52, err = 0.01\n\x1b[32mR_b\x1b[0m = 0.35 ± 0.02  (exact 0.3516)\n",
        "My program\nR_h 0.52 0.01\nE -1.2 0.1\nR_b 0.35 0.02\ndone in 3 s\n",
        "R_h = 0.52\nR_b = 0.35\nR_h_err = 0.01\nR_b_err = 0.02\nexact R_h = 0.521\n",
        "R_h = 0.52\nR_b = 0.35\nR_h_err = 0.01, n = 9\nR_b_err = 0.02\n",
        "R_h: mean 0.52 std 0.1 n 100\nR_b: mean 0.35 std 0.2 n 100\n",
        "out:\n  R_h:\n    mean: 0.52\n    error: 0.01\n  E:\n    mean: 0.2\n  R_b: 0.35(2)\n",
        "[R_h]\nmean = 0.52\nerror = 0.01\n[R_b]\nmean = 0.35\nerror = 0.02\n",
        "- name: R_h\n  mean: 0.52\n  error: 0.01\n- name: R_both\n  mean: 0.35\n  error: 0.02\n",
        '<|"Rh" -> Around[0.52, 0.01], "Rb" -> Around[0.35, 0.02]|>',
        'Dict{String, Any}("R_h" => 0.52 ± 0.01, "R_b" => 0.35 ± 0.02)',
        "R_h: 0.52 +/- 0.01; tau = 1.3\nE: -1 +/- 0.1; tau = 4\nR_b = 0.35(2) [N=1000]\n",
        "name,mean,std,count\nR_h,0.52,0.1,100\nenergy,0.4,NaN,100\nR_b,0.35,0.2,100\n",
        "R_h_mean,R_h_std,R_b_mean,R_b_std,n_runs,E_mean,E_std\n0.52,0.1,0.35,0.2,100,-1,0.1\n",
        "{'R_h': (np.float64(0.52), 0.01), 'R_b': (0.35, 0.02), 'ok': True}\n",
        {"wrapping": {"x": {"value": 0.52, "stderr": 0.01}, "both": {"value": 0.35, "sem": 0.02}}},
        {
            "name": "run",
            "data": [{"name": n, "mean": v, "error": e} for n, (v, e) in ESTIMATES.items()],
        },
        {
            "sim": {
                n: {"count": 9, "mean": {"value": v, "error": e}, "tau": 2}
                for n, (v, e) in ESTIMATES.items()
            }
        },
        {
            n: {"mean": v, "error": e, "bins": [0.1, 0.9]}
            for n, (v, e) in {**ESTIMATES, "E": (3, 1)}.items()
        },
        [[name, *pair] for name, pair in ESTIMATES.items()],
        pd.Series({"R_h": "0.52(1)", "R_b": "0.35(2)"}),
        pd.DataFrame(ESTIMATES, index=["mean", "sem"]),
        pd.DataFrame(ESTIMATES, index=["mean", "sem"]).T,
        str(pd.DataFrame(ESTIMATES, index=["mean", "sem"]).T),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_logs_and_nested_data_are_read(reading, source):
    assert summarize_single(reading(source)) == ESTIMATES


@pytest.mark.parametrize(
    ("source", "options"),
    [
        ("=== L = 16 ===\nR_h = 0.52(1)\n=== L = 32 ===\nR_h = 0.53(2)\n", ""),
        ("12:00:01 - INFO - L=16 R_h=0.52 +/- 0.01\n12:10:01 - INFO - L=32 R_h=0.53(2)\n", ""),
        (
            "# L E err\n8 -1 0.1\n# L R_h err\n16 0.52 0.01\n32 0.53 0.02\n# L M err\n8 0.7 0.1\n",
            "",
        ),
        ("L,R_h,err\nsmall sizes\n16,0.52,0.01\nlarge,,\n32,0.53,0.02,check this\nTime: 3 s\n", ""),
        ("# Column 1: L\n# Column 2: R_h\n# Column 3: error\n16 0.52 0.01\n32 0.53 0.02\n", ""),
        ('"L" "R_h" "err"\n"1" 16 0.52 0.01\n"2" 32 0.53 0.02\n', ""),
        ("\\hline\n$L$ & $R_h$ \\\\\n16 & $0.52(1)$ \\\\\n32 & $0.53 \\pm 0.02$ \\\\\n", ""),
        (",R_h,R_h\n,mean,sem\nL,,\n16,0.52,0.01\n32,0.53,0.02\n", ""),
        ("{{16, 0.52, 1.*^-2}, {32, 0.53, 2.*^-2}}", BY_POSITION),
        ("(* Wolfram *)\n{16, 0.52, 0.01}\n{32, 0.53, 0.02}\n", BY_POSITION),
        (str(FRAME.to_numpy()), BY_POSITION),
        ("[16.0 0.52 0.01; 32.0 0.53 0.02]", BY_POSITION),
        (write_to_bytes(np.savetxt, FRAME, header="L R_h err", delimiter=","), ""),
        ("# (1) L (2) R^h_L (3) dR -- run of 12 March\n16 0.52 0.01\n32 0.53 0.02\n", ""),
        ("      L   R_h   se\n  <dbl> <dbl> <dbl>\n1  16  0.52  0.01\n2  32  0.53  0.02\n", ""),
        ({"Ls": [16, 32], "Rh": [0.52, 0.53], "dRh": [0.01, 0.02]}, ""),
        ("L R_h err took 41 s\n16 0.52 0.01\n32 0.53 0.02\n", ""),
        ("L,R_h,err,41\n16,0.52,0.01\n32,0.53,0.02\n", ""),
        ("# L R_h err [version 2]\n16 0.52 0.01\n32 0.53 0.02\n", ""),
        (FRAME.to_csv(), ""),
        (str(FRAME.set_index("L")), ""),
        *((FRAME.to_json(orient=way), "") for way in ("split", "index", "table", "columns")),
        (FRAME.set_index("L").to_json(), "--column key=size"),
        ({"L=16": {"R_h": [0.52, 0.01]}, "L32": {"R_h": [0.53, 0.02]}}, ""),
        ({"sizes": {"16": {"R_h": "0.52(1)"}, "32": {"R_h": "0.53(2)"}}}, ""),
        ({"L": [16, 32], "runs": [{"out": {"R_h": "0.52(1)"}}, {"out": {"R_h": "0.53(2)"}}]}, ""),
        (
            [{"L": L, "w": {"mean": r, "error": e}} for L, r, e in FRAME.values.tolist()],
            "--column w=R_h",
        ),
        *((kind.compress(FRAME.to_csv().encode()), "") for kind in (bz2, lzma)),
        # A timestamp would give the test another name in each worker.
        (gzip.compress(FRAME.to_csv().encode(), mtime=0), ""),
        (write_to_bytes(FRAME.to_csv, compression="zip"), ""),
        (gzip.compress(write_to_bytes(np.save, FRAME.to_numpy()), mtime=0), BY_POSITION),
        (write_to_bytes(np.save, FRAME.to_records(index=False)), ""),
        (write_to_bytes(np.savez, **COLUMNS, Q=1, correlation=np.ones((2, 5))), ""),
        (write_to_bytes(np.savez, data=FRAME.to_numpy(), columns=list(FRAME)), ""),
        (write_to_bytes(np.savez, FRAME.to_numpy()), BY_POSITION),
        (write_to_bytes(scipy.io.savemat, {"results": COLUMNS, "model": "site"}), ""),
        (write_to_bytes(FRAME.to_parquet), ""),
        (write_to_bytes(FRAME.to_feather), ""),
        (FRAME.convert_dtypes().set_index("L"), ""),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_layouts_with_several_sizes_are_read(reading, source, options):
    assert summarize_by_size(reading(source, options)) == SIZES


def test_toml_is_read(reading):
    text = "[[run]]\nL = 16\nR_h = [0.52, 0.01]\n[[run]]\nL = 32\nR_h = [0.53, 0.02]\n"
    assert summarize_by_size(reading(text, name="out.toml")) == SIZES


def test_samples_of_other_observables_are_ignored(reading):
    bins = {"WrapX": [0.4, 0.5, 0.6, 0.5, 0.5], "Energy": [-1.4] * 5}
    tree = {"observables": {k: {"bin_length": 10, "samples": v} for k, v in bins.items()}}
    assert summarize_single(reading(tree)) == {"R_h": (2.5, 5)}


def test_parameter_grid_is_flattened(reading):
    grid = {"L": [8, 16], "p": [0.4, 0.5, 0.6], "R_h": [[1, 5, 8], [0, 6, 9]], "samples": 10}
    actual = {(p.lattice.width, p.p.text): d.hits[0] for p, d in reading(grid).datasets}
    assert (len(actual), actual[8, "0.6"], actual[16, "0.4"]) == (6, 8, 0)
    with raises_input_error(code="ambiguous-input"):
        reading(grid | {"p": [0.4, 0.5], "R_h": [[1, 5], [0, 6]]})


def test_absent_class_counts_as_zero(reading):
    tallies = [{"trivial": 30, "cross": 31} | ({"1,1": 2} if n % 2 else {}) for n in range(6)]
    assert summarize_single(reading([{"counts": tally} for tally in tallies]))["1,1"] == (6, 372)


def test_pandas_series_and_arrays_are_read(reading):
    labels = pd.Series(["trivial", "cross", "1,0", "cross"] * 10)
    for source in (
        labels,
        labels.astype("string").array,
        labels.astype("category").rename("x"),
        labels.value_counts(),
    ):
        assert summarize_single(reading(source))["cross"] == (20, 40)
    flags = pd.Series([True, False, None, True] * 10, dtype="boolean", name="wrap_x")
    assert summarize_single(reading(flags, "--skip-missing"))["R_h"] == (20, 30)
    summary = pd.DataFrame({"L": 8, "R_h": [0, 1] * 50}).groupby("L").agg(["mean", "std", "count"])
    for source in (summary, summary.to_csv(), str(summary)):
        assert summarize_single(reading(source))["R_h"] == pytest.approx((0.5, 0.5 / 99**0.5), 1e-5)


@pytest.mark.parametrize(
    ("text", "code", "excerpt"),
    [
        ("observable,mean,std,samples\nR_h,0.52,0.0016,100000\n", "ambiguous-input", "std=error"),
        ("observable,mean,std\nR_h,0.52,0.4996\n", "ambiguous-input", "--samples"),
        ("L R1 R2\n8 0.3(1) 0.3(1)\n", "ambiguous-input", "--label R1=winding"),
        ("L R_h\n8 0.5(1)\n.. ...\n64 0.5(1)\n", "elided-table", "rows"),
        ("   L   R_h  ...  E\n0  8  0.5(1)  ...  1\n", "elided-table", "columns"),
        ("observable,value\nR_h,0.5(1),,R_b,0.9(1)\n", "malformed-row", "line 2"),
    ],
)
def test_ambiguous_table_is_rejected(reading, text, code, excerpt):
    with raises_input_error(excerpt, code=code):
        reading(text)


def test_concatenated_arrays_are_read_or_rejected(reading):
    def save_arrays(*arrays):
        return b"".join(write_to_bytes(np.save, array) for array in arrays)

    expected = summarize_single(reading(BONDS))
    assert (
        summarize_single(reading(save_arrays(*BONDS)))
        == summarize_single(reading(save_arrays(*np.split(BONDS, 20))))
        == expected
    )
    assert (
        summarize_single(reading(save_arrays(np.asfortranarray(BONDS.astype(">i2"))))) == expected
    )
    assert (
        summarize_single(reading(write_to_bytes(np.savez, h=BONDS[:, 0], v=BONDS[:, 1])))
        == expected
    )
    assert summarize_single(reading(np.moveaxis(BONDS, 1, -1))) == expected
    assert len(reading(save_arrays(BONDS, BONDS[..., :2])).datasets) == 2
    archive = write_to_bytes(np.savez, bonds=BONDS, later=~BONDS)
    assert summarize_single(reading(archive, "--sheet bonds")) == expected
    for source, code in (
        (archive, "ambiguous-input"),
        (save_arrays(BONDS) + b"more", "corrupt-file"),
        (save_arrays(BONDS, 2.5), "ambiguous-input"),
        (np.ma.masked_equal(BONDS, False), "invalid-array"),
    ):
        with raises_input_error(code=code):
            reading(source)


@pytest.fixture
def workbook():
    workbook = openpyxl.Workbook()
    for row in (["observable", "value", "error"], ["R_h", 0.52, 0.01], ["R_b", 0.35, 0.02]):
        workbook.active.append(row)
    return workbook


def patch_workbook_xml(workbook, old, new):
    """Return the bytes of `workbook`, with `old` replaced by `new` in its XML."""
    file = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(write_to_bytes(workbook.save))) as source,
        zipfile.ZipFile(file, "w") as target,
    ):
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new))
    return file.getvalue()


def test_workbook_extras_are_reported(reading, workbook):
    workbook.active["XFD2"].font = workbook.active["A90000"].font = Font(bold=True)
    workbook.active["ZZ80000"] = "a remark"
    workbook.active.row_dimensions[3].hidden = True
    workbook.create_sheet("parameters").append(["L", 16])
    for row in (["L", "energy"], [16, -1.4]):
        (
            workbook["energies"] if "energies" in workbook else workbook.create_sheet("energies")
        ).append(row)
    actual = reading(write_to_bytes(workbook.save))
    assert summarize_by_size(actual) == {16: ESTIMATES}
    assert "hidden-cells" in {notice.code for notice in actual.understood}
    assert "'energies'" in str(actual.understood)


def test_remarks_beside_table_are_reported(reading):
    workbook = openpyxl.Workbook()
    for row in (
        ["author", "program", "L", "R_h", "err", None, "exact", 0.521],
        ["AB", "mine", 16, 0.52, 0.01, None, "run again"],
        ["AB", "mine", 32, 0.53, 0.02],
    ):
        workbook.active.append(row)
    result = reading(write_to_bytes(workbook.save))
    assert summarize_by_size(result) == SIZES
    assert "2 ('run again')" in " ".join(result.understood)


def test_cells_that_openpyxl_drops_are_rejected(reading, workbook):
    with raises_input_error(code="invalid-worksheet"):
        reading(patch_workbook_xml(workbook, b'<row r="3"', b'<row r="1"'))
    # As XlsxWriter stores a formula.
    with raises_input_error("B3", code="invalid-worksheet"):
        reading(patch_workbook_xml(workbook, b"<v>0.35</v>", b"<f>0.35</f><v>0</v>"))
    assert (
        summarize_single(
            reading(patch_workbook_xml(workbook, b"<v>0.35</v>", b"<f>0.35</f><v>0.35</v>"))
        )
        == ESTIMATES
    )
    workbook.active["B3"] = "#DIV/0!"
    with raises_input_error("row 3", code="invalid-value"):
        reading(write_to_bytes(workbook.save))
