"""Replacements of `sympy.limit` and `sympy.series`, for expressions with our functions."""

from collections.abc import Callable
from typing import Any

import sympy
from sympy.core.function import PoleError

from ...errors import InputError
from ..asymptotics import compute_leading_terms
from ..evaluation import is_numerically_equal, is_numerically_zero
from ..functions import BallFunction, normalize_functions
from ..operators import contains_evaluable

_MAX_ORDER = 5


def _is_zero(coefficient: sympy.Expr) -> bool:
    """Return whether the ball of `coefficient` contains 0, with symbols at a generic point."""
    if not contains_evaluable(coefficient):
        return bool(coefficient == 0)
    try:
        return is_numerically_zero(coefficient)
    except InputError:
        return False


def _is_regular(factor: sympy.Expr, t: sympy.Symbol) -> bool:
    """Return whether `factor` is finite and nonzero at t = 0."""
    at_zero = normalize_functions(factor.subs(t, 0))
    return not (at_zero.has(sympy.nan, sympy.zoo, sympy.oo, -sympy.oo) or _is_zero(at_zero))


def _find_leading_term(factor: sympy.Expr, t: sympy.Symbol) -> sympy.Expr:
    """Return the leading term as t → 0, skipping terms that vanish only by symmetry."""
    if not (contains_evaluable(factor) and factor.has(t)):
        return factor
    if factor.is_Mul or factor.func is sympy.Abs or (factor.is_Pow and not factor.exp.has(t)):
        return factor.func(*(_find_leading_term(part, t) for part in factor.args))
    if factor.is_Pow or factor.func is sympy.exp:
        base, exponent = factor.as_base_exp()
        if (logarithm := sympy.limit(exponent * sympy.log(base), t, 0)).is_infinite:
            raise NotImplementedError
        return sympy.exp(logarithm)
    if _is_regular(factor, t):
        return factor
    for order in range(1, _MAX_ORDER + 1):
        series = normalize_functions(factor.nseries(t, n=order + 1))
        powers: dict[sympy.Expr, sympy.Expr] = {}
        for term in sympy.Add.make_args(sympy.expand_mul(series.removeO())):
            coefficient, power = term.as_coeff_exponent(t)
            powers[power] = powers.get(power, 0) + coefficient
        if any(coefficient.has(t) for coefficient in powers.values()):
            raise NotImplementedError
        for power in sorted(powers):
            if not _is_zero(powers[power]):
                return sympy.factor_terms(sympy.together(powers[power].expand())) * t**power
    cause = f"all terms cancel up to order {_MAX_ORDER}: expr may be 0"
    raise InputError(cause, code="cancellation")


def _compute_finite_limit(
    original: Callable[..., Any], limit: sympy.Limit, **hints: Any
) -> sympy.Expr:
    expr, symbol, end, side = limit.args
    t, limits = sympy.Dummy(positive=True), []
    for sign in str(side):
        shifted = sympy.together(expr.subs(symbol, end + t if sign == "+" else end - t))
        try:
            leading = _find_leading_term(shifted, t)
        except PoleError, NotImplementedError:
            leading = shifted
        limits.append(original(sympy.Limit(leading, t, 0), **hints))
    if limits[0] != limits[-1] and not _is_zero(limits[0] - limits[-1]):
        cause = f"the one-sided limits at {symbol} = {end} differ: {limits[0]} and {limits[-1]}"
        raise InputError(cause, code="undefined-value")
    return limits[0]


def compute_limit(original: Callable[..., Any], limit: sympy.Limit, **hints: Any) -> sympy.Expr:
    """Replace `Limit.doit`, which has no asymptotics of our functions on long tori."""
    expr, symbol, end, side = limit.args
    if not contains_evaluable(expr):
        return original(limit, **hints)
    y = sympy.Dummy("y", positive=True)
    if end == sympy.I * sympy.oo:
        return sympy.limit(expr.subs(symbol, sympy.I * y), y, sympy.oo)
    functions = [f for f in expr.atoms(BallFunction) if f.has(symbol)]
    if not any(f.is_degenerate_at(symbol, end) for f in functions):
        if functions and end.is_finite:
            return _compute_finite_limit(original, limit, **hints)
        return original(limit, **hints)
    approach = y if end is sympy.oo else 1 / y if end == 0 and str(side) == "+" else None
    if approach is None:
        cause = "a limit on a long torus needs tau -> I*oo, or Im tau -> oo or 0+"
        raise InputError(f"{cause}, got {symbol} -> {end}", code="unsupported")
    _, rate, factor = compute_leading_terms(expr.subs(symbol, approach), y, 0)[0]
    if is_numerically_equal(rate, sympy.S.Zero):
        return sympy.limit(factor, y, sympy.oo)
    return sympy.S.Zero if rate > 0 else sympy.limit(factor * sympy.exp(y), y, sympy.oo)


def expand_series(
    original: Callable[..., Any],
    expr: sympy.Expr,
    x: Any = None,
    x0: Any = 0,
    n: Any = 6,
    dir: str = "+",
    *rest: Any,
    **options: Any,
) -> Any:
    """Call `Expr.series`, unless it would divide by a coefficient that cancels to zero."""
    if x is not None and contains_evaluable(expr):
        point, t = sympy.sympify(x0), sympy.Dummy(positive=True)
        for function in expr.atoms(BallFunction):
            function.evaluate_arguments(x, point)
        for part in expr.atoms(sympy.Pow, sympy.log):
            base = part.args[0].subs(x, point + t if dir == "+" else point - t)
            polynomial = part.is_Pow and part.exp.is_Integer and part.exp > 0
            if polynomial or not (contains_evaluable(base) and base.has(t)) or _is_regular(base, t):
                continue
            if _is_zero(base.leadterm(t)[0]):
                cause = f"a denominator, root or logarithm cancels to 0 at {x} = {point}: "
                cause += "expand it separately, or use sympy.limit"
                raise InputError(cause, code="cancellation")
    return original(expr, x, x0, n, dir, *rest, **options)
