"""The certified weight of each outcome and the mean energy, from counts or in pairs of doubles."""

import math
from collections.abc import Iterable

from flint import arb

from fktheory.errors import InputError
from fktheory.homology import Subgroup
from fktheory.precision import certify, digits_to_bits, working_precision

from ..models.model import Model
from .cost_model import can_count, is_cheap_to_count, make_numerical_spec, require_transfer_feasible
from .polynomials import count_by_sector

BITS = 256
# The digits that double-doubles give, and the range of weights that they hold.
_MAX_DIGITS, _MAX_DECADES = 20, 270


def compute_sector_weights(
    model: Model, digits: int, progress: bool = False
) -> dict[Subgroup, arb]:
    """Sum Q^clusters p^open (1 − p)^closed for each subgroup that can occur."""
    if should_use_counts(model, digits):
        subgroups = count_by_sector(make_numerical_spec(model))
        balls = certify(lambda: _evaluate_counts(model, order=0), digits + 2)
        return dict(zip(subgroups, balls, strict=True))
    (weights,) = _sum_in_doubles(model, digits, 0, progress)
    _require_digits(model, weights.values(), digits)
    return weights


def compute_exact_energy(model: Model, digits: int = 15, progress: bool = False) -> arb:
    """Return the mean energy per site, in the model's convention, to so many certain digits.

    It reaches the lattices that `compute_sector_weights` does, in up to twice the time.
    """

    def compute_from_counts() -> list[arb]:
        total, slope = (sum(_evaluate_counts(model, order)) for order in (0, 1))
        return [model.compute_energy_per_site(slope / total)]

    model.require_energy()
    if model.Q.rational == 1:
        # Every bond joins equal spins.
        bonds = model.lattice.bonds
        return certify(lambda: [model.compute_energy_per_site(arb(bonds))], digits + 2)[0]
    if should_use_counts(model, digits):
        return certify(compute_from_counts, digits + 2)[0]
    weights, slopes = _sum_in_doubles(model, digits, 1, progress)
    with working_precision(BITS):
        energy: arb = model.compute_energy_per_site(sum(slopes.values()) / sum(weights.values()))
    _require_digits(model, [energy], digits)
    return energy


def should_use_counts(model: Model, digits: int) -> bool:
    """Return whether integer counts are preferable to double-doubles for `digits` digits."""
    spec = make_numerical_spec(model)
    return is_cheap_to_count(spec) or (can_count(spec) and not _can_use_doubles(model, digits))


def require_sector_weights(model: Model, digits: int) -> None:
    """Raise InputError if `model` or `digits` is beyond the limits of `compute_sector_weights`."""
    if should_use_counts(model, digits):
        return
    require_transfer_feasible(make_numerical_spec(model))
    if digits > _MAX_DIGITS:
        requirement = f"must be at most {_MAX_DIGITS} on the {model.lattice}"
        raise InputError.from_parameter("digits", digits, requirement, code="limit-exceeded")
    if not _can_use_doubles(model, digits):
        cause = f"Q or p is too extreme: the transfer matrix on the {model.lattice} would overflow"
        raise InputError(cause, code="limit-exceeded")


def _compute_factors(model: Model) -> tuple[arb, arb, arb]:
    """Return Q, p and 1 − p, at flint's current precision."""
    return model.Q.to_ball().real, *model.compute_weights()


def _can_use_doubles(model: Model, digits: int) -> bool:
    """Return whether double-doubles hold `digits`, and no weight of `model` leaves their range."""
    Q, opened, closed = certify(lambda: _compute_factors(model), 15)
    v = arb(1) if opened.is_zero() or closed.is_zero() else opened / closed
    log10_Q, log10_v = (abs(float(x.log())) / math.log(10) for x in (Q, v))
    decades = model.lattice.sites * log10_Q + model.element_count * log10_v
    is_in_range = max(decades, model.element_count * math.log10(2)) <= _MAX_DECADES
    return digits <= _MAX_DIGITS and is_in_range


def _sum_in_doubles(
    model: Model, digits: int, max_order: int, progress: bool
) -> list[dict[Subgroup, arb]]:
    """Return `compute_numerical_weights` of `model`, if it and `digits` are within the limits."""
    require_sector_weights(model, digits)
    from .transfer import compute_numerical_weights

    spec, (Q, p, closed) = make_numerical_spec(model), certify(lambda: _compute_factors(model), 60)
    return compute_numerical_weights(spec, Q, p, closed, max_order, progress)


def _require_digits(model: Model, balls: Iterable[arb], digits: int) -> None:
    """Raise InputError unless each of `balls`, computed for `model`, has `digits` digits."""
    if min(ball.rel_accuracy_bits() for ball in balls) < digits_to_bits(digits) - 8:
        requirement = f"exceeds the precision that rounding leaves on the {model.lattice}"
        raise InputError.from_parameter("digits", digits, requirement, code="limit-exceeded")


def _evaluate_counts(model: Model, order: int) -> list[arb]:
    """Return the derivative of this `order` of each subgroup's weight, in the open weight p."""
    (Q, opened, closed), elements = _compute_factors(model), model.element_count
    by_clusters = [Q**k for k in range(model.lattice.sites + 1)]
    by_opened = [
        math.perm(m, order) * opened ** max(m - order, 0) * closed ** (elements - m)
        for m in range(elements + 1)
    ]
    return [
        sum((n * by_clusters[k] * by_opened[m] for (k, m), n in terms.items()), arb(0))
        for terms in count_by_sector(make_numerical_spec(model)).values()
    ]
