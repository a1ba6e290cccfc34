"""`validate`, and its form for test suites."""

import os
from collections.abc import Iterator
from itertools import chain
from typing import Any, Unpack, get_args

from fktheory.errors import InputError
from fktheory.output.destinations import list_input_paths
from fktheory.precision import parse_count

from ..data.datasets import list_available_observables
from ..readers.options import ReadKeywords, parse_read_options
from ..readers.sources import read_source
from ..references.lattices import SIMULATION_BUDGET, SimulationBudget
from ..sampling.arguments import MAX_SWEEPS
from .comparison_group import ComparisonGroup
from .curves import iter_curve_datasets
from .decision import decide_verdict
from .diagnosis import Diagnoser, detect_threshold_mismatch, iter_array_alternatives
from .reference_selection import ReferenceChoice, build_comparison_groups
from .report import ReportSection, build_section
from .result import Validation, build_validation

_MAX_SOURCE_NAMES = 8


def _list_source_names(source: Any) -> list[str]:
    """Return the file names of `source` without directories, since a report may be shared."""
    given = source[: _MAX_SOURCE_NAMES + 1] if isinstance(source, list | tuple) else [source]
    paths = [item for item in given if isinstance(item, str | os.PathLike) and os.path.exists(item)]
    names = [os.path.basename(os.path.abspath(path)) for path in paths]
    if len(names) > _MAX_SOURCE_NAMES:
        names[-1] = "and more"
    return names or ["Data from Python"]


def _iter_sections(groups: list[ComparisonGroup], diagnoser: Diagnoser) -> Iterator[ReportSection]:
    has_failure = False
    for group in groups:
        result = diagnoser.diagnose(decide_verdict(group))
        if group.is_auxiliary and has_failure:
            # The fault in the main data explains this failure too, unless it is in a formula.
            specific = [d for d in result.diagnoses if d.code in ("mislabelled", "cluster-sizes")]
            result = result._replace(diagnoses=specific)
        has_failure |= result.verdict == "inconsistent"
        yield build_section(result)


def validate(
    source: Any,
    *,
    against: ReferenceChoice = "auto",
    alpha: float = 0.001,
    reference_sweeps: int | None = None,
    progress: bool = False,
    details: bool = True,
    **options: Unpack[ReadKeywords],
) -> Validation:
    """Judge simulation output: "consistent", "inconsistent" or "inconclusive". Statistical.

    The reference is the named lattice's exact values, or a fresh simulation of it. For any other
    model it is the continuum, with a bounded allowance for finite size, and all sizes are tested
    together. Wrapping and spanning probabilities are judged and, on a named lattice, the energy,
    the moments of the magnetization and cluster sizes, with or without errors.

    Parameters
    ----------
    source : path, Run, DataFrame, Series, dict, array, or a list of those
        The data, in any layout of docs/files.md. `verify.read` shows how they are understood.
    against : "auto", "continuum" or "lattice"
        The reference. By default it is the lattice if one is named, and else the continuum.
    alpha : float
        The level of all tests together. In the studies of docs/calibration.md, false alarms
        were no more frequent than this. They can be for a model with larger corrections than are
        allowed for, and for a series that is shorter than its own slowest mode.
    reference_sweeps : int, optional
        The length of our own simulation of a named lattice. By default it takes up to 20 s.
    progress : bool
        Whether to show the progress of that simulation on a terminal.
    details : bool
        Whether the result prints every table and test, or fits one screen.
    **options
        The model, and how the data are read: any keyword of `verify.read`.

    Returns
    -------
    Validation
        It is true only if its `verdict` is "consistent". It also has `p_value`, `diagnoses`,
        `tested`, `untested`, `warnings`, `detectable_bias`, `set_aside`, `understood`, `to_frame()`
        and `write_report(path)`.

    Examples
    --------
    >>> validate({"R_h": "0.5212(3)", "R_b": "0.3515(3)"}, Q=1, tau="i").verdict
    'consistent'
    >>> validate({"1,0": "0.5212(3)"}, Q=1, tau="i").diagnoses[0]["message"]
    "The data fit if '1,0' is really R_h."
    """
    if against not in get_args(ReferenceChoice.__value__):
        raise InputError.from_parameter("against", against, "must be auto, continuum or lattice")
    if not isinstance(alpha, float) or not 1e-10 <= alpha <= 0.5:
        raise InputError.from_parameter("alpha", alpha, "must be from 1e-10 to 0.5")
    if reference_sweeps is not None:
        reference_sweeps = parse_count(reference_sweeps, "reference_sweeps", 1000, MAX_SWEEPS)
    has_size = options.get("size") or options.get("periods")
    if against == "lattice" and has_size and options.get("lattice") is None:
        options["lattice"] = "square"
    parsed = read_source(source, read_options := parse_read_options(options))
    datasets = [*parsed.datasets, *chain.from_iterable(map(iter_curve_datasets, parsed.curves))]
    budget = SimulationBudget(SIMULATION_BUDGET, reference_sweeps, progress)
    groups, selection_notices = build_comparison_groups(datasets, against, budget, alpha)
    arrays = iter_array_alternatives(source, read_options, groups[0].datasets[0])
    has_arrays = any(table.array for table in parsed.options)
    diagnoser = Diagnoser(against, budget, arrays if has_arrays else iter(()))
    sections = list(_iter_sections(groups, diagnoser))
    # A scan may pass through the other model's threshold.
    is_scan = len({point.p_key for point, _ in datasets}) > 1
    mismatches = filter(None, [None if is_scan else detect_threshold_mismatch(datasets[0].point)])
    notes = dict.fromkeys([*mismatches, *parsed.understood, *selection_notices])
    inputs = list_input_paths([source, options.get("lattice")])
    columns = [o.name for dataset in datasets for o in list_available_observables(dataset)]
    columns += parsed.untested
    names = _list_source_names(source)
    return build_validation(sections, [*notes], alpha, names, details, inputs, columns)


def assert_consistent(source: Any, *, max_bias: float | None = None, **options: Any) -> Validation:
    """Raise AssertionError, with the whole report, unless `validate` passes. For test suites.

    An inconclusive verdict fails too. Statistical.

    Parameters
    ----------
    source : path, run, DataFrame, dict or array
        As for `validate`.
    max_bias : float, optional
        Fail also if the data could have hidden a bias as large as this.
    **options
        All those of `validate`.

    Returns
    -------
    Validation
        The verdict, which is "consistent".

    Examples
    --------
    >>> _ = assert_consistent({"R_h": "0.5212(3)"}, Q=1, tau="i", max_bias=0.002)
    """
    __tracebackhide__ = True
    result: Validation = validate(source, **options)
    if not result:
        raise AssertionError(str(result))
    if max_bias is not None and result.detectable_bias > max_bias:
        bias = f"{result.detectable_bias:.2g}, above max_bias = {max_bias:g}"
        raise AssertionError(f"the data could hide a bias of {bias}\n{result}")
    return result
