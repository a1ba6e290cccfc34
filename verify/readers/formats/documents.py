"""Nested data as text: JSON, TOML, and what Python, numpy, Julia and Mathematica print.

They are parsed, and never evaluated.
"""

import ast
import json
import re
import tomllib
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

from fktheory.errors import InputError, quote_value

from ...text_encoding import detect_encoding
from .. import limits
from ..cells import AROUND
from .files import TreeContent

_JSON = re.compile(
    r"""(?!\s*\[\s*\{\s*')\s*(\{\s*["}]|(\[\s*)+([{"\]]|$|([\d.eE+-]+|null|true|false|NaN)\s*,)"""
    r"|(\[\s*){2,}([\d.eE+-]+|null|true|false|NaN)\s*\])"
)
# It is refused as malformed JSON, since a comment may state a parameter.
_COMMENTED_JSON = re.compile(r'(//.*\n)+[\s\[]*\{\s*"')
_DICTIONARY = re.compile(r"\s*\[?\s*\{\s*('|\d+(\.\d+)?:)")
_BRACES = re.compile(
    r'\s*(?:\(\*.*?\*\)\s*)?(?=\{\s*(\{\s*["\d.-]|[\d.]+, *[\d.]+(, *[\d.*^-]+)+\}))'
)
_MATRIX = re.compile(r"\s*\[(\[ *[\d.e+-]+ +[\d.-]|([\d.e+-]+ )+[\d.e+-]+;)")
_NON_SPACE, _CODE_FENCE = re.compile(r"\S"), re.compile(r"(?m)^```\w*\s*?$")
# In a longer file, decimals as text would take too much memory.
_MAX_TEXT_DECIMAL_BYTES = 2**24


def _parse_json(text: str) -> list[Any]:
    """Parse one or more concatenated documents. Decimals stay text, to preserve their digits."""
    containers, keys = text.count("{") + text.count("["), dict[str, str]()
    limits.require_count(containers, limits.MAX_CONTAINERS, "lists and objects")
    limits.require_count(text.count(","), limits.MAX_ROWS, "values")

    def build_object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        # The decoder shares keys only within one document.
        if len(mapping := {keys.setdefault(key, key): value for key, value in pairs}) < len(pairs):
            duplicate = Counter(name for name, _ in pairs).most_common(1)[0][0]
            cause = f"the key {quote_value(duplicate)} occurs twice in one object"
            raise InputError(cause, code="ambiguous-input", value=duplicate)
        return mapping

    decimal = str if len(text) < _MAX_TEXT_DECIMAL_BYTES else None
    decoder = json.JSONDecoder(parse_float=decimal, object_pairs_hook=build_object)
    documents, end = [], 0
    while start := _NON_SPACE.search(text, end):
        document, end = decoder.raw_decode(text, start.start())
        documents.append(document)
    return documents


def _parse_toml(text: str) -> list[Any]:
    return [tomllib.loads(text, parse_float=str)]


def _parse_printed(text: str) -> list[Any]:
    """Rewrite printed data as Python literals, and parse those."""
    if braces := _BRACES.match(text := text.strip()):
        text = re.sub(r"`[\d.]*", "", AROUND.sub(r"\1, \2", text[braces.end() :]))
        text = re.sub(r"\}\s*\{", "},{", text).replace("*^", "e")
        text = text.translate(str.maketrans("{}", "[]"))
    elif _MATRIX.match(text):
        if "..." in text:
            cause = "the printed array leaves out rows: write it with numpy.savetxt"
            raise InputError(cause, code="corrupt-file")
        text = re.sub(r"(?<=[\w.\]])\s+(?=[\w.\[-])", ", ", text.replace(";", "] ["))
    text = re.sub(r"\b(?:np\.\w+|array)\(", "(", text)
    text = re.sub(r"(?<=[\s\[(])(nan|Indeterminate)\b", "None", text)
    with warnings.catch_warnings(action="ignore"):
        return list(ast.literal_eval("[" + re.sub(r"(?<=\})\s*\n(?=\{)", ",", text) + "]"))


def try_load(start: bytes, path: Path) -> TreeContent | None:
    # The patterns are ASCII, which every encoding gives once its mark and zero bytes are removed.
    head = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff").decode(errors="replace")
    head = _CODE_FENCE.sub("", head)
    if path.suffix.lower() == ".toml":
        name, parse, limit = "TOML", _parse_toml, limits.MAX_LITERAL_BYTES
    elif _JSON.match(head) or _COMMENTED_JSON.match(head):
        name, parse, limit = "JSON", _parse_json, limits.MAX_DOCUMENT_BYTES
    elif any(pattern.match(head) for pattern in (_DICTIONARY, _BRACES, _MATRIX)):
        name, parse, limit = "printed data", _parse_printed, limits.MAX_LITERAL_BYTES
    else:
        return None
    limits.require_size(path.stat().st_size, limit, name)
    text = path.read_text(detect_encoding(path.read_bytes()))
    try:
        documents = parse(_CODE_FENCE.sub("", text) if "```" in text else text)
    except InputError:
        raise
    except RecursionError:
        cause = f"there are more than {limits.MAX_DEPTH} levels of nested data, which is the limit"
        raise InputError(cause, code="limit-exceeded") from None
    except (ValueError, TypeError, SyntaxError) as error:
        reason = "it is not plain data" if parse is _parse_printed else str(error)[:200]
        cause = f"the {name} is truncated or malformed: {reason}"
        raise InputError(cause, code="corrupt-file") from None
    return TreeContent(documents[0] if len(documents) == 1 else documents)
