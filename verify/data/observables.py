"""Observables, as functions of the means of per-sample values, and the catalog of named ones."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from flint import arb

from fktheory.errors import InputError
from fktheory.homology import Event, ObservableLike, parse_observable, parse_observables

from ..array_types import Floats
from ..models.model import Model
from ..models.temperature import ENERGY_GAPS, parse_convention
from .parameters import SimulationParameters

# A power of two, so that the complex-step derivative of a linear function is exact.
_COMPLEX_STEP = 2.0**-100
# "onset:R_h" names the mean over runs of the occupied number or fraction where R_h first holds.
ONSET_PREFIX = "onset:"


class Moment(NamedTuple):
    """A power of a number that each sample has, such as its energy per site."""

    variable: str
    power: int = 1


# A per-sample value whose mean can be measured: the indicator of an event, or a moment.
type Primary = Event | Moment


class ScalingExponent(NamedTuple):
    """The x of a critical value ∝ L^x: `factor` · exponent `name` + `dimensions` · dimension."""

    name: str
    factor: int = 1
    dimensions: int = 0


DIMENSIONLESS = ScalingExponent("", 0)


@dataclass(frozen=True, repr=False)
class Observable:
    """A function of the means of `primaries`: a probability, the energy, or a user's quantity."""

    name: str
    primaries: tuple[Primary, ...]
    # It is differentiated by complex step, so it must be analytic in the means: no `abs`.
    evaluate: Callable[[Any, SimulationParameters], Any] = lambda means, _: means[0]
    get_bounds: Callable[[SimulationParameters], tuple[float, float]] = lambda _: (-np.inf, np.inf)
    # The models that have this observable, as a predicate and as text for an error message.
    is_defined: Callable[[Model], bool] = lambda _: True
    domain: str = "all models"
    # A sentence for reports on the convention in which it is taken.
    describe: Callable[[Model], str] = lambda _: ""
    # None if it is unknown, or if the value has a regular part that dominates.
    scaling_exponent: ScalingExponent | None = None
    # The power of N in its total over all sites; 0 if no program prints a total.
    total_power: int = 0

    @cached_property
    def event(self) -> Event | None:
        """The event of which this is the probability, if it is one."""
        first, *others = self.primaries
        return first if isinstance(first, Event) and not others else None

    @property
    def is_probability(self) -> bool:
        return self.event is not None

    def __repr__(self) -> str:
        return self.name


def _get_energy_bounds(point: SimulationParameters) -> tuple[float, float]:
    model = point.model
    return model.compute_energy_per_site(model.lattice.bonds) if model else -math.inf, math.inf


# Per site, with J = 1, in the convention of the dataset's parameters.
ENERGY = Observable(
    "energy",
    (Moment("energy"),),
    get_bounds=_get_energy_bounds,
    is_defined=lambda model: model.name == "fk" and model.Q.rational != 1,
    domain="Potts and Ising spins",
    describe=Model.describe_energy_convention,
    total_power=1,
)


def _get_unit_bounds(_: SimulationParameters) -> tuple[float, float]:
    return 0.0, 1.0


def get_coupling(point: SimulationParameters) -> float:
    """Return 1/T with J = 1, in the energy convention of `point`; from p if no T or K is stated."""
    if temperature := point.temperature:
        return float(temperature.value) ** (-1 if temperature.name == "T" else 1)
    if (p := point.bond_probability) is None:
        cause = f"a specific heat or susceptibility requires the temperature of {point}"
        raise InputError(cause, code="missing-parameter", parameter="T")
    gap = ENERGY_GAPS[parse_convention(point.convention, point.Q)]
    return -math.log1p(-p) / gap if p < 1 else math.inf


def get_site_count(point: SimulationParameters) -> int:
    """Return the number N of sites at `point`; raise InputError if it has no size."""
    if point.site_count is None:
        cause = f"a specific heat or susceptibility requires the size of {point}"
        raise InputError(cause, code="missing-parameter", parameter="size")
    return point.site_count


def _compute_response(means: Any, point: SimulationParameters, power: int) -> Any:
    """Return N · variance/T^`power`, from the first and second moment in `means`."""
    model = point.model if isinstance(means[0], arb) else None
    coupling: Any = model.compute_coupling() if model else get_coupling(point)
    # At T = 0 the variance vanishes faster than any power of T.
    factor = 0.0 if coupling == math.inf else get_site_count(point) * coupling**power
    return factor * (means[1] - means[0] * means[0])


_make_spin_observable = partial(
    Observable,
    get_bounds=_get_unit_bounds,
    is_defined=lambda model: model.name == "fk" and model.Q.rational in (2, 3, 4),
    domain="Potts and Ising spins with Q = 2, 3 or 4",
    total_power=1,
)
_make_cluster_observable = partial(
    Observable,
    get_bounds=_get_unit_bounds,
    is_defined=lambda model: model.has_independent_sweeps,
    domain="percolation",
    total_power=1,
)
# m ≥ 0 is the length of the order parameter per site.
_M1, _M2, _M4 = (Moment("magnetization", power) for power in (1, 2, 4))

