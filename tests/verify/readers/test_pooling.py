"""Rows that differ in a possible parameter are never pooled, and true batches are."""

import re

import numpy as np
import pandas as pd
import pytest

from tests.conftest import raises_input_error

from .contents import summarize_single

RANDOM = np.random.default_rng(1)
HITS = RANDOM.binomial(1000, 0.52, 12)
FLAGS = pd.DataFrame(RANDOM.integers(2, size=(1200, 2)), columns=["wrap_x", "wrap_y"])
GRID = np.linspace(2.2, 2.42, 12).round(2)
LONG = "batch,observable,count\n" + "".join(
    f'{n},trivial,{30 + n}\n{n},cross,{31 + n}\n{n},"1,0",17\n{n},"0,1",16\n{n},other,4\n'
    for n in range(6)
)


def make_batches(name, values, hits=HITS):
    return pd.DataFrame({name: values, "samples": 1000, "R_h": hits[: len(values)]})


@pytest.mark.parametrize("name", ["T", "p", "x", "coupl", "h", "t"])
@pytest.mark.parametrize("role", ["ignore", "batch", "chain", "sweep"])
@pytest.mark.parametrize("order", [np.arange(12), RANDOM.permutation(12), [0, 1]], ids=len)
def test_no_override_pools_a_scan(reading, name, role, order):
    with raises_input_error(f"--where {name}=", code="unpoolable-rows"):
        reading(make_batches(name, GRID[order] / 4), f"--column {name}={role}")


@pytest.mark.parametrize(
    ("values", "hits"),
    [
        ([2.0, 2.2, 2.25, 2.27, 2.3, 2.5], HITS),
        ([8, 16, 32, 64, 128], HITS),
        (np.repeat([0.5, 0.51], 6), HITS),
        (np.tile([2, 3], 6), HITS),
        (["wolff", "metropolis"] * 3, HITS),
        (["T2.2", "T2.3", "T2.4", "T2.5", "T2.6"], HITS),
        # Only the data show that these are neither a counter nor noise.
        (np.arange(1, 7), np.arange(400, 700, 50)),
        (GRID[[5, 0, 11, 3, 4, 9]], np.array([500, 300, 800, 420, 470, 690])),
    ],
)
def test_unnamed_parameter_is_rejected(reading, values, hits):
    with raises_input_error(code="unpoolable-rows", value="x"):
        reading(make_batches("x", values, hits))


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("time", np.cumsum(RANDOM.random(12)).round(2)),
        ("elapsed_s", np.arange(12) * 1.5),
        ("energy", -1.4 - HITS / 1e4),
        ("E", RANDOM.normal(size=3)),
        ("seed", RANDOM.integers(10**9, size=12)),
        ("x", RANDOM.integers(10**9, size=3)),
        ("x", RANDOM.normal(size=12)),
        ("x", np.cumsum(RANDOM.random(12))),
        ("x", np.arange(12)),
        ("x", np.arange(1, 13) * 1000),
        ("k", RANDOM.normal(20, size=12)),
    ],
)
@pytest.mark.parametrize("is_ignored", [False, True])
def test_batches_with_auxiliary_column_are_pooled(reading, name, values, is_ignored):
    options = f"--column {name}=ignore" * (is_ignored or name == "k")
    actual = summarize_single(reading(make_batches(name, values).to_csv(index=False), options))
    assert actual == {"R_h": (HITS[: len(values)].sum(), 1000 * len(values))}


@pytest.mark.parametrize(
    ("values", "is_pooled"),
    [
        (np.repeat([0.49, 0.5, 0.51], 400), False),
        (np.tile([0.49, 0.5, 0.51], 400), False),
        (np.concatenate([RANDOM.permutation(4) for _ in range(300)]) / 8, False),
        (RANDOM.integers(-8, 9, 1200) / 8, True),
        (RANDOM.random(1200), True),
        (np.arange(1200), True),
        (np.arange(1200) == 77, True),
    ],
)
def test_series_is_pooled_unless_column_is_a_scan(reading, values, is_pooled):
    if is_pooled:
        assert summarize_single(reading(FLAGS.assign(x=values))) == summarize_single(reading(FLAGS))
    else:
        with raises_input_error(code="unpoolable-rows", value="x"):
            reading(FLAGS.assign(x=values))


