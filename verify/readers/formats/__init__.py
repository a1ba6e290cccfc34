"""Decode files. Each format is a module whose `try_load(start, path)` gives None for the others."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from fktheory.errors import InputError

from . import arrow, documents, hdf5, matlab, numpy_files, text, unsupported, workbook
from .compressed import decompress_to_temporary, is_compressed
from .files import ArraySequence, TextContent, TreeContent

FileContent = TextContent | TreeContent | ArraySequence | list[workbook.Worksheet]
# The first match reads the file. HDF5 precedes the others, since it may start with any bytes.
_FORMATS = (hdf5, unsupported, arrow, matlab, numpy_files, workbook, documents)
_START_BYTES = 2**14


def _read_start(path: Path) -> bytes:
    """Return the first bytes of `path`, or raise if it is empty or no regular file."""
    if path.exists() and not path.is_file():
        raise InputError("the path is a pipe or a device: save it to a file", code="unsupported")
    with path.open("rb") as file:
        if start := file.read(_START_BYTES):
            return start
    raise InputError("the file is empty", code="insufficient-data")


@contextmanager
def open_content(path: Path) -> Iterator[FileContent]:
    """Yield the content of `path`, in any format. Text can be read only within the block."""
    with ExitStack() as stack:
        if is_compressed(start := _read_start(path), path):
            path = stack.enter_context(decompress_to_temporary(start, path))
            if is_compressed(start := _read_start(path), path):
                raise InputError("the file is compressed twice: decompress it", code="unsupported")
        contents = (module.try_load(start, path) for module in _FORMATS)
        yield next(filter(None, contents), None) or text.load_text(path)
