"""Errors that are estimates themselves: pooled along a scan, and converted to normal scores."""

import numpy as np
from scipy import special

from ..array_types import Floats

# The degrees of freedom of one error, and those that each row adds to a median of several.
MIN_ERROR_DOF, _DOF_PER_ROW = 5.0, 2.5
_NEIGHBOR_COUNT, _MAX_ERROR_FACTOR = 2, 5.0


def moderate_errors(levels: Floats) -> tuple[Floats, float]:
    """Return `levels` raised to the median of their neighbors, and their degrees of freedom.

    `levels` are the errors along a scan, each over the standard deviation of one sample. Those
    that are zero or NaN are unknown, and become the median.
    """
    padding = np.full(_NEIGHBOR_COUNT, np.nan)
    padded = np.concatenate([padding, np.where(levels > 0, levels, np.nan), padding])
    rows, offsets = np.arange(len(levels)), np.arange(2 * _NEIGHBOR_COUNT + 1)
    windows = np.sort(padded[rows[:, np.newaxis] + offsets])
    counts = np.isfinite(windows).sum(axis=1)
    medians = windows[rows, counts // 2]
    raised = np.where(levels > 0, medians.clip(levels, _MAX_ERROR_FACTOR * levels), medians)
    return raised, max(MIN_ERROR_DOF, _DOF_PER_ROW * float(counts.max()))


def compute_normal_scores(z_scores: Floats, dof: Floats | float) -> Floats:
    """Return the normal deviates with the tail probabilities of `z_scores` under Student's t."""
    tails = special.stdtr(np.minimum(dof, 1e9), -abs(z_scores))
    return np.asarray(np.copysign(np.minimum(-special.ndtri(tails), abs(z_scores)), z_scores))
