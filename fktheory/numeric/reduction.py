"""Move τ to the fundamental domain by an exact integer matrix."""

from fractions import Fraction
from typing import NamedTuple

from flint import acb, arb, ctx

from ..exact_numbers import ExactNumber, to_fmpq
from ..homology import ModularMatrix
from ..precision import working_precision

_SEARCH_BITS = 2048
# The maximum loss of accuracy in the map to the fundamental domain, within the limits on τ.
_LOST_BITS = 200


class ReducedTorus(NamedTuple):
    """x + iy = matrix·τ, with |x| ≤ 1/2 and |x + iy| ≥ 1 up to rounding.

    Only speed depends on those inequalities: every sum and bound holds for any x and y > 0.
    """

    matrix: ModularMatrix
    x: arb
    y: arb
    # Whether x is known to be exactly 0 or ±1/2, so that double sums factorize.
    is_factorizable: bool = False


def reduce_torus(tau: ExactNumber) -> ReducedTorus:
    """Return the image of `tau` in the fundamental domain, with the matrix that maps it there."""
    if tau.gaussian is None:
        with working_precision(ctx.prec + _LOST_BITS):
            return reduce_ball(tau.to_ball())
    matrix = p, q, r, s = _find_reducing_matrix(*tau.gaussian)
    x, y = map(to_fmpq, tau.gaussian)
    norm = (r * x + s) ** 2 + (r * y) ** 2
    exact_x = ((p * x + q) * (r * x + s) + p * r * y * y) / norm
    return ReducedTorus(matrix, arb(exact_x), arb(y / norm), exact_x.q <= 2)


def reduce_ball(tau: acb) -> ReducedTorus:
    """Return `tau` transformed by the matrix that reduces its midpoint."""
    with working_precision(_SEARCH_BITS):
        midpoint = [(+part).mid().fmpq() for part in (tau.real, tau.imag)]
    matrix = p, q, r, s = _find_reducing_matrix(*(Fraction(int(z.p), int(z.q)) for z in midpoint))
    image = (p * tau + q) / (r * tau + s)
    return ReducedTorus(matrix, image.real, image.imag)


def _find_reducing_matrix(x: Fraction, y: Fraction) -> ModularMatrix:
    """Return the matrix of Gauss's reduction of the periods 1 and x + iy, in integer arithmetic."""
    short = (x.denominator * y.denominator, 0)
    long = (x.numerator * y.denominator, y.numerator * x.denominator)
    p, q, r, s = 1, 0, 0, 1
    while True:
        norm = short[0] ** 2 + short[1] ** 2
        shift = (2 * (short[0] * long[0] + short[1] * long[1]) + norm) // (2 * norm)
        long = (long[0] - shift * short[0], long[1] - shift * short[1])
        p, q = p - shift * r, q - shift * s
        if long[0] ** 2 + long[1] ** 2 >= norm:
            return ModularMatrix(p, q, r, s)
        short, long = long, (-short[0], -short[1])
        p, q, r, s = -r, -s, p, q
