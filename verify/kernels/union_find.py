"""Union-find on the labels of any layout, and a second one that carries windings across the seams.

On small lattices the seams are a third of the work, and a branch misprediction costs as much as one
bond. So their loops are branch-free, and write entries speculatively.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fktheory.jit import compile_helper, compile_inline

from .bits import Pointer
from .intrinsics import with_pointer_fields
from .records import CLUSTERS, RANK, WINDING_U, WINDING_V, Record

# At the seams, a winding (u, v) is packed as the integer u + v·V_STRIDE.
V_STRIDE = 2**32
# A row of the seam bonds: two roots, and the winding from the first to the second.
BOND_SIZE = 3
# A row of the seam clusters: the parent's offset, the winding from the parent, and the root label.
_PARENT, _OFFSET, _ROOT = range(3)
_CLUSTER_SIZE = 3
# The unroll factor with which `sparse_labeling` lists the roots of side sites.
ROOT_UNROLL = 4


@with_pointer_fields
class Forest(NamedTuple):
    """The clusters of a configuration's labels, and scratch space for measuring them."""

    parents: NDArray[np.uint32]  # a parent precedes its child
    sizes: NDArray[np.uint32]  # the number of sites of each label
    marks: NDArray[np.uint8]  # the side mask of each root
    side_roots: NDArray[np.int64]
    seam_bonds: NDArray[np.int64]
    seam_clusters: NDArray[np.int64]


def allocate_forest(labels: int, seam_bonds: int, side_sites: int, with_sizes: bool) -> Forest:
    """Allocate a forest for at most these counts. The tables of the seams have a padding row."""
    return Forest(
        np.empty(labels, np.uint32),
        np.empty(labels if with_sizes else 0, np.uint32),
        np.empty(labels if side_sites else 0, np.uint8),
        np.empty(side_sites + ROOT_UNROLL, np.int64),
        np.zeros(BOND_SIZE * (seam_bonds + 1), np.int64),
        np.empty(_CLUSTER_SIZE * (2 * seam_bonds + 1), np.int64),
    )


@compile_inline
def find_root(parents: Pointer, label: int) -> int:
    # A depth of 2 nearly always suffices, and following it unconditionally avoids a misprediction.
    root: int = parents[parents[label]]
    while parents[root] != root:
        parents[root] = parents[parents[root]]
        root = parents[root]
    return root


@compile_inline
def union_sets(parents: Pointer, first: int, second: int) -> None:
    first_parent, second_parent = parents[first], parents[second]
    first_root, second_root = find_root(parents, first), find_root(parents, second)
    root = min(first_root, second_root)
    parents[max(first_root, second_root)] = root
    # This path compression saves more in later mispredictions than it costs.
    parents[second] = parents[first_parent] = parents[second_parent] = root


@compile_inline
def _register_cluster(
    parents: Pointer, clusters: Pointer, root: int, labels: int, used: int
) -> tuple[int, int]:
    """Add `root` to `clusters` if it is new. Return its offset there, and the new `used` count."""
    index = _CLUSTER_SIZE * used
    clusters[index + _PARENT], clusters[index + _OFFSET], clusters[index + _ROOT] = index, 0, root
    is_new = parents[root] < labels
    row = used if is_new else parents[root] - labels
    parents[root] = labels + row
    return _CLUSTER_SIZE * row, used + is_new


@compile_inline
def _find_with_offset(clusters: Pointer, start: int) -> tuple[int, int]:
    """Return the root of `start` in `clusters` and their packed winding, compressing the path."""
    parent = clusters[start + _PARENT]
    index = clusters[parent + _PARENT]
    offset = clusters[start + _OFFSET] + clusters[parent + _OFFSET]
    while clusters[index + _PARENT] != index:
        parent = clusters[index + _PARENT]
        clusters[index + _OFFSET] += clusters[parent + _OFFSET]
        clusters[index + _PARENT] = clusters[parent + _PARENT]
        index, offset = clusters[index + _PARENT], offset + clusters[index + _OFFSET]
    clusters[start + _PARENT], clusters[start + _OFFSET] = index, offset
    return index, offset


@compile_inline
def _unpack_winding(winding: int) -> tuple[int, int]:
    """Return (u, v), given `winding` = u + v·V_STRIDE."""
    v = (winding + V_STRIDE // 2) // V_STRIDE
    return winding - v * V_STRIDE, v


@compile_inline
def _record_loops(clusters: Pointer, loops: Pointer, count: int, record: Record) -> None:
    """Write the homology to `record`, from `count` pairs (seam cluster, winding) in `loops`."""
    first_u, first_v = _unpack_winding(abs(loops[1]))
    rank = min(count, 1)
    for index in range(0, 2 * count, 2):
        u, v = _unpack_winding(loops[index + 1])
        rank = max(rank, 2 * (first_u * v != first_v * u))
        loops[index] = _find_with_offset(clusters, loops[index])[0]
    wrapping = 0
    for index in range(0, 2 * count, 2):
        # Setting the root to −1 prevents counting a cluster twice.
        wrapping += clusters[loops[index] + _ROOT] >= 0
        clusters[loops[index] + _ROOT] = -1
    record[RANK], record[CLUSTERS] = rank, wrapping
    record[WINDING_U], record[WINDING_V] = (rank == 1) * first_u, (rank == 1) * first_v


@compile_helper
def close_seams(forest: Forest, labels: int, count: int, record: Record) -> None:
    """Merge clusters across `count` seam bonds, and write the loops' homology to `record`."""
    parents, bonds, clusters = forest.parents, forest.seam_bonds, forest.seam_clusters
    used = loops = 0
    for bond in range(0, BOND_SIZE * count, BOND_SIZE):
        tail, used = _register_cluster(parents, clusters, bonds[bond], labels, used)
        head, used = _register_cluster(parents, clusters, bonds[bond + 1], labels, used)
        tail, tail_offset = _find_with_offset(clusters, tail)
        head, head_offset = _find_with_offset(clusters, head)
        winding = tail_offset + bonds[bond + 2] - head_offset
        # The loops overwrite the bonds that have been processed.
        bonds[2 * loops], bonds[2 * loops + 1] = tail, winding
        loops += (tail == head) & (winding != 0)
        # The smaller root becomes the parent. `flip` is −1 if the tail is the child, and else 0.
        flip = (clusters[head + _ROOT] - clusters[tail + _ROOT]) >> 63
        swap = (tail ^ head) & flip
        clusters[(head ^ swap) + _PARENT] = tail ^ swap
        clusters[(head ^ swap) + _OFFSET] = ((winding ^ flip) - flip) * (tail != head)
    for index in range(0, _CLUSTER_SIZE * used, _CLUSTER_SIZE):
        parents[clusters[index + _ROOT]] = clusters[clusters[index + _PARENT] + _ROOT]
    _record_loops(clusters, bonds, loops, record)
