"""The FK model, site percolation or the loop model, on one lattice."""

import hashlib
import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import product
from typing import Any, Literal

import numpy as np
from flint import arb

from fktheory import parameters
from fktheory.errors import InputError, format_argument, format_parameter, make_conflict_error
from fktheory.exact_numbers import ExactNumber, format_gaussian
from fktheory.output.decimals import format_decimal
from fktheory.parameters import Branch
from fktheory.pickling import pickle_as
from fktheory.precision import working_precision

from . import critical
from .lattice import Lattice, build_lattice_columns, require_lattice, require_torus
from .temperature import ENERGY_GAPS, Convention, Temperature, parse_convention, parse_temperature

ModelName = Literal["fk", "site", "loop"]

MODEL_NAMES: dict[str, ModelName] = {"fk": "fk", "bond": "fk", "site": "site", "loop": "loop"}
MAX_SCAN_POINTS = 500
_BITS = 256

# The autocorrelation time of a cluster update is about _DECAY_SWEEPS · L^z sweeps, with z
# interpolated in Q. The fit is an overestimate.
_DECAY_SWEEPS = 2.1
_DYNAMIC_EXPONENT = ((1, 2, 3, 4), (0.0, 0.25, 0.53, 0.89))
_LOOP_EXPONENT = 0.15
_WARMUP_DECAYS, _MIN_WARMUP = 20, 50


