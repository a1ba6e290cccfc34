"""`locate` on the largest population max n_q, and on raw energies in a wrong unit."""

import math
from functools import cache

import numpy as np
import pandas as pd
import pytest

from fktheory import verify
from tests.conftest import raises_input_error
from tests.oracles.plain_moments import list_bonds, sample_spins

T_C = {2: 2 / math.log(1 + math.sqrt(2)), 3: 1 / math.log(1 + math.sqrt(3))}
BETA_OVER_NU = {2: 1 / 8, 3: 2 / 15}
SCANS = {2: np.linspace(2.15, 2.45, 7), 3: np.linspace(0.96, 1.05, 7)}


@cache
def simulate_run(Q, L, T, sweeps, dimension=2):
    """Return raw series of the energy and of max n_q."""
    rng = np.random.default_rng([Q, L, round(1000 * T)])
    E, M = sample_spins(list_bonds(L, dimension), Q, T, 100 + sweeps, rng, True)[:, 100:]
    return pd.DataFrame({"L": L, "T": T, "E": E, "M": M})


def convert_to_m(frame, Q):
    return frame.assign(M=abs(Q * frame.M - 1) / (Q - 1))


def simulate_series(Q, T):
    return pd.concat(simulate_run(Q, L, T, 20_000) for L in (6, 12, 24))


def simulate_scan(Q):
    return pd.concat(simulate_run(Q, L, T, 6000) for L in (6, 12, 24) for T in SCANS[Q].round(3))


def summarize_runs(frame, *names):
    """Return the observables `names` of each run of `frame`, with jackknife errors."""
    rows = []
    for (L, T), run in frame.groupby(["L", "T"]):
        bins = np.power.outer(run.M.to_numpy(), [1, 2, 4]).reshape(20, -1, 3).mean(axis=1)
        M, M2, M4 = (bins.sum(axis=0) - bins).T / 19
        values = {"M": M, "M2": M2, "M4": M4, "Binder": 1 - M4 / (3 * M2**2)}
        errors = {f"{name}_err": values[name].std() * 19**0.5 for name in names}
        rows.append({"L": L, "T": T, **{name: values[name].mean() for name in names}, **errors})
    return pd.DataFrame(rows)


def list_codes(result):
    return [warning.code for warning in result.warnings]


def assert_exponent_is_covered(result, Q, max_error):
    (row,) = (row for row in result.exponents if row["exponent"] == "beta/nu")
    assert abs(row["value"] - BETA_OVER_NU[Q]) < 2.5 * row["error"] < 2.5 * max_error


@pytest.mark.parametrize("has_Q", [True, False])
@pytest.mark.parametrize("Q", [2, 3])
def test_series_of_largest_population_give_results_of_m(Q, has_Q):
    frame, options = simulate_scan(Q), {"Q": Q} if has_Q else {}
    actual, expected = (verify.locate(x, **options) for x in (frame, convert_to_m(frame, Q)))
    assert "largest-population" in {*list_codes(actual)} - {*list_codes(expected)}
    assert actual.T_c == pytest.approx(expected.T_c, abs=0.02 * expected.T_c_error)
    assert abs(actual.T_c - T_C[Q]) < 3 * actual.T_c_error
    assert pd.DataFrame(actual.exponents).value.tolist() == pytest.approx(
        pd.DataFrame(expected.exponents).value.tolist(), abs=2e-3
    )
    assert_exponent_is_covered(actual, Q, 0.03)


@pytest.mark.parametrize("name", ["M", "M2"])
@pytest.mark.parametrize("Q", [2, 3])
def test_means_of_largest_population_give_exponent_of_m(Q, name):
    m = convert_to_m(simulate_scan(Q), Q)
    frame = summarize_runs(simulate_scan(Q), name).merge(summarize_runs(m, "Binder"))
    stated, covered = verify.locate(frame, Q=Q), verify.locate(frame)
    # At Q = 3 the constant is smaller, and these data may leave it in doubt.
    assert Q == 3 or "largest-population" in list_codes(stated)
    assert_exponent_is_covered(stated, Q, 0.035 if Q == 2 else 0.07)
    assert "possible-population" in list_codes(covered)
    assert_exponent_is_covered(covered, Q, 0.15)


def test_means_of_m_above_inverse_Q_are_not_converted():
    frame = summarize_runs(convert_to_m(simulate_scan(3), 3), "M", "Binder").query("T < 1.021")
    assert frame.M.min() > 1 / 3
    actual = verify.locate(frame, Q=3)
    assert not {"largest-population", "possible-population"} & {*list_codes(actual)}
    assert_exponent_is_covered(actual, 3, 0.035)


@pytest.mark.parametrize("names", [["Binder"], ["M2", "M4"]])
def test_cumulant_of_largest_population_is_rejected(names):
    frame = summarize_runs(simulate_scan(3), *names)
    assert verify.locate(frame, Q=3).reason.code == "largest-population"


@pytest.mark.parametrize(("factor", "offset"), [(1, 0), (0.5, 0), (0.5, -1), (2, 0)])
def test_error_covers_unverified_energy_unit(factor, offset):
    frame = convert_to_m(simulate_series(2, 2.3), 2)
    actual = verify.locate(frame.assign(E=factor * frame.E + offset))
    assert "unverified-energy-unit" in list_codes(actual)
    assert abs(actual.T_c - T_C[2]) < 2 * actual.T_c_error < 0.16
    assert_exponent_is_covered(actual, 2, 0.035)


def test_Q_or_second_temperature_verifies_energy_unit():
    frame = convert_to_m(simulate_series(2, 2.3), 2)
    extended = pd.concat([frame, convert_to_m(simulate_run(2, 6, 2.6, 20_000), 2)])
    for actual in verify.locate(frame, Q=2), verify.locate(extended):
        assert "unverified-energy-unit" not in list_codes(actual)
        assert abs(actual.T_c - T_C[2]) < 3 * actual.T_c_error < 0.045


def test_Q_does_not_verify_energy_per_bond_of_documented_name():
    frame = convert_to_m(simulate_series(2, 2.3), 2)
    actual = verify.locate(frame.assign(energy=frame.E / 2).drop(columns="E"), Q=2)
    assert abs(actual.T_c - T_C[2]) < 2 * actual.T_c_error


def test_negated_energy_is_refused_without_Q():
    frame = convert_to_m(simulate_series(2, 2.3), 2)
    with raises_input_error(code="misfit"):
        verify.locate(frame.assign(E=-frame.E))


def test_series_with_unstated_dimension_are_refused():
    frame = convert_to_m(pd.concat(simulate_run(2, L, 4.52, 6000, 3) for L in (4, 6, 10)), 2)
    with raises_input_error(code="misfit", parameter="dimension"):
        verify.locate(frame)
