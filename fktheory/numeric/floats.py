"""The sectors in float64, compiled. The steps are those of the certified path, without the bounds.

Weights are divided by their leading term exp(−π y e₀²/(4κ)), and every exponent is formed as a
difference from that by hand, so that long tori neither underflow nor cancel.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..jit import compile_helper, compile_inline, compile_kernel, multiply_add

# Terms below e^(−40) of their sum are dropped.
_NATS = 40.0
# Below this s, the sums along the short cycle are resummed.
_RESUM_BELOW = 0.4


class _TorusPoint(NamedTuple):
    x: float
    y: float
    kappa: float
    e0: float
    epsilon: float  # 1 − e₀, to full relative accuracy
    gap: float  # κ − e₀²/(4κ): the exponent of the row m = 1, over πy


@compile_helper
def _reduce_modulus(x: float, y: float) -> tuple[float, float, float, float, float, float]:
    """Return Gauss's reducing matrix (p q; r s) and the new x, y. Vectors are rounded once."""
    p, q, r, s = 1.0, 0.0, 0.0, 1.0
    while True:
        short = multiply_add(r, x, s)
        norm = short * short + (r * y) ** 2
        shift = np.rint((multiply_add(p, x, q) * short + p * r * y * y) / norm)
        p, q = p - shift * r, q - shift * s
        long = multiply_add(p, x, q)
        if long * long + (p * y) ** 2 >= 0.999 * norm:
            return p, q, r, s, (long * short + p * r * y * y) / norm, y / norm
        p, q, r, s = -r, -s, p, q


@compile_inline
def _compute_bracket(point: _TorusPoint, k: int) -> float:
    """Return cos(π e₀ k) − (−1)^k."""
    return (2.0 if k & 1 else -2.0) * math.sin(0.5 * math.pi * point.epsilon * k) ** 2


@compile_inline
def _compute_term(point: _TorusPoint, m: float, n: float) -> float:
    """Return exp(−πκ |n − mτ|²/y) at `point`, divided by the leading term."""
    across = point.y * (point.kappa * (m * m - 1) + point.gap)
    return math.exp(-math.pi * (across + point.kappa / point.y * (n - m * point.x) ** 2))


@compile_helper
def _sum_zero_row(point: _TorusPoint) -> tuple[float, float]:
    """Return the alternating sum of the row m = 0, and the weight of {1,0}."""
    s, h = point.kappa / point.y, point.e0 / 2
    if s >= _RESUM_BELOW:
        alternating, weight = 1.0, 0.0
        for k in range(1, int(math.sqrt(_NATS / (math.pi * s))) + 2):
            term = 2 * math.exp(-math.pi * s * k * k)
            alternating += -term if k & 1 else term
            weight += term * _compute_bracket(point, k)
        scale = math.exp(math.pi * h * h / s)
        return scale * alternating, scale * weight
    decay, half_gap = -math.pi / s, point.epsilon * (1 + point.e0) / 4
    shifted = alternating = 0.0
    for n in range(int(math.sqrt(_NATS * s / math.pi)) + 1):
        right, left = decay * n * (n + 2 * h), decay * (n + 1) * (n + point.epsilon)
        shifted += math.exp(right) + math.exp(left)
        alternating += 2 * math.exp(decay * (n * (n + 1) + half_gap))
    return alternating / math.sqrt(s), (shifted - alternating) / math.sqrt(s)


@compile_helper
def _sum_nonzero_rows(point: _TorusPoint) -> tuple[float, float]:
    """Return the alternating sum of the rows m ≠ 0, and the weight of all classes but {1,0}."""
    trivial_gap = point.epsilon * (1 + point.e0) / (4 * point.kappa)
    alternating = winding = 0.0
    m, coprime = 1, _compute_bracket(point, 1)
    while True:
        row_exponent = point.y * (point.kappa * (m * m - 1) + point.gap - trivial_gap)
        remaining_exponent = _NATS / math.pi - row_exponent
        if remaining_exponent < 0:
            return 2 * alternating, 2 * winding
        center, half_width = m * point.x, math.sqrt(remaining_exponent * point.y / point.kappa)
        for n in range(math.ceil(center - half_width), math.floor(center + half_width) + 1):
            k, term = math.gcd(m, n), _compute_term(point, m, n)
            alternating += -term if k & 1 else term
            winding += term * (coprime if k == 1 else _compute_bracket(point, k))
        m += 1


@compile_helper
def _sum_long_class(point: _TorusPoint, a: float, b: float) -> float:
    """Return the weight at `point` of the class {`a`,`b`}, which is not {1,0}."""
    s = point.kappa / point.y * ((a - b * point.x) ** 2 + (b * point.y) ** 2)
    weight = 0.0
    for k in range(1, int(math.sqrt(1 + _NATS / (math.pi * s))) + 1):
        weight += 2 * _compute_term(point, b * k, a * k) * _compute_bracket(point, k)
    return weight


@compile_helper
def _compute_prefactor(point: _TorusPoint, Q: float, tricritical: bool) -> float:
    """Return √κ/(√y |η|²) times the leading term. The exponent πyc/6 vanishes at Q = 1."""
    if tricritical:
        charge = (2 + 3 * point.e0) * point.epsilon / (2 * point.kappa)
    else:
        angle_offset = math.asin((Q - 1) / (math.sqrt(3 * Q) + math.sqrt(4 - Q)))
        charge = 3 / math.pi * angle_offset * (1 + point.e0) / point.kappa
    factor = math.sqrt(point.kappa / point.y)
    for n in range(1, int(_NATS / (2 * math.pi * point.y)) + 1):
        nome = math.exp(-2 * math.pi * n * point.y)
        factor /= 1 - 2 * nome * math.cos(2 * math.pi * n * point.x) + nome * nome
    return factor * math.exp(math.pi * point.y * charge / 6)


@compile_kernel
def evaluate_tori(
    event: tuple[bool, bool, bool, bool],
    cycles: NDArray[np.float64],
    tricritical: bool,
    states: NDArray[np.float64],
    moduli: NDArray[np.complex128],
    values: NDArray[np.float64],
) -> None:
    """Fill `values` with `event`, of classes `cycles`, at each Q in `states` and τ in `moduli`."""
    has_trivial, has_cross, has_winding, is_probability = event
    for i in range(len(values)):
        Q = states[i]
        p, q, r, s, x, y = _reduce_modulus(moduli[i].real, moduli[i].imag)
        e0 = 2 / math.pi * math.atan2(math.sqrt(4 - Q), math.sqrt(Q))
        epsilon = 2 / math.pi * math.atan2(math.sqrt(Q), math.sqrt(4 - Q))
        kappa = 1 + e0 / 2 if tricritical else (1 + epsilon) / 2
        point = _TorusPoint(x, y, kappa, e0, epsilon, (1 + e0 if tricritical else epsilon) / kappa)

        first_row, short = _sum_zero_row(point)
        alternating, longer = _sum_nonzero_rows(point)
        trivial = (first_row + alternating) / 2
        total = (1 + Q) * trivial + short + longer

        listed_short = listed_long = 0.0
        for cycle in range(len(cycles)):
            a, b = cycles[cycle, 0], cycles[cycle, 1]
            if r * a + s * b == 0:
                listed_short = short
            else:
                listed_long += _sum_long_class(point, p * a + q * b, r * a + s * b)
        weight = (has_trivial + has_cross * Q) * trivial
        if has_winding:
            weight += (short - listed_short) + (longer - listed_long)
        else:
            weight += listed_short + listed_long
        if is_probability:
            values[i] = weight / total
        else:
            values[i] = total * _compute_prefactor(point, Q, tricritical)