@pickle_as("Model", "lattice", "Q", "p", "name", "branch", "temperature", "convention", "p_text")
@dataclass(frozen=True)
class Model:
    """`p` is that of a bond, or of a site. It is None at the critical point, and for loops."""

    lattice: Lattice
    Q: ExactNumber
    p: ExactNumber | None = None
    name: ModelName = "fk"
    branch: Branch = "critical"
    # The T or K from which p was derived, if any.
    temperature: Temperature | None = field(default=None, compare=False)
    # The energy convention, if it was specified without a temperature.
    convention: Convention | None = field(default=None, compare=False)

    @cached_property
    def float_Q(self) -> float:
        return float(self.Q)

    @property
    def has_independent_sweeps(self) -> bool:
        """Whether successive sweeps are statistically independent."""
        return self.name != "loop" and self.Q.rational == 1

    @property
    def element_count(self) -> int:
        """The number of sites or bonds that are occupied with probability p."""
        return self.lattice.sites if self.name == "site" else self.lattice.bonds

    @property
    def energy_convention(self) -> Convention:
        if self.temperature:
            return self.temperature.convention
        return parse_convention(self.convention, self.Q)

    @cached_property
    def critical_text(self) -> str | None:
        """The critical p of this lattice and Q, regardless of `p`. None if unknown."""
        return critical.format_critical_p(self.lattice.cell, self.name, self.Q)

    @property
    def published(self) -> critical.PublishedThreshold | None:
        """The published critical p with its uncertainty, if there is no closed form."""
        return critical.get_published_threshold(self.lattice.cell, self.name, self.Q)

    @property
    def has_exact_duality(self) -> bool:
        """Whether cross = Q·trivial holds exactly on this torus, at this p."""
        is_critical_torus = self.p is None and self.lattice.boundary == "torus"
        return is_critical_torus and critical.has_closed_form(self.lattice.cell, self.name, self.Q)

    @cached_property
    def p_text(self) -> str | None:
        """p as specified, or else as a decimal. None for loops, or an unknown critical p."""
        if self.p is None:
            return self.critical_text
        if self.temperature is None:
            return self.p.text
        return critical.format_certified_decimal(self.compute_p)

    @property
    def float_p(self) -> float:
        """p as a float; 0 where `p_text` is None."""
        return float(self.p or self.p_text or 0)

    @property
    def potts_coupling(self) -> float:
        """−ln(1 − p), which is K in the Potts convention."""
        if self.temperature:
            return self.temperature.coupling
        return -math.log1p(-p) if (p := self.float_p) < 1 else math.inf

    def with_coupling(self, coupling: float) -> Model:
        """Return this model at p = 1 − exp(−`coupling`), stated as p, T or K as it is here."""
        if not (stated := self.temperature):
            return replace(self, p=parameters.parse_p(f"1-exp(-{float(coupling)!r})"))
        ratio = (coupling / stated.coupling) ** (-1 if stated.name == "T" else 1)
        temperature = parse_temperature(stated.name, float(stated.value) * ratio, stated.convention)
        return replace(self, p=temperature.to_p(), temperature=temperature)

    def compute_weights(self) -> tuple[arb, arb]:
        """Return (p, 1 − p), at flint's current precision."""
        if self.p is None:
            return critical.compute_critical_weights(self.lattice.cell, self.name, self.Q)
        return self.p.to_ball().real, 1 - self.p.to_ball().real

    def compute_p(self) -> arb:
        return self.compute_weights()[0]

    def compute_coupling(self) -> arb:
        """Return 1/T in `energy_convention`, at flint's current precision."""
        closed, gap = self.compute_weights()[1], ENERGY_GAPS[self.energy_convention]
        return arb.pos_inf() if closed.is_zero() else -closed.log() / gap

    def require_energy(self) -> None:
        """Raise InputError unless the model has spins, and so an energy."""
        if self.name != "fk":
            description = "site percolation" if self.name == "site" else "the loop model"
            cause = f"the energy requires Potts or Ising spins, and {description} has none"
            raise InputError(cause, code="unsupported", parameter="model", value=self.name)

    def compute_energy_per_site(self, equal_bonds: Any) -> Any:
        """Return the energy with J = 1, from the number of bonds between equal spins.

        It is −Σ δ(s, s') in the Potts convention, and −Σ ss' = −Σ (2δ − 1) in Ising's. The number
        may be a float, an array or a ball.
        """
        self.require_energy()
        if self.energy_convention == "ising":
            return (self.lattice.bonds - 2 * equal_bonds) / self.lattice.sites
        return -equal_bonds / self.lattice.sites

    def estimate_energy_from_bonds(self, open_bonds: Any) -> Any:
        """Return the unbiased estimate of the energy per site that a number of open bonds gives.

        A bond between equal spins is open with probability p, and no other is.
        """
        self.require_energy()
        if not (p := float(self.compute_p())):
            raise InputError.from_parameter("p", 0, "must be positive to estimate the energy")
        return self.compute_energy_per_site(open_bonds / p)

    def describe_energy_convention(self) -> str:
        terms, name = "delta(s, s')", self.energy_convention.capitalize()
        if self.energy_convention == "ising":
            terms = "ss'" if self.Q.rational == 2 else f"(2 {terms} - 1)"
        return f"The energy is -sum {terms} per site ({name} convention)."

    @property
    def decay_sweeps(self) -> float:
        """An upper estimate of the exponential autocorrelation time at the critical point."""
        size, Q = math.sqrt(self.lattice.sites), self.float_Q
        if self.has_independent_sweeps:
            return 0.0
        if Q < 1:
            return 1 / math.sqrt(Q) + math.log(size) / 2
        if self.name == "loop":
            # Only a fraction 1/√Q of the domains is active.
            return float(_DECAY_SWEEPS * Q * size**_LOOP_EXPONENT)
        exponent = float(np.interp(Q, *_DYNAMIC_EXPONENT))
        return float(_DECAY_SWEEPS * size**exponent * (Q / math.floor(Q)) ** 2)

    @property
    def default_warmup(self) -> int:
        """The number of warm-up sweeps for each chain, if the user gives none."""
        if self.has_independent_sweeps:
            return 0
        return _MIN_WARMUP + math.ceil(_WARMUP_DECAYS * self.decay_sweeps)

    @cached_property
    def identity(self) -> dict[str, Any]:
        """The canonical parameters, which are equal for equal models however they were written."""
        boundary = self.lattice.boundary
        # The default boundary is omitted: seeds and directories of stored runs hash this dict.
        return ({} if boundary == "torus" else {"boundary": boundary}) | {
            "model": self.name,
            "branch": self.branch,
            "lattice": self.lattice.kind,
            "periods": [list(period) for period in self.lattice.periods],
            "Q": _format_canonical(self.Q),
            "p": "critical" if self.p is None else _format_canonical(self.p),
        }

    @cached_property
    def fingerprint(self) -> int:
        """A 64-bit hash of `identity`."""
        digest = hashlib.sha256(json.dumps(self.identity, sort_keys=True).encode()).digest()
        return int.from_bytes(digest[:8], "little")

    def describe_difference(self, other: Model) -> str | None:
        """Return a description of the parameters that differ from `other`, or None."""
        differences = [
            f"{key} is {value}, not {other.identity[key]}"
            for key, value in self.identity.items()
            if key not in ("lattice", "periods", "boundary") and value != other.identity[key]
        ]
        first, second = self.lattice, other.lattice
        if first.boundary != second.boundary:
            differences.append(f"its boundary is '{first.boundary}', not '{second.boundary}'")
        if (first.periods, first.cell) != (second.periods, second.cell):
            differences.append(f"its size, twist or kind is {first}, not {second}")
        return "; ".join(differences) or None

    def to_columns(self) -> dict[str, object]:
        """Return the table columns that identify this model."""
        columns = {"Q": self.Q.text, "tau": self.lattice.tau, **build_lattice_columns(self.lattice)}
        if self.name != "fk":
            columns["model"] = self.name
        columns |= {"branch": self.branch} if self.name == "loop" else {"p": self.p_text}
        return columns | (self.temperature.to_columns() if self.temperature else {})

    def __str__(self) -> str:
        if self.name == "loop":
            return f"Loop model, Q = {self.Q}, {self.branch} branch, {self.lattice}"
        description = "Site percolation" if self.name == "site" else f"Q = {self.Q}"
        temperature_text = f"{self.temperature}, " if self.temperature else ""
        source = f", by {self.published.source}" if self.published else ""
        remark = f" (critical{source})" if self.p is None else ""
        return f"{description}, {self.lattice}, {temperature_text}p = {self.p_text}{remark}"


