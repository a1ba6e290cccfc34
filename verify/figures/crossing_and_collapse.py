"""`crossing` and `collapse`: the curves of several sizes, as measured and as rescaled."""

from collections.abc import Callable, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, Unpack

import numpy as np
from matplotlib.axes import Axes
from scipy import special
from scipy.interpolate import PchipInterpolator

from fktheory.errors import InputError, format_parameter
from fktheory.homology import NAMED_EVENTS, ObservableLike
from fktheory.output.decimals import format_with_error
from fktheory.output.table import Row
from fktheory.parameters import NumberLike

from ..array_types import Floats
from ..data.observables import BINDER, Observable, to_observable
from ..models.temperature import Temperature
from ..readers.options import ReadKeywords
from ..scaling.analysis import analyze_scans
from ..scaling.critical_point_rows import compute_headline
from ..scaling.curves import ScalingCurve, group_by_size, stack_profiles
from ..scaling.driver import ScalingFit
from ..scaling.exponents import build_exponent_row
from ..scaling.locate_options import LocateRequest, parse_locate_request
from ..scaling.methods import MethodResult
from .style import ensure_axes, format_label, get_line_style, get_marker_style

# A probability within this distance of 0 or 1 does not extend the x axis.
_SATURATION_MARGIN = 0.003
_GUIDE_STYLE: dict[str, Any] = {"color": "0.4", "linewidth": 0.8, "zorder": 0}
# {observable: (its symbol, the power of L by which it is multiplied)}
_SYMBOLS = {
    "susceptibility": (r"\chi", r"-\gamma/\nu"),
    "mean_cluster_size": ("S", r"-\gamma/\nu"),
    "specific_heat": ("(C - C_c)", r"-\alpha/\nu"),
    "magnetization": (r"\langle |m| \rangle", r"\beta/\nu"),
    "m2": (r"\langle m^2 \rangle", r"2\beta/\nu"),
    "m4": (r"\langle m^4 \rangle", r"4\beta/\nu"),
    "largest_cluster": (r"P_\mathrm{max}", "d - d_f"),
}
_EXPONENT_SYMBOLS = {"fractal_dimension": "d_f", "scaling_dimension": "x"}


class _ScanPlot(NamedTuple):
    """The curves to draw, with the `headline` and `methods` of `locate`, or else its `error`."""

    temperature: Temperature | None
    observable: Observable
    curves: Sequence[ScalingCurve]
    headline: Row = MappingProxyType({})
    # The selected method comes first.
    methods: Sequence[MethodResult] = ()
    error: InputError | None = None
    # The fit of each observable that has an exponent, with its record.
    collapses: Sequence[tuple[MethodResult, Row]] = ()

    @property
    def variable(self) -> str:
        """The name of the scanned variable: p, T or K."""
        return self.temperature.name if self.temperature else "p"

    @property
    def critical_point(self) -> tuple[float, float]:
        """The critical value of `variable`, and its error."""
        return self.headline[f"{self.variable}_c"], self.headline[f"{self.variable}_c_error"]

    def convert_p(self, p: Floats) -> Floats:
        """Convert `p` to the variable of the input: p, T or K."""
        return np.array(list(map(self.temperature.convert_p, p))) if self.temperature else p

    def format_title(self) -> str:
        if self.error:
            return "no critical point is found"
        text = f"${self.variable}_c$ = {format_with_error(*self.critical_point)}"
        if (nu := self.headline["nu"]) and self.headline["nu_error"]:
            return rf"{text},  $\nu$ = {format_with_error(nu, self.headline['nu_error'])}"
        return rf"{text},  $\nu$ = {nu:.4g} assumed" if nu else text


def _prepare_plot(request: LocateRequest) -> _ScanPlot:
    """Return the curves of `request`'s one group, with their fit or the error that prevents it."""
    data, *others = request.groups
    if others:
        cause = f"a figure shows one model, group and quantity, got {len(request.groups)}"
        remedy = f"Select one with {format_parameter('where')} or {format_parameter('observable')}."
        raise InputError(cause, code="ambiguous-input", details=[remedy])
    observable = data.observable or to_observable(NAMED_EVENTS["R_h"])
    plot = _ScanPlot(data.point.temperature, observable, data.build_curves(observable)[0])
    if not plot.curves:
        raise InputError.from_parameter("observable", observable.name, "must be in the data")
    try:
        if data.point.Q is None:
            data.options = data.options._replace(universal=False)
        analysis = analyze_scans(data)
        if analysis.best is None:
            raise InputError(f"the data fix no critical point: {analysis.reason}", code="undecided")
    except InputError as error:
        return plot._replace(error=error)
    methods = [analysis.best, *(m for m in analysis.methods if m is not analysis.best)]
    collapses = [(method, build_exponent_row(method, data.point)) for method in analysis.collapses]
    return plot._replace(headline=compute_headline(analysis), methods=methods, collapses=collapses)


