"""One-dimensional Gaussian sums, each with its tail and with relative accuracy.

A sum that converges slowly, at small s, is replaced by its Poisson dual:

    Σ exp(−πs (n + h)²) = s^(−1/2) Σ exp(−π k²/s) cos(2π k h)
"""

import math
from operator import mul

from flint import arb, arb_series, ctx

from ..precision import get_precision_nats, set_series_length, to_error_ball, working_precision
from .couplings import Couplings
from .tails import bound_line_tail

_MIN_BITS = 64
# Below this precision, lowering it costs more than it saves.
_TAPER_BITS = 1500
# Above this s an oscillating sum cancels little, and is cheaper than the two halves of its dual.
_RESUM_BELOW = 0.25


def reduce_precision(nats: float) -> int:
    """Return the bits that suffice for a term of e^(−nats) times the magnitude of its sum."""
    return max(_MIN_BITS, ctx.prec - max(0, int(nats / math.log(2)) - 20))


def compute_gaussian_terms(s: arb, count: int, h: arb | None = None) -> list[arb]:
    """Return exp(−πs (k² + 2kh)) for k = 0 to `count`, by recurrence. Needs h ≳ −1/2."""
    decay = arb.pi() * s
    ratio = (-decay).exp()
    step = ratio * ratio
    if h is not None:
        ratio *= (-2 * decay * h).exp()
    term, terms, full_bits = ratio, [arb(1), ratio], ctx.prec
    if full_bits <= _TAPER_BITS:
        for _ in range(count - 1):
            ratio *= step
            term *= ratio
            terms.append(term)
        return terms[: count + 1]
    # Far terms need fewer bits; (k − 1)k is below k² + 2kh.
    bits_per_square = float(decay) / math.log(2)
    with working_precision(full_bits):
        for k in range(2, count + 1):
            ctx.prec = max(_MIN_BITS, full_bits + 20 - int(bits_per_square * k * (k - 1)))
            step = +step
            ratio *= step
            term *= ratio
            terms.append(term)
    return terms[: count + 1]


def _compute_line_cutoff(s: arb) -> int:
    """Return the last k at which exp(−πs k²) is within the working precision."""
    return int(math.sqrt(get_precision_nats() / (math.pi * float(s))))


def truncate_line(s: arb, extra_terms: int = 0) -> tuple[list[arb], arb]:
    """Return exp(−πs k²) from k = 0 to `extra_terms` past the cutoff, and a ball for the rest."""
    count = _compute_line_cutoff(s) + extra_terms
    return compute_gaussian_terms(s, count), to_error_ball(bound_line_tail(s, count + 1))


def compute_shifted_sum(s: arb, h: arb) -> arb:
    """Return Σ exp(−πs (n + h)²) over the integers, for |h| ≲ 1/2."""
    if s < 1:
        return compute_cosine_sum(1 / s, h) / s.sqrt()
    if h.is_zero():
        terms, tail = truncate_line(s, 1)
        return 2 * sum(terms, tail) - 1
    count = _compute_line_cutoff(s) + 1
    right = sum(compute_gaussian_terms(s, count, h), arb(0))
    both = 2 * right if 2 * h == 1 else right + sum(compute_gaussian_terms(s, count, -h)) - 1
    tail = 2 * bound_line_tail(s, count + 1 - abs(h))
    return (-arb.pi() * s * h * h).exp() * both + to_error_ball(tail)


def compute_cosine_sum(s: arb, h: arb) -> arb:
    """Return Σ exp(−πs k²) cos(2π k h) over the integers, for |h| ≲ 1/2."""
    if s < _RESUM_BELOW:
        return compute_shifted_sum(1 / s, h) / s.sqrt()
    terms, tail = truncate_line(s)
    cosines = [arb(1), (2 * h).cos_pi()]
    twice_cosine = 2 * cosines[1]
    # The recurrence widens a ball by up to 1.3 bits a step, while the terms fall much faster.
    for k in range(1, len(terms) - 1):
        cosines.append(twice_cosine * cosines[k] - cosines[k - 1])
    return 2 * sum(map(mul, terms, cosines), tail) - 1


