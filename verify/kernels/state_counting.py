"""Count the spin states of a small lattice, and the clusters of its percolation models."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fktheory.jit import compile_kernel

from ..array_types import Integers
from .intrinsics import count_ones, count_trailing_zeros


@compile_kernel
def add_spin(
    table: NDArray[Any], targets: Integers, shifts: Integers, rows: Integers, result: NDArray[Any]
) -> None:
    """Add the counts table[state, row, equal bonds] to `result`, for each color of a new spin.

    They move to the state targets[color, state] and the row rows[color, row], and gain
    shifts[color, state] equal bonds.
    """
    for state in range(table.shape[0]):
        for color in range(len(rows)):
            for row in range(table.shape[1]):
                source = table[state, row]
                target = result[targets[color, state], rows[color, row], shifts[color, state] :]
                for equal in range(len(source)):
                    target[equal] += source[equal]


@compile_kernel
def enumerate_clusters(
    elements: Integers, stack: Integers, start: int, stop: int, counts: NDArray[np.uint32]
) -> None:
    """Add the configurations `start` to `stop` to counts[occupied, largest, Σs², clusters].

    Bit k of a configuration occupies elements[k] = (bit mask of the sites that it adds, bit mask
    of those whose clusters it joins). stack[n] describes the last configuration with n bits, which
    is the parent of the next with n + 1: the cluster of each site as a bit mask, then the three
    statistics.
    """
    site_count = stack.shape[1] - 3
    for configuration in range(start, stop):
        depth = count_ones(np.uint64(configuration))
        element = count_trailing_zeros(np.uint64(configuration))
        merged, ends = elements[element, 0], elements[element, 1]
        squares, clusters = stack[depth - 1, site_count + 1], stack[depth - 1, site_count + 2]
        while ends:
            cluster = stack[depth - 1, count_trailing_zeros(np.uint64(ends))]
            size = count_ones(np.uint64(cluster))
            squares, clusters = squares - size * size, clusters - min(size, 1)
            merged, ends = merged | cluster, ends & (ends - 1) & ~cluster
        for site in range(site_count):
            stack[depth, site] = merged if merged >> site & 1 else stack[depth - 1, site]
        size = count_ones(np.uint64(merged))
        stack[depth, site_count] = largest = max(size, stack[depth - 1, site_count])
        stack[depth, site_count + 1] = squares = squares + size * size
        stack[depth, site_count + 2] = clusters + 1
        counts[depth, largest, squares, clusters + 1] += 1
