"""Expansions in q = exp(2πiτ), and the leading behaviour on a long torus.

Poisson resummation of each row m turns Ẑ into |η|⁻² Σ q^((P+mκ)²/4κ) q̄^((P−mκ)²/4κ). In row 0 the
charge P runs over e/2 + Z. In the others it runs over Z/d, with weight f(d)/d, for each d | m.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain, product

import sympy

from ..errors import InputError
from ..homology import HORIZONTAL, Event, ObservableLike
from ..parameters import Branch, NumberLike, parse_positive
from . import arguments
from .arguments import SymbolicCouplings, derive_couplings, parse_torus_event
from .evaluation import is_numerically_equal
from .indices import compute_moebius_factor

MAX_DIMENSION = 30
_KAPPA_RANGES = {"critical": (0.5, 1.0), "tricritical": (1.0, 1.5)}
_KAPPA = sympy.Dummy("kappa", positive=True)


def _iter_charges(
    event: Event, couplings: SymbolicCouplings, kappa: float, max_charge: float
) -> Iterator[tuple[sympy.Expr, int, sympy.Expr]]:
    """Yield (P, m, multiplicity), at least for every charge with |P| and |m|κ ≤ `max_charge`."""
    if event.clusters is not None or any(cycle != HORIZONTAL for cycle in event.cycles):
        requirement = "must have a q-expansion, without powers of Im tau (see leading_exponent)"
        raise InputError.from_parameter("observable", str(event), requirement, code="unsupported")
    trivial_factor = (sympy.S(int(event.trivial)) + int(event.cross) * couplings.Q) / 2
    short = sympy.S(int(event.contains(HORIZONTAL)))

    def compute_weight(k: int) -> sympy.Expr:
        bracket = sympy.chebyshevt(k, couplings.Q / 2 - 1) - (-1) ** k
        return trivial_factor * (-1) ** k + int(event.winding) * bracket

    for n in range(-int(max_charge) - 1, int(max_charge) + 2):
        # e₀/2 is ±(κ − 1), and the sign does not matter.
        yield n + _KAPPA - 1, 0, short
        yield n + sympy.S.Half, 0, trivial_factor - short
    for m in range(1, int(max_charge / kappa) + 1):
        for d in sympy.divisors(m):
            factor = compute_moebius_factor(compute_weight, d) / d
            max_numerator = int(d * max_charge)
            numerators = range(-max_numerator, max_numerator + 1) if factor else ()
            for numerator, row in product(numerators, (m, -m)):
                yield sympy.Rational(numerator, d), row, factor


def _minimize_dimension(charge: sympy.Expr, m: int, min_kappa: float, max_kappa: float) -> float:
    """Return the minimum of h + h̄ = a/κ + bκ + c, for κ from `min_kappa` to `max_kappa`."""
    # The charges of row 0 that contain κ make it monotonic.
    ratio = (float(charge) ** 2 - 1) / (m * m - 1) if m * m != 1 and charge.is_number else 0
    stationary = min(max(math.sqrt(max(ratio, 0)), min_kappa), max_kappa)
    return min(
        (float(charge.subs(_KAPPA, kappa)) ** 2 + (m * kappa) ** 2 - (kappa - 1) ** 2) / (2 * kappa)
        for kappa in {min_kappa, stationary, max_kappa}
    )


def _merge_levels(terms: list[sympy.Tuple]) -> list[sympy.Tuple]:
    """Merge numerically equal levels, and drop those whose multiplicity is numerically 0."""
    buckets: dict[tuple[float, float], list[sympy.Tuple]] = defaultdict(list)
    for h, h_bar, count in terms:
        # The odd offset keeps simple fractions away from where the rounding jumps.
        bucket = buckets[round(float(h) + math.pi, 7), round(float(h_bar) + math.pi, 7)]
        for index, level in enumerate(bucket):
            if is_numerically_equal(h, level[0]) and is_numerically_equal(h_bar, level[1]):
                bucket[index] = sympy.Tuple(*level[:2], sympy.expand(level[2] + count))
                break
        else:
            bucket.append(sympy.Tuple(h, h_bar, count))
    levels = []
    for h, h_bar, count in chain(*buckets.values()):
        integer = sympy.S(round(float(count)))
        levels.append((h, h_bar, integer if is_numerically_equal(count, integer) else count))
    return [sympy.Tuple(*level) for level in levels if level[2] != 0]


def spectrum(
    observable: ObservableLike = "Z",
    *,
    Q: object = arguments.Q,
    up_to: NumberLike = 2,
    branch: Branch = "critical",
) -> sympy.Tuple:
    """List the conformal weights in Z(G) = (q q̄)^(−c/24) Σ N q^h q̄^h̄, with their multiplicities.

    Parameters
    ----------
    observable : str
        "Z", "trivial", "cross", "1,0", or a sum or complement of those. No other has a series.
    Q, branch
        As for `symbolic.probability`.
    up_to : number or str
        The greatest h + h̄, at most 30. If Q is a symbol, each term is given that is within it at
        some Q of the branch; so at any one Q, later levels are incomplete.

    Returns
    -------
    sympy.Tuple
        Exact triples (h, h̄, N), by rising h + h̄. Descendants are included.

    Examples
    --------
    >>> spectrum(Q=2, up_to=1)
    ((0, 0, 1), (1/16, 1/16, 1), (1/2, 1/2, 1))
    """
    couplings, limit = derive_couplings(Q, branch), float(parse_positive(up_to, "up_to")) + 1e-12
    if not limit < MAX_DIMENSION + 1:
        requirement = f"must be at most {MAX_DIMENSION}"
        raise InputError.from_parameter("up_to", up_to, requirement, code="limit-exceeded")
    symbolic = bool(couplings.Q.free_symbols)
    min_kappa, max_kappa = _KAPPA_RANGES[branch] if symbolic else [float(couplings.kappa)] * 2
    symbol = couplings.kappa if couplings.kappa.is_Rational else _KAPPA
    terms: dict[tuple[sympy.Expr, sympy.Expr], sympy.Expr] = defaultdict(lambda: sympy.S.Zero)
    max_charge = math.sqrt(2 * max_kappa * limit + max(1 - min_kappa, max_kappa - 1) ** 2) + 1e-9
    event = parse_torus_event(observable)
    for charge, m, factor in _iter_charges(event, couplings, min_kappa, max_charge):
        max_level = limit - _minimize_dimension(charge, m, min_kappa, max_kappa)
        if max_level < 0:
            continue
        squares = ((charge + side * _KAPPA) ** 2 - (_KAPPA - 1) ** 2 for side in (m, -m))
        h, h_bar = ((square / (4 * _KAPPA)).expand().subs(_KAPPA, symbol) for square in squares)
        # 1/η supplies the descendants.
        for level in range(int(max_level) + 1):
            for level_bar in range(int(max_level) + 1 - level):
                descendants = sympy.partition(level) * sympy.partition(level_bar)
                terms[h + level, h_bar + level_bar] += factor * descendants
    counts = {weights: sympy.expand(total) for weights, total in terms.items()}
    exact = [sympy.Tuple(*weights, count) for weights, count in counts.items() if count != 0]

    def get_sort_key(term: sympy.Tuple) -> tuple[float, float]:
        h, h_bar = (float(weight.subs(_KAPPA, (min_kappa + max_kappa) / 2)) for weight in term[:2])
        return round(h + h_bar, 12), h

    exact = [term.xreplace({_KAPPA: couplings.kappa}) for term in sorted(exact, key=get_sort_key)]
    return sympy.Tuple(*(exact if couplings.Q.is_Rational or symbolic else _merge_levels(exact)))


def q_expansion(
    observable: ObservableLike = "Z",
    *,
    Q: object = arguments.Q,
    up_to: NumberLike = 2,
    branch: Branch = "critical",
) -> sympy.Expr:
    """Write the terms of `spectrum` as a series for Z(G).

    Parameters
    ----------
    observable, Q, up_to, branch
        As for `spectrum`.

    Returns
    -------
    sympy.Expr
        Exact, in the symbols q and qbar, where q^h stands for exp(2πiτh).

    Examples
    --------
    >>> q_expansion("trivial", Q=1, up_to="1/2")
    q**(5/96)*qbar**(5/96) - q**(1/8)*qbar**(1/8)
    """
    q, q_bar = sympy.symbols("q qbar", positive=True)
    couplings = derive_couplings(Q, branch)
    vacuum = couplings.e0**2 / (16 * couplings.kappa) - sympy.Rational(1, 24)
    terms = spectrum(observable, Q=Q, up_to=up_to, branch=branch)
    return sympy.Add(*(n * q ** (h + vacuum) * q_bar ** (h_bar + vacuum) for h, h_bar, n in terms))


def leading_exponent(
    observable: ObservableLike, Q: object = arguments.Q, *, branch: Branch = "critical"
) -> sympy.Expr:
    """Return the X with which a probability falls as exp(−2πX Im τ) on a long torus.

    Cluster counts, and classes other than {1,0}, carry a power of Im τ as well.

    Parameters
    ----------
    observable, Q, branch
        As for `symbolic.probability`.

    Returns
    -------
    sympy.Expr
        Exact. For "Z" it is −c/12, with the central charge c.

    Examples
    --------
    >>> leading_exponent("trivial", Q=1)
    5/48
    """
    event, (_, e0, kappa) = parse_torus_event(observable), derive_couplings(Q, branch)
    vacuum = e0**2 / (8 * kappa)
    if not event.is_probability:
        return vacuum - sympy.Rational(1, 12)
    if event.cycles and getattr(event.cycles[0].b, "free_symbols", None):
        b, short = event.cycles[0].b, Event.from_subgroup(HORIZONTAL, event.clusters)
        long = kappa * (b * (event.clusters or 1)) ** 2 / 2 - vacuum
        short_exponent = leading_exponent(short, Q, branch=branch)
        return sympy.Piecewise((short_exponent, sympy.Eq(b, 0)), (long, True))
    if event.cycles and event.cycles[0].b == 0:
        event = event._replace(cycles=(HORIZONTAL, *event.cycles[1:]))
    if event.contains(HORIZONTAL):
        return sympy.S.Zero
    if event.trivial or event.cross or event.cycles == (HORIZONTAL,):
        return 1 / (8 * kappa) - vacuum
    return kappa * (event.cycles[0].b * (event.clusters or 1)) ** 2 / 2 - vacuum
