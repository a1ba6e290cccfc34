"""Datasets: counts, estimates or batches of some observables at one point of parameters."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from fktheory.homology import Event

from ..array_types import Floats, Integers
from .observables import CATALOG, RESPONSES, Moment, Observable, Primary, to_observable
from .parameters import SimulationParameters


class ColumnOrigin(NamedTuple):
    """The column or label of a user's file that holds an observable of the catalog."""

    # The NAME by which --column refers to it.
    name: str
    # Unlike a documented name, a usual one such as M or Cv admits other conventions.
    is_usual: bool = False
    # What the reader has divided out, as in "*N" or "*T/2": stated, or detected for totals.
    factor: str = ""


class Counts(NamedTuple):
    """hits[event] of trials[event] samples. If `conditional`, trials are the sum of the hits."""

    events: Sequence[Event]
    hits: Floats
    trials: Floats
    conditional: bool = False
    tau_int: float | None = None
    # hits[batch, event] of the batches that were summed, if there were too few to give errors.
    batch_hits: Floats | None = None

    @property
    def observables(self) -> list[Observable]:
        return list(map(to_observable, self.events))

    def select(self, observables: Sequence[Observable]) -> Counts:
        """Return the counts of `observables` only."""
        columns = list(map(self.observables.index, observables))
        batch_hits = None if self.batch_hits is None else self.batch_hits[:, columns]
        arrays = [self.events[n] for n in columns], self.hits[columns], self.trials[columns]
        return Counts(*arrays, self.conditional, self.tau_int, batch_hits)


class Estimates(NamedTuple):
    """Arrays [replica, observable]. `resolution` is the unit of a value's last printed digit.

    An error is NaN if the input gives none, which only a non-probability may omit.
    """

    observables: Sequence[Observable]
    values: Floats
    errors: Floats
    resolution: Floats
    # The errors are not the user's, but binomial ones from a stated number of samples.
    binomial: bool = False
    # The number of bins from which each error was estimated.
    bins: float | None = None
    # The stated number of samples of all replicas together.
    samples: float | None = None
    # By the name of the observable.
    origins: Mapping[str, ColumnOrigin] = {}

    @classmethod
    def from_events(cls, events: Sequence[Event], values: Floats, errors: Floats) -> Estimates:
        """Return one replica of probabilities that were computed, and so are not rounded."""
        arrays = np.atleast_2d(values, errors, np.zeros_like(values))
        return cls(list(map(to_observable, events)), arrays[0], arrays[1], arrays[2])

    def divide(self, divisor: float) -> Estimates:
        """Return the estimates of the observables over `divisor`."""
        errors, resolution = self.errors / abs(divisor), self.resolution / abs(divisor)
        return self._replace(values=self.values / divisor, errors=errors, resolution=resolution)

    def select(self, observables: Sequence[Observable]) -> Estimates:
        """Return the estimates of `observables` only."""
        columns = list(map(self.observables.index, observables))
        values, errors, resolution = (array[:, columns] for array in self[1:4])
        return Estimates(observables, values, errors, resolution, *self[4:])


