"""Many cells in one call, their files, and stored searches."""

import csv
import errno
import io
import json
import math
import re
import shutil
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import openpyxl
import pytest
from distributed import Client, LocalCluster

from fktheory import locks, verify
from fktheory.executors import to_executor
from fktheory.verify import UnitCell
from fktheory.verify.thresholds import catalog_search, strips, tori
from fktheory.verify.thresholds.api import threshold
from tests.conftest import raises_input_error
from tests.studies.threshold_stripes import make_stripes

DATA = Path(__file__).parents[2] / "data"
CELLS = DATA / "field" / "cells"
HONEYCOMB, TRIANGULAR = 1 - 2 * math.sin(math.pi / 18), 2 * math.sin(math.pi / 18)
BONDS = {"hcb": [[0, 1, 0, 0], [0, 1, 1, 0], [0, 1, 0, 1]], "sql": [[0, 0, 1, 0], [0, 0, 0, 1]]}
RECORDS = [{"name": name, "bonds": bonds} for name, bonds in BONDS.items()]
ARCHIVE = """\
key      2 1 2 0 0 1 2 0 1 1 2 1 0
version  1.0
id       hcb
checksum 0
ref
desc
end

key      3 1 1 -1 0 0 1 1 0 -1 0 1 1 0 0 -1
id       pcu
end

key      2 1 1 -1 0 1 1 0 -1
id       sql
end
"""
# These are extrapolated, sampled and exactly solved, respectively.
MIXED = {"kagome": "kagome", "long": make_stripes("s" * 12 + "t" * 12), "sql": BONDS["sql"]}


@pytest.mark.parametrize("name", ["entry.arc", "cells.jsonl", "count-header.txt"])
def test_field_cell_files_give_honeycomb_threshold(cli, name):
    (row,) = cli("threshold --format json --lattice", CELLS / name).rows
    assert row["value"] == pytest.approx(HONEYCOMB, abs=1e-14)
    assert (row["lattice"] == "hcb") == (name != "count-header.txt")


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(RECORDS, indent=1),
        json.dumps(BONDS),
        json.dumps({"version": 2, "tags": ["a"], "nets": RECORDS}),
        json.dumps({name: {"edges": bonds} for name, bonds in BONDS.items()}),
        "\r\n\r\n".join(map(json.dumps, RECORDS)),
        "# two nets\r" + ",\r".join(map(json.dumps, RECORDS)) + ",",
        f"```json\n{json.dumps(RECORDS)}\n```",
        json.dumps(
            {k: [{"dy": y, "dx": x, "j": j, "i": i} for i, j, x, y in v] for k, v in BONDS.items()}
        ),
        json.dumps(
            {k: [{"from": i, "to": j, "shift": d} for i, j, *d in v] for k, v in BONDS.items()}
        ),
        re.sub(r"key +3.*?end", "", ARCHIVE, flags=re.DOTALL).replace("\n", "\r"),
        json.dumps([{"ID": k, "edges": [[i, j, d] for i, j, *d in v]} for k, v in BONDS.items()]),
    ],
)
def test_catalog_layouts_parse_to_same_cells(text, tmp_path):
    (path := tmp_path / "cells").write_text(text)
    actual = {result.lattice: result.value for result in threshold(path)}
    assert actual == pytest.approx({"hcb": HONEYCOMB, "sql": 0.5}, abs=1e-14)


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ('{"bonds": [[0, 0, 1, 0], [0, 0, 0, 1], [0, null, 0, 0]]}', "invalid-bond"),
        ('{"bonds": [[0, 0, 1, 0], [0, 0, 0, 1], [NaN, 0, 0, 0]]}', "invalid-bond"),
        ('{"bonds": [{"a": 0, "b": 0, "c": 1, "d": 0}]}', "invalid-bond"),
        ('{"bonds": [[0, 0, 1, 0],\n[0, 0, 0, 1],]}', "corrupt-file"),
        ('{"bonds": [[0, 0, 1, 0], [0, 0', "corrupt-file"),
    ],
)
def test_invalid_json_is_rejected(text, code, cli, tmp_path):
    (path := tmp_path / "cell.json").write_text(text)
    cli("threshold --lattice", path).assert_refused(code=code)


