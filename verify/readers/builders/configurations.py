"""Convert arrays of bonds, spins or occupied sites to a series of outcomes and moments."""

import zlib
from collections.abc import Iterator
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fktheory.errors import InputError, Notice, format_argument
from fktheory.homology import Event, Subgroup

from ...array_types import Floats
from ...data.datasets import Batches, Dataset
from ...data.observables import CATALOG, ENERGY, Moment
from ...layouts import arrays
from ...layouts.classification import iter_subgroups
from ...layouts.moments import measure_configurations
from ...models.catalog import resolve_cell
from ...models.cuts import build_bond_mask
from ...models.model import Model
from ...models.unit_cell import UnitCell
from ..columns import Rows, group_rows
from ..limits import MAX_DATASETS, require_count
from ..parameter_sources import MergedParameters, ParameterSource
from ..schema import TableSchema
from .points import group_by_parameters, resolve_parameters
from .pooling import require_poolable
from .series import bin_series

# The names and values of the columns that separate data sets.
Group = tuple[tuple[str, str], ...]


def _measure_variables(batch: NDArray[Any], model: Model, content: Any) -> dict[str, Floats]:
    """Return each variable of each configuration: of spins, of clusters, or the bonds' energy."""
    if content == "spins" or model.has_independent_sweeps:
        variables = measure_configurations(batch, model, content)
        return {n: x for n, x in variables.items() if n in CATALOG and CATALOG[n].is_defined(model)}
    counts = np.count_nonzero((batch != 0) & build_bond_mask(model.lattice), axis=(1, 2, 3))
    return {ENERGY.name: model.estimate_energy_from_bonds(counts)}


