"""The options of the functions that read data, and their validation."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypedDict

from fktheory.boundaries import BOUNDARIES
from fktheory.errors import InputError, format_argument, format_parameter, make_conflict_error
from fktheory.parameters import Branch, NumberLike
from fktheory.parsing import parse_number

from ..models.catalog import Kind, resolve_cell, serialize_cell
from ..models.lattice import Lattice, build_lattice_columns


@dataclass(frozen=True)
class ReadOptions:
    """Validated read options. `parameters` maps names such as Q or size to their text."""

    parameters: Mapping[str, str] = field(default_factory=dict)
    columns: Mapping[str, str] = field(default_factory=dict)
    labels: Mapping[str, str] = field(default_factory=dict)
    # A row is kept if each of these columns holds one of its values.
    where: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    # A parameter's value for each block, file or column, in order.
    each: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    # Templates of the lines that hold data, and of a file's path.
    line: tuple[str, ...] = ()
    name: str | None = None
    guess: bool = True
    winding: str | None = None
    array: str | None = None
    rows: str | None = None
    sheet: str | None = None
    skip_missing: bool = False
    # The source is one part of a scan, so its p is exact, and not a rounding of the critical one.
    is_scan: bool = False
    # The parameters that `each` or `name` gives to the one file that is being read.
    file_parameters: Mapping[str, str] = field(default_factory=dict)

    def to_arguments(self) -> list[str]:
        """Return the equivalent command-line arguments, except for --no-guess."""
        scalars = dict(self.parameters)
        if "width" in scalars:
            scalars["size"] = f"{scalars.pop('width')}x{scalars.pop('height')}"
        scalars |= {name: value for name in _SCALAR_OPTIONS if (value := getattr(self, name))}
        pairs = [
            *scalars.items(),
            *(("line", template) for template in self.line),
            *(("each", f"{name}={','.join(values)}") for name, values in self.each.items()),
            *(("column", "=".join(pair)) for pair in self.columns.items()),
            *(("label", "=".join(pair)) for pair in self.labels.items()),
            *(("where", f"{name}={v}") for name, values in self.where.items() for v in values),
        ]
        arguments = ["--skip-missing"] if self.skip_missing else []
        for name, value in pairs:
            option = "--" + name.replace("_", "-")
            arguments += [f"{option}={value}"] if value.startswith("-") else [option, value]
        return arguments


class ReadKeywords(TypedDict, total=False):
    """The keyword arguments of every function that reads users' data. None means not given."""

    Q: NumberLike | None
    tau: NumberLike | None
    lattice: Lattice | Kind | None
    model: str | None
    boundary: str | None
    size: int | str | None
    twist: int | None
    periods: str | None
    dimension: int | None
    p: NumberLike | None
    T: NumberLike | None
    K: NumberLike | None
    convention: str | None
    branch: Branch | None
    samples: int | None
    tau_int: float | None
    bins: int | None
    columns: Mapping[str | int, str] | None
    labels: Mapping[str, str] | None
    where: Mapping[str, object] | None
    each: Mapping[str, object] | None
    line: str | Iterable[str] | None
    name: str | None
    guess: bool
    winding: str | None
    array: str | None
    rows: str | None
    sheet: str | None
    skip_missing: bool


_SCALAR_OPTIONS = ("name", "sheet", "array", "rows", "winding")
_CHOICES = {
    "boundary": BOUNDARIES,
    "winding": ("paper", "vector"),
    "array": ("bonds", "spins", "sites"),
    "rows": ("offset",),
    "model": ("fk", "bond", "site", "loop"),
    "convention": ("ising", "potts"),
}


def _pop_mapping(keywords: dict[str, Any], name: str, parse: Callable[[Any], Any]) -> Any:
    """Remove the dictionary `name` from `keywords`, and return it with `parse` on each value."""
    if not isinstance(value := keywords.pop(name, {}), Mapping):
        raise InputError.from_parameter(name, value, "must be a dictionary")
    return {str(key): parse(item) for key, item in value.items()}


def _to_strings(value: object) -> tuple[str, ...]:
    is_collection = isinstance(value, Iterable) and not isinstance(value, str)
    return tuple(map(str, value)) if is_collection else (str(value),)  # type: ignore[call-overload]


def _expand_lattice_option(keywords: dict[str, Any]) -> dict[str, Any]:
    """Return the keywords that `lattice` implies: a name, and for a `Lattice` its size too."""
    if (lattice := keywords.get("lattice")) is None:
        return {}
    if not isinstance(lattice, Lattice):
        return {"lattice": serialize_cell(resolve_cell(lattice))}
    for name in sorted(keywords.keys() & {"size", "twist", "periods"}):
        raise make_conflict_error(name, keywords[name], "a Lattice, which has a size")
    if lattice.boundary not in ("torus", boundary := keywords.get("boundary", lattice.boundary)):
        raise make_conflict_error("boundary", boundary, f"the {lattice}")
    return dict(build_lattice_columns(lattice))


def _require_valid(keywords: dict[str, Any]) -> None:
    """Raise InputError if `keywords` conflict, or have an invalid choice or several sizes."""
    if len(names := sorted(keywords.keys() & {"p", "T", "K"})) > 1:
        cause = f"give only one of {', '.join(map(format_parameter, names))}: each fixes the others"
        raise InputError(cause, code="conflicting-parameters", parameter=names[0])
    for name, choices in _CHOICES.items():
        if name in keywords and keywords[name] not in choices:
            requirement = f"must be one of {', '.join(choices)}"
            raise InputError.from_parameter(name, keywords[name], requirement)
    if re.fullmatch(r"\d+(,\d+)+", size := str(keywords.get("size"))):
        remedy = f"for one size in each block or file, use {format_argument('each', {'L': size})}"
        raise InputError.from_parameter("size", size, "must be one size", details=[remedy])


def _to_parameter_text(name: str, value: Any) -> str:
    is_exact = name in ("Q", "tau", "p", "T", "K") and not isinstance(value, str)
    return parse_number(value, name).text if is_exact else str(value)


def parse_read_options(options: ReadKeywords) -> ReadOptions:
    """Validate the keyword arguments of a function that reads data, and convert values to text."""
    if unknown := options.keys() - ReadKeywords.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    keywords: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    keywords |= _expand_lattice_option(keywords)
    _require_valid(keywords)
    columns, labels = _pop_mapping(keywords, "columns", str), _pop_mapping(keywords, "labels", str)
    where = _pop_mapping(keywords, "where", _to_strings)
    each = _pop_mapping(keywords, "each", lambda v: tuple(",".join(_to_strings(v)).split(",")))
    if len(set(counts := [len(values) for values in each.values()])) > 1:
        requirement = "must have the same number of values for every name"
        raise InputError.from_parameter("each", counts, requirement)
    line = _to_strings(keywords.pop("line", ()))
    names = keywords.keys() & {*_SCALAR_OPTIONS, "skip_missing", "guess"}
    settings = {name: keywords.pop(name) for name in names}
    parameters = {name: _to_parameter_text(name, value) for name, value in keywords.items()}
    return ReadOptions(parameters, columns, labels, where, each, line, **settings)
