"""numpy's .npz, and .npy, which is memory-mapped and so may be larger than memory.

Each `np.save` to an open file appends an array, of which `np.load` returns only the first.
"""

import io
import math
import zipfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from fktheory.errors import InputError, quote_value

from .. import limits
from .files import ArraySequence, TreeContent, list_zip_members, wrap_decode_errors


def _read_header(file: Any, subject: str) -> tuple[tuple[int, ...], np.dtype[Any], Any]:
    """Return the shape, dtype and order of the array at the position of `file`."""
    version = npy.read_magic(file)
    if version == (3, 0):
        # numpy's public parsers take only latin-1, so the UTF-8 of this version is escaped.
        size = min(int.from_bytes(file.read(4), "little"), limits.MAX_LITERAL_BYTES)
        header = file.read(size).decode().encode("ascii", "backslashreplace")
        file = io.BytesIO(len(header).to_bytes(4, "little") + header)
    parse = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    shape, is_fortran, dtype = parse(file, max_header_size=limits.MAX_LITERAL_BYTES)
    if dtype.hasobject:
        cause = f"{subject} holds pickled objects, which could run code and are never loaded"
        raise InputError(cause, code="unsupported")
    return shape, dtype, "F" if is_fortran else "C"


def _map_arrays(path: Path) -> Iterator[Any]:
    """Yield each consecutive array in the .npy file at `path`, memory-mapped."""
    try:
        buffer = np.memmap(path, np.uint8, "r")
    except OSError as error:
        raise MemoryError from error
    header, position = b"", 0
    with path.open("rb") as file:
        while position < len(buffer):
            # Parsing a header is slow, and consecutive arrays usually have the same one.
            if not header or buffer[position : position + len(header)].tobytes() != header:
                file.seek(position)
                shape, dtype, order = _read_header(file, "the file")
                header = buffer[position : file.tell()].tobytes()
            yield np.ndarray(shape, dtype, buffer, position + len(header), order=order)
            position += len(header) + math.prod(shape) * dtype.itemsize


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Any:
    with archive.open(member) as file:
        shape, dtype, _ = _read_header(file, quote_value(member.filename))
        if file.tell() + math.prod(shape) * dtype.itemsize != member.file_size:
            cause = f"{quote_value(member.filename)} is damaged, or holds more than one array"
            raise InputError(cause, code="corrupt-file")
        file.seek(0)
        return npy.read_array(file, allow_pickle=False, max_header_size=limits.MAX_LITERAL_BYTES)


def _read_archive(path: Path) -> TreeContent:
    arrays: dict[str, Any] = {}
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
        limits.require_size(size, limits.MAX_ARRAY_BYTES, "a decompressed .npz (.npy has none)")
        for member in archive.infolist():
            if (name := member.filename.removesuffix(".npy")) in arrays:
                cause = f"the array {quote_value(name)} is stored twice"
                raise InputError(cause, code="ambiguous-input", value=name)
            arrays[name] = _read_member(archive, member) if name != member.filename else "…"
    return TreeContent(arrays["arr_0"] if [*arrays] == ["arr_0"] else arrays)


def try_load(start: bytes, path: Path) -> TreeContent | ArraySequence | None:
    with wrap_decode_errors("array file"):
        if any(name.endswith(".npy") for name in list_zip_members(start, path)):
            return _read_archive(path)
        if not start.startswith(npy.MAGIC_PREFIX):
            return None
        arrays = list(islice(_map_arrays(path), limits.MAX_SUMMARY_ROWS + 1))
    limits.require_count(len(arrays), limits.MAX_SUMMARY_ROWS, "arrays in one file")
    if arrays[1:] and any(array.ndim < 2 or array.dtype.kind not in "biuf" for array in arrays):
        cause = f"the file holds {len(arrays):,} arrays, which are not all configurations"
        raise InputError(cause, code="ambiguous-input", details=["name them with numpy.savez"])
    return ArraySequence(arrays) if len(arrays) > 1 else TreeContent(arrays[0])
