"""Shared by the formats: content types, archives, and the handling of libraries."""

import importlib
import os
import pickle
import subprocess
import sys
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from fktheory.errors import InputError, Notice

_WORKER_SCRIPT = f"import sys, {__name__} as files; files.run_loader_worker(*sys.argv[1:])"
# The timeout of a subprocess, which grows by one second for each megabyte of the file.
_TIMEOUT_SECONDS = 60


class TextContent(NamedTuple):
    """Text. Each call of `iter_chunks` yields all of it, as UTF-8 chunks that end in a newline."""

    iter_chunks: Callable[[], Iterator[bytes]]
    notes: Sequence[Notice] = ()
    # The term for a line in messages.
    unit: str = "line"


class TreeContent(NamedTuple):
    """Dictionaries, lists, arrays and frames, nested in any way."""

    root: Any


class ArraySequence(NamedTuple):
    """Arrays that were saved consecutively to one file."""

    arrays: Sequence[Any]


@contextmanager
def wrap_decode_errors(format_name: str) -> Iterator[None]:
    """Raise errors in the block as `InputError`: libraries have no common error for corruption.

    Warnings are ignored, so that a caller's filter cannot turn a deprecation into such an error.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError, MemoryError:
        raise
    except ImportError as error:
        cause = f"reading the {format_name} requires the module {error.name}, which is missing"
        raise InputError(cause, code="missing-dependency", value=error.name) from None
    except Exception as error:
        cause = f"the {format_name} is truncated or damaged ({type(error).__name__})"
        raise InputError(cause, code="corrupt-file") from None


def load_in_subprocess(load: Callable[[Path], Any], path: Path, format_name: str) -> Any:
    """Return `load(path)` from a subprocess, since a corrupt file can crash or hang a library."""
    command = [sys.executable, "-P", "-c", _WORKER_SCRIPT, load.__module__, load.__name__]
    command += [str(path), format_name]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    timeout = _TIMEOUT_SECONDS + path.stat().st_size / 10**6
    with tempfile.TemporaryFile() as output:
        with suppress(subprocess.TimeoutExpired):
            subprocess.run(
                command, stdout=output, stderr=subprocess.DEVNULL, env=environment, timeout=timeout
            )
        output.seek(0)
        with wrap_decode_errors(format_name):
            # The worker wrote this pickle: it is not the user's file.
            result = pickle.load(output)
    if isinstance(result, Exception):
        raise result
    return result


def run_loader_worker(module: str, function: str, path: str, format_name: str) -> None:
    """Load `path` for `load_in_subprocess`, and pickle the result or error to standard output."""
    try:
        with wrap_decode_errors(format_name):
            result = getattr(importlib.import_module(module), function)(Path(path))
    except (InputError, MemoryError) as error:
        result = error if isinstance(error, InputError) else MemoryError()
    pickle.dump(result, sys.stdout.buffer, pickle.HIGHEST_PROTOCOL)


def import_optional(module: str, format_name: str, *remedies: str) -> Any:
    """Import `module`, or raise an error with `remedies`: by default, to install its package."""
    try:
        return importlib.import_module(module)
    except ImportError:
        name = module.partition(".")[0]
        cause = f"reading {format_name} requires {name}, which is not installed"
        details = remedies or [f"pip install {name}"]
        raise InputError(cause, code="missing-dependency", value=name, details=details) from None


def list_zip_members(start: bytes, path: Path) -> dict[str, int]:
    """Return the uncompressed size of each file in a zip archive, except macOS metadata."""
    if not start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return {}
    with wrap_decode_errors("archive"), zipfile.ZipFile(path) as archive:
        files = (info for info in archive.infolist() if not info.is_dir())
        return {info.filename: info.file_size for info in files if "__MACOSX" not in info.filename}
