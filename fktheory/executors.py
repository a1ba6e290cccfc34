"""Process pools and Dask clusters, as `concurrent.futures` executors."""

import gc
import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import contextmanager, suppress
from types import ModuleType
from typing import Any

from .errors import InputError, get_first_line, quote_value
from .signals import SignalInterrupt, handle_signals

MAX_WORKERS = 4096
# ProcessPoolExecutor rejects more.
_MAX_WINDOWS_PROCESSES = 61
_CONNECT_TIMEOUT_SECONDS = 4
_WORKER_TIMEOUT_SECONDS = 5
_main_module_lock = threading.Lock()


def count_available_cores() -> int:
    """Return the number of cores in this process's affinity mask, which a batch system sets."""
    return os.process_cpu_count() or 1


def to_executor(executor: Any) -> Executor | None:
    """Return `executor`, which may be a Dask client or None, as an `Executor` or None."""
    if hasattr(executor, "get_executor"):
        # Without pure=False, Dask would hash every task's arguments.
        executor = executor.get_executor(pure=False)
    if isinstance(executor, Executor) and type(executor).__module__.startswith("distributed"):
        from .dask_executor import DaskExecutor

        return DaskExecutor(executor)
    if executor is None or isinstance(executor, Executor):
        return executor
    requirement = "must be a concurrent.futures executor or a Dask client"
    raise InputError.from_parameter("executor", executor, requirement)


def get_task_result[Value](future: Future[Value]) -> Value:
    """Return the result of `future`, or raise InputError if its executor lost the task."""
    try:
        return future.result()
    except (BrokenExecutor, CancelledError, ImportError) as error:
        cause = f"the executor lost a task: {get_first_line(error)}"
        raise InputError(cause, code="executor-failed") from error


def _initialize_worker() -> None:
    """Make a worker process ignore SIGINT, and exit when its parent does."""
    import multiprocessing

    def exit_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    gc.set_threshold(100_000)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=exit_with_parent, daemon=True).start()


def _raise_interrupt(signal_number: int) -> None:
    raise SignalInterrupt("", signal_number)


@contextmanager
def open_process_pool(workers: int) -> Iterator[Executor]:
    """Yield a pool of `workers` processes, which are killed on an exception or a signal."""
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    class ProcessPool(ProcessPoolExecutor):
        def submit(self, *args: Any, **kwargs: Any) -> Future[Any]:
            """Hide `__main__` from any new worker, which would run the caller's script again."""
            with _main_module_lock:
                main, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
                try:
                    return super().submit(*args, **kwargs)
                finally:
                    sys.modules["__main__"] = main

    if sys.platform == "win32":
        workers = min(workers, _MAX_WINDOWS_PROCESSES)
    context = multiprocessing.get_context("spawn")
    with (
        handle_signals(_raise_interrupt),
        ProcessPool(workers, context, _initialize_worker) as pool,
    ):
        try:
            yield pool
        except BaseException as error:
            pool.kill_workers()
            if isinstance(error, BrokenExecutor):
                cause = "a worker process died, perhaps for lack of memory"
                raise InputError(cause, code="worker-failed") from None
            raise


@contextmanager
def connect_dask_cluster(address: str) -> Iterator[Executor | None]:
    """Yield an executor for the running Dask scheduler at `address`."""
    try:
        from distributed import Client
        from distributed.comm import get_address_host_port
    except ImportError:
        cause = "--scheduler requires Dask: pip install 'dask[distributed]'"
        raise InputError(cause, code="missing-dependency", parameter="scheduler") from None
    try:
        # A client with a malformed address would hang as it closes.
        get_address_host_port(address)
        client = Client(address, timeout=_CONNECT_TIMEOUT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        cause = f"cannot reach a Dask scheduler at {quote_value(address)}: {get_first_line(error)}"
        raise InputError(
            cause, code="scheduler-unavailable", parameter="scheduler", value=address
        ) from None
    # A lost connection is reported as one InputError, without Dask's tracebacks.
    for name in ("distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        _wait_for_worker(client)
        yield to_executor(client)
    finally:
        with suppress(OSError):
            client.close(timeout=_CONNECT_TIMEOUT_SECONDS)


def _wait_for_worker(client: Any) -> None:
    """Warn if no worker connects within the timeout. Workers may be queued for hours."""
    try:
        client.wait_for_workers(1, timeout=_WORKER_TIMEOUT_SECONDS)
    except TimeoutError:
        warnings.warn("the Dask scheduler has no workers yet; waiting for one", stacklevel=1)
    except (OSError, AttributeError) as error:
        cause = f"the Dask scheduler was lost: {get_first_line(error)}"
        raise InputError(cause, code="scheduler-unavailable") from None
