"""The cylinder with free ends, of circumference 1 and length r, in its two channels.

With √Q = 2 cos γ and κ = 1 − γ/π, four kinds of weight make up every probability:

    Z        all configurations
    Q^m W_m  those in which exactly m clusters go round (Cardy, math-ph/0604043)
    A, Q B   those in which a cluster joins the ends, and none or one goes round
             (after Dubail, Jacobsen and Saleur, arXiv:0812.2746)

`OpenChannel` sums Gaussians in 1/r, which cancel on long cylinders. `ClosedChannel` has their
Poisson duals, which cancel on short ones. docs/boundaries.md gives both.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import count

from flint import arb, arb_series, ctx

from ..homology import CROSS, Event
from ..precision import get_precision_nats, set_series_length, to_error_ball, working_precision
from .couplings import Couplings
from .lines import reduce_precision

# Exponents reach 1e18, and a bound needs some fractional bits.
_BOUND_BITS = 128
_POLE_MERGE_DISTANCE = 1e-3


def _sum_with_tail(term: Callable[[int], arb], bound: Callable[[int], arb], first: int = 0) -> arb:
    """Enclose Σ term(n) over n ≥ `first`. `bound` must be log-concave and at least |term|."""
    total, peak, nats = arb(0), arb(0), get_precision_nats()
    for n in count(first):
        with working_precision(_BOUND_BITS):
            term_bound = bound(n)
            if not term_bound > 0:
                break
            peak = peak.max(term_bound.abs_upper())
            decay_nats = float((peak / term_bound).log())
            if decay_nats > nats:
                ratio = bound(n + 1) / term_bound
                if not ratio < 1:
                    break
                tail = to_error_ball(term_bound / (1 - ratio))
        if decay_nats > nats:
            return total + tail
        with working_precision(min(ctx.prec, reduce_precision(decay_nats))):
            value = term(n)
        total += value
    # Only balls of Q or r that are far too wide reach this line.
    return arb.nan()


class Channel:
    """A series representation of the weights, at flint's current precision."""

    def __init__(self, couplings: Couplings, length: arb) -> None:
        self.Q, self.kappa, self.r = couplings.Q, couplings.kappa, length
        self.gamma = arb.pi() * couplings.e0 / 2

    @cached_property
    def total(self) -> arb:
        """Return Z."""
        raise NotImplementedError

    def compute_wrap_weight(self, clusters: int) -> arb:
        """Return W_m, for m clusters."""
        raise NotImplementedError

    def compute_any_wrap_weight(self) -> arb:
        """Return Z − W_0."""
        return self.total - self.compute_wrap_weight(0)

    def compute_span_weight(self) -> arb:
        """Return A."""
        raise NotImplementedError

    def compute_cross_weight(self) -> arb:
        """Return B."""
        raise NotImplementedError

    def evaluate(self, observable: Event) -> arb:
        """Return the probability of span_v, R_h or 1,0:j, or of `cross`: both span_v and R_h."""
        if clusters := observable.clusters:
            return self.Q**clusters * self.compute_wrap_weight(clusters) / self.total
        if observable.name == "R_h":
            return self.compute_any_wrap_weight() / self.total
        # A and B vanish with γ, term by term.
        if self.gamma.is_zero():
            return arb(0)
        both = self.Q * self.compute_cross_weight()
        weight = both if observable.name == CROSS else self.compute_span_weight() + both
        return weight / self.total


