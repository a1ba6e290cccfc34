"""Resolve the bond probability from rounded values of p, T or K."""

from functools import lru_cache
from typing import NamedTuple

from fktheory.errors import InputError, format_argument
from fktheory.exact_numbers import ExactNumber
from fktheory.parameters import parse_positive

from ...models.critical import format_critical_p, get_published_threshold
from ...models.model import ModelName
from ...models.temperature import Convention, Temperature, parse_convention
from ...models.unit_cell import UnitCell
from ..cells import read_number
from ..errors import ParameterConflictError
from ..parameter_sources import MergedParameters

# Below these resolutions, a rounding of the critical value may denote it, or certainly does.
_AMBIGUOUS_RESOLUTION, _UNAMBIGUOUS_RESOLUTION = 1.5e-3, 1.5e-6
# Older thresholds in the literature differ from current ones by less than this.
_LITERATURE_TOLERANCE = 1e-6


class AmbiguousValueError(ParameterConflictError):
    """A value could be either the rounded critical value or an exact off-critical one."""


class _PrintedValue(NamedTuple):
    name: str
    value: ExactNumber
    temperature: Temperature | None
    # The unit of the last digit, or 0 for an expression.
    resolution: float

    @property
    def p(self) -> ExactNumber:
        return self.temperature.to_p() if self.temperature else self.value

    def from_p(self, p: float) -> float:
        """Convert `p` to the variable and units of this value."""
        if self.temperature is None:
            return p
        # The temperature is in units of J, and the printed value may not be.
        scale = float(self.value) / float(self.temperature.value)
        return self.temperature.convert_p(min(max(p, 1e-300), 1 - 1e-16)) * scale

    def is_rounding_of(self, p: float, tolerance: float = 0.0) -> bool:
        """Return whether this value is a rounding of some probability within `tolerance` of `p`."""
        bounds = p - tolerance, p, p + tolerance
        differences = [self.from_p(bound) - float(self.value) for bound in bounds]
        allowed = max(self.resolution, 4e-15 * float(self.value))
        return differences[0] * differences[2] < 0 or min(map(abs, differences)) < allowed


def _estimate_resolution(value: ExactNumber) -> float:
    """Return the unit of the last printed digit of `value`; 0 for an integer or an expression."""
    try:
        resolution = 0.0 if value.text.isdecimal() else read_number(value.text).resolution
    except InputError:
        return 0.0
    # Digits beyond a double's are padding, as numpy.savetxt writes it.
    return read_number(repr(float(value))).resolution if 0 < resolution < 1e-17 else resolution


def _list_printed_values(merged: MergedParameters, convention: Convention) -> list[_PrintedValue]:
    """Return the specified p, T and K: an option first, or else the one with the most digits."""
    printed, J = [], merged.values.get("J")
    for name in ("T", "K", "p"):
        if (value := merged.values.get(name)) is None:
            continue
        temperature = None
        if name != "p":
            # K and beta are synonyms here, so a K that equals J is not scaled by it.
            is_scaled = J is not None and float(J) not in (1, float(value) * (name == "K"))
            scaled = f"({value}){'/' if name == 'T' else '*'}({J})"
            in_units = parse_positive(scaled, name) if is_scaled else value
            temperature = Temperature("T" if name == "T" else "K", in_units, convention)
        printed.append(_PrintedValue(name, value, temperature, _estimate_resolution(value)))

    def get_priority(candidate: _PrintedValue) -> tuple[bool, float]:
        is_exact = candidate.temperature is not None and candidate.name in merged.literal_names
        return not merged.is_option(candidate.name), 0 if is_exact else candidate.resolution

    return sorted(printed, key=get_priority)


def _find_inconsistent(printed: list[_PrintedValue]) -> _PrintedValue | None:
    """Return the first of `printed` that contradicts `printed[0]` beyond rounding, if any."""
    first, *others = printed
    p = float(first.p)
    slope = abs(first.from_p(p + 1e-7) - first.from_p(p - 1e-7)) / 2e-7
    tolerance = max(first.resolution / (slope or 1), 1e-12)
    return next((other for other in others if not other.is_rounding_of(p, tolerance)), None)


