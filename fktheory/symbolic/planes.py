"""The sums over the whole lattice of windings, as sympy functions."""

import math
from typing import Any

import sympy
from flint import acb

from ..numeric.lines import compute_cosine_sum
from ..numeric.planes import compute_plane_moment, compute_plane_sums
from ..numeric.reduction import reduce_ball
from .arguments import to_expression, to_modulus
from .asymptotics import compute_slope, is_growing, list_shifted_points
from .dedekind import abs_eta
from .functions import BallFunction, format_power, require_upper_half_plane, to_integer
from .indices import ALL_INTEGERS, IntegerGcd, compute_moebius_factor, m, make_unique_index, n
from .reduction import reduce_modulus
from .sums import PrintedAsSum, SpelledSum, fold_couplings, require_real


class _SpelledPlaneSum(SpelledSum):
    def to_compact(self) -> sympy.Expr:
        (row, column), (exponent, rest) = self.variables, self.split_summand()
        s, offset, divisor = exponent.subs({row: 0, column: 1}), sympy.Dummy(), sympy.Dummy()
        x = sympy.cancel(-exponent.diff(row, column) / (2 * s))
        y = sympy.sqrt(sympy.factor(exponent.subs({row: 1, column: x}) / s))
        rest = rest.xreplace({IntegerGcd(row, column): divisor}).subs(column, offset + row * x)
        waves = [wave for wave in rest.atoms(sympy.cos, sympy.sin) if wave.has(divisor)]
        e = sympy.cancel(waves[0].args[0] / (sympy.pi * divisor)) if waves else sympy.S.Zero
        if rest.has((-1) ** divisor):
            e, rest = sympy.S.One, rest.subs((-1) ** divisor, sympy.cos(sympy.pi * divisor))
        powers, rest = [], sympy.factor(rest)
        for variable in (row, offset, divisor):
            powers.append(rest.as_powers_dict().get(variable, 0))
            rest /= variable ** powers[-1]
        factor = rest / sympy.cos(sympy.pi * e * divisor + powers[-1] * sympy.pi / 2)
        gaussian = s * ((column - row * x) ** 2 + (row * y) ** 2)
        is_full_plane = all(limit[1:] == ALL_INTEGERS for limit in self.limits)
        is_constant = not factor.has(row, offset, divisor)
        if not (is_constant and sympy.cancel(exponent - gaussian) == 0 and is_full_plane):
            raise NotImplementedError
        return factor * PlaneSum(s, x, y, e, *powers)


