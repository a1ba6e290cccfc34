"""The curve of one observable against t = ln(p/(1 − p)) at one size, which every form fits."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from ..array_types import Floats, Integers
from ..data.curves import ProbabilityProfile
from ..statistics.weighted_means import compute_weighted_means

# This many neighboring points are compared with a cubic, to separate noise from curvature.
_STENCIL = 5


class ScalingCurve(NamedTuple):
    """z[row] is the value at t[row] or, where `order` is 1, its slope in t.

    If `is_probit`, the value is the probit of a probability, which is nearly linear in t.
    """

    size: float
    t: Floats
    order: Floats
    z: Floats
    covariance: Floats
    # Every point as it was measured, including probabilities of 0 and 1.
    profile: ProbabilityProfile
    is_probit: bool

    @classmethod
    def from_values(cls, size: float, p: Floats, values: Floats, covariance: Floats) -> Self:
        profile = ProbabilityProfile(p, values, covariance, np.ones(len(p), bool))
        return cls(size, special.logit(p), np.zeros(len(p)), values, covariance, profile, False)

    @classmethod
    def from_rows(cls, size: float, rows: Floats) -> Self:
        """Return the curve of independent `rows` p, value and error, averaged at equal p."""
        p, values, errors = compute_weighted_means(*rows)
        return cls.from_values(size, p, values, np.diag(errors**2))

    def rescale(self, divisor: float, offset: float = 0.0) -> ScalingCurve:
        """Return the curve of (value − `offset`)/`divisor`."""
        values, covariance = (self.z - offset) / divisor, self.covariance / divisor**2
        return self.from_values(self.size, self.profile.p, values, covariance)

    def select_rows(self, indices: Integers) -> ScalingCurve:
        t, order, z = self.t[indices], self.order[indices], self.z[indices]
        return self._replace(t=t, order=order, z=z, covariance=self.covariance[indices][:, indices])


class InitialGuess(NamedTuple):
    """An approximate crossing: its `level` in z, its `t`, and the `slope` in t over L^`y`."""

    level: float
    t: float = 0.0
    slope: float = 1.0
    y: float = 1.0


def count_sizes(curves: Sequence[ScalingCurve]) -> int:
    """Return the number of distinct sizes of those `curves` that have rows."""
    return len({curve.size for curve in curves if len(curve.z)})


def group_by_size(curves: Sequence[ScalingCurve]) -> dict[float, list[ScalingCurve]]:
    """Return `curves`, which are sorted by size, grouped by it."""
    return {size: list(group) for size, group in groupby(curves, key=lambda curve: curve.size)}


def stack_profiles(curves: Sequence[ScalingCurve]) -> Floats:
    """Return the rows p, value and error of all measured points of `curves`, by rising p."""
    rows = np.hstack([(c.profile.p, c.profile.values, c.profile.errors) for c in curves])
    return np.asarray(rows[:, rows[0].argsort()])


def convert_to_values(curves: Sequence[ScalingCurve]) -> Sequence[ScalingCurve]:
    """Return one curve of untransformed values for each size, without saturated probabilities."""
    if not any(curve.is_probit for curve in curves):
        return curves
    converted = []
    for size, group in group_by_size(curves).items():
        profile, rows = group[0].profile, stack_profiles(group)
        if len(group) > 1:
            profile = ScalingCurve.from_rows(size, rows[:, rows[2] > 0]).profile
        p, values, covariance, _ = profile
        if (mask := (p > 0) & (p < 1) & (np.minimum(values, 1 - values) > profile.errors)).any():
            arrays = p[mask], values[mask], covariance[mask][:, mask]
            converted.append(ScalingCurve.from_values(size, *arrays))
    return converted


def estimate_scatter(curves: Sequence[ScalingCurve]) -> tuple[float, int]:
    """Return the scatter about local cubics over the stated errors, and the number of stencils.

    It is a median, and so is robust to the stencils at which a coarse scan bends sharply.
    """
    scores = []
    for curve in convert_to_values(curves):
        errors = curve.profile.errors
        for first in range(len(curve.t) - _STENCIL + 1):
            t = curve.t[rows := slice(first, first + _STENCIL)]
            weights = 1 / (np.subtract.outer(t, t) + np.eye(_STENCIL)).prod(axis=1)
            scores.append(abs(weights @ curve.z[rows]) / np.linalg.norm(weights * errors[rows]))
    return (float(np.median(scores)) / 0.6745 if scores else 1.0), len(scores)
