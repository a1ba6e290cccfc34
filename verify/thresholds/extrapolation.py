"""Extrapolation of the cylinder roots to infinite width, by Bayesian model averaging.

The roots are x(n) = x_c + Σ a_Δ n^(−Δ) + an exponentially decaying part, with x = ln v. Fits of a
few terms can agree with each other far better than with x_c. So all terms are included, with
Gaussian priors a_Δ ~ amplitude · radius^Δ, and the result is averaged over amplitude and radius,
weighted by marginal likelihood.
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from ..array_types import Floats
from ..models import geometry
from ..models.unit_cell import UnitCell
from ..statistics.priors import LinearFit, MarginalCovariance, summarize_mixture
from .strips import CylinderSeries
from .widths import CylinderRoot

_MAX_EXPONENT = 30
# The grid of equiprobable priors: the correction at width 1; the radius in cells; the weight of
# powers that theory does not predict; and the weight and decay factor of the exponential part.
# tests/studies/threshold_errors.py measures their calibration.
_AMPLITUDES = np.geomspace(1e-5, 1e2, 15)
_RADII = (0.25, 0.5, 1, 2, 4)
_UNEXPECTED_WEIGHTS = (0.03, 0.3)
_EXPONENTIAL_WEIGHTS, _DECAY_FACTORS = (0.03, 1), (0.02, 0.06, 0.2, 0.35, 0.55)
# On a nonplanar cell, narrow cylinders have large corrections even if their roots agree.
_MIN_NONPLANAR_AMPLITUDE = 0.09
# The error floor for two roots. On a planar cell it decays as this power of the cut size.
_MIN_TWO_WIDTH_ERROR, _LARGE_CELL_POWER = 1e-3, 1.5
# A cell is long if its aspect ratio exceeds the first value. Its roots follow the series once the
# circumference is the second multiple of its length, provided that the steps shrink.
_LONG_CELL_RATIO, _ASYMPTOTIC_RATIO = 1.5, 2.0
# Before that, the remaining drift is up to this multiple of width × step; and at least the second
# value, if the cell length over the circumference exceeds the third.
_DRIFT_FACTOR, _MIN_PLATEAU_DRIFT, _PLATEAU_RATIO = 0.6, 2e-3, 6.0
# Up to this multiple of its length, the series of a long cell still mimics one of smaller radius.
# That biases the limit by up to about twice the second multiple of width × step.
_CROSSOVER_RATIO, _CROSSOVER_DRIFT = 4.0, 0.01
# Twice the error is this credible interval, times a margin for model error.
_CONFIDENCE, _MARGIN = 0.99, 1.5
# The error may decrease with the width at most as this power.
_MAX_CONVERGENCE_POWER = 10


class ThresholdLimit(NamedTuple):
    value: float
    error: float


def list_correction_exponents(cell: UnitCell, Q: float) -> Floats:
    """Return the powers Δ with which the roots can approach their limit.

    They belong to the operators that the duality makes odd, alone and times the even ones.
    The energy's descendants of spin 4 and 6 give 4 and 6, but a threefold rotation forbids the
    first. The third thermal operator gives 24/g − 2. The even ones add 2 and ω = 16/g − 4.
    """
    g = 4 - 4 / math.pi * math.acos(math.sqrt(Q) / 2)
    is_hexagonal = any(abs(matrix.trace()) == 1 for matrix in geometry.compute_point_group(cell))
    leading = [6, 24 / g - 2] if is_hexagonal else [4, 6, 24 / g - 2]
    if not geometry.has_planar_placement(cell):
        leading += [3, 4, 5]
    # Near Q = 4 the multiples of ω merge into logarithms, which a few powers approximate.
    step = max(16 / g - 4, 0.25)
    exponents = np.add.outer(leading, np.add.outer(np.arange(0, 30, 2), step * np.arange(4)))
    return np.unique(exponents[exponents <= _MAX_EXPONENT].round(9))


def compute_aspect_ratio(strips: CylinderSeries, cell: UnitCell) -> float:
    """Return the axial length of the primitive cell over the widest circumference."""
    basis = geometry.compute_geometry(cell).basis
    primitive, to_primitive = geometry.find_primitive_cell(cell)
    circumference = math.hypot(*strips.layout.around @ basis)
    repeats = math.gcd(*to_primitive @ strips.layout.around)
    length = abs(np.linalg.det(basis)) * primitive.sites / cell.sites * repeats / circumference
    return float(length / (circumference * len(strips.widths)))


def extrapolate_threshold(strips: CylinderSeries, cell: UnitCell) -> ThresholdLimit:
    """Return the limit of p for the roots in `strips`, with its calibrated error."""
    widths = strips.widths
    if strips.is_solved:
        best = min(widths, key=lambda root: root.noise)
        shift, error = 0.0, 2 * best.noise
    elif len(widths) == 1:
        return ThresholdLimit(widths[0].p, max(widths[0].p, 1 - widths[0].p) / 2)
    else:
        is_planar, best = geometry.has_planar_placement(cell), widths[-1]
        amplitudes = _AMPLITUDES[is_planar | (_AMPLITUDES > _MIN_NONPLANAR_AMPLITUDE)]
        exponents = list_correction_exponents(cell, strips.Q)
        shift, error = _extrapolate_conservatively(widths, exponents, amplitudes)
        if len(widths) == 2:
            discount = strips.layout.cut_size**_LARGE_CELL_POWER if is_planar else 1
            error = max(error, _MIN_TWO_WIDTH_ERROR / discount)
        error = max(error, _estimate_drift(widths, compute_aspect_ratio(strips, cell)))
    v = best.v * math.exp(shift)
    return ThresholdLimit(v / (1 + v), max(error / (1 + v), 2 * math.ulp(1.0)) * v / (1 + v))


def _estimate_drift(widths: Sequence[CylinderRoot], aspect_ratio: float) -> float:
    """Return the error floor for a long cell whose cylinders are not yet asymptotic.

    A narrow cylinder crosses the stripes of the cell sequentially, so its roots can have a plateau.
    """
    count, steps = len(widths), abs(np.diff(np.log([root.v for root in widths])))
    is_shrinking = len(steps) > 1 and steps[-1] < steps[-2] * (1 - 1 / count) ** 2
    if aspect_ratio * count < _LONG_CELL_RATIO or aspect_ratio * _CROSSOVER_RATIO < 1:
        return 0.0
    if is_shrinking and aspect_ratio * _ASYMPTOTIC_RATIO < 1:
        return float(_CROSSOVER_DRIFT * count * steps[-1])
    # The last steps may be small because the roots are at an extremum. That lasts longer on a
    # thinner cylinder, so earlier steps are discounted less.
    power, last = (4 / aspect_ratio**0.5, 3) if aspect_ratio > 1 else (4, 2)
    recent = (steps * (np.arange(2, count + 1) / count) ** power)[-last:].max()
    visible = _DRIFT_FACTOR * count * recent * min(aspect_ratio, aspect_ratio**0.5)
    return float(max(visible, _MIN_PLATEAU_DRIFT * min(1.0, aspect_ratio / _PLATEAU_RATIO) ** 3))


def _extrapolate_conservatively(
    widths: Sequence[CylinderRoot], exponents: Floats, amplitudes: Floats
) -> tuple[float, float]:
    """Return `_average_fits`, with an error that also covers the fit without the last width.

    The roots can match one narrow prior by coincidence, but rarely at two consecutive widths.
    """
    shift, error = _average_fits(widths, exponents, amplitudes)
    if len(widths) == 2:
        return shift, error
    earlier_shift, earlier_error = _average_fits(widths[:-1], exponents, amplitudes)
    change = math.log(widths[-1].v / widths[-2].v) + shift - earlier_shift
    min_error = earlier_error * (widths[-2].width / widths[-1].width) ** _MAX_CONVERGENCE_POWER
    return shift, max(math.hypot(error, change / 2), min_error)


def _build_priors(widths: Floats, exponents: Floats, amplitudes: Floats) -> Floats:
    """Return what each term of unit variance adds to each root, as [hypothesis, width, term]."""
    unexpected = exponents[0] + np.arange(0, 8, 0.5)
    powers, priors = np.concatenate([exponents, unexpected]), []
    for radius, unexpected_weight, exponential_weight, decay_factor in product(
        _RADII, _UNEXPECTED_WEIGHTS, _EXPONENTIAL_WEIGHTS, _DECAY_FACTORS
    ):
        weights = np.repeat([1, unexpected_weight], [len(exponents), len(unexpected)])
        terms = weights * radius ** (powers - exponents[0]) / widths[:, None] ** powers
        exponentials = np.diag(exponential_weight * decay_factor ** (widths - 1))
        priors.append(np.hstack([terms, exponentials]))
    return np.multiply.outer(amplitudes, priors).reshape(-1, *priors[0].shape)


def _average_fits(
    widths: Sequence[CylinderRoot], exponents: Floats, amplitudes: Floats
) -> tuple[float, float]:
    """Return the model-averaged limit of ln v minus the last root's ln v, and its error."""
    terms = _build_priors(np.array([root.width for root in widths], float), exponents, amplitudes)
    shifts = np.log1p([(root.v - widths[-1].v) / widths[-1].v for root in widths])
    covariance = MarginalCovariance(terms, np.array([root.noise for root in widths]))
    fit = LinearFit(shifts, np.ones((len(widths), 1)), covariance)
    weights, sigmas = special.softmax(fit.log_evidence), float(special.ndtri((1 + _CONFIDENCE) / 2))
    shift, error = summarize_mixture(weights, fit.values[:, 0], fit.errors[:, 0], sigmas)
    return shift, _MARGIN * sigmas * error / 2
