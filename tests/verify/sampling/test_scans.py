import os
import resource
from datetime import timedelta

import numpy as np
import pytest

from fktheory import verify
from fktheory.verify import Lattice
from fktheory.verify.sampling import directories, job, scheduling
from fktheory.verify.sampling.arguments import parse_duration
from tests.conftest import raises_input_error

from .test_estimates import get_warning_codes

COMMAND = "sample --Q 1,2 --size 4,6 --p 0.5:0.6:0.1 --sweeps 5000 --format json"


def test_scan_schedules_points_round_robin(monkeypatch):
    original, order = scheduling.advance_chain, []
    monkeypatch.setattr(
        scheduling,
        "advance_chain",
        lambda *task: order.append(task[0].lattice.width) or original(*task),
    )
    verify.scan([Lattice(4), Lattice(5), Lattice(6)], 1, 80, workers=1)
    assert order[:6] == [4, 5, 6, 4, 5, 6]


def test_a_scan_stores_each_point(cli, tmp_path):
    rows = cli(COMMAND, "--seed 1 --run", tmp_path).rows
    assert len({(row["Q"], row["width"], row["p"]) for row in rows}) == 8
    assert cli("status --format json", tmp_path).rows == rows
    alone = verify.sample(Lattice(6), 2, 5000, p=0.6, rng=1)
    assert verify.load(tmp_path)[-1].to_frame().equals(alone.to_frame())


def test_scans_merge_point_by_point(cli, tmp_path):
    first = verify.scan(Lattice(4), 1, 300, p=[0.4, 0.5], rng=1, run=tmp_path / "a")
    second = verify.scan(Lattice(4), 1, 500, p=[0.5, 0.6], rng=2, run=tmp_path / "b")
    rows = cli("merge --format json", tmp_path / "a", tmp_path / "b", "--into", tmp_path / "c").rows
    assert cli("status --format json", tmp_path / "c").rows == rows
    merged = verify.merge([first, second])
    assert [(run.p, run.sweeps) for run in merged] == [("0.4", 300), ("0.5", 800), ("0.6", 500)]
    assert merged[1].to_frame().equals(verify.merge([first[1], second[0]]).to_frame())
    cli("merge", tmp_path / "a", tmp_path / "c").assert_refused(code="duplicate-chain")
    cli("merge", tmp_path / "a", "--into", tmp_path / "b").assert_refused(
        code="run-exists", parameter="into"
    )


def test_corrupt_point_does_not_block_scan(cli, tmp_path):
    rows = cli(COMMAND, "--seed 1 --run", tmp_path).rows
    for path in next(tmp_path.glob("Q2*")).glob("*.fkrun"):
        path.write_text("lost")
    with pytest.warns(UserWarning, match=directories.CHECKPOINT) as caught:
        assert len(verify.load(tmp_path)) == 7
    assert get_warning_codes(caught) == ["point-skipped"]
    resumed = cli(COMMAND, "--seed 1 --run", tmp_path)
    assert (resumed.rows, str(path.parent) in resumed.err) == (rows, True)


def test_a_scan_holds_few_files_open(tmp_path):
    verify.sample(Lattice(2), 1, 1)
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(
        resource.RLIMIT_NOFILE, (max(map(int, os.listdir("/dev/fd"))) + 9, limits[1])
    )
    try:
        runs = verify.scan(Lattice(2), 1, 1, p="0.01:0.6:0.01", chains=1, run=tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert len(runs) == len(verify.load(tmp_path)) == 60


def test_scan_locks_each_point_separately(tmp_path):
    verify.scan(Lattice(2), 1, 10, p=[0.4, 0.5], run=tmp_path)
    (point,) = tmp_path.glob("*p0.4*")
    for root in (tmp_path, point):
        with directories.lock_runs(root, [point]):
            verify.scan(Lattice(2), 1, 20, p=[0.5, 0.6], run=tmp_path)
            for directory in (tmp_path, point):
                with raises_input_error(code="locked"):
                    verify.sample(Lattice(2), 1, 20, p=0.4, run=directory)


def test_a_finished_point_is_saved_while_others_run(tmp_path, monkeypatch):
    original = scheduling.advance_chain

    def advance(model, chain, *rest):
        if model.lattice.width == 3 and verify.load(tmp_path)[0].sweeps == 0:
            return chain
        return original(model, chain, *rest)

    monkeypatch.setattr(scheduling, "advance_chain", advance)
    monkeypatch.setattr(job, "_MIN_SAVE_SECONDS", 0.2)
    monkeypatch.setattr(job, "_WORK_PER_SAVE", 0)
    runs = verify.scan([Lattice(2), Lattice(3)], 1, 10, chains=1, run=tmp_path, time_limit=100)
    assert [run.sweeps for run in runs] == [10, 10]


def test_scheduling_cost_is_linear_in_chains(monkeypatch):
    original, calls = job.SamplingJob.is_pending, []
    monkeypatch.setattr(
        job.SamplingJob, "is_pending", lambda *arguments: calls.append(1) or original(*arguments)
    )
    assert verify.sample(Lattice(2), 1, 600, chains=300).sweeps == 600
    assert len(calls) <= 3 * 300


def test_numpy_scalars_and_duration_formats_are_accepted():
    lattice, settings = Lattice(np.int64(4)), {"chains": np.int32(2), "workers": np.uint8(1)}
    settings |= {"target_error": np.float32(0.5), "time_limit": np.int64(100)}
    actual = verify.sample(lattice, np.float64(1), np.float32(900), seed=np.int64(3), **settings)
    expected = verify.sample(
        Lattice(4), 1, 900, rng=3, chains=2, target_error=0.5, time_limit="12h"
    )
    assert actual.to_frame().value.equals(expected.to_frame().value)
    times = "90", "1.5m", "00:01:30", "0-00:01:30", timedelta(seconds=90), np.float32(90)
    assert set(map(parse_duration, times)) == {90}
    runs = verify.scan(Lattice(2), 1, 10, p=["critical", np.float32(0.25)])
    assert [run.p for run in runs] == ["0.5", "0.25"]


def test_sample_command_expands_lists(cli):
    command = "sample --Q 1,2 --sweeps 1,000 --observable cross --format json"
    rows = cli(command, "--size 2,4x3 --twist 0,-1").rows
    assert [(r["width"], r["twist"], r["sweeps"]) for r in rows] == [
        (2, 0, 1000),
        (4, -1, 1000),
    ] * 2
    cli(command, "--size 1,024").assert_refused(code="ambiguous-input", parameter="size")
    cli(command, "--size 4 --T 2,269").assert_refused(code="ambiguous-input", parameter="T")
