"""The report of a group as plain values: a table for each dataset, and a line for each test."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fktheory.output.decimals import format_with_error
from fktheory.output.table import Row, Table

from ..array_types import Floats
from ..data.observables import Observable
from ..data.parameters import SimulationParameters
from ..references.lattices import describe_lattice
from .comparison import Comparison
from .comparison_group import MAX_DETECTABLE_BIAS, ComparisonGroup
from .decision import GroupVerdict, Verdict
from .diagnoses.hypotheses import Diagnosis
from .goodness_of_fit import TestResult
from .residual_scans import RELATIVE_OBSERVABLES, ResidualScan, find_worst_row
from .slow_dynamics import format_rounded

# Any other test is named after its observable.
_TEST_DESCRIPTIONS = {
    "observables": "each value against its reference",
    "dependent": "the values that follow from the others, against their reference",
    "joint": "all values at once against the reference, with their correlations",
    "relations": "the values against each other, by the sum rules of every lattice",
    "duality": "cross against Q times trivial",
    "symmetry": "values that a symmetry makes equal, against each other",
    "curve": "each row of the curve against the exact fraction of configurations",
    "drift": "the start of the run against its end",
    "scatter": "the chains against each other",
    "repeats": "the samples against each other, for duplicates",
    "sizes": "all data sets against one smooth approach to the reference",
    "shift": "each observable's mean deviation over all data sets, against zero",
    "trend": "how often clusters reach across in all data sets, against the reference",
    "balance": "how often clusters reach across in one data set, against the reference",
    "scan": "the curve over p against the reference's",
    "level": "the mean deviation in any part of a scan, against zero",
    "dispersion": "the deviations along a scan, against their errors",
}


class Deviation(NamedTuple):
    z: float
    observable: str


class DatasetSummary(NamedTuple):
    """The summary of one comparison. It is excluded from the tests if it has a warning."""

    point: SimulationParameters
    # The reference's name, and its kind in two words.
    reference: str
    against: str
    fails: bool
    reliability_warning: str | None
    # The largest deviation beyond any allowance for finite size; and, if there is one, without it.
    excess_deviation: Deviation
    raw_deviation: Deviation | None = None
    # The name of the observable, unless the dataset holds probabilities.
    topic: str = ""


class ReportSection(NamedTuple):
    """The report of one group. `reason` states briefly why a verdict is inconclusive."""

    title: str
    verdict: Verdict
    reason: str
    diagnoses: Sequence[Diagnosis]
    p_value: float
    detectable_bias: float
    entries: Sequence[DatasetSummary]
    tests: Sequence[tuple[SimulationParameters, TestResult]]
    tables: Sequence[Table]
    # The observables that the verdict covers.
    tested: Sequence[str] = ()
    warnings: Sequence[str] = ()
    # For moments: the detectable bias of each tested one, as text.
    biases: Sequence[str] = ()
    # The lines of the one-screen summary, if they are not the `entries`.
    lines: Sequence[DatasetSummary] = ()


def _find_common_parameters(comparisons: Sequence[Comparison]) -> SimulationParameters:
    """Return the first dataset's parameters, without those that differ among `comparisons`."""
    first, *others = (comparison.point for comparison in comparisons)
    for names in ("p", "temperature"), ("tau",), ("lattice",):
        if any(getattr(point, names[0]) != getattr(first, names[0]) for point in others):
            first = first._replace(**dict[str, Any](dict.fromkeys(names)))
    return first


def _format_tests(tests: Sequence[TestResult]) -> Iterator[str]:
    for name, p_value, _, detail in tests:
        description = _TEST_DESCRIPTIONS.get(name, f"the {name} against its reference")
        yield f"- {name}: p = {p_value:.2g} for {description} ({detail})"


