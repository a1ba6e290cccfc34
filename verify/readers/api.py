"""`read`: the parsed contents of a source, as one row for each observable at each point."""

import shlex
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, filterfalse
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from fktheory.errors import InputError, Notice, format_parameter
from fktheory.exact_numbers import ExactNumber
from fktheory.output.table import Row, Table
from fktheory.parameters import Numbers, parse_positive, parse_value_list

from ..data.datasets import Batches, Counts, Dataset, list_available_observables, split_datasets
from ..data.grouping import group_by_key
from ..data.parameters import SimulationParameters
from ..data.reweighting import Reweighting, is_reweightable
from ..data.sample_statistics import SampleStatistics, compute_statistics
from ..data.warm_up import discard_warm_up
from . import sources
from .options import ReadKeywords, ReadOptions, parse_read_options
from .result import ReadResult
from .schema import Kinds

if TYPE_CHECKING:
    import pandas as pd


def _make_row(keys: Row, name: object, value: Any, error: Any, samples: Any) -> Row:
    """Return the columns `keys`, followed by the observable `name` and its numbers."""
    error = None if np.isnan(error) else float(error)
    numbers = {"value": float(value), "error": error, "samples": samples and int(samples)}
    return {**keys, "observable": str(name), **numbers}


def _iter_statistics_rows(
    point: SimulationParameters, statistics: SampleStatistics, samples: Any
) -> Iterator[Row | Notice]:
    """Yield a row for each observable of `statistics`, and a notice of unreliable errors."""
    arrays = np.broadcast_arrays(*statistics[1:3], np.array(samples), np.array(statistics.tau_int))
    for *fields, tau_int in zip(statistics.observables, *arrays, strict=True):
        row = _make_row(point.to_columns(), *fields)
        if tau_int is not None:
            row = {**row, "tau_int": float(tau_int) if np.isfinite(tau_int) else None}
        yield row
    if warning := statistics.reliability_warning:
        yield Notice("unreliable-errors", f"{point}: {warning}.")


def _iter_reweighted_rows(
    datasets: Sequence[Dataset], temperatures: Sequence[ExactNumber]
) -> Iterator[Row | Notice]:
    """Yield the observables of each size at `temperatures`, and notices of what is omitted."""
    series = filter(is_reweightable, datasets)
    groups = group_by_key(series, lambda d: d.point._replace(p=None, temperature=None).key)
    if not groups:
        cause = f"{format_parameter('reweight')} requires raw series of the energy at a stated T"
        details = ["Each row must be one sample, and the size must be stated too."]
        raise InputError(cause, code="insufficient-data", parameter="reweight", details=details)
    for dataset in filterfalse(is_reweightable, datasets):
        names = ", ".join(map(str, dataset.observables))
        yield Notice("dataset-excluded", f"{dataset.point}: {names} cannot be reweighted.")
    for group in groups.values():
        if (reweighting := Reweighting(group)).warning:
            yield Notice("unreliable-errors", f"{reweighting.warning}.")
        omitted = {o.name for d in group for o in d.observables if o not in reweighting.observables}
        if names := ", ".join(sorted(omitted)):
            yield Notice("dataset-excluded", f"{group[0].point}: {names} cannot be reweighted.")
        grid = reweighting.estimate([1 / float(T) for T in temperatures])
        estimates = zip(temperatures, grid.points, grid.values, grid.errors, strict=True)
        for T, point, *arrays in estimates:
            stated = point.temperature and point.temperature._replace(name="T", value=T)
            keys = point._replace(temperature=stated).to_columns()
            for name, value, error in zip(grid.observables, *arrays, strict=True):
                yield _make_row(keys, name, value, error, reweighting.sample_count)