class ConfigurationStack:
    """Configurations (n, planes, height, width) at one point, and their `rows` in `schema`."""

    def __init__(self, schema: TableSchema, rows: Rows, array: NDArray[Any], group: Group) -> None:
        self._schema, self._rows, self._kind = schema, rows, schema.options.array or "bonds"
        cell, kind = schema.resolve_unit_cell(), self._kind
        self.array = arrays.to_stack(array, kind, cell)
        point, self._notices = resolve_parameters(self._merge_parameters(cell))
        if point.lattice is None or not point.name or (point.name == "site") != (kind == "sites"):
            remedy = f"for site percolation, use {format_argument('array', 'sites')}"
            cause = f"an array of {kind} requires the FK model with a known p"
            raise InputError(cause, code="unsupported", parameter="array", details=[remedy])
        self._point, self.lattice = point._replace(group=group), point.lattice

    def _merge_parameters(self, cell: UnitCell) -> MergedParameters:
        """Return the parameters of the rows, with those that the array and its `cell` imply."""
        height, width = self.array.shape[-2:]
        size = ParameterSource("size", f"{width}x{height}", "the array's shape")
        sources = [size, *self._schema.list_parameter_sources(self._rows[0])]
        if all(source.name != "lattice" for source in sources):
            sources.append(ParameterSource("lattice", cell.key, "the default", "option"))
        if self._kind == "sites":
            sources.append(ParameterSource("model", "site", "the array of sites", "option"))
        values = (merged := MergedParameters(sources)).values
        if self._schema.options.rows:
            if self._kind == "bonds" or cell != resolve_cell("triangular") or "periods" in values:
                requirement = "requires spins or sites of a triangular lattice with no periods"
                raise InputError.from_parameter("rows", "offset", requirement, code="unsupported")
            boundary = values.get("boundary", "torus")
            values["twist"] = arrays.convert_offset_twist(height, values.get("twist", 0), boundary)
        return merged

    def iter_batches(self) -> Iterator[NDArray[Any]]:
        parts = arrays.iter_batches(self.array, self.lattice)
        return map(arrays.from_offset_rows, parts) if self._schema.options.rows else parts

    def _count_spin_states(self) -> int:
        """Return the number of distinct spin values; raise InputError if it exceeds Q."""
        if not (Q := float(self._point.Q or 0)).is_integer() or Q < 2:
            remedy = f"for occupied sites, use {format_argument('array', 'sites')}"
            cause = f"an array of spins requires an integer Q of at least 2, got {self._point.Q}"
            raise InputError(cause, code="invalid-value", parameter="Q", details=[remedy])
        states = reduce(np.union1d, map(np.unique, self.iter_batches()))
        if len(states) > Q or not np.isfinite(states).all():
            cause = f"spins must take at most Q = {self._point.Q} finite values, got {states[:6]}"
            raise InputError(cause, code="invalid-value")
        return len(states)

    def _measure_moments(self, chains: list[Rows]) -> Iterator[Dataset]:
        """Yield the series of the variables, unless they are constant or p is unknown."""
        if (model := self._point.model) is None or not (model.p or model.p_text):
            return
        parts = [_measure_variables(batch, model, self._kind) for batch in self.iter_batches()]
        values = np.transpose([np.concatenate([part[name] for part in parts]) for name in parts[0]])
        if np.ptp(values[:, 0]) or model.lattice.dimension > 2:
            sums, sizes = [values[chain] for chain in chains], [np.ones(len(c)) for c in chains]
            # The variance of the bonds' estimator is not that of the energy.
            is_raw = self._kind == "spins" or model.has_independent_sweeps
            data = Batches(list(map(Moment, parts[0])), sums, sizes, is_raw, stride=1.0)
            yield Dataset(self._point, data)

    def iter_measurements(self) -> Iterator[Dataset | Notice]:
        """Classify the configurations, and yield their dataset and their moments."""
        schema, rows, point, kind = self._schema, self._rows, self._point, self._kind
        description = f"{kind[:-1]} configurations"
        description += " in offset rows" if schema.options.rows else ""
        spin_states = self._count_spin_states() if kind == "spins" else None
        batches, codes = self.iter_batches(), dict[Subgroup, int]()
        outcomes = np.zeros(len(self.array), np.int64)
        # The cubic lattice has only moments.
        if is_planar := self.lattice.dimension == 2:
            if spin_states and (model := point.model):
                description += f", with bonds drawn at p = {model.p_text}"
                batches = arrays.draw_bonds(batches, model)
            results = iter_subgroups(batches, self.lattice, point.name or "fk")
            outcomes[:] = [codes.setdefault(subgroup, len(codes)) for subgroup, _ in results]
        chains: list[Rows] = [np.arange(len(outcomes))]
        if len(rows) == len(outcomes):
            require_poolable(schema, rows, (outcomes == 0).astype(float).copy, is_series=True)
            parts = group_rows(schema.factorize_fields("chain")[rows], chains[0])
            chains = parts if len(parts) < len(outcomes) / 2 else chains
        yield from self._notices
        yield Notice("configurations", f"{len(outcomes):,} {description}, of the {self.lattice}.")
        if is_planar:
            hashes = [zlib.crc32(array.tobytes()) for part in self.iter_batches() for array in part]
            fields = {"from_configurations": True, "spin_states": spin_states}
            keys = list(map(np.array(hashes).take, chains))
            events, steps = list(map(Event.from_subgroup, codes)), list(map(outcomes.take, chains))
            data = bin_series(schema, point, events, steps, rows, sequences=keys, **fields)
            yield Dataset(point, data)
        # Bonds at p = 0 give no energy.
        with suppress(InputError):
            yield from self._measure_moments(chains)


def iter_stacks(schema: TableSchema) -> Iterator[ConfigurationStack]:
    """Yield the stacks of each point: several for separate arrays, or for a leading axis."""
    cell = schema.resolve_unit_cell()
    has_planes = (len(cell.bonds) if schema.options.array == "bonds" else cell.sites) > 1
    for point, rows in group_by_parameters(schema)[0]:
        indices, selected = schema.lines[rows] - 1, schema.arrays
        if indices[0] >= 0:
            # A slice is a view, so that a memory-mapped array is not loaded.
            is_contiguous = indices[-1] - indices[0] + 1 == len(indices)
            key = slice(indices[0], indices[-1] + 1) if is_contiguous else indices
            selected = [selected[0][key]]
        parts = []
        for array in selected:
            has_leading_axis = array.ndim == 4 + (has_planes or array.shape[-3:-2] == (1,))
            parts += list(array) if has_leading_axis else [array]
        require_count(len(parts), MAX_DATASETS, "stacks of configurations")
        for number, part in enumerate(parts, 1):
            group = (*point.group, ("array", str(number))) if parts[1:] else point.group
            yield ConfigurationStack(schema, rows, part, group)


def build_from_configurations(schema: TableSchema) -> Iterator[Dataset | Notice]:
    """Yield the measurements of every stack in `schema`, then the first 40 distinct notices."""
    items = [item for stack in iter_stacks(schema) for item in stack.iter_measurements()]
    yield from (item for item in items if not isinstance(item, Notice))
    yield from list(dict.fromkeys(item for item in items if isinstance(item, Notice)))[:40]