def compute_cycle_sums(s: arb, couplings: Couplings) -> tuple[arb, arb]:
    """Return Σ exp(−πs k²) (−1)^k and Σ exp(−πs k²) [cos(π e₀ k) − (−1)^k], over the integers."""
    if s < _RESUM_BELOW:
        alternating = compute_cosine_sum(s, arb(0.5))
        return alternating, compute_cosine_sum(s, couplings.e0 / 2) - alternating
    terms, tail = truncate_line(s, 1)
    alternating = 2 * (sum(terms[::2], tail) - sum(terms[1::2], arb(0))) - 1
    return alternating, 2 * sum(map(mul, terms, couplings.compute_brackets(len(terms))), 2 * tail)


def compute_class_sum(s: arb, couplings: Couplings) -> arb:
    """Return eq. (13) without its prefactor, where s = κ |a − bτ|²/Im τ."""
    return compute_cycle_sums(s, couplings)[1]


def compute_cluster_count_sum(s: arb, Q: arb, j: int) -> arb:
    """Return the weight of exactly j wrapping clusters: the Q^j term of a class's sum, at fixed κ.

    It is Q^j Σ_{|k| ≥ j} exp(−πs k²) (−1)^(k−j) k/(k+j) C(k+j, 2j).
    """
    return Q**j * (sum_count_terms(s, j) if float(s) * j >= 0.25 else _sum_count_dual(s, j))


def compute_chebyshev_coefficient(k: int, j: int) -> int:
    """Return twice the coefficient of Q^j in cos(π e₀ k), for k ≥ j ≥ 1."""
    return (-1 if (k - j) % 2 else 1) * (2 * k * math.comb(k + j, 2 * j) // (k + j))


def sum_count_terms(s: arb, j: int, order: int = 0) -> arb:
    """Return the derivative of `order` in −πs of `compute_cluster_count_sum` at Q = 1, termwise."""
    decay, growth = arb.pi() * s, order + 1
    last = max(j, math.ceil(growth / float(s)))
    while float(decay) * (last * last - j * j) < get_precision_nats() + growth * last + j:
        last += 1
    ratios = enumerate(compute_gaussian_terms(s, last - j, arb(j)), j)
    terms = (k ** (2 * order) * compute_chebyshev_coefficient(k, j) * ratio for k, ratio in ratios)
    # A coefficient is below 2^(k+j+1), and k² below 2^(k+1). With sk ≥ `growth`, each such bound on
    # a term is under half the last.
    tail = arb(2) ** (growth * (last + 2) + j + 1) * (-decay * (last + 1) ** 2).exp()
    return sum(terms, arb(0)) * (-decay * j * j).exp() + to_error_ball(tail)


def _sum_count_dual(s: arb, j: int) -> arb:
    """Return [z^(2j)] s^(−1/2) Σ exp(−π (h − u)²/s), over half-integers h; u = asin(z/2)/π."""
    last = int(math.sqrt((get_precision_nats() + 2 * j) * float(s) / math.pi)) + 1
    with set_series_length(2 * j + 1):
        u = arb_series([0, arb(0.5)], prec=2 * j + 1).asin() / arb.pi()
        shifts = (arb(2 * n + 1) / 2 - u for n in range(last + 1))
        total = sum(((h * h * (-arb.pi() / s)).exp()[2 * j] for h in shifts), arb(0))
    # Cauchy's estimate on |z| = 1, where |u| ≤ 1/6 and so Re (h − u)² ≥ (h − 1/3)².
    tail = bound_line_tail(1 / s, last + arb(7) / 6)
    # −h gives the same even terms as h.
    return 2 * (total + to_error_ball(tail)) / s.sqrt()
