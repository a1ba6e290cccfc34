"""Sweeny's single-bond heat bath, for Q < 1, where no cluster update exists."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fktheory.jit import compile_inline, compile_kernel

from .bits import ZERO, Pointer, Word, Words, get_bit
from .intrinsics import as_pointer, with_pointer_fields
from .rng import draw_word, load_state, store_state


@with_pointer_fields
class BondSearch(NamedTuple):
    """A lattice as adjacency lists, and scratch space for breadth-first searches in it."""

    sites: int
    ends: NDArray[np.int32]  # [bond] = its two sites
    links: NDArray[np.int32]  # [bond] = its link at each site; a site's links are contiguous
    first_links: NDArray[np.int32]  # of each site, and one past the last
    bits: NDArray[np.int64]  # each bond's index in a configuration
    # The target of each link: the other end of an open bond, or else the link's own site.
    targets: NDArray[np.int32]
    marks: NDArray[np.int32]
    queues: NDArray[np.int32]


@compile_inline
def _set_bond(search: BondSearch, bond: int, is_open: bool) -> None:
    tail, head, targets = search.ends[bond, 0], search.ends[bond, 1], search.targets
    targets[search.links[bond, 0]] = head if is_open else tail
    targets[search.links[bond, 1]] = tail if is_open else head


@compile_inline
def _visit_site(
    search: BondSearch, site: int, mark: int, queue: Pointer, end: int
) -> tuple[int, bool]:
    """Enqueue the unvisited neighbors of `site`. Return the new `end`, and if the searches met."""
    marks, met = search.marks, False
    for link in range(search.first_links[site], search.first_links[site + 1]):
        neighbor = search.targets[link]
        seen, marks[neighbor] = marks[neighbor], mark
        met |= seen == mark ^ 1
        queue[end] = neighbor
        end += seen != mark
    return end, met


@compile_inline
def _is_connected(search: BondSearch, tail: int, head: int, mark: int) -> bool:
    """Search from `tail` and `head` alternately, so that the smaller cluster bounds the cost."""
    first, second = as_pointer(search.queues[0]), as_pointer(search.queues[1])
    first[0], second[0], search.marks[tail], search.marks[head] = tail, head, mark, mark + 1
    index, first_end, second_end, met = 0, 1, 1, tail == head
    while not met and index < min(first_end, second_end):
        first_end, met = _visit_site(search, first[index], mark, first, first_end)
        if not met:
            second_end, met = _visit_site(search, second[index], mark + 1, second, second_end)
        index += 1
    return met


@compile_kernel
def run_sweeny_sweeps(
    search: BondSearch, rng_state: Words, cutoffs: tuple[Word, Word], configurations: Words
) -> None:
    """Fill each configuration after the first, by one pass over the bonds of the one before.

    A bond that would close a loop opens with probability p, and one that would join two clusters
    with the greater probability p/(p + Q(1 − p)). `cutoffs` holds these two.
    """
    (loop_cutoff, bridge_cutoff), bonds, state = cutoffs, len(search.ends), load_state(rng_state)
    for bond in range(bonds):
        _set_bond(search, bond, get_bit(as_pointer(configurations), search.bits[bond]) != ZERO)
    for sweep in range(1, len(configurations)):
        previous, words = as_pointer(configurations[sweep - 1]), as_pointer(configurations[sweep])
        for k in range(configurations[sweep].size):
            words[k] = previous[k]
        for site in range(search.sites):
            search.marks[site] = 0
        for bond in range(bonds):
            draw, state = draw_word(state)
            opens = bool(draw < loop_cutoff)
            # Only a draw between the two cutoffs depends on connectivity.
            if not opens and draw < bridge_cutoff:
                _set_bond(search, bond, False)
                tail, head = search.ends[bond, 0], search.ends[bond, 1]
                opens = not _is_connected(search, tail, head, 2 * bond + 2)
            _set_bond(search, bond, opens)
            bit = search.bits[bond]
            words[bit >> 6] ^= (np.uint64(opens) ^ get_bit(previous, bit)) << np.uint64(bit & 63)
    store_state(rng_state, state)
