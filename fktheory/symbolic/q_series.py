"""Series in the number of states. At Q = 0 and Q = 4 they go in powers of a square root."""

from functools import cache

import sympy

from ..homology import NAMED_EVENTS, Event, ObservableLike
from ..parameters import Branch, NumberLike, parse_branch
from ..parsing import parse_number
from ..precision import parse_count
from . import arguments
from .arguments import derive_couplings, parse_torus_event, to_modulus
from .functions import compute_taylor_coefficients
from .planes import build_boson_prefactor
from .sectors import weight

_MAX_TERMS = 5


def series_in_Q(
    observable: ObservableLike,
    about: NumberLike,
    tau: object = arguments.tau,
    *,
    terms: int = 3,
    branch: Branch = "critical",
) -> sympy.Expr:
    """Expand `probability` in the number of states.

    Parameters
    ----------
    observable, tau, branch
        As for `symbolic.probability`.
    about : number or str
        The series is in powers of √Q about 0, of √(4 − Q) about 4, and else of Q − `about`.
    terms : int
        How many, from the power 0 on, and at most 5. One term about 0 is the limit Q → 0.

    Returns
    -------
    sympy.Expr
        Exact, in the symbol `Q`. The coefficients are lattice sums at τ.

    Examples
    --------
    >>> series_in_Q("trivial", 0, terms=1)
    1
    >>> series_in_Q("cross", 4, "i", terms=2).evalf(6)
    0.680275 - 0.0646731*(4.0 - Q)**0.5
    """
    event, point, Q = parse_torus_event(observable), to_modulus(tau), arguments.Q
    terms, t = parse_count(terms, "terms", 1, _MAX_TERMS), sympy.Dummy(real=True)
    start, angle = parse_number(about, "about").rational, 2 * sympy.asin(t / 2) / sympy.pi
    if start == 0:
        variable, states = sympy.sqrt(Q), t**2
        e0 = [1, *compute_taylor_coefficients(-angle, t, terms + 1)[1:]]
    elif start == 4:
        variable, states = sympy.sqrt(4 - Q), 4 - t**2
        e0 = compute_taylor_coefficients(angle, t, terms)
    else:
        center, charge, _ = derive_couplings(about, branch)
        variable, states = Q - center, center + t
        e0 = compute_taylor_coefficients(derive_couplings(states, branch).e0, t, terms)
        e0[0] = charge
    # On the critical branch, every weight vanishes as √Q.
    critical = parse_branch(branch) == "critical"
    leading_order = int(start == 0 and critical and event.is_probability)
    count = terms + leading_order
    step, dummy_Q = sympy.Dummy(real=True), sympy.Dummy(positive=True)
    g, shift = 4 + (-2 if critical else 2) * (e0[0] + step), _build_polynomial([0, *e0[1:]], t)

    @cache
    def expand_in_t(power: sympy.Expr, order: int) -> list[sympy.Expr]:
        """Return the coefficients in t of `power`, a function of Q, times shift^`order`."""
        return compute_taylor_coefficients(power.subs(dummy_Q, states) * shift**order, t, count)

    def expand_weight(sector: Event) -> list[sympy.Expr]:
        """Expand the sums in e₀, in which their arguments are linear, and then e₀ in t."""
        sector_weight = weight(sector, dummy_Q, point, g=g, e0=e0[0] + step)
        sector_weight /= build_boson_prefactor(g / 4, point) if event.is_probability else 1
        parts: list[list[sympy.Expr]] = [[] for _ in range(count)]
        coefficients = compute_taylor_coefficients(sector_weight, step, count)
        for order, coefficient in enumerate(coefficients):
            for term in sympy.Add.make_args(coefficient):
                sums, power = term.as_independent(dummy_Q, as_Add=False)
                for part, factor in zip(parts, expand_in_t(power, order), strict=True):
                    part.append(sums * factor)
        return [sympy.Add(*part) for part in parts[leading_order:]]

    if not event.is_probability:
        return _build_polynomial(expand_weight(event), variable)
    numerator, denominator = expand_weight(event), expand_weight(NAMED_EVENTS["Z"])
    quotient = [sympy.factor_terms(numerator[0]) / sympy.factor_terms(denominator[0])]
    for n in range(1, terms):
        convolution = sum(c * denominator[n - k] for k, c in enumerate(quotient))
        quotient.append((numerator[n] - convolution) / denominator[0])
    return _build_polynomial(quotient, variable)


def _build_polynomial(coefficients: list[sympy.Expr], variable: sympy.Expr) -> sympy.Expr:
    return sympy.Add(*(c * variable**n for n, c in enumerate(coefficients)))
