"""Decide the verdict of a comparison group from its tests, its reliability and its power."""

from collections.abc import Iterator
from operator import itemgetter
from typing import Literal, NamedTuple

import numpy as np

from fktheory.errors import format_parameter

from ..data.observables import Observable
from .comparison import Comparison
from .comparison_group import MAX_DETECTABLE_BIAS, ComparisonGroup
from .diagnoses.hypotheses import Diagnosis
from .slow_dynamics import describe_slow_dynamics, has_certain_drift, with_slow_dynamics
from .stated_errors import with_uncertain_errors

type Verdict = Literal["consistent", "inconsistent", "inconclusive"]
# Why a verdict is inconclusive, in a few words; and the code and message of its diagnosis.
type _Cause = tuple[str, str, str]

# A pass needs a smaller allowance.
_MAX_ALLOWANCE = 0.1
# A probability that is off by this much, and by so many σ more, spoils a pass.
_GROSS_DEVIATION, _GROSS_SIGMAS = 0.07, 3
_SUSPECT_HITS = 30
# The diagnosis code and advice of each test that needs no reference.
_INTEGRITY_TESTS = {
    "repeats": ("repeated-data", "Look for chains with one seed, or output written twice."),
    "drift": ("not-equilibrated", "They differ: discard a longer warm-up."),
    "scatter": ("errors-too-small", "Errors must allow for autocorrelation."),
}
_SUM_RULE_ADVICE = "Check how each is defined, counted and divided by the number of samples."
_SUM_RULE_TESTS = {"relations": ("impossible", _SUM_RULE_ADVICE)}


class GroupVerdict(NamedTuple):
    """`deviates` is set if the values miss their reference; `reason` if it is inconclusive."""

    group: ComparisonGroup
    verdict: Verdict
    diagnoses: list[Diagnosis]
    deviates: bool = False
    reason: str = ""


def _format_sentence(group: ComparisonGroup, comparison: Comparison, text: str) -> str:
    """Return `text` as a sentence, prefixed by the dataset's parameters if there are several."""
    if len(group.comparisons) > 1:
        return f"{comparison.point}: {text}."
    return f"{text[0].upper()}{text[1:]}."


def _find_faults(group: ComparisonGroup, tests: dict[str, tuple[str, str]]) -> Iterator[Diagnosis]:
    """Yield a diagnosis for each failure of one of `tests`, which gives its code and advice."""
    for comparison in group.comparisons:
        for name, _, _, detail in group.find_failed_tests(comparison):
            if name in tests:
                code, advice = tests[name]
                if code == "impossible":
                    detail = f"No lattice of any size gives these values together: {detail}"
                yield Diagnosis(code, f"{_format_sentence(group, comparison, detail)} {advice}")


def _find_unreliable_datasets(group: ComparisonGroup) -> Iterator[_Cause]:
    """Yield the unreliable datasets that cannot be set aside: outliers, or the only data."""
    for comparison in group.comparisons:
        stats, expected = comparison.stats, comparison.prediction.expected
        if not stats.reliability_warning:
            continue
        message = _format_sentence(group, comparison, stats.reliability_warning)
        if stats.equilibration_warning:
            yield "the batches are not a run in equilibrium", "not-equilibrated", message
        elif group.find_failed_tests(comparison) or comparison.errors.is_gross_outlier():
            n = int(np.argmax(abs(stats.values - expected)))
            message += (
                f" Yet {stats.observables[n]} is {stats.values[n]:.3g}, far from "
                f"{expected[n]:.3g}: look for too short a warm-up, or a bug."
            )
            yield "data too few to test look wrong", "too-short", message
        elif not (group.reliable or group.is_auxiliary):
            yield "too few samples", "too-short", message


def _find_gross_deviations(group: ComparisonGroup) -> Iterator[_Cause]:
    """Yield the first probability that passes only by a large part of a large allowance."""
    for comparison in (c for c in group.reliable if c.prediction.terms):
        stats, expected = comparison.stats, comparison.prediction.expected
        margins = abs(stats.values - expected) - _GROSS_SIGMAS * comparison.errors.sigmas
        if margins[n := int(np.argmax(margins - stats.rounding))] > _GROSS_DEVIATION:
            text = (
                f"the value of {stats.observables[n]} is {stats.values[n]:.3g}, against "
                f"{expected[n]:.3g} at infinite size. A bug can do that, and so can a small "
                "lattice. State the lattice and model that you simulated with --lattice and "
                "--model, or leave out this size"
            )
            reason = "only the allowance for finite size covers a large deviation"
            yield reason, "finite-size", _format_sentence(group, comparison, text)
            return


