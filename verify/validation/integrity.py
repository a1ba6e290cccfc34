"""Tests that need no reference: repeated data, drift, and overdispersion between chains."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from ..array_types import Floats, Integers
from ..data.datasets import Batches, Counts, Dataset, Estimates
from ..data.sample_statistics import compute_statistics
from ..statistics.weighted_means import compute_weighted_mean
from .comparison import Comparison
from .goodness_of_fit import TestOutcome, combine_bonferroni, compute_marginal_p

# A repeat is reported only if its probability under the null hypothesis is below this.
REPEAT_P_VALUE = 1e-12
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
# The degrees of freedom of a chain's error from an unknown number of bins.
_DOF_PER_CHAIN = 4
_ENTROPY_SAMPLE, _MAX_FILES_COMPARED = 200_000, 16
_EARLY_FRACTIONS = (0.02, 0.1, 0.25, 0.5)
# If `trivial` is this likely, no update leaves this many sites unchanged for this long.
_DISORDERED, _STUCK_SITES, _STUCK_SAMPLES, _STUCK_UPDATES = 0.05, 16, 10, 3000


def _combine_hashes(first: Integers, second: Integers) -> Integers:
    mixed = first.view(np.uint64) * _HASH_MULTIPLIER
    mixed ^= mixed >> np.uint64(31)
    mixed += second.view(np.uint64)
    return mixed.view(np.int64)


def _hash_windows(tokens: Integers, width: int) -> Integers:
    """Return a hash of each window of `width` tokens, computed by doubling."""
    hashes, covered = tokens, 1
    while covered < width:
        step = min(covered, width - covered)
        hashes, covered = _combine_hashes(hashes[:-step], hashes[step:]), covered + step
    return hashes


def _estimate_collision_rate(hashes: Integers) -> float:
    """Return the probability that two independent draws from `hashes` are equal."""
    frequencies = np.unique(hashes, return_counts=True)[1] / max(1, len(hashes))
    return float(frequencies @ frequencies)


def _format_position(starts: Sequence[Integers], index: int) -> str:
    """Format the position of token `index`, given the first sample of each chain's tokens."""
    ends = np.cumsum(list(map(len, starts)))
    chain = int(np.searchsorted(ends, index, "right"))
    sample = f"sample {starts[chain][index - ends[chain]] + 1:,}"
    return f"{sample} of chain {chain + 1}" if len(starts) > 1 else sample


def _detect_repeated_segment(sequences: Sequence[Integers]) -> str | None:
    """Describe a segment that occurs twice and is too long to be a coincidence; else None.

    A token is an outcome with its run length, so a strongly correlated chain is no special case.
    """
    starts = [np.flatnonzero(np.append(True, chain[1:] != chain[:-1])) for chain in sequences]
    pairs = zip(sequences, starts, strict=True)
    runs = [_combine_hashes(x[at] + np.int64(1), np.diff(at, append=len(x))) for x, at in pairs]
    if len(tokens := np.concatenate(runs)) < 32:
        return None
    single, double, quadruple = (
        _estimate_collision_rate(_hash_windows(tokens[:_ENTROPY_SAMPLE], w)) for w in (1, 2, 4)
    )
    per_token = min(max(double / single, quadruple**0.25), 0.9)
    width = math.ceil(1.5 * math.log(REPEAT_P_VALUE / len(tokens) ** 2) / math.log(per_token))
    if width >= len(tokens):
        return None
    hashes = _hash_windows(tokens, width)
    ordered = np.sort(hashes)
    duplicates = ordered[1:][ordered[1:] == ordered[:-1]]
    for candidate in duplicates[:4]:
        first, second = np.flatnonzero(hashes == candidate)[:2]
        if np.array_equal(tokens[first : first + width], tokens[second : second + width]):
            first_position, second_position = (_format_position(starts, n) for n in (first, second))
            return (
                f"about {len(duplicates) / len(hashes):.0%} of the series is a repeat: the segment "
                f"from {first_position} occurs again at {second_position}"
            )
    return None


def _detect_repeated_rows(rows: Floats, spreads: Floats) -> str | None:
    """Describe improbable duplicate `rows`. `spreads` are column σ in units of the last digit."""
    repeats = len(rows) - len(np.unique(rows, axis=0))
    # Correlations between the columns make a match likelier than the product of their rates.
    match = np.prod(np.minimum(1, 1 / np.maximum(spreads, 1e-9)))
    if repeats and special.pdtrc(repeats - 1, len(rows) ** 2 * match) < 1e-6:
        return f"{repeats} of the {len(rows)} batches or chains are exact copies of others"
    return None


def _detect_repeated_data(comparison: Comparison) -> str | None:
    """Describe repeated segments or batches in the data, or return None."""
    data, stats, independent = comparison.data, comparison.stats, comparison.errors.independent
    if isinstance(data, Estimates):
        spreads = data.errors.min(axis=0) / np.maximum(data.resolution.max(axis=0), 1e-17)
        # Fractions of counts are discrete, however many digits are printed.
        spreads = np.minimum(spreads, stats.errors * stats.effective_size / len(data.values) ** 0.5)
        return _detect_repeated_rows(np.hstack([data.values, data.errors]), spreads[independent])
    if isinstance(data, Counts):
        sums = data.hits[np.newaxis] if data.batch_hits is None else data.batch_hits
    elif data.stride is not None:
        return _detect_repeated_segment(data.sequences) if data.sequences else None
    else:
        sums = np.concatenate(data.sums)
    if isinstance(data, Batches) and not data.counted:
        steps = [np.diff(np.unique(column)).min(initial=1.0) for column in sums.T]
        return _detect_repeated_rows(sums, (sums.std(axis=0) / steps)[independent])
    hits = sums.mean(axis=0)
    return _detect_repeated_rows(sums, np.sqrt(hits * (1 - stats.values))[independent])