def test_invalid_entries_get_reason_without_aborting(cli, tmp_path):
    (tmp_path / "a.arc").write_text(ARCHIVE + "key 2 1 1 -1 0 1 1 0 -1 1 1 1 1\nid cut\n")
    lines = [{"name": "strips", "bonds": [[0, 0, 1, 0]]}, {"name": "bare"}]
    (tmp_path / "b.jsonl").write_text("\n".join(map(json.dumps, lines)) + "\n{oops\n")
    (tmp_path / "c10.txt").write_bytes(b"\x00\x01")
    (tmp_path / "c2.txt").write_text("0 0 1 0\n0 0 0 1\n0 0 1 1\n")
    finished = cli("threshold --format json --lattice kagom --lattice", tmp_path)
    rows = {row["lattice"]: row for row in finished.rows}
    assert list(rows) == [
        "kagom",
        "hcb",
        "pcu",
        "sql",
        "cut",
        "strips",
        "bare",
        "entry 3",
        "c2",
        "c10",
    ]
    values = {name: row["value"] for name, row in rows.items() if row["reason"] is None}
    assert values == pytest.approx({"hcb": HONEYCOMB, "sql": 0.5, "c2": TRIANGULAR})
    causes = {
        "pcu": "dimension 3",
        "cut": "truncated",
        "strips": "not connected",
        "entry 3": "line 3",
    }
    assert all(cause in rows[name]["reason"] for name, cause in causes.items())
    assert (finished.status, rows["pcu"]["value"], finished.err.count(" of 3: ")) == (0, None, 3)
    assert "- pcu: " in cli("threshold --Q 1,2 --lattice", tmp_path).out


def test_failed_search_does_not_abort_catalog():
    from tests.verify.transfer_matrix.cells import make_supercell

    big, small = threshold([make_supercell("square", 25, 25), "square"], method="strip")
    assert (big.value, "method='sample'" in big.reason, small.reason) == (None, True, None)


def test_entry_is_selected_by_name(cli, tmp_path):
    (path := tmp_path / "a:b.arc").write_text(ARCHIVE.replace("sql", "../s:q l"))
    assert verify.Lattice(2, kind=f"{path}:../s:q l").sites == 4
    assert cli("exact --Q 1 --size 2 --lattice", Path(f"{path}:hcb")).status == 0
    assert threshold(f"{path}:hcb").lattice == "hcb"
    cli("exact --Q 1 --size 2 --lattice", path).assert_refused(code="ambiguous-input")
    cli("threshold --lattice", Path(f"{path}:hbc")).assert_refused(code="unknown-name", value="hbc")
    cli("threshold --lattice", Path(f"{path}:pcu")).assert_refused(code="unsupported", value=3)


def test_cell_names_are_escaped(cli, tmp_path):
    names = ["=1+1", "../../x", "<b>$a_1$\\input{x}|", "\x1b[2J", "007"]
    (path := tmp_path / "a.json").write_text(json.dumps(dict.fromkeys(names, BONDS["sql"])))
    shown = {
        form: cli("threshold --format", form, "--lattice", path, "--run", tmp_path / "run")
        for form in ("json", "csv", "latex", "text")
    }
    assert [row["lattice"] for row in shown["json"].rows] == names
    assert not next(csv.DictReader(io.StringIO(shown["csv"].out)))["lattice"].startswith("=")
    assert "\\input{" not in shown["latex"].out
    assert "\x1b" not in shown["text"].out + shown["text"].err
    assert "<b>" not in threshold(path)._repr_html_()
    assert len(list(tmp_path.rglob("[!.]*"))) == 3


def test_count_line_must_match_bonds():
    assert UnitCell("1 2\n0 0 1 0\n0 0 0 1") == UnitCell(BONDS["sql"])
    with raises_input_error("1 3", code="corrupt-file"):
        UnitCell("1 3\n0 0 1 0\n0 0 0 1")
    with raises_input_error(parameter="kind"):
        threshold(BONDS["sql"])


