from decimal import Decimal
from functools import cache

import numpy as np
import pytest
from matplotlib.figure import Figure

import fktheory as fk
from fktheory.numeric.couplings import Couplings
from fktheory.verify import figures
from fktheory.verify.paper import comparisons, simulations
from fktheory.verify.paper.comparisons import is_misprint
from fktheory.verify.paper.reproduction import format_conclusion
from fktheory.verify.sampling.run import Run, get_run_data
from fktheory.verify.sampling.run_data import RunData
from fktheory.verify.transfer_matrix.loop_limits import extrapolate_loop_probabilities
from tests.conftest import raises_input_error
from tests.reference_values import CASES, MERTENS_MOORE

MISPRINTS = {
    ("1", "i", "trivial+cross"): ".6190526",
    ("1", "2i", "trivial+cross"): ".4537431",
    ("1", "2i", "0,1"): ".02494948",
    ("1", "1/2+i", "trivial+cross"): ".6283769",
    ("1", "1/2+i", "1,0"): ".16815465",
    ("4", "2i", "trivial+cross"): ".6336687",
}


cached_loop_limits = cache(extrapolate_loop_probabilities)


@pytest.fixture(autouse=True)
def _cache_loop_limits(monkeypatch):
    monkeypatch.setattr(
        comparisons,
        "extrapolate_loop_probabilities",
        lambda Q, shape, _: cached_loop_limits(Q, shape, 9),
    )


def test_paper_reproduces_table_1_and_lists_misprints(cli, tmp_path):
    result = cli("paper --sweeps 10000 --format json --folder", tmp_path)
    rows = result.rows
    assert (len(rows), result.status) == (60, 0)
    actual = {
        (row["Q"], row["tau"], row["observable"]): row["value"] for row in rows if row["misprint"]
    }
    assert {key: Decimal(actual[key]).quantize(Decimal(MISPRINTS[key])) for key in actual} == {
        key: Decimal(value) for key, value in MISPRINTS.items()
    }
    agreeing = (
        [row for row in rows if row["Q"] in "12"]
        + result.json["ratios"]
        + result.json["loop_model"]
    )
    assert max(abs(row["z"]) for row in agreeing) < 4.5
    text = (tmp_path / "table1.txt").read_text()
    assert max(map(len, text.splitlines())) <= 80
    assert "Q = 4 differs from the continuum" in text
    first_screen = " ".join(text.splitlines()[:24])
    for part in ("4 of the 60", ".61908 for .61905", "2 are only misrounded", "lattices, passed"):
        assert part in first_screen
    limits = result.json["loop_limits"]
    assert [row["Q"] for row in limits] == list("11223344")
    for row in limits:
        assert abs(row["estimate"] - float(row["value"])) < min(1e-6, 2 * row["error"])
    verdicts = result.json["verdicts"]
    assert [row["Q"] for row in verdicts] == list("12344")
    assert min(row["p_value"] for row in verdicts) > 0.001
    Q3_rows = [row for row in rows if row["Q"] == "3" and row["observable"] == "trivial+cross"]
    assert [(row["L"], abs(row["z"]) < 3) for row in Q3_rows] == [(None, True)] * 3
    assert (tmp_path / "figure1.pdf").read_bytes().startswith(b"%PDF")


