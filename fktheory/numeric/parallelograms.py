"""Spanning probabilities of critical percolation in a parallelogram with sides 1 and τ.

The corners map to 0, x, 1 and ∞ on the edge of the half-plane, where x solves

    F(x)/F(1 − x) = |τ|,     F(x) = ₂F₁(α, 1 − α; 1; x),     α = arg(τ)/π.

A tall shape is first turned on its side, so that x ≤ 1/2 and nothing small is found by subtraction.
"""

import math
from collections.abc import Callable

from flint import acb, arb, ctx, fmpq

from ..exact_numbers import ExactNumber
from ..precision import to_error_ball, working_precision

# ln x reaches −1e36 within the limits on τ, so its integer part alone takes 120 bits.
_FIRST_BITS = 200
_FIRST_STEPS = 12


def invert_logit(logit: arb) -> arb:
    """Return x, given ln(x/(1 − x))."""
    return 1 / (1 + (-logit).exp())


def _count_terms(x: arb) -> int:
    """Return an n at which x^n is below the working precision, for x ≤ 3/4."""
    return math.ceil(ctx.prec * math.log(2) / -float(x.abs_upper().log())) + 1


def solve_logit(residual: Callable[[arb], tuple[arb, arb]], start: arb) -> arb:
    """Enclose the root in ln(x/(1 − x)) of the shape's equation, by Newton's method from `start`.

    `residual` returns π F(1 − x)/(F(x) sin πα) minus its target, and F(x). By the Wronskian its
    derivative is −1/F(x)², and F(x)² ≤ 1/(1 − x). So for x ≤ 3/4 the root is within 4 residuals.
    """
    schedule = [ctx.prec]
    while schedule[0] > 2 * _FIRST_BITS:
        schedule.insert(0, (schedule[0] + _FIRST_BITS) // 2)
    logit = start.mid()
    for bits in schedule[:1] * _FIRST_STEPS + schedule[1:]:
        with working_precision(bits):
            error, F = residual(logit)
            logit = (logit + error * F * F).mid().min(arb(0.5)).mid()
    root = logit + to_error_ball(4 * residual(logit)[0])
    return root if root < 1 else arb.nan()


def _solve_cross_ratio(shear: arb, height: arb, ratio: arb) -> arb:
    """Return x for sides along 1 and across + i·height, whose lengths have this ratio."""
    if shear.is_zero():
        return acb(0, 1 / ratio).modular_lambda().real
    alpha = arb.atan2(height, abs(shear)) / arb.pi()
    product, target = alpha * (1 - alpha), arb.pi() / (ratio * alpha.sin_pi())
    first = -2 * (arb.const_euler() + (1 - alpha).digamma()) + arb.pi() * alpha.cot_pi()

    def compute_residual(logit: arb) -> tuple[arb, arb]:
        # DLMF 15.8.10: π F(1 − x)/sin πα = Σ c_n x^n (h_n − ln x). Both c_n and h_n > 0 decrease.
        x, term, h, F, H = invert_logit(logit), arb(1), first, arb(0), arb(0)
        for n in range(_count_terms(x)):
            F, H, rising = F + term, H + term * h, n * (n + 1) + product
            term *= x * rising / (n + 1) ** 2
            h += arb(2) / (n + 1) - (2 * n + 1) / rising
        F, H = F + to_error_ball(4 * term), H + to_error_ball(4 * term * h)
        return H / F - x.log() - target, F

    if not (first - target).is_finite():
        return arb.nan()
    return invert_logit(solve_logit(compute_residual, (first - target).min(arb(0))))


def _sum_power_series(x: arb, ratio: Callable[[int], tuple[int, int]]) -> arb:
    """Sum c_n x^n, where c_0 = 1 and `ratio` gives c_(n+1)/c_n ≤ 1, for x ≤ 3/4.

    Rectangular splitting leaves few full products. It is 30 times as fast as flint's own series at
    10,000 digits, which does not know that the parameters are rational.
    """
    if not x < 0.75:
        return arb.nan()
    count = _count_terms(x)
    block, powers, total = math.isqrt(count), [arb(1)], arb(0)
    for _ in range(block):
        powers.append(powers[-1] * x)
    for n in reversed(range(count)):
        if (n + 1) % block == 0:
            total *= powers[block]
        numerator, denominator = ratio(n)
        total = total * numerator / denominator + powers[n % block]
    return total + to_error_ball(4 * x.abs_upper() ** count)


def compute_spanning_probabilities(tau: ExactNumber) -> dict[str, arb]:
    """Return span_h, span_v, span_e and span_b of the shape `tau`, at flint's current precision."""
    side = tau.to_ball()
    is_tall = abs(side).mid() > 1
    x = _solve_cross_ratio(side.real, side.imag, 1 / abs(side) if is_tall else abs(side))
    # Γ(1/3) Γ(2/3) = 2π/√3.
    reflection, third = arb(3).sqrt() / (2 * arb.pi()), arb.gamma_fmpq(fmpq(1, 3))
    cardy = _sum_power_series(x, lambda n: ((3 * n + 1) * (3 * n + 2), (3 * n + 4) * (3 * n + 3)))
    watts = _sum_power_series(x, lambda n: ((n + 1) * (3 * n + 4), (n + 2) * (3 * n + 5)))
    # Cardy, hep-th/9111026, and Watts, cond-mat/9603167.
    long_span = 3 / (reflection * third**3) * x.root(3) * cardy
    both = long_span - reflection * x * watts
    span_h, span_v = (1 - long_span, long_span) if is_tall else (long_span, 1 - long_span)
    return {"span_h": span_h, "span_v": span_v, "span_e": 1 - both, "span_b": both}
