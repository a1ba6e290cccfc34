"""Classify lines of text, and split rows into cells."""

import csv
import re
from collections.abc import Iterator
from itertools import chain

import numpy as np

from fktheory.errors import InputError

from ..cells import PLUS_MINUS
from .files import TextContent

_COMMENT = re.compile(r'[ \t"]*(#(?!DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)|%|!|//|@ )')
# Horizontal rules, and the row of types that R prints below a header.
_RULE = re.compile(
    r"[-=+|:_*\s─-╿]{3,}|```\w*\s*|\s*\\(\w*rule|hline|begin\{|end\{)\S*\s*"
    r"|\s*(<(dbl|int|num|chr|char|lgl|fct)>\s*)+"
)
_SPACED_FIELD = re.compile(r'"[^"]*"|(?:[({\[][^)}\]]{0,100}[)}\]]|\S)+')
_OPEN_CLASS = re.compile(r"[({\[]\s*[+-]?\d+\s*$")


def count_lines(chunk: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n")))


def enumerate_lines(text: TextContent) -> Iterator[tuple[int, str]]:
    chunks = (chunk.decode().split("\n")[:-1] for chunk in text.iter_chunks())
    return enumerate(chain.from_iterable(chunks), 1)


def is_comment(text: str) -> bool:
    """Return whether the line is a comment, which a spreadsheet's #DIV/0! is not."""
    return bool(_COMMENT.match(text))


def is_blank(text: str) -> bool:
    """Return whether the line `text` has only separators, or is a horizontal rule."""
    return not text.strip(' \t,;"\x1a\xa0') or bool(_RULE.fullmatch(text))


def _split_at_spaces(text: str) -> list[str]:
    """Split at white space, except within quotes, brackets, or a number with its error."""
    if "+" in text or "±" in text or "\\" in text:
        text = PLUS_MINUS.sub("±", " ".join(text.split()))
    if '"' not in text and "(" not in text and "{" not in text and "[" not in text:
        return text.split()
    text = re.sub(r"(?<=\d) \((?=[\d.]+\))", "(", text)
    return [cell.strip('"') for cell in _SPACED_FIELD.findall(text)]


def split_line(text: str, separator: str) -> list[str]:
    if separator == " ":
        return _split_at_spaces(text)
    if separator == "|":
        return re.sub("[│┃┆]", "|", text).strip().strip("|").split("|")
    if separator == "&":
        return text.partition("\\\\")[0].split("&")
    if '"' not in text:
        return text.split(separator)
    if text.count('"') % 2:
        cause = "a quotation mark is not closed, as in a truncated file"
        raise InputError(cause, code="corrupt-file")
    if len(text) > csv.field_size_limit():
        # The csv module's limit is global, so a library must not change it.
        field = rf' *(?:"((?:[^"]|"")*+)"|([^{separator}]*)){separator}'
        return [inner or bare for inner, bare in re.findall(field, text + separator)]
    return next(csv.reader([text], delimiter=separator, skipinitialspace=True))


def join_split_labels(cells: list[str]) -> list[str]:
    """Return `cells` with unquoted labels such as P(1,0) rejoined at their comma."""
    joined: list[str] = []
    for cell in cells:
        if joined and _OPEN_CLASS.search(joined[-1][-30:]):
            joined[-1] += "," + cell
        else:
            joined.append(cell)
    return joined


def trim_empty_cells(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1].strip():
        end -= 1
    return cells[:end]


def split_leniently(text: str, separator: str) -> list[str]:
    """Split a line that may not be a row: return no cells instead of raising an error."""
    try:
        cells = split_line(text + '"' if text.count('"') % 2 else text, separator)
        return trim_empty_cells(join_split_labels(cells))
    except InputError:
        return []