class OpenChannel(Channel):
    """Sums of t(a, b) = exp(−π (a − κb)²/(4κr))."""

    def __init__(self, couplings: Couplings, length: arb) -> None:
        super().__init__(couplings, length)
        self._decay = -arb.pi() / (4 * self.kappa * self.r)

    def _t(self, a: int, b: int) -> arb:
        """Return t(`a`, `b`) = exp(−π (a − κb)²/(4κr))."""
        distance = a - self.kappa * b
        return (self._decay * distance * distance).exp()

    def _sum_sectors(
        self, factor: Callable[[int], arb], factor_bound: Callable[[int], int], j: int
    ) -> arb:
        """Return Σ factor(j) d_j from index `j` on, where |factor| ≤ `factor_bound`."""
        return _sum_with_tail(
            lambda j: factor(j) * (self._t(1, 1 + 2 * j) - self._t(1, -1 - 2 * j)),
            lambda j: factor_bound(j) * self._t(1, 1 + 2 * j),
            j,
        )

    def _compute_dimension(self, j: int) -> arb:
        """Return sin((2j + 1)γ)/sin γ."""
        return (2 * j + 1) * ((2 * j + 1) * self.gamma).sinc() / self.gamma.sinc()

    @cached_property
    def total(self) -> arb:
        return self._sum_sectors(self._compute_dimension, lambda j: 2 * j + 1, 0)

    def compute_any_wrap_weight(self) -> arb:
        return self._sum_sectors(
            lambda j: self._compute_dimension(j) - (-1) ** j, lambda j: 2 * j + 2, 1
        )

    def compute_wrap_weight(self, clusters: int) -> arb:
        def count_choices(j: int) -> int:
            return math.comb(j + clusters, 2 * clusters)

        return self._sum_sectors(
            lambda j: arb((-1) ** (j - clusters) * count_choices(j)), count_choices, clusters
        )

    def compute_span_weight(self) -> arb:
        def sum_four_terms(n: int) -> arb:
            a = 2 * n + 1
            return self._t(a, 1) + self._t(-a, 1) - self._t(a, 3) - self._t(-a, 3)

        # From a = 3 on, the largest of the four is t(a, 3).
        rest = _sum_with_tail(sum_four_terms, lambda n: 2 * self._t(2 * n + 1, 3), 1)
        return sum_four_terms(0) + rest

    def compute_cross_weight(self) -> arb:
        def sum_row(j: int) -> arb:
            def compute_difference(n: int) -> arb:
                a, b = -1 - 2 * n, 2 * j - 1
                return self._t(a + 2, b + 2) - 2 * self._t(a, b) + self._t(a - 2, b - 2)

            row = _sum_with_tail(compute_difference, lambda n: 2 * self._t(1 - 2 * n, 1 + 2 * j))
            return row if j % 2 else -row

        return _sum_with_tail(sum_row, lambda j: (2 + self.r.sqrt()) * self._t(1, 1 + 2 * j), 1)


