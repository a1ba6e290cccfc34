"""The exception and warning types, and the formatting of their messages."""

import re
from collections.abc import Collection, Iterable, Mapping
from contextvars import ContextVar
from typing import Self

# The option of each Python keyword, while a command runs. Empty for a caller in Python.
COMMAND_OPTIONS: ContextVar[Mapping[str, str]] = ContextVar("COMMAND_OPTIONS")


class InputError(ValueError):
    """The input is malformed, ambiguous or past a stated limit. The message names the cause.

    `code` identifies the kind of error. `parameter` is the Python keyword at fault, if there is
    one, and `value` is the offending value. `details` are further lines: remedy, then preview.
    """

    def __init__(
        self,
        cause: str,
        *,
        code: str = "invalid-input",
        parameter: str | None = None,
        value: object = None,
        details: Iterable[str] = (),
    ) -> None:
        super().__init__(cause)
        self.cause, self.details = cause, tuple(details)
        self.code, self.parameter, self.value = code, parameter, value

    @classmethod
    def from_parameter(
        cls,
        parameter: str,
        value: object,
        requirement: str,
        *,
        code: str = "invalid-value",
        details: Iterable[str] = (),
        candidates: Collection[str] = (),
    ) -> Self:
        """Return the error that `value` of `parameter` violates `requirement`.

        The nearest of `candidates` is suggested.

        >>> print(InputError.from_parameter("Q", 5, "must be at most 4"))
        Q must be at most 4, got 5
        """
        text = quote_value(value)
        text = text[1:-1] if isinstance(value, int | float | None) else text
        cause = f"{format_parameter(parameter)} {requirement}, got {text}"
        cause += format_suggestion(value, candidates) if candidates else ""
        return cls(cause, code=code, parameter=parameter, value=value, details=details)

    def __str__(self) -> str:
        return "\n  ".join([self.cause, *self.details])


class Notice(str):
    """The text of a warning or note in a result. Programs branch on `code`, never on the text."""

    code: str

    def __new__(cls, code: str, message: str) -> Self:
        notice = super().__new__(cls, message)
        notice.code = code
        return notice

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)


class StatisticsWarning(UserWarning):
    """A statistical result may be less certain than its error bar says."""


def format_parameter(parameter: str) -> str:
    """Return the Python keyword `parameter` in the caller's terms: its option, in a command."""
    return COMMAND_OPTIONS.get({}).get(parameter, parameter)


def format_argument(parameter: str, value: object) -> str:
    """Return how the caller passes `value` for the Python keyword `parameter`.

    In a command, the example gives "--column U=quantity". A boolean gives the bare flag.

    >>> format_argument("columns", {"U": "quantity"})
    "columns={'U': 'quantity'}"
    """
    from shlex import quote

    if not (option := COMMAND_OPTIONS.get({}).get(parameter)):
        return f"{parameter}={value!r}"
    if isinstance(value, Mapping):
        return " ".join(f"{option} {quote(f'{key}={item}')}" for key, item in value.items())
    values = value if isinstance(value, list) else [value]
    arguments = (f"{option} {quote(str(item))}" for item in values)
    return option if isinstance(value, bool) else " ".join(arguments)


def make_conflict_error(parameter: str, value: object, other: str) -> InputError:
    """Return the error that `value` of `parameter` cannot be combined with `other`."""
    cause = f"{format_argument(parameter, value)} cannot be combined with {other}"
    return InputError(cause, code="conflicting-parameters", parameter=parameter, value=value)


def quote_value(text: object, max_length: int = 60) -> str:
    """Return `text` quoted, escaped and truncated to `max_length`, for a one-line message."""
    try:
        full_text = str(text)
    except ValueError:
        # Python does not convert an integer of more than 4,300 digits.
        full_text = "a number too long to print"
    return repr(full_text if len(full_text) <= max_length else full_text[: max_length - 1] + "…")


def get_first_line(error: Exception) -> str:
    """Return the first line of the message of `error`, or else the name of its type."""
    return str(error).splitlines()[0] if str(error) else type(error).__name__


def format_suggestion(text: object, candidates: Iterable[str]) -> str:
    """Return " (did you mean X?)" for the nearest of `candidates` to `text`, or "" if none is near.

    >>> format_suggestion("Rh", ["R_h", "R_v"]), format_suggestion("zebra", ["R_h", "R_v"])
    (' (did you mean R_h?)', '')
    """
    from difflib import get_close_matches

    def normalize_word(word: object) -> str:
        return re.sub(r"[\W_]", "", str(word)[:100]).lower()

    key, names = normalize_word(text), {normalize_word(name): name for name in candidates}
    completions = [name for name in names if len(key) > 1 and name.startswith(key)]
    matches = [key] if key in names else completions or get_close_matches(key, names, 1, 0.65)
    return f" (did you mean {names[min(matches, key=len)]}?)" if matches else ""