@pytest.fixture(scope="module")
def uninterrupted():
    frame = threshold(MIXED, target_error=2e-4, workers=1).to_frame()
    assert frame.method.tolist() == ["strip", "sample", "strip"]
    assert (frame.error <= 2e-4).all()
    return frame


def test_repeatedly_interrupted_search_matches_uninterrupted(uninterrupted, tmp_path, monkeypatch):
    save, saved = catalog_search.RecordStore.save, []

    def save_and_stop(store, *arguments):
        save(store, *arguments)
        saved.append(arguments)
        if len(saved) % 3 == 0:
            raise KeyboardInterrupt

    monkeypatch.setattr(catalog_search, "_SLICE_SECONDS", 0)
    monkeypatch.setattr(catalog_search.RecordStore, "save", save_and_stop)
    with pytest.warns(UserWarning, match="interrupted"):
        tables = [threshold(MIXED, target_error=2e-4, run=tmp_path, workers=1) for _ in range(9)]
    assert tables[0][2].reason == "Ctrl-C"
    assert tables[-1].to_frame().equals(uninterrupted)
    # No step was done twice.
    assert len({repr(arguments) for arguments in saved}) == len(saved)


def test_dask_result_matches_local(uninterrupted):
    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="2GB", **local) as cluster,
        Client(cluster) as client,
    ):
        assert threshold(MIXED, target_error=2e-4, executor=client).to_frame().equals(uninterrupted)
        assert client.submit(catalog_search._get_worker_memory).result() == pytest.approx(1.4e9)
        assert catalog_search._get_max_pending_tasks(to_executor(client)) == 4


def test_worker_processes_match_threads_and_do_not_rerun_the_script(tmp_path):
    (script := tmp_path / "unguarded.py").write_text(
        "import resource\n"
        "from fktheory.verify.thresholds import api, catalog_search\n"
        "catalog_search.count_available_cores = lambda: 2\n"
        "rows = api.threshold(['kagome', 'square'], [1, 2, 3, 4], max_width=2, workers=2)\n"
        "print([row.value for row in rows], resource.getrusage(resource.RUSAGE_CHILDREN)[0] > 0.1)"
    )
    expected = threshold(["kagome", "square"], [1, 2, 3, 4], max_width=2, workers=1)
    output = subprocess.check_output([sys.executable, script], text=True)
    assert output == f"{[row.value for row in expected]} True\n"


def test_wider_search_resumes_from_stored_widths(tmp_path, monkeypatch):
    fresh = [threshold("kagome", max_width=n).to_frame() for n in (2, 5)]
    threshold("kagome", max_width=3, run=tmp_path)
    find, asked = strips.find_cylinder_root, []
    monkeypatch.setattr(
        strips, "find_cylinder_root", lambda n, *rest: asked.append(n) or find(n, *rest)
    )
    for width, frame in zip((2, 5), fresh, strict=True):
        assert threshold("kagome", max_width=width, run=tmp_path).to_frame().equals(frame)
    assert asked == [4, 5]


def test_format_1_loads_without_recomputation(tmp_path, monkeypatch):
    shutil.copytree(DATA / "thresholds_format_1", run := tmp_path / "run")
    monkeypatch.setattr(strips, "find_cylinder_root", None)
    monkeypatch.setattr(tori, "execute_points", None)
    # Jacobsen, arXiv:1507.03027.
    actual = threshold("kagome", max_width=5, run=run)
    assert actual.widths[5] == pytest.approx(0.5244050026660985, abs=5e-15)
    actual = threshold("triangular", 3, method="sample", target_error=1e-3, run=run)
    assert abs(actual.value - (1 - 0.5 / math.cos(math.pi / 9))) < 3 * actual.error


