"""Valid files are decoded, and an error that is not corruption is not reported as such."""

import json
import sys
import warnings

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest
import scipy.io
import scipy.sparse

from fktheory.verify.readers.formats import hdf5, matlab, open_content
from tests.conftest import raises_input_error

from .contents import summarize_by_size, summarize_single
from .test_formats import COLUMNS, FRAME, SIZES, write_to_bytes

# With its default options, charset-normalizer misreads or rejects some of these.
TEXTS = [
    "R_h=0.52±0.01\n",
    "1\n0\n0.5 ± 0.1\n",
    "16\t0.5207\t2.5*^-3\n0.5 ± 0.1\n",
    "Résultats\nL;R_h\n8;0,5±0,1\n",
    "–0.5 ± 0.1\n",
    pytest.param("0 1\n" * 50_000 + "# März\n", id="late accent"),
]


def read_text(path, content):
    path.write_bytes(content)
    with open_content(path) as text:
        return b"".join(text.iter_chunks()).decode()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("text", TEXTS)
def test_text_round_trips(tmp_path, text, encoding):
    assert read_text(tmp_path / "a", text.encode(encoding)) == text


def test_comment_in_another_code_page_is_harmless(reading):
    content = ("# 結果。\n" + FRAME.to_csv()).encode("shift_jis")
    assert summarize_by_size(reading(content)) == SIZES


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_json_is_detected_in_any_encoding(reading, encoding):
    content = json.dumps({"R_h": "0.52 ± 0.01"}, ensure_ascii=False).encode(encoding)
    assert summarize_single(reading(content)) == {"R_h": (0.52, 0.01)}


@pytest.mark.parametrize(
    "content",
    [
        FRAME.to_csv().encode("utf-16-le"),
        FRAME.to_csv().encode("utf-16")[:-1],
        FRAME.to_csv().encode("utf-8-sig") + b"# \xb1\n",
    ],
    ids=["no byte order mark", "truncated", "mixed"],
)
def test_undecodable_text_is_rejected(reading, content):
    with raises_input_error(code="unsupported"):
        reading(content)


@pytest.mark.parametrize("prefix", [b"", b"\x50\x2a\x4d\x18\x04\0\0\0\0\0\0\0"], ids=len)
def test_zstd_is_read(reading, prefix):
    content = prefix + pa.compress(FRAME.to_csv().encode(), "zstd", asbytes=True)
    assert summarize_by_size(reading(content)) == SIZES
    with raises_input_error(code="corrupt-file"):
        reading(content[:-3])


@pytest.mark.filterwarnings("ignore:Stored array in format 3.0")
@pytest.mark.parametrize("save", [np.save, np.savez])
def test_npy_header_is_decoded_as_utf8(reading, save):
    records = FRAME.assign(β=0.4).to_records(index=False)
    actual = reading(write_to_bytes(save, records), "--Q 2")
    assert summarize_by_size(actual) == SIZES
    assert float(actual.datasets[0].point.p) == pytest.approx(1 - np.exp(-0.8))


@pytest.mark.parametrize("save", [np.save, np.savez])
def test_long_npy_header_is_read(reading, save):
    records = FRAME.assign(**{"remark" * 2000: 0}).to_records(index=False)
    assert summarize_by_size(reading(write_to_bytes(save, records), repeat=False)) == SIZES


def test_mat_with_sparse_variable_and_function_handle_is_read(reading):
    variables = {"f": np.array([{"function": "sin"}]), "adjacency": scipy.sparse.eye_array(3)}
    content = bytearray(write_to_bytes(scipy.io.savemat, variables | COLUMNS))
    # A function handle is stored as a cell (class 1) with one struct, but has class 16.
    assert content[144] == 1
    content[144] = 16
    assert summarize_by_size(reading(bytes(content), repeat=False)) == SIZES


def test_duplicate_mat_variable_is_rejected(reading):
    content = write_to_bytes(scipy.io.savemat, COLUMNS)
    with raises_input_error(code="corrupt-file"):
        reading(content + content[128:])


def test_binary_parquet_metadata_is_harmless(reading):
    table = pa.table(COLUMNS, metadata={b"state": b"\xff\x00\x80", b"\xfe": b"1", b"Q": b"3"})
    actual = reading(write_to_bytes(lambda file: pyarrow.parquet.write_table(table, file)))
    assert (summarize_by_size(actual), float(actual.datasets[0].point.Q)) == (SIZES, 3)


def warn_before(function):
    def call_deprecated(*arguments, **options):
        warnings.warn("deprecated", DeprecationWarning, stacklevel=1)
        return function(*arguments, **options)

    return call_deprecated


@pytest.mark.filterwarnings("error")
def test_deprecation_warning_is_not_corruption(reading, tmp_path, monkeypatch):
    monkeypatch.setattr(pyarrow.parquet, "ParquetFile", warn_before(pyarrow.parquet.ParquetFile))
    assert summarize_by_size(reading(write_to_bytes(FRAME.to_parquet))) == SIZES
    monkeypatch.setattr(scipy.io, "loadmat", warn_before(scipy.io.loadmat))
    scipy.io.savemat(tmp_path / "a.mat", {"L": 8})
    assert matlab.read_variables(tmp_path / "a.mat") == {"L": 8}


@pytest.mark.parametrize(
    ("has_wheel", "remedy"), [(True, "pip install h5py"), (False, "Python 3.14")]
)
def test_missing_h5py_error_has_usable_remedy(reading, monkeypatch, has_wheel, remedy):
    monkeypatch.setitem(sys.modules, "h5py", None)
    monkeypatch.setattr(hdf5, "_HAS_H5PY_WHEEL", has_wheel)
    with raises_input_error(remedy, code="missing-dependency", value="h5py") as caught:
        reading(b"MATLAB 7.3 MAT-file".ljust(512) + b"\x89HDF\r\n\x1a\n")
    assert ("pip install" in str(caught.value)) == has_wheel


def test_missing_pyarrow_is_named(reading, monkeypatch):
    content = write_to_bytes(FRAME.to_parquet)
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with raises_input_error("pip install pyarrow", code="missing-dependency", value="pyarrow"):
        reading(content)


def test_encoding_is_detected_from_a_late_byte(reading):
    content = b"R_h,err\n0.5,0.1\n" + (b"#" + b"-" * 999 + b"\n") * 600 + b"# 20 \xb0C\n"
    assert "encoding" in [notice.code for notice in reading(content, repeat=False).understood]
