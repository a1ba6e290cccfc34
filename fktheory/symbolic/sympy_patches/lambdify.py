"""Replacements of `lambdify` and `nsolve`, for expressions that contain our functions.

The generated code makes one call per such expression, which evaluates all of it in balls. No
arithmetic on our functions is left to numpy or mpmath.
"""

import pickle
from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import ContextVar
from functools import lru_cache
from typing import Any

import mpmath
import sympy
from flint import arb
from mpmath.libmp import to_rational
from sympy.core.function import AppliedUndef
from sympy.matrices.expressions.matexpr import MatrixElement
from sympy.printing.pycode import MpmathPrinter

from ...errors import InputError
from ..evaluation import enclose, replace_floats, to_raw_mpf
from ..operators import BallEvaluable, contains_evaluable

# Subexpressions that the generated code computes, and passes to the evaluator.
_INPUTS = (sympy.Symbol, sympy.Indexed, MatrixElement, AppliedUndef)
# Floats in the expression must leave this many accurate bits.
_MIN_BITS = 40
_MAX_NEWTON_STEPS = 400
# At a root, Floats leave no digit of the function. So they count as exact during the search, and
# must then leave one bit of the function near the root.
_needed_bits = ContextVar("_needed_bits", default=_MIN_BITS)


def _to_exact(value: Any) -> sympy.Expr:
    """Convert an mpmath, numpy or Python number to its exact binary fraction."""
    if isinstance(value, sympy.Expr) and not value.is_number:
        raise InputError(f"lambdify needs a number, got {value}", code="invalid-value", value=value)
    if isinstance(value, sympy.Expr):
        return replace_floats(value)
    number = mpmath.mpmathify(value.item() if hasattr(value, "item") else value)
    if not mpmath.isfinite(number):
        cause = f"arguments must be finite, got {number}"
        raise InputError(cause, code="invalid-value", value=number)
    ratios = (to_rational(part._mpf_) for part in (number.real, number.imag))
    real, imaginary = (sympy.Rational(int(p), int(q)) for p, q in ratios)
    return real + sympy.I * imaginary


@lru_cache(64)
def load_evaluator(payload: bytes) -> Callable[..., Any]:
    """Return the function that `generate_source` embedded in its code as `payload`."""
    variables, expr, for_mpmath = pickle.loads(payload)
    exact = replace_floats(expr)

    def enclose_parts(point: Sequence[Any], bits: int) -> list[arb]:
        """Return the real and imaginary part of the expression at `point`, to `bits` bits."""
        values = tuple(zip(variables, map(_to_exact, point), strict=True))
        value = enclose(expr if _needed_bits.get() else exact, bits, values)
        balls = [arb(0) if part.contains(0) else part for part in (value.real, value.imag)]
        if min(part.rel_accuracy_bits() for part in balls) < min(bits, _needed_bits.get()):
            cause = "the Floats in the expression leave too few accurate digits: use Rationals"
            raise InputError(cause, code="inexact-floats")
        return balls

    def evaluate(*point: Any) -> Any:
        if for_mpmath or any(hasattr(x, "_mpf_") or hasattr(x, "_mpc_") for x in point):
            bits = mpmath.mp.prec
            parts = (to_raw_mpf(part, bits) for part in enclose_parts(point, bits))
            real, imaginary = map(mpmath.mp.make_mpf, parts)
            return mpmath.mpc(real, imaginary) if imaginary else real
        import numpy as np

        points = np.broadcast(0, *point)
        results = [complex(*map(float, enclose_parts(xs[1:], 53))) for xs in points]
        values = np.array(results).reshape(points.shape)
        return (values if values.imag.any() else values.real)[()]

    return evaluate


def _find_inputs(
    expr: sympy.Basic, arguments: set[sympy.Basic], free: set[sympy.Basic]
) -> set[Any]:
    """Return the subexpressions that the caller passes or computes, excluding bound indices."""
    if (expr in arguments or isinstance(expr, _INPUTS)) and expr.free_symbols <= free:
        return {expr}
    return set().union(*(_find_inputs(part, arguments, free) for part in expr.args))


def _make_constants_exact(expr: sympy.Expr) -> sympy.Expr:
    """Convert the Floats of the outer operations, as in 1.7·log(P) − 0.52, to exact decimals.

    Those within or between several varying parts stay uncertain: sympy may have rounded them
    separately, and the parts may cancel.
    """
    varying = [part for part in expr.args if not part.is_Number]
    if len(varying) > 1 and (expr.is_Add or expr.is_Mul):
        return expr.func(*(replace_floats(x) if x.is_Number else x for x in expr.args))
    is_unary = len(varying) == 1 and isinstance(varying[0], sympy.Expr)
    if not is_unary or isinstance(expr, BallEvaluable):
        return expr
    parts = (replace_floats(x) if x.is_Number else _make_constants_exact(x) for x in expr.args)
    return expr.func(*parts)


