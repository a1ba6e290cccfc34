"""Critical points of the catalog lattices: closed forms, or else published values."""

from collections.abc import Callable
from typing import Any, NamedTuple

from flint import arb, fmpz_poly

from fktheory.errors import InputError, format_parameter
from fktheory.exact_numbers import ExactNumber
from fktheory.output.decimals import format_decimal
from fktheory.parameters import parse_p
from fktheory.precision import certify

from .catalog import format_cell_title, identify_lattice
from .unit_cell import UnitCell


class CriticalCurve(NamedTuple):
    """A critical curve for every Q. `terms` is {(power of Q, power of v): coefficient}."""

    equation: str
    terms: dict[tuple[int, int], int]
    root: Callable[[arb], arb]


class PublishedThreshold(NamedTuple):
    """A numerical threshold, with the uncertainty that its authors state."""

    value: str
    error: float
    source: str


def _compute_triangular_v(Q: arb) -> arb:
    """Return the critical v = p/(1 − p) of the triangular lattice at `Q`."""
    # With w = v + 1 the curve is w³ − 3w = Q − 2, which w = 2 cos θ solves.
    if Q > 4:
        return 2 * ((Q / 2 - 1).acosh() / 3).cosh() - 1
    if Q < 4:
        return 2 * ((Q / 2 - 1).acos() / 3).cos() - 1
    # The root is 1 at Q = 4, and its slope there is 1/9.
    return 1 + (Q - 4) * arb(0, 1)


_CURVES = {
    "square": CriticalCurve("v² = Q", {(0, 2): 1, (1, 0): -1}, lambda Q: Q.sqrt()),
    "triangular": CriticalCurve(
        "v³ + 3v² = Q", {(0, 3): 1, (0, 2): 3, (1, 0): -1}, _compute_triangular_v
    ),
    "honeycomb": CriticalCurve(
        "v³ = 3Qv + Q²", {(0, 3): 1, (1, 1): -3, (2, 0): -1}, lambda Q: Q / _compute_triangular_v(Q)
    ),
}

# By (lattice, model, Q), the coefficients from p⁰ up of a polynomial with one root from 0 to 1.
_POLYNOMIALS: dict[tuple[str | None, str, object], tuple[int, ...]] = {
    # The first is self-matching. The others map to honeycomb bond percolation, with each bond as
    # one site or as two in series.
    ("triangular", "site", 1): (-1, 2),
    ("kagome", "site", 1): (1, 0, -3, 1),
    ("3.12.12", "site", 1): (1, 0, 0, 0, -3, 0, 1),
    # The Ising model is solved on any planar lattice: these divide cross − 2·trivial of one cell.
    ("kagome", "fk", 2): (8, -24, 24, -12, 3),
    ("3.12.12", "fk", 2): (8, -24, 30, -18, 3),
    ("4.8.8", "fk", 2): (4, -8, 6, -4, 1),
    ("4.6.12", "fk", 2): (-32, 128, -208, 176, -84, 24, 0, -4, 1),
    ("3.4.6.4", "fk", 2): (8, -24, 24, -12, 3),
    ("3.3.3.3.6", "fk", 2): (8, -40, 84, -100, 68, -24, 3),
    ("3.3.4.3.4", "fk", 2): (-4, 16, -24, 20, -8, 0, 1),
    ("3.3.3.4.4", "fk", 2): (-1, 2),
}

