"""Gaussian sums to many digits, by the duplication formula of theta functions.

Let S_a(t) be the sum of e^(−tE) over the points whose coordinates have the parities a. Since
E(u + v) + E(u − v) = 2E(u) + 2E(v),

    S_a(t)² = Σ_b S_b(2t) S_(a+b)(2t).

At a large t each sum is its leading term, and each halving of t costs a dozen multiplications, so
the cost is nearly linear in the digits. Everything is positive: no digit cancels, and no root has a
sign to choose.
"""

import math
from collections.abc import Iterable, Iterator

from flint import arb

from ..precision import get_precision_nats, to_error_ball
from .tails import bound_line_tail, bound_plane_tail

# On a reduced torus, |n − mτ|² of each omitted point exceeds its parity's minimum by this.
_GAP = 1.9


def count_halvings(s: float, d: int) -> int:
    """Return the number of duplication steps from the leading terms down to t = d²."""
    return max(0, math.ceil(math.log2(get_precision_nats() / (_GAP * math.pi * s * d * d))))


def sum_half_plane(s: arb, x: arb, y: arb, odd_divisors: Iterable[int]) -> dict[int, arb]:
    """Return Σ exp(−πs d² |n − mτ|²) over m > 0 and all n, for d = 2^k times `odd_divisors`.

    The accuracy is absolute. τ = x + iy must be reduced: 0 ≤ x < 0.51 and |τ|² > 0.99.
    """
    norm = x * x + y * y
    power_tables = [[(-arb.pi() * s * length).exp()] for length in (1, norm, 2 * x)]
    for powers in power_tables:
        for _ in range(count_halvings(float(s), 1)):
            powers.append(powers[-1] * powers[-1])
    sums = {}
    for d in odd_divisors:
        steps = count_halvings(float(s), d)
        along, across, skew = (powers[steps] ** (d * d) for powers in power_tables)
        initial_s = s * (d * d << steps)
        line = [
            1 + to_error_ball(2 * bound_line_tail(initial_s, 2)),
            2 * (along + to_error_ball(bound_line_tail(initial_s, 3))),
        ]
        leading = (arb(1), 2 * along, 2 * across, 2 * along * across * (skew + 1 / skew))
        min_norms = (arb(0), arb(1), norm, norm + 1 - 2 * x)
        cutoffs = (arb.pi() * initial_s * (length + _GAP) for length in min_norms)
        tails = (to_error_ball(bound_plane_tail(initial_s, y, cutoff)) for cutoff in cutoffs)
        plane = [term + tail for term, tail in zip(leading, tails, strict=True)]
        row_totals = dict(_iter_sublattice_sums(line, steps))
        for multiple, plane_total in _iter_sublattice_sums(plane, steps):
            sums[d * multiple] = (plane_total - row_totals[multiple]) / 2
    return sums


def _iter_sublattice_sums(parts: list[arb], steps: int) -> Iterator[tuple[int, arb]]:
    """Yield (d, the sum over multiples of d) for d = …, 4, 2, 1, from `parts` = S_a(2^steps)."""
    for level in range(steps, -1, -1):
        if level % 2 == 0:
            yield 2 << level // 2, parts[0]
        if level:
            parts = _apply_duplication(parts)
    yield 1, sum(parts[1:], parts[0])


def _apply_duplication(parts: list[arb]) -> list[arb]:
    """Return S_a(t), given `parts` = S_a(2t)."""
    if len(parts) == 2:
        even, odd = parts
        return [(even * even + odd * odd).sqrt(), (2 * even * odd).sqrt()]
    a, b, c, d = parts
    products = a * b + c * d, a * c + b * d, a * d + b * c
    return [(a * a + b * b + c * c + d * d).sqrt(), *((2 * part).sqrt() for part in products)]
