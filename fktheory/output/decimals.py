"""Balls and estimates as decimal text."""

import math

from flint import arb, fmpz

from ..precision import digits_to_bits, working_precision

_MIN_FIXED_EXPONENT = -6


def format_decimal(ball: arb, digits: int) -> str:
    """Return the midpoint of `ball`, rounded to `digits` significant digits.

    >>> format_decimal(arb(2) / 3, 5), format_decimal(arb(10) ** -400 / 4, 3)
    ('0.66667', '2.50e-401')
    """
    midpoint = ball.mid()
    if midpoint.is_zero():
        return "0"
    significand, exponent = _round_significand(midpoint, digits, arb(0.5))
    return ("-" if midpoint < 0 else "") + _insert_decimal_point(significand, exponent)


def format_upper_bound(ball: arb) -> str:
    """Return a two-digit decimal upper bound on the absolute value of `ball`."""
    if not ball.is_finite():
        return "Infinity"
    if ball.is_zero():
        return "0"
    with working_precision(64):
        upper_bound = ball.abs_upper()
    significand, exponent = _round_significand(upper_bound, 2, arb(1.001))
    return f"{significand[0]}.{significand[1]}e{exponent}"


def _round_significand(value: arb, digits: int, offset: arb) -> tuple[str, int]:
    """Return floor(|value|·10^k + offset) with `digits` digits, and its decimal exponent."""
    mantissa, binary_exponent = value.man_exp()
    bit_count = int(binary_exponent) + mantissa.bit_length()
    with working_precision(2 * bit_count.bit_length() + 64):
        # log10 |value| lies within 0.31 above this estimate, so at most one step corrects it.
        estimate = (bit_count - 1) * arb.const_log2() / arb.const_log10()
        exponent = int(estimate.mid().floor().fmpz())
    with working_precision(digits_to_bits(digits) + 2 * bit_count.bit_length() + 40):
        while True:
            scaled = abs(value) * arb(10) ** fmpz(digits - 1 - exponent) + offset
            text = str(scaled.mid().floor().fmpz())
            if len(text) <= digits:
                return text, exponent
            exponent += 1


def _insert_decimal_point(significand: str, exponent: int) -> str:
    """Return the number in fixed notation, or in scientific notation for an extreme `exponent`."""
    if _MIN_FIXED_EXPONENT <= exponent < 0:
        return "0." + "0" * (-exponent - 1) + significand
    if 0 <= exponent < len(significand):
        return f"{significand[: exponent + 1]}.{significand[exponent + 1 :]}".rstrip(".")
    return f"{significand[0]}.{significand[1:]}".rstrip(".") + f"e{exponent:+d}"


def format_with_error(value: float, error: float) -> str:
    """Return `value` with two digits of `error` in parentheses.

    >>> format_with_error(0.521058, 0.00031), format_with_error(1234.5, 120)
    ('0.52106(31)', '1234(120)')
    """
    if not 0 < error < math.inf or not math.isfinite(value):
        return f"{value:.6g}"
    decimal_count = max(0, 1 - int(f"{error:.1e}".partition("e")[2]))
    if decimal_count > 14:
        return f"{value:.6g} ± {error:.2g}"
    error_text = f"{error:.1f}" if decimal_count == 1 else f"{error * 10**decimal_count:.0f}"
    return f"{value:.{decimal_count}f}({error_text})"
