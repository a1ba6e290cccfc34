"""Convert totals in a raw series or under a usual name, such as M = 212, to values per site."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fktheory.errors import Notice

from ..data.datasets import Batches, Dataset, Estimates
from ..data.observables import CATALOG, ENERGY, RESPONSES, Moment
from .options import ReadOptions
from .result import ReadResult

# The power of N in the total of each observable whose value per site is bounded.
_POWERS = {n: o.total_power for n, o in CATALOG.items() if o.total_power and o not in RESPONSES}
# Up to this multiple of its bound, a value may be per site with a wrong factor, such as 2 or 4.
_MAX_WRONG_FACTOR = 4.5
# The bonds per site of the triangular and cubic lattices, assumed if no lattice is named.
_MAX_ENERGY = 3.0


def _compute_excess(dataset: Dataset, name: str) -> float:
    """Return the largest absolute value of `name` in `dataset`, over its bound per site."""
    point, data = dataset
    if isinstance(data, Batches):
        column = data.primaries.index(Moment(name))
        largest = max(float(abs(chain[:, column]).max()) for chain in data.sums)
    else:
        largest = abs(data.values).max() if isinstance(data, Estimates) else 0
    if name != ENERGY.name:
        return largest
    has_spins = point.model and point.model.name == "fk"
    return float(largest / (-ENERGY.get_bounds(point)[0] if has_spins else _MAX_ENERGY))


def _are_totals(datasets: Sequence[Dataset], name: str) -> bool:
    """Return whether the values of `name` in all `datasets` are possible only as totals."""
    sites = np.array([dataset.point.site_count or np.nan for dataset in datasets], float)
    excess = np.array([_compute_excess(dataset, name) for dataset in datasets])
    power = _POWERS[name]
    # N·m² is as common as the total N²·m², but only the total can exceed N.
    is_too_large = (excess > np.maximum(_MAX_WRONG_FACTOR, sites ** (power // 2))).any()
    if not (is_too_large and (excess <= 1.001 * sites**power).all()):
        return False
    # A value in other units, such as a percentage, does not grow with the size.
    smallest, largest = (excess[sites == count].max() for count in (sites.min(), sites.max()))
    return bool(np.ptp(sites) == 0 or largest > 1.05 * smallest)


def _divide_by_sites(dataset: Dataset, name: str, factor: str) -> Dataset:
    """Return `dataset` with `name` per site, and with `factor` recorded in its origin."""
    point, data = dataset
    divisor = float(point.site_count or 1) ** _POWERS[name]
    if isinstance(data, Batches):
        divisors = [divisor if primary == Moment(name) else 1 for primary in data.primaries]
        data = data._replace(sums=[chain / divisors for chain in data.sums])
    else:
        assert isinstance(data, Estimates)
        data = data.divide(divisor)
    origin = data.origins[name]._replace(factor=data.origins[name].factor + factor)
    return Dataset(point, data._replace(origins={**data.origins, name: origin}))


def _add_factor(options: ReadOptions, name: str, factor: str) -> ReadOptions:
    """Return the explicit `options` with `factor` after each inferred role `name`."""
    columns, labels = (
        {k: v + factor if v == name and k != name else v for k, v in roles.items()}
        for roles in (options.columns, options.labels)
    )
    return replace(options, columns=columns, labels=labels)


def convert_totals(result: ReadResult) -> ReadResult:
    """Return `result` with totals per site. One decision holds for a column in all its files."""
    datasets, indices_by_column = list(result.datasets), dict[tuple[str, str], list[int]]()
    quantities = {k for o in result.options for k, v in o.columns.items() if v == "quantity"}
    for index, (_, data) in enumerate(datasets):
        for name, origin in data.origins.items() if isinstance(data, Estimates | Batches) else ():
            may_be_total = origin.is_usual or (isinstance(data, Batches) and data.counted)
            if may_be_total and name in _POWERS and not quantities & {name, origin.name}:
                indices_by_column.setdefault((origin.name, name), []).append(index)
    for (column, name), indices in indices_by_column.items():
        if _are_totals([datasets[index] for index in indices], name):
            factor = "*N" if _POWERS[name] == 1 else f"*N^{_POWERS[name]}"
            for index in indices:
                datasets[index] = _divide_by_sites(datasets[index], name, factor)
            message = f"Column {column} is too large to be per site: it is taken as {name}{factor}."
            options = [_add_factor(options, name, factor) for options in result.options]
            understood = [*result.understood, Notice("totals", message)]
            result = replace(result, understood=understood, options=options)
    return replace(result, datasets=datasets)
