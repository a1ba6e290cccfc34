import errno
import json
import os
import shutil
import signal
import struct
import subprocess
import time

import pytest

from fktheory import StatisticsWarning, verify
from fktheory.verify import Lattice
from fktheory.verify.models import critical
from fktheory.verify.sampling import checkpoint, directories, scheduling, updates
from fktheory.verify.sampling.run import get_run_data
from tests.conftest import FKTHEORY, raises_input_error
from tests.reference_values import DATA

from .test_estimates import get_warning_codes

COMMAND = "sample --Q 5/2 --size 6x5 --twist 2 --seed 3 --format json"


def encode_run(run):
    return checkpoint.encode_checkpoint(get_run_data(run))


@pytest.mark.parametrize(
    "model",
    [
        "--Q 1",
        "--Q 3",
        "--Q 5/2 --lattice honeycomb",
        "--Q 1/2",
        "--Q 3 --model loop --lattice triangular",
        "--model site --lattice triangular",
        "--model site --lattice 4.8.8",
        "--Q 5/2 --lattice kagome --K 1",
        "--Q 1/2 --lattice 3.3.3.4.4 --p 0.3",
    ],
)
def test_extended_run_equals_uninterrupted_run(cli, tmp_path, model):
    command = f"sample --size 5x3 --twist 1 {model} --format json"
    cli(command, "--seed 3 --sweeps 5 --run", tmp_path)
    cli(command, "--sweeps 9001 --run", tmp_path)
    uninterrupted = cli(command, "--seed 3 --sweeps 30000 --workers 1").rows
    assert cli(command, "--sweeps 30000 --run", tmp_path).rows == uninterrupted
    assert cli("status --format json", tmp_path).rows == uninterrupted
    content = (tmp_path / directories.CHECKPOINT).read_bytes()
    assert struct.unpack_from("<I", content, 8) == (checkpoint.FORMAT_VERSION,)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ("--Q 2", "2.5"),
        ("--size 6", "6x5"),
        ("--seed 4", "--seed"),
        ("--chains 2", "--chains"),
        ("--p 0.5", "critical"),
    ],
)
def test_resuming_with_different_parameters_is_rejected(cli, tmp_path, change, named):
    cli(COMMAND, "--sweeps 100 --run", tmp_path)
    arguments = COMMAND.split()
    option, value = change.split()
    if option in arguments:
        arguments[arguments.index(option) + 1] = value
    else:
        arguments += [option, value]
    cli(*arguments, "--sweeps 200 --run", tmp_path).assert_refused(named, code="model-mismatch")


def test_format_1_loads_and_resumes(cli, tmp_path):
    expected = json.loads((DATA / "run_format_1.json").read_text())["rows"]
    rows = cli("status --format json", DATA / "run_format_1").rows
    assert [(r["observable"], r["value"]) for r in rows] == [
        (r["observable"], r["value"]) for r in expected
    ]
    stored = shutil.copytree(DATA / "run_format_1", tmp_path / "run")
    run = verify.sample(Lattice(5, 3, 1, kind="triangular"), 2.5, 100_000, run=stored)
    assert (run.seeds, verify.validate(stored).verdict) == ((7,), "consistent")


@pytest.mark.filterwarnings("ignore::fktheory.StatisticsWarning")
def test_format_1_merges_and_is_reproduced(cli, tmp_path):
    old = verify.load(DATA / "run_format_1")
    new = verify.sample(old.lattice, old.Q, 9000, rng=8, run=tmp_path)
    assert verify.merge([DATA / "run_format_1", tmp_path]).sweeps == old.sweeps + new.sweeps
    again = verify.sample(
        old.lattice, old.Q, old.sweeps, rng=7, chains=len(get_run_data(old).chains)
    )
    assert encode_run(again) == encode_run(old)


def test_format_2_loads_and_resumes_exactly(cli, tmp_path):
    scan = shutil.copytree(DATA / "run_format_2", tmp_path / "scan")
    expected = json.loads((DATA / "run_format_2.json").read_text())
    assert [[run.p, run.estimate("cross").value] for run in verify.load(scan)] == expected
    for run in verify.load(scan):
        model = get_run_data(run).model
        settings = {"model": model.name, "T": model.temperature and model.temperature.value}
        resumed = verify.sample(run.lattice, run.Q, 4000, run=scan, **settings)
        uninterrupted = verify.sample(run.lattice, run.Q, 4000, rng=7, chains=2, **settings)
        assert resumed.to_frame().equals(uninterrupted.to_frame())


