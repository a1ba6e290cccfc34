"""Dedekind's η, its modulus, and the derivatives of its logarithm. FLINT evaluates them."""

import math
from typing import Any

import sympy
from flint import acb, acb_series, arb

from ..precision import set_series_length
from .arguments import to_expression
from .asymptotics import compute_slope, is_growing, list_shifted_points
from .functions import BallFunction, format_power, require_upper_half_plane, to_integer
from .jacobi import theta1
from .reduction import list_reduction_steps, reduce_modulus


class eta(BallFunction):
    """This sympy function is Dedekind's η(τ) = q^(1/24) Π (1 − qⁿ), with q = exp(2πiτ).

    `expand_func` applies η(τ + 1) = e^(iπ/12) η(τ) and η(−1/τ) = √(−iτ) η(τ). `evalf` is certified.

    Parameters
    ----------
    tau : number, str or sympy expression
        With Im τ > 0.

    Examples
    --------
    >>> sympy.expand_func(eta(sympy.Symbol("tau") + 1))
    eta(tau)*exp(I*pi/12)
    """

    def __new__(cls, tau: object, **options: Any) -> Any:
        return super().__new__(cls, to_expression(tau, "tau"), **options)

    @classmethod
    def evaluate_balls(cls, *arguments: acb) -> acb:
        (tau,) = arguments
        require_upper_half_plane(tau.imag)
        if tau.real.is_integer():
            return (acb(tau.real) / 12).exp_pi_i() * acb(0, tau.imag).modular_eta().real
        return tau.modular_eta()

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        """Differentiate through θ₁′(0|τ) = 2η³ and the heat equation."""
        (tau,) = self.args
        return -sympy.I * sympy.pi / 24 * theta1(0, tau, 3) / self**2

    def _eval_conjugate(self) -> sympy.Expr:
        return eta(-self.args[0].conjugate())

    def _eval_Abs(self) -> sympy.Expr:
        return abs_eta(self.args[0])

    def _eval_is_zero(self) -> bool:
        return False

    def _eval_expand_func(self, **hints: Any) -> sympy.Expr:
        factor, tau = sympy.S.One, self.args[0]
        for shift, tau, inverted in list_reduction_steps(self.args[0]):
            factor *= sympy.exp(sympy.I * sympy.pi * shift / 12)
            factor *= sympy.sqrt(sympy.cancel(sympy.I / tau)) if inverted else 1
        return factor * eta(tau)

    def expand_asymptotically(self, y: sympy.Symbol, rate: float) -> tuple[sympy.Expr, float]:
        """Expand Euler's Σ (−1)ⁿ exp(3πiτ (n + 1/6)²)."""
        (tau,) = self.args
        if not is_growing(sympy.im(tau), y):
            if not is_growing(sympy.im(-1 / tau), y):
                return super().expand_asymptotically(y, rate)
            return sympy.sqrt(sympy.I / tau) * eta(-1 / tau), math.inf
        points, tail_rate = list_shifted_points(sympy.Rational(1, 6), 3 * sympy.im(tau), y, rate)
        coefficient = 3 * sympy.pi * sympy.I * tau
        terms = sum(sympy.S(-1) ** n * sympy.exp((coefficient * h * h).expand()) for n, h in points)
        return terms, tail_rate

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        power = "" if exp is None else f"^{{{exp}}}"
        return rf"\eta{power}\left({printer._print(self.args[0])}\right)"

    def _mcode(self, printer: Any) -> str:
        return f"DedekindEta[{printer._print(self.args[0])}]"


