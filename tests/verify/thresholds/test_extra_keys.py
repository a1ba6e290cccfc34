"""Keys of a cell record beside its name and bonds."""

import json
from pathlib import Path

import pytest

from fktheory.verify import UnitCell, threshold
from tests.conftest import raises_input_error

PATH = Path(__file__).parents[2] / "data" / "field" / "cells" / "extra_keys.json"
SQUARE = [[0, 0, 1, 0], [0, 0, 0, 1]]


def test_field_catalog_reports_each_key_and_duplicate_bond(cli):
    result = cli("threshold --max-width 3 --format json --lattice", PATH)
    for row, key in zip(result.rows, ["'weights'", "'directed'", "'model'"], strict=False):
        assert (row["value"], key in row["reason"]) == (None, True)
    (warning,) = result.json["warnings"]
    assert warning.startswith(f"{result.rows[3]['lattice']}: bond 2")
    assert warning in result.err


def test_model_key_is_accepted_if_it_matches():
    actual = threshold(f"{PATH}:sites", model="site", max_width=6)
    assert abs(actual.value - 0.59274605079) < 2 * actual.error
    with raises_input_error(code="unsupported-key", value="directed"):
        UnitCell.read(PATH, "directed")


@pytest.mark.parametrize(
    "extra",
    [
        {"Q": 3}, {"J": -1}, {"anisotropy": 0.5}, {"anisotropy": "0.5"}, {"weights": "random"},
        {"edgeWeights": [1, 2]}, {"percolation": "Site"}, {"model": "ising"}, {"model": "xy"},
        {"periodic": False}, {"dimension": 3}, {"edges": [[0, 0, 1, 1]]},
        {"options": {"directed": True}}, {"direction_vector": [1, 0]}, {"site": True},
    ],
    ids=str,
)  # fmt: skip
@pytest.mark.parametrize("is_shared", [False, True])
def test_key_that_can_change_model_is_rejected(extra, is_shared, tmp_path):
    record = {"bonds": SQUARE}
    content = {"nets": [record], **extra} if is_shared else record | extra
    (path := tmp_path / "cell.json").write_text(json.dumps(content))
    with raises_input_error() as caught:
        threshold(path)
    # At the top level, a key "edges" makes the whole object one record.
    assert caught.value.code == "unsupported-key" or (is_shared and "edges" in extra)


def test_descriptive_and_default_keys_are_accepted():
    record = {"bonds": SQUARE, "id": 7, "p_c": 0.5, "family": "regular", "sites": 1, "_k": 1}
    record |= {"coordinates": [[0, 0]], "metadata": {"k": 1}, "wallpaperGroup": 11, "graph": {}}
    record |= {"directed": False, "weights": [1, 1], "dimension": 2, "model": "bond", "Q": 1}
    assert threshold(record).value == pytest.approx(0.5)
