"""The planar geometry of a unit cell, derived from its graph: placement, symmetries and shape.

The barycentric placement puts each site at the mean of its neighbors, in cell coordinates. Every
isomorphism is an affine map of it, so it preserves each bond's vector up to one matrix. Sites are
matched by color refinement without backtracking. So there are no false positives, but on a graph
with coincident sites an isomorphism could be missed.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..array_types import Floats, Integers
from .unit_cell import Bond, CubicCell, UnitCell, compute_hermite_basis

Vector = tuple[int, int]
VectorPair = tuple[Vector, Vector]
Colors = NDArray[np.uint64]

# Vectors are quantized to about 1e-6, with bin edges that avoid simple fractions.
_GRID = 2**20 * 0.7390851332151607
# An isometry between two reduced bases has entries of at most 1 in absolute value.
_SMALL_MATRICES = [
    np.array([[a, b], [c, d]])
    for a, b, c, d in product((1, 0, -1), repeat=4)
    if abs(a * d - b * c) == 1
]


class _Placement(NamedTuple):
    """The position of each site, and the tail, head and vector of each bond in both directions."""

    positions: Floats
    tails: Integers
    heads: Integers
    vectors: Floats

    def transform(self, matrix: Integers) -> _Placement:
        return self._replace(positions=self.positions @ matrix.T, vectors=self.vectors @ matrix.T)

    @property
    def isotropic_form(self) -> Floats:
        """The inner product for which Σ d dᵀ over the bonds is isotropic and a cell has area 1."""
        (xx, xy), (_, yy) = self.vectors.T @ self.vectors
        return np.asarray([[yy, -xy], [-xy, xx]] / np.sqrt(xx * yy - xy * xy))

    @property
    def integer_form(self) -> tuple[int, int, int]:
        """`isotropic_form` times 2⁶⁰, rounded to integers (xx, xy, yy) for exact arithmetic."""
        xx, xy, _, yy = (round(entry * 2**60) for entry in self.isotropic_form.ravel().tolist())
        return xx, xy, yy

    def find_reduced_basis(self) -> Integers:
        """Return the two shortest lattice translations, as columns."""
        return np.array(reduce_basis(self.integer_form, (1, 0), (0, 1))).T


@lru_cache(maxsize=32)
def _compute_placement(cell: UnitCell) -> _Placement:
    darts = np.array([*cell.bonds, *(bond.reverse for bond in cell.bonds)])
    tails, heads, shifts = darts[:, 0], darts[:, 1], darts[:, 2:]
    laplacian, shift_sums = np.zeros((cell.sites, cell.sites)), np.zeros((cell.sites, 2))
    np.add.at(laplacian, (tails, tails), 1)
    np.add.at(laplacian, (tails, heads), -1)
    np.add.at(shift_sums, tails, shifts)
    # This pins site 0 to the origin.
    laplacian[0, 0] += 1
    positions = np.asarray(np.linalg.solve(laplacian, shift_sums), float)
    return _Placement(positions, tails, heads, positions[heads] + shifts - positions[tails])


def compute_inner_product(form: tuple[int, int, int], first: Vector, second: Vector) -> int:
    """Return the inner product of `first` and `second` for the Gram matrix (xx, xy, yy)."""
    (xx, xy, yy), (x1, y1), (x2, y2) = form, first, second
    return xx * x1 * x2 + xy * (x1 * y2 + y1 * x2) + yy * y1 * y2


def reduce_basis(form: tuple[int, int, int], short: Vector, long: Vector) -> VectorPair:
    """Return the Gauss-reduced basis of `short` and `long` under `form`, shorter vector first."""
    while True:
        norm = compute_inner_product(form, short, short)
        shift = (2 * compute_inner_product(form, short, long) + norm) // (2 * norm)
        long = long[0] - shift * short[0], long[1] - shift * short[1]
        if compute_inner_product(form, long, long) >= norm:
            return short, long
        short, long = long, short


class PrimitiveCell(NamedTuple):
    """The smallest cell of a graph. `basis` maps the original cell coordinates to its own."""

    cell: UnitCell
    basis: Integers


def _hash_words(words: Colors) -> Colors:
    """Return the SplitMix64 finalizer of each of `words`."""
    words = words + np.uint64(0x9E3779B97F4A7C15)
    words = (words ^ words >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ words >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return words ^ words >> np.uint64(31)


def _refine_colors(graph: _Placement, colors: Colors | None = None) -> Colors:
    """Return the stable color refinement of `colors`, with bond vectors as edge labels."""
    x, y = np.rint(graph.vectors.T * _GRID).astype(np.int64).view(np.uint64)
    labels = _hash_words(_hash_words(x) + y)
    colors = np.zeros(len(graph.positions), np.uint64) if colors is None else colors
    while True:
        refined = _hash_words(colors)
        np.add.at(refined, graph.tails, _hash_words(labels + colors[graph.heads]))
        if len(set(refined.tolist())) == len(set(colors.tolist())):
            return refined
        colors = refined


def _can_match_sites(first: _Placement, second: _Placement) -> bool:
    """Return whether a bijection of sites preserves all bonds and their vectors."""
    first_colors, second_colors = _refine_colors(first), _refine_colors(second)
    while np.array_equal(np.sort(first_colors), np.sort(second_colors)):
        ((color, site_count),) = Counter(first_colors.tolist()).most_common(1)
        if site_count == 1:
            return True
        for colors in (first_colors, second_colors):
            colors[np.argmax(colors == color)] ^= np.uint64(1)
        first_colors = _refine_colors(first, first_colors)
        second_colors = _refine_colors(second, second_colors)
    return False


@lru_cache(maxsize=32)
def find_primitive_cell(cell: UnitCell) -> PrimitiveCell:
    """Return the primitive cell of `cell`. Sites of equal color are candidate translates."""
    graph, unreduced = _compute_placement(cell), PrimitiveCell(cell, np.eye(2, dtype=np.int64))
    _, representatives, site_classes, counts = np.unique(_refine_colors(graph), True, True, True)
    copies = int(counts[0])
    if copies == 1 or (counts != copies).any():
        return unreduced
    offsets = graph.positions - graph.positions[representatives[site_classes]]
    steps = np.rint(copies * offsets).astype(np.int64)
    distinct_count = len(np.unique(np.c_[site_classes, steps % copies], axis=0))
    if abs(copies * offsets - steps).max() >= 1e-5 or distinct_count < cell.sites:
        return unreduced
    (a, b), (_, d) = compute_hermite_basis([(copies, 0), (0, copies), *steps.tolist()])
    if a * d != copies:
        return unreduced
    basis = np.array([[d, 0], [-b, a]])
    basis = _invert_unimodular(graph.transform(basis).find_reduced_basis()) @ basis
    reduced_graph = graph.transform(basis)
    tails, heads = site_classes[graph.tails], site_classes[graph.heads]
    positions = reduced_graph.positions[representatives] % 1
    shifts = np.rint(reduced_graph.vectors + positions[tails] - positions[heads]).astype(int)
    darts = map(Bond._make, np.c_[tails, heads, shifts].tolist())
    multiplicities = Counter(min(dart, dart.reverse) for dart in darts)
    bonds = (bond for bond, count in multiplicities.items() for _ in range(count // (2 * copies)))
    return PrimitiveCell(UnitCell(bonds), basis)


def _invert_unimodular(matrix: Integers) -> Integers:
    """Invert an integer matrix of determinant ±1."""
    (a, b), (c, d) = matrix
    return np.asarray(np.multiply([[d, -b], [-c, a]], a * d - b * c))


def _iter_isomorphisms(first: UnitCell, second: UnitCell) -> Iterator[Integers]:
    """Yield the matrix, in cell coordinates, of each isomorphism from `first` to `second`."""
    if (first.sites, len(first.bonds)) != (second.sites, len(second.bonds)):
        return
    graphs = _compute_placement(first), _compute_placement(second)
    bases = [graph.find_reduced_basis() for graph in graphs]
    source, target = (graphs[n].transform(_invert_unimodular(bases[n])) for n in (0, 1))
    for matrix in _SMALL_MATRICES:
        transformed = source.transform(matrix)
        same_shape = abs(transformed.isotropic_form - target.isotropic_form).max() < 1e-4
        if same_shape and _can_match_sites(transformed, target):
            yield bases[1] @ matrix @ _invert_unimodular(bases[0])


def is_isomorphic(first: UnitCell, second: UnitCell) -> bool:
    """Return whether `first` and `second` generate the same infinite graph."""
    cells = find_primitive_cell(first).cell, find_primitive_cell(second).cell
    return next(_iter_isomorphisms(*cells), None) is not None


@lru_cache(maxsize=32)
def compute_point_group(cell: UnitCell) -> tuple[Integers, ...]:
    """Return the rotations and reflections of the graph, in primitive cell coordinates."""
    primitive = find_primitive_cell(cell).cell
    return tuple(_iter_isomorphisms(primitive, primitive))


class CellGeometry(NamedTuple):
    """An embedding of a cell. Lengths are in units of the shortest lattice translation."""

    # The Gram matrix (xx, xy, yy) of the cell translations, up to a factor.
    form: tuple[int, int, int]
    # Whether a rotation symmetry fixes `form`. Otherwise it approximates the conformal shape.
    is_exact: bool
    # The Cartesian translations (1, 0) and (0, 1) as rows, the first along x.
    basis: Floats
    # The cell coordinates of each site, not reduced modulo 1.
    positions: Floats
    # The typical length of a bond.
    spacing: float


@lru_cache(maxsize=32)
def compute_geometry(cell: UnitCell) -> CellGeometry:
    if isinstance(cell, CubicCell):
        return CellGeometry((1, 0, 1), False, np.eye(2), np.zeros((cell.sites, 2)), 1.0)
    graph, (primitive, to_primitive) = _compute_placement(cell), find_primitive_cell(cell)
    group = compute_point_group(cell)
    # A reflection has trace 0 too, but the determinant −1.
    rotations = [m for m in group if abs(m.trace()) < 2 and m[0, 0] * m[1, 1] > m[0, 1] * m[1, 0]]
    if rotations:
        (a, b), (c, d) = rotations[0].tolist()
        primitive_form = (2 * c, d - a, -2 * b) if c > 0 else (-2 * c, a - d, 2 * b)
    else:
        primitive_form = _compute_placement(primitive).integer_form
    x, y = map(tuple, to_primitive.T.tolist())
    xx, xy, yy = (compute_inner_product(primitive_form, *pair) for pair in ((x, x), (x, y), (y, y)))
    form = xx, xy, yy
    shortest = reduce_basis(form, (1, 0), (0, 1))[0]
    basis = np.array([[xx, 0], [xy, math.sqrt(xx * yy - xy * xy)]], float)
    basis /= math.sqrt(xx * compute_inner_product(form, shortest, shortest))
    # Weighting by squared length excludes dangling bonds, whose length is 0.
    squares = ((graph.vectors @ basis) ** 2).sum(axis=1)
    spacing = math.sqrt(squares @ squares / squares.sum())
    return CellGeometry(form, bool(rotations), basis, graph.positions, spacing)


def find_period_symmetries(cell: UnitCell, periods: VectorPair) -> list[VectorPair]:
    """Return the point symmetries that preserve `periods`, as rows of matrices in that basis."""
    columns = find_primitive_cell(cell).basis.astype(object) @ np.array(periods, object).T
    (a, b), (c, d) = columns
    adjugate, determinant = np.array([[d, -b], [-c, a]], object), a * d - b * c
    scaled = (adjugate @ matrix.astype(object) @ columns for matrix in compute_point_group(cell))
    integral = (matrix // determinant for matrix in scaled if not (matrix % determinant).any())
    return [((p, q), (r, s)) for (p, q), (r, s) in integral]


@lru_cache(maxsize=32)
def has_planar_placement(cell: UnitCell) -> bool:
    """Return whether no bonds cross in the barycentric placement, by Euler's formula."""
    geometry, outgoing = compute_geometry(cell), defaultdict(list)

    def compute_angle(bond: Bond) -> float:
        x, y = geometry.positions[bond.head] + bond[2:] - geometry.positions[bond.tail]
        return math.atan2(y, x)

    darts = {dart for b in cell.bonds if b != b.reverse for dart in (b, b.reverse)}
    for dart in sorted(sorted(darts), key=compute_angle):
        outgoing[dart.tail].append(dart)
    next_dart = {fan[n - 1].reverse: fan[n] for fan in outgoing.values() for n in range(len(fan))}
    faces = 0
    while next_dart:
        dart, x, y, faces = next(iter(next_dart)), 0, 0, faces + 1
        while dart in next_dart:
            dart, x, y = next_dart.pop(dart), x + dart.dx, y + dart.dy
        if x or y:
            return False
    return cell.sites - len(darts) // 2 + faces == 0
