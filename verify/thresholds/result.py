"""The result of `threshold`, and its tables."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from fktheory.errors import InputError, Notice
from fktheory.exact_numbers import ExactNumber
from fktheory.output.decimals import format_with_error
from fktheory.output.result import Result
from fktheory.output.table import Table, list_columns
from fktheory.pickling import pickle_as

from ..models import critical
from ..models.catalog import format_cell_title, serialize_cell
from ..models.geometry import find_primitive_cell
from ..models.model import ModelName
from ..models.temperature import Convention, Temperature
from ..models.unit_cell import UnitCell

# Values of `stopped_by`.
INTERRUPTED, DEFAULT_EFFORT = "Ctrl-C", "the default effort"
MEMORY, TIME = "the memory limit", "the time limit"
_LEGEND = "The truth should lie within twice the error of 'strip'; that of 'sample' is one σ."
_COLUMN_ORDER = (
    "lattice model Q value error method v v_error K K_error convention widths_agree "
    "statistical_error finite_size_error seed stopped_by published published_error source reason"
)


@pickle_as("ThresholdEstimate")
class ThresholdEstimate(NamedTuple):
    """The result for one cell at one Q. `widths` holds each width, its root, and its error.

    If `value` is None, `description` is the reason.
    """

    Q: ExactNumber
    convention: Convention
    value: float | None = None
    error: float | None = None
    method: str | None = None
    widths: Sequence[tuple[int, float, float]] = ()
    description: str = ""
    stopped_by: str | None = None
    # Additional columns of its row.
    details: Mapping[str, Any] = {}
    cell: UnitCell | None = None
    # The cell's name in the input.
    name: str | None = None
    warnings: tuple[Notice, ...] = ()

    @property
    def lattice(self) -> str:
        return self.name or (serialize_cell(self.cell) if self.cell else "")

    def with_source(self, name: str, notices: tuple[Notice, ...]) -> ThresholdEstimate:
        """Return this estimate with the `name` and the `notices` of its input entry."""
        return self._replace(name=name or None, warnings=notices + self.warnings)


@pickle_as("Threshold", "_model", "_estimates", "_is_catalog")
class Threshold(Result):
    """The critical p that `threshold` found. For several Q or cells, a sequence of one for each.

    Attributes
    ----------
    value, error : float or None
        p_c and its calibrated error. For "strip" the truth should lie within twice the error, and
        for "sample" the error is one σ. Both are None for a cell of a catalogue that failed.
    method : {"strip", "sample"} or None
        Whether cylinders or sampled tori gave it.
    widths : dict
        The root on each cylinder or torus, by its width in cells.
    lattice, Q : str
        The name of the cell, and the number of states.
    reason : str or None
        Why a cell of a catalogue has no value.
    """

    def __init__(
        self, model: ModelName, estimates: Sequence[ThresholdEstimate], is_catalog: bool
    ) -> None:
        self._model, self._estimates, self._is_catalog = model, tuple(estimates), is_catalog

    def __len__(self) -> int:
        return len(self._estimates)

    def __getitem__(self, index: int) -> Threshold:
        return Threshold(self._model, [self._estimates[index]], self._is_catalog)

    def __iter__(self) -> Iterator[Threshold]:
        return map(self.__getitem__, range(len(self)))

    @property
    def _single_estimate(self) -> ThresholdEstimate:
        if len(self) > 1:
            cause = f"this result has {len(self)} rows: index it, or iterate over it"
            raise InputError(cause, code="ambiguous-input")
        return self._estimates[0]

    @property
    def Q(self) -> str:
        return self._single_estimate.Q.text

    @property
    def lattice(self) -> str:
        """The cell's own name or, if it has none, its Systre key."""
        return self._single_estimate.lattice

    @property
    def reason(self) -> str | None:
        """Why this cell of a catalogue has no value, or None if it has one."""
        return self._single_estimate.description if self._single_estimate.value is None else None

    @property
    def value(self) -> float | None:
        """p_c. It is None only for a cell of a catalogue that failed."""
        return self._single_estimate.value

    @property
    def error(self) -> float | None:
        """The error of p_c: half the calibrated bound for cylinders, and one σ for samples."""
        return self._single_estimate.error

    @property
    def method(self) -> str | None:
        """Either "strip" or "sample"."""
        return self._single_estimate.method

    @property
    def widths(self) -> dict[int, float]:
        """The root on each cylinder or torus, by its width in cells."""
        return {width: value for width, value, _ in self._single_estimate.widths}

    def _build_row(self, estimate: ThresholdEstimate) -> dict[str, Any]:
        row: dict[str, Any] = {"lattice": estimate.lattice, "model": self._model}
        row |= {"Q": estimate.Q.text, "value": estimate.value, "error": estimate.error}
        row |= {"method": estimate.method, **_build_coupling_columns(estimate), **estimate.details}
        row |= {"stopped_by": estimate.stopped_by, **self._build_published_columns(estimate)}
        if self._is_catalog:
            row["reason"] = estimate.description if estimate.value is None else None
        return row

    def _build_published_columns(self, estimate: ThresholdEstimate) -> dict[str, Any]:
        """Return the published or exact threshold of `estimate`'s cell as columns, if known."""
        if estimate.cell is None:
            return {}
        arguments = estimate.cell, self._model, estimate.Q
        if not (value := critical.format_critical_p(*arguments)):
            return {}
        published = critical.get_published_threshold(*arguments)
        error, source = (published.error, published.source) if published else (0.0, "closed form")
        return {"published": value, "published_error": error, "source": source}

    def _build_table(self) -> Table:
        rows = list(map(self._build_row, self._estimates))
        columns = sorted(list_columns(rows), key=_COLUMN_ORDER.split().index)
        rows = [{column: row.get(column) for column in columns} for row in rows]
        widths: list[dict[str, Any]] = [
            ({"lattice": estimate.lattice} if self._is_catalog else {})
            | {"Q": estimate.Q.text, "width": width, "value": value, "error": error}
            for estimate in self._estimates
            for width, value, error in estimate.widths
        ]
        metadata = {"widths": widths, "warnings": collect_warnings(self._estimates)}
        model_title = "site percolation" if self._model == "site" else "the FK model"
        if self._is_catalog:
            return self._build_catalog_table(rows, metadata, model_title)
        cell, name = self._estimates[0].cell, self._estimates[0].name
        assert cell is not None
        title = f"Threshold of {model_title} on the {format_cell_title(cell)} lattice"
        heading = [f"{title}, {name}" if name else title]
        notes = [f"Q = {x.Q}: {x.description} Stopped by {x.stopped_by}." for x in self._estimates]
        notes += dict.fromkeys(
            f"{key}: {row[column]}."
            for row in rows
            for key, column in (("Published", "source"), ("Convention for K", "convention"))
            if row.get(column)
        )
        if (copies := cell.sites // find_primitive_cell(cell).cell.sites) > 1:
            notes += [f"This cell is {copies} copies of a smaller one, which may give more digits."]
        roots = [
            {"Q": x["Q"], "width": x["width"], "root": format_estimate(x["value"], x["error"])}
            for x in widths
        ]
        display = list(map(_format_display_row, rows))
        appendix = Table(roots, ["The root at each width"])
        return Table(rows, heading, notes, metadata, display, [appendix])

    def _build_catalog_table(
        self, rows: list[dict[str, Any]], metadata: dict[str, Any], model_title: str
    ) -> Table:
        display, notes = [], []
        for estimate, row in zip(self._estimates, rows, strict=True):
            name, cell, cells = row["lattice"], estimate.cell, _format_display_row(row)
            # A title is easier to read than a Systre key.
            name = format_cell_title(cell) if cell and name == cell.key else name
            display.append({"lattice": name, **cells, "stopped by": row["stopped_by"]})
            if estimate.value is None and estimate.description != INTERRUPTED:
                notes.append(f"- {name}: {estimate.description}")
        notes = ["No value for:", *dict.fromkeys(notes)] if notes else []
        conventions = dict.fromkeys((row["Q"], row["convention"]) for row in rows if row.get("K"))
        notes += [f"Convention for K at Q = {Q}: {convention}." for Q, convention in conventions]
        return Table(rows, [f"Thresholds of {model_title}"], [*notes, _LEGEND], metadata, display)


def collect_warnings(estimates: Sequence[ThresholdEstimate]) -> list[Notice]:
    notices = list(dict.fromkeys(notice for estimate in estimates for notice in estimate.warnings))
    if any(INTERRUPTED in (estimate.stopped_by, estimate.description) for estimate in estimates):
        notices.append(Notice("interrupted", "interrupted: these are the results so far"))
    return notices


def _build_coupling_columns(estimate: ThresholdEstimate) -> dict[str, Any]:
    """Return v and K at the threshold `estimate`, with errors; nothing at Q = 1."""
    if estimate.Q.rational == 1 or estimate.value is None or estimate.error is None:
        return {}
    p, coupling = estimate.value, Temperature("K", estimate.Q, estimate.convention).convert_p
    dK_dp = coupling(p) / -math.log1p(-p) / (1 - p)
    return {
        "v": p / (1 - p),
        "v_error": estimate.error / (1 - p) ** 2,
        "K": coupling(p),
        "K_error": estimate.error * dK_dp,
        "convention": estimate.convention,
    }


def format_estimate(value: float, error: float) -> str:
    """Return `value` with its `error`, with all 16 digits if that is near double precision."""
    return format_with_error(value, error) if error >= 1e-13 else f"{value:#.16g} ± {error:.1g}"


def _format_display_row(row: dict[str, Any]) -> dict[str, Any]:
    if row["value"] is None:
        return {"Q": row["Q"], "p_c": "none"}
    display = {"Q": row["Q"], "p_c": format_estimate(row["value"], row["error"])}
    for key in filter(row.get, ("v", "K")):
        display[key] = format_estimate(row[key], row[f"{key}_error"])
    display["method"] = row["method"]
    if row.get("published"):
        display["published"] = format_published(row["published"], row["published_error"])
    return display


def format_published(value: str, error: float) -> str:
    """Return `value` with `error` in parentheses, in units of its last digit."""
    last_digits: int = round(error * 10 ** len(value.partition(".")[2]))
    return f"{value}({last_digits})" if last_digits else value
