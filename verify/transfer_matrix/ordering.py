"""Beam search for a site order that minimizes the frontier. Sets of sites are bit masks.

A site is processed together with all its bonds to earlier sites. The frontier is the set of
processed sites that have an unprocessed neighbor.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

# Bounds `estimate_state_count`. It exceeds any memory, and limits a frontier to 23 of 32 lanes.
MAX_STATES = 2e10
_BEAM_WIDTH = 24
# Growth of the state count per slot. Adjacent occupied sites share a block, which reduces it.
_BOND_GROWTH, _SITE_GROWTH, _NEIGHBOR_DISCOUNT = 4.0, 4.5, 0.6
# The heuristic cost factor for each unprocessed neighbor of the frontier.
_PENDING_SITE_PENALTY = 1.5


class Link(NamedTuple):
    """A bond of a finite graph, with its winding numbers along the two periods."""

    tail: int
    head: int
    u: int
    v: int


# The heuristic cost, the cost, the frontier, its adjacent pairs, its unprocessed neighbors, and the
# sites in order. Creating named tuples would take a quarter of the search's time.
type _PartialOrder = tuple[float, float, int, int, int, tuple[int, ...]]


def iter_set_bits(mask: int) -> Iterator[int]:
    while mask:
        yield (mask & -mask).bit_length() - 1
        mask &= mask - 1


def build_neighbor_masks(site_count: int, links: Sequence[Link]) -> list[int]:
    masks = [0] * site_count
    for tail, head, _, _ in links:
        if tail != head:
            masks[tail] |= 1 << head
            masks[head] |= 1 << tail
    return masks


def count_adjacent_pairs(sites: int, neighbors: Sequence[int]) -> int:
    return sum((neighbors[site] & sites).bit_count() for site in iter_set_bits(sites)) // 2


@cache
def estimate_state_count(slots: int, pairs: int, by_sites: bool) -> float:
    """Return the state count, up to a factor, of a planar frontier with `pairs` adjacencies."""
    if not by_sites:
        return _BOND_GROWTH**slots
    return _SITE_GROWTH**slots * _NEIGHBOR_DISCOUNT ** min(pairs, slots)


def find_site_order(
    neighbors: Sequence[int],
    done: int,
    pending: int,
    seeds: int,
    by_sites: bool,
    max_cost: float = math.inf,
) -> tuple[float, tuple[int, ...]]:
    """Return an order of `pending` after `done`, starting at the frontier or else at `seeds`.

    It is preceded by its cost, which is proportional to the total state count of its steps. That is
    infinite if every order that was tried exceeds MAX_STATES or `max_cost`.
    """
    frontier = outer = 0
    for site in iter_set_bits(done):
        frontier |= bool(neighbors[site] & ~done) << site
        outer |= neighbors[site] & ~done
    pairs = count_adjacent_pairs(frontier, neighbors)
    beam: dict[int, _PartialOrder] = {done: (0.0, 0.0, frontier, pairs, outer, ())}
    for _ in range(pending.bit_count()):
        next_beam: dict[int, _PartialOrder] = {}
        for before, partial in beam.items():
            candidates = pending & ~before
            for site in iter_set_bits(partial[4] & candidates or seeds & candidates or candidates):
                after = before | 1 << site
                extended = _extend_order(partial, site, ~after, neighbors, by_sites)
                if extended and (after not in next_beam or extended[1] < next_beam[after][1]):
                    next_beam[after] = extended
        beam = dict(sorted(next_beam.items(), key=lambda item: item[1][:2])[:_BEAM_WIDTH])
        if all(cost > max_cost for _, cost, *_ in beam.values()):
            return math.inf, ()
    ((_, cost, *_, sites),) = beam.values()
    return cost, sites


def _extend_order(
    partial: _PartialOrder, site: int, unprocessed: int, neighbors: Sequence[int], by_sites: bool
) -> _PartialOrder | None:
    """Return `partial` with `site` added, or None if too wide. `unprocessed` excludes `site`."""
    _, cost, frontier, pairs, outer, sites = partial
    adjacent = neighbors[site]
    earlier_count = (adjacent & frontier).bit_count()
    frontier, pairs = frontier | 1 << site, pairs + earlier_count
    unchecked = frontier & (adjacent | 1 << site)
    while unchecked:
        unchecked ^= 1 << (member := unchecked.bit_length() - 1)
        if not neighbors[member] & unprocessed:
            frontier ^= 1 << member
            pairs -= (neighbors[member] & frontier).bit_count()
    if (states := estimate_state_count(frontier.bit_count(), pairs, by_sites)) > MAX_STATES:
        return None
    outer = (outer | adjacent) & unprocessed
    cost += states * (1 if by_sites else earlier_count)
    heuristic_cost = states * _PENDING_SITE_PENALTY ** outer.bit_count()
    return heuristic_cost, cost, frontier, pairs, outer, (*sites, site)
