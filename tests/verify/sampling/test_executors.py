import logging
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from multiprocessing import get_context
from pathlib import Path

import psutil
import pytest
from distributed import Client, LocalCluster

import fktheory as fk
from fktheory import executors, verify
from fktheory.verify import Lattice
from tests.conftest import FKTHEORY

from .test_stored_runs import wait_until

COMMAND = "sample --Q 3 --size 12 --sweeps 50000 --seed 5 --format json"
LOCAL = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}


def test_threads_and_processes_give_identical_rows(cli):
    rows = cli(COMMAND, "--workers 1").rows
    assert cli(COMMAND, "--workers 2").rows == rows
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        frame = verify.sample(Lattice(12), 3, 50_000, rng=5, executor=pool).to_frame()
    assert frame.error.tolist() == [row["error"] for row in rows]


def test_a_dask_cluster_gives_identical_rows_even_if_a_worker_dies(cli):
    arguments = Lattice(48), 3, 200_000
    rows, frame = cli(COMMAND).rows, verify.sample(*arguments, rng=5).to_frame()
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **LOCAL) as cluster,
        Client(cluster) as client,
    ):
        assert cli(COMMAND, "--scheduler", cluster.scheduler_address).rows == rows
        assert fk.table("1:4:1", "i", executor=client).equals(fk.table("1:4:1", "i"))
        processes, killed = client.run(os.getpid), []

        def kill_a_busy_worker():
            while not (
                busy := [name for name, tasks in client.processing().items() if len(tasks) > 1]
            ):
                time.sleep(0.01)
            os.kill(processes[busy[0]], signal.SIGKILL)
            killed.append(busy[0])

        threading.Thread(target=kill_a_busy_worker, daemon=True).start()
        assert verify.sample(*arguments, rng=5, executor=client).to_frame().equals(frame)
        cut = Lattice(6, kind="kagome", boundary="open"), 2, 4000
        local, remote = (
            verify.sample(*cut, rng=5, executor=executor) for executor in (None, client)
        )
        assert remote.to_frame().equals(local.to_frame())
        assert killed


def test_jobqueue_cluster_works_and_rejects_mismatched_workers(cli, tmp_path, monkeypatch):
    from dask_jobqueue.local import LocalCluster as JobCluster

    def patch_worker(version=None, digest=None):
        import fktheory.dask_executor

        fktheory.__version__ = version or fktheory.__version__
        fktheory.dask_executor.compute_source_digest = lambda: digest

    monkeypatch.setenv("PYTHONPATH", str(Path(fk.__file__).parents[1]))
    job = {"cores": 1, "processes": 1, "memory": "2GB", "nanny": False, "silence_logs": 50}
    job["worker_extra_args"] = ["--host", "127.0.0.1", "--no-dashboard"]
    scheduler = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with JobCluster(scheduler_options=scheduler, **job) as cluster, cluster.get_client() as client:
        # The job starts only once tasks wait, as it would from a batch queue.
        threading.Timer(0.3, cluster.scale, kwargs={"jobs": 1}).start()
        run = verify.sample(Lattice(12), 3, 50_000, rng=5, run=tmp_path, executor=client)
        assert run.to_frame().error.tolist() == [row["error"] for row in cli(COMMAND).rows]
        address = f"--scheduler {cluster.scheduler_address}"
        client.run(patch_worker, digest="other")
        cli(COMMAND, address).assert_refused(code="incompatible-worker")
        client.run(patch_worker, version="0.1")
        cli("table --Q 1 --tau i", address).assert_refused("0.1", code="incompatible-worker")
        client.run(exec, "import sys; sys.modules['fktheory'] = None")
        cli(COMMAND, address).assert_refused(code="incompatible-worker")


@pytest.mark.parametrize("command", [COMMAND, "table --Q 1 --tau i"])
def test_lost_scheduler_prints_single_line_error(cli, monkeypatch, command):
    monkeypatch.setattr(executors, "_wait_for_worker", lambda client: None)
    monkeypatch.setattr(executors, "_CONNECT_TIMEOUT_SECONDS", 1)
    with LocalCluster(n_workers=0, protocol="tcp", **LOCAL) as cluster:

        def close_once_tasks_wait():
            wait_until(lambda: cluster.scheduler.tasks)
            cluster.close()

        (closer := threading.Thread(target=close_once_tasks_wait)).start()
        finished = cli(command, "--scheduler", cluster.scheduler_address)
        closer.join()
    assert finished.status == 2
    assert not logging.getLogger("distributed.client").isEnabledFor(logging.ERROR)
    assert finished.error.code == "scheduler-unavailable"
    assert finished.err.splitlines()[-1].startswith("fktheory: error: ")


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_no_worker_outlives_its_parent(number):
    def has_ended(child):
        with suppress(psutil.NoSuchProcess):
            return child.status() == psutil.STATUS_ZOMBIE
        return True

    arguments = "table --Q 1.001:3.9:0.001 --tau i --digits 3000 --workers 2"
    with subprocess.Popen([*FKTHEORY, *arguments.split()], stderr=subprocess.DEVNULL) as parent:
        try:
            # The third child is multiprocessing's resource tracker.
            wait_until(lambda: len(psutil.Process(parent.pid).children()) == 3)
            children = psutil.Process(parent.pid).children()
        finally:
            parent.send_signal(number)
    wait_until(lambda: all(map(has_ended, children)))


def test_unreachable_scheduler_is_reported(cli):
    cli(COMMAND, "--scheduler foo://127.0.0.1:1").assert_refused(code="scheduler-unavailable")
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        cli(COMMAND, f"--scheduler tcp://127.0.0.1:{unused.getsockname()[1]}").assert_refused(
            code="scheduler-unavailable"
        )


@pytest.mark.parametrize("command", [COMMAND, "table --Q 1 --tau i"])
def test_missing_dask_is_reported(cli, monkeypatch, command):
    monkeypatch.setitem(sys.modules, "distributed", None)
    cli(command, "--scheduler tcp://127.0.0.1:1").assert_refused(
        "dask[distributed]", code="missing-dependency"
    )
