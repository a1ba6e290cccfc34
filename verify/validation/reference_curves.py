"""Continuous reference curves for the rows of a result, to be drawn under its data."""

from collections.abc import Sequence

import numpy as np

from fktheory.output.table import Row

from ..data.observables import CATALOG
from ..figures.scans import ReferenceCurve
from ..models.lattice import Lattice
from ..models.model import parse_model
from ..references.lattices import SIMULATION_BUDGET, SimulationBudget
from ..references.moment_selection import build_moment_curve
from .conventions import list_conventions

_POINT_COUNT, _UPDATES = 60, SIMULATION_BUDGET / 3
# A curve must meet the expected values of the rows within this fraction of their range.
_TOLERANCE = 0.1


def compute_reference_curves(rows: Sequence[Row], axis: str) -> dict[str, ReferenceCurve]:
    """Return the curve against `axis` of each moment in `rows`, which are of one named lattice."""
    rows = [row for row in rows if row["observable"] in CATALOG and "width" in row]
    x, expected = (np.array([float(row[key]) for row in rows]) for key in (axis, "expected"))
    if len(set(x)) < 2:
        return {}
    first, grid = rows[0], np.linspace(x.min(), x.max(), _POINT_COUNT)
    shape = first["width"], first["height"], first["twist"]
    lattice = Lattice(*shape, kind=first["lattice"], boundary=first.get("boundary", "torus"))
    options = {"name": first.get("model", "fk"), "convention": first.get("convention")}
    models = [parse_model(lattice, first["Q"], **options, **{axis: value}) for value in grid]
    names, budget = np.array([r["observable"] for r in rows]), SimulationBudget(_UPDATES)
    observables, curves = [CATALOG[name] for name in dict.fromkeys(names)], {}
    curve = build_moment_curve(models[0], observables, [models[0], models[-1]], budget)
    references = list(map(curve, models)) if curve else []
    for observable in observables if curve else ():
        # The rows do not state their convention, so it is the one that meets their values.
        forms, mask = list_conventions(observable, models[0].float_Q), names == observable.name
        definitions = [form.observable for form in forms]
        values = np.transpose([r.predict_moments(definitions)[0] for r in references])
        misfits = [abs(np.interp(x[mask], grid, y) - expected[mask]).max() for y in values]
        if misfits[n := int(np.argmin(misfits))] <= _TOLERANCE * np.ptp(expected[mask]):
            curves[observable.name] = ReferenceCurve(grid, values[n], forms[n].description)
    return curves
