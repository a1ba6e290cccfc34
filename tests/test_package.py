import ast
import doctest
import graphlib
import importlib
import inspect
import pkgutil
import pydoc
import re
from collections import namedtuple
from functools import cache
from pathlib import Path

import pytest
from sympy.printing.printer import Printer

import fktheory
from fktheory import symbolic, verify

ROOT = Path(__file__).parent.parent
MODULES = [
    module.name
    for package in (fktheory, verify)
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
]
# Promise: a program written against a release keeps working. Names are added here, never removed.
PUBLIC = {
    fktheory: "Certificate InputError StatisticsWarning binder_cumulant check derivative enclosure "
    "excess_clusters most_probable probability probability_array table",
    symbolic: "ClassSum CountSum ModularIdentity PlaneSum Q Z_boson Z_c Z_hat abs_eta "
    "asymptotic_series e0 eta g leading_exponent log_abs_eta modular_identity probability "
    "q_expansion series_in_Q spectrum tau theta1 theta2 theta3 theta4 weight",
    verify: "CriticalPoint Estimate ExactValues Extrapolation Fit Lattice Run Threshold UnitCell "
    "Validation assert_consistent classify critical_polynomial effective_coupling exact "
    "extrapolate fit lattice_duality load locate merge polynomials read sample scan "
    "threshold validate",
    verify.figures: "against_Q against_aspect_ratio collapse configuration crossing deviation "
    "half_plane",
}


@pytest.mark.parametrize("package", PUBLIC, ids=lambda package: package.__name__)
def test_the_public_names_are_these_and_are_documented(package):
    assert sorted(package.__all__) == PUBLIC[package].split()
    reference = (ROOT / "docs" / "python.md").read_text()
    for name in package.__all__:
        assert inspect.getdoc(getattr(package, name))
        assert f"`{name}" in reference


@pytest.mark.parametrize("package", PUBLIC, ids=lambda package: package.__name__)
def test_help_and_signature_work_on_every_public_name(package):
    for name in package.__all__:
        value = getattr(package, name)
        assert not re.search(r"(?m)^[ |]*\$\w+$", pydoc.render_doc(value))
        methods = (
            [
                member
                for key, member in inspect.getmembers(value, inspect.isroutine)
                if key[0] != "_"
            ]
            if inspect.isclass(value)
            else []
        )
        for function in (value, *filter(inspect.isfunction, methods)):
            # StatisticsWarning inherits a builtin constructor, which has no signature.
            if callable(function) and function is not fktheory.StatisticsWarning:
                assert isinstance(inspect.signature(function), inspect.Signature)


def test_docstring_examples():
    names = ["fktheory", "fktheory.verify", *MODULES]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 50
    assert sum(result.failed for result in results) == 0


def test_the_theory_never_imports_the_verifier_by_its_installed_name():
    """import-linter knows that directory as `verify`, and so would miss `fktheory.verify`."""
    for path in (ROOT / "fktheory").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert "verify" not in ast.unparse(node), path


@cache
def parse_sources():
    paths = [*(ROOT / "fktheory").rglob("*.py"), *(ROOT / "verify").rglob("*.py")]
    return {path: ast.parse(path.read_text()) for path in paths}


def find_foreign_privates(trees):
    """Yield each use of a private name that only another module of `trees` defines."""

    def iter_definitions(tree):
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                yield node.name
            elif isinstance(getattr(node, "ctx", None), ast.Store):
                yield getattr(node, "attr", None) or getattr(node, "id", "")

    definitions = {path: set(iter_definitions(tree)) for path, tree in trees.items()}
    # A name that ends in an underscore too belongs to a library's protocol.
    private = {
        name for names in definitions.values() for name in names if re.fullmatch("_.*[^_]", name)
    }
    private -= {*dir(namedtuple("Any", "")), *dir(Printer)}
    for path, tree in trees.items():
        foreign = private - definitions[path]
        for node in ast.walk(tree):
            inherited = isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "self"
            name = node.name if isinstance(node, ast.alias) else getattr(node, "attr", None)
            if name in foreign and not inherited:
                yield f"{path}: {name}"


def test_no_module_uses_the_private_members_of_another():
    assert list(find_foreign_privates(parse_sources())) == []
    planted = {"a": ast.parse("class A:\n def _x(self): pass"), "b": ast.parse("A()._x()")}
    assert list(find_foreign_privates(planted)) == ["b: _x"]


def test_no_modules_form_an_import_cycle():
    def iter_imports(path, tree):
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                start = path.parents[node.level - 1] if node.level else ROOT
                module = start.joinpath(*(node.module or "").split("."))
                yield module.with_suffix(".py")
                # In `from . import name`, each name may be a module.
                yield from (module / f"{alias.name}.py" for alias in node.names)

    graph = {path: set(iter_imports(path, tree)) for path, tree in parse_sources().items()}
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index(ROOT / "fktheory/errors.py") < order.index(ROOT / "verify/cli/sample.py")


def test_results_display_in_jupyter():
    run = verify.sample(verify.Lattice(2), 1, 1000, rng=1)
    results = run, verify.validate(run), verify.exact(verify.Lattice(2), 1), fktheory.check(1, "i")
    assert all("<table>" in result._repr_html_() for result in results)
    assert symbolic.modular_identity("T")._repr_latex_().endswith("= 0$")