def _format_canonical(number: ExactNumber) -> str:
    """Return text for `number` that is independent of its spelling: exact, or to 40 digits."""
    if number.gaussian is not None:
        return format_gaussian(number.gaussian)
    with working_precision(_BITS):
        return format_decimal(number.to_ball().real, 40)


def parse_model_name(name: object) -> ModelName:
    if not isinstance(name, str) or name not in MODEL_NAMES:
        raise InputError.from_parameter("model", name, "must be 'fk', 'bond', 'site' or 'loop'")
    return MODEL_NAMES[name]


def parse_model_Q(Q: object, name: ModelName) -> ExactNumber:
    """Return `Q`, which must be positive. Site percolation implies Q = 1."""
    if Q is None and name != "site":
        site_argument = format_argument("model", "site")
        cause = f"{format_parameter('Q')} is required, except with {site_argument}"
        raise InputError(cause, code="missing-parameter", parameter="Q")
    parsed_Q = parameters.parse_positive(1 if Q is None else Q, "Q")
    if name == "site" and parsed_Q.rational != 1:
        raise make_conflict_error("Q", Q, "site percolation, which has Q = 1")
    return parsed_Q


def parse_model(
    lattice: object,
    Q: object = None,
    p: object = None,
    name: object = "fk",
    branch: object = "critical",
    *,
    T: object = None,
    K: object = None,
    convention: object = None,
) -> Model:
    """Validate the parameters and return the model. Without `p`, `T` or `K` it is critical."""
    lattice, model_name = require_lattice(lattice), parse_model_name(name)
    parsed_branch, parsed_Q = parameters.parse_branch(branch), parse_model_Q(Q, model_name)
    if sum(value is not None for value in (p, T, K)) > 1:
        cause = "give only one of {}, {} and {}".format(*map(format_parameter, "pTK"))
        raise InputError(cause, code="conflicting-parameters")
    p, T, K = (None if isinstance(v, str) and v == "critical" else v for v in (p, T, K))
    parsed_convention, temperature = parse_convention(convention, parsed_Q), None
    if T is not None:
        temperature = parse_temperature("T", T, parsed_convention)
    elif K is not None:
        temperature = parse_temperature("K", K, parsed_convention)
    if model_name == "loop":
        _require_loop_model(lattice, parsed_Q, p is not None or temperature is not None)
        return Model(lattice, parsed_Q, None, "loop", parsed_branch)
    if parsed_branch != "critical":
        raise make_conflict_error("branch", branch, "this model: only the loop model has it")
    if temperature is not None:
        if model_name == "site":
            other = f"site percolation, which has no temperature: give {format_parameter('p')}"
            raise make_conflict_error(temperature.name, temperature.value.text, other)
        return Model(lattice, parsed_Q, temperature.to_p(), temperature=temperature)
    if p is None:
        critical.require_critical_p(lattice.cell, model_name, parsed_Q)
    stated_convention = None if convention is None else parsed_convention
    parsed_p = None if p is None else parameters.parse_p(p)
    return Model(lattice, parsed_Q, parsed_p, model_name, convention=stated_convention)


