"""`check`: evaluate the relations at rising precision until each is decided."""

import math
from collections.abc import Mapping, Sequence
from functools import partial

from ..boundaries import Boundary, parse_with_boundary
from ..errors import Notice, make_conflict_error
from ..homology import LATTICE_OBSERVABLES, Event, Matrices, Observables, parse_matrices
from ..numeric.couplings import Couplings
from ..numeric.quantities import BINDER, QUANTITY_Q, parse_with_quantities, require_defined
from ..numeric.reduction import reduce_torus
from ..output.certificate import Certificate, EquationCheck, compare_balls
from ..output.progress import Progress
from ..parameters import Branch, ContinuumPoint, Numbers, parse_branch
from ..precision import digits_to_bits, parse_count, parse_digits, working_precision
from .cases import CheckCase, Equation, iter_random_cases, select_cases
from .closed_forms import PARTITION_FUNCTIONS
from .equations import iter_torus_equations
from .free_sides import iter_cylinder_equations, iter_parallelogram_equations
from .unreduced import TooManyTermsError

MAX_CHECK_DIGITS = {"torus": 100_000, "cylinder": 10_000, "open": 1000}
MAX_RANDOM_POINTS = 100_000
_CLUSTER_COUNTS = "1,0:1", "1,0:2"
_DEFAULT_OBSERVABLES: dict[Boundary, Observables] = {
    "torus": (*LATTICE_OBSERVABLES, "winding", "2,1", *_CLUSTER_COUNTS, "Z"),
    "cylinder": ("span_v", "R_h", *_CLUSTER_COUNTS),
}
_EQUATIONS = {
    "torus": iter_torus_equations,
    "cylinder": iter_cylinder_equations,
    "open": iter_parallelogram_equations,
}
_UNDECIDED_REASONS = {
    "torus": "unreduced sums cancel or grow too long on a torus with an aspect ratio beyond about "
    "10,000, or where tau or its image has an imaginary part below 1e-9",
    "cylinder": "one of the channels cancels or grows too long where the aspect ratio is beyond "
    "300, or beyond 100,000 over the digits",
    "open": "the integrals cancel on a shape that is over about 300 times as long as it is wide",
    BINDER: "the series of binder cancels on a long torus, is not summed where tau or its image "
    "has an imaginary part below 1e-4, and must give six digits",
}
_GUARD_BITS = 64
# Unreduced sums cancel on long tori and at small Q. This limits the extra precision.
_MAX_EXTRA_BITS = 20_000


def _evaluate_equation(
    equation: Equation, point_cells: Mapping[str, str], digits: int
) -> tuple[EquationCheck, bool]:
    """Return the result of `equation`, and whether a higher precision might decide it."""
    labels = equation.relation, point_cells, equation.observable
    try:
        status, bound = compare_balls(equation.left(), equation.right(), digits)
    except TooManyTermsError:
        return EquationCheck(*labels, "undecided", "Infinity"), False
    return EquationCheck(*labels, status, bound), status == "undecided"


def _check_events(case: CheckCase, point_cells: Mapping[str, str]) -> list[EquationCheck]:
    """Return the checks of the certified relations, at rising precision until decided."""
    (Q, tau, branch, boundary), digits, length = case.point, case.digits, 0.0
    if boundary == "torus":
        with working_precision(128):
            # The trivial sector is about exp(−πy/(4κ)) of its terms. This sets only the precision.
            length = float(reduce_torus(tau).y / Couplings.from_Q(Q, branch).kappa)
    canceled_bits = math.ceil(math.pi * length / (4 * math.log(2)))
    exceeds_limit = canceled_bits > _MAX_EXTRA_BITS
    extra_bits = _GUARD_BITS + (0 if exceeds_limit else canceled_bits)
    while True:
        with working_precision(digits_to_bits(digits) + extra_bits):
            equations = _EQUATIONS[boundary](case)
            results = [_evaluate_equation(equation, point_cells, digits) for equation in equations]
        findings, retryable = zip(*results, strict=True)
        failed = any(finding.status == "failed" for finding in findings)
        if failed or exceeds_limit or not any(retryable) or extra_bits > _MAX_EXTRA_BITS:
            return list(findings)
        extra_bits = 3 * extra_bits + _GUARD_BITS


def _check_cases(
    cases: Sequence[CheckCase], has_binder: bool, digits: int, progress: bool
) -> list[EquationCheck]:
    """Return the checks of all `cases`, to `digits` or to the more digits that a case needs."""
    has_both_branches = len({case.point.branch for case in cases}) > 1

    def check_case(case: CheckCase, digits: int) -> list[EquationCheck]:
        cells = case.point.columns | ({"branch": case.point.branch} if has_both_branches else {})
        case = case._replace(digits=max(digits, case.digits))
        findings = _check_events(case, cells) if case.events else []
        if has_binder:
            from .binder import iter_binder_checks

            findings += iter_binder_checks(case, cells)
        return findings

    with Progress("checking", progress) as bar:
        bar.plan_steps(len(cases), partial(check_case, cases[0]), digits)
        return [finding for case in bar.track(cases) for finding in check_case(case, digits)]


