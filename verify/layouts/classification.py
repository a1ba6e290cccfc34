"""The homology of given configurations of bonds or sites."""

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fktheory.boundaries import Boundary, format_outcome
from fktheory.errors import InputError, make_conflict_error
from fktheory.homology import Subgroup

from ..models.catalog import Kind, resolve_cell, serialize_cell
from ..models.lattice import Lattice
from ..models.model import parse_model_name
from ..models.unit_cell import require_planar
from . import arrays
from .memory import compute_max_workers


def iter_subgroups(
    configurations: Iterator[NDArray[Any]], lattice: Lattice, model: str = "fk"
) -> Iterator[tuple[Subgroup, int]]:
    """Yield the subgroup and wrapping cluster count of each configuration of each batch."""
    from ..kernels.records import RECORD_SIZE
    from .factory import get_layout

    compute_max_workers(lattice)
    layout, start = get_layout(lattice), 0
    workspace = layout.allocate_workspace()
    for batch in configurations:
        if batch.dtype != np.bool_ and (is_invalid := (batch != 0) & (batch != 1)).any():
            first = np.argwhere(is_invalid)[0]
            name, value = "sites" if model == "site" else "bonds", batch[tuple(first)].item()
            cause = f"{name} must be 0 or 1, got {value} in configuration {start + first[0]}"
            raise InputError(cause, code="invalid-value", value=value)
        flags = batch.astype(np.bool_)
        bonds = arrays.find_occupied_bonds(flags, lattice) if model == "site" else flags
        records = np.empty((len(batch), RECORD_SIZE), np.int64)
        layout.label_configurations(layout.graph, workspace, layout.pack(bonds), records)
        layout.add_bridges(records, flags if model == "site" else None)
        outcomes, index = layout.decode_outcomes(records)
        yield from (outcomes[n] for n in index.tolist())
        start += len(batch)


def to_model_stack(array: ArrayLike, kind: Kind, model: str) -> NDArray[Any]:
    """Return a four-dimensional view of `array`, which holds the bonds or sites of `model`."""
    name = parse_model_name(model)
    if name == "loop":
        raise InputError.from_parameter("model", model, "must be fk, bond or site")
    return arrays.to_stack(array, "sites" if name == "site" else "bonds", kind)


def classify(
    bonds: ArrayLike,
    twist: int = 0,
    *,
    kind: Kind = "square",
    model: Literal["fk", "bond", "site"] = "fk",
    rows: Literal["offset"] | None = None,
    boundary: Boundary = "torus",
) -> str | list[str]:
    """Find how each configuration of bonds or sites wraps its torus, or spans its lattice. Exact.

    Parameters
    ----------
    bonds : array_like
        Boolean or 0/1, of shape (bonds of a cell, height, width), or with a further leading axis.
        [k, y, x] is bond k of the cell at (x, y): on the square lattice bond 0 leads to (x+1, y),
        and bond 1 to (x, y+1). `fktheory lattices NAME` lists the others.
    twist, kind, boundary
        As for `Lattice`. The entries of bonds that a cut drops are ignored.
    model : {"fk", "bond", "site"}
        With "site" the array holds the occupied sites, with shape (sites of a cell, height,
        width), or (height, width) if a cell has one.
    rows : "offset", optional
        The odd rows of a triangular array of sites lie half a site to the right.

    Returns
    -------
    str or list of str
        On a torus "trivial", "cross" or a class such as "1,-1". On an open lattice "none",
        "span_h" or "span_v" if only that holds, or "span_b". On a cylinder "none", "R_h",
        "span_v" or "R_h&span_v".

    Examples
    --------
    >>> bonds = np.zeros((2, 3, 4), bool)
    >>> bonds[0, 1, :] = True
    >>> classify(bonds), classify(np.eye(3), kind="triangular", model="site")
    ('1,0', 'trivial')
    >>> classify([[0, 1, 0], [0, 1, 1]], model="site", boundary="open")
    'span_v'
    """
    cell = require_planar(resolve_cell(kind), "classify")
    stack = to_model_stack(bonds, cell, model)
    height, width = stack.shape[2:]
    lattice = Lattice(width, height, twist, kind=cell, boundary=boundary)
    chunks = arrays.iter_batches(stack, lattice)
    if rows is not None:
        if rows != "offset":
            raise InputError.from_parameter("rows", rows, "must be 'offset' or None")
        if (serialize_cell(cell), model) != ("triangular", "site"):
            raise make_conflict_error("rows", rows, "anything but sites of the triangular lattice")
        twist = arrays.convert_offset_twist(height, lattice.twist, lattice.boundary)
        lattice = Lattice(width, height, twist, kind=cell, boundary=boundary)
        chunks = map(arrays.from_offset_rows, chunks)
    outcomes = iter_subgroups(chunks, lattice, model)
    names = [format_outcome(subgroup, lattice.boundary) for subgroup, _ in outcomes]
    single_ndim = 2 if model == "site" and cell.sites == 1 else 3
    return names if np.ndim(bonds) > single_ndim else names[0]
