"""Subgroups of the torus's homology, the observables made of them, and the SL(2,Z) action.

Class {a,b} is the cycle a − bτ. See docs/conventions.md.
"""

import operator
import re
from collections.abc import Iterable, Sequence
from math import gcd
from typing import Final, Literal, NamedTuple

from .errors import InputError, format_suggestion, quote_value
from .pickling import pickle_as

MAX_WINDING = 10**12
MAX_CLUSTERS = 1000


@pickle_as("Cycle")
class Cycle(NamedTuple):
    """The homology class {a,b}. `from_pair` constructs it with the canonical sign."""

    a: int
    b: int

    @classmethod
    def from_pair(cls, a: int, b: int) -> Cycle:
        """Return the class of the cycle a − bτ.

        >>> print(Cycle.from_pair(-1, 2))
        1,-2
        """
        divisor = gcd(a, b)
        if divisor != 1:
            remedy = "a configuration that does not wrap is 'trivial'"
            if divisor:
                remedy = f"a and b must be coprime, as in {a // divisor},{b // divisor}"
            cause = f"{a},{b} is not a class: {remedy}"
            raise InputError(cause, code="invalid-value", parameter="observable", value=(a, b))
        return cls(a, b) if (a, b) > (0, 0) else cls(-a, -b)

    @classmethod
    def from_winding(cls, u: int, v: int) -> Cycle:
        """Return the class of a loop with winding vector u·1 + v·τ."""
        divisor = gcd(u, v) or 1
        return cls.from_pair(u // divisor, -v // divisor)

    def __str__(self) -> str:
        return f"{self.a},{self.b}"


TRIVIAL: Final = "trivial"
CROSS: Final = "cross"
type Subgroup = Literal["trivial", "cross"] | Cycle

HORIZONTAL = Cycle(1, 0)
VERTICAL = Cycle(0, 1)
# The outcomes with free sides, indexed by the kernels' crossing mask: 1 in x, and 2 in y.
CROSSINGS: tuple[Subgroup, ...] = (TRIVIAL, HORIZONTAL, VERTICAL, CROSS)


def get_subgroup_sort_key(subgroup: Subgroup) -> tuple[int, int, int]:
    """Return a key that sorts trivial, cross, then the classes by increasing |a| + |b|."""
    if isinstance(subgroup, Cycle):
        return abs(subgroup.a) + abs(subgroup.b), -subgroup.a, -subgroup.b
    return 0, 0, subgroup == CROSS


class ModularMatrix(NamedTuple):
    """The element (p q; r s) of SL(2,Z), which takes τ to (pτ + q)/(rτ + s)."""

    p: int
    q: int
    r: int
    s: int

    def relabel(self, cycle: Cycle) -> Cycle:
        """Return the class of the same curve on the transformed torus: eqs. (15) and (16).

        >>> print(T.relabel(Cycle(1, 1)), S.relabel(Cycle(1, 0)))
        2,1 0,1
        """
        a, b = cycle
        return Cycle.from_pair(self.p * a + self.q * b, self.r * a + self.s * b)

    def invert(self) -> ModularMatrix:
        return ModularMatrix(self.s, -self.q, -self.r, self.p)


T = ModularMatrix(1, 1, 0, 1)
S = ModularMatrix(0, -1, 1, 0)
type MatrixLike = str | Sequence[int] | Sequence[Sequence[int]]
type Matrices = MatrixLike | Iterable[MatrixLike] | None


def parse_matrix(value: object) -> ModularMatrix:
    """Parse "p,q,r,s", (p, q, r, s) or ((p, q), (r, s)) as an element of SL(2,Z)."""
    entries = parse_integers(value, 4, "a matrix is four integers p,q,r,s", "matrices")
    matrix = ModularMatrix(*entries)
    determinant = matrix.p * matrix.s - matrix.q * matrix.r
    if determinant != 1:
        cause = f"the matrix {entries} has determinant {determinant}; SL(2,Z) requires 1"
        raise InputError(cause, code="invalid-value", parameter="matrices", value=value)
    return matrix


def parse_matrices(matrices: Matrices) -> list[ModularMatrix]:
    """Parse one matrix, or a list of matrices."""
    if isinstance(matrices, str):
        return [parse_matrix(matrices)]
    entries = [] if matrices is None else list(matrices)
    try:
        parse_integers(entries, 4, "")
    except InputError:
        return list(map(parse_matrix, entries))
    return [parse_matrix(entries)]


def parse_integers(
    value: object, count: int, expected: str, parameter: str | None = None
) -> tuple[int, ...]:
    """Parse `count` integers from text or a nested sequence. `expected` begins any error."""
    try:
        if isinstance(value, str):
            entries = [int(part) for part in re.sub(r"[][(){}]", "", value).split(",")]
        else:
            entries = _flatten_integers(value)
    except TypeError, ValueError:
        entries = []
    if len(entries) != count or max(map(abs, entries)) > MAX_WINDING:
        limit = f", each of magnitude at most {MAX_WINDING:.0e}" if len(entries) == count else ""
        cause = f"{expected}{limit}, got {quote_value(value)}"
        raise InputError(cause, code="invalid-value", parameter=parameter, value=value)
    return tuple(entries)


def _flatten_integers(value: object) -> list[int]:
    if isinstance(value, Iterable) and not isinstance(value, str):
        return [entry for part in value for entry in _flatten_integers(part)]
    return [operator.index(value)]  # type: ignore[arg-type]


class Event(NamedTuple):
    """A set of subgroups, whose probabilities add; or the partition function.

    With `winding`, the set holds every class but `cycles`; without, just `cycles`.
    `clusters` restricts one class to exactly that many wrapping clusters.
    """

    name: str
    trivial: bool = False
    cross: bool = False
    winding: bool = False
    cycles: tuple[Cycle, ...] = ()
    clusters: int | None = None

    @classmethod
    def from_subgroup(cls, subgroup: Subgroup, clusters: int | None = None) -> Event:
        """Return the event of `subgroup` alone, with exactly `clusters` clusters if given."""
        if not isinstance(subgroup, Cycle):
            return NAMED_EVENTS[subgroup]
        name = str(subgroup) if clusters is None else f"{subgroup}:{clusters}"
        return cls(name, cycles=(subgroup,), clusters=clusters)

    def contains(self, subgroup: Subgroup, clusters: int | None = None) -> bool:
        """Return whether a configuration with `subgroup` and `clusters` is in this event."""
        if not isinstance(subgroup, Cycle):
            return self.trivial if subgroup == TRIVIAL else self.cross
        return (subgroup in self.cycles) != self.winding and self.clusters in (None, clusters)

    def relabel_cycles(self, matrix: ModularMatrix) -> Event:
        """Return the same event on the torus transformed by `matrix`, with its name unchanged."""
        return Event(*self[:4], tuple(map(matrix.relabel, self.cycles)), self.clusters)

    def to_complement(self) -> Event:
        """Return the event of all other subgroups. Cluster counts are not supported."""
        return Event("", not self.trivial, not self.cross, not self.winding, self.cycles)

    def intersect(self, other: Event, name: str = "") -> Event:
        """Return the event of the subgroups in both. Cluster counts are not supported."""
        winding = self.winding and other.winding
        listed_cycles = sorted({*self.cycles, *other.cycles})
        cycles = [c for c in listed_cycles if (self.contains(c) and other.contains(c)) != winding]
        trivial_and_cross = self.trivial and other.trivial, self.cross and other.cross
        return Event(name, *trivial_and_cross, winding, tuple(cycles))

    @property
    def is_probability(self) -> bool:
        return self.name != "Z"

    def __str__(self) -> str:
        return self.name


NAMED_EVENTS = {
    observable.name: observable
    for observable in (
        Event(TRIVIAL, trivial=True),
        Event(CROSS, cross=True),
        Event("trivial+cross", trivial=True, cross=True),
        Event("winding", winding=True),
        Event("R_h", cross=True, winding=True, cycles=(VERTICAL,)),
        Event("R_v", cross=True, winding=True, cycles=(HORIZONTAL,)),
        Event("R_e", cross=True, winding=True),
        Event("R_b", cross=True, winding=True, cycles=(HORIZONTAL, VERTICAL)),
        Event("R_1", cycles=(HORIZONTAL,)),
        Event("Z", trivial=True, cross=True, winding=True),
    )
}
# The observables of free sides. See boundaries.py.
SPANNING_EVENTS = {
    f"span_{end}": NAMED_EVENTS[f"R_{end}"]._replace(name=f"span_{end}") for end in "hveb"
}
_EVENTS_BY_LOWERCASE_NAME = {
    name.lower(): observable for name, observable in (NAMED_EVENTS | SPANNING_EVENTS).items()
} | {"cross+trivial": NAMED_EVENTS["trivial+cross"]}
_PUNCTUATION = re.compile(r"([,:+(){}])")
_CLASS_PATTERN = re.compile(
    r"(?:\{([+-]?\d+,[+-]?\d+)\}|\(([+-]?\d+,[+-]?\d+)\)|([+-]?\d+,[+-]?\d+))(?::(\d{1,9}))?"
)

type ObservableLike = str | tuple[int, int] | Event
type Observables = ObservableLike | Iterable[ObservableLike] | None


def _parse_cycle(value: object) -> Cycle:
    return Cycle.from_pair(*parse_integers(value, 2, "a class is two integers a,b", "observable"))


def parse_observable(value: ObservableLike) -> Event:
    """Parse an observable's name, a class, or a class with a cluster count.

    >>> [parse_observable(text).name for text in ("r_h", "{-1,1}", "1,0:2")]
    ['R_h', '1,-1', '1,0:2']
    """
    if isinstance(value, Event):
        return value
    if not isinstance(value, str):
        return Event.from_subgroup(_parse_cycle(value))
    text = "".join(map(str.strip, _PUNCTUATION.split(value))).lower().replace("−", "-")
    if text in _EVENTS_BY_LOWERCASE_NAME:
        return _EVENTS_BY_LOWERCASE_NAME[text]
    match = _CLASS_PATTERN.fullmatch(text)
    if not match:
        if all(part in _EVENTS_BY_LOWERCASE_NAME for part in text.split(",")):
            requirement = "takes one name: repeat --observable, or pass a list in Python"
            raise InputError.from_parameter("observable", value, requirement)
        names = NAMED_EVENTS | SPANNING_EVENTS
        cause = f"unknown observable {quote_value(value)}{format_suggestion(value, names)}"
        remedy = f"use a class such as 1,0 or 1,0:2, or one of {', '.join(names)}"
        raise InputError(
            cause, code="unknown-name", parameter="observable", value=value, details=[remedy]
        )
    cycle = _parse_cycle(match[1] or match[2] or match[3])
    clusters = None if match[4] is None else int(match[4])
    if clusters is not None and not 1 <= clusters <= MAX_CLUSTERS:
        requirement = f"must have a cluster count from 1 to {MAX_CLUSTERS}"
        raise InputError.from_parameter("observable", value, requirement)
    return Event.from_subgroup(cycle, clusters)


DEFAULT_OBSERVABLES = tuple(map(parse_observable, (TRIVIAL, CROSS, "1,0", "0,1", "1,1", "1,-1")))
R_QUANTITIES = tuple(NAMED_EVENTS[name] for name in ("R_h", "R_v", "R_e", "R_b", "R_1"))
# The observables of every lattice result, which precede any further classes.
LATTICE_OBSERVABLES = (*DEFAULT_OBSERVABLES, NAMED_EVENTS["trivial+cross"], *R_QUANTITIES)


def parse_observables(
    values: Observables, default: tuple[Event, ...] = DEFAULT_OBSERVABLES
) -> tuple[Event, ...]:
    """Parse one observable or an iterable of them. None returns `default`."""
    if values is None:
        return default
    if isinstance(values, str | Event) or not isinstance(values, Iterable):
        return (parse_observable(values),)
    items = list(values)
    if not items:
        raise InputError.from_parameter("observable", items, "must not be empty")
    if hasattr(items[0], "__index__"):
        return (parse_observable(tuple(items)),)  # type: ignore[arg-type]
    return tuple(map(parse_observable, items))  # type: ignore[arg-type]
