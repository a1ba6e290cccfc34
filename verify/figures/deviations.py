"""`deviation`: the distance from the limit against the size, as in the paper's Figure 2."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Unpack

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from fktheory.errors import InputError, format_parameter
from fktheory.homology import NAMED_EVENTS, Event, ObservableLike
from fktheory.output.decimals import format_with_error
from fktheory.parameters import NumberLike

from ..array_types import Floats
from ..data.datasets import Dataset
from ..data.observables import to_observable
from ..data.parameters import SimulationParameters
from ..data.sample_statistics import compute_statistics
from ..readers.options import ReadKeywords
from ..scaling.constraints import compute_universal_value
from ..scaling.estimates import estimate_observable, get_group_columns, get_quantity
from ..scaling.extrapolate import extrapolate_series
from ..scaling.limits import MIN_POWER_Z_SCORE, NoLimitError, SizeData
from ..scaling.locate_options import parse_critical_value
from ..scaling.size_forms import ScalingDimension, fit_scaling_dimension
from ..scaling.size_series import SizeSeries, iter_size_series, read_groups
from ..statistics.weighted_means import compute_weighted_mean
from .style import ensure_axes, format_label, get_line_style, get_marker_style


class _Deviations(NamedTuple):
    """A `series` less its limit. `slope` is its power of L, if the legend's `label` gives that."""

    series: SizeSeries
    label: str
    axis_label: str
    slope: float | None = None


def _format_model(point: SimulationParameters, points: Sequence[SimulationParameters]) -> str:
    """Return Q, τ, and the other parameters in which `point` differs from `points`."""
    tau = complex(point.tau or 0)
    shape = point.tau if len(str(point.tau)) < 12 else f"{tau.real:.3g}+{tau.imag:.3g}i"
    parts = [f"Q = {point.Q}", f"τ = {shape}"] if point.Q else [f"τ = {shape}"]
    if point.is_loop_model:
        return ", ".join([*parts, "loop model"])
    others = [get_group_columns(other) for other in points if not other.is_loop_model]
    for key, value in get_group_columns(point).items():
        if key not in ("Q", "tau") and any(other.get(key) != value for other in others):
            parts.append(str(value)[:40])
    return ", ".join(parts).replace("$", r"\$")


