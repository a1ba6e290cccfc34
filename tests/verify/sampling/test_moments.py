"""Spin moments and cluster sizes, against plain enumerations."""

import itertools
import json
import math
import pickle
import shutil
from collections import Counter

import numpy as np
import pytest

from fktheory import verify
from fktheory.verify import Lattice
from fktheory.verify.data.observables import BINDER, ENERGY, SPECIFIC_HEAT
from fktheory.verify.data.sample_statistics import compute_statistics
from fktheory.verify.layouts.moments import measure_configurations
from fktheory.verify.models.model import parse_model
from fktheory.verify.readers.options import ReadOptions
from fktheory.verify.readers.sources import read_source
from fktheory.verify.sampling.run import get_run_data
from tests.conftest import raises_input_error
from tests.oracles.plain_graphs import build_box
from tests.reference_values import DATA

from .test_stored_runs import encode_run

pytestmark = pytest.mark.filterwarnings("ignore::fktheory.StatisticsWarning")

PERIODIC_AXES = {"torus": (0, 1, 2), "cylinder": (0,), "open": ()}
CLUSTER_NAMES = ["largest_cluster", "mean_cluster_size", "cluster_density"]


def build_lattice_and_graph(kind, shape, boundary):
    graph = build_box(kind, shape, PERIODIC_AXES[boundary])
    return Lattice(*shape[:2], kind=kind, boundary=boundary), graph


def enumerate_spins(graph, Q, T):
    """{observable: exact value}, in the default convention of `Q`."""
    N = len(graph.sides)
    spins = np.indices((Q,) * N, np.int8).reshape(N, -1)
    equal = sum((spins[a] == spins[b]).astype(float) for a, b in graph.ends)
    e = (len(graph.ends) - 2 * equal if Q == 2 else -equal) / N
    m = abs(np.exp(2j * np.pi * spins / Q).mean(axis=0))
    if Q == 4:
        corners = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / math.sqrt(3)
        m = np.linalg.norm(corners[spins].mean(axis=0), axis=1)
    weights = np.exp(-N * (e - e.min()) / T)
    weights /= weights.sum()
    return {
        "energy": weights @ e,
        "specific_heat": N * weights @ (e - weights @ e) ** 2 / T**2,
        "magnetization": weights @ m,
        "m2": weights @ m**2,
        "m4": weights @ m**4,
        "susceptibility": N * weights @ (m - weights @ m) ** 2 / T,
        "binder": 1 - weights @ m**4 / (3 * (weights @ m**2) ** 2),
    }


def list_cluster_sizes(sites, bonds):
    labels = {site: site for site in sites}
    for a, b in bonds:
        if a in labels and b in labels:
            old, new = labels[a], labels[b]
            labels = {site: new if label == old else label for site, label in labels.items()}
    return list(Counter(labels.values()).values())


def enumerate_clusters(graph, model, p):
    """{observable: exact value}"""
    sites, bonds = range(len(graph.sides)), graph.ends.tolist()
    elements, sums = sites if model == "site" else bonds, np.zeros(4)
    for flags in itertools.product((0, 1), repeat=len(elements)):
        chosen = list(itertools.compress(elements, flags))
        sizes = list_cluster_sizes(*((chosen, bonds) if model == "site" else (sites, chosen)))
        counts = max(sizes, default=0), sum(s * s for s in sizes), len(sizes), sum(sizes)
        sums += np.multiply(counts, p ** len(chosen) * (1 - p) ** (len(flags) - len(chosen)))
    return dict(zip(CLUSTER_NAMES, sums[:3] / [len(sites), sums[3], len(sites)], strict=True))


def compute_z_scores(run, expected):
    estimates = {name: run.estimate(name) for name in expected}
    return np.array([(e.value - expected[name]) / e.error for name, e in estimates.items()])


