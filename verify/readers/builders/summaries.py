"""Build datasets from long or wide tables of counts or estimates."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from fktheory.boundaries import Boundary
from fktheory.errors import InputError, Notice, format_parameter
from fktheory.homology import Event

from ...array_types import Floats
from ...data.datasets import Batches, Counts, Data, Dataset, Estimates
from ...data.events import are_disjoint, build_membership
from ..columns import Mask, Rows, factorize, factorize_rows, group_rows
from ..errors import format_column_option, format_label_option
from ..limits import MAX_SUMMARY_ROWS, require_count
from ..schema import OTHER, TOTAL, Kinds, Owner, TableSchema
from .entries import BLANK_ENTRY, Entries, EntryTable, to_estimates
from .missing import SkippedCounts
from .outcomes import resolve_events, resolve_outcomes
from .points import PointRows
from .pooling import require_homogeneous, require_single_point
from .series import MIN_BATCHES

_MANY_ROWS = 100
_UNEQUAL = "the chains or batches do not all have the same observables"


def _format_onset_remedy() -> str:
    option = format_column_option("NAME", "onset:OBSERVABLE")
    return f"if a row gives the first occurrence in one run, use {option}"


class _ReplicaGrid:
    """The entries of one point as `cells[replica, observable]`. A replica shares its samples."""

    def __init__(self, table: EntryTable, entries: Entries, keys: list[Rows]) -> None:
        self._table, self.excluded = table, set[Owner | None](table.schema.excluded)
        self.is_count, self.notices = bool(table.schema.select_fields("count")), list[Notice]()
        replica, first_indices = factorize_rows(keys, len(entries))
        column, owner_indices = factorize(entries["owner"])
        self.owners, self.chains = [table.owners[n] for n in owner_indices], keys[0][first_indices]
        shape = len(first_indices), len(owner_indices)
        require_count(shape[0] * shape[1], 10 * MAX_SUMMARY_ROWS, "counts or estimates")
        flat_index = replica.astype(np.int64) * shape[1] + column
        # Counts of one class under several spellings are summed.
        table.require_unique(entries, [flat_index, entries["spelling"] * self.is_count])
        self.cells = np.full(shape, BLANK_ENTRY)
        self.cells.ravel()[flat_index[::-1]] = entries[::-1]
        self.cells["value"].flat[flat_index] = np.bincount(flat_index, entries["value"])[flat_index]

    def _keep(self, replicas: Mask | slice, dropped: Sequence[Owner]) -> None:
        """Keep only the rows `replicas`, and the columns whose owner is not in `dropped`."""
        indices = [n for n, owner in enumerate(self.owners) if owner not in dropped]
        self.cells, self.chains = self.cells[replicas][:, indices], self.chains[replicas]
        self.owners = [self.owners[n] for n in indices]
        if not indices:
            cause = "no observable is complete, apart from totals and excluded rows"
            raise InputError(cause, code="insufficient-data")

    def _split_by_chain(self, array: Floats) -> list[Floats]:
        return [array[rows] for rows in group_rows(self.chains, np.arange(len(array)))]

    def _find_maximum(self, name: str) -> float | None:
        """Return the largest value of the cells' field `name`, or None if none is positive."""
        return float(np.fmax.reduce(self.cells[name], None, initial=0)) or None

    def _drop_incomplete(self, skipped: SkippedCounts) -> None:
        """Drop what `skipped` rows affect: they are not counts of zero, nor part of "other"."""
        self.excluded |= skipped.keys()
        is_incomplete, dropped = np.zeros(len(self.cells), bool), list[Owner]()
        for owner, is_missing in zip(self.owners, np.isnan(self.cells["value"]).T, strict=True):
            # Drop the replicas that lack this observable, or the observable if they are too many.
            if count := skipped[owner] + skipped[None]:
                is_few = is_missing.sum() <= count and (is_incomplete | is_missing).mean() <= 0.5
                if is_few:
                    is_incomplete |= is_missing
                else:
                    dropped.append(owner)
        removed = [o for o in (*dropped, *self.excluded - {*self.owners}) if not isinstance(o, str)]
        if OTHER in self.owners and any(not o or (o.cycles and not o.winding) for o in removed):
            dropped.append(OTHER)
        batches = [f"{is_incomplete.sum()} batches"] if is_incomplete.any() else []
        if listing := ", ".join([*batches, *map(str, dropped)]):
            message = f"These are incomplete without the excluded rows, and are dropped: {listing}."
            self.notices.append(Notice("incomplete-data", message))
            self._keep(~is_incomplete, dropped)

    def _apply_totals(self) -> None:
        """Use each row of totals as the number of samples of the other rows of its replica."""
        totals = self.cells[:, self.owners.index(TOTAL)]
        self._keep(slice(None), [TOTAL])
        samples, row_samples = totals["value"], self.cells["samples"]
        is_conflict = (abs(row_samples - samples[:, None]) > 0).any(axis=1)
        is_invalid = (samples <= 1) | (samples % 1 > 0) | is_conflict
        remedy = f"exclude the row with {format_label_option('NAME', 'ignore')}"
        self._table.reject(totals[is_invalid], "<value> cannot be the number of samples", remedy)
        self.cells["samples"] = np.fmax(row_samples, samples[:, None])

    def _build_estimates(self, events: list[Event]) -> Data:
        estimates, assign = to_estimates(events, self.cells), partial(format_column_option, "NAME")
        cells, values, errors = self.cells, estimates.values, estimates.errors
        is_invalid = abs(values - 0.5) > 0.5 + 5 * np.fmax(errors, 0)
        remedies = (
            f"write a percentage as 52.1%; for counts, use {assign('count')}",
            f"for any other number, use {assign('quantity')}",
        )
        self._table.reject(cells[is_invalid], "<value> is not a probability", *remedies)
        lacks_error = np.isnan(errors) & ~np.isnan(values)
        if np.isnan(values).any() and (not lacks_error.any() or np.isnan(errors).all()):
            raise InputError(_UNEQUAL, code="missing-value")
        if not lacks_error.any():
            is_valid = (errors > 1e-100) & (errors <= 1) | (errors == 0) & np.isin(values, (0, 1))
            self._table.reject(cells[~is_valid], "the error of <value> must be in (0, 1]")
            bins = int(np.nanmin(cells["bins"])) if self._find_maximum("bins") else None
            return estimates._replace(binomial=bool(cells["binomial"].any()), bins=bins)
        if lacks_error.all() and not np.isnan(cells["samples"]).any():
            return self._convert_fractions(events, estimates)
        if len(values) < MIN_BATCHES or not lacks_error.all():
            remedies = (
                f"give an error: a column 'error', {assign('error')}, or 0.5211(3)",
                f"or a number of samples: a column 'samples', or {format_parameter('samples')}",
            )
            cause = "<owner> has no error"
            self._table.reject(cells[lacks_error], cause, *remedies, code="missing-error")
        if len(values) >= _MANY_ROWS:
            message = f"Each row is the mean of a batch; but {_format_onset_remedy()}."
            self.notices.append(Notice("batch-means", message))
        sizes = self._split_by_chain(np.ones(len(values)))
        return Batches(events, self._split_by_chain(values), sizes, counted=False)

    def build_data(self, boundary: Boundary, skipped: SkippedCounts) -> Data:
        """Return the counts, estimates or batches under `boundary`, given the `skipped` rows."""
        self._drop_incomplete(skipped)
        if TOTAL in self.owners:
            self._apply_totals()
        events = resolve_events(self.owners, boundary)
        if self.is_count:
            return self._build_counts(events, np.nan_to_num(self.cells["value"]))
        return self._build_estimates(events)

    def _convert_fractions(self, events: list[Event], estimates: Estimates) -> Data:
        """Return `estimates` as counts if they have enough digits, else with binomial errors."""
        values, resolutions = estimates.values, estimates.resolution
        samples, tau_int = self.cells["samples"], self._find_maximum("tau_int")
        residuals = abs((hits := values * samples) - hits.round())
        # Trailing zeros may be omitted, so the finest resolution gives the number of digits.
        has_digits = resolutions.min() * samples.max() <= 1
        is_integral = has_digits and (residuals <= resolutions * samples + 1e-6).all()
        is_unrounded = np.isin(values, (0, 1)).all() or len(values) >= MIN_BATCHES
        if is_integral or (is_unrounded and residuals.max() <= 1e-6):
            return self._build_counts(events, hits.round())
        variance = 2 * (tau_int or 0.5) * np.maximum(values * (1 - values), 1 / samples) / samples
        message = "The errors are binomial ones from the number of samples, plus rounding."
        self.notices.append(Notice("binomial-errors", message))
        errors = np.hypot(np.sqrt(variance), np.minimum(resolutions, np.median(resolutions)) / 2)
        return estimates._replace(errors=errors, binomial=not tau_int)

    def _require_complete_tally(self, observables: list[Event], batch_count: int) -> None:
        """With no number of samples, require disjoint counts that include trivial and cross."""
        listed = [*observables, *(event for event in self.excluded if isinstance(event, Event))]
        has_both = any(event.trivial for event in listed) and any(event.cross for event in listed)
        if not (has_both and len(observables) > 1 and are_disjoint(observables)):
            remedies = [f"give it in a column 'samples', or with {format_parameter('samples')}"]
            remedies += [_format_onset_remedy()] if batch_count >= _MANY_ROWS else []
            cause = "the counts do not determine the number of samples"
            raise InputError(cause, code="missing-parameter", parameter="samples", details=remedies)
        if self.excluded or not any(event.winding for event in observables):
            message = "With no number of samples, the counts are conditional on the listed classes."
            self.notices.append(Notice("conditional-counts", message))

    def _check_sample_counts(self, observables: list[Event], sums: Floats) -> Floats:
        """Return the samples of each count, or raise if the `sums` of a tally contradict them."""
        samples, covered = self.cells["samples"], build_membership(observables).matrix.sum(axis=0)
        # Disjoint counts that cover everything, or all but the long classes, fix the samples.
        specified, is_complete = np.nanmax(samples, axis=1), covered.min() == 1
        has_classes = covered[2:].sum() > 1 or is_complete
        is_tally = self.is_count and has_classes and covered.max() == covered[:2].min() == 1
        for n in np.flatnonzero(sums != specified if is_complete else sums < specified / 2):
            if is_tally and not self.excluded:
                cause = f"the counts sum to {sums[n]:,.0f}, but samples is {specified[n]:,.0f}"
                raise InputError(cause, code="conflicting-parameters", parameter="samples")
        return np.where(np.isnan(self.cells["value"]), specified[:, np.newaxis], samples)

    def _build_counts(self, observables: list[Event], hits: Floats) -> Data:
        """Return `hits` [replica, observable] as batches if there are enough, else as counts."""
        samples, tau_int = self.cells["samples"], self._find_maximum("tau_int")
        message = "a count must be from 0 to the number of samples, got <value>"
        self._table.reject(self.cells[(hits < 0) | (hits > samples)], message)
        # A tally of disjoint classes may omit zero counts. Overlapping events may not be omitted.
        if (is_absent := np.isnan(self.cells["value"])).any() and not are_disjoint(observables):
            raise InputError(_UNEQUAL, code="missing-value")
        if conditional := bool(np.isnan(samples[~is_absent]).any()):
            self._require_complete_tally(observables, len(hits))
            trials = hits.sum(axis=1, keepdims=True) + 0 * hits
        else:
            trials = self._check_sample_counts(observables, hits.sum(axis=1))
        if not trials.all():
            subject = "the counts of one batch" if len(hits) > 1 else "the counts"
            raise InputError(f"{subject} are all zero", code="insufficient-data")
        has_tau_int = "tau_int" in self._table.schema.options.parameters
        if len(hits) >= MIN_BATCHES and (trials == trials[:, :1]).all() and not has_tau_int:
            sums, sizes = self._split_by_chain(hits), self._split_by_chain(trials[:, 0])
            return Batches(observables, sums, sizes, conditional=conditional)
        if len(hits) > 1:
            require_homogeneous(observables, hits, trials, tau_int)
            message = f"The {len(hits)} batches are summed, and their variance is not used."
            self.notices.append(Notice("summed-batches", message))
        return Counts(observables, hits.sum(axis=0), trials.sum(axis=0), conditional, tau_int, hits)


