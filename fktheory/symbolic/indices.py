"""Indices of summation, and their greatest common divisor."""

import math
from collections.abc import Callable
from typing import Any

import sympy

from .functions import format_power

m, n, k = sympy.symbols("m n k", integer=True)
ALL_INTEGERS = -sympy.oo, sympy.oo


def make_unique_index(index: sympy.Symbol, expr: sympy.Basic) -> sympy.Symbol:
    """Return `index`, renamed if `expr` has a free symbol of that name."""
    used_names = {symbol.name for symbol in expr.free_symbols}
    names = (index.name, *(f"{index.name}{number}" for number in range(1, len(used_names) + 1)))
    return sympy.Symbol(next(name for name in names if name not in used_names), integer=True)


def compute_moebius_factor(weight: Callable[[int], sympy.Expr], d: int) -> sympy.Expr:
    """Return f(d), where weight(k) is the sum of f over the divisors of k."""
    return sympy.expand(sum(sympy.mobius(d // part) * weight(part) for part in sympy.divisors(d)))


class IntegerGcd(sympy.Function):  # type: ignore[misc]
    """The integer gcd. sympy's treats symbols as polynomials, and gives gcd(m, n) = 1."""

    is_integer = is_nonnegative = True

    @classmethod
    def eval(cls, first: sympy.Expr, second: sympy.Expr) -> sympy.Expr | None:
        if first.is_Integer and second.is_Integer:
            return sympy.Integer(math.gcd(first, second))
        # Two integer combinations with determinant ±1 generate what their variables do.
        pair = sympy.Matrix([first, second])
        variables = sorted(pair.free_symbols, key=str)
        if len(variables) == 2 and list(pair) != variables and all(v.is_integer for v in variables):
            matrix = pair.jacobian(variables)
            linear = (pair - matrix * sympy.Matrix(variables)).expand().is_zero_matrix
            if linear and all(entry.is_Integer for entry in matrix) and abs(matrix.det()) == 1:
                return cls(*variables)
        return None

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        return format_power(rf"\gcd\left({', '.join(map(printer._print, self.args))}\right)", exp)

    def _sympystr(self, printer: Any) -> str:
        return f"gcd({', '.join(map(printer._print, self.args))})"

    def _mcode(self, printer: Any) -> str:
        return f"GCD[{', '.join(map(printer._print, self.args))}]"
