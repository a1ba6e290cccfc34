"""Parse the parameter values given by options, columns and settings, and detect conflicts."""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, Literal, NamedTuple, Self

from fktheory.boundaries import parse_boundary
from fktheory.errors import COMMAND_OPTIONS, InputError, Notice, format_parameter, quote_value
from fktheory.exact_numbers import ExactNumber
from fktheory.homology import parse_integers
from fktheory.parameters import parse_branch, parse_p, parse_positive, parse_tau
from fktheory.parsing import parse_number
from fktheory.precision import parse_count

from ..models.catalog import format_cell_title, identify_lattice, lookup_cell
from ..models.lattice import parse_size
from ..models.temperature import parse_convention
from ..models.unit_cell import UnitCell
from .cells import (
    MissingValueError,
    is_number,
    normalize_cell,
    normalize_parameter,
    read_integer,
    require_present,
    to_float,
)
from .errors import ParameterConflictError, format_where_option, wrap_error
from .options import ReadOptions

CRITICAL = "critical"
AMBIGUOUS_MODEL = "site or bond"
_FILE_ONLY = ("width", "height", "depth", "aspect")
# Ignoring an unparsable value of one of these could cause a false verdict.
_SHAPE_PARAMETERS = (*_FILE_ONLY, "tau", "size", "twist", "periods", "boundary")
_MAX_DIMENSION = 8
_FK = re.compile(r"fk|potts|ising|bond|random.?cluster|swendsen|sw\b|wolff|chayes|sweeny")
_EXACT_MODEL_NAME = re.compile(r"(site|bond)s?([ _-]?perc\w*)?|perc\w*[ _-](site|bond)")
_LATTICE_QUALIFIERS = re.compile(
    r"(?<![a-z])([23]d|periodic|pbc|lattice|torus|grid|sites?|bonds?|percolation|\d+( ?[x×] ?\d+)+)"
    r"(?![a-z])"
)
_BOUNDARIES = {"periodic": "torus", "pbc": "torus", "toroidal": "torus", "cylindrical": "cylinder"}
_BOUNDARIES |= {"free": "open", "obc": "open", "fbc": "open"}
_WORD = r"(?<![a-z])(?<!per ){}(?![a-z](?<!{}p))"
_SITE, _BOND = (re.compile(_WORD.format(word, word)) for word in ("site", "bond"))


class ParameterSource(NamedTuple):
    """One occurrence of a parameter's value, with its location in the input."""

    name: str
    text: str
    location: str
    origin: Literal["option", "column", "setting"] = "column"
    # The value is exact, and not a rounding of the critical one.
    is_literal: bool = False
    # The column's name for --where, if its value varies between rows.
    scan_column: str = ""

    def make_conflict_error(self, other: ParameterSource, cause: str) -> ParameterConflictError:
        """Return the error that this conflicts with `other`. In a scan, it suggests --where."""
        scan_column = self.scan_column or other.scan_column
        if scan_column and "option" in (self.origin, other.origin):
            remedy = f"omit the option, and select rows with {format_where_option(scan_column)}"
            return ParameterConflictError.from_cause(cause, other.name, remedy)
        return ParameterConflictError.from_cause(cause, other.name)

    @classmethod
    def list_from_options(cls, options: ReadOptions) -> list[Self]:
        pairs = ((name, text) for name, text in options.parameters.items() if name in _PARSERS)
        return [cls(name, text, "an option", "option", True) for name, text in pairs]


def make_unparsed_notice(name: str, text: str) -> Notice:
    return Notice("unparsed-setting", f"{name} = {quote_value(text)} is invalid, and is not used.")


def detect_model(text: str, exact: bool = False) -> str | None:
    """Return "site", "fk" or "loop" if `text` names that model, or AMBIGUOUS_MODEL for two."""
    normalized = normalize_cell(text[:2000])
    if exact and not _EXACT_MODEL_NAME.fullmatch(normalized):
        return None
    normalized = normalized.rstrip("s") if exact or normalized in ("sites", "bonds") else normalized
    if _SITE.search(normalized):
        return AMBIGUOUS_MODEL if _BOND.search(normalized) else "site"
    return "loop" if normalized == "loop" else "fk" if _FK.search(normalized) else None


