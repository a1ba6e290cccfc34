"""Rank the hypotheses on a group of moments; if none fits, describe a transient or a pattern."""

from collections.abc import Iterable

import numpy as np

from ...array_types import Floats
from ...data.observables import CLUSTER_SIZES, DIRECT_MEANS, ENERGY
from ...data.scans import select_even_indices
from ...references.lattices import SimulationBudget
from ..comparison_group import ComparisonGroup
from ..conventions import SIGNED_CONVENTIONS
from ..residual_scans import MIN_SWEEPS, ResidualScan, Scans, are_consistent, find_worst_row
from ..slow_dynamics import compute_reduced_coupling
from .hypotheses import DETAILED_BALANCE_CAUSE, Diagnosis
from .moment_hypotheses import FITTED_PENALTY, MIN_GAIN, convert_units, list_hypotheses

# A transient multiplies some distance from the frozen value by the first factor; and by the second,
# more than a rare excitation in equilibrium. It is looked for where ln(K/K_c) exceeds the third.
_TRANSIENT_RATIO, _GROSS_RATIO, _NEARLY_ORDERED = 2.0, 5.0, -0.05
_MAX_ROWS = 12
# In −2 ln of the odds: the data cannot tell a hypothesis this near the best from it.
_MAX_SCORE_GAP = 6.0
_NOISE_CODES = "errors-too-small", "too-short"


def _describe_row(scan: ResidualScan, row: int) -> str:
    values = f"{scan.values[row]:.6g} against {scan.expected[row]:.6g}"
    return f"At {scan.points[row]}, {scan.observable} is {values}."


def _compute_transient_ratios(scan: ResidualScan) -> Floats:
    """Return the `ratios` of the ordered rows of `scan` that look too disordered, and else 0."""
    couplings = np.array(list(map(compute_reduced_coupling, scan.points)))
    is_suspect = (couplings > _NEARLY_ORDERED) & (abs(scan.z_scores) > 2) & (scan.slowness > 1)
    return np.where(is_suspect & (scan.ratios > 1), scan.ratios, 0.0)


def _detect_transient(scans: Scans) -> Diagnosis | None:
    """Return a diagnosis if all deviations are those of ordered rows that look too disordered."""
    ratios = {scan: _compute_transient_ratios(scan) for scan in scans}
    worst = max(scans, key=lambda scan: ratios[scan].max())
    remaining = [s.select(x == 0) for s, x in ratios.items() if s.is_reliable[x == 0].any()]
    if ratios[worst].max() <= _TRANSIENT_RATIO or not are_consistent(remaining, is_cautious=True):
        return None
    return Diagnosis(
        "not-equilibrated",
        "Only at low T do the spins look too disordered. "
        f"{_describe_row(worst, int(ratios[worst].argmax()))} The warm-up is missing or too "
        "short, or the chain is stuck in stripes. Start from ordered spins, and discard a longer "
        "warm-up.",
    )


def has_certain_transient(scans: Iterable[ResidualScan]) -> bool:
    """Return whether a transient is gross, on a lattice that any usual warm-up equilibrates.

    Domains vanish in about N sweeps, so a larger lattice may lag behind a correct annealing. A
    column that may be of the signed m is no evidence, since one reversal of m looks the same.
    """
    gross = (scan for scan in scans if _compute_transient_ratios(scan).max() > _GROSS_RATIO)
    return any(s.site_count < MIN_SWEEPS and s.observable not in SIGNED_CONVENTIONS for s in gross)


def _exceeds_random_energy(scan: ResidualScan) -> bool:
    """Return whether `scan` has an energy clearly above that of independent spins."""
    if scan.observable != ENERGY:
        return False
    model = scan.models[0]
    limit = model.compute_energy_per_site(model.lattice.bonds / model.float_Q)
    return bool((scan.values - 3 * scan.noise[0] > limit).any())


