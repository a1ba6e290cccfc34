"""Closed forms from conformal field theory and from the paper, through FLINT's own θ and η.

They share no code with the Coulomb-gas sums.
"""

from collections.abc import Callable

from flint import acb, acb_mat, arb

from ..homology import Cycle
from ..parameters import Branch


def _compute_thetas(tau: acb) -> tuple[acb, acb, acb]:
    """Return θ₂, θ₃ and θ₄ at z = 0."""
    return acb.modular_theta(acb(0), tau)[1:]


def _compute_norm(z: acb) -> arb:
    """Return |`z`|²."""
    return z.real * z.real + z.imag * z.imag


def _compute_ising_Z(tau: acb) -> arb:
    return sum(map(abs, _compute_thetas(tau)), arb(0)) / (2 * abs(tau.modular_eta()))


def _sum_lattice(order: int, shift: int, tau: acb) -> acb:
    """Return Σ q^((order·n + shift)²/(2·order))/η."""
    theta = acb.modular_theta(shift * tau, order * tau)[2]
    return (tau * shift * shift / order).exp_pi_i() * theta / tau.modular_eta()


def _compute_character(p: int, p_prime: int, r: int, s: int, tau: acb) -> acb:
    """Return the Virasoro character χ_{r,s} of the minimal model (p, p′), for r < p, s < p′."""
    order, center = 2 * p * p_prime, p_prime * r
    return _sum_lattice(order, center - p * s, tau) - _sum_lattice(order, center + p * s, tau)


def _compute_three_state_Z(p_prime: int, tau: acb) -> arb:
    """Return the D₄ modular invariant of the minimal model (6, `p_prime`), with 5 or 7."""
    total = arb(0)
    for s in range(1, (p_prime + 1) // 2):
        first, middle, last = (_compute_character(6, p_prime, r, s, tau) for r in (1, 3, 5))
        total += _compute_norm(first + last) + 2 * _compute_norm(middle)
    return total


def _compute_tricritical_ising_Z(tau: acb) -> arb:
    characters = (_compute_character(4, 5, r, s, tau) for r in (1, 2, 3) for s in (1, 2))
    return sum(map(_compute_norm, characters), arb(0))


def _compute_four_state_Z(tau: acb) -> arb:
    """Return Z of the free boson's orbifold, whose Z_c(4) sums the eight U(1) characters."""
    boson = sum((_compute_norm(_sum_lattice(8, shift, tau)) for shift in range(-3, 5)), arb(0))
    return sum((abs(tau.modular_eta() / theta) for theta in _compute_thetas(tau)), boson / 2)


# Z(τ), by Q and the branch.
PARTITION_FUNCTIONS: dict[tuple[object, Branch], Callable[[acb], arb]] = {
    (1, "critical"): lambda tau: arb(1),
    (2, "critical"): _compute_ising_Z,
    (3, "critical"): lambda tau: _compute_three_state_Z(5, tau),
    (4, "critical"): _compute_four_state_Z,
    (1, "tricritical"): _compute_ising_Z,
    (2, "tricritical"): _compute_tricritical_ising_Z,
    (3, "tricritical"): lambda tau: _compute_three_state_Z(7, tau),
    (4, "tricritical"): _compute_four_state_Z,
}


def compute_trivial_weight(kappa: arb, tau: acb) -> arb:
    """Return eq. (9) from the genus-2 theta constants at Ω = iκ/Im τ · (|τ|², −Re τ; −Re τ, 1).

    (−1)^gcd(m,n) is half of (−1)^m + (−1)^n + (−1)^(m+n) − 1.
    """
    s = kappa / tau.imag
    form = acb_mat([[_compute_norm(tau), -tau.real], [-tau.real, 1]])
    unsigned, *signed = (form * acb(0, s)).theta(acb_mat(2, 1)).entries()[:4]
    return (sum(signed, -unsigned) / 4).real * s.sqrt() / _compute_norm(tau.modular_eta())


def _compute_real_thetas(t: arb) -> list[arb]:
    """Return θ₂, θ₃ and θ₄ at z = 0 and τ = i`t`."""
    return [theta.real for theta in _compute_thetas(acb(0, t))]


def evaluate_equation_19(cycle: Cycle, tau: acb) -> arb:
    """Return the probability of `cycle` at Q = 1."""
    length = abs(cycle.a - cycle.b * tau)
    ratio = tau.imag / (length * length)
    narrow, wide = _compute_real_thetas(ratio / 6), _compute_real_thetas(3 * ratio / 2)
    return (narrow[1] - wide[1] - 2 * wide[0]) / (2 * length * _compute_norm(tau.modular_eta()))


def evaluate_equation_20(cycle: Cycle, tau: acb) -> arb:
    """Return the probability of `cycle` at Q = 2."""
    length = abs(cycle.a - cycle.b * tau)
    second, third, fourth = _compute_real_thetas(tau.imag / (3 * length * length))
    spin_sum = sum(map(abs, _compute_thetas(tau)), arb(0))
    return (second - third + fourth) / (length * abs(tau.modular_eta()) * spin_sum)
