"""A Dask client as an executor that checks its workers' code and raises InputError on failure."""

import hashlib
from collections.abc import Callable
from concurrent.futures import Executor, Future, InvalidStateError
from contextlib import suppress
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from .errors import InputError, get_first_line
from .version import __version__


@cache
def compute_source_digest() -> str:
    """Return a hash of the package's source code that is independent of its location."""
    theory, verifier = Path(__file__).parent, find_spec("fktheory.verify")
    directories = [theory, *map(Path, (verifier and verifier.submodule_search_locations) or ())]
    paths = {path.resolve() for directory in directories for path in directory.rglob("*.py")}
    contents = sorted(path.read_bytes().replace(b"\r\n", b"\n") for path in paths)
    return hashlib.sha256(b"\0".join(contents)).hexdigest()[:12]


def _make_checked_task() -> Callable[[str, str, bytes], Any]:
    """Return a task wrapper. A closure pickles by value, so it runs even without fktheory."""

    def run_fktheory_task(version: str, digest: str, call: bytes) -> Any:
        import importlib
        import pickle
        import socket

        worker = f"a Dask worker on {socket.gethostname()}"
        remedy = f"install the client's fktheory {version} on every worker"
        try:
            worker_version = importlib.import_module("fktheory").__version__
        except (ImportError, AttributeError) as error:
            raise ImportError(f"{worker} cannot import fktheory ({error}): {remedy}") from None
        try:
            module = importlib.import_module("fktheory.dask_executor")
            has_same_source = module.compute_source_digest() == digest
        except ImportError, AttributeError:
            has_same_source = False
        if worker_version != version or not has_same_source:
            suffix = " with other code" if worker_version == version else ""
            installed = f"fktheory {worker_version}{suffix}"
            raise ImportError(f"{worker} has {installed}, which could give other results: {remedy}")
        return pickle.loads(call)()

    return run_fktheory_task


def _make_scheduler_error(reason: str) -> InputError:
    cause = f"the Dask scheduler was lost, or gave up: {reason}"
    return InputError(cause, code="scheduler-unavailable")


def _propagate_outcome(outer: Future[Any], inner: Future[Any]) -> None:
    """Copy the result or exception of `inner` to `outer`. Dask's errors become InputError."""
    with suppress(InvalidStateError):
        cancelled = inner.cancelled()
        error = _make_scheduler_error("a task was cancelled") if cancelled else inner.exception()
        if isinstance(error, ImportError):
            error = InputError(get_first_line(error), code="incompatible-worker")
        elif isinstance(error, Exception) and type(error).__module__.startswith("distributed"):
            error = _make_scheduler_error(get_first_line(error))
        outer.set_exception(error) if error else outer.set_result(inner.result())


class DaskExecutor(Executor):
    """Every task checks the worker that it reaches, so those that join later are checked too."""

    def __init__(self, executor: Executor) -> None:
        self._executor, self._task = executor, _make_checked_task()

    def count_threads(self) -> int | None:
        """Return the cluster's current thread count, or None if the client does not report it."""
        with suppress(AttributeError, OSError):
            return sum(self._executor._client.nthreads().values())  # type: ignore[attr-defined]
        return None

    def submit[T](self, fn: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        from distributed.protocol.pickle import dumps

        call = dumps(partial(fn, *args, **kwargs))
        try:
            inner = self._executor.submit(self._task, __version__, compute_source_digest(), call)
        except Exception as error:
            # A closed Dask client raises exceptions of several types.
            raise _make_scheduler_error(get_first_line(error)) from error
        outer: Future[T] = Future()

        def cancel_inner(done: Future[T]) -> None:
            if done.cancelled():
                inner.cancel()
                # Without this, `wait` and `as_completed` would not wake.
                done.set_running_or_notify_cancel()

        outer.add_done_callback(cancel_inner)
        inner.add_done_callback(partial(_propagate_outcome, outer))
        return outer
