"""Equations (6) to (14) typed straight into mpmath, sharing nothing with the package."""

from math import comb, gcd

from mpmath import acos, cospi, exp, fsum, mp, mpf, pi, sqrt


def compute_plain_values(Q, x, y, cycles, tricritical=False, counts=()):
    """Return {name: probability} at mpmath's current precision. `Q`, `x` and `y` are Fractions."""
    Q, x, y = (mpf(part.numerator) / part.denominator for part in (Q, x, y))
    e0 = 2 * acos(sqrt(Q) / 2) / pi
    scale = pi * (1 + (e0 if tricritical else -e0) / 2) / y
    radius = sqrt(mp.dps * mp.ln10 / scale)

    def compute_weight(m, n):
        return exp(-scale * ((n - m * x) ** 2 + (m * y) ** 2))

    rows = range(-int(radius / y), int(radius / y) + 1)
    points = [(m, n) for m in rows for n in range(int(m * x - radius) - 1, int(m * x + radius) + 2)]
    terms = [(compute_weight(m, n), gcd(m, n)) for m, n in points]
    trivial = fsum(w * (-1) ** k for w, k in terms) / 2
    total = fsum(w * cospi(e0 * k) for w, k in terms) + (Q - 1) * trivial
    weights = {"trivial": trivial, "cross": Q * trivial}
    multiples = range(1, int(radius / min(1, y)) + 6)
    for a, b in cycles:
        line = {k: 2 * compute_weight(b * k, a * k) for k in multiples}
        weights[f"{a},{b}"] = fsum(w * (cospi(e0 * k) - (-1) ** k) for k, w in line.items())
        for j in counts:
            signed = (
                w * (-1) ** (k + j) * k * comb(k + j, 2 * j) / (k + j) for k, w in line.items()
            )
            weights[f"{a},{b}:{j}"] = Q**j * fsum(signed)
    return {name: value / total for name, value in weights.items()}
