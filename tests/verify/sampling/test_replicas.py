"""Chains of 256 replicas: their choice, estimates, errors and stored form."""

import math
import pickle

import numpy as np
import pytest

from fktheory import verify
from fktheory.verify import Lattice
from fktheory.verify.layouts.memory import _REPLICA_SITE_BYTES
from fktheory.verify.models.model import parse_model
from fktheory.verify.sampling.chain import advance_chain, create_chain
from fktheory.verify.sampling.checkpoint import (
    CorruptCheckpointError,
    decode_checkpoint,
    encode_checkpoint,
)
from fktheory.verify.sampling.job import SamplingConfig
from fktheory.verify.sampling.run import get_run_data
from fktheory.verify.sampling.run_data import RunData
from fktheory.verify.sampling.updates import create_update
from tests.studies.replicas import GRID_CASES, compare_errors, compute_z_scores

MODEL = parse_model(Lattice(5, 4, 2), 3)


def run_chain(targets, warmup=3, homology=True):
    chain = create_chain(MODEL, 1, 0, warmup, True, 256, homology)
    for target in targets:
        chain = advance_chain(MODEL, chain, target, math.inf)
    return RunData(MODEL, [chain])


@pytest.mark.parametrize(
    ("lattice", "Q", "options", "time_limit", "expected"),
    [
        (Lattice(16), 2, {"sweeps": 10**6}, None, 256),
        (Lattice(16), 2, {"sweeps": 10**6}, 0.01, 256),
        (Lattice(16), 2, {"sweeps": 10**5}, None, 1),
        (Lattice(16), 2, {"sweeps": 10**5, "chains": 1}, None, 256),
        (Lattice(16), 2, {"sweeps": 10**6, "warmup": 20}, None, 1),
        (Lattice(16), 2, {"sweeps": 10**6, "warmup": 5000}, None, 1),
        (Lattice(16), 3, {"sweeps": None, "target_error": 1e-4}, None, 256),
        (Lattice(16), 3, {"sweeps": None, "target_error": 1e-2}, None, 1),
        (Lattice(16), 4, {"sweeps": None}, 60, 256),
        (Lattice(128), 4, {"sweeps": None}, 1, 1),
        (Lattice(129), 2, {"sweeps": 10**9}, None, 1),
        (Lattice(4, 64), 2, {"sweeps": 10**9}, None, 1),
        (Lattice(16), 2.5, {"sweeps": 10**9}, None, 1),
        (Lattice(16, kind="kagome"), 2, {"sweeps": 10**9}, None, 1),
    ],
)
def test_request_determines_replica_count(lattice, Q, options, time_limit, expected):
    model = parse_model(lattice, Q)
    assert SamplingConfig(**options).resolve_replicas(model, time_limit) == expected


def test_estimates_match_exact_values():
    """Each grid has each boundary and each Q once."""
    cases = [GRID_CASES[3 * n + (n + n // 3) % 3] for n in range(9)]
    z = [x for case in cases for x in compute_z_scores(*case, 300_000, 1).values()]
    assert np.abs(z).max() < 4
    assert 0.7 < np.sqrt(np.mean(np.square(z))) < 1.3


def test_errors_and_tau_int_of_shortest_runs_match_repeats():
    scatter, bias, tau = compare_errors(parse_model(Lattice(4), 3), 1, 40, 400_000)
    assert scatter == pytest.approx(1, abs=0.35)
    assert bias == pytest.approx(0, abs=0.9)
    assert tau == pytest.approx(1, abs=0.15)


def test_chain_does_not_depend_on_its_tasks():
    """The targets end within sweeps and bins, and on both sides of a doubling of the bins."""
    pieces = run_chain([1, 7, 256, 300, 16_383, 16_384, 16_385, 70_001])
    assert encode_checkpoint(pieces) == encode_checkpoint(run_chain([70_001]))
    assert sum(group.bins.sweeps for group in pieces.groups) == pieces.sweeps == 70_001


def test_moments_do_not_depend_on_homology():
    assert np.array_equal(*(run_chain([5000], homology=x).moments.means for x in (True, False)))


def test_stored_run_extends_and_pickles_exactly(tmp_path):
    options = {"seed": 1, "chains": 2, "moments": True}
    verify.sample(MODEL.lattice, 3, 70_001, run=tmp_path, workers=1, **options)
    extended = verify.sample(MODEL.lattice, 3, 90_003, run=tmp_path, workers=2)
    direct = verify.sample(MODEL.lattice, 3, 90_003, **options)
    assert "90,003 sweeps in 2 chains (512 replicas)" in str(direct)
    assert str(pickle.loads(pickle.dumps(extended))) == str(direct)
    assert extended.bonds().shape == (2, 2, 4, 5)
    assert len(extended.series("energy")) == 2


def test_short_run_extends_with_single_replica_and_merges_with_replicas(tmp_path):
    verify.sample(MODEL.lattice, 3, 20_000, seed=1, run=tmp_path)
    single = verify.sample(MODEL.lattice, 3, 300_000, run=tmp_path)
    many = verify.sample(MODEL.lattice, 3, 300_000, seed=2)
    assert [get_run_data(run).chains[0].replicas for run in (single, many)] == [1, 256]
    first, second, both = (
        x.estimate("cross") for x in (single, many, verify.merge([single, many]))
    )
    assert both.value == pytest.approx((first.value + second.value) / 2)
    assert both.error == pytest.approx(math.hypot(first.error, second.error) / 2, rel=0.1)


def test_checkpoint_with_replicas_of_unsupported_model_is_refused():
    run = RunData(parse_model(MODEL.lattice, 2.5), run_chain([0]).chains)
    with pytest.raises(CorruptCheckpointError):
        decode_checkpoint(encode_checkpoint(run))


def test_short_replicas_and_short_warm_up_give_warnings():
    """Both lengths would suffice for one replica."""
    codes = [notice.code for notice in run_chain([256 * 16], warmup=40).warnings]
    assert codes == ["run-too-short", "warmup-too-short"]


def test_workspace_of_largest_grid_is_within_its_estimate():
    state = create_update(parse_model(Lattice(128), 4), True, 256).state
    assert sum(getattr(x, "nbytes", 0) for x in state) < _REPLICA_SITE_BYTES * 128**2 < 2**24
