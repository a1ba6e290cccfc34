import tracemalloc

import numpy as np
import pytest

import fktheory as fk
from fktheory import verify
from fktheory.verify import Lattice
from fktheory.verify.models.model import parse_model
from fktheory.verify.sampling.bins import EMPTY_BINS
from fktheory.verify.sampling.chain import create_chain
from fktheory.verify.sampling.run_data import RunData
from fktheory.verify.statistics.autocorrelation import analyze_autocorrelation
from tests.oracles.markov import generate_markov_series
from tests.oracles.plain_lattice import (
    DIRECTIONS,
    compute_probabilities,
    enumerate_bonds,
    enumerate_loop_model,
)
from tests.oracles.plain_sampler import sample_winding_series
from tests.reference_values import LATTICES, get_lattice_values, parse_lattice_key

# These tests make about 1,500 comparisons, so the false alarm rate at this limit is 1/200.
SIGMAS = 4.7


def assert_agrees(run, expected):
    for name, probability in expected.items():
        estimate = run.estimate(name)
        # An undersampled rare class underestimates its error, so the binomial one is a floor.
        min_error = (probability * (1 - probability) / run.sweeps) ** 0.5
        assert abs(estimate.value - probability) < SIGMAS * max(estimate.error, min_error), name


def get_warning_codes(caught):
    return [warning.message.args[0].code for warning in caught]


def compute_exact_values(lattice, Q, p=None):
    frame = verify.exact(lattice, Q, p=p).to_frame()
    return dict(zip(frame.observable, map(float, frame.value), strict=True))


@pytest.mark.parametrize("key", LATTICES)
def test_estimates_match_reference_lattices(key):
    assert_agrees(verify.sample(*parse_lattice_key(key), 200_000, rng=1), get_lattice_values(key))


@pytest.mark.parametrize("p", [None, 0.4])
@pytest.mark.parametrize("Q", ["1/2", 1, "3/2", 2, "5/2", 3, "7/2", 4])
@pytest.mark.parametrize("kind", DIRECTIONS)
def test_each_update_matches_exact_values_on_twisted_lattices(kind, Q, p):
    lattice = Lattice(4, 3, twist=-1, kind=kind)
    assert_agrees(
        verify.sample(lattice, Q, 100_000, p=p, rng=2), compute_exact_values(lattice, Q, p)
    )


@pytest.mark.parametrize(
    "lattice",
    [
        Lattice(1, 1),
        Lattice(1, 6, 0),
        Lattice(70, 1, 2),
        Lattice.from_periods((1, 3), (3, -1), kind="honeycomb"),
    ],
    ids=str,
)
@pytest.mark.parametrize("Q", [0.5, 3])
def test_degenerate_tori_match_exact_values(lattice, Q):
    assert_agrees(verify.sample(lattice, Q, 50_000, rng=3), compute_exact_values(lattice, Q))


@pytest.mark.parametrize("Q", [1, "3/2", 2])
@pytest.mark.parametrize("kind", DIRECTIONS)
def test_large_lattices_agree_with_the_continuum(kind, Q):
    """On the square lattice τ is 1/4 + i, where a wrong sign of b shows."""
    lattice = Lattice(64, 64, twist=16, kind=kind)
    table = fk.table(Q, lattice.tau)
    expected = dict(zip(table.observable, map(float, table.value), strict=True))
    assert_agrees(verify.sample(lattice, Q, 30_000, rng=4), expected)


@pytest.mark.parametrize("Q", [1, 2])
def test_cluster_counts_agree_with_the_formula(Q):
    names = ["1,0:1", "1,0:2", "1,0:3"]
    expected = {name: float(fk.probability(name, Q, "3i")) for name in names}
    assert_agrees(verify.sample(Lattice(64, 192), Q, 20_000, rng=5), expected)


@pytest.mark.parametrize("branch", ["critical", "tricritical"])
@pytest.mark.parametrize("Q", [1, 2, 3.3, 4])
@pytest.mark.parametrize("shape", [(3, 3, 0), (4, 3, -1)])
def test_the_loop_model_agrees_with_enumeration(shape, Q, branch):
    run = verify.sample(
        Lattice(*shape, kind="triangular"), Q, 200_000, model="loop", branch=branch, rng=7
    )
    assert_agrees(run, enumerate_loop_model(*shape, Q, branch == "tricritical"))
    assert "trivial" not in set(run.to_frame().observable)


def test_mean_and_tau_int_match_oracle_sampler():
    crossing = (sample_winding_series(3, 8, 60_000)["rank"] == 2).to_numpy(float)
    expected = analyze_autocorrelation([crossing])
    actual = verify.sample(Lattice(8), 3, 400_000, rng=8).estimate("cross")
    assert abs(actual.value - crossing.mean()) < SIGMAS * np.hypot(actual.error, expected.error)
    assert actual.tau_int == pytest.approx(expected.tau_int, rel=0.2)


def test_z_scores_have_unit_variance():
    expected = get_lattice_values("square 4 4 0 4")["cross"]
    runs = (verify.sample(Lattice(4), 4, 8000, rng=seed, workers=1) for seed in range(200))
    scores = [(e.value - expected) / e.error for e in (run.estimate("cross") for run in runs)]
    assert abs(np.std(scores) - 1) < 3.5 / np.sqrt(2 * len(scores))


