"""Tables of continuum values over lists of Q and τ."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import batched
from typing import TYPE_CHECKING, NamedTuple

from ..boundaries import Boundary
from ..errors import InputError, Notice
from ..homology import NAMED_EVENTS, Event, Observables, parse_observables
from ..output.decimals import format_decimal
from ..output.progress import Progress
from ..output.table import Row, Table
from ..parameters import Branch, ContinuumPoint, Numbers, parse_grid
from ..precision import MAX_DERIVATIVE_DIGITS, parse_digits
from .quantities import BINDER, EXCESS_CLUSTERS, parse_with_quantities, require_defined
from .values import enclose_observables, require_digit_limit

if TYPE_CHECKING:
    from concurrent.futures import Executor

    import pandas as pd

MAX_TABLE_DIGITS = 10**9
_MAX_TASKS = 500
_BINDER_NOTE = Notice(
    "uncertified-value",
    "The Binder cumulant is 1 - m4/(3 m2²). It is extrapolated, not certified, and has only the "
    "digits that its error supports.",
)

# It takes a point and the digits, and gives the other cells of each row of that point.
type CellFunction = Callable[[ContinuumPoint, int], Iterable[Row]]


def _compute_rows(cells: CellFunction, points: Sequence[ContinuumPoint], digits: int) -> list[Row]:
    """Return the table rows of `points`. This is one task of an executor."""
    return [{**point.columns, **row} for point in points for row in cells(point, digits)]


class TableRequest(NamedTuple):
    """The points and the digits of a table, and how to run its computation."""

    points: Sequence[ContinuumPoint]
    digits: int
    progress: bool = False
    executor: "Executor | None" = None

    def tabulate(self, cells: CellFunction) -> Table:
        """Return the rows of `cells` at each point, after the columns of that point."""
        points, digits, progress, executor = self
        batches = list(batched(points, math.ceil(len(points) / _MAX_TASKS), strict=False))
        task = partial(_compute_rows, cells)
        with Progress("table", progress) as bar:
            bar.plan_steps(len(batches), partial(task, batches[0]), digits, bool(executor))
            results = (executor.map if executor else map)(partial(task, digits=digits), batches)
            rows = [row for batch in bar.track(results) for row in batch]
        return Table(rows, metadata={"digits": digits, "branch": points[0].branch})


def pivot_observables(values: Table) -> Table:
    """Return `values` with one column per observable, in place of `observable` and `value`."""
    points: dict[tuple[str, ...], dict[str, object]] = {}
    for row in values.rows:
        cells = dict(row)
        name = cells.pop("observable")
        columns = {name: cells.pop("value")}
        if "error" in cells:
            columns[f"{name}_error"] = cells.pop("error")
        points.setdefault(tuple(cells.values()), cells).update(columns)
    return values._replace(rows=list(points.values()))


def to_certified_frame(values: Table, wide: bool = False) -> "pd.DataFrame":
    """Return `values` as a frame of certified numbers; if `wide`, one column per observable."""
    from ..output.certified import Certified

    rows = [{**row, "value": Certified.from_text(row["value"])} for row in values.rows]
    return (pivot_observables(Table(rows)) if wide else Table(rows)).to_frame()


def _compute_quantity_cells(name: str, point: ContinuumPoint, digits: int) -> Row:
    """Return the `value` of the quantity `name`, and its `error` unless it is certified."""
    if name == BINDER:
        from .binder import format_binder

        return dict(zip(("value", "error"), format_binder(point.tau, digits), strict=True))
    from .derivatives import enclose_derivatives

    (ball,) = enclose_derivatives([NAMED_EVENTS["Z"]], point, "Q", digits)
    return {"value": format_decimal(ball, digits)}


def _iter_value_cells(
    observables: Sequence[Event | str], point: ContinuumPoint, digits: int
) -> Iterator[Row]:
    """Yield the name and the value of each of `observables`. The events share their sums."""
    events = [observable for observable in observables if isinstance(observable, Event)]
    balls = iter(enclose_observables(events, point, digits) if events else ())
    for observable in observables:
        if isinstance(observable, Event):
            yield {"observable": observable.name, "value": format_decimal(next(balls), digits)}
        else:
            yield {"observable": observable, **_compute_quantity_cells(observable, point, digits)}


def build_value_table(request: TableRequest, observables: Sequence[Event | str]) -> Table:
    """Return a row with the value of each of `observables` at each point of `request`."""
    require_defined(observables, request.points)
    row_count, digits = len(request.points) * len(observables), request.digits
    if row_count * digits > MAX_TABLE_DIGITS:
        requirement = f"times {row_count:,} rows must not exceed {MAX_TABLE_DIGITS:,}"
        raise InputError.from_parameter("digits", digits, requirement, code="limit-exceeded")
    for point in request.points:
        require_digit_limit(point, digits)
    if EXCESS_CLUSTERS in observables:
        parse_digits(digits, MAX_DERIVATIVE_DIGITS)
    values = request.tabulate(partial(_iter_value_cells, observables))
    return values._replace(notes=[_BINDER_NOTE] if BINDER in observables else [])


def build_derivative_table(request: TableRequest, observables: Observables, wrt: str) -> Table:
    """Return the derivative in `wrt` of each of `observables`, at each point of `request`."""
    from .derivatives import enclose_derivatives

    events = parse_observables(observables)
    parse_digits(request.digits, MAX_DERIVATIVE_DIGITS)

    def iter_cells(point: ContinuumPoint, digits: int) -> Iterator[Row]:
        balls = enclose_derivatives(events, point, wrt, digits)
        for event, ball in zip(events, balls, strict=True):
            value = format_decimal(ball, digits)
            yield {"observable": event.name, "derivative": wrt, "value": value}

    return request.tabulate(iter_cells)


def table(
    Q: Numbers,
    tau: Numbers,
    observable: Observables = None,
    *,
    digits: int | None = None,
    branch: Branch = "critical",
    boundary: Boundary | None = None,
    executor: "Executor | None" = None,
    progress: bool = False,
    wide: bool = False,
) -> "pd.DataFrame":
    """Tabulate `probability` for every combination of Q, τ and observable.

    Parameters
    ----------
    Q, tau : number, str, or a list of those
        As for `probability`, or a range "START:STOP:STEP". Every combination is taken.
    observable : str or list of str, optional
        As for `probability`. By default trivial, cross and the four shortest classes, or with free
        sides those that the boundary has. Also "binder" at Q = 2, and "excess_clusters" at Q = 1.
    digits, branch, boundary
        As for `fktheory.probability`.
    executor : concurrent.futures.Executor or Dask client, optional
        It shares out the points. Use processes, since threads take turns.
    progress : bool
        Whether to show a progress bar.
    wide : bool
        Whether each observable has a column, in place of `observable` and `value`.

    Returns
    -------
    pandas.DataFrame
        `value` is certified, and holds mpmath numbers that print, and go to CSV, with all their
        digits; for plots or JSON use `.astype(float)` or `.astype(str)`. `Q` and `tau` are exact
        text, and `Q_float`, `tau_re` and `tau_im` are floats. `branch` and `boundary` are columns
        unless they are the default. Only "binder" is not certified: as in `binder_cumulant`, it has
        fewer digits and an `error`, which is `binder_error` if `wide`.

    Examples
    --------
    >>> table(Q="1:2:1", tau="i", observable="cross", digits=20)
       Q tau observable                   value  Q_float  tau_re  tau_im
    0  1   i      cross  0.30952627542983132277      1.0     0.0     1.0
    1  2   i      cross  0.45284855705093800877      2.0     0.0     1.0
    """
    from ..executors import to_executor

    observables, boundary = parse_with_quantities(observable, boundary)
    points = parse_grid(Q, tau, branch, boundary)
    request = TableRequest(points, parse_digits(digits), progress, to_executor(executor))
    return to_certified_frame(build_value_table(request, observables), wide)