class ClosedChannel(Channel):
    """Sums of G(ω) = exp(−κr ω²/π). Each weight is divided by √(r/κ)."""

    def __init__(self, couplings: Couplings, length: arb) -> None:
        super().__init__(couplings, length)
        self._decay = -self.kappa * self.r / arb.pi()

    def _G(self, omega: arb) -> arb:
        """Return G(ω) = exp(−κr ω²/π) at `omega`."""
        return (self._decay * omega * omega).exp()

    @cached_property
    def total(self) -> arb:
        angle = self.gamma / self.kappa

        def compute_gaussian(k: int) -> arb:
            return self._G((self.gamma + arb.pi() * k) / self.kappa)

        def sum_pair(k: int) -> arb:
            sines = (k + 1) * ((k + 1) * angle).sinc() / (self.kappa * self.gamma.sinc())
            return sines * (compute_gaussian(k) - compute_gaussian(-k - 2))

        return _sum_with_tail(sum_pair, lambda k: 4 * (k + 1) * compute_gaussian(k))

    def compute_wrap_weight(self, clusters: int) -> arb:
        """Return the coefficient of n^(2m) in Z, with the loop weight n = 2 cos γ free of κ."""
        order = 2 * clusters
        with set_series_length(max(2, order + 1)):
            half = arb_series([0, 0.5])
            angle, cosecant = half.acos(), (1 - half * half).rsqrt()

            def compute_term(k: int) -> arb:
                omega = (angle + arb.pi() * k) / self.kappa
                product = omega.sin() * (self._decay * omega * omega).exp() * cosecant
                return arb(2 * (-1) ** k) * product[order]

            # Cauchy's estimate on a circle of n, on which γ is within `angle_radius` of π/2.
            radius = ((order + 1) / self.r).min(arb(1)).mid()
            angle_radius = radius * 0.53 / self.kappa

            def bound_term(k: int) -> arb:
                omega = arb.pi() * (k + 0.5) / self.kappa
                min_square = omega * (omega - 2 * angle_radius) - angle_radius * angle_radius
                return 4 * (self._decay * min_square).exp() / radius**order

            return _sum_with_tail(compute_term, bound_term)

    def compute_span_weight(self) -> arb:
        def compute_term(k: int) -> arb:
            sine, cosine = (k * self.gamma).sin_cos()
            return cosine * sine * sine * self._G(arb.pi() * k)

        return 8 * self.kappa * _sum_with_tail(compute_term, lambda k: self._G(arb.pi() * k), 1)

    def compute_cross_weight(self) -> arb:
        """Return −2κ times the residues at ω > 0 of N(ω)/(sin ω cos κω), N = G sin²(γω/π)."""
        kappa, first = float(self.kappa), math.pi / (2 * float(self.kappa))
        rate = kappa * float(self.r) / math.pi
        last = math.ceil(math.sqrt(first**2 + 1 + get_precision_nats() / rate) / math.pi)
        # The contour passes between the poles, at the candidate farther from them.
        end = max(last + 0.25, last + 0.75, key=lambda x: abs(math.cos(math.pi * kappa * x)))
        sine_poles = {k: arb.pi() * k for k in range(1, last + 1)}
        total = self._bound_residue_tail(arb.pi() * end)
        for j in range(math.floor(kappa * end + 0.5)):
            pole, k = arb.pi() * (j + 0.5) / self.kappa, round((j + 0.5) / kappa)
            if k in sine_poles and abs(sine_poles[k] - pole) < _POLE_MERGE_DISTANCE:
                pair = self._sum_pole_pair(sine_poles.pop(k), pole)
                total -= (-1) ** (j + k) * pair / self.kappa
                continue
            with working_precision(reduce_precision(rate * (float(pole) ** 2 - first**2))):
                residue = self._N(pole) / pole.sin()
            total -= (-1) ** j * residue / self.kappa
        for k, pole in sine_poles.items():
            with working_precision(reduce_precision(rate * (float(pole) ** 2 - first**2))):
                residue = self._N(pole) / (self.kappa * pole).cos()
            total += (-1) ** k * residue
        return -2 * self.kappa * total

    def _N(self, omega: arb) -> arb:
        """Return N(ω) = G(ω) sin²(γω/π) at `omega`."""
        sine = (self.gamma * omega / arb.pi()).sin()
        return self._G(omega) * sine * sine

    def _sum_pole_pair(self, first: arb, second: arb) -> arb:
        """Return the divided difference of N(ω)/(sinc(ω − first) sinc κ(ω − second)) at the poles.

        Poles coincide where κ is rational, as at Q = 2 and 3; the mean value theorem then applies.
        Between them, the sinc factor is within their distance of 1, and its derivative of 0.
        """
        step = second - first
        if abs(step) > arb(2) ** -(ctx.prec // 2):
            difference = self._N(second) / step.sinc() - self._N(first) / (self.kappa * step).sinc()
            return difference / step
        omega, separation, rate = first.union(second), to_error_ball(step), self.gamma / arb.pi()
        slope = self._G(omega) * rate * (2 * rate * omega).sin()
        log_slope = 2 * self._decay * omega * (1 + separation) + separation
        return slope * (1 + separation) + self._N(omega) * log_slope

    def _bound_residue_tail(self, end: arb) -> arb:
        """Bound the residues past `end`, by a contour up from it and along Im ω = ±1.

        On it sin²(γω/π) is below 1.3, and on the horizontal parts |sin ω cos κω| is above 0.6.
        """
        vertical = 1 / abs(end.sin() * (self.kappa * end).cos())
        horizontal = -1 / (self._decay * end)
        return to_error_ball(self._G(end) * (-self._decay).exp() * (vertical + horizontal))


def evaluate_cylinder(events: Sequence[Event], couplings: Couplings, length: arb) -> list[arb]:
    """Return the probability of each of `events`, from the channel with less cancellation."""
    short, long = OpenChannel(couplings, length), ClosedChannel(couplings, length)
    probabilities = []
    for event in events:
        if event.name in ("span_v", CROSS):
            # The open channel has a double sum for B, which is slower at high precision.
            max_open_length = 4 / get_precision_nats() ** (1 / 3)
        else:
            max_open_length = 1 + 4 * (event.clusters or 0)
        probabilities.append((short if float(length) < max_open_length else long).evaluate(event))
    return probabilities
