"""The transfer-matrix steps for a finite lattice, with their estimated state counts."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from ..models.cuts import find_boundary_sites
from ..models.lattice import Lattice, Vector, list_uncut_bonds, reduce_periods
from . import ordering
from .moves import Step, iter_steps
from .ordering import Link

# On the catalogue's tori the true number of states is from 0.1 to 2.5 times the estimate.
_WINDINGS_PER_ROW = 0.08


class TransferSchedule(NamedTuple):
    """Windings are relative to `periods`. `states` is infinite if the frontier is too wide.

    `states` estimates the count after each step on a planar graph; nonplanar graphs have more.
    `isolated_sites` has the side flags of each site whose bonds are all cut.
    """

    periods: tuple[Vector, Vector]
    steps: tuple[Step, ...]
    states: tuple[float, ...]
    isolated_sites: tuple[int, ...]


@lru_cache(maxsize=128)
def build_schedule(
    lattice: Lattice, by_sites: bool, max_states: float = math.inf
) -> TransferSchedule:
    """Return the steps of `lattice`: one for each site if `by_sites`, else for each bond.

    There are no steps if the sum of their states would far exceed `max_states`.
    """
    is_torus = lattice.boundary == "torus"
    periods = reduce_periods(lattice) if is_torus else lattice.periods
    links = _build_links(lattice, periods)
    sites, side_flags = find_boundary_sites(lattice)
    sides = dict(zip(sites.tolist(), side_flags.tolist(), strict=True))
    neighbors = ordering.build_neighbor_masks(lattice.sites, links)
    all_sites, first_cell = (1 << lattice.sites) - 1, (1 << lattice.cell.sites) - 1
    seeds, max_cost = (first_cell, max_states / _WINDINGS_PER_ROW) if is_torus else (0, max_states)
    _, order = ordering.find_site_order(neighbors, 0, all_sites, seeds, by_sites, 4 * max_cost)
    lifted_links = _minimize_windings(links, order) if order else []
    steps = tuple(iter_steps(order, lifted_links, by_sites, sides))
    states = []
    for step_count, step in enumerate(steps, 1):
        pairs = ordering.count_adjacent_pairs(sum(1 << site for site in step.frontier), neighbors)
        partitions = ordering.estimate_state_count(len(step.frontier), pairs, by_sites)
        # The number of winding classes grows with the number of processed rows.
        windings = _WINDINGS_PER_ROW * step_count / max(len(step.frontier), 1)
        # With free sides, the side flags of the blocks roughly replace that factor.
        states.append(min(2.0**step_count, 1 + partitions * (windings if is_torus else 1)))
    linked = {end for link in links for end in link[:2]}
    isolated_sites = () if by_sites else tuple(sides[site] for site in sides if site not in linked)
    return TransferSchedule(periods, steps, tuple(states) if order else (math.inf,), isolated_sites)


def _build_links(lattice: Lattice, periods: tuple[Vector, Vector]) -> list[Link]:
    """Return the uncut bonds of `lattice`, with their winding numbers along `periods`."""
    (ax, ay), (bx, by) = periods
    area = ax * by - ay * bx

    def compute_windings(site: int, dx: int, dy: int) -> Vector:
        y, x = divmod(site // lattice.cell.sites, lattice.width)
        return ((x + dx) * by - (y + dy) * bx) // area, (ax * (y + dy) - ay * (x + dx)) // area

    links = []
    for tail, head, dx, dy in list_uncut_bonds(lattice):
        (u0, v0), (u1, v1) = compute_windings(tail, 0, 0), compute_windings(tail, dx, dy)
        links.append(Link(tail, head, u1 - u0, v1 - v0))
    return links


def _minimize_windings(links: Sequence[Link], order: Sequence[int]) -> list[Link]:
    """Return `links` with each site lifted next to an earlier one, so that few links wind."""
    index = {site: n for n, site in enumerate(order)}
    lifts = {order[0]: (0, 0)}
    for tail, head, u, v in sorted(links, key=lambda link: max(index[link[0]], index[link[1]])):
        if tail in lifts:
            lifts.setdefault(head, (lifts[tail][0] + u, lifts[tail][1] + v))
        elif head in lifts:
            lifts[tail] = lifts[head][0] - u, lifts[head][1] - v
        elif tail != head:
            lifts |= {head: (u, v), tail: (0, 0)}
    lifts = dict.fromkeys(order, (0, 0)) | lifts
    return [
        Link(i, j, lifts[i][0] + u - lifts[j][0], lifts[i][1] + v - lifts[j][1])
        for i, j, u, v in links
    ]
