"""A finite lattice of unit cells, with periodic or free boundaries."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import compress, product

from fktheory.boundaries import Boundary, parse_boundary
from fktheory.errors import InputError, make_conflict_error
from fktheory.exact_numbers import Gaussian, format_gaussian
from fktheory.homology import Cycle, parse_integers
from fktheory.pickling import pickle_as
from fktheory.precision import parse_count

from .catalog import Kind, format_cell_title, resolve_cell, serialize_cell
from .cuts import build_bond_mask, iter_dropped_bonds
from .geometry import Vector as Vector
from .geometry import compute_geometry, compute_inner_product, find_period_symmetries, reduce_basis
from .unit_cell import MAX_CUBIC_SIZE, Bond, CubicCell, UnitCell, compute_hermite_basis

MAX_CELLS, MAX_SIDE = 2**30, 2**20
_PREFIXES = {"torus": "", "cylinder": "cylindrical ", "open": "open "}


@pickle_as("Lattice", "periods", "cell", "boundary")
@dataclass(frozen=True, init=False, repr=False)
class Lattice:
    """A finite lattice of unit cells: a torus, a cylinder, or one with four free sides.

    On the torus (x, y) ≡ (x + width, y) ≡ (x + twist, y + height), with y upwards.

    Parameters
    ----------
    width, height : int
        The sizes, in cells. `height` defaults to `width`.
    twist : int
        The shift in x between the bottom and the top. An open lattice leans by so much.
    kind : str, path or UnitCell
        A name from `fktheory lattices`, such as "triangular" or "kagome"; or a cell, or its file.
        "cubic" is the simple cubic lattice of width³ sites, periodic or open.
    boundary : {"torus", "cylinder", "open"}
        "open" cuts the torus along both periods, and drops every bond that crosses a cut. A site
        lies on a side if it lost a bond there. "cylinder" stays periodic along the first period.

    Attributes
    ----------
    periods : pair of (int, int)
        The two periods, in cells.
    cell : UnitCell
    boundary : str

    Examples
    --------
    >>> Lattice(64, 64, twist=32).tau
    '0.5+i'
    >>> Lattice.from_periods((2, 1), (-1, 2)).sites
    5
    >>> Lattice(3, boundary="open").bonds
    12
    """

    periods: tuple[Vector, Vector]
    cell: UnitCell
    boundary: Boundary

    def __init__(
        self,
        width: int,
        height: int | None = None,
        twist: int = 0,
        *,
        kind: Kind = "square",
        boundary: Boundary = "torus",
    ) -> None:
        width = parse_count(width, "width", 1, MAX_CELLS)
        height = width if height is None else parse_count(height, "height", 1, MAX_CELLS)
        twist = parse_count(twist, "twist", -MAX_CELLS, MAX_CELLS)
        self._initialize((width, 0), (twist, height), kind, boundary)

    @classmethod
    def from_periods(
        cls,
        first: Sequence[int],
        second: Sequence[int],
        *,
        kind: Kind = "square",
        boundary: Boundary = "torus",
    ) -> Lattice:
        """Make the torus that has any two periods.

        Parameters
        ----------
        first, second : pair of int
            The periods, in cells. Class {a,b} is a·first − b·second. Free sides need the form
            (width, 0) and (twist, height).
        kind, boundary
            As for `Lattice`.

        Returns
        -------
        Lattice
        """
        x1, y1, x2, y2 = parse_integers((first, second), 4, "the periods are two pairs of integers")
        lattice = object.__new__(cls)
        lattice._initialize((x1, y1), (x2, y2), kind, boundary)
        return lattice

    def _initialize(self, first: Vector, second: Vector, kind: Kind, boundary: Boundary) -> None:
        """Set the periods `first` and `second`, `kind` and `boundary`, and validate them."""
        object.__setattr__(self, "periods", (first, second))
        object.__setattr__(self, "cell", resolve_cell(kind))
        object.__setattr__(self, "boundary", parse_boundary(boundary))
        if self.cells == 0:
            raise InputError.from_parameter("periods", self.periods, "must not be parallel")
        if (cells := self.cells) > MAX_CELLS:
            cause = f"a lattice of {cells:,} cells is too large for memory; the limit is 32,768²"
            raise InputError(cause, code="limit-exceeded", value=cells)
        if isinstance(self.cell, CubicCell):
            _require_cube(self)
            object.__setattr__(self, "cell", CubicCell(self.width, self.boundary == "torus"))
        if self.boundary == "torus":
            return
        if not _has_standard_periods(self):
            requirement = "must be (width, 0) and (twist, height) with free sides"
            raise InputError.from_parameter("periods", self.periods, requirement)
        if (side := max(self.width, self.height, abs(self.twist))) > MAX_SIDE:
            cause = f"with free sides, the limit for sizes and twist is {MAX_SIDE:,}, got {side:,}"
            raise InputError(cause, code="limit-exceeded", value=side)

    @property
    def kind(self) -> str:
        """The name of the cell or, if it has none, its Systre key. Either serves as `kind=`."""
        return serialize_cell(self.cell)

    @property
    def cells(self) -> int:
        """The number of unit cells."""
        (x1, y1), (x2, y2) = self.periods
        return abs(x1 * y2 - x2 * y1)

    @property
    def dimension(self) -> int:
        """3 for the cubic lattice, and else 2."""
        return 3 if isinstance(self.cell, CubicCell) else 2

    @property
    def sites(self) -> int:
        """The number of sites."""
        return self.cells * self.cell.sites

    @cached_property
    def bonds(self) -> int:
        """The number of bonds, without those that a cut drops."""
        return count_torus_bonds(self) - sum(map(len, iter_dropped_bonds(self)))

    @property
    def height(self) -> int:
        """The number of rows of cells; for any periods, that of their Hermite form."""
        return math.gcd(self.periods[0][1], self.periods[1][1])

    @property
    def width(self) -> int:
        """The number of cells in a row."""
        return self.cells // self.height

    @cached_property
    def twist(self) -> int:
        """The twist as given, or that of the periods' Hermite form."""
        if _has_standard_periods(self):
            return self.periods[1][0]
        return compute_hermite_basis((y, x) for x, y in self.periods)[0][1]

    @property
    def tau(self) -> str | None:
        """The exact modulus, as text that every function here reads.

        It is the ratio of the periods; for clockwise periods, that of their mirror image. It is
        None unless the graph has a rotation of order 3, 4 or 6, since nothing else fixes its shape.
        """
        geometry, (first, second) = compute_geometry(self.cell), self.periods
        if not geometry.is_exact:
            return None
        (xx, xy, yy), norm = geometry.form, compute_inner_product(geometry.form, first, first)
        real = Fraction(compute_inner_product(geometry.form, first, second), norm)
        # The squared area of a cell is a square, or three times one.
        squared_area = xx * yy - xy * xy
        if (area := math.isqrt(squared_area)) ** 2 == squared_area:
            return format_gaussian(Gaussian(real, Fraction(area * self.cells, norm)))
        ratio = Fraction(math.isqrt(squared_area // 3) * self.cells, norm)
        factor = f"{ratio.numerator}*" if ratio.numerator > 1 else ""
        divisor = f"/{ratio.denominator}" if ratio.denominator > 1 else ""
        imaginary = f"{factor}sqrt(3){divisor}*i"
        return f"{real}+{imaginary}" if real else imaginary

    def __str__(self) -> str:
        title = _PREFIXES[self.boundary] + format_cell_title(self.cell)
        if not _has_standard_periods(self):
            return f"{title} lattice with periods {self.periods[0]}, {self.periods[1]}"
        if self.dimension == 3:
            return f"{title} lattice {self.width}x{self.height}x{self.cell.sites}"
        twist_suffix = f", twist {self.twist}" if self.twist else ""
        return f"{title} lattice {self.width}x{self.height}{twist_suffix}"

    def __repr__(self) -> str:
        kind = "" if self.kind == "square" else f", kind={self.kind!r}"
        kind += "" if self.boundary == "torus" else f", boundary={self.boundary!r}"
        if _has_standard_periods(self):
            return f"Lattice({self.width}, {self.height}, twist={self.twist}{kind})"
        return f"Lattice.from_periods({self.periods[0]}, {self.periods[1]}{kind})"


def _has_standard_periods(lattice: Lattice) -> bool:
    """Return whether the periods are (width, 0) and (twist, height), with positive sizes."""
    (x1, y1), (_, y2) = lattice.periods
    return y1 == 0 and x1 > 0 and y2 > 0


def _require_cube(lattice: Lattice) -> None:
    """Raise InputError unless the periods and boundary of `lattice` are those of a cube."""
    size = lattice.width
    if lattice.periods != ((size, 0), (0, size)):
        cause = f"the cubic lattice takes one size L and no twist, got periods {lattice.periods}"
        raise InputError(cause, code="unsupported", parameter="size", value=lattice.periods)
    if size > MAX_CUBIC_SIZE:
        requirement = f"must be at most {MAX_CUBIC_SIZE} on the cubic lattice"
        raise InputError.from_parameter("size", size, requirement, code="limit-exceeded")
    if lattice.boundary == "cylinder":
        requirement = "must be torus or open on the cubic lattice"
        raise InputError.from_parameter("boundary", "cylinder", requirement, code="unsupported")


def count_torus_bonds(lattice: Lattice) -> int:
    """Return the length of a bond array of `lattice`, which includes the cut bonds."""
    return lattice.cells * len(lattice.cell.bonds)


def with_boundary(lattice: Lattice, boundary: Boundary) -> Lattice:
    """Return the same cells and periods with another boundary."""
    return Lattice.from_periods(*lattice.periods, kind=lattice.cell, boundary=boundary)


def require_torus(lattice: Lattice, feature: str) -> Lattice:
    """Return `lattice`, or raise InputError that `feature` needs a torus."""
    if lattice.boundary != "torus":
        cause = f"{feature} needs a torus, not the {lattice}"
        raise InputError(cause, code="unsupported", parameter="boundary", value=lattice.boundary)
    return lattice


def require_lattice(value: object, boundary: object = None) -> Lattice:
    """Return `value`, which must be a `Lattice`. A torus is cut to `boundary`, if given."""
    if not isinstance(value, Lattice):
        raise InputError.from_parameter("lattice", value, "must be a Lattice, such as Lattice(64)")
    if boundary is None or (requested := parse_boundary(boundary)) == value.boundary:
        return value
    if value.boundary != "torus":
        raise make_conflict_error("boundary", requested, f"the {value}")
    return with_boundary(value, requested)


def parse_size(text: str) -> Vector:
    """Return (width, height) for the `text` "L" or "WIDTHxHEIGHT"."""
    parts = re.split(r"\s*[xX×]\s*", str(text).strip())
    if len(parts) > 2 or not all(parts):
        raise InputError.from_parameter("size", text, "must be L or WIDTHxHEIGHT")
    width, height = (parse_count(part, "size", 1, MAX_CELLS) for part in (parts[0], parts[-1]))
    return width, height


def build_lattice_columns(lattice: Lattice) -> dict[str, object]:
    """Return the table columns that identify `lattice`, and from which it can be parsed."""
    columns: dict[str, object] = {"lattice": lattice.kind}
    if _has_standard_periods(lattice):
        columns |= {"width": lattice.width, "height": lattice.height, "twist": lattice.twist}
    else:
        columns["periods"] = "({},{}),({},{})".format(*lattice.periods[0], *lattice.periods[1])
    return columns if lattice.boundary == "torus" else columns | {"boundary": lattice.boundary}


def measure_length(lattice: Lattice, vector: Vector) -> float:
    """Return the length of `vector`, in units of the shortest lattice translation."""
    return math.hypot(*vector @ compute_geometry(lattice.cell).basis)


def reduce_periods(lattice: Lattice) -> tuple[Vector, Vector]:
    """Return the Gauss-reduced periods of `lattice`, shorter first."""
    return reduce_basis(compute_geometry(lattice.cell).form, *lattice.periods)


def find_torus_symmetries(lattice: Lattice) -> list[tuple[Vector, Vector]]:
    """Return the rotations and reflections of the graph that map `lattice` to itself.

    Each is the rows of the matrix that acts on the windings (u, v) along the two periods. With free
    sides, only those that are guaranteed to preserve the cuts are returned.
    """
    symmetries = find_period_symmetries(lattice.cell, lattice.periods)
    if lattice.boundary == "torus":
        return symmetries
    cut_preserving = [((1, 0), (0, 1))]
    if lattice.boundary == "open" and lattice.cell.sites == 1:
        cut_preserving.append(((0, 1), (1, 0)))
    return [matrix for matrix in symmetries if matrix in cut_preserving]


def classify_displacement(lattice: Lattice, dx: int, dy: int) -> Cycle:
    """Return the homology class of a loop whose lift has displacement (`dx`, `dy`) in cells."""
    (x1, y1), (x2, y2) = lattice.periods
    return Cycle.from_winding(dx * y2 - dy * x2, x1 * dy - y1 * dx)


def list_uncut_bonds(lattice: Lattice) -> list[Bond]:
    """Return the bonds that no free side cuts, in the order of a flat bond array.

    Sites are numbered cell by cell, along x.
    """
    width, height, twist, sites = lattice.width, lattice.height, lattice.twist, lattice.cell.sites
    bonds = []
    for (tail, head, dx, dy), y in product(lattice.cell.bonds, range(height)):
        windings, next_y = divmod(y + dy, height)
        for x in range(width):
            head_cell = next_y * width + (x + dx - windings * twist) % width
            bonds.append(Bond(sites * (y * width + x) + tail, sites * head_cell + head, dx, dy))
    return list(compress(bonds, build_bond_mask(lattice).ravel()))