def test_suggested_options_resolve_unknown_column(reading):
    table = make_batches("x", [7, 11, 13, 17, 19, 23])
    with raises_input_error(code="unpoolable-rows", value="x") as raised:
        reading(table)
    advice = re.findall(r"--column x=\w+", str(raised.value))
    assert advice == ["--column x=size", "--column x=chain"]
    assert summarize_single(reading(table, advice[1])) == {"R_h": (HITS[:6].sum(), 6000)}
    assert summarize_single(reading(table, "--where x=11")) == {"R_h": (HITS[1], 1000)}
    assert len(reading(table, advice[0]).datasets) == 6


def test_settings_and_titles_separate_blocks(reading):
    def format_blocks(*titles):
        return "samples R_h\n" + "".join(f"{title}\n1000 520\n1000 530\n" for title in titles)

    with raises_input_error(code="unpoolable-rows", value="gain"):
        reading(format_blocks("# gain = 0.1", "# gain = 0.2"))
    assert summarize_single(reading(format_blocks("# g = 0.1", "# g = 0.2"), "--where g=.20")) == {
        "R_h": (1050, 2000)
    }
    assert len(reading(format_blocks("# g = 0.1", "# g = 0.2"), "--column g=p").datasets) == 2
    assert len(reading(format_blocks("cold start here", "hot start here")).datasets) == 2
    assert len(reading(format_blocks("# load 0.1", "# load 0.2")).datasets) == 2
    for equivalent in (("# seed = 1", "# seed = 2"), ("Run 1 of 2", "Run 2"), ("# Q = 1",) * 2):
        assert summarize_single(reading(format_blocks(*equivalent))) == {"R_h": (2100, 4000)}
    assert "'gain = 0.1'" in " ".join(reading(format_blocks("# gain = 0.1")).understood)


def test_trailing_setting_applies_to_its_block(reading):
    actual = reading("R_h err\n0.52 0.01\n# L = 8\n0.53 0.01\n# L = 16\n").datasets
    assert [(p.lattice.width, d.values[0, 0]) for p, d in actual] == [(8, 0.52), (16, 0.53)]


def test_group_and_where_options_select_rows(reading):
    table = make_batches("update", ["sw", "wolff", "sweeny"] * 2).assign(L=[8, 8, 8, 16, 16, 16])
    actual = reading(table, "--column update=group --where size=16.0").datasets
    assert [point.group for point, _ in actual] == [(("update", u),) for u in table["update"][:3]]
    assert (
        len(reading(table, "--where update=SW --where update=wolff --column 1=group").datasets) == 4
    )
    assert (
        reading(table, "--column L=group --where update=sw").datasets[1].point.lattice.width == 16
    )
    with raises_input_error("'8', '16'", code="empty-selection", parameter="where"):
        reading(table, "--where L=9")
    with raises_input_error("update?", code="unknown-name", parameter="where"):
        reading(table, "--where updat=sw")
    with raises_input_error(code="invalid-value", parameter="where"):
        reading(FLAGS, "--where wrap_x=1")


def test_excluded_rows_do_not_distort_totals(reading):
    complete = summarize_single(reading(LONG))
    incomplete = summarize_single(
        reading(LONG.replace('2,"0,1",16', '2,"0,1",NaN'), "--skip-missing")
    )
    assert incomplete["trivial"] == (complete["trivial"][0] - 32, complete["trivial"][1] - 102)
    assert incomplete["0,1"][0] == 5 * 16
    selection = "--where observable=trivial --where observable=cross --where observable=other"
    for options, remaining in (("--label 0,1=ignore", 3), (selection, 2)):
        (dataset,) = reading(LONG, options).datasets
        assert dataset.data.conditional
        assert list(map(str, dataset.data.observables)) == ["trivial", "cross", "1,0"][:remaining]
    wide = "trivial cross p10 p01 other\n30 31 17 16 4\n"
    assert "other" not in summarize_single(reading(wide, "--column p01=ignore"))


def test_blank_p_is_not_read_as_critical(reading):
    with raises_input_error("line 3: column 'p'", code="missing-value"):
        reading("p,observable,value\n0.45,trivial,0.44(1)\n,cross,0.17(1)\n")