def generate_source(
    original: Callable[..., str], printer: Any, name: str, args: Any, expr: Any, **options: Any
) -> str:
    """Return the code of `lambdify`, with one call per expression that contains our functions."""
    shared = list(options.get("cses", ()))
    if not contains_evaluable(expr, shared):
        return original(printer, name, args, expr, **options)
    arguments = {item for item in sympy.flatten([args]) if isinstance(item, sympy.Basic)}
    for_mpmath = isinstance(getattr(printer._exprrepr, "__self__", None), MpmathPrinter)
    lines = [f"from {__name__} import load_evaluator as _evaluator"]

    def replace_with_calls(part: Any) -> Any:
        if isinstance(part, list | tuple):
            return type(part)(map(replace_with_calls, part))
        if isinstance(part, sympy.MatrixBase | sympy.NDimArray):
            return part.applyfunc(replace_with_calls)
        for symbol, value in reversed(shared):
            if value is not None and isinstance(part, sympy.Basic):
                part = part.xreplace({symbol: value})
        if not contains_evaluable(part):
            return part
        if part.is_Relational:
            return part.func(replace_with_calls(part.lhs - part.rhs), 0)
        if isinstance(part, AppliedUndef) or not isinstance(part, sympy.Expr):
            return part.func(*map(replace_with_calls, part.args))
        input_set = _find_inputs(part, arguments, part.free_symbols)
        inputs = sorted(input_set, key=sympy.default_sort_key)
        variables = {item: item if item.is_Symbol else sympy.Dummy() for item in inputs}
        inner = _make_constants_exact(part.xreplace(variables))
        payload = pickle.dumps((list(variables.values()), inner, for_mpmath))
        lines.append(f"{(call := f'_call_{len(lines)}')} = _evaluator({payload!r})")
        return sympy.Function(call)(*map(replace_with_calls, inputs))

    head, _, body = original(printer, name, args, replace_with_calls(expr)).partition("\n")
    return "\n    ".join([head, *lines]) + "\n" + body


def _refine_root(evaluate: Callable[[Any], Any], point: Any) -> Any:
    """Apply Newton's method from the column vector `point` until its digits converge."""
    eps = +mpmath.eps
    with mpmath.extraprec(mpmath.mp.prec + 20):
        for _ in range(_MAX_NEWTON_STEPS):
            residual = evaluate(point)
            if not any(residual):
                return point
            jacobian = mpmath.matrix(len(residual), len(point))
            for column, x in enumerate(point):
                shifted = point.copy()
                shifted[column] += (step := eps * (abs(x) or 1))
                jacobian[:, column] = (evaluate(shifted) - residual) / step
            for row in range(len(residual)):
                size = mpmath.norm(jacobian[row, :]) or 1
                jacobian[row, :], residual[row] = jacobian[row, :] / size, residual[row] / size
            try:
                change = mpmath.lu_solve(jacobian, residual)
            except ZeroDivisionError:
                cause = "nsolve found no root: the Jacobian is singular where it stopped"
                raise InputError(cause, code="not-converged") from None
            point = point - change
            # A root at 0 has no relative accuracy to converge in.
            pairs = zip(point, change, strict=True)
            snapped = mpmath.matrix([x * (abs(x) > abs(dx) / 1000) for x, dx in pairs])
            with suppress(InputError):
                if snapped != point and not any(evaluate(snapped)):
                    return snapped
            sizes = (max(abs(x), eps * mpmath.norm(point)) for x in point)
            if all(abs(dx) <= eps * size / 4 for dx, size in zip(change, sizes, strict=True)):
                return point
    cause = f"nsolve found no root in {_MAX_NEWTON_STEPS} Newton steps; the function is only small"
    raise InputError(cause, code="not-converged")


def find_root(
    original: Callable[..., Any], function: Any, start: Any, *rest: Any, **options: Any
) -> Any:
    """Find a root for `nsolve`, and refine it by Newton's method until its digits converge.

    mpmath accepts any point at which the function is small, as ours are on all long tori.
    """
    if __name__ not in getattr(getattr(function, "__code__", None), "co_names", ()):
        return original(function, start, *rest, **options)
    with _needed_bits.set(0):
        estimate = original(function, start, *rest, **options)
        if not options.get("verify", True):
            return estimate
        is_system = isinstance(estimate, mpmath.matrix)

        def evaluate(coordinates: Any) -> Any:
            return mpmath.matrix(function(*coordinates) if is_system else [function(*coordinates)])

        point = _refine_root(evaluate, estimate if is_system else mpmath.matrix([estimate]))
        _needed_bits.set(1)
        step = mpmath.mpf(2) ** -_MIN_BITS
        evaluate([x + step * mpmath.sqrt(n) * (abs(x) or 1) for n, x in enumerate(point, 2)])
    return point.apply(lambda x: +x) if is_system else +point[0]