SPECIFIC_HEAT = _make_spin_observable(
    "specific_heat",
    (Moment("energy"), Moment("energy", 2)),
    partial(_compute_response, power=2),
    get_bounds=lambda _: (0.0, math.inf),
    scaling_exponent=ScalingExponent("alpha/nu"),
)
MAGNETIZATION, M2, M4 = (
    _make_spin_observable(key, (m,), scaling_exponent=ScalingExponent("beta/nu", -n), total_power=n)
    for key, m, n in (("magnetization", _M1, 1), ("m2", _M2, 2), ("m4", _M4, 4))
)
SUSCEPTIBILITY = _make_spin_observable(
    "susceptibility",
    (_M1, _M2),
    partial(_compute_response, power=1),
    get_bounds=lambda _: (0.0, math.inf),
    scaling_exponent=ScalingExponent("gamma/nu"),
)
BINDER = _make_spin_observable(
    "binder",
    (_M2, _M4),
    lambda means, _: 1 - means[1] / (3 * means[0] * means[0]),
    get_bounds=lambda _: (-math.inf, 2 / 3),
    scaling_exponent=DIMENSIONLESS,
    total_power=0,
)
LARGEST_CLUSTER = _make_cluster_observable(
    "largest_cluster",
    (Moment("largest_cluster"),),
    scaling_exponent=ScalingExponent("fractal_dimension", 1, -1),
)
# One sample's value is Σs²/⟨Σs⟩, where ⟨Σs⟩ is exactly N for bonds and pN for sites.
MEAN_CLUSTER_SIZE = _make_cluster_observable(
    "mean_cluster_size",
    (Moment("mean_cluster_size"),),
    get_bounds=lambda _: (0.0, math.inf),
    scaling_exponent=ScalingExponent("gamma/nu"),
    total_power=0,
)
CLUSTER_DENSITY = _make_cluster_observable("cluster_density", (Moment("cluster_density"),))

SPIN_OBSERVABLES = ENERGY, SPECIFIC_HEAT, MAGNETIZATION, M2, M4, SUSCEPTIBILITY, BINDER
CLUSTER_OBSERVABLES = LARGEST_CLUSTER, MEAN_CLUSTER_SIZE, CLUSTER_DENSITY
RESPONSES, CLUSTER_SIZES = (SPECIFIC_HEAT, SUSCEPTIBILITY), (LARGEST_CLUSTER, MEAN_CLUSTER_SIZE)
# A program averages these with no further formula, so they test its sampler. Most reliable first.
DIRECT_MEANS = ENERGY, MAGNETIZATION
# The named observables other than probabilities, which `fktheory.homology` parses.
CATALOG = {observable.name: observable for observable in SPIN_OBSERVABLES + CLUSTER_OBSERVABLES}


def list_moment_observables(model: Model) -> tuple[Observable, ...]:
    """Return the observables of the spins or of the cluster sizes of `model`, if it has either."""
    groups = SPIN_OBSERVABLES, CLUSTER_OBSERVABLES
    return next((group for group in groups if group[-1].is_defined(model)), ())


def require_defined(observable: Observable, model: Model) -> None:
    """Raise InputError unless `model` has `observable`."""
    if not observable.is_defined(model):
        cause = f"observable {observable} is defined only for {observable.domain}, got {model}"
        raise InputError(cause, code="unsupported", parameter="observable", value=observable.name)


@lru_cache(maxsize=4096)
def to_observable(subject: Event | str) -> Observable:
    """Return the probability of an event. A name gives its catalog entry, or a user's variable."""
    if isinstance(subject, str):
        return CATALOG.get(subject) or Observable(subject, (Moment(subject),))
    name, primaries = subject.name, (subject,)
    return Observable(name, primaries, get_bounds=_get_unit_bounds, scaling_exponent=DIMENSIONLESS)


def get_onset_event(name: str) -> Event | None:
    """Return the event whose mean onset the observable `name` is, if it is one."""
    is_onset = name.startswith(ONSET_PREFIX)
    return parse_observable(name.removeprefix(ONSET_PREFIX)) if is_onset else None


def parse_requested(
    values: ObservableLike | Iterable[ObservableLike | Observable] | None,
    default: tuple[Event | Observable, ...] = (),
) -> tuple[Event | Observable, ...]:
    """Parse one or several names of events or of catalog entries. None returns `default`."""
    if values is None:
        return default
    is_single = isinstance(values, str | Event) or not np.iterable(values)
    items: list[Any] = [values] if is_single else list(values)
    entries = [CATALOG.get(str(item).strip().lower()) for item in items]
    try:
        if not any(entries):
            return parse_observables(items)
        return tuple(entry or parse_observable(x) for entry, x in zip(entries, items, strict=True))
    except InputError as error:
        if error.code == "unknown-name":
            error.details = (*error.details, f"a finite lattice also has {', '.join(CATALOG)}")
        raise


def list_events(observables: Sequence[Observable]) -> list[Event]:
    """Return the events of those `observables` that are probabilities."""
    return [observable.event for observable in observables if observable.event]


def list_primaries(observables: Sequence[Observable]) -> list[Primary]:
    """Return the distinct primaries of `observables`, in order of first use."""
    return list(dict.fromkeys(p for observable in observables for p in observable.primaries))


def linearize(
    observables: Sequence[Observable],
    primaries: Sequence[Primary],
    means: Floats,
    point: SimulationParameters,
) -> tuple[Floats, Floats]:
    """Return the values of `observables`, and their Jacobian in the `means` of `primaries`."""
    # Column 0 holds the means, and each further column has one of them perturbed.
    arguments = means[:, np.newaxis] + 1j * _COMPLEX_STEP * np.eye(len(means), len(means) + 1, 1)
    rows = (arguments[list(map(primaries.index, o.primaries))] for o in observables)
    results = np.array([o.evaluate(x, point) for o, x in zip(observables, rows, strict=True)])
    return results[:, 0].real, results[:, 1:].imag / _COMPLEX_STEP