def test_a_run_keeps_its_cell_and_its_p(cli, tmp_path, monkeypatch):
    (cell := tmp_path / "my.cell").write_text("a a 0 1\na a 1 1")
    command = "sample --model site --size 3 --sweeps 900 --format json --lattice"
    rows = cli(command, cell, "--run", tmp_path / "run").rows
    cell.write_text("a a 0 1\na a 1 0")
    cli(command, cell, "--run", tmp_path / "run").assert_refused(code="model-mismatch")
    cell.unlink()
    monkeypatch.setitem(
        critical._PUBLISHED, ("square", "site"), critical.PublishedThreshold("0.6", 0, "")
    )
    assert cli("status --format json", tmp_path / "run").rows == rows


def test_newer_format_is_rejected(tmp_path, monkeypatch):
    verify.sample(Lattice(2, boundary="open"), sweeps=10, model="site", run=tmp_path)
    monkeypatch.setattr(checkpoint, "FORMAT_VERSION", 3)
    with raises_input_error(code="unsupported", value=4):
        verify.load(tmp_path)


@pytest.mark.parametrize("damage", ["flip", "truncate", "empty", "remove"])
def test_corrupt_checkpoint_loses_no_earlier_data(cli, tmp_path, damage):
    for sweeps in (20_000, 40_000):
        uninterrupted = cli(COMMAND, f"--sweeps {sweeps} --run", tmp_path).rows
    path = tmp_path / directories.CHECKPOINT
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes({"flip": content, "truncate": content[:500]}.get(damage, b""))
    if damage == "remove":
        path.unlink()
    with pytest.warns(UserWarning, match=directories.CHECKPOINT) as caught:
        assert verify.load(tmp_path).sweeps == 20_000
    assert get_warning_codes(caught) == ["previous-checkpoint-used"]
    resumed = cli(COMMAND, "--sweeps 40000 --run", tmp_path)
    assert (resumed.rows, str(path) in resumed.err) == (uninterrupted, True)
    assert verify.load(tmp_path / directories.PREVIOUS).sweeps >= 20_000
    assert cli("status", tmp_path).err == ""


def test_run_without_valid_checkpoint_is_not_overwritten(cli, tmp_path):
    cli(COMMAND, "--sweeps 20000 --run", tmp_path)
    for path in tmp_path.glob("*.fkrun"):
        path.write_text("lost")
    cli(COMMAND, "--sweeps 20000 --run", tmp_path).assert_refused(code="corrupt-file")
    assert {path.read_text() for path in tmp_path.glob("*.fkrun")} == {"lost"}


def test_a_full_disk_loses_no_earlier_data(cli, tmp_path, monkeypatch):
    def raise_enospc(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    earlier = cli(COMMAND, "--sweeps 20000 --run", tmp_path).rows
    monkeypatch.setattr(os, "fsync", raise_enospc)
    cli(COMMAND, "--sweeps 40000 --run", tmp_path).assert_refused(
        os.strerror(errno.ENOSPC), code="write-failed"
    )
    assert cli("status --format json", tmp_path).rows == earlier
    assert not list(tmp_path.glob("*.partial"))


def test_merge_pools_chains_and_rejects_conflicts(cli, tmp_path):
    runs = [verify.sample(Lattice(4), 1, n, rng=n, run=tmp_path / str(n)) for n in (3000, 90_000)]
    merged = verify.merge([tmp_path / "3000", runs[1]], into=tmp_path / "both")
    mean = sum(run.sweeps * run.estimate("cross").value for run in runs) / 93_000
    assert merged.estimate("cross").value == pytest.approx(mean, rel=1e-14)
    assert verify.load(tmp_path / "both").to_frame().equals(merged.to_frame())
    cli("merge", tmp_path / "3000", tmp_path / "both").assert_refused(code="duplicate-chain")
    cli("merge", tmp_path / "3000", "--into", tmp_path / "both").assert_refused(code="run-exists")
    with raises_input_error(code="model-mismatch"):
        verify.merge([runs[0], verify.sample(Lattice(5), 1, 10)])


def test_a_target_error_ends_a_run_at_a_length_that_the_seed_fixes(cli, tmp_path):
    rows = cli(COMMAND, "--target-error 0.003").rows
    assert 0.002 < max(row["error"] for row in rows) <= 0.003
    cli(COMMAND, "--target-error 0.01 --run", tmp_path)
    assert cli(COMMAND, "--target-error 0.003 --workers 1 --run", tmp_path).rows == rows


def test_a_time_limit_ends_a_run(cli, tmp_path):
    cli(COMMAND, "--sweeps 10")
    assert cli(COMMAND, "--sweeps 1e14 --time-limit 0.5 --run", tmp_path).status == 0
    assert verify.load(tmp_path).sweeps < 10**14


def test_missed_target_error_warns():
    with pytest.warns(StatisticsWarning) as caught:
        verify.sample(Lattice(4), 1, 9000, target_error=1e-5, rng=1)
    assert get_warning_codes(caught) == ["target-error-missed"]


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def count_saved_sweeps(directory):
    return verify.load(directory).sweeps if directories.contains_run(directory) else 0


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1])
def test_a_live_run_is_locked_readable_and_saved_on_a_signal(cli, tmp_path, number):
    arguments = [*FKTHEORY, *COMMAND.split(), "--sweeps", "1e14", "--run", tmp_path]

    def reset_signal_handler():
        signal.signal(number, signal.SIG_DFL)

    with subprocess.Popen(
        arguments, stderr=subprocess.PIPE, text=True, preexec_fn=reset_signal_handler
    ) as process:
        try:
            wait_until(lambda: count_saved_sweeps(tmp_path))
            cli(COMMAND, "--sweeps 10 --run", tmp_path).assert_refused(code="locked")
            assert cli("status", tmp_path).status == 0
        finally:
            process.send_signal(number)
        message = process.communicate(timeout=60)[1]
    assert process.returncode == 128 + number
    assert f"saved {count_saved_sweeps(tmp_path):,} sweeps" in message


