import json
import random
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

from fktheory.boundaries import DEFAULT_EVENTS
from fktheory.verify import Lattice, UnitCell, classify, exact, load, merge, sample, scan
from fktheory.verify.layouts.classification import iter_subgroups
from fktheory.verify.sampling.run import get_run_data
from tests.conftest import raises_input_error
from tests.oracles.plain_lattice import DIRECTIONS, generate_cell
from tests.oracles.plain_sides import CutLattice

DATA = Path(__file__).parents[2] / "data"
BOUNDARIES = ("open", "cylinder")
SHAPES = [(1, 1, 0), (1, 5, 0), (6, 1, 0), (3, 4, 0), (5, 5, -3), (4, 3, 9), (66, 2, 0), (7, 9, 0)]


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("model", ["fk", "site"])
@pytest.mark.parametrize("seed", range(5))
def test_classification_matches_oracle(seed, model, boundary):
    rng = random.Random(seed)
    cell = [*DIRECTIONS.values(), generate_cell(rng, 1, 2), generate_cell(rng, 3, 3)][seed]
    for shape in SHAPES:
        lattice = Lattice(*shape, kind=UnitCell(cell), boundary=boundary)
        oracle = CutLattice(cell, *shape, boundary)
        planes = lattice.cell.sites if model == "site" else len(cell)
        probabilities = np.linspace(0.1, 0.95, 12).reshape(-1, 1, 1, 1)
        arrays = (
            np.random.default_rng(seed).random((12, planes, shape[1], shape[0])) < probabilities
        )
        actual = iter_subgroups(iter([arrays]), lattice, model)
        for array, (outcome, wrapping) in zip(arrays.tolist(), actual, strict=True):
            holds = {event.name for event in DEFAULT_EVENTS[boundary] if event.contains(outcome)}
            classify_plainly = oracle.classify_sites if model == "site" else oracle.classify_bonds
            assert (holds, wrapping) == classify_plainly(array)[:2]


