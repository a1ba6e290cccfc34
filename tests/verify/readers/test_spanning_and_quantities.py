"""Boundaries and spanning; quantities and the energy; enumerations."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

from fktheory import verify
from tests.conftest import raises_input_error

from .contents import summarize_quantity, summarize_single

RANDOM = np.random.default_rng(1)
SITES = RANDOM.random((300, 5, 6)) < 0.6


def detect_spanning(sites):
    """Return whether a cluster joins left and right, and whether one joins top and bottom."""
    labels = ndimage.label(sites)[0]
    return [bool(set(oriented[0]) & set(oriented[-1]) - {0}) for oriented in (labels.T, labels)]


FLAGS = pd.DataFrame([detect_spanning(sites) for sites in SITES], columns=["span_h", "span_v"])
SPANS = FLAGS.assign(span_e=FLAGS.any(axis=1), span_b=FLAGS.all(axis=1))
COUNTS = {name: (column.sum(), len(SITES)) for name, column in SPANS.items()}


@pytest.mark.parametrize(
    ("text", "options", "boundary"),
    [
        ("R_h = 0.5(1)\n", "", "torus"),
        ("span_v = 0.5(1)\n", "", "open"),
        ("span_v = 0.5(1)\n", "--boundary cylinder", "cylinder"),
        ("# boundary = cylinder\nR_h,span_v\n0.5(1),0.6(1)\n", "", "cylinder"),
        ("bc,spanning_x\nfree,0.5(1)\n", "", "open"),
        ("# bc = helical\nR_h = 0.5(1)\n", "--boundary torus", "torus"),
        ("R_h,span_x,spanning\n0.5(1),0.9(1),0.9(1)\n", "", "torus"),
        ("R_h\n0.5(1)\n", "--boundary open --column R_h=span_h", "open"),
        ("R_h,dR_h\n0.5,0.1\n", "--label R_h=span_h", "open"),
        ("R_h = 0.5(1)\n", "--label R_h=span_h", "open"),
    ],
)
def test_boundary_is_explicit_or_inferred_from_observables(reading, text, options, boundary):
    ((point, _),) = reading(text, f"--lattice square --size 8 {options}").datasets
    assert point.boundary == point.lattice.boundary == boundary


@pytest.mark.parametrize(
    ("text", "options", "code", "parameter", "excerpt"),
    [
        ("R_h = 0.5(1)\n", "--boundary open", "conflicting-parameters", "observable", "R_h"),
        ("span_h = 0.5(1)\n", "--boundary torus", "conflicting-parameters", "observable", "span_h"),
        (
            "span_h = 0.5(1)\n",
            "--boundary cylinder",
            "conflicting-parameters",
            "observable",
            "span_h",
        ),
        ("wrap_x\n0\n1\n", "--boundary open", "conflicting-parameters", "observable", "R_h"),
        ("span_h,span_b\n0,1\n1,1\n", "", "invalid-value", None, "span_b=1"),
        (
            "# boundary = open\nspan_v = 0.5(1)\n",
            "--boundary cylinder",
            "conflicting-parameters",
            "boundary",
            "line 1",
        ),
    ],
)
def test_observable_must_fit_boundary(reading, text, options, code, parameter, excerpt):
    with raises_input_error(excerpt, code=code, parameter=parameter):
        reading(text, options)


@pytest.mark.parametrize(
    "name", ["P_cross", "crossing", "spanning", "percolates", "spanning_probability"]
)
@pytest.mark.parametrize(
    ("template", "parameter"),
    [
        ("p,NAME,energy\n0.5,0.5(1),1\n", "columns"),
        ("observable,value\nNAME,0.5(1)\n", "labels"),
        ('{"NAME": "0.5(1)"}', "columns"),
        ("NAME = 0.5(1)\n", "labels"),
    ],
)
def test_name_that_may_denote_spanning_is_rejected(reading, template, parameter, name):
    expected = {"code": "ambiguous-input", "parameter": parameter, "value": name}
    with raises_input_error(f"{name}=span_h", **expected):
        reading(template.replace("NAME", name))


def test_cross_is_unambiguous_alone_or_with_a_class(reading):
    for text in (
        "L,cross\n8,0.3(1)\n",
        "P_cross,P_trivial\n0.3(1),0.3(1)\n",
        "P_cross p10\n0.3(1) .2(1)",
    ):
        assert summarize_single(reading(text + "\n"))["cross"] == (0.3, 0.1)
    assert summarize_single(reading("P_cross,err\n0.3,0.1\n", "--column P_cross=span_h")) == {
        "span_h": (0.3, 0.1)
    }


def test_flags_and_stored_sites_give_the_spanning_observables(reading):
    assert summarize_single(reading(FLAGS)) == summarize_single(reading(SPANS)) == COUNTS
    assert summarize_single(reading(FLAGS[["span_v"]])) == {"span_v": COUNTS["span_v"]}
    assert summarize_single(reading(SITES, "--array sites --boundary open --p 0.6")) == COUNTS


def test_spanning_output_round_trips(cli, reading, tmp_path):
    np.save(tmp_path / "sites.npy", SITES)
    table = cli("classify --array sites --boundary open --format csv", tmp_path / "sites.npy").out
    assert summarize_single(reading(table)) == COUNTS
    run = verify.sample(verify.Lattice(4, boundary="cylinder"), 2, 2000, rng=1)
    for source in (run, run.to_frame()):
        assert reading(source).datasets[0].point.lattice == verify.Lattice(4, boundary="cylinder")


def test_onsets_of_spanning_on_an_open_lattice(reading):
    options = "--lattice square --size 4 --column n=onset:span_v"
    ((point, curve),) = reading("n\n10\n12\n12\n15\n", options).curves
    assert (point.boundary, curve.elements) == ("open", 24)
    assert curve.values[curve.occupied.tolist().index(12), 0] == 0.75


@pytest.mark.parametrize(
    ("source", "options"),
    [
        ("L,U,U_err\n8,-61.5,2.5\n", "--column U=quantity"),
        ("L,U,err\n8,-61.5,2.5\n", "--column 2=quantity"),
        ("L,U,entropy,s\n8,-61.5,3,2.5\n", "--column U=quantity --column s=error"),
        ("L,U,U_std,samples\n8,-61.5,25,100\n", "--column U=quantity"),
        ("L U\n8 -61.5(25)\n", "--column U=quantity"),
        ("L,observable,value,error\n8,U,-61.5,2.5\n8,entropy,3,1\n", "--label U=quantity"),
        ("L = 8\nU = -61.5 +- 2.5\n", "--label U=quantity"),
        ({"L": 8, "out": {"U": {"mean": -61.5, "error": 2.5}}}, "--column U=quantity"),
        ("L,R_h,err,U,err\n8,0.5,0.1,-61.5,2.5\n", "--column U=quantity"),
    ],
)
def test_quantity_has_column_name_and_error(reading, source, options):
    actual = summarize_quantity(reading(source, options))
    assert (actual[0].lattice.width, *actual[1:]) == (8, "U", -61.5, 2.5)


def test_quantity_is_estimated_from_batches_runs_or_series(reading):
    values = RANDOM.normal(5, 2, 4000)
    actual = summarize_quantity(reading({"U": values[:20].tolist()}, "--column U=quantity"))
    assert actual[2:4] == pytest.approx((values[:20].mean(), values[:20].std(ddof=1) / 20**0.5))
    actual = summarize_quantity(reading("run U\n1 3.0(3)\n2 8.0(4)\n", "--column U=quantity"))
    assert actual[2:4] == pytest.approx((4.8, 0.24))
    # Each value ten times over has the error of the values themselves.
    series = pd.DataFrame({"T": 2.5, "U": values.repeat(10)})
    actual = summarize_quantity(reading(series, "--column U=quantity"))
    assert actual[3] == pytest.approx(2 / 4000**0.5, rel=0.15)


@pytest.mark.parametrize(
    ("text", "code", "parameter", "excerpt"),
    [
        ("U\n0.6(1)\n0.7(1)\n", "duplicate-rows", None, "line 3"),
        ("g,U\n0.1,1\n0.2,2\n0.3,3\n0.4,4\n0.5,5\n", "unpoolable-rows", None, "'g'"),
        ("U,err\n0.6,-0.1\n", "invalid-value", None, "line 2"),
    ],
)
def test_invalid_quantity_is_rejected(reading, text, code, parameter, excerpt):
    with raises_input_error(excerpt, code=code, parameter=parameter):
        reading(text, "--column U=quantity")


@pytest.mark.parametrize(
    "source",
    [
        "T,energy,energy_err\n2.5,-1.28,0.01\n",
        "T,R_h,err,Energy,err\n2.5,0.4,0.1,-1.28,0.01\n",
        "T = 2.5\nenergy = -1.28(1)\n",
        "T,observable,value,error\n2.5,R_h,0.4,0.1\n2.5,energy,-1.28,0.01\n",
        [{"T": 2.5, "results": {"Energy": {"mean": -1.28, "error": 0.01}}}],
    ],
)
def test_energy_is_detected_by_name(reading, source):
    actual = summarize_quantity(reading(source, "--Q 2"))
    assert (str(actual[0].temperature.value), *actual[1:]) == ("2.5", "energy", -1.28, 0.01)


@pytest.mark.parametrize("cell", ["-1.3", "nan", "high"])
def test_unusable_energy_column_is_ignored(reading, cell):
    actual = reading(f"R_h,err,energy\n0.4,0.1,{cell}\n")
    assert summarize_single(actual) == {"R_h": (0.4, 0.1)}


def test_energy_is_computed_from_spins():
    spins = RANDOM.choice([-1, 1], (400, 4, 4))
    energies = -sum(spins * np.roll(spins, 1, axis) for axis in (1, 2)).mean(axis=(1, 2))
    actual = verify.read(spins, Q=2, T=2.5).set_index("observable").value["energy"]
    assert actual == pytest.approx(energies.mean())


@pytest.mark.parametrize("layout", ["wide", "long", "no totals"])
def test_spanning_enumeration_is_compared_exactly(layout):
    hits = np.zeros(10, int)
    for sites in itertools.product((0, 1), repeat=9):
        hits[sum(sites)] += detect_spanning(np.reshape(sites, (3, 3)))[1]

    def get_verdict(counts):
        totals = [math.comb(9, n) for n in range(10)]
        table = pd.DataFrame({"occupied": range(10), "samples": totals, "span_v": counts})
        if layout == "long":
            table = table.melt(["occupied", "samples"], var_name="observable", value_name="count")
        table = table.drop(columns=["samples"] * (layout == "no totals"))
        return verify.validate(table, lattice="square", model="site", size=3).verdict

    assert (get_verdict(hits), get_verdict(hits + np.eye(10, dtype=int)[5])) == (
        "consistent",
        "inconsistent",
    )
