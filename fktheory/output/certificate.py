"""The result of `check` and `lattice_duality`."""

import sys
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from functools import partial
from typing import Literal, NamedTuple

import flint
from flint import arb

from ..pickling import pickle_as
from ..version import __version__
from .decimals import format_upper_bound
from .result import Result
from .table import Row, Table

Status = Literal["passed", "failed", "undecided"]

_MAX_DISPLAY_ROWS = 60


@pickle_as("EquationCheck")
class EquationCheck(NamedTuple):
    """One equation. `bound` is a proven upper bound on |left/right − 1|."""

    relation: str
    parameters: Mapping[str, str]
    observable: str
    status: Status
    bound: str


def compare_balls(left: arb, right: arb, digits: int) -> tuple[Status, str]:
    """Return a status and a bound. Disjoint balls fail; a pass needs `digits` equal digits."""
    residual = (left - right) / right
    status: Status = "undecided"
    if left.is_finite() and right.is_finite() and not left.overlaps(right):
        status = "failed"
    elif residual.is_finite() and abs(residual) * arb(10) ** digits < 0.9:
        status = "passed"
    return status, format_upper_bound(residual)


def _combine_statuses(statuses: Sequence[Status]) -> Status:
    """Return the worst of `statuses`: failed, then undecided, then passed."""
    return next((worst for worst in ("failed", "undecided") if worst in statuses), "passed")


def _get_bound_sort_key(bound: str) -> tuple[float, Decimal]:
    """Return a numeric sort key for `bound`, whose exponent may be outside any float's range."""
    significand, _, exponent = bound.partition("e")
    unbounded = {"0": float("-inf"), "Infinity": float("inf")}
    return unbounded.get(bound, float(exponent or 0)), Decimal(significand)


_VERSIONS = {
    "fktheory": __version__,
    "python-flint": flint.__version__,
    "FLINT": getattr(flint, "__FLINT_VERSION__", "unknown"),
    "Python": sys.version.split()[0],
}


def _summarize_checks(
    checks: Sequence[EquationCheck], columns: Callable[[EquationCheck], Row]
) -> list[Row]:
    """Return one row for each group of `checks` with equal `columns`."""
    groups: dict[tuple[str, ...], list[EquationCheck]] = {}
    for check in checks:
        groups.setdefault(tuple(columns(check).values()), []).append(check)
    return [
        {**columns(group[0]), "equations": len(group)}
        | {"status": _combine_statuses([member.status for member in group])}
        | {"bound": max((member.bound for member in group), key=_get_bound_sort_key)}
        for group in groups.values()
    ]


@pickle_as("Certificate", "_checks", "_claim", "_unchecked", "_seed", "_versions")
class Certificate(Result):
    """A certificate lists equations, each with a proven bound on its residual.

    `check` and `verify.lattice_duality` make one. It prints as a table, and is true only if every
    equation passed.

    Attributes
    ----------
    status : {"passed", "failed", "undecided"}
    passed : bool
    bound : str
        The greatest relative residual that the equations may have, as a decimal.
    unchecked : tuple of str
        What could not be checked, and why.

    Examples
    --------
    >>> from fktheory import check
    >>> certificate = check(Q=2, tau="i", digits=30)
    >>> certificate.status, float(certificate.bound) < 1e-30
    ('passed', True)
    """

    def __init__(
        self,
        checks: Sequence[EquationCheck],
        claim: str,
        unchecked: Sequence[str] = (),
        seed: int | None = None,
    ) -> None:
        self._checks, self._claim, self._unchecked = tuple(checks), claim, tuple(unchecked)
        self._seed, self._versions = seed, _VERSIONS

    @property
    def status(self) -> Status:
        """ "failed" if any relation is disproved, else "undecided" if any ball is too wide."""
        return _combine_statuses([check.status for check in self._checks])

    @property
    def passed(self) -> bool:
        return self.status == "passed"

    @property
    def bound(self) -> str:
        """The greatest bound on a relative residual, as a decimal."""
        return max((check.bound for check in self._checks), key=_get_bound_sort_key)

    @property
    def unchecked(self) -> tuple[str, ...]:
        """What could not be checked, and why. It does not count as passed."""
        return self._unchecked

    def __bool__(self) -> bool:
        return self.passed

    def _build_table(self) -> Table:
        versions = ", ".join(map(" ".join, self._versions.items()))
        rows: list[Row] = [
            {"relation": relation, **parameters, "observable": observable}
            | {"status": status, "passed": status == "passed", "bound": bound, "versions": versions}
            for relation, parameters, observable, status, bound in self._checks
        ]
        passed = sum(row["passed"] for row in rows)
        heading = f"{self.status.upper()}: {passed} of {len(rows)} equations {self._claim}"
        metadata: dict[str, object] = {"passed": self.passed, "status": self.status}
        metadata |= {"unchecked": self._unchecked, "versions": self._versions, "seed": self._seed}
        seed_note = "" if self._seed is None else f" Random points from seed {self._seed}."
        notes = [*self._unchecked, f"Made by {versions}.{seed_note}"]
        summarize = partial(_summarize_checks, self._checks)
        display = summarize(lambda check: {**check.parameters, "relation": check.relation})
        if len(display) > _MAX_DISPLAY_ROWS:
            # Summarize by relation and by point, and list only the rows that did not pass.
            unpassed_rows = [row for row in display if row["status"] != "passed"]
            display = summarize(lambda check: {"relation": check.relation.partition("(")[0]})
            appendices = [Table(summarize(lambda check: check.parameters))]
            if unpassed_rows:
                appendices.append(Table(unpassed_rows, ["These did not pass:"]))
            return Table(rows, [heading], (), metadata, display, [*appendices, Table([], notes)])
        return Table(rows, [heading], notes, metadata, display)
