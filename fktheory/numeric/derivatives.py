"""Certified derivatives in Q and τ, and the excess cluster number."""

from collections.abc import Sequence
from fractions import Fraction
from functools import cache
from typing import TYPE_CHECKING, Any, Literal, get_args

from flint import arb

from .. import homology
from ..boundaries import require_torus
from ..errors import InputError
from ..exact_numbers import ExactNumber, to_sympy
from ..homology import Cycle, Event, ModularMatrix, ObservableLike
from ..parameters import Branch, ContinuumPoint, NumberLike
from ..precision import MAX_DERIVATIVE_DIGITS, certify, parse_digits, set_series_length
from .jets import JetSectors
from .values import describe_wide_ball

if TYPE_CHECKING:
    import mpmath

Variable = Literal["Q", "tau_re", "tau_im"]

# A derivative that is unresolved with this many extra bits raises InputError.
_MAX_EXTRA_BITS = 8000
_DIAGONAL, _ANTIDIAGONAL = Cycle(1, 1), Cycle(1, -1)
# On the reduced torus: the cycles that a mirror exchanges, or that a rotation permutes.
_ORBITS = (
    (_DIAGONAL, _ANTIDIAGONAL),
    (homology.HORIZONTAL, homology.VERTICAL),
    (homology.VERTICAL, _DIAGONAL),
    (homology.VERTICAL, _ANTIDIAGONAL),
    (homology.HORIZONTAL, homology.VERTICAL, _DIAGONAL),
    (homology.HORIZONTAL, homology.VERTICAL, _ANTIDIAGONAL),
)


def _is_zero(value: Any) -> bool:
    return bool((value if isinstance(value, Fraction) else value.simplify()) == 0)


def _is_stationary(
    observable: Event, tau: ExactNumber, variable: str, reducing_matrix: ModularMatrix
) -> bool:
    """Return whether symmetry makes the derivative in "tau_re" or "tau_im" exactly zero.

    No ball can prove that, since the derivative may merely be tiny. Every weight is a function of
    the lengths ℓ = |a − bτ|²/Im τ of the cycles. Where some cycles have one length, and the slopes
    of their lengths add up to zero, a symmetric function of them is stationary. The sums over all
    cycles are so on a mirror line of the modular group, across it, and at the images of i and
    exp(iπ/3) in every direction.
    """
    if tau.has_radius:
        return False
    x, y = tau.gaussian or to_sympy(tau.node).as_real_imag()

    def is_balanced(cycles: Sequence[Cycle]) -> bool:
        """Return whether `cycles` have one length, and the slopes of their lengths sum to 0."""
        # Both omit a common power of y.
        lengths = [(a - b * x) ** 2 + (b * y) ** 2 for a, b in cycles]
        slopes = (
            b * (a - b * x) if variable == "tau_re" else (b * y) ** 2 - (a - b * x) ** 2
            for a, b in cycles
        )
        return all(_is_zero(length - lengths[0]) for length in lengths) and _is_zero(sum(slopes))

    relabel_inverse, cycles = reducing_matrix.invert().relabel, observable.cycles
    return any(is_balanced(list(map(relabel_inverse, orbit))) for orbit in _ORBITS) and (
        all(is_balanced([cycle]) for cycle in cycles) or is_balanced(cycles)
    )


def enclose_derivatives(
    observables: Sequence[Event], point: ContinuumPoint, variable: str, digits: int
) -> list[arb]:
    """Return a ball of `digits` digits for the derivative of each observable in `variable`."""
    Q, tau, branch, _ = point
    require_torus(observables, "a derivative")
    if variable not in get_args(Variable):
        raise InputError.from_parameter("wrt", variable, "must be Q, tau_re or tau_im")
    if variable == "Q" and Q.rational == 4:
        requirement = "must be below 4 for a derivative in Q, which diverges as 1/sqrt(4 - Q)"
        raise InputError.from_parameter("Q", Q.text, requirement)

    @cache
    def is_exactly_zero(event: Event, matrix: ModularMatrix) -> bool:
        is_constant = not event.is_probability and Q.rational == 1 and branch == "critical"
        return variable != "Q" and (is_constant or _is_stationary(event, tau, variable, matrix))

    def compute() -> list[arb]:
        with set_series_length(2):
            sectors = JetSectors(point, variable)
            slopes = list(map(sectors.differentiate, observables))
        return [
            arb(0) if slope.contains(0) and is_exactly_zero(event, sectors.torus.matrix) else slope
            for event, slope in zip(observables, slopes, strict=True)
        ]

    error_message = "a derivative is too small to resolve: below about 1e-2400 of its quantity"
    if Q.has_radius or tau.has_radius:
        error_message = describe_wide_ball(digits)
    return certify(compute, digits, _MAX_EXTRA_BITS, error_message)


def derivative(
    observable: ObservableLike,
    Q: NumberLike,
    tau: NumberLike,
    *,
    wrt: Variable,
    digits: int | None = None,
    branch: Branch = "critical",
) -> "mpmath.mpf":
    """Differentiate `probability` on the torus with respect to Q or to a part of τ.

    Parameters
    ----------
    observable, Q, tau, digits, branch
        As for `fktheory.probability`.
    wrt : {"Q", "tau_re", "tau_im"}
        The variable. Q moves along the branch, and must be below 4.

    Returns
    -------
    mpmath.mpf
        Certified. It is 0 only where symmetry proves it so. A derivative that is below about
        1e-2400 of its quantity for no such reason may be refused.

    Examples
    --------
    >>> print(derivative("1,0", Q=1, tau="i", wrt="tau_im", digits=10))
    0.3488263631
    >>> print(derivative("cross", Q=2, tau="2i", wrt="tau_re"))
    0
    """
    from ..output.certified import to_certified

    digits = parse_digits(digits, MAX_DERIVATIVE_DIGITS)
    point = ContinuumPoint.parse(Q, tau, branch)
    (ball,) = enclose_derivatives([homology.parse_observable(observable)], point, wrt, digits)
    return to_certified(ball, digits)


def excess_clusters(tau: NumberLike, *, digits: int | None = None) -> "mpmath.mpf":
    """Return the universal excess number of critical percolation clusters on a torus.

    The mean number of clusters is a constant times the area, plus this: d ln Z/dQ at Q = 1.

    Parameters
    ----------
    tau : number or str
        The shape, as for `probability`.
    digits : int, optional
        Significant digits: 15, or `mpmath.mp.dps` where that is more.

    Returns
    -------
    mpmath.mpf
        Certified.

    Examples
    --------
    >>> print(excess_clusters("i", digits=9))
    0.883576308
    """
    # Z = 1 at Q = 1.
    return derivative("Z", 1, tau, wrt="Q", digits=digits)
