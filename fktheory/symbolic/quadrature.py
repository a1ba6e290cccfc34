"""Infinite sums and integrals of a user's terms. Their errors are estimated, and not proven.

Each term is a ball, so none loses digits. Both continue past the last feature of any subexpression
(rays.py), and an integral bisects wherever a peak could lie between its samples (ranges.py).
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from operator import mul
from typing import NamedTuple

from flint import acb, arb, ctx

from ..errors import InputError
from ..precision import working_precision
from .ranges import compute_hidden_errors, widen_ball
from .rays import Ray

MAX_TERMS = 5000
# A sum ends once the last third of its terms, and at least this many nonzero ones, are negligible.
_MIN_NEGLIGIBLE_TERMS = 4
# Terms that decay by less than a factor 100 from this index to its double will not converge.
_SLOW_INDEX = 200
# Special functions are probed for peaks up to 2 to these powers, from the limit.
_SUM_DOUBLINGS, _INTEGRAL_DOUBLINGS = 11, 20
_MAX_SUBINTERVALS = 1000
# Short steps in t end soon after the integrand has decayed, before the torus grows too long.
_STEP = 0.25
# The quadrature's target is this many bits short of the working precision.
_SLACK_BITS = 32
# Extra bits of the nodes, whose rounding would be noise on a narrow peak.
_NODE_BITS = 100


def sum_series(ray: Ray) -> acb:
    """Sum `ray` over the distances n ≥ 0. The terms must come to decay at least geometrically."""
    horizon = 2 ** ray.canonicalize().find_horizon(arb(1), 2, _SUM_DOUBLINGS)
    if horizon > MAX_TERMS:
        cause = f"the summand has a peak or sign change near term {horizon // 2:,}"
        raise InputError(f"{cause}, too far for a Sum of {MAX_TERMS:,} terms", code="not-converged")
    total, peak, eps = acb(0), arb(0), arb(2) ** -ctx.prec
    last_nonzero = last_significant = negligible_count = 0

    def evaluate_term(n: int) -> acb:
        return ray.sample(arb(n), eps * peak / (n + 1) ** 2 / 4).evaluate(ray.body)

    for n in range(MAX_TERMS):
        value = evaluate_term(n)
        size, total = value.abs_upper(), total + value
        peak = peak.max(size)
        # A term that a filter sets to 0 says nothing about the later ones.
        if value.is_zero():
            if n > horizon and n - last_nonzero >= _SLOW_INDEX:
                break
            continue
        last_nonzero, negligible_count = n, negligible_count + 1
        if not size < eps * peak / (n + 1) ** 2:
            last_significant, negligible_count = n, 0
        if negligible_count >= _MIN_NEGLIGIBLE_TERMS and n >= max(horizon, 1.5 * last_significant):
            return widen_ball(total, 4 * n * eps * peak)
        is_decaying = n == max(horizon, _SLOW_INDEX) and eps * peak < size < peak
        if is_decaying and abs(evaluate_term(2 * n)) > size / 100:
            break
    cause = f"the terms of the infinite Sum over {ray.symbol} do not decay geometrically: "
    cause += "give it a finite limit"
    raise InputError(cause, code="not-converged")


@lru_cache(8)
def _build_rule(bits: int) -> tuple[list[arb], list[arb], list[list[arb]]]:
    """Return Clenshaw-Curtis nodes and weights on [0, 1], and rows for the last coefficients."""
    n = 2 * math.ceil(bits / 6) - 2
    with working_precision(bits + _NODE_BITS):
        cosines = [(arb(k) / n).cos_pi() for k in range(2 * n)]
        nodes = [(1 - cosine) / 2 for cosine in cosines[: n + 1]]
    # Row j gives the coefficient of the Chebyshev polynomial T_j.
    rows = [
        [cosines[j * k % (2 * n)] / n * (2 if 0 < k < n else 1) for k in range(n + 1)]
        for j in range(n + 1)
    ]
    moments = {j: arb(2 if 0 < j < n else 1) / (2 * (1 - j * j)) for j in range(0, n + 1, 2)}
    weights = [sum((rows[j][k] * moments[j] for j in moments), arb(0)) for k in range(n + 1)]
    return nodes, weights, rows[-3:]


class _Subinterval(NamedTuple):
    """The range `start` ≤ t ≤ `end`, with its integral, that of the modulus, and the error."""

    start: arb
    end: arb
    value: acb
    magnitude: arb
    error: arb


class _HalfRange:
    """Half of an integral, mapped to t ≥ 0 so that the integrand decays doubly exponentially.

    With `sign` −1 the distance along `ray` shrinks to 0, from 1 or from half of a finite `length`.
    With `sign` 1 it grows from 1 to infinity.
    """

    def __init__(self, ray: Ray, sign: int, length: arb | None = None) -> None:
        self.ray, self._sign, self._length = ray.canonicalize(), sign, length
        self.subintervals: list[_Subinterval] = []
        self.end = 0.0
        start = self._transform(arb(0))[0]
        self._horizon = self.ray.find_horizon(start, 2.0**sign, _INTEGRAL_DOUBLINGS)

    def _transform(self, t: arb) -> tuple[arb, arb]:
        """Return the distance at `t`, and the Jacobian."""
        exponent, rate = (arb.pi() / (2 if self._sign > 0 else 1) * x for x in t.sinh_cosh())
        distance = (self._sign * exponent).exp()
        if self._length is None:
            return distance, distance * rate
        fraction = distance / (1 + distance)
        return self._length * fraction, self._length * fraction * rate / (1 + distance)

    def add_subinterval(self, start: arb, end: arb, tolerance: arb) -> None:
        """Integrate over t from `start` to `end`, with samples well within `tolerance`."""
        nodes, weights, last_rows = _build_rule(ctx.prec)
        evaluators, jacobians = [], []
        # A sample beyond each end reveals a peak between the end and its neighboring node.
        for node in (-nodes[1], *nodes, 1 + nodes[1]):
            with working_precision(ctx.prec + _NODE_BITS):
                distance, jacobian = self._transform(start + (end - start) * node)
            evaluators.append(self.ray.sample(distance, tolerance / abs(jacobian) / 1024))
            jacobians.append(jacobian * (end - start))
        hidden, jacobians = compute_hidden_errors(self.ray, evaluators)[1:-1], jacobians[1:-1]
        values = list(map(mul, (x.evaluate(self.ray.body) for x in evaluators[1:-1]), jacobians))
        midpoints = [value.mid() for value in values]
        errors = [abs(sum(map(mul, row, midpoints), acb(0))) for row in last_rows]
        errors += map(mul, hidden, map(abs, map(mul, jacobians, weights)))
        error = sum(errors, arb(0))
        value = sum(map(mul, weights, values), acb(0))
        magnitude = sum(map(mul, weights, map(abs, midpoints)), arb(0)).abs_upper()
        error = error.abs_upper() if error.is_finite() else arb.pos_inf()
        self.subintervals.append(_Subinterval(start, end, value, magnitude, error))

    def estimate_tail(self) -> arb:
        """Return the magnitude of the last step as the tail's bound, once past the horizon."""
        ratio = self._transform(arb(self.end))[0] / self._transform(arb(0))[0]
        if not abs(ratio.log()) > (self._horizon + 1) * math.log(2):
            return arb.pos_inf()
        last_step = (part for part in self.subintervals if part.start >= self.end - _STEP)
        return sum((part.magnitude for part in last_step), arb(0)).abs_upper()

    def extend(self, tolerance: arb) -> None:
        """Integrate one more step in t to `tolerance`, or raise if the integral diverges."""
        if self.end > 6 + math.log(ctx.prec / 100):
            cause = f"the Integral over {self.ray.symbol} diverges at a limit, or converges slowly"
            raise InputError(cause, code="not-converged")
        self.add_subinterval(arb(self.end), arb(self.end + _STEP), tolerance)
        self.end += _STEP

    def bisect(self, index: int, tolerance: arb) -> None:
        """Replace the subinterval at `index` by its two halves, integrated to `tolerance`."""
        start, end, *_ = self.subintervals.pop(index)
        midpoint = ((start + end) / 2).mid()
        self.add_subinterval(start, midpoint, tolerance)
        self.add_subinterval(midpoint, end, tolerance)


