"""Find the cause of a failure, and any mistake that a pass could be hiding.

A wrong option is found by revalidating the data with another. `diagnoses/` fits all other mistakes.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

from fktheory.errors import InputError, Notice

from ..data.datasets import Batches, Dataset, split_datasets
from ..data.parameters import SimulationParameters
from ..models.temperature import Temperature
from ..readers.options import ReadOptions
from ..readers.sources import iter_alternative_results, read_source
from ..references.lattices import SimulationBudget, has_exact_values
from .comparison_group import ComparisonGroup
from .decision import GroupVerdict, Verdict, decide_verdict
from .diagnoses.hypotheses import Diagnosis, Reinterpretation
from .diagnoses.moments import diagnose_moments, has_certain_transient
from .diagnoses.other_boundaries import iter_boundary_alternatives
from .diagnoses.ranking import NONSPECIFIC_CODES, find_suspected_mistakes, rank_diagnoses
from .reference_selection import ReferenceChoice, build_comparison_groups
from .slow_dynamics import find_required_tau, format_rounded

_SCREENING_DIVISOR = 100
# This matches a threshold that is rounded to three decimals.
_THRESHOLD_TOLERANCE = 6e-4
_PERCOLATION_NAMES = {"site": "site", "fk": "bond"}
_TRANSIENT_REASONS = {
    "not-equilibrated": "the run is not in equilibrium at low T",
    "too-short": "a short run could explain the difference",
}


def _swap_percolation_model(point: SimulationParameters) -> SimulationParameters | None:
    """Return `point` with bond and site percolation exchanged, or None if it is neither."""
    if point.name is None or point.Q is None or point.Q.rational != 1 or point.temperature:
        return None
    return point._replace(name="fk" if point.name == "site" else "site")


def detect_threshold_mismatch(point: SimulationParameters) -> Notice | None:
    """Return a notice if bond percolation is stated at the site threshold, or the reverse."""
    other = _swap_percolation_model(point)
    if not (other and other.model and point.p and (critical := other.model.critical_text)):
        return None
    if abs(float(critical) - float(point.p)) > _THRESHOLD_TOLERANCE:
        return None
    stated, intended = (_PERCOLATION_NAMES[p.name or "fk"] for p in (point, other))
    return Notice(
        "threshold-mismatch",
        f"The data are taken as {stated} percolation, but p = {point.p} is this lattice's "
        f"{intended} threshold. For {intended} percolation, use --model {intended}.",
    )


def _iter_percolation_alternatives(group: ComparisonGroup) -> Iterator[Reinterpretation]:
    """Yield the datasets as site percolation in place of bond percolation, or the reverse."""
    datasets = group.datasets
    others = [Dataset(p, data) for point, data in datasets if (p := _swap_percolation_model(point))]
    models = [model for point, _ in others if (model := point.model) and model.p_text]
    if len(models) < len(datasets):
        return
    notice = next(filter(None, (detect_threshold_mismatch(point) for point, _ in datasets)), None)
    # At their thresholds, the two differ only on small lattices.
    if notice or all(map(has_exact_values, models)):
        intended = _PERCOLATION_NAMES[models[0].name]
        advice = notice or f"If that is your model, use --model {intended}."
        yield Diagnosis("other-model", f"The data fit {intended} percolation. {advice}"), others


def _swap_convention(temperature: Temperature) -> tuple[Diagnosis, Temperature]:
    """Return the advice to use the other energy convention, and `temperature` in it."""
    is_ising = temperature.convention == "ising"
    other = temperature._replace(convention="potts" if is_ising else "ising")
    energy = "-J sum delta(s, s')" if is_ising else "-J sum s s'"
    message = (
        f"The data fit {other.name} in the {other.convention.capitalize()} convention, with the "
        f"energy {energy}, which differs by a factor of 2. If that is yours, use --convention "
        f"{other.convention}."
    )
    return Diagnosis("off-critical", message), other


def _has_spins(dataset: Dataset) -> bool:
    return isinstance(dataset.data, Batches) and bool(dataset.data.spin_states)


def _iter_convention_alternatives(group: ComparisonGroup) -> Iterator[Reinterpretation]:
    """Yield the datasets with their T or K taken in the other energy convention."""
    others = []
    for dataset in group.datasets:
        point = dataset.point
        if not (point.model and point.temperature) or _has_spins(dataset):
            return
        advice, other = _swap_convention(point.temperature)
        is_critical = abs(float(point.model.critical_text or "inf") - float(other.to_p())) < 1e-6
        p = None if is_critical else other.to_p()
        others.append(Dataset(point._replace(p=p, temperature=other), dataset.data))
    yield advice, others


def iter_array_alternatives(
    source: Any, options: ReadOptions, first: Dataset
) -> Iterator[Reinterpretation]:
    """Yield other interpretations of configuration arrays, whose homology depends on them."""
    for option, result in iter_alternative_results(source, options):
        message = f"The array passes with {option}. If that is how you stored it, say so."
        yield Diagnosis("other-layout", message), split_datasets(result.datasets)[0]
    if first.point.temperature and _has_spins(first):
        advice, other = _swap_convention(first.point.temperature)
        stated = {**options.parameters, "convention": other.convention}
        # The other convention may make T a rounded critical one, which has to be confirmed.
        for parameters in (stated, {**stated, "p": "critical"}):
            with suppress(InputError):
                result = read_source(source, replace(options, parameters=parameters))
                yield advice, split_datasets(result.datasets)[0]
                return


class Diagnoser(NamedTuple):
    """Revalidates data under other options, with the same choice of reference."""

    against: ReferenceChoice
    budget: SimulationBudget
    # Other ways to read the input's arrays of configurations. They are tried on one group only.
    array_alternatives: Iterator[Reinterpretation]

    def _compute_verdicts(self, datasets: Sequence[Dataset], alpha: float) -> set[Verdict]:
        """Return the verdicts of the groups of `datasets`; none if they cannot be validated."""
        with suppress(InputError):
            groups, _ = build_comparison_groups(datasets, self.against, self.budget, alpha)
            return {decide_verdict(group).verdict for group in groups}
        return set()

    def _is_consistent(self, datasets: Sequence[Dataset], alpha: float) -> bool:
        # Most alternatives are wrong, which a short simulation shows as well as a long one.
        screening = self._replace(budget=SimulationBudget(self.budget.updates / _SCREENING_DIVISOR))
        is_rejected = "inconsistent" in screening._compute_verdicts(datasets, alpha)
        return not is_rejected and self._compute_verdicts(datasets, alpha) == {"consistent"}

    def diagnose(self, result: GroupVerdict) -> GroupVerdict:
        """Return `result` with the diagnoses that fit its data, the likeliest first."""
        group, previous = result.group, result.diagnoses
        if not result.deviates:
            return _downgrade_if_suspect(result)
        if previous and previous[0].code == "impossible":
            # No other model gives such values, but other labels for them may.
            relabelings = [d for d in rank_diagnoses(group) if d.code == "mislabelled"]
            return result._replace(diagnoses=relabelings + previous)
        # Another option is advised only if the data pass with it.
        options = _iter_convention_alternatives(group)
        if not group.scans:
            models = _iter_percolation_alternatives(group)
            boundaries = iter_boundary_alternatives(group)
            options = chain(models, options, boundaries, self.array_alternatives)
        diagnoses = [advice for advice, data in options if self._is_consistent(data, group.alpha)]
        if group.scans:
            return _with_moment_diagnoses(result, diagnoses or diagnose_moments(group, self.budget))
        diagnoses += previous
        covered = {d.code for d in diagnoses} | set(NONSPECIFIC_CODES if diagnoses else ())
        diagnoses += [d for d in rank_diagnoses(group) if d.code not in covered]
        if result.verdict == "inconsistent":
            diagnoses = [_prefix_required_tau(group, diagnosis) for diagnosis in diagnoses]
        return result._replace(diagnoses=diagnoses)


def _with_moment_diagnoses(result: GroupVerdict, diagnoses: list[Diagnosis]) -> GroupVerdict:
    """Return `result` with `diagnoses`, as inconclusive if a longer run could mend the data."""
    is_certain = result.verdict == "inconsistent" and has_certain_transient(result.group.scans)
    if (reason := _TRANSIENT_REASONS.get(diagnoses[0].code)) and not is_certain:
        return result._replace(verdict="inconclusive", diagnoses=diagnoses, reason=reason)
    specific = [d for d in diagnoses if d.code != "unexplained" or not result.diagnoses]
    return result._replace(diagnoses=specific + result.diagnoses)


def _prefix_required_tau(group: ComparisonGroup, diagnosis: Diagnosis) -> Diagnosis:
    """Prefix an off-critical `diagnosis` of totals with the tau_int that would explain them."""
    if diagnosis.code != "off-critical" or (tau := find_required_tau(group)) is None:
        return diagnosis
    text = f"Autocorrelation would explain these totals only with tau_int = {format_rounded(tau)}"
    return Diagnosis(diagnosis.code, f"{text} or more, which is unlikely here. {diagnosis.message}")


def _downgrade_if_suspect(result: GroupVerdict) -> GroupVerdict:
    """Return `result` as inconclusive if its data pass, but a common mistake fits far better."""
    group, reliable = result.group, result.group.reliable
    if result.verdict == "inconsistent" or group.scans or not reliable:
        return result
    # A single value with little power would fit many mistakes.
    is_uninformative = result.reason and all(len(c.errors.independent) < 2 for c in reliable)
    if is_uninformative or not (suspected := find_suspected_mistakes(group)):
        return result
    reason = "the data fail no test, but a usual mistake fits them far better"
    return GroupVerdict(group, "inconclusive", suspected + result.diagnoses, reason=reason)
