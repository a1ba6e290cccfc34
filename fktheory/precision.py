"""Access to flint's global precision, and the loop that raises it until digits are certified."""

import copyreg
import math
import re
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from typing import Any

from flint import arb, ctx

from .errors import InputError
from .pickling import reduce_object

MAX_DIGITS = 1_000_000
MAX_DERIVATIVE_DIGITS = 5000
# Accuracy beyond the last digit, so that it is nearly always the correctly rounded one.
_SPARE_BITS = 14
# The initial allowance for rounding error.
_GUARD_BITS = 30
_MAX_ATTEMPTS = 14
# A longer count exceeds every limit, and is clamped: 1e999999999 must not be expanded.
_MAX_COUNT_DIGITS = 100

_lock = threading.RLock()


class working_precision:
    """Hold flint's precision, which all threads share, and restore it afterwards.

    It is a class because a generator would take a tenth of the time of a 50-digit value.
    """

    __slots__ = ("_bits", "_saved")

    def __init__(self, bits: int) -> None:
        self._bits = bits

    def __enter__(self) -> None:
        _lock.acquire()
        self._saved, ctx.prec = ctx.prec, self._bits

    def __exit__(self, *exception_info: object) -> None:
        ctx.prec = self._saved
        _lock.release()


@contextmanager
def set_series_length(terms: int) -> Iterator[None]:
    """Set flint's global truncation order of power series to `terms`, within the block."""
    with _lock:
        saved, ctx.cap = ctx.cap, terms
        try:
            yield
        finally:
            ctx.cap = saved


def _to_integer(value: Any) -> int:
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if isinstance(value, str):
        grouped = re.fullmatch(r"[+-]?[1-9]\d{0,2}(,\d{3})+", value.strip())
        value = Decimal(value.replace(",", "") if grouped else value)
        if value.adjusted() > _MAX_COUNT_DIGITS:
            value = Decimal(10**_MAX_COUNT_DIGITS).copy_sign(value)
    if isinstance(value, bool) or int(value) != value:
        raise TypeError
    return int(value)


def parse_count(value: object, name: str, minimum: int, maximum: int) -> int:
    """Parse an integer from `minimum` to `maximum`. 2e7 and "100,000" are accepted."""
    try:
        count = _to_integer(value)
    except TypeError, ValueError, ArithmeticError:
        raise InputError.from_parameter(name, value, "must be an integer") from None
    if not minimum <= count <= maximum:
        raise InputError.from_parameter(name, value, f"must be from {minimum:,} to {maximum:,}")
    return count


def parse_digits(digits: object, max_digits: int = MAX_DIGITS) -> int:
    """Parse a digit count. None means the larger of 15 and mpmath's `mp.dps`."""
    if digits is None:
        # Only a program that has imported mpmath can have set it.
        digits = max(15, sys.modules["mpmath"].mp.dps) if "mpmath" in sys.modules else 15
    return parse_count(digits, "digits", 1, max_digits)


def digits_to_bits(digits: int) -> int:
    """Return the relative accuracy, in bits, that certifies `digits` significant digits."""
    return math.ceil(digits * math.log2(10)) + _SPARE_BITS


def get_precision_nats() -> float:
    """Return the exponent at which a term falls below the working precision."""
    return ctx.prec * math.log(2)


def to_error_ball(bound: arb) -> arb:
    """Return the ball with midpoint 0 that contains ±`bound`."""
    return arb(0, bound.abs_upper())


def _reduce_ball(ball: arb) -> tuple[Any, ...]:
    """Return the `__reduce__` tuple with which `ball` is pickled."""
    parts = (
        tuple(map(int, part.man_exp())) if part.is_finite() else float(part)
        for part in (ball.mid(), ball.rad())
    )
    return reduce_object("Ball", tuple(parts))


# flint's balls are not picklable, and results hold them.
copyreg.pickle(arb, _reduce_ball)
# The only name in a ball that 0.2.0 or 0.3.0 pickled, so no migration can run before its lookup.
_ball_from = arb


def certify(
    compute: Callable[[], Sequence[arb]],
    digits: int,
    max_extra_bits: float = math.inf,
    error_message: str = "",
) -> list[arb]:
    """Return the balls of `compute`, at a precision that certifies `digits` significant digits.

    Raise InputError with `error_message` if `max_extra_bits` extra bits are not enough.
    """
    required_bits = digits_to_bits(digits)
    extra_bits = _GUARD_BITS + required_bits.bit_length()
    for _ in range(_MAX_ATTEMPTS):
        with working_precision(required_bits + extra_bits):
            balls = list(compute())
        accuracy = min(ball.rel_accuracy_bits() for ball in balls)
        if accuracy >= required_bits:
            return balls
        if extra_bits >= max_extra_bits:
            break
        # A ball with some correct bits tells how many were lost; one with none does not.
        step = required_bits + (_GUARD_BITS - accuracy if accuracy > 2 else extra_bits)
        extra_bits = int(min(extra_bits + step, max_extra_bits))
    cause = error_message or f"cancellation leaves fewer than {digits} certified digits"
    raise InputError(cause, code="insufficient-precision", parameter="digits", value=digits)
