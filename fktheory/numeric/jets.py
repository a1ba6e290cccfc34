"""The sectors and their first derivatives, as power series value + slope·t with proven tails.

The derivative of a term e^(−E) is at most a constant times E·e^(−E). So the tail of a slope is
bounded by the tail of a Gaussian sum that falls a little more slowly.
"""

import math

from flint import acb, arb, arb_series

from ..errors import InputError
from ..homology import Event
from ..parameters import ContinuumPoint
from ..precision import get_precision_nats, to_error_ball
from .couplings import Couplings
from .lines import sum_count_terms
from .reduction import reduce_torus
from .sectors import SectorWeights
from .tails import bound_line_tail, bound_plane_tail, iter_ellipse_rows

_MAX_POINTS = 10**6
_MIN_COUNT_S = 1e-3


def make_jet(value: arb, slope: arb | int = 0) -> arb_series:
    return arb_series([value, slope], prec=2)


def _make_tail(bound: arb, rate: arb) -> arb_series:
    """Return a jet about 0 whose value is within `bound`, and slope within `bound`·`rate`."""
    return make_jet(to_error_ball(bound), to_error_ball(bound * rate))


def _compute_gaussian(exponent: arb_series) -> arb_series:
    """Return exp(−π·`exponent`)."""
    return (exponent * -arb.pi()).exp()


def _sum_line(s: arb_series, h: arb_series, dual: bool, subtract_sign: bool = False) -> arb_series:
    """Return Σ exp(−πs (k + h)²) if `dual`, else Σ exp(−πs k²) cos(2π k h). Needs s ≥ 1.

    `subtract_sign` subtracts (−1)^k from the cosine.
    """
    last = int(math.sqrt(2 * get_precision_nats() / (math.pi * float(s[0])))) + 2
    rate = 2 * arb.pi() * (abs(s[1]) + (s[0] + 1) * abs(h[1]))
    total = _make_tail(4 * bound_line_tail(s[0] / 2, last + 1 - abs(h[0])), rate)
    for k in range(-last, last + 1):
        if dual:
            total += _compute_gaussian(s * (k + h) * (k + h))
        elif k or not subtract_sign:
            bracket = (2 * k * h).cos_pi() - subtract_sign * (1 - k % 2 * 2)
            total += _compute_gaussian(s * k * k) * bracket
    return total


def _compute_cosine_sum(s: arb_series, h: arb_series) -> arb_series:
    """Return Σ exp(−πs k²) cos(2π k h) over the integers, for any `s` > 0."""
    return _sum_line(1 / s, h, dual=True) / s.sqrt() if s[0] < 1 else _sum_line(s, h, dual=False)


