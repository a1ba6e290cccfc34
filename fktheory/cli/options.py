"""The argument parser, and the options that commands share.

argparse imports in a tenth of the time of typer or cyclopts, whose import alone takes longer than
`fktheory table`.
"""

import argparse
import re
from collections.abc import Callable, Collection, Sequence
from itertools import takewhile
from typing import Any

from ..boundaries import BOUNDARIES
from ..errors import InputError, format_parameter, format_suggestion, quote_value
from ..output.destinations import OutputPath
from ..output.table import Table
from .output_options import TABLE_FORMATS, resolve_format

Options = argparse.Namespace
CommandOutcome = tuple[Table, int]

# The options whose Python keyword has another name.
_KEYWORDS = {
    "column": "columns",
    "label": "labels",
    "lattice": "kind",
    "matrix": "matrices",
    "no_universal": "universal",
    "seed": "rng",
}
# Names from the field and from other programs, which fuzzy matching would not map to ours.
_SYNONYMS = {
    "--l": "--size",
    "--n": "--sweeps",
    "--samples": "--sweeps",
    "--steps": "--sweeps",
    "--precision": "--digits",
    "--dps": "--digits",
    "--beta": "--K",
    "--temperature": "--T",
    "--class": "--observable",
    "--threads": "--workers",
    "--jobs": "--workers",
    "--rng": "--seed",
    "--o": "--output",
    "--f": "--format",
    "tex": "latex",
    "md": "markdown",
    "txt": "text",
    "excel": "xlsx",
}


# The headings of a long --help. An option has the same group in every command.
_HELP_GROUPS = {
    "the model": "--Q --tau --lattice --size --periods --twist --boundary --model --branch --p --T "
    "--K --convention --dimension",
    "reading": "--samples --tau-int --bins --column --each --line --name --no-guess --where "
    "--label --winding --array --rows --sheet --skip-missing --discard --reweight",
    "output": "--digits --wide --details --report --folder --format --output --standalone",
}
_MAX_UNGROUPED_OPTIONS = 10


def _suggest_option(text: str, candidates: Collection[str]) -> str:
    """Return " (did you mean X?)" for a synonym or near match of `text` in `candidates`, or ""."""
    synonym = _SYNONYMS.get(re.sub("^-+", "--", text.lower()))
    return format_suggestion(synonym if synonym in candidates else text, candidates)


class _StoreOnceAction(argparse.Action):
    """Store a value, and refuse a second one where argparse would silently drop the first."""

    def __call__(
        self, parser: Any, namespace: Options, values: Any, option_string: str | None = None
    ) -> None:
        if self.dest in parser.stored_destinations:
            cause = f"{option_string} is given twice, and takes one value"
            raise InputError(cause, code="repeated-parameter", parameter=self.dest, value=values)
        parser.stored_destinations.add(self.dest)
        setattr(namespace, self.dest, values)


