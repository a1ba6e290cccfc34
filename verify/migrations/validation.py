"""Conversion of a `Validation` that 0.2.0 or 0.3.0 pickled.

Release 0.2.0 stored its comparisons and derived the report on demand. The formulas here are that
release's, so that later changes to the tests cannot alter a stored report.
"""

from typing import Any

import numpy as np
from scipy import special

from fktheory.output.decimals import format_with_error
from fktheory.output.table import Row, Table
from fktheory.pickling import get_stored_state

from ..data.parameters import SimulationParameters
from ..validation.report import DatasetSummary, Deviation, ReportSection
from ..validation.result import build_validation

_NO_JOINT_TESTS = (
    "Release 0.2.0 stored this result before it ran the joint tests, since an impossible outcome "
    "decided the verdict. The detectable biases are computed without them."
)


def convert_validation(state: dict[str, Any]) -> dict[str, Any]:
    """Return the stored keys of a `Validation`, from its attributes in 0.2.0 or 0.3.0."""
    understood, alpha, sources = state["understood"], state["alpha"], state["sources"]
    if "judgements" in state:
        sections = [_convert_group(vars(group), *rest) for group, *rest in state["judgements"]]
    else:
        sections = [_convert_section(*section) for section in state["sections"]]
    result = build_validation(sections, understood, alpha, sources, state.get("details", True))
    return get_stored_state(result)


def _convert_section(*fields: Any) -> ReportSection:
    """Return the section with the `fields` that 0.3.0 pickled, in the current types."""
    section = ReportSection(*fields)
    entries = []
    for point, reference, against, fails, warning, excess, raw, topic in fields[6]:
        columns = SimulationParameters(*point), reference, against, fails, warning
        entries.append(DatasetSummary(*columns, Deviation(*excess), raw and Deviation(*raw), topic))
    tests = [(SimulationParameters(*point), test) for point, test in section.tests]
    return section._replace(entries=entries, tests=tests)


def _convert_group(group: dict[str, Any], verdict: Any, diagnoses: Any, _: bool) -> ReportSection:
    """Return the report of a comparison group of 0.2.0, from its cached values."""
    comparisons = [vars(comparison) for comparison in group["parts"]]
    points = [SimulationParameters(*comparison["point"]) for comparison in comparisons]
    shared = points[0]
    if any(point.p != shared.p for point in points):
        shared = shared._replace(p=None, temperature=None)
    if any(point.lattice != shared.lattice for point in points):
        shared = shared._replace(lattice=None)
    joint_tests, shifts = group.get("tests", []), group.get("_shifts", {})
    weight = (1 - sum(test[2] for test in joint_tests)) / len(points)
    p_values = [1.0, *(p / test_weight for _, p, test_weight, _ in joint_tests)]
    biases = {
        event[0]: _compute_detectable_z(group["alpha"] * 0.15 / len(shifts)) * sigma
        + (allowance + min(abs(value), allowance))
        for event, (value, sigma, allowance) in shifts.items()
    }
    title, is_single = f"{shared}: {verdict}", len(points) == 1
    heading = [f"All {len(points)} data sets together:", *_format_tests(joint_tests)]
    tables = [] if is_single else [Table([], [title, *heading] if joint_tests else [title])]
    tests, entries = [(shared, test) for test in joint_tests], []
    warnings = [c["evidence"][13] or c["evidence"][12] for c in comparisons]
    for point, comparison, warning in zip(points, comparisons, warnings, strict=True):
        prediction, dataset_tests = vars(comparison["prediction"]), comparison["tests"]
        rows = _build_rows(point, comparison, group["alpha"] * weight)
        tests += [(point, test) for test in dataset_tests]
        p_values += [p / test_weight / weight for _, p, test_weight, _ in dataset_tests]
        for row in rows if all(warnings) or not warning else ():
            if row["detectable"] is not None:
                biases[row["observable"]] = min(row["detectable"], biases.get(row["observable"], 1))
        reference = vars(prediction["reference"])["name"]
        heading = [title if is_single else str(point), f"Data: {comparison['evidence'][5]}."]
        notes = _format_tests([*dataset_tests, *(joint_tests if is_single else ())])
        if untested := ", ".join(row["observable"] for row in rows if row["detectable"] is None):
            notes.append(f"- Not tested, because an error of zero says nothing: {untested}.")
        if warning and not is_single:
            notes.append(f"- Set aside: {warning}.")
        display = [_format_row(row, bool(prediction["terms"])) for row in rows]
        tables.append(Table(rows, [*heading, f"Reference: {reference}."], notes, display=display))
        excess, raw = (
            max((Deviation(r[key] or 0.0, r["observable"]) for r in rows), key=lambda d: abs(d.z))
            for key in ("z_beyond", "z")
        )
        # `against` and `fails` appear only in the summary, which 0.2.0 did not have.
        raw_deviation = raw if prediction["terms"] else None
        entries.append(DatasetSummary(point, reference, "", False, warning, excess, raw_deviation))
    if "tests" not in group:
        tables.append(Table([], [_NO_JOINT_TESTS]))
    reason = diagnoses[0][0] if diagnoses else ""
    summary = verdict, reason, diagnoses, min(p_values), max(biases.values(), default=1.0)
    return ReportSection(str(shared), *summary, entries, tests, tables)


