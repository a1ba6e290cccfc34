"""Find which free sides the labeled clusters connect.

With free sides, a record's RANK is a mask of crossings: 1 in x and 2 in y. A loop around a cylinder
has rank 1, and so counts as a crossing in x.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fktheory.jit import compile_inline

from ..models.cuts import BOTTOM, IN_X, IN_Y, LEFT
from .bits import Pointer, Words, get_bit
from .intrinsics import with_pointer_fields


@with_pointer_fields
class SideSites(NamedTuple):
    """The sites on the free sides, sorted by their index in a layout. A torus has none.

    An occupied site on two opposite sides is a crossing without any bond. So it is listed in
    `bridges`, and those two sides are cleared in its entry of `side_masks`.
    """

    size: int
    indices: NDArray[np.int64]
    side_masks: NDArray[np.uint8]
    bridges: NDArray[np.int64]  # rows of a site index and its crossing mask
    # For each word with side sites: a row of its index and their offset in `indices`; their mask.
    words: NDArray[np.int64]
    word_masks: Words


@compile_inline
def compute_crossings(count: int, roots: Pointer, side_masks: Pointer, marks: Pointer) -> int:
    """Return the crossing mask of `count` side sites with these `roots`. `marks` is scratch."""
    pairs = 0
    for n in range(count):
        marks[roots[n]] = 0
    for n in range(count):
        touched = marks[roots[n]] | side_masks[n]
        marks[roots[n]] = touched
        pairs |= touched & (touched >> 1)
    return IN_X * (pairs & LEFT != 0) + IN_Y * (pairs & BOTTOM != 0)


@compile_inline
def compute_bridge_crossings(sides: SideSites, occupied: Pointer) -> int:
    """Return the crossing mask of the bridge sites that are set in the plane `occupied`."""
    crossings = 0
    for n in range(len(sides.bridges)):
        crossings |= sides.bridges[n, 1] * np.int64(get_bit(occupied, sides.bridges[n, 0]))
    return crossings