def check(
    Q: Numbers | None = None,
    tau: Numbers | None = None,
    observable: Observables = None,
    *,
    digits: int = 50,
    branch: Branch | None = None,
    boundary: Boundary | None = None,
    matrices: Matrices = None,
    random: int = 0,
    seed: int = 1,
    progress: bool = False,
) -> Certificate:
    """Prove that modular invariance, the duality and known closed forms hold at each Q and τ.

    T and S compare unreduced sums at τ and at its image (Arguin's eqs. 15 and 16). The duality
    takes the cross weight from an independently known Z, and so is checked only at Q = 1, 2, 3, 4.
    docs/certificates.md lists the other relations.

    Parameters
    ----------
    Q, tau : number, str, or a list of those, optional
        As for `table`. With neither, a standard set of points takes every route through the code.
    observable : str or list of str, optional
        As for `probability`. By default one of each kind. "binder" is checked only on request, at
        Q = 2 and within the error of `binder_cumulant`, which is not certified.
    digits : int
        The two sides of each relation must agree to a relative 10^(−digits).
    branch : {"critical", "tricritical"}, optional
        By default both for standard and random points, and else "critical".
    boundary : {"torus", "cylinder", "open"}, optional
        With "open", the series behind `probability` are compared with integrals, on the shape and
        on the shape turned over. With "cylinder", its two channels are compared.
    matrices : (p, q, r, s), or a list of those, optional
        Further maps τ → (pτ + q)/(rτ + s) of the torus, with ps − qr = 1.
    random : int
        Check so many random points, each with a random matrix. A given Q, τ or branch is kept.
    seed : int
        The seed of those points.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    Certificate
        Certified. A relation has failed if the balls of its sides are disjoint, and is undecided
        if they are too wide.

    Examples
    --------
    >>> check(Q=3, tau="0.3+0.8i", digits=100, matrices=[(2, 1, 5, 3)]).passed
    True
    """
    if observable is None:
        observable = _DEFAULT_OBSERVABLES.get(parse_with_boundary(None, boundary)[1])
    observables, boundary = parse_with_quantities(observable, boundary, [BINDER])
    has_binder = BINDER in observables
    digits = parse_digits(digits, MAX_CHECK_DIGITS[boundary])
    random = parse_count(random, "random", 0, MAX_RANDOM_POINTS)
    seed, extra_matrices = parse_count(seed, "seed", 0, 2**128 - 1), parse_matrices(matrices)
    if extra_matrices and boundary != "torus":
        raise make_conflict_error("boundary", boundary, "a modular matrix, which is for a torus")
    if has_binder:
        Q, branch = QUANTITY_Q[BINDER] if Q is None else Q, branch or "critical"
    random_cases = iter_random_cases(random, seed, boundary, 0 if has_binder else 2)
    events = tuple(observable for observable in observables if isinstance(observable, Event))
    cases = [
        case._replace(events=events, matrices=(*case.matrices, *extra_matrices))
        for case in select_cases(Q, tau, boundary, random_cases)
    ]
    if branch is not None:
        cases = [case.replace_point(branch=parse_branch(branch)) for case in cases]
    points = [case.point for case in cases]
    require_defined(observables, points)
    findings = _check_cases(cases, has_binder, digits, progress)
    claim = f"hold to a relative 1e-{digits}"
    if has_binder:
        binder_claim = "within the error of the extrapolation"
        claim = f"{claim}, or for binder {binder_claim}" if events else f"hold {binder_claim}"
    unchecked = _describe_unchecked(points, findings)
    return Certificate(findings, claim, unchecked, seed if random else None)


def _describe_unchecked(points: list[ContinuumPoint], findings: list[EquationCheck]) -> list[str]:
    """Return a notice for each relation that `findings` at `points` leave unproven."""
    tori = [(Q, branch) for Q, _, branch, boundary in points if boundary == "torus"]
    unknown = {Q.text: 0 for Q, branch in tori if (Q.rational, branch) not in PARTITION_FUNCTIONS}
    where = f"Q = {', '.join(unknown)}" if len(unknown) <= 4 else "a Q other than 1, 2, 3 and 4"
    unchecked: list[str] = []
    if unknown:
        message = (
            f"The duality is not checked at {where}: no independent Z is known there, "
            "and the continuum relation holds by construction."
        )
        unchecked.append(Notice("duality-unchecked", message))
    if any(finding.observable == BINDER for finding in findings):
        message = "The bounds of binder are estimated, not proven: it is extrapolated in float64."
        unchecked.append(Notice("uncertified-value", message))
    undecided = (finding.observable for finding in findings if finding.status == "undecided")
    for kind in dict.fromkeys(name if name == BINDER else points[0].boundary for name in undecided):
        reason = _UNDECIDED_REASONS[kind]
        message = f"Undecided equations are neither proved nor disproved: {reason}."
        unchecked.append(Notice("undecided-equations", message))
    return unchecked
