"""Runs as a table."""

from collections.abc import Sequence
from typing import Any

from fktheory.homology import Observables
from fktheory.output.decimals import format_with_error
from fktheory.output.table import Row, Table

from ..data.observables import ENERGY, SPECIFIC_HEAT, SUSCEPTIBILITY
from .run_data import Estimate, RunData


def tabulate_runs(runs: Sequence[RunData], observables: Observables = None) -> Table:
    """Return the rows of all `runs` as one table, which is displayed as a block for each run."""
    first, *others = tables = [_tabulate_run(run, observables) for run in runs]
    if not others:
        return first
    metadata = {
        "runs": [table.metadata for table in tables],
        "warnings": [warning for run in runs for warning in run.warnings],
    }
    rows = [row for table in tables for row in table.rows]
    return first._replace(rows=rows, metadata=metadata, appendices=others)


def _tabulate_run(run: RunData, observables: Observables) -> Table:
    model, chains = run.model, run.chains
    requested = run.resolve_observables(observables) if run.sweeps else ()
    estimates = {observable.name: run.estimate(observable) for observable in requested}
    columns = model.to_columns()
    # The convention defines T too.
    has_convention = not {ENERGY, SPECIFIC_HEAT, SUSCEPTIBILITY}.isdisjoint(requested)
    if has_convention:
        columns["convention"] = model.energy_convention
    rows = [
        {**columns, "observable": name, **estimate._asdict(), "sweeps": run.sweeps}
        for name, estimate in estimates.items()
    ]
    warmup, seeds = min(chain.warmup for chain in chains), run.seeds
    replicas = sum(chain.replicas for chain in chains)
    metadata: dict[str, Any] = {**columns, "sweeps": run.sweeps, "chains": len(chains)}
    metadata |= {
        "replicas": replicas,
        "warmup": warmup,
        "warmup_done": run.warmup_done,
        "seeds": list(seeds),
        "warnings": list(run.warnings),
    }
    seed_text = f"seed {seeds[0]}" if len(seeds) == 1 else f"{len(seeds)} seeds"
    replica_text = f" ({replicas:,} replicas)" if replicas > len(chains) else ""
    length_text = f"{run.sweeps:,} sweeps in {len(chains)} chains{replica_text}"
    length_text += f", after a warm-up of {warmup:,}"
    heading = [str(model), f"{length_text}; {seed_text}"]
    if model.lattice.dimension == 2:
        tau = model.lattice.tau
        heading.insert(1, f"tau = {tau}" if tau else "No symmetry of the cell fixes tau.")
    if not run.sweeps:
        heading.append(f"{run.warmup_done:,} sweeps of warm-up are done, over all chains")
    notes = [f"Warning: {warning}." for warning in run.warnings]
    if any(estimate.upper_bound for estimate in estimates.values()):
        notes.insert(0, "'<' marks a class that was never seen, with its 95% upper bound.")
    if has_convention:
        notes.insert(0, model.describe_energy_convention())
    display = [_format_display_row(name, estimate) for name, estimate in estimates.items()]
    return Table(rows, heading, notes, metadata, display)


def _format_display_row(name: str, estimate: Estimate) -> Row:
    value, error, tau_int, upper_bound, slope, slope_error = estimate
    row = {
        "observable": name,
        "value(error)": f"< {upper_bound:.2g}" if upper_bound else format_with_error(value, error),
        "tau_int": tau_int and f"{tau_int:.3g}",
    }
    return row if slope is None else {**row, "d/dp": format_with_error(slope, slope_error or 0)}
