"""Choose between a chain of one replica, and the bit-sliced chain of `kernels.replica_update`."""

import math

import numpy as np

from ..layouts.memory import GRID_COLUMNS
from ..models.model import Model

REPLICAS = 256
# The replicas of a chain are binned in this many groups, each of which is an independent series.
REPLICA_GROUPS = 16
# The limits on the grid. The flood takes longer on a strip, which many clusters wrap.
_MAX_GRID_SITES, _MIN_SIDE, _MAX_ASPECT_RATIO = 2**14, 3, 8
# The measured speedup of a sliced sweep at these numbers of grid sites, with homology and without.
_GRID_SITES = 2**8, 2**10, 2**12, 2**14
_SPEEDUPS = {True: (2.6, 2.5, 2.2, 1.5), False: (4.5, 3.8, 2.9, 1.8)}
# A replica measures for at least this fraction of the default warm-up: over 12 decay times.
_MIN_LENGTH_FRACTION = 0.6


def supports_replicas(model: Model) -> bool:
    """Return whether `model` is a Potts model on a grid that is small enough, and not a strip."""
    lattice = model.lattice
    shorter, longer = sorted((lattice.width, lattice.height))
    return (
        model.name == "fk"
        and model.Q.rational in (2, 3, 4)
        and GRID_COLUMNS.get(lattice.kind, math.inf) * lattice.cells <= _MAX_GRID_SITES
        and shorter >= max(_MIN_SIDE, longer / _MAX_ASPECT_RATIO)
    )


def get_min_samples(model: Model) -> int:
    """Return the samples of the shortest chain of replicas whose errors are reliable."""
    return REPLICAS * math.ceil(_MIN_LENGTH_FRACTION * model.default_warmup)


def choose_replicas(
    model: Model, samples: float, warmup: int | None = None, homology: bool = True
) -> int:
    """Return the replica count that gives a chain its `samples` sooner, warm-up included.

    All replicas share the bias of a short `warmup`, so one below the default selects 1.
    """
    warmup = model.default_warmup if warmup is None else warmup
    if not supports_replicas(model) or warmup < model.default_warmup:
        return 1
    sites = GRID_COLUMNS[model.lattice.kind] * model.lattice.cells
    speedup = np.interp(sites, _GRID_SITES, _SPEEDUPS[homology])
    break_even = warmup * (REPLICAS - speedup) / (speedup - 1)
    return REPLICAS if samples >= max(break_even, get_min_samples(model)) else 1