def _draw_sizes(
    ax: Axes, plot: _ScanPlot, to_x: Callable[[Floats, float], Floats], is_joined: bool
) -> None:
    """Draw each size at `to_x(variable, size)`. Correlated points get a band, not error bars."""
    unsaturated_x = []
    for index, (size, curves) in enumerate(group_by_size(plot.curves).items()):
        rows = stack_profiles(curves)
        rows[0], label = to_x(plot.convert_p(rows[0]), size), f"$L$ = {size:.4g}"
        x, values, errors = rows[:, rows[0].argsort()]
        if len(curves) == 1 and np.count_nonzero(curves[0].profile.covariance) > len(x):
            grid = np.linspace(x[0], x[-1], 400)
            center, width = PchipInterpolator(x, [values, errors], axis=1)(grid)
            (line,) = ax.plot(grid, center, label=label, **get_line_style(index, linewidth=1.3))
            band = grid, center - width, center + width
            ax.fill_between(*band, color=line.get_color(), alpha=0.25, linewidth=0)
        else:
            style = {"markersize": 4} if is_joined else {"markersize": 4, "linestyle": "none"}
            ax.errorbar(x, values, errors, label=label, **get_marker_style(index, **style))
        if plot.observable.is_probability:
            x = x[np.convolve(abs(values - 0.5) < 0.5 - _SATURATION_MARGIN, np.ones(3))[1:-1] > 0]
        unsaturated_x += list(x)
    if (margin := 0.04 * np.ptp(unsaturated_x or [0])) > 0:
        ax.set_xlim(min(unsaturated_x) - margin, max(unsaturated_x) + margin)
    name = "Binder cumulant" if plot.observable == BINDER else plot.observable.name
    ax.set_ylabel(format_label(plot.observable.event or name))
    ax.set_title(plot.format_title(), size=11)


def crossing(
    source: Any,
    observable: ObservableLike | None = None,
    *,
    nu: NumberLike = "free",
    universal: bool = True,
    critical_value: NumberLike | None = None,
    min_size: float = 0,
    discard: int | None = None,
    ax: Axes | None = None,
    **options: Unpack[ReadKeywords],
) -> Axes:
    """Draw an observable or quantity against p, T or K for each size, with its critical point.

    Parameters
    ----------
    source : path, Run, DataFrame, Series, dict, array, or a list of those
        The data, in any layout of docs/files.md. `verify.read` shows how they are understood.
    observable, nu, universal, critical_value, min_size, discard
        As for `verify.locate`.
    ax : matplotlib Axes, optional
        Where to draw. By default, on a new figure.
    **options
        The model, and how the data are read: any keyword of `verify.read`.

    Returns
    -------
    Axes
        The critical point is that of `locate`. Bars and bands are one σ.

    Examples
    --------
    >>> from fktheory.verify import Lattice, scan
    >>> runs = scan([Lattice(8), Lattice(16)], Q=1, p=[0.48, 0.52], sweeps=20_000, rng=1)
    >>> crossing(runs).get_xlabel()
    '$p$'
    """
    request = parse_locate_request(
        source, observable, nu, universal, critical_value, min_size, options, discard
    )
    plot, ax = _prepare_plot(request), ensure_axes(ax)
    _draw_sizes(ax, plot, lambda variable, _: variable, is_joined=True)
    if not plot.error:
        value, error = plot.critical_point
        ax.axvline(value, **_GUIDE_STYLE)
        ax.axvspan(value - error, value + error, color="0.88", zorder=-1)
    for method in plot.methods:
        if method.name == "universal" and method.value is not None:
            ax.axhline(method.value, label="universal value", linestyle="--", **_GUIDE_STYLE)
    ax.set_xlabel(f"${plot.variable}$")
    ax.legend(frameon=False, handlelength=3)
    return ax


