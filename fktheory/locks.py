"""Advisory file locks, which give a directory one writer. They end with their process."""

import errno
import struct
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from .errors import InputError, Notice

LOCK_FILE = "lock"
_BUSY_ERRNOS = (errno.EAGAIN, errno.EACCES, errno.EDEADLK)


def _lock_file(file: BinaryIO, offset: int | None) -> None:
    """Lock the byte of `file` at `offset`, or all of it if None. Raise OSError if it is held."""
    if sys.platform == "win32":
        import msvcrt

        file.seek(offset or 0)
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        return
    import fcntl

    if offset is None:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return
    # The field order of `struct flock` depends on the system.
    request = {
        "linux": struct.pack("hhqqi4x", fcntl.F_WRLCK, 0, offset, 1, 0),
        "darwin": struct.pack("qqihh", offset, 1, 0, fcntl.F_WRLCK, 0),
    }.get(sys.platform)
    if request and hasattr(fcntl, "F_OFD_SETLK"):
        # Unlike lockf, an open file description lock also excludes this process's other threads.
        fcntl.fcntl(file, fcntl.F_OFD_SETLK, request)
    else:
        fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, offset)


def acquire_lock(file: BinaryIO, directory: Path, offset: int | None = None) -> None:
    """Lock `file`, or its byte at `offset`, until it is closed. The lock guards `directory`.

    Raise an InputError with the code "locked" if it is held. Warn if locks are unsupported.
    """
    try:
        _lock_file(file, offset)
    except OSError as error:
        if error.errno in _BUSY_ERRNOS:
            cause = f"{directory} is locked: another process is writing to it"
            remedy = "Wait for that process to end, or give each job its own directory."
            raise InputError(cause, code="locked", value=directory, details=[remedy]) from None
        message = f"the file system has no locks ({error.strerror}): run one job per directory"
        warnings.warn(Notice("no-locks", message), stacklevel=1)


@contextmanager
def open_lock_file(directory: Path, name: str = LOCK_FILE) -> Iterator[BinaryIO]:
    """Create `directory` and its lock file `name` if needed, and yield that file, unlocked."""
    if directory.exists() and not directory.is_dir():
        cause = f"cannot store a run in {directory}: it is a file, not a directory"
        raise InputError(cause, code="invalid-value", value=directory)
    directory.mkdir(parents=True, exist_ok=True)
    with (directory / name).open("ab") as file:
        yield file


@contextmanager
def lock_directory(directory: Path) -> Iterator[None]:
    """Create `directory` if needed, and be its only writer within the block: see `acquire_lock`."""
    with open_lock_file(directory) as file:
        acquire_lock(file, directory)
        yield
