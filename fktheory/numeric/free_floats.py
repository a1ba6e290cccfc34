"""Parallelograms and cylinders in float64, compiled: the certified steps without their bounds.

A result is NaN where rounding could cost more than a relative 1e-12. The caller then takes the
certified path.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..jit import compile_helper, compile_inline, compile_kernel

_NATS = 42.0
_REFLECTION = math.sqrt(3) / (2 * math.pi)
_CARDY = 3 / (_REFLECTION * math.gamma(1 / 3) ** 3)
# The open channel is used below this length.
_MAX_OPEN_LENGTH = 0.6
# Poles within _SAME_POLE are merged; up to _NEAR_POLE, their residues cancel too much.
_SAME_POLE, _NEAR_POLE = 1e-14, 1e-3


@compile_helper
def _solve_log_cross_ratio(alpha: float, first: float, target: float) -> float:
    """Return ln x, by Newton's method as in `parallelograms.py`."""
    logit = min(first - target, 0.0)
    for _ in range(8):
        x, term, h, F, H, n = 1 / (1 + math.exp(-logit)), 1.0, first, 0.0, 0.0, 0
        while term > 1e-18:
            F, H, rising = F + term, H + term * h, n * (n + 1) + alpha * (1 - alpha)
            term *= x * rising / (n + 1) ** 2
            h += 2 / (n + 1) - (2 * n + 1) / rising
            n += 1
        change = (H / F - target - logit - math.log1p(-x)) * F * F
        logit += change
        if abs(change) < 1e-9:
            break
    return logit - math.log1p(math.exp(logit))


@compile_kernel
def evaluate_parallelograms(
    moduli: NDArray[np.complex128], digammas: NDArray[np.float64], values: NDArray[np.float64]
) -> None:
    """Fill each row with span_h, span_v, span_e and span_b. `digammas` is ψ(α) + ψ(1 − α)."""
    for i in range(len(moduli)):
        tau, size = moduli[i], abs(moduli[i])
        alpha = math.atan2(tau.imag, abs(tau.real)) / math.pi
        first = -2 * np.euler_gamma - digammas[i]
        target = math.pi * max(1.0, size * size) / tau.imag
        if first > 500 and target * (1 - 1e-14) - first < 2400:
            values[i] = math.nan
            continue
        log_x = _solve_log_cross_ratio(alpha, first, target)
        x, cardy, watts, cardy_term, watts_term, n = math.exp(log_x), 0.0, 0.0, 1.0, 1.0, 0
        while watts_term > 1e-18:
            cardy, watts = cardy + cardy_term, watts + watts_term
            cardy_term *= x * (3 * n + 1) * (3 * n + 2) / ((3 * n + 4) * (3 * n + 3))
            watts_term *= x * (n + 1) * (3 * n + 4) / ((n + 2) * (3 * n + 5))
            n += 1
        long_span = _CARDY * math.exp(log_x / 3) * cardy
        both, tall = long_span - _REFLECTION * x * watts, int(size > 1)
        values[i, tall], values[i, 1 - tall] = long_span, 1 - long_span
        values[i, 2], values[i, 3] = 1 - both, both


class _CylinderPoint(NamedTuple):
    r: float
    kappa: float
    gamma: float


@compile_inline
def _sinc(x: float) -> float:
    return math.sin(x) / x if x else 1.0


@compile_inline
def _t(point: _CylinderPoint, a: int, b: int) -> float:
    """Return t(a, b)/t(1, 1)."""
    squares = (a - 1 - point.kappa * (b - 1)) * (a + 1 - point.kappa * (b + 1))
    return math.exp(-math.pi * squares / (4 * point.kappa * point.r))


