"""Bit strings, packed 64 bits to a word, least significant bit first."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fktheory.jit import compile_helper, compile_inline

type Word = np.uint64
type Words = NDArray[np.uint64]
# The result of `intrinsics.as_pointer` or `with_pointer_fields`. It exists only in compiled code.
type Pointer = Any

# numba turns uint64 mixed with a plain integer into float64, so constants carry their type.
ZERO, LOW_BIT, TOP_INDEX, ALL_ONES = np.uint64(0), np.uint64(1), np.uint64(63), np.uint64(2**64 - 1)
BYTE_LOW_BITS = np.uint64(0x0101010101010101)


@compile_inline
def get_bit(words: Pointer, position: int) -> Word:
    bit: Word = (words[position >> 6] >> np.uint64(position & 63)) & LOW_BIT
    return bit


@compile_inline
def read_word(words: Pointer, k: int, offset: int) -> Word:
    """Return the 64 bits from bit 64·`k` + `offset` on. `offset` may be negative."""
    first, shift = k + (offset >> 6), np.uint64(offset & 63)
    shifted: Word = (words[first] >> shift) | (words[first + 1] << LOW_BIT << (TOP_INDEX - shift))
    return shifted


@compile_inline
def flood_bits(seeds: Word, mask: Word) -> Word:
    """Extend each bit of `seeds` to the top of its run of ones in `mask`, by carry propagation."""
    seeds &= mask
    return (((mask + seeds) ^ mask) | seeds) & mask


@compile_helper
def copy_bits(words: Pointer, source: int, target: int, count: int) -> None:
    """Copy `count` bits from bit `source` to bit `target`. The ranges must not overlap."""
    while count > 0:
        shift = target & 63
        size = min(count, 64 - shift)
        mask = (ALL_ONES >> np.uint64(64 - size)) << np.uint64(shift)
        copied = read_word(words, 0, source) << np.uint64(shift)
        words[target >> 6] = (words[target >> 6] & ~mask) | (copied & mask)
        source, target, count = source + size, target + size, count - size


def as_words(flags: NDArray[Any]) -> Words:
    """Pack the last axis, whose length is a multiple of 64."""
    packed = np.packbits(flags, axis=-1, bitorder="little")
    return packed.view("<u8").astype(np.uint64, copy=False)


def make_prefix_mask(count: int, words: int) -> Words:
    """Return `words` words in which the first `count` bits are set."""
    mask = np.zeros(words, np.uint64)
    mask[: count // 64] = 2**64 - 1
    if count % 64:
        mask[count // 64] = (1 << count % 64) - 1
    return mask


def make_mask(bits: NDArray[Any], words: int) -> Words:
    """Return `words` words in which the bits at the indices `bits` are set."""
    mask = np.zeros(words, np.uint64)
    np.bitwise_or.at(mask, bits // 64, np.uint64(1) << (bits % 64).astype(np.uint64))
    return mask


def get_bits(words: Words, bits: NDArray[Any]) -> NDArray[np.bool_]:
    """Return the bits of `words` at the indices `bits`."""
    return np.asarray(words[bits // 64] >> (bits % 64).astype(np.uint64) & np.uint64(1), np.bool_)
