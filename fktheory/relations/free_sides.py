"""The relations of parallelograms and cylinders, at flint's current precision."""

import math
from collections.abc import Callable, Iterator
from functools import cache, cached_property, partial

from flint import acb, arb, ctx

from ..homology import SPANNING_EVENTS
from ..numeric.couplings import Couplings
from ..numeric.cylinders import Channel, ClosedChannel, OpenChannel
from ..numeric.parallelograms import invert_logit, solve_logit
from ..precision import get_precision_nats, to_error_ball, working_precision
from .cases import CheckCase, Equation
from .unreduced import TooManyTermsError

_TRANSPOSED = {"span_h": "span_v", "span_v": "span_h"}
# Beyond these, the reference method cancels by thousands of bits.
_MAX_LOGIT, _MAX_LENGTH = 1000, 300
_MAX_TERMS = 300_000


def _solve_shape_logit(tau: acb) -> arb:
    """Return ln(x/(1 − x)) of a parallelogram, from flint's ₂F₁."""
    alpha, size = tau.arg() / arb.pi(), abs(tau)
    is_tall, scale = size.mid() > 1, arb.pi() / alpha.sin_pi()
    target = scale * (size if is_tall else 1 / size)
    if not target - scale < _MAX_LOGIT:
        raise TooManyTermsError

    def compute_residual(logit: arb) -> tuple[arb, arb]:
        if not logit.is_finite():
            return logit, logit
        # 1 − x must retain the digits of x.
        with working_precision(ctx.prec + int(1.5 * abs(float(logit)))):
            x = invert_logit(logit)
            F, other = (z.hypgeom_2f1(alpha, 1 - alpha, 1, abc=True) for z in (x, 1 - x))
        return scale * other / F - target, F

    logit = solve_logit(compute_residual, scale - target)
    return -logit if is_tall else logit


def _integrate(function: Callable[[acb, bool], acb], start: arb, end: arb) -> arb:
    return acb.integral(function, start, end, eval_limit=10**7).real


def _compute_softplus(s: acb, analytic: bool) -> acb:
    """Return ln(1 + e^s), in the form that stays analytic far from the real axis."""
    if s.real.mid() > 0:
        return s + _compute_softplus(-s, analytic)
    return (1 + s.exp()).log(analytic=analytic)


class _SpanningIntegrals:
    """Cardy's and Watts' formulas as integrals over a Beta(1/3, 1/3) variable u, at any x.

    span_h is the probability of u < x, and span_h − span_b is the mean of −(√3/π) ln(1 − xu). The
    variable of integration is s = ln(u/(1 − u)).
    """

    def __init__(self, logit: arb) -> None:
        self._logit, third = logit, arb(1) / 3
        self._scale = (2 * third).gamma() / third.gamma() ** 2
        self._cutoff = arb(math.ceil(3 * get_precision_nats() + abs(float(logit))))
        # The density is below exp(−|s|/3).
        self._tail = to_error_ball(3 * (-self._cutoff / 3).exp())

    @staticmethod
    def _compute_density(s: acb, analytic: bool) -> acb:
        return ((s - 2 * _compute_softplus(s, analytic)) / 3).exp()

    @cached_property
    def _span_h(self) -> arb:
        integral = _integrate(self._compute_density, -self._cutoff, self._logit)
        return self._scale * (integral + self._tail)

    @cached_property
    def _span_h_only(self) -> arb:
        """The probability span_h − span_b."""
        max_log = (1 + self._logit.exp()).log()

        def evaluate_integrand(s: acb, analytic: bool) -> acb:
            logarithm = _compute_softplus(s, analytic) - _compute_softplus(s - max_log, analytic)
            return logarithm * self._compute_density(s, analytic)

        mean = _integrate(evaluate_integrand, -self._cutoff, self._cutoff)
        mean += 2 * max_log * self._tail
        return arb(3).sqrt() / arb.pi() * self._scale * mean

    def evaluate(self, name: str) -> arb:
        """Return the spanning probability `name`."""
        part = self._span_h if name in _TRANSPOSED else self._span_h - self._span_h_only
        return part if name in ("span_h", "span_b") else 1 - part


