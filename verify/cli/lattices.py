"""The lattices that --lattice knows by name, with their percolation thresholds.

With a name or a cell file, it lists that cell's bonds in the order of bond arrays, and says what
is known of it.

Examples:
  fktheory lattices
  fktheory lattices kagome
  fktheory lattices my.cell
"""

from typing import TYPE_CHECKING

from fktheory.cli.options import CommandOutcome, CommandParser, Options
from fktheory.errors import make_conflict_error
from fktheory.output.table import Row, Table
from fktheory.parameters import parse_Q

from .options import add_lattice_kind

if TYPE_CHECKING:
    from ..models.unit_cell import UnitCell

_MODELS = {"bond": ("fk", 1), "site": ("site", 1), "ising": ("fk", 2)}
_CATALOG_NOTES = (
    "Sites and bonds are those of one cell. A * marks a closed form; the others are",
    "published values. 'fktheory lattices NAME' gives all digits, the sources and",
    "the bonds. For your own lattice, give --lattice a file of bonds.",
)


def add_arguments(parser: CommandParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME|FILE")
    add_lattice_kind(parser)


def run_command(options: Options) -> CommandOutcome:
    from ..models.catalog import CATALOG, resolve_cell
    from ..models.unit_cell import require_planar

    if options.name and options.lattice:
        raise make_conflict_error("lattice", options.lattice, f"the argument {options.name}")
    if kind := options.name or options.lattice:
        return _build_cell_table(require_planar(resolve_cell(kind), "a list of a cell's bonds")), 0
    rows = [_describe_cell(entry.cell) for entry in CATALOG.values()]
    return Table(rows, notes=_CATALOG_NOTES, display=list(map(_format_display_row, rows))), 0


def _describe_cell(cell: UnitCell) -> dict[str, object]:
    """Return the catalog row. `tau` is that of L × L cells; a closed form has the error None."""
    from ..models import catalog, critical
    from ..models.lattice import Lattice

    entry = catalog.CATALOG.get(catalog.identify_lattice(cell) or "")
    description: dict[str, object] = {
        "lattice": catalog.serialize_cell(cell),
        "polygons": entry and entry.polygons,
        "aliases": entry and " ".join(entry.aliases),
        "sites": cell.sites,
        "bonds": len(cell.bonds),
        "tau": Lattice(1, kind=cell).tau,
    }
    for name, (model, Q) in _MODELS.items():
        description[f"{name}_p"] = value = critical.format_critical_p(cell, model, parse_Q(Q))
        if Q == 1:
            published = critical.get_published_threshold(cell, model, parse_Q(Q))
            description[f"{name}_error"] = published and published.error
            source = published.source if published else value and "closed form"
            description[f"{name}_source"] = source
    return description


def _format_display_row(row: Row) -> Row:
    display_row = {name: row[name] for name in ("lattice", "sites", "bonds")}
    display_row["tau of LxL"] = row["tau"] or "unknown"
    for name in ("bond", "site"):
        value, marker = str(row[f"{name}_p"]), "" if row[f"{name}_error"] else "*"
        shortened = value if len(value) <= 13 else f"{float(value):.11f}"
        display_row[f"{name} p_c"] = shortened + marker
    return display_row


def _build_cell_table(cell: UnitCell) -> Table:
    """Return the table of the bonds of `cell`, headed by its shape and critical points."""
    from ..models import catalog, critical

    description, title = _describe_cell(cell), catalog.format_cell_title(cell)
    heading = [f"The {title} lattice. Sites a cell: {cell.sites}; bonds: {len(cell.bonds)}"]
    if description["polygons"]:
        heading.append(f"Polygons at a vertex: {description['polygons']}")
    if description["aliases"]:
        heading.append(f"Other names: {description['aliases']}")
    tau = description["tau"]
    heading.append(f"tau = {tau} for L x L cells" if tau else "No symmetry of the cell fixes tau.")
    for name in ("bond", "site"):
        if value := description[f"{name}_p"]:
            error = f" +- {description[f'{name}_error']}" if description[f"{name}_error"] else ""
            heading.append(f"{name} p_c = {value}{error} ({description[f'{name}_source']})")
    if curve := critical.get_critical_curve(cell):
        heading.append(f"Critical for any Q on {curve.equation}, with v = p/(1 - p)")
    elif description["ising_p"]:
        heading.append(f"At Q = 2, p_c = {description['ising_p']} (closed form)")
    else:
        heading.append("No critical p is known: 'fktheory threshold' finds it.")
    rows = [
        {"bond": n, "i": tail, "j": head, "dx": dx, "dy": dy}
        for n, (tail, head, dx, dy) in enumerate(cell.bonds)
    ]
    notes = ["Sites are numbered in the order of their labels, as arrays of sites are."]
    return Table(rows, heading, notes, description)