def _iter_rows(result: ReadResult) -> Iterator[Row | Notice]:
    probabilities, others = split_datasets(result.datasets)
    for point, data in probabilities:
        statistics, samples = compute_statistics(Dataset(point, data)), None
        if isinstance(data, Counts) or (isinstance(data, Batches) and data.counted):
            samples = data.trials if isinstance(data, Counts) else np.concatenate(data.sizes).sum()
        yield from _iter_statistics_rows(point, statistics, samples)
    for point, curve in result.curves:
        exact, variances = curve.enumeration, curve.values * abs(1 - curve.values) / curve.runs
        for (n, k), value in np.ndenumerate(curve.values):
            error, runs = (0, exact.totals[n]) if exact else (variances[n, k] ** 0.5, curve.runs)
            keys = {**point.to_columns(), "occupied": int(curve.occupied[n])}
            yield _make_row(keys, curve.events[k], value, error, runs)
    for dataset in others:
        statistics = compute_statistics(dataset, list_available_observables(dataset))
        yield from _iter_statistics_rows(dataset.point, statistics, statistics.samples)


def merge_explicit_options(result: ReadResult, options: ReadOptions) -> ReadOptions | None:
    """Return `options` plus the explicit options of all tables, or None if two of them conflict."""
    tables = result.options
    pairs = [pair for table in tables for pair in table.columns.items()]
    columns, arrays = dict(pairs), {table.array for table in tables if table.array}
    # A name that one table needs an option for must mean the same in the others.
    roles = {(name, role) for name, role, _ in result.columns if not role.startswith(Kinds.ERROR)}
    role_counts = Counter(name for name, _ in roles)
    is_mixed = len(tables) > 1 and max(map(role_counts.__getitem__, columns), default=0) > 1
    if is_mixed or len(columns) < len(set(pairs)) or len(arrays) > 1:
        return None
    labels = dict(chain.from_iterable(table.labels.items() for table in tables))
    line = tuple(dict.fromkeys(chain.from_iterable(table.line for table in tables)))
    array = min(arrays, default=None)
    return replace(options, columns=columns, labels=labels, line=line, array=array)


def build_read_table(
    source: Any, options: ReadKeywords, reweight: Numbers | None = None, discard: int | None = None
) -> Table:
    """Return the `Table` of `read`, with the column roles and explicit options as appendices."""
    result = sources.read_source(source, read_options := parse_read_options(options))
    datasets, warm_up_notices = discard_warm_up(result.datasets, discard)
    if reweight is None:
        items = list(_iter_rows(replace(result, datasets=datasets)))
    else:
        parse_T = partial(parse_positive, name="reweight")
        temperatures = parse_value_list(reweight, parse_T, "reweight")
        items = list(_iter_reweighted_rows(datasets, temperatures))
    notices = [*warm_up_notices, *(item for item in items if isinstance(item, Notice))]
    explicit = merge_explicit_options(result, read_options)
    arguments = explicit.to_arguments() if explicit else None
    command = "The tables need different options: read them one by one."
    command = command if arguments is None else shlex.join(["--no-guess", *arguments])
    columns = [{"name": name, "role": role, "rule": rule} for name, role, rule in result.columns]
    metadata: dict[str, Any] = {"columns": columns, "unused": result.unused, "options": arguments}
    metadata |= {"understood": result.understood, "untested": result.untested}
    metadata["warnings"] = [*result.warnings, *notices]
    roles = Table(columns, notes=[f"- {line}" for line in result.understood])
    # As a cell, the command is not wrapped.
    appendices = [roles, Table([{"To repeat this with no guess": command}])]
    rows = [item for item in items if not isinstance(item, Notice)]
    return Table(rows, notes=notices, metadata=metadata, appendices=appendices)


