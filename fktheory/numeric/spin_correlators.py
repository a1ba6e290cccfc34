"""Lattice sums of the critical Ising spin correlators on a torus, in float64.

The correlators are those of Di Francesco, Saleur and Zuber. With θ_ν(z) = θ_ν(πz | τ) and
Z = Σ_ν |θ_ν(0)|, up to the normalization of σ,

    Z ⟨σσ⟩   = Σ_ν |θ_ν(z_12/2)| |θ_1(z_12)|^(−1/4),
    Z ⟨σσσσ⟩ = Σ_ν [½ Σ_ε |θ_ν(Σ ε_i z_i/2)|² Π_{i<j} |θ_1(z_ij)|^(ε_i ε_j/2)]^(1/2),

where ε is (+ + − −), (+ − + −) or (+ − − +). Call the three values of Σ ε_i z_i/2 u, v and w. Then
each z_ij is a sum or difference of two of them, and a shift of all three by a half period changes
only ν. So the sum over ν and the z_i is one sum over u, v and w, of

    [(d_uv + d_vw + d_wu)/2]^(1/2) (d_uv d_vw d_wu)^(−1/4),
    d_uv = |θ_1(u + v) θ_1(u − v)| / |θ_1(u) θ_1(v)|²,

which is symmetric, and even in each variable. This takes an eighth of the terms.
"""

import math
from itertools import product

import numpy as np
from flint import acb, fmpq
from numpy.typing import NDArray

from ..homology import ModularMatrix

type Floats = NDArray[np.float64]

# Twice the scaling dimension of the spin.
_ETA = 0.25
# Terms of the theta series below exp(−π·this) are dropped.
_CUTOFF_EXPONENT = 18
# It replaces θ_1(0) = 0. The summand has a finite limit at that pole of d_uv.
_THETA_AT_ORIGIN = 1e-50


def tabulate_theta(tau: acb, size: int) -> Floats:
    """Return |θ_1(z)| exp(−π (Im z)²/Im τ) at z = (a + b·`tau`)/`size`, indexed by [a, b].

    It is doubly periodic. The series is summed at `tau` itself, and `size` must be even.
    """
    last = math.ceil(math.sqrt(_CUTOFF_EXPONENT / float(tau.imag)) + 0.5)
    # In float64, these phases would lose digits at an unreduced τ.
    gaussians = np.array(
        [complex((tau * fmpq(j * j, size**2)).exp_pi_i()) for j in range((last + 1) * size)]
    )
    k, shifts = np.arange(-last, last + 1), np.arange(size) - size // 2
    phases = np.exp(2j * np.pi * (np.outer(shifts, k) % size) / size)
    theta: Floats = np.abs(phases @ gaussians[np.abs(size * k[:, np.newaxis] + shifts)])
    theta[0, 0] = _THETA_AT_ORIGIN
    return theta


def compute_partition_function(theta: Floats) -> float:
    """Return Z = Σ_ν |θ_ν(0)|, which is the sum of `theta` over the half periods."""
    half = len(theta) // 2
    return float(theta[::half, ::half].sum())


def sum_grid_moments(
    tau: acb, matrix: ModularMatrix, resolution: int, elongation: int
) -> tuple[float, float]:
    """Return ⟨m²⟩ and ⟨m⁴⟩ on the torus `tau`, as sums over distinct points of a grid.

    `matrix` reduces `tau`, and serves only to lay out the grid. That has `resolution` points along
    the shortest period, and `elongation` times as many along the other.
    """
    size, point_count = 2 * resolution * elongation, elongation * resolution**2
    theta = tabulate_theta(tau, size)
    p, q, r, s = (entry % size for entry in matrix)
    # u, v and w lie on the grid of half the spacing, all in one of the four cosets of the grid.
    i, j = np.ogrid[0:size:elongation, 0:size]
    a, b = (i * s + j * q) % size, (i * r + j * p) % size
    doubled = theta[2 * a % size, 2 * b % size]
    two_point = (theta[a, b] * doubled**-_ETA)[doubled != _THETA_AT_ORIGIN].sum()
    four_point = sum(
        _sum_four_point(theta, a[row::2, column::2].ravel(), b[row::2, column::2].ravel())
        for row, column in product((0, 1), repeat=2)
    )
    Z = compute_partition_function(theta)
    return float(two_point) / (Z * point_count), four_point / (Z * point_count**3)


def _sum_four_point(theta: Floats, a: NDArray[np.int64], b: NDArray[np.int64]) -> float:
    """Return the sum of Z ⟨σσσσ⟩ over all u, v and w among the indices (`a`, `b`) of `theta`."""
    size = len(theta)
    # Keep one of u and −u. The z_i are distinct if u, v and w are distinct up to sign.
    order = np.sign((-a % size - a) * size + (-b % size - b))
    a, b, multiplicity = a[order >= 0], b[order >= 0], 1.0 + order[order >= 0]
    d = theta[np.add.outer(a, a) % size, np.add.outer(b, b) % size]
    d *= theta[np.subtract.outer(a, a), np.subtract.outer(b, b)]
    d /= np.outer(theta[a, b], theta[a, b]) ** 2
    weights = d**-_ETA
    sums = []
    for v in range(1, len(a) - 1):
        # The terms with u < v < w, indexed by [u, w].
        terms = d[:v, v + 1 :] + d[v, v + 1 :]
        terms += d[v, :v, np.newaxis]
        np.sqrt(terms, out=terms)
        terms *= weights[:v, v + 1 :]
        factors = multiplicity * weights[v]
        sums.append(multiplicity[v] * (factors[:v] @ terms @ factors[v + 1 :]))
    return math.factorial(3) * math.fsum(sums) / math.sqrt(2)