def _label_repeated_blocks(schema: TableSchema, entries: Entries, keys: Sequence[Rows]) -> Rows:
    """Return each entry's repetition number, which increases where a block repeats a key."""
    codes, first = factorize_rows([*keys, entries["spelling"]], len(entries))
    labels, seen = np.zeros(len(entries), np.int32), set[int]()
    if len(first) < len(codes):
        blocks = np.searchsorted(schema.blocks, schema.lines[entries["row"]], "right")
        for block in group_rows(blocks, np.arange(len(entries))):
            is_repeat = not seen.isdisjoint(block_codes := set(codes[block].tolist()))
            labels[block] = labels[block[0] - 1] + is_repeat
            seen = block_codes if is_repeat else seen | block_codes
    return labels


def _require_batch_samples(schema: TableSchema) -> None:
    """Raise if only one setting gives the number of samples, which may count all batches."""
    fields = schema.select_fields("samples")
    if len(fields) != 1 or (field := fields[0]).position or field.column.varies:
        return
    if sum(map(len, field.lines.values())) <= 1 and "samples" not in schema.options.parameters:
        location = schema.format_location(0, field)
        cause = f"{location}: the number of samples could be that of each batch or of all"
        remedy = f"give that of each batch with {format_parameter('samples')}"
        raise InputError(cause, code="ambiguous-input", parameter="samples", details=[remedy])


