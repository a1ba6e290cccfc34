"""The factor that validates the values substituted into a symbolic class."""

from typing import Any

import sympy
from flint import acb

from ..errors import InputError
from ..homology import Cycle
from .functions import BallFunction, format_power, to_integer
from .indices import IntegerGcd
from .sums import ClassSum


class Coprime(BallFunction):
    """Coprime(a, b) is 1 where a and b are coprime integers. Other numbers raise InputError."""

    is_positive = True

    @classmethod
    def eval(cls, a: sympy.Expr, b: sympy.Expr) -> sympy.Expr | None:
        if a.is_Number and b.is_Number:
            cls.evaluate_balls(*(acb(int(x) if x.is_Integer else float(x)) for x in (a, b)))
            return sympy.S.One
        # The same class on another torus has the same factor.
        reduced = IntegerGcd(a, b).args
        return cls(*reduced) if len(reduced) == 2 and reduced != (a, b) else None

    @classmethod
    def evaluate_balls(cls, *arguments: acb) -> acb:
        a, b = map(to_integer, arguments)
        if not (arguments[0] == a and arguments[1] == b):
            cycle = ",".join(f"{float(argument.real):g}" for argument in arguments)
            requirement = "must be a class of two integers a,b"
            raise InputError.from_parameter("observable", cycle, requirement)
        Cycle.from_pair(a, b)
        return acb(1)

    @classmethod
    def get_modulus(cls, *arguments: acb) -> acb:
        return acb(0, 1)

    @classmethod
    def is_degenerate(cls, *arguments: sympy.Expr) -> bool:
        return False

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        cause = "a and b of a class are integers, and have no derivative"
        raise InputError(cause, code="unsupported")

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        return format_power(rf"\delta_{{{printer._print(IntegerGcd(*self.args))}, 1}}", exp)

    def _mcode(self, printer: Any) -> str:
        return f"If[CoprimeQ[{', '.join(map(printer._print, self.args))}], 1, Indeterminate]"

    def _sympyrepr(self, printer: Any) -> str:
        return f"ClassSum.Coprime({', '.join(map(printer._print, self.args))})"


# So `srepr` reads back with the public names alone.
ClassSum.Coprime = Coprime


def remove_coprime_factors(expr: sympy.Expr) -> sympy.Expr:
    """Replace each Coprime factor by 1, for output that states the condition separately."""
    return expr.xreplace(dict.fromkeys(expr.atoms(Coprime), sympy.S.One))