def _describe_pattern(scans: Scans) -> Diagnosis:
    """Return the diagnosis of deviations that no hypothesis fits, from their direction."""
    failing = [scan for scan in scans if not are_consistent([scan])] or [*scans]
    scan, row = find_worst_row(failing)
    message = _describe_row(scan, row)
    if all(s.observable in CLUSTER_SIZES for s in failing) and scan.residuals[row] < 0:
        return Diagnosis(
            "cluster-sizes",
            f"The clusters are too small. {message} A union may lose the size of one root. Or "
            "your definition counts only spanning clusters, or leaves out the largest one.",
        )
    if scan.models[0].has_independent_sweeps:
        causes = "another p; diagonal or missing neighbors; a division by the occupied sites only"
        return Diagnosis("unexplained", f"{message} Possible causes: {causes}.")
    if any(map(_exceeds_random_energy, failing)):
        return Diagnosis(
            "simultaneous-update",
            f"The energy is above that of random spins. {message} That happens if all spins are "
            "updated at once from the old state, or if the energy change has the wrong sign.",
        )
    if scan.observable in DIRECT_MEANS:
        is_hot = (scan.residuals[row] > 0) == (scan.observable == ENERGY)
        message += f" The spins look too {'hot' if is_hot else 'cold'}."
    return Diagnosis(
        "unexplained",
        f"{message} Possible causes: a running total that starts wrong; another definition of the "
        f"column; all spins updated at once; {DETAILED_BALANCE_CAUSE}; too short a warm-up.",
    )


def _select_rows(scans: Scans) -> Scans:
    """Return a few rows of `scans`, with the worst one, on the worst and the smallest lattice."""
    scan, row = find_worst_row(scans)
    worst, selected = scan.models[row], []
    lattices = worst.lattice, min(scans, key=lambda scan: scan.site_count).models[0].lattice
    for scan in (scan for scan in scans if scan.models[0].lattice in lattices):
        even = select_even_indices(len(scan.models), _MAX_ROWS)
        selected.append(scan.select([n in even or m == worst for n, m in enumerate(scan.models)]))
    return selected


def _rank(scans: Scans, budget: SimulationBudget) -> list[Diagnosis]:
    """Return the diagnoses that fit `scans`, the likeliest first, after a statement of any tie."""
    min_gain = MIN_GAIN * (3 if are_consistent(scans, is_cautious=True) else 1)
    limit = sum(scan.deviance for scan in scans) - min_gain
    ranked = sorted(list_hypotheses(scans, budget), key=lambda hypothesis: hypothesis.score)
    fitting = [h for h in ranked if h.score < limit and are_consistent(h.scans, is_cautious=True)]
    best: dict[str, Diagnosis] = {}
    for hypothesis in fitting:
        # A fitted constant describes many bugs, more closely than their approximate predictions.
        is_rival = fitting[0].prior_penalty >= FITTED_PENALTY and are_consistent(hypothesis.scans)
        if is_rival or hypothesis.score <= fitting[0].score + _MAX_SCORE_GAP:
            best.setdefault(hypothesis.diagnosis.code, hypothesis.diagnosis)
    diagnoses = list(best.values())
    if (transient := _detect_transient(scans)) and (not best or diagnoses[0].code in _NOISE_CODES):
        return [transient, *diagnoses]
    if len(best) > 1 and diagnoses[0].code != "too-short":
        message = f"The data cannot tell these causes apart: {', '.join(best)}."
        diagnoses.insert(0, Diagnosis("ambiguous", f"{message} Errors or a longer run may."))
    return diagnoses


def _describe_right_columns(group: ComparisonGroup) -> str:
    """Return a sentence that names the columns which pass, and what follows from that."""
    wrong = {scan.observable for scan in group.scans if not are_consistent([scan])}
    if not (wrong and (right := [o for o in group.covered if o not in wrong])):
        return ""
    is_formula = any(o in right for o in DIRECT_MEANS) and wrong.isdisjoint(DIRECT_MEANS)
    suffix = ", which points to the formula, not the sampler" if is_formula else ""
    return f" These are right: {', '.join(map(str, right))}{suffix}."


def diagnose_moments(group: ComparisonGroup, budget: SimulationBudget) -> list[Diagnosis]:
    """Return the mistakes that could explain the failure of `group`, the likeliest first."""
    scans = _select_rows(list(group.scans))
    if not (diagnoses := _rank(scans, budget)):
        (code, message), converted, _ = convert_units(scans, is_approximate=True)
        diagnoses = [_describe_pattern(scans)]
        # A positive energy has merely the other sign only if no further column contradicts that.
        is_single = len({scan.observable for scan in scans}) == 1
        if message and (is_single or diagnoses[0].code != "simultaneous-update"):
            message += " Compared in these units, the data still miss their reference."
            further = _rank(converted, budget) or [_describe_pattern(converted)]
            return [Diagnosis(code, message), *further]
    (code, message), *others = diagnoses
    if code in ("mislabelled", "unexplained", "cluster-sizes"):
        message += _describe_right_columns(group)
    return [Diagnosis(code, message), *others]
