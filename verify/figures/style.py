"""Shared figure styles. Each color has a distinct line and marker, for grayscale print."""

import io
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fktheory.boundaries import is_spanning
from fktheory.errors import InputError
from fktheory.homology import Event
from fktheory.output.destinations import write_output

# Okabe and Ito's palette, which color-blind readers can tell apart.
BLUE, VERMILION, GREEN = "#0072b2", "#d55e00", "#009e73"
ORANGE, PURPLE, SKY = "#e69f00", "#cc79a7", "#56b4e9"
COLORS = (BLUE, VERMILION, GREEN, "black", ORANGE, PURPLE, SKY)
_LINE_STYLES = ("-", "--", "-.", ":", (0, (6, 1.5, 1, 1.5, 1, 1.5)), (0, (1, 3)))
_MARKERS = "osD^vP"
# TrueType: journals refuse the Type 3 fonts that matplotlib embeds by default.
_FONTS: Any = {"pdf.fonttype": 42}
SUFFIXES = (".png", ".svg", ".pdf")


def get_line_style(index: int, **overrides: Any) -> dict[str, Any]:
    color, line_style = COLORS[index % len(COLORS)], _LINE_STYLES[index % len(_LINE_STYLES)]
    return {"color": color, "linestyle": line_style, "linewidth": 1.8, **overrides}


def get_marker_style(index: int, **overrides: Any) -> dict[str, Any]:
    marker = _MARKERS[index % len(_MARKERS)]
    return get_line_style(index, linewidth=1.0, marker=marker, capsize=2.5) | overrides


def ensure_axes(ax: Axes | None) -> Axes:
    """Return `ax`, or the axes of a new pyplot figure if it is None."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def create_figure(width: float = 6.4, height: float = 4.4) -> Figure:
    """Return a figure made without pyplot, so that no window system is needed."""
    return Figure((width, height), layout="constrained")


def format_label(observable: Event | str) -> str:
    """Return the axis label of `observable`. A user's name is escaped, not typeset as math."""
    if isinstance(observable, str):
        return observable[:60].replace("$", r"\$")
    if observable.name.startswith("R_"):
        return f"${observable.name}$"
    if is_spanning(observable) or not observable.cycles:
        return observable.name
    count = f", {observable.clusters} clusters" if observable.clusters else ""
    return f"{{{observable.cycles[0]}}}{count}".replace("-", "−")


def require_image_suffix(path: Path) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise InputError.from_parameter("output", path, f"must end in {', '.join(SUFFIXES)}")


def save_figure(figure: Figure, path: Path) -> None:
    require_image_suffix(path)
    content = io.BytesIO()
    with rc_context(_FONTS):
        figure.savefig(content, format=path.suffix[1:].lower(), dpi=160)
    write_output(path, content.getvalue())
