"""Evaluate a whole expression in ball arithmetic, so that each digit of each part is proven.

sympy does not track cancellation between the values of functions. So sympy_patches/ delegates every
constant expression that contains one of our functions to `enclose`.
"""

import math
from contextlib import suppress
from fractions import Fraction
from functools import cache, lru_cache, partial
from typing import Any

import sympy
from flint import acb, arb, fmpq
from mpmath.libmp import MPZ, from_man_exp
from sympy.concrete.expr_with_limits import ExprWithLimits
from sympy.core.function import Application

from ..errors import InputError, quote_value
from ..exact_numbers import to_sympy
from ..parsing import parse_number
from ..precision import working_precision
from . import operators
from .operators import AliasExpression, BallOperator
from .quadrature import MAX_TERMS, integrate_interval, integrate_ray, sum_series
from .rays import Ray

_GUARD_BITS = 40
# A ball that contains 0 after this many extra bits, plus the expected cancellation, counts as 0.
_MIN_DEPTH = 400
_MAX_DEPTH = 17_000
_BITS_PER_LENGTH = 16
# sympy requests this few bits only to determine a sign, which may stay unknown.
_SIGN_BITS, _SIGN_DEPTH = 14, 2500
_EQUALITY_BITS = 2000

# The direction in which each grows or saturates exponentially.
_EXPONENTIAL = dict.fromkeys((sympy.exp, sympy.sinh, sympy.cosh, sympy.tanh), acb(1))
_EXPONENTIAL |= dict.fromkeys((sympy.sin, sympy.cos, sympy.tan), acb(0, 1))
# The exact values of symbols.
type SymbolValues = tuple[tuple[sympy.Symbol, sympy.Expr], ...]


def replace_floats(value: sympy.Expr) -> sympy.Expr:
    """Replace each Float in `value` by the exact number that `parse_number` assigns to it."""
    floats = value.atoms(sympy.Float)
    return value.xreplace({x: to_sympy(parse_number(x, "a Float").node) for x in floats})


def _find_simple_fraction(number: sympy.Float) -> sympy.Rational | None:
    """Return the short fraction that `number` is the rounding of, as 0.3 or 1/12.0, or None."""
    exact = Fraction(*map(int, sympy.Rational(number).as_numer_denom()))
    max_size = 2 ** max(0, number._prec - 20)
    fraction = exact and exact.limit_denominator(math.isqrt(int(max_size / abs(exact))) + 1)
    is_short = abs(fraction.numerator) * fraction.denominator <= 4 * max_size
    is_close = abs(fraction - exact) * 2 ** (number._prec - 2) <= abs(exact)
    return sympy.Rational(fraction) if is_short and is_close else None


