"""The one writer of users' outputs. An output never replaces an input, a run or another output.

A command reserves each output before its work starts, and cannot write any other. Its inputs need
no list: besides its path arguments, an audit hook sees every file that it opens.
"""

import os
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError, format_parameter
from .files import find_descriptor, is_stream, write_atomically

# The files of stored runs and threshold searches. A command need not open them all.
_STORED_STATE_NAME = re.compile(r".*\.(fkrun|damaged)|[0-9a-f]{24}\.threshold\.json|(.*\.)?lock")


class OutputPath(Path):
    """The argparse type of an option that names an output file."""


class _CommandPaths(NamedTuple):
    """The path arguments of a command that are not outputs, and its (parameter, path) outputs."""

    inputs: list[Path]
    outputs: list[tuple[str, Path]]


class _OutputOpened(BaseException):
    """The command opened one of its outputs. It is no Exception, so no reader can swallow it."""


# Not a ContextVar, since worker threads open files too.
_active_commands: list[_CommandPaths] = []


def _is_same_file(first: Any, second: Path) -> bool:
    try:
        return os.path.samefile(first, second)
    except OSError, ValueError:
        return False


def _is_same_destination(first: Path, second: Path) -> bool:
    """Return whether the paths are one file, or would be once it is created."""
    return first.resolve() == second.resolve() or _is_same_file(first, second)


def _make_error(parameter: str, path: Path, reason: str, code: str) -> InputError:
    """Return the error, with `code`, that the `path` of `parameter` is refused for `reason`."""
    cause = f"cannot write {path} ({format_parameter(parameter)}): {reason}"
    return InputError(cause, code=code, parameter=parameter, value=str(path))


def _find_write_obstacle(path: Path) -> str | None:
    """Return why the file system would refuse to write `path`, or None."""
    directory = path.resolve().parent
    if path.is_dir():
        return "it is a directory"
    if path.exists() and not os.access(path, os.W_OK) and find_descriptor(path) is None:
        return "permission denied"
    if is_stream(path):
        return None
    if not directory.is_dir():
        return f"the directory {directory} does not exist"
    if path.resolve().is_symlink():
        return "its symbolic links form a loop"
    return None if os.access(directory, os.W_OK) else f"permission denied for {directory}"


def _find_collision(path: Path, paths: _CommandPaths) -> str | None:
    """Return which data a write to `path` would destroy, or None."""
    if is_stream(path):
        return None
    if any(_STORED_STATE_NAME.fullmatch(name.lower()) for name in (path.name, path.resolve().name)):
        return "that name is reserved for the files of stored runs"
    for source in paths.inputs:
        if _is_same_destination(path, source) or path.resolve() in source.resolve().parents:
            return f"the command also uses {source}"
    for parameter, output in paths.outputs:
        if _is_same_destination(path, output):
            return f"{format_parameter(parameter)} also writes {output}"
    return None


def _check_destination(parameter: str, path: Path, paths: _CommandPaths) -> None:
    """Raise if the `path` of `parameter` is unwritable, or collides with one of `paths`."""
    if reason := _find_write_obstacle(path):
        raise _make_error(parameter, path, reason, "unwritable-output")
    if reason := _find_collision(path, paths):
        raise _make_error(parameter, path, reason, "output-collision")


def _audit_open(event: str, arguments: tuple[Any, ...]) -> None:
    """Raise `_OutputOpened` if the audit `event` with `arguments` opens a reserved output."""
    if event == "open" and not isinstance(arguments[0], int):
        for parameter, path in (output for paths in _active_commands for output in paths.outputs):
            if _is_same_file(arguments[0], path) and not is_stream(path):
                raise _OutputOpened(parameter, path, os.fsdecode(arguments[0]))


_install_audit_hook_once = cache(partial(sys.addaudithook, _audit_open))


def reserve_output(parameter: str, path: Path) -> None:
    """Declare that the running command will write `path`. Raise InputError if it must not."""
    paths = _active_commands[-1]
    _check_destination(parameter, path, paths)
    paths.outputs.append((parameter, path))
    # A hook cannot be removed, and a file that does not exist cannot be read.
    if path.is_file():
        _install_audit_hook_once()


@contextmanager
def protect_files(arguments: dict[str, Any]) -> Iterator[None]:
    """Run a command with these parsed `arguments`, and reserve each `OutputPath` among them."""
    lists = {key: value if isinstance(value, list) else [value] for key, value in arguments.items()}
    paths = [(name, item) for name in lists for item in lists[name] if isinstance(item, Path)]
    inputs = [path for _, path in paths if not isinstance(path, OutputPath)]
    _active_commands.append(_CommandPaths(inputs, []))
    try:
        for name, path in paths:
            if isinstance(path, OutputPath):
                reserve_output(name, path)
        yield
    except _OutputOpened as opened:
        parameter, path, source = opened.args
        reason = f"the command also uses {source}"
        raise _make_error(parameter, path, reason, "output-collision") from None
    finally:
        _active_commands.pop()


def list_input_paths(source: object) -> list[Path]:
    """Return the absolute paths of the existing files that `source` or its nested lists name."""
    if isinstance(source, str | os.PathLike):
        # A lattice may be FILE:NAME, and both parts may contain colons.
        prefixes = accumulate(os.fspath(source).split(":"), "{}:{}".format)
        return [Path(prefix).absolute() for prefix in prefixes if os.path.isfile(prefix)]
    items = source if isinstance(source, list | tuple) else ()
    # A list may also be a long series of repeated labels, or of rows.
    names = {item for item in items if isinstance(item, str | os.PathLike)}
    nested = [item for item in items if isinstance(item, list | tuple)]
    return [path for item in (*names, *nested) for path in list_input_paths(item)]


def write_output(path: Path, content: str | bytes, inputs: Iterable[Path] = ()) -> None:
    """Write `content` to `path` atomically. Raise InputError if that would destroy data.

    In a command, `path` must be reserved. A caller in Python passes the result's `inputs`.
    """
    parameter, other_outputs = "path", []
    if _active_commands:
        outputs = _active_commands[-1].outputs
        parameters = [name for name, output in outputs if output == path]
        assert parameters, f"the command did not reserve {path}"
        # Names that differ only in case are seen to be one file only once it exists.
        parameter, other_outputs = parameters[0], [entry for entry in outputs if entry[1] != path]
    _check_destination(parameter, path, _CommandPaths(list(inputs), other_outputs))
    write_atomically(path, content.encode() if isinstance(content, str) else content)