class abs_eta(BallFunction):
    """This sympy function is |η(τ)|, which sympy then knows to be positive.

    `Abs(eta(tau))` gives it. `evalf` is certified.

    Parameters
    ----------
    tau : sympy.Expr
        With Im τ > 0.

    Examples
    --------
    >>> abs_eta(sympy.I).evalf(6)
    0.768225
    """

    is_positive = True

    @classmethod
    def evaluate_balls(cls, *arguments: acb) -> acb:
        return acb(abs(eta.evaluate_balls(*arguments)))

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        return self * log_abs_eta(*self.args[0].as_real_imag(), 0, 0).diff(symbol)

    def _eval_expand_func(self, **hints: Any) -> sympy.Expr:
        """√(Im τ) |η|² is invariant."""
        (tau,) = self.args
        image = reduce_modulus(tau)
        return sympy.root(sympy.factor(sympy.im(image) / sympy.im(tau)), 4) * abs_eta(image)

    def expand_asymptotically(self, y: sympy.Symbol, rate: float) -> tuple[sympy.Expr, float]:
        """Expand exp(−π Im τ/12) times the exponential of −Σ σ(n)/n Re qⁿ."""
        x, height = self.args[0].as_real_imag()
        if x == 0 and not is_growing(height, y):
            return abs_eta(sympy.I / height) / sympy.sqrt(height), math.inf
        decay = 2 * math.pi * float(compute_slope(height, y))
        if not decay > 0:
            return super().expand_asymptotically(y, rate)
        factors, logs = [sympy.S.One], []
        for n in range(1, int(rate / decay) + 1):
            logs.append(sympy.divisor_sigma(n) * sympy.cos(2 * sympy.pi * n * x))
            factors.append(-sum(a * b for a, b in zip(logs, factors[::-1], strict=True)) / n)
        terms = (
            factor * sympy.exp(-2 * sympy.pi * height * (n + sympy.Rational(1, 24)))
            for n, factor in enumerate(factors)
        )
        return sum(terms), decay * (len(factors) + 1 / 24)

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        power = "" if exp is None else f"^{{{exp}}}"
        return rf"\left|{printer._print(eta(self.args[0]))}\right|{power}"

    def _sympystr(self, printer: Any) -> str:
        return f"Abs({printer._print(eta(self.args[0]))})"

    def _mcode(self, printer: Any) -> str:
        return f"Abs[{printer._print(eta(self.args[0]))}]"


class log_abs_eta(BallFunction):
    """This sympy function is a derivative of ln |η(x + iy)|. `evalf` is certified.

    Parameters
    ----------
    x, y : sympy.Expr
        The parts of τ.
    i, j : int
        The orders of the derivative in x and in y.

    Examples
    --------
    >>> log_abs_eta(0, 1, 0, 1).evalf(6)
    -0.250000
    """

    is_real = True

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        x, y, i, j = self.args
        return self.func(x, y, i + int(argindex == 1), j + int(argindex == 2))

    @classmethod
    def evaluate_balls(cls, *arguments: acb) -> acb:
        tau, i, j = cls.get_modulus(*arguments), *map(to_integer, arguments[2:])
        require_upper_half_plane(tau.imag)
        if i % 2 and (2 * tau.real).is_integer():
            return acb(0)
        # 2η³ is θ₁′, whose derivatives in τ are those in z by the heat equation.
        with set_series_length(2 * (i + j) + 2):
            theta = acb_series([0, 1], prec=2 * (i + j) + 2).modular_theta(tau)[0]
            slopes = (theta[2 * n + 1] * math.perm(2 * n + 1, n + 1) for n in range(i + j + 1))
            cube = [x / acb(0, 4 * arb.pi()) ** n / (2 * arb.pi()) for n, x in enumerate(slopes)]
            logarithm = acb_series([term / cube[0] for term in cube], prec=len(cube)).log()
        taylor = logarithm[i + j] if i + j else cube[0].log()
        return acb((taylor * acb(0, 1) ** j).real * math.factorial(i + j) / 3)

    @classmethod
    def get_modulus(cls, *arguments: acb) -> acb:
        return acb(arguments[0].real, arguments[1].real)

    @classmethod
    def is_degenerate(cls, *arguments: sympy.Expr) -> bool:
        return bool(arguments[1] == 0)

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        x, y, *orders = self.args
        slopes = "".join(
            rf"\partial_{{\tau_{part}}}{f'^{{{n}}}' if n > 1 else ''} "
            for part, n in zip("ri", map(int, orders), strict=True)
            if n
        )
        return format_power(rf"{slopes}\ln{printer._print(abs_eta(x + sympy.I * y))}", exp)
