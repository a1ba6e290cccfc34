"""The base of public results."""

from typing import TYPE_CHECKING, Self

from ..pickling import import_migrations
from .formats import render_html, render_text
from .table import Table

if TYPE_CHECKING:
    import pandas as pd


class Result:
    """Base of public results: each prints, displays in Jupyter and converts to pandas."""

    def __new__(cls, *args: object, **kwargs: object) -> Self:
        # Only a pickle of 0.2.0 or 0.3.0 passes no argument. Its next globals are removed classes.
        if not args and not kwargs:
            import_migrations().define_legacy_classes(cls.__name__)
        return super().__new__(cls)

    def _build_table(self) -> Table:
        raise NotImplementedError

    def to_frame(self) -> "pd.DataFrame":
        """The rows that the command line gives as JSON or CSV."""
        return self._build_table().to_frame()

    def __str__(self) -> str:
        return render_text(self._build_table()).rstrip("\n")

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return render_html(self._build_table())


def to_table(result: Result) -> Table:
    """Return the Table of `result`. It is not a method, so as to stay out of the public API."""
    return result._build_table()
