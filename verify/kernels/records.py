"""The record that describes each sweep, and the deduplication and binning of its homology."""

import numpy as np

from fktheory.jit import compile_kernel

from ..array_types import Integers
from .intrinsics import as_pointer

# The columns of a record: the rank of the homology (0, 1 or 2); for rank 1, the winding
# u·(width, 0) + v·(twist, height) and the number of wrapping clusters; and the open bonds or,
# in site percolation, the occupied sites. For free sides, see `sides`. Wider records ask for
# the counts of `moments` too.
RANK, WINDING_U, WINDING_V, CLUSTERS, OPEN_BONDS = range(5)
RECORD_SIZE = 5

# One row, and a table of them.
type Record = Integers
type Records = Integers


@compile_kernel
def _deduplicate_records(records: Records, unique: Records, inverse: Integers) -> int:
    """Fill `unique` and `inverse` with the homologies of `records`; return the unique count."""
    unique_count = 0
    for n in range(len(records)):
        for column in range(OPEN_BONDS):
            unique[unique_count, column] = records[n, column]
        row = -1
        difference = 1
        while difference:
            row, difference = row + 1, 0
            for column in range(OPEN_BONDS):
                difference |= unique[row, column] ^ records[n, column]
        inverse[n] = row
        unique_count = max(unique_count, row + 1)
    return unique_count


def find_unique_homologies(records: Records) -> tuple[list[list[int]], Integers]:
    """Return the distinct (rank, u, v, clusters), and the index of each record among them."""
    unique = np.empty((len(records) + 1, OPEN_BONDS), np.int64)
    inverse = np.empty(len(records), np.int64)
    return unique[: _deduplicate_records(records, unique, inverse)].tolist(), inverse


@compile_kernel
def accumulate_outcomes(
    columns: Integers, values: Integers, start: int, span: int, counts: Integers, sums: Integers
) -> None:
    """Add sweep `start` + n to `counts`[bin, group, `columns`[n]], and `values`[n] to `sums`.

    A bin holds `span` sweeps, which go to the groups in turn. Their number is a power of two.
    """
    (_, groups, width), index, filled = counts.shape, start // span, start % span
    for n in range(len(columns)):
        cell = (index * groups + (filled & groups - 1)) * width + columns[n]
        as_pointer(counts)[cell] += 1
        as_pointer(sums)[cell] += values[n]
        index, filled = (index + 1, 0) if filled + 1 == span else (index, filled + 1)
