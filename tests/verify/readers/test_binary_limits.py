"""The size limits of binary files are checked before any data are read."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from fktheory.verify.readers.formats import arrow, matlab
from tests.conftest import raises_input_error


@pytest.mark.parametrize("kind", ["f8", "f4", "i8", "u4", "i2", "u1"])
def test_mat_size_limit_uses_item_size(kind, tmp_path, monkeypatch):
    wraps = np.ones(100, kind)
    scipy.io.savemat(tmp_path / "a.mat", {"wraps": wraps})
    monkeypatch.setattr(matlab, "MAX_ARRAY_BYTES", wraps.nbytes + 64)
    assert matlab.read_variables(tmp_path / "a.mat")["wraps"].sum() == 100
    monkeypatch.setattr(matlab, "MAX_ARRAY_BYTES", wraps.nbytes - 1)
    with raises_input_error(code="limit-exceeded"):
        matlab.read_variables(tmp_path / "a.mat")


@pytest.mark.parametrize("is_compressed", [False, True])
def test_mat_size_limit_counts_stored_bytes(tmp_path, monkeypatch, is_compressed):
    cell = np.array([np.zeros(5000), np.zeros(3)], object)
    sparse = scipy.sparse.csc_array(([1.0], ([5], [7])), shape=(10**6, 100))
    scipy.io.savemat(tmp_path / "cell.mat", {"cell": cell}, do_compression=is_compressed)
    scipy.io.savemat(tmp_path / "sparse.mat", {"J": sparse, "L": 8}, do_compression=is_compressed)
    monkeypatch.setattr(matlab, "MAX_ARRAY_BYTES", 30_000)
    assert matlab.read_variables(tmp_path / "sparse.mat")["L"] == 8
    with raises_input_error(code="limit-exceeded"):
        matlab.read_variables(tmp_path / "cell.mat")


def test_feather_size_limit_precedes_decompression(reading, tmp_path, monkeypatch):
    pd.DataFrame({"wrap_x": np.zeros(5000, int)}).to_feather(tmp_path / "a")
    monkeypatch.setattr(arrow, "MAX_ARRAY_BYTES", 30_000)
    with raises_input_error(code="limit-exceeded"):
        reading(tmp_path / "a")
