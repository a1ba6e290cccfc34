"""Inverse-variance weighted means of independent estimates."""

import numpy as np

from ..array_types import Floats


def compute_weighted_mean(values: Floats, errors: Floats) -> tuple[float, float]:
    """Return the inverse-variance weighted mean of `values`, and its error."""
    _, (mean,), (error,) = compute_weighted_means(np.zeros(len(values)), values, errors)
    return float(mean), float(error)


def compute_weighted_means(keys: Floats, values: Floats, errors: Floats) -> Floats:
    """Return three rows: the sorted distinct `keys`, the weighted mean at each, and its error."""
    keys, inverse = np.unique(keys, return_inverse=True)
    # An error of zero gets a finite weight, which dominates all others.
    weights = np.maximum(errors, 1e-100) ** -2.0
    totals = np.bincount(inverse, weights)
    return np.array([keys, np.bincount(inverse, weights * values) / totals, totals**-0.5])
