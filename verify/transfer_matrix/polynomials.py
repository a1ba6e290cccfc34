"""The sectors of a finite torus as integer polynomials in Q and v."""

from collections import Counter
from typing import TYPE_CHECKING

from fktheory.boundaries import DEFAULT_EVENTS
from fktheory.errors import InputError, format_parameter
from fktheory.homology import CROSS, NAMED_EVENTS, TRIVIAL, Subgroup

from ..models.lattice import Lattice, require_lattice, require_torus
from ..models.model import Model, parse_model_name
from .cost_model import Polynomial, SumSpec, make_sum_spec, require_countable

if TYPE_CHECKING:
    import sympy


def parse_sum_spec(lattice: object, model: object) -> SumSpec:
    """Return the sum over all Q for the arguments `lattice` and `model` of `polynomials`."""
    lattice, name = require_lattice(lattice), parse_model_name(model)
    if name == "loop":
        cause = f"the loop model has no polynomials: give {format_parameter('Q')} for exact values"
        raise InputError(cause, code="unsupported", parameter="model", value=name)
    return SumSpec(lattice, by_sites=name == "site", counts_clusters=name != "site")


def count_by_sector(spec: SumSpec) -> dict[Subgroup, Polynomial]:
    """Return the configuration counts of each subgroup, by cluster and occupation number."""
    require_countable(spec)
    from .transfer import count_configurations

    return count_configurations(spec)


def count_by_occupation(model: Model) -> dict[Subgroup, list[int]]:
    """Count each subgroup's configurations with 0, 1, … open bonds or occupied sites."""
    counts = count_by_sector(make_sum_spec(model, counts_clusters=False))
    return {
        subgroup: [terms.get((0, n), 0) for n in range(model.element_count + 1)]
        for subgroup, terms in counts.items()
    }


def compute_critical_terms(spec: SumSpec, counts: dict[Subgroup, Polynomial]) -> Polynomial:
    """Return the terms of Z_cross − Q·Z_trivial from the sector `counts`."""
    difference, shift = Counter(counts[CROSS]), int(spec.counts_clusters)
    difference.subtract({(k + shift, b): n for (k, b), n in counts[TRIVIAL].items()})
    return {powers: n for powers, n in difference.items() if n}


def _to_sympy(spec: SumSpec, terms: Polynomial) -> sympy.Poly:
    import sympy

    symbols = sympy.symbols("Q v")[spec.by_sites :]
    by_powers = {powers[spec.by_sites :]: n for powers, n in terms.items()}
    return sympy.Poly.from_dict(by_powers, symbols, domain=sympy.ZZ)


def polynomials(lattice: Lattice, *, model: str = "fk") -> "dict[str, sympy.Poly]":
    """Sum Q^clusters v^bonds over the configurations of each outcome, as a polynomial.

    Parameters
    ----------
    lattice : Lattice
        Up to about 5 × 5 square for bonds, and 7 × 7 for sites.
    model : {"fk", "bond", "site"}
        With "site" the sum is Σ v^sites, over the sets of occupied sites.

    Returns
    -------
    dict of str to sympy.Poly
        Exact polynomials in Q and v = p/(1 − p), by the name of the subgroup. With free sides
        there is one for each of the boundary's observables, which overlap, and one for "Z".

    Examples
    --------
    >>> polynomials(Lattice(2, 1))["1,0"].as_expr()
    Q*v**2
    >>> polynomials(Lattice(2), model="site")["cross"].as_expr()
    v**4 + 4*v**3
    """
    spec = parse_sum_spec(lattice, model)
    counts = count_by_sector(spec)
    if spec.lattice.boundary == "torus":
        return {str(subgroup): _to_sympy(spec, terms) for subgroup, terms in counts.items()}
    sums = {}
    for observable in (*DEFAULT_EVENTS[spec.lattice.boundary], NAMED_EVENTS["Z"]):
        inside = (Counter(counts[subgroup]) for subgroup in counts if observable.contains(subgroup))
        sums[observable.name] = _to_sympy(spec, sum(inside, Counter()))
    return sums


def critical_polynomial(lattice: Lattice, *, model: str = "fk") -> "sympy.Poly":
    """Compute Z_cross − Q·Z_trivial, the critical polynomial of Scullard and Jacobsen.

    Parameters
    ----------
    lattice : Lattice
        A torus within the reach of `polynomials`.
    model : {"fk", "bond", "site"}
        For "site", Q is 1.

    Returns
    -------
    sympy.Poly
        It is exact, in Q and v. Its root v > 0 estimates the critical p = v/(1 + v).

    Examples
    --------
    >>> critical_polynomial(Lattice(1, kind="triangular")).as_expr().factor()
    Q*(-Q + v**3 + 3*v**2)
    """
    spec = parse_sum_spec(lattice, model)
    require_torus(spec.lattice, "the critical polynomial")
    return _to_sympy(spec, compute_critical_terms(spec, count_by_sector(spec)))
