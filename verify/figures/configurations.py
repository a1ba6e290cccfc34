"""A configuration on its lattice: the paper's Figure 1."""

import warnings
from collections.abc import Sequence
from itertools import compress
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon
from numpy.typing import ArrayLike, NDArray

from fktheory.boundaries import Boundary, adapt_to_boundary, format_outcome
from fktheory.errors import InputError, StatisticsWarning
from fktheory.homology import Event, parse_observable

from ..array_types import Floats
from ..layouts.arrays import find_occupied_bonds
from ..layouts.classification import iter_subgroups, to_model_stack
from ..layouts.tracing import trace_sides
from ..models.cuts import build_bond_mask, compute_row_starts
from ..models.geometry import compute_geometry
from ..models.lattice import Lattice, list_uncut_bonds, require_lattice
from ..models.unit_cell import Bond, UnitCell, require_planar
from ..sampling.api import sample
from .style import GREEN, ORANGE, PURPLE, SKY, VERMILION, ensure_axes, format_label

MAX_DRAWN_CELLS, MAX_DRAWN_BONDS = 256**2, 400_000
# Up to this many bonds, the closed ones are drawn too, to show the lattice.
_MAX_BACKGROUND_BONDS = 5000
_CLUSTER_COLORS = (SKY, ORANGE, GREEN, PURPLE)
_GRAY, _LIGHT_GRAY = "0.62", "0.9"
# Two loops may share bonds, so the second is wider, and lies under the first.
_LOOP_STYLES = (("black", 1.1), (VERMILION, 2.4))
# For the legend: the colored clusters, and the two loops or paths.
_LEGEND_LABELS = {
    "torus": ("wrapping", "winding loop", "second loop"),
    "cylinder": ("wrapping or spanning", "loop or path", "second path"),
    "open": ("spanning", "shortest path", "second path"),
}
_LEGEND_STYLE: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.14)}
_LEGEND_STYLE |= {"frameon": False, "fontsize": "small", "handlelength": 1.2, "columnspacing": 0.9}
_IS_PERIODIC = {"torus": (True, True), "cylinder": (True, False), "open": (False, False)}


def _compute_site_positions(cell: UnitCell) -> Floats:
    """Return site positions in cell units. Coincident sites, such as dangling ones, are offset."""
    geometry = compute_geometry(cell)
    positions = np.round(geometry.positions + 0.123, 5) % 1
    _, position_index = np.unique(np.round(positions, 5), axis=0, return_inverse=True)
    duplicate_rank = np.tril(position_index.reshape(-1, 1) == position_index.ravel(), -1).sum(1)
    angle = 2.4 * duplicate_rank - 1.9
    radius = 0.3 * geometry.spacing * (duplicate_rank > 0)
    offsets = radius * np.array([np.cos(angle), np.sin(angle)])
    return np.asarray(geometry.positions + offsets.T @ np.linalg.inv(geometry.basis) + 0.4)


