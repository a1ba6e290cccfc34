"""The relations of a torus: on the unreduced sums, and on the digits that users are given."""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import product
from typing import get_args

from flint import acb, arb, ctx

from ..errors import InputError
from ..exact_numbers import ONE, ZERO, ExactNumber, apply_operation
from ..homology import HORIZONTAL, VERTICAL, Cycle, Event, ModularMatrix, parse_observable
from ..numeric.couplings import Couplings
from ..numeric.derivatives import Variable, derivative
from ..numeric.most_probable import build_most_probable_table
from ..numeric.reduction import reduce_torus
from ..numeric.tables import TableRequest
from ..numeric.values import probability
from ..parameters import parse_tau
from ..parsing import parse_number
from ..precision import digits_to_bits, working_precision
from . import closed_forms
from .cases import CheckCase, Equation, to_printed_ball
from .unreduced import TooManyTermsError, UnreducedSums

_SHORTEST = (Cycle(1, 0), Cycle(0, 1), Cycle(1, 1), Cycle(1, -1))
_MAX_CANCELED_BITS = 300_000
_MAX_THOROUGH_DIGITS = 200
# On a longer torus, the shortest class has too many clusters to add up.
_MAX_COUNT_LENGTH = 10
# The complement of each event, from docs/conventions.md, independent of the evaluators' table.
_COMPLEMENTS = {
    "R_e": ("trivial",),
    "R_h": ("trivial", "0,1"),
    "R_v": ("trivial", "1,0"),
    "R_b": ("trivial", "1,0", "0,1"),
    "R_1": ("trivial", "R_v"),
    "winding": ("trivial", "cross"),
    "trivial+cross": ("winding",),
}


def iter_torus_equations(case: CheckCase) -> Iterator[Equation]:
    """Yield the equations of `case`. Their sides are lazy, and share cached sums."""
    Q, tau, branch, _ = case.point
    couplings, modulus = Couplings.from_Q(Q, branch), tau.to_ball()

    @cache
    def get_sums(matrix: ModularMatrix | None = None) -> UnreducedSums:
        p, q, r, s = matrix or (1, 0, 0, 1)
        return UnreducedSums(couplings, (p * modulus + q) / (r * modulus + s))

    @cache
    def evaluate(observable: Event, matrix: ModularMatrix | None = None) -> arb:
        """Return the unreduced value of `observable`, on the torus transformed by `matrix`."""
        if matrix:
            return get_sums(matrix).evaluate(observable.relabel_cycles(matrix))
        return get_sums().evaluate(observable)

    for name, matrix in case.maps.items():
        for event in case.events:
            transformed = partial(evaluate, event, matrix)
            yield Equation(name, event.name, transformed, partial(evaluate, event))

    if closed_form := closed_forms.PARTITION_FUNCTIONS.get((Q.rational, branch)):
        known_Z = cache(lambda: closed_form(modulus))
        yield Equation(
            "duality",
            "cross",
            lambda: known_Z() - get_sums().trivial - get_sums().all_classes,
            lambda: get_sums().cross,
        )
        yield Equation("partition-function", "Z", known_Z, lambda: get_sums().total)
    yield Equation(
        "normalisation",
        "Z",
        lambda: get_sums().trivial + get_sums().cross + get_sums().all_classes,
        lambda: get_sums().total,
    )
    # The paper's other relation between Q and g. T and S alone hold for any g.
    kappa = couplings.kappa
    yield Equation("coupling", "g", lambda: 2 + 2 * (2 * kappa).cos_pi(), lambda: couplings.Q)
    # That relation holds on both branches. g is its own nearest point in the range of this one.
    min_g, g = {"critical": 2, "tricritical": 4}[branch], 4 * couplings.kappa
    yield Equation("branch", "g", lambda: g.max(arb(min_g)).min(arb(min_g + 2)), lambda: g)

    if branch == "critical" and Q.rational in (1, 2):
        name, formula = "eq-19", closed_forms.evaluate_equation_19
        if Q.rational == 2:
            name, formula = "eq-20", closed_forms.evaluate_equation_20
        for cycle in map(reduce_torus(tau).matrix.invert().relabel, _SHORTEST):
            printed = partial(_evaluate_with_guard_bits, formula, cycle, tau)
            yield Equation(name, str(cycle), printed, partial(evaluate, Event.from_subgroup(cycle)))

    yield from _iter_printed_equations(case, get_sums, evaluate)


def _evaluate_with_guard_bits(
    formula: Callable[[Cycle, acb], arb], cycle: Cycle, tau: ExactNumber
) -> arb:
    """Evaluate eq. (19) or (20) with as many extra bits as its theta functions cancel."""
    modulus = tau.to_ball()
    lost_bits = math.pi * float(abs(cycle.a - cycle.b * modulus) ** 2 / modulus.imag) / math.log(2)
    if lost_bits > _MAX_CANCELED_BITS:
        raise TooManyTermsError
    with working_precision(ctx.prec + math.ceil(lost_bits)):
        return formula(cycle, tau.to_ball())


