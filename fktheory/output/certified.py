"""An mpmath number that prints the digits it was certified to."""

import re
from decimal import Decimal, InvalidOperation
from typing import Any

import mpmath
from flint import arb, fmpz
from mpmath.libmp import MPZ, dps_to_prec, from_man_exp

from ..pickling import pickle_as
from ..precision import digits_to_bits, working_precision
from .decimals import format_decimal


class _InstancePrecision:
    """A proxy of mpmath's context, whose own `prec` sympy reads as a number's precision."""

    def __init__(self, bits: int = 0) -> None:
        self.prec = bits

    def __get__(self, number: Certified | None, owner: type) -> Any:
        if number is None:
            return mpmath.mp
        return _InstancePrecision(dps_to_prec(_count_significant_digits(str(number))))

    def __getattr__(self, name: str) -> Any:
        return getattr(mpmath.mp, name)


def _count_significant_digits(text: str) -> int:
    return len(re.sub(r"\D", "", text.lower().partition("e")[0]).lstrip("0"))


@pickle_as("Certified")
class Certified(mpmath.mpf):  # type: ignore[misc]
    """An mpf that prints all its certified digits, whatever mpmath's global precision."""

    __slots__ = ("_text",)
    context = _InstancePrecision()

    def __new__(cls, mantissa: int, exponent: int, text: str) -> Certified:
        number: Certified = object.__new__(cls)
        number._mpf_ = from_man_exp(MPZ(mantissa), exponent)
        number._text = text
        return number

    @classmethod
    def from_text(cls, text: str) -> Certified:
        significand, _, exponent = text.partition("e")
        integer_part, _, decimals = significand.partition(".")
        scale = fmpz(int(exponent or 0) - len(decimals))
        with working_precision(digits_to_bits(len(significand)) + 2 * scale.bit_length() + 20):
            mantissa, power = (fmpz(integer_part + decimals) * arb(10) ** scale).mid().man_exp()
        return cls(int(mantissa), int(power), text)

    def __getnewargs__(self) -> tuple[int, int, str]:
        sign, mantissa, exponent, _ = self._mpf_
        return int(-mantissa if sign else mantissa), int(exponent), self._text

    def __str__(self) -> str:
        return str(self._text)

    def __repr__(self) -> str:
        return f"mpf('{self._text}')"

    def __format__(self, specification: str) -> str:
        """Format the number, with at most its certified digits."""
        try:
            exact = Decimal(self._text)
            formatted = format(exact, specification) if specification else str(self)
        except InvalidOperation:
            return str(self)
        is_certified = _count_significant_digits(formatted) <= len(exact.as_tuple().digits)
        return formatted if is_certified else str(self)


def to_certified(ball: arb, digits: int) -> Certified:
    """Return the midpoint of `ball` as a number that prints `digits` digits."""
    mantissa, exponent = ball.mid().man_exp()
    return Certified(int(mantissa), int(exponent), format_decimal(ball, digits))
