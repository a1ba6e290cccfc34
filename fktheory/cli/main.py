"""Dispatch a command, write its result, and convert errors to a message and an exit status."""

import atexit
import gc
import os
import sys
import threading
import warnings
from collections.abc import Sequence
from importlib import import_module

from .. import __version__
from ..errors import COMMAND_OPTIONS, InputError, format_suggestion, quote_value
from ..output.escaping import escape_terminal

# Each module has `add_arguments(parser)` and `run_command(options)`, and is imported on use.
COMMANDS = {
    "paper": ("fktheory.verify.cli.paper", "Reproduce Arguin's paper"),
    "table": ("fktheory.cli.table", "Certified continuum values"),
    "formula": ("fktheory.cli.formula", "The expression of an observable"),
    "check": ("fktheory.cli.check", "Certify modular invariance and the duality"),
    "exact": ("fktheory.verify.cli.exact", "Exact values on a small lattice"),
    "lattices": ("fktheory.verify.cli.lattices", "The catalogue of lattices"),
    "sample": ("fktheory.verify.cli.sample", "Monte-Carlo estimates"),
    "status": ("fktheory.verify.cli.status", "Look at a stored run"),
    "merge": ("fktheory.verify.cli.merge", "Combine stored runs"),
    "classify": ("fktheory.verify.cli.classify", "Homology of stored configurations"),
    "read": ("fktheory.verify.cli.read", "Show what is understood of a file"),
    "validate": ("fktheory.verify.cli.validate", "Judge the output of a simulation"),
    "extrapolate": ("fktheory.verify.cli.extrapolate", "Infinite-size limits"),
    "locate": ("fktheory.verify.cli.locate", "Estimate a critical point"),
    "threshold": ("fktheory.verify.cli.threshold", "The critical point of any lattice"),
    "fit": ("fktheory.verify.cli.fit", "Which Q and tau the data show"),
    "plot": ("fktheory.verify.cli.plot", "Figures"),
}
BAD_INPUT = 2
# Python's own status for a crash is 1, which would read as the verdict "inconsistent".
INTERNAL_ERROR = 70
INTERRUPTED = 130


def _format_overview() -> str:
    command_lines = "\n".join(f"  {name:<13}{summary}" for name, (_, summary) in COMMANDS.items())
    return (
        "usage: fktheory COMMAND [options]\n\n"
        "Wrapping probabilities of Fortuin-Kasteleyn clusters on the torus.\n\n"
        f"commands:\n{command_lines}\n\n"
        "Example:\n  fktheory table --Q 2 --tau 1/2+i --digits 30\n\n"
        "'fktheory COMMAND --help' gives a command's options. Exit status: 0 success or\n"
        "consistent, 1 a failed check or inconsistent, 2 bad input, 3 inconclusive."
    )


def _dispatch_command(arguments: Sequence[str]) -> int:
    """Run the command that `arguments` name, write its result, and return its exit status."""
    if not arguments or arguments[0] in ("-h", "--help"):
        print(_format_overview())
        return 0
    name, *command_arguments = arguments
    if name == "--version":
        print(f"fktheory {__version__}")
        return 0
    if name not in COMMANDS:
        cause = f"unknown command {quote_value(name)}"
        cause += format_suggestion(name, [*COMMANDS, "--help", "--version"])
        code, details = "unknown-name", [f"use one of {', '.join(COMMANDS)}"]
        raise InputError(cause, code=code, parameter="command", value=name, details=details)
    from ..output.destinations import protect_files
    from .options import CommandParser
    from .output_options import share_warnings, write_result

    printed: list[str] = []

    def print_warning(message: object, *_: object, **__: object) -> None:
        printed.append(str(message))
        _print_message("warning", message)

    warnings.showwarning = print_warning
    command = import_module(COMMANDS[name][0])
    parser = CommandParser(name, command.__doc__ or "")
    command.add_arguments(parser)
    parser.add_output_options()
    with COMMAND_OPTIONS.set(parser.get_keyword_options()):
        options = parser.parse_options(command_arguments)
        with protect_files(vars(options)):
            table, status = command.run_command(options)
            write_result(share_warnings(table, options, printed), options)
    return int(status)


def _print_message(kind: str, message: object) -> None:
    print(f"fktheory: {kind}: {escape_terminal(str(message))}", file=sys.stderr)


def _print_input_error(error: InputError) -> None:
    _print_message("error", error.cause)
    sys.stderr.writelines(f"  {escape_terminal(line)}\n" for line in error.details)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    if arguments is None:
        # numba, scipy and pandas create many long-lived objects. Garbage collection passes
        # over them, during import and at exit, would cost half a second.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            # An ASCII or legacy terminal must not turn a σ into a crash.
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            return _dispatch_command(sys.argv[1:] if arguments is None else arguments)
    except InputError as error:
        _print_input_error(error)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        _print_message("error", f"{error.filename}: {error.strerror}" if error.filename else error)
    except MemoryError:
        _print_message("error", "out of memory")
    except KeyboardInterrupt as interruption:
        _print_message("interrupted", str(interruption) or "nothing was stored")
        status: int = getattr(interruption, "exit_status", INTERRUPTED)
        if sum(not thread.daemon for thread in threading.enumerate()) > 1:
            # A normal exit would wait for the kernels and the compiler in those threads.
            sys.stderr.flush()
            os._exit(status)
        return status
    except Exception:
        import traceback

        traceback.print_exc()
        _print_message("internal error", "this is a fault in fktheory, and not a verdict")
        return INTERNAL_ERROR
    return BAD_INPUT
