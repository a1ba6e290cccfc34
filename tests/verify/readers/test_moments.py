"""Moments under their usual names: factors, totals, missing errors and raw series."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fktheory import verify
from tests.conftest import raises_input_error

from .contents import summarize_quantity

MOMENTS = Path(__file__).parents[2] / "data" / "field" / "moments"
RANDOM = np.random.default_rng(3)
# The totals of 400 samples of 64 Ising spins.
SERIES = {"E": -4 * RANDOM.integers(15, 33, 400), "M": 2 * RANDOM.integers(-32, 33, 400)}


def read_values(source, **options):
    frame = verify.read(source, **options)
    return dict(zip(frame.observable, frame.value, strict=True))


@pytest.mark.parametrize(
    ("observable", "names"),
    [
        ("energy", "E e Energy <E>/N E_per_site avg_E TotalEnergy"),
        ("magnetization", "M absM |M| <|m|> abs(M) m_abs Magnetisation mean_mag"),
        ("m2", "M2 <M^2> m_sq"),
        ("m4", "M4"),
        ("specific_heat", "C Cv C_v HeatCapacity SpecificHeat Cv/N"),
        ("susceptibility", "chi χ Susceptibility susc"),
        ("binder", "U4 Binder BinderCumulant"),
        ("largest_cluster", "P_inf smax"),
        ("cluster_density", "n_c"),
    ],
)
def test_usual_names_need_no_option(reading, observable, names):
    for name in [*names.split(), observable]:
        result = reading(f"T,{name},{name}_err\n2.5,0.5,0.01\n", repeat=False)
        assert summarize_quantity(result)[1:] == (observable, 0.5, 0.01), name
        (dataset,) = result.datasets
        assert dataset.get_origin(dataset.observables[0]) == (name, name != observable, "")


@pytest.mark.parametrize(
    ("text", "options", "tested", "untested"),
    [
        ("T,E,S,S_err,U,seconds\n2,-1.7,0.3,0.1,0.6,4\n", "", ["energy"], ["S", "U"]),
        ("T,M,M_err,absM,absM_err\n2,0.1,0.2,0.9,0.01\n", "", ["magnetization"], ["M"]),
        ("T,E,Cv\n2,-1.7,nan\n", "", ["energy"], ["Cv"]),
        ("R_h,err,M\n0.5,0.01,0.7\n", "--Q 1", ["R_h"], ["M"]),
        ("T,R_h,err,M\n2,0.5,0.01,10000\n", "", ["R_h"], ["M"]),
        ("T,R_h,err,chi,chi_std\n2,0.5,0.01,3.1,0.1\n", "", ["R_h"], ["chi"]),
        ("R_h = 0.5(1)\nMagnetization = 0.7(1)\n", "", ["R_h"], ["Magnetization"]),
        (
            "observable,value,error\nR_h,0.5,0.1\nchi,3,1\nS,2,1\n",
            "",
            ["R_h", "susceptibility"],
            ["S"],
        ),
    ],
)
def test_unused_numbers_are_listed(reading, text, options, tested, untested):
    result = reading(text, options)
    assert [str(o) for dataset in result.datasets for o in dataset.observables] == tested
    assert result.untested == untested


@pytest.mark.parametrize(
    ("factor", "expected"),
    [("*T", 4), ("*N", 0.625), ("/2", 20), ("*N/T^2", 3.90625), ("*-1", -10)],
)
def test_factor_is_divided_out(reading, factor, expected):
    result = reading("L,T,x,x_err\n4,2.5,10,1\n", f"--column x=specific_heat{factor}")
    assert summarize_quantity(result)[2:] == pytest.approx((expected, abs(expected) / 10))


@pytest.mark.parametrize(
    ("role", "code"),
    [
        ("energy*L", "invalid-role"),
        ("energy/0", "invalid-role"),
        ("R_h*100", "invalid-role"),
        ("quantity*2", "invalid-role"),
        ("energy*N", "missing-parameter"),
        ("energy*T", "missing-parameter"),
    ],
)
def test_invalid_factor_is_refused(reading, role, code):
    with raises_input_error(code=code):
        reading("x\n0.5(1)\n", f"--column x={role}")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("L,E\n8,-96.5\n", [-96.5 / 64]),
        ("L,M2\n8,2048\n", [0.5]),
        # The decision for the larger size holds for the smaller one too.
        ("L,M\n2,3.5\n8,48.5\n", [3.5 / 4, 48.5 / 64]),
        # A documented name, a doubled energy, N·m², and percentages are not totals.
        ("L,energy\n8,-96.5\n", [-96.5]),
        ("L,E\n8,-3.9\n", [-3.9]),
        ("L,M2\n8,32\n", [32]),
        ("L,M\n16,71.5\n32,65.5\n", [71.5, 65.5]),
    ],
)
def test_totals_are_converted_only_if_certain(reading, text, expected):
    assert [data.values.item() for _, data in reading(text).datasets] == expected


def test_nested_moments_are_read_from_every_record(reading):
    records = [{"T": T, "E": {"mean": -3 / T, "error": 0.01}} for T in (2, 3)]
    assert [data.values.item() for _, data in reading(records).datasets] == [-1.5, -1]
    grid = {"sizes": [4, 8], "T": [2, 3, 4], "chi": [[1, 2, 3], [4, 5, 6]]}
    assert len(reading(grid).datasets) == 6


def test_errors_may_be_missing_or_zero():
    frame = verify.read({"T": [0.2, 2.0], "E": [-2.0, -1.7], "dE": [0, 0.1], "M": [1.0, 0.9]})
    assert frame.error.tolist() == pytest.approx([0, 0.1, np.nan, np.nan], nan_ok=True)


@pytest.mark.parametrize("divisor", [1, 64])
def test_raw_series_gives_all_moments(reading, divisor):
    e, m = SERIES["E"] / 64, abs(SERIES["M"]) / 64
    expected = {
        "energy": e.mean(),
        "magnetization": m.mean(),
        "specific_heat": 64 * e.var() / 2.5**2,
        "m2": np.mean(m**2),
        "m4": np.mean(m**4),
        "susceptibility": 64 * m.var() / 2.5,
        "binder": 1 - np.mean(m**4) / (3 * np.mean(m**2) ** 2),
    }
    frame = pd.DataFrame(SERIES) / divisor
    assert read_values(frame, Q=2, T=2.5, size=8) == pytest.approx(expected)
    assert len(reading(frame.to_csv(float_format="%.4f"), "--Q 2 --T 2.5 --size 8").datasets) == 1


@pytest.mark.parametrize(("line", "counter"), [("samples = 400", "step"), ("", "sweeps")])
def test_number_of_samples_does_not_make_a_series_batches(reading, line, counter):
    text = f"# {line}\n" + pd.DataFrame(SERIES).rename(index=(1).__add__).to_csv(
        index_label=counter
    )
    ((_, data),) = reading(text, "--Q 2 --size 8").datasets
    assert (data.stride, data.counted) == (1, True)


@pytest.mark.parametrize("divisor", [1, 64])
def test_series_of_block_means_gives_no_variance(divisor):
    means = RANDOM.choice(SERIES["E"], (400, 50)).mean(axis=1) / divisor
    assert read_values({"E": means}, Q=2, T=2.5, size=8).keys() == {"energy"}


def test_stored_spins_give_their_moments_and_bonds_only_the_energy():
    spins = RANDOM.choice([-1, 1], (200, 4, 4))
    e = -sum((spins * np.roll(spins, 1, axis)).mean(axis=(1, 2)) for axis in (1, 2))
    m, actual = abs(spins.mean(axis=(1, 2))), read_values(spins, Q=2, T=5)
    expected = {"specific_heat": 16 * e.var() / 25, "magnetization": m.mean(), "m4": np.mean(m**4)}
    assert {name: actual[name] for name in expected} == pytest.approx(expected)
    actual = read_values(RANDOM.random((200, 2, 4, 4)) < 0.3, Q=2, T=5)
    assert actual.keys() & {"energy", *expected} == {"energy"}


def _join_rows(rows, separator=","):
    return "".join(separator.join(row) + "\n" for row in rows)


VARIANTS = {
    "tabs": lambda rows: _join_rows(rows, "\t"),
    "spaces": lambda rows: _join_rows(rows, "   "),
    "semicolons": lambda rows: _join_rows(rows, ";"),
    "decimal commas": lambda rows: _join_rows(rows, ";").replace(".", ","),
    "upper case": lambda rows: _join_rows(rows).upper(),
    "lower case": lambda rows: _join_rows(rows).lower(),
    "empty rows": lambda rows: _join_rows([*rows[:3], [], [""] * len(rows[0]), *rows[3:]]),
    "title": lambda rows: _join_rows([["Results of my simulation"], [], *rows]),
}


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize(
    ("name", "options", "first_values"),
    [
        ("bare_scan.dat", {"Q": 2, "size": 16}, [-1.930691, 0.980430, 0.261618, 0.040121]),
        ("full_scan.csv", {"Q": 2}, [-1.661793, 0.872199, 0.780617, 0.648967, 0.898470]),
        ("cluster_scan.csv", {"columns": {"P_span": "span_v"}}, [0.267333, 0.252181, 0.068316]),
    ],
)
def test_variants_give_the_same_rows(tmp_path, name, options, first_values, variant):
    lines = (MOMENTS / name).read_text().removeprefix("# ").splitlines()[:7]
    rows, frames = [re.split("[ ,]", line) for line in lines], []
    for write_text in (_join_rows, VARIANTS[variant]):
        (tmp_path / name).write_text(write_text(rows))
        frames.append(verify.read(tmp_path / name, **options))
    pd.testing.assert_frame_equal(*frames)
    assert frames[1].value[::6].tolist()[: len(first_values)] == first_values


def test_malformed_number_is_an_error(reading):
    with raises_input_error("line 2", code="invalid-value"):
        reading("T,E,M\n2,1.75-,0.9\n")


def test_series_of_totals_is_converted_under_documented_names():
    source = {"energy": SERIES["E"], "magnetization": SERIES["M"]}
    actual = read_values(source, Q=2, size=8, T=2.3, discard=0)
    assert actual["energy"] == pytest.approx(SERIES["E"].mean() / 64)
    assert actual["magnetization"] == pytest.approx(abs(SERIES["M"]).mean() / 64)


@pytest.mark.parametrize("column", ["E", "wrap_x"])
def test_tau_int_setting_applies_to_its_series(reading, column):
    rows = "\n".join(map(str, SERIES["E"] if column == "E" else SERIES["M"] > 0))
    text = f"{column}\n# L = 8, tau_int = 4\n{rows}\n# L = 10, tau_int = 9\n{rows}\n"
    assert [data.tau_int for _, data in reading(text, "--Q 2 --T 2.3").datasets] == [4, 9]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('L,T,E\n32,2.27,"-1,400"\n', -1400 / 1024),
        ("L\tT\tMag\n64\t2.27\t1,400\n", 1400 / 4096),
        ("L;T;E\n32;2,27;-1,400\n", -1.4),
        ("L;T;E;M\n32;2.27;-1,400;0,652\n", -1.4),
    ],
)
def test_comma_groups_thousands_beside_decimal_points(reading, text, expected):
    assert reading(text).datasets[0].data.values.item() == expected
