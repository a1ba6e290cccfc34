"""The bond probability as a temperature T or a coupling K = J/T, with J = 1."""

import math
from typing import Literal, NamedTuple

from fktheory.errors import InputError
from fktheory.exact_numbers import ExactNumber
from fktheory.parameters import parse_p, parse_positive
from fktheory.pickling import pickle_as

# The Potts energy −J Σ δ gives p = 1 − exp(−K), and the Ising energy −J Σ ss' gives 1 − exp(−2K).
Convention = Literal["ising", "potts"]
# The energy difference between a bond of unequal spins and one of equal spins.
ENERGY_GAPS: dict[Convention, int] = {"ising": 2, "potts": 1}


@pickle_as("Temperature")
class Temperature(NamedTuple):
    """A temperature T or a coupling K, as the user specified it."""

    name: Literal["T", "K"]
    value: ExactNumber
    convention: Convention
    # p is that of the coupling K/unit. Only `locate` sets another unit, for its own use.
    unit: float = 1.0

    @property
    def coupling(self) -> float:
        """K in the Potts convention."""
        value = float(self.value)
        return ENERGY_GAPS[self.convention] * (1 / value if self.name == "T" else value)

    def to_p(self) -> ExactNumber:
        exponent = f"{ENERGY_GAPS[self.convention]}{'/' if self.name == 'T' else '*'}({self.value})"
        if self.unit != 1:
            exponent += f"/{self.unit!r}"
        try:
            return parse_p(f"1-exp(-{exponent})")
        except InputError:
            requirement = "is out of range: use units in which its critical value is of order 1"
            raise InputError.from_parameter(self.name, self.value.text, requirement) from None

    def convert_p(self, p: float) -> float:
        """Return the T or K that corresponds to the bond probability `p` in this convention."""
        coupling = -math.log1p(-p) / ENERGY_GAPS[self.convention] * self.unit
        return 1 / coupling if self.name == "T" else coupling

    def to_columns(self) -> dict[str, object]:
        return {self.name: self.value.text, "convention": self.convention}

    def __str__(self) -> str:
        return f"{self.name} = {self.value} ({self.convention.capitalize()} convention)"


def parse_convention(value: object, Q: ExactNumber | None) -> Convention:
    """Return the convention `value`. None gives Ising at Q = 2, and Potts otherwise."""
    if value == "ising" or (value is None and Q is not None and Q.rational == 2):
        return "ising"
    if value in ("potts", None):
        return "potts"
    raise InputError.from_parameter("convention", value, "must be 'ising' or 'potts'")


def parse_temperature(
    name: Literal["T", "K"], value: object, convention: Convention
) -> Temperature:
    return Temperature(name, parse_positive(value, name), convention)
