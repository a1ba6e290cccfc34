"""The figures of a validation's rows: scans over their reference curves, and z-scores."""

import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy import interpolate

from fktheory.errors import InputError
from fktheory.output.table import Row

from ..array_types import Floats
from .style import BLUE, VERMILION, create_figure, format_label, get_line_style, get_marker_style

_CURVE_POINTS, _MAX_PANELS, _MIN_SIGMAS = 200, 12, 4
_MAX_ROWS, _LINEAR_THRESHOLD = 60, 4
_LABELS = {
    "energy": r"energy $\langle e\rangle$",
    "specific_heat": "specific heat $C$",
    "magnetization": r"magnetization $\langle |m|\rangle$",
    "m2": r"$\langle m^2\rangle$",
    "m4": r"$\langle m^4\rangle$",
    "susceptibility": r"susceptibility $\chi$",
    "binder": "Binder cumulant $U$",
    "largest_cluster": r"largest cluster $\langle s_{\max}\rangle/N$",
    "mean_cluster_size": "mean cluster size $S$",
    "cluster_density": "clusters per site",
    "T": "temperature $T$",
    "K": "coupling $K$",
    "p": "probability $p$",
} | {name: f"${name}$" for name in ("R_h", "R_v", "R_e", "R_b")}
_SYMBOLS = str.maketrans({"<": "⟨", ">": "⟩", "-": "−"})
_SERIES_KEYS = "width", "height", "Q", "lattice", "model", "boundary", "group"


class ReferenceCurve(NamedTuple):
    """An observable at fine steps of `x`. `convention` describes any but the documented one."""

    x: Floats
    y: Floats
    convention: str = ""


# Takes the rows of one series and the axis, and returns curves by the name of their observable.
type CurveFunction = Callable[[Sequence[Row], str], Mapping[str, ReferenceCurve]]


def _get_abscissa(row: Row, axis: str) -> float:
    """Return the `axis` of `row`, or NaN if it is absent or no decimal number."""
    try:
        return float(row[axis])
    except KeyError, TypeError, ValueError:
        return math.nan


def find_scan_axis(rows: Sequence[Row]) -> str | None:
    """Return "T", "K" or "p", whichever first takes several values in `rows`; else None."""
    columns = {axis: np.array([_get_abscissa(row, axis) for row in rows]) for axis in "TKp"}
    return next((a for a, x in columns.items() if len(np.unique(x[np.isfinite(x)])) > 1), None)


def _interpolate_reference(x: Floats, expected: Floats) -> ReferenceCurve:
    """Return a curve through the `expected` values, for observables that have no other."""
    knots, rows = np.unique(x, return_index=True)
    if len(knots) < 2:
        return ReferenceCurve(knots[0] * np.array([0.995, 1.005]), expected[[0, 0]])
    grid = np.linspace(knots[0], knots[-1], _CURVE_POINTS)
    return ReferenceCurve(grid, interpolate.PchipInterpolator(knots, expected[rows])(grid))


def _draw_series(
    axes: Sequence[Axes], rows: Sequence[Row], axis: str, index: int, curve: ReferenceCurve | None
) -> None:
    """Draw `rows` of one observable in the style `index`, with residuals on a second of `axes`."""
    x, name = np.array([_get_abscissa(row, axis) for row in rows]), rows[0]["observable"]
    keys = "value", "error", "expected", "z"
    y, errors, expected, z = np.array([[row.get(k) for k in keys] for row in rows], float).T
    style = get_marker_style(index, linestyle="none", markersize=3.5, capsize=0)
    axes[0].errorbar(x, y, np.nan_to_num(errors), zorder=3, **style)
    label = _LABELS.get(name) or format_label(name)
    if curve and curve.convention:
        formula = curve.convention.translate(_SYMBOLS).replace("^2", "²").replace("^4", "⁴")
        label += "\n" + textwrap.fill(f"as {formula}", 30)
    axes[0].set_ylabel(label)
    for ax in axes[1:]:
        curve = curve or _interpolate_reference(x, expected)
        axes[0].plot(curve.x, curve.y, **get_line_style(index, linewidth=1.0))
        ax.errorbar(x, z, **style)
        limit = max(_MIN_SIGMAS, ax.get_ylim()[1], 1.3 * abs(np.nan_to_num(z)).max())
        ax.set_ylim(-limit, limit)


def _split_series(rows: Sequence[Row]) -> dict[str, list[Row]]:
    """Return `rows` by the legend entry of their size and model."""
    keys = [k for k in _SERIES_KEYS if len({str(row.get(k)) for row in rows}) > 1] or ["width"]
    is_square = all(row.get("width") == row.get("height") for row in rows)
    series: dict[str, list[Row]] = {}
    for row in rows:
        shown = [k for k in keys if k in row and not (is_square and k == "height")]
        names = (f"{'L' if k == 'width' else k} = {row[k]}" for k in shown)
        series.setdefault(format_label(", ".join(names)) or "data", []).append(row)
    return series


