"""Q, τ, p and the branch: their limits, and lists and ranges of them."""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from typing import Literal, NamedTuple, SupportsComplex, SupportsFloat, get_args

from flint import arb

from .boundaries import Boundary
from .errors import InputError, format_parameter
from .exact_numbers import ZERO, ExactNumber, Gaussian, apply_operation, format_gaussian
from .parsing import parse_number
from .precision import working_precision

type NumberLike = str | complex | SupportsFloat | SupportsComplex
type Numbers = NumberLike | Iterable[NumberLike]
type Branch = Literal["critical", "tricritical"]

TAU_LIMIT = 10**12
MAX_POINTS = 1_000_000
_COMPARISON_BITS = 2048


class ContinuumPoint(NamedTuple):
    """The parameters of a continuum value."""

    Q: ExactNumber
    tau: ExactNumber
    branch: Branch = "critical"
    boundary: Boundary = "torus"

    @classmethod
    def parse(
        cls, Q: object, tau: object, branch: Branch = "critical", boundary: Boundary = "torus"
    ) -> ContinuumPoint:
        return cls(parse_Q(Q), parse_tau(tau), parse_branch(branch), boundary)

    @property
    def columns(self) -> dict[str, str]:
        """The columns `Q` and `tau`, and `branch` and `boundary` unless they are defaults."""
        columns = {"Q": self.Q.text, "tau": self.tau.text}
        if self.branch != "critical":
            columns["branch"] = self.branch
        return columns if self.boundary == "torus" else {**columns, "boundary": self.boundary}


def _compare_part(number: ExactNumber, name: str, part: int, bound: int) -> int:
    """Return the exact sign of (real part if `part` is 0, else imaginary part) − `bound`."""
    if isinstance(number.node, Gaussian):
        numerator, denominator = number.node[part].as_integer_ratio()
        return (numerator > bound * denominator) - (numerator < bound * denominator)
    with working_precision(_COMPARISON_BITS):
        ball = number.to_ball()
        difference: arb = (ball.real, ball.imag)[part] - bound
    if difference.is_zero() or not difference.contains(0):
        return (difference > 0) - (difference < 0)
    subject = "an imaginary" if part else "a real"
    requirement = f"has {subject} part too close to {bound} to compare: simplify the expression"
    raise InputError.from_parameter(name, number.text, requirement, code="ambiguous-input")


def parse_positive(value: object, name: str) -> ExactNumber:
    number = parse_number(value, name)
    if _compare_part(number, name, 1, 0) != 0 or _compare_part(number, name, 0, 0) <= 0:
        raise InputError.from_parameter(name, value, "must be real and positive")
    return number


def parse_Q(value: object) -> ExactNumber:
    """Parse a number of states with a continuous transition: 0 < Q ≤ 4."""
    Q = parse_positive(value, "Q")
    if _compare_part(Q, "Q", 0, 4) > 0:
        details = ["for Q > 4 the transition is of first order"]
        value = value.text if isinstance(value, ExactNumber) else value
        raise InputError.from_parameter("Q", value, "must be at most 4", details=details)
    return Q


def parse_p(value: object) -> ExactNumber:
    """Parse a bond probability: 0 ≤ p ≤ 1."""
    p = parse_number(value, "p")
    is_real = _compare_part(p, "p", 1, 0) == 0
    if not is_real or _compare_part(p, "p", 0, 0) < 0 or _compare_part(p, "p", 0, 1) > 0:
        raise InputError.from_parameter("p", value, "must be from 0 to 1")
    return p


def parse_tau(value: object) -> ExactNumber:
    """Parse a modulus in the upper half-plane."""
    tau = parse_number(value, "tau")
    if _compare_part(tau, "tau", 1, 0) <= 0:
        raise InputError.from_parameter("tau", value, "must have a positive imaginary part")
    # These limits only bound the cost, so a float is exact enough.
    approximate = complex(tau)
    if not 1 / TAU_LIMIT <= approximate.imag <= TAU_LIMIT or abs(approximate.real) > TAU_LIMIT:
        requirement = "must have 1e-12 <= Im tau <= 1e12 and |Re tau| <= 1e12"
        raise InputError.from_parameter("tau", value, requirement, code="limit-exceeded")
    return tau


def parse_branch(value: object) -> Branch:
    branches: tuple[Branch, ...] = get_args(Branch.__value__)
    if value in branches:
        return branches[branches.index(value)]
    requirement = "must be critical or tricritical"
    raise InputError.from_parameter("branch", value, requirement, candidates=branches)


