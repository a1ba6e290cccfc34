"""Least-squares fits of a prediction to stacked datasets, with nuisance corrections."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product

import numpy as np

from ..array_types import Floats
from ..statistics.bounded import BoundedNuisanceModel
from .prediction import Prediction
from .residuals import StackedResiduals

Predict = Callable[[Floats], Sequence[Prediction]]
Starts = Sequence[Sequence[float]]
Bounds = tuple[Sequence[float], Sequence[float]]

# The nuisance terms depend on the parameters, so they are held fixed in each iteration.
_REWEIGHTING_ITERATIONS = 2
_SECANT_ITERATIONS = 4
_SOLVER_OPTIONS = {"method": "dogbox", "ftol": 1e-5, "xtol": 1e-8, "max_nfev": 30}
# Alternative optima are sought from this many starts, and count up to this excess of deviance.
_MULTISTART_COUNT, _MAX_EXCESS_DEVIANCE = 24, 9.0

# Starting points and bounds of fits of Q, and of the `shear` and `log_stretch` of `distort_tau`.
Q_STARTS = (0.02, 0.2, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0)
_SHEARS, _STRETCHES = (-0.5, -0.15, 0.15, 0.5), (0.4, 0.7, 1.0, 1.4, 2.5)
DISTORTION_STARTS = list(product(_SHEARS, map(math.log, _STRETCHES)))
DISTORTION_BOUNDS = (-3.0, -math.log(30)), (3.0, math.log(30))


def _compute_deviance(stack: StackedResiduals, predict: Predict, parameters: Floats) -> float:
    predictions = predict(parameters)
    residuals = stack.compute_residuals(predictions)
    return stack.build_noise_model(predictions).compute_deviance(residuals)


def fit_parameters(
    stack: StackedResiduals, predict: Predict, starts: Starts, bounds: Bounds
) -> Floats:
    """Return the best parameters within `bounds`, searching from the best of `starts`."""
    from scipy import optimize

    def compute_residuals(parameters: Floats, model: BoundedNuisanceModel) -> Floats:
        return model.standardize(stack.compute_residuals(predict(parameters)))

    points = list(np.array(starts, float))
    if not stack.size:
        return np.asarray(points[len(points) // 2])
    best: Floats = min(points, key=partial(_compute_deviance, stack, predict))
    for _ in range(_REWEIGHTING_ITERATIONS):
        objective = partial(compute_residuals, model=stack.build_noise_model(predict(best)))
        best = optimize.least_squares(objective, best, bounds=bounds, **_SOLVER_OPTIONS).x
    return best


def find_alternative_optima(
    stack: StackedResiduals, predict: Predict, best: Floats, starts: Starts, bounds: Bounds
) -> list[tuple[Floats, float]]:
    """Return local optima that fit about as well as `best`, each with its excess in σ.

    Few observables leave a curved valley or a distant second optimum, which the Jacobian misses.
    """
    deviance = partial(_compute_deviance, stack, predict)
    best_starts = sorted(starts, key=lambda start: deviance(np.array(start)))[:_MULTISTART_COUNT]
    optima = [fit_parameters(stack, predict, [start], bounds) for start in best_starts]
    excesses = np.array([deviance(optimum) for optimum in optima]) - deviance(best)
    sigmas = np.sqrt(excesses.clip(min=0))
    return [(optima[n], sigmas[n]) for n in np.flatnonzero(excesses < _MAX_EXCESS_DEVIANCE)]


def estimate_parameter_errors(
    stack: StackedResiduals, predict: Predict, best: Floats, bounds: Bounds
) -> Floats:
    """Return the one-σ errors of `best`; an undetermined one is about the width of its `bounds`.

    Slopes are secants over the errors themselves, since the probabilities go as √(4 − Q).
    """
    model, (low, high) = stack.build_noise_model(predict(best)), np.array(bounds)
    errors = 1e-4 * (high - low)
    for _ in range(_SECANT_ITERATIONS):
        slopes = []
        for n, step in enumerate(np.diag(np.minimum(errors, (high - low) / 50))):
            ends = np.maximum(best - step, low), np.minimum(best + step, high)
            below, above = map(model.standardize, map(stack.compute_residuals, map(predict, ends)))
            slopes.append((above - below) / (ends[1][n] - ends[0][n]))
        information = np.array(slopes) @ np.array(slopes).T + np.diag((high - low) ** -2.0)
        errors = np.sqrt(np.diag(np.linalg.inv(information)))
    return np.asarray(errors)


def distort_tau(tau: complex, shear: float, log_stretch: float) -> complex:
    """Return `tau` with `shear` added to Re τ, and Im τ multiplied by exp(`log_stretch`)."""
    return complex(tau.real + shear, tau.imag * math.exp(log_stretch))


def fit_tau(
    stack: StackedResiduals, predict: Callable[[complex], Sequence[Prediction]], initial: complex
) -> complex:
    """Return the τ around `initial` at which `predict` fits `stack` best."""
    starts, bounds = DISTORTION_STARTS, DISTORTION_BOUNDS
    best = fit_parameters(stack, lambda x: predict(distort_tau(initial, *x)), starts, bounds)
    return distort_tau(initial, *best)
