"""No output replaces an input, a stored run or another output."""

import json
import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from fktheory import verify
from fktheory.cli import table as table_command
from fktheory.output.destinations import write_output
from fktheory.output.table import Table
from fktheory.verify.paper import simulations
from tests.conftest import raises_input_error

SQUARE_CELL = "0 0 1 0\n0 0 0 1\n"
THRESHOLD = "threshold --max-width 2"
VALIDATE = "validate data.csv --Q 1 --tau i"
SAMPLE = "sample --Q 1 --size 4 --sweeps 2000 --seed 1"


@pytest.fixture(scope="module")
def template_directory(tmp_path_factory):
    directory = tmp_path_factory.mktemp("template")
    for name in ("data.csv", "data.svg"):
        (directory / name).write_text("observable,value,error\nR_h,0.5212,0.0003\n")
    (directory / "cells").mkdir()
    for name in ("cells/a.csv", "cells/b.csv", "my.cell"):
        (directory / name).write_text(SQUARE_CELL)
    records = [{"name": name, "bonds": [[0, 0, 1, 0], [0, 0, 0, 1]]} for name in ("dice", "other")]
    (directory / "cells.jsonl").write_text("\n".join(map(json.dumps, records)))
    np.save(directory / "bonds.npy", np.ones((2, 4, 4), bool))
    for sweeps in (500, 1000):
        verify.sample(verify.Lattice(4), Q=1, sweeps=sweeps, rng=1, run=directory / "run")
    verify.threshold("square", max_width=2, run=directory / "search")
    return directory


@pytest.fixture(autouse=True)
def _enter_working_directory(template_directory, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(template_directory, tmp_path / "work"))
    Path("symlink.txt").symlink_to("data.csv")
    Path("hardlink.txt").hardlink_to("data.csv")
    Path("bonds.txt").symlink_to("bonds.npy")
    Path("backup.txt").symlink_to("run/previous.fkrun")
    Path("cells/linked.txt").symlink_to("../my.cell")
    Path("dangling.txt").symlink_to("new.html")


def read_all_files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "command",
    [
        f"{THRESHOLD} --lattice cells.jsonl:dice --output cells.jsonl",
        f"{THRESHOLD} --lattice cells.jsonl:dice --lattice square --output cells.jsonl",
        f"{THRESHOLD} --lattice cells --output cells/a.csv",
        f"{THRESHOLD} --lattice cells --output my.cell",
        f"{THRESHOLD} --Q 2 --run search --output STORED_SEARCH",
        "lattices cells.jsonl:dice --output cells.jsonl",
        "exact --Q 2 --size 2 --lattice my.cell --output my.cell",
        "status run --output run/checkpoint.fkrun",
        "status run --output run/previous.fkrun",
        "status run --output backup.txt",
        "merge run --output run/checkpoint.fkrun",
        "merge run --into merged --output merged",
        "validate run --output run/checkpoint.fkrun",
        f"{SAMPLE} --run run --output run/lock",
        f"{SAMPLE} --run cells --output cells/checkpoint.fkrun",
        f"{SAMPLE} --run new/run --output new",
        f"{VALIDATE} --output cells/../data.csv",
        f"{VALIDATE} --output symlink.txt",
        f"{VALIDATE} --output hardlink.txt",
        f"{VALIDATE} --report new.html --output new.html",
        f"{VALIDATE} --report new.html --output dangling.txt",
        "read symlink.txt --output data.csv",
        "classify bonds.npy --output bonds.txt",
        "plot deviation data.svg --Q 1 --tau i --output data.svg",
    ],
)
def test_colliding_output_is_rejected_and_no_file_changes(cli, command):
    before = read_all_files()
    stored_search = next(Path("search").glob("*.threshold.json"))
    result = cli(command.replace("STORED_SEARCH", str(stored_search)))
    result.assert_refused(code="output-collision", parameter="output")
    assert read_all_files() == before


@pytest.mark.parametrize("report", ["data.csv", "my.cell", "run/checkpoint.fkrun"])
def test_colliding_report_is_rejected(cli, report):
    before = read_all_files()
    result = cli("validate data.csv --Q 1 --size 4 --lattice my.cell --report", report)
    result.assert_refused(code="output-collision", parameter="report", value=report)
    assert read_all_files() == before


def test_paper_rejects_output_among_its_files_before_simulating(cli, monkeypatch):
    monkeypatch.setattr(simulations, "run_simulations", lambda *_: pytest.fail("simulated"))
    result = cli("paper --folder cells --output cells/table1.csv")
    result.assert_refused(code="output-collision", parameter="folder")
    Path("alias.txt").symlink_to("cells/figure1.pdf")
    cli("paper --folder cells --output alias.txt").assert_refused(code="output-collision")


@pytest.mark.parametrize(
    "command",
    [
        "status run --output run/status.csv",
        f"{THRESHOLD} --run search --output search/square.threshold.json",
        "table --Q 2 --tau i --observable cross --output cross",
        f"{VALIDATE} --report /dev/null --output /dev/null",
        f"{VALIDATE} --report page.html --output verdict.txt",
    ],
)
def test_command_may_replace_its_own_earlier_output(cli, command):
    assert [cli(command).status for _ in range(2)] == [0, 0]


def test_file_opened_by_any_code_is_protected_at_once(cli, monkeypatch):
    def read_undeclared_input(options):
        with suppress(Exception):
            Path("hardlink.txt").read_text()
        pytest.fail("the command continued")

    monkeypatch.setattr(table_command, "run_command", read_undeclared_input)
    cli("table --Q 2 --tau i --output data.csv").assert_refused(code="output-collision")
    assert Path("data.csv").read_text().startswith("observable")


def test_command_cannot_write_an_unreserved_output(cli, monkeypatch):
    def write_unreserved_output(options):
        write_output(Path("new.txt"), "text")
        return Table([]), 0

    monkeypatch.setattr(table_command, "run_command", write_unreserved_output)
    assert (cli("table --Q 2 --tau i").status, Path("new.txt").exists()) == (70, False)


def test_write_report_rejects_its_inputs_after_a_change_of_directory(monkeypatch):
    result = verify.validate([["data.csv"]], Q=1, size=4, lattice="cells.jsonl:dice")
    monkeypatch.chdir("cells")
    for path in ("../hardlink.txt", "../cells.jsonl", "../run/checkpoint.fkrun"):
        with raises_input_error(code="output-collision", parameter="path", value=path):
            result.write_report(path)
    result.write_report("data.csv")
    assert Path("data.csv").read_text().lower().startswith("<!doctype html>")
