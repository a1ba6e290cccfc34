"""Conversion of a site order to the steps of the transfer matrix."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

from .ordering import Link


class Step(NamedTuple):
    """A `connectivity.Move` in plain values, with the site it adds and the resulting frontier."""

    site: int
    added: int
    is_site: bool
    links: tuple[Link, ...]
    freed: tuple[int, ...]
    dead_ends: int
    frontier: tuple[int, ...]
    sides: int = 0


def iter_steps(
    order: Sequence[int], links: Sequence[Link], by_sites: bool, sides: Mapping[int, int]
) -> Iterator[Step]:
    """Make one step for each site of `order`, or for each bond among those sites.

    `sides` gives the set of free sides for each site that lies on one.
    """
    incident: dict[int, list[Link]] = defaultdict(list)
    for tail, head, u, v in links:
        incident[tail].append(Link(tail, head, u, v))
        if head != tail:
            incident[head].append(Link(head, tail, -u, -v))
    pending_degrees = Counter({site: len(bonds) for site, bonds in incident.items()})
    done: set[int] = set()
    frontier: list[int] = []
    for site in order:
        done.add(site)
        # The last bond of a site is processed first, so that its slot is freed earlier.
        earlier = [bond for bond in incident[site] if bond.head in done]
        earlier.sort(key=lambda bond: pending_degrees[bond.head])
        for group in [earlier] if by_sites else [[bond] for bond in earlier]:
            ends = [site, *(bond.head for bond in group)]
            added = [end for end in dict.fromkeys(ends) if end not in frontier]
            frontier += added
            for bond in group:
                for end in {site, bond.head}:
                    pending_degrees[end] -= 1
            joined = [Link(frontier.index(a), frontier.index(b), u, v) for a, b, u, v in group]
            freed = [slot for slot, member in enumerate(frontier) if not pending_degrees[member]]
            frontier = [member for member in frontier if pending_degrees[member]]
            is_dead = (by_sites and _is_dead_end(member, incident, done) for member in frontier)
            dead_ends = sum(flag << slot for slot, flag in enumerate(is_dead))
            side_flags = sum(sides.get(end, 0) << 4 * k for k, end in enumerate(added))
            move = len(added), by_sites, tuple(joined), tuple(reversed(freed)), dead_ends
            yield Step(site, *move, tuple(frontier), side_flags)


def _is_dead_end(site: int, incident: dict[int, list[Link]], done: set[int]) -> bool:
    """Return whether the unprocessed neighbors of `site` form a clique in the infinite graph."""
    pending_bonds = {bond for bond in incident[site] if bond.head not in done}
    return all(
        Link(a.head, b.head, b.u - a.u, b.v - a.v) in incident[a.head]
        for a, b in combinations(pending_bonds, 2)
    )