def build_summaries(
    schema: TableSchema, points: PointRows, skipped: SkippedCounts
) -> Iterator[Dataset | Notice]:
    """Yield the datasets of each of `points`. `skipped` counts the rows that were dropped."""
    labels, label_notices = resolve_outcomes(schema)
    wide_fields = schema.select_wide_fields(*Kinds.VALUE)
    require_count(len(schema), MAX_SUMMARY_ROWS, "rows of counts or estimates")
    require_count(len(schema) * len(wide_fields), 10 * MAX_SUMMARY_ROWS, "counts or estimates")
    table = EntryTable(schema, labels, wide_fields)
    yield from (*label_notices, *table.notices)
    counter = "batch" if schema.find_field("batch") or labels else "sweep"
    chains, batches = schema.factorize_fields("chain"), schema.factorize_fields(counter)
    # In a wide table with no counter, each row without errors is a batch.
    are_rows_batches = not (labels or schema.find_field(counter))
    are_events = [not isinstance(owner, str) for owner in table.owners]
    for point, rows in points:
        if not len(entries := table.select(rows, are_events)):
            continue
        require_single_point(table, entries, rows)
        indices, lacks_error = entries["row"], np.isnan(entries["error"])
        keys = [chains[indices], batches[indices], (indices + 1) * lacks_error * are_rows_batches]
        # Blocks that repeat their observables are batches or, if they have errors, datasets.
        keys.append(_label_repeated_blocks(schema, entries, keys))
        for part in group_rows(keys[-1] * ~lacks_error.all(), np.arange(len(entries))):
            grid = _ReplicaGrid(table, entries[part], [key[part] for key in keys])
            if len(grid.cells) > 1 and lacks_error.all() and entries["samples"][0] > 0:
                _require_batch_samples(schema)
            yield Dataset(point, grid.build_data(point.boundary, skipped))
            yield from grid.notices