class CommandParser(argparse.ArgumentParser):
    """A parser that raises InputError, and accepts values that start with a minus sign."""

    def __init__(self, command: str, description: str) -> None:
        super().__init__(
            prog=f"fktheory {command}",
            description=description,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
            exit_on_error=False,
        )
        self.stored_destinations: set[str] = set()
        self.formats: tuple[str, ...] = TABLE_FORMATS
        for name in (None, "store"):
            self.register("action", name, _StoreOnceAction)

    def add_output_options(self) -> None:
        """Add --format, --output and --standalone, unless the command has its own --output."""
        if "--output" not in self._option_string_actions:
            format_help = "default: by the suffix of --output, else text"
            self.add_argument("--format", choices=self.formats, help=format_help)
            self.add_argument("--output", type=OutputPath, metavar="FILE", help="the file to write")
            self.add_argument(
                "--standalone", action="store_true", help="make LaTeX output a complete document"
            )

    def get_keyword_options(self) -> dict[str, str]:
        """Return the option of this command for each Python keyword."""
        options = {action.dest: name for name, action in self._option_string_actions.items()}
        aliases = {keyword: options[key] for key, keyword in _KEYWORDS.items() if key in options}
        return options | aliases

    def format_help(self) -> str:
        """Return the help. A command with many options has them grouped, and not in its usage."""
        ungrouped = self._optionals._group_actions
        if len(ungrouped) > _MAX_UNGROUPED_OPTIONS:
            for title, names in _HELP_GROUPS.items():
                group = self.add_argument_group(title)._group_actions
                flags = names.split()
                group += [action for action in ungrouped if action.option_strings[0] in flags]
                ungrouped[:] = [action for action in ungrouped if action not in group]
            formatter = self._get_formatter()
            required = [action for action in self._actions if action.required]
            formatter.add_usage(None, required, (), "")
            self.usage = f"{formatter.format_help().strip()} [options]"
        return super().format_help()

    def parse_options(self, arguments: Sequence[str]) -> Options:
        """Return the parsed `arguments`, with the output format resolved."""
        attached = self._attach_values(arguments)
        self._reject_unknown_options(attached)
        try:
            options = self.parse_args(attached)
        except argparse.ArgumentError as error:
            # argparse replaces the ValueError of a `type` function by a generic message.
            if isinstance(error.__context__, InputError):
                raise error.__context__ from None
            action = self._option_string_actions.get(error.argument_name or "")
            cause = f"{error} (see '{self.prog} --help')"
            parameter = action.dest if action else None
            raise InputError(cause, code="invalid-usage", parameter=parameter) from None
        if hasattr(options, "standalone"):
            resolve_format(options, self.formats)
        return options

    def _reject_unknown_options(self, arguments: Sequence[str]) -> None:
        """Report a misspelled option, where argparse would report the intended one as missing."""
        known = self._option_string_actions
        names = [word.partition("=")[0] for word in takewhile("--".__ne__, arguments)]
        if "-h" in names or "--help" in names:
            return
        for name in names:
            if re.match(r"--?[^\W\d]", name) and name not in known:
                suggested = _suggest_option(name, [option for option in known if option != "-h"])
                cause = f"unrecognized option {quote_value(name)}{suggested}"
                details = [f"see '{self.prog} --help'"]
                raise InputError(cause, code="unknown-name", value=name, details=details)

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        if action.choices is not None and value not in action.choices:
            choices = list(map(str, action.choices))
            cause = f"invalid choice {quote_value(value)} for {format_parameter(action.dest)}"
            cause += _suggest_option(str(value), choices)
            code, details = "invalid-value", [f"use one of {', '.join(choices)}"]
            raise InputError(cause, code=code, parameter=action.dest, value=value, details=details)

    def _attach_values(self, arguments: Sequence[str]) -> list[str]:
        """Write `--tau -1/2+i` as `--tau=-1/2+i`, which argparse would take for two options."""
        attached: list[str] = []
        for argument in arguments:
            action = self._option_string_actions.get(attached[-1]) if attached else None
            if action and action.nargs is None and not argument.startswith("--"):
                attached[-1] += f"={argument}"
            else:
                attached.append(argument)
        return attached


def make_count_type(name: str, minimum: int, maximum: int) -> Callable[[str], int]:
    """Return an argparse type for integers within limits, which accepts 2e7 and 100,000."""

    def parse_argument(text: str) -> int:
        from ..precision import parse_count

        return parse_count(text, name, minimum, maximum)

    return parse_argument


def add_count(parser: Any, name: str, limits: tuple[int, int], **keywords: Any) -> None:
    """Add the option `name`, an integer within `limits`, to a parser or one of its groups."""
    parser.add_argument(f"--{name}", type=make_count_type(name, *limits), metavar="N", **keywords)


def add_branch(parser: CommandParser, default_description: str = "") -> None:
    """Add --branch. With a `default_description`, the default is None, not "critical"."""
    default = None if default_description else "critical"
    choices, help_text = ("critical", "tricritical"), f"default: {default_description or default}"
    parser.add_argument("--branch", choices=choices, default=default, help=help_text)


def add_boundary(parser: CommandParser, default: str = "torus, or open for span_* alone") -> None:
    help_text = f"a cylinder is periodic in x, and has free ends (default: {default})"
    parser.add_argument("--boundary", choices=BOUNDARIES, help=help_text)


def add_observables(
    parser: CommandParser,
    default: str = "trivial, cross, 1,0 0,1 1,1 1,-1",
    *,
    clusters: bool = True,
    Z: bool = False,
    quantities: Sequence[str] = (),
) -> None:
    """Add --observable. `clusters` and `Z` say whether the command takes cluster counts, and Z.

    `quantities` describes any other observables that it takes.
    """
    names = "trivial, cross, trivial+cross, winding, a class such as 1,-1, "
    names += "a cluster count such as 1,0:2, " if clusters else ""
    names += "R_h, R_v, R_e, R_b, R_1, " + ("Z, " if Z else "")
    names += "".join(f"{quantity}, " for quantity in quantities)
    names += "with free sides span_h, span_v, span_e, span_b"
    help_text = f"{names}; repeats (default: {default})"
    parser.add_argument("--observable", action="append", metavar="NAME", help=help_text)


def add_executor(parser: CommandParser, workers_help: str) -> None:
    """Add to `parser` the exclusive options --workers, with `workers_help`, and --scheduler."""
    group = parser.add_mutually_exclusive_group()
    add_count(group, "workers", (1, 4096), help=workers_help)
    group.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
