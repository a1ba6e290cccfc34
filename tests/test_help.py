"""`help()` is the Python reference, and `--help` that of the commands."""

import inspect
import re
import subprocess
import sys

import pytest

import fktheory
from fktheory import symbolic, verify
from fktheory.cli.options import CommandParser
from fktheory.verify.cli.read_options import add_read_options
from fktheory.verify.readers.options import ReadKeywords

FUNCTIONS = {
    f"{package.__name__}.{name}": function
    for package in (fktheory, symbolic, verify)
    for name in package.__all__
    if inspect.isfunction(function := getattr(package, name))
}


def find_docstring_defects(function):
    """Return what the function's numpydoc docstring lacks, or lists wrongly."""
    summary, *rest = re.split(r"(?m)^(\w[\w ]*)\n-{4,}\n", inspect.getdoc(function) + "\n")
    sections = dict(zip(rest[::2], rest[1::2], strict=True))
    text = sections.get("Parameters", "") + sections.get("Other Parameters", "")
    entries = re.findall(r"(?m)^([*\w][*\w, ]*)(?::.*)?$", text)
    documented = set(re.findall(r"\w+", " ".join(entries)))
    accepted = set()
    for name, parameter in inspect.signature(function).parameters.items():
        if "ReadKeywords" in str(parameter.annotation) and function is verify.read:
            accepted |= ReadKeywords.__annotations__.keys()
            documented.discard(name)
        else:
            accepted.add(name)
    defects = [
        *sorted(accepted - documented),
        *(f"{name} is no parameter" for name in documented - accepted),
    ]
    defects += [title for title in ("Returns", "Examples") if not sections.get(title, "").strip()]
    has_summary = summary.partition("\n\n")[0].strip().endswith(".")
    return defects if has_summary else [*defects, "a first sentence"]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_help_lists_each_parameter_and_the_result(name):
    assert find_docstring_defects(FUNCTIONS[name]) == []


def test_planted_docstring_defects_are_detected():
    def planted(Q, tau, digits):
        """Do something.

        Parameters
        ----------
        Q, size : int
            Not tau.
        """

    lacking = ["size is no parameter", "Returns", "Examples"]
    assert find_docstring_defects(planted) == ["digits", "tau", *lacking]


def test_a_long_command_groups_its_options():
    parser = CommandParser("any", "")
    add_read_options(parser)
    parser.add_argument("--own")
    parser.add_output_options()
    usage, *groups = re.split(r"(?m)^(\w[\w ]*):$", parser.format_help())
    options = {
        title: re.findall(r"(?m)^  (--[\w-]+)", text)
        for title, text in zip(groups[::2], groups[1::2], strict=True)
    }
    assert usage.strip() == "usage: fktheory any [options]"
    assert options["options"] == ["--own"]
    assert options["output"] == ["--format", "--output", "--standalone"]
    assert ("--Q" in options["the model"], "--column" in options["reading"]) == (True, True)


def test_command_help_does_not_import_numpy():
    script = """
import sys
from contextlib import suppress
from fktheory.cli.main import COMMANDS, main
for command in COMMANDS:
    with suppress(SystemExit):
        main([command, "--help"])
    assert "numpy" not in sys.modules, command
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
