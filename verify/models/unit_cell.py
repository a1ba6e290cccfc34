"""A periodic graph as the bonds of one cell: in the plane, or the simple cubic lattice."""

import os
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from flint import fmpz_mat

from fktheory.errors import InputError, Notice, quote_value
from fktheory.exact_numbers import ExactNumber
from fktheory.pickling import pickle_as

from .bond_lists import BOND_SYNTAX, collect_site_labels, parse_bond, parse_bonds
from .cell_files import RawCellEntry, read_cell_entry

MAX_CELL_SITES, MAX_CELL_BONDS = 2048, 16_384
# The 3·L³ bonds must have 32-bit indices.
MAX_CUBIC_SIZE = 512


@pickle_as("Bond")
class Bond(NamedTuple):
    """A bond from site `tail` to site `head` of the cell that is shifted by (dx, dy)."""

    tail: int
    head: int
    dx: int
    dy: int

    @property
    def reverse(self) -> Bond:
        return Bond(self.head, self.tail, -self.dx, -self.dy)


@pickle_as("UnitCell", "sites", "bonds")
@dataclass(frozen=True, init=False, repr=False)
class UnitCell:
    """A periodic graph in the plane, given by the bonds of one cell.

    It need not be planar, but must be connected. Use it as the `kind` of a `Lattice`.

    Parameters
    ----------
    bonds : list of (i, j, dx, dy), or str
        Each joins site i of a cell to site j of the cell (dx, dy) further on. List each once, from
        either end. The sites may have any labels. Text is that of a cell file, or a Systre key.

    Attributes
    ----------
    sites : int
        The number of sites of a cell. They are numbered from 0, in the order of their labels.
    bonds : tuple of (tail, head, dx, dy)
        The bonds in the given order, which is that of bond arrays.

    Examples
    --------
    >>> cell = UnitCell([("A", "B", 0, 0), ("B", "A", 1, 0), ("B", "A", 0, 1)])
    >>> cell.sites, cell.key
    (2, '2 1 2 0 0 2 1 1 0 2 1 0 1')
    """

    sites: int
    bonds: tuple[Bond, ...]

    def __init__(self, bonds: Iterable[Sequence[object]] | str) -> None:
        if not isinstance(bonds, Iterable):
            raise InputError.from_parameter("bonds", bonds, "must be a list of (i, j, dx, dy)")
        rows = parse_bonds(bonds) if isinstance(bonds, str) else map(parse_bond, bonds)
        labeled_bonds = list(islice(rows, MAX_CELL_BONDS + 1))
        labels = collect_site_labels(labeled_bonds)
        if not labeled_bonds:
            raise InputError(f"the unit cell has no bonds; {BOND_SYNTAX}", code="insufficient-data")
        if len(labels) > MAX_CELL_SITES or len(labeled_bonds) > MAX_CELL_BONDS:
            cause = f"the unit cell is too large: the limit is {MAX_CELL_SITES:,} sites and "
            raise InputError(f"{cause}{MAX_CELL_BONDS:,} bonds", code="limit-exceeded")
        index = {label: n for n, label in enumerate(labels)}
        numbered = tuple(Bond(index[i], index[j], dx, dy) for i, j, dx, dy in labeled_bonds)
        _require_connected(labels, numbered)
        if Counter(numbered) == Counter(bond.reverse for bond in numbered):
            cause = "every bond is listed in both directions: list each once"
            raise InputError(cause, code="ambiguous-input")
        object.__setattr__(self, "sites", len(labels))
        object.__setattr__(self, "bonds", numbered)

    @classmethod
    def read(cls, path: str | os.PathLike[str], name: str | None = None) -> UnitCell:
        """Read a cell from a file.

        Parameters
        ----------
        path : str or path
            A file of one bond `i j dx dy` a line, a Systre key or archive, or JSON.
        name : str, optional
            Chooses one cell of a file that has many.

        Returns
        -------
        UnitCell
        """
        with prefix_file_errors(path):
            cell = build_cell(read_cell_entry(Path(path), name))
        for notice in describe_degenerate_bonds(cell, path):
            warnings.warn(notice, stacklevel=2)
        return cell

    @cached_property
    def key(self) -> str:
        """The cell on one line, in the layout of a Systre key. `UnitCell(key)` is the same cell."""
        return " ".join(["2", *(f"{i + 1} {j + 1} {dx} {dy}" for i, j, dx, dy in self.bonds)])

    def __hash__(self) -> int:
        return hash(self.key)

    def __repr__(self) -> str:
        return f"UnitCell({self.key!r})"


