"""Asymptotic series on a long torus: sums of exp(−ry), each with a factor that is a power of y."""

import math
from collections.abc import Iterable
from functools import lru_cache, reduce
from typing import NamedTuple

import sympy

from ..errors import InputError, quote_value
from ..parameters import NumberLike, parse_positive
from .evaluation import is_numerically_equal, is_numerically_zero, replace_floats
from .functions import BallFunction
from .operators import AliasExpression, contains_evaluable

_MAX_EXPONENT = 10
_MAX_ITERATIONS = 12
# Floats cannot order rates that are closer than this.
_RATE_TOLERANCE = 1e-11


@lru_cache(1024)
def compute_slope(expr: sympy.Expr, y: sympy.Symbol) -> sympy.Expr:
    """Return the number c for which `expr` − cy stays bounded."""
    limit = sympy.limit(expr / y, y, sympy.oo) if expr.has(y) else sympy.S.Zero
    if not limit.is_number or limit.is_infinite or limit.has(sympy.Limit, sympy.nan):
        cause = "an expansion on a long torus needs numbers for Q and the class, and Im tau "
        cause += f"proportional to {y.name} or 1/{y.name}, got the term {quote_value(expr)}"
        raise InputError(cause, code="unsupported")
    return limit


def is_growing(width: sympy.Expr, y: sympy.Symbol) -> bool:
    """Return True if `width` grows as y, and False if it decays as 1/y. Otherwise raise."""
    is_decaying = sympy.limit(width, y, sympy.oo) == 0
    if not compute_slope(1 / width if is_decaying else width, y) > 0:
        raise InputError(f"Im tau must grow as {y.name} or decay as 1/{y.name}", code="unsupported")
    return not is_decaying


def list_shifted_points(
    shift: sympy.Expr, width: sympy.Expr, y: sympy.Symbol, rate: float
) -> tuple[list[tuple[int, sympy.Expr]], float]:
    """Return the (n, n + shift) that Σ exp(−π·width·(n + shift)²) needs, and the tail's rate.

    The first terms are kept even if they decay faster than `rate`, since the others may cancel.
    """
    if not shift.is_number:
        cause = f"an expansion on a long torus needs a number for Q, got {quote_value(shift)}"
        raise InputError(cause, code="unsupported")
    decay = math.pi * float(compute_slope(width, y))
    center, radius = float(shift), max(math.sqrt(max(rate, 0) / decay), 1.01)
    indices = range(math.ceil(-radius - center), math.floor(radius - center) + 1)
    points = [(n, n + shift) for n in indices]
    nearest = min(1 - float(points[0][1]), float(points[-1][1]) + 1)
    return points, decay * nearest**2


class _DecayTerm(NamedTuple):
    """The term factor·exp(−rate·y)."""

    float_rate: float
    rate: sympy.Expr
    factor: sympy.Expr


class _DecaySeries(NamedTuple):
    """Terms in order of increasing rate. The omitted terms decay at `tail_rate` or faster."""

    terms: tuple[_DecayTerm, ...]
    tail_rate: float

    @property
    def leading_rate(self) -> float:
        return self.terms[0].float_rate if self.terms else self.tail_rate


def _is_zero(factor: sympy.Expr) -> bool:
    """Test `factor` at a generic point: sympy misses vanishing sums of roots and cosines."""
    return is_numerically_zero(factor) if factor.is_Add else bool(factor == 0)


def _collect_terms(terms: Iterable[_DecayTerm], tail_rate: float) -> _DecaySeries:
    """Return the series of `terms` below `tail_rate`, with equal rates merged and zeros dropped."""
    merged: list[_DecayTerm] = []
    for term in sorted(terms, key=lambda term: term.float_rate):
        if merged and term.float_rate - merged[-1].float_rate < _RATE_TOLERANCE:
            if not is_numerically_equal(term.rate, merged[-1].rate):
                cause = f"two distinct decay rates near {term.float_rate:.6g} cannot be ordered"
                raise InputError(cause, code="insufficient-precision")
            merged[-1] = merged[-1]._replace(factor=merged[-1].factor + term.factor)
        elif term.float_rate < tail_rate - _RATE_TOLERANCE:
            merged.append(term)
    expanded = (term._replace(factor=term.factor.expand(power_exp=False)) for term in merged)
    return _DecaySeries(tuple(term for term in expanded if not _is_zero(term.factor)), tail_rate)


def _make_monomial(factor: sympy.Expr, rate: sympy.Expr = sympy.S.Zero) -> _DecaySeries:
    """Return the exact series with the one term `factor`·exp(−`rate`·y)."""
    return _DecaySeries((_DecayTerm(float(rate), rate, factor),), math.inf)


def _add_series(parts: list[_DecaySeries]) -> _DecaySeries:
    terms = (term for part in parts for term in part.terms)
    return _collect_terms(terms, min(part.tail_rate for part in parts))


