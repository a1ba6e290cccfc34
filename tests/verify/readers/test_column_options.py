"""Explicit layout options (templates, --each, rest, --no-guess), and the output of `read`."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fktheory import InputError, verify
from fktheory.verify.readers.cells import read_integer, read_number
from fktheory.verify.readers.templates import TextTemplate
from tests.conftest import raises_input_error

from .contents import summarize_by_size, summarize_single

SIZES = {16: {"R_h": (0.52, 0.01)}, 32: {"R_h": (0.53, 0.02)}}
PAIR = "--column 1=R_h --column 2=error"


@pytest.mark.parametrize(
    ("template", "text", "expected"),
    [
        ("p{p}", "p0.55", ["0.55"]),
        ("p{p}", "q0.55", None),
        ("{}_L{L}_p{p}.{}", "my_Long_L16_p0.55.dat", ["16", "0.55"]),
        ("{L}x{}", "16x16", ["16"]),
        ("a {value} ({error}) {}", "a   0.5\t(0.1)", ["0.5", "0.1"]),
        ("{} is {value}", "is 0.5", ["0.5"]),
        ("{{{L}, {R_h}}}", "{16, 0.5}", ["16", "0.5"]),
        ("first at {onset:R_h}", "first at 17", ["17"]),
        (".*{L}", "ab16", None),
        ("ab{L}b", "ab", None),
    ],
)
def test_template_extracts_placeholders(template, text, expected):
    assert TextTemplate(template).match(text) == expected


@given(st.text("{}ab.1 :!$(*[\\", max_size=12), st.text("{}ab.1 ", max_size=30))
def test_arbitrary_template_matches_or_raises_input_error(template, text):
    try:
        actual = TextTemplate(template).match(text)
    except InputError:
        return
    assert all(part in " ".join(text.split()) for part in actual or ())


@given(st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=5), st.text("abc_=;/ ", min_size=1))
def test_template_round_trips_numbers(numbers, separator):
    template = TextTemplate(separator.join(f"{{x{n}}}" for n in range(len(numbers))))
    assert list(map(float, template.match(separator.join(map(repr, numbers))))) == numbers


def test_template_matching_does_not_backtrack():
    assert TextTemplate("{}a" * 600 + "{}b{L}").match("a" * 10**6) is None


@given(st.text("0123456789.,eEdD+-±()%|/ ^*×_'na", max_size=14) | st.text(max_size=8))
def test_arbitrary_text_parses_or_raises_input_error(text):
    for read in (read_number, read_integer):
        try:
            actual = read(text)
        except InputError:
            continue
        value = actual.value if read is read_number else actual
        assert np.isfinite(value)
        if re.fullmatch(r"[+-]?[0-9]+\.?[0-9]*(e[+-]?[0-9])?", text):
            assert value == float(text)


@given(st.floats(1e-30, 1e30), st.sampled_from(["{!r}", "{:.17e}", "{:.17E}", "np.float64({!r})"]))
def test_float_round_trips(value, form):
    text = form.format(value)
    assert read_number(text).value == read_number(text.replace("E", "D")).value == value


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("0.52 0.01\n\n0.53 0.02\n", f"{PAIR} --each L=16,32"),
        ("# small\n0.52 0.01\n# large\n0.53 0.02\n", f"{PAIR} --each L=16,32"),
        ("R_h err\n0.52 0.01\nR_h err\n0.53 0.02\n", "--each size=16,32"),
        ("0.5 0.52(1) 0.53(2)\n", "--column 1=p --column rest=R_h --each L=16,32"),
        ("p,small,err,big,err\n0.5,0.52,0.01,0.53,0.02\n", "--column rest=R_h --each L=16,32"),
        (
            "0.52 0.01 0.53 0.02\n",
            "--column 2=error --column 4=error --column rest=R_h --each L=16,32",
        ),
        ("16 0.52 0.01 7 7\n32 0.53 0.02 8 9\n", "--column 1=L --column 2=R_h --column 3=error"),
        ("run,R_h\nL=16;a,0.52(1)\nL=32;b,0.53(2)\n", "--column 'run=L={L};{}'"),
        ("L,out\n16,0.52~0.01\n32,0.53~0.02\n", "--column 'out={R_h}~{error}'"),
        (
            "side 16: 0.52, say 0.01\nside 32: 0.53, say 0.02\n",
            "--line 'side {L}: {R_h}, say {error}'",
        ),
        (
            "go 16\ngot 0.52\nwithin 0.01\nbye\ngo 32\ngot 0.53\nwithin 0.02\n",
            "--line 'go {L}' --line 'got {R_h}' --line 'within {error}'",
        ),
        ("L R_h err\n16 0.52 0.01\nstep 17 0.5 0.01\n32 0.53 0.02\n", "--line 'step {}'"),
        ("L,R_h,err\nsites,-,-\n16,0.52,0.01\n32,0.53,0.02\n", ""),
        ("L,observable,value\n-,,\n16,R_h,0.52(1)\n32,R_h,0.53(2)\n", ""),
        ("L,R_h,err\n-,%,%\n16,52,1\n32,53,2\n", ""),
        ("L,R_h [%],err [%]\n16,52,1\n32,53,2\n", ""),
        ("16: 52% (1%)\n32: 53% (2%)\n", "--line '{L}: {R_h}% ({error}%)'"),
        ("16\n0.52 0.01\n32\n0.53 0.02\n", "--line {L} --line '{R_h} {error}'"),
        ("p,16,32\n0.5,0.52(1),0.53(2)\n", "--column rest=R_h --each L=16,32"),
        (
            '{"L": [8, 16, 32], "R_h": [[0.5, 0.1], [0.52, 0.01], [0.53, 0.02]]}',
            "--where L=16 --where L=32",
        ),
        ("L R_h err\n[a] [1] [1]\n16 0.52 0.01\n32 0.53 0.02\n", ""),
    ],
)
def test_explicit_options_define_layout(reading, text, options):
    assert summarize_by_size(reading(text, options)) == SIZES


def test_each_and_name_assign_per_file_values(tmp_path):
    for size, text in ((16, "0.52(1)"), (32, "0.53(2)")):
        (tmp_path / f"L{size}").mkdir()
        (tmp_path / f"L{size}" / "out.txt").write_text(f"R_h = {text}\n")
    files = sorted(tmp_path.glob("*/*"))
    for options in ({"each": {"L": [16, 32]}}, {"name": "L{L}/{}"}):
        frame = verify.read(files, **options)
        assert frame[["width", "value"]].values.tolist() == [[16, 0.52], [32, 0.53]]
    with raises_input_error(code="invalid-value", parameter="name", value="run_{L}.txt"):
        verify.read(files, name="run_{L}.txt")
    with raises_input_error("each={'L': '16,32'}", code="ambiguous-input", parameter="each"):
        verify.read(files, each={"L": [32, 16]})


def test_a_parameter_in_percent_is_scaled_and_a_quantity_is_not():
    row = verify.read({"p (%)": 0.9, "U (%)": "61(2)"}, columns={"U (%)": "quantity"}).iloc[0]
    assert (float(row.p), row.value, row.error) == (0.009, 61, 2)


@pytest.mark.parametrize("rows", [5, 4])
@pytest.mark.parametrize("axis", ["n", "k", "filled"])
def test_enumeration_is_detected_by_binomial_totals(reading, axis, rows):
    table = pd.DataFrame({axis: range(5), "total": [1, 4, 6, 4, 1], "R_h": [0, 0, 2, 4, 1]})
    (actual,) = reading(table[:rows], "--lattice square --model site --size 2").curves
    assert list(actual.curve.enumeration.totals) == [1, 4, 6, 4, 1][:rows]


@pytest.mark.parametrize(
    ("text", "options", "code", "parameter", "excerpt"),
    [
        (
            "0.52 0.01\n\n0.53 0.02\n",
            f"{PAIR} --each L=8,16,32",
            "length-mismatch",
            "each",
            "line 1, 3",
        ),
        ("0.52 0.01\n\n0.53 0.02\n", f"{PAIR} --each L=8", "length-mismatch", "each", "line 1, 3"),
        ("0.52 0.01\n", f"{PAIR} --each error=8", "invalid-role", None, "'error'"),
        ("# L = 8\n0.52 0.01\n", f"{PAIR} --each L=16", "conflicting-parameters", "size", "line 1"),
        (
            "0.5 0.52(1)\n",
            "--column 1=p --column rest=R_h --each L=8,16",
            "length-mismatch",
            "each",
            "'rest'",
        ),
        (
            "x,R_h\np0.5,0.5(1)\nq,0.5(1)\n",
            "--column x=p{p}",
            "template-mismatch",
            "columns",
            "line 3: 'q'",
        ),
        (
            "p L32 L16\n0.5 0.5(1) 0.6(1)\n",
            "--column rest=R_h --each L=16,32",
            "ambiguous-input",
            "each",
            "--each L=32,16",
        ),
        (
            "at 0_58\ngot 0.5(1)\n",
            "--line 'at {p}' --line 'got {R_h}'",
            "invalid-value",
            "p",
            "line 1",
        ),
        ("0.52 0.01\n", f"{PAIR} --each p=0_58", "invalid-value", "p", ""),
        ("R_h,samples\n0.52,3.000\n", "", "ambiguous-input", None, "'3.000'"),
        ("l,t,energy\n6,2.5,-1.28(1)\n", "", "ambiguous-input", "columns", "--column t=T"),
        (
            "T,U_L8,dU_L8,U_L9,dU_L9\n2.2,0.6,0.1,0.6,0.1\n",
            "",
            "no-measurements",
            None,
            "--column U=quantity",
        ),
        (
            "h,U\n0.1,0.6(1)\n0.2,0.5(1)\n0.3,0.4(1)\n",
            "--column U=quantity",
            "unpoolable-rows",
            None,
            "--column h=p",
        ),
        ("U=0.63\n", "", "no-measurements", None, "docs/files.md"),
        ("R_h,err (%)\n0.52,1\n", "", "ambiguous-input", None, "'err (%)'"),
        ("cross_fraction,samples\n0.52,100\n", "", "ambiguous-input", "columns", ""),
        (
            "job,R_h\nL8_p0.5,0.4(1)\nL8_p0.6,0.6(1)\n",
            "",
            "unpoolable-rows",
            None,
            "--column 'job=L{L}_p{p}'",
        ),
        ("got 0.5(1)\ngot none\n", "--line 'got {R_h}'", "invalid-value", None, "line 2"),
        ("got 0.5(1)\n", "--line 'saw {R_h}'", "template-mismatch", "line", "'got 0.5(1)'"),
        ("got 0.5(1)\n", "--line 'got {R_h}{error}'", "invalid-value", None, "{R_h}{error}"),
        ("got 0.5(1)\n", "--line 'got {R_h.__class__}'", "invalid-role", None, ""),
        ('{"R_h": "0.5(1)"}', "--line 'got {R_h}'", "unsupported", "line", ""),
        ("L,R_h,err\nnan,nan,nan\n16,0.52,0.01\n", "", "missing-value", None, "line 2"),
        ('{"R_h": [0.52, 0.53], "samples": 1000}', "", "ambiguous-input", None, "'0.53'"),
        ("R_h 0.5209 0.5211\n", "", "ambiguous-input", None, "'0.5211'"),
    ],
)
def test_mismatched_options_are_rejected(reading, text, options, code, parameter, excerpt):
    with raises_input_error(excerpt, code=code, parameter=parameter):
        reading(text, options)


@pytest.mark.parametrize("error", [0.002, 0.0023, 0.009])
def test_error_magnitude_does_not_change_layout(reading, error):
    assert summarize_single(reading({"1,1": [0.0209, error]})) == {"1,1": (0.0209, error)}


@pytest.mark.parametrize(
    ("text", "code", "parameter", "excerpt"),
    [
        (
            "L,R_h,error,seconds\n8,0.5,0.1,3\n",
            "ambiguous-input",
            "columns",
            "--column seconds=ignore",
        ),
        ("L,Rh,error\n8,0.5,0.1\n", "no-measurements", None, "--column"),
        ("# Temperature = 2\nR_h,error\n0.5,0.1\n", "ambiguous-input", "columns", "'Temperature'"),
        (
            "# Site percolation\nR_h,error\n0.5,0.1\n",
            "ambiguous-input",
            "columns",
            "'Model type=ROLE'",
        ),
        ("observable,value\nZxZ,0.3(1)\nR_h,0.5(1)\n", "unknown-name", "labels", "--label ZxZ"),
        ("R_h,samples\n520,1000\n", "invalid-value", None, "line 2"),
        ("My results\nR_h,error\n0.5,0.1\n", "missing-parameter", "line", "My results"),
    ],
)
def test_no_guess_rejects_undocumented_names(reading, text, code, parameter, excerpt):
    assert reading(text).datasets
    with raises_input_error(excerpt, code=code, parameter=parameter):
        reading(text, "--no-guess")


def test_read_prints_rows_rules_and_options(cli, tmp_path):
    (tmp_path / "a.csv").write_text("# Q = 1\nL,WrapX,trials,seconds\n16,520,1000,1.5\n")
    output = cli("read --format json", tmp_path / "a.csv").json
    (row,) = output["rows"]
    assert (row["Q"], row["width"], row["observable"], row["samples"]) == ("1", 16, "R_h", 1000)
    assert (row["value"], row["error"]) == pytest.approx((0.52, (0.52 * 0.48 / 1000) ** 0.5))
    rules = {column["name"]: column["rule"] for column in output["columns"]}
    assert (rules["L"], rules["trials"], rules["WrapX"]) == (
        "documented name",
        "usual name",
        "counts",
    )
    assert output["unused"] == ["seconds"]
    assert shlex.join(output["options"]) in cli("read", tmp_path / "a.csv").out
    repeated = cli("read --format json --no-guess", tmp_path / "a.csv", *output["options"])
    assert repeated.rows == output["rows"]
    cli("read", tmp_path / "a.csv", "--output", tmp_path / "tidy.csv")
    assert cli("read --format json --no-guess", tmp_path / "tidy.csv").rows[0]["value"] == 0.52


def test_options_are_none_for_incompatible_tables():
    fractions, counts = (pd.DataFrame({"R_h": [value], "samples": 100}) for value in (0.52, 52))
    assert verify.read([fractions, counts]).attrs["options"] is None


@pytest.mark.parametrize("name", ["U", "x7", "wrapping probability", "Tc", "p_wrap"])
def test_unknown_column_error_has_preview_and_no_observable(cli, tmp_path, name):
    (tmp_path / "a.csv").write_text(f"L,T,{name},err\n8,2.2,0.61,0.01\n16,2.2,0.63,0.01\n")
    finished = cli("locate --Q 2", tmp_path / "a.csv")
    for part in ("'L' as size", "--column ", "docs/files.md"):
        finished.assert_refused(part, code="no-measurements")
    assert re.search(r"\| 8 +\| 2.2 \| 0.61 +\| 0.01 \|", finished.err)
    assert not re.search("R_[hveb1]|span_", finished.err)
    assert ("=quantity" in finished.err) == (name == "U")


@pytest.mark.parametrize(
    "name", ["p_s", "beta_ms", "disorder_sigma", "q_id", "step", "node_fraction", "bond_strength"]
)
def test_partial_name_match_does_not_allow_pooling(reading, name):
    table = {name: [0.59, 0.586, 0.598, 0.594, 0.5955], "R_h": [989, 945, 1084, 1101, 1046]}
    with raises_input_error(code="unpoolable-rows", value=name):
        reading(pd.DataFrame(table).assign(samples=2000))


def test_explicit_tau_int_scales_error():
    flags = np.random.default_rng(1).integers(2, size=4000)
    batches = {"R_h": flags.reshape(10, -1).sum(axis=1), "samples": [400] * 10}
    for source in ({"wrap_x": flags}, batches):
        row = verify.read(source, tau_int=8).query("observable == 'R_h'").iloc[0]
        assert row.error == pytest.approx(flags.std() * (16 / 4000) ** 0.5)


def _format_long_table(cells):
    rows = (f"{L},{p},{name},{v},{e}\n" for (L, p, name), (v, e) in cells.items())
    return "L,p,observable,value,error\n" + "".join(rows), ""


def _format_sentences(cells):
    rows = (
        f"at {p} on {L}: {name} came to {v} [{e}], ok\n" for (L, p, name), (v, e) in cells.items()
    )
    return "".join(rows), "--line 'at {p} on {L}: {observable} came to {value} [{error}]{}'"


def _format_blocks(cells):
    sizes, scan, names = (list(dict.fromkeys(part)) for part in zip(*cells, strict=True))
    rows = [[[p, *(x for n in names for x in cells[L, p, n])] for p in scan] for L in sizes]
    text = "\n".join("".join(" ".join(map(str, row)) + "\n" for row in block) for block in rows)
    roles = ["p", *(x for name in names for x in (name, "error"))]
    columns = " ".join(f"--column {n}={role}" for n, role in enumerate(roles, 1))
    return text, f"{columns} --each L={','.join(map(str, sizes))}"


def _format_nested(cells):
    tree = {}
    for (L, p, name), (value, error) in cells.items():
        tree.setdefault(f"L={L}", {}).setdefault(f"p={p}", {})[name] = {"mean": value, "err": error}
    return tree, ""


def _format_job_labels(cells):
    rows = (f"L{L}_p{p};{name};{v} ± {e}\n" for (L, p, name), (v, e) in cells.items())
    return "job;observable;value\n" + "".join(rows), "--column job=L{L}_p{p}"


def _format_log(cells):
    rows = (f"L = {L}, p = {p}\n{name} = {v} +- {e}\n" for (L, p, name), (v, e) in cells.items())
    return "".join(rows), ""


@pytest.mark.parametrize(
    "layout",
    [
        _format_long_table,
        _format_sentences,
        _format_blocks,
        _format_nested,
        _format_job_labels,
        _format_log,
    ],
)
def test_random_tables_round_trip_in_every_layout(reading, layout):
    random = np.random.default_rng(5)

    def choose_subset(choices):
        return random.choice(choices, random.integers(1, 4), replace=False).tolist()

    for _ in range(20):
        names = choose_subset(
            [["R_h", "R_b", "cross"], ["span_h", "span_v", "span_b"]][random.integers(2)]
        )
        sizes, scan = choose_subset([8, 12, 16, 64]), choose_subset([0.41, 0.45, 0.552, 0.6])
        cells = {
            (L, p, name): (random.integers(1, 9999) / 1e4, random.integers(1, 999) / 1e4)
            for L in sizes
            for p in scan
            for name in names
        }
        actual = {
            (point.lattice.width, float(point.p), str(name)): (data.values[0, n], data.errors[0, n])
            for point, data in reading(*layout(cells)).datasets
            for n, name in enumerate(data.observables)
        }
        assert actual == cells


def test_error_suggests_cumulant_and_preview_shows_exponents(cli, tmp_path):
    path = tmp_path / "ising.dat"
    path.write_text("# L T order U dU\n8 2.2 0.82 0.63 6.959336364479519910e-04\n")
    finished = cli("locate --Q 2", path)
    finished.assert_refused("--column U=quantity", code="no-measurements")
    assert "6.95933636…0e-04" in finished.err


def test_sample_count_with_three_decimals_is_parsed(tmp_path):
    (tmp_path / "data.csv").write_text("R_h,samples\n0.520,500.000\n")
    assert verify.read(tmp_path / "data.csv").samples.tolist() == [500]


def test_suggestion_lists_every_unknown_column(cli, tmp_path):
    (path := tmp_path / "a.txt").write_text("size prob n_trials n_lr n_tb\n6 0.55 2000 807 805\n")
    cli("read", path).assert_refused("--column prob=ROLE --column n_lr=ROLE --column n_tb=ROLE")
