"""Process pools."""

import multiprocessing
import os
import sys
import time
from concurrent import futures
from contextlib import suppress
from types import SimpleNamespace

import pytest

from fktheory import executors
from tests.conftest import raises_input_error


@pytest.mark.parametrize(("platform", "expected"), [("win32", 61), ("linux", 64)])
def test_process_pool_respects_worker_limit_of_windows(monkeypatch, platform, expected):
    simulated_sys = SimpleNamespace(**vars(sys) | {"platform": platform})
    monkeypatch.setattr(executors, "sys", simulated_sys)
    # The standard library's own check then applies too. No worker starts before a task does.
    monkeypatch.setattr(sys.modules[futures.ProcessPoolExecutor.__module__], "sys", simulated_sys)
    with executors.open_process_pool(64) as pool:
        assert pool._max_workers == expected


def test_exception_kills_only_workers_of_the_pool():
    unrelated = multiprocessing.get_context("spawn").Process(target=time.sleep, args=(60,))
    with suppress(KeyError), executors.open_process_pool(1) as pool:
        worker_id = pool.submit(os.getpid).result()
        (worker,) = (child for child in multiprocessing.active_children() if child.pid == worker_id)
        pool.submit(time.sleep, 60)
        unrelated.start()
        raise KeyError
    assert multiprocessing.connection.wait([worker.sentinel], timeout=20)
    assert unrelated.is_alive()
    unrelated.kill()
    unrelated.join()


def test_dead_worker_is_an_input_error():
    with raises_input_error(code="worker-failed"), executors.open_process_pool(1) as pool:
        pool.submit(os._exit, 1).result()
