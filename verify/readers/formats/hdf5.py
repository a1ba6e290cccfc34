"""HDF5, which includes MATLAB 7.3, JLD2 and netCDF 4: groups, datasets and their attributes."""

import math
import sys
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np

from fktheory.errors import InputError, quote_value

from ..limits import MAX_ARRAY_BYTES, MAX_SUMMARY_ROWS, require_count, require_depth, require_size
from .files import TreeContent, import_optional, load_in_subprocess

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# The internal groups of MATLAB and JLD2.
_SKIPPED = ("#refs#", "#subsystem#", "_types")
_HAS_H5PY_WHEEL = sys.version_info < (3, 15)
_NO_WHEEL_REMEDIES = (
    "h5py has no wheel for Python 3.15: run fktheory with Python 3.14 and h5py",
    "or export the data as CSV or .npz; in MATLAB, save with '-v7'",
)


def _has_signature(path: Path) -> bool:
    """Return whether the signature is at the start, or after a user block of 512 · 2ⁿ bytes."""
    with path.open("rb") as file:
        for offset in (0, *(2**n for n in range(9, path.stat().st_size.bit_length()))):
            file.seek(offset)
            if file.read(len(_SIGNATURE)) == _SIGNATURE:
                return True
    return False


def _import_h5py() -> Any:
    remedies = () if _HAS_H5PY_WHEEL else _NO_WHEEL_REMEDIES
    return import_optional("h5py", "HDF5 or MATLAB 7.3", *remedies)


def _drop_references(value: Any) -> Any:
    """Replace object references with "…", since their targets are read at their own paths."""
    array = np.asarray(value)
    is_text = array.dtype == object and all(isinstance(v, str | bytes) for v in array.flat)
    return "…" if array.dtype.hasobject and not is_text and not array.dtype.names else value


def _read_attributes(node: Any) -> dict[str, Any]:
    """Return the attributes of `node`, except for empty ones and those of other programs."""
    names = (name for name in node.attrs if not name.startswith(("MATLAB_", "_", "DIMENSION_")))
    names = (name for name in names if node.attrs.get_id(name).get_space().get_select_npoints())
    return {name: _drop_references(node.attrs[name]) for name in names}


def _require_stored(node: Any) -> None:
    """Raise if part of the dataset `node` is not in the file, and would read as fill values."""
    name = quote_value(node.name)
    if node.is_virtual or node.external:
        cause = f"{name} is stored in other files, which are not opened"
        raise InputError(cause, code="unsupported", value=node.name)
    if node.shape and node.size and not node.id.get_storage_size():
        cause = f"{name} was created, but never written"
        raise InputError(cause, code="unwritten-data", value=node.name)
    axes = zip(node.shape or (), node.chunks or (), strict=False)
    chunks = math.prod(-(-length // step) for length, step in axes)
    if node.chunks and (missing := chunks - node.id.get_num_chunks()) > 0:
        cause = f"{missing:,} of the {chunks:,} chunks of {name} were never written"
        remedy = "they would read as data: resize the dataset to the part that was written"
        raise InputError(cause, code="unwritten-data", value=node.name, details=[remedy])


def _read_dataset(node: Any) -> Any:
    """Return the data of `node`, or None if it is empty."""
    _require_stored(node)
    # For an empty array, MATLAB stores the shape in place of the data.
    if node.shape is None or "MATLAB_empty" in node.attrs:
        return None
    try:
        data = node[()]
    except OSError:
        for code in (code for code in node.filter_ids if not _import_h5py().h5z.filter_avail(code)):
            cause = f"{quote_value(node.name)} requires HDF5 filter {code}, which is not installed"
            remedy = "set HDF5_PLUGIN_PATH to the directory of its plugin, or compress with gzip"
            raise InputError(cause, code="missing-filter", value=code, details=[remedy]) from None
        raise
    if (matlab_class := node.attrs.get("MATLAB_class")) == b"char":
        return "".join(map(chr, data.ravel()))
    # MATLAB stores its axes in the reverse order.
    return _drop_references(data.T if matlab_class else data)


def _require_readable(group: Any) -> None:
    """Raise InputError if `group` is a pandas table or a MATLAB sparse matrix."""
    if "pandas_type" in group.attrs:
        cause = "the file has pandas' internal layout: write it with to_parquet or to_csv"
        raise InputError(cause, code="unsupported")
    if "MATLAB_sparse" in group.attrs:
        cause = f"{quote_value(group.name)} is a sparse matrix: save it with full(), or with '-v7'"
        raise InputError(cause, code="unsupported", value=group.name)


def read_groups(path: Path) -> dict[str, Any]:
    """Return the file as nested dictionaries. The limits are checked before any data are read."""
    h5py, root, count, size = _import_h5py(), dict[str, Any](), 0, 0
    with h5py.File(path, "r", locking=False) as file:
        groups, datasets = deque([("/", root, 0)]), []
        while groups:
            group_path, members, depth = groups.popleft()
            require_depth(depth)
            _require_readable(group := file[group_path])
            require_count(count := count + len(group), MAX_SUMMARY_ROWS, "groups and datasets")
            members |= _read_attributes(group)
            for name in (name for name in group if name not in _SKIPPED):
                link, members[name] = group.get(name, getlink=True), "…"
                if isinstance(link, h5py.ExternalLink):
                    cause = f"{quote_value(name)} is a link to another file, which is not opened"
                    raise InputError(cause, code="unsupported", value=name)
                node = group[name] if isinstance(link, h5py.HardLink) else None
                if isinstance(node, h5py.Group):
                    members[name] = {}
                    groups.append((f"{group_path}{name}/", members[name], depth + 1))
                elif isinstance(node, h5py.Dataset):
                    size += math.prod(node.shape or ()) * node.dtype.itemsize
                    require_size(size, MAX_ARRAY_BYTES, "decompressed HDF5")
                    datasets.append((group_path, members, name))
        for group_path, members, name in datasets:
            node = file[group_path + name]
            data, attributes = _read_dataset(node), _read_attributes(node)
            # Attributes apply to their own dataset, and not to its siblings.
            key = "value" if np.ndim(data) < 2 else name
            members[name] = {**attributes, key: data} if attributes else data
    return root


def try_load(start: bytes, path: Path) -> TreeContent | None:
    if not _has_signature(path):
        return None
    _import_h5py()
    return TreeContent(load_in_subprocess(read_groups, path, "HDF5 file"))
