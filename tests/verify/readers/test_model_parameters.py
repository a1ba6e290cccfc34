"""Whatever may change the model or the meaning of the numbers is used, or stops the reading."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fktheory import verify
from tests.conftest import raises_input_error

from .contents import summarize_quantity, summarize_single

DEFAULTS = Path(__file__).parents[2] / "data" / "field" / "defaults"
ISING, SITE = "--Q 2 --lattice square", "--Q 1 --lattice square --model site"
ROW = "L,T,R_h,err\n8,2.5,0.4,0.01\n"


@pytest.mark.parametrize(
    ("name", "options", "code", "value"),
    [
        ("field_forgotten.csv", f"validate {ISING}", "unsupported", "h"),
        ("field_right.csv", f"validate {ISING}", "unsupported", "h"),
        ("negative_J.csv", "validate --Q 2 --lattice triangular", "unsupported", "-1"),
        ("scan_z.csv", f"validate {SITE}", "unpoolable-rows", "z"),
        ("aspect_line.csv", "locate --Q 2", "ambiguous-input", None),
        ("energy_histogram.csv", f"validate {ISING} --size 12 --T 2.4", "unsupported", "count"),
    ],
)
def test_field_file_is_refused(cli, name, options, code, value):
    cli(options, DEFAULTS / name).assert_refused(code=code, value=value)


@pytest.mark.parametrize(
    ("source", "name"),
    [
        *((f"# {name} = 0.5\n{ROW}", name) for name in ("H", "B", "h_ext", "J2", "Jy", "kB", "D")),
        *((f"# {name} = 0.5\n{ROW}", name) for name in ("Delta", "dilution", "g")),
        *((f"# {name} = 0.5\n{ROW}", name) for name in ("h/J", "H/kT", "beta*h", "J2/J1")),
        *(
            (f"# h = {value}\n{ROW}", "h")
            for value in ("0.1*J", "J/2", "10^-3", "[0.1, 0.2]", "on")
        ),
        (f"# external field: 0.1\n{ROW}", "external field"),
        (f"# field 0.1\n{ROW}", "field"),
        ("L,T,h,E\n8,2.5,0,-1.1\n8,2.5,0.1,-1.2\n8,3,0.1,-0.9\n", "h"),
        ({"params": {"h": 0.1, "L": 8}, "T": [2, 3], "E": [-1.7, -0.8]}, "h"),
    ],
)
def test_unsupported_parameter_stops_until_it_is_ignored(reading, source, name):
    with raises_input_error(code="unsupported", value=name):
        reading(source)
    if "L,T,h" not in source:
        assert reading(source, f"--column '{name}=ignore'").datasets


@pytest.mark.parametrize(
    "line",
    ["h = 0", "h = off", "kB = 1.0", "H = -J sum s_i s_j", "d = 2", "aspect = 1", "warmup = 0.5"],
)
def test_neutral_parameter_is_accepted(reading, line):
    assert summarize_single(reading(f"# {line}\n{ROW}")) == {"R_h": (0.4, 0.01)}


def test_ratio_is_not_read_as_its_denominator(reading):
    for header in ("# kT/J = 2.5\nL,E\n6", "# Onsager: kTc/J = 2.269\nL,J/kT,E\n6,0.4"):
        (dataset,) = reading(f"{header},-1.28\n", "--Q 2").datasets
        assert dataset.point.bond_probability == pytest.approx(1 - np.exp(-2 / 2.5))
        assert dataset.data.values.item() == -1.28


@pytest.mark.parametrize(("header", "name"), [("L,T/J,E", "T/J"), ("L,T,E/J", "E/J")])
def test_column_in_units_of_J_is_not_converted_twice(reading, header, name):
    with raises_input_error(code="ambiguous-input", value=name):
        reading(f"# J = 2\n{header}\n6,2.5,-1.28\n")
    for line, options in (("J = 1", ""), ("J = 2", "--column J=ignore")):
        assert (
            summarize_quantity(reading(f"# {line}\n{header}\n6,2.5,-1.28\n", options))[2] == -1.28
        )


def test_rows_with_no_field_can_be_selected(reading):
    actual = reading("L,T,h,E\n8,2.5,0,-1.1\n8,2.5,0.1,-1.2\n", "--where h=0")
    assert summarize_quantity(actual)[2] == -1.1


@pytest.mark.parametrize(
    ("line", "options", "code"),
    [
        ("Antiferromagnetic Ising model", "", "unsupported"),
        *((f"J = {value}", "", "unsupported") for value in ("0", "-1/2", "−sqrt(2)", "-J0")),
        ("boundary = antiperiodic", "", "invalid-value"),
        ("lattice = bcc", "", "unknown-name"),
        ("Q = -2", "", "invalid-value"),
        ("Lz = 4", "", "unsupported"),
        ("Lz = 8", "--lattice square", "conflicting-parameters"),
        ("dimension = 3", "--tau i", "conflicting-parameters"),
        ("aspect ratio = 2", "--size 8", "ambiguous-input"),
    ],
)
def test_conflicting_or_unknown_model_is_refused(reading, line, options, code):
    with raises_input_error(code=code):
        reading(f"# {line}\n{ROW}", options)


@pytest.mark.parametrize(
    ("line", "options"),
    [
        ("Lz = 8", ""),
        ("size = 8x8x8", ""),
        ("lattice: 8 x 8 x 8", ""),
        ("3D Ising model", ""),
        ("dim = 3", ""),
        ("", "--dimension 3"),
        ("", "--lattice cubic --Q 2"),
    ],
)
def test_three_dimensions_are_recorded(reading, line, options):
    point = summarize_quantity(reading(f"# {line}\nL,T,E\n8,4.5,-1.1\n", options))[0]
    assert (point.dimension, point.site_count, point.tau) == (3, 512, None)


def test_aspect_ratio_agrees_with_tau():
    assert set(verify.read(DEFAULTS / "aspect_line.csv", tau="2i").height) == {48}


def test_coupling_scales_temperature_energy_and_susceptibility():
    columns = {"E": -3.0, "Cv": 0.8, "chi": 2.0, "M": 1.6}
    frame = verify.read({"J": 2, "L": 4, "T": 5, **columns}, columns={"M": "magnetization*T"}, Q=2)
    assert frame.value.tolist() == pytest.approx([-1.5, 0.8, 4.0, 0.32])
    assert float(frame.p[0]) == pytest.approx(1 - np.exp(-2 * 2 / 5))


def test_converted_temperature_is_reported(reading):
    for J, is_converted in (2, True), (1, False):
        notices = reading(f"# J = {J}\n{ROW}", "--Q 2").understood
        assert ("units-of-J" in {notice.code for notice in notices}) == is_converted


@pytest.mark.parametrize(
    ("text", "code"),
    [
        (
            "E,n_seen\n" + "".join(f"{n / 9 - 2},{n * n % 7}\n" for n in range(12)),
            "monotonic-batches",
        ),
        (
            "wrap_x,weight\n" + "".join(f"{n % 2},{n * n % 7}.5\n" for n in range(300)),
            "unsupported",
        ),
        (
            "samples,R_h,foo\n" + "".join(f"99,50,0.{n * n % 11}3\n" for n in range(6)),
            "unpoolable-rows",
        ),
    ],
    ids=["sorted", "weights", "unknown"],
)
def test_rows_with_unexplained_column_are_not_pooled(reading, text, code):
    with raises_input_error(code=code):
        reading(text)


def test_running_mean_gives_its_last_value(reading):
    result = reading(DEFAULTS / "running_mean_alarm.csv", "--column mean_e=energy")
    assert summarize_quantity(result)[2:] == pytest.approx((-1.46598, np.nan), nan_ok=True)
    assert [warning.code for warning in result.warnings] == ["running-mean"]


@pytest.mark.parametrize(("length", "correlation"), [(20, 0), (60, 0), (60, 0.8), (3000, 0.98)])
def test_running_mean_is_distinguished_from_series(length, correlation):
    from scipy.signal import lfilter

    series = lfilter([1], [1, -correlation], np.random.default_rng(1).normal(size=length)) + 9
    running = np.cumsum(series) / np.arange(1, length + 1)
    frames = (verify.read({"x": x}, columns={"x": "quantity"}) for x in (series, running))
    codes = [[warning.code for warning in frame.attrs["warnings"]] for frame in frames]
    assert [listed.count("running-mean") for listed in codes] == [0, 1]


def test_mean_onset_has_the_error_of_a_mean():
    lines = "average = {onset:span_v}", "spread = {std}"
    row = verify.read(DEFAULTS / "threshold_summary.txt", line=lines, samples=40000, size=5).iloc[0]
    assert (row.observable, row.boundary) == ("onset:span_v", "open")
    assert (row.value, row.error) == pytest.approx((0.593652, 0.103196 / 200))


def test_lowercase_t_is_a_temperature_only_on_a_grid(reading):
    assert verify.read(DEFAULTS / "lower_t.csv")["T"].tolist()[:2] == ["2.18", "2.22"]
    timed = reading("L,R_h,t\n8,0.5(1),0.4\n16,0.5(1),1.7\n32,0.5(1),7.1\n")
    assert {dataset.point.p for dataset in timed.datasets} == {None}


def test_each_applies_to_files_when_the_rest_is_ignored():
    columns = {1: "T", 3: "quantity", 4: "error", "rest": "ignore"}
    paths = sorted((DEFAULTS / "each_with_rest").iterdir())
    frame = verify.read(paths, columns=columns, each={"L": [6, 10, 14]})
    assert frame.groupby("width").value.first().to_dict() == {
        6: 0.651577,
        10: 0.657328,
        14: 0.661487,
    }


def test_wildcard_selects_array_per_size(reading, tmp_path):
    np.savez(tmp_path / "a", run_10=[9, 11, 12], run_9=[5, 6, 6, 7])
    options = f"{SITE} --column run_*=onset:R_h --each L=3,4"
    curves = reading(tmp_path / "a.npz", options).curves
    assert [(curve.elements, curve.runs) for _, curve in curves] == [(9, 4), (16, 3)]


@pytest.mark.parametrize(
    ("name", "verdict"),
    [
        ("J15_right.csv", "consistent"),
        ("J15_forgotten.csv", "inconsistent"),
        ("extra_sheet.xlsx", "consistent"),
    ],
)
def test_field_file_gets_its_verdict(name, verdict):
    assert verify.validate(DEFAULTS / name, Q=2, lattice="square").verdict == verdict


def test_three_dimensional_data_get_no_two_dimensional_critical_value(cli):
    cli("locate --Q 2", DEFAULTS / "ising3d_one_size.csv").assert_refused()


def test_arrays_for_each_size_give_the_site_threshold(cli):
    options = f"locate {SITE} --column either_*=onset:R_e --format json"
    actual = cli(options, DEFAULTS / "onsets_by_size.npz").json
    assert abs(actual["p_c"] - 0.592746) < 3 * actual["p_c_error"] < 0.005


@pytest.mark.parametrize(
    "source",
    [
        f"# periodic = False\n{ROW}",
        f"# PBC_y = 0\n{ROW}",
        f"# PBC: false\n{ROW}",
        {"params": {"periodic": False}, "L": 8, "T": 2.5, "R_h": 0.4, "err": 0.01},
    ],
)
def test_false_periodic_flag_requires_a_boundary(reading, source):
    with raises_input_error(code="missing-parameter", parameter="boundary"):
        reading(source)
    assert reading(source, "--boundary cylinder").datasets[0].point.boundary == "cylinder"


@pytest.mark.parametrize(
    ("flag", "name", "boundary"), [(True, "R_h", "torus"), (False, "span_h", "open")]
)
def test_periodic_flag_that_agrees_with_the_default_is_accepted(reading, flag, name, boundary):
    (dataset,) = reading(f"# periodic = {flag}\n{ROW.replace('R_h', name)}").datasets
    assert dataset.point.boundary == boundary


def test_real_part_of_tau_alone_must_agree_with_the_shape(reading):
    source = "L,tau_re,R_h,err\n16,0.5,0.52,0.01\n"
    for options in ("", "--tau i"):
        with raises_input_error(code="conflicting-parameters", parameter="tau"):
            reading(source, options)
    assert complex(reading(source, "--tau 1/2+i").datasets[0].point.tau) == 0.5 + 1j


def test_attributes_of_a_frame_of_configurations_are_used(reading):
    frame = pd.DataFrame(np.random.default_rng(0).choice([-1, 1], (20, 16)))
    frame.attrs["T"] = 3.1
    assert float(reading(frame, "--Q 2 --array spins").datasets[0].point.temperature.value) == 3.1


def test_negative_variance_is_refused_unless_it_is_rounding(reading):
    source = "L,T,E,var,samples\n8,0.5,-2,{},1000\n"
    with raises_input_error("variance", code="invalid-value"):
        reading(source.format(-0.25))
    actual, expected = (summarize_quantity(reading(source.format(v))) for v in (-4e-16, 0))
    assert actual[1:] == expected[1:]


@pytest.mark.parametrize(
    ("title", "setting"),
    [
        ("# Ising model on a triangular lattice", "lattice = triangular"),
        ("Kagome lattice, Wolff updates", "lattice = kagome"),
        ("# simple cubic lattice", "lattice = cubic"),
        ("# open boundaries", "boundary = open"),
        ("Metropolis with free boundary conditions (FBC)", "boundary = open"),
        ("# periodic boundaries in x and y", "boundary = torus"),
        ("# free energy of a large lattice, with open bonds", "boundary = torus"),
        ("# 3-state Potts model", "Q = 3"),
    ],
)
def test_title_phrase_equals_setting(reading, title, setting):
    actual, expected = (
        reading(f"{line}\nL,T,E\n8,2.5,-1.1\n", "" if "Q" in setting else "--Q 2").datasets[0].point
        for line in (title, f"# {setting}")
    )
    assert actual == expected


@pytest.mark.parametrize(
    ("title", "options"),
    [
        ("helical boundary conditions", ""),
        ("non-periodic boundaries", ""),
        ("periodic boundaries in x", ""),
        ("periodic in x, open boundaries in y", ""),
        ("open boundaries", "--boundary torus"),
        ("on a triangular lattice", "--lattice square"),
        ("on a body-centered cubic lattice", ""),
    ],
)
def test_unsupported_or_conflicting_title_is_refused(reading, title, options):
    with raises_input_error():
        reading(f"# {title}\nL,T,E\n8,2.5,-1.1\n", f"--Q 2 {options}")


def test_title_phrase_applies_to_its_block(reading):
    text = "L,T,E\n# periodic boundaries\n8,2.5,-1.1\n# open boundaries\n8,2.5,-0.9\n"
    assert [point.boundary for point, _ in reading(text, ISING).datasets] == ["torus", "open"]


def test_lattice_in_title_does_not_imply_bond_percolation(reading):
    text = "# Percolation on a triangular lattice\nL,p,R_h,err\n8,0.5,0.5,0.01\n"
    assert reading(text, "--Q 1").datasets[0].point.model is None
    assert reading(text, "--Q 1 --model site").datasets[0].point.model.name == "site"


def test_cluster_scan_needs_only_its_spanning_column(reading):
    text = "# site percolation, 20x20 grid, free boundaries, 1000 trials\nprob,avg_largest,P_span\n"
    text += "0.5,54.0,0.034\n0.55,91.0,0.241\n0.6,150.0,0.583\n"
    datasets = reading(text, "--lattice square --column P_span=span_v").datasets
    assert [float(point.p) for point, _ in datasets] == 2 * [0.5, 0.55, 0.6]
    assert [data.trials.item() for _, data in datasets[:3]] == 3 * [1000]
    assert [data.values.item() for _, data in datasets[3:]] == [54 / 400, 91 / 400, 150 / 400]


@pytest.mark.parametrize("line", ["boundary conditions: free", "boundary condition = open"])
def test_boundary_in_several_words_is_used(reading, line):
    (dataset,) = reading(f"# {line}\nL,T,E,err\n8,2.5,-1.1,0.01\n").datasets
    assert dataset.point.boundary == "open"


@pytest.mark.parametrize(
    "source", ["# inverse temperature = 0.4\nL,E,err\n8,-1.1,0.01", "L,kT/J,E,err\n8,2.5,-1.1,0.01"]
)
def test_compound_name_of_the_temperature_is_used(reading, source):
    assert reading(source, "--Q 2").datasets[0].point.temperature.coupling == pytest.approx(0.8)
