"""The SFC64 generator, and 64 Bernoulli trials at a time.

`rng_state` is numpy's SFC64 state, four words. Loops hold it as a tuple, which stays in registers.
A probability p is passed as a `cutoff`: the integer p·2^64. With slices in place of words, the same
functions run four streams, and 256 trials at a time.
"""

from typing import NamedTuple

import numpy as np

from fktheory.jit import compile_helper, compile_inline

from .bits import LOW_BIT, TOP_INDEX, ZERO, Pointer, Word
from .intrinsics import as_opaque, count_ones
from .vectors import count_words

type RngRegisters = tuple[Word, Word, Word, Word]
# The cutoffs of a color's high bit, and of its low bit given a clear and a set high bit.
type ColorCutoffs = tuple[Word, Word, Word]

HALF = np.uint64(2**63)
# After 8 digits of p for a word, or 11 for a slice, all trials are decided with probability 0.8 or
# more. Drawing these digits unconditionally costs less than a mispredicted branch.
_UNCONDITIONAL_DIGITS = 7


class SweepRule(NamedTuple):
    """The parameters of a model's random draws."""

    cutoff: Word  # of a bond or, if `by_sites`, of a site
    by_sites: bool
    color_cutoffs: ColorCutoffs
    inactive_color: int  # 0 if there is none


@compile_inline
def load_state(rng_state: Pointer) -> RngRegisters:
    return rng_state[0], rng_state[1], rng_state[2], rng_state[3]


@compile_inline
def store_state(rng_state: Pointer, state: RngRegisters) -> None:
    rng_state[0], rng_state[1], rng_state[2], rng_state[3] = state


@compile_inline
def draw_word(state: RngRegisters) -> tuple[Word, RngRegisters]:
    """Return 64 random bits, and the generator's `state` after them."""
    a, b, c, counter = state
    word = as_opaque(a + b + counter)
    rotated = (c << np.uint64(24)) | (c >> np.uint64(40))
    a, b = b ^ (b >> np.uint64(11)), c + (c << np.uint64(3))
    return word, (a, b, rotated + word, counter + LOW_BIT)


@compile_inline
def _compare_digit(
    state: RngRegisters, undecided: Word, successes: Word, changes: Word
) -> tuple[RngRegisters, Word, Word, Word]:
    """Draw one more random bit for each trial. Those with a 1 take p's next binary digit."""
    word, state = draw_word(state)
    successes ^= undecided & as_opaque(-(changes >> TOP_INDEX))
    return state, undecided & ~word, successes, changes << LOW_BIT


@compile_inline
def sample_bernoulli_mask(
    state: RngRegisters, candidates: Word, cutoff: Word
) -> tuple[Word, RngRegisters]:
    """Keep each set bit of `candidates` independently with probability `cutoff`/2^64."""
    if cutoff == ZERO:
        return candidates & ZERO, state
    if cutoff == HALF:
        word, state = draw_word(state)
        return candidates & word, state
    # `changes` has a bit set where a digit of p differs from the previous digit.
    successes = candidates & ZERO
    changes = successes | (cutoff ^ (cutoff >> LOW_BIT))
    undecided = candidates
    for _ in range(_UNCONDITIONAL_DIGITS + count_words(candidates)):
        state, undecided, successes, changes = _compare_digit(state, undecided, successes, changes)
    while undecided:
        state, undecided, successes, changes = _compare_digit(state, undecided, successes, changes)
    return successes, state


@compile_helper
def sample_bernoulli_words(
    rng_state: Pointer, words: Pointer, first: int, end: int, cutoff: Word
) -> None:
    """Apply `sample_bernoulli_mask` to words[first:end], in place."""
    state = load_state(rng_state)
    for k in range(first, end):
        words[k], state = sample_bernoulli_mask(state, words[k], cutoff)
    store_state(rng_state, state)


@compile_inline
def draw_plane(
    rng_state: Pointer, cutoff: Word, candidates: Pointer, plane: Pointer, first: int, end: int
) -> int:
    """Fill plane[first:end] with a Bernoulli sample of `candidates`, and return its bit count."""
    state, count = load_state(rng_state), 0
    for k in range(first, end):
        plane[k], state = sample_bernoulli_mask(state, candidates[k], cutoff)
        count += count_ones(plane[k])
    store_state(rng_state, state)
    return count
