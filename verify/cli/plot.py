"""Draw a figure, as PNG, SVG or PDF. 'fktheory plot FIGURE --help' gives its options.

  configuration  bonds or sites on their lattice, with the wrapping or spanning clusters
  scan           each observable against T or p, with a named lattice's curves and residuals
  crossing       an observable or quantity against p or T for each size, with the critical point
  collapse       the same against (p - p_c) L^(1/nu), with the scaling function
  deviation      the distance from the continuum, or from a limit, against the size
  aspect         probabilities, or the Ising Binder cumulant, against the aspect ratio Im tau
  Q              probabilities against Q
  map            one probability over the tau half-plane

Example:
  fktheory plot aspect --Q 2 --output aspect.svg
"""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fktheory.cli.options import CommandOutcome, CommandParser, Options, add_branch, add_observables
from fktheory.errors import InputError
from fktheory.output.destinations import OutputPath
from fktheory.output.result import to_table
from fktheory.output.table import Table

from . import options as shared
from .classify import load_array_file
from .locate import add_critical_value, add_scaling_options, get_scaling_options
from .options import add_boundary, add_sources, define_argument, get_single_value, select_options
from .read_options import add_array_options, add_read_options, get_read_options

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_add_output = define_argument(
    "--output", type=OutputPath, required=True, metavar="FILE", help=".png, .svg or .pdf"
)
_add_log = define_argument("--log", action="store_true", help="a logarithmic axis, with a fit")
_add_tau_re = define_argument("--tau-re", default="0", metavar="X", help="Re tau (default: 0)")
_add_Q = define_argument("--Q", required=True, help="above 0, and at most 4")


def _add_index_and_seed(parser: CommandParser) -> None:
    """Add --index, which selects one configuration of a file, and --seed to `parser`."""
    shared.add_count(parser, "index", (0, 2**62), default=0, help="which configuration of FILE")
    shared.add_seed(parser, default=1)


def _add_configuration_options(parser: CommandParser) -> None:
    parser.add_argument("file", nargs="?", metavar="FILE", help="an array; else one is sampled")
    parser.add_argument("--Q", help="to sample with")
    for add in (shared.add_lattice, add_boundary, shared.add_model, shared.add_p):
        add(parser)
    _add_index_and_seed(parser)
    add_array_options(parser, ("bonds", "sites"))


_SCALING_OPTIONS = [add_sources, add_scaling_options, partial(add_read_options, is_scan=True)]
_THEORY_OPTIONS = [add_branch, add_boundary]
# For the help of each figure: an example, and the functions that add its options.
_FIGURES: dict[str, tuple[str, list[Any]]] = {
    "configuration": ("--Q 2 --size 32 --observable 1,1", [_add_configuration_options]),
    "scan": ("scan.dat --Q 2 --lattice square --size 16", [add_sources, add_read_options]),
    "crossing": ("scan.csv --Q 1", _SCALING_OPTIONS),
    "collapse": ("scan.csv --Q 1 --nu known", _SCALING_OPTIONS),
    "deviation": (
        "sizes.dat --Q 3 --log",
        [add_sources, _add_log, add_critical_value, add_read_options],
    ),
    "aspect": ("--Q 2", [_add_Q, _add_tau_re, *_THEORY_OPTIONS]),
    "Q": ("--tau 1/4+i", [define_argument("--tau", help="default: i"), *_THEORY_OPTIONS]),
    "map": ("--Q 1 --observable trivial+cross", [_add_Q, *_THEORY_OPTIONS]),
}
# The other figures take any list of continuum observables.
_OBSERVABLE_HELP = {
    "configuration": "sample until this holds, such as 1,1 or cross",
    "scan": "one to draw; repeat it for more (default: all)",
    **dict.fromkeys(("crossing", "collapse"), "one that is monotonic in p (default: R_h)"),
    "deviation": "default: trivial+cross, or else the data's first",
    "map": "default: trivial+cross, or with free sides span_v",
}
_DATA_FIGURES = ("scan", "crossing", "collapse", "deviation")


def _format_help(arguments: Sequence[str]) -> str:
    """Return the help of the figure that `arguments` name, or else the list of figures."""
    if not (name := next((word for word in arguments if word in _FIGURES), None)):
        return f"usage: fktheory plot FIGURE [FILE-OR-DIR ...] --output FILE\n\n{__doc__}"
    line = next(line for line in str(__doc__).splitlines() if line.startswith(f"  {name} "))
    example_options, adders = _FIGURES[name]
    example = f"Example:\n  fktheory plot {name} {example_options} --output {name}.pdf"
    parser = CommandParser(f"plot {name}", f"Draw {line.split(maxsplit=1)[1]}.\n\n{example}")
    for add in (_add_output, *adders):
        add(parser)
    if name in _OBSERVABLE_HELP:
        parser.add_argument("--observable", metavar="NAME", help=_OBSERVABLE_HELP[name])
    else:
        add_observables(parser, quantities=["binder at Q = 2"] if name == "aspect" else [])
    return parser.format_help()


