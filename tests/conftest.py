import gc
import json
import os
import sys
from contextlib import contextmanager
from typing import NamedTuple
from unittest import mock

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

from fktheory import InputError
from fktheory.cli import main as entry_point

# As in a command: collections over the objects of numba, sympy and pandas are slow.
gc.set_threshold(100_000)
# For the workers of xdist, which fill the cores without the threads of OpenBLAS.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
matplotlib.use("agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

FKTHEORY = [sys.executable, "-m", "fktheory"]


class CommandResult(NamedTuple):
    status: int
    out: str
    err: str
    error: InputError | None = None

    @property
    def json(self):
        return json.loads(self.out, parse_constant=lambda name: pytest.fail(f"{name} in JSON"))

    @property
    def rows(self):
        return self.json["rows"]

    def assert_refused(self, text="", **attributes):
        """Assert exit status 2, with `text` in the message and these attributes of the error."""
        assert (self.status, self.out) == (2, "")
        assert self.err.count("\n") == 1 + len(getattr(self.error, "details", ()))
        assert text in self.err
        assert {name: getattr(self.error, name) for name in attributes} == attributes


@contextmanager
def raises_input_error(text="", **attributes):
    """Expect an InputError with `text` in its message and these `code`, `parameter`, `value`."""
    with pytest.raises(InputError) as caught:
        yield caught
    assert text in str(caught.value)
    assert {name: getattr(caught.value, name) for name in attributes} == attributes


@pytest.fixture
def cli(capsys):
    """Run a command line in this process. Text is split at spaces; paths are kept whole."""

    def run_command(*parts):
        arguments = [
            w for part in parts for w in (part.split() if isinstance(part, str) else [part])
        ]
        printer = entry_point._print_input_error
        with mock.patch.object(entry_point, "_print_input_error", wraps=printer) as spy:
            status = entry_point.main(list(map(str, arguments)))
        return CommandResult(status, *capsys.readouterr(), *(spy.call_args or [()])[0])

    return run_command
