"""Pickles that hold a format version and plain data, and name only `restore_object`."""

import sys
from collections.abc import Callable, Mapping
from functools import cache
from importlib import import_module
from importlib.machinery import ModuleSpec
from typing import Any

from .errors import InputError, Notice

FORMAT_VERSION = 1
# {stored tag: constructor within fktheory}. Tags never change; update the path after a rename.
CONSTRUCTORS = {
    "Ball": "precision:arb",
    "BinderCumulant": "numeric.binder:BinderCumulant",
    "Bond": "verify.models.unit_cell:Bond",
    "Certificate": "output.certificate:Certificate",
    "Certified": "output.certified:Certified",
    "Checkpoint": "verify.sampling.checkpoint:decode_checkpoint",
    "CriticalPoint": "verify.scaling.locate:CriticalPoint",
    "CubicCell": "verify.models.unit_cell:CubicCell",
    "Cycle": "homology:Cycle",
    "EquationCheck": "output.certificate:EquationCheck",
    "Estimate": "verify.sampling.run_data:Estimate",
    "ExactNumber": "exact_numbers:ExactNumber",
    "ExactValues": "verify.transfer_matrix.values:ExactValues",
    "Extrapolation": "verify.scaling.extrapolate:Extrapolation",
    "Fit": "verify.scaling.fit_q_tau:Fit",
    "Gaussian": "exact_numbers:Gaussian",
    "Latex": "output.table:Latex",
    "Lattice": "verify.models.lattice:Lattice",
    "LoopSums": "verify.transfer_matrix.loop_values:LoopSums",
    "LoopValues": "verify.transfer_matrix.values:LoopValues",
    "Model": "verify.models.model:Model",
    "Notice": "errors:Notice",
    "Operation": "exact_numbers:Operation",
    "OrientedLoops": "verify.transfer_matrix.loop_transfer:OrientedLoops",
    "Run": "verify.sampling.run:Run",
    "Table": "output.table:Table",
    "Temperature": "verify.models.temperature:Temperature",
    "Threshold": "verify.thresholds.result:Threshold",
    "ThresholdEstimate": "verify.thresholds.result:ThresholdEstimate",
    "UnitCell": "verify.models.unit_cell:UnitCell",
    "Validation": "verify.validation.result:Validation",
}


def import_migrations() -> Any:
    return import_module("fktheory.verify.migrations")


@cache
def get_constructor(tag: str) -> Any:
    """Return the class or function that restores objects pickled under `tag`."""
    module, _, name = CONSTRUCTORS[tag].partition(":")
    return getattr(import_module(f"fktheory.{module}"), name)


def reduce_object(tag: str, state: tuple[Any, ...] | dict[str, Any]) -> tuple[Any, ...]:
    """Return a `__reduce__` value. `state` holds constructor arguments, or attributes by key."""
    return restore_object, (FORMAT_VERSION, tag, state)


def restore_object(version: int, tag: str, state: tuple[Any, ...] | dict[str, Any]) -> Any:
    """Invert `reduce_object`. Stored pickles name this function: never move or rename it."""
    if version > FORMAT_VERSION:
        cause = f"pickle format version {version} is newer than {FORMAT_VERSION}: upgrade fktheory"
        raise InputError(cause, code="unsupported", value=version)
    constructor = get_constructor(tag)
    if isinstance(state, tuple):
        return constructor(*state)
    instance = object.__new__(constructor)
    set_attributes(instance, tag, state)
    return instance


def get_stored_state(instance: Any) -> dict[str, Any]:
    """Return the stored attributes of `instance` by key. An unused cached property is absent."""
    values = vars(instance)
    return {key: values[n] for key, n in instance._stored_attributes.items() if n in values}


def set_attributes(instance: Any, tag: str, state: Mapping[str, Any]) -> None:
    """Set the stored attributes of `instance` from `state`, or from the migrations' defaults."""
    for key, name in instance._stored_attributes.items():
        if key in state:
            vars(instance)[name] = state[key]
        elif not hasattr(type(instance), name):
            vars(instance)[name] = import_migrations().DEFAULTS[tag][key]


def pickle_as[Class: type](tag: str, /, *names: str, **renamed: str) -> Callable[[Class], Class]:
    """Return a class decorator that pickles instances under `tag`, a key of CONSTRUCTORS.

    The attributes in `names` are stored under their names without a leading underscore, and those
    in `renamed` under their keywords. With neither, the class's `__getnewargs__` are stored.
    """
    attributes = {name.lstrip("_"): name for name in names} | renamed

    def reduce(self: Any) -> tuple[Any, ...]:
        return reduce_object(tag, get_stored_state(self) if attributes else self.__getnewargs__())

    def set_legacy_state(self: Any, state: dict[str, Any]) -> None:
        """Set the attributes from the `state` that 0.2.0 or 0.3.0 pickled."""
        set_attributes(self, tag, import_migrations().convert_state(tag, state))

    def decorate(cls: Any) -> Any:
        cls.__reduce__ = reduce
        if attributes:
            cls._stored_attributes, cls.__setstate__ = attributes, set_legacy_state
        return cls

    return decorate


class _LegacyModuleFinder:
    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return import_migrations().find_spec(name) if name.startswith("fktheory.verify.") else None


def install_legacy_finder() -> None:
    """Add the last import finder, for the removed modules that pickles up to 0.3.0 name."""
    sys.meta_path.append(_LegacyModuleFinder)


pickle_as("Notice")(Notice)
