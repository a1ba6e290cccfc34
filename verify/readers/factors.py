"""The factor in `--column NAME=OBSERVABLE*FACTOR`: a product or quotient of N, T and numbers."""

import re

from fktheory.errors import InputError, format_parameter, quote_value

from ..data.observables import get_coupling
from ..data.parameters import SimulationParameters

_TERM = re.compile(r"([*/])(N|T|-?\d*\.?\d+(?:e[+-]?\d{1,2})?)(?:(?:\^|\*\*)(\d))?")


def split_factor(target: str) -> tuple[str, str]:
    """Return the role and the factor of `target`. The factor may be empty.

    >>> split_factor("specific_heat * N/T^2"), split_factor("1/T")
    (('specific_heat', '*N/T^2'), ('1/T', ''))
    """
    match = re.fullmatch(r"\s*(?![TtJj]/)([^\W\d]\w*)\s*([*/].*)", target)
    if not match:
        return target, ""
    terms = list(_TERM.finditer(factor := match[2].replace(" ", "")))
    has_zero = any(term[2] not in "NT" and not float(term[2]) for term in terms)
    if has_zero or "".join(term[0] for term in terms) != factor:
        cause = f"{quote_value(target)}: a factor is a product or quotient of N, T and numbers"
        remedy = "for example specific_heat*T, largest_cluster*N or energy/2"
        raise InputError(cause, code="invalid-role", value=target, details=[remedy])
    return match[1], factor


def evaluate_factor(factor: str, point: SimulationParameters, J: float) -> float:
    """Return the value of `factor` at `point`, with T in the units in which the coupling is `J`."""
    product = 1.0
    for operator, symbol, power in _TERM.findall(factor):
        if symbol == "N":
            value, parameter = float(point.site_count or 0), "size"
        elif symbol == "T":
            is_known = point.temperature or point.bond_probability
            value, parameter = J / get_coupling(point) if is_known else 0.0, "T"
        else:
            value, parameter = float(symbol), ""
        if not value:
            cause = f"the factor {symbol} is unknown at {point}: give {format_parameter(parameter)}"
            raise InputError(cause, code="missing-parameter", parameter=parameter)
        product *= value ** (int(power or 1) * (1 if operator == "*" else -1))
    return product
