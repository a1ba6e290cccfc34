"""Propagate weights along the transitions of the transfer matrix."""

import numpy as np
from numpy.typing import NDArray

from fktheory.jit import compile_kernel, multiply_add

from .bits import Words
from .interning import INDEX_BITS, INDEX_MASK, Targets
from .intrinsics import as_pointer

Doubles = NDArray[np.float64]


@compile_kernel
def propagate_doubles(old: Doubles, targets: Targets, factors: Doubles, new: Doubles) -> None:
    """Add the double-double weights `old`, times factors[open, clusters], to `new`.

    All numbers are positive, so each product and sum has a relative error below 2^(−102).
    """
    for n in range(len(old)):
        for is_open in range(2):
            target, clusters = targets[n, is_open] & INDEX_MASK, targets[n, is_open] >> INDEX_BITS
            high, low = factors[is_open, clusters, 0], factors[is_open, clusters, 1]
            product = old[n, 0] * high
            error = multiply_add(old[n, 0], high, -product) + (old[n, 0] * low + old[n, 1] * high)
            total = new[target, 0] + product
            addend = total - product
            error += (new[target, 0] - addend) + (product - (total - addend)) + new[target, 1]
            new[target, 0] = total + error
            new[target, 1] = error - (new[target, 0] - total)


@compile_kernel
def propagate_counts(old: Words, targets: Targets, new: Words) -> None:
    """Add the counts old[state, clusters, open elements] to their targets in `new`."""
    for n in range(len(old)):
        for is_open in range(2):
            target, clusters = targets[n, is_open] & INDEX_MASK, targets[n, is_open] >> INDEX_BITS
            for k in range(old.shape[1]):
                source, sums = as_pointer(old[n, k]), as_pointer(new[target, k + clusters])
                for opened in range(old.shape[2]):
                    sums[opened + is_open] += source[opened]


@compile_kernel
def apply_transpose(source: Doubles, targets: Targets, factors: Doubles, result: Doubles) -> None:
    """Apply the transposed step, as a gather. factors[open, 3] must be 0, for dropped moves."""
    values, weights, pairs = as_pointer(source), as_pointer(factors), as_pointer(targets)
    for n in range(len(targets)):
        closed, opened = pairs[2 * n], pairs[2 * n + 1]
        result[n] = (
            weights[closed >> INDEX_BITS] * values[closed & INDEX_MASK]
            + weights[4 + (opened >> INDEX_BITS)] * values[opened & INDEX_MASK]
        )
