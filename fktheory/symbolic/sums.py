"""The sums along one class, as sympy functions that print as sums and evaluate quickly.

`rewrite(sympy.Sum)` gives an explicit Sum, which still evaluates as the function.
"""

import math
from typing import Any

import sympy
from flint import acb, arb

from ..errors import InputError
from ..numeric.couplings import Couplings
from ..numeric.lines import compute_class_sum, compute_cluster_count_sum, sum_count_terms
from ..precision import get_precision_nats
from .asymptotics import compute_slope, is_growing, list_shifted_points
from .functions import BallFunction, to_integer
from .indices import ALL_INTEGERS, k, make_unique_index
from .jacobi import theta3, theta4
from .operators import AliasExpression

_MAX_TERMS = 10**4


def fold_couplings(kappa: arb, e: arb) -> Couplings:
    """Return the evaluator's couplings for any real `e`, which is first folded into [0, 1]."""
    e = abs(e - 2 * round(float(e) / 2))
    return Couplings(4 * (e / 2).cos_pi() ** 2, e, kappa)


def require_real(*balls: acb) -> list[arb]:
    """Return the real parts of `balls`. Raise unless all are real and the first is positive."""
    if not all(ball.imag.contains(0) for ball in balls) or balls[0].real <= 0:
        cause = "the sums need Im tau > 0, a positive coupling and a real e0, got the arguments "
        raise InputError(cause + ", ".join(ball.str(6) for ball in balls), code="invalid-value")
    return [ball.real for ball in balls]


class SpelledSum(sympy.Sum, AliasExpression):  # type: ignore[misc]
    """One of our sums as an explicit Sum. sympy's cannot evaluate it, and captures its indices."""

    def split_summand(self) -> tuple[sympy.Expr, sympy.Expr]:
        """Return (E, factor), where the summand is factor·exp(−πE)."""
        summand = self.function
        if any(limit[2] != sympy.oo for limit in self.limits):
            raise NotImplementedError
        if len(summand.atoms(sympy.exp)) > 1:
            summand = sympy.powsimp(sympy.factor_terms(summand), combine="exp")
        gaussians = [part for part in summand.atoms(sympy.exp) if part.has(*self.variables)]
        if len(gaussians) != 1:
            raise NotImplementedError
        constant = gaussians[0].exp.subs(dict.fromkeys(self.variables, 0))
        exponent = (constant - gaussians[0].exp) / sympy.pi
        return exponent, summand.xreplace({gaussians[0]: sympy.exp(constant)})

    def _eval_subs(self, old: sympy.Expr, new: sympy.Expr) -> sympy.Expr:
        if old.is_infinite:
            # A truncated sum is an ordinary sympy Sum.
            return sympy.Sum(*self.args).subs(old, new)
        if old in self.variables or not new.has(*self.variables):
            return super()._eval_subs(old, new)
        return rewrite_as_sums(self.to_compact().subs(old, new))

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        return rewrite_as_sums(self.to_compact().diff(symbol))

    def doit(self, **hints: Any) -> sympy.Expr:
        try:
            return self.to_compact()
        except NotImplementedError:
            return super().doit(**hints)

    def _sympyrepr(self, printer: Any) -> str:
        return f"{printer._print(self.to_compact())}.rewrite(Sum)"


class PrintedAsSum(BallFunction):
    """A function that prints as a Sum. Its first argument is the s of exp(−πs k²)."""

    is_real = True

    def to_sum(self) -> sympy.Expr:
        raise NotImplementedError

    @classmethod
    def get_modulus(cls, *arguments: acb) -> acb:
        return acb(0, arguments[0].real)

    @classmethod
    def is_degenerate(cls, *arguments: sympy.Expr) -> bool:
        return bool(arguments[0] == 0)

    def _eval_rewrite_as_Sum(self, *arguments: Any, **hints: Any) -> sympy.Expr:
        return rewrite_as_sums(self.func(*arguments))

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        power = "" if exp is None else f"^{{{exp}}}"
        return rf"\left[{printer._print(self.to_sum())}\right]{power}"

    def _mcode(self, printer: Any) -> str:
        return f"Sum[{', '.join(map(printer._print, self.to_sum().args))}]"


def rewrite_as_sums(expr: sympy.Expr) -> sympy.Expr:
    """Replace each lattice sum in `expr` by a sympy Sum. Z_c is unchanged."""
    return expr.replace(lambda part: isinstance(part, PrintedAsSum), lambda sum_: sum_.to_sum())


def _extract_width(exponent: sympy.Expr, index: sympy.Symbol) -> sympy.Expr:
    """Return s if `exponent` is s·index², and else raise NotImplementedError."""
    width = exponent.subs(index, 1)
    if (exponent - width * index**2).expand() != 0:
        raise NotImplementedError
    return width


class _SpelledClassSum(SpelledSum):
    def to_compact(self) -> sympy.Expr:
        (index,), (exponent, rest) = self.variables, self.split_summand()
        waves = [wave for wave in rest.atoms(sympy.cos) if wave.has(index)]
        e = sympy.cancel(waves[0].args[0] / (sympy.pi * index)) if waves else sympy.S.Zero
        factor = sympy.cancel(rest / (sympy.cos(sympy.pi * e * index) - (-1) ** index))
        if factor.has(index) or self.limits[0][1] != -sympy.oo:
            raise NotImplementedError
        return factor * ClassSum(_extract_width(exponent, index), e)


