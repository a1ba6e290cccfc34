"""Critical points, limits and shapes from spanning data of a plain program."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from fktheory import verify
from fktheory.verify import Lattice, figures
from fktheory.verify.scaling import constraints
from tests.conftest import raises_input_error
from tests.oracles.plain_graphs import build_box, sample_onset_histograms
from tests.oracles.plain_percolation import THRESHOLD
from tests.reference_values import FIELD

from .onset_pools import OnsetPool

SITE, OPEN = THRESHOLD["site"], FIELD / "open"


@cache
def sample_histograms(width, height, model="bond", periodic=(), runs=100_000):
    return sample_onset_histograms(
        build_box("square", (width, height), periodic), model, runs, seed=width
    )


def generate_scan(sizes, event="span_h", periodic=(), p=(0.46, 0.48, 0.5, 0.52), samples=10_000):
    rng = np.random.default_rng(1)
    pools = [
        OnsetPool(L, {"R_h": sample_histograms(L, L, periodic=periodic)[event]}) for L in sizes
    ]
    frames = [pool.draw_independent(np.array(p), samples, rng) for pool in pools]
    return pd.concat(frames).rename(columns={"R_h": event})


@pytest.mark.parametrize(
    ("name", "column", "max_error"),
    [
        ("crossing_name.dat", "P_cross", 8e-4),
        ("span_one_size.csv", "spanning_probability", 1.3e-3),
        ("span_three_sizes.csv", "spanning", 8e-4),
    ],
)
def test_spanning_field_files_give_site_threshold(cli, name, column, max_error):
    cli("locate --Q 1", OPEN / name).assert_refused("span_h")
    actual = cli(f"locate --Q 1 --format json --column {column}=span_h", OPEN / name).json
    assert abs(actual["p_c"] - SITE) < 2 * actual["p_c_error"] < 2 * max_error


def test_several_sizes_measure_the_shift():
    actual = verify.locate(generate_scan([6, 8, 12, 16]), Q=1)
    assert abs(actual.value - 0.5) < 3 * actual.error < 6e-3
    assert actual.to_frame().observable[0] == "span_h"


def test_pilot_runs_remove_boundary_shift_of_single_size(monkeypatch):
    named, bare = (
        verify.locate(generate_scan([16]), Q=1, lattice=kind) for kind in ("square", None)
    )
    assert abs(named.value - 0.5) < 3 * named.error < 1.5 * bare.error
    assert abs(bare.value - 0.5) < 2 * bare.error
    monkeypatch.setattr(constraints, "_estimate_boundary_shift", lambda *_: (0.0, 1e-3))
    planted = verify.locate(generate_scan([16]), Q=1, lattice="square")
    assert planted.reason.code == "known-point-mismatch"


def test_cylinder_spanning_gives_threshold():
    data = generate_scan([8, 16], "span_v", (0,))
    actual = verify.locate(data, Q=1, boundary="cylinder")
    assert abs(actual.value - 0.5) < 3 * actual.error < 0.01
    with raises_input_error("R_e"):
        verify.locate(data, "R_e", Q=1, boundary="cylinder")


def test_spanning_onset_fractions_give_threshold():
    counts, rng = sample_histograms(16, 16, "site", runs=20_000)["span_v"], np.random.default_rng(1)
    fractions = pd.DataFrame({"f": rng.choice(257, 4000, p=counts / counts.sum()) / 256})
    options = {"lattice": "square", "model": "site", "size": 16}
    actual = verify.locate(fractions, columns={"f": "onset:span_v"}, **options)
    assert abs(actual.value - SITE) < 3 * actual.error < 5e-3


def test_four_free_sides_of_a_potts_model_assume_no_value():
    lattices = [Lattice(L, boundary="open") for L in (8, 16, 32)]
    actual = verify.locate(verify.scan(lattices, 2, 20_000, T=[2.2, 2.25, 2.3], rng=1))
    assert actual.to_frame().method.tolist() == ["crossing"]
    assert abs(actual.T_c - 2.269185) < 3 * actual.T_c_error < 0.06


def generate_critical_data(shapes, events, periodic=()):
    rng = np.random.default_rng(1)
    return pd.DataFrame(
        {"width": w, "height": h, "samples": 50_000}
        | {
            e: rng.binomial(
                50_000,
                OnsetPool(
                    w, {"R_h": sample_histograms(w, h, periodic=periodic)[e]}
                ).compute_probability([0.5])[0],
            )
            for e in events
        }
        for w, h in shapes
    )


def test_spanning_limit_and_deviation_figure():
    data = generate_critical_data([(L, L) for L in (4, 6, 8, 12, 16)], ["span_h"])
    value, error = verify.extrapolate(data, Q=1).limit("span_h")
    assert abs(value - 0.5) < 2.5 * error < 0.035
    ax = figures.deviation(data, Q=1, ax=Figure().subplots())
    assert ax.containers[0][0].get_ydata() == pytest.approx(data.span_h / 50_000 - 0.5)
    ax = figures.collapse(generate_scan([8, 12, 16]), Q=1, ax=Figure().subplots())
    assert ax.get_ylabel() == "span_h"


def test_fit_recovers_aspect_ratio_from_spanning():
    data = generate_critical_data([(8, 12), (16, 24)], ["span_h"])
    actual = verify.fit(data, Q=1)
    value, error = actual.parameter("tau_im")
    assert (abs(value - 1.5) < 2 * error < 0.3, len(actual.to_frame())) == (True, 1)
    with raises_input_error(code="unsupported", parameter="Q"):
        verify.fit(data)