class _LatticeDrawing:
    """Draws bonds and sites, wrapped into the parallelogram along each periodic direction."""

    def __init__(self, lattice: Lattice, ax: Axes) -> None:
        self._lattice, self._ax = lattice, ax
        self._positions = _compute_site_positions(lattice.cell)
        geometry, periods = compute_geometry(lattice.cell), np.array(lattice.periods, float)
        self._to_periods, self._to_plane = np.linalg.inv(periods), periods @ geometry.basis
        self._is_periodic = np.array(_IS_PERIODIC[lattice.boundary])
        spacing = min(geometry.spacing, lattice.cell.sites**-0.5)
        # A free side lies just beyond the outermost sites.
        site_coordinates = self._to_cell_coordinates(np.arange(lattice.sites)) @ self._to_periods
        margin = 0.4 * spacing * np.linalg.norm(np.linalg.inv(self._to_plane), axis=0)
        u0, v0 = np.where(self._is_periodic, 0, site_coordinates.min(axis=0) - margin)
        u1, v1 = np.where(self._is_periodic, 1, site_coordinates.max(axis=0) + margin)
        corners = np.array([(u0, v0), (u1, v0), (u1, v1), (u0, v1)]) @ self._to_plane
        sides = np.array([corners[[0, 3]], corners[[1, 2]], corners[:2], corners[2:]])
        lines = LineCollection(list(sides[~self._is_periodic.repeat(2)]), colors="0.2", lw=2.5)
        ax.add_collection(lines, autolim=False).set(zorder=4, capstyle="projecting", clip_on=False)
        self._frame = Polygon(corners, fill=False, edgecolor="0.2", linewidth=0.8, zorder=4)
        ax.add_patch(self._frame)
        points = 72 * ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
        self._width = float(np.clip(0.13 * spacing * points / np.ptp(corners, 0).max(), 0.3, 2.5))
        low, high = corners.min(axis=0) - 0.3 * spacing, corners.max(axis=0) + 0.3 * spacing
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel="x", ylabel="y")
        ax.set_aspect("equal")
        ax.spines[:].set_visible(False)

    def _to_cell_coordinates(self, sites: NDArray[Any]) -> Floats:
        cell, site = np.divmod(sites, self._lattice.cell.sites)
        y, x = np.divmod(cell, self._lattice.width)
        if not self._is_periodic[0]:
            start = compute_row_starts(self._lattice, y)
            x = start + (x - start) % self._lattice.width
        return np.asarray(np.stack([x, y], axis=-1) + self._positions[site])

    def draw_bonds(self, bonds: Sequence[Bond], color: str, thickness: float) -> None:
        """Draw each of `bonds` once for each periodic image of the parallelogram it enters."""
        if not bonds:
            return
        rows = np.array(bonds)
        tail, head = rows[:, :2].T % self._lattice.cell.sites
        start = self._to_cell_coordinates(rows[:, 0]) @ self._to_periods
        step = (rows[:, 2:] + self._positions[head] - self._positions[tail]) @ self._to_periods
        ends, shift, segments = np.stack([start, start + step], axis=1), start * np.nan, []
        for fraction in np.linspace(0, 1, 8 + int(8 * abs(step).max())):
            previous, shift = shift, np.floor(start + fraction * step + 1e-9) * self._is_periodic
            entered = (shift != previous).any(axis=1)
            segments += list((ends[entered] - shift[entered, np.newaxis]) @ self._to_plane)
        width = thickness * self._width
        lines = LineCollection(segments, colors=color, linewidths=width, capstyle="round")
        self._ax.add_collection(lines, autolim=False).set_clip_path(self._frame)

    def draw_sites(self, sites: Sequence[int], color: str) -> None:
        points = self._to_cell_coordinates(np.array(sites, int)) @ self._to_periods + 1e-9
        x, y = (np.where(self._is_periodic, points % 1, points) @ self._to_plane).T
        self._ax.scatter(x, y, (3.6 * self._width) ** 2, color, linewidths=0, zorder=1.9)


def _add_legend(ax: Axes, loop_count: int, boundary: Boundary) -> None:
    styles = (_GRAY, 1.0), (SKY, 2.2), *_LOOP_STYLES[: max(1, loop_count)]
    keys = zip(("other clusters", *_LEGEND_LABELS[boundary]), styles, strict=False)
    handles = [Line2D([], [], label=key, color=c, linewidth=1.5 * size) for key, (c, size) in keys]
    ax.legend(handles=handles, ncols=2 if loop_count == 2 else 3, **_LEGEND_STYLE)


def _require_drawable(lattice: Lattice) -> None:
    require_planar(lattice.cell, "drawing a configuration")
    if lattice.cells > MAX_DRAWN_CELLS or lattice.bonds > MAX_DRAWN_BONDS:
        requirement = f"must have at most 256² cells and {MAX_DRAWN_BONDS:,} bonds to be drawn"
        raise InputError.from_parameter("lattice", lattice, requirement, code="limit-exceeded")


