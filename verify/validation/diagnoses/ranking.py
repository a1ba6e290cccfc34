"""Score every hypothesis on a group of probabilities, and rank the diagnoses.

Each must beat the baselines that name no bug: a deviation of no pattern, noise, or a small size.
"""

import math
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import special

from fktheory.homology import SPANNING_EVENTS, parse_observable

from ...references.corrections import NuisanceTerm, build_finite_size_terms
from ...references.prediction import Prediction
from ..comparison import Comparison
from ..comparison_group import ComparisonGroup
from . import hypotheses, known_bugs, other_boundaries, other_parameters, relabelings
from .hypotheses import Diagnosis, DiagnosisContext, Hypothesis

_UNEXPLAINED = "unexplained"
_PATTERNLESS_PENALTY = 6.0
# For a bias in wrapping that is constant in the size, up to a term in 1/L.
_FLAT_PENALTY, _FLAT_TOLERANCE, _FLAT_SIZE_BOUND = 2.0, 0.1, 0.5
_OUTLIER_SIGMAS, _SYMMETRY_TOLERANCE, _MAX_NAMES = 3.5, 0.03, 4
_GENERATOR_CAUSE = "a poor random-number generator"
_WOLFF_CAUSE = "measuring a Wolff run after a fixed number of flipped spins (fix that of clusters)"
_PAIRS = (
    ("two directions", parse_observable("R_h"), parse_observable("R_v")),
    ("two directions", parse_observable("1,0"), parse_observable("0,1")),
    ("two directions", SPANNING_EVENTS["span_h"], SPANNING_EVENTS["span_v"]),
    ("two spirals", parse_observable("1,1"), parse_observable("1,-1")),
)
# Samples of percolation are independent, so there only a stated error is likely to be wrong.
_CHAIN_PENALTY, _STATED_PENALTY, _COUNTED_PENALTY = 3.0, 4.0, 14.0
# A chain's error that comes from no bins is more often wrong than its p is slightly off.
_UNBINNED_PENALTY = -2.0
_UNSTATED_SIZES = 8, 16, 32, 128
# In −2 ln of the odds: a hypothesis this far behind is ninety times less likely.
_MAX_SCORE_GAP = 9.0
# A hypothesis must fit better than the stated one does.
_MIN_GAIN = 3.0
_GOOD_FIT_P = 0.01
# Data that fit the stated model this well leave too little for a mistake to explain.
_NULL_FIT_P = 0.05
# The codes that describe no pattern, and are omitted beside a specific diagnosis.
NONSPECIFIC_CODES = ("errors-too-small", _UNEXPLAINED)


def _iter_asymmetries(comparison: Comparison) -> Iterator[tuple[float, str]]:
    """Yield a z-score and a description for each pair of events that should be equal."""
    observables, values = comparison.stats.events, comparison.stats.values
    for label, event, other in _PAIRS:
        if event in observables and other in observables:
            pair = [observables.index(event), observables.index(other)]
            expected = comparison.prediction.expected[pair]
            sigma = np.hypot(*comparison.errors.sigmas[pair])
            if sigma and np.ptp(expected) < _SYMMETRY_TOLERANCE * expected.mean():
                first, second = values[pair]
                text = f"The {label} differ, but should be equal: {event} is {first:.4g} and "
                z = abs(np.diff(values[pair] - expected)[0]) / sigma
                yield z, f"{text}{other} is {second:.4g}."


def _describe_outliers(comparison: Comparison) -> tuple[str, set[bool]]:
    """Return a description of the outliers, and the set of their signs (True: more wrapping)."""
    stats, scores = comparison.stats, np.nan_to_num(comparison.excess_z_scores)
    phrases, wraps_more = [], set()
    for n in np.argsort(-abs(scores))[: min(_MAX_NAMES, sum(abs(scores) > _OUTLIER_SIGMAS))]:
        event, is_high = stats.events[n], bool(scores[n] > 0)
        values = f"{stats.values[n]:.4g} against {comparison.prediction.expected[n]:.4g}"
        phrases.append(f"{event} is {'high' if is_high else 'low'} ({values})")
        if event.cross != event.trivial:
            wraps_more.add(is_high == event.cross)
    return ", ".join(phrases), wraps_more