class _SeriesExpander:
    """Expands each function to the rate `depth`, and each product to that past its leading term."""

    def __init__(self, y: sympy.Symbol, depth: float) -> None:
        self._y, self._depth = y, depth

    def expand(self, expr: sympy.Expr) -> _DecaySeries:
        if self._is_subexponential(expr):
            return _make_monomial(expr)
        if expr.is_Pow and expr.exp.has(self._y) and not expr.base.has(self._y):
            expr = sympy.exp(expr.exp * sympy.log(expr.base), evaluate=False)
        if isinstance(expr, AliasExpression):
            return self.expand(expr.to_compact())
        if isinstance(expr, BallFunction):
            terms, tail_rate = expr.expand_asymptotically(self._y, self._depth)
            return _add_series([self.expand(terms), _DecaySeries((), tail_rate)])
        if expr.is_Add:
            return _add_series(list(map(self.expand, expr.args)))
        if expr.is_Mul:
            return reduce(self._multiply, map(self.expand, expr.args))
        if expr.func is sympy.exp and not contains_evaluable(expr):
            rate = -compute_slope(sympy.re(expr.exp), self._y)
            return _make_monomial(sympy.exp((expr.exp + rate * self._y).expand()), rate.expand())
        if expr.func is sympy.log or (expr.is_Pow and not expr.exp.has(self._y)):
            return self._expand_power(self.expand(expr.args[0]), expr.exp if expr.is_Pow else None)
        cause = f"{expr.func.__name__} has no expansion on a long torus"
        raise InputError(cause, code="unsupported")

    def _is_subexponential(self, expr: sympy.Expr) -> bool:
        """Return whether `expr` varies no faster than a power of y."""
        if expr == self._y or not expr.has(self._y):
            return True
        if expr.is_Pow:
            return not expr.exp.has(self._y) and self._is_subexponential(expr.base)
        is_algebraic = expr.is_Add or expr.is_Mul or expr.func is sympy.log
        return is_algebraic and all(map(self._is_subexponential, expr.args))

    def _multiply(
        self, first: _DecaySeries, second: _DecaySeries, cutoff: float = math.inf
    ) -> _DecaySeries:
        rates = first.leading_rate + second.tail_rate, first.tail_rate + second.leading_rate
        tail_rate = min(*rates, cutoff)
        terms = (
            _DecayTerm(a.float_rate + b.float_rate, a.rate + b.rate, a.factor * b.factor)
            for a in first.terms
            for b in second.terms
            if a.float_rate + b.float_rate < tail_rate
        )
        return _collect_terms(terms, tail_rate)

    def _expand_power(self, base: _DecaySeries, exponent: sympy.Expr | None) -> _DecaySeries:
        """Return the binomial series, or the logarithm's series if `exponent` is None."""
        if not base.terms:
            return _DecaySeries((), -math.inf)
        _, rate, factor = base.terms[0]
        relative = self._multiply(base, _make_monomial(1 / factor, -rate), self._depth)
        small, power = relative._replace(terms=relative.terms[1:]), _make_monomial(sympy.S.One)
        parts = [_DecaySeries((), small.tail_rate)]
        for k in range(1, int(small.tail_rate / small.leading_rate) + 1):
            power = self._multiply(power, small, small.tail_rate)
            weight = -(sympy.S(-1) ** k) / k if exponent is None else sympy.binomial(exponent, k)
            parts.append(self._multiply(power, _make_monomial(weight)))
        if exponent is None:
            return _add_series([_make_monomial(sympy.log(factor) - rate * self._y), *parts])
        leading = _make_monomial(factor**exponent, rate * exponent)
        return self._multiply(leading, _add_series([_make_monomial(sympy.S.One), *parts]))


def asymptotic_series(expr: sympy.Expr, y: sympy.Symbol, up_to: NumberLike = "1/2") -> sympy.Expr:
    """Expand an expression on a long torus, τ = x + iy with y → ∞, in terms exp(−2πXy).

    Parameters
    ----------
    expr : sympy.Expr
        Any combination of this module's functions, in which Q is a number.
    y : sympy.Symbol
        A positive symbol.
    up_to : number or str
        Terms are kept whose X is at most this far above the leading one. It is at most 10.

    Returns
    -------
    sympy.Expr
        Exact. For the limit alone, `sympy.limit(expr, y, sympy.oo)` works too.

    Examples
    --------
    >>> from fktheory.symbolic import probability
    >>> y = sympy.Symbol("y", positive=True)
    >>> asymptotic_series(probability("cross", Q=1, tau=sympy.I * y), y)
    -exp(-pi*y/2) + exp(-5*pi*y/24)
    """
    max_exponent = float(parse_positive(up_to, "up_to"))
    if not isinstance(expr, sympy.Expr):
        raise InputError.from_parameter("expr", expr, "must be a sympy expression")
    if not (isinstance(y, sympy.Symbol) and y.is_positive):
        raise InputError.from_parameter("y", y, "must be a positive symbol")
    if max_exponent > _MAX_EXPONENT:
        requirement = f"must be at most {_MAX_EXPONENT}"
        raise InputError.from_parameter("up_to", up_to, requirement, code="limit-exceeded")
    terms = compute_leading_terms(expr, y, 2 * math.pi * max_exponent)
    return sympy.Add(*(factor * sympy.exp(-rate * y) for _, rate, factor in terms))


def compute_leading_terms(expr: sympy.Expr, y: sympy.Symbol, rate_range: float) -> list[_DecayTerm]:
    """Return the terms of `expr` whose decay rate is within `rate_range` of the leading one."""
    expr = replace_floats(expr)
    target = depth = rate_range + 10 * _RATE_TOLERANCE
    for _ in range(_MAX_ITERATIONS):
        series = _SeriesExpander(y, depth).expand(expr)
        if series.terms and series.tail_rate >= series.leading_rate + target - _RATE_TOLERANCE:
            return [term for term in series.terms if term.float_rate < series.leading_rate + target]
        depth += max(series.leading_rate + target - series.tail_rate if series.terms else 0, 2)
    cause = f"all terms cancel up to the rate {depth:.3g}: expr may be 0"
    raise InputError(cause, code="cancellation")
