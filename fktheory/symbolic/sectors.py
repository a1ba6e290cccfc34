"""Equations (6) to (14) as sympy expressions."""

from typing import Literal

import sympy

from ..errors import InputError
from ..homology import NAMED_EVENTS, Cycle, Event, ObservableLike
from ..parameters import Branch
from . import arguments
from .arguments import derive_couplings, parse_torus_event, to_expression, to_modulus
from .coprime import Coprime
from .indices import compute_moebius_factor
from .planes import Z_c, build_boson_prefactor, build_plane_sum
from .sums import ClassSum, CountSum

Form = Literal["sum", "closed"]


def _compute_norm(a: sympy.Expr, b: sympy.Expr, tau: sympy.Expr) -> sympy.Expr:
    """Return |`a` − `b`·`tau`|²."""
    return (a - b * sympy.re(tau)) ** 2 + (b * sympy.im(tau)) ** 2


def Z_boson(m: object, m_prime: object, kappa: object, tau: object = arguments.tau) -> sympy.Expr:
    """Return the weight of a free boson that winds m and m' times round the torus.

    Z_{m,m'}(κ) = √κ/(√Im τ |η|²) exp(−πκ |m' − mτ|²/Im τ), which is Arguin's eq. (7).

    Parameters
    ----------
    m, m_prime : int or sympy expression
        The windings along 1 and along τ.
    kappa : number, str or sympy expression
        The coupling κ = g/4.
    tau : number, str or sympy expression
        The shape of the torus. By default the symbol `tau`.

    Returns
    -------
    sympy.Expr
        Exact.

    Examples
    --------
    >>> Z_boson(0, 1, 1, "i")
    exp(-pi)/Abs(eta(I))**2
    """
    coupling, point = to_expression(kappa, "kappa"), to_modulus(tau)
    length = _compute_norm(to_expression(m_prime, "m'"), to_expression(m, "m"), point)
    gaussian = sympy.exp(-sympy.pi * coupling * length / sympy.im(point))
    return build_boson_prefactor(coupling, point) * gaussian


def _decompose_into_bosons(kappa: sympy.Expr, e: sympy.Expr, tau: sympy.Expr) -> sympy.Expr | None:
    """Return Ẑ(e) as a finite combination of Z_c(d²κ), or None if there is none.

    One exists if cos(πek) depends only on which divisors of its period divide k. The points with d
    | gcd(m, m') then form a sublattice, whose sum is Z_c(d²κ)/d.
    """
    if not e.is_Rational:
        return None
    period = int((e / 2).q)

    def compute_weight(k: int) -> sympy.Expr:
        return sympy.cos(sympy.pi * e * k)

    if any(compute_weight(k) != compute_weight(sympy.igcd(k, period)) for k in range(period)):
        return None
    return sum(
        compute_moebius_factor(compute_weight, d) * Z_c(d * d * kappa, tau) / d
        for d in sympy.divisors(period)
    )


def Z_hat(
    e: object, kappa: object, tau: object = arguments.tau, *, form: Form = "sum"
) -> sympy.Expr:
    """Return the Coulomb-gas sum Ẑ(e) = Σ Z_{m,m'}(κ) cos(π e gcd(m, m')), Arguin's eq. (6).

    Parameters
    ----------
    e : number, str or sympy expression
        The charge.
    kappa : number, str or sympy expression
        The coupling κ = g/4.
    tau, form
        As for `symbolic.probability`.

    Returns
    -------
    sympy.Expr
        Exact.

    Examples
    --------
    >>> Z_hat(1, sympy.Symbol("kappa"), form="closed")
    -Z_c(kappa, tau) + Z_c(4*kappa, tau)
    """
    charge, coupling, point = to_expression(e, "e"), to_expression(kappa, "kappa"), to_modulus(tau)
    closed = _decompose_into_bosons(coupling, charge, point) if _is_closed(form) else None
    if closed is not None:
        return closed
    return build_boson_prefactor(coupling, point) * build_plane_sum(coupling, charge, point)


def _is_closed(form: Form) -> bool:
    if form not in ("sum", "closed"):
        raise InputError.from_parameter("form", form, "must be 'sum' or 'closed'")
    return form == "closed"


