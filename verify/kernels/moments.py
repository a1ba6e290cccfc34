"""Count what the moments need in each sweep, and add the moments to bins in a fixed order."""

import numpy as np
from numpy.typing import NDArray

from fktheory.jit import compile_helper, compile_inline, compile_kernel

from ..array_types import Floats, Integers
from .bits import LOW_BIT, Pointer
from .grid_layout import GridGraph, GridWorkspace
from .intrinsics import as_pointer, count_ones, offset_pointer
from .records import RECORD_SIZE, Record
from .union_find import union_sets

# The optional further columns of a record, in the order of `models.moments`.
EQUAL_BONDS, SQUARED_COUNTS, LARGEST_COUNT = range(RECORD_SIZE, RECORD_SIZE + 3)
LARGEST_SIZE, SQUARED_SIZES, CLUSTER_COUNT = range(RECORD_SIZE, RECORD_SIZE + 3)

# The row length of the `products` and `scratch` of `accumulate_moments`.
MAX_MOMENTS = 8

type _Labels = NDArray[np.uint32]


@compile_inline
def record_colors(record: Record, sites: int, low: int, high: int, both: int) -> None:
    """Write Σ n² and max n over the colors, from how many `sites` have each color bit, and both."""
    n0, n1, n2 = sites - low - high + both, low - both, high - both
    record[SQUARED_COUNTS] = n0 * n0 + n1 * n1 + n2 * n2 + both * both
    if len(record) > LARGEST_COUNT:
        record[LARGEST_COUNT] = max(n0, n1, n2, both)


@compile_inline
def count_grid_spins(grid: GridGraph, workspace: GridWorkspace, record: Record) -> None:
    """Write the spin counts to `record`, while all bonds between equal colors are proposed."""
    equal = sites = low = high = both = 0
    for k in range(grid.first, grid.end):
        primary = grid.primary_sites[k]
        low_bits, high_bits = workspace.low_plane[k] & primary, workspace.high_plane[k] & primary
        equal += count_ones(workspace.new_left[k]) + count_ones(workspace.new_down[k])
        sites, both = sites + count_ones(primary), both + count_ones(low_bits & high_bits)
        low, high = low + count_ones(low_bits), high + count_ones(high_bits)
    record[EQUAL_BONDS] = equal
    record_colors(record, sites, low, high, both)


@compile_inline
def count_run_sites(grid: GridGraph, workspace: GridWorkspace, occupied: Pointer) -> None:
    """Write the number of `occupied` sites of each run to the sizes of the forest."""
    sizes, run, total = workspace.forest.sizes, 0, 0
    for k in range(grid.first, grid.end):
        sites, pending = occupied[k] & grid.primary_sites[k], workspace.starts[k]
        while pending:
            sizes[run] = total + count_ones(sites & ~pending & (pending - LOW_BIT))
            run, pending = run + 1, pending & (pending - LOW_BIT)
        total += count_ones(sites)
    sizes[run] = total
    for index in range(run):
        sizes[index] = sizes[index + 1] - sizes[index]


@compile_helper
def count_clusters(parents: Pointer, sizes: Pointer, labels: int, record: Record) -> None:
    """Sum the `sizes` of `labels` into their `parents`; write the cluster counts to `record`."""
    largest = squares = count = 0
    for label in range(labels - 1, -1, -1):
        size = np.int64(sizes[label]) * (parents[label] == label)
        # A root doubles its own entry, which is not read again.
        sizes[parents[label]] += sizes[label]
        largest, squares, count = max(largest, size), squares + size * size, count + (size > 0)
    record[LARGEST_SIZE], record[SQUARED_SIZES], record[CLUSTER_COUNT] = largest, squares, count


@compile_kernel
def measure_clusters(
    ends: _Labels, is_open: NDArray[np.bool_], sizes: _Labels, forest: _Labels, records: Integers
) -> None:
    """Write the cluster counts of is_open[n, bond] to records[n]. sizes[n, site] is 0 or 1."""
    for n in range(len(records)):
        for site in range(len(forest)):
            forest[site] = site
        for bond in range(is_open.shape[1]):
            if is_open[n, bond]:
                union_sets(as_pointer(forest), ends[0, bond], ends[1, bond])
        count_clusters(as_pointer(forest), as_pointer(sizes[n]), len(forest), records[n])


@compile_inline
def _accumulate_products(values: Pointer, count: int, width: int, products: Pointer) -> None:
    """Add the products of `count` samples of `width` moments to the lower half of `products`."""
    for i in range(width):
        for j in range(0, i + 1, 4):
            # Four sums at a time hide the latency of an addition.
            row = offset_pointer(products, i * MAX_MOMENTS + j)
            a, b, c, d = row[0], row[1], row[2], row[3]
            for first in range(0, count * MAX_MOMENTS, MAX_MOMENTS):
                x, y = values[first + i], offset_pointer(values, first + j)
                a, b, c, d = a + x * y[0], b + x * y[1], c + x * y[2], d + x * y[3]
            row[0], row[1], row[2], row[3] = a, b, c, d


@compile_kernel
def accumulate_moments(
    variables: Floats,
    powers: Integers,
    origin: Floats,
    start: int,
    size: int,
    sums: Floats,
    products: Floats,
    scratch: Floats,
) -> None:
    """Add the moments of `variables`[:, n], sample `start` + n, to `sums` and `products`.

    Moment i is variable `powers`[i, 0] to the power `powers`[i, 1], which is 1, 2 or 4, minus
    `origin`[i]. A bin of `sums`[bin, group] holds `size` samples, which go to the groups in turn.
    When `sums` is full, its bins merge in pairs. So no rounding depends on where a call ends.
    """
    (bins, groups, width), total = sums.shape, variables.shape[1]
    values, table, stride = as_pointer(scratch), as_pointer(sums), groups * width
    index, filled, group = start // size, start % size, start % groups
    for done in range(0, total, len(scratch)):
        count = min(len(scratch), total - done)
        for i in range(width):
            column = offset_pointer(as_pointer(variables), powers[i, 0] * total + done)
            power, offset = powers[i, 1], origin[i]
            for n in range(count):
                x = column[n]
                x = x if power == 1 else x * x if power == 2 else x * x * x * x
                values[n * MAX_MOMENTS + i] = x - offset
        _accumulate_products(values, count, width, as_pointer(products))
        for n in range(count):
            if index == bins:
                for i in range(bins * stride):
                    first = i + i // stride * stride
                    is_used = first < bins * stride
                    table[i] = table[first] + table[first + stride] if is_used else 0.0
                index, size = index // 2, 2 * size
            for i in range(width):
                table[index * stride + group * width + i] += values[n * MAX_MOMENTS + i]
            index, filled = (index + 1, 0) if filled + 1 == size else (index, filled + 1)
            group = 0 if group + 1 == groups else group + 1
