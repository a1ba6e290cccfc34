"""One step of the transfer matrix: the transitions of frontier states under a bond or a site."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fktheory.jit import compile_inline, compile_kernel

from .bits import Words
from .interning import DROPPED, INDEX_BITS, Targets
from .intrinsics import as_pointer, count_trailing_zeros
from .packing import EMPTY, FIRST, MARKED, FrontierState, StatePacking, pack_state, unpack_state
from .vectors import equal, get_lane, get_lane_indices, greater, select, shift_lanes, unequal


class TransferMove(NamedTuple):
    """The addition of one bond or site, closed or open. Slots are in order of insertion.

    First `added` slots are appended. If the element is open, each row (tail, head, u, v) of `links`
    then joins two slots, unless one is empty. Then the slots of `freed`, in descending order, are
    removed. `dead_ends` masks the remaining slots that, as singleton blocks, cannot affect
    connectivity. With free sides, `sides` holds the side masks of the added sites.
    """

    added: int
    is_site: bool
    links: NDArray[np.int64]
    freed: NDArray[np.int64]
    dead_ends: int
    sides: int


class TransferRules(NamedTuple):
    """States above `max_rank` are dropped. At rank 2, blocks are kept only if `counts_clusters`."""

    max_rank: int
    counts_clusters: bool
    has_sides: bool = False


@compile_inline
def assign_block(state: FrontierState, mask: int, block: int, du: int, dv: int) -> FrontierState:
    """Move the slots of `mask` into `block`, and add (`du`, `dv`) to their windings."""
    blocks, u, v, rank, generator_u, generator_v = state
    u, v = select(mask, u + du, u), select(mask, v + dv, v)
    return FrontierState(select(mask, block, blocks), u, v, rank, generator_u, generator_v)


@compile_inline
def _add_cycle(state: FrontierState, u: int, v: int) -> FrontierState:
    """Add a cycle of winding (`u`, `v`) to the rank, and reduce all windings modulo it."""
    sign = 0 if state.rank else 1 if v > 0 or (v == 0 and u > 0) else -1
    quotient = state.v * (sign * u) - state.u * (sign * v)
    return FrontierState(state.blocks, quotient, state.v & 0, state.rank + 1, sign * u, sign * v)


@compile_inline
def _link_slots(state: FrontierState, tail: int, head: int, u: int, v: int) -> FrontierState:
    """Return `state` with slots `tail` and `head` joined by a bond of winding (`u`, `v`)."""
    if state.rank:
        u, v = state.generator_u * v - state.generator_v * u, 0
    u += get_lane(state.u, tail) - get_lane(state.u, head)
    v += get_lane(state.v, tail) - get_lane(state.v, head)
    first, second = get_lane(state.blocks, tail), get_lane(state.blocks, head)
    survivor, sign = min(first, second), 1 if first < second else -1
    if (first == second) & (survivor != EMPTY) & ((u | v) != 0):
        return _add_cycle(state, u, v)
    relabeled = equal(state.blocks, max(first, second)) * (survivor != EMPTY)
    return assign_block(state, relabeled, survivor, sign * u, sign * v)


@compile_inline
def remove_slot(state: FrontierState, slot: int) -> tuple[FrontierState, int]:
    """Remove `slot`. Return the state, and the block that this completed or EMPTY."""
    block = get_lane(state.blocks, slot)
    others = equal(state.blocks, block) & ~(1 << slot)
    new_first = count_trailing_zeros(np.uint64(others | 1 << 31))
    du, dv = -get_lane(state.u, new_first), -get_lane(state.v, new_first)
    relabeled = others * (block == FIRST + slot)
    blocks, u, v, rank, generator_u, generator_v = assign_block(
        state, relabeled, FIRST + new_first, du, dv
    )
    blocks, later = select(greater(blocks, FIRST + slot), blocks - 1, blocks), -1 << slot
    blocks = select(later, shift_lanes(blocks), blocks)
    u, v = select(later, shift_lanes(u), u), select(later, shift_lanes(v), v)
    return FrontierState(blocks, u, v, rank, generator_u, generator_v), block * (others == 0)


@compile_inline
def remove_dead_ends(state: FrontierState, dead_ends: int) -> FrontierState:
    """Empty each slot of the mask `dead_ends` that is a singleton block."""
    blocks, singletons = state.blocks, 0
    candidates = dead_ends & equal(blocks, get_lane_indices() + FIRST)
    candidates &= unequal(blocks, shift_lanes(blocks))
    while candidates:
        slot = count_trailing_zeros(np.uint64(candidates))
        singletons |= (equal(blocks, FIRST + slot) == 1 << slot) << slot
        candidates &= candidates - 1
    return assign_block(state, singletons, EMPTY, 0, 0)


@compile_kernel
def compute_successors(
    states: Words,
    source_packing: StatePacking,
    move: TransferMove,
    rules: TransferRules,
    result_packing: StatePacking,
    results: Words,
    targets: Targets,
) -> int:
    """Write the successors of state n to results 2n (element closed) and 2n + 1 (open).

    targets[n, ·] is set to the completed cluster count << INDEX_BITS, or to DROPPED, as it also is
    if a winding overflows. Return the union of the overflow flags of `pack_state`.
    """
    links, freed, overflows = as_pointer(move.links), as_pointer(move.freed), 0
    for n in range(len(targets)):
        source = unpack_state(as_pointer(states), n, source_packing)
        for is_open in range(2):
            state, clusters, is_dropped = source, 0, False
            if is_open or not move.is_site:
                for slot in range(source_packing.slots, source_packing.slots + move.added):
                    state = assign_block(state, 1 << slot, FIRST + slot, 0, 0)
            for k in range(0, 4 * len(move.links) * is_open, 4):
                state = _link_slots(state, links[k], links[k + 1], links[k + 2], links[k + 3])
            for k in range(len(move.freed)):
                state, completed = remove_slot(state, freed[k])
                clusters += (completed >= FIRST) & rules.counts_clusters
                is_dropped |= completed == MARKED
            cleared = -1 if state.rank == 2 and not rules.counts_clusters else 0
            state = assign_block(remove_dead_ends(state, move.dead_ends), cleared, EMPTY, 0, 0)
            if is_dropped or state.rank > rules.max_rank:
                targets[n, is_open] = DROPPED
                continue
            overflow = pack_state(state, as_pointer(results), 2 * n + is_open, result_packing)
            targets[n, is_open] = DROPPED if overflow else clusters << INDEX_BITS
            overflows |= overflow
    return overflows
