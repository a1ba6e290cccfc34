"""Exact proofs of the duality on a finite torus, independent of the continuum formulas."""

from collections.abc import Iterable
from typing import Any

from flint import fmpz_mpoly_ctx

from fktheory.errors import InputError
from fktheory.homology import CROSS, TRIVIAL
from fktheory.output.certificate import Certificate, EquationCheck

from ..models.catalog import format_cell_title, identify_lattice
from ..models.critical import get_critical_curve
from ..models.geometry import find_primitive_cell
from ..models.lattice import Lattice, require_torus
from .cost_model import Polynomial, SumSpec, can_count
from .polynomials import compute_critical_terms, count_by_sector, parse_sum_spec


def _to_flint(terms: Polynomial) -> Any:
    return fmpz_mpoly_ctx.get(("Q", "v")).from_dict(dict(terms.items()))


def _compute_critical_polynomial(spec: SumSpec) -> Any:
    return _to_flint(compute_critical_terms(spec, count_by_sector(spec)))


def _find_critical_curve(spec: SumSpec) -> tuple[str, Any]:
    """Return the known critical curve, or else a factor common to the 1 × 1 and 2 × 2 tori."""
    cell = spec.lattice.cell
    if not spec.by_sites and (curve := get_critical_curve(cell)):
        return curve.equation, _to_flint(curve.terms)
    tori = (Lattice(size, kind=find_primitive_cell(cell).cell) for size in (1, 2))
    single_cell, four_cells = (spec._replace(lattice=torus) for torus in tori)
    if can_count(four_cells):
        first, second = map(_compute_critical_polynomial, (single_cell, four_cells))
        for factor, _ in first.gcd(second).factor()[1]:
            percolation_coefficients = factor.subs({"Q": 1}).coeffs()
            if percolation_coefficients[0] * percolation_coefficients[-1] < 0:
                return f"{factor} = 0".replace("^", "**"), factor
    description = "site percolation" if spec.by_sites else "every Q"
    title = format_cell_title(cell)
    cause = f"no exact duality is known for {description} on finite tori of the {title} lattice"
    remedy = "It holds in the limit, which 'fktheory threshold' uses."
    raise InputError(cause, code="no-exact-duality", details=[remedy])


def _check_duality(spec: SumSpec) -> tuple[str, bool]:
    """Return the duality identity for `spec` as text, and whether it holds."""
    if not spec.by_sites and identify_lattice(spec.lattice.cell) == "square":
        sites, counts = spec.lattice.sites, count_by_sector(spec)
        dual = {(k + b + 1 - sites, 2 * sites - b): n for (k, b), n in counts[TRIVIAL].items()}
        return "Z_cross(Q, v) = Q (v²/Q)^N Z_trivial(Q, Q/v)", dual == counts[CROSS]
    name, curve = _find_critical_curve(spec)
    claim = f"Z_cross = {'' if spec.by_sites else 'Q '}Z_trivial on {name}"
    return claim, (_compute_critical_polynomial(spec) % curve).is_zero()


def lattice_duality(lattices: Lattice | Iterable[Lattice], *, model: str = "fk") -> Certificate:
    """Prove the duality of finite tori for every Q, from counts of their configurations.

    On the square lattice with N sites it is Z_cross(Q, v) = Q (v²/Q)^N Z_trivial(Q, Q/v), for any
    v. On other solved lattices, the critical curve divides Z_cross − Q·Z_trivial. A lattice whose
    small tori share no such curve is refused: there the duality holds only in the limit.

    Parameters
    ----------
    lattices : Lattice, or a list of them
        Tori within the reach of `polynomials`.
    model : {"fk", "bond", "site"}
        With "site" the claim is that of site percolation, at Q = 1.

    Returns
    -------
    Certificate
        It has a row for each torus, and `passed`. The proof is exact, in integers.

    Examples
    --------
    >>> lattice_duality(Lattice(3, 3, twist=1, kind="honeycomb")).passed
    True
    >>> lattice_duality(Lattice(3, 2, kind="kagome"), model="site").passed
    True
    """
    checks, identities = [], []
    for lattice in lattices if isinstance(lattices, Iterable) else [lattices]:
        spec = parse_sum_spec(lattice, model)
        require_torus(spec.lattice, "the duality")
        identity, holds = _check_duality(spec)
        check = EquationCheck("duality", {"lattice": str(lattice)}, CROSS, "passed", "0")
        checks.append(check if holds else check._replace(status="failed", bound="Infinity"))
        identities.append(identity)
    if not checks:
        raise InputError.from_parameter("lattices", lattices, "must not be empty")
    return Certificate(checks, f"hold exactly: {'; '.join(dict.fromkeys(identities))}")
