"""Transpose a 256 × 256 bit matrix, by recursively swapping its off-diagonal blocks."""

import numpy as np

from fktheory.jit import compile_helper, compile_inline

from .bits import ALL_ONES, LOW_BIT, Pointer
from .vectors import SLICE_BITS, SLICE_WORDS, Slice, load_slice, make_shuffle, store_slice

# Each takes two words from its first slice, and the same two from its second.
_low_halves, _high_halves = make_shuffle(0, 1, 4, 5), make_shuffle(2, 3, 6, 7)
_even_words, _odd_words = make_shuffle(0, 4, 2, 6), make_shuffle(1, 5, 3, 7)


@compile_inline
def _swap_blocks(a: Slice, b: Slice, size: int) -> tuple[Slice, Slice]:
    """Swap the odd blocks of `size` bits in `a` with the even ones in `b`."""
    if size == 128:
        return _low_halves(a, b), _high_halves(a, b)
    if size == 64:
        return _even_words(a, b), _odd_words(a, b)
    changes = ((a >> size) ^ b) & (ALL_ONES // ((LOW_BIT << np.uint64(size)) + LOW_BIT))
    return a ^ (changes << size), b ^ changes


@compile_inline
def _swap_two_levels(
    source: Pointer, stride: int, target: Pointer, to_stride: int, size: int
) -> None:
    """Swap the blocks of 2·`size` bits, and then those of `size` bits."""
    for group in range(0, SLICE_BITS, 4 * size):
        for row in range(group, group + size):
            a, b = load_slice(source, row * stride), load_slice(source, (row + size) * stride)
            a, c = _swap_blocks(a, load_slice(source, (row + 2 * size) * stride), 2 * size)
            b, d = _swap_blocks(b, load_slice(source, (row + 3 * size) * stride), 2 * size)
            (a, b), (c, d) = _swap_blocks(a, b, size), _swap_blocks(c, d, size)
            store_slice(target, row * to_stride, a)
            store_slice(target, (row + size) * to_stride, b)
            store_slice(target, (row + 2 * size) * to_stride, c)
            store_slice(target, (row + 3 * size) * to_stride, d)


@compile_helper
def transpose_bits(
    source: Pointer, stride: int, target: Pointer, to_stride: int, scratch: Pointer
) -> None:
    """Transpose `source` into `target`, whose row strides are `stride` and `to_stride` words."""
    _swap_two_levels(source, stride, scratch, SLICE_WORDS, 64)
    _swap_two_levels(scratch, SLICE_WORDS, scratch, SLICE_WORDS, 16)
    _swap_two_levels(scratch, SLICE_WORDS, scratch, SLICE_WORDS, 1)
    _swap_two_levels(scratch, SLICE_WORDS, target, to_stride, 4)