def _format_tests(tests: Any) -> list[str]:
    return [f"- {name}: p = {p_value:.2g} ({detail})" for name, p_value, _, detail in tests]


def _compute_detectable_z(level: float, dof: float = np.inf) -> float:
    """Return the shift, in σ, that a two-sided test at `level` detects with power 0.9."""
    return float(special.ndtri(0.9) - special.stdtrit(min(dof, 1e9), level / 2))


@np.errstate(divide="ignore", invalid="ignore")
def _build_rows(point: SimulationParameters, comparison: dict[str, Any], alpha: float) -> list[Row]:
    """Return one row for each observable of `comparison`, whose significance level is `alpha`."""
    statistics, prediction = comparison["evidence"], vars(comparison["prediction"])
    events, values, errors, trials, correlations, _, _, dof, rounding, _, _, tau = statistics[:12]
    expected, allowance = prediction["expected"], prediction["allowance"]
    reference_trials = vars(prediction["reference"]).get("trials", np.inf)
    spread, variances = expected * (1 - expected), errors**2
    if correlations == "multinomial":
        variances = np.maximum(spread / trials, variances if prediction["terms"] else 0)
    sigmas = np.sqrt(variances + spread / reference_trials)

    def compute_z(mean: Any, p_values: Any) -> Any:
        """Return the z-scores against `mean`; for rare events, those that `p_values` imply."""
        exact = np.sign(values - mean) * -special.ndtri(p_values / 2) + 0.0
        is_rare = (mean * (1 - mean) * trials < 30) & (correlations != "unknown")
        z = np.where(is_rare & np.isfinite(exact), exact, (values - mean) / sigmas)
        return np.where(trials > 0, z, np.nan)

    # The cached p-values include the allowance, which only a reference without noise has.
    p_values = raw_p_values = comparison["p_values"]
    if allowance.any():
        hits = np.clip(expected, values - rounding, values + rounding).clip(0, 1) * trials
        misses = np.maximum(trials - hits, 0)
        upper = np.where(hits > 1e-9, special.betainc(hits, misses + 1, expected), 1)
        lower = np.where(misses > 1e-9, special.betaincc(hits + 1, misses, expected), 1)
        raw_p_values = np.minimum(1.0, 2 * np.minimum(upper, lower))
        if np.isfinite(dof):
            normal = np.maximum(37, abs(hits / trials - expected) / np.maximum(errors, 1e-150))
            z = np.where(raw_p_values > 1e-300, -special.ndtri(raw_p_values / 2), normal)
            raw_p_values = np.where((expected == 0) & (hits > 0), 0, 2 * special.stdtr(dof, -z))
    level = alpha * comparison["tests"][0][2] / max(1, len(comparison["independent"]))
    rare_bias = np.where(trials > 0, -np.log(level) / np.minimum(trials, reference_trials), np.nan)
    noise = np.maximum(_compute_detectable_z(level, dof) * sigmas, rare_bias)
    margin = allowance + np.minimum(abs(values - expected), allowance)
    nearest = values.clip(expected - allowance, expected + allowance).clip(0, 1)
    columns = {
        "value": values,
        "error": errors,
        "expected": expected,
        "z": compute_z(expected, raw_p_values),
        "p_value": p_values,
        "detectable": np.minimum(noise + margin + rounding, 1.0),
        "tau_int": np.full(len(values), np.nan) if tau is None else tau,
        "allowance": allowance,
        "z_beyond": compute_z(nearest, p_values),
    }
    return [
        {**point.to_columns(), "observable": event[0]}
        | {key: float(x[n]) if np.isfinite(x[n]) else None for key, x in columns.items()}
        for n, event in enumerate(events)
    ]


def _format_row(row: Row, has_allowance: bool) -> Row:
    cells = {
        "observable": row["observable"],
        "value(error)": format_with_error(row["value"], row["error"]),
        "expected": f"{row['expected']:.7g}",
        "z": None if row["z"] is None else f"{row['z']:+.1f}",
    }
    if has_allowance:
        cells["allowance"] = f"{row['allowance']:.2g}"
        cells["z beyond"] = f"{row['z_beyond']:+.1f}" if row["z_beyond"] else None
    cells["detectable"] = row["detectable"] and f"{row['detectable']:.2g}"
    if row["tau_int"] and not has_allowance:
        cells["tau_int"] = f"{row['tau_int']:.3g}"
    return cells
