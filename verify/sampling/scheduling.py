"""Run jobs on an executor as short tasks, with checkpoints, a time limit and signal handling."""

import math
import queue
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import suppress

from fktheory.errors import InputError, format_parameter
from fktheory.executors import get_task_result
from fktheory.output.progress import Progress
from fktheory.signals import SignalInterrupt, handle_signals

from .chain import ChainState, advance_chain
from .job import SamplingJob
from .run import Run

_POLL_SECONDS, _REPORT_SECONDS = 0.05, 0.2
# The timeout for running tasks after a stop. Unreturned work is repeated on resuming.
_GRACE_SECONDS = 0.3
_LOCAL_TASK_SECONDS, _REMOTE_TASK_SECONDS = 0.4, 2.0


class SamplingInterrupted(SignalInterrupt):
    """A signal ended sampling, after stored runs were saved. `runs` holds the partial results."""

    runs: list[Run]


def _make_interruption(signal_number: int, jobs: Sequence[SamplingJob]) -> SamplingInterrupted:
    runs = [job.run for job in jobs]
    done = f"{sum(run.sweeps for run in runs):,} sweeps"
    if any(chain.sweep_count < chain.total_warmup for run in runs for chain in run.chains):
        done += f" and {sum(run.warmup_done for run in runs):,} of warm-up"
    message = f"after {done}, which were not stored ({format_parameter('run')} stores them)"
    if jobs[0].directory:
        message = f"saved {done}; the same command resumes"
    interruption = SamplingInterrupted(message, signal_number)
    interruption.runs = list(map(Run, runs))
    return interruption


class _ChainTasks:
    """The running tasks: at most one for each chain."""

    def __init__(self, executor: Executor, should_stop: Callable[[], bool] | None) -> None:
        self._executor, self._should_stop = executor, should_stop
        self._finished: queue.SimpleQueue[Future[ChainState]] = queue.SimpleQueue()
        self._running: dict[Future[ChainState], tuple[SamplingJob, int]] = {}
        self._running_counts: Counter[SamplingJob] = Counter()

    def __bool__(self) -> bool:
        return bool(self._running)

    def submit_pending(self, *jobs: SamplingJob) -> None:
        """Submit the pending chains, least advanced first, so that a time limit starves none."""
        pending = [(job, n) for job in jobs for n in job.list_pending()]
        work = {(job, n): job.chains[n].sweep_count * job.model.lattice.sites for job, n in pending}
        for job, number in sorted(pending, key=lambda task: (work[task], task[1])):
            self._submit_chain(job, number)

    def _submit_chain(self, job: SamplingJob, number: int) -> None:
        seconds = _LOCAL_TASK_SECONDS if self._should_stop else _REMOTE_TASK_SECONDS
        task = job.model, job.chains[number], job.get_target(number), seconds, self._should_stop
        future = self._executor.submit(advance_chain, *task)
        self._running[future] = job, number
        self._running_counts[job] += 1
        future.add_done_callback(self._finished.put)

    def _collect_result(self) -> tuple[SamplingJob, int] | None:
        """Store one finished task, and return its job and chain number; None on a timeout."""
        try:
            future = self._finished.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            return None
        job, number = self._running.pop(future)
        self._running_counts[job] -= 1
        job.update_chain(number, get_task_result(future))
        return job, number

    def process_completed_task(self) -> None:
        """Collect one task, if it finishes within the poll interval, and submit its successors."""
        if finished := self._collect_result():
            job, number = finished
            if job.is_pending(number):
                self._submit_chain(job, number)
            elif not self._running_counts[job]:
                self.submit_pending(job)
            job.save(only_if_due=True)

    def collect_remaining(self) -> None:
        """Collect the tasks that succeed within the grace period, and cancel the others."""
        for future in self._running if self._should_stop else ():
            future.cancel()
        deadline = time.monotonic() + _GRACE_SECONDS
        while self._running and (time.monotonic() < deadline or not self._finished.empty()):
            with suppress(Exception):
                self._collect_result()
        for future in self._running:
            future.cancel()


def _save_all(jobs: Sequence[SamplingJob]) -> None:
    """Save every job, and then raise the first failure, if any."""
    failures = []
    for job in jobs:
        try:
            job.save()
        except InputError as failure:
            failures.append(failure)
    if failures:
        raise failures[0]


def run_jobs(
    jobs: list[SamplingJob], executor: Executor | int, time_limit: float | None, progress: Progress
) -> None:
    """Run `jobs` until done or `time_limit`. An integer `executor` is a number of local threads."""
    stop, start = threading.Event(), time.monotonic()
    pool = ThreadPoolExecutor(executor) if isinstance(executor, int) else executor
    tasks = _ChainTasks(pool, stop.is_set if isinstance(pool, ThreadPoolExecutor) else None)
    next_report, max_seconds = start, time_limit or math.inf
    # Signals are only recorded here, so that none interrupts a save.
    signals: list[int] = []
    with handle_signals(signals.append), progress:
        try:
            _save_all(jobs)
            tasks.submit_pending(*jobs)
            while tasks and not signals and (now := time.monotonic()) - start < max_seconds:
                tasks.process_completed_task()
                if now > next_report:
                    for job in jobs:
                        job.save(only_if_due=True)
                    done, total = zip(*(job.estimate_progress() for job in jobs), strict=True)
                    progress.fraction = max(sum(done) / sum(total), (now - start) / max_seconds)
                    next_report = time.monotonic() + _REPORT_SECONDS
        finally:
            stop.set()
            tasks.collect_remaining()
            if pool is not executor:
                pool.shutdown(wait=False)
            _save_all(jobs)
    if signals:
        raise _make_interruption(signals[0], jobs)