def _detect_stuck_chain(comparison: Comparison) -> str | None:
    """Describe a chain of at most two distinct configurations where many are expected."""
    data, point, prediction = comparison.data, comparison.point, comparison.prediction
    if not isinstance(data, Batches) or not (data.from_configurations or data.spin_states):
        return None
    if not data.sequences or point.lattice is None:
        return None
    hashes, sites = np.concatenate(data.sequences), point.lattice.sites
    trivial = prediction.reference.predict_outcomes(prediction.events)[0]
    # Cold spins may well stay ordered, and a nearly empty lattice empty.
    must_move = trivial > _DISORDERED and (data.spin_states or trivial < 1 - _DISORDERED)
    if not must_move or sites < _STUCK_SITES or len(hashes) * sites < _STUCK_UPDATES:
        return None
    if len(hashes) < _STUCK_SAMPLES or (distinct := len(np.unique(hashes))) > 2:
        return None
    subject = f"only {distinct} of the {len(hashes):,} configurations are distinct"
    return f"{subject}: the chain never moves, or is not stored, or all spins are updated at once"


def _is_duplicate(first: Comparison, second: Comparison) -> bool:
    """Return whether two datasets at one point hold the same samples."""
    batches = [data for data in (first.data, second.data) if isinstance(data, Batches)]
    if len(batches) == 2 and all(data.streams for data in batches):
        return bool(batches[0].streams & batches[1].streams)
    if len(batches) == 2 and all(data.sequences for data in batches):
        return bool(_detect_repeated_segment([*batches[0].sequences, *batches[1].sequences]))
    (values, errors), other = ((c.stats.values, c.stated_errors) for c in (first, second))
    is_informative = int(np.sum((errors < 0.01) & (values > 10 * errors))) > 3
    return is_informative and np.array_equal((values, errors), other)


def mark_repeats(comparisons: Sequence[Comparison]) -> Iterator[Comparison]:
    """Yield `comparisons`, with a warning on each that repeats itself or one at its point."""
    earlier: dict[object, list[Comparison]] = {}
    for comparison in comparisons:
        others = earlier.setdefault(comparison.point.key, [])
        if any(_is_duplicate(other, comparison) for other in others[-_MAX_FILES_COMPARED:]):
            yield replace(comparison, repeat_warning="two of the files hold the same samples")
        else:
            warning = _detect_stuck_chain(comparison) or _detect_repeated_data(comparison)
            yield replace(comparison, repeat_warning=warning) if warning else comparison
        others.append(comparison)


def test_scatter(comparison: Comparison) -> Iterator[TestOutcome]:
    """Test by F that the chains of a table of estimates agree within their stated errors."""
    if not isinstance(data := comparison.data, Estimates) or len(data.values) < 2:
        return
    is_normal = (data.errors > 0) & (np.minimum(data.values, 1 - data.values) > 10 * data.errors)
    errors = np.hypot(data.errors, data.resolution.min(axis=0) / math.sqrt(12))
    chi2, dof = [], len(data.values) - 1
    error_dof = min(comparison.stats.degrees_of_freedom, 1e9)
    if math.isfinite(comparison.error_dof):
        error_dof = _DOF_PER_CHAIN * len(data.values)
    if error_dof < 1e9:
        errors = np.maximum(errors, np.sqrt(np.mean(errors**2, axis=0)))
    for n in np.flatnonzero(is_normal.all(axis=0)):
        mean, _ = compute_weighted_mean(data.values[:, n], errors[:, n])
        chi2.append((((data.values[:, n] - mean) / errors[:, n]) ** 2).sum())
    if chi2:
        detail = f"the chains scatter {math.sqrt(max(chi2) / dof):.2g} times as far as their errors"
        yield combine_bonferroni(special.fdtrc(dof, error_dof, np.divide(chi2, dof))), detail


def test_drift(comparison: Comparison) -> Iterator[TestOutcome]:
    """Test the start of the chains against their second half, which determines the errors."""
    if not isinstance(data := comparison.data, Batches) or comparison.stats.equilibration_warning:
        return
    if not data.counted or min(map(len, data.sizes)) < 20:
        return
    sums, sizes = ([x[len(x) // 2 :] for x in chains] for chains in (data.sums, data.sizes))
    late = compute_statistics(Dataset(comparison.point, data._replace(sums=sums, sizes=sizes)))
    late = late.inflate_variance(comparison.hidden_inflation)
    if late.length_warning or late.covariance is None:
        return
    late_size, results = np.concatenate(sizes).sum(), []
    frequent = late.values * late.effective_size > 20
    # Conservatively, every event gets the effective size of the slowest.
    trials = float(late.effective_size[frequent].min(initial=late.effective_size.max()))
    for fraction in _EARLY_FRACTIONS:
        hits, size = (
            np.concatenate([x[: max(1, int(fraction * len(x)))] for x in chains]).sum(axis=0)
            for chains in (data.sums, data.sizes)
        )
        early_size = np.full(len(hits), trials * size / late_size)
        early = late._replace(values=hits / size, effective_size=early_size)
        p_values = compute_marginal_p(early, late.values, trials)
        results.append((combine_bonferroni(p_values[frequent]), fraction))
    detail = f"the first {min(results)[1]:.0%} of each chain against its second half"
    yield combine_bonferroni([p for p, _ in results]), detail
