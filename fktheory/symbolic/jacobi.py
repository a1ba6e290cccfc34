"""Jacobi's θ₁ to θ₄, as sympy functions of τ. FLINT evaluates them."""

import math
from typing import Any, ClassVar

import sympy
from flint import acb, acb_series, arb

from ..errors import InputError
from ..numeric.tails import bound_line_tail
from ..precision import get_precision_nats, set_series_length, to_error_ball
from .arguments import to_expression
from .asymptotics import is_growing, list_shifted_points
from .functions import BallFunction, format_power, require_upper_half_plane, to_integer
from .reduction import list_reduction_steps

_MAX_ORDER = 1000
# From this Im τ on, one part of θ can be so much smaller than the other that FLINT's ball hides it.
_MIN_DIRECT_HEIGHT = 50
# Which θ each becomes under τ → τ + 1, and under τ → −1/τ.
_SHIFTED, _INVERTED = {1: 1, 2: 2, 3: 4, 4: 3}, {1: 1, 2: 4, 3: 3, 4: 2}


def _evaluate_theta(index: int, z: acb, tau: acb, order: int) -> acb:
    """Return the derivative of `order` in `z` of θ_`index`(`z`|`tau`)."""
    if tau.imag > _MIN_DIRECT_HEIGHT + 2 * abs(z.imag) + order:
        return _sum_theta_series(index, z, tau, order)
    # FLINT's z is ours divided by π.
    if not order:
        return acb.modular_theta(z / arb.pi(), tau)[index - 1]
    with set_series_length(order + 1):
        series = acb_series([z / arb.pi(), 1 / arb.pi()], prec=order + 1).modular_theta(tau)
    return series[index - 1][order] * math.factorial(order)


def _sum_theta_series(index: int, z: acb, tau: acb, order: int) -> acb:
    """Sum θ's series. A term at ν ≥ 1 is below exp(−2ν² Im τ), as Im τ > 2|Im z| + `order`."""
    count = int(math.sqrt(get_precision_nats() / (2 * float(tau.imag)))) + 4
    tail = to_error_ball(2 * bound_line_tail(2 * tau.imag / arb.pi(), count))
    total = acb(tail, tail) if index < 3 or order else acb(1 + tail, tail)
    for n in range(index > 2, count):
        frequency, quarters = 2 * n + (index < 3), (order - (index == 1)) % 4
        wave = (frequency * z).sin() if quarters % 2 else (frequency * z).cos()
        sign = (-1) ** (n * (index in (1, 4)) + (quarters in (1, 2)))
        total += 2 * sign * frequency**order * wave * (tau * frequency**2 / 4).exp_pi_i()
    return total


