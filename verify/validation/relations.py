"""Relations among the probabilities that need no reference: sum rules, duality and symmetries.

The values must lie in the convex hull of the elementary outcomes, on every lattice. The residual of
their projection onto it gives the coefficients of a violated inequality.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
from scipy import special

from fktheory.homology import CROSS, NAMED_EVENTS, TRIVIAL, Cycle, Event

from ..array_types import Floats
from ..data.events import build_membership
from ..data.sample_statistics import SampleStatistics
from ..models.lattice import Lattice, find_torus_symmetries
from .comparison import Comparison
from .goodness_of_fit import TestOutcome, combine_bonferroni

_MAX_ROWS = 40
# The normalization has this many times the weight of the most precise value.
_NORMALIZATION_WEIGHT = 1e3
_NEGLIGIBLE_WEIGHT = 0.05
_MIN_HITS = 200


def _format_combination(weights: Floats, events: Sequence[Event]) -> str:
    """Return the sum of `events` times `weights` as text, such as "R_h + R_v - R_e"."""
    terms = [
        f"{'+' if weight > 0 else '-'} {f'{abs(weight):.2g} '.removeprefix('1 ')}"
        + (f"{{{event}}}" if "," in event.name else event.name)
        for weight, event in sorted(zip(weights, events, strict=True), key=lambda t: t[0] < 0)
        if weight
    ]
    return " ".join(terms).removeprefix("+ ")


def _find_violated_rule(matrix: Floats, values: Floats, sigmas: Floats) -> tuple[Floats, int]:
    """Return the weights of the most violated inequality, and the dimension of the residual."""
    constraints, totals = np.vstack([matrix, np.ones(matrix.shape[1])]), np.append(values, 1)
    # Most counts need no solver, whose import would take longer than the other tests.
    if abs(constraints @ np.linalg.lstsq(constraints, totals)[0].clip(0) - totals).max() < 1e-13:
        return np.zeros_like(values), 1
    from scipy import optimize

    penalty = _NORMALIZATION_WEIGHT / sigmas.min()
    rows = np.vstack([matrix / sigmas[:, np.newaxis], np.full(matrix.shape[1], penalty)])
    targets = np.append(values / sigmas, penalty)
    outcomes, _ = optimize.nnls(rows, targets, maxiter=100 * len(rows.T))
    active = rows[:, outcomes > 0] * np.append(sigmas, 1 / penalty)[:, np.newaxis]
    dimensions = max(1, len(values) + 1 - int(np.linalg.matrix_rank(active)))
    return (values - matrix @ outcomes) / sigmas**2, dimensions


def test_sum_rules(comparison: Comparison) -> Iterator[TestOutcome]:
    """Test the sum rules on values that may be from separate runs, unless they are conditional."""
    stats, prediction = comparison.stats, comparison.prediction
    rows = np.flatnonzero(stats.effective_size > 0)[:_MAX_ROWS]
    if len(rows) < 2 or stats.conditional:
        return
    events, values = [stats.events[n] for n in rows], stats.values[rows]
    null = np.diag(prediction.covariance)[rows]
    # A rare event with fewer hits than expected understates its error.
    sigmas = np.maximum(stats.errors[rows], np.sqrt(null / stats.effective_size[rows]))
    matrix = build_membership(events).matrix
    weights, dimensions = _find_violated_rule(matrix, values, sigmas)
    if not (abs(weights) * sigmas > 1e-2).any():
        yield 1.0, "they all hold"
        return
    weights /= abs(weights).max()
    weights[abs(weights) < _NEGLIGIBLE_WEIGHT] = 0
    rounding = abs(weights) @ np.broadcast_to(stats.rounding, len(stats.values))[rows]
    actual, maximum = float(weights @ values), float((weights @ matrix).max())
    # Any two values may or may not share their samples: take the larger variance.
    scaled = weights * sigmas
    shared = np.outer(scaled, scaled) * prediction.compute_correlations(rows.tolist())
    np.fill_diagonal(shared, scaled**2)
    chi2 = max(0.0, actual - maximum - rounding) ** 2 / shared.clip(min=0).sum()
    p_value = special.fdtrc(dimensions, min(stats.degrees_of_freedom, 1e7), chi2 / dimensions)
    rule, limit = _format_combination(weights, events), round(maximum, 3) + 0
    yield float(p_value), f"{rule} is {actual:.4g}, and can never exceed {limit:.3g}"


def _compute_ratio_p(
    stats: SampleStatistics, first: int, second: int, ratio: float
) -> float | None:
    """Return the p-value of values[first] = ratio·values[second]; None with too few hits."""
    pair, weights = [first, second], np.array([1, -ratio])
    total, trials = stats.values[pair].sum(), stats.effective_size[pair]
    if total * trials.min() * min(ratio, 1 / ratio) < _MIN_HITS:
        return None
    # Given their sum, two disjoint events are binomial.
    variance = float(ratio * total / trials.max())
    if stats.covariance is not None:
        measured = float(weights @ stats.covariance[np.ix_(pair, pair)] @ weights)
        variance = max(variance / 2, measured)
    elif stats.correlations == "unknown":
        variance = float(abs(weights) @ stats.errors[pair]) ** 2
    rounding = abs(weights) @ np.broadcast_to(stats.rounding, len(stats.values))[pair]
    excess = max(0.0, abs(weights @ stats.values[pair]) - rounding)
    return float(2 * special.stdtr(min(stats.degrees_of_freedom, 1e9), -excess / np.sqrt(variance)))


def test_duality(comparison: Comparison) -> Iterator[TestOutcome]:
    """Test cross = Q·trivial, in the continuum or on a critical exactly solved lattice."""
    stats, point, Q = comparison.stats, comparison.point, float(comparison.point.Q or 0)
    # A slow mode breaks the duality within a run, since it tilts cross against trivial.
    if point.boundary != "torus" or any(t.pattern == "tilt" for t in comparison.prediction.terms):
        return
    if point.lattice is not None and not (point.model and point.model.has_exact_duality):
        return
    if not {NAMED_EVENTS[CROSS], NAMED_EVENTS[TRIVIAL]} <= set(stats.events):
        return
    cross, trivial = (stats.events.index(NAMED_EVENTS[name]) for name in (CROSS, TRIVIAL))
    if (p := _compute_ratio_p(stats, cross, trivial, Q)) is not None:
        ratio = stats.values[cross] / stats.values[trivial] if stats.values[trivial] else np.inf
        yield p, f"cross/trivial = {ratio:.5g}, against Q = {Q:g}"


def _are_equivalent(lattice: Lattice, first: Event, second: Event) -> bool:
    """Return whether a symmetry of `lattice` maps the event `first` to `second`."""
    (a, b), alike = first.cycles[0], first[1:4] == second[1:4] and first.clusters == second.clusters
    images = (
        Cycle.from_winding(p * a - q * b, r * a - s * b)
        for (p, q), (r, s) in find_torus_symmetries(lattice)
    )
    return alike and second.cycles[0] in images


def test_symmetries(comparison: Comparison) -> Iterator[TestOutcome]:
    """Test the equality of events related by a symmetry of the lattice, or of the continuum."""
    stats, point, expected = comparison.stats, comparison.point, comparison.prediction.expected
    if point.lattice is not None and point.name is None:
        return
    results, events = {}, stats.events
    common = np.flatnonzero(expected * stats.effective_size > _MIN_HITS / 4).tolist()
    for first, second in combinations(common[:40], 2):
        event, other = events[first], events[second]
        if event.cycles == other.cycles or len(event.cycles) != 1 or len(other.cycles) != 1:
            continue
        if point.lattice is None:
            related = abs(expected[first] / expected[second] - 1) < 1e-13
        else:
            related = _are_equivalent(point.lattice, event, other)
        if related and (p := _compute_ratio_p(stats, first, second, 1.0)) is not None:
            results[f"{event} = {other}"] = p
    if results:
        yield combine_bonferroni(list(results.values())), "; ".join(list(results)[:4])
