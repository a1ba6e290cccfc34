"""Timing, and the rows of the benchmark's table."""

import importlib
import os
import statistics
import subprocess
import sys
import time
import traceback
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]


class BenchmarkRow(NamedTuple):
    """A `ratio` below `minimum` or above `maximum` is a regression, by a wide margin."""

    task: str
    measured: str
    baseline: str
    ratio: float
    minimum: float | None = None
    maximum: float | None = None

    @property
    def is_within_limits(self):
        return (self.minimum or 0) <= self.ratio <= (self.maximum or float("inf"))

    def __str__(self):
        limit = (
            f"≥ {self.minimum:g}" if self.minimum else f"≤ {self.maximum:g}" if self.maximum else ""
        )
        ratio = f"{self.ratio:,.0f}" if self.ratio >= 100 else f"{self.ratio:.3g}"
        cells = *self[:3], ratio, limit + " REGRESSION" * (not self.is_within_limits)
        return f"| {' | '.join(cells)} |"


def measure_seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def read_printed_numbers(*command, cwd=None):
    """Run `command`, and return the numbers on its standard output."""
    finished = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, check=True)
    return list(map(float, finished.stdout.split()))


def measure_interleaved(*measurements, rounds=5):
    """Return the median of each of `measurements`, interleaved to cancel drift."""
    samples = [[measure() for measure in measurements] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*samples, strict=True)]


def format_seconds(seconds):
    unit, scale = next(
        u for u in (("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 0)) if seconds >= u[1]
    )
    return f"{seconds / (scale or 1e-9):.3g} {unit}"


def run_python(*arguments, cwd=None, statuses=(0,), **environment):
    """Run Python on this checkout, and return its output. Raise on a status not in `statuses`."""
    finished = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env={**os.environ, "PYTHONPATH": str(ROOT), **environment},
        capture_output=True,
        text=True,
    )
    if finished.returncode not in statuses:
        raise RuntimeError(f"exit status {finished.returncode}: {finished.stderr[-300:]}")
    return finished.stdout


def print_failure(task, reason):
    print(f"| {task} | {' '.join(reason.replace('|', '/').split())} |  |  | FAILED |", flush=True)


def run_module(name):
    """Print the rows of the module `name`, and exit with 1 on a failure or a regression."""
    has_failure = False

    @contextmanager
    def report_failure(task):
        nonlocal has_failure
        try:
            yield
        except Exception as error:
            traceback.print_exc()
            print_failure(task, repr(error))
            has_failure = True

    with report_failure(name):
        for benchmark in importlib.import_module(f".{name}", __package__).BENCHMARKS:
            with report_failure(f"{name}: {getattr(benchmark, '__name__', None) or benchmark}"):
                for row in benchmark():
                    print(row, flush=True)
                    has_failure |= not row.is_within_limits
    sys.exit(has_failure)