def read(
    source: Any,
    *,
    reweight: Numbers | None = None,
    discard: int | None = None,
    **options: Unpack[ReadKeywords],
) -> "pd.DataFrame":
    """Show what `validate`, `locate`, `extrapolate` and `fit` would take from a source.

    Parameters
    ----------
    source : path, Run, DataFrame, Series, dict, array, or a list of those
        The data, in any layout of docs/files.md. `verify.read` shows how they are understood.
    reweight : number, list or str, optional
        Temperatures, as in "2.2:2.3:0.01", at which to estimate the observables of raw series by
        multi-histogram reweighting. One outside the overlap of the series is an error.
    discard : int, optional
        The number of warm-up samples in each series of moments. By default it is detected.
    Q, tau : number or str, optional
        The number of states, and the shape. Give a parameter only if the data do not state it,
        since a conflict with the data is an error.
    lattice : str, path, UnitCell or Lattice, optional
        The lattice that was simulated. A `Lattice` gives the size too.
    model : {"fk", "bond", "site", "loop"}, optional
        What was simulated. "bond" is the same as "fk".
    boundary : {"torus", "cylinder", "open"}, optional
        By default a torus, or open if the data give only spanning.
    size, twist, periods : int or str, optional
        L or "WIDTHxHEIGHT" with the shift at the seam, or else "X1,Y1,X2,Y2". All count cells.
    dimension : int, default 2
        For data from no named lattice, which then have L**dimension sites.
    p, T, K : number, str or "critical", optional
        The probability of a bond or a site, the temperature, or the coupling. Give at most one.
    convention : {"ising", "potts"}, optional
        Whether p = 1 - exp(-2K) or p = 1 - exp(-K). The first is the default at Q = 2.
    branch : {"critical", "tricritical"}, optional
        Which of the two critical points of this Q is meant.
    samples : int, optional
        The number of samples behind each value.
    tau_int : float, optional
        Their autocorrelation time, which is 0.5 if they are independent.
    bins : int, optional
        The number of bins from which the errors were found, if it is below about 20.
    columns : dict, optional
        The role of each column, by name or by position from 1, as in ``{2: "R_h", 3: "error"}``.
        The key "rest" stands for all other columns. A role may be a template, such as "p{p}".
    labels : dict, optional
        The observable that each label of a row stands for, or "quantity", "samples" or "ignore".
    where : dict, optional
        Keeps only the rows with these values, as in ``{"L": [16, 32]}``.
    each : dict, optional
        A parameter's value for each file, block, or column of "rest", as in ``{"L": [8, 16]}``.
    line : str or list of str, optional
        Templates of the lines that hold data, as in "{observable} is {value} ({error})".
    name : str, optional
        A template of the files' names, as in "run_L{L}.dat".
    guess : bool, default True
        If false, only the names that docs/files.md documents and these options count.
    winding : {"paper", "vector"}, optional
        Whether a pair of numbers is the class a - b tau, or the winding u + v tau.
    array : {"bonds", "spins", "sites"}, optional
        What an array of configurations holds.
    rows : {"offset"}, optional
        Says that odd rows of a triangular array lie half a site to the right.
    sheet : str, optional
        Which sheet of a workbook, or which of several arrays, is read.
    skip_missing : bool, default False
        Leaves out the rows with NaN or an empty cell, which otherwise stop the reading.

    Returns
    -------
    DataFrame
        One row for each observable at each point: the parameters, `observable`, `value`, `error`
        and `samples`, and `tau_int` for a series. The errors are statistical, and one σ. In
        `attrs`, "columns" gives the rule behind each role, "unused" what was ignored, "warnings"
        any warm-up, and "options" the arguments that reproduce this result with --no-guess.

    Raises
    ------
    InputError
        If the data are ambiguous or malformed. The message names the option to fill in.

    Examples
    --------
    >>> frame = read({"L": 16, "Rh": 0.52, "stderr": 0.01})
    >>> frame[["width", "observable", "value", "error"]].values.tolist()
    [[16, 'R_h', 0.52, 0.01]]
    >>> frame.attrs["options"]
    ['--column', 'Rh=R_h', '--column', 'stderr=error']
    """
    frame = (table := build_read_table(source, options, reweight, discard)).to_frame()
    frame.attrs.update(table.metadata)
    return frame