_SCULLARD = "Scullard and Jacobsen 2020"
_JACOBSEN = "Jacobsen 2014"
_SUDING = "Suding and Ziff 1999"
_WANG = "Wang, Zhou, Zhang, Garoni and Deng 2013"
# All at Q = 1.
_PUBLISHED: dict[tuple[str | None, str], PublishedThreshold] = {
    ("kagome", "fk"): PublishedThreshold("0.52440499916744820", 1e-17, _SCULLARD),
    ("3.12.12", "fk"): PublishedThreshold("0.740420798850811610", 2e-18, _SCULLARD),
    ("4.8.8", "fk"): PublishedThreshold("0.6768031243900113", 3e-16, _SCULLARD),
    ("4.6.12", "fk"): PublishedThreshold("0.693733124922", 2e-12, _SCULLARD),
    ("3.4.6.4", "fk"): PublishedThreshold("0.524831461573", 1e-12, _SCULLARD),
    ("3.3.3.3.6", "fk"): PublishedThreshold("0.4343283172240", 6e-13, _SCULLARD),
    ("3.3.4.3.4", "fk"): PublishedThreshold("0.4141378565917", 1e-13, _SCULLARD),
    ("3.3.3.4.4", "fk"): PublishedThreshold("0.41964035886369", 2e-14, _SCULLARD),
    # Truncated to the digits that later publications confirm.
    ("square", "site"): PublishedThreshold("0.59274605079", 1e-11, "Jacobsen 2015"),
    ("honeycomb", "site"): PublishedThreshold("0.697040230", 5e-9, _JACOBSEN),
    ("4.8.8", "site"): PublishedThreshold("0.7297232", 5e-7, _JACOBSEN),
    ("4.6.12", "site"): PublishedThreshold("0.7478008", 2e-7, _JACOBSEN),
    ("3.4.6.4", "site"): PublishedThreshold("0.62181207", 7e-8, _JACOBSEN),
    ("3.3.3.3.6", "site"): PublishedThreshold("0.579498", 3e-6, _SUDING),
    ("3.3.4.3.4", "site"): PublishedThreshold("0.550806", 3e-6, _SUDING),
    ("3.3.3.4.4", "site"): PublishedThreshold("0.550213", 3e-6, _SUDING),
    ("cubic", "fk"): PublishedThreshold("0.24881182", 1e-7, _WANG),
    ("cubic", "site"): PublishedThreshold("0.3116077", 2e-7, _WANG),
}
# 1 − exp(−2K) at K = 0.221654626(5).
_CUBIC_ISING = PublishedThreshold("0.358091335", 7e-9, "Ferrenberg, Xu and Landau 2018")


def get_critical_curve(cell: UnitCell) -> CriticalCurve | None:
    """Return the FK model's critical curve, if the lattice is solved for every Q."""
    return _CURVES.get(identify_lattice(cell) or "")


def has_closed_form(cell: UnitCell, model: str, Q: ExactNumber) -> bool:
    """Return whether the critical p has a closed form. Then cross = Q·trivial on every torus."""
    has_curve = model == "fk" and get_critical_curve(cell) is not None
    return has_curve or (identify_lattice(cell), model, Q.rational) in _POLYNOMIALS


def get_published_threshold(
    cell: UnitCell, model: str, Q: ExactNumber
) -> PublishedThreshold | None:
    """Return the published numerical threshold, if there is one and no closed form."""
    if Q.rational == 2 and identify_lattice(cell) == "cubic":
        return _CUBIC_ISING
    return _PUBLISHED.get((identify_lattice(cell), model)) if Q.rational == 1 else None


def has_critical_p(cell: UnitCell, model: str, Q: ExactNumber) -> bool:
    return has_closed_form(cell, model, Q) or get_published_threshold(cell, model, Q) is not None


def require_critical_p(cell: UnitCell, model: str, Q: ExactNumber) -> None:
    if not has_critical_p(cell, model, Q):
        description = "site percolation" if model == "site" else f"Q = {Q}"
        search = "" if cell.key == "cubic" else "find it with 'fktheory threshold', or "
        cause = f"no critical p is known for {description} on the {format_cell_title(cell)} "
        cause += f"lattice: {search}give {format_parameter('p')}"
        raise InputError(cause, code="missing-parameter", parameter="p")


def compute_critical_weights(cell: UnitCell, model: str, Q: ExactNumber) -> tuple[arb, arb]:
    """Return the critical (p, 1 − p) at flint's precision. A published p is an exact decimal."""
    require_critical_p(cell, model, Q)
    if model == "fk" and (curve := get_critical_curve(cell)):
        v = curve.root(Q.to_ball().real)
        return v / (1 + v), 1 / (1 + v)
    if published := get_published_threshold(cell, model, Q):
        p = parse_p(published.value).to_ball().real
    else:
        polynomial: Any = fmpz_poly(list(_POLYNOMIALS[identify_lattice(cell), model, Q.rational]))
        roots = (z.real for z, _ in polynomial.complex_roots() if z.imag.is_zero())
        (p,) = (root for root in roots if 0 < root < 1)
    return p, 1 - p


def format_critical_p(cell: UnitCell, model: str, Q: ExactNumber) -> str | None:
    """Return the critical p as published, or else to 17 digits; None if it is unknown."""
    if published := get_published_threshold(cell, model, Q):
        return published.value
    if not has_closed_form(cell, model, Q):
        return None
    return format_certified_decimal(lambda: compute_critical_weights(cell, model, Q)[0])


def format_certified_decimal(compute: Callable[[], arb]) -> str:
    """Return the value of `compute` to 17 certified digits, without trailing zeros."""
    text = format_decimal(certify(lambda: [compute()], 17)[0], 17)
    return text if "e" in text else text.rstrip("0").rstrip(".")