def _build_weight(
    event: Event, couplings: arguments.SymbolicCouplings, tau: sympy.Expr, form: Form
) -> sympy.Expr:
    """Return the weight of `event`. The form "sum" omits eq. (7)'s prefactor, as ratios do."""
    (Q, e0, kappa), is_closed = couplings, _is_closed(form)
    prefactor = build_boson_prefactor(kappa, tau) if is_closed else 1

    def build_z_hat(e: sympy.Expr) -> sympy.Expr:
        return Z_hat(e, kappa, tau, form=form) if is_closed else build_plane_sum(kappa, e, tau)

    def build_class_weight(cycle: Cycle) -> sympy.Expr:
        s = kappa * _compute_norm(*cycle, tau) / sympy.im(tau)
        if event.clusters is not None:
            return prefactor * Q**event.clusters * CountSum(s, event.clusters, 0)
        line = ClassSum(s, e0)
        return prefactor * line.to_thetas() if is_closed and line != 0 else line

    classes = sum(map(build_class_weight, event.cycles))
    trivial_factor = sympy.S(int(event.trivial)) + int(event.cross) * Q
    if event.winding:
        trivial_factor, classes = trivial_factor - 2, build_z_hat(e0) - classes
    # This factor is 1, and raises if a symbolic class gets values that are not coprime.
    coprime = sympy.Mul(*(Coprime(*cycle) for cycle in event.cycles))
    return coprime * (trivial_factor / 2 * build_z_hat(sympy.S.One) + classes)


def weight(
    observable: ObservableLike,
    Q: object = arguments.Q,
    tau: object = arguments.tau,
    *,
    branch: Branch = "critical",
    form: Form = "sum",
    g: object = None,
    e0: object = None,
) -> sympy.Expr:
    """Return Z(G), the part of the partition function in which an observable holds.

    These are Arguin's eqs. (9), (10) and (13), and for "Z" the whole of eq. (14).

    Parameters
    ----------
    observable, Q, tau, branch, form, g, e0
        As for `symbolic.probability`.

    Returns
    -------
    sympy.Expr
        Exact.

    Examples
    --------
    >>> weight("trivial", Q=2, form="closed")
    -Z_c(3/4, tau)/2 + Z_c(3, tau)/2
    """
    couplings, point = derive_couplings(Q, branch, g, e0), to_modulus(tau)
    prefactor = 1 if _is_closed(form) else build_boson_prefactor(couplings.kappa, point)
    return prefactor * _build_weight(parse_torus_event(observable), couplings, point, form)


def probability(
    observable: ObservableLike,
    Q: object = arguments.Q,
    tau: object = arguments.tau,
    *,
    branch: Branch = "critical",
    form: Form = "sum",
    g: object = None,
    e0: object = None,
) -> sympy.Expr:
    """Return the formula Z(G)/Z for the probability of an observable, or Z itself for "Z".

    Parameters
    ----------
    observable : str or pair
        As for `fktheory.probability` on the torus. A class may hold symbols: (a, b), or "a,b" and
        "a,b:j" for integer symbols of those names. Values that are not coprime are refused.
    Q : number, str or sympy expression
        The number of states. By default the symbol `Q`.
    tau : number, str or sympy expression
        The shape of the torus. By default the symbol `tau`.
    branch : {"critical", "tricritical"}
        The ordinary Potts model, or the tricritical point of the diluted one.
    form : {"sum", "closed"}
        "sum" keeps the lattice sums. "closed" has theta functions for the classes, and `Z_c` where
        the charge allows, as at Q = 1, 2, 3, 4.
    g, e0 : number, str or sympy expression, optional
        The coupling and the background charge. By default they follow from Q and the branch.

    Returns
    -------
    sympy.Expr
        Exact. Its differences cancel on long tori: `evalf`, `lambdify` and `nsolve` allow for that
        up to 5,000 digits, and then raise an error. `sympy.limit` works on it.

    See Also
    --------
    asymptotic_series, series_in_Q : Its expansions.
    fktheory.probability_array : Much faster on grids.

    Examples
    --------
    >>> probability("1,0", Q=1, tau="i", form="closed").evalf(21)
    0.169415435321346889383
    """
    event = parse_torus_event(observable)
    if not event.is_probability:
        return weight(event, Q, tau, branch=branch, form=form, g=g, e0=e0)
    couplings, point = derive_couplings(Q, branch, g, e0), to_modulus(tau)
    total = _build_weight(NAMED_EVENTS["Z"], couplings, point, form)
    return _build_weight(event, couplings, point, form) / total