def add_arguments(parser: CommandParser) -> None:
    """One parser takes every figure's options, in any order. Its help is the chosen figure's."""

    def parse_arguments(arguments: Sequence[str]) -> Options:
        parser.format_help = partial(_format_help, arguments)  # type: ignore[method-assign]
        return parser.parse_intermixed_args(arguments)

    parser.parse_args = parse_arguments  # type: ignore[method-assign,assignment]
    parser.add_argument("figure", choices=_FIGURES)
    parser.add_argument("sources", nargs="*", type=Path)
    for add in (_add_output, add_observables, _add_tau_re, _add_index_and_seed, _add_log):
        add(parser)
    add_scaling_options(parser)
    add_read_options(parser)


def _require_option(options: Options, name: str) -> str:
    """Return the value of the option `name` in `options`, or raise InputError if it is absent."""
    if getattr(options, name) is None:
        cause = f"plot {options.figure} requires --{name}"
        raise InputError(cause, code="missing-parameter", parameter=name)
    return str(getattr(options, name))


def _draw_configuration(options: Options, observable: str | None, ax: Axes) -> None:
    """Draw on `ax` the configuration of a file, or one sampled until `observable` holds."""
    from ..figures.configurations import configuration, sample_configuration

    if path := get_single_value(options.sources, "FILE"):
        (batches, lattice, model), offset = load_array_file(path, options), 0
        for batch in batches:
            if options.index < offset + len(batch):
                configuration(batch[options.index - offset], lattice, ax=ax, model=model)
                return
            offset += len(batch)
        requirement = f"must be below {offset} for {path}"
        raise InputError.from_parameter("index", options.index, requirement)
    name, lattice = options.model or "fk", shared.build_single_lattice(options)
    Q = options.Q if name == "site" else _require_option(options, "Q")
    coupling = select_options(options, "p T K convention")
    array = sample_configuration(lattice, Q, observable, model=name, rng=options.seed, **coupling)
    configuration(array, lattice, ax=ax, model="site" if name == "site" else "fk")


def _draw_figure(options: Options, ax: Axes) -> None:
    from .. import figures

    name, branch = options.figure, options.branch or "critical"
    common: dict[str, Any] = {"branch": branch, "boundary": options.boundary, "ax": ax}
    if name == "aspect":
        Q, tau_re = _require_option(options, "Q"), options.tau_re
        figures.against_aspect_ratio(Q, options.observable, tau_re=tau_re, **common)
        return
    if name == "Q":
        figures.against_Q(options.tau or "i", options.observable, **common)
        return
    observable = get_single_value(options.observable, "observable")
    if name == "configuration":
        _draw_configuration(options, observable, ax)
    elif name == "map":
        default = "trivial+cross" if options.boundary in (None, "torus") else "span_v"
        figures.half_plane(observable or default, _require_option(options, "Q"), **common)
    elif name == "deviation":
        keywords = select_options(options, "log critical_value")
        keywords |= get_read_options(options)
        figures.deviation(options.sources, observable, ax=ax, **keywords)
    else:
        draw = figures.crossing if name == "crossing" else figures.collapse
        draw(options.sources, observable, ax=ax, **get_scaling_options(options))


def _draw_scan(options: Options) -> Figure:
    """Return the figure of the sources in `options` against T or p, with reference curves."""
    from ..figures.scans import draw_scan
    from ..readers.api import read
    from ..readers.options import parse_read_options
    from ..readers.sources import read_source
    from ..validation.api import validate
    from ..validation.reference_curves import compute_reference_curves

    keywords = get_read_options(options)
    datasets = read_source(options.sources, parse_read_options(keywords)).datasets
    if is_named := all(point.model for point, _ in datasets):
        rows = to_table(validate(options.sources, progress=True, **keywords)).rows
    else:
        rows = read(options.sources, **keywords).to_dict("records")
    names = [row["observable"] for row in rows]
    for name in (name for name in options.observable or () if name not in names):
        raise InputError.from_parameter("observable", name, "must be in the data", candidates=names)
    rows = [row for row in rows if row["observable"] in (options.observable or names)]
    return draw_scan(rows, compute_reference_curves if is_named else None)


def run_command(options: Options) -> CommandOutcome:
    from ..figures.style import create_figure, require_image_suffix, save_figure

    require_image_suffix(options.output)
    name = options.figure
    if name != "configuration" and bool(options.sources) != (name in _DATA_FIGURES):
        cause = f"plot {name} {'takes no' if options.sources else 'requires'} files or runs"
        raise InputError(cause, code="invalid-usage", parameter="source")
    if name == "scan":
        figure = _draw_scan(options)
    else:
        figure = create_figure(6.4, 5.6 if name == "configuration" else 4.2)
        _draw_figure(options, figure.subplots())
    if name == "configuration":
        # The usual layout cuts off the title and the legend of some shapes.
        figure.set_layout_engine("compressed")
    save_figure(figure, options.output)
    return Table([], [f"Wrote {options.output}"]), 0