def _integrate_adaptively(halves: Sequence[_HalfRange]) -> acb:
    """Extend the tail or bisect the subinterval with the largest error, until all are small."""
    while True:
        parts = [part for half in halves for part in half.subintervals]
        tolerance = sum((part.magnitude for part in parts), arb(0)) / 2 ** (ctx.prec - _SLACK_BITS)
        # The index of a tail is None.
        errors: list[tuple[arb, _HalfRange, int | None]]
        errors = [(half.estimate_tail(), half, None) for half in halves]
        errors += [(x.error, half, i) for half in halves for i, x in enumerate(half.subintervals)]
        total_error = sum((error for error, _, _ in errors), arb(0))
        if total_error <= tolerance:
            return widen_ball(sum((part.value for part in parts), acb(0)), 8 * total_error)
        _, half, index = max(errors, key=lambda entry: entry[0])
        if len(parts) >= _MAX_SUBINTERVALS:
            cause = f"the Integral over {half.ray.symbol} is unresolved with {_MAX_SUBINTERVALS:,} "
            cause += "subintervals: split it where the integrand is singular or oscillates"
            raise InputError(cause, code="not-converged")
        if index is None:
            half.extend(tolerance)
        else:
            half.bisect(index, tolerance)


def integrate_ray(ray: Ray) -> acb:
    """Integrate `ray` over the distances from 0 to infinity."""
    return _integrate_adaptively([_HalfRange(ray, -1), _HalfRange(ray, 1)])


def integrate_interval(forward: Ray, backward: Ray, length: arb) -> acb:
    """Integrate between the origins of two opposite rays, which are `length` apart."""
    if length.is_zero():
        return acb(0)
    return _integrate_adaptively([_HalfRange(ray, -1, length) for ray in (forward, backward)])