def configuration(
    bonds: ArrayLike,
    lattice: Lattice | None = None,
    *,
    ax: Axes | None = None,
    model: Literal["fk", "bond", "site"] = "fk",
) -> Axes:
    """Draw one configuration on its lattice, with the clusters that wrap or span in color.

    A winding loop is drawn, or two for a cross. Free sides are bold, and a shortest path joins
    those that a cluster spans.

    Parameters
    ----------
    bonds : array
        The open bonds, or the occupied sites, as `classify` takes them.
    lattice : Lattice, optional
        By default the untwisted square torus of the array's shape.
    model : {"fk", "bond", "site"}
        "site" says that the array holds sites.
    ax : matplotlib Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    Axes
        Its title names the configuration's class, which is exact.

    Examples
    --------
    >>> "cross" in configuration(np.ones((4, 4), bool), model="site").get_title()
    True
    """
    stack = to_model_stack(bonds, require_lattice(lattice).cell if lattice else "square", model)
    lattice = lattice or Lattice(stack.shape[3], stack.shape[2])
    if len(stack) > 1 or stack.shape[2:] != (lattice.height, lattice.width):
        requirement = f"must have the shape of one configuration of the {lattice}"
        raise InputError.from_parameter("bonds", np.shape(bonds), requirement)
    _require_drawable(lattice)
    ((subgroup, _),) = iter_subgroups(iter([stack]), lattice, model)
    is_open = find_occupied_bonds(stack, lattice) if model == "site" else stack
    is_present, is_torus = build_bond_mask(lattice), lattice.boundary == "torus"
    all_bonds = list_uncut_bonds(lattice)
    open_bonds = list(compress(all_bonds, is_open[0, is_present]))
    occupied = np.flatnonzero(np.moveaxis(stack, 1, -1)).tolist() if model == "site" else []
    roots, wrapping, loops = trace_sides(open_bonds, lattice)
    colors = {root: _CLUSTER_COLORS[n % 4] for n, root in enumerate(wrapping)}

    def get_color(site: int) -> str:
        return colors.get(roots.get(site, -1), _GRAY)

    ax = ensure_axes(ax)
    drawing = _LatticeDrawing(lattice, ax)
    if lattice.bonds <= _MAX_BACKGROUND_BONDS:
        drawing.draw_bonds(all_bonds, _LIGHT_GRAY, 0.4)
    for color in dict.fromkeys([_GRAY, *colors.values()]):
        chosen = [bond for bond in open_bonds if get_color(bond.tail) == color]
        drawing.draw_bonds(chosen, color, 1.0 if color == _GRAY else 2.2)
        if occupied:
            drawing.draw_sites([site for site in occupied if get_color(site) == color], color)
    for loop, (color, thickness) in reversed(list(zip(loops, _LOOP_STYLES, strict=False))):
        drawing.draw_bonds(loop, color, thickness)
    _add_legend(ax, len(loops), lattice.boundary)
    title = format_outcome(subgroup, lattice.boundary).replace("&", " and ")
    ax.set_title(format_label(Event.from_subgroup(subgroup)) if is_torus else title)
    return ax


def sample_configuration(
    lattice: Lattice, Q: Any, subgroup: str | None, **settings: Any
) -> NDArray[np.bool_]:
    """Sample an equilibrated configuration, in the given subgroup if there is one.

    `settings` go to `sample`. In site percolation the result is the occupied sites.
    """
    _require_drawable(lattice)
    event, model = parse_observable(subgroup or "Z"), settings.get("model", "fk")
    event = adapt_to_boundary(event, lattice.boundary) if event.is_probability else event
    for chains in (1, 16, 128, 1024):
        with warnings.catch_warnings(action="ignore", category=StatisticsWarning):
            run = sample(lattice, Q, chains, chains=chains, **settings)
        arrays = run.sites() if model == "site" else run.bonds()
        outcomes = iter_subgroups(iter([arrays]), lattice, model)
        for array, outcome in zip(arrays, outcomes, strict=True):
            if event.contains(*outcome):
                return np.asarray(array)
    requirement = "must occur within 1,024 sampled configurations"
    raise InputError.from_parameter("observable", subgroup, requirement, code="limit-exceeded")