def test_short_runs_still_write_report_and_figures(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(simulations, "_QUICK_SCHEDULE", dict.fromkeys((1, 2, 3, 4), ((16,), 0)))
    assert "INCONCLUSIVE" in cli("paper --sweeps 500 --folder", tmp_path).out
    assert len(list(tmp_path.glob("*.png"))) == 4


def test_a_sampler_of_the_wrong_model_fails_the_paper(cli, monkeypatch):
    def execute_with_swapped_runs(points, *args, **kwargs):
        runs = execute(points, *args, **kwargs)
        tallies = [get_run_data(run) for run in runs]
        # The runs at Q = 1 pass for those at Q = 2.
        return [
            *runs[:3],
            *map(
                Run,
                map(RunData, [t.model for t in tallies[3:6]], [t.chains for t in tallies[:3]]),
            ),
            *runs[6:],
        ]

    execute = simulations.execute_points
    monkeypatch.setattr(simulations, "execute_points", execute_with_swapped_runs)
    monkeypatch.setattr(simulations, "_QUICK_SCHEDULE", dict.fromkeys((1, 2, 3, 4), ((32,), 0)))
    result = cli("paper --sweeps 5000")
    assert result.status == 1
    assert result.out.splitlines()[1].startswith("FAILED: the simulations disagree")
    assert result.out.endswith("at Q = 2.\n")


@pytest.mark.parametrize("mistake", [1e-3, -1e-3])
def test_a_wrong_coupling_fails_the_exact_loop_model(monkeypatch, mistake):
    def compute_biased_couplings(Q, branch):
        couplings = original(Q, branch)
        return couplings._replace(kappa=couplings.kappa + mistake / 4)

    original = Couplings.from_Q
    monkeypatch.setattr(Couplings, "from_Q", compute_biased_couplings)
    rows = [row for Q in (1, 2, 3, 4) for row in comparisons.compare_loop_limits(Q, 9)]
    assert format_conclusion([], rows, True).startswith("FAILED: the exact loop model")
    assert format_conclusion([], rows, True).endswith("Q = 1, 2, 3, 4.")


@pytest.mark.parametrize(
    ("model", "verdict", "word"),
    [
        ("fk", "inconclusive", "PASSED"),
        ("fk", "inconsistent", "FAILED"),
        ("loop", "inconclusive", "INCONCLUSIVE"),
    ],
)
def test_loop_model_decides_conclusion_at_Q_4(model, verdict, word):
    line = format_conclusion([{"Q": "4", "model": model, "verdict": verdict}], [], True)
    assert (line.partition(":")[0], len(line) <= 80) == (word, True)


def test_tricritical_loop_limit_matches_continuum():
    for observable, (value, error) in extrapolate_loop_probabilities(
        1, "exp(i*pi/3)", 8, "tricritical"
    ).items():
        theory = fk.probability(observable, 1, "exp(i*pi/3)", branch="tricritical")
        assert abs(value - theory) < 2 * error < 3e-5


def test_full_schedule_is_extrapolated(cli, monkeypatch):
    assert simulations._FULL_SCHEDULE[4] == ((32, 64, 128, 256, 512), 5 * 20_000_000)
    monkeypatch.setattr(
        simulations,
        "_FULL_SCHEDULE",
        {Q: ((4, 8, 16)[-3 if Q == 3 else -1 :], 0) for Q in (1, 2, 3, 4)},
    )
    rows = cli("paper --full --sweeps 200000 --format json").rows
    assert (rows[30]["Q"], rows[30]["L"], rows[5]["L"]) == ("3", None, 8)


def test_a_misprint_is_a_wrong_last_digit():
    assert [is_misprint(printed, "0.1681546") for printed in (".16815", ".16816", ".1682")] == [
        False,
        True,
        False,
    ]


def test_aspect_figure_draws_binder_cumulant(monkeypatch):
    monkeypatch.setattr("fktheory.verify.figures.continuum._BINDER_STRIDE", 30)
    curve = figures.against_aspect_ratio(2, "binder", ax=Figure().subplots()).lines[0]
    actual = np.interp([1 / 2, 1, 2], *curve.get_data())
    assert actual == pytest.approx([0.58831, 0.61069, 0.58831], abs=3e-4)
    with raises_input_error(code="unsupported", parameter="Q"):
        figures.against_aspect_ratio(3, "binder")


def test_plotted_curves_match_published_values():
    ax = Figure().subplots()
    assert figures.against_aspect_ratio(1, "R_h", ax=ax) is ax
    assert np.interp(1, *ax.lines[0].get_data()) == pytest.approx(float(MERTENS_MOORE["R_h"]))
    curve = figures.against_Q("i", "R_b").lines[0]
    assert np.interp(1, *curve.get_data()) == pytest.approx(float(MERTENS_MOORE["R_b"]), abs=1e-4)
    points = figures.deviation(CASES / "sizes_fortran.dat", "R_h").lines[0]
    assert points.get_ydata()[0] == pytest.approx(0.5185535 - float(MERTENS_MOORE["R_h"]))
    image = figures.half_plane("R_e", 1).images[0].get_array()
    assert image[199, 300] == pytest.approx(float(MERTENS_MOORE["R_e"]), abs=1e-4)


@pytest.mark.parametrize(
    ("command", "name", "start"),
    [
        ("configuration --Q 2 --size 8", "a.png", b"\x89PNG"),
        ("aspect --Q 2", "a.svg", b"<?xml"),
        ("Q --tau 1/4+i", "a.pdf", b"%PDF"),
        ("map --Q 1", "a.png", b"\x89PNG"),
    ],
)
def test_plot_writes_format_of_suffix(cli, tmp_path, command, name, start):
    assert cli("plot", command, "--output", tmp_path / name).status == 0
    assert (tmp_path / name).read_bytes().startswith(start)
