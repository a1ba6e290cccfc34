"""How each configuration of bonds or sites in an array file wraps, or spans.

Bonds are boolean or 0/1, of shape (d, height, width), or (n, d, height, width) for n of them.
[k, y, x] is bond k of the cell at (x, y): on the square lattice bond 0 leads to (x+1, y) and bond 1
to (x, y+1), and 'fktheory lattices NAME' lists the others. Occupied sites have the shape
(sites of a cell, height, width), or (height, width) if a cell has one. With free sides, a row has
0 or 1 for each of the boundary's observables.

Examples:
  fktheory classify bonds.npy --twist 8 --format csv
  fktheory classify sites.npy --model site --lattice triangular --rows offset
  fktheory classify sites.npy --model site --boundary open
"""

from pathlib import Path
from typing import TYPE_CHECKING

from fktheory.boundaries import DEFAULT_EVENTS, Boundary
from fktheory.cli.options import CommandOutcome, CommandParser, Options
from fktheory.errors import make_conflict_error
from fktheory.homology import Subgroup
from fktheory.output.table import Row, Table

from .options import add_boundary, add_model, add_twist, get_single_value, select_options
from .read_options import add_array_options

if TYPE_CHECKING:
    from ..readers.sources import Configurations


def add_arguments(parser: CommandParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE")
    add_twist(parser)
    add_boundary(parser)
    add_model(parser, default=None)
    add_array_options(parser, ("bonds", "sites"))


def load_array_file(path: Path, options: Options) -> Configurations:
    """Return the configurations in `path`. --model and --array must agree on what they are."""
    from ..readers.sources import load_configurations

    implied = options.model and ("sites" if options.model == "site" else "bonds")
    if implied and options.array not in (None, implied):
        raise make_conflict_error("array", options.array, f"--model {options.model}")
    twist, array = get_single_value(options.twist, "twist"), implied or options.array
    keywords = select_options(options, "lattice boundary rows sheet")
    return load_configurations(path, twist=twist, array=array, **keywords)


def run_command(options: Options) -> CommandOutcome:
    from ..layouts.classification import iter_subgroups

    batches, lattice, model = load_array_file(options.file, options)
    outcomes = enumerate(iter_subgroups(batches, lattice, model))
    rows = [{"index": n, **_build_row(*outcome, lattice.boundary)} for n, outcome in outcomes]
    return Table(rows), 0


def _build_row(subgroup: Subgroup, clusters: int, boundary: Boundary) -> Row:
    """Return the columns of one configuration with `subgroup` and `clusters` under `boundary`."""
    if boundary == "torus":
        return {"observable": str(subgroup), "clusters": clusters}
    events = {event.name: int(event.contains(subgroup)) for event in DEFAULT_EVENTS[boundary]}
    return {"boundary": boundary, **events} | ({} if boundary == "open" else {"clusters": clusters})