@compile_helper
def _sum_open_channel(point: _CylinderPoint) -> tuple[float, float, float, float]:
    """Return Z, Z − W_0, A and B."""
    term_count = int(math.sqrt(_NATS * point.r / (math.pi * point.kappa))) + 3
    total = wrapping = A = B = 0.0
    for j in range(term_count):
        b = 2 * j + 1
        d = -_t(point, 1, b) * math.expm1(-math.pi * b / point.r)
        dimension, sign = b * _sinc(b * point.gamma) / _sinc(point.gamma), 1 - 2 * (j & 1)
        total, wrapping = total + d * dimension, wrapping + d * (dimension - sign)
        A += _t(point, b, 1) + _t(point, -b, 1) - _t(point, b, 3) - _t(point, -b, 3)
        for n in range(term_count - j):
            a = -1 - 2 * n
            B += sign * (_t(point, a + 2, b + 2) - 2 * _t(point, a, b) + _t(point, a - 2, b - 2))
    return total, wrapping, A, B


@compile_inline
def _G(point: _CylinderPoint, omega: float) -> float:
    """Return G(ω)/G(γ/κ)."""
    turn = point.gamma / point.kappa
    return math.exp(-point.kappa * point.r / math.pi * (omega - turn) * (omega + turn))


@compile_inline
def _N(point: _CylinderPoint, omega: float) -> float:
    """Return G(ω) sin²(γω/π)/G(γ/κ) at `omega`."""
    return _G(point, omega) * math.sin(point.gamma * omega / math.pi) ** 2


@compile_helper
def _sum_closed_channel(point: _CylinderPoint) -> tuple[float, float, float, float]:
    """Return Z, Z − W_0, A and B."""
    kappa, gamma, first_pole = point.kappa, point.gamma, math.pi / (2 * point.kappa)
    total = nonwrapping = A = residues = 0.0
    for j in range(int(math.sqrt(_NATS / (math.pi * kappa * point.r))) + 2):
        k, sign = j + 1, 1 - 2 * (j & 1)
        sines = k * _sinc(k * gamma / kappa) / (kappa * _sinc(gamma))
        total += sines * _G(point, (gamma + math.pi * j) / kappa)
        total -= sines * _G(point, (gamma - math.pi * (j + 2)) / kappa)
        A += 8 * kappa * math.cos(k * gamma) * _N(point, math.pi * k)
        if abs(kappa * k % 1 - 0.5) > _SAME_POLE * kappa:
            residues += _N(point, math.pi * k) / math.cos(k * gamma)
        pole = math.pi * (j + 0.5) / kappa
        nonwrapping += 2 * sign * math.sin(pole) * _G(point, pole)
        nearest = round(pole / math.pi)
        distance = abs(pole / math.pi - nearest)
        if distance <= _SAME_POLE:
            slope = _G(point, pole) * gamma / math.pi * math.sin(2 * gamma * nearest)
            slope -= 2 * kappa * point.r * nearest * _N(point, pole)
            residues -= sign * (1 - 2 * (nearest & 1)) * slope / kappa
        elif distance < _NEAR_POLE and _G(point, pole) > distance**2 * _G(point, first_pole):
            residues = math.nan
        else:
            residues -= sign * _N(point, pole) / (kappa * math.sin(pole))
    return total, total - nonwrapping, A, -2 * kappa * residues


@compile_kernel
def evaluate_cylinders(
    states: NDArray[np.float64], lengths: NDArray[np.float64], values: NDArray[np.float64]
) -> None:
    """Fill each row with the probabilities of span_v, of R_h, and of both."""
    for i in range(len(states)):
        Q = states[i]
        gamma = math.atan2(math.sqrt(4 - Q), math.sqrt(Q))
        point = _CylinderPoint(lengths[i], 1 - gamma / math.pi, gamma)
        is_short = point.r < _MAX_OPEN_LENGTH
        total, wrapping, A, B = _sum_open_channel(point) if is_short else _sum_closed_channel(point)
        if Q == 4:
            A = B = 0.0
        elif Q > 3.99 and is_short:
            A = math.nan
        values[i, 0], values[i, 1] = (A + Q * B) / total, wrapping / total
        values[i, 2] = Q * B / total