def _find_power_deficits(group: ComparisonGroup) -> Iterator[_Cause]:
    """Yield the reasons why passing every test is no evidence against a gross bias."""
    if not group.detectable_biases:
        yield "no value has an error", "too-short", "No value has a testable error. Give counts."
        return
    if group.scans:
        if not group.covered:
            observable, bias = min(group.detectable_biases.items(), key=itemgetter(1))
            message = f"A bias of {bias:.2g} in {observable} could go undetected."
            yield "too few samples", "too-short", f"{message} Take more samples, and give errors."
        return
    allowances: dict[Observable, float] = {}
    for comparison in group.reliable:
        pairs = zip(comparison.stats.observables, comparison.prediction.allowance, strict=True)
        allowances |= {o: min(float(x), allowances.get(o, np.inf)) for o, x in pairs}
    limited, allowance = max(allowances.items(), key=itemgetter(1))
    observable, bias = max(group.detectable_biases.items(), key=itemgetter(1))
    # The bounds on the corrections are known to two decimals at best.
    if round(allowance, 2) > _MAX_ALLOWANCE:
        message = (
            f"The finite-size allowance alone could hide a bias of {allowance:.2f} in {limited}. "
            "State the lattice and model that you simulated with --lattice and --model, or add a "
            "size two to four times as large."
        )
        yield "the lattice is too small to tell", "finite-size", message
    elif bias > MAX_DETECTABLE_BIAS:
        message = f"A bias of {bias:.2g} in {observable} could go undetected. Take more samples."
        yield "too few samples", "too-short", message
    for comparison in group.reliable:
        stats, expected = comparison.stats, comparison.prediction.expected
        # The nonzero errors show about how many samples there were.
        samples = stats.effective_size[stats.effective_size > 0].min(initial=1e18)
        missed = (abs(stats.values - expected) - comparison.prediction.allowance) * samples
        for n in np.flatnonzero((stats.errors == 0) & (missed > _SUSPECT_HITS))[:1]:
            message = (
                f"{stats.observables[n]} is {stats.values[n]:g} with an error of zero, which "
                f"cannot be tested, but {expected[n]:.3g} is expected. Give counts."
            )
            yield "an error is zero", "errors-too-small", message


def decide_verdict(group: ComparisonGroup) -> GroupVerdict:
    """Return the verdict on `group`, with the diagnoses that need no fit."""
    faults = list(_find_faults(group, _INTEGRITY_TESTS))
    # A drift may be a slow fluctuation; repeated data or overdispersion may not.
    is_certain = any(fault.code != "not-equilibrated" for fault in faults)
    if is_certain or (faults and any(has_certain_drift(group, c) for c in group.comparisons)):
        return GroupVerdict(group, "inconsistent", faults)
    if any(c.errors.is_impossible and not c.stats.equilibration_warning for c in group.comparisons):
        return GroupVerdict(group, "inconsistent", [], deviates=True)
    if group.fails or any(c.scan and c.errors.is_gross_outlier() for c in group.reliable):
        if not (slowed := with_slow_dynamics(group)).fails:
            diagnoses = [describe_slow_dynamics(group, drifts=bool(faults))]
            cause = "a short run" if group.scans else "slow dynamics"
            reason = f"{cause} could explain the difference"
            return GroupVerdict(group, "inconclusive", diagnoses, not faults, reason)
        if any(_find_faults(slowed, _INTEGRITY_TESTS)):
            return GroupVerdict(group, "inconsistent", faults)
        if not slowed.with_comparisons(map(with_uncertain_errors, slowed.reliable)).fails:
            message = "Errors from a few bins can be too small by chance, and that could explain "
            message += f"the difference. State the number of bins with {format_parameter('bins')} "
            message += "(1000 if the errors are exact), or give the bins themselves."
            diagnoses = [Diagnosis("errors-too-small", message)]
            reason = "errors from few bins could explain the difference"
            return GroupVerdict(group, "inconclusive", diagnoses, True, reason)
        violations = _find_faults(slowed.with_comparisons(slowed.reliable), _SUM_RULE_TESTS)
        return GroupVerdict(group, "inconsistent", list(violations)[:1], True)
    causes = list(_find_unreliable_datasets(group))
    if not (causes or group.is_auxiliary):
        causes = list(_find_power_deficits(group)) or list(_find_gross_deviations(group))
    if causes:
        diagnoses = [Diagnosis(code, message) for _, code, message in causes]
        return GroupVerdict(group, "inconclusive", diagnoses, reason=causes[0][0])
    return GroupVerdict(group, "consistent", [])
