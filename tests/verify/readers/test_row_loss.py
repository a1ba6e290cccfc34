"""An incorrect row, here always 0.9, is read or raises an error. It is never lost or pooled."""

import numpy as np
import pandas as pd
import pytest

from fktheory.verify.readers.builders import summaries
from tests.conftest import raises_input_error

from .contents import summarize_by_size, summarize_single
from .test_formats import write_to_bytes

TABLE = "L R_h err\n16 0.52 0.01\n"
BOTH = {16: {"R_h": (0.52, 0.01)}, 32: {"R_h": (0.9, 0.01)}}
RANDOM = np.random.default_rng(1)
FLAGS = pd.DataFrame(RANDOM.integers(2, size=(600, 2)), columns=["wrap_x", "wrap_y"])
SQUARE = "--Q 1 --lattice square --size 8 --samples 2000"
NUMBERS = np.arange(129)
ONSETS = RANDOM.binomial(128, 0.5, 2000)
CURVE = pd.DataFrame({"n": NUMBERS, "R_h": (NUMBERS[:, np.newaxis] >= ONSETS).mean(axis=1)})


@pytest.mark.parametrize(
    "text",
    [
        *(TABLE + row for row in ("32,0.9,0.01", "L=32 0.9 0.01", "rank 3: 32 0.9 0.01")),
        TABLE.replace(" ", ",") + "32 0.9 0.01",
        TABLE.replace(" ", ",") + '"32,0.9,0.01"',
        TABLE.replace(" ", "\t") + "8\t0.52\t0.01\t\t32\t0.9\t0.01",
        "32 0.9 0.01\n" + TABLE,
        "class;count\ntrivial;30\ncross 90\nother;40",
        "wrap_x,wrap_y\n0,1\n1 1\n1,0",
    ],
)
def test_malformed_row_is_not_skipped_as_title(reading, text):
    with raises_input_error(code="malformed-row"):
        reading(text + "\n")


@pytest.mark.parametrize(
    "text",
    [
        "Ising 16 0.44 0.01\n" + TABLE,
        TABLE + "mean of 1 0.52 0.01\n",
        TABLE + "took 3 12.5 s\n",
        TABLE + "# 32 0.9 0.01\n",
    ],
)
def test_titles_with_numbers_are_skipped(reading, text):
    assert summarize_by_size(reading(text)) == {16: BOTH[16]}


