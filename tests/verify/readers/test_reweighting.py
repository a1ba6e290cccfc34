from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from fktheory import verify
from fktheory.verify.data.reweighting import Reweighting
from fktheory.verify.data.warm_up import detect_warm_up
from tests.benchmarks import series as peers
from tests.conftest import raises_input_error
from tests.oracles.kaufman import compute_energy_and_specific_heat
from tests.oracles.plain_moments import list_bonds, sample_spins

MOMENTS = {"energy", "specific_heat", "magnetization", "m2", "m4", "susceptibility", "binder"}


@cache
def generate_frame(T, L=8, dimension=2, sweeps=20_000):
    rng = np.random.default_rng(round(100 * T))
    energy, m = sample_spins(list_bonds(L, dimension), 2, T, 100 + sweeps, rng)[:, 100:]
    return pd.DataFrame({"L": L, "T": T, "energy": energy, "magnetization": m})


def generate_noise(seed, length=5000):
    return lfilter([0.6], [1, -0.8], np.random.default_rng(seed).normal(size=length))


def assert_agrees_with_kaufman(frame):
    for T, rows in frame.set_index("observable").groupby("T"):
        rows = rows.loc[["energy", "specific_heat"]]
        expected = np.array(compute_energy_and_specific_heat(8, float(T)))
        assert (abs(rows.value - expected) < 3.5 * rows.error).all()
        assert (rows.error < 0.06 * abs(expected)).all()


def test_series_gives_every_moment_with_tau_int():
    actual = verify.read(generate_frame(2.3))
    assert set(actual.observable) == MOMENTS
    assert actual.tau_int.between(1, 6).all()
    assert (set(actual.samples), actual.attrs["warnings"]) == ({20_000}, [])
    assert_agrees_with_kaufman(actual)


@pytest.mark.parametrize(
    ("temperatures", "reweight"), [([2.3], "2.1:2.5:0.1"), ([1.9, 2.4, 3.2], "1.8:3.4:0.2")]
)
def test_reweighted_values_agree_with_kaufman(temperatures, reweight):
    actual = verify.read(pd.concat(map(generate_frame, temperatures)), reweight=reweight)
    assert (set(actual.observable), len(actual) >= 35) == (MOMENTS, True)
    assert_agrees_with_kaufman(actual)


def test_reweighting_in_three_dimensions_agrees_with_a_direct_run():
    actual = verify.read(generate_frame(4.5, 4, 3), dimension=3, reweight=4.3)
    expected = verify.read(generate_frame(4.3, 4, 3), dimension=3).set_index("observable")
    actual = actual.set_index("observable")
    assert (abs(actual.value - expected.value) / np.hypot(actual.error, expected.error)).max() < 3.5


def test_reweighted_errors_match_the_scatter_of_replicas():
    runs = [peers.generate_dataset(T, 80 * 2000) for T in (2.2, 2.4)]
    grids = []
    for rows in np.arange(80 * 2000).reshape(80, -1):
        parts = [
            run._replace(
                data=run.data._replace(sums=[run.data.sums[0][rows]], sizes=[np.ones(2000)])
            )
            for run in runs
        ]
        grids.append(Reweighting(parts).estimate([1 / 2.3]))
    errors = np.mean([grid.errors for grid in grids], axis=0)
    assert np.std([grid.values for grid in grids], axis=0) == pytest.approx(errors, rel=0.25)


def test_temperature_outside_the_overlap_is_refused(cli, tmp_path):
    generate_frame(2.3).to_csv(path := tmp_path / "series.csv", index=False)
    assert len(cli("read --format json --reweight 2.2,2.4 --discard 1e3", path).rows) == 14
    cli("read --reweight 2.2,3", path).assert_refused(code="no-overlap", value=3)
    cli("read --discard 20000", path).assert_refused(parameter="discard", value=20_000)
    cli("read --discard=-1", path).assert_refused(parameter="discard")


def test_gap_between_runs_is_refused():
    frame = pd.concat([generate_frame(T, 16, 2, 2000) for T in (1.9, 3.2)])
    assert len(verify.read(frame, reweight=[1.9, 3.2])) == 14
    with raises_input_error(code="no-overlap"):
        verify.read(frame, reweight=2.4)