def _format_display_row(comparison: Comparison, row: Row) -> Row:
    shown = {
        "observable": row["observable"],
        "value(error)": format_with_error(row["value"], row["error"]),
        "expected": f"{row['expected']:.7g}",
        "z": None if row["z"] is None else f"{row['z']:+.1f}",
    }
    if comparison.prediction.terms:
        shown["allowance"] = f"{row['allowance']:.2g}"
        shown["z beyond"] = f"{row['z_beyond']:+.1f}" if row["z_beyond"] else None
    shown["detectable"] = row["detectable"] and f"{row['detectable']:.2g}"
    if row["tau_int"] and not comparison.prediction.terms:
        shown["tau_int"] = f"{row['tau_int']:.3g}"
    return shown


def _list_warnings(group: ComparisonGroup, comparison: Comparison) -> Iterator[str]:
    """Yield a sentence for each way in which `comparison` is tested less than in full."""
    stats = comparison.stats
    if stats.reliability_warning and (len(group.comparisons) > 1 or group.is_auxiliary):
        yield f"Set aside: {stats.reliability_warning}."
    if comparison.errors.is_testable:
        biases = zip(stats.observables, group.compute_detectable_bias(comparison), strict=True)
        if names := ", ".join(o.name for o, bias in biases if not np.isfinite(bias)):
            yield f"Not tested, because the error is zero: {names}."
        if (is_coarse := (stats.rounding > comparison.errors.sigmas) & (stats.errors > 0)).any():
            rounding = np.max(stats.rounding * is_coarse)
            yield f"Rounding of up to {rounding:.1g} is allowed for: print more digits."


def _build_table(group: ComparisonGroup, comparison: Comparison, title: str) -> Table:
    """Return the table of `comparison`, headed by `title`, with its tests within `group`."""
    stats, is_single = comparison.stats, len(group.comparisons) == 1
    rows = comparison.to_rows(group.compute_detectable_bias(comparison))
    heading = [title, f"Data: {stats.description}."]
    heading.append(f"Reference: {comparison.prediction.reference.name}.")
    tests = group.dataset_tests[comparison] + (group.joint_tests if is_single else [])
    notes = [*_format_tests(tests), *(f"- {text}" for text in _list_warnings(group, comparison))]
    return Table(rows, heading, notes, display=[_format_display_row(comparison, r) for r in rows])


def _find_largest_deviation(comparison: Comparison, z_scores: Floats) -> Deviation:
    n = int(np.argmax(abs(finite := np.nan_to_num(z_scores))))
    return Deviation(float(finite[n]), comparison.stats.observables[n].name)


def _summarize(group: ComparisonGroup, comparison: Comparison) -> DatasetSummary:
    """Return the summary entry of `comparison` within `group`."""
    reference, has_allowance = comparison.prediction.reference, comparison.prediction.terms
    return DatasetSummary(
        comparison.point,
        reference.name,
        f"{reference.kind} + allowance" if has_allowance else reference.kind,
        bool(group.find_failed_tests(comparison)),
        comparison.stats.reliability_warning,
        _find_largest_deviation(comparison, comparison.excess_z_scores),
        _find_largest_deviation(comparison, comparison.z_scores) if has_allowance else None,
        comparison.scan.observable.name if comparison.scan else "",
    )


def _format_bias(observable: Observable, bias: float) -> str:
    """Format the detectable `bias` of a moment, as a percentage if it is relative."""
    return f"{format_rounded(100 * bias)}%" if observable in RELATIVE_OBSERVABLES else f"{bias:.2g}"


def _summarize_scan(group: ComparisonGroup, scan: ResidualScan) -> tuple[DatasetSummary, Row]:
    """Return the summary of one observable on one lattice, and its line in the full report."""
    members, bias = group.scans[scan], group.scan_biases[scan]
    worst, level = members[find_worst_row([scan])[1]], group.alpha / len(group.scans)
    z, point, lattice = scan.z_scores[worst.row], worst.point, worst.point.lattice
    name, value = point.temperature[:2] if point.temperature else ("p", point.p or "critical")
    location = f"{name} = {value}"
    fails = any(map(group.find_failed_tests, members)) or scan.p_value < level
    warning = None if scan.is_reliable.any() else worst.stats.reliability_warning
    deviation, common = Deviation(float(z), location), _find_common_parameters(members)
    summary = _summarize(group, worst)._replace(point=common, excess_deviation=deviation)
    is_weak = bias > MAX_DETECTABLE_BIAS
    return summary._replace(fails=fails, reliability_warning=warning), {
        "observable": scan.observable.name,
        "size": lattice and f"{lattice.width}x{lattice.height}".removesuffix(f"x{lattice.width}"),
        "rows": len(members),
        "result": "fails" if fails else "too noisy" if is_weak else "passes",
        "furthest off": None if warning else f"{z:+.1f}σ, {location}",
        "detectable": None if is_weak else _format_bias(scan.observable, bias),
    }


