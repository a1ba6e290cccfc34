"""The definitions that a column of a usual name may follow, and common wrong factors."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..data.observables import BINDER, MAGNETIZATION, RESPONSES, SUSCEPTIBILITY, Moment, Observable
from .residual_scans import ResidualScan, Scans, are_consistent

# In |ln| of the data over the reference: a convention is nearly right, or grossly wrong.
NEAR_MISFIT, GROSS_MISFIT = 0.2, 0.45
_NEARER_FRACTION = 0.9
_CONSTANTS = {"": 1.0, "*2": 2.0, "/2": 0.5, "*4": 4.0, "/4": 0.25, "*16": 16.0, "/16": 1 / 16}
# In the disordered phase, a signed mean magnetization is at most the first fraction of ⟨|m|⟩. The
# variance of |m| is at most 0.36 ⟨m²⟩, and so well below the second fraction.
_SIGNED_FRACTION, _SIGNED_VARIANCE = 0.4, 0.55
# Below this ⟨m²⟩, the sign of m changes so often that its mean vanishes.
_DISORDERED_M2 = 0.08
_MAJORITY = "m = (Q max n_q - 1)/(Q - 1)"


class Convention(NamedTuple):
    """A column that holds `observable` after `convert`; unless `is_exact`, within a range."""

    description: str
    observable: Observable
    convert: Callable[[ResidualScan], ResidualScan] = lambda scan: scan
    is_exact: bool = True


class Factor(NamedTuple):
    """The factor `constant`·N^`n`·T^`t`, and its `text` as the option --column states it."""

    text: str
    constant: float
    n: int = 0
    t: int = 0

    def remove(self, scans: Iterable[ResidualScan]) -> list[ResidualScan]:
        """Return `scans` with their data divided by the factor."""
        _, constant, n, t = self
        return [scan.convert(constant * scan.site_count**n / scan.couplings**t) for scan in scans]


def _define_ratio(text: str, evaluate: Callable[[Any], Any], low: float, high: float) -> Convention:
    """Return the convention whose value is `evaluate` of (⟨m⟩, ⟨m²⟩, ⟨m⁴⟩), within these bounds."""
    primaries = *MAGNETIZATION.primaries, *BINDER.primaries
    ratio = Observable(BINDER.name, primaries, lambda m, _: evaluate(m), lambda _: (low, high))
    return Convention(text, ratio)


def _convert_signed_mean(scan: ResidualScan) -> ResidualScan:
    """Admit any mean up to ⟨|m|⟩, if there is a negative one or the hottest ones nearly vanish."""
    hottest = (scan.values / scan.expected)[: 1 + len(scan.values) // 3]
    is_signed = (scan.values < 0).any() or np.median(hottest) < _SIGNED_FRACTION
    return replace(scan, values=abs(scan.values), lowest_fraction=scan.values * 0 + (not is_signed))


def _convert_signed_variance(scan: ResidualScan) -> ResidualScan:
    """Admit any variance up to N⟨m²⟩/T, if some row is near that; but not for disordered spins."""
    squares = scan.expected / (scan.couplings * scan.site_count)
    is_free = (squares > _DISORDERED_M2) & (scan.values > _SIGNED_VARIANCE * scan.expected).any()
    # The variance of m² is about 4⟨m²⟩ times that of |m|, which is the lower limit.
    lowest = np.minimum((scan.spreads / scan.expected) ** 2 / 8, 0.15)
    return replace(scan, lowest_fraction=np.where(is_free, lowest, 1.0))


def _convert_population(scan: ResidualScan) -> ResidualScan:
    """Convert the mean or variance of max n_q to that of the order parameter."""
    Q, is_mean = scan.models[0].float_Q, scan.observable == MAGNETIZATION
    return scan.convert(1 - 1 / Q, 1 / Q) if is_mean else scan.convert((1 - 1 / Q) ** 2)


_UNCENTERED = replace(SUSCEPTIBILITY, evaluate=lambda m, p: SUSCEPTIBILITY.evaluate([0, m[1]], p))
_CONVENTIONS = {
    BINDER: (
        _define_ratio("<m^4>/<m^2>^2", lambda m: m[2] / m[1] ** 2, 1, np.inf),
        _define_ratio("<m^2>^2/<m^4>", lambda m: m[1] ** 2 / m[2], -np.inf, 1),
        _define_ratio("(3 - <m^4>/<m^2>^2)/2", lambda m: 1.5 - m[2] / m[1] ** 2 / 2, -np.inf, 1),
        _define_ratio("2 - <m^4>/<m^2>^2", lambda m: 2 - m[2] / m[1] ** 2, -np.inf, 1),
        _define_ratio("1 - <m^4>/(2<m^2>^2)", lambda m: 1 - m[2] / m[1] ** 2 / 2, -np.inf, 0.5),
        _define_ratio("<m^2>/<|m|>^2", lambda m: m[1] / m[0] ** 2, 1, np.inf),
    ),
    SUSCEPTIBILITY: (Convention("N<m^2>/T", _UNCENTERED),),
}
SIGNED_CONVENTIONS = {
    MAGNETIZATION: ("the mean of the signed m", MAGNETIZATION, _convert_signed_mean),
    SUSCEPTIBILITY: ("the variance about the signed mean", _UNCENTERED, _convert_signed_variance),
}


def _with_majority(convention: Convention) -> Convention:
    """Return `convention` for the Potts order parameter of the largest population."""
    moments = (p for p in convention.observable.primaries if isinstance(p, Moment))
    primaries = tuple(Moment("majority", moment.power) for moment in moments)
    description = " with ".join(filter(None, (convention.description, _MAJORITY)))
    return Convention(description, replace(convention.observable, primaries=primaries))


def _with_total(convention: Convention, power: int) -> Convention:
    """Return `convention` for a column that is a total: scaled by the site count to `power`."""
    return convention._replace(
        description=", ".join(filter(None, (convention.description, "the total, not per site"))),
        convert=lambda scan: convention.convert(scan.convert(scan.site_count**power)),
    )


def list_conventions(observable: Observable, Q: float, name: str = "") -> list[Convention]:
    """Return the definitions that the usual `name` of `observable` admits, the documented first."""
    majority = forms = [Convention("", observable), *_CONVENTIONS.get(observable, ())]
    if Q > 2 and any(p[0] == MAGNETIZATION.name for p in observable.primaries):
        forms = forms + (majority := list(map(_with_majority, forms)))
    if observable in (MAGNETIZATION, SUSCEPTIBILITY):
        forms.append(Convention("m = max n_q", majority[0].observable, _convert_population))
    if observable.total_power:
        forms += [_with_total(form, observable.total_power) for form in forms]
    is_absolute = "abs" in name.lower() or "|" in name
    signed = SIGNED_CONVENTIONS.get(observable) if Q == 2 and not is_absolute else None
    return [*forms, Convention(*signed, is_exact=False)] if signed else forms


def compute_misfit(scans: Collection[ResidualScan]) -> float:
    """Return the median |ln| of the data over the reference."""
    ratios = np.concatenate([scan.values / (scan.allowed + 1e-100) for scan in scans])
    # Frozen rows are 0, or noise.
    weights = np.concatenate([abs(s.expected) / (s.spreads + 1e-100) for s in scans])
    return float(np.median(abs(np.log(ratios.clip(1e-30)))[weights >= min(0.3, weights.max())]))


def find_factor(scans: Sequence[ResidualScan]) -> Factor:
    """Return the simplest product of N, T and a power of two that brings `scans` nearest."""
    is_response, total = scans[0].observable in RESPONSES, scans[0].observable.total_power or 1
    powers_of_N = (0, total, -total, *((-2, 2) if is_response else ()))
    powers_of_T, factors = (0, 1, -1, 2) if is_response else (0,), []
    for (text, constant), n, t in product(_CONSTANTS.items(), powers_of_N, powers_of_T):
        symbols = (f"{'*' if k > 0 else '/'}{x}" * abs(k) for x, k in (("N", n), ("T", t)))
        factors.append(Factor("".join(symbols) + text, constant, n, t))
    return min(factors, key=lambda f: compute_misfit(f.remove(scans)) + 0.01 * len(f.text))


def select_convention(options: Mapping[Convention, Scans], is_sampler_wrong: bool) -> Convention:
    """Return the convention that a column follows, among `options`; the first is documented.

    If `is_sampler_wrong`, a fit would be a coincidence, so only a gross misfit selects another.
    """
    documented = next(iter(options))
    exact, ranges = ([c for c in options if c.is_exact == flag] for flag in (True, False))
    # A range would absorb a wrong factor, which is therefore tried first.
    stages = (
        # The candidates, whether a factor is fitted, and whether the noise is cautious.
        (exact, False, False),
        ([documented], True, False),
        (ranges, False, False),
        (exact + ranges, False, True),
        (exact, True, True),
    )
    for candidates, has_factor, is_cautious in () if is_sampler_wrong else stages:
        for convention in candidates:
            scans = options[convention]
            scans = find_factor(scans).remove(scans) if has_factor else scans
            if are_consistent(scans, is_cautious):
                return convention
    # The data fail in any case, but the diagnoses need their definition.
    nearest = min(exact, key=lambda convention: compute_misfit(options[convention]))
    pairs = zip(options[nearest], options[documented], strict=True)
    fraction = np.concatenate([abs(a.residuals) < abs(b.residuals) for a, b in pairs]).mean()
    is_near = fraction >= _NEARER_FRACTION and compute_misfit(options[nearest]) < NEAR_MISFIT
    return nearest if is_near and compute_misfit(options[documented]) > GROSS_MISFIT else documented
