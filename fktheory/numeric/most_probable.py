"""The most probable subgroups of a torus."""

import math
from functools import partial
from typing import TYPE_CHECKING

from flint import arb

from ..errors import InputError, format_parameter
from ..exact_numbers import ExactNumber
from ..homology import CROSS, HORIZONTAL, TRIVIAL, Cycle, Event, Subgroup, get_subgroup_sort_key
from ..output.decimals import format_decimal
from ..output.table import Row, Table
from ..parameters import Branch, ContinuumPoint, NumberLike, Numbers, parse_grid, parse_positive
from ..precision import digits_to_bits, parse_digits, working_precision
from .couplings import Couplings
from .reduction import reduce_torus
from .tables import TableRequest, to_certified_frame
from .tails import iter_ellipse_rows
from .values import enclose_observables

if TYPE_CHECKING:
    import pandas as pd

_MIN_EXPONENT = -1000
_MAX_CLASSES = 100_000


def _list_short_subgroups(point: ContinuumPoint, nats: float) -> list[Subgroup]:
    """Return trivial, cross, and each class whose probability is not far below e^(−nats)."""
    Q, tau, branch, _ = point
    with working_precision(128):
        couplings, torus = Couplings.from_Q(Q, branch), reduce_torus(tau)
        s = float(couplings.kappa / torus.y)
    # The total weight is about exp(−π e₀²/(4s)).
    cutoff = nats + math.pi * float(couplings.e0) ** 2 / (4 * s)
    rows = list(iter_ellipse_rows(s, float(torus.x), float(torus.y), cutoff))
    if sum(n_max - n_min for _, n_min, n_max in rows) > _MAX_CLASSES:
        cause = f"{format_parameter('all_but')} needs over {_MAX_CLASSES:,} classes at tau = {tau}"
        raise InputError(cause, code="limit-exceeded", parameter="all_but")
    pairs = ((n, m) for m, n_min, n_max in rows for n in range(n_min, n_max + 1))
    cycles = [HORIZONTAL, *(Cycle.from_pair(*pair) for pair in pairs if math.gcd(*pair) == 1)]
    classes = map(torus.matrix.invert().relabel, cycles)
    return [TRIVIAL, CROSS, *sorted(classes, key=get_subgroup_sort_key)]


def _rank_subgroups(all_but: ExactNumber, point: ContinuumPoint, digits: int) -> list[Row]:
    """Return the most probable subgroups, in descending order, until under `all_but` remains."""
    with working_precision(128):
        nats = -float(all_but.to_ball().real.log())
    working_digits = digits + math.ceil(nats / math.log(10)) + 10
    events = list(map(Event.from_subgroup, _list_short_subgroups(point, nats + 20)))
    balls = enclose_observables(events, point, working_digits)
    with working_precision(digits_to_bits(digits)):
        # Rounded, so that classes equal by symmetry keep their order.
        ranked = sorted(zip(events, balls, strict=True), key=lambda pair: (-pair[1] * 1).mid())
    with working_precision(digits_to_bits(working_digits)):
        remainder = arb(1)
        for count, (_, ball) in enumerate(ranked, 1):
            remainder -= ball
            if remainder < all_but.to_ball().real:
                return [
                    {"observable": event.name, "value": format_decimal(value, digits)}
                    for event, value in ranked[:count]
                ]
    raise AssertionError("the short classes always leave less than all_but")


def build_most_probable_table(request: TableRequest, all_but: NumberLike) -> Table:
    """Return the rows of `most_probable` with `all_but`, at each point of `request`."""
    remainder = parse_positive(all_but, "all_but")
    with working_precision(128):
        if not arb(10) ** (_MIN_EXPONENT - 1) < remainder.to_ball().real < 1:
            requirement = f"must be at least 1e{_MIN_EXPONENT} and below 1"
            raise InputError.from_parameter("all_but", remainder.text, requirement)
    return request.tabulate(partial(_rank_subgroups, remainder))


def most_probable(
    Q: Numbers,
    tau: Numbers,
    *,
    all_but: NumberLike = 1e-6,
    digits: int | None = None,
    branch: Branch = "critical",
) -> "pd.DataFrame":
    """List the ways in which clusters wrap a torus, from the most probable down.

    Parameters
    ----------
    Q, tau : number, str, or a list of those
        As for `probability`, or a range "START:STOP:STEP". Every combination is taken.
    all_but : number or str
        The list ends once less than this probability is left.
    digits, branch
        As for `fktheory.probability`.

    Returns
    -------
    pandas.DataFrame
        Certified, with the columns of `table`.

    Examples
    --------
    >>> most_probable(Q=1, tau="1/4+i", all_but=0.01, digits=3)[["observable", "value"]]
      observable   value
    0    trivial   0.312
    1      cross   0.312
    2        1,0   0.169
    3        0,1   0.148
    4        1,1  0.0522
    """
    request = TableRequest(parse_grid(Q, tau, branch), parse_digits(digits))
    return to_certified_frame(build_most_probable_table(request, all_but))
