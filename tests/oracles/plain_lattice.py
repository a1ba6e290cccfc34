"""Homology by a plain search, and sums by plain enumeration, from docs/conventions.md alone."""

from collections import Counter, defaultdict
from itertools import product
from math import gcd

# (sublattice of the tail, sublattice of the head, dx, dy) for each direction of a bond array.
DIRECTIONS = {
    "square": [(0, 0, 1, 0), (0, 0, 0, 1)],
    "triangular": [(0, 0, 1, 0), (0, 0, 0, 1), (0, 0, -1, 1)],
    "honeycomb": [(1, 0, 1, 0), (1, 0, 0, 1), (0, 1, 0, 0)],
}


def list_edges(kind, width, height, twist):
    """(tail, head, u, v) in the order of a flat bond array; (u, v) are the periods crossed.

    `kind` is a name above, or the bonds of a cell.
    """
    edges, cell = [], DIRECTIONS[kind] if isinstance(kind, str) else kind
    for (tail, head, dx, dy), y, x in product(cell, range(height), range(width)):
        v = (y + dy) // height
        u, column = divmod(x + dx - v * twist, width)
        edges.append(((tail, x, y), (head, column, (y + dy) % height), u, v))
    return edges


def format_class(u, v):
    a, b = u // gcd(u, v), -v // gcd(u, v)
    return f"{a},{b}" if (a, b) > (0, 0) else f"{-a},{-b}"


def search_homology(all_edges, is_open):
    """(subgroup, wrapping clusters, all clusters)"""
    links = {site: [] for edge in all_edges for site in edge[:2]}
    for (tail, head, u, v), present in zip(all_edges, is_open, strict=True):
        if present:
            links[tail].append((head, u, v))
            links[head].append((tail, -u, -v))
    lift, classes, wrapping, clusters = {}, set(), set(), 0
    for root in (site for site in links if site not in lift):
        lift[root], stack, clusters = (0, 0), [root], clusters + 1
        while stack:
            site = stack.pop()
            for other, u, v in links[site]:
                reached = lift[site][0] + u, lift[site][1] + v
                if other not in lift:
                    lift[other] = reached
                    stack.append(other)
                elif lift[other] != reached:
                    classes.add(
                        format_class(reached[0] - lift[other][0], reached[1] - lift[other][1])
                    )
                    wrapping.add(root)
    name = "trivial" if not classes else "cross" if len(classes) > 1 else min(classes)
    return name, len(wrapping), clusters


def enumerate_bonds(kind, width, height, twist):
    """{(subgroup, wrapping clusters): {(clusters, bonds): configurations}}"""
    all_edges, counts = list_edges(kind, width, height, twist), defaultdict(Counter)
    for is_open in product((0, 1), repeat=len(all_edges)):
        name, wrapping, clusters = search_homology(all_edges, is_open)
        counts[name, wrapping][clusters, sum(is_open)] += 1
    return counts


def find_occupied_edges(all_edges, occupied):
    """The open bonds, from occupied[site of the cell][y][x]."""
    return [all(occupied[s][y][x] for s, x, y in edge[:2]) for edge in all_edges]


def enumerate_sites(kind, width, height, twist):
    """{(subgroup, wrapping clusters): {occupied sites: configurations}}"""
    all_edges, counts = list_edges(kind, width, height, twist), defaultdict(Counter)
    sites = sorted({site for edge in all_edges for site in edge[:2]})
    for flags in product((0, 1), repeat=len(sites)):
        occupied = dict(zip(sites, flags, strict=True))
        is_open = [occupied[tail] and occupied[head] for tail, head, _, _ in all_edges]
        counts[search_homology(all_edges, is_open)[:2]][sum(flags)] += 1
    return counts


def compute_probabilities(counts, Q, p):
    """By subgroup, and by class with its clusters. Q is None for the counts of sites."""
    v, weights = p / (1 - p), Counter()
    for (name, wrapping), terms in counts.items():
        weight = sum(n * (v**k if Q is None else Q ** k[0] * v ** k[1]) for k, n in terms.items())
        weights[name] += weight
        if "," in name:
            weights[f"{name}:{wrapping}"] += weight
    total = sum(weight for name, weight in weights.items() if ":" not in name)
    return {name: weight / total for name, weight in weights.items()}


def generate_cell(rng, sites, extra_bonds, max_shift=2):
    """A connected cell, planar or not, in which loops and double bonds may occur."""

    def shift():
        return [rng.randint(-max_shift, max_shift) if rng.random() < 0.4 else 0 for _ in range(2)]

    positions = [[0, 0], *(shift() for _ in range(1, sites))]

    def make_bond(i, j, dx, dy):
        return i, j, dx + positions[i][0] - positions[j][0], dy + positions[i][1] - positions[j][1]

    steps = [(1, 0), (0, 1), *(shift() for _ in range(extra_bonds))]
    bonds = [make_bond(site, rng.randrange(site), 0, 0) for site in range(1, sites)]
    bonds += [make_bond(rng.randrange(sites), rng.randrange(sites), *step) for step in steps]
    return rng.sample(bonds, len(bonds))


def enumerate_loop_model(width, height, twist, Q, tricritical):
    """Potts-weighted probabilities from every spin configuration of a triangular torus."""
    n = Q**0.5
    x = (2 + (1 if tricritical else -1) * (2 - n) ** 0.5) ** -0.5
    all_edges, weights = list_edges("triangular", width, height, twist), Counter()
    for spins in product((0, 1), repeat=width * height):
        equal = [
            spins[a[2] * width + a[1]] == spins[b[2] * width + b[1]] for a, b, _, _ in all_edges
        ]
        name, _, domains = search_homology(all_edges, equal)
        # Counted by loops: with no winding wall there is one fewer than there are domains.
        loops, factor = (domains - 1, (1 + Q) / 2) if name == "cross" else (domains, 1)
        weights["trivial+cross" if name == "cross" else name] += (
            factor * n**loops * x ** equal.count(False)
        )
    return {name: weight / weights.total() for name, weight in weights.items()}