def _fit_decay(deviations: _Deviations) -> tuple[str, Floats] | None:
    """Return the law of `deviations` as a suffix of their label, and its line as sizes and values.

    The last sizes that deviate significantly in one direction enter. The line is the leading term.
    """
    series, point, slope = deviations.series, deviations.series.point, deviations.slope
    scores = series.values / series.errors
    signs = np.sign(scores) * (abs(scores) > MIN_POWER_Z_SCORE)
    runs = np.split(np.arange(len(signs)), np.flatnonzero(np.diff(signs)) + 1)
    if not (runs := [run for run in runs if signs[run[0]]]) or len(run := runs[-1]) < 2:
        return None
    sizes, values, errors = series.sizes[run], abs(series.values[run]), series.errors[run]
    grid = np.geomspace(sizes[0], series.sizes[-1], 50)
    is_four_state = point.Q is not None and point.Q.rational == 4 and not point.is_loop_model
    if is_four_state and series.observable.is_probability:
        line = np.polyfit(np.log(sizes), 1 / values, 1, w=values**2 / errors)
        return ": 1/ln(L/L₀)", np.array([grid, 1 / np.polyval(line, np.log(grid))])
    law = ""
    if slope is None:
        data = SizeData(sizes, values, errors, series.error_kind, point.boundary != "torus")
        try:
            slope, error = fit_scaling_dimension(data)[:2]
        except NoLimitError:
            return None
        law = f": ω = {format_with_error(-slope, error)}"
    amplitudes = np.array([values, errors]) / sizes**slope
    amplitude, _ = compute_weighted_mean(*amplitudes[:, len(sizes) // 2 :])
    return law, np.array([grid, amplitude * grid**slope])


def _draw_log_deviations(ax: Axes, curve: _Deviations, index: int) -> None:
    """Draw |deviation| with its fitted decay, or an upper limit where it is within its error."""
    sizes, deviations, errors = curve.series[2:5]
    label, magnitudes = curve.label, abs(deviations)
    if decay := _fit_decay(curve):
        label += decay[0]
        ax.plot(*decay[1], **get_line_style(index, linewidth=1.0))
    style, is_resolved = get_marker_style(index, linestyle="none"), magnitudes > errors
    for sign, face in ((1, style["color"]), (-1, "white")):
        mask = is_resolved & (sign * deviations > 0)
        ax.errorbar(sizes[mask], magnitudes[mask], errors[mask], markerfacecolor=face, **style)
    bounds, arrow_style = (magnitudes + errors)[~is_resolved], {**style, "marker": "_"}
    ax.errorbar(sizes[~is_resolved], bounds, 0.3 * bounds, uplims=True, **arrow_style)
    ax.plot([], [], label=label, **get_line_style(index, linewidth=1.0, marker=style["marker"]))


def _select_default_event(dataset: Dataset) -> Event:
    """Return trivial+cross if `dataset` gives it, or else its first event."""
    statistics, event = compute_statistics(dataset), NAMED_EVENTS["trivial+cross"]
    is_torus = dataset.point.boundary == "torus"
    estimate = is_torus and estimate_observable(statistics, to_observable(event), dataset.point)
    return event if estimate else statistics.events[0]


def _subtract_limit(
    series: SizeSeries, limit: float | None, points: Sequence[SimulationParameters]
) -> _Deviations:
    """Return `series` less `limit` or its default. A power law of L has nothing subtracted."""
    point, observable = series[:2]
    if not len(series.sizes):
        raise InputError.from_parameter("observable", observable.name, "must have usable data")
    if observable.is_probability:
        difference = "lattice − continuum" if limit is None else f"value − {limit:.7g}"
        limit = compute_universal_value(point, observable) if limit is None else limit
        series = series._replace(values=series.values - limit)
        return _Deviations(series, _format_model(point, points), difference)
    prefix = "".join(f"{format_label(' = '.join(item))}, " for item in point.group)
    if limit is not None:
        series = series._replace(values=series.values - limit)
        return _Deviations(series, f"{prefix}limit {limit:.7g}, as given", "value − limit")
    try:
        fit = extrapolate_series(series)
    except NoLimitError as reason:
        cause = f"the data fix no limit: {reason}; give {format_parameter('critical_value')}"
        raise InputError(cause, code=reason.code) from None
    text = format_with_error(fit.value, fit.error)
    if isinstance(fit, ScalingDimension):
        return _Deviations(series, f"{prefix}∝ $L^x$, x = {text}", "value", fit.value)
    errors, slope = np.hypot(series.errors, fit.error), fit.exponent and -fit.exponent
    label = f"{prefix}limit {text}" + (f": ω = {-slope:.1f}" if slope else "")
    series = series._replace(values=series.values - fit.value, errors=errors)
    return _Deviations(series, label, "value − limit", slope)


def deviation(
    source: Any,
    observable: ObservableLike | None = None,
    *,
    log: bool = False,
    critical_value: NumberLike | None = None,
    ax: Axes | None = None,
    **options: Unpack[ReadKeywords],
) -> Axes:
    """Draw the measured value less its limit against L, for each Q and τ.

    Parameters
    ----------
    source : path, Run, DataFrame, Series, dict, array, or a list of those
        The data, in any layout of docs/files.md. `verify.read` shows how they are understood.
    observable : str, optional
        An observable, or the name of a quantity. By default trivial+cross, or the data's first.
    log : bool
        Draws the deviation's size on a logarithmic axis, with the leading term a·L^(−ω) of a
        fit with corrections, or a/ln(L/L₀) at Q = 4.
    critical_value : number, optional
        The limit. By default it is the continuum's for a probability, and that of `extrapolate`
        for a quantity. One that vanishes or diverges is drawn as it is.
    ax : matplotlib Axes, optional
        Where to draw. By default, on a new figure.
    **options
        The model, and how the data are read: any keyword of `verify.read`.

    Returns
    -------
    Axes
        Bars are one σ, and include the error of an extrapolated limit.

    Examples
    --------
    >>> data = {"L": [8, 16, 32], "R_h": ["0.5131(2)", "0.5190(2)", "0.5206(2)"]}
    >>> deviation(data, Q=1, tau="i").get_ylabel()
    '$R_h$: lattice − continuum'
    """
    limit = parse_critical_value(critical_value)
    groups, events, _ = read_groups(source, options, observable)
    if len(quantities := set(map(get_quantity, groups))) > 1:
        cause = f"a figure shows one quantity: select it with {format_parameter('observable')}"
        raise InputError(cause, code="ambiguous-input", parameter="observable")
    if not (events or quantities.pop()):
        events = [_select_default_event(groups[0][0])]
    points = [group[0].point for group in groups]
    curves = [_subtract_limit(next(iter_size_series(g, events)), limit, points) for g in groups]
    ax, ticks = ensure_axes(ax), sorted({size for curve in curves for size in curve.series.sizes})
    for index, (series, label, *_) in enumerate(curves):
        if log:
            _draw_log_deviations(ax, curves[index], index)
        else:
            style = get_marker_style(index)
            ax.errorbar(series.sizes, series.values, series.errors, label=label, **style)
    ax.set_xscale("log", base=2)
    ax.set_xticks(ticks, [f"{size:.4g}" for size in ticks])
    difference, handles = curves[0].axis_label, ax.get_legend_handles_labels()[0]
    if log:
        ax.set_yscale("log")
        handles.append(Line2D([], [], linestyle="none", label="open: negative; arrow: upper limit"))
    else:
        ax.axhline(0, color="0.4", linewidth=0.8, zorder=0)
    name = format_label(series.observable.event or series.observable.name)
    ax.set_xlabel("lattice width L")
    ax.set_ylabel(f"{name}: |{difference}|" if log else f"{name}: {difference}")
    # On a logarithmic plot, falling lines leave no corner free for the legend.
    legend_position: Any = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.18)} if log else {}
    ax.legend(handles=handles, frameon=False, handlelength=3, **legend_position)
    return ax
