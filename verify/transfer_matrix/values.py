"""Exact probabilities and moments on a finite lattice."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from flint import arb

from fktheory.boundaries import DEFAULT_EVENTS, Boundary, adapt_to_boundary
from fktheory.errors import InputError, make_conflict_error
from fktheory.homology import DEFAULT_OBSERVABLES, NAMED_EVENTS, Event, ObservableLike, Subgroup
from fktheory.output.decimals import format_decimal
from fktheory.output.result import Result
from fktheory.output.table import Table
from fktheory.parameters import Branch, NumberLike, Numbers, parse_positive
from fktheory.pickling import pickle_as
from fktheory.precision import certify, digits_to_bits, parse_digits, working_precision

from ..data.observables import (
    ENERGY,
    SPIN_OBSERVABLES,
    Observable,
    list_moment_observables,
    parse_requested,
)
from ..models.lattice import Lattice, require_lattice
from ..models.model import Model, list_scan_models, parse_model
from ..models.temperature import Convention
from ..models.unit_cell import require_planar
from .loop_values import DECIMALS, LoopSums, require_loop_observable
from .moments import compute_exact_moment, list_exact_moments, require_exact_moment
from .weights import BITS, compute_sector_weights, require_sector_weights

if TYPE_CHECKING:
    import mpmath


def _require_observable(observable: Event | Observable, model: Model) -> None:
    """Raise InputError unless `observable` can be computed exactly for `model`."""
    if model.name == "loop":
        require_loop_observable(observable)
    if isinstance(observable, Observable):
        return require_exact_moment(observable, model)
    if observable.is_probability:
        require_planar(model.lattice.cell, f"observable {observable}")
        adapt_to_boundary(observable, model.lattice.boundary)
    if observable.clusters is not None:
        cause = f"exact values do not count clusters, which {observable} requires; use sample"
        raise InputError(cause, code="unsupported", parameter="observable", value=observable.name)


@pickle_as("ExactValues", "_model", "_digits", "_progress", "_weights", "_energy", "_lists_moments")
class ExactValues(Result):
    """The probabilities and moments of one finite lattice, as `exact` gives them.

    There is no statistical error, and every digit is certified. Print it for a table, or use
    `probability` for one value and `to_frame` for all.
    """

    _notes: Sequence[str] = ()

    def __init__(self, model: Model, digits: int, progress: bool, moments: bool = False) -> None:
        self._model, self._digits, self._progress = model, digits, progress
        self._lists_moments = moments

    @cached_property
    def _weights(self) -> Mapping[Subgroup, arb]:
        return compute_sector_weights(self._model, self._digits, self._progress)

    @cached_property
    def _energy(self) -> arb:
        return compute_exact_moment(ENERGY, self._model, self._digits, self._progress)

    def _compute_ball(self, observable: Event | Observable) -> arb:
        _require_observable(observable, self._model)
        if observable == ENERGY:
            return self._energy
        if isinstance(observable, Observable):
            return compute_exact_moment(observable, self._model, self._digits, self._progress)
        if not observable.is_probability and (p := self._model.p) is not None and p.rational == 1:
            raise InputError.from_parameter("p", 1, "must be below 1, where Z is infinite")
        with working_precision(digits_to_bits(self._digits) + BITS):
            weights = self._weights
            total = sum(weights.values(), arb(0))
            if observable.is_probability:
                return sum((weights[s] for s in weights if observable.contains(s)), arb(0)) / total
            (closed,) = certify(lambda: self._model.compute_weights()[1:], self._digits + 4)
            return total / closed**self._model.element_count

    def probability(self, observable: ObservableLike) -> "mpmath.mpf":
        """Return the value of one observable.

        Parameters
        ----------
        observable : str or pair of int
            Any of the lattice's boundary but a cluster count. "Z" is Σ v^bonds Q^clusters, or
            Σ v^sites. "energy" is the mean energy per site, with J = 1. Spins with Q = 2, 3 or 4
            also have "specific_heat", "magnetization", "m2", "m4", "susceptibility" and "binder".
            Percolation has "largest_cluster", "mean_cluster_size" and "cluster_density".

        Returns
        -------
        mpmath.mpf
            It is certified to the digits that `exact` was asked for.

        Examples
        --------
        >>> print(exact(Lattice(4), Q=2, T=2, digits=8).probability("energy"))
        -1.7553803
        """
        from fktheory.output.certified import to_certified

        return to_certified(self._compute_ball(*parse_requested([observable])), self._digits)

    def _format_value(self, observable: Event | Observable) -> str:
        return format_decimal(self._compute_ball(observable), self._digits)

    def _list_default_observables(self) -> tuple[Event | Observable, ...]:
        if self._lists_moments:
            return tuple(list_exact_moments(self._model)) or (ENERGY,)
        default = dict.fromkeys([*DEFAULT_OBSERVABLES, *map(Event.from_subgroup, self._weights)])
        return DEFAULT_EVENTS.get(self._model.lattice.boundary, tuple(default))

    def _build_table(self, observables: Iterable[ObservableLike] | None = None) -> Table:
        requested = parse_requested(observables) or self._list_default_observables()
        display = [{"observable": x.name, "value": self._format_value(x)} for x in requested]
        parameters, heading = self._model.to_columns(), [str(self._model)]
        if set(requested) & set(SPIN_OBSERVABLES):
            parameters["convention"] = self._model.energy_convention
            heading.append(self._model.describe_energy_convention())
        rows = [{**parameters, **row} for row in display]
        return Table(rows, heading, self._notes, {**parameters, "digits": self._digits}, display)


@pickle_as("LoopValues", "_model", "_digits", "_sums")
class LoopValues(ExactValues):
    """The probabilities of `trivial+cross` and of the classes, in the loop model on one torus."""

    _notes = (f"Summed in floats, to an absolute 1e-{DECIMALS}.",)

    def __init__(self, model: Model, digits: object = None, progress: bool = False) -> None:
        self._digits = DECIMALS if digits is None else parse_digits(digits, DECIMALS)
        self._model, self._sums = model, LoopSums(model, progress)

    def probability(self, observable: ObservableLike) -> "mpmath.mpf":
        """Return `trivial+cross`, `winding` or a class, to an absolute 1e-13."""
        from fktheory.output.certified import Certified

        return Certified.from_text(self._format_value(*parse_requested([observable])))

    def _format_value(self, observable: Event | Observable) -> str:
        """Return the probability of `observable` as text, with at most DECIMALS decimals."""
        value = self._sums.compute_probability(observable)
        exponent = int(f"{value:.{self._digits - 1}e}".partition("e")[2]) if value else -DECIMALS
        return f"{value:.{min(DECIMALS, self._digits - 1 - exponent)}f}"

    def _list_default_observables(self) -> tuple[Event, ...]:
        defaults = [event for event in DEFAULT_OBSERVABLES if event.cycles]
        nonzero = (c for c, value in self._sums.classes.items() if value > 10.0**-DECIMALS)
        classes = dict.fromkeys([*defaults, *map(Event.from_subgroup, nonzero)])
        return NAMED_EVENTS["trivial+cross"], *classes, NAMED_EVENTS["R_1"]


def _build_values(model: Model, digits: object, progress: bool, moments: bool) -> ExactValues:
    """Return the values of `model`, whose table lists its `moments` or else its probabilities."""
    if moments and not list_moment_observables(model):
        other = f"this model ({model}): it needs percolation, or spins with Q = 2, 3 or 4"
        raise make_conflict_error("moments", True, other)
    if model.name == "loop":
        return LoopValues(model, digits, progress)
    if moments and not list_exact_moments(model):
        require_exact_moment(list_moment_observables(model)[-1], model)
    digit_count = parse_digits(15 if digits is None else digits)
    return ExactValues(model, digit_count, progress, moments or model.lattice.dimension == 3)


def build_exact_table(
    models: Sequence[Model], observables: Sequence[str] | None, digits: object, moments: bool
) -> Table:
    """Return the rows of all `models` as one table, which is displayed as a block for each."""
    for model, observable in product(models, parse_requested(observables)):
        _require_observable(observable, model)
    values = [_build_values(model, digits, True, moments) for model in models]
    # The largest lattice is computed first, so that a refusal comes at once.
    by_size = sorted(values, key=lambda point: -point._model.lattice.sites)
    computed = {point: point._build_table(observables) for point in by_size}
    first, *others = tables = [computed[point] for point in values]
    pairs = first.metadata.items()
    metadata = {key: x for key, x in pairs if all(t.metadata.get(key) == x for t in others)}
    rows = [row for table in tables for row in table.rows]
    return first._replace(rows=rows, metadata=metadata, appendices=others)


def _compute_eagerly(values: ExactValues) -> ExactValues:
    """Return `values` after checking their limits. Without moments, they are computed now."""
    if isinstance(values, LoopValues):
        return values
    if not list_exact_moments(values._model):
        _ = values._weights
    elif not values._lists_moments:
        try:
            require_sector_weights(values._model, values._digits)
        except InputError:
            values._lists_moments = True
    return values


def exact(
    lattice: Lattice | Iterable[Lattice],
    Q: NumberLike | None = None,
    *,
    p: Numbers | None = None,
    T: Numbers | None = None,
    K: Numbers | None = None,
    convention: Convention | None = None,
    model: str = "fk",
    boundary: Boundary | None = None,
    branch: Branch = "critical",
    digits: int | None = None,
    progress: bool = False,
    moments: bool = False,
) -> Any:
    """Sum v^bonds Q^clusters over every configuration, by outcome, where v = p/(1 − p).

    The limit is about 7 × 7 square for bonds and 8 × 8 for sites on a torus, and 11 × 11 and
    13 × 13 with free sides. Spin moments reach the 10 × 10 torus at Q = 2, and cluster sizes 32
    sites or bonds. The square Ising torus has its energy and specific heat at any size.

    Parameters
    ----------
    lattice : Lattice, or a list of them
    Q : number or str
        Any Q > 0. Site percolation needs none.
    p, T, K : number, str, or a list of those, optional
        At most one of them. Text may be a range "START:STOP:STEP". The default is critical.
    convention : {"ising", "potts"}, optional
        Of T, K and the energy. The default is "ising" at Q = 2, and else "potts".
    model : {"fk", "bond", "site", "loop"}
        "site" sums v^sites over the sets of occupied sites. "loop" is the loop model of `sample`,
        on triangular tori up to 11 × 11. It gives `trivial+cross` and the classes.
    boundary : {"torus", "cylinder", "open"}, optional
        Cuts a torus open, as the same argument of `Lattice` does.
    branch : {"critical", "tricritical"}
        Of the loop model.
    digits : int, optional
        15 by default. Beyond the reach of `polynomials` there are at most 20, and for loops 13.
    progress : bool
        Whether to show a progress bar.
    moments : bool
        Whether the table lists the spin moments or cluster sizes, in place of the probabilities.
        It does so anyway if only they are within the limits.

    Returns
    -------
    ExactValues
        It has no statistical error, and its digits are certified at that p. The loop model is
        summed in floats, to an absolute 1e-13. Lists and ranges give a list, as in `scan`.

    Examples
    --------
    >>> print(exact(Lattice(2, 2), Q=1, digits=8).probability("cross"))
    0.26953125
    >>> print(exact(Lattice(3), model="site", p="1/2", digits=8).probability("R_h") * 2**9)
    175.0
    >>> print(exact(Lattice(3, boundary="open"), model="site", p="1/2").probability("span_h") * 512)
    197.0
    >>> [str(x.probability("binder")) for x in exact(Lattice(4), Q=2, T=[2.5, 3], digits=5)]
    ['0.58153', '0.48054']
    """
    couplings = {"p": p, "T": T, "K": K}
    if any(map(_is_list, (lattice, p, T, K))):
        Q = Q if Q is None else parse_positive(Q, "Q")
        models = list_scan_models(lattice, Q, couplings, model, branch, convention, boundary)
        return [_compute_eagerly(_build_values(m, digits, progress, moments)) for m in models]
    lattice = require_lattice(lattice, boundary)
    parsed_model = parse_model(lattice, Q, p, model, branch, T=T, K=K, convention=convention)
    return _compute_eagerly(_build_values(parsed_model, digits, progress, moments))


def _is_list(value: object) -> bool:
    """Return whether `value` is a sequence, or text with a comma or a range."""
    return bool(set(value) & set(":,")) if isinstance(value, str) else np.iterable(value)