@pytest.mark.parametrize(
    ("kind", "shape", "boundary", "Q", "T"),
    [
        ("square", (4, 4), "torus", 2, 2.5),
        ("square", (1, 5), "torus", 3, 1),
        ("square", (3, 2), "open", 4, 0.9),
        ("triangular", (3, 3), "torus", 3, 1.6),
        ("triangular", (3, 2), "cylinder", 4, 1.2),
        ("honeycomb", (3, 2), "open", 2, 1.5),
        ("honeycomb", (2, 2), "torus", 3, 0.7),
        ("kagome", (2, 2), "torus", 2, 2.2),
        ("kagome", (2, 1), "cylinder", 4, 0.8),
        ("cubic", (2, 2, 2), "torus", 3, 2),
        ("cubic", (2, 2, 2), "open", 2, 3),
    ],
)
def test_spin_moments_match_enumeration(kind, shape, boundary, Q, T):
    lattice, graph = build_lattice_and_graph(kind, shape, boundary)
    run = verify.sample(lattice, Q, 100_000, T=T, moments=True, seed=1, chains=2)
    assert abs(compute_z_scores(run, enumerate_spins(graph, Q, T))).max() < 4
    assert abs(compute_z_scores(run, enumerate_spins(graph, Q, 1.05 * T))).max() > 4


@pytest.mark.parametrize(
    ("kind", "shape", "boundary", "model"),
    [
        ("square", (3, 3), "torus", "site"),
        ("square", (3, 2), "cylinder", "bond"),
        ("triangular", (3, 3), "open", "site"),
        ("triangular", (3, 1), "torus", "bond"),
        ("honeycomb", (2, 2), "cylinder", "site"),
        ("honeycomb", (2, 2), "open", "bond"),
        ("kagome", (3, 1), "torus", "site"),
        ("cubic", (2, 2, 2), "torus", "site"),
        ("cubic", (2, 2, 2), "open", "bond"),
    ],
)
def test_cluster_sizes_match_enumeration(kind, shape, boundary, model):
    lattice, graph = build_lattice_and_graph(kind, shape, boundary)
    run = verify.sample(lattice, 1, 100_000, p=0.45, model=model, moments=True, seed=1, chains=2)
    assert abs(compute_z_scores(run, enumerate_clusters(graph, model, 0.45))).max() < 4


LARGE_LATTICES = [
    Lattice(70, 5, twist=3),
    Lattice(13, 11, twist=-2, kind="triangular"),
    Lattice(32, 4, kind="honeycomb", boundary="cylinder"),
    Lattice(7, 6, twist=1, kind="kagome", boundary="open"),
    Lattice(5, kind="cubic"),
]


@pytest.mark.parametrize("model", ["site", "bond"])
@pytest.mark.parametrize("lattice", LARGE_LATTICES, ids=str)
def test_kernel_counts_equal_those_of_the_stored_configurations(lattice, model):
    run = verify.sample(lattice, 1, 8, model=model, moments=True, seed=1)
    batch = run.sites() if model == "site" else run.bonds()
    expected = measure_configurations(batch, get_run_data(run).model, f"{model}s")
    for name in CLUSTER_NAMES:
        assert np.concatenate([*run.series(name).values()]) == pytest.approx(expected[name])


@pytest.mark.parametrize("lattice", LARGE_LATTICES, ids=str)
def test_spins_agree_with_their_clusters(lattice):
    """⟨m²⟩ = ⟨Σs²⟩/N² over the FK clusters, and the open bonds give the energy."""
    run = verify.sample(lattice, 3, 4000, p=0.5, moments=True, seed=1, chains=100, warmup=100)
    clusters = measure_configurations(run.bonds(), parse_model(lattice, 1), "bonds")
    m2 = clusters["mean_cluster_size"] / lattice.sites
    assert abs(run.estimate("m2").value - m2.mean()) < 4 * m2.std() / 10
    from_bonds = get_run_data(run).energy
    assert abs(run.estimate("energy").value - from_bonds.value) < 4 * from_bonds.error