def _require_consistent(merged: MergedParameters, convention: Convention) -> list[_PrintedValue]:
    """Return the p, T and K in `merged`. Raise if they disagree under `convention`."""
    printed = _list_printed_values(merged, convention)
    if len(printed) < 2 or (inconsistent := _find_inconsistent(printed)) is None:
        return printed
    first, other = printed[0], "potts" if convention == "ising" else "ising"
    source, other_source = merged.sources[first.name], merged.sources[inconsistent.name]
    cause = (
        f"{first.name} = {first.value} in {source.location} contradicts "
        f"{inconsistent.name} = {inconsistent.value} in {other_source.location}"
    )
    if _find_inconsistent(_list_printed_values(merged, parse_convention(other, None))) is None:
        remedy = f"they agree with {format_argument('convention', other)}"
        raise ParameterConflictError.from_cause(cause, "convention", remedy)
    raise source.make_conflict_error(other_source, cause)


@lru_cache(maxsize=256)
def _lookup_critical_p(
    cell: UnitCell, name: ModelName, Q: ExactNumber
) -> tuple[float, float] | None:
    """Return the critical p and the tolerance for other published values, or None if unknown."""
    if (text := format_critical_p(cell, name, Q)) is None:
        return None
    published = get_published_threshold(cell, name, Q)
    return float(text), max(_LITERATURE_TOLERANCE, 3 * published.error) if published else 0.0


def _drop_unused_temperatures(merged: MergedParameters, Q: ExactNumber | None) -> None:
    """Remove a T or K that percolation does not use: there, T is often a number of trials."""
    values = merged.values
    for name in ("T", "K"):
        if name not in values or Q is None or Q.rational != 1:
            continue
        is_site, has_p = values.get("model") == "site", "p" in values and "convention" not in values
        if merged.is_option(name):
            if is_site:
                requirement = "does not apply to site percolation, which has only p"
                raise InputError.from_parameter(name, values[name], requirement, code="unsupported")
        elif is_site or has_p or float(values[name]) >= 10:
            message = f"{name} is not used, since percolation needs no temperature."
            merged.add_note("unused-temperature", message)
            del values[name]


def _is_critical(
    merged: MergedParameters, first: _PrintedValue, critical: float, tolerance: float
) -> bool:
    """Return whether `first` denotes the critical value, or raise if that is ambiguous."""
    (name, value, _, resolution), critical_source = first, merged.critical_source
    is_literal = name in merged.literal_names or merged.is_option(name)
    # Three significant digits of a temperature correspond to three decimals of p.
    scale = 10 if critical_source and float(value) > 1 else 1
    is_close = resolution < _AMBIGUOUS_RESOLUTION * scale
    is_rounded = is_close and first.is_rounding_of(critical, tolerance if resolution else 0)
    is_exact = first._replace(resolution=0).is_rounding_of(critical)
    is_unambiguous = critical_source or (not is_literal and resolution < _UNAMBIGUOUS_RESOLUTION)
    if is_exact or (is_rounded and is_unambiguous):
        return True
    critical_value = f"{first.from_p(critical):.9g}"
    if critical_source:
        cause = f"{name} is {value} in the file, but the critical {name} is {critical_value}"
        raise merged.sources[name].make_conflict_error(critical_source, cause)
    if is_rounded and not is_literal:
        subject = f"{merged.sources[name].location}: {name} = {value}"
        cause = f"{subject} could be exact, or the critical {critical_value} rounded"
        remedy = f"use {format_argument(name, 'critical')} or {format_argument(name, str(value))}"
        raise AmbiguousValueError(cause, code="ambiguous-input", parameter=name, details=[remedy])
    return False


def resolve_bond_probability(
    merged: MergedParameters, Q: ExactNumber | None, model: ModelName | None
) -> tuple[ExactNumber | None, Temperature | None]:
    """Return p, which is None at the critical point, and the temperature if one is specified."""
    _drop_unused_temperatures(merged, Q)
    printed = _require_consistent(merged, parse_convention(merged.values.get("convention"), Q))
    if not printed:
        return None, None
    first, critical_source = printed[0], merged.critical_source
    temperature = next(filter(None, (value.temperature for value in printed)), None)
    if temperature and float(J := merged.values.get("J", 1)) != 1:
        merged.add_note("units-of-J", f"Temperatures, T_c included, are given as T/J, for J = {J}.")
    if merged.cell is None or model is None or Q is None:
        return None if critical_source else first.p, temperature
    if (threshold := _lookup_critical_p(merged.cell, model, Q)) is None:
        return first.p, temperature
    if _is_critical(merged, first, *threshold):
        return None, temperature
    name, critical = first.name, first.from_p(threshold[0])
    message = f"{name} is taken as written; the critical {name} of Q = {Q} is {critical:.6f}"
    if first.temperature:
        message += f", in the {first.temperature.convention.capitalize()} convention"
    merged.add_note("off-critical", f"{message}.")
    return first.p, temperature