class JetSectors(SectorWeights[arb_series]):
    """The weights with their derivatives in `variable`. Needs a flint series length ≥ 2."""

    def __init__(self, point: ContinuumPoint, variable: str) -> None:
        Q, tau, branch, _ = point
        couplings, self.torus = Couplings.from_Q(Q, branch), reduce_torus(tau)
        states, e0_slope, self._tau_slope = couplings.Q, arb(0), acb(0)
        if variable == "Q":
            e0_slope = -(states * (4 - states)).rsqrt() / arb.pi()
        else:
            denominator = self.torus.matrix.r * tau.to_ball() + self.torus.matrix.s
            self._tau_slope = acb(1 if variable == "tau_re" else 1j) / (denominator * denominator)
        self._e0 = make_jet(couplings.e0, e0_slope)
        kappa = 1 + (-self._e0 if branch == "critical" else self._e0) / 2
        x = make_jet(self.torus.x, self._tau_slope.real)
        y = make_jet(self.torus.y, self._tau_slope.imag)
        alternating, longer = self._sum_plane(kappa, x, y)
        trivial = (_compute_cosine_sum(kappa / y, make_jet(arb(0.5))) + alternating) / 2
        super().__init__(make_jet(states, int(variable == "Q")), kappa / y, x, y, trivial, longer)

    def _sum_plane(
        self, kappa: arb_series, x: arb_series, y: arb_series
    ) -> tuple[arb_series, arb_series]:
        """Return the two fields of `PlaneSums`, for the coupling `kappa` at τ = `x` + i`y`."""
        s = kappa / y
        cutoff = get_precision_nats() + math.pi / (4 * float(s[0]))
        rows = list(iter_ellipse_rows(float(s[0]), float(x[0]), float(y[0]), cutoff))
        if sum(n_max - n_min for _, n_min, n_max in rows) > _MAX_POINTS:
            cause = f"a derivative at this Q and tau needs over {_MAX_POINTS:,} lattice points"
            remedy = "Increase Q, or shorten the torus."
            raise InputError(cause, code="limit-exceeded", details=[remedy])
        by_gcd: dict[int, arb_series] = {}
        for m, n_min, n_max in rows:
            for n in range(n_min, n_max + 1):
                term = 2 * _compute_gaussian(s * ((n - m * x) * (n - m * x) + m * m * y * y))
                by_gcd[math.gcd(m, n)] = by_gcd.get(math.gcd(m, n), 0) + term
        # E changes at most at this relative rate, and gcd(m,n) ≤ E/(πκy). Beyond the cutoff,
        # E·e^(−E) is below L·e^(−E(1 − 1/L)), which adds just a factor to the usual bound.
        relative_rate = abs(kappa[1]) / kappa[0] + (abs(x[1]) + abs(y[1])) / y[0]
        rate = cutoff * (2 * relative_rate + abs(self._e0[1]) / (kappa[0] * y[0]))
        bound = 2 * bound_plane_tail(s[0] * (1 - 1 / arb(cutoff)), y[0], cutoff - 1)
        tail = _make_tail(bound, rate)
        alternating = sum((-term if k % 2 else term for k, term in by_gcd.items()), tail)
        brackets = (((k * self._e0).cos_pi() - (1 - k % 2 * 2)) * by_gcd[k] for k in by_gcd)
        return alternating, sum(brackets, tail)

    def sum_class(self, s: arb_series) -> arb_series:
        if s[0] < 1:
            return _compute_cosine_sum(s, self._e0 / 2) - _compute_cosine_sum(s, make_jet(arb(0.5)))
        return _sum_line(s, self._e0 / 2, dual=False, subtract_sign=True)

    def sum_cluster_count(self, s: arb_series, clusters: int) -> arb_series:
        if (width := float(s[0])) < _MIN_COUNT_S:
            cause = "derivatives of cluster counts need kappa*|a - b*tau|^2/Im tau >= "
            cause += f"{_MIN_COUNT_S} (an aspect ratio below about 500), got {width:.3g}"
            raise InputError(cause, code="limit-exceeded", parameter="tau")
        value, slope = (sum_count_terms(s[0], clusters, order) for order in (0, 1))
        return self.Q**clusters * make_jet(value, -arb.pi() * s[1] * slope)

    def differentiate(self, observable: Event) -> arb:
        """Return the derivative of `observable`, which refers to the unreduced torus."""
        if not observable.is_probability:
            return self._compute_partition_function()[1]
        event = observable.relabel_cycles(self.torus.matrix)
        inside = self.compute_weight(event)
        if event.clusters is None:
            # Summing the complement separately keeps the small derivative of a probability near 1.
            outside = self.compute_weight(event.to_complement())
        else:
            outside = self.total - inside
        return (inside[1] * outside[0] - inside[0] * outside[1]) / (self.total[0] * self.total[0])

    def _compute_partition_function(self) -> arb_series:
        modulus = acb(self.torus.x, self.torus.y)
        # d ln η/dτ = iG₂/(4π), and G₂ is twice Weierstrass's ζ at the half period.
        log_slope = 1j * acb(0.5).elliptic_zeta(modulus) / (2 * arb.pi()) * self._tau_slope
        eta = abs(modulus.modular_eta())
        return self.total * self.s.sqrt() / (eta * eta * make_jet(arb(1), 2 * log_slope.real))