@pickle_as("CubicCell", "sites", "bonds")
class CubicCell(UnitCell):
    """The simple cubic lattice, as a square lattice whose cell is `depth` sites along z.

    A `Lattice` replaces it with the one of its size and boundary.
    """

    def __init__(self, depth: int = 1, is_periodic: bool = True) -> None:
        in_plane = [(z, z, dx, 1 - dx) for dx in (1, 0) for z in range(depth)]
        along_z = [(z, (z + 1) % depth, 0, 0) for z in range(depth if is_periodic else depth - 1)]
        super().__init__(in_plane + along_z)

    @property
    def key(self) -> str:
        return "cubic"

    def __repr__(self) -> str:
        return repr(self.key)


def require_planar(cell: UnitCell, feature: str) -> UnitCell:
    """Return `cell`; raise InputError if it is of the cubic lattice, which lacks `feature`."""
    if isinstance(cell, CubicCell):
        cause, code = f"{feature} needs a two-dimensional lattice, got 'cubic'", "unsupported"
        details = ["The cubic lattice has only the energy, spin moments and cluster sizes."]
        raise InputError(cause, code=code, parameter="lattice", value=cell.key, details=details)
    return cell


@contextmanager
def prefix_file_errors(path: object) -> Iterator[None]:
    """Prefix each InputError with `path`, and convert each OSError to one."""
    try:
        yield
    except InputError as error:
        error.cause = f"{path}: {error.cause}"
        raise
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}", code="unreadable-file") from None


def build_cell(
    entry: RawCellEntry, model: str = "fk", Q_values: Collection[ExactNumber] = ()
) -> UnitCell:
    """Return the cell of `entry`, whose extra keys must agree with `model` and `Q_values`."""
    if entry.reason:
        raise InputError(entry.reason, code="corrupt-file")
    cell = UnitCell(entry.bonds)
    entry.require_compatible_keys(model, Q_values)
    return cell


def _require_connected(labels: Sequence[str], bonds: Sequence[Bond]) -> None:
    """Raise unless the quotient graph is connected and its cycles generate all of Z²."""
    outgoing: list[list[Bond]] = [[] for _ in labels]
    for bond in bonds:
        outgoing[bond.tail].append(bond)
        outgoing[bond.head].append(bond.reverse)
    offsets, stack, loops = {0: (0, 0)}, [0], set()
    while stack:
        for tail, head, dx, dy in outgoing[stack.pop()]:
            x, y = offsets[tail][0] + dx, offsets[tail][1] + dy
            if head not in offsets:
                offsets[head] = x, y
                stack.append(head)
            loops.add((x - offsets[head][0], y - offsets[head][1]))
    first, second = compute_hermite_basis(loops)
    if len(offsets) < len(labels):
        unreachable = next(label for n, label in enumerate(labels) if n not in offsets)
        problem = f"no path from site {quote_value(labels[0])} to {quote_value(unreachable)}"
    elif (copies := first[0] * second[1]) == 0:
        problem = f"its components are {'parallel strips' if any(first) else 'finite'}"
    elif copies > 1:
        problem = f"it has {copies:,} components, each with the periods {first} and {second}"
    else:
        return
    raise InputError(f"the lattice is not connected: {problem}", code="disconnected-cell")


def compute_hermite_basis(vectors: Iterable[Sequence[int]]) -> tuple[tuple[int, int], ...]:
    """Return the Hermite normal form basis of the integer lattice that `vectors` generate."""
    form = fmpz_mat([[0, 0], [0, 0], *map(list, vectors)]).hnf()
    return (int(form[0, 0]), int(form[0, 1])), (int(form[1, 0]), int(form[1, 1]))


def describe_degenerate_bonds(cell: UnitCell, source: object) -> tuple[Notice, ...]:
    """Return a warning for the first duplicate bond or self-loop, which are often unintended."""
    seen: dict[Bond, int] = {}
    for n, bond in enumerate(cell.bonds, 1):
        if (first := seen.setdefault(min(bond, bond.reverse), n)) != n:
            message = f"{source}: bond {n} repeats bond {first}, and counts as a parallel bond"
            return (Notice("duplicate-bond", message),)
        if bond == bond.reverse:
            return (Notice("self-loop", f"{source}: bond {n} is a self-loop, and has no effect"),)
    return ()
