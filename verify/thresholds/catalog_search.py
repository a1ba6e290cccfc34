"""Threshold searches of many cells. Each task advances one cell at one Q by a time slice.

Only the coordinator writes, so the workers need no shared file system.
"""

import math
import sys
import threading
import time
from concurrent.futures import Executor
from contextlib import nullcontext, suppress
from functools import partial
from itertools import product
from multiprocessing import current_process
from typing import NamedTuple

import numpy as np

from fktheory.dask_executor import DaskExecutor
from fktheory.errors import InputError, get_first_line
from fktheory.exact_numbers import ExactNumber
from fktheory.executors import MAX_WORKERS, count_available_cores, open_process_pool
from fktheory.memory import get_memory_limit
from fktheory.output.escaping import escape_terminal

from ..models.catalog import format_cell_title
from ..models.unit_cell import UnitCell
from .cells import CellEntry
from .records import RecordStore, SearchRecord
from .result import INTERRUPTED, ThresholdEstimate, format_estimate
from .search import DEFAULT_BYTES, SearchSettings, ThresholdSearch, run_searches
from .tasks import USABLE_MEMORY, TaskCoroutine, run_tasks

# A task returns after the first width or stage that ends later than this.
_SLICE_SECONDS = 0.3
# Small cells hold the GIL for half of their time. From this many searches on, that costs more than
# the start of worker processes.
_MIN_SEARCHES_FOR_PROCESSES = 8

# An estimate, or the reason for none.
type _Outcome = ThresholdEstimate | str


class _CellTask(NamedTuple):
    """One cell at one Q. If the memory of `settings` is 0, the worker determines its own."""

    cell: UnitCell
    Q: ExactNumber
    settings: SearchSettings
    record: SearchRecord
    seconds_used: float = 0.0
    load: float = 1
    deadline: float = math.inf

    def run(self, cancel_event: threading.Event | None) -> tuple[_CellTask, _Outcome, bool]:
        """Return the next task, the outcome of one time slice, and whether that is final."""
        start, is_done, memory = time.time(), True, self.settings.memory or _get_worker_memory()

        def check_time(*_: object) -> None:
            if time.time() - start > _SLICE_SECONDS:
                raise InterruptedError("the time slice has expired")

        settings = self.settings._replace(memory=memory, cancel_event=cancel_event)
        search = ThresholdSearch(self.cell, self.Q, settings, self.record, check_time)
        try:
            outcome: _Outcome = run_searches([search], start - self.seconds_used)[0]
        except InterruptedError:
            outcome, is_done = search.build_estimates()[0]._replace(stopped_by=INTERRUPTED), False
        except (InputError, ArithmeticError, MemoryError, np.linalg.LinAlgError) as error:
            outcome = get_first_line(error)
        used = self.seconds_used + time.time() - start
        return self._replace(record=search.record, seconds_used=used), outcome, is_done


def _get_worker_memory() -> float:
    """Return the bytes for one task: on a Dask worker, one thread's share of its limit."""
    limit, threads = get_memory_limit(), 1
    with suppress(KeyError, ValueError, AttributeError):
        worker = sys.modules["distributed"].get_worker()
        limit = min(limit, worker.memory_manager.memory_limit or limit)
        threads = worker.state.nthreads
    return USABLE_MEMORY * limit / threads


def _get_max_pending_tasks(executor: Executor) -> int:
    """Return how many tasks to submit. With many more, all cells would finish only at the end."""
    threads = executor.count_threads() if isinstance(executor, DaskExecutor) else None
    return MAX_WORKERS if threads is None else 2 * max(1, threads)


class CatalogSearch:
    """The searches of many cells. Equal cells share one search."""

    def __init__(
        self, entries: list[CellEntry], settings: SearchSettings, store: RecordStore
    ) -> None:
        self._entries, self._settings, self._store = entries, settings, store
        named_cells = [(entry.cell, entry.name) for entry in reversed(entries) if entry.cell]
        self._names = {cell: name or format_cell_title(cell) for cell, name in named_cells}
        self._estimates: dict[tuple[UnitCell, ExactNumber], _Outcome] = {}
        self._done_count = 0

    def _run_searches(self) -> None:
        """Search every cell and Q to completion, on the executor or else on local workers."""
        cells = dict.fromkeys(entry.cell for entry in self._entries if entry.cell)
        keys, workers = list(product(cells, self._settings.points)), self._settings.workers
        if executor := self._settings.executor:
            searches = (self._search_cell(cell, Q, memory=0) for cell, Q in keys)
            return run_tasks(searches, executor, partial(_get_max_pending_tasks, executor))
        memory, cores = USABLE_MEMORY * get_memory_limit(), count_available_cores()
        # By default each worker gets DEFAULT_BYTES, so that the worker count changes no result.
        count = min(workers or max(1, int(min(cores, memory / DEFAULT_BYTES))), cores)
        searches = (self._search_cell(cell, Q, memory / count) for cell, Q in keys)
        # A daemon, such as a worker of another pool, cannot start processes.
        is_parallel = count > 1 and not current_process().daemon
        uses_processes = is_parallel and len(keys) >= _MIN_SEARCHES_FOR_PROCESSES
        with open_process_pool(count) if uses_processes else nullcontext(count) as pool:
            run_tasks(searches, pool, lambda: count)

    def _search_cell(self, cell: UnitCell, Q: ExactNumber, memory: float) -> TaskCoroutine[None]:
        """Yield the time slices of `cell` at `Q`, and save the result of each."""
        points, is_done = self._settings.points, False
        settings = self._settings._replace(workers=1, executor=None, memory=memory)
        try:
            task = _CellTask(cell, Q, settings, self._store.load(cell, Q))
        except InputError as error:
            self._estimates[cell, Q], is_done = str(error), True
        while not is_done:
            record = task.record
            ((task, self._estimates[cell, Q], is_done),) = yield [task]
            if task.record != record:
                self._store.save(cell, Q, task.record)
        self._done_count += 1
        if settings.progress:
            if not isinstance(result := self._estimates[cell, Q], str):
                result = format_estimate(result.value or 0.0, result.error or 0.0)
            label = self._names[cell][:60] + (f", Q = {Q}" if len(points) > 1 else "")
            count = f"{self._done_count:,} of {len(self._names) * len(points):,}"
            print(escape_terminal(f"{count}: {label}: {result}"), file=sys.stderr, flush=True)

    def run(self) -> list[ThresholdEstimate]:
        """Return an estimate or a failure for each entry and Q in order, also after Ctrl-C."""
        with suppress(KeyboardInterrupt):
            self._run_searches()
        estimates = []
        for name, cell, error, notices in self._entries:
            reason = error.cause if error else INTERRUPTED
            for Q, convention in self._settings.points.items():
                estimate = self._estimates.get((cell, Q), reason) if cell else reason
                if isinstance(estimate, str):
                    estimate = ThresholdEstimate(Q, convention, description=estimate, cell=cell)
                estimates.append(estimate.with_source(name, notices))
        return estimates
