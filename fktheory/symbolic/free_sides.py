"""The formulas of parallelograms and cylinders, for `fktheory formula` to print and export."""

from typing import NamedTuple

import sympy
from sympy import Rational, Sum, oo

from ..homology import Event
from .arguments import SymbolicCouplings
from .dedekind import abs_eta

_x, _r = sympy.symbols("x r", positive=True)
_t, _cross_ratio, _F = (sympy.Function(name) for name in ("t", "cross_ratio", "F"))


class Formula(NamedTuple):
    """A formula abbreviated, with the `definitions` of its symbols; expanded; and for code."""

    abbreviated: sympy.Expr
    definitions: list[tuple[sympy.Expr, sympy.Expr]]
    expanded: sympy.Expr
    code: sympy.Expr


def _build_spanning_formula(name: str, x: sympy.Expr) -> sympy.Expr:
    """Return the spanning probability `name` of a parallelogram, in its cross-ratio `x`."""
    third = Rational(1, 3)
    scale = 3 * sympy.gamma(2 * third) / sympy.gamma(third) ** 2
    cardy = scale * x**third * sympy.hyper([third, 2 * third], [4 * third], x)
    watts = sympy.sqrt(3) / (2 * sympy.pi) * x * sympy.hyper([1, 1, 4 * third], [2, 5 * third], x)
    part = cardy if name in ("span_h", "span_v") else cardy - watts
    return part if name in ("span_h", "span_b") else 1 - part


def build_parallelogram_formula(event: Event, tau: sympy.Expr) -> Formula:
    """Return Cardy's or Watts' formula. The cross-ratio x has no closed form, and is a symbol."""
    alpha, abbreviated = sympy.Symbol("alpha"), _build_spanning_formula(event.name, _x)
    definitions = [
        (_F(_x) / _F(1 - _x), sympy.Abs(tau)),
        (_F(_x), sympy.hyper([alpha, 1 - alpha], [1], _x)),
        (alpha, sympy.arg(tau) / sympy.pi),
    ]
    # Code takes 1 − x from the transposed shape, and Watts' series where it converges best.
    x, transposed = _cross_ratio(tau), _cross_ratio(-1 / tau)
    if event.name in ("span_h", "span_v"):
        code = _build_spanning_formula("span_h", x if event.name == "span_h" else transposed)
    else:
        code = _build_spanning_formula(event.name, sympy.Min(x, transposed, evaluate=False))
    return Formula(abbreviated, definitions, abbreviated, code)


def _build_cylinder_sum(event: Event, Q: sympy.Expr) -> sympy.Expr:
    """Return the probability of `event` at `Q`, as sums of the open channel's t(a, b)."""
    (k, n), t = sympy.symbols("k_1 k_2", integer=True), _t
    sector = t(1, 2 * k + 1) - t(1, -2 * k - 1)
    dimension = sympy.chebyshevu(2 * k, sympy.sqrt(Q) / 2)
    Z = Sum(dimension * sector, (k, 0, oo))
    if m := event.clusters:
        return Q**m * Sum((-1) ** (k - m) * sympy.binomial(k + m, 2 * m) * sector, (k, m, oo)) / Z
    if event.name == "R_h":
        return Sum((dimension - (-1) ** k) * sector, (k, 1, oo)) / Z
    A = Sum(t(2 * k + 1, 1) - t(2 * k + 1, 3), (k, -oo, oo))
    second = t(1 - 2 * n, 2 * k + 1) - 2 * t(-1 - 2 * n, 2 * k - 1) + t(-3 - 2 * n, 2 * k - 3)
    return sympy.S.Zero if Q == 4 else (A - Q * Sum((-1) ** k * second, (n, 0, oo), (k, 1, oo))) / Z


def build_cylinder_formula(
    event: Event, couplings: SymbolicCouplings, tau: sympy.Expr, closed: bool
) -> Formula:
    """Return the sums of the open channel; or, if `closed`, the η form where there is one."""
    length, (a, b, kappa) = sympy.im(tau), sympy.symbols("a b kappa")
    if closed and couplings.Q == 1 and not event.clusters:
        eta = [abs_eta(sympy.I * length * factor) for factor in (6, Rational(3, 2), 2, 3)]
        spans = sympy.sqrt(Rational(3, 2)) * eta[0] * eta[1] / (eta[2] * eta[3])
        form = 1 - spans if event.name == "R_h" else spans
        return Formula(form, [], form, form)
    gaussian = sympy.exp(-sympy.pi * (a - kappa * b) ** 2 / (4 * kappa * _r))
    abbreviated = _build_cylinder_sum(event, couplings.Q)
    definitions = [(kappa, couplings.kappa), (_r, length)]
    expanded = abbreviated.replace(_t, sympy.Lambda((a, b), gaussian.xreplace(dict(definitions))))
    return Formula(abbreviated, [(_t(a, b), gaussian), *definitions], expanded, expanded)
