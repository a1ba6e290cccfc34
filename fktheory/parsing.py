"""Convert text and Python numbers to exact numbers, without `eval` or `sympify`."""

import numbers
import re
from decimal import Decimal
from fractions import Fraction
from typing import Any

from flint import acb, arb, fmpq, fmpz

from .errors import InputError, format_parameter, quote_value
from .exact_numbers import (
    FUNCTIONS,
    MAX_EXPONENT,
    SIZE_LIMIT_MESSAGE,
    ZERO,
    ExactNumber,
    Gaussian,
    Node,
    Operation,
    apply_operation,
    format_gaussian,
)

MAX_LENGTH = 100_000
_MAX_TOKENS = 200
_TOKEN = re.compile(
    r"\s*((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?"
    rf"|{'|'.join(FUNCTIONS)}|pi|[ij](?![a-oq-rt-z])|\*\*|[-+*/^()])"
)
_TYPOGRAPHY = str.maketrans({"−": "-", "π": "pi", "·": "*", "×": "*"})
_IMAGINARY_UNIT = Gaussian(Fraction(0), Fraction(1))


def parse_number(value: object, name: str) -> ExactNumber:
    """Parse `value` exactly. `name` is the parameter that an error names.

    >>> parse_number("0.1", "p").rational
    Fraction(1, 10)
    """
    if isinstance(value, ExactNumber):
        return value
    try:
        if isinstance(value, arb | acb):
            return _from_ball(acb(value))
        text = _to_text(value)
        if len(text) > MAX_LENGTH:
            raise InputError(f"more than {MAX_LENGTH:,} characters", code="limit-exceeded")
        return ExactNumber("".join(text.split()), _NumberParser(text).parse())
    except InputError as error:
        cause = f"cannot parse {format_parameter(name)} {quote_value(value)}: {error.cause}"
        code = "invalid-value" if error.code == "invalid-input" else error.code
        raise InputError(cause, code=code, parameter=name, value=value) from None


def _from_ball(ball: acb) -> ExactNumber:
    if not ball.is_finite():
        raise InputError("the number is not finite")
    midpoint, radius = (
        Gaussian(_to_fraction(part(ball.real)), _to_fraction(part(ball.imag)))
        for part in (arb.mid, arb.rad)
    )
    node = midpoint if radius == ZERO else Operation("±", (midpoint, radius))
    return ExactNumber(format_gaussian(midpoint), node)


def _to_text(value: Any) -> str:
    """Return `value`, of any supported numeric type, in the syntax of `_NumberParser`."""
    if isinstance(value, bool):
        raise InputError(f"type {type(value).__name__} is not a number")
    if isinstance(value, str | Decimal | fmpz | fmpq):
        return str(value)
    if hasattr(value, "__array__") and value.ndim == 0 and not isinstance(value, numbers.Number):
        return _to_text(value.item())
    if hasattr(value, "free_symbols"):
        return _format_sympy_number(value)
    if isinstance(value, numbers.Rational):
        return str(fmpq(int(value.numerator), int(value.denominator)))
    if isinstance(value, numbers.Complex) or hasattr(value, "_mpf_"):
        return format_gaussian(Gaussian(_to_fraction(value.real), _to_fraction(value.imag)))
    raise InputError(f"type {type(value).__name__} is not a number")


def _to_fraction(value: Any) -> Fraction:
    """Return an mpf's exact binary value, or the decimal value that another real prints."""
    if hasattr(value, "_mpf_"):
        sign, mantissa, exponent, bits = value._mpf_
        if bits < 0:
            raise InputError("the number is not finite")
        if abs(exponent + bits) > 4 * MAX_EXPONENT:
            raise InputError(SIZE_LIMIT_MESSAGE, code="limit-exceeded")
        return Fraction(-int(mantissa) if sign else int(mantissa)) * Fraction(2) ** int(exponent)
    try:
        return Fraction(str(value))
    except ValueError:
        raise InputError("the number is not finite") from None


