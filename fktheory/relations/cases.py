"""What `check` compares at a point, and the standard and random points."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from fractions import Fraction
from itertools import cycle
from random import Random
from typing import Any, NamedTuple

from flint import arb

from ..boundaries import Boundary
from ..exact_numbers import Gaussian, format_gaussian
from ..homology import Event, ModularMatrix, S, T
from ..numeric.tables import TableRequest, build_value_table
from ..numeric.values import probability
from ..parameters import Branch, ContinuumPoint, parse_grid, parse_Q, parse_tau, parse_value_list

_STANDARD_Q = ("1", "2", "3", "4", "5/2")
_STANDARD_TAU = ("3/10+4i/5", "-7/3+i/5")
_GUARD_DIGITS = 5


class Equation(NamedTuple):
    """Two sides, which are evaluated lazily at flint's current precision."""

    relation: str
    observable: str
    left: Callable[[], arb]
    right: Callable[[], arb]


def to_printed_ball(printed: object, digits: int) -> arb:
    """Return `printed` as a ball with a radius of at least one unit in its last digit."""
    return arb(str(printed)) * (1 + arb(0, 1) * arb(10) ** (1 - digits))


class CheckCase(NamedTuple):
    """A point, what is checked there, and the digits that the public functions print for it."""

    point: ContinuumPoint
    events: tuple[Event, ...] = ()
    # Some code paths run, and some terms matter, only from this many digits on.
    digits: int = 1
    matrices: tuple[ModularMatrix, ...] = ()
    # Also check derivatives, and the list of probable classes.
    thorough: bool = False

    @property
    def maps(self) -> dict[str, ModularMatrix]:
        """T, S and `matrices`, by the name of their relation."""
        return {"T": T, "S": S} | {"matrix({},{},{},{})".format(*m): m for m in self.matrices}

    @property
    def printed_digits(self) -> int:
        return self.digits + _GUARD_DIGITS

    def replace_point(self, **parameters: Any) -> CheckCase:
        """Return this case with these `parameters` of its point replaced."""
        return self._replace(point=self.point._replace(**parameters))

    def tabulate_printed(self, events: Sequence[Event]) -> list[arb]:
        """Return what `table` prints for each of `events`."""
        rows = build_value_table(TableRequest([self.point], self.printed_digits), events).rows
        return [to_printed_ball(row["value"], self.printed_digits) for row in rows]

    def evaluate_printed(self, observable: str | Event) -> arb:
        """Return what `probability` prints for `observable`."""
        value = probability(observable, digits=self.printed_digits, **self.point._asdict())
        return to_printed_ball(value, self.printed_digits)


def iter_standard_cases() -> Iterator[CheckCase]:
    """Yield points that together cover every certified code path for the torus."""
    yield from map(CheckCase, parse_grid(_STANDARD_Q, _STANDARD_TAU))
    # The matrix that reduces this τ has four different entries, and is not its own inverse.
    yield from map(CheckCase, parse_grid(_STANDARD_Q, "7/17+i/40", "tricritical"))
    # Irrational numbers.
    irrational = ContinuumPoint.parse("(3+sqrt(5))/2", "sqrt(2)/5+pi*i/60")
    yield CheckCase(irrational, matrices=(ModularMatrix(3, 2, 7, 5),), thorough=True)
    # Resummed lines, with and without a shift.
    yield CheckCase(ContinuumPoint.parse("7/2", "1/5+6i", "tricritical"), thorough=True)
    yield CheckCase(ContinuumPoint.parse("4", "-1/7+5i"))
    yield CheckCase(ContinuumPoint.parse("1e-20", "2/7+2i"))
    # Products of theta functions.
    yield CheckCase(ContinuumPoint.parse("5/2", "11i/10"), digits=250)
    yield CheckCase(ContinuumPoint.parse("1/3", "1/2+i"), digits=250)
    # Resummed rows. At a small Q, the rows beyond the first matter soonest.
    yield CheckCase(ContinuumPoint.parse("1/10", "2/7+51i"), digits=270)
    # Duplication, on a long torus and with two chains.
    yield CheckCase(ContinuumPoint.parse("1/10", "-1/3+51i"), digits=500)
    yield CheckCase(ContinuumPoint.parse("1/2", "-2/5+21i/20"), digits=1000)


