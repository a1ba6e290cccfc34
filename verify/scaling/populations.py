"""A Potts order parameter given as the largest population, max n_q = (1 + (Q − 1) m)/Q.

It tends to 1/Q in the disordered phase, so neither it nor its cumulant scales.
"""

from collections.abc import Sequence

import numpy as np

from fktheory.errors import Notice

from ..data.datasets import Batches, Dataset
from ..data.observables import MAGNETIZATION, get_site_count
from ..data.parameters import SimulationParameters
from ..data.reweighting import find_level_spacing
from .curves import ScalingCurve

# Rounding may put max n_q below 1/Q by the first. A critical run gets within the second of it.
_ROUNDING, _MAX_EDGE_DISTANCE = 1e-3, 0.1


def list_possible_Q(point: SimulationParameters, minimum: float) -> list[float]:
    """Return the stated Q, or else those of continuous transitions, with 1/Q up to `minimum`."""
    candidates = [float(point.Q)] if point.Q else [2.0, 3.0, 4.0]
    return [Q for Q in candidates if Q >= 2 and minimum > 1 / Q - _ROUNDING]


def describe_conversion(Q: float) -> Notice:
    message = f"Warning: the order parameter is taken as max n_q, and converted at Q = {Q:g}."
    return Notice("largest-population", message)


def convert_series(datasets: Sequence[Dataset]) -> tuple[Sequence[Dataset], list[Notice], float]:
    """Return `datasets` with m in place of raw series that count sites and stop at 1/Q.

    Also return a notice of that, and the minimum sample of m, which is infinite if there is none.
    """
    (moment,), converted = MAGNETIZATION.primaries, list(datasets)
    series = {
        index: (data, np.concatenate(data.list_samples(moment)), get_site_count(point))
        for index, (point, data) in enumerate(datasets)
        if isinstance(data, Batches) and data.is_series and moment in data.primaries
    }
    minimum = min((samples.min() for _, samples, _ in series.values()), default=np.inf)
    Q = min(list_possible_Q(datasets[0].point, minimum), default=None) if series else None
    spacings = (find_level_spacing(sites * samples) for _, samples, sites in series.values())
    if not (Q and minimum < 1 / Q + _MAX_EDGE_DISTANCE and 1 in spacings):
        return datasets, [], minimum
    for index, (data, *_) in series.items():
        is_m = [primary == moment for primary in data.primaries]
        sums = [np.where(is_m, (Q * chain - 1) / (Q - 1), chain) for chain in data.sums]
        converted[index] = datasets[index]._replace(data=data._replace(sums=sums))
    return converted, [describe_conversion(Q)], (Q * minimum - 1) / (Q - 1)


def convert_curve(curve: ScalingCurve, Q: float, power: int) -> ScalingCurve:
    """Return the curve of m^`power`, from that of ⟨(max n_q)^`power`⟩.

    Above the first power this is not a moment of m, but it has the same scaling dimension.
    """
    root = curve.z ** (1 / power)
    m = (Q * root - 1) / (Q - 1)
    derivatives = Q / (Q - 1) * (m / root) ** (power - 1)
    covariance = curve.covariance * np.outer(derivatives, derivatives)
    return ScalingCurve.from_values(curve.size, curve.profile.p, m**power, covariance)
