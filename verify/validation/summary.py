"""The headline of a verdict, and the summary that fits one terminal screen."""

from collections.abc import Iterator, Sequence

from fktheory.output.formats import render_text
from fktheory.output.table import Row, Table

from ..data.parameters import SimulationParameters
from .report import DatasetSummary, ReportSection

_SCREEN_LINES, _MIN_ROWS = 23, 3
_MAX_NAMES, _MAX_NOTE_LENGTH = 3, 230
_MAX_OBSERVABLES = 10
_NOTABLE_SIGMAS, _P_TOLERANCE = 4.0, 1e-3


def _iter_labels(point: SimulationParameters) -> Iterator[str]:
    """Yield each parameter of `point` as text: size, coupling, Q, lattice, model and the rest."""
    lattice, temperature = point.lattice, point.temperature
    yield f"L = {lattice.width}" if lattice else ""
    yield str(temperature or (f"p = {point.p}" if point.p else ""))
    yield f"Q = {point.Q}"
    yield str(lattice.kind if lattice else "")
    yield str(point.name or point.label or "")
    yield point.boundary
    yield ", ".join(map(" = ".join, point.group))


def _list_entries(sections: Sequence[ReportSection]) -> list[DatasetSummary]:
    return [entry for section in sections for entry in section.entries]


def _label_entries(entries: Sequence[DatasetSummary]) -> list[str]:
    """Return a label for each of `entries`: its size, and the parameters that distinguish it."""
    table = [[*_iter_labels(entry.point), entry.topic] for entry in entries]
    if len(set(map(tuple, table))) < len(table):
        table = [[*row, f"tau = {e.point.tau}"] for row, e in zip(table, entries, strict=True)]
    columns = [n for n, x in enumerate(zip(*table, strict=True)) if len({*x}) > 1 or not n]
    return [", ".join(filter(None, (row[n] for n in columns))) or "the data" for row in table]


def _format_headline(sections: Sequence[ReportSection], result: Row) -> str:
    """Return the first line of a report: the verdict, and the datasets that were not tested."""
    if (verdict := result["verdict"]) == "inconclusive":
        line = "INCONCLUSIVE: " + next(s.reason for s in sections if s.verdict == verdict)
    else:
        p = f"p = {result['p_value']:.2g}" if result["p_value"] > 1e-300 else "p < 1e-300"
        line = f"{verdict.upper()} ({p}, alpha = {result['alpha']:g})"
    entries = _list_entries(sections)
    labeled = zip(_label_entries(entries), entries, strict=True)
    excluded = [name for name, entry in labeled if entry.reliability_warning]
    if not excluded or len(entries) == 1:
        return line
    more = f" and {len(excluded) - _MAX_NAMES} more" if len(excluded) > _MAX_NAMES else ""
    return f"{line}. Set aside, not tested: {'; '.join(excluded[:_MAX_NAMES])}{more}"


def _format_names(names: Sequence[str]) -> str:
    # A class such as 1,0 contains a comma.
    shown = [f"{{{name}}}" if "," in name else name for name in names[:_MAX_OBSERVABLES]]
    more = f" and {len(names) - len(shown)} more" if len(names) > len(shown) else ""
    return ", ".join(shown) + more


def format_heading(sections: Sequence[ReportSection], result: Row) -> list[str]:
    """Return the headline, the diagnoses and the coverage, from the JSON fields `result`."""
    parts = ("Tested", result["tested"]), ("Not tested", result["untested"])
    coverage = " ".join(f"{label}: {_format_names(names)}." for label, names in parts if names)
    diagnoses = (f"- {item['code']}: {item['message']}" for item in result["diagnoses"])
    return [_format_headline(sections, result), *diagnoses, *filter(None, [coverage])]


def _describe_off_critical(entries: Sequence[DatasetSummary]) -> Iterator[str]:
    """Yield a remark if all `entries` lie on one side of their known critical point."""
    models = [entry.point.model for entry in entries]
    known = [m for m in models if m and m.p and m.critical_text]
    offsets = [float(m.p or 0) - float(m.critical_text or 0) for m in known]
    if len(known) == len(models) and (min(offsets) > _P_TOLERANCE or max(offsets) < -_P_TOLERANCE):
        text = "The pass is for the point that you stated, which is not the critical one"
        yield f"{text}: that is p = {float(known[0].critical_text or 0):.6g}."


