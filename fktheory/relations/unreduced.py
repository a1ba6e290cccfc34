"""The paper's sums as printed, at the τ given: no modular reduction, and no resummation.

The evaluator behind `probability` reduces τ, so it satisfies T and S by construction. These sums
do not, which is what makes comparing them a check.
"""

import math
from collections import defaultdict
from functools import cached_property

from flint import acb, arb

from ..homology import Cycle, Event
from ..numeric.couplings import Couplings
from ..numeric.lines import compute_chebyshev_coefficient, reduce_precision
from ..numeric.tails import bound_line_tail, bound_plane_tail, iter_ellipse_rows
from ..precision import get_precision_nats, to_error_ball, working_precision

# Rows or terms of one line; beyond this the sums are not attempted.
MAX_TERMS = 500_000


class TooManyTermsError(Exception):
    """The torus is too long or too skew to sum without reduction."""


class UnreducedSums:
    """Weights with the prefactor of eq. (7), at flint's current precision."""

    def __init__(self, couplings: Couplings, tau: acb) -> None:
        self.couplings, self.tau = couplings, tau
        self._s, self._cutoff = couplings.kappa / tau.imag, get_precision_nats()
        radius = math.sqrt(self._cutoff / (math.pi * float(self._s)))
        if not max(radius, radius / float(tau.imag)) < MAX_TERMS:
            raise TooManyTermsError
        self._prefactor = self._s.sqrt() / abs(tau.modular_eta()) ** 2
        # Half of the ellipse: the other half is its mirror image through the origin.
        # Its rows are found about the nearest integer to Re τ, where floats are accurate.
        shift, self._rows = round(float(tau.real)), [(0, 1, int(radius) + 1)]
        shape = float(self._s), float(tau.real - shift), float(tau.imag), self._cutoff
        for m, low, high in iter_ellipse_rows(*shape):
            if low <= high:
                self._rows.append((m, low + m * shift, high + m * shift))
        self._tail = to_error_ball(bound_plane_tail(self._s, tau.imag, self._cutoff))
        self._brackets: list[arb] = [arb(0)]

    def _compute_norm(self, m: int, n: int) -> arb:
        """Return |`n` − `m`τ|²."""
        along, across = n - m * self.tau.real, m * self.tau.imag
        return along * along + across * across

    @cached_property
    def _by_gcd(self) -> dict[int, arb]:
        """The sum of exp(−πs |n − mτ|²) over half of the ellipse, for each gcd(m, n)."""
        decay = -arb.pi() * self._s
        step, sums = (2 * decay).exp(), defaultdict[int, arb](arb)
        for m, n_min, n_max in self._rows:
            term = (decay * self._compute_norm(m, n_min)).exp()
            ratio = (decay * (2 * (n_min - m * self.tau.real) + 1)).exp()
            for n in range(n_min, n_max + 1):
                sums[math.gcd(m, n)] += term
                term, ratio = term * ratio, ratio * step
        return dict(sums)

    def compute_z_hat(self, e: arb) -> arb:
        """Return eq. (6)."""
        half = sum(((e * k).cos_pi() * total for k, total in self._by_gcd.items()), arb(0))
        return self._prefactor * (1 + 2 * half + self._tail)

    @cached_property
    def trivial(self) -> arb:
        """Eq. (9)."""
        return self.compute_z_hat(arb(1)) / 2

    @property
    def cross(self) -> arb:
        """Eq. (10)."""
        return self.couplings.Q * self.trivial

    @cached_property
    def total(self) -> arb:
        """Eq. (14)."""
        return self.compute_z_hat(self.couplings.e0) + (self.couplings.Q - 1) * self.trivial

    def _compute_class_s(self, cycle: Cycle) -> arb:
        """Return κ |a − bτ|²/Im τ."""
        return self._s * self._compute_norm(cycle.b, cycle.a)

    def sum_class(self, cycle: Cycle, absolute: bool = False) -> arb:
        """Return eq. (13). With `absolute`, the accuracy is relative to the total weight."""
        s = self._compute_class_s(cycle)
        last = int(math.sqrt(self._cutoff / (math.pi * float(s)))) + 1
        if last > MAX_TERMS:
            raise TooManyTermsError
        for k in range(len(self._brackets), last + 1):
            self._brackets.append((self.couplings.e0 * k).cos_pi() - (-1 if k % 2 else 1))
        with working_precision(reduce_precision(math.pi * float(s) if absolute else 0)):
            term = (-arb.pi() * s).exp()
            step = term * term
            ratio, total = term * step, to_error_ball(2 * bound_line_tail(s, last + 1))
            for bracket in self._brackets[1 : last + 1]:
                total += term * bracket
                term, ratio = term * ratio, ratio * step
            return 2 * self._prefactor * total

    def sum_cluster_count(self, cycle: Cycle, j: int) -> arb:
        """Return the weight of exactly `j` clusters of the class `cycle`."""
        s = self._compute_class_s(cycle)
        last = j + math.ceil(1 / float(s))
        if last > MAX_TERMS // 10:
            raise TooManyTermsError
        while math.pi * float(s) * (last * last - j * j) < self._cutoff + last + j:
            last += 1
        # A coefficient is below 2^(k+j+1), and with sk ≥ 1 each such bound is under half the last.
        total = to_error_ball(arb(2) ** (last + j + 3) * (-arb.pi() * s * (last + 1) ** 2).exp())
        for k in range(j, last + 1):
            total += compute_chebyshev_coefficient(k, j) * (-arb.pi() * s * k * k).exp()
        return self._prefactor * self.couplings.Q**j * total

    def find_count_cutoff(self, cycle: Cycle, nats: float) -> tuple[int, arb]:
        """Return a cluster count that omits under e^(−nats) of `cycle`, and a ball for the tail."""
        s, last = self._compute_class_s(cycle), 1
        while float(s) * last < 2 or math.pi * float(s) * last * last < nats + 3 * last:
            last += 1
        # As in `sum_cluster_count`, j clusters weigh under 4 (4Q)^j exp(−πs j²), halving with j.
        first = (4 * self.couplings.Q) ** (last + 1) * (-arb.pi() * s * (last + 1) ** 2).exp()
        return last, to_error_ball(8 * first * self._prefactor / self.total)

    @cached_property
    def all_classes(self) -> arb:
        """The sum of eq. (13) over all classes."""
        points = ((n, m) for m, n_min, n_max in self._rows for n in range(n_min, n_max + 1))
        cycles = (Cycle.from_pair(*point) for point in points if math.gcd(*point) == 1)
        weights = (self.sum_class(cycle, absolute=True) for cycle in cycles)
        return sum(weights, 2 * self._prefactor * self._tail)

    def evaluate(self, observable: Event) -> arb:
        """Return the probability of `observable`, or the total weight for Z."""
        if not observable.is_probability:
            return self.total
        if observable.clusters is not None:
            return self.sum_cluster_count(observable.cycles[0], observable.clusters) / self.total
        weight = sum(map(self.sum_class, observable.cycles), arb(0))
        if observable.winding:
            weight = self.total - self.trivial - self.cross - weight
        nonwinding = int(observable.trivial) * self.trivial + int(observable.cross) * self.cross
        return (weight + nonwinding) / self.total