class PlaneSum(PrintedAsSum):
    """This sympy function is the sum over all windings that is behind Ẑ and its derivatives.

    PlaneSum(s, x, y, e, i, j, l) = Σ_{m,n} m^i d^j G^l cos(πeG + lπ/2) exp(−πs (d² + m²y²)),
    where d = n − mx and G = gcd(m, n). `evalf` is certified.

    Parameters
    ----------
    s, x, y, e : sympy.Expr
        κ/y, the parts of τ = x + iy, and the charge.
    i, j, l : int
        Powers, which are 0 in Ẑ. Derivatives raise them.

    Examples
    --------
    >>> PlaneSum(1, 0, 1, 0, 0, 0, 0).evalf(6)
    1.18034
    """

    @classmethod
    def eval(cls, *arguments: sympy.Expr) -> sympy.Expr | None:
        _, _, _, e, rows, offsets, gcds = arguments
        odd = (rows + offsets).is_odd or (gcds.is_odd and e.is_integer)
        return sympy.S.Zero if odd else None

    def to_sum(self) -> sympy.Expr:
        s, x, y, e, rows, offsets, gcds = self.args
        row, column = make_unique_index(m, self), make_unique_index(n, self)
        divisor = IntegerGcd(row, column)
        powers = row**rows * (column - row * x) ** offsets * divisor**gcds
        gaussian = sympy.exp(-sympy.pi * s * ((column - row * x) ** 2 + (row * y) ** 2))
        cosine = sympy.cos(sympy.pi * e * divisor + gcds * sympy.pi / 2)
        limits = (row, *ALL_INTEGERS), (column, *ALL_INTEGERS)
        return _SpelledPlaneSum(powers * gaussian * cosine, *limits)

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        s, _, y, _, rows, offsets, gcds = self.args

        def increment_powers(by_rows: int, by_offsets: int, by_gcds: int = 0) -> sympy.Expr:
            return self.func(*self.args[:4], rows + by_rows, offsets + by_offsets, gcds + by_gcds)

        return (
            -sympy.pi * (increment_powers(0, 2) + y**2 * increment_powers(2, 0)),
            2 * sympy.pi * s * increment_powers(1, 1) - offsets * increment_powers(1, -1),
            -2 * sympy.pi * s * y * increment_powers(2, 0),
            sympy.pi * increment_powers(0, 0, 1),
        )[argindex - 1]

    def normalize(self) -> sympy.Expr:
        """Rewrite an odd e through e = 0, then at κ ≥ 1, so that Ẑ(1) cancels at Q = 0."""
        s, x, y, e, rows, offsets, gcds = self.args
        if e.is_odd:
            even = PlaneSum(4 * s, x, y, 0, rows, offsets, gcds).normalize()
            every = PlaneSum(s, x, y, 0, rows, offsets, gcds).normalize()
            return 2 ** (1 + rows + offsets + gcds) * even - every
        kappa = s * y
        if e == 0 and not any(self.args[4:]) and kappa.is_number and kappa < 1:
            return PlaneSum(1 / (kappa * y), *self.args[1:]) / kappa
        return self

    def _eval_expand_func(self, **hints: Any) -> sympy.Expr:
        s, x, y, e, *powers = self.args
        if any(powers):
            return self
        return build_plane_sum(sympy.factor(s * y), e, reduce_modulus(x + sympy.I * y))

    def expand_asymptotically(self, y: sympy.Symbol, rate: float) -> tuple[sympy.Expr, float]:
        """Expand on a long torus by resumming each row, as series.py explains."""
        s, x, height, e, *powers = self.args
        if x == 0 and not any(powers) and not is_growing(height, y):
            return PlaneSum(s * height**2, 0, 1 / height, e, *powers), math.inf
        if any(powers) or x.has(y) or is_growing(s, y):
            return super().expand_asymptotically(y, rate)
        points, tail_rate = list_shifted_points(e / 2, 1 / s, y, rate)
        total = sum(sympy.exp(-sympy.pi * h * h / s) for _, h in points)
        decay = math.pi * float(compute_slope(s * height**2, y))
        last = int(math.sqrt(rate / decay))
        for row in range(1, last + 1):
            for d in sympy.divisors(row):
                factor = 2 * compute_moebius_factor(lambda k: sympy.cos(sympy.pi * e * k), d) / d
                width, row_rate = 1 / (s * d * d), rate - decay * row**2
                points, row_tail_rate = list_shifted_points(sympy.S.Zero, width, y, row_rate)
                tail_rate = min(tail_rate, row_tail_rate + decay * row**2)
                for _, h in points:
                    exponent = s * (row * height) ** 2 + (h / d) ** 2 / s
                    wave = sympy.cos(2 * sympy.pi * h * row * x / d)
                    total += factor * wave * sympy.exp(-sympy.pi * exponent)
        return total / sympy.sqrt(s), min(tail_rate, decay * (last + 1) ** 2)

    @classmethod
    def get_modulus(cls, *arguments: acb) -> acb:
        return acb(arguments[1].real, arguments[2].real)

    @classmethod
    def evaluate_balls(cls, *arguments: acb) -> acb:
        s, x, y, e = require_real(*arguments[:4])
        require_upper_half_plane(y)
        powers = list(map(to_integer, arguments[4:]))
        if any(powers):
            return acb(compute_plane_moment(s, x, y, e, *powers))
        couplings, torus = fold_couplings(s * y, e), reduce_ball(acb(x, y))
        first_row = compute_cosine_sum(couplings.kappa / torus.y, couplings.e0 / 2)
        return acb(first_row + sum(compute_plane_sums(couplings, torus)))


