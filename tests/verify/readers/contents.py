"""Summaries of a `ReadResult` that tests can compare."""

import re

import numpy as np

from fktheory.verify.data.datasets import Counts, Estimates, split_datasets
from fktheory.verify.data.sample_statistics import compute_statistics


def summarize_data(data):
    """Return each observable's value and error, or its hits and trials."""
    if isinstance(data, Estimates):
        pairs = zip(data.values[0].round(9), data.errors[0].round(9), strict=True)
    elif isinstance(data, Counts):
        pairs = zip(data.hits, data.trials, strict=True)
    else:
        total = np.concatenate(data.sizes).sum()
        pairs = ((hits, total) for hits in np.concatenate(data.sums).sum(axis=0))
    return dict(zip(map(str, data.observables), pairs, strict=True))


def select_probabilities(result):
    return split_datasets(result.datasets)[0]


def summarize_by_size(result):
    summaries = {}
    for point, data in select_probabilities(result):
        summaries.setdefault(point.lattice and point.lattice.width, {}).update(summarize_data(data))
    return summaries


def summarize_single(result):
    (dataset,) = select_probabilities(result)
    return summarize_data(dataset.data)


def summarize_quantity(result):
    """Return the point, name, value and error of the only observable that is no probability."""
    (dataset,) = split_datasets(result.datasets)[1]
    (observable,), (value,), (error,) = compute_statistics(dataset)[:3]
    return dataset.point, observable.name, value, error


def format_measurements(result):
    """Return all measurements of `result` as text, in full precision.

    The printed options give each column its documented role, so `is_usual` is omitted.
    """
    with np.printoptions(threshold=10**6, precision=15):
        return re.sub(r"is_usual=\w+", "", repr((result.datasets, result.curves)))