def strip_lattice_qualifiers(text: str) -> str:
    """Return the name in a phrase such as "periodic kagome lattice", which may be empty."""
    return _LATTICE_QUALIFIERS.sub(" ", normalize_cell(text[:200])).strip(" _-,()")


def detect_lattice(text: str) -> UnitCell | None:
    """Return the unit cell named in a phrase such as "periodic kagome lattice" or "square_site"."""
    if cell := lookup_cell(normalize_cell(text)):
        return cell
    return lookup_cell(name) if (name := strip_lattice_qualifiers(text)) else None


def _parse_tau_cell(text: str) -> ExactNumber:
    try:
        return parse_tau(normalize_parameter(text))
    except InputError as error:
        if isinstance(error, MissingValueError) or re.search("[ij]", text):
            raise
        raise wrap_error(error, "", "an autocorrelation time is named tau_int") from None


def _parse_point_cell(name: str, text: str) -> ExactNumber | str:
    """Return the p, T or K `name` in `text`, or CRITICAL for "critical", "p_c" and the like."""
    cell = normalize_parameter(text)
    if re.fullmatch(r"critical|(p|t|k|beta|β)_?\{?(c|crit)\}?", cell):
        return CRITICAL
    return parse_p(cell) if name == "p" else parse_positive(cell, name)


def _parse_size_cell(text: str) -> tuple[int, int | None, int | None]:
    """Return the width of the size `text`, and its height and depth if it states them."""
    if match := re.fullmatch(r"(\d{1,9}) *[x×] *(\d{1,9}) *[x×] *(\d{1,9})", normalize_cell(text)):
        return int(match[1]), int(match[2]), int(match[3])
    cell = re.sub(r"^[(\[](\d+), ?(\d+)[)\]]$", r"\1x\2", text.strip())
    if re.fullmatch(r"\d\.\d+e\+?\d+", cell):
        cell = str(read_integer(cell))
    width, height = parse_size(normalize_parameter(cell))
    return width, height if re.search("[xX×]", cell) else None, None


def _parse_coupling(text: str) -> ExactNumber:
    """Return the exchange coupling J in `text`, which must be positive."""
    if to_float(text) == 0 or re.match(r"-[\w.(]", normalize_cell(text)):
        remedies = (
            "if a negative J favors equal spins in your code, give its absolute value",
            "if it is no coupling, give it the role ignore",
        )
        cause = f"J = {text.strip()} is not supported: only a ferromagnet is, with J > 0"
        raise ParameterConflictError(cause, code="unsupported", value=text, details=remedies)
    return parse_positive(normalize_parameter(text), "J")


_PARSERS: dict[str, Callable[[str], Any]] = {
    "Q": lambda text: parse_positive(normalize_parameter(text), "Q"),
    "tau": _parse_tau_cell,
    "tau_re": lambda text: parse_number(normalize_parameter(text), "Re tau"),
    "tau_im": lambda text: parse_positive(normalize_parameter(text), "Im tau"),
    "size": _parse_size_cell,
    "width": read_integer,
    "height": read_integer,
    "depth": read_integer,
    "aspect": lambda text: parse_positive(normalize_parameter(text.replace(":", "/")), "aspect"),
    "dimension": lambda text: parse_count(
        read_integer(text.strip().rstrip("dD")), "dimension", 1, _MAX_DIMENSION
    ),
    "twist": read_integer,
    "periods": lambda text: parse_integers(require_present(text), 4, "periods are X1,Y1,X2,Y2"),
    "lattice": lambda text: detect_lattice(require_present(text)) or normalize_cell(text),
    "model": lambda text: detect_model(require_present(text)) or normalize_cell(text),
    "boundary": lambda text: parse_boundary(_BOUNDARIES.get(require_present(text), text)),
    "branch": lambda text: parse_branch(require_present(text)),
    **{name: partial(_parse_point_cell, name) for name in "pTK"},
    "J": _parse_coupling,
    "convention": lambda text: parse_convention(require_present(text), None),
}
PARAMETERS = tuple(_PARSERS)


@lru_cache(maxsize=4096)
def parse_parameter(name: str, text: str) -> Any:
    return _PARSERS[name](text)


