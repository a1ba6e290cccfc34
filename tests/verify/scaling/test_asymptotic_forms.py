import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from fktheory import verify
from tests.conftest import raises_input_error
from tests.oracles.kaufman import compute_energy_and_specific_heat
from tests.oracles.plain_moments import list_bonds, sample_spins
from tests.reference_values import FIELD

DEFAULTS, SITE = FIELD / "defaults", "--Q 1 --lattice square --model site"
SIZES, T_C = np.array([8, 12, 16, 24, 32, 48, 64]), 2 / np.log(1 + 2**0.5)


def extrapolate_quantity(values, error=None, sizes=SIZES, **options):
    frame = pd.DataFrame({"L": sizes, "y": values} | ({} if error is None else {"error": error}))
    return verify.extrapolate(frame, columns={"y": "quantity"}, **options).to_frame().iloc[0]


@pytest.mark.parametrize(
    ("name", "options", "expected", "max_error"),
    [
        ("magnetisation.csv", "", -1 / 8, 0.02),
        ("magnetisation.csv", "--column m=quantity", -1 / 8, 0.02),
        ("magnetisation.csv", "--column m=quantity --method akaike", -1 / 8, 0.02),
        ("chi_at_Tc.csv", "", 7 / 4, 0.05),
        ("chi_at_Tc.csv", "--column chi=quantity", 7 / 4, 0.05),
        ("chi_at_Tc.csv", "--Q 2 --lattice square --min-size 16", 7 / 4, 0.08),
    ],
)
def test_power_law_gives_scaling_dimension_and_no_limit(cli, name, options, expected, max_error):
    output = cli("extrapolate --format json", options, DEFAULTS / name).json
    (row,) = output["rows"]
    assert (row["value"], row["error"], len(output["warnings"])) == (None, None, 1)
    error = row["scaling_dimension_error"]
    assert abs(row["scaling_dimension"] - expected) < 2 * error < 2 * max_error


def test_limit_of_a_power_law_raises():
    result = verify.extrapolate(DEFAULTS / "chi_at_Tc.csv")
    assert "L^1." in str(result)
    with raises_input_error(code="no-limit"):
        result.limit("susceptibility")


def test_error_covers_logarithmic_convergence(cli):
    (row,) = cli("extrapolate --format json --column Tc=quantity", DEFAULTS / "drift_ln2.csv").rows
    assert abs(row["value"] - 0.8929) < 1.5 * row["error"] < 0.05
    assert row["scaling_dimension"] is None


@pytest.mark.parametrize("command", ["extrapolate", "extrapolate --method power", "fit"])
def test_off_critical_p_of_a_named_lattice_is_refused(cli, command):
    cli(command, SITE, DEFAULTS / "off_critical.csv").assert_refused(code="off-critical")


def test_negligible_distance_from_the_critical_p_is_accepted():
    frame = pd.DataFrame({"L": SIZES, "R_h": 0.521 - 0.2 / SIZES, "error": 2e-3})
    result = verify.extrapolate(frame, Q=1, lattice="square", model="site", p="0.59276")
    assert result.limit("R_h")[0] == pytest.approx(0.521, abs=2e-3)


def test_off_critical_growth_gives_no_scaling_dimension():
    with raises_input_error(code="off-critical"):
        extrapolate_quantity(SIZES**1.5, 0.01 * SIZES**1.5, Q=2, lattice="square", T=2.4)


def test_off_critical_effective_coupling_is_refused():
    frame = pd.DataFrame({"L": [8, 16], "trivial+cross": [0.763, 0.783], "error": 5e-4})
    with raises_input_error(code="off-critical"):
        verify.effective_coupling(frame, Q=4, lattice="square", p="0.65")


def test_fit_gives_no_parameter_for_a_misfit():
    data = {"trivial": "0.1000(3)", "cross": "0.3000(3)", "1,0": "0.3000(2)", "0,1": "0.1000(2)"}
    with raises_input_error(code="misfit"):
        verify.fit(data, tau="i").parameter("Q")


def test_exact_sequences_need_no_errors():
    energies, heats = np.transpose([compute_energy_and_specific_heat(L, T_C) for L in SIZES])
    row = extrapolate_quantity(energies)
    assert abs(row.value + 2**0.5) < 2 * row.error < 1e-3
    row = extrapolate_quantity(heats)
    assert pd.isna(row.value)
    assert abs(row.scaling_dimension) < 2 * row.scaling_dimension_error < 0.2
    row = extrapolate_quantity(SIZES**-0.125 * (1 + 0.3 / SIZES), 0.0)
    assert abs(row.scaling_dimension + 0.125) < 2 * row.scaling_dimension_error < 3e-3


def test_scatter_determines_the_error_of_values_without_errors():
    noise = np.random.default_rng(1).normal(0, 1e-3, (4, len(SIZES)))
    rows = pd.DataFrame([extrapolate_quantity(2 + 1 / SIZES + row) for row in noise])
    assert (abs(rows.value - 2) < 2 * rows.error).all()
    assert rows.error.between(1e-3, 0.05).all()


def test_scatter_widens_stated_errors_unless_bins_are_stated():
    values = 2 + 1 / SIZES + 3e-3 * (-1) ** np.arange(len(SIZES))
    with raises_input_error("no limit"):
        extrapolate_quantity(values, 1e-3, exponent=1, bins=1000)
    expected = extrapolate_quantity(values, 3e-3, exponent=1, bins=1000).error
    assert extrapolate_quantity(values, 1e-3, exponent=1).error == pytest.approx(expected, rel=0.3)


def test_raw_series_give_scaling_dimensions():
    rng, frames = np.random.default_rng(1), []
    for L in (4, 8, 16):
        energy, m = sample_spins(list_bonds(L), 2, T_C, 4000, rng)
        frames.append(pd.DataFrame({"L": L, "energy": energy, "magnetization": m}))
    result = verify.extrapolate(pd.concat(frames), "m2", Q=2, lattice="square", T="critical")
    row = result.to_frame().iloc[0]
    assert abs(row.scaling_dimension + 0.25) < 2 * row.scaling_dimension_error < 0.15


def test_logarithmic_deviation_includes_corrections():
    # A single power through these gives ω = 0.85.
    sizes = np.array([8, 16, 32, 64, 128])
    frame = pd.DataFrame({"L": sizes, "span_h": 0.5 + 0.3 / sizes - 0.9 / sizes**2, "error": 1e-5})
    ax = verify.figures.deviation(frame, Q=1, log=True, ax=Figure().subplots())
    text = ax.get_legend().get_texts()[0].get_text().rpartition("ω = ")[2]
    assert float(text.partition("(")[0]) == pytest.approx(1, abs=0.03)


def test_deviation_draws_a_power_law_without_subtraction():
    ax = verify.figures.deviation(DEFAULTS / "chi_at_Tc.csv", log=True, ax=Figure().subplots())
    expected = pd.read_csv(DEFAULTS / "chi_at_Tc.csv").chi
    assert ax.containers[0][0].get_ydata() == pytest.approx(expected)
    assert "x = 1." in ax.get_legend().get_texts()[0].get_text()
