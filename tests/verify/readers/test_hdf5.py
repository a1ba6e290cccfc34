"""HDF5 and MATLAB 7.3 files."""

import numpy as np
import pytest

from fktheory.verify.readers.formats import hdf5
from tests.conftest import raises_input_error

from .contents import summarize_by_size, summarize_single
from .test_formats import FRAME, SIZES

h5py = pytest.importorskip("h5py")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.h5"


def test_groups_and_attributes_are_read(reading, path):
    with h5py.File(path, "w") as file:
        for size, value, error in FRAME.itertuples(index=False):
            group = file.create_group(f"task{size}")
            group.attrs.update(L=size, model="site")
            group["R_h"], group["energy/mean"] = value, [1.0, 2.0]
            group["R_h"].attrs["error"] = error
    actual = reading(path)
    assert (summarize_by_size(actual), actual.datasets[0].point.label) == (SIZES, "site")


@pytest.mark.parametrize(("size", "start"), [(2**13, b""), (2**17, b"notes"), (512, b"<?xml")])
def test_user_block_is_skipped(reading, path, size, start):
    with h5py.File(path, "w", userblock_size=size) as file:
        file.update(dict(FRAME))
    with path.open("r+b") as file:
        file.write(start)
    assert summarize_by_size(reading(path, repeat=False)) == SIZES


def test_empty_attributes_are_ignored(reading, path):
    with h5py.File(path, "w") as file:
        file.update(dict(FRAME))
        for node in (file, file["R_h"]):
            node.attrs.update(remark=h5py.Empty("S1"), twist=h5py.Empty("i4"), tags=np.zeros(0))
    assert summarize_by_size(reading(path, repeat=False)) == SIZES


def test_missing_filter_is_named(reading, path):
    # The identifiers from 256 to 511 are reserved for tests, so no plugin has this one.
    with h5py.File(path, "w") as file:
        options = {"chunks": (9,), "compression": 300, "allow_unknown_filter": True}
        file.create_dataset("wrap_x", (9,), "i1", **options).id.write_direct_chunk((0,), b"abc")
    with raises_input_error("/wrap_x", code="missing-filter", value=300):
        reading(path)


def test_size_limit_sums_datasets(reading, path):
    # Nothing is written, so reading any data before the check would give another error.
    with h5py.File(path, "w") as file:
        for run in range(5):
            file.create_dataset(f"run{run}/wraps", (2**14, 2**14), "f4")
    with raises_input_error(code="limit-exceeded", value=5 * 2**30):
        reading(path)


def test_members_are_counted_over_all_groups(path, monkeypatch):
    with h5py.File(path, "w") as file:
        for run in range(4):
            file.create_dataset(f"run{run}/unwritten", (3,), "f8")
    for limit, code in ((7, "limit-exceeded"), (8, "unwritten-data")):
        monkeypatch.setattr(hdf5, "MAX_SUMMARY_ROWS", limit)
        with raises_input_error(code=code):
            hdf5.read_groups(path)


def test_cyclic_group_exceeds_depth_limit(path):
    with h5py.File(path, "w") as file:
        group = file.create_group("run")
        group["again"] = group
    with raises_input_error(code="limit-exceeded", value=33):
        hdf5.read_groups(path)


def test_unwritten_chunks_are_rejected(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("wrap_x", (45,), "i1", chunks=(10,))[:30] = 1
    with raises_input_error(code="unwritten-data", value="/wrap_x"):
        hdf5.read_groups(path)
    with h5py.File(path, "r+") as file:
        file["wrap_x"][30:] = 1
    assert hdf5.read_groups(path)["wrap_x"].sum() == 45


def test_matlab_arrays_are_transposed(reading, path):
    bonds = np.random.default_rng(1).random((40, 2, 3, 5)) < 0.5
    with h5py.File(path, "w", userblock_size=512) as file:
        file["bonds"] = bonds.T.astype("u1")
        file["bonds"].attrs["MATLAB_class"] = np.bytes_("logical")
    assert summarize_single(reading(path, repeat=False)) == summarize_single(reading(bonds))


def test_shape_of_empty_matlab_array_is_not_data(path):
    with h5py.File(path, "w") as file:
        file["twist"] = np.array([1, 0], "u8")
        file["twist"].attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_empty=1)
    assert hdf5.read_groups(path) == {"twist": None}
