"""Events as 0/1 vectors over a common list of elementary outcomes."""

from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from fktheory.errors import InputError
from fktheory.homology import CROSS, MAX_WINDING, NAMED_EVENTS, TRIVIAL, Cycle, Event, Subgroup

from ..array_types import Floats

MAX_OBSERVABLES = 1000
CERTAIN_EVENT = Event("", trivial=True, cross=True, winding=True)
# Represents all classes that no event lists.
_UNLISTED_CYCLE = Cycle(MAX_WINDING + 1, 1)


class Membership(NamedTuple):
    """matrix[event, outcome]. A cluster count of None stands for every unlisted count."""

    outcomes: list[tuple[Subgroup, int | None]]
    matrix: Floats


def build_membership(events: Sequence[Event]) -> Membership:
    """Return the indicator matrix of `events`. Its last outcome is all unlisted classes."""
    return _build_membership(tuple(events))


@lru_cache(maxsize=128)
def _build_membership(events: tuple[Event, ...]) -> Membership:
    if len(events) > MAX_OBSERVABLES:
        cause = f"the data have {len(events):,} observables; the limit is {MAX_OBSERVABLES:,}"
        raise InputError(cause, code="limit-exceeded", value=len(events))
    named = {(c, n) for event in events for c in event.cycles for n in (None, event.clusters)}
    ordered = sorted(named, key=lambda outcome: (outcome[0], outcome[1] or 0))
    outcomes: list[tuple[Subgroup, int | None]] = [(TRIVIAL, None), (CROSS, None), *ordered]
    outcomes.append((_UNLISTED_CYCLE, None))
    rows = [[event.contains(*outcome) for outcome in outcomes] for event in events]
    matrix = np.array(rows, float).reshape(len(events), len(outcomes))
    matrix.setflags(write=False)
    return Membership(outcomes, matrix)


def are_disjoint(events: Sequence[Event]) -> bool:
    return bool(build_membership(events).matrix.sum(axis=0).max() <= 1)


def build_elementary_events(events: Sequence[Event]) -> tuple[list[Event], Floats]:
    """Return events, and the matrix that maps their probabilities to those of the outcomes."""
    outcomes = build_membership(events).outcomes
    elementary = [Event.from_subgroup(*outcome) for outcome in outcomes[:-1]]
    cycles = tuple(event.cycles[0] for event in elementary[2:] if event.clusters is None)
    # The outcome with no count is the class less its named counts.
    matrix = np.eye(len(outcomes))
    for column, (subgroup, count) in enumerate(outcomes):
        if count is not None:
            matrix[outcomes.index((subgroup, None)), column] = -1
    return [*elementary, Event("other", winding=True, cycles=cycles)], matrix


def find_linear_combination(
    events: Sequence[Event], target: Event, complete: bool = False
) -> tuple[Floats, float] | None:
    """Return the weights and constant that give `target` from `events`, or None if none do.

    With `complete`, outcomes that no event contains have probability zero.
    """
    if target in events:
        return np.eye(len(events))[list(events).index(target)], 0.0
    matrix = build_membership([*events, target]).matrix
    matrix = matrix[:, matrix[:-1].any(axis=0)] if complete else matrix
    for basis in (matrix[:-1], np.vstack([matrix[:-1], np.ones(matrix.shape[1])])):
        weights = np.linalg.lstsq(basis.T, matrix[-1])[0].round(12)
        if np.allclose(weights @ basis, matrix[-1], atol=1e-9):
            return weights[: len(events)], float(weights[len(events) :].sum())
    return None


def with_standard_name(event: Event, default_name: str) -> Event:
    """Return the named event that equals `event`, or else `event` under `default_name`."""
    candidates = [*map(Event.from_subgroup, event.cycles[:1]), *NAMED_EVENTS.values()]
    similar = (c for c in candidates if c.is_probability and c[1:4] == event[1:4])
    matches = (c for c in similar if {*c.cycles} == {*event.cycles})
    return next(matches, event._replace(name=default_name))


def add_unobserved_events(observed: Sequence[Event]) -> list[Event]:
    """Return `observed`, plus trivial, cross and the remaining classes where they are absent."""
    complements = (event._replace(clusters=None).to_complement() for event in observed)
    remainder = reduce(Event.intersect, complements, CERTAIN_EVENT)
    absent = [Event.from_subgroup(end) for end in ("trivial", "cross") if remainder.contains(end)]
    classes = remainder._replace(trivial=False, cross=False)
    if classes.winding or classes.cycles:
        absent.append(with_standard_name(classes, "other"))
    return [*observed, *absent]