def draw_scan(rows: Sequence[Row], compute_curves: CurveFunction | None = None) -> Figure:
    """Draw each observable of `rows` against T, K or p, with any reference and residuals."""
    if (axis := find_scan_axis(rows)) is None:
        cause = "a scan requires several values of T, K or p"
        raise InputError(cause, code="missing-parameter", parameter="T")
    rows = [row for row in rows if np.isfinite(_get_abscissa(row, axis))]
    names = list(dict.fromkeys(row["observable"] for row in rows))[:_MAX_PANELS]
    columns = min(len(names), 2 if len(names) <= 4 else 3)
    ratios = [3, 1] if "expected" in rows[0] else [3]
    heights = ratios * math.ceil(len(names) / columns)
    figure = create_figure(0.8 + 3.2 * columns, 0.5 + 0.8 * sum(heights))
    grid, panels = figure.add_gridspec(len(heights), columns, height_ratios=heights), {}
    for n, name in enumerate(names):
        top, column = n // columns * len(ratios), n % columns
        panels[name] = axes = [figure.add_subplot(grid[top, column])]
        for _ in ratios[1:]:
            axes[0].tick_params(labelbottom=False)
            axes.append(figure.add_subplot(grid[top + 1, column], sharex=axes[0], ylim=(-1, 1)))
            axes[1].axhspan(-2, 2, color="0.9", zorder=0)
            axes[1].axhline(0, color="0.4", linewidth=0.6)
            axes[1].set_ylabel("residual/σ")
            axes[1].locator_params("y", nbins=4, steps=[1, 2, 5, 10])
        axes[-1].set_xlabel(_LABELS[axis])
    handles = []
    for index, (label, members) in enumerate(_split_series(rows).items()):
        curves = compute_curves(members, axis) if compute_curves else {}
        for name, axes in panels.items():
            if selected := [row for row in members if row["observable"] == name]:
                _draw_series(axes, selected, axis, index, curves.get(name))
        style = get_marker_style(index, linewidth=len(ratios) - 1, markersize=4, label=label)
        handles.append(Line2D([], [], **{k: x for k, x in style.items() if k != "capsize"}))
    legend = figure.legend(handles=handles, loc="outside upper center", ncols=2 * columns)
    legend.set(frame_on=False, title="points: data; lines: reference" if ratios[1:] else "")
    figure.align_ylabels()
    return figure


def draw_z_scores(rows: Sequence[Row]) -> Figure:
    """Draw the z-score of each of `rows` or, if there are very many, the largest ones."""
    scored = [row for row in rows if row["z_beyond"] is not None]
    order = np.argsort([-abs(row["z_beyond"]) for row in scored], kind="stable")
    indices, keys = sorted(order[:_MAX_ROWS]), ("Q", "tau", "width", "p", "group")
    varying = [key for key in keys if len({row.get(key) for row in scored}) > 1]
    names = [
        ":  ".join([*(f"{k} = {scored[n].get(k)}"[:24] for k in varying), scored[n]["observable"]])
        for n in indices
    ]
    scores = np.array([scored[n]["z_beyond"] for n in indices])
    figure = create_figure(7, 1.3 + 0.24 * len(scores))
    ax, y_positions = figure.subplots(), np.arange(len(scores))
    ax.axvspan(-2, 2, color="0.9")
    ax.axvline(0, color="0.4", linewidth=0.8)
    for mask, color, marker in ((abs(scores) <= 3, BLUE, "o"), (abs(scores) > 3, VERMILION, "D")):
        ax.plot(scores[mask], y_positions[mask], marker, color=color)
    x_limit = max(_LINEAR_THRESHOLD, 1.5 * abs(scores).max(initial=0))
    if x_limit > 3 * _LINEAR_THRESHOLD:
        ax.set_xscale("symlog", linthresh=_LINEAR_THRESHOLD)
        ticks = [tick for tick in (2, *10 ** np.arange(1, 7)) if tick < x_limit]
        signed = [*(-tick for tick in ticks), 0, *ticks]
        ax.set_xticks(signed, [f"{tick:g}".replace("-", "−") for tick in signed])
    ax.set_yticks(y_positions, names, parse_math=False)
    ax.set(xlim=(-x_limit, x_limit), ylim=(len(scores) - 0.4, -0.6))
    has_allowance = any(row["allowance"] for row in scored)
    description = "beyond the allowance for finite size" if has_allowance else "from the reference"
    ax.set_xlabel(f"deviation {description}, in σ (grey: within 2σ)")
    return figure