@pytest.mark.parametrize("height", [5, 6])
def test_offset_rows_make_a_rectangle(height, cli, tmp_path):
    """Even rows reach up and down to x − 1 and x, and odd ones to x and x + 1."""
    from scipy import ndimage

    arrays = np.random.default_rng(1).random((200, height, 6)) < 0.5
    actual = classify(arrays, kind="triangular", model="site", rows="offset", boundary="open")
    y, x = np.indices(arrays.shape[1:])
    for array, name in zip(arrays, actual, strict=True):
        slanted = np.zeros((height, 12), bool)
        slanted[y, x + 3 - y // 2] = array
        labels = ndimage.label(slanted, [[0, 1, 1], [1, 1, 1], [1, 1, 0]])[0][y, x + 3 - y // 2]
        h, v = (bool({*a[0]} & {*a[-1]} - {0}) for a in (labels.T, labels))
        assert name == ("none", "span_h", "span_v", "span_b")[h + 2 * v]
    np.save(path := tmp_path / "sites.npy", arrays)
    options = f"{path} --model site --lattice triangular --rows offset --boundary open"
    rows = cli(f"classify {options} --format json").rows
    assert [row["span_h"] for row in rows] == [name in ("span_h", "span_b") for name in actual]
    assert cli(f"plot configuration {options} --output {tmp_path / 'one.svg'}").status == 0


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("Q", [None, 0.5, 1, 2, 3.5])
@pytest.mark.parametrize(
    ("kind", "shape"),
    [
        ("square", (5, 4, 0)),
        ("square", (3, 1, 0)),
        ("triangular", (4, 4, -2)),
        ("honeycomb", (3, 3, 0)),
        ("kagome", (3, 2, 0)),
        (UnitCell([(0, 0, 1, 0), (0, 0, 0, 1), (0, 0, 2, 1)]), (2, 2, 0)),
    ],
)
def test_sampling_agrees_with_exact_values(kind, shape, Q, boundary):
    lattice = Lattice(*shape, kind=kind, boundary=boundary)
    model = {"p": 0.55, "model": "fk" if Q else "site"}
    run = sample(lattice, Q, 20_000, rng=1, workers=1, chains=2, **model)
    values = exact(lattice, Q, **model)
    for row in run.to_frame().itertuples():
        assert row.boundary == boundary
        assert abs(row.value - float(values.probability(row.observable))) < 4.2 * row.error
    assert run.bonds().sum(axis=(1, 2, 3)).max() <= lattice.bonds


def test_wrapping_clusters_of_cylinder_are_counted():
    expected = CutLattice("square", 2, 3, 0, "cylinder").compute_probabilities(
        False, 2, Fraction(3, 5)
    )
    run = sample(Lattice(2, 3), 2, 50_000, p=0.6, boundary="cylinder", rng=1)
    for name in ("1,0:1", "1,0:2", "1,0:3"):
        value, error, *_ = run.estimate(name)
        assert abs(value - expected[name]) < 4 * error
    crossed = UnitCell([(0, 0, 1, 0), (0, 0, 0, 1), (0, 0, 1, 1), (0, 0, 1, -1)])
    with raises_input_error(code="unsupported", parameter="observable", value="1,0:1"):
        sample(Lattice(3, kind=crossed), 1, 10, p=0.3, boundary="cylinder").estimate("1,0:1")


def test_a_run_measures_the_observables_of_its_boundary():
    run = sample(Lattice(4, boundary="open"), 1, 1000, rng=1)
    (data,) = get_run_data(run).list_measurements()
    totals = dict(zip(map(str, data.observables), np.vstack(data.sums).sum(axis=0), strict=True))
    assert totals == pytest.approx(
        {r.observable: 1000 * r.value for r in run.to_frame().itertuples()}
    )
    with raises_input_error(code="conflicting-parameters", parameter="observable", value="cross"):
        run.estimate("cross")


def test_runs_resume_and_merge_only_within_their_boundary(tmp_path):
    def sample_stored(name, sweeps, boundary="open", seed=1):
        return sample(Lattice(5, boundary=boundary), 2, sweeps, rng=seed, run=tmp_path / name)

    sample_stored("a", 4000)
    assert sample_stored("a", 8000).to_frame().equals(sample_stored("b", 8000).to_frame())
    sample_stored("c", 8000, seed=2)
    merged = merge([tmp_path / "a", tmp_path / "c"], into=tmp_path / "both")
    assert load(tmp_path / "both").lattice == merged.lattice == Lattice(5, boundary="open")
    with raises_input_error("boundary", code="model-mismatch"):
        sample_stored("a", 9000, "cylinder")
    sample_stored("torus", 4000, "torus", 3)
    with raises_input_error("boundary", code="model-mismatch"):
        merge([tmp_path / "a", tmp_path / "torus"])


def test_scan_stores_each_boundary_separately(tmp_path):
    lattices = [Lattice(4, boundary=boundary) for boundary in ("torus", *BOUNDARIES)]
    scan(lattices, 1, 100, rng=1, run=tmp_path)
    assert {run.lattice for run in load(tmp_path)} == set(lattices)


def test_a_stored_scan_of_format_3_opens(cli):
    rows = cli(f"status {DATA / 'run_format_3'} --format json").rows
    actual = [[row[key] for key in ("boundary", "lattice", "observable", "value")] for row in rows]
    assert sorted(actual) == json.loads((DATA / "run_format_3.json").read_text())


@pytest.mark.parametrize("shape", [(0, 4, 4), (2, 0, 4), (2, 4, 0), (0, 2, 4, 4)])
def test_an_empty_array_is_rejected(cli, tmp_path, shape):
    np.save(path := tmp_path / "sites.npy", np.ones(shape, bool))
    cli(f"classify {path} --model site").assert_refused("sites.npy")


def test_classify_gives_a_column_for_each_observable(cli, tmp_path):
    np.save(
        path := tmp_path / "sites.npy", np.array([[[0, 1, 0], [1, 1, 0]], [[1, 1, 1], [0, 0, 0]]])
    )
    rows = cli(f"classify {path} --model site --boundary open --format json").rows
    assert [(row["span_h"], row["span_v"], row["span_e"]) for row in rows] == [(0, 1, 1), (1, 0, 1)]
    rows = cli(f"classify {path} --model site --boundary cylinder --format json").rows
    assert [(row["R_h"], row["span_v"], row["clusters"]) for row in rows] == [(0, 1, 0), (1, 0, 1)]


@pytest.mark.parametrize(
    ("options", "parameter"),
    [
        ("--Q 1 --boundary open --observable R_h", "observable"),
        ("--Q 1 --boundary torus --observable span_h", "observable"),
        ("--Q 2 --boundary open --model loop --lattice triangular", "boundary"),
    ],
)
def test_undefined_observables_are_rejected_before_sampling(cli, options, parameter):
    cli(f"sample --size 64 --sweeps 1e12 {options}").assert_refused(parameter=parameter)


def test_plot_shows_uncut_bonds_and_shortest_path():
    from matplotlib.figure import Figure

    from fktheory.verify.figures import configuration

    lattice, ax = Lattice(4, 3, boundary="open"), Figure().subplots()
    configuration(np.ones((2, 3, 4), bool), lattice, ax=ax)
    # The sides, the lattice, its one cluster, and the paths upwards and across.
    assert [len(lines.get_segments()) for lines in ax.collections] == [4, 17, 17, 2, 3]
    assert ax.get_title() == "span_b"
