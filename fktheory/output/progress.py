"""Progress reports on standard error, which start only after a delay."""

import math
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

from ..errors import InputError
from .escaping import escape_terminal

_QUIET_SECONDS = 1.0
_FIRST_LOG_SECONDS = 3.0
_LOG_SECONDS = 30.0
_MIN_ANNOUNCED_SECONDS = 60.0
# Below this many digits, steps are short, and the first ones give the time estimate.
_TRIAL_DIGITS = 2000


def format_duration(seconds: float) -> str:
    """Return `seconds` rounded to an integer number of a suitable unit.

    >>> tuple(map(format_duration, (61, 400, 3e4)))
    ('61 s', '7 minutes', '8 hours')
    """
    units = ((86400, "days"), (3600, "hours"), (60, "minutes"), (1, "s"))
    unit_seconds, unit_name = next((unit for unit in units if seconds >= 1.5 * unit[0]), units[-1])
    return f"{seconds / unit_seconds:,.0f} {unit_name}"


def estimate_seconds(work: Callable[[int], object], digits: int) -> float:
    """Extrapolate the run time of `work(digits)` from two trials that cost about 2% of it."""
    times = []
    for trial_digits in (digits // 48 + 1, digits // 12 + 1):
        start = time.perf_counter()
        work(trial_digits)
        times.append(time.perf_counter() - start + 1e-9)
    # The bounds are the cost of a multiplication, and that of a sum over points.
    power = min(max(math.log(times[1] / times[0], 4), 1.3), 2.5)
    return float(times[1] * 12**power)


class Progress:
    """A progress bar on a terminal, or periodic lines in a log. Set `fraction`, or `advance`."""

    def __init__(self, label: str, enabled: bool = True) -> None:
        self.label = label
        self.fraction = 0.0
        report = self._draw_bar if enabled and sys.stderr.isatty() else self._log_progress
        self._thread = threading.Thread(target=report, daemon=True) if enabled else None
        self._steps = self._completed_steps = 0
        self._step_seconds = 0.0
        self._announced = False
        self._start_time = self._step_start_time = time.monotonic()

    def __enter__(self) -> Progress:
        if self._thread:
            self._done = threading.Event()
            self._thread.start()
        return self

    def __exit__(self, *exception_info: object) -> None:
        if self._thread:
            self._done.set()
            self._thread.join()

    def plan_steps(
        self,
        steps: int,
        step: Callable[[int], object] | None = None,
        digits: int = 0,
        shared: bool = False,
    ) -> None:
        """Expect `steps` calls of `advance`, each after work like `step(digits)`.

        A duration over a minute is announced: in advance if `digits` is large, else after the first
        second. If the steps are `shared` among workers, the advance estimate is their total time.
        """
        self._steps = steps
        if self._thread and step and digits >= _TRIAL_DIGITS:
            # The step itself raises the error, which then names `digits` and not those of a trial.
            with suppress(InputError):
                self._step_seconds = estimate_seconds(step, digits)
            self._announce_duration(", divided among the workers" if shared else "")
        self._start_time = self._step_start_time = time.monotonic()

    def advance(self) -> None:
        """Record that one of the planned steps is complete."""
        self._completed_steps += 1
        self.fraction, self._step_start_time = self._completed_steps / self._steps, time.monotonic()
        if self._thread and self._step_start_time - self._start_time > _QUIET_SECONDS:
            self._step_seconds = (self._step_start_time - self._start_time) / self._completed_steps
            self._announce_duration()

    def track[Item](self, items: Iterable[Item]) -> Iterator[Item]:
        """Yield `items`, and `advance` once each is processed."""
        for item in items:
            yield item
            self.advance()

    def _announce_duration(self, suffix: str = "") -> None:
        seconds = self._steps * self._step_seconds
        is_pending = self._completed_steps < self._steps
        if seconds > _MIN_ANNOUNCED_SECONDS and is_pending and not self._announced:
            self._announced = True
            self._print_message(f"this will take about {format_duration(seconds)}{suffix}")

    def _print_message(self, text: str) -> None:
        print(escape_terminal(f"{self.label}: {text}"), file=sys.stderr)

    def _estimate_fraction(self) -> float:
        """Return the completed fraction, interpolated by time within a step but never past it."""
        if not self._step_seconds or self._completed_steps == self._steps:
            return self.fraction
        step_fraction = (time.monotonic() - self._step_start_time) / self._step_seconds
        if step_fraction >= 0.7:
            step_fraction = 0.99 - 0.29 * 0.7 / step_fraction
        return self.fraction + step_fraction / self._steps

    def _log_progress(self) -> None:
        start, interval = time.monotonic(), _FIRST_LOG_SECONDS
        while not self._done.wait(interval):
            elapsed, interval = time.monotonic() - start, _LOG_SECONDS
            self._print_message(f"{self._estimate_fraction():.0%} after {elapsed:.0f} s")

    def _draw_bar(self) -> None:
        if self._done.wait(_QUIET_SECONDS):
            return
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress as Bar
        from rich.progress import TimeElapsedColumn

        columns = (*Bar.get_default_columns(), TimeElapsedColumn())
        with Bar(*columns, console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task("", total=1.0)
            while not self._done.wait(0.1):
                label = escape(escape_terminal(self.label))
                bar.update(task, completed=self._estimate_fraction(), description=label)
