"""The standard symbols, and users' values as sympy expressions."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import sympy

from ..boundaries import require_torus
from ..errors import InputError
from ..exact_numbers import ExactNumber, to_sympy
from ..homology import Cycle, Event, ObservableLike, parse_observable
from ..parameters import Branch, parse_branch, parse_Q, parse_tau
from ..parsing import parse_number
from .evaluation import is_numerically_equal, replace_floats

Q = sympy.Symbol("Q", positive=True)
g = sympy.Symbol("g", positive=True)
e0 = sympy.Symbol("e_0", real=True)
tau = sympy.Symbol("tau")


_SYMBOLIC_CLASS = re.compile(
    r"[{(]?(-?(?:[a-z]|\d{1,12})),(-?(?:[a-z]|\d{1,12}))[})]?(?::([a-z]|[1-9]\d{0,2}))?"
)
_MAX_DENOMINATOR = 1000


def to_expression(value: object, parse: str | Callable[[object], ExactNumber]) -> sympy.Expr:
    """Convert `value` with our parser, never with `sympify`. A symbolic value passes through."""
    if isinstance(value, sympy.Expr) and isinstance(parse, str):
        return value
    if isinstance(value, sympy.Expr) and value.free_symbols:
        return replace_floats(value)
    if isinstance(value, sympy.Expr) and not value.has(sympy.Float):
        parse(value)  # type: ignore[operator]
        return value
    return to_sympy((parse_number(value, parse) if isinstance(parse, str) else parse(value)).node)


def to_modulus(value: object) -> sympy.Expr:
    return to_expression(value, parse_tau)


def parse_torus_event(value: ObservableLike) -> Event:
    """Parse `value` as `parse_symbolic_event` does, and require an event of the torus."""
    event = parse_symbolic_event(value)
    require_torus([event], "fktheory.symbolic")
    return event


def parse_symbolic_event(value: ObservableLike) -> Event:
    """Parse an event whose class and cluster count may be symbols or letters."""
    entries: list[Any] = []
    if isinstance(value, str) and (match := _SYMBOLIC_CLASS.fullmatch("".join(value.split()))):
        entries = [_parse_entry(text) for text in match.groups() if text]
    elif isinstance(value, tuple | list | sympy.Tuple) and len(value) == 2:
        entries = list(value)
    if not any(getattr(entry, "free_symbols", None) for entry in entries):
        return parse_observable(value)
    a, b, *clusters = (to_expression(entry, "a class") for entry in entries)
    if any(entry.is_integer is False for entry in (a, b, *clusters)):
        raise InputError.from_parameter("observable", value, "must be a class of two integers a,b")
    cycle = Cycle.from_pair(int(a), int(b)) if a.is_number and b.is_number else Cycle(a, b)
    return Event.from_subgroup(cycle, *clusters)


def _parse_entry(text: str) -> sympy.Expr:
    """Return `text`, an integer or a signed letter, as an Integer or an integer symbol."""
    if not text[-1].isalpha():
        return sympy.Integer(text)
    return (-1 if text[0] == "-" else 1) * sympy.Symbol(text[-1], integer=True)


class SymbolicCouplings(NamedTuple):
    Q: sympy.Expr
    e0: sympy.Expr
    kappa: sympy.Expr


def _compute_charge(Q: sympy.Expr) -> sympy.Expr:
    """Return the e₀ that solves √`Q` = 2 cos(π e₀/2), as a fraction at the Beraha numbers."""
    if Q.free_symbols:
        return 2 * sympy.acos(sympy.sqrt(Q) / 2) / sympy.pi
    # Near ±1, sympy's arc cosine loses digits silently.
    charge = 2 * sympy.atan(sympy.sqrt((4 - Q) / Q)) / sympy.pi
    # sympy recognizes few of the Beraha numbers, 4 cos²(π/n).
    rational = sympy.Rational(charge.evalf(30)).limit_denominator(_MAX_DENOMINATOR)
    # Q > 0, however small it is.
    is_exact = rational != 1 and is_numerically_equal(Q, 2 + 2 * sympy.cos(sympy.pi * rational))
    return rational if is_exact else charge


def derive_couplings(
    Q: object, branch: Branch, g: object = None, e0: object = None
) -> SymbolicCouplings:
    """Return the couplings. By default e₀ solves √Q = 2 cos(π e₀/2), and g = 4 ∓ 2e₀."""
    states, sign = to_expression(Q, parse_Q), -1 if parse_branch(branch) == "critical" else 1
    charge = _compute_charge(states) if e0 is None else to_expression(e0, "e0")
    kappa = 1 + sign * charge / 2 if g is None else to_expression(g, "g") / 4
    return SymbolicCouplings(states, charge, kappa)
