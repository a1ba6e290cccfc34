"""The single parser of numbers in cells, as programs, people and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from fktheory.errors import InputError, quote_value

Z_95 = 1.959964

# The cell of a record that lacks a key. Unlike NaN, it does not indicate a failure.
ABSENT = "(absent)"

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nat", "null", "missing", "-", "--", "?", ABSENT}
_NAN = re.compile(r"[+-]?(nan(?![a-z]{2})|1\.#(ind|qnan)|\*+$|indeterminate)")
_TRUE = {"true", "t", ".true.", "np.true_", "yes", "y"}
_FALSE = {"false", "f", ".false.", "np.false_", "no", "n"}
_MANTISSA = r"[+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)"
# Fortran drops the letter from an exponent of three digits.
_EXPONENT = r"(?:(?:[edqf]|[x×*·]10\^|\*\^)([+-]?\d{1,4})|([+-]\d{3}))?"
_DECIMAL = re.compile(rf"({_MANTISSA}){_EXPONENT}(%?)")
_LAST_DIGITS = re.compile(rf"({_MANTISSA})(?:\(({_MANTISSA})\)|\|(\d+)){_EXPONENT}(%?)")
_SHARED_EXPONENT = re.compile(r"\((.+)±(.+)\)((?:[edq]|[x×*·]10\^|\*\^).+|%)")
_GROUPED = re.compile(r"[1-9]\d{0,2}([,.' _’])\d{3}(\1\d{3})*")
_FRACTION = re.compile(r"(\d{1,18})//?([1-9]\d{0,17})")
# What numpy, LaTeX and Mathematica put around or inside a number.
_WRAPPER = re.compile(r"(?:np\.\w+|tensor|array)\((.*)\)")
_MARKUP = re.compile(r"[${}]|\\[,;!]|\\(?=%)|`[\d.]*")
_SUPERSCRIPT = re.compile(r"(?<=10)(?=[⁻⁺⁰¹²³⁴-⁹])")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_MAX_NUMBER_LENGTH = 2000
AROUND = re.compile(r"(?i)around\[([^],]{1,60}), ?([^],]{1,60})\]")
PLUS_MINUS = re.compile(r" ?(?:±|\+/-|\+-|\\pm) ?")
# The extent of a number in the result of `normalize_line`. `read_number` parses it.
_DIGITS = r"[+-]?(?:\d+(?:[.,]\d+)*\.?|[.,]\d+|nan\b)"
_POWER = r"(?:(?:[edq]|\*\^| ?[x×*·] ?10\^\{?)[+-]?\d+\}?|[+-]\d{3})?(?: ?%)?"
NUMBER_IN_TEXT = (
    rf"(?:\( ?{_DIGITS}{_POWER}±{_DIGITS}{_POWER} ?\){_POWER}|np\.\w+\({_DIGITS}{_POWER}\)|"
    rf"{_DIGITS}(?: ?\({_DIGITS}{_POWER}\)|\|\d+| ?/ ?\d+)?{_POWER}(?:±{_DIGITS}{_POWER})?)"
)


class MissingValueError(InputError):
    """A cell is empty or NaN."""


class ParsedNumber(NamedTuple):
    value: float
    error: float | None
    # The unit of the last digit.
    resolution: float


def _make_cell_error(text: str, reason: str, code: str = "invalid-value") -> InputError:
    return InputError(f"{quote_value(text)} {reason}", code=code, value=text)


def _normalize_unicode(text: str) -> str:
    if text.isascii():
        return text
    text = unicodedata.normalize("NFKC", _SUPERSCRIPT.sub("^", text))
    return text.translate({0x2212: "-", 0x2013: "-", 0x200B: None, 0xFEFF: None})


def normalize_cell(text: str) -> str:
    """Return `text` unquoted, stripped, in lower case, and with typographic characters in ASCII."""
    return _normalize_unicode(text).strip().strip("\"'“”‘’").strip().lower()


def normalize_line(line: str) -> str:
    """Return `line` with single spaces, and with every error notation replaced by ±."""
    return AROUND.sub(r"\1±\2", PLUS_MINUS.sub("±", " ".join(_normalize_unicode(line).split())))


def join_distinct(texts: Iterable[str], max_count: int = 12) -> str:
    """Join the first `max_count` distinct `texts` with commas, and count the remainder."""
    distinct = list(dict.fromkeys(texts))
    suffix = f" and {len(distinct) - max_count:,} more" if len(distinct) > max_count else ""
    return ", ".join(distinct[:max_count]) + suffix


def escape_controls(text: str) -> str:
    """Return `text` with control characters escaped, so that they cannot act on a terminal."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def is_missing(text: str) -> bool:
    cell = normalize_cell(text)
    return cell in _MISSING or bool(_NAN.match(cell))


def require_present(text: str) -> str:
    """Return the normalized cell, or raise `MissingValueError` if it is empty or NaN."""
    if is_missing(text):
        cause = f"the value is missing ({quote_value(text)})"
        raise MissingValueError(cause, code="missing-value", value=text)
    return normalize_cell(text)


def _parse_decimal(text: str) -> tuple[float, float] | None:
    """Return the value and resolution of a finite decimal with no error, or else None."""
    if not (match := _DECIMAL.fullmatch(text)):
        return None
    mantissa = match[1].replace(",", ".")
    exponent = int(match[2] or match[3] or 0) - 2 * bool(match[4])
    value = float(f"{mantissa}e{exponent}")
    decimals = len(mantissa.partition(".")[2])
    return (value, float(f"1e{exponent - decimals}")) if math.isfinite(value) else None