def parse_grid(
    Q: object, tau: object, branch: Branch = "critical", boundary: Boundary = "torus"
) -> list[ContinuumPoint]:
    """Return a point for each combination of the values of `Q` and `tau`."""
    states, moduli = parse_value_list(Q, parse_Q, "Q"), parse_value_list(tau, parse_tau, "tau")
    if len(states) * len(moduli) > MAX_POINTS:
        cause = f"{len(states):,} values of Q times {len(moduli):,} of tau exceed {MAX_POINTS:,}"
        raise InputError(f"{cause} points", code="limit-exceeded")
    branch = parse_branch(branch)
    return [ContinuumPoint(Q, tau, branch, boundary) for Q in states for tau in moduli]


def parse_value_list(
    values: object, parse: Callable[[object], ExactNumber], name: str
) -> list[ExactNumber]:
    """Parse one value or many of parameter `name`. Text may be A,B,C or START:STOP:STEP.

    >>> [Q.text for Q in parse_value_list(["1:2:1/2,3", 4], parse_Q, "Q")]
    ['1', '1.5', '2', '3', '4']
    """
    is_scalar = isinstance(values, str | ExactNumber) or getattr(values, "ndim", None) == 0
    if is_scalar or not isinstance(values, Iterable):
        values = [values]
    parsed: list[ExactNumber] = []
    for value in values:
        text = value if isinstance(value, str) else None
        for part in [[parse(value)]] if text is None else _parse_comma_separated(text, parse, name):
            parsed += part
            if len(parsed) > MAX_POINTS:
                cause = f"{format_parameter(name)} has more than {MAX_POINTS:,} values"
                raise InputError(cause, code="limit-exceeded", parameter=name, value=value)
    if not parsed:
        raise InputError.from_parameter(name, values, "must not be empty")
    return parsed


def _parse_comma_separated(
    text: str, parse: Callable[[object], ExactNumber], name: str
) -> Iterator[list[ExactNumber]]:
    # "1,2" may have a decimal comma. It is a list only for Q, and "1,05" never is.
    pair = "," in text and re.fullmatch(r"(\d+),(\d+)", text.strip())
    if pair and (name != "Q" or pair[2].startswith("0")):
        two_numbers = f"{pair[1][:20]}.0,{pair[2][:20]}.0"
        remedy = f"write a decimal point for one number, or {two_numbers} for two"
        raise InputError.from_parameter(
            name, text, "is ambiguous", code="ambiguous-input", details=[remedy]
        )
    for item in text.split(","):
        try:
            yield _parse_range(item, parse, name) if ":" in item else [parse(item)]
        except InputError as error:
            if re.search(r"\d,\d", text):
                error.details += ("a comma separates values; decimals take a point",)
            raise


def _parse_range(text: str, parse: Callable[[object], ExactNumber], name: str) -> list[ExactNumber]:
    """Return the points of START:STOP:STEP, including STOP if a step ends on it."""
    parts = text.split(":")
    if len(parts) != 3:
        raise InputError.from_parameter(name, text, "requires a range as START:STOP:STEP")
    start, stop, step = parse(parts[0]), parse(parts[1]), parse_number(parts[2], name)
    step_count, reaches_stop = _count_steps(start, stop, step, name, text)

    def build_point(k: int) -> ExactNumber:
        # An irrational last point is only known to be very near STOP, and might lie beyond it.
        offset = apply_operation("*", Gaussian(Fraction(k)), step.node)
        node = apply_operation("+", start.node, offset)
        if k == step_count and reaches_stop and node != stop.node:
            return stop
        label = format_gaussian(node) if isinstance(node, Gaussian) else f"{start}+{k}*({step})"
        return ExactNumber(label, node)

    # Both ends are within the limits, and the limits are convex.
    return [start, *map(build_point, range(1, step_count + 1))]


def _count_steps(
    start: ExactNumber, stop: ExactNumber, step: ExactNumber, name: str, text: str
) -> tuple[int, bool]:
    """Return the number of steps that do not pass `stop`, and whether the last ends on it."""
    requirement = "requires a STEP from START toward STOP"
    direction_error = InputError.from_parameter(name, text, requirement)
    if step.node == ZERO:
        raise direction_error
    distance = apply_operation("-", stop.node, start.node)
    ratio = ExactNumber(text, apply_operation("/", distance, step.node))
    with working_precision(_COMPARISON_BITS):
        steps = ratio.to_ball()
        if not steps.imag.contains(0) or steps.real < 0:
            raise direction_error
        if steps.real > MAX_POINTS:
            requirement = f"must have at most {MAX_POINTS:,} points"
            raise InputError.from_parameter(name, text, requirement, code="limit-exceeded")
        if ratio.rational is not None:
            return math.floor(ratio.rational), ratio.rational.denominator == 1
        exact_count = steps.real.unique_fmpz()
        if exact_count is None:
            return int(steps.real.mid().floor().fmpz()), False
        return int(exact_count), True