def _split_axes(ax: Axes, count: int) -> list[Axes]:
    """Return `count` panels in place of `ax` if it is alone in its figure, and otherwise `ax`."""
    figure = ax.get_figure(root=True)
    if count == 1 or figure is None or len(figure.axes) > 1 or not ax.get_subplotspec():
        return [ax]
    columns = 3 if count % 3 == 0 else 2
    grid = figure.add_gridspec(-(-count // columns), columns)
    figure.set_size_inches(4.2 * columns, 3.4 * grid.nrows)
    ax.set_subplotspec(grid[0])
    return [ax, *(figure.add_subplot(grid[index]) for index in range(1, count))]


def _draw_collapse(ax: Axes, plot: _ScanPlot, fit: ScalingFit | None) -> None:
    """Draw the curves of `plot` against the scaling variable, with the function of `fit`."""

    def to_x(variable: Floats, size: float) -> Floats:
        """Return the scaling variable for the values `variable` of p, T or K at `size`."""
        return np.asarray((variable - plot.critical_point[0]) * size ** (1 / plot.headline["nu"]))

    _draw_sizes(ax, plot, to_x, is_joined=False)
    if fit:
        (x, values), size = fit.curve, plot.curves[-1].size
        x = to_x(plot.convert_p(special.expit(fit.t[0] + x / size ** fit.y[0])), size)
        ax.plot(x, values, label="fit, at $L$ = ∞", **_GUIDE_STYLE)
        if not plot.observable.is_probability:
            # A quantity need not saturate, so limit the axes to 1.5 times the fitted range.
            low, high = ax.get_xlim()
            low, high = ax.set_xlim(max(low, 1.5 * x.min()), min(high, 1.5 * x.max()))
            x, y = np.vstack([line.get_xydata() for line in ax.lines]).T
            y = y[(low <= x) & (x <= high)]
            ax.set_ylim(y.min() - 0.05 * np.ptp(y), y.max() + 0.05 * np.ptp(y))
    ax.locator_params(nbins=6)
    ax.set_xlabel(rf"$({plot.variable} - {plot.variable}_c)\,L^{{1/\nu}}$")


def _draw_scaled_observable(ax: Axes, plot: _ScanPlot, method: MethodResult, row: Row) -> None:
    """Draw the observable of the collapse `method` over L^x, with its exponent `row`."""
    assert method.fit is not None
    x, offsets = method.fit.dimension[0], method.fit.background or np.zeros(len(method.curves))
    curves = [c.rescale(c.size**x, y) for c, y in zip(method.curves, offsets, strict=True)]
    _draw_collapse(ax, plot._replace(observable=method.observable, curves=curves), method.fit)
    symbol, power = _SYMBOLS.get(name := method.observable.name, ("", "-x"))
    ax.set_ylabel(("" if symbol else format_label(name)) + rf"${symbol}\,L^{{{power}}}$")
    exponent = _EXPONENT_SYMBOLS.get(row["exponent"]) or "\\" + row["exponent"].replace("/", "/\\")
    title = f"${exponent}$ = {format_with_error(row['value'], row['error'])}".replace("-", "−")
    ax.set_title(f"{ax.get_title()},  {title}" if method is plot.methods[0] else title, size=11)


def collapse(
    source: Any,
    observable: ObservableLike | None = None,
    *,
    nu: NumberLike = "free",
    universal: bool = True,
    critical_value: NumberLike | None = None,
    min_size: float = 0,
    discard: int | None = None,
    ax: Axes | None = None,
    **options: Unpack[ReadKeywords],
) -> Axes:
    """Draw an observable or quantity against (p − p_c) L^(1/ν), where all sizes fall on one curve.

    Parameters
    ----------
    source : path, Run, DataFrame, Series, dict, array, or a list of those
        The data, in any layout of docs/files.md. `verify.read` shows how they are understood.
    observable, nu, universal, critical_value, min_size, discard
        As for `verify.locate`.
    ax : matplotlib Axes, optional
        Where to draw. By default, on a new figure.
    **options
        The model, and how the data are read: any keyword of `verify.read`.

    Returns
    -------
    Axes
        p_c, ν and the fitted curve are those of `locate`. Bars and bands are one σ. If the axes
        are alone in their figure, it gains a panel for each observable that has an exponent.

    Examples
    --------
    >>> from fktheory.verify import Lattice, scan
    >>> runs = scan([Lattice(8), Lattice(16)], Q=1, p=[0.48, 0.52], sweeps=20_000, rng=1)
    >>> collapse(runs).get_ylabel()
    '$R_h$'
    """
    request = parse_locate_request(
        source, observable, nu, universal, critical_value, min_size, options, discard
    )
    if (plot := _prepare_plot(request)).error:
        raise plot.error
    if plot.headline["nu"] is None:
        cause = "a collapse needs two or more sizes, and a fitted or given nu"
        raise InputError(cause, code="insufficient-data")
    has_crossing = plot.methods[0].name != "collapse"
    axes = _split_axes(ensure_axes(ax), has_crossing + len(plot.collapses))
    if has_crossing:
        fits = (method.fit for method in plot.methods if method.observable == plot.observable)
        _draw_collapse(axes[0], plot, next(filter(None, fits), None))
    for panel, (method, row) in zip(axes[has_crossing:], plot.collapses, strict=False):
        _draw_scaled_observable(panel, plot, method, row)
    axes[0].legend(frameon=False, handlelength=3)
    return axes[0]
