"""The public function `threshold`: argument validation, and dispatch to one cell or many."""

import math
import os
import sys
import time
import warnings
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from itertools import product
from typing import Any

from fktheory.errors import InputError, format_argument, format_parameter, make_conflict_error
from fktheory.executors import MAX_WORKERS, to_executor
from fktheory.memory import get_memory_limit
from fktheory.parameters import Numbers, parse_Q, parse_value_list
from fktheory.precision import parse_count

from ..models.catalog import Kind
from ..models.model import parse_model_name, parse_model_Q
from ..models.temperature import Convention, parse_convention
from ..models.unit_cell import UnitCell
from ..sampling.arguments import Seed, parse_duration, parse_positive_float, parse_seed
from .catalog_search import CatalogSearch
from .cells import collect_entries
from .records import RecordStore
from .result import INTERRUPTED, Threshold, ThresholdEstimate, collect_warnings
from .search import SearchSettings, ThresholdMethod, ThresholdSearch, require_Q, run_searches
from .tasks import USABLE_MEMORY

MAX_POINTS = 100


def threshold(
    kind: Kind | Iterable[Any] | Mapping[str, Any],
    Q: Numbers = 1,
    *,
    model: str = "fk",
    method: ThresholdMethod = "auto",
    max_width: int | None = None,
    time_limit: float | str | None = None,
    target_error: float | None = None,
    seed: Seed = 1,
    convention: Convention | None = None,
    run: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> Threshold:
    """Find the critical p of any lattice, or of many, as the root of cross = Q·trivial.

    No published value is used. At a limit of time or memory, or on Ctrl-C, the result so far is
    returned.

    Parameters
    ----------
    kind : str, path, UnitCell, list or dict
        One lattice: a name, a file, "FILE:NAME" or a cell. Or many: a directory, a Systre archive,
        a file of JSON or JSON lines, a list of any of these, or a dictionary from names to cells or
        lists of bonds. Of many, one that fails gets a `reason` and does not stop the rest.
    Q : number, list or range
        The number of states: above 0, and at most 4.
    model : {"fk", "bond", "site"}
        The Potts model on the bonds, which at Q = 1 is bond percolation; or site percolation.
    method : {"auto", "strip", "sample"}
        "strip" finds the root on cylinders of 1, 2, … cells around, and extrapolates. "sample"
        finds it on growing tori. "auto" samples only where cylinders are imprecise.
    max_width : int, optional
        The widest cylinder, in cells. This and the next two apply to each cell. Any of them
        replaces the default effort, which is about half a minute on two cores for each Q.
    time_limit : float or str, optional
        In seconds, or as "45m" or "12h".
    target_error : float, optional
        The search ends once the error is at most this.
    seed : int
        It fixes the result of sampling, for any number of workers.
    convention : {"ising", "potts"}, optional
        Whether the coupling has p = 1 − exp(−2K), the default at Q = 2, or p = 1 − exp(−K).
    run : path, optional
        A directory that stores each width and stage. A later call resumes from it.
    workers, executor : optional
        A number of local workers, or else an executor or Dask client.
    progress : bool
        Print each width, or each of many cells, on standard error.

    Returns
    -------
    Threshold
        Calibrated: for "strip" the truth should lie within twice the `error`, and for "sample"
        that is one σ.

    Examples
    --------
    >>> result = threshold("kagome", max_width=5)
    >>> round(result.value, 8), result.error < 1e-7
    (0.524405, True)
    >>> [(row.lattice, round(row.value, 6)) for row in threshold(["square", "honeycomb"])]
    [('square', 0.5), ('honeycomb', 0.652704)]
    """
    start, name = time.time(), parse_model_name(model)
    if name == "loop":
        raise InputError.from_parameter("model", model, "must have a p, to have a threshold")
    if method not in ("auto", "strip", "sample"):
        raise InputError.from_parameter("method", method, "must be 'auto', 'strip' or 'sample'")
    if method == "sample" and max_width is not None:
        raise make_conflict_error("max_width", max_width, format_argument("method", method))
    if workers is not None and executor is not None:
        raise make_conflict_error("workers", workers, format_parameter("executor"))
    points = [parse_model_Q(Q_value, name) for Q_value in parse_value_list(Q, parse_Q, "Q")]
    if not 1 <= len(points) <= MAX_POINTS:
        raise InputError.from_parameter("Q", Q, f"must have from 1 to {MAX_POINTS} values")
    for Q_value in points:
        require_Q(Q_value, "sample" if method == "sample" else "strip")
    settings = SearchSettings(
        name,
        {Q_value: parse_convention(convention, Q_value) for Q_value in points},
        method if max_width is None else "strip",
        None if max_width is None else parse_count(max_width, "max_width", 1, 10**6),
        parse_duration(time_limit) or math.inf,
        parse_positive_float(target_error, "target_error") or 0.0,
        1 if seed is None else parse_seed(seed) or 0,
        progress,
        None if workers is None else parse_count(workers, "workers", 1, MAX_WORKERS),
        to_executor(executor),
        USABLE_MEMORY * get_memory_limit() if executor is None else math.inf,
    )
    entries, is_catalog = collect_entries(kind, settings)
    if not is_catalog and entries[0].error:
        raise entries[0].error
    store, cells = RecordStore(run, name), [entry.cell for entry in entries if entry.cell]
    with store.lock(product(cells, points)) as lock_notices:
        entries = [entry._replace(warnings=entry.warnings + lock_notices) for entry in entries]
        input_notices = dict.fromkeys(notice for entry in entries for notice in entry.warnings)
        for notice in input_notices:
            warnings.warn(notice, stacklevel=2)
        if is_catalog:
            estimates = CatalogSearch(entries, settings, store).run()
        else:
            estimates = _search_single_cell(cells[0], settings, store, start)
            estimates = [x.with_source(entries[0].name, entries[0].warnings) for x in estimates]
    for notice in collect_warnings(estimates):
        if notice not in input_notices:
            warnings.warn(notice, stacklevel=2)
    return Threshold(name, estimates, is_catalog)


def _search_single_cell(
    cell: UnitCell, settings: SearchSettings, store: RecordStore, start: float
) -> list[ThresholdEstimate]:
    """Return the estimates for `cell`, with one task for each Q and sector."""

    def save_step(search: ThresholdSearch, text: str) -> None:
        store.save(cell, search.Q, search.record)
        if settings.progress:
            prefix = f"Q = {float(search.Q):g}, " if len(settings.points) > 1 else ""
            print(prefix + text, file=sys.stderr, flush=True)

    records = {Q: store.load(cell, Q) for Q in settings.points}
    searches = [ThresholdSearch(cell, Q, settings, records[Q], save_step) for Q in records]
    try:
        return run_searches(searches, start)
    except KeyboardInterrupt:
        if not (estimates := [x for search in searches for x in search.build_estimates()]):
            raise
        return [estimate._replace(stopped_by=INTERRUPTED) for estimate in estimates]