def build_boson_prefactor(kappa: sympy.Expr, tau: sympy.Expr) -> sympy.Expr:
    """Return √κ/(√Im τ |η|²), of eq. (7)."""
    return sympy.sqrt(kappa) / (sympy.sqrt(sympy.im(tau)) * abs_eta(tau) ** 2)


def build_plane_sum(kappa: sympy.Expr, e: sympy.Expr, tau: sympy.Expr) -> sympy.Expr:
    """Return Ẑ(`e`) at `kappa` and `tau`, without the prefactor of eq. (7)."""
    return PlaneSum(kappa / sympy.im(tau), sympy.re(tau), sympy.im(tau), e, 0, 0, 0)


class Z_c(BallFunction):
    """This sympy function is the partition function Σ Z_{m,m'}(κ) of a compact free boson.

    It is modular invariant, and `expand_func` undoes modular transformations of τ. `evalf` is
    certified.

    Parameters
    ----------
    kappa, tau : number, str or sympy expression
        The coupling g/4, and the shape of the torus.

    Examples
    --------
    >>> (Z_c(4, sympy.I) - Z_c(sympy.Rational(1, 4), sympy.I)).evalf(chop=True)
    0
    >>> sympy.expand_func(Z_c(3, -1 / (sympy.Symbol("tau") + 1)))
    Z_c(3, tau)
    """

    is_real = True
    tau_index = 1

    def __new__(cls, kappa: object, tau: object, **options: Any) -> Any:
        return super().__new__(cls, to_expression(kappa, "kappa"), to_modulus(tau), **options)

    def as_plane_sum(self) -> sympy.Expr:
        kappa, tau = self.args
        return build_boson_prefactor(kappa, tau) * build_plane_sum(kappa, sympy.S.Zero, tau)

    def _eval_rewrite_as_Sum(self, *arguments: Any, **hints: Any) -> sympy.Expr:
        return self.func(*arguments).as_plane_sum().rewrite(sympy.Sum)

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        return self.as_plane_sum().diff(symbol)

    def _eval_expand_func(self, **hints: Any) -> sympy.Expr:
        return Z_c(self.args[0], reduce_modulus(self.args[1]))

    def normalize(self) -> sympy.Expr:
        kappa, tau = self.args
        plane_sum = build_plane_sum(kappa, sympy.S.Zero, tau)
        return build_boson_prefactor(kappa, tau) * plane_sum.normalize()

    def expand_asymptotically(self, y: sympy.Symbol, rate: float) -> tuple[sympy.Expr, float]:
        return self.as_plane_sum(), math.inf

    @classmethod
    def is_degenerate(cls, *arguments: sympy.Expr) -> bool:
        return bool(arguments[0] == 0 or sympy.im(arguments[1]) == 0)

    @classmethod
    def evaluate_balls(cls, *arguments: acb) -> acb:
        kappa, tau = arguments
        require_upper_half_plane(tau.imag)
        # Z_c(κ) = Z_c(1/κ), and the sum at a very small κ is very long.
        s = (1 / kappa if kappa.real < 0.01 else kappa) / tau.imag
        total = PlaneSum.evaluate_balls(s, acb(tau.real), acb(tau.imag), acb(0))
        return total * s.real.sqrt() / abs(tau.modular_eta()) ** 2

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        return format_power(rf"Z_c\left({'; '.join(map(printer._print, self.args))}\right)", exp)

    def _mcode(self, printer: Any) -> str:
        kappa, tau = self.args
        x, y = sympy.re(tau), sympy.im(tau)
        entries = (sympy.I * kappa / y * part for part in (x * x + y * y, -x, 1))
        corner, skew, last = map(printer._print, entries)
        theta = f"SiegelTheta[{{{{{corner}, {skew}}}, {{{skew}, {last}}}}}, {{0, 0}}]"
        return f"({theta}*{printer._print(build_boson_prefactor(kappa, tau))})"