def test_stored_spins_give_energy_and_magnetization():
    spins = np.array([[[[1, 1, 2], [1, 3, 3]]], [[[7, 7, 7], [7, 7, 7]]]])
    actual = measure_configurations(spins, parse_model(Lattice(3, 2, boundary="open"), 3), "spins")
    assert actual["energy"] == pytest.approx([-3 / 6, -7 / 6])
    assert actual["magnetization"] == pytest.approx([math.sqrt(3) / 6, 1])


@pytest.mark.parametrize("T", [1, 2.3, 50])
def test_errors_match_the_scatter_between_seeds(T):
    lattice, graph = build_lattice_and_graph("square", (4, 4), "torus")
    expected = enumerate_spins(graph, 2, T)
    settings = {"T": T, "moments": True, "chains": 2, "workers": 1}
    runs = [verify.sample(lattice, 2, 20_000, seed=seed, **settings) for seed in range(30)]
    z = np.array([compute_z_scores(run, expected) for run in runs])
    assert np.sqrt((z**2).mean(axis=0)) == pytest.approx(1, abs=0.45)


def test_specific_heat_is_precise_at_extreme_temperatures():
    """The leading terms of the high- and low-temperature series are 2/T² and 64·exp(−8/T)/T²."""
    hot, cold = verify.scan(Lattice(64), 2, 8000, T=[1e4, 0.6], moments=True, seed=1)
    for run, expected, error in ((hot, 2e-8, 0.03), (cold, 64 * math.exp(-8 / 0.6) / 0.36, 0.4)):
        actual = run.estimate("specific_heat")
        assert abs(actual.value - expected) < 4 * actual.error < 4 * error * expected


def test_frozen_run_has_no_variance_but_an_error():
    run = verify.sample(Lattice(240, 235, boundary="open"), 2, 40, T=0.1, moments=True, chains=1)
    assert [run.estimate(name).value for name in ("m4", "specific_heat")] == [1, 0]
    assert all(0 < run.estimate(name).error < 0.01 for name in ("m4", "specific_heat", "binder"))
    assert run.estimate("m4").tau_int is None


def test_covariance_and_series_agree_with_the_estimates():
    run = verify.sample(Lattice(4), 2, 2**14, moments=True, seed=1)
    names = ["energy", "m2", "binder"]
    covariance = run.covariance(names).to_numpy()
    assert np.diag(covariance) == pytest.approx([run.estimate(n).error ** 2 for n in names])
    assert covariance[0, 1] < -0.9 * math.sqrt(covariance[0, 0] * covariance[1, 1])
    series = np.concatenate([*run.series("binder").values()])
    assert series.mean() == pytest.approx(run.estimate("binder").value)
    assert "binder" not in run.covariance()
    assert "binder" in set(run.to_frame()["observable"])
    with raises_input_error(parameter="observables"):
        run.covariance(["R_h", "binder"])


def test_convention_rescales_energy_and_temperature():
    ising, potts = (
        verify.sample(Lattice(4), 2, 4000, p=0.5, convention=convention, moments=True, seed=1)
        for convention in ("ising", "potts")
    )
    for name, slope, offset in (
        ("energy", 2, 2),
        ("specific_heat", 1, 0),
        ("susceptibility", 0.5, 0),
    ):
        value, error = potts.estimate(name)[:2]
        assert ising.estimate(name)[:2] == pytest.approx((slope * value + offset, slope * error))
    for run in ising, potts:
        dataset = read_source(run, ReadOptions()).datasets[-1]
        stats = compute_statistics(dataset, [ENERGY, SPECIFIC_HEAT, BINDER])
        expected = [run.estimate(observable.name).value for observable in stats.observables]
        assert stats.values == pytest.approx(expected)


