"""Proven truncation errors of Gaussian sums. docs/guarantees.md derives them.

An exponent E denotes a term e^(−E). A cutoff L keeps every term with E ≤ L.
"""

import math
from collections.abc import Iterator

from flint import arb

from ..precision import working_precision

_BOUND_BITS = 96
type EllipseRow = tuple[int, int, int]


def bound_line_tail(s: arb, first: arb | int) -> arb:
    """Bound Σ_{k ≥ 0} exp(−πs (first + k)²) by a geometric series, for `first` > 0."""
    # The exponent needs bits for its integer part, or the bound could exceed the sum's first term.
    with working_precision(_BOUND_BITS + max(0, math.frexp(float(s))[1])):
        decay = (arb.pi() * s).abs_lower()
        return ((-decay * first * first).exp() / -(-2 * decay * first).expm1()).abs_upper()


def bound_plane_tail(s: arb, y: arb, cutoff: float | arb) -> arb:
    """Bound the sum of e^(−E) over all E > L, for E = πs |n − m(x + iy)|² and L = `cutoff` ≥ 1.

    The bound is e^(1−L) (1 + √(L/s)) (1 + √(L/s)/y), for any x.
    """
    with working_precision(_BOUND_BITS + math.frexp(float(cutoff))[1]):
        width = (arb(cutoff) / s).sqrt()
        return ((1 - arb(cutoff)).exp() * (1 + width) * (1 + width / y)).abs_upper()


def iter_ellipse_rows(s: float, x: float, y: float, cutoff: float) -> Iterator[EllipseRow]:
    """Yield (m, n_min, n_max) for m = 1, 2, …, covering every point with E ≤ `cutoff`."""
    # The margins exceed the rounding of these floats by a factor of a thousand.
    radius_squared = cutoff * (1 + 1e-12) / (math.pi * s)
    for m in range(1, int(math.sqrt(radius_squared) / y) + 1):
        half_width = math.sqrt(max(0.0, radius_squared - (m * y) ** 2)) + 1e-12 * (1 + abs(m * x))
        yield m, math.ceil(m * x - half_width), math.floor(m * x + half_width)
