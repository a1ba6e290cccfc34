"""Compare batched, shrunk percolation samples with the same samples labeled one at a time."""

import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fktheory.verify import Lattice, UnitCell, sample
from fktheory.verify.kernels import shrinking
from fktheory.verify.kernels.percolation import sample_shrunk
from fktheory.verify.kernels.records import RECORD_SIZE
from fktheory.verify.kernels.rng import SweepRule
from fktheory.verify.layouts import memory, shrink_plan
from fktheory.verify.layouts.factory import get_layout
from fktheory.verify.layouts.grid import GridLayout
from fktheory.verify.models.model import parse_model
from fktheory.verify.sampling.updates import create_update
from tests.oracles.plain_lattice import (
    find_occupied_edges,
    generate_cell,
    list_edges,
    search_homology,
)
from tests.verify.transfer_matrix.cells import make_supercell

BOUNDARIES = ("torus", "cylinder", "open")
CRITICAL = {"square": (0.5, 0.593), "triangular": (0.347, 0.5), "honeycomb": (0.653, 0.697)}


def make_rule(by_sites, p):
    return SweepRule(np.uint64(min(int(p * 2**64), 2**64 - 1)), by_sites, (np.uint64(0),) * 3, 0)


def draw_samples(layout, by_sites, p, count, shrinks):
    """Return each sample's outcome, wrapping clusters and size; the last sample; the RNG state."""
    if not shrinks:
        layout = GridLayout(layout.lattice)
        layout.plan = shrink_plan.NO_SHRINKING
    workspace, records = layout.allocate_workspace(), np.zeros((count, RECORD_SIZE), np.int64)
    workspace.rng_state[:] = np.random.SFC64(1).state["state"]["state"]
    layout.make_percolation_sampler(workspace, make_rule(by_sites, p))[0](records)
    outcomes = [(layout.to_subgroup(*row[:3]), *row[3:]) for row in records.tolist()]
    last = layout.copy_sites(workspace) if by_sites else layout.copy_bonds(workspace)
    return outcomes, last.tolist(), workspace.rng_state.tolist()


def is_invariant_under_shrinking(layout, by_sites, p, count=300):
    return draw_samples(layout, by_sites, p, count, True) == draw_samples(
        layout, by_sites, p, count, False
    )


@settings(max_examples=250)
@given(
    st.sampled_from(list(CRITICAL)),
    st.sampled_from(BOUNDARIES),
    *[st.integers(1, 5) | st.integers(1, 20) | st.sampled_from([63, 64, 65])] * 2,
    st.just(0) | st.integers(-70, 70),
    st.booleans(),
    st.none() | st.sampled_from([0, 0.02, 0.3, 0.7, 0.98, 1]),
)
def test_shrinking_changes_no_record(kind, boundary, width, height, twist, by_sites, p):
    layout = GridLayout(Lattice(width, height, twist, kind=kind, boundary=boundary))
    assert is_invariant_under_shrinking(
        layout, by_sites, CRITICAL[kind][by_sites] if p is None else p
    )


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("kind", CRITICAL)
@pytest.mark.parametrize("shape", [(64, 64, 0), (40, 61, 7), (15, 200, -3), (2, 1500, 1)])
def test_banded_shrinking_changes_no_record(shape, kind, boundary, monkeypatch):
    monkeypatch.setattr(memory, "_DEFAULT_LANE_SITES", 2048)
    layout = GridLayout(Lattice(*shape, kind=kind, boundary=boundary))
    assert layout.plan.bands > 1
    for by_sites, p in enumerate(CRITICAL[kind]):
        # A long strip is spanned only at a high p.
        assert is_invariant_under_shrinking(
            layout, bool(by_sites), p if shape[1] < 100 else p**0.3, 200
        )


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(
    ("wrong", "right"), [(shrinking.FAR_UP, shrinking.FAR_ON), (shrinking.UNDER, shrinking.FAR_UP)]
)
def test_move_that_ignores_a_bond_changes_records(wrong, right, boundary):
    layout = GridLayout(Lattice(8, boundary=boundary))
    layout.plan.segments[:, wrong] = layout.plan.segments[:, right]
    assert not is_invariant_under_shrinking(layout, False, 0.5)


def test_shrinking_leaves_under_4_percent_of_bonds():
    layout = GridLayout(Lattice(64))
    plan, workspace = layout.plan, layout.allocate_workspace()
    workspace.rng_state[:] = np.random.SFC64(1).state["state"]["state"]
    batch = shrink_plan.allocate_lane_buffers(plan, layout.width)
    records = np.zeros((plan.samples, RECORD_SIZE), np.int64)
    sample_shrunk(layout.graph, workspace, batch, make_rule(False, 0.5), records)
    remaining = np.bitwise_count([batch.left, batch.down]).sum()
    assert 0 < remaining < 0.04 * records[:, -1].sum()


def test_lane_memory_is_bounded():
    for L in (300, 1000, 1024, 1601, 3162, 4097, 32_768):
        rows = memory.choose_band_rows(L, L)
        assert rows >= 32
        assert 128 * rows * L <= (2**23 if L < 1000 else 5.2 * L * L if L < 4096 else 2 * L * L)
    assert memory.choose_band_rows(8192, 128) == 0


@pytest.mark.parametrize(
    "cell",
    [
        *(Lattice(1, kind=kind).cell for kind in ("kagome", "4.8.8", "3.3.4.3.4", "3.3.3.3.6")),
        *(make_supercell("kagome", *size) for size in ((4, 3), (6, 5))),
        *(UnitCell(generate_cell(random.Random(seed), 1 + seed % 3, 7, 1)) for seed in range(6)),
    ],
    ids=lambda cell: f"{cell.sites}-{len(cell.bonds)}",
)
@pytest.mark.parametrize("shape", [(1, 2, 0), (2, 2, 1), (5, 4, -2)])
def test_bypassed_bonds_do_not_change_homology(cell, shape):
    lattice, all_edges = Lattice(*shape, kind=cell), list_edges(cell.bonds, *shape)
    rng_state = np.random.SFC64(1).state["state"]["state"].copy()
    records = np.zeros((1, 5), np.int64)
    for p in (0.3, 0.45, 0.6, 0.75):
        update = create_update(parse_model(lattice, p=p, name="site"))
        for _ in range(3):
            update.sweep(rng_state, records)
            sites = get_layout(lattice).unpack(update.copy_configuration(), "site")
            rank, u, v, wrapping, occupied = records[0].tolist()
            expected = search_homology(all_edges, find_occupied_edges(all_edges, sites.tolist()))[
                :2
            ]
            assert (str(update.layout.to_subgroup(rank, u, v)), wrapping) == expected
            assert occupied == sites.sum()


@pytest.mark.parametrize(
    ("kind", "L", "model", "crosses", "slope"),
    [
        ("square", 16, "fk", 165, 9.9308),
        ("square", 300, "site", 155, 63.05010513),
        ("triangular", 20, "site", 151, 8.951856),
        ("honeycomb", 9, "fk", 137, 6.22314303),
        ("kagome", 9, "site", 145, 6.13318425),
    ],
)
def test_seeded_estimates_are_unchanged(kind, L, model, crosses, slope):
    """The figures are those of commit 0a5a73d, which labelled every sample whole."""
    actual = sample(Lattice(L, kind=kind), 1, 500, model=model, rng=1, chains=1).estimate("cross")
    assert (500 * actual.value, actual.d_dp) == pytest.approx((crosses, slope), abs=1e-7)
