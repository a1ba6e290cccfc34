"""The base of our sympy functions: how they evaluate, and how they expand."""

import math
from typing import Any

import sympy
from flint import acb, arb, fmpq
from sympy.core.function import PoleError

from ..errors import InputError
from .evaluation import enclose, to_complex_float
from .operators import BallOperator


def require_upper_half_plane(imaginary_part: arb) -> None:
    if imaginary_part <= 0:
        raise InputError.from_parameter("tau", float(imaginary_part), "must have Im tau > 0")


def to_integer(ball: acb) -> int:
    return int((ball.real.mid().fmpq() + fmpq(1, 2)).floor())


def format_power(latex: str, power: str | None) -> str:
    return latex if power is None else rf"\left({latex}\right)^{{{power}}}"


def _regularize_acos(argument: sympy.Expr, x: sympy.Symbol) -> sympy.Expr:
    """Rewrite an arc cosine near 1, as in e₀ at Q = 4, which sympy takes a minute to expand."""
    return argument.replace(
        lambda part: part.func is sympy.acos and part.subs(x, 0) == 0,
        lambda part: sympy.asin(sympy.sqrt((1 - part.args[0] ** 2).expand())),
    )


class BallFunction(sympy.Function, BallOperator):  # type: ignore[misc]
    """A function that evaluates through `evaluate_balls`, in `evalf` and after `lambdify`."""

    def _eval_evalf(self, bits: int) -> sympy.Expr | None:
        return to_complex_float(enclose(self, bits), bits) if self.is_number else None

    def normalize(self) -> sympy.Expr:
        """Return an equal expression in which terms cancel explicitly at special couplings."""
        return self

    def _eval_nseries(self, x: sympy.Symbol, n: int, logx: Any, cdir: int = 0) -> sympy.Expr:
        """Return the Taylor series in the arguments, which may vary as √x (κ, e₀ at Q = 0, 4)."""
        point = self.evaluate_arguments(x)
        shifts = [sympy.S.Zero] * len(point)
        for index, argument in enumerate(self.args):
            if argument.has(x):
                series = _regularize_acos(argument, x).nseries(x, n=n, logx=logx, cdir=cdir)
                shifts[index] = (series.removeO() - point[index]).expand()
        min_power = min((shift.leadterm(x)[1] for shift in shifts if shift != 0), default=n)
        t, sizes = sympy.Dummy(real=True), [sympy.Dummy(real=True) for _ in shifts]
        shifted = (
            start + t * size * int(shift != 0)
            for start, size, shift in zip(point, sizes, shifts, strict=True)
        )
        count = math.ceil(n / min_power) if n > 0 else 1
        total = sympy.Add(*compute_taylor_coefficients(self.func(*shifted), t, count))
        total = total.xreplace(dict(zip(sizes, shifts, strict=True)))
        return total.expand(deep=True, func=False, power_exp=False) + sympy.Order(x**n, x)

    def is_degenerate_at(self, x: sympy.Symbol, end: sympy.Expr) -> bool:
        """Return whether the torus becomes infinitely long as `x` tends to `end`."""
        point = [argument.subs(x, end) for argument in self.args]
        nonfinite = sympy.oo, -sympy.oo, sympy.zoo, sympy.nan
        return any(part.has(*nonfinite) for part in point) or self.is_degenerate(*point)

    def evaluate_arguments(
        self, x: sympy.Symbol, point: sympy.Expr = sympy.S.Zero
    ) -> list[sympy.Expr]:
        """Return the arguments at x = `point`, or raise PoleError if no series starts there."""
        if self.is_degenerate_at(x, point):
            raise PoleError(
                f"{type(self).__name__} has no power series on an infinitely long torus: "
                "use fktheory.symbolic.asymptotic_series"
            )
        return [argument.subs(x, point) for argument in self.args]

    @classmethod
    def is_degenerate(cls, *arguments: sympy.Expr) -> bool:
        """Return whether `arguments` describe an infinitely long torus."""
        return bool(sympy.im(arguments[cls.tau_index]) == 0)

    def _eval_as_leading_term(self, x: sympy.Symbol, logx: Any, cdir: int) -> sympy.Expr:
        value = normalize_functions(self.func(*self.evaluate_arguments(x)))
        for order in range(1, 6):
            if value != 0:
                return sympy.factor_terms(value.as_leading_term(x))
            value = self._eval_nseries(x, order, logx, cdir).removeO()
        raise PoleError(f"{type(self).__name__} seems to vanish to every order")

    def expand_asymptotically(self, y: sympy.Symbol, rate: float) -> tuple[sympy.Expr, float]:
        """Return the first terms as y → ∞, and r ≥ `rate` such that the remainder is O(exp(−ry)).

        That holds up to a power of y. Our functions among the terms are expanded in turn, so an
        identity has r = ∞. Raises InputError if the expansion is not known.
        """
        cause = f"{type(self).__name__} has no expansion on a long torus"
        raise InputError(cause, code="unsupported")


def normalize_functions(expr: sympy.Expr) -> sympy.Expr:
    """Return `expr` with `normalize` applied to each of our functions."""
    return expr.replace(lambda part: isinstance(part, BallFunction), lambda f: f.normalize())


def compute_taylor_coefficients(expr: sympy.Expr, t: sympy.Symbol, count: int) -> list[sympy.Expr]:
    """Return the first `count` coefficients of `expr` in `t`, with our functions normalized."""
    coefficients = []
    for order in range(count):
        expr = sympy.expand_mul(expr.diff(t) / order) if order else expr
        coefficients.append(sympy.expand_mul(normalize_functions(expr.subs(t, 0))))
    return coefficients
