"""T and S on the summand and on the closed forms, shown symbolically: eqs. (17) and (18)."""

from typing import Literal, NamedTuple

import sympy

from ..errors import InputError
from ..homology import Cycle, ModularMatrix, ObservableLike, S, T
from ..parameters import Branch
from . import arguments
from .arguments import parse_torus_event
from .dedekind import abs_eta
from .indices import IntegerGcd, m, n
from .jacobi import JacobiTheta
from .planes import PlaneSum, Z_c
from .sectors import Z_boson, probability
from .sums import CountSum


class ModularIdentity(NamedTuple):
    """A modular identity has two sides, and holds if both residuals are 0.

    Attributes
    ----------
    original : sympy.Expr
        Z_{m,n}, or the probability, at τ = x + iy.
    transformed : sympy.Expr
        The same, relabelled, at the image of τ.
    residual : sympy.Expr
        Their difference, simplified.
    gcd_residual : sympy.Expr
        What the relabelling adds to gcd(m, n).

    Examples
    --------
    >>> modular_identity("T").residual
    0
    """

    original: sympy.Expr
    transformed: sympy.Expr
    residual: sympy.Expr
    gcd_residual: sympy.Expr

    def _repr_latex_(self) -> str:
        sides = map(sympy.latex, (self.transformed, self.original, self.residual))
        return r"$\displaystyle {} - {} = {}$".format(*sides)


def compare_summands(
    matrix: ModularMatrix, image: tuple[sympy.Expr, sympy.Expr]
) -> ModularIdentity:
    """Compare Z_{m,n} at τ with Z_image at `matrix`·τ."""
    x, (y, kappa) = sympy.Symbol("x", real=True), sympy.symbols("y kappa", positive=True)
    p, q, r, s = matrix
    tau = x + sympy.I * y
    original = Z_boson(m, n, kappa, tau)
    transformed = Z_boson(*image, kappa, (p * tau + q) / (r * tau + s))
    difference = sympy.expand_func(transformed) - original
    # One normal form for the exponents lets the terms cancel.
    normal = difference.replace(sympy.exp, lambda exponent: sympy.exp(sympy.factor(exponent)))
    gcd_residual = IntegerGcd(*image) - IntegerGcd(m, n)
    return ModularIdentity(original, transformed, sympy.simplify(normal), gcd_residual)


def _compare_closed_forms(
    matrix: ModularMatrix, observable: ObservableLike, Q: object, branch: Branch
) -> ModularIdentity:
    """Return the identity between the closed forms of `observable` at τ and at `matrix`·τ."""
    (p, q, r, s), event = matrix, parse_torus_event(observable)
    tau = sympy.Symbol("x", real=True) + sympy.I * sympy.Symbol("y", positive=True)
    cycles = tuple(Cycle(p * a + q * b, r * a + s * b) for a, b in event.cycles)
    image = event._replace(cycles=cycles)
    original = probability(event, Q, tau, branch=branch, form="closed")
    transformed = probability(image, Q, (p * tau + q) / (r * tau + s), branch=branch, form="closed")

    def normalize(expr: sympy.Expr) -> sympy.Expr:
        """Return `expr` with a canonical form of each modulus, width and root."""
        expr = expr.replace(lambda f: isinstance(f, Z_c | PlaneSum | abs_eta), sympy.expand_func)
        return expr.replace(
            lambda f: isinstance(f, JacobiTheta | CountSum) or (f.is_Pow and not f.exp.is_Integer),
            lambda f: f.func(*map(sympy.factor, f.args)),
        )

    residual = normalize(transformed) - normalize(original)
    return ModularIdentity(original, transformed, residual, sympy.S.Zero)


def modular_identity(
    generator: Literal["T", "S"],
    observable: ObservableLike | None = None,
    Q: object = arguments.Q,
    *,
    branch: Branch = "critical",
) -> ModularIdentity:
    """Show symbolically that the formulas do not depend on which periods describe the torus.

    Z_{m,n}(τ) is Z_{m,m+n}(τ + 1) and Z_{n,−m}(−1/τ), and the gcd is kept. Together these make Ẑ
    invariant, and relabel the classes as in Arguin's eqs. (15) and (16).

    Parameters
    ----------
    generator : {"T", "S"}
        The map τ → τ + 1, or τ → −1/τ.
    observable : str or pair, optional
        If given, the identity is shown on its closed form, by the modular rules of η and Z_c.
    Q, branch
        As for `symbolic.probability`.

    Returns
    -------
    ModularIdentity
        Exact. The identity holds if both its residuals are 0.

    Examples
    --------
    >>> modular_identity("S")[2:]
    (0, 0)
    >>> modular_identity("S", "a,b", Q=2).residual
    0
    """
    if generator not in ("T", "S"):
        raise InputError.from_parameter("generator", generator, "must be 'T' or 'S'")
    matrix = T if generator == "T" else S
    if observable is not None:
        return _compare_closed_forms(matrix, observable, Q, branch)
    # (n, m) transforms as the class {a, b} does.
    return compare_summands(matrix, (matrix.r * n + matrix.s * m, matrix.p * n + matrix.q * m))
