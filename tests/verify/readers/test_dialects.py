"""Random tables round-trip through random dialects, and corruption never causes a crash."""

import gzip
import re

import numpy as np
import pandas as pd
import pytest
import scipy.io

from fktheory import InputError
from fktheory.verify.readers import limits
from fktheory.verify.readers.inference import text as tables
from tests.conftest import raises_input_error

from .contents import format_measurements, summarize_by_size, summarize_data, summarize_single
from .test_formats import write_to_bytes

SPELLINGS = {
    "trivial": ["trivial", "Trivial", "P_trivial"],
    "cross": ["cross", "CROSS", "ZxZ"],
    "1,0": ["1,0", "{1,0}", "P(1,0)"],
    "R_h": ["R_h", "Rh", "wrap_x", "R^(h)"],
    "R_b": ["R_b", "RB", "WrapBoth"],
}


def generate_table(rng):
    """Return a random header and rows, and the expected estimates for each size."""
    names = rng.choice(list(SPELLINGS), rng.integers(1, 5), replace=False).tolist()
    sizes = rng.choice([8, 12, 16, 24, 32], rng.integers(1, 4), replace=False).tolist()
    expected = {
        size: {n: (rng.integers(1000, 9000) / 1e4, rng.integers(1, 99) / 1e4) for n in names}
        for size in sizes
    }
    spelled = {name: str(rng.choice(SPELLINGS[name])) for name in names}
    if rng.random() < 0.5:
        rows = [[L, spelled[n], *expected[L][n]] for L in sizes for n in names]
        header = ["L", "observable", str(rng.choice(["value", "Mean"])), "stderr"]
    else:
        rows = [[L, *(x for n in names for x in expected[L][n])] for L in sizes]
        header = ["size", *(x for n in names for x in (spelled[n], "err"))]
    if rng.random() < 0.3:
        header, rows = [*header, "time"], [[*row, round(rng.random(), 3)] for row in rows]
    return header, rows, expected


def encode_random_dialect(rng, header, rows):
    def pick(*choices):
        return choices[rng.integers(len(choices))]

    separator = pick(",", ", ", ";", "\t", " ", "    ", " | ")
    form, mark = (
        pick("{}", "{:.6f}", "{:.4e}", "{:.4E}"),
        pick(".", ",") if separator in ";\t" else ".",
    )
    quotes_all = rng.random() < 0.2 and separator in (",", ";", "\t")

    def format_line(cells):
        texts = (
            form.format(c).replace(".", mark) if isinstance(c, float) else str(c) for c in cells
        )
        quoted = (f'"{t}"' if quotes_all or ("," in t and "," in separator) else t for t in texts)
        return separator.join(quoted)

    lines = [
        *pick([], ["Résultats of my run"], ["# Q = 1", ""]),
        pick("", "# ") + format_line(header),
    ]
    for row in rows:
        lines += [*pick([], [], [], [""], ["# a remark"], [format_line(header)]), format_line(row)]
    end = pick("\n", "\r\n", "\r")
    encoded = (end.join(lines) + pick(end, "")).encode(
        pick("utf-8", "utf-8-sig", "utf-16", "cp1252")
    )
    return gzip.compress(encoded, mtime=0) if rng.random() < 0.1 else encoded


def apply_random_corruption(rng, content):
    offset, byte = rng.integers(len(content)), bytes([rng.integers(256)])
    return [
        content[:offset],
        content[:offset] + byte + content[offset + 1 :],
        content[:offset] + content[offset + 5 :],
    ][rng.integers(3)]


def test_random_tables_round_trip(reading):
    rng = np.random.default_rng(1)
    for _ in range(250):
        header, rows, expected = generate_table(rng)
        content = encode_random_dialect(rng, header, rows)
        assert summarize_by_size(reading(content)) == expected, content


def test_corrupt_text_never_crashes(cli, tmp_path):
    """Text has no checksum, so a changed digit is undetectable."""
    rng, statuses = np.random.default_rng(2), set()
    for _ in range(120):
        content = apply_random_corruption(rng, encode_random_dialect(rng, *generate_table(rng)[:2]))
        (tmp_path / "data").write_bytes(content)
        finished = cli("validate --Q 1", tmp_path / "data")
        assert finished.status != 70, content
        assert not re.search(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", finished.out + finished.err)
        statuses.add(finished.status)
    assert statuses >= {1, 2}


@pytest.mark.parametrize("kind", ["gzip", "npz", "xlsx", "json"])
def test_corrupt_file_is_rejected_or_unchanged(reading, kind):
    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"L": [8, 16], "R_h": [0.52, 0.53], "R_h_err": [0.01, 0.02]})
    content = {
        "gzip": gzip.compress(frame.to_csv().encode(), mtime=0),
        "npz": write_to_bytes(np.savez_compressed, **frame),
        "xlsx": write_to_bytes(frame.to_excel),
        "json": frame.to_json().encode(),
    }[kind]
    expected, error_count = summarize_by_size(reading(content)), 0
    for _ in range(40):
        # JSON has no checksum, but its brackets show a truncation.
        copy = (
            content[: rng.integers(len(content))]
            if kind == "json"
            else apply_random_corruption(rng, content)
        )
        try:
            assert summarize_by_size(reading(copy)) == expected
        except InputError:
            error_count += 1
    assert error_count > 20


