"""Lattices, the site model, temperatures, arrays and curves."""

import math

import numpy as np
import pandas as pd
import pytest

from fktheory import verify
from fktheory.verify import Lattice, UnitCell
from fktheory.verify.readers.options import parse_read_options
from fktheory.verify.readers.sources import iter_alternative_results, read_source
from tests.conftest import raises_input_error
from tests.oracles.plain_percolation import sample_onsets
from tests.reference_values import FIELD

from .contents import select_probabilities, summarize_single

RESULT = "R_h error\n0.52 0.01\n"
T_C = 2 / math.log(1 + math.sqrt(2))
CELL = "a b 0 0\nb a 1 0\na a 0 1\n"
SPINS = np.random.default_rng(1).integers(2, size=(60, 4, 4))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (RESULT, "--model site"),
        ("# Site percolation by Newman and Ziff\n" + RESULT, ""),
        ("# mode: site\n" + RESULT, ""),
        ("# percolation = sites\n" + RESULT, ""),
        ("# lattice = kagome_site\n" + RESULT, ""),
        ("kind R_h error\nsite 0.52 0.01\n", ""),
        ("type observable value\nSite R_h 0.52(1)\n", ""),
        ('{"params": {"variant": "site"}, "R_h": "0.52(1)"}', ""),
        ("# site or bond percolation\n" + RESULT, "--model site"),
    ],
)
def test_site_model_is_detected_in_any_location(reading, text, options):
    point = reading(text, f"--lattice kagome --size 4 {options}").datasets[0].point
    assert (point.name, point.Q.text, point.lattice.kind) == ("site", "1", "kagome")


def test_ambiguous_model_is_rejected(reading):
    lattice_options = "--Q 1 --lattice square --size 4"
    assert (
        reading("# percolation, energy per site\n" + RESULT, lattice_options).datasets[0].point.name
        == "fk"
    )
    with raises_input_error("--model", parameter="model"):
        reading("# site or bond percolation\n" + RESULT, lattice_options)
    with raises_input_error(code="conflicting-parameters", parameter="model"):
        reading("# type = site\n" + RESULT, f"{lattice_options} --model bond")


def test_custom_unit_cell_round_trips(cli, reading, tmp_path):
    (tmp_path / "cell.txt").write_text(CELL)
    lattice = Lattice(3, kind=UnitCell.read(tmp_path / "cell.txt"))
    result = reading("# lattice = mine\n" + RESULT, f"--lattice {tmp_path}/cell.txt --size 3")
    assert result.datasets[0].point.lattice == lattice
    run = verify.sample(lattice, 2, 2000, T=1.5, rng=1)
    frame = run.to_frame()
    for source in (run, frame, frame.to_csv(), frame.to_json(orient="records")):
        (point, _), *others = reading(source).datasets
        assert (point.lattice, point.tau, others) == (lattice, None, [])
        assert float(point.p) == pytest.approx(1 - math.exp(-2 / 1.5))
        assert point.temperature.value.text == "1.5"


@pytest.mark.parametrize(
    ("line", "options", "p"),
    [
        ("T = 2.5", "", 1 - math.exp(-0.8)),
        ("beta = 0.4", "", 1 - math.exp(-0.8)),
        ("K = 0.8, convention = Potts", "", 1 - math.exp(-0.8)),
        ("T = 5, J = 2", "", 1 - math.exp(-0.8)),
        ("T = 2.5, beta = 0.4, p = 0.5507", "--p 0.5507", 0.5507),
        ("", "--T 1.25 --convention potts", 1 - math.exp(-0.8)),
        ("T = 2.269", "--T 2.269", 1 - math.exp(-2 / 2.269)),
        ("T = 2.269", "--T critical", None),
        ("T = 2.27", "--p critical", None),
        ("T = 2.269185", "", None),
        (f"T = {2.269185:.18e}", "", None),
        (f"T = {T_C}", "", None),
        ("K = 0.440687", "", None),
        ("T = Tc", "", None),
        ("T = 2/log(1+sqrt(2))", "", None),
    ],
)
def test_temperature_is_converted_to_p(reading, line, options, p):
    point = (
        reading(f"# {line}\n{RESULT}", f"--Q 2 --lattice square --size 4 {options}")
        .datasets[0]
        .point
    )
    assert (point.p and float(point.p)) == pytest.approx(p)


