"""Continuum probabilities against the aspect ratio, against Q, and over the half-plane."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from fktheory.boundaries import Boundary, parse_with_boundary
from fktheory.homology import Event, ObservableLike, Observables, parse_observable
from fktheory.numeric.arrays import probability_array
from fktheory.numeric.binder import estimate_binder
from fktheory.numeric.quantities import BINDER, parse_with_quantities, require_quantity
from fktheory.parameters import Branch, NumberLike, parse_branch, parse_Q, parse_tau
from fktheory.parsing import parse_number

from ..array_types import Floats
from .style import ensure_axes, format_label, get_line_style

_POINT_COUNT = 241
_MAX_ASPECT_RATIO = 16
# The Binder cumulant is costly: it takes every third point, and the digits of the coarsest grids.
_BINDER_STRIDE, _BINDER_DIGITS = 3, 2


def _draw_curves(
    ax: Axes, x: Floats, observables: Sequence[Event | str], title: str, **point: Any
) -> None:
    """Draw each of `observables` against `x`, along which `Q` or `tau` of `point` varies."""
    for n, observable in enumerate(observables):
        style = {"label": format_label(observable), **get_line_style(n)}
        if observable == BINDER:
            moduli = map(parse_tau, point["tau"][::_BINDER_STRIDE])
            cumulants = [estimate_binder(modulus, _BINDER_DIGITS).value for modulus in moduli]
            ax.plot(x[::_BINDER_STRIDE], cumulants, **style)
        else:
            ax.plot(x, probability_array(observable, **point), **style)
    has_only_probabilities = all(isinstance(o, Event) and o.is_probability for o in observables)
    ax.set_ylabel("probability" if has_only_probabilities else "value")
    ax.set_title(_format_title(title, point["branch"], point["boundary"]))
    ax.set_xlim(x[0], x[-1])
    ax.set_ylim(bottom=0)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, handlelength=3)


def _format_title(text: str, branch: Branch, boundary: Boundary) -> str:
    qualifiers = [name for name in (branch, boundary) if name not in ("critical", "torus")]
    return ", ".join([text, *qualifiers])


def against_aspect_ratio(
    Q: NumberLike,
    observables: Observables = None,
    *,
    tau_re: NumberLike = 0,
    branch: Branch = "critical",
    boundary: Boundary | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw continuum probabilities against the aspect ratio Im τ, from 1/16 to 16.

    Parameters
    ----------
    Q : number or str
        The number of states, with 0 < Q ≤ 4.
    observables : str or list of str, optional
        As for `probability`, with one curve for each. By default the commonest ones. At Q = 2,
        "binder" is the Binder cumulant, with an error below 1e-3.
    tau_re : number or str
        The shear Re τ, which is held fixed.
    branch, boundary
        As for `fktheory.probability`.
    ax : matplotlib Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    Axes
        The values are those of `probability_array`, in double precision.

    Examples
    --------
    >>> len(against_aspect_ratio(1, ["R_h", "R_v"]).lines)
    2
    """
    states, shift = parse_Q(Q), parse_number(tau_re, "tau_re")
    requested, boundary = parse_with_quantities(observables, boundary, [BINDER])
    if BINDER in requested:
        require_quantity(BINDER, states, parse_branch(branch))
    ax = ensure_axes(ax)
    ratios = np.geomspace(1 / _MAX_ASPECT_RATIO, _MAX_ASPECT_RATIO, _POINT_COUNT)
    moduli, title = float(shift) + 1j * ratios, f"Q = {states}, Re τ = {shift}"
    point = {"Q": float(states), "tau": moduli, "branch": branch, "boundary": boundary}
    _draw_curves(ax, ratios, requested, title, **point)
    ax.set_xscale("log", base=2)
    ax.set_xticks([1 / 16, 1 / 4, 1, 4, 16], ["1/16", "1/4", "1", "4", "16"])
    ax.set(xlabel="aspect ratio, Im τ")
    return ax


def against_Q(
    tau: NumberLike,
    observables: Observables = None,
    *,
    branch: Branch = "critical",
    boundary: Boundary | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw continuum probabilities against Q, from 0 to 4, on one torus or cylinder.

    Parameters
    ----------
    tau : number or str
        The shape, with sides 1 and τ.
    observables : str or list of str, optional
        As for `probability`, with one curve for each. By default the commonest ones.
    branch, boundary
        As for `fktheory.probability`.
    ax : matplotlib Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    Axes
        The values are those of `probability_array`, in double precision.

    Examples
    --------
    >>> against_Q("i", "cross").get_title()
    'τ = i'
    """
    modulus, ax = parse_tau(tau), ensure_axes(ax)
    # Even steps in e₀ resolve the square roots at both ends.
    states = 4 * np.sin(np.linspace(0.005, np.pi / 2, _POINT_COUNT)) ** 2
    events, boundary = parse_with_boundary(observables, boundary)
    point = {"Q": states, "tau": complex(modulus), "branch": branch, "boundary": boundary}
    _draw_curves(ax, states, events, f"τ = {modulus}", **point)
    ax.set(xlabel="Q", xlim=(0, 4))
    return ax


def _draw_fundamental_domain(ax: Axes, top: float) -> None:
    arc = np.exp(1j * np.linspace(2 * np.pi / 3, np.pi / 3, 60))
    outline = np.concatenate([[-0.5 + 1j * top], arc, [0.5 + 1j * top]])
    stroke = [withStroke(linewidth=3.2, foreground="black")]
    ax.plot(outline.real, outline.imag, color="white", linewidth=1.6, path_effects=stroke)
    label = "fundamental\ndomain"
    ax.text(0, 0.87 * top, label, color="white", ha="center", va="center", path_effects=stroke)


def half_plane(
    observable: ObservableLike,
    Q: NumberLike,
    *,
    branch: Branch = "critical",
    boundary: Boundary | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one probability as a map over τ, with a torus's fundamental domain outlined.

    Parameters
    ----------
    observable, branch, boundary
        As for `fktheory.probability`.
    Q : number or str
        The number of states, with 0 < Q ≤ 4.
    ax : matplotlib Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    Axes
        The values are those of `probability_array`, in double precision.

    Examples
    --------
    >>> half_plane("cross", Q=2).get_title()
    'Q = 2'
    """
    (event,), boundary = parse_with_boundary(parse_observable(observable), boundary)
    states, ax = parse_Q(Q), ensure_axes(ax)
    half_width, top = 1.5, 2.0
    x, y = np.linspace(-half_width, half_width, 600), np.linspace(0, top, 401)[1:]
    is_slow = event.clusters or float(states) < (0.01 if boundary == "torus" else 0.1)
    stride = 6 if is_slow else 1
    moduli = x[::stride] + 1j * y[::stride, np.newaxis]
    values = probability_array(event, float(states), moduli, branch=branch, boundary=boundary)
    color_limit = None if event.is_probability else float(np.percentile(values, 95))
    extent = -half_width, half_width, 0, top
    image = ax.imshow(values, origin="lower", extent=extent, cmap="cividis", vmax=color_limit)
    if boundary == "torus":
        _draw_fundamental_domain(ax, top)
    ax.set_title(_format_title(f"Q = {states}", branch, boundary))
    ax.set(xlabel="Re τ", ylabel="Im τ", ylim=(0, top))
    name = f"probability of {format_label(event)}" if event.is_probability else "Z"
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=name)
    return ax
