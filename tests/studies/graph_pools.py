"""Long runs of tests/oracles/plain_graphs.py, for the studies of quantities and boundaries.

python -m tests.studies.graph_pools    makes them all, under runs/, and resumes
"""

import math
import zlib
from functools import cache

import numpy as np

from tests.oracles.plain_graphs import build_box, sample_onset_histograms, sample_potts_batches

from .pools import POOL_DIRECTORY

# Closed forms, but: square site, Jacobsen (arXiv:1507.03027); honeycomb site, Jacobsen
# (arXiv:1401.7847); kagome bond, Scullard and Jacobsen (2020); cubic site, Wang et al.
# (arXiv:1302.0421).
THRESHOLDS = {
    ("square", "site"): 0.59274605079,
    ("square", "bond"): 0.5,
    ("triangular", "site"): 0.5,
    ("triangular", "bond"): 2 * math.sin(math.pi / 18),
    ("honeycomb", "site"): 0.69704023,
    ("kagome", "bond"): 0.524404999,
    ("cubic", "site"): 0.3116077,
}
PERIODIC = {"open": (), "cylinder": (0,), "torus": (0, 1, 2)}
RUNS, BATCH = 300_000, 100
# {name: (lattice, boundary, Q, T_c, sizes, batches)}. The cubic T_c is 1/0.221654626.
SPINS = {
    "Ising": ("square", "torus", 2, 2 / math.log(1 + 2**0.5), (8, 16, 32), 2000),
    "cubic Ising": ("cubic", "torus", 2, 4.511523, (4, 6, 8, 12), 400),
    "Potts 3": ("square", "torus", 3, 1 / math.log(1 + 3**0.5), (8, 16, 32), 400),
    "Ising cylinder": ("square", "cylinder", 2, 2 / math.log(1 + 2**0.5), (8, 16, 32), 400),
}
SCANS = {
    ("Ising", "narrow"): np.linspace(2.22, 2.32, 6),
    ("Ising", "wide"): np.linspace(1.6, 3.2, 9) + 0.03,
    ("cubic Ising", "wide"): np.linspace(4.0, 5.2, 9),
    ("Potts 3", "narrow"): np.linspace(0.97, 1.03, 7),
    ("Ising cylinder", "narrow"): np.linspace(2.16, 2.36, 6),
}


def _load_or_create(name, copy, make):
    """Each copy has a seed of its own."""
    name += f"-copy{copy}" * bool(copy)
    if not (path := POOL_DIRECTORY / f"{name}.npz").exists():
        POOL_DIRECTORY.mkdir(parents=True, exist_ok=True)
        np.savez(path, **make(zlib.crc32(name.encode())))
    return dict(np.load(path))


def _build_box(kind, L, boundary):
    return build_box(kind, (L,) * (3 if kind == "cubic" else 2), PERIODIC[boundary])


@cache
def load_spanning_histograms(kind, model, L, boundary="open", copy=0):
    return _load_or_create(
        f"{kind}-{model}-{L}-{boundary}",
        copy,
        lambda seed: sample_onset_histograms(_build_box(kind, L, boundary), model, RUNS, seed),
    )


@cache
def load_spin_batches(name, L, T, copy=0):
    kind, boundary, Q, _, _, batches = SPINS[name]
    p = -math.expm1(-(2 if Q == 2 else 1) / T)
    return _load_or_create(
        f"{name}-{L}-{T:.4f}".replace(" ", "-"),
        copy,
        lambda seed: {
            "means": sample_potts_batches(_build_box(kind, L, boundary), Q, p, batches, BATCH, seed)
        },
    )["means"]


if __name__ == "__main__":
    for (name, _), temperatures in SCANS.items():
        for L in SPINS[name][4]:
            print(name, L, [len(load_spin_batches(name, L, T)) for T in temperatures], flush=True)
