"""The options of `locate`, and the groups of datasets that they apply to."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from statistics import median
from typing import Any, NamedTuple

from fktheory.errors import InputError, Notice, format_argument, format_parameter
from fktheory.homology import ObservableLike, parse_observable
from fktheory.parameters import NumberLike, parse_positive
from fktheory.parsing import parse_number

from ..data.curves import get_monotonicity
from ..data.datasets import Batches, Dataset, split_datasets
from ..data.grouping import get_model_key, get_size, group_by_model
from ..data.observables import BINDER, CATALOG, M2, M4, MAGNETIZATION, Observable
from ..data.warm_up import discard_warm_up
from ..readers.options import ReadKeywords, parse_read_options
from ..readers.sources import read_source
from .estimates import DatasetGroup, raise_unselected
from .quantity_scans import list_quantities
from .scan_data import LocateOptions, ScanData

# The priors on the width of a transition are tuned for a scan around this coupling.
_REFERENCE_COUPLING = 0.44
# At this Potts coupling p is 0.95, which exceeds the critical p of any usual lattice.
_MAX_COUPLING = 3.0
# The observables that have an exponent, from the one whose collapse fixes t_c best to the worst.
_SCALED_NAMES = "susceptibility mean_cluster_size largest_cluster magnetization m2 m4 specific_heat"


class LocateRequest(NamedTuple):
    """The parsed arguments of `locate`, with one group for each model and quantity."""

    groups: Sequence[ScanData]
    reader_notes: Sequence[str]
    reader_warnings: Sequence[Notice]


def parse_critical_value(value: NumberLike | None) -> float | None:
    if value is None:
        return None
    number = complex(parse_number(value, "critical_value"))
    if number.imag or not math.isfinite(number.real):
        raise InputError.from_parameter("critical_value", value, "must be real and finite")
    return number.real


def _parse_nu(nu: NumberLike) -> float | str:
    if isinstance(nu, str) and nu in ("known", "free"):
        return nu
    with suppress(InputError):
        if 0.1 <= (number := float(parse_positive(nu, "nu"))) <= 10:
            return number
    raise InputError.from_parameter("nu", nu, "must be 'free', 'known' or a number from 0.1 to 10")


def _rescale_temperatures(group: DatasetGroup, is_quantity: bool) -> DatasetGroup:
    """Rescale T or K, so that the fit is invariant under its unit.

    A probability is rescaled only if its couplings are too strong to be in units of J.
    """
    temperatures = [member.point.temperature for member in group if member.point.temperature]
    if len(temperatures) < len(group):
        return group
    coupling = median(temperature.coupling for temperature in temperatures)
    has_slopes = any(isinstance(data, Batches) and data.scores for _, data in group)
    if is_quantity:
        unit = coupling / _REFERENCE_COUPLING
    elif coupling > _MAX_COUPLING and not has_slopes:
        unit = coupling / math.log1p(math.sqrt(float(group[0].point.Q or 1)))
    else:
        return group
    rescaled = [temperature._replace(unit=unit) for temperature in temperatures]
    return [
        member._replace(point=member.point._replace(p=temperature.to_p(), temperature=temperature))
        for member, temperature in zip(group, rescaled, strict=True)
    ]


def _plan_groups(
    members: DatasetGroup, requested: Sequence[Observable], options: LocateOptions
) -> list[ScanData]:
    """Return a group of one model's `members` for each quantity in `requested`, or a default."""
    probabilities, others = split_datasets([m for m in members if isinstance(m, Dataset)])
    members = [*probabilities, *(m for m in members if not isinstance(m, Dataset)), *others]
    available, has_probabilities = list_quantities(others), len(members) > len(others)
    scaling = [CATALOG[name] for name in _SCALED_NAMES.split() if CATALOG[name] in available]
    # The moments of m all measure β/ν, so the first is enough.
    repeats = [o for o in scaling if o in (MAGNETIZATION, M2, M4)][1:]
    scaling = [o for o in scaling if o not in (*repeats, *requested) and not options.is_exclusive]
    quantities: Sequence[Observable | None] = [o for o in available if o in requested]
    if not requested:
        defaults = [BINDER] if BINDER in available and not options.is_exclusive else scaling[:1]
        quantities = [None] if has_probabilities else defaults
    rescaled = _rescale_temperatures(members, any(quantities))
    return [ScanData(rescaled, options, q, [o for o in scaling if o != q]) for q in quantities]


def parse_locate_request(
    source: Any,
    observable: ObservableLike | None,
    nu: NumberLike,
    universal: bool,
    critical_value: NumberLike | None,
    min_size: float,
    options: ReadKeywords,
    discard: int | None,
) -> LocateRequest:
    """Validate the arguments of `locate`, read `source`, and group its datasets."""
    parsed_nu, value = _parse_nu(nu), parse_critical_value(critical_value)
    code = "conflicting-parameters"
    if value is not None and not universal:
        requirement = f"cannot be combined with {format_argument('universal', False)}"
        raise InputError.from_parameter("critical_value", critical_value, requirement, code=code)
    read_options = replace(parse_read_options(options), is_scan=True)
    read_result = read_source(source, read_options)
    datasets, warm_up_notices = discard_warm_up(read_result.datasets, discard)
    available = list_quantities(split_datasets(datasets)[1])
    assigned = [name for name, role in read_options.columns.items() if role == "quantity"]
    requested = [o for o in available if o.name not in CATALOG or o.name in assigned]
    if observable is not None:
        requested = [o for o in available if o.name == observable]
    event = None if requested or observable is None else parse_observable(observable)
    if event and not get_monotonicity(event):
        requirement = "must be monotonic in p, as are R_h, R_v, R_e, R_b, cross and trivial"
        raise InputError.from_parameter("observable", observable, requirement)
    members: DatasetGroup = [*datasets, *read_result.curves]
    if not (members := [member for member in members if get_size(member.point) >= min_size]):
        raise InputError.from_parameter("min_size", min_size, "must not exceed the largest size")
    parsed = LocateOptions(event, parsed_nu, universal, value, observable is not None)
    models = group_by_model(members, by_observable=False)
    if not (groups := [g for model in models for g in _plan_groups(model, requested, parsed)]):
        raise_unselected(observable.name for observable in available)
    quantities = {group.quantity for group in groups}
    if None in quantities and value is not None and not 0 < value < 1:
        requirement = "must be between 0 and 1 for a probability"
        raise InputError.from_parameter("critical_value", critical_value, requirement)
    if len({(g.quantity, get_model_key(g.point)) for g in groups}) < len(groups):
        cause = f"the sizes must be of one shape: select one with {format_parameter('where')}"
        raise InputError(cause, code="ambiguous-input", parameter="where")
    if value is not None and len(quantities) > 1:
        requirement = f"applies to one quantity, which {format_parameter('observable')} must select"
        raise InputError.from_parameter("critical_value", critical_value, requirement, code=code)
    notes = [*warm_up_notices, *read_result.understood]
    return LocateRequest(groups, notes, [*warm_up_notices, *read_result.warnings])
