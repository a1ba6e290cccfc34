"""The wheel's contents, and how an installed copy behaves for Python and for editors."""

import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import jedi
import pytest

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    """Return a copy of the sources with a stale build/, and its wheel unpacked into installed/."""
    directory = tmp_path_factory.mktemp("clone")
    for name in ("fktheory", "verify"):
        shutil.copytree(ROOT / name, directory / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, directory)
    (directory / "build/lib/fktheory").mkdir(parents=True)
    (directory / "build/lib/fktheory/deleted_module.py").touch()
    code = "from hatchling import build; build.build_wheel('dist')"
    subprocess.run([sys.executable, "-P", "-c", code], cwd=directory, check=True)
    with zipfile.ZipFile(next((directory / "dist").glob("*.whl"))) as wheel:
        wheel.extractall(directory / "installed")
    return directory


def test_wheel_holds_exactly_the_source_modules(clone):
    def list_modules(directory, prefix=""):
        paths = (path for pattern in ("*.py", "*.pyi") for path in directory.rglob(pattern))
        return {prefix + path.relative_to(directory).as_posix() for path in paths}

    expected = list_modules(ROOT / "fktheory") | list_modules(ROOT / "verify", "verify/")
    assert list_modules(clone / "installed" / "fktheory") == expected


@pytest.mark.parametrize(
    ("working_directory", "expected"), [(".", "verify"), ("dist", "installed/fktheory/verify")]
)
def test_installed_package_works_inside_and_outside_the_clone(clone, working_directory, expected):
    # -S leaves out the editable install that the tests themselves run on.
    libraries = [str(clone / "installed"), *{sysconfig.get_path(k) for k in ("purelib", "platlib")}]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(libraries)}

    def run_python(*arguments):
        command = [sys.executable, "-S", *arguments]
        return subprocess.check_output(
            command, cwd=clone / working_directory, env=environment, text=True
        )

    actual = run_python("-c", "from fktheory import verify; print(verify.__path__[0])")
    assert Path(actual.strip()).samefile(clone / expected)
    output = run_python(
        "-m", "fktheory", "sample", "--Q=1", "--size=2", "--sweeps=1000", "--seed=1"
    )
    assert "1,000 sweeps" in output


def test_editor_resolves_public_names_and_not_typos(clone):
    project = jedi.Project(clone / "dist", sys_path=[str(clone / "installed")])

    def resolve_name(name):
        code = f"import fktheory as fk\n{name}"
        return jedi.Script(code, project=project, environment=jedi.InterpreterEnvironment()).infer()

    (definition,) = resolve_name("fk.verify.locate")
    assert definition.name == "locate"
    assert "source :" in definition.docstring()
    assert resolve_name("fk.verify.smaple") == []
