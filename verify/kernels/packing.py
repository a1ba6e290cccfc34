"""A frontier state, in registers and packed into one or two bytes per slot.

Each slot has a block, identified by its first slot, and a winding (u, v) relative to that slot. The
rank and generator are those of the cycles closed so far. At rank 1 a winding is stored modulo the
generator, as u, and at rank 2 not at all. Lanes after the last slot hold zeros.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fktheory.jit import compile_inline, compile_kernel

from . import vectors
from .bits import Pointer, Words
from .intrinsics import as_pointer
from .vectors import LANES, Lanes, get_lane, select, unequal

# Block codes: no site, the cluster that spans a cylinder, and FIRST + s for first slot s.
EMPTY, MARKED, FIRST = range(3)
CODE_BITS = 16
# A load or store of a state accesses this many words, whatever the state's size.
PADDING_WORDS = LANES * CODE_BITS // 64


class FrontierState(NamedTuple):
    blocks: Lanes
    u: Lanes
    v: Lanes
    rank: int
    generator_u: int
    generator_v: int


class StatePacking(NamedTuple):
    """A slot's code holds its block, u and v, from the lowest bit up, in two's complement.

    On a torus, which has `v_bits`, one more code holds the rank and the generator. If v does not
    fit in the code, it has a vector of its own from word `v_word` on.
    """

    slots: int
    block_bits: int
    u_bits: int
    v_bits: int
    codes: int
    code_bytes: int
    v_word: int
    words: int


def choose_packing(slots: int, u_bits: int, v_bits: int) -> StatePacking:
    """Return the smallest packing of these field widths; raise OverflowError if there is none."""
    block_bits, codes = (FIRST + slots).bit_length(), slots + (v_bits > 0)
    if block_bits + u_bits > CODE_BITS:
        raise OverflowError
    code_bytes = 1 if block_bits + u_bits + v_bits <= 8 else 2
    words = -(-codes * code_bytes // 8)
    if block_bits + u_bits + v_bits > CODE_BITS:
        return StatePacking(slots, block_bits, u_bits, 0, codes, code_bytes, words, 2 * words)
    return StatePacking(slots, block_bits, u_bits, v_bits, codes, code_bytes, 0, words)


@compile_inline
def _extract_signed_field(codes: Lanes, start: int, bits: int) -> Lanes:
    """Return the field of `bits` bits from bit `start` of each of `codes`, sign-extended."""
    aligned = codes << min(CODE_BITS - start - bits, CODE_BITS - 1)
    return select(-(bits > 0), aligned >> (CODE_BITS - max(bits, 1)), 0)


@compile_inline
def _extract_fields(codes: Lanes, packing: StatePacking) -> tuple[Lanes, Lanes, Lanes]:
    """Return the blocks and the windings u and v that `codes` hold in the layout `packing`."""
    return (
        codes & ((1 << packing.block_bits) - 1),
        _extract_signed_field(codes, packing.block_bits, packing.u_bits),
        _extract_signed_field(codes, packing.block_bits + packing.u_bits, packing.v_bits),
    )


@compile_inline
def unpack_state(words: Pointer, n: int, packing: StatePacking) -> FrontierState:
    """Return state number `n` of `words`, which have the layout `packing`."""
    if packing.code_bytes == 1:
        codes = vectors.load_bytes(words, n * packing.words)
    else:
        codes = vectors.load_shorts(words, n * packing.words)
    blocks, u, v = _extract_fields(select((1 << packing.codes) - 1, codes, 0), packing)
    if packing.v_word:
        v = vectors.load_shorts(words, n * packing.words + packing.v_word)
    last, used = packing.slots, (1 << packing.slots) - 1
    rank, generator_u, generator_v = get_lane(blocks, last), get_lane(u, last), get_lane(v, last)
    blocks, u, v = select(used, blocks, 0), select(used, u, 0), select(used, v, 0)
    return FrontierState(blocks, u, v, rank, generator_u, generator_v)


@compile_inline
def pack_state(state: FrontierState, words: Pointer, n: int, packing: StatePacking) -> int:
    """Store state `n`, clobbering later ones. Return overflow flags: 1 for u and 2 for v."""
    last = 1 << packing.slots
    u, v = select(last, state.generator_u, state.u), select(last, state.generator_v, state.v)
    u_code, v_code = u & ((1 << packing.u_bits) - 1), v & ((1 << packing.v_bits) - 1)
    windings = (u_code + (v_code << packing.u_bits)) << packing.block_bits
    codes = select(last, state.rank, state.blocks) + windings
    if packing.code_bytes == 1:
        vectors.store_bytes(words, n * packing.words, codes)
    else:
        vectors.store_shorts(words, n * packing.words, codes)
    _, stored_u, stored_v = _extract_fields(codes, packing)
    if packing.v_word:
        vectors.store_shorts(words, n * packing.words + packing.v_word, v)
        stored_v = v
    return (1 if unequal(stored_u, u) else 0) + (2 if unequal(stored_v, v) else 0)


def pack_blocks(blocks: list[int], packing: StatePacking) -> Words:
    """Return the packed state with these `blocks` and zero windings."""
    words = np.zeros(packing.words, np.uint64)
    words.view(f"i{packing.code_bytes}")[: len(blocks)] = blocks
    return words


@compile_kernel
def read_homology(states: Words, packing: StatePacking, homologies: NDArray[np.int64]) -> None:
    """Write each state's rank and generator to a row of `homologies`."""
    for n in range(len(homologies)):
        state = unpack_state(as_pointer(states), n, packing)
        homologies[n, 0], homologies[n, 1], homologies[n, 2] = state[3:]