class JacobiTheta(BallFunction):
    """θ(τ), θ(z, τ), or θ(z, τ, n) for the n-th derivative in z. The nome is q = exp(iπτ)."""

    index: ClassVar[int]
    tau_index = 1

    def __new__(cls, *arguments: object, **options: Any) -> Any:
        if not 1 <= len(arguments) <= 3:
            raise TypeError(f"{cls.__name__} takes (tau), (z, tau) or (z, tau, derivative)")
        padded = (0, *arguments, 0) if len(arguments) == 1 else (*arguments, 0)[:3]
        converted = map(to_expression, padded, ("z", "tau", "the derivative"))
        return super().__new__(cls, *converted, **options)

    @classmethod
    def eval(cls, z: sympy.Expr, tau: sympy.Expr, order: sympy.Expr) -> sympy.Expr | None:
        if not (order.is_Integer and 0 <= order <= _MAX_ORDER):
            requirement = f"must be an integer from 0 to {_MAX_ORDER}"
            raise InputError.from_parameter("order", order, requirement)
        if z.is_zero and (order + int(cls.index == 1)).is_odd:
            return sympy.S.Zero
        if z == sympy.pi / 2:
            partner = {1: theta2, 2: theta1, 3: theta4, 4: theta3}[cls.index]
            return (-1 if cls.index == 2 else 1) * partner(0, tau, order)
        return None

    @classmethod
    def evaluate_balls(cls, *arguments: acb) -> acb:
        z, tau, order = arguments[0], arguments[1], to_integer(arguments[2])
        require_upper_half_plane(tau.imag)
        if not (tau.real.is_integer() and (z.real.is_zero() or z.imag.is_zero())):
            return _evaluate_theta(cls.index, z, tau, order)
        # Up to a known phase, it is real.
        index = cls.index if (tau.real / 2).is_integer() else _SHIFTED[cls.index]
        value = _evaluate_theta(index, z, acb(0, tau.imag), order)
        imaginary = not z.imag.is_zero() and (order + (index == 1)) % 2
        phase = (acb(tau.real) / 4).exp_pi_i() if index < 3 else 1
        return phase * (acb(0, value.imag) if imaginary else acb(value.real))

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        z, tau, order = self.args
        if argindex == 1:
            return self.func(z, tau, order + 1)
        return -sympy.I * sympy.pi / 4 * self.func(z, tau, order + 2)

    def _eval_expand_func(self, **hints: Any) -> sympy.Expr:
        """Apply the rules for τ + 1 and −1/τ: DLMF 20.7(viii)."""
        variable = z = sympy.Dummy()
        factor, index, tau = sympy.S.One, self.index, self.args[1]
        for shift, tau, inverted in list_reduction_steps(self.args[1]):
            factor *= sympy.exp(sympy.I * sympy.pi * shift / 4) if index < 3 else 1
            index = _SHIFTED[index] if shift % 2 else index
            if inverted:
                dual = sympy.cancel(-1 / tau)
                factor *= sympy.sqrt(-sympy.I * dual) * sympy.exp(sympy.I * dual * z**2 / sympy.pi)
                factor *= -sympy.I if index == 1 else 1
                index, z = _INVERTED[index], z * dual
        transformed = factor * _THETAS[index](z, tau)
        return transformed.diff(variable, self.args[2]).subs(variable, self.args[0])

    def expand_asymptotically(self, y: sympy.Symbol, rate: float) -> tuple[sympy.Expr, float]:
        """Expand the defining series, or its Poisson dual where Im τ → 0."""
        (argument, tau, order), z = self.args, sympy.Dummy(real=True)
        x, height = tau.as_real_imag()
        half, signed = sympy.Rational(int(self.index < 3), 2), self.index in (1, 4)
        is_long, terms = is_growing(height, y), []
        if argument.has(y) or not (is_long or x == 0):
            return super().expand_asymptotically(y, rate)
        if is_long:
            points, tail_rate = list_shifted_points(half, height, y, rate)
            wave = sympy.sin if self.index == 1 else sympy.cos
            for n, h in points:
                gaussian = sympy.exp((sympy.I * sympy.pi * tau * h * h).expand())
                terms.append(sympy.S(-1) ** (n * signed) * wave(2 * h * z) * gaussian)
        else:
            shift = sympy.Rational(int(signed), 2) - argument / sympy.pi
            points, tail_rate = list_shifted_points(shift, 1 / height, y, rate)
            for n, h in points:
                gaussian = sympy.exp(-sympy.pi * (h + (argument - z) / sympy.pi) ** 2 / height)
                terms.append(sympy.S(-1) ** (2 * n * half) * gaussian / sympy.sqrt(height))
        return sympy.Add(*terms).diff(z, order).subs(z, argument), tail_rate

    def _eval_conjugate(self) -> sympy.Expr:
        z, tau, order = self.args
        return self.func(z.conjugate(), -tau.conjugate(), order)

    def _eval_Abs(self) -> sympy.Expr:
        # sympy would otherwise write √(θ θ̄).
        return sympy.Abs(self, evaluate=False)

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        z, tau, order = self.args
        primes = f"^{{({order})}}" if order else ""
        inside = r" \,\middle|\, ".join(map(printer._print, [tau] if z == 0 else [z, tau]))
        return format_power(rf"\theta_{{{self.index}}}{primes}\left({inside}\right)", exp)

    def _mcode(self, printer: Any) -> str:
        z, tau, order = map(printer._print, self.args)
        nome = f"Exp[I*Pi*({tau})]"
        function = f"EllipticTheta[{self.index}, {z}, {nome}]"
        if self.args[2]:
            function = f"Derivative[0, {order}, 0][EllipticTheta][{self.index}, {z}, {nome}]"
        # Mathematica takes the principal fourth root of the nome.
        return f"({function}*Exp[I*Pi*({tau})/4]/{nome}^(1/4))" if self.index < 3 else function

    def _sympystr(self, printer: Any) -> str:
        z, tau, order = self.args
        shown = self.args if order else (tau,) if z == 0 else (z, tau)
        return f"theta{self.index}({', '.join(map(printer._print, shown))})"


class theta1(JacobiTheta):
    """This sympy function is Jacobi's θ₁(z|τ) = 2 Σ_{n≥0} (−1)ⁿ q^((n+1/2)²) sin((2n+1)z).

    The nome is q = exp(iπτ). `expand_func` undoes modular transformations of τ, and
    `evalf` is certified.

    Parameters
    ----------
    z, tau : number, str or sympy expression
        A single argument is τ, with z = 0.
    order : int, optional
        The order of a derivative in z.

    Examples
    --------
    >>> theta1(1, sympy.I).evalf(6)
    0.767077
    """

    index = 1


class theta2(JacobiTheta):
    """This sympy function is Jacobi's θ₂(z|τ) = 2 Σ_{n≥0} q^((n+1/2)²) cos((2n+1)z).

    Its arguments, nome and evaluation are those of `theta1`.

    Examples
    --------
    >>> theta2(sympy.I).evalf(6)
    0.913579
    """

    index = 2


class theta3(JacobiTheta):
    """This sympy function is Jacobi's θ₃(z|τ) = Σ q^(n²) cos(2nz).

    Its arguments, nome and evaluation are those of `theta1`.

    Examples
    --------
    >>> t = sympy.Rational(3, 10) + sympy.I
    >>> (theta2(t) ** 4 + theta4(t) ** 4 - theta3(t) ** 4).evalf(30, chop=True)
    0
    """

    index = 3


class theta4(JacobiTheta):
    """This sympy function is Jacobi's θ₄(z|τ) = Σ (−1)ⁿ q^(n²) cos(2nz).

    Its arguments, nome and evaluation are those of `theta1`.

    Examples
    --------
    >>> theta4(sympy.I).evalf(6)
    0.913579
    """

    index = 4


_THETAS = {theta.index: theta for theta in (theta1, theta2, theta3, theta4)}
