"""Formulas for output: without common factors, as LaTeX, or as Python or Mathematica code."""

import inspect
import re
from collections.abc import Mapping
from typing import Any

import sympy
from sympy.printing.latex import LatexPrinter
from sympy.printing.mathematica import MCodePrinter
from sympy.printing.pycode import MpmathPrinter

from ..boundaries import Boundary
from . import plain_mpmath
from .jacobi import JacobiTheta
from .sums import PrintedAsSum


def cancel_common_factors(expr: sympy.Expr) -> sympy.Expr:
    """Return `expr` with the common factor of each sum among its factors extracted, and canceled.

    The arguments of functions, and the terms of lattice sums, stay as they are.

    >>> x, y = sympy.symbols("x y")
    >>> cancel_common_factors((x / 2 - y / 2) / (x / 2 + y / 2))
    (x - y)/(x + y)
    """
    factors: list[sympy.Expr] = []
    for factor in sympy.Mul.make_args(expr):
        base, exponent = factor.as_base_exp()
        if not (base.is_Add and exponent.is_Integer):
            factors.append(factor)
            continue
        terms = list(map(cancel_common_factors, base.args))
        powers = [term.as_coeff_Mul(rational=True)[1].as_powers_dict() for term in terms]
        common = sympy.Mul(
            *(
                part**power
                for part, power in powers[0].items()
                if all(other.get(part) == power for other in powers)
            )
        )
        content, rest = sympy.Add(*(term / common for term in terms)).primitive()
        factors += [content**exponent, common**exponent, rest**exponent]
    coefficient = sympy.Mul(*(factor for factor in factors if factor.is_Rational))
    product = sympy.Mul(*(factor for factor in factors if not factor.is_Rational))
    # sympy would distribute the coefficient over a single sum.
    if product.is_Add and coefficient != 1:
        return sympy.Mul(coefficient, product, evaluate=False)
    return coefficient * product


class _BreakableLatexPrinter(LatexPrinter):  # type: ignore[misc]
    """LaTeX without stacked fractions, with brackets that allow line breaks in a long formula."""

    def _print(self, expr: Any, **settings: Any) -> str:
        if not isinstance(expr, PrintedAsSum):
            return str(super()._print(expr, **settings))
        explicit = expr.to_sum()
        indices, start = ",".join(map(self._print, explicit.variables)), explicit.limits[0][1]
        limits = indices if start.is_infinite else rf"{indices} \ge {self._print(start)}"
        return rf"\sum_{{{limits}}} {self._print(explicit.function)}"

    def _print_Mul(self, expr: sympy.Expr) -> str:
        if sympy.count_ops(expr) < 9 and not expr.has(PrintedAsSum):
            return str(super()._print_Mul(expr))
        if expr.could_extract_minus_sign() and expr.as_coeff_Mul()[0] < 0:
            return "- " + self._format_factor(-expr)
        sums = [x for x in expr.args if x.has(PrintedAsSum) or sympy.count_ops(x) > 8]
        rest = sympy.Mul(*(factor for factor in expr.args if factor not in sums))
        numerator, denominator = sympy.fraction(sympy.Mul(*sums), exact=True)
        # The scope of a sum extends to the end of its term, so it comes last.
        factors = sorted(sympy.Mul.make_args(numerator), key=lambda part: part.has(PrintedAsSum))
        leading = super()._print_Mul(rest) if rest.is_Mul else self._format_factor(rest)
        top = [leading] if rest != 1 else []
        top += [self._format_factor(part, bare=denominator == 1) for part in factors if part != 1]
        text = r" \allowbreak\, ".join(top) or "1"
        if denominator == 1:
            return text
        return rf"{text} \Big/ \allowbreak \Bigl[{self._print(denominator)}\Bigr]"

    def _format_factor(self, expr: sympy.Expr, bare: bool = True) -> str:
        bracketed = expr.is_Add or (not bare and isinstance(expr, PrintedAsSum))
        return rf"\Bigl[{self._print(expr)}\Bigr]" if bracketed else self._print(expr)

    def _print_exp(self, expr: sympy.Expr, exp: str | None = None) -> str:
        return rf"\exp\Bigl({self._print(expr.exp)}\Bigr)"


def format_breakable_latex(expr: sympy.Expr) -> str:
    """Return the LaTeX of `expr`, with τ_r and τ_i for the parts of τ."""
    parts = {
        part: sympy.Symbol(rf"\tau_{'r' if part.func is sympy.re else 'i'}", real=True)
        for part in expr.atoms(sympy.re, sympy.im)
    }
    simplified = expr.xreplace(parts).replace(
        lambda part: isinstance(part, JacobiTheta),
        lambda theta: theta.func(*map(sympy.factor_terms, theta.args)),
    )
    return str(_BreakableLatexPrinter().doprint(cancel_common_factors(simplified)))


