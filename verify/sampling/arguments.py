"""Validate the arguments of `sample` and `scan`."""

import math
import numbers
import re
from datetime import timedelta

import numpy as np

from fktheory.errors import InputError, format_parameter, make_conflict_error
from fktheory.parameters import parse_Q
from fktheory.precision import parse_count

from ..models.model import Model
from ..models.unit_cell import require_planar
from .job import SamplingConfig
from .moment_bins import list_moments

MAX_SWEEPS = 10**15
MAX_CHAINS = 4096
MIN_Q = 1e-6
MAX_SWEENY_BONDS = 3 * 1024**2

Seed = int | np.random.Generator | np.random.SeedSequence | None

_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def parse_seed(rng: Seed) -> int | None:
    if isinstance(rng, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(rng).integers(2**52))
    return None if rng is None else parse_count(rng, "seed", 0, 2**128 - 1)


def select_seed(rng: Seed, seed: Seed) -> Seed:
    """Return whichever of the aliases `rng` and `seed` is given. Raise if both are."""
    if rng is not None and seed is not None:
        raise make_conflict_error("seed", seed, f"its alias rng={rng!r}")
    return seed if rng is None else rng


def parse_positive_float(value: object, name: str) -> float | None:
    """Return `value`, which may be a numpy scalar, as a positive float, or None if it is None."""
    number = value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value
    if number is None:
        return None
    if not isinstance(number, numbers.Real) or not 0 < float(number) < math.inf:
        raise InputError.from_parameter(name, value, "must be a positive number")
    return float(number)


def parse_duration(value: object) -> float | None:
    """Return the seconds of a number, a timedelta, or text: 90, 45m, 12h, 2d or 2-12:00:00."""
    if isinstance(value, timedelta):
        value = value.total_seconds()
    elif isinstance(value, str):
        text = value.strip().lower()
        if match := re.fullmatch(r"(\d+\.?\d*|\.\d+) ?(|s|m|min|h|d)", text):
            value = float(match[1]) * _SECONDS[match[2]]
        elif match := re.fullmatch(r"(?:(\d{1,4})-)?(\d{1,6}):(\d\d):(\d\d)", text):
            days, hours, minutes, seconds = map(int, match.groups("0"))
            value = 86400 * days + 3600 * hours + 60 * minutes + seconds
        else:
            requirement = "must be a duration such as 90, 45m, 12h, 2d or 12:00:00"
            raise InputError.from_parameter("time_limit", value, requirement)
    return parse_positive_float(value, "time_limit")


def parse_config(
    sweeps: int | None,
    target_error: float | None,
    time_limit: float | None,
    rng: Seed,
    chains: int | None,
    warmup: int | None,
    moments: bool,
) -> SamplingConfig:
    if sweeps is None and target_error is None and time_limit is None:
        names = ", ".join(map(format_parameter, ("sweeps", "target_error", "time_limit")))
        cause = f"a stopping criterion is required: give at least one of {names}"
        raise InputError(cause, code="missing-parameter", parameter="sweeps")
    return SamplingConfig(
        None if sweeps is None else parse_count(sweeps, "sweeps", 1, MAX_SWEEPS),
        parse_positive_float(target_error, "target_error"),
        parse_seed(rng),
        None if chains is None else parse_count(chains, "chains", 1, MAX_CHAINS),
        None if warmup is None else parse_count(warmup, "warmup", 0, MAX_SWEEPS),
        bool(moments),
    )


def require_supported(model: Model, config: SamplingConfig) -> None:
    """Raise InputError if the sampler cannot run `model` with `config`."""
    if config.moments and not list_moments(model):
        other = f"this model ({model}): it needs percolation, or spins with Q = 2, 3 or 4"
        raise make_conflict_error("moments", True, other)
    if config.target_error:
        feature = f"{format_parameter('target_error')}, which applies to probabilities,"
        require_planar(model.lattice.cell, feature)
    if float(parse_Q(model.Q)) < MIN_Q:
        raise InputError.from_parameter("Q", model.Q.text, f"must be at least {MIN_Q:g} to sample")
    if model.float_Q < 1 and model.lattice.bonds > MAX_SWEENY_BONDS:
        cause = f"Q < 1 allows at most {MAX_SWEENY_BONDS:,} bonds, got {model.lattice.bonds:,}"
        raise InputError(cause, code="limit-exceeded", value=model.lattice.bonds)
