"""Handling of the termination signals that users and batch systems send."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_TERMINATION_SIGNALS = ("SIGINT", "SIGTERM")
# Batch systems send these before a limit. Programs have other uses for them, so an existing
# handler is not replaced.
_BATCH_LIMIT_SIGNALS = ("SIGHUP", "SIGUSR1", "SIGUSR2", "SIGXCPU")


class SignalInterrupt(KeyboardInterrupt):
    """An interruption by a signal. The command line exits with `exit_status`."""

    def __init__(self, message: str, signal_number: int = signal.SIGINT) -> None:
        super().__init__(message)
        self.exit_status = 128 + signal_number


@contextmanager
def handle_signals(handle: Callable[[int], object]) -> Iterator[None]:
    """Call `handle` on a termination signal, in the main thread only. SIG_IGN is preserved."""
    previous: dict[int, Any] = {}
    is_main = threading.current_thread() is threading.main_thread()
    for name in (*_TERMINATION_SIGNALS, *_BATCH_LIMIT_SIGNALS) if is_main else ():
        number = getattr(signal, name, None)
        handler = None if number is None else signal.getsignal(number)
        is_replaceable = name in _TERMINATION_SIGNALS and callable(handler)
        if number and (handler == signal.SIG_DFL or is_replaceable):
            previous[number] = signal.signal(number, lambda received, _: handle(received))
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