class _PythonPrinter(MpmathPrinter):  # type: ignore[misc]
    def __init__(self, tau: sympy.Expr) -> None:
        super().__init__()
        self.tau = tau

    def _print_ImaginaryUnit(self, expr: sympy.Expr) -> str:
        return "mpmath.j"

    def _print_Pow(self, expr: sympy.Expr, rational: bool = False) -> str:
        # Python would take a power of two plain integers in floats.
        if expr.base.is_Integer:
            return f"mpmath.power({self._print(expr.base)}, {self._print(expr.exp)})"
        return str(super()._print_Pow(expr, rational))

    def _print_re(self, expr: sympy.Expr) -> str:
        return f"mpmath.{expr.func.__name__}({', '.join(map(self._print, expr.args))})"

    _print_im = _print_binomial = _print_re

    def _print_Function(self, expr: sympy.Expr) -> str:
        if not (function := getattr(plain_mpmath, name := expr.func.__name__, None)):
            return str(super()._print_Function(expr))
        # The further arguments count derivatives, which no exported formula has.
        count = len(inspect.signature(function).parameters)
        return f"{name}({', '.join(map(self._print, expr.args[:count]))})"

    _print_chebyshevu = _print_Function

    def _print_hyper(self, expr: sympy.Expr) -> str:
        upper, lower = (", ".join(map(self._print, part)) for part in (expr.ap, expr.bq))
        return f"mpmath.hyper([{upper}], [{lower}], {self._print(expr.argument)})"

    def _print_Sum(self, expr: sympy.Sum) -> str:
        """Truncate one of a cylinder's infinite sums."""
        count, loops = f"terms({self._print(self.tau)})", []
        for index, start, _ in expr.limits:
            first = f"int({self._print(start)})" if start.is_finite else f"-{count}"
            last = f"{first} + {count}" if start.is_finite else count
            loops.append(f"for {self._print(index)} in range({first}, {last})")
        return f"mpmath.fsum({self._print(expr.function)} {' '.join(loops)})"


class _MathematicaPrinter(MCodePrinter):  # type: ignore[misc]
    def _print_Sum(self, expr: sympy.Sum) -> str:
        # sympy would wrap it in Hold, which keeps it from being summed.
        return f"Sum[{', '.join(map(self._print, expr.args))}]"

    def _print_Symbol(self, expr: sympy.Symbol) -> str:
        # An underscore would make a pattern.
        return str(super()._print_Symbol(expr)).replace("_", "")

    def _print_Function(self, expr: sympy.Expr) -> str:
        return str(super()._print_Function(expr)).replace("cross_ratio[", "crossRatio[")


_CROSS_RATIO = """crossRatio[tau_] := Module[{a = Arg[tau]/Pi, F, s},
  F[u_] := Hypergeometric2F1[a, 1 - a, 1, 1/(1 + Exp[-u])];
  1/(1 + Exp[-s]) /. FindRoot[F[s] == Abs[tau] F[-s], {s, 0}, WorkingPrecision -> 50]]"""


def _list_parameters(expr: sympy.Expr) -> list[str]:
    """Return the names of the free symbols, with Q and tau first."""
    return sorted(map(str, expr.free_symbols), key=lambda name: (name != "Q", name != "tau", name))


def export_python(expressions: Mapping[str, sympy.Expr], prefix: str, tau: sympy.Expr) -> str:
    """Return a module with a function per observable, as probability_1_m1(Q, tau) for 1,-1."""
    parts, print_lines = [inspect.getsource(plain_mpmath).rstrip()], []
    for observable, expr in expressions.items():
        name = f"{prefix}_" + re.sub(r"\W", "_", observable.replace("-", "m"))
        decorator, code = "@checked\n" if expr != 0 else "", _PythonPrinter(tau).doprint(expr)
        parts.append(
            f"{decorator}def {name}({', '.join(_list_parameters(expr))}):\n"
            f'    """The {prefix} of {observable}."""\n    return {code}'
        )
        if not expr.free_symbols:
            print_lines.append(f'    print("{observable}", {name}())')
    if print_lines:
        parts.append("\n".join(['if __name__ == "__main__":', *print_lines]))
    return "\n\n\n".join(parts) + "\n"


def export_mathematica(
    expressions: Mapping[str, sympy.Expr], prefix: str, boundary: Boundary
) -> str:
    """Return a definition per observable, such as probability["1,-1"][Q_, tau_]."""
    lines = [
        f"(* Probabilities of FK clusters with the boundary '{boundary}', exported by fktheory.",
        "   The sums over all integers are Gaussian: for numbers, replace Infinity by a cutoff. *)",
        *(["", _CROSS_RATIO] if boundary == "open" else []),
    ]
    for observable, expr in expressions.items():
        patterns = ", ".join(f"{name}_" for name in _list_parameters(expr))
        call = f'{prefix}["{observable}"]' + (f"[{patterns}]" if patterns else "")
        lines += ["", f"{call} := {_MathematicaPrinter().doprint(expr)}"]
    return "\n".join(lines) + "\n"