def _iter_standard_free_cases(boundary: Boundary) -> Iterator[CheckCase]:
    """Yield points that together cover every certified code path for `boundary`."""
    if boundary == "open":
        points = [("1", tau) for tau in ("i", "7i", "i/3", "exp(i*pi/3)", *_STANDARD_TAU)]
    else:
        # Short and long. Poles of the closed channel coincide at Q = 2 and 3, and nearly at 2.0001.
        points = [(Q, tau) for Q in _STANDARD_Q for tau in ("3/10+i/2", "12i")]
        points += [("1/10", "3i"), ("2.0001", "2i"), ("2+sqrt(2)", "pi*i/2")]
    return (CheckCase(ContinuumPoint.parse(Q, tau, boundary=boundary)) for Q, tau in points)


def iter_random_cases(
    count: int, seed: int, boundary: Boundary, max_decades: int
) -> Iterator[CheckCase]:
    """Yield rational points up to an aspect ratio of 30; on a torus 300, each with a matrix.

    A `max_decades` of 0 limits the aspect ratio to 3.
    """
    rng, decades = Random(seed), min(max_decades, 2 if boundary == "torus" else 1)

    def draw_integer(minimum: int, maximum: int) -> int:
        # Only `random` itself is promised to give the same numbers in every version of Python.
        return minimum + int(rng.random() * (maximum - minimum + 1))

    for _ in range(count):
        is_integer = draw_integer(0, 1)
        Q = Fraction(draw_integer(1, 4)) if is_integer else Fraction(draw_integer(1, 4000), 1000)
        bound, denominator = (3000, 1000) if draw_integer(0, 3) else (4, 2)
        x = Fraction(draw_integer(-bound, bound), denominator)
        y = Fraction(draw_integer(100, 299), 100) * Fraction(10) ** draw_integer(-decades, decades)
        if boundary != "torus":
            Q, shape = Fraction(1) if boundary == "open" else Q, format_gaussian(Gaussian(x / 4, y))
            yield CheckCase(ContinuumPoint.parse(Q, shape, boundary=boundary))
            continue
        branch: Branch = "critical" if draw_integer(0, 1) else "tricritical"
        r, s = draw_integer(1, 9), draw_integer(-9, 9)
        r, s = r // math.gcd(r, s), s // math.gcd(r, s)
        p = pow(s, -1, r) + r * draw_integer(-3, 3)
        matrix = ModularMatrix(p, (p * s - 1) // r, r, s)
        point = format_gaussian(Gaussian(Q)), format_gaussian(Gaussian(x, y)), branch
        yield CheckCase(ContinuumPoint.parse(*point), matrices=(matrix,))


def select_cases(
    Q: object, tau: object, boundary: Boundary, random_cases: Iterable[CheckCase]
) -> list[CheckCase]:
    """Return `random_cases` at any given `Q` and `tau`, else their grid, else standard points."""
    if cases := list(random_cases):
        for name, values, parse in (("Q", Q, parse_Q), ("tau", tau, parse_tau)):
            if values is not None:
                pairs = zip(cases, cycle(parse_value_list(values, parse, name)))
                cases = [case.replace_point(**{name: value}) for case, value in pairs]
        return cases
    if Q is None and tau is None:
        is_torus = boundary == "torus"
        return list(iter_standard_cases() if is_torus else _iter_standard_free_cases(boundary))
    if Q is None:
        Q = "1" if boundary == "open" else _STANDARD_Q
    points = parse_grid(Q, _STANDARD_TAU if tau is None else tau, "critical", boundary)
    return list(map(CheckCase, points))
