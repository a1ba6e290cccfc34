"""The table type from which every output format is rendered, and its cells as text."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

from ..errors import InputError
from ..pickling import pickle_as

if TYPE_CHECKING:
    import pandas as pd

type Row = Mapping[str, Any]

# These hold names, which may be a user's, and stay text even if they look like numbers.
NAME_COLUMNS = ("lattice", "group", "observable")
# For each parameter, the columns of its real and imaginary part.
_FLOAT_COLUMNS = {**{name: (f"{name}_float",) for name in "QpTK"}, "tau": ("tau_re", "tau_im")}


@pickle_as("Latex")
class Latex(str):
    """LaTeX that fktheory generated, and that is therefore not escaped."""


@pickle_as("Table")
class Table(NamedTuple):
    """Machine-readable rows (JSON, CSV), and their human-readable layout (the other formats)."""

    rows: Sequence[Row]
    heading: Sequence[str] = ()
    notes: Sequence[str] = ()
    # Top-level JSON keys beside "rows".
    metadata: Mapping[str, Any] = {}
    # The rows of the human-readable formats, if they differ from `rows`.
    display: Sequence[Row] | None = None
    # Further tables, which only the human-readable formats show.
    appendices: Sequence[Table] = ()

    @property
    def display_rows(self) -> Sequence[Row]:
        return self.rows if self.display is None else self.display

    def to_frame(self) -> "pd.DataFrame":
        """Return the rows. Parameters are exact text, so each gains a column of floats."""
        import pandas as pd

        frame, parse_parts = pd.DataFrame(list(map(dict, self.rows))), cache(_parse_complex_parts)
        for parameter, columns in _FLOAT_COLUMNS.items():
            for part, column in enumerate(columns):
                if parameter in frame and column not in frame:
                    frame[column] = [parse_parts(row.get(parameter))[part] for row in self.rows]
        return frame


def _parse_complex_parts(value: object) -> tuple[float, float]:
    # `--help` imports this module, and must not load flint.
    from ..parsing import parse_number

    try:
        number = complex(parse_number(value, "a parameter"))
    except InputError:
        return math.nan, math.nan
    return number.real, number.imag


def list_columns(rows: Sequence[Row]) -> list[str]:
    """Return the keys of all `rows`, in order of first appearance."""
    return list(dict.fromkeys(key for row in rows for key in row))


def format_cell(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.6g}" if math.isfinite(value) else ""
    return value if isinstance(value, str) else str(value)


def build_text_grid(rows: Sequence[Row], escape: Callable[[str], str]) -> list[list[str]]:
    """Return the header and the cells of `rows`, escaped by `escape`; [] if there are no rows."""
    columns = list_columns(rows)
    body = [[escape(format_cell(row.get(column))) for column in columns] for row in rows]
    return [list(map(escape, columns)), *body] if body else []
