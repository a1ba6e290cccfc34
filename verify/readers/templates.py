"""Templates such as "run_L{L}.dat", for lines, cells and file names.

A template is text with placeholders: {NAME} captures a value, and {} skips one. {{ and }} are
literal braces, and a space matches any white space. Each placeholder ends at the first occurrence
of the next literal, so matching takes linear time. A template is never evaluated as code or as a
regular expression.
"""

import re
from string import Formatter

from fktheory.errors import InputError, quote_value

_MAX_LENGTH = 2000
_NUMBER = re.compile(r"[+-]?\d*\.?\d+(?:[eE][+-]?\d+)?")


def _find_earliest_end(text: str, position: int, name: str, literal: str, next_name: str) -> int:
    """Return the earliest end of the placeholder `name` at `position`, which `literal` follows."""
    if name:
        # A named placeholder never ends inside a number.
        return number.end() if (number := _NUMBER.match(text, position)) else position
    # In "{}_L{L}" an "_L" before a digit is preferred.
    is_prefix = next_name and literal[-1].isalpha()
    prefix = is_prefix and re.compile(re.escape(literal) + r"\d").search(text, position)
    return prefix.start() if prefix else position


class TextTemplate:
    """A parsed template: its placeholders, and the literals before, between and after them.

    >>> TextTemplate("{}_L{L}_p{p}.{}").match("my_Long_run_L16_p0.55.dat")
    ['16', '0.55']
    """

    def __init__(self, text: str) -> None:
        self._text, self._literals, self._placeholders = text, [""], list[str]()
        try:
            parts = list(Formatter().parse(" ".join(text.split())))
        except ValueError:
            cause = f"the template {quote_value(text)} has an unmatched brace: double it"
            raise InputError(cause, code="invalid-value", value=text) from None
        for literal, name, suffix, _ in parts:
            self._literals[-1] += literal
            if name is not None:
                self._literals.append("")
                self._placeholders.append(f"{name.strip()}:{suffix}" if suffix else name.strip())
        if not all(self._literals[1:-1]) or not 0 < len(text) <= _MAX_LENGTH:
            requirement = f"text between placeholders, and at most {_MAX_LENGTH:,} characters"
            cause = f"the template {quote_value(text)} requires {requirement}"
            raise InputError(cause, code="invalid-value", value=text)
        self.names = [name for name in self._placeholders if name]
        # Of several templates that match a line, the most specific is used.
        self.specificity = len("".join(self._literals).replace(" ", "")), len(self._placeholders)

    def __str__(self) -> str:
        return self._text

    def match(self, text: str) -> list[str] | None:
        """Return the values of the named placeholders, or None if `text` does not match."""
        text, (first, *literals) = " ".join(text.split()), self._literals
        if not literals:
            return [] if text == first else None
        # A {} at either end may match nothing, together with its space.
        names = self._placeholders
        text = f" {text}" if not (first or names[0]) and literals[0][:1] == " " else text
        text = text if literals[-1] or names[-1] else f"{text} "
        if not (text.startswith(first) and text[len(first) :].endswith(literals[-1])):
            return None
        text, position, captures = text[: len(text) - len(literals[-1])], len(first), []
        for name, literal, next_name in zip(names, literals, names[1:], strict=False):
            start = _find_earliest_end(text, position, name, literal, next_name)
            if (end := text.find(literal, start)) < 0:
                return None
            captures.append(text[position:end])
            position = end + len(literal)
        # A percent sign after a placeholder belongs to its number.
        signs = ("%" if literal.lstrip().startswith("%") else "" for literal in literals)
        values = zip(names, [*captures, text[position:]], signs, strict=True)
        return [value.strip() + sign for name, value, sign in values if name]
