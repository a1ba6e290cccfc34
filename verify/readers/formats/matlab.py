"""MATLAB's and Octave's .mat up to version 7. Version 7.3 is HDF5."""

import math
import struct
import warnings
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from fktheory.errors import InputError, quote_value

from ..limits import MAX_ARRAY_BYTES, require_size
from .files import TreeContent, load_in_subprocess

_HEADER_BYTES, _COMPRESSED = 128, 15


def _count_stored_bytes(file: BinaryIO) -> int:
    """Sum the uncompressed sizes in the variables' tags, which cover cell and sparse arrays too."""
    file.seek(0)
    tag, total = "<II" if file.read(_HEADER_BYTES).endswith(b"IM") else ">II", 0
    while head := file.read(8):
        kind, length = struct.unpack(tag, head)
        end = file.tell() + length
        if kind == _COMPRESSED:
            length = struct.unpack(tag, zlib.decompressobj().decompress(file.read(1024), 8))[1]
        total += length
        file.seek(end)
    return total


def _simplify_value(value: Any, budget: list[int]) -> Any:
    """Return `value` as plain data. Sparse arrays become dense while `budget[0]` bytes remain."""
    from scipy.io.matlab import MatlabFunction

    if isinstance(value, MatlabFunction):
        return "a function handle"
    if hasattr(value, "toarray"):
        budget[0] -= math.prod(value.shape) * value.dtype.itemsize
        return value.toarray() if budget[0] >= 0 else "a sparse array too large to make dense"
    if isinstance(value, dict):
        return {k: _simplify_value(item, budget) for k, item in value.items() if k[:2] != "__"}
    is_cell = isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object)
    return [_simplify_value(item, budget) for item in value] if is_cell else value


def read_variables(path: Path) -> Any:
    """Return the variables of the file as nested dictionaries, lists and arrays."""
    from scipy import io

    # scipy only warns of a variable that it cannot read, or that is stored twice.
    with warnings.catch_warnings(action="error"), path.open("rb") as file:
        for category in (DeprecationWarning, PendingDeprecationWarning, FutureWarning):
            warnings.simplefilter("ignore", category)
        require_size(size := _count_stored_bytes(file), MAX_ARRAY_BYTES, "a decompressed .mat")
        try:
            listed = io.whosmat(file)
        except TypeError:
            listed = [("", (), "opaque")]
        for name in (name for name, _, kind in listed if kind == "opaque"):
            subject = quote_value(name) if name else "a variable"
            cause = f"{subject} is a MATLAB table, string or object, which only MATLAB can read"
            raise InputError(cause, code="unsupported", details=["save arrays, or use writetable"])
        variables = io.loadmat(file, simplify_cells=True, spmatrix=False)
        return _simplify_value(variables, [(MAX_ARRAY_BYTES - size) // 8])


def try_load(start: bytes, path: Path) -> TreeContent | None:
    is_mat = start.startswith(b"MATLAB 5.0 MAT-file")
    return TreeContent(load_in_subprocess(read_variables, path, ".mat file")) if is_mat else None
