"""The encoding of users' text files."""

import math

# latin-1 decodes any bytes, so there is always a match.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]


def detect_encoding(content: bytes) -> str:
    """Return the codec of `content`: that of its byte order mark, or UTF-8, or a code page."""
    from charset_normalizer import from_bytes

    # The library scores samples as natural language, which a table is not: with its defaults it
    # reads some valid UTF-8 as cp1252. With a sample of one byte, only decodability counts.
    match = from_bytes(
        content,
        steps=1,
        chunk_size=1,
        threshold=math.inf,
        cp_isolation=_ENCODINGS,
        preemptive_behaviour=False,
    )[0]
    encoding = match.encoding.replace("_", "-")
    return "utf-8-sig" if match.bom and encoding == "utf-8" else encoding