def test_a_task_of_slow_sweeps_ends_on_time_and_its_warm_up_is_saved(cli, tmp_path, monkeypatch):
    """Each sweep outlasts a task here, as at Q = 1/2 and L = 1024."""
    original, lengths = scheduling.advance_chain, []

    def advance(model, chain, *rest):
        advanced = original(model, chain, *rest)
        lengths.append(advanced.sweep_count - chain.sweep_count)
        if len(lengths) == 12:
            os.kill(os.getpid(), signal.SIGTERM)
        return advanced

    monkeypatch.setattr(scheduling, "advance_chain", advance)
    monkeypatch.setattr(scheduling, "_LOCAL_TASK_SECONDS", 0)
    monkeypatch.setattr(updates, "_BONDS_PER_CALL", 1)
    with pytest.raises(KeyboardInterrupt, match=r"saved 0 sweeps and \d+ of warm-up"):
        verify.sample(Lattice(24), 0.5, 10**6, warmup=10**6, run=tmp_path, workers=1)
    assert max(lengths) < 5
    assert cli("status --format json", tmp_path).json["warmup_done"] >= 12


# Each process is a fork, which is fast, and saves continually, so that some kills hit a save.
KILLED_AT_RANDOM = """
import os, psutil, random, signal, sys, time
from fktheory import verify
from fktheory.verify.sampling import job, scheduling
job._MIN_SAVE_SECONDS = job._MAX_SAVE_SECONDS = job._WORK_PER_SAVE = 0
scheduling._LOCAL_TASK_SECONDS = 0
lattice, rng = verify.Lattice(24, 20, 3), random.Random(1)
verify.sample(lattice, 2.5, 8)
time.sleep(0.2)
for _ in range(20):
    if not (child := os.fork()):
        verify.sample(lattice, 2.5, 10**12, rng=3, run=sys.argv[1])
    # CPU time, so that the child reaches its checkpoints on a loaded machine too.
    cpu_seconds, process = rng.uniform(0.02, 0.3), psutil.Process(child)
    while sum(process.cpu_times()[:2]) < cpu_seconds and process.status() != psutil.STATUS_ZOMBIE:
        time.sleep(0.005)
    os.kill(child, signal.SIGKILL)
    assert os.waitpid(child, 0)[1] == signal.SIGKILL
"""


def test_run_killed_twenty_times_equals_uninterrupted_run(tmp_path):
    subprocess.run([FKTHEORY[0], "-c", KILLED_AT_RANDOM, tmp_path], check=True, capture_output=True)
    max_samples = max(chain.sample_count for chain in directories.load_run_data(tmp_path).chains)
    assert max_samples > 0
    arguments = Lattice(24, 20, 3), 2.5, 8 * (max_samples + 1000)
    resumed = verify.sample(*arguments, run=tmp_path)
    uninterrupted = verify.sample(*arguments, rng=3)
    assert encode_run(resumed) == encode_run(uninterrupted)
