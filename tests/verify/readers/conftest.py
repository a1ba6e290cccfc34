import argparse
import json
import shlex

import pytest

from fktheory.cli.options import CommandParser
from fktheory.errors import COMMAND_OPTIONS
from fktheory.verify.cli.read_options import add_read_options, get_read_options
from fktheory.verify.readers.api import merge_explicit_options
from fktheory.verify.readers.options import parse_read_options
from fktheory.verify.readers.sources import read_source

from .contents import format_measurements

_PARSER, _COMMAND = argparse.ArgumentParser(), CommandParser("read", "")
add_read_options(_PARSER)
add_read_options(_COMMAND)


def _parse_arguments(arguments):
    return parse_read_options(get_read_options(_PARSER.parse_args(arguments)))


def _read(source, arguments):
    with COMMAND_OPTIONS.set(_COMMAND.get_keyword_options()):
        return read_source(source, _parse_arguments(arguments))


@pytest.fixture
def reading(tmp_path):
    """Read text, bytes, a JSON document or any other source, with the options of a command."""

    def read(source, options="", name="data", repeat=True):
        if isinstance(source, dict | list):
            source = json.dumps(source)
        if isinstance(source, str | bytes):
            (tmp_path / name).write_bytes(source.encode() if isinstance(source, str) else source)
            source = tmp_path / name
        result = _read(source, shlex.split(options))
        # Every result must be reproduced under --no-guess by the options that `read` prints.
        if repeat:
            explicit = merge_explicit_options(result, _parse_arguments(shlex.split(options)))
            repeated = _read(source, ["--no-guess", *explicit.to_arguments()])
            assert format_measurements(repeated) == format_measurements(result), explicit
        return result

    return read
