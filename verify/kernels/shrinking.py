"""Shrink 256 bond configurations at once, by a local move that preserves their homology.

Bit n of every slice belongs to configuration n. The move acts on one face, from its near corner
to the far one:

                 | far_up
        o--top---F--far_on
        |up      |side
    back--N--on--o
        | under

- If `on` and `up` are open, and F is joined to them already, the path is rerouted through F:
  `top` and `side` open, and `up` closes. The same happens if F has no bond, and N no other.
- Then `on` or `up` closes, if it is the only bond of N.

Neither changes the connectivity of the other sites, or the windings. A pass visits the faces in
order, so a corner can propagate through the whole lattice. Passes cycle through the four diagonal
directions, and each removes about a third of the bonds, until only locally minimal loops and paths
remain. Above the threshold a network remains, mostly of horizontal runs, which are cheap to label.

A log of the moves lets colors of the shrunk clusters be carried back to the original ones.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fktheory.jit import compile_helper

from .bits import Pointer
from .intrinsics import as_pointer, offset_pointer

# A segment is a row of adjacent faces. Its columns are the slice indices of the first face's bonds
# and sites, the face count, and the stride between the slices of consecutive faces. The sites are
# N, and the other ends of `up`, `on` and `side`. Columns from UNDER to FAR advance by that stride.
BACK, UP, TOP, NEAR, UPPER, UNDER, ON, SIDE, FAR_ON, FAR_UP, AHEAD, FAR, FACES, STEP = range(14)
SEGMENT_SIZE = 14
CORNERS = {NEAR: (0, 0), UPPER: (0, 1), AHEAD: (1, 0), FAR: (1, 1)}
# A leaf is a bond that closes unless one of three others is open. Its row ends with its two sites.
_LEAF_SITE, _LEAF_NEIGHBOR, LEAF_SIZE = 4, 5, 6

Segments = NDArray[np.int32]


class ShrinkPlan(NamedTuple):
    """The assignment of samples to lanes, and the passes. `samples` = 0 disables shrinking."""

    samples: int
    bands: int  # the number of contiguous lanes of one sample
    lane_words: int
    blocks: int  # of 256 bits, which cover the sites of a lane
    segments: Segments
    leaves: Segments
    passes: NDArray[np.int64]  # rows (first segment, first leaf, end segment, end leaf)


@compile_helper
def shrink_bonds(bonds: Pointer, plan: ShrinkPlan, log: Pointer | None) -> int:
    """Run the passes of `plan` on the slices `bonds`. Return the slice count written to `log`.

    A face logs where `on` closed, and where `up` did. Both are set where the path absorbed F.
    """
    passes, size = as_pointer(plan.passes), 0
    for n in range(0, 4 * len(plan.passes), 4):
        for row in range(passes[n], passes[n + 2]):
            face = offset_pointer(as_pointer(plan.segments), SEGMENT_SIZE * row)
            up_index, top_index = np.int64(face[UP]), np.int64(face[TOP])
            back, up, top = bonds[face[BACK]], bonds[up_index], bonds[top_index]
            under_index, on_index, side_index = face[UNDER], face[ON], face[SIDE]
            far_on_index, far_up_index = face[FAR_ON], face[FAR_UP]
            shift, stride = 0, face[STEP]
            for _ in range(face[FACES]):
                on, side = bonds[on_index + shift], bonds[side_index + shift]
                far_on, is_joined = bonds[far_on_index + shift], top | side
                attached = back | bonds[under_index + shift]
                blocked = (attached | far_on | bonds[far_up_index + shift]) & ~is_joined
                moves = on & up & ~blocked
                up = up & ~moves
                back, new_up = on & (attached | up), up & (attached | on)
                bonds[on_index + shift], bonds[up_index] = back, new_up
                bonds[top_index] = top | moves
                if log is not None:
                    log[size], log[size + 1] = on ^ back, (up ^ new_up) | (moves & ~is_joined)
                    size += 2
                up, top, up_index = side | moves, far_on, side_index + shift
                top_index = far_on_index + shift
                shift += stride
            bonds[up_index] = up
        for row in range(passes[n + 1], passes[n + 3]):
            leaf = offset_pointer(as_pointer(plan.leaves), LEAF_SIZE * row)
            bond, others = bonds[leaf[0]], bonds[leaf[1]] | bonds[leaf[2]] | bonds[leaf[3]]
            bonds[leaf[0]] = bond & others
            if log is not None:
                log[size] = bond & ~others
                size += 1
    return size


@compile_helper
def replay_moves(colors: Pointer, plan: ShrinkPlan, log: Pointer, size: int) -> None:
    """Turn a plane of `colors` of the shrunk clusters into one of the original clusters.

    In reverse order, a site that was cut off takes its neighbor's color. An absorbed F takes the
    color that this displaces from N, which was isolated, so no random number is needed.
    """
    passes = as_pointer(plan.passes)
    for n in range(4 * len(plan.passes) - 4, -1, -4):
        for row in range(passes[n + 3] - 1, passes[n + 1] - 1, -1):
            leaf, size = offset_pointer(as_pointer(plan.leaves), LEAF_SIZE * row), size - 1
            site = leaf[_LEAF_SITE]
            colors[site] ^= (colors[site] ^ colors[leaf[_LEAF_NEIGHBOR]]) & log[size]
        for row in range(passes[n + 2] - 1, passes[n] - 1, -1):
            face = offset_pointer(as_pointer(plan.segments), SEGMENT_SIZE * row)
            stride, first_near, first_upper = face[STEP], face[NEAR], face[UPPER]
            shift = (face[FACES] - 1) * stride
            ahead, far = face[AHEAD] + shift, face[FAR] + shift
            color = colors[ahead]
            for remaining in range(face[FACES] - 1, -1, -1):
                near = ahead - stride if remaining else first_near
                upper = far - stride if remaining else first_upper
                size -= 2
                from_ahead, from_upper, old = log[size], log[size + 1], colors[near]
                merged = old ^ ((old ^ colors[upper]) & from_upper)
                colors[near] = color = (color & from_ahead) | (merged & ~from_ahead)
                colors[far] ^= (colors[far] ^ old) & (from_ahead & from_upper)
                ahead, far = near, upper
