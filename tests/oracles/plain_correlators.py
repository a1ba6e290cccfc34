"""The critical Ising correlators of Di Francesco, Saleur and Zuber, summed term by term."""

from functools import cache
from itertools import combinations, product

import numpy as np

SIGNS = (1, 1, -1, -1), (1, -1, 1, -1), (1, -1, -1, 1)
# The characteristics of θ_1 to θ_4.
SECTORS = (0.5, 0.5), (0.5, 0), (0, 0), (0, 0.5)


def sum_plain_moments(tau, width, height):
    """Return ⟨m²⟩ and ⟨m⁴⟩ over distinct points of a grid, up to the normalization of the spin."""
    n = np.arange(-15, 16)

    @cache
    def compute_theta(z, sector=SECTORS[0]):
        a, b = sector
        return abs(np.exp(1j * np.pi * (tau * (n + a) ** 2 + 2 * (n + a) * (z + b))).sum())

    def compute_term(z, signs, sector):
        term = compute_theta(np.dot(signs, z) / 2, sector) ** 2
        for i, j in combinations(range(4), 2):
            term *= compute_theta(z[i] - z[j]) ** (signs[i] * signs[j] / 2)
        return term

    points = [i / width + j * tau / height for i, j in product(range(width), range(height))]
    Z = sum(compute_theta(0, sector) for sector in SECTORS)
    second = sum(
        compute_theta(z / 2, sector) * compute_theta(z) ** -0.25
        for z, sector in product(points[1:], SECTORS)
    )
    fourth = 6 * sum(
        (sum(compute_term((0, *z), signs, sector) for signs in SIGNS) / 2) ** 0.5
        for z, sector in product(combinations(points[1:], 3), SECTORS)
    )
    return second / (Z * len(points)), fourth / (Z * len(points) ** 3)