def _describe_deviation(context: DiagnosisContext, is_flat: bool) -> Diagnosis:
    """Return the diagnosis that no mistake fits. `is_flat`: the deviation does not grow with L."""
    worst = max(context.comparisons, key=lambda c: abs(np.nan_to_num(c.excess_z_scores)).max())
    outliers, wraps_more = _describe_outliers(worst)
    sentences, causes = ["None of the usual mistakes fits."], []
    if outliers:
        sentences.append(f"At {worst.point}: {outliers}." if context.points[1:] else f"{outliers}.")
    for test in context.failed_joint_tests:
        if test.name == "scan" or (not outliers and test.name == "shift"):
            sentences.append(f"Taken together: {test.detail}.")
    if is_flat:
        sentences.append("That does not grow with the size, as it would with a wrong p.")
    z, asymmetry = max(chain([(0.0, "")], *map(_iter_asymmetries, context.comparisons)))
    if z > _OUTLIER_SIGMAS:
        sentences.append(asymmetry)
        causes.append("bonds that are missing or misplaced at one seam")
    if len(wraps_more) == 1 and not context.from_configurations:
        subject = "one cluster or the first loop" if context.verb == "wrap" else "one cluster"
        missed = f"missed {context.verb}s, as when only {subject} is looked at"
        causes.append(context.false_hit_cause if True in wraps_more else missed)
        if not is_flat:
            causes.append(f"a p that is far too {'high' if True in wraps_more else 'low'}")
    if not causes:
        causes += ["a fault at the boundary", _GENERATOR_CAUSE]
    if context.Q != 1:
        causes += [_GENERATOR_CAUSE, hypotheses.DETAILED_BALANCE_CAUSE, _WOLFF_CAUSE]
    sentences.append(f"Possible causes: {'; '.join(dict.fromkeys(causes))}.")
    return Diagnosis(_UNEXPLAINED, " ".join(sentences))


def _propose_unexplained(context: DiagnosisContext) -> Iterator[Hypothesis]:
    """Yield a deviation in any direction and, for several sizes, a tilt that is constant in L."""

    def predict(bound: float) -> list[Prediction]:
        """Return the predictions with arbitrary deviations of about `bound` allowed."""
        common, pairs = NuisanceTerm("all", bound), enumerate(context.predictions)
        return [p.with_terms(common, NuisanceTerm(("single", n), bound / 2)) for n, p in pairs]

    best = min(map(predict, np.geomspace(1e-4, 10, 11)), key=context.compute_deviance)
    yield Hypothesis(_describe_deviation(context, is_flat=False), best, _PATTERNLESS_PENALTY)
    if context.sizes.max() >= 1.5 * context.sizes.min() and not context.is_scan:
        rates = np.ones(len(context.comparisons))
        tilt, flat = other_parameters.fit_tilt(context, rates, _FLAT_TOLERANCE)
        terms = [NuisanceTerm(("size", size), _FLAT_SIZE_BOUND / size) for size in context.sizes]
        flat = list(map(Prediction.with_terms, flat, terms))
        # Data that always or never wrap cannot show any growth.
        is_flat = abs(tilt) < 3
        penalty = _FLAT_PENALTY if is_flat else _PATTERNLESS_PENALTY
        yield Hypothesis(_describe_deviation(context, is_flat), flat, penalty, 1)


def _propose_small_errors(context: DiagnosisContext) -> Iterator[Hypothesis]:
    """Yield hypotheses of errors that are too small by each of the `ERROR_FACTORS`."""
    stats = context.stats
    if any(s.correlations == "measured" or s.samples_per_row for s in stats):
        return
    is_percolation, penalty = context.Q == 1, _CHAIN_PENALTY
    counted = all(s.correlations == "multinomial" or s.presumed_independent for s in stats)
    has_no_bins = all(math.isinf(s.degrees_of_freedom) for s in stats)
    if is_percolation:
        penalty = _COUNTED_PENALTY if counted else _STATED_PENALTY
    elif context.point.lattice and not counted and has_no_bins:
        penalty = _UNBINNED_PENALTY
    for factor in hypotheses.ERROR_FACTORS:
        message = f"The data would fit with {factor:g} times the errors"
        if is_percolation and not counted:
            message += ". For n independent samples the error is sqrt(P(1 - P)/n)."
        else:
            message += (
                f", as if they ignored an autocorrelation time of {math.ceil(factor**2 / 2)} "
                "samples. A series of one row per sweep would settle it."
            )
        if stats[0].correlations == "unknown" and has_no_bins:
            message += " If they come from few bins, state how many with --bins."
        diagnosis = Diagnosis("errors-too-small", message)
        yield Hypothesis(diagnosis, context.predictions, penalty, inflation=factor**2)
        if all(s.correlations == "unknown" and s.effective_size.any() for s in stats):
            # Estimates from one run fluctuate together, as a term of any direction moves them.
            trials = [np.median(s.effective_size[s.effective_size > 0]) for s in stats]
            terms = [NuisanceTerm(("noise", n), 3 * factor / x**0.5) for n, x in enumerate(trials)]
            noisy = list(map(Prediction.with_terms, context.predictions, terms))
            yield Hypothesis(diagnosis, noisy, penalty + 2 * math.log(max(1.0, factor / 3)))