@pytest.mark.parametrize("tau_int", [0.5, 3, 40])
def test_tau_int_matches_two_state_chain_and_pyerrors(tau_int):
    rng = np.random.default_rng(9)
    chains = [
        generate_markov_series(rng, [0.3, 0.7], length, tau_int) * 1.0
        for length in (150_000, 60_000, 9000)
    ]
    actual = analyze_autocorrelation(chains)
    assert abs(actual.tau_int / tau_int - 1) < 4 * np.sqrt(4 * (actual.window + 1) / actual.length)
    pyerrors = pytest.importorskip("pyerrors")
    single, expected = analyze_autocorrelation(chains[:1]), pyerrors.Obs(chains[:1], ["chain"])
    expected.gamma_method(S=2)
    assert single.tau_int == pytest.approx(expected.e_tauint["chain"], rel=0.01)
    assert single.error == pytest.approx(expected.dvalue, rel=0.01)


def test_a_slow_tail_of_single_bond_updates_is_summed():
    """One step in five follows a slow series, so tau_int = 1/2 + 39.5/5², mostly from the tail."""
    rng, model, chains = np.random.default_rng(1), parse_model(Lattice(8), "1/2"), []
    for number in range(200):
        slow, fast = (generate_markov_series(rng, [1, 1], 1000, tau_int) for tau_int in (40, 0.5))
        steps = np.where(rng.random(1000) < 0.2, slow, fast)
        bins = EMPTY_BINS.add_sweeps([("trivial", 0), ("cross", 0)], steps, steps)
        chains.append(create_chain(model, 1, number, 0)._replace(sweep_count=1000, bins=bins))
    assert RunData(model, chains).estimate("cross").tau_int == pytest.approx(2.08, rel=0.2)


def test_seeded_errors_are_unchanged():
    """The figure is that of commit 0a5a73d. A search for a tail would find one here by chance."""
    run = verify.sample(Lattice(16, kind="honeycomb"), 1, 700, rng=7, chains=2)
    assert run.to_frame().d_dp_error.sum() == pytest.approx(9.9490653266)


def test_a_constant_series_has_no_NaN():
    assert analyze_autocorrelation([np.full(50, 0.3)])[:2] == (0.0, 0.5)


def test_series_covariance_and_bonds_match_estimates():
    run = verify.sample(Lattice(8), 4, 400_000, rng=10)
    series = run.series("cross")
    expected = pytest.importorskip("pyerrors").Obs(list(series.values()), list(series))
    expected.gamma_method()
    assert expected.value == pytest.approx(run.estimate("cross").value, abs=2e-4)
    assert expected.dvalue == pytest.approx(run.estimate("cross").error, rel=0.1)
    covariance = run.covariance(["trivial", "cross"]).to_numpy()
    assert covariance.sum() ** 0.5 == pytest.approx(run.estimate("trivial+cross").error, rel=0.2)
    assert run.bonds().shape == (8, 2, 8, 8)


def test_unobserved_class_has_upper_bound(cli):
    (row,) = cli("sample --Q 1 --size 8 --sweeps 1000 --seed 1 --observable 5,4 --format json").rows
    assert (row["value"], row["tau_int"]) == (0, None)
    assert row["upper_bound"] == pytest.approx(1 - 0.05 ** (1 / 1000))
    assert 0 < row["error"] < row["upper_bound"]


def test_rare_event_derivative_is_calibrated_or_none(cli):
    command = "sample --Q 3 --size 4 --p 0.9 --sweeps 8000 --seed 37 --observable cross"
    (row,) = cli(command, "--format json").rows
    assert (row["d_dp"], row["d_dp_error"]) == (None, None)
    counts, names = enumerate_bonds("square", 2, 3, 1), ["trivial", "cross", "1,0", "0,1", "1,1"]
    above, below = (compute_probabilities(counts, 3, 0.85 + step) for step in (1e-6, -1e-6))
    scores, withheld = [], 0
    for seed in range(120):
        run = verify.sample(Lattice(2, 3, 1), 3, 1000 << seed % 3, p=0.85, chains=1, rng=seed)
        for name in names:
            *_, slope, error = run.estimate(name)
            withheld += slope is None
            scores += [abs(slope - (above[name] - below[name]) / 2e-6) / error] if slope else []
    assert min(withheld, len(scores)) > 100
    assert max(scores) < SIGMAS
    assert abs(np.mean(np.less(scores, 1)) - 0.683) < 4 * (0.217 / len(scores)) ** 0.5


@pytest.mark.parametrize(
    ("L", "sweeps", "warmup", "code"),
    [(32, 300, None, "run-too-short"), (8, 50_000, 5, "warmup-too-short")],
)
def test_short_run_or_warmup_warns(L, sweeps, warmup, code):
    with pytest.warns(fk.StatisticsWarning) as caught:
        run = verify.sample(Lattice(L), 4, sweeps, warmup=warmup, rng=1)
    assert [notice.code for notice in run.warnings] == get_warning_codes(caught) == [code]


def test_memory_does_not_grow_with_the_sweeps():
    def measure_peak(sweeps):
        tracemalloc.start()
        verify.sample(Lattice(2), 1, sweeps, rng=1, chains=1)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    measure_peak(10)
    assert measure_peak(4_000_000) < 1.2 * measure_peak(200_000)
