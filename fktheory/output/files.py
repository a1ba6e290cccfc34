"""Atomic writes: a crash or a full disk leaves a file's previous content intact."""

import os
import stat
import sys
from contextlib import suppress
from pathlib import Path

_MAX_SYMLINK_DEPTH = 40
# At four bytes a character, the temporary file's name then stays under 255 bytes.
_MAX_NAME_PREFIX = 50


def find_descriptor(path: Path) -> int | None:
    """Return the number of the open file that `path` names, such as 1 for /dev/stdout, or None."""
    for _ in range(_MAX_SYMLINK_DEPTH):
        if path.name.isdecimal() and path.parent.resolve() == Path("/dev/fd").resolve():
            return int(path.name)
        if not path.is_symlink():
            break
        path = path.parent / path.readlink()
    return None


def is_stream(path: Path) -> bool:
    """Return whether `path` is a descriptor, a pipe or a device, which a rename cannot replace."""
    return find_descriptor(path) is not None or (path.exists() and not path.is_file())


def write_atomically(path: Path, content: bytes) -> None:
    """Replace the file at `path`, or the target of that symbolic link, and keep its permissions.

    A stream is written directly. This is for stored state: a user's output takes `write_output`.
    """
    try:
        if is_stream(path):
            _write_stream(path, content)
        else:
            _replace_file(path.resolve(), content)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


def _write_stream(path: Path, content: bytes) -> None:
    sys.stdout.flush()
    # Opening /dev/stdout again would truncate a file that the shell appends to.
    descriptor = find_descriptor(path)
    with open(path if descriptor is None else os.dup(descriptor), "wb") as file:
        file.write(content)


def _replace_file(path: Path, content: bytes) -> None:
    """Write a temporary file in the directory of `path`, sync it, and rename it to `path`."""
    try:
        previous = path.stat()
    except FileNotFoundError:
        previous = None
    mode = stat.S_IMODE(previous.st_mode) if previous else 0o666
    partial = path.with_name(f".{path.name[:_MAX_NAME_PREFIX]}.{os.urandom(8).hex()}.partial")
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if previous:
                _copy_permissions(previous, partial)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    # Windows, and some network file systems, cannot sync a directory.
    with suppress(OSError):
        directory = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)


def _copy_permissions(source: os.stat_result, path: Path) -> None:
    """Give `path` the group, owner and mode of `source`, as far as the file system allows."""
    if sys.platform != "win32":
        with suppress(OSError):
            os.chown(path, -1, source.st_gid)
            os.chown(path, source.st_uid, -1)
    with suppress(OSError):
        path.chmod(stat.S_IMODE(source.st_mode))