def _strip_markup(cell: str) -> str:
    """Drop what LaTeX, numpy and Mathematica add, and give each side of ± its own exponent."""
    cell = match[1] if (match := _WRAPPER.fullmatch(cell)) else AROUND.sub(r"\1±\2", cell)
    cell = _MARKUP.sub("", cell).replace("\\times", "×").replace("\\cdot", "×")
    # A space between digits may separate two numbers, so it is never removed.
    cell = re.sub(r"(?<!\d) | (?!\d)", "", PLUS_MINUS.sub("±", " ".join(cell.split())))
    if match := _SHARED_EXPONENT.fullmatch(cell):
        return f"{match[1]}{match[3]}±{match[2]}{match[3]}"
    return cell


def _parse_concise_error(cell: str) -> ParsedNumber | None:
    """Parse 0.5211(3), or .61903|22, whose error is a 95% half-width. Else return None."""
    if not (match := _LAST_DIGITS.fullmatch(cell)):
        return None
    scale = f"e{match[4] or match[5] or 0}{match[6]}"
    digits = (match[2] or match[3]).replace(",", ".")
    value, error = _parse_decimal(match[1] + scale), _parse_decimal(digits + scale)
    if not value or not error or error[0] < 0:
        return None
    half_width = error[0] if "." in digits else float(f"{int(digits) * value[1]:.12g}")
    return ParsedNumber(value[0], half_width / (Z_95 if match[3] else 1), value[1])


def read_number(text: str) -> ParsedNumber:
    """Return the value of a cell, with its error if the cell has one.

    >>> [read_number(text)[:2] for text in ("0,5211(3)", "1.5D-3 +- 2D-4", "5.68-304")]
    [(0.5211, 0.0003), (0.0015, 0.0002), (5.68e-304, None)]
    """
    cell = require_present(text)
    if cell in _TRUE or cell in _FALSE:
        return ParsedNumber(float(cell in _TRUE), None, 1.0)
    if len(cell) > _MAX_NUMBER_LENGTH:
        raise _make_cell_error(text, "is not a number")
    if decimal := _parse_decimal(cell):
        return ParsedNumber(decimal[0], None, decimal[1])
    if match := _FRACTION.fullmatch(cell):
        return ParsedNumber(int(match[1]) / int(match[2]), None, 0.0)
    if number := _parse_concise_error(cell := _strip_markup(cell)):
        return number
    value_text, sign, error_text = cell.partition("±")
    if error_text.endswith("%") and not value_text.endswith("%"):
        reason = "is ambiguous: the % could apply to the error or to both numbers"
        raise _make_cell_error(text, reason, "ambiguous-input")
    value, error = _parse_decimal(value_text), _parse_decimal(error_text)
    if value and (not sign or (error and error[0] >= 0)):
        return ParsedNumber(value[0], error[0] if error else None, value[1])
    raise _make_cell_error(text, "is not a number")


def to_float(text: str) -> float:
    """Return the value of `text` without its error, or NaN if it is not a number."""
    try:
        return float(text)
    except ValueError:
        try:
            return read_number(text).value
        except InputError:
            return math.nan


def is_number(text: str) -> bool:
    """Return whether `text` is a finite number written in digits, unlike "true" and "nan"."""
    return any(map(str.isdigit, text[:20])) and math.isfinite(to_float(text))


def has_error(text: str) -> bool:
    """Return whether `text` has an error notation, as 0.52(1) does."""
    number = _WRAPPER.sub(r"\1", text)
    return bool(re.search(r"\d[ }$]*(\(|\||±|\+/?-|\\pm)|(?i:around)\[", number))


def strip_grouping(text: str, decimal_commas: bool = False) -> str:
    """Remove thousands separators. A single point counts as one only with `decimal_commas`."""
    match = _GROUPED.fullmatch(cell := normalize_cell(text))
    is_grouped = match and (match[2] or match[1] != "." or decimal_commas)
    return cell.replace(match[1], "") if match and is_grouped else cell


def read_integer(text: str, decimal_commas: bool = False) -> int:
    """Parse an integer, which may have thousands separators.

    With `decimal_commas`, either of , and . may be the decimal mark, and 1,000 is ambiguous.
    """
    cell = require_present(text)
    if decimal_commas and re.fullmatch(r"[1-9]\d{0,2}[,.]\d{3}", cell):
        raise _make_cell_error(text, "is ambiguous: use no thousands separator", "ambiguous-input")
    if (cell := strip_grouping(cell)).isdecimal() and len(cell) < 19:
        return int(cell)
    value, error, _ = read_number(cell)
    if error is not None or not value.is_integer() or abs(value) > 2**62:
        raise _make_cell_error(text, "is not an integer")
    return int(value)


def normalize_parameter(text: str) -> str:
    """Rewrite decimal commas, Fortran exponents, 59% and 2.0 in the syntax of `parse_number`."""
    cell = re.sub(r"(?<=\d),(?=\d)", ".", require_present(text))
    cell = re.sub(r"(?<=[\d.])(d|\*\^)(?=[+-]?\d)", "e", cell)
    cell = match[1] if (match := _WRAPPER.fullmatch(cell)) else cell
    if cell.endswith("%"):
        return f"{cell[:-1].strip()}e-2"
    if re.fullmatch(r"\([^()]*j\)", cell):
        return cell[1:-1]
    return cell.partition(".")[0] if re.fullmatch(r"\d+\.0*", cell) else cell
