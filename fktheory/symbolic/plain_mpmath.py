"""Wrapping and spanning probabilities of FK clusters, exported by fktheory. It needs only mpmath.

Results have the digits of mpmath's precision. They are tested by repetition at a higher one, and
are not proven. Give decimals as text, such as "0.3+0.8j", if they are to be exact.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import mpmath


def checked(formula: Callable[..., Any]) -> Callable[..., Any]:
    """Raise the precision until the result stays the same: the sums cancel on long tori."""

    @functools.wraps(formula)
    def evaluate(*arguments: Any, **keywords: Any) -> Any:
        previous = None
        for doubling in range(10):
            with mpmath.extraprec(32 << doubling):
                exact = {name: mpmath.mpmathify(value) for name, value in keywords.items()}
                try:
                    value = mpmath.re(formula(*map(mpmath.mpmathify, arguments), **exact))
                except ZeroDivisionError:
                    continue
            if previous and value and abs(value / previous - 1) < 4 * mpmath.eps:
                return +value
            previous = value
        raise ArithmeticError("the sums cancel at every precision tried")

    return evaluate


def _compute_cutoff(s: Any) -> Any:
    """Return the k at which exp(-pi s k^2) falls below the precision."""
    if not s > 0:
        raise ValueError("tau must have a positive imaginary part")
    return mpmath.sqrt((mpmath.mp.prec + 10) * mpmath.ln2 / (mpmath.pi * s))


def abs_eta(tau: Any) -> Any:
    """|eta(tau)|, by Euler's pentagonal sum."""
    last = int(_compute_cutoff(3 * tau.imag)) + 2
    shifts = ((n, n + mpmath.mpf(1) / 6) for n in range(-last, last + 1))
    return abs(mpmath.fsum(mpmath.expjpi(n + 3 * tau * h * h) for n, h in shifts))


def theta3(z: Any, tau: Any) -> Any:
    """The sum of exp(i pi tau n^2) cos(2nz). mpmath's own fails for a nome near 1."""
    indices = range(1, int(_compute_cutoff(tau.imag)) + 2)
    return 1 + 2 * mpmath.fsum(mpmath.expjpi(tau * n * n) * mpmath.cos(2 * n * z) for n in indices)


def theta4(z: Any, tau: Any) -> Any:
    return theta3(z + mpmath.pi / 2, tau)


def ClassSum(s: Any, e: Any) -> Any:
    """The sum of exp(-pi s k^2) (cos(pi e k) - (-1)^k) over all k."""
    return 2 * mpmath.fsum(
        mpmath.exp(-mpmath.pi * s * k * k) * (mpmath.cospi(e * k) - (-1) ** k)
        for k in range(1, int(_compute_cutoff(s)) + 2)
    )


def Coprime(a: Any, b: Any) -> int:
    if (a, b) != (int(a), int(b)) or math.gcd(int(a), int(b)) != 1:
        raise ValueError("a class is two coprime integers")
    return 1


def CountSum(s: Any, clusters: Any) -> Any:
    """The coefficient of Q^clusters in ClassSum."""
    j = int(clusters)
    indices = range(j, 2 * j + int(_compute_cutoff(s) + 1 / s) + 2)
    factors = ((k, (-1) ** (k - j) * 2 * k * math.comb(k + j, 2 * j)) for k in indices)
    return mpmath.fsum(c * mpmath.exp(-mpmath.pi * s * k * k) / (k + j) for k, c in factors)


def PlaneSum(s: Any, x: Any, y: Any, e: Any) -> Any:
    """The sum of exp(-pi s |n - m(x + iy)|^2) cos(pi e gcd(m, n)) over all m and n."""
    radius = _compute_cutoff(s)
    return mpmath.fsum(
        mpmath.exp(-mpmath.pi * s * ((n - m * x) ** 2 + (m * y) ** 2))
        * mpmath.cospi(e * math.gcd(m, n))
        for m in range(-int(radius / y), int(radius / y) + 1)
        for n in range(int(m * x - radius) - 1, int(m * x + radius) + 2)
    )


def Z_c(kappa: Any, tau: Any) -> Any:
    """The partition function of a compact free boson."""
    s = kappa / tau.imag
    return mpmath.sqrt(s) * PlaneSum(s, tau.real, tau.imag, 0) / abs_eta(tau) ** 2


def terms(tau: Any) -> int:
    """The number of terms that a cylinder's sums need at this precision."""
    if not tau.imag > 0:
        raise ValueError("tau must have a positive imaginary part")
    count = int(mpmath.sqrt(mpmath.mp.prec * tau.imag)) + 4
    if count > 1000:
        raise ArithmeticError("the cylinder is too long for these sums")
    return count


def chebyshevu(n: int, x: Any) -> Any:
    """Chebyshev's polynomial of the second kind. mpmath's own fails at its zeros."""
    previous, value = 0, mpmath.mpf(1)
    for _ in range(n):
        previous, value = value, 2 * x * value - previous
    return value


def cross_ratio(tau: Any) -> Any:
    """The x with F(x)/F(1 - x) = |tau|, where F(x) = 2F1(a, 1 - a; 1; x) and a = arg(tau)/pi."""
    if not tau.imag > 0:
        raise ValueError("tau must have a positive imaginary part")
    a = mpmath.arg(tau) / mpmath.pi
    first = -2 * mpmath.euler - mpmath.digamma(a) - mpmath.digamma(1 - a)
    target = mpmath.pi * max(1, abs(tau) ** 2) / tau.imag
    logit = min(first - target, 0)
    # Newton's method, for the smaller of x and 1 - x.
    for _ in range(mpmath.mp.prec.bit_length()):
        x, term, h, F, H, n = mpmath.sigmoid(logit), 1, first, 0, 0, mpmath.mpf(0)
        while term > mpmath.eps:
            F, H, rising = F + term, H + term * h, (n + a) * (n + 1 - a)
            term, h = term * x * rising / (n + 1) ** 2, h + 2 / (n + 1) - (2 * n + 1) / rising
            n += 1
        logit += (H / F - mpmath.log(x) - target) * F * F
    return mpmath.sigmoid(-logit if abs(tau) > 1 else logit)
