"""Replacements of `evalf`, `subs` and the integer part, for expressions with our functions.

Each takes sympy's `original` function first, and delegates every other expression to it.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import sympy
from flint import arb
from mpmath.libmp import dps_to_prec, prec_to_dps
from sympy.core.function import AppliedUndef

from ..evaluation import enclose, replace_floats, to_float
from ..operators import contains_evaluable, contains_instance

# The same number of guard bits as sympy uses.
_GUARD_BITS = 4
_EXACT_TYPES = (int, sympy.Symbol, sympy.Rational)


def _to_exact(value: Any) -> Any:
    number = sympy.sympify(value)
    return replace_floats(number) if isinstance(number, sympy.Expr) else value


def _can_contain_floats(value: object) -> bool:
    if isinstance(value, _EXACT_TYPES):
        return False
    return not isinstance(value, sympy.Basic) or contains_instance(sympy.Float, value)


def substitute_exactly(
    original: Callable[..., Any], expr: sympy.Basic, *arguments: Any, **options: Any
) -> Any:
    """Substitute Floats as exact rationals. sympy would silently round each 4 − Q separately."""
    if len(arguments) == 2 and arguments[1] is not None:
        if _can_contain_floats(arguments[1]) and contains_evaluable(expr, arguments[1]):
            arguments = arguments[0], _to_exact(arguments[1])
    elif arguments and isinstance(arguments[0], Iterable) and not isinstance(arguments[0], str):
        substitutions = arguments[0]
        pairs = list(substitutions.items() if isinstance(substitutions, Mapping) else substitutions)
        replacements = [pair[-1] for pair in pairs if isinstance(pair, tuple | list | sympy.Tuple)]
        if any(map(_can_contain_floats, replacements)) and contains_evaluable(expr, *replacements):
            pairs = [(old, _to_exact(value)) for old, value in pairs]
            container = set if isinstance(substitutions, set) else list
            substitutions = dict(pairs) if isinstance(substitutions, Mapping) else container(pairs)
        # An iterator is exhausted by now.
        arguments = (pairs if iter(substitutions) is substitutions else substitutions,)
    return original(expr, *arguments, **options)


def _evaluate_number(expr: sympy.Expr, bits: int, chop: float, strict: bool) -> sympy.Expr:
    """Return the constant `expr` as Floats of `bits` bits. `chop` and `strict` are evalf's."""
    value, parts = enclose(expr, bits + _GUARD_BITS), []
    chop_threshold = arb(2) ** -bits if chop is True else arb(float(chop))
    for part in (value.real, value.imag):
        is_chopped = chop and (part.contains(0) or abs(part) < chop_threshold)
        if strict and not is_chopped and part.rel_accuracy_bits() < bits:
            raise sympy.PrecisionExhausted(f"{bits} certain bits cannot be had of {expr}")
        parts.append(sympy.S.Zero if is_chopped else to_float(part, bits))
    return parts[0] + sympy.I * parts[1] if parts[1] else parts[0]


def _is_number(expr: sympy.Basic) -> bool:
    """Return whether `expr` is a scalar constant, including `hyper` and `Determinant`."""
    if expr.is_number:
        return True
    is_scalar = isinstance(expr, sympy.Expr) and expr.is_commutative and not expr.free_symbols
    return bool(is_scalar) and not contains_instance((AppliedUndef, sympy.Order), expr)


def _extract_numbers(expr: sympy.Basic, numbers: dict[sympy.Dummy, sympy.Expr]) -> sympy.Basic:
    """Replace each maximal constant with one of our functions by a Dummy, stored in `numbers`."""

    def extract(part: sympy.Basic) -> sympy.Basic:
        return _extract_numbers(part, numbers)

    if not contains_evaluable(expr):
        return expr
    if _is_number(expr):
        numbers[dummy := sympy.Dummy()] = expr
        return dummy
    if not (expr.is_Add or expr.is_Mul):
        return expr.func(*map(extract, expr.args))
    # Like terms are collected, since their coefficients may cancel.
    coefficients = defaultdict(list)
    for term in sympy.Add.make_args(expr):
        constant, rest = sympy.sift(sympy.Mul.make_args(term), _is_number, binary=True)
        coefficients[tuple(rest)].append(sympy.Mul(*constant))
    terms = ((sympy.Add(*parts), *rest) for rest, parts in coefficients.items())
    return sympy.Add(*(sympy.Mul(*map(extract, factors)) for factors in terms))


def evaluate_in_balls(
    original: Callable[..., Any],
    expr: Any,
    n: Any = 15,
    subs: Any = None,
    maxn: Any = 100,
    chop: Any = False,
    strict: bool = False,
    *rest: Any,
    **options: Any,
) -> Any:
    """Substitute `subs` exactly, then evaluate each maximal constant in ball arithmetic."""
    values = subs.values() if isinstance(subs, Mapping) else ()
    if not contains_evaluable(expr, *values) or (subs and not values):
        return original(expr, n, subs, maxn, chop, strict, *rest, **options)
    numbers: dict[sympy.Dummy, sympy.Expr] = {}
    template = _extract_numbers(expr.subs(subs) if subs else expr, numbers)
    if template not in numbers:
        template = original(template, n, None, maxn, chop, strict, *rest, **options)
    bits = dps_to_prec(15 if n is None else n)
    floats = {dummy: _evaluate_number(x, bits, chop, strict) for dummy, x in numbers.items()}
    return template.xreplace(floats)


def compute_integer_part(
    original: Callable[..., Any], expr: sympy.Expr, direction: int, *rest: Any, **options: Any
) -> Any:
    """Return both parts of `floor` (`direction` −1) or `ceiling`, or raise PrecisionExhausted."""
    if not contains_evaluable(expr):
        return original(expr, direction, *rest, **options)
    size = max(0, math.ceil(float((abs(enclose(expr, 30)) + 1).abs_upper().log()) / math.log(2)))
    value, bits = enclose(expr, size + 30), size + 30
    nearest = [round(sympy.Rational(to_float(x.mid(), bits))) for x in (value.real, value.imag)]
    remainder = enclose(expr - nearest[0] - sympy.I * nearest[1], 30)
    parts = remainder.real, remainder.imag
    if any(part.contains(0) and not part.is_zero() for part in parts):
        raise sympy.PrecisionExhausted
    steps = (direction * bool(part > 0 if direction > 0 else part < 0) for part in parts)
    return tuple(integer + step for integer, step in zip(nearest, steps, strict=True))


def evaluate_acos(original: Callable[..., Any], expr: sympy.Expr, bits: int) -> Any:
    """Evaluate a small arc cosine to full relative accuracy. sympy rounds e₀ to 0 near Q = 4."""
    value = original(expr, bits)
    if value is None or not value.is_Number or abs(value) > 0.5:
        return value
    half = sympy.asin(sympy.sqrt((1 - expr.args[0]) / 2), evaluate=False)
    return 2 * half.evalf(prec_to_dps(bits) + 2)