def _build_moment_table(group: ComparisonGroup, title: str, display: Sequence[Row]) -> Table:
    """Return the table of all moments of `group`, which shows only the lines `display`."""
    comparisons, model = group.comparisons, group.comparisons[0].point.model
    rows = [row for c in comparisons for row in c.to_rows(group.compute_detectable_bias(c))]
    kinds = " and ".join(dict.fromkeys(c.prediction.reference.kind for c in comparisons))
    heading = [title, *filter(None, (o.describe(model) for o in group.covered if model))]
    is_single = len({comparison.point.lattice for comparison in comparisons}) == 1
    lattice = describe_lattice(model) if model and is_single else "each lattice"
    heading.append(f"Reference: {kinds} of {lattice}.")
    notes = [*_format_tests(group.joint_tests), *(f"- {w}" for w in _list_group_warnings(group))]
    return Table(rows, heading, notes, display=display)


def _list_group_warnings(group: ComparisonGroup) -> Iterator[str]:
    """Yield each distinct warning on the comparisons of `group`, after where it applies."""
    if any(np.isnan(scan.errors).any() for scan in group.scans):
        yield "Where no errors are given, the noise is bounded by the scatter between the rows."
    rows: dict[str, list[Comparison]] = {}
    for comparison in group.comparisons:
        for text in _list_warnings(group, comparison):
            rows.setdefault(text, []).append(comparison)
    for text, (first, *others) in rows.items():
        more = f" and {len(others)} more" if others else ""
        yield f"{f'{first.scan.observable} at ' if first.scan else ''}{first.point}{more}: {text}"


def build_section(result: GroupVerdict) -> ReportSection:
    """Return the report of one group, which holds no live comparison."""
    group, comparisons = result.group, result.group.comparisons
    point, biases = _find_common_parameters(comparisons), group.detectable_biases
    title, summaries = str(point), [_summarize_scan(group, scan) for scan in group.scans]
    heading, bias, texts = f"{title}: {result.verdict}", max(biases.values(), default=1.0), []
    if summaries:
        tables = [_build_moment_table(group, heading, [row for _, row in summaries])]
        title = "Moments" if group.is_auxiliary else title
        tested = {o: biases[o] for o in group.covered}
        absolute = [x for o, x in tested.items() if o not in RELATIVE_OBSERVABLES]
        bias = max(absolute or tested.values() or [bias])
        texts = [f"{_format_bias(o, x)} in {o}" for o, x in tested.items()]
    elif len(comparisons) == 1:
        tables = [_build_table(group, comparisons[0], heading)]
    else:
        joint = list(_format_tests(group.joint_tests))
        lines = [heading, *(joint and [f"All {len(comparisons)} data sets together:", *joint])]
        tables = [Table([], lines), *(_build_table(group, c, str(c.point)) for c in comparisons)]
    tests = [(point, test) for test in group.joint_tests]
    tests += [(c.point, test) for c in comparisons for test in group.dataset_tests[c]]
    outcome = title, result.verdict, result.reason, result.diagnoses
    return ReportSection(
        *(*outcome, group.compute_p_value(group.testable), bias),
        entries=[_summarize(group, comparison) for comparison in comparisons],
        tests=tests,
        tables=tables,
        tested=[observable.name for observable in group.covered],
        warnings=list(_list_group_warnings(group)),
        biases=texts,
        lines=[summary for summary, _ in summaries],
    )
