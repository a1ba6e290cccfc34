"""Certified values of one (Q, τ)."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from flint import arb

from ..boundaries import Boundary, parse_with_boundary
from ..errors import InputError, format_argument
from ..exact_numbers import ExactNumber
from ..homology import Event, ObservableLike, parse_observable
from ..parameters import Branch, ContinuumPoint, NumberLike
from ..precision import certify, parse_digits
from .couplings import Couplings
from .cylinders import evaluate_cylinder
from .parallelograms import compute_spanning_probabilities
from .sectors import Sectors

if TYPE_CHECKING:
    import mpmath

# Inaccuracy that remains with this many extra bits is due to the radius of Q or τ.
_BITS_FOR_BALLS = 2048
# The time of these series grows as the square of the digits.
MAX_FREE_DIGITS, MAX_SHEARED_DIGITS = 100_000, 10_000


def require_formula(boundary: Boundary, Q: ExactNumber | None, branch: Branch) -> None:
    """Raise InputError if `boundary` has no known continuum formula at `Q` and `branch`."""
    if boundary != "torus" and branch != "critical":
        requirement = f"must be critical with {format_argument('boundary', boundary)}"
        raise InputError.from_parameter("branch", branch, requirement, code="unsupported")
    if boundary == "open" and Q is not None and Q.rational != 1:
        cause = f"no formula is known for four free sides at Q = {Q}, only at Q = 1"
        remedy = "The boundary 'cylinder' has one at any Q. For a lattice, use exact or sample."
        raise InputError(cause, code="unsupported", parameter="Q", value=Q.text, details=[remedy])


def require_digit_limit(point: ContinuumPoint, digits: int) -> None:
    """Raise InputError if `point` has free sides, and `digits` exceeds the limit of its shape."""
    is_sheared = point.boundary == "open" and not point.tau.to_ball().real.is_zero()
    max_digits = MAX_SHEARED_DIGITS if is_sheared else MAX_FREE_DIGITS
    if point.boundary != "torus" and digits > max_digits:
        shape = "a sheared parallelogram" if is_sheared else "a rectangle or a cylinder"
        requirement = f"must be at most {max_digits:,} for {shape}"
        raise InputError.from_parameter("digits", digits, requirement, code="limit-exceeded")


def enclose_observables(events: Sequence[Event], point: ContinuumPoint, digits: int) -> list[arb]:
    """Return a ball of `digits` digits for each of `events` at `point`. They share their sums."""
    Q, tau, branch, boundary = point
    require_formula(boundary, Q, branch)
    require_digit_limit(point, digits)

    def compute() -> list[arb]:
        if boundary == "open":
            probabilities = compute_spanning_probabilities(tau)
            return [probabilities[event.name] for event in events]
        couplings = Couplings.from_Q(Q, branch)
        if boundary == "cylinder":
            return evaluate_cylinder(events, couplings, tau.to_ball().imag)
        return list(map(Sectors(couplings, tau).evaluate, events))

    if Q.has_radius or tau.has_radius:
        return certify(compute, digits, _BITS_FOR_BALLS, describe_wide_ball(digits))
    return certify(compute, digits)


def describe_wide_ball(digits: int) -> str:
    """Return the error message for a Q or τ whose radius is too large for `digits` digits."""
    return (
        f"the radius of Q or tau is too large for {digits} digits: "
        "request fewer, or pass an exact value, such as 'pi' or '1/3'"
    )


def enclosure(
    observable: ObservableLike,
    Q: NumberLike,
    tau: NumberLike,
    *,
    digits: int | None = None,
    branch: Branch = "critical",
    boundary: Boundary | None = None,
) -> arb:
    """Return a ball that is proven to contain the value of `probability`.

    Parameters
    ----------
    observable, Q, tau, digits, branch, boundary
        As for `fktheory.probability`.

    Returns
    -------
    flint.arb
        Certified, with a relative radius below 10^(−digits).

    Examples
    --------
    >>> from flint import arb
    >>> enclosure("Z", Q=1, tau="0.3+0.8i", digits=50).contains(arb(1))
    True
    """
    events, boundary = parse_with_boundary(parse_observable(observable), boundary)
    point = ContinuumPoint.parse(Q, tau, branch, boundary)
    return enclose_observables(events, point, parse_digits(digits))[0]


def probability(
    observable: ObservableLike,
    Q: NumberLike,
    tau: NumberLike,
    *,
    digits: int | None = None,
    branch: Branch = "critical",
    boundary: Boundary | None = None,
) -> "mpmath.mpf":
    """Return the probability that critical clusters wrap or span in a given way, at infinite size.

    Parameters
    ----------
    observable : str or pair of int
        "trivial" (no cluster wraps), "cross" (one wraps in two independent directions), a class
        such as "1,-1" (the cycle a − bτ), a count of its clusters such as "1,0:2", "trivial+cross",
        "winding" (any class), "R_h", "R_v", "R_e", "R_b", "R_1", or the partition function "Z".
    Q : number or str
        The number of states, with 0 < Q ≤ 4. Percolation is Q = 1, and the Ising model Q = 2.
    tau : number or str
        The shape, with sides 1 and τ, and Im τ > 0. Both are read exactly, from text such as "1/3"
        or "exp(i*pi/3)" too. A flint ball counts with its radius.
    digits : int, optional
        Significant digits: 15, or `mpmath.mp.dps` where that is more.
    branch : {"critical", "tricritical"}
        The ordinary Potts model, or the tricritical point of the diluted one.
    boundary : {"torus", "cylinder", "open"}, optional
        An open parallelogram has the observables "span_h", "span_v", "span_e" and "span_b", at
        Q = 1. A cylinder has circumference 1, length Im τ, and "span_v", "R_h" and "1,0:j".
        The default is the torus, or "open" if only spanning is asked for.

    Returns
    -------
    mpmath.mpf
        Certified: it holds and prints `digits` proven digits, however small it is and whatever
        mpmath's precision. Arithmetic on it rounds to mpmath's precision as usual.

    Notes
    -----
    On the torus it is Z(G)/Z. With w(m,n) = exp(−πκ |n − mτ|²/Im τ), and up to a common factor
    (Arguin, arXiv:hep-th/0111193, eqs. 6 to 14):

        Z(trivial) = Σ w(m,n) (−1)^gcd(m,n) / 2,     Z(cross) = Q Z(trivial),
        Z({a,b})   = Σ_k w(bk,ak) [cos(π e₀ k) − (−1)^k],

    where √Q = 2 cos(π e₀/2), and κ = 1 ∓ e₀/2 on the critical and tricritical branch.

    Examples
    --------
    >>> print(probability("1,0", Q=2, tau="1/2+i", digits=30))
    0.145688504481268009905245625945
    >>> print(probability("trivial", Q=2, tau="1e6i", digits=8))
    8.1571705e-341095
    >>> print(probability("span_v", Q=2, tau="i", boundary="cylinder"))
    0.430088241218749
    """
    from ..output.certified import to_certified

    ball = enclosure(observable, Q, tau, digits=digits, branch=branch, boundary=boundary)
    return to_certified(ball, parse_digits(digits))