@pytest.mark.parametrize(
    ("source", "options"),
    [
        ("L,R_h,err,,L,R_h,err\n16,0.52,0.01,,32,0.9,0.01\n", ""),
        ("R_h_L16 err R_h_L32 err\n0.52 0.01 0.9 0.01\n", ""),
        ("p,R_h(L=16),dR_h(L=16),R_h(L=32),dR_h(L=32)\n.5,0.52,0.01,,\n.6,,,0.9,0.01\n", ""),
        ("# p L=16 L=32\n0.5 0.52(1) 0.90(1)\n", "--column value=R_h"),
        ([{"L": 16, "R_h": "0.52(1)"}, {"L": 32, "R_hor": "0.90(1)"}], ""),
        ({"rows": [{"L": 16, "R_h": "0.52(1)"}], "more": [{"L": 32, "R_h": "0.90(1)"}]}, ""),
        ("R_h(L=16) = 0.52 +- 0.01\nR_h(L=32) = 0.9 +- 0.01\n", ""),
        (pd.DataFrame({"L": [16, 32], "R_h": [0.52, 0.9], "dR_h": 0.01}).T, ""),
        ("name,first,second\nL,16,32\nR_h,0.52,0.9\nR_h_err,0.01,0.01\n", ""),
        ([{"params": {"L": L, "h": 0}, "out": BOTH[L]} for L in BOTH], ""),
        ([{"params": f'{{"L": {L}}}', "out": BOTH[L]} for L in BOTH], ""),
        ("L=16: R_h = 0.52(1)\n(L = 32, R_h = 0.9 ± 0.01)\n", ""),
        ("L = 16\nR_h = 0.52(1)\nL = 32\nR_h 0.9 0.01\n", ""),
        ("L = 16\nR_h = 0.52(1)\nL = 32\nMeasured R_h = 0.90(1) (exact: R_h = 0.521)\n", ""),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_all_rows_of_each_layout_are_read(reading, source, options):
    assert summarize_by_size(reading(source, options)) == BOTH


@pytest.mark.parametrize(
    ("source", "advice"),
    [
        ("R_h = 0.52(1)\nThe value of R_b is 0.90(1)\n", "--label 'The value of R_b=R_b'"),
        ({"R_h": "0.52(1)", "R_b": {"mu": 0.9, "sigma": 0.01}}, "--column 2=R_b"),
    ],
)
def test_unknown_result_name_needs_option(reading, source, advice):
    with raises_input_error(advice):
        reading(source)
    assert summarize_single(reading(source, advice))["R_b"] == (0.9, 0.01)


def test_late_p_setting_does_not_apply_to_earlier_rows(reading):
    with raises_input_error("line 2: the setting 'p'", code="missing-value"):
        reading(TABLE + "# p = 0.6\n32 0.9 0.01\n")


def test_npz_members_are_not_dropped(reading):
    bonds = RANDOM.random((20, 2, 3, 4)) < 0.5
    with raises_input_error("--sheet", code="ambiguous-input"):
        reading(write_to_bytes(np.savez, bonds=bonds, more=bonds[..., :2]))
    assert summarize_single(reading(write_to_bytes(np.savez, *bonds))) == summarize_single(
        reading(bonds)
    )


@pytest.mark.parametrize("title", ["run {}", "seed {} done", "perc 32 0.5", "Block {}:"])
def test_titled_blocks_are_separate_datasets(reading, title):
    text = "".join(
        f"{title.format(n)}\n1 {v} 0.01\n2 0.69 0.01\n" for n, v in enumerate((0.52, 0.9))
    )
    options = "--column 1=observable --column 2=value --column 3=error --label 1=R_h --label 2=R_e"
    assert [data.values[0, 0] for _, data in reading(text, options).datasets] == [0.52, 0.9]


def test_first_row_without_count_is_not_header(reading):
    with raises_input_error("line 2: column 'count'", code="missing-value"):
        reading("class,count\ntrivial,\ncross,31\nother,20\n")


def test_log_values_without_error_are_ignored(reading):
    assert summarize_single(reading("R_h = 0.52(1)\nR_h 0.521\nfinal R_b = 0.35\n")) == BOTH[16]


def test_equilibrating_batches_are_not_a_curve(reading):
    means = [1, 0.9, 0.8, 0.7, 0.6, 0.55, 0.52, 0.52, 0.51, 0.52, 0.53, 0.52]
    assert summarize_single(reading({"R_h": means}))["R_h"] == pytest.approx((sum(means), 12))


def test_count_out_of_total_keeps_total(reading):
    actual = summarize_single(
        reading("trivial: 3095 / 10000\ncross: 1 out of 10000\nR_h = 9000/10000\n")
    )
    assert actual == {"trivial": (3095, 10**4), "cross": (1, 10**4), "R_h": (9000, 10**4)}


@pytest.mark.parametrize("name", ["prob", "value", "sigma", "z", "step", "cluster_p"])
def test_scan_under_auxiliary_name_is_not_pooled(reading, name):
    grid = [0.48, 0.49, 0.5, 0.51, 0.52]
    batches = pd.DataFrame({name: grid, "samples": 1000, "R_h": 520})
    for table in (batches, FLAGS.assign(**{name: np.repeat(grid, 120)})):
        with raises_input_error(f"--where {name}=", code="unpoolable-rows"):
            reading(table, f"--column {name}=ignore")


def test_overdispersed_batches_are_not_summed(reading):
    table = "samples R_h\n5000 2200\n5000 2600\n5000 3000\n"
    with raises_input_error(code="overdispersed-batches"):
        reading(table)
    assert summarize_single(reading(table, "--tau-int 50")) == {"R_h": (7800, 15000)}


def test_runs_that_are_named_after_parameters_are_not_pooled(reading):
    with raises_input_error("--column run=group", code="unpoolable-rows"):
        reading("run samples R_h\nL16 1000 520\nL32 1000 900\n")


@pytest.mark.parametrize(
    "auxiliary",
    [
        {"time": np.arange(600) // 100},
        {"sweep": np.arange(600) / 2},
        {"acceptance": np.repeat(RANDOM.random(6), 100)},
    ],
)
def test_timestamps_and_averages_are_not_a_scan(reading, auxiliary):
    assert summarize_single(reading(FLAGS.assign(**auxiliary))) == summarize_single(reading(FLAGS))


def test_only_parameter_comments_split_series(reading):
    def count_datasets(*titles):
        return len(
            reading("".join(f"# {t}\n" + FLAGS.to_csv(index=False) for t in titles)).datasets
        )

    assert count_datasets("load 0.1", "load 0.2") == 2
    assert (
        count_datasets("energy -1.41", "energy -1.42")
        == count_datasets("1 of 2 done", "2 of 2 done")
        == 1
    )


@pytest.mark.parametrize(
    ("table", "remedy"),
    [
        (CURVE[["R_h"]], "NAME=occupied"),
        (pd.DataFrame({"run": range(6), "R_h": [860, 945, 1000, 1070, 1120, 1190]}), "NAME=p"),
        (CURVE.rename(columns={"n": "i"}), "NAME=occupied"),
        (CURVE.rename(columns={"n": "bonds"}).assign(p=NUMBERS / 128), "bonds=occupied"),
        (
            pd.concat(
                CURVE.rename(columns={"n": "occupied"}).assign(run=n, g=n / 10) for n in (1, 2)
            ),
            "--where g=",
        ),
    ],
)
def test_curve_is_not_read_as_batches(reading, table, remedy):
    with raises_input_error(remedy):
        reading(table, SQUARE)


def test_summary_row_limit_does_not_apply_to_curves(reading, monkeypatch):
    monkeypatch.setattr(summaries, "MAX_SUMMARY_ROWS", 10)
    histogram = CURVE.assign(R_h=np.bincount(ONSETS, minlength=129))
    for table in (CURVE, CURVE.melt("n", var_name="observable"), CURVE[::-1], histogram):
        ((_, curve),) = reading(table, SQUARE + " --column n=occupied").curves
        assert (curve.runs, curve.occupied.tolist()) == (2000, NUMBERS.tolist())
        assert curve.values[:, 0] == pytest.approx(CURVE["R_h"].to_numpy())


def test_skipped_line_is_a_warning_of_every_command(cli, tmp_path):
    rows = "".join(f"{L},{0.52 + 0.1 / L**2},0.0001\n" for L in (8, 16, 32, 64))
    (path := tmp_path / "sizes.csv").write_text(f"L,R_h,err\n{rows}Finished without errors\n")
    for command in "validate", "extrapolate", "read":
        warnings = cli(command, path, "--Q 1 --format json").json["warnings"]
        assert any("Finished" in warning for warning in warnings)


def test_error_quotes_upper_case_column_name_unchanged(reading):
    with raises_input_error("column 'VALUE_STD' is a standard", code="ambiguous-input"):
        reading("observable,VALUE,VALUE_STD\nR_h,0.52,0.5\n", "--Q 1")


def test_conflict_with_option_quotes_a_stated_value(reading):
    with raises_input_error("tau_int is 3 in", code="conflicting-parameters"):
        reading("L,R_h,samples,tau_int\n8,520,1000,\n16,521,1000,3\n", "--Q 1 --tau-int 2")