def describe_power(sections: Sequence[ReportSection], bias: float) -> Iterator[str]:
    """Yield the sentences that state the detectable `bias` of a pass."""
    has_several = any(len(section.entries) > 1 for section in sections if not section.biases)
    has_allowance = any(entry.raw_deviation for entry in _list_entries(sections))
    scope = ", common to all data sets," if has_several else ""
    suffix = ", the allowance for finite size included" if has_allowance else ""
    if not sections[0].entries[0].topic:
        subject = f"A bias of {bias:.2g} in any tested probability{scope}"
        yield f"{subject} would have shown nine times in ten{suffix}."
    for section in (section for section in sections if section.biases):
        yield f"These biases would have shown nine times in ten: {', '.join(section.biases)}."


def describe_caveats(sections: Sequence[ReportSection]) -> Iterator[str]:
    """Yield the warnings on a pass: a point that is not critical, or a large deviation."""
    entries = _list_entries(sections)
    deviations = [e.raw_deviation for e in entries if e.raw_deviation and not e.reliability_warning]
    yield from _describe_off_critical(entries)
    z, name = max(deviations, key=lambda deviation: abs(deviation.z), default=(0.0, ""))
    if abs(z) > _NOTABLE_SIGMAS:
        yield (
            f"{name} lies {abs(z):.0f}σ from the infinite-size value, as on a small lattice it "
            "may: p counts only what is beyond that allowance. --lattice gives a sharper test."
        )


def _format_summary_row(name: str, entry: DatasetSummary) -> Row:
    z, observable = entry.excess_deviation
    status = "set aside" if entry.reliability_warning else "fails" if entry.fails else "passes"
    furthest = f"{observable}, {z:+.1f}σ" if z or not entry.raw_deviation else "none beyond it"
    columns = "data set", "by itself", "against", "furthest off"
    return dict(zip(columns, (name, status, entry.against, furthest), strict=True))


def _iter_truncations(lines: int, datasets: int, notes: int) -> Iterator[tuple[int, int, int]]:
    """Yield decreasing counts of heading lines, datasets and notes. Diagnoses are cut last."""
    for limit in range(min(_SCREEN_LINES, max(datasets, 2 * notes, _MIN_ROWS)), _MIN_ROWS - 1, -1):
        yield lines, min(datasets, limit), min(notes, (limit + 1) // 2)
    for fewer in range(min(lines - 1, _SCREEN_LINES), 1, -1):
        yield fewer, min(datasets, _MIN_ROWS), min(notes, 1)


def format_summary(
    heading: Sequence[str], sections: Sequence[ReportSection], notes: Sequence[str]
) -> str:
    """Return the one-screen report. Failing, excluded and deviating datasets take priority."""
    entries = [entry for section in sections for entry in section.lines or section.entries]
    rows = list(map(_format_summary_row, _label_entries(entries), entries))
    ranks = [(e.fails, bool(e.reliability_warning), abs(e.excess_deviation.z)) for e in entries]
    order = sorted(range(len(rows)), key=ranks.__getitem__, reverse=True)
    notes = [n if len(n) <= _MAX_NOTE_LENGTH else f"{n[:_MAX_NOTE_LENGTH]}..." for n in notes]
    for lines, row_count, note_count in _iter_truncations(len(heading), len(rows), len(notes)):
        left = len(heading) - lines, len(rows) - row_count, len(notes) - note_count
        hidden = zip(left, ("diagnoses or remarks", "data sets", "notes"), strict=True)
        more = ", ".join(f"{kind} ({count})" for count, kind in hidden if count)
        footer = ["How the input was understood:"] if note_count else []
        footer += [f"- {note}" for note in notes[:note_count]]
        footer += [f"--details shows every table and test{more and f', and more {more}'}."]
        shown = [rows[n] for n in sorted(order[:row_count])]
        text = render_text(Table(shown, heading[:lines], footer))
        if text.count("\n") <= _SCREEN_LINES:
            break
    return text.rstrip("\n")