def test_runs_with_a_wrong_energy_unit_are_refused():
    frame = pd.concat(map(generate_frame, (1.9, 2.4)))
    with raises_input_error(code="misfit"):
        verify.read(frame.assign(energy=frame.energy / 2), reweight=2.2)


def test_reweighting_requires_a_series_and_its_temperature():
    with raises_input_error(code="insufficient-data", parameter="reweight"):
        verify.read(generate_frame(2.3).drop(columns="T"), reweight=2.3)


def test_warm_up_is_discarded_and_reported():
    frame = generate_frame(2.3).copy()
    frame.loc[:299, ["energy", "magnetization"]] = 0.0
    actual = verify.read(frame)
    assert [notice.code for notice in actual.attrs["warnings"]] == ["warm-up"]
    assert 19_000 < actual.samples[0] <= 19_700
    assert_agrees_with_kaufman(actual)
    assert set(verify.read(frame, discard=300).samples) == {19_700}
    assert verify.read(frame, discard=0).value[0] == pytest.approx(frame.energy.mean())


@pytest.mark.parametrize(("amplitude", "decay"), [(30, 5), (5, 100), (1.5, 300)])
def test_detected_warm_up_leaves_negligible_bias(amplitude, decay):
    transient = amplitude * np.exp(-np.arange(5000) / decay)
    counts = [detect_warm_up(generate_noise(seed) + transient) for seed in range(20)]
    assert np.mean([transient[count:].mean() for count in counts]) < 0.5 * (9 / 5000) ** 0.5
    assert np.median(counts) < 15 * decay


def test_equilibrated_series_are_not_cut():
    assert sum(detect_warm_up(generate_noise(seed)) > 0 for seed in range(200)) <= 4
    assert detect_warm_up(np.full(1000, -1.9)) == 0


def test_series_errors_agree_with_pyerrors():
    pytest.importorskip("pyerrors")
    dataset = peers.generate_dataset(2.25, 100_000)
    actual = peers.analyze_series(dataset)
    for name, (value, error) in peers.analyze_with_pyerrors(dataset).items():
        assert actual[name] == (pytest.approx(value), pytest.approx(error, rel=0.12))


@pytest.mark.parametrize(("name", "factor"), [("E", 0.5), ("energy", 2), ("energy", -1)])
def test_single_run_with_wrong_energy_unit_is_refused(name, factor):
    frame = generate_frame(2.3).rename(columns={"energy": name})
    with raises_input_error(code="misfit"):
        verify.read(frame.assign(**{name: factor * frame[name]}), Q=2, reweight=2.31)
    assert_agrees_with_kaufman(verify.read(frame, Q=2, reweight=2.31))


def test_stated_energy_factor_is_accepted_for_a_single_run():
    frame = generate_frame(2.3).rename(columns={"energy": "E"})
    options = {"Q": 2, "reweight": 2.2, "columns": {"E": "energy/2"}}
    assert_agrees_with_kaufman(verify.read(frame.assign(E=frame.E / 2), **options))


@pytest.mark.parametrize(
    ("columns", "expected_names"),
    [("M2", "m2"), ("M4", "m4"), ("M2 M4", "m2 m4 binder")],
)
def test_powers_of_magnetization_are_reweighted_without_it(columns, expected_names):
    frame = generate_frame(2.3)
    m = frame.magnetization
    powers = frame.assign(M2=m**2, M4=m**4)[["L", "T", "energy", *columns.split()]]
    actual, expected = (verify.read(f, reweight=2.28) for f in (powers, frame))
    names = ["energy", "specific_heat", *expected_names.split()]
    assert list(actual.observable) == names
    assert list(actual.value) == pytest.approx(list(expected.set_index("observable").value[names]))


def test_column_missing_from_one_run_is_reported():
    frames = [generate_frame(2.3), generate_frame(2.4).drop(columns="magnetization")]
    actual = verify.read(frames, reweight=2.35)
    assert list(actual.observable) == ["energy", "specific_heat"]
    assert any("magnetization cannot be reweighted" in text for text in actual.attrs["warnings"])
