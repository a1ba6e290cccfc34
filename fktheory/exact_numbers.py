"""Exact numbers: Gaussian rationals, and expression trees that evaluate to balls."""

import math
import operator
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

from flint import acb, arb, ctx, fmpq

from .errors import InputError
from .pickling import pickle_as
from .precision import working_precision

MAX_EXPONENT = 10_000
_MAX_BITS = 700_000
# Limits are decided at 2,048 bits, so no accepted number cancels by more than that.
_EXTRA_BITS = (32, 256, 2100)
SIZE_LIMIT_MESSAGE = f"the number is too large, too small or too long (limits: 1e±{MAX_EXPONENT})"


@pickle_as("Gaussian")
class Gaussian(NamedTuple):
    """re + i·im, with rational parts."""

    re: Fraction
    im: Fraction = Fraction(0)


@pickle_as("Operation")
class Operation(NamedTuple):
    """A function or constant whose value is not known to be rational."""

    name: str
    operands: tuple[Node, ...]


type Node = Gaussian | Operation

FUNCTIONS = ("sqrt", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan")
_BALL_OPERATIONS: dict[str, Callable[..., acb]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "pi": acb.pi,
    # The parser has no syntax for this: it represents an `arb` or `acb` argument.
    "±": lambda midpoint, radius: midpoint + acb(arb(0, radius.real), arb(0, radius.imag)),
    **{name: getattr(acb, name) for name in FUNCTIONS},
}
ZERO = Gaussian(Fraction(0))
ONE = Gaussian(Fraction(1))


@pickle_as("ExactNumber")
class ExactNumber(NamedTuple):
    """An expression tree `node`, with its source `text`."""

    text: str
    node: Node

    @property
    def gaussian(self) -> Gaussian | None:
        return self.node if isinstance(self.node, Gaussian) else None

    @property
    def rational(self) -> Fraction | None:
        """The value, if it is known to be a real rational."""
        return self.node.re if isinstance(self.node, Gaussian) and not self.node.im else None

    @property
    def has_radius(self) -> bool:
        """Whether it is an inexact ball. `text` is then the midpoint."""
        return _has_radius(self.node)

    def to_ball(self) -> acb:
        """Return an enclosure accurate to flint's current precision, even under cancellation."""
        if isinstance(self.node, Gaussian):
            return evaluate_node(self.node)
        target_bits = ctx.prec
        for extra_bits in _EXTRA_BITS:
            with working_precision(target_bits + extra_bits):
                ball = evaluate_node(self.node)
            parts = [part for part in (ball.real, ball.imag) if not part.contains(0)]
            is_resolved = len(parts) + ball.real.is_zero() + ball.imag.is_zero() == 2
            if is_resolved and all(part.rel_accuracy_bits() >= target_bits for part in parts):
                break
        return ball

    def __complex__(self) -> complex:
        if isinstance(self.node, Gaussian) and _count_bits(self.node) < 1000:
            return complex(*self.node)
        with working_precision(256):
            return complex(self.to_ball())

    def __float__(self) -> float:
        return complex(self).real

    def __str__(self) -> str:
        return self.text


def to_fmpq(value: Fraction) -> fmpq:
    return fmpq(value.numerator, value.denominator)


def _has_radius(node: Node) -> bool:
    if isinstance(node, Gaussian):
        return False
    return node.name == "±" or any(map(_has_radius, node.operands))


def evaluate_node(node: Node) -> acb:
    """Return an enclosure of `node` at flint's current precision."""
    if isinstance(node, Gaussian):
        return acb(to_fmpq(node.re), to_fmpq(node.im))
    return _BALL_OPERATIONS[node.name](*map(evaluate_node, node.operands))


def to_sympy(node: Node) -> Any:
    import sympy

    if isinstance(node, Gaussian):
        return sympy.Rational(node.re) + sympy.I * sympy.Rational(node.im)
    if node.name == "±":
        raise InputError("an expression requires an exact number, not a ball", code="unsupported")
    if node.name == "pi":
        return sympy.pi
    function = getattr(sympy, node.name) if node.name in FUNCTIONS else _BALL_OPERATIONS[node.name]
    return function(*map(to_sympy, node.operands))


def apply_operation(name: str, *operands: Node) -> Node:
    """Return the node `name(*operands)`, folded to a constant if it is a Gaussian rational."""
    if name == "/" and operands[1] == ZERO:
        raise InputError("division by zero", code="invalid-value")
    rationals = [operand for operand in operands if isinstance(operand, Gaussian)]
    is_rational = rationals and len(rationals) == len(operands)
    if is_rational and (folded := _fold_constants(name, *rationals)) is not None:
        if _count_bits(folded) > _MAX_BITS:
            raise InputError(SIZE_LIMIT_MESSAGE, code="limit-exceeded")
        return folded
    node = Operation(name, operands)
    with working_precision(2048):
        ball = evaluate_node(node)
        if not ball.is_finite():
            raise InputError(f"the result of {name} is infinite or undefined", code="invalid-value")
        if not abs(ball) < 10**MAX_EXPONENT or 0 < abs(ball) * 10**MAX_EXPONENT < 1:
            raise InputError(SIZE_LIMIT_MESSAGE, code="limit-exceeded")
    if ball.is_exact():
        parts = ball.real.fmpq(), ball.imag.fmpq()
        return Gaussian(*(Fraction(int(part.p), int(part.q)) for part in parts))
    return node


def _count_bits(z: Gaussian) -> int:
    """Return the largest bit length among the numerators and denominators of `z`."""
    return max(map(int.bit_length, z.re.as_integer_ratio() + z.im.as_integer_ratio()))


def _fold_constants(name: str, z: Gaussian, w: Gaussian = ZERO) -> Gaussian | None:
    """Return the exact result of operation `name`, or None if it may be irrational."""
    if name == "+":
        return Gaussian(z.re + w.re if w.re else z.re, z.im + w.im if z.im else w.im)
    if name == "-":
        return Gaussian(z.re - w.re, z.im - w.im)
    if name == "*":
        return _multiply_gaussians(z, w)
    if name == "/":
        return _multiply_gaussians(z, _invert_gaussian(w))
    if name == "^" and not w.im and w.re.denominator == 1:
        return _exponentiate_gaussian(z, w.re.numerator)
    if name == "sqrt" and not z.im:
        root = Fraction(math.isqrt(abs(z.re.numerator)), math.isqrt(z.re.denominator))
        if root * root == abs(z.re):
            return Gaussian(root) if z.re >= 0 else Gaussian(Fraction(0), root)
    return None


def _multiply_gaussians(z: Gaussian, w: Gaussian) -> Gaussian:
    if not z.im:
        return Gaussian(w.re and z.re * w.re, w.im and z.re * w.im)
    return Gaussian(z.re * w.re - z.im * w.im, z.re * w.im + z.im * w.re)


def _invert_gaussian(z: Gaussian) -> Gaussian:
    if z == ZERO:
        raise InputError("division by zero", code="invalid-value")
    norm = z.re**2 + z.im**2
    return Gaussian(z.re / norm, -z.im / norm)


def _exponentiate_gaussian(base: Gaussian, exponent: int) -> Gaussian:
    if abs(exponent) * _count_bits(base) > 4 * MAX_EXPONENT:
        raise InputError(SIZE_LIMIT_MESSAGE, code="limit-exceeded")
    if exponent < 0:
        base = _invert_gaussian(base)
    result = ONE
    for bit in f"{abs(exponent):b}":
        result = _multiply_gaussians(result, result)
        if bit == "1":
            result = _multiply_gaussians(result, base)
    return result


def format_gaussian(z: Gaussian) -> str:
    """Return text that parses as `z`: short decimals where they are exact, else fractions.

    >>> format_gaussian(Gaussian(Fraction(1, 4), Fraction(5, 6)))
    '0.25+5i/6'
    """
    if not z.im:
        return _format_rational(z.re)
    numerator, slash, denominator = _format_rational(abs(z.im)).partition("/")
    imaginary = ("" if numerator == "1" else numerator) + "i" + slash + denominator
    sign = "-" if z.im < 0 else "+" if z.re else ""
    return (_format_rational(z.re) if z.re else "") + sign + imaginary


def _format_rational(value: Fraction) -> str:
    is_fractional = value.denominator > 1 and abs(value) < 10**15
    if is_fractional and abs(x := float(value)) > 1e-300 and Fraction(repr(x)) == value:
        return repr(x)
    # fmpq prints integers of any length; int refuses more than 4,300 digits.
    return str(to_fmpq(value))