def test_mat_file_that_crashes_scipy_is_rejected(reading):
    content = bytearray(write_to_bytes(scipy.io.savemat, {"R_h": [0.5, 0.6]}))
    # The type of the numbers is an index into one of scipy's tables.
    content[176] = 0x77
    with raises_input_error(code="corrupt-file"):
        reading(bytes(content))


def test_control_characters_are_escaped(cli, tmp_path):
    text = "# model = a\x1b]0;x\x07, \x9bk = 1\nu\x1b[2Jp,R_h,\x08\n\x1b[2J\u202e,0.52(1),1\n"
    (tmp_path / "data").write_text(text)
    for options in ("--column 1=group", "--column 1=size", "--where 1=3"):
        finished = cli("validate --Q 1 --tau i", tmp_path / "data", options)
        assert finished.status != 70
        assert not re.search(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202e]", finished.out + finished.err)


@pytest.mark.parametrize("separator", [",", ", ", " ", "\t"])
@pytest.mark.parametrize("odd_share", [0, 0.0005, 0.05])
def test_bulk_parser_matches_line_parser(reading, monkeypatch, separator, odd_share):
    rng, count = np.random.default_rng(4), 9000
    labels = rng.choice(["trivial", "cross", '"1,0"', "0,1" if odd_share else "cross"], count)
    header = separator.join(["sweep", "observable", "L", "E"])
    non_rows = ["", "# seed = 1", header, "-----", "run 2", "% checkpoint"]
    lines = [header]
    for n, label in enumerate(labels):
        lines += [non_rows[rng.integers(len(non_rows))]] * (rng.random() < odd_share)
        lines.append(separator.join([str(n), label, str(8 + n % 2), f"{rng.random():.3f}"]))

    def read_sequences(text, min_bytes):
        monkeypatch.setattr(tables, "BULK_BYTES", min_bytes)
        datasets = reading(text, repeat=False).datasets
        return [(summarize_data(data), data.sequences[0].tolist()) for _, data in datasets]

    # The first chunk is too short to determine the columns, and the second is read line by line.
    monkeypatch.setattr("fktheory.verify.readers.formats.text._MAX_CHUNK_SIZE", 2**15)
    text = "\n".join(lines) + "\n"
    assert (bulk := read_sequences(text, 0)) == read_sequences(text, 2**30)
    assert bulk[0][0]["trivial"] == ((labels[::2] == "trivial").sum(), count / 2)
    lines[8000] = separator.join(["8000", "cross"])
    with raises_input_error("line 8001", code="malformed-row"):
        read_sequences("\n".join(lines), 0)


@pytest.mark.parametrize(
    "content",
    [
        "[" * 600 + "]" * 600,
        '{"a":' * 600 + "1" + "}" * 600,
        "R_h," + "x," * limits.MAX_COLUMNS + "\n1\n",
        "R_h\n" + "".join(f"# a{n} = {k}\n1\n" for n in range(101) for k in (1, 2)),
    ],
    ids=lambda value: ascii(value)[:12],
)
def test_input_over_limit_is_rejected(reading, content):
    with raises_input_error(code="limit-exceeded"):
        reading(content)


def test_double_compression_is_rejected(reading):
    with raises_input_error(code="unsupported"):
        reading(gzip.compress(gzip.compress(b"R_h")))


def test_memory_error_is_not_reported_as_corruption(reading, monkeypatch):
    def fail(*_, **__):
        raise MemoryError

    content = write_to_bytes(pd.DataFrame({"R_h": [1]}).to_excel)
    monkeypatch.setattr("openpyxl.load_workbook", fail)
    with raises_input_error(code="out-of-memory"):
        reading(content)


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("R_h,samples", np.array([[520, 1000]])),
        ("E", np.random.default_rng(0).normal(-1.4, 0.1, (120, 1))),
        ("wrap_x,wrap_y", np.random.default_rng(0).random((30, 2)) < 0.5),
    ],
)
def test_reprs_of_numpy_scalars_are_read_as_their_values(reading, header, rows):
    plain, reprs = (
        reading("\n".join([header, *(",".join(map(show, row)) for row in rows), ""]))
        for show in (str, repr)
    )
    assert format_measurements(reprs) == format_measurements(plain)


def test_json_is_read_inside_a_code_fence_and_refused_below_a_comment(reading):
    document = '{"L": 8, "R_h": 0.52, "err": 0.01}\n'
    assert summarize_single(reading(f"```json\n{document}```\n")) == {"R_h": (0.52, 0.01)}
    with raises_input_error("JSON", code="corrupt-file"):
        reading(f"// Q = 3\n{document}")


@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_comment_mark_in_quoted_header_is_no_part_of_the_name(reading, separator):
    lines = ['"# T","E"', '"2.5","-1.1"', '"3","-0.8"']
    datasets = reading("\n".join(lines).replace(",", separator) + "\n").datasets
    actual = [(float(point.temperature.value), data.values.item()) for point, data in datasets]
    assert actual == [(2.5, -1.1), (3, -0.8)]
