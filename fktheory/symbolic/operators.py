"""The sympy nodes that have a ball operation: arithmetic, elementary functions and our own."""

import math
from collections.abc import Callable
from typing import Any

import sympy
from flint import acb, arb

UNKNOWN = acb(arb.nan(), arb.nan())

_ELEMENTARY = {
    getattr(sympy, name): name
    for name in ("exp", "log", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh")
}
_PARTS: dict[Any, Callable[[acb], arb | acb]] = {
    sympy.re: lambda z: z.real,
    sympy.im: lambda z: z.imag,
    sympy.Abs: abs,
    sympy.conjugate: acb.conjugate,
    sympy.arg: acb.arg,
}
_OPERATOR_TYPES = {sympy.Add, sympy.Mul, sympy.Pow, *_ELEMENTARY, *_PARTS}


class BallEvaluable:
    """The base of every sympy object that this package evaluates itself."""


class AliasExpression(BallEvaluable):
    """An expression that is evaluated as the equivalent one that `to_compact` returns."""

    def to_compact(self) -> sympy.Expr:
        """Return the equivalent function call, or raise NotImplementedError if there is none."""
        raise NotImplementedError


class BallOperator(BallEvaluable):
    """The interface of a function that takes and returns balls."""

    # The index of the argument τ, for the default `get_modulus` and `is_degenerate`.
    tau_index = 0

    @classmethod
    def evaluate_balls(cls, *arguments: acb) -> acb:
        """Return an enclosure of the function at `arguments`, at flint's current precision."""
        raise NotImplementedError

    @classmethod
    def get_modulus(cls, *arguments: acb) -> acb:
        """Return x + ih, where the terms decay, and may cancel, about as exp(−πh) or exp(−π/h)."""
        return arguments[cls.tau_index]

    def list_scales(self) -> list[sympy.Expr]:
        """Return any products of arguments that, like the arguments, matter most near 1."""
        return []


def is_operator(expr: sympy.Basic) -> bool:
    """Return whether `apply_operator` supports the top node of `expr`."""
    return type(expr) in _OPERATOR_TYPES or isinstance(expr, BallOperator)


def apply_operator(expr: sympy.Basic, balls: list[acb]) -> acb:
    """Apply the top node of `expr` to `balls`. Our functions are UNKNOWN on wide balls."""
    if isinstance(expr, BallOperator):
        is_narrow = all(ball.rel_accuracy_bits() > 16 or ball.rad() < 2.0**-60 for ball in balls)
        return expr.evaluate_balls(*balls) if is_narrow else UNKNOWN
    if expr.is_Add or expr.is_Mul:
        return sum(balls, acb(0)) if expr.is_Add else math.prod(balls, start=acb(1))
    if expr.func in _PARTS:
        return acb(_PARTS[expr.func](*balls))
    return _apply_elementary("__pow__" if expr.is_Pow else _ELEMENTARY[expr.func], balls)


def _apply_elementary(name: str, balls: list[acb]) -> acb:
    """Apply flint's function: the real one where it can, which keeps an imaginary part at 0."""
    exponent = balls[1].unique_fmpz() if name == "__pow__" and balls[1].is_exact() else None
    if exponent is not None:
        base, degree = balls[0], abs(exponent)
        product = math.prod([base] * degree, start=acb(1)) if degree < 9 else base**degree
        return product if exponent >= 0 else 1 / product
    if all(ball.imag.is_zero() for ball in balls):
        value = getattr(arb, name)(*(ball.real for ball in balls))
        if value.is_finite():
            return acb(value)
    return getattr(acb, name)(*balls)  # type: ignore[no-any-return]


def contains_instance(kinds: type | tuple[type, ...], *expressions: object) -> bool:
    """Return whether any subexpression is of `kinds`. Shared nodes are visited once."""
    stack, seen = list(expressions), {}
    while stack:
        part = stack.pop()
        if isinstance(part, kinds):
            return True
        if isinstance(part, sympy.Basic):
            if (inner := part.args) and id(part) not in seen:
                seen[id(part)] = part
                stack += inner
        elif isinstance(part, list | tuple):
            stack += part
        elif isinstance(part, sympy.MatrixBase):
            stack += part.values()
    return False


def contains_evaluable(*expressions: object) -> bool:
    """Return whether any of `expressions` contains one of this package's functions or sums."""
    return contains_instance(BallEvaluable, *expressions)