class Batches(NamedTuple):
    """For each chain, sums[batch, primary] over sizes[batch] samples, in time order.

    A raw series has batches of size 1, and so also gives every power of its variables.
    """

    primaries: Sequence[Primary]
    sums: Sequence[Floats]
    sizes: Sequence[Floats]
    # If false, `sizes` are only weights, and no row is a single configuration.
    counted: bool = True
    conditional: bool = False
    # For a series: the sweeps between samples, and each sample's outcome or hash.
    stride: float | None = None
    sequences: Sequence[Integers] = ()
    # For spin configurations: the number of distinct spin values.
    spin_states: int | None = None
    # For our own runs: the seed and index of each chain.
    streams: frozenset[tuple[int, int]] = frozenset()
    # For our own runs: as `sums`, of each sample's d ln(weight)/dp. Their mean is dP/dp.
    scores: Sequence[Floats] = ()
    # Set if `sequences` are hashes of configurations, and not outcomes.
    from_configurations: bool = False
    # For a raw series: a stated autocorrelation time, which replaces the measured one.
    tau_int: float | None = None
    # By the name of the variable.
    origins: Mapping[str, ColumnOrigin] = {}

    @classmethod
    def from_values(cls, variable: str, chains: Sequence[Floats], is_series: bool) -> Batches:
        """Return `chains` of single samples if `is_series`, and otherwise of batch means."""
        sums, sizes = [c[:, np.newaxis] for c in chains], [np.ones(len(c)) for c in chains]
        return cls([Moment(variable)], sums, sizes, is_series, stride=1.0 if is_series else None)

    @property
    def is_series(self) -> bool:
        """Whether each batch is one row of a time series."""
        return bool(self.stride) and all(sizes.max() == 1 for sizes in self.sizes)

    def _locate(self, primary: Primary) -> tuple[int, int] | None:
        """Return the column and the power of it that give `primary`, if any do."""
        if primary in self.primaries:
            return self.primaries.index(primary), 1
        if not (isinstance(primary, Moment) and Moment(primary.variable) in self.primaries):
            return None
        is_raw = self.counted and self.is_series
        return (self.primaries.index(Moment(primary.variable)), primary.power) if is_raw else None

    @property
    def observables(self) -> list[Observable]:
        """The observable of each event and variable."""
        plain = (p for p in self.primaries if isinstance(p, Event) or p.power == 1)
        return [to_observable(p if isinstance(p, Event) else p.variable) for p in plain]

    @property
    def derived_observables(self) -> list[Observable]:
        """The further observables of the catalog that the columns give, such as variances."""
        available = (o for o in CATALOG.values() if all(map(self._locate, o.primaries)))
        return [observable for observable in available if observable not in self.observables]

    def list_samples(self, primary: Primary) -> list[Floats]:
        """Return the values of an available `primary` in each chain."""
        location = self._locate(primary)
        assert location is not None
        # A product is far faster than a power.
        return [reduce(np.multiply, [c[:, location[0]]] * location[1]) for c in self.sums]

    def select_primaries(self, primaries: Sequence[Primary]) -> Batches:
        """Return the batches with one column for each of `primaries`, which must be available."""
        locations = [location for primary in primaries if (location := self._locate(primary))]
        columns, powers = np.transpose(locations)
        sums = [chain[:, columns] ** powers for chain in self.sums]
        scores = [chain[:, columns] for chain in self.scores]
        return self._replace(primaries=primaries, sums=sums, scores=scores)

    def select(self, observables: Sequence[Observable]) -> Batches:
        """Return the columns that `observables` are computed from."""
        required = [p for o in observables for p in (*o.primaries, Moment(o.name))]
        columns = sorted({location[0] for p in required if (location := self._locate(p))})
        return self.select_primaries([self.primaries[n] for n in columns])


type Data = Counts | Estimates | Batches


class Dataset(NamedTuple):
    """The measurements of any mixture of observables at one `point`."""

    point: SimulationParameters
    data: Data

    @property
    def observables(self) -> Sequence[Observable]:
        return self.data.observables

    def get_origin(self, observable: Observable) -> ColumnOrigin:
        """Return the column that holds `observable`, or the one from which it is derived."""
        origins = {} if isinstance(self.data, Counts) else self.data.origins
        variables = (p.variable for p in observable.primaries if isinstance(p, Moment))
        matches = (origins[name] for name in (observable.name, *variables) if name in origins)
        return next(matches, ColumnOrigin(observable.name))


def list_available_observables(dataset: Dataset) -> list[Observable]:
    """Return the observables of `dataset`, and the moments that its series and parameters give."""
    point, data = dataset
    derived = data.derived_observables if isinstance(data, Batches) else []
    if not (point.site_count and (point.temperature or point.bond_probability)):
        derived = [o for o in derived if o not in RESPONSES]
    return [*data.observables, *derived]


def split_datasets(datasets: Sequence[Dataset]) -> tuple[list[Dataset], list[Dataset]]:
    """Return the datasets of probabilities, and those of other observables. Mixed ones are cut."""
    parts: tuple[list[Dataset], list[Dataset]] = [], []
    for point, data in datasets:
        observables = data.observables
        for part, is_probability in zip(parts, (True, False), strict=True):
            if chosen := [o for o in observables if o.is_probability == is_probability]:
                is_all = len(chosen) == len(observables)
                part.append(Dataset(point, data if is_all else data.select(chosen)))
    return parts