def iter_parallelogram_equations(case: CheckCase) -> Iterator[Equation]:
    tau = case.point.tau.to_ball()
    logit = cache(lambda: _solve_shape_logit(tau))
    shape = cache(lambda sign: _SpanningIntegrals(sign * logit()))

    def integrate(sign: int, name: str) -> arb:
        """Return the probability `name` by quadrature, on the transposed shape if `sign` is −1."""
        return shape(sign).evaluate(name)

    for name in map(str, case.events):
        public_value = cache(partial(case.evaluate_printed, name))
        yield Equation("evaluator", name, public_value, partial(integrate, 1, name))
        transposed = partial(integrate, -1, _TRANSPOSED.get(name, name))
        yield Equation("turning", name, public_value, transposed)
    if tau == acb(0, 1):
        closed = 0.25 + arb(3).sqrt() / (4 * arb.pi()) * (arb(27) / 16).log()
        yield Equation("square", "span_b", partial(case.evaluate_printed, "span_b"), lambda: closed)


def _compute_eta(height: arb) -> arb:
    """Return Dedekind's η(i·`height`)."""
    return acb(0, height).modular_eta().real


def iter_cylinder_equations(case: CheckCase) -> Iterator[Equation]:
    Q, r, printed = case.point.Q, case.point.tau.to_ball().imag, case.evaluate_printed
    couplings = Couplings.from_Q(Q, "critical")
    channels = OpenChannel(couplings, r), ClosedChannel(couplings, r)

    def bind_channels(part: Callable[[Channel], arb]) -> list[Callable[[], arb]]:
        """Return functions that evaluate `part` on the open channel and on the closed one."""

        def evaluate_side(channel: Channel) -> arb:
            is_moderate = 1 / _MAX_LENGTH <= float(r) <= _MAX_LENGTH
            if not is_moderate or r * get_precision_nats() > _MAX_TERMS:
                raise TooManyTermsError
            return part(channel)

        return [cache(partial(evaluate_side, channel)) for channel in channels]

    def compute_shifted_spanning(channel: Channel) -> arb:
        """Return 1 + span_v at Q = 4, from the weights of `channel`."""
        weight = channel.compute_span_weight() + 4 * channel.compute_cross_weight()
        return 1 + weight / channel.total

    for event in case.events:
        if event == SPANNING_EVENTS["span_v"] and Q.rational == 4:
            # Zero has no relative accuracy, so 1 is added to both sides.
            for side in bind_channels(compute_shifted_spanning):
                yield Equation("no-spanning", "span_v", side, lambda: 1 + printed("span_v"))
            continue
        direct, dual = bind_channels(partial(Channel.evaluate, observable=event))
        yield Equation("channels", event.name, direct, dual)
        yield Equation("evaluator", event.name, partial(printed, event.name), dual)
    total, dual_total = bind_channels(lambda channel: channel.total)
    yield Equation("channels", "Z", total, lambda: (r / couplings.kappa).sqrt() * dual_total())
    yield Equation("coupling", "g", lambda: 4 * couplings.kappa.cos_pi() ** 2, lambda: couplings.Q)
    if Q.rational == 1:
        # Cardy, math-ph/0604043.
        numerator = arb(1.5).sqrt() * _compute_eta(6 * r) * _compute_eta(1.5 * r)
        form = numerator / (_compute_eta(2 * r) * _compute_eta(3 * r))
        yield Equation("eta-form", "span_v", partial(printed, "span_v"), lambda: form)
        yield Equation("duality", "R_h", lambda: printed("R_h") + form, lambda: arb(1))
        yield Equation("partition-function", "Z", total, lambda: _compute_eta(1 / (2 * r)))
    if Q.rational == 2:
        # The Ising characters χ_0 + χ_1/2, times η.
        eta = _compute_eta(1 / (2 * r))
        theta = eta**5 / (_compute_eta(1 / (4 * r)) * _compute_eta(1 / r)) ** 2
        yield Equation("partition-function", "Z", total, lambda: (theta * eta).sqrt())
