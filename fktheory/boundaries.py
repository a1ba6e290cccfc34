"""The three boundaries, and the observables that each of them has.

With free sides, a configuration's outcome is named as on the torus that was cut open. It is
class 1,0 if a cluster only crosses in x (from side to side, or round a cylinder), class 0,1 if one
only joins the top and the bottom, `cross` if both happen and `trivial` if neither does. So the
spanning observables are the sets R_h, R_v, R_e and R_b under names of their own.
"""

from collections.abc import Iterable
from typing import Literal, get_args

from .errors import InputError, format_argument
from .homology import CROSSINGS, SPANNING_EVENTS, Event, Observables, Subgroup, parse_observables

type Boundary = Literal["torus", "cylinder", "open"]
BOUNDARIES: tuple[Boundary, ...] = get_args(Boundary.__value__)

_REMEDIES = {
    "torus": "a torus has no sides to join: use R_h, R_v, R_e or R_b, or another boundary",
    "cylinder": "a cylinder has span_v, R_h and 1,0:j",
    "open": "no cluster can wrap: use span_h, span_v, span_e or span_b",
}
# The names of `CROSSINGS`.
_NAMES = {
    "open": ("none", "span_h", "span_v", "span_b"),
    "cylinder": ("none", "R_h", "span_v", "R_h&span_v"),
}
# The events that a result with free sides reports by default.
DEFAULT_EVENTS: dict[Boundary, tuple[Event, ...]] = {
    "cylinder": parse_observables(["span_v", "R_h"]),
    "open": tuple(SPANNING_EVENTS.values()),
}


def parse_boundary(value: object) -> Boundary:
    text = str(value).strip().lower()
    if text not in BOUNDARIES:
        requirement = "must be torus, cylinder or open"
        raise InputError.from_parameter("boundary", value, requirement, candidates=BOUNDARIES)
    return text


def format_outcome(subgroup: Subgroup, boundary: Boundary) -> str:
    """Return the name of the outcome `subgroup` under `boundary`."""
    return str(subgroup) if boundary == "torus" else _NAMES[boundary][CROSSINGS.index(subgroup)]


def is_spanning(observable: Event) -> bool:
    return observable.name in SPANNING_EVENTS


def adapt_to_boundary(observable: Event, boundary: Boundary) -> Event:
    """Return `observable` as a set of the outcomes of `boundary`; raise if it is undefined there.

    >>> adapt_to_boundary(parse_observables("1,0:1")[0], "cylinder").contains("cross")
    True
    """
    if boundary == "cylinder":
        if observable.cycles == ((1, 0),) and observable.clusters:
            # In the plane, a cluster that joins the ends meets every one that goes round.
            return observable._replace(cross=observable.clusters == 1)
        is_defined = observable in DEFAULT_EVENTS["cylinder"]
    else:
        is_defined = is_spanning(observable) == (boundary == "open")
    if not is_defined:
        cause = f"observable {observable} is undefined for {format_argument('boundary', boundary)}"
        code, name, details = "conflicting-parameters", observable.name, [_REMEDIES[boundary]]
        raise InputError(cause, code=code, parameter="observable", value=name, details=details)
    return observable


def parse_with_boundary(
    observables: Observables, boundary: object = None
) -> tuple[tuple[Event, ...], Boundary]:
    """Parse `observables` and `boundary`, either of which may be None.

    The boundary is by default the torus, or "open" where only spanning observables are given.

    >>> parse_with_boundary("span_h")[1], [*map(str, parse_with_boundary(None, "cylinder")[0])]
    ('open', ['span_v', 'R_h'])
    """
    explicit_boundary = None if boundary is None else parse_boundary(boundary)
    if observables is None and explicit_boundary in DEFAULT_EVENTS:
        return DEFAULT_EVENTS[explicit_boundary], explicit_boundary
    events = parse_observables(observables)
    resolved_boundary = explicit_boundary or ("open" if all(map(is_spanning, events)) else "torus")
    return tuple(adapt_to_boundary(event, resolved_boundary) for event in events), resolved_boundary


def require_torus(observables: Iterable[Event], feature: str) -> None:
    """Raise InputError for a spanning event, which `feature` would mistake for R_h, R_v, etc."""
    for event in filter(is_spanning, observables):
        cause = f"{feature} supports only the torus, which has no sides for {event} to join"
        raise InputError(cause, code="unsupported", parameter="observable", value=event.name)
