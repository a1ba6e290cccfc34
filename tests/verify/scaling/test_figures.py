import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from fktheory import verify
from fktheory.verify import figures
from tests.conftest import raises_input_error
from tests.reference_values import FIELD, MERTENS_MOORE

SCAN, R_H = FIELD / "site_scan.csv", float(MERTENS_MOORE["R_h"])


def create_axes():
    return Figure().subplots()


def get_plotted_points(ax):
    return np.hstack([bars.lines[0].get_data() for bars in ax.containers]).astype(float)


def test_the_crossing_plot_shows_the_data_and_the_critical_point():
    ax, data = figures.crossing(SCAN, Q=1, ax=create_axes()), pd.read_csv(SCAN)
    assert get_plotted_points(ax) == pytest.approx(data[["p", "R_h"]].to_numpy().T)
    vertical, horizontal = ax.lines[-2:]
    assert vertical.get_xdata()[0] == verify.locate(SCAN, Q=1).value
    assert horizontal.get_ydata()[0] == pytest.approx(R_H)


def test_data_that_do_not_cross_are_still_drawn():
    low = pd.read_csv(SCAN).query("p < 0.586")
    assert figures.crossing(low, Q=1, ax=create_axes()).get_title() == "no critical point is found"
    with raises_input_error(code="no-crossing"):
        figures.collapse(low, Q=1, ax=create_axes())


@pytest.mark.parametrize(("nu", "collapses"), [("free", True), (1, False)])
def test_the_points_collapse_on_the_fit(nu, collapses):
    ax = figures.collapse(SCAN, Q=1, nu=nu, ax=create_axes())
    x, heights = get_plotted_points(ax)
    misses = heights - np.interp(x, *ax.lines[-1].get_data())
    assert (np.sqrt(np.mean(misses**2)) < 0.003) == collapses


def test_shared_samples_are_drawn_as_band_and_collapse_needs_two_sizes():
    ax = figures.crossing(FIELD / "convolved_curve.csv", Q=1, ax=create_axes())
    assert (len(ax.containers), len(ax.collections)) == (0, 1)
    with raises_input_error(code="insufficient-data"):
        figures.collapse(FIELD / "convolved_curve.csv", Q=1, ax=create_axes())


def test_the_logarithmic_deviation_has_its_fit():
    sizes = np.array([8, 16, 32, 64, 128])
    frame = pd.DataFrame({"L": sizes, "R_h": R_H - 0.2 * sizes**-2.0, "error": 2e-5})
    ax = figures.deviation(frame, Q=1, log=True, ax=create_axes())
    along, fitted = ax.lines[0].get_data()
    assert fitted == pytest.approx(0.2 * along**-2.0, rel=1e-2)
    assert (ax.get_yscale(), "ω = 2.0" in ax.get_legend().get_texts()[0].get_text()) == (
        "log",
        True,
    )


@pytest.mark.parametrize(
    "words",
    [
        ("crossing", "--Q 1", SCAN),
        ("collapse", SCAN),
        ("deviation", FIELD / "site_sizes.csv", "--Q 1 --log"),
    ],
)
def test_pdfs_have_no_type_3_fonts(cli, tmp_path, words):
    assert cli("plot", *words, "--output", tmp_path / "a.pdf").status == 0
    content = (tmp_path / "a.pdf").read_bytes()
    assert (b"/Type3" in content, b"/FontFile2" in content) == (False, True)


@pytest.mark.parametrize(
    ("figure", "shown", "hidden"),
    [
        ("configuration", "--seed --model --T", "--column --tau-re --nu"),
        ("collapse", "--nu --column", "--seed --log --index"),
        ("deviation", "--log --column", "--nu --seed"),
        ("aspect", "--tau-re --Q", "--size --column --seed"),
        ("Q", "--tau --branch", "--Q --tau-re"),
        ("map", "--Q --observable", "--tau --lattice"),
    ],
)
def test_help_lists_only_applicable_options(cli, capsys, figure, shown, hidden):
    with pytest.raises(SystemExit):
        cli("plot", figure, "--help")
    words = set(capsys.readouterr().out.split())
    assert (set(shown.split()) - words, set(hidden.split()) & words) == (set(), set())


def test_any_cell_and_model_is_drawn(cli, tmp_path):
    np.save(sites := tmp_path / "sites.npy", np.random.default_rng(1).random((3, 6, 6)) < 0.6)
    output = "--output", tmp_path / "a.png"
    for words in ("--lattice kagome --model site --size 4", "--Q 2 --T 2.5 --size 4"):
        assert cli("plot configuration", words, *output).status == 0
    assert cli("plot configuration", sites, "--model site --index 2", *output).status == 0
    conflict = cli("plot configuration", sites, "--model site --array bonds", *output)
    conflict.assert_refused(code="conflicting-parameters", parameter="array")
    cli("plot configuration", sites, "--model site --index 3", *output).assert_refused(
        parameter="index", value=3
    )
