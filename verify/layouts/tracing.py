"""The clusters and generating loops of one configuration, by breadth-first search in Python."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from ..models.cuts import BOTTOM, LEFT, RIGHT, TOP, find_boundary_sites
from ..models.lattice import Lattice, Vector
from ..models.unit_cell import Bond


class TracedClusters(NamedTuple):
    """Each site's root; the roots of wrapping clusters; one winding loop, or two for a cross."""

    roots: dict[int, int]
    wrapping: list[int]
    loops: list[list[Bond]]


def _build_adjacency(bonds: Sequence[Bond]) -> dict[int, list[Bond]]:
    links: dict[int, list[Bond]] = {}
    for bond in bonds:
        links.setdefault(bond.tail, []).append(bond)
        links.setdefault(bond.head, []).append(bond.reverse)
    return links


def trace_clusters(bonds: Sequence[Bond]) -> TracedClusters:
    """Find the clusters of a torus. A cluster wraps if a site has two unwrapped positions."""
    links = _build_adjacency(bonds)
    roots: dict[int, int] = {}
    parent_bond: dict[int, Bond] = {}
    positions: dict[int, Vector] = {}
    # Each bond that closes a winding loop, and that loop's displacement.
    closing: dict[Bond, Vector] = {}
    for root in (site for site in links if site not in roots):
        roots[root], positions[root], queue = root, (0, 0), deque([root])
        while queue:
            for bond in links[queue.popleft()]:
                x, y = positions[bond.tail][0] + bond.dx, positions[bond.tail][1] + bond.dy
                if bond.head not in roots:
                    roots[bond.head], positions[bond.head] = root, (x, y)
                    parent_bond[bond.head] = bond
                    queue.append(bond.head)
                elif positions[bond.head] != (x, y):
                    closing[bond] = x - positions[bond.head][0], y - positions[bond.head][1]

    def get_root_path(site: int) -> set[Bond]:
        """Return the bonds of the search tree from `site` to its root."""
        path = set()
        while site in parent_bond:
            path.add(parent_bond[site])
            site = parent_bond[site].tail
        return path

    generators = list(closing)[:1]
    if generators:
        x, y = closing[generators[0]]
        generators += [bond for bond, (dx, dy) in closing.items() if x * dy != y * dx][:1]
    loops = [[last, *get_root_path(last.tail) ^ get_root_path(last.head)] for last in generators]
    return TracedClusters(roots, list(dict.fromkeys(roots[bond.tail] for bond in closing)), loops)


def trace_sides(bonds: Sequence[Bond], lattice: Lattice) -> TracedClusters:
    """Trace any lattice. Clusters that join free sides count as wrapping, and paths as loops."""
    roots, clusters, paths = trace_clusters(bonds)
    sites, side_masks = find_boundary_sites(lattice)
    for ends in ((LEFT, RIGHT), (BOTTOM, TOP)):
        first, second = (set(sites[side_masks & side > 0].tolist()) & roots.keys() for side in ends)
        if spanning := {roots[site] for site in first} & {roots[site] for site in second}:
            clusters += sorted(spanning.difference(clusters))
            paths.append(_find_shortest_path(bonds, first, second))
    return TracedClusters(roots, clusters, paths)


def _find_shortest_path(bonds: Sequence[Bond], starts: set[int], ends: set[int]) -> list[Bond]:
    links, queue = _build_adjacency(bonds), deque(sorted(starts))
    parent_bond: dict[int, Bond] = {}
    while (site := queue.popleft()) not in ends:
        for bond in links[site]:
            if bond.head not in parent_bond and bond.head not in starts:
                parent_bond[bond.head] = bond
                queue.append(bond.head)
    path = []
    while site in parent_bond:
        path.append(parent_bond[site])
        site = parent_bond[site].tail
    return path
