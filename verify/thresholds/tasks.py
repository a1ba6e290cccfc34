"""The loop that runs the tasks of threshold searches on any executor."""

import threading
import time
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

from fktheory.executors import get_task_result

USABLE_MEMORY = 0.7
# Waits time out, so that KeyboardInterrupt is delivered.
_POLL_SECONDS = 0.2

# Yields batches of tasks and receives their results. The error of a failed task is thrown in.
# A task has `run(cancel_event)`, its `load` on the capacity, and the `deadline` of its batch.
type TaskCoroutine[Value] = Generator[list[Any], Any, Value]


class _TaskBatch(NamedTuple):
    coroutine: TaskCoroutine[None]
    tasks: list[Any]
    futures: list[Future[Any]]

    @property
    def is_complete(self) -> bool:
        return len(self.futures) == len(self.tasks) and all(f.done() for f in self.futures)

    def resume_coroutine(self) -> list[Any] | None:
        """Send the results or the error to the coroutine. Return its next tasks, if any."""
        try:
            try:
                if not self.is_complete:
                    raise TimeoutError
                results = list(map(get_task_result, self.futures))
            except (MemoryError, TimeoutError, ArithmeticError) as error:
                return self.coroutine.throw(error)
            return self.coroutine.send(results)
        except StopIteration:
            return None


def run_tasks(
    coroutines: Iterable[TaskCoroutine[None]],
    executor: Executor | int,
    get_capacity: Callable[[], float],
    stop: threading.Event | None = None,
) -> None:
    """Run `coroutines` until they end or `stop` is set. Each starts once there is spare capacity.

    An integer `executor` is a number of local threads.
    """
    pool = ThreadPoolExecutor(executor) if isinstance(executor, int) else executor
    # Only threads can share an event. Other workers stop at their deadline.
    cancel_event = threading.Event() if isinstance(pool, ThreadPoolExecutor) else None
    unstarted = (_TaskBatch(c, tasks, []) for c in coroutines if (tasks := next(c, None)))
    batches, loads = list[_TaskBatch](), dict[Future[Any], float]()

    def submit_batch(batch: _TaskBatch) -> bool:
        """Submit the tasks of `batch` that fit, and return whether all did."""
        for task in batch.tasks[len(batch.futures) :]:
            if loads and sum(loads.values()) + task.load > capacity:
                return False
            batch.futures.append(pool.submit(task.run, cancel_event))
            loads[batch.futures[-1]] = task.load
        return True

    try:
        while not (stop and stop.is_set()):
            capacity = get_capacity()
            all_fit = all(map(submit_batch, batches))
            while all_fit and (not batches or sum(loads.values()) < capacity):
                if not (batch := next(unstarted, None)):
                    break
                batches.append(batch)
                all_fit = submit_batch(batch)
            if not batches:
                return
            for future in wait(loads, _POLL_SECONDS, FIRST_COMPLETED).done:
                del loads[future]
            now = time.time()
            for batch in [b for b in batches if b.is_complete or now > b.tasks[0].deadline]:
                batches = [other for other in batches if other is not batch]
                if tasks := batch.resume_coroutine():
                    batches.append(_TaskBatch(batch.coroutine, tasks, []))
        raise KeyboardInterrupt
    finally:
        if cancel_event:
            cancel_event.set()
        for future in loads:
            future.cancel()
        if pool is not executor:
            pool.shutdown(wait=False)