@pytest.mark.parametrize(
    ("old", "new", "code"),
    [
        ('"version": 1', '"version": 2', "unsupported"),
        ('"v": 1.1', '"v": 1.2', "corrupt-file"),
        ("}", "", "corrupt-file"),
    ],
)
def test_modified_record_is_rejected(cli, tmp_path, old, new, code):
    threshold("kagome", max_width=2, run=tmp_path)
    (path,) = tmp_path.glob("*.json")
    path.write_text(path.read_text().replace(old, new))
    cli("threshold --lattice kagome --max-width 2 --run", tmp_path).assert_refused(code=code)


def test_numeric_names_stay_strings(cli, tmp_path):
    names = ["007", "1e5", "a**b"]
    (path := tmp_path / "a.json").write_text(json.dumps(dict.fromkeys(names, BONDS["sql"])))
    cli("threshold --lattice", path, "--output", tmp_path / "a.xlsx")
    rows = openpyxl.load_workbook(tmp_path / "a.xlsx")["rows"].values
    assert [row[0] for row in rows] == ["lattice", *names]
    latex = cli("threshold --format latex --lattice", path).out
    assert ("\n007 &" in latex, "\n1e5 &" in latex, "a^" in latex) == (True, True, False)


def test_no_entry_is_lost_or_renamed(tmp_path):
    square, hexagons = json.dumps(BONDS["sql"]), "[[0, 1, 0, 0], [0, 1, 1, 0], [0, 1, 0, 1]]"
    (tmp_path / "4.4.4.4").write_text(square)
    (tmp_path / "more").mkdir()
    (tmp_path / "twice.json").write_text(f'{{"a": {hexagons}, "a": {square}}}')
    actual = [
        (result.lattice, result.value and round(result.value, 4)) for result in threshold(tmp_path)
    ]
    assert actual == [("4.4.4.4", 0.5), ("more", None), ("a", 0.6527), ("a", 0.5)]


def test_corrupt_record_fails_only_its_cell(tmp_path):
    threshold("kagome", max_width=2, run=tmp_path)
    next(tmp_path.glob("*.json")).write_text("{")
    damaged, intact = threshold(["kagome", "square"], max_width=3, run=tmp_path)
    assert (".threshold.json" in damaged.reason, intact.value) == (True, pytest.approx(0.5))


def test_default_workers_with_unknown_memory_limit(monkeypatch):
    monkeypatch.setattr(catalog_search, "get_memory_limit", lambda: math.inf)
    assert [row.value for row in threshold(BONDS)] == pytest.approx([HONEYCOMB, 0.5])


@pytest.mark.parametrize("kind", ["kagome", ["kagome"]])
def test_concurrent_search_of_same_record_is_refused(kind, tmp_path, monkeypatch):
    save = catalog_search.RecordStore.save

    def start_other_searches(*arguments):
        monkeypatch.undo()
        with raises_input_error(code="locked"):
            threshold(kind, max_width=4, run=tmp_path)
        assert len(threshold(kind, 3, max_width=2, run=tmp_path).widths) == 2
        save(*arguments)

    monkeypatch.setattr(catalog_search.RecordStore, "save", start_other_searches)
    threshold(kind, max_width=2, run=tmp_path)
    assert len(threshold(kind, max_width=3, run=tmp_path).widths) == 3


def test_column_order_is_independent_of_entry_order(cli):
    lines = (CELLS / "first_fails.jsonl").read_text().splitlines()
    reverse = threshold(map(json.loads, lines[::-1]), max_width=2).to_frame()
    output = cli("threshold --max-width 2 --format csv --lattice", CELLS / "first_fails.jsonl").out
    assert next(csv.reader(io.StringIO(output))) == list(reverse.drop(columns="Q_float"))
    columns = [list(threshold("kagome", Q, max_width=2).to_frame()) for Q in ([1, 3], [3, 1])]
    assert columns[0] == columns[1]


def test_missing_lock_support_is_reported_in_json(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "_lock_file", Mock(side_effect=OSError(errno.ENOLCK, "ENOLCK")))
    result = cli("threshold --Q 1,2 --format json --run", tmp_path)
    (warning,) = result.json["warnings"]
    assert ("ENOLCK" in warning, result.err.count(warning)) == (True, 1)
