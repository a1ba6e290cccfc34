"""List the faces of a grid for `kernels.shrinking`, in each of the four directions."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..array_types import Integers
from ..kernels.shrinking import BACK, CORNERS, FAR_ON, FAR_UP, ON, SIDE, TOP, UNDER, UP, Segments

DIRECTIONS = (1, 1), (-1, -1), (-1, 1), (1, -1)


class LaneGrid(NamedTuple):
    """The grid of one lane, as a torus. The bonds of site s are the slices s and `plane` + s.

    They are followed by `width` slices that are always open.
    """

    width: int
    height: int
    twist: int
    plane: int
    # The bonds that no move may change, indexed by slice.
    fixed: NDArray[np.bool_]
    # Each site's side mask. A site with a nonzero mask is an anchor: its connectivity is preserved.
    sides: NDArray[np.uint8]
    # Whether the lane is a complete sample. Then anchors on the same sides are interchangeable.
    is_unsplit: bool

    def get_site(self, x: Integers, y: Integers) -> Integers:
        wraps, row = np.divmod(y, self.height)
        return np.asarray(row * self.width + (x - wraps * self.twist) % self.width, np.int32)

    def get_x_bond(self, x: Integers, y: Integers, dx: int) -> Integers:
        """Return the slice of the bond from (x, y) to (x + dx, y)."""
        return self.get_site(x + (dx > 0), y)

    def get_y_bond(self, x: Integers, y: Integers, dy: int) -> Integers:
        """Return the slice of the bond from (x, y) to (x, y + dy)."""
        return self.plane + self.get_site(x, y + (dy > 0))


def list_face_segments(lane: LaneGrid, dx: int, dy: int) -> Segments:
    """Return the segments of one pass, which moves corners in the direction (`dx`, `dy`)."""
    x, y = np.arange(lane.width)[::dx], np.arange(lane.height)[::dy, np.newaxis]
    bonds = {
        BACK: lane.get_x_bond(x, y, -dx),
        UP: lane.get_y_bond(x, y, dy),
        TOP: lane.get_x_bond(x, y + dy, dx),
        UNDER: lane.get_y_bond(x, y, -dy),
        ON: lane.get_x_bond(x, y, dx),
        SIDE: lane.get_y_bond(x + dx, y, dy),
        FAR_ON: lane.get_x_bond(x + dx, y + dy, dx),
        FAR_UP: lane.get_y_bond(x + dx, y + dy, dy),
    }
    sites = {corner: lane.get_site(x + i * dx, y + j * dy) for corner, (i, j) in CORNERS.items()}
    is_usable = ~np.any([lane.fixed[bonds[edge]] for edge in (UP, TOP, ON, SIDE)], axis=0)
    # On a very small torus, the bonds of a face may coincide.
    for first, second in combinations(bonds.values(), 2):
        is_usable &= first != second
    # An anchor acts as a bond that is always open. A path may move onto a side that it touches.
    always_open = (2 * lane.plane + x).astype(np.int32)
    near, upper, ahead, far = (lane.sides[corner] for corner in sites.values())
    gained = far & ~((upper | ahead) * lane.is_unsplit)
    bonds[UNDER] = np.where(near, always_open, bonds[UNDER])
    bonds[FAR_UP] = np.where(gained, always_open, bonds[FAR_UP])
    columns = bonds | sites
    return _group_segments(np.array([columns[n][is_usable] for n in sorted(columns)]), dx)


def list_leaves(lane: LaneGrid, dx: int, dy: int) -> Segments:
    """Return rows of the four bonds of an anchor, and the two sites of the first.

    That one leads in the direction `dx` or `dy`, to an anchor that lies on all the same sides.
    """
    y, x = np.divmod(np.flatnonzero(lane.sides * lane.is_unsplit), lane.width)
    order = np.argsort(dx * x + dy * y, kind="stable")
    x, y = x[order], y[order]
    on, back = lane.get_x_bond(x, y, dx), lane.get_x_bond(x, y, -dx)
    up, under = lane.get_y_bond(x, y, dy), lane.get_y_bond(x, y, -dy)
    site, ahead, upper = lane.get_site(x, y), lane.get_site(x + dx, y), lane.get_site(x, y + dy)
    rows = np.array([[on, up, back, under, site, ahead], [up, on, back, under, site, upper]])
    rows = rows.transpose(2, 0, 1)
    is_covered = lane.sides[rows[..., -2]] & ~lane.sides[rows[..., -1]] == 0
    return np.asarray(rows[is_covered & ~lane.fixed[rows[..., 0]]])


def _group_segments(faces: Integers, step: int) -> Segments:
    """Group consecutive adjacent `faces` [column, face] into segments."""
    before, after = faces[:, :-1], faces[:, 1:]
    is_first = np.ones(faces.shape[1], np.bool_)
    is_first[1:] = (after[UNDER:] != before[UNDER:] + step).any(axis=0)
    is_first[1:] |= (after[[BACK, UP, TOP]] != before[[ON, SIDE, FAR_ON]]).any(axis=0)
    firsts = np.flatnonzero(is_first)
    counts = np.diff(firsts, append=len(is_first))
    return np.column_stack([*faces[:, firsts], counts, np.full_like(counts, step)]).astype(np.int32)