@pytest.mark.parametrize("model", ["--Q 3", "--Q 1", "--model site --lattice kagome"])
def test_moments_depend_on_no_interruption_and_change_no_probability(cli, tmp_path, model):
    command = f"sample --size 5x3 {model} --chains 2 --seed 3 --format json"
    for sweeps in 1, 2048, 2051, 9001:
        cli(command, f"--moments --sweeps {sweeps} --run", tmp_path)
    uninterrupted = cli(command, "--moments --sweeps 30000 --workers 1").rows
    assert cli(command, "--sweeps 30000 --run", tmp_path).rows == uninterrupted
    plain = cli(command, "--sweeps 30000").rows
    assert len(plain) < len(uninterrupted)
    assert [row["error"] for row in plain] == [row["error"] for row in uninterrupted[: len(plain)]]


def test_merged_runs_of_different_lengths_pool_their_moments():
    runs = [verify.sample(Lattice(4), 2, n, moments=True, seed=n) for n in (1001, 50_003)]
    merged = pickle.loads(pickle.dumps(verify.merge(runs)))
    expected = sum(run.sweeps * run.estimate("m4").value for run in runs) / merged.sweeps
    assert merged.estimate("m4").value == pytest.approx(expected, rel=1e-12)
    assert merged.estimate("m4")[1:3] == pytest.approx(runs[1].estimate("m4")[1:3], rel=0.15)


def test_format_4_loads_and_resumes_exactly(tmp_path):
    scan = shutil.copytree(DATA / "run_format_4", tmp_path / "scan")
    expected = json.loads((DATA / "run_format_4.json").read_text())
    for run, values in zip(verify.load(scan), expected, strict=True):
        assert {name: run.estimate(name).value for name in values} == pytest.approx(values)
        settings = {"model": get_run_data(run).model.name, "seed": 7, "chains": 2}
        resumed = verify.sample(run.lattice, run.Q, 4000, run=scan, **settings)
        uninterrupted = verify.sample(run.lattice, run.Q, 4000, moments=True, **settings)
        assert encode_run(resumed) == encode_run(uninterrupted)


def test_run_without_moments_refuses_them(cli, tmp_path):
    command = "sample --Q 2 --size 4 --sweeps 4000 --run"
    cli(command, tmp_path)
    cli(command, tmp_path, "--observable m2").assert_refused(code="model-mismatch")
    cli("status --observable m2", tmp_path).assert_refused(parameter="moments")


def test_cubic_lattice_has_moments_and_no_tau(cli):
    rows = cli("sample --Q 2 --lattice cubic --size 6 --sweeps 2e4 --seed 1 --format json").rows
    binder = rows[-1]
    assert (len(rows), binder["observable"], binder["tau"]) == (7, "binder", None)
    assert -math.log1p(-float(binder["p"])) / 2 == pytest.approx(0.2216546, abs=1e-7)
    assert pickle.loads(pickle.dumps(Lattice(6, kind="cubic"))).dimension == 3
    # The limit is 0.4655, which small sizes exceed.
    assert 0.46 < binder["value"] < 0.51


@pytest.mark.parametrize(
    ("command", "parameter"),
    [
        ("sample --Q 2.5 --size 4 --sweeps 9 --moments", "moments"),
        ("sample --Q 1 --size 4 --sweeps 9 --observable binder", "observable"),
        ("sample --Q 2 --size 4 --sweeps 9 --observable largest_cluster", "observable"),
        ("sample --Q 2 --lattice cubic --size 4 --sweeps 9 --observable R_h", "lattice"),
        ("sample --Q 2 --lattice cubic --size 4 --target-error 0.1", "lattice"),
        ("sample --Q 2 --lattice cubic --size 4x3 --sweeps 9", "size"),
        ("sample --Q 2 --lattice cubic --size 4 --twist 1 --sweeps 9", "size"),
        ("sample --Q 2 --lattice cubic --size 4 --boundary cylinder --sweeps 9", "boundary"),
        ("sample --Q 3 --lattice cubic --size 4 --sweeps 9", "p"),
        ("exact --Q 2 --lattice cubic --size 2 --observable R_h", "lattice"),
        ("threshold --lattice cubic", "lattice"),
        ("lattices cubic", "lattice"),
    ],
)
def test_unsupported_combinations_are_refused(cli, command, parameter):
    cli(command).assert_refused(parameter=parameter)
