"""Batch covariances and weighted means, against closed forms."""

import numpy as np
import pytest
from scipy import signal

from fktheory.verify.statistics.batching import compute_batch_covariance
from fktheory.verify.statistics.weighted_means import compute_weighted_mean, compute_weighted_means


@pytest.mark.parametrize(("mean", "scale"), [(-1.4, 0.01), (0.005, 1e-4), (3e6, 1e3)])
def test_batch_error_covers_slow_column_of_any_range(mean, scale):
    rng, count, rho = np.random.default_rng(1), 40_000, 0.99
    slow = mean + scale * signal.lfilter([1], [1, -rho], rng.normal(size=count))
    sums = np.column_stack([rng.random(count) < 0.5, slow])
    actual = compute_batch_covariance([sums], [np.ones(count)], consecutive=True)
    # The AR(1) process has tau_int = 99.5. About 40 merged batches give an error to 11%.
    expected = np.array([0.5, scale / (1 - rho)]) / count**0.5
    assert np.sqrt(np.diag(actual.covariance)) == pytest.approx(expected, rel=0.3)
    assert actual.tau_int == pytest.approx(99.5, rel=0.4)


def test_weighted_means_match_hand_computed_values():
    keys, values, errors = np.array([[8, 4, 8], [1, 7, 6], [1, 3, 2]], float)
    expected = [[4, 8], [7, 2], [3, 0.8**0.5]]
    assert compute_weighted_means(keys, values, errors) == pytest.approx(np.array(expected))
    assert compute_weighted_mean(values[::2], errors[::2]) == pytest.approx((2, 0.8**0.5))
