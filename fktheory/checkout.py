"""Import `fktheory.verify` in a clone, where `verify/` is beside this package, not inside it."""

import os
import sys
from importlib.machinery import ModuleSpec, PathFinder

_PACKAGE_DIRECTORY = os.path.dirname(os.path.abspath(__file__))
_CLONE_DIRECTORY = os.path.dirname(_PACKAGE_DIRECTORY)


class _CloneFinder:
    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return PathFinder.find_spec(name, [_CLONE_DIRECTORY]) if name == "fktheory.verify" else None


def install_clone_finder() -> None:
    """Add an import finder for `fktheory.verify`, if this package runs from a clone."""
    marker = os.path.join("verify", "__init__.py")
    is_beside = os.path.isfile(os.path.join(_CLONE_DIRECTORY, marker))
    if is_beside and not os.path.isfile(os.path.join(_PACKAGE_DIRECTORY, marker)):
        # Index 0, so that both packages come from this clone even if another one is installed.
        sys.meta_path.insert(0, _CloneFinder)
