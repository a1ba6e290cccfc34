"""One step of the transfer matrix, on a lattice with free sides.

It reinterprets two fields of the states of `connectivity`. A slot's v is the mask of the sides that
its block touches, and the rank is the mask of the crossings so far, as in `sides`.
"""

from fktheory.jit import compile_inline, compile_kernel

from ..models.cuts import BOTTOM, IN_X, IN_Y, LEFT, RIGHT, TOP, compute_crossings
from .bits import Words
from .connectivity import TransferMove, TransferRules, assign_block, remove_dead_ends, remove_slot
from .interning import DROPPED, INDEX_BITS, Targets
from .intrinsics import as_pointer
from .packing import EMPTY, FIRST, FrontierState, StatePacking, pack_state, unpack_state
from .vectors import equal, get_lane, select, shift_lanes

_get_crossings = compile_inline(compute_crossings)


@compile_inline
def _set_block_sides(state: FrontierState, block: int, sides: int) -> FrontierState:
    """Return `state` with the side flags `sides` on `block`, and any crossing that they imply."""
    touched = select(equal(state.blocks, block), sides, state.v)
    return FrontierState(state.blocks, state.u, touched, state.rank | _get_crossings(sides), 0, 0)


@compile_inline
def _link_slots(state: FrontierState, tail: int, head: int, u: int) -> FrontierState:
    """Return `state` with slots `tail` and `head` joined by a bond of winding `u`."""
    first, second = get_lane(state.blocks, tail), get_lane(state.blocks, head)
    survivor, sign = min(first, second), 1 if first < second else -1
    if survivor == EMPTY:
        return state
    u += get_lane(state.u, tail) - get_lane(state.u, head)
    if first == second:
        return FrontierState(state.blocks, state.u, state.v, state.rank | IN_X * (u != 0), 0, 0)
    sides = get_lane(state.v, tail) | get_lane(state.v, head)
    joined = assign_block(state, equal(state.blocks, max(first, second)), survivor, sign * u, 0)
    return _set_block_sides(joined, survivor, sides)


@compile_inline
def _remove_slot(state: FrontierState, slot: int) -> tuple[FrontierState, int]:
    """Return `state` without `slot`, and the block that this completed or EMPTY."""
    reduced, completed = remove_slot(state, slot)
    touched = select(-1 << slot, shift_lanes(state.v), state.v)
    return FrontierState(reduced.blocks, reduced.u, touched, reduced.rank, 0, 0), completed


@compile_inline
def _canonicalize_state(
    state: FrontierState, dead_ends: int, counts_clusters: bool
) -> FrontierState:
    """Clear the fields that cannot affect the result, so that equivalent states are equal."""
    blocks, u, touched, rank, _, _ = state
    if rank & IN_X:
        u, touched = u & 0, touched & (BOTTOM + TOP)
    if rank & IN_Y:
        touched &= LEFT + RIGHT
    if rank == IN_X + IN_Y and not counts_clusters:
        blocks = select(-1, EMPTY, blocks)
    return remove_dead_ends(
        FrontierState(blocks, u, touched, rank, 0, 0), dead_ends & equal(touched, 0)
    )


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
    """As `connectivity.compute_successors`. `move.sides` has four bits for each added slot."""
    links, freed, overflows = as_pointer(move.links), as_pointer(move.freed), 0
    for n in range(len(targets)):
        source = unpack_state(as_pointer(states), n, source_packing)
        for is_open in range(2):
            state, clusters = source, 0
            for k in range(move.added * (is_open or not move.is_site)):
                block = FIRST + source_packing.slots + k
                state = assign_block(state, 1 << source_packing.slots + k, block, 0, 0)
                state = _set_block_sides(state, block, (move.sides >> 4 * k) & 15)
            for k in range(0, 4 * len(move.links) * is_open, 4):
                state = _link_slots(state, links[k], links[k + 1], links[k + 2])
            for k in range(len(move.freed)):
                state, completed = _remove_slot(state, freed[k])
                clusters += (completed >= FIRST) & rules.counts_clusters
            state = _canonicalize_state(state, move.dead_ends, rules.counts_clusters)
            overflow = pack_state(state, as_pointer(results), 2 * n + is_open, result_packing)
            targets[n, is_open] = DROPPED if overflow else clusters << INDEX_BITS
            overflows |= overflow
    return overflows
