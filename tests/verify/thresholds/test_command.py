import math
import pickle
import time
from concurrent.futures import Executor, Future

import pytest

from fktheory.verify.models import critical
from fktheory.verify.thresholds import api, search, strips, tori, widths
from fktheory.verify.thresholds.api import threshold
from tests.conftest import raises_input_error
from tests.verify.transfer_matrix.cells import make_supercell

KAGOME, SQUARE_SITE = 0.5244049991674482, 0.59274605079


class PicklingExecutor(Executor):
    """Pickles each call and result, as a cluster does."""

    def __init__(self):
        self.tasks = []

    def submit(self, *call):
        function, *arguments = pickle.loads(pickle.dumps(call))
        self.tasks.append(function.__self__)
        future = Future()
        future.set_result(pickle.loads(pickle.dumps(function(*arguments))))
        return future


def test_json_output_has_estimates_and_widths(cli):
    finished = cli("threshold --lattice kagome --Q 1,3 --max-width 3 --format json")
    percolation, potts = finished.rows
    assert finished.status == 0
    assert [percolation[key] for key in ("lattice", "model", "Q", "method")] == [
        "kagome",
        "fk",
        "1",
        "strip",
    ]
    assert abs(percolation["value"] - float(percolation["published"])) < 2 * percolation["error"]
    assert potts["v"] == pytest.approx(potts["value"] / (1 - potts["value"]))
    assert potts["K"] == pytest.approx(math.log1p(potts["v"]))
    assert [(w["Q"], w["width"]) for w in finished.json["widths"]][2:4] == [("1", 3), ("3", 1)]
    assert finished.err.count("width") == 6


def test_the_ising_coupling_follows_the_convention():
    ising, potts = (threshold("square", 2, convention=c).to_frame().K[0] for c in (None, "potts"))
    assert (ising, potts) == pytest.approx((math.asinh(1) / 2, math.asinh(1)), abs=1e-14)


def test_result_is_independent_of_published_values(monkeypatch):
    before = threshold("kagome", max_width=4)
    monkeypatch.setattr(critical, "_PUBLISHED", {})
    after = threshold("kagome", max_width=4)
    assert (after.value, after.error) == (before.value, before.error)


def test_executor_gets_task_per_Q_and_sector():
    cluster = PicklingExecutor()
    actual = threshold("4.8.8", [1, 3], max_width=3, executor=cluster)
    assert {(task.Q, task.spans) for task in cluster.tasks} == {(1, 0), (1, 1), (3, 0), (3, 1)}
    assert str(pickle.loads(pickle.dumps(actual[1]))) == str(threshold("4.8.8", 3, max_width=3))
    with raises_input_error(code="ambiguous-input"):
        _ = actual.value


def get_stop_reason(actual):
    return actual.to_frame().stopped_by[0]


def test_the_default_effort_is_a_number_of_states(monkeypatch):
    monkeypatch.setattr(search, "DEFAULT_STATES", 5e4)
    actual = threshold("kagome")
    assert (max(actual.widths), get_stop_reason(actual)) == (5, "the default effort")


def test_a_target_error_ends_the_search():
    actual = threshold("kagome", target_error=1e-8)
    assert actual.error <= 1e-8 < threshold("kagome", max_width=max(actual.widths) - 1).error


@pytest.mark.parametrize("module", [api, widths], ids=["foreseen", "unforeseen"])
def test_memory_limit_returns_partial_result(module, monkeypatch):
    monkeypatch.setattr(module, "get_memory_limit", lambda: 3e6)
    actual = threshold("kagome", max_width=30)
    assert (max(actual.widths), get_stop_reason(actual)) == (5, "the memory limit")
    assert abs(actual.value - KAGOME) < 2 * actual.error


@pytest.mark.parametrize("foreseen", [True, False])
def test_time_limit_returns_partial_result(foreseen, monkeypatch):
    if foreseen:
        monkeypatch.setattr(strips, "_SECONDS_PER_STATE", 1.0)
    else:
        monkeypatch.setattr(widths, "time", type("Late", (), {"time": lambda: time.time() + 7200}))
    actual = threshold("kagome", time_limit="1h")
    assert (max(actual.widths), get_stop_reason(actual)) == (4, "the time limit")


def test_interrupt_returns_partial_result(monkeypatch, cli):
    def raise_at_width_4(step, **_):
        if "width 4" in step:
            raise KeyboardInterrupt

    monkeypatch.setattr(api, "print", raise_at_width_4, raising=False)
    finished = cli("threshold --lattice kagome --format json")
    assert (finished.status, len(finished.json["widths"])) == (130, 4)
    assert finished.rows[0]["stopped_by"] == "Ctrl-C"
    assert len(finished.json["warnings"]) == 1


def test_auto_samples_a_large_cell(monkeypatch):
    monkeypatch.setattr(search, "DEFAULT_WORK", 3e7)
    actual = threshold(make_supercell("square", 12, 12), model="site")
    assert actual.method == "sample"
    assert abs(actual.value - SQUARE_SITE) < 4 * actual.error < 1e-2
    with raises_input_error("method='sample'", code="limit-exceeded"):
        threshold(make_supercell("square", 25, 25), method="strip")


def test_sampled_potts_threshold_is_correct_and_reproducible():
    actual, again = (
        threshold("triangular", 3, method="sample", target_error=2e-3, seed=5, workers=workers)
        for workers in (1, 2)
    )
    v = 2 * math.cos(math.pi / 9) - 1
    assert abs(actual.value - v / (1 + v)) < 4 * actual.error < 8e-3
    assert str(again) == str(actual)


def test_significant_shift_adds_larger_torus(monkeypatch):
    monkeypatch.setattr(tori, "_MIN_SITES", 1)
    actual = threshold("square", model="site", method="sample", target_error=4e-4)
    assert actual.widths[1] == pytest.approx(0.5, abs=0.03)
    assert max(actual.widths) >= 8
    assert abs(actual.value - SQUARE_SITE) < 4 * actual.error


@pytest.mark.parametrize(
    ("arguments", "parameter"),
    [
        ("--Q 5", "Q"),
        ("--Q 1e-30", "Q"),
        ("--Q 2 --model site", "Q"),
        ("--max-width 0", "max_width"),
        ("--max-width 3 --method sample", "max_width"),
        ("--target-error -1", "target_error"),
        ("--lattice kagom", "kind"),
    ],
)
def test_invalid_arguments_are_rejected(arguments, parameter, cli):
    cli("threshold", arguments).assert_refused(parameter=parameter)
