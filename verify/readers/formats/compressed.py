"""gzip, bz2, xz, zstd and single-file zip archives, which are decompressed before parsing."""

import tempfile
import zipfile
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from importlib import import_module
from pathlib import Path

from fktheory.errors import InputError

from .. import limits
from .files import list_zip_members, wrap_decode_errors

# Each is imported on demand: Python builds without zstd where libzstd is missing.
_MODULES = {
    b"\x1f\x8b": "gzip",
    b"\xfd7zXZ\x00": "lzma",
    b"\x28\xb5\x2f\xfd": "compression.zstd",
    # A skippable frame, with which pzstd starts.
    b"\x50\x2a\x4d\x18": "compression.zstd",
    **{b"BZh%d" % level: "bz2" for level in range(1, 10)},
}
_OTHER_FORMATS = (".npy", "[Content_Types].xml", "mimetype", ".pkl")


def is_compressed(start: bytes, path: Path) -> bool:
    if names := list_zip_members(start, path):
        return not any(name.endswith(_OTHER_FORMATS) for name in names)
    return start.startswith(tuple(_MODULES))


def _iter_blocks(start: bytes, path: Path) -> Generator[bytes]:
    """Yield the decompressed content of `path`, whose first bytes are `start`."""
    if len(names := list_zip_members(start, path)) > 1:
        cause = f"the archive holds {len(names):,} files: extract them, and pass them all"
        raise InputError(cause, code="unsupported")
    with wrap_decode_errors("compressed file"):
        codecs = (import_module(n) for magic, n in _MODULES.items() if start.startswith(magic))
        with zipfile.ZipFile(path).open(min(names)) if names else next(codecs).open(path) as file:
            yield from iter(lambda: file.read(2**22), b"")


@contextmanager
def decompress_to_temporary(start: bytes, path: Path) -> Iterator[Path]:
    # A mapped array outlives its file, except on Windows, where the file is left behind.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as directory:
        copy = Path(directory, "decompressed" + Path(path.stem).suffix)
        with copy.open("wb") as target, closing(_iter_blocks(start, path)) as blocks:
            for block in blocks:
                target.write(block)
                limits.require_size(target.tell(), limits.MAX_TEXT_BYTES, "a decompressed file")
        yield copy
