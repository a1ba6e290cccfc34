"""The result of a validation, which holds only plain data."""

import os
from collections.abc import Iterator, Sequence
from copy import deepcopy
from pathlib import Path
from typing import Any, cast

from fktheory.output.result import Result
from fktheory.output.table import Row, Table
from fktheory.pickling import pickle_as

from ..readers.result import WARNING_CODES
from .decision import Verdict
from .report import DatasetSummary, ReportSection
from .summary import describe_caveats, describe_power, format_heading, format_summary

_WORST_FIRST: tuple[Verdict, ...] = "inconsistent", "inconclusive", "consistent"


@pickle_as("Validation", "_table", "_summary", "_sources", inputs="_input_paths")
class Validation(Result):
    """A verdict on simulation output, with the reasons for it."""

    def __init__(
        self, table: Table, summary: str | None, sources: Sequence[str], inputs: Sequence[Path] = ()
    ) -> None:
        self._table, self._summary, self._sources = table, summary, sources
        # The files that `write_report` must not overwrite.
        self._input_paths = tuple(map(str, inputs))

    @property
    def verdict(self) -> Verdict:
        """The worst verdict of any data: "consistent", "inconsistent" or "inconclusive"."""
        return cast(Verdict, self._table.metadata["verdict"])

    @property
    def p_value(self) -> float:
        """One p-value for all tests together, with the allowance for finite size."""
        return float(self._table.metadata["p_value"])

    @property
    def diagnoses(self) -> list[dict[str, str]]:
        """{"code", "message"} for each mistake that fits, likeliest first, or for weak data."""
        return deepcopy(list(self._table.metadata["diagnoses"]))

    @property
    def references(self) -> list[str]:
        """What the data were compared with."""
        return list(self._table.metadata["references"])

    @property
    def understood(self) -> tuple[str, ...]:
        """How the input was read."""
        return tuple(self._table.metadata["understood"])

    @property
    def detectable_bias(self) -> float:
        """The bias in any one observable, at all sizes, that is detected nine times in ten.

        It includes the allowance for finite size. Without probabilities it is the largest of
        the moments, and a fraction of the value for a specific heat or susceptibility alone.
        """
        return float(self._table.metadata["detectable_bias"])

    @property
    def set_aside(self) -> list[dict[str, Any]]:
        """The data sets that were not tested: the parameters of each, and its `reason`."""
        return deepcopy(list(self._table.metadata["set_aside"]))

    @property
    def tested(self) -> list[str]:
        """The observables that the verdict covers."""
        return list(self._table.metadata.get("tested", ()))

    @property
    def untested(self) -> list[str]:
        """The columns of numbers that the verdict does not cover."""
        return list(self._table.metadata.get("untested", ()))

    @property
    def warnings(self) -> list[str]:
        """Every warning that the report shows."""
        return list(self._table.metadata.get("warnings", ()))

    def __bool__(self) -> bool:
        return self.verdict == "consistent"

    def write_report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page, with the tables, a plot and the diagnoses."""
        from fktheory.output.destinations import write_output

        from .html_page import render_html_report

        page = render_html_report(self.verdict, self._table, self._sources)
        write_output(Path(path), page, list(map(Path, self._input_paths)))

    def __str__(self) -> str:
        return self._summary or super().__str__()

    def _build_table(self) -> Table:
        return self._table


def _iter_diagnoses(sections: Sequence[ReportSection], worst: Verdict) -> Iterator[dict[str, str]]:
    """Yield the diagnoses, those of the `worst` verdict first, with a title where it is needed."""
    main_count = sum(not section.entries[0].topic for section in sections)
    for section in sorted(sections, key=lambda section: section.verdict != worst):
        is_ambiguous = len(sections) > 1 if section.entries[0].topic else main_count > 1
        for code, text in section.diagnoses:
            yield {"code": code, "message": f"{section.title}: {text}" if is_ambiguous else text}


def _describe_exclusion(entry: DatasetSummary) -> Row:
    topic = {"observable": entry.topic} if entry.topic else {}
    return entry.point.to_columns() | topic | {"reason": entry.reliability_warning}


def build_validation(
    sections: Sequence[ReportSection],
    understood: Sequence[str],
    alpha: float,
    sources: Sequence[str],
    details: bool = True,
    inputs: Sequence[Path] = (),
    untested: Sequence[str] = (),
) -> Validation:
    """Combine `sections` into one result, which prints in full only with `details`.

    `untested` names further columns of the input, which count as such unless a section tests them.
    """
    verdict = min((section.verdict for section in sections), key=_WORST_FIRST.index)
    p_value = min(1.0, len(sections) * float(min(section.p_value for section in sections)))
    main = [section for section in sections if not section.entries[0].topic] or sections
    bias = float(max(section.detectable_bias for section in main))
    entries = [entry for section in sections for entry in section.entries]
    diagnoses = list(_iter_diagnoses(sections, verdict))
    tested = [*dict.fromkeys(name for section in sections for name in section.tested)]
    untested = [name for name in dict.fromkeys(untested) if name not in tested]
    caveats = list(describe_caveats(sections)) if verdict == "consistent" else []
    warnings = [str(n) for n in understood if getattr(n, "code", None) in WARNING_CODES]
    metadata = {
        "verdict": verdict,
        "p_value": p_value,
        "alpha": alpha,
        "diagnoses": diagnoses,
        "references": list(dict.fromkeys(entry.reference for entry in entries)),
        "detectable_bias": bias,
        "tests": [
            {**point.to_columns(), "test": name, "p_value": float(p), "detail": detail}
            for section in sections
            for point, (name, p, _, detail) in section.tests
        ],
        "set_aside": [_describe_exclusion(entry) for entry in entries if entry.reliability_warning],
        "understood": tuple(understood),
        "tested": tested,
        "untested": untested,
        "warnings": [*caveats, *(text for s in sections for text in s.warnings), *warnings],
    }
    heading = format_heading(sections, metadata)
    if verdict == "consistent":
        heading += (n for n in understood if getattr(n, "code", None) == "convention")
        heading += [*describe_power(sections, bias), *caveats]
    tables = [table for section in sections for table in section.tables]
    tables.append(Table([], ["How the input was understood:", *(f"- {n}" for n in understood)]))
    rows = [row for table in tables for row in table.rows]
    summary = None if details else format_summary(heading, sections, understood)
    table = Table(rows, heading, metadata=metadata, display=[], appendices=tables)
    return Validation(table, summary, sources, inputs)
