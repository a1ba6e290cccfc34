"""A chain's sums of the moments of its variables, in the same bins as its outcomes.

The sums are doubles, which are added one sample at a time. So they too are independent of how the
chain was divided into tasks. They are relative to the chain's first sample, which preserves small
variances, and their energy is in the Potts convention.
"""

from dataclasses import replace
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from ..array_types import Floats, Integers
from ..data.observables import Moment, list_moment_observables, list_primaries
from ..models.model import Model
from ..models.moments import compute_variables
from .bins import MAX_BINS, OutcomeBins

# The moments of this many samples fit in the first-level cache.
_CHUNK_SAMPLES = 256


@lru_cache(maxsize=64)
def list_moments(model: Model) -> list[Moment]:
    """Return the moments that a chain of `model` can measure, in the order of the columns."""
    moments = [p for p in list_primaries(list_moment_observables(model)) if isinstance(p, Moment)]
    if moments and model.Q.rational in (3, 4):
        moments += [Moment("majority", power) for power in (1, 2, 4)]
    return moments


def compute_moments(model: Model, counts: Integers) -> Floats:
    """Return matrix[moment, sample] for the rows of `counts`, in the convention of `model`."""
    variables = compute_variables(model, counts)
    # Unlike `pow`, a product is rounded alike on all machines.
    return np.array([reduce(np.multiply, [variables[v]] * n) for v, n in list_moments(model)])


@lru_cache(maxsize=64)
def _compute_origin(model: Model, origin: tuple[int, ...]) -> tuple[Model, Floats]:
    """Return `model` in the Potts convention, and its moments for the counts `origin`."""
    model = replace(model, temperature=None, convention="potts")
    return model, compute_moments(model, np.array([origin])).ravel()


class MomentBins(NamedTuple):
    """sums[bin, moment], and products[moment, moment] over all samples."""

    # The counts of the first sample, or nothing before it.
    origin: tuple[int, ...]
    sums: Floats
    products: Floats

    @classmethod
    def from_model(cls, model: Model) -> MomentBins:
        """Return empty bins for the moments of `model`."""
        width = len(list_moments(model))
        return cls((), np.zeros((0, width)), np.zeros((width, width)))

    def add_sweeps(
        self, model: Model, counts: Integers, before: OutcomeBins, after: OutcomeBins
    ) -> MomentBins:
        """Return the bins with the sweeps of `counts`, which turned `before` into `after`."""
        from ..kernels.moments import MAX_MOMENTS, accumulate_moments

        origin = self.origin or tuple(counts[0].tolist())
        model, first = _compute_origin(model, origin)
        width, variables = len(first), compute_variables(model, counts)
        powers = np.array([([*variables].index(name), n) for name, n in list_moments(model)])
        sums = np.zeros((MAX_BINS, width))
        products, scratch = (np.zeros((rows, MAX_MOMENTS)) for rows in (width, _CHUNK_SAMPLES))
        sums[: len(self.sums)], products[:, :width] = self.sums, self.products
        tables = sums.reshape(-1, before.groups, width), products, scratch
        position = before.sweeps, before.size * before.groups
        accumulate_moments(np.array([*variables.values()]), powers, first, *position, *tables)
        products = np.where(np.tri(width), products[:, :width], products[:, :width].T)
        return MomentBins(origin, sums[: len(after.counts)], products)

    def to_convention(self, model: Model) -> tuple[Floats, Floats, Floats]:
        """Return the first sample's moments, `sums` and `products` in the convention of `model`."""
        matrix = np.eye(len(self.products))
        if not model.has_independent_sweeps and model.energy_convention == "ising":
            # The energy becomes 2e + c, and its square 4e² + 4ce + c².
            matrix[0, 0], matrix[1, :2] = 2, (4 * model.lattice.bonds / model.lattice.sites, 4)
        origin = compute_moments(model, np.array([self.origin]))[:, 0]
        return origin, self.sums @ matrix.T, matrix @ self.products @ matrix.T