def _require_loop_model(lattice: Lattice, Q: ExactNumber, has_p: bool) -> None:
    """Raise InputError unless the loop model exists on `lattice` at `Q`, and not `has_p`."""
    if lattice.kind != "triangular":
        raise make_conflict_error("lattice", lattice.kind, "the loop model, which is triangular")
    require_torus(lattice, "the loop model")
    if float(parameters.parse_Q(Q)) < 1:
        raise make_conflict_error("Q", Q.text, "the loop model, which needs Q from 1 to 4")
    if has_p:
        cause = "the loop model has no p, T or K: Q and the branch fix its weights"
        raise InputError(cause, code="conflicting-parameters", parameter="p")


def _expand_values(name: str, values: object) -> list[object]:
    """Return `values` as a list with its ranges expanded. "critical" is a valid element."""
    parse = parameters.parse_p if name == "p" else partial(parameters.parse_positive, name=name)
    expanded: list[object] = []
    for value in values if isinstance(values, list | tuple) and values else [values]:
        is_critical = isinstance(value, str) and value == "critical"
        expanded += [value] if is_critical else parameters.parse_value_list(value, parse, name)
    return expanded


def list_scan_models(
    lattices: object,
    Q: object,
    couplings: Mapping[str, object],
    name: object,
    branch: object,
    convention: object,
    boundary: object = None,
) -> list[Model]:
    """Return the model of each distinct combination. `couplings` holds the arguments p, T and K."""
    parse_states = partial(parameters.parse_positive, name="Q")
    states = [None] if Q is None else parameters.parse_value_list(Q, parse_states, "Q")
    items = lattices if isinstance(lattices, Iterable) else [lattices]
    tori = [require_lattice(item, boundary) for item in items]
    ps, Ts, Ks = ([None] if (x := couplings[n]) is None else _expand_values(n, x) for n in "pTK")
    if not 1 <= (count := math.prod(map(len, (states, tori, ps, Ts, Ks)))) <= MAX_SCAN_POINTS:
        cause = f"a scan must have from 1 to {MAX_SCAN_POINTS} points, got {count:,}"
        raise InputError(cause, code="limit-exceeded", value=count)
    models = (
        parse_model(torus, q, p, name, branch, T=T, K=K, convention=convention)
        for q, torus, p, T, K in product(states, tori, ps, Ts, Ks)
    )
    return list({model.fingerprint: model for model in models}.values())
