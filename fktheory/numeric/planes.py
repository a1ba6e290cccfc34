"""The two-dimensional sums over the rows m ≠ 0, with w = exp(−πs |n − mτ|²) and s = κ/Im τ.

A weight c(gcd(m,n)) is Σ f(d) over the divisors d of the gcd, where f is the Möbius transform of
c. So all that is needed is Θ(d), the sum of w over the points whose m and n are multiples of d.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from operator import mul
from typing import NamedTuple

from flint import arb, ctx

from ..errors import InputError
from ..precision import get_precision_nats, to_error_ball, working_precision
from .couplings import Couplings
from .duplication import count_halvings, sum_half_plane
from .lines import compute_gaussian_terms, compute_shifted_sum, reduce_precision, truncate_line
from .reduction import ReducedTorus
from .tails import EllipseRow, bound_plane_tail, iter_ellipse_rows

# Beyond this Im τ, rows are few and long, and are best resummed one by one.
_LONG_TORUS = 50
# Below this many rows, the plain double sum is as quick as any closed form.
_MAX_DIRECT_ROWS = 12
# Measured: from this precision on, one chain of duplications costs as much as this many points.
_DUPLICATE_BITS, _POINTS_PER_CHAIN = 1000, 200
# In one moment.
_MAX_POINTS = 10**6


class PlaneSums(NamedTuple):
    """Over all m ≠ 0 and all n: Σ w (−1)^gcd, and Σ w [cos(π e₀ gcd) − (−1)^gcd]."""

    alternating: arb
    winding: arb


def compute_plane_sums(couplings: Couplings, torus: ReducedTorus) -> PlaneSums:
    """Return both sums, accurate relative to the trivial sector, about exp(−π Im τ/(4κ))."""
    s = couplings.kappa / torus.y
    floor = math.pi / (4 * float(s))
    cutoff = get_precision_nats() + floor
    rows = list(iter_ellipse_rows(float(s), abs(float(torus.x)), float(torus.y), cutoff))
    tail = to_error_ball(bound_plane_tail(s, torus.y, cutoff))
    if not rows:
        return PlaneSums(tail, 2 * tail)

    factors = _apply_moebius_transform(couplings.compute_brackets(max(2, len(rows)) + 1))
    # At Q = 1, 2, 3, 4 nearly every factor is exactly zero: these are the closed forms.
    divisors = [d for d in range(1, len(factors)) if d <= 2 or not factors[d].is_zero()]
    # Duplication sums the points beyond the ellipse too, which the other methods leave to the tail.
    complete = _sum_by_duplication(s, torus, len(rows), divisors, floor)
    theta = {d: total + tail for d, total in complete.items()}
    if remaining := [d for d in divisors if d not in theta]:
        if torus.y > _LONG_TORUS:
            theta |= _sum_by_resummed_rows(s, torus, len(rows), remaining, floor)
        elif torus.is_factorizable and len(rows) > _MAX_DIRECT_ROWS:
            theta |= _sum_by_theta_products(s, torus, len(rows), remaining)
        else:
            theta |= _sum_by_points(s, torus, rows, remaining, floor)
    winding = sum((factors[d] * theta[d] for d in divisors), arb(0))
    # The rows m < 0 mirror the rows m > 0.
    return PlaneSums(2 * (2 * theta[2] - theta[1]) + tail, 2 * (winding + tail))


def _apply_moebius_transform(values: Sequence[arb]) -> list[arb]:
    """Return f such that values[k] is the sum of f[d] over the divisors d of k."""
    factors = list(values)
    for d in range(1, len(factors) // 2 + 1):
        for multiple in range(2 * d, len(factors), d):
            factors[multiple] -= factors[d]
    return factors


def _sum_by_duplication(
    s: arb, torus: ReducedTorus, row_count: int, divisors: Sequence[int], floor: float
) -> dict[int, arb]:
    """Return Θ(d) for those small d at which duplication is cheaper than direct summation."""
    if ctx.prec < _DUPLICATE_BITS or floor > get_precision_nats():
        return {}
    x, y = abs(torus.x), torus.y
    if y > _LONG_TORUS:
        max_divisor = row_count / 2
    elif torus.is_factorizable:
        # There the tables of all d cost about as much as two chains.
        max_divisor = 3 if max(divisors) <= 6 and row_count > 4 * _MAX_DIRECT_ROWS else 0
    else:
        max_divisor = math.sqrt(get_precision_nats() / (2 * float(s * y)) / _POINTS_PER_CHAIN)
    odd = [d for d in divisors if d % 2 and d <= max_divisor]
    if not (odd and x < 0.51 and x * x + y * y > 0.99):
        return {}
    # The row m = 0 is subtracted, and a power t of a term loses log t bits.
    with working_precision(ctx.prec + int(floor / math.log(2)) + 2 * count_halvings(float(s), 1)):
        return sum_half_plane(s, x, y, odd)


def _sum_by_points(
    s: arb, torus: ReducedTorus, rows: Sequence[EllipseRow], divisors: Sequence[int], floor: float
) -> dict[int, arb]:
    """Return Θ(d) over the points of an ellipse, at one multiplication per point.

    |n − mτ|² = (|τ|² − x) m² + (1 − x) n² + x (n − m)², so w is a product from three short tables.
    """
    x, y = abs(torus.x), torus.y
    row_decay = math.pi * float(s) * float(y) ** 2
    n_limit = max(max(-n_min, n_max) for _, n_min, n_max in rows)
    gap_limit = max(max(m - n_min, n_max - m) for m, n_min, n_max in rows)
    by_n = compute_gaussian_terms(s * (1 - x), n_limit)
    by_gap = compute_gaussian_terms(s * x, gap_limit)
    by_n, by_gap = by_n[:0:-1] + by_n, by_gap[:0:-1] + by_gap
    by_m = compute_gaussian_terms(s * (x * x + y * y - x), len(rows))
    theta = dict.fromkeys(divisors, arb(0))
    bits = [reduce_precision(row_decay * m * m - floor) for m, _, _ in rows]
    with working_precision(ctx.prec):
        for d in divisors:
            # From the far rows inwards, so that the total gains its precision as it grows.
            for m, n_min, n_max in reversed(rows[d - 1 :: d]):
                ctx.prec, first, end = bits[m - 1], n_min + -n_min % d, n_max + 1
                n_part = by_n[n_limit + first : n_limit + end : d]
                gap_part = by_gap[gap_limit + first - m : gap_limit + end - m : d]
                theta[d] += by_m[m] * sum(map(mul, n_part, gap_part))
    return theta


def _sum_by_theta_products(
    s: arb, torus: ReducedTorus, row_count: int, divisors: Sequence[int]
) -> dict[int, arb]:
    """Return Θ(d) at Re τ = 0 or 1/2, where it is one or two products of theta functions.

    All d share two tables, which are read with stride d.
    """
    by_m = compute_gaussian_terms(s * torus.y**2, row_count)
    # At Re τ = 1/2, n − mx runs over half-integers too.
    halves = 1 if torus.x.is_zero() else 2
    by_n, tail = truncate_line(s / halves**2)
    theta = {}
    for d in divisors:
        step = halves * d
        theta[d] = sum(by_m[step::step], arb(0)) * (1 + 2 * sum(by_n[step::step], tail))
        if halves == 2:
            theta[d] += sum(by_m[d::step], arb(0)) * 2 * sum(by_n[d::step], tail)
    return theta


def _sum_by_resummed_rows(
    s: arb, torus: ReducedTorus, row_count: int, divisors: Sequence[int], floor: float
) -> dict[int, arb]:
    """Return Θ(d) on a long torus, by Poisson resummation of each row."""
    row_s = s * torus.y**2
    by_m = compute_gaussian_terms(row_s, row_count)
    theta = dict.fromkeys(divisors, arb(0))
    for d in divisors:
        for j in range(1, row_count // d + 1):
            with working_precision(reduce_precision(math.pi * float(row_s) * (j * d) ** 2 - floor)):
                shift = j * torus.x - round(j * float(torus.x))
                part = by_m[j * d] * compute_shifted_sum(s * d * d, shift)
            theta[d] += part
    return theta


def compute_plane_moment(
    s: arb, x: arb, y: arb, e: arb, row_power: int, offset_power: int, gcd_power: int
) -> arb:
    """Return Σ m^i d^j G^l cos(πeG + lπ/2) e^(−E), to an absolute accuracy.

    These moments occur in the derivatives of the sum, and include the row m = 0.
    i, j and l are the three powers, not all 0; d = n − mx, G = gcd(m, n), E = πs (d² + m²y²).
    """
    if offset_power % 2 and (2 * x).is_integer():
        return arb(0)
    degree = row_power + offset_power + gcd_power
    cutoff = get_precision_nats() + 10 * degree
    radius = math.sqrt(cutoff / (math.pi * float(s)))
    if radius * (1 + radius / float(y)) + radius / float(y) > _MAX_POINTS:
        cause = f"the derivative of PlaneSum at Im tau = {float(y):.3g} needs over {_MAX_POINTS:,}"
        raise InputError(f"{cause} terms: use fktheory.derivative", code="limit-exceeded")
    # Rows are found about the nearest integer to x, which changes neither d nor G.
    x -= round(float(x))
    half_plane = [(0, 1, int(radius) + 1), *iter_ellipse_rows(float(s), float(x), float(y), cutoff)]
    decay, by_gcd = -arb.pi() * s, defaultdict[int, arb](arb)
    step = (2 * decay).exp()
    for m, n_min, n_max in half_plane[row_power > 0 :]:
        offset = n_min - m * x
        term = m**row_power * (decay * (offset * offset + m * m * y * y)).exp()
        ratio = (decay * (2 * offset + 1)).exp()
        for n in range(n_min, n_max + 1):
            by_gcd[math.gcd(m, n)] += math.prod([offset] * offset_power, start=term)
            term, ratio, offset = term * ratio, ratio * step, offset + 1
    # |m|, |d| and G are below √(E/πs) times 1 + 1/y, and beyond the cutoff L,
    # E^(degree/2) is below L^(degree/2) exp(degree·E/2L).
    size = ((cutoff / -decay).sqrt() * (1 + 1 / y)) ** degree
    decay_scale = 1 - arb(degree) / (2 * cutoff)
    tail = to_error_ball(size * bound_plane_tail(s * decay_scale, y, cutoff * decay_scale))
    phase = arb(gcd_power) / 2
    terms = (G**gcd_power * (e * G + phase).cos_pi() * part for G, part in by_gcd.items())
    return 2 * sum(terms, tail)