def _is_equivalent(first: Any, second: Any) -> bool:
    """Return whether two parsed values are equal: numbers within a relative 1e-9."""
    if isinstance(first, ExactNumber) and isinstance(second, ExactNumber):
        return abs(complex(first) - complex(second)) <= 1e-9 * abs(complex(first))
    if isinstance(first, UnitCell) and isinstance(second, UnitCell) and first != second:
        return (name := identify_lattice(first)) is not None and name == identify_lattice(second)
    return bool(first == second)


def _is_unrecognized(name: str, value: Any) -> bool:
    """Return whether `value` is an unknown model or lattice, which a known one overrides."""
    if name == "model":
        return value not in ("fk", "site", "loop")
    return name == "lattice" and not isinstance(value, UnitCell)


class MergedParameters:
    """One value for each parameter. `critical_source` is any source with the value "critical"."""

    def __init__(self, sources: Sequence[ParameterSource]) -> None:
        self.values: dict[str, Any] = {}
        self.sources: dict[str, ParameterSource] = {}
        self.literal_names = {source.name for source in sources if source.is_literal}
        self.critical_source: ParameterSource | None = None
        self.notes: list[Notice] = []
        for source in sources:
            name, value = source.name, self._parse_source(source, sources)
            if name == "size" and value:
                # As an option, L means L × L. In a file, the height may follow from τ.
                self.set_value("width", value[0], source)
                side = value[0] if source.origin == "option" else None
                self.set_value("height", value[1] or side, source)
                self.set_value("depth", value[2], source)
            elif name in ("p", "T", "K") and value == CRITICAL:
                self.critical_source = source
            else:
                self.set_value(name, value, source)
            # A lattice's name may specify the model too, as "square_site" does.
            if name == "lattice" and detect_model(source.text) == "site":
                self.set_value("model", "site", source)
        self.cell = cell if isinstance(cell := self.values.get("lattice"), UnitCell) else None

    def is_option(self, name: str) -> bool:
        """Return whether an option gives the value of `name`."""
        return name in self.sources and self.sources[name].origin == "option"

    def add_note(self, code: str, message: str) -> None:
        self.notes.append(Notice(code, message))

    def _parse_source(self, source: ParameterSource, sources: Sequence[ParameterSource]) -> Any:
        """Return the value of `source`, or None if it is missing or is ignored with a notice."""
        name, text, location, origin, *_ = source
        try:
            # The error for a value in a file must not name an option.
            with COMMAND_OPTIONS.set(COMMAND_OPTIONS.get({}) if origin == "option" else {}):
                return parse_parameter(name, text)
        except MissingValueError as error:
            if origin == "option":
                raise wrap_error(error, format_parameter(name)) from None
            return None
        except InputError as error:
            if origin == "option" or isinstance(error, ParameterConflictError):
                raise
            is_setting, is_list = origin == "setting", text.startswith("[")
            is_overridden = any(s.name == name and s.origin != "setting" for s in sources)
            is_value = is_list or (name in ("Q", "p", "T", "K") and is_number(text))
            is_required = (name in _SHAPE_PARAMETERS or is_value) and not is_overridden
            # A line may define a parameter without giving its value, as "# p = 1 - exp(-K)" does.
            if (is_setting or name in ("branch", "J", "boundary")) and not is_required:
                self.notes.append(make_unparsed_notice(name, text))
                return None
            if is_list and is_setting:
                cause = f"{name} is a list, {quote_value(text)}, that matches no rows"
                raise ParameterConflictError(cause, code="invalid-value", value=text) from None
            has_option = (is_setting or name == "boundary") and name not in _FILE_ONLY
            remedies = [f"{format_parameter(name)} overrides it"] if has_option else []
            raise wrap_error(error, location, *remedies) from None

    def set_value(self, name: str, value: Any, source: ParameterSource) -> None:
        """Record `value` for `name`, or raise if it conflicts with an earlier value."""
        if value is None:
            return
        previous = self.values.get(name)
        if previous is not None and not _is_equivalent(previous, value):
            if _is_unrecognized(name, value):
                return
            if not _is_unrecognized(name, previous):
                first, values = self.sources[name], (previous, value)
                old, new = (format_cell_title(v) if isinstance(v, UnitCell) else v for v in values)
                cause = f"{name} is {old} in {first.location}, but {new} in {source.location}"
                raise first.make_conflict_error(source, cause)
        if previous is None or source.origin == "option" or _is_unrecognized(name, previous):
            self.sources[name] = source
            if previous is None or name in ("lattice", "model"):
                self.values[name] = value
