"""Parsing of bond lists from rows or text. Sites retain the labels of the input."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence

from fktheory.errors import InputError, quote_value
from fktheory.precision import parse_count

MAX_SHIFT = 1000
BOND_SYNTAX = "a bond is 'i j dx dy'"

LabeledBond = tuple[str, str, int, int]

_NUMBER = re.compile(r"[+-]?\d{1,18}([.,]\d*)?([eE][+-]?\d{1,2})?")
_COUNT = re.compile(r"[1-9][0-9]{0,8}")
_COMMENT = re.compile(r"(#|%|!|//|```).*")
# Matches between two rows of a nested list that is printed on one line.
_ROW_SEPARATOR = re.compile(r"[])}]\s*,?\s*[\[({]\s*(?=[^][(){},;\s]+[,\s]+[^][(){},;\s]+[,\s]+\S)")
_PUNCTUATION_MAP = str.maketrans(
    {"−": "-", "–": "-", "\ufeff": " ", **dict.fromkeys('[](){}"', " ")}
)
_SHIFT_NAME = re.compile(r"(?:d|delta|δ|n|s|t|shift|offset|cell)?[ _]?([xy])")
_ENDPOINT_NAMES = {"i": "j", "from": "to", "source": "target", "tail": "head", "site1": "site2"}

_THREE_DIMENSIONS = "three-dimensional cells are not supported"


def parse_bond(row: object) -> LabeledBond:
    """Return `row` as (tail label, head label, dx, dy)."""
    fields = list(row) if isinstance(row, Iterable) and not isinstance(row, str) else []
    if len(fields) != 4:
        text = _join_fields(fields) or row
        hint = f" ({_THREE_DIMENSIONS}, and bonds have no weights)" if len(fields) == 5 else ""
        cause = f"{BOND_SYNTAX}, not {quote_value(text)}{hint}"
        raise InputError(cause, code="invalid-bond", value=text)
    # None or NaN would otherwise be parsed as the label of an additional site.
    if any(x is None or (isinstance(x, float) and not math.isfinite(x)) for x in fields):
        cause = f"a value is missing in the bond {quote_value(text := _join_fields(fields))}"
        raise InputError(cause, code="invalid-bond", value=text)
    i, j, dx, dy = map(_normalize_field, fields)
    limits = -MAX_SHIFT, MAX_SHIFT
    return i, j, parse_count(dx, "dx", *limits), parse_count(dy, "dy", *limits)


def _join_fields(fields: Sequence[object]) -> str:
    return " ".join(map(str, fields))


def _normalize_field(field: object) -> str:
    """Return `field` as canonical text, so that 1, +1, 01 and 1.0 compare equal."""
    text = str(field).strip().strip("'")
    if _NUMBER.fullmatch(text) and not text.isdecimal():
        value = float(text.replace(",", "."))
        return str(int(value)) if value.is_integer() else text
    return text.lstrip("0") or "0" if text.isdecimal() else text


def make_natural_sort_key(label: str) -> tuple[list[object], str]:
    """Return a sort key for `label` that orders 2 before 10, and s2 before s10."""
    parts = re.split(r"((?:^-)?[0-9]{1,18})", label)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], label


def collect_site_labels(bonds: Iterable[LabeledBond]) -> list[str]:
    """Return the distinct site labels of `bonds` in natural sort order."""
    return sorted({label for bond in bonds for label in bond[:2]}, key=make_natural_sort_key)


def _split_fields(line: str) -> list[str]:
    line = line.translate(_PUNCTUATION_MAP)
    for separator in ";\t|,":
        fields = [field.strip() for field in line.split(separator) if field.strip()]
        if len(fields) == 4 and all(" " not in field for field in fields[2:]):
            return fields
    return [field for field in re.split(r"[\s,;|]+", line) if field]


def _split_rows(line: str) -> Iterator[list[str]]:
    """Yield the fields of each row on `line`, which may hold a comment or a nested list."""
    line = _COMMENT.sub("", line)
    if match := re.search(r"\(\d+\)", line):
        cause = f"the sign of {match[0]} is ambiguous: write it without parentheses"
        raise InputError(cause, code="ambiguous-input", value=match[0])
    return filter(None, map(_split_fields, _ROW_SEPARATOR.split(line)))


def is_systre_key(text: str) -> bool:
    """Return whether `text` has the syntax of a Systre key of any dimension."""
    return re.fullmatch(r"(key\s+)?[123](\s+-?[0-9]+){5,}", text.strip()) is not None


def _split_systre_key(fields: Sequence[str]) -> list[Sequence[str]]:
    """Return the four numbers of each bond in the `fields` of a Systre key."""
    dimension, *numbers = fields[fields[0] == "key" :]
    if dimension != "2":
        cause = f"the Systre key has dimension {dimension}, but only 2 is supported"
        raise InputError(cause, code="unsupported", value=int(dimension))
    if len(numbers) % 4:
        cause = f"the Systre key is truncated: {len(numbers)} numbers are not 4 for each bond"
        raise InputError(cause, code="corrupt-file")
    return [numbers[n : n + 4] for n in range(0, len(numbers), 4)]


def find_column_order(header: Sequence[str]) -> list[int] | None:
    """Return the indices of i, j, dx and dy in `header`, or None if it does not name the shifts."""
    names = [name.lower() for name in header]
    axes = [match and match[1] for match in map(_SHIFT_NAME.fullmatch, names)]
    if len(header) != 4 or axes.count("x") != 1 or axes.count("y") != 1:
        return None
    first, second = (n for n, axis in enumerate(axes) if not axis)
    swapped = (names[second], names[first]) in _ENDPOINT_NAMES.items()
    return [*((second, first) if swapped else (first, second)), axes.index("x"), axes.index("y")]


def _count_numbers(text: str) -> int:
    return sum(bool(_NUMBER.fullmatch(field)) for field in _split_fields(text))


def parse_bonds(text: str) -> Iterator[LabeledBond]:
    """Yield the bonds of `text`: a Systre key, or one per line after any headers and counts."""
    order, has_key = [0, 1, 2, 3], False
    counts, bonds = list[str](), list[LabeledBond]()
    for line_number, line in enumerate(text.splitlines(), 1):
        try:
            for fields in _split_rows(line):
                if has_key:
                    raise InputError("extra data after the Systre key", code="corrupt-file")
                header_order = None if bonds else find_column_order(fields)
                is_count_line = len(fields) < 4 and all(map(_COUNT.fullmatch, fields))
                if not bonds and (header_order or not _count_numbers(line)):
                    order = header_order or order
                elif not bonds and is_systre_key(_join_fields(fields)):
                    has_key = True
                    yield from map(parse_bond, _split_systre_key(fields))
                elif is_count_line and not (bonds or counts):
                    counts = fields
                else:
                    row = [fields[n] for n in order] if len(fields) == 4 else fields
                    bonds.append(parse_bond(row))
                    yield bonds[-1]
        except InputError as error:
            if not (bonds or has_key) and _count_numbers(line) < 2:
                error.details += ("If this line is a title, prefix it with '#'.",)
            error.cause = f"line {line_number}: {error.cause}"
            raise
    if counts and not has_key:
        _check_count_line(counts, bonds)


def _check_count_line(counts: Sequence[str], bonds: Sequence[LabeledBond]) -> None:
    """Raise unless `counts` match `bonds`, since a truncated file may still be a valid cell."""
    site_count = len(collect_site_labels(bonds))
    if not {*map(int, counts)} & ({len(bonds), site_count} if len(counts) == 1 else {len(bonds)}):
        cause = f"the line {quote_value(_join_fields(counts))} is neither a bond 'i j dx dy' nor "
        cause += f"the count of the {site_count:,} sites and {len(bonds):,} bonds below it"
        raise InputError(cause, code="corrupt-file")
