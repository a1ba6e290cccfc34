"""Index distinct states in order of first occurrence, with an open-addressing hash table.

An entry is 0 if empty. Otherwise its low bits hold a state's index + 1, and its high bits a hash
tag.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy.typing import NDArray

from fktheory.jit import as_intrinsic, compile_inline, compile_kernel

from .bits import ZERO, Pointer, Words
from .intrinsics import as_pointer

# A target holds a state's index in its low bits, and the completed cluster count above them.
type Targets = NDArray[np.uint32]
INDEX_BITS = 30
INDEX_MASK, DROPPED = (1 << INDEX_BITS) - 1, 3 << INDEX_BITS

_HASH_MULTIPLIER, _HALF = np.uint64(0x9E3779B97F4A7C15), np.uint64(32)
# A state is prefetched this many candidates ahead, and its table entry twice as many.
_PREFETCH_DISTANCE = 16


@as_intrinsic
def _prefetch(_: Any, data: Any, index: Any) -> Any:
    """Start to load `data[index]` into the processor's cache."""

    def generate(_c: Any, builder: Any, _s: Any, arguments: Any) -> None:
        int32, address = ir.IntType(32), builder.gep(arguments[0], [arguments[1]])
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, int32, int32, int32])
        fetch = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        builder.call(fetch, [builder.bitcast(address, cgutils.voidptr_t), *map(int32, (0, 3, 1))])

    return types.void(data, types.int64), generate


@compile_inline
def _hash_state(states: Pointer, n: int, words: int) -> np.int64:
    """Return the hash of state `n` of `states`, each of which has `words` words."""
    mixed = ZERO
    for word in range(n * words, (n + 1) * words):
        mixed = (mixed ^ states[word]) * _HASH_MULTIPLIER
        mixed ^= mixed >> _HALF
    return np.int64(mixed * _HASH_MULTIPLIER >> _HALF)


@compile_inline
def _is_same_state(first: Pointer, m: int, second: Pointer, n: int, words: int) -> bool:
    """Return whether state `m` of `first` equals state `n` of `second`, in all `words` words."""
    difference = ZERO
    for word in range(words):
        difference |= first[m * words + word] ^ second[n * words + word]
    return bool(difference == ZERO)


@compile_kernel
def intern_states(
    candidates: Words,
    targets: Targets,
    words: int,
    states: Words,
    count: int,
    entries: Targets,
    scratch: Targets,
) -> int:
    """OR each candidate's index into its target, appending new ones to the first `count` `states`.

    Return the new count. `states` must have capacity for all; len(entries) is a power of two.
    """
    new, stored, table = as_pointer(candidates), as_pointer(states), as_pointer(entries)
    mask, last = len(entries) - 1, len(targets) - 1
    hashes = as_pointer(scratch)
    for n in range(len(targets)):
        hashes[n] = _hash_state(new, n, words)
    for n in range(len(targets)):
        _prefetch(table, hashes[min(n + 2 * _PREFETCH_DISTANCE, last)] & mask)
        entry = table[hashes[min(n + _PREFETCH_DISTANCE, last)] & mask] & mask
        _prefetch(stored, max(entry - 1, 0) * words)
        if targets[n] == DROPPED:
            continue
        bucket, tag = hashes[n] & mask, hashes[n] & ~mask
        while table[bucket] and not (
            table[bucket] & ~mask == tag
            and _is_same_state(stored, (table[bucket] & mask) - 1, new, n, words)
        ):
            bucket = (bucket + 1) & mask
        if not table[bucket]:
            for word in range(words):
                stored[count * words + word] = new[n * words + word]
            count += 1
            table[bucket] = tag | count
        targets[n] |= (table[bucket] & mask) - 1
    return count


@compile_kernel
def fill_table(states: Words, words: int, count: int, entries: Targets) -> None:
    """Insert `count` distinct `states` into the empty hash table `entries`."""
    stored, table, mask = as_pointer(states), as_pointer(entries), len(entries) - 1
    for n in range(count):
        _prefetch(
            table, _hash_state(stored, min(n + 2 * _PREFETCH_DISTANCE, count - 1), words) & mask
        )
        hashed = _hash_state(stored, n, words)
        bucket = hashed & mask
        while table[bucket]:
            bucket = (bucket + 1) & mask
        table[bucket] = hashed & ~mask | n + 1