@pytest.mark.parametrize(
    ("line", "options", "code", "parameter", "excerpt"),
    [
        ("T = 2.269", "", "ambiguous-input", "T", "--T critical or --T 2.269"),
        ("T = 2.3", "--T critical", "conflicting-parameters", "T", "2.3"),
        ("T = 1.25, p = 0.5507", "", "conflicting-parameters", "convention", "--convention potts"),
        ("T = 2.5, beta = 0.44", "", "conflicting-parameters", "T", "0.44"),
    ],
)
def test_ambiguous_or_conflicting_temperature_is_rejected(
    reading, line, options, code, parameter, excerpt
):
    with raises_input_error(excerpt, code=code, parameter=parameter):
        reading(f"# {line}\n{RESULT}", f"--Q 2 --lattice square --size 4 {options}")


def test_multi_file_scan_uses_literal_p(tmp_path):
    for p in ("0.58", "0.586"):
        (tmp_path / p).write_text(f"# p = {p}\n{RESULT}")
    options = {"Q": 2, "lattice": Lattice(4)}
    actual = read_source(
        [tmp_path / "0.58", tmp_path / "0.586"], parse_read_options(options)
    ).datasets
    assert [point.p.text for point, _ in actual] == ["0.58", "0.586"]
    options["where"] = {"p": 0.58}
    assert (
        len(
            read_source(
                [tmp_path / "0.58", tmp_path / "0.586"], parse_read_options(options)
            ).datasets
        )
        == 1
    )


def test_arrays_on_multi_site_cell_are_validated():
    random = np.random.default_rng(2)
    sites = random.random((4000, 3, 2, 2)) < 0.6
    for p, verdict in ((0.6, "consistent"), (0.65, "inconsistent")):
        assert verify.validate(sites, lattice="kagome", array="sites", p=p).verdict == verdict
    # Exact Ising configurations of the honeycomb lattice 2 x 2, by enumeration.
    states = (np.arange(256)[:, np.newaxis] >> np.arange(8) & 1).reshape(-1, 2, 2, 2)
    first, second = states[:, 0], states[:, 1]
    ends = (first, np.roll(first, -1, 2), np.roll(first, -1, 1))
    weights = np.exp(sum((second == end).sum(axis=(1, 2)) for end in ends) * 2 * 0.6)
    spins = random.choice(states, 8000, p=weights / weights.sum())
    for K, verdict in ((0.6, "consistent"), (0.5, "inconsistent")):
        assert verify.validate(spins, Q=2, lattice="honeycomb", K=K).verdict == verdict


@pytest.mark.parametrize(
    ("array", "options"),
    [
        (SPINS.reshape(60, 16), ""),
        (SPINS.reshape(-1, 4), "--size 4 --array spins"),
        (np.moveaxis(SPINS, 0, -1), ""),
        (SPINS[:, np.newaxis], "--array spins"),
        ("\n".join(" ".join(map(str, spins.ravel())) for spins in 2 * SPINS - 1), "--array spins"),
    ],
    ids=["flattened", "stacked", "last", "plane", "text"],
)
def test_spin_array_layouts_are_equivalent(reading, array, options):
    assert summarize_single(reading(array, f"--Q 2 {options}")) == summarize_single(
        reading(SPINS, "--Q 2")
    )


