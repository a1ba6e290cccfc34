"""The manual's examples: `pycon` blocks as doctests, and `console` blocks with their output."""

import doctest
import importlib.util
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from fktheory.cli.main import COMMANDS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def find_code_blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def run_documented_command(command, expected, cli):
    """`cat` writes the file that it shows. The rest run as they would in a shell."""
    program, *arguments = shlex.split(command)
    if program == "cat":
        Path(arguments[0]).write_text(expected)
        return expected
    if program == "fktheory":
        result = cli(*arguments)
        assert result.status != 70
        return result.out or result.err
    command = re.sub("^python", shlex.quote(sys.executable), command)
    return subprocess.check_output(command, shell=True, text=True)


def run_page_examples(page, cli):
    """Do as a reader would: save each program, apply each diff to it, and run each command."""
    for language, block in re.findall(r"(?ms)^```(console|python|diff)\n(.*?)^```", page):
        if filename_match := re.match(r"# (\w+\.py)", block):
            (program := Path(filename_match[1])).write_text(block)
        elif language == "diff":
            old, new = (line[1:] for line in block.splitlines())
            assert program.read_text().count(old) == 1
            program.write_text(program.read_text().replace(old, new))
        elif language == "console":
            for example in re.split(r"(?m)^\$ ", block)[1:]:
                command, _, expected = example.partition("\n")
                actual = run_documented_command(command, expected, cli)
                assert doctest.OutputChecker().check_output(expected, actual, FLAGS), (
                    command + actual
                )


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if find_code_blocks(page, "(?:console|pycon)")],
    ids=lambda page: page.name,
)
def test_examples_print_documented_output(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "docs" / "examples", tmp_path / "examples"))
    run_page_examples(page.read_text(), cli)
    examples = doctest.DocTestParser().get_doctest(
        "\n".join(find_code_blocks(page, "pycon")), {}, page.name, None, 0
    )
    if not importlib.util.find_spec("pyerrors"):
        # It requires h5py, which has no wheel for the newest Python.
        examples.examples = [item for item in examples.examples if "pyerrors" not in item.source]
    assert doctest.DocTestRunner(optionflags=FLAGS).run(examples).failed == 0


def find_broken_links(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", page.read_text()):
        target = page.parent / (name or page.name)
        text = target.read_text() if anchor and target.exists() else ""
        headings = re.findall(r"(?m)^#+ (.*)", text.lower())
        anchors = {re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings}
        if not target.exists() or anchor not in {"", *anchors}:
            yield f"{name}#{anchor}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    assert list(find_broken_links(page)) == []


def test_broken_anchor_is_detected(tmp_path):
    (page := tmp_path / "page.md").write_text("## Q and τ\n[a](#q-and-τ), [b](#q), [c](other.md)")
    assert list(find_broken_links(page)) == ["#q", "other.md#"]


@pytest.mark.parametrize(
    "section",
    (ROOT / "docs" / "python.md").read_text().split("\n## ")[1:],
    ids=lambda text: text.split("`")[1],
)
def test_the_reference_has_the_public_names_and_no_other(section):
    module = importlib.import_module(section.split("`")[1])
    assert set(re.findall(r"`(\w+)`", section.partition("\n")[2])) == set(module.__all__)


def test_the_reference_has_a_heading_for_every_command():
    """The site appends the help of each command, with all its options, to that section."""
    headings = re.findall(r"(?m)^## .*", (ROOT / "docs" / "commands.md").read_text())
    assert set(re.findall(r"`(\w+)`", " ".join(headings))) == set(COMMANDS)
