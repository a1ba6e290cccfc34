"""Spanning by a plain search on a lattice that is built in the plane, and sums by enumeration."""

from collections import Counter, defaultdict
from fractions import Fraction
from itertools import product
from math import floor

from .plain_lattice import DIRECTIONS, search_homology


class CutLattice:
    """`bonds` maps the index (k, y, x) of each uncut bond to its edge."""

    def __init__(self, kind, width, height, twist, boundary):
        self.boundary, self.bonds, self.sides = boundary, {}, defaultdict(set)
        cell = DIRECTIONS[kind] if isinstance(kind, str) else kind

        def copy(x, y):
            """Which copy of the parallelogram a cell of the plane lies in."""
            return floor((x - Fraction(twist * y, height)) / width), y // height

        columns = range(-abs(twist), width + abs(twist))
        inside = [(x, y) for x, y in product(columns, range(height)) if copy(x, y) == (0, 0)]
        self.sites = sorted({(i, x % width, y) for b in cell for i in b[:2] for x, y in inside})
        for (k, (i, j, dx, dy)), (x, y) in product(enumerate(cell), inside):
            for site, sign in ((i, 1), (j, -1)):
                u, v = copy(x + sign * dx, y + sign * dy)
                u *= boundary == "open"
                lost = {"left": u < 0, "right": u > 0, "bottom": v < 0, "top": v > 0}
                for side in filter(lost.get, lost):
                    self.sides[side].add((site, x % width, y))
            u, v = copy(x + dx, y + dy)
            if v == 0 and (u == 0 or boundary == "cylinder"):
                ends = (i, x % width, y), (j, (x + dx) % width, y + dy)
                self.bonds[k, y, x % width] = (*ends, u, 0)

    def classify(self, opened, present):
        """Return (the events that hold, wrapping cluster count, cluster count)."""
        cluster = {site: {site} for site in present}
        for tail, head, _, _ in opened:
            joined = cluster[tail] | cluster[head]
            cluster.update(dict.fromkeys(joined, joined))
        clusters = set(map(frozenset, cluster.values()))
        h, v = (
            any(c & self.sides[a] and c & self.sides[b] for c in clusters)
            for a, b in (("left", "right"), ("bottom", "top"))
        )
        if self.boundary == "open":
            wrapping, holds = 0, {"span_h": h, "span_v": v, "span_e": h or v, "span_b": h and v}
        else:
            wrapping = search_homology(opened, [True] * len(opened))[1]
            holds = {"span_v": v, "R_h": wrapping > 0}
        return set(filter(holds.get, holds)), wrapping, len(clusters)

    def classify_bonds(self, array):
        return self.classify(
            [e for (k, y, x), e in self.bonds.items() if array[k][y][x]], self.sites
        )

    def classify_sites(self, array):
        return self._classify_occupied({(s, x, y) for s, x, y in self.sites if array[s][y][x]})

    def _classify_occupied(self, present):
        return self.classify([e for e in self.bonds.values() if {*e[:2]} <= present], present)

    def enumerate_configurations(self, by_sites):
        """{observable, or Z: {(clusters, open bonds or occupied sites): configurations}}"""
        elements = self.sites if by_sites else list(self.bonds.values())
        counts = defaultdict(Counter)
        for flags in product((0, 1), repeat=len(elements)):
            chosen = [element for element, flag in zip(elements, flags, strict=True) if flag]
            holds, wrapping, clusters = (
                self._classify_occupied(set(chosen))
                if by_sites
                else self.classify(chosen, self.sites)
            )
            for name in (*holds, "Z", f"1,0:{wrapping}"):
                counts[name][clusters * (not by_sites), len(chosen)] += 1
        return counts

    def compute_probabilities(self, by_sites, Q, p):
        """Return the probability of each observable, and the unnormalized Z."""
        v, weights = p / (1 - p), Counter()
        for name, terms in self.enumerate_configurations(by_sites).items():
            weights[name] = sum(n * Q**k * v**m for (k, m), n in terms.items())
        return Counter(
            {name: w / weights["Z"] for name, w in weights.items()} | {"Z": weights["Z"]}
        )