def _iter_printed_equations(
    case: CheckCase, sums: Callable[[], UnreducedSums], unreduced: Callable[[Event], arb]
) -> Iterator[Equation]:
    """Yield the equations of the printed values of `case`, against `sums` and `unreduced`."""
    names = [*_COMPLEMENTS, *(name for names in _COMPLEMENTS.values() for name in names)]
    events = list(dict.fromkeys([*case.events, *map(parse_observable, names)]))
    values = cache(lambda: dict(zip(map(str, events), case.tabulate_printed(events), strict=True)))

    def make_sum(*names: str) -> Callable[[], arb]:
        return lambda: sum((values()[name] for name in names), arb(0))

    for event in case.events:
        yield Equation("evaluator", event.name, make_sum(event.name), partial(unreduced, event))
    yield Equation(
        "genus-2-theta",
        "trivial",
        lambda: case.evaluate_printed("trivial") * case.evaluate_printed("Z"),
        lambda: closed_forms.compute_trivial_weight(sums().couplings.kappa, sums().tau),
    )
    for name, others in _COMPLEMENTS.items():
        yield Equation("complement", name, make_sum(name, *others), lambda: arb(1))
    yield Equation("R-sum", "R_h+R_v", make_sum("R_h", "R_v"), make_sum("R_e", "R_b"))
    yield Equation("R-rotation", "R_h", make_sum("R_h"), partial(_compute_rotated_R_v, case))
    yield _build_count_equation(case, sums)
    if case.thorough and case.digits <= _MAX_THOROUGH_DIGITS:
        yield Equation("completeness", "all", partial(_sum_most_probable, case), lambda: arb(1))
        yield from _iter_derivative_equations(case)


def _compute_rotated_R_v(case: CheckCase) -> arb:
    image = apply_operation("-", ZERO, apply_operation("/", ONE, case.point.tau.node))
    try:
        tau = parse_tau(ExactNumber(f"-1/({case.point.tau})", image))
    except InputError:
        raise TooManyTermsError from None
    return case.replace_point(tau=tau).evaluate_printed("R_v")


def _build_count_equation(case: CheckCase, sums: Callable[[], UnreducedSums]) -> Equation:
    """Return the equation that the printed cluster counts of one class add up to the class."""
    torus = reduce_torus(case.point.tau)
    short = HORIZONTAL if torus.y < _MAX_COUNT_LENGTH else VERTICAL
    cycle = torus.matrix.invert().relabel(short)

    def sum_counts() -> arb:
        last, tail = sums().find_count_cutoff(cycle, case.printed_digits * math.log(10))
        counts = [Event.from_subgroup(cycle, j) for j in range(1, last + 1)]
        return sum(case.tabulate_printed(counts), tail)

    total = partial(case.evaluate_printed, Event.from_subgroup(cycle))
    return Equation("cluster-counts", str(cycle), sum_counts, total)


def _sum_most_probable(case: CheckCase) -> arb:
    """Return the sum of the list of `most_probable` at the point of `case`, with its tail."""
    digits = case.printed_digits
    rows = build_most_probable_table(TableRequest([case.point], digits), f"1e-{digits}").rows
    tail = arb(0, 1) * arb(10) ** -digits
    return sum((to_printed_ball(row["value"], digits) for row in rows), tail)


def _iter_derivative_equations(case: CheckCase) -> Iterator[Equation]:
    """Compare `derivative` with central differences, whose truncation error is negligible."""
    (Q, tau, branch, _), digits = case.point, case.printed_digits
    step = f"1e-{digits // 2 + 10}"

    def evaluate_shifted(name: str, variable: str, sign: str) -> arb:
        """Return the probability `name` with `variable` moved one step in the direction `sign`."""
        shift = parse_number(f"{step}i" if variable == "tau_im" else step, "the step").node
        start = Q if variable == "Q" else tau
        end = ExactNumber(start.text, apply_operation(sign, start.node, shift))
        point = (end, tau) if variable == "Q" else (Q, end)
        return arb(str(probability(name, *point, digits=2 * digits + 60, branch=branch)))

    def compute_quotient(name: str, variable: str) -> arb:
        with working_precision(digits_to_bits(2 * digits + 70)):
            above, below = (evaluate_shifted(name, variable, sign) for sign in "+-")
            return (above - below) / (2 * arb(step))

    def compute_slope(name: str, variable: Variable) -> arb:
        slope = derivative(name, Q, tau, wrt=variable, digits=digits, branch=branch)
        return to_printed_ball(slope, digits)

    for variable, name in product(get_args(Variable), ("R_h", "1,0", "1,0:2", "Z")):
        sides = partial(compute_slope, name, variable), partial(compute_quotient, name, variable)
        yield Equation(f"derivative({variable})", name, *sides)
