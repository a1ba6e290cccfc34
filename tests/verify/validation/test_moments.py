"""Verdicts on moments: the files of tests/data/field/moments, conventions, series and figures."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import special

from fktheory import verify
from fktheory.output.result import to_table
from fktheory.verify.validation.reference_curves import compute_reference_curves
from tests.conftest import raises_input_error
from tests.reference_values import FIELD

from .test_field_verdicts import SITES, SPINS

DIRECTORY = FIELD / "moments"
SHORT = "--reference-sweeps 8000"
POSITIONS = "--column 1=T --column 2=energy --column 3=error"
BARE = {"energy", "magnetization", "specific_heat", "susceptibility"}
SWEEPS, SPAN = f"{SPINS} --size 6 --column sweeps=samples", f"{SITES} --column P_span=span_v"
TEMPERATURES = np.array([1.4, 1.8, 2.2, 2.6, 3.2, 4.0])
SMALL = {"lattice": "square", "size": 3}


@pytest.mark.parametrize(
    ("file", "options", "tested", "untested"),
    [
        ("full_scan.csv", f"{SPINS} {SHORT}", {*BARE, "m2", "m4", "binder"}, []),
        ("bare_scan.dat", f"{SPINS} --size 16 {SHORT}", BARE, []),
        ("energy_no_errors.csv", SWEEPS, BARE, []),
        ("frozen_rows.csv", f"{SPINS} --size 8", {"energy"}, []),
        ("slow_six.csv", f"{SPINS} --size 6", {"energy"}, []),
        (
            "cluster_scan.csv",
            f"{SPAN} --reference-sweeps 2000",
            {"span_v", "largest_cluster", "cluster_density"},
            ["S"],
        ),
        (
            "largest_cluster.csv",
            f"{SITES} --boundary open --column biggest=largest_cluster*N --column biggest_sd=std "
            "--reference-sweeps 2000",
            {"largest_cluster"},
            [],
        ),
        (
            "../defaults/running_mean_alarm.csv",
            f"{SPINS} --size 4 --T 2.4 --column mean_e=energy",
            {"energy"},
            [],
        ),
        ("../defaults/J15_right.csv", SPINS, {"energy"}, []),
    ],
)
def test_correct_file_passes(cli, file, options, tested, untested):
    result = cli("validate", DIRECTORY / file, options, "--format json").json
    assert (result["verdict"], {*result["tested"]}) == ("consistent", tested)
    assert result["untested"] == untested
    assert ("running" in file) == any("running" in warning for warning in result["warnings"])


@pytest.mark.parametrize(
    ("file", "options", "codes", "fragment"),
    [
        ("cv_chi_wrong.csv", SPINS, ["mislabelled"], "--column 'Cv=specific_heat*T'"),
        ("cv_chi_wrong.csv", SPINS, ["mislabelled"], "the formula, not the sampler"),
        ("bare_scan_open_side.dat", f"{SPINS} --size 16 {SHORT}", ["other-boundary"], "cylinder"),
        ("energy_no_errors_halved.csv", SWEEPS, ["mislabelled"], "E=energy/2"),
        ("doubled_step.csv", f"{SPINS} --size 4", ["off-critical"], "T/2"),
        ("total_energy_offset.tsv", f"{SPINS} --size 8 {POSITIONS}", ["mislabelled"], "total"),
        (
            "total_energy_small_errors.txt",
            f"--Q 3 --lattice square --size 32 {POSITIONS} --reference-sweeps 20000",
            ["mislabelled", "errors-too-small"],
            "total",
        ),
        ("all_at_once.npy", "--Q 2 --T critical", ["repeated-data"], "at once"),
        (
            "cubic_energy.csv",
            f"--Q 2 --lattice cubic --size 4 {SHORT}",
            ["mislabelled"],
            "energy/4",
        ),
        ("cluster_size_bug.csv", f"{SPAN} --reference-sweeps 2000", ["cluster-sizes"], "density"),
        ("../defaults/J15_forgotten.csv", SPINS, ["mislabelled"], "energy/1.5"),
    ],
)
def test_wrong_file_is_diagnosed(cli, file, options, codes, fragment):
    result = cli("validate", DIRECTORY / file, options, "--format json").json
    assert result["verdict"] == "inconsistent"
    assert [diagnosis["code"] for diagnosis in result["diagnoses"]][: len(codes)] == codes
    assert fragment in result["diagnoses"][0]["message"]


def test_missing_warm_up_does_not_pass():
    result = verify.validate(DIRECTORY / "no_warm_up.csv", Q=2, lattice="square", size=6, T=0.6)
    assert (result.verdict, result.diagnoses[0]["code"]) == ("inconclusive", "not-equilibrated")


@pytest.mark.parametrize(("mean", "verdict"), [(0.593652, "consistent"), (0.6, "inconsistent")])
def test_mean_onset_is_tested(mean, verdict, cli, tmp_path):
    text = (FIELD / "defaults" / "threshold_summary.txt").read_text()
    (path := tmp_path / "a.txt").write_text(text.replace("0.593652", f"{mean:.6f}"))
    lines = ["--line", "average = {onset:span_v}", "--line", "spread = {std}"]
    arguments = [type(path)(word) for word in lines]
    result = cli("validate", path, SITES, "--size 5 --samples 40000 --format json", *arguments).json
    assert (result["verdict"], result["tested"]) == (verdict, ["onset:span_v"])


@cache
def enumerate_spins(Q):
    """Return e, m and the largest population of every state of the 3 x 3 torus."""
    spins = np.array(list(product(range(Q), repeat=9))).reshape(-1, 3, 3)
    equal = sum((spins == np.roll(spins, 1, axis)).sum(axis=(1, 2)) for axis in (1, 2))
    fractions = np.array([(spins == q).mean(axis=(1, 2)) for q in range(Q)])
    m = np.sqrt(abs(Q * (fractions**2).sum(axis=0) - 1) / (Q - 1))
    return (18 - 2 * equal if Q == 2 else -equal) / 9, m, fractions.max(axis=0)


def draw_samples(T, Q=2, count=20_000, bias=lambda e, m: 1):
    """Return independent samples of `enumerate_spins`, with their weights multiplied by `bias`."""
    e, m, largest = enumerate_spins(Q)
    weights = np.exp(-9 * e / T) * bias(e, m)
    rows = np.random.default_rng(round(100 * T)).choice(len(e), count, p=weights / weights.sum())
    return e[rows], m[rows], largest[rows]


def make_scan(name, estimate, Q=2, **options):
    temperatures = TEMPERATURES / (1 if Q == 2 else 2)
    values = [estimate(T, *draw_samples(T, Q, **options)) for T in temperatures]
    return pd.DataFrame({"T": temperatures, name: values})


def draw_signs(m):
    return m * np.random.default_rng(1).choice([-1, 1], len(m))


@pytest.mark.parametrize(
    ("name", "Q", "estimate", "fragment"),
    [
        ("Cv", 2, lambda T, e, m, n: 81 * e.var() / T**2, "the total"),
        ("chi", 2, lambda T, e, m, n: 9 * draw_signs(m).var() / T, "N<m^2>/T"),
        ("chi", 2, lambda T, e, m, n: 9 * (draw_signs(m) if T > 2 else m).var() / T, "signed"),
        ("U4", 2, lambda T, e, m, n: (m**4).mean() / (m**2).mean() ** 2, "<m^4>/<m^2>^2"),
        ("U4", 2, lambda T, e, m, n: (m**2).mean() ** 2 / (m**4).mean(), "<m^2>^2/<m^4>"),
        ("M", 2, lambda T, e, m, n: draw_signs(m).mean(), "signed"),
        ("M", 3, lambda T, e, m, n: (3 * n.mean() - 1) / 2, "(Q max n_q - 1)"),
        ("M", 3, lambda T, e, m, n: n.mean(), "m = max n_q"),
    ],
)
def test_usual_name_admits_convention(name, Q, estimate, fragment):
    frame = make_scan(name, estimate, Q).assign(samples=20_000)
    frame["E"] = make_scan("E", lambda T, e, m, n: e.mean(), Q).E
    result = verify.validate(frame, Q=Q, **SMALL)
    assert result.verdict == "consistent"
    assert any(fragment in warning for warning in result.warnings)
    # The sign of m hides any bias.
    assert ("magnetization" in result.untested) == (name == "M" and Q == 2)


@pytest.mark.parametrize("name", ["absM", "<|M|>"])
def test_absolute_name_admits_no_signed_mean(name):
    frame = make_scan(name, lambda T, e, m, n: abs(draw_signs(m).mean()))
    frame["E"] = make_scan("E", lambda T, e, m, n: e.mean()).E
    assert verify.validate(frame, Q=2, **SMALL).verdict == "inconsistent"


def test_wrong_response_beside_right_means_is_no_sampling_bias():
    frame = make_scan("E", lambda T, e, m, n: e.mean()).assign(chi=0.0)
    frame["M"] = make_scan("M", lambda T, e, m, n: m.mean()).M
    assert [item["code"] for item in verify.validate(frame, Q=2, **SMALL).diagnoses] == [
        "unexplained"
    ]


def test_documented_name_keeps_its_definition():
    frame = make_scan("binder", lambda T, e, m, n: (m**4).mean() / (m**2).mean() ** 2)
    assert verify.validate(frame, Q=2, **SMALL).verdict == "inconsistent"


def test_suggested_option_makes_the_data_pass():
    frame = make_scan("chi", lambda T, e, m, n: m.var())
    (diagnosis,) = verify.validate(frame, Q=2, **SMALL).diagnoses
    assert "columns={'chi': 'susceptibility/N*T'}" in diagnosis["message"]
    assert verify.validate(frame, Q=2, columns={"chi": "susceptibility/N*T"}, **SMALL)


def test_detectable_bias_is_detected_without_errors():
    frame = make_scan("E", lambda T, e, m, n: e.mean())
    bias = verify.validate(frame, Q=2, **SMALL).detectable_bias
    results = [verify.validate(frame.assign(E=frame.E + x), Q=2, **SMALL) for x in (-bias, bias)]
    assert (bias < 0.1, any(results)) == (True, False)


@pytest.mark.parametrize(
    ("bias", "verdict"), [(lambda e, m: 1, "consistent"), (lambda e, m: 1 + m, "inconsistent")]
)
def test_raw_series_gives_all_moments(bias, verdict):
    e, m, _ = draw_samples(2.5, bias=bias)
    result = verify.validate(pd.DataFrame({"E": e, "M": draw_signs(m)}), Q=2, T=2.5, **SMALL)
    assert (result.verdict, {*result.tested}) == (verdict, {*BARE, "m2", "m4", "binder"})


@pytest.mark.parametrize(
    ("bias", "code"),
    [
        (lambda e, m: (e + 2.1) ** 0.75, "biased-sampling"),
        (lambda e, m: np.exp(9 * e), "simultaneous-update"),
    ],
)
def test_sampling_bug_is_diagnosed(bias, code):
    frame = make_scan("E", lambda T, e, m, n: e.mean(), bias=bias)
    frame["M"] = make_scan("M", lambda T, e, m, n: m.mean(), bias=bias).M
    assert verify.validate(frame, Q=2, **SMALL).diagnoses[0]["code"] == code


def test_causes_that_the_data_cannot_distinguish_are_all_named():
    frame = make_scan("E", lambda T, e, m, n: e.mean(), bias=lambda e, m: np.exp(-0.35 * e))
    frame["M"] = make_scan("M", lambda T, e, m, n: m.mean(), bias=lambda e, m: np.exp(-0.35 * e)).M
    first, *others = (d["code"] for d in verify.validate(frame, Q=2, **SMALL).diagnoses)
    assert (first, {*others} >= {"off-critical", "biased-sampling"}) == ("ambiguous", True)


@pytest.mark.parametrize(("size", "verdict"), [(8, "inconsistent"), (32, "inconclusive")])
def test_transient_is_excused_only_on_a_large_lattice(size, verdict):
    frame = pd.DataFrame({"T": [1.0], "Cv": [0.9], "Cv_err": [0.01]})
    result = verify.validate(frame, Q=2, lattice="square", size=size, bins=20)
    assert (result.verdict, result.diagnoses[0]["code"]) == (verdict, "not-equilibrated")


@pytest.mark.parametrize(("array", "shape"), [("sites", (3, 4)), ("bonds", (2, 3, 3))])
def test_stored_percolation_gives_cluster_sizes(array, shape):
    configurations = np.random.default_rng(1).random((3000, *shape)) < 0.4
    right, wrong = (verify.validate(configurations, Q=1, p=p, array=array) for p in (0.4, 0.43))
    assert right
    assert {*right.tested} >= {"largest_cluster", "mean_cluster_size", "cluster_density"}
    assert wrong.to_frame().set_index("observable").p_value["largest_cluster"] < 1e-6


@pytest.mark.parametrize(("T", "verdict"), [(4.0, "consistent"), (4.4, "inconsistent")])
def test_stored_cubic_spins_are_validated(T, verdict):
    spins = np.array(list(product((-1, 1), repeat=8))).reshape(-1, 2, 2, 2)
    weights = np.exp(sum((spins * np.roll(spins, 1, n)).sum(axis=(1, 2, 3)) for n in (1, 2, 3)) / 4)
    samples = np.random.default_rng(1).choice(spins, 5000, p=weights / weights.sum())
    result = verify.validate(samples, Q=2, lattice="cubic", T=T)
    assert (result.verdict, {*result.tested}) == (verdict, {*BARE, "m2", "m4", "binder"})
    with raises_input_error(code="invalid-value"):
        verify.validate(samples * np.arange(1, 3), Q=2, lattice="cubic", T=T)


def test_reference_curve_is_exact_between_the_rows():
    frame = make_scan("U4", lambda T, e, m, n: (m**4).mean() / (m**2).mean() ** 2)
    rows = to_table(verify.validate(frame, Q=2, **SMALL)).rows
    (curve,), (e, m, _) = compute_reference_curves(rows, "T").values(), enumerate_spins(2)
    weights = special.softmax(np.outer(-9 / curve.x, e), axis=1)
    assert curve.y == pytest.approx(weights @ m**4 / (weights @ m**2) ** 2)


def test_moments_need_a_named_lattice():
    with raises_input_error("lattice='square'", code="missing-parameter", parameter="lattice"):
        verify.validate(DIRECTORY / "bare_scan.dat", Q=2, size=16)
    with raises_input_error("name='L{L}.csv'", code="missing-parameter"):
        verify.validate(DIRECTORY / "bare_scan.dat", Q=2, lattice="square")


def test_report_has_one_line_for_each_observable(cli, tmp_path):
    page = tmp_path / "report.html"
    lines = cli("validate", DIRECTORY / "energy_no_errors.csv", SWEEPS, "--report", page).out
    assert sum(line.startswith("specific_heat ") for line in lines.splitlines()) == 1
    assert "data:image/png" in page.read_text()


@pytest.mark.parametrize(("options", "has_residuals"), [(SPINS, True), ("--Q 2", False)])
def test_plot_scan_draws_residuals_for_a_named_lattice(options, has_residuals, cli, tmp_path):
    arguments = DIRECTORY / "slow_six.csv", options, "--size 6 --output", tmp_path / "a.svg"
    assert cli("plot scan", *arguments).status == 0
    assert ("residual" in (tmp_path / "a.svg").read_text()) == has_residuals