def _format_sympy_number(value: Any) -> str:
    import sympy

    if value.free_symbols:
        raise InputError("free symbols are supported only by fktheory.symbolic")
    exact = {
        number: sympy.Rational(_to_fraction(float(number) if number._prec == 53 else number))
        for number in value.atoms(sympy.Float)
    }
    rationalized = value.xreplace(exact).replace(sympy.GoldenRatio, (1 + sympy.sqrt(5)) / 2)
    # sympy prints through int, which refuses more than 4,300 digits.
    long_rationals = {
        number: sympy.Symbol(f"({fmpz(number.p)}/{fmpz(number.q)})")
        for number in rationalized.atoms(sympy.Rational)
        if max(abs(number.p), number.q).bit_length() > 10_000
    }
    return re.sub(r"\bE\b", "exp(1)", str(rationalized.xreplace(long_rationals))).replace("I", "i")


class _NumberParser:
    """Recursive descent over: sum > product > signed > power > atom."""

    def __init__(self, text: str) -> None:
        text = text.translate(_TYPOGRAPHY).lower().strip()
        self.tokens: list[str] = []
        position = 0
        while position < len(text):
            match = _TOKEN.match(text, position)
            if not match:
                raise InputError(
                    f"invalid syntax at {quote_value(text[position:], 20)}; "
                    "write numbers like 5/2, 2.5, 1/2+i or exp(i*pi/3)"
                )
            self.tokens.append(match[1].replace("**", "^"))
            position = match.end()
            if len(self.tokens) > _MAX_TOKENS:
                raise InputError(f"more than {_MAX_TOKENS} tokens", code="limit-exceeded")
        self.tokens.reverse()

    def parse(self) -> Node:
        node = self._parse_sum()
        if self.tokens:
            raise InputError(f"unexpected {quote_value(self.tokens[-1])}")
        return node

    def _is_next(self, *tokens: str) -> bool:
        return bool(self.tokens) and self.tokens[-1] in tokens

    def _parse_sum(self) -> Node:
        node = self._parse_product()
        while self._is_next("+", "-"):
            node = apply_operation(self.tokens.pop(), node, self._parse_product())
        return node

    def _parse_product(self) -> Node:
        node, last_operator = self._parse_signed(), "*"
        while True:
            if self._is_next("*", "/"):
                last_operator = self.tokens.pop()
                node = apply_operation(last_operator, node, self._parse_signed())
            elif self._is_next("i", "j", "pi", "(", *FUNCTIONS):
                if last_operator == "/":
                    raise InputError("a/bc is ambiguous; write a/b*c or a/(b*c), as in 1/2*i")
                node = apply_operation("*", node, self._parse_power())
            else:
                return node

    def _parse_signed(self) -> Node:
        if self._is_next("+", "-"):
            return apply_operation(self.tokens.pop(), ZERO, self._parse_signed())
        return self._parse_power()

    def _parse_power(self) -> Node:
        base = self._parse_atom()
        if self._is_next("^"):
            return apply_operation(self.tokens.pop(), base, self._parse_signed())
        return base

    def _parse_atom(self) -> Node:
        if self._is_next("("):
            return self._parse_parenthesized()
        if not self.tokens:
            raise InputError("a number is missing")
        token = self.tokens.pop()
        if token in FUNCTIONS:
            return apply_operation(token, self._parse_parenthesized())
        if token in ("i", "j"):
            return _IMAGINARY_UNIT
        if token == "pi":
            return Operation("pi", ())
        if token[0] in "+-*/^)":
            raise InputError(f"unexpected {quote_value(token)}")
        return _parse_decimal(token)

    def _parse_parenthesized(self) -> Node:
        if not self._is_next("("):
            raise InputError("a function needs parentheses, as in sqrt(3)")
        self.tokens.pop()
        node = self._parse_sum()
        if not self._is_next(")"):
            raise InputError("a closing parenthesis is missing")
        self.tokens.pop()
        return node


def _parse_decimal(token: str) -> Gaussian:
    mantissa, _, exponent = token.partition("e")
    if len(exponent) > 9 or abs(int(exponent or 0)) > MAX_EXPONENT:
        raise InputError(SIZE_LIMIT_MESSAGE, code="limit-exceeded")
    integer_part, _, decimals = mantissa.partition(".")
    digits, power = int(fmpz(integer_part + decimals)), int(exponent or 0) - len(decimals)
    return Gaussian(Fraction(digits * 10**power) if power >= 0 else Fraction(digits, 10**-power))
