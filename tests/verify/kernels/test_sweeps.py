import json
import os
import random
import subprocess

import numba
import numpy as np
import pytest

from fktheory.verify import Lattice, UnitCell
from fktheory.verify.kernels.intrinsics import as_pointer
from fktheory.verify.kernels.records import RECORD_SIZE
from fktheory.verify.kernels.rng import sample_bernoulli_words
from fktheory.verify.models.model import parse_model
from fktheory.verify.sampling.updates import create_update
from tests.conftest import FKTHEORY
from tests.oracles.plain_lattice import (
    DIRECTIONS,
    find_occupied_edges,
    generate_cell,
    list_edges,
    search_homology,
)


@numba.njit
def sample_words(rng_state, words, cutoff):
    sample_bernoulli_words(rng_state, as_pointer(words), 0, len(words), cutoff)
    return words


def draw_trials(p, count):
    rng_state = np.random.SFC64(1).state["state"]["state"].copy()
    return sample_words(rng_state, np.full(count, 2**64 - 1, np.uint64), np.uint64(int(p * 2**64)))


def test_the_generator_is_numpys_sfc64():
    assert np.array_equal(draw_trials(0.5, 100), np.random.SFC64(1).random_raw(100))


@pytest.mark.parametrize("p", [1 / 3, 0.585786, 0.001, 0.9995])
def test_trials_are_independent_and_have_their_probability(p):
    bits = np.unpackbits(draw_trials(p, 200_000).view(np.uint8)).reshape(-1, 64)
    sigma = (p * (1 - p) / len(bits)) ** 0.5
    assert abs(bits.mean() - p) < 4 * sigma / 8
    assert abs(bits.mean(axis=0) - p).max() < 4.5 * sigma
    assert bits.sum(axis=1).var() / (64 * p * (1 - p)) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("kind", DIRECTIONS)
@pytest.mark.parametrize(
    "shape", [(1, 3, 0), (2, 1, 1), (63, 3, -5), (64, 2, 1), (65, 3, 64), (130, 2, -7)]
)
@pytest.mark.parametrize("Q", [1.5, 2, 3, 3.5, 4])
def test_sweep_at_p_1_joins_equal_colors_on_grid(kind, shape, Q):
    """The packed colouring against plain loops: clusters keep one colour, across the seams too."""
    lattice, all_edges = Lattice(*shape, kind=kind), list_edges(kind, *shape)
    update = create_update(parse_model(lattice, Q, 1, "fk", "critical"))
    old = (
        np.random.default_rng(3).random((1, lattice.bonds // lattice.cells, shape[1], shape[0]))
        < 0.4
    )
    update.load_configuration(update.layout.pack(old)[0])
    records = np.zeros((1, RECORD_SIZE), np.int64)
    update.sweep(np.random.SFC64(4).state["state"]["state"].copy(), records)
    new = update.layout.unpack(update.copy_configuration()).ravel()
    planes = (update.workspace.low_plane, update.workspace.high_plane)
    low, high = (
        np.unpackbits(p[update.layout.sites].view(np.uint8), bitorder="little") for p in planes
    )

    def get_color(site):
        part, x, y = site
        column = x if kind == "square" else (2 * x + y + part) % (2 * shape[0])
        return (low + 2 * high)[y * update.layout.width + column]

    for (tail, head, _, _), was_open, is_open in zip(all_edges, old.ravel(), new, strict=True):
        assert get_color(tail) == get_color(head) or not was_open
        assert is_open == (
            was_open if get_color(tail) == int(Q) else get_color(tail) == get_color(head)
        )
    assert (
        str(update.layout.to_subgroup(*records[0, :3].tolist()))
        == search_homology(all_edges, new)[0]
    )
    assert records[0, -1] == new.sum()


def choose_cell_and_shape(seed):
    """The lattices of the grid, and random cells."""
    rng = random.Random(seed)
    cells = [*DIRECTIONS.values(), generate_cell(rng, 1, 2), generate_cell(rng, 5, 4)]
    return cells[seed % 5], [(1, 3, 0), (2, 1, 1), (33, 3, -5), (7, 6, 2)][seed % 4]


@pytest.mark.parametrize("seed", [seed for seed in range(20) if seed % 5 > 2])
@pytest.mark.parametrize("Q", [1.5, 2, 3.5, 4])
def test_sweep_at_p_1_joins_equal_colors_on_any_cell(seed, Q):
    cell, shape = choose_cell_and_shape(seed)
    lattice, all_edges = Lattice(*shape, kind=UnitCell(cell)), list_edges(cell, *shape)
    update = create_update(parse_model(lattice, Q, 1))
    records = np.zeros((1, RECORD_SIZE), np.int64)
    old = np.random.default_rng(3).random((1, len(cell), shape[1], shape[0])) < 0.4
    update.load_configuration(update.layout.pack(old)[0])
    update.sweep(np.random.SFC64(4).state["state"]["state"].copy(), records)
    new = update.layout.unpack(update.copy_configuration()).ravel()
    colors = update.workspace.colors[: lattice.sites].reshape(shape[1], shape[0], -1).T
    for (tail, head, _, _), was_open, is_open in zip(all_edges, old.ravel(), new, strict=True):
        assert colors[tail] == colors[head] or not was_open
        assert is_open == (was_open if colors[tail] == int(Q) else colors[tail] == colors[head])
    assert records[0, -1] == new.sum()


@pytest.mark.parametrize("seed", range(20))
def test_site_percolation_records_match_oracle(seed):
    cell, shape = choose_cell_and_shape(seed)
    all_edges, records = list_edges(cell, *shape), np.zeros((1, RECORD_SIZE), np.int64)
    update = create_update(parse_model(Lattice(*shape, kind=UnitCell(cell)), p=0.7, name="site"))
    rng_state = np.random.SFC64(seed).state["state"]["state"].copy()
    for _ in range(10):
        update.sweep(rng_state, records)
        sites = update.layout.unpack(update.copy_configuration(), "site")
        rank, u, v, wrapping, occupied = records[0].tolist()
        expected = search_homology(all_edges, find_occupied_edges(all_edges, sites.tolist()))[:2]
        assert (str(update.layout.to_subgroup(rank, u, v)), wrapping) == expected
        assert occupied == sites.sum()


def test_the_portable_path_gives_identical_rows(cli):
    """It also runs where no cache can be written."""
    command = "sample --Q 2.5 --Q 4 --size 70x5 --twist 3 --sweeps 3000 --seed 1 --format json"
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": os.path.join(os.devnull, "cache")}
    finished = subprocess.run(
        [*FKTHEORY, *command.split()], env=os.environ | generic, capture_output=True, check=True
    )
    assert json.loads(finished.stdout)["rows"] == cli(command).rows