def _propose_unstated_size(context: DiagnosisContext) -> Iterator[Hypothesis]:
    """Yield hypotheses of a small lattice, if some size is not stated."""
    message = "No size is given, and a small lattice could differ so much: state yours with --size."
    for size in () if all(point.lattice for point in context.points) else _UNSTATED_SIZES:
        terms = build_finite_size_terms(context.point, size)
        predictions = [p if p.terms else p.with_terms(*terms) for p in context.predictions]
        # Every lattice has some size, so this is likelier than any mistake.
        yield Hypothesis(Diagnosis("finite-size", message), predictions, prior_penalty=-2.0)


_PROPOSERS = (
    relabelings.propose_relabelings,
    other_boundaries.propose_not_periodic,
    known_bugs.propose_missed_spirals,
    known_bugs.propose_spin_clusters,
    known_bugs.propose_helical,
    other_parameters.propose_other_shapes,
    other_parameters.propose_other_Q,
    other_boundaries.propose_other_boundaries,
    other_boundaries.propose_no_spirals,
    known_bugs.propose_fixed_number,
    other_parameters.propose_off_critical,
    _propose_unstated_size,
    _propose_small_errors,
    _propose_unexplained,
)


class _ScoredDiagnosis(NamedTuple):
    """`score` is −2 ln of the odds against the stated model; `fit_p` is the fit's p-value."""

    score: float
    fit_p: float
    diagnosis: Diagnosis


def _rank_hypotheses(context: DiagnosisContext) -> list[_ScoredDiagnosis]:
    """Return the hypotheses that fit, the likeliest first."""
    stated = context.compute_deviance(context.predictions)
    # A failure in rare events alone does not affect the deviance.
    passes = context.compute_marginal_p(context.predictions) >= context.level
    min_gain, scored = _MIN_GAIN if passes else -math.inf, []
    for hypothesis in (h for propose in _PROPOSERS for h in propose(context)):
        diagnosis, predictions, penalty, parameter_count, inflation = hypothesis
        gain = stated - context.compute_deviance(predictions, inflation)
        fit_p = context.compute_fit_p(hypothesis) if gain > min_gain else 0.0
        if fit_p >= context.level or diagnosis.code == _UNEXPLAINED:
            # The Occam factor of a fitted parameter is its value over its error, which is √gain.
            complexity = parameter_count * math.log1p(max(0.0, gain))
            scored.append(_ScoredDiagnosis(complexity + penalty - gain, fit_p, diagnosis))
    return sorted(scored)


def _select_diagnoses(ranked: list[_ScoredDiagnosis]) -> list[Diagnosis]:
    """Return the best diagnosis of each code whose score is near the best in `ranked`."""
    selected: dict[str, Diagnosis] = {}
    is_explained = False
    for score, fit_p, diagnosis in ranked:
        if diagnosis.code == _UNEXPLAINED:
            # A diagnosis that scores worse than this baseline would mislead.
            if not is_explained:
                return [*selected.values(), diagnosis]
        elif score <= ranked[0].score + _MAX_SCORE_GAP:
            selected.setdefault(diagnosis.code, diagnosis)
            is_explained |= fit_p >= _GOOD_FIT_P
    return list(selected.values())


def rank_diagnoses(group: ComparisonGroup) -> list[Diagnosis]:
    """Return the mistakes that could explain a failure, the likeliest first."""
    context = DiagnosisContext(group)
    if 1 < (states := context.spin_states or 0) < context.Q:
        return [Diagnosis("other-Q", f"The spins take {states} values, not Q = {context.point.Q}.")]
    return _select_diagnoses(_rank_hypotheses(context))


def _compute_multiplicity(context: DiagnosisContext) -> float:
    """Return how many times the likelihood may count one fluctuation of shared samples."""
    maximum = 1.0
    for prediction, noise in zip(context.predictions, context.stack.noises, strict=True):
        if noise.rows and not noise.has_correlations:
            correlations = prediction.compute_correlations(noise.rows)
            maximum = max(maximum, np.linalg.eigvalsh(correlations)[-1])
    return maximum * (len(context.comparisons) if context.is_scan else 1)


def find_suspected_mistakes(group: ComparisonGroup) -> list[Diagnosis]:
    """Return the best diagnosis of a passing `group`, if its odds exceed 1/alpha."""
    context = DiagnosisContext(group)
    if not (size := context.stack.size):
        return []
    model = context.stack.build_noise_model(context.predictions)
    residuals = context.stack.compute_residuals(context.predictions)
    if special.chdtrc(size, (model.standardize(residuals) ** 2).sum()) > _NULL_FIT_P:
        return []
    # A fluctuation of z σ gains at most z² each time that it is counted.
    random_gain = _compute_multiplicity(context) * special.ndtri(context.level) ** 2
    decisive = min(2 * math.log(context.level), -random_gain)
    best = [item.diagnosis for item in _rank_hypotheses(context)[:1] if item.score < decisive]
    return [item for item in best if item.code not in (*NONSPECIFIC_CODES, "finite-size")]
