"""Group datasets, such as those that differ only in size and p."""

from collections.abc import Callable, Iterable, Sequence

from fktheory.errors import InputError

from ..models.lattice import measure_length
from .curves import CurveDataset
from .datasets import Dataset
from .parameters import SimulationParameters


def group_by_key[T, Key](items: Iterable[T], key: Callable[[T], Key]) -> dict[Key, list[T]]:
    """Return `items` by their `key`, in order of first appearance."""
    groups: dict[Key, list[T]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def get_size(point: SimulationParameters) -> float:
    """Return the length of the first period, which for a width and a height is the width."""
    if point.lattice is None:
        remedy = (
            "Give a column 'L', a line '# L = 64', --size, or for several files "
            "--name 'run_L{L}.dat' or --each L=8,16."
        )
        cause = "the data have no sizes"
        raise InputError(cause, code="missing-parameter", parameter="size", details=[remedy])
    return measure_length(point.lattice, point.lattice.periods[0])


def _get_shape_key(point: SimulationParameters) -> tuple[float, ...]:
    """Return τ or, where that is not known, the periods at unit size."""
    if point.tau is not None:
        parts = [complex(point.tau).real, complex(point.tau).imag]
    else:
        periods = point.lattice.periods if point.lattice else ()
        parts = [step / get_size(point) for period in periods for step in period]
    return tuple(round(part, 9) for part in parts)


def get_model_key(point: SimulationParameters) -> tuple[object, ...]:
    """Return a key that is equal for data of one model, whatever their size, shape and p."""
    kind = point.lattice.kind if point.lattice else "square"
    model = point.Q and float(point.Q), point.branch, kind, point.name, point.label
    return *model, point.group, point.boundary, point.dimension


def group_by_model[Member: Dataset | CurveDataset](
    members: Sequence[Member], by_observable: bool = True
) -> list[list[Member]]:
    """Group `members` by model and shape; if `by_observable`, also by their non-probabilities."""
    groups: dict[object, list[Member]] = {}
    for member in members:
        observables = member.observables if by_observable and isinstance(member, Dataset) else ()
        names = [observable.name for observable in observables if not observable.is_probability]
        key = get_model_key(member.point), _get_shape_key(member.point), *names
        groups.setdefault(key, []).append(member)
    return list(groups.values())
