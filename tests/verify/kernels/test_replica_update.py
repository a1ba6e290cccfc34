"""One sweep of 256 replicas from given bonds, against scipy's clusters and plain counts."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.sparse import coo_array, csgraph

from fktheory.verify import Lattice
from fktheory.verify.kernels import shrinking
from fktheory.verify.kernels.records import OPEN_BONDS, RECORD_SIZE
from fktheory.verify.layouts import faces
from fktheory.verify.layouts.arrays import gather_bond_ends
from fktheory.verify.layouts.classification import iter_subgroups
from fktheory.verify.layouts.grid import GridLayout
from fktheory.verify.layouts.replicas import unpack_replica
from fktheory.verify.models.cuts import build_bond_mask
from fktheory.verify.models.model import parse_model
from fktheory.verify.sampling import updates
from fktheory.verify.sampling.chain import create_chain


def to_flags(words):
    """Return flags[replica, slice]."""
    return np.unpackbits(words.view(np.uint8), bitorder="little").reshape(-1, 256).T


class ReplicaSweep:
    """A sweep at p = 1 from random bonds of `density`, which differ between the replicas."""

    def __init__(self, lattice, Q, density):
        model, present = parse_model(lattice, Q, 1), build_bond_mask(lattice)
        self.Q, self.update = Q, updates.create_update(model, True, 256)
        flags = np.random.default_rng(1).random((lattice.bonds, 256)) < density
        self.initial = np.packbits(flags, axis=1, bitorder="little").view(np.uint64)
        self.update.load_configuration(self.initial)
        self.records = np.zeros((256, self.update.record_size), np.int64)
        rng_state = np.array(create_chain(model, 1, 0, 0, replicas=256).rng_state, np.uint64)
        self.update.sweep(rng_state, self.records)
        low, high, _ = np.split(to_flags(self.update.state.colors), 3, axis=1)
        self.colors = (low + 2 * high)[:, np.concatenate(list(self.update.layout.iter_site_bits()))]
        sites = np.arange(self.colors.size).reshape(256, -1, lattice.height, lattice.width)
        self.tails, self.heads = (ends[:, present] for ends in gather_bond_ends(sites, lattice))
        ends = self.tails[flags.T], self.heads[flags.T]
        graph = coo_array((np.ones(flags.sum()), ends), shape=(sites.size, sites.size))
        self.labels = csgraph.connected_components(graph, directed=False)[1]
        self.cluster_colors = self.colors.flat[np.unique(self.labels, return_index=True)[1]]

    def has_constant_colors(self):
        return np.array_equal(self.cluster_colors[self.labels], self.colors.ravel())

    def has_independent_colors(self):
        """Test the colors for uniformity, and their differences across adjacent clusters too.

        The differences of distinct pairs are pairwise independent, which fixes the mean of χ².
        """
        pairs = np.sort([self.labels[self.tails.ravel()], self.labels[self.heads.ravel()]], axis=0)
        keys = np.unique(pairs[0].astype(np.int64) << 32 | pairs[1])
        first, second = keys >> 32, keys & 2**32 - 1
        colors = self.cluster_colors.astype(int)
        differences = (colors[first] - colors[second])[first != second] % self.Q
        samples = (x for x in (colors, differences) if len(x) > 100)
        counts = (np.bincount(x, minlength=self.Q) for x in samples)
        return colors.max() < self.Q and all(stats.chisquare(n).pvalue > 1e-6 for n in counts)


@given(
    st.sampled_from(["square", "triangular", "honeycomb"]),
    st.sampled_from(["torus", "cylinder", "open"]),
    *[st.integers(3, 18)] * 2,
    st.just(0) | st.integers(-20, 20),
    st.sampled_from([2, 3, 4]),
    st.sampled_from([0.1, 0.35, 0.5, 0.65, 0.9]),
)
def test_sweep_colors_and_measures_each_replica(kind, boundary, width, height, twist, Q, density):
    lattice = Lattice(width, height, twist, kind=kind, boundary=boundary)
    sweep = ReplicaSweep(lattice, Q, density)
    assert sweep.has_constant_colors()
    assert sweep.has_independent_colors()

    is_equal = sweep.colors.flat[sweep.tails] == sweep.colors.flat[sweep.heads]
    assert np.array_equal(to_flags(sweep.update.copy_configuration()), is_equal)
    n = np.array([(sweep.colors == color).sum(axis=1) for color in range(Q)])
    expected = np.transpose([is_equal.sum(axis=1), (n**2).sum(axis=0), n.max(axis=0)])
    assert np.array_equal(sweep.records[:, RECORD_SIZE:], expected[:, : min(Q, 3)])

    layout, records = sweep.update.layout, sweep.records[::5]
    bonds = np.array([unpack_replica(layout, sweep.initial, n) for n in range(0, 256, 5)])
    assert np.array_equal(records[:, OPEN_BONDS], bonds.sum(axis=(1, 2, 3)))
    layout.add_bridges(records)
    outcomes, indices = layout.decode_outcomes(records.copy())
    assert [outcomes[n] for n in indices] == list(iter_subgroups([bonds], lattice))


@pytest.mark.parametrize(
    ("table", "wrong", "right"),
    [("segments", shrinking.UPPER, shrinking.AHEAD), ("leaves", -1, -2)],
)
def test_replay_from_the_wrong_site_is_detected(table, wrong, right, monkeypatch):
    layout = GridLayout(Lattice(12, boundary="open"))
    monkeypatch.setattr(updates, "get_layout", lambda _: layout)
    assert ReplicaSweep(layout.lattice, 3, 0.5).has_constant_colors()
    rows = getattr(layout.plan, table)
    rows[:, wrong] = rows[:, right]
    assert not ReplicaSweep(layout.lattice, 3, 0.5).has_constant_colors()


def test_replay_that_ignores_absorbed_sites_is_detected(monkeypatch):
    """That mistake keeps the colors constant on the clusters, but correlates adjacent clusters."""
    lattice = Lattice(12)
    assert ReplicaSweep(lattice, 2, 0.5).has_independent_colors()

    def list_single_faces(columns, step):
        """Make each face a segment, and redirect its write to F into the scratch plane."""
        columns[shrinking.FAR] += 2 * lattice.sites
        return np.column_stack([*columns, *np.ones((2, columns.shape[1]))]).astype(np.int32)

    monkeypatch.setattr(faces, "_group_segments", list_single_faces)
    monkeypatch.setattr(updates, "get_layout", GridLayout)
    sweep = ReplicaSweep(lattice, 2, 0.5)
    assert sweep.has_constant_colors()
    assert not sweep.has_independent_colors()