class ClassSum(PrintedAsSum):
    """This sympy function is the sum behind the weight of one class.

    ClassSum(s, e) = Σ_k exp(−πs k²) [cos(πek) − (−1)^k], over all integers k. `evalf` is certified.

    Parameters
    ----------
    s : sympy.Expr
        κ |a − bτ|²/Im τ, for the class {a,b}.
    e : sympy.Expr
        The charge.

    Examples
    --------
    >>> ClassSum(1, 0).evalf(6)
    0.172856
    """

    @classmethod
    def eval(cls, s: sympy.Expr, e: sympy.Expr) -> sympy.Expr | None:
        return sympy.S.Zero if e.is_odd else None

    def to_sum(self) -> sympy.Expr:
        (s, e), index = self.args, make_unique_index(k, self)
        bracket = sympy.cos(sympy.pi * e * index) - (-1) ** index
        summand = sympy.exp(-sympy.pi * s * index**2) * bracket
        return _SpelledClassSum(summand, (index, *ALL_INTEGERS))

    def to_thetas(self) -> sympy.Expr:
        s, e = self.args
        return theta3(sympy.pi * e / 2, sympy.I * s) - theta4(sympy.I * s)

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        dummies = sympy.Dummy(), sympy.Dummy()
        derivative = ClassSum(*dummies).to_thetas().diff(dummies[argindex - 1])
        return derivative.xreplace(dict(zip(dummies, self.args, strict=True)))

    def expand_asymptotically(self, y: sympy.Symbol, rate: float) -> tuple[sympy.Expr, float]:
        return self.to_thetas(), math.inf

    @classmethod
    def evaluate_balls(cls, *arguments: acb) -> acb:
        s, e = require_real(*arguments)
        return acb(compute_class_sum(s, fold_couplings(arb(1), e)))


def _build_count_coefficient(index: sympy.Expr, j: sympy.Expr) -> sympy.Expr:
    """Return twice the coefficient of Q^`j` in cos(π e₀ k), at k = `index`."""
    return (-1) ** (index - j) * 2 * index / (index + j) * sympy.binomial(index + j, 2 * j)


class _SpelledCountSum(SpelledSum):
    def to_compact(self) -> sympy.Expr:
        ((index, j, _),), (exponent, rest) = self.limits, self.split_summand()
        monomial = sympy.powsimp(rest / _build_count_coefficient(index, j))
        factor, power = monomial.as_coeff_exponent(index)
        if factor.has(index) or not power.is_even:
            raise NotImplementedError
        return factor * CountSum(_extract_width(exponent, index), j, power // 2)


class CountSum(PrintedAsSum):
    """This sympy function is the sum behind the weight of exactly j clusters of one class.

    CountSum(s, j, i) = Σ_{k≥j} k^(2i) exp(−πs k²) (−1)^(k−j) 2k/(k+j) C(k+j, 2j). `evalf` is
    certified.

    Parameters
    ----------
    s : sympy.Expr
        κ |a − bτ|²/Im τ, for the class {a,b}.
    j, i : int
        The number of clusters, and of derivatives in −πs.

    Examples
    --------
    >>> CountSum(1, 2, 0).evalf(6)
    3.48734e-6
    """

    def list_scales(self) -> list[sympy.Expr]:
        return [sympy.pi * self.args[0] * self.args[1]]

    def _build_term(self, index: sympy.Expr) -> sympy.Expr:
        s, j, order = self.args
        gaussian = sympy.exp(-sympy.pi * s * index**2)
        return index ** (2 * order) * _build_count_coefficient(index, j) * gaussian

    def to_sum(self) -> sympy.Expr:
        index = make_unique_index(k, self)
        return _SpelledCountSum(self._build_term(index), (index, self.args[1], sympy.oo))

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        if argindex != 1:
            cause = "the cluster count j is an integer, and has no derivative"
            raise InputError(cause, code="unsupported")
        s, j, order = self.args
        return -sympy.pi * self.func(s, j, order + 1)

    def expand_asymptotically(self, y: sympy.Symbol, rate: float) -> tuple[sympy.Expr, float]:
        """Expand the series, or its Poisson dual where s → 0: see numeric/lines.py."""
        s, j, order = self.args
        if order or not j.is_Integer:
            return super().expand_asymptotically(y, rate)
        if is_growing(s, y):
            decay = math.pi * float(compute_slope(s, y))
            end = max(int(j), int(math.sqrt(rate / decay))) + 1
            return sum(self._build_term(sympy.S(index)) for index in range(j, end)), decay * end**2
        points, tail_rate = list_shifted_points(sympy.S.Half, 1 / s, y, rate)
        z, h = sympy.Dummy(), sympy.Dummy()
        term = sympy.exp(-sympy.pi * (h - sympy.asin(z / 2) / sympy.pi) ** 2 / s)
        term = term.diff(z, 2 * j).subs(z, 0) / (sympy.factorial(2 * j) * sympy.sqrt(s))
        return sum(term.subs(h, point) for _, point in points), tail_rate

    @classmethod
    def evaluate_balls(cls, *arguments: acb) -> acb:
        (s,), (j, order) = require_real(arguments[0]), map(to_integer, arguments[1:])
        if j < 1 or not arguments[1] == j:
            raise InputError.from_parameter("j", float(arguments[1].real), "must be 1, 2, 3, …")
        if not order:
            return acb(compute_cluster_count_sum(s, arb(1), j))
        last = j + int((2 + order) / float(s) + math.sqrt(get_precision_nats() / float(s)))
        if last > _MAX_TERMS:
            cause = f"the derivative of CountSum needs {last:,} terms, over {_MAX_TERMS:,}"
            raise InputError(cause, code="limit-exceeded")
        return acb(sum_count_terms(s, j, order))
