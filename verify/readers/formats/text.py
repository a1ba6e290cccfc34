"""Text in any usual encoding, with any line ends: tables and logs."""

import re
from collections.abc import Iterator
from pathlib import Path

from fktheory.errors import InputError, Notice

from ...text_encoding import detect_encoding
from .. import limits
from .files import TextContent
from .lines import count_lines

# The first chunk is parsed line by line, and determines the structure of the rows.
_FIRST_CHUNK_SIZE, _MAX_CHUNK_SIZE = 2**15, 2**22
_BLOCK_SIZE = 2**18
_COLOR_CODES = re.compile(r"\x1b\[[\d;]*m")


def _iter_chunks(path: Path, encoding: str) -> Iterator[bytes]:
    size = _FIRST_CHUNK_SIZE
    with path.open(encoding=encoding) as file:
        while chunk := file.read(size):
            chunk += file.readline(limits.MAX_LINE_BYTES)
            _require_short_lines(chunk)
            chunk = chunk if chunk.endswith("\n") else chunk + "\n"
            yield (_COLOR_CODES.sub("", chunk) if "\x1b" in chunk else chunk).encode()
            size = min(8 * size, _MAX_CHUNK_SIZE)


def _require_short_lines(chunk: str) -> None:
    start = 0
    while len(chunk) - start >= limits.MAX_LINE_BYTES:
        if not (start := chunk.rfind("\n", start, start + limits.MAX_LINE_BYTES) + 1):
            cause = f"a line is longer than {limits.MAX_LINE_BYTES:,} characters"
            raise InputError(cause, code="limit-exceeded")


def _read_blocks(path: Path) -> Iterator[bytes]:
    """Yield the bytes of `path`, and count its lines: that takes a second, and parsing a minute."""
    line_count = comment_count = 0
    may_exceed_limit = path.stat().st_size > limits.MAX_ROWS
    with path.open("rb") as file:
        while block := file.read(_BLOCK_SIZE):
            line_count += count_lines(block) or block.count(b"\r") if may_exceed_limit else 0
            comment_count += block.count(b"\n#") if b"#" in block else 0
            yield block
    limits.require_count(line_count - 1, limits.MAX_ROWS, "rows")
    limits.require_count(comment_count, limits.MAX_METADATA_LINES, "lines of comments and settings")


def _require_text(start: str) -> None:
    """Raise if the decoded `start` has binary bytes, or a UTF-8 mark in another encoding."""
    controls = len(re.findall(r"[\x01-\x06\x0e-\x19]", start))
    if "\0" in start or controls > 4 + len(start) / 50 or start.startswith("ï»¿"):
        cause = "the file has binary bytes or mixed encodings, and no format of docs/files.md"
        remedy = "if it is text, save it as UTF-8; UTF-16 requires a byte order mark"
        raise InputError(cause, code="unsupported", details=[remedy])


def load_text(path: Path) -> TextContent:
    limits.require_size(path.stat().st_size, limits.MAX_TEXT_BYTES, "text")
    # All encodings decode ASCII alike, so after the first block only non-ASCII ones matter.
    blocks, last_block = list[bytes](), b""
    for last_block in _read_blocks(path):
        if not (blocks and last_block.isascii()):
            blocks.append(last_block)
    encoding, notices = detect_encoding(content := b"".join(blocks)), []
    _require_text(content[: 2**16].decode(encoding, "ignore"))
    if not encoding.startswith("utf-8"):
        notices.append(Notice("encoding", f"The encoding is taken as {encoding}."))
    if not last_block[-4:].rstrip(b"\0").endswith((b"\n", b"\r")):
        message = "The last line has no line end: is the file truncated?"
        notices.append(Notice("missing-line-end", message))
    return TextContent(lambda: _iter_chunks(path, encoding), notices)
