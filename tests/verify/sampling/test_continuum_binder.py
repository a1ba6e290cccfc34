"""The sampled Ising Binder cumulant, extrapolated, against the continuum correlators."""

import pytest

from fktheory.numeric import spin_correlators
from fktheory.numeric.binder import estimate_binder
from fktheory.parameters import parse_tau
from tests.studies.binder import SHAPES, extrapolate_sampled_binder


@pytest.mark.parametrize("tau", SHAPES)
def test_sampled_limit_agrees_only_with_correct_exponent(tau, monkeypatch):
    value, error = extrapolate_sampled_binder(tau, (6, 8, 12, 16), 60_000)
    assert error < 0.002
    assert abs(estimate_binder(parse_tau(tau), 4).value - value) < 3 * error
    monkeypatch.setattr(spin_correlators, "_ETA", 4 / 15)
    assert abs(estimate_binder(parse_tau(tau), 4).value - value) > 3 * error