class _BallEvaluator:
    """One evaluation, at flint's current precision. `depth` is how many bits might cancel."""

    def __init__(self, bits: int, exact_floats: bool, values: SymbolValues) -> None:
        self.bits, self._exact_floats, self._values = bits, exact_floats, dict(values)
        self.evaluate = cache(self._evaluate_node)
        self.depth = 0.0
        self.rounded = False

    def _evaluate_node(self, expr: sympy.Basic) -> acb:
        if expr.is_Rational:
            self.depth = max(self.depth, 4 * max(abs(expr.p), expr.q).bit_length())
            return acb(fmpq(int(expr.p), int(expr.q)))
        if expr in self._values:
            return self.evaluate(self._values[expr])
        if operators.is_operator(expr):
            return self._evaluate_operator(expr)
        if expr is sympy.I or expr is sympy.pi:
            return acb(0, 1) if expr is sympy.I else acb.pi()
        if expr.is_Float:
            exact = sympy.Rational(expr) if self._exact_floats else _find_simple_fraction(expr)
            if exact is not None:
                return self.evaluate(exact)
            self.rounded = True
            return self.evaluate(sympy.Rational(expr)) * arb(1, (1, 2 - expr._prec))
        if isinstance(expr, AliasExpression):
            with suppress(NotImplementedError):
                return self.evaluate(expr.to_compact())
        if isinstance(expr, ExprWithLimits) and operators.contains_evaluable(expr):
            return self._evaluate_with_limits(expr)
        if isinstance(expr, sympy.Piecewise):
            branches = (part for part, condition in expr.args if condition.xreplace(self._values))
            return self.evaluate(next(branches, sympy.nan))
        return self._evaluate_with_sympy(expr)

    def _evaluate_operator(self, expr: sympy.Basic) -> acb:
        """Apply the ball operation of `expr`, and raise `depth` by what may cancel in its value."""
        balls = list(map(self.evaluate, expr.args))
        value = operators.apply_operator(expr, balls)
        if isinstance(expr, BallOperator) and value is not operators.UNKNOWN:
            height = float(expr.get_modulus(*balls).imag)
            self.depth = max(self.depth, _BITS_PER_LENGTH * max(height, 1 / height))
            if value.is_finite() and not value.contains(0):
                # The remainder of a difference may be the next term of a series of such values.
                self.depth = max(self.depth, -4 * float(abs(value).mid().log()))
        elif expr.is_Pow:
            self._extend_depth(abs((balls[0].log() * balls[1]).real))
        elif expr.func in _EXPONENTIAL:
            self._extend_depth(abs((balls[0] * _EXPONENTIAL[expr.func]).real))
        return value

    def _extend_depth(self, nats: arb) -> None:
        """Raise `depth` to resolve parts as small as exp(−nats), and their low powers."""
        if nats.is_finite():
            self.depth = max(self.depth, 6 * float(nats.mid().min(arb(_MAX_DEPTH))))

    def _evaluate_with_sympy(self, expr: sympy.Basic) -> acb:
        """Return a ball for `expr`, whose top node has no ball operation."""
        if not operators.contains_evaluable(expr):
            number = expr.subs(self._values)
            if number.is_Rational or number.is_finite is False or number is sympy.nan:
                return self.evaluate(number) if number.is_Rational else operators.UNKNOWN
            return _from_floats(number.evalf(self.bits // 3 + 5, maxn=self.bits))
        operands = [argument for argument in expr.args if operators.contains_evaluable(argument)]
        if isinstance(expr, Application) and all(isinstance(x, sympy.Expr) for x in operands):
            return self._evaluate_by_differences(expr, {x: self.evaluate(x) for x in operands})
        if (evaluated := expr.doit(deep=False)) == expr:
            cause = f"{type(expr).__name__} of lattice sums is not supported"
            raise InputError(cause, code="unsupported")
        return self.evaluate(evaluated)

    def _evaluate_with_limits(self, expr: sympy.Expr) -> acb:
        """Evaluate a user's Sum, Product or Integral over its outermost variable."""
        *inner, (symbol, *ends) = expr.limits
        kind = sympy.Sum if isinstance(expr, sympy.Sum) else expr.func
        body = kind(expr.function, *inner) if inner else expr.function
        if len(ends) != 2:
            cause = f"an Integral over {symbol} needs two limits"
            raise InputError(cause, code="missing-parameter")
        start, end = (replace_floats(endpoint).subs(self._values) for endpoint in ends)

        def sample(expr: sympy.Expr, point: sympy.Expr, tolerance: arb) -> _BallEvaluator:
            """Return an evaluator with `symbol` at `point`, accurate to `tolerance` in `expr`."""
            values = tuple((self._values | {symbol: point}).items())
            _, evaluator = _refine_enclosure(expr, self.bits, values, tolerance)
            self.rounded |= evaluator.rounded
            # An integral passes through tori of any length, where it has no weight.
            if kind is not sympy.Integral:
                self.depth = max(self.depth, evaluator.depth)
            return evaluator

        make_ray = partial(Ray, body, symbol, sample)
        if start.is_finite and end.is_finite:
            if kind is sympy.Integral:
                length = self.evaluate(end - start)
                if not length.imag.is_zero():
                    cause = f"the limits must be real, got {start} and {end}"
                    raise InputError(cause, code="unsupported")
                return integrate_interval(make_ray(start, 1), make_ray(end, -1), length.real)
            if not ((end - start).is_Integer and -1 <= end - start < MAX_TERMS):
                cause = f"a finite {kind.__name__} must have 0 to {MAX_TERMS:,} terms"
                raise InputError(f"{cause}, got {end - start + 1}", code="limit-exceeded")
            terms = [sample(body, start + n, arb(0)).evaluate(body) for n in range(end - start + 1)]
            return sum(terms, acb(0)) if kind is sympy.Sum else math.prod(terms, start=acb(1))
        if kind is sympy.Product or sympy.oo in (start, -end) or sympy.zoo in (start, end):
            cause = f"a {kind.__name__} from {start} to {end} is not supported"
            raise InputError(cause, code="unsupported")
        # Each ray starts at the finite end, or near 0.
        gap = int(kind is sympy.Sum)
        rays = [make_ray(start if start.is_finite else sympy.S(gap), 1)] if end is sympy.oo else []
        if start is -sympy.oo:
            rays.append(make_ray(end if end.is_finite else sympy.S.Zero, -1))
        if not rays:
            raise InputError(f"the limits must be real, got {start} and {end}", code="unsupported")
        return sum(map(integrate_ray if kind is sympy.Integral else sum_series, rays), acb(0))

    def _evaluate_by_differences(self, function: sympy.Expr, balls: dict[sympy.Expr, acb]) -> acb:
        """Evaluate a function that flint lacks, estimating its error by finite differences."""

        def evaluate_at(points: dict[sympy.Expr, acb]) -> acb:
            floats = {x: to_complex_float(z.mid(), self.bits + 20) for x, z in points.items()}
            try:
                value = function.func(*(floats.get(x, x) for x in function.args))
                value = value.subs(self._values).evalf(self.bits // 3 + 5)
            except ValueError:
                # mpmath raises it for a point outside the domain.
                return operators.UNKNOWN
            return _from_floats(value) if value.is_finite else operators.UNKNOWN

        if not all(ball.is_finite() for ball in balls.values()):
            return operators.UNKNOWN
        center, error = evaluate_at(balls), acb(0)
        for argument, ball in balls.items():
            # The function may approach its limit as fast as erf does.
            self._extend_depth(abs(ball) ** 2 / 3)
            for step in (acb(ball.real.rad()), acb(0, ball.imag.rad())):
                for sign in () if step.is_zero() else (4, -4):
                    change = evaluate_at(balls | {argument: ball + sign * step}) - center
                    error += acb(arb(0, change.real.abs_upper()), arb(0, change.imag.abs_upper()))
        return center + error


def _from_floats(value: sympy.Expr) -> acb:
    """Return a ball around the complex Float `value`, as wide as its rounding error."""
    parts = value.as_real_imag()
    if not all(part.is_Float or part == 0 for part in parts):
        raise InputError(f"{quote_value(value)} has no numerical value", code="undefined-value")
    return acb(*(arb(part) * arb(1, (1, 4 - part._prec)) if part else 0 for part in parts))


@lru_cache(256)
def enclose(expr: sympy.Expr, bits: int, values: SymbolValues = ()) -> acb:
    """Return a ball with `bits` accurate bits in each part, unless it is 0 or Floats limit it.

    The Floats in one call of a function are exact. Elsewhere sympy has rounded them separately.
    """
    return _refine_enclosure(expr, bits, values, arb(0))[0]


def is_numerically_zero(expr: sympy.Expr, bits: int = 20) -> bool:
    """Return whether `enclose` cannot tell `expr` from 0, with its symbols at a generic point."""
    symbols = sorted(expr.free_symbols, key=str)
    values = (1 + 1 / sympy.sqrt(sympy.prime(n + 5)) for n in range(len(symbols)))
    point = ((x, v + sympy.I * int(x.name == "tau")) for x, v in zip(symbols, values, strict=True))
    return bool(enclose(expr, bits, tuple(point)).contains(0))


def is_numerically_equal(first: sympy.Expr, second: sympy.Expr) -> bool:
    """Return whether two numbers agree to 600 digits beyond the scale of their smallest parts."""
    return first == second or is_numerically_zero(first - second, _EQUALITY_BITS)


def _refine_enclosure(
    expr: sympy.Expr, bits: int, values: SymbolValues, tolerance: arb
) -> tuple[acb, _BallEvaluator]:
    """Raise the precision until the ball has `bits` bits, or a radius below `tolerance`."""
    extra_bits, previous_accuracy = _GUARD_BITS, -math.inf
    while True:
        with working_precision(bits + extra_bits):
            evaluator = _BallEvaluator(bits + extra_bits, isinstance(expr, BallOperator), values)
            value = evaluator.evaluate(expr)
        accuracy = min(value.real.rel_accuracy_bits(), value.imag.rel_accuracy_bits())
        is_stalled = evaluator.rounded and 0 < accuracy <= previous_accuracy
        if value.is_finite() and (accuracy >= bits or is_stalled or value.rad() < tolerance):
            return value, evaluator
        depth = _MIN_DEPTH + min(evaluator.depth, math.inf if bits > _SIGN_BITS else _SIGN_DEPTH)
        if extra_bits >= min(depth, _MAX_DEPTH):
            break
        extra_bits = int(min(4 * extra_bits + bits, depth + 1, _MAX_DEPTH))
        previous_accuracy = accuracy
    if not value.is_finite() or (value.contains(0) and bits > _SIGN_BITS):
        if evaluator.rounded:
            cause = "the Floats in the expression leave no accurate digit: "
            cause += "substitute Rationals, or use evalf(subs=...)"
            raise InputError(cause, code="inexact-floats")
        if depth > _MAX_DEPTH:
            cause = "the expression cancels by over 5,000 digits: use fktheory.probability"
            raise InputError(cause, code="cancellation")
        if not value.is_finite():
            cause = "the expression is not finite at these arguments"
            raise InputError(cause, code="undefined-value")
    return value, evaluator


def to_complex_float(ball: acb, bits: int) -> sympy.Expr:
    return to_float(ball.real, bits) + sympy.I * to_float(ball.imag, bits)


def to_raw_mpf(part: arb, bits: int) -> Any:
    """Return the midpoint of `part` rounded to `bits`, as mpmath's internal tuple."""
    mantissa, exponent = part.mid().man_exp()
    return from_man_exp(MPZ(int(mantissa)), int(exponent), bits, "n")


def to_float(part: arb, bits: int) -> sympy.Expr:
    """Return the accurate bits of `part`. A ball that contains 0 prints its bound, as 0.e-150."""
    if part.is_zero():
        return sympy.S.Zero
    if part.contains(0):
        part, bits = part.abs_upper(), 1
    bits = max(1, min(bits, part.rel_accuracy_bits()))
    return sympy.Float(to_raw_mpf(part, bits), precision=bits)
