"""The result of reading a source."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

from fktheory.errors import Notice

from ..data.curves import CurveDataset
from ..data.datasets import Dataset
from .options import ReadOptions

# The notices that tell of data left out, or of an assumption that can change the result.
WARNING_CODES = {
    *("hidden-cells", "incomplete-data", "missing-line-end", "skipped-lines", "skipped-rows"),
    *("unparsed-setting", "unused-quantity", "unused-rows", "unused-table", "untested-observable"),
    *("inferred-elements", "inferred-samples", "running-mean", "warm-up", "block-means"),
    *("continuum-fallback", "convention", "totals", "threshold-mismatch", "unknown-model"),
}


@dataclass(frozen=True)
class ReadResult:
    """The measurements of a source, and a record of how it was interpreted."""

    datasets: Sequence[Dataset] = ()
    # How the input was interpreted.
    understood: Sequence[Notice] = ()
    curves: Sequence[CurveDataset] = ()
    # The columns, settings and lines that contribute no data.
    unused: Sequence[str] = ()
    # For each column: its name, its role, and the rule that assigned it.
    columns: Sequence[tuple[str, str, str]] = ()
    # For each table: the options that reproduce its schema without inference.
    options: Sequence[ReadOptions] = ()
    # The names of the numeric columns and labels that may be measurements, but give no data.
    untested: Sequence[str] = ()

    @property
    def warnings(self) -> list[Notice]:
        """The notices that some of the input is not used as it stands."""
        return [notice for notice in self.understood if notice.code in WARNING_CODES]


def merge_results(results: Sequence[ReadResult]) -> ReadResult:
    """Concatenate the fields of `results`, without duplicates in those that describe the input."""
    names = [field.name for field in fields(ReadResult)]
    merged = {name: [x for result in results for x in getattr(result, name)] for name in names}
    for name in ("understood", "unused", "columns", "untested"):
        merged[name] = list(dict.fromkeys(merged[name]))
    return ReadResult(**merged)