def test_arrays_are_grouped_by_temperature(reading, tmp_path):
    for name, stored in {
        "each": {"spins": SPINS, "T": np.repeat([2.0, 2.5], 30)},
        "axis": {"spins": SPINS.reshape(2, 30, 4, 4), "T": [2.0, 2.5]},
    }.items():
        np.savez(tmp_path / name, **stored, energies=np.ones((2, 7)))
        actual = select_probabilities(reading(tmp_path / f"{name}.npz", "--Q 2"))
        assert [(p.temperature.value.text, d.sizes[0].sum()) for p, d in actual] == [
            ("2", 30),
            ("2.5", 30),
        ]
    np.savez(tmp_path / "odd", spins=SPINS, gain=np.repeat([2.0, 2.5], 30))
    with raises_input_error(code="unpoolable-rows", value="gain"):
        reading(tmp_path / "odd.npz", "--Q 2")


def test_alternative_array_interpretations_are_listed():
    read_options = parse_read_options({"Q": 2, "lattice": "triangular"})
    option, actual = next(iter_alternative_results(FIELD / "offset_rows.npz", read_options))
    assert (option, actual.datasets[0].point.lattice.twist) == ("--rows offset", -2)
    assert not list(iter_alternative_results(FIELD / "ranks.dat", read_options))


@pytest.mark.parametrize("model", ["bond", "site"])
def test_onsets_and_occupation_tables_give_same_curve(reading, model):
    runs, elements = sample_onsets(4, 200, model, 1)[["R_h", "cross"]], 16 * (1 + (model == "bond"))
    expected = [[np.mean(runs[name] <= n) for name in runs] for n in range(elements + 1)]
    table = pd.DataFrame(expected, columns=["R_h", "cross"]).rename_axis("n")
    as_onsets = "--column R_h=onset:R_h --column cross=onset:cross"
    as_numbers = "--column n=occupied --samples 200"
    lattice_options = f"--lattice square --model {model}"
    for source, options in (
        (runs, f"{as_onsets} {lattice_options}"),
        ((runs / elements).round(4).to_csv(), f"{as_onsets} {lattice_options}"),
        (runs / elements, as_onsets),
        (f"# elements = {elements}\n" + runs.to_csv(), as_onsets),
        (table, f"{as_numbers} {lattice_options}"),
        ((table * 200).round(), as_numbers),
        (
            table.set_axis(table.index / elements).rename_axis("n"),
            f"{as_numbers} {lattice_options}",
        ),
        (table.melt(ignore_index=False, var_name="observable"), as_numbers),
    ):
        ((_, curve),) = reading(source, f"--size 4 {options}").curves
        assert (curve.elements, curve.runs) == (elements, 200)
        assert curve.values == pytest.approx(np.array(expected)[curve.occupied])
        assert (curve.values[0].max(), curve.values[-1].min()) == (0, 1)


@pytest.mark.parametrize(
    ("text", "options", "code", "parameter", "excerpt"),
    [
        ("x\n20\n17\n", "--column x=onset:R_h --size 4", "missing-parameter", "lattice", ""),
        (
            "x\n20\n17\n",
            "--column x=onset:R_h --size 4 --lattice square --model site",
            "conflicting-parameters",
            None,
            "16",
        ),
        ("x\n20\n17\n", "--column x=onset:1,0", "invalid-role", None, "onset:1,0"),
        ("x\n20\n-1\n", "--column x=onset:R_h", "invalid-value", None, "line 3"),
        (
            "occupied R_h\n3 0.1\n4 0.2\n",
            "--size 4 --lattice square",
            "missing-parameter",
            "samples",
            "",
        ),
        (
            "occupied R_h\n3 0.1\n3 0.2\n",
            "--size 4 --lattice square --samples 9",
            "duplicate-rows",
            None,
            "",
        ),
    ],
)
def test_invalid_curve_is_rejected(reading, text, options, code, parameter, excerpt):
    with raises_input_error(excerpt, code=code, parameter=parameter):
        reading(text, options)
