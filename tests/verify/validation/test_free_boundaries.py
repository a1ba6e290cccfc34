"""Verdicts on open lattices and cylinders, with data from scipy.ndimage."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

from fktheory import verify
from tests.conftest import raises_input_error

from .test_verdicts import get_outcome

P_C, SAMPLES = 0.592746, 20_000
NAMED = {"Q": 1, "lattice": "square", "model": "site"}
# Neighbours in the plane of each sample, and none between samples.
IN_PLANE = np.pad(ndimage.generate_binary_structure(2, 1)[np.newaxis], [(1, 1), (0, 0), (0, 0)])


def detect_spanning(occupied):
    """Whether a cluster joins the top and the bottom of each occupied[sample]."""
    labels, count = ndimage.label(occupied, IN_PLANE)
    at_top = np.bincount(labels[:, 0].ravel(), minlength=count + 1) > 0
    at_top[0] = False
    return at_top[labels[:, -1]].any(axis=1)


@cache
def count_spanning(size, p=P_C, width=None):
    occupied = np.random.default_rng(size).random((SAMPLES, size, width or size)) < p
    up, across = detect_spanning(occupied), detect_spanning(occupied.transpose(0, 2, 1))
    hits = {"span_h": across, "span_v": up, "span_e": up | across, "span_b": up & across}
    return {name: int(flags.sum()) for name, flags in hits.items()} | {"samples": SAMPLES}


def make_size_table(*sizes, p=P_C):
    return pd.DataFrame([count_spanning(size, p) | {"L": size} for size in sizes])


@pytest.mark.parametrize("options", [NAMED, {"Q": 1, "tau": "i"}])
def test_correct_spanning_passes(options):
    result = verify.validate(make_size_table(8, 16, 32), **options)
    assert (result.verdict, result.detectable_bias < 0.06) == ("consistent", True)
    assert set(result.to_frame().boundary) == {"open"}


@pytest.mark.parametrize(("options", "shift"), [(NAMED, 0.005), ({"Q": 1, "tau": "i"}, 0.02)])
def test_a_wrong_p_is_caught(options, shift):
    verdict, codes = get_outcome(verify.validate(make_size_table(16, 32, p=P_C + shift), **options))
    assert (verdict, codes[0]) == ("inconsistent", "off-critical")


def test_transposed_rectangle_is_inconsistent():
    data = count_spanning(16, width=32)
    assert verify.validate(data, size="32x16", **NAMED).verdict == "consistent"
    assert verify.validate(data, size="16x32", **NAMED).verdict == "inconsistent"


@pytest.mark.parametrize("options", [NAMED, {"Q": 1, "tau": "i"}])
def test_the_advice_on_spanning_taken_for_wrapping_leads_to_a_pass(options):
    names = {f"span_{letter}": f"R_{letter}" for letter in "hveb"}
    data = make_size_table(16, 32).rename(columns=names)
    (diagnosis, *_) = verify.validate(data, **options).diagnoses
    assert diagnosis["code"] == "spanning"
    assert all(words in diagnosis["message"] for words in ("--boundary open", "R_h as span_h"))
    columns = {wrap: span for span, wrap in names.items()}
    assert verify.validate(data, columns=columns, boundary="open", **options)


@pytest.mark.parametrize("options", [NAMED, {"Q": 1, "tau": "i"}])
def test_cylinder_stated_as_open_is_diagnosed(options):
    # Three copies side by side hold every path that winds less than three times.
    occupied = np.random.default_rng(1).random((SAMPLES // 4, 32, 32)) < P_C
    data = {"span_v": int(detect_spanning(np.tile(occupied, 3)).sum()), "samples": len(occupied)}
    assert verify.validate(data, size=32, boundary="cylinder", **options)
    diagnoses = verify.validate(data, size=32, **options).diagnoses
    assert any("--boundary cylinder" in diagnosis["message"] for diagnosis in diagnoses)


def test_spanning_onsets_are_validated():
    ranks = np.random.default_rng(2).random((3000, 16, 16)).reshape(3000, -1).argsort().argsort()
    low, high = np.zeros(3000, int), np.full(3000, 256)
    while (high - low > 1).any():
        middle = (low + high) // 2
        done = detect_spanning((ranks < middle[:, np.newaxis]).reshape(-1, 16, 16))
        low, high = np.where(done, low, middle), np.where(done, middle, high)

    def get_verdict(onsets):
        frame = pd.DataFrame({"fraction": onsets / 256})
        return verify.validate(
            frame, size=16, columns={"fraction": "onset:span_v"}, **NAMED
        ).verdict

    assert (get_verdict(high), get_verdict(high + 4)) == ("consistent", "inconsistent")


def test_four_free_sides_have_no_continuum_value_for_ising():
    with raises_input_error(code="unsupported", parameter="Q"):
        verify.validate({"span_v": "0.41(1)"}, Q=2, tau="i")


def test_pass_reports_off_critical_point():
    def get_heading(p):
        return " ".join(
            str(verify.validate(count_spanning(8, p), size=8, p=p, **NAMED)).split()[:60]
        )

    assert "not the critical one: that is p = 0.592746" in get_heading(0.5)
    assert "critical one" not in get_heading(P_C)
